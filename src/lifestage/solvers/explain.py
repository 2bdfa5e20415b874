"""Explain how an engine solves its Problem."""

from itertools import groupby
from math import prod

import numpy as np

from lifestage.kernels.planned import PlannedBackend
from lifestage.planner.explain import Explanation, describe_bytes, describe_plan, nest_bytes
from lifestage.problem import Axis, Inputs, Problem, Step
from lifestage.solvers.engine import Engine, inputs_with_values


def explain(engine: Engine, inputs: Inputs) -> Explanation:
    """Return the plan of each distinct Step. Nothing is compiled or solved."""
    problem = engine.problem
    # Plans depend on shapes alone, so any array can stand for the values.
    values = {
        period: {name: np.broadcast_to(0.0, phases.solve.shape) for name, phases in active.items()}
        for period, active in enumerate(problem.periods)
    }
    periods_of: dict[Step, list[int]] = {}
    for name in problem.names:
        for period, active in enumerate(problem.periods):
            if name in active:
                periods_of.setdefault(active[name].solve, []).append(period)

    lines, operations, scratch = [], 0, 0
    for step, periods in periods_of.items():
        targets = ", ".join(target.name for target in step.targets)
        lines += [
            "",
            f"{step.name}, at {_ages(problem, periods)}" + (f", then {targets}" if targets else ""),
            f"  states: {_axes(step.states)}; actions: {_axes(step.actions)}",
        ]
        if isinstance(engine.backend, PlannedBackend):
            given = inputs_with_values(problem, step, periods[0], inputs, values)
            plan = engine.backend.planner.values(step, given)
            is_native = engine.backend_name == "native"
            lines += [f"  {line}" for line in describe_plan(plan, is_native=is_native)]
            operations += len(periods) * sum(nest.operations for nest in plan.nests)
            scratch = max(scratch, sum(map(nest_bytes, plan.nests[:-1])))

    stored = 8 * sum(prod(step.shape) * len(periods) for step, periods in periods_of.items())
    work = (
        f"{operations:,} operations at most; {describe_bytes(scratch)} of tables"
        if isinstance(engine.backend, PlannedBackend)
        else "the plain formula, with no rewrite"
    )
    summary = f"Back end: {engine.backend_name}; {work}; {describe_bytes(stored)} of values"
    return Explanation("\n".join([summary, *lines]))


def _axes(axes: tuple[Axis, ...]) -> str:
    return " x ".join(f"{axis.name} ({axis.size:,})" for axis in axes) or "none"


def _ages(problem: Problem, periods: list[int]) -> str:
    """Return words such as "ages 25 to 60, 65"."""
    spans = []
    for _, run in groupby(enumerate(periods), key=lambda pair: pair[1] - pair[0]):
        ages = [f"{float(problem.ages[period]):g}" for _, period in run]
        spans.append(ages[0] if len(ages) == 1 else f"{ages[0]} to {ages[-1]}")
    return f"{'age' if len(periods) == 1 else 'ages'} {', '.join(spans)}"
