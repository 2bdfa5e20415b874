"""The distribution over the grids of a Problem, by period or stationary."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import AccuracyWarning
from lifestage.forward.choosers import Chooser, SolvedProblem, integrals_of, mass_axes
from lifestage.forward.panel import Simulator, Starts
from lifestage.forward.routes import Edge, Flow, at_edges, placed
from lifestage.io.entries import show_ages
from lifestage.kernels.reference import crossed
from lifestage.solvers.backward import FaultHandler

# The share of all mass that may be held back at one end of a grid without a warning.
_MUCH = 0.01
# Likewise for the mass at states whose value is minus infinity.
_ANY = 1e-12
# Less mass than this may leave a grid without a look at what extrapolation does to it.
_FEW = 1e-4

SPREADING = (
    "Minus infinity spreads by a node in each period from states with no feasible action or no "
    "finite utility. Start the grid where a finite choice exists, let people have some income, or "
    "use EGM(). Solution.diagnose() shows those states."
)

# The mass on the flat grid of each (period, name).
Masses = dict[tuple[int, str], np.ndarray]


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
        leaving: Gains the mass at the states from which some of it may go beyond a grid.
    """

    solved: SolvedProblem
    on_fault: FaultHandler | None
    warn: Callable[[Any], None]
    leaving: list[Cohort] = field(default_factory=list)
    _edges: Counter[Edge] = field(default_factory=Counter)

    def entering(self, starts: Starts, weights: np.ndarray) -> Masses:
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
            for shock in phases.fresh:
                if shock.axis in axes and shock.draw not in points:
                    points, _ = crossed(points, len(mass), [shock.axis], inputs)
                    chances = inputs[shock.weights]
                    mass = np.outer(mass, chances / chances.sum()).ravel()
            masses[period, name] = placed(axes, inputs, points, mass)
            edges: dict[Edge, float] = {}
            for axis in (axis for axis in axes if not axis.is_discrete):
                for edge, beyond in at_edges(period, name, axis, inputs, points[axis.name]):
                    edges[edge] = mass[beyond].sum()
            self._edges.update(edges)
            if edges or _hopeless(self.cohort(period, name, masses[period, name])):
                fields = self.solved._asdict()
                simulator = Simulator(**fields, seed=0, on_fault=self.on_fault)
                simulator.check_start(period, name, group)
        return masses

    def by_period(self, entering: Masses) -> list[Cohort]:
        """Return the cohorts of a finite horizon, in the order in which mass passes them."""
        arriving, cohorts = dict(entering), []
        self.solved.engine.prepare(self.solved.inputs, "decide")
        for period, active in enumerate(self.solved.engine.problem.periods):
            for name in active:
                if (period, name) in arriving:
                    cohorts.append(self.cohort(period, name, arriving.pop((period, name))))
                    for place, mass in self.push(cohorts[-1]):
                        arriving[place] = arriving[place] + mass if place in arriving else mass
        self.report(cohorts)
        return cohorts

    def stationary(self, entering: Masses | None) -> list[Cohort]:
        """Return the cohorts that repeat for ever. `entering` are the newborns, or the start."""
        from lifestage.forward.stationary import stationary_mass

        choosers = [
            Chooser(self.solved, 0, name, np.arange(prod(x.size for x in mass_axes(phases))))
            for name, phases in self.solved.engine.problem.periods[0].items()
        ]
        self._edges.clear()  # Where the way to the long run begins is no cause for doubt.
        found, cohorts = stationary_mass(choosers, entering, self.warn), []
        may_leave = sum(mass[flow.may_leave].sum() for flow, mass, _ in found)
        for chooser, (flow, mass, is_reached) in zip(choosers, found, strict=True):
            # What is undefined on the way to the long run is an error too.
            if may_leave > _MUCH or (flow.may_fail & is_reached).any():
                for _ in self._flow(chooser, mass + 1e-200 * is_reached).entries():
                    pass
            cohorts.append(Cohort(chooser, mass))
            self._note_leaving(flow, mass)
        self.report(cohorts)
        return cohorts

    def cohort(self, period: int, name: str, mass: np.ndarray) -> Cohort:
        """Return the cohort with the given mass on the flat grid of a Step."""
        index = np.flatnonzero(mass)
        return Cohort(Chooser(self.solved, period, name, index), mass[index])

    def push(self, cohort: Cohort) -> Iterator[tuple[tuple[int, str], np.ndarray]]:
        """Yield the (period, name) of each Step that a cohort goes on to, and the mass there."""
        chooser, problem = cohort.chooser, self.solved.engine.problem
        if not chooser.phases.move.targets and chooser.period + 1 == len(problem.periods):
            return
        flow = self._flow(*cohort)
        for route, mass in flow.push():
            yield (route.period, route.target.name), mass
        self._note_leaving(flow, cohort.mass)

    def _note_leaving(self, flow: Flow, mass: np.ndarray) -> None:
        if (leaving := mass * flow.may_leave).sum() > _FEW:
            self.leaving.append(Cohort(flow.chooser, leaving))

    def _flow(self, chooser: Chooser, mass: np.ndarray) -> Flow:
        return Flow(chooser, mass, self.on_fault, self._edges)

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


def _hopeless(cohort: Cohort) -> float:
    """Return the mass that has a choice to make where V is minus infinity."""
    chooser = cohort.chooser
    if (
        not chooser.phases.decide.actions
        or chooser.name not in chooser.solved.values[chooser.period]
    ):
        return 0.0
    return float(cohort.mass[chooser.values() == -np.inf].sum())
