"""Take a number from the host, and give it a derivative that infinities do not poison."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal

from lifestage.exceptions import NoDerivativeError, PyLCMError
from lifestage.planner.tracing import bind

# Stands for an infinite or undefined slope. Times zero it is zero, and no result can hide it.
_STEEP = 1e100
# Elementwise primitives whose slopes depend on their operands.
_CURVED = frozenset(
    "mul div pow integer_pow square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic "
    "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh "
    "erf erfc erf_inv lgamma digamma".split()
)


def on_host(func: Callable[..., Any], shapes: Any, *args: Any) -> tuple[Any, Any]:
    """Return `func` of the NumPy values of traced pytrees, and whether it passed its checks.

    If it did not, floats are NaN and the reason is logged. The result has no derivative.

    Args:
        func: May raise one of lifestage's errors.
        shapes: The pytree that it returns, with a `ShapeDtypeStruct` for each array.
        *args: Its arguments.
    """
    leaves, tree = jax.tree.flatten(args)
    traced = {k: x for k, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
    known = [None if k in traced else leaf for k, leaf in enumerate(leaves)]

    def run(given: dict[int, Any]) -> tuple[Any, Any]:
        flat = [np.asarray(given[k])[()] if k in given else x for k, x in enumerate(known)]
        try:
            found = func(*jax.tree.unflatten(tree, flat))
        except PyLCMError as error:
            logging.getLogger("lifestage").warning("A traced result is NaN. %s", error)
            return jax.tree.map(_undefined, shapes), np.False_
        return jax.tree.map(lambda like, x: np.asarray(x, like.dtype), shapes, found), np.True_

    traced = jax.lax.stop_gradient(traced)
    if not any(isinstance(x, jax.core.Tracer) for x in traced.values()):
        return run(traced)  # Outside jit and vmap, the values are at hand.
    passed = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(run, (shapes, passed), traced, vmap_method="sequential")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_tangent(rule: Callable[..., Any], value: Any, args: Any) -> Any:
    """Return `value`, whose tangent is `rule(value, args, tangents of args)`.

    Among those tangents, None stands for zero.
    """
    return value


@partial(with_tangent.defjvp, symbolic_zeros=True)
def _apply_rule(rule: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    value = with_tangent(rule, *primals)  # So that a second derivative sees it move.
    moves = jax.tree.map(lambda t: t if _moves(t) else None, tangents[1])
    return value, rule(value, primals[1], moves)


def without_derivative(value: Any, args: Any, message: str) -> Any:
    """Return `value`, and raise if anything that it depends on, `args`, is differentiated."""

    def refuse(*_: Any) -> Any:
        raise NoDerivativeError(message)

    return with_tangent(refuse, value, args)


def push(func: Callable[..., Any], args: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
    """Return what `jax.jvp` does, but let a tangent of zero stay zero, whatever the slope.

    Reverse mode sends zeros through each branch of a `where` that is not taken, and through each
    infeasible action. There JAX would multiply them by infinity.

    Args:
        func: Takes and returns pytrees.
        args: Its arguments.
        tangents: Their tangents, with None for a leaf that does not move.
    """
    tree: Any = jax.tree.structure(tuple(args))
    closed, unflatten = trace(func, args)
    pairs = list(zip(jax.tree.leaves(args), tree.flatten_up_to(tuple(tangents)), strict=True))
    pairs = evaluate(closed, pairs, _push_equation, lambda constant: (constant, None))
    return unflatten([x for x, _ in pairs]), unflatten([_filled(*pair) for pair in pairs])


def still(tree: Any) -> Any:
    """Return the tangent of a pytree that does not move."""
    return jax.tree.map(lambda _: None, tree)


def where_finite(values: Any, tangents: Any) -> Any:
    """Return the tangents, with zero where the value is infinite."""
    return jax.tree.map(lambda x, t: jnp.where(jnp.isinf(x), 0.0, t), values, tangents)


def spoiled(tangents: Any, passed: Any) -> Any:
    """Return the tangents, or NaN unless the host's checks have `passed`."""
    return jax.tree.map(lambda t: t * jnp.where(passed, 1.0, jnp.nan), tangents)


def trace(func: Callable[..., Any], args: Sequence[Any]) -> tuple[Any, Callable[[Any], Any]]:
    """Return the trace of a function of pytrees, and what puts its results together again."""
    closed, shapes = jax.make_jaxpr(partial(func), return_shape=True)(*args)
    return closed, partial(jax.tree.unflatten, jax.tree.structure(shapes))


def evaluate(closed: Any, args: Sequence[Any], run: Callable[..., Any], lift: Any) -> list[Any]:
    """Evaluate a trace by `run(equation, operands)`, with constants passed through `lift`."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, args, strict=True))
    known.update(zip(jaxpr.constvars, map(lift, closed.consts), strict=True))

    def read(variable: Any) -> Any:
        return lift(variable.val) if isinstance(variable, Literal) else known[variable]

    for eqn in jaxpr.eqns:
        operands = [read(variable) for variable in eqn.invars]
        if eqn.primitive.name in ("jit", "pjit"):
            results = evaluate(eqn.params["jaxpr"], operands, run, lift)
        else:
            results = run(eqn, operands) if eqn.outvars else []
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _push_equation(eqn: Any, pairs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    operands, name = [x for x, _ in pairs], eqn.primitive.name
    moving = [k for k, (_, t) in enumerate(pairs) if t is not None]
    has_float = any(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in eqn.outvars)
    if not (moving and has_float) or name in ("stop_gradient", "floor", "ceil", "round", "sign"):
        return [(result, None) for result in bind(eqn, *operands)]

    def jvp(moved: list[int], tangents: list[Any]) -> tuple[Any, Any]:
        def func(*some: Any) -> list[Any]:
            changed = dict(zip(moved, some, strict=True))
            return list(bind(eqn, *(changed.get(k, x) for k, x in enumerate(operands))))

        return jax.jvp(func, [jnp.asarray(operands[k]) for k in moved], tangents)

    if name not in _CURVED:
        results, tangents = jvp(moving, [pairs[k][1] for k in moving])
        return [(x, t if _moves(t) else None) for x, t in zip(results, tangents, strict=True)]
    [result], terms = bind(eqn, *operands), []
    for k in moving:
        slope = operands[1 - k] if name == "mul" else jvp([k], [jnp.ones_like(operands[k])])[1][0]
        tamed = jnp.where(jnp.abs(slope) < _STEEP, slope, jnp.where(slope < 0, -_STEEP, _STEEP))
        terms.append(tamed.astype(result.dtype) * pairs[k][1])
    return [(result, jnp.broadcast_to(sum(terms[1:], terms[0]), result.shape))]


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _filled(value: Any, tangent: Any) -> Any:
    return jnp.zeros(jnp.shape(value)) if tangent is None else tangent


def _undefined(like: Any) -> np.ndarray:
    return np.full(like.shape, np.nan if like.dtype.kind == "f" else -1).astype(like.dtype)
