import copy
import math
import subprocess
import sys

import pytest
from model_files import FLAT, NESTED, compiled, no_warnings, saved

from lifestage.exceptions import ModelFileError, ModelFileWarning
from lifestage.stages import FunctionalProblem, build_stage, compile_num
from lifestage.stages.building import build_mover, build_perch, build_stages, initialize_model
from lifestage.stages.reading import load_config, load_folder
from lifestage.stages.scope import NameScope

PARTS = {"functions", "constraints", "state_space", "shocks"}


@pytest.fixture
def nested(tmp_path):
    return load_config(saved(tmp_path, NESTED))


def test_a_problem_takes_plain_dicts_and_reads_by_key_or_attribute():
    problem = FunctionalProblem()
    problem.params = {"beta": 0.5}
    problem.settings = {"grid": {"type": "linspace", "min": 0, "max": 1, "points": 3}}
    problem.math = {"functions": {"f": "beta*a"}}
    problem.math.state_space = {"arrival": {"dimensions": ["a"]}}
    assert problem.parameters is problem.param is problem.parameters_dict
    assert problem.settings.grid.type == problem.settings_dict["grid"]["type"] == "linspace"
    assert compile_num(problem) is problem
    assert set(problem.math) == set(problem.num) == PARTS
    assert problem.num["functions"]["f"](problem.num.state_space.arvl.grid).tolist() == [
        0,
        0.25,
        0.5,
    ]


def test_a_nested_stage_compiles_with_its_movers_and_perches(nested):
    with no_warnings():
        stage, movers, perches = initialize_model(nested)
        compile_num(stage)
    assert (stage.name, stage.method, stage.kind, stage.param.beta) == (
        "Saver",
        "EGM",
        "sequential",
        0.9,
    )
    spaces = stage.num.state_space
    assert (spaces.dcsn.grids.m.tolist(), spaces.continuation.grids.a_nxt.tolist()) == (
        [1, 5, 9],
        [0, 1, 5],
    )
    assert stage.num.shocks.income.process.transition_matrix.tolist() == [[0.9, 0.1], [0.3, 0.7]]

    arrival, choice = movers["arvl_to_dcsn"], movers["cntn_to_dcsn"]
    assert (list(arrival.parameters), arrival.settings.a_max) == (["r", "z"], 4)
    assert [list(arrival.num[part]) for part in sorted(PARTS)] == [
        ["budget"],
        ["cash"],
        ["income"],
        ["arvl", "dcsn"],
    ]
    assert arrival.num.functions.cash(a=1, y=1) == 3.04
    assert (list(choice.num.state_space), choice.operator.method) == (
        ["arvl", "dcsn", "cntn"],
        "VFI",
    )
    assert choice.num.functions.both(m=3, c=2) == {"a_nxt": 1, "value": 0.4}
    assert (movers["dcsn_to_arvl"].type, movers["dcsn_to_arvl"].source) == ("backward", "dcsn")

    assert [list(perches["dcsn"].num[part]) for part in sorted(PARTS)] == [[], [], [], ["dcsn"]]
    assert build_perch(stage).keys() == {"arvl", "dcsn", "cntn"}
    assert compile_num(build_mover(nested, stage)["arvl_to_dcsn"]).num.functions.cash(1, 0) == 2.04


def test_changes_before_compiling_take_effect_through_references(tmp_path):
    model = compiled(saved(tmp_path, FLAT))
    before = copy.deepcopy(model)
    assert model.math.state_space.arrival.grid.a.max == 1000
    model.settings.top, model.params["intérêt"] = 16, 2
    model.math.state_space.arrival.grid.a.min = 1
    compile_num(model, methods={"default_grid": "geomspace"})
    assert model.perches["cntn"].num.state_space.cntn.grids.a == pytest.approx([1, 2, 4, 8, 16])
    assert model.substages["arvl_to_dcsn"].num.functions.cash(1, 0, 0, 0) == 2

    before.math.state_space.arrival.grid.a.max = 8
    before.settings.top = 16
    before.movers["arvl_to_dcsn"].params["intérêt"] = 3
    assert compile_num(before).num.state_space.arvl.grids.a[-1] == 8
    assert before.movers["arvl_to_dcsn"].num.functions.cash(1, 0, 0, 0) == 3


def test_references_look_in_methods_then_settings_then_parameters_and_recurse():
    with no_warnings():
        model = build_stage(
            {
                "methods": {"x": 1},
                "settings": {"x": 2, "y": 2, "box": {"inner": "[z]"}, "word": "z"},
                "parameters": {
                    "x": 3,
                    "y": 3,
                    "z": 3,
                    "all": [["x"], "[y]", ["z"], ["box"], ["word"]],
                },
            }
        )
    assert model.parameters.all == [1, 2, 3, {"inner": 3}, "z"]
    chain = {f"s{n}": [f"s{n + 1}"] for n in range(10)} | {"s10": 7}
    assert build_stage({"settings": chain}).settings.s0 == 7


def test_a_dead_name_is_an_error_only_when_it_is_needed():
    config = {"parameters": {"g": ["gone"]}, "functions": {"f": "g*x", "h": ["lost"], "ok": "x"}}
    with pytest.warns(ModelFileWarning, match=r"(?s)\[gone\].*\[lost\]"):
        functions = compiled(config).num.functions
    assert functions.ok(1) == 1
    with pytest.raises(ModelFileError, match="`gone` is not defined.*`f` needs it"):
        functions.f(1)
    with pytest.raises(ModelFileError, match="`h` refers to `lost`"):
        functions.h(1)


MASTER = {
    "parameters": {"k": 2, "j": 10},
    "settings": {"n": 3},
    "methods": {"optimization": "EGM"},
    "math": {
        "functions": {"g": {"expr": "k*x - y", "inputs": ["y", "x"]}, "same": "j*x", "own": "x"}
    },
}


def test_functions_are_inherited_in_every_form():
    functions = {
        "a": ["g"],
        "b": "g",
        "c": {"inherit": "g", "inputs": ["x", "y"]},
        "d": {"inherit": "g", "expr": "x/y"},
        "same": {"inherit": True, "compilation": "sympy"},
        "own": "-x",
    }
    stage = {"parameters": {"k": 3, "j": "j", "n": ["n"]}, "math": {"functions": functions}}
    with no_warnings():
        model = compiled({"stage": stage}, master_config=MASTER)
    f = model.num.functions
    assert [f[name](1, 2) for name in "abcdg"] == [5, 5, 1, 2, 5]
    assert (f.same(1), f.same.compilation, f.own(1)) == (10, "sympy", -1)
    assert model.parameters == {"k": 3, "j": 10, "n": 3}


def test_a_setting_can_choose_or_define_a_function():
    stage = {
        "method": ["optimization"],
        "settings": {"which": "same", "text": "x + 1"},
        "math": {"functions": {"a": ["which"], "b": "which", "c": "text", "d": "k"}},
    }
    with no_warnings():
        model = compiled({"stage": stage}, master_config=MASTER)
    assert [model.num.functions[name](x=2) for name in "abcd"] == [20, 20, 3, 2]
    assert model.method == "EGM"


def test_a_master_file_is_found_beside_its_stage(tmp_path):
    saved(tmp_path, "parameters: {k: 2, j: 5}", "base.yaml")
    saved(tmp_path, "master_file: base.yml\nparameters: {k: 3}", "master.yml")
    path = saved(tmp_path, "master_file: ..\\master.yml\nstage: {}", "stages/A.yml")
    assert build_stage(load_config(path)).parameters == {"k": 3, "j": 5}


def test_an_overlay_overrides_a_lone_stage(nested, tmp_path):
    nested["problem"] = {"horizon": 2, "reward": "u(c)"}
    first = saved(tmp_path, "parameters: {r: 2, a_max: 8}\nproblem:\n  horizon: 5", "overlay.yml")
    model = compiled(nested, overlay=[first, {"methods": {"optimization": "PFI"}}])
    assert (model.num.functions.cash(1, 0), model.num.state_space.arvl.grids.a[-1]) == (3, 8)
    assert model.problem == {"horizon": 5, "reward": "u(c)"}
    assert NameScope(model).optimisation().name == "pfi"
    assert nested["stage"]["parameters"] == {"beta": ["beta"], "r": 1.04}


def test_an_overlay_overrides_the_master_of_several_stages():
    stages = {
        "A": {"stage": {"parameters": {"k": ["k"], "local": 1}}},
        "B": {"stage": {"parameters": {"k": 7}, "method": "discrete_choice"}},
    }
    overlay = {"parameters": {"k": 5, "local": 2}, "methods": {"solution": "VFI"}}
    _, built = build_stages(MASTER, stages, overlay)
    assert (built["A"].param.k, built["A"].param.local, built["B"].param.k) == (5, 2, 7)
    assert [NameScope(stage).optimisation().name for stage in built.values()] == [
        "vfi",
        "discrete_choice",
    ]


def test_a_scope_follows_overrides_and_leaves_the_model_alone(nested):
    nested["stage"]["parameters"]["twin"] = ["beta"]
    model = compiled(nested)
    scope = NameScope(model.movers["arvl_to_dcsn"], {"a_max": 8, "z": [3, 4], "beta": 0.5})
    assert (scope.space("arvl").grids.a[-1], scope.shock("income").values[0]) == (8, 3)
    assert (scope.constant("twin"), model.param.twin) == (0.5, 0.9)


@pytest.mark.parametrize(
    ("slot", "word", "effect", "expected"),
    [
        ("function_compilation", "sympy", lambda num: num.functions.f.compilation, "sympy"),
        ("constraint_compilation", "sympy", lambda num: num.constraints.c.compilation, "sympy"),
        ("grid_generation", "log", lambda num: num.state_space.arvl.grids.a[1], pytest.approx(2)),
        (
            "interpolation",
            "nearest",
            lambda num: num.state_space.arvl.interpolation.name,
            "nearest",
        ),
        ("shock_distribution", "lognormal", lambda num: num.shocks.e.values[3], 1),
        ("shock_generation", "lognormal", lambda num: num.shocks.e.values[3], 1),
    ],
)
def test_old_spellings_work_and_warn(slot, word, effect, expected):
    parts = {
        "functions": {"f": "2*x"},
        "constraints": {"c": "x > 0"},
        "shocks": {"e": {"mean": 0, "std": 1}},
        "state_space": {
            "arvl": {"dimensions": ["a"], "grid": {"a": {"min": 1, "max": 4, "points": 3}}}
        },
    }
    master = {"methods": {"compilation": "eval", "default_grid": "linspace", "interp": "linear"}}
    with pytest.warns(DeprecationWarning, match=slot):
        model = compiled({"stage": {"methods": {slot: word}, "math": parts}}, master_config=master)
    assert effect(model.num) == expected


def test_cons_indshock_multi_compiles(shared):
    with pytest.warns(ModelFileWarning, match="`objective`"):
        model = compiled(shared / "stage-models/cons_indshock_multi/ConsInd_multi.yml")
    assert model.num.state_space.arvl.tensor.shape == (4000 * 13, 2)
    extra = model.movers["arvl_to_dcsn_mv"].num.functions.asset_transition_value
    assert extra(1, 1, 2) == pytest.approx({"m": 2.04, "a_nxt": 0.04, "util": -0.5, "mutil": 0.25})
    assert model.num.functions.T_Carroll(1, 2) == pytest.approx(2 + (0.9 * 1.04) ** -0.5)


def test_owner_with_master_compiles(shared):
    with pytest.warns(ModelFileWarning, match="`required_variables`"):
        model = compiled(shared / "stage-models/owner_with_master/OWNC_stage_with_master.yml")
    f = model.num.functions
    assert f.u_general(c=2, h=0.999) == pytest.approx(0.7 * math.log(2))
    assert f.housing_utility(h=1.999) == pytest.approx(0.3 * math.log(2))
    assert (f.standard_interest(1), f.identity_mapping(3)) == (2.05, 3)
    assert f.egm_consumption(lambda_v=1) == 0.7 / 0.95


@pytest.mark.parametrize(
    ("name", "shape"), [("housing_owner", (1000, 7, 4)), ("housing_renting", (4000, 7, 3))]
)
def test_the_housing_folders_compile_with_one_short_warning(shared, name, shape):
    folder = load_folder(shared / "stage-models" / name)
    with pytest.warns(ModelFileWarning) as caught:
        _, stages = build_stages(folder["master"], folder["stages"])
    assert len(caught) == 1
    assert len(str(caught[0].message)) < 1000
    with pytest.warns(ModelFileWarning, match="cuda") if "rent" in name else no_warnings():
        num = compile_num(stages["OWNH"]).num
    assert num.state_space.arvl.shape == shape
    assert num.shocks.income_shock.transition_matrix.shape == (3, 3)
    w_own = num.functions.g_ve(H_nxt=1, y=2, a=0, H=3)["w_own"]
    assert w_own == pytest.approx(4 - stages["OWNH"].param.phi)


def test_the_import_paths_of_the_originals_are_opt_in():
    code = """
import importlib.util, sys
import lifestage
assert importlib.util.find_spec("heptapod_b") is None
lifestage.compat.install()
import dynx, heptapod
assert "lifestage.stages" not in sys.modules
lifestage.compat.install()
from lifestage import stages
from lifestage.stages import building, reading
from heptapod_b.core import FunctionalProblem
from heptapod_b.init.stage import build_stage
assert FunctionalProblem is stages.FunctionalProblem and build_stage is stages.build_stage
for top in ("heptapod_b", "heptapod", "dynx.heptapodx"):
    for path, name, real in [
        ("core.api", "initialize_model", building.initialize_model),
        ("core.api", "generate_numerical_model", stages.compile_num),
        ("core.api", "load_config", reading.load_config),
        ("init", "build_mover", building.build_mover),
        ("init", "build_perch", building.build_perch),
        ("num", "compile_num", stages.compile_num),
        ("num.generate", "compile_num", stages.compile_num),
        ("io.yaml_loader", "load_config", reading.load_config),
    ]:
        assert getattr(importlib.import_module(f"{top}.{path}"), name) is real
assert dynx.stagecraft.io.load_config is reading.load_folder
for path, names in {
    "heptapod_b.solvers": "EGMWhisperer",
    "dynx.stagecraft": "Stage Period ModelCircuit",
    "dynx.stagecraft.makemod": "initialize_model_Circuit compile_all_stages",
    "dynx.core": "Perch Mover",
    "stagecraft": "Stage VFIWhisperer PFIWhisperer",
    "circuitcraft": "Perch Mover",
}.items():
    for name in names.split():
        assert getattr(importlib.import_module(path), name) is getattr(stages.circuit, name)
from dynx.stagecraft.io import *
from heptapod_b import *
assert Stage is stages.Stage and load_config is reading.load_folder
assert not {"scipy", "sympy", "numba"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
