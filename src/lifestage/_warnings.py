"""The one way in which lifestage warns, and in which a search holds back its trials' warnings.

`warnings.catch_warnings` swaps the filters of the whole process, so it is unsafe with threads.
A context variable belongs to one thread.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe

_collector: ContextVar[list[Warning] | None] = ContextVar("collector", default=None)


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called lifestage, unless warnings are collected."""
    warning = message if isinstance(message, Warning) else category(message)
    if (found := _collector.get()) is None:
        warnings.warn(warning, stacklevel=_depth_of_caller())
    else:
        found.append(warning)


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Put this thread's warnings from lifestage into a list, in place of showing them."""
    found: list[Warning] = []
    token = _collector.set(found)
    try:
        yield found
    finally:
        _collector.reset(token)


def _depth_of_caller() -> int:
    """Count the frames up to the user's code, where Python shows a DeprecationWarning."""
    frame, depth = currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith(("lifestage.", "contextlib")):
        frame, depth = frame.f_back, depth + 1
    return depth
