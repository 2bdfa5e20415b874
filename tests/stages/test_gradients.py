"""Gradients through model files, against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stage_models import BUFFER, CAKE, by, changed, grid, loaded, perches

import lifestage
from lifestage.exceptions import NoDerivativeError

SAVER = changed(
    BUFFER,
    state={"a": grid(0, 6, 9), "m": grid(0.5, 8, 11)},
    problem={"horizon": 3, "terminal": "utility(a + 1)"},
)


def assert_derivatives(func, at, step=1e-6):
    """Check both modes of JAX."""
    forward, reverse = jax.jacfwd(func)(at), jax.jacrev(func)(at)
    for name in at:
        up, down = (np.asarray(func(at | {name: at[name] + x})) for x in (step, -step))
        expected = (up - down) / (2 * step)
        assert np.abs(expected).max() > 1e-3
        np.testing.assert_allclose(reverse[name], expected, rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(forward[name], reverse[name], rtol=1e-9, atol=1e-12)


def first_values(model, stage="model"):
    return lambda params: jnp.asarray(model.solve(params=params)[0][stage])


def test_a_spline_in_two_states(tmp_path):
    config = {
        "parameters": {"drift": 1.3, "wave": 2.0},
        "methods": {"interp": "cubic"},
        "state": {"x": grid(0, 3, 7), "y": {"grid": {"type": "list", "values": [0, 0.4, 1, 3]}}},
        "state_space": perches("x y", "x y", "x y"),
        "problem": {
            "horizon": 2,
            "controls": {"d": {"values": [-0.25, 0.6]}},
            "transition": {"x": "drift*x + d", "y": "y - d"},
            "terminal": "sin(wave*x)*exp(-y) + y**2",
        },
    }
    assert_derivatives(first_values(loaded(tmp_path, config)), {"drift": 0.83, "wave": 1.9})


@pytest.mark.parametrize("method", ["EGM", "VFI"])
def test_a_continuous_control_and_a_spline(tmp_path, method):
    config = changed(CAKE, methods={"interp": "cubic"}, state={"w": grid(1, 8, 12)})
    config = changed(
        config, problem={"horizon": 2, "arrival": {"w": "w + 1.1"}, "terminal": "log(w + 1)"}
    )
    model = loaded(tmp_path, by(config, method))
    assert_derivatives(first_values(model), {"beta": 0.91, "R": 1.04}, step=1e-5)


@pytest.mark.parametrize("horizon", [3, "infinite"])
def test_an_expectation_passes_slopes_to_egm(tmp_path, horizon):
    block = {"horizon": horizon} | ({"terminal": None} if horizon == "infinite" else {})
    model = loaded(tmp_path, changed(SAVER, settings={"tol": 1e-13}, problem=block))

    def numbers(params):
        solution = model.solve(params=params)
        return jnp.append(jnp.asarray(solution[0]["model"]), solution.policy(m=[0.8, 3.3])["c"])

    assert_derivatives(numbers, {"beta": 0.9, "crra": 1.7, "R": 1.03}, step=1e-5)


def test_a_distribution_through_stages(tmp_path):
    model = loaded(tmp_path, SAVER)

    def mean(params):
        found = model.distribution(params=params, initial_conditions={"a": [0.3, 2.2]})
        return jnp.asarray(found.mean("c"))

    assert_derivatives(mean, {"beta": 0.9, "crra": 1.7, "R": 1.03})


def test_second_derivatives_are_refused_with_advice(tmp_path):
    values = first_values(loaded(tmp_path, by(SAVER, "VFI", grid_search=True)))
    with pytest.raises(NoDerivativeError, match="from files has no second.*differences"):
        jax.hessian(lambda beta: values({"beta": beta}).sum())(0.9)


@pytest.mark.filterwarnings("ignore::lifestage.exceptions.ModelFileWarning")
def test_discrete_choices_pass_slopes_to_egm(shared):
    folder = shared / "stage-models" / "housing_renting"
    changes = {
        "settings": dict.fromkeys(["a_points", "w_points", "a_nxt_points"], 17),
        "methods": {"optimization": "EGM"},
        "problem": {"horizon": 2},
    }
    values = first_values(lifestage.load(folder, [folder / "overlay.yml", changes]), "TENU")

    def finite(params):
        return jnp.nan_to_num(values(params), neginf=0.0)

    assert_derivatives(finite, {"beta": 0.931, "r": 0.0613, "alpha": 0.77})
