"""A solve whose parameters JAX is tracing."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np

from lifestage.derivatives.bridge import on_host
from lifestage.derivatives.tape import Recorder
from lifestage.forward.choosers import SolvedProblem
from lifestage.problem import Inputs, Step, StepInputs, Target
from lifestage.solvers.engine import Engine
from lifestage.solvers.fixed_point import preconditioners
from lifestage.solvers.interface import Derivation, Iterate, Marginal


def traced_solve(
    engine: Engine, inputs: Inputs, solve: Callable[..., Any], *args: Any
) -> tuple[SolvedProblem, Any]:
    """Return the results of `solve` as functions of the traced `inputs`, and its convergence.

    Args:
        engine: The Problem and its kernels.
        inputs: Parameters and grids.
        solve: Gives the record of an ordinary solve, from the values of `args`.
        *args: Traced pytrees, such as the parameters.
    """
    solving = Solving(engine)

    def compute(_: Any, *args: Any) -> Any:
        found = solve(*args)
        return solving.arrays(found), found.convergence

    def derive(recorder: Recorder, results: Any, inputs: Inputs) -> None:
        solving.record(recorder, inputs, results[0])

    counts = engine.problem.horizon and (jax.ShapeDtypeStruct((), float),) * 2
    refusal = second_order_refusal(engine, solving.steps.values())
    arrays, convergence = on_host(
        engine.cache, compute, derive, (solving.shapes, counts), [plain(inputs)], args, refusal
    )
    return solving.solved(inputs, arrays), convergence


class Solving:
    """A solution as a pytree: for each period and name, a list of V and any marginal's arrays."""

    def __init__(self, engine: Engine) -> None:
        self._engine, periods = engine, enumerate(engine.problem.periods)
        self.steps = {(t, name): x.solve for t, active in periods for name, x in active.items()}
        self.shapes = {
            place: [
                jax.ShapeDtypeStruct(x, float)
                for x in (step.shape, *engine.method(step).marginal_shapes)
            ]
            for place, step in self.steps.items()
        }

    def arrays(self, found: Any) -> Any:
        """Return the pytree of the `values` and `marginals` that a solve has found."""
        arrays = {
            (t, name): [found.values[t][name], *found.marginals.get((t, name), ())[1:]]
            for t, name in self.steps
        }
        return jax.tree.map(lambda like, x: np.broadcast_to(x, like.shape), self.shapes, arrays)

    def solved(self, inputs: Inputs, arrays: Any) -> SolvedProblem:
        """Reverse `arrays`."""
        engine, periods = self._engine, enumerate(self._engine.problem.periods)
        values = {t: {name: arrays[t, name][0] for name in active} for t, active in periods}
        states = {place: engine.method(step).state for place, step in self.steps.items()}
        marginals = {x: Marginal(state, *arrays[x][1:]) for x, state in states.items() if state}
        return SolvedProblem(engine, inputs, values, marginals)

    def record(self, recorder: Recorder, inputs: Inputs, arrays: Any) -> None:
        """Record how the arrays came about."""
        engine, steps, found = self._engine, self.steps, self.solved(inputs, arrays)
        if not engine.problem.horizon:
            engine.prepare(inputs, "solve")
            for place, step in reversed(steps.items()):
                given = recorded_inputs(recorder, found, step, place[0])
                recorder.add(*engine.method(step).derive_solution(given, *arrays[place]))
            return
        before = jax.tree.map(np.array, arrays)
        old, new = ([x for place in steps for x in each[place]] for each in (before, arrays))
        iterate = Iterate(dict(found.values[0]), dict(found.marginals))
        known = partial(preconditioners, engine, inputs, iterate)
        with recorder.fixed_point(old, new, np.concatenate([*map(_scales, new)]), known):
            for place, step in reversed(steps.items()):
                given = recorded_inputs(recorder, self.solved(inputs, before), step, 0)
                recorder.add(*engine.method(step).derive_solution(given, *arrays[place]))
                before[place] = arrays[place]


def recorded_inputs(
    recorder: Recorder, solved: SolvedProblem, step: Step, period: int
) -> StepInputs:
    """Return the inputs of a Step, and record those that are made from its targets' solutions."""
    engine, inputs, _, marginals = solved
    given = engine.given(step, period, *solved[1:])
    for target in step.targets:
        if target.reader and target.reader.table:
            read = {x: given[x] for x in (target.values, *_grids(target))}
            table = engine.derived(step, _table_formula, target)
            recorder.add(Derivation(table, read, [given[target.reader.table[0]]]))
    recorder.add_once(
        *engine.method(step).derive_inputs(given, engine.ahead(step, period, inputs, marginals))
    )
    return given


def second_order_refusal(engine: Engine, steps: Iterable[Step]) -> str | None:
    """Return why a formula of these Steps has no exact second derivative, if it has none."""
    for step in steps:
        if engine.method(step).smooth or engine.method(step).state:
            return (
                f"The solver of {step.name!r} has no second derivatives. Take differences "
                "of the gradient, or use the outer product of the scores."
            )
    return None


def plain(inputs: Inputs) -> list[dict[str, dict[str, Any]]]:
    """Return inputs as a pytree."""
    return [{name: dict(own) for name, own in active.items()} for active in inputs]


def _grids(target: Target) -> list[str]:
    return list(dict.fromkeys(axis.points for axis in target.states if axis.points))


def _table_formula(_: Step, target: Target) -> Callable[..., Any]:
    assert target.reader is not None
    assert target.reader.table is not None
    make = target.reader.table[1]
    return lambda values, *nodes: [make(values, dict(zip(_grids(target), nodes, strict=True)))]


def _scales(array: np.ndarray) -> np.ndarray:
    """Return a scale for each entry, which varies only where the entries are far apart."""
    sizes = np.where(np.isfinite(array), np.abs(array), 0.0).ravel()
    return sizes + np.exp(np.log(np.where(sizes > 0, sizes, 1.0)).mean())
