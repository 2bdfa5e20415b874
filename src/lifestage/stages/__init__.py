"""Models from YAML files, in the dialects of Heptapod-B and StageCraft."""

from lifestage.stages.building import build_stage
from lifestage.stages.representation import FunctionalProblem, compile_num

__all__ = ["FunctionalProblem", "build_stage", "compile_num"]
