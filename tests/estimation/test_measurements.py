"""Measurements, missing choices and smoothing in the likelihood, against closed forms."""

import inference_models
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import expit
from small_models import even, labelled, life

import lifestage as ls
from lifestage.exceptions import InvalidDataError, InvalidParamsError, NoDerivativeError

TWO = ls.DiscreteGrid(labelled(["no", "yes"]))


def worker(n_nodes, taste_shocks):
    """The wage offer is a shock. Work may lead to a promotion, and nobody is patient."""
    luck = ls.NormalIIDProcess(n_points=n_nodes, gauss_hermite=True, mu=0.0, integrate=True)
    return life(
        2,
        states={"able": TWO, "senior": TWO, "luck": luck},
        actions={"work": TWO},
        state_transitions={
            "able": ls.fixed_transition("able"),
            "senior": ls.MarkovTransition(
                lambda work: jnp.array([0.9 - 0.5 * work, 0.1 + 0.5 * work])
            ),
        },
        functions={
            "wage": lambda able, luck, age, premium: 1 + premium * able + 0.1 * age + luck,
            "utility": lambda work, wage, senior, cost: work * (wage - cost) + senior,
        },
        taste_shocks=taste_shocks,
    )


LOGIT, PROBIT = worker(3, ls.ExtremeValueTasteShocks()), worker(15, None)
OWN = {"discount_factor": 0.0, "premium": 0.5, "cost": 1.2, "sigma": 0.4}
PARAMS = OWN | {"scale": 0.7, "measurements": {"error": 0.3}}
WAGES = {"wage": lambda observed, wage, error: norm.logpdf(observed, wage, error)}
DATA = pd.DataFrame(
    {"subject_id": [1, 1, 2, 2], "age": [0, 1, 0, 1], "able": [0, 0, 1, 1], "senior": [0, 1, 0, 0]}
).assign(work=["yes", "no", "yes", "yes"], wage=[1.3, None, 1.1, 2.0])
WEIGHTS = np.array([1, 4, 1]) / 6


def parts(able, premium=0.5, sigma=0.4, error=0.3):
    """Return by row and node the chance of working, and the density of the wage."""
    wage = (1 + premium * able + 0.1 * DATA.age.values)[:, None] + sigma * 3**0.5 * np.arange(-1, 2)
    density = stats.norm.pdf(DATA.wage.values[:, None], wage, error)
    return expit((wage - 1.2) / 0.7), np.nan_to_num(density, nan=1.0)


def chances(able, **changes):
    works, density = parts(able, **changes)
    return (np.where((DATA.work == "yes").values[:, None], works, 1 - works) * density) @ WEIGHTS


def rows(data=DATA, params=PARAMS, **options):
    return ls.log_likelihood(LOGIT, params, data, **{"measurements": WAGES, "by": "row", **options})


def test_a_shock_is_summed_out_of_the_choice_and_the_wage_together():
    expected = np.log(chances(DATA.able.values))
    assert rows() == pytest.approx(expected)
    assert rows(params=OWN | {"scale": 0.7, "error": 0.3}) == pytest.approx(expected)
    # Enough rows for NumPy to work through them in several buffers.
    many = pd.concat([DATA.drop(columns="subject_id")] * 5000)
    by_choice = {"wage": lambda observed, wage, work: norm.logpdf(observed, wage, 0.3) + work - 1}
    many = many.assign(wage=many.wage.fillna(1.0))[np.random.default_rng(0).random(20_000) < 0.9]
    found = rows(many, OWN | {"scale": 0.7}, measurements=by_choice)
    assert (found - rows(many)) == pytest.approx(-1.0 * (many.work == "no").values)


def test_latent_types_and_derivatives():
    def found(x):
        params = PARAMS | {"premium": x[0], "sigma": x[1], "measurements": {"error": x[2]}}
        return rows(DATA.drop(columns="able"), params, by=None)

    def expected(premium, sigma, error):
        each = [chances(k, premium=premium, sigma=sigma, error=error) for k in (0, 1)]
        return np.log(np.reshape(each, (2, 2, 2)).prod(axis=2).mean(axis=0)).sum()

    at = np.array([0.5, 0.4, 0.3])
    slopes = [(expected(*(at + h)) - expected(*(at - h))) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert found(at) == pytest.approx(expected(*at))
    assert jax.jit(jax.grad(found))(at) == pytest.approx(np.array(slopes), rel=1e-6)


def test_a_missing_choice_is_summed_out_of_the_wage_and_the_move():
    data = DATA.assign(work=[None, "", "yes", "yes"])
    with pytest.raises(InvalidDataError, match='row 0, column .work.*missing="skip"'):
        rows(data)
    works, density = parts(DATA.able.values)
    expected = np.log([density[0] @ WEIGHTS, 1, *chances(DATA.able.values)[2:]])
    assert rows(data, missing="skip") == pytest.approx(expected)
    promoted = (density[0] * (0.1 + 0.5 * works[0])) @ WEIGHTS
    expected[[0, 2]] = np.log(promoted), expected[2] + np.log(0.4)
    assert rows(data, missing="skip", transitions=True) == pytest.approx(expected)


def test_files_give_the_same(tmp_path):
    DATA.to_csv(tmp_path / "a.csv", sep=";", decimal=",", na_rep="NA", index=False)
    DATA.astype({"work": "category"}).to_stata(tmp_path / "b.dta", write_index=False)
    DATA.rename(columns=str.upper).to_excel(tmp_path / "c.xlsx", index=False)
    for path in tmp_path.iterdir():
        assert rows(path) == pytest.approx(rows())


def test_without_taste_shocks_the_likelihood_is_smoothed():
    gain = 1 + 0.5 * DATA.able.values + 0.1 * DATA.age.values - 1.2
    sign = np.where(DATA.work == "yes", 1, -1)
    found = np.exp(ls.log_likelihood(PROBIT, OWN, DATA, by="row"))
    assert found == pytest.approx(stats.norm.cdf(sign * gain / 0.4), abs=0.003)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    expected = expit(sign[:, None] * (gain[:, None] + 0.4 * nodes) / 0.05) @ weights / weights.sum()
    found = ls.log_likelihood(PROBIT, OWN, DATA, by="row", smoothing=0.05)
    assert np.exp(found) == pytest.approx(expected)

    def total(sigma):
        return ls.log_likelihood(PROBIT, OWN | {"sigma": sigma}, DATA)

    assert jax.grad(total)(0.4) == pytest.approx((total(0.4 + 1e-6) - total(0.4 - 1e-6)) / 2e-6)
    with pytest.raises(InvalidDataError, match="drop the columns of its shocks"):
        ls.log_likelihood(PROBIT, OWN, DATA.assign(luck=0.1))


def test_a_large_shock_does_not_blur_the_choice_between_other_options():
    shocks = ls.MultivariateNormalIIDProcess(
        names=["small", "large"], nodes="sobol", n_points=256, mu=0.0, covariance=np.eye(2)
    )
    model = life(
        1,
        states={"shocks": shocks},
        actions={"pick": ls.DiscreteGrid(labelled(["safe", "near", "far", "worse"]))},
        functions={
            "utility": lambda pick, small, large: jnp.array([0, small - 1, 100 * large, -1])[pick]
        },
    )
    data = {"age": [0, 0, 0], "pick": [0, 1, 2]}
    found = np.exp(ls.log_likelihood(model, {"discount_factor": 0.0}, data, by="row"))
    assert found.sum() == pytest.approx(1)
    # One scale for all pairs would give about a half.
    assert found[1] / found[:2].sum() == pytest.approx(stats.norm.cdf(-1), abs=0.01)
    with pytest.raises(InvalidDataError, match="pick=worse .*no shock can make it the best"):
        ls.log_likelihood(model, {"discount_factor": 0.0}, {"age": [0], "pick": [3]})


def test_the_summary_states_the_smoothing_and_the_unused_columns():
    fit = ls.estimate(PROBIT, OWN, "cost", DATA, derivatives=False, smoothing=0.05)
    assert (
        "smoothed at each of 15 nodes by a logit kernel. Its scale is 0.05 units" in fit.summary()
    )
    assert "does not use the columns ['wage']" in fit.summary()
    fit = ls.estimate(LOGIT, PARAMS, "cost", DATA, derivatives=False, measurements=WAGES)
    assert not fit.notes


def saver(solver):
    cash = even(0, 4, 3)
    return life(
        1,
        states={"cash": cash},
        actions={"c": even(0.1, 4, 9)},
        state_transitions={"cash": lambda cash, c: cash - c},
        functions={"utility": lambda c: jnp.log(c)},
        solver=solver,
        dead=ls.Regime(
            transition=None, states={"cash": cash}, functions={"utility": lambda cash: cash}
        ),
    )


SPENDING = {"c": lambda observed, c, precision: norm.logpdf(observed, c, 1 / precision)}
SURVEY = {
    "age": [0, 0, 0],
    "cash": [3.5, 3, 4],
    "c": [1.9, 2.4, np.nan],
    "precision": [1, 2, np.nan],
}


def test_a_continuous_action_is_measured_with_error():
    """Consumption is 1 / discount_factor."""
    model = saver(ls.GridSearch(refine=True))

    def found(beta):
        return ls.log_likelihood(model, {"discount_factor": beta}, SURVEY, measurements=SPENDING)

    value, slope = jax.value_and_grad(found)(0.5)
    assert value == pytest.approx(stats.norm.logpdf([1.9, 2.4], 2, [1, 0.5]).sum())
    assert slope == pytest.approx((-0.1 + 4 * 0.4) * -4)


def test_an_action_on_a_grid_is_no_silent_zero():
    model, options = saver(ls.GridSearch()), {"data": SURVEY, "measurements": SPENDING}
    with pytest.raises(NoDerivativeError, match="'c' in 'alive' lies on a grid"):
        jax.grad(lambda x: ls.log_likelihood(model, {"discount_factor": x}, **options))(0.5)
    with pytest.warns(UserWarning) as found:  # noqa: PT030 - it is not identified, either.
        ls.estimate(model, free={"discount_factor": 0.5}, derivatives=False, **options)
    assert "chooses on a grid" in str(found[0].message)


def test_keane_and_wolpins_wages_and_their_error_are_recovered():
    model, truth = inference_models.careers(n_years=8, n_nodes=128), inference_models.CAREER
    fit = ls.estimate(
        model,
        truth,
        {"constants[0]": 9.25, "home": 17000.0, "spread[0]": 0.22, "error": 0.12},
        inference_models.with_wages(model, 0, 200),
        measurements={"wage": inference_models.wage_density},
        algorithm="bhhh",
        algo_options={"stopping_maxiter": 10},
        derivatives=False,
    )
    table = fit.to_dataframe()
    assert fit.converged
    assert (abs(table.estimate - [9.21, 17750, 0.2, 0.1]) < 3 * table.standard_error).all()
    assert (table.standard_error < [0.02, 300, 0.02, 0.02]).all()
    assert model.solve(params=fit.params)[0]["active"].shape == (2, 11, 9, 9)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"measurements": {"pay": WAGES["wage"]}}, InvalidDataError, "missing 'pay'"),
        ({"measurements": WAGES["wage"]}, InvalidParamsError, "must be a dict from columns"),
        (
            {"measurements": {"wage": lambda wage: 0.0}},
            InvalidParamsError,
            "no argument `observed`",
        ),
        ({"measurements": {"able": WAGES["wage"]}}, InvalidParamsError, "'able', a state"),
        ({"params": OWN | {"scale": 1.0}}, InvalidParamsError, "takes 'error', which is no"),
        ({"params": PARAMS | {"measurements": {"eror": 1}}}, InvalidParamsError, "densities take"),
        ({"params": PARAMS | {"error": 1.0}}, InvalidParamsError, "Keep one"),
        (
            {"params": PARAMS | {"measurements": {"error": 0.0}}},
            InvalidParamsError,
            "NaN .* row 0",
        ),
        ({"data": DATA.assign(wage=[1, 2, "high", 3])}, InvalidDataError, "row 2, column 'wage'"),
        ({"data": DATA.assign(wage=np.nan)}, InvalidDataError, "only missing values"),
        (
            {"data": DATA.assign(regime_name="dead")},
            InvalidDataError,
            "'alive' has and 'dead' lacks",
        ),
        (
            {"measurements": {"wage": lambda observed, error: jnp.log(1.0 * (observed < 2))}},
            InvalidDataError,
            "row 3 whose density is zero",
        ),
        (
            {"measurements": {"wage": lambda observed, error: stats.norm.logpdf(observed)}},
            InvalidParamsError,
            "cannot trace the density",
        ),
        ({"smoothing": 0.1}, InvalidParamsError, "without taste shocks"),
        ({"missing": "drop"}, InvalidParamsError, "missing='drop' is unknown"),
    ],
)
def test_bad_requests_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        rows(**options)
