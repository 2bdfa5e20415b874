"""Grid search: the exact maximum over the action grid, and two methods that build on it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import numpy as np

from lifestage.exceptions import SolverError
from lifestage.kernels import Choice
from lifestage.kernels.reference import crossed, mean_of, mean_value
from lifestage.problem import Step, StepInputs
from lifestage.solvers.interface import Solver, SolverBuildContext, SolverKernels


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
        step, kernels = context.step, context.kernels
        has_continuous = any(not axis.is_discrete for axis in step.actions)
        if self.monotone is False and not (self.refine and has_continuous):
            return SolverKernels(
                values=kernels.values, choose=kernels.choose, choose_on_grid=kernels.choose_on_grid
            )

        if step.states_read != step.states:
            narrow = replace(step, states=step.states_read)
            own = replace(context, step=narrow, kernels=context.kernels_of(narrow))
            return _repeated(step, narrow, self.build(own))

        from lifestage.solvers.monotone import MonotoneSearch
        from lifestage.solvers.refinement import Refinement

        refinement = Refinement(context) if self.refine else None
        choose = refinement.choose if refinement else kernels.choose
        words = ["continuous search around the best grid point"] * self.refine
        if self.monotone is False:
            return SolverKernels(
                values=lambda inputs: mean_value(
                    step, choose, inputs, *crossed({}, 1, step.states, inputs)
                ).reshape(step.shape),
                choose=choose,
                is_exact=True,
                description=words[0],
            )
        search = MonotoneSearch(context, self.monotone, refinement)
        return SolverKernels(
            values=lambda inputs: mean_of(step, inputs, search.choose(inputs).values).reshape(
                step.shape
            ),
            choose=choose,
            choose_on_grid=search.choose,
            is_exact=self.refine,
            description=", then ".join([search.description, *words]),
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
