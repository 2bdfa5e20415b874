"""Stata files, whose columns hold numbers and may have value labels for some of them."""

import io
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from lifestage.io.entries import label_reader, unnumbered

_DATE_FORMATS = ("%tc", "%td", "%d", "%tw", "%tm", "%tq", "%th")
_NO_ANSWER = re.compile(
    r"refus|missing|unknown|inap|not (appl|ask|ascert|avail|in univ|stated|report|known)|"
    r"(don.?t|do not|does not|doesn.?t) (know|apply)|no (answer|resp|data|info)|non.?resp|skip|"
    r"^(dk|rf|na|n/a|niu)\b",
    re.IGNORECASE,
)
_LIMIT = re.compile(
    r"(top|bottom).?cod|\b(or|and) (more|less|over|above|under|below|older|higher|lower)|\d ?\+",
    re.IGNORECASE,
)
# As surveys number the reasons for a missing answer: 97, 98, 99, 998, 9999.
_NINES = re.compile(r"9+[5-9]")


def read_stata(content: bytes) -> tuple[pd.DataFrame, dict[str, "ValueLabels"]]:
    """Return the columns with the numbers that Stata holds, and the labels of those that have any.

    All of `.` and `.a` to `.z` are NaN.
    """
    options = {"convert_categoricals": False, "convert_dates": False}
    with pd.read_stata(io.BytesIO(content), iterator=True, **options) as reader:  # type: ignore[call-overload]
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which set of labels belongs to a column.
        columns = list(zip(frame.columns, reader._lbllist, reader._fmtlist, strict=True))  # noqa: SLF001
    labels = {}
    for name, set_name, display in columns:
        if frame[name].dtype == np.float32:  # It has 7 digits: 0.1 there means 0.1.
            frame[name] = frame[name].astype(str).astype(float)
        if set_name in sets and frame[name].dtype.kind in "iuf":
            own = ValueLabels.of(sets[set_name], frame[name].to_numpy(float))
            if own.unlabelled.size or len(numbers := own.spelt_numbers()) < len(own.used):
                labels[name] = own
            else:
                frame[name] = frame[name].map(numbers)
        elif display.startswith(_DATE_FORMATS) and name.lower() not in ("age", "period"):
            with suppress(ValueError, OverflowError):  # Beyond the calendar, the number stays.
                frame[name] = pd.read_stata(io.BytesIO(content), columns=[name])[name]
    return frame, labels


class ValueLabels(NamedTuple):
    """The value labels of one column.

    Attributes:
        texts: The label of each code that has one.
        used: The codes with a label that the column holds.
        unlabelled: The other numbers that it holds, in rising order.
    """

    texts: dict[float, str]
    used: list[float]
    unlabelled: np.ndarray

    @classmethod
    def of(cls, given: Mapping[int, str], numbers: np.ndarray) -> "ValueLabels":
        """Return the labels of a column of `numbers`."""
        # Codes beyond the largest `long` stand for `.a` to `.z`.
        texts = {float(k): x.strip() for k, x in given.items() if x.strip() and k <= 2_147_483_620}
        held = np.unique(numbers[~np.isnan(numbers)])
        has_label = np.isin(held, list(texts))
        return cls(texts, held[has_label].tolist(), held[~has_label])

    def spelt_numbers(self) -> dict[float, float]:
        """Return the number that each label in use spells, if any, as after `encode`."""
        found = {}
        for code in self.used:
            with suppress(ValueError):
                found[code] = np.nan if (text := self.texts[code]) in (".", "NA") else float(text)
        return found

    def missing_codes(self) -> list[float]:
        """Return the codes in use that stand for a missing answer, by their label or their size."""
        found = []
        for code in self.used:
            is_apart = self.unlabelled.size and (
                code < min(0, self.unlabelled[0])
                or (code > self.unlabelled[-1] + 1 and _NINES.fullmatch(f"{code:.0f}"))
            )
            text = self.texts[code]
            # Surveys label a true zero so too, as in "Inap.: no earnings".
            is_no_answer = code != 0 and _NO_ANSWER.search(unnumbered(text))
            if is_no_answer or (is_apart and not _LIMIT.search(text)):
                found.append(code)
        return found

    def has_doubtful_zero(self) -> bool:
        """Return whether 0 is in use with the label of a missing answer."""
        return 0 in self.used and bool(_NO_ANSWER.search(unnumbered(self.texts[0])))

    def named_codes(self) -> list[float]:
        """Return the codes in use with a label, other than top codes and missing answers."""
        missing = self.missing_codes()
        return [x for x in self.used if x not in missing and not _LIMIT.search(self.texts[x])]

    def is_categorical(self) -> bool:
        """Return whether the column looks like one of categories, where no model tells."""
        return not self.unlabelled.size or len(self.named_codes()) > self.unlabelled.size

    def as_numbers(self, numbers: np.ndarray) -> np.ndarray:
        """Return entries of a variable that is a number, with NaN for the missing codes."""
        spelt = self.spelt_numbers()
        if not self.unlabelled.size and any(abs(x - code) > 0 for code, x in spelt.items()):
            # `encode` numbered "0", "1" and "2+" from 1, so the codes are not the numbers.
            return pd.Series(numbers, dtype=float).map(spelt).to_numpy(float)
        return np.where(np.isin(numbers, self.missing_codes()), np.nan, numbers)

    def as_categories(self, numbers: np.ndarray, meanings: Mapping[str, float]) -> np.ndarray:
        """Return the label of each entry, for a variable whose labels have these codes or values.

        An entry without a label stays a number if the file numbers the categories as the model
        does. Otherwise it is NaN.
        """
        code_of, values, agrees = label_reader(tuple(meanings)), list(meanings.values()), True
        for code, text in self.texts.items():
            if (at := code_of(text)) is not None:
                agrees &= values[at] == code
            elif code >= 0 and not _NO_ANSWER.search(unnumbered(text)):
                agrees = False
        return _replaced(numbers if agrees else np.full(len(numbers), np.nan), numbers, self.texts)

    def as_plain(self, numbers: np.ndarray) -> np.ndarray:
        """Return entries of a variable that no model describes.

        They are labels if most codes have one, and else numbers, with text for the missing codes.
        """
        codes = self.used if self.is_categorical() else self.missing_codes()
        if not codes:
            return numbers
        return _replaced(numbers, numbers, {code: self.texts[code] for code in codes})


def _replaced(entries: np.ndarray, numbers: np.ndarray, texts: Mapping[float, str]) -> np.ndarray:
    found = pd.Series(numbers, dtype=float).map(texts).to_numpy(object)
    return np.where(pd.isna(found), entries.astype(object), found)
