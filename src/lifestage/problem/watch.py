"""Notice when something that a model function reads from outside has changed.

A trace holds the values that globals and closures had when it was made. Tracing again for every
solve would cost more than a small solve does, so the places that a function can read are listed
once, and then only compared.
"""

import sys
import weakref
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from operator import is_
from types import (
    CellType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any, ClassVar

import jax
import numpy as np

# Packages whose insides no user changes.
_LIBRARIES = sys.stdlib_module_names | {"jax", "jaxlib", "numpy", "pandas", "scipy", "xarray"}
_PLAIN = (int, float, str, bytes, type(None), np.generic)

# Returns the objects that are now in one place.
_Place = Callable[[], tuple[Any, ...]]


class Watch:
    """What the functions within an object can read, and how that was when the watch began.

    Args:
        root: The object.
        packages: If it is only a helper, the packages of the model functions that call it.
    """

    _latest: ClassVar[Callable[[], "Watch | None"]] = staticmethod(lambda: None)
    _of_helpers: ClassVar[weakref.WeakKeyDictionary[FunctionType, "Watch"]] = (
        weakref.WeakKeyDictionary()
    )

    def __init__(self, root: Any, packages: set[str] | None = None) -> None:
        self._places: dict[_Place, tuple[Any, ...]] = {}
        self._arrays: list[tuple[Any, Any]] = []
        self._helpers: list[FunctionType] = []
        self._packages = set(packages or ())
        self._seen: dict[Any, Any] = {}
        # The names in the user's code, and the objects with the attributes not yet among them.
        self._names = {"__call__", "__getitem__", "__getattr__"}
        self._holders: list[tuple[Any, set[str]]] = []
        # Each value, and whether the user's code holds it. Ours is only searched for theirs.
        self._pending: list[tuple[Any, bool]] = [(root, packages is not None)]
        while self._pending:
            while self._pending:
                self._visit(*self._pending.pop())
            for holder, unread in self._holders:
                for name in unread & self._names:
                    self._add(partial(_attribute, holder, name), True)
                unread -= self._names
        self._seen.clear()

    def has_changed(self) -> bool:
        """Return whether anything differs from when the watch began."""
        return any(not _are_same(place(), then) for place, then in self._places.items()) or any(
            _checksum(array) != then for array, then in self._arrays
        )

    def expect_traces(self) -> None:
        """Make this the watch that `tracing` tells what the functions change themselves."""
        Watch._latest = weakref.ref(self)

    def drop_stale_helpers(self) -> None:
        """Clear JAX's own traces if a helper has changed: it keeps those under `jit` or `cond`."""
        known = Watch._of_helpers
        stale = [
            helper for helper in self._helpers if helper in known and known[helper].has_changed()
        ]
        if stale:
            jax.clear_caches()
        for helper in (x for x in self._helpers if x in stale or x not in known):
            known[helper] = Watch(helper, self._packages)

    def _visit(self, value: Any, is_users: bool) -> None:
        if isinstance(value, _PLAIN) or (id(value), is_users) in self._seen:
            return
        self._seen[id(value), is_users] = value
        if isinstance(value, FunctionType):
            self._visit_function(value, is_users)
        elif isinstance(value, MethodType):
            self._pending += (value.__func__, is_users), (value.__self__, True)
        elif isinstance(value, partial):
            is_own = _owner(getattr(value.func, "__module__", "")) == "lifestage"
            self._pending.append((value.func, is_users))
            self._pending += ((x, not is_own) for x in (*value.args, *value.keywords.values()))
        elif isinstance(value, property):
            self._pending.append((value.fget, is_users))
        elif isinstance(value, dict | MappingProxyType):
            self._add(partial(tuple, value), is_users)
            for key in list(value):
                self._add(partial(_entry, value, key), is_users)
        elif isinstance(value, list | tuple | set | frozenset):
            self._add(partial(tuple, value), is_users)
        elif hasattr(type(value), "__array__") and _owner(type(value).__module__) == "library":
            if is_users and not isinstance(value, jax.Array | jax.core.Tracer):
                with suppress(TypeError, ValueError):  # It holds no single array.
                    self._arrays.append((value, _checksum(value)))
        else:
            self._visit_object(value, is_users)

    def _visit_function(self, func: FunctionType, is_helper: bool) -> None:
        module = func.__globals__.get("__name__")
        is_users = _owner(module) == "user"
        if is_users and not is_helper:
            self._packages.add(_package(module))
        if is_users and self._is_foreign(module):
            # Its own settings count, but following its calls would lead through whole libraries.
            for name in set(_names(func.__code__)) & func.__globals__.keys():
                place = partial(_entry, func.__globals__, name)
                self._places[place] = place()
            self._helpers.append(func)
            return
        if is_users:
            self._helpers += [func] * is_helper
            self._names |= (names := set(_names(func.__code__)))
            for name in names & func.__globals__.keys():
                self._add(partial(_entry, func.__globals__, name), True)
            # Reloading in a notebook swaps the code of a function that stays the same object.
            self._add(partial(_definition, weakref.ref(func)), True)
        for cell in func.__closure__ or ():
            self._add(partial(_contents, cell), is_users)

    def _visit_object(self, value: Any, is_users: bool) -> None:
        kind = value if isinstance(value, type) else type(value)
        owner = _owner(value.__name__ if isinstance(value, ModuleType) else kind.__module__)
        if owner == "user" and not is_users and callable(value):
            self._packages.add(_package(kind.__module__))
        if owner == "user" and self._is_foreign(kind.__module__):
            owner = "library"
        attributes = _attributes(value) if owner != "library" or _is_namespace(kind) else {}
        if owner == "lifestage":
            is_instance = not isinstance(value, type | ModuleType)
            self._pending += ((x, False) for x in attributes.values() if is_instance)
        elif owner == "library" and not _is_namespace(kind):
            if callable(value):  # Such as a function under `jax.jit`.
                self._pending.append((getattr(value, "__wrapped__", None), True))
        elif is_users or (callable(value) and value is not kind):
            self._holders.append((value, {*attributes, *dir(kind)}))
            self._pending += ((base, True) for base in kind.__mro__)

    def _is_foreign(self, module: str | None) -> bool:
        """Return whether a module is installed, and no model function comes from its package."""
        file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
        is_installed = "site-packages" in file or "dist-packages" in file
        return is_installed and _package(module) not in self._packages

    def _add(self, place: _Place, is_users: bool) -> None:
        found = place()
        if is_users:
            self._places[place] = found
        self._pending += ((value, is_users) for value in found)


@contextmanager
def tracing() -> Iterator[None]:
    """Stop watching what a function changes itself, such as a count of its calls."""
    watch = Watch._latest()
    places = {} if watch is None else watch._places
    before = {place: place() for place in list(places)}
    yield
    if moved := {place for place, then in before.items() if not _are_same(place(), then)}:
        assert watch is not None
        watch._places = {place: then for place, then in places.items() if place not in moved}


def _owner(module: str | None) -> str:
    package, *rest = (module or "").split(".")
    if package == "lifestage" and rest[:1] != ["examples"]:
        return package
    return "library" if package in _LIBRARIES else "user"


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _is_namespace(kind: type) -> bool:
    return kind.__name__.endswith("Namespace")


def _attributes(value: Any) -> Mapping[str, Any]:
    found = getattr(value, "__dict__", {})
    return found if isinstance(found, Mapping) else {}  # `__getattr__` may make up anything.


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
        elif isinstance(constant, str):  # For `getattr`.
            yield constant


def _entry(scope: Mapping[Any, Any], name: Any) -> tuple[Any, ...]:
    return (scope.get(name),)


def _contents(cell: CellType) -> tuple[Any, ...]:
    with suppress(ValueError):  # It is still empty.
        return (cell.cell_contents,)
    return ()


def _definition(reference: Callable[[], Any]) -> tuple[Any, ...]:
    func = reference()
    return (func.__code__, func.__defaults__, func.__kwdefaults__) if func else ()


def _attribute(holder: Any, name: str) -> tuple[Any, ...]:
    """Return what the object itself holds under a name, without running any property."""
    if isinstance(getattr(type(holder), name, None), MemberDescriptorType):
        return (getattr(holder, name, None),)
    return _entry(_attributes(holder), name)


def _are_same(one: tuple[Any, ...], other: tuple[Any, ...]) -> bool:
    return len(one) == len(other) and all(map(is_, one, other))


def _checksum(value: Any) -> Any:
    array = np.asarray(value)
    content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return array.shape, zlib.crc32(content)
