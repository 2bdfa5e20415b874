"""Put the rows of a panel in the order of each subject's history."""

from typing import NamedTuple

import numpy as np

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
