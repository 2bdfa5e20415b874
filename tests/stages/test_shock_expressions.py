"""The numbers of a shock as expressions of parameters, and probabilities that do not sum to 1."""

import jax
import numpy as np
import pytest
from stage_models import loaded, perches

from lifestage.exceptions import ModelFileError, ModelFileWarning
from lifestage.stages import build_stage, compile_num

pytestmark = pytest.mark.filterwarnings("error")

PARAMETERS = {"p": 0.3, "q": 0.1, "pi": 0.2, "rest": "1 - p", "rates": [0.4, 0.6], "loop": "2*loop"}


def shock(**keys):
    return compile_num(build_stage({"parameters": PARAMETERS, "shocks": {"y": keys}})).num.shocks.y


@pytest.mark.parametrize(
    ("probs", "first"),
    [
        (["1 - p", "p"], 0.7),
        (["1-[p]", ["p"]], 0.7),
        (["[rest]", "[p]"], 0.7),
        (["p-q", "1 - p + q"], 0.2),
        (["pi", "1 - pi"], 0.2),
        (["1/3", "2/3"], 1 / 3),
        (["rates[1]", "min(rates[0], 1)"], 0.6),
        ("1 - rates", 0.6),
        ([0.33, 0.66], 1 / 3),
    ],
)
def test_probabilities_may_be_expressions(probs, first):
    np.testing.assert_allclose(shock(values=[0, 1], probs=probs).probs, [first, 1 - first])


def test_every_number_of_a_shock_may_be_an_expression():
    chain = shock(values=["1 - p", "1 + p"], transition_matrix=[["1 - p", "p"], ["q", "1 - q"]])
    np.testing.assert_allclose(chain["values"], [0.7, 1.3])
    np.testing.assert_allclose(chain.probs, [0.25, 0.75])
    income = shock(shock_method="lognormal", mean="-q/2", std="sqrt(q)", prob_zero_income="p*q")
    np.testing.assert_allclose(income.expect(income["values"]), 0.97)
    labels = ["18-24", "65+", "low-rates", "not employed"]
    assert shock(values=labels, probs=[0.25] * 4).labels == labels


@pytest.mark.parametrize("probs", [["1 - sep", "1*sep"], [["keep"], "1 - keep"]])
def test_an_expression_follows_the_parameters_of_a_call(tmp_path, probs):
    config = {
        "parameters": {"sep": 0.25, "keep": "1 - sep"},
        "shocks": {"y": {"values": [2, 0], "probs": probs}},
        "state": {x: {"grid": {"type": "linspace", "min": 0, "max": 2, "points": 3}} for x in "am"},
        "state_space": perches("a", "m", "a"),
        "problem": {"horizon": 2, "reward": "m", "arrival": {"m": "y"}, "transition": {"a": "m"}},
    }
    model = loaded(tmp_path, config)

    def value(sep):
        return model.solve(params={"sep": sep}).value(m=0.0)

    assert [value(0.25), value(0.5), value(0.1)] == pytest.approx([1.5, 1, 1.8])
    assert jax.grad(value)(0.5) == pytest.approx(-2)


@pytest.mark.parametrize("key", ["probs", "probabilities"])
def test_a_sum_far_from_one_gets_a_warning(key):
    with pytest.warns(ModelFileWarning, match="sum to 1.2, and are scaled"):
        assert shock(values=[0, 1], **{key: [0.9, "[p]"]}).probs[1] == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"probs": ["1 - ratse", "p"]}, "`ratse` is not defined.*'rates'"),
        ({"probs": ["p - 1", "p"]}, "none negative"),
        ({"probs": ["loop", "p"]}, "nested|cycle"),
        ({"probs": ["rates[2]", "p"]}, "NaN"),
        ({"probs": ["70%", "30%"]}, "percentage as a fraction"),
        ({"values": ["1 - gap", "1 + gap"]}, "`gap` is not defined"),
    ],
)
def test_a_faulty_expression_is_named(keys, words):
    with pytest.raises(ModelFileError, match=words):
        shock(**{"values": [0, 1], "probs": [0.5, 0.5]} | keys)
