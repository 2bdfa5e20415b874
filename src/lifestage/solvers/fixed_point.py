"""The stationary values of an infinite horizon.

A *sweep* solves every Step once, from the last to the first, each with the latest values of its
targets. Value iteration repeats that. Newton steps and Howard's steps accelerate it between two
sweeps, but only a sweep ever decides that the values have converged.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf, prod

import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import ConvergenceError, SolverError
from lifestage.problem import CONTINUATION, Inputs, Step, grid_shape
from lifestage.solvers.backward import FaultHandler
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.engine import Engine
from lifestage.solvers.faults import check_errors, first_nan_error
from lifestage.solvers.interface import Iterate
from lifestage.solvers.linear import Preconditioner, Recursion
from lifestage.solvers.newton import Newton, applies
from lifestage.solvers.policy_evaluation import Policy, discounts, howard_steps
from lifestage.spaces.ages import InfiniteHorizon

Arrays = Mapping[str, np.ndarray]

_ROUNDING = 8 * np.finfo(float).eps
# Changes up to this many times a value may be noise, if they have stopped falling.
_NOISE = 1e-12
# A cycle within this share of the values comes from rounding, as under recursive preferences.
_JITTER = 1e-9
_EXPLODED = 1e290
# Residuals that have grown by this factor at one steady rate are taken to grow for ever.
_STEADY_GROWTH = 1e9
# Accelerated steps are lost if the residual grows to so many times its least.
_SOARING = 1e6
# Beyond this, a list of all choices would dwarf the values in memory.
_MOST_CHOICES = 2**23
# How many iterations may pass without a smaller residual before acceleration is given up.
_PATIENCE = 100
_CYCLE = (
    "A choice keeps switching at some grid state, which moves the values by up to {:.2g} in a "
    "cycle. The slopes of V are now held fixed, so that the values converge. A finer grid of "
    "states or small taste shocks make the cycle smaller."
)
_ALL_INFEASIBLE = (
    "The value is minus infinity at every state. It spreads from a node with no feasible choice, "
    "or no finite reward, to each state that must move towards that node. Let the grid or the "
    "limits keep clear of it, or use EGM."
)


@dataclass(frozen=True, kw_only=True)
class StatedIteration(InfiniteHorizon):
    """An infinite horizon as a model file states it.

    The tolerance bounds the last change of the values, and reaching `max_iterations` only warns.

    Attributes:
        damping: The weight that each iterate keeps on the one before.
        linear_solve: Whether policy iteration may value a policy by a linear solve.
    """

    damping: float = 0.0
    linear_solve: bool = True

    def is_met(self, before: Arrays, now: Arrays) -> bool:
        """Return whether the last change is within the tolerance."""
        if _largest_change(before, now) >= self.tolerance:
            return False
        return _largest_change(before, now, _NOISE) <= self.tolerance * min(1.0, _variation(now))

    def warn(self, residual: float) -> None:
        """Say that the iterations have run out."""
        warn(
            f"The values have not converged after max_iter={self.max_iterations} iterations: the "
            f"last one changed them by up to {residual:.3g}, and the tolerance is "
            f"{self.tolerance:g}. Raise `max_iter`."
        )

    def damped(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Return the mixture of two iterates, or the new one where either is infinite."""
        with np.errstate(invalid="ignore"):
            mixed = self.damping * old + (1 - self.damping) * new
        return np.where(np.isfinite(mixed), mixed, new)


def solve_stationary(
    engine: Engine,
    inputs: Inputs,
    *,
    on_fault: FaultHandler | None,
    start: Iterate | None = None,
    on_progress: Callable[[str], None],
    on_sweep: Callable[[int, float], None] = lambda count, residual: None,
) -> tuple[Iterate, int, float]:
    """Return the fixed point, the number of sweeps, and the largest change in the last one.

    Args:
        engine: A stationary Problem and its kernels.
        inputs: Parameters and grids.
        on_fault: Handles failed checks. None skips them. A NaN value always raises.
        start: Where to begin.
        on_progress: Takes a line of news.
        on_sweep: Takes the number of sweeps so far, and the residual.
    """
    solve = partial(_iterated, engine, inputs, on_fault, on_progress=on_progress, on_sweep=on_sweep)
    while True:
        (values, marginals), *_ = found = solve(start)
        audits = {
            x.name: engine.audit(x, 0, inputs, {0: values}, marginals)
            for x in engine.problem.steps()
        }
        if not (unknown := {(0, name): x for name, x in audits.items() if x}):
            return found
        start = Iterate(values, marginals | unknown)


def _iterated(
    engine: Engine,
    inputs: Inputs,
    on_fault: FaultHandler | None,
    start: Iterate | None,
    *,
    on_progress: Callable[[str], None],
    on_sweep: Callable[[int, float], None],
) -> tuple[Iterate, int, float]:
    horizon = engine.problem.horizon
    assert horizon is not None
    sweeper = _Sweeper(engine, inputs)
    method = acceleration(engine, sweeper.steps, horizon.method)
    stated = horizon if isinstance(horizon, StatedIteration) else None
    if stated and method == "newton" and not stated.linear_solve:
        method = "howard"
    if on_fault is not None:
        sweeper.check(on_fault)
    first = before = start or sweeper.start()
    progress, n_accelerated = _Progress(horizon.tolerance), 0
    newton = Newton(engine, sweeper.steps)
    for n in range(1, horizon.max_iterations + 1):
        now, policies, error = sweeper.sweep(before, with_policies=method in ("newton", "howard"))
        if policies is None:  # Only the inputs tell that a method has no such choices.
            if horizon.method is not None:
                raise _inapplicable(
                    horizon.method, "preferences are recursive or a search is nested"
                )
            method, policies = "value_iteration", []
        if error is not None and not n_accelerated:
            raise error
        is_done = error is None and progress.update(before, now, newton.recursion)
        on_sweep(n, progress.residual)
        if stated and error is None:
            is_done = stated.is_met(before.values, now.values)
        if is_done and (not n_accelerated or newton.is_stable()):
            for array in now.values.values():
                array.flags.writeable = False
            going_on = [now.values[step.name] for step in sweeper.steps if step.targets]
            if going_on and all((array == -inf).all() for array in going_on):
                warn(_ALL_INFEASIBLE)
            on_progress(f"Converged after {n} iterations to a residual of {progress.residual:.2g}")
            return Iterate(dict(reversed(now.values.items())), now.marginals), n, progress.residual
        is_lost = (
            progress.stalled > _PATIENCE
            or progress.has_soared
            or newton.is_astray(progress.stalled)
        )
        if n_accelerated and (error or is_done or is_lost or progress.has_exploded):
            # Extrapolation can make fixed points that repel, and Newton steps find those too.
            newton.is_safeguarded = method == "newton" and not newton.is_safeguarded
            method = method if newton.is_safeguarded else "value_iteration"
            on_progress(f"Starting again with safer steps after {n} iterations")
            before, n_accelerated, newton.recursion = first, 0, None
            progress = _Progress(horizon.tolerance)
            continue
        if progress.has_exploded or (progress.is_cycling and sweeper.keeps_marginals):
            break
        if n & (n - 1) == 0 or n < 32:
            on_progress(f"Iteration {n} has a residual of {progress.residual:.2g}")
        may_cycle = not n_accelerated and now.marginals and not sweeper.keeps_marginals
        if may_cycle and progress.is_cycling:
            warn(_CYCLE.format(progress.residual))
            sweeper.keeps_marginals, method, newton.recursion = True, "value_iteration", None
            progress = _Progress(horizon.tolerance)
        ahead = None
        # While minus infinity still spreads, the choices are not worth evaluating.
        if progress.residual < inf and method == "newton":
            ahead = newton.step(policies, now)
        elif progress.residual < inf and method == "howard":
            ahead = howard_steps(engine, policies, now)
        if ahead is None and progress.stalled > _PATIENCE:
            method, newton.recursion = "value_iteration", None
        before = _damped(stated, before, ahead or now)
        n_accelerated += ahead is not None
    if stated and error is None and not progress.has_exploded:
        stated.warn(progress.residual)
        values, marginals = now if n_accelerated else before
        return Iterate(dict(reversed(values.items())), marginals), n, progress.residual
    advice = (
        "The values explode or do not settle. Check that the future is discounted, and that next "
        "states stay near their grids."
        if progress.has_exploded or progress.stalled
        else "Raise `max_iterations` or `tolerance`, or leave `method` to its default."
    )
    if progress.is_cycling and _largest_change(before.values, now.values, _JITTER) == 0:
        advice = "That is rounding in values of their size. Raise `tolerance`, or use larger units."
    raise ConvergenceError(
        f"The values have not converged after {n} iterations: the last one changed them by up to "
        f"{progress.residual:.3g}, and the tolerance is {horizon.tolerance:g}. {advice} The last "
        "iterate is this error's `partial_solution`.",
        residual=progress.residual,
        n_iterations=n,
        partial_solution={0: now.values},
    )


def preconditioners(engine: Engine, inputs: Inputs, solved: Iterate) -> list[Preconditioner]:
    """Return the linear systems of Newton's method at a fixed point, if that method found it."""
    sweeper, horizon = _Sweeper(engine, inputs), engine.problem.horizon
    if horizon is None or acceleration(engine, sweeper.steps, horizon.method) != "newton":
        return []
    _, policies, error = sweeper.sweep(solved, with_policies=True)
    return (
        []
        if error or policies is None
        else Newton(engine, sweeper.steps).preconditioners(policies, solved)
    )


def _damped(horizon: StatedIteration | None, old: Iterate, new: Iterate) -> Iterate:
    if horizon is None or not horizon.damping:
        return new
    marginals = {}
    for key, marginal in new.marginals.items():
        slopes = old.marginals[key].slopes if key in old.marginals else np.zeros(())
        marginals[key] = marginal._replace(slopes=horizon.damped(slopes, marginal.slopes))
    return Iterate({x: horizon.damped(old.values[x], v) for x, v in new.values.items()}, marginals)


def acceleration(engine: Engine, steps: Sequence[Step], asked: str | None) -> str:
    """Return how to accelerate value iteration: by "newton", by "howard", or not at all."""
    if asked == "value_iteration":
        return asked
    if applies(engine, steps):
        return "newton"
    method, reason = "howard", "a certainty equivalent is nonlinear or the transitions too many"
    choices = sum(prod(grid_shape(x.observed + x.smoothed_actions)) for x in steps)
    if choices > _MOST_CHOICES or any(engine.method(x).state for x in steps):
        method = "value_iteration"
    if asked is None or (asked, method) == ("policy_iteration", "howard"):
        return method
    raise _inapplicable(asked, reason)


def _inapplicable(asked: str, reason: str) -> SolverError:
    return SolverError(
        f"InfiniteHorizon(method={asked!r}) does not apply, since {reason}. Leave `method` "
        "out, and the fastest that applies is used."
    )


class _Sweeper:
    """Applies the Bellman operators of one stationary period."""

    def __init__(self, engine: Engine, inputs: Inputs) -> None:
        self.engine, self.inputs = engine, inputs
        self.keeps_marginals = False
        self.steps = [phases.solve for phases in engine.problem.periods[0].values()][::-1]

    def check(self, on_fault: FaultHandler) -> None:
        zeros = self._filled(0.0).values
        for step in self.steps:
            given = self.engine.given(step, 0, self.inputs, {0: zeros}, {})
            for error in check_errors(self.engine, step, None, given):
                on_fault(error)

    def start(self) -> Iterate:
        """Return zeros, which give the limit of finite horizons, if utility adds up over time.

        Under recursive preferences zero may be a spurious fixed point, or outside their domain.
        """
        if not all(map(self._is_additive, self.steps)):
            for start in (self._as_wealth(), self._filled(1.0), self._filled(-1.0)):
                if start and self.sweep(start, with_policies=False)[2] is None:
                    return start
        return self._filled(0.0)

    def sweep(
        self, before: Iterate, *, with_policies: bool
    ) -> tuple[Iterate, list[Policy] | None, Exception | None]:
        """Return the next iterate, any choices if asked, and the error for any NaN in it."""
        engine, policies = self.engine, []
        values = {step.name: before.values[step.name] for step in self.steps}
        now = Iterate(values, dict(before.marginals))
        for step in self.steps:
            given = engine.given(step, 0, self.inputs, {0: values}, now.marginals)
            if with_policies:
                array, marginal, choice = engine.method(step).solve_with_choice(given)
                policies += [Policy(step, given, dict(now.marginals), choice)] if choice else []
            else:
                array, marginal = engine.solve(step, given)
            if marginal and not self.keeps_marginals:
                now.marginals[0, step.name] = marginal
            values[step.name] = array
            if error := first_nan_error(step, None, given, array, {0: values}):
                return now, policies, error
        return now, None if with_policies and len(policies) < len(self.steps) else policies, None

    def _filled(self, level: float) -> Iterate:
        return Iterate({step.name: np.full(step.shape, level) for step in self.steps}, {})

    def _as_wealth(self) -> Iterate | None:
        """Return values that equal wealth, where an endogenous grid has a nonlinear aggregator.

        Without income, values are in proportion to wealth. A constant would act as an income, and
        extrapolation below the grid would keep it alive.
        """
        values, found = dict(self._filled(1.0).values), False
        for step in self.steps:
            state = self.engine.method(step).state
            for k, axis in enumerate(step.states):
                if axis.name == state and step.targets and not self._has_one_discount(step):
                    nodes = np.asarray(axis.nodes(self.inputs[0][step.name]))
                    if nodes[0] > 0:
                        values[step.name] *= nodes.reshape(-1, *[1] * (len(step.states) - k - 1))
                        found = True
        return Iterate(values, {}) if found else None

    def _is_additive(self, step: Step) -> bool:
        if not step.targets or step.certainty_equivalent is not None:
            return not step.targets
        return self._has_one_discount(step)

    def _has_one_discount(self, step: Step) -> bool:
        bound = BoundStep(self.engine, step, 0, self.inputs[0][step.name])
        points = {
            **{a.name: a.nodes(bound.inputs)[[-1, -1]] for a in step.observed},
            **{a.name: a.nodes(bound.inputs)[[a.size // 2] * 2] for a in step.actions},
            CONTINUATION: np.array([1.0, 2.0]),
        }
        low, high = discounts(bound, points, 2)
        return low == high


class _Progress:
    """Judges from successive sweeps how far the values are from the fixed point."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.residual = self._least = inf
        self.stalled = 0
        self.has_exploded = self.has_soared = self.is_cycling = False
        self._mark: tuple[Iterate, float] | None = None
        self._last: Iterate | None = None
        self._rate, self._growth = 0.0, 1.0
        self._count, self._before = 0, inf

    def update(self, before: Iterate, now: Iterate, system: Recursion | None) -> bool:
        """Return whether `now` is within the tolerance.

        Args:
            before: What the sweep read.
            now: What it gave.
            system: The latest linear system, which knows the factor from a residual to an error.
        """
        previous, self.residual = self.residual, _largest_change(before.values, now.values)
        self.stalled = (
            0 if self.residual < self._least or self.residual == inf else self.stalled + 1
        )
        self._least = min(self._least, self.residual)
        self.has_soared = self.stalled >= 10 and _SOARING * self._least < self.residual < inf
        self._watch_for_cycles(now)
        # After an accelerated step, the ratio of residuals says nothing about the operator.
        if self._last and all(before.values[x] is y for x, y in self._last.values.items()):
            rate = self.residual / previous if 0 < previous < inf else 1.0
            is_steady = 1 < rate < inf and abs(rate - self._rate) < 1e-4 * (rate - 1)
            self._rate, self._growth = rate, self._growth * rate if is_steady else 1.0
        self.has_exploded = _EXPLODED < self.residual < inf or self._growth > _STEADY_GROWTH
        self._last = now
        has_stalled = self.stalled >= 10
        excess = _largest_change(before.values, now.values, _NOISE if has_stalled else _ROUNDING)
        if (duration := system.duration if system else inf) == inf:
            duration = 1 / (1 - min(self._rate or 1.0, 1 - 1e-9))
        distance = excess if has_stalled else excess * duration
        if self.residual == inf or distance > self.tolerance:
            return False
        return distance <= self._scaled_tolerance(now)

    def _scaled_tolerance(self, now: Iterate) -> float:
        return self.tolerance * min(1.0, _variation(now.values))

    def _watch_for_cycles(self, now: Iterate) -> None:
        """Note if many sweeps together move the values no further than a few of them do."""
        self._count += 1
        start, largest = self._mark or (now, 0.0)
        self._mark = start, (largest := max(largest, self.residual))
        if self._count % _PATIENCE == 0:
            drift = _largest_change(start.values, now.values)
            # A converging or an exploding run changes its residual from one span to the next.
            is_steady = 0.8 * self._before < largest < 1.2 * self._before
            is_large = self._scaled_tolerance(now) < largest
            self.is_cycling = is_steady and is_large and drift < 5 * largest
            self._mark, self._before = (now, 0.0), largest


def _largest_change(before: Arrays, now: Arrays, rounding: float = 0.0) -> float:
    """Return the largest change of a value, beyond the share `rounding` of its size."""
    largest = 0.0
    with np.errstate(invalid="ignore"):
        for name, array in now.items():
            change = np.abs(array - before[name])  # NaN where both are infinite.
            if rounding:
                change = np.where(change == inf, inf, change - rounding * np.abs(array))
            largest = max(largest, float(np.fmax.reduce(change, axis=None, initial=0.0)))
    return largest


def _variation(values: Arrays) -> float:
    """Return how much values typically differ along the state that matters least.

    Choices rest on such differences, which no constant in utility changes. Where no state
    matters, it is the size of the values.
    """
    spreads, sizes = [], []
    with np.errstate(invalid="ignore"):
        for array in map(np.asarray, values.values()):
            sizes += [np.abs(array).max(where=np.isfinite(array), initial=0.0)]
            for axis, size in enumerate(array.shape):
                gaps = np.abs(np.diff(array, axis=axis))
                scale = np.abs(array).take(np.arange(size - 1), axis)
                if (real := gaps[(gaps > _ROUNDING * scale) & (gaps < inf)]).size:
                    spreads.append(float(np.median(real)) * (size - 1))
    return min(spreads, default=max(sizes) or 1.0)
