"""Grid search: the exact maximum over the action grid, and two methods that build on it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import numpy as np

from lifestage.exceptions import SolverError
from lifestage.kernels import Choice
from lifestage.kernels.reference import mean_of
from lifestage.problem import Refinement, Step, StepInputs
from lifestage.solvers.interface import Solver, SolverBuildContext, SolverKernels
from lifestage.solvers.refinement import search_kernels


@dataclass(frozen=True, kw_only=True)
class GridSearch(Solver):
    """Take the exact maximum over the action grid, assuming nothing about the model.

    Attributes:
        refine: Go on from the best grid point, for each combination of the discrete actions, to
            the best continuous actions near it. They stay within the ends of their grids.
        monotone: Promise that a continuous action never falls as a state rises, whatever the
            other states and the discrete actions, and search less. It is `{action: state}`, or
            the state if there is one continuous action, or True if there is also one state.
    """

    refine: bool = False
    monotone: bool | str | Mapping[str, str] = False

    def __post_init__(self) -> None:
        if not isinstance(self.refine, bool):
            raise SolverError(f"`refine` of GridSearch must be True or False, not {self.refine!r}.")
        if isinstance(self.monotone, Mapping) and len(self.monotone) == 1:
            self.__dict__["monotone"] = dict(self.monotone)
        elif not isinstance(self.monotone, bool | str):
            raise SolverError(
                "`monotone` of GridSearch must be True, the name of a state, or one pair such as "
                f"{{'savings': 'wealth'}}, not {self.monotone!r}."
            )

    def __hash__(self) -> int:
        return hash((self.refine, str(self.monotone)))

    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the back end's own maximisation, or what builds on it."""
        step = context.step
        refines = self.refine and any(not axis.is_discrete for axis in step.actions)
        full = search_kernels(context, step, Refinement() if refines else None)
        if self.monotone is False:
            return full
        if step.states_read != step.states:
            narrow = replace(step, states=step.states_read)
            own = replace(context, step=narrow, kernels=context.kernels_of(narrow))
            return _repeated(step, narrow, self.build(own))

        from lifestage.solvers.monotone import MonotoneSearch

        search = MonotoneSearch(context, self.monotone, refines=refines)
        return replace(
            full,
            values=lambda inputs: mean_of(step, inputs, search.choose(inputs).values).reshape(
                step.shape
            ),
            choose_on_grid=search.choose,
            description=", then ".join([search.description, *[full.description] * refines]),
        )


@dataclass(frozen=True)
class Unchanged(Solver):
    """Take over the array of a Step's one target. The caller knows that the two are equal."""

    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the back end's operations, with no work for the values."""
        [target] = context.step.targets
        return replace(GridSearch().build(context), values=lambda inputs: inputs[target.values])


def _repeated(step: Step, narrow: Step, inner: SolverKernels) -> SolverKernels:
    """Return the kernels of `step`, from those of a copy without the states that nothing reads."""
    shape = [axis.size if axis in narrow.states else 1 for axis in step.states]

    def spread(array: np.ndarray) -> np.ndarray:
        rows = array.reshape(*shape, -1)
        return np.broadcast_to(rows, (*step.shape, rows.shape[-1])).copy()

    def choose_on_grid(inputs: StepInputs) -> Choice:
        choice = inner.on_grid(narrow, inputs)
        return jax.tree.map(lambda x: spread(x).reshape(-1, x.shape[1]), choice)

    return replace(
        inner,
        values=lambda inputs: spread(inner.values(inputs)).reshape(step.shape),
        choose_on_grid=choose_on_grid,
    )
