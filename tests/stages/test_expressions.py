import builtins
import math

import jax
import jax.numpy as jnp
import numba
import numpy as np
import pytest
import sympy
from model_files import compiled, function, no_warnings

from lifestage.exceptions import ModelFileError, ModelFileWarning
from lifestage.stages import build_stage
from lifestage.stages.scope import NameScope

X = np.array([[0.25], [1.5], [2.0]])
K = np.array([0, 1, 2])
Z = np.array([0.5, 1.0, 4.0])
TABLE = np.arange(9.0).reshape(3, 3) ** 2
CASES = {
    "-x^2 + 2**-k - 2^3^2": -(X**2) + 0.5**K - 512,
    "x*2 // 1 + x % 1 - k/2": X * 2 // 1 + X % 1 - K / 2,
    "(k + 1)**(1 - g) * x": X / (K + 1),
    "(0.5 < x <= 1.5) + (k != 1) - (k == 2)": 1 * (X == 1.5) + (K == 0),
    "x > 1 and not k >= 1 or k == 2": (X > 1) & (K < 1) | (K == 2),
    "x if k < 1 else -x if k < 2 else 7": np.where(K < 1, X, np.where(K < 2, -X, 7)),
    "z[k] * x + z[-1] + T[k][1] - T[2 - k, k]": Z * X + 4 + TABLE[K, 1] - TABLE[2 - K, K],
    "exp(x) + np.log(x) + math.log1p(k) + sqrt(x)": np.exp(X) + np.log(X) + np.log1p(K) + X**0.5,
    "abs(k - x) + sin(x)*cos(k) + tanh(pi*x)": abs(K - X)
    + np.sin(X) * np.cos(K)
    + np.tanh(np.pi * X),
    "floor(x) + 10*ceil(x) + min(x, k, 1.2)": np.floor(X)
    + 10 * np.ceil(X)
    + np.minimum(X, K).clip(max=1.2),
    "max(x, k) - np.minimum(x, np.inf) + maximum(k, 1)": np.maximum(X, K) - X + np.maximum(K, 1),
    "where(k > x, 1e-1, .5) + clip(x, 1, 1.75)": np.where(K > X, 0.1, 0.5) + X.clip(1, 1.75),
    "3": np.full((3, 3), 3),
}
PARAMETERS = {"g": 2, "z": Z.tolist(), "T": TABLE.tolist()}


@pytest.mark.parametrize(
    "how",
    [
        {"compilation": "eval"},
        {"compilation": "SymPy"},
        {"compilation": "sympy", "use_lambdify": False},
        {"compilation": "numba"},
    ],
    ids=str,
)
def test_every_compilation_gives_numpys_numbers(how):
    texts = [
        text.replace("z[-1]", "z[2]") if how["compilation"] != "eval" else text for text in CASES
    ]
    with no_warnings():
        f = function(
            {"inputs": ["x", "k"], **how} | {f"o{n}": t for n, t in enumerate(texts)}, **PARAMETERS
        )
        results = f(X, K)
    assert f.compilation == how["compilation"].lower()
    for (text, expected), found in zip(CASES.items(), results.values(), strict=True):
        np.testing.assert_allclose(found, 1.0 * expected, rtol=1e-14, err_msg=text)
    assert results["o4"].dtype == bool


def test_formulas_run_under_jax_with_parameters_as_arguments():
    model = build_stage({"parameters": PARAMETERS})
    scope = NameScope(model)
    formulas = [scope.formula(text, model.place, ["x", "k"]) for text in CASES]
    values = {"x": X, "k": K} | {name: scope.constant(name) for name in PARAMETERS}
    results = jax.jit(lambda values: [each.evaluate(jnp, values) for each in formulas])(values)
    for (text, expected), found in zip(CASES.items(), results, strict=True):
        np.testing.assert_allclose(found, 1.0 * expected, rtol=1e-14, err_msg=text)
    assert (formulas[2].variables, formulas[2].constants) == (("k", "x"), ("g",))
    assert (
        NameScope(model, {"g": 3}).formula("(k+1) ^ (1-g) * x", model.place).program
        == formulas[2].program
    )


@pytest.mark.parametrize(
    "text",
    [
        "c.real", "(1).__class__", "np.random.rand()", "np.exp.__call__(c)", "os.getcwd()",
        "__import__('os')", "import os", "eval(c)", "open('f')", "lambda: 1", "[c for c in z]",
        "'text'", "c[1:2]", "f'{c}'", "(c := 1)", "c @ c", "max(*c)", "exp(c)(c)", "log(x=c)",
        "max(c)", "2c", "1j", "c +", "(c", "c if c", "a = 1; c", "a = 1; a = 2", "",
        "9**9**9", "9^9^9", "1e999", "(" * 200 + "c" + ")" * 200, "-" * 500 + "c",
        "c" + "+c" * 6000,
    ],
    ids=lambda text: text[:20],
)  # fmt: skip
def test_anything_else_is_an_error_that_names_the_function(text):
    with pytest.raises(ModelFileError, match="`functions.f"):
        function({"expr": text})


def test_no_text_of_the_file_reaches_python_or_sympys_parser(monkeypatch):
    seen = []

    def spy(original):
        return lambda source, *args, **kwargs: (
            seen.append(source),
            original(source, *args, **kwargs),
        )[1]

    for name in ("eval", "exec", "compile"):
        monkeypatch.setattr(builtins, name, spy(getattr(builtins, name)))
    monkeypatch.setattr(sympy.parsing.sympy_parser, "parse_expr", None)
    for how in ("eval", "sympy", "numba"):
        assert function({"expr": "telltale + 1", "compilation": how})(2) == 3
    texts = [source for source in seen if isinstance(source, str)]
    assert texts
    assert not any("telltale" in text for text in texts)


def test_arguments_follow_inputs_or_else_first_appearance():
    assert function({"expr": "b - a", "inputs": ["a", "b"]})(1, 3) == 2
    assert function("b - g*a", g=2)(1, 3) == -5
    assert function("lambda - ϕ")(**{"lambda": 3}, ϕ=1, surplus="ignored") == 2
    assert function({"expr": "a", "inputs": ["a", "unused"]})(4) == 4
    assert function("x" + " + x" * 999)(1) == 1000
    with pytest.raises(ModelFileError, match="`f` is missing the input 'a'"):
        function("b - a")(b=1)
    with pytest.raises(ModelFileError, match="too many"):
        function("a")(1, 2)


def test_parameters_are_bound_unless_they_are_inputs():
    assert function("g*pi", g=2, pi=5)(g=7) == 10
    assert function("np.pi", pi=5)() == math.pi
    f = function({"expr": "g*x", "inputs": ["x", "g"]}, g=2)
    assert (f(3), f(3, g=5)) == (6, 15)


def test_outputs_use_earlier_ones_and_are_callable_alone():
    functions = {
        "first": "q = later(x=step_b(a=a)) + later(1)",
        "step": "b = a + 1; a = 2*b; c = a*k",
        "keyed": {"only": "x + 1"},
        "later": "10*x",
    }
    num = compiled({"functions": functions}).num.functions
    assert num.step(a=1, k=3) == {"b": 2, "a": 4, "c": 12}
    assert num.keyed(1) == {"only": 2}
    assert (num.step_a(a=1), num.step_c(1, 3), num.first(a=1)) == (4, 12, 30)
    assert function("a = x + 1\nb = (a +\n 1)\n")(1) == {"a": 2, "b": 3}


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"f": "g(x)", "g": "f(x)"}, "cycle: f -> g -> f"),
        ({"f": "g(x)", "g": "a = x; b = x"}, "several outputs.*g_a"),
        ({"f": "utilty(x)", "utility": "x"}, "Did you mean 'utility'"),
        ({f"f{n}": f"f{n + 1}(x)" for n in range(400)} | {"f400": "x"}, "nested more than 50"),
        ({f"f{n}": f"f{n + 1}(x) + f{n + 1}(2*x)" for n in range(40)} | {"f40": "x"}, "20,000"),
    ],
)
def test_bad_calls_are_refused(functions, message):
    with pytest.raises(ModelFileError, match=message):
        compiled({"functions": functions})


def test_a_keyword_that_a_parameter_swallows_warns():
    with pytest.warns(ModelFileWarning, match="`g=` is ignored"):
        compiled({"parameters": {"g": 2}, "functions": {"u": "c*g", "f": "u(c=c, g=3)"}})


@pytest.mark.parametrize("index", [3, -1, 0.5])
def test_a_bad_index_is_never_clamped(index):
    with pytest.raises(ModelFileError, match=f"index {index} is no whole number from 0 to 2"):
        function("z[k]", z=[1, 2, 3])(index)
    assert function("z[k] if k == 1 else 0", z=[1, 2, 3])([index, 1]).tolist() == [0, 2]
    assert np.isnan(jax.jit(function("z[k]", z=[1, 2, 3]))(index))


def test_constraints_are_comparisons():
    model = compiled({"constraints": ["0 < c <= m"]})
    assert model.num.constraints.constraint_1(c=[0, 1, 3], m=2).tolist() == [False, True, False]
    with pytest.raises(ModelFileError, match="constraints.budget.*is a comparison"):
        compiled({"constraints": {"budget": "m - c"}})


def test_sympy_gives_derivatives():
    f = function({"expr": "c**(1-g)/(1-g) + max(c, h)*h", "compilation": "sympy"}, g=3)
    assert f.derivative("c")([2, 4], 3).tolist() == [1 / 8, 1 / 64 + 3]
    assert f.derivative("c").derivative("h")(4, 3) == 1
    assert f.symbolic.free_symbols == set(sympy.symbols("c h"))


@pytest.mark.parametrize("use_lambdify", [True, False])
def test_use_lambdify_decides_how_sympy_evaluates(monkeypatch, use_lambdify):
    calls, lambdify = [], sympy.lambdify
    monkeypatch.setattr(sympy, "lambdify", lambda *a, **k: calls.append(1) or lambdify(*a, **k))
    f = function({"expr": "x/3", "compilation": "sympy", "use_lambdify": use_lambdify})
    assert f(1.5) == pytest.approx(0.5, abs=1e-16)
    assert bool(calls) == use_lambdify


@pytest.mark.parametrize(
    ("keys", "passed"),
    [
        (
            {"nopython": True, "fastmath": True},
            {"nopython": True, "fastmath": True, "parallel": False},
        ),
        ({"parallel": True}, {"parallel": True, "fastmath": False}),
        ({"nopython": False}, {"forceobj": True}),
    ],
)
def test_numba_gets_its_keys(monkeypatch, keys, passed):
    calls = []

    def jit(**options):
        # Numba's own threads would not survive the tests that fork.
        calls.append(options)
        return real(**options | {"parallel": False})

    real = numba.jit
    monkeypatch.setattr(numba, "jit", jit)
    config = {"methods": {"compilation": "numba", "numba": keys}, "functions": {"f": "x*x - x"}}
    assert compiled(config).num.functions.f([2, 3]).tolist() == [2, 6]
    assert passed.items() <= calls[0].items()


def test_an_unknown_compilation_warns_and_still_runs():
    with pytest.warns(ModelFileWarning, match="'cuda' is no compilation"):
        assert function({"expr": "2*x", "compilation": "cuda"})(2) == 4


@pytest.mark.parametrize("compilation", ["eval", "sympy"])
def test_a_comparison_does_not_hide_a_bad_index(compilation):
    def at(text, k):
        return function({"expr": text, "compilation": compilation}, z=[1, 2])(k=np.array(k))

    with pytest.raises(ModelFileError, match="index 2 is no whole number from 0 to 1"):
        at("1 if z[k] > 1 else 0", [0, 1, 2])
    assert at("k < 2 and z[k] > 1", [0, 1, 2]).tolist() == [False, True, False]
    assert at("k > 1 or z[k] > 1", [0, 1, 2]).tolist() == [False, True, True]
    assert at("z[k] if k < 2 else log(2 - k)", [1, 3]) == pytest.approx([2, np.nan], nan_ok=True)
