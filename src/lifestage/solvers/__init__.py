"""Solution methods."""

from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.interface import Solver, SolverBuildContext, SolverKernels

SolutionKernels = SolverKernels

__all__ = ["GridSearch", "SolutionKernels", "Solver", "SolverBuildContext", "SolverKernels"]
