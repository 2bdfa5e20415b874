"""Backward induction over a finite horizon."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from lifestage.problem import Inputs, Step, Values
from lifestage.solvers.engine import Engine
from lifestage.solvers.faults import check_errors, first_nan_error
from lifestage.solvers.interface import Marginal, Marginals
from lifestage.solvers.precision import FLOAT64, rounded
from lifestage.solvers.spans import Choices, Solved, solve_span, span_of

# Receives each failed check. It raises the error, or logs it and lets the work go on.
FaultHandler = Callable[[Exception], None]


class Store(Protocol):
    """Keeps solved periods outside memory. Those in `found` need not be solved again."""

    found: dict[int, Solved]

    def keep(self, period: int, solved: Solved) -> Solved:
        """Return a period as it is read from the store."""


def solve_backward(
    engine: Engine,
    inputs: Inputs,
    *,
    on_fault: FaultHandler | None,
    on_period: Callable[[int, dict[str, np.ndarray]], None] | None = None,
    dtype: np.dtype = FLOAT64,
    store: Store | None = None,
    choices: Choices | None = None,
    later: tuple[Values, Marginals] | None = None,
    first: int = 0,
) -> tuple[Values, Marginals]:
    """Solve every Step, from the last period to the first.

    Args:
        engine: The Problem and its kernels.
        inputs: Parameters, grids and ages.
        on_fault: Handles failed checks and NaN values. None skips the checks.
        on_period: Called with each period and its values once it is solved.
        dtype: The type in which a period's values are kept, once no Step reads them any more.
        store: Takes each period once it is solved. Periods found there are checked all the same.
        choices: Gains those on the grid that come at no further cost.
        later: The solution of the last periods, if that is known.
        first: The period at which to stop.
    """
    problem = engine.problem
    values: dict[int, Any] = dict(later[0]) if later else {}
    marginals: dict[tuple[int, str], Marginal] = dict(later[1]) if later else {}
    on_nan = on_fault
    known: dict[int, Solved] = dict(store.found) if store else {}
    span: Sequence[int] = ()
    audited: set[Step] = set()
    engine.prepare(inputs, "solve")
    for period in reversed(range(first, min(values, default=len(problem.periods)))):
        active, age = problem.periods[period], problem.ages[period]
        solved = values[period] = {}
        may_join = period not in span and store is None and dtype == FLOAT64
        if may_join and (span := span_of(engine, "solve", range(period, first - 1, -1))):
            known = solve_span(engine, inputs, span, values, marginals, choices)
            span = span[: len(known) or None]
        found = known.get(period)
        is_checked = bool(found) and store is None
        for name in reversed(list(active)):
            step = active[name].solve
            if step not in audited:
                audited.add(step)
                if unknown := engine.audit(step, period, inputs, values, marginals):
                    marginals |= {(t, name): unknown for t in problem.steps()[step]}
            given = {} if is_checked else engine.given(step, period, inputs, values, marginals)
            if on_fault is not None and not is_checked:
                for error in check_errors(engine, step, age, given):
                    on_fault(error)
            solved[name], marginal = found[name] if found else engine.solve(step, given)
            if marginal is not None:
                marginals[period, name] = marginal
            solved[name].flags.writeable = False
            if is_checked:
                continue
            # Only the first NaN is news: those in earlier periods mostly follow from it.
            if on_nan and (nan := first_nan_error(step, age, given, solved[name], values)):
                on_nan(nan)
                on_nan = None
        if store is not None:
            kept = store.keep(period, {x: (solved[x], marginals.get((period, x))) for x in active})
            solved = {name: array for name, (array, _) in kept.items()}
            marginals |= {(period, name): own for name, (_, own) in kept.items() if own}
        values[period] = {name: solved[name] for name in active}
        if on_period is not None:
            on_period(period, values[period])
        if period + 1 in values:
            values[period + 1] = rounded(values[period + 1], dtype, period + 1)
    values[first] = rounded(values[first], dtype, first)
    return dict(sorted(values.items())), marginals
