"""Checks yield a model's mistakes as exceptions, so that one error can report them all."""

import re
from collections.abc import Iterable
from typing import Any

Kind = type[Exception]


def raise_together(errors: Iterable[Exception], prefix: str = "") -> None:
    """Raise one error that lists any `errors`, and is caught by the class of each."""
    found: dict[str, tuple[Kind, ...]] = {}
    for error in errors:
        found.setdefault(f"{prefix}{error}", getattr(error, "kinds", (type(error),)))
    if found:
        kinds = dict.fromkeys(kind for kinds in found.values() for kind in kinds)
        raise joint(*kinds)(report(found))


def in_regime(name: str, *errors: Exception) -> list[Exception]:
    """Return the errors, with the words "In regime 'x', " before each message."""
    return [type(error)(f"In regime {name!r}, {error}") for error in errors]


def joint(*kinds: Kind) -> Kind:
    """Return an exception class that each of `kinds` catches."""
    bases = tuple(a for a in kinds if not any(b is not a and issubclass(b, a) for b in kinds))
    members = {
        "kinds": kinds,
        "__module__": bases[0].__module__,
        "__reduce__": lambda error: (_error, (kinds, *error.args)),
    }
    return bases[0] if len(bases) == 1 else type(bases[0].__name__, bases, members)


def report(messages: Iterable[str]) -> str:
    """Return the one message, or a numbered list of the distinct ones."""
    lines = list(dict.fromkeys(messages))
    if len(lines) == 1:
        return lines[0]
    numbered = (f"{number}. {text}" for number, text in enumerate(lines, start=1))
    return "\n".join([f"Found {len(lines)} mistakes.", *numbered])


def messages_of(text: str) -> list[str]:
    """Undo `report`."""
    is_list = re.match(r"Found \d+ mistakes\.\n", text)
    return re.split(r"\n\d+\. ", text)[1:] if is_list else [text]


def listed(names: Iterable[Any]) -> str:
    """Return words such as "'a', 'b' and 'c'"."""
    *first, last = [repr(name) for name in names] or ["none"]
    return f"{', '.join(first)} and {last}" if first else last


def shown(value: Any) -> str:
    """Return the `repr` of an offending value, on one short line."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 100 else f"{text[:96]} ..."


def _error(kinds: tuple[Kind, ...], message: str) -> Exception:
    return joint(*kinds)(message)
