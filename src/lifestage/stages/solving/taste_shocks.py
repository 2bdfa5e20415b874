"""The `taste_shocks` of a stage: extreme-value shocks to its discrete choices, perhaps in nests."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lifestage.problem import Axis, Nest
from lifestage.spaces.nests import nest_members
from lifestage.stages.notes import check_keys
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.symbols import Symbols
from lifestage.stages.tree import Section, place_of, section_at

KEY = "taste_shocks"


def taste_shocks(
    stage: Statement, actions: Sequence[Axis], symbols: Symbols
) -> tuple[str | None, tuple[Nest, ...]]:
    """Return the `taste_scale` and the `nests` of a stage's Step, and add their inputs."""
    if KEY not in stage.keys:
        return None, ()
    _check_controls(stage, actions)

    def scale(section: Section, key: str, symbol: str) -> str:
        value = np.asarray(stage.number(stage.term(section, key, ()), {}))
        if value.ndim or value.dtype.kind not in "iuf" or not 0 < value < np.inf:
            raise place_of(section, key).error(
                f"The scale of taste shocks must be one positive number, not {value}. For a "
                f"plain maximum, remove `{KEY}`."
            )
        return symbols.number(symbol, np.float64(value))

    if not isinstance(stage.keys[KEY], Mapping):
        return scale(stage.keys, KEY, "<taste scale>"), ()
    check_keys(block := section_at(stage.keys, KEY), ("scale", "nests"))
    listed = section_at(block, "nests")
    nests = {name: section_at(listed, name) for name in listed}
    for nest in nests.values():
        check_keys(nest, ("options", "scale"))
    given: dict[str, Any] = {name: nest.get("options", []) for name, nest in nests.items()}
    categories = {x.name: x.labels or range(x.size) for x in actions if x.is_discrete}
    members = nest_members(given, categories, place_of(block, "nests").error)
    return scale(block, "scale", "<taste scale>"), tuple(
        Nest(scale(nests[name], "scale", f"<taste scale of {name}>"), options)
        for name, options in members.items()
        if len(options) > 1
    )


def _check_controls(stage: Statement, actions: Sequence[Axis]) -> None:
    """Raise unless it is clear which choices have shocks."""
    place, controls = place_of(stage.keys, KEY), stage.controls
    plain = [axis.name for axis in actions if not axis.is_discrete]
    for name in (x for x in plain if controls[x].values):
        raise controls[name].place.error(
            f"With taste shocks, the `values` of `{name}` must be 0, 1, ... Write those, and look "
            f"the levels up in a parameter, as in `levels[{name}]`."
        )
    if len(plain) == len(actions):
        raise place.error(
            "Taste shocks need a discrete choice: branches, or a control with `values`. Add one, "
            f"or remove `{KEY}`."
        )
    on_grids = [name for name in plain if controls[name].grid]
    if on_grids and len(on_grids) < len(plain):
        raise place.error(
            f"Taste shocks cannot go with both the `grid` of `{on_grids[0]}` and a control with "
            f"limits. Give `{on_grids[0]}` limits too, or choose it in a stage of its own."
        )
