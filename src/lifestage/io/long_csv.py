"""Read a long CSV file by columns, with Arrow, where that gives what reading each cell would.

A column whose cells are all plain numbers comes as numbers. Any other comes as text, which `Table`
reads once for each distinct cell.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from lifestage.io.entries import cleaned, decimal_mark

# How programs write a missing number.
_GAPS = ["", ".", "NA", "NaN", "nan"]
_TEXT = pa.dictionary(pa.int32(), pa.string())
# So many lines, from all over the file, suggest what each column holds.
_SAMPLE = 200
_NUMBER = re.compile(r"-?\d*[.,]?\d+([eE][+-]?\d+)?")


class Columns(NamedTuple):
    """Numbers or Categoricals of text, the line of each row, and the numbers' decimal mark."""

    frame: pd.DataFrame
    lines: np.ndarray
    mark: str | None


def read_columns(content: bytes, delimiter: str, n_above: int, width: int) -> Columns | None:
    """Return the rows of UTF-8 below some lines, or None unless each is a line of `width` cells."""
    has_quotes, names = b'"' in content, list(map(str, range(width)))
    if delimiter == " " or b"\n" not in content:
        return None
    # Arrow would take a quote after a space for text.
    opening = rb'[\n%s] +"' % re.escape(delimiter.encode())
    if has_quotes and b' "' in content and re.search(opening, content):
        return None

    def parsed(source: bytes, skip: int, kinds: list[Any], mark: str | None) -> Any:
        return csv.read_csv(
            pa.py_buffer(source),
            csv.ReadOptions(skip_rows=skip, column_names=names),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=dict(zip(names, kinds, strict=True)),
                null_values=_GAPS,
                decimal_point=mark or ".",
                check_utf8=False,
            ),
        )

    try:
        sample = parsed(_sample(content), 0, [pa.string()] * width, None).to_pydict().values()
    except ValueError:
        return None
    for kinds, mark in _guesses([[cleaned(cell) for cell in column] for column in sample]):
        with suppress(ValueError):
            table = parsed(content, n_above, kinds, mark)
            n_lines = n_above + table.num_rows
            if has_quotes and n_lines != content.count(b"\n") + (not content.endswith(b"\n")):
                return None
            columns = list(map(_converted, table.columns))
            lines = np.arange(n_above + 1, n_lines + 1)
            if all(pd.isna(column).any() for column in columns):
                kept = _filled(content, delimiter, columns)
                columns, lines = [_whole(column[kept]) for column in columns], lines[kept]
            return Columns(pd.DataFrame(dict(enumerate(columns)), copy=False), lines, mark)
    return None


def _sample(content: bytes) -> bytes:
    starts = (content.find(b"\n", len(content) * k // _SAMPLE) for k in range(9, _SAMPLE))
    return b"".join(content[at + 1 : content.find(b"\n", at + 1) + 1] for at in starts if at >= 0)


def _guesses(sample: list[list[str]]) -> Iterator[tuple[list[Any], str | None]]:
    """Yield types for the columns and a decimal mark, from the quickest to those that always do."""
    filled = [[cell for cell in column if cell not in _GAPS] for column in sample]
    are_numbers = [bool(cells) and all(map(_NUMBER.fullmatch, cells)) for cells in filled]
    # Sixteen digits are those of an identifier, which a float would not keep.
    are_numbers = [
        is_number and not any(len(x) > 15 and x.isdigit() for x in cells)
        for is_number, cells in zip(are_numbers, filled, strict=True)
    ]
    marks = {decimal_mark(cells) for cells in filled} - {None}
    # Unless the mark is certain, "1.250" may be a whole number.
    mark = marks.pop() if len(marks) == 1 else None
    other = pa.float64() if mark else _TEXT
    kinds = [pa.int64() if "".join(x).replace("-", "").isdigit() else other for x in filled]
    yield [x if y else _TEXT for x, y in zip(kinds, are_numbers, strict=True)], mark
    if mark:
        yield [other if is_number else _TEXT for is_number in are_numbers], mark
    yield [_TEXT] * len(sample), None


def _converted(cells: Any) -> Any:
    if cells.type == _TEXT:
        codes = cells.combine_chunks()
        texts = pd.Categorical.from_codes(codes.indices.to_numpy(), codes.dictionary.to_pandas())
        blanks = [text for text in texts.categories.tolist() if not cleaned(text)]
        return texts.remove_categories(blanks) if blanks else texts
    numbers = cells.to_numpy()
    if np.fmin.reduce(numbers) <= -(2**53) or np.fmax.reduce(numbers) >= 2**53:
        raise ValueError("These must stay text.")
    return _whole(numbers)


def _whole(column: Any) -> Any:
    """Return whole numbers as integers, as `Table.plain` does."""
    parts = (column[:_SAMPLE], column) if column.dtype.kind == "f" else ()
    is_whole = parts and all((part == np.floor(part)).all() for part in parts)
    return column.astype(np.int64) if is_whole else column


def _filled(content: bytes, delimiter: str, columns: list[Any]) -> np.ndarray:
    """Return which rows are not blank. One that spells out its missing values is not."""
    is_filled = ~np.all([pd.isna(column) for column in columns], axis=0)
    # Blank lines are mostly at the end, so only the lines from the first one on are split off.
    empty = np.flatnonzero(~is_filled) - len(is_filled)
    ends = content.removesuffix(b"\n").rsplit(b"\n", -empty.min(initial=0))
    texts = [ends[k] for k in empty]
    is_filled[~is_filled] = [bool(x.strip(b' \t\r"' + delimiter.encode())) for x in texts]
    return is_filled
