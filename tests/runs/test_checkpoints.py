"""Values that stream to disk, and solves that resume from them."""

import shutil
import tracemalloc
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scale_models
from scale_models import PARAMS, SAVING, assert_same_values, child, saver, starts

import lifestage as ls
from lifestage.exceptions import InvalidParamsError, InvalidValueFunctionError


def stamps(folder):
    """Return what tells each file from one that has replaced it."""
    return {x.name: (x.stat().st_ino, x.stat().st_mtime_ns) for x in folder.glob("*.h5")}


@pytest.fixture(scope="module")
def model():
    return saver()


@pytest.fixture(scope="module")
def solved(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    model.solve(params=PARAMS, checkpoint_dir=folder)
    return folder


@pytest.fixture
def folder(solved, tmp_path):
    return shutil.copytree(solved, tmp_path / "copy")


KILLED = """
    import logging

    class Pause(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith(f"Solved age {sys.argv[3]} "):
                print("midway", flush=True)
                sys.stdin.read()

    logging.getLogger("lifestage").addHandler(Pause())
    model, params = (saver(), PARAMS) if sys.argv[2] == "regimes" else (ls.load(SAVING), {})
    model.solve(params=params, checkpoint_dir=sys.argv[1], log_level="progress")
"""


@pytest.mark.parametrize(("kind", "age"), [("regimes", 2), ("file", 37)])
def test_a_killed_solve_resumes_and_gives_a_whole_solution(kind, age, model, tmp_path):
    with child(KILLED, tmp_path, kind, age, PYTHONHASHSEED="random") as process:
        assert process.stdout.readline() == "midway\n"
    before = stamps(tmp_path)
    assert len(before) == 3
    (tmp_path / ".period-0001.h5.0a1b2c3d.tmp").write_bytes(b"half a file")

    params, subjects, state = PARAMS, starts(50), {"wealth": 3.3, "job": 1, "kind": "high"}
    if kind == "file":  # It is solved by EGM, which needs the slopes of later values too.
        model, params, subjects, state = ls.load(SAVING), {}, None, {"m": 3.3, "z": 0.0}
    resumed, plain = model.solve(params=params, checkpoint_dir=tmp_path), model.solve(params=params)
    assert before.items() < stamps(tmp_path).items()
    assert len(list(tmp_path.iterdir())) == len(plain)
    assert_same_values(resumed, plain)
    assert resumed.value(age=age, **state) == plain.value(age=age, **state)
    assert resumed.policy(age=1, **state) == plain.policy(age=1, **state)
    panels = (
        model.simulate(
            params=params, initial_conditions=subjects, period_to_regime_to_V_arr=x, seed=1
        ).to_dataframe()
        for x in (resumed, plain)
    )
    pd.testing.assert_frame_equal(*panels, check_exact=True)
    assert_same_values(ls.load_solution(ls.save_solution(resumed, tmp_path / "all.h5")), plain)


def test_damaged_periods_alone_are_solved_again(model, folder):
    plain, paths = model.solve(params=PARAMS), sorted(folder.iterdir())
    paths[0].write_bytes(b"")
    paths[1].write_bytes(paths[1].read_bytes()[:-100])
    entry, content = np.asarray(plain[3]["alive"])[1, 1, 7].tobytes(), paths[3].read_bytes()
    assert entry in content
    paths[3].write_bytes(content.replace(entry, bytes(8)))
    before = stamps(folder)
    assert_same_values(model.solve(params=PARAMS, checkpoint_dir=folder), plain)
    kept = [name for name, stamp in stamps(folder).items() if before[name] == stamp]
    assert sorted(kept) == ["period-0002.h5", "period-0004.h5"]


def test_other_parameters_and_models_are_refused_and_nothing_is_lost(model, folder):
    before = stamps(folder)
    with pytest.raises(InvalidParamsError, match="other parameters"):
        model.solve(params={**PARAMS, "rate": np.nextafter(0.03, 1)}, checkpoint_dir=folder)
    for other in (saver(21), saver(n_ages=4), saver(solver=ls.GridSearch(refine=True))):
        with pytest.raises(InvalidParamsError, match="another model.*delete this one"):
            other.solve(params=PARAMS, checkpoint_dir=folder)
    assert stamps(folder) == before


def by_closure(k):
    return lambda c, kind: (k + kind) * jnp.log(c)


def by_array(k):
    table = np.ones(5000)
    table[2500] = k
    return lambda c, kind: jnp.asarray(table)[2500 + kind] * jnp.log(c)


def by_inner_array(k):
    weight = jax.jit(lambda kind: jnp.array([1.0, k, 3.0])[kind])
    return lambda c, kind: weight(kind) * jnp.log(c)


@pytest.mark.parametrize("utility", [by_closure, by_array, by_inner_array])
def test_a_function_counts_with_all_that_it_closes_over(utility, tmp_path):
    saver(utility=utility(1.0)).solve(params=PARAMS, checkpoint_dir=tmp_path)
    before = stamps(tmp_path)
    with pytest.raises(InvalidParamsError, match="other functions"):
        saver(utility=utility(1 + 1e-15)).solve(params=PARAMS, checkpoint_dir=tmp_path)
    saver(utility=utility(1.0)).solve(params=PARAMS, checkpoint_dir=tmp_path)
    assert stamps(tmp_path) == before


def test_a_changed_global_is_noticed_and_is_what_gets_solved(tmp_path, monkeypatch):
    model = saver(utility=scale_models.utility_with_taste)
    plain = model.solve(params=PARAMS)
    model.solve(params=PARAMS, checkpoint_dir=tmp_path / "first")
    monkeypatch.setattr(scale_models, "TASTE", 2.0)
    with pytest.raises(InvalidParamsError, match="other functions"):
        model.solve(params=PARAMS, checkpoint_dir=tmp_path / "first")
    doubled = model.solve(params=PARAMS, checkpoint_dir=tmp_path / "second")
    np.testing.assert_array_equal(doubled[0]["alive"], 2 * plain[0]["alive"])


def test_a_checkpoint_of_format_version_1_resumes_if_it_is_of_the_same_solve(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "fixtures" / "checkpoint_v1", tmp_path / "old")
    model, before = saver(4, 3), stamps(folder)
    with pytest.raises(InvalidParamsError, match="other functions.*'alive' at age 1 are off"):
        saver(4, 3, utility=by_closure(1.001)).solve(params=PARAMS, checkpoint_dir=folder)
    resumed = model.solve(params=PARAMS, checkpoint_dir=folder)
    assert_same_values(resumed, model.solve(params=PARAMS), rtol=1e-13)
    assert before.items() < stamps(folder).items()


def test_a_newer_format_is_refused_and_kept(model, folder):
    with h5py.File(folder / "period-0002.h5", "r+") as file:
        assert file.attrs["format_version"] == 1
        file.attrs["format_version"] = 2
    before = stamps(folder)
    with pytest.raises(InvalidParamsError, match="Upgrade lifestage"):
        model.solve(params=PARAMS, checkpoint_dir=folder)
    assert stamps(folder) == before


def test_nan_that_was_stored_unchecked_is_reported_on_resuming(tmp_path):
    model = saver(utility=lambda c, kind: jnp.log(c - 1 - kind))
    model.solve(params=PARAMS, checkpoint_dir=tmp_path, log_level="off")
    with pytest.raises(InvalidValueFunctionError, match="'utility' returns NaN"):
        model.solve(params=PARAMS, checkpoint_dir=tmp_path)


def test_memory_holds_only_the_periods_in_use(tmp_path):
    model, one_period = saver(100_000, 20), 8 * 600_000
    tracemalloc.start()
    solution = model.solve(params=PARAMS, checkpoint_dir=tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * one_period
    assert sum(solution[t]["alive"].nbytes for t in range(19)) == 19 * one_period


def test_what_cannot_be_streamed_is_refused(model, tmp_path):
    def through_numpy(c, kind):
        return jax.pure_callback(np.log, c, c, vmap_method="expand_dims") + kind

    def solve(model, folder=tmp_path, **params):
        return model.solve(params=PARAMS | params, checkpoint_dir=folder)

    with pytest.raises(InvalidParamsError, match="initial_values"):
        solve(saver(n_ages=0))
    with pytest.raises(InvalidParamsError, match="pure_callback in 'utility'"):
        solve(saver(utility=through_numpy))
    with pytest.raises(InvalidParamsError, match="traced"):
        jax.grad(lambda rate: solve(model, rate=rate)[0]["alive"].sum())(0.03)
    with pytest.raises(InvalidParamsError, match="float32"):
        model.solve(params=PARAMS, checkpoint_dir=tmp_path, dtype="float32")
    (tmp_path / "file").touch()
    with pytest.raises(InvalidParamsError, match="cannot be made"):
        solve(model, tmp_path / "file")
