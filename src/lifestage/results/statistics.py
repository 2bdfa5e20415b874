"""The statistics that distributions, panels, cross-sections and transition paths share."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from lifestage.results import weighted
from lifestage.spaces.arguments import are_shares

# The name of a state, an action or a model function, or a function of such names.
Variable = str | Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Statistic:
    """A question about some people.

    Attributes:
        label: Names the answer.
        variables: What is measured of each person.
        formula: Takes the weights of one group and then each variable. If `is_sum`, it takes the
            mass of all groups and their sums of mass times the variable.
        regime: As the user gave it.
        age: Likewise.
        by: Likewise.
        is_sum: Whether those sums are all that it needs.
        categories: A discrete variable whose labels are a last axis of the groups.
        extra: The coordinates of further axes of the answer.
        along: A state in which the variable's derivative takes its place.
        interpolates: Whether the formula also takes the width of each value's cell.
    """

    label: str
    variables: tuple[Variable, ...]
    formula: Callable[..., Any]
    regime: Any
    age: Any
    by: Any
    is_sum: bool = False
    categories: str | None = None
    extra: Mapping[str, np.ndarray] = field(default_factory=dict)
    along: str | None = None
    interpolates: bool = False


class Statistics:
    """The statistics of a population.

    `name` is a state, an action, a model function, a panel's "value", or a function that takes
    such names and works entry by entry. A statistic covers the regimes that have it, or those in
    `regime`. `age` picks one age or several. `by` keeps groups apart: a discrete state or action,
    a process, "regime", "age", or a list of those.
    """

    def mean(self, name: Variable, regime: Any = None, *, age: Any = None, by: Any = None) -> Any:
        """Return the mean among those who have `name`; NaN where there are none."""
        return self._ask((name,), _mean, regime, age, by, is_sum=True)

    def total(self, name: Variable, regime: Any = None, *, age: Any = None, by: Any = None) -> Any:
        """Return the sum of mass times `name`, to which those who lack it add nothing."""
        return self._ask((name,), _total, regime, age, by, is_sum=True)

    def mass(self, regime: Any = None, *, age: Any = None, by: Any = None) -> Any:
        """Return the mass in all regimes, or in some.

        By age, the dead stay in their terminal regime. In a stationary distribution newborns take
        their place at once, so they have no mass.
        """
        return self._answer(Statistic("mass", (), _mass, regime, age, by, is_sum=True))

    def shares(self, name: str, regime: Any = None, *, age: Any = None, by: Any = None) -> Any:
        """Return the share of each category of a discrete state or action, by label."""
        question = Statistic(name, (), _shares, regime, age, by, is_sum=True, categories=name)
        return self._answer(question)

    def variance(
        self, name: Variable, regime: Any = None, *, age: Any = None, by: Any = None
    ) -> Any:
        """Return the mean squared deviation from the mean."""
        return self._ask((name,), weighted.variance, regime, age, by)

    def correlation(
        self,
        name: Variable,
        other: Variable,
        regime: Any = None,
        *,
        age: Any = None,
        by: Any = None,
    ) -> Any:
        """Return the correlation of two variables among those who have both."""
        return self._ask((name, other), weighted.correlation, regime, age, by)

    def quantile(
        self,
        name: Variable,
        q: Any,
        regime: Any = None,
        *,
        age: Any = None,
        by: Any = None,
        interpolate: bool = True,
    ) -> Any:
        """Return the least value at or below which lies the share `q`, a number or a list.

        If all of a distribution's actions are smooth, the mass on a node stands for the cells on
        either side, so that the quantile moves smoothly too. `interpolate=False` keeps it on nodes.
        """
        levels, extra = _levels(q, "q", "quantile")
        formula = partial(weighted.quantile, levels=levels)
        return self._ask((name,), formula, regime, age, by, extra=extra, interpolates=interpolate)

    def gini(self, name: Variable, regime: Any = None, *, age: Any = None, by: Any = None) -> Any:
        """Return the Gini coefficient. With negative values it may exceed 1."""
        return self._ask((name,), weighted.gini, regime, age, by)

    def lorenz(
        self, name: Variable, q: Any = None, regime: Any = None, *, age: Any = None, by: Any = None
    ) -> Any:
        """Return the share of the total that the poorest share `q` hold; by default each 1%."""
        levels, extra = _levels(np.arange(101) / 100 if q is None else q, "q", "share")
        formula = partial(weighted.lorenz, levels=levels)
        return self._ask((name,), formula, regime, age, by, extra=extra)

    def top_share(
        self, name: Variable, share: Any, regime: Any = None, *, age: Any = None, by: Any = None
    ) -> Any:
        """Return the share of the total that the richest `share` hold, a number or a list."""
        levels, extra = _levels(share, "share", "share")

        def formula(weights: Any, values: Any) -> Any:
            return weighted.lorenz(weights, -values, levels=levels)

        return self._ask((name,), formula, regime, age, by, extra=extra)

    def slope(
        self, name: Variable, state: str, regime: Any = None, *, age: Any = None, by: Any = None
    ) -> Any:
        """Return the mean derivative in a continuous state, such as the propensity to consume.

        It is taken between neighbouring nodes of that state, so it includes changes of choice.
        """
        if not isinstance(state, str):
            raise ValueError(f"slope() takes the name of one state, not {state!r}.")
        return self._ask((name,), _mean, regime, age, by, is_sum=True, along=state)

    def _ask(self, variables: tuple[Variable, ...], *args: Any, **options: Any) -> Any:
        return self._answer(Statistic(label_of(variables[0]), variables, *args, **options))

    def _answer(self, statistic: Statistic) -> Any:
        raise NotImplementedError


def mean_of_all(variable: Variable) -> Statistic:
    """Return the question for the mean among everyone who has a variable."""
    return Statistic(label_of(variable), (variable,), _mean, None, None, None, is_sum=True)


def label_of(variable: Variable) -> str:
    """Return what results and messages call a variable."""
    return getattr(variable, "__name__", "function") if callable(variable) else str(variable)


def names_in(variable: Variable) -> list[str]:
    """Return the names that a variable reads. Arguments with a default keep it."""
    if not callable(variable):
        return [variable]
    arguments = inspect.signature(variable).parameters.values()
    return [x.name for x in arguments if x.default is x.empty]


def _levels(given: Any, argument: str, axis: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    levels = np.asarray(given)
    if levels.ndim > 1 or not levels.size or not are_shares(levels):
        raise ValueError(
            f"{argument} must be a number from 0 to 1, or a list of them, not {given!r}."
        )
    return levels.astype(float), {axis: levels} if levels.ndim else {}


def _mean(mass: Any, total: Any) -> Any:
    return weighted.ratio(total, mass)


def _total(mass: Any, total: Any) -> Any:
    return total


def _mass(mass: Any, total: Any) -> Any:
    return mass


def _shares(mass: Any, total: Any) -> Any:
    return weighted.ratio(mass, mass.sum(axis=-1, keepdims=True))
