"""Names that scripts written for PyLCM use besides the main ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from regimes_models import build, end, lin, start, two

import lifestage as ls
from lifestage import solvers
from lifestage.exceptions import InvalidNameError, InvalidValueFunctionError

MIXTURE = {"p1": 0.25, "mu1": -3.0, "sigma1": 1.0, "mu2": 1.0, "sigma2": 1.0}
NORMAL = {"mu": 0.2, "sigma": 0.5}
AR1 = {"rho": 0.5, **NORMAL}


@pytest.mark.parametrize(
    ("process", "params", "current", "mean", "variance"),
    [
        (ls.UniformIIDProcess(n_points=2, start=1.0), {"stop": 4.0}, (), 2.5, 0.75),
        (ls.NormalIIDProcess(n_points=2, gauss_hermite=False), NORMAL, (), 0.2, 0.25),
        (ls.LogNormalIIDProcess(n_points=3, gauss_hermite=True), NORMAL, (), 1.384, 0.544),
        (ls.NormalMixtureIIDProcess(n_points=3, n_std=2), MIXTURE, (), 0.0, 4.0),
        (ls.TauchenAR1Process(n_points=3, gauss_hermite=True), AR1, (2.0,), 1.2, 0.25),
        (ls.RouwenhorstAR1Process(n_points=3, **AR1), {"rho": 0.9}, (2.0,), 2.0, 0.25),
        (ls.TauchenNormalMixtureAR1Process(n_points=3, rho=0.5, mu=1), MIXTURE, (2.0,), 2.0, 4.0),
    ],
)
def test_draw_shock_has_the_moments_of_the_process(process, params, current, mean, variance):
    keys = jax.random.split(jax.random.key(0), 40_000)
    draw = jax.vmap(lambda params, key: process.draw_shock(params, key, *current), (None, 0))
    draws = np.asarray(jax.jit(draw)(params, keys))
    assert draws.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 40_000))
    assert draws.var() == pytest.approx(variance, rel=0.05)
    one = process.draw_shock(params={**process.params, **params}, key=keys[0], **_named(current))
    assert one.shape == ()
    assert float(one) == pytest.approx(draws[0])


def _named(current):
    return {"current_value": current[0]} if current else {}


def test_draw_shock_of_a_joint_shock_and_its_slope():
    joint = ls.MultivariateNormalIIDProcess(
        n_points=8, nodes="sobol", names=("a", "b"), mu=[1.0, 2.0]
    )
    keys = jax.random.split(jax.random.key(0), 20_000)
    covariance = np.array([[1.0, 0.5], [0.5, 2.0]])
    draws = jax.vmap(lambda key: joint.draw_shock({"covariance": covariance}, key))(keys)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.06)
    process = ls.RouwenhorstAR1Process(n_points=3, **NORMAL)
    assert jax.grad(lambda rho: process.draw_shock({"rho": rho}, keys[0], 3.0))(0.5) == 3
    with pytest.raises(TypeError, match="current_value"):
        process.draw_shock({"rho": 0.5}, keys[0])


def test_a_condition_shows_and_evaluates_itself():
    below, saves = ls.ref("assets") < ls.ref("limit"), 0.0 <= ls.ref("savings")  # noqa: SIM300
    assert (str(below), str(saves)) == ("assets < limit", "savings >= 0.0")
    both = below & ~saves
    assert str(both) == "(assets < limit) & (~(savings >= 0.0))"
    assert both.dependencies == frozenset({"assets", "limit", "savings"})
    assert both.evaluate(assets=np.array([1, 3]), limit=2, savings=-1).tolist() == [True, False]
    with pytest.raises(TypeError, match="'limit'"):
        below.evaluate(assets=1)
    wrapped = ls.Condition.from_callable(lambda assets, floor: assets > floor)
    assert wrapped.dependencies == {"assets", "floor"}
    assert wrapped.evaluate(assets=2, floor=1, unread=0)
    assert [x.is_opaque for x in (wrapped, below, both)] == [True, False, False]


def test_the_bases_of_the_solvers():
    assert issubclass(solvers.DCEGM, solvers.OneMarginSolver)
    assert isinstance(solvers.EGM(), solvers.OneMarginSolver)
    assert issubclass(solvers.NEGM, solvers.TwoMarginSolver)
    assert not issubclass(solvers.NEGM, solvers.OneMarginSolver)
    assert isinstance(solvers.RFCEnvelope(), solvers.EnvelopeConfig)


def test_reachability_over_all_periods():
    first = start(transition=lambda period: jnp.where(period < 2, 0, 1))
    graph = build(
        {"start": first, "end": end(active=lambda age: age == 3)}, 4
    ).reachability.solution
    assert graph.periods_for_edge(source="start", target="start") == (0, 1)
    assert graph.periods_for_edge(source="start", target="end") == (2,)
    assert graph.union_targets(source="start") == ("end", "start")
    assert graph.union_targets(source="end") == ()


def shock_model(**options):
    states = {"shock": ls.RouwenhorstAR1Process(n_points=2, mu=0.0, sigma=0.6)}
    last = end(lambda shock, k: k * shock, states=states)
    return two(start(states=states), last, **options)


def test_flat_keys_are_the_nested_path():
    flat = {"start__shock__rho": 0.8, "end": {"shock__rho": 0.8}, "end__k": 2.0}
    given = {"discount_factor": 0.5}
    for model, params in ((shock_model(), flat | given), (shock_model(fixed_params=flat), given)):
        np.testing.assert_allclose(model.solve(params=params)[0]["start"], [-0.8, 0.8])
    starts = {"shock": [1.0], "regime_id": [0]}
    panel = shock_model().simulate(params=flat | given, initial_conditions=starts).to_dataframe()
    assert panel["value"].iloc[0] == pytest.approx(0.8)
    slopes = jax.grad(lambda x: shock_model().solve(params=x)[0]["start"][1])(flat | given)
    assert slopes["end__k"] == pytest.approx(0.4)
    for twice in ({"end__shock__rho": 0.8}, {"start__shock": 1.0}):
        with pytest.raises(InvalidNameError, match="the same parameter"):
            shock_model().solve(params=flat | given | twice)


@pytest.mark.parametrize("backend", ["native", "xla", "reference"])
@pytest.mark.parametrize("mu", [0.0, 0.1])
def test_a_process_with_one_node_is_entered_only_there(mu, backend):
    process = ls.RouwenhorstAR1Process(n_points=1, rho=0.9, sigma=0.0, mu=mu)
    first = start(
        lambda x: x, states={"x": lin(0, 1, 2)}, state_transitions={"x": lambda x: x, "z": _entry}
    )
    model = two(first, end(lambda z: 3 + z, states={"z": process}))
    node = round(10 * mu)  # The process has 0.1 / (1 - 0.9), which is 1.0000000000000002.
    solution = model.solve(params={"discount_factor": 1.0, "at": node}, backend=backend)
    np.testing.assert_allclose(solution[0]["start"], [3 + node, 4 + node])
    with pytest.raises(InvalidValueFunctionError, match="next_z"):
        model.solve(params={"discount_factor": 1.0, "at": node + 0.01}, backend=backend)


def _entry(at):
    return at
