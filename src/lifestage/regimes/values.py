"""Turn a parameter's value into what the engine takes: 64-bit NumPy values, or leaves of them."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from lifestage.exceptions import InvalidParamsError
from lifestage.params import MappingLeaf, SequenceLeaf, UserMappingLeaf, UserSequenceLeaf
from lifestage.problem.calling import wide_dtype
from lifestage.regimes.mistakes import Kind, joint, shown
from lifestage.regimes.signatures import Access
from lifestage.spaces.arguments import as_scalar, namespace
from lifestage.spaces.by_age import is_pandas

# The steps from a parameter to a value inside it, as a function's code takes them.
Route = tuple[Access, ...]

BAD_VALUE = joint(ValueError, InvalidParamsError)

_INT32 = np.iinfo(np.int32)
_DATA = Access("attribute", "data")


class UnfitValueError(Exception):
    """A value cannot be used. The message goes after the value's place in `params`."""

    def __init__(self, message: str, kind: Kind = InvalidParamsError) -> None:
        super().__init__(message)
        self.kind = kind


def converted(
    value: Any, read_series: Callable[[Any, Route], np.ndarray], route: Route = ()
) -> Any:
    """Return a copy of `value` that the user's later changes cannot reach.

    Args:
        value: A number, array, Series or leaf; inside a leaf, also a dict, list or tuple.
        read_series: Makes the array of a Series that lies at a route.
        route: Where `value` lies inside the parameter.

    Raises:
        UnfitValueError: If it is of no such type.
    """
    if type(value) is float:
        return np.float64(value)
    if isinstance(value, UserMappingLeaf | UserSequenceLeaf):
        leaf: Any = MappingLeaf if isinstance(value, UserMappingLeaf) else SequenceLeaf
        return leaf(converted(value.data, read_series, (*route, _DATA)))
    if route and isinstance(value, Mapping | list | tuple):
        entries = value.items() if isinstance(value, Mapping) else enumerate(value)
        parts = {k: converted(x, read_series, (*route, Access("key", k))) for k, x in entries}
        return parts if isinstance(value, Mapping) else tuple(parts.values())
    if is_pandas(value, "Series"):
        return read_series(value, route)

    inside = "".join(f".{step}" if kind == "attribute" else f"[{step!r}]" for kind, step in route)
    if isinstance(value, jax.core.Tracer):
        return value.astype(wide_dtype(value.dtype))
    if isinstance(value, Real) and not isinstance(value, Integral):
        value = float(value)
    is_known = isinstance(value, int | float | np.generic | np.ndarray | jax.Array)
    if not is_known or hasattr(value, "mask"):  # NumPy would drop a mask silently.
        raise UnfitValueError(f"{inside} is {shown(value)}. {_advice(value)}")
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" and not isinstance(value, int):
        raise UnfitValueError(f"{inside} is {shown(value)}, which holds no real numbers.")
    if array.dtype.kind in "iuO" and ((array < _INT32.min) | (array > _INT32.max)).any():
        raise UnfitValueError(
            f"{inside} is {shown(value)}, which overflows int32. Give it as a float.", BAD_VALUE
        )
    return np.array(array, wide_dtype(array.dtype), order="C")[()]


def as_points(values: Sequence[Any]) -> np.ndarray:
    """Return a sequence of numbers as an array."""
    if not all(isinstance(as_scalar(value), Real | jax.core.Tracer) for value in values):
        raise UnfitValueError(f" is {shown(values)}, but a grid takes numbers only.")
    return namespace(*values).array(values, dtype=np.float64)


def has_series(value: Any) -> bool:
    """Return whether `value` is a Series or a leaf that holds one."""
    if isinstance(value, UserMappingLeaf | UserSequenceLeaf):
        return has_series(value.data)
    if isinstance(value, Mapping | list | tuple):
        return any(map(has_series, value.values() if isinstance(value, Mapping) else value))
    return is_pandas(value, "Series")


def _advice(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "Give a NumPy array, or wrap it in lifestage.params.as_leaf(...)."
    if hasattr(value, "columns"):
        return "Give a Series, with a named index level for each subscript: see DataFrame.stack."
    filled = " Is it still the template's annotation?" if isinstance(value, str) else ""
    return f"A parameter is a bool, a number, an array, a pandas Series or a leaf.{filled}"
