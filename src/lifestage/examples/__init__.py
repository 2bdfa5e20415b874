"""Models that ship with lifestage. Each module has a `model`, `params` and `initial_conditions`."""

from lifestage.examples.preferences import crra

__all__ = ["crra"]
