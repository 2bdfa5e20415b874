"""The choices of a traced solution at any states."""

from collections.abc import Callable, Iterator, Mapping
from math import prod
from typing import Any

import jax
import numpy as np

from lifestage.derivatives.bridge import on_host
from lifestage.derivatives.queries import Rows
from lifestage.derivatives.solving import plain, recorded_inputs, second_order_refusal
from lifestage.derivatives.tape import Recorder
from lifestage.exceptions import InvalidParamsError
from lifestage.forward.choosers import SolvedProblem
from lifestage.io.entries import read_entries
from lifestage.kernels import Choice, Points
from lifestage.planner.expr import SUBJECTS
from lifestage.problem import Chain, StepInputs
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Derivation
from lifestage.solvers.points import take
from lifestage.solvers.rows import run_chain
from lifestage.spaces.arguments import is_traced


def traced_choice(
    solved: SolvedProblem,
    rows: Rows,
    choose: Callable[[SolvedProblem, Points], Choice],
    *,
    with_actions: bool,
) -> Choice:
    """Return the best action and its value for each option, at each point.

    Args:
        solved: The solution.
        rows: The points, which may be traced too.
        choose: Gives the same on the host, from the values of those two.
        with_actions: Whether the smooth actions get derivatives too.
    """
    engine, steps, first = solved.engine, rows.steps, next(iter(rows.steps.values()))
    axes = {axis.name: axis for step in steps.values() for axis in step.observed}
    # Only what the choices read goes to the host.
    later = {
        (engine.problem.arrival(t, x), x.name) for t, step in steps.items() for x in step.targets
    }
    values = {
        t: {x: y for x, y in own.items() if (t, x) in later} for t, own in solved.values.items()
    }
    marginals = {place: x for place, x in solved.marginals.items() if place in later}
    args = plain(solved.inputs), values, marginals, {name: rows.points[name] for name in axes}

    def checked(states: Points) -> Points:
        read = {name: read_entries(axes[name], column) for name, column in states.items()}
        for name, (_, wrong) in read.items():
            if wrong.any():  # Native code trusts the codes.
                raise InvalidParamsError(f"A value of the state {name!r} is not valid.")
        return {name: column for name, (column, _) in read.items()}

    def compute(*args: Any) -> Choice:
        choice = choose(SolvedProblem(engine, *args[:3]), checked(args[3]))
        return choice._replace(continuous=dict(choice.continuous))

    def derive(recorder: Recorder, choice: Choice, *args: Any) -> None:
        known, states = SolvedProblem(engine, *args[:3]), args[3]
        given = {t: recorded_inputs(recorder, known, step, t) for t, step in steps.items()}
        wanted = choice._replace(continuous=choice.continuous if with_actions else {})
        arrays = {name: (states[name], column) for name, column in checked(states).items()}
        for period, count, points, part in _blocks(recorder, rows.periods, arrays, wanted):
            recorder.add(
                *engine.method(steps[period]).derive_choice(given[period], part, points, count)
            )

    shape = len(rows.periods), prod(axis.size for axis in first.smoothed_actions)
    floats, codes = (jax.ShapeDtypeStruct(shape, kind) for kind in (float, int))
    shapes = Choice(floats, codes, dict.fromkeys(engine.method(first).continuous, floats))  # type: ignore[arg-type]
    refusal = second_order_refusal(engine, steps.values())
    return on_host(engine.cache, compute, derive, shapes, args, second_order=refusal)


def chain_results(
    engine: Engine,
    chain: Chain,
    inputs: Mapping[int, StepInputs],
    periods: np.ndarray,
    points: Points,
) -> list[Any]:
    """Return the results of a chain, a float for each point, whether or not anything is traced.

    Args:
        engine: Holds the kernels.
        chain: The chain.
        inputs: Its inputs in each period.
        periods: The period of each point.
        points: Their columns.
    """

    def compute(inputs: Any, points: Points) -> list[np.ndarray]:
        found = np.empty((len(chain.results), len(periods)))
        for period, own in inputs.items():
            rows = np.flatnonzero(periods == period)
            found[:, rows] = run_chain(engine.cache, chain, own, take(points, rows), len(rows))
        return list(found)

    def derive(recorder: Recorder, results: Any, inputs: Any, points: Points) -> None:
        columns = {name: (column, column) for name, column in points.items()}
        for period, _, own, part in _blocks(recorder, periods, columns, results):
            recorder.add(Derivation(chain, inputs[period], part, own))

    if not is_traced((inputs, points)):
        return compute(inputs, points)
    shapes = [jax.ShapeDtypeStruct(periods.shape, float)] * len(chain.results)
    return on_host(engine.cache, compute, derive, shapes, (inputs, points))


def _blocks(
    recorder: Recorder, periods: np.ndarray, columns: Mapping[str, Any], results: Any
) -> Iterator[tuple[int, int, Points, Any]]:
    """Cut points into full blocks of one period, and record how those relate to the whole.

    Args:
        recorder: Takes that relation.
        periods: The period of each point.
        columns: For each symbol, its array on the tape, and the same with the right type.
        results: A pytree of arrays with a first axis for the points.

    Yields:
        The period, the number of points that are no mere padding, the columns and the results.
    """
    from scipy import sparse

    order = np.argsort(periods, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(periods[order])) + 1)
    each = [x[k : k + SUBJECTS.size] for x in groups for k in range(0, len(x), SUBJECTS.size)]
    padded = [np.resize(rows, SUBJECTS.size) for rows in each]
    places = np.concatenate([k * SUBJECTS.size + np.arange(len(x)) for k, x in enumerate(each)])
    shape = len(each) * SUBJECTS.size, len(periods)
    spread = sparse.csr_array((np.ones(len(order)), (places, order)), shape)

    points = [take({name: pair[1] for name, pair in columns.items()}, rows) for rows in padded]
    for name, (column, typed) in columns.items():
        if typed.dtype == float:
            recorder.add_product(spread, [column], [own[name] for own in points])
    parts = [jax.tree.map(lambda x, rows=rows: x[rows], results) for rows in padded]
    for rows, own, part in zip(each, points, parts, strict=True):
        yield int(periods[rows[0]]), len(rows), own, part
    for whole, *pieces in zip(*map(jax.tree.leaves, (results, *parts)), strict=True):
        if whole.dtype == float:
            matrix = sparse.kron(spread.T, sparse.eye_array(whole[0].size), format="csr")
            recorder.add_product(matrix, pieces, [whole])
