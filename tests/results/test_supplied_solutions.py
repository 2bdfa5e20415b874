"""A solution is followed only on the grids on which it was found."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lifestage as ls
from lifestage.exceptions import InvalidInitialConditionsError, InvalidValueFunctionError
from lifestage.typing import ScalarInt


def categories(*labels):
    fields = {"__annotations__": dict.fromkeys(labels, ScalarInt)}
    return ls.categorical(ordered=False)(type("Labels", (), fields))


def saver(top=4, kinds=("low", "high"), order=("kind", "town"), first=20, n_actions=5):
    labels = {"kind": kinds, "town": ("north", "south")}
    alive = ls.Regime(
        transition=lambda age: jnp.where(age < first + 1, 0, 1),
        states={name: ls.DiscreteGrid(categories(*labels[name])) for name in order}
        | {"wealth": ls.LinSpacedGrid(start=0, stop=top, n_points=5)}
        | {"pay": ls.NormalIIDProcess(n_points=3, gauss_hermite=True)},
        actions={"saved": ls.LinSpacedGrid(start=0, stop=4, n_points=n_actions)},
        state_transitions={name: ls.fixed_transition(name) for name in order}
        | {"wealth": lambda saved: saved},
        functions={
            "utility": lambda wealth, saved, pay, kind, town: (
                kind + town + pay - (wealth - saved) ** 2
            )
        },
    )
    return ls.Model(
        regimes={
            "alive": alive,
            "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=first, stop=first + 2, step="Y"),
        regime_id_class=categories("alive", "dead"),
    )


PARAMS = {"discount_factor": 0.9, "mu": 0.0, "sigma": 0.1}
START = {"regime_id": [0], "wealth": [4.0], "pay": [0.0], "kind": [0], "town": [0]}


@pytest.fixture(scope="module")
def solutions(tmp_path_factory):
    solved = saver().solve(params=PARAMS)
    return solved, ls.Solution.load(solved.save(tmp_path_factory.mktemp("saved") / "a.h5"))


@pytest.mark.parametrize(
    ("changes", "params", "words"),
    [
        ({"top": 8}, {}, "'wealth' has node 4 at 4, and the model's at 8"),
        ({"kinds": ("high", "low")}, {}, r"'kind' has the categories \['low', 'high'\]"),
        ({"order": ("town", "kind")}, {}, r"axes are \['kind', 'town'"),
        ({"first": 30}, {}, "ages has 20"),
        ({}, {"sigma": 0.2}, "'pay' has node 2 at 0.17"),
    ],
)
def test_a_solution_from_other_grids_is_refused(solutions, changes, params, words):
    model = saver(**changes)
    for solution in solutions:
        for method in (model.simulate, model.distribution):
            with pytest.raises(InvalidValueFunctionError, match=f"other grids.*{words}"):
                method(params=PARAMS | params, initial_conditions=START, solution=solution)


def test_other_parameters_other_actions_and_bare_arrays_are_accepted(solutions):
    model, params = saver(n_actions=9), PARAMS | {"discount_factor": 0.0}
    for solution in (*solutions, dict(solutions[0])):
        result = model.simulate(params=params, initial_conditions=START, solution=solution)
        assert result.to_dataframe()["saved"][0] == 4


def test_nodes_that_a_traced_parameter_moves_are_no_other_grids():
    model = saver()

    def mean(mu):
        people = model.distribution(
            params=PARAMS | {"mu": mu}, initial_conditions=START | {"wealth": [2.0], "pay": [0.3]}
        )
        return people.mean("pay", age=21)

    np.testing.assert_allclose(jax.jit(mean)(0.3), 0.3)


def test_a_labelled_code_outside_the_grid_is_no_start(tmp_path, solutions):
    frame, path = pd.DataFrame(START).assign(wealth=7), tmp_path / "a.dta"
    frame.to_stata(path, write_index=False, value_labels={"wealth": {7: "other"}})
    for method in (saver().simulate, saver().distribution):
        with pytest.raises(InvalidInitialConditionsError, match="'other'.*outside the grid"):
            method(params=PARAMS, initial_conditions=path, solution=solutions[0])
