"""Solve a model, or do any task with it, for each of many sets of parameters."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from lifestage.exceptions import InvalidParamsError
from lifestage.results.front_end import run_of
from lifestage.results.solution import Solution, solution_record
from lifestage.results.solution_record import SolutionRecord
from lifestage.runs.fingerprint import fingerprint_of
from lifestage.runs.workers import Workers


def run_sweep(model: Any, params: Any, task: Callable[..., Any] | None, executor: Any) -> list[Any]:
    """Return a result for each set of parameters. The arguments are those of `Model.sweep`."""
    is_listed = isinstance(params, Iterable) and not isinstance(params, Mapping)
    sets = list(params) if is_listed else []
    if not is_listed or not all(isinstance(each, Mapping) for each in sets):
        raise InvalidParamsError(
            "In a sweep, `params` is a list of dicts, each as in solve(). Write, for example, "
            "[{**params, 'beta': x} for x in (0.9, 0.95)]."
        )
    if not (task is None or callable(task)):
        raise InvalidParamsError(f"task must be a function of (model, params), not {task!r}.")
    if executor is None or not sets:
        return [_noting(task or _solve, model, item) for item in enumerate(sets)]
    # A mistake in the last set shows before any work is done.
    runs = [_noting(partial(run_of, log_level="off"), model, item) for item in enumerate(sets)]
    workers = Workers(executor, model, partial(fingerprint_of, params=sets[0]))
    results = workers.map(partial(_noting, task or _solve_to_send), enumerate(sets))
    if task is not None:
        return results
    return [
        Solution(replace(record, engine=run.engine, inputs=run.inputs, run=run))
        for run, record in zip(runs, results, strict=True)
    ]


def _noting(task: Callable[..., Any], model: Any, item: tuple[int, Any]) -> Any:
    try:
        return task(model, item[1])
    except Exception as error:
        error.add_note(f"The parameters were params[{item[0]}] of the sweep: {item[1]!r:.300}")
        raise


def _solve(model: Any, params: Any) -> Solution:
    return model.solve(params=params)


def _solve_to_send(model: Any, params: Any) -> SolutionRecord:
    """Return a solution without its model, which the caller has."""
    record = solution_record(_solve(model, params))
    return replace(record, engine=None, inputs=(), run=None, is_checked=False, sharded={})
