"""The stationary mass of a sparse Markov chain, however rarely its parts connect.

The mass of a closed class is in proportion to the visits x between two returns to one node, its
anchor: x = b + P'x. A residual r leaves an error of at most sum(|r| * t), where t is the expected
time from each node to the anchor. So a small residual proves nothing until t is known too.

Where that bound is too wide, sets of nodes that are seldom left are aggregated, as in Takahashi's
method. Failing that, nodes are eliminated one by one, which is exact but can fill the matrix.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lifestage.exceptions import ConvergenceError
from lifestage.solvers.linear import Recursion
from lifestage.spaces.elimination import sparse_mass

# The share of the mass that one more period may move, and the least that rounding allows.
_TOLERANCE, _ROUNDING = 1e-13, 4e-16
# The share of the mass that may be misplaced, by a bound that is seldom close. The second holds
# where no exact method is affordable.
_ACCURATE, _ACCEPTABLE = 1e-8, 1e-5
# Aggregation joins nodes along the moves that have at least this chance.
_RARE = 1e-4
# Up to this many nodes, elimination is faster than aggregation.
_FEW = 500
_MOST_STEPS = 2000


def closed_classes(matrix: Any) -> np.ndarray:
    """Return a number for the closed class of each node, or -1 if the node is transient."""
    count, classes = csgraph.connected_components(matrix, connection="strong")
    origins = classes.repeat(np.diff(matrix.indptr))
    is_open = np.bincount(origins[origins != classes[matrix.indices]], minlength=count) > 0
    return np.where(is_open, -1, np.cumsum(~is_open) - 1)[classes]


def class_masses(matrix: Any, classes: np.ndarray) -> np.ndarray:
    """Return a stationary mass of any scale in each class. All nodes are in closed classes."""
    mass, errors = _bounded_mass(matrix, classes, np.ones(len(classes)))
    for label in np.flatnonzero(errors > _ACCURATE):
        own = np.flatnonzero(classes == label)
        if (found := _slow_mass(matrix[own][:, own])) is not None:
            mass[own] = found
        elif errors[label] > _ACCEPTABLE:
            raise _undetermined()
    return mass


def absorbed_shares(among: Any, into: Any, start: np.ndarray) -> np.ndarray:
    """Return the share of the mass `start` that ends in each closed class.

    Args:
        among: The chances of moving between the transient nodes.
        into: Those of moving from each to each class.
        start: The mass on each, which sums to 1.
    """
    visits, residual = _visits(Recursion(among.T.tocsr()), start, np.ones(len(start)), _TOLERANCE)
    if residual.sum() <= _ACCURATE:  # Each unit of it is absorbed once.
        return visits @ into
    # If the absorbed start again, each class is visited in proportion to its share.
    again = sparse.csr_array(np.ones((into.shape[1], 1))) @ sparse.csr_array(start[None])
    mass = _slow_mass(sparse.block_array([[among, into], [again, None]], format="csr"))
    if mass is None or not mass[len(start) :].any():
        raise _undetermined()
    return mass[len(start) :]


def basins_of(matrix: Any, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest class that each node leads to, or -1; and the nodes that lead to two."""
    _, _, nearest = csgraph.dijkstra(
        matrix.T, indices=np.flatnonzero(classes >= 0), min_only=True, return_predecessors=True
    )
    found, moves = np.where(nearest < 0, -1, classes[nearest.clip(0)]), matrix.tocoo()
    is_fork = (found[moves.row] != found[moves.col]) & (found[moves.col] >= 0)
    return found, np.unique(moves.row[is_fork])


def anchors_of(mass: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return whether each node is the fullest of its class."""
    order, is_anchor = np.lexsort((mass, classes)), np.zeros(len(mass), bool)
    is_anchor[order] = np.diff(classes[order], append=-2) != 0
    return is_anchor & (classes >= 0)


def stopped(matrix: Any, stops: np.ndarray) -> Recursion:
    """Return a chain's expectation without the moves that leave some flagged nodes."""
    weights = matrix.data * (~stops).repeat(np.diff(matrix.indptr))
    return Recursion(sparse.csr_array((weights, matrix.indices, matrix.indptr), matrix.shape))


def passage_times(system: Recursion) -> np.ndarray:
    """Return an upper bound on the expected time from each node to a stop; maybe infinity."""
    ones = np.ones(system.size)
    times = system.solve(ones, 0.5, _MOST_STEPS, fills=False)
    if times is None or times.min() <= 0:
        return np.inf * ones
    # Any positive times that fall by at least one in each period are such a bound.
    fall = (times - system.matrix @ times - _ROUNDING * times).min()
    return times / fall if fall > 0.1 else np.inf * ones


def _slow_mass(matrix: Any) -> np.ndarray | None:
    """Return the mass of a chain with one class, or None if no method finds it."""
    mass = _aggregated_mass(matrix) if matrix.shape[0] > _FEW else None
    return sparse_mass(matrix) if mass is None else mass


def _bounded_mass(
    matrix: Any, classes: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Improve a guess by a linear solve, and bound the share of each class that is then wrong."""
    forward = matrix.T
    for _ in range(10):
        mass = (mass + forward @ mass) / 2
    for _ in range(3):
        # Returns to a node that is seldom visited would make the system nearly singular.
        anchors = anchors_of(mass, classes)
        others, start = stopped(matrix, anchors), forward @ anchors.astype(float)
        guess = mass / np.bincount(classes, mass * anchors)[classes]
        mass, residual = _visits(others.transposed, start, guess, _TOLERANCE)
        if mass.max() < 1e4:
            break
    times = passage_times(others)

    def bound(residual: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = np.bincount(classes, residual * times) / np.bincount(classes, mass)
        return np.where(np.isnan(shares), np.inf, shares)

    if ((bound(residual) > _ACCURATE) & (bound(_ROUNDING * mass) < _ACCEPTABLE)).any():
        mass, residual = _visits(others.transposed, start, mass, _ROUNDING)
    return mass, bound(residual)


def _visits(
    system: Recursion, start: np.ndarray, guess: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the non-negative x with x = start + A x, and a bound on each residual."""
    forward, visits, failures = system.matrix, guess, 0
    for _ in range(8):
        residual = start + forward @ visits - visits
        if (error := np.abs(residual).sum()) <= (goal := tolerance * np.abs(visits).sum()):
            break
        precision = max(0.1 * goal / error, 1e-4 if failures else 1e-13)
        if (step := system.solve(residual, precision, _MOST_STEPS, fills=False)) is None:
            if (failures := failures + 1) > 1:
                break
            # A Krylov method can stall by bad luck. It goes on from elsewhere, in shorter runs.
            step = error / len(start) * np.random.default_rng(0).random(len(start))
        visits = visits + step
    # The system of a rare anchor may give the right direction with the wrong sign.
    visits = np.abs(visits)
    return visits, np.abs(start + forward @ visits - visits) + _ROUNDING * visits


def _aggregated_mass(matrix: Any) -> np.ndarray | None:
    """Alternate between the mass of each block, by elimination, and its shape within the block."""
    blocks, moves = _blocks(matrix), matrix.tocoo()
    size, count = len(blocks), blocks.max() + 1
    if count in (1, size):
        return None
    is_inside = blocks[moves.row] == blocks[moves.col]
    sources, targets, chances = (x[~is_inside] for x in (moves.row, moves.col, moves.data))
    # Those who leave a block come back through a node of its own, as others arrive there.
    rows = np.concatenate([moves.row, size + blocks[targets]])
    columns = np.concatenate([np.where(is_inside, moves.col, size + blocks[moves.row]), targets])
    classes = np.concatenate([blocks, np.arange(count)])

    def spread(shape: np.ndarray) -> np.ndarray | None:
        shape = shape / np.bincount(blocks, shape)[blocks]
        flows = shape[sources] * chances, (blocks[sources], blocks[targets])
        totals = sparse_mass(sparse.csr_array(flows, (count, count)))
        return None if totals is None else shape * totals[blocks]

    mass, shape = np.zeros(size), np.ones(size)
    for _ in range(30):
        before, found = mass, spread(shape)
        if found is None:
            return None
        if np.abs((mass := found) - before).sum() <= 0.1 * _ACCURATE:
            break
        arrivals = np.maximum(mass[sources] * chances, np.finfo(float).tiny)
        arrivals /= np.bincount(blocks[targets], arrivals)[blocks[targets]]
        entries = np.concatenate([moves.data, arrivals]), (rows, columns)
        apart = sparse.csr_array(entries, (size + count,) * 2)
        shape, errors = _bounded_mass(apart, classes, np.append(shape, np.zeros(count)))
        if errors.max() > _ACCEPTABLE:
            return None
        shape = shape[:size]
    else:
        return None
    # A block may be left only from nodes that hold less than the error of its shape.
    blur = errors * np.bincount(blocks, shape) / np.bincount(blocks)
    blurred = spread(shape + blur[blocks])
    return mass if blurred is not None and np.abs(blurred - mass).sum() <= _ACCEPTABLE else None


def _blocks(matrix: Any) -> np.ndarray:
    """Return a block for each node: the closed class that it ends in if rare moves never happen.

    A node that can end in several is a block of its own.
    """
    likely = (matrix >= _RARE).astype(float)
    blocks, forks = basins_of(likely, closed_classes(likely))
    if forks.size:
        is_torn = csgraph.dijkstra(likely.T, indices=forks, min_only=True) < np.inf
        blocks[is_torn] = blocks.max() + 1 + np.arange(is_torn.sum())
    return blocks


def _undetermined() -> ConvergenceError:
    return ConvergenceError(
        "The stationary distribution cannot be determined: some sets of states connect too rarely "
        "for a chain of this size. Make those chances larger, as with more nodes or Rouwenhorst's "
        "method for a persistent shock, or make them exactly zero and give initial_conditions.",
        residual=np.inf,
    )
