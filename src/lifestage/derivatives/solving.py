"""A solve whose parameters JAX is tracing.

The tangent of V is that of Q at the recorded choices (the envelope theorem). It runs backwards
over a finite horizon. At a fixed point it solves a linear system (the implicit function theorem).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.derivatives.linear import solve_recursion
from lifestage.derivatives.methods import at, first_order_only, merged, method_of, runs, stacked
from lifestage.derivatives.search import Record, TracedSearch, TracedValues
from lifestage.derivatives.tangents import on_host, push, spoiled, still, where_finite, with_tangent
from lifestage.problem import Inputs, Step, StepInputs, Values
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Marginal, Marginals


class Results(NamedTuple):
    """What a solve gives, with the inputs that it read. Any of the numbers may be traced."""

    inputs: Inputs
    values: Values
    marginals: Marginals
    convergence: Any

    def solved(self, period: int, name: str) -> TracedValues:
        """Return the solution of one Step."""
        marginal = self.marginals.get((period, name))
        return (self.values[period][name], *(marginal[1:] if marginal else ()))


# The formulas of a period's Steps, in the order in which they are solved.
_Methods = tuple[TracedSearch, ...]


def traced_solve(
    engine: Engine, inputs: Inputs, solve: Callable[..., Results], *args: Any
) -> Results:
    """Return the results of `solve`, as functions of the traced `inputs`.

    Args:
        engine: The Problem and its kernels.
        inputs: Parameters and grids.
        solve: The ordinary solve. It takes the engine to use, then the values of `args`.
        *args: Traced pytrees, such as the parameters.
    """
    problem = engine.problem
    methods = [
        tuple(method_of(engine, period, name) for name in reversed(list(active)))
        for period, active in enumerate(problem.periods)
    ]
    groups = runs(range(len(methods)), methods.__getitem__)
    shapes = [_shapes(methods[group[0]], len(group)) for group in groups]
    counts = problem.horizon and (jax.ShapeDtypeStruct((), float),) * 2

    def host(*args: Any) -> Any:
        arrays = jax.tree.map(lambda like: np.empty(like.shape, like.dtype), shapes)
        rows = [
            at(run, (k, ...)) for run, x in zip(arrays, groups, strict=True) for k in range(len(x))
        ]
        recorder = _Recorder(engine, methods, rows)
        found = solve(engine if problem.horizon else recorder, *args)
        for method in methods[0] if problem.horizon else ():
            name = method.step.name
            given = engine.given(method.step, 0, found.inputs, found.values, found.marginals)
            _write(rows[0], name, found.solved(0, name), method.solve(given)[2])
        return arrays, found.convergence

    (arrays, convergence), passed = on_host(host, (shapes, counts), *args)
    own = [
        stacked([{x.step.name: x.inputs(inputs, t) for x in methods[t]} for t in group])
        for group in groups
    ]
    each = tuple(methods[group[0]] for group in groups)
    periods = _followed(each, bool(problem.horizon), arrays, own, passed)
    values = {t: {x: periods[t][x][0] for x in active} for t, active in enumerate(problem.periods)}
    marginals = {
        (t, method.step.name): Marginal(method.state, *periods[t][method.step.name][1:])
        for t in values
        for method in methods[t]
        if method.state is not None
    }
    return Results(inputs, values, marginals, convergence)


class _Recorder(Engine):
    """An engine that writes the results of backward induction into each period's arrays."""

    def __init__(self, engine: Engine, methods: Sequence[_Methods], rows: Sequence[Any]) -> None:
        super().__init__(engine.problem, engine.cache)
        self._pending = [(rows[t], x) for t, period in enumerate(methods) for x in reversed(period)]

    def solve(self, step: Step, given: StepInputs) -> tuple[np.ndarray, Marginal | None]:
        row, method = self._pending.pop()
        assert method.step is step
        values, marginal, record = method.solve(given)
        _write(row, step.name, (values, *(marginal[1:] if marginal else ())), record)
        return row[0][step.name][0], marginal  # So the memory of `values` serves the next period.


def _write(row: Any, name: str, *found: Any) -> None:
    jax.tree.map(partial(np.copyto, casting="unsafe"), (row[0][name], row[1][name]), found)


def _shapes(methods: _Methods, count: int) -> Any:
    solved = {x.step.name: x.solved_shapes() for x in methods}
    records = {x.step.name: x.record_shapes() for x in methods}
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), (solved, records)
    )


@partial(jax.jit, static_argnums=(0, 1))
def _followed(
    methods: tuple[_Methods, ...], is_stationary: bool, arrays: Any, inputs: Any, passed: Any
) -> list[dict[str, TracedValues]]:
    """Return each period's solutions, given those of each run of periods stacked."""

    def rule(solved: Any, args: Any, tangents: Any) -> Any:
        solved, (inputs, records, passed) = first_order_only(sum(methods, ()), (solved, args))
        tangent = _stationary if is_stationary else _backward
        return tangent(methods, solved, records, inputs, spoiled(tangents[0], passed), passed)

    solved, records = zip(*arrays, strict=True)
    periods: list[Any] = []
    for run in with_tangent(rule, list(solved), (inputs, records, passed)):
        leaves, tree = jax.tree.flatten(run)
        periods += map(
            partial(jax.tree.unflatten, tree), zip(*map(jnp.unstack, leaves), strict=True)
        )
    return periods


def _backward(
    methods: Sequence[_Methods], solved: Any, records: Any, inputs: Any, tangents: Any, passed: Any
) -> list[Any]:
    found: list[Any] = []
    for k in reversed(range(len(methods))):
        ahead = [at(x, 0) for x in (solved[k + 1], found[0])] if found else [{}, {}]
        run = partial(_run, methods[k], solved[k], records[k], inputs[k], tangents[k], passed)
        found.insert(0, run(*ahead) if methods[k] else {})
    return found


def _run(
    methods: _Methods,
    solved: Any,
    records: Any,
    inputs: Any,
    tangents: Any,
    passed: Any,
    *after: Any,
) -> Any:
    """Return the stacked tangents of a run, given the solution and tangent of the period after."""
    count = len(jax.tree.leaves(solved)[0])
    # Within a run, each period reads Steps that it has itself.
    read = {t.name for method in methods for t in method.step.targets if t.lag}
    last, carried = ({name: each[name] for name in read} for each in after)

    # Reverse mode computes a period again, which costs less than keeping its arrays.
    @partial(jax.checkpoint, prevent_cse=False)
    def period(moves: Any, own: tuple[Any, Any]) -> tuple[Any, Any]:
        t, ahead = own[0], last
        if count > 1:
            later = at({name: solved[name] for name in read}, jnp.minimum(t + 1, count - 1))
            ahead = jax.tree.map(partial(jnp.where, t + 1 == count), last, later)
        given = merged(inputs[0], at(inputs[1], t)), merged(tangents[0], own[1])
        now = _sweep(methods, at(solved, t), at(records, t), given, (ahead, moves), passed)
        return {name: now[name] for name in read} if count > 1 else moves, now

    return jax.lax.scan(period, carried, (jnp.arange(count), tangents[1]), reverse=True)[1]


def _stationary(
    methods: Sequence[_Methods], solved: Any, records: Any, inputs: Any, tangents: Any, passed: Any
) -> list[Any]:
    now, given = at(solved[0], 0), inputs[0][0]
    sweep = partial(_sweep, methods[0], now, at(records[0], 0), passed=passed)
    direct = sweep((given, tangents[0][0]), (now, still(now)))
    sizes = jax.tree.map(_size, now)
    found = solve_recursion(lambda moves: sweep((given, still(given)), (now, moves)), direct, sizes)
    return [jax.tree.map(lambda x: x[None], found)]


def _sweep(
    methods: _Methods,
    solved: Mapping[str, TracedValues],
    records: Mapping[str, Record],
    inputs: tuple[Any, Any],
    ahead: tuple[Any, Any],
    passed: Any,
) -> dict[str, TracedValues]:
    """Return the tangents of one period. `inputs` and `ahead` are paired with their tangents."""
    found: dict[str, TracedValues] = {}
    for method in methods:
        name, targets = method.step.name, method.step.targets
        args, moves = (
            (own[name], [(later if t.lag else now)[t.name] for t in targets])
            for own, now, later in zip(inputs, (solved, found), ahead, strict=True)
        )
        _, tangent = push(partial(_values, method, records[name], solved[name][0]), args, moves)
        found[name] = spoiled(where_finite(solved[name], tangent), passed)
    return found


def _values(
    method: TracedSearch,
    record: Record,
    known: Any,
    inputs: StepInputs,
    ahead: Sequence[TracedValues],
) -> TracedValues:
    return method.values(method.given(inputs, ahead), record, known)


def _size(array: Any) -> Any:
    """Return a scale for each entry, which varies only where the entries are far apart."""
    sizes = jnp.where(jnp.isfinite(array), jnp.abs(array), 0.0)
    typical = jnp.exp(jnp.log(jnp.where(sizes > 0, sizes, 1.0)).mean())
    return sizes + typical
