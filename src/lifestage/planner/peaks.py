"""Start each subject's search at the peak of its bound, where most searches also end.

A subject has no neighbour to start from. But bisection takes the same steps for everyone, so the
subjects find their peaks side by side, each lane at its own position. If the bound on both sides
is below Q at the peak, that is the maximum. Only the other subjects are searched one by one.
"""

from collections.abc import Sequence
from math import inf

from lifestage.planner import ops
from lifestage.planner.cost import LOOKUP, own_cost
from lifestage.planner.expr import FOLDS, ITERATION, REDUCTIONS, SUBJECTS, Dim, Node, dims_of, walk
from lifestage.planner.workspace import Workspace

# Below the ranks of the loops that a model or a solver writes.
_RANK = ITERATION, -1000
# A look-up at each lane's own position costs about so many operations.
_SCATTERED = 6 * LOOKUP


def best_from_peak(
    space: Workspace,
    action: Dim,
    terms: Sequence[Node],
    span: Sequence[Node],
    bound: Sequence[Node],
) -> tuple[Node, Node, Node]:
    """Return `ops.best` of a value, what is allowed, what exists and a key, which are `terms`."""
    value, allowed, exists, key = terms
    dims = dims_of([*terms, *span, *bound]) - {action}
    if not (bound and SUBJECTS in dims and space.fits(dims)) or _is_nested(action, *terms, *bound):
        return ops.best(action, value, allowed, exists, key, span, bound)
    start, stop = span
    feasible = ops.every([allowed, exists])
    q, varying = _with_tables(space, action, [ops.select(feasible, value, -inf), bound[0]])
    peak, *beside = _bisect(action, varying, start, stop)
    top = _at(q, action, peak)
    is_top = ops.every(ops.apply("lt", ops.apply("add", x, bound[1]), top) for x in beside)
    is_empty = ops.apply("le", stop, start)
    # A value of minus infinity marks a search that must go on.
    settled = ops.select(ops.every([is_top, ops.apply("not", is_empty)]), top, -inf)
    space.credit([peak, settled], f"the peak along {action.name}")
    peak, settled = ops.tabulate(peak), ops.tabulate(settled)

    is_settled = ops.apply("lt", -inf, settled)
    rest = start, ops.select(is_settled, start, stop)
    searched = ops.best(action, value, allowed, exists, key, rest, (*bound, peak))
    at_peak = ops.apply("add", settled, 0.0), ops.TRUE, _at(key, action, peak)
    best, found, key = (ops.select(is_settled, *x) for x in zip(at_peak, searched, strict=True))
    return best, found, key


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


def _at(node: Node, action: Dim, position: Node) -> Node:
    return ops.at(node, action, ops.clip(position, 0, action.size - 1))


def _with_tables(space: Workspace, action: Dim, roots: Sequence[Node]) -> list[Node]:
    """Tabulate the costly parts that all subjects share, which hoisting sees no more after `at`."""

    def is_shared(node: Node) -> bool:
        return SUBJECTS not in node.dims and space.fits(node.dims) and space.is_read(node.dims)

    varying = walk(roots, operands=lambda x: () if action not in x.dims or is_shared(x) else x.args)
    costly = [x for x in varying if action in x.dims and is_shared(x) and own_cost(x) > _SCATTERED]
    return ops.replace(roots, {node: ops.tabulate(node) for node in costly})


def _is_nested(action: Dim, *roots: Node) -> bool:
    """Return whether each action needs a search or a loop of its own, or XLA."""
    loops = {*REDUCTIONS, "call"} - {*FOLDS}
    return any(node.op in loops and action in node.dims for node in walk(roots))
