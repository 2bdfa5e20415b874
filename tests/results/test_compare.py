from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from view_models import PARAMS, PEOPLE, Job, Skill, Status, earner

import lifestage as ls
from lifestage.examples import cake_eating, households
from lifestage.exceptions import InvalidParamsError

SAVING = Path(ls.__file__).parent / "examples" / "saving.yml"
YEARS = 1 + 0.9 + 0.81
WORKERS = {"regime_id": [0, 0, 0], "skill": [0, 1, 1]}
BASE = {"discount_factor": 0.9, "wage": 1.0}


def workers(utility, ages=None, terminal=lambda: 0.0, **options):
    """People who eat what they earn: 0.5 at rest, or the wage times 1 or 2."""
    alive = ls.Regime(
        states={"skill": ls.DiscreteGrid(Skill)},
        actions={"job": ls.DiscreteGrid(Job)},
        functions={
            "consumption": lambda job, skill, wage: jnp.where(job, wage * (1 + skill), 0.5),
            "utility": utility,
        },
        state_transitions={"skill": lambda skill: skill},
        transition=(lambda: 0) if ages else lambda age: jnp.where(age < 2, 0, 1),
        **options,
    )
    return ls.Model(
        regimes={
            "alive": alive,
            "dead": ls.Regime(transition=None, functions={"utility": terminal}),
        },
        ages=ages or ls.AgeGrid(start=0, stop=3, step="Y"),
        regime_id_class=Status,
    )


def gains(model, reform, params=BASE):
    found = ls.compare(model, reform, params=params, initial_conditions=WORKERS, by="skill")
    return found.welfare["consumption_equivalent"].to_dict()


@pytest.fixture(scope="module")
def separable():
    return workers(lambda consumption, job: -1 / consumption - 1.1 * job)


def test_power_utility_under_risk_has_the_closed_form():
    # The terminal value is a bequest, which is not scaled. So leave it out.
    model = ls.load(SAVING, overlay={"problem": {"terminal": 0}})
    found = ls.compare(model, {"risk": 0.2}, n_subjects=20)
    base, reform = found.welfare.loc["all", ["baseline", "reform"]]
    assert found.consumption_equivalent == pytest.approx(base / reform - 1, abs=1e-9)


@pytest.mark.parametrize(("gamma", "n_years"), [(3.0, 10), (1.0, None)])
def test_a_larger_cake_is_worth_its_size(gamma, n_years):
    model, people = cake_eating.build(n_years=n_years), cake_eating.initial_conditions(3)
    params = {**cake_eating.params, "risk_aversion": gamma}
    richer = {**people, "cake": 1.25 * people["cake"]}
    found = ls.compare(model, model, params=params, initial_conditions=(people, richer), by="cake")
    base, reform = found.welfare["baseline"], found.welfare["reform"]
    years = (1 - 0.96 ** (n_years or np.inf)) / 0.04
    expected = np.exp((reform - base) / years) if gamma == 1 else (reform / base) ** -0.5
    gain = found.welfare["consumption_equivalent"].to_numpy()
    assert gain == pytest.approx(expected.to_numpy() - 1, abs=1e-7)
    assert gain == pytest.approx(0.25, abs=2e-3)


def test_a_cost_of_work_is_not_scaled(separable):
    # The low-skilled rest at first and then work; the others work throughout.
    low, high = -1 / 1.5 - 1.1, -1 / 3 - 1.1
    assert gains(separable, {"wage": 1.5}) == pytest.approx(
        {"low": -2 / low - 1, "high": 0.5, "all": -(2 + 2 * 0.5) / (low + 2 * (high + 1.1)) - 1},
        abs=1e-9,
    )


def test_a_cost_of_work_for_ever():
    model = workers(lambda consumption, job: -1 / consumption - 0.2 * job, ls.InfiniteHorizon())
    assert gains(model, {"wage": 0.8}) == pytest.approx(dict.fromkeys(["low", "high", "all"], -0.2))


def test_welfare_for_ever_takes_a_linear_solve_and_a_reform_may_skip_levels(monkeypatch):
    monkeypatch.setattr("scipy.optimize.newton_krylov", None)
    params = {"discount_factor": 0.98, "alive": {"consumption": {"interest_rate": 0.01, "wage": 1}}}
    people = households.initial_conditions(2)
    found = ls.compare(
        households.model, {"wage": 1.1}, params=params, initial_conditions=people, n_periods=1
    )
    rise = found.welfare.loc["all", "difference"]
    assert found.consumption_equivalent == pytest.approx(np.expm1(0.02 * rise), abs=1e-9)
    assert found.consumption_equivalent == pytest.approx(0.1, abs=1e-4)


def test_taste_shocks_count_as_welfare():
    model = workers(
        lambda consumption, job: -1 / consumption - job, taste_shocks=ls.ExtremeValueTasteShocks()
    )
    params = {**BASE, "alive": {"taste_shocks": {"scale": 1.0}}}
    # At first the low-skilled are indifferent, so their mean of 1 / c is 1.5.
    rise = np.logaddexp(-2, -1 / 2 - 1) - np.logaddexp(-2, -2)
    assert gains(model, {"wage": 2.0}, params)["low"] == pytest.approx(1.5 / (1.5 - rise) - 1)


def test_recursive_preferences():
    model = workers(
        lambda consumption: consumption,
        terminal=lambda: 1.0,
        koopmans_aggregator=ls.CESAggregator(),
        certainty_equivalent=ls.PowerMean(),
    )
    params = {**BASE, "risk_aversion": 5.0, "intertemporal_elasticity_of_substitution": 0.5}
    assert gains(model, {"wage": 1.1}, params)["all"] == pytest.approx(0.1)


def test_profiles_by_group(separable):
    found = ls.compare(
        (separable, BASE), {**BASE, "wage": 1.5}, initial_conditions=WORKERS, by=["a", "b", "b"]
    )
    assert found.profiles.loc["consumption", "a", 1].tolist() == [0.5, 1.5, 1.0]
    assert found.profiles.loc["job=work", "all"]["difference"].tolist() == pytest.approx(
        [1 / 3] * 3
    )
    assert found.profiles.loc["regime=dead", "b", 3].tolist() == pytest.approx([1, 1, 0])
    assert found.welfare.loc["a", "baseline"] == pytest.approx(-2 * YEARS)
    assert "+50.000%" in repr(found)
    assert "scales consumption in alive." in repr(found)
    assert "+50.000%" in found._repr_html_()
    assert found.plot().data[0].y[1] == pytest.approx(0.5)
    lines = {x.name: x.y[0] for x in found.plot("consumption", difference=True).data}
    assert lines == pytest.approx({"a": 1, "b": 1, "all": 1})
    assert [x.y[0] for x in found.plot("consumption").data] == pytest.approx([1.5, 2.5])


def test_no_reform_changes_nothing_since_the_draws_are_the_same():
    model = ls.load(SAVING.with_name("work_or_rest"))
    found = ls.compare({}, {"benefit": 0.3}, model=model, n_subjects=30)
    assert (found.profiles["difference"] == 0).all()
    assert found.consumption_equivalent == 0


def test_a_gain_that_consumption_cannot_match_is_not_a_number():
    model = workers(lambda consumption, joy: joy - 1 / consumption)
    with pytest.warns(UserWarning, match="no change in consumption alone"):
        assert np.isnan(gains(model, {"joy": 5.0}, {**BASE, "joy": 0.0})["all"])


def test_a_model_without_consumption_still_has_profiles():
    with pytest.warns(UserWarning, match="Nothing is called consumption"):
        found = ls.compare(earner(), {"cost": 0.5}, params=PARAMS, initial_conditions=PEOPLE)
    assert found.profiles.loc["job=work", "all", 20].tolist() == pytest.approx([0.6, 0.8, 0.2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"consumption": "consumtion"}, "Did you mean 'consumption'"),
        ({"by": "skil"}, "Did you mean 'skill'"),
        ({"by": [1, 2]}, "each of the 3 subjects"),
        ({"initial_conditions": None}, "needs initial_conditions"),
        ({"seed": None}, "both sides share"),
        ({"baseline": BASE}, "baseline has no model"),
    ],
)
def test_bad_arguments_are_named(separable, options, message):
    given = {"baseline": separable, "reform": {}, "params": BASE, "initial_conditions": WORKERS}
    with pytest.raises(InvalidParamsError, match=message):
        ls.compare(**given | options)


def givers(utility, terminal):
    """People who enjoy what they leave. In the last period no law reads their savings."""
    grid = ls.LinSpacedGrid(start=1, stop=10, n_points=10)
    shared = {
        "states": {"wealth": grid},
        "actions": {"c": grid},
        "constraints": {"limit": lambda wealth, c: c <= wealth},
        "functions": {"utility": utility, "savings": lambda wealth, c: wealth - c},
    }
    alive = ls.Regime(
        transition=lambda age: jnp.where(age < 1, 0, 1),
        state_transitions={"wealth": lambda savings, wage: jnp.minimum(savings + wage, 10)},
        **shared,
    )
    dead = ls.Regime(
        transition=None, **shared if terminal else {"functions": {"utility": lambda: 0.0}}
    )
    return ls.Model(
        regimes={"alive": alive, "dead": dead},
        ages=ls.AgeGrid(start=0, stop=2, step="Y"),
        regime_id_class=Status,
    )


@pytest.mark.parametrize(("terminal", "years"), [(False, 1.9), (True, YEARS)])
def test_savings_in_utility_are_not_scaled_at_the_last_age(terminal, years):
    model = givers(lambda c, savings: jnp.log(c) + 0.5 * jnp.log(3 + savings), terminal)
    people = {"regime_id": [0], "wealth": [5.0]}
    found = ls.compare(model, {"wage": 3.0}, params=BASE, initial_conditions=people)
    gain = found.welfare.loc["all", "difference"]
    assert found.consumption_equivalent == pytest.approx(np.expm1(gain / years), abs=1e-9)


def test_consumption_that_utility_reads_only_through_the_budget_is_refused():
    model = givers(lambda wealth, savings: jnp.log(wealth - savings), terminal=False)
    people = {"regime_id": [0], "wealth": [5.0]}
    with pytest.raises(InvalidParamsError, match="a function that a law reads"):
        ls.compare(model, {"wage": 3.0}, params=BASE, initial_conditions=people)
