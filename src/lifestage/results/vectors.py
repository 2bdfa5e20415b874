"""Turn what a user's function returns into one vector with a label for each entry."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from lifestage.exceptions import InvalidParamsError
from lifestage.spaces.by_age import is_pandas


class Vector(NamedTuple):
    """Numbers, which may be traced, with their labels.

    Attributes:
        labels: Such as "wealth, 30". A position stands in for what has no name: "wealth, #5".
        values: One for each label.
    """

    labels: list[str]
    values: Any

    @property
    def is_named(self) -> bool:
        """Whether the labels tell all entries apart without their positions."""
        return len({label for label in self.labels if "#" not in label}) == len(self.labels)


def flattened(result: Any, noun: str) -> Vector:
    """Return the numbers in arrays, pandas and xarray objects, and dicts and lists of them."""
    parts = list(_parts(result, (), noun))
    keys = [key for own, _ in parts for key in own]
    if not keys:
        raise InvalidParamsError(f"There is no {noun}. Return at least one number.")
    xp = jax.numpy if any(isinstance(x, jax.core.Tracer) for _, x in parts) else np
    return Vector([_label(key) or "#0" for key in keys], xp.concatenate([x for _, x in parts]))


def _parts(result: Any, key: tuple[Any, ...], noun: str) -> Iterator[tuple[list[Any], Any]]:
    if isinstance(result, Mapping) or is_pandas(result, "DataFrame"):
        for name, part in result.items():
            yield from _parts(part, (*key, name), noun)
        return
    if isinstance(result, list | tuple):
        for at, part in enumerate(result):
            yield from _parts(part, (*key, f"#{at}"), noun)
        return
    try:
        values = result if isinstance(result, jax.core.Tracer) else np.asarray(result, dtype=float)
    except (TypeError, ValueError):
        result = None
    if result is None:
        raise InvalidParamsError(
            f"Each {noun} must be a number. Return numbers, arrays or Series, or a dict of them."
        )
    index: list[Any] = [f"#{at}" for at in range(values.size)] if values.ndim else [()]
    if is_pandas(result, "Series"):
        index = list(result.index)
    elif hasattr(result, "dims"):
        index = list(product(*(result[dim].values.tolist() for dim in result.dims)))
    yield [(*key, at) for at in index], values.ravel()


def _label(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(filter(None, map(_label, key)))
    return f"{key:g}" if isinstance(key, float | np.floating) else str(key)
