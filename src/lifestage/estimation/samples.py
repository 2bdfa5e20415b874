"""Observed panels: their moments, and how much those would vary between samples."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifestage._warnings import warn
from lifestage.estimation.histories import SUBJECT, Histories
from lifestage.estimation.transitions import is_fixed
from lifestage.estimation.windows import Windows, ranges
from lifestage.exceptions import InvalidDataError
from lifestage.forward.routes import mass_axes
from lifestage.forward.starts import sole_regime
from lifestage.io.entries import label_reader
from lifestage.io.tables import Table, read_table
from lifestage.problem import ARRIVAL, Axis, Problem
from lifestage.results.distribution import Distribution, distribution_record
from lifestage.results.grids import labels_of
from lifestage.results.vectors import Vector, flattened

# Dates that span so many times the longest history count something other than periods.
_SPARSE = 100
# It takes so many subjects to show when their part of a survey ends.
_LEAST_COHORT = 30


class Sample:
    """Data with a row for each subject and period. Without `subject_id`, rows are independent.

    Attributes:
        frame: The rows by subject and age, with the model's labels as Categoricals.
        has_labels: Whether the discrete variables are not given as codes.
        weight_column: The column of survey weights, if any.
        n_subjects: The number of subjects.
        has_times: Whether it is known in which of the model's periods each row lies.
        longest: The most periods from a subject's first row to the last, both included.
        ends: The terminal regimes.
        has_died: Whether each subject has a row in one.
        repeats_ends: Whether some have several, as with `terminal_rows="all"`.
    """

    def __init__(self, problem: Problem, data: Any, weights: Any) -> None:
        table = read_table(data)
        table = read_table(pd.DataFrame(table.columns, table.index)) if table.is_mapping else table
        self._problem, self.table, self._weights = problem, table, table.weights(weights)
        self._subjects, times, order = Histories.of(problem, table)
        self._periods = np.zeros(table.count, int) if problem.horizon or times is None else times
        table.warn_of_repeats(problem)
        self._phases = dict.fromkeys(x for active in problem.periods for x in active.values())
        self._columns = self._read_columns()
        self.weight_column = weights if isinstance(weights, str | None) else "weight"
        if self.weight_column is not None:
            self._columns[self.weight_column] = self._weights
        self.frame = pd.DataFrame(self._columns).take(order).reset_index(drop=True)
        self._order, owners = order, self._subjects[order]
        self._firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        self.n_subjects = len(self._firsts)
        self._read_times(None if times is None else times[order], owners)
        lasting = {x.move.name for x in self._phases if x.move.targets}
        self.ends = sorted({x.move.name for x in self._phases} - lasting)
        flags = {name: self._rows_in(name) for name in self.ends}
        self._unseen_ends = [name for name, x in flags.items() if x is not None and not x.any()]
        is_end = np.any([np.zeros(table.count), *(x for x in flags.values() if x is not None)], 0)
        n_ends = np.bincount(owners, is_end)
        self.has_died = n_ends > 0
        self.repeats_ends = "regime_name" in self.frame and bool((n_ends > 1).any())

    @cached_property
    def constants(self) -> pd.DataFrame:
        """By subject, the columns that are no variables of the model and never change."""
        own = {x.name for phases in self._phases for x in phases.move.states + phases.move.actions}
        own |= {SUBJECT, "age", "period", "regime_name", "value"}
        columns = {}
        for name in (x for x in self.frame.columns if x not in own and x != self.weight_column):
            groups = self.frame[name].groupby(self._subjects[self._order])
            with suppress(TypeError):  # Cells such as lists cannot be compared.
                if groups.nunique().max() <= 1:
                    columns[name] = groups.first()
        return pd.DataFrame(columns, range(self.n_subjects))

    def first_rows(self, *, is_exact: bool) -> dict[str, np.ndarray]:
        """Return initial conditions in which each subject starts as first seen."""
        is_late = "period" in self.frame and self.frame["period"].take(self._firsts).any()
        if is_late and not self._problem.horizon:
            self.table.require(["age"], "which says when each subject is first seen")
        axes = (mass_axes(x) if is_exact else x.move.states for x in self._phases)
        known = {axis.name for own in axes for axis in own} | {"regime_name"}
        known |= set() if self._problem.horizon else {"age"}
        start = {x: self.frame[x].to_numpy()[self._firsts] for x in self.frame if x in known}
        regime = sole_regime(self._problem)
        if regime is not None and not regime.endswith(ARRIVAL):
            start.setdefault("regime_name", np.full(self.n_subjects, regime))
        if self.weight_column is not None:
            start[self.weight_column] = self._mean_weights
        return start

    def first_states(self) -> np.ndarray:
        """Return the states in each subject's first row, as numbers in standard deviations."""
        names = {axis.name for x in self._phases for axis in x.move.states}
        first = self.frame[[x for x in self.frame if x in names]].take(self._firsts)
        first = pd.get_dummies(first).astype(float) if len(first.columns) else first
        return ((first - first.mean()) / first.std()).fillna(0.0).to_numpy(float)

    def owners_of(self, start: Table, periods: np.ndarray) -> np.ndarray | None:
        """Return whose first row each start is, if they are those rows, all equally often."""
        own, observed = self.groups_with(start, of_all_states=True)
        if not self._problem.horizon:
            span = len(self._problem.periods)
            own, observed = own * span + periods, observed * span + self._entries
        count, owners = start.count // self.n_subjects, np.empty(start.count, int)
        if not (np.ptp(observed) and np.array_equal(np.sort(own), np.sort(observed).repeat(count))):
            return None
        owners[np.argsort(own, kind="stable")] = np.argsort(observed, kind="stable").repeat(count)
        return owners

    def groups_with(
        self, start: Table, *, of_all_states: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Number initial conditions and subjects by the fixed states and constants that both have.

        A start that is like no subject gets -1.
        """
        axes = {axis for x in self._phases for axis in x.move.states}
        labels = {x.name: x.labels for x in axes if of_all_states or is_fixed(self._problem, x)}
        traits = dict(self.constants.items())
        traits |= {x: self.frame[x].take(self._firsts) for x in self.frame if x in labels}
        groups = np.zeros(self.n_subjects + start.count, int)
        for name in (x for x in traits if isinstance(x, str) and x in start):
            both = np.append(traits[name].to_numpy(object), start.plain(start.key(name)))
            number, distinct = pd.factorize(both, use_na_sentinel=False)
            code_of = label_reader(labels.get(name) or ())
            # One side may give labels, and the other codes.
            keys = [
                k if isinstance(x, str) and (k := code_of(x)) is not None else x for x in distinct
            ]
            codes = pd.factorize(np.array(keys, object), use_na_sentinel=False)[0][number]
            groups = pd.factorize(groups * len(groups) + codes)[0]
        observed, own = np.split(groups, [self.n_subjects])
        return np.where(own <= observed.max(), own, -1), observed

    def first_dates(self) -> dict[str, np.ndarray]:
        """Return each subject's first `period` and `age`, as far as the data have them."""
        names = (
            x for x in ("period", "age") if x in self.frame and self.frame[x].dtype.kind != "O"
        )
        return {name: self.frame[name].to_numpy()[self._firsts] for name in names}

    def windows(self, n_periods: int | None = None) -> Windows:
        """Return when each subject is seen, or windows that are open for `n_periods`."""
        weights, zeros = self._mean_weights, np.zeros(self.n_subjects, int)
        if n_periods is not None:
            factors = np.broadcast_to(1.0, (self.n_subjects, n_periods))
            return Windows(zeros, zeros, weights, factors, np.arange(n_periods))
        owners = self._subjects[self._order]
        factors = np.full((self.n_subjects, self.longest), np.nan)
        shares = self._weights[self._order] / np.where(weights > 0, weights, 1.0)[owners]
        factors[owners, self._durations] = shares
        entries = zeros if self._problem.horizon else self._entries
        periods = np.unique(entries[owners] + self._durations)
        return Windows(entries, self._cohorts(), weights, factors, periods)

    def without_unseen_ends(self, panel: pd.DataFrame) -> pd.DataFrame:
        """Return a simulated panel without the rows of the dead, if the data have none."""
        is_kept = ~panel["regime_name"].isin(self._unseen_ends)
        return panel if is_kept.all() else panel[is_kept].reset_index(drop=True)

    def warn_of_gaps(self) -> None:
        """Warn of a missing state or action, whose row pandas would skip without a word."""
        regimes = self._columns.get("regime_name")
        for step in (phases.move for phases in self._phases):
            for name in (x.name for x in step.states + step.actions if x.name in self._columns):
                gaps = pd.isna(self._columns[name]) & (regimes is None or regimes == step.name)
                if gaps.any():
                    warn(
                        f"{self.table.title} have {gaps.sum()} missing values in the column "
                        f"{name!r}, the first in {self.table.where(gaps.argmax())}. They reach "
                        "the function of the moments as NaN. Simulated panels have no such gaps."
                    )
                    return

    def means(self, names: Sequence[str], model: Distribution) -> tuple[Vector, np.ndarray]:
        """Return the mean or the shares of each name by age, and each subject's part in its error.

        They cover the rows that the model's statistic covers. The inner products of the parts,
        which have a row for each moment, are their covariance.
        """
        table, problem = self.table, self._problem
        table.require([*names, *([] if problem.horizon else ["age"])], "which `moments` needs")
        regimes = None
        if "regime_name" in table:
            regimes = table.column(Axis("regime_name", len(problem.names), labels=problem.names))
        means, influences, record = {}, [], distribution_record(model)
        for name in names:
            axes = record.categories(name)
            for period in np.unique(self._periods):
                covered = record.first(period, record.counted(name))
                cells: dict[Any, np.ndarray] = {}
                counts = self._periods == period
                if regimes is not None:
                    counts &= np.isin(regimes, [problem.names.index(x) for x in covered])
                rows = np.flatnonzero(counts)
                if not (covered and (weights := self._weights[rows]).any()):
                    continue
                if not axes:
                    cells[()] = table.numbers(name, rows)
                for regime in (covered[:1] if regimes is None else covered) if axes else ():
                    code = problem.names.index(regime)
                    own = slice(None) if regimes is None else regimes[rows] == code
                    codes = table.column(axes[regime], rows[own])
                    for code, label in enumerate(labels_of(axes[regime])):
                        cells.setdefault(label, np.zeros(len(rows)))[own] = codes == code
                for label, values in cells.items():
                    age = () if problem.horizon else problem.ages[period]
                    mean = means[name, age, label] = np.average(values, weights=weights)
                    terms = weights * (values - mean) / weights.sum() * (np.ptp(values) > 0)
                    influences.append(np.bincount(self._subjects[rows], terms, len(self._firsts)))
        return flattened(means, "moment"), np.array(influences)

    @property
    def _mean_weights(self) -> np.ndarray:
        return np.bincount(self._subjects, self._weights) / np.bincount(self._subjects)

    def _cohorts(self) -> np.ndarray:
        """Number the subjects by their entry and, in groups that stay large, by their constants."""
        cohorts = np.unique(self._entries, return_inverse=True)[1]
        for name in self.constants.nunique().sort_values(kind="stable").index:
            codes = pd.factorize(self.constants[name], use_na_sentinel=False)[0]
            cells = np.unique(cohorts * self.n_subjects + codes, return_inverse=True)[1]
            is_large = np.bincount(cells)[cells] >= _LEAST_COHORT
            cohorts = np.unique(np.where(is_large, cells, -1 - cohorts), return_inverse=True)[1]
        return cohorts

    def _read_times(self, times: np.ndarray | None, owners: np.ndarray) -> None:
        """Set each subject's entry, and the periods from there to each row of `frame`."""
        problem, ranks = self._problem, np.arange(len(owners)) - self._firsts[owners]
        if times is not None and problem.horizon:
            is_sparse = (times - times[self._firsts][owners]).max() > _SPARSE * (ranks.max() + 1)
            times = None if is_sparse else times
        elif times is not None and not 0 <= times.min() <= times.max() < len(problem.periods):
            times = None
        self.has_times = times is not None or bool(problem.horizon)
        times = ranks if times is None else times
        self._entries = times[self._firsts]
        self._durations = times - self._entries[owners]
        self.longest = int(self._durations.max()) + 1

    def _rows_in(self, end: str) -> np.ndarray | None:
        """Return which rows of `frame` are in a terminal regime, or None if there is no telling."""
        if "regime_name" in self.frame:
            return (self.frame["regime_name"] == end).to_numpy()
        # Its rows have gaps where the other regimes have variables.
        axes = [(x.move.name, a.name) for x in self._phases for a in x.move.states + x.move.actions]
        others = {name for _, name in axes if name in self.frame and (end, name) not in axes}
        return self.frame[list(others)].isna().all(axis=1).to_numpy() if others else None

    def _read_columns(self) -> dict[Any, Any]:
        """Return all columns, those of the model's variables checked and spelt as in a panel."""
        table = self.table
        labels: dict[str, dict[str, None]] = {"regime_name": dict.fromkeys(self._problem.names)}
        for axis in (axis for x in self._phases for axis in x.move.states + x.move.actions):
            labels.setdefault(axis.name, {}).update(dict.fromkeys(axis.labels or ()))
        names = {table.key(x): x for x in (*labels, SUBJECT, "age", "period")}
        columns: dict[Any, Any] = {names.get(x, x): table.plain(x) for x in table.columns}
        labelled = [x for x in labels if labels[x] and x in columns and x != "regime_name"]
        self.has_labels = all(columns[name].dtype.kind == "O" for name in labelled)
        for name in labels.keys() & columns.keys():
            rows, own = np.flatnonzero(pd.notna(columns[name])), tuple(labels[name])
            if not own:
                numbers = np.full(table.count, np.nan)
                numbers[rows] = table.numbers(name, rows)  # It names any entry that is no number.
                if table.key(name) in table.value_labels:
                    columns[name] = numbers
                continue
            codes = np.full(table.count, -1)
            codes[rows] = table.column(Axis(name, len(own), labels=own), rows)
            if self.has_labels or name == "regime_name":
                columns[name] = pd.Categorical.from_codes(codes, pd.Index(own))
            elif columns[name].dtype.kind == "O":
                columns[name] = np.where(codes < 0, np.nan, codes)
        return columns


def weighted_moments(
    func: Callable[[pd.DataFrame], Any], frame: pd.DataFrame, column: str | None
) -> Vector:
    """Return `func` of the rows, which must heed any survey weights in `column`."""
    found = flattened(func(frame.copy()), "moment")
    if column is not None and np.ptp(frame[column].to_numpy()) > 0:
        other = func(frame.assign(**{column: 1.0 + np.arange(len(frame)) ** 0.5}))
        if np.array_equal(found.values, flattened(other, "moment").values, equal_nan=True):
            raise InvalidDataError(
                "The function of the moments ignores the survey weights. Let it read the column "
                f"{column!r}, which simulated panels also get, or give it an argument `weights`."
            )
    return found


def bootstrap(
    frame: pd.DataFrame,
    func: Callable[[pd.DataFrame], np.ndarray],
    count: int,
    seed: int,
    clusters: np.ndarray | None = None,
    n_clusters: int = 0,
) -> np.ndarray:
    """Return `func` of each of some samples of the subjects, whose rows lie together.

    With `clusters`, which has a number for each row, those are drawn in place of subjects: all
    below `n_clusters`, or else those that occur. The same seed and as many give the same draws.
    """
    is_first = np.ones(len(frame), bool)
    if SUBJECT in frame:
        subjects = pd.factorize(frame[SUBJECT])[0]
        is_first[1:] = subjects[1:] != subjects[:-1]
    clusters = is_first.cumsum() - 1 if clusters is None else clusters
    order, lengths = np.argsort(clusters, kind="stable"), np.bincount(clusters, None, n_clusters)
    lengths = lengths if n_clusters else lengths[lengths > 0]
    rng, starts, found = np.random.default_rng(seed), lengths.cumsum() - lengths, []
    for _ in range(count):
        drawn = np.sort(rng.integers(len(starts), size=len(starts)))
        rows = order[ranges(starts[drawn], lengths[drawn])]
        sample = frame.take(rows).reset_index(drop=True)
        if SUBJECT in frame:
            sample[SUBJECT] = is_first[rows].cumsum() - 1
        found.append(func(sample))
    return np.array(found)


def covariance_of(draws: np.ndarray) -> np.ndarray:
    """Return the covariance of moments, given a row of them for each sample."""
    # A small cell is empty in some samples. Its variance comes from the others.
    is_found = np.isfinite(draws)
    n_found = is_found.sum(axis=0).clip(min=2)
    first = draws[is_found.argmax(axis=0), np.arange(draws.shape[1])]
    shifted = np.where(is_found, draws - first, 0.0)
    centred = np.where(is_found, shifted - shifted.sum(axis=0) / n_found, 0.0)
    centred /= np.sqrt(n_found - 1)
    centred *= np.abs(shifted).max(axis=0) > 1e-12 * np.abs(first)  # The rest is rounding.
    return centred.T @ centred
