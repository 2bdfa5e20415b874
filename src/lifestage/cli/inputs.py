"""What the command line is given: a model and its parameters."""

import json
import re
import sys
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lifestage._text import decoded
from lifestage.cli.scripts import located, prepared
from lifestage.exceptions import InvalidParamsError, ModelInitializationError
from lifestage.results.front_end import nested_params
from lifestage.runs.solvable import Solvable
from lifestage.spaces.nested import laid_over, leaves, put
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.model import load
from lifestage.stages.reading import load_config
from lifestage.stages.tree import number_in

_SCRIPT = re.compile(r"(.+\.py)(?::(.*))?")


class Job(NamedTuple):
    """A model with its parameters, and the `initial_conditions` in its Python file, if any."""

    model: Any
    params: dict[str, Any]
    initial_conditions: Any = None


def read_job(
    model: str, params: Path | None, settings: Sequence[str], overlays: Sequence[Path]
) -> Job:
    """Return the model that `model` names, adjusted by the options."""
    script = _SCRIPT.fullmatch(model)
    if script is None:
        job = Job(load(model, list(overlays) or None), {})
    elif overlays:
        raise InvalidParamsError("--overlay is for model files. Use --params or --set.")
    else:
        job = _from_python(Path(script[1]), script[2] or "model")
    nested = partial(nested_params, job.model)
    given = {} if params is None else _with_arrays(_read_params(params))
    found = laid_over(nested(job.params), nested(given))
    for setting in settings:
        name, is_pair, text = setting.partition("=")
        if not (name.strip() and is_pair and text.strip()):
            raise InvalidParamsError(f"--set takes name=value, as in beta=0.96, not {setting!r}.")
        change: dict[str, Any] = {}
        put(change, tuple(name.strip().split(".")), _value(name, text.strip()))
        found = laid_over(found, nested(_with_arrays(change)))
    return job._replace(params=found)


def python_object(reference: str, option: str) -> Any:
    """Return what `file.py:name` stands for."""
    if not (script := _SCRIPT.fullmatch(reference)) or not script[2]:
        raise InvalidParamsError(f"{option} takes file.py:name, not {reference!r}.")
    names = _run(Path(script[1]))[0]
    if script[2] not in names:
        hint = did_you_mean(script[2], names)
        raise InvalidParamsError(f"{option}: {script[1]} defines no {script[2]!r}.{hint}")
    return names[script[2]]


def _run(path: Path, name: str | None = None) -> tuple[dict[str, Any], Any]:
    """Run a Python file. Return its names, and what `name` is or, as a function, gives."""
    code, module = prepared(path, f"_lifestage_model_{path.stem}")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        exec(code, vars(module))
        found = vars(module).get(name or "")
        return vars(module), found() if callable(found) and not isinstance(found, type) else found
    except Exception as error:
        raise ModelInitializationError(located(error, path, code)) from None


def _from_python(path: Path, name: str) -> Job:
    names, model = _run(path, name)
    if not isinstance(model, Solvable):
        models = [key for key, value in names.items() if isinstance(value, Solvable)]
        raise ModelInitializationError(
            f"{path} has no model called {name!r}.{did_you_mean(name, models)} Write "
            f"{path}:{models[0] if models else 'NAME'}, with the name of a Model."
        )
    own = names.get("params")
    params = dict(own) if isinstance(own, Mapping) else {}
    return Job(model, params, names.get("initial_conditions"))


def _read_params(path: Path) -> Mapping[str, Any]:
    kind = path.suffix.lower()
    if kind in (".yml", ".yaml"):
        return load_config(path)
    if kind not in (".json", ".toml"):
        raise InvalidParamsError(f"--params takes a .yml, .yaml, .json or .toml file, not {path}.")
    try:
        text = decoded(path.read_bytes())
        if not text.strip():
            raise InvalidParamsError(f"{path} is empty. Write the parameters into it.")
        found = (
            json.loads(text, object_pairs_hook=_once) if kind == ".json" else tomllib.loads(text)
        )
    except OSError as error:
        raise InvalidParamsError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InvalidParamsError(f"{path} is not valid {kind[1:].upper()}: {error}.") from None
    if not isinstance(found, dict):
        raise InvalidParamsError(f'{path} must map names to values, as in {{"beta": 0.96}}.')
    return found


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"the key {twice[0]!r} is there twice")
    return dict(pairs)


def _value(name: str, text: str) -> Any:
    if re.fullmatch(r"[-+]?\d+,\d+", text):
        raise InvalidParamsError(f"--set {name}={text} has a decimal comma. Write a decimal point.")
    if (number := number_in(text)) is not None:
        return number
    if text.startswith("["):  # JSON has neither .5 nor 1.
        text = re.sub(r"(?<=\d)\.(?!\d)", ".0", re.sub(r"(?<!\w)\.(?=\d)", "0.", text))
    try:
        return json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text


def _with_arrays(tree: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for path, value in leaves(tree):
        if isinstance(value, str) and (number := number_in(value)) is not None:
            value = number  # Spreadsheets and R export numbers in quotes.
        put(found, path, _array(path[-1], value) if isinstance(value, list) else value)
    return found


def _array(name: str, rows: list[Any]) -> np.ndarray:
    """Whole numbers stay so, since a table of codes serves as an index."""
    with suppress(TypeError, ValueError):
        array = np.array(rows)
        if array.dtype.kind != "O":
            return array if array.dtype.kind in "bi" else array.astype(float)
    raise InvalidParamsError(f"{name} must be numbers, in rows of one length.")
