"""The method of moments, against closed forms and known parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_models import labelled

import lifestage as ls
from lifestage.examples import crra, households
from lifestage.exceptions import InvalidDataError, InvalidParamsError

KRUSELL_SMITH = households.build(n_skills=7)

# A coin shows heads with the chance `p`, at each of two later ages.
COINS = ls.Model(
    regimes={
        "alive": ls.Regime(
            transition=lambda age: jnp.where(age < 2, 0, 1),
            states={"coin": ls.DiscreteGrid(labelled(["tails", "heads"]))},
            state_transitions={"coin": ls.MarkovTransition(lambda p: jnp.array([1 - p, p]))},
            functions={"utility": lambda coin: 1.0 * coin, "prize": lambda coin: 10.0 * coin},
        ),
        "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
    },
    ages=ls.AgeGrid(start=0, stop=3, step="Y"),
    regime_id_class=labelled(["alive", "dead"]),
)
TAILS = {"regime_id": [0], "coin": [0]}
TOSSES = np.column_stack([np.zeros(400, int), np.arange(400) < 120, np.arange(400) % 10 < 3])
DATA = pd.DataFrame(
    {"subject_id": np.arange(1200) // 3, "age": np.arange(1200) % 3, "coin": TOSSES.ravel()}
)
ERROR = (0.3 * 0.7 / 800) ** 0.5


def fitted(**options):
    params = {"discount_factor": 1.0, "p": 0.5}
    options = {"free": {"p": (0.01, 0.99)}, "derivatives": False, **options}
    return ls.estimate(COINS, params=params, **options)


def heads(panel):
    return panel[panel.age.isin([1, 2])].groupby("age").coin.mean()


@pytest.mark.parametrize(
    ("weighting", "estimate", "variance"),
    [
        ("identity", 0.3, (1 + 4 + 2 * 0.5) / 4),
        ("diagonal", 0.24, (16 + 4 + 2 * 4 * 0.5) / 25),
        ("optimal", 0.225, 3.75 / 4),
        (np.array([1.0, 0.0]), 0.2, 1),
    ],
)
def test_weightings_give_their_least_squares_estimates(weighting, estimate, variance):
    found = fitted(
        moments={"coin": pd.Series({1: 0.2, 2: 0.4})},
        covariance=1e-4 * np.array([[1, 0.5], [0.5, 4]]),
        weighting=weighting,
        initial_conditions=TAILS,
    )
    assert found.converged
    assert found.params["p"] == pytest.approx(estimate, abs=1e-6)
    assert found.standard_errors["p"] == pytest.approx(0.01 * variance**0.5)
    assert found.moments.index.tolist() == ["coin, 1", "coin, 2"]


def test_targets_without_variances_have_no_standard_errors():
    found = fitted(
        moments=lambda distribution: distribution.mean("prize")[1:],
        targets=[3.0, 3.0],
        initial_conditions=TAILS,
        derivatives=None,
    )
    assert (found.converged, found.params["p"]) == (True, pytest.approx(0.3))
    assert np.isnan(found.standard_errors["p"])
    assert "no standard errors" in found.summary()
    assert [trace.y.tolist() for trace in found.plot().data] == [[3, 3], pytest.approx([3, 3])]


@pytest.mark.parametrize("weights", ["diagonal", "optimal"])
def test_named_moments_take_their_targets_and_errors_from_the_data(weights, tmp_path):
    rows = DATA.replace({"coin": {0: "tails", 1: "heads"}}).sample(frac=1, random_state=0)
    rows.to_csv(tmp_path / "tosses.csv", sep=";", index=False)
    for data in (DATA, tmp_path / "tosses.csv"):
        found = fitted(moments=["coin"], data=data, weights=weights)
        assert found.params["p"] == pytest.approx(0.3)
        assert found.standard_errors["p"] == pytest.approx(ERROR)
        assert "'coin, 0, tails', 'coin, 0, heads'] have no variance" in found.summary()


@pytest.mark.parametrize("n_simulated", [400, 4000])
def test_standard_errors_allow_for_the_simulation(n_simulated):
    start = {name: np.repeat(column, n_simulated) for name, column in TAILS.items()}
    found = fitted(moments=heads, data=DATA, initial_conditions=start)
    noise = ERROR * (400 / n_simulated) ** 0.5
    assert found.converged
    assert found.params["p"] == pytest.approx(0.3, abs=3 * noise)
    assert found.standard_errors["p"] == pytest.approx(np.hypot(ERROR, noise), rel=0.2)


@pytest.mark.parametrize(("ages", "columns"), [([0, 1], {}), ([0, 1, 2], {"regime_name": "alive"})])
def test_a_pooled_moment_covers_the_rows_that_the_data_cover(ages, columns):
    data = DATA[DATA.age.isin(ages)].assign(**columns)
    moments = {"heads": lambda panel, weights: np.average(panel.coin == 1, weights=weights)}
    found = fitted(moments=moments, data=data, n_bootstrap=20)
    assert found.params["p"] == pytest.approx(0.3, abs=0.03)  # Three errors of the simulation.


@pytest.mark.filterwarnings("ignore:Nobody leaves the data")
def test_the_dead_are_left_out_of_a_panel_if_the_data_have_none():
    alive = COINS.user_regimes["alive"].replace(
        transition=ls.MarkovTransition(
            lambda age: jnp.array([0.5 * (age < 2), 1 - 0.5 * (age < 2)])
        )
    )
    model = ls.Model(
        regimes={**COINS.user_regimes, "alive": alive},
        ages=COINS.ages,
        regime_id_class=labelled(["alive", "dead"]),
    )
    found = ls.estimate(
        model,
        params={"discount_factor": 1.0},
        free={"p": (0.01, 0.99)},
        data=DATA,
        moments=lambda panel: (panel.coin[panel.age == 1] == 1).mean(),
        n_bootstrap=20,
    )
    assert found.params["p"] == pytest.approx(0.3, abs=0.045)


def test_targets_are_matched_by_key_and_gaps_in_the_data_are_named():
    def means(dist):
        return {name: dist.mean(name).values[1:] for name in ("coin", "prize")}

    found = fitted(
        moments=means, targets={"prize": [4, 4], "coin": [0.4, 0.4]}, initial_conditions=TAILS
    )
    assert found.moments["model"].tolist() == pytest.approx([4, 4, 0.4, 0.4])
    with pytest.warns(UserWarning, match="1 missing values in the column 'coin', .* row 4"):
        fitted(
            moments=heads, data=DATA.assign(coin=DATA.coin.mask(DATA.index == 4)), n_bootstrap=10
        )


def test_survey_weights_count():
    data = DATA.assign(w=np.where(DATA.subject_id < 120, 7 / 3, 1.0))
    named = fitted(moments=["coin"], data=data, weights="w", weighting="identity")
    assert named.params["p"] == pytest.approx((0.5 + 0.3) / 2)

    def share(panel, weights):
        return np.average(panel.coin[panel.age == 1], weights=weights[panel.age == 1])

    simulated = fitted(moments=share, data=data, weights="w", n_bootstrap=20)
    assert simulated.moments["data"].item() == pytest.approx(0.5)
    assert simulated.params["p"] == pytest.approx(0.5, abs=0.04)
    with pytest.raises(InvalidDataError, match="ignores the survey weights"):
        fitted(moments=heads, data=data, weights="w")


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"moments": heads}, InvalidParamsError, "nothing to match"),
        ({"moments": {"coin": [0.1, 0.2]}}, InvalidDataError, "3 moments for 2 targets"),
        ({"moments": {"coin": {7: 0.2}}}, InvalidDataError, "no moments .'coin, 7'."),
        ({"moments": {"coin": {1: np.nan}}}, InvalidDataError, "not finite in the data"),
        ({"moments": {"coin": {1: 0.2}}, "weighting": "optimal"}, InvalidParamsError, "variances"),
        ({"moments": {"coin": {1: 0.2}}, "covariance": [-1]}, InvalidParamsError, "semidefinite"),
        ({"moments": {"coin": {1: 0.2}}, "weights": "optimum"}, InvalidParamsError, "weighting="),
        (
            {"moments": ["coin"], "data": DATA.replace(1, 1.5)},
            InvalidDataError,
            "row 1, column 'age'",
        ),
        ({"moments": {"a": heads, "b": lambda dist: 1}}, InvalidParamsError, "all take the panel"),
        ({"moments": 3}, InvalidParamsError, "`moments` must be"),
    ],
)
def test_bad_moments_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        fitted(initial_conditions=TAILS, **options)


def test_moments_that_jump_too_much_give_a_warning():
    def rough(distribution):
        mean = distribution.mean("coin", age=1)
        return np.random.default_rng(int(1e12 * mean)).normal(mean, 0.3, 30)

    with pytest.warns(UserWarning) as doubts:  # noqa: PT030 - it may not converge, either.
        fitted(moments=rough, targets=[0.3] * 30, initial_conditions=TAILS, max_evaluations=90)
    assert "slopes are uncertain" in str(doubts[0].message)


def test_jumps_that_swamp_the_sampling_error_enter_the_standard_error():
    jumps = np.random.default_rng(0).normal(0, 0.02, (1000, 9))

    def rough(distribution):
        cell = int(1000 * distribution.mean("coin", age=1))
        return (cell + 0.5) / 1000 + jumps[cell]

    options = {"covariance": np.full(9, 1e-8), "initial_conditions": TAILS}
    found = fitted(moments=rough, targets=np.full(9, 0.3), **options)
    assert found.converged
    assert found.standard_errors["p"] == pytest.approx(0.02 / 3, rel=0.3)
    # That is the bottom of the trend. The lowest dip is a whole standard error away on average.
    assert found.params["p"] == pytest.approx(0.3, abs=0.5 * 0.02 / 3)


def test_a_continuous_solver_gets_differences_and_exact_standard_errors(monkeypatch):
    monkeypatch.setattr(jax, "jacfwd", None)  # Its derivative would take long to compile.
    cash = {"m": ls.LinSpacedGrid(start=0, stop=4, n_points=3)}
    now = ls.Regime(
        transition=lambda: 1,
        states=cash,
        actions={"c": ls.LinSpacedGrid(start=0.1, stop=4, n_points=9)},
        state_transitions={"m": lambda m, c: m - c},
        functions={"utility": lambda c: jnp.log(c)},
        solver=ls.GridSearch(refine=True),
    )
    later = ls.Regime(transition=None, states=cash, functions={"utility": lambda m: m})
    model = ls.Model(
        regimes={"now": now, "later": later},
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=labelled(["now", "later"]),
    )
    found = ls.estimate(
        model,
        free={"discount_factor": 0.9},
        moments={"c": {0: 2.0}},
        covariance=[0.01],
        initial_conditions={"m": [4.0]},
    )
    # Consumption is 1 / discount_factor.
    assert (found.converged, found.params["discount_factor"]) == (True, pytest.approx(0.5))
    assert found.standard_errors["discount_factor"] == pytest.approx(0.1 / 4, rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_calibration_without_bounds_keeps_the_discount_factor_below_one():
    found = ls.estimate(
        KRUSELL_SMITH,
        params=households.params,
        free={"discount_factor": 0.97, "wage": 1.0},
        moments={"assets": 0.11 / 0.035, "consumption": 0.89 + 0.01 * 0.11 / 0.035},
    )
    assert found.converged
    assert found.estimates == pytest.approx(
        {"discount_factor": 0.981952788, "wage": 0.89}, abs=1e-6
    )


def test_risk_aversion_and_patience_are_recovered_from_a_life_cycle_panel():
    assets = ls.IrregSpacedGrid(points=12 * np.linspace(0, 1, 80) ** 2)
    alive = ls.Regime(
        transition=lambda age: jnp.where(age < 7, 0, 1),
        states={"wealth": assets, "job": ls.DiscreteGrid(labelled(["lost", "held"]))},
        actions={"savings": assets},
        state_transitions={
            "wealth": lambda savings: savings,
            "job": ls.MarkovTransition(lambda: jnp.array([0.25, 0.75])),
        },
        functions={
            "utility": lambda consumption, risk_aversion: crra(consumption, risk_aversion),
            "consumption": lambda wealth, job, savings: 1.1 * wealth + 0.3 + job - savings,
        },
        constraints={"eats": lambda consumption: consumption > 0},
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    model = ls.Model(
        regimes={"alive": alive, "dead": dead},
        ages=ls.AgeGrid(start=0, stop=8, step="Y"),
        regime_id_class=labelled(["alive", "dead"]),
    )
    truth = {"risk_aversion": 2.5, "discount_factor": 0.85}
    start = {"regime_id": np.zeros(2000), "wealth": np.resize([0, 6], 2000), "job": np.ones(2000)}
    panel = model.simulate(params=truth, initial_conditions=start, seed=7).to_dataframe()

    def profiles(panel):
        rich = panel.groupby("subject_id").wealth.transform("first") > 1
        return panel[panel.age < 7].groupby([rich, "age"]).savings.mean()

    free = {"risk_aversion": 1.5, "discount_factor": 0.95}
    found = ls.estimate(
        model, free=free, data=panel, moments=profiles, initial_conditions=start, n_bootstrap=40
    )
    table = found.to_dataframe()
    assert found.converged
    assert (abs(table.estimate - pd.Series(truth)) < 3 * table.standard_error).all()
    assert (table.standard_error < [0.3, 0.02]).all()


def test_labelled_moments_in_a_list_meet_their_targets_by_label():
    def shares(panel):  # The commoner side comes first, which varies between samples.
        return [panel[panel.age == 1].coin.value_counts(normalize=True)]

    data = pd.DataFrame({"age": 1, "coin": (np.arange(400) < 196).astype(int)})
    options = {"initial_conditions": {"regime_id": [0], "coin": [0]}, "data": data}
    found = fitted(
        moments=lambda distribution: [distribution.shares("coin", age=1).to_series()[::-1]],
        targets=lambda panel: [shares(panel)[0].rename({0: "tails", 1: "heads"})],
        **options,
    )
    assert found.params["p"] == pytest.approx(0.49)
    assert found.standard_errors["p"] == pytest.approx(0.025, rel=0.1)


def test_a_given_covariance_cannot_allow_for_starts_from_the_data_and_says_so():
    data = DATA.assign(coin=np.where(DATA.age == 0, DATA.subject_id % 2, DATA.coin))
    options = {"moments": heads, "covariance": [1e-3, 1e-3], "n_bootstrap": 10}
    assert any("too large" in note for note in fitted(data=data, **options).notes)
    assert not any("too large" in note for note in fitted(data=DATA, **options).notes)
