"""Put the rows of a panel in the order of each subject's history."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lifestage._lazy import pd
from lifestage.io.tables import Table
from lifestage.problem import Problem

SUBJECT = "subject_id"


class Histories(NamedTuple):
    """Whose each row is, and when it was seen. Without `subject_id`, each row is a subject.

    Attributes:
        subjects: The number of each row's subject.
        times: Its period, or under an infinite horizon its date. None if the data do not say.
        order: The rows by subject and time.
    """

    subjects: np.ndarray
    times: np.ndarray | None
    order: np.ndarray

    @classmethod
    def of(cls, problem: Problem, table: Table) -> "Histories":
        """Read the columns `subject_id`, and `age` or `period`."""
        subjects = table.groups(SUBJECT) if SUBJECT in table else np.arange(table.count)
        times = None
        if not problem.horizon and "age" in table:
            times = table.periods(problem.ages)
        elif clocks := [name for name in ("period", "age") if name in table]:
            times = table.numbers(clocks[0])
        order = np.lexsort((subjects if times is None else times, subjects))
        is_whole = times is not None and (times == np.floor(times)).all()
        return cls(subjects, np.asarray(times, int) if is_whole else None, order)

    @property
    def firsts(self) -> np.ndarray:
        """The first row of each subject."""
        return self.order[np.diff(self.subjects[self.order], prepend=-1) > 0]


def distinct_rows(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return where each combination of values first occurs, and each row's place among those."""
    size = len(columns[0])
    keys, count = np.zeros(size, int), 1
    for column in (x for x in columns if (x != x[:1]).any()):
        codes, n_codes = _numbered(column)
        keys, count = keys * n_codes + codes if count > 1 else codes, count * n_codes
        if count > size:
            keys, count = _numbered(keys)
    if count == 1:
        return np.arange(min(size, 1)), keys
    firsts = np.full(count, size)
    np.minimum.at(firsts, keys, np.arange(size))
    occurs = firsts < size
    return firsts[occurs], keys if occurs.all() else (occurs.cumsum() - 1)[keys]


def _numbered(column: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a code for each value, and a bound on those that is at most the number of rows."""
    if column.dtype.kind in "bi" and column.min() >= 0 and (top := int(column.max())) < len(column):
        return column.astype(int, copy=False), top + 1
    codes, values = pd.factorize(column)
    return codes, len(values)
