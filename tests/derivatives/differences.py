"""Compare JAX's derivatives with central differences of ordinary solves."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

# These functions run once, so the time goes into compiling them.
QUICK = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


def quick_jit(func, **options):
    return jax.jit(func, compiler_options=dict(filter(is_known, QUICK.items())), **options)


@cache
def is_known(option):
    """Return whether this version of XLA has the option."""
    try:
        jax.jit(jnp.negative, compiler_options=dict([option]))(1.0)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def finite_mean(values):
    return jnp.where(jnp.isfinite(values), values, 0.0).mean()


def central_differences(func, params, step=1e-6):
    """Return the Jacobian, with a last axis for the entries of the parameters."""
    flat, unravel = ravel_pytree(params)
    moves = step * np.eye(len(flat))
    ends = [[np.asarray(func(unravel(flat + side * move))) for move in moves] for side in (1, -1)]
    return np.moveaxis(np.subtract(*ends) / (2 * step), 0, -1)


def assert_derivatives(func, params, *, mode=jax.jacrev, step=1e-6, tolerance=1e-5):
    """Check the traced value and Jacobian of `func`, and return the latter."""
    flat, unravel = ravel_pytree(params)
    both = mode(lambda x: (jnp.asarray(func(unravel(x))),) * 2, has_aux=True)
    found, value = quick_jit(both)(flat)
    np.testing.assert_allclose(value, np.asarray(func(params)), rtol=1e-9, atol=1e-9)
    expected = central_differences(func, params, step)
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 10)
    return found
