"""JAX's elementwise primitives, in scalar operations."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from lifestage.planner import ops
from lifestage.planner.arrays import pick
from lifestage.planner.expr import Node, kind_of

# Functions that the C library and `jax.lax` both have, under one name.
MATH_FUNCTIONS = frozenset(
    "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh "
    "exp2 expm1 log1p cbrt erf erfc round nextafter".split()
)

_WORDS = {np.dtype(np.float64), np.dtype(np.int64)}
_SAME_NAME = frozenset(
    "add sub mul neg abs max min lt le eq ne and or xor not sqrt floor ceil exp log".split()
)
_IDENTITIES = frozenset("convert_element_type copy copy_p stop_gradient real".split())


def scalar_rule(name: str, params: dict[str, Any], dtypes: list[np.dtype]) -> Any:
    """Return the function from operands' entries to the result's entry, or None if unknown."""
    if name in _SAME_NAME:
        return lambda *args: ops.apply(name, *args)
    if name in _IDENTITIES:
        return lambda x: x
    if name == "round" and params["rounding_method"].name == "TO_NEAREST_EVEN":
        return lambda x: ops.apply("rint", x)
    if name in MATH_FUNCTIONS and (name != "nextafter" or dtypes[0] == np.float64):
        return lambda *args: ops.apply("math", *args, attr=name)
    if name == "bitcast_convert_type" and {dtypes[0], np.dtype(params["new_dtype"])} == _WORDS:
        return lambda x: ops.apply("bits" if x.kind == "f" else "from_bits", x)
    if name == "integer_pow":
        return lambda x: _integer_power(x, params["y"])
    if name == "lowered_pow":
        return lambda x, y: _lowered_power(x, y, params["by"])
    if name in ("shift_left", "shift_right_logical"):
        return lambda x, y: _shift(name == "shift_left", x, y, 8 * dtypes[0].itemsize)
    return _RULES.get(name)


def narrow(node: Node, dtype: np.dtype) -> Node:
    """Return `node` as JAX would hold it in `dtype`: floats saturate, and integers wrap."""
    if dtype.kind not in "iu":
        node = ops.convert(node, kind_of(dtype))
        return ops.apply("single", node) if dtype == np.float32 else node
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    node = ops.truncate(node, low, high) if node.kind == "f" else ops.convert(node, "i")
    if dtype == np.int64 or (node.bounds and low <= node.bounds[0] and node.bounds[1] <= high):
        return node
    return ops.apply("add", ops.apply("and", ops.apply("sub", node, low), high - low), low)


def _divide(op: str) -> Callable[[Node, Node], Node]:
    """Return "div" or "rem", with XLA's results where the processor would trap."""

    def rule(x: Node, y: Node) -> Node:
        if x.kind == "f":
            return ops.apply(op, x, y) if op == "div" else ops.apply("math", x, y, attr="fmod")
        by_zero, by_minus_one = ops.apply("eq", y, 0), ops.apply("eq", y, -1)
        result = ops.apply(op, x, ops.select(ops.some([by_zero, by_minus_one]), 1, y))
        if op == "rem":
            return ops.select(by_zero, x, result)
        return ops.select(by_zero, -1, ops.select(by_minus_one, ops.apply("neg", x), result))

    return rule


def _integer_power(x: Node, exponent: int) -> Node:
    if exponent < 0:
        return ops.apply("div", 1.0, _integer_power(x, -exponent))
    result = ops.convert(ops.const(1), x.kind)
    while exponent:
        if exponent & 1:
            result = ops.apply("mul", result, x)
        exponent >>= 1
        x = ops.apply("mul", x, x)
    return result


def _lowered_power(x: Node, y: Node, by: int) -> Node:
    """Return x ** (y - by) from x ** y, which its other derivatives share."""
    result = ops.apply("pow", x, y)
    for _ in range(by):
        result = ops.apply("div", result, x)
    if not by:
        return result
    rises, falls = ops.apply("lt", float(by), y), ops.apply("lt", y, float(by))
    for end, other in ((0.0, np.inf), (np.inf, 0.0)):
        limit = ops.select(rises, end, ops.select(falls, other, 1.0))
        result = ops.select(ops.apply("eq", x, end), limit, result)
    return result


def _polynomial(x: Node, *coefficients: Node) -> Node:
    """Return the polynomial whose coefficients rise in degree, by Horner's rule."""
    return reduce(
        lambda total, a: ops.apply("add", ops.apply("mul", total, x), a), coefficients[::-1]
    )


def _shift(left: bool, x: Node, by: Node, bits: int) -> Node:
    if not left and bits < 64:
        x = ops.apply("and", x, 2**bits - 1)
    clamped = ops.clip(by, 0, bits - 1)
    shifted = ops.apply("shl" if left else "shr", x, clamped)
    return ops.select(ops.apply("eq", by, clamped), shifted, 0)


def _sign(x: Node) -> Node:
    zero, one, minus_one = (ops.convert(ops.const(k), x.kind) for k in (0, 1, -1))
    if_not_positive = ops.select(ops.apply("lt", x, zero), minus_one, x)
    return ops.select(ops.apply("lt", zero, x), one, if_not_positive)


def _select(which: Node, *cases: Node) -> Node:
    if which.kind == "b":
        return ops.select(which, cases[-1], cases[0])
    return pick(which, [lambda case=case: case for case in cases])


def _sorts_before(x: Node, y: Node) -> Node:
    """Return whether x comes before y in a sort, which puts NaN last."""
    only_y_is_nan = ops.every([ops.apply("eq", x, x), ops.apply("ne", y, y)])
    return ops.some([ops.apply("lt", x, y), only_y_is_nan])


_RULES: dict[str, Callable[..., Node]] = {
    "gt": lambda x, y: ops.apply("lt", y, x),
    "ge": lambda x, y: ops.apply("le", y, x),
    "lt_to": _sorts_before,
    "le_to": lambda x, y: ops.apply("not", _sorts_before(y, x)),
    "div": _divide("div"),
    "rem": _divide("rem"),
    "add_any": lambda x, y: ops.apply("add", x, y),
    "pow": lambda x, y: ops.apply("pow", x, ops.convert(y, "f")),
    "square": lambda x: ops.apply("mul", x, x),
    "rsqrt": lambda x: ops.apply("div", 1.0, ops.apply("sqrt", x)),
    "logistic": lambda x: ops.apply(
        "div", 1.0, ops.apply("add", 1.0, ops.apply("exp", ops.apply("neg", x)))
    ),
    "is_finite": ops.is_finite,
    "clamp": lambda low, x, high: ops.clip(x, low, high),
    "sign": _sign,
    "polynomial": _polynomial,
    "fmuladd": lambda x, y, z: _polynomial(x, z, y),
    "log2": lambda x: ops.apply("math", x, attr="log2"),
    "select_n": _select,
}
