"""Solve a span of periods that have one structure in a single native call, or in one XLA queue.

A small model would spend most of its time in Python between the calls, and a GPU would spend its
time waiting for the host. A span gives the same numbers as the time loop. It reports nothing: if a
check fails, that loop goes over it again.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lifestage.kernels import Choice
from lifestage.kernels.devices import current_platform
from lifestage.kernels.planned import PlannedKernels
from lifestage.kernels.xla import sizes_for
from lifestage.problem import VALUE_UNIT, Inputs, Problem, Step, StepInputs, Values, grid_shape
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import SEARCHES, Marginal, Marginals
from lifestage.solvers.precision import widened

if TYPE_CHECKING:
    from lifestage.kernels.native.periods import Repeated

# A span ends after about this many operations, so that progress shows and Ctrl-C is heeded.
# Searches that stop early may be good for ten times as many.
_MOST_OPERATIONS = 10**9
# It pays only if a period has no more grid points than this, and there are this many periods.
_MOST_POINTS, _FEWEST_PERIODS = 2**16, 3
# The most values that a device holds at a time: 1 GB.
_MOST_QUEUED = 2**27

# The values of each Step of a period, and any marginal.
Solved = dict[str, tuple[np.ndarray, Marginal | None]]
# The choices on the grid of each (period, name).
Choices = dict[tuple[int, str], Choice]
# A program, all that it reads in the first period, and the inputs of every period.
_Repeated = tuple[Any, StepInputs, Sequence[StepInputs]]


def span_of(engine: Engine, phase: str, periods: Sequence[int]) -> Sequence[int]:
    """Return the first of some periods that may run in one call, or none.

    All have the same Steps as the period after the first.
    """
    problem = engine.problem
    is_queued = engine.backend_name == "xla" and phase == "solve"
    if not (periods and type(engine) is Engine and (is_queued or engine.backend_name == "native")):
        return ()
    solved = _steps(problem, "solve", periods[0])
    if not is_queued and sum(prod(grid_shape(step.observed)) for step in solved) > _MOST_POINTS:
        return ()
    steps = _steps(problem, phase, periods[0] + 1)
    unlike = (k for k, t in enumerate(periods) if _steps(problem, phase, t) != steps)
    count = next(unlike, len(periods))
    return periods[:count] if count >= _FEWEST_PERIODS else ()


def repeated(programs: Sequence[_Repeated]) -> list["Repeated"] | None:
    """Return some programs for as many periods as one call should take, if they can share one."""
    from lifestage.kernels.native.periods import Repeated

    compiled = [program.compiled(given) for program, given, _ in programs]
    count = _MOST_OPERATIONS // (
        1 + sum(x.operations // (10 if x.searches else 1) for x in compiled)
    )
    if count < _FEWEST_PERIODS or not all(x.is_native for x in compiled):
        return None
    return [
        Repeated(program, given, each[:count])
        for program, (_, given, each) in zip(compiled, programs, strict=True)
    ]


def solve_span(
    engine: Engine,
    inputs: Inputs,
    periods: Sequence[int],
    values: Values,
    marginals: Marginals,
    choices: Choices | None,
) -> dict[int, Solved]:
    """Return the first of a span's falling periods solved, or nothing if the time loop must do it.

    Args:
        engine: The Problem and its kernels.
        inputs: Parameters, grids and ages.
        periods: The span.
        values: Those of the period after it, at least.
        marginals: Likewise.
        choices: Gains those that come with the values.
    """
    first, after = periods[0], periods[0] + 1
    steps = {step.name: step for step in _steps(engine.problem, "solve", first)[::-1]}
    each = {name: [inputs[t][name] for t in periods] for name in steps}
    # The first period reads its targets in the one after the span.
    offered = {name: [inputs[after][name], *own] for name, own in each.items()}
    later = {name: marginals[after, name] for name in steps if (after, name) in marginals}
    # That period's solution stands in for this one's, which has the same shapes.
    alike = (
        dict.fromkeys((first, after), values[after]),
        {(t, x): later[x] for t in (first, after) for x in later},
    )
    programs: list[_Repeated] = []
    checks: list[_Repeated] = []
    for name, step in steps.items():
        program = engine.method(step).program(each[name])
        given = program and engine.given(step, first, inputs, *alike)
        if not given or SEARCHES in given or not _is_wired(step, given, steps, later, offered):
            return {}
        programs.append((program, given, each[name]))
        if step.checks and isinstance(kernels := engine.kernels(step), PlannedKernels):
            checks.append((kernels.violations_program, given, each[name]))
    if engine.backend_name == "xla":
        last = {name: widened(array) for name, array in values[after].items()}
        return {} if later else _queued([*steps.values()], programs, checks, periods, last)

    from lifestage.kernels.native.periods import run_in_turn

    if (calls := repeated([*programs, *checks])) is None:
        return {}
    stacks = {}
    for name, call in zip(steps, calls, strict=False):
        arrays = [values[after][name], *later.get(name, ())[1:]]
        stacks[name] = [x.reshape(-1, *y.shape) for x, y in zip(call.results, arrays, strict=False)]
        for stack, array in zip(stacks[name], arrays, strict=True):
            stack[0] = array
    for step, call, (_, given, _) in zip(steps.values(), calls, programs, strict=False):
        for target in step.targets:
            is_read = (
                target.name in later and given.get(target.marginal[0]) is later[target.name][1]
            )
            symbols = target.values, *target.marginal * is_read
            for symbol, stack in zip(symbols, stacks[target.name], strict=False):
                call.columns[symbol] = stack[:-1] if target.lag else stack[1:]
    run_in_turn(calls)
    has_failed = any(x[1:].max() >= 0 for call in calls[len(steps) :] for x in call.results)
    if has_failed or any(np.isnan(own[0][1:].max()) for own in stacks.values()):
        return {}
    solved: dict[int, Solved] = {}
    for (name, own), call in zip(stacks.items(), calls, strict=False):
        for t, *arrays in zip(periods, *(_rows(x) for x in own), strict=False):
            marginal = Marginal(later[name].state, *arrays[1:]) if name in later else None
            solved.setdefault(t, {})[name] = arrays[0], marginal
        if choices is not None and (tables := [x[1:] for x in call.results[len(own) :]]):
            found = engine.method(steps[name]).choices(tables)
            choices |= {(t, name): x for t, x in zip(periods, found, strict=False)}
    return solved


def _queued(
    steps: Sequence[Step],
    programs: Sequence[_Repeated],
    checks: Sequence[_Repeated],
    periods: Sequence[int],
    after: Mapping[str, Any],
) -> dict[int, Solved]:
    """Return the first periods of a span on XLA, which reads values where it has left them."""
    calls = [(x.compiled(given), given, each) for x, given, each in [*programs, *checks]]
    operations = 1 + sum(program.operations for program, *_ in calls)
    count = min(
        sizes_for(current_platform()).long_call // operations,
        _MOST_QUEUED // sum(prod(step.shape) for step in steps),
    )
    queued: dict[int, dict[str, Any]] = {}
    results: list[Any] = [None] * len(calls)
    violations = []
    for k, period in enumerate(periods[:count]):
        now = queued[period] = {}
        for j, (program, given, each) in enumerate(calls):
            targets = steps[j].targets if j < len(steps) else ()
            ready = {x.values: (after if x.lag else now)[x.name] for x in targets}
            new = {symbol for symbol, x in each[k].items() if x is not each[k - 1].get(symbol)}
            if not k or program.reads(new | ready.keys()):
                results[j] = program.start({**given, **each[k]}, ready)
                violations += results[j] * (j >= len(steps))
            if j < len(steps):
                [now[steps[j].name]] = results[j]
        after = now
    jax.copy_to_host_async([violations, queued])
    solved: dict[int, Solved] = {}
    for period, own in queued.items():
        # Each period has arrays of its own, as in the time loop, if only as views.
        solved[period] = {name: (np.asarray(x).view(), None) for name, x in own.items()}
        if any(np.isnan(x.max()) for x, _ in solved[period].values()):
            return {}
    return {} if any(np.asarray(x).max() >= 0 for x in violations) else solved


def _steps(problem: Problem, phase: str, period: int) -> list[Any]:
    """Return one phase of each Step of a period, or all three if `phase` is empty."""
    active = problem.periods[period].values() if period < len(problem.periods) else ()
    return [getattr(phases, phase) if phase else phases for phases in active]


def _rows(stack: np.ndarray) -> Any:
    return stack[1:] if stack.ndim > 1 else (stack[k, ...] for k in range(1, len(stack)))


def _is_wired(step: Step, given: StepInputs, steps: Any, marginals: Any, each: Any) -> bool:
    """Return whether nothing that Python makes of the targets' solutions differs by period."""
    for target in step.targets:
        if target.reader and target.reader.table:
            return False
        if target.marginal[0] in given and target.name not in marginals:
            # Its slopes may be those of a formula.
            ahead, own = steps[target.name], each[target.name]
            read = [*ahead.upstream([ahead.objective]), *(x.points for x in ahead.states)]
            if any(inputs.get(x) is not y for x in read for y in [own[0].get(x)] for inputs in own):
                return False
    return VALUE_UNIT not in given
