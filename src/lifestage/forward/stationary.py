"""The long run of the Markov chain over all grid states of a stationary Problem.

The chain has a node for each state, one for the newborns, and where late shocks would fill its
matrix, one for each point of their landing grids. Every closed class of nodes keeps the mass that
it absorbs. Within a class, the mass is in proportion to the visits between two returns to one
node, which is a linear system. Unlike iteration, that is exact however slowly the chain mixes,
and it averages over cycles.
"""

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lifestage.exceptions import ConvergenceError, InvalidInitialConditionsError
from lifestage.forward.choosers import Chooser
from lifestage.forward.routes import Flow, Route
from lifestage.solvers.linear import Recursion

# A late shock is multiplied into the matrix while that has at most this many entries.
_MOST_ENTRIES = 2**19
# The share of the mass that one more period may move.
_TOLERANCE = 1e-13
_ACCEPTABLE = 1e-10
_NEWBORN = 0


def stationary_mass(
    choosers: Sequence[Chooser],
    entering: Mapping[tuple[int, str], np.ndarray] | None,
    warn: Callable[[str], None],
) -> list[tuple[Flow, np.ndarray, np.ndarray]]:
    """Return each Step's flow, the mass that arrives per period, and where any ever does.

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
    n_classes, classes = csgraph.connected_components(matrix, connection="strong")
    origins = classes.repeat(np.diff(matrix.indptr))
    is_open = np.bincount(origins[origins != classes[matrix.indices]], minlength=n_classes) > 0
    lasting = np.flatnonzero(is_reached & ~is_open[classes])
    classes = np.unique(classes[lasting], return_inverse=True)[1]
    shares: np.ndarray = np.ones(1)
    if classes.any():
        if entering is None:
            warn(
                f"The stationary distribution is not unique: {classes.max() + 1} sets of states "
                "are never left, as with a fixed type. This one starts from the same mass at "
                "every state. Give initial_conditions to set the shares."
            )
        passing = np.setdiff1d(np.flatnonzero(is_reached), lasting, assume_unique=True)
        rows, start = matrix[passing], (passing == _NEWBORN).astype(float)
        visits = _visits(rows[:, passing].T.tocsr(), start, np.ones(len(passing)))
        shares = np.bincount(classes, (visits @ rows)[lasting])
    rows, renumbered = matrix[lasting], np.zeros(chain.size, matrix.indices.dtype)
    renumbered[lasting] = np.arange(len(lasting))
    entries = rows.data, renumbered.take(rows.indices), rows.indptr
    within = _within_classes(sparse.csc_array(entries, (len(lasting),) * 2).tocsr(), classes)
    # A path through several nodes takes one period. A class without an end holds an error.
    periods = np.bincount(classes, within * chain.ends[lasting])
    scale = np.divide(shares / shares.sum(), periods, np.zeros(len(shares)), where=periods > 0)
    mass = np.zeros(chain.size)
    mass[lasting] = within * scale[classes]
    mass /= mass @ chain.ends or 1.0
    return [(chain.flows[name], mass[at], is_reached[at]) for name, at in chain.nodes.items()]


def basins(
    cohorts: Sequence[tuple[Chooser, np.ndarray]],
    entering: Mapping[tuple[int, str], np.ndarray] | None,
) -> dict[str, np.ndarray]:
    """Return, for each state, a number for the occupied class that it leads to, or else -1.

    If some state leads to several, their shares depend on the way there, and all are -1.
    """
    chain = _Chain([chooser for chooser, _ in cohorts], entering)
    matrix = chain.matrix()
    occupied = np.concatenate([chain.nodes[x.name].start + np.flatnonzero(m) for x, m in cohorts])
    is_lasting, leads = (
        csgraph.dijkstra(graph, indices=occupied, min_only=True, unweighted=True) < np.inf
        for graph in (matrix, matrix.T)
    )
    leads[_NEWBORN] = is_lasting[_NEWBORN]
    n_classes = csgraph.connected_components(matrix[is_lasting][:, is_lasting])[0]
    n_basins, found = csgraph.connected_components(matrix[leads][:, leads])
    labels = np.full(chain.size, -1)
    if n_basins == n_classes:
        labels[leads] = found
    return {chooser.name: labels[chain.nodes[chooser.name]] for chooser, _ in cohorts}


class _Chain:
    """Collects the transitions.

    Attributes:
        nodes: Those of each Step.
        flows: Where they lead. With no mass, these raise nothing, and only note their faults.
        terminal: The Steps in which lives end.
        size: The number of nodes.
        ends: The chance that the period ends on leaving each node.
    """

    def __init__(
        self, choosers: Sequence[Chooser], entering: Mapping[tuple[int, str], np.ndarray] | None
    ) -> None:
        self.size = 1
        self.nodes = {chooser.name: self._add(len(chooser.index)) for chooser in choosers}
        self.flows = {x.name: Flow(x, np.zeros(len(x.index)), lambda _: None) for x in choosers}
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
            for route, landing in _landings(self.flows[chooser.name]).items():
                if route.target.lag or route.target.name in self.terminal:
                    ends[own] += landing.sum(axis=1)
                self._add_route(own.start, route, landing)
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
        matrix = sum(padded[1:], padded[0])
        matrix.eliminate_zeros()
        return matrix

    def _add(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _add_route(self, start: int, route: Route, block: Any) -> None:
        shape = list(route.landing)
        for at, weights in route.matrices():
            factor = _along(shape, at, weights)
            shape[at] = weights.shape[1]
            if block.nnz * shape[at] <= _MOST_ENTRIES:
                block = block @ factor
            else:
                between = self._add(block.shape[1]).start
                self._blocks.append((start, between, block))
                start, block = between, factor
        self._blocks.append((start, self.nodes[route.target.name].start, block))


def _landings(flow: Flow) -> dict[Route, Any]:
    """Return, for each target, the chance of going from each state to each landing node."""
    count = len(flow.mass)
    parts: dict[Route, list[tuple[Any, ...]]] = {}
    for route, source, (index, weight) in flow.entries():
        weights, columns = weight.ravel(), index.ravel()
        rows = np.broadcast_to(source, weight.shape).ravel()
        if len(rows) > 8 * (rows[-1] + 1 - rows[0]):
            # Many nodes of the shocks may lead to the same place: add them up at once.
            shape = rows[-1] + 1 - rows[0], prod(route.landing)
            part = sparse.csr_array((weights, (rows - rows[0], columns)), shape).tocoo()
            weights, rows, columns = part.data, part.row + rows[0], part.col
        parts.setdefault(route, []).append((weights, rows, columns))
    landings = {}
    for route, pieces in parts.items():
        weights, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        landings[route] = sparse.csr_array((weights, (rows, columns)), (count, prod(route.landing)))
    return landings


def _along(shape: Sequence[int], at: int, weights: np.ndarray) -> Any:
    """Return the matrix that moves mass on a grid by `weights` along one of its axes."""
    (n_rows, n_outcomes), after = weights.shape, prod(shape[at + 1 :])
    before, row, rest = (
        x[:, None] for x in np.indices((prod(shape[:at]), n_rows, after)).reshape(3, -1)
    )
    columns = (before * n_outcomes + np.arange(n_outcomes)) * after + rest
    entries = weights[row[:, 0]].ravel(), columns.ravel(), np.arange(len(row) + 1) * n_outcomes
    return sparse.csr_array(entries, (len(row), len(row) // n_rows * n_outcomes))


def _within_classes(forward: Any, classes: np.ndarray) -> np.ndarray:
    """Return a stationary mass of any scale in each closed class. `forward @ mass` moves it."""
    mass = np.ones(len(classes))
    for _ in range(10):
        mass = (mass + forward @ mass) / 2
    for _ in range(3):
        # Returns to a node that is seldom visited would make the system nearly singular.
        order = np.lexsort((mass, classes))
        anchors = order[np.flatnonzero(np.diff(classes[order], append=-1))]
        is_anchor = np.bincount(anchors, minlength=len(mass)).astype(float)
        others = forward.copy()
        others.data[is_anchor[others.indices] > 0] = 0.0
        mass = _visits(others, forward @ is_anchor, mass / mass[anchors][classes])
        if mass.max() < 1e4:
            break
    return mass


def _visits(forward: Any, start: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Return the non-negative x with x = start + forward @ x."""
    system, visits, error = Recursion.of(forward), guess, np.inf
    for _ in range(5):
        residual = start + forward @ visits - visits
        if (error := np.abs(residual).sum() / np.abs(visits).sum()) <= _TOLERANCE:
            break
        precision = max(0.1 * _TOLERANCE / error, 1e-13)
        if (step := system.solve(residual, precision, most_steps=2000)) is None:
            break
        visits = visits + step
    if not error <= _ACCEPTABLE:
        raise ConvergenceError(
            f"The stationary distribution was not found: one more period moves {error:.2g} of the "
            "mass. Some states are almost never left. Make those chances larger, or exactly zero.",
            residual=error,
        )
    # The system of a rare anchor may give the right direction with the wrong sign.
    return np.abs(visits)
