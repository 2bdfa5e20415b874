"""Run a plan natively: give each table its memory, and call the nests in order."""

import threading
from collections.abc import Callable
from ctypes import c_size_t
from math import ceil
from typing import NamedTuple

import numpy as np

from lifestage.kernels.interface import Points
from lifestage.kernels.native import jit
from lifestage.kernels.native.codegen import HEADER_SLOTS, generate, is_passed_by_value
from lifestage.kernels.native.layout import Layout
from lifestage.kernels.native.threads import run_together, thread_count
from lifestage.kernels.planned import aligned_empty, array_of, has_subjects, padded
from lifestage.kernels.xla import compile_nests
from lifestage.planner.expr import DTYPES, SUBJECTS, Buffer, Table
from lifestage.planner.plan import Nest, Plan
from lifestage.problem import StepInputs

# Instructions that make it worth waking one more thread, and that a thread takes at a time.
_WORK_PER_THREAD = 400_000
_WORK_PER_GRAB = 40_000
# Subjects are padded to a multiple of this, which every number of lanes divides.
_SUBJECT_MULTIPLE = 16

# Holds the intermediate tables. All plans share it, so memory is that of the largest.
_scratch = threading.local()


class _Frame(NamedTuple):
    """The memory of one run, or of one block of its subjects.

    Attributes:
        arrays: The inputs and the results, in the order of the program's buffers.
        scratch: Holds the other tables.
        addresses: The address of each buffer, or the value of a scalar input.
        n_subjects: The number of subjects in the block.
    """

    arrays: list[np.ndarray]
    scratch: np.ndarray
    addresses: np.ndarray
    n_subjects: int


class NativeProgram:
    """A compiled plan.

    Args:
        plan: The loop nests.
        width: The number of floats in a vector register, by default the processor's.
    """

    def __init__(self, plan: Plan, width: int | None = None) -> None:
        self.layout = Layout(plan, width or jit.vector_width())
        used = dict.fromkeys(b for nest in plan.nests for b in (*nest.reads, *nest.tables))
        self.given = [buffer for buffer in used if not isinstance(buffer, Table)]
        self.results = list(dict.fromkeys(plan.results))
        outside: list[Buffer] = [*self.given, *self.results]
        inside = [table for table in used if table not in outside]
        self.slot = {buffer: k for k, buffer in enumerate(outside + inside)}
        self.returned = [self.slot[table] for table in plan.results]
        self.by_value = [is_passed_by_value(buffer) for buffer in outside]
        self.moving = [k for k, buffer in enumerate(outside) if has_subjects(buffer)]
        ends = np.cumsum([0] * (len(outside) + 1) + [self._bytes(table) for table in inside])
        self.offsets, self.scratch_bytes = ends[:-1], int(ends[-1])
        self.once = [self._compile(nest) for nest in plan.nests if SUBJECTS not in nest.loops]
        self.per_block = [self._compile(nest) for nest in plan.nests if SUBJECTS in nest.loops]

    def __call__(self, inputs: StepInputs, points: Points, count: int) -> list[np.ndarray]:
        """Return the plan's results, for `count` subjects if it runs over them."""
        rows = ceil(count / _SUBJECT_MULTIPLE) * _SUBJECT_MULTIPLE
        arrays = [array_of(buffer, inputs, points) for buffer in self.given]
        for table in self.results:
            shape = (rows, *table.shape[1:]) if count else table.shape
            arrays.append(aligned_empty(shape, DTYPES[table.kind]))
        for k in self.moving:
            arrays[k] = padded(arrays[k], rows)
        scratch = _scratch_of(self.scratch_bytes)
        addresses = self.offsets + _address(scratch)
        addresses[: len(arrays)] = [
            _bits(array) if by_value else _address(array)
            for array, by_value in zip(arrays, self.by_value, strict=True)
        ]

        for run in self.once:
            run(_Frame(arrays, scratch, addresses, SUBJECTS.size))
        for start in range(0, rows, SUBJECTS.size):
            block = arrays.copy()
            for k in self.moving:
                block[k] = arrays[k][start : start + SUBJECTS.size]
                addresses[k] = _address(block[k])
            for run in self.per_block:
                run(_Frame(block, scratch, addresses, min(SUBJECTS.size, rows - start)))
        return [arrays[k][:count] if count else arrays[k] for k in self.returned]

    def _compile(self, nest: Nest) -> Callable[[_Frame], None]:
        if nest.foreign:
            return self._compile_with_xla(nest)
        code = generate(nest, self.layout)
        function = jit.load(code.text)
        chosen = np.array([0] * HEADER_SLOTS + [self.slot[buffer] for buffer in code.buffers])
        work_per_task = max(1.0, self.layout.work[nest] / code.tasks)

        def run(frame: _Frame) -> None:
            tasks = code.tasks * frame.n_subjects // SUBJECTS.size
            slots = frame.addresses[chosen]
            slots[:HEADER_SLOTS] = 0, tasks, ceil(_WORK_PER_GRAB / work_per_task)
            useful = min(tasks, 1 + int(tasks * work_per_task / _WORK_PER_THREAD))
            if useful == 1:
                function(_address(slots))
            else:
                threads = min(useful, thread_count())
                run_together(function, _address(slots), threads, keep=(slots, frame))

        return run

    def _compile_with_xla(self, nest: Nest) -> Callable[[_Frame], None]:
        compiled = compile_nests([nest], nest.tables)

        def run(frame: _Frame) -> None:
            views = {buffer: self._view(buffer, frame) for buffer in nest.reads}
            whole = {b: padded(view, SUBJECTS.size) for b, view in views.items() if has_subjects(b)}
            results = compiled(views | whole, frame.n_subjects)
            for table, result in zip(nest.tables, map(np.asarray, results), strict=True):
                filled = result[: frame.n_subjects] if has_subjects(table) else result
                self._view(table, frame)[...] = filled

        return run

    def _view(self, buffer: Buffer, frame: _Frame) -> np.ndarray:
        k = self.slot[buffer]
        if k < len(frame.arrays):
            return frame.arrays[k]
        dtype = DTYPES[buffer.kind]
        strides = [stride * dtype.itemsize for stride in self.layout.strides(buffer)]
        view: np.ndarray = np.ndarray(
            buffer.shape, dtype, frame.scratch.data, self.offsets[k], strides
        )
        return view[: frame.n_subjects] if has_subjects(buffer) else view

    def _bytes(self, table: Buffer) -> int:
        """Return the room that a table takes, in whole cache lines."""
        extents = zip(table.shape, self.layout.strides(table), strict=True)
        entries = max((size * stride for size, stride in extents), default=1)
        return ceil(entries * DTYPES[table.kind].itemsize / 64) * 64


def _scratch_of(size: int) -> np.ndarray:
    if not hasattr(_scratch, "memory") or _scratch.memory.size < size:
        _scratch.memory = aligned_empty((max(size, 1),), np.dtype(np.uint8))
    return _scratch.memory


def _address(array: np.ndarray) -> int:
    # NumPy's ABI puts the pointer first. Asking through `array.ctypes` takes ten times as long.
    return c_size_t.from_address(id(array) + object.__basicsize__).value


def _bits(scalar: np.ndarray) -> int:
    return int(scalar.view(np.int64) if scalar.dtype == np.float64 else scalar)
