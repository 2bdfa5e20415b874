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
from lifestage.exceptions import ConvergenceError, InvalidParamsError, PyLCMError
from lifestage.results.distribution import Distribution
from lifestage.results.front_end import nested_params
from lifestage.results.log import Log
from lifestage.results.solution import Solution, solution_record
from lifestage.results.solution_record import SolutionRecord
from lifestage.results.vectors import flattened

_METHODS = ("hybr", "lm", "broyden1", "broyden2", "anderson", "krylov", "df-sane")
_EMPTY = inspect.Parameter.empty
# How close to its root rounding may keep an unknown, as a share of its size.
_ROUNDING = 1e-8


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
        tolerance: How close to zero each condition must come, and closer if its units are small.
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
        nested = nested_params(model, params)
        free = Free(nested, unknowns, bounds, "unknowns", own_value(model, params))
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
        _measure_zeros(market, free, start)
        scale = free.scale(start)
        if method is None and len(start) == 1:
            ends = _bracket(market, free, start[0])
            optimize.brentq(
                lambda x: market.excess([x])[0], *ends, xtol=1e-13 * scale[0], disp=False
            )
            has_jump = True
        else:
            # SciPy sees unknowns and conditions of size 1. Powers of two add no rounding.
            scale = 2.0 ** np.round(np.log2(scale))
            _slopes(market, free, start)
            units = market.units
            if method is not None:
                options = {"method": method, "tol": 1e-14}
                optimize.root(lambda u: market.excess(u * scale) / units, start / scale, **options)
            else:
                optimize.least_squares(
                    lambda u: market.excess_or_nan(u * scale) / units,
                    start / scale,
                    lambda u: _slopes(market, free, u * scale) * scale / units[:, None],
                    (free.lower / scale, free.upper / scale),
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
    warnings: list[Warning]


@dataclass
class _Market:
    """Evaluates the conditions, each time from the two solutions that have come closest.

    Attributes:
        slopes: The latest derivative of the conditions, if the search takes any.
        units: The size of each condition, by which trials are compared.
        is_met: Whether a trial has met the tolerance.
    """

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
    slopes: np.ndarray | None = None
    units: Any = None
    is_met: bool = False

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
        units = 1.0 if self.units is None else self.units
        self.closest = sorted([trial, *self.closest], key=lambda x: _size(x.residuals / units))[:2]
        self.log.progress.approach(_size(trial.residuals), self.tolerance, f"trial {self.count}")
        # In small units any condition is near zero. The unknowns must be near their root too.
        scale = np.minimum(self.free.scale(x), np.where(self.free.start == 0, abs(x), np.inf))
        limits = self.tolerance * np.minimum(1.0, 10 * self.responses(trial, scale))
        if (np.abs(trial.residuals) <= limits).all():
            self.closest, self.is_met = [trial], True
            raise _Stop
        return trial.residuals.copy()

    def excess_or_nan(self, x: Any) -> np.ndarray:
        try:
            return self.excess(x)
        except PyLCMError as error:
            self.log.done(f"Trial {self.count} failed: {error}")
            return np.full(len(self.free.start), np.nan)

    def responses(self, trial: _Trial, scale: np.ndarray) -> np.ndarray:
        """Return how much each condition changes if the unknowns move by `scale`; 0 if unknown."""
        if self.slopes is not None:
            return np.abs(self.slopes) @ scale
        if len(scale) > 1:
            return np.zeros(len(scale))
        distances = np.abs([np.frombuffer(x)[0] - trial.x[0] for x in self.seen])
        changes = np.abs(np.ravel(list(self.seen.values())) - trial.residuals)
        is_far = distances > 10 * _ROUNDING * scale
        # The steepest secants may span a jump, or end near a pole.
        secants = np.sort(changes[is_far] / distances[is_far])
        return scale * (secants[(len(secants) - 1) // 2] if len(secants) > 1 else 0.0)

    def result(self, has_jump: bool) -> Equilibrium:
        best = self.closest[0]
        sizes, seen = self.responses(best, self.free.scale(best.x)), np.abs([*self.seen.values()])
        # A condition in large units cannot come closer than its rounding allows.
        # One end of a bracket says nothing of the units: it may lie near a pole.
        level = np.maximum(np.median(seen, axis=0), seen[:2].min(axis=0))
        small = np.where(sizes > 0, np.minimum(1.0, 1e3 * sizes), 1.0)
        limits = self.tolerance * np.maximum(level, small)
        limits = np.maximum(limits, min(self.tolerance, _ROUNDING) * sizes)
        converged = self.is_met or bool((np.abs(best.residuals) <= limits).all())
        closest = f"{self.free.show(best.x)}, with {self._show(best)}"
        smooth = (
            "Policies on a grid make aggregates jump: use Continuous() or GridSearch(refine=True)"
        )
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
        for warning in best.warnings:
            warn(warning)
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
        params = (
            call_by_name(self.params, unknowns) if callable(self.params) else self.free.params(x)
        )
        if callable(options["initial_conditions"]):
            options["initial_conditions"] = call_by_name(options["initial_conditions"], unknowns)
        if self.closest and self.closest[0].distribution.solution.n_iterations is not None:
            options["initial_values"] = _warm_start(self.closest[0], self.closest[-1], x)
        # Only the warnings about the final point are given.
        with collected_warnings() as warnings:
            found = self.model.distribution(params=params, **options)
            known = {**params, **unknowns, "params": params, "solution": found.solution}
            known |= {"distribution": found, "dist": found}
            self.names, residuals = flattened(self._conditions(known), "condition")
        if len(residuals) != len(x):
            raise InvalidParamsError(
                f"There are {len(residuals)} conditions for {len(x)} unknowns. Give one for each. "
                "A market that clears by Walras's law is a check on the result, not a condition."
            )
        trial = _Trial(x, residuals, params, found, list({str(x): x for x in warnings}.values()))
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
            return call_by_name(condition, {**own, **known}, ("distribution", "params"))

        if isinstance(self.conditions, Mapping):
            return {name: value(condition) for name, condition in self.conditions.items()}
        if isinstance(self.conditions, list | tuple):
            return [value(condition) for condition in self.conditions]
        return value(self.conditions)

    def _show(self, trial: _Trial) -> str:
        return ", ".join(f"{k}={v:.3g}" for k, v in zip(self.names, trial.residuals, strict=True))


def _measure_zeros(market: _Market, free: Free, start: np.ndarray) -> None:
    """Find a size for each unknown that starts at zero, where its value says nothing of its unit.

    A thousandth of it moves some condition by more than rounding, and none far or out of line.
    """
    for k in np.flatnonzero(free.start == 0):
        if np.isfinite(width := free.upper[k] - free.lower[k]):
            free.sizes[k] = width / 2
            continue
        free.sizes[k], here, direction = 1.0, market.excess(start), 0
        move = np.eye(len(start))[k] * (1e-3 if start[k] < free.upper[k] else -1e-3)
        for _ in range(6):
            change = market.excess_or_nan(start + free.sizes[k] * move) - here
            if direction >= 0 and (abs(change) <= 1e-6 * abs(here)).all():
                direction = 1
            elif direction > 0 or (is_near := abs(change) <= 1e-2 * abs(here)).all():
                break
            else:
                half = market.excess_or_nan(start + free.sizes[k] * move / 2) - here
                if (is_near | (abs(change - 2 * half) <= 0.01 * abs(change))).all():
                    break
                direction = -1
            free.sizes[k] *= 100.0**direction
        # Far from the start the model may fail, or the unknown may have no effect after all.
        if direction > 0 and (np.isnan(change).any() or not change.any()):
            free.sizes[k] = free.sizes[k] / 100 if change.any() else 1.0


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
    market.slopes = slopes = np.stack(columns, axis=1)
    if market.units is None:
        sizes = np.abs(slopes) @ free.scale(x) + np.abs(here)
        market.units = np.where(sizes > 0, sizes, 1.0)
    return slopes


def _warm_start(best: _Trial, other: _Trial, x: np.ndarray) -> Solution:
    """Return the solution of `best`, or with one unknown the line through both at `x`."""
    near, far = best.distribution.solution, other.distribution.solution
    if best is other or len(x) > 1 or abs(share := ((x - best.x) / (other.x - best.x))[0]) > 1:
        return near
    first, second = solution_record(near), solution_record(far)
    with np.errstate(all="ignore"):
        values, marginals = dict(first.values[0]), dict(first.marginals)
        for name, array in values.items():
            mixed = array + share * (second.values[0][name] - array)
            values[name] = np.where(np.isfinite(mixed), mixed, array)
        for key, marginal in marginals.items():
            mixed = marginal.slopes * (second.marginals[key].slopes / marginal.slopes) ** share
            slopes = np.where(np.isfinite(mixed), mixed, marginal.slopes)
            marginals[key] = marginal._replace(slopes=slopes)
    return Solution(SolutionRecord({0: values}, marginals=marginals))


def call_by_name(
    func: Callable[..., Any], known: Mapping[Any, Any], spare: tuple[str, ...] = ()
) -> Any:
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
