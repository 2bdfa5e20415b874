"""Saving and loading: round trips, bad files, and saves that fail midway."""

import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyarrow import feather
from results_models import CAREER_PARAMS, SAVER_PARAMS, career, life, saver, simulate_career

import lifestage as ls
from lifestage.exceptions import InvalidAdditionalTargetsError

FIXTURES = Path(__file__).parent / "fixtures"
CAREER_VALUES = [4, 4, 4, 8, 2, 4, 8, 1, 2]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")


@pytest.fixture(scope="module")
def result():
    return simulate_career()


def python(code, directory):
    """Run `code` in a fresh process, which cannot import the test models."""
    command = [sys.executable, "-c", f"import lifestage as ls\n{code}"]
    return subprocess.run(command, cwd=directory, capture_output=True, text=True, check=False)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_save_solution_takes_any_mapping_and_writes_the_documented_layout(tmp_path):
    shared = jnp.array([[1.0, -np.inf]])
    values = {10: {"a": shared, "b": shared}, 2: {"größe": np.float64(3)}}
    path = ls.save_solution(period_to_regime_to_V_arr=values, path=str(tmp_path / "v.h5"))
    assert path == tmp_path / "v.h5"
    with h5py.File(path) as file:
        assert set(file) == {"2", "10"}
        assert file["10/b/V_arr"][()].tolist() == [[1, -np.inf]]
    loaded = ls.load_solution(path=path)
    assert list(loaded) == [2, 10]
    assert (loaded[2]["größe"].shape, loaded[2]["größe"]) == ((), 3)
    with pytest.raises(FileNotFoundError, match="missing"):
        ls.save_solution(values, tmp_path / "missing" / "v.h5")


def test_a_file_of_pylcm_loads_and_drives_a_simulation(tmp_path, result):
    with h5py.File(tmp_path / "v.h5", "w") as file:
        for period, active in result.period_to_regime_to_V_arr.items():
            for name, array in active.items():
                file[f"{period}/{name}/V_arr"] = np.float32(array)
    loaded = ls.load_solution(tmp_path / "v.h5")
    df = simulate_career(period_to_regime_to_V_arr=loaded).to_dataframe()
    assert df.value.tolist() == CAREER_VALUES
    with pytest.raises(ValueError, match="needs the model"):
        loaded.to_xarray("dead")


def test_a_loaded_solution_answers_on_the_grid_and_says_what_needs_the_model(tmp_path):
    solution = saver().solve(params=SAVER_PARAMS)
    loaded = ls.Solution.load(ls.Solution.load(solution.save(tmp_path / "a")).save(tmp_path / "b"))
    xr.testing.assert_identical(loaded.to_xarray(), solution.to_xarray())
    assert loaded.policy(m=[0.5, 1, 3])["c"].tolist() == [0.5, 1, 2]
    assert loaded.value(age=21, m=2) == pytest.approx(np.log(2))
    without_policies = ls.load_solution(ls.save_solution(solution, tmp_path / "c"))
    assert without_policies.value(age=21, m=1) == 0
    for ask in (
        lambda: loaded.value(m=0.7),
        lambda: loaded.policy(m=0.7),
        lambda: loaded.choice_probabilities(m=1),
        loaded.diagnose,
        lambda: without_policies.policy(m=1),
    ):
        with pytest.raises(ValueError, match="needs the model"):
            ask()


def test_a_loaded_solution_tells_the_two_sides_of_a_break_in_the_grid_apart(tmp_path):
    segments = [ls.PiecewiseGridSegment(interval=x, n_points=2) for x in ("[0, 1)", "[1, 2]")]
    model = life(
        (0, 1),
        states={"m": ls.PiecewiseLinSpacedGrid(segments=tuple(segments))},
        state_transitions={"m": ls.fixed_transition("m")},
        functions={"utility": lambda m: 1.0 * (m >= 1)},
    )
    loaded = ls.Solution.load(model.solve(params=SAVER_PARAMS).save(tmp_path / "v.h5"))
    assert loaded.value("alive", m=[np.nextafter(1, 0), 1, 2 + 1e-15]).tolist() == [0, 1, 1]


def test_saving_takes_a_string_and_leaves_the_live_result_whole(tmp_path, result):
    before = result.to_dataframe("all", use_labels=False)
    path = result.save(str(tmp_path / "a" / "b"), df_additional_targets="all", df_use_labels=False)
    assert path == tmp_path / "a" / "b"
    pd.testing.assert_frame_equal(pd.read_feather(path / "simulated_data.arrow"), before)
    pd.testing.assert_frame_equal(result.to_dataframe("all", use_labels=False), before)
    assert result.period_to_regime_to_V_arr[3]["dead"].tolist() == [0, 10]


@pytest.mark.parametrize("use_labels", [True, False])
@pytest.mark.parametrize("terminal_rows", ["first", "all"])
def test_a_loaded_result_gives_every_table(tmp_path, result, use_labels, terminal_rows):
    loaded = ls.SimulationResult.load(result.save(tmp_path / "a", ["utility", "fit"]))
    loaded = ls.SimulationResult.load(loaded.save(tmp_path / "b"))
    options = {"use_labels": use_labels, "terminal_rows": terminal_rows}
    for targets in (None, ["fit", "utility"]):
        expected = result.to_dataframe(targets, **options)
        pd.testing.assert_frame_equal(loaded.to_dataframe(targets, **options), expected)
    with pytest.raises(InvalidAdditionalTargetsError, match="earnings.*need the model"):
        loaded.to_dataframe("all")


def test_a_result_loads_in_a_process_without_the_model(tmp_path, result):
    result.save(tmp_path, df_additional_targets=["utility"])
    report = (
        "repr([r, r.available_targets, r.to_dataframe(['utility']).to_csv(), "
        "float(r.flat_params['working']['earnings__wage']), r.raw_results['working'][1], "
        "r.period_to_regime_to_V_arr[3]])"
    )
    done = python(f"r = ls.SimulationResult.load('.')\nprint({report})", tmp_path)
    assert done.stdout.strip() == eval(report, {"r": result}), done.stderr


def test_a_tilde_is_the_home_directory(tmp_path, result, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert result.save("~/lives") == tmp_path / "lives"
    solution = ls.SimulationResult.load("~/lives").period_to_regime_to_V_arr
    assert solution.save("~/v.h5") == tmp_path / "v.h5"
    assert ls.load_solution("~/v.h5")[3]["dead"].tolist() == [0, 10]


def test_saving_again_replaces_the_result_and_keeps_other_files(tmp_path, result):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "result-0123456789abcdef.h5").write_text("mine too")
    result.save(tmp_path)
    simulate_career({"regime_id": [0], "age": [62], "wealth": [3.0]}).save(tmp_path)
    assert ls.SimulationResult.load(tmp_path).n_subjects == 1
    assert len(contents(tmp_path)) == 4
    assert contents(tmp_path)["result-0123456789abcdef.h5"] == b"mine too"


@posix_only
def test_running_out_of_space_leaves_the_earlier_files_whole(tmp_path, result):
    result.save(tmp_path)
    result.period_to_regime_to_V_arr.save(tmp_path / "v.h5")
    before = contents(tmp_path)
    code = """
import resource
result = ls.SimulationResult.load(".")
for limit in (0, 100, 3000, 6000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for save in (lambda: result.save("."), lambda: ls.load_solution("v.h5").save("v.h5")):
        try:
            save()
        except OSError as error:
            print(error.strerror)
"""
    done = python(code, tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "File too large\n" * 8, "")
    assert contents(tmp_path) == before


@posix_only
def test_a_save_that_is_killed_between_its_two_files_leaves_the_earlier_result(tmp_path, result):
    result.save(tmp_path / "kept")
    simulate_career({"regime_id": [0], "age": [62], "wealth": [3.0]}).save(tmp_path / "other")
    code = """
import os, signal
from pyarrow import feather
feather.write_feather = lambda *args: os.kill(os.getpid(), signal.SIGKILL)
ls.SimulationResult.load("other").save("kept")
"""
    assert python(code, tmp_path).returncode == -9
    assert (
        ls.SimulationResult.load(tmp_path / "kept").to_dataframe().value.tolist() == CAREER_VALUES
    )


def test_a_failed_table_leaves_the_directory_as_it_was(tmp_path, result, monkeypatch):
    def fail(table, file):
        file.write(b"ARROW1")
        raise KeyboardInterrupt

    before = contents(result.save(tmp_path))
    monkeypatch.setattr(feather, "write_feather", fail)
    with pytest.raises(KeyboardInterrupt):
        result.save(tmp_path)
    assert contents(tmp_path) == before


KINDS = {
    "solution": ("solution_v1.h5", ls.load_solution, "solution_v1.h5"),
    "result table": ("result_v1", ls.SimulationResult.load, "result_v1/*.arrow"),
    "result arrays": ("result_v1", ls.SimulationResult.load, "result_v1/*.h5"),
    "snapshot": ("solve_snapshot_v1", ls.load_snapshot, "solve_snapshot_v1/*.h5"),
}


def truncate(path):
    path.write_bytes(path.read_bytes()[:-50])


def make_foreign(path):
    if path.suffix == ".arrow":
        pd.DataFrame({"x": [1]}).to_feather(path)
    else:
        with h5py.File(path, "w") as file:
            file["measurements"] = [1, 2]


def make_newer(path):
    if path.suffix == ".arrow":
        table = feather.read_table(path, memory_map=False)
        marks = table.schema.metadata | {b"format_version": b"99"}
        feather.write_feather(table.replace_schema_metadata(marks), path)
    else:
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 99


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (truncate, "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not a lifestage"),
        (make_foreign, "not a lifestage"),
        (make_newer, "format version 99.*Upgrade"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, kind, damage, words):
    name, load, pattern = KINDS[kind]
    (file,) = shutil.copytree(FIXTURES, tmp_path / "copy").glob(pattern)
    damage(file)
    with pytest.raises(ValueError, match=f"{file.name}.*{words}"):
        load(tmp_path / "copy" / name)


def test_a_changed_number_in_a_file_is_noticed(tmp_path):
    path = ls.save_solution({0: {"a": np.array([1.25, 2.5])}}, tmp_path / "v.h5")
    path.write_bytes(path.read_bytes().replace(np.float64(1.25).tobytes(), bytes(8)))
    with pytest.raises(ValueError, match="damaged"):
        ls.load_solution(path)


def test_a_file_of_another_kind_or_none_is_told_apart(tmp_path):
    with pytest.raises(ValueError, match="holds a lifestage snapshot"):
        ls.load_solution(FIXTURES / "solve_snapshot_v1" / "snapshot.h5")
    with pytest.raises(FileNotFoundError):
        ls.load_solution(tmp_path / "none.h5")
    with pytest.raises(FileNotFoundError, match="no saved simulation result"):
        ls.SimulationResult.load(tmp_path)


def test_files_of_format_version_1_still_load():
    solution = ls.Solution.load(FIXTURES / "solution_v1.h5")
    assert solution.value(health="good", place="city", wealth=10) == 4.75
    xr.testing.assert_allclose(
        solution.to_xarray(), career().solve(params=CAREER_PARAMS).to_xarray()
    )
    df = ls.SimulationResult.load(FIXTURES / "result_v1").to_dataframe(["utility"])
    assert df.value.tolist() == CAREER_VALUES
    assert df.utility.tolist() == [2, 2, 0, 8, 0, 0, 8, 0, 2]
    assert ls.load_snapshot(FIXTURES / "solve_snapshot_v1").params == CAREER_PARAMS
    snapshot = ls.load_snapshot(FIXTURES / "simulate_snapshot_v1")
    assert snapshot.result.to_dataframe().value.tolist() == CAREER_VALUES
    assert snapshot.initial_conditions["wealth"].tolist() == [4, 8, 2]
