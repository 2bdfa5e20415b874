"""Keep values in float32.

Only what is kept is narrow. Grids, constraints and the recursion stay in float64, so each value is
rounded once, errors do not add up over periods, and no feasible set moves.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from lifestage.exceptions import InvalidParamsError
from lifestage.kernels.planned import aligned_empty

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_LIMITS = np.finfo(np.float32)


def read_dtype(dtype: Any) -> np.dtype:
    """Return the type that a user's `dtype=` names. None is float64."""
    with suppress(TypeError, ValueError):
        if (found := np.dtype(dtype)) in (FLOAT32, FLOAT64):
            return found
    raise InvalidParamsError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")


def rounded(
    values: Mapping[str, np.ndarray], dtype: np.dtype, period: int
) -> dict[str, np.ndarray]:
    """Return one period's arrays as `dtype`, or raise if a value lies beyond its range."""
    return {
        name: array if array.dtype == dtype else _narrowed(array, name, period)
        for name, array in values.items()
    }


def widened(array: Any) -> Any:
    """Return kept values as float64, in which all arithmetic is done."""
    return array.astype(FLOAT64) if array.dtype == FLOAT32 else array


def check_tolerance(tolerance: float, dtype: np.dtype, values: Mapping[str, np.ndarray]) -> None:
    """Raise if rounding `values` may move one by more than a fixed point's tolerance.

    Before there are any values, it raises for a tolerance that suits none.
    """
    if dtype == FLOAT64:
        return
    sizes = [np.abs(x).max(where=np.isfinite(x), initial=0.0) for x in values.values()]
    size = max([1.0, *sizes])
    if tolerance < (needed := size * float(_LIMITS.eps) / 2):
        found = f", {needed:.2g} for these values of up to {size:.3g}" if values else ""
        raise InvalidParamsError(
            f"dtype='float32' cannot meet the horizon's tolerance of {tolerance:g}: rounding "
            f"moves a value by up to 6e-08 times its size{found}. Set a `tolerance` above that, "
            "or leave dtype out."
        )


def check_traceable(dtype: Any) -> None:
    """Raise unless a call that JAX traces asks for float64."""
    if read_dtype(dtype) != FLOAT64:
        raise InvalidParamsError(
            "dtype='float32' does not work under jax.jit, jax.grad or jax.vmap, since derivatives "
            "are taken at the unrounded values. Leave dtype out."
        )


def _narrowed(array: np.ndarray, name: str, period: int) -> np.ndarray:
    narrow = aligned_empty(array.shape, FLOAT32)
    try:  # Minus infinity would read as infeasible, and zeros as ties.
        with np.errstate(over="raise", under="raise"):
            narrow[...] = array
    except FloatingPointError:
        plain = array[np.isfinite(array) & (array != 0)]
        lost = plain[(np.abs(plain) < _LIMITS.tiny) | (np.abs(plain) > _LIMITS.max)]
        raise InvalidParamsError(
            f"dtype='float32' holds sizes from {_LIMITS.tiny:.1e} to {_LIMITS.max:.1e}, but "
            f"regime {name!r} has the value {lost[0]:.3g} in period {period}. Rescale utility, "
            "or leave dtype out."
        ) from None
    narrow.flags.writeable = False
    return narrow
