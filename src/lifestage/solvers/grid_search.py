"""Grid search: the exact maximum over the action grid."""

from dataclasses import dataclass

from lifestage.solvers.interface import Solver, SolverBuildContext, SolverKernels


@dataclass(frozen=True, kw_only=True)
class GridSearch(Solver):
    """Take the exact maximum over the action grid, assuming nothing about the model."""

    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the back end's own maximisation."""
        return SolverKernels(values=context.kernels.values, choose=context.kernels.choose)
