"""Let `import lcm` give lifestage."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_ALIASES = {"lcm": "lifestage"}


def install() -> None:
    """Make `lcm` and its submodules import as the very modules of lifestage.

    This holds for the rest of the process, even if PyLCM is installed. Nothing is imported
    until it is asked for, and a second call changes nothing.

    Raises:
        ImportError: If another `lcm` has been imported already.
    """
    for alias, target in _ALIASES.items():
        loaded = sys.modules.get(alias)
        if loaded is not None and loaded is not sys.modules.get(target):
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
        if package not in _ALIASES:
            return None
        real = find_spec(_ALIASES[package] + dot + rest)
        if real is None:
            return None
        loader: Any = self
        is_package = real.submodule_search_locations is not None
        return ModuleSpec(
            name, loader, origin=real.origin, loader_state=real.name, is_package=is_package
        )

    def create_module(self, spec: ModuleSpec) -> None:
        # Returning the real module here would overwrite its `__spec__`.
        return None

    def exec_module(self, module: ModuleType) -> None:
        spec: Any = module.__spec__
        # An import returns whatever is in `sys.modules` afterwards.
        sys.modules[spec.name] = import_module(spec.loader_state)


_IMPORTER = _AliasImporter()
