"""Follow an economy from one steady state to another, with its markets cleared at every date."""

from collections.abc import Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import (
    AccuracyWarning,
    ConvergenceError,
    InvalidParamsError,
)
from lifestage.markets.conditions import Conditions, Paths
from lifestage.markets.ending import ROUGH, Ending, Endings
from lifestage.markets.jacobians import check_smooth
from lifestage.markets.linear import Households, LinearSystem
from lifestage.markets.lives import Lives
from lifestage.markets.newton import Search, Solve, Trial
from lifestage.markets.path import TransitionPath
from lifestage.markets.schedule import are_same
from lifestage.markets.start import Start, start_from
from lifestage.markets.steady_state import SteadyState
from lifestage.results.aggregation import Aggregation
from lifestage.results.cross_section import checked_growth
from lifestage.results.log import Log
from lifestage.spaces.arguments import as_count

# The share of its largest deviation that an unknown may keep at the last date: without a warning,
# and without an error.
_SETTLED, _UNSETTLED = 0.01, 0.25
# A solver's own noise may keep a condition this many times its limit from zero.
_NOISE = 100
# With more parameters on given paths, their Jacobians would cost more than a better start saves.
_FEW_INPUTS = 8


def transition_path(
    model: Any,
    params: Mapping[str, Any] = MappingProxyType({}),
    paths: Any = None,
    unknowns: Mapping[str, Any] | None = None,
    conditions: Any = None,
    *,
    linear: bool = False,
    initial: Any = None,
    horizon: int | None = None,
    initial_conditions: Any = None,
    weights: Any = None,
    growth: float = 0.0,
    tolerance: float = 1e-8,
    max_evaluations: int = 60,
    progress: bool | None = None,
    backend: str | None = None,
) -> TransitionPath:
    """Follow an economy from the steady state at `params`, once people learn what lies ahead.

    They learn it at date 0. The last values of the parameters hold for ever, and the economy ends
    in their steady state. The functions are written in `jax.numpy`, and take arguments by name.

    Args:
        model: A stationary model, or a life cycle whose ages are overlapping generations.
        params: The parameters before date 0.
        paths: Maps parameters to their values by date, or is a function of the unknowns that gives
            such a dict. One number stands for all dates.
        unknowns: Maps names to guesses by date. One that names a parameter is also its path.
        conditions: Takes `path`, unknowns and parameters, and gives for each unknown an array by
            date that must be zero. It may also be a dict or list of such functions.
        linear: Whether to give the response to first order.
        initial: A distribution from which to start instead of the steady state. Under an infinite
            horizon it may also be a table of subjects.
        horizon: The number of dates, if no array gives it.
        initial_conditions: The newborns, as in `Model.distribution`.
        weights: Likewise.
        growth: With ages, each cohort is `1 + growth` times the one before.
        tolerance: How close to zero each condition must come, and closer if its units are small.
        max_evaluations: How often the whole path may be solved.
        progress: True reports each trial. False also hides the bar.
        backend: As in `Model.solve`.

    Raises:
        ConvergenceError: If markets do not clear. Its `partial_solution` is the closest path.
    """
    if not (isinstance(tolerance, int | float) and tolerance > 0):
        raise InvalidParamsError(f"tolerance must be a positive number, not {tolerance!r}.")
    if not isinstance(linear, bool):
        raise InvalidParamsError(f"linear must be True or False, not {linear!r}.")
    most = as_count(max_evaluations, "max_evaluations", least=1, error=InvalidParamsError)
    given, log = Paths(model, params, paths, unknowns, horizon), Log.of_search(progress)
    options = {"initial_conditions": initial_conditions, "weights": weights, "backend": backend}
    with log.tracking("Finding a path"):
        first = given.schedule.steady_state(options)
        if linear:
            check_smooth(first, "a response to first order")
        growth = checked_growth(growth, first.record)
        start = start_from(first, initial, growth)
        functions = Conditions(given, conditions, params, first.record)
        endings = Endings(first, functions, start.sizes, options)
        ending = endings.find(tolerance, checks_start=initial is None)
        given.schedule.check_layout(first, ending.steady.problem, ending.steady.solved.inputs)
        log.done("Found the steady states")
        economy = _Economy(functions, first, ending, start, growth)
        return economy.linear() if linear else economy.nonlinear(tolerance, most, log)


class _Economy:
    """Finds the unknowns between two known steady states."""

    def __init__(
        self,
        conditions: Conditions,
        first: SteadyState,
        ending: Ending,
        start: Start,
        growth: float,
    ) -> None:
        self._conditions, self._paths, self._first = conditions, conditions.paths, first
        self._ending, self._start, self._growth = ending, start, growth
        self._steady = np.repeat(ending.unknowns[:, None], self._paths.horizon, axis=1)
        self._statistics = conditions.steady(ending.steady.record, start.sizes)
        self._looks_ahead = False

    def linear(self) -> TransitionPath:
        """Return the path to first order."""
        unknowns, vectors = self._steady, self._paths.known_vectors(self._steady)
        if unknowns.size:
            system, _, _, step = self._first_order(is_linear=True)
            unknowns, vectors = unknowns + step, vectors + np.tensordot(system.vectors, step)

        def measure(statistics: Sequence[Aggregation]) -> list[np.ndarray]:
            households = self._households(statistics, self._moving(vectors))
            return households.levels(households.change(vectors))

        path = self._path(Trial(unknowns, 0 * unknowns, None), vectors, measure, True, 0)
        self._check_settled(path, unknowns)
        return path

    def nonlinear(self, tolerance: float, max_evaluations: int, log: Log) -> TransitionPath:
        """Return the path on which the conditions hold, or raise."""
        guess, sizes, is_smooth = self._paths.guess, self._ending.sizes[:, None], self._is_smooth
        limits = np.maximum(tolerance * np.minimum(1.0, 10 * sizes), 1e-13 * sizes)
        search = Search(self._trial, sizes, limits, max_evaluations, log)
        best = self._search(search, guess if np.ptp(guess, axis=1).any() else None, limits)
        vectors, lives, _ = best.found
        # The search goes on to the limits, unless the solver's own noise stops it.
        noise = _NOISE * limits * np.maximum(1.0, sizes) * (search.count < max_evaluations)
        gaps = np.abs(best.residuals)
        converged = search.is_met(best) or bool(is_smooth and (gaps <= noise).all())
        path = self._path(best, vectors, lives.measure, converged, search.count, lives)
        if not converged:
            k, date = np.unravel_index((gaps / sizes).argmax(), gaps.shape)
            name, worst = self._conditions.names[k], best.residuals[k, date]
            gap = f"the condition {name} is {worst:.3g} at date {date}"
            if is_smooth or (gaps > ROUGH * sizes).any():
                raise ConvergenceError(
                    f"No path was found in {search.count} evaluations. On the closest, {gap}. It "
                    "is this error's `partial_solution`. Take the unknowns of a smaller change as "
                    "the guesses, lengthen the horizon, or raise `max_evaluations`.",
                    residual=float(gaps.max()),
                    n_iterations=search.count,
                    partial_solution=path,
                )
            warn(
                "Policies on a grid make aggregates jump, so markets clear only to within "
                f"{(gaps / sizes).max():.2%} of their size: at worst, {gap}. Use a smooth solver, "
                "such as Continuous(), or a finer grid of actions.",
                AccuracyWarning,
            )
        for warning in lives.warnings.values():
            warn(warning)
        self._check_settled(path, best.unknowns)
        return path

    @property
    def _is_smooth(self) -> bool:
        return self._first.record.is_smooth

    def _search(self, search: Search, guess: np.ndarray | None, limits: np.ndarray) -> Trial:
        """Return the closest trial. A guess that is constant says only where the path may end."""
        steady, vectors = self._steady, self._paths.known_vectors(self._steady)
        is_still = self._ending.steady is self._first and self._start.masses is self._first.openings
        is_still = is_still and not self._moving(vectors).any()
        if not steady.size or (is_still and (abs(self._residuals()) <= limits).all()):
            return search.run(steady, steady, np.zeros_like)
        _, households, solve, step = self._first_order(is_linear=False)

        def renew(trial: Trial) -> Solve:
            try:
                return LinearSystem(self._conditions, trial.unknowns, trial.found[2]).solver(
                    households
                )
            except InvalidParamsError:  # It is singular there.
                return solve

        start = steady + step if guess is None else guess
        return search.run(start, steady, solve, renew)

    def _first_order(
        self, *, is_linear: bool
    ) -> tuple[LinearSystem, Households, Solve, np.ndarray]:
        """Return the system at the last steady state, and the step from there that solves it."""
        vectors = self._paths.known_vectors(self._steady)
        system = LinearSystem(self._conditions, self._steady, self._statistics, is_steady=is_linear)
        moves, given = np.asarray(system.vectors.any(axis=(0, 2, 3))), self._moving(vectors)
        if is_linear or (self._is_smooth and given.sum() <= _FEW_INPUTS):
            moves = moves | given
        households = self._households(self._conditions.statistics, moves)
        solve, self._looks_ahead = system.solver(households), system.looks_ahead
        step = -solve(self._residuals() + system.effect(households.change(vectors)))
        return system, households, solve, step

    def _households(self, statistics: Sequence[Aggregation], moves: np.ndarray) -> Households:
        paths = self._paths
        return Households(
            paths.schedule, self._ending, self._start, statistics, moves, paths.horizon
        )

    def _moving(self, vectors: np.ndarray) -> np.ndarray:
        return ~np.asarray(are_same(vectors, self._ending.vector).all(axis=0))

    def _residuals(self) -> np.ndarray:
        return self._conditions.known(self._steady, self._statistics)

    def _lives(self, vectors: np.ndarray) -> Lives:
        final = self._ending.steady
        dated = self._paths.schedule.by_date(final, self._ending.vector, vectors)
        return Lives(final, dated, self._start, len(vectors))

    def _trial(self, unknowns: np.ndarray) -> Trial:
        lives = self._lives(vectors := self._paths.known_vectors(unknowns))
        statistics = lives.measure(self._conditions.statistics)
        residuals = self._conditions.known(unknowns, statistics)
        return Trial(unknowns, residuals, (vectors, lives, statistics))

    def _path(
        self,
        trial: Trial,
        vectors: np.ndarray,
        measure: Any,
        converged: bool,
        count: int,
        lives: Lives | None = None,
    ) -> TransitionPath:
        paths = self._paths
        return TransitionPath(
            unknowns=dict(zip(paths.names, trial.unknowns, strict=True)),
            residuals=dict(
                zip(
                    (x.replace("'", "") for x in self._conditions.names),
                    trial.residuals,
                    strict=True,
                )
            ),
            paths=dict(zip(paths.schedule.labels, vectors.T, strict=True)),
            converged=converged,
            n_evaluations=count,
            steady_states=(self._first, self._ending.steady),
            growth=self._growth,
            horizon=paths.horizon,
            measure=measure,
            lives=(lambda: lives) if lives else partial(self._lives, vectors),
        )

    def _check_settled(self, path: TransitionPath, unknowns: np.ndarray) -> None:
        """Object if an unknown is far from its steady value at the last date."""
        gaps, ends = np.abs(unknowns - self._steady), self._ending.unknowns
        # What is this close to the steady state has not moved at all.
        floor = (1e-6 if self._is_smooth else ROUGH) * np.where(ends == 0, 1e-2, np.abs(ends))
        shares = np.where(gaps[:, -1] > floor, gaps[:, -1] / np.maximum(gaps.max(axis=1), floor), 0)
        if not (shares > _SETTLED).any():
            return
        k = int(shares.argmax())
        message = (
            f"The horizon of {gaps.shape[1]} dates is too short for the economy to settle: at the "
            f"last, {self._paths.names[k]!r} is {unknowns[k, -1]:.6g}, still {shares[k]:.0%} of "
            f"its largest distance from the steady state's {ends[k]:.6g}. People expect that "
            "state from then on. Lengthen the paths and the guesses."
        )
        if shares[k] > _UNSETTLED and self._looks_ahead:
            raise ConvergenceError(message, residual=float(gaps[k, -1]), partial_solution=path)
        warn(message, AccuracyWarning)
