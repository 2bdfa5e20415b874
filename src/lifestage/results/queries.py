"""Check the regime, ages and states at which a solution is asked for something."""

from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lifestage.io.alignment import aligned
from lifestage.io.entries import (
    advise_labelled,
    read_entries,
    read_labelled,
    show_entry,
    valid_entries,
    valid_periods,
)
from lifestage.kernels import Points
from lifestage.problem import ARRIVAL, Axis
from lifestage.results.grids import Grids
from lifestage.solvers.points import take
from lifestage.spaces.arguments import is_traced, namespace
from lifestage.spaces.by_age import is_pandas
from lifestage.spaces.spelling import check_among, did_you_mean

# `grids[regime][period]`, for the periods in which the regime is active.
GridsByRegime = Mapping[str, Mapping[int, Grids]]


class Query(NamedTuple):
    """Valid ages and states of one regime, broadcast and flattened."""

    regime: str
    grids: Grids
    shape: tuple[int, ...]
    periods: np.ndarray
    states: Points

    def by_period(self) -> Iterator[tuple[int, np.ndarray, Points]]:
        """Yield each period that is asked for, with its rows and their states."""
        for period in np.unique(self.periods):
            rows = np.flatnonzero(self.periods == period)
            yield int(period), rows, take(self.states, rows)


def read_regime(grids: GridsByRegime, regime: str | None) -> str:
    """Return `regime` if it is known, or for None the only regime that has a choice."""
    listed = [name for name in grids if not name.endswith(ARRIVAL)]
    if regime is None:
        choosing = [name for name in grids if any(g.actions for g in grids[name].values())]
        if len(candidates := choosing or listed) > 1:
            raise ValueError(f"Name the regime: it could be any of {candidates}.")
        return candidates[0]
    if not isinstance(regime, str) or regime not in grids:
        check_among(regime, listed, f"The solution has no regime {regime!r}.")
    return regime


def read_query(
    grids: GridsByRegime,
    ages: Sequence[float],
    regime: str,
    age: Any,
    states: Mapping[str, Any],
    *,
    needs_shocks: bool,
) -> Query:
    """Return the query for `states` at `age`, which defaults to the regime's first.

    Unless it `needs_shocks`, it may leave out an integrated shock, with all its components.
    """
    active = list(grids[regime])
    first = grids[regime][active[0]]
    shocks = {a.name: a for each in grids[regime].values() for a in each.integrated}.values()
    named = {axis.dimension for axis in shocks if needs_shocks or axis.name in states}
    axes = first.states + tuple(axis for axis in shocks if axis.dimension in named)
    _check_names(regime, axes, states)
    states = aligned({**states, "age": age}, ValueError)[0]
    age = states.pop("age")
    given = {name: namespace(value).asarray(value) for name, value in states.items()}
    given["age"] = np.asarray(ages[active[0]] if age is None else age)
    try:
        shape = np.broadcast_shapes(*(value.shape for value in given.values()))
    except ValueError:
        shapes = {name: value.shape for name, value in given.items()}
        raise ValueError(f"The shapes {shapes} do not broadcast against each other.") from None

    def spread(name: str, values: np.ndarray) -> np.ndarray:
        values = values.reshape(given[name].shape)
        return namespace(values).broadcast_to(values, shape).reshape(prod(shape))

    periods = read_periods(grids, ages, regime, given["age"].ravel())
    points = {}
    for axis in axes:
        if is_traced(values := given[axis.name]):
            values = values if axis.is_discrete else 1.0 * values
        else:
            values = valid_entries(axis, values, f" in regime {regime!r}")
        points[axis.name] = spread(axis.name, values)
    return Query(regime, first, shape, spread("age", periods), points)


def with_values(
    states: Mapping[str, Any], labelled: Mapping[str, Mapping[str, float]]
) -> dict[str, Any]:
    """Return the states, with the value of each label where the values are no codes."""
    found = dict(states)
    for name in (x for x in labelled if x in states and not is_traced(states[x])):
        values, entries = labelled[name], np.asarray(states[name], dtype=object)
        numbers = np.array([values.get(x, x) for x in entries.ravel()], dtype=object)
        numbers = read_labelled(values, read_entries(Axis(name, 0, points=name), numbers)[0])
        if (wrong := np.isnan(numbers)).any():
            entry = show_entry(entries.flat[wrong.argmax()])
            raise ValueError(f"{name}={entry} is not valid. {advise_labelled(values)}")
        found[name] = numbers.reshape(entries.shape)
        if is_pandas(states[name], "Series"):
            found[name] = type(states[name])(numbers, states[name].index)
    return found


def read_periods(
    grids: GridsByRegime, ages: Sequence[float], regime: str, asked: np.ndarray
) -> np.ndarray:
    """Return the period of each age that is asked for, at which the regime must be active."""
    return valid_periods(ages, list(grids[regime]), asked, f"Regime {regime!r} is not active")


def _check_names(regime: str, axes: Sequence[Axis], states: Mapping[str, Any]) -> None:
    names = [axis.name for axis in axes]
    if unknown := [name for name in states if name not in names]:
        raise ValueError(
            f"Values and choices in regime {regime!r} depend on the states {names}, not on "
            f"{unknown}.{did_you_mean(unknown[0], names)}"
        )
    if missing := [name for name in names if name not in states]:
        raise ValueError(f"Regime {regime!r} also needs the states {missing}. Give them by name.")
