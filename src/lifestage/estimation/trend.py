"""Find the bottom of the trend of a loss whose moments jump, as simulated ones and grids make them.

The lowest dip of such a loss lies where the jumps happen to put it. So each residual is fitted by
a quadratic over a cloud of trial points, and Gauss-Newton steps are taken on those fits. The cloud
ends up spanning the confidence region: its slopes are the ones that standard errors need, and what
the fits leave over measures the jumps.
"""

from typing import Any, NamedTuple

import numpy as np

from lifestage.estimation.free import Free
from lifestage.estimation.matrices import inverse_of, left_inverse
from lifestage.estimation.search import Minimiser

# A search has converged if a Newton step is within this share of each standard error.
SLACK = 0.1
_ROUNDS = 16
# The least and the most that a cloud reaches, as shares of the parameters' sizes.
_NARROWEST, _WIDEST = 1e-4, 0.25


class Trend(NamedTuple):
    """The residuals around a point, without their jumps.

    Attributes:
        point: That point.
        terms: The residuals there.
        slopes: Their derivative, with a column for each parameter.
        jumps: The covariance of the true residuals around the fitted ones.
        noise: The covariance of the error in a row of `slopes`, for jumps of variance 1.
        sizes: The magnitude of what each residual is a difference in.
        jacobian: As `slopes`, for the moments themselves, which the residuals weigh.
        moment_jumps: Likewise for `jumps`.
    """

    point: np.ndarray
    terms: np.ndarray
    slopes: np.ndarray
    jumps: np.ndarray
    noise: np.ndarray
    sizes: np.ndarray
    jacobian: np.ndarray
    moment_jumps: np.ndarray

    @property
    def is_identified(self) -> np.ndarray:
        """For each parameter, whether the residuals tell it from the others."""
        return left_inverse(self.slopes, self.sizes)[1]

    def step(self, free: Free) -> np.ndarray:
        """Return the way to the bottom."""
        loose = _loose(free, self.point, -self.slopes.T @ self.terms)
        step = np.zeros(len(self.point))
        step[loose] = -left_inverse(self.slopes[:, loose], self.sizes)[0] @ self.terms
        return step

    def covariance(self, of_terms: np.ndarray) -> np.ndarray:
        """Return the covariance of the bottom, given that of the residuals."""
        sensitivity = left_inverse(self.slopes, self.sizes)[0]
        return sensitivity @ of_terms @ sensitivity.T

    def uncertainty(self) -> float:
        """Return the relative error of the slopes, in the direction where that is greatest."""
        shares = np.linalg.eigvals(self._blur() @ self.noise).real
        return float(np.sqrt(shares.max(initial=0.0)))

    def reach(self, sampling: np.ndarray) -> np.ndarray:
        """Return the square of the reach that a cloud needs, as a matrix."""
        return self.covariance(4 * sampling + 16 * self.jumps) + self._blur()

    def _blur(self) -> np.ndarray:
        """Return how much jumps can pass for slopes. Those that no parameter mimics count too."""
        inverse = left_inverse(self.slopes, self.sizes)[0]
        apart = np.trace(self.jumps) - np.trace(inverse @ self.jumps @ self.slopes)
        return self.covariance(self.jumps) + max(apart, 0.0) * inverse @ inverse.T


def follow_trend(
    search: Minimiser, moves: np.ndarray, sampling: np.ndarray
) -> tuple[Trend | None, bool]:
    """Walk from the best point to the bottom. Return the last trend, and whether that is it.

    Args:
        search: Gives the residuals.
        moves: The half-axes of the first cloud, as columns.
        sampling: The covariance that the residuals owe to the data.
    """
    free, x, rng = search.trials.free, search.best, np.random.default_rng(0)
    count = (len(x) + 1) * (len(x) + 2) // 2 + 6
    cloud: list[np.ndarray] = []
    trend = None
    for _ in range(_ROUNDS):
        shifts = rng.uniform(-1, 1, (count, len(x))) @ moves.T
        points = (x + np.concatenate([shifts, -shifts])).clip(free.lower, free.upper)
        if (found := search.explore(points)) is None:
            break
        cloud += found
        if (fitted := _fitted(search, cloud, x, moves)) is None:
            moves = moves / 2
            continue
        # The same points serve again at the bottom, so that the step that is left is known.
        step = fitted.step(free)
        distance = np.abs(np.linalg.solve(moves, step)).max()
        moved = (x + step / max(distance / 2, 1.0)).clip(free.lower, free.upper)
        trend = fitted
        if search.terms(moved) is None:
            moves = moves / 2
            continue
        x = moved
        if distance > 1:
            continue
        resized, is_settled = _resized(trend, moves, sampling, free.scale(x))
        if is_settled and distance < 0.3 and (last := _fitted(search, cloud, x, moves)):
            trend = last
            errors = np.sqrt(np.diag(trend.covariance(sampling + trend.jumps)).clip(min=0))
            slack = np.maximum(SLACK * errors, 0.1 * _NARROWEST * free.scale(x))
            if (np.abs(trend.step(free)) <= slack).all():
                return trend, bool(trend.slopes.any())
        moves = moves if is_settled else resized
    return trend, False


def newton_step(free: Free, x: np.ndarray, ascent: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Return a Newton step in the parameters that no bound holds back."""
    loose, step = _loose(free, x, ascent), np.zeros(len(x))
    step[loose] = inverse_of(curvature[np.ix_(loose, loose)])[0] @ ascent[loose]
    return step


def _loose(free: Free, x: np.ndarray, ascent: np.ndarray) -> np.ndarray:
    at_lower, at_upper = free.at_bounds(x)
    return np.flatnonzero(~(at_lower & (ascent < 0) | at_upper & (ascent > 0)))


def _fitted(
    search: Minimiser, cloud: list[np.ndarray], x: np.ndarray, moves: np.ndarray
) -> Trend | None:
    """Return the regression on the points within reach of `x`, unless there are too few."""
    to_units = np.linalg.inv(moves)
    units = (np.reshape(cloud, (-1, len(x))) - x) @ to_units.T
    near = np.flatnonzero(np.abs(units).max(axis=1) <= 1.3)
    units, (one, other) = units[near], np.triu_indices(len(x))
    design = np.column_stack([np.ones(len(near)), units, units[:, one] * units[:, other]])
    if (spare := len(near) - design.shape[1]) < 6:
        return None
    projection, linear = np.linalg.pinv(design), slice(1, len(x) + 1)
    errors = projection @ projection.T

    def regression(values: list[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights = projection @ (changes := np.array(values) - values[0])
        rest = changes - design @ weights
        jumps = rest.T @ rest / spare * (1 + errors[0, 0])
        return values[0] + weights[0], weights[linear].T @ to_units, jumps

    terms, slopes, jumps = regression([search.terms(cloud[k]) for k in near])
    unweighted = regression([search.trials.value(cloud[k]) for k in near])[1:]
    # Rounding must not pass for the effect of a parameter that has none.
    sizes = np.linalg.norm(slopes, axis=0) * np.abs(moves).max(axis=1)
    slopes[:, sizes <= 1e-9 * sizes.max()] = 0.0
    noise = to_units.T @ errors[linear, linear] @ to_units
    return Trend(x, terms, slopes, jumps, noise, search.sizes, *unweighted)


def _resized(
    trend: Trend, moves: np.ndarray, sampling: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return half-axes nearer to those that the trend calls for, and whether these will do."""
    to_units = np.linalg.inv(moves)
    squares, turn = np.linalg.eigh(to_units @ trend.reach(sampling) @ to_units.T)
    moves, factors = moves @ turn, np.sqrt(squares.clip(1 / 16, 4))
    # A cloud that lies between two jumps sees no slope.
    changes = np.linalg.norm(trend.slopes @ moves, axis=0)
    factors[changes <= 1e-9 * changes.max()] = 4.0
    widths = np.abs(moves / scale[:, None]).max(axis=0)
    factors = factors.clip(_NARROWEST / widths, _WIDEST / widths)
    return moves * factors, bool(((factors > 0.45) & (factors < 1.5)).all())
