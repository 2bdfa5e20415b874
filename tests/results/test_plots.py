from pathlib import Path

import numpy as np
import pytest
from view_models import PARAMS, PEOPLE, earner

import lifestage as ls

EXAMPLES = Path(ls.__file__).parent / "examples"


@pytest.fixture(scope="module")
def model():
    return earner()


@pytest.fixture(scope="module")
def solution(model):
    return model.solve(params=PARAMS)


@pytest.fixture(scope="module", params=["simulate", "distribution"])
def people(model, request):
    return getattr(model, request.param)(params=PARAMS, initial_conditions=PEOPLE)


def lines(figure):
    return {trace.name: np.asarray(trace.y).tolist() for trace in figure.data}


def titles(figure):
    return tuple(figure.layout[part].title.text for part in ("xaxis", "yaxis", "legend"))


def test_values_have_a_line_for_each_age(solution):
    figure = solution.plot()
    flow = np.array([0, 0, 0, 0.5, 1.5])
    assert lines(figure) == {"20": [*1.75 * flow], "21": [*1.5 * flow], "22": [*flow]}
    assert titles(figure) == ("x", "value", "age")
    assert "skill = low" in figure.layout.title.text


def test_a_function_is_taken_at_the_choice_and_by_category(solution):
    figure = solution.plot("income", age=21, x=[1.0, 1.5, 3.0])
    assert lines(figure) == {"low": [0, 0, 3], "high": [0, 3, 6]}
    assert titles(figure) == ("x", "income", "skill")


def test_a_plot_may_run_over_ages(solution):
    figure = solution.plot(against="age", x=4, skill=[1])
    assert lines(figure) == {"high": [1.75 * 5.5, 1.5 * 5.5, 5.5]}


def test_a_discrete_choice_gives_labelled_regions(solution):
    (regions,) = solution.plot("job", age=20).data
    assert regions.z.tolist() == [[0, 0, 0, 1, 1], [0, 0, 1, 1, 1]]
    assert (regions.y, regions.colorbar.ticktext) == (("low", "high"), ("rest", "work"))


def test_taste_shocks_give_logit_probabilities():
    model = earner(taste_shocks=ls.ExtremeValueTasteShocks())
    solution = model.solve(params={**PARAMS, "alive": {"taste_shocks": {"scale": 1.0}}})
    found = lines(solution.plot("job", age=20, skill="low"))
    assert found["work"] == pytest.approx(1 / (1 + np.exp(2.5 - np.arange(5))))


def test_a_loaded_solution_plots_its_grid(solution, tmp_path):
    loaded = ls.Solution.load(solution.save(tmp_path / "solution.h5"))
    assert lines(loaded.plot()) == lines(solution.plot())
    assert loaded.plot("job").data[0].z.tolist() == [[0, 0, 0, 1, 1]] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "incom"}, "Did you mean 'income'"),
        ({"against": "wealth"}, "no 'wealth' to plot against"),
        ({"skill": "medium"}, "skill='medium' is not valid"),
        ({"age": 23, "regime": "alive"}, "not active at age=23"),
        ({"age": [20, 21], "skill": [0, 1]}, "Give one value for each of the rest"),
        ({"name": "job", "kind": "probabilities"}, "need taste shocks"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(solution, options, message):
    with pytest.raises(ValueError, match=message):
        solution.plot(**options)


def test_a_profile_has_the_mean_the_median_and_bands(people):
    found = lines(people.plot("income", quantiles=(0.1, 0.9)))  # Incomes are 0, 0, 4, 6 and 8.
    assert found.pop("mean") == pytest.approx([3.6] * 3)
    assert found == {"median": [4] * 3, "10%": [0] * 3, "10% to 90%": [8] * 3}


def test_a_profile_by_category(people):
    found = lines(people.plot("x", by="skill", quantiles=()))
    assert found == {"low": pytest.approx([0.5] * 3), "high": pytest.approx([3] * 3)}


def test_shares_of_regimes_and_of_choices(people):
    assert lines(people.plot("regime")) == {"alive": [1, 1, 1, 0], "dead": [0, 0, 0, 1]}
    assert lines(people.plot("job"))["work"] == pytest.approx([0.6] * 3)


def test_one_age_gives_a_histogram(people):
    (bars,) = people.plot("income", age=21).data
    assert (bars.x.tolist(), bars.y) == ([0, 4, 6, 8], pytest.approx([0.4, 0.2, 0.2, 0.2]))
    with pytest.raises(ValueError, match="not among the ages"):
        people.plot(age=19)


def arrows(figure):
    return {(trace.hovertext, trace.name) for trace in figure.data}


def test_the_graph_of_regimes(model):
    assert arrows(model.plot()) == {(f"alive → {x}", "next period") for x in ("alive", "dead")}


def test_a_model_from_files_has_the_same_plots():
    model = ls.load(EXAMPLES / "work_or_rest")
    assert arrows(model.plot()) == {("JOB → SAVE", "same period"), ("SAVE → JOB", "next period")}
    result = model.simulate(n_subjects=50, seed=0)
    means = result.to_dataframe().groupby("age")["c"].mean()
    assert lines(result.plot("c"))["mean"] == pytest.approx(means.to_numpy())
    solution = result.period_to_regime_to_V_arr
    (line,) = solution.plot("c", age=3).data
    assert line.y == pytest.approx(solution.policy("SAVE", age=3, m=line.x)["c"])
