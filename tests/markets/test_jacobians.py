"""Jacobians, against known answers and differences of nonlinear paths."""

import jax.numpy as jnp
import numpy as np
import pytest
from economies import bump, saver, worker
from small_models import dense_below, even, labelled, life

import lifestage as ls
from lifestage.examples import households
from lifestage.exceptions import InvalidParamsError, NoDerivativeError

HORIZON = 7


def assert_differences(model, given, inputs, outputs, step=1e-5, tolerance=2e-6, **options):
    """Compare each Jacobian with two paths along a random direction, which ends at zero."""
    given, rng = {**given, **options}, np.random.default_rng(0)
    found = ls.jacobian(model, inputs=list(inputs), outputs=outputs, horizon=HORIZON, **given)
    for name, steady in inputs.items():
        direction = np.append(rng.uniform(-1, 1, HORIZON - 1), 0.0)
        low, high = (
            ls.transition_path(model, paths={name: steady + x * direction}, **given)
            for x in (-step, step)
        )
        for output in outputs:
            expected = (high.mean(output) - low.mean(output)).values / (2 * step)
            assert found[output][name].values @ direction == pytest.approx(expected, abs=tolerance)
    return found


def test_the_krusell_smith_jacobians_are_those_of_sequence_jacobian():
    model, outputs = households.build(n_skills=7), ["savings", "consumption"]
    found = ls.jacobian(model, households.params, ["interest_rate", "wage"], outputs)
    known = {
        ("savings", "interest_rate"): [3.04707, 2.45477, 0.41510, 7.54345, 11.55512],
        ("consumption", "interest_rate"): [0.09579, 0.07999, -0.41510, 0.31543, 0.46774],
        ("consumption", "wage"): [0.15282, 0.02569, 0.02282, 0.13107, 0.12306],
    }
    for (output, name), entries in known.items():
        matrix = found[output][name]
        assert matrix.sizes == {"date": 300, "shock_date": 300}
        assert matrix.values[[0, 10, 0, 10, 50], [0, 0, 10, 10, 50]] == pytest.approx(
            entries, abs=6e-6
        )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("has_ages", [False, True])
def test_jacobians_are_the_differences_of_paths(seed, has_ages):
    model, given = worker(seed, has_ages)
    # They enter a law, a probability, the dead's utility, and the nodes and chances of a process.
    inputs = {x: given["params"][x] for x in ("rate", "hazard", "bequest", "sigma", "rho")}
    found = assert_differences(
        model, given, inputs, ["c", "wealth", "work"], growth=0.05 * has_ages
    )
    assert min(np.abs(matrix).max() for matrix in found["wealth"].values()) > 1e-3


def test_regimes_and_integrated_shocks_have_jacobians():
    grid = dense_below(0, 12, 25)

    def regime(consumption, transition, **states):
        return ls.Regime(
            states={"assets": grid, **states},
            actions={"savings": grid},
            state_transitions={"assets": lambda savings: savings},
            functions={"c": consumption, "utility": lambda c: -1 / c},
            constraints={"eats": lambda c: c > 0},
            transition=ls.MarkovTransition(transition),
            solver=ls.EGM(),
        )

    regimes = {
        "working": regime(
            lambda assets, savings, luck: 1.03 * assets + jnp.exp(luck) - savings,
            lambda ageing: jnp.array([1 - ageing, ageing, 0.0]),
            luck=ls.NormalIIDProcess(n_points=3, gauss_hermite=True, integrate=True, mu=0.0),
        ),
        "old": regime(
            lambda assets, savings, pension: 1.03 * assets + pension - savings,
            lambda: jnp.array([0.0, 0.8, 0.2]),
        ),
        "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
    }
    model = ls.Model(regimes=regimes, ages=ls.InfiniteHorizon(), regime_id_class=labelled(regimes))
    inputs = {"ageing": 0.1, "pension": 0.4, "sigma": 0.2}
    newborn = {"regime_name": ["working"], "assets": [0.1]}
    given = {"params": {"discount_factor": 0.95, **inputs}, "initial_conditions": newborn}
    assert_differences(model, given, inputs, ["c", "assets"])


def test_a_refined_search_has_jacobians():
    model, given = saver(True, ls.GridSearch(refine=True))
    assert_differences(model, given, {"wage": 1.0}, ["savings"], step=1e-4, tolerance=2e-4)


def test_news_of_income_is_spread_over_a_life_as_theory_says():
    # With log utility, no risk and beta R = 1, people eat a third of a gift at each of three ages.
    grid = even(-3, 3, 25)
    model = life(
        3,
        states={"assets": grid},
        actions={"c": dense_below(0.01, 9, 30)},
        state_transitions={"assets": lambda assets, income, c: assets + income - c},
        functions={"utility": lambda c: jnp.log(c)},
        constraints={
            "repays": lambda assets, income, c, age: assets + income - c >= -2 * (age < 2)
        },
        solver=ls.EGM(),
    )
    params, newborn = {"discount_factor": 1.0, "income": 1.0}, {"assets": [0.3]}
    found = ls.jacobian(model, params, "income", "c", 8, initial_conditions=newborn)["c"]["income"]
    assert found.values[:, 4] == pytest.approx(np.array([0, 0, 1, 2, 3, 2, 1, 0]) / 9, abs=1e-9)
    # Those who are surprised have fewer ages left.
    surprised = np.array([1 / 3 + 1 / 2 + 1, 1 / 3 + 1 / 2, 1 / 3, 0]) / 3
    assert found.values[:4, 0] == pytest.approx(surprised, abs=1e-9)


def test_an_array_gives_an_input_for_each_element_and_a_function_an_output():
    model, given = saver(True)
    outputs = {"spent": lambda consumption, savings: consumption + savings}
    found = ls.jacobian(model, inputs="premium", outputs=outputs, horizon=3, **given)
    assert list(found["spent"]) == [f"premium[{age}]" for age in range(5)]
    assets = found.distribution.mean("assets", age=3)
    assert found["spent"]["premium[3]"].values[0] == pytest.approx(bump(3, 0, assets / 5))
    figure = found.plot("spent", "premium[3]", dates=[0, 2])
    assert [line.name for line in figure.data] == ["0", "2"]
    assert figure.data[1].y == pytest.approx(found["spent"]["premium[3]"].values[:, 2])
    assert len(found.plot(dates=[1]).data) == 5


def test_policies_on_a_grid_have_no_jacobian():
    model, given = saver(False, ls.GridSearch())
    with pytest.raises(NoDerivativeError, match="'savings' of 'alive' lies on a grid"):
        ls.jacobian(model, inputs="rate", outputs="savings", **given)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"inputs": ["rat"]}, "'rat', which is no parameter.* Did you mean 'rate'"),
        ({"inputs": []}, "`inputs` must be a list of parameters"),
        ({"outputs": ["saving"]}, "Did you mean 'savings'"),
        ({"outputs": [lambda assets: assets, lambda skill: skill]}, "same name"),
        ({"horizon": 0}, "horizon must be an integer of at least 1"),
        ({"growth": 0.01}, "horizon is infinite"),
    ],
)
def test_bad_arguments_are_named(change, words):
    model, given = saver()
    with pytest.raises((InvalidParamsError, ValueError), match=words):
        ls.jacobian(model, **{"inputs": "rate", "outputs": "savings", **given, **change})
