"""Values kept in float32: one rounding, the same feasible sets, and clear refusals."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import BUILDERS
from saver_models import labels, line, saver

import lifestage as ls
from lifestage.exceptions import InvalidParamsError

PARAMS = {"discount_factor": 0.9}
START = {"regime_id": np.zeros(3, int), "age": np.zeros(3), "m": np.array([0.7, 2.0, 4.1])}


def assert_rounded_once(narrow, wide):
    assert list(narrow) == list(wide)
    for period, active in wide.items():
        for name, array in active.items():
            assert narrow[period][name].dtype == np.float32
            np.testing.assert_array_equal(narrow[period][name], np.asarray(array, np.float32))


def forever(tolerance, level=0.0):
    alive = ls.Regime(
        transition=lambda: 0,
        states={"m": line(1, 2, 3)},
        state_transitions={"m": lambda m: m},
        functions={"utility": lambda m: level + m / 3},
    )
    return ls.Model(
        regimes={"alive": alive},
        ages=ls.InfiniteHorizon(tolerance=tolerance),
        regime_id_class=labels("alive"),
    )


@pytest.mark.parametrize("name", BUILDERS)
def test_each_value_is_the_float32_nearest_to_the_float64_one(name):
    model, params, _ = BUILDERS[name](ls, "small")
    assert_rounded_once(model.solve(params=params, dtype="float32"), model.solve(params=params))


@pytest.mark.parametrize(
    ("backend", "dtype"), [("native", np.float32), ("xla", jnp.float32), ("reference", "f4")]
)
def test_constraints_and_grids_keep_their_digits_on_every_back_end(backend, dtype):
    # In float32 the two states are one, and c = 1 would be feasible in both.
    model = saver(
        ls.GridSearch(),
        states={"m": ls.IrregSpacedGrid(points=(1 - 1e-10, 1.0))},
        actions={"c": line(0.5, 1, 2)},
        state_transitions={"m": lambda m: m},
    )
    starts = {"regime_id": np.zeros(2, int), "age": np.zeros(2), "m": np.array([1 - 1e-10, 1.0])}
    result = model.simulate(params=PARAMS, initial_conditions=starts, backend=backend, dtype=dtype)
    values = result.period_to_regime_to_V_arr[0]["alive"]
    assert values.dtype == np.float32
    np.testing.assert_array_equal(values, np.float32([1.9 * np.log(0.5), 0.0]))
    first = result.to_dataframe().query("period == 0")
    assert (list(first["c"]), list(first["m"])) == ([0.5, 1.0], [1 - 1e-10, 1.0])


def test_float64_values_never_pile_up():
    model = saver(ls.GridSearch(), n_periods=60, states={"m": line(1, 5, 20_000)})

    def peak(dtype):
        tracemalloc.start()
        model.solve(params=PARAMS, dtype=dtype)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    model.solve(params=PARAMS)
    assert peak("float32") < 0.6 * peak("float64")


@pytest.mark.parametrize("solver", [ls.GridSearch(), ls.EGM()], ids=["grid", "egm"])
def test_queries_panels_and_distributions_follow_rounded_values(solver):
    model = saver(solver, n_periods=4)
    wide, narrow = (model.solve(params=PARAMS, dtype=x) for x in ("float64", "float32"))
    assert_rounded_once(narrow, wide)
    assert narrow.value(m=START["m"]) == pytest.approx(wide.value(m=START["m"]), abs=1e-6)
    assert narrow.policy(m=START["m"])["c"] == pytest.approx(wide.policy(m=START["m"])["c"])
    slopes = [float(jax.grad(lambda m, x=x: x.value(m=m))(2.1)) for x in (narrow, wide)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-5)

    options = {"params": PARAMS, "initial_conditions": START}
    result = model.simulate(period_to_regime_to_V_arr=wide, dtype="float32", **options)
    assert_rounded_once(result.period_to_regime_to_V_arr, wide)
    assert wide[0]["alive"].dtype == np.float64
    expected = model.simulate(**options).to_dataframe()["c"].to_numpy()
    assert result.to_dataframe()["c"].to_numpy() == pytest.approx(expected, nan_ok=True)
    assert_rounded_once(
        model.distribution(dtype="float32", log_level="off", **options).solution, wide
    )
    with pytest.raises(InvalidParamsError, match="cannot restore the digits"):
        model.simulate(period_to_regime_to_V_arr=narrow, dtype="float64", **options)


def test_a_saved_solution_stays_float32(tmp_path):
    model = saver(ls.GridSearch())
    path = model.solve(params=PARAMS, dtype="float32").save(tmp_path / "solution.h5")
    assert_rounded_once(ls.Solution.load(path), model.solve(params=PARAMS))


def test_minus_infinity_and_zero_are_kept():
    model = saver(
        ls.GridSearch(), n_periods=1, states={"m": line(0, 1, 2)}, actions={"c": line(1, 2, 2)}
    )
    assert list(model.solve(params=PARAMS, dtype="float32")[0]["alive"]) == [-np.inf, 0.0]


@pytest.mark.parametrize("scale", [1e40, 1e-42])
def test_a_value_beyond_the_range_of_float32_is_refused(scale):
    model = saver(ls.GridSearch(), functions={"utility": lambda c: -scale / c})
    with pytest.raises(InvalidParamsError, match="regime 'alive' has the value -.* in period 1"):
        model.solve(params=PARAMS, dtype="float32", log_level="off")


def test_a_fixed_point_meets_its_tolerance_or_is_refused():
    values = forever(1e-5).solve(params=PARAMS, dtype="float32")[0]["alive"]
    assert values.dtype == np.float32
    assert np.asarray(values, float) == pytest.approx(np.array([1, 1.5, 2]) / 0.3, abs=1e-5)
    with pytest.raises(InvalidParamsError, match="tolerance of 1e-08.*its size. Set"):
        forever(1e-8).solve(params=PARAMS, dtype="float32")
    with pytest.raises(InvalidParamsError, match="0.0006 for these values of up to 1e\\+04"):
        forever(1e-5, level=1000.0).solve(params=PARAMS, dtype="float32")


@pytest.mark.parametrize("dtype", ["float16", "flaot32", int, 32, True])
def test_other_types_are_refused(dtype):
    with pytest.raises(InvalidParamsError, match="dtype must be 'float32' or 'float64'"):
        saver(ls.GridSearch()).solve(params=PARAMS, dtype=dtype)


def test_a_traced_solve_is_refused():
    def value(beta):
        solution = saver(ls.GridSearch()).solve(params={"discount_factor": beta}, dtype="float32")
        return solution[0]["alive"][0]

    with pytest.raises(InvalidParamsError, match="does not work under jax.jit"):
        jax.grad(value)(0.9)
