"""The derivative of one period around a steady state.

Each *column* of a tangent is the change that follows from a change in one parameter, some periods
ahead: its *lead*. Going backward, the next period's solution gives this one's, its choices, and so
the mass that it sends on. Likewise each column of an *expectation* is the derivative of one
statistic, some periods ahead, in the mass at each state.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lifestage.derivatives.linearisation import Linearisation, LinearMap
from lifestage.derivatives.population import whole_choice
from lifestage.derivatives.solving import Solving, recorded_inputs
from lifestage.forward.choosers import Chooser, SolvedProblem
from lifestage.forward.distribution import Cohort
from lifestage.forward.routes import MASS, Outcomes, Push, chain_of, grid_inputs, mass_axes
from lifestage.forward.stationary import expectations_of
from lifestage.kernels import Choice
from lifestage.markets.schedule import Directions
from lifestage.markets.steady_state import SteadyState
from lifestage.problem import grid_shape
from lifestage.results.aggregation import Aggregation
from lifestage.results.distribution_record import DistributionRecord
from lifestage.results.run import AHEAD
from lifestage.solvers.interface import Derivation
from lifestage.solvers.rows import CHOICE_ACTIONS, CHOICE_VALUES, chosen_input

Place = tuple[int, str]
# An array for each Step of a period, with a row for each state. Those that are zero may be absent.
ByStep = dict[str, np.ndarray]


class Columns(NamedTuple):
    """The rising leads of some columns, and the parameter that each is for."""

    leads: np.ndarray
    which: np.ndarray

    def at(self, lead: int, table: np.ndarray) -> np.ndarray | None:
        """Return a table's columns where these have some lead, and else zeros; None if all are."""
        is_within = self.leads[0] <= lead <= self.leads[-1]
        return table[:, self.which] * (self.leads == lead) if is_within else None


class News(NamedTuple):
    """What some columns change in a period.

    Attributes:
        solution: The arrays of its solution, as `Frame.solution` lists them.
        arrivals: The mass with which the next period opens.
        statistics: Each of those, in a row.
    """

    solution: Sequence[np.ndarray | None]
    arrivals: ByStep
    statistics: np.ndarray


class Gradient(NamedTuple):
    """The derivative of some statistics in the rows of one place.

    Attributes:
        outputs: Their numbers among all.
        names: The columns that they read.
        adjoints: For each of those and the mass, a row for each statistic.
    """

    outputs: slice
    names: Sequence[str]
    adjoints: Sequence[np.ndarray]


class Frame:
    """A steady state in which each array that moves is an object of its own, as a tape needs.

    Args:
        steady: The steady state. A stationary period is laid out twice.
        directions: The derivatives of its inputs.
        statistics: What is measured.
        sizes: The size of the cohort in each period.

    Attributes:
        solved: The solution.
        periods: Those in which people are.
        n_outputs: The number of entries in all statistics.
        gradients: Their derivatives in the rows of each place.
    """

    def __init__(
        self,
        steady: SteadyState,
        directions: Directions,
        statistics: Sequence[Aggregation],
        sizes: np.ndarray,
    ) -> None:
        self.steady, self.directions, engine = steady, directions, steady.unrolled(2)
        everything = range(len(engine.problem.periods))
        self.periods = range(min(steady.record.cohorts)[0], len(steady.problem.periods))
        inputs = [
            {x: dict(y) for x, y in steady.solved.inputs[steady.own(t)].items()} for t in everything
        ]
        for period, name, _ in engine.problem.active:
            for symbol in directions.inputs.get((steady.own(period), name), ()):
                inputs[period][name][symbol] = np.array(inputs[period][name][symbol])[()]
        solving = Solving(engine)
        self._arrays = solving.arrays(SolvedProblem(engine, inputs, *steady.solution(everything)))
        self.solved = solving.solved(inputs, self._arrays)
        self.cohorts = {
            x[:2]: self._whole(*x[:2]) for x in steady.problem.active if x[0] in self.periods
        }
        self.record = DistributionRecord([*self.cohorts.values()], steady.record.run)
        self.n_outputs, self.gradients = 0, dict[Place, list[Gradient]]()
        for statistic in statistics:
            self._differentiate(statistic, sizes)

    def names(self, period: int) -> Sequence[str]:
        """Return the Steps of a period, in order. There are none after the last."""
        periods = self.solved.engine.problem.periods
        return list(periods[period]) if period < len(periods) else []

    def arrays(self, period: int, name: str) -> list[np.ndarray]:
        """Return a Step's V, and any slopes and exponents."""
        return self._arrays[period, name]

    def solution(self, period: int) -> list[np.ndarray]:
        """Return the same for all Steps of a period."""
        return [array for name in self.names(period) for array in self.arrays(period, name)]

    def moving_inputs(self, period: int) -> list[tuple[Place, str, np.ndarray, int]]:
        """Return each input that a period may read, with its derivatives and the lead they need."""
        return [
            ((t, name), symbol, table, t - period + symbol.startswith(AHEAD))
            for t in (period, period + 1)
            for name in self.names(t)
            for symbol, table in self.directions.inputs.get((self.steady.own(t), name), {}).items()
        ]

    def entrants(self, period: int, columns: Columns) -> ByStep:
        """Return the change in the mass of those who enter a life cycle, where grids move."""
        tables = {} if self.steady.is_endless else self.directions.newborns
        changes = {x: columns.at(0, table) for (t, x), table in tables.items() if t == period}
        return {name: change for name, change in changes.items() if change is not None}

    def with_births(self, arrivals: ByStep, deaths: Any, columns: Columns) -> ByStep:
        """Return the change in the arrivals with that in the newborns who replace the dead."""
        steady = self.steady
        for place, mass in steady.newborns.items() if steady.terminal else ():
            change = np.outer(mass, deaths + np.zeros(len(columns.leads)))
            table = self.directions.newborns.get(place)
            if table is not None and (moved := columns.at(1, table)) is not None:
                change += moved * sum(self.cohorts[0, x].mass.sum() for x in steady.terminal)
            arrivals[place[1]] = arrivals.get(place[1], 0.0) + change
        return arrivals

    def _whole(self, period: int, name: str) -> Cohort:
        size = prod(grid_shape(mass_axes(self.steady.problem.periods[period][name])))
        own = self.steady.record.cohorts.get((period, name))
        if own and len(own.mass) == size:
            return own
        mass = np.bincount(own.chooser.index, own.mass, size) if own else np.zeros(size)
        return Cohort(Chooser(self.steady.solved, period, name, np.arange(size)), mass)

    def _differentiate(self, statistic: Aggregation, sizes: np.ndarray) -> None:
        periods = (period for period in statistic.periods if period in self.periods)
        parts = [x for period in periods for x in statistic.parts(self.record, period, whole=True)]
        outputs = slice(self.n_outputs, self.n_outputs + prod(statistic.shape))
        self.n_outputs, start = outputs.stop, 0
        columns = statistic.columns(parts, [sizes[part.period] for part in parts])
        adjoints = statistic.gradient(parts, columns) if parts else []
        for part in parts:
            rows = slice(start, start := start + len(part.columns[-1]))
            own = [*(x[:, rows] for x in adjoints[:-1]), sizes[part.period] * adjoints[-1][:, rows]]
            gradient = Gradient(outputs, statistic.names, own)
            self.gradients.setdefault((part.period, part.regime), []).append(gradient)


class Period:
    """The linear maps of one period.

    Args:
        frame: The steady state.
        period: Which one.
        width: The number of columns of tangents.
    """

    def __init__(self, frame: Frame, period: int, width: int) -> None:
        self._frame, self._period, self._width = frame, period, width
        self._engine, self._names = frame.solved.engine, frame.names(period)
        self._active = self._engine.problem.periods[period]
        self._inputs = frame.moving_inputs(period)
        self._tables = {name: self._tables_of(name) for name in self._names}
        # These stand for the mass in the next period, of which only changes are needed.
        self._sent = {name: np.empty(0) for name in frame.names(period + 1)}
        self._n_solved = len(frame.solution(period))

    def news(self, later: Sequence[np.ndarray | None], columns: Columns) -> News:
        """Return what follows from the change in the next period's solution, and in the inputs."""
        frame, names = self._frame, self._names
        entrants = frame.entrants(self._period, columns)
        changes = [columns.at(lead, table) for *_, table, lead in self._inputs]
        found = iter(self._forward([*later, *changes, *map(entrants.get, self._entered)]))
        solution = [next(found) for _ in range(self._n_solved)]
        arrivals = {name: x for name in self._sent if (x := next(found)) is not None}
        within = [next(found) for name in names if name in frame.steady.terminal]
        statistics = np.zeros((frame.n_outputs, self._width))
        for (_, gradient), change in zip(self._direct.values(), found, strict=True):
            statistics += 0.0 if change is None else gradient @ change
        dead = [*within, *map(arrivals.get, frame.steady.terminal)]
        deaths = sum(x.sum(axis=0) for x in dead if x is not None)
        return News(solution, frame.with_births(arrivals, deaths, columns), statistics)

    def expectations(self, later: Mapping[str, np.ndarray] | None = None) -> ByStep:
        """Return this period's, given the next one's; without those, of its own statistics."""
        steady, found = self._frame.steady, dict[str, np.ndarray]()
        # To die is also to be replaced.
        born = [mass @ later[x] for (_, x), mass in steady.newborns.items() if later and x in later]
        for name in reversed(self._names):
            direct = self._direct.get(id(self._tables[name][MASS])) if later is None else None
            terms = [direct[1].T] if direct else []
            for target, expected in self._ways[name]:
                ahead = (later or {} if target.lag else found).get(target.name)
                terms += [] if ahead is None else [expected(ahead)]
                if born and target.name in steady.terminal:
                    ones = np.ones((len(self._frame.cohorts[0, target.name].mass), 1))
                    terms.append(expected(ones) * sum(born))
            if terms:
                found[name] = sum(terms[1:], terms[0])
        return found

    @cached_property
    def _ways(self) -> dict[str, list[Any]]:
        """Each Step's targets, with what takes expectations over the way there."""
        choosers = (self._frame.cohorts[self._period, name].chooser for name in self._names)
        return {
            x.name: list(zip(targets, expectations_of(x), strict=True)) if targets else []
            for x in choosers
            for targets in [x.phases.move.targets]
        }

    @cached_property
    def _entered(self) -> list[str]:
        tables = {} if self._frame.steady.is_endless else self._frame.directions.newborns
        return [name for period, name in tables if period == self._period]

    @cached_property
    def _moving(self) -> list[np.ndarray]:
        return [self._frame.solved.inputs[t][x][symbol] for (t, x), symbol, *_ in self._inputs]

    @cached_property
    def _direct(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The mass, choices and inputs that the statistics read, each with their gradients."""
        frame, recorder = self._frame, Linearisation(self._engine.cache)
        found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for name, tables in self._tables.items():
            for outputs, names, adjoints in frame.gradients.get((self._period, name), ()):
                symbols = frame.record.symbols(names, self._period, name)
                derivation = self._derivation(name, Outcomes, symbols, ())
                arrays = [*self._moving, *(x for x in tables.values() if x.dtype == float)]
                for array, rows in recorder.gradients(
                    derivation, arrays, [*zip(*adjoints, strict=True)]
                ):
                    if id(array) not in found:
                        found[id(array)] = array, np.zeros((frame.n_outputs, array.size))
                    found[id(array)][1][outputs] += rows
        return found

    @cached_property
    def _forward(self) -> LinearMap:
        frame, period, engine = self._frame, self._period, self._engine
        recorder = Linearisation(engine.cache)
        for name in reversed(self._names):
            phases, tables = self._active[name], self._tables[name]
            given = recorded_inputs(recorder, frame.solved, phases.solve, period)
            method = engine.method(phases.solve)
            recorder.add(*method.derive_solution(given, *frame.arrays(period, name)))
            if phases.decide is not phases.solve:
                given = recorded_inputs(recorder, frame.solved, phases.decide, period)
                method = engine.method(phases.decide)
            between = {x: tables[chosen_input(x)] for x in method.continuous}
            choice = Choice(tables[CHOICE_VALUES], tables[CHOICE_ACTIONS], between)
            recorder.add(*method.derive_choice(given, choice))
        masses = {name: tables[MASS] for name, tables in self._tables.items()}
        for name, phases in self._active.items():
            if arrivals := [(self._sent if x.lag else masses)[x.name] for x in phases.move.targets]:
                recorder.add(self._derivation(name, Push, (), arrivals))
        sources = [*frame.solution(period + 1), *self._moving, *map(masses.get, self._entered)]
        targets = [*frame.solution(period), *self._sent.values()]
        targets += [masses[name] for name in self._names if name in frame.steady.terminal]
        targets += [array for array, _ in self._direct.values()]
        return recorder.linear_map(sources, targets, self._width)

    def _tables_of(self, name: str) -> dict[str, np.ndarray]:
        cohort = self._frame.cohorts[self._period, name]
        choice = whole_choice(self._frame.steady.solved, self._period, name, cohort)
        return grid_inputs(cohort.chooser.phases, cohort.mass, choice)

    def _derivation(self, name: str, kind: Any, details: Sequence[str], results: Any) -> Derivation:
        between = self._engine.method(self._active[name].decide).continuous
        writer = chain_of(self._engine, self._period, name, kind, *details, between=between)
        inputs = {**self._frame.solved.inputs[self._period][name], **self._tables[name]}
        return Derivation(writer.chain, inputs, results)
