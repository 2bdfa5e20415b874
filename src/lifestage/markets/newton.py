"""Quasi-Newton steps on unknowns with a row for each and a column for each date.

A steady state's Jacobian gives the steps, and Anderson's mixing of the earlier trials makes up for
how it differs from the true one.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from lifestage.exceptions import InvalidParamsError, PyLCMError
from lifestage.results.log import Log

# A matrix is singular if its reciprocal condition number is less.
_SINGULAR = 1e-11
# The search ends after so many trials in a row that gain less than this share.
_PATIENCE, _GAIN = 8, 0.02
# It mixes so many trials, and renews the matrix if one leaves more than this share of the residual.
_MEMORY, _SLOW = 12, 0.25

# Gives the change in the unknowns that changes the conditions by so much.
Solve = Callable[[np.ndarray], np.ndarray]


class Trial(NamedTuple):
    """Some unknowns, their conditions, and what was computed on the way."""

    unknowns: np.ndarray
    residuals: np.ndarray
    found: Any


class Search:
    """Looks for the unknowns at which each condition is within its limit.

    Args:
        evaluate: Makes a trial.
        sizes: That of each condition, in a column.
        limits: Likewise.
        max_evaluations: The most trials.
        log: Takes the progress.

    Attributes:
        count: The number of trials so far.
    """

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Trial],
        sizes: np.ndarray,
        limits: np.ndarray,
        max_evaluations: int,
        log: Log,
    ) -> None:
        self._evaluate, self._sizes, self._limits = evaluate, sizes, limits
        self._most, self._log, self.count = max_evaluations, log, 0

    def is_met(self, trial: Trial) -> bool:
        """Return whether all conditions are within their limits."""
        return bool((np.abs(trial.residuals) <= self._limits).all())

    def run(
        self,
        start: np.ndarray,
        safe: np.ndarray,
        solve: Solve,
        renew: Callable[[Trial], Solve] | None = None,
    ) -> Trial:
        """Return the closest trial.

        Args:
            start: The first to try.
            safe: Where to retreat to if the model fails there.
            solve: From an estimate of the Jacobian.
            renew: Gives a better estimate near a trial.
        """
        best, stalled, share = self._first(start, safe), 0, 1.0
        history, is_slow = [best._replace(found=None)], False
        while not self.is_met(best) and self.count < self._most and stalled < _PATIENCE:
            if renew and is_slow:
                solve, is_slow = renew(best), False
            step, before = self._step(best, history, solve), self._norm(best)
            try:
                trial = self._trial(best.unknowns + share * step)
            except PyLCMError as error:
                self._log.done(f"Trial {self.count} failed: {error}")
                stalled, share = stalled + 1, share / 3
                continue
            if (after := self._norm(trial)) < 10 * before:  # A wild trial would only mislead.
                history = [*history[1 - _MEMORY :], trial._replace(found=None)]
            stalled = 0 if after < (1 - _GAIN) * before else stalled + 1
            share = min(1.0, 2 * share) if after < before else share / 2
            best = trial if after < before or self.is_met(trial) else best
            del trial  # Only the best keeps its memory during the next.
            is_slow = _SLOW * before < after < before
        return best

    def _first(self, start: np.ndarray, safe: np.ndarray) -> Trial:
        for share in () if np.array_equal(start, safe) else (1.0, 0.5, 0.1):
            try:
                return self._trial(safe + share * (start - safe))
            except PyLCMError as error:
                self._log.done(f"Trial {self.count} failed: {error}")
        return self._trial(safe)

    def _trial(self, unknowns: np.ndarray) -> Trial:
        self.count += 1
        trial = self._evaluate(unknowns)
        if trial.residuals.size:
            gap = float(np.abs(trial.residuals / self._limits).max())
            self._log.progress.approach(gap, 1.0, f"trial {self.count}")
            self._log.done(f"Trial {self.count} left up to {np.abs(trial.residuals).max():.3g}")
        return trial

    def _step(self, best: Trial, history: Sequence[Trial], solve: Solve) -> np.ndarray:
        """Return the way to the best mixture of the trials, and a Newton step from there."""
        others = [x for x in history if x.unknowns is not best.unknowns]
        if not others:
            return -solve(best.residuals)
        moves = np.stack([x.unknowns - best.unknowns for x in others], axis=-1)
        changes = np.stack([x.residuals - best.residuals for x in others], axis=-1)
        scaled = (changes / self._sizes[..., None]).reshape(-1, len(others))
        lengths = np.linalg.norm(scaled, axis=0) + 1e-300
        right = (best.residuals / self._sizes).ravel()
        weights = np.linalg.lstsq(scaled / lengths, right, rcond=1e-8)[0] / lengths
        return -moves @ weights - solve(best.residuals - changes @ weights)

    def _norm(self, trial: Trial) -> float:
        return float(np.linalg.norm(trial.residuals / self._sizes))


def factorised(
    matrix: np.ndarray, terms: np.ndarray, conditions: Sequence[str], unknowns: Sequence[str]
) -> Solve:
    """Return what solves a Jacobian, or raise with the reason why it is singular.

    Args:
        matrix: With the axes: condition, date, unknown, date.
        terms: The size of the terms of each entry, against which their cancelling shows.
        conditions: Their names.
        unknowns: Likewise.
    """
    shape = matrix.shape[:2]
    matrix, terms = (x.reshape(np.prod(shape), -1) for x in (matrix, terms))
    if not np.isfinite(matrix).all():
        k, date = np.unravel_index(np.isfinite(matrix).all(axis=1).argmin(), shape)
        raise InvalidParamsError(
            f"The condition {conditions[k]} has no finite derivative at date {date}. Keep the "
            "guesses away from where `paths` or `conditions` have an infinite slope."
        )
    for axis, names, fault in (
        (0, [*map(repr, unknowns)], "no condition depends on the unknown"),
        (1, conditions, "no unknown moves the condition"),
    ):
        if not (is_used := np.reshape(terms.any(axis=axis), shape)).all():
            k, date = np.argwhere(~is_used)[0]
            when = f" at date {date}" if is_used[k].any() else ""
            raise InvalidParamsError(
                f"The system is singular: {fault} {names[k]}{when}. Check its leads and lags, and "
                "that `paths` passes the unknowns on to the model."
            )
    columns = terms.max(axis=0)
    rows = (terms / columns).max(axis=1)
    columns = (terms / rows[:, None]).max(axis=0)
    scaled = matrix / rows[:, None] / columns
    with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
        factors = linalg.lu_factor(scaled, check_finite=False)
    if (
        not linalg.lapack.dgecon(factors[0], max(1.0, np.abs(scaled).sum(axis=0).max()))[0]
        > _SINGULAR
    ):
        left, _, right = np.linalg.svd(scaled)
        shares = (np.linalg.norm(x.reshape(shape), axis=1) for x in (left[:, -1], right[-1]))
        tied, free = (
            ", ".join(name for name, share in zip(names, own, strict=True) if share > 1e-3)
            for names, own in zip((conditions, map(repr, unknowns)), shares, strict=True)
        )
        raise InvalidParamsError(
            f"The system is singular: the conditions {tied} are not independent, and leave {free} "
            "undetermined. Drop a market that clears by Walras's law in favour of another "
            "condition, and check that the policy rules pin down one stable path."
        )
    return lambda right: (linalg.lu_solve(factors, right.ravel() / rows) / columns).reshape(shape)
