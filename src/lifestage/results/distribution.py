"""The distribution of a population over states, and statistics of what it does."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from lifestage.forward.distribution import placed
from lifestage.io.entries import show_ages
from lifestage.kernels.reference import mesh
from lifestage.results.aggregation import by_age
from lifestage.results.cross_section import CrossSection
from lifestage.results.distribution_record import DistributionRecord
from lifestage.results.labelled import regime_dataset
from lifestage.results.markup import card, regime_table
from lifestage.results.queries import read_regime
from lifestage.results.solution import Solution
from lifestage.results.statistics import Statistic, Statistics, Variable
from lifestage.solvers.points import take


class Distribution(Statistics):
    """The mass on the grid of each regime: by age, or stationary. All of it sums to one.

    A statistic is a labelled array over the ages, or a number with one `age` or under an infinite
    horizon. A terminal regime counts those who have just arrived in it, as a panel's rows do.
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

    def cross_section(self, growth: float = 0.0) -> CrossSection:
        """Return the ages pooled, with each cohort `1 + growth` times the one before."""
        return CrossSection(self._record, growth)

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

    def plot_lorenz(self, name: Variable, regime: Any = None, **options: Any) -> Any:
        """Return a plotly figure of the Lorenz curve of all ages. It also takes `age` and `by`."""
        return self.cross_section().plot_lorenz(name, regime, **options)

    def _answer(self, statistic: Statistic) -> Any:
        return by_age(self._record, statistic)


def distribution_record(distribution: Distribution) -> DistributionRecord:
    """Return what a distribution holds, for lifestage's own use."""
    return distribution._record  # noqa: SLF001
