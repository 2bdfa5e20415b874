"""Free parameters that are entries of arrays and Series."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_models import labelled

import lifestage as ls
from lifestage.exceptions import InvalidParamsError

MODEL = ls.Model(
    regimes={
        "alive": ls.Regime(
            transition=lambda age: jnp.where(age < 3, 0, 1),
            functions={"utility": lambda pay: pay, "pay": lambda period, wages: wages[period]},
        ),
        "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
    },
    ages=ls.AgeGrid(start=1, stop=4, step="Y"),
    regime_id_class=labelled(["alive", "dead"]),
)
BACKWARDS = pd.Series([30.0, 20.0, 10.0], pd.Index([3, 2, 1], name="age"))


def fitted(wages, free, **options):
    options = {
        "moments": {"pay": pd.Series({1: 4.0, 2: 5.0, 3: 6.0})},
        "derivatives": False,
        **options,
    }
    params = {"discount_factor": 1.0, "wages": wages}
    return ls.estimate(MODEL, params, free, initial_conditions={"regime_id": [0]}, **options)


@pytest.mark.parametrize("derivatives", [False, True])
def test_several_entries_of_one_array_all_move(derivatives):
    found = fitted(np.ones(3), ["wages[0]", "wages[2]"], derivatives=derivatives)
    assert found.params["wages"] == pytest.approx([4, 1, 6])


@pytest.mark.parametrize("free", [["wages"], ["wages[0]", "wages[1]", "wages[2]"]])
def test_bounds_of_an_entry_hold_for_it_alone(free):
    bounds = {"wages[0]": (0, 2), "wages[1]": (0, 3), "wages": (0, [9, 9, 5.5])}
    with pytest.warns(UserWarning, match="on a bound"):
        found = fitted(np.ones(3), free, bounds=bounds)
    assert found.params["wages"] == pytest.approx([2, 3, 5.5])


def test_bounds_of_an_entry_that_is_not_free_are_refused():
    with pytest.raises(InvalidParamsError, match=r"wages\[1\]"):
        fitted(np.ones(3), ["wages[0]"], bounds={"wages[1]": (0, 2)})


@pytest.mark.parametrize(
    ("free", "wages"),
    [
        (["wages[2]"], {1: 10, 2: 5, 3: 30}),
        (["wages[1]"], {1: 4, 2: 20, 3: 30}),
        ({"wages[3]": 7.0}, {1: 10, 2: 20, 3: 6}),
        ({"wages": [3.0, 2.0, 1.0]}, {1: 4, 2: 5, 3: 6}),
    ],
)
def test_a_series_keeps_its_ages_and_is_indexed_by_them(free, wages):
    assert fitted(BACKWARDS, free).params["wages"].to_dict() == pytest.approx(wages)


def test_a_plain_covariance_matrix_is_in_the_order_of_the_targets():
    found = fitted(
        np.ones(3),
        ["wages"],
        moments=lambda distribution: pd.Series(distribution.mean("pay").values),
        targets=pd.Series({2: 6.0, 0: 4.0, 1: 5.0}),
        covariance=np.diag([9.0, 1.0, 4.0]),
    )
    assert found.standard_errors["wages"] == pytest.approx([1, 2, 3])
