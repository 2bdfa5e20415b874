"""Match pandas Series to rows by their index."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lifestage._lazy import pd
from lifestage._warnings import warn
from lifestage.io.entries import show_entry
from lifestage.spaces.by_age import is_pandas


def by_index(
    series: "pd.Series", index: "pd.Index", what: str, error: Callable[[str], Exception]
) -> "pd.Series":
    """Return the entry of `series` for each label of `index`. Messages call it `what`."""
    if series.index.equals(index):
        return series
    names: list[Any] = list(index.names)
    if index.nlevels > 1 and None not in names and set(names) == set(series.index.names):
        series = series.reorder_levels(names)
    remedy = "Give it the index of the rows, or pass its `.to_numpy()` to go by position."
    if not series.index.is_unique:
        raise error(f"{what} is a Series whose index repeats labels, in another order. {remedy}")
    is_alike = series.index.nlevels == index.nlevels
    positions = series.index.get_indexer(index) if is_alike else np.full(len(index), -1)
    if (lacking := positions < 0).any():
        label = show_entry(index[int(lacking.argmax())])
        raise error(f"{what} is a Series whose index lacks the row {label}. {remedy}")
    return series.iloc[positions]


def is_renumbered(own: "pd.Index", index: "pd.Index", what: str) -> bool:
    """Return whether only position can match a Series to the rows, and warn if so.

    That is so if it lacks some of their labels but is as long, and one side is numbered from 0.
    """
    numbers = list(range(len(index)))
    if len(own) != len(index) or numbers not in (list(own), list(index)) or {*own} >= {*index}:
        return False
    warn(
        f"{what} is a Series whose index has other labels than the rows, so it goes by position. "
        "Give it the index of the rows, or pass its `.to_numpy()`."
    )
    return True


def aligned(
    columns: Mapping[Any, Any], error: Callable[[str], Exception]
) -> tuple[dict[Any, Any], "pd.Index | None"]:
    """Return the columns with each Series in the order of the first, and that one's index."""
    series = {name: x for name, x in columns.items() if is_pandas(x, "Series")}
    if not series:
        return dict(columns), None
    first, index = next((name, x.index) for name, x in series.items())
    found = dict(columns)
    for name in (name for name, x in series.items() if not x.index.equals(index)):
        if is_renumbered(series[name].index, index, repr(name)):
            continue
        by_index(series[first], series[name].index, repr(first), error)  # No row may be lost.
        found[name] = by_index(series[name], index, repr(name), error)
        for other, bare in columns.items():
            if other not in series and np.size(bare) > 1 and len(set(np.ravel(bare))) > 1:
                raise error(
                    f"The Series {first!r} and {name!r} have their index in different orders, so "
                    f"it is unclear to which rows the entries of {other!r} belong. Make it a "
                    "Series too."
                )
    return found, index
