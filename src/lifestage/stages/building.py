"""Read a stage file of either dialect, with its master and overlay, into a FunctionalProblem."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lifestage.stages.expressions import NAME
from lifestage.stages.functions import define, inherit
from lifestage.stages.methods import (
    INTERPOLATION,
    MESH_KEYS,
    OPTIMIZATION,
    check_methods,
    note_old_spellings,
)
from lifestage.stages.movers import mover_models, perch_models
from lifestage.stages.notes import check_keys, drop_free_text, gathering, note
from lifestage.stages.numerical import impose
from lifestage.stages.reading import config_of, file_at, is_master, load_config
from lifestage.stages.references import (
    SCOPES,
    Found,
    Names,
    UndefinedNameError,
    reference_in,
    written,
)
from lifestage.stages.representation import PARTS, FunctionalProblem
from lifestage.stages.scope import NameScope
from lifestage.stages.state_space import PERCH_ALIASES, perch_name
from lifestage.stages.tree import (
    Section,
    as_tree,
    fill_in,
    merge,
    names_at,
    place_of,
    put,
    section_at,
    subset,
    transfer,
    update,
)

Config = str | os.PathLike[str] | Mapping[str, Any]

MAX_MASTERS = 10

_FLAT_KEYS = (*SCOPES, *PARTS, "name", "state", "substages", "problem", "master_file")
_NESTED_KEYS = (*SCOPES, "stage", "movers", "problem", "master_file", "name")
_STAGE_KEYS = (*SCOPES, "name", "is_portable", "method", "kind", "math")
_MASTER_KEYS = (
    *SCOPES,
    *"math name horizon num_periods model_type connections_file imports problem".split(),
    "master_file",
)
_PERCH_KEYS = ("dimensions", "grid", *SCOPES, *MESH_KEYS, *INTERPOLATION.slots)


@gathering()
def build_stage(
    path_or_dict: Config, master_config: Config | None = None, overlay: Any = None
) -> FunctionalProblem:
    """Return the symbolic model of a stage, with those of its movers and perches.

    Args:
        path_or_dict: A stage file of either dialect, or its contents.
        master_config: The master, in place of the one that `master_file` names.
        overlay: A file or a dict, or a list of them, with a `problem:` block and `parameters`,
            `settings` or `methods` that override the stage's.
    """
    config, changes = config_of(path_or_dict, "the stage"), _overlay(overlay)
    if is_master(config):
        raise place_of(config).error("This is a master. Load its folder with lifestage.load().")
    master = _master(config, master_config)
    stage = _stage(config, master, _mentioned(master, changes, config), changes)
    return _finished(stage, merged_problem(master, config, changes), changes)


@gathering()
def build_stages(
    master_config: Config, stage_configs: Mapping[str, Config], overlay: Any = None
) -> tuple[Section, dict[str, FunctionalProblem]]:
    """Return the master with the overlay merged in, and the model of each stage by alias.

    The overlay overrides the master, and the stages in names that the master lacks.
    """
    master, changes = _master(Section(), master_config), _overlay(overlay)
    configs = {alias: config_of(each, f"stage {alias}") for alias, each in stage_configs.items()}
    mentioned = _mentioned(master, changes, *configs.values())
    known = {key for scope in SCOPES for key in section_at(master, scope)}
    known.update(OPTIMIZATION.slots)  # `impose` hands these to the stages that they suit.
    beyond = Section(
        {s: subset(b := section_at(changes, s), [k for k in b if k not in known]) for s in SCOPES}
    )
    _override([_present(master, scope) for scope in SCOPES], changes)
    if (problem := merged_problem(master, changes)) is not None:
        put(master, "problem", problem, place_of(problem))
    stages = {}
    for alias, config in configs.items():
        stage = _stage(config, master, mentioned, beyond)
        stages[alias] = _finished(stage, merged_problem(config), changes)
    return master, stages


def initialize_model(
    config: Config, master_config: Config | None = None
) -> tuple[FunctionalProblem, dict[str, FunctionalProblem], dict[str, FunctionalProblem]]:
    """Return the models of a stage, of its movers by name, and of its perches by name."""
    stage = build_stage(config, master_config)
    return stage, stage.movers, stage.perches


@gathering()
def build_mover(config: Config, stage: FunctionalProblem) -> dict[str, FunctionalProblem]:
    """Return the model of each mover that `config` describes, as part of `stage`."""
    contents = config_of(config, "the stage")
    if str(place_of(contents).source.name) == stage.place.source.name:
        place_of(contents).source.noted.update(stage.place.source.noted)
    stage.movers = mover_models(contents, stage, set(words_in(contents)))
    stage.refresh()
    return stage.movers


def build_perch(stage: FunctionalProblem) -> dict[str, FunctionalProblem]:
    """Return the model of each perch of `stage`, which holds only its state space."""
    if not stage.perches:
        stage.perches = perch_models(stage)
        stage.refresh()
    return stage.perches


def _stage(
    config: Section, master: Section, mentioned: set[str], changes: Section
) -> FunctionalProblem:
    stage = _nested(config) if "stage" in config else _flat(config)
    stage.master, methods = master, section_at(master, "methods")
    stage.borrowed = {place_of(methods, key) for key in methods}
    check_methods(stage.methods, mentioned, MESH_KEYS)
    scopes = [getattr(stage, scope) for scope in SCOPES]
    if stage.nested:
        check_methods(section_at(config, "methods"), mentioned, MESH_KEYS)
        _fill(scopes, config, nested=True)
    _fill(scopes, master, nested=stage.nested)
    _override(scopes, changes)
    names = NameScope(stage).names
    stage.method = names.resolve(Found(stage.method, stage.place, names), words=False).value
    shared = section_at(section_at(master, "math"), "functions")
    if stage.nested or shared:
        inherit(stage.math.functions, shared, names)
    merge(
        stage.math.functions, subset(shared, [x for x in shared if x not in stage.math.functions])
    )
    _check_perches(stage, mentioned)
    for shock in stage.math.shocks.copy().values():
        if isinstance(shock, Section):
            note_old_spellings(shock)
            note_old_spellings(section_at(shock, "methods"))
    stage.perches = perch_models(stage)
    stage.movers = mover_models(config, stage, mentioned)
    for model in (stage, *stage.movers.values()):
        names = NameScope(model).names
        for part in ("functions", "constraints"):
            for name in model.math[part]:
                with suppress(UndefinedNameError):
                    note_old_spellings(define(model.math[part], name, names).keys)
    return stage


def _finished(stage: FunctionalProblem, problem: Any, changes: Section) -> FunctionalProblem:
    stage.problem = problem
    impose(stage, section_at(changes, "methods"))
    stage.refresh()
    return stage


def _nested(config: Section) -> FunctionalProblem:
    check_keys(config, _NESTED_KEYS)
    spec = section_at(config, "stage")
    check_keys(spec, _STAGE_KEYS)
    check_keys(section_at(spec, "math"), PARTS)
    stage = _model(spec, section_at(spec, "math"), spec.get("name", config.get("name")))
    stage.nested = True
    names = Names(
        (tuple(section_at(s, key) for s in (spec, config) for key in SCOPES),), nested=True
    )
    stage.is_portable = names.flag(spec, "is_portable", True)
    stage.method = spec.get("method")
    kind = str(spec.get("kind") or stage.kind).lower()
    if kind not in ("sequential", "branching"):
        raise names.wrong(spec, "kind", "sequential or branching")
    stage.kind = kind
    return stage


def _flat(config: Section) -> FunctionalProblem:
    check_keys(config, (*_FLAT_KEYS, "stage"))
    stage = _model(config, config, config.get("name"))
    stage.reads_bare_words = False
    spaces, states = stage.math.state_space, section_at(config, "state")
    used = set()
    drop_free_text(states)
    for key in spaces:
        if isinstance(spaces[key], list):
            place = place_of(spaces, key)
            put(spaces, key, Section({"dimensions": spaces[key]}, place), place)
        perch = section_at(spaces, key)
        for name in names_at(perch, "dimensions"):
            used.add(name)
            state = section_at(states, name)
            if state.get("grid") is not None and name not in _present(perch, "grid"):
                transfer(state, "grid", perch["grid"], name)
    for name in states:
        check_keys(section_at(states, name), ["grid"])
        if name not in used:
            note(place_of(states, name), f"The state `{name}` is in no perch's `dimensions`.")
    return stage


def _model(scopes: Section, parts: Section, name: Any) -> FunctionalProblem:
    constraints = parts.get("constraints")
    if isinstance(constraints, list | str):
        texts = constraints if isinstance(constraints, list) else [constraints]
        place = place_of(parts, "constraints")
        named = Section({f"constraint_{at}": text for at, text in enumerate(texts, 1)}, place)
        put(parts, "constraints", named, place)
    for part in PARTS:
        drop_free_text(section_at(parts, part))
    path = place_of(scopes).source.path
    return FunctionalProblem(
        name=str(name) if name is not None else path.stem if path else "stage",
        math=subset(parts, [part for part in PARTS if part in parts]),
        place=place_of(scopes),
        **{scope: section_at(scopes, scope) for scope in SCOPES},
    )


def _check_perches(stage: FunctionalProblem, mentioned: set[str]) -> None:
    spaces, seen = stage.math.state_space, set()
    for key in list(spaces):
        name = perch_name(key)
        if name not in PERCH_ALIASES.values() and not name.startswith("cntn_"):
            check_keys(subset(spaces, [key]), [*PERCH_ALIASES, *PERCH_ALIASES.values()])
            del spaces[key]
            continue
        if name in seen:
            raise place_of(spaces, key).error(f"The perch {name} is here twice. Remove one.")
        seen.add(name)
        if name.startswith("cntn_"):
            stage.kind = "branching"
        if isinstance(perch := spaces[key], Section):
            check_keys(perch, (*_PERCH_KEYS, "extrapolate", "bc_type"))
            note_old_spellings(perch)
            note_old_spellings(section_at(perch, "methods"))
            check_methods(section_at(perch, "methods"), mentioned, MESH_KEYS)


def _master(config: Section, given: Config | None) -> Section:
    """Return the master, with what it takes from masters of its own."""
    chain = [config if given is None else config_of(given, "the master")]
    while chain[-1].get("master_file") is not None:
        path = place_of(chain[-1]).source.path
        file = file_at(chain[-1], "master_file", path.parent if path else Path())
        seen = [path.resolve() for each in chain if (path := place_of(each).source.path)]
        if file.resolve() in seen or len(chain) > MAX_MASTERS:
            raise place_of(chain[-1], "master_file").error(
                f"The masters form a cycle, or a chain of more than {MAX_MASTERS}: "
                f"{' -> '.join(each.name for each in (*seen, file))}. Remove this `master_file`."
            )
        chain.append(load_config(file))
    outer = Section()
    for master in reversed(chain[given is None :]):
        _fill([_present(master, scope) for scope in SCOPES], outer, nested=True)
        functions = _present(_present(master, "math"), "functions")
        shared = section_at(section_at(outer, "math"), "functions")
        drop_free_text(functions)
        inherit(functions, shared)
        fill_in(functions, shared)
        fill_in(master, outer)
        outer = master
    return outer


def _mentioned(master: Section, changes: Section, *configs: Section) -> set[str]:
    """Return all names that may be references, and note idle keys of the master and overlay."""
    mentioned = set(words_in([master, changes, *configs]))
    check_keys(master, _MASTER_KEYS)
    check_keys(section_at(master, "math"), ["functions"])
    check_methods(section_at(master, "methods"), mentioned, MESH_KEYS)
    check_methods(section_at(changes, "methods"), mentioned)
    return mentioned


def _fill(scopes: list[Section], master: Section, *, nested: bool) -> None:
    """Copy in those entries of the `master` whose names the `scopes` give no value."""
    names = Names((tuple(scopes),), nested)
    defined = {key for scope in scopes for key in scope if not names.is_outward(scope, key)}
    for target, scope in zip(scopes, SCOPES, strict=True):
        source = section_at(master, scope)
        for key in source:
            if key not in defined:
                place = place_of(source, key)
                put(target, key, as_tree(written(source, key), place=place), place)


def _override(scopes: list[Section], changes: Section) -> None:
    """Apply an overlay. A parameter also replaces a setting of that name, and the reverse."""
    for target, scope in zip(scopes, SCOPES, strict=True):
        block = section_at(changes, scope)
        merge(target, block)
        for other in scopes[1:] if scope != "methods" else ():
            merge(
                other, subset(block, [key for key in block if key in other and other is not target])
            )


def _overlay(given: Any) -> Section:
    merged = Section()
    for each in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        overlay = config_of(each, "the overlay")
        check_keys(overlay, (*SCOPES, "problem"))
        for scope in SCOPES:
            merge(_present(merged, scope), section_at(overlay, scope))
        if (problem := merged_problem(merged, overlay)) is not None:
            put(merged, "problem", problem, place_of(problem))
    return merged


def merged_problem(*configs: Section) -> Section | None:
    """Merge `problem:` blocks. A later key replaces an earlier one, also within each stage."""
    blocks = [
        section_at(config, "problem") for config in configs if config.get("problem") is not None
    ]
    if not blocks:
        return None
    problem = subset(blocks[0], blocks[0])
    for block in blocks[1:]:
        stages = subset(before := section_at(problem, "stages"), before)
        update(problem, block)
        if "stages" in block:
            for alias in (later := section_at(block, "stages")):
                place = place_of(later, alias)
                old = section_at(stages, alias) if alias in stages else Section(place=place)
                keys = update(subset(old, old), section_at(later, alias))
                put(stages, alias, keys, place)
            put(problem, "stages", stages, place_of(block, "stages"))
    return problem


def _present(section: Section, key: str) -> Section:
    """Return the mapping at `key`, after adding it if there is none."""
    found = section_at(section, key)
    put(section, key, found, place_of(found))
    return found


def words_in(value: Any, *, in_expressions: bool = False) -> Iterator[str]:
    """Yield every name that may be a reference, and if asked those within expressions too."""
    if name := reference_in(value, words=True):
        yield name.partition(".")[0]
    if isinstance(value, str) and in_expressions:
        yield from re.findall(NAME, value)
    elif isinstance(value, list | Section):
        items = value if isinstance(value, list) else [written(value, key) for key in value]
        for item in items:
            yield from words_in(item, in_expressions=in_expressions)
