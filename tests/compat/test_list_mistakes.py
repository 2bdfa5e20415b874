import math

import jax.numpy as jnp
import numpy as np
import pytest
from older_models import (
    FUNCTIONS,
    PARAMS,
    RETIREMENT,
    WHOLE,
    WORK,
    Frailty,
    Health,
    first_values,
    handover,
    retire,
    single,
)

import lifestage as ls
from lifestage import DiscreteGrid, Model, Regime
from lifestage import exceptions as errors
from lifestage.params import as_leaf

CURRENT = Regime(transition=None, functions={"utility": lambda: 0.0})
AGES = ls.AgeGrid(start=0, stop=4, step="Y")
START = {"wealth": [2.0]}
FOREIGN = ("respelled", "state_transitions", "next_regime", "regime_id", "at age", "'H'")


def no_states():
    return {}


def fails(kind, words, call, *args, **kwargs):
    """Check the error, and that it has no word of the translation."""
    with pytest.raises(kind, match=words) as caught:
        call(*args, **kwargs)
    assert [word for word in FOREIGN if word in str(caught.value)] == []
    return caught.value


@pytest.fixture(scope="module")
def model():
    return Model(regimes=[WORK, RETIREMENT])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"active": range(2, 2)}, r"empty range\(2, 2\)"),
        ({"active": range(0, 4, 2)}, "steps of 1"),
        ({"active": range(-1, 3)}, "from 0"),
        ({"active": lambda age: True}, "must be a range"),
        ({"name": None}, "`name` must be a string"),
        ({"transition": None}, "`transition` belongs to another spelling"),
        ({"constraints": {}}, "`constraints` belongs to another spelling"),
        ({"state": {}}, "Did you mean 'states'"),
        ({"states": {"health": Health}}, r"Wrap the class in DiscreteGrid"),
        ({"actions": [WHOLE]}, "`actions` must be a dict"),
        ({"functions": {"utility": 1.0}}, "must be a function, not 1.0"),
        ({"regime_transitions": {"retirement": None}}, "must be a function, not None"),
    ],
)
def test_malformed_regimes(changes, words):
    fails(errors.RegimeInitializationError, words, WORK.replace, **changes)


def test_a_range_or_a_name_alone_selects_the_spelling():
    for arguments in ({"active": range(3)}, {"name": "work"}):
        fails(
            errors.RegimeInitializationError,
            "cannot be mixed",
            Regime,
            transition=None,
            **arguments,
        )


@pytest.mark.parametrize(
    ("work", "retirement", "words"),
    [
        ({"active": range(2)}, {}, "gap before regime 'retirement'.* period 2"),
        ({"active": range(2, 3)}, {}, "gap before regime 'work'.* periods 0 to 1"),
        ({"active": range(4)}, {}, "'work' and 'retirement' overlap.* period 3"),
        ({"active": range(9)}, {}, "overlap.* periods 3 to 4"),
        ({"regime_transitions": {}}, {}, "'retirement' follows 'work' in period 3, but no"),
        ({"regime_transitions": {"retirment": retire}}, {}, "unknown regime 'retirment'. Did"),
        ({}, {"regime_transitions": {"work": retire}}, "cycle: 'work' to 'retirement' to 'work'"),
        ({}, {"regime_transitions": {"retirement": retire}}, "cycle"),
        ({}, {"name": "work"}, "'work' is a duplicate"),
        ({"functions": {"utility": lambda: 0}}, {}, "'wealth' has no law. Add 'next_wealth'"),
        ({}, {"functions": {"next_wealth": lambda: 1}}, "has no 'utility'"),
        (
            {"functions": FUNCTIONS | {"income": lambda next_wealth: 0}},
            {},
            "cycle: .*'income' takes 'next_wealth'",
        ),
    ],
)
def test_regimes_that_do_not_fit(work, retirement, words):
    regimes = [WORK.replace(**work), RETIREMENT.replace(**retirement)]
    fails(errors.ModelInitializationError, words, Model, regimes=regimes)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"regimes": []}, "is empty"),
        ({"regimes": [WORK, "retirement"]}, r"`regimes\[1\]` must be a Regime"),
        ({"regimes": [WORK, CURRENT]}, "cannot be mixed"),
        ({"regimes": [CURRENT]}, "cannot be mixed"),
        ({"regimes": {"work": WORK, "dead": CURRENT}, "ages": AGES}, "pass a list"),
        ({"regimes": [WORK, RETIREMENT], "ages": AGES}, "`ages` belongs to another"),
        ({"regimes": [WORK, RETIREMENT], "n_periods": 5}, "`n_periods` belongs to another"),
        ({"regimes": {"dead": CURRENT}, "n_periods": 5}, "`regimes` belongs to another"),
    ],
)
def test_mixed_spellings(arguments, words):
    with pytest.raises(errors.ModelInitializationError, match=words):
        Model(**arguments)


@pytest.mark.parametrize("n_periods", [0, 2.0, True])
def test_a_bad_number_of_periods(n_periods):
    with pytest.warns(DeprecationWarning, match="deprecated"):
        fails(errors.ModelInitializationError, "positive integer", Model, n_periods=n_periods)


@pytest.mark.parametrize(
    ("mapping", "words"),
    [
        (lambda x: {"x": x, "y": x, "z": x}, "returns 'z', but the states of 'old' are 'x' and"),
        (lambda x, table, k: {"z": table[k, k] * x}, "returns 'z'"),
        (lambda x: x, "returns a bare value"),
        (lambda x: None, "returns None"),
        (lambda x: {"x": x, "next_x": x, "y": x}, "returns a state twice"),
        (lambda x: {"x": x}, "does not return the state 'y' of 'old'"),
        (lambda next_x: {"x": next_x, "y": 0}, "takes 'next_x', but `functions` has no such law"),
    ],
)
def test_mappings_are_checked_at_build(mapping, words):
    words = rf"In regime 'young', regime_transitions\['old'\] {words}"
    fails(errors.ModelInitializationError, words, handover, mapping, after={"x": WHOLE, "y": WHOLE})


@pytest.mark.parametrize(
    ("mapping", "words"),
    [
        (lambda rule: {"z": rule.data[0]}, "returns 'z'"),
        (lambda rule: {"x": rule.data[0]}, "does not return the state 'y'"),
    ],
)
def test_a_mapping_that_needs_its_parameters_is_checked_at_the_first_solve(mapping, words):
    model = handover(mapping, after={"x": WHOLE, "y": WHOLE})
    fails(errors.ModelInitializationError, words, first_values, model, rule=as_leaf([1.0]))


def test_a_mapping_that_no_solve_would_check_is_refused():
    words = "cannot be evaluated"
    fails(errors.ModelInitializationError, words, handover, lambda x: int(x), after={})


def test_codes_do_not_change_their_meaning_unnoticed():
    grids = {"before": {"x": DiscreteGrid(Health)}, "after": {"x": DiscreteGrid(Frailty)}}
    laws = {"next_x": lambda x: x}
    fails(
        errors.ModelInitializationError,
        "categories differ",
        handover,
        no_states,
        laws=laws,
        **grids,
    )
    model = handover(lambda x: x, laws=laws, **grids)
    words = r"The entry 'x' of regime_transitions\['old'\] gives x=2 in 'old'"
    fails(errors.InvalidValueFunctionError, words, first_values, model)
    values = {1: np.zeros(2)}
    fails(errors.InvalidValueFunctionError, words, model.simulate, {"beta": 1}, {"x": [2]}, values)


def test_a_mapping_cannot_set_a_random_state():
    grid = {"x": DiscreteGrid(Frailty)}
    laws = {"next_x": ls.MarkovTransition(lambda: jnp.array([0.5, 0.5]))}
    arguments = {"laws": laws, "before": grid, "after": grid}
    fails(errors.ModelInitializationError, "drawn at random", handover, lambda x: x, **arguments)


def test_a_process_takes_no_law():
    states = {"x": ls.UniformIIDProcess(n_points=2, start=0, stop=1)}
    arguments = {"laws": {"next_x": lambda x: x}, "before": states, "after": states}
    fails(errors.ModelInitializationError, "Remove 'next_x'", handover, no_states, **arguments)


@pytest.mark.parametrize(
    ("mapping", "law", "words"),
    [
        (lambda x: max(0, x), lambda x: x, r"regime_transitions\['old'\] cannot be comp"),
        (lambda x: jnp.array([x, x]), lambda x: x, r"entry 'x' of regime_tr.* shape \(2,\)"),
        (no_states, lambda x: max(x, 0), "'next_x' cannot be compiled at .*test_list_mistakes"),
        (no_states, lambda x: jnp.array([x, x]), "the law 'next_x' returns an array"),
    ],
)
def test_untraceable_code_is_named_as_it_was_declared(mapping, law, words):
    model = handover(mapping, laws={"next_x": law})
    fails(errors.FunctionDispatchError, words, first_values, model)


def test_nan_is_traced_to_the_users_function():
    functions = {
        "utility": lambda x: x,
        "age": lambda _period: 18 + _period,
        "next_x": lambda x, age: jnp.sqrt(x - age),
    }
    model = single(states={"x": WHOLE}, functions=functions)
    words = r"in period 0, x=0. The function 'next_x' returns NaN for \(x=0, age=18\)"
    error = fails(errors.InvalidValueFunctionError, words, first_values, model)
    assert error.diagnostics["function"] == "next_x"
    assert error.partial_solution[1].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("changes", "kind", "words"),
    [
        ({"beta": {}}, errors.InvalidParamsError, r"^The discount factor is missing.*\['beta'\]"),
        ({"income": {}}, errors.InvalidParamsError, r"missing.* params\['income'\]\['wage'\]"),
        ({"income": {"wage": math.nan}}, errors.InvalidParamsError, "'wage' .* is still NaN"),
        ({"income": {"wages": 1}}, errors.InvalidParamsError, "unknown. Did you mean 'wage'"),
        ({"utility": {"wage": 1}}, errors.InvalidParamsError, "'wage' belongs to 'income'"),
        ({"income": {"wage": "3"}}, errors.InvalidParamsError, r"^params\['income'\]\['wage'\] is"),
        ({"income": {"wage": {"a": 1}}}, errors.InvalidParamsError, "as_leaf"),
        ({"beta": "high"}, errors.InvalidParamsError, r"^params\['beta'\] is 'high'"),
        ({"wage": 1.0}, errors.InvalidNameError, "'wage' of 'income' is given twice"),
        ({"discount_factor": 0.9}, errors.InvalidNameError, "discount factor is given twice"),
    ],
)
def test_bad_parameters(model, changes, kind, words):
    fails(kind, words, model.solve, PARAMS | changes)


@pytest.mark.parametrize(
    ("states", "words"),
    [
        ({}, "lacks the state 'wealth'"),
        (START | {"age": [0]}, "has 'age', which is no state"),
        ({"wealth": 2.0}, "one entry per subject"),
        ([2.0], "must be a dict"),
        ({"wealth": []}, "empty"),
        ({"wealth": [0.1]}, "no feasible action for subject 0 in regime 'work' in period 0"),
    ],
)
def test_bad_initial_states(model, states, words):
    fails(errors.InvalidInitialConditionsError, words, model.solve_and_simulate, PARAMS, states)


def test_bad_arguments_of_simulate(model):
    values = model.solve(PARAMS)
    for given, words in [
        ({0: values[0]}, "lacks the values of regime 'work' in period 1"),
        (values | {5: values[4]}, "periods 0 to 4"),
        ({0: {"work": values[0]}}, "to arrays"),
        (list(values.values()), "must map each period"),
    ]:
        fails(errors.InvalidSimulationInputError, words, model.simulate, PARAMS, START, given)
    arguments = model.simulate, PARAMS, START, values
    words = "Did you mean 'income'"
    fails(errors.InvalidAdditionalTargetsError, words, *arguments, additional_targets=["incom"])
    fails(errors.InvalidParamsError, "debug_mode", *arguments, debug_mode="off")


def test_a_misspelt_constraint_draws_a_warning(caplog):
    functions = {"utility": lambda c: c, "budget_constraints": lambda c: c <= 1}
    single(actions={"c": WHOLE}, functions=functions)
    assert "'budget_constraints' constrains nothing" in caplog.text


def test_a_short_table_is_named_in_the_users_spelling(caplog):
    functions = {"utility": lambda x: x, "next_x": lambda _period, pay: pay[_period]}
    first_values(single(3, states={"x": WHOLE}, functions=functions), pay=jnp.ones(1))
    assert "'pay' of the function 'next_x' is subscripted by '_period'" in caplog.text


def test_a_missing_stand_in_is_pointed_out():
    model = Model(regimes=[WORK, RETIREMENT.replace(functions=FUNCTIONS)])
    fails(errors.InvalidParamsError, "in 'work', but not in 'retirement'", model.solve, PARAMS)
