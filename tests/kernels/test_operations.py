"""JAX operations inside model functions give JAX's own results on the planned back ends."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
from jax import lax
from small_models import labelled, life

import lifestage as ls
from lifestage.kernels.native import codegen, layout
from lifestage.kernels.native.program import NativeProgram
from lifestage.kernels.planned import PlannedBackend
from lifestage.kernels.reference import ReferenceBackend
from lifestage.kernels.xla import XlaProgram
from lifestage.problem import Axis, Function, Step
from lifestage.solvers.derived import parts

TABLE = jnp.asarray(np.random.default_rng(0).normal(size=(3, 4)))
KNOTS = jnp.array([-1.0, 0.0, 0.5, 2.0, 3.0])
INPUTS = {"t": np.asarray(TABLE) * 2}
POINTS = {
    "x": np.repeat([-2.5, -1.0, -0.0, 0.25, 0.5, 1.5, 2.0, 7.3], 7),
    "i": np.tile([-5, -1, 0, 1, 2, 3, 6], 8),
}

LOWERED = {
    "arithmetic": lambda x, i, t: (x + i) * (x - 1) / 3 - abs(-x) + x**3 + (x + 9) ** -2,
    "powers": lambda x, i, t: jnp.array([x**i, abs(x) ** 0.3, 2.0**x, i ** abs(i), jnp.square(x)]),
    "integers": lambda x, i, t: jnp.array([i // 2, i % 3, 7 // i, -7 % i, abs(i), jnp.sign(i)]),
    "bits": lambda x, i, t: jnp.array([i & 3, i | 4, i ^ 1, ~i, abs(i) << 2]),
    "floor division": lambda x, i, t: jnp.array([x // 0.4, x % 0.4, jnp.sign(x)]),
    "rounding": lambda x, i, t: jnp.array([jnp.round(x), jnp.floor(x), jnp.ceil(x), lax.round(x)]),
    "casts": lambda x, i, t: x.astype(int) + (x > 0) * i + x.astype(bool) + (i > 0).astype(float),
    "float32": lambda x, i, t: i.astype(jnp.int32) / 4 + x.astype(jnp.float32),
    "logic": lambda x, i, t: ((x > 0) & ~(i == 1)) | ((x <= -1) ^ (i != 0)) | ((x > 0) == (i > 0)),
    "extremes": lambda x, i, t: jnp.array(
        [jnp.maximum(jnp.sqrt(x), i), jnp.minimum(1.0, jnp.log(x)), jnp.clip(x, 0, 1)]
    ),
    "special": lambda x, i, t: jnp.array(
        [jnp.tanh(x), jnp.log1p(x), jnp.expm1(x), jnp.cos(x), jnp.arctan2(x, i + 0.5), lax.rsqrt(x)]
    ),
    "probabilities": lambda x, i, t: jnp.array(
        [jax.nn.sigmoid(x), jax.scipy.stats.norm.cdf(x), jnp.logaddexp(x, i), jax.nn.relu(x)]
    ),
    "bits of a float": lambda x, i, t: ((x * t[0, 0]).view(jnp.int64) & -(2**27)).view(jnp.float64),
    "softmax": lambda x, i, t: jax.nn.softmax(x * t[1]) + special.logsumexp(x * t[0]),
    "select": lambda x, i, t: jnp.select([i == 0, i > 1, x > 0], [x, 2 * x, 3.0], -1.0),
    "finite": lambda x, i, t: jnp.nan_to_num(jnp.log(x), neginf=-9) + jnp.isfinite(1 / x),
    "look-ups": lambda x, i, t: t[i, 1] + TABLE[2, i] + t[i][i] + jnp.exp(t).T[i, i],
    "rows": lambda x, i, t: t[i, ::-1][1:] + t[:, i] + t[0, ::2].sum(),
    "take": lambda x, i, t: jnp.take(t[0], i) + t[jnp.array([0, 2]), i],
    "reshape": lambda x, i, t: t.reshape(2, 6)[1, i] + t.ravel()[i] + t[None, :, None][0, i, 0, 1],
    "concatenate": lambda x, i, t: jnp.concatenate([t[0], jnp.array([x]), KNOTS])[i],
    "pad and split": lambda x, i, t: jnp.split(jnp.pad(t[0] * x, (1, 3)), 2)[1] + jnp.diff(KNOTS),
    "updates": lambda x, i, t: jnp.zeros(4).at[i].set(x).at[1:3].add(2.0).at[0].mul(3.0),
    "update slice": lambda x, i, t: lax.dynamic_update_slice(t[0], jnp.array([x, 1.0]), (i,)),
    "one hot": lambda x, i, t: jax.nn.one_hot(i, 4) + jnp.eye(4)[i] + jnp.arange(4),
    "products": lambda x, i, t: (t @ (x * t[0])) + jnp.einsum("ab,ab->a", t, TABLE) + t[0] @ t[1],
    "reductions": lambda x, i, t: jnp.array(
        [(t * x).max(), t.min(axis=0)[i], t.prod(), (t > x).any(), (t < x).all(), t.mean()]
    ),
    "argmax": lambda x, i, t: jnp.argmax(t[0] * jnp.sqrt(x)) + 10 * jnp.argmin(t[1] > x),
    "cumulative": lambda x, i, t: jnp.cumsum(t[0] * x)[i] + jnp.cumprod(t, axis=1)[1, i],
    "interp": lambda x, i, t: jnp.interp(x, KNOTS, KNOTS**2),
    "searchsorted": lambda x, i, t: jnp.array(
        [
            jnp.searchsorted(KNOTS, x),
            jnp.searchsorted(KNOTS, x, side="right"),
            jnp.digitize(x, KNOTS),
        ]
    ),
    "polynomial": lambda x, i, t: jnp.polyval(t[0], x),
    "conditions": lambda x, i, t: (
        lax.cond(x > 0, jnp.sqrt, jnp.exp, x) + lax.switch(i, [jnp.sin, jnp.cos, jnp.abs], x)
    ),
    "fixed loop": lambda x, i, t: lax.fori_loop(0, 5, lambda k, y: y / 2 + k, x),
    "while": lambda x, i, t: lax.while_loop(lambda y: y < 10, lambda y: y + 1.5, x),
    "whiles in a row": lambda x, i, t: lax.fori_loop(
        0, 30, lambda _, y: lax.while_loop(lambda z: z < y + 2, lambda z: z + 0.7 + abs(i), y), x
    ),
    "nested while": lambda x, i, t: lax.while_loop(
        lambda y: y[0] < 9 + i,
        lambda y: (y[0] + lax.while_loop(lambda z: z > 1, lambda z: z / 2, y[1]), y[1] + 1.3),
        (x, 0.7),
    )[0],
    "derivative": lambda x, i, t: jax.grad(lambda y: y**3 + jnp.exp(y) * y)(x),
}
FOREIGN = {
    "lgamma": lambda x, i, t: special.gammaln(abs(x) + 1) + x,
    "sort": lambda x, i, t: jnp.sort(jnp.array([x, i, 0.5]))[i] + jnp.sort(t[0])[i],
    "lu": lambda x, i, t: jax.scipy.linalg.lu_factor(t[:, :3] + x)[0][i],
    "random_seed": lambda x, i, t: jax.random.uniform(jax.random.key(i)) + x,
}


def step_of(functions):
    args = {"x": "x", "i": "i", "t": "t"}
    functions = {name: Function(name, func, args) for name, func in functions.items()}
    return Step("test", (), (), functions, objective="")


def evaluate(backend, functions, points=POINTS):
    kernels = backend.kernels(step_of(functions))
    return kernels.evaluate(list(functions), INPUTS, points, len(points["x"]))


def foreign_operations(functions):
    planner = PlannedBackend(NativeProgram).planner
    plan = planner.symbols(step_of(functions), INPUTS, {"x": "f", "i": "i"}, list(functions))
    return {call.name for nest in plan.nests for call in nest.foreign}


@pytest.mark.parametrize("name", LOWERED | FOREIGN)
def test_operation_matches_jax(name):
    functions = {name: (LOWERED | FOREIGN)[name]}
    expected = evaluate(ReferenceBackend(), functions)[name]
    for program in (NativeProgram, XlaProgram):
        result = evaluate(PlannedBackend(program), functions)[name]
        assert result.dtype == expected.dtype
        np.testing.assert_allclose(result, expected, rtol=1e-13, atol=1e-15)
    assert (
        (name in foreign_operations(functions))
        if name in FOREIGN
        else not foreign_operations(functions)
    )


@pytest.mark.parametrize(
    "backend", [ReferenceBackend(), PlannedBackend(NativeProgram), PlannedBackend(XlaProgram)]
)
def test_arithmetic_is_evaluated_as_written(backend):
    formulas = {
        "fused": lambda x, i, t: x * 1.03 - x,
        "reciprocal": lambda x, i, t: x / 3.0 + x / t[0, 0],
        "reassociated": lambda x, i, t: (x + 0.1) + 0.2,
    }
    x = np.random.default_rng(1).uniform(size=500)
    results = evaluate(backend, formulas, {"x": x, "i": np.zeros(500, int)})
    for name, formula in formulas.items():
        np.testing.assert_array_equal(results[name], formula(x, 0, INPUTS["t"]))


SIZES = [0.0, 0.5, 1.0, 2.0, 3.0, 5e-324, 1e-310, 1e308, 709.7, 709.8, 745.0, 746.0, 2.0**53]
EDGES = np.array([sign * size for size in [*SIZES, np.inf, np.nan] for sign in (1, -1)])


def on_vectors(func, x, y, width):
    step = Step("test", (), (), {"f": Function("f", func, {"x": "x", "y": "y"})}, objective="")
    kernels = PlannedBackend(lambda plan: NativeProgram(plan, width)).kernels(step)
    return kernels.evaluate(["f"], {}, {"x": x, "y": y}, len(x))["f"]


@pytest.mark.parametrize("width", [2, 4, 8])
@pytest.mark.parametrize("name", ["exp", "log", "power"])
def test_vector_math_is_within_two_units_of_numpy(name, width):
    rng = np.random.default_rng(2)
    wide, near_one = np.exp(rng.uniform(-700, 700, 5000)), 1 + rng.normal(size=5000) * 1e-6
    x = np.concatenate([rng.uniform(-745, 709, 5000), rng.uniform(0, 4, 20000), wide, near_one])
    y = rng.uniform(-20, 20, x.size)
    x, y = np.append(x, np.repeat(EDGES, EDGES.size)), np.append(y, np.tile(EDGES, EDGES.size))
    arity = 2 if name == "power" else 1
    result = on_vectors(lambda x, y: getattr(jnp, name)(*(x, y)[:arity]), x, y, width)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*(x, y)[:arity])
    is_finite = np.isfinite(expected)
    np.testing.assert_array_equal(result[~is_finite], expected[~is_finite])
    np.testing.assert_array_max_ulp(result[is_finite], expected[is_finite], maxulp=2)


@pytest.mark.parametrize(("width", "size"), [(4, 203), (8, 203), (8, 3)])
def test_code_that_compiles_quickly_gives_the_same_bits(width, size, monkeypatch):
    def func(x, y, k):
        return x[k] ** y[k], jnp.exp(x[k]) * y[k] + x[k], jnp.log(x[k]) / y[k]

    x, y = np.random.default_rng(3).uniform(0, 9, (2, size))
    functions = parts(Function("f", func, {name: name for name in "xyk"}), "abc")
    step = Step("test", (Axis("k", len(x)),), (), functions, objective="")
    found = []
    for threshold in (0, np.inf):
        monkeypatch.setattr(layout, "_WORTH_LONG_CODE", threshold)
        monkeypatch.setattr(codegen, "_ALWAYS_SLIGHT", threshold)
        kernels = PlannedBackend(lambda plan: NativeProgram(plan, width)).kernels(step)
        found.append(kernels.tabulate("abc", {"x": x, "y": y}, {}, 0))
    np.testing.assert_array_equal(*found)


def test_vector_powers_that_are_representable_are_exact():
    base = np.arange(1.0, 301.0)
    x = np.concatenate([base, base, base**2, base**4, -base, 2.0 ** (base - 150)])
    y = np.repeat([2.0, 5.0, 0.5, 0.75, 3.0, -2.0], base.size)
    exact = [base**2, base**5, base, base**3, -(base**3), 4.0 ** (150 - base)]
    np.testing.assert_array_equal(on_vectors(lambda x, y: x**y, x, y, None), np.concatenate(exact))


ON_SMALL_TYPES = {
    "searchsorted": lambda a, b: jnp.searchsorted(jnp.sort(a), b),
    "searchsorted right": lambda a, b: jnp.searchsorted(jnp.sort(a), b, side="right"),
    "order": lambda a, b: jnp.array([a < b, a >= b, jnp.maximum(a, b), jnp.clip(a, b[0], b[1])]),
    "arithmetic": lambda a, b: jnp.array([a + b, a * b, a // b, a % b, ~a, a**3]),
    "reductions": lambda a, b: jnp.array([a.max(), a.min(), a.argmin(), a.sum(dtype=int), a @ b]),
    "cumulative": lambda a, b: jnp.array([jnp.cumsum(a, dtype=int), jnp.diff(a, append=b[:1])]),
    "updates": lambda a, b: a.at[0].max(b[0]).at[1].min(b[1]).at[2].set(b[2]),
}


@pytest.mark.parametrize("dtype", [bool, jnp.uint8, jnp.int8])
def test_booleans_and_small_integers_match_jax(dtype):
    def on_points(operation):
        return lambda x, i, t: operation(
            jnp.array([i, 60 * i, x > 0]).astype(dtype), jnp.array([x > 1, 1, i + 1]).astype(dtype)
        )

    functions = {name: on_points(operation) for name, operation in ON_SMALL_TYPES.items()}
    expected = evaluate(ReferenceBackend(), functions)
    for name, result in evaluate(PlannedBackend(NativeProgram), functions).items():
        np.testing.assert_array_equal(result, expected[name], err_msg=name)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_loops_in_a_model_give_what_the_reference_gives(backend):
    """A tax is found by iteration, in utility and in a law, from states, actions and a draw."""

    def net(gross, rate):
        start = gross, 0
        step = lambda y: (gross - rate * y[0] ** 1.1, y[1] + 1)  # noqa: E731
        return lax.while_loop(lambda y: jnp.abs(step(y)[0] - y[0]) > 1e-13, step, start)[0]

    grid = ls.LinSpacedGrid(start=1, stop=9, n_points=70)
    model = life(
        3,
        states={
            "a": grid,
            "z": ls.RouwenhorstAR1Process(n_points=3, rho=0.6, sigma=0.1, mu=0.0),
            "kind": ls.DiscreteGrid(labelled(["low", "high"])),
        },
        actions={"s": grid},
        state_transitions={
            "a": lambda s, kind, next_z: net(s * jnp.exp(next_z), 0.05 + 0.1 * kind) + 1,
            "kind": ls.fixed_transition("kind"),
        },
        constraints={"eats": lambda a, s: s <= a},
        functions={"utility": lambda a, s, z: jnp.log(net(1 + abs(a - s), 0.2 * jnp.exp(z)))},
    )
    rng = np.random.default_rng(0)
    states = {"a": rng.uniform(1, 9, 50), "z": rng.uniform(-0.1, 0.1, 50)}
    states["kind"] = rng.integers(2, size=50)
    ours, plain = (
        model.solve(params={"discount_factor": 0.95}, backend=name, log_level="off")
        for name in (backend, "reference")
    )
    np.testing.assert_allclose(ours[0]["alive"], plain[0]["alive"], atol=1e-11)
    np.testing.assert_allclose(ours.value(**states), plain.value(**states), atol=1e-11)
    np.testing.assert_array_equal(ours.policy(**states)["s"], plain.policy(**states)["s"])
