import json
import math

import numpy as np
import pytest
from model_files import compiled, no_warnings, optimisation, shock, space
from scipy import interpolate, stats

from lifestage.exceptions import ModelFileError, ModelFileWarning

RANGE = {"min": 1, "max": 100, "points": 3}
ROOT = 49.5 * math.sqrt(3) / 2


@pytest.mark.parametrize(
    ("recipe", "nodes"),
    [
        *(({"type": name, **RANGE}, [1, 50.5, 100]) for name in ("LinSpace", "uniform")),
        *(({"type": name, **RANGE}, [1, 10, 100]) for name in ("geomspace", "logspace", "log")),
        ({"type": "chebyshev", **RANGE}, [50.5 - ROOT, 50.5, 50.5 + ROOT]),
        ({"type": ["geomspace"], **RANGE}, [1, 10, 100]),
        ({"type": "int_range", "start": 1, "stop": 3}, [1, 2, 3]),
        ({"start": -2, "stop": 5, "step": 3}, [-2, 1, 4]),
        *(({"type": name, "values": [3, 1, 2]}, [3, 1, 2]) for name in ("list", "enum", "custom")),
        ([0.5, 2], [0.5, 2]),
    ],
    ids=str,
)
def test_grid_types(recipe, nodes):
    with no_warnings():
        assert space({"a": recipe}).grids.a == pytest.approx(nodes, abs=1e-13)


def test_a_log_grid_from_zero_starts_just_above_it():
    with pytest.warns(ModelFileWarning, match="becomes 1e-10"):
        nodes = space({"a": {"type": "geomspace", "min": 0, "max": 1, "points": 3}}).grids.a
    assert nodes == pytest.approx([1e-10, 1e-5, 1], rel=1e-12)


def test_a_key_of_another_grid_type_warns():
    with pytest.warns(ModelFileWarning, match="`step` is ignored by linspace"):
        space({"a": RANGE | {"step": 2}})


def test_where_a_dimension_gets_its_grid():
    config = {
        "settings": {"grid": {"type": "geomspace", **RANGE}, "step": 5},
        "shocks": {"e": {"values": [4, 5], "probs": [0.5, 0.5], "dimensions": ["y"]}},
        "state": {"b": {"grid": {"max": 4}}, "k": {"grid": {"start": 0, "stop": 1}}},
        "state_space": {"decision": {"dimensions": ["a", "b", "y", "k"]}},
    }
    grids = compiled(config).num.state_space.dcsn.grids
    assert [grids[name].round(12).tolist() for name in "abyk"] == [
        [1, 10, 100],
        [1, 2, 4],
        [4, 5],
        [0, 1],
    ]
    assert space({"a": RANGE}, methods={"default_grid": "log"}).grids.a[1] == pytest.approx(10)


def test_meshes_are_in_c_order():
    perch = space({"a": [0, 1, 2], "y": [10, 20]}, {"grid": {"create_mesh": True}})
    assert perch.grid["a"].tolist() == [[0, 0], [1, 1], [2, 2]]
    assert perch["mesh"].y.tolist() == [10, 20] * 3
    assert perch.tensor.tolist() == [[a, y] for a in range(3) for y in (10, 20)]


@pytest.mark.parametrize(
    "switch",
    [
        {"grid": {"create_mesh": False}},
        {"methods": {"create_mesh": "no"}},
        {"methods": {"no_mesh": True}},
    ],
)
def test_meshes_can_be_switched_off(switch):
    perch = space({"a": [0, 1], "y": [10, 20]}, switch)
    assert list(perch) == ["dimensions", "grids", "labels"]
    assert not hasattr(perch, "mesh")


def test_a_mesh_is_lazy_and_can_be_a_functions_sole_argument():
    huge = space({name: RANGE | {"points": 5_000} for name in "abcd"})
    assert huge.grid.a.shape == (5_000,) * 4
    mesh = space({"a": [1, 2, 3], "y": [10, 20]}).grid
    functions = compiled({"functions": {"f": "a + y", "g": "2*y"}}).num.functions
    assert functions.f(mesh).tolist() == [[11, 21], [12, 22], [13, 23]]
    assert functions.g(mesh).tolist() == [[20, 40]] * 3


def test_indices_and_values_convert_both_ways():
    perch = space(
        {"a": RANGE, "job": {"type": "enum", "values": [5, 3], "labels": ["work", "rest"]}}
    )
    assert perch.to_indices(a=60, job="rest") == {"a": 1, "job": 1}
    assert perch.to_indices(job=[3, 5]).job.tolist() == [1, 0]
    assert perch.to_values(a=2, job=0) == {"a": 100, "job": 5}
    with pytest.raises(ModelFileError, match="4 is no value of `job`"):
        perch.to_indices(job=4)
    with pytest.raises(ModelFileError, match="no index of `a`"):
        perch.to_values(a=-1)


NODES, POINTS = np.array([0, 1, 2.5, 3, 5]), np.array([-1, 0.4, 0.5, 2.4, 2.5, 4.1, 6])
VALUES = np.sin(NODES)


@pytest.mark.parametrize("extrapolate", [True, False])
@pytest.mark.parametrize(
    ("method", "oracle"),
    [
        ({"method": "Linear"}, interpolate.make_interp_spline(NODES, VALUES, k=1)),
        ({"method": "cubic"}, interpolate.CubicSpline(NODES, VALUES)),
        *(
            (
                {"method": "cubic", "bc_type": ends},
                interpolate.CubicSpline(NODES, VALUES, bc_type=ends),
            )
            for ends in ("natural", "clamped")
        ),
        ({"method": "nearest"}, lambda _: VALUES[[0, 0, 0, 2, 2, 4, 4]]),
        ({"method": "piecewise"}, lambda _: VALUES[[0, 0, 0, 1, 2, 3, 4]]),
    ],
)
def test_interpolation_methods(method, oracle, extrapolate):
    with no_warnings():
        perch = space({"a": NODES}, {"methods": {"interp": method | {"extrapolate": extrapolate}}})
    expected = oracle(POINTS if extrapolate else POINTS.clip(0, 5))
    assert perch.interpolator(VALUES)(a=POINTS) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(("kind", "power"), [("linear", 1), ("cubic", 3)])
def test_interpolation_in_several_dimensions_is_exact_for_its_degree(kind, power):
    def f(a, b, k, one):
        return a**power * (1 + b**power) + k + one

    grids = {"a": NODES, "b": [3, 1, 0, 2], "k": {"start": 0, "stop": 1}, "one": [7]}
    perch = space(grids, methods={"interp": kind})
    points = POINTS[:, None], np.array([0.3, 3.5]), 1, 7
    assert perch.interpolator(f(**perch.mesh))(*points) == pytest.approx(f(*points), abs=1e-10)


def test_minus_infinity_does_not_spill_onto_neighbouring_nodes():
    read = space({"a": [0, 1, 2]}).interpolator([-np.inf, 1, 2])
    assert read([0.5, 1, 1.5]).tolist() == [-np.inf, 1, 1.5]


def test_own_keys_rank_above_a_methods_options_and_those_above_global_values():
    def beyond(own, **top):
        return space({"a": [0, 1]}, {"methods": own}, **top).interpolator([0, 1])(2)

    block = {"interp_linear": {"extrapolate": True}}
    with no_warnings():
        assert beyond({}, settings={"extrapolate": False}) == 1
        assert beyond({}, settings={"extrapolate": False}, methods=block) == 2
        assert beyond({"extrapolate": False}, methods=block) == 1
        assert (
            beyond({"interp": ["interp_linear"]}, methods={"interp_linear": {"extrapolate": False}})
            == 1
        )


NORMAL = {"shock_method": "normal", "mean": 1, "std": 0.5}
UNIFORM = {"shock_method": "uniform", "min": 1, "max": 3}
AR1 = {"rho": 0.6, "sigma": 0.8, "n_points": 3}
HERMITE = np.array([-1, 0, 1]) * math.sqrt(3), [1 / 6, 2 / 3, 1 / 6]
TAIL = stats.norm.cdf(-1)


@pytest.mark.parametrize(
    ("recipe", "values", "probs"),
    [
        (NORMAL | {"n_points": 3}, 1 + 0.5 * HERMITE[0], HERMITE[1]),
        ({"mean": 1, "sigma": 0.5, "n_points": 2}, [0.5, 1.5], [0.5, 0.5]),
        (NORMAL | {"n_points": 3, "width": 2}, [0, 1, 2], [TAIL, 1 - 2 * TAIL, TAIL]),
        (NORMAL | {"shock_method": "LogNormal", "n_points": 2}, np.exp([0.5, 1.5]), [0.5, 0.5]),
        (NORMAL | {"n_points": 2, "prob_zero_income": 0.2}, [1e-9, 0.5, 1.5], [0.2, 0.4, 0.4]),
        (
            NORMAL | {"n_points": 1, "prob_zero_income": 0.2, "zero_income_value": 0.1},
            [0.1, 1],
            [0.2, 0.8],
        ),
        (NORMAL | {"integration_method": "quadrature", "order": 2}, [0.5, 1.5], [0.5, 0.5]),
        (
            NORMAL
            | {"methods": {"integration_method": ["quadrature"]}, "settings": {"n_points": 2}},
            [0.5, 1.5],
            [0.5, 0.5],
        ),
        (UNIFORM, np.linspace(1, 3, 7), [1 / 7] * 7),
        ({"min": 1, "max": 3, "n_points": 2}, [1, 3], [0.5, 0.5]),
        (
            UNIFORM | {"integration_method": "quadrature", "order": 2},
            [2 - 3**-0.5, 2 + 3**-0.5],
            [0.5, 0.5],
        ),
        (
            {"values": [2, 1], "probs": [0.75, 0.25], "integration_method": "montecarlo"},
            [2, 1],
            [0.75, 0.25],
        ),
        ({"shock_method": "IID", "method": "manual", "values": [1, 2]}, [1, 2], [0.5, 0.5]),
        ({"method": "explicit", "values": [1, 2], "probabilities": [0.1, 0.9]}, [1, 2], [0.1, 0.9]),
        ({"values": [1, 2], "transition_matrix": [[0.9, 0.1], [0.3, 0.7]]}, [1, 2], [0.75, 0.25]),
        ({"values": [1, 2], "transition_matrix": [[0.9, 0.1], [0, 1]]}, [1, 2], [0, 1]),
        (
            AR1 | {"shock_method": "rouwenhorst", "mean": 5},
            [5 - 2**0.5, 5, 5 + 2**0.5],
            [0.25, 0.5, 0.25],
        ),
        (AR1 | {"method": "rouwenhorst"}, [-(2**0.5), 0, 2**0.5], [0.25, 0.5, 0.25]),
    ],
)
def test_shock_methods(recipe, values, probs):
    with no_warnings():
        found = shock(recipe)
    assert found.values == pytest.approx(values, abs=1e-14)
    assert found["probs"] == pytest.approx(probs, abs=1e-14)
    assert found.process.values is found["values"]


@pytest.mark.parametrize(
    ("keys", "width"),
    [
        ({}, 3),
        ({"shock_method": "discretemarkov", "method": "Tauchen", "width": 2}, 2),
        ({"shock_method": "tauchen"}, 3),
    ],
)
def test_tauchen_spans_width_stationary_deviations(keys, width):
    found = shock({"rho": 0.6, "std": 0.8, "n_points": 3, "mean": 1} | keys)
    assert found.values == pytest.approx([1 - width, 1, 1 + width])
    first_row = np.diff(stats.norm.cdf([-np.inf, -width / 2, width / 2, np.inf], -0.6 * width, 0.8))
    assert found.transition_matrix[0] == pytest.approx(first_row, abs=1e-14)
    assert found.probs @ found.transition_matrix == pytest.approx(found.probs, abs=1e-15)


@pytest.mark.parametrize("recipe", [NORMAL, UNIFORM])
def test_monte_carlo_is_reproducible_and_independent_between_shocks(recipe):
    methods = {"integration_method": "montecarlo", "montecarlo": {"n_samples": 4_000}}
    y, e = compiled({"shocks": {"y": recipe, "e": recipe}, "methods": methods}).num.shocks.values()
    assert np.array_equal(y.values, shock(recipe, methods=methods).values)
    assert not np.array_equal(y.values, e.values)
    assert y.probs.tolist() == [1 / 4_000] * 4_000
    law = stats.norm(1, 0.5) if recipe is NORMAL else stats.uniform(1, 2)
    assert stats.kstest(y.values, law.cdf).pvalue > 0.01


def test_a_shock_takes_methods_from_its_mover_and_its_stage():
    bare = {"mean": 0, "std": 1}
    assert shock(bare, methods={"shock_method": "lognormal"}, settings={"n_points": 1}).values == [
        1
    ]
    movers = {"dcsn_to_arvl": {"methods": {"expectation": ["quadrature"]}}}
    assert len(shock(bare, substages=movers, methods={"quadrature": {"order": 4}}).values) == 4
    blocks = {"tauchen": {"width": 1}, "discretemarkov": {"n_points": 2}}
    for keys in ({}, {"method": "tauchen"}, {"shock_method": ["shock_method"]}):
        assert shock({"rho": 0, "sigma": 1} | keys, methods=blocks).values.tolist() == [-1, 1]
    methods = {"discretize": {"n_points": 5}}
    assert len(shock(bare, methods=methods, settings={"n_points": 3}).values) == 5
    assert len(shock(bare | {"n_points": 2}, methods=methods).values) == 2


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        (
            NORMAL | {"integration_method": "quadrature", "settings": {"width": 2}},
            "`width` is ignored by quadrature",
        ),
        (NORMAL | {"order": 3}, "`order` is ignored by discretize"),
        (NORMAL | {"n_pionts": 3}, "`n_pionts` is ignored. Did you mean 'n_points'"),
        (AR1 | {"method": "rouwenhorst", "width": 2}, "`width` is ignored by rouwenhorst"),
        ({"values": [1, 2], "transition_matrix": [[0.333, 0.666], [0, 1]]}, "sums to 0.999"),
    ],
)
def test_a_shocks_key_that_cannot_be_honoured_warns(recipe, message):
    with pytest.warns(ModelFileWarning, match=message) as caught:
        shock(recipe)
    assert "\n" not in str(caught.pop().message)


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ({}, "no distribution"),
        ({"shock_method": "normal", "std": 1}, "needs `mean`"),
        (NORMAL | {"std": -1}, "0 or more"),
        (NORMAL | {"n_points": 10**6}, "at most 300"),
        (AR1 | {"rho": 1}, "between -1 and 1"),
        ({"values": [1, 2], "probs": [1]}, "2 probabilities"),
        ({"values": [1, 2], "transition_matrix": [[0.9, 0.3], [0.1, 0.7]]}, "Row . .* sums to"),
    ],
)
def test_bad_shocks_are_refused(recipe, message):
    with pytest.raises(ModelFileError, match=f"`shocks.y.*{message}"):
        shock(recipe)


def test_expectations_run_along_one_axis():
    outcomes = np.array([[1.0, 2.0, -np.inf], [5.0, 6.0, 7.0]])
    iid = shock({"values": [1, 2], "probs": [0.25, 0.75], "labels": ["low", "high"]})
    assert (iid.expect(outcomes, axis=0).tolist(), iid.labels) == ([4, 5, -np.inf], ["low", "high"])
    chain = shock({"values": [1, 2], "transition_matrix": [[0.5, 0.5], [0, 1]]})
    assert chain.expect(outcomes, axis=0).tolist() == [[3, 4, -np.inf], [5, 6, 7]]
    assert chain.expect(outcomes[:, :2], axis=0).tolist() == [[3, 4], [5, 6]]


@pytest.mark.parametrize(
    ("mover", "top", "name", "options"),
    [
        (
            {"methods": {"optimization": ["egm"]}},
            {"methods": {"egm": {"monotone": True}}},
            "egm",
            {"monotone": True},
        ),
        ({"methods": "VFI"}, {"settings": {"grid_search": "yes"}}, "vfi", {"grid_search": True}),
        (
            {"operator": {"type": "vfi", "brute_force": True}},
            {"methods": {"solution": "EGM"}},
            "vfi",
            {"brute_force": True},
        ),
        (
            {"operator": {"solution": ["how"]}},
            {"methods": {"how": "discrete_choice"}},
            "discrete_choice",
            {},
        ),
        (
            {},
            {"methods": {"optimization": {"method": "PFI", "newton": True, "max_iter": 1e2}}},
            "pfi",
            {"newton": True, "max_iter": 100},
        ),
    ],
)
def test_optimisation_methods_and_their_keys_are_read(mover, top, name, options):
    with no_warnings():
        assert optimisation(mover, **top)[:2] == (name, options)


def test_egm_has_an_interpolation_of_its_own_and_warns_of_other_methods_keys():
    with pytest.warns(ModelFileWarning, match="`newton` is ignored by egm"):
        method = optimisation({"operator": {"method": "EGM", "interp": "cubic", "newton": True}})
    assert method.options.interp[:2] == ("cubic", {"extrapolate": True, "bc_type": "not-a-knot"})


@pytest.mark.filterwarnings("ignore:The probabilities sum to 4")
def test_the_reference_grids_and_shocks(shared):
    cases = json.loads((shared / "stage-models/reference/grids_and_shocks.json").read_text())
    close = {"rtol": 0, "atol": cases["abs_tolerance"]}
    for case in cases["grids"]:
        np.testing.assert_allclose(space({"a": case["recipe"]}).grids.a, case["nodes"], **close)
    for case in cases["shocks"]:
        found = shock(case.pop("recipe"))
        for key, expected in case.items():
            np.testing.assert_allclose(found[key], expected, **close)
    perch = space(cases["mesh"]["grids"])
    assert {name: axis.tolist() for name, axis in perch.mesh.items()} == cases["mesh"]["mesh"]
    assert perch.tensor.tolist() == cases["mesh"]["tensor"]
