"""What the XLA back end needs on a GPU. These tests run on one if JAX has it, else on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from continuous_models import BUILDERS
from numpy.testing import assert_allclose
from random_models import random_case
from small_models import even, labelled, life

import lifestage as ls
from lifestage.kernels import as_written, xla
from lifestage.kernels.native.program import NativeProgram
from lifestage.kernels.planned import PlannedBackend
from lifestage.planner.expr import DTYPES
from lifestage.solvers import engine

pytestmark = pytest.mark.filterwarnings("ignore::lifestage.exceptions.AccuracyWarning")


def cake(solver=None, n_periods=6):
    return life(
        n_periods,
        states={"m": even(1, 9, 9)},
        actions={"c": even(0.5, 9, 18)},
        state_transitions={"m": lambda m, c, income: m - c + income[1]},
        constraints={"budget": lambda m, c: c <= m},
        functions={"utility": lambda c, weight: weight * jnp.log(c)},
        solver=solver or ls.GridSearch(),
    )


PARAMS = {"discount_factor": 0.9, "income": np.array([0.0, 1.0]), "weight": 1.0}


@pytest.fixture
def lowered(monkeypatch):
    """The operations of all plans. Each plan is lowered for CUDA, then run as native code."""
    seen = set()

    def lower(function, **options):
        return lambda *args: jax.export.export(jax.jit(function), platforms=["cuda"])(*args)

    def both(plan):
        given = {
            buffer: jax.ShapeDtypeStruct(buffer.shape, DTYPES[buffer.kind])
            for buffer in xla._outside_buffers(plan.nests)
        }
        with monkeypatch.context() as patch, jax.core.eval_context():
            patch.setattr(xla, "jit_as_written", lower)
            module = xla._in_one_call(plan.nests, plan.results, xla.ACCELERATOR)(given, 1)
        assert [x.shape for x in module.out_avals] == [table.shape for table in plan.results]
        assert "callback" not in module.mlir_module()
        seen.update(node.op for nest in plan.nests for node in nest.nodes)
        return NativeProgram(plan)

    monkeypatch.setattr(engine, "_make_backend", lambda name: PlannedBackend(both))
    return seen


def test_searches_and_panels_lower_for_cuda(lowered):
    for case in map(random_case, [1, 2, 3]):
        case.model.simulate(params=case.params, initial_conditions=case.initial_conditions, seed=0)
    assert {"best", "key", "sum"} <= lowered


@pytest.mark.parametrize(
    ("solver", "n_periods"),
    [(ls.GridSearch(refine=True), 3), (ls.EGM(), None)],
    ids=["refined", "EGM"],
)
def test_distributions_and_derivatives_lower_for_cuda(solver, n_periods, lowered):
    model = cake(solver, n_periods)
    options = {"initial_conditions": {"m": [4.0]}} if n_periods else {}

    def mean(factor):
        params = {**PARAMS, "discount_factor": factor}
        return model.distribution(params=params, **options).mean("c").sum()

    jax.grad(mean)(0.9)
    assert {"scatter", "while"} <= lowered


def test_further_continuous_actions_lower_for_cuda(lowered):
    model, params, subjects = BUILDERS["portfolio"](ls.Continuous())
    model.simulate(params=params, initial_conditions=subjects(3), seed=0)
    assert "while" in lowered


def test_an_outer_action_beside_a_discrete_one_lowers_for_cuda(lowered):
    def used(moves, bought, house):
        return jnp.where(moves, bought, house)

    def savings(m, c, moves, house, used):
        return m - c + house - used - 0.1 * moves * house

    model = life(
        2,
        states={"m": even(0.5, 6, 10), "house": even(0.5, 3, 5)},
        actions={
            "moves": ls.DiscreteGrid(labelled(["no", "yes"])),
            "bought": even(0.5, 3, 5),
            "c": even(0.1, 6, 12),
        },
        state_transitions={"m": lambda savings: savings + 1, "house": lambda used: used},
        functions={
            "used": used,
            "savings": savings,
            "utility": lambda c, used: jnp.log(c) + 0.3 * jnp.log(used),
        },
        constraints={"no_debt": lambda savings: savings >= 0},
        solver=ls.DCEGM(),
    )
    model.solve(params={"discount_factor": 0.9}).policy(age=0, m=3.0, house=1.0)
    assert {"running", "while"} <= lowered


def test_each_call_has_the_options_of_the_device_that_runs_it(monkeypatch):
    """JAX moves to the CPU inside a callback, where the options of a GPU give wrong sums."""
    options, jit = [], jax.jit

    def recording(function, compiler_options=None, **more):
        options.extend([compiler_options] if compiler_options else [])
        return jit(function, **more)

    monkeypatch.setattr(jax, "jit", recording)
    monkeypatch.setattr(as_written, "_safe_options", as_written._safe_options.__wrapped__)
    model = cake()
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        model.solve(params=PARAMS, backend="xla")
        as_written.jit_as_written(jnp.negative, optimise=False)
    assert {name for own in options for name in own} == {"xla_disable_hlo_passes"}
    options.clear()
    with jax.default_device(jax.devices("cpu")[0]):
        model.solve(params=PARAMS, backend="xla")
    assert {own["xla_cpu_experimental_ynn_fusion_type"] for own in options} == {""}


def test_the_device_follows_a_parameter_that_is_changed_in_place():
    model, params = cake(), {**PARAMS, "income": np.zeros(2)}
    for income in (1.0, 1.0, 2.0, 1.0):
        params["income"][1] = income
        found, expected = (model.solve(params=params, backend=x) for x in ("xla", "native"))
        assert_allclose(found[0]["alive"], expected[0]["alive"], rtol=1e-13)


@pytest.mark.parametrize("backend", ["xla", "reference"])
def test_a_model_is_solved_at_known_parameters_inside_a_users_jit(backend):
    model = cake(n_periods=1)

    @jax.jit
    def scaled(factor):
        return factor * model.solve(params=PARAMS, backend=backend).value(age=0, m=3.0)

    assert scaled(2.0) == pytest.approx(2 * np.log(3))


@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.jit(jax.grad(f))])
def test_the_value_between_nodes_has_its_derivative(transform):
    """V is in proportion to the weight on utility."""
    model = cake()

    def value(weight):
        solution = model.solve(params={**PARAMS, "weight": weight}, backend="xla")
        return solution.value(age=0, m=3.3)

    expected = model.solve(params=PARAMS).value(age=0, m=3.3)
    assert transform(value)(2.0) == pytest.approx(expected, rel=1e-12)


def test_the_default_is_native_beside_a_gpu_unless_the_environment_names_another(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert "Back end: native" in cake().explain(params=PARAMS)
    monkeypatch.undo()
    monkeypatch.setenv("LIFESTAGE_BACKEND", "xla")
    assert "Back end: xla" in cake().explain(params=PARAMS)
    monkeypatch.setenv("LIFESTAGE_BACKEND", "gpu")
    with pytest.raises(ls.exceptions.InvalidParamsError, match="LIFESTAGE_BACKEND=gpu is unknown"):
        cake().solve(params=PARAMS)
