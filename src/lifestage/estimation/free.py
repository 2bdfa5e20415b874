"""The parameters that a search may move, as one vector."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from copy import copy
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np

from lifestage.exceptions import InvalidParamsError
from lifestage.results.front_end import own_value_of
from lifestage.spaces.arguments import SHARES
from lifestage.spaces.by_age import is_pandas
from lifestage.spaces.nested import Keys, leaves, plain_dicts, put
from lifestage.spaces.spelling import did_you_mean

_ELEMENT = re.compile(r"(.+)\[(\d+(?:, *\d+)*)\]")


class _Entry(NamedTuple):
    """One free number or array.

    Attributes:
        key: Where results report it.
        paths: The places in `params` that it fills.
        value: Its start, as the user gave it.
        chosen: The flat positions in `value` that are free.
        bounds: For each of those, in two rows.
        is_shares: Whether it holds the shares of a latent type.
    """

    key: Keys
    paths: list[Keys]
    value: Any
    chosen: np.ndarray
    bounds: np.ndarray
    is_shares: bool

    @property
    def labels(self) -> list[str]:
        name = ".".join(str(x) for part in self.key for x in _steps(part))
        if np.ndim(self.value) == 0 or _ELEMENT.fullmatch(name):
            return [name]
        is_series = is_pandas(self.value, "Series")
        index = self.value.index if is_series else np.ndindex(np.shape(self.value))
        return [f"{name}[{', '.join(map(str, _steps(at, split=False)))}]" for at in index]


class Free:
    """Maps a vector to `params`. The shares of latent types enter it as log odds.

    Args:
        params: The values of the other parameters, and the start of these.
        free: Names, or a dict from each to its start, its bounds `(low, high)` or None. A name is
            a parameter at any level, a path such as "alive.income.rho" or a tuple of keys, or an
            element such as "costs[2]".
        bounds: Bounds by name.
        what: The argument that messages name.
        default: Gives the start of a parameter that `params` lacks, or None.
        latent: The latent types.

    Attributes:
        start: The vector at the start.
        lower: Its least values.
        upper: Its greatest.
        labels: A name for each entry of `values(x)`.
        is_odds: Which entries are log odds.
        sizes: What `scale` gives where it has been measured, and else NaN.
    """

    def __init__(
        self,
        params: Mapping[str, Any],
        free: Any,
        bounds: Any = None,
        what: str = "free",
        default: Callable[[Keys], Any] = lambda _: None,
        latent: Collection[str] = (),
    ) -> None:
        if not isinstance(params, Mapping):
            raise InvalidParamsError(f"`params` must be a dict, not {params!r:.60}.")
        self._params, self._what, self._default = params, what, default
        self._shares = [(SHARES, name) for name in latent]
        asked = _asked(free, what)
        limits = _asked(bounds, "bounds") if bounds else []
        self._limits = [(*self._paths(key), x) for key, x in limits]
        self._entries = [entry for key, x in asked for entry in self._read(key, x)]
        if not self._entries:
            raise InvalidParamsError(f"`{what}` names no number. Name the parameters to move.")
        places = [(path, at) for x in self._entries for path in x.paths for at in x.chosen]
        if len(set(places)) < len(places):
            raise InvalidParamsError(f"`{what}` names a parameter twice. Name each once.")
        # Those of an element come last, as exceptions to those of its array.
        for paths, element, sides in sorted(self._limits, key=lambda limit: limit[1] is not None):
            for path in paths:
                self._limit(path, element, sides)
        for entry in self._entries:
            _check_shares(entry)
        self.labels = [label for entry in self._entries for label in entry.labels]
        starts, sides = [], []
        for entry in self._entries:
            values = np.asarray(entry.value, dtype=float).ravel()[entry.chosen]
            starts.append(np.log(values[1:] / values[0]) if entry.is_shares else values)
            sides.append(entry.bounds[:, entry.is_shares :])
        self.start = np.concatenate(starts)
        self.lower, self.upper = np.concatenate(sides, axis=1)
        self._ends = np.cumsum([len(start) for start in starts])
        self.is_odds = np.repeat([x.is_shares for x in self._entries], list(map(len, starts)))
        self.sizes = np.full(len(self.start), np.nan)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_default": None}  # It has done its work, and holds the model.

    def started_at(self, x: np.ndarray) -> "Free":
        """Return a copy that starts at `x`, with the sizes that hold there."""
        new = copy(self)
        new.start, new.sizes = x.copy(), self.scale(x)
        return new

    def params(self, x: Any) -> dict[str, Any]:
        """Return `params` with the free ones set to `x`, which may be traced."""
        params = plain_dicts(self._params)
        filled: dict[Keys, Any] = {}  # Several entries may be elements of one array.
        for entry, part in zip(self._entries, self._parts(x), strict=True):
            for path in entry.paths:
                value = filled.get(path, np.array(entry.value, dtype=float))
                if isinstance(part, np.ndarray):
                    value.flat[entry.chosen] = part
                    value = value if value.ndim else float(value)
                else:
                    value = jax.numpy.ravel(value).at[entry.chosen].set(part).reshape(value.shape)
                filled[path] = value
                if is_pandas(entry.value, "Series"):
                    value = type(entry.value)(np.asarray(value), entry.value.index)
                put(params, path, value)
        return params

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return the free parameters themselves: shares in place of their log odds."""
        return np.concatenate(self._parts(x))

    def named(self, values: np.ndarray) -> dict[Any, Any]:
        """Return numbers in the order of `labels` under the names that the user gave."""
        named: dict[Any, Any] = {}
        ends = np.cumsum([len(entry.chosen) for entry in self._entries])
        for entry, part in zip(self._entries, np.split(values, ends[:-1]), strict=True):
            is_whole = np.ndim(entry.value) and len(part) == np.size(entry.value)
            value = part.reshape(np.shape(entry.value)) if is_whole else float(part[0])
            if is_whole and is_pandas(entry.value, "Series"):
                value = type(entry.value)(value, entry.value.index)
            put(named, entry.key, value)
        return named

    def show(self, x: np.ndarray, flagged: np.ndarray | None = None) -> str:
        """Return words such as "rho=0.9, sigma=0.1", for all of `x` or for bounded entries."""
        words = [f"{k}={v:.9g}" for k, v in zip(self.labels, self.values(x), strict=True)]
        if flagged is None:
            return ", ".join(words)
        parts = zip(self._entries, np.split(flagged, self._ends[:-1]), strict=True)
        shown = [flag for entry, part in parts for flag in [False] * entry.is_shares + list(part)]
        return ", ".join(compress(words, shown))

    def at_bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which entries are at their lower bound, and which at their upper."""
        slack = 1e-6 * self.scale(x)
        return x <= self.lower + slack, x >= self.upper - slack

    def scale(self, x: np.ndarray) -> np.ndarray:
        """Return the size of each entry, by which steps are measured."""
        size = np.maximum(abs(x), abs(self.start))
        size = np.where(self.is_odds | (size == 0), 1.0, size)
        return np.minimum(np.where(np.isnan(self.sizes), size, self.sizes), self.upper - self.lower)

    def _parts(self, x: Any) -> list[Any]:
        xp = np if isinstance(x, np.ndarray) else jax.numpy
        parts = xp.split(x, self._ends[:-1])
        for k, entry in enumerate(self._entries):
            if entry.is_shares:
                logs = xp.concatenate([xp.zeros(1), parts[k]])
                parts[k] = (odds := xp.exp(logs - logs.max())) / odds.sum()
        return parts

    def _paths(self, key: Keys) -> tuple[list[Keys], tuple[int, ...] | None]:
        """Return the places in `params` that a name stands for, and the element that it picks."""
        path, element = tuple(x for part in key for x in _steps(part)), None
        if match := _ELEMENT.fullmatch(str(path[-1])):
            path, element = (*path[:-1], match[1]), tuple(map(int, match[2].split(",")))
        known = [own for own, _ in leaves(self._params)]
        below = [own for own in known if own[: len(path)] == path]
        return below or [own for own in known if own[-len(path) :] == path] or [path], element

    def _limit(self, path: Keys, element: tuple[int, ...] | None, bounds: Any) -> None:
        """Set the bounds of what is free at a path, or of one element there."""
        name = ".".join(map(str, path)) + ("" if element is None else str(list(element)))
        is_idle = True
        for entry in (entry for entry in self._entries if path in entry.paths):
            named = _positions(entry.value, element)
            if (is_hit := np.isin(entry.chosen, named)).any():
                is_idle, at = False, np.searchsorted(named, entry.chosen[is_hit])
                entry.bounds[:, is_hit] = _sides(name, bounds, len(named))[:, at]
        if is_idle:
            raise InvalidParamsError(
                f"`bounds` has {[name]}, which `{self._what}` does not name. Add them there, or "
                "leave their bounds out."
            )

    def _read(self, key: Keys, given: Any) -> Iterator[_Entry]:
        paths, element = self._paths(key)
        values, depth = dict(leaves(self._params)), sum(len(_steps(part)) for part in key)
        name = ".".join(str(x) for part in key for x in _steps(part))
        if name == ".".join(map(str, paths[0][:depth])) and len(paths[0]) > depth:
            for path in paths:  # It names a level, all of whose parameters are free.
                if not (path in self._shares and callable(values[path])):
                    yield from self._read((*key, *path[depth:]), given)
            return
        value: Any = values[paths[0]] if paths[0] in values else self._default(paths[0])
        # For two entries, a list is their start and only a tuple their bounds.
        is_start = isinstance(given, list) and element is None and np.shape(value) == (2,)
        start, bounds = (None, given) if _is_pair(given) and not is_start else (given, None)
        if bounds is None and value is None:
            bounds = next((x for own, _, x in self._limits if paths[0] in own), None)
        if any(not np.array_equal(values[path], value) for path in paths[1:]):
            raise InvalidParamsError(
                f"`{self._what}` names {name!r}, which has different values at "
                f"{['.'.join(map(str, path)) for path in paths]}. Name one of those paths."
            )
        if start is not None and element is None:
            # Bare numbers for a Series follow its index, which need not be in the model's order.
            is_bare = not is_pandas(start, "Series") and np.shape(start) == np.shape(value)
            if not (is_bare and is_pandas(value, "Series")):
                value, start = np.array(start) if is_start else start, None
        if value is None and _is_pair(bounds) and np.isfinite(np.array(bounds, float)).all():
            value = np.array(bounds, float).mean(axis=0)
        if value is None:
            hint = did_you_mean(name, {path[-1] for path in values})
            raise InvalidParamsError(
                f"`{self._what}` names {name!r}, which `params` does not have.{hint} Give it a "
                f"start, there or as {self._what}={{{name!r}: start}}."
            )
        try:
            numbers = np.array(value, dtype=float)
            chosen = _positions(value, element)
            if start is not None:
                numbers.flat[chosen] = start
                value = type(value)(numbers, value.index) if is_pandas(value, "Series") else numbers
        except (TypeError, ValueError):
            numbers, chosen = np.full(1, np.nan), np.arange(1)
        if not np.isfinite(numbers.flat[chosen]).all() or not chosen.size:
            raise InvalidParamsError(
                f"`{self._what}` names {name!r}, but its start is {value!r:.60}. It must be a "
                "finite number, or an array of them that has any element that is named."
            )
        sides = _sides(name, bounds, len(chosen))
        yield _Entry(key, paths, value, chosen, sides, paths[0] in self._shares)


def own_value(model: Any, params: Any) -> Callable[[Keys], Any]:
    """Return what finds the value that a model itself gives a parameter, as a file does."""

    def find(path: Keys) -> Any:
        try:
            return own_value_of(model, path[-1], params)
        except InvalidParamsError:
            return None

    return find


def _asked(given: Any, what: str) -> list[tuple[Keys, Any]]:
    """Return each name, as the keys that lead to it, with what was said about it."""
    asked: list[tuple[Keys, Any]] = []
    if isinstance(given, Mapping):
        asked = list(leaves(given))
    elif isinstance(given, str | list | tuple | set):
        names = [given] if isinstance(given, str) else given
        names = sorted(names, key=str) if isinstance(names, set) else names
        asked = [((name,), None) for name in names]
    if not asked or not all(isinstance(x, str | tuple) and x for key, _ in asked for x in key):
        form = "(low, high)" if what == "bounds" else "a start or (low, high), or a list of names"
        raise InvalidParamsError(
            f"`{what}` must be a dict from names of parameters to {form}, not {given!r:.80}."
        )
    return asked


def _positions(value: Any, element: tuple[int, ...] | None) -> np.ndarray:
    """Return the flat positions of all of `value` or of an element; none if it has no such one."""
    if element is None:
        return np.arange(np.size(value))
    if is_pandas(value, "Series") and value.index.dtype.kind in "iuf":
        # As in pandas and in the table of results, the number is then a label, such as an age.
        return np.flatnonzero([(label,) == element for label in value.index])
    return np.flatnonzero([at == element for at in np.ndindex(np.shape(value))])


def _check_shares(entry: _Entry) -> None:
    numbers = np.asarray(entry.value, dtype=float)
    is_plain = len(entry.chosen) == numbers.size and not np.isfinite(entry.bounds).any()
    if entry.is_shares and not (is_plain and (numbers > 0).all()):
        raise InvalidParamsError(
            f"{'.'.join(map(str, entry.paths[0]))!r} are shares, which are free together and take "
            f"no bounds. Name them as {SHARES!r}, and start each above zero."
        )


def _sides(name: str, bounds: Any, count: int) -> np.ndarray:
    sides = np.tile([[-np.inf], [np.inf]], count)
    try:
        for side, bound in zip(sides, (None, None) if bounds is None else bounds, strict=True):
            side[:] = side if bound is None else np.ravel(bound)
    except (TypeError, ValueError):
        sides[:] = np.nan
    if not (sides[0] < sides[1]).all():
        raise InvalidParamsError(
            f"The bounds of {name!r} must be (low, high) with low < high, or None for either, "
            f"not {bounds!r}."
        )
    return sides


def _is_pair(given: Any) -> bool:
    return isinstance(given, tuple | list) and len(given) == 2


def _steps(part: Any, split: bool = True) -> Keys:
    if isinstance(part, tuple):
        return part
    return tuple(re.split(r"\.|__", part)) if split and isinstance(part, str) else (part,)
