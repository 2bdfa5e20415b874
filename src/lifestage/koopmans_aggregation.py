"""How utility now and the value of the future combine."""

from lifestage.regimes.preferences import CESAggregator, KoopmansAggregator, LinearAggregator

__all__ = ["CESAggregator", "KoopmansAggregator", "LinearAggregator"]
