"""The stationary values of an infinite horizon.

A *sweep* solves every Step once, from the last to the first, each with the latest values of its
targets. Value iteration repeats that. Policy iteration puts a Newton step between two sweeps.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import inf, prod
from typing import NamedTuple

import numpy as np

from lifestage.exceptions import ConvergenceError
from lifestage.problem import Inputs, Step, StepInputs
from lifestage.solvers.backward import FaultHandler
from lifestage.solvers.engine import Engine
from lifestage.solvers.faults import check_errors, first_nan_error
from lifestage.solvers.interface import Marginal


class Iterate(NamedTuple):
    """The values of every Step, by name, and their marginals, by (0, name)."""

    values: dict[str, np.ndarray]
    marginals: dict[tuple[int, str], Marginal]


def solve_stationary(engine, inputs, *, on_fault, start=None, on_progress=None):
    horizon = engine.problem.horizon
    steps = [phases.solve for phases in reversed(engine.problem.periods[0].values())]
    now = start or Iterate({step.name: np.zeros(step.shape) for step in steps}, {})
    for n in range(1, horizon.max_iterations + 1):
        old, now = now, Iterate(dict(now.values), dict(now.marginals))
        for step in steps:
            given = engine.given(step, 0, inputs, {0: now.values}, now.marginals)
            if n == 1 and on_fault is not None:
                for error in check_errors(engine, step, None, given):
                    on_fault(error)
            now.values[step.name], marginal = engine.solve(step, given)
            if marginal is not None:
                now.marginals[0, step.name] = marginal
            if error := first_nan_error(step, None, given, now.values[step.name], {0: now.values}):
                raise error
        with np.errstate(invalid="ignore"):
            residual = max(
                float(np.where(v == old.values[k], 0, abs(v - old.values[k])).max())
                for k, v in now.values.items()
            )
        if residual <= horizon.tolerance:
            return now, n, residual
    raise ConvergenceError(
        "No convergence.", residual=residual, n_iterations=n, partial_solution={0: now.values}
    )
