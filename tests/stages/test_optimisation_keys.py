"""Each optimisation method and key, and each interpolation, changes a solve as it should."""

import numpy as np
import pytest
from model_files import no_warnings
from stage_models import CAKE, MACHINE, by, cake, changed, grid, loaded, machine, perches, solved

from lifestage.exceptions import ModelFileWarning
from lifestage.spaces.interpolators import interpolator

ONCE = changed(CAKE, state={"w": grid(1, 8, 8)}, problem={"horizon": 1, "terminal": 0})


def peak(reward, method="VFI", **keys):
    """Return the best of c from 0 to 1, among 101 candidates or between them."""
    block = {"controls": {"c": {"min": 0, "max": "w/w"}}, "reward": reward}
    return solved(by(changed(ONCE, problem=block), method, **keys)).dcsn.sol.policy["c"](w=2.0)


def test_grid_search_stays_on_the_candidates():
    assert peak("-(c - 0.3712)**2") == pytest.approx(0.3712, abs=1e-7)
    assert peak("-(c - 0.3712)**2", grid_search=True) == pytest.approx(0.37, abs=1e-15)
    assert peak("-(c - 0.3712)**2", "discrete_choice") == pytest.approx(0.37, abs=1e-15)


def test_only_brute_force_finds_a_narrow_peak():
    reward = "(abs(c - 0.83) < 0.005) - (c - 0.3712)**2"
    assert peak(reward, grid_search=True, brute_force=True) == pytest.approx(0.83)
    assert peak(reward, grid_search=True, brute_force=False) == pytest.approx(0.37)
    assert peak(reward, brute_force=False) == pytest.approx(0.3712, abs=1e-7)
    assert peak("c", grid_search=True, brute_force=False) == 1


def test_egm_is_exact_on_a_grid_too_coarse_for_vfi():
    config = changed(CAKE, state={"w": grid(0.05, 8, 12)})
    errors = [
        abs(solved(by(config, x)).dcsn.sol.policy["c"](w=5.0) - cake(5.0, 3)[0])
        for x in ("egm", "vfi")
    ]
    assert errors[0] < 1e-9
    assert errors[1] > 1e-2


def test_monotone_skips_the_upper_envelope():
    config = changed(CAKE, problem={"horizon": 1, "terminal": "max(log(w), 3*log(w) - 2)"})
    w = np.linspace(4, 6, 21)
    saved = np.linspace(0.05, 3.99, 4000)[:, None] * w / 4
    later = np.log(1.05 * saved)
    best = (np.log(w - saved) + 0.9 * np.maximum(later, 3 * later - 2)).max(axis=0)
    with no_warnings():
        assert solved(by(config, "EGM")).dcsn.sol(w=w) == pytest.approx(best, abs=1e-3)
        assert solved(by(CAKE, "EGM", monotone=True)).dcsn.sol(w=w) == pytest.approx(
            cake(w, 3)[1], abs=1e-4
        )
    with pytest.warns(UserWarning, match="monotone: true"):
        assert (best - solved(by(config, "EGM", monotone=True)).dcsn.sol(w=w)).max() > 0.01


def test_interp_of_egm_sets_how_its_result_is_read():
    config = changed(
        CAKE, state={"w": grid(0.5, 8, 16)}, problem={"arrival": {"w": "w + 0.2"}, "horizon": 1}
    )
    for name in ("nearest", "cubic"):
        stage = solved(by(config, "EGM", interp=name))
        read = interpolator([stage.dcsn.grid.w], stage.dcsn.sol.values, name)
        assert stage.arvl.sol.values == pytest.approx(read(stage.arvl.grid.w + 0.2), rel=1e-9)
        assert stage.dcsn.sol(w=3.1) == pytest.approx(read(3.1))


@pytest.mark.parametrize(
    ("blocks", "reason"),
    [
        ({"problem": {"reward": "c - w*c**2"}}, "otherwise than through consumption"),
        ({"problem": {"controls": {"c": {"values": [0.01, 0.5]}}}}, "one control with `min`"),
        ({"methods": {"interp": "nearest"}}, "in steps"),
    ],
)
def test_egm_warns_and_uses_vfi_where_it_does_not_apply(blocks, reason):
    config = changed(CAKE, **blocks)
    with pytest.warns(ModelFileWarning, match=f"EGM does not apply.*VFI is used.*{reason}"):
        values = solved(by(config, "EGM")).dcsn.sol.values
    assert values.tolist() == solved(by(config, "VFI")).dcsn.sol.values.tolist()


def test_pfi_keys(tmp_path):
    def iterations(method, **keys):
        solution = loaded(tmp_path, by(MACHINE, method, **keys)).solve()
        assert np.asarray(solution[0]["model"]) == pytest.approx(machine(400), abs=1e-6)
        return solution.n_iterations

    assert iterations("PFI", newton=True) < iterations("PFI", newton=False) < iterations("VFI") / 10
    with pytest.warns(UserWarning, match="max_iter=2 "):
        assert loaded(tmp_path, by(MACHINE, "PFI", max_iter=2)).solve().n_iterations == 2


@pytest.mark.parametrize("damping", [0.0, 0.25])
def test_max_iter_warns_and_damping_keeps_weight_on_the_old_iterate(damping):
    with pytest.warns(UserWarning, match="max_iter=4 "):
        stage = solved(changed(MACHINE, settings={"max_iter": 4, "damping": damping}))
    assert stage.dcsn.sol.values == pytest.approx(machine(4, damping))


@pytest.mark.parametrize("name", ["tol", "tolerance"])
def test_iteration_stops_at_the_first_change_below_the_tolerance(tmp_path, name):
    n = loaded(tmp_path, changed(MACHINE, settings={name: 0.01})).solve().n_iterations
    changes = [np.abs(machine(k) - machine(k - 1)).max() for k in (n - 1, n)]
    assert changes[0] >= 0.01 > changes[1]


@pytest.mark.parametrize("backend", ["native", "xla", "reference"])
@pytest.mark.parametrize(
    "method",
    [
        {"method": "linear", "extrapolate": False},
        {"method": "cubic"},
        {"method": "cubic", "bc_type": "natural", "extrapolate": False},
        {"method": "nearest"},
        {"method": "piecewise"},
    ],
    ids=lambda method: "-".join(map(str, method.values())),
)
def test_a_solve_interpolates_as_scipy_does(tmp_path, method, backend):
    x, y = np.linspace(0, 3, 7), np.array([0.0, 0.4, 1.0, 1.5, 3.0])
    config = {
        "methods": {"interp": method},
        "state": {"x": grid(0, 3, 7), "y": {"grid": {"type": "list", "values": y.tolist()}}},
        "state_space": perches("x y", "x y", "x y"),
        "problem": {
            "horizon": 2,
            "controls": {"d": {"values": [-0.25, 0.6]}},
            "transition": {"x": "1.3*x + d", "y": "y - d"},
            "terminal": "sin(2*x)*exp(-y) + y**2",
        },
    }
    x, y = np.meshgrid(x, y, indexing="ij")
    values = np.sin(2 * x) * np.exp(-y) + y**2
    options = {key: value for key, value in method.items() if key != "method"}
    for _ in range(2):
        read = interpolator([x[:, 0], y[0]], values, method["method"], **options)
        values = np.maximum(*(read(1.3 * x + d, y - d) for d in (-0.25, 0.6)))
    model = loaded(tmp_path, config)
    solution = model.solve(backend=backend)
    assert np.asarray(solution[0]["model"]) == pytest.approx(values, abs=1e-10)
    if backend == "native":  # Subjects move by the laws, not to the nodes that are read.
        panel = model.simulate(initial_conditions={"x": [2.9], "y": [0.1]}).to_dataframe()
        assert panel["x"][1] == pytest.approx(1.3 * 2.9 + panel["d"][0])


def test_a_spline_goes_round_minus_infinity():
    block = {
        "controls": {},
        "reward": 0,
        "transition": {"w": "w + 0.5"},
        "terminal": "w**3 if w > 1 else -inf",
    }
    stage = solved(changed(ONCE, methods={"interp": "cubic"}, problem=block))
    assert stage.dcsn.sol.values == pytest.approx([-np.inf, *0.9 * (np.arange(2, 9) + 0.5) ** 3])
    between = np.array([2.0, 2.25, 7.7])
    assert stage.dcsn.sol(w=between) == pytest.approx(0.9 * (between + 0.5) ** 3)
    assert stage.dcsn.sol(w=1.9) == -np.inf


@pytest.mark.parametrize("interp", ["cubic", {"method": "linear", "extrapolate": False}])
def test_egm_takes_slopes_from_other_interpolations(interp):
    config = changed(CAKE, methods={"interp": interp}, state={"w": grid(0.05, 8, 200)})
    with no_warnings():
        stage = solved(by(config, "EGM"))
    assert stage.dcsn.sol.policy["c"](w=5.0) == pytest.approx(cake(5.0, 3)[0], abs=1e-5)
