"""BiCGSTAB for x = b + A x, with a symmetric Gauss-Seidel sweep as its preconditioner.

A sweep follows a state's drift along its grid in one pass, which an unaided Krylov method does
one node at a time. SciPy has no such preconditioner, and its loop in Python would cost more than
the arithmetic.
"""

from typing import Any

import numpy as np

from lifestage.solvers.compiled import Compiled


def solve_iteratively(
    matrix: tuple[np.ndarray, ...], right: np.ndarray, tolerance: float, most_steps: int
) -> np.ndarray | None:
    """Return x for the result of `triangles`, or None if the residual does not fall enough."""
    scale = np.abs(right).max()
    x, starts = np.zeros(len(right)), np.tile(right / scale, (3, 1))
    room = np.empty((3, len(right)))
    is_solved = _iterate(*matrix, x, *starts, *room, float(tolerance), most_steps)
    return x * scale if is_solved else None


def triangles(ends: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the parts below and above the diagonal, and one minus the diagonal."""
    pivots, starts = np.ones(len(ends) - 1), np.zeros((2, len(ends)), np.uint32)
    at, values = np.empty((2, len(columns)), np.uint32), np.empty((2, len(columns)))
    _split(ends, columns, weights, starts, at, values, pivots)
    return starts, at, values, pivots


@Compiled
def _iterate(
    starts: Any,
    at: Any,
    values: Any,
    pivots: Any,
    x: Any,
    residual: Any,
    shadow: Any,
    direction: Any,
    y: Any,
    image: Any,
    other: Any,
    tolerance: float,
    most_steps: int,
) -> int:
    """Improve x, and return 1 once the residual is within the tolerance."""
    product = _dot(shadow, residual)
    for _ in range(most_steps):
        _step(starts, at, values, pivots, direction, y, image)
        alpha = product / _dot(shadow, image)
        if _advance(x, residual, alpha, y, image, tolerance):
            return 1
        _step(starts, at, values, pivots, residual, y, other)
        omega = _dot(other, residual) / _dot(other, other)
        if _advance(x, residual, omega, y, other, tolerance):
            return 1
        before, product = product, _dot(shadow, residual)
        if not abs(product / before / omega) < np.inf:
            break
        beta = product / before * alpha / omega
        for k in range(len(x)):
            direction[k] = residual[k] + beta * (direction[k] - omega * image[k])
    return 0


@Compiled
def _split(
    ends: Any, columns: Any, weights: Any, starts: Any, at: Any, values: Any, pivots: Any
) -> None:
    below = above = 0
    for row in range(len(pivots)):
        for k in range(ends[row], ends[row + 1]):
            column, weight = columns[k], weights[k]
            if column == row:
                pivots[row] -= weight
            elif weight != 0 and column < row:
                at[0, below], values[0, below] = column, weight
                below += 1
            elif weight != 0:
                at[1, above], values[1, above] = column, weight
                above += 1
        starts[0, row + 1], starts[1, row + 1] = below, above


@Compiled
def _step(starts: Any, at: Any, values: Any, pivots: Any, vector: Any, y: Any, image: Any) -> None:
    """Fill in the preconditioned vector y, and its image y - A y."""
    for row in range(len(y)):
        total = vector[row]
        for k in range(starts[0, row], starts[0, row + 1]):
            total += values[0, k] * y[at[0, k]]
        image[row], y[row] = total, total * (1 / pivots[row])
    for row in range(len(y) - 1, -1, -1):
        total = image[row]
        for k in range(starts[1, row], starts[1, row + 1]):
            total += values[1, k] * y[at[1, k]]
        y[row] = total * (1 / pivots[row])
    # `image` already is y without the part of A from the diagonal up.
    for row in range(len(y)):
        total = image[row]
        for k in range(starts[0, row], starts[0, row + 1]):
            total -= values[0, k] * y[at[0, k]]
        image[row] = total


@Compiled
def _advance(x: Any, residual: Any, length: float, y: Any, image: Any, tolerance: float) -> bool:
    """Move x along y, and return whether the residual is then within the tolerance."""
    is_within = True
    for k in range(len(x)):
        x[k] += length * y[k]
        residual[k] -= length * image[k]
        is_within &= abs(residual[k]) <= tolerance
    return is_within


@Compiled
def _dot(one: Any, other: Any) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total
