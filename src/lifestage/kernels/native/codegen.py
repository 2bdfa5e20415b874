"""Write one loop nest as an LLVM function.

The function takes an array of 64-bit slots: a task counter that the threads share, the number
of tasks, how many to take at a time, and then each buffer's address, or a scalar input's value.
A task is one combination of the outermost loops.
"""

from collections import ChainMap, Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf, nan, prod

from lifestage.kernels.native import arithmetic, memory
from lifestage.kernels.native.builder import Builder, Operand, Value, literal
from lifestage.kernels.native.layout import Layout
from lifestage.planner import ops
from lifestage.planner.cost import op_cost
from lifestage.planner.expr import (
    DTYPES,
    REDUCTIONS,
    SUBJECTS,
    Buffer,
    Dim,
    Input,
    Node,
    intern,
    walk,
)
from lifestage.planner.plan import Nest
from lifestage.planner.planning import deep_recursion

ENTRY_POINT = "nest"
HEADER_SLOTS = 3

# Outer loops are split into tasks until there are this many, or each would be this small.
_ENOUGH_TASKS = 512
_SMALLEST_TASK = 500
# Code that costs no more than this is run, not jumped over.
_CHEAP = 16


@dataclass(frozen=True)
class Code:
    """A nest as LLVM IR.

    Attributes:
        text: The module.
        buffers: What its slots hold, after the header.
        tasks: The number of tasks, for a whole block of subjects if it runs over them.
    """

    text: str
    buffers: tuple[Buffer, ...]
    tasks: int


def generate(nest: Nest, layout: Layout) -> Code:
    """Return the code of `nest`. It holds no name, address or parameter value."""
    with deep_recursion():
        return _Writer(nest, layout).code()


def is_passed_by_value(buffer: Buffer) -> bool:
    """Return whether a buffer's slot holds its one entry, in place of an address."""
    return isinstance(buffer, Input) and not buffer.shape


class _Writer:
    def __init__(self, nest: Nest, layout: Layout) -> None:
        self.b = Builder()
        self.nest = nest
        self.layout = layout
        self.lanes = layout.lanes[nest]
        self.slots: dict[Buffer, Value] = {}
        self.known: ChainMap[Node, Value] = ChainMap()
        self.open_loops: frozenset[Dim] = frozenset()
        self.places = {
            node: self._place(node.attr, node.args) for node in nest.nodes if node.op == "load"
        }
        self.targets = [self._place(t, [ops.index(dim) for dim in t.dims]) for t in nest.tables]
        self.roots = [*nest.bodies, *(node for place in self.targets for node in place[:2])]
        self.pairs = self._neighbouring_loads()
        everything = walk(self.roots, operands=self._operands)
        self.uses = Counter([*self.roots, *(x for n in everything for x in self._operands(n))])

    def code(self) -> Code:
        b, nest, slots = self.b, self.nest, Value("%slots", "p")
        buffers = (*nest.reads, *nest.tables)
        for k, buffer in enumerate(buffers, start=HEADER_SLOTS):
            kind = "p" if not is_passed_by_value(buffer) else "f" if buffer.kind == "f" else "i"
            value = b.load(b.address(slots, "i", k), kind)
            self.slots[buffer] = b.test("ne", value, 0) if buffer.kind + kind == "bi" else value
        n_tasks, grain = (b.load(b.address(slots, "i", k), "i") for k in (1, 2))
        shared = self._task_loops()
        self._move_out(self.roots)

        def take() -> Value:
            return b.emit(f"atomicrmw add {slots}, {grain} monotonic", "i")

        def run(first: list[Value]) -> list[Value]:
            stop = b.intrinsic("smin", b.add(first[0], grain), n_tasks)
            b.count((first[0], stop, 1), [], lambda task, _: self._task(task, shared))
            return [take()]

        b.repeat([take()], lambda first: b.test("lt", first[0], n_tasks), run)
        return Code(b.module(ENTRY_POINT, slots), buffers, prod(map(self.lanes.trips, shared)))

    def _task_loops(self) -> tuple[Dim, ...]:
        loops, work = self.nest.loops, self.layout.work[self.nest]
        depth = min(1, len(loops))
        while depth < len(loops) and loops[0] != SUBJECTS:
            tasks = prod(map(self.lanes.trips, loops[:depth]))
            if tasks >= _ENOUGH_TASKS or work < _SMALLEST_TASK * tasks * self.lanes.trips(
                loops[depth]
            ):
                break
            depth += 1
        return loops[:depth]

    def _task(self, task: Value, shared: tuple[Dim, ...]) -> list[Value]:
        with self._scope():
            for dim in reversed(shared):
                trip = self.b.binary("rem", task, self.lanes.trips(dim))
                task = self.b.binary("div", task, self.lanes.trips(dim))
                self._enter(dim, self.b.mul(trip, self._step(dim)))
            self._fill(self.nest.loops[len(shared) :])
        return []

    def _fill(self, loops: tuple[Dim, ...]) -> list[Value]:
        """Write the remaining loops, and inside them the stores."""
        if loops:
            return self._loop(loops[0], self.roots, [], lambda _: self._fill(loops[1:]))
        for table, body, place in zip(
            self.nest.tables, self.nest.bodies, self.targets, strict=True
        ):
            value = self._value(body)
            row, offsets = self._locate(table, place)
            memory.write(self.b, row, offsets, value, is_contiguous=place.is_contiguous)
        return []

    def _loop(
        self,
        dim: Dim,
        needed: Sequence[Node],
        initial: Sequence[Operand],
        body: Callable[[list[Value]], Sequence[Operand]],
        span: tuple[Operand, Operand] | None = None,
        lanes: int = 1,
    ) -> list[Value]:
        """Write a loop over `dim` that computes `needed` and carries values along."""
        self._move_out(needed)

        def iteration(position: Value, carried: list[Value]) -> Sequence[Operand]:
            with self._scope():
                self._enter(dim, position)
                return body(carried)

        start, stop = span or (0, dim.size)
        carried = [self.b.widen(value, lanes) for value in initial]
        return self.b.count((start, stop, self._step(dim)), carried, iteration)

    def _enter(self, dim: Dim, position: Value) -> None:
        """Bind `dim` to a position, or to the lanes from there on."""
        assert dim not in self.open_loops
        self.open_loops |= {dim}
        if dim == self.lanes.dim:
            width = self.lanes.width
            ramp = Value(f"<{', '.join(f'i64 {k}' for k in range(width))}>", "i", width)
            position = self.b.add(self.b.intrinsic("smin", position, dim.size - width), ramp)
        if dim.size > 1:
            self.known[ops.index(dim)] = position

    def _move_out(self, needed: Sequence[Node]) -> None:
        """Compute now whatever part of `needed` depends on the open loops alone."""

        def operands(node: Node) -> Sequence[Node]:
            return () if node.dims <= self.open_loops else self._operands(node)

        for node in walk(needed, self.known, operands):
            if node.dims <= self.open_loops:
                self._value(node)

    def _value(self, root: Node) -> Value:
        def eager_operands(node: Node) -> Sequence[Node]:
            if node.op == "select":
                return node.args[:1]
            return () if node.op in REDUCTIONS else self._operands(node)

        for node in walk([root], self.known, eager_operands):
            if node not in self.known:
                self.known[node] = self._compute(node)
        return self.known[root]

    def _compute(self, node: Node) -> Value:
        if node.op == "const":
            return literal(node.attr)
        if node.op == "load":
            return self._load(node)
        if node.op in ("best", "sum", "logsum", "select"):
            return getattr(self, f"_{node.op}")(node)
        return arithmetic.compute(self.b, node, [self.known[arg] for arg in node.args])

    def _load(self, node: Node) -> Value:
        if is_passed_by_value(node.attr):
            return self.slots[node.attr]
        lower, upper = self.pairs.get(node, (node, None))
        place = self.places[lower]
        row, offsets = self._locate(node.attr, place)
        if upper is None:
            return memory.read(self.b, row, node.kind, offsets, is_contiguous=place.is_contiguous)
        self.known[lower], self.known[upper] = memory.read_pairs(self.b, row, offsets)
        return self.known[node]

    def _select(self, node: Node) -> Value:
        holds = self._value(node.args[0])
        fails = self.b.binary("xor", holds, True)
        return self.b.select(
            holds, self._side(holds, node.args[1]), self._side(fails, node.args[2])
        )

    def _side(self, needed: Value, node: Node) -> Value:
        """Return one side of a select, jumping over the work that only it needs, if that pays."""
        own = self._needed_only_for(node)
        if not _is_costly(own):
            return self._value(node)
        for shared in (arg for part in own for arg in self._operands(part) if arg not in own):
            if shared.dims <= self.open_loops:
                self._value(shared)
        unused = self.b.widen(DTYPES[node.kind].type().item(), self._width(node))
        return self._if_any(needed, lambda: [self._value(node)], [unused])[0]

    def _needed_only_for(self, root: Node) -> dict[Node, None]:
        """Return the pending nodes that no one would need, if one use of `root` went away."""
        own: dict[Node, None] = {}
        released: Counter[Node] = Counter()
        stack = [root]
        while stack:
            node = stack.pop()
            released[node] += 1
            if released[node] == self.uses[node] and node not in self.known:
                own[node] = None
                stack.extend(self._operands(node))
        return own

    def _sum(self, node: Node) -> Value:
        def add(total: list[Value]) -> list[Value]:
            return [self.b.add(total[0], self._value(node.args[0]))]

        return self._loop(node.attr, node.args, [0.0], add, lanes=self._width(node))[0]

    def _logsum(self, node: Node) -> Value:
        """Keep the greatest term so far, and the sum of exponentials relative to it."""
        b = self.b

        def add(carried: list[Value]) -> list[Value]:
            (top, total), term = carried, self._value(node.args[0])
            is_higher = b.test("lt", top, term)
            high, low = b.select(is_higher, term, top), b.select(is_higher, top, term)
            ratio = arithmetic.exp(b, b.select(b.test("eq", low, high), 0.0, b.sub(low, high)))
            return [high, b.select(is_higher, b.add(b.mul(total, ratio), 1.0), b.add(total, ratio))]

        top, total = self._loop(node.attr, node.args, [-inf, 0.0], add, lanes=self._width(node))
        return b.add(top, arithmetic.log(b, total))

    def _best(self, node: Node) -> Value:
        b, dim = self.b, node.attr
        value, allowed, exists, key, start, stop = node.args
        found_node, key_node = (
            intern("found", (node,), None, "b"),
            intern("key", (node,), None, "i"),
        )

        def update(carried: list[Value]) -> list[Value]:
            best, any_nan, found, best_key = carried
            feasible = b.binary("and", self._value(allowed), self._value(exists))
            q = b.select(feasible, self._value(value), -inf)
            is_better = b.test("lt", best, q)
            if key_node in self.uses:
                is_earlier = b.binary("and", feasible, b.test("lt", self._value(key), best_key))
                wins = b.binary("or", is_better, b.binary("and", b.test("eq", q, best), is_earlier))
                best_key = b.select(wins, self._value(key), best_key)
            if found_node in self.uses:
                found = b.binary("or", found, feasible)
            any_nan = b.binary("or", any_nan, b.test("ne", q, q))
            return [b.select(is_better, q, best), any_nan, found, best_key]

        def visit(carried: list[Value]) -> Sequence[Value]:
            if allowed is ops.TRUE or not _is_costly(walk([value], self.known)):
                return update(carried)
            return self._if_any(self._value(allowed), lambda: update(carried), carried)

        span = b.across("smin", self._value(start)), b.across("smax", self._value(stop))
        lanes = self.lanes.width if dim == self.lanes.dim else self._width(node)
        initial = [-inf, False, False, ops.NO_KEY]
        best, any_nan, found, best_key = self._loop(dim, node.args[:4], initial, visit, span, lanes)
        if dim == self.lanes.dim:
            top = b.across("fmax", best)
            best_key = b.across("smin", b.select(b.test("eq", best, top), best_key, ops.NO_KEY))
            best, any_nan, found = top, b.across("or", any_nan), b.across("or", found)
        self.known[found_node], self.known[key_node] = found, best_key
        return b.select(any_nan, nan, best)

    def _if_any(
        self, condition: Value, then: Callable[[], Sequence[Value]], otherwise: Sequence[Value]
    ) -> Sequence[Value]:
        """Return `then()`, or jump over it if no lane meets `condition`."""
        with self._scope():
            return self.b.when(self.b.across("or", condition), then, otherwise)

    @contextmanager
    def _scope(self) -> Iterator[None]:
        """Forget on leaving what was computed inside, since it may not have run."""
        outside = self.known, self.open_loops
        self.known = self.known.new_child()
        yield
        self.known, self.open_loops = outside

    def _operands(self, node: Node) -> Sequence[Node]:
        if node.op == "load":
            return self.places[self.pairs.get(node, (node,))[0]][:2]
        return node.args

    def _neighbouring_loads(self) -> dict[Node, tuple[Node, Node]]:
        """Return, for scattered loads of two adjacent floats, the lower and the upper one."""
        pairs: dict[Node, tuple[Node, Node]] = {}
        for lower, place in self.places.items():
            if lower.kind == "f" and self.lanes.vary(lower) and not place.is_contiguous:
                axis = max(k for k, s in enumerate(self.layout.strides(lower.attr)) if s == 1)
                positions = list(lower.args)
                positions[axis] = ops.apply("add", positions[axis], 1)
                upper = intern("load", tuple(positions), lower.attr, "f")
                if upper in self.places and lower not in pairs and upper not in pairs:
                    pairs[lower] = pairs[upper] = lower, upper
        return pairs

    def _place(self, buffer: Buffer, positions: Sequence[Node]) -> memory.Place:
        return memory.place_of(positions, self.layout.strides(buffer), self.lanes, self.nest.loops)

    def _locate(self, buffer: Buffer, place: memory.Place) -> tuple[Value, Value]:
        """Return the address that the lanes share, and each one's offset from it."""
        kind, offsets = memory.stored_kind(buffer.kind), self._value(place.by_lane)
        if not place.is_contiguous and prod(buffer.shape) < 2**30:
            offsets = self.b.cast("trunc", offsets, "i32")
        return self.b.address(self.slots[buffer], kind, self._value(place.shared)), offsets

    def _step(self, dim: Dim) -> int:
        return self.lanes.width if dim == self.lanes.dim else 1

    def _width(self, node: Node) -> int:
        return self.lanes.width if self.lanes.vary(node) else 1


def _is_costly(nodes: Collection[Node]) -> bool:
    return any(node.op in REDUCTIONS for node in nodes) or sum(map(op_cost, nodes)) > _CHEAP
