"""Moments see each subject when the data do. A stock grows by `step` each year."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_models import labelled

import lifestage as ls
from lifestage.exceptions import InvalidParamsError

pytestmark = pytest.mark.filterwarnings("error")
PARAMS = {"discount_factor": 0.5, "step": 1.0}


def model(survival, ages=None, law=lambda x, step: x + step, **states):
    utility = (lambda x, cohort: 0.0 * x * cohort) if "cohort" in states else lambda x: 0.0 * x
    alive = ls.Regime(
        transition=ls.MarkovTransition(lambda survival: jnp.array([survival, 1 - survival])),
        states={"x": ls.LinSpacedGrid(start=-100, stop=100, n_points=201), **states},
        state_transitions={"x": law} | {x: ls.fixed_transition(x) for x in states if x == "cohort"},
        functions={"utility": utility, "survival": survival},
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    return ls.Model(
        regimes={"alive": alive, "dead": dead},
        ages=ages or ls.AgeGrid(start=0, stop=6, step="Y"),
        regime_id_class=labelled(["alive", "dead"]),
    )


SAFE = model(lambda age: 1.0 * (age < 5))
# Those with a low stock die early.
MORTAL = model(lambda age, x: jnp.where(x < 20, 0.6, 0.95) * (age < 5))


def panel(model, x, age=0, **options):
    start = {"regime_id": np.zeros(len(x)), "x": x, "age": age + np.zeros(len(x))}
    return model.simulate(params=PARAMS, initial_conditions=start, seed=5, **options).to_dataframe()


def fitted(model, **options):
    options = {"derivatives": False, "n_bootstrap": 10, **options}
    return ls.estimate(model, PARAMS, {"step": 1.2}, **options)


def pooled(panel, weights):
    return np.average(panel.x.dropna(), weights=weights[panel.x.notna()])


def survey():
    """Late entry, gaps, attrition of the poor, and weights that grow with age for the rich."""
    rng = np.random.default_rng(0)
    x, entry = rng.uniform(0, 50, 60), rng.integers(3, size=60)
    data = panel(SAFE, x, entry).query("regime_name == 'alive'")
    first, since = x[data.subject_id], data.age - entry[data.subject_id]
    data = data.assign(group=np.where(first > 25, "rich", "poor"), w=1 + since * first / 25)
    is_seen = (since <= first / 12) & (rng.random(len(data)) < 0.8) | (since == 0)
    return data[is_seen].sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "options",
    [
        {"moments": ["x"]},
        {"moments": ["x"], "weights": "w"},
        {"moments": pooled, "weights": "w"},
        {"moments": lambda panel: panel.groupby("group").x.mean()},
        {"moments": lambda panel: panel.x.mean(), "targets": survey().x.mean()},
        {
            "moments": lambda dist: dist.total("x").sum() / dist.mass("alive").sum(),
            "targets": lambda data: data.x.mean(),
        },
    ],
    ids=["named", "weighted", "simulated", "by group", "given targets", "pooled exact"],
)
def test_an_unbalanced_panel_without_risk_is_fitted_exactly(options):
    found = fitted(SAFE, data=survey(), **options)
    assert found.params["step"] == pytest.approx(1, abs=1e-5)


def test_derivatives_of_exact_moments_heed_the_windows_too():
    data = panel(SAFE, np.array([0.0, 10, 40, 50])).query("age < 2 | (x > 30 & age < 4)")
    found, other = (fitted(SAFE, data=data, moments=["x"], derivatives=x) for x in (True, False))
    assert found.params["step"] == pytest.approx(1, abs=1e-6)
    assert found.standard_errors == pytest.approx(other.standard_errors)


@pytest.mark.parametrize("has_deaths", [True, False])
@pytest.mark.parametrize("moments", [["x"], lambda panel: panel.groupby("age").x.mean()])
def test_mortality_is_not_counted_twice(has_deaths, moments):
    """One cohort is seen up to the age of 2, and a richer one throughout."""
    x = np.resize([0.0, 30, 5, 60], 4000)
    data = panel(MORTAL, x).query("age < 6")
    data = data.assign(cohort=data.subject_id % 4 // 2).query("cohort == 1 | age < 3")
    data = data if has_deaths else data.query("regime_name == 'alive'")
    found = fitted(MORTAL, data=data, moments=moments)
    # Windows that ended at death give a step of -0.2.
    assert found.params["step"] == pytest.approx(1, abs=0.15)
    assert any("taken to have died" in note for note in found.notes) != has_deaths


def test_own_starts_take_the_age_structure_of_cross_sections():
    ages = np.repeat([1, 2, 5], [60, 30, 10])
    data = pd.DataFrame({"age": ages, "x": ages + np.resize([-1.0, 1.0], 100)})
    start = {"regime_id": np.zeros(50), "x": np.zeros(50)}
    found = fitted(SAFE, data=data, moments=pooled, initial_conditions=start)
    assert found.params["step"] == pytest.approx(1, abs=1e-5)


def test_an_infinite_horizon_keeps_the_dates_and_lengths_of_the_histories():
    forever = model(lambda: 1.0, ls.InfiniteHorizon())
    data = panel(forever, np.arange(0.0, 40), n_periods=6).query("period <= subject_id // 8")
    data = data[["subject_id", "x"]].assign(period=data.period + 2000 + data.subject_id % 2)
    found = fitted(forever, data=data, moments=lambda panel: panel.groupby("period").x.mean())
    assert found.params["step"] == pytest.approx(1, abs=1e-5)


def test_draws_reach_the_simulation_and_are_refused_elsewhere():
    luck = ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=0.0, sigma=1.0)
    lucky = model(lambda age: 1.0 * (age < 5), law=lambda step, luck: step * abs(luck), luck=luck)
    start = {"regime_id": np.zeros(9), "x": np.zeros(9), "luck": np.zeros(9)}
    options = {"initial_conditions": start, "draws": "nodes", "n_bootstrap": None}
    found = fitted(lucky, moments=lambda panel: panel.x.max(), targets=2.0, **options)
    assert found.params["step"] == pytest.approx(2 / 3**0.5)  # That is the outer node.
    with pytest.raises(InvalidParamsError, match="draws is for simulated moments"):
        fitted(lucky, moments={"x": {2: 1.0}}, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"moments": {"x": pd.Series({1: 3.0, 4: 6.0})}},
        {"moments": lambda panel: panel.groupby("age").x.mean()[4], "targets": 6.0},
        {"moments": lambda panel: panel.groupby("age").x.mean()[:5], "targets": 2.0 + np.arange(5)},
    ],
)
def test_targets_beyond_the_ages_of_the_data_take_only_the_starts_from_them(options):
    data = panel(SAFE, np.array([1.0, 3.0])).query("age < 2")
    with pytest.warns(UserWarning, match="`data` only give the starts"):
        fit = fitted(SAFE, data=data, **options)
    assert fit.estimates["step"] == pytest.approx(1.0, abs=1e-6)


def test_the_dead_stay_in_view_as_long_as_survivors_like_them():
    """Half of the poor die at once. The survey drops the others then, and follows the rich."""
    unequal = model(lambda age, x: jnp.where(x < 20, 0.5, 1.0) * (age < 5))
    lives = [[0.0, 1], [0.0, np.nan], [40.0, 41, 42, 43]] * 6
    rows = [(k, age, x) for k, life in enumerate(lives) for age, x in enumerate(life)]
    data = pd.DataFrame(rows, columns=["subject_id", "age", "x"])
    data["regime_name"] = np.where(data.x.isna(), "dead", "alive")
    found = fitted(unequal, data=data, moments=["x"], weighting="identity")
    assert found.params["step"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("rows", "words"),
    [("life == 6", "Nobody leaves the data"), ("age < 2 + subject_id % 3", "died, at random")],
)
def test_deaths_that_cannot_be_told_from_the_data_get_a_warning(rows, words):
    data = panel(MORTAL, np.resize([0.0, 40], 600)).query("regime_name == 'alive'")
    data = data.assign(life=data.groupby("subject_id").age.transform("size")).query(rows)
    with pytest.warns(UserWarning, match=words):
        fitted(MORTAL, data=data.drop(columns="life"), moments=["x"])


def test_attrition_beside_equal_mortality_does_no_harm():
    frail = model(lambda age: 0.8 * (age < 5))
    data = panel(frail, np.zeros(300)).query("regime_name == 'alive' & age < 2 + subject_id % 3")
    found = fitted(frail, data=data, moments=["x"], weighting="identity")
    assert found.params["step"] == pytest.approx(1, abs=1e-5)


def test_late_entrants_have_survived_already():
    """Half die each year, but the survey has as many people at the age of 3 as at 1."""
    frail = model(lambda age: 0.5 * (age < 5))
    data = pd.DataFrame({"age": [1, 1, 3, 3], "x": [0.0, 2, 2, 4]})
    found = fitted(
        frail,
        data=data,
        moments=lambda dist: dist.total("x").sum() / dist.mass("alive").sum(),
        targets=lambda data: data.x.mean(),
        initial_conditions={"regime_id": [0], "x": [0.0]},
    )
    assert found.params["step"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("moments", [["x"], lambda panel: panel.groupby("age").x.mean()])
@pytest.mark.parametrize("is_state", [True, False])
def test_own_starts_are_seen_when_their_cohort_is(is_state, moments):
    cohorts = ls.DiscreteGrid(labelled(["early", "late"]))
    own = SAFE if not is_state else model(lambda age: 1.0 * (age < 5), cohort=cohorts)
    rows = [(k, age, 20.0 * (k > 1) + k % 2 + age) for k in range(4) for age in range(1, 6)]
    data = pd.DataFrame(rows, columns=["subject_id", "age", "x"])
    data = data[(data.subject_id > 1) == (data.age < 3)]
    data = data.assign(cohort=np.where(data.subject_id > 1, "late", "early"))
    start = {
        "regime_id": [0, 0],
        "x": [0.5, 20.5],
        "cohort": [0, 1] if is_state else ["early", "late"],
    }
    found = fitted(own, data=data, moments=moments, initial_conditions=start)
    assert found.params["step"] == pytest.approx(1, abs=1e-5)
