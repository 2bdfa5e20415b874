"""Regimes that name the parts of a consumption-saving problem."""

from lifestage.regimes.margins import (
    ConsumptionSavingsRegime,
    LiquidMargin,
    NestedConsumptionSavingsRegime,
    NetOfAdjustmentCost,
    OuterContinuousMargin,
    outer_unchanged,
    post_decision_lower_bound,
)

__all__ = [
    "ConsumptionSavingsRegime",
    "LiquidMargin",
    "NestedConsumptionSavingsRegime",
    "NetOfAdjustmentCost",
    "OuterContinuousMargin",
    "outer_unchanged",
    "post_decision_lower_bound",
]
