"""Solve x = b + A x in JAX, for a linear function A on pytrees."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres

# Up to this many unknowns, the matrix is built and factorised.
_SMALL = 600
# The iterative method works on this power of A, most of whose eigenvalues are near zero.
_POWER = 16
# The share of b that a residual may be: what is sought, and what is accepted.
_SOUGHT, _ACCEPTED = 1e-12, 1e-8


def solve_recursion(linear: Callable[[Any], Any], right: Any, sizes: Any) -> Any:
    """Return the x for which x = `right` + `linear(x)`, or NaN if none is found.

    It is linear in `right`, in a way that JAX can transpose.

    Args:
        linear: The function A.
        right: The pytree b.
        sizes: The scale of each unknown.
    """
    unit, unravel = ravel_pytree(jax.lax.stop_gradient(sizes))
    # This does once whatever does not depend on x.
    _, matrix = jax.linearize(lambda x: ravel_pytree(linear(unravel(x * unit)))[0] / unit, 0 * unit)
    vector = ravel_pytree(right)[0] / unit
    if unit.size <= _SMALL:
        eye = jnp.eye(unit.size)
        return unravel(unit * jnp.linalg.solve(eye - jax.vmap(matrix, out_axes=1)(eye), vector))
    found = jax.lax.custom_linear_solve(lambda x: x - matrix(x), vector, _iterate, _iterate)
    return unravel(unit * found)


def _iterate(matvec: Callable[[Any], Any], right: Any) -> Any:
    def series(vector: Any) -> Any:
        """Return (1 + A + ... + A ** (_POWER - 1)) times the vector."""
        return jax.lax.fori_loop(1, _POWER, lambda _, x: vector + x - matvec(x), vector)

    size = jnp.abs(right).max()
    right = right / jnp.where(size > 0, size, 1.0)
    steps, _ = gmres(
        lambda x: matvec(series(x)),
        right,
        tol=_SOUGHT,
        restart=20,
        maxiter=100,
        solve_method="incremental",
    )
    found = series(steps)
    is_solved = jnp.abs(matvec(found) - right).max() <= _ACCEPTED
    return jnp.where(is_solved, found * size, jnp.nan)
