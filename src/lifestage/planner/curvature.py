"""Prove that a formula is affine, or concave, over the feasible range of an action."""

from copy import copy
from math import inf, nan

from lifestage.planner import ops
from lifestage.planner.expr import BLOCK, ENTRY, Dim, Node, walk
from lifestage.planner.ranges import is_monotone
from lifestage.planner.workspace import Workspace

# Thousands of roundings, relative to the size of what is rounded. Bounds are raised by this much.
ROUNDING = 1e-12
# Proofs recurse, and give up on a formula that is nested more deeply, as a long loop makes it.
MAX_DEPTH = 48
# The first and the last position of a block.
EDGE = Dim((ENTRY, 104), "edge", 2)


class Stretch:
    """The positions along an action from a start to a stop, which may differ between states.

    Attributes:
        action: The action's dimension.
        variable: The action's value, in which formulas are affine or concave.
        largest: The greatest absolute value of the variable.
        span: The start and the stop, tabulated since several nests read them.
        ends: The first and the last position.
        is_empty: Whether there is no position. The ends then mean nothing.
        edge: If bounds are to be straight, and to hold only in the block that starts at each
            position, the position at either `EDGE` of that block.
    """

    def __init__(self, space: Workspace, action: Dim, span: tuple[Node, Node]) -> None:
        self.action = action
        axis = next(a for a in space.step.actions if space.dims[a.name] == action)
        self._outcome = space.outcome(axis, action)
        self.variable = ops.convert(self._outcome, "f")
        extremes = (ops.at(self.variable, action, ops.const(k)) for k in (0, action.size - 1))
        self.largest = ops.apply("max", *(ops.apply("abs", x) for x in extremes))
        self._space, self._written = space, span
        start, stop = self.span = [
            ops.tabulate(end) if end.dims and space.fits(end.dims) else end for end in span
        ]
        self.ends = [ops.clip(k, 0, action.size - 1) for k in (start, ops.apply("sub", stop, 1))]
        self.is_empty = ops.apply("le", stop, start)
        self.edge: Node | None = None
        self._magnitudes: dict[Node, Node | None] = {}

    def on_grid(self) -> "Stretch":
        """Return the stretch at the grid points of the states, in place of the subjects' own."""
        start, stop = ops.replace(self._written, self._space.states_on_grid)
        return Stretch(self._space, self.action, (start, stop))

    def in_blocks(self) -> "Stretch":
        """Return the stretch with an `edge`."""
        other, offset = copy(self), ops.apply("mul", ops.index(EDGE), BLOCK - 1)
        edge = ops.apply("add", ops.index(self.action), offset)
        other.edge = ops.apply("min", edge, self.action.size - 1)
        return other

    def at_edge(self, node: Node) -> Node:
        """Return `node` at the `edge`, if there is one."""
        return node if self.edge is None else ops.at(node, self.action, self.edge)

    def at_ends(self, node: Node) -> list[Node]:
        """Return `node` at the first and the last position."""
        return [ops.at(node, self.action, end) for end in self.ends]

    def branches(self, node: Node) -> tuple[Node, Node, Node, Node] | None:
        """Split a formula whose two cases change over at most once.

        Returns:
            Whether the first case holds at the start, whether the same case holds throughout,
            and the formula in each case.
        """
        args = node.args
        if node.op == "select":
            condition, sides = args[0], args[1:]
        elif node.op in ("max", "min"):
            condition, sides = ops.apply("le", *(args[::-1] if node.op == "max" else args)), args
        else:
            return None
        if not is_monotone(condition, self.action):
            return None
        first, last = self.at_ends(condition)
        checks = [ops.apply("not", ops.apply("xor", first, last))] if first is not last else []
        if node.op != "select":  # These pass on NaN from the side that they do not take.
            checks += [ops.apply("eq", x, x) for x in self.at_ends(node)]
        return first, ops.every(checks), sides[0], sides[1]

    def magnitude(self, node: Node, depth: int = 0) -> Node | None:
        """Return the size of the terms of an affine formula, which limits its rounding error.

        It is None if the formula is not affine, and NaN at run time where it has a kink.
        """
        if node not in self._magnitudes:
            self._magnitudes[node] = self._magnitude(node, depth + 1)
        return self._magnitudes[node]

    def slope(self, law: Node) -> Node:
        """Return the slope of an affine law or, if it has cases, of one that moves."""
        slopes: dict[Node, Node] = {}
        for node in walk([law], operands=lambda x: x.args * (self.action in x.dims)):
            moving = [x for x in node.args if self.action in x.dims and x.kind != "b"]
            if self.action not in node.dims:
                slopes[node] = ops.const(0.0)
            elif node.op in ("load", "index") or not moving:
                slopes[node] = ops.const(1.0)
            elif node.op in ("add", "sub", "neg"):
                slopes[node] = ops.apply(node.op, *(slopes[x] for x in node.args))
            elif node.op in ("mul", "div"):
                factors = (slopes[x] if x in moving else ops.convert(x, "f") for x in node.args)
                slopes[node] = ops.apply(node.op, *factors)
            else:
                slopes[node] = slopes[moving[0]]
        return slopes[law]

    def concave_curve(self, node: Node, weight: Node) -> tuple[Node, Node] | None:
        """Bound `weight` times a power, logarithm or exponential of an affine formula.

        Returns:
            The part of the bound that varies with the action, and the rest, which is NaN where
            the product is not concave. The bound follows the tangent far enough to cover the
            rounding of the affine formula.
        """
        term = ops.apply("mul", weight, node)
        ends = self.at_ends(term)
        slack, rest = ops.apply("mul", ops.apply("abs", term), ROUNDING), ops.const(0.0)
        if node.op == "exp" and self.magnitude(node.args[0]) is not None:
            base, slope = node.args[0], term
            holds = [ops.apply("le", weight, 0.0)]
        elif power := self._power(node.args[0] if node.op == "log" else node):
            base, exponent = power
            if node.op == "log":
                scale = ops.apply("mul", weight, exponent)
                holds = [ops.apply("le", 0.0, scale)]
                rest = ops.apply("mul", ops.apply("abs", weight), 1000 * ROUNDING)
            else:
                scale = ops.apply("mul", term, exponent)
                bend = ops.apply("mul", exponent, ops.apply("sub", exponent, 1.0))
                holds = [ops.apply("le", ops.apply("mul", end, bend), 0.0) for end in ends]
            slope = ops.apply("div", scale, base)
            holds += [ops.apply("le", 0.0, end) for end in self.at_ends(base)]
        else:
            return None
        holds += [ops.apply("lt", end, inf) for end in ends]
        error = ops.apply("mul", self.magnitude(base) or nan, ROUNDING)
        varying = ops.total([term, slack, ops.apply("mul", ops.apply("abs", slope), error)])
        if self.edge is not None:
            rise = ops.apply("mul", slope, ops.apply("sub", self.at_edge(base), base))
            varying = ops.total([varying, rise, ops.apply("mul", ops.apply("abs", rise), ROUNDING)])
        return varying, ops.select(ops.every(holds), rest, nan)

    def _magnitude(self, node: Node, depth: int) -> Node | None:
        if self.action not in node.dims:
            return ops.apply("abs", ops.convert(node, "f"))
        if node is self._outcome:
            return self.largest
        if depth > MAX_DEPTH:
            return None
        if branches := self.branches(node):
            holds, is_settled, *sides = branches
            one, other = (self.magnitude(side, depth) for side in sides)
            return one and other and ops.select(is_settled, ops.select(holds, one, other), nan)
        is_free = [self.action not in arg.dims for arg in node.args]
        is_scaled = any(is_free) if node.op == "mul" else node.op == "div" and is_free[1]
        if node.op in ("add", "sub") or (is_scaled and node.kind == "f"):
            one, other = (self.magnitude(arg, depth) for arg in node.args)
            return one and other and ops.apply(node.op if is_scaled else "add", one, other)
        return self.magnitude(node.args[0], depth) if node.op in ("neg", "float") else None

    def _power(self, node: Node, depth: int = 0) -> tuple[Node, Node] | None:
        """Return y and p if `node` is a multiple of y ** p, with y affine and monotone."""
        op, args = node.op, node.args
        varying = dict.fromkeys(arg for arg in args if self.action in arg.dims)
        if self.magnitude(node) is not None:
            return (node, ops.const(1.0)) if is_monotone(node, self.action) else None
        if op not in ("mul", "div", "neg", "sqrt", "pow") or node.kind != "f" or depth > MAX_DEPTH:
            return None
        powers = {arg: power for arg in varying if (power := self._power(arg, depth + 1))}
        bases = {base for base, _ in powers.values()}
        if len(powers) < len(varying) or len(bases) > 1 or (op == "pow" and args[1] in powers):
            return None
        exponents = [powers[arg][1] if arg in powers else ops.const(0.0) for arg in args]
        if op in ("mul", "div"):
            return bases.pop(), ops.apply("add" if op == "mul" else "sub", *exponents)
        factor = args[1] if op == "pow" else 0.5 if op == "sqrt" else 1.0
        return bases.pop(), ops.apply("mul", exponents[0], factor)
