"""Open CSV, Parquet and Stata files, as they come from statistics programs and spreadsheets."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifestage._warnings import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", "|", ",", " ")
# Numbers whose decimal mark is certain, and those in which the mark could set off thousands.
_DECIMAL = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_BLANKS = " \t\r\n\ufeff\u200b\u00a0\u202f\u2009\x1a"
_MISSING = frozenset(["", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"])


class Sheet(NamedTuple):
    """The contents of a file.

    Attributes:
        frame: The cells; those of a CSV file as text.
        lines: The line on which each row of a CSV file begins.
        delimiter: What separates its cells.
    """

    frame: pd.DataFrame
    lines: np.ndarray | None = None
    delimiter: str = ","


def read_file(path: Path, error: Callable[[str], Exception]) -> Sheet:
    """Return the table in a file, whose kind is told from its contents."""
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError) as cause:
        reason = getattr(cause, "strerror", None) or cause
        raise error(f"Cannot read {path}: {reason}. Give a CSV, Parquet or Stata file.") from cause
    is_stata = content.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta"
    try:
        if content.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
            return Sheet(pd.read_parquet(io.BytesIO(content)))
        if is_stata:
            frame = pd.read_stata(io.BytesIO(content))
            # Stata's default type has 7 digits: 0.1 there means 0.1.
            short = frame.select_dtypes("float32").astype(str).astype(float)
            return Sheet(frame.assign(**{str(name): short[name] for name in short}))
    except Exception as cause:  # Either reader fails in many ways on a damaged file.
        kind = "Stata" if is_stata else "Parquet"
        raise error(f"{path} is no readable {kind} file: {cause}. Save it again.") from cause
    text = _decoded(content)
    if "\0" in text:
        raise error(f"{path} is no CSV, Parquet or Stata file. Save the table as one of those.")
    try:
        return _read_csv(text, path, error)
    except csv.Error as cause:
        raise error(f"{path} is no readable CSV file: {cause}. Check its quotes.") from cause


def cleaned(text: str) -> str:
    """Return a cell without the spaces and invisible marks around it."""
    return text.strip(_BLANKS)


def is_missing(entry: Any) -> bool:
    """Return whether an entry that is no label stands for a missing value."""
    return entry.lower() in _MISSING if isinstance(entry, str) else pd.isna(entry) is True


def number_in(text: str, mark: str) -> float:
    """Return the number that a cell spells with the decimal `mark`, or NaN."""
    text = re.sub("[\u00a0\u202f\u2009]", " ", text).replace("\u2212", "-").replace("\u2019", "'")
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    if not _DECIMAL[mark].fullmatch(text):
        return np.nan
    try:
        return float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(mark, "."))
    except ValueError:
        return np.nan


def decimal_mark(cells: Sequence[str]) -> str | None:
    """Return the decimal mark of the first cell that can only be read in one way, if any."""
    for cell in cells:
        if "." in cell or "," in cell:
            fitting = [mark for mark in ".," if not np.isnan(number_in(cell, mark))]
            if len(fitting) == 1:
                return fitting[0]
    return None


def _decoded(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:4].count(0) == 2:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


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
    if not rows:
        return Sheet(pd.DataFrame())
    filled = [sum(map(bool, map(cleaned, row))) for row in rows[:50]]
    top = next(
        (
            k
            for k, n in enumerate(filled)
            if 2 * n > max(filled) and not rows[k][0].startswith("# ")
        ),
        0,
    )
    if top:
        warn(
            f"{path} has its column names on line {lines[top]}. What is above is taken for a "
            f"title, and not read: {delimiter.join(rows[0])!r:.60}."
        )
    header, rows, lines = rows[top], rows[top + 1 :], lines[top + 1 :]
    while not cleaned(header[-1]):
        header.pop()
    for row, line in zip(rows, lines, strict=True):
        if len(row) != len(header):
            if cleaned("".join(row[len(header) :])):
                raise error(
                    f"Line {line} of {path} has {len(row)} cells, but there are only the "
                    f"{len(header)} columns {header}. Name every column, and put quotes around a "
                    f"cell that holds {delimiter!r}."
                )
            row[:] = (row + [""] * len(header))[: len(header)]
    cells = np.array(rows, dtype=object).reshape(len(rows), len(header))
    return Sheet(pd.DataFrame(cells, columns=header, dtype=object), np.array(lines), delimiter)


def _is_header(row: Sequence[str]) -> bool:
    return sum(bool(re.search(r"[^\W\d]", cell)) for cell in row) > 1
