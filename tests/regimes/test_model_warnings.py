"""What runs, but is almost surely a mistake, draws one warning and keeps its value."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from regimes_models import discrete, end, first_values, lin, start, two, until

import lifestage as ls
from lifestage.params import as_leaf


def with_health(utility, **options):
    """Utility in periods 0 and 1, at ages 20 and 21, with three levels of health."""
    first = start(
        utility,
        transition=until(2),
        states={"health": discrete("poor", "fair", "good")},
        state_transitions={"health": ls.fixed_transition("health")},
    )
    return two(first, n_periods=3, first_age=20, **options)


@pytest.mark.parametrize(
    ("utility", "make", "short", "enough", "words"),
    [
        (lambda health, w: w[health], np.ones, 2, 3, "'health', which goes up to 2, but"),
        (lambda health, period, w: w[period, health], np.ones, (3, 2), (2, 3), "'health'"),
        (lambda health, period, w: w[health][period], np.ones, (3, 1), (3, 2), "'period'"),
        (lambda health, w: w[0][health], np.ones, (3, 2), (1, 3), "'health'"),
        (lambda health, age, w: w[age] + 0 * health, np.ones, 3, 22, "'age', which goes up to 21"),
        (
            lambda health, w: w.data["pay"][0][health],
            lambda size: as_leaf({"pay": [np.ones(size)]}),
            2,
            3,
            "'health'",
        ),
    ],
)
def test_a_table_that_is_too_short_for_its_subscript(caplog, utility, make, short, enough, words):
    model = with_health(utility)
    first_values(model, w=make(enough))
    model.solve(params={"discount_factor": 1.0, "w": make(short)}, log_level="off")
    assert not caplog.messages
    for _ in range(2):
        assert first_values(model, w=make(short)).tolist() == [2, 2, 2]
    (message,) = caplog.messages
    assert f"'start', 'w' of the function 'utility' is subscripted by {words}" in message


def test_a_fixed_table_is_checked_when_the_model_is_built(caplog):
    with_health(lambda health, w: w[health], fixed_params={"w": np.ones(2)})
    assert "that axis has 2 entries" in caplog.text


@pytest.mark.parametrize(
    ("utility", "wrap"),
    [
        (lambda health, w: jnp.take(w, health), lambda series: series),
        (lambda health, w: w.data[0][health + 0], lambda series: as_leaf([series])),
    ],
)
def test_a_series_that_is_taken_in_order_against_its_labels(caplog, utility, wrap):
    model = with_health(utility)
    pay = pd.Series({"poor": 1.0, "fair": 2.0, "good": 3.0}).rename_axis("health")
    assert first_values(model, w=wrap(pay)).tolist() == [2, 4, 6]
    assert not caplog.messages
    assert first_values(model, w=wrap(pay.sort_index())).tolist() == [4, 6, 2]
    assert "not in the model's order of 'health'" in caplog.text


@pytest.mark.parametrize(
    ("name", "limit"), [("budget_constraint", lambda c: c <= 1), ("budget", ls.ref("c") <= 1)]
)
def test_a_constraint_among_the_functions(caplog, name, limit):
    def model(**slots):
        return two(start(lambda c: c, actions={"c": lin(0, 2, 3)}, **slots))

    assert first_values(model(constraints={name: limit})) == 1
    model(functions={name: limit}, constraints={"applied": ls.ref(name) == 1})
    assert not caplog.messages
    assert first_values(model(functions={name: limit})) == 2
    assert f"the function {name!r} constrains nothing" in caplog.text


@pytest.mark.parametrize(
    ("factor", "words"),
    [(95, "is 95, but most lie in [0, 1]. For 95 percent, write 0.95."), (-0.5, "is -0.5")],
)
def test_a_discount_factor_out_of_all_range(caplog, factor, words):
    model = two(start(), end(lambda: 2.0))
    assert first_values(model, discount_factor=1.25) == 2.5
    assert not caplog.messages
    for _ in range(2):
        assert first_values(model, discount_factor=factor) == 2 * factor
    (message,) = caplog.messages
    assert words in message


def test_the_discount_factor_of_the_older_spelling_is_checked_too(caplog):
    regime = ls.Regime(name="life", active=range(2), functions={"utility": lambda: 1.0})
    assert ls.Model(regimes=[regime]).solve({"beta": 96.0}, debug_mode=False)[0] == 97
    assert "For 96 percent, write 0.96" in caplog.text
