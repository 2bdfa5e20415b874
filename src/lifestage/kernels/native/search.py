"""The two algorithms of pruning, in LLVM IR: a concave envelope, and a search that stops early."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, nan

from lifestage.kernels.native.builder import Builder, Operand, Value, literal

# In place of a position to start from.
NO_HINT = -1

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
    """

    b: Builder
    spans: tuple[Value, Value]
    step: int
    visit: Callable[[Value, list[Value]], Sequence[Operand]]
    bound: Callable[[Value], tuple[Value, Value]]

    def run(self, hint: Value, carried: list[Value]) -> tuple[Value, list[Value]]:
        """Return where the next search should start, and the carried values.

        The hint decides only how long the search takes.
        """
        b, step = self.b, self.step
        low, high = b.across("smin", self.spans[0]), b.across("smax", self.spans[1])
        is_cold = b.test("eq", hint, NO_HINT)
        (origin,) = b.when(is_cold, lambda: [self._peak(low, high)], [hint])
        origin = b.intrinsic("smax", b.intrinsic("smin", origin, b.sub(high, step)), low)

        def one_way(is_down: Value, state: list[Value]) -> list[Value]:
            is_up = b.test("eq", is_down, 0)
            stride = b.select(is_up, step, -step)
            first = b.select(is_up, origin, b.sub(origin, step))
            room = b.select(is_up, b.sub(high, origin), b.sub(origin, low))
            trips = b.binary("div", b.add(room, step - 1), step)

            def position(trip: Value) -> Value:
                return b.intrinsic("smax", b.add(first, b.mul(trip, stride)), 0)

            def stretch(state: list[Value]) -> list[Value]:
                """Visit some positions, then test the next. Longer runs are tested less often."""
                _, done, length, hint, *before = state
                stop = b.intrinsic("smin", b.add(done, length), trips)
                after = b.count((done, stop, 1), before, lambda k, x: self.visit(position(k), x))
                best = self._best(after[0])
                has_risen = b.across("or", b.test("lt", self._best(before[0]), best))
                hint = b.select(has_risen, position(b.sub(stop, 1)), hint)
                (goes_on,) = b.when(
                    b.test("lt", stop, trips),
                    lambda: [self._is_open(position(stop), is_up, best)],
                    [literal(False)],
                )
                return [goes_on, stop, b.add(b.binary("lshr", stop, 1), 1), hint, *after]

            length = b.select(is_up, 1 if step > 1 else 2, 0)
            return b.repeat([literal(True), literal(0), length, *state], _first, stretch)[3:]

        hint, *carried = b.count((0, 2, 1), [origin, *carried], one_way)
        return hint, carried

    def _is_open(self, position: Value, is_up: Value, best: Value) -> Value:
        """Return whether some lane may find its maximum at `position` or beyond."""
        b = self.b
        positions, bound = self.bound(position)
        is_ahead = b.select(
            is_up, b.test("lt", positions, self.spans[1]), b.test("le", self.spans[0], positions)
        )
        return b.across("or", b.binary("and", is_ahead, b.test("uge", bound, best)))

    def _peak(self, low: Value, high: Value) -> Value:
        """Return roughly where the bound is highest, by bisection."""
        b, step = self.b, self.step

        def height(position: Value, earlier: list[Value]) -> list[Value]:
            positions, bound = self.bound(position)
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
