"""The tables through which targets are read, built in JAX."""

from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import jax.numpy as jnp

from lifestage.derivatives.scope import take
from lifestage.solvers.endogenous.cells import LOG_WITHIN, log_integral


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cells:
    """A table of cells with its six entries kept apart, which compiles faster than one array."""

    entries: list[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole table."""
        return (*self.entries[0].shape, len(self.entries))

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        *place, entry = index
        position = sum(k * prod(self.shape[n + 1 : -1]) for n, k in enumerate(place))
        return take(self.entries[entry].ravel(), position)


def cell_table(values: Any, marginal: list[Any], nodes: Any, along: int) -> Cells:
    """Return what `solvers.endogenous.cells.cell_table` does, for all cells at once.

    Args:
        values: The target's values.
        marginal: Their slopes and exponents, or nothing.
        nodes: Those of the state.
        along: Its axis.
    """
    whole = (jnp.broadcast_to(x, values.shape) for x in (values, *(marginal or [jnp.nan] * 2)))
    values, slopes, exponents = (jnp.moveaxis(x, along, -1) for x in whole)
    logs, power = -exponents * jnp.log(slopes), -1 / exponents[..., :1]
    t, is_log = jnp.exp(logs), jnp.abs(1 + power) < LOG_WITHIN
    powers = jnp.where(t == 0, jnp.where(power < -1, jnp.inf, 0.0), t * slopes)
    integrals = jnp.where(is_log, log_integral(logs, power), powers)

    def cells(array: Any, first: int = 0) -> Any:
        """Return each cell's lower node, or its upper one."""
        inner = array[..., first:][..., : len(nodes) - 1]
        return jnp.concatenate([inner[..., :1], inner, inner[..., -1:]], axis=-1)

    k = jnp.arange(len(nodes) + 1)
    is_inside, is_last = (k > 0) & (k < len(nodes)), k == len(nodes)
    lower, upper, width = cells(values), cells(values, 1), cells(jnp.diff(nodes, append=0.0))
    rise, gain = cells(t, 1) - cells(t), upper - lower
    start, level = (jnp.where(is_last, cells(x, 1), cells(x)) for x in (t, values))
    is_open = (lower == -jnp.inf) & (cells(t) == 0) & (rise > 0) & (rise < jnp.inf)
    is_cut = (upper == -jnp.inf) | ((lower == -jnp.inf) & ~is_open)
    is_straight = ~is_cut & (~jnp.isfinite(rise) | (~is_inside & (rise <= 1e-6 * cells(t))))
    is_curved = ~(is_cut | is_straight | (jnp.abs(rise) <= 1e-6 * cells(t)))

    fitted = gain / (cells(integrals, 1) - cells(integrals))
    shape = jnp.where(is_inside & ~is_open, fitted, width / rise / jnp.where(is_log, 1, 1 + power))
    anchors = (jnp.where((k == 0) & ~is_open, cells(x), cells(x, 1)) for x in (values, integrals))
    anchor, integral = anchors
    is_dead = level == -jnp.inf
    cliff = jnp.where(is_dead, 0.0, jnp.where(k == 0, jnp.inf, -jnp.inf))
    entries = (
        jnp.where(is_straight | (is_cut & (is_dead | (start == jnp.inf))), jnp.nan, start),
        jnp.where(is_cut, 0.0, jnp.where(is_straight, gain / width, rise)),
        power,
        jnp.where(is_curved, anchor - shape * integral, level),
        jnp.where(is_curved, shape, 0.0),
        jnp.where(is_cut, cliff, jnp.where(is_curved, 0.0, gain)),
    )
    return Cells(jnp.broadcast_arrays(*entries))
