"""Read a whole model: a lone stage, or a master with its stages and connections."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lifestage.stages.building import Config, build_stage, build_stages, merged_problem
from lifestage.stages.notes import gathering, note
from lifestage.stages.reading import config_of, find_file, is_master, load_config, load_folder
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.solving.block import STAGE_KEYS, check_block
from lifestage.stages.tree import Place, Section, Source, place_of, put, subset


class Assembly(NamedTuple):
    """A model's name, its stages by alias with the whole `problem:` block, and their links."""

    name: str
    models: dict[str, FunctionalProblem]
    connections: Section


@gathering()
def read_model(path: str | os.PathLike[str], overlay: Any = None) -> Assembly:
    """Read a stage file, a master file or a folder. `overlay` defaults to the file beside it."""
    if not isinstance(path, str | os.PathLike):
        raise Place(Source("the model")).error(f"Give a path, not {type(path).__name__}.")
    file = Path(path).expanduser()
    given = [] if overlay is None else overlay if isinstance(overlay, list | tuple) else [overlay]
    layers = [config_of(each, "the overlay") for each in given]
    is_partial = any(layers) and all("problem" not in layer for layer in layers)
    if (overlay is None or is_partial) and file.exists():
        beside = find_file(file if file.is_dir() else file.parent, "overlay")
        if beside and (overlay is None or "problem" in load_config(beside)):
            layers.insert(0, load_config(beside))
    overlay = layers
    if file.is_dir() and (lone := _lone_file(file)):
        file = lone
    if not file.is_dir() and not _is_master(config := load_config(file), file):
        model = build_stage(config, overlay=overlay)
        check_block(models := {str(model.name): model})
        return Assembly(str(model.name), models, Section())
    folder = load_folder(file)
    return assemble(folder["master"], folder["stages"], folder["connections"], overlay)


@gathering()
def assemble(
    master: Config, stages: Mapping[str, Config], connections: Config | None, overlay: Any
) -> Assembly:
    """Build the stages of a master."""
    shared, models = build_stages(master, stages, overlay)
    if not models:
        raise place_of(shared).error("The model has no stage. Add a file under `stages/`.")
    whole = Section()
    if (block := shared.get("problem")) is not None:
        stray = [key for key in block if key in STAGE_KEYS and len(models) > 1]
        for key in stray:
            note(place_of(block, key), f"`{key}` is ignored. Put it under `stages.<alias>`.")
        put(whole, "problem", subset(block, [k for k in block if k not in stray]), place_of(block))
    for model in models.values():
        model.problem = merged_problem(Section({"problem": model.problem}), whole)
    check_block(models)
    wiring = Section() if connections is None else config_of(connections, "the connections")
    return Assembly(str(shared.get("name") or next(iter(models))), models, wiring)


def folder_advice(path: Any) -> str | None:
    """Return a sentence that points to the model's folder, if `path` is one of its stages."""
    if not isinstance(path, str | os.PathLike):
        return None
    file = Path(path).expanduser().absolute()
    folder = file.parent.parent
    if file.parent.name == "stages" and file.is_file() and any(folder.glob("master.y*ml")):
        return f"This file is one stage of a model. To solve that, load the folder {folder}."
    return None


def _is_master(config: Section, file: Path) -> bool:
    return is_master(config) or (file.stem == "master" and "stage" not in config)


def _lone_file(folder: Path) -> Path | None:
    """Return the stage file of a folder that holds just one, and at most its master."""
    if (folder / "stages").is_dir():
        return None
    files = [x for x in sorted(folder.iterdir()) if x.suffix.lower() in (".yml", ".yaml")]
    configs = {x: load_config(x) for x in files if x.stem != "overlay" and x.name[0] != "."}
    if any(is_master(config) and "imports" in config for config in configs.values()):
        stages = [x for x, config in configs.items() if "master_file" in config]
        return stages[0] if len(configs) == 2 and len(stages) == 1 else None
    stages = [x for x, config in configs.items() if config.keys() & {"stage", "state_space"}]
    return stages[0] if len(stages) == 1 else None
