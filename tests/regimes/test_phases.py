"""Phased slots, carried states, and functions and grids that differ by age."""

import jax.numpy as jnp
import numpy as np
import pytest
from regimes_models import discrete, end, first_values, lin, panel, start, two, until

import lifestage as ls

NO_DISCOUNT = {"discount_factor": 1.0}


@pytest.mark.parametrize("naive", [True, False])
def test_beta_delta_discounting_against_the_closed_form(naive):
    """Three periods of log utility from a cake. V is linear on a grid of its logarithm."""
    beta, delta = 0.5, 0.8

    def exponential(utility, E_next_V, delta):
        return utility + delta * E_next_V

    def present_biased(utility, E_next_V, beta, delta):
        return utility + beta * delta * E_next_V

    cake = {"log_cake": lin(-5, 1, 2)}
    first = start(
        lambda log_cake, share: log_cake + jnp.log(share),
        transition=until(2),
        states=cake,
        actions={"share": lin(0.001, 0.999, 999)},
        state_transitions={"log_cake": lambda log_cake, share: log_cake + jnp.log(1 - share)},
        functions={
            "H": ls.Phased(solve=exponential if naive else present_biased, simulate=present_biased)
        },
    )
    model = two(first, end(lambda log_cake: log_cake, states=cake), n_periods=3)
    assert set(model.get_params_template()["start"]["H"]) == {"beta", "delta"}
    shares = panel(model, {"beta": beta, "delta": delta}, log_cake=[0.0])["share"].tolist()
    # V in period 1 is slope * log(cake) + constant, by the discounting that the solution uses.
    slope = 1 + delta if naive else 1 + beta * delta
    assert shares[:2] == pytest.approx(
        [1 / (1 + beta * delta * slope), 1 / (1 + beta * delta)], abs=6e-4
    )


def test_subjects_decide_by_believed_laws_and_move_by_true_ones():
    def chance(p):
        return ls.MarkovTransition(lambda bet: jnp.array([1 - p * bet, p * bet]))

    first = start(
        lambda bet: -1.0 * bet,
        actions={"bet": discrete("no", "yes")},
        state_transitions={"won": ls.Phased(solve=chance(1.0), simulate=chance(0.0))},
    )
    model = two(first, end(lambda won: 10.0 * won, states={"won": discrete("no", "yes")}))
    rows = panel(model, NO_DISCOUNT)
    assert (rows["bet"][0], rows["value"][0], rows["won"][1]) == ("yes", 9.0, "no")


def test_decisions_use_simulated_helpers_inside_the_solutions_laws():
    first = start(
        functions={"pay": ls.Phased(solve=lambda: 1.0, simulate=lambda: 2.0)},
        state_transitions={
            "x": ls.Phased(solve=lambda pay: 10 * pay, simulate=lambda pay: 100 * pay)
        },
    )
    model = two(first, end(lambda x: x, states={"x": lin(0, 1, 2)}))
    rows = panel(model, NO_DISCOUNT, ["pay"])
    assert (first_values(model), rows["value"][0], rows["x"][1], rows["pay"][0]) == (10, 20, 200, 2)


def test_a_phased_regime_transition():
    first = start(lambda: 1.0, transition=ls.Phased(solve=until(2), simulate=lambda: 1))
    rows = panel(two(first, n_periods=3), NO_DISCOUNT)
    assert rows["regime_name"].tolist() == ["start", "end"]
    assert rows["value"][0] == 2.0


def test_a_carried_state_is_derived_in_decisions_and_real_in_motion():
    first = start(
        lambda pension: pension,
        transition=lambda period, pension: jnp.where((period < 2) & (pension < 100), 0, 1),
        states={
            "x": lin(0, 4, 2),
            "pension": ls.Phased(solve=lambda x, rate: rate * x, simulate=lin(0, 9, 2)),
        },
        state_transitions={
            "x": lambda x, pension: x + pension,
            "pension": lambda pension: 10 * pension,
        },
    )
    model, params = two(first, n_periods=4), {**NO_DISCOUNT, "rate": 0.5}
    assert model.get_params_template()["start"]["pension"] == {"rate": "no_annotation_found"}
    # x grows by half each period, so V = (1 + 1.5 + 2.25) x / 2.
    assert first_values(model, rate=0.5).tolist() == [0, 9.5]
    rows = panel(model, params, ["utility"], x=[2.0], pension=[10.0])
    assert rows["regime_name"].tolist() == ["start", "start", "end"]
    assert rows[["x", "pension", "utility", "value"]][:2].to_numpy().tolist() == [
        [2, 10, 10, 4.75],
        [12, 100, 100, 15],
    ]


def test_a_model_level_carried_state_is_pruned_from_a_terminal_regime():
    model = two(
        start(lambda p: p),
        states={"p": ls.Phased(solve=lambda: 3.0, simulate=lin(0, 1, 2))},
        state_transitions={"p": ls.fixed_transition("p")},
    )
    assert first_values(model) == 3.0
    assert panel(model, NO_DISCOUNT, ["utility"], p=[7.0])["utility"][0] == 7.0


def test_an_age_specialised_function_is_built_once_per_signature():
    built = []

    def build(age):
        built.append(age)
        return (lambda wage: wage) if age < 62 else (lambda pension, age: pension + age)

    income = ls.AgeSpecializedFunction(build, lambda age: age < 62)
    first = start(lambda income: income, transition=until(4), functions={"income": income})
    model = two(first, n_periods=5, first_age=60)
    assert built == [60, 62]
    assert list(model.get_params_template()["start"]["income"]) == ["pension", "wage"]
    params = {**NO_DISCOUNT, "wage": 1000.0, "pension": 100.0}
    assert first_values(model, **params) == 2325
    assert panel(model, params, ["income"])["income"][:4].tolist() == [1000, 1000, 162, 163]


def test_an_age_specialised_constraint():
    cap = ls.AgeSpecializedFunction(
        build=lambda age: lambda c: c <= age + 1, signature=lambda age: age
    )
    first = start(
        lambda c: c, transition=until(3), actions={"c": lin(0, 5, 6)}, constraints={"cap": cap}
    )
    assert first_values(two(first, n_periods=4)) == 1 + 2 + 3


@pytest.mark.parametrize("law", [ls.fixed_transition("x"), lambda x: x])
def test_values_are_read_on_next_periods_grid(law):
    states = {"x": ls.AgeSpecializedGrid(lambda age: lin(0, 2 * (age + 1), 3), lambda age: age)}
    first = start(lambda x: 0 * x, transition=until(2), states=states, state_transitions={"x": law})
    solution = two(first, end(lambda x: x**2, states=states), n_periods=3).solve(params=NO_DISCOUNT)
    assert solution[2]["end"].tolist() == [0, 9, 36]
    np.testing.assert_allclose(solution[1]["start"], [0, 6, 18])  # At 0, 2, 4 among 0, 3, 6.
    np.testing.assert_allclose(solution[0]["start"], [0, 3, 6])  # At 0, 1, 2 among 0, 2, 4.


def test_a_pruned_grid_is_not_built_for_the_ages_of_that_regime():
    tops = {0: 2.0}
    model = two(
        start(lambda x: x),
        states={"x": ls.AgeSpecializedGrid(lambda age: lin(0, tops[age], 2), lambda age: age)},
        state_transitions={"x": ls.fixed_transition("x")},
    )
    assert first_values(model).tolist() == [0, 2]


def test_a_helper_whose_simulated_variant_reads_a_pruned_state_is_no_column():
    functions = {"pay": ls.Phased(solve=lambda: 1.0, simulate=lambda x: x), "net": lambda pay: pay}
    model = two(start(functions=functions), states={"x": lin(0, 1, 2)})
    assert list(panel(model, NO_DISCOUNT, "all").columns[-2:]) == ["age", "utility"]
