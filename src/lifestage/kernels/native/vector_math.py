"""`exp`, `log` and `pow` on all lanes at once; LLVM's own call the C library lane by lane.

Errors are about one unit in the last place. `pow` carries twice the precision inside, so that a
result that is exactly representable, such as 9 ** 0.5, comes out exactly.
"""

import re
from collections.abc import Callable, Sequence
from functools import cache
from math import factorial, inf, log, nan, sqrt

import numpy as np

from lifestage.kernels.native.builder import Builder, Operand, Value

# log 2 in two parts. The first has 32 bits, so its product with an exponent is exact.
_LOG2_HIGH = float.fromhex("0x1.62e42feep-1")
_LOG2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# Adding this rounds a float to an integer, which then sits in the low bits.
_ROUNDER = 1.5 * 2.0**52
_SMALLEST_NORMAL = 2.0**-1022
# (exp(r) - 1 - r) / r^2 for |r| <= log(2) / 2, and (2 atanh(s) - 2 s) / s^3 in powers of s^2.
_EXP_SERIES = [1 / factorial(k) for k in range(2, 14)]
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(1, 12)]
# The Chebyshev fit of log on [1, 2].
_ROUGH_LOG_SERIES = [-1.93675974, 3.5140873, -2.44002976, 1.11609003, -0.28382685, 0.030449]


def vector_function(b: Builder, name: str, args: Sequence[Value], lanes: int) -> Value:
    """Return one of `FUNCTIONS`, written out or by a call. Both give the same bits."""
    if not (width := b.call_width):
        return FUNCTIONS[name](b, *args)

    def resized(x: Value, size: int) -> Value:
        return x if x.lanes == size else b.shuffle(x, x, [k % x.lanes for k in range(size)])

    operands = [resized(b.widen(x, lanes), width) for x in args]
    return resized(b.call(f"vector.{name}.{width}", operands, operands[0]), lanes)


def called_in(text: str) -> list[str]:
    """Return the symbols of the vector functions that a module calls."""
    return re.findall(r"\ndeclare [^@]+@(vector\.[\w.]+)", text)


@cache
def module_of(symbol: str) -> str:
    """Return the module that defines such a symbol."""
    b, (_, name, lanes) = Builder(), symbol.split(".")
    args = [Value(x, "f", int(lanes)) for x in (("%x", "%y") if name == "pow" else ("%x",))]
    return b.module(symbol, *args, result=FUNCTIONS[name](b, *args))


def vector_exp(b: Builder, x: Value) -> Value:
    """Return e to the power x."""
    k, whole, reduced = _reduce(b, x)
    r = _fma(b, k, -_LOG2_LOW, reduced)
    growth = _fma(b, b.mul(r, r), _polynomial(b, r, _EXP_SERIES), r)
    return _times_power_of_two(b, b.add(1.0, growth), whole)


def vector_log(b: Builder, x: Value) -> Value:
    """Return the natural logarithm."""
    exponent, mantissa = _split(b, x)
    f = b.sub(mantissa, 1.0)
    s = b.binary("div", f, b.add(mantissa, 1.0))
    z = b.mul(s, s)
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f.
    tail = _fma(b, s, _fma(b, z, _polynomial(b, z, _ATANH_SERIES[:10]), b.neg(f)), f)
    result = _fma(b, exponent, _LOG2_HIGH, _fma(b, exponent, _LOG2_LOW, tail))
    return _with_limits(b, x, result)


def rough_log(b: Builder, x: Value) -> Value:
    """Return the logarithm of a positive, normal x to about 1e-5, and anything for another."""
    bits = b.cast("bitcast", x, "i")
    mantissa = b.cast("bitcast", b.binary("or", b.binary("and", bits, 2**52 - 1), _bits(1.0)), "f")
    shifted = b.cast("bitcast", b.add(b.binary("lshr", bits, 52), _bits(_ROUNDER)), "f")
    exponent = b.sub(shifted, _ROUNDER + 1023)
    return _fma(b, exponent, log(2), _polynomial(b, mantissa, _ROUGH_LOG_SERIES))


def vector_pow(b: Builder, x: Value, y: Value) -> Value:
    """Return x to the power y, with the special cases of C."""
    # A risk aversion of 2 is the most usual, and division rounds correctly.
    is_inverse = b.test("eq", y, -1.0)
    inverse = b.when(
        b.across("or", is_inverse),
        lambda: [b.binary("div", 1.0, x)],
        [b.widen(x, max(x.lanes, y.lanes))],
    )
    is_other = b.across("or", b.binary("xor", is_inverse, True))
    return b.when(is_other, lambda: [b.select(is_inverse, inverse[0], _pow(b, x, y))], inverse)[0]


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "exp": vector_exp,
    "log": vector_log,
    "pow": vector_pow,
}


def _pow(b: Builder, x: Value, y: Value) -> Value:
    size = b.intrinsic("fabs", x)
    log_high, log_low = _precise_log(b, size)
    log_high = _with_limits(b, size, log_high)
    high = b.mul(y, log_high)
    low = _fma(b, y, log_low, b.intrinsic("fma", y, log_high, b.neg(high)))
    low = b.select(b.test("lt", b.intrinsic("fabs", high), 746.0), low, 0.0)

    k, whole, reduced = _reduce(b, high)
    r, r_low = _sum_and_error(b, reduced, _fma(b, k, -_LOG2_LOW, low))
    head, head_low = _sum_and_error(b, 1.0, r)
    rest = _fma(b, b.mul(r, r), _polynomial(b, r, _EXP_SERIES), _fma(b, r_low, head, head_low))
    result = _times_power_of_two(b, b.add(head, rest), whole)

    half = b.mul(y, 0.5)
    is_whole = b.test("eq", b.intrinsic("floor", y), y)
    is_odd = b.binary("and", is_whole, b.test("ne", b.intrinsic("floor", half), half))
    result = b.select(is_odd, b.intrinsic("copysign", result, x), result)
    is_negative = b.binary("and", b.test("lt", x, 0.0), b.test("lt", -inf, x))
    is_complex = b.binary("and", is_negative, b.binary("xor", is_whole, True))
    unit = b.select(b.test("eq", b.intrinsic("fabs", y), inf), size, x)
    is_one = b.binary("or", b.test("eq", y, 0.0), b.test("eq", unit, 1.0))
    return b.select(is_one, 1.0, b.select(is_complex, nan, result))


def _precise_log(b: Builder, x: Value) -> tuple[Value, Value]:
    """Return the logarithm of a positive, finite x as a sum of two floats."""
    exponent, mantissa = _split(b, x)
    f = b.sub(mantissa, 1.0)
    divisor, divisor_low = _sum_and_error(b, 1.0, mantissa)
    inverse = b.binary("div", 1.0, divisor)
    s = b.mul(f, inverse)
    remainder = _fma(b, b.neg(s), divisor_low, b.intrinsic("fma", b.neg(s), divisor, f))
    z = b.mul(s, s)
    correction = b.mul(b.mul(remainder, inverse), _fma(b, z, 2.0, 2.0))
    small = _fma(b, exponent, _LOG2_LOW, correction)
    tail = _fma(b, b.mul(s, z), _polynomial(b, z, _ATANH_SERIES), small)
    head, first_error = _sum_and_error(b, b.mul(exponent, _LOG2_HIGH), b.add(s, s))
    high, second_error = _sum_and_error(b, head, tail)
    return high, b.add(first_error, second_error)


def _split(b: Builder, x: Value) -> tuple[Value, Value]:
    """Return e and m with x = m 2^e and m between the square roots of 1/2 and 2."""
    is_tiny = b.test("lt", x, _SMALLEST_NORMAL)
    bits = b.cast("bitcast", b.select(is_tiny, b.mul(x, 2.0**54), x), "i")
    exponent = b.binary("ashr", b.sub(bits, _bits(sqrt(0.5))), 52)
    mantissa = b.cast("bitcast", b.sub(bits, b.binary("shl", exponent, 52)), "f")
    shifted = b.cast("bitcast", b.add(exponent, _bits(_ROUNDER)), "f")
    return b.sub(shifted, b.select(is_tiny, _ROUNDER + 54, _ROUNDER)), mantissa


def _with_limits(b: Builder, x: Value, logarithm: Value) -> Value:
    """Return `logarithm` where x is positive and finite, and the right limit elsewhere."""
    otherwise = b.select(b.test("eq", x, 0.0), -inf, nan)
    return b.select(b.test("lt", 0.0, x), b.select(b.test("lt", x, inf), logarithm, x), otherwise)


def _reduce(b: Builder, x: Value) -> tuple[Value, Value, Value]:
    """Return k = round(x / log 2), as a float and an integer, and x - k * `_LOG2_HIGH`."""
    x = b.select(b.test("lt", x, -746.0), -746.0, x)
    x = b.select(b.test("lt", 710.0, x), 710.0, x)
    shifted = _fma(b, x, 1 / log(2), _ROUNDER)
    k = b.sub(shifted, _ROUNDER)
    whole = b.sub(b.cast("bitcast", shifted, "i"), _bits(_ROUNDER))
    return k, whole, _fma(b, k, -_LOG2_HIGH, x)


def _times_power_of_two(b: Builder, x: Value, exponent: Value) -> Value:
    # In two halves, since the whole factor can overflow where the result does not.
    half = b.binary("ashr", exponent, 1)
    for part in (half, b.sub(exponent, half)):
        x = b.mul(x, b.cast("bitcast", b.binary("shl", b.add(part, 1023), 52), "f"))
    return x


def _sum_and_error(b: Builder, larger: Operand, smaller: Value) -> tuple[Value, Value]:
    total = b.add(larger, smaller)
    return total, b.add(b.sub(larger, total), smaller)


def _polynomial(b: Builder, x: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate neighbouring terms in pairs, which keeps the chain of dependent steps short."""
    terms: list[Operand] = list(coefficients)
    while len(terms) > 1:
        paired = [_fma(b, x, terms[k + 1], terms[k]) for k in range(0, len(terms) - 1, 2)]
        terms = [*paired, *terms[2 * len(paired) :]]
        x = b.mul(x, x)
    assert isinstance(terms[0], Value)
    return terms[0]


def _fma(b: Builder, x: Operand, y: Operand, z: Operand) -> Value:
    """Return x y + z, fused if the processor can."""
    return b.intrinsic("fmuladd", x, y, z)


def _bits(number: float) -> int:
    return int(np.float64(number).view(np.int64))
