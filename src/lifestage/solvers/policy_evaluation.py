"""The values of keeping the current choices for ever.

With the choices fixed, a Bellman operator is linear, or nearly so. Solving that linear system is
policy iteration, and under taste shocks it is Newton's method. Where the system is too large or a
certainty equivalent is nonlinear, the fixed choices are applied a number of times instead.
"""

import warnings
from collections.abc import Sequence
from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.kernels.reference import integral_weights, mean_of, mesh
from lifestage.problem import CONTINUATION, Step, StepInputs, grid_shape
from lifestage.solvers.choices import actions_of, option_probabilities
from lifestage.solvers.derived import extended, slope_of
from lifestage.solvers.engine import Engine
from lifestage.solvers.site import Site
from lifestage.solvers.transitions import grid_weights, width

Arrays = dict[str, np.ndarray]

_DISCOUNT = "<weight of the continuation>"
# Beyond these, a matrix or a list of choices would dwarf the values in memory.
_MOST_ENTRIES = 2**24
_MOST_CHOICES = 2**23
_HOWARD_STEPS = 40
# Up to this many states, a factorisation is faster than an iterative solver.
_SMALL = 400


class Policy(NamedTuple):
    """A Step's choices on its grid, with the inputs for which they are best."""

    step: Step
    given: StepInputs
    choice: Choice

    def points(self) -> Points:
        """Return the states and the action of each option, in row-major order."""
        values, actions, continuous = self.choice
        states = mesh(self.step.observed, self.given)
        flat = Choice(values, actions.ravel(), {x: y.ravel() for x, y in continuous.items()})
        points = {name: np.repeat(column, values.shape[1]) for name, column in states.items()}
        return points | actions_of(self.step.actions, self.given, flat)


def has_room(steps: Sequence[Step]) -> bool:
    """Return whether the choices of these Steps can be listed."""
    return sum(map(_n_choices, steps)) <= _MOST_CHOICES


def is_linear(steps: Sequence[Step]) -> bool:
    """Return whether the expectations of these Steps make a sparse matrix that fits."""
    entries = sum(_n_choices(step) * width(target) for step in steps for target in step.targets)
    return entries <= _MOST_ENTRIES and all(x.certainty_equivalent is None for x in steps)


def discounts(site: Site, points: Points, count: int) -> np.ndarray:
    """Return the derivative of Q with respect to the continuation value, at each point."""
    step = site.engine.derived(site.step, _with_discount)
    return site.engine.kernels(step).evaluate([_DISCOUNT], site.inputs, points, count)[_DISCOUNT]


def howard_steps(engine: Engine, policies: Sequence[Policy], values: Arrays) -> Arrays:
    """Return the values after applying the fixed choices a number of times."""
    values = dict(values)
    lasting = [(policy, policy.points()) for policy in policies if policy.step.targets]
    for _ in range(_HOWARD_STEPS):
        for (step, given, choice), points in lasting:
            given = {**given, **{target.values: values[target.name] for target in step.targets}}
            site = Site(engine, step, 0, given)
            q = site.evaluate([step.objective], points, choice.values.size)[step.objective]
            q = np.where(choice.values > -np.inf, q.reshape(choice.values.shape), -np.inf)
            values[step.name] = mean_of(step, given, q).reshape(step.shape)
    return values


class Linearisation:
    """The derivative of all values after a sweep with respect to the values that it read."""

    def __init__(self, engine: Engine, policies: Sequence[Policy], values: Arrays) -> None:
        from scipy import sparse

        sizes = [prod(policy.step.shape) for policy in policies]
        self._starts = dict(zip((x.step.name for x in policies), accumulate([0, *sizes[:-1]]), strict=True))
        self._values = values
        blocks = [self._rows(engine, policy) for policy in policies]
        indices, weights, gains = (np.concatenate([b[k].ravel() for b in blocks]) for k in range(3))
        ends = np.cumsum([0, *np.repeat([block[0].shape[1] for block in blocks], sizes)])
        self._matrix = sparse.csr_array((weights, indices, ends), shape=(sum(sizes),) * 2)
        self._gains = gains
        self._factors: Any = None
        self.extrapolates = bool((weights < 0).any())
        self.duration = self._duration()

    def fixed_point(self) -> Arrays | None:
        """Return the values that reproduce themselves, or None if their sum does not converge."""
        change = self._solve(self._gains) if np.isfinite(self.duration) else None
        if change is None:
            return None
        return {
            name: array + change[self._starts[name] :][: array.size].reshape(array.shape)
            for name, array in self._values.items()
        }

    def is_stable(self) -> bool:
        """Return whether errors die out. Extrapolation can make a fixed point that repels."""
        error, growth = np.random.default_rng(0).random(len(self._gains)), []
        for _ in range(400 if self.extrapolates else 0):
            error = self._matrix @ error
            if not (size := np.abs(error).max()):
                return True
            error /= size
            growth.append(np.log(size))
        return sum(growth[200:]) <= 0

    def _rows(self, engine: Engine, policy: Policy) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each state's columns and weights, and its gain from what the sweep changed."""
        step, given, choice = policy
        size, count = prod(step.shape), choice.values.size
        columns, weights, gain = [np.zeros((size, 0), int)], [np.zeros((size, 0))], np.zeros(size)
        if step.targets:
            site, points = Site(engine, step, 0, given), policy.points()
            chance = np.isfinite(choice.values).astype(float)
            if step.taste_scale is not None:
                chance = np.nan_to_num(option_probabilities(choice.values, given[step.taste_scale]))
            chance = chance.reshape(size, -1, chance.shape[1])
            chance = chance * integral_weights(step.integrals, given)[:, None]
            chance[~np.isfinite(self._values[step.name].ravel())] = 0.0
            chance = chance.reshape(count, 1)
            discount = discounts(site, points, count)[:, None]
        for target in step.targets:
            index, weight = grid_weights(site, target, points, count)
            with np.errstate(invalid="ignore"):
                weight = np.where(chance == 0, 0.0, chance * discount * weight).reshape(size, -1)
                change = (self._values[target.name] - given[target.values]).ravel()
            index = index.reshape(size, -1)
            gain += np.einsum("ij,ij->i", weight, np.where(np.isfinite(change), change, 0)[index])
            columns.append(index + self._starts[target.name])
            weights.append(weight)
        return np.hstack(columns), np.hstack(weights), gain

    def _duration(self) -> float:
        """Return the largest discounted number of steps from a state; infinity if it diverges."""
        ones = np.ones(len(self._gains))
        if (most := (self._matrix @ ones).max()) < 1 - 1e-12:
            return 1 / (1 - most)
        total = self._solve(ones) if np.isfinite(most) else None
        return np.inf if total is None or total.min() <= 0 or total.max() > 1e12 else total.max()

    def _solve(self, right: np.ndarray) -> np.ndarray | None:
        """Return the x for which x = right + matrix @ x."""
        from scipy import sparse
        from scipy.sparse import linalg

        matrix, scale = self._matrix, np.abs(right).max()
        if not 0 < scale < np.inf:
            return None if scale else right
        if len(right) > _SMALL and self._factors is None:
            system = linalg.LinearOperator(matrix.shape, lambda x: x - matrix @ x, dtype=float)
            with np.errstate(all="ignore"):
                found, failed = linalg.bicgstab(system, right / scale, rtol=1e-5, maxiter=300)
            if not failed and np.isfinite(found).all():
                return found * scale
        try:
            with warnings.catch_warnings(action="ignore"):
                identity = sparse.eye_array(len(right))
                self._factors = self._factors or linalg.splu((identity - matrix).tocsc())
        except (RuntimeError, MemoryError):  # It is singular, or fills in.
            return None
        found = self._factors.solve(right)
        return found if np.isfinite(found).all() else None


def _with_discount(step: Step) -> Step:
    return extended(step, {_DISCOUNT: slope_of(step, step.objective, CONTINUATION)})


def _n_choices(step: Step) -> int:
    return prod(grid_shape(step.observed + step.smoothed_actions))
