"""The one reader of observations and initial conditions: a dict, a DataFrame or a file.

Only blank rows are skipped. Any other entry that cannot be read is an error with its row and
column.
"""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lifestage.exceptions import InvalidDataError
from lifestage.forward.entries import (
    advise,
    advise_labelled,
    read_ages,
    read_entries,
    read_labelled,
    show_ages,
    show_entry,
)
from lifestage.problem import Axis
from lifestage.spaces.spelling import did_you_mean

if TYPE_CHECKING:
    import pandas as pd

_ALL = slice(None)


def read_data(source: Any) -> "pd.DataFrame":
    """Return a CSV, Parquet or Stata file as a DataFrame, read as `estimate` reads it.

    A column of numbers becomes numeric, with NaN where a value is missing. Others stay text.
    """
    import pandas as pd

    table = read_table(source)
    return pd.DataFrame({name: table.plain(name) for name in table.columns})


def read_table(
    source: Any, what: str = "The data", error: Callable[[str], Exception] = InvalidDataError
) -> "Table":
    """Return the table in a DataFrame, in a dict of arrays, or at a path. It has a row or more.

    Args:
        source: Any of those, or a Table.
        what: How messages begin; a plural.
        error: Makes the exceptions.
    """
    if isinstance(source, Table):
        return source
    table = Table(what, error)
    if is_frame(source):
        table.take_frame(source)
    elif isinstance(source, Mapping):
        table.take_mapping(source)
    elif isinstance(source, str | os.PathLike):
        from lifestage.forward.data_files import read_file

        table.path = Path(source).expanduser()
        frame, table.lines, table.delimiter = read_file(table.path, error)
        table.take_frame(frame)
    else:
        raise error(
            f"{what} must be the path of a CSV, Parquet or Stata file, a dict of arrays or a "
            f"DataFrame, not {type(source).__name__}."
        )
    if table.count == 0:
        raise error(f"{table.title} are empty. Give at least one row.")
    return table


def is_frame(value: Any) -> bool:
    """Return whether `value` is a DataFrame, without importing pandas to find out."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


@dataclass
class Table:
    """Equally long columns, which know where they came from. Rows are counted from 0.

    Attributes:
        what: How messages begin.
        error: Makes the exceptions.
        columns: The entries by name. Outside a dict, text may also spell a number.
        count: The number of rows.
        is_mapping: Whether it came as a dict.
        row_is_subject: Whether messages call a row a subject.
        from_index: The columns that are levels of a DataFrame's index.
        path: The file, if any.
        lines: Each row's line in a CSV file.
        delimiter: What separates the cells of a CSV file.
    """

    what: str
    error: Callable[[str], Exception]
    columns: dict[Any, np.ndarray] = field(default_factory=dict)
    count: int = 0
    is_mapping: bool = False
    row_is_subject: bool = False
    from_index: tuple[Any, ...] = ()
    path: Path | None = None
    lines: np.ndarray | None = None
    delimiter: str = ","
    _origin: tuple[np.ndarray, Any] | None = None

    def __contains__(self, name: str) -> bool:
        return self.key(name) in self.columns

    @property
    def title(self) -> str:
        """Words such as "The data in buses.csv"."""
        return self.what if self.path is None else f"{self.what} in {self.path}"

    @property
    def noun(self) -> str:
        """What a column is called."""
        return "key" if self.is_mapping else "column"

    def key(self, name: str) -> Any:
        """Return the column of that name, or the only one that differs in case or spaces."""
        if name in self.columns or self.is_mapping:
            return name
        alike = [key for key in self.columns if str(key).lower().replace(" ", "_") == name.lower()]
        return alike[0] if len(alike) == 1 else name

    def where(self, row: int) -> str:
        """Return words such as "row 17", by which the user can find a row."""
        position, label = (row, row) if self._origin is None else (x[row] for x in self._origin)
        if self.lines is not None:
            return f"line {self.lines[position]} of {self.path} (row {row}, counting from 0)"
        if self.path is not None:
            return f"row {position} of {self.path} (counting from 0)"
        is_plain = isinstance(label, int | np.integer) and label == position
        return f"row {position}" + ("" if is_plain else f" (index {show_entry(label)})")

    def require(self, names: Sequence[str], reason: str) -> None:
        """Raise unless there are such columns. `reason` is a clause such as "which is a state"."""
        if missing := [name for name in names if name not in self]:
            raise self.error(
                f"{self.title} are missing {', '.join(map(repr, missing))}, {reason}. "
                f"Add or rename {self.noun}s: those given are {list(self.columns)}."
                f"{did_you_mean(missing[0], [str(key) for key in self.columns])}"
            )

    def column(self, axis: Axis, rows: Any = _ALL, *, codes: bool = True) -> np.ndarray:
        """Return a variable in some rows, as int64 codes or float64.

        Args:
            axis: The variable.
            rows: Their numbers.
            codes: Whether a code may stand for a label.
        """
        values, wrong = read_entries(axis, self._decoded(axis.name, rows, axis.labels or ()))
        if not codes:
            wrong |= ~np.isnan(self._decoded(axis.name, rows, ()))
        self._refuse(axis.name, rows, wrong, lambda entry: advise(axis, entry, codes=codes))
        return values

    def numbers(self, name: str, rows: Any = _ALL) -> np.ndarray:
        """Return a column of finite numbers."""
        return self.column(Axis(name, 0, points=name), rows)

    def labelled(self, name: str, values: Mapping[str, float], rows: Any = _ALL) -> np.ndarray:
        """Return a variable whose `values` have labels, and which may be given as either."""
        axis = Axis(name, len(values), labels=tuple(values))
        codes, wrong = read_entries(axis, self._decoded(name, rows, tuple(values)))
        numbers = _floats(self._decoded(name, rows, ()))
        is_label = np.isnan(numbers) & ~wrong
        found = np.where(is_label, np.take([*values.values()], codes), numbers)
        found = read_labelled(values, found)
        self._refuse(name, rows, np.isnan(found), lambda _: advise_labelled(values))
        return found

    def periods(self, ages: Sequence[float], name: str = "age") -> np.ndarray:
        """Return the period of each row's age."""
        periods, wrong = read_ages(ages, self._decoded(name, _ALL, ()))
        self._refuse(
            name, _ALL, wrong, lambda _: f"Give one of the model's ages: {show_ages(ages)}."
        )
        return periods

    def weights(self, given: Any) -> np.ndarray:
        """Return each row's weight: from the column that is named, from an array, or else 1."""
        if given is None:
            return np.ones(self.count)
        table, name = self, given
        if isinstance(given, str):
            self.require([given], "which `weights` names")
        else:
            table, name = read_table({"weights": given}, "The weights", self.error), "weights"
            if table.count != self.count:
                raise self.error(
                    f"There are {table.count} weights for {self.count} rows. Give one for each "
                    "row, or the name of a column."
                )
        weights = table.numbers(name)
        table._refuse(name, _ALL, weights < 0, lambda _: "A weight cannot be negative.")
        if not weights.any():
            raise self.error("All weights are zero. Give some row a positive one.")
        return weights

    def groups(self, name: str) -> np.ndarray:
        """Return each row's number among the sorted values of a column, such as of its subject."""
        import pandas as pd

        from lifestage.forward.data_files import is_missing

        entries = self.columns[self.key(name)]
        number, distinct = pd.factorize(entries, sort=entries.dtype.kind != "O")
        lacking = np.array([*map(is_missing, distinct), True])
        self._refuse(name, _ALL, lacking[number], lambda _: "Give a number or a name.")
        if entries.dtype.kind != "O":
            return number
        # Text keeps all digits of a long identifier, which a float would not.
        names = np.array([str(entry).removesuffix(".0") for entry in distinct])
        keys = np.char.rjust(names, int(np.char.str_len(names).max()))
        return np.unique(keys, return_inverse=True)[1][number]

    def plain(self, name: Any) -> np.ndarray:
        """Return a column as numbers if all its values are, and else as it is."""
        from lifestage.forward.data_files import is_missing

        entries = self.columns[name]
        if entries.dtype.kind != "O":
            return entries
        numbers = self._decoded(name, _ALL, ())
        if not all(map(is_missing, set(entries[np.isnan(numbers)]))) or np.isnan(numbers).all():
            return np.where(entries == "", None, entries)  # type: ignore[call-overload]
        if (numbers != np.floor(numbers)).any():
            return numbers
        return numbers.astype(np.int64) if np.abs(numbers).max() < 2**53 else entries

    def take_mapping(self, given: Mapping[Any, Any]) -> None:
        """Fill the table from a dict of arrays."""
        self.is_mapping = True
        for key, value in given.items():
            try:
                self.columns[key] = np.asarray(value)
            except ValueError:
                self.columns[key] = np.empty((0, 0))
            if self.columns[key].ndim != 1:
                raise self.error(
                    f"{self.what}: {key!r} must be a one-dimensional array with one entry per "
                    f"row, not {value!r:.60}. To repeat one value, write [value] * n."
                )
        lengths = {key: len(column) for key, column in self.columns.items()}
        if len(set(lengths.values())) > 1:
            raise self.error(
                f"{self.what} have unequal lengths: {lengths}. Give every array the same length."
            )
        self.count = max(lengths.values(), default=0)

    def take_frame(self, frame: "pd.DataFrame") -> None:
        """Fill the table from a DataFrame, without its blank rows and the spaces around text."""
        import pandas as pd

        from lifestage.forward.data_files import cleaned

        names = [cleaned(name) if isinstance(name, str) else name for name in frame.columns]
        if repeated := [name for k, name in enumerate(names) if name and name in names[:k]]:
            raise self.error(f"{self.title} repeat the columns {repeated}. Keep one of each.")
        series: dict[Any, Any] = {x: frame.iloc[:, k] for k, x in enumerate(names) if x != ""}
        self.from_index = tuple(x for x in frame.index.names if x is not None and x not in names)
        series |= {name: frame.index.get_level_values(name) for name in self.from_index}
        is_blank = np.ones(len(frame), bool)
        for name, column in series.items():
            entries = column.to_numpy()
            if entries.dtype.kind == "O":
                number, distinct = _factorized(entries)
                distinct[:] = [cleaned(x) if isinstance(x, str) else x for x in distinct]
                entries = distinct[number]
                is_blank &= (pd.isna(distinct) | (distinct.astype(str) == ""))[number]
            else:
                is_blank &= pd.isna(entries)
            self.columns[name] = entries
        if self.lines is not None:  # The file's own blank lines are gone; this has other cells.
            is_blank[:] = False
        kept = np.flatnonzero(~is_blank)
        self.columns = {name: entries[kept] for name, entries in self.columns.items()}
        self.count, self._origin = len(kept), (kept, frame.index[kept])

    def _decoded(self, name: str, rows: Any, labels: Sequence[str]) -> np.ndarray:
        """Return entries for `read_entries`: outside a dict, numbers, or NaN for what is none."""
        entries = self.columns[self.key(name)]
        if self.is_mapping or entries.dtype.kind != "O":
            return entries[rows] if self.is_mapping else _floats(entries[rows])
        from lifestage.forward.data_files import decimal_mark, number_in

        number, distinct = _factorized(entries[rows])
        is_text = np.array([isinstance(entry, str) for entry in distinct], dtype=bool)
        found = np.full(len(distinct), np.nan)
        found[~is_text] = _floats(distinct[~is_text])
        texts = distinct[is_text].tolist()
        lowered = [label.lower() for label in labels]
        codes = {x: k for k, x in enumerate(lowered) if lowered.count(x) == 1}
        codes |= {f"'{label}": code for code, label in enumerate(labels)}  # As `to_csv` guards it.
        codes |= {label: code for code, label in enumerate(labels)}
        mark = "."
        if any("," in text or "." in text for text in texts):
            mark = decimal_mark(texts) or self._mark or self._assumed_mark(name, rows, texts)
        found[is_text] = [
            code if (code := codes.get(x, codes.get(x.lower()))) is not None else number_in(x, mark)
            for x in texts
        ]
        return found[number]

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark that the columns of text agree on, if they show one."""
        from lifestage.forward.data_files import decimal_mark

        texts = (x.tolist() for x in self.columns.values() if x.dtype.kind == "O")
        marks = {decimal_mark([x for x in cells if isinstance(x, str)]) for cells in texts} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _assumed_mark(self, name: str, rows: Any, texts: list[str]) -> str:
        """Return the mark that goes with the delimiter, unless the other one is in doubt."""
        from lifestage.forward.data_files import number_in

        mark, other = ",." if self.delimiter == ";" else ".,"
        if doubtful := [x for x in texts if other in x and not np.isnan(number_in(x, other))]:
            advice = (
                f"The {other!r} could mark decimals or thousands. Save the numbers without marks "
                "for thousands, or with more or fewer than three decimals."
            )
            entries = self.columns[self.key(name)][rows].astype(str)
            self._refuse(name, rows, entries == doubtful[0], lambda _: advice)
        return mark

    def _refuse(
        self, name: str, rows: Any, wrong: np.ndarray, advice: Callable[[Any], str]
    ) -> None:
        """Raise for the first of the rows that is flagged."""
        if not wrong.any():
            return
        row = int(np.arange(self.count)[rows][wrong].min())
        entry = self.columns[self.key(name)][row]
        fault, place = f"the invalid {name}={show_entry(entry)}", ""
        is_lacking = entry is None or str(entry).lower() in ("", ".", "na", "nan", "<na>", "nat")
        if not (self.is_mapping and self.row_is_subject):
            place = f" in {self.where(row)}, {self.noun} {self.key(name)!r}"
            fault = f"a missing value, {name}={show_entry(entry)}," if is_lacking else fault
        start = f"Subject {row} starts with" if self.row_is_subject else f"{self.what} have"
        more = f" {wrong.sum()} rows have such a fault." if wrong.sum() > 1 else ""
        words = advice(None if is_lacking and not self.is_mapping else entry)
        raise self.error(f"{start} {fault}{place}. {words}{more}")


def _factorized(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import pandas as pd

    try:
        number, distinct = pd.factorize(entries, use_na_sentinel=False)
    except TypeError:  # Cells such as lists, which only matter in a column that is read.
        return np.arange(len(entries)), np.fromiter(map(str, entries), object, len(entries))
    return number, np.array(distinct, dtype=object)


def _floats(entries: np.ndarray) -> np.ndarray:
    return read_entries(Axis("", 0, points=""), entries)[0]
