"""Divide and conquer, for an action that never falls as a state rises.

The choices at a few states bound those at the states between them. A sample of states is then
searched in full, which catches most broken promises, though it cannot catch all.
"""

from collections import defaultdict
from collections.abc import Mapping
from math import prod
from typing import Any

import jax
import numpy as np

from lifestage.exceptions import SolverError
from lifestage.kernels import Choice, Points
from lifestage.kernels.interface import NO_ACTION
from lifestage.kernels.reference import crossed
from lifestage.problem import Axis, Function, Refinement, Step, StepInputs, grid_shape
from lifestage.solvers.choices import over_options
from lifestage.solvers.derived import extended, given_actions
from lifestage.solvers.interface import SolverBuildContext
from lifestage.solvers.points import points_at, take
from lifestage.solvers.refinement import search_kernels
from lifestage.spaces.spelling import did_you_mean

_LEAST, _MOST = "<least>", "<most>"
# Each round cuts every gap into this many parts. Halving would take more calls than it saves.
_PARTS = 8
_SAMPLE = 64


class MonotoneSearch:
    """The choices of one Step on its grid."""

    def __init__(
        self, context: SolverBuildContext, promise: bool | str | Mapping[str, str], *, refines: bool
    ) -> None:
        step = self._step = context.step
        self._action, self._state = _pair(step, promise)
        self._options = [axis for axis in step.actions if axis.is_discrete]
        self._free = free = given_actions(step, self._options)
        name = self._action.name
        bounds = {
            "<above the least>": Function("monotone", _ordered, {"low": _LEAST, "high": name}),
            "<below the most>": Function("monotone", _ordered, {"low": name, "high": _MOST}),
        }
        bounded = extended(free, bounds, constraints=(*free.constraints, *bounds))
        self._search_within = search_kernels(
            context, bounded, Refinement(only_on_grid=tuple(bounds)) if refines else None
        ).choose
        self.description = f"divide and conquer, as {name} rises with {self._state.name}"

    def choose(self, inputs: StepInputs) -> Choice:
        """Return the choice at every grid point."""
        axes, size = [*self._step.observed, *self._options], self._state.size
        points, count = crossed({}, 1, axes, inputs)
        along = len(grid_shape(axes[: axes.index(self._state)]))
        rows = np.moveaxis(np.arange(count).reshape(grid_shape(axes)), along, 0).reshape(size, -1)
        values, index = np.empty(count), np.empty(count, np.int64)
        continuous: dict[str, np.ndarray] = defaultdict(lambda: np.empty(count))
        # The action at each solved state, or NaN. It bounds the states on either side.
        chosen = np.full(rows.shape, np.nan)
        pending, stride = np.ones(size, bool), _PARTS ** int(np.log(size) / np.log(_PARTS))
        while stride:
            now = pending & (np.arange(size) % stride == 0)
            now[-1] = pending[-1]
            least = np.fmax.accumulate(chosen)[now].ravel()
            most = np.fmin.accumulate(chosen[::-1])[::-1][now].ravel()
            at = rows[now].ravel()
            values[at], index[at], refined = self._search(inputs, take(points, at), least, most)
            for name, column in refined.items():
                continuous[name][at] = column
            actions = points_at(self._free.actions, inputs, index[at].clip(min=0))
            found = np.where(np.isfinite(values[at]), actions[self._action.name], np.nan)
            chosen[now], pending[now], stride = (
                found.reshape(-1, rows.shape[1]),
                False,
                stride // _PARTS,
            )
        self._verify(inputs, points, values)
        n_options = prod(axis.size for axis in self._options)
        first = np.arange(count) % n_options * prod(axis.size for axis in self._free.actions)
        each = Choice(
            values, np.where(index == NO_ACTION, NO_ACTION, first + index), {**continuous}
        )
        return over_options(self._step, jax.tree.map(lambda x: x.reshape(-1, n_options), each))

    def _search(
        self, inputs: StepInputs, points: Points, least: np.ndarray, most: np.ndarray
    ) -> Choice:
        # Rounding can turn a near tie, and so put two bounds out of order.
        low, high = (
            np.where(np.isnan(least), -np.inf, least),
            np.where(np.isnan(most), np.inf, most),
        )
        bounds = {_LEAST: np.minimum(low, high), _MOST: np.maximum(low, high)}
        return jax.tree.map(np.ravel, self._search_within(inputs, {**points, **bounds}, len(least)))

    def _verify(self, inputs: StepInputs, points: Points, values: np.ndarray) -> None:
        """Search in full at a sample of states, and wherever the bounds left nothing."""
        sample = np.random.default_rng(0).integers(len(values), size=_SAMPLE)
        rows = np.concatenate([sample, np.flatnonzero(values == -np.inf)])
        unbounded = np.full(len(rows), np.nan)
        best = self._search(inputs, take(points, rows), unbounded, unbounded).values
        with np.errstate(invalid="ignore"):
            missed = best - values[rows] > 1e-10 * np.abs(best)
        values[rows[np.isnan(best)]] = np.nan
        if missed.any():
            row = rows[missed.argmax()]
            place = ", ".join(f"{name}={column[row]:g}" for name, column in points.items())
            raise SolverError(
                f"In regime {self._step.name!r}, {self._action.name!r} does not rise with "
                f"{self._state.name!r}, as GridSearch(monotone=...) assumes: at {place}, the best "
                f"value is {best[missed.argmax()]:.10g}, not {values[row]:.10g}. Drop `monotone`. "
                "Savings tend to be monotone where consumption is not."
            )


def _pair(step: Step, promise: bool | str | Mapping[str, str]) -> tuple[Axis, Axis]:
    """Return the action and the state that a promise names, or leaves no doubt about."""
    state = promise if isinstance(promise, str) else None
    action, state = next(iter(promise.items())) if isinstance(promise, Mapping) else (None, state)
    drawn = {x.axis.name for target in step.targets for x in target.shocks if x.sampler}
    continuous = [a for a in step.states if not a.is_discrete and a.name not in drawn]
    actions = [axis for axis in step.actions if not axis.is_discrete]

    def one(noun: str, name: str | None, axes: Any) -> Axis:
        found = [axis for axis in axes if name in (None, axis.name)]
        if len(found) != 1:
            names = [axis.name for axis in axes]
            fault = "cannot tell which" if name is None else f"names {name!r}, which is no"
            raise SolverError(
                f"In regime {step.name!r}, GridSearch(monotone={promise!r}) {fault} {noun}"
                f"{' is meant' * (name is None)}.{did_you_mean(str(name), names)} Write "
                f"monotone={{action: state}}, with the {noun} among {names}."
            )
        return found[0]

    return one("continuous action", action, actions), one(
        "state", state, step.states if state else continuous
    )


def _ordered(low: Any, high: Any) -> Any:
    return low <= high
