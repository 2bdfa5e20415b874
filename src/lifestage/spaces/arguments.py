"""Turn the arguments of a grid into plain Python values, or say what is wrong with them.

Each function takes `what`, the argument as a message names it: "`start` of LinSpacedGrid".
"""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import GridInitializationError

# The parts of `params` that only the likelihood reads.
SHARES, MEASUREMENTS = "type_shares", "measurements"


def model_params(params: Any) -> Any:
    """Return `params` without the shares of latent types and the parameters of measurements."""
    if not isinstance(params, Mapping):
        return params
    others = [x for x in (SHARES, MEASUREMENTS) if isinstance(params.get(x), Mapping)]
    return {name: x for name, x in params.items() if name not in others} if others else params


def as_float(value: Any, what: str) -> float:
    """Return a finite number."""
    number = as_scalar(value)
    if isinstance(number, bool) or not isinstance(number, Real):
        raise GridInitializationError(f"{what} must be a single number, not {value!r}.")
    if not math.isfinite(number):
        raise GridInitializationError(f"{what} must be finite, not {number}.")
    return float(number)


def as_count(
    value: Any, what: str, *, least: int | None, error: type[Exception] = GridInitializationError
) -> int:
    """Return an integer that is `least` or more, or any integer if that is None."""
    number = as_scalar(value)
    if not is_integer(number) or (least is not None and number < least):
        bound = "" if least is None else f" of at least {least}"
        raise error(f"{what} must be an integer{bound}, not {value!r}.")
    return int(number)


def is_integer(value: Any) -> bool:
    """Return whether `value` is a whole number, and no bool."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def are_shares(numbers: np.ndarray) -> bool:
    """Return whether an array holds numbers from 0 to 1."""
    return numbers.dtype.kind in "iuf" and bool((abs(numbers - 0.5) <= 0.5).all())


def check_span(start: Any, stop: Any, what: str) -> None:
    """Raise unless `start` lies below `stop`."""
    if start >= stop:
        raise GridInitializationError(
            f"{what} must start below where it stops, but start={start} and stop={stop}."
        )


def as_flag(value: Any, what: str) -> bool:
    """Return True or False."""
    flag = as_scalar(value)
    if not isinstance(flag, bool):
        raise GridInitializationError(f"{what} must be True or False, not {value!r}.")
    return flag


def as_scalar(value: Any) -> Any:
    """Return the Python value of a NumPy or JAX scalar, and anything else unchanged."""
    if getattr(value, "shape", None) != ():
        return value
    try:
        return np.asarray(value).item()
    except TypeError:  # A traced value holds no number.
        return value


def is_traced(tree: Any) -> bool:
    """Return whether a pytree holds a value that `jax.grad`, `jax.jit` or the like is tracing.

    Such a value cannot be checked. A traced solve checks it when it runs, and gives NaN if need be.
    """
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*values: Any) -> Any:
    """Return `jax.numpy` if any of the values is traced, and else NumPy."""
    return jnp if is_traced(values) else np
