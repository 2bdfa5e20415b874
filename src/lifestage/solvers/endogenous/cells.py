"""Read a value function and its slope between the nodes of a state.

Marginal utility is very curved, but a power of it, t = slope ** -k, is in proportion to
consumption. So t is interpolated linearly, and V takes the shape of the slope's integral, scaled
to meet the values at both nodes. That is exact wherever consumption is linear in the state, and
it is monotone. Where the slopes are unknown, V is a straight line.

A table has one cell more than there are nodes: the first and the last reach beyond the grid.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.solvers.compiled import Compiled
from lifestage.solvers.interface import Marginal
from lifestage.spaces.arguments import namespace

# A cell has six entries. With s for the share of the way from its lower node,
#     t = start + s * rise,  slope = t ** power,  V = level + shape * G(t) + s * line,
# where G(t) is t * slope, or log t if the power is -1. A straight cell has NaN for `start`, and
# its slope for `rise`.
LOG_WITHIN = 1e-7


def cell_table(
    values: np.ndarray, marginal: Marginal | None, nodes: np.ndarray, along: int
) -> np.ndarray:
    """Return the cells, with the other states first. An axis has size 1 where nothing varies."""
    exponents: Any
    slopes: Any
    if marginal is None:
        slopes, exponents = np.full(values.shape, np.nan), np.nan
    else:
        slopes, exponents = marginal.slopes, marginal.exponents
        values = values[tuple(map(slice, slopes.shape))]
    order = [*(k for k in range(values.ndim) if k != along), along]
    others = [values.shape[k] for k in order[:-1]]
    exponents = np.full([*others, 1], np.transpose(exponents, order) if marginal else exponents)
    values, slopes = (x.transpose(order).reshape(-1, len(nodes)) for x in (values, slopes))
    with np.errstate(all="ignore"):
        logs = -exponents.reshape(-1, 1) * np.log(slopes)
        t, powers = np.exp(logs), -1 / exponents.ravel()
    cells = np.empty((len(values), len(nodes) + 1, 6))
    _fill(values, slopes, t, logs, powers, nodes, cells, np.empty(len(nodes)))
    return cells.reshape(*others, len(nodes) + 1, 6)


def read_cell(cells: Any, others: tuple[Any, ...], below: Any, share: Any) -> tuple[Any, Any]:
    """Return V and its slope, `share` of the way on from the node `below`."""
    xp = namespace(cells, below, share)
    rows = tuple(at if size > 1 else 0 for at, size in zip(others, cells.shape, strict=False))
    cell = below + xp.where(share >= 1, 2, xp.where(share >= 0, 1, 0))
    start, rise, power, level, shape, line = (cells[(*rows, cell, k)] for k in range(6))
    share = xp.where(share >= 1, share - 1, share)
    t = start + share * rise
    t = xp.where(xp.abs(t) < 1e-9 * xp.abs(rise), 0.0, t)  # Rounding must not hide a limit.
    log = xp.log(t)
    slope = xp.exp(power * log)
    integral = xp.where(t == 0, xp.where(power < -1, xp.inf, 0.0), t * slope)
    integral = xp.where(xp.abs(1 + power) < LOG_WITHIN, log_integral(log, power), integral)
    level += xp.where(shape == 0, 0.0, shape * integral) + xp.where(share == 0, 0.0, line * share)
    level = xp.where(t < 0, -xp.inf, level)
    slope = xp.where(start == start, slope, rise)
    return level, xp.where((level == -xp.inf) & (t != 0), 0.0, slope)


@jax.custom_jvp
def log_integral(log: Any, power: Any) -> Any:
    """Return log t, with the slope in the power that (t ** (1 + power) - 1) / (1 + power) has."""
    return log


log_integral.defjvps(
    lambda t, *_: t, lambda t, log, *_: t * jnp.where(jnp.isfinite(log), log, 0.0) ** 2 / 2
)


@Compiled
def _fill(
    values: Any, slopes: Any, t: Any, logs: Any, powers: Any, nodes: Any, cells: Any, integrals: Any
) -> None:
    n_rows, n = values.shape
    for r in range(n_rows):
        power = powers[r]
        is_log, at_zero = abs(1 + power) < LOG_WITHIN, np.inf if power < -1 else 0.0
        for i in range(n):
            integrals[i] = logs[r, i] if is_log else t[r, i] * slopes[r, i] if t[r, i] else at_zero
        for k in range(n + 1):
            # The cell takes its shape from the nodes i and i + 1, and starts at `origin`.
            i, origin, is_inside = min(max(k - 1, 0), n - 2), max(k - 1, 0), 0 < k < n
            lower, upper, width = values[r, i], values[r, i + 1], nodes[i + 1] - nodes[i]
            start, rise, level = t[r, origin], t[r, i + 1] - t[r, i], values[r, origin]
            shape = line = 0.0
            # Utility may be minus infinity at zero consumption, and finite just above it.
            is_open = lower == -np.inf and t[r, i] == 0 and 0 < rise < np.inf
            if upper == -np.inf or (lower == -np.inf and not is_open):
                is_dead = level == -np.inf
                rise, line = 0.0, 0.0 if is_dead else np.inf if k == 0 else -np.inf
                start = np.nan if is_dead or start == np.inf else start
            elif not abs(rise) < np.inf or (not is_inside and rise <= 1e-6 * t[r, i]):
                start, rise, line = np.nan, (upper - lower) / width, upper - lower
            elif abs(rise) <= 1e-6 * t[r, i]:
                line = upper - lower
            else:
                anchor = i if k == 0 and not is_open else i + 1
                # A line that all but meets the origin is made to. Rounding would act as a tiny
                # income or debt, which grows from period to period if the return is negative.
                if k == 0 and abs(start * width - rise * nodes[0]) < 1e-13 * start * nodes[1]:
                    rise = start * width / nodes[0]
                if is_inside and not is_open:
                    shape = (upper - lower) / (integrals[i + 1] - integrals[i])
                else:
                    shape = width / rise / (1.0 if is_log else 1 + power)
                level = values[r, anchor] - shape * integrals[anchor]
            cells[r, k, 0], cells[r, k, 1], cells[r, k, 2] = start, rise, power
            cells[r, k, 3], cells[r, k, 4], cells[r, k, 5] = level, shape, line
