"""The elementwise operations of `planner.ops`, in LLVM IR."""

from collections.abc import Callable
from math import copysign, inf, isnan, nan

from lifestage.kernels.native.builder import Builder, Value
from lifestage.kernels.native.vector_math import FUNCTIONS, rough_log, vector_function
from lifestage.planner.expr import Node

_PLAIN = {op: op for op in ("add", "sub", "mul", "div", "rem", "and", "or", "xor", "shl")}
_PLAIN["shr"] = "lshr"


def compute(b: Builder, node: Node, args: list[Value]) -> Value:
    """Return the value of an elementwise node, given those of its operands."""
    op = node.op
    if op in _PLAIN:
        return b.binary(_PLAIN[op], *args)
    if op in ("lt", "le", "eq", "ne"):
        return b.test(op, *args)
    if op in ("sqrt", "floor", "ceil", "rint"):
        return b.intrinsic(op, *args)
    if op in ("exp", "log", "pow", "math"):
        return _transcendental(b, node.attr or op, args)
    if op in ("max", "min"):
        return _extreme(b, node, *args)
    return _OTHERS[op](b, node, *args)


def combine(b: Builder, op: str, x: Value, y: Value) -> Value:
    """Return the "add", "mul", "max" or "min" of two numbers."""
    if op in _PLAIN:
        return b.binary(op, x, y)
    return b.intrinsic(f"s{op}" if x.kind == "i" else f"{op}imum", x, y)


def exp(b: Builder, x: Value) -> Value:
    """Return e to the power x."""
    return _transcendental(b, "exp", [x])


def log(b: Builder, x: Value) -> Value:
    """Return the natural logarithm."""
    return _transcendental(b, "log", [x])


def _transcendental(b: Builder, name: str, args: list[Value]) -> Value:
    lanes = max(arg.lanes for arg in args)
    if lanes > 1 and name in FUNCTIONS:
        return vector_function(b, name, args, lanes)
    scalar = Value("", "f")
    return b.pack([b.call(name, [b.lane(arg, k) for arg in args], scalar) for k in range(lanes)])


def _extreme(b: Builder, node: Node, x: Value, y: Value) -> Value:
    limit = node.args[1].attr if node.args[1].op == "const" else nan
    if node.kind == "i" or isnan(limit):
        return combine(b, node.op, x, y)
    # A constant needs only one test. -0 is less than 0, which shows in a negative power.
    wins_ties = limit == 0 and (copysign(1, limit) > 0) == (node.op == "max")
    sides = (x, y) if node.op == "max" else (y, x)
    return b.select(b.test("le" if wins_ties else "lt", *sides), y, x)


def _absolute(b: Builder, node: Node, x: Value) -> Value:
    return b.intrinsic("fabs", x) if node.kind == "f" else b.intrinsic("smax", x, b.neg(x))


def _to_float(b: Builder, node: Node, x: Value) -> Value:
    return b.cast("sitofp", b.cast("trunc", x, "i32") if _is_small(node.args[0]) else x, "f")


def _to_integer(b: Builder, node: Node, x: Value) -> Value:
    if _is_small(node):
        return b.cast("sext", b.cast("fptosi", x, "i32"), "i")
    return b.cast("fptosi", x, "i")


def _is_small(node: Node) -> bool:
    """Return whether 32 bits hold an integer. Before AVX-512, only those convert as vectors."""
    return node.bounds is not None and max(map(abs, node.bounds)) < 2**31


def _weigh(b: Builder, weight: Value, value: Value) -> Value:
    keeps_infinity = b.binary("and", b.test("eq", value, -inf), b.test("lt", weight, 0.0))
    product = b.select(keeps_infinity, value, b.mul(weight, value))
    return b.select(b.test("eq", weight, 0.0), 0.0, product)


def _mix(b: Builder, _: Node, lower: Value, upper: Value, weight: Value) -> Value:
    rest = b.sub(1.0, weight)
    plain = b.intrinsic("fmuladd", rest, lower, b.mul(weight, upper))
    return _unless_odd(b, plain, lambda: b.add(_weigh(b, rest, lower), _weigh(b, weight, upper)))


def _unless_odd(b: Builder, plain: Value, careful: Callable[[], Value]) -> Value:
    # The rules for infinities change only results that come out as NaN or plus infinity.
    is_odd = b.test("uge", plain, inf)
    return b.when(
        b.across("or", is_odd),
        # The other lanes keep their rounding, or a subject would depend on its neighbours.
        lambda: [b.select(is_odd, careful(), plain)],
        [plain],
        is_likely=False,
    )[0]


_OTHERS: dict[str, Callable[..., Value]] = {
    "neg": lambda b, _, x: b.neg(x),
    "not": lambda b, _, x: b.binary("xor", x, True if x.kind == "b" else -1),
    "single": lambda b, _, x: b.cast("fpext", b.cast("fptrunc", x, "f32"), "f"),
    "weigh": lambda b, _, *args: _unless_odd(b, b.mul(*args), lambda: _weigh(b, *args)),
    "rough_log": lambda b, _, x: rough_log(b, x),
    "abs": _absolute,
    "bits": lambda b, _, x: b.cast("bitcast", x, "i"),
    "from_bits": lambda b, _, x: b.cast("bitcast", x, "f"),
    "float": _to_float,
    "int": _to_integer,
    "mix": _mix,
}
