"""Sweeps and panels on executors, among them a Dask cluster on the loopback interface."""

import multiprocessing
import os
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scale_models
from scale_models import PARAMS, SAVING, assert_same_values, saver, starts

import lifestage as ls
from lifestage.exceptions import (
    InvalidInitialConditionsError,
    InvalidParamsError,
    InvalidValueFunctionError,
)
from lifestage.results.solution import solution_record

SETS = [{**PARAMS, "rate": rate} for rate in (0.0, 0.01, 0.02, 0.03, 0.04, 0.05)]


@pytest.fixture(scope="module")
def model():
    return saver()


@pytest.fixture(scope="module")
def processes():
    """Forked where that is possible, since it is the hard case and was long the default."""
    jnp.sin(jnp.ones(3)).block_until_ready()
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    with ProcessPoolExecutor(1, mp_context=context) as pool:
        with warnings.catch_warnings(action="ignore"):
            pool.submit(int).result()
        yield pool


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


def panel(model, **options):
    result = model.simulate(seed=3, **options)
    return [result.to_dataframe("all"), result.to_dataframe(terminal_rows="all")]


def assert_same_panel(model, executor, **options):
    found = panel(model, executor=executor, subject_batch_size=70, **options)
    for frames in zip(found, panel(model, **options), strict=True):
        pd.testing.assert_frame_equal(*frames, check_exact=True)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_changes_no_solution_and_no_panel(kind, model, request):
    executor = request.getfixturevalue(kind)
    state = {"wealth": 3.3, "job": 1, "kind": 2}
    for solution, params in zip(model.sweep(params=SETS, executor=executor), SETS, strict=True):
        assert_same_values(solution, plain := model.solve(params=params))
        assert solution.policy(**state) == plain.policy(**state)
        assert (
            solution_record(solution).run.flat_params == solution_record(plain).run.flat_params
        )  # Plots and reports read it.
    assert_same_panel(model, executor, params=PARAMS, initial_conditions=starts(200))


def test_model_files_and_infinite_horizons_travel_too(processes):
    files = ls.load(SAVING, overlay={"problem": {"horizon": 3}})
    sets = [{"beta": 0.9}, {"beta": 0.95}]
    for solution, params in zip(files.sweep(params=sets, executor=processes), sets, strict=True):
        assert_same_values(solution, files.solve(params=params))
    assert_same_panel(files, processes, n_subjects=150)
    first = {**starts(150), "age": np.zeros(150, int)}
    assert_same_panel(
        saver(n_ages=0), processes, params=PARAMS, initial_conditions=first, n_periods=4
    )


def test_errors_come_back_with_their_place(processes):
    model = saver(utility=lambda c, kind, need=0.0: jnp.log(c - need) + kind)
    with pytest.raises(
        InvalidValueFunctionError, match=r"(?s)returns NaN.*params\[1\] of the sweep"
    ):
        model.sweep(params=[PARAMS, {**PARAMS, "need": 1.0}], executor=processes)
    poor = starts(100)
    poor["wealth"][80] = 0.01
    options = {"params": PARAMS, "initial_conditions": poor, "subject_batch_size": 30}
    with pytest.raises(InvalidInitialConditionsError, match="subject 80"):
        model.simulate(executor=processes, **options)
    assert model.simulate(executor=processes, log_level="warning", **options).n_subjects == 100


def test_a_worker_that_sees_other_globals_is_refused(processes, monkeypatch):
    monkeypatch.setattr(scale_models, "TASTE", 2.0)
    model = saver(utility=scale_models.utility_with_taste)
    with pytest.raises(InvalidParamsError, match="A worker would compute with .*other functions"):
        model.sweep(params=SETS[:1], executor=processes)


def counted(path, panel):
    """Mean wealth by job. Each call leaves its process's number in a file."""
    with path.open("a") as file:
        file.write(f"{os.getpid()}\n")
    return panel.groupby("job", observed=False)["wealth"].mean()


def assert_same_estimate(model, executor, folder):
    def fit(name, **options):
        found = ls.estimate(
            model,
            params=PARAMS,
            free={"rate": (0.0, 0.2)},
            moments=lambda panel: counted(folder / name, panel),
            targets=[7.0, 7.5],
            initial_conditions=starts(30),
            multistart={"n_samples": 6, "stopping_maxopt": 2},
            algorithm="scipy_neldermead",
            algo_options={"stopping_maxfun": 10},
            log_path=folder / f"{name}.log",
            **options,
        )
        log, calls = ((folder / x).read_text().splitlines() for x in (f"{name}.log", name))
        return (found.estimates, found.criterion, found.n_evaluations, log), calls

    (alone, calls), (shared, shared_calls) = fit("alone"), fit("shared", executor=executor)
    assert shared == alone
    # The sample and both searches were computed elsewhere.
    assert shared_calls.count(str(os.getpid())) <= len(calls) - 15


def test_bad_arguments_are_named(model, threads):
    with pytest.raises(InvalidParamsError, match="Give both or neither"):
        ls.estimate(model, params=PARAMS, free="rate", moments=["wealth"], executor=threads)
    with pytest.raises(InvalidParamsError, match="a list of dicts"):
        model.sweep(params=PARAMS)
    with pytest.raises(InvalidParamsError, match="executor must be"):
        model.simulate(params=PARAMS, initial_conditions=starts(3), executor=4)
    with pytest.raises(InvalidParamsError, match=r"params\[1\] of the sweep"):
        model.sweep(params=[PARAMS, {}], task=pytest.fail, executor=threads)
    lock = threading.Lock()
    with pytest.raises(InvalidParamsError, match="cannot be sent"):
        model.sweep(params=SETS, task=lambda model, params: lock, executor=threads)


def test_a_worker_that_is_forked_after_jax_has_run_can_use_xla(model, processes):
    def task(model, params):
        return model.solve(params=params, backend="xla")[0]["alive"].tolist()

    expected = model.solve(params=PARAMS)[0]["alive"]
    [found] = model.sweep(params=[PARAMS], task=task, executor=processes)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.filterwarnings("ignore:The (search|moments|estimate)")
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(model, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "lost"

    def task(model, params):
        solution = model.solve(params=params)
        if params["rate"] == 0.03 and not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(1)
        return os.getpid(), np.asarray(solution[0]["alive"])

    # A scheduler serves HTTP even without a dashboard, by default on all interfaces.
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        results = model.sweep(params=SETS, task=task, executor=client)
        assert int(marker.read_text()) not in (os.getpid(), results[3][0])
        for (_, values), params in zip(results, SETS, strict=True):
            np.testing.assert_array_equal(values, model.solve(params=params)[0]["alive"])
        assert_same_panel(model, client, params=PARAMS, initial_conditions=starts(200))
        assert_same_estimate(model, client, tmp_path)
        client.wait_for_workers(2, timeout=60)  # Closing must not race with the restart.
