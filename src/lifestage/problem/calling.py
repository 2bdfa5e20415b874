"""How every back end calls a model function."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import jax
import numpy as np

from lifestage.problem.step import Function
from lifestage.problem.watch import tracing


def call(function: Function, arguments: Mapping[str, Any]) -> Any:
    """Call `function` under a JAX trace, and widen its results to 64 bits.

    JAX makes float32 of `int32 / int`, so no narrow value may pass on to the next function.
    """
    with tracing():
        return jax.tree.map(_widen, function.func(**arguments))


@cache
def wide_dtype(dtype: Any) -> np.dtype:
    """Return bool, int64 or float64, whichever holds `dtype`."""
    if dtype == np.bool_:
        return np.dtype(np.bool_)
    return np.dtype(np.int64 if np.issubdtype(dtype, np.integer) else np.float64)


def _widen(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value.astype(wide_dtype(value.dtype))
    value = np.asarray(value)
    return value.astype(wide_dtype(value.dtype))
