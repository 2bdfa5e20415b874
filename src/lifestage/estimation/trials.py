"""Evaluate a model at trial points: once each, surviving failures, and with a log to resume from.

An optimiser that gets the same answers asks the same questions. So a resumed run replays its
log at no cost, and goes on exactly where the first one stopped. Another release may ask other
questions, and then goes on from the best point that was logged.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from lifestage._release import release
from lifestage._warnings import collected_warnings
from lifestage.estimation.free import Free
from lifestage.estimation.log_files import LogFile
from lifestage.exceptions import PyLCMError
from lifestage.spaces.arguments import is_traced

# What a model or a function of its results raises where parameters make no sense.
FAILURES = (PyLCMError, ArithmeticError, LookupError, ValueError)
# Relative gaps between logged and new values: what rounding or a fixed point's tolerance explains,
# what is too small to spoil a difference, and what a change in a continuous solver explains.
_SAME, _IDENTICAL, _ACCURATE = 1e-7, 1e-10, 1e-2

Function = Callable[[np.ndarray], Any]


class Failure(NamedTuple):
    """A trial point at which the model failed: the free parameters by name, and why."""

    params: dict[Any, Any]
    message: str


class Trials:
    """A function of the free parameters, and its derivative if that is known.

    Args:
        free: The parameters.
        functions: "value", and perhaps "slopes", whose last axis runs over the parameters.
        log_path: A file that holds earlier trials, and gains the new ones.
        workers: Those that have `functions` too, if there are any.
        is_continuous: Whether the model has a continuous solver, which a release may change.

    Attributes:
        failures: The points at which the value could not be found.
        earlier: The values that other releases have logged, by the bytes of their points.
    """

    def __init__(
        self,
        free: Free,
        functions: dict[str, Function],
        log_path: Any,
        workers: Any = None,
        *,
        is_continuous: bool = False,
    ) -> None:
        self.free, self.functions, self.workers = free, functions, workers
        self.failures: list[Failure] = []
        self.earlier: dict[bytes, np.ndarray | str] = {}
        self.known: dict[tuple[str, bytes], np.ndarray | str] = {}
        # What workers have found. It counts, and is logged, only once it is asked for.
        self._ahead: dict[tuple[str, bytes], np.ndarray | str] = {}
        self._visited: set[bytes] = set()
        self._log = None if log_path is None else LogFile(log_path, "estimation", free.labels)
        if self._log is not None:
            self._resume(self._log, _ACCURATE if is_continuous else _SAME)

    def __getstate__(self) -> dict[str, Any]:
        # A copy is for a worker, which has the functions already and keeps no log.
        return vars(self) | {"functions": {}, "workers": None, "_log": None}

    @property
    def has_log(self) -> bool:
        """Whether the trials are written to a file."""
        return self._log is not None

    @property
    def count(self) -> int:
        """The number of points at which the value was asked for."""
        return len(self._visited)

    def value(self, x: np.ndarray) -> np.ndarray | None:
        """Return the value, or None if the model fails."""
        found = self._evaluate("value", x := self.as_logged(x))
        if isinstance(found, str) and x.tobytes() not in self._visited:
            self.failures.append(Failure(self.free.named(self.free.values(x)), found))
        self._visited.add(x.tobytes())
        return None if isinstance(found, str) else found

    def slopes(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the derivative, or where there is none, differences over the given steps."""
        if "slopes" in self.functions and not isinstance(found := self._evaluate("slopes", x), str):
            return found
        return differences(self.value, x, steps, self.free)

    def as_logged(self, x: np.ndarray) -> np.ndarray:
        """Return the point among `earlier` that differs from `x` by rounding alone, or else `x`."""
        if not self.earlier or x.tobytes() in self.earlier:
            return x
        points = np.frombuffer(b"".join(self.earlier)).reshape(-1, len(x))
        is_near = (np.abs(points - x) <= 1e-14 * np.abs(x)).all(axis=1)
        return points[is_near.argmax()].copy() if is_near.any() else x

    def look_ahead(self, tasks: Iterable[Callable[[], Any]]) -> None:
        """Run tasks on the workers, and keep the trials that they make through this object."""
        for found in self.workers.map(Trials._made_by, ((self, task) for task in tasks)):
            self._ahead = found | self._ahead

    @staticmethod
    def _made_by(shared: Any, item: tuple["Trials", Callable[[], Any]]) -> dict[Any, Any]:
        trials, task = item
        trials.functions, before = shared[0], {*trials.known}
        task()
        return {key: found for key, found in trials.known.items() if key not in before}

    def _evaluate(self, kind: str, x: np.ndarray) -> np.ndarray | str:
        if (kind, x.tobytes()) not in self.known:
            if (found := self._ahead.pop((kind, x.tobytes()), None)) is None:
                found = attempt(self.functions[kind], x)
            self.known[kind, x.tobytes()] = found
            if self._log is not None:
                entry = {"error": found} if isinstance(found, str) else {"result": found.tolist()}
                self._log.append({"kind": kind, "x": x.tolist(), **entry, "release": release()})
        return self.known[kind, x.tobytes()]

    def _resume(self, log: LogFile, tolerance: float) -> None:
        by_release: dict[str | None, dict[tuple[str, bytes], np.ndarray | str]] = {}
        with log.reading():
            for entry in log.entries:
                found = entry.get("error") or np.array(entry["result"], dtype=float)
                key = entry["kind"], np.array(entry["x"], dtype=float).tobytes()
                by_release.setdefault(entry.get("release"), {})[key] = found
        for writer, logged in by_release.items():
            values = {x: found for (kind, x), found in logged.items() if kind == "value"}
            gap, is_own = self._gap(values), writer == release()
            if gap > (_SAME if is_own else tolerance):
                raise log.refused("is the log of another model, other data or other parameters")
            if is_own or gap <= _IDENTICAL:
                self.known |= logged
            if not is_own:
                self.earlier |= {x: y for x, y in values.items() if self._is_within(x)}

    def _is_within(self, point: bytes) -> bool:
        x = np.frombuffer(point)
        return bool(((self.free.lower <= x) & (x <= self.free.upper)).all())

    def _gap(self, values: dict[bytes, np.ndarray | str]) -> float:
        """Make the first and the last of some logged trials again, and return the relative gap."""
        done, gap = [(x, y) for x, y in values.items() if not isinstance(y, str)], 0.0
        for x, logged in done[:1] + done[1:][-1:]:
            now = attempt(self.functions["value"], np.frombuffer(x).copy())
            if isinstance(now, str) or now.shape != logged.shape:
                return np.inf
            sizes = np.abs(logged) + (1e-3 * np.abs(logged).max() or 1.0)
            gap = max(gap, (np.abs(now - logged) / sizes).max())
        return gap


def attempt(func: Function, x: np.ndarray) -> np.ndarray | str:
    """Return `func(x)` as an array, or why it has no finite value."""
    try:
        with collected_warnings(), np.errstate(all="ignore"):
            found = np.atleast_1d(np.asarray(func(x), dtype=float))
    except FAILURES as error:
        return f"{type(error).__name__}: {error}"
    return found if np.isfinite(found).all() else "The result is not finite."


def level_of_trial(params: Any) -> str | None:
    """Return the log level at which to solve the model for a trial.

    A derivative's solve runs on a thread of JAX, whose warnings cannot be held back. It needs no
    checks either, since the value at its point has passed them.
    """
    return "off" if is_traced(params) else None


def differences(func: Function, x: np.ndarray, steps: np.ndarray, free: Free) -> np.ndarray:
    """Return the derivative from a step in each parameter, or from the columns of a matrix."""
    moves = np.diag(steps) if steps.ndim == 1 else steps
    changes = np.stack([change(func, x, move, free) for move in moves.T], axis=-1)
    return changes / steps if steps.ndim == 1 else changes @ np.linalg.inv(moves)


def change(func: Function, x: np.ndarray, move: np.ndarray, free: Free) -> np.ndarray:
    """Return the central difference; a one-sided one at a bound, or where `func` gives no array."""
    sides = []
    for sign in (1, -1):
        moved = x + sign * move
        is_within = ((free.lower <= moved) & (moved <= free.upper)).all()
        if is_within and isinstance(value := func(moved), np.ndarray):
            sides.append(sign * (value - func(x)))
    # Nothing can be learnt in a direction that fails either way.
    return np.mean(sides, axis=0) if sides else np.zeros_like(func(x))
