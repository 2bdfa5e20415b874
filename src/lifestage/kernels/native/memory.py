"""Loads and stores: turn look-ups into offsets, and read or write them on all lanes."""

from collections.abc import Sequence
from typing import NamedTuple

from lifestage.kernels.native.builder import Builder, Value
from lifestage.kernels.native.layout import Lanes
from lifestage.planner import ops
from lifestage.planner.expr import Dim, Node


class Place(NamedTuple):
    """Where an entry lies in its buffer.

    Attributes:
        shared: The part of the offset that is the same in all lanes.
        by_lane: The rest.
        stride: The distance from each lane to the next, if that is fixed; else 0.
    """

    shared: Node
    by_lane: Node
    stride: int


def place_of(
    positions: Sequence[Node], strides: Sequence[int], lanes: Lanes, loops: Sequence[Dim]
) -> Place:
    """Return the place of an entry. Outer loops' terms come first, so their sum can move out."""

    def depth(term: Node) -> int:
        return max((loops.index(d) if d in loops else len(loops) for d in term.dims), default=-1)

    terms = sorted(
        (ops.apply("mul", p, s) for p, s in zip(positions, strides, strict=True)), key=depth
    )
    by_lane = ops.total((term for term in terms if lanes.vary(term)), 0)
    shared = ops.total((term for term in terms if not lanes.vary(term)), 0)
    moving = [(p, s) for p, s in zip(positions, strides, strict=True) if lanes.vary(p)]
    is_even = len(moving) == 1 and lanes.are_consecutive(moving[0][0])
    return Place(shared, by_lane, moving[0][1] if is_even else 0)


def read(b: Builder, row: Value, kind: str, offsets: Value, stride: int) -> Value:
    """Return the entries at `offsets` from the address `row`."""
    stored = stored_kind(kind)
    if stride == 1:
        value = b.load(b.address(row, stored, b.lane(offsets, 0)), stored, offsets.lanes)
    else:
        value = b.pack(
            [b.load(b.address(row, stored, k), stored) for k in _spill(b, offsets, stride)]
        )
    return b.test("ne", value, Value("0", "i8")) if kind == "b" else value


def read_pairs(b: Builder, row: Value, offsets: Value, stride: int) -> tuple[Value, Value]:
    """Return the floats at `offsets` and those just after them.

    One load per lane fetches both, which is over twice as fast as two hardware gathers.
    """
    pairs = [b.load(b.address(row, "f", k), "f", 2) for k in _spill(b, offsets, stride)]
    even, odd = _join(b, pairs[0::2]), _join(b, pairs[1::2])
    width = offsets.lanes
    lower = [k + side * width for k in range(0, width, 2) for side in (0, 1)]
    return b.shuffle(even, odd, lower), b.shuffle(even, odd, [k + 1 for k in lower])


def write(b: Builder, row: Value, offsets: Value, value: Value, stride: int) -> None:
    """Store `value` at `offsets` from the address `row`."""
    value = b.widen(
        b.cast("zext", b.bits(value), "i8") if value.kind == "b" else value, offsets.lanes
    )
    if stride == 1:
        b.store(b.address(row, value.kind, b.lane(offsets, 0)), value)
    else:
        for k, offset in enumerate(_spill(b, offsets, stride)):
            b.store(b.address(row, value.kind, offset), b.lane(value, k))


def stored_kind(kind: str) -> str:
    """Return the type in memory: booleans take a byte."""
    return "i8" if kind == "b" else kind


def _spill(b: Builder, offsets: Value, stride: int) -> list[Value]:
    """Return each lane as a scalar. Going through the stack spares the busy shuffle units."""
    if offsets.lanes == 1:
        return [offsets]
    if stride:
        first = b.lane(offsets, 0)
        return [b.add(first, k * stride) for k in range(offsets.lanes)]
    slot = b.stack_slot(offsets)
    b.store(slot, offsets)
    kind, lanes = offsets.kind, range(offsets.lanes)
    return [b.load(b.address(slot, kind, k), kind, volatile=True) for k in lanes]


def _join(b: Builder, vectors: list[Value]) -> Value:
    while len(vectors) > 1:
        order = range(2 * vectors[0].lanes)
        vectors = [b.shuffle(x, y, order) for x, y in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]
