"""Find the distribution of a translated model."""

import warnings
from typing import Any

import numpy as np

from lifestage.exceptions import InvalidInitialConditionsError, InvalidParamsError
from lifestage.forward.choosers import Solved
from lifestage.forward.distribution import Population
from lifestage.forward.panel import Starts
from lifestage.forward.starts import read_starts, sole_regime, starts_table
from lifestage.problem import Problem
from lifestage.results.distribution import Distribution
from lifestage.results.log import Log
from lifestage.results.run import Run
from lifestage.results.supplied import as_solution, checked_values
from lifestage.runs.running import run_solve


def run_distribution(
    run: Run,
    *,
    initial_conditions: Any = None,
    weights: Any = None,
    solution: Any = None,
    initial_values: Any = None,
    log_level: str | None = None,
) -> Distribution:
    """Move mass, solving first if need be. The arguments are those of `Model.distribution`."""
    problem, log = run.engine.problem, Log(log_level)
    starts = weighted_starts(problem, initial_conditions, weights, log)
    if solution is None:
        solution = run_solve(run, log_level=log_level, initial_values=initial_values)
        values = solution._values
    elif initial_values is not None:
        raise InvalidParamsError("With a `solution` nothing is solved. Leave initial_values out.")
    else:
        solution = as_solution(solution)
        values = checked_values(problem, solution, min(starts[0])[0] if starts else 0, log)

    log = Log(log_level)  # Its clock starts after the solve.
    doubts: list[str] = []
    solved = Solved(run.engine, run.inputs, values, solution._marginals)
    population = Population(solved, log.on_fault, doubts.append)
    if starts is None:
        cohorts = population.stationary(None)
    else:
        move = population.stationary if problem.horizon else population.by_period
        cohorts = move(population.entering(*starts))
    log.done("Found the distribution")
    for doubt in dict.fromkeys(doubts) if log_level != "off" else ():
        warnings.warn(doubt, stacklevel=3)
    return Distribution(cohorts, run, solution)


def weighted_starts(
    problem: Problem, initial_conditions: Any, weights: Any, log: Log
) -> tuple[Starts, np.ndarray] | None:
    """Return the starting subjects and the weight of each, or None if a model needs none."""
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
        problem, table, log.on_fault, regime=sole_regime(problem), others=others
    ), mass
