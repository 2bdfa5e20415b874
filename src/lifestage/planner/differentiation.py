"""Forward and reverse mode on the tables of a plan. The results are tables again."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod

from lifestage.planner import ops
from lifestage.planner.cost import Budget
from lifestage.planner.expectation import continuation
from lifestage.planner.expr import (
    ENTRY,
    Buffer,
    Dim,
    Input,
    Node,
    Table,
    dims_of,
    made_from,
    volume,
    walk,
)
from lifestage.planner.hoisting import schedule
from lifestage.planner.logit import is_fallback
from lifestage.planner.plan import Plan
from lifestage.planner.slopes import Slopes
from lifestage.planner.tracing import Tracer
from lifestage.planner.workspace import Workspace
from lifestage.problem import Step

# The symbol and the leaf of an input.
Key = tuple[str, int]
# Gives the entry of an array at some positions.
Reader = Callable[[Sequence[Node]], Node]
# The position and the adjoint of each load, by its buffer and the loops around it.
Loads = dict[tuple[Buffer, frozenset[Dim]], list[tuple[Sequence[Node], Node]]]

# With fewer entries than this, a table would leave the vector lanes idle.
_FEW = 16
# From this many terms on, a sum is worth a nest of subtotals.
_MANY = 4096
_ZERO = ops.const(0.0)


class Tangents:
    """Forward mode.

    Args:
        tracer: Traces the derivatives that JAX gives.
        seeds: The tangent of each input that moves.
    """

    def __init__(self, tracer: Tracer, seeds: Mapping[Key, Reader]) -> None:
        self._slopes, self._seeds = Slopes(tracer, seeds), seeds
        self._known: dict[Node, Node] = {}

    def of(self, root: Node) -> Node:
        """Return the tangent of a node."""
        if not self._slopes.moves(root):
            return _ZERO
        for node in walk([root], self._known, self._operands):
            self._known[node] = self._tangent(node)
        return self._known[root]

    def of_result(self, table: Table) -> Table:
        """Return the tangent of a table, which is zero where the entry is infinite."""
        tangent = self.of(table.source)
        if table.source.op != "scatter":
            tangent = ops.select(ops.is_finite(table.source), tangent, 0.0)
        return Table(tangent, table.dims)

    def _operands(self, node: Node) -> list[Node]:
        if node.op in ("load", "scatter"):
            return list(filter(self._slopes.moves, made_from(node)))
        return [slope.operand for slope in self._slopes.of(node)]

    def _tangent(self, node: Node) -> Node:
        if node.op == "scatter":
            terms = [(*at, self._known.get(x, _ZERO)) for *at, x in node.attr.terms(node.args)]
            return ops.scatter([1] * node.attr.rank, node.attr.loops, terms).source
        if node.op == "load" and isinstance(node.attr, Input):
            return self._seeds[node.attr.symbol, node.attr.leaf](node.args)
        if node.op == "load":
            source = self._known[node.attr.source]
            return (
                source
                if source.op == "const"
                else ops.load(Table(source, node.attr.dims), node.args)
            )
        return ops.total(
            summed(slope.times(self._known[slope.operand]), filter(None, [slope.over]))
            for slope in self._slopes.of(node)
            if self._known[slope.operand] is not _ZERO
        )


def adjoints(
    tracer: Tracer, seeds: Sequence[tuple[Table, Reader]], inputs: Mapping[Key, tuple[int, ...]]
) -> list[Table]:
    """Return the adjoint of each input, given those of some tables: reverse mode.

    Args:
        tracer: Traces the derivatives that JAX gives.
        seeds: The adjoints of those tables.
        inputs: The shape of each input that moves.
    """
    reverse = Reverse(Slopes(tracer, inputs), seeds)
    found = []
    for key, shape in inputs.items():
        dims = tuple(Dim((ENTRY, k), "entry", size) for k, size in enumerate(shape))
        index = tuple(map(ops.index, dims))
        total = ops.total(part(index) for part in reverse.parts.get(key, ()))
        is_table = total.op == "load" and isinstance(total.attr, Table) and total.args == index
        found.append(total.attr if is_table and total.attr.shape == shape else Table(total, dims))
    return found


def where_finite(table: Table, known: Input | None, adjoint: Input, at: Sequence[Node]) -> Node:
    """Return a table's adjoint, or zero where it is infinite. `known` may have its entries."""
    if table.source.op == "scatter":
        return ops.load(adjoint, at)
    entry = ops.load(known, at) if known else table.source
    return ops.select(ops.is_finite(entry), ops.load(adjoint, at), 0.0)


def inputs_under(tables: Iterable[Table]) -> list[Input]:
    """Return one buffer for each input that some tables or their derivatives may read."""
    nodes = walk((table.source for table in tables), operands=made_from)
    passed = [x for node in nodes if node.op == "call" for *_, x in node.attr.operands]
    buffers = [*(node.attr for node in nodes), *passed]
    return list({(x.symbol, x.leaf): x for x in buffers if isinstance(x, Input)}.values())


def plan_of(results: Sequence[Table], changing: frozenset[str]) -> Plan:
    """Return the plan for tables that may have rules for derivatives, or be derivatives."""
    plain: dict[Node, Node] = {}
    levels = _levels(results, lambda table: ops.without_rules(table.source, plain))
    groups: dict[int, list[Table]] = defaultdict(list)
    for table, level in levels.items():
        groups[level].append(table)
    nothing = Step("a derivative", (), (), {}, "")
    budget = replace(Budget(), table_entries=_limit(levels))
    space = Workspace(nothing, {}, Tracer(), budget, {}, continuation)
    sources = {table: plain[table.source] for table in levels}
    nests = schedule(space, *(groups[level] for level in sorted(groups)), sources=sources)
    return Plan(nests, tuple(results), (), changing, is_one_block=True)


class Reverse:
    """Passes adjoints from tables to all that they read, the latest tables first.

    Within a table's formula an adjoint has a *context*: the loops around it, over which it has
    still to be summed. The sums are taken where a buffer is read, or a node has far fewer loops.

    Attributes:
        parts: For each table that is still to be passed, and for each input, terms of its adjoint.
        limit: The most entries that a table may have.
    """

    def __init__(self, slopes: Slopes, seeds: Sequence[tuple[Table, Reader]]) -> None:
        self._slopes = slopes
        self._levels = _levels([x for x, _ in seeds if slopes.moves(x.source)], lambda x: x.source)
        self.limit = _limit(self._levels)
        self._reads: dict[Node, frozenset[Buffer]] = {}
        self.parts: dict[Table | Key, list[Reader]] = defaultdict(list)
        for table, read in seeds:
            if slopes.moves(table.source):
                self.parts[table].append(read)
        while pending := [table for table in self.parts if isinstance(table, Table)]:
            latest = max(map(self._place, pending))
            self._pass([table for table in pending if self._place(table) == latest])

    def loads_under(
        self,
        seeds: Mapping[Node, list[Node]],
        own: frozenset[Dim],
        level: int = 0,
        *,
        may_store: bool = True,
    ) -> Loads:
        """Return the loads under some nodes.

        Args:
            seeds: The terms of each node's adjoint.
            own: The loops around those nodes.
            level: That of the tables which they fill.
            may_store: Whether nodes on the way may get tables.
        """
        terms: dict[Node, dict[frozenset[Dim], list[Node]]] = defaultdict(lambda: defaultdict(list))
        for node, each in seeds.items():
            terms[node][own] += each
        reads: Loads = defaultdict(list)
        for node in reversed(walk(list(terms), operands=self._operands)):
            for context, each in terms.pop(node, {}).items():
                adjoint = ops.total(each)
                if node.op == "load":
                    reads[node.attr, context].append((node.args, adjoint))
                elif may_store and self._is_summed_first(node, context):
                    load = ops.tabulate(node)
                    self._levels.setdefault(load.attr, level)
                    reads[load.attr, context].append((load.args, adjoint))
                else:
                    for slope in self._slopes.of(node):
                        inside = context | {slope.over} if slope.over else context
                        terms[slope.operand][inside].append(slope.times(adjoint))
        return reads

    def _place(self, table: Table) -> tuple[int, int, tuple[Dim, ...]]:
        """Return a key that is equal for tables that can share work, and least for the first."""
        loops = table.source.attr.loops if table.source.op == "scatter" else table.dims
        return self._levels[table], volume(loops), loops

    def _pass(self, tables: list[Table]) -> None:
        level, _, loops = self._place(tables[0])
        own = frozenset(loops)
        seeds: dict[Node, list[Node]] = defaultdict(list)
        for table in tables:
            parts, source = self.parts.pop(table), table.source
            written = [(*map(ops.index, loops), source)]
            for *at, node in source.attr.terms(source.args) if source.op == "scatter" else written:
                if self._slopes.moves(node):
                    seeds[node] += [part(at) for part in parts]
            if is_fallback(source):
                self._pass_fallback(table, seeds.pop(source, []), own)
        # The slope of a log-sum has the log-sum itself, which is in its table.
        stored = {x.source: ops.tabulate(x.source) for x in tables if x.source.op == "logsum"}
        for (buffer, context), found in self.loads_under(seeds, own, level).items():
            places = [(at, ops.replace([x], stored)[0]) for at, x in found] if stored else found
            self._add(buffer, places, context, own)

    def _pass_fallback(self, table: Table, parts: list[Node], own: frozenset[Dim]) -> None:
        """Pass a log-sum that is needed only where a test fails, so that a jump can skip it."""
        skips, _, logsum = table.source.args
        stored = {logsum: ops.tabulate(table.source)}
        loads = self.loads_under({logsum: parts}, own, may_store=False)
        for (buffer, context), found in loads.items():
            places = []
            for at, adjoint in found:
                [adjoint] = ops.unshadow(ops.replace([adjoint], stored), context)
                places.append((at, ops.select(skips, 0.0, summed(adjoint, sorted(context - own)))))
            # Each in a nest of its own, since a jump cannot skip work that others share.
            self._add(buffer, places, own, frozenset())

    def _operands(self, node: Node) -> list[Node]:
        return [] if node.op == "load" else [slope.operand for slope in self._slopes.of(node)]

    def _is_summed_first(self, node: Node, context: frozenset[Dim]) -> bool:
        """Return whether to sum a node's adjoint over the loops that it lacks, before going on."""
        loops = [slope.over for slope in self._slopes.of(node) if slope.over]
        if not context.isdisjoint(loops):
            return True
        if 4 * volume(node.dims) > volume(context) or volume(node.dims) > self.limit:
            return False
        for part in walk([node], self._reads, self._operands):
            below = (self._reads[operand] for operand in self._operands(part))
            self._reads[part] = frozenset([part.attr] * (part.op == "load")).union(*below)
        return bool(loops) or len(self._reads[node]) > 1

    def _add(
        self,
        buffer: Buffer,
        places: list[tuple[Sequence[Node], Node]],
        context: frozenset[Dim],
        own: frozenset[Dim],
    ) -> None:
        """Add to a buffer's adjoint what a table on the dimensions `own` read at some places."""
        read = dims_of(position for at, _ in places for position in at)
        along = [x.attr for x, n in zip(places[0][0], buffer.shape, strict=True) if _spans(x, n)]
        is_plain = len(places) == 1 and len({*along}) == sum(size > 1 for size in buffer.shape)
        # The table's own loops stay, as all its adjoints then come from one nest.
        kept = own | read
        if kept != own and volume(read) >= _FEW and (is_plain or volume(kept) > self.limit):
            kept = read
        loops, terms = tuple(sorted(kept)), []
        for at, adjoint in places:
            *at, adjoint = ops.unshadow([*at, adjoint], context)
            terms.append([*at, summed(adjoint, sorted(context - kept))])
        parts = self.parts[(buffer.symbol, buffer.leaf) if isinstance(buffer, Input) else buffer]  # type: ignore[index]
        if is_plain and volume(kept) == prod(buffer.shape):
            parts.append(partial(_looked_up, Table(terms[0][-1], loops), places[0][0]))
            return
        if volume(kept) <= self.limit:  # A scatter has neither lanes nor threads.
            index = [*map(ops.index, loops)]
            terms = [[_stored(x, loops, index) for x in term] for term in terms]
            is_long = volume(kept) >= _MANY
            if is_long and is_plain and volume(read) == prod(buffer.shape) >= _FEW:
                total = Table(summed(terms[0][-1], sorted(kept - read)), tuple(sorted(read)))
                parts.append(partial(_looked_up, total, places[0][0]))
                return
            if is_long and not read:
                loops, terms = _subtotals(loops, terms)
        parts.append(partial(ops.load, ops.scatter(buffer.shape, loops, terms)))


def _levels(results: Iterable[Table], source_of: Callable[[Table], Node]) -> dict[Table, int]:
    """Return the tables under some results, each with the length of the longest chain before it."""

    def operands(node: Node) -> Sequence[Node]:
        return (*node.args, source_of(node.attr)) if isinstance(node.attr, Table) else node.args

    results = list(results)
    depths: dict[Node, int] = {}
    levels: dict[Table, int] = {}
    for node in walk(map(source_of, results), operands=operands):
        depths[node] = max((depths[arg] for arg in node.args), default=0)
        if isinstance(node.attr, Table):
            levels[node.attr] = depths[source_of(node.attr)]
            depths[node] = max(depths[node], levels[node.attr] + 1)
    return levels | {table: depths[source_of(table)] for table in results}


def _limit(tables: Iterable[Table]) -> int:
    return Budget().limit(max((prod(table.shape) for table in tables), default=0))


def summed(node: Node, dims: Iterable[Dim]) -> Node:
    """Return the sum of a node over some dimensions."""
    for dim in reversed(list(dims)):
        node = ops.over("sum", dim, node)
    return node


def _spans(position: Node, size: int) -> bool:
    return position.op == "index" and position.attr.size == size


def _stored(node: Node, loops: tuple[Dim, ...], index: Sequence[Node]) -> Node:
    """Return a look-up of a node in a table, unless it is as cheap as one."""
    is_cheap = all(arg.op in ("const", "index") for arg in node.args) and node.op != "sum"
    if is_cheap or (node.kind == "i" and node.dims != set(loops)):
        return node
    if node.op == "add" and node.kind == "i" and node.args[1].op == "const":
        return ops.apply("add", _stored(node.args[0], loops, index), node.args[1])
    return ops.load(Table(node, loops), index)


def _subtotals(
    loops: tuple[Dim, ...], terms: list[list[Node]]
) -> tuple[tuple[Dim, ...], list[list[Node]]]:
    """Return a scatter to fixed places with its outer loops summed beforehand, in lanes."""
    first = next((k for k in range(len(loops)) if volume(loops[k + 1 :]) < _FEW**2), 0)
    outer, inner = loops[:first], loops[first:]
    index = [*map(ops.index, inner)]
    return inner, [[*at, _stored(summed(x, outer), inner, index)] for *at, x in terms]


def _looked_up(table: Table, along: Sequence[Node], at: Sequence[Node]) -> Node:
    """Return the entry of a table whose dimensions are the positions `along` of another buffer."""
    places = dict(zip(along, at, strict=True))
    return ops.load(table, [places.get(ops.index(dim), ops.const(0)) for dim in table.dims])
