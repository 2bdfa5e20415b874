"""Run a plan natively: give each table its memory, and call the nests in order."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from lifestage.kernels.native import jit
from lifestage.kernels.native.codegen import HEADER_SLOTS, generate, is_passed_by_value
from lifestage.kernels.native.layout import Layout
from lifestage.kernels.native.threads import run_together, thread_count
from lifestage.kernels.planned import aligned_empty, array_of, has_subjects, padded
from lifestage.planner.expr import DTYPES, SUBJECTS, Buffer, Table
from lifestage.planner.plan import Nest, Plan
from lifestage.problem import StepInputs

# Instructions that make it worth waking one more thread, and that a thread takes at a time.
_WORK_PER_THREAD = 400_000
_WORK_PER_GRAB = 40_000
# Subjects are padded to a multiple of this, which every vector width divides.
_SUBJECT_MULTIPLE = 16

# Holds the intermediate tables. All plans share it, so memory is that of the largest.
_scratch = threading.local()


@dataclass(frozen=True)
class _NativeNest:
    """A compiled nest: its function, and where its buffers are in the plan's list."""

    function: Callable[[int], None]
    slots: np.ndarray
    tasks: int
    work_per_task: float


class NativeProgram:
    """A compiled plan.

    Args:
        plan: The loop nests.
        width: The number of vector lanes, by default the processor's.
    """

    def __init__(self, plan: Plan, width: int | None = None) -> None:
        self.plan = plan
        self.layout = Layout(plan, width or jit.vector_width())
        buffers = [buffer for nest in plan.nests for buffer in (*nest.reads, *nest.tables)]
        self.slot = {buffer: k for k, buffer in enumerate(dict.fromkeys(buffers))}
        self.given = [buffer for buffer in self.slot if not isinstance(buffer, Table)]
        self.offsets: dict[Buffer, int] = {}
        self.scratch_bytes = 0
        for table in self.slot:
            if isinstance(table, Table) and table not in plan.results:
                self.offsets[table] = self.scratch_bytes
                self.scratch_bytes += ceil(self._bytes(table) / 64) * 64
        self.nests = {nest: self._compile(nest) for nest in plan.nests}
        self.once = [nest for nest in plan.nests if SUBJECTS not in nest.loops]
        self.per_block = [nest for nest in plan.nests if SUBJECTS in nest.loops]

    def __call__(
        self, inputs: StepInputs, points: Mapping[str, np.ndarray], count: int
    ) -> list[np.ndarray]:
        """Return the plan's results, for `count` subjects if it runs over them."""
        rows = ceil(count / _SUBJECT_MULTIPLE) * _SUBJECT_MULTIPLE
        arrays: dict[Buffer, np.ndarray] = {}
        buffer: Buffer
        for buffer in self.given:
            array = array_of(buffer, inputs, points)
            arrays[buffer] = padded(array, rows) if has_subjects(buffer) else array
        for table in self.plan.results:
            shape = (rows, *table.shape[1:]) if has_subjects(table) else table.shape
            arrays[table] = aligned_empty(shape, DTYPES[table.kind])

        scratch = _scratch_of(self.scratch_bytes)
        base = _address(scratch)
        addresses = np.empty(len(self.slot), np.int64)
        for buffer, offset in self.offsets.items():
            addresses[self.slot[buffer]] = base + offset
        for buffer, array in arrays.items():
            if not is_passed_by_value(buffer):
                addresses[self.slot[buffer]] = _address(array)
            else:
                addresses[self.slot[buffer]] = array.view(np.int64) if buffer.kind == "f" else array

        threads = thread_count()
        for nest in self.once:
            self._run(nest, addresses, (arrays, scratch), 1.0, threads)
        moving = [buffer for buffer in arrays if has_subjects(buffer)]
        for start in range(0, rows, SUBJECTS.size):
            block = {buffer: arrays[buffer][start : start + SUBJECTS.size] for buffer in moving}
            for buffer, array in block.items():
                addresses[self.slot[buffer]] = _address(array)
            share = min(1.0, (rows - start) / SUBJECTS.size)
            for nest in self.per_block:
                self._run(nest, addresses, (arrays | block, scratch), share, threads)
        return [arrays[t][:count] if has_subjects(t) else arrays[t] for t in self.plan.results]

    def _compile(self, nest: Nest) -> "_NativeNest | Callable[..., list[Any]]":
        if nest.foreign:
            from lifestage.kernels.xla import compile_nests

            return compile_nests([nest], nest.tables)
        code = generate(nest, self.layout)
        slots = np.array([0] * HEADER_SLOTS + [self.slot[buffer] for buffer in code.buffers])
        work = max(1.0, self.layout.work[nest] / code.tasks)
        return _NativeNest(jit.load(code.text), slots, code.tasks, work)

    def _run(
        self,
        nest: Nest,
        addresses: np.ndarray,
        memory: tuple[dict[Buffer, np.ndarray], np.ndarray],
        share: float,
        threads: int,
    ) -> None:
        """Run a nest, on the first `share` of a block of subjects."""
        compiled = self.nests[nest]
        if not isinstance(compiled, _NativeNest):
            results = compiled({buffer: self._whole(buffer, *memory) for buffer in nest.reads})
            for table, result in zip(nest.tables, results, strict=True):
                view = self._view(table, *memory)
                view[...] = np.asarray(result)[: len(view)] if table.dims else result
            return
        tasks = round(compiled.tasks * share)
        threads = min(threads, tasks, 1 + int(tasks * compiled.work_per_task / _WORK_PER_THREAD))
        slots = addresses[compiled.slots]
        slots[:HEADER_SLOTS] = 0, tasks, ceil(_WORK_PER_GRAB / compiled.work_per_task)
        run_together(compiled.function, _address(slots), threads, keep=(slots, memory))

    def _view(
        self, buffer: Buffer, arrays: dict[Buffer, np.ndarray], scratch: np.ndarray
    ) -> np.ndarray:
        if buffer in arrays:
            return arrays[buffer]
        dtype = DTYPES[buffer.kind]
        strides = [stride * dtype.itemsize for stride in self.layout.strides(buffer)]
        return np.ndarray(buffer.shape, dtype, scratch.data, self.offsets[buffer], strides)

    def _whole(
        self, buffer: Buffer, arrays: dict[Buffer, np.ndarray], scratch: np.ndarray
    ) -> np.ndarray:
        """Return a buffer at the shape that XLA compiled for."""
        view = self._view(buffer, arrays, scratch)
        return padded(view, SUBJECTS.size) if has_subjects(buffer) else view

    def _bytes(self, table: Table) -> int:
        extents = zip(table.shape, self.layout.strides(table), strict=True)
        return max((n * stride for n, stride in extents), default=1) * DTYPES[table.kind].itemsize


def _scratch_of(size: int) -> np.ndarray:
    if getattr(_scratch, "memory", np.empty(0)).size <= size:
        _scratch.memory = aligned_empty((size + 1,), np.dtype(np.uint8))
    return _scratch.memory


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]
