"""Tell whether two functions compute the same, but for constants that a plan takes as inputs.

Only traces are compared. Names decide no more than which constants are worth taking as inputs:
those that differ among the functions that many regimes have in the same place.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from lifestage.planner.tracing import WRAPPERS, Tracer, Types, bind
from lifestage.problem import Function, Step
from lifestage.problem.calling import wide_dtype

# With fewer alike functions, their constants stay constants, of which the planner can prove more.
MANY = 4
# The further argument of a general function.
CONSTANTS = "<constants>"
_NUMBERS = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 f4 f8".split()))


@dataclass(frozen=True)
class Form:
    """What a function computes from arguments of some types.

    Attributes:
        key: Equal for two functions only if they agree, given the same `constants`.
        constants: The values that are taken as inputs, by their position among all constants.
    """

    key: Hashable
    constants: Mapping[int, np.ndarray]


class Forms:
    """Gives the form of each function of some Steps, or of Steps that are derived from them."""

    def __init__(self, tracer: Tracer, steps: Iterable[Step]) -> None:
        self._tracer = tracer
        places: dict[Hashable, dict[int, Function]] = defaultdict(dict)
        for step in steps:
            for symbol, function in step.functions.items():
                places[step.shape, symbol, *function.args][id(function.func)] = function
        self._siblings = {k: x for x in places.values() if len(x) >= MANY for k in x}
        self._outlines: dict[Hashable, tuple[int, list[np.ndarray], list[Hashable]]] = {}
        self._numbers: dict[Hashable, int] = {}
        self._varying: dict[Hashable, list[int]] = {}

    def of(self, function: Function, types: Types) -> Form:
        """Return the form of a function. It depends on the model alone, not on what ran before."""
        skeleton, values, contents = self._outline(function, types)
        siblings = self._siblings.get(id(function.func), {})
        if (place := (id(siblings) if siblings else None, types, skeleton)) not in self._varying:
            self._varying[place] = self._differing(siblings.values(), types, skeleton)
        varying = [k for k in self._varying[place] if values[k].dtype in _NUMBERS]
        fixed = [None if k in varying else x for k, x in enumerate(contents)]
        constants = {
            k: np.array(values[k], wide_dtype(values[k].dtype), order="C") for k in varying
        }
        return Form((skeleton, *fixed), constants)

    def general(self, function: Function, types: Types) -> Function:
        """Return the function with the constants of its form as the argument `CONSTANTS`."""
        trace, positions = (
            self._tracer.trace(function, types),
            list(self.of(function, types).constants),
        )

        def evaluate(**arguments: Any) -> Any:
            given = dict(zip(positions, arguments.pop(CONSTANTS), strict=True))
            results = _evaluated(trace.jaxpr, jax.tree.leaves(arguments), given)
            return trace.result_tree.unflatten(results)

        return replace(function, func=evaluate)

    def _differing(self, siblings: Iterable[Function], types: Types, skeleton: int) -> list[int]:
        alike = []
        for sibling in siblings:
            with suppress(Exception):  # It may take other types. A fault shows when it is planned.
                own, _, contents = self._outline(sibling, types)
                alike += [contents] * (own == skeleton)
        columns = zip(*alike, strict=True) if len(alike) >= MANY else ()
        return [k for k, column in enumerate(columns) if len({*column}) > 1]

    def _outline(self, function: Function, types: Types) -> tuple[int, list[Any], list[Hashable]]:
        """Return a number for the trace without its constants, their values, and their contents."""
        if (key := (id(function.func), types)) not in self._outlines:
            trace = self._tracer.trace(function, types)
            skeleton = trace.result_tree, _skeleton(trace.jaxpr)
            values = [*_constants(trace.jaxpr)]
            number = self._numbers.setdefault(skeleton, len(self._numbers))
            self._outlines[key] = number, values, [*map(_content, values)]
        return self._outlines[key]


def _operands(jaxpr: Any) -> Iterator[tuple[Any, Sequence[Any]]]:
    """Yield each equation that has results with its operands, and then None with the results."""
    yield from ((eqn, eqn.invars) for eqn in jaxpr.eqns if eqn.outvars)
    yield None, jaxpr.outvars


def _constants(closed: Any) -> Iterator[Any]:
    """Yield the arrays that a trace closes over and then its literals, but not of inner traces."""
    jaxpr = getattr(closed, "jaxpr", closed)
    for value, variable in zip(getattr(closed, "consts", ()), jaxpr.constvars, strict=False):
        yield _as_array(value, variable.aval.dtype)
    for _, operands in _operands(jaxpr):
        yield from (_as_array(x.val, x.aval.dtype) for x in operands if hasattr(x, "val"))


def _as_array(value: Any, dtype: Any) -> np.ndarray:
    return np.asarray(value, dtype) if dtype in _NUMBERS else np.fromiter([value], object)


def _skeleton(closed: Any) -> Hashable:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def named(variables: Iterable[Any]) -> Hashable:
        return tuple(
            (x.aval, None if hasattr(x, "val") else numbers.setdefault(x, len(numbers)))
            for x in variables
        )

    parts = [named(jaxpr.constvars), named(jaxpr.invars)]
    for eqn, operands in _operands(jaxpr):
        parts.append(named(operands))
        if eqn is not None:
            params = eqn.params
            if eqn.primitive.name in WRAPPERS:  # The rest has no bearing on the values.
                params = params.get("jaxpr") or params["call_jaxpr"]
            parts += [eqn.primitive, _content(params), named(eqn.outvars)]
    return tuple(parts)


def _content(value: Any) -> Any:
    """Return what is equal for two values only if they are. A callback equals only itself."""
    if hasattr(getattr(value, "jaxpr", value), "eqns"):
        return _skeleton(value), *map(_content, _constants(value))
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, dict):
        return tuple((key, _content(x)) for key, x in value.items())
    if isinstance(value, tuple | list):
        return type(value), *map(_content, value)
    if isinstance(value, float | complex):
        return repr(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _evaluated(closed: Any, args: Sequence[Any], given: Mapping[int, Any]) -> list[Any]:
    """Return the results of a trace, with other values at some positions of `_constants`."""
    jaxpr, positions = closed.jaxpr, iter(range(2**62))

    def constant(value: Any, variable: Any) -> Any:
        return given[k].astype(variable.aval.dtype) if (k := next(positions)) in given else value

    known = dict(zip(jaxpr.invars, args, strict=True))
    known.update(zip(jaxpr.constvars, map(constant, closed.consts, jaxpr.constvars), strict=True))
    for eqn, operands in _operands(jaxpr):
        values = [constant(x.val, x) if hasattr(x, "val") else known[x] for x in operands]
        if eqn is not None:
            known.update(zip(eqn.outvars, bind(eqn, *values), strict=True))
    return values
