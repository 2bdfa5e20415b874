"""Solution methods."""

from lifestage.solvers.egm import (
    DCEGM,
    EGM,
    NEGM,
    Continuous,
    EnvelopeConfig,
    ExactEnvelope,
    FUESEnvelope,
    LTMEnvelope,
    MSSEnvelope,
    OneMarginSolver,
    RFCEnvelope,
    TwoMarginSolver,
)
from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.interface import Solver, SolverBuildContext, SolverKernels

SolutionKernels = SolverKernels

__all__ = [
    "DCEGM",
    "EGM",
    "NEGM",
    "Continuous",
    "EnvelopeConfig",
    "ExactEnvelope",
    "FUESEnvelope",
    "GridSearch",
    "LTMEnvelope",
    "MSSEnvelope",
    "OneMarginSolver",
    "RFCEnvelope",
    "SolutionKernels",
    "Solver",
    "SolverBuildContext",
    "SolverKernels",
    "TwoMarginSolver",
]
