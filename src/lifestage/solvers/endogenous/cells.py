"""Read a value function and its slope between the nodes of a state.

Marginal utility is very curved, but a power of it, t = slope ** -k, is in proportion to
consumption. So t is interpolated linearly, and V takes the shape of the slope's integral, scaled
to meet the values at both nodes. That is exact wherever consumption is linear in the state, and
it is monotone. Where the slopes are unknown, V is a straight line.

A table has one cell more than there are nodes: the first and the last reach beyond the grid.
In a large one, a *gentle* cell holds a cubic for the slope instead, which is far quicker to read.
"""

from collections.abc import Sequence
from functools import partial, reduce
from math import prod
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.problem import Axis, Step, Tabulation, Target, position_in
from lifestage.solvers.derived import only_if
from lifestage.solvers.interface import Marginal
from lifestage.solvers.tables import Row, link, positions, reader

_LOG_WITHIN = 1e-7
_CELL = "<cell>"
# A table is large from so many cells times outcomes on. A cubic may be off by this share.
_LARGE, _GENTLE = 2**20, 5e-5


class Cell(NamedTuple):
    """With s for the share of the way from the cell's lower node,

        t = start + s * rise,  slope = t ** power,  V = level + shape * G(t) + s * line,

    where G(t) is t * slope, or log t if the power is -1. A straight cell has NaN for `start`, and
    its slope for `rise`.
    """  # noqa: D415

    start: Any
    rise: Any
    power: Any
    level: Any
    shape: Any
    line: Any


class _End(NamedTuple):
    """One of the two nodes that give a cell its shape, with V, its slope, t and G(t) there."""

    node: Any
    value: Any
    slope: Any
    t: Any
    integral: Any


def cells_of(target: Target, axis: Axis) -> tuple[str, ...]:
    """Return the inputs with the entries of a target's cells, and any that are gentle."""
    place = f"{target.name} along {axis.name}, {target.lag} ahead"
    drawn = {shock.draw for shock in target.shocks}
    n_reads = prod(x.size for x in target.states if target.laws[x.name] not in drawn)
    is_large = n_reads * prod(shock.axis.size for shock in target.shocks) >= _LARGE
    entries = *Cell._fields, *["gentleness"] * is_large
    return tuple(f"<{entry} of the cells of {place}>" for entry in entries)


def cell_links(step: Step, target: Target, axis: Axis) -> list[Tabulation]:
    """Return the links that fill a target's cells, from its values and its marginal."""
    axes = [Axis(f"<{x.name} ahead>", x.size) for x in target.states]
    along = target.states.index(axis)
    others, cell = [*axes[:along], *axes[along + 1 :]], Axis(_CELL, axis.size + 1)
    (slopes, exponents), names = target.marginal, cells_of(target, axis)
    ends = [f"<{entry} at the nodes of {target.values}>" for entry in _End._fields[1:]]

    def end(values: Row, slopes: Row, exponents: Row) -> tuple[Any, ...]:
        # V is the same along an axis that its slopes lack, and the cells then lack it too.
        return values.like(slopes)(), *_transformed(jnp, slopes(), exponents())

    def entries(exponents: Row, nodes: Any, k: Any, **tables: Row) -> tuple[Any, ...]:
        lower = jnp.clip(k - 1, 0, axis.size - 2)
        left, right = (
            _End(nodes[i], *(tables[x](i) for x in _End._fields[1:])) for i in (lower, lower + 1)
        )
        cell = _between(jnp, left, right, -1 / exponents(), k == 0, k == axis.size)
        if len(names) == len(cell):
            return cell
        is_gentle, cubic = _cubic(left, right, cell.power)
        is_gentle &= (k > 0) & (k < axis.size)
        return *(jnp.where(is_gentle, *pair) for pair in zip(cubic, cell, strict=True)), is_gentle

    here, beside = positions(axes), positions(others)
    given = {
        "values": (target.values, here),
        "slopes": (slopes, here),
        "exponents": (exponents, here),
    }
    rows = {key: (table, beside) for key, table in zip(_End._fields[1:], ends, strict=True)}
    # The exponents have the size 1 along the state, where any position will do.
    rows["exponents"] = exponents, (*beside[:along], position_in(cell), *beside[along:])
    second = reader("the cells", entries, rows, nodes=str(axis.points), k=position_in(cell))
    return [
        link(step, [*others, axes[along]], ends, reader("the slopes", end, given)),
        link(step, [*others, cell], names, second),
    ]


def read_cell(cells: Sequence[Any], others: tuple[Any, ...], below: Any, share: Any) -> Any:
    """Return V and its slope, `share` of the way on from the node `below`."""
    at = below + jnp.where(share >= 1, 2, jnp.where(share >= 0, 1, 0))
    entries = [Row(jnp.asarray(table), others)(at) for table in cells]
    if len(entries) == len(Cell._fields):
        return _in_cell(jnp, Cell(*entries), share)
    return _in_any_cell(entries[-1], Cell(*entries[:-1]), share)


def value_beyond(
    values: np.ndarray, marginal: Marginal, places: Sequence[Any], nodes: np.ndarray, points: Any
) -> np.ndarray:
    """Return V at points beyond a grid, given the index and the node of its two nearest ends."""
    slopes, exponents = (np.broadcast_to(x, values.shape) for x in marginal[1:])
    lower, upper = (
        _End(node, values[at], *_transformed(np, slopes[at], exponents[at]))
        for node, at in zip(nodes, places, strict=True)
    )
    share = (points - lower.node) / (upper.node - lower.node)
    cell = _between(np, lower, upper, -1 / exponents[places[0]], share < 0, share >= 1)
    return _in_cell(np, cell, share)[0]


def cell_between(
    lower: Sequence[Any], upper: Sequence[Any], exponent: Any, *, is_first: Any
) -> Cell:
    """Return the cell between or before two nodes, each given with V and its slope."""
    ends = (
        _End(x, value, *_transformed(jnp, slope, exponent)) for x, value, slope in (lower, upper)
    )
    return _between(jnp, next(ends), next(ends), -1 / exponent, is_first, jnp.asarray(False))


def in_cell(cell: Cell, share: Any) -> tuple[Any, Any]:
    """Return V and its slope in such a cell."""
    return _in_cell(jnp, cell, jnp.minimum(share, 1 - 1e-15))


@jax.jit  # One trace for all branches, whose expectations the planner then finds to be the same.
def _in_any_cell(is_gentle: Any, cell: Cell, share: Any) -> Any:
    value, scale, *terms = cell
    way = jnp.where(share >= 1, share - 1, share)
    slope = reduce(add, (x * way**k for k, x in enumerate(terms)))
    level = value + scale * reduce(add, (x * (way**k / k) for k, x in enumerate(terms, start=1)))
    return only_if(~is_gentle, partial(_in_cell, jnp, cell), share, (level, slope))


def _in_cell(xp: Any, cell: Cell, share: Any) -> tuple[Any, Any]:
    start, rise, power, level, shape, line = cell
    share = xp.where(share >= 1, share - 1, share)
    t = start + share * rise
    t = xp.where(xp.abs(t) < 1e-9 * xp.abs(rise), 0.0, t)  # Rounding must not hide a limit.
    log = xp.log(t)
    slope = xp.exp(power * log)
    level += xp.where(shape == 0, 0.0, shape * _integral(xp, t, log, slope, power))
    level = xp.where(t < 0, -np.inf, level + xp.where(share == 0, 0.0, line * share))
    slope = xp.where(start == start, slope, rise)
    return level, xp.where((level == -np.inf) & (t != 0), 0.0, slope)


def _cubic(lower: _End, upper: _End, power: Any) -> tuple[Any, tuple[Any, ...]]:
    """Return whether a cubic fits the slope; then V, its gain per mean slope, and the terms."""
    rise, near, far = upper.t - lower.t, lower.slope, upper.slope
    start, end, gap = power * near * rise / lower.t, power * far * rise / upper.t, far - near
    scale = (upper.value - lower.value) / ((near + far) / 2 + (start - end) / 12)
    terms = near, start, 3 * gap - 2 * start - end, start + end - 2 * gap
    # Hermite's error is the fourth derivative over 384.
    error = jnp.abs(prod(power - k for k in range(4))) * (rise / jnp.minimum(lower.t, upper.t)) ** 4
    return (error < 384 * _GENTLE) & jnp.isfinite(scale), (lower.value, scale, *terms)


def _transformed(xp: Any, slope: Any, exponent: Any) -> tuple[Any, Any, Any]:
    """Return the slope, t and G(t)."""
    log = -exponent * xp.log(slope)
    t = xp.exp(log)
    return slope, t, _integral(xp, t, log, slope, -1 / exponent)


def _integral(xp: Any, t: Any, log: Any, slope: Any, power: Any) -> Any:
    plain = xp.where(t == 0, xp.where(power < -1, np.inf, 0.0), t * slope)
    return xp.where(xp.abs(1 + power) < _LOG_WITHIN, log if xp is np else _log(log, power), plain)


@jax.custom_jvp
def _log(log: Any, power: Any) -> Any:
    """Return log t, with the slope in the power that (t ** (1 + power) - 1) / (1 + power) has."""
    return log


_log.defjvps(
    lambda t, *_: t, lambda t, log, *_: t * jnp.where(jnp.isfinite(log), log, 0.0) ** 2 / 2
)


def _between(xp: Any, lower: _End, upper: _End, power: Any, is_first: Any, is_last: Any) -> Cell:
    """Return the cell between two nodes, or the first or the last one beyond them."""
    width, rise, gain = upper.node - lower.node, upper.t - lower.t, upper.value - lower.value
    start, level = xp.where(is_last, upper.t, lower.t), xp.where(is_last, upper.value, lower.value)
    is_inside = ~(is_first | is_last)
    # Utility may be minus infinity at zero consumption, and finite just above it.
    is_open = (lower.value == -np.inf) & (lower.t == 0) & (rise > 0) & (rise < np.inf)
    is_cut = (upper.value == -np.inf) | ((lower.value == -np.inf) & ~is_open)
    is_straight = ~is_cut & (~(xp.abs(rise) < np.inf) | (~is_inside & (rise <= 1e-6 * lower.t)))
    is_curved = ~(is_cut | is_straight | (xp.abs(rise) <= 1e-6 * lower.t))
    # A line that all but meets the origin is made to. Rounding would act as a tiny income or debt,
    # which grows from period to period if the return is negative.
    meets = xp.abs(start * width - rise * lower.node) < 1e-13 * start * upper.node
    snap = xp.where(is_first & is_curved & meets, start * width / lower.node - rise, 0.0)
    rise = rise + (snap if xp is np else jax.lax.stop_gradient(snap))

    free = width / rise / xp.where(xp.abs(1 + power) < _LOG_WITHIN, 1.0, 1 + power)
    shape = xp.where(is_inside & ~is_open, gain / (upper.integral - lower.integral), free)
    is_from_lower = is_first & ~is_open
    anchor = xp.where(is_from_lower, lower.value, upper.value)
    anchor -= shape * xp.where(is_from_lower, lower.integral, upper.integral)
    is_dead = level == -np.inf
    cliff = xp.where(is_dead, 0.0, xp.where(is_first, np.inf, -np.inf))
    return Cell(
        start=xp.where(is_straight | (is_cut & (is_dead | (start == np.inf))), np.nan, start),
        rise=xp.where(is_cut, 0.0, xp.where(is_straight, gain / width, rise)),
        power=power,
        level=xp.where(is_curved, anchor, level),
        shape=xp.where(is_curved, shape, 0.0),
        line=xp.where(is_cut, cliff, xp.where(is_curved, 0.0, gain)),
    )
