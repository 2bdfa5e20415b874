"""Make recursive preferences additive, by a power of the objective.

An aggregator with a constant elasticity of substitution, as that of Epstein and Zin, has a power p
for which H(u, CE) ** p / p is a function of u plus a multiple of CE ** p / p. That is maximised in
its place, and the value is turned back at the end. The power is read from the aggregator's slopes.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.problem import CONTINUATION, Function, LotteryRule, Mean, Step
from lifestage.solvers.derived import Lookup, derivatives, derive, extended, parts
from lifestage.solvers.endogenous.form import TRIAL_FUTURE, TRIAL_SHARE, Form, is_close

POWER, _WEIGHT = "<power of the aggregator>", "<weight of the future>"
_OBJECTIVE, _PRESENT, _HOLDS = "<additive objective>", "<present>", "<has one elasticity>"
# Closer to 0, a power has lost its digits. The series of (x ** p - 1) / p then takes its place.
_NEARLY_LOG = 1e-4


def with_power(step: Step) -> Step | None:
    """Return the Step that has `POWER`, if its objective is an aggregator of utility."""
    aggregator = step.functions.get(step.objective)
    if not aggregator or "utility" not in aggregator.args or not step.targets:
        return None
    utility = aggregator.args["utility"]

    def body(at: Lookup) -> tuple[Any, Any]:
        def aggregate(now: Any, later: Any) -> Any:
            return at(step.objective, {utility: now, CONTINUATION: later})

        def log_rate(later: Any) -> Any:
            _, of_later = derivatives(partial(aggregate, jnp.ones(())), later, 1)
            return jnp.log(of_later / derivatives(lambda x: aggregate(x, later), 1.0, 1)[1])

        power = 1 + derivatives(log_rate, 1.0, 1)[1]
        power = jnp.where(jnp.abs(power - 1) > 1e-9, power, 1.0)  # NaN is left to the conditions.
        level, slope = derivatives(partial(aggregate, jnp.ones(())), 1.0, 1)
        return power, slope * level ** (power - 1)

    function = derive(step, aggregator.label, [step.objective], body, [utility, CONTINUATION])
    return extended(step, parts(function, [POWER, _WEIGHT]))


def additive(form: Form) -> Form:
    """Return the form whose objective and certainty equivalent are raised to the power."""
    step = with_power(form.step)
    assert step is not None
    label, rule = step.functions[step.objective].label, step.certainty_equivalent

    def raised(at: Lookup, later: Any) -> Any:
        return _to_power(at(step.objective, {CONTINUATION: later}), at(POWER))

    def present(at: Lookup) -> Any:
        # Any future would do. Beside one whose power is tiny, the present keeps all its digits.
        power = at(POWER)
        later = jnp.where(
            jnp.abs(power) < _NEARLY_LOG, 1.0, jnp.exp(jnp.clip(-200 / power, -300, 300))
        )
        later = jax.lax.stop_gradient(later)
        return raised(at, later) - at(_WEIGHT) * _to_power(later, power)

    def holds(at: Lookup) -> Any:
        later = jnp.abs(at(TRIAL_FUTURE)) ** 0.1 * (0.1 + at(TRIAL_SHARE))
        now, future = present(at), at(_WEIGHT) * _to_power(later, at(POWER))
        return is_close(raised(at, later), now + future, 1e-9 * (jnp.abs(now) + jnp.abs(future)))

    reads = [step.objective, POWER, _WEIGHT]
    terms = {"present": _PRESENT, "weight": _WEIGHT, "future": CONTINUATION}
    functions = {
        **step.functions,
        _PRESENT: derive(step, label, reads, present, [CONTINUATION]),
        _HOLDS: derive(step, label, [*reads, TRIAL_FUTURE, TRIAL_SHARE], holds, [CONTINUATION]),
        _OBJECTIVE: Function(label, _sum, terms),
    }
    if isinstance(rule, LotteryRule):
        rule = LotteryRule(_raised(rule.aggregate))
    else:
        same = Function("the expectation", lambda value: value, {})
        rule = Mean(rule.transform if rule else same, _raised(rule.inverse if rule else same))
    fault = f"{label!r} is neither additive nor of a constant elasticity of substitution"
    note = f"a power of {label} is additive"
    changes = {"objective": _OBJECTIVE, "certainty_equivalent": rule, "inverse_marginal": None}
    return replace(form.rewritten(functions, [(_HOLDS, fault)], note, **changes), is_recursive=True)


def restored(value: Any, slope: Any, power: Any, resources: Any) -> tuple[Any, Any]:
    """Return the model's own value and its slope, from those of the additive form."""
    z = power * value
    series = value * (1 - z * (1 / 2 - z * (1 / 3 - z * (1 / 4 - z / 5))))
    is_near = jnp.abs(power) < _NEARLY_LOG
    log = jnp.where(is_near, series, jnp.log(z) / jnp.where(is_near, 1.0, power))
    # With nothing to consume the value is zero, whose power may be the mark of what is infeasible.
    lowest = jnp.where((resources == 0) & (power < _NEARLY_LOG), 0.0, -np.inf)
    own = jnp.where(value == -np.inf, lowest, jnp.where(power == 1, value, jnp.exp(log)))
    return own, jnp.where((power == 1) | (own == -np.inf), slope, slope * own ** (1 - power))


def _to_power(value: Any, power: Any) -> Any:
    """Return value ** power / power. Plus infinity is the value of a death that adds nothing."""
    log = jnp.log(value)
    z, is_near = power * log, jnp.abs(power) < _NEARLY_LOG
    series = log * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120))))
    found = jnp.where(value == 0, -np.inf, series)
    found = jnp.where(is_near, found, jnp.exp(z) / jnp.where(is_near, 1.0, power))
    return jnp.where(
        (power == 1) | (value == -np.inf), value, jnp.where(value == np.inf, 0.0, found)
    )


def _raised(function: Function) -> Function:
    def func(**given: Any) -> Any:
        power = given.pop("<power>")
        return _to_power(function.func(**given), power)

    return Function(function.label, func, {**function.args, "<power>": POWER})


def _sum(present: Any, weight: Any, future: Any) -> Any:
    return present + jnp.where(weight == 0, 0.0, weight * future)
