"""What the front ends hand to the engine: a Problem made of Steps, as plain frozen data."""

from lifestage.problem.graph import Inputs, Phases, Problem, StepInputs, Values
from lifestage.problem.step import (
    CONTINUATION,
    Axis,
    Check,
    Function,
    LotteryRule,
    Mean,
    Reader,
    Shock,
    Step,
    Target,
)

__all__ = [
    "CONTINUATION",
    "Axis",
    "Check",
    "Function",
    "Inputs",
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
]
