"""The models of a stage's movers and perches, which take their entries from the stage."""

from collections.abc import Mapping
from typing import Any

from lifestage.spaces.spelling import check_among, did_you_mean
from lifestage.stages.functions import inherit
from lifestage.stages.methods import (
    GLOBAL_KEYS,
    INTEGRATION,
    INTERPOLATION,
    OPTIMIZATION,
    check_methods,
)
from lifestage.stages.notes import check_keys, drop_free_text, note
from lifestage.stages.references import reference_in
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.scope import NameScope
from lifestage.stages.state_space import perch_name
from lifestage.stages.tree import Section, names_at, place_of, section_at, single, transfer

_KEYS = """type source target path functions constraints shocks required_grids operator methods
    parameters settings inherit_parameters inherit_settings""".split()
_OPERATOR_KEYS = ("method", "type", "solution", "interp", *INTEGRATION.slots, *GLOBAL_KEYS)
_ORDER = ("arvl", "dcsn", "cntn")


def end_perches(model: Any) -> list[str]:
    """Return the continuation perches of a stage."""
    return [name for name in getattr(model, "perches", ()) if name.startswith("cntn")] or ["cntn"]


def standard_movers(model: Any) -> list[str]:
    """Return the movers that a stage has, whether or not its file gives them."""
    departures = (f"dcsn_to_{end}" for end in end_perches(model))
    return ["arvl_to_dcsn", *departures, "cntn_to_dcsn", "dcsn_to_arvl"]


def short_name(mover: str) -> str:
    """Return a mover's name with the short names of its perches."""
    return "_to_".join(map(perch_name, mover.split("_to_")))


def direction_of(source: str, target: str) -> str:
    """Return whether a mover between two perches of a stage is "forward" or "backward"."""
    return "forward" if _ORDER.index(source[:4]) < _ORDER.index(target[:4]) else "backward"


def perch_models(stage: FunctionalProblem) -> dict[str, FunctionalProblem]:
    """Return the model of each perch, by its short name."""
    written = [perch_name(key) for key in stage.math.state_space]
    ends = [name for name in written if name.startswith("cntn")] or ["cntn"]
    perches = {
        name: _part_of(stage, name, Section(place=stage.place)) for name in (*_ORDER[:2], *ends)
    }
    for name, perch in perches.items():
        perch.take("state_space", [name])
    return perches


def mover_models(
    config: Section, stage: FunctionalProblem, mentioned: set[str]
) -> dict[str, FunctionalProblem]:
    """Return the model of each mover in `config`, and of those that it implies."""
    specs = section_at(config, "movers" if stage.nested else "substages")
    drop_free_text(specs)
    standard, movers = standard_movers(stage), {}
    for key in specs:
        name, spec = short_name(key), section_at(specs, key)
        if name in movers:
            raise place_of(specs, key).error(f"The mover {name} is here twice. Remove one.")
        if name in standard or ("source" in spec and "target" in spec):
            movers[name] = _mover(stage, name, spec, mentioned)
        else:
            note(place_of(specs, key), f"`{key}` is ignored.{did_you_mean(key, standard)}")
    for name in (name for name in standard if name not in movers):
        implied = _mover(stage, name, Section(place=stage.place), mentioned)
        # A mover that joins the same perches under another name is the standard one.
        way = implied.source, implied.target
        twin = next((key for key, x in movers.items() if (x.source, x.target) == way), None)
        movers[name] = _mover(stage, name, section_at(specs, twin), mentioned) if twin else implied
    return movers


def _part_of(stage: FunctionalProblem, name: str, spec: Section) -> FunctionalProblem:
    model = FunctionalProblem(name=name, place=place_of(spec))
    model.stage, model.nested = stage, stage.nested
    model.reads_bare_words = stage.reads_bare_words
    return model


def _mover(
    stage: FunctionalProblem, name: str, spec: Section, mentioned: set[str]
) -> FunctionalProblem:
    check_keys(spec, _KEYS)
    mover = _part_of(stage, name, spec)
    mover.methods, mover.operator = (
        _block_or_word(spec, "methods"),
        _block_or_word(spec, "operator"),
    )
    check_methods(mover.methods, mentioned, ["method"])
    check_keys(
        mover.operator,
        [*_OPERATOR_KEYS, *(["sim_method"] if _is_histogram(mover.operator) else [])],
    )
    mover.method = mover.operator.get("method", mover.methods.get("method"))
    _wire(mover, stage, spec)
    _note_misplaced_methods(mover)
    mover.take("methods", None)
    scope = NameScope(stage)
    for block in ("parameters", "settings"):
        if isinstance(spec.get(block), Mapping):
            setattr(mover, block, section_at(spec, block))
            listed = None
        else:
            listed = _listed(spec, block, getattr(stage, block))
        takes_all = scope.flag(spec, f"inherit_{block}", not listed)
        mover.take(block, None if takes_all else listed or [])
    for part in ("functions", "constraints", "shocks"):
        if isinstance(spec.get(part), Mapping):
            mover.math[part] = section_at(spec, part)
            drop_free_text(mover.math[part])
            listed = list(mover.math[part])
        else:
            listed = _listed(spec, part, stage.math[part])
        takes_all = part == "constraints" or not stage.nested
        if part == "functions":
            mover.listed = listed
            if stage.nested:
                inherit(mover.math.functions, stage.math.functions)
        elif part == "shocks":
            takes_all = takes_all and part not in spec and "arvl" in (mover.source, mover.target)
        mover.take(part, None if takes_all else listed)
    _share_shocks(mover, stage)
    return mover


def _note_misplaced_methods(mover: FunctionalProblem) -> None:
    """Note a method for a job that this mover does not do."""
    is_arrival, is_forward = "arvl" in (mover.source, mover.target), mover.type == "forward"
    for section in (mover.methods, mover.operator):
        for key in section:
            if is_arrival and key in OPTIMIZATION.slots:
                note(place_of(section, key), f"`{key}` is ignored here. Move it to cntn_to_dcsn.")
            is_unread = is_forward or (is_arrival and section is mover.operator)
            is_linear = INTERPOLATION.named(section[key]) == "linear"  # As mass is moved.
            if is_unread and key in INTERPOLATION.slots and not is_linear:
                note(place_of(section, key), f"`{key}` is ignored here. Move it to a perch.")


def _share_shocks(mover: FunctionalProblem, stage: FunctionalProblem) -> None:
    """Move shocks that are written in a mover to the stage, where perches and other movers look."""
    shocks = mover.math.shocks
    for name in [name for name in shocks if name not in stage.math.shocks]:
        transfer(shocks, name, stage.math.shocks)
        del shocks[name]


def _wire(mover: FunctionalProblem, stage: FunctionalProblem, spec: Section) -> None:
    first, _, second = str(mover.name).partition("_to_")
    sources = _perches(spec, "source", stage) or [first]
    if sources == ["cntn"]:
        sources = end_perches(stage)
    targets = _perches(spec, "target", stage) or [second]
    if len(targets) > 1:
        raise place_of(spec, "target").error("A mover has one target. Give each its own mover.")
    mover.source, mover.target = sources if len(sources) > 1 else sources[0], targets[0]
    mover.type = direction_of(sources[0], targets[0])
    if str(spec.get("type") or mover.type).lower() != mover.type:
        text = (
            f"`type: {spec['type']}` is ignored: from {sources[0]} to {targets[0]} is {mover.type}."
        )
        note(place_of(spec, "type"), text)
    path = spec.get("path")
    mover.path = str(path) if path is not None else targets[0].partition("_")[2] or None
    needed = [*sources, *targets]
    for entry in names_at(spec, "required_grids"):
        perch, _, dimension = entry.partition(".")
        space = stage.math.state_space.get(perch)
        known = names_at(space, "dimensions") if isinstance(space, Section) else []
        if perch_name(perch) not in (*stage.perches, "cntn") or (
            dimension and dimension not in known
        ):
            note(place_of(spec, "required_grids"), f"The required grid `{entry}` does not exist.")
        needed.append(perch_name(perch))
    mover.take("state_space", needed)


def _perches(spec: Section, key: str, stage: FunctionalProblem) -> list[str]:
    names = [perch_name(name) for name in names_at(spec, key)]
    for name in names:
        if name != "cntn":
            fault = f"There is no perch `{name}`."
            check_among(name, stage.perches, fault, place_of(spec, key).error)
    return names


def _listed(spec: Section, key: str, available: Section) -> list[str]:
    """Return the names in a mover's list that the stage has."""
    names = names_at(spec, key)
    for name in names:
        if name not in available:
            text = f"`{name}` is listed, but is not among the {key}.{did_you_mean(name, available)}"
            note(place_of(spec, key), text)
    return [name for name in names if name in available]


def _block_or_word(spec: Section, key: str) -> Section:
    """Return a mapping. A lone word is its `method`."""
    if reference_in(spec.get(key), words=True):
        return single("method", spec[key], place_of(spec, key))
    return section_at(spec, key)


def _is_histogram(operator: Section) -> bool:
    return str(operator.get("sim_method")).lower() == "histogram"
