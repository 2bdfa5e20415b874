"""The two algorithms of pruning, in LLVM IR: a concave envelope, and a search that stops early."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf, nan

from lifestage.kernels.native.builder import Builder, Operand, Value, literal, ramp
from lifestage.planner.expr import BLOCK

# In place of a position to start from.
NO_HINT = -1
# The fewest visits that are worth testing the ceiling of their block.
_WORTH_A_TEST = 3

# The fields of a corner of the envelope. The slope is that of the edge that ends there.
_X, _Y, _SLOPE, _POSITION = range(4)


def write_envelope(
    b: Builder, row: Value, size: int, point: Callable[[Value], Sequence[Value]], shift: Value
) -> None:
    """Store the intercept and slope of the envelope's edge at each of `size` points.

    Points at minus infinity are passed over. NaN or plus infinity makes every intercept NaN.

    Args:
        b: Where to write the code.
        row: The address of room for six floats per point. The results come first.
        size: The number of points.
        point: Returns x and y at a position; x rises.
        shift: How far each line is moved sideways, in the direction that raises it.
    """
    corners = b.address(row, "f", 2 * size)

    def field(corner: Operand, k: int) -> Value:
        return b.address(corners, "f", b.add(b.mul(corner, 4), k))

    def get(corner: Operand, k: int) -> Value:
        return b.load(field(corner, k), "i" if k == _POSITION else "f")

    def put(corner: Operand, *fields: Operand) -> None:
        for k, value in enumerate(fields):
            b.store(field(corner, k), literal(value))

    def add_point(position: Value, carried: list[Value]) -> list[Value]:
        (count, is_odd), (x, y) = carried, point(position)

        def slope_from(corner: Value) -> Value:
            return b.binary("div", b.sub(y, get(corner, _Y)), b.sub(x, get(corner, _X)))

        def drop(state: list[Value]) -> list[Value]:
            return [top := b.sub(state[0], 1), slope_from(top)]

        def push() -> list[Value]:
            # The first corner's slope is NaN, so it is never dropped.
            top, slope = b.when(
                b.test("lt", 0, count),
                lambda: b.repeat(
                    drop([count]), lambda s: b.test("le", get(s[0], _SLOPE), s[1]), drop
                ),
                [literal(-1), literal(nan)],
            )
            put(b.add(top, 1), x, y, slope, position)
            return [b.add(top, 2)]

        (count,) = b.when(b.test("lt", -inf, y), push, [count])
        return [count, b.binary("or", is_odd, b.test("uge", y, inf))]

    put(0, 0.0, -inf, nan, 0)
    count, is_odd = b.count((0, size, 1), [literal(0), literal(False)], add_point)

    def add_level_edge() -> list[Operand]:
        put(1, get(0, _X), get(0, _Y), 0.0, 0)
        return [2]

    (count,) = b.when(b.test("lt", count, 2), add_level_edge, [count], is_likely=False)
    b.store(field(b.sub(count, 1), _POSITION), literal(size))
    poison = b.select(is_odd, nan, 0.0)

    def add_edge(corner: Value, start: list[Value]) -> list[Value]:
        slope, stop = get(corner, _SLOPE), get(corner, _POSITION)
        through = b.sub(get(corner, _Y), b.mul(slope, get(corner, _X)))
        intercept = b.add(through, b.add(b.mul(b.intrinsic("fabs", slope), shift), poison))

        def store(position: Value, _: list[Value]) -> list[Value]:
            for k, value in enumerate((intercept, slope)):
                b.store(b.address(row, "f", b.add(b.mul(position, 2), k)), value)
            return []

        b.count((start[0], stop, 1), [], store)
        return [stop]

    b.count((1, count, 1), [literal(0)], add_edge)


@dataclass(frozen=True)
class Search:
    """A search over the positions along an action, up from a start and then down from it.

    Attributes:
        b: Where to write the code.
        spans: Each lane's start and stop.
        step: The number of positions that the lanes hold, if they run along the action; else 1.
        visit: Updates the carried values, of which the best Q is the first, at a position.
        bound: Returns the lanes' positions, and their concave bounds, at a position.
        ceiling: Returns what no Q exceeds in the block from a position on.
        is_unproven: Whether some lane has no bound, so that no test is worth making.
        roams: Whether the lanes are states that each have a position of their own.
    """

    b: Builder
    spans: tuple[Value, Value]
    step: int
    visit: Callable[[Value, list[Value]], Sequence[Operand]]
    bound: Callable[[Value], tuple[Value, Value]]
    ceiling: Callable[[Value], Value] | None
    is_unproven: Value
    roams: bool = False

    def run(self, guess: Value, carried: list[Value]) -> tuple[Value, list[Value]]:
        """Return roughly where each state has its maximum, and the carried values."""
        b, step, lanes = self.b, self.step, carried[0].lanes
        low, high = b.across("smin", self.spans[0]), b.across("smax", self.spans[1])
        guess = b.select(self.is_unproven, low, guess)
        is_cold = b.test("eq", b.lane(guess, 0), NO_HINT)
        (guess,) = b.when(is_cold, lambda: [self._peak(low, high)], [guess], is_likely=False)
        guess = self._within(guess, *((low, high) if step > 1 else self.spans))
        origin, length = self._window(guess, low, high)
        origin = b.select(self.is_unproven, b.intrinsic("smin", origin, low), origin)
        length = b.select(self.is_unproven, b.sub(high, origin), length)
        limits = self.spans if self.roams else (low, high)

        def one_way(is_down: Value, state: list[Value]) -> list[Value]:
            is_up = b.test("eq", is_down, 0)
            stride, sure = b.select(is_up, step, -step), b.select(is_up, length, 0)
            first = b.select(is_up, origin, b.sub(origin, step))
            room = b.select(is_up, b.sub(limits[1], origin), b.sub(origin, limits[0]))
            trips = b.binary("div", b.add(b.across("smax", room), step - 1), step)

            def position(trip: Value) -> Value:
                at = b.add(first, b.mul(trip, stride))
                return self._within(at, *limits) if self.roams else b.intrinsic("smax", at, 0)

            def visit(trip: Value, before: list[Value]) -> list[Operand]:
                after = self.visit(at := position(trip), before[1:])
                return [b.select(b.test("lt", before[1], after[0]), at, before[0]), *after]

            def block(stop: Value, state: list[Value]) -> list[Value]:
                """Skip a block of positions, or else visit them."""
                done, *before = state
                end = b.intrinsic("smin", b.add(done, BLOCK), stop)

                def test() -> list[Value]:
                    first = b.sub(position(done), b.select(is_up, 0, BLOCK - 1))
                    has_room = b.test("lt", done, room) if self.roams else literal(True)
                    return [self._may_win(b.intrinsic("smax", first, 0), before[1], has_room)]

                is_long = b.test("le", b.add(b.intrinsic("smax", done, sure), _WORTH_A_TEST), end)
                (is_open,) = b.when(is_long, test, [literal(True)])
                after = b.count((done, b.select(is_open, end, done), 1), before, visit)
                return [b.select(is_open, end, b.add(done, BLOCK)), *after]

            def stretch(state: list[Value]) -> list[Value]:
                """Visit some positions, then test the next. Longer runs are tested less often."""
                _, done, length, *before = state
                stop = b.intrinsic("smin", b.add(done, length), trips)
                if self.ceiling and step == 1:
                    is_left = partial(b.test, "lt", right=stop)
                    stop, *after = b.repeat(
                        [done, *before], lambda x: is_left(x[0]), partial(block, stop)
                    )
                else:
                    after = b.count((done, stop, 1), before, visit)

                def test() -> list[Value]:
                    has_room = b.test("lt", stop, room) if self.roams else literal(True)
                    return [self._is_open(position(stop), is_up, self._best(after[1]), has_room)]

                (goes_on,) = b.when(b.test("lt", stop, trips), test, [literal(False)])
                return [goes_on, stop, b.add(b.binary("ashr", b.sub(stop, sure), 1), 1), *after]

            return b.repeat([literal(True), literal(0), sure, *state], _first, stretch)[3:]

        found, *carried = b.count((0, 2, 1), [b.widen(guess, lanes), *carried], one_way)
        if step > 1:  # The next search should have the best lane in its middle.
            centred = b.add(b.sub(found, step // 2), ramp(step))
            is_best = b.test("eq", carried[0], self._best(carried[0]))
            found = b.across("smax", b.intrinsic("smax", b.select(is_best, centred, 0), 0))
        return found, carried

    def _within(self, position: Value, start: Value, stop: Value) -> Value:
        """Return the nearest position in a span, or one in bounds if the span is empty."""
        b = self.b
        position = b.intrinsic("smin", b.intrinsic("smax", position, start), b.sub(stop, self.step))
        return b.intrinsic("smax", position, 0)

    def _window(self, guess: Value, low: Value, high: Value) -> tuple[Value, Operand]:
        """Return where to start, and how many iterations to take before the first test."""
        b = self.b
        if self.roams or guess.lanes == 1:
            return guess, 1
        counts = b.test("lt", *self.spans)
        first = b.across("smin", b.select(counts, guess, high))
        last = b.across("smax", b.select(counts, guess, low))
        return first, b.intrinsic("smax", b.add(b.sub(last, first), 1), 1)

    def _is_open(self, position: Value, is_up: Value, best: Value, is_ahead: Value) -> Value:
        """Return whether some lane may find its maximum at `position` or beyond."""
        b = self.b
        positions, bound = self.bound(position)
        if not self.roams:
            ahead = b.test("lt", positions, self.spans[1]), b.test("le", self.spans[0], positions)
            is_ahead = b.select(is_up, *ahead)
        return b.across("or", b.binary("and", is_ahead, b.test("uge", bound, best)))

    def _may_win(self, first: Value, best: Value, has_room: Value) -> Value:
        """Return whether some lane may find its maximum in the block from `first` on."""
        assert self.ceiling is not None
        b, (start, stop), end = self.b, self.spans, self.b.add(first, BLOCK)
        overlaps = b.binary("and", b.test("lt", first, stop), b.test("lt", start, end))
        sticks_out = b.binary("or", b.test("lt", first, start), b.test("lt", stop, end))
        is_high = b.binary("or", sticks_out, b.test("uge", self.ceiling(first), best))
        return b.across("or", b.binary("and", b.binary("and", overlaps, has_room), is_high))

    def _peak(self, low: Value, high: Value) -> Value:
        """Return roughly where the bound is highest, by bisection."""
        b, step = self.b, self.step

        def height(position: Value, earlier: list[Value]) -> list[Value]:
            positions, bound = self.bound(
                b.widen(position, self.spans[0].lanes) if self.roams else position
            )
            tests = b.test("le", self.spans[0], positions), b.test("lt", positions, self.spans[1])
            counts = b.binary("and", b.binary("and", *tests), b.test("eq", bound, bound))
            return [earlier[1], b.across("fmax", b.select(counts, bound, -inf))]

        def halve(ends: list[Value]) -> list[Value]:
            middle = b.binary("lshr", b.add(*ends), 1)
            probes = b.sub(middle, step), b.add(middle, 1), step
            rises = b.test("lt", *b.count(probes, [literal(0.0)] * 2, height))
            return [b.select(rises, middle, ends[0]), b.select(rises, ends[1], middle)]

        ends = b.repeat([low, high], lambda x: b.test("lt", 2 * step, b.sub(x[1], x[0])), halve)
        return b.binary("ashr", b.sub(b.add(*ends), step), 1)

    def _best(self, lanes: Value) -> Value:
        return self.b.across("fmax", lanes) if self.step > 1 else lanes


def _first(values: list[Value]) -> Value:
    return values[0]
