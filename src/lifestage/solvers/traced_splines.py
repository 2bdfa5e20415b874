"""The curvatures of cubic splines in JAX, which SciPy gives on the host."""

from typing import Any

import jax
import jax.numpy as jnp

from lifestage.exceptions import NoDerivativeError


def curvature(values: Any, finite: Any, nodes: Any, along: int, bc_type: str) -> Any:
    """Return the second derivatives of splines, one through each run of finite values."""
    if bc_type not in ("not-a-knot", "natural", "clamped"):
        raise NoDerivativeError(
            f"A cubic spline with bc_type={bc_type!r} has no derivatives here. Choose another."
        )
    values, finite = (jnp.moveaxis(x, along, -1) for x in (jnp.where(finite, values, 0.0), finite))
    widths = jnp.diff(nodes)
    # Each node's cells, from the second on its left to the second on its right.
    joined = _around(finite[..., 1:] & finite[..., :-1], False)
    h, d = _around(widths, 1.0), _around(jnp.diff(values) / widths, 0.0)

    def end(near: int, far: int) -> tuple[Any, Any, Any]:
        """Return the weights on the slopes at a run's end and at its neighbour, and their sum."""
        if bc_type != "not-a-knot":
            return (2.0, 1.0, 3 * d[near]) if bc_type == "natural" else (1.0, 0.0, 0.0)
        both = h[near] + h[far]
        knot = ((h[near] + 2 * both) * h[far] * d[near] + h[near] ** 2 * d[far]) / both
        # Two nodes make a line, and three a parabola.
        is_long = joined[far] & jnp.roll(joined[far], near - far, axis=-1)
        short = 1.0, 1.0 * joined[far], d[near] * (1 + joined[far])
        return jax.tree.map(lambda x, y: jnp.where(is_long, x, y), (h[far], both, knot), short)

    first, last = end(2, 3), end(1, 0)
    cases = [joined[1] & joined[2], joined[2], joined[1]]
    below = jnp.select(cases, [h[2], 0.0, last[1]], 0.0)
    middle = jnp.select(cases, [2 * (h[1] + h[2]), first[0], last[0]], 1.0)
    above = jnp.select(cases, [h[1], first[1], 0.0], 0.0)
    right = jnp.select(cases, [3 * (h[2] * d[1] + h[1] * d[2]), first[2], last[2]], 0.0)
    slopes = jax.lax.linalg.tridiagonal_solve(below, middle, above, right[..., None])[..., 0]
    ahead = (6 * d[2] - 4 * slopes - 2 * jnp.roll(slopes, -1, axis=-1)) / h[2]
    behind = (4 * slopes + 2 * jnp.roll(slopes, 1, axis=-1) - 6 * d[1]) / h[1]
    return jnp.moveaxis(jnp.select(cases[1:], [ahead, behind], 0.0), -1, along)


def _around(cells: Any, beyond: Any) -> list[Any]:
    padded = jnp.pad(cells, [(0, 0)] * (cells.ndim - 1) + [(2, 2)], constant_values=beyond)
    return [padded[..., k : k + cells.shape[-1] + 1] for k in range(4)]
