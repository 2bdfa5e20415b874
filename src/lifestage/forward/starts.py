"""Read initial conditions, given as a dict of arrays, a DataFrame or a file.

A subject who cannot be placed in the model is an error at every log level: the alternative
would be to drop that subject, or to let native code read outside an array.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import InvalidDataError, InvalidInitialConditionsError, InvalidParamsError
from lifestage.forward.moves import Group
from lifestage.forward.panel import Starts
from lifestage.io.entries import show_ages
from lifestage.io.tables import Table, read_table
from lifestage.problem import Axis, Inputs, Problem
from lifestage.solvers.backward import FaultHandler
from lifestage.spaces.arguments import as_count
from lifestage.spaces.spelling import did_you_mean

# How many subjects stand for a distribution, where the caller cannot say.
N_DRAWN = 10_000


class _InvalidTableError(InvalidInitialConditionsError, InvalidDataError):
    """A DataFrame or a file of initial conditions is at fault, which is also a ValueError."""


@singledispatch
def starts_table(initial_conditions: Any) -> Table:
    """Return initial conditions as a table with a row for each subject.

    Distributions register how they become one.
    """
    is_mapping = isinstance(initial_conditions, Mapping)
    error = InvalidInitialConditionsError if is_mapping else _InvalidTableError
    table = read_table(initial_conditions, "The initial conditions", error)
    table.row_is_subject = True
    return table


def drawn_subjects(table: Table, n_subjects: int | None, seed: int) -> tuple[Table, np.ndarray]:
    """Return subjects who are drawn from a distribution's table, and the row of each.

    A row is drawn as often as its mass says, to within one. Any other table stays as it is.
    """
    if (weights := table.own_weights) is None:
        if n_subjects is not None:
            raise InvalidParamsError(
                "initial_conditions has a row per subject. Drop n_subjects, or give a distribution."
            )
        return table, np.arange(table.count)
    if n_subjects is None:
        raise InvalidParamsError(
            "Say how many subjects to draw from the distribution, as in n_subjects=10_000."
        )
    count = as_count(n_subjects, "n_subjects", least=1, error=InvalidParamsError)
    rng, below = np.random.default_rng(seed % 2**64), np.cumsum(weights)
    marks = (np.arange(count) + rng.random()) * (below[-1] / count)
    rows = rng.permutation(np.searchsorted(below[:-1], marks, "right"))
    columns = {name: column[rows] for name, column in table.columns.items()}
    return replace(table, columns=columns, count=count, own_weights=None), rows


def read_starts(
    problem: Problem,
    initial_conditions: Any,
    on_fault: FaultHandler | None,
    *,
    inputs: Inputs,
    regime: str | None = None,
    others: tuple[str, ...] = (),
    labelled: Mapping[str, Any] | None = None,
) -> Starts:
    """Return the subjects who start at each period and regime, numbered in row order.

    Args:
        problem: The regimes and their states.
        initial_conditions: A table with `regime_id` or `regime_name`, the states of the starting
            regimes, and `age` unless all start at the first. Only a file may have more columns.
        on_fault: Handles unknown keys of a mapping. None skips that check.
        inputs: They hold the grids, outside which a number with a value label is refused.
        regime: Where all start if the table does not say. For a file, the only possible one.
        others: Further columns that the caller reads.
        labelled: As in `Run`.
    """
    table = starts_table(initial_conditions)
    keys = ["regime_id", "regime_name"] if table.is_mapping else ["regime_name", "regime_id"]
    key = next((key for key in keys if key in table), keys[0])
    regime = regime or (sole_regime(problem) if table.path else None)
    if key in table or regime is None:
        table.require([key], "which says where each subject starts")
        regimes = table.column(Axis(key, len(problem.names), labels=problem.names))
    else:
        regimes = np.full(table.count, problem.names.index(regime))
    periods = table.periods(problem.ages) if "age" in table else 0
    places = periods * len(problem.names) + regimes
    order = np.argsort(places, kind="stable")
    starts, used = {}, {"age", key, *others}
    steps = problem.moves
    known = {(axis.name, axis.labels) for step in steps for axis in step.states}
    for subjects in np.split(order, np.flatnonzero(np.diff(places[order])) + 1):
        period, at = divmod(int(places[subjects[0]]), len(problem.names))
        name = problem.names[at]
        if name not in problem.periods[period]:
            raise _inactive_error(problem, name, period, subjects[0], table)
        phases, states = problem.periods[period][name], {}
        shocks = ([*shock.components] or [shock.draw] for shock in phases.fresh)
        drawn = {x for names in shocks if not any(name in table for name in names) for x in names}
        axes = [axis for axis in phases.move.states if axis.name not in drawn]
        table.require([axis.name for axis in axes], f"which regime {name!r} has as states")
        for axis in axes:
            if values := (labelled or {}).get(name, {}).get(axis.name):
                states[axis.name] = table.labelled(axis.name, values, subjects)
                continue
            # Where codes differ between regimes, a table must spell them out.
            differ = any(x == axis.name and labels != axis.labels for x, labels in known)
            codes = table.is_mapping or not (differ and axis.labels)
            states[axis.name] = table.column(axis, subjects, codes=codes)
        starts[period, name] = Group(subjects, states)
        used.update(states)
    if table.is_mapping:
        used.update(name for name, _ in known)
    _check_unused(table, used, on_fault)
    table.check_value_labels(problem, inputs)
    return starts


def sole_regime(problem: Problem) -> str | None:
    """Return the one Step that can be a subject's first, if the others are terminal or follow."""
    active = problem.periods[0]
    later = {t.name for phases in active.values() for t in phases.move.targets if t.lag == 0}
    first = [name for name, phases in active.items() if phases.move.targets and name not in later]
    return first[0] if len(first) == 1 else None


def _check_unused(table: Table, used: set[str], on_fault: FaultHandler | None) -> None:
    read = {*map(table.key, used), *table.from_index}
    unknown = [key for key in table.columns if key not in read]
    if table.path is not None:
        absent = [name for name in used if name not in table]
        for key in unknown:
            if hint := did_you_mean(str(key), absent):
                warn(f"{table.title} have {key!r}, which is not read.{hint}")
    elif unknown:
        error = table.error(
            f"The initial conditions have the unknown {table.noun}s {unknown}. Remove them: "
            f"the known ones are {sorted(used)}.{did_you_mean(str(unknown[0]), used)}"
        )
        if not table.is_mapping:
            raise error
        if on_fault is not None:
            on_fault(error)


def _inactive_error(
    problem: Problem, name: str, period: int, subject: int, table: Table
) -> Exception:
    ages = [age for age, now in zip(problem.ages, problem.periods, strict=True) if name in now]
    place = "" if table.is_mapping else f", in {table.where(subject)},"
    return table.error(
        f"Subject {subject}{place} starts in regime {name!r} at age "
        f"{show_ages([problem.ages[period]])}, where it is not active. Start in one of "
        f"{list(problem.periods[period])}, or at an age at which it is active: "
        f"{show_ages(ages) or 'there is none'}."
    )
