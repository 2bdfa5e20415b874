"""Interpolation of an array on a product of grids, in NumPy and SciPy, for use outside a solve."""

import math
from collections.abc import Callable, Collection, Sequence
from itertools import product
from typing import Any

import numpy as np

from lifestage.exceptions import InvalidValueFunctionError
from lifestage.spaces.interpolation import SNAP_TOLERANCE, Spacing, bracket, coordinate, weigh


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
        else lambda points: _weighted(nodes, table, kind, points)
    )

    def interpolate(*points: Any) -> Any:
        arrays = [np.asarray(point, dtype=np.float64) for point in points]
        pairs = zip(arrays, nodes, strict=True)
        return read([x if extrapolate else np.clip(x, grid[0], grid[-1]) for x, grid in pairs])[()]

    return interpolate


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


def _weighted(
    nodes: list[np.ndarray], table: np.ndarray, kind: str, points: list[np.ndarray]
) -> np.ndarray:
    total = np.zeros(())
    with np.errstate(invalid="ignore"):
        for corner in product(
            *(_stencil(grid, kind, x) for grid, x in zip(nodes, points, strict=True))
        ):
            weight = math.prod(weight for _, weight in corner)
            total = total + weigh(np, weight, table[tuple(index for index, _ in corner)])
    return np.asarray(total)


def _stencil(nodes: np.ndarray, kind: str, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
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
    from scipy.interpolate import NdBSpline, make_interp_spline

    if not np.isfinite(table).all():
        raise InvalidValueFunctionError(
            "A cubic spline needs finite values, since each affects all others. Replace those "
            "that are infinite or NaN, or interpolate linearly."
        )
    knots, degrees = [], []
    for axis, grid in enumerate(nodes):
        if len(grid) == 1:  # Constant, as a flat line.
            grid, table = grid + np.array([0.0, 1.0]), table.repeat(2, axis=axis)
        has_ends = bc_type != "not-a-knot" and axis not in discrete
        degree = 3 if has_ends else 1 if axis in discrete else min(3, len(grid) - 1)
        spline = make_interp_spline(
            grid, table, degree, bc_type=bc_type if has_ends else None, axis=axis
        )
        table = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
        degrees.append(degree)
    tensor = NdBSpline(tuple(knots), np.ascontiguousarray(table), tuple(degrees))
    return lambda points: tensor(np.stack(np.broadcast_arrays(*points), axis=-1))
