"""The intervals of a piecewise grid."""

import math
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

from lifestage.exceptions import GridInitializationError
from lifestage.spaces.arguments import as_float


class Interval(NamedTuple):
    """Two bounds, each included or not."""

    lower: float
    upper: float
    has_lower: bool
    has_upper: bool

    def __str__(self) -> str:
        return f"{'(['[self.has_lower]}{self.lower}, {self.upper}{')]'[self.has_upper]}"

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest float inside."""
        return (
            self.lower if self.has_lower else _next_above(self.lower),
            self.upper if self.has_upper else -_next_above(-self.upper),
        )


def read_interval(interval: Any, what: str) -> Interval:
    """Return the bounds of a string such as "[0, 10)" or of a `portion.Interval`."""
    parts = None
    if isinstance(interval, str):
        if match := re.fullmatch(r"([\[(])(.+),(.+)([\])])", interval.strip()):
            with suppress(ValueError):
                parts = float(match[2]), float(match[3]), match[1] == "[", match[4] == "]"
    elif getattr(interval, "atomic", False) and not interval.empty:
        closed = (side.name == "CLOSED" for side in (interval.left, interval.right))
        parts = interval.lower, interval.upper, next(closed), next(closed)
    if parts is None:
        raise GridInitializationError(
            f'The {what} is no interval. Write it like "[0, 10)" or "(10, 50]", or give a '
            "non-empty portion.Interval in one piece."
        )
    bound = f"A bound of {what}"
    return Interval(as_float(parts[0], bound), as_float(parts[1], bound), *parts[2:])


def check_neighbours(intervals: Sequence[Interval], what: str) -> None:
    """Raise unless each interval meets the next at a bound that exactly one of them includes."""
    for left, right in pairwise(intervals):
        if left.upper != right.lower:
            overlap = left.upper > right.lower
        elif left.has_upper == right.has_lower:
            overlap = left.has_upper
        else:
            continue
        fault = "overlap or are out of order" if overlap else "leave a gap"
        raise GridInitializationError(
            f"The segments {left} and {right} of {what} {fault}. Neighbours must meet at a "
            'bound that exactly one of them includes, as "[0, 10)" and "[10, 50]" do.'
        )


def _next_above(bound: float) -> float:
    # XLA reads subnormal numbers as zero, which would close an open end at zero.
    return math.nextafter(bound, math.inf) if bound else sys.float_info.min
