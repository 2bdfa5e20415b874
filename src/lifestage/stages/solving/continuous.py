"""The method `continuous`: an endogenous grid for one control, with the others nested in it."""

from dataclasses import dataclass, field
from functools import cached_property

from lifestage.problem import StepInputs
from lifestage.solvers.endogenous.automatic import Automatic
from lifestage.solvers.endogenous.envelope_condition import StageEGM
from lifestage.solvers.endogenous.roles import Names
from lifestage.solvers.interface import Solver, SolverBuildContext, SolverKernels
from lifestage.solvers.search import Search


@dataclass(frozen=True)
class StageContinuous(StageEGM):
    """Solves as `Continuous` does, with the Euler equation for `action`.

    Attributes:
        search: What takes over if the answer fails its check.
    """

    search: Solver = field(kw_only=True)

    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the method's kernels, or say which of its conditions fails."""
        return _Automatic(context, self).kernels()


class _Automatic(Automatic):
    def __init__(self, context: SolverBuildContext, solver: StageContinuous) -> None:
        super().__init__(context, Names("EGM", action=solver.action), None, searches=True)
        self._build_search = lambda: Search(context.step, solver.search.build(context))

    def verify(self, inputs: StepInputs) -> None:
        """Raise unless an endogenous grid applies, so that the stages are laid out for a search."""
        if self.grid(inputs) is None:
            self._structure.method(inputs)

    @cached_property
    def _search(self) -> Search:
        # A control's nodes span the limits of all states, so they are too few for any one.
        return self._build_search()
