"""Perches, movers, stages, periods and circuits, with our solvers and with a user's own."""

import copy
import pickle
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from stage_models import (
    BUFFER,
    BUFFER_C,
    BUFFER_M,
    CAKE,
    EXAMPLES,
    MACHINE,
    by,
    cake,
    changed,
    grid,
    machine,
    perches,
    solved,
)

import lifestage
from lifestage.examples import cake_eating
from lifestage.exceptions import ConvergenceError, ModelFileError, ModelInitializationError
from lifestage.stages import (
    EGMWhisperer,
    ModelCircuit,
    Period,
    PFIWhisperer,
    Stage,
    VFIWhisperer,
    build_stage,
    compile_all_stages,
    compile_num,
    initialize_model_Circuit,
)
from lifestage.stages.reading import load_folder

W = np.array([2.0, 3.3, 6.0])


def horse(stage):
    """Return operators that search the continuation grid in NumPy, for the cake."""
    num, numbers = stage.model.num, stage.model.parameters
    w, left = stage.dcsn.grid.w, stage.cntn.grid.w

    def optimise(later):
        c = w[:, None] - left / numbers.R
        q = np.where(c > 0, num.functions.utility(c.clip(1e-12)) + numbers.beta * later(left), -99)

        def value(w_now):
            return np.interp(w_now, w, q.max(axis=1))

        value.policy = {"c": c[np.arange(len(w)), q.argmax(axis=1)]}
        return value

    return {"forward": {}, "backward": {"cntn_to_dcsn": optimise, "dcsn_to_arvl": lambda sol: sol}}


def chain(n_periods, config=CAKE):
    circuit = ModelCircuit("cakes")
    for t in reversed(range(n_periods)):
        period = Period(t)
        period.add_stage("eat", Stage(config=config))
        circuit.add_period(period)
    for t in range(n_periods - 1):
        circuit.add_inter_period_connection(t, t + 1, "eat", "eat")
    return circuit, [period.get_stage("eat") for period in circuit.periods_list]


@pytest.mark.parametrize(("whisperer", "tolerance"), [(EGMWhisperer, 1e-6), (VFIWhisperer, 1e-2)])
def test_a_flat_file_with_no_block_reaches_a_known_answer(whisperer, tolerance):
    stage = Stage()
    stage.model = build_stage(changed(CAKE, problem=None))
    compile_num(stage.model)
    parts = [
        *stage.perches.values(),
        *stage.forward_movers.values(),
        *stage.backward_movers.values(),
    ]
    assert [part.model.is_compiled for part in parts] == [True] * 7
    stage.attach_whisperer(whisperer())
    stage.solve_backward()
    assert stage.dcsn.sol.policy["c"](w=W) == pytest.approx(W - 0.05 / 1.05)
    stage.cntn.sol = lambda w: np.log(w)
    for _ in range(2):
        stage.solve_backward()
        assert stage.dcsn.sol.policy["c"](w=W) == pytest.approx(cake(W, 1)[0], abs=tolerance)
        assert stage.arvl.sol(w=W) == pytest.approx(cake(W, 1)[1], abs=1e-4)


def test_the_default_control_keeps_a_curved_law_on_its_grid():
    law = {"dcsn_to_cntn": {"functions": {"next": {"expr": "sqrt(w - x)"}}}}
    stage = solved(changed(CAKE, problem=None, substages=law))
    assert stage.dcsn.sol.policy["x"](w=W) == pytest.approx(W - 0.05**2, abs=1e-12)


def test_a_users_continuation_wins_over_terminal_in_every_solve():
    stage = Stage(config=by(changed(CAKE, problem={"terminal": 0}), "EGM"))
    stage.cntn.sol = lambda w: np.log(w)
    for _ in range(2):
        stage.solve_backward()
        assert stage.dcsn.sol.policy["c"](w=W) == pytest.approx(cake(W, 3)[0], abs=1e-5)


def test_status_flags_follow_the_work():
    def raised():
        return {name for name, flag in stage.status_flags.items() if flag and "all" not in name}

    stage = Stage("cake")
    assert raised() == set()
    stage.load_config(CAKE)
    assert raised() == {"initialized"}
    assert (
        stage.status_flags["all_movers_initialized"],
        stage.status_flags["all_perches_compiled"],
    ) == (True, False)
    stage.build_computational_model()
    stage.attach_whisperer(VFIWhisperer())
    stage.cntn.sol, stage.arvl.dist = np.log(stage.cntn.grid.w), np.full(400, 1 / 400)
    assert raised() == {"initialized", "compiled", "portable", "solvable"}
    stage.solve_backward()
    stage.solve_forward()
    assert all(stage.status_flags.values())


def test_our_operators_run_on_their_own():
    stage = Stage(config=CAKE, whisperer=EGMWhisperer())
    assert stage.cntn_to_dcsn.model.comp is stage.cntn_to_dcsn.comp
    sol = stage.cntn_to_dcsn.comp(np.log)
    assert sol.policy["c"](w=W) == pytest.approx(cake(W, 1)[0], abs=1e-6)
    assert stage.dcsn_to_arvl.comp(sol)(w=W) == pytest.approx(cake(W, 1)[1], abs=1e-4)
    w = stage.arvl.grid.w
    dist = stage.arvl_to_dcsn.comp({"sol": None, "dist": lambda w_now: 1.0 * (w_now == w[99])})
    left = stage.dcsn_to_cntn.comp({"sol": sol, "dist": dist})
    assert left(w=w) @ w == pytest.approx(1.05 * (w[99] - cake(w[99], 1)[0]))
    assert stage.dcsn.sol is None


def test_whisperers_work_externally():
    stage = Stage(config=MACHINE, model_mode="external")
    PFIWhisperer()(stage)
    assert stage.dcsn.sol(x=np.arange(6)) == pytest.approx(machine(400))
    assert stage.cntn_to_dcsn.comp is None

    def own(stage):
        stage.dcsn.sol, stage.arvl.sol = {"any": "object"}, 7

    stage = solved(CAKE, whisperer=own, model_mode="external")
    assert (stage.dcsn.sol, stage.status_flags["solved"]) == ({"any": "object"}, True)


def test_a_horse_alone_runs_through_the_horizon():
    stage = Stage(config=CAKE)
    stage.operator_factory = horse
    stage.attach_operatorfactory_operators()
    stage.solve_backward()
    assert stage.arvl.sol(W) == pytest.approx(cake(W, 3)[1], abs=1e-3)
    stage.solve_forward()
    w = stage.cntn.grid.w
    assert stage.cntn.dist(w=w) @ w == pytest.approx(1.05 * (6 - cake(6, 3)[0]), abs=0.02)


def test_a_horse_iterates_to_a_fixed_point_with_our_expectation():
    stage, x = Stage(config=changed(MACHINE, settings={"tol": 1e-3})), np.arange(6)
    stage.cntn_to_dcsn.comp = lambda sol: np.maximum(-0.5 * x + 0.9 * sol(x=x), -3 + 0.9 * sol(x=0))
    stage.solve_backward()
    assert stage.dcsn.sol == pytest.approx(machine(400), abs=1e-2)


def test_a_horse_serves_one_stage_beside_ours():
    circuit, stages = chain(3, by(CAKE, "EGM"))
    stages[1].attach_whisperer(SimpleNamespace(operator_factory=horse))
    circuit.solve_backward()
    assert stages[1].dcsn.sol.__name__ == "value"
    assert stages[2].dcsn.sol.policy["c"](w=W) == pytest.approx(cake(W, 1)[0])
    assert stages[0].dcsn.sol.policy["c"](w=W) == pytest.approx(cake(W, 3)[0], abs=0.01)
    assert stages[0].arvl.sol(w=W) == pytest.approx(cake(W, 3)[1], abs=1e-3)


def test_stages_and_periods_may_be_solved_one_at_a_time():
    circuit, stages = chain(3, by(CAKE, "EGM"))
    stages[2].solve_backward()
    circuit.get_period(1).solve_backward()
    stages[0].solve_backward()
    assert stages[0].dcsn.sol.policy["c"](w=W) == pytest.approx(cake(W, 3)[0], abs=1e-3)
    for stage in stages:
        stage.solve_forward()
    w = stages[2].dcsn.grid.w
    mean = stages[2].dcsn.dist(w=w) @ stages[2].dcsn.sol.policy["c"](w=w)
    assert mean == pytest.approx(cake(6, 3)[0] * (0.9 * 1.05) ** 2, abs=1e-3)


def test_each_period_has_its_own_parameters_and_movers_their_own_operators():
    circuit, stages = chain(2)
    stages[0].model.parameters["beta"] = 0.0
    circuit.solve_backward()
    assert stages[0].dcsn.sol.policy["c"](w=W) == pytest.approx(W - 0.05 / 1.05)
    circuit, stages = chain(2, by(CAKE, "EGM"))
    circuit.backward_movers[0].comp = lambda sol: np.log
    circuit.solve_backward()
    assert stages[0].dcsn.sol.policy["c"](w=W) == pytest.approx(cake(W, 1)[0], abs=1e-6)


def test_any_representation_is_accepted_and_operator_errors_propagate():
    def init_rep(config):
        return SimpleNamespace(math=config, num=None, parameters={}, settings={}, methods={})

    def num_rep(model):
        model.num = model.math["n"]

    stage = Stage("own", config={"n": 5}, init_rep=init_rep, num_rep=num_rep)
    stage.cntn.sol, stage.arvl.dist = 1, 2
    stage.cntn_to_dcsn.comp = lambda sol: sol + stage.cntn_to_dcsn.model.num
    stage.dcsn_to_arvl.comp = lambda sol: 10 * sol
    stage.arvl_to_dcsn.comp = stage.dcsn_to_cntn.comp = lambda data: data["sol"] + data["dist"]
    stage.solve_backward()
    stage.solve_forward()
    assert (stage.arvl.sol, stage.dcsn.dist, stage.cntn.dist) == (60, 62, 68)
    stage.dcsn_to_arvl.comp = lambda sol: sol / 0
    with pytest.raises(ZeroDivisionError):
        stage.solve_backward()


def test_solve_forward_splits_mass_between_neighbouring_nodes():
    stage = solved(changed(BUFFER, problem={"initial": {"a": 1.0}}))
    assert stage.dcsn.sol.policy["c"](m=BUFFER_M) == pytest.approx(BUFFER_C, abs=2e-4)
    stage.solve_forward()
    a, m = stage.arvl.grid.a, stage.dcsn.grid.m
    assert stage.arvl.dist(a=a[49:51]) == pytest.approx([0.1, 0.9])
    mass = stage.dcsn.dist(m=m)
    assert (mass.sum(), mass @ m) == pytest.approx((1, 2.02))
    assert stage.cntn.dist(a=a) @ a == pytest.approx(mass @ (m - stage.dcsn.sol.policy["c"](m=m)))


def plain(reward, **block):
    state = {"state": {"x": grid(0, 4, 5)}, "state_space": perches("x", "x", "x")}
    return {**state, "problem": {"reward": reward, **block}}


def test_a_flat_stage_branches_to_the_best_with_ties_to_the_first():
    period = Period(0)
    period.add_stage("up", Stage(config=plain("x")))
    period.add_stage("down", Stage(config=plain("4 - x")))
    period.add_stage(
        "fork", fork := Stage(config=plain(0, choice="way", initial={"x": 1.75}), branching=True)
    )
    period.connect_bwd("up", "fork")
    period.connect_bwd("down", "fork", branch_key="falling")
    assert len(period.create_transpose_connections()) == 2
    assert period.create_transpose_connections() == []
    period.solve_backward()
    x = np.arange(5)
    assert list(fork.cntn.sol) == ["up", "falling"]
    assert fork.dcsn.sol(x=x).tolist() == [4, 3, 2, 3, 4]
    assert fork.dcsn.sol.policy["way"](x=x).tolist() == [1, 1, 0, 0, 0]
    period.solve_forward()
    assert [period.stages[id].cntn.dist(x=x).sum() for id in ("up", "down")] == [0.75, 0.25]

    alone = Stage(config=plain(0), branching=True)
    alone.cntn.sol = {"low": lambda x: -x, "high": lambda x: x - 3}
    alone.solve_backward()
    assert alone.dcsn.sol(x=x).tolist() == [0, -1, -1, 0, 1]
    fork._branches = False
    with pytest.raises(ModelFileError, match="no branching stage"):
        period.solve_backward()


def test_a_circuit_from_files_gives_what_load_gives():
    files, overlay = load_folder(EXAMPLES / "work_or_rest"), {"problem": {"horizon": 3}}
    circuit = initialize_model_Circuit(
        files.master, files.stages, files.connections, overlay=overlay
    )
    compile_all_stages(circuit)
    assert circuit.is_eulerian()
    assert nx.is_eulerian(circuit.combined_graph)
    assert nx.is_directed_acyclic_graph(circuit.forward_graph)
    assert set(circuit.build_stage_graph()) == {(t, id) for t in range(3) for id in ("JOB", "SAVE")}
    circuit.solve_backward()
    circuit.solve_forward()
    model = lifestage.load(EXAMPLES / "work_or_rest", overlay=overlay)
    solution, means = model.solve(), np.asarray(model.distribution().mean("m"))
    for t, period in enumerate(circuit.periods_list):
        for id, stage in period.stages.items():
            assert stage.dcsn.sol.values.tolist() == solution[t][id].tolist()
        save = period.get_stage("SAVE").dcsn
        assert save.dist(m=save.grid.m) @ save.grid.m == pytest.approx(means[t])
    job = circuit.get_period(0).get_stage("JOB")
    assert list(job.cntn.sol) == ["work", "rest"]
    assert set(job.backward_graph.edges) == {
        ("cntn_work", "dcsn"),
        ("cntn_rest", "dcsn"),
        ("dcsn", "arvl"),
    }


def test_an_infinite_circuit_has_one_period():
    circuit = initialize_model_Circuit(
        {"model_type": "infinite_horizon"}, {"run": changed(MACHINE, problem={"horizon": None})}
    )
    circuit.solve_backward()
    [period] = circuit.periods_list
    assert period.get_stage("run").dcsn.sol.values == pytest.approx(machine(400))


def test_the_eulerian_check_names_the_perches_at_fault():
    circuit, _ = chain(2)
    assert circuit.is_eulerian()
    circuit.get_period(1).add_stage("more", Stage(config=CAKE))
    with pytest.raises(
        ModelInitializationError, match="lead from the entry to more.arvl in period 1"
    ):
        circuit.solve_backward()
    circuit.get_period(1).connect_fwd("eat", "more")
    assert not circuit.is_eulerian()
    with pytest.raises(ModelInitializationError, match="leave eat.cntn in period 1, more.arvl"):
        circuit.solve_forward()
    circuit.get_period(1).create_transpose_connections()
    assert circuit.is_eulerian()
    with pytest.raises(ModelInitializationError, match="does not follow"):
        circuit.add_inter_period_connection(1, 0, "eat", "eat")


def test_a_regime_model_shows_as_a_circuit():
    graph = cake_eating.build(n_years=2).to_circuit().build_stage_graph("forward")
    assert ((0, "eating"), (1, "eating")) in graph.edges
    assert ((1, "eating"), (2, "done")) in graph.edges


def test_operators_on_opaque_solutions_run_once_under_an_infinite_horizon():
    stage = Stage(config=MACHINE)
    stage.cntn.sol = {"count": 1}
    stage.cntn_to_dcsn.comp = stage.dcsn_to_arvl.comp = lambda sol: {"count": sol["count"] + 1}
    with pytest.warns(UserWarning, match="applied once"):
        stage.solve_backward()
    assert stage.arvl.sol == {"count": 3}


def passing(arrival, decision, continuation, **problem):
    """Return a stage with no choice, whose perches have these nodes of `x`."""
    nodes = {"arvl": arrival, "dcsn": decision, "cntn": continuation}
    spaces = {name: {"dimensions": ["x"], "grid": {"x": x}} for name, x in nodes.items()}
    problem = {"reward": "x", "terminal": "10*x", "initial": {"x": 1}} | problem
    return {"stage": {"name": "pass", "math": {"state_space": spaces}}, "problem": problem}


def test_stages_that_share_a_model_keep_their_own_operators():
    model, stages = build_stage(passing([0, 2], [0, 2], [0, 2])), [Stage() for _ in range(3)]
    for stage in stages:
        stage.model = model
    stages[0].cntn_to_dcsn.comp = lambda sol: 1.0
    stages[1].cntn_to_dcsn.comp = lambda sol: 2.0
    for stage, value in zip(stages, [1, 2, 11], strict=True):
        stage.solve_backward()
        assert stage.arvl.sol(x=1) == value
    model.movers["cntn_to_dcsn"].comp = np.exp
    assert [stage.cntn_to_dcsn.comp for stage in stages] == [np.exp] * 3


def test_a_distribution_from_another_grid_keeps_its_mass():
    stage = solved(passing([0, 4], [0, 1, 4], [0, 1, 4], transition={"x": "1"}))
    stage.solve_forward()
    stage.arvl.dist = stage.cntn.dist
    stage.solve_forward()
    assert stage.dcsn.dist.values == pytest.approx([0.75, 0, 0.25])


def test_arrays_on_a_perch_follow_the_order_of_its_grid():
    stage = solved(passing([0, 1, 4], [4, 0, 1], [0, 4]))
    stage.solve_forward()
    assert stage.dcsn.grid.x.tolist() == [4, 0, 1]
    assert stage.dcsn.sol.values == pytest.approx([44, 0, 11])
    assert stage.dcsn.dist.values.tolist() == [0, 0, 1]


def test_nodes_that_coincide_lose_no_mass():
    shock = {"shock_method": "discrete", "values": [2, 1, 2], "probs": [0.3, 0.4, 0.3]}
    config = {"shocks": {"y": shock}, "state_space": perches("y", "y", "y")}
    stage = solved(config | {"problem": {"reward": "y"}})
    stage.arvl.dist = np.array([0.2, 0.3, 0.5])
    stage.solve_forward()
    assert stage.dcsn.sol.values.tolist() == [2, 1, 2]
    assert stage.dcsn.dist.values == pytest.approx([0.3, 0.4, 0.3])


@pytest.mark.parametrize(("horizon", "values"), [(1, [0, 20]), (2, [0, 22])])
def test_continuation_values_are_on_the_continuation_grid(horizon, values):
    stage = solved(passing([0, 4], [0, 4], [0, 2], horizon=horizon))
    assert stage.cntn.sol.values == pytest.approx(values)


def test_mass_where_nothing_is_feasible_is_warned_of():
    keys = {"controls": {"d": {"values": [0, 1]}}, "constraints": ["d + 2 <= x"]}
    stage = solved(passing([0, 4], [0, 4], [0, 4], **keys))
    with pytest.warns(UserWarning, match="75% of the mass is at states whose value is minus inf"):
        stage.solve_forward()


def test_a_link_replaces_a_mapping_only_in_its_periods():
    config = passing([0, 9], [0, 9], [0, 9], transition={"x": "x + 1"})
    link = {"source": "A", "target": "A"}
    problem = {"links": [link | {"periods": [1], "mapping": {"x": 7}}]}
    circuit = initialize_model_Circuit(
        {"horizon": 3, "problem": problem}, {"A": config}, {"inter_period": [link]}
    )
    circuit.solve_backward()
    assert circuit.get_period(0).get_stage("A").arvl.sol(x=2) == pytest.approx(2 + 3 + 7 + 80)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_a_circuit_is_solved_apart_from_the_original(copied):
    model = lifestage.load(EXAMPLES / "work_or_rest", overlay=[{"problem": {"horizon": 2}}])
    original = model.to_circuit()
    twin = copied(original)
    twin.solve_backward()
    values = twin.get_period(0).get_stage("JOB").dcsn.sol.values
    assert values == pytest.approx(np.asarray(model.solve()[0]["JOB"]), rel=1e-12)
    assert original.get_period(0).get_stage("JOB").dcsn.sol is None


def test_an_operator_that_does_not_settle_fails_as_our_solvers_do():
    stage, x = (
        Stage(config=changed(MACHINE, settings={"max_iter": 3, "damping": 0.5})),
        np.arange(6),
    )
    stage.cntn_to_dcsn.comp = lambda sol: 1 + 0.5 * sol(x=x)
    with pytest.warns(UserWarning, match="not converged after max_iter=3"):
        stage.solve_backward()
    # The damped iterates are 0.5 and 0.875.
    assert stage.dcsn.sol == pytest.approx(np.full(6, 1 + 0.5 * 0.875))

    stage = Stage(config=MACHINE)
    stage.cntn_to_dcsn.comp = lambda sol: 1 + 2 * sol(x=x)
    with pytest.raises(ConvergenceError, match="explode"):
        stage.solve_backward()
