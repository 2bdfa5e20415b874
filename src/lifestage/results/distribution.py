"""The distribution of a population over states, and statistics of what it does."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np

from lifestage.forward.distribution import Cohort, placed
from lifestage.io.entries import show_ages
from lifestage.kernels.reference import mesh
from lifestage.results.distribution_record import DistributionRecord
from lifestage.results.grids import labels_of
from lifestage.results.labelled import regime_dataset
from lifestage.results.markup import card, regime_table
from lifestage.results.queries import read_regime
from lifestage.results.solution import Solution
from lifestage.solvers.points import take
from lifestage.spaces.arguments import are_shares, namespace


class Distribution:
    """The mass on the grid of each regime: by age, or stationary. All of it sums to one.

    A statistic takes the `name` of a state, an action or a model function, or a panel's "value".
    It covers the regimes that have that name, or those in `regime`, and a terminal regime counts
    those who have just arrived in it, as a panel's rows do. The result is a labelled array over the
    ages, or a number with one `age` or under an infinite horizon. `by="regime"` keeps them apart.
    """

    def __init__(self, record: DistributionRecord, solution: Solution) -> None:
        self._record, self._solution = record, solution
        self._problem = record.problem

    def __repr__(self) -> str:
        span = "stationary" if self._problem.horizon else f"ages {show_ages(self._problem.ages)}"
        return f"Distribution({span}, regimes={self._record.regimes(None)})"

    def _repr_html_(self) -> str:
        ages = None if self._problem.horizon else self._problem.ages
        title = "Stationary distribution" if ages is None else "Distribution by age"
        return card(title, regime_table(self._record.grids, ages))

    @property
    def solution(self) -> Solution:
        """The solution that the population follows."""
        return self._solution

    def mean(self, name: str, regime: Any = None, *, age: Any = None, by: str | None = None) -> Any:
        """Return the mean among those who have `name`; NaN where there are none."""

        def mean(cohorts: list[Cohort]) -> Any:
            mass = sum(cohort.mass.sum() for cohort in cohorts)
            return _ratio(self._record.sum(name, cohorts), mass)

        return self._record.statistic(name, regime, age, by, mean)

    def total(
        self, name: str, regime: Any = None, *, age: Any = None, by: str | None = None
    ) -> Any:
        """Return the sum of mass times `name`, to which those who lack it add nothing."""
        return self._record.statistic(name, regime, age, by, partial(self._record.sum, name))

    def quantile(
        self, name: str, q: Any, regime: Any = None, *, age: Any = None, by: str | None = None
    ) -> Any:
        """Return the least value at or below which lies the share `q`, a number or a list."""
        levels = np.asarray(q)
        if levels.ndim > 1 or not are_shares(levels):
            raise ValueError(f"q must be a number from 0 to 1, or a list of them, not {q!r}.")

        def quantile(cohorts: list[Cohort]) -> Any:
            parts = [part[1:] for cohort in cohorts for part in self._record.outcomes(name, cohort)]
            values, mass = (np.concatenate([[], *(part[k] for part in parts)]) for k in (0, 1))
            if not values.size or np.isnan(values).any():
                return np.full(levels.shape, np.nan)
            # A share that equals q but for rounding counts as q.
            found = np.quantile(values, levels * (1 - 1e-12), weights=mass, method="inverted_cdf")
            return np.where(levels == 1, values.max(), found)

        extra = {"quantile": levels} if levels.ndim else {}
        return self._record.statistic(name, regime, age, by, quantile, extra)

    def shares(
        self, name: str, regime: Any = None, *, age: Any = None, by: str | None = None
    ) -> Any:
        """Return the share of each category of a discrete state or action, by label."""
        axes = self._record.categories(name)
        labels = labels_of(*axes.values())

        def shares(cohorts: list[Cohort]) -> Any:
            total = np.zeros(len(labels))
            for cohort in cohorts:
                if (axis := axes.get(cohort.chooser.name)) is None:
                    raise ValueError(
                        f"{name!r} is no discrete state or action of regime "
                        f"{cohort.chooser.name!r}. Use mean() or quantile()."
                    )
                is_label = np.array([[x == y for y in labels] for x in labels_of(axis)], float)
                total = total + self._record.counts(axis, cohort) @ is_label
            return _ratio(total, total.sum())

        return self._record.statistic(name, regime, age, by, shares, {name: np.array(labels)})

    def mass(self, regime: Any = None, *, age: Any = None, by: str | None = None) -> Any:
        """Return the mass in all regimes, or in some. The dead stay in their terminal regime.

        Under an infinite horizon newborns take their place at once, so they have no mass.
        """
        regimes = self._record.regimes(regime)

        def mass(period: int, names: Sequence[str]) -> float:
            return sum(
                cohort.mass.sum()
                for name in self._record.first(period, names)
                for cohort in self._record.present(period, name)
            )

        periods = range(len(self._problem.periods))
        return self._record.table("mass", regimes, periods, age, by, mass, {})

    def to_xarray(self, regime: str | None = None, names: Sequence[str] = ()) -> Any:
        """Return the mass over a regime's ages and grid of states, as a labelled array.

        With `names`, it is a Dataset of `mass` and the mean of each at each state that has mass.
        """
        regime = read_regime(self._record.grids, regime)
        grids = self._record.grids[regime]
        names = [names] if isinstance(names, str) else list(names)
        shape = (len(grids), *next(iter(grids.values())).shape)
        arrays = {name: np.full((len(grids), prod(shape[1:])), np.nan) for name in names}
        for name in names:
            self._record.having(name, [regime])
        mass = np.zeros((len(grids), prod(shape[1:])))
        for k, (period, grid) in enumerate(grids.items()):
            for chooser, present in self._record.present(period, regime):
                if chooser.period == period:
                    mass[k, chooser.index] += present
                else:  # The nodes may have moved since they died.
                    states = take(mesh(chooser.axes, chooser.bound.inputs), chooser.index)
                    cache = chooser.solved.engine.cache
                    mass[k] += placed(cache, grid.states, grid.inputs, states, present)
            for name in names if (period, regime) in self._record.cohorts else ():
                cohort = self._record.cohorts[period, regime]
                total = np.zeros(len(cohort.mass))
                for source, values, weights in self._record.outcomes(name, cohort):
                    np.add.at(total, source, values * weights)
                some = cohort.mass > 0
                arrays[name][k, cohort.chooser.index[some]] = total[some] / cohort.mass[some]
        variables = {name: x.reshape(shape) for name, x in {"mass": mass, **arrays}.items()}
        ages = np.take(self._problem.ages, list(grids))
        dataset = regime_dataset(regime, ages, list(grids.values()), variables)
        dataset = dataset.squeeze("age", drop=True) if self._problem.horizon else dataset
        return dataset if names else dataset["mass"].assign_attrs(dataset.attrs)

    def plot(
        self,
        name: str | None = None,
        regime: Any = None,
        *,
        by: str | None = None,
        age: Any = None,
        quantiles: Sequence[float] = (0.1, 0.25, 0.75, 0.9),
    ) -> Any:
        """Return a plotly figure, as `SimulationResult.plot` does; if stationary, a histogram."""
        from lifestage.results.plots.populations import plot_population

        return plot_population(self._record, name, regime, by=by, age=age, quantiles=quantiles)


def distribution_record(distribution: Distribution) -> DistributionRecord:
    """Return what a distribution holds, for lifestage's own use."""
    return distribution._record  # noqa: SLF001


def _ratio(total: Any, mass: Any) -> Any:
    """Return NaN where there is no mass, in a way that leaves other derivatives finite."""
    xp = namespace(total, mass)
    return xp.where(mass == 0, np.nan, total / xp.where(mass == 0, 1.0, mass))
