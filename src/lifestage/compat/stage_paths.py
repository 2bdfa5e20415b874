"""The import paths of Heptapod-B and StageCraft, as modules that look in `lifestage.stages`."""

from importlib import import_module
from types import ModuleType
from typing import Any

_HEPTAPOD = "core core.api init init.stage num num.generate io io.yaml_loader solvers".split()
_SUBMODULES = {
    **dict.fromkeys(("heptapod_b", "heptapod", "dynx.heptapodx"), _HEPTAPOD),
    **dict.fromkeys(("stagecraft", "dynx.stagecraft"), ("makemod", "io")),
    **dict.fromkeys(("dynx", "dynx.core", "circuitcraft"), ()),
}
_PATHS = {*_SUBMODULES, *(f"{top}.{name}" for top, names in _SUBMODULES.items() for name in names)}
PACKAGES = sorted(path for path in _PATHS if "." not in path)

# Every path offers every name, so that a script need not use the very path that the docs give.
_NAMES = {
    "representation": "FunctionalProblem",
    "numerical": "compile_num generate_numerical_model",
    "building": "build_stage build_mover build_perch initialize_model",
    "reading": "load_config",
    "circuit": """Stage Perch Mover Period ModelCircuit EGMWhisperer VFIWhisperer PFIWhisperer
        initialize_model_Circuit compile_all_stages""",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}

# What lifestage has for the job of each module or function that it does not offer.
_INSTEAD = {
    "runner": "To solve for many sets of parameters, use lifestage.stages.load(...).sweep(...).",
    "solmaker": (
        "A solve fills each perch's `sol` itself, and lifestage.stages.load(...).solve() returns "
        "a Solution."
    ),
    "save_circuit": "Keep the model files, and use lifestage.stages.load(...).solve().save(path).",
    "load_circuit": (
        "Read the model files with lifestage.stages.load(...), and a saved solution with "
        "lifestage.load_solution(path)."
    ),
}


class Path(ModuleType):
    """One import path. It imports a name or a submodule when that is first asked for."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        # There are two `load_config`, and `import *` must not swap one for the other.
        loads = path.endswith((".io", ".api", ".yaml_loader"))
        self.__all__ = [name for name in _HOMES if loads or name != "load_config"]

    def __getattr__(self, name: str) -> Any:
        if f"{self.__name__}.{name}" in _PATHS:
            return import_module(f"{self.__name__}.{name}")
        if name in _INSTEAD:
            raise _not_offered(f"{self.__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"lifestage's stand-in for {self.__name__} has no {name!r}.")
        home = import_module(f"lifestage.stages.{_HOMES[name]}")
        if name == "load_config" and self.__name__.endswith("stagecraft.io"):
            return home.load_folder
        return getattr(home, "compile_num" if name == "generate_numerical_model" else name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_HOMES]


def is_path(name: str) -> bool:
    """Return whether `name` is one of these paths. Raise for one that is not offered."""
    parent, _, last = name.rpartition(".")
    if parent in _PATHS and last in _INSTEAD:
        raise _not_offered(name)
    return name in _PATHS


def _not_offered(path: str) -> ImportError:
    advice = _INSTEAD[path.rpartition(".")[2]]
    return ImportError(f"lifestage does not offer {path}. {advice}", name=path)
