"""The template, the four levels, fixed parameters, and the kinds of value."""

from fractions import Fraction
from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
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
from lifestage.exceptions import GridInitializationError, InvalidNameError, InvalidParamsError
from lifestage.params import MappingLeaf, SequenceLeaf, UserMappingLeaf, UserSequenceLeaf, as_leaf
from lifestage.typing import FloatND


def levels_model(**options):
    """V = k_utility + (10 k_a + 100 k_b) / 2 + 1000 k_end / 2."""

    def utility(k: float):
        return k

    def law(k: FloatND):
        return k

    x = {"x": lin(0, 1, 2)}
    regimes = {
        "start": start(
            utility, transition=to("a", "b"), state_transitions={"x": {"a": law, "b": law}}
        ),
        "a": end(lambda x: 10 * x, states=x),
        "b": end(lambda x, k: 100 * x + 1000 * k, states=x),
    }
    return build(regimes, **options)


def test_the_template():
    model = levels_model()
    cell = {"next_x": {"k": "FloatND"}, "next_regime": {}}
    expected = {
        "start": {
            "utility": {"k": "float"},
            "H": {"discount_factor": "float"},
            "a": cell,
            "b": cell,
        },
        "a": {"utility": {}},
        "b": {"utility": {"k": "no_annotation_found"}},
    }
    model.get_params_template()["start"]["utility"].clear()
    assert model.get_params_template() == expected


def test_the_template_has_grids_processes_constraints_and_taste_shocks():
    first = start(
        lambda x, z, d, zeta, alpha: x + z + d,
        transition=until(1),
        states={
            "x": ls.IrregSpacedGrid(n_points=2),
            "z": ls.NormalIIDProcess(n_points=3, gauss_hermite=True),
        },
        state_transitions={"x": ls.fixed_transition("x")},
        actions={"d": discrete("a", "b")},
        constraints={"limit": lambda x, cap: x < cap},
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )
    assert {
        key: list(names) for key, names in two(first).get_params_template()["start"].items()
    } == {
        "utility": ["alpha", "zeta"],
        "H": ["discount_factor"],
        "limit": ["cap"],
        "next_x": [],
        "next_regime": [],
        "x": ["points"],
        "z": ["mu", "sigma"],
        "taste_shocks": ["scale"],
    }


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({"k": 2}, 1112),
        ({"start": {"k": 2}, "b": {"k": 4}, "a": {}}, 2112),
        ({"start": {"utility": {"k": 1}, "next_x": {"k": 2}}, "b": {"utility": {"k": 0}}}, 111),
        (
            {
                "start": {
                    "utility": {"k": 1},
                    "a": {"next_x": {"k": 2}},
                    "b": {"next_x": {"k": 4}},
                },
                "b": {"k": 0},
            },
            211,
        ),
    ],
)
def test_the_four_levels(params, expected):
    assert first_values(levels_model(), **params) == expected


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"k": 1, "start": {"k": 1}}, InvalidNameError, r"two levels.*\['start'\]\['k'\].*\['k'\]"),
        ({"start": {"k": 1}}, InvalidParamsError, r"'k' is missing for \['b'\]\['utility'\]"),
        ({"k": 1, "discount_factr": 1}, InvalidParamsError, "Did you mean 'discount_factor'"),
        ({"k": 1, "strat": {"q": 1}}, InvalidParamsError, "Did you mean 'start'"),
        ({"k": 1, "start": {"utilty": {"q": 1}}}, InvalidParamsError, "Did you mean 'utility'"),
        (
            {"k": 1, "a": {"discount_factor": 1}},
            InvalidParamsError,
            r"belongs to \['start'\]\['H'\]",
        ),
        ({"k": 1, "start": 3}, InvalidParamsError, "It is a level"),
        ({"k": 1, "utility__k": 3}, InvalidNameError, "'k' belongs to"),
        ({"k": {"q": 1}}, InvalidParamsError, "as_leaf"),
        ({"k": [1, 2]}, InvalidParamsError, r"\[1, 2\].*array"),
        ({"k": "float"}, InvalidParamsError, "'float'.*template"),
        ({"k": None}, InvalidParamsError, r"\['k'\] is None"),
        ({"k": 1j}, InvalidParamsError, "1j"),
        ({"k": np.array(["a"])}, InvalidParamsError, "no real numbers"),
        (
            {"k": as_leaf({"a": ["text"]})},
            InvalidParamsError,
            r"\['k'\].data\['a'\]\[0\] is 'text'",
        ),
        ({"k": 2**31}, ValueError, "overflows int32"),
        ({"k": 2**70}, ValueError, "overflows int32"),
        ({"k": np.array([0, -(2**40)])}, ValueError, "overflows int32"),
    ],
)
def test_bad_params_are_refused_at_every_log_level(params, error, message):
    with pytest.raises(error, match=message):
        levels_model().solve(params={"discount_factor": 1.0, **params}, log_level="off")


def test_all_mistakes_in_params_are_reported_at_once():
    with pytest.raises(InvalidParamsError, match="Found 3 mistakes") as caught:
        levels_model().solve(params={"k": "one", "beta": 0.9})
    assert all(word in str(caught.value) for word in ("'one'", "'beta'", "'discount_factor'"))


def test_a_bare_law_has_no_target_level_but_is_flat_per_target():
    model = two(
        start(state_transitions={"x": lambda n: n}), end(lambda x: x, states={"x": lin(0, 1, 2)})
    )
    with pytest.raises(InvalidParamsError, match=r"belongs to \['start'\]\['next_x'\]"):
        first_values(model, start={"end": {"next_x": {"n": 1}}})
    result = model.simulate(
        params={"n": 3, "discount_factor": 0.5}, initial_conditions={"regime_id": [0]}
    )
    assert result.flat_params == {
        "start": {"end__next_x__n": 3, "H__discount_factor": 0.5},
        "end": {},
    }


def test_a_traced_parameter_cannot_be_fixed():
    with pytest.raises(InvalidParamsError, match="JAX is tracing"):
        jax.grad(lambda k: levels_model(fixed_params={"k": k}))(1.0)


def test_fixed_params_leave_the_template_and_cannot_be_passed_again():
    fixed = {"discount_factor": 1.0, "start": {"next_x": {"k": 2.0}}}
    model = levels_model(fixed_params=fixed)
    fixed["start"]["next_x"]["k"] = 99.0
    assert model.fixed_params["start"]["next_x"] == {"k": 2.0}
    assert model.get_params_template() == {
        "start": {"utility": {"k": "float"}},
        "a": {},
        "b": {"utility": {"k": "no_annotation_found"}},
    }
    assert model.solve(params={"k": 1.0})[0]["start"] == 611
    with pytest.raises(InvalidParamsError, match="discount_factor.*already set"):
        first_values(model, k=1.0)
    with pytest.raises(InvalidParamsError, match=r"fixed_params\['discount'\].*'discount_factor'"):
        levels_model(fixed_params={"discount": 1.0})


def test_python_defaults_apply_unless_the_parameter_is_given():
    def utility(a, b=10.0, shape=jnp.square, n=2):
        return shape(a) + b + sum(range(n))

    model = two(start(utility))
    assert first_values(model, a=3.0) == 20
    assert first_values(model, a=3.0, b=0.0) == 10


def test_any_callable_serves_and_annotations_are_never_checked():
    def scaled(x: int, /, factor: str):
        return x * factor

    class Shifted:
        def __call__(self, first: "NoSuchType", factor: float):  # noqa: F821
            return first + factor

    functions = {"x": lambda: 2.0, "first": partial(scaled, factor=3.0), "second": Shifted()}
    model = two(start(jax.jit(lambda second: second), functions=functions))
    assert first_values(model, factor=100.0) == 106


def test_kinds_of_value():
    def utility(flag, index, share, table, other):
        return jnp.where(flag, table[index] / index, 0.0) + share + other.sum()

    value = first_values(
        two(start(utility)),
        flag=True,
        index=np.int32(3),
        share=Fraction(1, 4),
        table=np.arange(4, dtype=np.int8) ** 0,
        other=jnp.ones((2, 2), dtype=jnp.float32),
    )
    assert value == 1 / 3 + 0.25 + 4


def test_a_solution_keeps_the_parameters_that_it_was_solved_with():
    first = start(lambda d, table: table[d], actions={"d": discrete("a", "b")})
    table = np.array([1.0, 2.0])
    solution = two(first).solve(params={"discount_factor": 1.0, "table": table})
    table[0] = 5.0
    assert solution.value("start") == 2.0


@pytest.mark.parametrize(("mapping", "sequence"), [(as_leaf, as_leaf), (MappingLeaf, SequenceLeaf)])
def test_nested_leaves(mapping, sequence):
    def utility(tax):
        assert isinstance(tax, UserMappingLeaf)
        assert isinstance(tax.data["rates"], UserSequenceLeaf)
        assert list(tax.data) == ["rates", "base", "more"]
        low, high = tax.data["rates"].data
        return tax.data["base"] * (low + high[1]) + tax.data["more"]["a"]

    tax = mapping({"rates": sequence([0.25, np.array([0, 2])]), "base": 4, "more": {"a": 100}})
    assert first_values(two(start(utility)), tax=tax) == 109
    with pytest.raises(TypeError):
        tax.data["base"] = 5


def test_a_target_is_read_on_its_own_runtime_points():
    x = {"x": ls.IrregSpacedGrid(n_points=3)}
    first = start(
        lambda c: c,
        states=x,
        actions={"c": ls.IrregSpacedGrid(n_points=2)},
        state_transitions={"x": lambda x: x},
    )
    regimes = first, end(lambda x: x**2, states=x)
    points = {
        "start": {"x": {"points": np.array([0, 1, 3])}, "c": {"points": [0.0, 100.0]}},
        "end": {"x": {"points": jnp.array([0.0, 2.0, 4.0])}},
    }
    assert first_values(two(*regimes), **points).tolist() == [100, 102, 110]
    assert first_values(two(*regimes, fixed_params=points)).tolist() == [100, 102, 110]
    points["end"]["x"]["points"] = np.array([0.0, 2.0, 1.0])
    with pytest.raises(GridInitializationError, match="'x' in regime 'end'.*rise strictly"):
        first_values(two(*regimes), **points)


def test_a_simulation_draws_with_the_targets_runtime_arguments():
    z = {"z": ls.RouwenhorstAR1Process(n_points=2, sigma=1e-9)}
    model = two(start(states=z), end(lambda z: z, states=z))
    params = {"discount_factor": 1.0, "rho": 0.5, "start": {"mu": 0.0}, "end": {"mu": 3.0}}
    result = model.simulate(params=params, initial_conditions={"regime_id": [0], "z": [6.0]})
    assert result.to_dataframe()["z"].tolist() == pytest.approx([6.0, 3.0 + 0.5 * 6.0], abs=1e-7)
    with pytest.raises(InvalidParamsError, match="'z' in regime 'end'.*rho"):
        model.solve(params=params | {"rho": 1.0})


@pytest.mark.parametrize("scale", [0.0, -1.0, np.nan, np.ones(2)])
def test_the_scale_of_taste_shocks_must_be_a_positive_number(scale):
    first = start(
        lambda d: d, actions={"d": discrete("a", "b")}, taste_shocks=ls.ExtremeValueTasteShocks()
    )
    with pytest.raises(InvalidParamsError, match="scale"):
        first_values(two(first), scale=scale)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_level": "degub"}, "Did you mean 'debug'"),
        ({"backend": "nativ"}, "Did you mean 'native'"),
        ({"max_compilation_workers": 0}, "positive integer"),
        ({"params": [1]}, "must be a dict"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InvalidParamsError, match=message):
        two(start()).solve(**{"params": {"discount_factor": 1.0}, **options})


def series(entries, *levels):
    return pd.Series(entries).rename_axis(list(levels))


def table_model(utility, **slots):
    first = start(
        utility,
        transition=until(2),
        states={"health": discrete("poor", "fine")},
        state_transitions={"health": lambda health: health},
        **slots,
    )
    return two(first, n_periods=3, first_age=60)


WAGES = series(
    {("fine", 61): 40, ("poor", 60): 1, ("poor", 99): -5, ("poor", 61): 30, ("fine", 60): 2},
    "health",
    "age",
)


def passing_on(func):
    return wraps(func)(lambda **kwargs: func(**kwargs))


@pytest.mark.parametrize(
    "utility",
    [
        lambda table, period, health: table[period, health],
        lambda table, period, health: 0 * table.shape[0] + table[health, period],
        lambda table, period, health: (lambda: table[period, health])(),
        passing_on(lambda table, period, health: table[period, health]),
        eval("lambda table, period, health: jnp.maximum(table[period, health], 0)"),
    ],
)
def test_a_series_takes_its_axes_from_the_subscript(utility):
    assert first_values(table_model(utility), table=WAGES).tolist() == [31, 42]


def test_one_series_serves_functions_with_different_subscripts_and_leaves():
    functions = {
        "other": lambda table, health, period: table[health, period],
        "third": lambda box, health, period: box.data["w"][period, health] + box.data["n"][period],
    }
    model = table_model(
        lambda table, health, period, other, third: table[period, health] + other + third,
        functions=functions,
    )
    box = as_leaf({"w": WAGES, "n": pd.Series([100, 200])})
    assert first_values(model, table=WAGES, box=box).tolist() == [393, 426]


def test_a_series_without_a_subscript_is_taken_in_order():
    model = two(start(lambda table: table @ jnp.array([1.0, 10.0])))
    assert first_values(model, table=pd.Series({"z": 1, "a": 2})) == 21


def test_a_missing_cell_is_nan():
    model = table_model(lambda table, health: jnp.isnan(table[health]))
    assert first_values(model, table=series({"fine": 1.0}, "health")).tolist() == [2, 0]


def test_a_derived_categorical_labels_a_series():
    model = table_model(
        lambda table, group: table[group],
        functions={"group": lambda health, age: (health + age) % 2},
        derived_categoricals={"group": discrete("even", "odd")},
    )
    rows = panel(
        model,
        {"discount_factor": 1.0, "table": series({"odd": 7, "even": 3}, "group")},
        ["utility"],
        health=[1],
    )
    assert rows["utility"][:2].tolist() == [7, 3]


def test_a_series_in_a_transition_has_a_last_axis_of_outcomes():
    def law(health, probs_array):
        return probs_array[health]

    first = start(
        transition=ls.MarkovTransition(lambda period, exits: exits[period]),
        states={"health": discrete("poor", "fine")},
        state_transitions={"health": {"old": ls.MarkovTransition(law)}},
    )
    old = end(lambda health: 10.0**health, states={"health": discrete("x", "y", "z")})
    model = build(
        {"start": first, "old": old, "dead": end()},
        regime_id_class=categories("dead", "start", "old"),
    )
    chain = {
        ("z", "poor"): 0,
        ("x", "poor"): 1,
        ("y", "poor"): 0,
        ("y", "fine"): 0.5,
        ("z", "fine"): 0.5,
        ("x", "fine"): 0,
    }
    values = first_values(
        model,
        probs_array=series(chain, "next_health", "health"),
        exits=series({(0, "old"): 0.25, (0, "start"): 0, (0, "dead"): 0.75}, "age", "next_regime"),
    )
    assert values.tolist() == [0.25, 13.75]


def test_a_series_by_fractional_ages():
    model = two(
        start(lambda table, period: table[period], transition=until(2)),
        ages=ls.AgeGrid(start=0, stop=Fraction(1, 6), step="M"),
    )
    assert first_values(model, table=series({1 / 12: 20.0, 0.0: 1.0}, "age")) == 21


def reassigned(table, health):
    health = 1 - health
    return table[health]


BY_HEALTH = series({"poor": 1, "fine": 2}, "health")


@pytest.mark.parametrize(
    ("utility", "table", "message"),
    [
        (
            lambda table, health: table[health],
            WAGES,
            r"levels \['health', 'age'\], but needs \['health'\]",
        ),
        (lambda table, period: table[period], series({0: 1}, "period"), r"needs \['age'\]"),
        (lambda table, period: table[period], series({"60": 1}, "age"), "'60' in the level 'age'"),
        (lambda table, health: table[health], series({"fien": 1}, "health"), "Did you mean 'fine'"),
        (lambda table, health: table[health], series({0: 1, 1: 2}, "health"), "the label 0"),
        (lambda table, health: table[health], series({"fine": "x"}, "health"), "Give it numbers"),
        (
            lambda table, health: table[health],
            pd.concat([BY_HEALTH] * 2),
            "several entries for 'poor'",
        ),
        (lambda table, health, period: table[health] + table[period], BY_HEALTH, "several places"),
        (lambda table, health: table[1 - health], BY_HEALTH, "computed subscript"),
        (lambda table, health: table[:health], BY_HEALTH, "computed subscript"),
        (lambda table, health, a=1: table[health if a else a] + 1, BY_HEALTH, "computed subscript"),
        (reassigned, BY_HEALTH, "computed subscript"),
        (lambda table, age: table[age], series({60: 1}, "age"), "Write `period`"),
    ],
)
def test_a_series_that_does_not_fit(utility, table, message):
    with pytest.raises(ValueError, match=rf"\['table'\].*'utility' of regime 'start'.*{message}"):
        first_values(table_model(utility), table=table)


def test_a_series_in_a_leaf_that_the_model_cannot_label_is_taken_in_order():
    def utility(tax, health):
        return tax.data["rates"][health] + tax.data["floors"][0]

    rates, floors = series({"b": 1, "a": 2}, "bracket"), series({61: 10, 60: 20}, "age")
    tax = as_leaf({"rates": rates, "floors": floors})
    assert first_values(table_model(utility), tax=tax).tolist() == [22, 24]


def test_a_default_keeps_its_place_among_positional_only_arguments():
    def digits(tens=1.0, ones=2.0, /):
        return 10 * tens + ones

    def is_large(tens=1.0, ones=2.0, /):
        return digits(tens, ones) == 15

    first = start(digits, constraints={"large": ls.Condition.from_callable(is_large)})
    assert first_values(two(first), ones=5.0) == 15


def test_runtime_points_may_be_any_sequence_of_numbers():
    model = two(start(lambda a: a, actions={"a": ls.IrregSpacedGrid(n_points=2)}))
    assert first_values(model, points=range(2, 4)) == 3
    assert first_values(model, points=[0, Fraction(1, 4)]) == 0.25
    with pytest.raises(InvalidParamsError, match=r"\['points'\] is .*numbers only"):
        first_values(model, points=[1.0, [3.0, 4.0]])


def test_a_missing_parameter_that_another_regime_declares_is_pointed_out():
    model = two(
        start(lambda hours: hours, actions={"hours": lin(0, 1, 2)}), end(lambda hours: hours)
    )
    with pytest.raises(InvalidParamsError, match="function in 'start', but not in 'end'"):
        first_values(model)
