"""Start each subject's search at the peak of its bound, where most searches also end.

A subject has no neighbour to start from. But bisection takes the same steps for everyone, so the
subjects find their peaks side by side, each lane at its own position. If the bound on both sides
is below Q at the peak, that is the maximum. Nor does a search go on if it cannot reach the Q at
the peak for another action. Only the rest are searched one by one. Where the values of another
action have ceilings, only the favourite is bisected.
"""

from collections.abc import Sequence
from math import inf

from lifestage.planner import ops
from lifestage.planner.expr import (
    ENTRY,
    FOLDS,
    ITERATION,
    REDUCTIONS,
    SUBJECTS,
    Dim,
    Node,
    dims_of,
    walk,
)
from lifestage.planner.rivals import Contest, Rivals, with_tables
from lifestage.planner.workspace import Workspace

# Below the ranks of the loops that a model or a solver writes.
_RANK = ITERATION, -1000
# In place of the position from which a search goes on.
_SETTLED = -1


def best_from_peak(
    space: Workspace,
    action: Dim,
    terms: Sequence[Node],
    span: Sequence[Node],
    bound: Sequence[Node],
    rivals: Rivals,
    contest: Contest | None,
) -> tuple[Sequence[Node], Sequence[Node]]:
    """Return `ops.best` of a value, what is allowed, what exists and a key, which are `terms`.

    Where a rival is sure to be better, the result may fall short of the maximum. If it is
    known, the span along the next action that holds all others comes second.
    """
    value, allowed, exists, key = terms
    dims = dims_of([*terms, *span, *bound]) - {action}
    if not (bound and SUBJECTS in dims and space.fits(dims)) or _is_nested(action, *terms, *bound):
        return ops.best(action, value, allowed, exists, key, span, bound), ()
    start, stop = span
    feasible = ops.every([allowed, exists])
    q, varying = with_tables(space, action, [ops.select(feasible, value, -inf), bound[0]])
    parts = [q, varying, bound[1], start, stop]
    if contest:
        parts = [ops.at(x, contest.rival, contest.favourite) for x in parts]
    q, varying, fixed, low, high = parts
    peak, *beside = _bisect(action, varying, low, high)
    top = ops.select(ops.apply("lt", low, high), _at(q, action, peak), -inf)
    rises = [ops.apply("sub", ops.apply("add", x, fixed), top) for x in beside]
    ceiling = ops.select(ops.every(ops.apply("lt", x, 0.0) for x in rises), -inf, inf)
    others = sorted(dims.intersection(rivals.actions)) if rivals.allowed.dims <= dims else []
    if set(others) - {contest and contest.rival}:
        rooms = ops.apply("sub", peak, low), ops.apply("sub", high, peak)
        ceiling = ops.apply("min", ceiling, _ceiling(space, action, top, rises, rooms))
    space.credit([peak, top, ceiling], f"the peak along {action.name}")
    peak, top, ceiling = found_at_once = [*map(ops.tabulate, (peak, top, ceiling))]
    space.together |= {x.attr: [y.attr for y in found_at_once] for x in found_at_once}
    start_at, floor = peak, ops.select(rivals.allowed, top, -inf) if others else top
    if contest:
        floor = ops.at(floor, contest.rival, contest.favourite)
        is_favourite = ops.apply("eq", ops.index(contest.rival), contest.favourite)
        top = ops.select(is_favourite, top, -inf)
        ceiling = ops.select(is_favourite, ceiling, contest.ceiling)
        start_at = ops.select(is_favourite, peak, contest.guess)

    for other in others:
        floor = ops.over("maximum", other, floor) if other in floor.dims else floor
    is_settled, origin = ops.apply("lt", ceiling, floor), ops.apply("max", start_at, 0)
    contenders: Sequence[Node] = ()
    if contest and contest.rival == rivals.actions[0]:
        contenders = _contenders(contest, is_settled)
    elif others:
        origin = ops.tabulate(ops.select(is_settled, _SETTLED, origin))
        is_settled = ops.apply("eq", origin, _SETTLED)
    rest = start, ops.select(is_settled, start, stop)
    searched = [*ops.best(action, value, allowed, exists, key, rest, (*bound, origin))]
    space.credit(searched, f"the maximum over {action.name}")
    if len(dims) > 1 and not contenders:  # What follows can then have subjects across its lanes.
        searched = [ops.tabulate(x) if x.dims else x for x in searched]
    at_peak = ops.apply("add", top, 0.0), ops.TRUE, _at(key, action, peak)
    return [ops.select(is_settled, *x) for x in zip(at_peak, searched, strict=True)], contenders


def _contenders(contest: Contest, is_settled: Node) -> list[Node]:
    """Return a span along the rival that holds the favourite, and every search that goes on."""
    position = ops.select(is_settled, contest.favourite, ops.index(contest.rival))
    first, last = (ops.over(end, contest.rival, position) for end in ("minimum", "maximum"))
    ends = ops.apply("min", first, contest.favourite), ops.apply("max", last, contest.favourite)
    return [ops.tabulate(ends[0]), ops.tabulate(ops.apply("add", ends[1], 1))]


def _bisect(action: Dim, height: Node, start: Node, stop: Node) -> list[Node]:
    """Return a position at which `height` peaks, and the heights beside it within the span."""

    def halve(variables: list[Node]) -> tuple[Node, list[Node]]:
        low, high, below, above = variables
        # Known to be neighbours, so that one load fetches what both look up.
        left = ops.clip(ops.apply("shr", ops.apply("add", low, high), 1), 0, action.size - 2)
        right = ops.apply("add", left, 1)
        at_left, at_right = (ops.at(height, action, x) for x in (left, right))
        rises = ops.apply("lt", at_left, at_right)
        cases = zip((right, high, at_left, above), (low, left, below, at_right), strict=True)
        return ops.apply("lt", low, high), [ops.select(rises, *case) for case in cases]

    turns = Dim(_RANK, f"halvings of {action.name}", action.size.bit_length())
    initial = [start, ops.apply("sub", stop, 1), ops.const(-inf), ops.const(-inf)]
    peak, _, *beside = ops.loop(turns, initial, halve)
    return [peak, *beside]


def _ceiling(
    space: Workspace, action: Dim, top: Node, rises: Sequence[Node], rooms: Sequence[Node]
) -> Node:
    """Return what no Q exceeds, given the bound's rise and the steps on each side of the peak.

    Being concave, the bound goes on below the line from Q at the peak to its value beside it.
    """
    axis = next(x for x in space.step.actions if space.dims[x.name] == action)
    cells = Dim((ENTRY,), f"cells of {action.name}", action.size - 1)
    nodes, cell = ops.convert(space.outcome(axis, action), "f"), ops.index(cells)
    width = ops.apply("sub", *(ops.at(nodes, action, k) for k in (ops.apply("add", cell, 1), cell)))
    uneven = ops.apply("div", *(ops.over(x, cells, width) for x in ("maximum", "minimum")))
    gains = [
        ops.apply("mul", ops.apply("max", rise, 0.0), ops.convert(room, "f"))
        for rise, room in zip(rises, rooms, strict=True)
    ]
    return ops.apply("add", top, ops.apply("mul", ops.apply("max", *gains), ops.tabulate(uneven)))


def _at(node: Node, action: Dim, position: Node) -> Node:
    return ops.at(node, action, ops.clip(position, 0, action.size - 1))


def _is_nested(action: Dim, *roots: Node) -> bool:
    """Return whether each action needs a search or a loop of its own, or XLA."""
    loops = {*REDUCTIONS, "call"} - {*FOLDS}
    return any(node.op in loops and action in node.dims for node in walk(roots))
