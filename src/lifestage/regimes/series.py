"""Turn a labelled pandas Series into the array that a function subscripts."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifestage.regimes.declarations import Identity
from lifestage.regimes.mistakes import listed, shown
from lifestage.regimes.model_warnings import odd_discount_factor, short_axes
from lifestage.regimes.outline import NEXT, Outline, Rule
from lifestage.regimes.signatures import Access
from lifestage.regimes.values import BAD_VALUE, Route, UnfitValueError
from lifestage.spaces.ages import AgeGrid
from lifestage.spaces.spelling import did_you_mean


@dataclass(frozen=True)
class Consumer:
    """The function that takes a parameter, and so decides the axes of a Series.

    Attributes:
        outlines: The model's regimes, by id.
        ages: The model's ages.
        outline: The function's regime.
        rules: Its variants. A grid has none.
        name: The parameter.
        warn: Takes a warning about a value.
    """

    outlines: Mapping[str, Outline]
    ages: AgeGrid
    outline: Outline
    rules: Sequence[Rule]
    name: str
    warn: Callable[[str], None]

    def __call__(self, series: Any, route: Route) -> np.ndarray:
        """Return the array of `series`, which lies at `route` inside the parameter."""
        try:
            values = series.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        except (TypeError, ValueError):
            raise self._unfit(f"holds {series.dtype} values. Give it numbers.") from None
        found = list(series.index.names)
        if route and not self._is_labelled(found, route):
            return self._in_order(series.index, values)
        names = self._subscript(route)
        outcome = [self.rules[0].key] if self._is_motion and self.rules[0].key in found else []
        levels = ["age" if name == "period" else name for name in names or ()] + outcome
        if names is None and (not outcome or found != outcome):
            return self._in_order(series.index, values)
        for name in names or ():
            if name != "period" and self._labels(name) is None:
                advice = "Write `period`." if name == "age" else "Use `derived_categoricals`."
                raise self._unfit(f"is subscripted by {name!r}, which has no labels. {advice}")
        if sorted(map(str, found)) != sorted(levels):
            raise self._unfit(
                f"has the index levels {found}, but needs {levels}, in any order. Name them with "
                "`rename_axis`; the level for `period` is 'age' and holds ages."
            )
        places = np.array([self._positions(series.index, level) for level in levels])
        kept = (places >= 0).all(axis=0)
        array = np.full([self._size(level) for level in levels], np.nan)
        cells = np.ravel_multi_index(tuple(places[:, kept]), array.shape)
        if (repeats := np.bincount(cells, minlength=1)[cells] > 1).any():
            twice = series.index[kept][repeats].tolist()[0]
            raise self._unfit(f"has several entries for {twice!r}. Keep one.")
        array.flat[cells] = values[kept]
        return array

    def likely_shape(self, *, as_probabilities: bool) -> tuple[int, ...]:
        """Return the shape that the function's code suggests for the parameter.

        With `as_probabilities`, a table in a MarkovTransition has a last axis of outcomes.
        """
        with suppress(UnfitValueError):
            names = self._subscript(()) or ()
            if as_probabilities and self._is_motion and self.rules[0].stochastic:
                rule = self.rules[0]
                is_vector = rule.role == "law" or rule.target is None
                names += (rule.key,) if is_vector and (names or len(rule.arguments) == 1) else ()
            return tuple(self._size("age" if x == "period" else x) or 1 for x in names)
        return (1,)

    def warn_about(self, value: Any) -> None:
        """Warn of an odd discount factor, and of a subscript that runs past the end of `value`."""
        for rule in self.rules:
            for message in odd_discount_factor(rule, self.name, value):
                self.warn(message)
            for chain in () if isinstance(value, np.generic) else rule.accesses[self.name]:
                names = [name for kind, step in chain if kind == "names" for name in step]
                reach = {name: self._reach(name, rule) for name in names}
                for name, size in short_axes(value, chain, reach):
                    self.warn(
                        f"{self._subject} is subscripted by {name!r}, which goes up to "
                        f"{reach[name] - 1}, but that axis has {size} entries. Beyond them, JAX "
                        "reads the last one. Lengthen the axis, or check the order of the axes."
                    )

    @property
    def _subject(self) -> str:
        return f"In regime {self.outline.name!r}, {self.name!r} of {self.rules[0].title}"

    def _in_order(self, index: Any, values: np.ndarray) -> np.ndarray:
        """Return `values`, with a warning if their labels say that they are out of order."""
        level = str(index.name)
        if self.rules and (level == "age" or self._labels(level)):
            with suppress(UnfitValueError):
                if (self._positions(index, level) != np.arange(len(index))).any():
                    self.warn(
                        f"{self._subject} is a Series whose entries are not in the model's order "
                        f"of {level!r}. They are taken as they come, since the function does not "
                        "subscript the Series itself by bare argument names. Do so, or reindex it."
                    )
        return values

    def _reach(self, name: str, rule: Rule) -> int:
        """Return how long an axis must be for the subscript `name`; 0 if that is unknown."""
        name = self._plain(name)
        if name in ("period", "age") and name not in self.outline.slots["functions"]:
            last = max(rule.periods or self.outline.periods, default=0)
            return 1 + (last if name == "period" else int(self.ages.period_to_age(last)))
        return len(self._labels(name) or ()) if name in rule.reads else 0

    def _plain(self, name: str) -> str:
        """Return what `name` stands for, if it is only another name."""
        entry = self.outline.slots["functions"].get(name)
        return entry.state if isinstance(entry, Identity) else name

    @property
    def _is_motion(self) -> bool:
        return bool(self.rules) and self.rules[0].role in ("law", "transition")

    def _is_labelled(self, levels: Sequence[Any], route: Route) -> bool:
        """Whether a Series in a leaf and its subscript both use the model's names."""
        with suppress(UnfitValueError):
            names = [*levels, *(self._subscript(route) or ())]
            return "period" not in levels and all(
                name in ("age", "period") or self._labels(str(name)) for name in names
            )
        return False

    def _subscript(self, route: Route) -> tuple[str, ...] | None:
        """Return the names in the function's one subscript of the value at `route`, if any."""
        found: set[Access] = set()
        for rule in self.rules:
            chains = [x for x in rule.accesses[self.name] if x[: len(route)] == route]
            steps = [chain[len(route)] for chain in chains if len(chain) > len(route)]
            subscripts = [step for step in steps if step.kind != "attribute"]
            found.update(subscripts)
            if len(subscripts) > 1 or len(found) > 1:
                raise self._unfit(
                    "is subscripted in several places, so its axes are unclear. Subscript it "
                    "once, or pass an array."
                )
        if not found:
            return None
        ((kind, names),) = found
        if kind != "names":
            raise self._unfit(
                f"has a computed subscript. Use bare argument names, as in {self.name}[period, "
                "health], and compute an index in a function of its own; or pass an array."
            )
        return tuple(map(self._plain, names))

    def _positions(self, index: Any, level: str) -> np.ndarray:
        """Return where each entry lies along a level's axis; -1 for an age off the grid."""
        codes, entries = index.get_level_values(level).factorize(use_na_sentinel=False)
        labels, places = self._labels(level) or (), []
        for entry in entries.tolist():
            if level == "age":
                if isinstance(entry, str) or not hasattr(entry, "__float__"):
                    raise self._unfit(f"has {shown(entry)} in the level 'age'. Give numbers.")
                places.append(-1)
                with suppress(ValueError):
                    places[-1] = self.ages.age_to_period(entry)
            elif entry in labels:
                places.append(labels.index(entry))
            else:
                raise self._unfit(
                    f"has the label {shown(entry)} in the level {level!r}."
                    f"{did_you_mean(entry, labels)} The labels are {listed(labels)}."
                )
        return np.array(places, dtype=np.int64)[codes]

    def _size(self, level: str) -> int:
        return self.ages.n_periods if level == "age" else len(self._labels(level) or ())

    def _labels(self, name: str) -> tuple[str, ...] | None:
        outline = self.outline
        if name == "next_regime":
            return tuple(self.outlines)
        if name.startswith(NEXT):
            cell, state = self.rules[0].target, name.removeprefix(NEXT)
            ahead = [target for target in self.outlines.values() if outline.precedes(target)]
            holders = [self.outlines[cell], outline] if cell else [outline, *ahead]
            return next(filter(None, (holder.labels(state) for holder in holders)), None)
        derived = outline.slots["derived_categoricals"].get(name)
        return outline.labels(name) or (derived and derived.categories)

    def _unfit(self, message: str) -> UnfitValueError:
        user = f" for {self.rules[0].title} of regime {self.outline.name!r}" if self.rules else ""
        return UnfitValueError(f", a Series{user}, {message}", BAD_VALUE)
