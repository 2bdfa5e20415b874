"""What goes into a simulation in the older spellings, and the table that comes out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lifestage._lazy import pd
from lifestage.compat.list_regime import ListRegime
from lifestage.compat.names import inner, restore
from lifestage.compat.translation import Translator
from lifestage.exceptions import (
    InvalidAdditionalTargetsError,
    InvalidInitialConditionsError,
    InvalidSimulationInputError,
)
from lifestage.regimes.declarations import MarkovTransition
from lifestage.regimes.mistakes import listed, raise_together, shown
from lifestage.results.simulation import SimulationResult
from lifestage.spaces.by_age import is_pandas
from lifestage.spaces.spelling import did_you_mean


def initial_conditions(initial_states: Any, by_period: Sequence[ListRegime]) -> dict[str, Any]:
    """Return the initial conditions that start everyone in the first regime, whose id is 0."""
    if not (isinstance(initial_states, Mapping) or is_pandas(initial_states, "DataFrame")):
        raise InvalidInitialConditionsError(
            f"`initial_states` must be a dict of arrays by state, not {shown(initial_states)}."
        )
    given, first = dict(initial_states.items()), by_period[0]
    states = {name for regime in by_period for name in regime.states}
    faults = [f"lacks the state {name!r}. Add it." for name in first.states if name not in given]
    faults += [
        f"has {name!r}, which is no state.{did_you_mean(name, states)} Everyone starts in period "
        f"0, where the states are {listed(first.states)}."
        for name in given
        if name not in states
    ]
    shapes = {name: np.asarray(x, dtype=_kind(x)).shape for name, x in given.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        faults.append(f"has the shapes {shapes}. Give each state one entry per subject.")
    raise_together(map(InvalidInitialConditionsError, faults), "`initial_states` ")
    # Without any state, all subjects would be alike.
    regime_ids = np.zeros(next(iter(shapes.values()), 1), np.int32)
    return {"regime_id": regime_ids, **{inner(name): x for name, x in given.items()}}


def values_by_regime(V_arr_dict: Any, by_period: Sequence[ListRegime]) -> dict[int, Any] | None:
    """Return `{period: V}` as `{period: {regime: V}}`."""
    if V_arr_dict is None:
        return None
    if not isinstance(V_arr_dict, Mapping):
        raise InvalidSimulationInputError(
            f"`V_arr_dict` must map each period to an array, as solve() gives, but is "
            f"{shown(V_arr_dict)}."
        )
    for period, values in V_arr_dict.items():
        if period not in range(len(by_period)) or np.asarray(values).dtype.kind not in "biuf":
            raise InvalidSimulationInputError(
                f"`V_arr_dict` must map the periods 0 to {len(by_period) - 1} to arrays, as "
                f"solve() gives, but maps {period!r} to {shown(values)}."
            )
    return {period: {by_period[int(period)].name: x} for period, x in V_arr_dict.items()}


def target_names(wanted: Any, translators: Mapping[str, Translator]) -> list[str]:
    """Return what the additional targets are called in the translation."""
    names = {
        name: translator.names[name]
        for translator in translators.values()
        for name, func in translator.source.functions.items()
        if not isinstance(func, MarkovTransition) and translator.names[name] != "H"
    }
    if isinstance(wanted, str):
        wanted = sorted(names) if wanted == "all" else [wanted]
    wanted = [] if wanted is None else list(wanted)
    if unknown := [name for name in wanted if name not in names]:
        raise InvalidAdditionalTargetsError(
            f"The targets {unknown} are not functions of the model. The available targets are "
            f"{sorted(names)}.{did_you_mean(unknown[0], names)}"
        )
    return [names[name] for name in wanted]


def panel(result: SimulationResult, targets: list[str], *, has_own_age: bool) -> "pd.DataFrame":
    """Return today's table of codes, with the index, order and `_period` of the older one."""
    frame = result.to_dataframe(targets, use_labels=False)
    if has_own_age:
        frame = frame.drop(columns="age")
    frame = frame.rename(columns=restore).sort_values("period", kind="stable")
    frame["_period"] = frame["period"]
    # A level named like the column `period` would make `groupby("period")` ambiguous.
    frame.index = pd.MultiIndex.from_arrays(
        [frame["period"], frame["subject_id"]], names=[None, "initial_state_id"]
    )
    return frame


def _kind(entries: Any) -> type | None:
    """Return the dtype under which even a ragged list has a shape."""
    return object if isinstance(entries, list | tuple) else None
