"""Prove that nested power means of concave terms are concave, as Epstein-Zin preferences are.

Each part of such a formula is y ** p, where y is positive and concave, and rises with the terms.
Only the *degree* p is followed. A power multiplies it. A product adds degrees of one sign. A sum
takes the largest of one sign, which must be at most 1. An exponential has an infinite degree.

So the formula is bounded by itself, with a concave bound in place of each term. The size of each
part is followed too, since an action at which a power overflows or is undefined must be visited.
"""

from collections.abc import Callable, Sequence
from math import inf, nan
from typing import NamedTuple

from lifestage.planner import ops
from lifestage.planner.curvature import MAX_DEPTH
from lifestage.planner.expr import Dim, Node

# The largest part, so that even the ratio of two is far from overflowing.
_LARGEST = 1e120
# A power nearer to zero loses so many digits that the slack would not cover them.
_LEAST_DEGREE, _SLACK = 5e-5, 1e-9
# A power and its inverse give a degree of 1 only up to rounding.
_ONE = 1 + 1e-13
_EXPONENTIAL = -1e100


class Term(NamedTuple):
    """A concave bound on a term, and the term's least and greatest value. Those may be NaN."""

    bound: Node
    least: Node
    greatest: Node


class NoMeanError(Exception):
    """A formula is not made of means."""


class _Part(NamedTuple):
    """A part of the formula.

    Attributes:
        bound: The part, with bounds in place of its terms.
        degree: None if it is free of the action.
        low: Its least value or less; NaN if the proof fails.
        high: Its greatest value or more.
    """

    bound: Node
    degree: Node | None
    low: Node
    high: Node


class Means:
    """Bounds formulas along an action.

    Args:
        action: The action's dimension.
        term: Bounds a node times a sign, or else returns None.
        plain: Returns a simpler formula that is nowhere below a node, or the node itself.
    """

    def __init__(
        self,
        action: Dim,
        term: Callable[[Node, float], Term | None],
        plain: Callable[[Node], Node],
    ) -> None:
        self._action, self._term, self._plain = action, term, plain
        self._known: dict[tuple[Node, bool], _Part] = {}
        self._depth = 0

    def bound(self, node: Node, weight: Node) -> tuple[Node, Node]:
        """Return a bound on `weight * node`, and whether it is proven to be concave."""
        node = self._plain(node)
        part = _limited(self._part(node.args[0] if node.op == "log" else node))
        if (degree := part.degree) is None:
            raise NoMeanError
        holds = [_le(part.low, inf), _le(0.0, ops.apply("mul", weight, degree))]
        if node.op == "log":
            term = ops.apply("mul", weight, ops.apply("log", part.bound))
            size = ops.apply("mul", ops.apply("abs", weight), 30.0)
        else:
            holds += [_le(degree, _ONE)]
            term = ops.apply("mul", weight, part.bound)
            steepness = ops.apply("min", ops.apply("abs", degree), 1e3)
            size = ops.apply("mul", ops.apply("abs", term), ops.apply("add", steepness, 1.0))
        return ops.apply("add", term, ops.apply("mul", size, _SLACK)), ops.every(holds)

    def _part(self, node: Node, *, is_base: bool = False) -> _Part:
        if (node, is_base) not in self._known:
            if self._depth == MAX_DEPTH or node.kind != "f":
                raise NoMeanError
            self._depth += 1
            self._known[node, is_base] = self._new_part(node, is_base=is_base)
            self._depth -= 1
        return self._known[node, is_base]

    def _new_part(self, node: Node, *, is_base: bool) -> _Part:
        if self._action not in node.dims:
            return _sized(Term(node, node, node), None)
        if is_base and (term := self._term(node, 1.0)):
            return _sized(term, ops.const(1.0))
        if part := self._composed(self._plain(node)):
            return part
        if term := self._term(node, 1.0):
            return _sized(term, ops.const(1.0))
        raise NoMeanError

    def _composed(self, node: Node) -> _Part | None:
        op, args, part = node.op, node.args, self._part
        is_free = [self._action not in arg.dims for arg in args]
        if op == "sqrt" or (op == "pow" and is_free[1]):
            exponent = args[1] if op == "pow" else ops.const(0.5)
            return _power(part(args[0], is_base=True), exponent)
        if op in ("mul", "div") and any(is_free[op == "div" :]):
            factor, rest = args if is_free[0] and op == "mul" else args[::-1]
            factor = factor if op == "mul" else ops.apply("div", 1.0, factor)
            return _scaled(part(rest), factor, "mul")
        if op in ("mul", "div"):
            one, other = (part(arg, is_base=True) for arg in args)
            return _product(one, other if op == "mul" else _power(other, ops.const(-1.0)))
        if op == "exp" and (term := self._term(args[0], -1.0)):
            bound, high, low = (ops.apply("exp", ops.apply("neg", x)) for x in term)
            return _limited(_Part(bound, ops.const(_EXPONENTIAL), low, high))
        if op == "add":
            return _sum(part(args[0]), part(args[1]))
        if op == "weigh" and is_free[0]:
            return _scaled(part(args[1]), args[0], op)
        if op == "mix" and is_free[2]:
            weights = ops.apply("sub", 1.0, args[2]), args[2]
            return _sum(*(_scaled(part(args[k]), weights[k], "weigh") for k in (0, 1)))
        if op == "select" and is_free[0]:
            return _either(args[0], part(args[1]), part(args[2]))
        return _summed(part(args[0]), node.attr) if op == "sum" else None


def _sized(term: Term, degree: Node | None) -> _Part:
    return _provided([_le(0.0, term.least)], _Part(term.bound, degree, *term[1:]))


def _power(base: _Part, exponent: Node) -> _Part:
    base = _limited(base)
    bound, *ends = (ops.apply("pow", x, exponent) for x in (base.bound, base.low, base.high))
    degree = base.degree and ops.apply("mul", base.degree, exponent)
    holds = [_le(base.low, inf)]  # NaN to the power 0 is 1.
    holds += [_le(_LEAST_DEGREE, ops.apply("abs", degree))] if degree else []
    power = _Part(bound, degree, ops.apply("min", *ends), ops.apply("max", *ends))
    return _limited(_provided(holds, power))


def _scaled(part: _Part, factor: Node, op: str) -> _Part:
    bound, low, high = (ops.apply(op, factor, x) for x in (part.bound, part.low, part.high))
    # A weight of zero leaves nothing, but a factor of zero times infinity is NaN.
    holds = [ops.apply("lt" if op == "mul" else "le", 0.0, factor)]
    return _provided(holds, _Part(bound, part.degree, low, high))


def _product(one: _Part, other: _Part) -> _Part:
    degrees = [part.degree for part in (one, other) if part.degree]
    product = _combined("mul", _limited(one), _limited(other), ops.total(degrees))
    return _provided([_le(0.0, ops.apply("mul", degrees[0], degrees[-1]))], product)


def _sum(one: _Part, other: _Part) -> _Part:
    degrees = [part.degree for part in (one, other) if part.degree]
    first, last = degrees[0], degrees[-1]
    degree = ops.select(_le(ops.apply("abs", first), ops.apply("abs", last)), last, first)
    holds = [_le(degree, _ONE), _le(0.0, ops.apply("mul", first, last))]
    return _provided(holds, _combined("add", one, other, degree))


def _summed(each: _Part, dim: Dim) -> _Part | None:
    if each.degree is None or dim in each.degree.dims:
        return None
    bound, low, high = (ops.over("sum", dim, x) for x in (each.bound, each.low, each.high))
    return _provided([_le(each.degree, _ONE)], _Part(bound, each.degree, low, high))


def _either(holds: Node, one: _Part, other: _Part) -> _Part:
    # What is free of the action has any degree.
    degrees = [part.degree for part in (one, other) if part.degree]
    return _combined("select", one, other, ops.select(holds, degrees[0], degrees[-1]), holds)


def _combined(op: str, one: _Part, other: _Part, degree: Node, *first: Node) -> _Part:
    pairs = (one.bound, other.bound), (one.low, other.low), (one.high, other.high)
    bound, low, high = (ops.apply(op, *first, *pair) for pair in pairs)
    return _Part(bound, degree, low, high)


def _limited(part: _Part) -> _Part:
    return _provided([_le(1 / _LARGEST, part.low), _le(part.high, _LARGEST)], part)


def _provided(conditions: Sequence[Node], part: _Part) -> _Part:
    return part._replace(low=ops.select(ops.every(conditions), part.low, nan))


def _le(one: ops.Operand, other: ops.Operand) -> Node:
    return ops.apply("le", one, other)
