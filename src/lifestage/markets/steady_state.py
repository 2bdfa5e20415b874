"""The steady state in which a path starts or ends."""

from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any

from lifestage.exceptions import InvalidParamsError
from lifestage.forward.choosers import SolvedProblem, is_small
from lifestage.forward.distribution import Masses, Population
from lifestage.forward.routes import mass_axes
from lifestage.problem import Inputs, grid_shape
from lifestage.results.distribution import Distribution, distribution_record
from lifestage.results.starting import openings
from lifestage.results.traced_distribution import TracedDistribution
from lifestage.solvers.engine import Engine
from lifestage.solvers.spans import Choices


class SteadyState:
    """A stationary distribution, or one by age whose ages are overlapping generations."""

    def __init__(self, distribution: Distribution) -> None:
        if isinstance(distribution, TracedDistribution):
            raise InvalidParamsError(
                "A parameter is traced by JAX, but a path or a Jacobian needs known values. Call "
                "it outside jax.jit, jax.grad and jax.vmap."
            )
        self.distribution, self.record = distribution, distribution_record(distribution)
        self.solved: SolvedProblem = next(iter(self.record.cohorts.values())).chooser.solved
        self.problem, self.is_endless = self.record.problem, self.record.is_stationary

    def own(self, period: int) -> int:
        """Return the model's period for one of `unrolled`."""
        return 0 if self.is_endless else period

    def unrolled(self, count: int) -> Engine:
        """Return the engine of a life cycle, or of `count` stationary periods in a row."""
        if not self.is_endless:
            return self.solved.engine
        periods = self.problem.periods * count
        problem = replace(self.problem, ages=tuple(range(count)), periods=periods, horizon=None)
        return Engine(problem, self.solved.engine.cache)

    def solution(self, periods: range) -> tuple[dict[int, Any], dict[tuple[int, str], Any]]:
        """Return the values and the marginals in some periods of `unrolled`."""
        values, marginals = self.solved.values, self.solved.marginals
        places = ((t, name) for t in periods for name in values[self.own(t)])
        return (
            {t: values[self.own(t)] for t in periods},
            {(t, x): found for t, x in places if (found := marginals.get((self.own(t), x)))},
        )

    @cached_property
    def choices(self) -> Choices:
        """Those on the grids that are small, where people do as they plan."""
        found = {}
        for place, (chooser, _) in self.record.cohorts.items():
            phases = chooser.phases
            size = prod(grid_shape(phases.decide.states))
            if phases.decide is phases.solve and is_small(self.solved, *place, size):
                bound = self.solved.bound(*place)
                found[place] = chooser.known or bound.engine.choose_on_grid(
                    bound.step, bound.inputs
                )
        return found

    @cached_property
    def openings(self) -> Masses:
        """The mass with which each period opens."""
        return openings(self.record)

    @cached_property
    def terminal(self) -> list[str]:
        """The Steps whose arrivals are replaced by newborns."""
        active = self.problem.periods[0] if self.is_endless else {}
        return [name for name, phases in active.items() if not phases.move.targets]

    @cached_property
    def newborns(self) -> Masses:
        """Where a cohort of mass 1 enters. It is empty if nobody is ever born."""
        if self.record.starts is None or (self.is_endless and not self.terminal):
            return {}
        return self._entering(self.solved.inputs)

    def newborns_at(self, inputs: Inputs) -> Masses:
        """Return the same under other inputs, which share the objects that are unchanged."""
        for period, name in self.newborns:
            phases, own = self.problem.periods[period][name], self.solved.inputs[period][name]
            read = [*(x.points for x in mass_axes(phases)), *(x.weights for x in phases.fresh)]
            if any(inputs[period][name][x] is not own[x] for x in own if x in read):
                return self._entering(inputs)
        return self.newborns

    def _entering(self, inputs: Inputs) -> Masses:
        assert self.record.starts is not None
        population = Population(self.solved._replace(inputs=inputs), None, lambda _: None)
        return population.placed(*self.record.starts)
