"""Skip a whole search where another action is sure to be better, as most sizes of a house are.

Take one line of V's envelope in place of the envelope. The bound is then straight in the law's
*offset*, the part of the law that is free of the action, and so is its maximum over the action.
That holds for all states at once: any line gives a ceiling on any state's search, and a small table
names a tight one. The rival with the highest ceiling gives one value of Q, and only those whose
ceiling reaches that are searched.

A subject's bound mixes those of two nodes of a persistent shock, so its maximum is at most the same
mixture of their maxima.
"""

from collections.abc import Callable, Sequence
from math import inf, nan
from typing import NamedTuple

from lifestage.planner import ops
from lifestage.planner.cost import LOOKUP, own_cost
from lifestage.planner.curvature import ROUNDING, Stretch
from lifestage.planner.envelopes import Reach
from lifestage.planner.expr import ENTRY, SUBJECTS, Dim, Node, Table, dims_of, volume, walk
from lifestage.planner.plan import PRUNING
from lifestage.planner.workspace import Workspace, subjects_codes

# Offsets fall in so many buckets, which are narrower at the bottom, where V bends most.
_BUCKETS = Dim((ENTRY, 110), "bucket", 64)
_ENDS = Dim((ENTRY, 111), "end", 2)
# A look-up at each lane's own position costs about so many operations.
_SCATTERED = 6 * LOOKUP
# Tables serve all blocks of subjects, of which there are usually several.
_LIKELY_BLOCKS = 4


class Rivals(NamedTuple):
    """Other actions over which just this maximum is maximised next, and their conditions."""

    actions: Sequence[Dim] = ()
    allowed: Node = ops.TRUE


class Contest(NamedTuple):
    """What is known of a search for each value of a rival.

    Attributes:
        rival: The other action.
        ceiling: What no Q exceeds, or NaN.
        favourite: The position along the rival of the highest ceiling.
        guess: Roughly where Q is highest.
    """

    rival: Dim
    ceiling: Node
    favourite: Node
    guess: Node


def contest_of(
    space: Workspace,
    stretch: Stretch,
    reach: Reach | None,
    q: Node,
    bound: Sequence[Node],
    rivals: Rivals,
) -> Contest | None:
    """Return the ceilings of a search, if it has a rival and they pay.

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
    if rival is None or rival.size < space.budget.fewest_rivals:
        return None

    def refuse(reason: str) -> None:
        space.note(
            PRUNING, f"{action.name} is searched at every {rival.name}: {reason}", applied=False
        )

    if reach is None or not reach.law.dims <= q.dims or not rivals.allowed.dims <= dims:
        refuse("Q is not a table of the actions plus V at one law")
        return None
    searches = volume(dims) * (_LIKELY_BLOCKS if SUBJECTS in dims else 1)
    found = _ceiling(space, stretch, reach, bound[0], searches)
    if found is None or not space.fits(dims):
        refuse("the ceilings would cost more than they save")
        return None
    is_open = ops.every([rivals.allowed, ops.apply("lt", start, stop)])
    ceiling = ops.tabulate(ops.select(is_open, ops.apply("add", found[0], bound[1]), -inf))
    favourite = ops.tabulate(_argmax(rival, ops.select(ops.is_finite(ceiling), ceiling, -inf)))
    space.credit([ceiling, favourite], f"a ceiling on Q for each {rival.name}")
    space.note(PRUNING, f"{action.name} is searched only where {rival.name} may win", applied=True)
    return Contest(rival, ceiling, favourite, found[1])


def contested(space: Workspace, stretch: Stretch, contest: Contest, q: Node) -> tuple[Node, Node]:
    """Return a search's span, which is empty where the favourite's Q at its guess is better."""
    action, (start, stop) = stretch.action, stretch.span
    [q] = with_tables(space, action, [q])
    floor = ops.at(q, action, ops.clip(contest.guess, *stretch.ends))
    floor = ops.tabulate(ops.at(floor, contest.rival, contest.favourite))
    space.credit([floor], f"a ceiling on Q for each {contest.rival.name}")
    return start, ops.select(ops.apply("lt", contest.ceiling, floor), start, stop)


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
    on_grid, for_subject = _without_subjects(space, bound, reach)

    def along(line: Node, share: ops.Operand) -> Node:
        """Return the bound by one line, at a share of the way through the offsets."""
        law = ops.total([least, ops.apply("mul", width, share), moved])
        return ops.replace([bound], {reach.cell: line, reach.law: law, **on_grid})[0]

    each = along(ops.index(lines), ops.convert(ops.index(_ENDS), "f"))
    if SUBJECTS in each.dims or volume(each.dims) > space.budget.entries_per_ceiling * searches:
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
    guess = ops.at(peak, _BUCKETS, bucket)
    if on_grid:
        guess = ops.apply("add", for_subject(ops.convert(guess, "f")), 0.5)
        guess = ops.truncate(guess, 0, action.size - 1)
    return ops.select(ops.every(holds), for_subject(top), nan), guess


def _without_subjects(
    space: Workspace, bound: Node, reach: Reach
) -> tuple[dict[Node, Node], Callable[[Node], Node]]:
    """Return what puts a subject's bound on the grid, but for its law, and what reads it back."""
    nodes = walk([bound], known={reach.cell, reach.law})
    codes = {x: code for x, code in space.codes_on_grid.items() if x in nodes}
    on_grid, rows = dict(codes), []
    for k, share in enumerate(x for x in nodes if x in space.located and x.dims == {SUBJECTS}):
        if _is_straight(nodes, share):
            axis, _, lower = space.located[share]
            dim, upper = Dim((ENTRY, 108, k), axis.name, axis.size), ops.apply("add", lower, 1)
            following = ops.apply("min", ops.apply("add", ops.index(dim), 1), dim.size - 1)
            if lower.op == "const":  # There is just one cell.
                on_grid[share] = ops.convert(ops.index(dim), "f")
            else:
                on_grid |= {share: ops.const(0.0), upper: following, lower: ops.index(dim)}
            rows.append((dim, (lower, upper), share))

    def for_subject(node: Node) -> Node:
        back = subjects_codes(codes)
        [node] = ops.replace([node], back)
        for dim, ends, share in rows:
            is_between = ops.every([ops.apply("le", 0.0, share), ops.apply("le", share, 1.0)])
            mixed = _between([ops.at(node, dim, end) for end in ends], share)
            node = ops.select(is_between, mixed, nan)
        return node

    return on_grid, for_subject


def _is_straight(nodes: Sequence[Node], share: Node) -> bool:
    """Return whether a bound is affine in a share, which its cases test only for a sign."""
    degrees = {share: 1}
    for node in (x for x in nodes if x is not share):
        own = [degrees.get(x, 0) for x in node.args[node.op == "select" :]] or [0]
        is_sum = node.op in ("add", "sub", "neg", "select") or (node.op == "div" and not own[1])
        degrees[node] = max(own) if is_sum else sum(own) * (1 if node.op == "mul" else 2)
    return all(degrees[node] < 2 for node in nodes[-1:])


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
