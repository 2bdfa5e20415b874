"""Skip infeasible ranges: where a constraint is monotone in an action, bisect for its border.

Rounding keeps the order of sums and products, so the range holds for the constraint exactly as
it is written. Other constraints are tested action by action, ahead of the rest of Q.
"""

from collections.abc import Set
from math import copysign

from lifestage.planner import ops
from lifestage.planner.expr import SUBJECTS, Dim, Input, Node, dims_of, volume, walk
from lifestage.planner.plan import RANGES
from lifestage.planner.workspace import Workspace
from lifestage.spaces.interpolation import Spacing

# Directions are 1, -1, 0 for constant, this for monotone one way or the other, and None.
_EITHER = 2


def feasible_span(space: Workspace, action: Dim, conditions: list[Node]) -> tuple[Node, Node]:
    """Return a start and a stop along `action`, outside which some condition fails."""
    start, stop = ops.const(0), ops.const(action.size)
    for condition in conditions:
        name = space.origins.get(condition, "a constraint")
        if action.size < space.budget.shortest_range:
            reason = f"{action.name} has too few points to bisect for {name!r}"
        elif not is_monotone(condition, action):
            reason = f"{name!r} is not provably monotone in {action.name}"
        else:
            first, last = _span(condition, action, is_even=_is_even(space, action))
            start, stop = ops.apply("max", start, first), ops.apply("min", stop, last)
            space.note(RANGES, f"{name!r} bounds {action.name}", applied=True)
            continue
        space.note(RANGES, f"{reason}; it is tested first at each point", applied=False)
    space.credit([start, stop], f"the feasible range of {action.name}")
    return start, stop


def may_be_feasible(
    space: Workspace, action: Dim, actions: Set[Dim], conditions: list[Node]
) -> Node:
    """Return a test that fails only where a subject's maximum over `action` is never read.

    That maximum is taken for each of some other `actions`, whose ranges may rule it out.
    """
    tests = []
    for other in sorted(actions - {action}):
        limits = [x for x in conditions if other in x.dims and action not in x.dims]
        limits = [x for x in limits if is_monotone(x, other)]
        rest = sorted(dims_of(limits) - {other, SUBJECTS})
        if limits and other.size >= space.budget.shortest_range and volume(rest) <= action.size:
            start, stop = feasible_span(space, other, limits)
            if rest and space.fits(dims_of(limits) - {other}):  # So the border is found once.
                start, stop = (ops.tabulate(end) if end.dims else end for end in (start, stop))
            for dim in rest:
                start, stop = ops.over("minimum", dim, start), ops.over("maximum", dim, stop)
            start, stop = (ops.tabulate(end) if end.dims else end for end in (start, stop))
            position = ops.index(other)
            tests += [ops.apply("le", start, position), ops.apply("lt", position, stop)]
    return ops.every(tests)


def is_monotone(node: Node, action: Dim) -> bool:
    """Return whether `node`, as it is rounded, provably never turns along `action`."""
    return _direction(node, action) is not None


def _span(condition: Node, action: Dim, *, is_even: bool) -> tuple[Node, Node]:
    at_first, at_last = (ops.at(condition, action, ops.const(k)) for k in (0, action.size - 1))

    def is_like_first(position: Node) -> Node:
        return ops.apply("not", ops.apply("xor", ops.at(condition, action, position), at_first))

    last = ops.last_where(is_like_first, action.size)
    if is_even and SUBJECTS in condition.dims and (guess := _crossing(condition, action)):
        is_next = ops.apply("not", is_like_first(ops.apply("add", guess, 1)))
        is_right = ops.every([is_like_first(guess), is_next])
        has_none = ops.apply("not", ops.apply("xor", at_first, at_last))
        last = ops.select(
            ops.some([has_none, is_right]), ops.select(has_none, action.size - 1, guess), last
        )
    border = ops.apply("add", last, 1)
    stop = ops.select(at_last, action.size, ops.select(at_first, border, 0))
    return ops.select(at_first, 0, border), stop


def _is_even(space: Workspace, action: Dim) -> bool:
    axes = (x for x in space.step.actions if space.dims[x.name] == action)
    return any(x.is_discrete or x.spacing == Spacing("linear") for x in axes)


def _crossing(condition: Node, action: Dim) -> Node | None:
    """Return the last position before the sides of a comparison meet, if they are straight."""
    if condition.op not in ("lt", "le"):
        return None
    gap = ops.apply("sub", *(ops.convert(side, "f") for side in condition.args))
    first, last = (ops.at(gap, action, ops.const(k)) for k in (0, action.size - 1))
    share = ops.apply("div", first, ops.apply("sub", first, last))
    return ops.truncate(ops.apply("mul", share, action.size - 1.0), 0, action.size - 2)


def _direction(root: Node, action: Dim) -> int | None:
    """Return how `root` moves as the position along `action` rises."""
    found: dict[Node, int | None] = {}
    for node in walk([root]):
        ways = [found[arg] for arg in node.args]
        if action not in node.dims:
            found[node] = 0
        else:
            found[node] = None if None in ways else _follow(node, [way or 0 for way in ways])
    return found[root]


def _follow(node: Node, ways: list[int]) -> int | None:
    """Return the direction of `node`, given those of its operands."""
    if node.op == "index":
        return 1
    if node.op == "load":
        return ways[0] if isinstance(node.attr, Input) and node.attr.rising else None
    if node.op in ("float", "single", "floor", "ceil", "rint"):
        return ways[0]
    if node.op in ("neg", "not"):
        return _flip(ways[0])
    if node.op in ("add", "max", "min"):
        return _agree(*ways)
    if node.op == "sub":
        return _agree(ways[0], _flip(ways[1]))
    if node.op in ("lt", "le"):
        return _agree(_flip(ways[0]), ways[1])
    if node.op == "select" and ways[0] == 0:
        return ways[1] if ways[1] == ways[2] else _EITHER
    if (node.op in ("mul", "div") and ways[1] == 0) or (node.op == "mul" and ways[0] == 0):
        way, factor = (ways[0], node.args[1]) if ways[1] == 0 else (ways[1], node.args[0])
        if factor.op != "const":
            return _EITHER
        return way if copysign(1, factor.attr) > 0 else _flip(way)
    return None


def _flip(way: int) -> int:
    return way if way == _EITHER else -way


def _agree(one: int, other: int) -> int | None:
    if 0 in (one, other):
        return one + other
    return one if one == other != _EITHER else None
