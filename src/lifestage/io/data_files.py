"""Open CSV, Excel, Parquet and Stata files, as statistics programs and spreadsheets save them."""

import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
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


class Sheet(NamedTuple):
    """The contents of a file.

    Attributes:
        frame: The cells; those of a CSV file as text.
        lines: The line on which each row of a CSV file or a worksheet begins.
        delimiter: What separates the cells of a CSV file.
        value_labels: Those of a Stata file, by column.
    """

    frame: pd.DataFrame
    lines: np.ndarray | None = None
    delimiter: str = ","
    value_labels: Mapping[str, ValueLabels] = {}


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
    text = decoded(content)
    if "\0" in text:
        raise error(f"{path} is no {_KINDS} file. Save the table as one of those.")
    try:
        return _read_csv(text, path, error)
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


def _read_csv(text: str, path: Path, error: Callable[[str], Exception]) -> Sheet:
    def rows_of(delimiter: str, strict: bool = False) -> Any:
        stream = io.StringIO(text, newline="")
        return csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)

    def fit(delimiter: str) -> int:
        """Count the first rows of the commonest width, if a row of names has that width."""
        rows = [row for row in islice(rows_of(delimiter), 200) if any(map(cleaned, row))]
        width, count = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        has_header = any(len(row) >= width > 1 and _is_header(row) for row in rows[:20])
        return count * has_header

    # Excel's own first line. Spaces separate cells only if nothing else does.
    if declared := re.match(r'"?sep=(.)"?\s*?(?=[\r\n])', text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = next((x for x in _DELIMITERS if fit(x)), ",")
    reader, rows, lines, line = rows_of(delimiter), [], [], 1
    for row in reader:
        if cleaned("".join(row)):
            rows.append(row)
            lines.append(line)
        if reader.line_num > line and any(cell.count(delimiter) > 1 for cell in row):
            # A quote that is never closed would swallow the rows after it.
            for _ in rows_of(delimiter, strict=True):
                pass
        line = reader.line_num + 1
    return _below_header(rows, lines, delimiter, path, error)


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
    filled = [_n_filled(row) for row in rows[:50]]
    wide = (k for k, n in enumerate(filled) if 2 * n > max(filled))
    top = next((k for k in wide if not str(rows[k][0]).startswith("# ")), 0)
    if top:
        warn(
            f"{path} has its column names on line {lines[top]}. What is above is taken for a "
            f"title, and not read: {delimiter.join(map(str, rows[0]))!r:.60}."
        )
    header, rows, lines = list(map(str, rows[top])), rows[top + 1 :], lines[top + 1 :]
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


def _n_filled(row: Sequence[Any]) -> int:
    return sum(bool(cleaned(str(cell))) for cell in row)


def _is_header(row: Sequence[str]) -> bool:
    return sum(bool(re.search(r"[^\W\d]", cell)) for cell in row) > 1
