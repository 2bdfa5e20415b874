"""Utility as a function of consumption, and the inverse of its slope."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lifestage.kernels import Kernels, Points
from lifestage.problem import MARGINAL_VALUE, Step, StepInputs
from lifestage.solvers.derived import extended
from lifestage.solvers.endogenous.roles import CONSUMPTION, UTILITY, Roles

# Consumption this many times the typical amount stands for infinity, or its inverse for zero.
_FAR = 1e14
_PRECISION = 1e-11
_MOST_STEPS = 200


class Shape(NamedTuple):
    """Utility near a typical consumption, for each row.

    Attributes:
        typical: That consumption.
        slope: Marginal utility there.
        tolerance: Minus the slope over the curvature.
        exponent: The slope of that tolerance, which is 1 over constant relative risk aversion.
    """

    typical: float
    slope: np.ndarray
    tolerance: np.ndarray
    exponent: np.ndarray


class Utility:
    """The utility of one Step. A row is a combination of the other states and the options."""

    def __init__(self, roles: Roles, kernels_of: Callable[[Step], Kernels]) -> None:
        self._roles = roles
        states = (*roles.rows, *roles.options)
        step = extended(roles.step, roles.at_reference(), states=states, actions=(), integrals=())
        self.step = step
        self._kernels = kernels_of(step)
        read = step.upstream([UTILITY[0], *filter(None, [step.inverse_marginal])])
        self._read = [axis.name for axis in states if axis.name in read]

    def at(
        self, inputs: StepInputs, rows: Points, row: np.ndarray, consumption: np.ndarray, order: int
    ) -> list[np.ndarray]:
        """Return utility and its derivatives up to `order`, at each consumption and its row."""
        return self._evaluate(UTILITY[: order + 1], inputs, rows, row, {CONSUMPTION: consumption})

    def slope(
        self, inputs: StepInputs, rows: Points, row: np.ndarray, consumption: np.ndarray
    ) -> np.ndarray:
        """Return marginal utility."""
        return self.at(inputs, rows, row, consumption, 1)[1]

    def shape(self, inputs: StepInputs, rows: Points, count: int, typical: float) -> Shape:
        """Return the shape of utility in each row."""
        _, *slopes = self.at(inputs, rows, np.arange(count), np.full(count, typical), 3)
        first, second, third = (x[:, None] for x in slopes)
        with np.errstate(all="ignore"):
            return Shape(typical, first, -first / second, first * third / second**2 - 1)

    def inverse(
        self, inputs: StepInputs, rows: Points, shape: Shape, marginals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the consumption whose marginal utility is each of `marginals`, and its utility.

        It is zero or infinity where no consumption has so high or so low a slope.
        """
        row, wanted = np.arange(marginals.size) // marginals.shape[1], marginals.ravel()
        given = self._roles.step.inverse_marginal
        with np.errstate(all="ignore"):
            if given is None:
                guess = _hyperbolic_inverse(shape, marginals).ravel()
            else:
                [guess] = self._evaluate([given], inputs, rows, row, {MARGINAL_VALUE: wanted})
            consumption = np.where(
                wanted > 0, np.where(wanted < np.inf, guess.clip(min=0), 0.0), np.inf
            )
            level, slope, curvature = self.at(inputs, rows, row, consumption, 2)
            gap = slope - wanted
            is_close = np.abs(gap) <= -curvature * (
                _PRECISION * consumption + 1e-14 * shape.typical
            )
            wrong = np.flatnonzero(~is_close & (wanted > 0) & (wanted < np.inf))
            wrong = wrong[~((consumption[wrong] == 0) & (gap[wrong] <= 0))]
            if wrong.size:
                guess = consumption[wrong]
                found = self._root(inputs, rows, row[wrong], wanted[wrong], guess, shape.typical)
                if given and (off := np.abs(found - guess) > 1e-6 * (found + shape.typical)).any():
                    raise self._roles.refuse(
                        f"{self._roles.label(given)} gives {guess[off][0]:g} for a marginal value "
                        f"of {wanted[wrong][off][0]:g}, but the inverse is {found[off][0]:g}. "
                        "Correct it, or remove it: it is not needed"
                    )
                consumption[wrong] = found
                level[wrong] = self.at(inputs, rows, row[wrong], found, 2)[0]
        return consumption.reshape(marginals.shape), level.reshape(marginals.shape)

    def _root(
        self,
        inputs: StepInputs,
        rows: Points,
        row: np.ndarray,
        wanted: np.ndarray,
        guess: np.ndarray,
        typical: float,
    ) -> np.ndarray:
        """Take Newton steps in logarithms. Bisect if one leaves the bracket or gains too little."""
        reach = np.log(_FAR)
        x = np.nan_to_num(np.log(guess / typical), posinf=0, neginf=0).clip(1 - reach, reach - 1)
        low, high = np.full(len(x), -reach), np.full(len(x), reach)
        last, todo = high - low, np.arange(len(x))
        for _ in range(_MOST_STEPS):
            now = x[todo]
            consumption = typical * np.exp(now)
            _, slope, curvature = self.at(inputs, rows, row[todo], consumption, 2)
            # Beyond satiation, or where it underflows, the slope may be zero or less.
            too_little = slope > wanted[todo]
            low[todo[too_little]], high[todo[~too_little]] = now[too_little], now[~too_little]
            step = np.log(wanted[todo] / slope) * slope / (curvature * consumption)
            is_safe = (low[todo] <= now + step) & (now + step <= high[todo])
            is_safe &= np.abs(step) <= last[todo] / 2
            x[todo] = np.where(is_safe, now + step, (low[todo] + high[todo]) / 2)
            last[todo] = np.abs(x[todo] - now)
            if not (todo := todo[last[todo] > _PRECISION]).size:
                break
        return np.where(np.abs(x) < reach - 1e-6, typical * np.exp(x), np.where(x > 0, np.inf, 0.0))

    def _evaluate(
        self,
        symbols: tuple[str, ...] | list[str],
        inputs: StepInputs,
        rows: Points,
        row: np.ndarray,
        points: Points,
    ) -> list[np.ndarray]:
        points = {**points, **{name: rows[name][row] for name in self._read}}
        return list(self._kernels.evaluate(symbols, inputs, points, len(row)).values())


def exponent_of(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Return the k for which `first ** -k` is locally straight, within a range that is safe."""
    with np.errstate(all="ignore"):
        return safe_exponent(first * third / second**2 - 1)


def safe_exponent(exponent: np.ndarray) -> np.ndarray:
    """Return an exponent whose powers neither overflow nor lose all their digits."""
    return exponent.clip(1e-3, 10.0)


def _hyperbolic_inverse(shape: Shape, marginals: np.ndarray) -> np.ndarray:
    """Return the inverse if risk tolerance is linear, as for CRRA, CARA and Stone-Geary utility."""
    log = np.log(shape.slope / marginals)
    is_exponential = np.abs(shape.exponent) < 1e-9
    scale = shape.tolerance / shape.exponent
    offset = shape.typical - scale
    offset[np.abs(offset) < 1e-12 * shape.typical] = 0.0
    power = offset + scale * np.exp(shape.exponent * log)
    if is_exponential.any():
        return np.where(is_exponential, shape.typical + shape.tolerance * log, power)
    return power
