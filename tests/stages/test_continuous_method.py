"""The method `continuous` uses EGM where that applies, searches elsewhere, and says which."""

import numpy as np
import pytest
from model_files import no_warnings
from stage_models import CAKE, MACHINE, by, cake, changed, grid, loaded, machine, perches

from lifestage.exceptions import ModelFileWarning
from lifestage.stages import ContinuousWhisperer, Stage

COARSE = changed(CAKE, state={"w": grid(0.05, 8, 12)})
CONVEX = changed(COARSE, problem={"reward": "c**2", "horizon": 1, "terminal": 0})


def test_it_is_exact_where_egm_applies_however_it_is_imposed(tmp_path):
    overlay = {"methods": {"optimization": "Continuous"}}
    model = loaded(tmp_path, by(COARSE, "VFI"), overlay=overlay)
    assert "the Euler equation gives c" in model.explain()
    assert model.solve().policy(w=5.0)["c"] == pytest.approx(cake(5.0, 3)[0], rel=1e-9)
    ContinuousWhisperer()(stage := Stage(config=COARSE))
    assert stage.dcsn.sol.policy["c"](w=5.0) == pytest.approx(cake(5.0, 3)[0], rel=1e-9)


def test_it_searches_without_a_warning_and_explains_why(tmp_path):
    with no_warnings():
        model = loaded(tmp_path, by(CONVEX, "continuous"))
        assert model.solve().policy(w=5.0)["c"] == pytest.approx(5 - 0.05 / 1.05)
    assert "model searches: no endogenous grid applies, since 'utility' must" in model.explain()
    with pytest.warns(ModelFileWarning, match="VFI is used: 'utility' must be increasing"):
        loaded(tmp_path, by(CONVEX, "EGM")).solve()


def test_a_discrete_choice_is_enumerated(tmp_path):
    with no_warnings():
        model = loaded(tmp_path, by(MACHINE, "continuous"))
        assert model.solve().value(x=np.arange(6)) == pytest.approx(machine(400), abs=1e-6)
    assert "no control has `min` and `max`" in model.explain()


def test_listed_values_are_never_left(tmp_path):
    controls = {"e": {"values": [0.2, 0.5]}, **COARSE["problem"]["controls"]}
    config = changed(COARSE, problem={"controls": controls, "reward": "log(c) - (e - 0.4)**2"})
    found = loaded(tmp_path, by(config, "continuous")).solve().policy(w=5.0)
    assert found == pytest.approx({"e": 0.5, "c": cake(5.0, 3)[0]}, rel=1e-9)


def test_a_portfolio_share_is_nested_in_egm(tmp_path):
    """Under log utility the share is myopic: E[r / (1 + share r)] = 0 at 5/6."""
    config = {
        "shocks": {"r": {"shock_method": "discrete", "values": [-0.2, 0.3], "probs": [0.5, 0.5]}},
        "state": {"a": grid(0.01, 8, 20), "s": grid(0, 1, 61), "w": grid(0.005, 11, 20)},
        "state_space": perches("a s", "w", "a s"),
        "problem": {
            "horizon": 2,
            "arrival": {"w": "a*(1 + s*r)"},
            "controls": {"share": {"min": 0, "max": 1}, "c": {"min": 0, "max": "w"}},
            "transition": {"a": "w - c", "s": "share"},
            "reward": "log(c)",
            "discount": 0.9,
            "terminal": "log(a) + log(1 - 0.2*s)/2 + log(1 + 0.3*s)/2",
            "initial": {"a": 2, "s": 0},
        },
    }
    model = loaded(tmp_path, by(config, "continuous"))
    assert "share leaves the budget alone" in model.explain()
    first = model.simulate(n_subjects=1).to_dataframe().iloc[0]
    assert first["c"] == pytest.approx(2 / 2.71, rel=1e-8)
    assert first["share"] == pytest.approx(5 / 6, abs=1e-5)
