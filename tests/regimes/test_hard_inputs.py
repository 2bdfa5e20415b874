"""Inputs that break other tools. The saver has u = log c, c <= m and m' = m - c + 1."""

import jax.numpy as jnp
import numpy as np
import pytest
from regimes_models import build, discrete, end, first_values, lin, panel, start, to, two

import lifestage as ls
from lifestage import exceptions

NO_DISCOUNT = {"discount_factor": 1.0}


def saver(limit=lambda c, m: c <= m, least=0.25):
    cash = {"m": lin(0.25, 4, 16)}
    first = start(
        lambda c: jnp.log(c),
        states=cash,
        actions={"c": lin(least, 4, round((4 - least) * 4) + 1)},
        state_transitions={"m": lambda m, c: m - c + 1},
        constraints={"limit": limit},
    )
    return two(first, end(lambda m: jnp.log(m), states=cash))


@pytest.mark.parametrize("limit", [lambda c, m: c <= m, lambda next_m: next_m >= 1])
def test_the_kink_and_the_value_where_the_limit_binds(limit):
    first = panel(saver(limit), NO_DISCOUNT, m=[0.5, 1.0, 3.0]).query("period == 0")
    assert first["c"].tolist() == [0.5, 1.0, 2.0]
    assert first_values(saver(limit))[1] == pytest.approx(-0.693147, abs=1e-6)


def test_a_consumption_grid_with_zero_solves_without_nan():
    def crra(c, gamma):
        return c ** (1 - gamma) / (1 - gamma)

    cake = {
        "states": {"m": lin(0, 2, 3)},
        "actions": {"c": lin(0, 2, 3)},
        "constraints": {"limit": lambda c, m: c <= m},
    }
    model = two(start(crra, state_transitions={"m": lambda m, c: m - c}, **cake), end(crra, **cake))
    solution = model.solve(params={"discount_factor": 1.0, "gamma": 3.0})
    assert solution[1]["end"].tolist() == [-np.inf, -0.5, -0.125]
    assert solution[0]["start"].tolist() == [-np.inf, -np.inf, -1.0]


@pytest.mark.parametrize(
    ("gap", "value", "chances"), [(1.0, 1001.0, [0, 1]), (0.0, 1000.006931, [0.5, 0.5])]
)
def test_small_taste_shocks(gap, value, chances):
    first = start(
        lambda d, gap: 1000 + gap * d,
        actions={"d": discrete("a", "b")},
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )
    solution = two(first).solve(params={**NO_DISCOUNT, "gap": gap, "scale": 0.01})
    assert solution[0]["start"] == pytest.approx(value, abs=1e-6)
    assert np.asarray(solution.choice_probabilities("start")) == pytest.approx(chances, abs=1e-12)


def test_survival_weighs_the_future_and_is_never_rescaled():
    first = start(lambda: 1.0, transition=ls.MarkovTransition(lambda p, q: jnp.array([0, p, q])))
    model = build({"start": first, "alive": end(lambda: 1.0), "dead": end()})
    assert first_values(model, p=0.5, q=0.5) == 1.5
    with pytest.raises(exceptions.InvalidRegimeTransitionProbabilitiesError, match="sum to 0.5"):
        first_values(model, p=0.5, q=0.0)
    unchecked = model.solve(params={**NO_DISCOUNT, "p": 0.5, "q": 0.0}, log_level="off")
    assert unchecked[0]["start"] == 1.5


def test_categories_that_differ_by_regime_need_a_map():
    def model(law):
        first = start(
            lambda health: 0.0 * health,
            states={"health": discrete("poor", "fair", "good")},
            state_transitions={"health": law},
        )
        return two(
            first, end(lambda health: 10.0 * health, states={"health": discrete("ill", "well")})
        )

    for unchanged in (ls.fixed_transition("health"), lambda health: health):
        with pytest.raises(
            exceptions.ModelInitializationError, match="'health'.*categories differ"
        ):
            model(unchanged)
    mapped = model({"end": lambda health: jnp.array([0, 1, 1])[health]})
    assert first_values(mapped).tolist() == [0, 10, 10]


def test_an_impossible_start_names_the_subject():
    with pytest.raises(exceptions.InvalidInitialConditionsError, match=r"[Ss]ubjects? 1\b"):
        panel(saver(least=1.0), NO_DISCOUNT, m=[2.0, 0.25])


def test_no_next_period_is_an_error_before_any_solving():
    traced = []
    first = start(transition=to("end"), active=lambda age: True)
    model = two(first, end(lambda: traced.append(1) or 0.0), first_age=64)
    with pytest.raises(
        exceptions.InvalidRegimeTransitionProbabilitiesError, match="'start' at age 65"
    ):
        model.solve(params=NO_DISCOUNT)
    assert not traced


def test_a_changed_shock_parameter_changes_the_value():
    shock = ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=0.0)
    model = two(start(), end(lambda x: x**2, states={"x": shock}))
    assert first_values(model, sigma=1.0) == pytest.approx(1.0, abs=1e-12)
    assert first_values(model, sigma=2.0) == pytest.approx(4.0, abs=1e-12)
