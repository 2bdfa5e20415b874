"""Move mass through periods that have one structure, or take sums over it, in one native call."""

from collections.abc import Mapping, Sequence
from itertools import compress
from math import prod
from typing import Any

import numpy as np

from lifestage.forward.choosers import Chooser, SolvedProblem, is_small, odd_states
from lifestage.forward.routes import MASS, GridEnd, Push, Total, mass_axes
from lifestage.kernels import Choice
from lifestage.problem import Axis, Chain, Phases, Step, StepInputs, Tabulation, grid_shape
from lifestage.solvers.rows import BLOCK, CHOICE_VALUES, Rows, choice_columns, program_of, total
from lifestage.solvers.spans import Choices, repeated

# No warning counts so little mass at the end of a grid.
_UNNOTICED = 1e-8


def known_choice(solved: SolvedProblem, choices: Choices, period: int, name: str) -> Choice | None:
    """Return the choice that the solve has left, if it is the one that people make."""
    phases = solved.engine.problem.periods[period][name]
    return choices.get((period, name)) if phases.decide is phases.solve else None


def push_span(
    solved: SolvedProblem,
    periods: Sequence[int],
    arriving: dict[tuple[int, str], np.ndarray],
    choices: Choices,
) -> list[tuple[Chooser, np.ndarray, bool]]:
    """Move mass through the first of some periods, or through none if the time loop must do it.

    Args:
        solved: The solution.
        periods: The span. The period after it has the same Steps.
        arriving: The mass on each flat grid. That of the first period goes, and the next comes.
        choices: Those that the solve has left.

    Returns:
        Each place that mass passes, that mass, and whether it meets a flag of its `Push` there.
    """
    from lifestage.kernels.native.periods import run_in_turn

    engine, first = solved.engine, periods[0]
    active = engine.problem.periods[first]
    choosers, entering, meanings = {}, {}, {}
    programs: dict[tuple[str, str], tuple[Any, StepInputs, Sequence[StepInputs]]] = {}
    for name, phases in active.items():
        index = np.arange(size := prod(grid_shape(mass_axes(phases))))
        if not is_small(solved, first, name, size):
            return []
        choosers[name] = [
            Chooser(solved, t, name, index, known=known_choice(solved, choices, t, name))
            for t in periods
        ]
        zeros, count = np.zeros(size), 1 + len(_sources(active, name))
        entering[name] = [arriving.get((first, name), zeros), *[zeros] * (len(periods) - 1)]
        chain = engine.derived(phases.move, _sum_of, size, count)
        given = dict.fromkeys(map(_part, range(count)), zeros)
        programs[name, "sum"] = program_of(engine.cache, chain), given, [{}] * len(periods)
        if phases.move.targets or phases.move.checks:
            block = next(choosers[name][0].blocks(zeros, Push))
            if BLOCK in block.inputs:
                return []
            each, meanings[name] = [solved.inputs[t][name] for t in periods], block.writer.flags
            programs[name, "push"] = program_of(engine.cache, block.writer.run), block.inputs, each
    if (made := repeated([*programs.values()])) is None:
        return []
    calls, count = dict(zip(programs, made, strict=True)), len(made[0].results[0]) - 1
    masses = {name: calls[name, "sum"].results[0][1:] for name in active}
    chosen: dict[str, list[Any]] = {}
    for name in active:
        parts: list[Any] = [entering[name][:count]]
        for source, k, lag in _sources(active, name):
            (stack := calls[source, "push"].results[k])[0] = 0.0
            parts.append(stack[:-1] if lag else stack[1:])
        calls[name, "sum"].columns = {_part(k): part for k, part in enumerate(parts)}
        if push := calls.get((name, "push")):
            push.columns = {MASS: masses[name]}
            if CHOICE_VALUES in programs[name, "push"][1]:
                chosen[name] = [x.known or x.choice for x in choosers[name][:count]]
                push.columns |= choice_columns(chosen[name])
    run_in_turn(made)
    for name, own in chosen.items():
        if any(odd_states(*pair).size for pair in zip(own, masses[name], strict=True)):
            return []
    passed: list[tuple[Chooser, np.ndarray, bool]] = []
    for name, phases in active.items():
        arriving.pop((first, name), None)
        sent = [calls[x, "push"].results[k][-1] for x, k, lag in _sources(active, name) if lag]
        if (mass := np.sum([x.ravel() for x in sent], axis=0)).any():
            arriving[first + count, name] = mass
        push, is_flagged = calls.get((name, "push")), np.zeros(count, bool)
        flags = push.results[len(phases.move.targets) :] if push else ()
        for meaning, flag in zip(meanings.get(name, ()), flags, strict=True):
            share = np.einsum("ti,ti->t", flag[1:].reshape(count, -1), masses[name])
            is_flagged |= ~(share <= _UNNOTICED * isinstance(meaning, GridEnd))
        places = zip(choosers[name], masses[name], is_flagged.tolist(), strict=False)
        passed += compress(places, masses[name].max(axis=1) != 0)
    return sorted(passed, key=lambda place: place[0].period)


def totals(cohorts: Sequence[tuple[Chooser, np.ndarray]], symbol: str) -> list[float]:
    """Return the sum of mass times a symbol for each of some cohorts, which share their Steps."""
    found = _totals_at_once(cohorts, symbol) if len(cohorts) > 2 else []
    return found + [
        sum(results[0][0] for _, results in chooser.results(mass, Total, symbol))
        for chooser, mass in cohorts[len(found) :]
    ]


def _totals_at_once(cohorts: Sequence[tuple[Chooser, np.ndarray]], symbol: str) -> list[float]:
    """Return the same for the first of the cohorts, or for none."""
    from lifestage.kernels.native.periods import run_in_turn

    choosers, masses = zip(*cohorts, strict=True)
    solved, name, size = choosers[0].solved, choosers[0].name, prod(grid_shape(choosers[0].axes))
    if solved.engine.backend_name != "native" or not is_small(
        solved, choosers[0].period, name, size
    ):
        return []
    block = next(choosers[0].blocks(masses[0], Total, symbol))
    if BLOCK in block.inputs or any(len(mass) < size for mass in masses):
        return []
    each = [solved.inputs[chooser.period][name] for chooser in choosers]
    program = program_of(solved.engine.cache, block.writer.run)
    if (calls := repeated([(program, block.inputs, each)])) is None:
        return []
    count = len(calls[0].results[0]) - 1
    calls[0].columns = {MASS: list(masses[:count])}
    if block.writer.reads_choice:
        chosen: list[Any] = [chooser.known or chooser.choice for chooser in choosers[:count]]
        if any(odd_states(*pair).size for pair in zip(chosen, masses, strict=False)):
            return []
        calls[0].columns |= choice_columns(chosen)
    run_in_turn(calls)
    return calls[0].results[0][1:, 0].tolist()


def _sources(active: Mapping[str, Phases], name: str) -> list[tuple[str, int, int]]:
    """Return each Step that leads to the named one, with the number of that target and its lag."""
    return [
        (source, k, target.lag)
        for source, phases in active.items()
        for k, target in enumerate(phases.move.targets)
        if target.name == name
    ]


def _sum_of(step: Step, size: int, count: int) -> Chain:
    """Return the chain that adds up some masses on a flat grid."""
    rows = Rows(step, [Axis("<state>", size)])
    mass = rows.define(total, *(rows.entry(_part(k), rows.axes) for k in range(count)))
    return rows.chain(
        [Tabulation(rows.on(rows.axes), {MASS: mass})], [MASS], *map(_part, range(count))
    )


def _part(k: int) -> str:
    return f"<mass {k}>"
