"""What a `Distribution` holds, and the sums of which its statistics are made."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from lifestage.forward.distribution import Cohort
from lifestage.forward.moves import process_states
from lifestage.forward.panel import Starts
from lifestage.forward.routes import CHANCE, Counts, Outcomes, integrals_of, mass_axes
from lifestage.forward.spans import totals
from lifestage.problem import ARRIVAL, Axis, Phases
from lifestage.results.grids import Grids
from lifestage.results.people_record import Part, PeopleRecord
from lifestage.results.run import Run
from lifestage.solvers.rows import VALUE


class DistributionRecord(PeopleRecord):
    """The cohorts of a population, by period and Step, and the run whose choices they follow.

    `starts` has the subjects with which it began, and their weights.
    """

    is_on_grid = True

    def __init__(
        self, cohorts: Sequence[Cohort], run: Run, starts: tuple[Starts, np.ndarray] | None = None
    ) -> None:
        self.cohorts = {(x.chooser.period, x.chooser.name): x for x in cohorts}
        self.run, self.problem, self.starts = run, run.engine.problem, starts
        self.ages, self.is_stationary = self.problem.ages, self.problem.horizon is not None
        self._summed: dict[tuple[str, int, str], float] = {}

    @cached_property
    def grids(self) -> dict[str, dict[int, Grids]]:
        """`[regime][period]`: the axes that hold the mass, and the actions."""
        grids: dict[str, dict[int, Grids]] = {}
        for period, name, _ in self.problem.active:
            grids.setdefault(name, {})[period] = self._grids_at(period, name)
        return grids

    def present(self, period: int, name: str) -> list[Cohort]:
        """Return the cohorts that are in a Step in `period`, those who stay there included."""
        is_terminal = not self.problem.periods[period][name].move.targets
        if is_terminal and self.problem.horizon:
            return []
        keys = [(arrival, name) for arrival in range(0 if is_terminal else period, period + 1)]
        return [self.cohorts[key] for key in keys if key in self.cohorts]

    def mass(self, period: int, regimes: Sequence[str]) -> Any:
        """Return the mass in some regimes, with those who stay in a terminal one."""
        cohorts = (x for name in self.first(period, regimes) for x in self.present(period, name))
        return sum(cohort.mass.sum() for cohort in cohorts)

    def outcomes(self, name: str, cohort: Cohort) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield, in blocks, the state, the value and the mass of all that has mass."""
        symbols = self.symbols([name], cohort.chooser.period, cohort.chooser.name)
        for block, tables in cohort.chooser.results(cohort.mass, Outcomes, *symbols):
            values, mass = map(block.by_state, tables)
            if (at := mass.nonzero())[0].size:
                yield block.own.start + at[0], values[at], mass[at]

    def parts(
        self, period: int, regimes: Sequence[str], names: Sequence[str], *, whole: bool
    ) -> list[Part]:
        """Return the rows of those who arrive in some regimes, as `PeopleRecord` describes."""
        return [
            Part(period, name, self._grids_at(period, name), self.columns(names, x, whole=whole))
            for name, x in self._arrivals(period, regimes).items()
        ]

    def columns(self, names: Sequence[str], cohort: Cohort, *, whole: bool) -> list[Any]:
        """Return some variables in each of a cohort's rows, and then the mass."""
        chooser, mass = cohort
        if whole and (size := prod(x.size for x in chooser.axes)) > len(mass):
            mass = np.bincount(chooser.index, mass, size)
            chooser = replace(chooser, index=np.arange(size))
        symbols = self.symbols(names, chooser.period, chooser.name)
        blocks = [
            [block.by_state(table).ravel() for table in tables]
            for block, tables in chooser.results(mass, Outcomes, *symbols)
        ]
        return blocks[0] if len(blocks) == 1 else [*map(np.concatenate, zip(*blocks, strict=True))]

    def sums(
        self, period: int, regimes: Sequence[str], name: str | None, key: str | None
    ) -> list[tuple[Axis | None, Any, Any]] | None:
        """Return the sums of each cohort that arrives, as `PeopleRecord` describes."""
        cohorts = self._arrivals(period, regimes)
        if key is None:
            return [
                (None, x.mass.sum(), self.sum(name, [x]) if name else 0.0) for x in cohorts.values()
            ]
        if not (axes := self.categories(key)).keys() >= cohorts.keys():
            return None
        return [(axes[x], self.counts(axes[x], cohort), 0.0) for x, cohort in cohorts.items()]

    def sum(self, name: str, cohorts: Sequence[Cohort]) -> float:
        """Return the sum of mass times `name` over some cohorts."""
        keys = [(name, chooser.period, chooser.name) for chooser, _ in cohorts]
        if not all(key in self._summed for key in keys):
            self.prepare_sums(name, cohorts)
        return sum(self._summed[key] for key in keys)

    def prepare_sums(self, name: str, cohorts: Sequence[Cohort]) -> None:
        """Take those sums for many cohorts at once, which is quicker than one by one."""
        alike: dict[Phases, list[Cohort]] = {}
        for cohort in cohorts:
            alike.setdefault(cohort.chooser.phases, []).append(cohort)
        for own in alike.values():
            [symbol] = self.symbols([name], own[0].chooser.period, own[0].chooser.name)
            for (chooser, _), total in zip(own, totals(own, symbol), strict=True):
                self._summed[name, chooser.period, chooser.name] = total

    def cell_axes(self, part: Part) -> list[int]:
        """Return the continuous states that are no processes, if all actions are smooth."""
        if not self.is_smooth:
            return []
        own = enumerate(part.grids.states)
        return [k for k, x in own if x.points and x.name not in self._processes[part.regime]]

    @cached_property
    def is_smooth(self) -> bool:
        """Whether all choices move smoothly with the parameters."""
        from lifestage.derivatives.queries import stepped_actions

        return not any(stepped_actions(self.run.engine, x) for x in self.problem.steps("decide"))

    def counts(self, axis: Axis, cohort: Cohort) -> np.ndarray:
        """Return the mass of a cohort in each category of a discrete variable."""
        parts = (counts for _, [counts] in cohort.chooser.results(cohort.mass, Counts, axis))
        return sum(parts, np.zeros(axis.size))

    def symbols(self, names: Sequence[str], period: int, regime: str) -> tuple[str, ...]:
        """Return what some names stand for in the `move` Step."""
        move, functions = (
            self.problem.periods[period][regime].move,
            self.run.targets.get(regime, {}),
        )
        own = {CHANCE, *(axis.name for axis in (*move.states, *move.actions))}
        return tuple(name if name in own else functions.get(name, VALUE) for name in names)

    def names(self, regime: str) -> set[str]:
        """Return the states, actions and functions of a regime."""
        steps = {x[regime].move for x in self.problem.periods if regime in x}
        variables = (axis.name for step in steps for axis in (*step.states, *step.actions))
        return {*variables, *self.run.targets.get(regime, ())}

    def listed(self) -> list[str]:
        """Return the regimes that results show."""
        return [name for name in self.problem.names if not name.endswith(ARRIVAL)]

    def living(self, regimes: Sequence[str]) -> list[str]:
        """Return those of some regimes that a statistic covers unless it is told which."""
        first = self.problem.periods[0]
        going_on = [x for x in regimes if self.is_stationary and first[x].move.targets]
        return going_on or list(regimes)

    def categories(self, name: str) -> dict[str, Axis]:
        """Return the axis of a discrete variable in each regime that has it."""
        return {
            step.name: axis
            for step in self.problem.moves
            for axis in step.states + step.actions
            if axis.name == name and axis.is_discrete
        }

    def counted(self, name: str) -> list[str]:
        """Return the regimes that a statistic covers unless it is told which."""
        return self.living(self.having(name, self.listed()))

    def first(self, period: int, names: Sequence[str]) -> list[str]:
        """Return the active Steps among `names` that follow no other of them within the period."""
        first: list[str] = []
        later: set[str] = set()
        for name, phases in self.problem.periods[period].items():
            if name in names and name not in later:
                first.append(name)
            if name in names or name in later:
                later.update(target.name for target in phases.move.targets if target.lag == 0)
        return first

    def _arrivals(self, period: int, regimes: Sequence[str]) -> dict[str, Cohort]:
        first = self.first(period, regimes)
        return {x: self.cohorts[period, x] for x in first if (period, x) in self.cohorts}

    def _grids_at(self, period: int, name: str) -> Grids:
        phases = self.problem.periods[period][name]
        drawn = tuple(axis for integral in integrals_of(phases) for axis in integral.axes)
        return Grids(mass_axes(phases), phases.move.actions, self.run.inputs[period][name], drawn)

    @cached_property
    def _processes(self) -> dict[str, set[str]]:
        return process_states(self.problem)
