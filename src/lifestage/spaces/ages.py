"""The ages of a life cycle, one per period, and the infinite horizon that has none."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import GridInitializationError
from lifestage.spaces.arguments import as_count, as_float, as_scalar, check_span
from lifestage.spaces.spelling import did_you_mean

_PERIODS_PER_YEAR = {"Y": 1, "Q": 4, "M": 12}
_METHODS = ("value_iteration", "policy_iteration", "newton")

# Monthly ages are no exact floats, so an age that a user computed may be off by rounding.
_AGE_TOLERANCE = 1e-9


@dataclass(frozen=True, init=False, repr=False)
class AgeGrid:
    """The age in each period, in years.

    Attributes:
        exact_values: The ages, as ints where whole and otherwise as Fractions.
        exact_step_size: The years between periods, or None if the ages were listed.
    """

    exact_values: tuple[int | Fraction, ...]
    exact_step_size: int | Fraction | None

    def __init__(
        self,
        start: int | Fraction | None = None,
        stop: int | Fraction | None = None,
        step: str | None = None,
        *,
        exact_values: Iterable[int | Fraction] | None = None,
    ) -> None:
        """Give either `start`, `stop` and `step`, or `exact_values`.

        Args:
            start: The first age.
            stop: The last age, which is included.
            step: An optional integer and a unit: "Y", "2Y", "Q" (a quarter) or "M" (a month).
            exact_values: Any rising ages.
        """
        ranged = {"start": start, "stop": stop, "step": step}
        given = [name for name, value in ranged.items() if value is not None]
        if exact_values is None and len(given) == len(ranged):
            ages, size = _age_range(start, stop, step)
        elif exact_values is not None and not given:
            ages, size = _age_list(exact_values), None
        else:
            given += [] if exact_values is None else ["exact_values"]
            raise GridInitializationError(
                "AgeGrid takes either `start`, `stop` and `step`, or `exact_values`, but got "
                f'{given or "none"}. For example: AgeGrid(start=25, stop=65, step="Y").'
            )
        self.__dict__.update(exact_values=ages, exact_step_size=size)

    def __repr__(self) -> str:
        ages = self.exact_values
        if self.exact_step_size is None:
            return f"AgeGrid(exact_values={ages!r})"
        months = int(12 * self.exact_step_size)
        step = f"{months}M" if months % 12 else f"{months // 12}Y"
        return f"AgeGrid(start={ages[0]!r}, stop={ages[-1]!r}, step={step!r})"

    @property
    def values(self) -> jax.Array:
        """The ages as an array: int32 if all are whole, otherwise float."""
        return jnp.asarray(np.array(self._numbers, np.int32 if self.is_integer else np.float64))

    @cached_property
    def is_integer(self) -> bool:
        """Whether all ages are whole years."""
        return all(isinstance(age, int) for age in self.exact_values)

    @property
    def n_periods(self) -> int:
        """The number of ages."""
        return len(self.exact_values)

    @property
    def step_size(self) -> float | None:
        """The years between periods, or None if the ages were listed."""
        return None if self.exact_step_size is None else float(self.exact_step_size)

    def period_to_age(self, period: int) -> int | float:
        """Return the age in `period`: an int if all ages are whole, otherwise a float.

        Raises:
            IndexError: If there is no such period. Periods count from 0.
        """
        if not 0 <= period < self.n_periods:
            raise IndexError(f"Period {period} is outside the periods 0 to {self.n_periods - 1}.")
        return self._numbers[period]

    def age_to_period(self, age: float | Fraction) -> int:
        """Return the period in which people are `age` years old.

        Raises:
            ValueError: If that is no age of the grid.
        """
        number = as_scalar(age)
        if isinstance(number, Real):
            gaps = np.abs(np.subtract(self._numbers, float(number)))
            if gaps.min() <= _AGE_TOLERANCE:
                return int(gaps.argmin())
        raise ValueError(f"Age {number!r} is not among the ages of {self!r}.")

    def get_periods_where(self, predicate: Callable[[Any], Any]) -> tuple[int, ...]:
        """Return the periods whose age, as `period_to_age` gives it, meets `predicate`."""
        return tuple(period for period, age in enumerate(self._numbers) if predicate(age))

    @cached_property
    def _numbers(self) -> tuple[int | float, ...]:
        return tuple(map(int if self.is_integer else float, self.exact_values))


@dataclass(frozen=True, kw_only=True)
class InfiniteHorizon:
    """Time without end, in which all periods are alike. It takes the place of an `AgeGrid`.

    Attributes:
        tolerance: How far the values may be from the fixed point. It is absolute, but relative
            to the typical value if that is below 1 in size.
        max_iterations: How often to apply the Bellman operator before giving up.
        method: "value_iteration", "policy_iteration" or "newton", or None for the fastest that
            applies. The last two are one method: it evaluates the current choices exactly.
    """

    tolerance: float = 1e-8
    max_iterations: int = 100_000
    method: str | None = None

    def __post_init__(self) -> None:
        tolerance = as_float(self.tolerance, "`tolerance` of InfiniteHorizon")
        most = as_count(self.max_iterations, "`max_iterations` of InfiniteHorizon", least=1)
        if tolerance <= 0:
            raise GridInitializationError(
                f"`tolerance` of InfiniteHorizon must be positive, not {tolerance:g}."
            )
        if self.method is not None and self.method not in _METHODS:
            raise GridInitializationError(
                f"`method` of InfiniteHorizon must be one of {_METHODS} or None, not "
                f"{self.method!r}.{did_you_mean(str(self.method), _METHODS)}"
            )
        self.__dict__.update(tolerance=tolerance, max_iterations=most)


def _age_range(
    start: Any, stop: Any, step: Any
) -> tuple[tuple[int | Fraction, ...], int | Fraction]:
    start, stop = _age(start, "`start`"), _age(stop, "`stop`")
    check_span(start, stop, "AgeGrid")
    match = isinstance(step, str) and re.fullmatch(r"(0*[1-9]\d*)?([YQM])", step.strip().upper())
    if not match:
        raise GridInitializationError(
            "`step` of AgeGrid must be a string of an optional positive integer and Y (years), "
            f'Q (quarters) or M (months), such as "Y" or "6M", not {step!r}.'
        )
    size = _simplest(Fraction(int(match[1] or 1), _PERIODS_PER_YEAR[match[2]]))
    n_steps, rest = divmod(stop - start, size)
    if rest:
        raise GridInitializationError(
            f"The step {step!r} of AgeGrid does not divide the span from {start} to {stop}. "
            f"Stop at {stop - rest} or {stop - rest + size}, or change the step."
        )
    return tuple(_simplest(start + period * size) for period in range(n_steps + 1)), size


def _age_list(values: Any) -> tuple[int | Fraction, ...]:
    is_listed = isinstance(values, Iterable) and getattr(values, "ndim", 1) == 1
    ages = tuple(_age(value, "Each of `exact_values`") for value in values) if is_listed else ()
    if not ages:
        raise GridInitializationError(
            f"`exact_values` of AgeGrid must list one or more ages, not {values!r}."
        )
    for earlier, later in pairwise(ages):
        if earlier >= later:
            raise GridInitializationError(
                f"`exact_values` of AgeGrid must rise strictly, but {later} follows {earlier}."
            )
    return ages


def _age(value: Any, what: str) -> int | Fraction:
    age = as_scalar(value)
    if isinstance(age, bool) or not isinstance(age, int | Fraction):
        raise GridInitializationError(
            f"{what} of AgeGrid must be an int or a Fraction, so that ages are exact, not "
            f"{value!r}. Write 25 for 25.0, and Fraction(51, 2) for 25.5."
        )
    if age < 0:
        raise GridInitializationError(f"{what} of AgeGrid must not be negative, but got {age}.")
    return _simplest(age)


def _simplest(number: int | Fraction) -> int | Fraction:
    return int(number) if number.denominator == 1 else number
