"""The `problem:` block, against closed forms and plain NumPy."""

import pickle
from pathlib import Path

import jax
import models
import numpy as np
import pytest
from model_files import no_warnings
from scipy.stats import norm
from stage_models import (
    BUFFER,
    BUFFER_C,
    BUFFER_M,
    BUFFER_V,
    CAKE,
    EXAMPLES,
    MACHINE,
    by,
    cake,
    changed,
    grid,
    loaded,
    machine,
    perches,
    solved,
)

import lifestage
from lifestage.exceptions import InvalidParamsError, ModelFileError, ModelFileWarning

W = np.array([2.0, 3.3, 6.0])


def test_the_flat_example(tmp_path):
    with no_warnings():
        solution = loaded(tmp_path, BUFFER).solve()
    assert (list(solution), list(solution[0])) == ([0], ["model"])
    assert solution.policy(m=BUFFER_M)["c"] == pytest.approx(BUFFER_C, abs=2e-4)
    assert solution.value(m=BUFFER_M) == pytest.approx(BUFFER_V, abs=1e-4)


@pytest.mark.parametrize(("method", "tolerance"), [("EGM", 1e-9), ("VFI", 1e-2)])
def test_cake_eating_in_every_period_and_with_other_parameters(tmp_path, method, tolerance):
    model = loaded(tmp_path, by(CAKE, method))
    for beta in (0.9, 0.7):
        solution = model.solve(params={"beta": beta})
        assert list(solution) == [0, 1, 2]
        for t in solution:
            eaten, value = cake(W, 3 - t, beta)
            assert solution.policy(age=t, w=W)["c"] == pytest.approx(eaten, abs=tolerance)
            assert solution.value(age=t, w=W) == pytest.approx(value, abs=tolerance / 10)


def test_a_panel_starts_from_initial_or_from_a_table(tmp_path):
    model = loaded(tmp_path, by(CAKE, "EGM"))
    panel = model.simulate(n_subjects=2, seed=0).to_dataframe(["reward"])
    path = cake(6.0, 3)[0] * (0.9 * 1.05) ** np.arange(3)
    assert panel["c"].tolist() == pytest.approx([*path, *path])
    assert panel["reward"].tolist() == pytest.approx(np.log([*path, *path]))
    assert set(panel["regime_name"].cat.categories) == {"model"}
    panel = model.simulate(initial_conditions={"w": W, "age": [2, 2, 2]}).to_dataframe()
    assert panel["c"].tolist() == pytest.approx(cake(W, 1)[0])
    assert np.asarray(model.distribution().mean("c")) == pytest.approx(path)


def test_a_model_without_initial_says_what_to_add(tmp_path):
    with pytest.raises(ModelFileError, match=r"problem:\n  initial: \{a: <a value>\}"):
        loaded(tmp_path, BUFFER).simulate(n_periods=2)


def test_a_saved_solution_and_a_copied_model_serve_a_simulation(tmp_path):
    model = loaded(tmp_path, CAKE)
    saved = lifestage.Solution.load(model.solve().save(tmp_path / "solution.h5"))
    assert list(saved[0]) == ["model"]
    twin = pickle.loads(pickle.dumps(model))
    panel = twin.simulate(period_to_regime_to_V_arr=saved, n_subjects=1).to_dataframe()
    assert panel["c"][0] == pytest.approx(cake(6.0, 3)[0], abs=0.01)


def test_params_may_change_a_size_and_must_exist(tmp_path):
    config = changed(MACHINE, settings={"T": 2}, problem={"horizon": "[T]"})
    model = loaded(tmp_path, config)
    for periods in (2, 4):
        solution = model.solve(params={"T": periods, "price": 1.0})
        assert np.asarray(solution[0]["model"]) == pytest.approx(machine(periods, price=1.0))
    with pytest.raises(InvalidParamsError, match="'prize'. Did you mean 'price'"):
        model.solve(params={"prize": 1})


def test_gradients_reach_parameters_and_shocks(tmp_path):
    shock = {"shock_method": "normal", "mean": 1, "std": "[risk]", "n_points": 3}
    config = changed(
        MACHINE,
        parameters={"risk": 0.2},
        shocks={"jump": None, "e": shock},
        state={"x": grid(0, 5, 11)},
        problem={"horizon": 3, "arrival": {"x": "0.5*x + e**2"}},
    )
    model, at = loaded(tmp_path, config), {"price": 0.9, "risk": 0.25}

    def value(params):
        return model.solve(params=params)[0]["model"].mean()

    for name, slope in jax.grad(value)(at).items():
        up, down = (value(at | {name: at[name] + step}) for step in (1e-6, -1e-6))
        assert float(slope) == pytest.approx(float(up - down) / 2e-6, rel=1e-6)
        assert slope != 0


def test_nothing_feasible_is_minus_infinity_and_grid_ends_are_no_constraints():
    block = {"horizon": 1, "controls": {"c": {"values": [3, 1]}}, "reward": "c", "terminal": "w/2"}
    free = solved(changed(CAKE, problem=block))
    assert free.dcsn.sol(w=0.05) == pytest.approx(3 + 0.9 * 1.05 * (0.05 - 3) / 2)
    stage = solved(changed(CAKE, constraints={"no_debt": "c <= w"}, problem=block))
    assert stage.dcsn.sol(w=0.05) == -np.inf
    assert stage.dcsn.sol.policy["c"](w=np.array([2.0, 3.0])).tolist() == [1, 3]
    replaced = changed(CAKE, constraints={"never": "c < 0"}, problem={**block, "constraints": []})
    assert solved(replaced).dcsn.sol(w=0.05) == free.dcsn.sol(w=0.05)


def test_constraints_see_continuation_states_and_expressions_see_the_period():
    block = {"horizon": 2, "constraints": ["a >= 1 + t"], "reward": "c", "discount": 0}
    stage = solved(by(changed(BUFFER, problem=block), "VFI"))
    assert stage.dcsn.sol.policy["c"](m=5.0) == pytest.approx(4.0, abs=1e-12)
    block = {"horizon": 3, "controls": {}, "transition": {"w": "w"}, "reward": "t", "terminal": "t"}
    assert solved(changed(CAKE, problem=block)).arvl.sol(w=1) == pytest.approx(0.9 + 1.62 + 2.187)


def test_a_limit_may_read_another_control():
    controls = {"c": {"min": 0, "max": "w - h"}, "h": {"min": 0, "max": "w"}}
    block = {"horizon": 1, "controls": controls, "reward": "log(c) + 3*log(h)", "terminal": 0}
    policy = solved(changed(CAKE, state={"w": grid(1, 8, 3)}, problem=block)).dcsn.sol.policy
    assert (policy["c"](w=4.0), policy["h"](w=4.0)) == pytest.approx((1.0, 3.0), abs=1e-6)


CHAIN = [[0.9, 0.1], [0.4, 0.6]]


@pytest.mark.parametrize(
    ("states", "binding", "reward"),
    [
        ({"z": {"grid": [0, 1]}, "y": {"grid": [0, 1]}}, {"index": "y", "given": "z"}, "level[y]"),
        ({"z": {"grid": [5, 2]}, "y": {"grid": [2, 5]}}, {"value": "y", "given": "z"}, "y"),
    ],
)
def test_a_markov_shock_takes_the_row_of_a_number_or_a_level(states, binding, reward):
    shock = {"shock_method": "discretemarkov", "method": "manual", "values": [5, 2]}
    config = {
        "parameters": {"level": [5, 2]},
        "shocks": {"s": {**shock, "transition_matrix": CHAIN}},
        "state": states,
        "state_space": perches("z", "y", "y"),
        "problem": {"shocks": {"s": binding}, "reward": reward},
    }
    assert solved(config).arvl.sol(z=states["z"]["grid"]) == pytest.approx(np.dot(CHAIN, [5, 2]))


def test_a_mapping_renames_and_fixes_dimensions():
    config = {
        "state": {name: grid(0, 4, 5) for name in ("a", "h", "b")},
        "state_space": perches("a h", "a h", "b"),
        "problem": {
            "transition": {"b": "a + h"},
            "terminal": "a + 10*h",
            "links": [{"mapping": {"b": "a", "h": 2}}],
        },
    }
    stage = solved(config)
    assert (stage.dcsn.sol(a=1, h=3), stage.cntn.sol(b=4)) == pytest.approx((24, 24))


@pytest.mark.parametrize(
    ("blocks", "lines"),
    [
        ({"shocks": None}, r"reads `y`(.|\n)*shocks:\n  y: \{shock_method"),
        ({"substages": {"arvl_to_dcsn": None}}, r"problem:\n  arrival: \{m: "),
        ({"problem": {"controls": None}}, r"problem:\n  controls: \{c: \{min: 0"),
        ({"problem": {"reward": "utility(cc)"}}, r"problem.reward`: `cc` is not defined"),
        ({"problem": {"reward": "t"}}, "infinite horizon"),
        ({"problem": {"controls": {"c": {"min": 0}}}}, "both `min` and `max`"),
        ({"problem": {"horizon": 0}}, "at least 1"),
        ({"problem": {"horizon": "forever"}}, "or `infinite`"),
        ({"problem": {"constraints": ["m - c"]}}, "no comparison"),
        ({"problem": {"transition": {"b": "m"}}}, "`b` is no state"),
        ({"problem": {"links": [{"mapping": {"a": "b"}}]}}, r"links:\n    - \{mapping"),
        ({"problem": {"horizon": 1, "transition": {"b": "m"}}}, "`b` is no state"),
        ({"problem": {"reward": "c + y"}}, "among the decision `dimensions`"),
        ({"settings": {"damping": 1}}, "below 1"),
    ],
)
def test_what_is_open_or_wrong_is_named_with_the_lines_to_add(tmp_path, blocks, lines):
    with pytest.raises(ModelFileError, match=lines) as caught:
        loaded(tmp_path, changed(BUFFER, **blocks)).solve()
    assert "model.yml" in str(caught.value)


def test_a_misspelt_key_warns(tmp_path):
    with pytest.warns(ModelFileWarning, match="`discout` is ignored. Did you mean 'discount'"):
        loaded(tmp_path, changed(MACHINE, problem={"discout": 0.5}))


def test_the_overlay_beside_a_file_is_the_default(tmp_path):
    (tmp_path / "overlay.yaml").write_text("problem: {horizon: 2}")

    def values(**options):
        return np.asarray(loaded(tmp_path, MACHINE, **options).solve()[0]["model"])

    assert values() == pytest.approx(machine(2))
    assert values(overlay={"problem": {"horizon": 3}}) == pytest.approx(machine(3))
    assert values(overlay={"parameters": {"price": 1}}) == pytest.approx(machine(2, price=1))


def test_the_branching_example_agrees_with_numpy():
    model = lifestage.load(EXAMPLES / "work_or_rest", overlay=[{"problem": {"horizon": 3}}])
    solution = model.solve()
    nodes = np.linspace(-4, 4, 41)
    chances = np.diff(norm.cdf(np.r_[-np.inf, nodes[:-1] + 0.1, np.inf]))
    a, wages = np.linspace(0, 20, 1501), np.exp(0.3 * nodes)
    later = 5 * np.log(0.3 + a / 5)
    for t in (2, 1, 0):
        m = np.linspace(0.3, 23, 1501)
        spent = m[:, None] - a
        best = np.where(spent > 0, np.log(spent.clip(1e-9)) + 0.96 * later, -np.inf).max(axis=1)
        work = np.interp(1.03 * a[:, None] + wages, m, best) - 0.5 - 0.03 * t
        rest = np.interp(1.03 * a + 0.3, m, best)[:, None]
        later = np.maximum(work, rest) @ chances / chances.sum()
    states = {"a": a[:900:100, None], "wage": wages}
    assert solution.value("JOB", **states) == pytest.approx(
        np.maximum(work, rest)[:900:100], abs=5e-4
    )
    is_clear = np.abs(work - rest)[:900:100] > 1e-3
    jobs = solution.policy("JOB", **states)["job"]
    assert (jobs == (rest > work)[:900:100])[is_clear].all()
    assert set(jobs.ravel()) == {0, 1}
    panel = model.simulate(n_subjects=50, seed=0).to_dataframe()
    assert panel["regime_name"].tolist() == ["JOB", "SAVE"] * 150
    assert set(panel["job"].dropna()) <= {"work", "rest"}


def test_the_flat_example_that_ships_meets_its_euler_equation():
    with no_warnings():
        model = lifestage.load(EXAMPLES / "saving.yml")
        solution = model.solve()
    shock = model.circuit.get_period(0).get_stage("saving").model.num.shocks.z
    z, m = shock["values"], np.array([[3.0], [8.0]])
    c = solution.policy(age=5, m=m, z=z)["c"]
    later = solution.policy(age=6, m=1.03 * (m - c)[..., None] + np.exp(z), z=z)["c"]
    expected = 0.96 * 1.03 * (shock.transition_matrix * later**-2.0).sum(axis=-1)
    assert c == pytest.approx(expected**-0.5, rel=1e-4)


def test_the_savings_workload_gives_the_values_of_the_python_model():
    python, params, _ = models.BUILDERS["savings"](lifestage, "small")
    model = lifestage.load(Path(models.__file__).with_name("savings"))
    ours = model.solve(params={"n_wealth": 30, "n_consumption": 40, "n_income": 3, "n_years": 5})
    theirs = python.solve(params=params)
    assert len(ours) == 5
    for t in ours:
        assert np.asarray(ours[t]["alive"]) == pytest.approx(
            np.asarray(theirs[t]["alive"]), abs=1e-9
        )


def test_solving_again_follows_a_parameter_wherever_it_is_read(tmp_path):
    config = changed(
        MACHINE,
        parameters={"fee": 3.0, "price": ["fee"], "step": 1, "top": 5, "wear": 0.5},
        shocks={"jump": {"shock_method": "discrete", "values": [0, ["step"]], "probs": [0.4, 0.6]}},
        problem={
            "horizon": 3,
            "controls": {"new": {"values": [0, "top/5"]}},
            "reward": "-price - fee/top if new == 1 else -wear*x*step",
        },
    )
    model = loaded(tmp_path, config)
    for params in ({}, {"wear": 0.9}, {"fee": 0.5}, {"step": 2}, {"top": 10}, {"beta": 0.5}, {}):
        fresh = loaded(tmp_path, changed(config, parameters=params)).solve()[0]["model"]
        assert model.solve(params=params)[0]["model"].tolist() == fresh.tolist()


def chain(values, **blocks):
    matrix = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]
    shocks = {"z": {"values": values, "transition_matrix": matrix}}
    config = {"shocks": shocks, "state_space": perches("z", "z", "z"), "problem": {"reward": "z"}}
    return changed(config, **blocks)


def test_a_level_keeps_its_name_beside_an_index():
    config = chain(
        [4, 4, 8],
        state={"j": {"grid": {"start": 0, "stop": 2}}, "m": grid(0, 10, 3)},
        state_space=perches("j", "j m", "j"),
        problem={"shocks": {"z": {"index": "j"}}, "arrival": {"m": "z"}, "reward": "m"},
    )
    assert solved(config).arvl.sol(j=[0, 1, 2]) == pytest.approx([4, 6, 6])


def test_a_state_that_cannot_hold_a_chain_is_refused():
    with pytest.raises(ModelFileError, match="cannot tell their rows apart"):
        solved(chain([4, 4, 8]))
    with pytest.raises(ModelFileError, match="int_range, start: 0, stop: 2"):
        solved(chain([0.5, 1, 2], problem={"shocks": {"z": {"index": "z"}}}))


@pytest.mark.parametrize("rows", [{"start": 1, "stop": 3}, [1, 2, 3]])
def test_rows_that_count_from_one_are_refused(rows):
    config = chain([0.5, 1, 2], state={"j": {"grid": rows}}, state_space=perches("j", "z", "z"))
    with pytest.raises(ModelFileError, match="has the rows 0 to 2"):
        solved(changed(config, problem={"shocks": {"z": {"given": "j"}}}))


def test_a_perch_reads_a_spline_with_holes_as_the_solve_does():
    block = {
        "arrival": {"x": "x + 0.3", "y": "y + 0.2"},
        "constraints": ["x + y > 1.1"],
        "reward": "sin(x)*exp(y)",
    }
    stage = solved(changed(moving({}), methods={"interp": "cubic"}, problem=block))
    x, y = np.arange(5)[:, None], np.arange(5)
    assert np.isinf(stage.arvl.sol.values).sum() == 3
    assert stage.dcsn.sol(x=x + 0.3, y=y + 0.2) == pytest.approx(stage.arvl.sol.values)


def test_a_parameter_that_hides_a_control_warns():
    config = changed(CAKE, parameters={"c": 1}, functions={"utility": {"expr": "log(c)"}})
    with pytest.warns(ModelFileWarning, match="`c` is a control, but a function reads the param"):
        solved(changed(config, problem={"reward": "utility()"}))


def test_minus_infinity_that_spreads_everywhere_warns():
    block = {"horizon": "infinite", "terminal": None, "controls": {"c": {"min": 0, "max": "w"}}}
    config = changed(CAKE, parameters={"R": 1}, state={"w": grid(0, 4, 5)}, problem=block)
    with pytest.warns(UserWarning, match="minus infinity at every state"):
        assert solved(config).dcsn.sol(w=4) == -np.inf


def moving(functions):
    return {
        "state": {"x": grid(0, 4, 5), "y": grid(0, 4, 5)},
        "state_space": perches("x y", "x y", "x y"),
        "substages": {"dcsn_to_cntn": {"functions": functions}},
        "problem": {"reward": 0, "terminal": "10*x + y"},
    }


def test_a_function_named_after_a_state_is_its_law():
    with no_warnings():
        stage = solved(moving({"y": {"expr": "y + 2"}, "first": {"expr": "x + 1"}}))
    assert stage.dcsn.sol(x=1, y=1) == pytest.approx(23)


def test_a_law_under_another_name_warns():
    with pytest.warns(ModelFileWarning, match="`y` stays as it is, since `y_next` is no state"):
        stage = solved(moving({"move": {"x_out": "x + 1", "y_next": "y + 2"}}))
    assert stage.dcsn.sol(x=1, y=1) == pytest.approx(21)


@pytest.mark.parametrize(("low", "high", "sign"), [(0, 100, 1), (0, 5000, 1), (-100, 0, -1)])
def test_a_feasible_range_between_a_limit_and_the_first_candidate_is_found(low, high, sign):
    block = {
        "controls": {"c": {"min": low, "max": high}},
        "constraints": [f"0 < {sign}*c <= x/10"],
        "reward": f"log({sign}*c)",
    }
    stage = solved(changed(moving({}), problem=block | {"terminal": None}))
    x = np.array([1.0, 4.0])
    assert stage.dcsn.sol(x=x, y=0) == pytest.approx(np.log(x / 10))
    assert stage.dcsn.sol.policy["c"](x=x, y=0) == pytest.approx(sign * x / 10)
    assert stage.dcsn.sol(x=0, y=0) == -np.inf


def test_a_start_beyond_the_grid_warns():
    stage = solved(changed(moving({}), problem={"initial": {"x": 9, "y": 0}}))
    with pytest.warns(ModelFileWarning, match="`x` starts at 9, beyond its grid"):
        stage.solve_forward()
    assert stage.arvl.dist(x=4, y=0) == 1


@pytest.mark.parametrize(
    ("mover", "block", "text"),
    [
        ("dcsn_to_cntn", {"methods": {"interp": "cubic"}}, "`interp` .* Move it to a perch"),
        ("dcsn_to_arvl", {"operator": {"interp": "cubic"}}, "`interp` .* Move it to a perch"),
        ("arvl_to_dcsn", {"methods": {"optimization": "EGM"}}, "Move it to cntn_to_dcsn"),
    ],
)
def test_a_method_on_a_mover_that_has_no_use_for_it_warns(mover, block, text):
    with pytest.warns(ModelFileWarning, match=text):
        stage = solved(changed(moving({}), substages={mover: block}))
    assert stage.dcsn.sol(x=1, y=1) == pytest.approx(11)


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        ({"controls": {"d": {"values": [0, 1, 2, 3]}}, "transition": {"k": "d"}}, 30),
        ({"controls": {"d": {"values": [0, 1]}}, "transition": {"k": "d"}}, 10),
        ({"transition": {"k": "k + 0.5"}}, 5),
        ({"transition": {"k": "t + 2"}}, 20),
    ],
)
def test_a_state_on_whole_numbers_is_extrapolated_like_any_other(problem, expected):
    config = {
        "state": {"k": {"grid": {"type": "int_range", "start": 0, "stop": 1}}},
        "state_space": perches("k", "k", "k"),
        "problem": {"horizon": 2, "reward": "10*k", **problem},
    }
    assert solved(config).dcsn.sol(k=0) == pytest.approx(expected)


def test_one_stage_of_a_folder_points_to_the_folder(tmp_path):
    with pytest.raises(ModelFileError, match=r"`most` is not.*load the folder .*work_or_rest\."):
        lifestage.load(EXAMPLES / "work_or_rest" / "stages" / "SAVE.yml")
    (tmp_path / "master.yml").write_text("horizon: 2")
    (tmp_path / "stages").mkdir()
    with pytest.warns(ModelFileWarning, match="load the folder"):
        loaded(tmp_path / "stages", changed(CAKE, problem=None))
