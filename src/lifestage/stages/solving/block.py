"""The keys of the `problem:` block that concern the whole model."""

from collections.abc import Mapping
from typing import Any

from lifestage.spaces.spelling import check_among
from lifestage.stages.notes import check_keys
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.scope import NameScope
from lifestage.stages.tree import Place, Section, place_of, section_at, single

MAX_PERIODS = 100_000
MODEL_KEYS = ("horizon", "terminal", "links", "initial", "stages")
STAGE_KEYS = (
    *("controls", "reward", "discount", "constraints"),
    *("shocks", "arrival", "transition", "choice", "taste_shocks"),
)

Models = Mapping[str, FunctionalProblem]


def block_with(key: str, models: Models) -> Section:
    """Return the first `problem:` block that has a key of the whole model, or an empty one."""
    blocks = [model.problem for model in models.values() if model.problem is not None]
    first = next(iter(models.values())).place._replace(line=None, keys=("problem",))
    empty = Section(place=place_of(blocks[0]) if blocks else first)
    return next((block for block in blocks if block.get(key) is not None), empty)


def check_block(models: Models) -> None:
    """Note the keys of the `problem:` blocks that mean nothing."""
    for block in (model.problem for model in models.values() if model.problem is not None):
        check_keys(block, (*MODEL_KEYS, *STAGE_KEYS))
        stages = section_at(block, "stages")
        for alias in stages:
            check_keys(section_at(stages, alias), STAGE_KEYS)
            if len(models) > 1:
                check_stage(place_of(stages, alias), alias, models)


def horizon_of(models: Models, overrides: Mapping[str, Any] | None) -> int | None:
    """Return the number of periods, or None if it is infinite."""
    model, section, key = next(iter(models.values())), block_with("horizon", models), "horizon"
    if key not in section:
        section = model.master
        kind = str(section.get("model_type") or "finite_horizon").lower()
        if kind not in ("finite_horizon", "infinite_horizon"):
            raise place_of(section, "model_type").error(
                f"{kind!r} is no model type. Write finite_horizon or infinite_horizon."
            )
        if kind == "infinite_horizon":
            return None
        key = "horizon" if "horizon" in section else "num_periods"
    scope = NameScope(model, overrides)
    value = scope.value(section, key, 1)
    if str(value).lower() in ("infinite", "inf"):
        return None
    if isinstance(value, str) and scope.has(value):
        section = single(key, [value], place_of(section, key))
    elif isinstance(value, str | bool) and not str(value).isdigit():
        raise scope.names.wrong(section, key, "a number of periods, or `infinite`")
    return scope.count(section, key, 1, most=MAX_PERIODS)


def check_stage(place: Place, alias: str, models: Models) -> None:
    """Raise unless a stage has that alias."""
    check_among(alias, models, f"There is no stage `{alias}`.", place.error)
