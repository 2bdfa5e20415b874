"""What scripts in the list spelling read from regimes and models, and replace in them."""

import dataclasses
import pickle

import pytest

import lifestage as ls
from lifestage.exceptions import RegimeInitializationError

CAKE = ls.LinspaceGrid(start=0, stop=4, n_points=5)


def utility(eaten, weight):
    return weight * eaten


def next_cake(cake, eaten):
    return cake - eaten


def taxed(next_cake, tax):
    return {"cake": (1 - tax) * next_cake}


def cake_constraint(cake, eaten):
    return eaten <= cake


FUNCTIONS = {func.__name__: func for func in (utility, next_cake, cake_constraint)}
YOUNG = ls.Regime("young", range(2), {"eaten": CAKE}, {"cake": CAKE}, FUNCTIONS, {"old": taxed})
OLD = dataclasses.replace(YOUNG, name="old", active=range(2, 3), regime_transitions={})
PARAMS = {"beta": 0.9, "utility__weight": 2.0, "tax": 0.5}


def test_dataclasses_replace_keeps_the_other_arguments():
    assert ls.Regime("old", range(2, 3), {"eaten": CAKE}, {"cake": CAKE}, FUNCTIONS) == OLD
    assert dataclasses.replace(pickle.loads(pickle.dumps(YOUNG))) == YOUNG
    values = ls.Model(regimes=[YOUNG, OLD]).solve(PARAMS, debug_mode=False)
    assert values[0].tolist() == [0, 2, 4, 6, 8]
    with pytest.raises(RegimeInitializationError, match="`constraints` belongs to another"):
        dataclasses.replace(YOUNG, constraints={"limit": cake_constraint})


def test_internal_regime_is_a_read_only_view():
    view = YOUNG.internal_regime
    assert (view.name, view.functions["utility"]) == ("young", utility)
    assert view.grids["cake"].tolist() == [0, 1, 2, 3, 4]
    assert [list(view.params[name]) for name in FUNCTIONS] == [["weight"], [], []]
    with pytest.raises(TypeError):
        view.grids["cake"] = None


def test_next_regime_state_function_applies_the_mapping_at_the_boundary():
    following = ls.Model(regimes=[YOUNG, OLD]).next_regime_state_function
    assert following(0, cake=4.0, eaten=1.0) == {"cake": 3.0}
    assert following(1, PARAMS, cake=4.0, eaten=1.0) == {"cake": 1.5}
    with pytest.raises(TypeError, match="'tax'"):
        following(1, cake=4.0, eaten=1.0)
    with pytest.raises(IndexError, match="No period follows 2"):
        following(2, cake=4.0, eaten=1.0)
