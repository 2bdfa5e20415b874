"""The ages of a life cycle."""

from lifestage.spaces.ages import AgeGrid

__all__ = ["AgeGrid"]
