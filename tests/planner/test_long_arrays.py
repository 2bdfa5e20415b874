"""Long arrays and loops in model functions: right results, from code that does not grow."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammaln, logsumexp

import lifestage as ls
from lifestage.kernels.devices import on_host
from lifestage.kernels.native.program import NativeProgram
from lifestage.kernels.planned import PlannedBackend
from lifestage.kernels.xla import XlaProgram
from lifestage.planner.planning import Planner
from lifestage.problem import Function, Step
from lifestage.typing import ScalarInt

X = np.array([-0.7, 0.0, 0.3, 0.9, 2.0])


def powers(x, t):
    matrix = jnp.outer(t[:40], t[40:80]) / 40
    return t[:40] @ (matrix @ (matrix @ (matrix @ (matrix @ (x + t[:40])))))


NATIVE = {
    "sums": lambda x, t: jnp.array(
        [jnp.exp(x * t).sum(), (t > x).sum(), t @ (t + x), (1 + x * t / 99).prod(), (x * t).var()]
    ),
    "extremes": lambda x, t: jnp.array(
        [(x * t).max(), jnp.log(t + x + 1).min(), (t > x).any(), (t < x).all(), logsumexp(x * t)]
    ),
    "positions": lambda x, t: jnp.array(
        [jnp.argmax(jnp.sqrt(t + x + 1)), jnp.argmin(abs(t - x)), jnp.argmax(t > x)]
    ),
    "integers": lambda x, t: (t * x * 9).astype(int).min() + (t * 99).astype(jnp.int8).max(),
    "nested": lambda x, t: jnp.tanh(jnp.outer(t, t + x).mean(axis=1) - t.mean()).sum(),
    "two axes": lambda x, t: (t.reshape(20, -1).T * x + jnp.arange(20)).max(),
}
THROUGH_XLA = {
    "cumulative": lambda x, t: jnp.cumsum(jnp.cumprod(1 + x * t / 99))[::2].mean(),
    "sorted": lambda x, t: jnp.interp(x, jnp.sort(t), t),
    "scattered": lambda x, t: jnp.zeros(3).at[(t > x).astype(int)].add(t),
    "scan": lambda x, t: lax.scan(lambda y, z: (y / 2 + z, y), x, t * x)[1].sum(),
    "loop": lambda x, t: lax.fori_loop(0, len(t), lambda k, y: 0.9 * y + t[k], x),
    "powers": powers,
}


def step_of(func):
    return Step("test", (), (), {"f": Function("f", func, {"x": "x", "t": "t"})}, objective="")


def inputs_of(length):
    return {"t": np.random.default_rng(0).uniform(-1, 1, length)}


def assert_matches_jax(func, inputs, programs):
    with on_host():  # On a GPU, JAX's own argmax gives any of the NaNs, not the first.
        expected = jax.jit(jax.vmap(func, (0, None)))(X, inputs["t"])
    for program in programs:
        kernels = PlannedBackend(program).kernels(step_of(func))
        result = kernels.evaluate(["f"], inputs, {"x": X}, len(X))["f"]
        np.testing.assert_allclose(result, expected, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("name", NATIVE | THROUGH_XLA)
def test_the_plan_is_right_and_does_not_grow_with_the_length(name):
    func = (NATIVE | THROUGH_XLA)[name]
    for length in (50_000, 2000):
        plan = Planner().symbols(step_of(func), inputs_of(length), {"x": "f"}, ["f"])
        assert sum(len(nest.nodes) for nest in plan.nests) < 1000
        assert any(nest.foreign for nest in plan.nests) == (name in THROUGH_XLA)
    # The native back end hands these to XLA itself.
    programs = [NativeProgram] if name in THROUGH_XLA else [NativeProgram, XlaProgram]
    assert_matches_jax(func, inputs_of(300), programs)


def repeated(count, update, start):
    for k in range(count):
        start = update(k, start)
    return start


CHAINS = {
    "shifts": lambda x, t: (
        jnp.sort(repeated(30, lambda k, y: (y + jnp.roll(y, 1)) / 2, x * t[:8])).dot(t[:8])
        + repeated(12, lambda k, y: (y + jnp.roll(y, 1)) / 2, x * t[:70]).max()
    ),
    "array": lambda x, t: lax.fori_loop(0, 250, lambda k, y: 0.9 * y[::-1] + x, t[:2]).sum(),
    "selects": lambda x, t: repeated(300, lambda k, y: lax.select(x < k / 200, y + x, x), x),
    "sums": lambda x, t: repeated(120, lambda k, y: jnp.minimum(y, t).mean() + x, x),
}


@pytest.mark.parametrize("name", CHAINS)
def test_a_long_chain_needs_no_deep_recursion(name, monkeypatch):
    monkeypatch.setattr(sys, "setrecursionlimit", pytest.fail)
    assert_matches_jax(CHAINS[name], inputs_of(300), [NativeProgram])


@ls.categorical(ordered=False)
class Status:
    alive: ScalarInt
    dead: ScalarInt


NODES = np.linspace(0.5, 1.5, 300)
UTILITIES = {
    "mean over nodes": lambda wealth, saving: jnp.log(
        (wealth - saving) * NODES / NODES.mean() + (NODES * wealth).mean()
    ).mean(),
    "compounding": lambda wealth, saving: jnp.log(
        repeated(600, lambda k, y: y + 1e-3 * y, wealth - saving + 1)
    ),
    "two terms": lambda wealth, saving: repeated(
        60, lambda k, y: y + 1e-3 * y, jnp.sqrt(wealth) - saving**2
    ),
    "special function": lambda wealth, saving: gammaln(2 + saving * NODES).mean() - saving + wealth,
}


@pytest.mark.parametrize("name", UTILITIES)
def test_a_model_with_a_long_formula_is_solved(name):
    grid = ls.LinSpacedGrid(start=1, stop=9, n_points=64)
    alive = ls.Regime(
        states={"wealth": grid},
        actions={"saving": grid},
        functions={"utility": UTILITIES[name]},
        constraints={"limit": lambda wealth, saving: saving <= wealth},
        state_transitions={"wealth": lambda saving: saving},
        transition=lambda: Status.dead,
    )
    dead = ls.Regime(
        transition=None, states={"wealth": grid}, functions={"utility": lambda wealth: wealth / 9}
    )
    model = ls.Model(
        regimes={"alive": alive, "dead": dead},
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=Status,
    )
    nodes = np.linspace(1, 9, 64)
    utility = jax.vmap(jax.vmap(UTILITIES[name], (None, 0)), (0, None))(nodes, nodes)
    expected = np.where(nodes <= nodes[:, None], utility + 0.1 * nodes, -np.inf).max(axis=1)
    found = model.solve(params={"discount_factor": 0.9})[0]["alive"]
    np.testing.assert_allclose(found, expected, rtol=1e-12)
