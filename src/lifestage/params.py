"""Containers as parameter values. A plain dict in `params` is a level, so they need a wrapper."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import jax

from lifestage.exceptions import InvalidParamsError

__all__ = ["MappingLeaf", "SequenceLeaf", "UserMappingLeaf", "UserSequenceLeaf", "as_leaf"]


def as_leaf(data: Mapping[str, Any] | Sequence[Any]) -> "UserMappingLeaf | UserSequenceLeaf":
    """Wrap a dict, list or tuple as one parameter. A function reads it as `parameter.data`."""
    return UserMappingLeaf(data) if isinstance(data, Mapping) else UserSequenceLeaf(data)


class _Leaf:
    _data: Any

    def __init_subclass__(cls: Any) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._data!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Leaf) and self._data == other._data


class UserMappingLeaf(_Leaf):
    """A mapping that counts as one parameter."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        _require(isinstance(data, Mapping), data)
        self._data = dict(data)

    @property
    def data(self) -> Mapping[str, Any]:
        """The entries, read-only."""
        return MappingProxyType(self._data)

    def _flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return tuple(self._data.values()), tuple(self._data)

    @classmethod
    def _unflatten(cls, keys: tuple[str, ...], values: Sequence[Any]) -> "UserMappingLeaf":
        return cls(dict(zip(keys, values, strict=True)))


class UserSequenceLeaf(_Leaf):
    """A sequence that counts as one parameter."""

    def __init__(self, data: Sequence[Any]) -> None:
        _require(isinstance(data, Sequence) and not isinstance(data, str | bytes), data)
        self._data = tuple(data)

    @property
    def data(self) -> tuple[Any, ...]:
        """The entries."""
        return self._data

    def _flatten(self) -> tuple[tuple[Any, ...], None]:
        return self._data, None

    @classmethod
    def _unflatten(cls, _: None, values: Sequence[Any]) -> "UserSequenceLeaf":
        return cls(tuple(values))


class MappingLeaf(UserMappingLeaf):
    """The form in which a function receives a mapping: its entries are arrays or leaves."""


class SequenceLeaf(UserSequenceLeaf):
    """The form in which a function receives a sequence: its entries are arrays or leaves."""


class _WrongContainerError(InvalidParamsError, TypeError):
    """Also a TypeError, as for any argument of the wrong type."""


def _require(fits: bool, data: Any) -> None:
    if not fits:
        raise _WrongContainerError(
            "A mapping leaf wraps a dict and a sequence leaf a list or tuple, not a "
            f"{type(data).__name__}. Numbers, arrays and Series need no wrapper."
        )
