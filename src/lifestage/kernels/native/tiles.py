"""Take the maxima of several neighbouring states in one loop over the action.

The states of a tile share whatever does not depend on them, and hide each other's latency. Their
loop heeds no NaN: it only notes that it met one, and the tile is then done again state by state.
"""

from collections.abc import Sequence

from lifestage.planner import ops
from lifestage.planner.cost import op_cost
from lifestage.planner.expr import (
    ENTRY,
    FOLDS,
    REDUCTIONS,
    SUBJECTS,
    Best,
    Dim,
    Node,
    Table,
    walk,
)
from lifestage.planner.plan import Nest

# The most that each state of a tile may add to the cost of one turn of the loop.
_OWN_COST = 24
# Over a shorter action, the loop is too little of the work.
_SHORTEST_ACTION = 6


def tileable(nest: Nest) -> list[Dim]:
    """Return the loops along which a nest's states can form tiles."""
    maxima = [node for node in nest.nodes if node.op in REDUCTIONS - {*FOLDS}]
    if [node.op for node in maxima] != ["best"] or nest.searches or SUBJECTS in nest.loops:
        return []
    [best] = maxima
    is_outermost = best in outermost_maxima(nest.bodies) and best.dims == set(nest.loops)
    others = {"key", "running", "scatter"}
    if not is_outermost or best.attr.size < _SHORTEST_ACTION:
        return []
    if any(node.op in others for node in nest.nodes):
        return []
    inside = [node for node in walk(best.args) if best.attr in node.dims]
    return [
        dim for dim in nest.loops if sum(op_cost(x) for x in inside if dim in x.dims) <= _OWN_COST
    ]


def shifted(nodes: Sequence[Node], dim: Dim, by: ops.Operand) -> list[Node]:
    """Return nodes at a later position along `dim`."""
    return ops.replace(nodes, {ops.index(dim): ops.apply("add", ops.index(dim), by)})


def within(copies: int) -> Dim:
    """Return the dimension of a tile's states."""
    return Dim((ENTRY, 200), "state of a tile", copies)


def outermost_maxima(roots: Sequence[Node]) -> list[Node]:
    """Return the "best" nodes that lie in no other reduction."""
    under = walk(roots, operands=lambda node: () if node.op in REDUCTIONS else node.args)
    return [node for node in under if node.op == "best"]


def needed_mask(best: Best) -> Node:
    """Return what must be tested, given that a maximum of nothing makes a sum minus infinity."""

    def parts(root: Node, op: str) -> list[Node]:
        return [x for x in walk([root], operands=lambda x: x.args * (x.op == op)) if x.op != op]

    def source(node: Node) -> tuple[Node, tuple[Node, ...]]:
        return (node.attr.source, node.args) if isinstance(node.attr, Table) else (node, ())

    terms = [*map(source, parts(best.value, "add"))]

    def is_implied(test: Node) -> bool:
        found, at = source(test)
        return found.op == "found" and (found.args[0], at) in terms

    return ops.every([best.allowed, *(x for x in parts(best.exists, "and") if not is_implied(x))])
