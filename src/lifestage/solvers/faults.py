"""Turn a failed check or a NaN value into an error that says where it arose.

The fast kernels only notice that something is wrong. The reference back end then goes over
that one state again, function by function.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from lifestage.exceptions import InvalidValueFunctionError
from lifestage.kernels.reference import Outcome, ReferenceBackend, Scope
from lifestage.problem import CONTINUATION, Step, StepInputs, Values
from lifestage.solvers.engine import Engine

# One value for each of some states and actions.
Point = Mapping[str, Any]


def check_errors(
    engine: Engine, step: Step, age: float | None, inputs: StepInputs
) -> Iterator[Exception]:
    """Yield the error of each check that fails somewhere on the grid."""
    for check, index in engine.kernels(step).violations(inputs):
        point = {a.name: a.nodes(inputs)[index[a.name]] for a in step.variables_read(check.holds)}
        shown = ReferenceBackend().kernels(step).evaluate(check.shown, inputs, _columns(point), 1)
        yield check.error(describe_place(step, age, point), *(shown[x][0] for x in check.shown))


def first_nan_error(
    step: Step, age: float | None, inputs: StepInputs, array: np.ndarray, so_far: Values
) -> InvalidValueFunctionError | None:
    """Return the error for the first NaN in the Step's value array, if it has one."""
    if not np.isnan(array.max()):
        return None
    first = np.unravel_index(np.isnan(array).argmax(), step.shape)
    state = {axis.name: axis.nodes(inputs)[k] for axis, k in zip(step.states, first, strict=True)}
    return nan_error(step, age, inputs, state, partial_solution=so_far)


def nan_error(
    step: Step,
    age: float | None,
    inputs: StepInputs,
    state: Point,
    *,
    partial_solution: Values | None = None,
) -> InvalidValueFunctionError:
    """Return the error for a NaN value at `state`, naming the function that made it."""
    for scope in _actions_to_try(step, inputs, state):
        if (rows := np.flatnonzero(scope.feasible() & np.isnan(scope[step.objective]))).size:
            break
    action = {}
    if rows.size:
        action = {axis.name: scope[axis.name][rows[0]] for axis in step.integrated + step.actions}
        at_fault = Scope(scope.kernels, inputs, _columns({**state, **action}), 1)
        with np.errstate(all="ignore"):
            culprit, cause = _blame(at_fault, step.objective)
    else:
        culprit = step.taste_scale or step.objective
        cause = (
            "Values overflow, the scale of the taste shocks is NaN, or a function is undefined "
            "between two grid points of an action. Check the parameters and the constraints."
        )
    place = describe_place(step, age, {**state, **action})
    return InvalidValueFunctionError(
        f"The value is NaN {place}. {cause}",
        partial_solution=partial_solution,
        diagnostics={
            "regime": step.name,
            "age": age,
            "state": dict(state),
            "action": action,
            "function": culprit,
        },
    )


def describe_place(step: Step, age: float | None, point: Point) -> str:
    """Return words such as "in regime 'alive' at age 30, wealth=2, health=poor"."""
    axes = {axis.name: axis for axis in step.observed + step.actions}
    parts = [f"in regime {step.name!r}" + ("" if age is None else f" at age {float(age):g}")]
    for name, value in point.items():
        labels = axes[name].labels if name in axes else None
        parts.append(f"{name}={labels[int(value)] if labels else _show(value)}")
    return ", ".join(parts)


def _actions_to_try(step: Step, inputs: StepInputs, state: Point) -> Iterator[Scope]:
    """Yield the grid of actions, then that grid moved towards its next points."""
    grid = ReferenceBackend().kernels(step).all_actions(inputs, _columns(state), 1)
    yield grid
    for share in np.arange(1, 32) / 32:
        points = {axis.name: grid[axis.name] for axis in step.observed + step.actions}
        for axis in (axis for axis in step.actions if not axis.is_discrete):
            nodes, here = axis.nodes(inputs), points[axis.name]
            following = nodes.take(np.searchsorted(nodes, here) + 1, mode="clip")
            points[axis.name] = here + share * (following - here)
        yield Scope(grid.kernels, inputs, points, grid.count)


def _blame(scope: Scope, symbol: str) -> tuple[str, str]:
    """Follow NaN arguments back from `symbol`; return its origin and a sentence on it."""
    if symbol == CONTINUATION:
        return _blame_continuation(scope)
    function = scope.step.functions.get(symbol)
    if function is None:
        return symbol, f"{symbol!r} is NaN. Give it a value."
    arguments = {
        keyword: scope.inputs[name] if name in scope.inputs else scope[name]
        for keyword, name in function.args.items()
    }
    tainted = [keyword for keyword, value in arguments.items() if has_nan(value)]
    for keyword in tainted:
        if function.args[keyword] not in scope.inputs:
            return _blame(scope, function.args[keyword])
    given = ", ".join(f"{keyword}={_show(value)}" for keyword, value in arguments.items())
    advice = "Rule this action out with a constraint, or change the function or the grids."
    # A formula of a model file knows when it reads beyond an array.
    if fault := getattr(function.func, "bad_index", lambda _: None)(arguments):
        advice = f"An index is out of range: {fault}. Lengthen the array, or correct the index."
    elif tainted:
        advice = f"Its parameter {tainted[0]!r} holds NaN: fill in the missing entries."
    return function.label, f"The function {function.label!r} returns NaN for ({given}). {advice}"


def _blame_continuation(scope: Scope) -> tuple[str, str]:
    for target in scope.step.targets:
        if target.probability is not None and has_nan(scope[target.probability]):
            return _blame(scope, target.probability)
    for outcome in scope.outcomes():
        if np.isnan(outcome.weight[0]) or (outcome.weight[0] != 0 and np.isnan(outcome.value[0])):
            return _blame_outcome(outcome)
    return CONTINUATION, (
        "The expectation or certainty equivalent of next period's values is NaN. Check that "
        "they are in its domain: a power mean needs positive values, and finite ones unless risk "
        "aversion is above 1."
    )


def _blame_outcome(outcome: Outcome) -> tuple[str, str]:
    scope, target = outcome.scope, outcome.target
    if target.scale is not None and has_nan(scope[target.scale]):
        return _blame(scope, target.scale)
    for shock in target.shocks:
        if has_nan(scope[shock.weights]):
            return _blame(scope, shock.weights)
        if not scope[shock.weights].any():
            label = _label(scope, shock.weights)
            return label, f"The probabilities from {label!r} are all zero. Make them sum to 1."
    for axis in target.states:
        law = target.laws[axis.name]
        value, label = scope[law][0], _label(scope, law)
        gives = f"The law {label!r} gives {axis.name}={_show(value)} in {target.name!r}"
        if np.isnan(value):
            return _blame(scope, law)
        if axis.is_discrete and value not in range(axis.size):
            return label, (
                f"{gives}, which is out of range: its codes are 0 to {axis.size - 1}. "
                "Cap the law with jnp.minimum or jnp.clip, add a category, or add a constraint."
            )
        if np.isinf(value) or (axis.spacing.kind == "log" and value <= 0):
            return label, (
                f"{gives}, which has no place on its {axis.spacing.kind} grid. "
                "Rule this action out with a constraint, or use another grid."
            )
    return target.name, f"The next values of {target.name!r} hold NaN, or both infinities."


def _label(scope: Scope, symbol: str) -> str:
    function = scope.step.functions.get(symbol)
    return symbol if function is None else function.label


def _columns(point: Point) -> dict[str, np.ndarray]:
    return {name: np.array([value]) for name, value in point.items()}


def has_nan(value: Any) -> bool:
    """Return whether an array, or any array in a leaf, holds NaN."""
    return any(np.isnan(leaf).any() for leaf in jax.tree.leaves(value))


def _show(value: Any) -> str:
    leaves = jax.tree.leaves(value)
    if len(leaves) == 1 and np.size(leaves[0]) == 1:
        return f"{np.asarray(leaves[0], dtype=float).item():g}"
    return "[...]"
