"""Interpolation of an array on a product of grids, in NumPy and SciPy, for use outside a solve."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from lifestage.exceptions import InvalidValueFunctionError
from lifestage.spaces.interpolation import SNAP_TOLERANCE, Spacing, bracket, coordinate, weigh

_Stencil = list[tuple[np.ndarray, np.ndarray]]


def interpolator(
    grids: Sequence[Any],
    values: Any,
    kind: str = "linear",
    *,
    extrapolate: bool = True,
    bc_type: str = "not-a-knot",
    discrete: Collection[int] = (),
) -> Callable[..., Any]:
    """Return a function that takes one array of points per grid, and broadcasts them.

    Args:
        grids: The distinct nodes of each axis, in any order.
        values: The array, with one axis per grid.
        kind: "linear", "cubic" (a tensor-product spline), "nearest" (a tie goes to the lower
            node) or "piecewise" (the node on the left).
        extrapolate: Whether to continue beyond the grids, or else to hold the edge value.
        bc_type: The end condition of a spline.
        discrete: The axes of codes, along which a spline is linear.
    """
    nodes, table = _sorted(grids, values)
    read = (
        _spline(nodes, table, bc_type, discrete)
        if kind == "cubic"
        else lambda points: _weighted(table, map(partial(_stencil, kind), nodes, points))
    )

    def interpolate(*points: Any) -> Any:
        arrays = [np.asarray(point, dtype=np.float64) for point in points]
        pairs = zip(arrays, nodes, strict=True)
        return read([x if extrapolate else np.clip(x, grid[0], grid[-1]) for x, grid in pairs])[()]

    return interpolate


def curvature(
    values: np.ndarray, finite: np.ndarray, nodes: np.ndarray, along: int, bc_type: str
) -> np.ndarray:
    """Return the second derivatives of splines, one through each run of finite values."""
    from scipy.interpolate import CubicSpline

    lines = np.moveaxis(values, along, -1)
    rows, result = lines.reshape(-1, len(nodes)), np.zeros((lines.size // len(nodes), len(nodes)))
    alike: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(np.moveaxis(finite, along, -1).reshape(rows.shape)):
        alike.setdefault(pattern.tobytes(), []).append(row)
    for key, some in alike.items():
        borders = np.flatnonzero(np.diff(np.frombuffer(key, bool), prepend=False, append=False))
        for run in (slice(*pair) for pair in borders.reshape(-1, 2) if pair[1] - pair[0] > 1):
            spline = CubicSpline(nodes[run], rows[some, run], axis=1, bc_type=bc_type)
            result[some, run] = spline(nodes[run], 2)
    return np.moveaxis(result.reshape(lines.shape), -1, along)


def _sorted(grids: Sequence[Any], values: Any) -> tuple[list[np.ndarray], np.ndarray]:
    nodes = [np.asarray(grid, dtype=np.float64) for grid in grids]
    table, shape = np.array(values, dtype=np.float64), tuple(len(grid) for grid in nodes)
    if table.shape != shape:
        raise InvalidValueFunctionError(
            f"The values have shape {table.shape}, but the grids {shape}. Give one value per node."
        )
    for axis, grid in enumerate(nodes):
        nodes[axis], order = np.unique(grid, return_index=True)
        if len(order) < len(grid):
            raise InvalidValueFunctionError(f"Grid {axis} has a node twice. Remove one of the two.")
        table = table.take(order, axis=axis)
    return nodes, table


def _weighted(table: np.ndarray, stencils: Iterable[_Stencil]) -> np.ndarray:
    total = np.zeros(())
    with np.errstate(invalid="ignore"):
        for corner in product(*stencils):
            weight = math.prod(weight for _, weight in corner)
            total = total + weigh(np, weight, table[tuple(index for index, _ in corner)])
    return np.asarray(total)


def _stencil(kind: str, nodes: np.ndarray, x: np.ndarray) -> _Stencil:
    """Return the nodes that a point reads along one axis, and their weights."""
    whole = np.where(np.isnan(x), np.nan, 1.0)
    if len(nodes) == 1:
        return [(np.zeros(x.shape, dtype=int), whole)]
    below, upper = bracket(np, coordinate(np, Spacing("irregular"), nodes, x), len(nodes))
    index = below.astype(int)
    if kind == "linear":
        return [(index, 1.0 - upper), (index + 1, upper)]
    moves_up = {"nearest": upper > 0.5 + SNAP_TOLERANCE, "piecewise": upper >= 1.0}[kind]
    return [(index + moves_up, whole)]


def _spline(
    nodes: list[np.ndarray], table: np.ndarray, bc_type: str, discrete: Collection[int]
) -> Callable[[list[np.ndarray]], np.ndarray]:
    """Return the linear interpolant plus, for each set of curved axes, the term that bends it."""
    if not (table < np.inf).all():
        raise InvalidValueFunctionError(
            "A cubic spline needs values that are finite or minus infinity, since each affects all "
            "others. Replace those that are NaN or infinite, or interpolate linearly."
        )
    finite = np.isfinite(table)
    terms: dict[tuple[int, ...], np.ndarray] = {(): table}
    for k, grid in reversed(list(enumerate(nodes))):  # The order of a solve.
        if k not in discrete and len(grid) > 1:
            terms |= {(*at, k): curvature(x, finite, grid, k, bc_type) for at, x in terms.items()}

    def read(points: list[np.ndarray]) -> np.ndarray:
        straight = [_stencil("linear", grid, x) for grid, x in zip(nodes, points, strict=True)]
        total = np.zeros(())
        for curved, array in terms.items():
            stencils = list(straight)
            for k in curved:
                width = np.diff(nodes[k])[straight[k][0][0]]
                stencils[k] = [(at, (w * w - 1) * w * width**2 / 6) for at, w in straight[k]]
            total = total + _weighted(array, stencils)
        return np.asarray(total)

    return read
