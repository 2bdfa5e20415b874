"""Estimate the memory of a solve or a panel from shapes alone, and refuse what cannot fit."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from math import prod
from typing import NamedTuple

import numpy as np

from lifestage.exceptions import InsufficientMemoryError, SolverError
from lifestage.kernels.planned import PlannedBackend
from lifestage.planner.explain import describe_bytes, nest_bytes
from lifestage.planner.plan import Plan
from lifestage.problem import VALUE_UNIT, Inputs, Problem, Step, StepInputs, grid_shape
from lifestage.runs.available_memory import VARIABLE, chosen_limit, free_memory
from lifestage.solvers.engine import Engine
from lifestage.solvers.grid_search import Unchanged
from lifestage.solvers.precision import FLOAT64

_ENTRY = 8
# The arrays that are alive at once, as measured: for each point of a search that is driven from
# NumPy, besides its variables; for each node of an endogenous grid; for each value of an infinite
# horizon, and each entry of its matrix; and for each subject while a period is simulated.
_PER_POINT = 12
_PER_NODE = 40
_PER_ITERATE = 12
_PER_MATRIX_ENTRY = 10
_PER_SUBJECT = 16
# While a period is solved and written, memory holds it, its file's image and the period after it.
_STREAMED_PERIODS = 3
# More than any method takes for each point, and than the tables of a model with few points.
_AMPLE_PER_POINT = 2000
_AMPLE_TABLES = 2**31
# Any process that has loaded JAX can spare this much, so the system is not even asked.
_TRIFLE = 2**26


class Footprint(NamedTuple):
    """The bytes that a solve holds at its peak: its results, and what it works in."""

    values: int
    tables: int

    @property
    def total(self) -> int:
        """Both together."""
        return self.values + self.tables

    def __str__(self) -> str:
        values, tables, total = map(describe_bytes, (*self, self.total))
        return f"about {total} ({values} of values, {tables} of tables)"


def footprint(
    engine: Engine,
    inputs: Inputs,
    *,
    dtype: np.dtype = FLOAT64,
    streamed: bool = False,
    plans: Mapping[Step, Plan] | None = None,
) -> Footprint:
    """Return the memory of a solve, given any plans from `search_plan` that are at hand."""
    problem = engine.problem
    kept: dict[Step, int] = {}
    tables = 0
    for step, periods in problem.steps().items():
        # Planning takes too long to repeat in each solve of an estimation.
        if not (known := engine.derived(step, _unknown)) or plans:
            known[:] = _of_step(engine, step, inputs[periods[0]][step.name], plans or {})
        kept[step], own = known
        tables = max(tables, own)
    by_period = [sum(kept[x.solve] for x in active.values()) for active in problem.periods]
    values = sum(by_period)
    if problem.horizon:
        tables += _PER_ITERATE * values + _of_matrix(engine, list(kept))
    if streamed:
        values = _STREAMED_PERIODS * max(by_period)
    elif dtype != FLOAT64:  # Marginals and the two periods in use are not rounded.
        entries = sum(prod(phases.solve.shape) for *_, phases in problem.active)
        values = min(values, values - (_ENTRY - dtype.itemsize) * entries + 2 * max(by_period))
    return Footprint(values, tables)


def check_solve(
    engine: Engine, inputs: Inputs, *, dtype: np.dtype = FLOAT64, streamed: bool = False
) -> None:
    """Raise if a solve cannot fit. Nothing is planned unless it may be a near thing."""
    problem = engine.problem
    counts = {step: len(periods) for step, periods in problem.steps().items()}
    ample = sum(_points(step) * (_AMPLE_PER_POINT + 2 * _ENTRY * n) for step, n in counts.items())
    if (available := _available(ample)) is None or ample + _AMPLE_TABLES <= available:
        return
    if (need := footprint(engine, inputs, dtype=dtype, streamed=streamed)).total <= available:
        return
    step = max(counts, key=lambda step: _points(step) * counts[step])
    count = sum(step.name in active for active in problem.periods)
    axes = sorted(step.observed + step.smoothed_actions, key=lambda axis: -axis.size)
    advice = f"Use fewer points for {' or '.join(axis.name for axis in axes[:2])}"
    if footprint(engine, inputs, dtype=np.dtype("float32")).total <= available:
        advice += ", or pass dtype='float32'"
    least = footprint(engine, inputs, streamed=True).total
    if not problem.horizon and least <= available:
        advice += (
            ", or stream the values to disk with solve(checkpoint_dir=...), which needs about "
            + describe_bytes(least)
        )
    raise InsufficientMemoryError(
        f"Solving needs {need}{' even with the values on disk' * streamed}, but "
        f"{_shortage(available)}. The largest part is "
        f"{step.name!r}, with {prod(step.shape):,} states"
        f"{f' in each of {count} periods' * (count > 1)}: "
        f"{' x '.join(f'{axis.name} ({axis.size:,})' for axis in axes)}. {advice}."
    )


def panel_bytes(problem: Problem, entering: Mapping[int, int], n_periods: int | None = None) -> int:
    """Return the memory of a panel, given how many subjects enter in each period.

    `n_periods` is the length of a panel under an infinite horizon.
    """
    present = total = widest = 0
    for period, active in enumerate(problem.periods):
        present += entering.get(period, 0)
        # A subject has a row in each stage that it passes.
        row: dict[str, int] = {}
        for name, phases in reversed(list(active.items())):
            step = phases.move
            own = 2 * _ENTRY + sum(4 if x.is_discrete else 8 for x in step.states + step.actions)
            row[name] = own + max((row[x.name] for x in step.targets if not x.lag), default=0)
            widest = max(widest, own + 4 * _ENTRY * prod(grid_shape(step.smoothed_actions)))
        total += present * max(row.values(), default=0)
    return total * (n_periods or 1) + present * (widest + _ENTRY * _PER_SUBJECT)


def check_panel(
    problem: Problem,
    entering: Mapping[int, int],
    n_periods: int | None = None,
    solving: Callable[[], Footprint] | None = None,
) -> None:
    """Raise if a panel cannot fit, beside the values of any solve that is yet to come."""
    count = sum(entering.values())
    if _available(count * (n_periods or len(problem.periods)) * _AMPLE_PER_POINT // 10) is None:
        return
    need = panel_bytes(problem, entering, n_periods)
    values = sum(prod(phases.solve.shape) for *_, phases in problem.active)
    ample = need + (2 * _ENTRY * values if solving else 0)
    if (available := _available(need)) is None or ample <= available:
        return
    beside = solving().values if solving else 0
    if need + beside > available:
        raise InsufficientMemoryError(
            f"A panel of {count:,} subjects over {n_periods or len(problem.periods):,} periods "
            f"needs about {describe_bytes(need)}"
            f"{f' beside {describe_bytes(beside)} of values' * bool(beside)}, but "
            f"{_shortage(available)}. Simulate at most "
            f"{int(count * max(0, available - beside) / need):,} "
            "subjects at a time, or use distribution(), which needs none."
        )


def search_plan(engine: Engine, step: Step, inputs: StepInputs) -> Plan | None:
    """Return the plan of the search that solves `step`, if there is a search and it is planned."""
    found = engine.method(step).searched
    if not (found and isinstance(engine.backend, PlannedBackend)):
        return None
    searched, more = found
    return engine.backend.planner.values(searched, {**with_placeholders(step, inputs), **more})


def with_placeholders(step: Step, inputs: StepInputs) -> StepInputs:
    """Return the inputs with arrays for the targets that have the right shapes and no memory."""
    given = {**inputs, VALUE_UNIT: np.float64(1)}
    for target in step.targets:
        shape = tuple(axis.size for axis in target.states)
        given[target.values] = np.broadcast_to(0.0, shape)
        if (reader := target.reader) and reader.table:
            given[reader.table[0]] = np.broadcast_to(0.0, (*shape, 2 << len(reader.others)))
    return given


def _of_step(
    engine: Engine, step: Step, inputs: StepInputs, plans: Mapping[Step, Plan]
) -> tuple[int, int]:
    """Return the bytes that a Step leaves in each period, and those that it works in."""
    values = _ENTRY * prod(step.shape)
    if isinstance(step.solver, Unchanged):
        return 0, 0
    try:
        solver = engine.solver(step)
    except SolverError:  # Whoever solves the Step reports this, or turns to another method.
        return values, 0
    given = with_placeholders(step, inputs)
    readers = (target.reader for target in step.targets if target.reader)
    tables = sum(2 * given[reader.table[0]].nbytes for reader in readers if reader.table)
    if plan := plans.get(step) or search_plan(engine, step, inputs):
        tables += sum(nest_bytes(x) for x in plan.nests if x.tables[0] not in plan.results)
        if engine.backend_name == "xla":  # It copies what it reads and what it fills.
            tables = 2 * (tables + values) + sum(given[x.values].nbytes for x in step.targets)
    if (method := engine.method(step)).state is not None:
        nodes = max(method.n_points, _points(step))
        return 2 * values, tables + _ENTRY * _PER_NODE * nodes
    if plan is None or solver.description:
        tables += _ENTRY * _points(step) * (_PER_POINT + len(step.observed + step.actions))
    return values, tables


def _of_matrix(engine: Engine, steps: list[Step]) -> int:
    from lifestage.solvers.newton import applies, n_entries

    horizon = engine.problem.horizon
    with suppress(SolverError):
        if horizon and horizon.method != "value_iteration" and applies(engine, steps):
            return _ENTRY * _PER_MATRIX_ENTRY * n_entries(engine, steps)
    return 0


def _unknown(step: Step) -> list[int]:
    return []


def _points(step: Step) -> int:
    """Return the number of choices that a Step makes on its grid."""
    return prod(grid_shape(step.observed + step.smoothed_actions))


def _available(need: int) -> float | None:
    """Return the bytes that may be used, or None if `need` is too little to ask about."""
    if (limit := chosen_limit()) is not None:
        return limit
    return None if need < _TRIFLE else free_memory()


def _shortage(available: float) -> str:
    if chosen_limit() is not None:
        return f"{VARIABLE} allows {describe_bytes(available)}"
    return f"only {describe_bytes(available)} are free (set {VARIABLE} to overrule that)"
