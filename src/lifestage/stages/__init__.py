"""Models from YAML files, in the dialects of Heptapod-B and StageCraft."""

from lifestage.stages.building import build_stage
from lifestage.stages.circuit import (
    ContinuousWhisperer,
    EGMWhisperer,
    ModelCircuit,
    Mover,
    Perch,
    Period,
    PFIWhisperer,
    Stage,
    VFIWhisperer,
)
from lifestage.stages.circuit import compile_all_stages as compile_all_stages
from lifestage.stages.circuit import initialize_model_Circuit as initialize_model_Circuit
from lifestage.stages.numerical import compile_num
from lifestage.stages.representation import FunctionalProblem

__all__ = [
    "ContinuousWhisperer",
    "EGMWhisperer",
    "FunctionalProblem",
    "ModelCircuit",
    "Mover",
    "PFIWhisperer",
    "Perch",
    "Period",
    "Stage",
    "VFIWhisperer",
    "build_stage",
    "compile_num",
]
