"""What the native back end compiles, caches, shares among threads and leaves to XLA."""

import multiprocessing
import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
from models import BUILDERS
from small_models import labelled, two_periods

import lifestage as ls
from lifestage.kernels.native import codegen, jit, program, reuse, threads
from lifestage.kernels.native.cores import thread_count
from lifestage.planner.planning import Planner
from lifestage.results.solution import solution_record


@pytest.fixture
def compiled(monkeypatch, tmp_path):
    """Start with empty caches, and list each plan made and each module compiled."""
    events = []
    threads._team().wake(thread_count())  # Their own loop is no code of a model.
    monkeypatch.setenv("LIFESTAGE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_loaded", {})
    monkeypatch.setattr(jit, "_linker", jit.cache(jit._linker.__wrapped__))

    def spy(owner, name, event):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: events.append(event) or original(*args))

    spy(jit, "compile_module", "module")
    spy(Planner, "_plan", "plan")

    def on_event(name, *_, **__):
        events.extend(["xla"] if name.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(on_event)
    yield events
    jax.monitoring.unregister_event_duration_listener(on_event)


def saver(last_age, factor=2.0):
    grid = ls.LinSpacedGrid(start=1, stop=9, n_points=9)
    alive = ls.Regime(
        transition=lambda age: jnp.where(age < last_age - 1, 0, 1),
        states={"wealth": grid, "income": ls.RouwenhorstAR1Process(n_points=3, mu=0.0)},
        state_transitions={"wealth": lambda wealth, c, income: wealth - c + jnp.exp(income)},
        actions={"c": grid},
        constraints={"no_debt": lambda c, wealth: c <= wealth},
        functions={"utility": lambda c, age, taste: factor * jnp.log(c) + taste * age},
    )
    return ls.Model(
        regimes={
            "alive": alive,
            "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=0, stop=last_age, step="Y"),
        regime_id_class=labelled(["alive", "dead"]),
    )


PARAMS = {"discount_factor": 0.9, "taste": 0.1, "rho": 0.5, "sigma": 0.1}


def simulate(model, params, n, **options):
    start = {"regime_id": np.zeros(n, int), "wealth": np.full(n, 3.0), "income": np.zeros(n)}
    return model.simulate(params=params, initial_conditions=start, seed=0, **options)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_new_parameters_and_subjects_compile_nothing(compiled, backend):
    model = saver(4)
    before = simulate(model, PARAMS, 5, backend=backend).to_dataframe()
    assert {"native": "module", "xla": "xla"}[backend] in compiled
    compiled.clear()
    changed = {name: 1.05 * value for name, value in PARAMS.items()}
    after = simulate(model, changed, 3000, backend=backend).to_dataframe()
    assert compiled == []
    assert after["value"][0] > before["value"][0]


def test_further_periods_compile_nothing(compiled, tmp_path, monkeypatch):
    counts = []
    for last_age in (6, 40):
        monkeypatch.setenv("LIFESTAGE_CACHE_DIR", str(tmp_path / str(last_age)))
        jit._loaded.clear()
        compiled.clear()
        simulate(saver(last_age), PARAMS, 5)
        counts.append(sorted(compiled))
    assert counts[0] == counts[1]
    assert "xla" not in counts[0]


def test_the_disk_cache_spares_compiling_but_never_serves_stale_or_damaged_code(compiled, tmp_path):
    def solve_afresh(factor):
        jit._loaded.clear()
        compiled.clear()
        return saver(1, factor).solve(params=PARAMS).value(wealth=4.0, income=0.0)

    assert solve_afresh(2.0) == pytest.approx(2 * np.log(4))
    assert solve_afresh(2.0) == pytest.approx(2 * np.log(4))
    assert "module" not in compiled
    assert solve_afresh(3.0) == pytest.approx(3 * np.log(4))
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert solve_afresh(2.0) == pytest.approx(2 * np.log(4))
    assert "module" in compiled


def test_a_cache_folder_that_cannot_be_written_is_no_obstacle(compiled, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("LIFESTAGE_CACHE_DIR", str(tmp_path / "file" / "cache"))
    value = saver(1).solve(params=PARAMS).value(wealth=4.0, income=0.0)
    assert value == pytest.approx(2 * np.log(4))


@pytest.mark.parametrize("name", BUILDERS)
def test_a_panel_is_the_same_whatever_the_threads_batches_and_other_subjects(name, monkeypatch):
    monkeypatch.setattr(program, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(codegen, "_WORTH_SHARING", 0)
    monkeypatch.setattr(program, "_WORK_PER_GRAB", 1)
    model, params, subjects = BUILDERS[name](ls, "small")
    everyone = subjects(2500)

    def panel(n_threads, n, batch):
        monkeypatch.setenv("LIFESTAGE_NUM_THREADS", str(n_threads))
        start = {key: np.asarray(column)[:n] for key, column in everyone.items()}
        result = model.simulate(
            params=params, initial_conditions=start, seed=3, subject_batch_size=batch
        )
        return result.to_dataframe()

    expected = panel(1, 2500, 0)
    pd.testing.assert_frame_equal(panel(5, 2500, 333), expected, check_exact=True)
    few = panel(2, 3, 0)
    pd.testing.assert_frame_equal(few, expected[: len(few)], check_exact=True)


def test_kept_tables_follow_the_inputs_that_they_are_made_from(monkeypatch):
    monkeypatch.setattr(reuse, "_WORTH_KEEPING", 0)
    grid, nodes = ls.LinSpacedGrid(start=1, stop=4, n_points=200), np.linspace(1, 4, 200)
    model = two_periods(
        states={"x": grid},
        laws={"x": ls.fixed_transition("x")},
        actions={"a": grid},
        utility=lambda x, a, power, weights: weights[0] * a**power - (a - x) ** 2 * weights[1],
        later=lambda x, weights: weights[0] * x,
    )
    weights = np.array([1.0, 2.0])
    for power, first in [(0.5, 1.0), (0.5, 1.0), (0.3, 1.0), (0.3, 3.0), (0.5, 1.0)]:
        weights[0] = first  # The same array, changed in place.
        solution = model.solve(params={"discount_factor": 0.5, "power": power, "weights": weights})
        q = first * nodes**power - 2 * (nodes - nodes[:, None]) ** 2
        np.testing.assert_allclose(solution[0]["now"], q.max(axis=1) + first * nodes / 2, 1e-14)
    engine = solution_record(solution).engine
    kernels = engine.kernels(engine.problem.periods[0]["now"].solve)
    assert any(compiled.reuse.tables for compiled in kernels.values_program._compiled.values())


def test_a_terminal_regime_that_reads_the_age_differs_between_periods():
    grid = ls.LinSpacedGrid(start=1, stop=2, n_points=2)
    model = two_periods(
        states={"x": grid}, laws={"x": ls.fixed_transition("x")}, later=lambda x, age: x + age
    )
    solution = model.solve(params={"discount_factor": 1.0}, log_level="off")
    assert [solution[period]["later"].tolist() for period in (0, 1)] == [[1, 2], [2, 3]]


def test_a_bad_thread_count_is_named(monkeypatch):
    monkeypatch.setattr(program, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(codegen, "_WORTH_SHARING", 0)
    monkeypatch.setenv("LIFESTAGE_NUM_THREADS", "all")
    with pytest.raises(ValueError, match="LIFESTAGE_NUM_THREADS is 'all'"):
        saver(2).solve(params=PARAMS)


def test_solves_in_several_threads_do_not_disturb_each_other():
    model, params, _ = BUILDERS["health"](ls, "small")

    def solve(beta):
        return model.solve(params={**params, "discount_factor": beta})[0]["alive"]

    betas = np.linspace(0.5, 0.99, 40)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, betas))
    np.testing.assert_array_equal(together, [solve(beta) for beta in betas])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
def test_a_forked_process_solves_with_threads_of_its_own(monkeypatch):
    monkeypatch.setattr(program, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(codegen, "_WORTH_SHARING", 0)
    monkeypatch.setenv("LIFESTAGE_NUM_THREADS", "2")
    model = saver(3)
    expected = model.solve(params=PARAMS).value(wealth=4.0, income=0.0)
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    child = context.Process(
        target=lambda: queue.put(model.solve(params=PARAMS).value(wealth=4.0, income=0.0)),
        daemon=True,
    )
    with warnings.catch_warnings(action="ignore"):  # JAX and Python warn against forking.
        child.start()
    assert queue.get(timeout=60) == expected


@pytest.mark.parametrize("n_points", [7, 1500], ids=["tabulated", "too large for a table"])
def test_an_operation_without_a_native_form_is_solved_and_named(n_points):
    grid = ls.LinSpacedGrid(start=1, stop=4, n_points=n_points)
    model = two_periods(
        states={"x": grid},
        laws={"x": ls.fixed_transition("x")},
        actions={"a": grid},
        utility=lambda x, a: jax.scipy.special.digamma(x * a) - a / 2,
        later=lambda x: x,
    )
    params = {"discount_factor": 0.5}
    solution, nodes = model.solve(params=params), np.linspace(1, 4, n_points)
    q = scipy.special.digamma(nodes[:, None] * nodes) - nodes / 2
    np.testing.assert_allclose(solution[0]["now"], q.max(axis=1) + nodes / 2, rtol=0, atol=1e-14)
    np.testing.assert_array_equal(solution.policy(x=nodes[:5])["a"], nodes[q.argmax(axis=1)][:5])
    assert "'utility' uses the operation 'digamma'" in model.explain(params=params)
