"""Explain how an engine solves its Problem."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from math import prod

from lifestage.exceptions import SolverError
from lifestage.kernels.planned import PlannedBackend
from lifestage.planner.explain import Explanation, describe_plan
from lifestage.problem import ARRIVAL, Axis, Inputs, Problem, Step, StepInputs
from lifestage.runs.memory import footprint, search_plan, with_placeholders
from lifestage.solvers.engine import Engine
from lifestage.solvers.fixed_point import StatedIteration, acceleration
from lifestage.solvers.grid_search import GridSearch

# Roughly what it costs to read a value with its slope, or to invert the Euler equation, once.
_PER_NODE = 200
# Counted operations per second on two cores, roughly. Pruning skips most; refining adds more.
_RATES = {"plain": 5e10, "pruned": 5e11, "refined": 1e10, "endogenous": 5e8}
_SECONDS_PER_STEP = 1e-4
_ACCELERATIONS = {
    "value_iteration": "value iteration",
    "howard": "policy iteration by Howard steps",
    "newton": "policy iteration by linear solves (Newton steps)",
}


def explain(engine: Engine, inputs: Inputs) -> Explanation:
    """Return the plan of each distinct Step. Nothing is solved."""
    problem = engine.problem
    periods_of = dict(sorted(problem.steps().items(), key=lambda x: problem.names.index(x[0].name)))
    steps_of = {x: [y for y in periods_of.items() if y[0].name == x] for x in problem.names}
    lines, operations, plans, seconds = [], 0, {}, 0.0
    advice: dict[str, str] = {}
    for step, periods in periods_of.items():
        targets = ", ".join(target.name for target in step.targets)
        lines += [
            "",
            step.name + _when(problem, periods) + (f", then {targets}" if targets else ""),
            f"  states: {_axes(step.states)}; actions: {_axes(step.actions)}",
        ]
        given = with_placeholders(step, inputs[periods[0]][step.name])
        solver, method = engine.solver(step), engine.method(step)
        description = solver.describe(given) if solver.describe else solver.description
        lines += [f"  solver: {description}"] if description else []
        if _could_use_euler_equation(step):
            if step.name not in advice:
                own = {x: [inputs[t][x.name] for t in ts] for x, ts in steps_of[step.name]}
                advice[step.name] = _faster_method(engine, step, own)
            lines.append(f"  {advice[step.name]}")
        if method.n_points:
            outcomes = sum(prod(x.axis.size for x in t.shocks) for t in step.targets)
            count = len(periods) * method.n_points * _PER_NODE * (1 + outcomes)
            operations, seconds = operations + count, seconds + count / _RATES["endogenous"]
        elif plan := search_plan(engine, step, given):
            plans[step] = plan
            is_native = engine.backend_name == "native"
            lines += [f"  {line}" for line in describe_plan(plan, is_native=is_native)]
            count = len(periods) * sum(nest.operations for nest in plan.nests)
            is_pruned = any(note.applied and "prune" in note.rewrite for note in plan.notes)
            kind = "refined" if method.smooth else "pruned" if is_pruned else "plain"
            operations += count
            seconds += count / _RATES[kind] + len(periods) * _SECONDS_PER_STEP

    memory = footprint(engine, inputs, plans=plans)
    work = (
        f"{operations:,} operations at most{' per iteration' * bool(problem.horizon)}"
        if isinstance(engine.backend, PlannedBackend)
        else "the plain formula, with no rewrite"
    )
    summary = [f"Back end: {engine.backend_name}; {work}", f"Memory: {memory}"]
    text = "\n".join([*summary, *_iteration(engine, list(periods_of)), *lines])
    return Explanation(text, seconds, memory.total)


def _could_use_euler_equation(step: Step) -> bool:
    """Return whether a regime searches the grid of its one continuous action."""
    is_stage = any(target.name.endswith(ARRIVAL) for target in step.targets)
    searches = step.solver in (None, GridSearch(), GridSearch(refine=True))
    has_one = sum(not axis.is_discrete for axis in step.actions) == 1
    return bool(step.targets) and has_one and searches and not is_stage


def _faster_method(engine: Engine, step: Step, periods: Mapping[Step, Sequence[StepInputs]]) -> str:
    """Return whether the endogenous grid method applies in all periods of a Step's regime."""
    from lifestage.solvers.endogenous.roles import Names
    from lifestage.solvers.endogenous.structure import Structure

    method = "EGM" if len(step.actions) == 1 else "DCEGM"
    try:
        for each, inputs in periods.items():
            names = Names(method, refusal="{method} does not apply: {fault}")
            structure = Structure(engine.context(each), names, None)
            structure.prepare(inputs)
            for given in inputs:
                structure.method(given)
    except SolverError as error:
        return str(error)
    except (TypeError, ValueError, NotImplementedError) as error:
        return f"{method} does not apply: JAX cannot differentiate a function ({error!s:.80})"
    return f"faster: solver={method}() applies. It needs no search, and is more accurate"


def _iteration(engine: Engine, steps: list[Step]) -> list[str]:
    """Return how an infinite horizon is solved."""
    if (horizon := engine.problem.horizon) is None:
        return []
    if isinstance(horizon, StatedIteration):
        method = acceleration(engine, steps, horizon.method)
        is_solved = method != "newton" or horizon.linear_solve
        return [f"Infinite horizon: {_ACCELERATIONS[method if is_solved else 'howard']}"]
    used, fastest = (_ACCELERATIONS[acceleration(engine, steps, x)] for x in (horizon.method, None))
    return [f"Infinite horizon: {used}" + f"; faster: {fastest}, the default" * (used != fastest)]


def _axes(axes: tuple[Axis, ...]) -> str:
    return " x ".join(f"{axis.name} ({axis.size:,})" for axis in axes) or "none"


def _when(problem: Problem, periods: list[int]) -> str:
    """Return words such as ", at ages 25 to 60, 65"."""
    if problem.horizon:
        return ""
    spans = []
    for _, run in groupby(enumerate(periods), key=lambda pair: pair[1] - pair[0]):
        ages = [f"{float(problem.ages[period]):g}" for _, period in run]
        spans.append(ages[0] if len(ages) == 1 else f"{ages[0]} to {ages[-1]}")
    return f", at {'age' if len(periods) == 1 else 'ages'} {', '.join(spans)}"
