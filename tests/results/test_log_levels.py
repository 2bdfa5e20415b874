"""Log levels and snapshots."""

import logging
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from results_models import SAVER_PARAMS, career_start, life, saver, simulate_career

import lifestage as ls
from lifestage.exceptions import InvalidParamsError, InvalidValueFunctionError
from lifestage.params import as_leaf

NAN_PARAMS = {**SAVER_PARAMS, "need": 0.6}


def names(directory):
    return sorted(path.name for path in directory.iterdir())


@pytest.mark.parametrize(
    ("log_level", "levels"),
    [
        (None, set()),
        ("off", set()),
        ("warning", {logging.WARNING}),
        ("progress", {logging.WARNING, logging.INFO}),
        ("debug", {logging.WARNING, logging.INFO, logging.DEBUG}),
    ],
)
def test_each_level_adds_reports_and_infinite_values_only_warn(caplog, log_level, levels):
    solution = saver(1.0).solve(params=SAVER_PARAMS, log_level=log_level)
    assert solution[1]["alive"][0] == -np.inf
    assert {record.levelno for record in caplog.records} == levels
    assert ("infinite at 1 of 8 states" in caplog.text) == bool(levels)
    assert ("max=1.38629" in caplog.text) == (log_level == "debug")


def test_progress_shows_without_any_logging_setup(monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger("lifestage"), "propagate", False)
    simulate_career(log_level="progress", seed=5)
    printed = capsys.readouterr().err
    assert "Solved age 60" in printed
    assert "Simulated 3 subjects with seed 5" in printed


@pytest.mark.parametrize("log_level", ["verbose", "DEBUG", 10, False])
def test_an_unknown_level_is_refused(log_level):
    with pytest.raises(InvalidParamsError, match="log_level=.*'progress'"):
        saver().solve(params=SAVER_PARAMS, log_level=log_level)


@pytest.mark.parametrize("log_level", [None, "debug"])
def test_nan_raises_and_leaves_a_snapshot_of_the_values_so_far(tmp_path, log_level):
    with pytest.raises(InvalidValueFunctionError, match="age 21") as caught:
        saver().solve(params=NAN_PARAMS, log_level=log_level, log_path=tmp_path)
    assert list(caught.value.partial_solution) == [1, 2]
    values = ls.load_snapshot(tmp_path / "solve_snapshot_001").period_to_regime_to_V_arr
    assert np.isnan(values[1]["alive"]).all()


def test_nan_is_logged_with_a_snapshot_at_warning_and_passes_when_off(tmp_path, caplog):
    saver().solve(params=NAN_PARAMS, log_level="off", log_path=tmp_path)
    assert (names(tmp_path), caplog.text) == ([], "")
    assert len(saver().solve(params=NAN_PARAMS, log_level="warning", log_path=tmp_path)) == 3
    assert names(tmp_path) == ["solve_snapshot_001"]
    assert "'utility' returns NaN" in caplog.text


@pytest.mark.parametrize("log_level", [None, "warning", "progress"])
def test_a_clean_run_leaves_no_snapshot_below_debug(tmp_path, log_level):
    simulate_career(log_level=log_level, log_path=tmp_path)
    assert names(tmp_path) == []


def test_only_the_latest_snapshots_of_each_kind_are_kept_and_no_file_of_the_user_goes(tmp_path):
    options = {"log_level": "debug", "log_path": str(tmp_path), "log_keep_n_latest": 2}
    simulate_career(**options)
    (tmp_path / "solve_snapshot_001" / "notes.txt").write_text("mine")
    for _ in range(3):
        saver().solve(params=SAVER_PARAMS, **options)
    assert names(tmp_path) == ["simulate_snapshot_001"] + [f"solve_snapshot_00{k}" for k in "134"]
    assert names(tmp_path / "solve_snapshot_001") == ["notes.txt"]
    with pytest.raises(InvalidParamsError, match="log_keep_n_latest.*at least 1"):
        simulate_career(**{**options, "log_keep_n_latest": 0})


def test_a_simulation_snapshot_holds_inputs_and_outputs(tmp_path):
    start = pd.DataFrame(career_start()).drop(columns="regime_id")
    start = start.assign(regime_name="working", age=60, health="good", place="city")
    result = simulate_career(start, log_level="debug", log_path=tmp_path / "new")
    path = tmp_path / "new" / "simulate_snapshot_001"
    snapshot = ls.load_snapshot(path)
    assert isinstance(snapshot, ls.SimulateSnapshot)
    assert "retired" in snapshot.model
    assert ls.__version__ in snapshot.platform
    assert snapshot.params == {"discount_factor": 0.5, "wage": 2.0}
    assert snapshot.period_to_regime_to_V_arr[3]["dead"].tolist() == [0, 10]
    pd.testing.assert_frame_equal(snapshot.initial_conditions, start)
    pd.testing.assert_frame_equal(snapshot.result.to_dataframe(), result.to_dataframe())

    partial = ls.load_snapshot(path, exclude=["period_to_regime_to_V_arr", "model"])
    assert (partial.period_to_regime_to_V_arr, partial.model) == (None, None)
    assert partial.result.n_subjects == 3
    with pytest.raises(ValueError, match="Did you mean 'result'"):
        ls.load_snapshot(path, exclude=["results"])
    with pytest.raises(FileNotFoundError, match="not a snapshot"):
        ls.load_snapshot(tmp_path)


def test_a_snapshot_keeps_every_kind_of_parameter(tmp_path):
    def utility(period, wage, taxes, weights):
        return wage[period] * taxes.data["rates"][0] + weights[1]

    wage = pd.Series([1.5, 2.5], pd.Index([0, 1], name="age"), name="wage")
    taxes = as_leaf({"rates": np.array([0.5, 0.25])})
    params = {"discount_factor": Fraction(9, 10), "wage": wage, "taxes": taxes}
    params["alive"] = {"weights": np.array([1, 2])}
    life((0, 1), functions={"utility": utility}).solve(
        params=params, log_level="debug", log_path=tmp_path
    )
    snapshot = ls.load_snapshot(tmp_path / "solve_snapshot_001")
    assert isinstance(snapshot, ls.SolveSnapshot)
    assert snapshot.params["discount_factor"] == Fraction(9, 10)
    assert snapshot.params["taxes"].data["rates"].tolist() == [0.5, 0.25]
    assert snapshot.params["alive"]["weights"].tolist() == [1, 2]
    pd.testing.assert_series_equal(snapshot.params["wage"], wage)
    assert snapshot.period_to_regime_to_V_arr[0]["alive"] == 2.75


def test_the_snapshot_of_a_model_file_holds_its_initial_conditions(tmp_path):
    path = Path(ls.__file__).parent / "examples" / "saving.yml"
    model = ls.load(path, overlay={"problem": {"horizon": 2}})
    people = {"a": [1.0, 2.0], "z": [0.0, 0.0]}
    model.simulate(initial_conditions=people, seed=0, log_level="debug", log_path=tmp_path)
    stored = ls.load_snapshot(tmp_path / "simulate_snapshot_001").initial_conditions
    assert list(stored["a"]) == [1.0, 2.0]
