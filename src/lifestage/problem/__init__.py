"""What the front ends hand to the engine: a Problem made of Steps, as plain frozen data."""

from lifestage.problem.graph import ARRIVAL, Inputs, Phases, Problem, StepInputs, Values
from lifestage.problem.step import (
    CONTINUATION,
    MARGINAL_VALUE,
    Axis,
    Check,
    Function,
    Integral,
    LotteryRule,
    Mean,
    Reader,
    Shock,
    Step,
    Target,
    grid_positions,
    grid_shape,
)

__all__ = [
    "ARRIVAL",
    "CONTINUATION",
    "MARGINAL_VALUE",
    "Axis",
    "Check",
    "Function",
    "Inputs",
    "Integral",
    "LotteryRule",
    "Mean",
    "Phases",
    "Problem",
    "Reader",
    "Shock",
    "Step",
    "StepInputs",
    "Target",
    "Values",
    "grid_positions",
    "grid_shape",
]
