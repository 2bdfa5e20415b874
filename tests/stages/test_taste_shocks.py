"""Taste shocks in model files, against NumPy."""

import json

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp, softmax
from stage_models import CAKE, EXAMPLES, MACHINE, by, changed, grid, loaded, solved

import lifestage as ls
from lifestage.exceptions import ModelFileError

# The machine may also be mended, which like replacing it takes the workshop.
REPAIRS = changed(
    MACHINE,
    parameters={"noise": 0.5, "alike": 0.2},
    problem={
        "controls": {"new": {"values": [0, 1, 2]}},
        "transition": {"x": "0 if new == 1 else (x // 2 if new == 2 else x)"},
        "reward": "-price if new == 1 else (-2 if new == 2 else -0.5*x)",
        "taste_shocks": {
            "scale": "noise",
            "nests": {"shop": {"options": [1, 2], "scale": "alike"}},
        },
        "initial": {"x": 0},
    },
)


def repairs(alike=0.2, price=3.0):
    x, value = np.arange(6), np.zeros(6)
    for _ in range(400):
        later = 0.9 * (0.4 * value + 0.6 * value[np.minimum(x + 1, 5)])
        shop = np.array([-price + later[0 * x], -2 + later[x // 2]])
        top = np.array([-0.5 * x + later, alike * logsumexp(shop / alike, axis=0)])
        value, chances = 0.5 * logsumexp(top / 0.5, axis=0), softmax(top / 0.5, axis=0)
    return value, np.vstack([chances[0], chances[1] * softmax(shop / alike, axis=0)]).T


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return loaded(tmp_path_factory.mktemp("repairs"), REPAIRS)


def test_both_kinds_have_their_formula(model, tmp_path):
    plain = loaded(tmp_path, changed(REPAIRS, problem={"taste_shocks": "noise"}))
    for solution, alike in (
        (model.solve(), 0.2),
        (model.solve({"alike": 0.4}), 0.4),
        (plain.solve(), 0.5),
    ):
        value, chances = repairs(alike)
        np.testing.assert_allclose(solution.value(x=np.arange(6)), value, atol=1e-6)
        np.testing.assert_allclose(
            solution.choice_probabilities(x=np.arange(6)), chances, atol=1e-6
        )
    assert "in the nests shop" in model.describe()
    np.testing.assert_allclose(solved(REPAIRS).dcsn.sol(x=np.arange(6)), repairs()[0], atol=1e-6)


def test_a_file_has_a_likelihood_with_derivatives_and_is_estimated(model):
    panel = model.simulate(n_subjects=100, n_periods=40, seed=0).to_dataframe()

    def expected(alike):
        return np.log(repairs(alike)[1][panel.x.astype(int), panel.new]).sum()

    found = jax.value_and_grad(lambda x: ls.log_likelihood(model, {"alike": x}, panel))(0.25)
    slope = (expected(0.25 + 1e-6) - expected(0.25 - 1e-6)) / 2e-6
    assert found == pytest.approx((expected(0.25), slope), rel=1e-5)
    fit = ls.estimate(model, free={"price": 2.8}, data=panel, derivatives=False)
    assert abs(fit.params["price"] - 3) < 3 * fit.standard_errors["price"] < 0.2


# Work pays 1 at once and costs 0.3. Everything is log-linear in the last period.
WORK = changed(
    CAKE,
    parameters={"noise": 0.2},
    state={"w": grid(0.5, 12, 300)},
    substages={"dcsn_to_cntn": {"functions": {"left": {"expr": "R*(w + work - c)"}}}},
    problem={
        "horizon": 2,
        "controls": {"work": {"values": [0, 1]}, "c": {"min": 0, "max": "w + work - 0.5/R"}},
        "reward": "utility(c) - 0.3*work",
        "taste_shocks": "noise",
    },
)


@pytest.mark.parametrize("method", ["EGM", "VFI"])
def test_a_continuous_control_is_chosen_for_each_option(tmp_path, method):
    def last(w):
        eaten = (w[..., None] + [0, 1]) / 1.9
        return 0.2 * logsumexp((np.log(eaten) + 0.9 * np.log(0.945 * eaten) - [0, 0.3]) / 0.2, -1)

    c = np.linspace(1, 4, 30_001)[:, None]
    q = np.log(c) - [0, 0.3] + 0.9 * last(1.05 * (6 + np.array([0, 1]) - c))
    model = loaded(tmp_path, by(WORK, method))
    solution = model.solve()
    assert solution.value(w=6.0) == pytest.approx(0.2 * logsumexp(q.max(axis=0) / 0.2), abs=1e-4)
    mean = softmax(q.max(axis=0) / 0.2) @ c[q.argmax(axis=0), 0]
    assert model.distribution(solution=solution).mean("c", age=0) == pytest.approx(mean, abs=0.01)


def test_marginal_utility_passes_through_a_stage_with_taste_shocks(tmp_path):
    """The choice to work is a stage of its own, before consumption."""
    stage = {"state": WORK["state"], "state_space": WORK["state_space"]}
    files = {
        "master.yml": {"parameters": WORK["parameters"], "horizon": 2},
        "stages/JOB.yml": stage,
        "stages/EAT.yml": by(stage, "EGM"),
        "overlay.yml": {
            "problem": {
                "terminal": "log(w)",
                "links": [
                    {"source": "JOB", "target": "EAT"},
                    {"source": "EAT", "target": "JOB", "next_period": True},
                ],
                "stages": {
                    "JOB": {
                        "controls": {"work": {"values": [0, 1]}},
                        "transition": {"w": "w + work"},
                        "reward": "-0.3*work",
                        "taste_shocks": "noise",
                    },
                    "EAT": {
                        "controls": {"c": {"min": 0, "max": "w - 0.5/R"}},
                        "transition": {"w": "R*(w - c)"},
                        "reward": "log(c)",
                        "discount": "beta",
                    },
                },
            }
        },
    }
    (tmp_path / "stages").mkdir()
    for name, config in files.items():
        (tmp_path / name).write_text(json.dumps(config))
    staged = ls.load(tmp_path)

    def eaten(noise):
        return staged.solve({"noise": noise}).policy("EAT", w=6.0)["c"]

    def by_hand(noise):
        def loss(c):
            later = (1.05 * (6 - c) + np.array([0, 1])) / 1.9
            each = np.log(later) + 0.9 * np.log(0.945 * later) - [0, 0.3]
            return -np.log(c) - 0.9 * noise * logsumexp(each / noise)

        return minimize_scalar(loss, bounds=(1, 4), options={"xatol": 1e-10}).x

    assert "passes on the slope" in str(staged.explain())
    assert eaten(0.2) == pytest.approx(by_hand(0.2), abs=1e-4)
    assert jax.grad(eaten)(0.2) == pytest.approx((by_hand(0.21) - by_hand(0.19)) / 0.02, rel=0.01)


def test_branches_have_shocks():
    """With no future, the choice is between the logs of the wage and the benefit."""
    stages = {"JOB": {"taste_shocks": 0.3}, "SAVE": {"discount": 0}}
    overlay = {"settings": {"points": 50}, "problem": {"horizon": 1, "stages": stages}}
    solution = ls.load(EXAMPLES / "work_or_rest", overlay=overlay).solve({"benefit": 0.1})
    wage = np.linspace(0.1, 20, 50)[1]
    found = solution.choice_probabilities("JOB", a=0.0, wage=wage).sel(job="work")
    assert found == pytest.approx(softmax(np.array([np.log(wage) - 0.5, np.log(0.1)]) / 0.3)[0])


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        ({"taste_shocks": 0}, "one positive number"),
        ({"taste_shocks": "nois"}, "`nois` is not defined"),
        ({"taste_shocks": {"nests": {}}}, "`scale` has no value"),
        (
            {"taste_shocks": {"scale": 1, "nests": {"a": {"options": [1, 3]}}}},
            "3, which is no category",
        ),
        ({"controls": {"new": {"values": [0, 1, 5]}}}, r"must be 0, 1, .*levels\[new\]"),
        ({"controls": {"new": {"min": 0, "max": 1}}}, "need a discrete choice"),
    ],
)
def test_bad_shocks_are_named(tmp_path, problem, words):
    with pytest.raises(ModelFileError, match=words):
        loaded(tmp_path, changed(REPAIRS, problem=problem)).solve()
