"""Find from their traces where functions have a kink or a jump."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.planner.tracing import bind

# A selection is smooth as long as its test does not move, and tests are switches of their own.
_SMOOTH = frozenset(
    "add add_any sub mul div neg exp expm1 log log1p pow integer_pow sqrt rsqrt square tanh erf "
    "logistic select_n broadcast_in_dim reshape squeeze concatenate slice dynamic_slice gather "
    "reduce_sum cumsum dot_general stop_gradient copy convert_element_type is_finite "
    "lowered_pow".split()
)
_WRAPPERS = ("jit", "pjit", "custom_jvp_call")
_KINDS: dict[str, "Kind"] = {
    **dict.fromkeys(("lt", "le", "gt", "ge"), "jump"),
    **dict.fromkeys(("eq", "ne"), "point"),
    **dict.fromkeys(("max", "min", "abs"), "kink"),
    "sign": "point",
}

# A function may jump at a switch, differ there alone, or only bend. Of some that is unknown.
Kind = Literal["jump", "point", "kink", "unknown"]


class Switch(NamedTuple):
    """An operation that may not be smooth.

    Attributes:
        kind: How.
        code: A vector that changes at each breakpoint, and nowhere else.
        gap: One of the same size that passes zero there, or is infinite if that is not known.
    """

    kind: Kind
    code: Any
    gap: Any


def switches(func: Callable[..., Any], at: Any, *others: Any) -> list[Switch]:
    """Return the switches of `func(at, *others)` that `at` moves, and the others do not."""
    found: list[Switch] = []
    closed = jax.make_jaxpr(func)(at := jnp.asarray(at, float), *others)
    _follow(closed, [_Value(at, True, False), *(_Value(x, False, True) for x in others)], found)
    return found


def codes_and_gaps(func: Callable[..., Any], at: Any) -> tuple[Any, Any]:
    """Return those of all the switches of a function as two vectors, which may be empty."""
    found = switches(func, at)
    codes, gaps = [jnp.zeros(0), *(x.code for x in found)], [jnp.zeros(0), *(x.gap for x in found)]
    return jnp.concatenate(codes), jnp.concatenate(gaps)


def zero_of(gaps: Callable[[Any], Any], at: Any, counts: Any) -> Any:
    """Return what moves with the parameters as the zero of the gaps that count does."""
    levels, slopes = jax.jvp(gaps, (jax.lax.stop_gradient(at),), (jnp.ones(()),))
    counts = counts & jnp.isfinite(levels) & (slopes != 0)
    steps = jnp.where(counts, levels, 0.0) / jax.lax.stop_gradient(jnp.where(counts, slopes, 1.0))
    return -steps.sum() / jnp.maximum(counts.sum(), 1)


class _Value(NamedTuple):
    array: Any
    moves: bool
    is_excluded: bool


def _follow(closed: Any, args: Sequence[_Value], found: list[Switch]) -> list[_Value]:
    """Evaluate a trace, and note its switches."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, args, strict=True))
    known |= {
        x: _Value(y, False, False) for x, y in zip(jaxpr.constvars, closed.consts, strict=True)
    }

    def read(variable: Any) -> _Value:
        return _Value(variable.val, False, False) if hasattr(variable, "val") else known[variable]

    for eqn in jaxpr.eqns:
        operands, name = list(map(read, eqn.invars)), eqn.primitive.name
        moves, is_excluded = (any(x[k] for x in operands) for k in (1, 2))
        if moves and name in _WRAPPERS:
            results = _follow(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands, found)
        else:
            arrays = bind(eqn, *(x.array for x in operands))
            # A discrete result stays as it is between breakpoints.
            results = [_Value(x, moves and _is_float(x), is_excluded) for x in arrays]
            if moves and not is_excluded and arrays:
                found += _switch(name, [x.array for x in operands], arrays)
        known |= dict(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _switch(name: str, operands: Sequence[Any], results: Sequence[Any]) -> list[Switch]:
    first = operands[0]
    if name in _KINDS:
        if len(operands) == 2 and operands[1] is first:  # A test for NaN.
            return []
        gap = jnp.ravel(first - operands[1] if len(operands) == 2 else first)
        return [Switch(_KINDS[name], jnp.where(gap > 0, 1.0, 0.0), gap)]
    discrete = [x for x in results if not _is_float(x) and name != "is_finite"]
    if name in ("floor", "ceil") or (name == "convert_element_type" and discrete):
        gap = first - jax.lax.stop_gradient(jnp.round(first))
        return [Switch("unknown", jnp.ravel(results[0]).astype(float), jnp.ravel(gap))]
    if name in _SMOOTH:
        return []
    codes = discrete or (results if name == "round" else [jnp.zeros(1)])
    return [Switch("unknown", jnp.ravel(x).astype(float), jnp.full(x.size, np.inf)) for x in codes]


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)
