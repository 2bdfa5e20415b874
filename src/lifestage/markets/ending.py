"""The steady state in which a path ends, and whether the one in which it starts clears markets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from lifestage._warnings import collected_warnings, warn
from lifestage.estimation.equilibrium import equilibrium
from lifestage.exceptions import ConvergenceError, InvalidParamsError, PyLCMError
from lifestage.markets.conditions import Conditions
from lifestage.markets.newton import Search, Trial, factorised
from lifestage.markets.schedule import are_same
from lifestage.markets.steady_state import SteadyState
from lifestage.results.log import Log

# A path returns to its start if parameters and conditions are within this share of their size. So
# small a gap only shows at the last dates, whose markets clear all the same.
_SAME = 2e-7
# Beyond this share, a gap is no rounding of the user's numbers.
_APART = 1e-4
# The share of their size to which markets may fail to clear, where policies lie on a grid.
ROUGH = 0.02


class Ending(NamedTuple):
    """A steady state, with its parameters and unknowns, and the size of each condition's terms."""

    steady: SteadyState
    vector: np.ndarray
    unknowns: np.ndarray
    sizes: np.ndarray


class Endings:
    """Finds where a path ends: its conditions hold at the last date if nothing changes any more.

    Args:
        initial: The steady state in which it starts.
        conditions: The user's functions.
        cohort_sizes: The size of the cohort in each period.
        options: Further arguments of `distribution`.
    """

    def __init__(
        self,
        initial: SteadyState,
        conditions: Conditions,
        cohort_sizes: np.ndarray,
        options: dict[str, Any],
    ) -> None:
        self._initial, self._conditions, self._options = initial, conditions, options
        self._paths, self._cohort_sizes = conditions.paths, cohort_sizes
        self._schedule, self._model = self._paths.schedule, initial.record.run.model
        self._before = conditions.steady(initial.record, cohort_sizes)

    def find(self, tolerance: float, *, checks_start: bool) -> Ending:
        """Return the ending. With `checks_start`, object to a start that is no equilibrium."""
        start, guess = self._schedule.start, self._paths.guess[:, -1]
        if not guess.size:
            vector = self._vector(guess)
            is_same = are_same(vector, start).all()
            steady = self._initial if is_same else self._steady(vector)
            return Ending(steady, start if is_same else vector, guess, guess)
        sizes = self._sizes(guess, self._before)
        unknowns, has_returned = self._at_start(guess, sizes, checks_start)
        if has_returned:
            return Ending(self._initial, start, unknowns, sizes)
        try:
            steady, unknowns = self._cleared(unknowns, sizes, tolerance)
        except PyLCMError as error:
            error.add_note("This was the search for the steady state in which the path ends.")
            raise
        after = self._conditions.steady(steady.record, self._cohort_sizes)
        return Ending(steady, self._vector(unknowns), unknowns, self._sizes(unknowns, after))

    def constant(self, unknowns: np.ndarray) -> np.ndarray:
        """Return a path on which the unknowns keep some values."""
        return np.repeat(unknowns[:, None], self._paths.horizon, axis=1)

    def _at_start(
        self, guess: np.ndarray, sizes: np.ndarray, checks: bool
    ) -> tuple[np.ndarray, bool]:
        """Return unknowns, and whether they make the first steady state the last."""
        start, is_smooth = self._schedule.start, self._initial.record.is_smooth
        scale, near = np.where(start == 0, 1.0, np.abs(start)), _APART if is_smooth else ROUGH

        def moved(x: np.ndarray, date: Any = -1) -> np.ndarray:
            return (np.asarray(self._paths.vectors(self.constant(x)))[date] - start) / scale

        def uncleared(x: np.ndarray, date: int = -1) -> np.ndarray:
            return np.asarray(self._conditions(self.constant(x), self._before))[:, date] / sizes

        def fitted(x: np.ndarray, date: int = -1) -> tuple[np.ndarray, float]:
            # On a grid, the parameters must be met more closely than the markets can clear.
            return _fit(lambda x: np.append(moved(x) * near / _APART, uncleared(x, date)), x)

        restoring, gap = _fit(moved, guess)
        if gap > _APART:  # No unknowns bring the old parameters back.
            return guess, False
        unknowns, gap = fitted(restoring)
        if gap <= near:
            return unknowns, gap <= _SAME or not is_smooth
        # With as many unknowns as parameters, any change could be undone.
        is_meant = _largest(moved(guess)) <= _APART or len(start) > len(guess)
        if checks and is_meant and fitted(restoring, 0)[1] > near:
            k = int(np.abs(gaps := uncleared(restoring)).argmax())
            message = (
                f"The start is no equilibrium: in the steady state at `params`, the condition "
                f"{self._conditions.names[k]} is {gaps[k] * sizes[k]:.3g}, not zero, with "
                f"{self._show(restoring)}. Find `params` with lifestage.equilibrium. If the "
                "conditions are meant to change for good, say where the path starts with initial=."
            )
            # Without any shock in `paths`, the one that is meant may lie in the conditions.
            if _largest(moved(restoring, slice(None))) > _APART:
                raise InvalidParamsError(message)
            warn(message)
        return guess, False

    def _cleared(
        self, guess: np.ndarray, sizes: np.ndarray, tolerance: float
    ) -> tuple[SteadyState, np.ndarray]:
        names, conditions = self._paths.names, self._conditions
        if len(names) > 1 and not self._initial.record.is_smooth:
            return self._roughly_cleared(guess, sizes, tolerance)

        def listed(given: dict[str, Any]) -> np.ndarray:
            return np.array([given[name] for name in names])

        def residuals(distribution: Any, **given: Any) -> dict[str, float]:
            found = self._residuals(listed(given), SteadyState(distribution))
            return dict(zip(conditions.names, found, strict=True))

        found = equilibrium(
            self._model,
            params=lambda **given: self._schedule.params(self._vector(listed(given))),
            unknowns=dict(zip(names, guess.tolist(), strict=True)),
            conditions=residuals,
            tolerance=tolerance / 10,
            **self._options,
        )
        return SteadyState(found.distribution), listed(found.unknowns)

    def _roughly_cleared(
        self, guess: np.ndarray, sizes: np.ndarray, tolerance: float
    ) -> tuple[SteadyState, np.ndarray]:
        """Return the same where means move in steps, which only wide differences span."""

        def evaluate(x: np.ndarray) -> Trial:
            with collected_warnings() as warnings:
                steady = self._steady(self._vector(x[:, 0]))
            return Trial(x, self._residuals(x[:, 0], steady)[:, None], (steady, warnings))

        def solver(trial: Trial) -> Any:
            steps = ROUGH * np.diag(np.where((x := trial.unknowns)[:, 0] == 0, 1.0, x[:, 0]))
            sides = [[evaluate(x + y[:, None]).residuals for y in (z, -z)] for z in steps]
            slopes = np.hstack([high - low for high, low in sides]) / (2 * steps.diagonal())
            matrix = slopes[:, None, :, None]
            return factorised(matrix, np.abs(matrix), self._conditions.names, self._paths.names)

        column, sizes = guess[:, None], sizes[:, None]
        search = Search(evaluate, sizes, tolerance * sizes, 60, Log("off"))
        best = search.run(column, column, solver(Trial(column, column, None)), solver)
        if (np.abs(best.residuals) > ROUGH * sizes).any():
            raise ConvergenceError(
                f"No steady state was found. The closest has {self._show(best.unknowns[:, 0])}. "
                "Try other guesses for the last date, or use a smooth solver.",
                residual=_largest(best.residuals),
                n_iterations=search.count,
            )
        for warning in best.found[1]:
            warn(warning)
        return best.found[0], best.unknowns[:, 0]

    def _vector(self, unknowns: np.ndarray) -> np.ndarray:
        return self._paths.known_vectors(self.constant(unknowns))[-1]

    def _steady(self, vector: np.ndarray) -> SteadyState:
        warm = self._initial.distribution.solution if self._initial.is_endless else None
        params = self._schedule.params(vector)
        return SteadyState(
            self._model.distribution(params=params, initial_values=warm, **self._options)
        )

    def _residuals(self, unknowns: np.ndarray, steady: SteadyState) -> np.ndarray:
        statistics = self._conditions.steady(steady.record, self._cohort_sizes)
        return self._conditions.known(self.constant(unknowns), statistics)[:, -1]

    def _sizes(self, unknowns: np.ndarray, statistics: list[np.ndarray]) -> np.ndarray:
        """Return how much each condition changes if each of its terms does by its own size."""
        terms = [*self.constant(unknowns), *statistics]
        here, sizes = self._conditions.known(self.constant(unknowns), statistics), 0.0
        for k, term in enumerate(terms):
            own = [*terms[:k], term * (1 + 1e-6), *terms[k + 1 :]]
            there = self._conditions(np.array(own[: len(unknowns)]), own[len(unknowns) :])
            sizes = sizes + np.nan_to_num(np.abs(np.asarray(there) - here)[:, -1]) / 1e-6
        return np.where(sizes > 0, sizes, 1.0)

    def _show(self, unknowns: np.ndarray) -> str:
        return ", ".join(f"{x}={y:.6g}" for x, y in zip(self._paths.names, unknowns, strict=True))


def _fit(func: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the point near `x` at which a function comes closest to zero, and how close."""
    if _SAME < (gap := _largest(func(x))) < np.inf:
        scale = np.where(x == 0, 1.0, np.abs(x))
        found = optimize.least_squares(
            lambda u: func(u * scale), x / scale, gtol=1e-14, max_nfev=30
        )
        return found.x * scale, _largest(found.fun)
    return x, gap if gap <= _SAME else np.inf


def _largest(array: np.ndarray) -> float:
    return float(np.abs(array).max(initial=0.0))
