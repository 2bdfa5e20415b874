"""Simulate subjects through a Problem, maximising at each one's own state."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lifestage.exceptions import InvalidInitialConditionsError, InvalidValueFunctionError
from lifestage.forward import draws
from lifestage.forward.moves import Group, LawOfMotion, onto_nodes, process_states, stream
from lifestage.kernels import Points
from lifestage.kernels.interface import NO_ACTION
from lifestage.problem import Inputs, Step, Values
from lifestage.solvers.backward import FaultHandler
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.choices import Logit, actions_of, best_option
from lifestage.solvers.engine import Engine
from lifestage.solvers.faults import nan_error
from lifestage.solvers.interface import Marginals
from lifestage.solvers.points import take

# The subjects who enter the simulation at each (period, name), with their states.
Starts = Mapping[tuple[int, str], Group]


class Block(NamedTuple):
    """The subjects who are in one regime or stage in one period.

    Attributes:
        period: When.
        name: Where.
        subjects: Their numbers, in no particular order.
        n_arrivals: How many of them, at the front, are not just staying in a terminal regime.
        values: The value of each one's choice, without taste shocks.
        points: Their states and actions: int32 codes or float64.
    """

    period: int
    name: str
    subjects: np.ndarray
    n_arrivals: int
    values: np.ndarray
    points: Points


@dataclass(frozen=True, kw_only=True)
class Simulator:
    """Runs subjects forward.

    Attributes:
        engine: The Problem and its kernels.
        inputs: Parameters, grids and ages.
        values: The solution, already checked to have the right shapes.
        marginals: What its solvers left beside the values.
        seed: Keys every draw.
        on_fault: Handles failed checks, NaN values and infeasible starts. None skips them.
        batch_size: The most subjects that a kernel gets at once, or 0 for no limit.
        on_nodes: Whether processes move by their discretised chains.
    """

    engine: Engine
    inputs: Inputs
    values: Values
    marginals: Marginals
    seed: int
    on_fault: FaultHandler | None
    batch_size: int = 0
    on_nodes: bool = False

    def run(self, starts: Starts, on_period: Callable[[int], None] | None = None) -> list[Block]:
        """Return the panel, in the order in which a subject passes through it."""
        periods = self.engine.problem.periods
        self.engine.prepare(self.inputs, "decide")
        arriving = defaultdict(list, {key: [self.complete(*key, x)] for key, x in starts.items()})
        staying: dict[str, Group] = {}
        blocks = []
        for period, active in enumerate(periods):
            for name, phases in active.items():
                groups = arriving.pop((period, name), [])
                n_arrivals = sum(len(group.subjects) for group in groups)
                if name in staying:
                    groups.append(staying.pop(name))
                if not groups:
                    continue
                group = _merged(groups)
                n_starting = len(starts[period, name].subjects) if (period, name) in starts else 0
                values, acting = self._decide(phases.decide, period, group, n_starting)
                subjects = group.subjects
                blocks.append(Block(period, name, subjects, n_arrivals, values, _narrow(acting)))
                bound = self.bound_move(period, name)
                if phases.move.targets:
                    _check(bound, acting, self.on_fault)
                    for target, moved in LawOfMotion(bound, self.seed, self.on_nodes).move(acting):
                        place = period + target.lag, target.name
                        arriving[place].append(self._placed(*place, moved))
                elif period + 1 < len(periods):
                    # A regime whose targets are all inactive is not terminal, but only its
                    # checks tell. Skipping them would end its subjects' lives unnoticed.
                    _check(bound, acting, _raise)
                    staying[name] = group
            if on_period is not None:
                on_period(period)
        return blocks

    def check_start(self, period: int, name: str, group: Group) -> None:
        """Report starting subjects who have no feasible action."""
        step = self.engine.problem.periods[period][name].decide
        self._decide(step, period, self.complete(period, name, group), len(group.subjects))

    def bound_move(self, period: int, name: str) -> BoundStep:
        """Return the phase of a Step that gives what is realised."""
        step = self.engine.problem.periods[period][name].move
        return BoundStep(self.engine, step, period, self.inputs[period][name], self.batch_size)

    def complete(self, period: int, name: str, group: Group) -> Group:
        """Return starting subjects with the shocks that they lack, as if they had just arrived."""
        phases, points = self.engine.problem.periods[period][name], dict(group.points)
        mover = LawOfMotion(replace(self.bound_move(period, name), period=period - 1), self.seed)
        for shock in phases.fresh:
            if shock.draw not in points and self.on_nodes:
                axes = [x for x in phases.move.states if x.dimension == shock.axis.dimension]
                points |= mover.sample_nodes(shock, axes, group)
            elif shock.draw not in points:
                points |= mover.sample(shock, shock.axis.dimension, group)
        states = {axis.name: points[axis.name] for axis in phases.move.states}
        return self._placed(period, name, Group(group.subjects, states))

    def _placed(self, period: int, name: str, group: Group) -> Group:
        """Return arriving subjects, with their processes on the nodes if those move by chains."""
        if not self.on_nodes or period == len(self.engine.problem.periods):
            return group
        return onto_nodes(self.bound_move(period, name), self.seed, self._processes[name], group)

    @cached_property
    def _processes(self) -> Mapping[str, set[str]]:
        return process_states(self.engine.problem)

    def _decide(
        self, step: Step, period: int, group: Group, n_starting: int
    ) -> tuple[np.ndarray, Group]:
        """Return the subjects' values, and the group with their actions added."""
        given = self.engine.given(step, period, self.inputs, self.values, self.marginals)
        bound = BoundStep(self.engine, step, period, given, self.batch_size)
        choice = bound.choose(group.points, len(group.subjects))
        noise = None
        if step.taste_scale is not None:
            noise = np.empty(choice.values.shape, order="F")
            for option in range(choice.values.shape[1]):
                name = stream(step, f"<taste {option}>")
                noise[:, option] = draws.gumbel(self.seed, group.subjects, period, name)
            noise = Logit.of(step, given.__getitem__).noise(choice.values, noise)
        best = best_option(choice, noise)
        values, index = best.values, best.actions
        if self.on_fault is not None:
            if (undefined := np.isnan(values)).any():
                self.on_fault(_nan_error(bound, group, group.first(undefined)))
            if (stuck := (index[:n_starting] == NO_ACTION) & ~undefined[:n_starting]).any():
                self.on_fault(_stuck_error(bound, group, stuck))
        actions = actions_of(step.actions, given, best)
        return values, Group(group.subjects, {**group.points, **actions})


def _check(bound: BoundStep, group: Group, on_fault: FaultHandler | None) -> None:
    """Verify the Step's checks at the subjects' own states and actions."""
    if on_fault is None:
        return
    checks = bound.step.checks
    holds = bound.evaluate([check.holds for check in checks], group.points, len(group.subjects))
    for check in checks:
        if not holds[check.holds].all():
            row = group.first(holds[check.holds] == 0)
            shown = bound.evaluate(check.shown, take(group.points, [row]), 1)
            on_fault(check.error(group.place(bound, row), *(shown[x][0] for x in check.shown)))


def _raise(error: Exception) -> None:
    raise error


def _merged(groups: Sequence[Group]) -> Group:
    if len(groups) == 1:
        return groups[0]
    return Group(
        np.concatenate([group.subjects for group in groups]),
        {name: np.concatenate([g.points[name] for g in groups]) for name in groups[0].points},
    )


def _narrow(group: Group) -> Points:
    return {
        name: column.astype(np.int32) if column.dtype.kind == "i" else column
        for name, column in group.points.items()
    }


def _nan_error(bound: BoundStep, group: Group, row: int) -> InvalidValueFunctionError:
    state = {axis.name: group.points[axis.name][row] for axis in bound.step.observed}
    error = nan_error(bound.step, bound.age, bound.inputs, state)
    subject = int(group.subjects[row])
    return InvalidValueFunctionError(
        f"Cannot simulate subject {subject}. {error}",
        diagnostics={**(error.diagnostics or {}), "subject": subject},
    )


def _stuck_error(
    bound: BoundStep, group: Group, stuck: np.ndarray
) -> InvalidInitialConditionsError:
    subjects = np.sort(group.subjects[: len(stuck)][stuck])
    others = ""
    if len(subjects) > 1:
        listed = ", ".join(map(str, subjects[:10])) + (", ..." if len(subjects) > 10 else "")
        others = f" {len(subjects)} subjects start with all actions infeasible there: {listed}."
    return InvalidInitialConditionsError(
        f"There is no feasible action {group.place(bound, group.first(stuck))}.{others} "
        "Change the initial conditions, extend the action grid or relax a constraint."
    )
