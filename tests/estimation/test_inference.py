"""What follows an estimate, against the closed forms of a static logit and of a random walk."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit
from small_models import even, labelled, life

import lifestage as ls
from lifestage.estimation.bootstrap import Resampler
from lifestage.exceptions import InvalidParamsError

LOGIT = life(
    3,
    actions={"buy": ls.DiscreteGrid(labelled(["no", "yes"]))},
    functions={
        "utility": lambda buy, age, level, trend: buy * (level + trend * age),
        "bought": lambda buy: 1.0 * buy,
    },
    taste_shocks=ls.ExtremeValueTasteShocks(),
)
PARAMS = {"discount_factor": 0.0, "scale": 1.0, "level": -0.5, "trend": 0.3}
AGES, SHARES, N = np.arange(3), np.array([0.3, 0.45, 0.5]), 200
VARIANCES = SHARES * (1 - SHARES) / N
BOUGHT = (np.arange(N) < N * SHARES[:, None]).ravel().astype(int)
DATA = pd.DataFrame({"age": AGES.repeat(N), "buy": BOUGHT})


def fitted(**options):
    options = {"free": ["level", "trend"], "derivatives": False, **options}
    return ls.estimate(LOGIT, PARAMS, **options)


def matched(**options):
    targets = {"moments": {"bought": pd.Series(SHARES)}, "covariance": VARIANCES}
    return fitted(**{**targets, "initial_conditions": {"regime_id": [0]}, **options})


def at(fit):
    """Return the model's shares, and their Jacobian."""
    shares = expit(fit.params["level"] + fit.params["trend"] * AGES)
    return shares, (shares * (1 - shares))[:, None] * np.column_stack([1 + 0 * AGES, AGES])


@pytest.fixture(scope="module")
def by_likelihood():
    return fitted(data=DATA)


@pytest.mark.parametrize("weighting", ["identity", "optimal"])
def test_sensitivity_and_the_j_test_have_their_closed_forms(weighting):
    fit = matched(weighting=weighting)
    weights = np.eye(3) if weighting == "identity" else np.diag(1 / VARIANCES)
    shares, slopes = at(fit)
    sensitivity = np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights)
    np.testing.assert_allclose(fit.jacobian, slopes, atol=1e-8)
    np.testing.assert_allclose(fit.weighting_matrix, weights, atol=1e-10)
    np.testing.assert_allclose(fit.moments_covariance, np.diag(VARIANCES))
    np.testing.assert_allclose(fit.sensitivity(), sensitivity, rtol=1e-7)
    in_errors = fit.sensitivity(standardised=True)
    assert (in_errors**2).sum(axis=1).values == pytest.approx([1, 1])
    assert in_errors.columns.tolist() == ["bought, 0", "bought, 1", "bought, 2"]
    apart = np.cross(*slopes.T)
    statistic = (apart @ (SHARES - shares)) ** 2 / (apart**2 @ VARIANCES)
    assert fit.j_test() == pytest.approx((statistic, 1, stats.chi2.sf(statistic, 1)))
    assert weighting == "identity" or fit.j_test().statistic == pytest.approx(fit.criterion)
    assert str(fit.j_test()) in fit.summary()


def test_predictions_have_the_errors_of_the_delta_method(by_likelihood):
    fit, (shares, slopes) = by_likelihood, at(by_likelihood)
    errors = np.sqrt(np.diag(slopes @ fit.covariance.values @ slopes.T))

    def by_age(params):
        people = LOGIT.distribution(params=params, initial_conditions={"regime_id": [0]})
        return {"buyers": people.mean("bought")}

    found = fit.predict(by_age)
    assert found.index.tolist() == ["buyers, 0", "buyers, 1", "buyers, 2"]
    np.testing.assert_allclose(found[["estimate", "standard_error"]].T, [shares, errors], rtol=1e-6)
    # A step function has the slope of its trend.
    steps = fit.predict(lambda params: round(params["level"], 2))
    assert steps.standard_error == pytest.approx(fit.standard_errors["level"], rel=0.05)
    assert pickle.loads(pickle.dumps(fit)).predict(lambda params: 3.0).standard_error == 0


def test_what_is_not_identified_has_no_predicted_error():
    with pytest.warns(UserWarning, match="not identified"):
        fit = fitted(data=DATA[DATA.age == 0])
    found = fit.predict(lambda params: {name: 2 * params[name] for name in ("level", "trend")})
    assert found.estimate["level"] == pytest.approx(2 * logit(0.3))
    assert found.standard_error.values == pytest.approx(
        [2 / (N * 0.21) ** 0.5, np.nan], nan_ok=True
    )


def test_the_bootstrap_draws_subjects_with_their_weights():
    """Each subject has two equal rows, so the estimate is the log odds of the subjects drawn."""
    data = pd.DataFrame({"subject_id": np.arange(80) // 2, "age": np.arange(80) % 2})
    data = data.assign(buy=1 * (data.subject_id < 15)).sample(frac=1, random_state=0)
    weights = 1.0 + data.subject_id % 2
    fit = ls.estimate(
        LOGIT, PARAMS | {"trend": 0.0}, "level", data, weights=weights, derivatives=False
    )
    found = fit.bootstrap(6, seed=3)
    drawn = np.array([np.random.default_rng((3, k)).integers(40, size=40) for k in range(6)])
    expected = logit(np.average(drawn < 15, axis=1, weights=1 + drawn % 2))
    assert found.estimates["level"].values == pytest.approx(expected, abs=1e-6)
    assert found.standard_errors == pytest.approx({"level": expected.std(ddof=1)}, rel=1e-5)
    assert found.to_dataframe().columns.equals(fit.to_dataframe().columns)


def test_the_bootstrap_resumes_from_its_log_on_an_executor(by_likelihood, tmp_path, monkeypatch):
    path, whole = tmp_path / "samples.jsonl", by_likelihood.bootstrap(4)
    by_likelihood.bootstrap(2, log_path=path)
    with path.open("a") as file:
        file.write('{"sample": 2, "val')
    with ThreadPoolExecutor(2) as pool:
        resumed = by_likelihood.bootstrap(4, executor=pool, log_path=path)
    pd.testing.assert_frame_equal(resumed.estimates, whole.estimates)
    header, *entries = map(json.loads, path.read_text().splitlines())
    assert (header["format"], header["version"]) == ("lifestage bootstrap log", 1)
    assert [entry["sample"] for entry in entries] == [0, 1, 2, 3]
    monkeypatch.setattr(Resampler, "sample", None)
    assert by_likelihood.bootstrap(3, log_path=path).estimates.equals(whole.estimates[:3])
    with pytest.raises(InvalidParamsError, match="with seed=0"):
        by_likelihood.bootstrap(4, seed=1, log_path=path)
    with pytest.raises(InvalidParamsError, match="of another estimate"):
        fitted(data=DATA[5:]).bootstrap(4, log_path=path)


# A stock gains 1 with the chance p. Its first values lie far apart, which says nothing about p.
WALK = life(
    3,
    states={"x": even(0, 50, 51), "coin": ls.DiscreteGrid(labelled(["tails", "heads"]))},
    state_transitions={
        "x": lambda x, next_coin: x + next_coin,
        "coin": ls.MarkovTransition(lambda p: jnp.array([1 - p, p])),
    },
    functions={"utility": lambda x, coin: 0.0 * x * coin},
)
FIRST = pd.DataFrame({"x": np.arange(400.0) % 40, "coin": "tails", "regime_name": "alive"})
WALKS = WALK.simulate(params={"discount_factor": 0.5, "p": 0.3}, initial_conditions=FIRST, seed=9)
WALKS = WALKS.to_dataframe().query("age < 2")
GAIN = WALKS.x[WALKS.age == 1].mean() - FIRST.x.mean()
ERROR = (GAIN * (1 - GAIN) / 400) ** 0.5


def later(panel):
    return panel.x.to_numpy()[panel.age.to_numpy() == 1].mean()


def walked(**options):
    free = {"p": (0.01, 0.99)}
    return ls.estimate(WALK, {"discount_factor": 0.5}, free, WALKS, derivatives=False, **options)


@pytest.mark.parametrize(
    ("options", "n_copies"),
    [
        ({"moments": ["x"]}, np.inf),
        ({"moments": ["x"], "initial_conditions": FIRST[::-1]}, np.inf),
        ({"moments": lambda dist: dist.mean("x", age=1), "targets": later}, np.inf),
        ({"moments": later}, 5),
        ({"moments": later, "initial_conditions": pd.concat([FIRST] * 2)}, 2),
    ],
    ids=["named", "named, own starts", "exact", "simulated", "simulated, own starts"],
)
def test_the_spread_of_first_rows_that_the_model_shares_is_no_noise(options, n_copies):
    fit = walked(n_bootstrap=600, **options)
    # With that spread, it would be 25 times as large.
    error = fit.moments_covariance.values[-1, -1] ** 0.5
    assert error == pytest.approx(ERROR * (1 + 1 / n_copies) ** 0.5, rel=0.1)
    assert not any("too large" in note for note in fit.notes)
    slopes, weights = fit.jacobian.values, fit.weighting_matrix.values
    sensitivity = np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights)
    sandwich = sensitivity @ fit.moments_covariance.values @ sensitivity.T
    np.testing.assert_allclose(fit.covariance, sandwich, rtol=1e-6)


def test_the_bootstrap_of_moments_starts_from_each_sample():
    drawn = np.array([np.random.default_rng((0, k)).integers(400, size=400) for k in range(3)])
    gains = (WALKS.x[WALKS.age == 1].values - FIRST.x.values)[drawn].mean(axis=1)
    found = walked(moments=["x"], initial_conditions=FIRST).bootstrap(3)
    assert found.estimates["p"].values == pytest.approx(gains, abs=1e-6)
    found = walked(moments=later, n_bootstrap=20).bootstrap(2)
    assert found.estimates["p"].values == pytest.approx(gains[:2], abs=1.5 * ERROR)


NASTY = r"[a_b] & 50% <b>\input{x}</b> -- $"


def test_users_text_stays_text_in_latex_and_in_the_report(tmp_path):
    def means(dist):
        return {NASTY: dist.mean("bought")}

    fit = matched(moments=means, targets={NASTY: pd.Series(SHARES)})
    label = r"{[}a\_b{]} \& 50\% \textless{}b\textgreater{}\textbackslash{}input\{x\}"
    label += r"\textless{}/b\textgreater{} -{}- \$, 0 & $0.3000$ & "
    assert f"\n{label}" in fit.to_latex("moments")
    row = f"level & ${fit.params['level']:.2f}$ & ${fit.standard_errors['level']:.2f}$ \\\\"
    assert row in fit.to_latex(digits=2).splitlines()
    page = fit.report(tmp_path / "fit.html", title="<i>").read_text(encoding="utf-8")
    body = page[page.index("<body>") :]
    assert "&lt;b&gt;\\input{x}&lt;/b&gt; -- $, 2" in body
    assert "<b>" not in body
    assert "<i>" not in body


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.j_test(), "for the method of moments"),
        (lambda fit: fit.to_latex("moments"), "for the method of moments"),
        (lambda fit: fit.bootstrap(1), "n must be an integer of at least 2"),
        (lambda fit: fit.bootstrap(2, executor=4), "executor must be"),
        (lambda fit: fit.predict(0.5), "takes a function"),
        (lambda fit: pickle.loads(pickle.dumps(fit)).bootstrap(2), "A copy of an estimate"),
        (lambda _: matched().bootstrap(2), "given as numbers"),
        (lambda _: matched(covariance=None).j_test(), "needs the variances"),
        (lambda _: walked(moments=["x"]).j_test(), "more independent moments"),
    ],
)
def test_what_cannot_be_done_says_why(by_likelihood, call, words):
    with pytest.raises(InvalidParamsError, match=words):
        call(by_likelihood)
