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


class Triangle(NamedTuple):
    """L or U in compressed rows."""

    ends: Any
    columns: Any
    weights: Any


def triangles(ends: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the pivots, which are one minus the diagonal, and then the arrays of L and of U."""
    size, count = len(ends) - 1, len(columns)
    sides = [
        (np.zeros(size + 1, np.int64), np.empty(count, np.uint32), np.empty(count)) for _ in "LU"
    ]
    found = np.empty(size), *sides[0], *sides[1]
    given = map(np.ascontiguousarray, (ends, columns, weights), (np.int64, np.int64, np.float64))
    _run(_write_triangles, size, *found, *given)
    return found


def solve_iteratively(
    matrix: tuple[np.ndarray, ...], right: np.ndarray, tolerance: float, most_steps: int
) -> np.ndarray | None:
    """Return x for the result of `triangles`, or None if the residual does not fall enough."""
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
    write(b, b.load(slots, "i"), pivots, Triangle(*arrays[:3]), Triangle(*arrays[3:6]), *arrays[6:])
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
    b: Builder, size: Value, pivots: _Array, lower: Triangle, upper: Triangle, *given: _Array
) -> None:
    ends, columns, weights = given

    def split(row: Value, before: list[Value]) -> list[Value]:
        def copy(k: Value, carried: list[Value]) -> list[Value]:
            column, weight, (below, above, pivot) = columns[k], weights[k], carried

            def append(side: Triangle, belongs: Value, at: Value) -> Value:
                def store() -> list[Value]:
                    side.columns[at], side.weights[at] = column, weight
                    return [b.add(at, 1)]

                return b.when(b.binary("and", belongs, b.test("ne", weight, 0.0)), store, [at])[0]

            return [
                append(lower, b.test("lt", column, row), below),
                append(upper, b.test("lt", row, column), above),
                *b.when(b.test("eq", column, row), lambda: [b.sub(pivot, weight)], [pivot]),
            ]

        def divide(side: Triangle, k: Value, _: list[Value]) -> list[Value]:
            side.weights[k] = b.binary("div", side.weights[k], pivot)
            return []

        after = b.add(row, 1)
        *counts, pivot = b.count((ends[row], ends[after], 1), [*before, literal(1.0)], copy)
        pivots[row] = pivot
        for side, start, stop in zip((lower, upper), before, counts, strict=True):
            side.ends[after] = stop
            span = start, b.select(b.test("eq", pivot, 1.0), start, stop), 1
            b.count(span, [], partial(divide, side))
        return counts

    b.count((0, size, 1), [literal(0)] * 2, split)


def _write_bicgstab(
    b: Builder, size: Value, pivots: _Array, lower: Triangle, upper: Triangle, *vectors: _Array
) -> None:
    """Improve x. `control` has the tolerance and the most steps, and gains 1 on success."""
    control, x, residual, shadow, direction, y, image, other, spare = vectors
    add, sub, mul, tolerance = b.add, b.sub, b.mul, control[0]

    def div(top: Value, bottom: Value) -> Value:
        return b.binary("div", top, bottom)

    def rows(body: Callable[..., Sequence[Value]], count: int = 0) -> list[Value]:
        """Visit each row, and carry `count` numbers along from zero."""
        return b.count((0, size, 1), [_ZERO] * count, lambda row, carried: body(row, *carried))

    def times(side: Triangle, row: Value, vector: _Array) -> Value:
        def term(k: Value, total: list[Value]) -> list[Value]:
            return [add(total[0], mul(side.weights[k], vector[side.columns[k]]))]

        return b.count((side.ends[row], side.ends[add(row, 1)], 1), [_ZERO], term)[0]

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
