"""StageCraft: perches and movers, in stages, periods and circuits."""

from lifestage.stages.circuit.making import compile_all_stages, initialize_model_Circuit
from lifestage.stages.circuit.parts import Mover, Perch
from lifestage.stages.circuit.periods import ModelCircuit, Period
from lifestage.stages.circuit.stage import Stage
from lifestage.stages.circuit.whisperers import (
    ContinuousWhisperer,
    EGMWhisperer,
    PFIWhisperer,
    VFIWhisperer,
)

__all__ = [
    "ContinuousWhisperer",
    "EGMWhisperer",
    "ModelCircuit",
    "Mover",
    "PFIWhisperer",
    "Perch",
    "Period",
    "Stage",
    "VFIWhisperer",
    "compile_all_stages",
    "initialize_model_Circuit",
]
