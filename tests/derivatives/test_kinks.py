"""A refined action that sits on a kink moves with it, however the kink is written."""

import jax
import jax.numpy as jnp
import pytest
from differences import quick_jit
from small_models import labelled

import lifestage as ls

COSTS = {
    "interp": lambda c, k: jnp.interp(c, jnp.array([-9, k, k + 9]), jnp.array([0, 0, 90.0])),
    "searchsorted": lambda c, k: 10 * (c - k) * jnp.searchsorted(jnp.array([k]), c, side="right"),
    "max": lambda c, k: jnp.array([0, 10 * (c - k)]).max(),
    "sort": lambda c, k: jnp.sort(jnp.array([0, 10 * (c - k)]))[1],
    "cond": lambda c, k: jax.lax.cond(k < 9, lambda: jnp.maximum(10 * (c - k), 0), lambda: c),
    "astype": lambda c, k: 10 * (c - k) * (1 + (c - k) / 9).astype(int),
    "round": lambda c, k: 10 * (c - k) * jnp.round(0.5 + (c - k) / 9),
}


@pytest.mark.parametrize(("name", "kink"), [*((name, 0.37) for name in COSTS), ("interp", 0.0)])
def test_an_action_moves_with_its_kink(name, kink):
    last = ls.Regime(
        transition=None,
        actions={"c": ls.LinSpacedGrid(start=-1, stop=2, n_points=9)},
        functions={"utility": lambda c, cost: jnp.log(2 + c) - cost, "cost": COSTS[name]},
        solver=ls.GridSearch(refine=True),
    )
    first = ls.Regime(transition=lambda: 1, functions={"utility": lambda: 0.0})
    model = ls.Model(
        regimes={"first": first, "last": last},
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=labelled(["first", "last"]),
    )

    def outcomes(k):
        solution = model.solve(params={"discount_factor": 1.0, "k": k})
        return jnp.array([solution.policy("last", age=1)["c"], solution[1]["last"]])

    assert quick_jit(jax.jacfwd(outcomes))(kink) == pytest.approx([1, 1 / (2 + kink)], abs=1e-6)
