"""Equilibria, against published figures, Walras's law and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import two_periods

import lifestage as ls
from lifestage.examples import generations, households
from lifestage.exceptions import ConvergenceError, InvalidParamsError

KRUSELL_SMITH = households.build(n_skills=7)

CAPITAL, PRODUCTIVITY = 0.11 / 0.035, (0.11 / 0.035) ** -0.11


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unknown", [(0.98 / 1.01, 0.999 / 1.01), 0.97])
def test_krusell_smith_calibration(unknown):
    found = ls.equilibrium(
        KRUSELL_SMITH,
        params={"interest_rate": 0.01, "wage": 0.89},
        unknowns={"discount_factor": unknown},
        conditions=lambda distribution: distribution.mean("assets") - CAPITAL,
    )
    assert found.converged
    assert found.params["discount_factor"] == pytest.approx(0.981952788, abs=1e-8)
    assert found.distribution.mean("consumption") == pytest.approx(0.921429, abs=1e-6)
    assert found.solution.n_iterations < KRUSELL_SMITH.solve(params=found.params).n_iterations


def test_krusell_smith_market_clears_at_one_percent():
    def prices(capital):
        output = PRODUCTIVITY * capital**0.11
        rate = 0.11 * output / capital - 0.025
        return {"discount_factor": 0.981952788, "interest_rate": rate, "wage": 0.89 * output}

    found = ls.equilibrium(
        KRUSELL_SMITH,
        params=prices,
        unknowns={"capital": (2.8, 5)},
        conditions={"assets": lambda dist, capital: dist.mean("assets") - capital},
    )
    assert found.params["interest_rate"] == pytest.approx(0.01, abs=1e-8)
    assert found.unknowns == {"capital": pytest.approx(CAPITAL, abs=1e-6)}
    assert abs(found.residuals["assets"]) < 1e-8


@pytest.mark.filterwarnings("error")
def test_the_goods_market_clears_with_the_others():
    found = generations.clear()
    assert np.abs(list(found.residuals.values())).max() < 1e-8
    assert abs(generations.excess_goods(found.distribution)) < 1e-8
    start = {"params": generations.params, "initial_conditions": generations.initial_conditions(1)}
    assert abs(generations.excess_goods(generations.model.distribution(**start))) > 1e-3


# The mean of x is sqrt(a) + b tomorrow. The model fails where a is negative.
TOY = two_periods(
    states={"x": ls.LinSpacedGrid(start=-50, stop=50, n_points=3)},
    laws={"x": lambda a, b: jnp.sqrt(a) + b},
    later=lambda x: x,
)
START = {"discount_factor": 1.0, "now": {"next_x": {"a": 1.0, "b": 1.0}}}


def solved(unknowns, conditions, **options):
    options = {"params": START, "initial_conditions": {"x": [0.0]}, **options}
    return ls.equilibrium(TOY, unknowns=unknowns, conditions=conditions, **options)


def mean(distribution):
    return distribution.mean("x", age=1)


@pytest.mark.parametrize(
    "unknowns", [["a"], "now.next_x.a", {"a": 30}, {"a": (-5, 9)}, {"now": {"next_x": {"a": 0.5}}}]
)
def test_an_unknown_in_any_form_is_found_past_points_that_fail(unknowns):
    found = solved(unknowns, lambda d: mean(d) - 1.1)
    assert found.params["now"]["next_x"] == {"a": pytest.approx(0.01, abs=1e-8), "b": 1}
    assert START["now"]["next_x"]["a"] == 1


@pytest.mark.parametrize("options", [{}, {"method": "hybr"}, {"bounds": {"a": (0, 4.5)}}])
def test_several_unknowns(options):
    found = solved(["a", "b"], [lambda d: mean(d) - 10, lambda a, b: 2 * a - b], **options)
    assert found.unknowns == pytest.approx({"a": 4, "b": 8})


def test_a_jump_across_zero_is_reported():
    with pytest.warns(UserWarning, match="jumps across zero"):
        found = solved({"a": (0, 9)}, lambda d, p: np.where(mean(d) > 3, 0.5, mean(d) - 3.1))
    assert (found.converged, found.unknowns["a"]) == (False, pytest.approx(4))


def test_a_huge_value_at_one_bound_does_not_pass_a_jump_for_a_root():
    with pytest.warns(UserWarning, match="jumps across zero"):
        found = solved({"a": (1e-9, 9)}, lambda a: 1 / a if a < 4 else -0.25)
    assert not found.converged


@pytest.mark.parametrize(
    ("unknowns", "conditions", "error", "words"),
    [
        ({"a": (0, 9)}, lambda d: mean(d), ConvergenceError, "same sign .* closest at 0, with 1"),
        (["a", "b"], lambda a, b: [a**2 + 1, b], ConvergenceError, "No equilibrium was found"),
        (["a", "b"], mean, InvalidParamsError, "1 conditions for 2 unknowns"),
        (["aa"], mean, InvalidParamsError, "Did you mean 'a'"),
        ({"a": (9, 0)}, mean, InvalidParamsError, "low < high"),
        (["a"], {"x": 3}, InvalidParamsError, "must be a function"),
        (["a"], lambda d, p, q: 0, InvalidParamsError, "takes 'q'"),
        (["a", "next_x.a"], mean, InvalidParamsError, "twice"),
    ],
)
def test_failures_say_why(unknowns, conditions, error, words):
    with pytest.raises(error, match=words):
        solved(unknowns, conditions)
