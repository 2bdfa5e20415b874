"""Run some programs once in each of many periods, all in one native call.

Each period's call differs only in addresses, so NumPy writes all of them at once. A program may
read what an earlier one has filled, in the same period or in the one before.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from lifestage.kernels.native import threads
from lifestage.kernels.native.program import Linked, NativeProgram, scratch_of
from lifestage.kernels.planned import address_of, aligned_empty
from lifestage.planner.expr import DTYPES, SUBJECTS, Input
from lifestage.problem import StepInputs


class Repeated:
    """A program in each of some periods.

    Args:
        program: It runs over no subjects, and all its nests are native.
        given: What it reads, unless that differs between the periods.
        each: The inputs of each period. They have the shapes and types of those in `given`.

    Attributes:
        columns: The inputs that differ, as a stack or a list with an array for each period.
        results: A stack for each result. Its row 0 is for the period before the first.
    """

    def __init__(
        self, program: NativeProgram, given: StepInputs, each: Sequence[StepInputs]
    ) -> None:
        [linked] = program.once
        assert isinstance(linked, Linked)
        self.program, self.linked, self._each = program, linked, each
        self._steady = [read(given, {}) for read in program.readers]
        self._stacks = [stack(len(each) + 1, *form) for form in program.formats]
        self.results = [self._stacks[k - len(self._steady)] for k in program.returned]
        self.columns: dict[str, Any] = {}

    def records(self, scratch: np.ndarray) -> np.ndarray:
        """Return the records of its nests, with a row for each period."""
        program, count = self.program, len(self._each)
        # Native code reads them, so they live as long as this object.
        self._varying = dict(enumerate((x[1:] for x in self._stacks), start=len(self._steady)))
        for k, buffer in enumerate(program.given):
            if isinstance(buffer, Input) and (column := self._column(k, buffer)) is not None:
                self._varying[k] = column
        addresses = program.addresses([*self._steady, *self._stacks], scratch)
        addresses = addresses[None].repeat(count, 0)
        for k, column in self._varying.items():
            if isinstance(column, list):
                addresses[:, k] = [*map(address_of, column)]
            else:
                addresses[:, k] = address_of(column) + column.strides[0] * np.arange(count)
        rows = self.linked.calls(addresses)
        rows[1:, self.linked.task_slots(program.reuse.unchanged(self._varying.keys()))] = 0
        program.reuse.forget()
        return rows[:, threads.CALL_SLOTS : -1]

    def _column(self, k: int, buffer: Input) -> Any:
        """Return an input in each period, or None if it stays the same."""
        dtype = DTYPES[buffer.kind]
        if (column := self.columns.get(buffer.symbol)) is not None:
            if isinstance(column, list):
                column = [np.ascontiguousarray(array, dtype) for array in column]
            # Native code trusts these.
            assert (len(column), column[0].size) == (len(self._each), prod(buffer.shape))
            assert column[0].dtype == dtype
            return column
        values = [inputs.get(buffer.symbol) for inputs in self._each]
        if len({*map(id, values)}) < 2:
            return None
        if isinstance(values[0], np.generic):
            return np.array(values, dtype)
        return [self.program.readers[k](inputs, {}) for inputs in self._each]


def run_in_turn(calls: Sequence[Repeated]) -> None:
    """Run the programs in their order for the first period, then for the next, and so on."""
    scratch = scratch_of(max(call.program.scratch_bytes for call in calls))
    records = np.hstack([call.records(scratch) for call in calls])
    whole = np.zeros(threads.CALL_SLOTS + records.size + 1, np.int64)
    whole[threads.CALL_SLOTS : -1] = records.ravel()
    most = max(call.linked.threads(len(records) * SUBJECTS.size) for call in calls)
    threads.run(threads.load_runner(), whole, SUBJECTS.size, most)


def stack(count: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return `count` arrays as the rows of one. Each is contiguous, and starts on a cache line."""
    size, per_line = prod(shape), 64 // dtype.itemsize
    rows = aligned_empty((count, -(-size // per_line) * per_line), dtype)
    return rows[:, :size].reshape(count, *shape)
