"""No result depends on the unit of money, or on a constant in utility."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import dense_below, labelled, life

import lifestage as ls
from lifestage.exceptions import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error::lifestage.exceptions.AccuracyWarning")

METHODS = ("grid", "refined", "egm", "dcegm", "tastes", "recursive")
SOLVERS = {"refined": ls.GridSearch(refine=True), "egm": ls.EGM(), "dcegm": ls.DCEGM()}


def saver(method, n_periods):
    """Return a model whose grids, incomes and utility all follow from parameters."""
    works = method in ("dcegm", "tastes")
    options = {"functions": {"utility": lambda c: c}}
    if method == "recursive":
        options |= {
            "koopmans_aggregator": ls.CESAggregator(),
            "certainty_equivalent": ls.PowerMean(),
        }
    else:
        options["functions"]["utility"] = lambda c, work, crra, toil, shift: (
            c ** (1 - crra) / (1 - crra) - toil * work + shift
        )
    options["functions"] |= {
        "c": lambda a, s, z, work, wage: 1.02 * a + wage * (0.5 + work * jnp.exp(z)) - s,
        **({} if works else {"work": lambda: 1}),
    }
    grid = ls.IrregSpacedGrid(n_points=30)
    return life(
        n_periods,
        dead=ls.Regime(transition=None, functions={"utility": lambda end: end}),
        states={"a": grid, "z": ls.RouwenhorstAR1Process(n_points=3, mu=0.0)},
        actions={"s": grid} | ({"work": ls.DiscreteGrid(labelled(["no", "yes"]))} if works else {}),
        state_transitions={"a": lambda s: s},
        constraints={"eats": lambda c: c > 0},
        solver=SOLVERS.get(method, ls.GridSearch()),
        taste_shocks=ls.ExtremeValueTasteShocks() if works else None,
        **options,
    )


def parameters(method, seed, unit, shift):
    rng = np.random.default_rng(seed)
    crra = rng.uniform(1.5, 5)
    utils = unit ** (1 - crra)
    params = {
        "points": unit * 40 * np.linspace(0, 1, 30) ** 2.5,
        "wage": unit,
        "rho": rng.uniform(0.5, 0.9),
        "sigma": rng.uniform(0.1, 0.25),
        "discount_factor": rng.uniform(0.9, 0.96),
    }
    if method == "recursive":
        tastes = {"risk_aversion": rng.uniform(40, 60), "end": np.inf}
        return (
            params | tastes | {"intertemporal_elasticity_of_substitution": rng.uniform(0.02, 0.5)}
        )
    params |= {"crra": crra, "toil": 0.2 * utils, "shift": shift * utils, "end": 0.0}
    return params | ({"scale": 0.1 * utils} if method in ("dcegm", "tastes") else {})


@pytest.mark.parametrize("n_periods", [6, None])
@pytest.mark.parametrize("method", METHODS)
def test_random_models_in_other_units_and_with_a_constant(method, n_periods):
    model = saver(method, n_periods)

    def results(seed, unit, shift):
        params = parameters(method, seed, unit, shift)
        solution = model.solve(params=params)
        states = {"a": unit * np.array([0.0, 0.7, 4.0]), "z": 0.0}
        start = {"a": [unit], "z": [0.0]} if n_periods else None
        found = model.distribution(
            params=params, solution=solution, initial_conditions=start, log_level="off"
        )
        return np.r_[solution.policy(**states)["s"], np.ravel(found.mean("s"))] / unit

    rng = np.random.default_rng(METHODS.index(method))
    for seed in rng.integers(1000, size=2):
        plain = results(seed, 1.0, 0.0)
        for unit, shift in [(10 ** rng.uniform(3, 6), 1e3), (10 ** rng.uniform(-5, -2), -1e3)]:
            np.testing.assert_allclose(results(seed, unit, shift), plain, rtol=1e-4, atol=1e-4)


def dollars(n_periods, crra, solver=None):
    assets = dense_below(0, 1.5e6, 60)
    return life(
        n_periods,
        states={
            "a": assets,
            "z": ls.RouwenhorstAR1Process(n_points=3, rho=0.9, sigma=0.15, mu=0.0),
        },
        actions={"s": assets},
        state_transitions={"a": lambda s: s},
        functions={
            "c": lambda a, z, s: 1.03 * a + 5e4 * jnp.exp(z) - s,
            "utility": lambda c, one: (c ** (1.0 - crra) - one) / (1 - crra),
        },
        constraints={"eats": lambda c: c > 0},
        solver=solver or ls.GridSearch(),
    )


@pytest.mark.parametrize("solver", [ls.GridSearch(), ls.EGM()], ids=["grid", "egm"])
def test_a_constant_far_larger_than_the_rest_of_utility(solver):
    model = dollars(None, 3, solver)
    plain, shifted = (
        model.distribution(params={"discount_factor": 0.95, "one": one}).mean("a") for one in (0, 1)
    )
    assert shifted == pytest.approx(plain, rel=1e-3)


@pytest.mark.parametrize("n_periods", [5, None])
@pytest.mark.parametrize("crra", [4, 6])
def test_choices_that_rounding_decides_get_a_warning(crra, n_periods):
    model = dollars(n_periods, crra)
    model.solve(params={"discount_factor": 0.95, "one": 0.0})
    with pytest.warns(AccuracyWarning, match="float64 cannot tell the choices apart.*constant"):
        model.solve(params={"discount_factor": 0.95, "one": 1.0})


def test_float32_loses_choices_that_float64_keeps():
    model, params = dollars(5, 3), {"discount_factor": 0.95, "one": 1.0}
    model.solve(params=params)
    with pytest.warns(AccuracyWarning, match="float32 cannot tell.*Leave dtype='float32' out"):
        model.solve(params=params, dtype="float32")


def test_the_tolerance_of_a_model_file_holds_in_any_unit(tmp_path):
    text = """
name: saver
parameters: {beta: 0.9, unit: 1.0, top: 20.0}
settings: {tol: 1.0e-6}
state:
  m: {grid: {type: linspace, min: [unit], max: [top], points: 40}}
state_space:
  arrival: {dimensions: [m]}
  decision: {dimensions: [m]}
  continuation: {dimensions: [m]}
substages:
  dcsn_to_cntn: {functions: {save: {expr: "m = m - c + unit"}}}
problem:
  horizon: infinite
  controls: {c: {min: unit / 2, max: m}}
  reward: -1 / c**2
  discount: beta
"""
    (tmp_path / "saver.yml").write_text(text)
    model = ls.load(tmp_path / "saver.yml")
    plain, scaled = (
        model.solve({"unit": x, "top": 20 * x}).policy(m=10 * x)["c"] / x for x in (1.0, 1e5)
    )
    assert scaled == pytest.approx(plain, rel=1e-3)
