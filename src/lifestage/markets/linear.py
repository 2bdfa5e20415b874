"""A path to first order around the steady state in which it ends."""

from collections.abc import Sequence
from math import prod
from typing import Any

import jax
import numpy as np

from lifestage.markets.conditions import Conditions
from lifestage.markets.ending import Ending
from lifestage.markets.fake_news import responses
from lifestage.markets.news import Frame
from lifestage.markets.newton import Solve, factorised
from lifestage.markets.schedule import Schedule
from lifestage.markets.start import Start
from lifestage.results.aggregation import Aggregation

# A coefficient that is within this share of the steady state's differs only through the shock.
_NEAR = 0.25


class Households:
    """Some statistics as a linear function of the parameters by date.

    Args:
        schedule: Lays out the parameters.
        ending: The last steady state.
        start: The population at date 0.
        statistics: What is measured.
        moves: Which parameters count.
        horizon: The number of dates.

    Attributes:
        jacobian: With the axes: date, entry of the statistics, date, parameter that counts.
    """

    def __init__(
        self,
        schedule: Schedule,
        ending: Ending,
        start: Start,
        statistics: Sequence[Aggregation],
        moves: np.ndarray,
        horizon: int,
    ) -> None:
        final, self._end, self.moves = ending.steady, ending.vector, moves
        directions = schedule.directions(final, self._end, np.flatnonzero(moves))
        shift: Any = {
            place: change
            for place in {*start.masses, *final.openings}
            if start.has_newborns or place[0] > min(final.openings)[0]
            if np.any(change := start.masses.get(place, 0.0) - final.openings.get(place, 0.0))
        }
        found = responses(Frame(final, directions, statistics, start.sizes), horizon, shift)
        self.jacobian, self._to_start = found.jacobians.transpose(2, 0, 3, 1), found.to_start.T
        self._steady = [each.of_all(final.record, start.sizes) for each in statistics]

    def change(self, vectors: np.ndarray) -> np.ndarray:
        """Return how far each entry of the statistics is from the steady state at each date."""
        return np.tensordot(self.jacobian, (vectors - self._end)[:, self.moves]) + self._to_start

    def levels(self, change: np.ndarray) -> list[np.ndarray]:
        """Return the statistics at such a distance."""
        parts = np.split(change, np.cumsum([x.size for x in self._steady])[:-1], axis=1)
        return [
            x + part.reshape(-1, *x.shape) for x, part in zip(self._steady, parts, strict=False)
        ]


class LinearSystem:
    """The derivatives of the user's functions at one path, joined to the households'.

    Args:
        conditions: The functions.
        unknowns: The path.
        statistics: Its statistics.
        is_steady: Whether to take the coefficients of the steady state in which the path ends.

    Attributes:
        vectors: The derivative of the parameters, with the axes: date, parameter, unknown, date.
        looks_ahead: Whether the last `solver` has a condition that depends on later unknowns.
    """

    def __init__(
        self,
        conditions: Conditions,
        unknowns: np.ndarray,
        statistics: Sequence[np.ndarray],
        *,
        is_steady: bool = False,
    ) -> None:
        self._conditions, (count, horizon) = conditions, unknowns.shape
        self.vectors = np.asarray(jax.jacfwd(conditions.paths.vectors)(unknowns))
        # Reverse mode needs a pass for each condition and date, however many statistics there are.
        own, others = jax.jacrev(conditions, (0, 1))(unknowns, list(statistics))
        each = [np.reshape(x, (count, horizon, horizon, prod(x.shape[3:]))) for x in others]
        self._own = np.asarray(own)
        self._others = np.concatenate([np.zeros((count, horizon, horizon, 0)), *each], axis=-1)
        self.looks_ahead = False
        if is_steady:
            self.vectors = _of_steady_state(self.vectors, (0, 3))
            self._own = _of_steady_state(self._own, (1, 3))
            self._others = _of_steady_state(self._others, (1, 2))

    def effect(self, change: np.ndarray) -> np.ndarray:
        """Return what a change in the statistics adds to the conditions."""
        return np.tensordot(self._others, change)

    def solver(self, households: Households) -> Solve:
        """Return what solves the derivative of the conditions in the unknowns."""
        statistics = np.tensordot(households.jacobian, self.vectors[:, households.moves])
        matrix = self._own + np.tensordot(self._others, statistics)
        terms = np.abs(self._own) + np.tensordot(np.abs(self._others), np.abs(statistics))
        leads = np.triu(np.abs(matrix).transpose(0, 2, 1, 3), 1).max(axis=(1, 2, 3))
        self.looks_ahead = bool((leads > 1e-3 * terms.max(axis=(1, 2, 3))).any())
        return factorised(matrix, terms, self._conditions.names, self._conditions.paths.names)


def _of_steady_state(slopes: np.ndarray, dates: tuple[int, int]) -> Any:
    """Return derivatives between two dates, without the part that is due to the shock.

    The user's functions have the shock built in, so it scales their derivatives: an effect of
    second order. Near the end it has died out. So an entry takes the last value on its diagonal,
    unless it is far from that, as where a rule holds only at some dates.
    """
    slopes = np.moveaxis(slopes, dates, (0, 1))
    rows, columns = np.indices(slopes.shape[:2])
    # The very last date may treat its leads in a way of its own.
    onward = np.maximum(len(slopes) - 2 - np.maximum(rows, columns), 0)
    late = slopes[rows + onward, columns + onward]
    steady = np.where(np.abs(slopes - late) <= _NEAR * np.abs(late), late, slopes)
    return np.moveaxis(steady, (0, 1), dates)
