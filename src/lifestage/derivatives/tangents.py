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

from lifestage.derivatives.arithmetic import LARGE, power
from lifestage.exceptions import NoDerivativeError, PyLCMError
from lifestage.planner.tracing import bind
from lifestage.spaces.arguments import namespace

# Stands for an infinite or undefined slope. Times zero it is zero, and no result can hide it.
_STEEP = 1e100
# Elementwise primitives whose slopes depend on their operands.
_CURVED = frozenset(
    "mul div pow integer_pow square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic "
    "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh "
    "erf erfc erf_inv lgamma digamma".split()
)
# Others that work on operands of the size 1 where the result is larger.
_KEEPS_SHAPES = frozenset(
    "add sub neg abs max min lt le gt ge eq ne and or not is_finite floor ceil round sign "
    "convert_element_type squeeze transpose".split()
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
    pairs = [_whole(pair, aval.shape) for pair, aval in zip(pairs, closed.out_avals, strict=True)]
    return unflatten([x for x, _ in pairs]), unflatten([_filled(*pair) for pair in pairs])


def steady(func: Callable[..., Any], *args: Any) -> Any:
    """Return `func(*args)`, with the derivative that `push` gives."""
    value = func(*jax.lax.stop_gradient(args))
    return with_tangent(lambda _, args, tangents: push(func, args, tangents)[1], value, args)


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
    """Return an equation's results and their tangents.

    Values and tangents keep the size 1 along the axes that they are only broadcast to. So reverse
    mode sums over those axes once, before it goes on.
    """
    name, params = eqn.primitive.name, eqn.params
    # The tangent of a sum is a scalar if only a scalar term moves.
    pairs = [(x, t if t is None or t.ndim else jnp.reshape(t, [1] * jnp.ndim(x))) for x, t in pairs]
    if name == "broadcast_in_dim":
        new = [k for k in range(len(params["shape"])) if k not in params["broadcast_dimensions"]]
        return [jax.tree.map(lambda x: jnp.expand_dims(x, new), pairs[0])]
    if name == "stop_gradient":
        return [(jax.lax.stop_gradient(pairs[0][0]), None)]
    if name == "select_n" and eqn.invars[0].aval.dtype == bool:
        (which, _), (no, no_move), (yes, yes_move) = pairs
        moves = [0.0 if move is None else move for move in (yes_move, no_move)]
        is_still = no_move is None and yes_move is None
        return [(jnp.where(which, yes, no), None if is_still else jnp.where(which, *moves))]
    if name not in _CURVED | _KEEPS_SHAPES:
        pairs = [_whole(pair, x.aval.shape) for pair, x in zip(pairs, eqn.invars, strict=True)]
    elif name in ("max", "min"):
        shape = jnp.broadcast_shapes(*(jnp.shape(x) for x, _ in pairs))
        pairs = [_whole(pair, shape) for pair in pairs]
    operands = [x for x, _ in pairs]
    moving = {k: t for k, (_, t) in enumerate(pairs) if t is not None}
    has_float = any(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in eqn.outvars)
    if not (moving and has_float) or name in ("floor", "ceil", "round", "sign"):
        return [(result, None) for result in bind(eqn, *operands)]
    if name in ("add", "sub"):
        terms = [-t if (name, k) == ("sub", 1) else t for k, t in moving.items()]
        return [(bind(eqn, *operands)[0], sum(terms[1:], terms[0]))]
    if name not in _CURVED:
        shaped = {k: jnp.broadcast_to(t, jnp.shape(operands[k])) for k, t in moving.items()}
        results = zip(*_jvp(eqn, operands, shaped), strict=True)
        return [(x, t if _moves(t) else None) for x, t in results]
    is_large = eqn.outvars[0].aval.size >= LARGE
    if is_large and name == "pow" and all(x.aval.dtype == np.float64 for x in eqn.invars):
        result, *slopes = power(*operands)
    else:
        [result], slopes = bind(eqn, *operands), operands[::-1]
        for k in moving if name != "mul" else ():
            slopes[k] = _jvp(eqn, operands, {k: jnp.ones_like(operands[k])})[1][0]
    terms = [_tamed(slopes[k]).astype(result.dtype) * t for k, t in moving.items()]
    return [(result, sum(terms[1:], terms[0]))]


def _jvp(eqn: Any, operands: list[Any], tangents: dict[int, Any]) -> tuple[Any, Any]:
    def func(changed: dict[int, Any]) -> list[Any]:
        return list(bind(eqn, *(changed.get(k, x) for k, x in enumerate(operands))))

    return jax.jvp(func, [{k: jnp.asarray(operands[k]) for k in tangents}], [tangents])


def _whole(pair: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: x if jnp.shape(x) == shape else jnp.broadcast_to(x, shape), pair)


def _tamed(slope: Any) -> Any:
    xp = namespace(slope)
    return xp.where(xp.abs(slope) < _STEEP, slope, _STEEP)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _filled(value: Any, tangent: Any) -> Any:
    return jnp.zeros(jnp.shape(value)) if tangent is None else tangent


def _undefined(like: Any) -> np.ndarray:
    return np.full(like.shape, np.nan if like.dtype.kind == "f" else -1).astype(like.dtype)
