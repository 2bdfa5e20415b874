"""The choices of a traced solution at any states."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.derivatives.methods import first_order_only, merged, method_of, runs, stacked
from lifestage.derivatives.queries import Rows
from lifestage.derivatives.scope import TracedScope
from lifestage.derivatives.search import Record, TracedSearch
from lifestage.derivatives.solving import Results
from lifestage.derivatives.tangents import on_host, push, spoiled, where_finite, with_tangent
from lifestage.exceptions import InvalidParamsError
from lifestage.io.entries import read_entries
from lifestage.kernels import Choice
from lifestage.solvers.faults import nan_error
from lifestage.solvers.points import take


def traced_choice(results: Results, rows: Rows, *, with_actions: bool) -> Choice:
    """Return the best action and its value for each option, at each point.

    Args:
        results: The solution.
        rows: The points, which may be traced too.
        with_actions: Whether the smooth actions get derivatives too.
    """
    engine, parts = rows.engine, []
    methods = {t: method_of(engine, t, rows.name, rows.phase) for t in rows.steps}
    position, start = np.empty(len(rows.periods), np.int64), 0
    for group in runs(methods, methods.__getitem__):
        method, each = methods[group[0]], [np.flatnonzero(rows.periods == t) for t in group]
        # Padded to one length, the periods can share a loop.
        width = max(map(len, each))
        for own in each:
            position[own], start = start + np.arange(len(own)), start + width
        padded = np.stack([np.resize(own, width) for own in each])
        states = {axis.name: rows.points[axis.name][padded] for axis in method.step.observed}
        choice = choice_in_run(results, method, group, states, width, with_actions=with_actions)
        parts.append(jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), choice))
    return jax.tree.map(lambda *each: jnp.concatenate(each)[position], *parts)


def choice_in_run(
    results: Results,
    method: TracedSearch,
    periods: Sequence[int],
    states: Any,
    count: int,
    *,
    with_actions: bool,
) -> Choice:
    """Return the same for periods that share a method. Arrays have a first axis for those."""
    arrival, targets = method.engine.problem.arrival, method.step.targets
    args = [
        (method.inputs(results.inputs, t), [results.solved(arrival(t, x), x.name) for x in targets])
        for t in periods
    ]
    (choice, record), passed = _from_host(method, periods, results, states, count)
    moving = choice.values, {x: choice.continuous[x] for x in method.smooth if with_actions}
    values, smooth = _followed(method, moving, record, stacked(args), states, passed)
    return Choice(values, choice.actions, {**choice.continuous, **smooth})


def _from_host(
    method: TracedSearch, periods: Sequence[int], results: Results, states: Any, count: int
) -> tuple[Any, Any]:
    engine, step = method.engine, method.step
    problem = engine.problem
    later = {(problem.arrival(t, x), x.name) for t in periods for x in step.targets}
    # Only what the choices read goes to the host.
    keys = later | {(t, step.name) for t in periods}
    inputs = {key: dict(results.inputs[key[0]][key[1]]) for key in keys}
    values = {key: results.values[key[0]][key[1]] for key in later}
    marginals = {key: x for key, x in results.marginals.items() if key in later}

    def host(inputs: Any, values: Any, marginals: Any, states: Any) -> Any:
        found = []
        for axis in step.observed:  # Native code trusts the codes.
            codes, wrong = read_entries(axis, states[axis.name].ravel())
            if wrong.any():
                raise InvalidParamsError(f"A value of the state {axis.name!r} is not valid.")
            states[axis.name] = codes.reshape(len(periods), count)
        for k, t in enumerate(periods):
            given = engine.given(step, t, _nested(inputs), _nested(values), marginals)
            choice, record = method.choose(given, points := take(states, k), count)
            if (undefined := np.isnan(choice.values).any(axis=1)).any():
                age = None if problem.horizon else problem.ages[t]
                raise nan_error(step, age, given, take(points, undefined.argmax()))
            found.append((choice._replace(continuous=dict(choice.continuous)), record))
        return jax.tree.map(lambda *each: np.stack(each), *found)

    each = (count, prod(axis.size for axis in step.smoothed_actions))
    floats: Any = jax.ShapeDtypeStruct(each, float)
    codes: Any = jax.ShapeDtypeStruct(each, int)
    choice = Choice(floats, codes, dict.fromkeys(method.continuous, floats))
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((len(periods), *x.shape), x.dtype),
        (choice, method.record_shapes(count)),
    )
    return on_host(host, shapes, inputs, values, marginals, states)


@partial(jax.jit, static_argnums=0)
def _followed(
    method: TracedSearch, value: Any, record: Any, args: Any, states: Any, passed: Any
) -> Any:
    def options(record: Record, args: Any, states: Any) -> Any:
        scope = TracedScope(method.step, method.given(*args), 1)
        scope.points = dict(states)
        values, continuous = method.options(scope, record, with_actions=bool(value[1]))
        found = values, {name: continuous[name] for name in value[1]}
        return jax.tree.map(lambda x: jnp.broadcast_to(x, value[0].shape[:0:-1]).T, found)

    def rule(value: Any, primals: Any, tangents: Any) -> Any:
        (shared, own), states, record, passed = first_order_only([method], primals)
        (shared_moves, own_moves), state_moves = spoiled(tangents[:2], passed)

        @partial(jax.checkpoint, prevent_cse=False)
        def period(each: Any) -> Any:
            record, own, states, own_moves, state_moves = each
            moves = merged(shared_moves, own_moves), state_moves
            return push(partial(options, record), (merged(shared, own), states), moves)[1]

        found = jax.lax.map(period, (record, own, states, own_moves, state_moves))
        is_dead = jnp.isinf(value[0])
        return spoiled(
            where_finite(value, jax.tree.map(partial(jnp.where, is_dead, 0.0), found)), passed
        )

    return with_tangent(rule, value, (args, states, record, passed))


def _nested(flat: Mapping[tuple[int, str], Any]) -> Any:
    nested: dict[int, dict[str, Any]] = {}
    for (period, name), entry in flat.items():
        nested.setdefault(period, {})[name] = entry
    return nested
