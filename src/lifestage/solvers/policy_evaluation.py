"""Fixed choices on a grid: as a list of points, as Howard steps, and as transitions."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import jax
import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.kernels.reference import integral_weights, mean_of, mesh
from lifestage.problem import CONTINUATION, Axis, Step, StepInputs
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.choices import actions_of, option_probabilities
from lifestage.solvers.derived import extended, slope_of
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Iterate, Lottery, Marginals
from lifestage.solvers.points import spread

_DISCOUNT = "<weight of the continuation>"
_HOWARD_STEPS = 40


class Policy(NamedTuple):
    """A Step's choices on its grid, with the inputs and marginals that they were made from."""

    step: Step
    given: StepInputs
    marginals: Marginals
    choice: Choice | Lottery


class Reduced:
    """A Step's grid without the states that nothing reads, such as a draw that only a law needs."""

    def __init__(self, step: Step) -> None:
        self.step = step
        self.states = step.states_read
        self.shape = tuple(axis.size if axis in self.states else 1 for axis in step.states)
        self.size = prod(self.shape)
        self._part = tuple(map(slice, self.shape))

    def of(self, array: np.ndarray) -> np.ndarray:
        """Return an array on the states as a vector, or as rows if it has one more axis."""
        rest = array.shape[len(self.shape) :]
        return spread(array[self._part], (*self.shape, *rest)).reshape(self.size, *rest)

    def chosen(self, given: StepInputs, choice: Choice) -> tuple[Points, np.ndarray]:
        """Return each state with each node of its shocks and each option, and their chances."""
        step, n_options = self.step, choice.values.shape[1]
        choice = jax.tree.map(
            lambda x: self.of(x.reshape(*step.shape, -1)).reshape(-1, n_options), choice
        )
        chances = np.isfinite(choice.values).astype(float)
        if step.taste_scale is not None:
            chances = np.nan_to_num(option_probabilities(choice.values, given[step.taste_scale]))
        chances = chances.reshape(self.size, -1, n_options)
        chances *= integral_weights(step.integrals, given)[:, None]
        points = _points(step, [*self.states, *step.integrated], given, choice)
        return points, chances.reshape(self.size, -1)


def discounts(bound: BoundStep, points: Points, count: int) -> np.ndarray:
    """Return the derivative of Q with respect to the continuation value, at each point."""
    step = bound.engine.derived(bound.step, _with_discount)
    return bound.engine.kernels(step).evaluate([_DISCOUNT], bound.inputs, points, count)[_DISCOUNT]


def howard_steps(engine: Engine, policies: Sequence[Policy], now: Iterate) -> Iterate:
    """Return the values after applying the fixed choices a number of times."""
    values = dict(now.values)
    lasting = [
        (step, given, choice.values, _points(step, step.observed, given, choice))
        for step, given, _, choice in policies
        if step.targets and isinstance(choice, Choice)
    ]
    for _ in range(_HOWARD_STEPS):
        for step, given, best, points in lasting:
            given = step.with_values(given, [values[target.name] for target in step.targets])
            found = BoundStep(engine, step, 0, given).evaluate([step.objective], points, best.size)
            q = np.where(best > -np.inf, found[step.objective].reshape(best.shape), -np.inf)
            values[step.name] = mean_of(step, given, q).reshape(step.shape)
    return now._replace(values=values)


def _points(step: Step, axes: Sequence[Axis], given: StepInputs, choice: Choice) -> Points:
    """Return the states and the action of each option, in row-major order."""
    points = {x: np.repeat(y, choice.values.shape[1]) for x, y in mesh(axes, given).items()}
    return points | actions_of(step.actions, given, jax.tree.map(np.ravel, choice))


def _with_discount(step: Step) -> Step:
    return extended(step, {_DISCOUNT: slope_of(step, step.objective, CONTINUATION)})
