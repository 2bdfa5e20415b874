"""The estimate of memory, and the refusal of what cannot fit."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scale_models import PARAMS, SAVING, Id, saver, starts

import lifestage as ls
from lifestage.exceptions import InsufficientMemoryError, InvalidParamsError
from lifestage.kernels import control_groups
from lifestage.runs import available_memory, memory

LIMIT = "LIFESTAGE_MEMORY_LIMIT"


def peak_of(call):
    """Return the most that is allocated, on a new thread, which has no tables yet."""
    tracemalloc.start()
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(call).result()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def refusal(call):
    """Return the message, having checked that little was allocated on the way."""
    found = []

    def attempt():
        with pytest.raises(InsufficientMemoryError) as caught:
            call()
        found.append(str(caught.value))

    assert peak_of(attempt) < 5e7
    return found[0]


def test_a_model_beyond_any_machine_is_refused_with_its_axes_and_the_estimate_of_explain():
    alive = ls.Regime(
        transition=lambda: 1,
        active=lambda age: age == 0,
        states={
            x: ls.LinSpacedGrid(0, 1, n)
            for x, n in zip("abcd", (300, 90_000, 20, 7000), strict=True)
        },
        state_transitions={x: ls.fixed_transition(x) for x in "abcd"},
        functions={"utility": lambda a, b, c, d: a + b + c + d},
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    regimes, ages = {"alive": alive, "dead": dead}, ls.AgeGrid(exact_values=(0, 1))
    model = ls.Model(regimes=regimes, ages=ages, regime_id_class=Id)
    message = refusal(lambda: model.solve(params={"discount_factor": 1.0}))
    assert "b (90,000) x d (7,000) x a (300) x c (20). Use fewer points for b or d." in message
    assert "30,240.0 GB of values" in message
    estimate = message.removeprefix("Solving needs ").partition(", but")[0]
    assert f"Memory: {estimate}" in model.explain()


def test_streaming_is_advised_where_it_would_fit_and_then_does(monkeypatch, tmp_path):
    model = saver(2000, 30)
    monkeypatch.setenv(LIMIT, "4MB")
    message = refusal(lambda: model.solve(params=PARAMS))
    assert "2.78 MB of values" in message  # 3 types, 2 jobs, 2,000 points and 29 ages alive.
    assert "12,000 states in each of 29 periods" in message
    assert "solve(checkpoint_dir=...)" in message
    assert len(model.solve(params=PARAMS, checkpoint_dir=tmp_path)) == 30
    monkeypatch.setenv(LIMIT, "0.1 MB")
    assert "checkpoint_dir" not in refusal(lambda: model.solve(params=PARAMS))
    assert "even with the values on disk" in refusal(
        lambda: model.solve(params=PARAMS, checkpoint_dir=tmp_path)
    )


def test_a_model_file_is_refused_likewise(monkeypatch):
    model = ls.load(SAVING)
    assert "A panel of 1,000,000,000,000 subjects" in refusal(
        lambda: model.simulate(n_subjects=10**12)
    )
    monkeypatch.setenv(LIMIT, "1MB")
    assert "m (339) x z (5)" in refusal(model.solve)


def test_a_panel_is_refused_before_the_solve_with_a_size_that_fits(monkeypatch):
    model = saver(n_ages=30)
    monkeypatch.setenv(LIMIT, "5MB")
    message = refusal(lambda: model.simulate(params=PARAMS, initial_conditions=starts(10_000)))
    assert "10,000 subjects over 30 periods" in message
    count = int(message.partition("at most ")[2].split()[0].replace(",", ""))
    assert model.simulate(params=PARAMS, initial_conditions=starts(count)).n_subjects > 3000


def test_a_long_panel_under_an_infinite_horizon_is_refused():
    first = {**starts(10), "age": np.zeros(10, int)}
    message = refusal(
        lambda: saver(n_ages=0).simulate(params=PARAMS, initial_conditions=first, n_periods=10**13)
    )
    assert "10 subjects over 10,000,000,000,000 periods" in message


@pytest.mark.parametrize(("n_ages", "solver"), [(8, None), (4, ls.EGM()), (0, None)])
def test_the_estimate_is_close_to_what_is_allocated(n_ages, solver):
    model = saver(3000, n_ages, solver=solver)
    model.solve(params=PARAMS)
    ratio = model.explain(params=PARAMS)._bytes / peak_of(lambda: model.solve(params=PARAMS))
    assert 0.8 < ratio < 1.5


def test_a_small_solve_neither_plans_again_nor_asks_the_system(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", pytest.fail)
    monkeypatch.setattr(memory, "footprint", pytest.fail)
    assert saver().simulate(params=PARAMS, initial_conditions=starts(100)).n_subjects == 100


def test_a_limit_that_is_no_size_is_refused(monkeypatch):
    monkeypatch.setenv(LIMIT, "plenty")
    with pytest.raises(InvalidParamsError, match=f"{LIMIT} is 'plenty'"):
        saver().solve(params=PARAMS)


V2 = {"memory.current": "300", "memory.stat": "anon 1\ninactive_file 20\nactive_file 30"}
V1 = {"memory.usage_in_bytes": "300", "memory.stat": "inactive_file 7\ntotal_inactive_file 20"}


@pytest.mark.parametrize(
    ("groups", "folders", "expected"),
    [
        ("0::/", {}, 2048),
        ("0::/", {"": {**V2, "memory.max": "1000"}}, 750),
        ("0::/job/step", {"job/step": {**V2, "memory.max": "max"}}, 2048),
        ("0::/a/b", {"a": {**V2, "memory.max": "900"}, "a/b": {**V2, "memory.max": "max"}}, 650),
        ("5:cpu:/\n4:memory:/docker/abc", {"memory": {**V1, "memory.limit_in_bytes": "800"}}, 520),
    ],
    ids=["machine", "container", "no limit", "batch job", "version 1"],
)  # fmt: skip
def test_free_memory_honours_control_groups(groups, folders, expected, tmp_path, monkeypatch):
    files = {"proc/meminfo": "MemTotal:  9 kB\nMemAvailable:   2 kB", "proc/self/cgroup": groups}
    for folder, own in folders.items():
        files |= {f"sys/fs/cgroup/{folder}/{name}": text for name, text in own.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(control_groups, "ROOT", tmp_path)
    assert available_memory.free_memory() == expected
