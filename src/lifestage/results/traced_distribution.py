"""A distribution under a JAX transformation."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp

from lifestage.derivatives.population import TracedPopulation
from lifestage.exceptions import NoDerivativeError
from lifestage.problem import Axis
from lifestage.results.distribution import Distribution
from lifestage.results.distribution_record import DistributionRecord
from lifestage.results.run import Run


class _Place(NamedTuple):
    period: int
    name: str


class _Cohort(NamedTuple):
    """Stands in for a cohort. Its mass is one number."""

    chooser: _Place
    mass: Any


class TracedDistribution(Distribution):
    """Its statistics are JAX arrays, with the axes that the labelled ones have."""

    def to_xarray(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since labelled arrays hold known numbers."""
        raise NoDerivativeError(
            "JAX cannot trace to_xarray(). Use a statistic, such as mean() or mass() with `by`."
        )


class TracedRecord(DistributionRecord):
    """It takes its sums from a population that JAX traces."""

    def __init__(self, population: TracedPopulation, run: Run) -> None:
        cohorts: Any = [_Cohort(_Place(*x), mass) for x, mass in population.masses().items()]
        super().__init__(cohorts, run)
        self._totals: Callable[..., Any] = cache(population.totals)
        self._counts: Callable[..., Any] = cache(population.counts)
        self._outcomes: Callable[..., Any] = cache(population.outcomes)

    def sum(self, name: str, cohorts: Sequence[Any]) -> Any:
        """Return the sum of mass times `name` over some cohorts."""
        total = jnp.zeros(())
        for (period, regime), _ in cohorts:
            total += self._totals(regime, *self.symbols([name], period, regime))[period][0]
        return total

    def columns(self, names: Sequence[str], cohort: Any, *, whole: bool) -> list[Any]:
        """Return some variables in each row of a cohort's grid, and then the mass."""
        period, regime = cohort.chooser
        return self._outcomes(regime, *self.symbols(names, period, regime))[period]

    def counts(self, axis: Axis, cohort: Any) -> Any:
        """Return the mass of a cohort in each category of a discrete variable."""
        return self._counts(cohort.chooser.name, axis)[cohort.chooser.period][0]
