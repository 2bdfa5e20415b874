"""Welfare and values where plans differ from what happens, and in other units."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_models import labelled

import lifestage as ls

BETA = 0.9
PARAMS = {"discount_factor": BETA}
BINARY = ls.DiscreteGrid(labelled(["no", "yes"]))
HORIZONS = pytest.mark.parametrize(("periods", "years"), [(3, 2.71), (None, 10.0)])
BIASED = ls.Phased(
    solve=lambda utility, E_next_V: utility + BETA * E_next_V,
    simulate=lambda utility, E_next_V, bias: utility + bias * BETA * E_next_V,
)


def life(periods, **regime):
    regime.setdefault("transition", lambda age: jnp.where(age + 1 < periods, 0, 1))
    if periods is None and not isinstance(regime["transition"], ls.Phased):
        regime["transition"] = lambda: 0
    return ls.Model(
        regimes={
            "alive": ls.Regime(**regime),
            "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=0, stop=periods, step="Y") if periods else ls.InfiniteHorizon(),
        regime_id_class=labelled(["alive", "dead"]),
    )


def compared(model, reform, params, start, **options):
    people = {"regime_id": [0], **{name: [value] for name, value in start.items()}}
    return ls.compare(model, reform, params=params, initial_conditions=people, **options)


def values(found):
    return found.welfare.loc["all", ["baseline", "reform"]].tolist()


@pytest.mark.parametrize(
    ("solver", "periods", "tolerance"),
    [
        (ls.GridSearch(), 4, 1e-9),
        (ls.GridSearch(), None, 1e-9),
        (ls.GridSearch(refine=True), 4, 2e-4),
        (ls.EGM(), 4, 2e-4),
        (ls.EGM(), None, 2e-4),
    ],
)
def test_present_bias_is_judged_by_the_plan_s_discounting(solver, periods, tolerance):
    grid = ls.LinSpacedGrid(start=0, stop=6, n_points=121)
    model = life(
        periods,
        states={"a": grid},
        actions={"s": grid},
        state_transitions={"a": lambda s: s},
        functions={
            "c": lambda a, s: 1.05 * a + 1 - s,
            "utility": lambda c: jnp.log(c),
            "H": BIASED,
        },
        constraints={"eats": lambda c: c > 0},
        solver=solver,
    )
    length = {} if periods else {"n_periods": 40}
    found = compared(model, {"bias": 1.0}, {"bias": 0.5}, {"a": 5.0}, **length)
    utilities = (x.to_dataframe(["utility"])["utility"] for x in (found.baseline, found.reform))
    before, after = (x @ BETA ** np.arange(len(x)) for x in utilities)
    years = (1 - BETA ** (periods or np.inf)) / (1 - BETA)
    assert after > before + 0.01
    assert values(found) == pytest.approx([before, after], abs=10 * tolerance)
    expected = np.expm1((after - before) / years)
    assert found.consumption_equivalent == pytest.approx(expected, abs=tolerance)


@HORIZONS
def test_an_unforeseen_tax_counts_and_a_tempted_discount_factor_does_not(periods, years):
    functions = {
        "c": ls.Phased(solve=lambda: 2.0, simulate=lambda tax: 2.0 * (1 - tax)),
        "utility": lambda c: jnp.log(c),
        "patience": ls.Phased(solve=lambda: BETA, simulate=lambda: 0.1),
        "H": lambda utility, patience, E_next_V: utility + patience * E_next_V,
    }
    found = compared(life(periods, functions=functions), {"tax": 0.25}, {"tax": 0.0}, {})
    assert values(found) == pytest.approx(years * np.log([2, 1.5]))
    assert found.consumption_equivalent == pytest.approx(-0.25)


@HORIZONS
def test_true_chances_count_and_believed_ones_do_not(periods, years):
    law = ls.Phased(
        solve=ls.MarkovTransition(lambda: jnp.array([0.0, 1.0])),
        simulate=ls.MarkovTransition(lambda chance: jnp.array([1 - chance, chance])),
    )
    model = life(
        periods,
        states={
            "employed": BINARY,
            "luck": ls.NormalIIDProcess(
                n_points=3, gauss_hermite=True, mu=0, sigma=1, integrate=True
            ),
        },
        state_transitions={"employed": law},
        functions={
            "c": lambda employed, luck: jnp.exp(employed + luck**2),
            "utility": lambda c: jnp.log(c),
        },
    )
    found = compared(model, {"chance": 0.7}, {**PARAMS, "chance": 0.5}, {"employed": 0, "luck": 0})
    assert values(found) == pytest.approx([1.5 * (years - 1), 1.7 * (years - 1)])
    assert found.consumption_equivalent == pytest.approx(np.expm1(0.2 * (years - 1) / years))


def test_true_survival_counts():
    transition = ls.Phased(
        solve=ls.MarkovTransition(lambda: jnp.array([0.99, 0.01])),
        simulate=ls.MarkovTransition(lambda survival: jnp.array([survival, 1 - survival])),
    )
    functions = {"c": lambda: np.e, "utility": lambda c: jnp.log(c)}
    model = life(None, transition=transition, functions=functions)
    found = compared(model, {"survival": 0.8}, {**PARAMS, "survival": 0.5}, {})
    assert values(found) == pytest.approx([1 / 0.55, 1 / 0.28])
    assert found.consumption_equivalent == pytest.approx(np.expm1(0.55 / 0.28 - 1))


@HORIZONS
def test_a_carried_state_counts_at_its_true_value(periods, years):
    grid = ls.LinSpacedGrid(start=0, stop=4, n_points=5)
    model = life(
        periods,
        states={"pension": ls.Phased(solve=lambda: 1.0, simulate=grid)},
        state_transitions={"pension": lambda pension, kept: kept * pension},
        functions={"c": lambda pension: jnp.exp(pension), "utility": lambda c: jnp.log(c)},
    )
    found = compared(model, {"kept": 1.0}, {**PARAMS, "kept": 0.5}, {"pension": 3.0})
    assert values(found) == pytest.approx([3 * (1 - 0.45 ** (periods or np.inf)) / 0.55, 3 * years])


@pytest.fixture(scope="module")
def procrastinator():
    """Effort costs 1 and doubles log consumption next year, from `luck` on average."""
    return life(
        2,
        states={
            "fit": BINARY,
            "luck": ls.UniformIIDProcess(n_points=2, start=0, stop=2, integrate=True),
        },
        actions={"effort": BINARY},
        state_transitions={"fit": lambda effort: effort},
        functions={
            "c": lambda fit, luck: jnp.exp(2 * fit + luck),
            "utility": lambda c, effort: jnp.log(c) - effort,
            "H": BIASED,
        },
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )


def test_taste_shocks_count_for_the_choices_that_are_made(procrastinator):
    def expected(bias):
        p = 1 / (1 + np.exp(1 - 2 * bias * BETA))
        entropy = -p * np.log(p) - (1 - p) * np.log(1 - p)
        return entropy - p + BETA * (2 * p + 1 + np.log1p(np.exp(-1)))

    start = {"fit": 0, "luck": 0.0}
    found = compared(procrastinator, {"bias": 1.0}, {"bias": 0.2, "scale": 1.0}, start)
    assert values(found) == pytest.approx([expected(0.2), expected(1.0)])


def test_a_distribution_has_the_value_of_a_panel(procrastinator):
    def mean(bias, count=1):
        start = {"regime_id": np.zeros(count, int), "fit": np.zeros(count, int)}
        given = {"params": {"bias": bias, "scale": 1.0}, "initial_conditions": start}
        if count > 1:
            panel = procrastinator.simulate(**given, seed=0, draws="nodes").to_dataframe()
            return panel.groupby("age")["value"].mean().to_numpy()
        return procrastinator.distribution(**given).mean("value")

    exact = mean(0.2).values
    assert exact == pytest.approx(mean(0.2, 100_000), abs=0.015)
    traced, slope = jax.jvp(mean, (0.2,), (1.0,))
    assert np.asarray(traced) == pytest.approx(exact)
    assert np.asarray(slope) == pytest.approx((mean(0.2001) - mean(0.1999)).values / 2e-4, abs=1e-6)


@HORIZONS
def test_the_equivalent_depends_on_no_unit_and_no_constant(periods, years):
    model = life(
        periods,
        states={"rich": BINARY},
        state_transitions={"rich": ls.MarkovTransition(lambda: jnp.array([0.5, 0.5]))},
        functions={
            "c": lambda rich, wage: wage * (1 + rich),
            "utility": lambda c, gamma, shift: c ** (1 - gamma) / (1 - gamma) + shift,
        },
    )
    for wage, gamma, shift in [(1e5, 40.0, 0.0), (1e-4, 40.0, 0.0), (1.0, 2.0, 1e6), (1e4, 2.0, 1)]:
        params = {**PARAMS, "wage": wage, "gamma": gamma, "shift": shift}
        for gain in (-0.3, 1e-4, 0.5):
            found = compared(model, {"wage": wage * (1 + gain)}, params, {"rich": 0})
            assert found.consumption_equivalent == pytest.approx(gain, abs=2e-7)


def test_a_series_of_groups_goes_by_its_index():
    functions = {"c": lambda rich: 1.0 + rich, "utility": lambda c: c}
    model = life(
        1,
        states={"rich": BINARY},
        state_transitions={"rich": lambda rich: rich},
        functions=functions,
    )
    people = pd.DataFrame({"regime_name": "alive", "rich": ["no", "yes"]}, index=[7, 3])
    by = pd.Series({3: "rich", 5: "other", 7: "poor"})
    found = ls.compare(model, {}, params=PARAMS, initial_conditions=people, by=by)
    assert found.welfare["baseline"].to_dict() == {"poor": 1, "rich": 2, "all": 1.5}


@pytest.mark.parametrize("periods", [3, None])
def test_epstein_zin_welfare_where_death_has_the_value_infinity(periods):
    """V is in proportion to consumption, so a tenth more of it is worth a tenth."""
    lives = (lambda age: 0.9 * (age + 1 < periods)) if periods else lambda: 0.9
    model = ls.Model(
        regimes={
            "alive": ls.Regime(
                transition=ls.MarkovTransition(lambda lives: jnp.array([lives, 1 - lives])),
                states={"well": BINARY},
                state_transitions={"well": ls.MarkovTransition(lambda: jnp.array([0.3, 0.7]))},
                functions={
                    "lives": lives,
                    "c": lambda well, wage: wage * (1 + well),
                    "utility": lambda c: c,
                },
                koopmans_aggregator=ls.CESAggregator(),
                certainty_equivalent=ls.PowerMean(),
            ),
            "dead": ls.Regime(transition=None, functions={"utility": lambda: jnp.inf}),
        },
        ages=ls.AgeGrid(start=0, stop=periods, step="Y") if periods else ls.InfiniteHorizon(),
        regime_id_class=labelled(["alive", "dead"]),
    )
    tastes = {"risk_aversion": 3.0, "intertemporal_elasticity_of_substitution": 0.5, "wage": 1.0}
    length = {} if periods else {"n_periods": 2}
    found = compared(model, {"wage": 1.1}, PARAMS | tastes, {"well": 1}, consumption="c", **length)
    assert found.welfare.loc["all", "consumption_equivalent"] == pytest.approx(0.1, abs=1e-7)
