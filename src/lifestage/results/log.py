"""What a log level means: which checks run, what a failure does, and what is reported."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import numpy as np

from lifestage.io.entries import show_ages
from lifestage.results.progress import Progress, tracking
from lifestage.solvers.backward import FaultHandler
from lifestage.spaces.spelling import check_option

LOG_LEVELS = ("off", "warning", "progress", "debug")

_logger = logging.getLogger("lifestage")
if _logger.level == logging.NOTSET:
    _logger.setLevel(logging.DEBUG)  # Each call's `log_level` decides what is sent to it.


class Log:
    """The reports of one solve or simulation.

    Attributes:
        level: One of `LOG_LEVELS`, or None to be quiet and raise.
        faults: The failed checks so far.
        progress: Takes how far the work has come, and shows it while `tracking`.
    """

    def __init__(self, level: str | None) -> None:
        check_option("log_level", level, LOG_LEVELS)
        self.level = level
        self.faults: list[Exception] = []
        self.progress = Progress()
        self._started = self._lap = perf_counter()

    @classmethod
    def of_search(cls, progress: bool | None) -> "Log":
        """Return the log for the `progress` argument of an estimation or an equilibrium."""
        return cls("progress" if progress else None if progress is None else "off")

    @property
    def on_fault(self) -> FaultHandler | None:
        """What raises or logs a failed check, or None if checks are skipped."""
        return None if self.level == "off" else self._fault

    @property
    def seconds(self) -> float:
        """The time since the work began."""
        return perf_counter() - self._started

    @contextmanager
    def tracking(self, label: str) -> Iterator[None]:
        """Show a bar if the work inside turns out to be long, unless logging is off."""
        with tracking(label, silent=self.level == "off") as self.progress:
            yield

    def warning(self, message: str) -> None:
        """Log a warning, unless logging is off."""
        if self.level != "off":
            _emit(logging.WARNING, message)

    def period_done(self, verb: str, age: float, share: float) -> None:
        """Log the time since the last period, with which a share of the work is done."""
        self.progress.reach(share)
        if self.level in ("progress", "debug"):
            before, self._lap = self._lap, perf_counter()
            _emit(logging.INFO, f"{verb} age {show_ages([age])} in {self._lap - before:.3f} s")

    def done(self, what: str) -> None:
        """Log the total time."""
        if self.level in ("progress", "debug"):
            _emit(logging.INFO, f"{what} in {self.seconds:.3f} s")

    def values(self, regime: str, age: float, values: np.ndarray) -> None:
        """Warn of infinite values, and log statistics when debugging."""
        if self.level in (None, "off"):
            return
        place = f"regime {regime!r} at age {show_ages([age])}"
        if infinite := np.count_nonzero(np.isinf(values)):
            self.warning(
                f"V is infinite at {infinite} of {values.size} states in {place}. Minus infinity "
                "marks states with no feasible action; Solution.diagnose() shows where they are."
            )
        if self.level == "debug":
            with np.errstate(invalid="ignore"):
                low, mean, high = values.min(), values.mean(), values.max()
            _emit(logging.DEBUG, f"V in {place}: min={low:.6g}, mean={mean:.6g}, max={high:.6g}")

    def _fault(self, error: Exception) -> None:
        self.faults.append(error)
        if self.level in (None, "debug"):
            raise error
        self.warning(f"{type(error).__name__}: {error}")


def _emit(level: int, message: str) -> None:
    if _logger.hasHandlers():
        _logger.log(level, message)
    elif _logger.isEnabledFor(level):
        # Python's fallback shows warnings only, yet progress was asked for.
        print(message, file=sys.stderr)
