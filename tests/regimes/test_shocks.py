"""Shocks that vary with the age, that are correlated, and that V is averaged over."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from regimes_models import build, discrete, end, first_values, lin, panel, start, two, until
from scipy.stats import norm

import lifestage as ls
from lifestage.examples import occupations
from lifestage.exceptions import (
    GridInitializationError,
    InvalidInitialConditionsError,
    InvalidParamsError,
    ModelInitializationError,
)

BACKENDS = ["native", "xla", "reference"]
COVARIANCE = np.array([[1.0, -1.2], [-1.2, 4.0]])


def by_age(*values, first=30):
    return pd.Series(values, index=pd.RangeIndex(first, first + len(values), name="age"))


def normal(**options):
    return ls.NormalIIDProcess(**{"n_points": 3, "gauss_hermite": True, "mu": 0.0} | options)


def joint(**options):
    defaults = {"names": ["x", "y"], "nodes": "gauss_hermite", "n_points": 3, "mu": 0.0}
    return ls.MultivariateNormalIIDProcess(**defaults | options)


def three_years(utility, **slots):
    return build({"start": start(utility, transition=until(3), **slots), "end": end()}, 4, 30)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("given", ["in the process", "in params", "in fixed_params"])
def test_the_entry_for_an_age_governs_the_draw_seen_at_that_age(given, backend):
    sigma = {"sigma": by_age(1.0, 2.0, 3.0)[::-1]}
    regime = start(
        lambda x: x**2,
        transition=until(3),
        states={"x": normal(**sigma if given == "in the process" else {})},
    )
    fixed = sigma if given == "in fixed_params" else {}
    model = build({"start": regime, "end": end()}, 4, 30, fixed_params=fixed)
    params = {"discount_factor": 1.0} | (sigma if given == "in params" else {})
    solution = model.solve(params=params, backend=backend)
    np.testing.assert_allclose(solution[0]["start"], [3 + 13, 13, 3 + 13])
    np.testing.assert_allclose(solution[1]["start"], [12 + 9, 9, 12 + 9])
    people = panel(model, params, x=np.zeros(40_000)).query("age < 33").groupby("age")["x"]
    np.testing.assert_allclose(people.var(), [0, 4, 9], rtol=0.03)


def test_a_random_walk_spreads_out_with_the_age(tmp_path):
    process = ls.RouwenhorstAR1Process(n_points=5)
    model = three_years(lambda x: x**2, states={"x": process})
    params = {
        "discount_factor": 1.0,
        "rho": by_age(0.0, 1.0, 0.5),
        "sigma": by_age(1.0, 2.0, 3.0),
        "mu": by_age(0.0, 1.0, 0.0),
    }
    # From x: next 1 + x with the variance 4, then half of that with 9 more.
    x = np.arange(-2, 3)
    later = (1 + x) ** 2 + 4
    solved = first_values(model, **params)
    # Rouwenhorst's chain matches the conditional mean and variance.
    np.testing.assert_allclose(solved, x**2 + later + later / 4 + 9)
    people = panel(model, params, x=np.zeros(40_000)).query("age < 33").groupby("age")["x"]
    np.testing.assert_allclose(people.var(), [0, 4, 10], rtol=0.03)
    np.testing.assert_allclose(people.mean(), [0, 1, 0.5], atol=0.05)
    start = {"regime_id": [0], "x": [0.0]}
    model.simulate(params=params, initial_conditions=start).save(directory=tmp_path / "result")
    saved = ls.SimulationResult.load(directory=tmp_path / "result").flat_params
    np.testing.assert_array_equal(saved["start"]["x__sigma"], [1, 2, 3, np.nan])


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (by_age(1.0, 2.0), "no entry for age 32"),
        (by_age(1.0, -2.0, 1.0), "at age 31 must be a standard deviation"),
        (pd.Series([1.0, 1.0, 1.0]), "unnamed index"),
        (pd.Series({"a": 1.0}), "only with age"),
    ],
)
def test_a_bad_series_is_named(sigma, message):
    with pytest.raises(InvalidParamsError, match=message):
        first_values(three_years(lambda x: x, states={"x": normal()}), sigma=sigma)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("rule", [{}, {"nodes": "sobol", "n_points": 16}])
def test_v_is_the_mean_over_joint_shocks(rule, backend):
    model = three_years(lambda x, y: x * y + y, states={"shocks": joint(**rule, mu=None)})
    params = {"discount_factor": 1.0, "covariance": COVARIANCE, "mu": np.array([0.0, 5.0])}
    solution = model.solve(params=params, backend=backend)
    assert solution[0]["start"] == pytest.approx(3 * 3.8)
    assert solution.value("start", x=2, y=3) == pytest.approx(9 + 2 * 3.8)


def test_simulated_covariances_follow_the_age():
    model = three_years(lambda x, y: x * y, states={"shocks": joint()})
    covariances = [COVARIANCE, 2 * COVARIANCE, np.eye(2)]
    params = {"discount_factor": 1.0, "covariance": by_age(*covariances)}
    assert first_values(model, **params) == pytest.approx(-3.6)
    people = panel(model, params, regime_id=np.zeros(60_000, int))
    for age, expected in enumerate(covariances, start=30):
        found = people.loc[people["age"] == age, ["x", "y"]].cov()
        np.testing.assert_allclose(found, expected, rtol=0.03, atol=0.02)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_law_may_read_joint_draws(backend):
    first = start(
        states={"shocks": joint(covariance=COVARIANCE)},
        state_transitions={"w": lambda next_x, next_y: next_x * next_y},
    )
    model = two(first, end(lambda w: w, states={"w": lin(0, 1, 2)}))
    solution = model.solve(params={"discount_factor": 1.0}, backend=backend)
    assert solution[0]["start"] == pytest.approx(-1.2)
    people = panel(model, {"discount_factor": 1.0}, regime_id=np.zeros(60_000, int))
    assert people["w"].mean() == pytest.approx(-1.2, abs=0.03)


def test_a_choice_sees_an_integrated_shock(tmp_path):
    shock = joint(names=["x"], nodes="sobol", n_points=4096, covariance=np.array([[4.0]]))
    first = start(
        lambda take, x, w: take * (x + w),
        states={"offer": shock, "w": lin(0, 1, 2)},
        actions={"take": discrete("no", "yes")},
        state_transitions={"w": ls.fixed_transition("w")},
    )
    solution = two(first).solve(params={"discount_factor": 1.0})
    w = np.array([0, 0.5, 1])
    expected = w * norm.cdf(w / 2) + 2 * norm.pdf(w / 2)
    np.testing.assert_allclose(solution.value(w=w), expected, atol=1e-3)
    assert solution.policy(w=1, x=[-1.5, -0.5])["take"].tolist() == [0, 1]
    with pytest.raises(ValueError, match=r"also needs the states \['x'\]"):
        solution.policy(w=1)
    assert list(solution.to_xarray()) == ["value"]
    assert not list(solution.diagnose())
    loaded = ls.Solution.load(solution.save(tmp_path / "solution.h5"))
    assert loaded.value(w=1) == solution.value(w=1)


def test_integrating_one_shock_changes_only_the_axes():
    def values(integrate):
        states = {"x": normal(sigma=2.0, integrate=integrate)}
        return first_values(three_years(lambda x: jnp.maximum(x, 1), states=states))

    assert values(True) == pytest.approx(values(False) @ [1 / 6, 2 / 3, 1 / 6])


def test_a_shock_that_both_a_law_and_the_next_period_read_cannot_be_integrated():
    states = {"shocks": joint(), "w": lin(0, 1, 2)}
    with pytest.raises(ModelInitializationError, match="'next_x'.*read 'y'.*link"):
        three_years(
            lambda y, w: y + w, states=states, state_transitions={"w": lambda next_x: next_x}
        )


def test_a_nonlinear_certainty_equivalent_never_sees_a_mean_over_a_shock():
    """The harmonic mean of 1 and 3 is 1.5, where the plain one is 2."""
    shock = {"x": ls.UniformIIDProcess(n_points=2, start=1.0, stop=3.0, integrate=True)}
    risk = {"certainty_equivalent": ls.PowerMean()}
    with pytest.raises(ModelInitializationError, match="nonlinear.*'end' at each value of 'x'"):
        two(start(), end(lambda x: x, states=shock), **risk)
    stored = two(
        start(states=shock, state_transitions={"w": lambda next_x: next_x}),
        end(lambda w: w, states={"w": lin(1, 3, 2)}),
        **risk,
    )
    assert first_values(stored, risk_aversion=2.0) == pytest.approx(1.5)


def test_a_start_gives_all_components_or_none():
    model = three_years(lambda x, y: x * y, states={"shocks": joint(covariance=COVARIANCE)})
    assert panel(model, {"discount_factor": 1.0}, x=[1.0], y=[2.0])["y"][0] == 2
    with pytest.raises(InvalidInitialConditionsError, match="missing 'y'"):
        panel(model, {"discount_factor": 1.0}, x=[1.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": [[1, 2], [2, 1]]}, "more than the product"),
        ({"covariance": [[1, 0.1], [0.2, 1]]}, "symmetric"),
        ({"covariance": np.eye(3)}, r"shape \(2, 2\)"),
        ({"nodes": "sobol", "n_points": 100}, "try 128"),
        ({"nodes": "sobel"}, "Did you mean 'sobol'"),
        ({"names": "xy"}, "list or tuple"),
        ({"seed": 1}, "only Sobol"),
    ],
)
def test_a_bad_joint_shock_is_refused(options, message):
    with pytest.raises(GridInitializationError, match=message):
        joint(**options)


def test_a_component_cannot_share_a_name_with_a_state():
    with pytest.raises(ModelInitializationError, match="'x' is declared twice"):
        three_years(lambda x, y: x * y, states={"shocks": joint(), "x": normal()})


KEANE_WOLPIN_SHARES = {
    1: [0.386, 0.116, 0.490, 0.008],
    2: [0.427, 0.175, 0.354, 0.044],
    5: [0.417, 0.332, 0.218, 0.033],
    10: [0.355, 0.501, 0.126, 0.018],
    20: [0.277, 0.695, 0.016, 0.012],
    30: [0.241, 0.742, 0.000, 0.017],
    40: [0.230, 0.758, 0.000, 0.012],
}


def test_keane_and_wolpin_at_full_size():
    """The figures are Table 2.1 of Minneapolis Fed Staff Report 181, and the paper's Table 6."""
    start = occupations.initial_conditions(20_000)
    panels = [
        occupations.model.simulate(
            params=occupations.params | {"tuition": tuition}, initial_conditions=start, seed=0
        ).to_dataframe()
        for tuition in (0.0, -500.0)
    ]
    shares = pd.crosstab(panels[0]["age"], panels[0]["activity"], normalize="index")
    for age, published in KEANE_WOLPIN_SHARES.items():
        np.testing.assert_allclose(shares.loc[age], published, atol=0.04)
    assert panels[0].query("age == 1")["value"].mean() == pytest.approx(358_440, rel=1e-3)
    before, after = (x["activity"].value_counts()[["school", "a", "b"]] / 20_000 for x in panels)
    assert (abs(after - before - [1.44, -3.43, 2.19]) < [0.18, 0.94, 0.89]).all()
