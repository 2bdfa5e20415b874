"""Which checks run after a solve, a simulation, a distribution and a query."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import AccuracyWarning, PyLCMError
from lifestage.forward.choosers import SolvedProblem
from lifestage.forward.distribution import SPREADING, Cohort
from lifestage.forward.panel import Block
from lifestage.io.entries import show_ages
from lifestage.kernels import Points
from lifestage.results.checks.missing import missing_entries
from lifestage.results.checks.people import N_PERIODS, People
from lifestage.results.checks.reach import Reach
from lifestage.results.checks.rounding import lost_differences
from lifestage.results.checks.sampling import stratified
from lifestage.results.checks.survival import irrelevant_survival
from lifestage.results.run import Run
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.faults import has_nan
from lifestage.solvers.points import points_at, take, typed


def check_parameters(run: Run) -> None:
    """Warn of missing entries. This precedes the solve, since they may also make it fail."""
    if has_nan([dict(own) for own in run.flat_params.values()]):
        _warn(missing_entries(run.engine, run.inputs))


def check_solution(solved: SolvedProblem) -> None:
    """Warn of what spoils a solution wherever people may be."""
    _warn(lost_differences(solved))
    _warn(irrelevant_survival(solved))
    _warn(_wide_nests(solved))
    reach = Reach(solved)
    if suspects := list(reach.extrapolation.suspects()):
        check_from(reach, suspects)


def check_from(reach: Reach, groups: Sequence[People]) -> None:
    """Warn of what spoils the values of people who start at some states."""
    with suppress(PyLCMError):  # The model may be undefined where these people go, and no others.
        reach.follow(groups)
    _warn(reach.messages())


def check_panel(solved: SolvedProblem, blocks: Sequence[Block], n_subjects: int) -> None:
    """Warn of what spoils the values of simulated subjects."""
    reach, is_endless = Reach(solved), solved.engine.problem.horizon is not None
    _warn(_hopeless_subjects(solved, blocks))
    with suppress(PyLCMError):
        for block in blocks if reach.may_be_spoilt else ():
            period, count = 0 if is_endless else block.period, block.n_arrivals
            if count and block.name in solved.values[period]:
                points = take(block.points, slice(count))
                people = People(period, block.name, points, np.broadcast_to(1 / n_subjects, count))
                if block is not blocks[0]:  # V is not read where people start.
                    reach.extrapolation.note(people)
                if reach.minus_infinity.occurs:
                    reach.choose(people)
    _warn(reach.messages(min(1.0, N_PERIODS / (1 + blocks[-1].period)) if is_endless else 1.0))


def check_distribution(
    solved: SolvedProblem, cohorts: Sequence[Cohort], leaving: Sequence[Cohort]
) -> None:
    """Warn of what spoils the values of a population, of which `leaving` may go beyond a grid."""
    reach = Reach(solved)
    with suppress(PyLCMError):
        for cohort in cohorts if reach.minus_infinity.occurs else ():
            reach.choose(_people(cohort))
        for cohort in leaving:
            reach.move(reach.choose(_people(cohort)))
    _warn(reach.messages(N_PERIODS if solved.engine.problem.horizon else 1.0))


def warn_of_hopeless_states(bound: BoundStep, states: Points, values: np.ndarray) -> None:
    """Warn if a policy is asked for where no action has a finite value."""
    if (flagged := values == -np.inf).any():
        place = bound.place(take(states, flagged.argmax()))
        warn(
            f"No action is feasible, or all have the value minus infinity, {place}. The policy "
            f"there is only the first action. {SPREADING}",
            AccuracyWarning,
        )


def _people(cohort: Cohort) -> People:
    chooser, (rows, mass) = cohort.chooser, stratified(cohort.mass, 1024, 0)
    points = points_at(chooser.axes, chooser.bound.inputs, chooser.index[rows])
    return People(chooser.period, chooser.name, points, mass)


def _wide_nests(solved: SolvedProblem) -> Iterator[str]:
    """Yield a message for each regime with a nest that no random utility can give."""
    for step, periods in solved.engine.problem.steps().items():
        scales = [solved.inputs[periods[0]][step.name][symbol] for symbol in step.taste_scales]
        if scales and max(scales) > scales[0]:
            yield (
                f"A nest in regime {step.name!r} has the scale {max(scales):g}, above the "
                f"{scales[0]:g} between nests. The probabilities add up, but no taste shocks give "
                "them, so V is no expected maximum. Lower that scale, or change the nests."
            )


def _hopeless_subjects(solved: SolvedProblem, blocks: Sequence[Block]) -> Iterator[str]:
    """Yield a message on those with no feasible action, and one on others of no finite value."""
    problem = solved.engine.problem
    found: dict[bool, tuple[str, list[np.ndarray], dict[int, None]]] = {}
    for block in blocks:
        if not (rows := np.flatnonzero(block.values == -np.inf)).size:
            continue
        period = 0 if problem.horizon else block.period
        step = problem.periods[period][block.name].decide
        if not step.actions:
            continue
        bound = BoundStep(solved.engine, step, period, solved.inputs[period][block.name])
        points = typed(step.observed + step.actions, take(block.points, rows))
        feasible = bound.is_feasible(points, rows.size)
        for kind in map(bool, np.unique(feasible)):
            own = np.flatnonzero(feasible == kind)
            state = {axis.name: points[axis.name][own[0]] for axis in step.observed}
            example = f"subject {block.subjects[rows[own[0]]]} {bound.place(state)}"
            _, subjects, periods = found.setdefault(kind, (example, [], {}))
            subjects.append(block.subjects[rows[own]])
            periods[period] = None
    for kind, (example, subjects, periods) in sorted(found.items()):
        count = len(np.unique(np.concatenate(subjects)))
        ages = show_ages([problem.ages[period] for period in periods])
        fault, advice = "have the value minus infinity for every feasible action", SPREADING
        if not kind:
            fault = "have no feasible action"
            advice = "Extend the grid of the action, or relax a constraint."
        yield (
            f"{count:,} of the subjects {fault}{f' at the ages {ages}' * (not problem.horizon)}, "
            f"for example {example}. They take the first action, which means nothing. {advice}"
        )


def _warn(messages: Iterable[str]) -> None:
    for message in dict.fromkeys(messages):
        warn(message, AccuracyWarning)
