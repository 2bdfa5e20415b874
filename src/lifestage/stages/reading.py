"""Find model files and folders, and turn their bytes into text."""

import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from reprlib import repr as brief
from typing import Any

from lifestage._text import decoded
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.notes import check_keys, gathering, note
from lifestage.stages.tree import Place, Section, Source, as_tree, place_of

MAX_BYTES = 2_000_000

_SUFFIXES = (".yml", ".yaml")


def load_config(file: str | os.PathLike[str]) -> Section:
    """Return the contents of one YAML file, as a dict that remembers the line of each key."""
    from lifestage.stages.yaml_text import parse_yaml

    path = Path(file)
    source = Source(str(path), path.absolute())
    with gathering():
        return parse_yaml(_text_of(path, Place(source)), source)


@gathering()
def load_folder(folder: str | os.PathLike[str]) -> Section:
    """Return the `master`, the `stages` by alias, and the `connections` of a model.

    Args:
        folder: A model folder, or its master file.
    """
    path = Path(folder)
    master_file = _master_in(path) if path.is_dir() else path
    master, home = load_config(master_file), master_file.parent
    files = _stage_files(master, home)
    if master.get("connections_file") is None:
        wiring = find_file(home, "connections")
    else:
        wiring = file_at(master, "connections_file", home)
    return Section(
        {
            "master": master,
            "stages": Section({alias: load_config(file) for alias, file in files.items()}),
            "connections": load_config(wiring) if wiring else Section(place=place_of(master)),
        },
        place_of(master),
    )


def config_of(given: Any, name: str) -> Section:
    """Return a file's contents, or a copy of a dict, which messages then call `name`."""
    if isinstance(given, Mapping):
        return as_tree(given, name)
    if isinstance(given, str | os.PathLike):
        return load_config(given)
    raise Place(Source(name)).error(f"Give a path or a dict, not {brief(given)}.")


def is_master(config: Mapping[str, Any]) -> bool:
    """Return whether a file's contents are those of a master, and not of a stage."""
    names_stages = any(key in config for key in ("imports", "connections_file"))
    return names_stages and "stage" not in config


def find_file(folder: Path, stem: str) -> Path | None:
    """Return the YAML file of that name in `folder`, whichever suffix it has, or None."""
    found = [file for file in _yaml_files(folder) if _stem(file) == stem]
    if len(found) > 1:
        raise Place(Source(str(folder))).error(
            f"Both {found[0].name} and {found[1].name} are here. Remove the one that is not meant."
        )
    return found[0] if found else None


def file_at(section: Section, key: str, home: Path) -> Path:
    """Return the file that `key` names, relative to the folder `home`."""
    found = _named_file(section.get(key), home)
    if found is None:
        name = section.get(key)
        near = did_you_mean(str(name), [file.name for file in _yaml_files(home)])
        raise place_of(section, key).error(
            f"There is no file {name!r} in {home}.{near} Give its path from that folder."
        )
    return found


def _named_file(name: Any, home: Path) -> Path | None:
    if not isinstance(name, str) or not name:
        return None
    path = home / name.replace("\\", "/")
    if os.path.isfile(path):  # noqa: PTH113  Unlike Path.is_file, it takes names of any length.
        return path
    return find_file(path.parent, _stem(path))


def _yaml_files(folder: Path) -> list[Path]:
    try:
        files = sorted(folder.iterdir())
    except (OSError, ValueError):
        return []
    # Editors and macOS leave hidden copies beside a file.
    return [f for f in files if f.suffix.lower() in _SUFFIXES and not f.name.startswith((".", "~"))]


def _stem(file: Path) -> str:
    return unicodedata.normalize("NFC", file.stem)


def _master_in(folder: Path) -> Path:
    if found := find_file(folder, "master"):
        return found
    named = [file for file in _yaml_files(folder) if file.stem.lower().endswith("master")]
    if len(named) != 1:
        raise Place(Source(str(folder))).error(
            "A model folder holds master.yml, connections.yml and stages/<ALIAS>.yml, but this "
            "one has no master.yml. Add it, or give the path of a file."
        )
    return named[0]


def _stage_files(master: Section, home: Path) -> dict[str, Path]:
    imports = master.get("imports") or []
    if not isinstance(imports, list) or not all(isinstance(entry, Section) for entry in imports):
        raise place_of(master, "imports").error(
            "This must be a list of stages. Write each as `- {file: work.yml, alias: WORK}`."
        )
    files: dict[str, Path] = {}
    folder = home / "stages"
    present = _yaml_files(folder)
    for entry in imports:
        check_keys(entry, ("file", "stage_name", "alias"))
        alias = str(
            entry.get("alias") or entry.get("stage_name") or _stem(Path(str(entry.get("file"))))
        )
        if alias in files:
            raise place_of(entry, "alias").error(f"Two stages are called {alias!r}. Rename one.")
        namesakes = (file for file in present if _stem(file).lower() == alias.lower())
        file = find_file(folder, alias) or next(namesakes, None)
        file = (
            file or _named_file(entry.get("file"), folder) or _named_file(entry.get("file"), home)
        )
        if file or not present:
            files[alias] = file or file_at(entry, "file", home)
        else:
            note(
                place_of(entry), f"The import `{alias}` is ignored: there is no stages/{alias}.yml."
            )
    for file in present:
        if file not in files.values():
            if imports:
                note(
                    place_of(master, "imports"), f"`imports` lacks stages/{file.name}; it is read."
                )
            files[_stem(file)] = find_file(file.parent, _stem(file)) or file
    if not files:
        raise place_of(master).error(
            "The model has no stages. Put them in stages/<ALIAS>.yml, or list them in `imports`."
        )
    return files


def _text_of(path: Path, place: Place) -> str:
    try:
        if not path.is_file():
            near = did_you_mean(path.name, [file.name for file in _yaml_files(path.parent)])
            problem = "This is a folder." if path.is_dir() else f"There is no such file.{near}"
            raise place.error(f"{problem} Give the path of a YAML file.")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise place.error(f"The file cannot be read: {error.strerror}. Check its path.") from None
    if len(data) > MAX_BYTES:
        raise place.error(
            f"The file's size is above the limit of {MAX_BYTES:,} bytes. Pass large arrays from "
            "Python, as parameters."
        )
    # YAML forbids these control characters even in a comment, where other code pages leave them.
    text = re.sub("[\x80-\x9f]", "\ufffd", decoded(data))
    return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))
