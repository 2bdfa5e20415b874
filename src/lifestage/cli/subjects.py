"""Who starts where in `lifestage simulate`."""

from pathlib import Path
from typing import Any

import numpy as np

from lifestage._warnings import warn
from lifestage.cli.inputs import Job
from lifestage.exceptions import InvalidInitialConditionsError, InvalidParamsError
from lifestage.results.solution import Solution, solution_record
from lifestage.solvers.points import points_at
from lifestage.stages.model import StageModel

_N_SUBJECTS = 1000


def starts(
    job: Job, n_subjects: int | None, file: Path | None, *, seed: int, dtype: str | None
) -> dict[str, Any]:
    """Return the arguments of `simulate` that place the subjects."""
    given = job.initial_conditions if file is None else file
    if callable(given):
        return {"initial_conditions": given(n_subjects or _N_SUBJECTS)}
    if given is not None:
        if n_subjects is not None:
            source = "The file's `initial_conditions`" if file is None else "--initial"
            raise InvalidParamsError(f"{source} has a row for each subject. Drop --subjects.")
        return {"initial_conditions": given}
    if isinstance(job.model, StageModel):
        return {"n_subjects": n_subjects}
    solution = job.model.solve(params=job.params, dtype=dtype)
    spread = _over_the_grid(solution, n_subjects or _N_SUBJECTS, seed)
    return {"initial_conditions": spread, "solution": solution}


def _over_the_grid(solution: Solution, count: int, seed: int) -> dict[str, np.ndarray]:
    """Return subjects at random grid states of the first regime, among those of finite value."""
    record = solution_record(solution)
    problem = record.require_engine("A start").problem
    active = problem.periods[0]
    name = min(active, key=lambda x: (not active[x].move.targets, problem.names.index(x)))
    phases, inputs = active[name], record.inputs[0][name]
    viable = np.flatnonzero(np.isfinite(record.values[0][name]))
    advice = (
        "Give --initial FILE.csv, or define a function `initial_conditions(n_subjects)` beside "
        "the model."
    )
    drawn = {x for shock in phases.fresh for x in (shock.draw, *shock.components)}
    carried = {x.name for x in phases.move.states} - {x.name for x in phases.solve.states} - drawn
    if carried or not viable.size:
        raise InvalidInitialConditionsError(f"Nothing says where the subjects start. {advice}")
    warn(
        f"Nothing says where the subjects start, so they are spread at random over the grid of "
        f"{name!r}. {advice}"
    )
    points = points_at(
        phases.solve.states, inputs, np.random.default_rng(seed).choice(viable, count)
    )
    points = {state: column for state, column in points.items() if state not in drawn}
    return {"regime_id": np.full(count, problem.names.index(name)), **points}
