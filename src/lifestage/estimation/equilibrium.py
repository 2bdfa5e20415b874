"""Find the prices or parameters at which conditions on aggregates hold."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from lifestage._warnings import collected_warnings, warn
from lifestage.estimation.free import Free, own_value
from lifestage.estimation.vectors import flattened
from lifestage.exceptions import ConvergenceError, InvalidParamsError, PyLCMError
from lifestage.results.distribution import Distribution
from lifestage.results.log import Log
from lifestage.results.solution import Solution

_METHODS = ("hybr", "lm", "broyden1", "broyden2", "anderson", "krylov", "df-sane")
_EMPTY = inspect.Parameter.empty


@dataclass(frozen=True)
class Equilibrium:
    """The result of `equilibrium`.

    Attributes:
        unknowns: Their values, by name.
        residuals: The value of each condition.
        converged: False if the one condition jumps across zero here, as policies on a grid make it.
        n_evaluations: How often the model was solved.
        params: All the model's parameters.
        distribution: The population at them.
    """

    unknowns: dict[Any, Any]
    residuals: dict[str, float]
    converged: bool
    n_evaluations: int
    params: dict[str, Any] = field(repr=False)
    distribution: Distribution = field(repr=False)

    @property
    def solution(self) -> Solution:
        """The solution at `params`."""
        return self.distribution.solution


def equilibrium(
    model: Any,
    params: Any = MappingProxyType({}),
    unknowns: Any = None,
    conditions: Any = None,
    *,
    bounds: Any = None,
    initial_conditions: Any = None,
    weights: Any = None,
    tolerance: float = 1e-8,
    max_evaluations: int = 200,
    method: str | None = None,
    progress: bool | None = None,
    backend: str | None = None,
) -> Equilibrium:
    """Find the unknowns at which all conditions are zero, or raise `ConvergenceError`.

    The functions take their arguments by name: an unknown and, for a condition, also
    `distribution`, `solution`, `params`, or a parameter in a model file or atop `params`.

    Args:
        model: A stationary model, or a life cycle whose ages are overlapping generations.
        params: A dict in which the unknowns are set, or a function of the unknowns that gives one.
        unknowns: A dict from each name to a guess or to `(low, high)`, or names in `params`.
        conditions: A function that gives one number for each unknown, or a dict or list of such.
        bounds: `(low, high)` by name, for unknowns that have a guess.
        initial_conditions: As in `Model.distribution`, or a function of the unknowns.
        weights: As in `Model.distribution`.
        tolerance: How close to zero each condition must come.
        max_evaluations: How often the model may be solved.
        method: One of `scipy.optimize.root`. By default Brent's for one unknown, and for several a
            trust region that keeps to the bounds.
        progress: True reports each trial. False also hides the bar.
        backend: As in `Model.solve`.
    """
    from scipy import optimize

    if not (isinstance(tolerance, int | float) and tolerance > 0):
        raise InvalidParamsError(f"tolerance must be a positive number, not {tolerance!r}.")
    if callable(params):
        free = Free({}, unknowns, bounds, "unknowns")
    else:
        free = Free(params, unknowns, bounds, "unknowns", own_value(model, params))
    is_bounded = np.isfinite([free.lower, free.upper]).any()
    if method is not None and (method not in _METHODS or is_bounded):
        raise InvalidParamsError(
            f"method={method!r} does not apply. Choose among {_METHODS}, and give guesses without "
            "bounds; or leave it out."
        )
    options = {"initial_conditions": initial_conditions, "weights": weights, "backend": backend}
    log = Log.of_search(progress)
    market = _Market(model, params, free, conditions, options, tolerance, max_evaluations, log)
    start = free.start.clip(free.lower, free.upper)
    has_jump = False
    with log.tracking("Finding an equilibrium"), suppress(_Stop):
        if method is not None:
            optimize.root(market.excess, start, method=method, tol=1e-14)
        elif len(start) == 1:
            ends, scale = _bracket(market, free, start[0]), free.scale(start)[0]
            optimize.brentq(lambda x: market.excess([x])[0], *ends, xtol=1e-13 * scale, disp=False)
            has_jump = True
        else:
            market.excess(start)
            optimize.least_squares(
                market.excess_or_nan,
                start,
                lambda x: _slopes(market, free, x),
                (free.lower, free.upper),
                x_scale=free.scale(start),
                ftol=1e-12,
                xtol=1e-14,
                gtol=None,
            )
    return market.result(has_jump)


class _Stop(Exception):
    """Ends the search: the conditions hold, or the evaluations are used up."""


class _Trial(NamedTuple):
    x: np.ndarray
    residuals: np.ndarray
    params: dict[str, Any]
    distribution: Distribution
    doubts: list[Warning]


@dataclass
class _Market:
    """Evaluates the conditions, each time from the two solutions that have come closest."""

    model: Any
    params: Any
    free: Free
    conditions: Any
    options: dict[str, Any]
    tolerance: float
    max_evaluations: int
    log: Log
    closest: list[_Trial] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    seen: dict[bytes, np.ndarray] = field(default_factory=dict)
    count: int = 0

    def excess(self, x: Any) -> np.ndarray:
        x = np.array(x, dtype=float)
        if x.tobytes() in self.seen:
            return self.seen[x.tobytes()].copy()
        if self.closest and self.count >= self.max_evaluations:
            raise _Stop
        self.count += 1
        try:
            trial = self._trial(x)
        except PyLCMError as error:
            error.add_note(f"The search for an equilibrium was at {self.free.show(x)}.")
            raise
        self.seen[x.tobytes()] = trial.residuals
        self.log.done(f"Trial {self.count}, {self.free.show(x)}, gave {self._show(trial)}")
        self.closest = sorted([trial, *self.closest], key=lambda x: _size(x.residuals))[:2]
        self.log.progress.approach(_size(trial.residuals), self.tolerance, f"trial {self.count}")
        if _size(trial.residuals) <= self.tolerance:
            raise _Stop
        return trial.residuals.copy()

    def excess_or_nan(self, x: Any) -> np.ndarray:
        try:
            return self.excess(x)
        except PyLCMError as error:
            self.log.done(f"Trial {self.count} failed: {error}")
            return np.full(len(self.free.start), np.nan)

    def result(self, has_jump: bool) -> Equilibrium:
        best = self.closest[0]
        # A condition in large units cannot come closer than its rounding allows.
        # One end of a bracket says nothing of the units: it may lie near a pole.
        seen = np.abs(list(self.seen.values()))
        size = np.maximum(np.median(seen, axis=0), seen[:2].min(axis=0)).clip(min=1.0)
        converged = bool((np.abs(best.residuals) <= self.tolerance * size).all())
        closest = f"{self.free.show(best.x)}, with {self._show(best)}"
        smooth = "Policies on a grid make aggregates jump: use EGM() or GridSearch(refine=True)"
        if not converged and not has_jump:
            raise ConvergenceError(
                f"No equilibrium was found in {self.count} evaluations. The closest was {closest}. "
                f"Try other guesses or bounds, or raise `max_evaluations`. {smooth}.",
                residual=_size(best.residuals),
                n_iterations=self.count,
            )
        if not converged:
            warn(
                f"The condition jumps across zero, and comes closest at {closest}. {smooth}, or "
                "a finer grid of actions."
            )
        for doubt in best.doubts:
            warn(doubt)
        return Equilibrium(
            self.free.named(best.x),
            dict(zip(self.names, best.residuals.tolist(), strict=True)),
            converged,
            self.count,
            best.params,
            best.distribution,
        )

    def _trial(self, x: np.ndarray) -> _Trial:
        unknowns, options = self.free.named(x), dict(self.options)
        params = _call(self.params, unknowns) if callable(self.params) else self.free.params(x)
        if callable(options["initial_conditions"]):
            options["initial_conditions"] = _call(options["initial_conditions"], unknowns)
        if self.closest and self.closest[0].distribution.solution.n_iterations is not None:
            options["initial_values"] = _warm_start(self.closest[0], self.closest[-1], x)
        # Only the doubts about the final point are worth a warning.
        with collected_warnings() as doubts:
            found = self.model.distribution(params=params, **options)
        known = {**params, **unknowns, "params": params, "solution": found.solution}
        known |= {"distribution": found, "dist": found}
        self.names, residuals = flattened(self._conditions(known), "condition")
        if len(residuals) != len(x):
            raise InvalidParamsError(
                f"There are {len(residuals)} conditions for {len(x)} unknowns. Give one for each. "
                "A market that clears by Walras's law is a check on the result, not a condition."
            )
        trial = _Trial(x, residuals, params, found, doubts or [])
        if not np.isfinite(residuals).all():
            raise ConvergenceError(f"The conditions are not finite: {self._show(trial)}.")
        return trial

    def _conditions(self, known: Mapping[str, Any]) -> Any:
        def value(condition: Any) -> Any:
            if not callable(condition):
                raise InvalidParamsError(
                    "`conditions` must be a function such as `lambda distribution: "
                    f"distribution.mean('assets') - 3`, or a dict or list of such, not "
                    f"{condition!r:.60}."
                )
            # A model file has parameters of its own. One argument is left for the distribution.
            arguments = inspect.signature(condition).parameters
            names = [x for x in arguments if x not in known and arguments[x].default is _EMPTY]
            if not {"distribution", "dist", "solution"} & arguments.keys():
                names = names[1:]
            find = own_value(self.model, known["params"])
            own = {name: value for name in names if (value := find((name,))) is not None}
            return _call(condition, {**own, **known}, ("distribution", "params"))

        if isinstance(self.conditions, Mapping):
            return {name: value(condition) for name, condition in self.conditions.items()}
        if isinstance(self.conditions, list | tuple):
            return [value(condition) for condition in self.conditions]
        return value(self.conditions)

    def _show(self, trial: _Trial) -> str:
        return ", ".join(f"{k}={v:.3g}" for k, v in zip(self.names, trial.residuals, strict=True))


def _bracket(market: _Market, free: Free, guess: float) -> tuple[float, float]:
    """Return two values of the one unknown at which the condition has opposite signs."""
    low, high, found = free.lower[0], free.upper[0], {}

    def brackets(x: float) -> tuple[float, float] | None:
        if not np.isnan(excess := market.excess_or_nan([x])[0]):
            found[x] = excess
        points = sorted(found)
        return next(((a, b) for a, b in pairwise(points) if found[a] * found[b] < 0), None)

    if np.isfinite([low, high]).all() and (ends := brackets(low) or brackets(high)):
        return ends
    market.excess([guess])  # If the model fails here too, the user should see why.
    ends = brackets(guess)
    # Walk downhill in growing steps, halfway at most to a bound or to a point that failed.
    step, limits = 1e-3 * free.scale(np.array([guess]))[0], [low, high]
    at = {False: guess, True: guess}
    for attempt in range(40):
        if ends:
            return ends
        is_up = bool(abs(found[at[True]]) <= abs(found[at[False]]))
        if found[at[True]] == found[at[False]] or attempt >= 20:
            is_up = attempt % 2 == 0
        x = at[is_up] + min(step, abs(limits[is_up] - at[is_up]) / 2) * (1 if is_up else -1)
        ends = brackets(x)
        if x in found:
            at[is_up], step = x, 4 * step
        else:
            limits[is_up] = x
    nearest = min(found, key=lambda x: abs(found[x]))
    raise ConvergenceError(
        f"The condition has the same sign at all {len(found)} values of {free.labels[0]} that "
        f"were tried, from {min(found):.6g} to {max(found):.6g}. It comes closest at "
        f"{nearest:.6g}, with {found[nearest]:.3g}. Check the condition, or widen the bounds.",
        residual=abs(found[nearest]),
        n_iterations=market.count,
    )


def _slopes(market: _Market, free: Free, x: np.ndarray) -> np.ndarray:
    """Return forward differences, or backward ones at a bound or beside a failure."""
    here, columns = market.excess(x), []
    for shift in np.diag(1e-6 * free.scale(x)):
        sign = 1 if (x + shift <= free.upper).all() else -1
        if np.isnan(there := market.excess_or_nan(x + sign * shift)).any():
            sign, there = -sign, market.excess(x - sign * shift)
        columns.append((there - here) / (sign * shift.sum()))
    return np.stack(columns, axis=1)


def _warm_start(best: _Trial, other: _Trial, x: np.ndarray) -> Solution:
    """Return the solution of `best`, or with one unknown the line through both at `x`."""
    near, far = best.distribution.solution, other.distribution.solution
    if best is other or len(x) > 1 or abs(share := ((x - best.x) / (other.x - best.x))[0]) > 1:
        return near
    with np.errstate(all="ignore"):
        values, marginals = dict(near._values[0]), dict(near._marginals)
        for name, array in values.items():
            mixed = array + share * (far._values[0][name] - array)
            values[name] = np.where(np.isfinite(mixed), mixed, array)
        for key, marginal in marginals.items():
            mixed = marginal.slopes * (far._marginals[key].slopes / marginal.slopes) ** share
            slopes = np.where(np.isfinite(mixed), mixed, marginal.slopes)
            marginals[key] = marginal._replace(slopes=slopes)
    return Solution({0: values}, marginals=marginals)


def _call(func: Callable[..., Any], known: Mapping[Any, Any], spare: tuple[str, ...] = ()) -> Any:
    """Call `func` by the names of its arguments. The first unknown ones take what is `spare`."""
    arguments = inspect.signature(func).parameters
    taken = {id(known[name]) for name in arguments if name in known}
    unused = [known[name] for name in spare if id(known[name]) not in taken]
    given: dict[str, Any] = {}
    for name, argument in arguments.items():
        if argument.kind is argument.VAR_KEYWORD:
            given |= {key: value for key, value in known.items() if isinstance(key, str)}
        elif name in known:
            given[name] = known[name]
        elif argument.default is argument.empty:
            if not unused:
                raise InvalidParamsError(
                    f"{getattr(func, '__name__', func)} takes {name!r}, but it can be given only "
                    f"{list(known)}. Rename that argument."
                )
            given[name] = unused.pop(0)
    return func(**given)


def _size(residuals: np.ndarray) -> float:
    return float(np.abs(residuals).max())
