"""The distribution of a population over states, and statistics of what it does."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from lifestage.forward.choosers import VALUE, mass_axes
from lifestage.forward.distribution import Cohort
from lifestage.forward.entries import read_ages, show_ages, show_entry
from lifestage.forward.routes import placed
from lifestage.kernels.reference import mesh
from lifestage.problem import ARRIVAL, Axis, Phases
from lifestage.results.grids import Grids
from lifestage.results.run import Run
from lifestage.results.solution import Solution, age_array
from lifestage.spaces.arguments import namespace
from lifestage.spaces.spelling import did_you_mean


class Distribution:
    """The mass on the grid of each regime: by age, or stationary. All of it sums to one.

    A statistic takes the `name` of a state, an action or a model function, or a panel's "value".
    It covers the regimes that have that name, or those in `regime`, and a terminal regime counts
    those who have just arrived in it, as a panel's rows do. The result is a labelled array over the
    ages, or a number with one `age` or under an infinite horizon. `by="regime"` keeps them apart.
    """

    def __init__(self, cohorts: Sequence[Cohort], run: Run, solution: Solution) -> None:
        self._cohorts = {(x.chooser.period, x.chooser.name): x for x in cohorts}
        self._run, self._problem, self._solution = run, run.engine.problem, solution

    def __repr__(self) -> str:
        span = "stationary" if self._problem.horizon else f"ages {show_ages(self._problem.ages)}"
        return f"Distribution({span}, regimes={self._regimes(None)})"

    def _repr_html_(self) -> str:
        from lifestage.results.markup import card, regime_table

        ages = None if self._problem.horizon else self._problem.ages
        title = "Stationary distribution" if ages is None else "Distribution by age"
        return card(title, regime_table(self._grids(), ages))

    @property
    def solution(self) -> Solution:
        """The solution that the population follows."""
        return self._solution

    def mean(self, name: str, regime: Any = None, *, age: Any = None, by: str | None = None) -> Any:
        """Return the mean among those who have `name`; NaN where there are none."""

        def mean(cohorts: list[Cohort]) -> Any:
            return _ratio(self._sum(name, cohorts), sum(cohort.mass.sum() for cohort in cohorts))

        return self._statistic(name, regime, age, by, mean)

    def total(
        self, name: str, regime: Any = None, *, age: Any = None, by: str | None = None
    ) -> Any:
        """Return the sum of mass times `name`, to which those who lack it add nothing."""
        return self._statistic(name, regime, age, by, lambda cohorts: self._sum(name, cohorts))

    def quantile(
        self, name: str, q: Any, regime: Any = None, *, age: Any = None, by: str | None = None
    ) -> Any:
        """Return the least value at or below which lies the share `q`, a number or a list."""
        levels = np.asarray(q)
        if (
            levels.dtype.kind not in "iuf"
            or levels.ndim > 1
            or not (abs(levels - 0.5) <= 0.5).all()
        ):
            raise ValueError(f"q must be a number from 0 to 1, or a list of them, not {q!r}.")

        def quantile(cohorts: list[Cohort]) -> Any:
            parts = [part[1:] for cohort in cohorts for part in self._outcomes(name, cohort)]
            values, mass = (np.concatenate([[], *(part[k] for part in parts)]) for k in (0, 1))
            if not values.size or np.isnan(values).any():
                return np.full(levels.shape, np.nan)
            order = np.argsort(values)
            below = np.cumsum(mass[order])
            # A share that equals q but for rounding counts as q.
            at = np.searchsorted(below, levels * below[-1] * (1 - 1e-12))
            return values[order[np.where(levels == 1, -1, at)]]

        extra = {"quantile": levels} if levels.ndim else {}
        return self._statistic(name, regime, age, by, quantile, extra)

    def shares(
        self, name: str, regime: Any = None, *, age: Any = None, by: str | None = None
    ) -> Any:
        """Return the share of each category of a discrete state or action, by label."""
        axes = self._categories(name)
        labels = list(dict.fromkeys(label for axis in axes.values() for label in _labels(axis)))

        def shares(cohorts: list[Cohort]) -> Any:
            total = np.zeros(len(labels))
            for cohort in cohorts:
                if (axis := axes.get(cohort.chooser.name)) is None:
                    raise ValueError(
                        f"{name!r} is no discrete state or action of regime "
                        f"{cohort.chooser.name!r}. Use mean() or quantile()."
                    )
                is_label = np.array([[x == y for y in labels] for x in _labels(axis)], float)
                total = total + self._counts(axis, cohort) @ is_label
            return _ratio(total, total.sum())

        return self._statistic(name, regime, age, by, shares, {name: np.array(labels)})

    def mass(self, regime: Any = None, *, age: Any = None, by: str | None = None) -> Any:
        """Return the mass in all regimes, or in some. The dead stay in their terminal regime.

        Under an infinite horizon newborns take their place at once, so they have no mass.
        """
        regimes = self._regimes(regime)

        def mass(period: int, names: Sequence[str]) -> float:
            return sum(
                cohort.mass.sum()
                for name in self._first(period, names)
                for cohort in self._present(period, name)
            )

        return self._table("mass", regimes, range(len(self._problem.periods)), age, by, mass, {})

    def to_xarray(self, regime: str | None = None, names: Sequence[str] = ()) -> Any:
        """Return the mass over a regime's ages and grid of states, as a labelled array.

        With `names`, it is a Dataset of `mass` and the mean of each at each state that has mass.
        """
        from lifestage.results.labelled import regime_dataset
        from lifestage.results.queries import read_regime

        regime = read_regime(self._grids(), regime)
        grids = self._grids()[regime]
        names = [names] if isinstance(names, str) else list(names)
        shape = (len(grids), *next(iter(grids.values())).shape)
        arrays = {name: np.full((len(grids), prod(shape[1:])), np.nan) for name in names}
        for name in names:
            self._having(name, [regime])
        mass = np.zeros((len(grids), prod(shape[1:])))
        for k, (period, grid) in enumerate(grids.items()):
            for chooser, present in self._present(period, regime):
                if chooser.period == period:
                    mass[k, chooser.index] += present
                else:  # The nodes may have moved since they died.
                    points = mesh(chooser.axes, chooser.site.inputs)
                    states = {name: column[chooser.index] for name, column in points.items()}
                    mass[k] += placed(grid.states, grid.inputs, states, present)
            for name in names if (period, regime) in self._cohorts else ():
                cohort = self._cohorts[period, regime]
                total = np.zeros(len(cohort.mass))
                for source, values, weights in self._outcomes(name, cohort):
                    np.add.at(total, source, values * weights)
                some = cohort.mass > 0
                arrays[name][k, cohort.chooser.index[some]] = total[some] / cohort.mass[some]
        variables = {name: x.reshape(shape) for name, x in {"mass": mass, **arrays}.items()}
        ages = age_array(self._problem.ages)[list(grids)]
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

        return plot_population(self, name, regime, by=by, age=age, quantiles=quantiles)

    def _grids(self) -> dict[str, dict[int, Grids]]:
        grids: dict[str, dict[int, Grids]] = {}
        for period, active in enumerate(self._problem.periods):
            for name, phases in active.items():
                own = Grids(mass_axes(phases), phases.move.actions, self._run.inputs[period][name])
                grids.setdefault(name, {})[period] = own
        return grids

    def _present(self, period: int, name: str) -> list[Cohort]:
        """Return the cohorts that are in a Step in `period`, those who stay there included."""
        is_terminal = not self._problem.periods[period][name].move.targets
        if is_terminal and self._problem.horizon:
            return []
        keys = [(arrival, name) for arrival in range(0 if is_terminal else period, period + 1)]
        return [self._cohorts[key] for key in keys if key in self._cohorts]

    def _outcomes(self, name: str, cohort: Cohort) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield, in blocks, the state, the value and the mass of all that has mass."""
        chooser = cohort.chooser
        symbol = self._symbol(name, chooser.name, chooser.phases) or VALUE
        for acts in chooser.acts([symbol]):
            acts = acts._replace(chance=acts.chance * cohort.mass[acts.source])
            if acts.chance.any():
                acts = acts.where(acts.chance > 0)
                values = chooser.site.evaluate([symbol], acts.points, len(acts.source))[symbol]
                if not isinstance(values, np.ndarray) or values.ndim != 1:
                    raise ValueError(
                        f"{name!r} gives more than one number. Add a function for one."
                    )
                yield acts.source, values, acts.chance

    def _sum(self, name: str, cohorts: Sequence[Cohort]) -> float:
        parts = (part for cohort in cohorts for part in self._outcomes(name, cohort))
        return sum((values * mass).sum() for _, values, mass in parts)

    def _counts(self, axis: Axis, cohort: Cohort) -> np.ndarray:
        parts = (np.bincount(x, y, axis.size) for _, x, y in self._outcomes(axis.name, cohort))
        return sum(parts, np.zeros(axis.size))

    def _symbol(self, name: str, regime: str, phases: Phases) -> str | None:
        """Return what `name` stands for in the `move` Step, or None for the choice's value."""
        if any(axis.name == name for axis in (*phases.move.states, *phases.move.actions)):
            return name
        return self._run.targets.get(regime, {}).get(name)

    def _names(self, regime: str) -> set[str]:
        steps = {x[regime].move for x in self._problem.periods if regime in x}
        variables = (axis.name for step in steps for axis in (*step.states, *step.actions))
        return {"value", *variables, *self._run.targets.get(regime, ())}

    def _regimes(self, regime: Any) -> list[str]:
        known = self._problem.names
        if regime is None:
            return [name for name in known if not name.endswith(ARRIVAL)]
        regimes = list(regime) if isinstance(regime, list | tuple) and regime else [regime]
        for name in regimes:
            if not isinstance(name, str) or name not in known:
                raise ValueError(
                    f"The model has no regime {name!r}. Choose among {self._regimes(None)}."
                    f"{did_you_mean(str(name), known)}"
                )
        return list(dict.fromkeys(regimes))

    def _having(self, name: str, regimes: Sequence[str]) -> list[str]:
        names = {regime: self._names(regime) for regime in regimes}
        having = [x for x in regimes if isinstance(name, str) and name in names[x]]
        if name == "value":  # A variable of that name goes before V.
            steps = {x: y for active in self._problem.periods for x, y in active.items()}
            having = [x for x in having if x in steps and self._symbol(name, x, steps[x])] or having
        if not having:
            known = sorted(set().union(*names.values()))
            raise ValueError(
                f"{name!r} is no state, action or function of {list(regimes)}. Choose one of "
                f"{known}.{did_you_mean(str(name), known)}"
            )
        return having

    def _categories(self, name: str) -> dict[str, Axis]:
        """Return the axis of a discrete variable in each regime that has it."""
        return {
            step: axis
            for active in self._problem.periods
            for step, phases in active.items()
            for axis in (*phases.move.states, *phases.move.actions)
            if axis.name == name and axis.is_discrete
        }

    def _counted(self, name: str) -> list[str]:
        """Return the regimes that a statistic covers unless it is told which."""
        regimes, first = self._having(name, self._regimes(None)), self._problem.periods[0]
        if not self._problem.horizon:
            return regimes
        return [regime for regime in regimes if first[regime].move.targets] or regimes

    def _first(self, period: int, names: Sequence[str]) -> list[str]:
        """Return the active Steps among `names` that follow no other of them within the period."""
        first: list[str] = []
        later: set[str] = set()
        for name, phases in self._problem.periods[period].items():
            if name in names and name not in later:
                first.append(name)
            if name in names or name in later:
                later.update(target.name for target in phases.move.targets if target.lag == 0)
        return first

    def _statistic(
        self,
        name: str,
        regime: Any,
        age: Any,
        by: str | None,
        compute: Callable[[list[Cohort]], Any],
        extra: Mapping[str, np.ndarray] | None = None,
    ) -> Any:
        regimes, periods = self._having(name, self._regimes(regime)), self._problem.periods
        if regime is None and by is None:
            regimes = self._counted(name)

        def cell(period: int, names: Sequence[str]) -> Any:
            keys = [(period, step) for step in self._first(period, names)]
            return compute([self._cohorts[key] for key in keys if key in self._cohorts])

        active = [t for t, steps in enumerate(periods) if not steps.keys().isdisjoint(regimes)]
        return self._table(name, regimes, active, age, by, cell, extra or {})

    def _table(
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
        if by not in (None, "regime", "age") or (by == "age" and self._problem.horizon):
            raise ValueError(
                f"by={by!r} is unknown. Give 'regime' or leave it out; for other groups, weigh "
                "to_xarray(regime, names) by its mass."
            )
        coords: dict[str, Any] = {}
        if age is not None:
            periods = self._periods(name, periods, age)
        if not self._problem.horizon and (age is None or np.ndim(age)):
            coords["age"] = age_array(self._problem.ages)[list(periods)]
        groups = [regimes]
        if by == "regime":
            coords["regime"], groups = list(regimes), [[regime] for regime in regimes]
        coords |= extra
        cells = [[cell(t, group) for group in groups] for t in periods]
        table = namespace(cells).array(cells, dtype=float)
        table = table.reshape([len(labels) for labels in coords.values()])
        if not (coords and isinstance(table, np.ndarray)):
            return table[()]
        import xarray as xr

        return xr.DataArray(table, coords, list(coords), name=None if name in coords else name)

    def _periods(self, name: str, active: Sequence[int], age: Any) -> list[int]:
        if self._problem.horizon:
            raise ValueError("A stationary distribution has no ages. Leave `age` out.")
        ages, entries = self._problem.ages, np.asarray(age).ravel()
        periods, wrong = read_ages(ages, entries)
        if (wrong := wrong | ~np.isin(periods, active)).any():
            raise ValueError(
                f"There is no {name!r} at age={show_entry(entries[wrong.argmax()])}. Give one of "
                f"the ages {show_ages([ages[period] for period in active])}."
            )
        return periods.tolist()


def _ratio(total: Any, mass: Any) -> Any:
    """Return NaN where there is no mass, in a way that leaves other derivatives finite."""
    xp = namespace(total, mass)
    return xp.where(mass == 0, np.nan, total / xp.where(mass == 0, 1.0, mass))


def _labels(axis: Axis) -> Sequence[Any]:
    return axis.labels or range(axis.size)
