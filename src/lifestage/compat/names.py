"""Hide the names that today's spelling reserves, and restore them in what a user reads."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lifestage.exceptions import PyLCMError
from lifestage.regimes.mistakes import messages_of, report
from lifestage.regimes.signatures import arguments_of, call_by_name, required, signature_of

_MARK = "respelled_"


def hide(name: str) -> str:
    """Return a stand-in for `name` that today's spelling does not reserve."""
    return _MARK + name


def restore(text: str) -> str:
    """Undo `hide` throughout a text."""
    return text.replace(_MARK, "")


def inner(name: str) -> str:
    """Return the name of a state or action in the translated model."""
    return hide(name) if name in ("age", "regime", "regime_id") else name


class Renamed:
    """A user's function, which takes some of its arguments under other names."""

    def __init__(self, func: Callable[..., Any], names: Mapping[str, str]) -> None:
        self.__wrapped__ = func
        self.arguments = arguments_of(func)
        self.own_names = {names.get(name, name): name for name in self.arguments}
        optional = [x for x, own in self.own_names.items() if own not in required(self.arguments)]
        self.__signature__ = signature_of(self.own_names, optional)

    def __call__(self, **arguments: Any) -> Any:
        """Return the function's result."""
        given = {own: arguments[x] for x, own in self.own_names.items() if x in arguments}
        return call_by_name(self.__wrapped__, self.arguments, given)


@contextmanager
def reworded(reword: Callable[[str], str]) -> Iterator[None]:
    """Apply `reword` to what lifestage says in any error that the block raises.

    One mistake of the user can be several in the translation, which then read the same.
    """

    def restore_log(record: logging.LogRecord) -> bool:
        record.msg = restore(str(record.msg))
        return True

    logger = logging.getLogger("lifestage")
    logger.addFilter(restore_log)
    try:
        yield
    except Exception as error:
        if isinstance(error, PyLCMError):
            error.args = (report(map(reword, messages_of(str(error)))),)
        if hasattr(error, "__notes__"):
            error.__notes__ = [reword(note) for note in error.__notes__]
        raise
    finally:
        logger.removeFilter(restore_log)


def in_periods(text: str) -> str:
    """Speak of periods, not ages: an older model may have an `age` of its own."""
    return re.sub(r"\bat age (?=\d)", "in period ", text)
