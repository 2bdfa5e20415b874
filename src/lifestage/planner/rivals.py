"""Skip a whole search where another action is sure to be better, as most sizes of a house are.

Take one line of V's envelope in place of the envelope. The bound is then straight in the law's
*offset*, the part of the law that is free of the action, and so is its maximum over the action.
That holds for all states at once: any line gives a ceiling on any state's search, and a small table
names a tight one. The rival with the highest ceiling gives one value of Q, and only those whose
ceiling reaches that are searched.
"""

from collections.abc import Sequence
from math import inf, nan
from typing import NamedTuple

from lifestage.planner import ops
from lifestage.planner.cost import LOOKUP, own_cost
from lifestage.planner.curvature import ROUNDING, Stretch
from lifestage.planner.envelopes import Reach
from lifestage.planner.expr import ENTRY, SUBJECTS, Dim, Node, Table, dims_of, volume, walk
from lifestage.planner.plan import PRUNING
from lifestage.planner.workspace import Workspace

# Offsets fall in so many buckets, which are narrower at the bottom, where V bends most.
_BUCKETS = Dim((ENTRY, 110), "bucket", 64)
_ENDS = Dim((ENTRY, 111), "end", 2)
# A look-up at each lane's own position costs about so many operations.
_SCATTERED = 6 * LOOKUP


class Rivals(NamedTuple):
    """Other actions over which just this maximum is maximised next, and their conditions."""

    actions: Sequence[Dim] = ()
    allowed: Node = ops.TRUE


def contested(
    space: Workspace,
    stretch: Stretch,
    reach: Reach | None,
    q: Node,
    bound: Sequence[Node],
    rivals: Rivals,
) -> tuple[Sequence[Node], list[Node]]:
    """Return a search's span, which is empty where a rival is sure to be better, and any origin.

    Args:
        space: The Step's symbols.
        stretch: The action.
        reach: That of the law, if there is just one, and the bound is straight in it.
        q: The value, or minus infinity where the action is not feasible.
        bound: As in `ops.best`.
        rivals: The other actions.
    """
    action, (start, stop) = stretch.action, stretch.span
    dims = dims_of([q, start, stop, *bound]) - {action}
    rival = max(dims.intersection(rivals.actions), key=lambda dim: (dim.size, dim), default=None)
    if rival is None or rival.size < space.budget.fewest_rivals or SUBJECTS in dims:
        return stretch.span, []

    def refused(reason: str) -> tuple[Sequence[Node], list[Node]]:
        space.note(
            PRUNING, f"{action.name} is searched at every {rival.name}: {reason}", applied=False
        )
        return stretch.span, []

    if reach is None or not reach.law.dims <= q.dims or not rivals.allowed.dims <= dims:
        return refused("Q is not a table of the actions plus V at one law")
    found = _ceiling(space, stretch, reach, bound[0], volume(dims))
    if found is None or not space.fits(dims):
        return refused("the ceilings would cost more than they save")
    is_open = ops.every([rivals.allowed, ops.apply("lt", start, stop)])
    ceiling = ops.tabulate(ops.select(is_open, ops.apply("add", found[0], bound[1]), -inf))
    favourite = ops.tabulate(_argmax(rival, ops.select(ops.is_finite(ceiling), ceiling, -inf)))
    [q] = with_tables(space, action, [ops.select(rivals.allowed, q, -inf)])
    floor = ops.at(q, action, ops.clip(found[1], *stretch.ends))
    floor = ops.tabulate(ops.at(floor, rival, favourite))
    space.credit([ceiling, floor], f"a ceiling on Q for each {rival.name}")
    space.note(PRUNING, f"{action.name} is searched only where {rival.name} may win", applied=True)
    return (start, ops.select(ops.apply("lt", ceiling, floor), start, stop)), [found[1]]


def with_tables(space: Workspace, action: Dim, roots: Sequence[Node]) -> list[Node]:
    """Tabulate the costly parts that many points share, which hoisting sees no more after `at`."""

    def is_shared(node: Node) -> bool:
        return SUBJECTS not in node.dims and space.fits(node.dims) and space.is_read(node.dims)

    varying = walk(roots, operands=lambda x: () if action not in x.dims or is_shared(x) else x.args)
    costly = [x for x in varying if action in x.dims and is_shared(x) and own_cost(x) > _SCATTERED]
    return ops.replace(roots, {node: ops.tabulate(node) for node in costly})


def _ceiling(
    space: Workspace, stretch: Stretch, reach: Reach, bound: Node, searches: int
) -> tuple[Node, Node] | None:
    """Return what `bound` does not exceed, and roughly where it peaks, if that is cheap to find."""
    action, lines = stretch.action, Dim((ENTRY, 109), "line", reach.size - 1)
    moved = ops.apply("mul", stretch.slope(reach.law), stretch.variable)
    extremes = [ops.at(moved, action, ops.const(k)) for k in (0, action.size - 1)]
    least = ops.apply("sub", reach.ends[0], ops.apply("max", *extremes))
    width = ops.apply("sub", ops.apply("sub", reach.ends[1], ops.apply("min", *extremes)), least)

    def along(line: Node, share: ops.Operand) -> Node:
        """Return the bound by one line, at a share of the way through the offsets."""
        law = ops.total([least, ops.apply("mul", width, share), moved])
        return ops.replace([bound], {reach.cell: line, reach.law: law})[0]

    each = along(ops.index(lines), ops.convert(ops.index(_ENDS), "f"))
    if volume(each.dims) > space.budget.entries_per_ceiling * searches:
        return None
    both = ops.tabulate(_best(action, each)[0])
    tops = [ops.at(both, _ENDS, ops.const(k)) for k in (0, 1)]
    root = ops.apply(
        "mul", ops.apply("add", ops.convert(ops.index(_BUCKETS), "f"), 0.5), 1 / _BUCKETS.size
    )
    middle = ops.apply("mul", root, root)
    line = ops.tabulate(_argmax(lines, ops.apply("neg", _between(tops, middle))))
    peak = ops.tabulate(_argmax(action, along(line, middle)))
    chosen = ops.at(ops.select(ops.apply("eq", ops.index(_ENDS), 0), *tops), lines, line)
    chosen = ops.apply("add", chosen, ops.apply("mul", ops.apply("abs", chosen), ROUNDING))

    offsets = stretch.at_ends(ops.apply("sub", reach.law, moved))
    share = ops.apply("mul", ops.apply("sub", offsets[0], least), ops.apply("div", 1.0, width))
    bucket = ops.apply("mul", ops.apply("sqrt", share), float(_BUCKETS.size))
    bucket = ops.truncate(bucket, 0, _BUCKETS.size - 1)
    table = Table(chosen, dims := tuple(sorted(chosen.dims)))
    rows = [bucket if dim == _BUCKETS else ops.index(dim) for dim in dims[:-1]]
    top = _between([ops.load(table, [*rows, ops.const(k)]) for k in (0, 1)], share)
    # The slope is a guess where the law has cases. Lines are moved by more than this tolerance.
    gap = ops.apply("abs", ops.apply("sub", *offsets))
    holds = [ops.apply("le", gap, ops.apply("mul", reach.shift, 0.1))]
    holds += [ops.apply("le", 0.0, share), ops.apply("le", share, 1.0)]
    return ops.select(ops.every(holds), top, nan), ops.at(peak, _BUCKETS, bucket)


def _between(ends: Sequence[Node], share: Node) -> Node:
    low, high = ends
    return ops.apply(
        "add", ops.apply("mul", low, ops.apply("sub", 1.0, share)), ops.apply("mul", high, share)
    )


def _best(dim: Dim, value: Node, key: ops.Operand = 0) -> tuple[Node, Node, Node]:
    return ops.best(
        dim, value, ops.TRUE, ops.TRUE, ops.const(key), [*map(ops.const, (0, dim.size))]
    )


def _argmax(dim: Dim, value: Node) -> Node:
    return ops.clip(_best(dim, value, ops.index(dim))[2], 0, dim.size - 1)
