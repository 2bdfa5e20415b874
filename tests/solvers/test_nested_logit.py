"""Nested taste shocks, against their formula, plain logit and the reference back end."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_models import even, labelled, life

import lifestage as ls
from lifestage.exceptions import AccuracyWarning, InvalidParamsError, RegimeInitializationError

MODES = ls.DiscreteGrid(labelled(["car", "bus", "train", "walk"]))
NESTED = ls.NestedTasteShocks(nests={"transit": ["bus", "train"], "own": "car"})
GAINS = np.array([0.5, 0.2, 0.6, -0.3])
PARAMS = {"discount_factor": 0.9, "gains": GAINS, "scale": 0.8, "scale_transit": 0.3}


def nested(values, scale=0.8, within=0.3):
    """Return V and the probabilities, with the second and the third option in a nest."""
    odds = np.exp(values[..., 1:3] / within)
    inclusive = within * np.log(odds.sum(axis=-1, keepdims=True))
    top = np.exp(
        np.concatenate([values[..., :1], inclusive, inclusive, values[..., 3:]], -1) / scale
    )
    total = top.sum(axis=-1, keepdims=True) - top[..., 1:2]
    top[..., 1:3] *= odds / odds.sum(axis=-1, keepdims=True)
    return scale * np.log(total[..., 0]), top / total


def commuter(n_periods, shocks=NESTED):
    """Yesterday's mode is a habit, and no train follows a walk."""
    return life(
        n_periods,
        states={"habit": MODES},
        actions={"mode": MODES},
        state_transitions={"habit": lambda mode: mode},
        functions={"utility": lambda mode, habit, gains: gains[mode] + 0.4 * (mode == habit)},
        constraints={"runs": lambda mode, habit: (habit != 3) | (mode != 2)},
        taste_shocks=shocks,
    )


def by_hand(n_periods, **scales):
    utility, value = GAINS + 0.4 * np.eye(4), np.zeros(4)
    utility[3, 2] = -np.inf
    for _ in range(n_periods):
        value, chances = nested(utility + 0.9 * value, **scales)
    return value, chances


FINITE, FOREVER = commuter(3), commuter(None)
START = {"regime_id": np.zeros(20_000), "habit": np.zeros(20_000)}


@pytest.mark.parametrize("backend", ["native", "xla", "reference"])
def test_values_and_probabilities_have_their_formula(backend):
    solution, (value, chances) = FINITE.solve(params=PARAMS, backend=backend), by_hand(3)
    np.testing.assert_allclose(solution[0]["alive"], value, rtol=1e-13)
    np.testing.assert_allclose(
        solution.choice_probabilities(habit=np.arange(4)), chances, atol=1e-13
    )


def test_an_infinite_horizon_and_its_stationary_distribution():
    solution, (value, chances) = FOREVER.solve(params=PARAMS), by_hand(400)
    np.testing.assert_allclose(solution[0]["alive"], value, atol=1e-7)
    assert solution.n_iterations < 15
    shares = FOREVER.distribution(params=PARAMS, solution=solution).shares("mode")
    np.testing.assert_allclose(shares, np.linalg.matrix_power(chances, 200)[0], atol=1e-7)


def test_panels_distributions_and_the_likelihood_follow_the_probabilities():
    chances = by_hand(3)[1]
    panel = FINITE.simulate(params=PARAMS, initial_conditions=START, seed=0).to_dataframe()
    first = panel[panel.age == 0]
    assert first["mode"].value_counts(normalize=True, sort=False).values == pytest.approx(
        chances[0], abs=0.01
    )
    people = FINITE.distribution(params=PARAMS, initial_conditions=START)
    np.testing.assert_allclose(people.shares("habit", age=1), chances[0], atol=1e-13)
    expected = np.log(chances[0, first["mode"].cat.codes])
    assert ls.log_likelihood(FINITE, PARAMS, first, by="row") == pytest.approx(expected)


def test_the_policy_is_the_likeliest_option_and_not_the_best():
    # The bus and the train draw on the same people, so the car has more than either.
    assert nested(np.array([0.9, 0.98, 1.0, -9]))[1].argmax() == 0
    params = PARAMS | {"gains": np.array([0.5, 0.98, 1.0, -9]), "discount_factor": 0.0}
    solution = FINITE.solve(params=params)
    assert solution.policy(habit="car")["mode"] == 0
    assert solution.to_xarray("alive")["mode"][0, 0] == 0


def test_equal_scales_give_plain_logit_and_its_very_panel():
    plain, equal = commuter(3, ls.ExtremeValueTasteShocks()), PARAMS | {"scale_transit": 0.8}
    own = {name: x for name, x in PARAMS.items() if name != "scale_transit"}
    panels = [
        model.simulate(params=params, initial_conditions=START, seed=1).to_dataframe()
        for model, params in ((FINITE, equal), (plain, own))
    ]
    pd.testing.assert_frame_equal(*panels, rtol=1e-13)


def test_derivatives_in_both_scales_match_the_formula():
    def found(scales):
        params = PARAMS | {"scale": scales[0], "scale_transit": scales[1]}
        people = FINITE.distribution(params=params, initial_conditions={"habit": [3]})
        row = ls.log_likelihood(FINITE, params, {"age": [0], "habit": [0], "mode": [2]})
        return jnp.array([people.solution[0]["alive"][3], people.shares("mode", age=0)[1], row])

    def expected(scale, within):
        value, chances = by_hand(3, scale=scale, within=within)
        return np.array([value[3], chances[3, 1], np.log(chances[0, 2])])

    at, steps = np.array([0.8, 0.3]), 1e-6 * np.eye(2)
    slopes = [(expected(*(at + step)) - expected(*(at - step))) / 2e-6 for step in steps]
    np.testing.assert_allclose(jax.jit(jax.jacrev(found))(at).T, slopes, rtol=1e-6)


@pytest.mark.parametrize(
    "solver",
    [ls.GridSearch(refine=True), ls.GridSearch(refine=True, monotone=True), ls.DCEGM()],
    ids=["refined", "monotone", "DCEGM"],
)
def test_continuous_solvers_with_two_discrete_actions(solver):
    """With log utility and a log bequest, consumption is a share of cash and pay."""
    two = ls.DiscreteGrid(labelled(["no", "yes"]))
    cash = even(1, 9, 200)
    model = life(
        1,
        states={"cash": cash},
        actions={"work": two, "move": two, "left": even(0.05, 9, 60)},
        state_transitions={"cash": lambda left: left},
        functions={
            "c": lambda cash, work, left: cash + work - left,
            "utility": lambda c, work, move, gains: jnp.log(c) + gains[2 * work + move],
        },
        constraints={"eats": lambda c: c > 0},
        taste_shocks=ls.NestedTasteShocks(
            nests={"transit": [{"work": "no", "move": "yes"}, {"work": "yes", "move": "no"}]}
        ),
        solver=solver,
        dead=ls.Regime(
            transition=None,
            states={"cash": cash},
            functions={"utility": lambda cash: jnp.log(cash)},
        ),
    )
    solution, points = model.solve(params=PARAMS), np.linspace(1, 9, 200)[60:]
    eaten = (points[:, None] + [0, 0, 1, 1]) / 1.9
    value, chances = nested(np.log(eaten) + 0.9 * np.log(0.9 * eaten) + GAINS)
    # The bequest is interpolated between nodes that are 0.04 apart.
    np.testing.assert_allclose(solution[0]["alive"][60:], value, atol=1e-4)
    found = solution.choice_probabilities(cash=points).values.reshape(-1, 4)
    np.testing.assert_allclose(found, chances, atol=1e-4)


@pytest.mark.parametrize(
    ("nests", "words"),
    [
        (["bus"], "must be a dict from names"),
        ({"two words": ["bus"]}, "A name is one word"),
        ({"transit": ["bus", "trian"]}, "'transit' has 'trian'.*Did you mean 'train'"),
        ({"transit": {"mood": "bus"}}, "no discrete action.*Did you mean 'mode'"),
        ({"a": ["bus", "car"], "b": ["car"]}, "mode=car is in the nests 'a' and 'b'"),
        ({"a": []}, "'a' is empty"),
    ],
)
def test_bad_nests_are_named(nests, words):
    with pytest.raises(RegimeInitializationError, match=words):
        commuter(2, ls.NestedTasteShocks(nests=nests))


def test_only_a_nest_of_several_options_needs_a_scale():
    assert list(FINITE.get_params_template()["alive"]["taste_shocks"]) == ["scale", "scale_transit"]
    solution = FINITE.solve(params=PARAMS | {"scale_own": 0.1})
    np.testing.assert_allclose(solution[0]["alive"], by_hand(3)[0])
    with pytest.raises(InvalidParamsError, match="scale_transit.*positive"):
        FINITE.solve(params=PARAMS | {"scale_transit": 0.0})
    with pytest.warns(AccuracyWarning, match="scale 0.9, above the 0.8") as heard:
        FINITE.solve(params=PARAMS | {"scale_transit": 0.9})
    assert len(heard) == 1
