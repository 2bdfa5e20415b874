"""Utility as a function of consumption, and the inverse of its slope."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.problem import MARGINAL_VALUE, Function, Step
from lifestage.solvers.derived import Lookup, derivatives, extended, parts, with_slope_of
from lifestage.solvers.endogenous.roles import Felicity, Roles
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
# A `Local` shape gives utility to about 1e-12 within this share of risk tolerance.
NEAR = 1e-3


class Local(NamedTuple):
    """Utility around one consumption, as if risk tolerance were linear.

    It is for CRRA, CARA and Stone-Geary utility. The last three entries are those of `SHAPE`.
    """

    consumption: Any
    level: Any
    slope: Any
    tolerance: Any
    exponent: Any

    def inverse(self, wanted: Any) -> tuple[Any, Any]:
        """Return the entries of `INVERSE` for a marginal utility."""
        found = _hyperbolic_inverse(wanted, self.consumption, self[2:])
        return _within_limits(found, wanted), self._level(jnp.log(self.slope / wanted))

    def near(self, consumption: Any) -> tuple[Any, Any]:
        """Return utility and its slope at a consumption that is `NEAR`."""
        step = (consumption - self.consumption) / self.tolerance
        bent = self.exponent * step
        log = step * (1 - bent * (1 / 2 - bent * (1 / 3 - bent / 4)))
        return self._level(log), self.slope * jnp.exp(-log)

    def _level(self, log: Any) -> Any:
        """Return utility where its slope has fallen by a logarithm."""
        power = self.exponent - 1
        x = power * log
        series = log * (1 + x * (1 / 2 + x * (1 / 6 + x / 24)))
        gain = jnp.where(jnp.abs(x) < 1e-3, series, (jnp.exp(x) - 1) / power)
        return self.level + self.slope * self.tolerance * jnp.where(power == 0, log, gain)


def utility_step(roles: Roles) -> Step:
    """Return the Step that has `SHAPE` and `INVERSE`, and no axis for the source."""
    given = roles.step.inverse_marginal

    def shape(at: Lookup, level: Felicity) -> tuple[Any, ...]:
        return local_shape(level, at(TYPICAL), level.unknown_starts)[0][2:]

    def inverse(at: Lookup, level: Felicity) -> tuple[Any, ...]:
        guess = None if given is None else at(given)
        return _inverse(level, at(MARGINAL_VALUE), guess, at(TYPICAL), *map(at, SHAPE))

    reads = [MARGINAL_VALUE, TYPICAL, *SHAPE, *filter(None, [given])]
    functions: dict[str, Function] = roles.at_reference()
    functions |= parts(roles.of_utility([TYPICAL], shape), SHAPE)
    functions |= parts(roles.of_utility(reads, inverse), INVERSE)
    states = (*roles.rows, *roles.options)
    return extended(roles.step, functions, states=states, actions=(), integrals=())


def local_shape(
    level: Felicity, consumption: Any, starts: Sequence[Any]
) -> tuple[Local, Callable[[Any], tuple[Any, ...]]]:
    """Return utility around a consumption, and what gives the roots' starts at one nearby."""
    (utility, first, second, third), starts_at = _expanded(level, consumption, starts, 3)
    shape = first, -first / second, first * third / second**2 - 1
    return Local(consumption, utility, *shape), starts_at


def exponent_of(first: Any, second: Any, third: Any) -> Any:
    """Return the k for which `first ** -k` is locally straight, within a range that is safe."""
    with np.errstate(all="ignore"):
        return safe_exponent(first * third / second**2 - 1)


def safe_exponent(exponent: Any) -> Any:
    """Return an exponent whose powers neither overflow nor lose all their digits."""
    return namespace(exponent).clip(exponent, 1e-3, 10.0)


def _inverse(
    level: Felicity, wanted: Any, guess: Any, typical: Any, *shape: Any
) -> tuple[Any, Any]:
    """Return the consumption whose marginal utility is `wanted`, and its utility."""
    _, tolerance, exponent = shape
    guess = _hyperbolic_inverse(wanted, typical, shape) if guess is None else guess
    is_plain, guess = (wanted > 0) & (wanted < np.inf), _within_limits(guess, wanted)
    if level.unknown_starts:  # With a root inside, the guess is seldom right and costly to test.
        is_wrong = is_plain
    else:
        utility, slope = derivatives(level, guess, 1)
        # Risk tolerance turns a gap in the slope into one in consumption.
        gap, there = jnp.abs(slope - wanted), jnp.abs(tolerance + exponent * (guess - typical))
        is_close = gap * there <= slope * (_PRECISION * guess + 1e-14 * typical)
        is_close = (is_close & (gap <= 1e-4 * wanted)) | ((guess == 0) & (slope <= wanted))
        is_wrong = is_plain & ~is_close
    root, at_root = _root(level, wanted, guess, typical, is_wrong)
    found = jax.lax.stop_gradient(jnp.where(is_wrong, root, guess))
    at_limit = is_wrong & ((root == 0) | (root == np.inf))
    if level.unknown_starts:
        utility = jnp.where(is_plain & ~at_limit, at_root, level(found))
    else:
        utility = jnp.where(is_wrong, jnp.where(at_limit, level(root), at_root), utility)
    # However it was found, it moves as a Newton step from there would.
    _, slope, curvature = derivatives(level, found, 2)
    is_inside = is_plain & (found > 0) & (found < np.inf)
    step = jnp.where(is_inside, (wanted - slope) * jax.lax.stop_gradient(1 / curvature), 0.0)
    found = with_slope_of(found, step)
    return found, with_slope_of(jax.lax.stop_gradient(utility), level(found))


def _expanded(
    level: Felicity, consumption: Any, starts: Sequence[Any], order: int
) -> tuple[tuple[Any, ...], Callable[[Any], tuple[Any, ...]]]:
    """Return utility with its derivatives, and what gives the roots at a consumption nearby."""
    found = derivatives(lambda x: level.with_roots(x, starts), consumption, order)
    utility, *roots = zip(*found, strict=True)
    return utility, lambda other: tuple(x[0] + x[1] * (other - consumption) for x in roots)


def _within_limits(consumption: Any, wanted: Any) -> Any:
    is_plain = (wanted > 0) & (wanted < np.inf)
    return jnp.where(is_plain, jnp.maximum(consumption, 0.0), jnp.where(wanted > 0, 0.0, np.inf))


def _hyperbolic_inverse(wanted: Any, typical: Any, shape: Iterable[Any]) -> Any:
    """Return the inverse if risk tolerance is linear, as for CRRA, CARA and Stone-Geary utility."""
    slope, tolerance, exponent = shape
    log, scale = jnp.log(slope / wanted), tolerance / exponent
    offset = jnp.where(jnp.abs(typical - scale) < 1e-12 * typical, 0.0, typical - scale)
    power = offset + scale * jnp.exp(exponent * log)
    return jnp.where(jnp.abs(exponent) < 1e-9, typical + tolerance * log, power)


def _root(level: Felicity, wanted: Any, guess: Any, typical: Any, needed: Any) -> tuple[Any, Any]:
    """Return the root and its utility, by Newton steps in logarithms.

    It bisects if one leaves the bracket or gains too little.
    """
    reach = np.log(_FAR)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, consumption, _, low, high, last, count, starts = state
        (utility, slope, curvature), starts_at = _expanded(level, consumption, starts, 2)
        # Beyond satiation, or where it underflows, the slope may be zero or less.
        low, high = jnp.where(slope > wanted, x, low), jnp.where(slope > wanted, high, x)
        step = jnp.log(wanted / slope) * slope / (curvature * consumption)
        is_safe = (low <= x + step) & (x + step <= high) & (jnp.abs(step) <= last / 2)
        new = jnp.where(is_safe, x + step, (low + high) / 2)
        following = typical * jnp.exp(new)
        utility += (following - consumption) * (slope + wanted) / 2
        # A Newton step leaves an error of about its square.
        last = jnp.where(is_safe & (step**2 < _PRECISION / 100), 0.0, jnp.abs(new - x))
        return new, following, utility, low, high, last, count + 1, starts_at(following)

    log = jnp.log(guess / typical)
    start = jnp.where(needed & (jnp.abs(log) < np.inf), jnp.clip(log, 1 - reach, reach - 1), 0.0)
    state = start, typical * jnp.exp(start), 0.0, -reach, reach, jnp.where(needed, 2 * reach, 0.0)
    x, found, utility, *_ = jax.lax.while_loop(
        lambda x: (x[5] > _PRECISION) & (x[6] < _MOST_STEPS),
        advance,
        (*state, 0, level.unknown_starts),
    )
    return jnp.where(jnp.abs(x) < reach - 1e-6, found, jnp.where(x > 0, np.inf, 0.0)), utility
