"""Fixed loops over the columns of a panel, which take NumPy many passes on one core."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from math import pi
from typing import Any

import numpy as np

from lifestage.kernels.native import jit, threads
from lifestage.kernels.native.builder import Builder, Value, literal
from lifestage.kernels.native.codegen import COUNTER, ENTRY_POINT, N_TASKS, Code
from lifestage.kernels.native.cores import thread_count
from lifestage.kernels.planned import address_of
from lifestage.planner.expr import SUBJECTS

_LANES = 8
# The variates in one task, and the rows: so few that their part of a column stays in the cache.
_VARIATES_PER_TASK, _ROWS_PER_TASK = 512, 16384
# The tasks that are worth one more thread.
_TASKS_PER_THREAD = 4
_INCREMENT = 0x9E3779B97F4A7C15
_ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)
_BITS_OF_ONE = 0x3FF << 52
_KINDS = {1: "i8", 4: "i32", 8: "i"}


def split_mix(start: int, counts: np.ndarray, logs: np.ndarray | None = None) -> np.ndarray:
    """Return the SplitMix64 sequence so many steps from `start`, strictly between 0 and 1.

    With `logs`, each number u becomes sqrt(-2 log) sin(pi (u - 1/2)), as Box and Muller have it.
    """
    size = len(counts)
    steps, variates = np.ascontiguousarray(counts, np.int64), np.empty(size)
    is_normal, radii = (
        logs is not None,
        variates if logs is None else np.ascontiguousarray(logs, float),
    )
    assert len(radii) == size
    arguments = _signed(start), size, *map(address_of, (steps, variates, radii))
    tasks = -(-size // _VARIATES_PER_TASK)
    _run(_compiled(_write_variates, is_normal), tasks, arguments, is_shared=is_normal)
    return variates


class Scatter:
    """Fills columns from parts, each of which has its own rows. It is fastest if those rise.

    Args:
        rows: For each part, contiguous int64. Together they name each row once.
    """

    def __init__(self, rows: Sequence[np.ndarray]) -> None:
        self._rows, self._lengths = rows, [*map(len, rows)]
        self._table = np.array([[*map(address_of, rows)], *[self._lengths] * 3], np.int64)

    @staticmethod
    def takes(dtype: np.dtype) -> bool:
        """Return whether it can fill a column of this type."""
        return dtype.itemsize in _KINDS and not dtype.hasobject

    def __call__(self, parts: Sequence[Any], dtype: np.dtype) -> np.ndarray:
        """Return the column, given for each part a vector, or one number for all its rows."""
        sources = [np.asarray(part, dtype, "C") for part in parts]
        if any(x.ndim and len(x) < n for x, n in zip(sources, self._lengths, strict=True)):
            raise ValueError("A column of the panel has fewer entries than subjects.")
        column, table = np.empty(sum(self._lengths), dtype), self._table.copy()
        table[2:] = [*map(address_of, sources)], [source.ndim > 0 for source in sources]
        arguments = address_of(column), address_of(table), len(sources)
        function = _compiled(_write_scatter, _KINDS[dtype.itemsize])
        _run(function, -(-len(column) // _ROWS_PER_TASK), arguments, is_shared=True)
        return column


def _write_variates(
    is_normal: bool, b: Builder, task: Value, _: Value, argument: Callable[[int, str], Value]
) -> None:
    start, size, steps, variates, logs = map(argument, range(5), "iippp")
    first = b.mul(task, _VARIATES_PER_TASK)
    stop = b.intrinsic("smin", b.add(first, _VARIATES_PER_TASK), size)

    def stirred(bits: Value, shift: int) -> Value:
        return b.binary("xor", bits, b.binary("lshr", bits, shift))

    def draw(lanes: int, k: Value, _: list[Value]) -> list[Value]:
        counts = b.load(b.address(steps, "i", k), "i", lanes)
        bits = b.add(b.mul(counts, _signed(_INCREMENT)), start)
        for shift, multiplier in _ROUNDS:
            bits = b.mul(stirred(bits, shift), _signed(multiplier))
        bits = b.binary("or", b.binary("lshr", stirred(bits, 31), 12), _BITS_OF_ONE)
        # 52 bits and a half fit a float exactly, so neither end can be reached by rounding.
        variate = b.sub(b.cast("bitcast", bits, "f"), 1 - 2.0**-53)
        b.store(
            b.address(variates, "f", k), b.mul(pi, b.sub(variate, 0.5)) if is_normal else variate
        )
        return []

    def take_sine(k: Value, _: list[Value]) -> list[Value]:
        place = b.address(variates, "f", k)
        b.store(place, b.call("sin", [b.load(place, "f")], Value("", "f")))
        return []

    def stretch(lanes: int, k: Value, _: list[Value]) -> list[Value]:
        place, log = b.address(variates, "f", k), b.load(b.address(logs, "f", k), "f", lanes)
        b.store(place, b.mul(b.intrinsic("sqrt", b.mul(-2.0, log)), b.load(place, "f", lanes)))
        return []

    def on_lanes(body: Callable[..., list[Value]]) -> None:
        whole = b.binary("and", stop, -_LANES)
        b.count((first, whole, _LANES), [], partial(body, _LANES))
        b.count((whole, stop, 1), [], partial(body, 1))

    on_lanes(draw)
    if is_normal:
        b.count((first, stop, 1), [], take_sine)
        on_lanes(stretch)


def _write_scatter(
    kind: str, b: Builder, task: Value, n_tasks: Value, argument: Callable[[int, str], Value]
) -> None:
    column, table, n_parts = map(argument, range(3), "ppi")

    def copy_share(part: Value, _: list[Value]) -> list[Value]:
        rows, count, source, stride = (
            b.load(b.address(table, "i", b.add(b.mul(n_parts, k), part)), x)
            for k, x in enumerate("pipi")
        )

        def copy(k: Value, _: list[Value]) -> list[Value]:
            place = b.address(column, kind, b.load(b.address(rows, "i", k), "i"))
            b.store(place, b.load(b.address(source, kind, b.mul(k, stride)), kind))
            return []

        first, stop = (b.binary("div", b.mul(count, x), n_tasks) for x in (task, b.add(task, 1)))
        return b.count((first, stop, 1), [], copy)

    b.count((0, n_parts, 1), [], copy_share)


@cache
def _compiled(write: Callable[..., None], detail: object) -> Callable[[int], None]:
    """Return a function that `threads` can run as it does a nest."""
    b, slots = Builder(), Value("%slots", "p")
    n_tasks, body = b.load(b.address(slots, "i", N_TASKS), "i"), partial(write, detail)

    def argument(k: int, kind: str) -> Value:
        return b.load(b.address(slots, "i", len(_header(0)) + k), kind)

    def claim() -> Value:
        return b.emit(
            f"atomicrmw add {b.address(slots, 'i', COUNTER)}, {literal(1)} monotonic", "i"
        )

    def work(tasks: list[Value]) -> list[Value]:
        body(b, tasks[0], n_tasks, argument)
        return [claim()]

    b.repeat([claim()], lambda tasks: b.test("lt", tasks[0], n_tasks), work)
    return jit.load(b.module(ENTRY_POINT, slots, Value("%helper", "i")))


def _run(
    function: Callable[[int], None], tasks: int, arguments: Sequence[int], *, is_shared: bool
) -> None:
    slots = [*_header(tasks), *arguments]
    most = min(thread_count(), tasks // _TASKS_PER_THREAD) if is_shared else 1
    if most < 2:
        call = np.array(slots, np.int64)
        function(address_of(call))
        return
    record = threads.record(function, len(slots), _TASKS_PER_THREAD)
    call = np.array([*[0] * threads.CALL_SLOTS, *record, *slots, 0], np.int64)
    threads.run(_runner(), call, SUBJECTS.size, most)


_runner = cache(threads.load_runner)


@lru_cache(maxsize=64)
def _header(tasks: int) -> list[int]:
    return Code("", (), tasks).slots(grain=1)


def _signed(bits: int) -> int:
    return bits - (bits >> 63 << 64)
