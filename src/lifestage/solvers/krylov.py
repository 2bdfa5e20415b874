"""BiCGSTAB for x = b + A x, with a symmetric Gauss-Seidel sweep as its preconditioner.

A sweep follows a state's drift along its grid in one pass, which an unaided Krylov method does
one node at a time. SciPy has no such preconditioner, and its loop in Python would cost more than
the arithmetic.

With each row divided by its pivot, I - A = I - L - U. The method runs on
(I - L)⁻¹ (I - L - U) (I - U)⁻¹, which one pass up and one down apply, as Eisenstat (1981) found.
"""

from typing import Any

import numpy as np

from lifestage.solvers.compiled import Compiled


def solve_iteratively(
    matrix: tuple[np.ndarray, ...], right: np.ndarray, tolerance: float, most_steps: int
) -> np.ndarray | None:
    """Return x for the result of `triangles`, or None if the residual does not fall enough."""
    scale = np.abs(right).max()
    x, room = np.zeros(len(right)), np.empty((6, len(right)))
    is_solved = _iterate(*matrix, x, right / scale, *room, float(tolerance), most_steps)
    return x * scale if is_solved else None


def triangles(ends: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return L and U in compressed rows, and the pivots: one minus the diagonal."""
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
    spare: Any,
    tolerance: float,
    most_steps: int,
) -> int:
    """Improve x, and return 1 once the residual is within the tolerance."""
    largest = 0.0
    for row in range(len(x)):
        own = residual[row] / pivots[row] + _row(starts, at, values, 0, row, residual)
        residual[row] = shadow[row] = direction[row] = own
        largest = max(largest, abs(own))
    product, near = _dot(shadow, residual), tolerance * largest
    for _ in range(most_steps):
        _step(starts, at, values, direction, y, image, spare)
        alpha = product / _dot(shadow, image)
        is_near = _advance(x, residual, alpha, y, image, near)
        if is_near and _is_within(starts, at, values, pivots, residual, tolerance):
            return 1
        _step(starts, at, values, residual, y, other, spare)
        omega = _dot(other, residual) / _dot(other, other)
        is_near = _advance(x, residual, omega, y, other, near)
        if is_near and _is_within(starts, at, values, pivots, residual, tolerance):
            return 1
        before, product = product, _dot(shadow, residual)
        beta = product / before * alpha / omega
        if not 0 < abs(beta) < np.inf:  # The method has broken down, so it starts anew from x.
            for k in range(len(x)):
                shadow[k] = residual[k]
            product, beta = _dot(residual, residual), 0.0
            if not 0 < product < np.inf:
                break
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
        for side in range(2 if pivots[row] != 1 else 0):
            for k in range(starts[side, row], starts[side, row + 1]):
                values[side, k] /= pivots[row]


@Compiled
def _step(starts: Any, at: Any, values: Any, vector: Any, y: Any, image: Any, spare: Any) -> None:
    """Fill in the step y in x that `vector` stands for, and the image of `vector`."""
    for row in range(len(y) - 1, -1, -1):
        y[row] = vector[row] + _row(starts, at, values, 1, row, y)
    for row in range(len(y)):
        spare[row] = vector[row] - y[row] + _row(starts, at, values, 0, row, spare)
        image[row] = y[row] + spare[row]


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
def _is_within(
    starts: Any, at: Any, values: Any, pivots: Any, residual: Any, tolerance: float
) -> bool:
    """Return whether the residual of the given system, not the preconditioned one, is small."""
    for row in range(len(pivots)):
        own = pivots[row] * (residual[row] - _row(starts, at, values, 0, row, residual))
        if not abs(own) <= tolerance:
            return False
    return True


@Compiled
def _row(starts: Any, at: Any, values: Any, side: int, row: int, vector: Any) -> float:
    """Return one entry of L or U times the vector."""
    total = 0.0
    for k in range(starts[side, row], starts[side, row + 1]):
        total += values[side, k] * vector[at[side, k]]
    return total


@Compiled
def _dot(one: Any, other: Any) -> float:
    # Four sums need not wait for each other.
    a = b = c = d = 0.0
    whole = len(one) // 4 * 4
    for k in range(0, whole, 4):
        a, b = a + one[k] * other[k], b + one[k + 1] * other[k + 1]
        c, d = c + one[k + 2] * other[k + 2], d + one[k + 3] * other[k + 3]
    for k in range(whole, len(one)):
        a += one[k] * other[k]
    return a + b + c + d
