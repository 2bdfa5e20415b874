"""Solve x = b + A x in JAX, for a linear function A on pytrees."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

# Up to this many unknowns, the matrix is built and factorised.
_SMALL = 600
# The iterative method works on this power of A, most of whose eigenvalues are near zero.
_POWER = 16
# How many directions it remembers, and how many steps it may take.
_MEMORY, _MOST_STEPS = 30, 5000
# The share of b that a residual may be.
_TOLERANCE = 1e-12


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
    """Take generalised conjugate residual steps.

    JAX's own Krylov methods call `matvec` in several places, each of which compiles a whole period.
    """

    def power(_: Any, state: Any) -> Any:
        total, term = state
        return total + term, term - matvec(term)

    def step(state: Any) -> Any:
        count, x, residual, trial, directions, images = state
        direction, rest = jax.lax.fori_loop(0, _POWER, power, (0 * trial, trial))
        image, slot = trial - rest, count % _MEMORY
        for _ in range(2):  # Once more, for what rounding leaves.
            overlaps = (images @ image).at[slot].set(0.0)
            direction, image = direction - overlaps @ directions, image - overlaps @ images
        direction, image = (vector / jnp.linalg.norm(image) for vector in (direction, image))
        gain = image @ residual
        residual = residual - gain * image
        # A residual that has hardly moved would give the same direction again.
        trial = jnp.where(jnp.abs(gain) > 0.1 * jnp.linalg.norm(residual), residual, image)
        kept = directions.at[slot].set(direction), images.at[slot].set(image)
        return count + 1, x + gain * direction, residual, trial, *kept

    def goes_on(state: Any) -> Any:
        return (state[0] < _MOST_STEPS) & (jnp.linalg.norm(state[2]) > goal)

    goal, empty = _TOLERANCE * jnp.linalg.norm(right), jnp.zeros((_MEMORY, len(right)))
    state = jax.lax.while_loop(goes_on, step, (0, 0 * right, right, right, empty, empty))
    return jnp.where(jnp.linalg.norm(state[2]) <= goal, state[1], jnp.nan)
