"""Constraints written as comparisons: `ref("consumption") <= ref("wealth")`."""

import keyword
import operator
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import RegimeInitializationError
from lifestage.regimes.declarations import is_function
from lifestage.regimes.mistakes import listed, shown
from lifestage.regimes.signatures import arguments_of, call_by_name, required, signature_of
from lifestage.spaces.arguments import as_scalar

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "&": jnp.logical_and,
    "|": jnp.logical_or,
    "~": jnp.logical_not,
}


def ref(name: str) -> "_Reference":
    """Refer to a state, action, function or parameter. Comparing it gives a `Condition`."""
    if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
        raise RegimeInitializationError(
            f"ref takes the name of a state, action, function or parameter, not {shown(name)}."
        )
    return _Reference(name)


def implies(premise: "Condition", consequent: "Condition") -> "Condition":
    """Return the condition that `consequent` holds wherever `premise` does."""
    return ~_condition(premise) | consequent


class Condition:
    """A constraint: a function of the names that it refers to, true where it holds.

    Make one by comparing a `ref` or with `from_callable`, and combine them with `&`, `|`, `~`.
    """

    def __init__(self, _operation: str | Callable[..., Any], *_operands: Any) -> None:
        self._operation, self._operands = _operation, _operands
        self._callables: list[Callable[..., Any]] = []
        self._required: dict[str, bool] = {}
        if callable(_operation):
            self._callables.append(_operation)
            arguments = arguments_of(_operation)
            self._required = {name: name in required(arguments) for name in arguments}
        for operand in _operands:
            if isinstance(operand, _Reference):
                self._required[operand._name] = True
            elif isinstance(operand, Condition):
                self._callables += operand._callables
                for name, needed in operand._required.items():
                    self._required[name] = needed or self._required.get(name, False)
        optional = [name for name, needed in self._required.items() if not needed]
        self.__signature__ = signature_of(self._required, optional)

    @classmethod
    def from_callable(cls, func: Callable[..., Any]) -> "Condition":
        """Return the condition that `func` is true. Its arguments resolve by name."""
        if not is_function(func):
            raise RegimeInitializationError(
                f"Condition.from_callable takes a function, not {shown(func)}."
            )
        return cls(func)

    @property
    def dependencies(self) -> frozenset[str]:
        """The names that it reads."""
        return frozenset(self._required)

    @property
    def is_opaque(self) -> bool:
        """Whether it was made by `from_callable`."""
        return callable(self._operation)

    def evaluate(self, /, **values: Any) -> Any:
        """Return where the condition holds, elementwise. Names that it does not read may be given.

        Raises:
            TypeError: If a name that it reads has no value.
        """
        if missing := [x for x, needed in self._required.items() if needed and x not in values]:
            raise TypeError(f"The condition `{self}` is missing a value for {listed(missing)}.")
        return self._evaluate(values)

    def __call__(self, **values: Any) -> Any:
        """Return whether the condition holds, given a value for each of its names."""
        self.__signature__.bind(**values)
        return self._evaluate(values)

    def __and__(self, other: "Condition") -> "Condition":
        return Condition("&", self, _condition(other))

    def __or__(self, other: "Condition") -> "Condition":
        return Condition("|", self, _condition(other))

    def __invert__(self) -> "Condition":
        return Condition("~", self)

    def __bool__(self) -> bool:
        raise TypeError(
            f"The condition {self!r} has no truth value yet. Write &, | and ~ for `and`, `or` "
            "and `not`, and (a < b) & (b < c) for a < b < c."
        )

    def __str__(self) -> str:
        if callable(self._operation):
            return repr(self)
        parts = [
            f"({x})" if isinstance(x, Condition) and not x.is_opaque else str(x)
            for x in self._operands
        ]
        return f"~{parts[0]}" if self._operation == "~" else f" {self._operation} ".join(parts)

    def __repr__(self) -> str:
        if callable(self._operation):
            return getattr(self._operation, "__name__", repr(self._operation))
        if self._operation == "~":
            return f"~{self._operands[0]!r}"
        return f"({self._operands[0]!r} {self._operation} {self._operands[1]!r})"

    def _evaluate(self, values: Mapping[str, Any]) -> Any:
        if callable(self._operation):
            given = {key: values[key] for key in self._required if key in values}
            return call_by_name(self._operation, arguments_of(self._operation), given)
        operands = (
            operand._evaluate(values) if isinstance(operand, Condition | _Reference) else operand
            for operand in self._operands
        )
        return _OPERATIONS[self._operation](*operands)


def _comparison(symbol: str) -> Callable[[Any, Any], Any]:
    def compare(self: "_Reference", other: Any) -> Condition:
        if not isinstance(other, _Reference):
            number = as_scalar(other)
            if not isinstance(number, Real) or np.isnan(float(number)):
                raise TypeError(
                    f"{self!r} can be compared with a number, a category's code or another ref, "
                    f"not with {shown(other)}."
                )
            other = number if isinstance(number, int) else float(number)
        return Condition(symbol, self, other)

    return compare


class _Reference:
    __array_ufunc__ = None  # With a NumPy scalar on the left, the comparison still comes here.

    def __init__(self, name: str) -> None:
        self._name = name

    def __repr__(self) -> str:
        return f"ref({self._name!r})"

    def __str__(self) -> str:
        return self._name

    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = map(_comparison, ("==", "!="))

    def __add__(self, other: Any = None) -> Any:
        raise TypeError(
            f"{self!r} can only be compared. Do the arithmetic in an entry of `functions`, and "
            "refer to that."
        )

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __add__
    __truediv__ = __rtruediv__ = __pow__ = __neg__ = __add__

    def __bool__(self) -> bool:
        raise TypeError(f"{self!r} has no truth value. Compare it, as in {self!r} == 1.")

    def _evaluate(self, values: Mapping[str, Any]) -> Any:
        return values[self._name]


def _condition(value: Any) -> Condition:
    if not isinstance(value, Condition):
        raise TypeError(
            f"Only conditions combine, and {shown(value)} is none. Put brackets round each "
            "comparison, and wrap a function in Condition.from_callable."
        )
    return value
