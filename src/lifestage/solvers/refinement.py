"""The search of a Step's grid of actions, which may go on between its points."""

import numpy as np

from lifestage.kernels import Choice
from lifestage.problem import Refinement, Step, StepInputs
from lifestage.solvers.choices import over_options
from lifestage.solvers.derived import extended
from lifestage.solvers.interface import SolverBuildContext, SolverKernels
from lifestage.solvers.points import points_at


def search_kernels(
    context: SolverBuildContext, step: Step, refinement: Refinement | None
) -> SolverKernels:
    """Return the back end's own maximisation of the context's Step, or of one derived from it."""
    if refinement is None:
        own = context.kernels if step is context.step else context.kernels_of(step)
        return SolverKernels(
            values=own.values, choose=own.choose, choose_on_grid=own.choose_on_grid
        )
    kernels = context.kernels_of(extended(step, {}, refinement=refinement))

    def best(inputs: StepInputs, each: Choice) -> Choice:
        values, index, continuous = choice = over_options(step, each)
        # Among actions that are all worth minus infinity, the index says which is taken.
        if (is_tied := values == -np.inf).any():
            first = points_at(step.actions, inputs, index[is_tied].clip(min=0))
            for name, column in continuous.items():
                column[is_tied] = first[name]
        return choice

    # A flat peak shows rounding in half of an action's digits. So the choices on the grid come from
    # the same plan as any others, and a distribution follows the policy exactly.
    return SolverKernels(
        values=kernels.values,
        choose=lambda inputs, states, count: best(inputs, kernels.choose(inputs, states, count)),
        is_exact=True,
        description="continuous search around the best grid point",
    )
