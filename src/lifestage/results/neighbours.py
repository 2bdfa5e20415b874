"""Differences between neighbouring nodes of a grid, which may be traced."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lifestage.results.grids import Grids
from lifestage.spaces.arguments import namespace

# Nodes that are closer than this share of their grid's span lie on either side of a break.
_BREAK = 1e-9


def slopes(grids: Grids, state: str, values: Any, chances: Any, worth: Any) -> Any:
    """Return for each row the derivative in `state` of the mean at its point of the grid.

    Args:
        grids: The states, over which the rows run slowest.
        state: One of them.
        values: The variable in each row.
        chances: The probability of each row, given its states.
        worth: The value of its choice. Where that is not finite, the choice means nothing.
    """
    along = [axis.name for axis in grids.states].index(state)
    nodes = grids.states[along].nodes(grids.inputs)
    xp = namespace(values, chances, worth, nodes)
    values, chances, worth = (x.reshape(*grids.shape, -1) for x in (values, chances, worth))
    is_sound = xp.isfinite(values) & xp.isfinite(worth)
    means = xp.moveaxis((chances * xp.where(is_sound, values, 0.0)).sum(axis=-1), along, -1)
    is_known = xp.moveaxis((is_sound | (chances == 0)).all(axis=-1), along, -1)
    gaps = xp.diff(nodes)
    is_cell = is_known[..., 1:] & is_known[..., :-1] & (gaps > _BREAK * (nodes[-1] - nodes[0]))
    # The shorter cell counts more, which makes the result exact for a parabola.
    closeness = xp.where(is_cell, 1 / gaps, 0.0)
    total, weight = (sum(_sides(xp, x)) for x in (closeness * xp.diff(means) / gaps, closeness))
    found = xp.where(weight > 0, total / xp.where(weight > 0, weight, 1.0), np.nan)
    return xp.broadcast_to(xp.moveaxis(found, -1, along)[..., None], values.shape).ravel()


def cell_widths(grids: Grids, axes: Sequence[int], values: Any) -> Any:
    """Return how far each row's value moves within a cell of the grid, along any of some axes.

    It is the lesser of the steps to its two neighbours. So it spans no jump, and is zero for the
    atoms at the ends of a grid and where a limit binds.
    """
    xp, shaped = namespace(values), values.reshape(*grids.shape, -1)
    is_finite = xp.isfinite(shaped)
    widths, shaped = xp.zeros(shaped.shape), xp.where(is_finite, shaped, 0.0)
    for along in axes:
        line, is_known = (xp.moveaxis(x, along, -1) for x in (shaped, is_finite))
        steps = xp.where(is_known[..., 1:] & is_known[..., :-1], xp.abs(xp.diff(line)), 0.0)
        widths = xp.maximum(widths, xp.moveaxis(xp.minimum(*_sides(xp, steps)), -1, along))
    # A width that is mere rounding would blur an atom.
    return xp.where(widths > 1e-12 * xp.abs(shaped), widths, 0.0).ravel()


def _sides(xp: Any, cells: Any) -> tuple[Any, Any]:
    """Return for each node the entry of the cell below and of that above, or zero."""
    none = xp.zeros((*cells.shape[:-1], 1))
    return xp.concatenate([none, cells], axis=-1), xp.concatenate([cells, none], axis=-1)
