"""The planned back ends agree with the plain formula on seeded random models."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from random_models import random_case

from lifestage.kernels import xla
from lifestage.kernels.native import jit, layout
from lifestage.kernels.reference import Scope
from lifestage.planner import plan, planning
from lifestage.planner.cost import Budget
from lifestage.results.solution import solution_record
from lifestage.solvers.engine import inputs_with_values

SEEDS = range(24)
# XLA takes seconds to compile each of these.
XLA_SEEDS = (0, 1, 2, 7, 13)

# The models are tiny, so the thresholds vary to make the planner act as it would on large ones.
EAGER = Budget(
    nest_overhead=0,
    shortest_range=2,
    shortest_search=3,
    search_overhead=0,
    envelope_entry=1,
    shortest_blocks=9,
    fewest_rivals=2,
    entries_per_ceiling=10**6,
)
BUDGETS = [EAGER, replace(EAGER, table_entries=60, entries_per_state=1), Budget()]


def set_thresholds(monkeypatch, seed):
    monkeypatch.setattr(planning, "Budget", lambda: BUDGETS[seed % 3])
    monkeypatch.setattr(jit, "vector_width", lambda: [8, 4, 8, 2, 8][seed % 5])
    monkeypatch.setattr(layout, "_ROAMING", [1.5, 0][seed % 2])
    monkeypatch.setattr(layout, "_WORTH_LONG_CODE", 0 if seed % 7 == 3 else 2_000_000)
    for device in ("CPU", "ACCELERATOR") * (seed // 2 % 2):
        monkeypatch.setattr(xla, device, xla.CPU._replace(block_entries=2**12))


def solve_and_simulate(case, backend):
    run = {"params": case.params, "log_level": "off", "backend": backend}
    solution = case.model.solve(**run)
    result = case.model.simulate(
        initial_conditions=case.initial_conditions,
        period_to_regime_to_V_arr=solution,
        seed=1,
        **run,
    )
    return solution, result.to_dataframe(use_labels=False)


def reference_q(solution, row):
    """Return the plain formula's Q at the states and actions of one simulated row."""
    engine, period = solution_record(solution).engine, int(row["period"])
    step = engine.problem.periods[period][row["regime_name"]].decide
    point = {
        axis.name: np.array([row[axis.name]], int if axis.is_discrete else float)
        for axis in step.states + step.actions
    }
    inputs = inputs_with_values(
        engine.problem,
        step,
        period,
        solution_record(solution).inputs,
        solution_record(solution).values,
    )
    scope = Scope(engine.kernels(step), inputs, point, 1)
    return scope[step.objective][0] if scope.feasible()[0] else np.nan


@pytest.mark.parametrize(
    ("backend", "seed"), [*(("native", seed) for seed in SEEDS), *(("xla", k) for k in XLA_SEEDS)]
)
def test_back_ends_agree_with_the_reference(backend, seed, monkeypatch):
    set_thresholds(monkeypatch, seed)
    case = random_case(seed)
    expected, expected_panel = solve_and_simulate(case, "reference")
    assert_close = partial(np.testing.assert_allclose, rtol=1e-11, atol=1e-11, equal_nan=False)
    assert np.isfinite(expected[0]["first"]).any() or np.isfinite(expected[2]["first"]).any()

    solution, panel = solve_and_simulate(case, backend)
    for period, by_regime in expected.items():
        for regime, values in by_regime.items():
            assert_close(solution[period][regime], values)

    actions = [name for name in ("amount", "effort", "invest") if name in panel]
    assert set(panel["subject_id"]) == set(expected_panel["subject_id"])
    for subject, expected_path in expected_panel.groupby("subject_id"):
        path = panel[panel["subject_id"] == subject]
        for (_, row), (_, wanted) in zip(path.iterrows(), expected_path.iterrows(), strict=False):
            assert row["regime_name"] == wanted["regime_name"]
            assert_close(row["value"], wanted["value"])
            if not row[actions].equals(wanted[actions]):
                # Only a near tie may turn. The subject's later rows then differ rightly.
                assert not case.is_exact or (row["period"] > 0 and "shock" in panel)
                assert np.isfinite(wanted["value"])
                assert reference_q(expected, row) == pytest.approx(wanted["value"], abs=1e-12)
                break
        else:
            assert len(path) == len(expected_path)


def test_each_rewrite_is_applied_in_some_cases_and_refused_in_others(monkeypatch):
    outcomes = defaultdict(set)
    for seed in SEEDS:
        set_thresholds(monkeypatch, seed)
        case = random_case(seed)
        applied = False
        for line in map(str.strip, str(case.model.explain(params=case.params)).splitlines()):
            applied = {"Applied:": True, "Not applied:": False}.get(line, applied)
            if line.startswith("- "):
                outcomes[line[2:].split(":")[0]].add(applied)
    del outcomes[plan.OPTIONS]  # These options share their states; see test_options.py.
    rewrites = [plan.HOIST, plan.EXPECTATION, plan.MERGE, plan.INTERPOLATION, plan.ELIMINATION]
    assert outcomes == {
        rewrite: {True, False} for rewrite in [*rewrites, plan.RANGES, plan.PRUNING]
    }


@pytest.mark.parametrize("seed", SEEDS[::4])
def test_order_of_declaration_changes_no_value(seed):
    cases = [random_case(seed), random_case(seed, shuffle=seed)]
    one, other = (case.model.solve(params=case.params, log_level="off") for case in cases)
    for regime in one[0]:
        values = one.to_xarray(regime)["value"]
        shuffled = other.to_xarray(regime)["value"].transpose(*values.dims)
        np.testing.assert_allclose(shuffled, values, rtol=1e-11, atol=1e-11, equal_nan=False)
