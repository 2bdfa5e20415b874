"""Laws of motion, and functions and grids that differ by age."""

from lifestage.regimes.declarations import (
    AgeSpecializedFunction,
    AgeSpecializedGrid,
    MarkovTransition,
    fixed_transition,
)

__all__ = ["AgeSpecializedFunction", "AgeSpecializedGrid", "MarkovTransition", "fixed_transition"]
