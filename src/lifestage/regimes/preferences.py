"""How the present and an uncertain future combine: Q = aggregator(utility, CE).

The certainty equivalent CE stands for the lottery over next period's regimes and states.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from lifestage.exceptions import RegimeInitializationError
from lifestage.problem import unit_of
from lifestage.regimes.declarations import is_function
from lifestage.regimes.mistakes import shown
from lifestage.regimes.signatures import arguments_of
from lifestage.spaces.interpolation import weigh

# Closer to zero, x ** exponent is so near 1 that a mean of such powers loses its digits.
_NEARLY_GEOMETRIC = 1e-4
# A power that underflows stays this large, so that only infinity has the power 0.
_LEAST_POWER = 1e-300
# The logarithm of a power that is close to overflowing.
_LARGEST_LOG = 600.0


def default_H(utility: float, E_next_V: float, discount_factor: float) -> Any:
    """Return utility plus the discounted future, of which a discount factor of 0 leaves none."""
    return utility + _discounted(discount_factor, E_next_V)


class KoopmansAggregator(ABC):
    """Combines `utility` and `CE` into the value of a choice. Further arguments resolve by name."""

    @abstractmethod
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Return the value of a choice."""


@dataclass(frozen=True)
class LinearAggregator(KoopmansAggregator):
    """Time-additive preferences."""

    def __call__(self, utility: float, CE: float, discount_factor: float) -> Any:
        """Return utility + discount_factor * CE."""
        return default_H(utility, CE, discount_factor)


@dataclass(frozen=True)
class CESAggregator(KoopmansAggregator):
    """A constant elasticity of substitution over time. With `PowerMean`, this is Epstein-Zin."""

    def __call__(
        self,
        utility: float,
        CE: float,
        discount_factor: float,
        intertemporal_elasticity_of_substitution: float,
    ) -> Any:
        """Return ((1 - β) u^ρ + β CE^ρ)^(1/ρ) with ρ = 1 - 1/elasticity, geometric at ρ = 0."""
        rho = 1.0 - jnp.divide(1.0, intertemporal_elasticity_of_substitution)
        # In units of utility, no power overflows because of the unit of money.
        is_unit = (utility > 0) & (utility < np.inf)
        unit = jnp.where(is_unit, utility, 1.0)
        own = jnp.where(is_unit, _to_power(1.0, rho), _power_of_no_unit(utility, rho))
        # Where the future's power would overflow, it leaves the present no weight.
        least = unit * jnp.exp(_LARGEST_LOG / jnp.minimum(rho, -0.5))
        is_swamped = is_unit & (CE > 0) & (least > CE) & (discount_factor > 0)
        unit, own = jnp.where(is_swamped, CE, unit), jnp.where(is_swamped, 0.0, own)
        now = weigh(jnp, 1.0 - discount_factor, own)
        # Plus infinity is the certainty equivalent of certain death, which leaves no future.
        later = weigh(jnp, discount_factor, _to_power(jnp.where(np.inf > CE, CE, unit) / unit, rho))
        later = jnp.where(np.inf == CE, 0.0, jnp.where(jnp.isnan(CE), CE, later))
        return unit * _from_power(now + later, rho)


class CertaintyEquivalent(ABC):
    """Reduces a lottery to one value. Subclass it for any rule that is no quasi-arithmetic mean."""

    @property
    def param_names(self) -> frozenset[str]:
        """The names of its parameters, which sit under `[regime]["certainty_equivalent"]`."""
        return frozenset()

    @abstractmethod
    def aggregate(self, values: Any, weights: Any, params: Mapping[str, Any]) -> Any:
        """Return the certainty equivalent of `values` with probabilities `weights`.

        Both hold the outcomes along their last axis.
        """


@dataclass(frozen=True)
class LinearExpectation(CertaintyEquivalent):
    """The expected value."""

    def aggregate(self, values: Any, weights: Any, params: Mapping[str, Any]) -> Any:
        """Return the weighted sum over the last axis."""
        return _expectation(values, weights)


@dataclass(frozen=True)
class QuasiArithmeticMean(CertaintyEquivalent):
    """inverse(E[transform(V)]). Both functions take `value`; other arguments are parameters."""

    transform: Callable[..., Any]
    inverse: Callable[..., Any]

    def __post_init__(self) -> None:
        for name, func in (("transform", self.transform), ("inverse", self.inverse)):
            if not (is_function(func) and "value" in arguments_of(func)):
                raise RegimeInitializationError(
                    f"`{name}` of QuasiArithmeticMean must be a function with an argument named "
                    f"`value`, such as `lambda value: jnp.log(value)`, not {shown(func)}."
                )

    @property
    def param_names(self) -> frozenset[str]:
        """The arguments of the two functions, other than `value`."""
        return frozenset({*arguments_of(self.transform), *arguments_of(self.inverse)} - {"value"})

    def aggregate(self, values: Any, weights: Any, params: Mapping[str, Any]) -> Any:
        """Return the mean over the last axis."""

        def apply(func: Callable[..., Any], value: Any) -> Any:
            given = {name: params[name] for name in arguments_of(func) if name in params}
            return func(**given, value=value)

        unit = unit_of([jnp.asarray(values, float)]) if is_power_mean(self) else 1.0
        terms = apply(self.transform, jnp.asarray(values) / unit)
        return unit * apply(self.inverse, _expectation(terms, weights))


class PowerMean(QuasiArithmeticMean):
    """E[V^(1 - risk_aversion)]^(1 / (1 - risk_aversion)) for positive V, geometric at 1."""

    def __init__(self) -> None:
        super().__init__(_power_transform, _power_inverse)

    def __repr__(self) -> str:
        return "PowerMean()"


def is_linear(rule: CertaintyEquivalent | None) -> bool:
    """Return whether `rule` is the plain expectation."""
    return rule is None or type(rule).aggregate is LinearExpectation.aggregate


def is_mean(rule: CertaintyEquivalent | None) -> bool:
    """Return whether the `transform` and `inverse` of `rule` say all there is to it."""
    return rule is not None and type(rule).aggregate is QuasiArithmeticMean.aggregate


def is_power_mean(rule: CertaintyEquivalent | None) -> bool:
    """Return whether `rule` is the mean of `PowerMean`, which scales with its values."""
    funcs = getattr(rule, "transform", None), getattr(rule, "inverse", None)
    return is_mean(rule) and funcs == (_power_transform, _power_inverse)


def into_unit(transform: Callable[..., Any], /, *, value: Any, unit: Any, **params: Any) -> Any:
    """Return the transform of a value that is measured in `unit`, a power of two."""
    return transform(value=value * (1.0 / unit), **params)


def out_of_unit(inverse: Callable[..., Any], /, *, value: Any, unit: Any, **params: Any) -> Any:
    """Invert `into_unit`."""
    return unit * inverse(value=value, **params)


def plain_form(func: Any) -> Callable[..., Any] | None:
    """Return the `Function.plain` form of an aggregator, if it has one."""
    return _plain_aggregate if type(func) is CESAggregator else None


def _plain_aggregate(utility: float, CE: float, discount_factor: float, **others: float) -> Any:
    [elasticity] = others.values()
    rho = 1.0 - jnp.divide(1.0, elasticity)
    # A mean rises with its exponent, so this lies above the geometric one.
    rho = jnp.where(jnp.abs(rho) < _NEARLY_GEOMETRIC, 10 * _NEARLY_GEOMETRIC, rho)
    return ((1.0 - discount_factor) * utility**rho + discount_factor * CE**rho) ** (1.0 / rho)


def _plain_transform(value: float, risk_aversion: float, unit: float) -> Any:
    return (value * (1.0 / unit)) ** (1.0 - risk_aversion)


def _plain_inverse(value: float, risk_aversion: float, unit: float) -> Any:
    exponent = 1.0 - risk_aversion
    return unit * value ** jnp.where(jnp.abs(exponent) < _NEARLY_GEOMETRIC, np.nan, 1.0 / exponent)


# The `Function.plain` forms of the two functions of `PowerMean`.
PLAIN_MEAN = _plain_transform, _plain_inverse


@jax.custom_jvp
def _discounted(factor: Any, future: Any) -> Any:
    return jnp.where(factor == 0, 0.0, factor * future)


@partial(_discounted.defjvp, symbolic_zeros=True)
def _discounted_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Give a factor of 0 its slope, which the `where` would hide."""
    factor, future = primals
    terms = (
        lambda move: move * jnp.where(jnp.isfinite(future), future, 0.0),
        lambda move: jnp.where(factor == 0, 0.0, factor * move),
    )
    found = [f(x) for f, x in zip(terms, tangents, strict=True) if not isinstance(x, SymbolicZero)]
    return _discounted(factor, future), sum(found[1:], found[0])


def _expectation(values: Any, weights: Any) -> Any:
    return weigh(jnp, jnp.asarray(weights), jnp.asarray(values)).sum(axis=-1)


def _power_transform(value: float, risk_aversion: float) -> Any:
    return _to_power(value, 1.0 - risk_aversion)


def _power_inverse(value: float, risk_aversion: float) -> Any:
    return _from_power(value, 1.0 - risk_aversion)


def _to_power(value: Any, exponent: Any) -> Any:
    """Return value ** exponent or, near exponent 0, the series of (that - 1) / exponent.

    Minus infinity, the mark of an infeasible state, stays. A zero, which takes the whole mean
    to zero unless the exponent is positive, gives plus infinity. An overflow gives NaN. Plus
    infinity adds nothing to a mean with a negative exponent, and so can be the value at death.
    """
    log = jnp.log(value)
    z = exponent * log
    series = log * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120)))))
    is_near = jnp.abs(exponent) < _NEARLY_GEOMETRIC
    power = jnp.where(is_near, jnp.where(value == 0, np.inf, series), jnp.exp(z))
    is_plain = (value > 0) & (value < np.inf)
    power = jnp.where(is_plain & (power == np.inf), np.nan, power)
    power = jnp.where(is_plain & ~is_near & (power < _LEAST_POWER), _LEAST_POWER, power)
    power = jnp.where(exponent == 1, _tilted(value, log, exponent - 1), power)
    return jnp.where(value == -np.inf, value, power)


def _power_of_no_unit(value: Any, exponent: Any) -> Any:
    """Return `_to_power` of a value that is not positive and finite, taking no power of it."""
    power = jnp.where((value == -np.inf) | (exponent == 1), value, np.nan)
    power = jnp.where(value == np.inf, _to_power(np.inf, exponent), power)
    return jnp.where(value == 0, _to_power(0.0, exponent), power)


def _from_power(mean: Any, exponent: Any) -> Any:
    """Invert `_to_power`. A mean that has underflowed gives NaN."""
    is_near = jnp.abs(exponent) < _NEARLY_GEOMETRIC
    z = exponent * mean
    series = mean * (1 - z * (1 / 2 - z * (1 / 3 - z * (1 / 4 - z * (1 / 5)))))
    far = jnp.log(mean) / jnp.where(is_near, 1.0, exponent)
    far = jnp.where((mean > 0) & (mean < 1e15 * _LEAST_POWER) & (exponent < 0), np.nan, far)
    value = jnp.exp(jnp.where(is_near, jnp.where(mean == np.inf, -np.inf, series), far))
    value = jnp.where(exponent == 1, _tilted(mean, jnp.log(mean), 1 - exponent), value)
    return jnp.where(mean == -np.inf, mean, value)


def _tilted(value: Any, log: Any, zero: Any) -> Any:
    """Return `value`, of any sign, with the slope that value ** (1 + zero) has in `zero`."""
    return value + zero * jnp.where(jnp.isfinite(log), value * log, 0.0)
