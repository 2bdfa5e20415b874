"""Run a plan natively: give each table its memory, and call the nests in order."""

import threading
from collections.abc import Callable, Sequence
from copy import copy
from itertools import groupby
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from lifestage.kernels.interface import Points
from lifestage.kernels.native import jit, threads
from lifestage.kernels.native.codegen import N_TASKS, generate
from lifestage.kernels.native.cores import thread_count
from lifestage.kernels.native.layout import MOST_LANES, Layout
from lifestage.kernels.native.reuse import Reuse
from lifestage.kernels.planned import address_of, aligned_empty, has_subjects, padded, reader_of
from lifestage.kernels.sharing import Binding, rebound
from lifestage.kernels.xla import compile_nests
from lifestage.planner.expr import DTYPES, SUBJECTS, Buffer, Input, Table
from lifestage.planner.plan import Nest, Plan
from lifestage.problem import StepInputs

# Instructions that are worth one more thread, and the fewest that a thread takes at a time.
_WORK_PER_THREAD = 20_000
_WORK_PER_GRAB = 5_000
# A call must have work for this many threads before it is worth waking any.
_WAKING = 10
# A call of fewer operations ends soon enough for Ctrl-C to wait.
_LONG_CALL = 10**10

# Holds the intermediate tables. All plans share it, so memory is that of the largest.
_scratch = threading.local()
_BYTE = np.dtype(np.uint8)


class _Frame(NamedTuple):
    """The memory of one run, or of one block of its subjects.

    Attributes:
        arrays: The inputs and the results, in the order of the program's buffers.
        scratch: Holds the other tables.
        addresses: The address of each buffer.
        n_subjects: The number of subjects in the block.
        done: The nests whose tables are still good from the last run.
    """

    arrays: list[np.ndarray]
    scratch: np.ndarray
    addresses: np.ndarray
    n_subjects: int
    done: Sequence[Nest] = ()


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
        self.readers = [reader_of(buffer) for buffer in self.given]
        self.results = list(dict.fromkeys(plan.results))
        self.formats = [(table.shape, DTYPES[table.kind]) for table in self.results]
        outside: list[Buffer] = [*self.given, *self.results]
        self.reuse = Reuse(plan, self.given, self.layout.work)
        kept: list[Buffer] = [*self.reuse.tables]
        inside = [table for table in used if table not in outside + kept]
        self.slot = {buffer: k for k, buffer in enumerate(outside + kept + inside)}
        self.returned = [self.slot[table] for table in plan.results]
        in_blocks = [x for x in plan.nests if SUBJECTS in x.loops and not plan.is_one_block]
        self.moving = [k for k, x in enumerate(outside) if has_subjects(x) and in_blocks]
        self.bytes_per_subject = np.zeros(len(self.slot), np.int64)
        for k in self.moving:
            entries = prod(outside[k].shape[1:])
            self.bytes_per_subject[k] = entries * DTYPES[outside[k].kind].itemsize
        self.kept = threading.local()
        ends = np.cumsum([0] * (len(outside + kept) + 1) + [self._bytes(table) for table in inside])
        self.offsets, self.scratch_bytes = ends[:-1], int(ends[-1])
        self.once = self._compile([nest for nest in plan.nests if nest not in in_blocks])
        self.per_block = self._compile(in_blocks)
        self.operations = sum(nest.operations for nest in plan.nests)
        self.searches = any(nest.searches for nest in plan.nests)
        self.is_native = not any(nest.foreign for nest in plan.nests)

    def __call__(self, inputs: StepInputs, points: Points, count: int) -> list[np.ndarray]:
        """Return the plan's results, for `count` subjects if it runs over them."""
        linked = self.per_block[0] if len(self.per_block) == 1 else None
        rows = -(-count // MOST_LANES) * MOST_LANES  # Which every number of lanes divides.
        if isinstance(linked, Linked) and count > MOST_LANES:
            rows = count
        arrays = [read(inputs, points) for read in self.readers]
        for shape, dtype in self.formats:
            arrays.append(aligned_empty((rows, *shape[1:]) if count else shape, dtype))
        for k in self.moving:
            arrays[k] = padded(arrays[k], rows)
        scratch = scratch_of(self.scratch_bytes)
        addresses = self.addresses(arrays, scratch)
        done: Sequence[Nest] = ()
        if self.reuse.tables:
            done, compared = self.reuse.begin(arrays)
        for run in self.once:
            run(_Frame(arrays, scratch, addresses, SUBJECTS.size, done))
        if self.reuse.tables:
            self.reuse.end(compared)
        if count and isinstance(linked, Linked):
            linked.run_blocks(addresses, rows)
            return [arrays[k][:count] for k in self.returned]
        for start in range(0, rows, SUBJECTS.size):
            block = arrays.copy()
            for k in self.moving:
                block[k] = arrays[k][start : start + SUBJECTS.size]
                addresses[k] = address_of(block[k])
            for run in self.per_block:
                run(_Frame(block, scratch, addresses, min(SUBJECTS.size, rows - start)))
        return [arrays[k][:count] if count else arrays[k] for k in self.returned]

    def bound(self, inputs: StepInputs) -> Callable[[StepInputs], list[np.ndarray]]:
        """Return the program at inputs of which each call replaces a few. It has no subjects."""
        steady = [read(inputs, {}) for read in self.readers]
        places = {x.symbol: k for k, x in enumerate(self.given) if isinstance(x, Input)}
        known = np.array([*map(address_of, steady)], int)

        def run(changes: StepInputs) -> list[np.ndarray]:
            arrays = [*steady, *(aligned_empty(*form) for form in self.formats)]
            addresses = self.addresses(arrays, scratch := scratch_of(self.scratch_bytes), known)
            for k in map(places.__getitem__, changes):
                arrays[k] = self.readers[k](changes, {})
                addresses[k] = address_of(arrays[k])
            self.reuse.forget()
            for nests in self.once:
                nests(_Frame(arrays, scratch, addresses, SUBJECTS.size))
            return [arrays[k] for k in self.returned]

        return run

    def rebound(self, binding: Binding) -> "NativeProgram":
        """Return the same code with other inputs, and its own kept tables. All nests are native."""
        other = copy(self)
        other.given = [rebound(buffer, binding) for buffer in self.given]
        other.readers = [*map(reader_of, other.given)]
        other.kept, other.reuse = threading.local(), self.reuse.fresh()
        return other

    def addresses(
        self, arrays: Sequence[np.ndarray], scratch: np.ndarray, known: Any = ()
    ) -> np.ndarray:
        """Return the address of each buffer, given the inputs, the results, and any first few."""
        addresses = self.offsets + address_of(scratch)
        if count := len(known):
            addresses[:count] = known
        addresses[count : len(arrays)] = [*map(address_of, arrays[count:])]
        if self.reuse.tables:
            addresses[len(arrays) :][: len(self.reuse.tables)] = self._kept_memory()[1]
        return addresses

    def _kept_memory(self) -> tuple[dict[Buffer, np.ndarray], np.ndarray]:
        """Return this thread's memory for each table that is kept, and the addresses."""
        if not hasattr(self.kept, "memory"):
            kept = {t: aligned_empty((self._bytes(t),), _BYTE) for t in self.reuse.tables}
            self.kept.memory = kept, np.array([address_of(memory) for memory in kept.values()])
        return self.kept.memory

    def _compile(self, nests: list[Nest]) -> list[Callable[[_Frame], None]]:
        runs: list[Callable[[_Frame], None]] = []
        for is_foreign, group in groupby(nests, key=lambda nest: bool(nest.foreign)):
            alike = list(group)
            runs += map(self._compile_with_xla, alike) if is_foreign else [Linked(alike, self)]
        return runs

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
        memory = self._kept_memory()[0].get(buffer, frame.scratch[self.offsets[k] :])
        view: np.ndarray = np.ndarray(buffer.shape, dtype, memory.data, 0, strides)
        return view[: frame.n_subjects] if has_subjects(buffer) else view

    def _bytes(self, table: Buffer) -> int:
        """Return the room that a table takes, in whole cache lines."""
        return ceil(self.layout.extent(table) * DTYPES[table.kind].itemsize / 64) * 64


class Linked:
    """Native nests of a program, which run in one call."""

    def __init__(self, nests: list[Nest], program: NativeProgram) -> None:
        fixed, sources = [0] * threads.CALL_SLOTS, []
        places: list[int] = []
        self._histories: list[np.ndarray] = []
        self._n_tasks: dict[Nest, int] = {}
        for nest in nests:
            code = generate(nest, program.layout)
            per_task = max(1.0, program.layout.work[nest] / code.tasks)
            self._histories.append(np.zeros(code.history, np.int32))
            own = code.slots(ceil(_WORK_PER_GRAB / per_task), address_of(self._histories[-1]))
            fixed += threads.record(
                jit.load(code.text), len(own), ceil(_WORK_PER_THREAD / per_task)
            )
            self._n_tasks[nest] = len(fixed) + N_TASKS
            fixed += own
            places += range(len(fixed) - len(code.buffers), len(fixed))
            sources += [program.slot[buffer] for buffer in code.buffers]
        self._template, self._to, self._of = map(np.array, ([*fixed, 0], places, sources))
        # A block's records are a sum of these rows, times its first subject, its groups of the
        # most lanes, and 1. The first block's addresses belong in the last row.
        self._terms, tasks = np.zeros((3, len(self._template)), np.int64), [*self._n_tasks.values()]
        self._terms[0, self._to], self._terms[2] = (
            program.bytes_per_subject[self._of],
            self._template,
        )
        self._terms[1, tasks] = self._template[tasks] * MOST_LANES // SUBJECTS.size
        self._terms[2, tasks] = 0
        self._runner = threads.load_runner()
        work = [program.layout.work[nest] for nest in nests]
        self._most_threads = ceil(max(work) / _WORK_PER_THREAD)
        self._fewest_subjects = SUBJECTS.size * _WAKING * _WORK_PER_THREAD / max(1.0, sum(work))
        operations = sum(nest.operations for nest in nests)
        self._start = threads.run_stoppably if operations >= _LONG_CALL else threads.run
        self._blocks_per_call = max(1, _LONG_CALL // max(1, operations))

    def __call__(self, frame: _Frame) -> None:
        """Run the nests."""
        call = self._template.copy()
        call[self._to] = frame.addresses[self._of]
        for slot in self.task_slots(frame.done):
            call[slot] = 0
        self._start(self._runner, call, frame.n_subjects, self.threads(frame.n_subjects))

    def run_blocks(self, addresses: np.ndarray, n_subjects: int) -> None:
        """Run the nests on all blocks of subjects, given the addresses for the first.

        A last few who do not fill the lanes run together with some who are done already.
        """
        whole, most = n_subjects - n_subjects % MOST_LANES, self.threads(n_subjects)
        starts = range(0, whole, SUBJECTS.size)
        blocks = [(k, min(SUBJECTS.size, whole - k) // MOST_LANES, 1) for k in starts]
        blocks += [(n_subjects - MOST_LANES, 1, 1)] * (whole < n_subjects)
        terms = self._terms.copy()
        terms[2][self._to] = addresses[self._of]
        terms = terms[:, threads.CALL_SLOTS : -1]
        for k in range(0, len(blocks), self._blocks_per_call):
            some = blocks[k : k + self._blocks_per_call]
            call = np.zeros(threads.CALL_SLOTS + len(some) * terms.shape[1] + 1, np.int64)
            np.matmul(some, terms, out=call[threads.CALL_SLOTS : -1].reshape(len(some), -1))
            self._start(self._runner, call, SUBJECTS.size, most)

    def calls(self, addresses: np.ndarray) -> np.ndarray:
        """Return the slots of a call for each row of addresses."""
        calls = self._template[None].repeat(len(addresses), axis=0)
        calls[:, self._to] = addresses[:, self._of]
        return calls

    def task_slots(self, nests: Sequence[Nest]) -> list[int]:
        """Return the slots in which a zero makes a call skip these nests."""
        return [self._n_tasks[nest] for nest in nests if nest in self._n_tasks]

    def threads(self, n_subjects: int) -> int:
        """Return how many threads are worth waking. A plan without subjects counts as a block."""
        return min(thread_count(), self._most_threads) if n_subjects >= self._fewest_subjects else 1


def scratch_of(size: int) -> np.ndarray:
    """Return this thread's memory for intermediate tables, with at least so many bytes."""
    if not hasattr(_scratch, "memory") or _scratch.memory.size < size:
        _scratch.memory = aligned_empty((max(size, 1),), _BYTE)
    return _scratch.memory
