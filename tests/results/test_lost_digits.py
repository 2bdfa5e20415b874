"""Choices that rounding or underflow decides get a warning, where no slope shows it."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import categories, dense_below, life

import lifestage as ls
from lifestage.exceptions import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error::lifestage.exceptions.AccuracyWarning")

PATIENT = {"discount_factor": 0.95}


def saver(utility, unit, n_periods=5, **options):
    assets = dense_below(0, 30 * unit, 40)
    return life(
        n_periods,
        states={"a": assets, "z": ls.RouwenhorstAR1Process(n_points=3, rho=0.9, sigma=0.15, mu=0)},
        actions={"s": assets},
        state_transitions={"a": lambda s: s},
        functions={"c": lambda a, z, s: 1.03 * a + unit * jnp.exp(z) - s, "utility": utility},
        constraints={"eats": lambda c: c > 0},
        **options,
    )


@pytest.mark.parametrize(
    "utility",
    [lambda c: -(c**-70.0), lambda c: -jnp.exp(-0.02 * c), lambda c: -jnp.exp(-2 * c)],
    ids=["power", "exponential", "zero throughout"],
)
def test_utility_that_underflows_in_dollars(utility):
    assert saver(utility, 1.0).solve(params=PATIENT)[0]["alive"].max() < 0
    with pytest.warns(AccuracyWarning, match="cannot tell the choices apart"):
        saver(utility, 5e4).solve(params=PATIENT)


def test_a_job_search_with_no_continuous_variable():
    """McCall (1970). With the constant, all utilities round to 0.25 and no offer is taken."""
    binary = ls.DiscreteGrid(categories("answer", 2))
    model = life(
        None,
        states={"offer": ls.DiscreteGrid(categories("wage", 10)), "hired": binary},
        actions={"accept": binary},
        state_transitions={
            "hired": lambda works: works,
            "offer": ls.MarkovTransition(
                lambda offer, works: jnp.where(works == 1, jnp.arange(10) == offer, 0.1)
            ),
        },
        functions={
            "works": lambda hired, accept: jnp.maximum(hired, accept),
            "c": lambda offer, works: 1e4 * jnp.where(works == 1, offer + 1, 3),
            "utility": lambda c, one: (c**-4.0 - one) / -4,
        },
    )
    policy = model.solve(params=PATIENT | {"one": 0.0}).policy(offer=np.arange(10), hired=0)
    assert policy["accept"].tolist() == [0] * 5 + [1] * 5
    with pytest.warns(AccuracyWarning, match="cannot tell the choices apart.*constant"):
        model.solve(params=PATIENT | {"one": 1.0})


def test_a_low_elasticity_in_dollars_gives_the_savings_of_any_other_unit():
    """The first guess of V is far below utility, and its power once overflowed."""
    tastes = {"risk_aversion": 60.0, "intertemporal_elasticity_of_substitution": 0.02}
    options = {"koopmans_aggregator": ls.CESAggregator(), "certainty_equivalent": ls.PowerMean()}
    plain, dollars = (
        saver(lambda c: c, unit, None, **options).solve(params=PATIENT | tastes)[0]["alive"] / unit
        for unit in (1.0, 1e5)
    )
    np.testing.assert_allclose(dollars, plain, rtol=1e-6)
