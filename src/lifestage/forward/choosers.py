"""What those on the grid of one Step do under a solution."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.kernels.reference import crossed, integral_weights
from lifestage.problem import Axis, Inputs, Integral, Phases, Values, grid_shape
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.choices import actions_of, best_option, option_probabilities
from lifestage.solvers.engine import Engine
from lifestage.solvers.faults import nan_error
from lifestage.solvers.interface import Marginals
from lifestage.solvers.points import points_at, take
from lifestage.solvers.precision import widened

# Blocks of this many rows stay in the cache.
BLOCK = 2**15
# With integrated shocks, more choices than this are made anew whenever they are needed.
_MOST_KEPT = 2**18
# Stands for the value of the choice, without taste shocks: a panel's column `value`.
VALUE = "<value of the choice>"


class SolvedProblem(NamedTuple):
    """A Problem with its inputs and its solution."""

    engine: Engine
    inputs: Inputs
    values: Values
    marginals: Marginals

    def bound(self, period: int, name: str, phase: str = "solve") -> BoundStep:
        """Return one phase of a Step, with its inputs and the values of its targets."""
        step = getattr(self.engine.problem.periods[period][name], phase)
        return BoundStep(self.engine, step, period, self.engine.given(step, period, *self[1:]))


class Acts(NamedTuple):
    """Things that may happen at some states: a row for each node of the shocks and each option.

    Attributes:
        source: The state of each row, as a position in `Chooser.index`.
        chance: The probability of the row, given that state.
        points: The states, integrated shocks and actions.
    """

    source: np.ndarray
    chance: np.ndarray
    points: Points

    def where(self, kept: np.ndarray) -> "Acts":
        """Return the rows that are flagged."""
        if kept.all():
            return self
        rows = np.flatnonzero(kept)
        return Acts(self.source[rows], self.chance[rows], take(self.points, rows))


@dataclass(frozen=True, eq=False)
class Chooser:
    """Some states on the grid of one Step in one period.

    Attributes:
        solved: The solution that they follow.
        period: When they are there.
        name: The Step.
        index: Their rising row-major positions on the grid of `mass_axes`.
    """

    solved: SolvedProblem
    period: int
    name: str
    index: np.ndarray

    @property
    def phases(self) -> Phases:
        """The Step."""
        return self.solved.engine.problem.periods[self.period][self.name]

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The axes of the grid."""
        return mass_axes(self.phases)

    @cached_property
    def bound(self) -> BoundStep:
        """The phase that gives what is realised."""
        engine, inputs = self.solved[:2]
        return BoundStep(engine, self.phases.move, self.period, inputs[self.period][self.name])

    def values(self) -> np.ndarray:
        """Return V at each state."""
        array = self.solved.values[self.period][self.name]
        return widened(array.reshape(-1)[self._solve_index(self.index)])

    def position(self, name: str, index: np.ndarray) -> np.ndarray:
        """Return the node along one state of each row-major position."""
        at = [axis.name for axis in self.axes].index(name)
        along = index // prod(axis.size for axis in self.axes[at + 1 :])
        return along - along // self.axes[at].size * self.axes[at].size

    def acts(self, symbols: Iterable[str], width: int = 1) -> Iterator[Acts]:
        """Yield what may happen, in blocks and in as much detail as `symbols` need.

        Args:
            symbols: Of the `move` phase, or `VALUE`.
            width: How many entries the caller makes of each row.
        """
        decide, inputs = self.phases.decide, self.bound.inputs
        read = set(self.phases.move.upstream(symbols))
        is_acting = VALUE in read or any(axis.name in read for axis in decide.actions)
        seen = decide.integrals if is_acting else ()
        unseen = [
            integral
            for integral in integrals_of(self.phases)
            if any(axis.name in read for axis in integral.axes)
            and all(integral.axes[0].dimension != other.axes[0].dimension for other in seen)
        ]
        n_nodes = len(integral_weights(seen, inputs))
        width *= n_nodes * len(integral_weights(unseen, inputs))
        width *= prod(grid_shape(decide.smoothed_actions)) if is_acting else 1
        size = max(1, BLOCK // width)
        for start in range(0, len(self.index), size):
            index = self.index[start : start + size]
            source = np.arange(start, start + len(index))
            acts = Acts(source, np.ones(len(index)), points_at(self.axes, inputs, index))
            acts = self._drawn(acts, seen)
            if is_acting:
                acts = self._chosen(acts, slice(start * n_nodes, (start + size) * n_nodes))
            yield self._drawn(acts, unseen)

    @cached_property
    def _deciding(self) -> BoundStep:
        return self.solved.bound(self.period, self.name, "decide")

    @cached_property
    def _choice(self) -> Choice | None:
        """The choice at each state and node of the shocks, unless that is too much to keep."""
        bound, step = self._deciding, self.phases.decide
        n_nodes = prod(grid_shape(step.integrated))
        on_grid = bound.engine.solver(step).choose_on_grid
        if n_nodes > 1 and len(self.index) * n_nodes > _MOST_KEPT:
            return None
        if on_grid is None or (n_nodes > 1 and prod(step.shape) * n_nodes > 16 * _MOST_KEPT):
            states = points_at(self.axes, bound.inputs, self.index)
            return bound.choose(*crossed(states, len(self.index), step.integrated, bound.inputs))
        rows = (self._solve_index(self.index)[:, None] * n_nodes + np.arange(n_nodes)).ravel()
        return jax.tree.map(lambda array: array.take(rows, axis=0), on_grid(bound.inputs))

    def _solve_index(self, index: np.ndarray) -> np.ndarray:
        """Return the positions in the value array, which has no axes for carried states."""
        states = self.phases.solve.states
        if [axis.name for axis in states] == [axis.name for axis in self.axes]:
            return index
        own = np.zeros_like(index)
        for axis in states:
            own = own * axis.size + self.position(axis.name, index)
        return own

    def _drawn(self, acts: Acts, integrals: Any) -> Acts:
        if not integrals:
            return acts
        inputs, axes = self.bound.inputs, [axis for each in integrals for axis in each.axes]
        weights = integral_weights(integrals, inputs)
        points, _ = crossed(acts.points, len(acts.source), axes, inputs)
        return Acts(
            acts.source.repeat(len(weights)), np.outer(acts.chance, weights).ravel(), points
        )

    def _chosen(self, acts: Acts, rows: slice) -> Acts:
        bound, step, count = self._deciding, self.phases.decide, len(acts.source)
        if self._choice is None:
            choice = bound.choose(acts.points, count)
        else:
            choice = jax.tree.map(lambda array: array[rows], self._choice)
        n_options = choice.values.shape[1]
        chances: np.ndarray = np.ones((count, 1))
        if step.taste_scale is not None:
            chances = option_probabilities(choice.values, bound.inputs[step.taste_scale])
        # These take one action for certain: the one that a simulated subject would.
        odd = np.flatnonzero(~np.isfinite(chances[:, 0] * choice.values.max(axis=1)))
        if odd.size:
            states = take(acts.points, odd)
            best = best_option(bound.choose(states, odd.size))
            if (undefined := np.isnan(best.values)).any():
                state = {axis.name: states[axis.name][undefined.argmax()] for axis in step.observed}
                raise nan_error(step, bound.age, bound.inputs, state)
            chances[odd] = np.arange(n_options) == 0
            choice = jax.tree.map(np.copy, choice)
            for array, column in zip(*map(jax.tree.leaves, (choice, best)), strict=True):
                array[odd, 0] = column
        choice, chances = jax.tree.map(np.ravel, choice), chances.ravel()
        if n_options > 1:
            kept = np.flatnonzero(chances)
            choice, chances = jax.tree.map(lambda array: array[kept], (choice, chances))
            row = kept // n_options
            acts = Acts(acts.source[row], acts.chance[row], take(acts.points, row))
        choice = choice._replace(actions=choice.actions.astype(np.int64, copy=False))
        actions = actions_of(step.actions, bound.inputs, choice)
        points = {**acts.points, **actions, VALUE: choice.values}
        return Acts(acts.source, acts.chance * chances, points)


def mass_axes(phases: Phases) -> tuple[Axis, ...]:
    """Return the axes on which mass lies: V's, and those of carried states."""
    drawn = {axis.name for integral in integrals_of(phases) for axis in integral.axes}
    return tuple(axis for axis in phases.move.states if axis.name not in drawn)


def integrals_of(phases: Phases) -> list[Integral]:
    """Return the shocks that are drawn within a Step, whether or not its choice reads them."""
    on_grid = {axis.dimension for axis in phases.solve.states}
    return [
        Integral(
            tuple(axis for axis in phases.move.states if axis.dimension == shock.axis.dimension),
            shock.weights,
        )
        for shock in phases.fresh
        if shock.axis.dimension not in on_grid
    ]
