"""Other projects' model files, unchanged, against the reference numbers."""

import json

import numpy as np
import pytest

import lifestage
from lifestage.exceptions import ModelFileError
from lifestage.stages import Stage, compile_all_stages, initialize_model_Circuit
from lifestage.stages.reading import load_folder

pytestmark = pytest.mark.filterwarnings("ignore::lifestage.exceptions.ModelFileWarning")


@pytest.fixture
def folder(shared):
    return shared / "stage-models"


@pytest.mark.parametrize("method", ["EGM", "VFI"])
@pytest.mark.parametrize("number", [0, 1])
def test_cons_indshock(folder, number, method):
    reference = json.loads((folder / "reference/cons_indshock.json").read_text())
    case, m = reference["cases"][number], np.array(reference["m"])
    for result in case["results"]:
        is_infinite = result["horizon"] == "infinite"
        changes = {
            "methods": {"optimization": method},
            "problem": {"horizon": "infinite" if is_infinite else 10 - result["period"]},
        }
        overlay = [folder / "cons_indshock/overlay.yml", case["overrides"], changes]
        stage = Stage(config_file=folder / "cons_indshock/ConsInd.yml", overlay=overlay)
        stage.solve_backward()
        found = {
            "c": stage.dcsn.sol.policy["c"](m=m),
            "value_dcsn": stage.dcsn.sol(m=m),
            "value_arvl": stage.arvl.sol(a=reference["a"]),
        }
        for name, tolerance in case["abs_tolerance"].items():
            assert found[name] == pytest.approx(result[name], abs=tolerance)


@pytest.mark.parametrize(("method", "points", "first"), [("EGM", 4000, 0), ("VFI", 1000, 15)])
def test_housing_renting(folder, method, points, first):
    reference = json.loads((folder / "reference/housing_renting.json").read_text())
    tolerance = reference["abs_tolerance" + "_with_1000_point_grids" * (points == 1000)]
    changes = {
        "settings": dict.fromkeys(["a_points", "w_points", "a_nxt_points"], points),
        "methods": {"optimization": method},
        "problem": {"horizon": 20 - first},
    }
    model = lifestage.load(
        folder / "housing_renting", [folder / "housing_renting/overlay.yml", changes]
    )
    assert f"discount: beta; method: {method}" in model.describe()
    solution, sizes = model.solve(), np.linspace(0, 5, 7)
    for t, a, h, y, value, tenure, size, w, c, _, checks_choice, checks_c in reference["rows"]:
        if t < first:
            continue
        at, state = {"age": t - first, "y": y}, {"a": a, "H": sizes[h]}
        assert solution.value("TENU", **at, **state) == pytest.approx(value, abs=tolerance["value"])
        if checks_choice:
            assert ["own", "rent"][solution.policy("TENU", **at, **state)["tenure"]] == tenure
            if tenure == "own":
                assert solution.policy("OWNH", **at, **state)["H_nxt"] == sizes[size]
            else:
                assert solution.policy("RNTH", **at, w=1.06 * a + sizes[h])["S"] == sizes[size]
        if checks_c:
            stage = "OWNC" if tenure == "own" else "RNTC"
            found = solution.policy(stage, **at, w=w, H_nxt=sizes[size])["c"]
            assert found == pytest.approx(c, abs=tolerance["c"])


def test_housing_renting_without_its_overlay_shows_the_lines_to_add(folder):
    model = lifestage.load(folder / "housing_renting", overlay={})
    assert model.circuit.is_eulerian()
    with pytest.raises(ModelFileError, match="Add to the file or to an overlay:\nproblem:"):
        model.solve()


def test_housing_owner_is_wired_for_three_periods(folder):
    files = load_folder(folder / "housing_owner")
    circuit = initialize_model_Circuit(files.master, files.stages, files.connections)
    compile_all_stages(circuit)
    assert circuit.is_eulerian()
    assert [list(period.stages) for period in circuit.periods_list] == [["OWNH", "OWNC"]] * 3
    assert len(circuit.forward_movers) == len(circuit.backward_movers) == 2


@pytest.mark.parametrize(
    "name", ["cons_indshock", "cons_indshock_multi", "owner_with_master", "housing_owner"]
)
def test_each_folder_loads(folder, name):
    model = lifestage.load(folder / name)
    assert "dcsn: " in model.describe()
    assert model.circuit.is_eulerian()


def test_one_stage_of_a_larger_model_solves_alone(folder):
    home = folder / "housing_renting"
    stage = Stage(
        config_file=home / "stages/TENU.yml",
        master_config=home / "master.yml",
        overlay=home / "overlay.yml",
    )
    stage.cntn.sol = {"own": lambda a, H: a + 2 * H, "rent": lambda w, y: w + y}
    stage.solve_backward()
    assert stage.dcsn.sol(a=1, H=[0, 5], y=0) == pytest.approx([1.06, 11])
    assert stage.arvl.sol(a=1, H=0, y_pre=0) == pytest.approx(1.06 + 0.3)
