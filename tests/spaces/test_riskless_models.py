"""The ways to switch risk off, in a whole model: three periods that each pay the shock squared."""

from dataclasses import make_dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import lifestage as ls

Status = ls.categorical(ordered=False)(
    make_dataclass("Status", [("alive", "ScalarInt"), ("last", "ScalarInt")])
)
MIXTURE = {"n_std": 2, "p1": 0.3, "mu1": 2, "mu2": 2, "sigma2": 0}


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize(
    ("process", "args", "tolerance"),
    [
        (ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=2), {"sigma": 0}, 1e-12),
        (ls.NormalMixtureIIDProcess(n_points=4, **MIXTURE), {"sigma1": 0}, 1e-12),
        (ls.RouwenhorstAR1Process(n_points=1, rho=0.5, mu=1), {"sigma": 0}, 1e-12),
        (ls.RouwenhorstAR1Process(n_points=3, rho=0.5, mu=1), {"sigma": 1e-8}, 1e-6),
    ],
)
def test_a_shock_without_risk_stays_at_two(process, args, tolerance, backend):
    common = {"states": {"x": process}, "functions": {"utility": lambda x: x**2}}
    alive = ls.Regime(
        transition=lambda age: jnp.where(age < 1, Status.alive, Status.last), **common
    )
    model = ls.Model(
        regimes={"alive": alive, "last": ls.Regime(transition=None, **common)},
        ages=ls.AgeGrid(start=0, stop=2, step="Y"),
        regime_id_class=Status,
    )
    params = {"discount_factor": 1.0, **args}
    solution = model.solve(params=params, backend=backend)
    np.testing.assert_allclose(solution[0]["alive"], 12, rtol=tolerance)

    start = {"regime_id": np.array([Status.alive]), "x": np.array([2.0])}
    panel = model.simulate(
        params=params, initial_conditions=start, period_to_regime_to_V_arr=solution, seed=0
    ).to_dataframe()
    np.testing.assert_allclose(panel[["x", "value"]], [[2, 12], [2, 8], [2, 4]], rtol=tolerance)
