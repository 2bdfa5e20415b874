"""Models that ship with lifestage. Most modules have `model`, `params` and `initial_conditions`."""

from lifestage.examples.preferences import crra

__all__ = ["crra"]
