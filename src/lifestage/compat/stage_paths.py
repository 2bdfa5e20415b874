"""The import paths of Heptapod-B and StageCraft, as modules that look in `lifestage.stages`."""

from importlib import import_module
from importlib.machinery import ModuleSpec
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
    "representation": "FunctionalProblem compile_num generate_numerical_model",
    "building": "build_stage build_mover build_perch initialize_model",
    "reading": "load_config",
    "circuit": """Stage Perch Mover Period ModelCircuit EGMWhisperer VFIWhisperer PFIWhisperer
        initialize_model_Circuit compile_all_stages""",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}


class Path(ModuleType):
    """One import path. It imports a name or a submodule when that is first asked for."""

    def __getattr__(self, name: str) -> Any:
        if f"{self.__name__}.{name}" in _PATHS:
            return import_module(f"{self.__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"lifestage's stand-in for {self.__name__} has no {name!r}.")
        home = import_module(f"lifestage.stages.{_HOMES[name]}")
        if name == "load_config" and self.__name__.endswith("stagecraft.io"):
            return home.load_folder
        return getattr(home, "compile_num" if name == "generate_numerical_model" else name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_HOMES]


def find_spec(name: str) -> ModuleSpec | None:
    """Return how to import `name`, or None if it is none of these paths."""
    loader: Any = _Loader()
    return ModuleSpec(name, loader, is_package=True) if name in _PATHS else None


class _Loader:
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return Path(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        # There are two `load_config`, and `import *` must not swap one for the other.
        loads = module.__name__.endswith((".io", ".api", ".yaml_loader"))
        vars(module)["__all__"] = [name for name in _HOMES if loads or name != "load_config"]
