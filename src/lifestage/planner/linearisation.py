"""Forward mode in many directions at one point, as coefficients and then a linear plan.

    d table[i, k] = sum over its loads of  coefficient[i] * d buffer[position[i], k]

The coefficients and positions are computed once. What remains for each direction k has no powers,
logarithms or searches, and the directions can fill the vector lanes.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from lifestage.planner import ops
from lifestage.planner.differentiation import Key, Loads, Reverse, summed
from lifestage.planner.expr import ENTRY, Buffer, Dim, Input, Node, Table, volume, walk
from lifestage.planner.slopes import Slopes, tamed
from lifestage.planner.tracing import Tracer


class Linearised(NamedTuple):
    """Tables for the derivative of others.

    Attributes:
        coefficients: What depends only on the point, by the input through which it is read.
        tangents: That of each result, with a last axis for the directions; None if it is zero.
    """

    coefficients: dict[Input, Table]
    tangents: list[Table | None]


def linearised(
    tracer: Tracer, results: Sequence[Table | None], changes: Mapping[Key, Input], count: int
) -> Linearised:
    """Return the derivative of some tables in `count` directions.

    Args:
        tracer: Traces the derivatives that JAX gives.
        results: The tables. The tangent of an infinite entry is zero.
        changes: For each input that moves, the one that holds its tangents.
        count: The size of the last axis of those.
    """
    writer = _Writer(Slopes(tracer, changes), changes, count, {x for x in results if x})
    coefficients = writer.write([x for x in results if x])
    return Linearised(coefficients, [x and writer.tangents.get(x) for x in results])


class _Entry(NamedTuple):
    """What a turn of a table's loops writes: where, and from which loads."""

    at: Sequence[Node]
    reads: Loads


class _Writer:
    def __init__(
        self, slopes: Slopes, changes: Mapping[Key, Input], count: int, results: set[Table]
    ) -> None:
        self._slopes, self._changes, self._results = slopes, changes, results
        self._direction = Dim((ENTRY, 2**20), "direction", count)
        self._reverse = Reverse(slopes, ())
        self._entries: dict[Table, list[_Entry]] = {}
        self._inputs: dict[Table, Input] = {}
        self.tangents: dict[Table, Table] = {}

    def write(self, roots: Sequence[Table]) -> dict[Input, Table]:
        """Fill `tangents` for some tables and all that they read, and return the coefficients."""
        tables: list[Table] = walk(roots, operands=self._tables_read)  # type: ignore[arg-type, assignment]
        for table in tables:
            terms = [(x.at, self._amount(table, x)) for x in self._entries[table]]
            if not (terms := [(at, amount) for at, amount in terms if amount.op != "const"]):
                continue
            if table.source.op == "scatter":
                own, loops = ops.index(self._direction), (*_loops(table), self._direction)
                added = [[*map(self._position, at), own, amount] for at, amount in terms]
                shape = *table.shape, self._direction.size
                self.tangents[table] = ops.scatter(shape, loops, added)
            else:
                self.tangents[table] = Table(terms[0][1], (*table.dims, self._direction))
        return {buffer: table for table, buffer in self._inputs.items()}

    def _tables_read(self, table: Table) -> list[Table]:
        """Find the coefficient of each load in a table's formula, by reverse mode within it."""
        source, own, seed = table.source, frozenset(_loops(table)), ops.const(1.0)
        terms = source.attr.terms(source.args) if source.op == "scatter" else [[source]]
        if table in self._results and source.op != "scatter" and self._slopes.moves(source):
            seed = ops.select(ops.is_finite(source), 1.0, 0.0)
        self._entries[table] = [
            _Entry(at, self._reverse.loads_under({amount: [seed]}, own))
            for *at, amount in terms
            if self._slopes.moves(amount)
        ]
        read = (buffer for entry in self._entries[table] for buffer, _ in entry.reads)
        return [buffer for buffer in read if isinstance(buffer, Table)]

    def _amount(self, table: Table, entry: _Entry) -> Node:
        inside: dict[frozenset[Dim], list[Node]] = {}
        for (buffer, context), loads in entry.reads.items():
            if isinstance(buffer, Input):
                change: Buffer | None = self._changes[buffer.symbol, buffer.leaf]
            else:
                change = self.tangents.get(buffer) if isinstance(buffer, Table) else None
            if change is None:
                continue
            for at, coefficient in loads:
                *at, coefficient = ops.unshadow([*at, coefficient], context)
                load = ops.load(change, [*map(self._position, at), ops.index(self._direction)])
                term = ops.apply("mul", self._stored(tamed(coefficient)), load)
                inside.setdefault(context, []).append(term)
        own = frozenset(_loops(table))
        return ops.total(summed(ops.total(x), sorted(dims - own)) for dims, x in inside.items())

    def _position(self, node: Node) -> Node:
        if node.op == "add" and node.args[1].op == "const":  # Neighbours share their position.
            return ops.apply("add", self._position(node.args[0]), node.args[1])
        return self._stored(node) if any(x.op == "load" for x in walk([node])) else node

    def _stored(self, node: Node) -> Node:
        """Return a look-up of a node among the coefficients, unless its table is too large."""
        if node.op == "const" or volume(node.dims) > self._reverse.limit:
            return node
        table = Table(node, tuple(sorted(node.dims)))
        new = Input(f"<coefficient {len(self._inputs)}>", 0, table.shape, table.kind)
        return ops.load(self._inputs.setdefault(table, new), [*map(ops.index, table.dims)])


def _loops(table: Table) -> tuple[Dim, ...]:
    return table.source.attr.loops if table.source.op == "scatter" else table.dims
