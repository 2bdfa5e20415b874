"""Constraints written as comparisons of names."""

from lifestage.regimes.conditions import Condition, implies, ref

__all__ = ["Condition", "implies", "ref"]
