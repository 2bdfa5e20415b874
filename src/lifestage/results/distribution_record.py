"""What a `Distribution` holds, and the sums of which its statistics are made."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lifestage._lazy import xr
from lifestage.forward.distribution import Cohort
from lifestage.forward.routes import Counts, Outcomes, Total, mass_axes
from lifestage.io.entries import valid_periods
from lifestage.problem import ARRIVAL, Axis, Phases
from lifestage.results.grids import Grids, age_array
from lifestage.results.run import Run
from lifestage.solvers.rows import VALUE
from lifestage.spaces.arguments import namespace
from lifestage.spaces.spelling import check_among


class DistributionRecord:
    """The cohorts of a population, by period and Step, and the run whose choices they follow."""

    def __init__(self, cohorts: Sequence[Cohort], run: Run) -> None:
        self.cohorts = {(x.chooser.period, x.chooser.name): x for x in cohorts}
        self.run, self.problem = run, run.engine.problem

    @cached_property
    def grids(self) -> dict[str, dict[int, Grids]]:
        """`[regime][period]`: the axes that hold the mass, and the actions."""
        grids: dict[str, dict[int, Grids]] = {}
        for period, name, phases in self.problem.active:
            own = Grids(mass_axes(phases), phases.move.actions, self.run.inputs[period][name])
            grids.setdefault(name, {})[period] = own
        return grids

    def present(self, period: int, name: str) -> list[Cohort]:
        """Return the cohorts that are in a Step in `period`, those who stay there included."""
        is_terminal = not self.problem.periods[period][name].move.targets
        if is_terminal and self.problem.horizon:
            return []
        keys = [(arrival, name) for arrival in range(0 if is_terminal else period, period + 1)]
        return [self.cohorts[key] for key in keys if key in self.cohorts]

    def outcomes(self, name: str, cohort: Cohort) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield, in blocks, the state, the value and the mass of all that has mass."""
        for block, tables in self._results(Outcomes, name, cohort):
            values, mass = map(block.by_state, tables)
            if (at := mass.nonzero())[0].size:
                yield block.own.start + at[0], values[at], mass[at]

    def sum(self, name: str, cohorts: Sequence[Cohort]) -> float:
        """Return the sum of mass times `name` over some cohorts."""
        return sum(x[0][0] for cohort in cohorts for _, x in self._results(Total, name, cohort))

    def counts(self, axis: Axis, cohort: Cohort) -> np.ndarray:
        """Return the mass of a cohort in each category of a discrete variable."""
        parts = (counts for _, [counts] in cohort.chooser.results(cohort.mass, Counts, axis))
        return sum(parts, np.zeros(axis.size))

    def _results(self, kind: type[Outcomes], name: str, cohort: Cohort) -> Iterator[Any]:
        symbol = self.symbol(name, cohort.chooser.name, cohort.chooser.phases) or VALUE
        return cohort.chooser.results(cohort.mass, kind, symbol)

    def symbol(self, name: str, regime: str, phases: Phases) -> str | None:
        """Return what `name` stands for in the `move` Step, or None for the choice's value."""
        if any(axis.name == name for axis in (*phases.move.states, *phases.move.actions)):
            return name
        return self.run.targets.get(regime, {}).get(name)

    def _names(self, regime: str) -> set[str]:
        steps = {x[regime].move for x in self.problem.periods if regime in x}
        variables = (axis.name for step in steps for axis in (*step.states, *step.actions))
        return {"value", *variables, *self.run.targets.get(regime, ())}

    def regimes(self, regime: Any) -> list[str]:
        """Return the regimes that an argument `regime` stands for."""
        known = self.problem.names
        if regime is None:
            return [name for name in known if not name.endswith(ARRIVAL)]
        regimes = list(regime) if isinstance(regime, list | tuple) and regime else [regime]
        for name in regimes:
            if not isinstance(name, str) or name not in known:
                check_among(name, self.regimes(None), f"The model has no regime {name!r}.")
        return list(dict.fromkeys(regimes))

    def having(self, name: str, regimes: Sequence[str]) -> list[str]:
        """Return those of some regimes that have `name`, and raise if none does."""
        names = {regime: self._names(regime) for regime in regimes}
        having = [x for x in regimes if isinstance(name, str) and name in names[x]]
        if name == "value":  # A variable of that name goes before V.
            steps = {x: phases for _, x, phases in self.problem.active}
            having = [x for x in having if x in steps and self.symbol(name, x, steps[x])] or having
        if not having:
            fault = f"{name!r} is no state, action or function of {list(regimes)}."
            check_among(name, sorted(set().union(*names.values())), fault)
        return having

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
        regimes, first = self.having(name, self.regimes(None)), self.problem.periods[0]
        if not self.problem.horizon:
            return regimes
        return [regime for regime in regimes if first[regime].move.targets] or regimes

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

    def statistic(
        self,
        name: str,
        regime: Any,
        age: Any,
        by: str | None,
        compute: Callable[[list[Cohort]], Any],
        extra: Mapping[str, np.ndarray] | None = None,
    ) -> Any:
        """Return `compute(cohorts)` for the regimes, ages and groups that are asked for."""
        regimes, periods = self.having(name, self.regimes(regime)), self.problem.periods
        if regime is None and by is None:
            regimes = self.counted(name)

        def cell(period: int, names: Sequence[str]) -> Any:
            keys = [(period, step) for step in self.first(period, names)]
            return compute([self.cohorts[key] for key in keys if key in self.cohorts])

        active = [t for t, steps in enumerate(periods) if not steps.keys().isdisjoint(regimes)]
        return self.table(name, regimes, active, age, by, cell, extra or {})

    def table(
        self,
        name: str,
        regimes: Sequence[str],
        periods: Sequence[int],
        age: Any,
        by: str | None,
        cell: Callable[[int, Sequence[str]], Any],
        extra: Mapping[str, np.ndarray],
    ) -> Any:
        """Return `cell(period, regimes)` for the ages and groups that are asked for."""
        if by not in (None, "regime", "age") or (by == "age" and self.problem.horizon):
            raise ValueError(
                f"by={by!r} is unknown. Give 'regime' or leave it out; for other groups, weigh "
                "to_xarray(regime, names) by its mass."
            )
        coords: dict[str, Any] = {}
        periods = self.periods(name, periods, age)
        if not self.problem.horizon and (age is None or np.ndim(age)):
            coords["age"] = age_array(self.problem.ages)[list(periods)]
        groups = [regimes]
        if by == "regime":
            coords["regime"], groups = list(regimes), [[regime] for regime in regimes]
        coords |= extra
        cells = [[cell(t, group) for group in groups] for t in periods]
        table = namespace(cells).array(cells, dtype=float)
        table = table.reshape([len(labels) for labels in coords.values()])
        if not (coords and isinstance(table, np.ndarray)):
            return table[()]
        return xr.DataArray(table, coords, list(coords), name=None if name in coords else name)

    def periods(self, name: str, active: Sequence[int], age: Any) -> Sequence[int]:
        """Return the periods of `age`, which must be `active`; by default all of those."""
        if age is None:
            return active
        if self.problem.horizon:
            raise ValueError("A stationary distribution has no ages. Leave `age` out.")
        return valid_periods(self.problem.ages, active, age, f"There is no {name!r}").tolist()
