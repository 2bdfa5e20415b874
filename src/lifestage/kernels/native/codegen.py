"""Write one loop nest as an LLVM function.

The function takes an array of 64-bit slots, and whether the thread is a helper. The slots hold the
header below, and then each buffer's address. A task is one combination
of the outermost loops. A thread takes one share of the tasks that are left, so that it works on
long runs at first and all finish together. The caller starts from the front and the helpers from
the back, so that the rows which a core writes in one nest are in its cache for the next.
Setting the counter to `STOP` makes every thread return at once, with the tables unfinished.
"""

from collections import ChainMap, Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import inf, nan, prod

from lifestage.kernels.native import arithmetic, memory, search, tiles
from lifestage.kernels.native.builder import Builder, Operand, Value, literal, ramp
from lifestage.kernels.native.layout import Layout
from lifestage.kernels.native.starts import Starts
from lifestage.planner import ops
from lifestage.planner.cost import op_cost
from lifestage.planner.expr import (
    DTYPES,
    FOLDS,
    REDUCTIONS,
    SUBJECTS,
    Best,
    Buffer,
    Dim,
    Node,
    Table,
    While,
    intern,
    is_search,
    walk,
    without_bound,
)
from lifestage.planner.plan import Nest

ENTRY_POINT = "nest"
# The counter of the tasks taken; those from the front and from the back; their number; the fewest
# to take at a time; the number of shares; and the address of the searches' history.
_HEADER_SLOTS = 7
COUNTER, _FRONT, _BACK, N_TASKS, _GRAIN, SHARES, _HISTORY = range(_HEADER_SLOTS)
STOP = 2**62

# Outer loops are split into tasks until there are this many, or each would be this small.
_ENOUGH_TASKS = 512
_SMALLEST_TASK = 500
# Code that costs no more than this is run, not jumped over.
_CHEAP = 16
# A loop that may take this many operations looks for `STOP` in each iteration.
_LONG_LOOP = 10**8
# Within this many selects and reductions, both sides of a select are computed, with no recursion.
_MAX_RECURSION = 32
# A nest with less than this share of its plan's instructions, within two limits, is not optimised.
_SLIGHT_SHARE, _ALWAYS_SLIGHT, _NEVER_SLIGHT = 0.005, 1_000, 5_000
# With fewer instructions, the caller runs all tasks, which takes far less code.
_WORTH_SHARING = 20_000

_Store = tuple[Table, memory.Place, Node]


@dataclass(frozen=True)
class Code:
    """A nest as LLVM IR.

    Attributes:
        text: The module.
        buffers: What its slots hold, after the header.
        tasks: The number of tasks, for a whole block of subjects if it runs over them.
        history: The number of 32-bit zeros that it needs, to keep for itself between runs.
    """

    text: str
    buffers: tuple[Buffer, ...]
    tasks: int
    history: int = 0

    def slots(self, grain: int, history: int = 0) -> list[int]:
        """Return the slots before a run, with zeros for the buffers."""
        return [0, 0, 0, self.tasks, grain, 1, history] + [0] * len(self.buffers)


def generate(nest: Nest, layout: Layout) -> Code:
    """Return the code of `nest`. It holds no name, address or parameter value."""
    return _Writer(nest, layout).code()


class _Writer:
    def __init__(self, nest: Nest, layout: Layout) -> None:
        self.b = Builder(call_width=0 if nest in layout.heavy else layout.width)
        self.nest = nest
        self.layout = layout
        self.lanes = layout.lanes[nest]
        self.slots: dict[Buffer, Value] = {}
        self.known: ChainMap[Node, Value] = ChainMap()
        self.open_loops: frozenset[Dim] = frozenset()
        self.depth = 0
        entries = [
            (table, entry)
            for table, body in zip(nest.tables, nest.bodies, strict=True)
            for entry in _entries_written(table, body, nest.loops)
        ]
        # Those of a tile's states all at once, and then of any one of them.
        self.stores, self.one_by_one = self._stores(entries), []
        if tile := self.lanes.tile:

            def at(shift: ops.Operand) -> list[_Store]:
                return self._stores([(t, tiles.shifted(x, tile, shift)) for t, x in entries])

            self.stores = [store for k in range(self.lanes.copies) for store in at(k)]
            self.one_by_one = at(ops.index(tiles.within(self.lanes.copies)))
        self.roots = _roots(self.stores)
        self.places: dict[Node, memory.Place]
        self.pairs: dict[Node, tuple[Node, Node]]
        self.uses: Counter[Node]
        self._place_loads()
        self.starts: Starts | None = None

    def code(self) -> Code:
        b, nest, slots, is_helper = self.b, self.nest, Value("%slots", "p"), Value("%helper", "i")
        buffers = (*nest.reads, *nest.tables)
        for k, buffer in enumerate(buffers, start=_HEADER_SLOTS):
            self.slots[buffer] = b.load(b.address(slots, "i", k), "p")
        if nest.searches:
            self.starts = Starts(b, nest, self.lanes, b.load(b.address(slots, "i", _HISTORY), "p"))
        shared, work = self._task_loops(), self.layout.work[nest]
        tasks = prod(map(self.lanes.trips, shared))
        n_tasks = b.load(b.address(slots, "i", N_TASKS), "i")
        from_back = b.test("ne", is_helper, 0)
        self._heed_stop(always=True)
        if not nest.loops:  # All its work comes before the tasks, of which a kept table has none.
            b.leave_if(b.test("eq", n_tasks, 0))
        self._move_out(self.roots)

        def run(first: Operand, stop: Value) -> None:
            if self.starts:
                self.starts.forget()
            b.count((first, stop, 1), [], lambda task, _: self._task(task, shared))

        if tasks > 1 and work > _WORTH_SHARING:
            self._take_shares(slots, n_tasks, from_back, run)
        else:
            run(0, b.select(from_back, 0, n_tasks))
        is_unbounded = SUBJECTS in nest.loops or any(node.op == "while" for node in nest.nodes)
        slight = min(_NEVER_SLIGHT, _SLIGHT_SHARE * sum(self.layout.work.values()))
        optimised = is_unbounded or work >= max(slight, _ALWAYS_SLIGHT)
        text = b.module(ENTRY_POINT, slots, is_helper, optimised=optimised)
        return Code(text, buffers, tasks, self.starts.entries if self.starts else 0)

    def _take_shares(
        self, slots: Value, n_tasks: Value, from_back: Value, run: Callable[[Value, Value], None]
    ) -> None:
        """Write the loop in which a thread claims some tasks and runs them, until none is left."""
        b = self.b
        grain, shares = (b.load(b.address(slots, "i", k), "i") for k in (_GRAIN, SHARES))

        def claim(slot: Operand, count: Value) -> Value:
            return b.emit(f"atomicrmw add {b.address(slots, 'i', slot)}, {count} monotonic", "i")

        def take(_: list[Value]) -> list[Value]:
            left = b.sub(n_tasks, b.emit(f"load atomic i64, {slots} monotonic, align 8", "i"))
            count = b.intrinsic("smax", b.binary("div", left, shares), grain)
            count = b.intrinsic("smin", count, b.sub(n_tasks, claim(COUNTER, count)))
            count = b.intrinsic("smax", count, 0)
            first = claim(b.select(from_back, _BACK, _FRONT), count)
            first = b.select(from_back, b.sub(n_tasks, b.add(first, count)), first)
            run(first, b.add(first, count))
            return [b.test("lt", 0, count)]

        b.repeat([literal(True)], lambda had_tasks: had_tasks[0], take)

    def _task_loops(self) -> tuple[Dim, ...]:
        loops, work = self.nest.loops, self.layout.work[self.nest]
        loops = loops[:-1] if self.nest.bodies[0].op == "running" else loops
        loops = () if self.nest.scatters else loops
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
        self._heed_stop()
        for table in self.nest.tables if self.nest.scatters else ():
            self._clear(table)
        with self._scope():
            for dim in reversed(shared):
                trip = self.b.binary("rem", task, self.lanes.trips(dim))
                task = self.b.binary("div", task, self.lanes.trips(dim))
                self._enter(dim, self.b.mul(trip, self.lanes.step(dim)))
            if self.starts and SUBJECTS in shared:
                self.starts.forget(of_subject=True)
            self._fill(self.nest.loops[len(shared) :])
        return []

    def _fill(self, loops: tuple[Dim, ...]) -> list[Value]:
        """Write the remaining loops, and inside them the stores."""
        if loops:
            return self._loop(loops[0], self.roots, [], lambda _: self._fill(loops[1:]))
        if not self.lanes.tile:
            return self._store(self.stores)
        with self._scope():
            has_nan = self._maxima(tiles.outermost_maxima(self.roots))
            self._store(self.stores)

        def again() -> list[Value]:
            states, stores = tiles.within(self.lanes.copies), self.one_by_one
            with self._scope(), self._seldom():
                return self._loop(states, _roots(stores), [], lambda _: self._store(stores))

        return self.b.when(has_nan, again, [], is_likely=False)

    def _store(self, stores: Sequence[_Store]) -> list[Value]:
        self._sum_together([body for *_, body in stores])
        for table, place, body in stores:
            row, offsets = self._locate(table, place)
            if body.op == "envelope":
                self._envelope(body, row)
            else:
                value = self._value(body)
                if self.nest.scatters:
                    value = self.b.add(self.b.load(row, "f"), value)
                memory.write(self.b, row, offsets, value, place.stride)
        return []

    def _clear(self, table: Buffer) -> None:
        def clear(k: Value, _: list[Value]) -> list[Value]:
            self.b.store(self.b.address(self.slots[table], "f", k), literal(0.0))
            return []

        self.b.count((0, self.layout.extent(table), 1), [], clear)

    def _envelope(self, node: Node, row: Value) -> None:
        def point(position: Value) -> list[Value]:
            with self._at(node.attr, position):
                return [self._value(arg) for arg in node.args[:2]]

        self._move_out(node.args)
        search.write_envelope(self.b, row, node.attr.size, point, self._value(node.args[2]))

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
            self._heed_stop()
            with self._at(dim, position):
                return body(carried)

        start, stop = span or (0, dim.size)
        carried = [self.b.widen(value, lanes) for value in initial]
        return self.b.count((start, stop, self.lanes.step(dim)), carried, iteration)

    def _heed_stop(self, *, always: bool = False) -> None:
        """Return if asked to stop, provided that the work within the open loops is long."""
        if always or self.nest.operations >= _LONG_LOOP * prod(d.size for d in self.open_loops):
            counter = self.b.emit("load atomic i64, ptr %slots monotonic, align 8", "i")
            self.b.leave_if(self.b.test("lt", STOP - 1, counter))

    def _enter(self, dim: Dim, position: Value) -> None:
        """Bind `dim` to a position, or to the lanes from there on."""
        assert dim not in self.open_loops
        self.open_loops |= {dim}
        if dim == self.lanes.dim:
            width = self.lanes.width
            position = self.b.add(self.b.intrinsic("smin", position, dim.size - width), ramp(width))
        elif dim == self.lanes.tile:
            position = self.b.intrinsic("smin", position, dim.size - self.lanes.copies)
        if dim.size > 1:
            self.known[ops.index(dim)] = position

    def _move_out(self, needed: Sequence[Node]) -> None:
        """Compute now whatever part of `needed` depends on the open loops alone."""

        def is_ready(node: Node) -> bool:
            return node.dims <= self.open_loops and node.op != "envelope"

        def operands(node: Node) -> Sequence[Node]:
            return () if is_ready(node) else self._operands(node)

        for node in walk(needed, self.known, operands):
            if is_ready(node):
                self._value(node)

    def _value(self, root: Node) -> Value:
        def eager_operands(node: Node) -> Sequence[Node]:
            if node.op == "select":
                return node.args[:1]
            return () if node.op in REDUCTIONS else self._operands(node)

        self.depth += 1
        operands = eager_operands if self.depth < _MAX_RECURSION else self._operands
        for node in walk([root], self.known, operands):
            if node not in self.known and node.dims <= self.open_loops:
                self.known[node] = self._compute(node)
        self.depth -= 1
        return self.known[root]

    def _compute(self, node: Node) -> Value:
        if node.op == "const":
            return literal(node.attr)
        if node.op == "load":
            return self._load(node)
        if node.op in FOLDS:
            return self._fold([node])[0]
        if node.op in ("best", "logsum", "select", "while", "running"):
            return getattr(self, f"_{node.op}")(node)
        return arithmetic.compute(self.b, node, [self.known[arg] for arg in node.args])

    def _load(self, node: Node) -> Value:
        lower, upper = self.pairs.get(node, (node, None))
        place = self.places[lower]
        row, offsets = self._locate(node.attr, place)
        if upper is None:
            return memory.read(self.b, row, node.kind, offsets, place.stride)
        self.known[lower], self.known[upper] = memory.read_pairs(self.b, row, offsets, place.stride)
        return self.known[node]

    def _select(self, node: Node) -> Value:
        holds = self._value(node.args[0])
        sides = [(holds, node.args[1]), (self.b.binary("xor", holds, True), node.args[2])]
        if holds.lanes > 1 or not any(_is_costly(self._needed_only_for(x)) for _, x in sides):
            return self.b.select(holds, *(self._side(*side) for side in sides))
        # All lanes take the same side, so the jump alone selects.
        cheap, costly = sorted(sides, key=lambda side: _is_costly(self._needed_only_for(side[1])))
        return self._side(*costly, self.b.widen(self._side(*cheap), self._width(node)))

    def _side(self, needed: Value, node: Node, otherwise: Value | None = None) -> Value:
        """Return one side of a select, jumping over the work that only it needs, if that pays."""
        own = self._needed_only_for(node)
        if otherwise is None and not _is_costly(own):
            return self._value(node)
        for shared in (arg for part in own for arg in self._operands(part) if arg not in own):
            if shared.dims <= self.open_loops:
                self._value(shared)
        unused = otherwise or self.b.widen(DTYPES[node.kind].type().item(), self._width(node))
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

    def _fold(self, nodes: Sequence[Node]) -> list[Value]:
        """Compute reductions of one form in one loop, so that their terms share work."""
        first, terms = nodes[0], [node.args[0] for node in nodes]
        op, (low, high) = (
            FOLDS[first.op],
            (-inf, inf) if first.kind == "f" else (-(2**63), 2**63 - 1),
        )
        start = DTYPES[first.kind].type({"add": 0, "mul": 1, "max": low, "min": high}[op]).item()

        def combine(totals: list[Value]) -> list[Value]:
            self._sum_together(terms)
            pairs = zip(totals, map(self._value, terms), strict=True)
            return [arithmetic.combine(self.b, op, *pair) for pair in pairs]

        return self._loop(
            first.attr, terms, [start] * len(nodes), combine, lanes=self._width(first)
        )

    def _sum_together(self, nodes: Sequence[Node]) -> None:
        """Compute the outermost sums under several nodes that have a dimension in common."""
        if len({*nodes}) < 2:
            return
        under = walk(nodes, self.known, lambda x: () if x.op in REDUCTIONS else self._operands(x))
        pending = [x for x in under if (x.op, x.kind) == ("sum", "f") and x.dims <= self.open_loops]
        for form in dict.fromkeys((node.attr, self._width(node)) for node in pending):
            sums = [x for x in pending if (x.attr, self._width(x)) == form and x not in self.known]
            if len(sums) > 1:
                self.known.update(zip(sums, self._fold(sums), strict=True))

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

    def _running(self, node: Node) -> Value:
        """Keep the maximum so far on the stack. Its dimension is the innermost loop."""
        b, (term, position) = self.b, (self.known[arg] for arg in node.args)
        slot = b.stack_slot(term)
        before = b.load(slot, term.kind, term.lanes)
        restarts = b.test("eq", position, 0)
        top = b.select(restarts, term, b.select(b.test("lt", before, term), term, before))
        b.store(slot, top)
        return top

    def _while(self, node: Node) -> Value:
        """Take turns until all lanes are done. Those that are done first keep their values."""
        b, loop, lanes = self.b, While.of(node), self._width(node)
        self._move_out(node.args)

        def turn(values: list[Value]) -> list[Value]:
            with self._at(node.attr, literal(0)):
                variables = values[:-1]
                self.known.update(zip(loop.carried, variables, strict=True))
                goes_on = self._value(loop.goes_on)

                def advance() -> list[Value]:
                    pairs = zip(loop.following, variables, strict=True)
                    return [b.select(goes_on, self._value(new), old) for new, old in pairs]

                return [*self._if_any(goes_on, advance, variables), b.across("or", goes_on)]

        initial = [b.widen(self._value(start), lanes) for start in loop.initial]
        *final, _ = b.repeat([*initial, literal(True)], lambda values: values[-1], turn)
        for k, (value, start) in enumerate(zip(final, loop.initial, strict=True)):
            self.known[intern("final", (node,), k, start.kind)] = value
        return final[0]

    def _best(self, node: Node) -> Value:
        """Write a maximum. A search with an empty span is jumped over."""
        if not (best := Best.of(node)).bound:
            return self._maximum(node)
        parts = [node, intern("found", (node,), None, "b"), intern("key", (node,), None, "i")]
        nothing = [self.b.widen(x, self._width(node)) for x in (-inf, False, ops.NO_KEY)]
        is_open = self.b.test("lt", self._value(best.start), self._value(best.stop))
        results = self._if_any(
            is_open, lambda: [self._maximum(node), *map(self._value, parts[1:])], nothing
        )
        self.known.update(zip(parts, results, strict=True))
        return results[0]

    def _maximum(self, node: Node) -> Value:
        b, dim = self.b, node.attr
        value, allowed, exists, key, start, stop, _ = Best.of(node)
        found_node, key_node = (
            intern("found", (node,), None, "b"),
            intern("key", (node,), None, "i"),
        )

        # If all is feasible and the key rises from zero as the loop goes on, a tie changes nothing.
        is_in_order = exists is allowed is ops.TRUE and start is ops.const(0) and _rises(key, dim)
        is_in_order &= not is_search(node)

        def update(carried: list[Value]) -> Sequence[Value]:
            feasible = b.binary("and", self._value(allowed), self._value(exists))
            if feasible.lanes == 1 < carried[0].lanes and not exists is allowed is ops.TRUE:
                self._value(value)
                return self._if_any(feasible, lambda: compare(literal(True), carried), carried)
            return compare(feasible, carried)

        def compare(feasible: Value, carried: list[Value]) -> list[Value]:
            best, any_nan, found, best_key = carried
            q = b.select(feasible, self._value(value), -inf)
            is_better = b.test("lt", best, q)
            if key_node in self.uses and is_in_order:
                best_key = b.select(is_better, self._value(key), best_key)
            elif key_node in self.uses:
                is_earlier = b.binary("and", feasible, b.test("lt", self._value(key), best_key))
                wins = b.binary("or", is_better, b.binary("and", b.test("eq", q, best), is_earlier))
                best_key = b.select(wins, self._value(key), best_key)
            if found_node in self.uses:
                found = b.binary("or", found, feasible)
            if any_nan.lanes > 1:  # A lane that is true has the bits of a NaN.
                any_nan = b.test("uno", q, b.cast("bitcast", any_nan, "f"))
            else:
                any_nan = b.binary("or", any_nan, b.test("ne", q, q))
            return [b.select(is_better, q, best), any_nan, found, best_key]

        def visit(carried: list[Value]) -> Sequence[Value]:
            if allowed is ops.TRUE or not _is_costly(walk([value], self.known)):
                return update(carried)
            return self._if_any(self._value(allowed), lambda: update(carried), carried)

        lanes = self.lanes.width if dim == self.lanes.dim else self._width(node)
        initial = [-inf, False, False, 0 if is_in_order else ops.NO_KEY]

        def in_full() -> list[Value]:
            span = b.across("smin", self._value(start)), b.across("smax", self._value(stop))
            return self._loop(dim, (value, allowed, exists, key), initial, visit, span, lanes)

        if is_search(node):
            carried = self._search(node, [b.widen(x, lanes) for x in initial], visit, in_full)
        else:
            carried = in_full()
        best, any_nan, found, best_key = carried
        if dim == self.lanes.dim:
            top = b.across("fmax", best)
            best_key = b.across("smin", b.select(b.test("eq", best, top), best_key, ops.NO_KEY))
            best, any_nan, found = top, b.across("or", any_nan), b.across("or", found)
        self.known[found_node], self.known[key_node] = found, best_key
        # The sign of a zero must not depend on where a search started.
        return b.select(any_nan, nan, b.add(best, 0.0) if is_search(node) else best)

    def _maxima(self, nodes: Sequence[Node]) -> Value:
        """Write a tile's maxima in one loop. Return whether a NaN came up, which voids them."""
        b, bests, count = self.b, [*map(Best.of, nodes)], len(nodes)
        found = [intern("found", (node,), None, "b") for node in nodes]
        found = found if found[0] in self.uses else []
        values = [best.value for best in bests]
        masks = [ops.every(x[1:3]) if found else tiles.needed_mask(x) for x in bests]

        def visit(carried: list[Value]) -> list[Value]:
            self._sum_together(values)
            feasible = [*map(self._value, masks)]
            pairs = zip(feasible, map(self._value, values), strict=True)
            qs = [b.select(holds, value, -inf) for holds, value in pairs]
            tests = [b.test("uno", qs[k], qs[min(k + 1, count - 1)]) for k in range(0, count, 2)]
            tops = [b.select(b.test("lt", x, q), q, x) for x, q in zip(carried, qs, strict=False)]
            seen = [b.binary("or", *x) for x in zip(carried[count:-1], feasible, strict=False)]
            return [*tops, *seen, reduce(partial(b.binary, "or"), [*tests, carried[-1]])]

        start, stop = (
            reduce(partial(b.intrinsic, how), [b.across(how, self._value(x)) for x in ends])
            for how, ends in (("smin", [x.start for x in bests]), ("smax", [x.stop for x in bests]))
        )
        initial = [-inf] * count + [False] * (len(found) + 1)
        *results, has_nan = self._loop(
            nodes[0].attr, [*values, *masks], initial, visit, (start, stop), self.lanes.width
        )
        self.known.update(zip([*nodes, *found], results, strict=True))
        return b.across("or", has_nan)

    def _search(
        self,
        node: Node,
        initial: list[Value],
        body: Callable[[list[Value]], Sequence[Operand]],
        in_full: Callable[[], list[Value]],
    ) -> list[Value]:
        """Write a loop that starts near the maximum, and stops early."""
        b, dim, best = self.b, node.attr, Best.of(node)
        with self._seldom():
            self._move_out(node.args)

        def visit(position: Value, carried: list[Value]) -> Sequence[Operand]:
            with self._at(dim, position):
                return body(carried)

        def bound(position: Value) -> tuple[Value, Value]:
            with self._at(dim, position), self._seldom():
                return self.known[ops.index(dim)], b.add(*map(self._value, best.bound[:2]))

        def ceiling(position: Value) -> Value:
            with self._at(dim, position), self._seldom():
                return self._value(best.ceiling or ops.const(nan))

        def from_guess(searching: search.Search, carried: list[Value]) -> list[Value]:
            run = partial(searching.run, carried=carried)
            if best.origin is not None:  # The middle lane starts there.
                hint = b.sub(self._value(best.origin), searching.step // 2)
                return run(b.intrinsic("smax", hint, 0))[1]
            assert self.starts is not None
            return self.starts.search(node, run, self.known, self.open_loops)

        start, stop, fixed = map(self._value, (best.start, best.stop, best.bound[1]))
        is_unproven = b.binary("and", b.test("lt", start, stop), b.test("ne", fixed, fixed))
        is_unproven = b.across("or", is_unproven)
        parts = self.lanes.step(dim), visit, bound, ceiling if best.ceiling else None
        if dim != self.lanes.roaming:
            return from_guess(search.Search(b, (start, stop), *parts, is_unproven), initial)
        # Where every position is visited, scattered loads would be a waste.
        with self._scope(), self._in_lockstep():
            carried = b.when(is_unproven, in_full, initial, is_likely=False)
        spans = b.widen(start, self.lanes.width), b.widen(stop, self.lanes.width)
        roaming = search.Search(b, spans, *parts, literal(False), roams=True)
        is_proven = b.binary("xor", is_unproven, True)
        with self._scope(), self._seldom():
            return b.when(is_proven, lambda: from_guess(roaming, initial), carried)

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

    @contextmanager
    def _seldom(self) -> Iterator[None]:
        """Call long formulas, since writing them out would not repay the time to compile."""
        usual, self.b.call_width = self.b.call_width, max(self.layout.width, self.lanes.width)
        yield
        self.b.call_width = usual

    @contextmanager
    def _in_lockstep(self) -> Iterator[None]:
        """Let all lanes have one position along the action."""
        usual = self.lanes, self.places, self.pairs, self.uses
        self.lanes = replace(self.lanes, roaming=None)
        self._place_loads()
        yield
        self.lanes, self.places, self.pairs, self.uses = usual

    @contextmanager
    def _at(self, dim: Dim, position: Value) -> Iterator[None]:
        with self._scope():
            self._enter(dim, position)
            yield

    def _place_loads(self) -> None:
        nodes = walk(_roots(self.stores + self.one_by_one))
        self.places = {x: self._place(x.attr, x.args) for x in nodes if x.op == "load"}
        self.pairs = self._neighbouring_loads()
        self.uses = self._count_uses()

    def _count_uses(self) -> Counter[Node]:
        """Count each node's users. A bound is computed apart, so it is no user of Q's nodes."""

        def without_bounds(node: Node) -> Sequence[Node]:
            return without_bound(node) if is_search(node) else self._operands(node)

        roots = [*self.roots, *_roots(self.one_by_one)]
        plain = dict.fromkeys(walk(roots, operands=without_bounds))
        uses = Counter([*roots, *(x for node in plain for x in without_bounds(node))])
        everything = walk(roots, operands=self._operands)
        uses.update(x for node in everything for x in self._operands(node) if x not in plain)
        return uses

    def _operands(self, node: Node) -> Sequence[Node]:
        if node.op == "load":
            return self.places[self.pairs.get(node, (node,))[0]][:2]
        return node.args

    def _neighbouring_loads(self) -> dict[Node, tuple[Node, Node]]:
        """Return, for scattered loads of two adjacent floats, the lower and the upper one."""
        pairs: dict[Node, tuple[Node, Node]] = {}
        for lower, place in self.places.items():
            if lower.kind == "f" and self.lanes.vary(lower) and place.stride != 1:
                axis = max(k for k, s in enumerate(self.layout.strides(lower.attr)) if s == 1)
                positions = list(lower.args)
                positions[axis] = ops.apply("add", positions[axis], 1)
                upper = intern("load", tuple(positions), lower.attr, "f")
                if (
                    upper in self.places
                    and not self.lanes.tile
                    and lower not in pairs
                    and upper not in pairs
                ):
                    pairs[lower] = pairs[upper] = lower, upper
        return pairs

    def _stores(self, entries: Sequence[tuple[Table, Sequence[Node]]]) -> list[_Store]:
        return [(table, self._place(table, at), value) for table, (*at, value) in entries]

    def _place(self, buffer: Buffer, positions: Sequence[Node]) -> memory.Place:
        return memory.place_of(positions, self.layout.strides(buffer), self.lanes, self.nest.loops)

    def _locate(self, buffer: Buffer, place: memory.Place) -> tuple[Value, Value]:
        """Return the address that the lanes share, and each one's offset from it."""
        kind, offsets = memory.stored_kind(buffer.kind), self._value(place.by_lane)
        if not place.stride and prod(buffer.shape) < 2**30:
            offsets = self.b.cast("trunc", offsets, "i32")
        return self.b.address(self.slots[buffer], kind, self._value(place.shared)), offsets

    def _width(self, node: Node) -> int:
        return self.lanes.width if self.lanes.vary(node) else 1


def _entries_written(table: Table, body: Node, loops: Sequence[Dim]) -> list[Sequence[Node]]:
    """Return the positions and then the value of each entry that a turn of the loops writes."""
    if body.op == "scatter":
        return body.attr.terms(body.args)
    return [[*(ops.index(dim) if dim in loops else ops.const(0) for dim in table.dims), body]]


def _roots(stores: Sequence[_Store]) -> list[Node]:
    return [x for *_, x in stores] + [x for _, at, _ in stores for x in at[:2]]


def _rises(key: Node, dim: Dim) -> bool:
    """Return whether a key is the position along `dim` times a stride."""
    position, stride = key.args if key.op == "mul" else (key, ops.const(1))
    return position is ops.index(dim) and stride.op == "const" and stride.attr > 0


def _is_costly(nodes: Collection[Node]) -> bool:
    return any(node.op in REDUCTIONS for node in nodes) or sum(map(op_cost, nodes)) > _CHEAP
