"""A distribution under a JAX transformation."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp

from lifestage.derivatives.population import TracedPopulation
from lifestage.exceptions import NoDerivativeError
from lifestage.problem import Axis
from lifestage.results.distribution import Distribution
from lifestage.results.run import Run
from lifestage.results.solution import Solution


class _Place(NamedTuple):
    period: int
    name: str


class _Cohort(NamedTuple):
    """Stands in for a cohort. Its mass is one number."""

    chooser: _Place
    mass: Any


class TracedDistribution(Distribution):
    """Its statistics are JAX arrays, with the axes that the labelled ones have."""

    def __init__(self, population: TracedPopulation, run: Run, solution: Solution) -> None:
        cohorts: Any = [
            _Cohort(_Place(period, name), mass)
            for name in run.engine.problem.names
            for period, mass in population.masses(name).items()
        ]
        super().__init__(cohorts, run, solution)
        self._totals: Callable[..., Any] = cache(population.totals)
        self._shares: Callable[..., Any] = cache(population.shares)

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

    def _sum(self, name: str, cohorts: Sequence[Any]) -> Any:
        total = jnp.zeros(())
        for (period, regime), _ in cohorts:
            symbol = self._symbol(name, regime, self._problem.periods[period][regime])
            total += self._totals(regime, symbol)[period]
        return total

    def _counts(self, axis: Axis, cohort: Any) -> Any:
        return self._shares(cohort.chooser.name, axis.name, axis.size)[cohort.chooser.period]
