"""The contents of a model file: nested mappings that remember where each key was written."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from reprlib import repr as brief
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import ModelFileError
from lifestage.spaces.spelling import did_you_mean

MAX_NESTING = 50
MAX_ENTRIES = 200_000
# What word processors and PDFs make of a minus.
MINUS_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")

_NUMBER = re.compile(r"[-+]?(?:\d+(?:_\d+)*(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)


@dataclass(eq=False)
class Source:
    """One reading of a file or a dict.

    Attributes:
        name: What messages call it.
        path: The file, if there is one.
        noted: The warnings that were given, so that none is given twice.
    """

    name: str
    path: Path | None = None
    noted: set[Any] = field(default_factory=set)

    def __deepcopy__(self, memo: Any) -> "Source":
        return self


class Place(NamedTuple):
    """Where something is written: the file, the line if known, and the keys that lead to it."""

    source: Source
    line: int | None = None
    keys: tuple[str, ...] = ()

    def __str__(self) -> str:
        line = f", line {self.line}" if self.line else ""
        return self.source.name + line + (f", `{'.'.join(self.keys)}`" if self.keys else "")

    def below(self, key: object) -> "Place":
        """Return the place of a key under this one, on the same line."""
        return Place(self.source, self.line, (*self.keys, str(key)))

    def error(self, message: str) -> ModelFileError:
        """Return the error to raise for a fault here."""
        return ModelFileError(f"{self}: {message}")


class Section(dict[str, Any]):
    """A dict that also reads and writes by attribute."""

    _place: Place
    _places: dict[str, Place]
    # For an entry whose references were substituted, what was written and what it became.
    _written: dict[str, tuple[Any, Any]]

    def __init__(self, entries: Any = (), /, place: Place | None = None) -> None:
        super().__init__(entries)
        vars(self).update(_place=place or Place(Source("the model")), _places={}, _written={})

    def __getattr__(self, name: str) -> Any:
        if name in self:
            return self[name]
        if name.startswith("_"):
            raise AttributeError(name)
        raise AttributeError(f"There is no {name!r} among {list(self)}.{did_you_mean(name, self)}")

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __setitem__(self, key: str, value: Any) -> None:
        self._places.pop(key, None)
        self._written.pop(key, None)
        if type(value) is dict:
            value = as_tree(value, place=self._place.below(key))
        super().__setitem__(key, value)

    def __reduce__(self) -> tuple[Any, ...]:
        memory = {"_places": dict(self._places), "_written": dict(self._written)}
        return type(self), (dict(self), self._place), memory

    @property
    def values(self) -> Any:
        """The entry `values`, as shocks and grids have it, or else the method of a dict."""
        return self.get("values", super().values)


def as_tree(value: Any, name: str = "the model", *, place: Place | None = None) -> Any:
    """Return a deep copy in which every mapping is a Section.

    A Section keeps its places, in a new reading of its file. Other mappings lie at `place`, or
    in a source called `name`.
    """
    sources: dict[Source, Source] = {}
    n_entries = 0

    def renewed(old: Place) -> Place:
        if place is not None:
            return old
        if old.source not in sources:
            sources[old.source] = Source(old.source.name, old.source.path)
        return Place(sources[old.source], old.line, old.keys)

    def copy(item: Any, at: Place, depth: int) -> Any:
        nonlocal n_entries
        n_entries += 1
        check_size(at, depth, n_entries)
        if isinstance(item, list | tuple | range):
            return [copy(entry, at, depth + 1) for entry in item]
        if not isinstance(item, Mapping):
            return item.copy() if isinstance(item, np.ndarray) else item
        new = Section(place=renewed(item._place) if isinstance(item, Section) else at)
        places = item._places if isinstance(item, Section) else {}
        for key, entry in item.items():
            here = renewed(places[key]) if key in places else new._place.below(key)
            put(new, unicodedata.normalize("NFC", str(key)), copy(entry, here, depth + 1), here)
        if isinstance(item, Section):
            new._written.update(item._written)
        return new

    return copy(value, place or Place(Source(name)), 0)


def check_size(place: Place, depth: int, n_entries: int) -> None:
    """Refuse contents beyond the limits."""
    if depth > MAX_NESTING:
        raise place._replace(keys=place.keys[:3]).error(
            f"Entries are nested more than {MAX_NESTING} deep, which is the limit. Flatten them."
        )
    if n_entries > MAX_ENTRIES:
        raise place.error(
            f"With aliases and references expanded, the model passes the limit of {MAX_ENTRIES:,} "
            "entries. Use fewer, or pass large arrays from Python as NumPy arrays."
        )


def place_of(section: Any, key: str | None = None) -> Place:
    """Return where `key` is written, or else where the section is."""
    if not isinstance(section, Section):
        return Place(Source("the model"), keys=() if key is None else (key,))
    if key is None or key not in section:
        return section._place
    return section._places.get(key) or section._place.below(key)


def put(section: Section, key: str, value: Any, place: Place) -> None:
    """Set an entry and its place."""
    section[key] = value
    section._places[key] = place


def single(key: str, value: Any, place: Place) -> Section:
    """Return a section of one entry, both at `place`."""
    section = Section(place=place)
    put(section, key, value, place)
    return section


def substitution(section: Section, key: str) -> tuple[Any, Any] | None:
    """Return what was written at `key` and what it became, if its references were substituted."""
    return section._written.get(key)


def put_substituted(section: Section, key: str, raw: Any, value: Any, place: Place) -> None:
    """Set an entry to `value`, and remember that it was written as `raw`."""
    put(section, key, as_tree(value, place=place), place)
    section._written[key] = raw, value


def transfer(source: Section, key: str, target: Section, new_key: str | None = None) -> None:
    """Share an entry with another section, together with its place and the way it was written."""
    put(target, new_key or key, source[key], place_of(source, key))
    if key in source._written:
        target._written[new_key or key] = source._written[key]


def update(target: Section, source: Section, keys: Iterable[str] | None = None) -> Section:
    """Share some or all entries of `source` with `target`, and return that."""
    for key in source if keys is None else keys:
        transfer(source, key, target)
    return target


def fill_in(target: Section, source: Section) -> None:
    """Share those entries of `source` whose keys `target` lacks."""
    update(target, source, [key for key in source if key not in target])


def subset(section: Section, keys: Iterable[str]) -> Section:
    """Return a new section that shares some entries."""
    return update(Section(place=place_of(section)), section, keys)


def merge(target: Section, changes: Section) -> None:
    """Let `changes` override `target`, at any depth."""
    for key, value in changes.items():
        if isinstance(value, Section) and isinstance(target.get(key), Section):
            merge(target[key], value)
        else:
            place = place_of(changes, key)
            put(target, key, as_tree(value, place=place), place)


def section_at(section: Section, key: str) -> Section:
    """Return the mapping at `key`, which is empty if there is none."""
    value = section.get(key)
    if value is None:
        return Section(place=place_of(section, key)._replace(keys=(*section._place.keys, key)))
    if isinstance(value, Section):
        return value
    if isinstance(value, Mapping):
        section[key] = dict(value)
        return section[key]
    raise place_of(section, key).error(
        f"This must be a mapping, not {brief(value)}. Write indented lines of `name: value` "
        "below it, with a space after each colon."
    )


def names_at(section: Section, key: str) -> list[str]:
    """Return the names at `key`: a list, one name, or none."""
    value = section.get(key)
    names = [] if value is None else [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise place_of(section, key).error(
            f"This must be a list of names, not {brief(value)}. Write it as `{key}: [a, b]`."
        )
    return list(names)


def number_in(text: str) -> int | float | None:
    """Return the number that `text` spells, or None."""
    text = text.strip().translate(MINUS_SIGNS)
    if not _NUMBER.fullmatch(text):
        return None
    is_whole = len(text) < 19 and not set(text) & set(".eE")
    return int(text) if is_whole else float(text)
