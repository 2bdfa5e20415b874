"""Compile the fixed algorithms with Numba."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(func: Callable[..., Any]) -> Any:
    """Return `func` as native code, which is kept on disk where some folder allows it."""
    try:
        return numba.njit(func, cache=True, error_model="numpy", nogil=True)
    except RuntimeError:
        return numba.njit(func, error_model="numpy", nogil=True)
