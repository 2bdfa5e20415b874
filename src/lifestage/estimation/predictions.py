"""The delta method: a function f of estimates with the covariance V has the variance f' V f."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lifestage.estimation.free import Free
from lifestage.estimation.matrices import spectrum
from lifestage.estimation.trials import Function, attempt
from lifestage.results.vectors import Vector, flattened

# Steps in standard errors: one for a derivative, and those to try for a secant.
_SHORT, _WIDE = 1e-3, (1.0, 0.5, 0.25, 0.1)
# If the two give standard errors that differ by more than this share, the function is rough.
_AGREEMENT = 0.1


def predicted(
    func: Callable[[Any], Any],
    free: Free,
    x: np.ndarray,
    covariance: np.ndarray,
    is_identified: np.ndarray,
) -> tuple[Vector, np.ndarray]:
    """Return `func` of the parameters at `x`, and the standard error of each of its numbers.

    Choices on a grid and simulated panels jump, so that their derivatives say little. Such a
    function gets its slopes from secants that span a standard error on either side.
    """
    here = flattened(func(free.params(x)), "prediction")
    is_finite = np.isfinite(here.values)
    if not np.isfinite(covariance).all():
        return here, np.full(len(here.labels), np.nan)

    def changes(move: np.ndarray) -> Any:
        if ((x + move < free.lower) | (x + move > free.upper)).any():
            return "It is out of bounds."
        return attempt(numbers, x + move)

    def numbers(x: np.ndarray) -> np.ndarray:
        there = flattened(func(free.params(x)), "prediction")
        if there.labels != here.labels:
            there = there._replace(
                values=[there.values[there.labels.index(k)] for k in here.labels]
            )
        return np.where(is_finite, there.values, 0.0) - np.where(is_finite, here.values, 0.0)

    sizes, values, vectors = spectrum(covariance)
    axes = (sizes[:, None] * vectors * np.sqrt(values.clip(min=0))).T[values > 1e-14]
    short, wide = np.zeros((2, len(here.labels)))
    for axis in axes:
        slope = _slope(changes, axis, _SHORT)
        secants = (_slope(changes, axis, width, needs_both=True) for width in _WIDE)
        secant = next((each for each in secants if not np.isnan(each).any()), slope)
        short, wide = np.hypot(short, slope), np.hypot(wide, secant)
    errors = np.where(np.abs(short - wide) <= _AGREEMENT * wide, short, wide)
    for move in np.diag(free.scale(x))[~is_identified]:
        has_effect = ~(np.abs(_slope(changes, move, 0.01)) <= 1e-9 * np.abs(here.values))
        errors[has_effect] = np.nan
    return here, np.where(is_finite, errors, np.nan)


def _slope(changes: Function, axis: np.ndarray, width: float, *, needs_both: bool = False) -> Any:
    """Return the mean slope to either side on which the function works, or else NaN."""
    sides = ((sign, changes(sign * width * axis)) for sign in (1, -1))
    slopes = [sign * change / width for sign, change in sides if not isinstance(change, str)]
    return np.mean(slopes, axis=0) if len(slopes) > needs_both else np.nan
