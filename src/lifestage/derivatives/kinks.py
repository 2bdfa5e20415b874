"""The derivative of an action that continuous search has found.

Such an action is either held by a *switch*, a smooth function that is zero where Q has a border
or a kink, or it makes the slope of Q zero. Switches are the constraints, the ends of the action's
grid, each comparison in a model function, and each node between which a target is interpolated.
The implicit function theorem applies to whichever conditions hold.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from lifestage.derivatives.scope import TracedScope
from lifestage.derivatives.search import INDEX, Options, Record, TracedSearch
from lifestage.derivatives.tangents import evaluate, push, trace
from lifestage.planner.tracing import bind
from lifestage.problem import Axis, Function, Step
from lifestage.problem.calling import call
from lifestage.solvers.engine import Engine

# A switch holds an action that lies this close to its zero, as a share of the grid's range.
_NEAR = 1e-8


class Refined(TracedSearch):
    """Continuous search around the best grid point."""

    def __init__(self, step: Step, engine: Engine) -> None:
        super().__init__(step, engine)
        self._axes = [axis for axis in self.inner.actions if axis.name in self.between]
        self.smooth = self.continuous

    def options(
        self, states: TracedScope, record: Record, *, with_actions: bool = False
    ) -> Options:
        """Return Q and the actions, which move with whatever holds them."""
        scope, shape = self.at_choice(states, record), record[INDEX].shape
        found = jnp.stack([record[name] for name in self.between])
        ranges = [stop_gradient(jnp.ptp(scope.nodes(axis))) for axis in self._axes]
        units = jnp.stack(ranges).reshape(-1, *[1] * len(shape))

        def at(shift: Any) -> tuple[Any, Any]:
            return self._switches(scope, found + units * shift, shape)

        zero = jnp.zeros(found.shape)
        (q, switches), (q_slopes, slopes) = _slopes(at, zero)
        directions, mixes = _holding(*stop_gradient((switches, slopes)))
        gaps = _dot(mixes, _change(switches)[None], 1)
        shift = -_dot(directions, gaps[:, None], 0)
        gradient = stop_gradient(_finite(q_slopes))
        values = q + _dot(gradient, shift, 0)
        if with_actions:
            prices = _dot(mixes, _dot(directions, gradient[None], 1)[:, None], 0)

            def lagrangian(shift: Any) -> Any:
                q, switches = at(shift)
                return q - _dot(prices, _finite(switches), 0)

            shift += _free_shift(lambda x: _slopes(lagrangian, x)[1], zero, directions, shift)
        moved = scope.widened(points=dict(zip(self.between, found + units * shift, strict=True)))
        actions = {name: moved[name] for name in self.continuous}
        return Options(jnp.where(record[INDEX] < 0, -jnp.inf, values), actions)

    def _switches(
        self, chosen: TracedScope, actions: Any, shape: tuple[int, ...]
    ) -> tuple[Any, Any]:
        """Return Q and all switches. Borders come before the kinks that may coincide with them."""
        scope = _Watched(self.inner, chosen.inputs, chosen.rank)
        scope.moving = dict(zip(self.between, actions, strict=True))
        scope.points = chosen.points | scope.moving
        scope.places, scope.switches = chosen.places, []
        for constraint in self.step.constraints:
            scope[constraint]
        for axis in self._axes:
            scope.switches += [scope[axis.name] - scope.nodes(axis)[end] for end in (0, -1)]
        q = jnp.broadcast_to(scope[self.step.objective], shape)
        rows = [x.reshape(-1, *x.shape[x.ndim - len(shape) :]) for x in scope.switches]
        return q, jnp.concatenate([jnp.broadcast_to(x, (len(x), *shape)) for x in rows])


class _Watched(TracedScope):
    """A scope that lists the switches that depend on the actions in `moving`."""

    moving: Mapping[str, Any]
    switches: list[Any]

    def apply(self, function: Function, **varying: Any) -> Any:
        if self.moving.keys().isdisjoint(self.step.upstream(function.args.values())):
            return super().apply(function, **varying)
        result, found = self._mapped(lambda given: _compared(function, given), function, varying)
        self.switches += [jnp.moveaxis(x, -1, 0) for x in found]
        return result

    def _blank(self, step: Step, rank: int) -> TracedScope:
        scope = _Watched(step, self.inputs, rank)
        scope.moving, scope.switches = self.moving, self.switches
        return scope

    def _coordinate(self, axis: Axis, value: Any) -> Any:
        position = super()._coordinate(axis, value)
        self.switches.append(position - jnp.rint(position))
        return position


def _compared(function: Function, arguments: Mapping[str, Any]) -> tuple[Any, list[Any]]:
    """Return a function's result, and vectors of the differences between the floats it compares."""
    found = []
    # `searchsorted` replaces zeros and NaN by constants, which would hide how a knot at 0 moves.
    tested: dict[int, Any] = {}
    originals: dict[int, Any] = {}

    def run(eqn: Any, operands: list[Any]) -> Any:
        name, params, results = eqn.primitive.name, eqn.params, bind(eqn, *operands)
        plain = [originals.get(id(v), x) for v, x in zip(eqn.invars, operands, strict=True)]
        if name == "custom_jvp_call":  # Such as `jax.nn.relu`, whose own rule must stay.
            evaluate(params["call_jaxpr"], operands, run, lambda x: x)
        elif name == "call_hi_primitive":  # Later releases of JAX spell some functions out late.
            with jax.disable_jit():
                expanded = jax.make_jaxpr(partial(eqn.primitive.to_lojax, **params))(*operands)
            evaluate(expanded, operands, run, lambda x: x)
        elif name == "cond":
            for branch in params["branches"]:
                evaluate(branch, operands[1:], run, lambda x: x)
        elif name in ("eq", "ne"):
            tested[id(eqn.outvars[0])] = plain[0]
        elif name == "select_n" and tested.get(id(eqn.invars[0])) is plain[1]:
            originals[id(eqn.outvars[0])] = plain[1]
        elif eqn.invars and jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating):
            found.extend(_gaps(name, params, plain if name.endswith("_to") else operands))
        return results

    with jax.disable_jit():  # So that the trace is flat.
        closed, unflatten = trace(partial(call, function), [arguments])
    result = unflatten(evaluate(closed, jax.tree.leaves(arguments), run, lambda x: x))
    return result, [jnp.ravel(x).astype(float) for x in found]


def _gaps(name: str, params: Mapping[str, Any], operands: list[Any]) -> list[Any]:
    """Return what is zero where an operation on floats has a kink or a step."""
    x = operands[0]
    if name in ("lt", "le", "gt", "ge", "max", "min", "lt_to", "le_to"):
        return [jnp.subtract(*operands)]
    if name == "clamp":
        return [jnp.subtract(operands[1], operands[k]) for k in (0, 2)]
    if name in ("abs", "sign"):
        return [x]
    if name in ("reduce_max", "reduce_min", "argmax", "argmin"):
        extreme = jnp.max if name.endswith("max") else jnp.min
        return [x - extreme(x, params["axes"], keepdims=True)]
    if name == "sort":
        return [jnp.diff(jnp.sort(x, params["dimension"]), axis=params["dimension"])]
    if name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.integer):
        name = "floor"
    if name in ("floor", "ceil", "round", "rem"):
        x = jnp.divide(*operands) if name == "rem" else x + 0.5 * (name == "round")
        return [x - jnp.rint(x)]
    return []


def _holding(switches: Any, slopes: Any) -> tuple[Any, Any]:
    """Return orthonormal directions in which the actions are held, and the switch of each.

    Args:
        switches: Their values, with the shape (switches, ...).
        slopes: Their derivatives, with the shape (actions, switches, ...).

    Returns:
        Arrays of the shapes (directions, actions, ...) and (directions, switches, ...). The second
        mixes the switches into one whose gradient is that direction. Spare directions are zero.
    """
    lengths = jnp.sqrt(_dot(slopes, slopes, 0))
    is_active = (jnp.abs(switches) <= _NEAR * lengths) & (lengths > 0) & (lengths < 1e50)
    rest = jnp.where(is_active, slopes, 0.0)
    directions: list[Any] = []
    mixes: list[Any] = []
    numbers = jnp.arange(len(switches)).reshape(-1, *[1] * (switches.ndim - 1))
    for _ in slopes:
        is_new = jnp.sqrt(_dot(rest, rest, 0)) > 1e-6 * lengths
        mix = 1.0 * (is_new & (numbers == is_new.argmax(axis=0)))
        direction = _dot(_finite(slopes), mix[None], 1)
        for earlier, its_mix in zip(directions, mixes, strict=True):
            overlap = _dot(direction, earlier, 0)
            direction, mix = direction - overlap * earlier, mix - overlap * its_mix
        scale = _finite(1 / jnp.sqrt(_dot(direction, direction, 0)))
        directions.append(direction * scale)
        mixes.append(mix * scale)
        rest -= directions[-1][:, None] * _dot(rest, directions[-1][:, None], 0)
    return jnp.stack(directions), jnp.stack(mixes)


def _free_shift(gradient: Callable[[Any], Any], zero: Any, directions: Any, held: Any) -> Any:
    """Return the shift that keeps the Lagrangian's gradient zero where no switch holds."""
    first, second = _slopes(gradient, zero)
    second = stop_gradient(_finite(second))
    drift = jnp.moveaxis(_change(first) + _dot(second, held[:, None], 0), 0, -1)
    hessian, basis = (jnp.moveaxis(x, (0, 1), (-2, -1)) for x in (second, directions))
    bound = basis.mT @ basis
    free = jnp.eye(len(zero)) - bound
    response = _finite(free @ jnp.linalg.inv(free @ hessian @ free - bound) @ free)
    return -jnp.moveaxis(_dot(response, drift[..., None, :], -1), -1, 0)


def _slopes(func: Callable[[Any], Any], at: Any) -> tuple[Any, Any]:
    """Return a pointwise function of the actions, and its slope in each, along a first axis."""
    pairs = [push(func, [at], [jnp.zeros(at.shape).at[k].set(1.0)]) for k in range(len(at))]
    return pairs[0][0], jax.tree.map(lambda *parts: jnp.stack(parts), *(x for _, x in pairs))


def _change(array: Any) -> Any:
    """Return zeros that move as `array` does."""
    return _finite(array - stop_gradient(array))


def _dot(one: Any, other: Any, axis: int) -> Any:
    return (one * other).sum(axis=axis)


def _finite(array: Any) -> Any:
    return jnp.where(jnp.isfinite(array), array, 0.0)
