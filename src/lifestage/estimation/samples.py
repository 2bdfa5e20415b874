"""Observed panels: their moments, and how much those would vary between samples."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lifestage._warnings import warn
from lifestage.estimation.vectors import Vector, flattened
from lifestage.exceptions import InvalidDataError
from lifestage.forward.choosers import mass_axes
from lifestage.forward.starts import sole_regime
from lifestage.forward.tables import read_table
from lifestage.problem import ARRIVAL, Axis, Problem
from lifestage.results.distribution import Distribution

_SUBJECT = "subject_id"
# How many simulated subjects start as each observed one.
_REPLICAS = 5


class Sample:
    """Data with a row for each subject and period. Without `subject_id`, rows are independent.

    Attributes:
        frame: The rows by subject and age, with the model's labels as Categoricals.
        has_labels: Whether the discrete variables are not given as codes.
        weight_column: The column of survey weights, if any.
        longest: The most rows that a subject has.
    """

    def __init__(self, problem: Problem, data: Any, weights: Any) -> None:
        table = read_table(data)
        table = read_table(pd.DataFrame(table.columns, table.index)) if table.is_mapping else table
        self._problem, self._table, self._weights = problem, table, table.weights(weights)
        self._subjects = table.groups(_SUBJECT) if _SUBJECT in table else np.arange(table.count)
        self._periods = when = np.zeros(table.count, int)
        if not problem.horizon and "age" in table:
            self._periods = when = table.periods(problem.ages)
        elif clocks := [name for name in ("period", "age") if name in table]:
            when = table.numbers(clocks[0])
        table.warn_of_repeats(problem)
        self._phases = dict.fromkeys(x for active in problem.periods for x in active.values())
        self._columns = self._read_columns()
        self.weight_column = weights if isinstance(weights, str | None) else "weight"
        if self.weight_column is not None:
            self._columns[self.weight_column] = self._weights
        order = np.lexsort((when, self._subjects))
        self.frame = pd.DataFrame(self._columns).take(order).reset_index(drop=True)
        self._firsts = np.flatnonzero(np.diff(self._subjects[order], prepend=-1))
        self.longest = int(np.bincount(self._subjects).max())

    def first_rows(self, *, is_exact: bool) -> dict[str, np.ndarray]:
        """Return initial conditions in which each subject starts as first seen."""
        is_late = "period" in self.frame and self.frame["period"].take(self._firsts).any()
        if is_late and not self._problem.horizon:
            self._table.require(["age"], "which says when each subject is first seen")
        axes = (mass_axes(x) if is_exact else x.move.states for x in self._phases)
        known = {axis.name for own in axes for axis in own} | {"regime_name", self.weight_column}
        known |= set() if self._problem.horizon else {"age"}
        rows = self._firsts.repeat(1 if is_exact else _REPLICAS)
        start = {x: self.frame[x].to_numpy()[rows] for x in self.frame.columns if x in known}
        regime = sole_regime(self._problem)
        if regime is not None and not regime.endswith(ARRIVAL):
            start.setdefault("regime_name", np.full(len(rows), regime))
        return start

    def within_reach(self, panel: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of a simulated panel that the survey could have seen.

        Ages that the data do not cover, and rows of the dead where the data have none, would enter
        a pooled moment of the model and not that of the data.
        """
        is_kept, frame = np.ones(len(panel), bool), self.frame
        if not self._problem.horizon and "age" in frame:
            is_kept &= panel["period"].isin(self._periods).to_numpy()
        lasting = {x.move.name for x in self._phases if x.move.targets}
        for step in (x.move for x in self._phases if x.move.name not in lasting):
            if "regime_name" in frame:
                is_seen = (frame["regime_name"] == step.name).any()
            else:  # Its rows would have gaps where the other regimes have variables.
                own = {axis.name for axis in step.states + step.actions}
                names = {a.name for x in self._phases for a in x.move.states + x.move.actions}
                is_seen = frame[[x for x in names - own if x in frame]].isna().any().all()
            if not is_seen:
                is_kept &= (panel["regime_name"] != step.name).to_numpy()
        return panel if is_kept.all() else panel[is_kept].reset_index(drop=True)

    def warn_of_gaps(self) -> None:
        """Warn of a missing state or action, whose row pandas would skip without a word."""
        regimes = self._columns.get("regime_name")
        for step in (phases.move for phases in self._phases):
            for name in (x.name for x in step.states + step.actions if x.name in self._columns):
                gaps = pd.isna(self._columns[name]) & (regimes is None or regimes == step.name)
                if gaps.any():
                    warn(
                        f"{self._table.title} have {gaps.sum()} missing values in the column "
                        f"{name!r}, the first in {self._table.where(gaps.argmax())}. They reach "
                        "the function of the moments as NaN. Simulated panels have no such gaps."
                    )
                    return

    def means(self, names: Sequence[str], model: Distribution) -> tuple[Vector, np.ndarray]:
        """Return the mean or the shares of each name by age, and their covariance.

        They cover the rows that the model's statistic covers.
        """
        table, problem = self._table, self._problem
        table.require([*names, *([] if problem.horizon else ["age"])], "which `moments` needs")
        regimes = None
        if "regime_name" in table:
            regimes = table.column(Axis("regime_name", len(problem.names), labels=problem.names))
        means, influences = {}, []
        for name in names:
            axes = model._categories(name)
            for period in np.unique(self._periods):
                covered = model._first(period, model._counted(name))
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
                    own = (
                        slice(None)
                        if regimes is None
                        else regimes[rows] == problem.names.index(regime)
                    )
                    codes = table.column(axes[regime], rows[own])
                    for code, label in enumerate(axes[regime].labels or range(axes[regime].size)):
                        cells.setdefault(label, np.zeros(len(rows)))[own] = codes == code
                for label, values in cells.items():
                    age = () if problem.horizon else problem.ages[period]
                    mean = means[name, age, label] = np.average(values, weights=weights)
                    terms = weights * (values - mean) / weights.sum() * (np.ptp(values) > 0)
                    influences.append(np.bincount(self._subjects[rows], terms, len(self._firsts)))
        return flattened(means, "moment"), np.inner(influences, influences)

    def _read_columns(self) -> dict[Any, Any]:
        """Return all columns, those of the model's variables checked and spelt as in a panel."""
        table = self._table
        labels: dict[str, dict[str, None]] = {"regime_name": dict.fromkeys(self._problem.names)}
        for axis in (axis for x in self._phases for axis in x.move.states + x.move.actions):
            labels.setdefault(axis.name, {}).update(dict.fromkeys(axis.labels or ()))
        names = {table.key(x): x for x in (*labels, _SUBJECT, "age", "period")}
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
    frame: pd.DataFrame, func: Callable[[pd.DataFrame], np.ndarray], count: int, seed: int
) -> np.ndarray:
    """Return the covariance of `func` over samples of the subjects, whose rows lie together."""
    is_first = np.ones(len(frame), bool)
    if _SUBJECT in frame:
        subjects = pd.factorize(frame[_SUBJECT])[0]
        is_first[1:] = subjects[1:] != subjects[:-1]
    starts, rng, found = np.flatnonzero(is_first), np.random.default_rng(seed), []
    lengths = np.diff(starts, append=len(frame))
    for _ in range(count):
        drawn = np.sort(rng.integers(len(starts), size=len(starts)))
        own = lengths[drawn]
        rows = np.arange(own.sum()) + (starts[drawn] - own.cumsum() + own).repeat(own)
        sample = frame.take(rows).reset_index(drop=True)
        if _SUBJECT in frame:
            sample[_SUBJECT] = np.arange(len(drawn)).repeat(own)
        found.append(func(sample))
    draws = np.array(found)
    # A small cell is empty in some samples. Its variance comes from the others.
    is_found = np.isfinite(draws)
    n_found = is_found.sum(axis=0).clip(min=2)
    first = draws[is_found.argmax(axis=0), np.arange(draws.shape[1])]
    shifted = np.where(is_found, draws - first, 0.0)
    centred = np.where(is_found, shifted - shifted.sum(axis=0) / n_found, 0.0) / np.sqrt(
        n_found - 1
    )
    centred *= np.abs(shifted).max(axis=0) > 1e-12 * np.abs(first)  # The rest is rounding.
    return centred.T @ centred
