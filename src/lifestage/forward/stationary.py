"""The long run of the Markov chain over all grid states of a stationary Problem.

The chain has a node for each state, one for the newborns, and where late shocks would fill its
matrix, one for each point of their landing grids. Every closed class of nodes keeps the mass that
it absorbs. Within a class, the mass is the one that repeats itself, which averages over cycles.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lifestage.exceptions import InvalidInitialConditionsError, NoDerivativeError
from lifestage.forward.choosers import Chooser, Flagged
from lifestage.forward.long_run import (
    absorbed_shares,
    anchors_of,
    basins_of,
    class_masses,
    closed_classes,
    passage_times,
    stopped,
)
from lifestage.forward.routes import Push
from lifestage.solvers.linear import Preconditioner
from lifestage.solvers.rows import run_chain
from lifestage.solvers.transitions import Transition

# A late shock is multiplied into the matrix while that has at most this many entries.
_MOST_ENTRIES = 2**19
# Errors in a derivative grow with the expected number of periods between two states. Beyond the
# first, a small residual proves too little, and beyond the second nothing is accurate.
_LONG_PASSAGE, _LONGEST_PASSAGE = 1e6, 1e11
_NEWBORN = 0


def stationary_mass(
    choosers: Sequence[Chooser],
    entering: Mapping[tuple[int, str], np.ndarray] | None,
    warn: Callable[[str], None],
) -> list[tuple[list[Flagged], np.ndarray, np.ndarray]]:
    """Return each Step's flags, the mass that arrives per period, and where any ever does.

    Args:
        choosers: The whole grid of each Step.
        entering: The mass that starts, and replaces the dead. None stands for all viable states.
        warn: Is told if the result depends on a start that nobody gave.
    """
    chain = _Chain(choosers, entering)
    matrix = chain.matrix()
    is_reached = np.zeros(chain.size, bool)
    is_reached[csgraph.breadth_first_order(matrix, _NEWBORN, return_predecessors=False)] = True
    for name in chain.terminal if entering is None else ():
        if is_reached[chain.nodes[name]].any():
            raise InvalidInitialConditionsError(
                f"Lives end in regime {name!r}, so a stationary distribution needs newborns. "
                "Give initial_conditions: they take the place of those who die."
            )
    classes = closed_classes(matrix)
    lasting = np.flatnonzero(is_reached & (classes >= 0))
    classes = np.unique(classes[lasting], return_inverse=True)[1]
    shares: np.ndarray = np.ones(1)
    if classes.any():
        if entering is None:
            warn(
                f"The stationary distribution is not unique: {classes.max() + 1} sets of states "
                "are never left, as with a fixed type, so their shares cannot be determined. This "
                "one starts from the same mass at every state. Give initial_conditions to set "
                "the shares. If the sets should connect, their chances are too rare for float64, "
                "as on few Tauchen nodes with rho near 1: take Rouwenhorst's method."
            )
        passing = np.setdiff1d(np.flatnonzero(is_reached), lasting, assume_unique=True)
        rows, start = matrix[passing], (passing == _NEWBORN).astype(float)
        members = np.ones(len(lasting)), (lasting, classes)
        into = rows @ sparse.csr_array(members, (chain.size, classes.max() + 1))
        shares = absorbed_shares(rows[:, passing], into, start)
    rows, renumbered = matrix[lasting], np.zeros(chain.size, matrix.indices.dtype)
    renumbered[lasting] = np.arange(len(lasting))
    entries = rows.data, renumbered.take(rows.indices), rows.indptr
    within = class_masses(sparse.csr_array(entries, (len(lasting),) * 2), classes)
    # A path through several nodes takes one period. A class without an end holds an error.
    periods = np.bincount(classes, within * chain.ends[lasting])
    scale = np.divide(shares / shares.sum(), periods, np.zeros(len(shares)), where=periods > 0)
    mass = np.zeros(chain.size)
    mass[lasting] = within * scale[classes]
    mass /= mass @ chain.ends or 1.0
    return [(chain.flags[name], mass[at], is_reached[at]) for name, at in chain.nodes.items()]


def linearised(
    cohorts: Sequence[tuple[Chooser, np.ndarray]],
    entering: Mapping[tuple[int, str], np.ndarray] | None,
) -> tuple[np.ndarray, list[Preconditioner]]:
    """Return what the derivative of a stationary mass needs, or raise if it has none.

    For the cohorts' states end to end, that is a number for the occupied class that each leads
    to, or else -1; and the moves of mass until it reaches the fullest state of that class.
    """
    chain = _Chain([chooser for chooser, _ in cohorts], entering)
    matrix, states = chain.matrix(), np.r_[tuple(chain.nodes.values())]
    mass = np.bincount(states, np.concatenate([own for _, own in cohorts]), chain.size)
    classes = closed_classes(matrix)
    occupied = np.unique(classes[(mass > 0) & (classes >= 0)])
    classes = np.where(np.isin(classes, occupied), occupied.searchsorted(classes), -1)
    if classes[_NEWBORN] < 0:  # Nobody dies, so the states in which lives end lead nowhere.
        matrix.data[: matrix.indptr[_NEWBORN + 1]] = 0.0
        matrix.eliminate_zeros()
    basins, forks = basins_of(matrix, classes)
    if forks.size or basins.max() < 0:
        raise NoDerivativeError(
            "The stationary distribution has no derivative here: some state leads to several sets "
            "of states that are never left. Take differences, as with derivatives=False."
        )
    anchors = anchors_of(mass, classes)
    passage = passage_times(stopped(matrix, anchors | (classes < 0))).max()
    if passage > _LONGEST_PASSAGE:
        raise NoDerivativeError(
            "The derivative of the stationary distribution cannot be determined: some sets of "
            "states connect too rarely. Take differences of the distribution, as with "
            "derivatives=False, or make those chances larger."
        )
    moves = Preconditioner(stopped(matrix, anchors | (basins < 0)).transposed, states)
    return basins[states], [moves] if passage < _LONG_PASSAGE else []


def expectations_of(chooser: Chooser) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Return for each target the transpose of moving mass there from a whole grid.

    It takes an array with a row for each state of the target, and gives one for each own state.
    """

    def expected(way: Transition, landing: Any, late: Sequence[Any], array: Any) -> np.ndarray:
        shape, width = [axis.size for axis in way.axes], array.shape[1]
        for at, weights in reversed(list(zip(way.late, late, strict=True))):
            array = weights @ array.reshape(prod(shape[:at]), shape[at], -1)
            shape[at] = len(weights)
        return landing @ array.reshape(-1, width)

    return [partial(expected, *route) for route in _routes(chooser, tidies=False)[0]]


class _Chain:
    """Collects the transitions.

    Attributes:
        nodes: Those of each Step.
        flags: Those of `Push` for each Step, block by block.
        terminal: The Steps in which lives end.
        size: The number of nodes.
        ends: The chance that the period ends on leaving each node.
    """

    def __init__(
        self, choosers: Sequence[Chooser], entering: Mapping[tuple[int, str], np.ndarray] | None
    ) -> None:
        self.size = 1
        self.nodes = {chooser.name: self._add(len(chooser.index)) for chooser in choosers}
        self.flags: dict[str, list[Flagged]] = {x: [] for x in self.nodes}
        self.terminal = [x.name for x in choosers if not x.phases.move.targets]
        self._blocks: list[tuple[int, int, Any]] = []
        ends, starts = np.zeros((2, self.size))
        for chooser in choosers:
            own, count = self.nodes[chooser.name], len(chooser.index)
            start = (entering or {}).get((0, chooser.name))
            if chooser.name in self.terminal:
                if start is not None:
                    raise InvalidInitialConditionsError(
                        f"The initial conditions have newborns in the terminal regime "
                        f"{chooser.name!r}. Let them start in one that goes on."
                    )
                self._blocks.append((own.start, _NEWBORN, np.ones((count, 1))))
                continue
            if entering is None:
                is_viable = np.isfinite(chooser.values())
                start = (is_viable | ~is_viable.any()).astype(float)
            if start is not None:
                starts[own] = start
            routes, self.flags[chooser.name] = _routes(chooser)
            for way, landing, late in routes:
                if way.target.lag or way.target.name in self.terminal:
                    ends[own] += landing.sum(axis=1)
                self._add_route(own.start, way, landing, late)
        self._blocks.append((_NEWBORN, 0, starts[None] / starts.sum()))
        self.ends = np.concatenate([ends, np.zeros(self.size - len(ends))])

    def matrix(self) -> Any:
        """Return the chance of going from each node to each, in compressed rows."""
        padded = []
        for row, column, given in self._blocks:
            block = sparse.csr_array(given)
            ends = np.pad(block.indptr, (row, self.size - row - block.shape[0]), "edge")
            rows = block.data, block.indices + column, ends
            padded.append(sparse.csr_array(rows, (self.size,) * 2))
        return sum(padded[1:], padded[0])  # A sum stores no zeros, which would count as moves.

    def _add(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _add_route(self, start: int, way: Transition, block: Any, late: Sequence[Any]) -> None:
        shape = list(way.landing)
        for at, weights in zip(way.late, late, strict=True):
            factor = _along(shape, at, weights)
            shape[at] = weights.shape[1]
            if block.nnz * shape[at] <= _MOST_ENTRIES:
                block = block @ factor
            else:
                between = self._add(block.shape[1]).start
                self._blocks.append((start, between, block))
                start, block = between, factor
        self._blocks.append((start, self.nodes[way.target.name].start, block))


def _routes(
    chooser: Chooser, *, tidies: bool = True
) -> tuple[list[tuple[Transition, Any, Any]], list[Flagged]]:
    """Return the way to each target, its matrix and its late shocks' weights; and the flags."""
    step, cache = chooser.phases.move, chooser.solved.engine.cache
    parts: list[list[Any]] = [[] for _ in step.targets]
    ways: list[tuple[Transition, Any]] = []
    flags = []
    for block in chooser.blocks(np.ones(len(chooser.index)), Push):
        tables, ways = iter(run_chain(cache, block.writer.entries, block.inputs)), []
        for way, own in zip(block.writer.transitions, parts, strict=True):
            columns, weights = block.by_state(next(tables)), block.by_state(next(tables))
            ends = np.arange(len(columns) + 1) * columns.shape[1]
            shape = len(columns), prod(way.landing)
            own.append(sparse.csr_array((weights.ravel(), columns.ravel(), ends), shape))
            if tidies or way.draws:  # Many nodes of the shocks may lead to the same place.
                own[-1].sum_duplicates()
                own[-1].eliminate_zeros()
            ways.append((way, [next(tables) for _ in way.late]))
        flags.append((block, list(tables)))
    landings = (sparse.vstack(own, "csr") if len(own) > 1 else own[0] for own in parts)
    return [(way, x, late) for (way, late), x in zip(ways, landings, strict=True)], flags


def _along(shape: Sequence[int], at: int, weights: np.ndarray) -> Any:
    """Return the matrix that moves mass on a grid by `weights` along one of its axes."""
    (n_rows, n_outcomes), after = weights.shape, prod(shape[at + 1 :])
    before, row, rest = (
        x[:, None] for x in np.indices((prod(shape[:at]), n_rows, after)).reshape(3, -1)
    )
    columns = (before * n_outcomes + np.arange(n_outcomes)) * after + rest
    entries = weights[row[:, 0]].ravel(), columns.ravel(), np.arange(len(row) + 1) * n_outcomes
    return sparse.csr_array(entries, (len(row), len(row) // n_rows * n_outcomes))
