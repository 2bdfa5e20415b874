"""What is done with a solution works under `Continuous()`, with a share, hours or a durable."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lifestage as ls
from lifestage.examples.buffer_stock import numbered

GRID = ls.IrregSpacedGrid(points=0.2 + 12 * np.linspace(0, 1, 24) ** 2)
STOCK = ls.LinSpacedGrid(start=0, stop=2, n_points=9)
UNIT = ls.LinSpacedGrid(start=0, stop=1, n_points=5)
SHOCK = ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=0.04, sigma=0.2, integrate=True)
PARAMS = {"discount_factor": 0.95, "taste": 1.0}

PARTS = {
    "portfolio": {
        "states": {"cash": GRID, "excess": SHOCK},
        "actions": {"consumption": GRID, "share": UNIT},
        "functions": {
            "savings": lambda cash, consumption: cash - consumption,
            "utility": lambda consumption, taste: -taste * consumption**-3,
        },
        "state_transitions": {
            "cash": lambda savings, share, next_excess: savings * (1 + share * next_excess) + 1
        },
    },
    "hours": {
        "states": {"cash": GRID},
        "actions": {"savings": GRID, "hours": STOCK},
        "functions": {
            "consumption": lambda cash, savings, hours: cash + hours - savings,
            "utility": lambda consumption, hours, taste: -taste / consumption - hours**2,
        },
        "state_transitions": {"cash": lambda savings: savings + 0.3},
        "constraints": {"eats": lambda consumption: consumption > 0},
    },
    "durable": {
        "states": {"stock": STOCK, "cash": GRID},
        "actions": {
            "buys": ls.DiscreteGrid(numbered("no", "yes")),
            "bought": STOCK,
            "consumption": GRID,
        },
        "functions": {
            "used": lambda buys, bought, stock: jnp.where(buys, bought, stock),
            "savings": lambda cash, consumption, buys, bought, stock: (
                cash + buys * (0.9 * stock - bought) - consumption
            ),
            "utility": lambda consumption, used, taste: (
                -taste / (consumption**0.9 * (used + 0.01) ** 0.1)
            ),
        },
        "state_transitions": {
            "cash": lambda savings: savings + 1,
            "stock": lambda used: 0.8 * used,
        },
    },
}


@cache
def build(name):
    alive = ls.Regime(
        transition=lambda age: (age == 2).astype(int),
        solver=ls.Continuous(),
        **{"constraints": {"no_debt": lambda savings: savings >= 0}} | PARTS[name],
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    ages, ids = ls.AgeGrid(start=0, stop=3, step="Y"), numbered("alive", "dead")
    return ls.Model(regimes={"alive": alive, "dead": dead}, ages=ages, regime_id_class=ids)


@pytest.mark.parametrize("name", PARTS)
def test_checkpoints_and_float32_keep_the_values(name, tmp_path):
    model = build(name)
    assert "the Euler equation gives" in model.explain(params=PARAMS)
    values = model.solve(params=PARAMS, checkpoint_dir=tmp_path)[0]["alive"]
    min(tmp_path.glob("period-*.h5")).unlink()
    resumed = model.solve(params=PARAMS, checkpoint_dir=tmp_path)
    assert_allclose(resumed[0]["alive"], values, rtol=1e-12)
    assert_allclose(model.solve(params=PARAMS, dtype="float32")[0]["alive"], values, rtol=1e-7)


# The durable's choices take too long to compile for every run of the tests.
@pytest.mark.parametrize(("name", "power"), [("portfolio", 3), ("hours", 1)])
def test_saving_diagnosis_and_welfare(name, power, tmp_path):
    model, cash = build(name), np.asarray(GRID.to_jax())[[8, 14]]
    solution = model.solve(params=PARAMS)
    assert {x.kind for x in solution.diagnose()} <= {"action_at_edge", "state_beyond_grid"}

    solution.save(tmp_path / "solution.h5")
    loaded = ls.Solution.load(tmp_path / "solution.h5")
    options = {"params": PARAMS, "initial_conditions": {"regime_id": [0, 0], "cash": cash}}
    first = model.simulate(**options, solution=loaded, seed=0).to_dataframe().query("age == 0")
    for action, chosen in solution.policy(cash=cash).items():
        assert_allclose([loaded.policy(cash=cash)[action], first[action]], [chosen] * 2, rtol=1e-9)

    # A weight on a power of consumption is worth as much as a factor on consumption itself.
    found = ls.compare(model, {"taste": 0.999}, **options)
    assert found.consumption_equivalent == pytest.approx(0.999 ** (-1 / power) - 1, rel=0.01)
