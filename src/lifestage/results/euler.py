"""How far a solution's choices are from satisfying the Euler equation.

The marginal value of savings is built from the next period's own choices, by the envelope
condition. It never reads the slopes that a solver stored, so it judges every method alike.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import numpy as np

from lifestage.exceptions import SolverError
from lifestage.kernels import Points
from lifestage.kernels.reference import crossed, integral_weights, mean_value
from lifestage.problem import CONTINUATION, MARGINAL_VALUE, Axis, LotteryRule, Mean, Step, Target
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.choices import Logit, actions_of
from lifestage.solvers.derived import extended, slope_of
from lifestage.solvers.egm import EGM, NEGM, names_of
from lifestage.solvers.endogenous.automatic import Automatic
from lifestage.solvers.endogenous.recursive import POWER
from lifestage.solvers.endogenous.roles import (
    CONSUMPTION,
    HIGH,
    LOW,
    SIGN,
    TIGHT,
    UTILITY,
    YIELD,
    Names,
)
from lifestage.solvers.endogenous.saver import Saver
from lifestage.solvers.endogenous.structure import Structure
from lifestage.solvers.endogenous.utility import INVERSE, TYPICAL
from lifestage.solvers.engine import Engine
from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.points import take, typed
from lifestage.solvers.policy_evaluation import discounts
from lifestage.solvers.transitions import outcomes

_REFUSAL = "There is no Euler equation in regime {regime!r}: {fault}."
_BLOCK = 4096
# The two functions of a mean, at a value of an outcome.
_TRANSFORM, _INVERSE, _OUTCOME = "<transform>", "<inverse of the transform>", "<outcome>"
# An action this close to a limit, as a share of the resources, is on it.
_BINDING = 1e-9


class EulerErrors:
    """The errors of one solution.

    Args:
        bound_step: Gives the `solve` phase of a regime, from the period and its name.
    """

    def __init__(self, bound_step: Callable[[int, str], BoundStep]) -> None:
        self._bound_step = cache(bound_step)
        self._checked: dict[tuple[int, str, str | None], tuple[Saver, BoundStep]] = {}

    def at(self, period: int, name: str, states: Points, count: int) -> np.ndarray:
        """Return log10 |1 - implied / chosen consumption|, or NaN where no equation holds."""
        bound, errors = self._bound_step(period, name), np.full(count, np.nan)
        with np.errstate(all="ignore"):
            for start in range(0, count, _BLOCK):
                rows = np.arange(start, min(start + _BLOCK, count))
                free, found = self._errors(bound, take(states, rows), len(rows))
                errors[rows[free]] = found
        return errors

    def on_grid(self, period: int, name: str) -> np.ndarray:
        """Return the errors at the grid states, each the worst over the integrated shocks."""
        bound = self._bound_step(period, name)
        errors = self.at(period, name, *crossed({}, 1, bound.step.observed, bound.inputs))
        return np.fmax.reduce(errors.reshape(*bound.step.shape, -1), axis=-1)

    def _errors(self, bound: BoundStep, states: Points, count: int) -> tuple[np.ndarray, Any]:
        """Return the rows in which the action is free to move either way, and their errors."""
        saver, own = self._saver(bound, None)
        action, sign = saver.roles.action, own.inputs[SIGN]
        best, points = bound.act(states, count)
        low, high = own.evaluate(TIGHT, points, count).values()
        is_interior = _is_interior(bound, action, points[action.name], low, high)
        free = np.flatnonzero(np.isfinite(best.values) & is_interior & bool(saver.roles.moved))
        if not free.size:
            return free, np.nan
        points, count = take(points, free), free.size
        eaten, base = _consumption(own, saver, points, count)
        wanted = -sign * self._future(own, points, count, action.name, ())
        rows = {axis.name: points[axis.name] for axis in saver.utility.states}
        inverse = own.with_inputs({TYPICAL: np.median(eaten)}, saver.utility)
        implied = inverse.evaluate(INVERSE[:1], rows | {MARGINAL_VALUE: wanted}, count)[INVERSE[0]]
        gap = np.where(wanted > 0, np.abs(implied - eaten) / (eaten + base), np.nan)
        return free, np.log10(np.maximum(gap, np.finfo(float).eps))

    def _future(
        self, bound: BoundStep, points: Points, count: int, along: str, passed: tuple[str, ...]
    ) -> np.ndarray:
        """Return the slope of the discounted continuation value in a state or an action."""
        step, own = bound.step, _sloped(bound, along)
        if isinstance(step.certainty_equivalent, LotteryRule) or along in step.upstream(
            step.chances
        ):
            fault = f"its certainty equivalent is no mean, or its probabilities read {along!r}"
            raise _refusal(step, fault)
        total, mean = np.zeros(count), np.zeros(count)
        for target in step.targets:
            laws = {axis.name: target.laws[axis.name] for axis in target.states}
            moved = [name for name, law in laws.items() if along in step.upstream([law])]
            slopes, scale = [_slope(laws[name]) for name in moved], [*filter(None, [target.scale])]
            weight, found = outcomes(own, target, [*laws.values(), *slopes, *scale], points, count)
            flat = {x: np.broadcast_to(y, weight.shape).ravel() for x, y in found.items()}
            states = {state: flat[law] for state, law in laws.items()}
            weight, factor = weight.flatten(), flat[target.scale] if target.scale else 1.0
            if step.certainty_equivalent and (rows := np.flatnonzero(weight)).size:
                ahead = self._ahead(bound, target)
                given = typed(ahead.step.states, take(states, rows))
                values = mean_value(
                    ahead.step, lambda _, *x, y=ahead: y.choose(*x), ahead.inputs, given, len(rows)
                )
                source = rows // (len(weight) // count)
                at = {
                    **take(points, source),
                    _OUTCOME: values * np.broadcast_to(factor, len(weight))[rows],
                }
                level, slope = own.evaluate(
                    [_TRANSFORM, _slope(_TRANSFORM)], at, len(rows)
                ).values()
                mean += np.bincount(source, weight[rows] * level, count)
                weight[rows] *= slope
            for name, slope in zip(moved, slopes, strict=True):
                terms = np.where(weight == 0, 0.0, weight * factor * flat[slope])
                if (rows := np.flatnonzero(terms)).size:
                    terms[rows] *= self._marginal(bound, target, name, take(states, rows), passed)
                total += terms.reshape(count, -1).sum(axis=1)
        if step.certainty_equivalent:
            total *= own.evaluate([_slope(_INVERSE)], {**points, _OUTCOME: mean}, count)[
                _slope(_INVERSE)
            ]
        return total * discounts(bound, {**points, CONTINUATION: np.zeros(count)}, count)

    def _ahead(self, source: BoundStep, target: Target) -> BoundStep:
        return self._bound_step(source.engine.problem.arrival(source.period, target), target.name)

    def _marginal(
        self, source: BoundStep, target: Target, state: str, states: Points, passed: tuple[str, ...]
    ) -> np.ndarray:
        """Return the slope of a target's value in one state, given its own choices there."""
        bound = self._ahead(source, target)
        step, count = bound.step, len(states[state])
        points, size = crossed(typed(step.states, states), count, step.integrated, bound.inputs)
        choice = bound.choose(points, size)
        chances = np.where(np.isfinite(choice.values), 1.0, np.nan)
        if step.taste_scale is not None:
            chances = Logit.of(step, bound.inputs.__getitem__).probabilities(choice.values)
        points = {name: np.repeat(column, chances.shape[1]) for name, column in points.items()}
        points |= actions_of(step.actions, bound.inputs, jax.tree.map(np.ravel, choice))
        if _spends(step, state):
            saver, own = self._saver(bound, state)
            points[CONSUMPTION] = _consumption(own, saver, points, chances.size)[0]
            slopes = np.multiply(*own.evaluate([UTILITY[1], YIELD], points, chances.size).values())
            if saver.roles.form.is_recursive:
                slopes *= choice.values.ravel() ** (
                    1 - own.evaluate([POWER], points, chances.size)[POWER]
                )
            if (
                saver.roles.form.loose
            ):  # Where such a limit binds, marginal utility is not the slope.
                base, tight = (
                    own.evaluate(x, points, chances.size).values() for x in ((LOW, HIGH), TIGHT)
                )
                for first, limit in zip(base, tight, strict=True):
                    slopes[
                        (limit != first)
                        & np.isclose(points[saver.roles.action.name], limit, 1e-9, 0)
                    ] = np.nan
        elif step.name in passed:
            raise _refusal(step, f"{state!r} is carried on without ever being consumed")
        else:
            symbol, alone = _slope(step.objective), {**points, CONTINUATION: np.zeros(chances.size)}
            slopes = _sloped(bound, state).evaluate([symbol], alone, chances.size)[symbol]
            if step.targets:
                passed = *passed, step.name
                slopes = slopes + self._future(bound, points, chances.size, state, passed)
        weighted = np.where(chances == 0, 0.0, chances * slopes.reshape(chances.shape)).sum(axis=1)
        return weighted.reshape(count, -1) @ integral_weights(step.integrals, bound.inputs)

    def _saver(self, bound: BoundStep, state: str | None) -> tuple[Saver, BoundStep]:
        """Return a Step's roles once its conditions are tested, and the Step with their symbols."""
        key = bound.period, bound.step.name, state
        if key not in self._checked:
            structure = bound.engine.derived(bound.step, _structure, state, bound.engine)
            method = bound.engine.method(bound.step)
            is_solved = isinstance(method, Automatic) and method.grid(bound.inputs) is not None
            saver = structure.saver(
                bound.inputs, is_solved=is_solved and method.state == structure.roles.source.name
            )
            sign = np.float64(saver.conditions.sign(bound.inputs))
            self._checked[key] = saver, bound.with_inputs({SIGN: sign}, saver.roles.step)
        return self._checked[key]


def _structure(step: Step, state: str | None, engine: Engine) -> Structure:
    return Structure(engine.context(step), _names(step, state), None)


def _sloped(bound: BoundStep, along: str) -> BoundStep:
    """Return the Step in which the objective and the laws have their slopes in `along`."""
    return replace(bound, step=bound.engine.derived(bound.step, _with_slopes, along))


def _with_slopes(step: Step, along: str) -> Step:
    laws = [law for target in step.targets for law in target.laws.values()]
    functions = {_slope(x): slope_of(step, x, along) for x in [step.objective, *laws]}
    if isinstance(rule := step.certainty_equivalent, Mean):
        for symbol, part in ((_TRANSFORM, rule.transform), (_INVERSE, rule.inverse)):
            functions[symbol] = replace(part, args={**part.args, "value": _OUTCOME})
            functions[_slope(symbol)] = slope_of(extended(step, functions), symbol, _OUTCOME)
    return extended(step, functions)


def _spends(step: Step, state: str) -> bool:
    """Return whether `state` limits a continuous action."""
    bounding = [*step.constraints, *filter(None, [_names(step, state).resources])]
    return any(not a.is_discrete for a in step.actions) and state in step.upstream(bounding)


def _is_interior(bound: BoundStep, action: Axis, chosen: Any, low: Any, high: Any) -> np.ndarray:
    """Return where the solver was free to move the action either way."""
    margin, solver = _BINDING * (high - low), bound.step.solver or GridSearch()
    is_inside = (chosen > low + margin) & (chosen < high - margin)
    if not isinstance(solver, GridSearch):
        return is_inside
    nodes = action.nodes(bound.inputs)
    is_inside &= (chosen > nodes[0]) & (chosen < nodes[-1])
    if solver.refine:
        return is_inside
    below, above = (nodes.take(np.searchsorted(nodes, chosen) + k, mode="clip") for k in (-1, 1))
    return is_inside & (below >= low) & (above <= high)


def _names(step: Step, state: str | None) -> Names:
    solver = step.solver.inner if isinstance(step.solver, NEGM) else step.solver
    names = names_of(solver) if isinstance(solver, EGM) else Names()
    return names._replace(state=state or names.state, refusal=_REFUSAL)


def _consumption(
    own: BoundStep, saver: Saver, points: Points, count: int
) -> tuple[np.ndarray, Any]:
    """Return consumption above its least feasible amount, and that amount if it is known."""
    low, high = own.evaluate([LOW, HIGH], points, count).values()
    action = points[saver.roles.action.name]
    return (action - low, low.clip(min=0)) if own.inputs[SIGN] > 0 else (high - action, 0.0)


def _slope(symbol: str) -> str:
    return f"<slope of {symbol}>"


def _refusal(step: Step, fault: str) -> SolverError:
    return SolverError(_REFUSAL.format(regime=step.name, fault=fault))
