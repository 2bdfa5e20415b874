"""The cost model. Its unit is one simple arithmetic operation on one value."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from lifestage.planner.expr import REDUCTIONS, Dim, Node, volume, without_bound

_COSTS = {
    "const": 0,
    "index": 0,
    "key": 0,
    "found": 0,
    "final": 0,
    "carried": 0,
    "div": 4,
    "rem": 4,
    "sqrt": 6,
    "weigh": 3,
    "mix": 6,
    "rough_log": 10,
    "exp": 20,
    "log": 25,
    "pow": 70,
    "math": 150,
    "call": 400,
    "best": 3,
    "logsum": 28,
    "envelope": 40,
}
LOOKUP = 2
# The actions that a search visits, roughly, if it stops early.
VISITS = 12


@dataclass(frozen=True)
class Budget:
    """The thresholds that decide between exact alternatives.

    Attributes:
        table_entries: The largest table that the plan may keep, unless...
        entries_per_state: ...it has no more than this many entries for each state.
        nest_overhead: What it costs to start one more loop nest.
        shortest_range: The fewest grid points worth bisecting for their feasible range.
        shortest_search: The fewest grid points worth a search that stops early, provided that...
        search_overhead: ...visiting all of them would cost at least this much for each state.
        shortest_blocks: The fewest grid points worth a further bound on each block of them.
        fewest_rivals: The fewest values of another action at which it pays to skip searches, if...
        entries_per_ceiling: ...the tables for that visit at most so many points for each search.
        envelope_entry: The cost of one entry of a concave envelope, which is not vectorised.
    """

    table_entries: int = 2**21
    entries_per_state: int = 4
    nest_overhead: int = 4000
    shortest_range: int = 32
    shortest_search: int = 48
    search_overhead: int = 1500
    shortest_blocks: int = 512
    fewest_rivals: int = 8
    entries_per_ceiling: int = 40
    envelope_entry: int = 120

    def limit(self, n_states: int) -> int:
        """Return the most entries that a table may have. It never grows with the actions."""
        return max(self.table_entries, self.entries_per_state * n_states)


def op_cost(node: Node) -> int:
    """Return the cost of a node's own operation; for a reduction, that of one term."""
    return _COSTS.get(node.op, 1)


def own_cost(node: Node) -> int:
    """Return the cost of one value of `node`, given all that depends on fewer dimensions."""
    return sum(
        op_cost(part) * volume(loops) * (part.attr.size if part.op in REDUCTIONS else 1)
        for part, loops in placements([node], (), varying=node.dims)
    )


def placements(
    roots: Iterable[Node], loops: tuple[Dim, ...], varying: frozenset[Dim] = frozenset()
) -> Iterator[tuple[Node, tuple[Dim, ...]]]:
    """Yield each node with the loops that enclose it, once it has moved out as far as it can.

    Nodes that lack some of the dimensions in `varying`, outside any loop, are passed over.
    """
    seen = set()
    stack = [(root, loops) for root in roots]
    while stack:
        node, around = stack.pop()
        around = enclosing(node, around)
        if (node, around) in seen or not (around or varying <= node.dims):
            continue
        seen.add((node, around))
        yield node, around
        inside = (*around, node.attr) if node.op in REDUCTIONS else around
        stack.extend((arg, inside) for arg in without_bound(node))


def enclosing(node: Node, loops: tuple[Dim, ...]) -> tuple[Dim, ...]:
    """Return `loops`, from the outermost to the last one that `node` varies with."""
    depth = len(loops)
    while depth and loops[depth - 1] not in node.dims:
        depth -= 1
    return loops[:depth]


def operations(roots: Iterable[Node], loops: tuple[Dim, ...]) -> int:
    """Return the cost of a whole loop nest, if no action is skipped."""
    return sum(
        op_cost(node) * volume(around) * (node.attr.size if node.op in REDUCTIONS else 1)
        for node, around in placements(roots, loops)
    )
