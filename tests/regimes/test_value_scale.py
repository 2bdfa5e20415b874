"""`value_scale`, against the closed form of the same model in levels.

A cake is measured in a unit that grows at random. In levels that growth does not exist, so V is
-A / wealth, whatever the growth. Without the scale, or with it in the wrong place, V would differ.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lifestage as ls
from lifestage.examples.buffer_stock import numbered
from lifestage.exceptions import (
    FunctionDispatchError,
    InvalidParamsError,
    InvalidValueFunctionError,
    RegimeInitializationError,
)

BACKENDS = ["native", "xla", "reference"]
PARAMS = {"discount_factor": 0.9, "gross": 1.0, "tilt": 1.0, "fast": 2.0}
# Eating half of the cake and dividing by 1/2 or 2 leads from node to node.
NODES = 2.0 ** np.arange(-12, 7)
INNER = slice(8, 15)
START = {"regime_id": np.zeros(2000, int), "wealth": np.ones(2000), "pace": np.zeros(2000, int)}

ALIVE = ls.Regime(
    transition=ls.MarkovTransition(
        lambda age: jnp.where(age < 2, jnp.array([0.8, 0.2]), jnp.arange(2.0))
    ),
    states={
        "pace": ls.DiscreteGrid(numbered("slow", "fast")),
        "wealth": ls.IrregSpacedGrid(points=NODES),
    },
    actions={"consumption": ls.IrregSpacedGrid(points=NODES / 2)},
    state_transitions={
        "pace": ls.MarkovTransition(lambda: jnp.array([0.25, 0.75])),
        "wealth": lambda wealth, consumption, growth, gross: (
            gross * (wealth - consumption) / growth
        ),
    },
    functions={
        "growth": lambda next_pace, fast: jnp.where(next_pace == 1, fast, 0.5),
        "utility": lambda consumption: -1 / consumption,
    },
    constraints={"budget": lambda consumption, wealth: consumption <= wealth},
    value_scale=lambda growth, tilt: tilt / growth,
)
DEAD = ls.Regime(
    transition=None,
    states={"wealth": ls.IrregSpacedGrid(points=NODES)},
    functions={"utility": lambda wealth: -3 / wealth},
)
STATIONARY = ls.MarkovTransition(lambda: jnp.array([0.8, 0.2]))


def model_of(ages=None, dead=DEAD, **changes):
    return ls.Model(
        regimes={"alive": ALIVE.replace(**changes), "dead": dead},
        ages=ages or ls.AgeGrid(start=0, stop=3, step="Y"),
        regime_id_class=numbered("alive", "dead"),
    )


@cache
def by_egm():
    return model_of(solver=ls.EGM())


@cache
def eating_half():
    half = {"half": lambda consumption, wealth: consumption == wealth / 2}
    return model_of(constraints=half)


def level(chances=(0.8, 0.8, 0.0), beta=0.9, gross=1.0):
    """Return A in the first period, given the chances of survival. Consumption is wealth / √A."""
    found = 0.0
    for chance in reversed(chances):
        found = (1 + (beta * (chance * found + (1 - chance) * 3) / gross) ** 0.5) ** 2
    return found


@pytest.mark.parametrize("backend", BACKENDS)
def test_grid_search_gives_the_values_in_levels(backend):
    expected = 0.0
    for chance in (0.0, 0.8, 0.8):
        expected = 2 + 0.9 * 2 * (chance * expected + (1 - chance) * 3)
    values = eating_half().solve(params=PARAMS, backend=backend)[0]["alive"]
    assert_allclose(values[:, INNER], [-expected / NODES[INNER]] * 2, rtol=1e-12)


def test_egm_gives_the_values_and_choices_in_levels():
    solution = by_egm().solve(params=PARAMS | {"fast": 1.7})
    assert_allclose(solution[0]["alive"][0, INNER], -level() / NODES[INNER], rtol=1e-8)
    assert solution.policy(wealth=1.3, pace=0)["consumption"] == pytest.approx(
        1.3 / level() ** 0.5, rel=1e-8
    )


@pytest.mark.parametrize("method", ["value_iteration", "policy_iteration", "newton", None])
def test_an_infinite_horizon_by_egm(method):
    ages = ls.InfiniteHorizon(tolerance=1e-6, method=method)
    solution = model_of(ages, transition=STATIONARY, solver=ls.EGM()).solve(params=PARAMS)
    expected = -level([0.8] * 500) / NODES[INNER]
    assert_allclose(solution[0]["alive"][0, INNER], expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["value_iteration", "policy_iteration", "newton", None])
def test_an_infinite_horizon_by_grid_search_is_gordons_formula(method):
    """A dividend that grows by 1/2 or 1.2 is worth 1 / (1 - β E[growth]) times itself."""
    firm = ls.Regime(
        transition=lambda: 0,
        states={"pace": ALIVE.states["pace"]},
        actions={"grows": ls.DiscreteGrid(numbered("no", "yes"))},
        state_transitions={"pace": ALIVE.state_transitions["pace"]},
        functions={"growth": ALIVE.functions["growth"], "utility": lambda grows: 1 - 0.1 * grows},
        value_scale=lambda growth, grows: jnp.where(grows == 1, growth, 1.0),
    )
    ages = ls.InfiniteHorizon(tolerance=1e-10, method=method)
    model = ls.Model(regimes={"firm": firm}, ages=ages, regime_id_class=numbered("firm"))
    solution = model.solve(params={"discount_factor": 0.9, "fast": 1.2})
    assert_allclose(solution[0]["firm"], 0.9 / (1 - 0.9 * 1.025), rtol=1e-9)
    assert method == "value_iteration" or solution.n_iterations < 10


@pytest.mark.parametrize(
    ("solver", "backend"), [*((ls.GridSearch(), x) for x in BACKENDS), (ls.EGM(), "native")]
)
def test_the_scale_lies_inside_a_certainty_equivalent(solver, backend):
    """Under Epstein-Zin preferences V is B * wealth, and only death is a risk in levels."""
    is_free = solver == ls.EGM()
    model = model_of(
        dead=DEAD.replace(functions={"utility": lambda wealth: 0.5 * wealth}),
        functions={**ALIVE.functions, "utility": lambda consumption: consumption},
        constraints=(by_egm() if is_free else eating_half()).user_regimes["alive"].constraints,
        value_scale=lambda growth: growth,
        koopmans_aggregator=ls.CESAggregator(),
        certainty_equivalent=ls.PowerMean(),
        solver=solver,
    )
    params = {"discount_factor": 0.9, "gross": 1.0, "fast": 2.0, "risk_aversion": 4.0}
    params["intertemporal_elasticity_of_substitution"] = 0.5
    slope = 1.0
    for chance in (0.0, 0.8, 0.8):
        certain = (chance * slope**-3 + (1 - chance) * 0.5**-3) ** (-1 / 3)
        share = 1 / (1 + (9 / certain) ** 0.5) if is_free else 0.5
        slope = 1 / (0.1 / share + 0.9 / (certain * (1 - share)))
    values = model.solve(params=params, backend=backend)[0]["alive"]
    assert_allclose(values[0, INNER], slope * NODES[INNER], rtol=1e-8)


def test_derivatives_pass_through_the_scale():
    def value(params):
        return by_egm().solve(params=params)[0]["alive"][0, 12]  # Wealth is 1.

    slopes = jax.grad(value)(PARAMS | {"fast": 1.7})
    in_beta = -(level(beta=0.9 + 1e-6) - level(beta=0.9 - 1e-6)) / 2e-6
    assert slopes["discount_factor"] == pytest.approx(in_beta, rel=1e-6)
    assert slopes["tilt"] == pytest.approx(0.9 * in_beta, rel=1e-6)
    assert slopes["fast"] == pytest.approx(0, abs=1e-6)


def test_the_consumption_equivalent_is_that_in_levels():
    no_bequest = DEAD.replace(states={}, functions={"utility": lambda: 0.0})
    model = model_of(dead=no_bequest, constraints=eating_half().user_regimes["alive"].constraints)
    found = ls.compare(model, {"gross": 2.0}, params=PARAMS, initial_conditions=START)
    before, after = (2 * (1 + x + x**2) for x in (0.72 * 2, 0.72))
    assert found.consumption_equivalent == pytest.approx(before / after - 1, rel=1e-8)


def test_panels_and_distributions_keep_the_true_probabilities():
    options = {"params": PARAMS, "initial_conditions": START}
    exact = eating_half().distribution(**options)
    assert exact.mean("wealth", age=1) == pytest.approx(0.25 * 1 + 0.75 * 0.25, rel=1e-12)
    panel = eating_half().simulate(**options, seed=0).to_dataframe().query("age == 1")
    assert (panel["wealth"] == 0.25).mean() == pytest.approx(0.75, abs=0.03)
    assert (panel["regime_name"] == "alive").mean() == pytest.approx(0.8, abs=0.03)


def test_a_checkpoint_resumes_and_belongs_to_its_scale(tmp_path):
    by_egm().solve(params=PARAMS, checkpoint_dir=tmp_path)
    min(tmp_path.glob("period-*.h5")).unlink()
    resumed = by_egm().solve(params=PARAMS, checkpoint_dir=tmp_path)
    assert resumed[0]["alive"][0, 12] == pytest.approx(-level(), rel=1e-8)
    other = model_of(solver=ls.EGM(), value_scale=lambda growth, tilt: tilt * growth)
    with pytest.raises(InvalidParamsError, match="model"):
        other.solve(params=PARAMS, checkpoint_dir=tmp_path)


def test_a_scale_of_zero_leaves_out_minus_infinity():
    doomed = DEAD.replace(functions={"utility": lambda wealth: -jnp.inf * wealth})
    model = model_of(dead=doomed)
    values = model.solve(params=PARAMS | {"tilt": 0.0})[0]["alive"]
    assert_allclose(values[0, :-1], -1 / NODES[:-1])


def test_a_malformed_scale_is_refused():
    with pytest.raises(RegimeInitializationError, match="value_scale.*a function"):
        ALIVE.replace(value_scale=1.02)
    with pytest.raises(RegimeInitializationError, match="terminal regime has no next period"):
        DEAD.replace(value_scale=lambda: 1.0)
    with pytest.raises(InvalidParamsError, match="(?s)growht.*growth"):
        model_of(value_scale=lambda growht, tilt: tilt / growht).solve(params=PARAMS)
    with pytest.raises(FunctionDispatchError, match="value_scale.*shape"):
        model_of(value_scale=lambda tilt: tilt * jnp.ones(2)).solve(params=PARAMS)


@pytest.mark.parametrize("model", [eating_half, by_egm])
@pytest.mark.parametrize(
    ("tilt", "message"),
    [
        (-1.0, "value_scale, which must be finite and not negative.*value=-"),
        (np.inf, "value_scale, which must be finite and not negative.*value=inf"),
        (np.nan, "'value_scale' returns NaN.*'tilt' holds NaN"),
    ],
)
def test_a_scale_that_is_no_factor_is_named(model, tilt, message):
    with pytest.raises(InvalidValueFunctionError, match=message):
        model().solve(params=PARAMS | {"tilt": tilt})
