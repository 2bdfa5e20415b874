"""The distribution over the grids of a Problem, by period or stationary."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import AccuracyWarning
from lifestage.forward.choosers import Block, Chooser, Flagged, SolvedProblem, occupied
from lifestage.forward.panel import Simulator, Starts
from lifestage.forward.routes import MASS, Fault, GridEnd, Push, integrals_of, mass_axes, start_of
from lifestage.forward.spans import known_choice, push_span
from lifestage.io.entries import show_ages
from lifestage.kernels import Points
from lifestage.problem import Axis, StepInputs, grid_positions, grid_shape, position_in
from lifestage.solvers.backward import FaultHandler
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.engine import KernelCache
from lifestage.solvers.faults import describe_place
from lifestage.solvers.points import take
from lifestage.solvers.rows import Rows, run_chain
from lifestage.solvers.spans import Choices, span_of

# The share of all mass that may be held back at one end of a grid without a warning.
_MUCH = 0.01
# Likewise for the mass at states whose value is minus infinity.
_ANY = 1e-12
# Less mass than this may leave a grid without a look at what extrapolation does to it.
_FEW = 1e-4
# So much of a Step's mass may be left over when all has been accounted for.
_RESIDUE = 1e-9

SPREADING = (
    "Minus infinity spreads by a node in each period from states with no feasible action or no "
    "finite utility. Start the grid where a finite choice exists, let people have some income, or "
    "use EGM(). Solution.diagnose() shows those states."
)

# The mass on the flat grid of each (period, name).
Masses = dict[tuple[int, str], np.ndarray]


class Edge(NamedTuple):
    """One end of the grid of a state, in the Step and period that mass arrives in."""

    period: int
    name: str
    state: str
    is_top: bool
    node: float


class Cohort(NamedTuple):
    """Those who arrive in one Step in one period: the states that they occupy, and their mass."""

    chooser: Chooser
    mass: np.ndarray


@dataclass
class Population:
    """Moves mass under a solution.

    Attributes:
        solved: The solution.
        on_fault: Handles failed checks and infeasible starts. None skips them.
        warn: Takes each warning about the result.
        choices: Those that the solve has left.
        leaving: Gains the mass at the states from which some of it may go beyond a grid.
    """

    solved: SolvedProblem
    on_fault: FaultHandler | None
    warn: Callable[[Any], None]
    choices: Choices = field(default_factory=dict)
    leaving: list[Cohort] = field(default_factory=list)
    _edges: Counter[Edge] = field(default_factory=Counter)

    def entering(self, starts: Starts, weights: np.ndarray) -> Masses:
        """Return `placed`, and report the subjects who have no feasible action."""
        masses = self.placed(starts, weights)
        held = {edge[:2] for edge in self._edges}
        for (period, name), group in starts.items():
            if (period, name) in held or _hopeless(self.cohort(period, name, masses[period, name])):
                simulator = Simulator(**self.solved._asdict(), seed=0, on_fault=self.on_fault)
                simulator.check_start(period, name, group)
        return masses

    def placed(self, starts: Starts, weights: np.ndarray) -> Masses:
        """Return the mass of starting subjects on the grids, given each subject's weight."""
        engine, masses, weights = self.solved.engine, {}, weights / weights.sum()
        for (period, name), group in starts.items():
            phases, inputs = engine.problem.periods[period][name], self.solved.inputs[period][name]
            axes, points, mass = mass_axes(phases), group.points, weights[group.subjects]
            drawn = [axis.name for integral in integrals_of(phases) for axis in integral.axes]
            if unused := [state for state in drawn if state in points]:
                self.warn(
                    f"The initial conditions give {unused}, which a distribution draws afresh in "
                    "every period, the first included. Leave them out."
                )
            push, given = start_of(engine.cache, axes, phases.fresh, points, mass)
            landed, *flags = run_chain(engine.cache, push.run, {**inputs, **given})
            masses[period, name] = landed.reshape(-1)
            for end, flag in zip(push.flags, flags, strict=True):
                if isinstance(end, GridEnd) and (share := (flag[: len(mass)] * mass).sum()):
                    self._edges[_edge(period, name, end, inputs)] += share
        return masses

    def by_period(
        self, entering: Masses, stop: int | None = None, born: Callable[[int], Masses] | None = None
    ) -> list[Cohort]:
        """Return the cohorts of a finite horizon, in the order in which mass passes them.

        Args:
            entering: Those who start.
            stop: The first period that is left out.
            born: Gives a mass of 1 in a period. Such people replace all who died in the one before.
        """
        arriving, cohorts = dict(entering), []
        self.solved.engine.prepare(self.solved.inputs, "decide")
        periods = self.solved.engine.problem.periods
        span: Sequence[int] = ()

        def arrive(place: tuple[int, str], mass: np.ndarray) -> None:
            arriving[place] = arriving[place] + mass if place in arriving else mass

        for period, active in enumerate(periods[:stop]):
            if period not in span and not born and (span := self._span(period, arriving, stop)):
                passed = push_span(self.solved, span, arriving, self.choices)
                span = range(period, passed[-1][0].period + 1) if passed else span
                for chooser, mass, is_flagged in passed:
                    cohorts.append(Cohort(chooser, mass))
                    if is_flagged:
                        list(self.push(cohorts[-1]))
            deaths = 0.0
            for name in active:
                if (period, name) in arriving:
                    cohorts.append(self.cohort(period, name, arriving.pop((period, name))))
                    for (when, where), mass in self.push(cohorts[-1]):
                        arrive((when, where), mass)
                        deaths += (
                            mass.sum() if born and not periods[when][where].move.targets else 0
                        )
            for place, mass in born(period + 1).items() if born and deaths else ():
                arrive(place, deaths * mass)
        self.report(cohorts)
        return cohorts

    def openings(self, cohorts: Sequence[Cohort]) -> Masses:
        """Return the mass of some cohorts, less what comes from an earlier Step of their period."""
        masses = {
            (x.period, x.name): np.bincount(x.index, mass, prod(grid_shape(x.axes)))
            for x, mass in cohorts
        }
        totals = {place: mass.sum() for place, mass in masses.items()}
        for cohort in cohorts:
            within = {x.name for x in cohort.chooser.phases.move.targets if x.lag == 0}
            for place, mass in self.push(cohort) if within else ():
                if place[1] in within and place in masses:
                    masses[place] = np.maximum(masses[place] - mass, 0.0)
        return {x: mass for x, mass in masses.items() if mass.sum() > _RESIDUE * totals[x]}

    def stationary(self, entering: Masses | None) -> list[Cohort]:
        """Return the cohorts that repeat for ever. `entering` are the newborns, or the start."""
        from lifestage.forward.stationary import stationary_mass

        choosers = [
            Chooser(self.solved, 0, name, np.arange(prod(x.size for x in mass_axes(phases))))
            for name, phases in self.solved.engine.problem.periods[0].items()
        ]
        self._edges.clear()  # Where the way to the long run begins is no cause for doubt.
        found, cohorts = stationary_mass(choosers, entering, self.warn), []
        for chooser, (flagged, mass, is_reached) in zip(choosers, found, strict=True):
            cohorts.append(Cohort(chooser, mass))
            # What is undefined on the way to the long run is an error too.
            self._judge(Cohort(chooser, mass + 1e-200 * is_reached), flagged)
        self.report(cohorts)
        return cohorts

    def cohort(self, period: int, name: str, mass: np.ndarray) -> Cohort:
        """Return the cohort with the given mass on the flat grid of a Step."""
        index = occupied(self.solved, period, name, mass)
        known = known_choice(self.solved, self.choices, period, name)
        return Cohort(Chooser(self.solved, period, name, index, known=known), mass[index])

    def push(self, cohort: Cohort) -> Iterator[tuple[tuple[int, str], np.ndarray]]:
        """Yield the (period, name) of each Step that a cohort goes on to, and the mass there."""
        chooser, problem = cohort.chooser, self.solved.engine.problem
        step = chooser.phases.move
        if not (step.targets or (step.checks and chooser.period + 1 < len(problem.periods))):
            return
        sent: list[Any] = [None] * len(step.targets)

        def flagged() -> Iterator[Flagged]:
            for block, results in chooser.results(cohort.mass, Push):
                for k, mass in enumerate(sent):
                    sent[k] = results[k] if mass is None else mass + results[k]
                yield block, results[len(sent) :]

        self._judge(cohort, flagged())
        for target, mass in zip(step.targets, sent, strict=True):
            if mass is not None and mass.any():
                yield (problem.arrival(chooser.period, target), target.name), mass.reshape(-1)

    def _span(self, period: int, arriving: Masses, stop: int | None) -> Sequence[int]:
        """Return the periods from this one on that may run in one call. Nobody enters in them."""
        engine, ahead = self.solved.engine, [t for t, _ in arriving if t > period]
        if len(ahead) == len(arriving):
            return ()
        ends = [len(engine.problem.periods), *ahead, *([] if stop is None else [stop + 1])]
        span = span_of(engine, "", range(period, min(ends)))
        return span[:-1]  # The mass must also arrive in Steps of this kind.

    def _judge(self, cohort: Cohort, flagged: Iterable[Flagged]) -> None:
        """Act on the flags of a cohort's `Push`, where they meet mass."""
        chooser, leaving = cohort.chooser, None
        for block, flags in flagged:
            mass = cohort.mass[block.own]
            for meaning, table in zip(block.writer.flags, flags, strict=True):
                flag = table.reshape(-1)[: len(mass)]
                if not (share := np.einsum("i,i", flag, mass)):
                    continue
                if isinstance(meaning, GridEnd):
                    period = self.solved.engine.problem.arrival(chooser.period, meaning.target)
                    self._edges[_edge(period, meaning.target.name, meaning, block.inputs)] += share
                    leaving = np.zeros(len(cohort.mass)) if leaving is None else leaving
                    np.copyto(leaving[block.own], mass, where=flag > 0)
                else:
                    self._raise(chooser, block, meaning, int((flag * mass > 0).argmax()))
        if leaving is not None and leaving.sum() > _FEW:
            self.leaving.append(Cohort(chooser, leaving))

    def _raise(self, chooser: Chooser, block: Block, faults: Sequence[Fault], state: int) -> None:
        """Find the row at which one of a block's states fails, and report it."""
        engine, step, rows = self.solved.engine, chooser.phases.move, block.writer.rows
        # With no target, a failed check means that lives would end unnoticed.
        is_fatal = not step.targets or faults[0].check not in step.checks
        if not (is_fatal or self.on_fault):
            return
        axes = faults[0].axes
        axes += tuple(Axis(position_in(x), x.size, joint=x.dimension) for x in axes)
        n_rows = prod(grid_shape(axes)) // block.inputs[MASS].size
        along = grid_positions(axes, state * n_rows + np.arange(n_rows))
        points = {axis.name: axis.nodes(block.inputs)[along[axis.name]] for axis in axes}
        bound = BoundStep(engine, engine.derived(rows, Rows.on, ()), chooser.period, block.inputs)
        for check, _, fails in faults:
            if (is_failed := bound.evaluate([fails], points, n_rows)[fails]).any():
                known = {*rows.functions, *points}
                names = [x.name for x in (*step.states, *step.actions) if x.name in known]
                at = bound.evaluate([*names, *check.shown], take(points, [is_failed.argmax()]), 1)
                place = describe_place(step, bound.age, {name: at[name][0] for name in names})
                error = check.error(place, *(at[symbol][0] for symbol in check.shown))
                if is_fatal or self.on_fault is None:
                    raise error
                self.on_fault(error)

    def report(self, cohorts: list[Cohort]) -> None:
        """Warn once for each end of a grid that holds mass back, and of hopeless states."""
        seen = set()
        for edge, share in self._edges.most_common():
            if share > _MUCH and edge[1:4] not in seen:
                seen.add(edge[1:4])
                end, side = ("top", "beyond") if edge.is_top else ("bottom", "below")
                message = (
                    f"{100 * share:.3g}% of the mass reaches the {end} edge of the grid of "
                    f"{edge.state!r} {self._place(edge.period, edge.name)}. What would go {side} "
                    f"{edge.node:g} is clamped to that node, which biases means, and V is "
                    "extrapolated there. Extend the grid."
                )
                self.warn(AccuracyWarning(message))
        worst = max(cohorts, key=_hopeless)
        if (hopeless := _hopeless(worst)) > _ANY:
            message = (
                f"{100 * hopeless:.3g}% of the mass is at states whose value is minus infinity "
                f"{self._place(worst.chooser.period, worst.chooser.name)}. It takes the first "
                f"action, feasible or not, as a simulated subject does. {SPREADING}"
            )
            self.warn(AccuracyWarning(message))

    def _place(self, period: int, name: str) -> str:
        problem = self.solved.engine.problem
        age = "" if problem.horizon else f" at age {show_ages([problem.ages[period]])}"
        return f"in regime {name!r}{age}"


def placed(
    cache: KernelCache, axes: Sequence[Axis], inputs: StepInputs, states: Points, mass: np.ndarray
) -> np.ndarray:
    """Return the flat grid of `axes` with the given mass around each of the states."""
    if not len(mass):
        return np.zeros(prod(grid_shape(axes)))
    push, given = start_of(cache, axes, (), states, mass)
    return run_chain(cache, push.chain, {**inputs, **given})[0].reshape(-1)


def _edge(period: int, name: str, end: GridEnd, inputs: StepInputs) -> Edge:
    node = float(end.axis.nodes(inputs)[-1 if end.is_top else 0])
    return Edge(period, name, end.axis.name, end.is_top, node)


def _hopeless(cohort: Cohort) -> float:
    """Return the mass that has a choice to make where V is minus infinity."""
    chooser = cohort.chooser
    if (
        not chooser.phases.decide.actions
        or chooser.name not in chooser.solved.values[chooser.period]
    ):
        return 0.0
    if chooser.solved.values[chooser.period][chooser.name].min() > -np.inf:
        return 0.0
    return float(cohort.mass[chooser.values() == -np.inf].sum())
