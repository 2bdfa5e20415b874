"""Solve or simulate a translated model, with its log level and snapshots."""

import os
import secrets
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from lifestage.exceptions import ConvergenceError, InvalidParamsError, InvalidValueFunctionError
from lifestage.forward.choosers import SolvedProblem
from lifestage.forward.draws import check_draws
from lifestage.forward.panel import Simulator
from lifestage.forward.starts import drawn_subjects, read_starts, starts_table
from lifestage.io.files import StrPath
from lifestage.io.tables import Table
from lifestage.problem import Inputs
from lifestage.results.checks import defaults as checks
from lifestage.results.front_end import run_of
from lifestage.results.log import Log
from lifestage.results.panel_record import PanelRecord
from lifestage.results.run import Run
from lifestage.results.simulation import SimulationResult
from lifestage.results.snapshots import Snapshots
from lifestage.results.solution import Solution, solution_record
from lifestage.results.solution_record import SolutionRecord
from lifestage.results.supplied import as_solution, checked_values, in_dtype, starting_values
from lifestage.runs.memory import check_panel, check_solve, footprint
from lifestage.solvers.backward import solve_backward
from lifestage.solvers.engine import Engine
from lifestage.solvers.fixed_point import solve_stationary
from lifestage.solvers.precision import (
    FLOAT64,
    check_tolerance,
    check_traceable,
    read_dtype,
    rounded,
)
from lifestage.solvers.spans import Choices
from lifestage.spaces.arguments import as_count, is_traced
from lifestage.spaces.nested import plain_dicts


def run_solve(
    run: Run,
    *,
    log_level: str | None = None,
    log_path: StrPath | None = None,
    log_keep_n_latest: int = 3,
    initial_values: Any = None,
    dtype: Any = None,
    checkpoint_dir: StrPath | None = None,
    choices: Choices | None = None,
) -> Solution:
    """Solve by backward induction, or to a fixed point, with the arguments of `Model.solve`.

    `choices` is as in `solve_backward`.
    """
    log, snapshots = Log(log_level), _snapshots(run, log_path, log_keep_n_latest)
    if initial_values is not None and not run.engine.problem.horizon:
        raise InvalidParamsError(
            "initial_values is for an InfiniteHorizon: backward induction needs no start. "
            "Leave it out."
        )
    dtype = read_dtype(dtype)
    if checkpoint_dir is not None:
        _check_streaming(run, checkpoint_dir, dtype)
        # Fresh traces, so that what is solved is what the files' fingerprint says.
        run = replace(run, engine=Engine(run.engine.problem, run.engine.backend_name))
    if is_traced((params := plain_dicts(run.params), initial_values)):
        check_traceable(dtype)
        options = {"log_path": log_path, "log_keep_n_latest": log_keep_n_latest}
        return _traced(run, params, initial_values, log_level, options)
    check_solve(run.engine, run.inputs, dtype=dtype, streamed=checkpoint_dir is not None)
    if log_level != "off":
        checks.check_parameters(run)
    engine, sharded = run.engine, None
    if run.distributed and jax.device_count() > 1:
        from lifestage.runs.sharding import ShardedEngine

        engine = sharded = ShardedEngine(engine, run.distributed, run.inputs)
    try:
        with log.tracking("Solving"):
            if run.engine.problem.horizon:
                found = _stationary(run, engine, log, initial_values, dtype)
            else:
                found = _backward(run, engine, log, dtype, checkpoint_dir, choices)
    except (InvalidValueFunctionError, ConvergenceError) as error:
        if error.partial_solution is not None:
            error.partial_solution = Solution(dict(sorted(error.partial_solution.items())))
            if snapshots is not None:
                path = snapshots.save("solve", error.partial_solution)
                error.add_note(f"The values so far are in the snapshot {path}.")
        raise
    log.done("Solved the model")
    found_nan = any(isinstance(fault, InvalidValueFunctionError) for fault in log.faults)
    record = SolutionRecord(
        found.values,
        run.engine,
        run.inputs,
        found.marginals,
        found.convergence,
        run=replace(run, params=params),
        seconds=log.seconds,
        is_checked=log_level != "off" and not found_nan,
        sharded=sharded.placements() if sharded else {},
    )
    if record.is_checked:
        checks.check_solution(record.solved)
    solution = Solution(record)
    if snapshots is not None and (log_level == "debug" or found_nan):
        snapshots.save("solve", solution)
    return solution


def run_simulate(
    run: Run,
    *,
    initial_conditions: Any,
    solution: Any = None,
    log_level: str | None = None,
    seed: int | None = None,
    subject_batch_size: int = 0,
    log_path: StrPath | None = None,
    log_keep_n_latest: int = 3,
    n_subjects: int | None = None,
    expected_subjects: int | None = None,
    n_periods: int | None = None,
    dtype: Any = None,
    executor: Any = None,
    draws: str = "continuous",
) -> SimulationResult:
    """Simulate, solving first if need be. The arguments are those of `Model.simulate`."""
    # JAX sorts a dict's keys, which are not checked yet.
    supplied = list(solution.values()) if isinstance(solution, dict) else solution
    if isinstance(solution, Solution):  # Its inputs are many, and traced only if its values are.
        supplied = [[*own.values()] for own in solution_record(solution).values.values()]
    if is_traced((plain_dicts(run.params), supplied)):
        raise InvalidParamsError(
            "A parameter is traced by JAX, but a simulation needs known values. Call it outside "
            "jax.jit, jax.grad and jax.vmap. For moments with derivatives, use distribution()."
        )
    if executor is not None:
        from lifestage.runs.workers import check_executor

        check_executor(executor)
    check_draws(draws)
    seed = secrets.randbits(63) if seed is None else _whole_number("seed", seed)
    table = drawn_subjects(starts_table(initial_conditions), n_subjects, seed)[0]
    initial_conditions = initial_conditions if n_subjects is None else table
    engine, inputs = _over_time(run, n_periods, table.count)
    problem = engine.problem
    log, snapshots = Log(log_level), _snapshots(run, log_path, log_keep_n_latest)
    batch_size = _whole_number("subject_batch_size", subject_batch_size, least=0)
    starts = read_starts(problem, table, log.on_fault, inputs=inputs, labelled=run.labelled)
    n_subjects, entering = table.count, Counter[int]()
    for (period, _), group in starts.items():
        entering[period] += len(group.subjects)
    solving = partial(footprint, run.engine, run.inputs, dtype=read_dtype(dtype))
    check_panel(problem, entering, solving=solving if solution is None else None)
    if expected_subjects not in (None, n_subjects):
        log.warning(
            f"The model was built with n_subjects={expected_subjects}, but {n_subjects} subjects "
            "are simulated. The hint changes no result; drop it to silence this warning."
        )
    if solution is None:
        solution = run_solve(
            run,
            log_level=log_level,
            log_path=log_path,
            log_keep_n_latest=log_keep_n_latest,
            dtype=dtype,
        )
        values = solution_record(solution).values
    else:
        solution = in_dtype(as_solution(solution), dtype)
        values = checked_values(run, solution_record(solution), min(starts)[0], log)
    marginals = solution_record(solution).marginals

    log = Log(log_level)  # Its clock starts after the solve.
    simulator = Simulator(
        engine=engine,
        inputs=inputs,
        values=values,
        marginals=marginals,
        seed=seed,
        on_fault=log.on_fault,
        batch_size=batch_size,
        on_nodes=draws == "nodes",
    )
    with log.tracking("Simulating"):
        ages = problem.ages
        if executor is None:
            blocks = simulator.run(
                starts, lambda t: log.period_done("Simulated", ages[t], (t + 1) / len(ages))
            )
        else:
            from lifestage.runs.batches import run_in_batches

            blocks = run_in_batches(simulator, executor, starts)
    log.done(f"Simulated {n_subjects} subjects with seed {seed}")
    if log_level != "off":
        solved = SolvedProblem(run.engine, run.inputs, values, marginals)
        checks.check_panel(solved, blocks, n_subjects)
    known = replace(run, params=plain_dicts(run.params))
    record = PanelRecord.of(
        known, simulator, blocks, n_subjects=n_subjects, starts=starts, seconds=log.seconds
    )
    if snapshots is not None and log_level == "debug":
        given = initial_conditions
        given = given.columns if isinstance(given, Table) else given
        given = str(given) if isinstance(given, os.PathLike) else given
        snapshots.save("simulate", solution, initial_conditions=given, result=record.to_tree({}))
    return SimulationResult(record, solution)


def _traced(run: Run, params: Any, start: Any, log_level: str | None, options: Any) -> Solution:
    """Solve on the host, where the front end checks the parameters once their values are known."""
    from lifestage.derivatives.solving import traced_solve

    def solve(params: Any, start: Any) -> SolutionRecord:
        known = run_of(run.model, params, run.engine.backend_name, log_level)
        known = replace(known, engine=run.engine, distributed=())
        solution = run_solve(known, log_level=log_level, initial_values=start, **options)
        return solution_record(solution)

    (engine, inputs, values, marginals), convergence = traced_solve(
        run.engine, run.inputs, solve, params, start
    )
    run = replace(run, params=params)
    return Solution(SolutionRecord(values, engine, inputs, marginals, convergence, run))


def _check_streaming(run: Run, directory: Any, dtype: np.dtype) -> None:
    if not isinstance(directory, str | os.PathLike) or not os.fspath(directory):
        raise InvalidParamsError(f"checkpoint_dir must be a path, not {directory!r}.")
    if run.engine.problem.horizon:
        raise InvalidParamsError(
            "checkpoint_dir is for a finite horizon, which is solved period by period. Leave it "
            "out. To go on from an earlier solution, pass that as initial_values."
        )
    if dtype != FLOAT64:
        raise InvalidParamsError(
            "With checkpoint_dir the values stay on disk, where float32 saves no memory and "
            "would change a resumed solve. Leave dtype out."
        )
    if is_traced(plain_dicts(run.params)):
        raise InvalidParamsError(
            "A parameter is traced by JAX, which holds all values in memory. Leave "
            "checkpoint_dir out."
        )


def _backward(
    run: Run,
    engine: Engine,
    log: Log,
    dtype: np.dtype,
    directory: StrPath | None,
    choices: Choices | None,
) -> SolutionRecord:
    ages, store = engine.problem.ages, None
    if directory is not None:
        from lifestage.runs.checkpoints import open_checkpoints

        store = open_checkpoints(directory, engine, run.inputs)

    def on_period(period: int, values: dict[str, np.ndarray]) -> None:
        for name, array in values.items():
            log.values(name, ages[period], array)
        verb = "Read" if store and period in store.found else "Solved"
        log.period_done(verb, ages[period], 1 - period / len(ages))

    values, marginals = solve_backward(
        engine,
        run.inputs,
        on_fault=log.on_fault,
        on_period=on_period,
        dtype=dtype,
        store=store,
        choices=choices,
    )
    return SolutionRecord(values, marginals=marginals)


def _stationary(
    run: Run, engine: Engine, log: Log, initial_values: Any, dtype: np.dtype
) -> SolutionRecord:
    horizon = run.engine.problem.horizon
    assert horizon is not None
    check_tolerance(horizon.tolerance, dtype, {})
    start = None if initial_values is None else starting_values(run.engine.problem, initial_values)
    (values, marginals), n_iterations, residual = solve_stationary(
        engine,
        run.inputs,
        on_fault=log.on_fault,
        start=start,
        on_progress=log.done,
        on_sweep=lambda n, gap: log.progress.approach(gap, horizon.tolerance, f"iteration {n}"),
    )
    for name, array in values.items():
        log.values(name, 0, array)
    check_tolerance(horizon.tolerance, dtype, values)
    values = rounded(values, dtype, 0)
    return SolutionRecord({0: values}, marginals=marginals, convergence=(n_iterations, residual))


def _over_time(run: Run, n_periods: int | None, n_subjects: int) -> tuple[Engine, Inputs]:
    """Return the engine and the inputs, with a stationary period repeated `n_periods` times."""
    problem = run.engine.problem
    if not problem.horizon:
        if n_periods is not None:
            raise InvalidParamsError(
                "n_periods is for an InfiniteHorizon: this model's ages say when life ends. "
                "Leave it out."
            )
        return run.engine, run.inputs
    if n_periods is None:
        raise InvalidParamsError(
            "The horizon is infinite, so say how long to simulate, as in n_periods=100."
        )
    count = _whole_number("n_periods", n_periods, least=1)
    check_panel(problem, {0: n_subjects}, count)
    repeated = replace(problem, ages=tuple(range(count)), periods=problem.periods * count)
    return Engine(repeated, run.engine.cache), [run.inputs[0]] * count


def _snapshots(run: Run, log_path: StrPath | None, keep: int) -> Snapshots | None:
    return None if log_path is None else Snapshots(run, log_path, keep)


def _whole_number(name: str, value: Any, least: int | None = None) -> int:
    return as_count(value, name, least=least, error=InvalidParamsError)
