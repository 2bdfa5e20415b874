"""Measure the error of discretisation, by solving again on finer and wider grids."""

from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lifestage._lazy import pd
from lifestage._warnings import collected_warnings, warn
from lifestage.exceptions import AccuracyWarning, InvalidParamsError, PyLCMError
from lifestage.forward.routes import integrals_of
from lifestage.problem import ARRIVAL, Problem, Step
from lifestage.results.accuracy import Accuracy
from lifestage.results.distribution import Distribution
from lifestage.results.front_end import regridded_model, run_of
from lifestage.results.progress import tracking
from lifestage.results.run import Run
from lifestage.results.vectors import flattened
from lifestage.runs.solvable import Solvable
from lifestage.spaces.regridding import SOLVER_GRIDS, GridChange, How

_REMEDIES: dict[How, str] = {
    "finer": "Make the grid of {} finer",
    "wider above": "Make the grid of {} wider at the top",
    "wider below": "Make the grid of {} wider at the bottom",
    "more nodes": "Give the shock {} more nodes",
    "wider": "Make the nodes of the shock {} wider",
}


class _Statistic(NamedTuple):
    """A number or a profile by age, with each age's weight and the size that a change is put to."""

    values: np.ndarray
    weights: Any = 1.0
    scale: Any = 0.0


def accuracy(
    model: Any,
    *,
    params: Mapping[str, Any] | None = None,
    initial_conditions: Any = None,
    weights: Any = None,
    statistics: Callable[[Distribution], Any] | None = None,
    tolerance: float = 0.01,
    backend: str | None = None,
) -> Accuracy:
    """Tell how far a model's results are from those of the undiscretised model.

    The distribution is found again with each grid in turn made finer and made wider, and with more
    nodes for each shock.

    Args:
        model: A model, of regimes or from files.
        params: As in `solve`.
        initial_conditions: As in `distribution`.
        weights: Likewise.
        statistics: A function of a distribution that gives a number, an array or a dict of them.
            By default it gives the means of the states and actions.
        tolerance: The largest relative change that passes.
        backend: As in `solve`.
    """
    _check_arguments(model, statistics, tolerance)
    params = {} if params is None else params
    options = {"initial_conditions": initial_conditions, "weights": weights, "backend": backend}
    run = run_of(model, params, backend, "off")

    def measure(own: Any, is_baseline: bool = False) -> dict[str, _Statistic]:
        found = own.distribution(params=params, **options)
        if statistics is None:
            return _means(found, run.engine.problem, with_scales=is_baseline)
        return dict(_parts(statistics(found), ""))

    with collected_warnings() as heard:
        baseline = measure(model, is_baseline=True)
    advice = list(dict.fromkeys(str(x) for x in heard if isinstance(x, AccuracyWarning)))
    for other in (x for x in heard if not isinstance(x, AccuracyWarning)):
        warn(other)
    rows: dict[tuple[str, str], dict[str, float]] = {}
    changes = list(_changes(run))
    notes: list[str] = []
    with tracking("Checking accuracy") as progress, collected_warnings():
        for k, change in enumerate(changes):
            progress.reach(k / len(changes))
            key = ", ".join(change.names), change.how
            names = " and ".join(map(repr, change.names))
            try:
                changed = regridded_model(model, change, params)
                if not _has_other_grids(run_of(changed, params, backend, "off"), run):
                    continue
                found = measure(changed)
            except PyLCMError as error:
                rows[key] = dict.fromkeys(baseline, np.nan)
                # A model may rightly be undefined beyond a grid, but not between its nodes.
                failures = notes if change.how.startswith("wider") else advice
                failures.append(f"{names} could not be tried {change.how}: {error}")
                continue
            row = rows[key] = {x: _relative_change(y, found.get(x)) for x, y in baseline.items()}
            if row[worst := max(row, key=row.__getitem__)] > tolerance:
                remedy = _REMEDIES[change.how].format(names)
                advice.append(f"{remedy}: that changes {worst!r} by {row[worst]:.1%}.")
                advice[-1] += _limit_hint(change, run.engine.problem)
    index = pd.MultiIndex.from_tuples(rows, names=["grid", "change"])
    table = pd.DataFrame(list(rows.values()), index, list(baseline), dtype=float)
    lines = advice or [f"No statistic changes by more than {100 * tolerance:g}%."]
    return Accuracy(table, not advice, "\n".join([*lines, *notes]), float(tolerance))


def _check_arguments(model: Any, statistics: Any, tolerance: Any) -> None:
    if not isinstance(model, Solvable):
        raise InvalidParamsError(f"accuracy() takes a model, not a {type(model).__name__}.")
    if not (statistics is None or callable(statistics)):
        raise InvalidParamsError(
            "`statistics` must be a function of a distribution, such as lambda x: "
            f"x.mean('wealth'), not {statistics!r:.60}."
        )
    if isinstance(tolerance, bool) or not (isinstance(tolerance, Real) and float(tolerance) > 0):
        raise InvalidParamsError(f"`tolerance` must be positive, such as 0.01, not {tolerance!r}.")


def _changes(run: Run) -> Iterator[GridChange]:
    """Yield each change that leaves the economic model as it is."""
    groups: dict[str, dict[str, None]] = {}
    shocks: dict[str, dict[str, None]] = {}
    limits: dict[str, np.ndarray] = {}
    for period, name, phases in run.engine.problem.active:
        step, own = phases.move, run.inputs[period][name]
        drawn = [shock.axis for target in step.targets for shock in target.shocks]
        for axis in [*drawn, *(x for each in integrals_of(phases) for x in each.axes)]:
            if not axis.is_discrete:
                shocks.setdefault(axis.dimension, {})[axis.name] = None
        axes = [x for x in step.states + step.actions if not x.is_discrete and x.points in own]
        groups |= {x.name: {x.name: None} for x in axes if x.name not in groups}
        limits |= {x.name: x.nodes(own) for x in axes if x in step.actions}
        # An action on the grid of the state that it moves is no finer unless that is too.
        for target in step.targets:
            for state in (x for x in target.states if x.points in own):
                for action in step.variables_read(target.laws[state.name]):
                    is_action = action in step.actions and action in axes
                    if is_action and np.array_equal(action.nodes(own), state.nodes(own)):
                        both = groups.get(state.name, {state.name: None}) | groups[action.name]
                        groups |= dict.fromkeys(both, both)
    drawn_names = {name for names in shocks.values() for name in names}
    for names in dict.fromkeys(map(tuple, groups.values())):
        if drawn_names.isdisjoint(names):
            ends = [limits[name][[0, -1]] for name in names if name in limits]
            yield GridChange(names, "finer")
            # A share ends at 1, and savings at a borrowing limit of zero or less.
            if not any(low >= 0 and high == 1 for low, high in ends):
                yield GridChange(names, "wider above")
            if not any(low <= 0 for low, _ in ends):
                yield GridChange(names, "wider below")
    for name in SOLVER_GRIDS:
        yield from (GridChange((name,), how) for how in ("finer", "wider above"))
    for components in shocks.values():
        yield from (GridChange(tuple(components), how) for how in ("more nodes", "wider"))


def _has_other_grids(changed: Run, run: Run) -> bool:
    def layout(step: Step) -> tuple[Any, ...]:
        sizes = [axis.size for axis in step.observed + step.actions]
        return sizes, [x.axis.size for target in step.targets for x in target.shocks], step.solver

    new, old = ([layout(x.move) for *_, x in y.engine.problem.active] for y in (changed, run))
    return new != old


def _limit_hint(change: GridChange, problem: Problem) -> str:
    is_action = any(axis.name in change.names for step in problem.moves for axis in step.actions)
    hint = " If that end is a true limit, state it as a constraint."
    return hint if is_action and change.how.startswith("wider") else ""


def _means(found: Distribution, problem: Problem, *, with_scales: bool) -> dict[str, _Statistic]:
    """Return the mean of each state and action among those who have a future or a choice."""
    regimes: dict[str, dict[str, None]] = {}
    discrete = set()
    for step in problem.moves:
        if (step.targets or step.actions) and not step.name.endswith(ARRIVAL):
            for axis in step.states + step.actions:
                regimes.setdefault(axis.name, {})[step.name] = None
                discrete |= {axis.name} if axis.is_discrete else set()
    means = {}
    for name, among in ((name, list(among)) for name, among in regimes.items()):
        mean = found.mean(name, among)
        means[name] = _Statistic(np.ravel(mean))
        if with_scales:
            mass = found.mass(among, age=None if problem.horizon else mean["age"].values)
            scale: Any = 1.0
            if name not in discrete:  # A mean may be zero only because the values have both signs.
                low, high = found.quantile(name, [0.1, 0.9], among).values.reshape(-1, 2).T
                scale = np.minimum(-low, high).clip(min=0)
            means[name] = _Statistic(np.ravel(mean), np.ravel(mass), scale)
    return means


def _parts(result: Any, label: str) -> Iterator[tuple[str, _Statistic]]:
    """Yield each number of a user's statistics, and each profile by age as a whole."""
    if isinstance(result, Mapping) and result:
        for name, part in result.items():
            yield from _parts(part, f"{label}, {name}" if label else str(name))
    elif "age" in getattr(result, "dims", ()):
        yield label or str(result.name or "statistic"), _Statistic(np.ravel(result))
    else:
        labels, values = flattened({label or "statistic": result}, "statistic")
        yield from ((x, _Statistic(np.array([y]))) for x, y in zip(labels, values, strict=True))


def _relative_change(before: _Statistic, after: _Statistic | None) -> float:
    """Return the mean size of the change over the ages, as a share of the mean size."""
    if after is None or after.values.shape != before.values.shape:
        raise InvalidParamsError(
            "`statistics` gives other entries on other grids. Return numbers that do not depend "
            "on the nodes, such as means and quantiles."
        )
    with np.errstate(all="ignore"):
        gaps = np.where(after.values == before.values, 0.0, np.abs(after.values - before.values))
        if np.isnan(gaps).all():  # Ages at which nobody is left have no statistic.
            return 0.0 if np.isnan([before.values, after.values]).all() else np.inf
        gap = np.nansum(before.weights * gaps)
        size = np.nansum(before.weights * np.fmax(np.abs(before.values), before.scale))
        return float(np.nan_to_num(gap / size, nan=np.inf)) if gap else 0.0
