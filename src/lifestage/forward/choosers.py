"""Run the chains of `routes` on those who are in one Step, under a solution."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np

from lifestage.forward.routes import MASS, OverRows, chain_of, grid_inputs, mass_axes
from lifestage.kernels import Choice, Points
from lifestage.kernels.planned import padded
from lifestage.kernels.reference import crossed
from lifestage.problem import Axis, Inputs, Phases, StepInputs, Values, grid_positions, grid_shape
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.engine import Engine
from lifestage.solvers.faults import nan_error
from lifestage.solvers.interface import Marginals
from lifestage.solvers.points import points_at
from lifestage.solvers.precision import widened
from lifestage.solvers.rows import BLOCK, choice_inputs, run_chain

# A call computes about this many numbers, or one for each state of the grid if that is more.
_MOST_ENTRIES = 2**20
# With integrated shocks, more choices than this are made anew whenever they are needed.
_MOST_KEPT = 2**18
# Up to this many choices on a grid, it does not pay to leave out the states without mass.
_SMALL = 2**15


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


class Block(NamedTuple):
    """Some states of a Chooser, as a slice of its `index`, with their chain and its inputs."""

    own: slice
    writer: Any
    inputs: StepInputs

    def by_state(self, table: np.ndarray) -> np.ndarray:
        """Return a result with one row for each of these states."""
        rows = table.reshape(self.inputs[MASS].size, -1)
        return rows[: self.own.stop - self.own.start]


# A block, and the flags of its `Push`.
Flagged = tuple[Block, list[np.ndarray]]


@dataclass(frozen=True, eq=False)
class Chooser:
    """Some states on the grid of one Step in one period.

    Attributes:
        solved: The solution that they follow.
        period: When they are there.
        name: The Step.
        index: Their rising row-major positions on the grid of `mass_axes`.
        known: The choice on the whole grid, if the solve has left it.
    """

    solved: SolvedProblem
    period: int
    name: str
    index: np.ndarray
    known: Choice | None = field(default=None, kw_only=True)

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
        return widened(array.reshape(-1)[self._solve_index()])

    def blocks(self, mass: np.ndarray, kind: type[OverRows], *details: Hashable) -> Iterator[Block]:
        """Yield the calls of a chain that cover these states, given the mass at each."""
        written = partial(chain_of, self.solved.engine, self.period, self.name, kind, *details)
        writer, count = written(), len(self.index)
        inputs, size = self.solved.inputs[self.period][self.name], prod(grid_shape(self.axes))
        block = max(1, min(size, max(_MOST_ENTRIES, size) // writer.width))
        while block * writer.width > 2 * _SMALL and block >= 8 * count > 0:
            block //= 8  # Each size is a plan of its own.
        is_whole = block == count == size and not (writer.reads_choice and self._carries)
        for start in range(0, count, block):
            own = slice(start, min(count, start + block))
            choice = self._chosen(own, mass[own]) if writer.reads_choice else None
            if is_whole:
                given = grid_inputs(self.phases, mass, choice)
            else:
                given = {BLOCK: padded(self.index[own], block), MASS: np.zeros(block)}
                given[MASS][: own.stop - start] = mass[own]
                if choice is not None:
                    shape = block, *grid_shape(self.phases.decide.integrated)
                    choice = jax.tree.map(partial(padded, rows=prod(shape)), choice)
                    given |= choice_inputs(choice, shape)
            between = tuple(choice.continuous) if choice else ()
            form = written(between=between, block=0 if is_whole else block)
            yield Block(own, form, {**inputs, **given})

    def results(
        self, mass: np.ndarray, kind: type[OverRows], *details: Hashable
    ) -> Iterator[tuple[Block, list[np.ndarray]]]:
        """Yield each of those calls with its results."""
        for block in self.blocks(mass, kind, *details):
            yield block, run_chain(self.solved.engine.cache, block.writer.run, block.inputs)

    @cached_property
    def _carries(self) -> bool:
        """Whether the grid differs from that of V, which has no axes for carried states."""
        return [x.name for x in self.phases.solve.states] != [x.name for x in self.axes]

    @cached_property
    def _deciding(self) -> BoundStep:
        return self.solved.bound(self.period, self.name, "decide")

    @cached_property
    def choice(self) -> Choice | None:
        """The choice at each state and node of the shocks, unless that is too much to keep."""
        step, count = self.phases.decide, len(self.index)
        n_nodes = prod(grid_shape(step.integrated))
        on_grid = self.solved.engine.solver(step).choose_on_grid
        if n_nodes > 1 and count * n_nodes > _MOST_KEPT:
            return None
        if on_grid is None or (n_nodes > 1 and prod(step.shape) * n_nodes > 16 * _MOST_KEPT):
            return self._deciding.choose(*self._observed(self.index))
        choice = self.known or on_grid(self._deciding.inputs)
        if count == prod(step.shape) and not self._carries:
            return choice
        rows = (self._solve_index()[:, None] * n_nodes + np.arange(n_nodes)).ravel()
        return jax.tree.map(lambda array: array.take(rows, axis=0), choice)

    def _chosen(self, own: slice, mass: np.ndarray) -> Choice:
        """Return the choice at some of the states, with each node of the shocks."""
        step, choice = self.phases.decide, self.choice
        n_nodes = prod(grid_shape(step.integrated))
        if choice is None:
            choice = self._deciding.choose(*self._observed(self.index[own]))
        elif len(mass) < len(self.index):
            choice = jax.tree.map(lambda x: x[own.start * n_nodes : own.stop * n_nodes], choice)
        if not (odd := odd_states(choice, mass)).size:
            return choice
        # Where the best value is infinite, only a choice at that point is a simulated subject's.
        states, count = self._observed(self.index[own][odd])
        again, choice = self._deciding.choose(states, count), jax.tree.map(np.array, choice)
        if (undefined := np.isnan(again.values).any(axis=1)).any():
            state = {axis.name: states[axis.name][undefined.argmax()] for axis in step.observed}
            raise nan_error(step, self._deciding.age, self._deciding.inputs, state)
        for array, rows in zip(*map(jax.tree.leaves, (choice, again)), strict=True):
            array[(odd[:, None] * n_nodes + np.arange(n_nodes)).ravel()] = rows
        return choice

    def _observed(self, index: np.ndarray) -> tuple[Points, int]:
        states = points_at(self.axes, self.bound.inputs, index)
        return crossed(states, len(index), self.phases.decide.integrated, self.bound.inputs)

    def _solve_index(self) -> np.ndarray:
        """Return the positions in the value array."""
        if not self._carries:
            return self.index
        along, own = grid_positions(self.axes, self.index), np.zeros_like(self.index)
        for axis in self.phases.solve.states:
            own = own * axis.size + along[axis.name]
        return own


def occupied(solved: SolvedProblem, period: int, name: str, mass: np.ndarray) -> np.ndarray:
    """Return the positions on a flat grid that a Chooser needs: all of them, if that is cheap."""
    whole = is_small(solved, period, name, len(mass))
    return np.arange(len(mass)) if whole else np.flatnonzero(mass)


def is_small(solved: SolvedProblem, period: int, name: str, size: int) -> bool:
    """Return whether choosing at all the `size` states of a grid is cheap."""
    step = solved.engine.problem.periods[period][name].decide
    is_few = size * prod(grid_shape(step.integrated)) <= _SMALL
    return is_few and solved.engine.solver(step).choose_on_grid is not None


def odd_states(choice: Choice, mass: np.ndarray) -> np.ndarray:
    """Return the states with mass at which the best value is not finite, for some shock."""
    if np.isfinite(choice.values).all():
        return np.empty(0, int)
    is_finite = np.isfinite(choice.values.max(axis=1))
    return np.flatnonzero(~is_finite.reshape(len(mass), -1).all(axis=1) & (mass > 0))
