"""References: `[name]` stands for the entry of that name in the nearest scope.

A substituted entry remembers how it was written. It follows later changes to what it refers to,
until it is changed itself.
"""

import math
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from reprlib import repr as brief
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import ModelFileError
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.notes import FREE_TEXT, note
from lifestage.stages.tree import (
    Place,
    Section,
    check_size,
    number_in,
    place_of,
    put,
    put_substituted,
    section_at,
    substitution,
)

MAX_DEPTH = 10
REQUIRED: Any = object()
SCOPES = ("methods", "settings", "parameters")

_NAME_LISTS = ("inputs", "dimensions", "dimension", "labels", *FREE_TEXT)
_WORD = re.compile(r"[^\W\d][\w.\-\u0300-\u036f]*")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class UndefinedNameError(ModelFileError):
    """A name has no value. Real files hold dead names, so this matters only when one is needed."""


class Found(NamedTuple):
    """Where a chain of references ends.

    Attributes:
        value: What is written there.
        place: Where that is.
        names: The scopes that hold there.
        trail: The names that led there.
        missing: The name that `value` refers to, if no scope has it.
    """

    value: Any
    place: Place
    names: "Names"
    trail: tuple[str, ...] = ()
    missing: str | None = None


@dataclass(frozen=True)
class Names:
    """The scopes in which references are looked up.

    Attributes:
        levels: From a component outwards, its `methods`, `settings` and `parameters`.
        nested: Whether a bare word is looked up too, where a value is needed.
    """

    levels: tuple[tuple[Section, ...], ...]
    nested: bool

    def within(self, component: Mapping[str, Any]) -> "Names":
        """Return the scopes that hold inside a perch, a shock or a mover."""
        blocks = (component.get(key) for key in SCOPES)
        own = tuple(block if isinstance(block, Section) else Section() for block in blocks)
        return Names((own, *self.levels), self.nested) if any(own) else self

    def follow(self, section: Section, key: str, *, words: bool = True) -> Found:
        """Return what an entry stands for. Bare words count if `words` and the dialect say so."""
        return self.resolve(Found(written(section, key), place_of(section, key), self), words=words)

    def resolve(self, found: Found, *, words: bool = True) -> Found:
        """Follow references from `found` until there is none, or one that leads nowhere."""
        start = found.place
        while name := reference_in(found.value, words=words and self.nested):
            step = found.names.look_up(name)
            if step is None:
                return found._replace(missing=name)
            trail = (*found.trail, name)
            if len(trail) > MAX_DEPTH:
                raise _too_deep(start, trail)
            found = step._replace(trail=trail)
        return found

    def look_up(self, name: str) -> Found | None:
        """Return the nearest entry of that name. A dot leads into a mapping."""
        for depth, level in enumerate(self.levels):
            for section in level:
                *path, key = [name] if name in section else name.split(".")
                for part in path:
                    section = section[part] if isinstance(section.get(part), Section) else Section()
                if key in section and (path or not self.is_outward(section, key)):
                    outer = Names(self.levels[depth:], self.nested)
                    return Found(written(section, key), place_of(section, key), outer)
        return None

    def is_outward(self, section: Section, key: str) -> bool:
        """Return whether an entry is like `beta: [beta]`, and so means the next scope outwards."""
        return reference_in(written(section, key), words=self.nested) == key

    def value(self, section: Section, key: str, default: Any = REQUIRED) -> Any:
        """Return an entry with every reference in it replaced. An unknown bare word stays."""
        if section.get(key) is None:
            return _default(section, key, default)
        found = self.follow(section, key)
        if found.missing and reference_in(found.value):
            raise self.undefined(found)
        return _expanded(found, [0])

    def mapping(self, section: Section, key: str) -> Section:
        """Return the mapping that an entry is or refers to."""
        if section.get(key) is None or isinstance(section[key], Mapping):
            return section_at(section, key)
        holder = Section(place=place_of(section))
        put(holder, key, self.value(section, key), place_of(section, key))
        return section_at(holder, key)

    def number(self, section: Section, key: str, default: Any = REQUIRED) -> Any:
        """Return an entry as a finite float."""
        if section.get(key) is None:
            return _default(section, key, default)
        array = self.array(section, key)
        if array.ndim or not math.isfinite(array):
            raise self.wrong(section, key, "one finite number")
        return float(array)

    def count(
        self, section: Section, key: str, default: Any = REQUIRED, least: int = 1, most: int = 2**53
    ) -> Any:
        """Return an entry as a whole number from `least` to `most`."""
        if section.get(key) is None:
            return _default(section, key, default)
        number = self.number(section, key)
        if not number.is_integer() or number < least:
            raise self.wrong(section, key, f"a whole number of at least {least:,}")
        if number > most:
            raise self.wrong(section, key, f"at most {most:,}, which is the limit")
        return int(number)

    def flag(self, section: Section, key: str, default: Any = REQUIRED) -> Any:
        """Return an entry as true or false."""
        if section.get(key) is None:
            return _default(section, key, default)
        word = str(self.follow(section, key).value).lower()
        if word not in _FLAGS and word not in ("0", "1"):
            raise self.wrong(section, key, "true or false")
        return _FLAGS.get(word, word == "1")

    def array(self, section: Section, key: str, default: Any = REQUIRED) -> Any:
        """Return an entry as an array of floats, with no axis if it is one number."""
        if section.get(key) is None:
            return _default(section, key, default)
        found = self.follow(section, key)
        try:
            array = np.array(self._numbers(found, key, [0]), dtype=np.float64)
        except ModelFileError:
            raise
        except (ValueError, TypeError, OverflowError):
            raise self.wrong(section, key, "numbers, in rows of equal length") from None
        if np.isnan(array).any():
            raise self.wrong(section, key, "free of NaN")
        return array

    def is_expression(self, text: str, place: Place) -> bool:
        """Return whether text is computed where a number is needed. Here none is."""
        return False

    def wrong(self, section: Section, key: str, needed: str) -> ModelFileError:
        """Return the error for an entry that is not what is `needed`."""
        found = self.follow(section, key)
        if found.missing and reference_in(found.value):
            return self.undefined(found)
        origin = f", from {found.place}" if found.trail else ""
        return place_of(section, key).error(
            f"`{key}` must be {needed}, but is {brief(found.value)}{origin}. Change that value."
        )

    def undefined(self, found: Found) -> ModelFileError:
        """Return the error for a reference that leads nowhere."""
        return UndefinedNameError(
            f"{found.place}: `{found.missing}` is not defined.{self.nearest(found.missing)} Add it "
            "to `parameters` or `settings`, or write its value here."
        )

    def nearest(self, name: str | None) -> str:
        """Return a suggestion for a name that no scope has."""
        return did_you_mean(name, (key for level in self.levels for s in level for key in s))

    def _numbers(self, found: Found, key: str, tally: list[int], depth: int = 0) -> Any:
        tally[0] += 1
        check_size(found.place, depth, tally[0])
        value = found.value
        if isinstance(value, str):
            word = value.lower()
            if word in _FLAGS or word in ("inf", "-inf"):
                return _FLAGS.get(word) if word in _FLAGS else float(word)
            if (number := number_in(value)) is not None:
                return number
        if found.missing:
            raise self.undefined(found)
        if isinstance(value, list | tuple):
            items = (self.resolve(found._replace(value=item)) for item in value)
            return [self._numbers(item, key, tally, depth + 1) for item in items]
        if isinstance(value, Real) or np.asarray(value).dtype.kind in "biuf":
            return value
        remedy = "Write a number such as 0.95, or a reference such as [beta]."
        if isinstance(value, str) and re.search(r"\d,\d", value):
            remedy = "It has a decimal comma: write a decimal point."
        elif isinstance(value, str) and value.endswith("%"):
            remedy = "Write a percentage as a fraction, such as 0.03 for 3%."
        elif isinstance(value, str) and self.look_up(value):
            remedy = f"In a flat file a bare word is just text: to refer to it, write [{value}]."
        raise found.place.error(f"`{key}` needs a number, not {brief(value)}. {remedy}")


def reference_in(value: Any, *, words: bool = False) -> str | None:
    """Return the name in `[name]` or `"[name]"`, or if `words` in a bare `name`."""
    if isinstance(value, list) and len(value) == 1:
        name = value[0]
    elif isinstance(value, str) and value[:1] == "[" and value[-1:] == "]":
        name = value[1:-1].strip()
    else:
        name = value if words else None
    return name if isinstance(name, str) and _WORD.fullmatch(name) else None


def written(section: Section, key: str) -> Any:
    """Return an entry as it was before its references were substituted."""
    value, before = section[key], substitution(section, key)
    return before[0] if before and same(value, before[1]) else value


def substitute(section: Section, names: Names, known: Container[str], tally: list[int]) -> None:
    """Replace the references in `section` by what they stand for, at any depth.

    One that leads nowhere stays, with a warning unless its name in lower case is `known`.
    `tally` counts the entries that are made.
    """
    is_scope = any(section is scope for scope in names.levels[0])
    for key in list(section):
        raw, place = written(section, key), place_of(section, key)
        if key in _NAME_LISTS and not is_scope:
            continue
        if isinstance(raw, Mapping):
            inner = section_at(section, key)
            substitute(inner, names.within(inner), known, tally)
        elif set(place.keys) & set(SCOPES) and not same(raw, typed := _with_numbers(raw)):
            put(section, key, typed, place)
        elif _may_refer(raw):
            is_outward = is_scope and names.is_outward(section, key)
            found = names.resolve(Found([key] if is_outward else raw, place, names), words=False)
            if found.missing and found.missing.lower() not in known:
                note(
                    found.place, f"[{found.missing}] is not defined.{names.nearest(found.missing)}"
                )
            if found.trail or isinstance(raw, list):
                put_substituted(section, key, raw, _expanded(found, tally), place)


def _with_numbers(value: Any) -> Any:
    """Turn text such as "1E-8", which other YAML readers leave in a dict, into numbers."""
    if isinstance(value, list):
        return [_with_numbers(item) for item in value] if _may_refer(value) else value
    number = number_in(value) if isinstance(value, str) else None
    return value if number is None else number


def _may_refer(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, list) and any(map(_may_refer, value)))


def _expanded(found: Found, tally: list[int], depth: int = 0) -> Any:
    tally[0] += 1
    check_size(found.place, depth, tally[0])

    def inner(value: Any, place: Place) -> Any:
        item = found.names.resolve(Found(value, place, found.names, found.trail), words=False)
        return _expanded(item, tally, depth + 1)

    value = found.value
    if isinstance(value, list) and not found.missing:
        return [inner(item, found.place) for item in value]
    if not isinstance(value, Section):
        return value
    new = Section(place=place_of(value))
    for key in value:
        place = place_of(value, key)
        entry = value[key] if key in _NAME_LISTS else inner(written(value, key), place)
        put(new, key, entry, place)
    return new


def same(first: Any, second: Any) -> bool:
    """Return whether two entries are equal, arrays included."""
    if first is second:
        return True
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return list(first) == list(second) and all(same(first[k], second[k]) for k in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(same, first, second))
    if type(first) is not type(second):
        return False
    return bool(np.array_equal(first, second) if hasattr(first, "shape") else first == second)


def _default(section: Section, key: str, default: Any) -> Any:
    if default is not REQUIRED:
        return default
    raise place_of(section, key).error(f"`{key}` has no value. Add `{key}: ...` here.")


def _too_deep(place: Place, trail: Sequence[str]) -> ModelFileError:
    for end, name in enumerate(trail):
        if name in trail[:end]:
            cycle = " -> ".join(trail[trail.index(name) : end + 1])
            return place.error(f"The references form a cycle: {cycle}. Give one of them a value.")
    return place.error(
        f"The references {' -> '.join(trail)} pass the depth limit of {MAX_DEPTH}, or form a "
        "cycle. Refer to the value more directly."
    )
