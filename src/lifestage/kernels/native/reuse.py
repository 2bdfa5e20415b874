"""Keep the tables whose inputs did not change since the last call, such as utility on its grid."""

import threading
from collections.abc import Mapping, Sequence, Set
from copy import copy
from math import prod

import numpy as np

from lifestage.kernels.planned import has_subjects
from lifestage.planner.expr import Buffer, Input, Table
from lifestage.planner.plan import Nest, Plan

# The most entries that one plan keeps, and that an input may have if it is to be compared.
_KEPT_ENTRIES = 2**19
_COMPARED_ENTRIES = 2**13
# With fewer instructions to save, comparing the inputs would take longer.
_WORTH_KEEPING = 30_000


class Reuse:
    """Knows which nests of a plan can keep their tables, and whether those are up to date.

    Args:
        plan: The loop nests.
        given: Its inputs and constants, in the order in which a call has their arrays.
        work: Each nest's instructions.

    Attributes:
        tables: The tables that need memory of their own, for each calling thread.
    """

    def __init__(self, plan: Plan, given: Sequence[Buffer], work: Mapping[Nest, float]) -> None:
        # For each buffer that may stay the same, the inputs that it is made from.
        sources: dict[Buffer, set[int]] = {
            buffer: {k} if isinstance(buffer, Input) else set()
            for k, buffer in enumerate(given)
            if not isinstance(buffer, Input) or _is_compared(buffer, plan)
        }
        self._needs: dict[Nest, set[int]] = {}
        room = _KEPT_ENTRIES
        for nest in plan.nests:
            entries = sum(prod(table.shape) for table in nest.tables)
            is_passing = any(has_subjects(t) or t in plan.results for t in nest.tables)
            is_steady = all(buffer in sources for buffer in nest.reads) and not nest.foreign
            if is_steady and not is_passing and entries <= room:
                room -= entries
                self._needs[nest] = set().union(*(sources[buffer] for buffer in nest.reads))
                sources |= dict.fromkeys(nest.tables, self._needs[nest])
        if sum(work[nest] for nest in self._needs) < _WORTH_KEEPING:
            self._needs = {}
        self.tables: list[Table] = [table for nest in self._needs for table in nest.tables]
        self._compared = sorted(set().union(*self._needs.values()))
        self._last = threading.local()

    def fresh(self) -> "Reuse":
        """Return the same for other memory, in which no table is filled."""
        other = copy(self)
        vars(other)["_last"] = threading.local()
        return other

    def begin(self, arrays: Sequence[np.ndarray]) -> tuple[list[Nest], dict[int, bytes]]:
        """Return the nests that need not run, and what to pass to `end` once the rest have."""
        now = {k: arrays[k].tobytes() for k in self._compared}
        # Until then no table counts as filled, in case the call is interrupted.
        before = self.forget()
        if before is None:
            return [], now
        changed = {k for k, content in now.items() if content != before[k]}
        return self.unchanged(changed), now

    def unchanged(self, changed: Set[int]) -> list[Nest]:
        """Return the nests that need not run again, given the positions of the new inputs."""
        return [nest for nest, needs in self._needs.items() if changed.isdisjoint(needs)]

    def forget(self) -> dict[int, bytes] | None:
        """Let no table count as filled, and return the inputs from which they were."""
        return vars(self._last).pop("inputs", None)

    def end(self, inputs: dict[int, bytes]) -> None:
        """Record the inputs from which the tables are now filled."""
        self._last.inputs = inputs


def _is_compared(buffer: Input, plan: Plan) -> bool:
    is_small = prod(buffer.shape) <= _COMPARED_ENTRIES
    # Under an infinite horizon, subjects meet the same values in every period.
    may_stay = buffer.symbol not in plan.changing or any(map(has_subjects, plan.results))
    return is_small and not buffer.per_subject and may_stay
