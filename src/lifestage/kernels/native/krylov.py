"""BiCGSTAB for x = b + A x, with a symmetric Gauss-Seidel sweep as its preconditioner.

A sweep follows a state's drift along its grid in one pass, which an unaided Krylov method does
one node at a time. SciPy has no such preconditioner, and its loop in Python would cost more than
the arithmetic. Each row needs the one before it, so this is no plan either, and is written as IR.

With each row divided by its pivot, I - A = I - L - U. The method runs on
(I - L)⁻¹ (I - L - U) (I - U)⁻¹, which one pass up and one down apply, as Eisenstat (1981) found.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from lifestage.kernels.native import jit
from lifestage.kernels.native.builder import Builder, Operand, Value, literal
from lifestage.kernels.native.codegen import ENTRY_POINT
from lifestage.kernels.planned import address_of

_ZERO = literal(0.0)


class Compressed(NamedTuple):
    """A matrix in compressed rows."""

    ends: Any
    columns: Any
    weights: Any


def triangles(
    left: Sequence[np.ndarray], right: Sequence[np.ndarray]
) -> tuple[tuple[np.ndarray, ...], float]:
    """Split A, which is the product of two matrices in compressed rows.

    Returns:
        The pivots, which are one minus the diagonal, with the arrays of L and of U; and the largest
        sum of a row.
    """
    size, ends = len(left[0]) - 1, right[0]
    count = int((ends[1:] - ends[:-1]).take(left[1]).sum()) + 1
    sides = [
        (np.zeros(size + 1, np.int64), np.empty(count, np.uint32), np.empty(count)) for _ in "LU"
    ]
    found, largest = (np.empty(size), *sides[0], *sides[1]), np.full(1, -np.inf)
    given = map(np.ascontiguousarray, (*left, *right), (np.int64, np.int64, np.float64) * 2)
    work = np.zeros(size), np.zeros(size, np.int64), np.empty(size + 1, np.int64)
    _run(_write_triangles, size, *found, *given, largest, *work)
    return found, float(largest[0])


def solve_iteratively(
    matrix: tuple[np.ndarray, ...], right: np.ndarray, tolerance: float, most_steps: int
) -> np.ndarray | None:
    """Return x for the arrays of `triangles`, or None if the residual does not fall enough."""
    scale, size = np.abs(right).max(), len(right)
    x, residual = np.zeros(size), np.ascontiguousarray(right / scale, np.float64)
    control = np.array([tolerance, most_steps, 0.0])
    _run(_write_bicgstab, size, *matrix, control, x, residual, *np.empty((6, size)))
    return x * scale if control[2] else None


def _run(write: Callable[..., None], size: int, *arrays: np.ndarray) -> None:
    slots = np.array([size, *map(address_of, arrays)])
    _compiled(write, *(x.dtype.kind for x in arrays))(address_of(slots))


@cache
def _compiled(write: Callable[..., None], *kinds: str) -> Callable[[int], None]:
    """Return the code that `write` makes of the size, the pivots, L, U and any further arrays."""
    b, slots = Builder(), Value("%slots", "p")
    pivots, *arrays = (
        _Array(b, b.load(b.address(slots, "i", k), "p"), kind) for k, kind in enumerate(kinds, 1)
    )
    lower, upper = Compressed(*arrays[:3]), Compressed(*arrays[3:6])
    write(b, b.load(slots, "i"), pivots, lower, upper, *arrays[6:])
    return jit.load(b.module(ENTRY_POINT, slots))


class _Array:
    """Writes loads and stores. The kind "u" has 32 bits, to spare the memory bus."""

    def __init__(self, b: Builder, base: Value, kind: str) -> None:
        self._b, self._base, self._kind = b, base, "i32" if kind == "u" else kind

    def __getitem__(self, k: Operand) -> Value:
        value = self._b.load(self._b.address(self._base, self._kind, k), self._kind)
        return self._b.cast("zext", value, "i") if self._kind == "i32" else value

    def __setitem__(self, k: Operand, value: Value) -> None:
        value = self._b.cast("trunc", value, "i32") if self._kind == "i32" else value
        self._b.store(self._b.address(self._base, self._kind, k), value)


def _write_triangles(
    b: Builder, size: Value, pivots: _Array, lower: Compressed, upper: Compressed, *given: _Array
) -> None:
    """Add up each row in a dense vector, as Gustavson (1978) does, so that no column repeats."""
    left, right = Compressed(*given[:3]), Compressed(*given[3:6])
    largest, sums, last_rows, listed = given[6:]

    def span(matrix: Compressed, row: Value) -> tuple[Value, Value, int]:
        return matrix.ends[row], matrix.ends[b.add(row, 1)], 1

    def counted(count: Value, condition: Value) -> Value:
        return b.add(count, b.cast("zext", condition, "i"))

    def split(row: Value, before: list[Value]) -> list[Value]:
        after = b.add(row, 1)

        def gather(factor: Value, k: Value, carried: list[Value]) -> list[Value]:
            column, [count] = right.columns[k], carried
            sums[column] = b.add(sums[column], b.mul(factor, right.weights[k]))
            is_new = b.test("ne", last_rows[column], after)
            listed[count], last_rows[column] = column, after
            return [counted(count, is_new)]

        def multiply(k: Value, count: list[Value]) -> list[Value]:
            factor, entries = left.weights[k], span(right, left.columns[k])
            add_row = partial(b.count, entries, count, partial(gather, factor))
            return b.when(b.test("ne", factor, 0.0), add_row, count)

        def store(k: Value, carried: list[Value]) -> list[Value]:
            column, (total, below, above) = listed[k], carried
            weight, sums[column] = sums[column], _ZERO
            # The next entry overwrites this one on the side to which it does not belong.
            for side, at in (lower, below), (upper, above):
                side.columns[at], side.weights[at] = column, b.mul(weight, scale)
            column = b.select(b.test("eq", weight, 0.0), row, column)
            is_below, is_above = b.test("lt", column, row), b.test("lt", row, column)
            return [b.add(total, weight), counted(below, is_below), counted(above, is_above)]

        [count] = b.count(span(left, row), [literal(0)], multiply)
        pivots[row] = pivot = b.sub(1.0, sums[row])
        scale = b.binary("div", 1.0, pivot)
        total, *ends = b.count((0, count, 1), [_ZERO, *before], store)
        lower.ends[after], upper.ends[after] = ends
        largest[0] = b.select(b.test("lt", largest[0], total), total, largest[0])
        return ends

    b.count((0, size, 1), [literal(0)] * 2, split)


def _write_bicgstab(
    b: Builder, size: Value, pivots: _Array, lower: Compressed, upper: Compressed, *vectors: _Array
) -> None:
    """Improve x. `control` has the tolerance and the most steps, and gains 1 on success."""
    control, x, residual, shadow, direction, y, image, other, spare = vectors
    add, sub, mul, tolerance = b.add, b.sub, b.mul, control[0]

    def div(top: Value, bottom: Value) -> Value:
        return b.binary("div", top, bottom)

    def rows(body: Callable[..., Sequence[Value]], count: int = 0) -> list[Value]:
        """Visit each row, and carry `count` numbers along from zero."""
        return b.count((0, size, 1), [_ZERO] * count, lambda row, carried: body(row, *carried))

    def times(side: Compressed, row: Value, vector: _Array) -> Value:
        """Return a row's product. The nearest column comes last, since its entry is the newest."""
        start, stop = side.ends[row], side.ends[add(row, 1)]

        def term(at: list[Value]) -> list[Value]:
            k = at[1] if side is lower else sub(at[1], 1)
            total = add(at[0], mul(side.weights[k], vector[side.columns[k]]))
            return [total, add(k, 1) if side is lower else k]

        first, last = (start, stop) if side is lower else (stop, start)
        return b.repeat([_ZERO, first], lambda at: b.test("ne", at[1], last), term)[0]

    def widest(most: Value, entry: Value) -> Value:
        magnitude = b.intrinsic("fabs", entry)
        return b.select(b.test("lt", most, magnitude), magnitude, most)

    def precondition(row: Value, most: Value, square: Value) -> list[Value]:
        own = add(div(residual[row], pivots[row]), times(lower, row, residual))
        residual[row] = shadow[row] = direction[row] = own
        return [widest(most, own), add(square, mul(own, own))]

    def apply(vector: _Array, into: _Array, against: _Array) -> list[Value]:
        """Fill in the step y that `vector` stands for, and its image. Return that's products."""

        def down(k: Value) -> list[Value]:
            row = sub(sub(size, 1), k)
            y[row] = add(vector[row], times(upper, row, y))
            return []

        def up(row: Value, product: Value, square: Value) -> list[Value]:
            spare[row] = rest = add(sub(vector[row], y[row]), times(lower, row, spare))
            into[row] = own = add(y[row], rest)
            return [add(product, mul(own, against[row])), add(square, mul(own, own))]

        rows(down)
        return rows(up, 2)

    def advance(length: Value, along: _Array) -> Value:
        """Move x along y, and stop if that solves it. Return the residual times its shadow."""

        def move(row: Value, most: Value, product: Value) -> list[Value]:
            x[row] = add(x[row], mul(length, y[row]))
            residual[row] = own = sub(residual[row], mul(length, along[row]))
            return [widest(most, own), add(product, mul(own, shadow[row]))]

        def miss(row: Value, count: Value) -> list[Value]:
            """Count the rows of the given system, not the preconditioned one, that are off."""
            own = mul(pivots[row], sub(residual[row], times(lower, row, residual)))
            return [
                add(count, b.select(b.test("le", b.intrinsic("fabs", own), tolerance), 0.0, 1.0))
            ]

        def finish() -> list[Value]:
            is_solved = b.test("eq", rows(miss, 1)[0], 0.0)
            control[2] = b.select(is_solved, 1.0, 0.0)
            b.leave_if(is_solved)
            return []

        most, product = rows(move, 2)
        b.when(b.test("le", most, mul(tolerance, largest)), finish, [])
        return product

    def is_usable(number: Value) -> Value:
        magnitude = b.intrinsic("fabs", number)
        return b.binary("and", b.test("lt", 0.0, magnitude), b.test("lt", magnitude, np.inf))

    def restart() -> list[Value]:
        def copy(row: Value, square: Value) -> list[Value]:
            shadow[row] = own = residual[row]
            return [add(square, mul(own, own))]

        [product] = rows(copy, 1)
        b.leave_if(b.binary("xor", is_usable(product), True))
        return [product, _ZERO]

    def step(_: Value, before: list[Value]) -> list[Value]:
        alpha = div(before[0], apply(direction, image, shadow)[0])
        advance(alpha, image)
        omega = div(*apply(residual, other, residual))
        product = advance(omega, other)
        beta = div(mul(div(product, before[0]), alpha), omega)
        has_broken_down = b.binary("xor", is_usable(beta), True)
        product, beta = b.when(has_broken_down, restart, [product, beta], is_likely=False)

        def turn(row: Value) -> list[Value]:
            kept = mul(beta, sub(direction[row], mul(omega, image[row])))
            direction[row] = add(residual[row], kept)
            return []

        rows(turn)
        return [product]

    largest, product = rows(precondition, 2)
    b.count((0, b.cast("fptosi", control[1], "i"), 1), [product], step)
