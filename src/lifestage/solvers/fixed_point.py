"""The stationary values of an infinite horizon.

A *sweep* solves every Step once, from the last to the first, each with the latest values of its
targets. Value iteration repeats that. The other methods leap ahead between two sweeps, but only
a sweep ever decides that the values have converged.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np

from lifestage.exceptions import ConvergenceError, SolverError
from lifestage.kernels.reference import mean_of
from lifestage.problem import CONTINUATION, Inputs, Step
from lifestage.solvers.anderson import Anderson
from lifestage.solvers.backward import FaultHandler
from lifestage.solvers.engine import Engine
from lifestage.solvers.faults import check_errors, first_nan_error
from lifestage.solvers.interface import Marginal
from lifestage.solvers.policy_evaluation import (
    Linearisation,
    Policy,
    discounts,
    has_room,
    howard_steps,
    is_linear,
)
from lifestage.solvers.site import Site

_ROUNDING = 8 * np.finfo(float).eps
_EXPLODED = 1e290
# How many iterations may pass without a smaller residual before leaps are given up.
_PATIENCE = 100


class Iterate(NamedTuple):
    """The values of every Step, by name, and their marginals, by (0, name)."""

    values: dict[str, np.ndarray]
    marginals: dict[tuple[int, str], Marginal]


def solve_stationary(
    engine: Engine,
    inputs: Inputs,
    *,
    on_fault: FaultHandler | None,
    start: Iterate | None = None,
    on_progress: Callable[[str], None],
) -> tuple[Iterate, int, float]:
    """Return the fixed point, the number of sweeps, and the largest change in the last one.

    Args:
        engine: A stationary Problem and its kernels.
        inputs: Parameters and grids.
        on_fault: Handles failed checks. None skips them. A NaN value always raises.
        start: Where to begin.
        on_progress: Takes a line of news.
    """
    horizon = engine.problem.horizon
    assert horizon is not None
    sweeper = _Sweeper(engine, inputs)
    method = sweeper.method(horizon.method)
    if on_fault is not None:
        sweeper.check(on_fault)
    first = before = start or sweeper.start()
    progress, leaps, mixer = _Progress(horizon.tolerance), 0, Anderson()
    system: Linearisation | None = None
    for n in range(1, horizon.max_iterations + 1):
        now, policies, error = sweeper.sweep(before, with_policies=method in ("newton", "howard"))
        if error is not None and not leaps:
            raise error
        is_done = error is None and progress.update(before, now, system.duration if system else None)
        if is_done and (system is None or system.is_stable()):
            for array in now.values.values():
                array.flags.writeable = False
            on_progress(f"Converged after {n} iterations to a residual of {progress.residual:.2g}")
            return Iterate(dict(reversed(now.values.items())), now.marginals), n, progress.residual
        if leaps and (error or is_done or progress.stalled > _PATIENCE or progress.has_exploded):
            on_progress(f"Starting again with value iteration after {n} iterations")
            before, method, leaps, system = first, "value_iteration", 0, None
            progress = _Progress(horizon.tolerance)
            continue
        if progress.has_exploded:
            break
        if n & (n - 1) == 0:
            on_progress(f"Iteration {n} has a residual of {progress.residual:.2g}")
        values: dict[str, np.ndarray] | None = None
        marginals = now.marginals
        # While minus infinity still spreads, the choices are not worth evaluating.
        if progress.residual < inf and method == "newton":
            system = Linearisation(engine, policies, now.values)
            values = system.fixed_point()
        elif progress.residual < inf and method == "howard":
            values = howard_steps(engine, policies, now.values)
        elif progress.residual < inf and method == "anderson":
            values, marginals = mixer.leap(before, now)
        if method != "value_iteration" and values is None and progress.stalled > _PATIENCE:
            method = "value_iteration"
        leaps += values is not None
        before = Iterate(values or now.values, marginals)
    advice = (
        "The values explode or do not settle. Check that the future is discounted, and that next "
        "states stay near their grids."
        if progress.has_exploded or progress.stalled
        else "Raise `max_iterations` or `tolerance`, or leave `method` to its default."
    )
    raise ConvergenceError(
        f"The values have not converged after {n} iterations: the last one changed them by up to "
        f"{progress.residual:.3g}, and the tolerance is {horizon.tolerance:g}. {advice} The last "
        "iterate is this error's `partial_solution`.",
        residual=progress.residual,
        n_iterations=n,
        partial_solution={0: now.values},
    )


class _Sweeper:
    """Applies the Bellman operators of one stationary period."""

    def __init__(self, engine: Engine, inputs: Inputs) -> None:
        self.engine, self.inputs = engine, inputs
        self.steps = [phases.solve for phases in reversed(engine.problem.periods[0].values())]

    def method(self, asked: str | None) -> str:
        """Return how to leap: "newton", "howard", "anderson", or not at all."""
        if asked == "value_iteration":
            return asked
        solvers = {step.name: self.engine.solver(step) for step in self.steps}
        if endogenous := [name for name, x in solvers.items() if x.values_and_marginal]:
            method = "anderson"
            reason = f"regime {endogenous[0]!r} is solved on an endogenous grid"
        elif not has_room(self.steps):
            method, reason = "value_iteration", "the model has too many states to list its choices"
        elif not is_linear(self.steps):
            method = "howard"
            reason = "a certainty equivalent is nonlinear, or the transition matrix is too large"
        else:
            return "newton"
        if asked is None or (asked, method) == ("policy_iteration", "howard"):
            return method
        raise SolverError(
            f"InfiniteHorizon(method={asked!r}) does not apply, since {reason}. Leave `method` "
            "out, and the fastest that applies is used."
        )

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
            for level in (1.0, -1.0):
                if self.sweep(self._filled(level), with_policies=False)[2] is None:
                    return self._filled(level)
        return self._filled(0.0)

    def sweep(
        self, before: Iterate, *, with_policies: bool
    ) -> tuple[Iterate, list[Policy], Exception | None]:
        """Return the next iterate, its choices if asked, and the error for any NaN in it."""
        engine, policies = self.engine, []
        values = {step.name: before.values[step.name] for step in self.steps}
        now = Iterate(values, dict(before.marginals))
        for step in self.steps:
            given = engine.given(step, 0, self.inputs, {0: values}, now.marginals)
            if with_policies:
                policies.append(Policy(step, given, engine.choose_on_grid(step, given)))
                array = mean_of(step, given, policies[-1].choice.values).reshape(step.shape)
            else:
                array, marginal = engine.solve(step, given)
                now.marginals.update({(0, step.name): marginal} if marginal else {})
            values[step.name] = array
            if error := first_nan_error(step, None, given, array, {0: values}):
                return now, policies, error
        return now, policies, None

    def _filled(self, level: float) -> Iterate:
        return Iterate({step.name: np.full(step.shape, level) for step in self.steps}, {})

    def _is_additive(self, step: Step) -> bool:
        if not step.targets or step.certainty_equivalent is not None:
            return not step.targets
        site = Site(self.engine, step, 0, self.inputs[0][step.name])
        points = {
            **{a.name: a.nodes(site.inputs)[[-1, -1]] for a in step.observed},
            **{a.name: a.nodes(site.inputs)[[a.size // 2] * 2] for a in step.actions},
            CONTINUATION: np.array([1.0, 2.0]),
        }
        low, high = discounts(site, points, 2)
        return low == high


class _Progress:
    """Judges from successive sweeps how far the values are from the fixed point."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.residual = self._least = inf
        self.stalled = 0
        self.has_exploded = False
        self._last: Iterate | None = None
        self._rate = 0.0

    def update(self, before: Iterate, now: Iterate, duration: float | None) -> bool:
        """Return whether `now` is within the tolerance.

        Args:
            before: What the sweep read.
            now: What it gave.
            duration: The factor from a residual to an error, if it is known.
        """
        previous, excess, typical = self.residual, 0.0, 0.0
        self.residual = 0.0
        with np.errstate(invalid="ignore"):
            for name, array in now.values.items():
                change = np.abs(array - before.values[name])
                residual = np.fmax.reduce(change, axis=None, initial=0.0)  # NaN: both infinite.
                self.residual = max(self.residual, float(residual))
                beyond = change - _ROUNDING * np.abs(array)
                excess = max(excess, np.fmax.reduce(beyond, axis=None, initial=0.0))
        self.has_exploded = _EXPLODED < self.residual < inf
        self.stalled = 0 if self.residual < self._least or self.residual == inf else self.stalled + 1
        self._least = min(self._least, self.residual)
        # After a leap, the ratio of residuals says nothing about the operator.
        if self._last and all(before.values[x] is y for x, y in self._last.values.items()):
            self._rate = self.residual / previous if 0 < previous < inf else 1.0
        self._last = now
        if self.residual == inf or excess > self.tolerance:
            return False
        for array in now.values.values():
            sizes = np.abs(array[np.isfinite(array)])
            typical = max(typical, np.median(sizes) or sizes.max()) if sizes.size else typical
        tolerance = self.tolerance * min(1.0, typical or 1.0)
        if duration is None or duration == inf:
            duration = 1 / (1 - min(self._rate or 1.0, 1 - 1e-9))
        return excess * duration <= tolerance or (excess <= tolerance and self.stalled >= 10)
