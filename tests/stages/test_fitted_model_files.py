"""Equilibrium and estimation of models from files, which bring their own parameters."""

import numpy as np
import pytest
from stage_models import CAKE, by, cake, loaded

import lifestage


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
