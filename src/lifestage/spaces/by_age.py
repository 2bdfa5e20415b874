"""An argument of a process that is given as a pandas Series by age."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from lifestage.exceptions import GridInitializationError
from lifestage.spaces.ages import AgeGrid


@dataclass(frozen=True, repr=False)
class ByAge:
    """A frozen copy of the Series.

    Attributes:
        ages: Its index.
        entries: Its values, as numbers or nested tuples. Ages with NaN are left out.
        may_count_rows: Whether the index has no name and runs 0, 1, ..., as pandas' default does.
    """

    ages: tuple[float, ...]
    entries: tuple[Any, ...]
    may_count_rows: bool

    def __repr__(self) -> str:
        return f"<Series over {len(self.ages)} ages>"

    @classmethod
    def of(cls, series: Any, what: str, read: Callable[[Any, str], Any]) -> "ByAge":
        """Return the copy of `series`, with `read(entry, its description)` for each entry."""
        names, ages = list(series.index.names), series.index.tolist()
        if names not in (["age"], [None]) or not all(isinstance(age, Real) for age in ages):
            raise GridInitializationError(
                f"{what} can vary only with age, but the Series has the index levels {names} "
                f"and starts with {ages[:3]}. Give it one level, named 'age', that holds ages."
            )
        kept = [(age, x) for age, x in series.dropna().items()]
        if not kept:
            raise GridInitializationError(f"{what} is a Series with no entries. Fill it in.")
        return cls(
            tuple(float(age) for age, _ in kept),
            tuple(read(x, f"{what} at age {float(age):g}") for age, x in kept),
            names == [None] and ages == list(range(len(ages))),
        )

    def table(self, ages: Any, what: str) -> np.ndarray:
        """Return the entry of each period along a first axis, NaN where there is none."""
        if not isinstance(ages, AgeGrid):
            raise GridInitializationError(
                f"{what} is a Series by age, but an infinite horizon has no ages. Give one value."
            )
        if self.may_count_rows and ages.period_to_age(0) != 0:
            raise GridInitializationError(
                f"{what} has the unnamed index 0, 1, ..., but the first age is "
                f"{ages.period_to_age(0):g}. Index it by age: pd.Index(ages, name='age')."
            )
        table = np.full((ages.n_periods, *np.shape(self.entries[0])), np.nan)
        by_period: dict[int, list[Any]] = {}
        for age, entry in zip(self.ages, self.entries, strict=True):
            with suppress(ValueError):  # Other ages may serve other models.
                by_period.setdefault(ages.age_to_period(age), []).append(entry)
        for period, entries in by_period.items():
            if len(entries) > 1:
                raise GridInitializationError(
                    f"{what} has several entries for age {ages.period_to_age(period):g}. Keep one."
                )
            table[period] = entries[0]
        return table


def is_pandas(value: Any, kind: str) -> bool:
    """Return whether `value` is a "Series" or a "DataFrame", without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))
