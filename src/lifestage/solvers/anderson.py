class Anderson:
    def leap(self, before, now):
        return None, now.marginals
