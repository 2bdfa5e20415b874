"""A bar with the time remaining, for any work that turns out to be long.

Work that ends within a second costs a reading of the clock per step, and imports nothing.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from math import inf, log
from threading import Lock
from time import perf_counter
from typing import Any

_DELAY, _INTERVAL = 1.0, 0.2


class Progress:
    """How far one piece of work has come. One without a label shows nothing."""

    def __init__(self, label: str = "", outer: "Progress | None" = None) -> None:
        self._label, self._outer = label, outer
        self._started = perf_counter()
        self._due = self._started + _DELAY
        self._marks: list[tuple[float, float]] = []
        self._share, self._end, self._detail = 0.0, inf, ""
        self._widest = 0.0
        self._bar: _TerminalBar | _NotebookBar | None = None

    def reach(self, share: float, detail: str = "") -> None:
        """Note that a share of the work is done."""
        now = perf_counter()
        # The first two steps include compiling, so the pace is measured from their end.
        since, done = self._marks[-1] if self._marks else (now, share)
        if len(self._marks) < 2:
            self._marks.append((now, share))
        if share > done:
            self._end = now + (1 - share) * (now - since) / (share - done)
        self._share, self._detail = share, detail
        (self._outer or self).draw(now)

    def approach(self, gap: float, goal: float, detail: str, least: float = 0.0) -> None:
        """Note a gap that must fall to `goal`, as it would if it shrank by a constant factor.

        `least` is a share of the work that is known to be done.
        """
        share = max(least, self._share)
        if 0 < goal < gap < inf:
            self._widest = max(self._widest, gap)
            share = max(share, log(self._widest / gap) / log(self._widest / goal))
        self.reach(min(share, 0.99), detail)

    def close(self) -> None:
        """Remove the bar for good, since work in another thread may outlast it."""
        self._label = ""
        if self._bar:
            self._bar.close()

    def draw(self, now: float) -> None:
        """Show the bar, if that is due."""
        if now < self._due or not self._label:
            return
        self._bar = self._bar or _new_bar()
        self._due = now + (_INTERVAL if self._bar else inf)
        if self._bar:
            left = f"about {_clock(self._end - now)} left" if now <= self._end < inf else ""
            parts = f"{self._share:.0%}", f"{_clock(now - self._started)} so far", left
            self._bar.show(
                self._label, self._share, ", ".join(filter(None, (*parts, self._detail)))
            )


_showing = Lock()
_outermost: list[Progress] = []


@contextmanager
def tracking(label: str, *, silent: bool = False) -> Iterator[Progress]:
    """Yield the progress of some work. Work inside other work only keeps the outer bar alive."""
    if not _showing.acquire(blocking=False):
        yield Progress(outer=next(iter(_outermost), None))
        return
    progress = Progress("" if silent else label)
    _outermost.append(progress)
    try:
        yield progress
    finally:
        _outermost.clear()
        _showing.release()
        progress.close()


class _TerminalBar:
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self._rich = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            progress.TextColumn("{task.fields[words]}", markup=False),
            console=Console(file=sys.stderr, force_jupyter=False),
            auto_refresh=False,
            transient=True,
            # Rich would send what is printed to the bar's stream, even if it is meant for a pipe.
            redirect_stdout=sys.stdout is not None and sys.stdout.isatty(),
        )
        self._task = self._rich.add_task("", total=1.0, words="")
        self._rich.start()
        self._rich.console.show_cursor()  # A process that is killed could not bring it back.

    def show(self, label: str, share: float, words: str) -> None:
        self._rich.update(self._task, description=label, completed=share, words=words, refresh=True)

    def close(self) -> None:
        self._rich.stop()


class _NotebookBar:
    """Plain HTML that is updated in place. Rich would need ipywidgets for that."""

    def __init__(self, display: Any) -> None:
        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, label: str, share: float, words: str) -> None:
        html = f'{escape(label)} <progress value="{share:.3f}"></progress> {escape(words)}'
        self._handle.update({"text/plain": f"{label}: {words}", "text/html": html}, raw=True)

    def close(self) -> None:
        self._handle.update({"text/plain": "", "text/html": ""}, raw=True)


def _new_bar() -> _TerminalBar | _NotebookBar | None:
    if os.environ.get("LIFESTAGE_PROGRESS") == "0":
        return None
    if "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return _NotebookBar(sys.modules["IPython"].display.display)
    return _TerminalBar() if getattr(sys.stderr, "isatty", bool)() else None


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{rest:02}" if hours else f"{minutes}:{rest:02}"
