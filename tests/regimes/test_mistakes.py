"""Each mistake in a model gets the fitting class, and a message that names the culprit."""

import logging
import math
import pickle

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
    start,
    to,
    two,
    until,
)

import lifestage as ls
from lifestage.exceptions import (
    FunctionDispatchError,
    InvalidNameError,
    InvalidRegimeTransitionProbabilitiesError,
    InvalidStateTransitionProbabilitiesError,
    InvalidValueFunctionError,
    ModelInitializationError,
    RegimeInitializationError,
)

Markov, Phased, fixed = ls.MarkovTransition, ls.Phased, ls.fixed_transition
X, D = lin(0, 1, 2), discrete("a", "b")
IID = ls.UniformIIDProcess(n_points=2, start=0, stop=1)
AR1 = ls.RouwenhorstAR1Process(n_points=2, rho=0.5, sigma=1, mu=0)
COIN = Markov(lambda: jnp.array([0.5, 0.5]))
SHOCKS = ls.ExtremeValueTasteShocks()


def f(x):
    return x


def by_age(make):
    return ls.AgeSpecializedFunction(make, lambda age: age)


def with_x(grid=X, law=f, utility=f, **slots):
    laws = {"x": law} if law else {}
    laws |= slots.pop("state_transitions", {})
    return start(
        utility, states={"x": grid, **slots.pop("states", {})}, state_transitions=laws, **slots
    )


def needs_x(grid=X):
    return end(f, states={"x": grid})


CARRIED = Phased(solve=f, simulate=X)


@pytest.mark.parametrize(
    ("slots", "message"),
    [
        ({"states": [X]}, "`states` must be a dict"),
        ({"states": {1: X}}, "keys of `states`"),
        ({"states": {"x": 3}}, r"states\['x'\].*grid.*not 3"),
        ({"states": {"x": categories("a")}}, "Wrap the class in DiscreteGrid"),
        ({"actions": {"a": IID}}, r"actions\['a'\].*only a state"),
        ({"functions": {"g": 2.0}}, r"functions\['g'\].*not 2.0"),
        ({"constraints": {"g": ls.ref("x")}}, r"constraints\['g'\].*must be a function"),
        ({"derived_categoricals": {"g": X}}, "must be a DiscreteGrid"),
        ({"state_transitions": {"x": 1}}, r"state_transitions\['x'\].*not 1"),
        ({"state_transitions": {"x": by_age(f)}}, r"state_transitions\['x'\].*must be a function"),
        ({"transition": "end"}, "`transition`.*'end'"),
        ({"active": 3}, "`active` must be a function"),
        ({"solver": "grid"}, "`solver`"),
        ({"taste_shocks": True}, "`taste_shocks`"),
        ({"koopmans_aggregator": ls.CESAggregator}, "`koopmans_aggregator`"),
        ({"certainty_equivalent": f}, "`certainty_equivalent`"),
        ({"states": {"a__b": X}}, "'a__b'.*'__'"),
        ({"functions": {"next_x": f}}, r"'next_x'.*state_transitions=\{'x'"),
        ({"transition": {}}, "transition=None"),
        ({"transition": {"end": f}}, "'end'.*MarkovTransition"),
        ({"state_transitions": {"x": {"a": f, "b": COIN}}}, "mixes stochastic"),
        ({"state_transitions": {"x": fixed("y")}}, r"Write fixed_transition\('x'\)"),
        ({"constraints": {"g": Phased(solve=f, simulate=f)}}, "cannot be Phased"),
        ({"actions": {"g": Phased(solve=X, simulate=X)}}, "cannot be Phased"),
        ({"derived_categoricals": {"g": Phased(solve=D, simulate=D)}}, "cannot be Phased"),
        ({"active": Phased(solve=f, simulate=f)}, "`active`"),
        ({"functions": {"g": Phased(solve=f, simulate=None)}}, "not None"),
        ({"state_transitions": {"x": Phased(solve=f, simulate=None)}}, "not None"),
        (
            {"state_transitions": {"x": {"end": Phased(solve=f, simulate=f)}}},
            "Phased inside a dict",
        ),
        ({"transition": Phased(solve=f, simulate=None)}, "It is None"),
        ({"transition": Phased(solve=f, simulate=COIN)}, "same form"),
        ({"transition": Phased(solve=to("a"), simulate=to("b"))}, "same form"),
        ({"states": {"p": Phased(solve=X, simulate=X)}}, "solve=function, simulate=grid"),
        ({"states": {"p": Phased(solve=f, simulate=IID)}}, "cannot be a process"),
        (
            {"states": {"p": Phased(solve=f, simulate=lin(0, 1, 2, batch_size=1))}},
            "no axis to batch",
        ),
        ({"states": {"p": CARRIED}, "transition": None}, "'p' is carried.*terminal"),
        ({"states": {"p": CARRIED}, "functions": {"p": f}}, "'p' is named like a function"),
        ({"states": {"p": CARRIED}, "state_transitions": {"p": COIN}}, "plain deterministic"),
        ({"functions": {"g": by_age(f)}, "transition": None}, "'g' is an AgeSpecializedFunction"),
    ],
)
def test_a_regime_checks_its_form(slots, message):
    with pytest.raises(RegimeInitializationError, match=message):
        start(**slots)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Phased(solve=Phased(solve=f, simulate=f), simulate=f), "nested"),
        (lambda: Markov([0.5, 0.5]), r"not \[0.5, 0.5\]"),
        (lambda: fixed(3), "not 3"),
        (lambda: ls.AgeSpecializedGrid(X, f), "`build`"),
        (lambda: ls.QuasiArithmeticMean(f, f), "`value`"),
        (lambda: end().replace(state={}), "Did you mean 'states'"),
    ],
)
def test_the_wrappers_check_their_form(make, message):
    with pytest.raises(RegimeInitializationError, match=message):
        make()


def aged_grid(make):
    return with_x(ls.AgeSpecializedGrid(make, lambda age: age), transition=until(2))


INCOMPLETE = {
    "'start', `active` fails at age 0": lambda: two(start(active=lambda: True)),
    "`active` fails at age 0: it returns None": lambda: two(start(active=lambda age: None)),
    "'start', `functions` has no 'utility'.*'utilty'": lambda: two(
        ls.Regime(transition=to("end"), functions={"utilty": f})
    ),
    "'start', the state 'x' has no law": lambda: two(with_x(law=None)),
    "'x' is a process": lambda: two(with_x(IID)),
    "'end', `state_transitions` has 'x'": lambda: two(
        start(), end(f, states={"x": X}, state_transitions={"x": f})
    ),
    r"fixed_transition\('x'\) has no state": lambda: two(
        start(state_transitions={"x": fixed("x")}), needs_x()
    ),
    "law for 'xx', but no regime.*'x'": lambda: two(with_x(state_transitions={"xx": f})),
    "'x' is in both `states` and `actions`": lambda: two(with_x(actions={"x": X})),
    "'p' is in both `states` and `actions`": lambda: two(
        with_x(states={"p": CARRIED}, state_transitions={"p": f}, actions={"p": X})
    ),
    "'p' is in both `states` and `constraints`": lambda: two(
        with_x(states={"p": CARRIED}, state_transitions={"p": f}, constraints={"p": f})
    ),
    r"`active` fails at age 0: it returns range\(0, 1\)": lambda: two(
        start(active=lambda age: range(1))
    ),
    "'x' is in both `states` and `functions`": lambda: two(with_x(functions={"x": lambda: 1})),
    "action 'x' has distributed": lambda: two(
        start(f, actions={"x": discrete("a", distributed=True)})
    ),
    r"computes g\[x\].*Drop": lambda: two(with_x(D, utility=lambda g, x: g[x], functions={"g": f})),
    "cycle: 'g' takes 'h' takes 'g'": lambda: two(
        start(lambda g: g, functions={"g": lambda h: h, "h": lambda g: g})
    ),
    "cycle: 'next_x' takes 'next_x'": lambda: two(with_x(law=lambda next_x: next_x)),
    "transition reads 'g', an AgeSpecializedFunction": lambda: two(
        start(transition=lambda g: g, functions={"g": by_age(lambda age: lambda: 1)})
    ),
    "`build` of 'g' must return a function, not 0": lambda: two(start(functions={"g": by_age(f)})),
    "not hashable": lambda: two(
        start(functions={"g": ls.AgeSpecializedFunction(f, lambda age: [age])})
    ),
    "'x' gives .*n_points=3.* at age 1.*same class and size": lambda: two(
        aged_grid(lambda age: lin(0, 1, 2 + age)), n_periods=3
    ),
    "'x' gives .*continuous grid": lambda: two(aged_grid(lambda age: D), n_periods=3),
    "'end', the state 'p' is carried": lambda: two(
        start(), end(lambda p: p), states={"p": CARRIED}, state_transitions={"p": f}
    ),
    r"both `functions\['H'\]` and a `koopmans_aggregator`": lambda: two(
        start(functions={"H": f}), koopmans_aggregator=f
    ),
    "`certainty_equivalent` is set in 'end'": lambda: two(
        start(), end(certainty_equivalent=ls.PowerMean())
    ),
    "`taste_shocks` cannot go with.*PowerMean": lambda: two(
        start(f, actions={"x": D}, taste_shocks=SHOCKS), certainty_equivalent=ls.PowerMean()
    ),
}

MISFITS = {
    "`regimes` must be a dict": lambda: ls.Model(
        regimes="start", ages=ls.AgeGrid(0, 1, "Y"), regime_id_class=categories("a")
    ),
    r"`regimes\['end'\]` must be a Regime": lambda: two(start(), "dead"),
    "`ages` must be an AgeGrid": lambda: two(start(), ages=range(3)),
    "`regime_id_class`.*dataclass": lambda: two(start(), regime_id_class=int),
    r"In the model, `states\['x'\]` must be a grid": lambda: two(start(), states={"x": 1}),
    "at least 2 periods": lambda: two(start(), n_periods=1),
    "No regime is terminal": lambda: build({"end": start()}),
    "no non-terminal regime": lambda: build({"end": end()}),
    "fields of `regime_id_class`.*Did you mean 'ende'": lambda: two(
        start(), regime_id_class=categories("start", "ende")
    ),
    "'a__b' has '__'": lambda: build({"a__b": start(), "end": end()}),
    "state 'x' is never used": lambda: two(with_x(law=fixed("x"), utility=lambda: 0)),
    "action 'hours' is never used.*'huors'": lambda: two(
        start(lambda huors: huors, actions={"hours": X})
    ),
    "'end', the state 'z' is never used": lambda: two(start(), end(states={"z": IID})),
    r"`states\['x'\]` is declared both in the model and in regime 'start'": lambda: two(
        with_x(), states={"x": X}
    ),
    r"`functions\['g'\]` is None, which masks": lambda: two(start(functions={"g": None})),
    r"is None, which masks.*fixed_transition\('x'\)": lambda: two(
        with_x(state_transitions={"x": None})
    ),
    "only a regime can mask": lambda: two(start(), actions={"x": None}),
    "must list every reachable target: add 'end'": lambda: two(
        with_x(law={"start": f}, transition=until(1)), needs_x()
    ),
    "law of 'x' names the unknown regime 'ende'. Did you mean 'end'": lambda: two(
        with_x(law={"ende": f})
    ),
    "`transition` names the unknown regime 'ende'": lambda: two(start(transition=to("ende"))),
    "cell for 'start', which is not reachable": lambda: two(with_x(law={"start": f})),
    "no law gives the state 'x' of the target 'end'. Add an entry law": lambda: two(
        start(), needs_x()
    ),
    "no law gives the state 'x'": lambda: two(start(), needs_x(AR1)),
    "process here but not there": lambda: two(with_x(AR1, None), needs_x()),
    "MarkovTransition, but 'x' is continuous in 'start'": lambda: two(with_x(law=COIN)),
    "'x' has one law for all targets": lambda: two(with_x(D, COIN), needs_x(discrete("c", "d"))),
    r"categories differ: \('a', 'b'\) in 'start'; \('b', 'a'\)": lambda: two(
        with_x(D, fixed("x")), needs_x(discrete("b", "a"))
    ),
    "ordered in 'end' but not in 'start'": lambda: two(
        with_x(D), needs_x(discrete("a", "b", ordered=True))
    ),
    "'x' have no unique joint order": lambda: two(
        with_x(discrete("a", "b", ordered=True), {"end": f}),
        needs_x(discrete("a", "c", ordered=True)),
    ),
    "no unique joint order: .*'b', 'a'": lambda: two(
        with_x(discrete("a", "b", ordered=True), {"end": f}),
        needs_x(discrete("b", "a", ordered=True)),
    ),
    "`taste_shocks` needs a discrete action": lambda: two(
        start(f, actions={"x": X}, taste_shocks=SHOCKS)
    ),
    r"'x' has distributed=True.*Model\(states": lambda: two(
        with_x(discrete("a", distributed=True))
    ),
    "distributed variable 'x' is pruned": lambda: two(
        start(), states={"x": discrete("a", distributed=True)}
    ),
    "'next_y' depend on 'next_x', which is itself drawn": lambda: two(
        start(state_transitions={"x": COIN, "y": Markov(lambda next_x: [next_x, 1 - next_x])}),
        end(lambda x, y: x + y, states={"x": D, "y": D}),
    ),
    "set in 'start' but also in the model": lambda: two(
        start(koopmans_aggregator=f), koopmans_aggregator=f
    ),
    "set in 'start' but not in 'other'": lambda: build(
        {"start": start(certainty_equivalent=ls.PowerMean()), "other": start(), "end": end()}
    ),
}

BAD_NAMES = {
    "'utility' takes 'a__b'": lambda: two(start(lambda a__b: a__b)),
    "parameter 'end' is named like a regime": lambda: two(start(lambda end: end)),
    "function or grid 'end' is named like a regime": lambda: two(
        start(functions={"end": lambda: 1})
    ),
    "'x' is in both": lambda: two(
        with_x(ls.IrregSpacedGrid(n_points=2), functions={"x": lambda: 1})
    ),
    "'taste_shocks' is named like a slot": lambda: two(
        start(f, actions={"x": D}, taste_shocks=SHOCKS, functions={"taste_shocks": f})
    ),
    "'utility' reads 'next_x', which only laws": lambda: two(with_x(utility=lambda next_x: next_x)),
    "'next_regime' reads 'next_x' through 'g'": lambda: two(
        with_x(transition=lambda g: g, functions={"g": lambda next_x: 1})
    ),
    "'utility' takes 'next_xx'.*Did you mean 'next_x'": lambda: two(
        with_x(utility=lambda next_xx: 0)
    ),
    "'g' reads 'next_x'.*one deterministic law": lambda: two(
        with_x(D, COIN, constraints={"g": lambda next_x: True})
    ),
    "constraint 'h' reads 'next_x'": lambda: two(
        with_x(law={"end": f}, constraints={"h": lambda next_x: True}), needs_x()
    ),
    "'next_x' reads 'next_regime'": lambda: two(with_x(law=lambda next_regime: 0), needs_x()),
    "'age' is reserved": lambda: two(start(lambda age: age, actions={"age": X})),
    "takes 'E_next_V', which only": lambda: two(start(lambda E_next_V: 0)),
    "'H' combines utility": lambda: two(start(lambda H: H, functions={"H": lambda: 1})),
}

OTHERS = [
    (
        ValueError,
        "action 'x' has batch_size=1",
        lambda: two(start(f, actions={"x": lin(0, 1, 2, batch_size=1)})),
    ),
    (ValueError, "`n_subjects` must be positive", lambda: two(start(), n_subjects=0)),
    (
        InvalidStateTransitionProbabilitiesError,
        r"probs_array\[x, period\].*order period, x",
        lambda: two(with_x(D, Markov(lambda period, x, probs_array: probs_array[x, period]))),
    ),
]
AT_BUILD = [
    *((RegimeInitializationError, *case) for case in INCOMPLETE.items()),
    *((ModelInitializationError, *case) for case in MISFITS.items()),
    *((InvalidNameError, *case) for case in BAD_NAMES.items()),
    *OTHERS,
]


@pytest.mark.parametrize(("error", "message", "make"), AT_BUILD, ids=[case[1] for case in AT_BUILD])
def test_a_model_checks_its_regimes(error, message, make):
    with pytest.raises(error, match=message):
        make()


def test_all_mistakes_are_reported_at_once_under_each_class():
    with pytest.raises(RegimeInitializationError, match="Found 3 mistakes") as caught:
        two(with_x(law=None, utility=lambda x, a__b: x), end(actions={"idle": X}))
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert isinstance(error, InvalidNameError)
        assert all(word in str(error) for word in ("'x' has no law", "'a__b'", "'idle'"))


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (Markov(lambda x: jnp.array([0, 1 + 0 / (1 - x)])), "x=1 .*not all finite"),
        (Markov(lambda x: jnp.array([-x, 1 + x])), r"x=1 .*'end': 2.0.*\[0, 1\]"),
        (Markov(lambda x: jnp.array([0, 1 - x / 1e4])), "x=1 .*sum to 0.9999"),
        (Markov(lambda x: jnp.array([x / 2, 1 - x / 2])), "x=1 .*mass on 'start', inactive"),
        ({"start": Markov(f), "end": Markov(lambda x: 1 - x)}, "x=1 .*mass on 'start'"),
        ({"end": Markov(lambda: 0.5)}, "sum to 0.5"),
        (lambda x: jnp.where(x > 0, 0, 1), "x=1 leads to 'start', which is inactive"),
        (lambda: 2, "returns 2, which is no regime's id"),
        (Markov(lambda: jnp.ones(1)), "2 probabilities, one for each of 'start' and 'end'"),
        (lambda: jnp.array([0.0, 1.0]), "wrap the function in MarkovTransition"),
        ({"end": COIN}, "its own target only"),
    ],
)
def test_bad_regime_probabilities(transition, message):
    with pytest.raises(
        InvalidRegimeTransitionProbabilitiesError, match=f"regime 'start'.*{message}"
    ):
        first_values(two(with_x(transition=transition)))


@pytest.mark.parametrize(
    ("func", "message"),
    [
        (lambda x: jnp.array([0.5, 0.5 + x]), r"x=b .*\[0, 1\]"),
        (lambda x: jnp.array([0.25, 0.25]), "sum to 0.5"),
        (lambda x: jnp.ones(3) / 3, r"shape \(3,\).*2 probabilities"),
        (lambda x: 1.0, "a scalar.*2 probabilities"),
    ],
)
@pytest.mark.parametrize("last", [needs_x(D), end()])
def test_bad_state_probabilities(func, message, last):
    with pytest.raises(InvalidStateTransitionProbabilitiesError, match=f"'next_x'.*{message}"):
        first_values(two(with_x(D, Markov(func)), last))


def test_probabilities_within_tolerance_pass_and_only_state_weights_are_normalised():
    first = with_x(
        D,
        Markov(lambda: jnp.array([0, 1 - 5e-6])),
        lambda x: 0.0 * x,
        transition=Markov(lambda: [0, 1 - 2e-6]),
    )
    assert first_values(two(first, needs_x(D))) == pytest.approx([1 - 2e-6] * 2, rel=1e-14)


def test_a_regime_without_a_next_period_only_warns_when_asked_to(caplog):
    model = two(start(lambda: 1.0, active=lambda age: True))
    with caplog.at_level(logging.WARNING):
        solution = model.solve(params={"discount_factor": 1.0}, log_level="warning")
    assert "no next period in regime 'start' at age 1" in caplog.text
    assert solution[1]["start"] == 1.0


def test_nan_names_the_function():
    model = two(with_x(utility=lambda g: g, functions={"g": lambda x: jnp.sqrt(x - 0.5)}))
    with pytest.raises(InvalidValueFunctionError, match="'start' at age 0, x=0.*'g' returns NaN"):
        first_values(model)


@pytest.mark.parametrize(
    ("utility", "message"),
    [
        (lambda x: 1.0 if x > 0 else 0.0, r"1.0 if x > 0 else.*jnp.where\(condition"),
        (lambda x: x > 0 and x < 1, r"\(a\) & \(b\)"),
        (lambda x: max(x, 0.5), "jnp.maximum"),
        (lambda x: math.exp(x), r"jnp.log\(x\) for math.log"),
        (lambda x: np.exp(x), r"jnp.log\(x\) for np.log"),
        (lambda x: np.arange(2.0)[x], r"jnp.asarray\(table\)\[i\]"),
        (lambda x: [1.0, 2.0][x], r"jnp.asarray\(table\)\[i\]"),
        (lambda x: {0: 1.0, 1: 2.0}[x], "dict's key"),
        (lambda x: jnp.arange(2.0)[x > 0], "boolean index"),
        (lambda x: jnp.array([x, x]), r"shape \(2,\), but must return a scalar"),
        (lambda x: None, "`return` missing"),
        (lambda x: "high", "'high'. It must return numbers"),
    ],
)
def test_code_that_cannot_be_traced_gets_advice(utility, message):
    with pytest.raises(
        FunctionDispatchError, match=f"(?s)regime 'start', the function 'utility'.*{message}"
    ):
        first_values(two(with_x(D, utility=utility)))


@pytest.mark.parametrize(
    ("slots", "message"),
    [
        ({"constraints": {"g": lambda x: x - 1}}, "constraint 'g' returns a float"),
        ({"constraints": {"g": lambda x: jnp.array([x > 0])}}, r"constraint 'g'.*shape \(1,\)"),
        (
            {"law": lambda x: jnp.array([x, x])},
            "law 'next_x'.*wrap the function in MarkovTransition",
        ),
        ({"utility": lambda g: g, "functions": {"g": lambda x: None}}, "function 'g' returns None"),
    ],
)
def test_results_of_the_wrong_kind(slots, message):
    with pytest.raises(FunctionDispatchError, match=message):
        first_values(two(with_x(**slots), needs_x()))


def test_a_functions_own_error_keeps_its_class_and_gains_its_place():
    with pytest.raises(KeyError) as caught:
        first_values(two(start(lambda: {}["wage"])))
    assert "In regime 'start', the function 'utility' raised this." in caught.value.__notes__


def test_a_float_as_an_index_gets_advice():
    with pytest.raises(TypeError) as caught:
        first_values(two(with_x(utility=lambda x, table: table[x])), table=np.ones(2))
    assert "'utility' raised this. An index is `period`" in caught.value.__notes__[0]


@pytest.mark.parametrize("backend", ["native", "xla", "reference"])
@pytest.mark.parametrize("terminal", [False, True])
def test_a_derived_categorical_out_of_range_is_reported_not_clamped(backend, terminal):
    slots = {
        "functions": {"bracket": lambda x, slope: (slope * x).astype(int)},
        "derived_categoricals": {"bracket": D},
    }

    def tax(bracket, rates):
        return rates[bracket]

    regimes = start(state_transitions={"x": lambda: 1.0}), end(tax, states={"x": X}, **slots)
    model = two(*regimes) if terminal else two(with_x(utility=tax, **slots))
    params = {"discount_factor": 1.0, "rates": np.array([3.0, 5.0])}
    assert model.solve(params=params | {"slope": 1.0}, backend=backend)[0]["start"].max() == 5
    with pytest.raises(FunctionDispatchError, match=r"'bracket' .*x=1 is 2, but .*1: 'b'"):
        model.solve(params=params | {"slope": 2.0}, backend=backend)


def test_a_derived_categorical_may_leave_its_range_at_an_infeasible_action():
    first = start(
        lambda g: 1.0 * g,
        actions={"a": lin(0, 2, 3)},
        functions={"g": lambda a: a.astype(int)},
        constraints={"limit": lambda a: a < 2},
        derived_categoricals={"g": D},
    )
    assert first_values(two(first)) == 1


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: ls.ref("x") + 1 > 0, "Do the arithmetic in an entry of `functions`"),
        (lambda: 2 * ls.ref("x"), "can only be compared"),
        (lambda: ls.ref("works") and ls.ref("x") > 0, r"ref\('works'\) has no truth value"),
    ],
)
def test_a_reference_can_only_be_compared(misuse, message):
    with pytest.raises(TypeError, match=message):
        misuse()
