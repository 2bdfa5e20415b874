"""Read states and ages as users give them: numbers, codes, labels, or the text of a cell."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from lifestage._lazy import pd
from lifestage.problem import Axis
from lifestage.spaces.spelling import did_you_mean

# Wide enough for ages that passed through float32, far narrower than any step.
_AGE_TOLERANCE = 2e-5
# As in "1. poor", "[1] poor" and "1 = poor".
_NUMBERING = re.compile(r"^[\[(]?-?\d+(?:\s*[\])]|\s*[.:=-]|\s)\s*(?=[^\W\d])")
# Numbers whose decimal mark is certain, and those in which the mark could set off thousands.
_DECIMAL = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_BLANKS = " \t\r\n\ufeff\u200b\u00a0\u202f\u2009\x1a"
_MISSING = frozenset(["", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"])


def read_entries(axis: Axis, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a vector of entries as int64 codes or float64, and which of them are not valid."""
    if axis.is_discrete and entries.dtype.kind == "i":
        wrong = (entries < 0) | (entries >= axis.size)
        return np.where(wrong, 0, entries).astype(np.int64, copy=False), wrong
    numbers = _numbers(entries, axis.labels or ())
    if not axis.is_discrete:
        return numbers, ~np.isfinite(numbers)
    valid = (numbers >= 0) & (numbers < axis.size) & (numbers == np.floor(numbers))
    return np.where(valid, numbers, 0).astype(np.int64), ~valid


def valid_entries(axis: Axis, entries: np.ndarray, place: str = "") -> np.ndarray:
    """Return an array's entries as a vector of codes or floats, or raise if one is not valid."""
    values, wrong = read_entries(axis, entries.ravel())
    if wrong.any():
        entry = entries.flat[wrong.argmax()]
        raise ValueError(
            f"{axis.name}={show_entry(entry)} is not valid{place}. {advise(axis, entry)}"
        )
    return values


def label_reader(labels: Sequence[str]) -> Callable[[str], int | None]:
    """Return what finds the code of a label as files spell it, such as "2. Very good"."""
    forms = [_spelling(label) for label in labels]
    codes = {form: code for code, form in enumerate(forms) if forms.count(form) == 1}
    codes |= {f"'{label}": code for code, label in enumerate(labels)}  # As `to_csv` guards it.
    codes |= {label: code for code, label in enumerate(labels)}

    def code_of(text: str) -> int | None:
        tried = (form(x) for x in (text, unnumbered(text)) for form in (str, _spelling))
        return next((codes[x] for x in tried if x in codes), None)

    return code_of if labels else lambda _: None


def unnumbered(label: str) -> str:
    """Return a label without the code that surveys put in front of it."""
    return _NUMBERING.sub("", label)


def read_labelled(values: Mapping[str, float], numbers: np.ndarray) -> np.ndarray:
    """Return for each number the labelled value that it is, up to rounding, or else NaN."""
    known = np.array([*values.values()], dtype=np.float64)
    nearest = known[np.abs(numbers[:, None] - known).argmin(axis=1)]
    return np.where(np.isclose(numbers, nearest, rtol=1e-6, atol=1e-12), nearest, np.nan)


def advise_labelled(values: Mapping[str, float]) -> str:
    """Return a sentence on what to give for a state whose values have labels."""
    pairs = [f"{label!r} ({value:g})" for label, value in values.items()]
    return f"Give a label or its value: {_abridged(pairs)}."


def read_ages(ages: Sequence[float], entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the period of each age in a vector, and which of them are not among `ages`."""
    known, numbers = np.asarray(ages, dtype=np.float64), _numbers(entries, ())
    periods = np.searchsorted(known, numbers - _AGE_TOLERANCE).clip(max=len(known) - 1)
    return periods, ~(np.abs(known[periods] - numbers) <= _AGE_TOLERANCE)


def valid_periods(ages: Sequence[float], active: Sequence[int], age: Any, fault: str) -> np.ndarray:
    """Return the period of each `age`, or raise `fault` at one whose period is not `active`."""
    periods, wrong = read_ages(ages, entries := np.ravel(age))
    if (wrong := wrong | ~np.isin(periods, active)).any():
        raise ValueError(
            f"{fault} at age={show_entry(entries[wrong.argmax()])}, which is not among the ages "
            f"{show_ages([ages[period] for period in active])}. Give one of them."
        )
    return periods


def advise(axis: Axis, entry: Any, *, codes: bool = True) -> str:
    """Return a sentence on what to give in place of the invalid `entry`."""
    if not axis.is_discrete:
        is_text = isinstance(entry, str)
        return "Give numbers throughout, not text." if is_text else "Give a finite number."
    options = [f"a label among {_abridged([repr(x) for x in axis.labels])}"] if axis.labels else []
    if codes or not options:
        options.append(f"a code from 0 to {axis.size - 1}")
    hint = did_you_mean(entry, axis.labels or ()) if isinstance(entry, str) else ""
    return f"Give {' or '.join(options)}.{hint}"


def show_ages(ages: Sequence[float]) -> str:
    """Return a short list of ages."""
    return _abridged([f"{float(age):g}" for age in ages])


def show_entry(entry: Any) -> str:
    """Return an entry as its user would write it."""
    return repr(entry.item() if isinstance(entry, np.generic) else entry)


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


def _numbers(entries: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    """Return a float64 copy with codes for labels, and NaN for whatever is neither."""
    if entries.dtype.kind in "biuf":
        return entries.astype(np.float64)
    if entries.dtype.kind not in "OUT":
        return np.full(len(entries), np.nan)
    codes = {label: code for code, label in enumerate(labels)}
    return np.array(
        [codes.get(x, np.nan) if isinstance(x, str) else _number(x) for x in entries.tolist()],
        dtype=np.float64,
    )


def _spelling(label: str) -> str:
    return re.sub(r"(?<=\w)[\s_-]+(?=\w)", "_", unicodedata.normalize("NFKC", label).lower())


def _number(entry: Any) -> float:
    is_scalar_array = getattr(entry, "shape", None) == () and entry.dtype.kind in "biuf"
    return float(entry) if isinstance(entry, Real) or is_scalar_array else np.nan


def _abridged(words: list[str]) -> str:
    return ", ".join(words if len(words) <= 8 else [*words[:3], "...", *words[-2:]])
