"""Collect mistakes, so that one error can report them all."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

Kind = type[Exception]


class Fault(NamedTuple):
    """A mistake: the exception classes that fit it, and its message."""

    kind: Kind | tuple[Kind, ...]
    message: str


class Mistakes:
    """The mistakes found so far, each with the exception classes that fit it."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[Kind, ...]] = {}

    def __len__(self) -> int:
        return len(self._found)

    def add(self, kind: Kind | tuple[Kind, ...], message: str) -> None:
        """Note a mistake. A repeated message counts once."""
        self._found.setdefault(message, kind if isinstance(kind, tuple) else (kind,))

    def raise_if_any(self) -> None:
        """Raise one error that lists every mistake and is caught by the class of each."""
        if not self._found:
            return
        kinds = dict.fromkeys(kind for kinds in self._found.values() for kind in kinds)
        raise _error(tuple(kinds), report(self._found))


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
    bases = tuple(a for a in kinds if not any(b is not a and issubclass(b, a) for b in kinds))
    if len(bases) == 1:
        return bases[0](message)
    members = {
        "__module__": bases[0].__module__,
        "__reduce__": lambda error: (_error, (kinds, *error.args)),
    }
    return type(bases[0].__name__, bases, members)(message)
