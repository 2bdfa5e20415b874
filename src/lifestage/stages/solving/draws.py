"""The shocks that a stage draws on arrival, and the names that they set."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.notes import check_keys
from lifestage.stages.solving.reader import StageReader
from lifestage.stages.tree import Place, Section, names_at, place_of, section_at


class Draw(NamedTuple):
    """A shock on arrival, with the names for its level, its node's number, and its row's state."""

    shock: str
    levels: tuple[str, ...]
    number: str | None
    given: str | None
    place: Place


def read_draws(stage: StageReader) -> list[Draw]:
    """Return the shocks between arrival and decision."""
    place, known = place_of(stage.keys, "shocks"), stage.model.math.shocks
    if "shocks" not in stage.keys:
        movers = [stage.model.movers.get(name) for name in ("arvl_to_dcsn", "dcsn_to_arvl")]
        lists = [list(mover.math.shocks) for mover in movers if mover is not None]
        names = next(filter(None, lists), []) if lists and stage.model.nested else list(known)
        listed = Section(dict.fromkeys(names), stage.model.place)
    elif isinstance(stage.keys["shocks"], Mapping):
        listed = section_at(stage.keys, "shocks")
    else:
        listed = Section(dict.fromkeys(names_at(stage.keys, "shocks")), place)
    draws, bound = [], []
    for name in listed:
        if name not in known:
            raise place.error(
                f"There is no shock `{name}`.{did_you_mean(name, known)} Add it to `shocks`."
            )
        spec = section_at(listed, name)
        check_keys(spec, ("index", "value", "given"))
        index, given = (next(iter(names_at(spec, key)), None) for key in ("index", "given"))
        at = place_of(spec) if "shocks" in stage.keys else place_of(known, name)
        levels = names_at(spec, "value") or stage.scope.shock(name).dimensions
        if index:
            _check_holds_numbers(stage, index, at)
        if index and "value" not in spec:  # The level keeps those of its names that are free.
            taken = {index, *stage.scope.library.states, *stage.scope.constant_names}
            levels = [x for x in levels if x not in taken]
        draws.append(Draw(name, tuple(levels), index, given, at))
        bound += [*levels, *filter(None, [index])]
        if len(set(bound)) < len(bound):
            raise at.error(f"Two draws set one of {bound}. Give each its own name.")
    return draws


def _check_holds_numbers(stage: StageReader, name: str, place: Place) -> None:
    axis = stage.scope.space("dcsn").axes.get(name)
    if axis and axis.shock and (axis.nodes != np.arange(len(axis.nodes))).any():
        raise place.error(
            f"`index` puts a node's number in `{name}`, whose grid is the values of the shock "
            f"`{axis.shock}`. Write `value: {name}`, or give `{name}` the grid "
            f"{{type: int_range, start: 0, stop: {len(axis.nodes) - 1}}}."
        )
