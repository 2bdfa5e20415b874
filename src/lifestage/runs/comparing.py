"""Policy experiments: the same people, with the same luck, under two sets of rules."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lifestage._lazy import pd
from lifestage._warnings import warn
from lifestage.exceptions import InvalidParamsError
from lifestage.forward.starts import starts_table
from lifestage.io.alignment import by_index
from lifestage.results.comparison import EVERYONE, Comparison
from lifestage.results.front_end import nested_params, run_of, subjects_of
from lifestage.results.progress import tracking
from lifestage.results.simulation import SimulationResult, TargetNames, panel_record
from lifestage.runs.solvable import Solvable
from lifestage.spaces.arguments import is_integer
from lifestage.spaces.by_age import is_pandas
from lifestage.spaces.nested import laid_over
from lifestage.spaces.spelling import did_you_mean

N_PERIODS = 100
_USUAL_NAMES = ("consumption", "c", "cons")
_MOST_GROUPS, _N_BINS = 10, 5


def compare(
    baseline: Any,
    reform: Any,
    *,
    model: Any = None,
    params: Mapping[str, Any] | None = None,
    initial_conditions: Any = None,
    n_subjects: int | None = None,
    n_periods: int | None = None,
    by: Any = None,
    consumption: str | Sequence[str] | None = None,
    additional_targets: TargetNames = None,
    seed: int = 0,
    draws: str = "continuous",
    backend: str | None = None,
) -> Comparison:
    """Simulate a baseline and a reform with the same draws, and compare profiles and welfare.

    Args:
        baseline: A model, a dict of parameters, or a pair `(model, params)`.
        reform: Likewise. Without a model it takes `model`, or else the baseline's.
        model: The model of a side that has none.
        params: Parameters of both sides, over which each side's own are laid.
        initial_conditions: As in `simulate`, or a pair if the two models need different ones.
        n_subjects: How many start at the `initial` of a model from files.
        n_periods: How long to simulate under an infinite horizon; 100 by default.
        by: Groups the subjects: a state at their start, "regime", "age", or a label for each.
            A state with more than ten values is cut into fifths. A Series goes by its index.
        consumption: The action or function that utility reads as consumption, or several. By
            default the one called "consumption", "c" or "cons".
        additional_targets: Further functions to give a profile, or "all".
        seed: Keys the draws of both sides.
        draws: As in `simulate`.
        backend: As in `solve`.
    """
    from lifestage.results.welfare import Welfare

    if not is_integer(seed):
        raise InvalidParamsError(f"seed must be an integer, which both sides share, not {seed!r}.")
    first = _side("baseline", baseline, model, params)
    second = _side("reform", reform, first[0] if model is None else model, params)
    if model is not None and model is not first[0] and model is not second[0]:
        raise InvalidParamsError("Both sides have a model of their own. Leave `model` out.")
    is_pair = isinstance(initial_conditions, tuple) and len(initial_conditions) == 2
    starts = initial_conditions if is_pair else (initial_conditions, initial_conditions)
    results = []
    sides = {"baseline": first, "reform": second}
    for (side, (own, values)), start in zip(sides.items(), starts, strict=True):
        try:
            is_endless = n_periods is None and run_of(own, values, backend).engine.problem.horizon
            result = own.simulate(
                params=values,
                **subjects_of(own, start, n_subjects),
                n_periods=N_PERIODS if is_endless else n_periods,
                seed=seed,
                draws=draws,
                backend=backend,
            )
        except Exception as error:
            error.add_note(f"This happened in the {side}.")
            raise
        results.append(result)
    before, after = results
    if before.n_subjects != after.n_subjects:
        raise InvalidParamsError(
            f"The baseline has {before.n_subjects} subjects and the reform {after.n_subjects}. "
            "Give both the same people, in the same order."
        )
    names = _consumption(before, consumption)
    welfare = Welfare(before, names)
    if unread := [name for name in names if name not in welfare.scaled]:
        raise InvalidParamsError(
            f"No utility of the baseline reads {unread}, unless through a function that a law "
            f"reads too. As `consumption`, name what it does read among {_variables(before)}."
            f"{did_you_mean(str(unread[0]), _variables(before))}"
        )
    groups = None if by is None else _groups(before, by, starts[0])
    shown = [*names, *panel_record(before).target_names(additional_targets)]
    profiles = _profiles(before, after, shown, groups)
    table = _welfare_table(welfare, Welfare(after).values, groups)
    table.index.name = by if isinstance(by, str) else "group"
    scaled = "; ".join(f"{name} in {', '.join(where)}" for name, where in welfare.scaled.items())
    return Comparison(table, profiles, before, after, scaled)


def _side(side: str, given: Any, model: Any, params: Any) -> tuple[Any, dict[str, Any]]:
    if isinstance(given, Solvable):
        model, given = given, {}
    elif isinstance(given, tuple | list) and len(given) == 2:
        model, given = given
    if not (isinstance(given, Mapping) and isinstance(params, Mapping | None)):
        raise InvalidParamsError(
            f"The {side} must be a model, a dict of parameters or a pair (model, params), and "
            "`params` a dict."
        )
    if not isinstance(model, Solvable):
        raise InvalidParamsError(
            f"The {side} has no model. Give model=, or a pair (model, params)."
        )
    return model, laid_over(nested_params(model, params or {}), nested_params(model, given))


def _variables(result: SimulationResult) -> list[str]:
    return [*result.action_names, *result.state_names, *result.available_targets]


def _consumption(result: SimulationResult, given: Any) -> list[str]:
    if given is not None:
        return [given] if isinstance(given, str) else list(given)
    return [name for name in _USUAL_NAMES if name in _variables(result)][:1]


def _groups(result: SimulationResult, by: Any, start: Any) -> "pd.Categorical":
    if is_pandas(by, "Series"):
        table = None if start is None else starts_table(start)
        # A panel's `subject_id` is the number of a row of the initial conditions.
        if table is None or (by.index.name == "subject_id" and "subject_id" not in table):
            by = by_index(by, pd.RangeIndex(result.n_subjects), "`by`", InvalidParamsError)
        else:
            by = table.in_row_order(by, "`by`")
    if isinstance(by, str):
        first = result.to_dataframe().drop_duplicates("subject_id")
        first["regime"] = first["regime_name"]
        # A model from files starts on arrival, whose states the panel does not show.
        arrival: dict[str, np.ndarray] = {}
        for group in panel_record(result).starts.values():
            for name, column in group.points.items():
                arrival.setdefault(name, np.full(len(first), np.nan))[group.subjects] = column
        known = list(dict.fromkeys([*result.state_names, *arrival, "regime", "age"]))
        if by not in (*known, "regime_name"):
            raise InvalidParamsError(
                f"by={by!r} is no state. Choose among {known}, or give a label for each subject."
                f"{did_you_mean(by, known)}"
            )
        has_labels = by in first and first[by].dtype == "category"
        labels = pd.Series(arrival[by] if by in arrival and not has_labels else first[by])
        if not has_labels and by != "age" and labels.nunique() > _MOST_GROUPS:
            labels = pd.qcut(labels, _N_BINS, duplicates="drop").cat.rename_categories(str)
    elif np.shape(by) == (result.n_subjects,):
        labels = pd.Series(by)
    else:
        raise InvalidParamsError(
            f"`by` must be one name, or a label for each of the {result.n_subjects} subjects."
        )
    groups = pd.Categorical(labels).remove_unused_categories()
    if EVERYONE in groups.categories:
        raise InvalidParamsError(f"The group {EVERYONE!r} stands for everyone. Rename yours.")
    return groups.add_categories(["none"]).fillna("none") if groups.isna().any() else groups


def _profiles(
    before: SimulationResult, after: SimulationResult, targets: Sequence[str], groups: Any
) -> "pd.DataFrame":
    from lifestage.results.observations import REGIME, observe

    sides: dict[str, Any] = {}
    for side, result in (("baseline", before), ("reform", after)):
        panel = panel_record(result)
        rows: dict[tuple[Any, ...], float] = {}
        for name in dict.fromkeys([*panel.variables(targets), REGIME]):
            for by in (None,) if groups is None else (None, groups):
                seen = observe(panel, name, by=by)
                variables = [f"{name}={label}" for label in seen.labels] or [name]
                for group, samples in seen.samples.items():
                    means = seen.means(group)
                    if name == REGIME and by is not None:
                        means = means / np.mean(by == group)
                    for variable, column in zip(variables, means.T, strict=True):
                        key = variable, EVERYONE if by is None else group
                        rows |= {(*key, age): x for age, x in zip(samples, column, strict=True)}
        sides[side] = rows
    keys = dict.fromkeys([*sides["baseline"], *sides["reform"]])
    blocks = {key: k for k, key in enumerate(dict.fromkeys(key[:2] for key in keys))}
    order = sorted(keys, key=lambda key: (blocks[key[:2]], key[2]))
    # Levels in the order of the rows let `.loc` work without pandas' warning about sorting.
    codes, levels = zip(
        *(pd.factorize(pd.Series(x)) for x in zip(*order, strict=True)), strict=True
    )
    index = pd.MultiIndex(levels, codes, names=["variable", "group", "age"])
    table = pd.DataFrame(
        {x: [y.get(key, np.nan) for key in order] for x, y in sides.items()}, index
    )
    table = table.iloc[np.lexsort(codes[::-1])]
    return table.assign(difference=table["reform"] - table["baseline"])


def _welfare_table(welfare: Any, reform: np.ndarray, groups: Any) -> "pd.DataFrame":
    members = {} if groups is None else {x: np.flatnonzero(groups == x) for x in groups.categories}
    members[EVERYONE], rows = np.arange(len(reform)), []
    with tracking("Comparing welfare") as progress:
        for k, own in enumerate(members.values()):
            progress.reach(k / len(members))
            before, after = welfare.values[own].mean(), reform[own].mean()
            gain = welfare.equivalent(own, after) if welfare.scaled else np.nan
            rows.append((len(own) / len(reform), before, after, after - before, gain))
    columns = ["share", "baseline", "reform", "difference", "consumption_equivalent"]
    table = pd.DataFrame(rows, list(members), columns)
    if lacking := table.index[table["consumption_equivalent"].isna()].tolist():
        reason = "Their value is not finite, or no change in consumption alone is worth as much."
        if not welfare.scaled:
            reason = "Nothing is called consumption. Say what is, as in consumption='spending'."
        warn(f"There is no consumption equivalent for {lacking}. {reason}")
    return table
