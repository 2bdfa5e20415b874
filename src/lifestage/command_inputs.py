"""What the command line is given: a model, its parameters, and its subjects."""

import json
import re
import sys
import tomllib
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from lifestage.compat import install
from lifestage.exceptions import InvalidParamsError, ModelInitializationError, PyLCMError
from lifestage.runs.solvable import Solvable
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.model import StageModel, load
from lifestage.stages.reading import load_config
from lifestage.stages.tree import number_in


class Job(NamedTuple):
    """A model with its parameters, and the `initial_conditions` in its Python file, if any."""

    model: Any
    params: dict[str, Any]
    initial_conditions: Any = None

    def starts(self, n_subjects: int | None, file: Path | None) -> dict[str, Any]:
        """Return the arguments of `simulate` that say who starts where."""
        if file is not None:
            if n_subjects is not None:
                raise InvalidParamsError("--initial has a row for each subject. Drop --subjects.")
            return {"initial_conditions": file}
        if callable(self.initial_conditions):
            return {"initial_conditions": self.initial_conditions(n_subjects or 1000)}
        if self.initial_conditions is not None and n_subjects is None:
            return {"initial_conditions": self.initial_conditions}
        if isinstance(self.model, StageModel):
            return {"n_subjects": n_subjects}
        raise InvalidParamsError(
            "Nothing says where the subjects start. Give --initial FILE.csv, or define a function "
            "`initial_conditions(n_subjects)` beside the model."
        )


def read_job(
    model: str, params: Path | None, settings: Sequence[str], overlays: Sequence[Path]
) -> Job:
    """Return the model that `model` names, adjusted by the options."""
    script = re.fullmatch(r"(.+\.py)(?::(.*))?", model)
    if script is None:
        job = Job(load(model, list(overlays) or None), {})
    elif overlays:
        raise InvalidParamsError("--overlay is for model files. Use --params or --set.")
    else:
        job = _from_python(Path(script[1]), script[2] or "model")
    if params is not None:
        for path, value in _leaves(_read_params(params)):
            _set(job.params, path, value)
    for setting in settings:
        name, is_pair, text = setting.partition("=")
        if not (name.strip() and is_pair and text.strip()):
            raise InvalidParamsError(f"--set takes name=value, as in beta=0.96, not {setting!r}.")
        _set(job.params, name.strip().split("."), _value(name, text.strip()))
    return job


def _from_python(path: Path, name: str) -> Job:
    module = ModuleType(f"_lifestage_model_{path.stem}")
    module.__file__ = str(path.absolute())
    try:
        code = compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True)
    except OSError as error:
        raise ModelInitializationError(f"Cannot read {path}: {error.strerror}.") from None
    except (SyntaxError, ValueError) as error:
        raise ModelInitializationError(f"{path} is not valid Python: {error}") from None
    install()
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.resolve().parent))
    try:
        exec(code, vars(module))
        model = vars(module).get(name)
        model = model() if callable(model) and not isinstance(model, type) else model
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == code.co_filename]
        if lines and not isinstance(error, PyLCMError):
            raise
        place = f"{path}, line {lines[-1]}" if lines else f"{path}:{name}"
        raise ModelInitializationError(f"{place}: {type(error).__name__}: {error}") from None
    if not isinstance(model, Solvable):
        models = [key for key, value in vars(module).items() if isinstance(value, Solvable)]
        raise ModelInitializationError(
            f"{path} has no model called {name!r}.{did_you_mean(name, models)} Write "
            f"{path}:{models[0] if models else 'NAME'}, with the name of a Model."
        )
    own = vars(module).get("params")
    params = _copied(own) if isinstance(own, Mapping) else {}
    return Job(model, params, vars(module).get("initial_conditions"))


def _read_params(path: Path) -> Mapping[str, Any]:
    kind = path.suffix.lower()
    if kind in (".yml", ".yaml"):
        return load_config(path)
    if kind not in (".json", ".toml"):
        raise InvalidParamsError(f"--params takes a .yml, .yaml, .json or .toml file, not {path}.")
    try:
        data = path.read_bytes()
        text = data.decode(json.detect_encoding(data))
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
    try:
        return json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text


def _leaves(tree: Mapping[str, Any], path: tuple[str, ...] = ()) -> list[tuple[Any, Any]]:
    return [
        leaf
        for key, value in tree.items()
        for leaf in (
            _leaves(value, (*path, key)) if isinstance(value, Mapping) else [((*path, key), value)]
        )
    ]


def _set(params: dict[str, Any], path: Sequence[str], value: Any) -> None:
    """Set a parameter wherever `params` has it under that path, or else at the path itself."""
    if isinstance(value, list):
        try:
            value = np.array(value, float)
        except (TypeError, ValueError):
            raise InvalidParamsError(
                f"{path[-1]} must be numbers, in rows of one length."
            ) from None
    have = [at for at, _ in _leaves(params) if at[-1] == path[-1] and {*path} <= {*at}]
    for *outer, name in have or [path]:
        level = params
        for key in outer:
            if not isinstance(level := level.setdefault(key, {}), dict):
                raise InvalidParamsError(f"{key} has a value, so nothing lies under it. Set that.")
        level[name] = value


def _copied(tree: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _copied(x) if isinstance(x, Mapping) else x for key, x in tree.items()}
