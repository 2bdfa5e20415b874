"""Utility as a function of consumption, and the inverse of its slope."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.problem import MARGINAL_VALUE, Function, Step
from lifestage.solvers.derived import Lookup, derivatives, extended, parts, with_slope_of
from lifestage.solvers.endogenous.roles import Roles
from lifestage.spaces.arguments import namespace

# An input: a typical consumption, near which the shape of utility is taken.
TYPICAL = "<typical consumption>"
# There: marginal utility; minus that over the curvature, which is risk tolerance; and the slope of
# risk tolerance, which is 1 over constant relative risk aversion.
SHAPE = ("<typical marginal utility>", "<risk tolerance>", "<slope of risk tolerance>")
# The consumption whose marginal utility is `MARGINAL_VALUE`, and its utility. It is zero or
# infinity where no consumption has so high or so low a slope.
INVERSE = ("<inverse of marginal utility>", "<its utility>")

# Consumption this many times the typical amount stands for infinity, or its inverse for zero.
_FAR = 1e14
_PRECISION = 1e-11
_MOST_STEPS = 200


def utility_step(roles: Roles) -> Step:
    """Return the Step that has `SHAPE` and `INVERSE`, and no axis for the source."""
    given = roles.step.inverse_marginal

    def shape(at: Lookup, level: Callable[[Any], Any]) -> tuple[Any, ...]:
        _, first, second, third = derivatives(level, at(TYPICAL), 3)
        return first, -first / second, first * third / second**2 - 1

    def inverse(at: Lookup, level: Callable[[Any], Any]) -> tuple[Any, ...]:
        guess = None if given is None else at(given)
        return _inverse(level, at(MARGINAL_VALUE), guess, at(TYPICAL), *map(at, SHAPE))

    reads = [MARGINAL_VALUE, TYPICAL, *SHAPE, *filter(None, [given])]
    functions: dict[str, Function] = roles.at_reference()
    functions |= parts(roles.of_utility([TYPICAL], shape), SHAPE)
    functions |= parts(roles.of_utility(reads, inverse), INVERSE)
    states = (*roles.rows, *roles.options)
    return extended(roles.step, functions, states=states, actions=(), integrals=())


def exponent_of(first: Any, second: Any, third: Any) -> Any:
    """Return the k for which `first ** -k` is locally straight, within a range that is safe."""
    with np.errstate(all="ignore"):
        return safe_exponent(first * third / second**2 - 1)


def safe_exponent(exponent: Any) -> Any:
    """Return an exponent whose powers neither overflow nor lose all their digits."""
    return namespace(exponent).clip(exponent, 1e-3, 10.0)


def _inverse(
    level: Callable[[Any], Any], wanted: Any, guess: Any, typical: Any, *shape: Any
) -> tuple[Any, Any]:
    """Return the consumption whose marginal utility is `wanted`, and its utility."""
    _, tolerance, exponent = shape
    guess = _hyperbolic_inverse(wanted, typical, shape) if guess is None else guess
    is_plain = (wanted > 0) & (wanted < np.inf)
    guess = jnp.where(is_plain, jnp.maximum(guess, 0.0), jnp.where(wanted > 0, 0.0, np.inf))
    utility, slope = derivatives(level, guess, 1)
    # Risk tolerance turns a gap in the slope into one in consumption.
    gap, there = jnp.abs(slope - wanted), jnp.abs(tolerance + exponent * (guess - typical))
    is_close = gap * there <= slope * (_PRECISION * guess + 1e-14 * typical)
    is_close = (is_close & (gap <= 1e-4 * wanted)) | ((guess == 0) & (slope <= wanted))
    is_wrong = is_plain & ~is_close
    root = _root(level, wanted, guess, typical, is_wrong)
    found = jax.lax.stop_gradient(jnp.where(is_wrong, root, guess))
    # However it was found, it moves as a Newton step from there would.
    _, slope, curvature = derivatives(level, found, 2)
    is_inside = is_plain & (found > 0) & (found < np.inf)
    step = jnp.where(is_inside, (wanted - slope) * jax.lax.stop_gradient(1 / curvature), 0.0)
    found = with_slope_of(found, step)
    return found, with_slope_of(jnp.where(is_wrong, level(root), utility), level(found))


def _hyperbolic_inverse(wanted: Any, typical: Any, shape: Iterable[Any]) -> Any:
    """Return the inverse if risk tolerance is linear, as for CRRA, CARA and Stone-Geary utility."""
    slope, tolerance, exponent = shape
    log, scale = jnp.log(slope / wanted), tolerance / exponent
    offset = jnp.where(jnp.abs(typical - scale) < 1e-12 * typical, 0.0, typical - scale)
    power = offset + scale * jnp.exp(exponent * log)
    return jnp.where(jnp.abs(exponent) < 1e-9, typical + tolerance * log, power)


def _root(level: Callable[[Any], Any], wanted: Any, guess: Any, typical: Any, needed: Any) -> Any:
    """Take Newton steps in logarithms. Bisect if one leaves the bracket or gains too little."""
    reach = np.log(_FAR)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, low, high, last, count = state
        consumption = typical * jnp.exp(x)
        _, slope, curvature = derivatives(level, consumption, 2)
        # Beyond satiation, or where it underflows, the slope may be zero or less.
        low, high = jnp.where(slope > wanted, x, low), jnp.where(slope > wanted, high, x)
        step = jnp.log(wanted / slope) * slope / (curvature * consumption)
        is_safe = (low <= x + step) & (x + step <= high) & (jnp.abs(step) <= last / 2)
        new = jnp.where(is_safe, x + step, (low + high) / 2)
        # A Newton step leaves an error of about its square.
        return (
            new,
            low,
            high,
            jnp.where(is_safe & (step**2 < _PRECISION / 100), 0.0, jnp.abs(new - x)),
            count + 1,
        )

    log = jnp.log(guess / typical)
    start = jnp.where(jnp.abs(log) < np.inf, jnp.clip(log, 1 - reach, reach - 1), 0.0)
    state = jnp.where(needed, start, 0.0), -reach, reach, jnp.where(needed, 2 * reach, 0.0), 0
    x = jax.lax.while_loop(lambda x: (x[3] > _PRECISION) & (x[4] < _MOST_STEPS), advance, state)[0]
    return jnp.where(jnp.abs(x) < reach - 1e-6, typical * jnp.exp(x), jnp.where(x > 0, np.inf, 0.0))
