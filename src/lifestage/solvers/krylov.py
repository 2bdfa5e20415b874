"""BiCGSTAB for x = b + A x, with a symmetric Gauss-Seidel sweep as its preconditioner.

A sweep follows a state's drift along its grid in one pass, which an unaided Krylov method does
one node at a time. SciPy has no such preconditioner, and its loop in Python would cost more than
the arithmetic.
"""

from typing import Any

import numpy as np

from lifestage.solvers.compiled import compiled


@compiled
def solve_iteratively(
    matrix: Any, pivots: Any, right: Any, tolerance: float, most_steps: int
) -> Any:
    """Return x for the result of `triangles`, or None if the residual does not fall enough."""
    scale = np.abs(right).max()
    residual = right / scale
    shadow, x, direction = residual.copy(), np.zeros(len(right)), residual.copy()
    product = _dot(shadow, residual)
    for _ in range(most_steps):
        first, image = _step(matrix, pivots, direction)
        alpha = product / _dot(shadow, image)
        x += alpha * first
        residual -= alpha * image
        if np.abs(residual).max() <= tolerance:
            return x * scale
        second, other = _step(matrix, pivots, residual)
        omega = _dot(other, residual) / _dot(other, other)
        x += omega * second
        residual -= omega * other
        if np.abs(residual).max() <= tolerance:
            return x * scale
        before, product = product, _dot(shadow, residual)
        if not np.isfinite(product / before / omega):
            break
        direction = residual + product / before * alpha / omega * (direction - omega * image)
    return None


@compiled
def triangles(ends: Any, columns: Any, weights: Any) -> Any:
    """Return the parts below and above the diagonal, and one minus the diagonal."""
    n = len(ends) - 1
    pivots, starts = np.ones(n), np.zeros((2, n + 1), np.uint32)
    at, values = np.empty((2, len(columns)), np.uint32), np.empty((2, len(columns)))
    below = above = 0
    for row in range(n):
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
    return (starts, at, values), pivots


@compiled
def _step(matrix: Any, pivots: Any, vector: Any) -> Any:
    """Return the preconditioned vector y, and y - A y."""
    starts, at, values = matrix
    y, image = np.empty(len(vector)), np.empty(len(vector))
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
    return y, image


@compiled
def _dot(one: Any, other: Any) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total
