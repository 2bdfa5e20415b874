"""Read initial conditions, given as a dict of arrays or as a DataFrame.

A subject who cannot be placed in the model is an error at every log level: the alternative
would be to drop that subject, or to let native code read outside an array.
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifestage.exceptions import InvalidInitialConditionsError
from lifestage.forward.entries import advise, read_ages, read_entries, show_ages, show_entry
from lifestage.forward.moves import Group
from lifestage.forward.panel import Starts
from lifestage.problem import Axis, Problem
from lifestage.solvers.backward import FaultHandler
from lifestage.spaces.spelling import did_you_mean


def read_starts(problem: Problem, initial_conditions: Any, on_fault: FaultHandler | None) -> Starts:
    """Return the subjects who start at each period and regime, numbered in row order.

    Args:
        problem: The regimes and their states.
        initial_conditions: A mapping with `regime_id`, or a DataFrame with `regime_name`; both
            with the states of the starting regimes, and with `age` unless all start at the first.
        on_fault: Handles unknown keys of a mapping. None skips that check.
    """
    table = _Table.read(initial_conditions)
    everyone = np.arange(table.count)
    regimes = table.column(
        Axis(table.regime_key, len(problem.names), labels=problem.names), everyone
    )
    places = _periods(problem, table) * len(problem.names) + regimes
    order = np.argsort(places, kind="stable")
    starts, used = {}, {"age", table.regime_key}
    for subjects in np.split(order, np.flatnonzero(np.diff(places[order])) + 1):
        period, regime = divmod(int(places[subjects[0]]), len(problem.names))
        name = problem.names[regime]
        if name not in problem.periods[period]:
            raise _inactive_error(problem, name, period, subjects[0])
        phases = problem.periods[period][name]
        shocks = ([*shock.components] or [shock.draw] for shock in phases.fresh)
        drawn = {x for names in shocks if table.columns.keys().isdisjoint(names) for x in names}
        axes = [axis for axis in phases.move.states if axis.name not in drawn]
        table.require([axis.name for axis in axes], f"which regime {name!r} has as states")
        starts[period, name] = Group(subjects, {a.name: table.column(a, subjects) for a in axes})
        used.update(axis.name for axis in axes)

    if not table.is_frame:
        steps = {phases.move for active in problem.periods for phases in active.values()}
        used.update(axis.name for step in steps for axis in step.states)
    if unknown := [key for key in table.columns if key not in used]:
        error = table.error(
            f"The initial conditions have the unknown {table.noun}s {unknown}. Remove them: "
            f"the known ones are {sorted(used)}.{did_you_mean(str(unknown[0]), used)}"
        )
        if table.is_frame:
            raise error
        if on_fault is not None:
            on_fault(error)
    return starts


def is_frame(value: Any) -> bool:
    """Return whether `value` is a DataFrame, without importing pandas to find out."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


@dataclass(frozen=True)
class _Table:
    """Equally long columns, and the words and errors that suit the form they came in."""

    columns: Mapping[Any, np.ndarray]
    count: int
    is_frame: bool
    regime_key: str
    noun: str
    error: Callable[[str], Exception]

    @classmethod
    def read(cls, given: Any) -> "_Table":
        if is_frame(given):
            if repeated := list(given.columns[given.columns.duplicated()]):
                raise ValueError(f"The initial conditions repeat the columns {repeated}.")
            columns = {key: given[key].to_numpy() for key in given.columns}
            table = cls(columns, len(given), True, "regime_name", "column", ValueError)
        elif isinstance(given, Mapping):
            columns = {key: _vector(key, value) for key, value in given.items()}
            lengths = {key: len(column) for key, column in columns.items()}
            if len(set(lengths.values())) > 1:
                raise InvalidInitialConditionsError(
                    f"The initial conditions have unequal lengths: {lengths}. Give every array "
                    "the same length, one entry per subject."
                )
            count = max(lengths.values(), default=0)
            table = cls(columns, count, False, "regime_id", "key", InvalidInitialConditionsError)
        else:
            raise InvalidInitialConditionsError(
                "initial_conditions must be a dict of arrays or a DataFrame, "
                f"not {type(given).__name__}."
            )
        if table.count == 0:
            raise table.error("The initial conditions are empty. Give at least one subject.")
        table.require([table.regime_key], "which says where each subject starts")
        return table

    def require(self, keys: list[str], reason: str) -> None:
        if missing := [key for key in keys if key not in self.columns]:
            raise self.error(
                f"The initial conditions are missing {', '.join(map(repr, missing))}, {reason}. "
                f"Add or rename {self.noun}s: those given are {list(self.columns)}."
            )

    def column(self, axis: Axis, subjects: np.ndarray) -> np.ndarray:
        entries = self.columns[axis.name][subjects]
        values, wrong = read_entries(axis, entries)
        if self.is_frame and axis.labels:
            # Codes differ between regimes, so a table that mixes regimes must spell them out.
            wrong |= np.array([not isinstance(entry, str) for entry in entries.tolist()])
        if wrong.any():
            entry = entries[wrong.argmax()]
            raise self.error(
                f"Subject {subjects[wrong.argmax()]} starts with the invalid "
                f"{axis.name}={show_entry(entry)}. {advise(axis, entry, codes=not self.is_frame)}"
            )
        return values


def _vector(key: Any, value: Any) -> np.ndarray:
    try:
        column = np.asarray(value)
    except ValueError:
        column = np.empty((0, 0))
    if column.ndim != 1:
        raise InvalidInitialConditionsError(
            f"The initial condition {key!r} must be a one-dimensional array with one entry per "
            f"subject, not {value!r:.60}."
        )
    return column


def _periods(problem: Problem, table: _Table) -> np.ndarray:
    if "age" not in table.columns:
        return np.zeros(table.count, dtype=np.int64)
    periods, wrong = read_ages(problem.ages, table.columns["age"])
    if wrong.any():
        subject = wrong.argmax()
        raise InvalidInitialConditionsError(
            f"Subject {subject} starts with the invalid "
            f"age={show_entry(table.columns['age'][subject])}. "
            f"Give one of the model's ages: {show_ages(problem.ages)}."
        )
    return periods


def _inactive_error(problem: Problem, name: str, period: int, subject: int) -> Exception:
    ages = [age for age, now in zip(problem.ages, problem.periods, strict=True) if name in now]
    return InvalidInitialConditionsError(
        f"Subject {subject} starts in regime {name!r} at age {show_ages([problem.ages[period]])}, "
        f"where it is not active. Start in one of {list(problem.periods[period])}, or at an age "
        f"at which it is active: {show_ages(ages) or 'there is none'}."
    )
