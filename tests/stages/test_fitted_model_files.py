"""Equilibrium and estimation of models from files, which bring their own parameters."""

import jax
import numpy as np
import pytest
from stage_models import CAKE, MACHINE, by, cake, changed, loaded

import lifestage
from lifestage.exceptions import ModelFileWarning, NoDerivativeError


def test_a_file_is_calibrated_and_estimated(tmp_path):
    model, eaten = loaded(tmp_path, by(CAKE, "EGM")), cake(6.0, 3, beta=0.7)[0]
    calibrated = lifestage.equilibrium(
        model, unknowns="beta", conditions=lambda dist: dist.mean("c", age=0) - eaten
    )
    assert calibrated.params == {"beta": pytest.approx(0.7, abs=1e-6)}
    start = {"w": np.linspace(5, 7, 20)}
    panel = model.simulate(params=calibrated.params, initial_conditions=start).to_dataframe()
    for moments in (["c"], lambda rows: rows.groupby("age").c.mean()):
        found = lifestage.estimate(
            model, free="beta", data=panel, moments=moments, derivatives=False
        )
        assert found.params == {"beta": pytest.approx(0.7, abs=1e-5)}


def test_a_solution_brings_its_parameters(tmp_path):
    model, eaten = loaded(tmp_path, by(CAKE, "EGM")), cake(6.0, 3, beta=0.7)[0]
    solution = model.solve({"beta": 0.7})
    panel = model.simulate(solution=solution, n_subjects=1).to_dataframe()
    assert panel["c"][0] == pytest.approx(eaten, abs=1e-6)
    assert model.distribution(solution=solution).mean("c", age=0) == pytest.approx(eaten, abs=1e-6)
    traced = jax.jit(
        lambda x: model.distribution(solution=model.solve({"beta": x})).mean("c", age=0)
    )
    assert traced(0.7) == pytest.approx(eaten, abs=1e-6)


ENDOWED = changed(
    by(CAKE, "EGM"),
    parameters={"gift": 5.0, "start": ["gift"]},
    problem={"initial": {"w": "start"}},
)


@pytest.mark.parametrize("name", ["gift", "start"])
def test_the_start_is_not_traced(tmp_path, name):
    model = loaded(tmp_path, ENDOWED)
    with pytest.raises(NoDerivativeError, match=f"`initial` reads `{name}`"):
        jax.jit(lambda x: model.distribution(params={name: x}).mean("c", age=0))(6.0)


def test_any_parameter_of_a_file_is_a_start_and_an_argument(tmp_path):
    found = lifestage.equilibrium(
        loaded(tmp_path, ENDOWED),
        unknowns=["gift"],
        conditions=[lambda d, beta: d.mean("w", age=0) - 5 * beta],
    )
    assert found.unknowns == {"gift": pytest.approx(4.5)}


def test_functions_of_states_and_controls_have_statistics(tmp_path):
    functions = {"tax": "0.1*w*t", "both": "low = c/2; high = R*c", "dead": "c*nothing"}
    model = loaded(tmp_path, changed(by(CAKE, "EGM"), functions=functions))
    eaten, people = cake(6.0, 3)[0], model.distribution()
    assert people.mean("both_high", age=0) == pytest.approx(1.05 * eaten, abs=1e-6)
    assert people.mean("tax", age=1) == pytest.approx(0.105 * (6 - eaten), abs=1e-6)
    result = model.simulate(n_subjects=1)
    assert result.to_dataframe(["utility"])["utility"][0] == pytest.approx(np.log(eaten), abs=1e-6)
    assert "dead" not in result.available_targets


def test_an_empty_reward_is_named(tmp_path):
    model = loaded(tmp_path, {**MACHINE, "problem": {**MACHINE["problem"], "reward": None}})
    with pytest.warns(ModelFileWarning, match="`reward` has no value, so it is 0"):
        assert model.solve().value(x=3) == 0
