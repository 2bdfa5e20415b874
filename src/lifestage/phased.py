"""Variants of one slot for the solution and the simulation."""

from lifestage.regimes.declarations import Phased

__all__ = ["Phased"]
