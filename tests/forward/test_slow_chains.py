"""Stationary distributions of chains whose parts connect rarely, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.stats import norm
from small_models import labelled

import lifestage as ls
from lifestage.exceptions import ConvergenceError
from lifestage.forward.long_run import class_masses
from lifestage.spaces import elimination

PARAMS = {"discount_factor": 0.5}
KINDS = ls.DiscreteGrid(labelled(["a", "b"]))
SHOCK = ls.RouwenhorstAR1Process(n_points=3, rho=0.8, sigma=0.3, mu=0.0)


def forever(states, laws, dies=False, **options):
    functions = {"utility": lambda: 0.0, **options.pop("functions", {})}
    options.setdefault("transition", lambda: 0)
    regimes = {
        "alive": ls.Regime(states=states, state_transitions=laws, functions=functions, **options)
    }
    if dies:
        regimes["dead"] = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    return ls.Model(regimes=regimes, ages=ls.InfiniteHorizon(), regime_id_class=labelled(regimes))


def assets(n_points):
    return ls.LinSpacedGrid(start=0, stop=100, n_points=n_points)


def saving(x, y):
    return 0.9 * x + jnp.exp(0.2 * y)


def switch(kind, chance):
    return jnp.array([[1 - chance, chance], [3 * chance, 1 - 3 * chance]])[kind]


def tauchen(**arguments):
    return ls.TauchenAR1Process(n_points=5, gauss_hermite=False, mu=0.0, n_std=3, **arguments)


def balanced(rho):
    """Only neighbours are reached, so detailed balance gives the mass."""
    y = np.linspace(-3, 3, 5) / np.sqrt(1 - rho**2)
    cuts = (y[1:] + y[:-1]) / 2
    mass = np.cumprod([1, *norm.sf(cuts - rho * y[:-1]) / norm.cdf(cuts - rho * y[1:])])
    return mass / mass.sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_points", [2, 3000])
def test_assets_and_a_very_persistent_income(n_points):
    states = {"y": tauchen(sigma=0.1), "x": assets(n_points)}
    model = forever(states, {"x": saving}, functions={"utility": lambda x, y: 0 * x * y})
    for rho in (0.99, 0.995, 0.999):
        found = model.distribution(params={**PARAMS, "rho": rho})
        assert found.to_xarray().sum("x").values == pytest.approx(balanced(rho), abs=1e-9)


@pytest.fixture(scope="module")
def nearly_fixed():
    return forever(
        {"kind": KINDS, "y": SHOCK, "x": assets(4000)},
        {"kind": ls.MarkovTransition(switch), "x": lambda x, y, kind: 0.9 * x + 3 + y + kind},
    )


@pytest.mark.parametrize("chance", [1e-3, 1e-6, 1e-9, 1e-13, 1e-40])
def test_nearly_fixed_types_in_a_big_chain(nearly_fixed, chance):
    found = nearly_fixed.distribution(params={**PARAMS, "chance": chance})
    assert found.shares("kind").values == pytest.approx([0.75, 0.25], abs=1e-9)
    assert found.mean("x") == pytest.approx(32.5, abs=1e-7)


def test_rare_deaths_with_newborns():
    model = forever(
        {"kind": KINDS, "y": SHOCK, "x": assets(500)},
        {"kind": ls.fixed_transition("kind"), "x": lambda x, y: 0.9 * x + 3 + y},
        dies=True,
        transition=ls.MarkovTransition(lambda kind: jnp.array([1.0, 1e-15 * (1 + 2 * kind)])),
    )
    newborns = {"kind": [0, 1], "y": [0, 0], "x": [0, 0]}
    found = model.distribution(params=PARAMS, initial_conditions=newborns)
    assert found.shares("kind").values == pytest.approx([0.75, 0.25], abs=1e-9)
    assert found.mean("x") == pytest.approx(30, abs=1e-7)


def test_slow_drift_along_a_continuous_state():
    model = forever({"y": SHOCK, "x": assets(1001)}, {"x": lambda x, y: x + 1e-8 * (33 + y - x)})
    assert model.distribution(params=PARAMS).mean("x") == pytest.approx(33, abs=1e-5)


@pytest.mark.parametrize("n_points", [2, 1000])
def test_rare_absorption_splits_the_mass(n_points):
    rows = jnp.array([[1, 1e-20, 3e-20], [0, 1, 0], [0, 0, 1]])
    model = forever(
        {"kind": ls.DiscreteGrid(labelled("abc")), "y": SHOCK, "x": assets(n_points)},
        {"kind": ls.MarkovTransition(lambda kind: rows[kind]), "x": saving},
    )
    found = model.distribution(params=PARAMS, initial_conditions={"kind": [0], "y": [0], "x": [0]})
    assert found.shares("kind").values == pytest.approx([0, 0.25, 0.75], abs=1e-9)


def two_wells(size):
    """No move is rare, but the drift on either side leads away from the middle."""
    up = np.where(np.arange(size - 1) < size // 2, 0.2, 0.4)
    down = 0.6 - up
    stay = 1 - np.append(up, 0) - np.append(0, down)
    logs = np.append(0, np.cumsum(np.log(up / down)))
    mass = np.exp(logs - logs.max())
    return sparse.diags_array([down, stay, up], offsets=[-1, 0, 1], format="csr"), mass / mass.sum()


@pytest.mark.parametrize("size", [20, 90, 6000])
def test_a_trap_on_either_side(size):
    matrix, expected = two_wells(size)
    mass = class_masses(matrix, np.zeros(size, int))
    assert mass / mass.sum() == pytest.approx(expected, abs=1e-11)


def test_chances_too_small_for_a_float_are_refused():
    # From either end the other is reached with a chance of 1e-400.
    matrix = [[1, 0, 1e-200, 0], [0, 1, 0, 1e-200], [1, 3e-200, 0, 0], [1e-200, 1, 0, 0]]
    with pytest.raises(ConvergenceError, match="cannot be determined"):
        class_masses(sparse.csr_array(matrix), np.zeros(4, int))


def test_elimination_agrees_with_the_eigenvector():
    rng = np.random.default_rng(0)
    matrix = (rng.random((400, 400)) < 0.01) + np.roll(np.eye(400), 1, axis=1) + np.eye(400)
    matrix /= matrix.sum(axis=1, keepdims=True)
    expected = np.linalg.matrix_power(matrix, 1024)[0]
    assert elimination.dense_mass(matrix) == pytest.approx(expected, rel=1e-10)
    assert elimination.sparse_mass(sparse.csr_array(matrix)) == pytest.approx(expected, rel=1e-10)


def test_traced_tails_keep_their_digits():
    process = tauchen(sigma=0.1)
    traced = jax.jit(lambda rho: process.compute_transition_probs(rho=rho))(0.995)
    np.testing.assert_allclose(traced, process.compute_transition_probs(rho=0.995), rtol=1e-9)


def test_a_terminal_regime_that_nobody_reaches_leaves_the_derivative_alone():
    law = ls.MarkovTransition(lambda chance: jnp.array([1 - chance, chance]))
    model = forever({"kind": KINDS}, {"kind": law}, True, functions={"utility": lambda kind: kind})
    share = jax.grad(lambda x: model.distribution(params={**PARAMS, "chance": x}).mean("kind"))
    assert share(0.3) == pytest.approx(1)


def test_shares_of_absorbing_states_have_no_derivative_of_zero(caplog):
    law = ls.MarkovTransition(
        lambda kind, chance: jnp.array([[0, 1 - chance, chance], [0, 1, 0], [0, 0, 1]])[kind]
    )
    model = forever({"kind": ls.DiscreteGrid(labelled("abc"))}, {"kind": law})

    def mean(chance):
        given = {"params": {**PARAMS, "chance": chance}, "initial_conditions": {"kind": [0]}}
        return model.distribution(**given).mean("kind")

    assert np.isnan(jax.grad(mean)(0.3))
    assert "leads to several" in caplog.text


def test_a_derivative_is_right_or_refused(caplog):
    functions = {"utility": lambda y: y, "middle": lambda y: 1.0 * (y == 0)}
    model = forever({"y": tauchen(sigma=0.1)}, {}, functions=functions)

    @jax.jit
    @jax.value_and_grad
    def middle(rho):
        return model.distribution(params={**PARAMS, "rho": rho}).mean("middle")

    slope = (balanced(0.98 + 1e-6)[2] - balanced(0.98 - 1e-6)[2]) / 2e-6
    assert middle(0.98) == pytest.approx((balanced(0.98)[2], slope), rel=1e-6)
    assert not caplog.text
    value, slope = middle(0.995)
    assert value == pytest.approx(balanced(0.995)[2])
    assert np.isnan(slope)
    assert "connect too rarely" in caplog.text
