"""Every form of regime transition and state law."""

from itertools import product

import jax.numpy as jnp
import numpy as np
import pytest
from regimes_models import (
    build,
    categories,
    discrete,
    end,
    first_values,
    lin,
    panel,
    start,
    to,
    two,
    until,
)

import lifestage as ls
from lifestage import exceptions

Markov = ls.MarkovTransition


@pytest.mark.parametrize(
    ("transition", "expected"),
    [
        (lambda: 2, 100.0),
        (Markov(lambda: jnp.array([0.0, 0.25, 0.75])), 77.5),
        (Markov(lambda: [0, 0.25, 0.75]), 77.5),
        ({"high": Markov(lambda: 0.75), "low": Markov(lambda: 0.25)}, 77.5),
    ],
)
def test_forms_of_regime_transition_count_targets_without_states(transition, expected):
    # Ids follow the class, not the dict.
    regimes = {
        "high": end(lambda: 100.0),
        "start": start(transition=transition),
        "low": end(lambda: 10),
    }
    model = build(regimes, regime_id_class=categories("start", "low", "high"))
    assert first_values(model) == expected
    assert dict(model.regime_names_to_ids) == {"start": 0, "low": 1, "high": 2}


def test_a_target_of_no_probability_adds_nothing_though_its_value_is_minus_infinity():
    regimes = {
        "start": start(transition=lambda: 1),
        "end": end(lambda: 3.0),
        "pit": end(lambda: -np.inf),
    }
    assert first_values(build(regimes)) == 3.0


def test_work_retirement_and_death():
    """Health goes from three levels to two, tenure is dropped, and pension points enter."""
    Id = categories("work", "retired", "dead")
    health_chain = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]])
    to_two = np.array([[0.9, 0.1], [0.4, 0.6], [0.0, 1.0]])
    work = ls.Regime(
        transition=lambda age: jnp.where(age < 61, Id.work, Id.retired),
        active=lambda age: age < 62,
        states={"tenure": lin(0, 3, 4), "health": discrete("poor", "fair", "good")},
        actions={"effort": discrete("low", "high")},
        state_transitions={
            "tenure": lambda tenure, effort: tenure + effort,
            "health": {
                "work": Markov(lambda health: jnp.asarray(health_chain)[health]),
                "retired": Markov(lambda health: jnp.asarray(to_two)[health]),
            },
            "points": lambda tenure, effort: 0.5 * (tenure + effort),
        },
        functions={"utility": lambda tenure, effort, health: tenure - effort * (3 - health)},
    )
    retired = ls.Regime(
        transition=Markov(
            lambda age, health: (lambda p: jnp.array([0, p, 1 - p]))(
                (age < 63) * (0.5 + 0.4 * health)
            )
        ),
        active=lambda age: 62 <= age < 64,
        states={"points": lin(0, 1, 2), "health": discrete("ill", "well")},
        state_transitions={
            "points": ls.fixed_transition("points"),
            "health": ls.fixed_transition("health"),
        },
        functions={"utility": lambda points, health: 2 * points + health},
    )
    regimes = {"work": work, "retired": retired, "dead": end(lambda: -1.0)}
    model = build(regimes, n_periods=5, first_age=60)
    solution = model.solve(params={"discount_factor": 0.9})

    def pensioner(points, health):
        flow, alive = 2 * points + health, 0.5 + 0.4 * health
        return flow + 0.9 * (alive * (flow - 0.9) - (1 - alive))

    def worker(age, health, tenure):
        def future(years):
            if age == 61:
                return sum(p * pensioner(years / 2, h) for h, p in enumerate(to_two[health]))
            return sum(p * worker(61, h, years) for h, p in enumerate(health_chain[health]))

        return max(tenure - e * (3 - health) + 0.9 * future(tenure + e) for e in (0, 1))

    assert [list(active) for active in solution.values()] == [
        *[["work", "dead"]] * 2,
        *[["retired", "dead"]] * 2,
        ["dead"],
    ]
    expected = [[worker(60, health, tenure) for tenure in range(4)] for health in range(3)]
    np.testing.assert_allclose(solution[0]["work"], expected, rtol=1e-13)
    expected = [[pensioner(points, health) for points in (0, 1)] for health in (0, 1)]
    np.testing.assert_allclose(solution[2]["retired"], expected, rtol=1e-13)

    rows = panel(model, {"discount_factor": 0.9}, tenure=[1.0] * 30, health=[2] * 30)
    before, after = rows.query("age == 61"), rows.query("age == 62")
    years = before["tenure"].to_numpy() + (before["effort"] == "high").to_numpy()
    assert after["points"].tolist() == (years / 2).tolist()
    assert after["tenure"].isna().all()
    assert set(after["health"]) <= {"ill", "well"}


def test_cells_for_each_target_and_an_ignored_one():
    laws = {"a": lambda x: x + 1, "b": lambda x, factor: x * factor, "c": lambda x, unneeded: x}
    regimes = {
        "start": start(
            transition=to("a", "b", "c"), states={"x": lin(0, 2, 3)}, state_transitions={"x": laws}
        ),
        "a": end(lambda x: 3 * x, states={"x": lin(0, 10, 2)}),
        "b": end(lambda x: 30 * x, states={"x": ls.IrregSpacedGrid(points=[0, 1, 7])}),
        "c": end(),
    }
    model = build(regimes)
    assert first_values(model, factor=2.0) == pytest.approx([1, 22, 43])
    assert "unneeded" not in str(model.get_params_template())
    assert first_values(model, factor=2.0, unneeded=1.0) == pytest.approx([1, 22, 43])


def test_a_chained_law_reads_the_next_state_toward_its_own_target():
    first = start(
        transition=to("a", "b"),
        states={"x": lin(0, 1, 2)},
        state_transitions={
            "x": {"a": lambda x: x + 1, "b": lambda x: x + 2},
            "y": lambda twice: twice,
        },
        functions={"twice": lambda next_x: 2 * next_x},
    )
    both = {"x": lin(0, 5, 2), "y": lin(0, 9, 2)}
    a, b = end(lambda x, y: y + 0 * x, states=both), end(lambda x, y: 10 * y + 0 * x, states=both)
    # (2 (x + 1) + 20 (x + 2)) / 2
    assert first_values(build({"start": first, "a": a, "b": b})) == pytest.approx([21, 32])


@pytest.mark.parametrize("target_keeps_it", [True, False])
def test_a_law_that_reads_a_markov_draw_is_evaluated_per_outcome(target_keeps_it):
    job = {"job": discrete("no", "yes")}
    first = start(
        states=job,
        state_transitions={
            "job": Markov(lambda job: jnp.array([[0.5, 0.5], [0.1, 0.9]])[job]),
            "cash": lambda next_job: 1.0 + 2 * next_job,
        },
    )
    cash = {"cash": lin(0, 4, 5)}
    last = end(lambda cash: cash**2, states=cash)
    if target_keeps_it:
        last = end(lambda cash, job: cash**2 + 0 * job, states=cash | job)
    assert first_values(two(first, last)) == pytest.approx([0.5 + 4.5, 0.1 + 8.1])


def test_a_law_reads_the_draw_of_a_process_that_the_target_lacks():
    first = start(
        states={"pay": ls.UniformIIDProcess(n_points=3, start=1, stop=3)},
        state_transitions={"cash": lambda next_pay: next_pay},
    )
    model = two(first, end(lambda cash: cash**2, states={"cash": lin(0, 4, 5)}))
    assert first_values(model) == pytest.approx([14 / 3] * 3)
    cash = panel(model, {"discount_factor": 1.0}, pay=[2.0] * 50)["cash"].dropna()
    assert cash.between(1, 3).all()
    assert cash.nunique() == 50


def test_probabilities_may_read_a_certain_next_state():
    first = start(
        states={"x": lin(0, 1, 2)},
        state_transitions={
            "x": lambda x: 0.25 + x / 2,
            "win": Markov(lambda next_x: [1 - next_x, next_x]),
        },
    )
    assert first_values(
        two(first, end(lambda win: win, states={"win": discrete("no", "yes")}))
    ).tolist() == [0.25, 0.75]


def test_an_ar1_uses_the_targets_nodes_and_matrix():
    def process(sigma):
        return {"z": ls.RouwenhorstAR1Process(n_points=3, rho=0.5, sigma=sigma, mu=0.0)}

    # The target holds nothing but a process. Its chain has E[z' | z] = rho z, also between nodes.
    model = two(start(states=process(1.0)), end(lambda z: 7 + z, states=process(3.0)))
    nodes = np.array([-1, 0, 1]) * np.sqrt(2 / 0.75)
    assert first_values(model) == pytest.approx(7 + 0.5 * nodes)


def test_an_ar1_is_entered_by_a_law_between_its_nodes_only():
    process = ls.TauchenAR1Process(n_points=3, gauss_hermite=False, rho=0, sigma=1, mu=0, n_std=2)
    model = two(
        start(state_transitions={"z": lambda at: at}), end(lambda z: z**2, states={"z": process})
    )
    assert first_values(model, at=0.5) == 1.0
    assert first_values(model, at=2.0) == 4.0
    assert panel(model, {"discount_factor": 1.0, "at": 0.5})["z"].tolist()[1] == 0.5
    with pytest.raises(exceptions.InvalidValueFunctionError, match="next_z.*within the nodes"):
        first_values(model, at=2.5)


def test_a_code_out_of_range_is_reported_not_clamped():
    years = {"years": discrete("none", "one", "two")}
    first = start(states=years, state_transitions={"years": lambda years: years + 1})
    with pytest.raises(
        exceptions.InvalidValueFunctionError, match="next_years.*years=3.*out of range"
    ):
        first_values(two(first, end(lambda years: years, states=years)))


@pytest.mark.parametrize("law", [lambda x: x > 0.5, lambda x: jnp.where(x > 0.5, 1.0, 0.0)])
def test_a_discrete_law_may_return_a_bool_or_a_whole_float(law):
    first = start(states={"x": lin(0, 1, 2)}, state_transitions={"x": lambda x: x, "d": law})
    assert first_values(
        two(first, end(lambda d: 5 + d, states={"d": discrete("a", "b")}))
    ).tolist() == [5, 6]


def test_a_fixed_state_may_gain_categories_at_the_end():
    first = start(
        lambda d: d,
        states={"d": discrete("a", "b")},
        state_transitions={"d": ls.fixed_transition("d")},
    )
    assert first_values(
        two(first, end(lambda d: 10 * d, states={"d": discrete("a", "b", "c")}))
    ).tolist() == [0, 11]


def test_a_non_terminal_regime_is_by_default_active_until_the_last_age():
    model = two(start(lambda age: age, transition=until(3)), n_periods=4, first_age=20)
    solution = model.solve(params={"discount_factor": 1.0})
    assert [float(solution[t]["start"]) for t in range(3)] == [63, 43, 22]
    assert list(solution[3]) == ["end"]


def test_reachability_follows_the_declared_targets_and_their_ages():
    regimes = {
        "start": start(transition=lambda age: jnp.where(age < 1, 0, 1), active=lambda age: age < 2),
        "old": start(active=lambda age: age == 2),
        "end": end(),
    }
    reachability = build(regimes, n_periods=4).reachability
    for graph in (reachability.solution, reachability.simulation):
        assert [graph.targets(t, "start") for t in range(4)] == [
            ("end", "start"),
            ("end", "old"),
            (),
            (),
        ]
        assert graph.has_edge(period=2, source="old", target="end")
        assert not graph.has_edge(0, "start", "old")
    with pytest.raises(ValueError, match="Did you mean 'start'"):
        reachability.solution.targets(0, "stat")


def test_the_order_of_declarations_changes_no_value():
    states = {
        "x": lin(0, 2, 3),
        "y": ls.LogSpacedGrid(start=1, stop=4, n_points=2),
        "d": discrete("a", "b"),
        "z": ls.RouwenhorstAR1Process(n_points=4, rho=0.6, sigma=0.3, mu=0.1),
    }
    actions = {"c": lin(0, 1, 3), "e": discrete("a", "b"), "k": lin(0, 1, 2)}

    def solve(flip_states, flip_actions, flip_regimes):
        def ordered(entries, flip):
            return dict(reversed(entries.items())) if flip else entries

        first = start(
            lambda x, y, d, z, c, e, k: jnp.sqrt(c + x) * y - e * (d + z) - k * c,
            transition={
                "start": Markov(lambda age: 0.7 * (age < 1)),
                "end": Markov(lambda age: 1 - 0.7 * (age < 1)),
            },
            states=ordered(states, flip_states),
            actions=ordered(actions, flip_actions),
            state_transitions={
                "x": lambda x, c, z: x - c + 1 + z**2,
                "y": lambda y, k: y + k,
                "d": Markov(lambda e, d: jnp.array([0.2 + 0.5 * e * d, 0.8 - 0.5 * e * d])),
            },
        )
        last = end(
            lambda x, y: x * jnp.log(y), states=ordered({k: states[k] for k in "xy"}, flip_states)
        )
        values = first_values(build(ordered({"start": first, "end": last}, flip_regimes), 3))
        return values.transpose(1, 0, 3, 2) if flip_states else values

    baseline, *others = (solve(*flips) for flips in product([False, True], repeat=3))
    assert baseline.shape == (2, 4, 3, 2)
    for values in others:
        np.testing.assert_allclose(values, baseline, rtol=1e-13)


def test_ties_go_to_the_first_discrete_then_continuous_action_model_level_first():
    # The best choices are those where exactly one of the three is 1.
    first = start(
        lambda c, own, shared: -1.0 * (c + own + shared - 1) ** 2 - 9 * c * (c > 1),
        actions={"c": lin(0, 1, 2), "own": discrete("a", "b")},
    )
    model = two(first, actions={"shared": discrete("a", "b")})
    assert panel(model, {"discount_factor": 1.0}).iloc[0][["shared", "own", "c"]].tolist() == [
        "a",
        "a",
        1.0,
    ]
    barred = first.replace(constraints={"no_c": lambda c: c < 1})
    row = panel(two(barred, actions={"shared": discrete("a", "b")}), {"discount_factor": 1.0}).iloc[
        0
    ]
    assert row[["shared", "own"]].tolist() == ["a", "b"]
