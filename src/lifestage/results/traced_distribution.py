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

    def quantile(self, name: str, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since mass lies on a grid."""
        raise NoDerivativeError(
            f"JAX cannot trace a quantile of {name!r}, which jumps from node to node as the mass "
            "moves. Take the mean of a smooth function, or use an optimiser that needs no "
            "derivatives, outside jax.jit."
        )

    def to_xarray(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since labelled arrays hold known numbers."""
        raise NoDerivativeError(
            "JAX cannot trace to_xarray(). Use mean(), total(), shares() or mass()."
        )


class TracedRecord(DistributionRecord):
    """It takes its sums from a population that JAX traces."""

    def __init__(self, population: TracedPopulation, run: Run) -> None:
        cohorts: Any = [_Cohort(_Place(*x), mass) for x, mass in population.masses().items()]
        super().__init__(cohorts, run)
        self._totals: Callable[..., Any] = cache(population.totals)
        self._counts: Callable[..., Any] = cache(population.counts)

    def sum(self, name: str, cohorts: Sequence[Any]) -> Any:
        """Return the sum of mass times `name` over some cohorts."""
        total = jnp.zeros(())
        for (period, regime), _ in cohorts:
            symbol = self.symbol(name, regime, self.problem.periods[period][regime])
            total += self._totals(regime, symbol)[period]
        return total

    def counts(self, axis: Axis, cohort: Any) -> Any:
        """Return the mass of a cohort in each category of a discrete variable."""
        return self._counts(cohort.chooser.name, axis)[cohort.chooser.period]
