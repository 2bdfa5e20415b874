"""H, aggregators, certainty equivalents, taste shocks and conditions."""

import math
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pytest
from regimes_models import build, categories, discrete, end, first_values, lin, start, to, two

import lifestage as ls
from lifestage import exceptions

PSI = "intertemporal_elasticity_of_substitution"


def gamble(values=(1.0, 4.0, 9.0), chances=(0.5, 0.5), utility=2.0, **options):
    """Half the time a lottery over the first two values, and otherwise the third."""
    first = start(
        lambda: utility,
        transition=to("risky", "safe"),
        state_transitions={"d": ls.MarkovTransition(lambda: jnp.array(chances))},
    )
    risky = end(lambda d: jnp.array(values)[d], states={"d": discrete("low", "high")})
    return build({"start": first, "risky": risky, "safe": end(lambda: values[2])}, **options)


def test_h_takes_states_functions_and_parameters():
    def H(utility, E_next_V, patience, floor):
        return jnp.maximum(utility + patience * E_next_V, floor)

    first = start(
        lambda: 1.0,
        states={"kind": discrete("a", "b")},
        state_transitions={"kind": ls.fixed_transition("kind")},
        functions={"H": H, "patience": lambda kind, betas: betas[kind]},
    )
    solution = two(first, end(lambda: 10.0)).solve(
        params={"betas": np.array([0.1, 0.9]), "floor": 3}
    )
    assert solution[0]["start"].tolist() == [3, 10]


def test_a_model_level_h_needs_no_parameters_in_a_terminal_regime():
    model = two(start(), end(lambda: 10.0), functions={"H": lambda E_next_V, b: b * E_next_V})
    assert model.solve(params={"start": {"H": {"b": 0.5}}})[0]["start"] == 5.0


def test_no_discount_factor_leaves_nothing_of_an_infeasible_future():
    assert first_values(two(start(lambda: 2.0), end(lambda: -np.inf)), discount_factor=0.0) == 2.0


@pytest.mark.parametrize("key", ["H", "koopmans_aggregator"])
@pytest.mark.parametrize(
    "func",
    [lambda utility, CE, b: utility + b * CE, lambda utility, E_next_V, b: utility + b * E_next_V],
)
def test_h_and_the_aggregator_are_one_slot(key, func):
    old, new = gamble(functions={"H": func}), gamble(koopmans_aggregator=func)
    for model in (old, new):
        assert model.solve(params={"start": {key: {"b": 2.0}}})[0]["start"] == 2 + 2 * 5.75
    assert {"H", "koopmans_aggregator"} & set(old.get_params_template()["start"]) == {"H"}
    assert {"H", "koopmans_aggregator"} & set(new.get_params_template()["start"]) == {
        "koopmans_aggregator"
    }


def test_epstein_zin_against_a_hand_calculation():
    model = gamble(koopmans_aggregator=ls.CESAggregator(), certainty_equivalent=ls.PowerMean())
    template = model.get_params_template()["start"]
    assert template["certainty_equivalent"] == {"risk_aversion": "float"}
    assert list(template["koopmans_aggregator"]) == ["discount_factor", PSI]

    def value(gamma, psi):
        return first_values(model, discount_factor=0.75, risk_aversion=gamma, **{PSI: psi})

    # E[1/V] = 1/4 + 1/16 + 1/18 = 53/144, and E[sqrt V] = 1/4 + 2/4 + 3/2 = 9/4.
    assert value(2.0, 0.5) == pytest.approx(1 / (0.25 / 2 + 0.75 * 53 / 144), rel=1e-13)
    assert value(0.5, 2.0) == pytest.approx((0.25 * 2**0.5 + 0.75 * 9 / 4) ** 2, rel=1e-13)
    assert value(1.0, 1.0) == pytest.approx(2**0.25 * (4**0.25 * 3) ** 0.75, rel=1e-13)
    assert value(1, 1) == pytest.approx(value(1.0, 1.0), rel=1e-15)
    assert value(0.0, np.inf) == pytest.approx(0.25 * 2 + 0.75 * 5.75, rel=1e-13)


@pytest.mark.parametrize("gap", [1e-15, -1e-9, 9e-5, -2e-4, 0.01, 30.0])
def test_a_power_mean_keeps_its_digits_near_the_geometric_one(gap):
    power = 1 - Decimal(1 + gap)
    exact = (Decimal("0.25") * 2**power + Decimal("0.75") * 5000**power) ** (1 / power)
    mean = ls.PowerMean().aggregate(
        values=[2.0, 5000.0], weights=[0.25, 0.75], params={"risk_aversion": 1 + gap}
    )
    assert mean == pytest.approx(float(exact), rel=1e-11)


@pytest.mark.parametrize("gamma", [0.5, 1.0, 3.0])
def test_a_power_mean_at_zero_and_minus_infinity(gamma):
    def mean(values, chances):
        model = gamble(values, chances, utility=0.0, certainty_equivalent=ls.PowerMean())
        return first_values(model, risk_aversion=gamma)

    assert mean((-np.inf, 4.0, 4.0), (0.0, 1.0)) == pytest.approx(4.0)
    assert mean((-np.inf, 4.0, 4.0), (0.5, 0.5)) == -np.inf
    assert mean((0.0, 4.0, 4.0), (0.5, 0.5)) == pytest.approx(2.25 if gamma < 1 else 0.0)


@pytest.mark.parametrize("unit", [1e-9, 1e5, 1e9])
def test_a_power_mean_does_not_depend_on_the_unit(unit):
    model = gamble(
        np.array([1.0, 2.0, 3.0]) * unit, utility=0.0, certainty_equivalent=ls.PowerMean()
    )
    right = unit * (0.25 + 0.25 * 2.0**-59 + 0.5 * 3.0**-59) ** (-1 / 59)
    assert first_values(model, risk_aversion=60.0) == pytest.approx(right, rel=1e-13)
    values, params = [unit, 2 * unit, 3 * unit], {"risk_aversion": 60.0}
    assert ls.PowerMean().aggregate(values, [0.25, 0.25, 0.5], params) == pytest.approx(right)


@pytest.mark.parametrize("unit", [1e-9, 1e5])
def test_the_ces_aggregator_does_not_depend_on_the_unit(unit):
    right = unit * (0.25 + 0.75 * 2.0**-99) ** (-1 / 99)
    assert ls.CESAggregator()(unit, 2 * unit, 0.75, 0.01) == pytest.approx(right, rel=1e-13)


@pytest.mark.parametrize("values", [(-1.0, 4.0, 9.0), (1e-30, 1.0, 1e30)])
def test_a_power_mean_out_of_its_domain_or_range_is_reported(values):
    with pytest.raises(exceptions.InvalidValueFunctionError, match="certainty equivalent"):
        first_values(gamble(values, certainty_equivalent=ls.PowerMean()), risk_aversion=51.0)


def test_a_quasi_arithmetic_mean_with_a_parameter():
    rule = ls.QuasiArithmeticMean(
        transform=lambda value, theta: jnp.exp(-theta * value),
        inverse=lambda value, theta: -jnp.log(value) / theta,
    )
    expected = -2 * math.log(0.25 * math.exp(-0.5) + 0.25 * math.exp(-2) + 0.5 * math.exp(-4.5))
    assert rule.param_names == {"theta"}
    assert first_values(gamble(certainty_equivalent=rule), theta=0.5) == pytest.approx(2 + expected)


def test_any_other_certainty_equivalent_sees_the_joint_lottery():
    class MeanVariance(ls.CertaintyEquivalent):
        param_names = frozenset({"penalty"})

        def aggregate(self, *, values, weights, params):
            mean = (weights * values).sum(axis=-1)
            return mean - params["penalty"] * ((weights * values**2).sum(axis=-1) - mean**2)

    model = gamble(certainty_equivalent=MeanVariance())
    assert first_values(model, penalty=0.1) == pytest.approx(2 + 5.75 - 0.1 * (44.75 - 5.75**2))
    model = gamble((-np.inf, 4.0, 8.0), (0.0, 1.0), certainty_equivalent=MeanVariance())
    assert first_values(model, penalty=0.1) == pytest.approx(2 + 6 - 0.4)


def test_preferences_on_the_regime():
    first = start(
        lambda: 1.0,
        koopmans_aggregator=ls.LinearAggregator(),
        certainty_equivalent=ls.LinearExpectation(),
    )
    assert first_values(two(first, end(lambda: -4.0)), discount_factor=0.5) == -1.0


def test_taste_shocks_smooth_over_discrete_actions_after_the_continuous_maximum():
    first = start(
        lambda d, e, c: d + 2 * e - (c - 1) ** 2,
        actions={"c": lin(0, 2, 3), "d": discrete("a", "b"), "e": discrete("a", "b")},
        constraints={"not_both": lambda d, e: d + e < 2},
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )
    value = first_values(two(first), start={"taste_shocks": {"scale": 2}})
    assert value == pytest.approx(2 * math.log(1 + math.exp(0.5) + math.exp(1)))


Job = categories("off", "on")
c, job = ls.ref("c"), ls.ref("job")


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (c <= 2, [2, 2]),
        (np.float64(2.5) > c, [2, 2]),
        (c < ls.ref("cap"), [2, 2]),
        ((c != 4) & (c >= 1), [3, 3]),
        ((c == 0) | (job == Job.on), [0, 4]),
        (~(c > job), [0, 1]),
        (ls.implies(Job.off == job, c <= 1), [1, 4]),
        (ls.Condition.from_callable(lambda c, job, step=2: c <= step * job) | (c == 1), [1, 2]),
    ],
)
def test_conditions_are_constraints(condition, expected):
    first = start(
        lambda c, job, cap: c + 0 * job * cap,
        states={"job": ls.DiscreteGrid(Job)},
        state_transitions={"job": ls.fixed_transition("job")},
        actions={"c": lin(0, 4, 5)},
        constraints={"rule": condition},
    )
    assert first_values(two(first), cap=3.0).tolist() == expected


def test_a_condition_refuses_what_python_would_get_wrong():
    with pytest.raises(TypeError, match=r"\(a < b\) & \(b < c\)"):
        _ = 0 < c < 1
    with pytest.raises(TypeError, match="not with 'on'"):
        _ = job == "on"
    with pytest.raises(TypeError, match="from_callable"):
        _ = (c > 0) & (lambda c: c < 1)
