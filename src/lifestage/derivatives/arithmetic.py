"""Operations that XLA runs slowly on a CPU, in forms that it vectorises."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# A smaller array is not worth the longer compilation.
LARGE = 2**14


def total(array: Any) -> Any:
    """Return the sum along the first axis. As a product it is ten times as fast."""
    if array.size < LARGE:
        return array.sum(axis=0)
    return (jnp.ones(len(array)) @ array.reshape(len(array), -1)).reshape(array.shape[1:])


def log(x: Any) -> Any:
    """Return the logarithm to about 1e-14, by a Newton step from that in single precision."""
    if jnp.size(x) < LARGE:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # So that the rest lies around 1.
    rest = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    guess = jnp.log(rest.astype(jnp.float32)).astype(float)
    found = guess + (rest * jnp.exp(-guess) - 1) + exponent * np.log(2)
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    # The second term is zero. It gives a second derivative the slope that the bits cannot.
    moved = (x - jax.lax.stop_gradient(x)) / x
    return jnp.where((x > 0) & (x < np.inf), jax.lax.stop_gradient(found) + moved, special)


def power(x: Any, y: Any) -> tuple[Any, Any, Any]:
    """Return x ** y and its slopes in x and y, all from one logarithm."""
    logs = log(jnp.abs(x))
    size = jnp.where(y == 0, 1.0, jnp.exp(y * logs))
    sign = jnp.where(y % 2 == 0, 1.0, jnp.where(y % 2 == 1, -1.0, np.nan))
    result = size * jnp.where(x < 0, sign, 1.0)
    at_zero = jnp.where((y > 1) | (y == 0), 0.0, jnp.where(y == 1, 1.0, np.inf))
    in_y = jnp.where(x == 0, 0.0, jnp.where(x < 0, np.nan, jnp.exp(y * logs) * logs))
    return result, jnp.where(x == 0, at_zero, y * result / x), in_y


def smooth_max(values: Any, scale: Any, near: Any = None) -> Any:
    """Return `scale * log(sum(exp(values / scale)))` along the first axis.

    If the result is known to be `near` some array, that spares a slow maximum.
    """
    near = values.max(axis=0) if near is None else near
    return _log_sum(values, scale, jax.lax.stop_gradient(near))


@jax.custom_jvp
def _log_sum(values: Any, scale: Any, near: Any) -> Any:
    total = jnp.exp((values - near) / scale).sum(axis=0)
    return jnp.where(near == -np.inf, near, near + scale * jnp.log(total))


@_log_sum.defjvp
def _log_sum_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Weigh the tangents by the chances. Left to JAX, this takes twice as many large arrays."""
    values, scale, near = primals
    is_dead = near == -np.inf
    scores = jnp.maximum((values - jnp.where(is_dead, 0.0, near)) * (1 / scale), -1e3)
    odds = jnp.exp(scores)
    whole = jnp.where(is_dead, 1.0, total(odds))
    logs = log(whole)
    entropy = logs - total(odds * scores) / whole
    return near + scale * logs, (odds * tangents[0]).sum(axis=0) / whole + entropy * tangents[1]
