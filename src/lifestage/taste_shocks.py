"""Shocks to the values of discrete actions."""

from lifestage.regimes.declarations import ExtremeValueTasteShocks

__all__ = ["ExtremeValueTasteShocks"]
