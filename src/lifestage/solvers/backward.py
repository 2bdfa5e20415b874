"""Backward induction over a finite horizon."""

from collections.abc import Callable

import numpy as np

from lifestage.problem import Inputs, Values
from lifestage.solvers.engine import Engine
from lifestage.solvers.faults import check_error, nan_error
from lifestage.solvers.interface import Marginal, Marginals

# Receives each failed check. It raises the error, or logs it and lets the work go on.
FaultHandler = Callable[[Exception], None]


def solve_backward(
    engine: Engine,
    inputs: Inputs,
    *,
    on_fault: FaultHandler | None,
    on_period: Callable[[int, dict[str, np.ndarray]], None] | None = None,
) -> tuple[Values, Marginals]:
    """Solve every Step, from the last period to the first.

    Args:
        engine: The Problem and its kernels.
        inputs: Parameters, grids and ages.
        on_fault: Handles failed checks and NaN values. None skips the checks.
        on_period: Called with each period and its values once it is solved.
    """
    problem = engine.problem
    values: dict[int, dict[str, np.ndarray]] = {}
    marginals: dict[tuple[int, str], Marginal] = {}
    nan_reported = False
    for period in reversed(range(len(problem.periods))):
        active, age = problem.periods[period], problem.ages[period]
        solved = values[period] = {}
        for name in reversed(list(active)):
            step = active[name].solve
            given = engine.given(step, period, inputs, values, marginals)
            if on_fault is not None:
                for check, index in engine.kernels(step).violations(given):
                    point = {
                        axis.name: axis.nodes(given)[index[axis.name]]
                        for axis in step.variables_read(check.holds)
                    }
                    on_fault(check_error(check, step, age, given, point))
            solved[name], marginal = engine.solve(step, given)
            if marginal is not None:
                marginals[period, name] = marginal
            solved[name].flags.writeable = False
            # Only the first NaN is news: those in earlier periods mostly follow from it.
            if on_fault is not None and not nan_reported and np.isnan(solved[name].max()):
                nan_reported = True
                first = np.unravel_index(np.isnan(solved[name]).argmax(), step.shape)
                state = {
                    axis.name: axis.nodes(given)[k]
                    for axis, k in zip(step.states, first, strict=True)
                }
                on_fault(nan_error(step, age, given, state, partial_solution=values))
        values[period] = {name: solved[name] for name in active}
        if on_period is not None:
            on_period(period, values[period])
    return dict(sorted(values.items())), marginals
