"""Rewrite 1: evaluate each value on its own dimensions only.

Within a loop nest, a value moves out to the innermost loop that it depends on. Where loops that
it does not depend on still surround it, it gets a table of its own, if that is small and pays.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from lifestage.planner import ops
from lifestage.planner.cost import LOOKUP, VISITS, enclosing, op_cost, operations, own_cost
from lifestage.planner.expr import (
    BY_PRODUCTS,
    NEXT_STATE,
    REDUCTIONS,
    SUBJECTS,
    TERM,
    Best,
    Dim,
    Node,
    Table,
    intern,
    is_search,
    names,
    volume,
    walk,
)
from lifestage.planner.plan import HOIST, Nest
from lifestage.planner.workspace import Workspace

# Operations that fill a whole table by themselves.
_FILLING = ("envelope", "scatter")
_CHEAP_OPERAND = 4


def schedule(
    space: Workspace, *groups: Sequence[Table], sources: Mapping[Table, Node] | None = None
) -> tuple[Nest, ...]:
    """Return loop nests that fill groups of tables in turn, each after those that it reads.

    `sources` may have what to compute for a table, in place of its own source.
    """
    scheduler = _Scheduler(space, sources or {})
    # A chain of tables may be longer than Python's stack allows, so this keeps its own.
    stack = [scheduler.fill(group) for group in reversed(groups)]
    while stack:
        if (needed := next(stack[-1], None)) is None:
            stack.pop()
        else:
            stack.append(scheduler.fill(needed))
    return tuple(scheduler.nests)


class _Scheduler:
    def __init__(self, space: Workspace, sources: Mapping[Table, Node]) -> None:
        self.space, self.sources = space, sources
        self.nests: list[Nest] = []
        self.filled: set[Table] = set()

    def fill(self, tables: Iterable[Table]) -> Iterator[list[Table]]:
        """Schedule the tables, those on the same dimensions in one nest, to share work.

        Yields:
            Other tables, which must be scheduled before this goes on.
        """
        groups: dict[tuple[tuple[Dim, ...], bool], list[Table]] = {}
        for table in dict.fromkeys(
            x for one in tables for x in self.space.together.get(one, [one])
        ):
            scatters = table.source.op == "scatter"
            dims = table.source.attr.loops if scatters else table.dims
            groups.setdefault((dims, scatters), []).append(table)
        for key in sorted(groups, key=lambda key: volume(key[0])):
            if group := [table for table in groups[key] if table not in self.filled]:
                yield from self._fill_together(group, key[0])

    def _fill_together(self, tables: list[Table], dims: tuple[Dim, ...]) -> Iterator[list[Table]]:
        sources = [self.sources.get(table, table.source) for table in tables]
        summed = (dim for dim in dims if dim.rank[0] in (TERM, NEXT_STATE))
        sources = list(ops.unshadow(sources, summed))
        if sources[0].op == "scatter":
            sources = self._with_stored_operands(sources, dims)
        nodes = walk(sources)
        # An envelope runs over its table's last dimensions by itself.
        is_envelope = sources[0].op == "envelope"
        loops = self._loop_order(nodes, dims[:-3] if is_envelope else dims)
        loops = dims if sources[0].op in ("running", "scatter") else loops
        hoisted = self._worth_tables(sources, loops)
        hoisted |= {n for n in nodes if n.op in BY_PRODUCTS and n.args[0] in hoisted}
        bodies = ops.replace(sources, {node: ops.tabulate(node) for node in hoisted})
        yield [n.attr for n in walk(bodies) if n.op == "load" and isinstance(n.attr, Table)]

        # One of the tables may have been filled by now, for the sake of another.
        pending = {t: body for t, body in zip(tables, bodies, strict=True) if t not in self.filled}
        if pending:
            label = ", ".join(dict.fromkeys(self._label(table.source) for table in pending))
            cost = operations(pending.values(), loops) + volume(loops) * len(pending)
            self.nests.append(Nest(loops, tuple(pending), tuple(pending.values()), label, cost))
            self.filled.update(pending)

    def _with_stored_operands(self, scatters: list[Node], dims: tuple[Dim, ...]) -> list[Node]:
        """Store costly operands first, since a scatter has neither lanes nor threads."""
        operands = [*dict.fromkeys(arg for node in scatters for arg in node.args)]
        costly = [x for x in operands if own_cost(x) > _CHEAP_OPERAND and x.dims]
        work = operations(costly, dims)
        if work < self.space.budget.nest_overhead or not self.space.fits(dims):
            return scatters
        stored = {x: ops.tabulate(x) for x in costly}
        return [
            intern(x.op, tuple(stored.get(y, y) for y in x.args), x.attr, "f") for x in scatters
        ]

    def _loop_order(self, nodes: list[Node], dims: tuple[Dim, ...]) -> tuple[Dim, ...]:
        """Put innermost the loops that the least work too large for a table depends on."""
        large = [node for node in nodes if not self.space.fits(node.dims)]
        # Subjects stay outermost, so that a back end can stop short of a full block.
        outer = [dim for dim in dims if dim != SUBJECTS]
        inner: list[Dim] = []
        # A search starts from the last one's result, so the finest of its grids goes innermost.
        if near := [d for d in reversed(outer) if any(is_search(n) and d in n.dims for n in nodes)]:
            inner.append(max(near, key=lambda dim: dim.size))
            outer.remove(inner[0])

        def repeated(dim: Dim) -> float:
            spared = [node for node in large if node.dims.isdisjoint([*inner, dim])]
            work = sum(op_cost(node) * volume(node.dims - set(dims)) for node in spared)
            return work * (1 - 1 / dim.size)

        while outer:
            inner.append(max(reversed(outer), key=repeated))
            outer.remove(inner[-1])
        return (*(dim for dim in dims if dim == SUBJECTS), *reversed(inner))

    def _worth_tables(self, roots: list[Node], loops: tuple[Dim, ...]) -> set[Node]:
        """Return the outermost nodes under `roots` that are better looked up."""
        hoisted: set[Node] = set()
        seen = set()
        searched = {node.attr for node in walk(roots) if is_search(node)}
        stack: list[tuple[Node, tuple[Dim, ...], Node | None]]
        stack = [(root, loops, None) for root in reversed(roots)]
        while stack:
            node, around, user = stack.pop()
            around = enclosing(node, around)
            if (node, around) in seen or node in hoisted:
                continue
            seen.add((node, around))
            is_own_nest = node in roots and node.dims == set(loops)
            if not is_own_nest and self._is_worth_a_table(node, around, user, searched):
                hoisted.add(node)
            else:
                inside = (*around, node.attr) if node.op in REDUCTIONS else around
                # A ceiling is seldom computed, so no part of it is worth a table.
                seldom = Best.of(node).ceiling if is_search(node) else None
                stack.extend((x, inside, node) for x in reversed(node.args) if x is not seldom)
        return hoisted

    def _is_worth_a_table(
        self, node: Node, around: tuple[Dim, ...], user: Node | None, searched: set[Dim]
    ) -> bool:
        space = self.space
        if node.op in ("const", "index", "call", "vector", "carried", *_FILLING, *BY_PRODUCTS):
            return False
        if node.op == "item":  # Only XLA can run it, so the rest of the nest stays native.
            return space.fits(node.dims)
        entries, evaluations = volume(node.dims), volume(around)
        if (
            node.op not in ("best", "while")
            and Table(node, tuple(sorted(node.dims))) in self.filled
        ):
            return True
        # If the whole was not worth a table, neither is a part on the same dimensions.
        is_part = user and user.dims == node.dims and user.op not in (*REDUCTIONS, *BY_PRODUCTS)
        if evaluations == entries or is_part:
            return False
        for action in searched.intersection(around):
            evaluations = evaluations // action.size * min(action.size, VISITS)
        cost = own_cost(node)
        saved = (cost - LOOKUP) * evaluations - (cost + LOOKUP) * entries
        if saved <= space.budget.nest_overhead:
            return False
        what = f"{self._label(node)}, once for each {names(node.dims)}"
        if space.fits(node.dims):
            space.note(HOIST, what, applied=True)
        elif cost > 20:
            space.note(HOIST, f"{what}, would need {entries:,} entries", applied=False)
        return space.fits(node.dims)

    def _label(self, node: Node) -> str:
        """Return the functions that the outermost attributed nodes come from."""
        origins = self.space.origins
        outermost = walk([node] * bool(origins), operands=lambda n: () if n in origins else n.args)
        found = [origins[n] for n in outermost if n in origins]
        return " + ".join(dict.fromkeys(found)) or "a variable"
