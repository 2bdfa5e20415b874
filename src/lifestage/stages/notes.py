"""Warnings about model files, gathered into one short message."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from lifestage._warnings import warn
from lifestage.exceptions import ModelFileWarning
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.tree import Place, Section, place_of

# Any mapping of the dialect may have these.
FREE_TEXT = ("description", "version")

_PLACES_SHOWN = 3
_Notes = dict[type[Warning], dict[str, list[Place]]]
_gathered: ContextVar[_Notes | None] = ContextVar("notes", default=None)


@contextmanager
def gathering() -> Iterator[None]:
    """Join the notes that are made inside into one warning."""
    if _gathered.get() is not None:
        yield
        return
    notes: _Notes = {}
    token = _gathered.set(notes)
    try:
        yield
    except Exception:
        # A misspelt key often explains the error, but must not replace it.
        with suppress(Warning):
            _warn(notes)
        raise
    finally:
        _gathered.reset(token)
    _warn(notes)


def note(place: Place, text: str, category: type[Warning] = ModelFileWarning) -> None:
    """Warn of something at `place`, unless that was done before."""
    mark = (place.line, place.keys, text)
    if mark in place.source.noted:
        return
    place.source.noted.add(mark)
    notes = _gathered.get()
    if notes is None:
        _warn({category: {text: [place]}})
    else:
        notes.setdefault(category, {}).setdefault(text, []).append(place)


def check_keys(section: Section, known: Collection[str]) -> None:
    """Note each key of `section` that is not `known`, with the nearest that is."""
    for key in section:
        if key not in known and key not in FREE_TEXT:
            note(place_of(section, key), f"`{key}` is ignored.{did_you_mean(key, known)}")


def drop_free_text(collection: Section) -> None:
    """Remove the description of a block whose other keys are the user's names."""
    for key in FREE_TEXT:
        if not isinstance(collection.get(key), Section):
            collection.pop(key, None)


def _warn(notes: _Notes) -> None:
    for category, by_text in notes.items():
        lines = [f"{text} ({_listed(places)})" for text, places in by_text.items()]
        message = lines[0] if len(lines) == 1 else "\n  ".join(["In the model:", *lines])
        warn(message, category)


def _listed(places: list[Place]) -> str:
    shown = [
        f"{Path(at.source.name).name}, line {at.line}" if at.line else str(at)
        for at in places[:_PLACES_SHOWN]
    ]
    if len(places) > _PLACES_SHOWN:
        shown.append(f"{len(places) - _PLACES_SHOWN} more")
    return "; ".join(shown)
