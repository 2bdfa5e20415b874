"""The planner: traces a Step to scalar expressions and rewrites them into small loop nests."""
