"""Let `import lcm`, `import heptapod_b` and `import dynx` give lifestage."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from lifestage.compat import stage_paths

_ALIASES = {"lcm": "lifestage"}


def install() -> None:
    """Make `lcm` and its submodules import as the very modules of lifestage.

    The import paths of Heptapod-B and StageCraft (`heptapod_b`, `heptapod`, `dynx`, `stagecraft`
    and `circuitcraft`) then give the objects of `lifestage.stages`.

    This holds for the rest of the process, even if those packages are installed. Nothing is
    imported until it is asked for, and a second call changes nothing.

    Raises:
        ImportError: If another package of such a name has been imported already.
    """
    for alias in (*_ALIASES, *stage_paths.PACKAGES):
        loaded, target = sys.modules.get(alias), _ALIASES.get(alias, "lifestage.stages")
        if loaded not in (None, sys.modules.get(target)) and not isinstance(
            loaded, stage_paths.Path
        ):
            raise ImportError(
                f"`{alias}` cannot stand for {target}, since {loaded!r} is imported already and "
                f"the two would mix. Call lifestage.compat.install() before the first `import "
                f"{alias}`; in a notebook, restart the kernel first.",
                name=alias,
            )
    sys.meta_path[:] = [_IMPORTER, *(each for each in sys.meta_path if each is not _IMPORTER)]


class _AliasImporter:
    """The finder and loader of aliased modules."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, dot, rest = name.partition(".")
        loader: Any = self
        if package not in _ALIASES:
            return ModuleSpec(name, loader, is_package=True) if stage_paths.is_path(name) else None
        real = find_spec(_ALIASES[package] + dot + rest)
        if real is None:
            return None
        is_package = real.submodule_search_locations is not None
        return ModuleSpec(
            name, loader, origin=real.origin, loader_state=real.name, is_package=is_package
        )

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        # Returning the real module here would overwrite its `__spec__`.
        return None if spec.loader_state else stage_paths.Path(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        spec: Any = module.__spec__
        if spec.loader_state:  # An import returns whatever is in `sys.modules` afterwards.
            sys.modules[spec.name] = import_module(spec.loader_state)


_IMPORTER = _AliasImporter()
