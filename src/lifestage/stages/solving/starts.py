"""Where a simulation or a distribution begins."""

from typing import Any

import numpy as np

from lifestage.forward.starts import starts_table
from lifestage.problem import ARRIVAL
from lifestage.spaces.spelling import check_among
from lifestage.stages.solving.block import Models, block_with
from lifestage.stages.solving.statement import Statement
from lifestage.stages.tree import place_of, section_at


def initial_state(entry: Statement, models: Models, otherwise: str) -> dict[str, float]:
    """Return the block's `initial`, or raise with the lines to add and what else to do."""
    block, space = block_with("initial", models), entry.scope.space("arvl")
    given, state = section_at(block, "initial"), {}
    for name in given:
        fault = f"`{name}` is no arrival state of {entry.alias}."
        check_among(name, space.dimensions, fault, place_of(given, name).error)
    if missing := [name for name in space.dimensions if name not in given]:
        entries = ", ".join(f"{name}: <a value>" for name in space.dimensions)
        raise place_of(given).error(
            f"Nothing says where `{missing[0]}` starts. {otherwise}, or add to the file or to an "
            f"overlay:\nproblem:\n  initial: {{{entries}}}"
        )
    for name in space.dimensions:
        axis = space.axis(name)
        if given[name] in (axis.labels or ()):
            state[name] = float(axis.nodes[axis.index_of(given[name])])
            continue
        value = entry.number(entry.term(given, name, ()), {})
        if np.ndim(value) or not np.isfinite(value):
            raise place_of(given, name).error(f"`{name}` must start at one number. Give one.")
        state[name] = float(axis.nodes[axis.index_of(value)] if axis.labels else value)
    return state


def placed_table(given: Any, entry: Statement) -> Any:
    """Return initial conditions as a table that names the Step in which each subject starts.

    That is the entry's arrival, unless the table names a stage or has only decision states.
    """
    table = starts_table(given)
    arrives, decides = (all(x in table for x in entry.dimensions(p)) for p in ("arvl", "dcsn"))
    if "regime_name" in table or "regime_id" in table:
        key = table.key("regime_name" if "regime_name" in table else "regime_id")
        if decides or not arrives or not all(x in (entry.alias, 0) for x in table.columns[key]):
            return table
        table.columns = {name: column for name, column in table.columns.items() if name != key}
    name = entry.alias if decides and not arrives else entry.alias + ARRIVAL
    table.columns = {**table.columns, "regime_name": np.full(table.count, name, dtype=object)}
    return table
