"""The benchmark models, at size small, give PyLCM's values."""

import numpy as np
import pytest
from measure import REFERENCE, largest_gap, sample
from models import BUILDERS

import lifestage


@pytest.mark.parametrize("backend", ["native", "xla", "reference"])
@pytest.mark.parametrize("name", BUILDERS)
def test_small_workload_matches_pylcm(name, backend):
    model, params, _ = BUILDERS[name](lifestage, "small")
    values = sample(model.solve(params=params, backend=backend), whole=True)
    assert largest_gap(values, np.load(REFERENCE / f"{name}_small.npz")) <= 1e-9


@pytest.mark.parametrize("name", BUILDERS)
def test_full_workload_matches_pylcm(name):
    model, params, _ = BUILDERS[name](lifestage, "full")
    values = sample(model.solve(params=params), whole=False)
    assert largest_gap(values, np.load(REFERENCE / f"{name}_full.npz")) <= 1e-9
