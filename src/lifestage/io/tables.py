"""The one reader of observations and initial conditions: a dict, a DataFrame or a file.

Only blank rows are skipped. Any other entry that cannot be read is an error with its row and
column.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

import numpy as np

from lifestage._lazy import pd
from lifestage._warnings import warn
from lifestage.exceptions import InvalidDataError
from lifestage.io.alignment import aligned, by_index, is_renumbered
from lifestage.io.entries import (
    advise,
    advise_labelled,
    cleaned,
    decimal_mark,
    is_missing,
    label_reader,
    number_in,
    read_ages,
    read_entries,
    read_labelled,
    show_ages,
    show_entry,
)
from lifestage.problem import Axis, Inputs, Problem
from lifestage.spaces.arguments import is_traced
from lifestage.spaces.by_age import is_pandas
from lifestage.spaces.spelling import did_you_mean

if TYPE_CHECKING:
    from lifestage.io.stata import ValueLabels

_ALL = slice(None)


def read_data(source: Any) -> "pd.DataFrame":
    """Return a CSV, Excel, Parquet or Stata file as a DataFrame, read as `estimate` reads it.

    A column of numbers becomes numeric, with NaN where a value is missing. Others stay text.
    """
    table = read_table(source)
    labels = {name: x for name, x in table.value_labels.items() if not x.is_categorical()}
    if lost := {name: x.texts[k[0]] for name, x in labels.items() if (k := x.named_codes())}:
        warn(
            f"{table.title} have value labels for only some codes of {list(lost)}, such as "
            f"{next(iter(lost.values()))!r}, so those columns are given as numbers. A model takes "
            "numbers for its own codes, from 0. To have the labels checked, give it the path."
        )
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
    if is_pandas(source, "DataFrame"):
        table.take_frame(source)
    elif isinstance(source, Mapping):
        table.take_mapping(source)
    elif isinstance(source, str | os.PathLike):
        from lifestage.io.data_files import read_file

        table.path = Path(source).expanduser()
        frame, table.lines, table.delimiter, table.value_labels, table.mark = read_file(
            table.path, error
        )
        table.take_frame(frame)
    else:
        raise error(
            f"{what} must be the path of a CSV, Excel, Parquet or Stata file, a dict of arrays "
            f"or a DataFrame, not {type(source).__name__}."
        )
    if table.count == 0:
        raise error(f"{table.title} are empty. Give at least one row.")
    return table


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
        lines: Each row's line in a CSV file or a worksheet.
        delimiter: What separates the cells of a CSV file.
        value_labels: Those of a Stata file, by column.
        mark: The decimal mark of the columns that a CSV file gave as numbers.
        index: The label of each row, unless the rows came as bare arrays.
        own_weights: The mass of each row, if the rows are the states of a distribution.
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
    value_labels: Mapping[str, "ValueLabels"] = field(default_factory=dict)
    mark: str | None = None
    index: "pd.Index | None" = None
    own_weights: np.ndarray | None = None
    _origin: tuple[np.ndarray, Any] | None = None
    # The rows in which a variable that was read as a number has a value label.
    _labelled_rows: dict[str, np.ndarray] = field(default_factory=dict)
    # Each column of text, with the number of each row's entry among the distinct ones.
    _texts: dict[Any, tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=dict)
    _read: set[Any] = field(default_factory=set)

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

    def was_read(self, name: str) -> bool:
        """Return whether a column has been read as a variable."""
        return self.key(name) in self._read

    def take(self, rows: np.ndarray, changes: Mapping[str, np.ndarray] | None = None) -> "Table":
        """Return a table of some rows, which may repeat, with other entries in some columns."""
        changed = {self.key(name): column for name, column in (changes or {}).items()}
        return replace(
            self,
            columns={key: column[rows] for key, column in self.columns.items()} | changed,
            count=len(rows),
            value_labels={key: x for key, x in self.value_labels.items() if key not in changed},
            mark=self._mark,
            index=None,
            _origin=self._origin and (self._origin[0][rows], self._origin[1][rows]),
            _labelled_rows={},
            _texts={},
            _read=set(),
        )

    def missing(self, name: str, labels: Sequence[str] = ()) -> np.ndarray:
        """Return which rows have no value of a variable, whose `labels` may look like none."""
        key, code_of = self.key(name), label_reader(labels)
        if self.columns[key].dtype.kind not in "OUT":
            return pd.isna(self.columns[key])
        number, distinct = self._distinct(key)
        flags = [
            is_missing(x) and not (isinstance(x, str) and code_of(x) is not None) for x in distinct
        ]
        return np.array(flags, bool)[number]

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
        name, labels = axis.name, axis.labels or ()
        entries, number = self._entries(name, rows, {x: code for code, x in enumerate(labels)})
        values, wrong = read_entries(axis, self._decoded(name, rows, labels, entries))
        is_code = np.zeros(len(entries), bool)
        if not codes or (labels and entries.dtype.kind == "O" and not self.is_mapping):
            is_code = ~np.isnan(self._decoded(name, rows, (), entries))
        wrong |= is_code & (not codes)
        values = values[number]
        wrong, is_code = (
            x[number] if x.any() else np.zeros(len(values), bool) for x in (wrong, is_code)
        )
        self.refuse(
            name, rows, wrong, lambda x: advise(axis, x, codes=codes), has_categories=bool(labels)
        )
        # Stata exports a column with labels for only some codes so, in the survey's own numbering.
        if is_code.any() and (both := np.intersect1d(values[is_code], values[~is_code])).size:
            warn(
                f"{self.title} have both the label {labels[both[0]]!r} and the number {both[0]} in "
                f"the {self.noun} {self.key(name)!r}. The number is read as the model's code for "
                "that label. If it means another category, give a label in every row."
            )
        return values

    def numbers(self, name: str, rows: Any = _ALL) -> np.ndarray:
        """Return a column of finite numbers."""
        return self.column(Axis(name, 0, points=name), rows)

    def labelled(self, name: str, values: Mapping[str, float], rows: Any = _ALL) -> np.ndarray:
        """Return a variable whose `values` have labels, and which may be given as either."""
        axis = Axis(name, len(values), labels=tuple(values))
        entries, number = self._entries(name, rows, values)
        codes, wrong = read_entries(axis, self._decoded(name, rows, tuple(values), entries))
        numbers = _floats(self._decoded(name, rows, (), entries))
        is_label = np.isnan(numbers) & ~wrong
        found = np.where(is_label, np.take([*values.values()], codes), numbers)
        found = read_labelled(values, found)[number]
        self.refuse(
            name, rows, np.isnan(found), lambda _: advise_labelled(values), has_categories=True
        )
        return found

    def periods(self, ages: Sequence[float], name: str = "age") -> np.ndarray:
        """Return the period of each row's age."""
        periods, wrong = read_ages(ages, self._as_numbers(name))
        self.refuse(
            name, _ALL, wrong, lambda _: f"Give one of the model's ages: {show_ages(ages)}."
        )
        return periods

    def weights(self, given: Any) -> np.ndarray:
        """Return each row's weight: from the column that is named, a Series or an array, or 1."""
        if given is None:
            return np.ones(self.count) if self.own_weights is None else self.own_weights
        if self.own_weights is not None:
            raise self.error("A distribution has its own weights. Leave `weights` out.")
        table, name = self, given
        if isinstance(given, str):
            self.require([given], "which `weights` names")
        else:
            given = self.in_row_order(given, "`weights`")
            table, name = read_table({"weights": given}, "The weights", self.error), "weights"
            if table.count != self.count:
                raise self.error(
                    f"There are {table.count} weights for {self.count} rows. Give one for each "
                    "row, or the name of a column."
                )
        weights = table.numbers(name)
        table.refuse(name, _ALL, weights < 0, lambda _: "A weight cannot be negative.")
        if not weights.any():
            raise self.error("All weights are zero. Give some row a positive one.")
        return weights

    def in_row_order(self, given: Any, what: str) -> Any:
        """Return something that is given for each row: a Series by its index, all else as it is.

        An index that is named after columns, such as `subject_id`, is matched to those.
        """
        if not is_pandas(given, "Series"):
            return given
        names, numbers = list(given.index.names), pd.RangeIndex(self.count)
        if self.index is not None and given.index.identical(self.index):
            return given
        if all(isinstance(name, str) and name in self for name in names):
            keys = pd.DataFrame({name: self.plain(self.key(name)) for name in names})
            return by_index(given, keys.set_index(names).index, what, self.error)
        if self.index is not None:
            # `read_data` numbers the rows of a file, whatever index it stores.
            is_numbered = self.path is not None and given.index.equals(numbers)
            if is_numbered or is_renumbered(given.index, self.index, what):
                return given
            return by_index(given, self.index, what, self.error)
        if given.index.equals(numbers) or set(given.index) != set(numbers):
            return given  # Bare arrays have no labels that these could match.
        warn(
            f"{what} is a Series in another order than its index, and the rows have no index. Its "
            "label 0 is taken for the first row, and so on. To go by position, pass `.to_numpy()`."
        )
        return by_index(given, numbers, what, self.error)

    def check_value_labels(self, problem: Problem, inputs: Inputs) -> None:
        """Raise if a number that was read has a value label and lies outside its grids."""
        for name, is_labelled in self._labelled_rows.items():
            grids = [
                inputs[period][regime].get(axis.points)
                for period, regime, phases in problem.active
                for axis in phases.move.states + phases.move.actions
                if axis.name == name and axis.points
            ]
            if grids := [x for x in grids if x is not None and not is_traced(x)]:
                low, high = min(map(np.min, grids)), max(map(np.max, grids))
                numbers, margin = self.columns[self.key(name)], 1e-9 * (high - low)
                is_outside = (numbers < low - margin) | (numbers > high + margin)
                self.refuse(
                    name, _ALL, is_labelled & is_outside, partial(_advise_outside, low, high)
                )

    def warn_of_repeats(self, problem: Problem) -> None:
        """Warn if a `subject_id` has several rows for one age, as after a merge that went wrong."""
        clocks = [x for x in ("period", "age") if x in self and (problem.horizon or x == "age")]
        if "subject_id" not in self or not clocks:
            return
        names = ["subject_id", clocks[0]]
        if "regime_name" in self and any(
            x.lag == 0 for step in problem.moves for x in step.targets
        ):
            names.append("regime_name")  # A period has several stages.
        columns = {name: self.plain(self.key(name)) for name in names}
        if _are_rising(*list(columns.values())[:2]):
            return
        keys = pd.DataFrame(columns)
        repeats = (keys.duplicated() & keys.notna().all(axis=1)).to_numpy()
        if repeats.any():
            row = int(repeats.argmax())
            which = ", ".join(f"{name}={show_entry(keys[name][row])}" for name in names)
            warn(
                f"{self.title} repeat a subject and {clocks[0]} in {repeats.sum()} of {self.count} "
                f"rows, first {which} in {self.where(row)}. Each row counts as an observation. "
                "Drop the duplicates, or give different subjects different ids."
            )

    def groups(self, name: str) -> np.ndarray:
        """Return each row's number among the sorted values of a column, such as of its subject."""
        entries = self.columns[self.key(name)]
        number, distinct = pd.factorize(entries, sort=entries.dtype.kind != "O")
        lacking = self.missing(name)
        if self.key(name) in self.value_labels:
            lacking |= pd.isna(self._as_numbers(name))
        self.refuse(name, _ALL, lacking, lambda _: "Give a number or a name.")
        if entries.dtype.kind != "O":
            return number
        # Text keeps all digits of a long identifier, which a float would not.
        names = np.array([normalize("NFC", str(entry)).removesuffix(".0") for entry in distinct])
        keys = np.char.rjust(names, int(np.char.str_len(names).max()))
        return np.unique(keys, return_inverse=True)[1][number]

    def plain(self, name: Any) -> np.ndarray:
        """Return a column as numbers if all its values are, and else as it is."""
        entries = self.columns[name]
        if name in self.value_labels:
            return self.value_labels[name].as_plain(entries)
        if self.is_mapping or entries.dtype.kind != "O":
            return entries
        number, distinct = self._distinct(name)
        numbers = self._decoded(name, _ALL, (), distinct)
        if not all(map(is_missing, distinct[np.isnan(numbers)])) or np.isnan(numbers).all():
            is_empty = [isinstance(x, str) and not x for x in distinct]
            return np.where(np.array(is_empty)[number], None, entries)  # type: ignore[call-overload]
        numbers = numbers[number]
        if (numbers != np.floor(numbers)).any():
            return numbers
        return numbers.astype(np.int64) if np.abs(numbers).max() < 2**53 else entries

    def take_mapping(self, given: Mapping[Any, Any]) -> None:
        """Fill the table from a dict of arrays, among which Series go by their index."""
        self.is_mapping = True
        given, self.index = aligned(given, lambda text: self.error(f"{self.what}: {text}"))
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
        names = [cleaned(name) if isinstance(name, str) else name for name in frame.columns]
        if repeated := [name for k, name in enumerate(names) if name and name in names[:k]]:
            raise self.error(f"{self.title} repeat the columns {repeated}. Keep one of each.")
        series: dict[Any, Any] = {x: frame.iloc[:, k] for k, x in enumerate(names) if x != ""}
        self.from_index = tuple(x for x in frame.index.names if x is not None and x not in names)
        series |= {name: frame.index.get_level_values(name) for name in self.from_index}
        texts = {name: found for name, x in series.items() if (found := _texts_of(x))}
        for _, distinct in texts.values():
            distinct[:] = [cleaned(x) if isinstance(x, str) else x for x in distinct]
        # A file's own blank lines are gone. Its other rows have cells, if only in unnamed columns.
        is_blank = np.full(len(frame), self.lines is None)
        for name in (name for name in series if is_blank.any()):
            if name in texts:
                number, distinct = texts[name]
                is_blank &= (pd.isna(distinct) | (distinct.astype(str) == ""))[number]
            else:
                is_blank &= pd.isna(series[name].to_numpy())
        kept = np.flatnonzero(~is_blank)
        rows, index = (kept, frame.index[kept]) if is_blank.any() else (_ALL, frame.index)
        for name, column in series.items():
            if name in texts:
                number, distinct = texts[name][0][rows], texts[name][1]
                self.columns[name] = distinct.take(number)
                self._texts[name] = self.columns[name], number, distinct
            else:  # The user's frame may change.
                self.columns[name] = column.to_numpy(copy=self.path is None)[rows]
        self.count, self._origin = len(kept), (kept, index)
        is_numbered = self.path is not None and isinstance(frame.index, pd.RangeIndex)
        self.index = pd.RangeIndex(self.count) if is_numbered else index

    def _distinct(self, key: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of each row's entry among the distinct ones, and those."""
        entries = self.columns[key]
        if key not in self._texts or self._texts[key][0] is not entries:
            self._texts[key] = entries, *_factorized(entries)
        return self._texts[key][1:]

    def _as_numbers(self, name: str) -> np.ndarray:
        entries, number = self._entries(name, _ALL, {})
        return self._decoded(name, _ALL, (), entries)[number]

    def _entries(
        self, name: str, rows: Any, meanings: Mapping[str, float]
    ) -> tuple[np.ndarray, Any]:
        """Return entries, and the index that gives those of the rows, since text repeats.

        They are value labels only if the variable has labels, with `meanings`.
        """
        key = self.key(name)
        self._read.add(key)
        entries = self.columns[key]
        if (labels := self.value_labels.get(key)) is None:
            if entries.dtype.kind == ("U" if self.is_mapping else "O"):
                number, distinct = self._distinct(key)
                return distinct, number[rows]
            # Labels such as "1" are looked up as text, which is what a CSV file has.
            if self.lines is not None and any(x.isdigit() for x in meanings):
                number, distinct = _factorized(entries[rows])
                return np.array([f"{x:.17g}" for x in distinct], object), number
            return entries[rows], _ALL
        if meanings:
            return labels.as_categories(entries[rows], meanings), _ALL
        if name not in self._labelled_rows and labels.has_doubtful_zero():
            warn(
                f"{self.title} have the value label {labels.texts[0]!r} for {name}=0, which is "
                "read as the number 0. If it is a missing answer, recode or drop such rows."
            )
        is_labelled = self._labelled_rows.setdefault(name, np.zeros(self.count, bool))
        is_labelled[rows] = np.isin(entries[rows], labels.used)
        return labels.as_numbers(entries[rows]), _ALL

    def _decoded(
        self, name: str, rows: Any, labels: Sequence[str], entries: np.ndarray
    ) -> np.ndarray:
        """Return entries for `read_entries`: outside a dict, numbers, or NaN for what is none."""
        if self.is_mapping or entries.dtype.kind in "biuf":
            return entries
        if entries.dtype.kind != "O":
            return _floats(entries)
        number, distinct = _factorized(entries)
        is_text = np.array([isinstance(entry, str) for entry in distinct], dtype=bool)
        found = np.full(len(distinct), np.nan)
        found[~is_text] = _floats(distinct[~is_text])
        texts = distinct[is_text].tolist()
        code_of, mark = label_reader(labels), "."
        if any("," in text or "." in text for text in texts):
            mark = decimal_mark(texts) or self._mark or self._assumed_mark(name, rows, texts)
        found[is_text] = [number_in(x, mark) if (k := code_of(x)) is None else k for x in texts]
        return found[number]

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark that the columns of text agree on, if they show one."""
        keys = (key for key, x in self.columns.items() if x.dtype.kind == "O")
        texts = ([x for x in self._distinct(key)[1] if isinstance(x, str)] for key in keys)
        marks = {*map(decimal_mark, texts), self.mark} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _assumed_mark(self, name: str, rows: Any, texts: list[str]) -> str:
        """Return the mark that goes with the delimiter, unless the other one is in doubt."""
        mark, other = ",." if self.delimiter == ";" else ".,"
        if doubtful := [x for x in texts if other in x and not np.isnan(number_in(x, other))]:
            advice = (
                f"The {other!r} could mark decimals or thousands. Save the numbers without marks "
                "for thousands, or with more or fewer than three decimals."
            )
            entries = self.columns[self.key(name)][rows].astype(str)
            self.refuse(name, rows, np.isin(entries, doubtful), lambda _: advice)
        return mark

    def refuse(
        self,
        name: str,
        rows: Any,
        wrong: np.ndarray,
        advice: Callable[[Any], str],
        *,
        has_categories: bool = False,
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
        labels = None if is_lacking else self.value_labels.get(self.key(name))
        if labels and (text := labels.texts.get(entry)):
            place += f", which has the value label {text!r}"
            if has_categories:
                words = advice(text)
            elif entry in labels.missing_codes():
                words = "That seems to be the code of a missing answer."
            words += " Recode or drop such rows, or change the label."
        elif labels and has_categories:
            words = (
                "It has no value label, and the column's other labels do not have the model's "
                "codes. Label every code in use."
            )
        raise self.error(f"{start} {fault}{place}. {words}{more}")


def _advise_outside(low: float, high: float, entry: Any) -> str:
    return f"{entry:g} lies outside the grid, from {low:g} to {high:g}."


def _are_rising(subjects: np.ndarray, times: np.ndarray) -> bool:
    """Return whether numbers are in strict order by the first and then the second."""
    if subjects.dtype.kind not in "iuf" or times.dtype.kind not in "iuf":
        return False
    is_later = (subjects[1:] == subjects[:-1]) & (times[1:] > times[:-1])
    return bool(((subjects[1:] > subjects[:-1]) | is_later).all())


def _texts_of(column: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Return `_factorized` of a pandas column that holds objects, or else None."""
    if isinstance(values := column.array, pd.Categorical) and values.categories.dtype.kind == "O":
        # The code -1 of a missing value picks the last entry.
        has_gaps = bool(len(values) and values.codes.min() < 0)
        return values.codes, np.append(values.categories.to_numpy(object), [np.nan] * has_gaps)
    if isinstance(column.dtype, pd.StringDtype):
        number, distinct = pd.factorize(column, use_na_sentinel=False)
        return number, distinct.to_numpy(object, copy=True)
    return _factorized(entries) if (entries := column.to_numpy()).dtype.kind == "O" else None


def _factorized(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        number, distinct = pd.factorize(entries, use_na_sentinel=False)
    except TypeError:  # Cells such as lists, which only matter in a column that is read.
        return np.arange(len(entries)), np.fromiter(map(str, entries), object, len(entries))
    return number, np.array(distinct, dtype=object)


def _floats(entries: np.ndarray) -> np.ndarray:
    return read_entries(Axis("", 0, points=""), entries)[0]
