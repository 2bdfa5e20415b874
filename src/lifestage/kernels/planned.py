"""What the native and XLA back ends share: a plan for each operation, compiled on first use."""

import gc
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from ctypes import POINTER, c_int64, cast
from functools import cache, partial
from math import prod
from typing import Any

import jax
import numpy as np

from lifestage.kernels.alike_functions import MANY
from lifestage.kernels.interface import NO_ACTION, Choice, Points, Program
from lifestage.kernels.sharing import Sharing
from lifestage.planner.cost import Budget
from lifestage.planner.expr import DTYPES, SUBJECTS, Buffer, Constant, Input, Table, kind_of
from lifestage.planner.plan import Plan
from lifestage.planner.planning import Planner
from lifestage.problem import Chain, Check, Problem, Step, StepInputs, grid_positions, grid_shape

_ARRAYS = (np.ndarray, np.generic)
# The planner's nodes belong to the process, so threads take turns.
_compiling = threading.RLock()
# Entry k is the first field of the object at the address 8k.
_FIRST_FIELDS = cast(object.__basicsize__, POINTER(c_int64))

# glibc hands freed memory back at once, so each solve would fault in the pages of its values anew,
# which takes longer than a light Step. Once a block has been freed, it keeps twice that much.
# This is the largest block that counts.
np.empty(2**25 - 2**16, np.uint8)


class PlannedBackend:
    """A back end that runs the planner's loop nests.

    Args:
        compile_plan: Makes a program of a plan.
        budget: The planner's thresholds.
        prunes: Whether its programs can stop a search early.
    """

    def __init__(
        self,
        compile_plan: Callable[[Plan], Program],
        budget: Budget | None = None,
        *,
        prunes: bool = False,
    ) -> None:
        self.compile_plan = compile_plan
        self.planner = Planner(budget, prunes=prunes)
        self._sharing: Sharing | None = None

    def expect(self, problem: Problem) -> None:
        """Learn the Steps that will be compiled. Those of many regimes then share their code."""
        if len(problem.names) >= MANY:
            steps = (step for phase in ("solve", "decide", "move") for step in problem.steps(phase))
            self._sharing = Sharing(self.planner, self.compile_plan, _form, dict.fromkeys(steps))

    def compile(self, purpose: Callable[..., Plan], *given: Any) -> Program:
        """Return the program of a method of the planner with these arguments."""
        if self._sharing is not None:
            return self._sharing.program(purpose, *given)
        return self.compile_plan(purpose(self.planner, *given))

    def kernels(self, step: Step) -> "PlannedKernels":
        """Return the kernels of `step`."""
        return PlannedKernels(step, self)

    def program(self, chain: Chain) -> Program:
        """Return what computes the results of a chain."""
        return Programs(chain, Planner.chain, self)


class PlannedKernels:
    """The operations on one Step.

    Attributes:
        values_program: Its one result is V.
        violations_program: Has a result for each check, which is negative where that holds.
    """

    def __init__(self, step: Step, backend: PlannedBackend) -> None:
        self.step = step
        self._programs = cache(partial(Programs, step, backend=backend))
        self.values_program = self._programs(Planner.values)
        self.violations_program = self._programs(Planner.violations)

    def values(self, inputs: StepInputs) -> np.ndarray:
        """Return V on the grid of states."""
        return self.values_program(inputs)[0]

    def choose(self, inputs: StepInputs, states: Points, count: int) -> Choice:
        """Maximise Q over the action grid."""
        choice = self._choice(self._run(Planner.choice, inputs, states, count), count)
        values, actions, _ = choice
        # If Q is minus infinity throughout, all feasible actions tie, whatever its finite terms.
        tied = values == -np.inf
        if tied.any() and (tied := tied & (actions != NO_ACTION)).any():
            rows = np.flatnonzero(tied.any(axis=1))
            some = {name: column[rows] for name, column in states.items()}
            first = self._run(Planner.first_feasible, inputs, some, len(rows))[0]
            actions[tied] = first.reshape(len(rows), -1)[tied[rows]]
        return choice

    def choose_on_grid(self, inputs: StepInputs) -> Choice:
        """Maximise Q at every grid point. Where Q is minus infinity, any action may come."""
        count = prod(grid_shape(self.step.observed))
        return self._choice(self._run(Planner.choice, inputs), count)

    def evaluate(
        self, symbols: Sequence[str], inputs: StepInputs, points: Points, count: int
    ) -> dict[str, np.ndarray]:
        """Return each symbol at each point."""
        results = self._run(Planner.symbols, inputs, points, count, tuple(symbols))
        return dict(zip(symbols, results, strict=True))

    def tabulate(
        self, symbols: Sequence[str], inputs: StepInputs, points: Points, count: int
    ) -> list[np.ndarray]:
        """Return each symbol on the grid of the states that are not given."""
        return self._run(Planner.tables, inputs, points, count if points else 0, tuple(symbols))

    def violations(self, inputs: StepInputs) -> list[tuple[Check, dict[str, int]]]:
        """Return each failed check, with its first failing grid point."""
        if not self.step.checks:
            return []
        failed = []
        for check, found in zip(self.step.checks, self.violations_program(inputs), strict=True):
            if found.max() >= 0:
                axes = self.step.variables_read(check.holds)
                failed.append((check, grid_positions(axes, found[found >= 0].min())))
        return failed

    def _choice(self, results: list[np.ndarray], count: int) -> Choice:
        values, actions, *refined = (result.reshape(count, -1) for result in results)
        names = (axis.name for axis in self.step.refined_actions)
        return Choice(values, actions, dict(zip(names, refined, strict=True)))

    def _run(self, purpose: Callable[..., Plan], *given: Any) -> list[np.ndarray]:
        return self._programs(purpose)(*given)


class Programs:
    """The compiled plans of a Step or a chain for one purpose, one for each form of the inputs."""

    def __init__(
        self, source: Step | Chain, purpose: Callable[..., Plan], backend: PlannedBackend
    ) -> None:
        self._source, self._purpose, self._backend = source, purpose, backend
        self._compiled: dict[Hashable, Program] = {}

    def __call__(
        self, inputs: StepInputs, points: Points | None = None, count: int = 0, *details: Hashable
    ) -> list[np.ndarray]:
        """Return the results."""
        return self.compiled(inputs, points, *details)(inputs, points or {}, count)

    def compiled(self, inputs: StepInputs, points: Points | None = None, *details: Hashable) -> Any:
        """Return the back end's program for inputs and points of this form."""
        # Subjects in a Step without states have no columns, yet their plan is not the grid's.
        has_points = points is not None or isinstance(self._source, Chain)
        columns = frozenset([(name, x.dtype.kind) for name, x in points.items()]) if points else ()
        form = has_points, columns, details
        if (program := self._compiled.get(key := (signature(inputs), form))) is None:
            # JAX sorts a dict's keys, and their order means nothing to a plan.
            same = signature(dict(sorted(inputs.items()))), form
            kinds = [{name: kind_of(x) for name, x in (points or {}).items()}] * has_points
            with compiling():
                if same not in self._compiled:
                    given = self._source, inputs, *kinds, *details
                    self._compiled[same] = self._backend.compile(self._purpose, *given)
            program = self._compiled[key] = self._compiled[same]
        return program


@contextmanager
def compiling() -> Iterator[None]:
    """Take a turn at the planner. It makes many lasting objects, so garbage is collected after."""
    with _compiling:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


def reader_of(buffer: Buffer) -> Callable[[StepInputs, Points], np.ndarray]:
    """Return what fetches an input or a constant, contiguous and of the planned type."""
    if isinstance(buffer, Constant):
        return lambda inputs, points: buffer.array
    assert isinstance(buffer, Input)
    symbol, dtype, per_subject = buffer.symbol, DTYPES[buffer.kind], buffer.per_subject

    def read(inputs: StepInputs, points: Points) -> np.ndarray:
        value = (points if per_subject else inputs)[symbol]
        if not isinstance(value, _ARRAYS):
            value = jax.tree.leaves(value)[buffer.leaf]
        array = np.asarray(value, dtype, "C")
        # Native code trusts the shape, and would read past the end of a smaller array.
        if array.shape != buffer.shape and not per_subject:
            raise ValueError(f"{symbol} has the shape {array.shape}, not {buffer.shape}.")
        return array

    return read


def has_subjects(buffer: Buffer) -> bool:
    """Return whether the first axis of a buffer runs over subjects."""
    if isinstance(buffer, Table):
        return SUBJECTS in buffer.dims
    return isinstance(buffer, Input) and buffer.per_subject


def padded(array: np.ndarray, rows: int) -> np.ndarray:
    """Return `array` with `rows` rows, repeating the last one."""
    if len(array) == rows:
        return array
    longer = np.empty((rows, *array.shape[1:]), array.dtype)
    longer[: len(array)], longer[len(array) :] = array, array[-1:]
    return longer


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array that starts on a cache line, which JAX can also adopt without a copy."""
    memory = np.empty(prod(shape) * dtype.itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -address_of(memory) % 64)


def address_of(array: np.ndarray) -> int:
    """Return the address of an array's first entry."""
    # NumPy's ABI puts the pointer first. Asking through `array.ctypes` takes far longer.
    return _FIRST_FIELDS[id(array) >> 3]


def signature(inputs: StepInputs) -> Hashable:
    """Return all that a plan depends on."""
    forms = [
        (x.shape, x.dtype) if isinstance(x, _ARRAYS) else _structure(x) for x in inputs.values()
    ]
    return *inputs, *forms


def _form(value: Any) -> Hashable:
    return signature({"": value})


def _structure(value: Any) -> Hashable:
    leaves, tree = jax.tree.flatten(value)
    return tree, tuple((np.shape(x), np.result_type(getattr(x, "dtype", x))) for x in leaves)
