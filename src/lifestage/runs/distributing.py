"""Find the distribution of a translated model."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import InvalidInitialConditionsError, InvalidParamsError
from lifestage.forward.choosers import SolvedProblem
from lifestage.forward.distribution import Cohort, Population
from lifestage.forward.panel import Starts
from lifestage.forward.starts import read_starts, sole_regime, starts_table
from lifestage.results.checks.defaults import check_distribution
from lifestage.results.distribution import Distribution
from lifestage.results.distribution_record import DistributionRecord
from lifestage.results.front_end import run_of
from lifestage.results.log import Log
from lifestage.results.run import Run
from lifestage.results.solution import Solution, solution_record
from lifestage.results.solution_record import SolutionRecord
from lifestage.results.supplied import as_solution, checked_values, in_dtype
from lifestage.runs.running import run_solve
from lifestage.solvers.precision import check_traceable, widened
from lifestage.solvers.spans import Choices
from lifestage.spaces.arguments import is_traced
from lifestage.spaces.nested import plain_dicts


def run_distribution(
    run: Run,
    *,
    initial_conditions: Any = None,
    weights: Any = None,
    solution: Any = None,
    initial_values: Any = None,
    log_level: str | None = None,
    dtype: Any = None,
) -> Distribution:
    """Move mass, solving first if need be. The arguments are those of `Model.distribution`."""
    log = Log(log_level)
    starts = weighted_starts(run, initial_conditions, weights, log)
    if solution is not None and initial_values is not None:
        raise InvalidParamsError("With a `solution` nothing is solved. Leave initial_values out.")
    choices: Choices | None = {} if solution is None else None
    if solution is None:
        solution = run_solve(
            run, log_level=log_level, initial_values=initial_values, dtype=dtype, choices=choices
        )
    solution = as_solution(solution)
    if solution_record(solution).is_traced or is_traced(plain_dicts(run.params)):
        check_traceable(dtype)
        return _traced(run, solution, starts, log_level, is_own=choices is not None)
    solution = in_dtype(solution, dtype) if choices is None else solution
    cohorts = _cohorts(run, solution_record(solution), starts, log_level, choices)
    return Distribution(DistributionRecord(cohorts, run, starts), solution)


def _traced(
    run: Run, solution: Solution, starts: Any, log_level: str | None, *, is_own: bool
) -> Distribution:
    from lifestage.derivatives.population import TracedPopulation
    from lifestage.results.traced_distribution import TracedDistribution, TracedRecord

    def move(params: Any, solution: Solution | None) -> list[Cohort]:
        known = run_of(run.model, params, run.engine.backend_name, log_level)
        known = replace(known, engine=run.engine, distributed=())
        choices: Choices | None = {} if solution is None else None
        if solution is None:
            solution = run_solve(known, log_level=log_level, choices=choices)
        return _cohorts(known, solution_record(solution), starts, log_level, choices)

    record = solution_record(solution)
    values = jax.tree.map(widened, record.values)
    solved = SolvedProblem(run.engine, run.inputs, values, record.marginals)
    # Methods with marginals find values and choices by one formula. Under `jax.jit`, the first
    # solve is then dropped unless the caller reads it.
    solves = is_own and bool(record.marginals) and not run.engine.problem.horizon
    args = plain_dicts(run.params), None if solves else solution
    population = TracedPopulation(solved, starts, move, *args, solves=solves)
    return TracedDistribution(TracedRecord(population, run), solution)


def _cohorts(
    run: Run, solution: SolutionRecord, starts: Any, log_level: str | None, choices: Choices | None
) -> list[Cohort]:
    """Move the mass. Only a solution that this call has made comes with `choices`."""
    problem, values = run.engine.problem, solution.values
    if choices is None:
        first = min(starts[0])[0] if starts else 0
        values = checked_values(run, solution, first, Log(log_level))
    log = Log(log_level)  # Its clock starts after the solve.
    found: list[str | Warning] = []
    solved = SolvedProblem(run.engine, run.inputs, values, solution.marginals)
    population = Population(solved, log.on_fault, found.append, choices or {})
    if starts is None:
        cohorts = population.stationary(None)
    else:
        move = population.stationary if problem.horizon else population.by_period
        cohorts = move(population.entering(*starts))
    log.done("Found the distribution")
    if log_level != "off":
        for warning in {str(warning): warning for warning in found}.values():
            warn(warning)
        check_distribution(solved, cohorts, population.leaving)
    return cohorts


def weighted_starts(
    run: Run, initial_conditions: Any, weights: Any, log: Log
) -> tuple[Starts, np.ndarray] | None:
    """Return the starting subjects and the weight of each, or None if a model needs none."""
    problem = run.engine.problem
    if initial_conditions is None:
        if problem.horizon and weights is None:
            return None
        raise InvalidInitialConditionsError(
            f"{'`weights`' if problem.horizon else 'A distribution by age'} needs "
            "initial_conditions, which say where the mass starts. Give them as in simulate()."
        )
    table = starts_table(initial_conditions)
    others = (weights,) if isinstance(weights, str) else ()
    mass = table.weights(weights)
    return read_starts(
        problem,
        table,
        log.on_fault,
        inputs=run.inputs,
        regime=sole_regime(problem),
        others=others,
        labelled=run.labelled,
    ), mass
