"""The news of one period by wide differences, for choices that move in steps.

Their derivative is zero, though the population does respond. A change that moves many people to
another grid point shows roughly how, and that is enough to steer a search for prices.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lifestage.exceptions import PyLCMError
from lifestage.forward.choosers import SolvedProblem
from lifestage.forward.distribution import Population
from lifestage.markets.news import Columns, Frame, News, Period
from lifestage.results.distribution_record import DistributionRecord
from lifestage.solvers.backward import solve_backward
from lifestage.solvers.interface import Marginal
from lifestage.solvers.policy_evaluation import finite

# The steps that are tried, as shares of a parameter, until so many people change their choice.
_SHARES, _ENOUGH = 0.005 * 2.0 ** np.arange(8), 0.5
# Stands in for the size of a parameter that is zero.
_SOME = 0.1


class SteppedPeriod(Period):
    """A period whose news comes from differences, with a step for each parameter."""

    def __init__(self, frame: Frame, period: int, width: int, steps: np.ndarray) -> None:
        super().__init__(frame, period, width)
        self._steps = steps

    def news(self, later: Sequence[np.ndarray | None], columns: Columns) -> News:
        """Return what follows from the change in the next period's solution, and in the inputs."""
        frame, width = self._frame, self._width
        solution = [np.zeros((x.size, width)) for x in frame.solution(self._period)]
        arrivals: dict[str, np.ndarray] = {}
        statistics, deaths = np.zeros((frame.n_outputs, width)), np.zeros(width)
        for k in np.flatnonzero(columns.leads >= 0):
            own = [x if x is None else x[:, k] for x in later]
            for step in self._steps[columns.which[k]] * np.array([1, -1]):
                solved = self.solved(own, columns.leads[k], columns.which[k], step)
                sent, died, measured = self._moved(solved)
                for table, array in zip(
                    solution, _arrays(frame, solved, self._period), strict=True
                ):
                    with np.errstate(invalid="ignore"):
                        table[:, k] += array.ravel() / (2 * step)
                for name, mass in sent.items():
                    arrivals.setdefault(name, np.zeros((len(mass), width)))[:, k] += mass / (
                        2 * step
                    )
                statistics[:, k] += measured / (2 * step)
                deaths[k] += died / (2 * step)
        return News(
            [*map(finite, solution)], frame.with_births(arrivals, deaths, columns), statistics
        )

    def solved(self, later: Sequence[Any], lead: int, which: int, step: float) -> SolvedProblem:
        """Return this period solved, a step away from the steady state along one column."""
        frame, after = self._frame, self._period + 1
        engine, inputs = frame.solved.engine, list(frame.solved.inputs)
        for (t, name), symbol, table, needed in self._inputs:
            if lead == needed:
                value = inputs[t][name][symbol]
                moved = {symbol: (value + step * table[:, which].reshape(value.shape))[()]}
                inputs[t] = {**inputs[t], name: {**inputs[t][name], **moved}}
        values: dict[int, Any] = {after: {}} if frame.names(after) else {}
        marginals, changes = {}, iter(later)
        for name in frame.names(after):
            values[after][name], *rest = (
                x if (change := next(changes)) is None else x + step * change.reshape(x.shape)
                for x in frame.arrays(after, name)
            )
            if rest:
                marginals[after, name] = Marginal(frame.solved.marginals[after, name].state, *rest)
        known = values, marginals
        found = solve_backward(engine, inputs, on_fault=None, later=known, first=self._period)
        return SolvedProblem(engine, inputs, *found)

    def _moved(self, solved: SolvedProblem) -> tuple[dict[str, np.ndarray], float, np.ndarray]:
        """Return where the steady state's mass goes, how much dies, and the statistics' level."""
        frame, period = self._frame, self._period
        population, cohorts = Population(solved, None, lambda _: None), []
        masses = {place: x for place, x in frame.steady.openings.items() if place[0] == period}
        deaths, measured = 0.0, np.zeros(frame.n_outputs)
        for name in self._names:
            if (period, name) in masses:
                cohorts.append(population.cohort(period, name, masses[period, name]))
                for place, mass in population.push(cohorts[-1]):
                    masses[place] = masses.get(place, 0.0) + mass
                    deaths += mass.sum() * (place[1] in frame.steady.terminal)
        run = replace(frame.record.run, engine=solved.engine, inputs=solved.inputs)
        record = DistributionRecord(cohorts, run)
        for place, cohort in record.cohorts.items():
            for outputs, names, adjoints in frame.gradients.get(place, ()):
                columns = zip(adjoints, record.columns(names, cohort, whole=True), strict=True)
                measured[outputs] += sum(rows @ finite(column) for rows, column in columns)
        return {name: x for (t, name), x in masses.items() if t > period}, deaths, measured


def wide_steps(frame: Frame) -> np.ndarray:
    """Return for each parameter a step at which many people change their choice."""
    sizes = np.where(frame.directions.values == 0, _SOME, np.abs(frame.directions.values))
    steps, period = _SHARES[0] * sizes, frame.periods[len(frame.periods) // 2 - 1]
    probe = SteppedPeriod(frame, period, 1, steps)
    nothing = [None] * len(frame.solution(period + 1))
    for which, size in enumerate(sizes):
        for step in _SHARES * size:
            try:
                sides = [probe.solved(nothing, 0, which, x) for x in (step, -step)]
            except PyLCMError:
                break
            steps[which] = step
            if _share_that_switches(frame, period, sides) > _ENOUGH:
                break
    return steps


def _share_that_switches(frame: Frame, period: int, sides: Sequence[SolvedProblem]) -> float:
    switching = everyone = 0.0
    for name in frame.names(period):
        chooser, mass = frame.cohorts[period, name]
        if chooser.phases.decide.actions:
            low, high = (replace(chooser, solved=x, known=None).choice for x in sides)
            if low and high:
                differs = (low.actions != high.actions).reshape(len(mass), -1).mean(axis=1)
                switching, everyone = switching + mass @ differs, everyone + mass.sum()
    return switching / everyone if everyone else 0.0


def _arrays(frame: Frame, solved: SolvedProblem, period: int) -> list[np.ndarray]:
    """Return a period's solution, as `Frame.solution` lists it."""
    found: list[np.ndarray] = []
    for name in frame.names(period):
        own = solved.values[period][name], *solved.marginals.get((period, name), ())[1:]
        found += map(np.broadcast_to, own, (x.shape for x in frame.arrays(period, name)))
    return found
