"""Test the method's conditions on the model's own functions, at the parameters of a solve.

Whether a function depends on the state and the action only through savings cannot be read from
its arguments. So it is evaluated at pairs of points that have equal savings, and compared.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from lifestage.exceptions import SolverError
from lifestage.kernels import Kernels, Points
from lifestage.problem import (
    CONTINUATION,
    MARGINAL_VALUE,
    Step,
    StepInputs,
    grid_positions,
    grid_shape,
)
from lifestage.solvers.derived import extended, parts, slope_of
from lifestage.solvers.endogenous.roles import (
    CONSUMPTION,
    HIGH,
    LOW,
    RESOURCES,
    SIGN,
    UTILITY,
    WEIGHT,
    Roles,
)
from lifestage.solvers.faults import has_nan
from lifestage.solvers.memo import Memo
from lifestage.solvers.points import take

_SLOPE = "<slope in the action>"
_LOCAL = ("<local low>", "<local high>", "<local resources>")
_N_POINTS = 512
# The most points, over all periods, that are tested together.
_MOST_AT_ONCE = 2**17
# A forward pass meets each period's inputs again.
_KEPT = 128
# Utility is followed along consumption at a few of the points.
_N_LADDERS, _RUNGS = 8, np.geomspace(1e-3, 1.0, 128)

_Pairs = tuple[Points, Points]


class Conditions:
    """The tests of one Step.

    Attributes:
        static: The inputs on which utility, the budget and the grids depend.
    """

    def __init__(self, roles: Roles, kernels_of: Callable[[Step], Kernels]) -> None:
        self._roles = roles
        step, action = roles.step, roles.action
        functions = parts(roles.limits(at_action=True), _LOCAL)
        functions[_SLOPE] = slope_of(step, step.objective, action.name)
        self._kernels = kernels_of(extended(step, functions))
        self._motion = [x for x in dict.fromkeys(step.motion) if roles.reads(x, roles.source)]
        # Such laws take the action itself for savings.
        self._action_is_savings = any(
            roles.reads(x, action) and not roles.reads(x, roles.source) for x in step.motion
        )
        self._named = [x for x in (roles.names.resources, roles.names.savings) if x is not None]
        grids = [str(axis.points) for axis in step.observed + step.actions]
        read = step.upstream([step.objective, RESOURCES, *filter(None, [step.inverse_marginal])])
        self.static = [*read, *grids]
        draws = [str(x.axis.points) for target in step.targets for x in target.shocks]
        self._dynamic = [*self.static, *draws, *step.upstream([*self._motion, *self._named])]
        self._dynamic = [x for x in dict.fromkeys(self._dynamic) if x not in step.functions]
        self._pairs, self._signs = Memo[tuple[float, _Pairs | None]](), Memo[float](_KEPT)

    def verify(self, inputs: StepInputs) -> float:
        """Raise unless the conditions hold, and return the value of the input `SIGN`."""

        def test() -> float:
            # Often only the laws change from one period to the next.
            found = self._pairs.get(inputs, self.static, lambda: self._test_choice(inputs, {}))
            return self._test_motion(inputs, *found)

        return self._signs.get(inputs, self._dynamic, test)

    def verify_all(self, periods: Sequence[StepInputs]) -> None:
        """Test many periods in one sample, if only numbers such as the age differ between them.

        If that fails, `verify` tests each period by itself, and says what is wrong where.
        """
        first, roles = periods[0], self._roles
        self._signs.size = max(self._signs.size, 2 * len(periods))
        varying = {
            symbol: [inputs[symbol] for inputs in periods]
            for symbol in self._dynamic
            if any(inputs.get(symbol) is not first.get(symbol) for inputs in periods)
        }
        n_points = 3 * prod(grid_shape((*roles.rows, *roles.options))) + roles.source.size
        are_numbers = all(isinstance(x, np.generic) for each in varying.values() for x in each)
        is_known = all(self._signs.has(x, self._dynamic) for x in (first, periods[-1]))
        if varying and are_numbers and not is_known and n_points * len(periods) <= _MOST_AT_ONCE:
            with suppress(SolverError):
                columns = {symbol: np.array(each) for symbol, each in varying.items()}
                sign = self._test_motion(first, *self._test_choice(first, columns))
                for inputs in periods:
                    self._signs.get(inputs, self._dynamic, lambda: sign)

    def _test_choice(self, inputs: StepInputs, periods: Points) -> tuple[float, _Pairs | None]:
        with np.errstate(all="ignore"):
            points = self._sample(inputs, periods)
            sign = self._sign(inputs, points)
            n_ladders = max([_N_LADDERS, *map(len, periods.values())])
            return sign, self._compare({**inputs, SIGN: np.float64(sign)}, points, n_ladders)

    def _test_motion(self, inputs: StepInputs, sign: float, pairs: _Pairs | None) -> float:
        with np.errstate(all="ignore"):
            self._compare_motion({**inputs, SIGN: np.float64(sign)}, pairs)
        return sign

    def _sign(self, inputs: StepInputs, points: Points) -> float:
        """Return whether utility mostly rises with the action, where that is feasible."""
        step = self._roles.step
        slopes, level, *holds = self._at(
            [_SLOPE, step.objective, *step.constraints], inputs, points
        )
        counts = np.ones(len(slopes), bool)
        for test in (np.isfinite(level), *holds):
            counts = narrower if (narrower := counts & (test != 0)).any() else counts
        return 1.0 if np.nansum(np.sign(slopes[counts])) >= 0 else -1.0

    def _sample(self, inputs: StepInputs, periods: Points) -> dict[str, np.ndarray]:
        """Return grid points that cover, in each period, the source's nodes and every row.

        Each row comes with every option at both ends of the source's grid, where limits differ
        most. `periods` has a column for each input that differs between those.
        """
        step, source = self._roles.step, self._roles.source
        rows = (*self._roles.rows, *self._roles.options)
        n_rows = prod(grid_shape(rows))
        n_periods = max([1, *map(len, periods.values())])
        n_ends, n_inside = n_rows * n_periods, source.size * n_periods
        count = 2 * n_ends + max(_N_POINTS, n_ends, n_inside)
        rng = np.random.default_rng(0)
        axes = step.observed + step.actions
        positions = grid_positions(axes, rng.integers(prod(grid_shape(axes)), size=count))
        inside = np.arange(count - 2 * n_ends)
        order = np.concatenate([rng.permutation(inside), np.arange(2 * n_ends)])
        positions |= grid_positions(rows, order % n_rows)
        ends = np.repeat([0, source.size - 1], n_ends)
        positions[source.name] = np.concatenate([inside % source.size, ends])
        points = {axis.name: axis.nodes(inputs)[positions[axis.name]] for axis in axes}
        when = np.concatenate([inside // source.size, np.arange(2 * n_ends) // n_rows])
        return points | take(periods, when % n_periods) | {CONTINUATION: np.zeros(count)}

    def _compare(self, inputs: StepInputs, points: Points, n_ladders: int) -> _Pairs | None:
        """Test the budget and utility. Return points with equal savings, if any is feasible."""
        roles, step = self._roles, self._roles.step
        action, source = roles.action.name, roles.source.name
        middle = roles.source.nodes(inputs)[roles.source.size // 2]
        moved = {**points, source: np.full(len(points[source]), middle)}
        low, high, resources = self._at([LOW, HIGH, RESOURCES], inputs, points)
        other_low, other_high, _ = self._at([LOW, HIGH, RESOURCES], inputs, moved)
        self._require(
            ~(resources >= 0) | np.isfinite(resources + other_high - other_low),
            points,
            f"no constraint gives {action!r} a finite upper limit",
        )
        self._require(~np.isnan(resources), points, f"the limits of {action!r} are NaN")
        # Tiny resources would be lost in rounding at the other state.
        rows = np.flatnonzero(resources > 1e-6 * np.abs([low, high, other_low, other_high]).max(0))
        if not rows.size:
            return None
        share = np.random.default_rng(1).uniform(0.01, 0.99, len(low))
        chosen = low + share * resources
        ends = [other_low + (chosen - low), other_high - (high - chosen)]
        same_consumption, same_savings = ends if inputs[SIGN] > 0 else ends[::-1]
        here = take({**points, action: chosen}, rows)
        eating = take({**moved, action: same_consumption}, rows)
        saving = take({**moved, action: same_savings}, rows)

        *holds, local_low, local_high = self._at([*step.constraints, *_LOCAL[:2]], inputs, here)
        scale = 1e-9 * (np.abs(low) + np.abs(high))[rows]
        is_linear = _close(local_low, low[rows], scale) & _close(local_high, high[rows], scale)
        for constraint, held in zip(step.constraints, holds, strict=True):
            fault = f"the constraint {roles.label(constraint)} is not linear in {action!r}"
            self._require(
                held & (is_linear | (not roles.reads(constraint, roles.action))), here, fault
            )

        self._compare_objective(inputs, here, eating, resources[rows])
        if self._action_is_savings:
            self._require(
                _close(here[action], saving[action], scale),
                here,
                f"the borrowing limit depends on {source!r}, the state that resources come from",
                inputs,
            )
        self._follow_utility(inputs, eating, resources[rows], n_ladders)
        return here, saving

    def _compare_objective(
        self, inputs: StepInputs, here: Points, eating: Points, resources: np.ndarray
    ) -> None:
        roles, symbols = self._roles, [self._roles.step.objective, _SLOPE, WEIGHT]
        action, source = roles.action.name, roles.source.name
        level, slope, weight = self._at(symbols, inputs, here)
        if np.isnan(level).any():
            self._require_parameters(inputs, here, level)
        self._require(
            np.isfinite(level),
            here,
            f"'utility' is not finite at every {action!r} that the constraints allow",
            inputs,
        )
        self._require(
            _close(level, self._at(symbols, inputs, eating)[0], 1e-7 * np.abs(slope) * resources),
            here,
            f"'utility' depends on {source!r} and {action!r} otherwise than through consumption, "
            "which is the action's distance from one of its limits"
            if inputs[SIGN] > 0 or roles.reads(symbols[0], roles.source)
            else f"'utility' must be increasing in {action!r}, but mostly falls",
            inputs,
        )
        # The values to come are unknown, so those of either sign and any size are tried.
        future = np.resize([1.0, -1.0], len(level)) * np.geomspace(1e12, 1e-6, len(level))
        others = {**eating, action: eating[action][::-1], CONTINUATION: 2.0 + resources}
        total = self._at(symbols, inputs, {**here, CONTINUATION: future})[0]
        self._require(
            _close(weight, self._at(symbols, inputs, others)[2], 1e-12 * np.abs(weight))
            & _close(total, level + weight * future, 1e-9 * (np.abs(level) + np.abs(future))),
            here,
            f"{roles.label(symbols[0])} is not utility plus a multiple of the continuation value, "
            f"with a factor that is free of {source!r} and {action!r}",
        )

    def _require_parameters(self, inputs: StepInputs, here: Points, level: np.ndarray) -> None:
        """Blame a NaN objective on a parameter that holds NaN, if there is one."""
        step = self._roles.step
        read = step.upstream([step.objective])
        for function in (x for symbol, x in step.functions.items() if symbol in read):
            for key, symbol in function.args.items():
                if symbol in inputs and has_nan(inputs[symbol]):
                    fault = f"the parameter {key!r} of {function.label!r} holds NaN"
                    self._require(~np.isnan(level), here, f"{fault}, and the value is NaN")

    def _compare_motion(self, inputs: StepInputs, pairs: _Pairs | None) -> None:
        roles, symbols = self._roles, [*self._motion, *self._named]
        action, source = roles.action.name, roles.source.name
        if not symbols or pairs is None:
            return
        count, draws = len(pairs[0][action]), {}
        for k, shock in enumerate(x for target in roles.step.targets for x in target.shocks):
            draws[shock.draw] = shock.axis.nodes(inputs)[_scrambled(k, shock.axis.size, count)]
        here, saving = ({**points, **draws} for points in pairs)
        found = dict(zip(symbols, self._at(symbols, inputs, here), strict=True))
        for symbol, other in zip(self._motion, self._at(symbols, inputs, saving), strict=False):
            sizes = np.abs(other[np.isfinite(other)], dtype=float)
            agree = _close(found[symbol], other, 1e-9 * sizes.max(initial=0.0))
            self._require(
                agree.reshape(len(agree), -1).all(axis=1),
                here,
                f"{roles.label(symbol)} depends on {source!r} and {action!r} otherwise than "
                "through savings, which is the action's distance from its borrowing limit",
                inputs,
            )
        if len(self._named) == 2:
            resources, savings = (found[name] for name in self._named)
            self._require(
                _close(resources - here[action], savings, 1e-9 * np.abs(resources)),
                here,
                f"{self._named[1]!r} is not {self._named[0]!r} minus {action!r}",
            )

    def _follow_utility(
        self, inputs: StepInputs, points: Points, resources: np.ndarray, n_ladders: int
    ) -> None:
        """Require that utility rises ever more slowly, with no jump."""
        rows = np.argsort(resources)[
            np.linspace(len(resources) // 2, -1 + len(resources), n_ladders).astype(int)
        ]
        consumption = np.outer(resources[rows], _RUNGS)
        ladders = take(points, np.repeat(rows, len(_RUNGS))) | {CONSUMPTION: consumption.ravel()}
        level, slope, _ = (x.reshape(consumption.shape) for x in self._at(UTILITY, inputs, ladders))
        gain, step = np.diff(level), np.diff(consumption)
        slack = 1e-7 * (np.abs(gain) + 1e-6 * np.abs(level[:, 1:]))
        holds = (slope[:, 1:] * step - slack <= gain) & (gain <= slope[:, :-1] * step + slack)
        holds &= (slope[:, 1:] >= 0) & ((slope[:, 1:] < slope[:, :-1]) | (slope[:, :-1] == 0))
        holds[:, 0] &= slope[:, 0] > 0
        if not holds.all():
            raise self._roles.refuse(
                "'utility' must be increasing, strictly concave and continuous in consumption, "
                f"but is not at a consumption of {consumption[:, 1:][~holds][0]:g}"
            )
        self._compare_inverse(inputs, ladders | {MARGINAL_VALUE: slope.ravel()})
        ladders = {**points, CONSUMPTION: resources * np.linspace(0.99, 0.01, len(resources))}
        _, slope, curvature = self._at(UTILITY, inputs, ladders)
        self._require(
            ((slope > 0) & (curvature < 0)) | (slope == 0),
            points,
            "'utility' is not increasing and strictly concave in consumption",
        )

    def _compare_inverse(self, inputs: StepInputs, points: Points) -> None:
        """Require that the user's own inverse of marginal utility, if there is one, is right."""
        if (given := self._roles.step.inverse_marginal) is None:
            return
        [found], right, slope = (
            self._at([given], inputs, points),
            points[CONSUMPTION],
            points[MARGINAL_VALUE],
        )
        if (off := (slope > 0) & (np.abs(found - right) > 1e-6 * (right + right.mean()))).any():
            raise self._roles.refuse(
                f"{self._roles.label(given)} gives {found[off][0]:g} for a marginal value of "
                f"{slope[off][0]:g}, but the inverse is {right[off][0]:g}. Correct it, or remove "
                "it: it is not needed"
            )

    def _at(self, symbols: Any, inputs: StepInputs, points: Points) -> list[np.ndarray]:
        count = len(points[CONTINUATION])
        found = self._kernels.evaluate(list(dict.fromkeys(symbols)), inputs, points, count)
        return [found[symbol] for symbol in symbols]

    def _require(
        self, holds: Any, points: Points, fault: str, inputs: StepInputs | None = None
    ) -> None:
        """Raise unless all holds. Given the inputs, also report the limits, which may be why."""
        if not holds.all():
            step, row = self._roles.step, holds.argmin()
            place = ", ".join(
                f"{a.name}={points[a.name][row]:g}" for a in step.observed + step.actions
            )
            if inputs is not None:
                place += self._limits_at(inputs, take(points, np.array([row])))
            raise self._roles.refuse(f"{fault}, as at {place}")

    def _limits_at(self, inputs: StepInputs, point: Points) -> str:
        roles = self._roles
        names = [roles.label(x) for x in roles.step.constraints if roles.reads(x, roles.action)]
        [low], [high] = self._at([LOW, HIGH], inputs, point)
        if low == 0 and len(names) < 2:
            return ""
        return (
            f". There {' and '.join(names) or 'the budget'} let{'s' * (len(names) < 2)} "
            f"{roles.action.name!r} go from {low:g} to {high:g}. One end must be the least "
            "consumption and the other the borrowing limit, with no cap on savings or consumption"
        )


@lru_cache(maxsize=64)
def _scrambled(seed: int, size: int, count: int) -> np.ndarray:
    return np.random.default_rng([2, seed]).integers(size, size=count)


def _close(one: np.ndarray, other: np.ndarray, tolerance: Any) -> np.ndarray:
    one, other = one.astype(float), other.astype(float)
    is_near = np.abs(one - other) <= tolerance + 1e-13 * np.abs(one)
    return is_near | (one == other) | (np.isnan(one) & np.isnan(other))
