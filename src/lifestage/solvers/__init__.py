"""Solution methods."""

from lifestage.solvers.egm import (
    DCEGM,
    EGM,
    NEGM,
    ExactEnvelope,
    FUESEnvelope,
    LTMEnvelope,
    MSSEnvelope,
    RFCEnvelope,
)
from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.interface import Solver, SolverBuildContext, SolverKernels

SolutionKernels = SolverKernels

__all__ = [
    "DCEGM",
    "EGM",
    "NEGM",
    "ExactEnvelope",
    "FUESEnvelope",
    "GridSearch",
    "LTMEnvelope",
    "MSSEnvelope",
    "RFCEnvelope",
    "SolutionKernels",
    "Solver",
    "SolverBuildContext",
    "SolverKernels",
]
