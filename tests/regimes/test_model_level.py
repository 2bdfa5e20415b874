"""Model-level slots, masks, pruning, the order of axes, and the Model's own members."""

import copy
import importlib
import pickle

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest
from regimes_models import build, discrete, end, first_values, lin, panel, start, to, two, until

import lifestage as ls
from lifestage.params import as_leaf


def test_model_level_slots_merge_and_unneeded_variables_are_pruned():
    model = two(
        start(lambda pleasure: pleasure, transition=until(2)),
        end(constraints={"limit": None}),
        n_periods=3,
        states={"cake": lin(0, 2, 3)},
        actions={"bite": lin(0, 2, 3)},
        state_transitions={"cake": lambda cake, bite: cake - bite},
        functions={"pleasure": lambda bite, taste: taste * jnp.sqrt(bite)},
        constraints={"limit": lambda bite, cake: bite <= cake},
    )
    assert first_values(model, taste=3.0).tolist() == [0, 3, 6]
    assert model.pruned_variables == {"start": frozenset(), "end": {"cake", "bite"}}
    assert list(model.user_regimes["start"].functions) == ["pleasure", "utility", "H"]
    assert list(model.user_regimes["end"].functions) == ["utility"]
    assert not model.user_regimes["end"].states
    # The helper reads a pruned action, which must not turn into a parameter.
    assert model.get_params_template()["end"] == {"utility": {}}


def test_pruning_is_the_least_fixed_point_over_regimes():
    regimes = {
        "start": start(transition=to("middle"), active=lambda age: age == 0),
        "middle": start(active=lambda age: age == 1),
        "end": end(lambda late: late),
    }
    model = build(
        regimes,
        n_periods=3,
        states={"late": lin(0, 1, 2), "feeder": lin(0, 2, 2), "loop": lin(0, 1, 2)},
        state_transitions={
            "late": lambda late, feeder: late + feeder,
            "feeder": ls.fixed_transition("feeder"),
            "loop": lambda loop, rate: loop * rate,
        },
    )
    assert model.pruned_variables == {
        "start": {"loop"},
        "middle": {"loop"},
        "end": {"feeder", "loop"},
    }
    assert list(model.user_regimes["start"].state_transitions) == ["late", "feeder"]
    assert first_values(model).tolist() == [[0, 4], [1, 5]]


def test_the_law_of_a_pruned_state_still_feeds_a_target():
    model = two(
        start(),
        end(lambda x, iid, ar: x + iid + ar),
        states={
            "x": lin(0, 9, 2),
            "iid": ls.UniformIIDProcess(n_points=2, start=0, stop=20),
            "ar": ls.RouwenhorstAR1Process(n_points=2, rho=0.6, sigma=0.8, mu=0),
        },
        state_transitions={"x": lambda: 3},
    )
    assert model.pruned_variables["start"] == {"x", "iid"}
    assert first_values(model) == pytest.approx([13 - 0.6, 13 + 0.6])


def test_a_variable_that_only_the_simulation_reads_is_kept():
    model = two(
        start(ls.Phased(solve=lambda: 0.0, simulate=lambda x: x)),
        states={"x": lin(0, 1, 2)},
        state_transitions={"x": ls.fixed_transition("x")},
    )
    assert model.pruned_variables == {"start": frozenset(), "end": {"x"}}


def test_masking_a_state_drops_its_law():
    model = two(
        start(lambda x: x, states={"x": None}),
        end(states={"x": None}),
        states={"x": lin(0, 1, 2)},
        state_transitions={"x": ls.fixed_transition("x")},
    )
    assert not model.user_regimes["start"].state_transitions
    assert first_values(model, x=4.0) == 4.0


def test_batch_size_and_distributed_order_the_axes_and_change_no_value():
    def solve(batched):
        def size(n):
            return {"batch_size": n * batched}

        own = {
            "x": lin(0, 1, 2),
            "y": lin(0, 2, 3, **size(2)),
            "z": ls.UniformIIDProcess(n_points=4, start=0, stop=3, **size(3)),
            "d": discrete(*"abcde", **size(1)),
        }
        shared = {"e": discrete(*"abcdef"), "f": discrete(*"abcdefg", distributed=batched)}
        laws = {name: ls.fixed_transition(name) for name in "xydef"}
        first = start(
            lambda x, y, z, d, e, f: x + 1e1 * y + 1e2 * z + 1e3 * d + 1e4 * e + 1e5 * f,
            states=own,
            state_transitions=laws,
        )
        return first_values(two(first, states=shared))

    plain, reordered = solve(False), solve(True)
    assert plain.shape == (6, 7, 4, 5, 2, 3)
    assert plain[5, 6, 3, 4, 1, 2] == 654321
    np.testing.assert_array_equal(reordered, np.einsum("efzdxy->fdzeyx", plain))


def test_a_regime_is_frozen_and_keeps_its_own_copy():
    states, cells = {"x": lin(0, 1, 2)}, {"end": lambda x: x}
    regime = start(states=states, state_transitions={"x": cells})
    states.clear()
    cells.clear()
    assert list(regime.states) == ["x"]
    assert list(regime.state_transitions["x"]) == ["end"]
    with pytest.raises(TypeError):
        regime.states["y"] = lin(0, 1, 2)
    with pytest.raises(AttributeError):
        regime.description = "changed"
    assert regime.replace(description="new").description == "new"
    assert (regime.terminal, regime.stochastic_regime_transition) == (False, True)
    assert (end().terminal, start(transition=until(1)).stochastic_regime_transition) == (
        True,
        False,
    )


def test_get_all_functions_picks_a_phase():
    plan, real, guess, law = (lambda: 0), (lambda: 1), (lambda: 2), (lambda: 3)
    regime = start(
        ls.Phased(solve=plan, simulate=real),
        states={"p": ls.Phased(solve=guess, simulate=lin(0, 1, 2))},
        state_transitions={"p": law, "x": {"end": law}},
        constraints={"limit": law},
    )
    common = {
        "limit": law,
        "next_p": law,
        "next_x__end": law,
        "next_regime__end": regime.transition["end"],
    }
    assert regime.get_all_functions() == {"utility": plan, "p": guess, **common}
    assert regime.get_all_functions(phase="simulate") == {"utility": real, **common}


def rich_model(**options):
    first = start(
        lambda c, d, z, weights: weights.data["c"] * jnp.log(c) + d * z,
        transition=until(2),
        states={
            "m": ls.IrregSpacedGrid(n_points=3),
            "z": ls.RouwenhorstAR1Process(n_points=2, mu=0, sigma=1),
        },
        actions={"c": lin(1, 2, 2), "d": discrete("no", "yes")},
        state_transitions={
            "m": ls.Phased(solve={"start": lambda m, c: m - c + 1}, simulate=lambda m: m)
        },
        constraints={"limit": ls.ref("c") <= ls.ref("m")},
        description="Saves a little.",
    )
    return two(first, n_periods=3, fixed_params={"weights": as_leaf({"c": 2.0})}, **options)


RICH = {"discount_factor": 0.9, "rho": 0.5, "points": [1.0, 2.0, 3.0]}


def test_a_model_survives_deepcopy_and_cloudpickle_after_a_solve():
    model = rich_model()
    expected = first_values(model, **RICH)
    for twin in (copy.deepcopy(model), pickle.loads(cloudpickle.dumps(model))):
        np.testing.assert_array_equal(first_values(twin, **RICH), expected)
        assert twin.get_params_template() == model.get_params_template()


def test_enable_jit_false_is_the_reference_back_end_unless_a_call_says_otherwise():
    plain = rich_model(enable_jit=False)
    assert "reference" in str(plain.explain(params=RICH))
    assert "reference" not in str(plain.explain(params=RICH, backend="native"))
    np.testing.assert_allclose(
        first_values(plain, **RICH), first_values(rich_model(), **RICH), rtol=1e-13
    )


def test_explain_guesses_the_shapes_of_parameters():
    assert str(rich_model().explain()) == str(rich_model().explain(params=RICH))
    first = start(
        lambda d, period, table: table[period, d],
        states={"d": discrete("a", "b")},
        state_transitions={"d": ls.MarkovTransition(lambda d, probs_array: probs_array[d])},
    )
    model = two(first, end(lambda d: d, states=first.states))
    params = {"discount_factor": 0.9, "table": np.ones((2, 2)), "probs_array": np.eye(2)}
    assert str(model.explain(backend="native")) == str(
        model.explain(params=params, backend="native")
    )


def test_describe_lists_regimes_grids_and_missing_parameters():
    lines = [" ".join(line.split()) for line in rich_model().describe().splitlines()]
    for expected in (
        "Regime 'start': active at ages 0, 1; leads to start, end",
        "Saves a little.",
        "States (6 grid points):",
        "m IrregSpacedGrid(n_points=3)",
        "d 2 categories: ('no', 'yes')",
        "Constraints: limit",
        "discount_factor start.H",
        "rho start.z",
        "Fixed parameters: start.utility.weights",
    ):
        assert expected in lines


def test_grid_search_leaves_no_simulation_policy():
    values, policies = two(start(lambda: 2.0)).solve(
        params={"discount_factor": 1.0}, return_simulation_policy=True
    )
    assert values[0]["start"] == 2.0
    assert policies == {0: {}, 1: {}}


def test_each_function_is_traced_once_for_all_periods_targets_and_parameters():
    traced = []

    def counted(name, value):
        traced.append(name)
        return value

    states = {"x": lin(0, 1, 2)}
    first = start(
        lambda x, age, a: counted("utility", a * x * age),
        transition=ls.MarkovTransition(lambda age: counted("exit", jnp.array([age < 3, age >= 3]))),
        states=states,
        state_transitions={"x": lambda x: counted("law", x)},
    )
    model = two(first, end(lambda x: x, states=states), n_periods=5)
    assert not traced
    for a in (1.0, 2.0):
        solution = model.solve(params={"discount_factor": 1.0, "a": a}, backend="native")
        assert solution[0]["start"].tolist() == [0, 6 * a + 1]
    assert sorted(traced) == ["exit", "law", "utility"]


def test_functions_and_constraints_are_columns_of_a_panel():
    first = start(
        lambda x, age: x + age,
        states={"x": lin(0, 1, 2)},
        state_transitions={"x": lambda x: x + 1},
        functions={"age": lambda period: 18 + period, "gain": lambda next_x, x: next_x - x},
        constraints={"small": lambda x: x < 5},
    )
    row = panel(two(first), {"discount_factor": 1.0}, ["utility", "gain", "small"], x=[0.5]).iloc[0]
    assert row[["utility", "gain", "small"]].tolist() == [18.5, 1.0, True]


@pytest.mark.parametrize(
    ("module", "names"),
    {
        "model": "Model",
        "regime": "Regime MarkovTransition",
        "phased": "Phased",
        "transition": "MarkovTransition fixed_transition AgeSpecializedFunction AgeSpecializedGrid",
        "taste_shocks": "ExtremeValueTasteShocks",
        "koopmans_aggregation": "KoopmansAggregator LinearAggregator CESAggregator",
        "certainty_equivalent": (
            "CertaintyEquivalent LinearExpectation PowerMean QuasiArithmeticMean"
        ),
        "condition": "Condition ref implies",
        "solvers": "GridSearch",
    }.items(),
)
def test_submodules_hold_the_top_level_objects(module, names):
    for name in names.split():
        assert getattr(importlib.import_module(f"lifestage.{module}"), name) is getattr(ls, name)


def test_an_older_spelling_can_take_over_a_call(monkeypatch):
    class Named(ls.Regime):
        def __init__(self, name):
            super().__init__(transition=None, description=name)

    def spelling(cls, args, kwargs):
        return Named if cls is ls.Regime and "name" in kwargs else None

    monkeypatch.setattr("lifestage.regimes.regime.SPELLINGS", [spelling])
    assert ls.Regime(name="old").description == "old"
    assert type(end()) is ls.Regime
