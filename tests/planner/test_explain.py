"""The planner finds in the benchmark models what their yardsticks do by hand, and says so."""

import pytest
from models import BUILDERS

import lifestage
from lifestage.planner.expr import volume
from lifestage.results.solution import solution_record
from lifestage.solvers.engine import inputs_with_values

FOUND = {
    "savings": [
        "hoist: utility, once for each consumption",
        "merge targets: alive, dead are added up",
        "take expectations first: the sum over next income in alive, dead, on income x next wealth",
        "skip infeasible ranges: 'no_debt' bounds consumption",
        "'next_wealth' depends on income x wealth x consumption",
    ],
    "retirement": ["merge targets: working, retired are added up"],
    "health": [
        (
            "maximise one action at a time: hours, for each "
            "health x school x productivity x wealth x saving"
        ),
        "next wealth lands on its grid in alive, and is a plain index",
    ],
    "housing": [
        "interpolate first: reading next house in owner, dead",
        "hoist: utility, once for each consumption x new_house",
    ],
    "career": [
        (
            "the sum over next home_luck in active, on "
            "next shop_years x next office_years x next degree\n"
        ),
        "log-sum over choice (4)",
    ],
}


@pytest.mark.parametrize("name", FOUND)
def test_the_plan_is_told_in_the_users_names(name):
    model, params, _ = BUILDERS[name](lifestage, "full")
    explanation = model.explain(params=params)
    assert str(explanation).startswith("Back end: native")
    assert [words for words in FOUND[name] if words not in explanation] == []


def test_no_table_grows_with_states_times_actions():
    model, params, _ = BUILDERS["housing"](lifestage, "full")
    solution = model.solve(params=params)
    engine = solution_record(solution).engine
    step = engine.problem.periods[0]["owner"].solve
    inputs = inputs_with_values(
        engine.problem, step, 0, solution_record(solution).inputs, solution_record(solution).values
    )
    plan = engine.backend.planner.values(step, inputs)
    # The largest has a ceiling for each state and house, and nothing for each consumption.
    assert max(volume(nest.loops) for nest in plan.nests) == 5 * 100 * 20 * 20


def test_the_reference_back_end_has_no_plan():
    model, params, _ = BUILDERS["savings"](lifestage, "small")
    assert "the plain formula, with no rewrite" in model.explain(params=params, backend="reference")
