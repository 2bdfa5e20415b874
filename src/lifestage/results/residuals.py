"""Test whether stored values are those of a model, by applying its Bellman operator to them."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from lifestage.kernels.reference import mean_value
from lifestage.problem import Inputs, Step, StepInputs
from lifestage.solvers.backward import Solved
from lifestage.solvers.engine import Engine
from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.interface import Marginal

# A sample has one in so many states, and at least so many.
_ONE_IN, _LEAST = 64, 1024
# Relative to the values' size.
_ROUNDING = 1e-10
# How far a change in a continuous solver may move the median state and any state, relative to
# the values' spread. A change in the model tends to move most states, or some by much.
_MEDIAN, _MOST = 3e-5, 1e-2


class Residual(NamedTuple):
    """How far the stored values of one Step in one period are from what they should be.

    Attributes:
        period: That period.
        name: That Step.
        size: The largest difference.
        is_rounding: Whether all differences are that.
        is_accurate: Whether the Step's solver could have changed by so much.
    """

    period: int
    name: str
    size: float
    is_rounding: bool
    is_accurate: bool


def residuals(
    engine: Engine, inputs: Inputs, stored: Mapping[int, Solved], periods: Collection[int]
) -> Iterator[Residual]:
    """Solve the given periods again from the stored ones that follow them, and compare.

    A function may differ at one age alone, or at few states. So every period is solved at a sample
    of its states, and the last period of each regime at all of them.
    """
    problem, seen = engine.problem, set()
    values: dict[int, dict[str, np.ndarray]] = {}
    marginals: dict[tuple[int, str], Marginal] = {}
    for period in reversed(range(min(periods), len(problem.periods))):
        values[period] = {}
        for name, phases in reversed(list(problem.periods[period].items())):
            given = engine.given(step := phases.solve, period, inputs, values, marginals)
            array, marginal = (
                stored[period][name] if period in stored else engine.solve(step, given)
            )
            values[period][name] = array
            if marginal is not None:
                marginals[period, name] = marginal
            if period not in periods:
                continue
            if (kind := (name, *(x.name for x in step.targets))) in seen and array.size > _LEAST:
                pair = _sampled(engine, step, given, array, seed=period)
            else:
                pair = array.ravel(), engine.solve(step, given)[0].ravel()
            seen.add(kind)
            yield Residual(period, name, *_compared(step, *pair))
        values.pop(period + 1, None)
        marginals = {key: own for key, own in marginals.items() if key[0] == period}


def _sampled(
    engine: Engine, step: Step, given: StepInputs, array: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the stored and the right values at random states, which cover each axis evenly."""
    rng, count = np.random.default_rng(seed), max(_LEAST, array.size // _ONE_IN)
    index = [rng.permutation(np.linspace(0, n - 1, count).round().astype(int)) for n in step.shape]
    states = {axis.name: axis.nodes(given)[at] for axis, at in zip(step.states, index, strict=True)}
    return array[tuple(index)], mean_value(step, engine.solver(step).choose, given, states, count)


def _compared(step: Step, stored: np.ndarray, right: np.ndarray) -> tuple[float, bool, bool]:
    is_finite = np.isfinite(stored) & np.isfinite(right)
    if not np.array_equal(stored[~is_finite], right[~is_finite], equal_nan=True):
        return np.inf, False, False
    gaps, right = np.abs(stored[is_finite] - right[is_finite]), np.abs(right[is_finite])
    if not gaps.any() or (gaps <= _ROUNDING * (right + np.median(right))).all():
        return float(gaps.max(initial=0)), True, True
    distances = np.abs(stored[is_finite] - np.median(stored[is_finite]))
    spread, solver = distances + np.median(distances), step.solver or GridSearch()
    is_near = (gaps <= _MOST * spread).all() and np.mean(gaps <= _MEDIAN * spread) >= 0.5
    is_on_grid = isinstance(solver, GridSearch) and not solver.refine
    return float(gaps.max()), False, bool(is_near and not is_on_grid)
