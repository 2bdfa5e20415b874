"""Statistics of weighted values, in NumPy or, if anything is traced, in JAX.

Weights need not sum to 1 and may be zero. A statistic is NaN where all are.
"""

from bisect import bisect_left
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.spaces.arguments import namespace

# A share that falls short of a level by so much of it has reached it, but for rounding.
_ROUNDING = 1e-12


def ratio(total: Any, mass: Any) -> Any:
    """Return NaN where there is no mass, in a way that leaves other derivatives finite."""
    xp = namespace(total, mass)
    return xp.where(mass == 0, np.nan, total / xp.where(mass == 0, 1.0, mass))


def variance(weights: Any, values: Any) -> Any:
    """Return the mean squared deviation from the mean."""
    return _covariance(weights, values, values)


def correlation(weights: Any, first: Any, second: Any) -> Any:
    """Return Pearson's coefficient, which is NaN if either variable is constant."""
    xp = namespace(weights, first, second)
    product = variance(weights, first) * variance(weights, second)
    spread = xp.where(product > 0, xp.sqrt(xp.where(product > 0, product, 1.0)), 0.0)
    return ratio(_covariance(weights, first, second), spread)


def gini(weights: Any, values: Any) -> Any:
    """Return the mean absolute difference between two people, over twice the mean."""
    weights, values, below = _ranked(weights, values)
    amounts, mass = weights * values, weights.sum()
    return ratio((amounts * (below[:-1] + below[1:] - mass)).sum(), mass * amounts.sum())


def lorenz(weights: Any, values: Any, *, levels: np.ndarray) -> Any:
    """Return the share of the total that the poorest hold, for each share of the people."""
    xp = namespace(weights, values)
    weights, values, below = _ranked(weights, values)
    held = xp.concatenate([xp.zeros(1), xp.cumsum(weights * values)])
    marks = levels * below[-1]
    at = xp.clip(xp.searchsorted(below, marks) - 1, 0, len(values) - 1)
    return ratio(held[at] + (marks - below[at]) * values[at], held[-1])


def quantile(weights: Any, values: Any, widths: Any = None, *, levels: np.ndarray) -> Any:
    """Return the least value at or below which lies each share of the mass.

    With `widths`, each weight is spread evenly over its value plus and minus its width. The result
    stays between the least and the greatest value that has a weight.
    """
    widths = np.zeros(values.shape) if widths is None else widths
    if namespace(weights, values, widths) is np:
        return _quantiles(weights, values, widths, levels=levels)
    found = jax.pure_callback(
        lambda *arrays: _quantiles(*map(np.asarray, arrays), levels=levels),
        jax.ShapeDtypeStruct(levels.shape, float),
        *jax.lax.stop_gradient((weights, values, widths)),
        vmap_method="sequential",
    )
    # The derivative is that of an atom's value, or else follows from F(quantile) = level.
    mark, has_mass = found[..., None], weights > 0
    is_end = (values == jnp.where(has_mass, values, np.inf).min()) | (
        values == jnp.where(has_mass, values, -np.inf).max()
    )
    atoms = jnp.where((values == mark) & ((widths == 0) | is_end), weights, 0.0)
    is_atom = atoms.sum(axis=-1) > 0
    spans = jnp.where(widths > 0, 2 * widths, 1.0)
    is_inside = (widths > 0) & (jnp.abs(values - mark) <= widths)
    shares = jnp.where(is_inside, 0.5 + (mark - values) / spans, values <= mark)
    density = jnp.where(is_inside, weights / spans, 0.0).sum(axis=-1)
    excess = shares @ weights - levels * weights.sum()
    atoms, density = jax.lax.stop_gradient((atoms, density))
    moving = jnp.where(
        is_atom,
        (atoms * jnp.where(jnp.isfinite(values), values, 0.0)).sum(axis=-1)
        / jnp.where(is_atom, atoms.sum(axis=-1), 1.0),
        -excess / jnp.where(density > 0, density, np.inf),
    )
    return found + (moving - jax.lax.stop_gradient(moving))


def _covariance(weights: Any, first: Any, second: Any) -> Any:
    xp, mass = namespace(weights, first, second), weights.sum()

    def centred(values: Any) -> Any:
        # Measured from a value that occurs, a constant is exactly zero.
        values = values - values[xp.argmax(weights)]
        return values - (weights * values).sum() / xp.where(mass == 0, 1.0, mass)

    return ratio((weights * centred(first) * centred(second)).sum(), mass)


def _ranked(weights: Any, values: Any) -> tuple[Any, Any, Any]:
    """Return both from the least value up, and the mass below each value and then in all."""
    xp = namespace(weights, values)
    order = namespace(values).argsort(values, stable=True)
    weights = xp.asarray(weights)[order]
    return weights, values[order], xp.concatenate([xp.zeros(1), xp.cumsum(weights)])


def _quantiles(weights: Any, values: Any, widths: Any, *, levels: np.ndarray) -> np.ndarray:
    if np.isnan(weights).any() or not (has_mass := weights > 0).any():
        return np.full(levels.shape, np.nan)
    weights, values, widths = weights[has_mass], values[has_mass], widths[has_mass]
    if np.isnan(values).any():
        return np.full(levels.shape, np.nan)
    if widths.any():
        each = [_root(weights / weights.sum(), values, widths, level) for level in levels.flat]
        found = np.reshape(each, levels.shape).clip(values.min(), values.max())
    else:
        reached = levels * (1 - _ROUNDING)
        found = np.quantile(values, reached, weights=weights, method="inverted_cdf")
    return np.where(levels == 1, values.max(), found)


def _root(shares: np.ndarray, values: np.ndarray, widths: np.ndarray, level: float) -> float:
    """Return where the distribution function reaches a level. It is linear between its knots."""
    is_atom = widths == 0
    atoms, masses = values[is_atom], shares[is_atom]
    shares, lows, spans = shares[~is_atom], (values - widths)[~is_atom], 2 * widths[~is_atom]

    def below(mark: float) -> float:
        return shares @ ((mark - lows) / spans).clip(0, 1) + masses[atoms <= mark].sum()

    knots = np.unique(np.concatenate([atoms, lows, lows + spans]))
    k = bisect_left(knots, level * (1 - _ROUNDING), hi=len(knots) - 1, key=below)
    low, high = knots[max(k - 1, 0)], knots[k]
    start, end = below(low), below(high) - masses[atoms == high].sum()
    return high if k == 0 or end <= level else low + (high - low) * (level - start) / (end - start)
