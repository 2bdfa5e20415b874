"""Open CSV, Excel, Parquet and Stata files, as statistics programs and spreadsheets save them."""

import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifestage._text import decoded
from lifestage._warnings import warn
from lifestage.io.entries import cleaned
from lifestage.io.stata import ValueLabels, read_stata

_KINDS = "CSV, Excel (.xlsx), Parquet or Stata"
_DELIMITERS = ("\t", ";", "|", ",", " ")
# So many bytes show how a CSV file is laid out. The rest of a longer one is read by columns.
_HEAD = 2**18


class Sheet(NamedTuple):
    """The contents of a file.

    Attributes:
        frame: The cells. Those of a CSV file are text, but for plain numbers in a long one.
        lines: The line on which each row of a CSV file or a worksheet begins.
        delimiter: What separates the cells of a CSV file.
        value_labels: Those of a Stata file, by column.
        mark: The decimal mark of those numbers, if they show one.
    """

    frame: pd.DataFrame
    lines: np.ndarray | None = None
    delimiter: str = ","
    value_labels: Mapping[str, ValueLabels] = {}
    mark: str | None = None


def read_file(path: Path, error: Callable[[str], Exception]) -> Sheet:
    """Return the table in a file, whose kind is told from its contents."""
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError) as cause:
        reason = getattr(cause, "strerror", None) or cause
        raise error(f"Cannot read {path}: {reason}. Give a {_KINDS} file.") from cause
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    kind = None
    try:
        if content.startswith(b"PAR1") or suffix == ".parquet":
            kind = "Parquet"
            return Sheet(pd.read_parquet(io.BytesIO(content)))
        if content.startswith(b"<stata_dta>") or suffix == ".dta":
            kind = "Stata"
            frame, labels = read_stata(content)
            return Sheet(frame, value_labels=labels)
        if content.startswith(b"PK\x03\x04") and (suffix == ".xlsx" or b"xl/" in content):
            kind = "Excel"
            # "None" and "NA" may be labels, so pandas must not take them for missing values.
            book = pd.read_excel(
                io.BytesIO(content), None, header=None, dtype=object, na_filter=False
            )
    except Exception as cause:  # Each reader fails in many ways on a damaged file.
        raise error(f"{path} is no readable {kind} file: {cause}. Save it again.") from cause
    if kind == "Excel":
        return _read_workbook(book, path, error)
    try:
        return _read_csv(content, path, error)
    except csv.Error as cause:
        raise error(f"{path} is no readable CSV file: {cause}. Check its quotes.") from cause


def _read_workbook(
    book: Mapping[Any, pd.DataFrame], path: Path, error: Callable[[str], Exception]
) -> Sheet:
    names = [name for name, cells in book.items() if cells.size]
    # A sheet of notes has one column.
    name = next((x for x in names if min(book[x].shape) > 1), next(iter(names), None))
    if len(names) > 1:
        warn(
            f"{path} has the worksheets {names}, of which only {name!r} is read. For another, "
            "pass pandas.read_excel(path, sheet_name=...)."
        )
    cells = book[name].to_numpy().tolist() if names else []
    lines = [k + 1 for k, row in enumerate(cells) if _n_filled(row)]
    return _below_header([cells[line - 1] for line in lines], lines, ",", path, error)


def _read_csv(content: bytes, path: Path, error: Callable[[str], Exception]) -> Sheet:
    # Decoding a long file takes as long as reading its columns, and ASCII needs none.
    if not content.isascii() or b"\0" in content:
        content = decoded(content).encode(errors="replace")
        if b"\0" in content:
            raise error(f"{path} is no {_KINDS} file. Save the table as one of those.")
    head = content[:_HEAD].decode(errors="ignore")

    def fit(delimiter: str) -> int:
        """Count the first rows of the commonest width, if a row of names has that width."""
        rows = [row for row in islice(_reader(head, delimiter), 200) if any(map(cleaned, row))]
        width, count = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        has_header = any(len(row) >= width > 1 and _is_header(row) for row in rows[:20])
        return count * has_header

    # Excel's own first line. Spaces separate cells only if nothing else does.
    if declared := re.match(r'"?sep=(.)"?\s*?(?=[\r\n])', head):
        delimiter, head = declared[1], head[declared.end() :]
        content = content[len(declared[0].encode()) :]
    else:
        delimiter = next((x for x in _DELIMITERS if fit(x)), ",")
    if len(content) > _HEAD:
        from lifestage.io.long_csv import read_columns

        with suppress(csv.Error):  # The head may end within quotes.
            rows, lines = _cells(head, delimiter, 200)
            top = _top(rows)
            header = rows[top] if rows else []
            width = max((k + 1 for k, name in enumerate(header) if cleaned(name)), default=0)
            found = read_columns(content, delimiter, lines[top], len(header)) if width else None
            if found and found.frame.iloc[:, width:].isna().all(axis=None):
                names = _below_header(rows[: top + 1], lines, delimiter, path, error).frame.columns
                frame = found.frame.iloc[:, :width].set_axis(names, axis=1)
                return Sheet(frame, found.lines, delimiter, mark=found.mark)
    return _below_header(*_cells(content.decode(), delimiter), delimiter, path, error)


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    stream = io.StringIO(text, newline="")
    return csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _cells(text: str, delimiter: str, most: int | None = None) -> tuple[list[list[str]], list[int]]:
    """Return the rows that are not blank, and the line on which each begins."""
    reader, rows, lines, line = _reader(text, delimiter), [], [], 1
    for row in islice(reader, most):
        if cleaned("".join(row)):
            rows.append(row)
            lines.append(line)
        if reader.line_num > line and any(cell.count(delimiter) > 1 for cell in row):
            # A quote that is never closed would swallow the rows after it.
            for _ in _reader(text, delimiter, strict=True):
                pass
        line = reader.line_num + 1
    return rows, lines


def _below_header(
    rows: list[list[Any]],
    lines: list[int],
    delimiter: str,
    path: Path,
    error: Callable[[str], Exception],
) -> Sheet:
    """Return the table in rows that are not blank, which may begin with a title."""
    if not rows:
        return Sheet(pd.DataFrame())
    if top := _top(rows):
        warn(
            f"{path} has its column names on line {lines[top]}. What is above is taken for a "
            f"title, and not read: {delimiter.join(map(str, rows[0]))!r:.60}."
        )
    header, rows, lines = list(map(str, rows[top])), rows[top + 1 :], lines[top + 1 : len(rows)]
    while not cleaned(header[-1]):
        header.pop()
    for row, line in zip(rows, lines, strict=True):
        if len(row) != len(header):
            if _n_filled(row[len(header) :]):
                raise error(
                    f"Line {line} of {path} has {len(row)} cells, but there are only the "
                    f"{len(header)} columns {header}. Name every column, and put quotes around a "
                    f"cell that holds {delimiter!r}."
                )
            row[:] = (row + [""] * len(header))[: len(header)]
    cells = np.array(rows, dtype=object).reshape(len(rows), len(header))
    return Sheet(pd.DataFrame(cells, columns=header, dtype=object), np.array(lines), delimiter)


def _top(rows: Sequence[Sequence[Any]]) -> int:
    """Return which row has the names of the columns."""
    filled = [_n_filled(row) for row in rows[:50]]
    wide = (k for k, n in enumerate(filled) if 2 * n > max(filled))
    return next((k for k in wide if not str(rows[k][0]).startswith("# ")), 0)


def _n_filled(row: Sequence[Any]) -> int:
    return sum(bool(cleaned(str(cell))) for cell in row)


def _is_header(row: Sequence[str]) -> bool:
    return sum(bool(re.search(r"[^\W\d]", cell)) for cell in row) > 1
