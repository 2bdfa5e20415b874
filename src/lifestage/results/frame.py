"""Lay the blocks of a panel out as a DataFrame, sorted by subject and period."""

from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter
from itertools import compress, pairwise
from typing import Any

import numpy as np

from lifestage._lazy import pd
from lifestage.forward.panel import Block
from lifestage.problem import Axis
from lifestage.results.grids import age_array
from lifestage.results.panel_record import PanelRecord

_OWN_COLUMNS = ("subject_id", "period", "regime_name", "value", "age")
# With fewer rows, native code saves less time than it takes to load.
_MANY_ROWS = 2**15


def panel_frame(
    panel: PanelRecord,
    targets: Mapping[str, Sequence[np.ndarray | None]],
    use_labels: bool,
    repeat_terminal: bool = False,
) -> "pd.DataFrame":
    """Return the panel as a long table.

    Args:
        panel: Its blocks are in the order in which a subject passes through them.
        targets: Further columns, with an entry for each block: None where it lacks them.
        use_labels: Whether discrete variables become Categoricals.
        repeat_terminal: Whether a subject has a row in each period of a terminal regime.
    """
    blocks, regimes, n_subjects = panel.blocks, panel.regimes, panel.n_subjects
    variables = dict.fromkeys(panel.state_names + panel.action_names)
    if taken := [name for name in [*variables, *targets] if name in _OWN_COLUMNS]:
        raise ValueError(f"Rename {taken} in the model: the columns {_OWN_COLUMNS} are taken.")
    rows = _Rows(blocks, n_subjects, repeat_terminal)
    names = list(regimes)
    regime_codes = rows.scatter([names.index(b.name) for b in blocks], _code_type(len(names)))
    periods, ages = [block.period for block in blocks], age_array(panel.ages)
    columns: dict[str, Any] = {
        "subject_id": rows.scatter([block.subjects for block in blocks], np.int32),
        "period": rows.scatter(periods, np.int32),
        "regime_name": pd.Categorical.from_codes(regime_codes, pd.Index(names), validate=False)
        if use_labels
        else pd.Index(names).take(regime_codes).array,
        "value": rows.scatter([block.values for block in blocks], np.float64),
    }
    for name in variables:
        axes = {r: a for r, g in regimes.items() for a in g.states + g.actions if a.name == name}
        parts = [block.points.get(name) for block in blocks]
        if name in targets:
            # A function of one regime may be a state or an action of another.
            parts = [p if t is None else t for p, t in zip(parts, targets[name], strict=True)]
        if use_labels and name not in targets and all(axis.labels for axis in axes.values()):
            columns[name] = _categorical(rows, blocks, axes, parts)
        else:
            columns[name] = rows.numbers(parts)
    columns["age"] = rows.scatter(ages[periods], ages.dtype)
    columns |= {name: rows.numbers(parts) for name, parts in targets.items() if name not in columns}
    return pd.DataFrame(columns, copy=False)


class _Rows:
    """The row of the table that each subject of each block goes to."""

    def __init__(self, blocks: Sequence[Block], n_subjects: int, repeat_terminal: bool) -> None:
        shown = [b.subjects if repeat_terminal else b.subjects[: b.n_arrivals] for b in blocks]
        per_subject = np.bincount(np.concatenate(shown), minlength=n_subjects)
        self.count = int(per_subject.sum())
        following = np.cumsum(per_subject, dtype=np.int64) - per_subject
        self.is_shown = [len(subjects) > 0 for subjects in shown]
        self.rows = []
        for subjects in compress(shown, self.is_shown):
            self.rows.append(following.take(subjects))
            following[subjects] = self.rows[-1] + 1
        self._native = None
        if self.count >= _MANY_ROWS:
            from lifestage.kernels.native.columns import Scatter

            self._native = Scatter(self.rows)

    def scatter(self, parts: Any, dtype: Any, missing: Any = None) -> np.ndarray:
        """Return a column from one array, number or None per block."""
        parts = [missing if part is None else part for part in compress(parts, self.is_shown)]
        if self._native and self._native.takes(dtype := np.dtype(dtype)):
            return self._native(parts, dtype)
        column = np.empty(self.count, dtype)
        for rows, part in zip(self.rows, parts, strict=True):
            column[rows] = part[: len(rows)] if isinstance(part, np.ndarray) else part
        return column

    def numbers(self, parts: Sequence[np.ndarray | None]) -> np.ndarray:
        """Return a column of the parts' own type, or of floats if NaN must fill a gap."""
        if any(part is not None and part.ndim > 1 for part in parts):
            lists = [p if p is None else np.fromiter(p.tolist(), object, len(p)) for p in parts]
            return self.scatter(lists, object, np.nan)
        used = compress(parts, self.is_shown)
        dtype = np.result_type(*{np.float64 if part is None else part.dtype for part in used})
        return self.scatter(parts, dtype, np.nan)


def _categorical(
    rows: _Rows, blocks: Sequence[Block], axes: Mapping[str, Axis], parts: Sequence[Any]
) -> Any:
    ordered = all(axis.ordered for axis in axes.values())
    labels = _joint_labels([axis.labels or () for axis in axes.values()], ordered=ordered)
    position, dtype = {label: code for code, label in enumerate(labels)}, _code_type(len(labels))
    recode = {r: np.array([position[x] for x in a.labels or ()], dtype) for r, a in axes.items()}
    is_same = {r: (x == np.arange(len(x))).all() for r, x in recode.items()}
    codes = [
        part if part is None or is_same[block.name] else recode[block.name][part]
        for block, part in zip(blocks, parts, strict=True)
    ]
    column = rows.scatter(codes, dtype, -1)
    return pd.Categorical.from_codes(column, pd.Index(labels), ordered, validate=False)


def _joint_labels(label_sets: Sequence[Sequence[str]], *, ordered: bool) -> list[str]:
    """Return all labels: in the order that every regime agrees on, or else as first met."""
    earlier: dict[str, list[str]] = {label: [] for labels in label_sets for label in labels}
    if not ordered:
        return list(earlier)
    for labels in label_sets:
        for lower, higher in pairwise(labels):
            earlier[higher].append(lower)
    return list(TopologicalSorter(earlier).static_order())


def _code_type(n_labels: int) -> np.dtype:
    return np.min_scalar_type(-n_labels - 1)
