"""Test the method's conditions on the model's own functions, at the parameters of a solve.

Whether a function depends on the state and the action only through savings cannot be read from
its arguments. So it is evaluated at pairs of points that have equal savings, and compared. All the
tests are one formula, which gives the number of the first that fails at a point.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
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
from lifestage.solvers.derived import Lookup, constant, copies, derive, extended, parts, slope_of
from lifestage.solvers.endogenous.form import TRIAL_FUTURE, TRIAL_SHARE, is_close
from lifestage.solvers.endogenous.roles import (
    CONSUMPTION,
    HIGH,
    LOW,
    RESOURCES,
    SIGN,
    TIGHT,
    UTILITY,
    WEIGHT,
    Roles,
    middle_of,
    position_of,
)
from lifestage.solvers.faults import has_nan
from lifestage.solvers.memo import Memo
from lifestage.solvers.points import take

_SLOPE, _FAULT = "<slope in the action>", "<first fault>"
_LOCAL = tuple(f"<local limit {k}>" for k in range(6))
# Columns of the sample: a share of the resources, a continuation value, and a rung or else zero.
_SHARE, _FUTURE, _RUNG = "<share spent>", TRIAL_FUTURE, "<rung>"
# The action at that share; the actions with its consumption, its savings and another consumption
# at the middle of the source's grid; and two amounts of consumption that are a rung apart.
_CHOSEN, _EATING, _SAVING, _OTHER, _LESS, _MORE = _TRIALS = tuple(f"<trial {k}>" for k in range(6))
_ZERO = "<no future>"
_N_POINTS = 512
# The most points, over all periods, that are tested together.
_MOST_AT_ONCE = 2**18
# A forward pass meets each period's inputs again.
_KEPT = 128
# Utility is followed along consumption at a few of the points.
_N_LADDERS, _RUNGS = 8, np.geomspace(1e-3, 1.0, 128)


class _Test(NamedTuple):
    """A condition, and words for its failure.

    Attributes:
        holds: Whether it does at a point.
        fault: The words. If some symbols are `shown`, it is a format for them, and else the place
            is added.
        blames_limits: Whether to report the limits too, which may be why.
    """

    holds: Callable[[Lookup], Any]
    fault: str
    blames_limits: bool = False
    shown: tuple[str, ...] = ()


class Conditions:
    """The tests of one Step.

    Attributes:
        read: The inputs on which they depend.
    """

    def __init__(self, roles: Roles, kernels_of: Callable[[Step], Kernels]) -> None:
        self._roles, step = roles, roles.step
        functions = parts(roles.limits(at_action=True), _LOCAL)
        functions[_SLOPE] = slope_of(step, step.objective, roles.action.name)
        self._held = {axis.name: f"<middle of {axis.name}>" for axis in roles.held}
        functions |= {self._held[axis.name]: middle_of(axis) for axis in roles.held}
        functions[_ZERO] = constant(0.0)
        self._step = extended(step, functions)
        self._copied = [LOW, HIGH, *TIGHT, RESOURCES, SIGN, _RUNG]
        self._middle = self._copy([LOW, HIGH, RESOURCES], self._held)
        trials = derive(step, "the budget", [*self._copied, _SHARE], self._trials)
        self._step = extended(self._step, parts(trials, _TRIALS))
        parts_of_model = self._of_budget, self._of_form, self._of_utility, self._of_motion
        self._tests = [test for tests in parts_of_model for test in tests()]
        fault = derive(step, "the conditions", [*self._copied, *_TRIALS, _FUTURE], self._first)
        self._step = extended(self._step, {_FAULT: fault})
        self._kernels = kernels_of(self._step)
        read = self._step.upstream([_FAULT])
        self._draws = {x.draw: x.axis for t in step.targets for x in t.shocks if x.draw in read}
        grids = [x.points for x in (*step.observed, *step.actions, *self._draws.values())]
        self.read = [x for x in dict.fromkeys(read + grids) if x and x not in self._step.functions]
        self._signs, self._sample = Memo[float](_KEPT), cache(self._positions)

    def verify(self, inputs: StepInputs) -> float:
        """Raise unless the conditions hold, and return the value of the input `SIGN`."""
        return self._signs.get(inputs, self.read, lambda: self._test(inputs, {}, 1))

    def sign(self, inputs: StepInputs) -> float:
        """Return that value, and test nothing."""
        with np.errstate(all="ignore"):
            return self._sign(inputs, self._points(inputs, {}, 1))

    def has_verified(self, inputs: StepInputs) -> bool:
        """Return whether they are known to hold."""
        return self._signs.has(inputs, self.read)

    def verify_all(self, periods: Sequence[StepInputs]) -> None:
        """Test many periods in one sample, if only numbers such as the age differ between them.

        If that fails, `verify` tests each period that is needed by itself.
        """
        first, roles = periods[0], self._roles
        self._signs.size = max(self._signs.size, 2 * len(periods))
        if all(self._signs.has(x, self.read) for x in (first, periods[-1])):
            return
        columns = {x: [inputs[x] for inputs in periods] for x in self.read if x in first}
        varying = {x: each for x, each in columns.items() if len({*map(id, each)}) > 1}
        if not varying or not all(
            isinstance(x, np.generic) for each in varying.values() for x in each
        ):
            return
        n_rows = prod(grid_shape((*roles.rows, *roles.options)))
        n_points = 3 * n_rows + roles.source.size + _N_POINTS + _N_LADDERS * len(_RUNGS)
        count = min(len(periods), max(1, _MOST_AT_ONCE // n_points))
        for start in range(0, len(periods), count):
            part = slice(start := min(start, len(periods) - count), start + count)
            with suppress(SolverError):
                sign = self._test(first, {x: np.array(y[part]) for x, y in varying.items()}, count)
                for inputs in periods[part]:
                    self._signs.get(inputs, self.read, partial(float, sign))

    def _test(self, inputs: StepInputs, periods: Points, n_periods: int) -> float:
        """Test a sample, where `periods` has a column for each input that differs between those."""
        points = self._points(inputs, periods, n_periods)
        with np.errstate(all="ignore"):
            sign = self._sign(inputs, take(points, slice(0, None, n_periods)))
            inputs = {**inputs, SIGN: np.float64(sign)}
            [faults] = self._at([_FAULT], inputs, points)
            if faults[row := faults.argmin()] < len(self._tests):
                raise self._error(self._tests[faults[row]], inputs, take(points, [row]))
        return sign

    def _points(self, inputs: StepInputs, periods: Points, n_periods: int) -> Points:
        step, (positions, when, trials) = self._step, self._sample(n_periods)
        axes = {axis.name: axis for axis in step.observed + step.actions} | self._draws
        points = {name: axis.nodes(inputs).take(positions[name]) for name, axis in axes.items()}
        return points | {name: column.take(when) for name, column in periods.items()} | dict(trials)

    def _sign(self, inputs: StepInputs, points: Points) -> float:
        """Return whether utility mostly rises with the action, where that is feasible."""
        step, points = self._step, {**points, CONTINUATION: np.zeros(len(points[_SHARE]))}
        slopes, level, *holds = self._at(
            [_SLOPE, step.objective, *step.constraints], inputs, points
        )
        counts = np.ones(len(slopes), bool)
        for test in (np.isfinite(level), *holds):
            counts = narrower if (narrower := counts & (test != 0)).any() else counts
        return 1.0 if np.nansum(np.sign(slopes[counts])) >= 0 else -1.0

    def _positions(self, n_periods: int) -> tuple[Points, np.ndarray, Points]:
        """Return grid points that cover, in each period, the source's nodes and every row.

        Each row comes with every option at both ends of the source's grid, where limits differ
        most. The last points are ladders. Beside the positions come the period and the trials.
        """
        step, source = self._step, self._roles.source
        rows = (*self._roles.rows, *self._roles.options)
        n_rows, rng = prod(grid_shape(rows)), np.random.default_rng(0)
        ends = np.arange(2 * n_rows * n_periods)
        each = max(_N_POINTS, n_rows, source.size)
        inside = np.arange(each * n_periods)
        ladders = np.arange(_N_LADDERS * n_periods).repeat(len(_RUNGS) - 1)
        count, axes = len(inside) + len(ends), step.observed + step.actions
        # The ladders of a period stand on as many outcomes of each variable as they can.
        feet = np.zeros_like(ladders)
        for size in grid_shape(rows):
            feet = feet * size + rng.permutation(max(size, _N_LADDERS))[ladders % _N_LADDERS] % size
        same = np.concatenate([np.arange(count), ladders])
        positions = grid_positions(axes, rng.integers(prod(grid_shape(axes)), size=count)[same])
        index = np.concatenate([np.tile(rng.permutation(each), n_periods), ends, feet]) % n_rows
        along = (
            inside % each % source.size,
            -(2 * ends // len(ends)),
            np.where(ladders % 8 == 1, 0, -1),
        )
        positions |= grid_positions(rows, index) | {source.name: np.concatenate(along)}
        positions |= {x: rng.integers(y.size, size=len(same)) for x, y in self._draws.items()}
        trials = {
            _SHARE: rng.uniform(0.01, 0.99, len(same)),
            # The values to come are unknown, so those of either sign and any size are tried.
            _FUTURE: rng.choice([1.0, -1.0], len(same)) * 10 ** rng.uniform(-6, 12, len(same)),
            _RUNG: np.concatenate([np.zeros(count), np.resize(_RUNGS[:-1], len(ladders))]),
            TRIAL_SHARE: rng.uniform(-0.1, 1.1, len(same)).clip(0, 1),
        }
        when = np.concatenate([inside // each, ends // n_rows, ladders // _N_LADDERS]) % n_periods
        return positions, when, trials

    def _copy(self, symbols: Sequence[str], changes: Mapping[str, str]) -> dict[str, str]:
        """Return the name of each symbol where others stand in for some that it reads."""
        functions, names = copies(self._step, symbols, {CONTINUATION: _ZERO, **changes})
        self._step = extended(self._step, functions)
        self._copied += [names[symbol] for symbol in symbols]
        return names

    def _trials(self, at: Lookup) -> tuple[Any, ...]:
        """Return the values of `_TRIALS`."""
        low, high, resources = (at(self._middle[x]) for x in (LOW, HIGH, RESOURCES))
        chosen, rises = at(TIGHT[0]) + at(_SHARE) * (at(TIGHT[1]) - at(TIGHT[0])), at(SIGN) > 0
        part, rest = chosen - at(LOW), at(HIGH) - chosen
        from_low, from_high = low + (chosen - at(LOW)), high - (at(HIGH) - chosen)
        less = jnp.where(at(_RUNG) > 0, at(_RUNG) * jnp.maximum(resources, at(RESOURCES)), rest)
        return (
            chosen,
            jnp.where(rises, from_low, from_high),
            jnp.where(rises, from_high, from_low),
            jnp.where(rises, low + rest, high - part),
            less,
            less * (_RUNGS[1] / _RUNGS[0]),
        )

    def _first(self, at: Lookup) -> Any:
        """Return the number of the first test that fails, or that of all."""
        limits = jnp.array([at(x) for y in (LOW, HIGH) for x in (y, self._middle[y])])
        # Tiny resources would be lost in rounding at the other state.
        has_room = (
            jnp.minimum(at(RESOURCES), at(TIGHT[1]) - at(TIGHT[0])) > 1e-6 * jnp.abs(limits).max()
        )
        first = jnp.asarray(len(self._tests))
        for k, test in reversed(list(enumerate(self._tests))):
            first = jnp.where(test.holds(at) | (~has_room & (k >= 2)), first, k)
        return first

    def _of_budget(self) -> Iterator[_Test]:
        """Yield two tests for all points, and then others for those where the action has room."""
        roles, action, middle = self._roles, self._roles.action.name, self._middle
        yield _Test(
            lambda at: (
                ~(at(RESOURCES) >= 0)
                | jnp.isfinite(at(RESOURCES) + at(middle[HIGH]) - at(middle[LOW]))
            ),
            f"no constraint gives {action!r} a finite upper limit",
        )
        yield _Test(lambda at: ~jnp.isnan(at(RESOURCES)), f"the limits of {action!r} are NaN")
        here = self._copy([*roles.step.constraints, *_LOCAL[4:]], {action: _CHOSEN})

        def is_linear(at: Lookup) -> Any:
            low, high = (
                is_close(at(here[x]), at(y), _rounding(at))
                for x, y in zip(_LOCAL[4:], TIGHT, strict=True)
            )
            return low & high

        def test_of(symbol: str) -> _Test:
            is_free = not roles.reads(symbol, roles.action)
            fault = f"the constraint {roles.label(symbol)} is not linear in {action!r}"
            return _Test(lambda at: (at(here[symbol]) != 0) & (is_linear(at) | is_free), fault)

        yield from map(test_of, roles.step.constraints)

    def _of_form(self) -> Iterator[_Test]:
        roles, form = self._roles, self._roles.form
        here = self._copy([symbol for symbol, _ in form.demands], {roles.action.name: _CHOSEN})
        for symbol, fault in form.demands:
            yield _Test(lambda at, holds=here[symbol]: at(holds), fault)  # type: ignore[misc]
        if paid := [axis for axis in form.later if roles.reads(self._step.objective, axis)]:
            objective, moved = self._step.objective, {position_of(x): TRIAL_SHARE for x in paid}
            levels = [
                self._copy([objective], {roles.action.name: amount, **changes, **held})[objective]
                for amount, held in ((_CHOSEN, {}), (_OTHER, self._held))
                for changes in ({}, moved)
            ]

            def is_separable(at: Lookup) -> Any:
                a, b, c, d = map(at, levels)
                size = sum(jnp.abs(x) for x in (a, b, c, d))
                return is_close(a - b, c - d, 1e-11 * size) | ~jnp.isfinite(size)

            yield _Test(is_separable, f"'utility' is not additive in {paid[0].name!r}")

    def _of_utility(self) -> Iterator[_Test]:
        roles, objective = self._roles, self._step.objective
        action, source = roles.action.name, roles.source.name
        here = self._copy([objective, _SLOPE, WEIGHT], {action: _CHOSEN})
        eating = self._copy([objective], {action: _EATING, **self._held})[objective]
        total = self._copy([objective], {action: _CHOSEN, CONTINUATION: _FUTURE})[objective]
        other = self._copy([WEIGHT], {action: _OTHER, **self._held, CONTINUATION: _MORE})[WEIGHT]
        level, weight = here[objective], here[WEIGHT]
        self._level = level

        def is_of_consumption(at: Lookup) -> Any:
            return is_close(at(level), at(eating), 1e-7 * jnp.abs(at(here[_SLOPE])) * at(RESOURCES))

        def is_additive(at: Lookup) -> Any:
            size = jnp.abs(at(level)) + jnp.abs(at(_FUTURE))
            is_same = is_close(at(weight), at(other), 1e-12 * jnp.abs(at(weight)))
            return is_same & is_close(at(total), at(level) + at(weight) * at(_FUTURE), 1e-9 * size)

        fault = f"'utility' is not finite at every {action!r} that the constraints allow"
        yield _Test(lambda at: jnp.isfinite(at(level)), fault, True)
        if not roles.reads(objective, roles.source):
            fault = f"'utility' must be increasing in {action!r}, but mostly falls"
            yield _Test(lambda at: (at(SIGN) > 0) | is_of_consumption(at), fault, True)
        fault = (
            f"'utility' depends on {source!r} and {action!r} otherwise than through consumption, "
            "which is the action's distance from one of its limits"
        )
        yield _Test(is_of_consumption, fault, True)
        yield _Test(
            is_additive,
            f"{roles.label(objective)} is not utility plus a multiple of the continuation value, "
            f"with a factor that is free of {source!r} and {action!r}",
        )
        # Such laws take the action itself for savings.
        moving = (x for x in roles.motion if roles.reads(x, roles.action))
        if not all(roles.reads(x, y) for x in moving for y in roles.held):
            fault = f"the borrowing limit depends on {source!r}, the state that resources come from"
            yield _Test(lambda at: is_close(at(_CHOSEN), at(_SAVING), _rounding(at)), fault, True)
        yield from self._of_concavity()

    def _of_concavity(self) -> Iterator[_Test]:
        """Require that utility rises ever more slowly, with no jump, and has the user's inverse."""
        roles, (level, slope, curvature) = self._roles, UTILITY
        less, more = (
            self._copy(wanted, {CONSUMPTION: amount, **self._held})
            for wanted, amount in ((UTILITY, _LESS), (UTILITY[:2], _MORE))
        )

        def climbs(at: Lookup) -> Any:
            gain, step = at(more[level]) - at(less[level]), at(_MORE) - at(_LESS)
            steep, flat = at(less[slope]), at(more[slope])
            slack = 1e-7 * (jnp.abs(gain) + 1e-6 * jnp.abs(at(more[level])))
            holds = (flat * step - slack <= gain) & (gain <= steep * step + slack) & (flat >= 0)
            is_sated = (steep == 0) & (at(_RUNG) > _RUNGS[0])
            return (at(_RUNG) == 0) | (holds & ((flat < steep) | is_sated))

        def bends(at: Lookup) -> Any:
            is_concave = (at(less[slope]) > 0) & (at(less[curvature]) < 0)
            return (at(_RUNG) > 0) | is_concave | (at(less[slope]) == 0)

        fault = (
            "'utility' must be increasing, strictly concave and continuous in consumption, "
            "but is not at a consumption of {:g}"
        )
        yield _Test(climbs, fault, shown=(_MORE,))
        if (given := roles.step.inverse_marginal) is not None:
            changes = {MARGINAL_VALUE: less[slope], **self._held}
            found = self._copy([given], changes)[given]

            def inverts(at: Lookup) -> Any:
                is_off = jnp.abs(at(found) - at(_LESS)) > 1e-6 * at(_LESS) * (1 + 0.1 / at(_RUNG))
                return ~(is_off & (at(less[slope]) > 0))

            fault = (
                f"{roles.label(given)} gives {{:g}} for a marginal value of {{:g}}, but the "
                "inverse is {:g}. Correct it, or remove it: it is not needed"
            )
            yield _Test(inverts, fault, shown=(found, less[slope], _LESS))
        yield _Test(bends, "'utility' is not increasing and strictly concave in consumption")

    def _of_motion(self) -> Iterator[_Test]:
        roles, action, source = self._roles, self._roles.action.name, self._roles.source.name
        motion = [
            x for x in dict.fromkeys(roles.motion) if any(roles.reads(x, y) for y in roles.held)
        ]
        later = {position_of(axis): TRIAL_SHARE for axis in roles.form.later}
        slopes = {x.laws[axis.name]: roles.law_slopes[x] for x, axis in roles.moved.items()}
        named = [x for x in (roles.names.resources, roles.names.savings) if x is not None]
        read = [*motion, *named, *(slopes[x] for x in motion if x in slopes)]
        here = self._copy(read, {action: _CHOSEN, **later})
        saving = self._copy(motion, {action: _SAVING, **self._held, **later})

        def test_of(symbol: str) -> _Test:
            def agrees(at: Lookup) -> Any:
                one, other = at(here[symbol]), at(saving[symbol])
                slope = jnp.abs(at(here[slopes[symbol]])) if symbol in slopes else 0.0
                rounding = _rounding(at) + 1e-9 * jnp.abs(at(_SAVING))
                return jnp.all(is_close(one, other, 1e-9 * jnp.abs(other) + slope * rounding))

            fault = (
                f"{roles.label(symbol)} depends on {source!r} and {action!r} otherwise than "
                "through savings, which is the action's distance from its borrowing limit"
            )
            return _Test(agrees, fault, True)

        def is_left(at: Lookup) -> Any:
            resources, savings = (at(here[name]) for name in named)
            return is_close(resources - at(_CHOSEN), savings, 1e-9 * jnp.abs(resources))

        yield from map(test_of, motion)
        if len(named) == 2:
            yield _Test(is_left, f"{named[1]!r} is not {named[0]!r} minus {action!r}")

    def _at(self, symbols: Any, inputs: StepInputs, points: Points) -> list[np.ndarray]:
        count = len(points[_SHARE])
        found = self._kernels.evaluate(list(dict.fromkeys(symbols)), inputs, points, count)
        return [found[symbol] for symbol in symbols]

    def _error(self, test: _Test, inputs: StepInputs, point: Points) -> SolverError:
        """Return the error for a test that fails at one point."""
        roles, step = self._roles, self._roles.step
        symbols = [_CHOSEN, LOW, HIGH, self._level, *test.shown]
        chosen, low, high, level, *shown = (x[0] for x in self._at(symbols, inputs, point))
        if shown:
            return roles.refuse(test.fault.format(*shown))
        values = {axis.name: point[axis.name][0] for axis in step.observed + step.actions}
        values |= {roles.action.name: chosen} if np.isfinite(chosen) else {}
        place = ", ".join(f"{name}={value:g}" for name, value in values.items() if name[0] != "<")
        read = step.upstream([step.objective]) if np.isnan(level) and test.blames_limits else ()
        for function in (step.functions[x] for x in read if x in step.functions):
            for key, symbol in function.args.items():
                if symbol in inputs and has_nan(point.get(symbol, inputs[symbol])):
                    fault = f"the parameter {key!r} of {function.label!r} holds NaN"
                    return roles.refuse(f"{fault}, and the value is NaN, as at {place}")
        names = [roles.label(x) for x in step.constraints if roles.reads(x, roles.action)]
        if test.blames_limits and not roles.form.spent and (low != 0 or len(names) > 1):
            place += (
                f". There {' and '.join(names) or 'the budget'} let{'s' * (len(names) < 2)} "
                f"{roles.action.name!r} go from {low:g} to {high:g}. One end must be the least "
                "consumption and the other the borrowing limit"
            )
        fault = test.fault.replace(roles.action.name, roles.form.spent or roles.action.name)
        return roles.refuse(f"{fault}, as at {place}")


def _rounding(at: Lookup) -> Any:
    """Return by how much two actions may differ that are the same but for rounding."""
    return 1e-9 * (jnp.abs(at(LOW)) + jnp.abs(at(HIGH)))
