"""Policy experiments: the same people, with the same luck, under two sets of rules."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lifestage._lazy import pd
from lifestage._warnings import warn
from lifestage.exceptions import InvalidParamsError
from lifestage.forward.starts import N_DRAWN, drawn_subjects, read_starts, starts_table
from lifestage.io.alignment import by_index
from lifestage.io.tables import Table
from lifestage.problem import ARRIVAL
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
_MOST_GROUPS, _N_BINS = 10, 5


def compare(
    baseline: Any,
    reform: Any,
    *,
    model: Any = None,
    params: Mapping[str, Any] | None = None,
    initial_conditions: Any = None,
    weights: Any = None,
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
            From a distribution, welfare is that of all its states, with no sampling noise.
        weights: The mass of each of their rows, as in `distribution`.
        n_subjects: How many start at the `initial` of a model from files, or are drawn from a
            distribution for the profiles; of the latter, 10,000 by default.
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
    from lifestage.results.welfare import Welfare, consumption_names

    if not is_integer(seed):
        raise InvalidParamsError(f"seed must be an integer, which both sides share, not {seed!r}.")
    first = _side("baseline", baseline, model, params)
    second = _side("reform", reform, first[0] if model is None else model, params)
    if model is not None and model is not first[0] and model is not second[0]:
        raise InvalidParamsError("Both sides have a model of their own. Leave `model` out.")
    is_pair = isinstance(initial_conditions, tuple) and len(initial_conditions) == 2
    starts = initial_conditions if is_pair else (initial_conditions, initial_conditions)
    tables = [None if start is None else starts_table(start) for start in starts]
    mass, tables = _weights(tables, weights)
    is_exact = tables[0] is not None and tables[0].own_weights is not None
    rows: Any = slice(None)
    results = []
    sides = {"baseline": first, "reform": second}
    for (side, (own, values)), start in zip(sides.items(), tables, strict=True):
        try:
            if is_exact and start is not None:
                count = N_DRAWN if n_subjects is None else n_subjects
                start, rows = drawn_subjects(start, count, seed)
            is_endless = n_periods is None and run_of(own, values, backend).engine.problem.horizon
            result = own.simulate(
                params=values,
                **subjects_of(own, start, None if is_exact else n_subjects),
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
    names = consumption_names(consumption, _variables(before))
    subjects = [_everyone(x, y) if is_exact else None for x, y in zip(results, tables, strict=True)]
    welfare = Welfare(before, names, subjects[0])
    welfare.check_consumption(names, _variables(before))
    groups = None if by is None else _groups(before, by, tables[0], mass)
    shown = [*names, *panel_record(before).target_names(additional_targets)]
    drawn = None if groups is None else groups[rows]
    profiles = _profiles(before, after, shown, drawn, None if is_exact else mass)
    table = _welfare_table(welfare, Welfare(after, (), subjects[1]).values, groups, mass)
    table.index.name = by if isinstance(by, str) else "group"
    scaled = "; ".join(f"{name} in {', '.join(where)}" for name, where in welfare.scaled.items())
    who = "a distribution at its" if is_exact else f"{before.n_subjects:,} subjects at their"
    title = f"Welfare of {who} start. The equivalent scales {scaled or 'nothing'}."
    return Comparison(table, profiles, before, after, title)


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


def _weights(tables: Sequence[Table | None], given: Any) -> tuple[np.ndarray | None, list[Any]]:
    """Return the mass of each row, unless all are alike, and the tables without such a column."""
    first, second = (None if table is None else table.own_weights for table in tables)
    if not np.array_equal(first, second):  # type: ignore[arg-type]
        raise InvalidParamsError("Both sides must start from the same distribution. Give one.")
    if given is None:
        return first, list(tables)
    if tables[0] is None:
        raise InvalidParamsError("`weights` are those of initial_conditions. Give them too.")
    kept = [
        x and replace(x, columns={k: y for k, y in x.columns.items() if k != x.key(given)})
        for x in tables
        if isinstance(given, str)
    ]
    return tables[0].weights(given), kept or list(tables)


def _everyone(result: SimulationResult, table: Any) -> Any:
    """Return a subject for each row of a distribution's table, in the model of a panel."""
    run = panel_record(result).run
    assert run is not None
    return read_starts(run.engine.problem, table, None, inputs=run.inputs, labelled=run.labelled)


def _groups(result: SimulationResult, by: Any, table: Any, mass: Any) -> "pd.Categorical":
    count = result.n_subjects if table is None else table.count
    if is_pandas(by, "Series"):
        # A panel's `subject_id` is the number of a row of the initial conditions.
        if table is None or (by.index.name == "subject_id" and "subject_id" not in table):
            by = by_index(by, pd.RangeIndex(count), "`by`", InvalidParamsError)
        else:
            by = table.in_row_order(by, "`by`")
    if isinstance(by, str):
        first, arrival = _first_rows(result, table)
        known = [
            x for x in dict.fromkeys([*result.state_names, *arrival]) if x in {*first, *arrival}
        ]
        known += ["regime", "age"]
        if by not in (*known, "regime_name"):
            raise InvalidParamsError(
                f"by={by!r} is no state. Choose among {known}, or give a label for each subject."
                f"{did_you_mean(by, known)}"
            )
        has_labels = by in first and first[by].dtype == "category"
        labels = pd.Series(arrival[by] if by in arrival and not has_labels else first[by])
        if not has_labels and by != "age" and labels.nunique() > _MOST_GROUPS:
            labels = _bins(labels, mass).cat.rename_categories(str)
    elif np.shape(by) == (count,):
        labels = pd.Series(by)
    else:
        raise InvalidParamsError(
            f"`by` must be one name, or a label for each of the {count} subjects."
        )
    groups = pd.Categorical(labels).remove_unused_categories()
    if EVERYONE in groups.categories:
        raise InvalidParamsError(f"The group {EVERYONE!r} stands for everyone. Rename yours.")
    return groups.add_categories(["none"]).fillna("none") if groups.isna().any() else groups


def _first_rows(result: SimulationResult, table: Any) -> tuple["pd.DataFrame", dict[str, Any]]:
    """Return the row in which each subject starts, and the states on arrival, which it may lack."""
    panel = panel_record(result)
    if table is not None and table.own_weights is not None:
        first = pd.DataFrame({"age": panel.ages[0], **table.columns})
        first["regime_name"] = first["regime_name"].str.removesuffix(ARRIVAL)
        for name in first.columns[first.dtypes == "O"]:
            first[name] = pd.Categorical(first[name], first[name].dropna().unique())
        states = [name for name in table.columns if name not in ("age", "regime_name")]
        arrival = {name: table.columns[name] for name in states}
    else:
        first, arrival = result.to_dataframe().drop_duplicates("subject_id"), {}
        for group in panel.starts.values():
            for name, column in group.points.items():
                arrival.setdefault(name, np.full(len(first), np.nan))[group.subjects] = column
    return first.assign(regime=first["regime_name"]), arrival


def _bins(values: "pd.Series", mass: np.ndarray | None) -> "pd.Series":
    """Return the fifth of the people in which each value lies."""
    if mass is None:
        return pd.qcut(values, _N_BINS, duplicates="drop")
    known, levels = values.notna().to_numpy(), np.linspace(0, 1, _N_BINS + 1)[1:-1]
    inner = np.quantile(values[known], levels, weights=mass[known], method="inverted_cdf")
    return pd.cut(
        values, np.unique([values.min(), *inner, values.max()]).tolist(), include_lowest=True
    )


def _profiles(
    before: SimulationResult,
    after: SimulationResult,
    targets: Sequence[str],
    groups: Any,
    mass: np.ndarray | None,
) -> "pd.DataFrame":
    from lifestage.results.observations import REGIME, observe

    sides: dict[str, Any] = {}
    for side, result in (("baseline", before), ("reform", after)):
        panel = replace(panel_record(result), weights=mass)
        rows: dict[tuple[Any, ...], float] = {}
        for name in dict.fromkeys([*panel.variables(targets), REGIME]):
            for by in (None,) if groups is None else (None, groups):
                seen = observe(panel, name, by=by)
                variables = [f"{name}={label}" for label in seen.labels] or [name]
                for group, samples in seen.samples.items():
                    means = seen.means(group)
                    if name == REGIME and by is not None:
                        means = means / panel.shares[by == group].sum()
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


def _welfare_table(welfare: Any, reform: np.ndarray, groups: Any, mass: Any) -> "pd.DataFrame":
    mass = np.ones(len(reform)) if mass is None else mass
    labels = [] if groups is None else groups.categories
    members = {x: own for x in labels if (own := np.flatnonzero((groups == x) & (mass > 0))).size}
    members[EVERYONE], rows = np.flatnonzero(mass), []
    with tracking("Comparing welfare") as progress:
        for k, own in enumerate(members.values()):
            progress.reach(k / len(members))
            before, after = (
                np.average(x[own], weights=mass[own]) for x in (welfare.values, reform)
            )
            gain = welfare.equivalent(own, mass[own], after) if welfare.scaled else np.nan
            rows.append((mass[own].sum() / mass.sum(), before, after, after - before, gain))
    columns = ["share", "baseline", "reform", "difference", "consumption_equivalent"]
    table = pd.DataFrame(rows, list(members), columns)
    if lacking := table.index[table["consumption_equivalent"].isna()].tolist():
        reason = "Their value is not finite, or no change in consumption alone is worth as much."
        if not welfare.scaled:
            reason = "Nothing is called consumption. Say what is, as in consumption='spending'."
        warn(f"There is no consumption equivalent for {lacking}. {reason}")
    return table
