"""Check a solution that a user supplies to a simulation, or as the start of iterations."""

from collections.abc import Mapping
from dataclasses import replace
from math import isclose
from typing import Any

import numpy as np

from lifestage.exceptions import (
    InvalidParamsError,
    InvalidSimulationInputError,
    InvalidValueFunctionError,
)
from lifestage.problem import Problem, Values
from lifestage.results.grids import Grids
from lifestage.results.log import Log
from lifestage.results.run import Run
from lifestage.results.solution import Solution, solution_record
from lifestage.results.solution_record import SolutionRecord
from lifestage.solvers.faults import describe_place
from lifestage.solvers.interface import Iterate
from lifestage.solvers.precision import FLOAT32, FLOAT64, read_dtype, rounded


def as_solution(given: Any) -> Solution:
    """Return any mapping `[period][regime] -> V` as a Solution."""
    if isinstance(given, Solution):
        return given
    form = "A solution maps each period to a mapping from regime names to arrays, as solve() gives"
    if not isinstance(given, Mapping):
        raise InvalidSimulationInputError(f"{form}; this is a {type(given).__name__}.")
    values: dict[int, dict[str, np.ndarray]] = {}
    for period, active in given.items():
        if not isinstance(period, int | np.integer) or not isinstance(active, Mapping):
            raise InvalidSimulationInputError(
                f"{form}; this maps {period!r} to a {type(active).__name__}."
            )
        values[int(period)] = {name: np.asarray(array) for name, array in active.items()}
        for name, array in values[int(period)].items():
            if not isinstance(name, str) or array.dtype.kind not in "biuf":
                raise InvalidSimulationInputError(
                    f"{form}; in period {period}, this maps {name!r} to {active[name]!r:.60}."
                )
    return Solution(values)


def in_dtype(solution: Solution, dtype: Any) -> Solution:
    """Return a supplied solution in the precision that a call asks for, if it asks for one."""
    if dtype is None:
        return solution
    record = solution_record(solution)
    arrays = [array for active in record.values.values() for array in active.values()]
    if (dtype := read_dtype(dtype)) == FLOAT64:
        if any(array.dtype == FLOAT32 for array in arrays):
            raise InvalidParamsError(
                "dtype='float64' cannot restore the digits that the supplied float32 solution "
                "lacks. Solve again, or leave dtype out."
            )
        return solution
    values = {period: rounded(x, dtype, period) for period, x in record.values.items()}
    return Solution(replace(record, values=values))


def starting_values(problem: Problem, given: Any) -> Iterate:
    """Return finite copies of period 0 of a solution, from which to iterate.

    Minus infinity sustains itself, even at a state that new parameters make feasible. It is
    replaced by the least finite value, and comes back where it belongs.
    """
    try:
        solution = solution_record(as_solution(given))
    except InvalidSimulationInputError as error:
        raise InvalidParamsError(f"initial_values is no solution. {error}") from None
    arrays = solution.values.get(0, {})
    found = {name: array.shape for name, array in arrays.items()}
    needed = {name: phases.solve.shape for name, phases in problem.periods[0].items()}
    if found != needed:
        raise InvalidParamsError(
            f"initial_values must hold arrays of the shapes {needed} in period 0, but holds "
            f"{found}. Pass a solution on the same grids, or leave it out."
        )
    start = Iterate({}, {})
    for name in needed:
        array = start.values[name] = np.array(arrays[name], dtype=np.float64, order="C")
        if np.isnan(array).any():
            raise InvalidParamsError(f"initial_values holds NaN in regime {name!r}. Give numbers.")
        if not (finite := np.isfinite(array)).all():
            array[~finite] = array[finite].min() if finite.any() else 1.0
        elif (0, name) in solution.marginals:
            start.marginals[0, name] = solution.marginals[0, name]
    return start


def checked_values(run: Run, solution: SolutionRecord, first_period: int, log: Log) -> Values:
    """Return the arrays that a simulation from `first_period` reads, as float64 or float32.

    Shapes are checked at every log level, since native code trusts them.
    """
    problem, given, on_fault = run.engine.problem, solution.values, log.on_fault
    values: dict[int, dict[str, np.ndarray]] = {}
    holds_nan = None
    for period, active in enumerate(problem.periods):
        values[period] = {}
        for name in (name for name in active if name in given.get(period, ())):
            step, array = active[name].solve, given[period][name]
            place = describe_place(step, problem.age(period), {})
            if array.shape != step.shape:
                raise InvalidValueFunctionError(
                    f"The supplied values {place} have the shape {array.shape}, "
                    f"but its states {[axis.name for axis in step.states]} need {step.shape}. "
                    "Solve this model again, or pass None to have it solved."
                )
            dtype = FLOAT32 if array.dtype == FLOAT32 else FLOAT64
            values[period][name] = np.asarray(array, dtype=dtype, order="C")
            if on_fault is not None and np.isnan(array.max()):
                holds_nan = place
    _check_grids(run, solution)
    for period in range(0 if problem.horizon else first_period, len(problem.periods)):
        for phases in problem.periods[period].values():
            for target in phases.decide.targets:
                if target.name not in values[later := problem.arrival(period, target)]:
                    raise InvalidSimulationInputError(
                        f"The supplied solution lacks the values of regime {target.name!r} in "
                        f"period {later}, which choices in {phases.decide.name!r} "
                        "need. Pass all that solve() returned, or None to have the model solved."
                    )
    if extra := [(name, t) for t in given for name in given[t] if name not in values.get(t, ())]:
        log.warning(
            f"The supplied solution has values for {extra[0][0]!r} in period {extra[0][1]}, which "
            "the model lacks. Check that it was solved for this model."
        )
    if on_fault is not None and holds_nan is not None:
        on_fault(
            InvalidValueFunctionError(
                f"The supplied values hold NaN {holds_nan}. Solve with the default log level to "
                "learn which function causes it."
            )
        )
    return values


def _check_grids(run: Run, solution: SolutionRecord) -> None:
    """Raise if a solution says that its values lie at other states or ages than those of `run`.

    Bare arrays say nothing. The grids of actions may differ, since no value lies on them.
    """
    if not solution.ages or solution.inputs is run.inputs:
        return
    problem = run.engine.problem
    for period, name, phases in problem.active:
        if (theirs := solution.grids.get(name, {}).get(period)) is None:
            continue
        age = problem.age(period)
        fault = theirs.difference(Grids.of(phases.solve, run.inputs[period][name]))
        if age is not None and not isclose(solution.ages[period], age, rel_tol=1e-5):
            fault = f"its grid of ages has {float(solution.ages[period]):g} in that period"
        if fault:
            place = describe_place(phases.solve, age, {})
            raise InvalidValueFunctionError(
                f"The supplied solution is from other grids {place}: {fault}. Solve this "
                "model with these parameters, or pass None to have it solved."
            )
