"""The state space of a perch: where each dimension gets its grid, and how it is interpolated."""

from collections.abc import Sequence
from numbers import Real
from typing import Protocol

import numpy as np

from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.methods import (
    GRIDS,
    INTERPOLATION,
    MESH_KEYS,
    Method,
    Slot,
    choose,
    options_of,
    slots_in,
)
from lifestage.stages.notes import FREE_TEXT, note
from lifestage.stages.references import Names
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.shocks import Shock, bound_names
from lifestage.stages.state_space import Dimension, Space, make_dimension, perch_name, recipe_at
from lifestage.stages.tree import Section, names_at, place_of, section_at, subset

_END_CONDITIONS = ("not-a-knot", "natural", "clamped")
_RECIPE_KEYS = {"type", "min", "max", "points", "values", "stop"}
# The mover that reads a perch's values, whose `interp` therefore counts for the perch.
_READERS = {"arvl": "", "dcsn": "dcsn_to_arvl", "cntn": "cntn_to_dcsn"}


class StageNames(Protocol):
    """The part of a stage's `NameScope` that its state spaces are made of."""

    model: FunctionalProblem
    names: Names

    @property
    def methods(self) -> list[Section]: ...  # noqa: D102
    def movers(self, *names: str) -> Sequence["StageNames"]: ...  # noqa: D102
    def shock(self, name: str) -> Shock: ...  # noqa: D102


def make_space(stage: StageNames, perch: str) -> Space:
    """Return the state space of a perch, which has no dimensions if the file leaves it out."""
    spaces = stage.model.math.state_space
    spec = stage.names.mapping(spaces, next((k for k in spaces if perch_name(k) == perch), perch))
    names, dimensions = stage.names.within(spec), names_at(spec, "dimensions")
    if len(set(dimensions)) < len(dimensions):
        raise place_of(spec, "dimensions").error("A dimension is listed twice. Remove one.")
    model = stage.model.perches.get(perch)
    own = [*([model.methods] if model else []), section_at(spec, "methods"), spec]
    settings = section_at(spec, "settings")
    recipes = _recipes(spec, dimensions, names)
    lone = subset(settings, [k for k in settings if k in _RECIPE_KEYS and len(dimensions) == 1])
    default = slots_in(GRIDS, [*own, *stage.methods])
    axes = {}
    for name in dimensions:
        if axis := _axis(stage, name, recipes.get(name), lone, default, names):
            axes[name] = axis.changed(stage.model.grid_change)
        else:
            note(place_of(spec, "dimensions"), f"The dimension `{name}` has no grid.")
    readers = [mover.methods[0] for mover in stage.movers(_READERS.get(perch[:4], ""))]
    slots = slots_in(INTERPOLATION, [*own, *readers, *stage.methods])
    grid = [spec["grid"]] if isinstance(spec.get("grid"), Section) else []
    return Space(
        dimensions,
        axes,
        interpolation(slots, [*own, settings, *readers], names),
        place_of(spec),
        has_mesh=_has_mesh([*grid, *own, *stage.methods], names),
    )


def interpolation(slots: list[Slot], own: list[Section], names: Names) -> Method:
    """Return the interpolation that the first of `slots` names, with all its options checked."""
    method = choose(INTERPOLATION, slots, names)
    method = method._replace(name=method.name or "linear")
    given = options_of(INTERPOLATION, method, own, names)
    options = Section({"extrapolate": names.flag(given, "extrapolate", True)})
    if method.name == "cubic":
        word = names.value(given, "bc_type", "not-a-knot")
        options["bc_type"] = str(word).lower().replace("_", "-")
        if options["bc_type"] not in _END_CONDITIONS:
            raise names.wrong(given, "bc_type", "one of " + ", ".join(_END_CONDITIONS))
    for section in own:
        if "bc_type" in section and "bc_type" not in options:
            note(place_of(section, "bc_type"), f"`bc_type` is ignored by {method.name}.")
    return method._replace(options=options)


def _recipes(spec: Section, dimensions: list[str], names: Names) -> dict[str, Section]:
    """Return the recipes that a perch gives its dimensions."""
    if spec.get("grid") is None:
        return {}
    grid = recipe_at(spec, "grid", names)
    keys = [key for key in grid if key not in (*MESH_KEYS, *FREE_TEXT)]
    if len(dimensions) == 1 and dimensions[0] not in grid and _RECIPE_KEYS & set(keys):
        return {dimensions[0]: subset(grid, keys)}
    for key in keys:
        if key not in dimensions:
            near = did_you_mean(key, [*dimensions, *MESH_KEYS])
            note(
                place_of(grid, key), f"`{key}` is no dimension of its perch, and is ignored.{near}"
            )
    return {name: recipe_at(grid, name, names) for name in dimensions if grid.get(name) is not None}


def _axis(
    stage: StageNames,
    name: str,
    recipe: Section | None,
    lone: Section,
    default: list[Slot],
    names: Names,
) -> Dimension | None:
    """Return the grid of the recipe, else of a shock, of the perch's settings or of the stage's."""
    settings = stage.names.levels[0][1]
    has_common = settings.get("grid") is not None and not isinstance(settings["grid"], Real)
    common = [recipe_at(settings, "grid", stage.names)] if has_common else []
    if recipe is not None:
        return make_dimension(name, recipe, [lone, *common], default, names)
    shocks = stage.model.math.shocks
    for shock in shocks:
        if name in (shock, *bound_names(shock, stage.names.mapping(shocks, shock))):
            drawn, place = stage.shock(shock), place_of(shocks, shock)
            nodes, labels = np.array(drawn["values"]), drawn["labels"] and tuple(drawn["labels"])
            return Dimension(name, nodes, place, discrete=True, labels=labels, shock=shock)
    if lone.keys() - {"type"}:
        return make_dimension(name, lone, common, default, names)
    if common and common[0].keys() & _RECIPE_KEYS - {"type", "points"}:
        return make_dimension(name, Section(place=place_of(common[0])), common, default, names)
    return None


def _has_mesh(sections: list[Section], names: Names) -> bool:
    for section in sections:
        if not names.flag(section, "create_mesh", True) or names.flag(section, "no_mesh", False):
            return False
        if any(section.get(key) is not None for key in MESH_KEYS):
            break
    return True
