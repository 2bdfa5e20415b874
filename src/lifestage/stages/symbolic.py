"""The `sympy` compilation. Expressions are built from operations; SymPy parses no text."""

import operator
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import count
from typing import Any

import numpy as np
import sympy
from sympy.codegen.cfunctions import log1p

from lifestage.stages.operations import Program, apply

_SMOOTH: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "divide": lambda x, y: x * sympy.oo if y.is_zero else x / y,
    "power": operator.pow,
    "log1p": log1p,
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
}
_serial = count()


def expressions(program: Program, wrt: Sequence[str] = ()) -> list[Any]:
    """Return the outputs of a scalar program, differentiated by each of `wrt` in turn."""
    built: list[Any] = []
    for name, args, leaf in program.operations:
        operands = [built[at] for at in args]
        if name == "variable":
            built.append(sympy.Symbol(leaf))
        elif name == "number":
            built.append(sympy.Float(leaf, 17))  # With 17 digits, lambdify prints it exactly.
        else:
            built.append(
                _SMOOTH[name](*operands) if name in _SMOOTH else _opaque(name, leaf)(*operands)
            )
    outputs = [built[at] for at in program.outputs]
    for name in wrt:
        outputs = [sympy.powsimp(output.diff(sympy.Symbol(name))) for output in outputs]
    return outputs


def kernel(
    program: Program, *, use_lambdify: bool = True, wrt: Sequence[str] = ()
) -> Callable[..., Any]:
    """Return the outputs as a function of the program's variables."""
    # Fresh symbols keep the file's names out of the code that lambdify generates.
    symbols = {
        sympy.Symbol(name): sympy.Symbol(f"x{at}")
        for at, name in enumerate(program.names("variable"))
    }
    outputs = [output.xreplace(symbols) for output in expressions(program, wrt)]
    if use_lambdify:
        return sympy.lambdify(list(symbols.values()), outputs, modules="numpy")

    def substituted(output: Any, *point: float) -> float:
        return _substituted(output, dict(zip(symbols.values(), point, strict=True)))

    def evaluate(*arrays: Any) -> list[Any]:
        return [
            np.vectorize(partial(substituted, output), otypes=[float])(*arrays)
            for output in outputs
        ]

    return evaluate


def _substituted(expression: Any, point: dict[Any, float]) -> float:
    """Evaluate from the leaves up, rounding each part, or a tower of powers would never end."""
    if not expression.args:
        return point[expression] if expression.is_Symbol else _as_float(expression)
    args = [_substituted(arg, point) for arg in expression.args]
    if expression.is_Pow and (args[0] == 0 or not np.isfinite(args).all()):
        return np.power(args[0], args[1])  # SymPy gives a pole no sign.
    result = expression.func(*(sympy.Float(float(arg), 17) for arg in args))
    return -np.inf if result is sympy.zoo else _as_float(result)  # Only a logarithm of 0 is left.


@cache
def _opaque(name: str, table: Any) -> Any:
    """Return a SymPy function that NumPy evaluates, for an operation with a kink or a jump.

    SymPy's own would turn conditions into logic, which does not mix with arithmetic.
    """
    fixed = () if table is None else (np.reshape(table[1], table[0]),)

    def implementation(*args: Any) -> Any:
        return np.asarray(apply(np, name, *fixed, *map(np.asarray, args)), dtype=np.float64)

    def evaluated(cls: Any, *args: Any) -> Any:
        if not all(arg.is_number for arg in args):
            return None
        with np.errstate(all="ignore"):
            return sympy.Float(float(implementation(*map(_as_float, args))), 17)

    members = {
        "_imp_": staticmethod(implementation),
        "eval": classmethod(evaluated),
        "_eval_derivative": lambda self, symbol: _slope(name, self.args, symbol),
    }
    label = f"{name}_{next(_serial)}" if fixed else f"{name}_"
    return type(label, (sympy.Function,), members)


def _slope(name: str, args: tuple[Any, ...], symbol: Any) -> Any:
    where, slopes = _opaque("where", None), [arg.diff(symbol) for arg in args]
    if name == "where":
        return where(args[0], *slopes[1:])
    if name in ("minimum", "maximum"):
        order = "less_equal" if name == "minimum" else "greater_equal"
        return where(_opaque(order, None)(*args), *slopes)
    if name == "abs":
        return _opaque("sign", None)(*args) * slopes[0]
    if name == "remainder":
        return slopes[0] - _opaque("floor_divide", None)(*args) * slopes[1]
    return sympy.S.Zero


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except TypeError:  # It is complex.
        return np.nan
