"""`Solution`: the mapping, lookups at any state, labelled arrays and the diagnosis."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from results_models import CAREER_PARAMS, SAVER_PARAMS, Job, WorkPlace, career, life, lin, saver

import lifestage as ls
from lifestage.exceptions import InvalidValueFunctionError
from lifestage.results import grids


@pytest.fixture(scope="module")
def saved():
    return saver().solve(params=SAVER_PARAMS)


@pytest.fixture(scope="module")
def careers():
    return career().solve(params=CAREER_PARAMS)


def test_it_is_a_read_only_mapping_of_jax_arrays(saved):
    assert list(saved) == [0, 1, 2]
    assert list(saved[2]) == ["dead"]
    assert 3 not in saved
    array = saved[1]["alive"].block_until_ready()
    assert isinstance(array, jax.Array)
    assert array.at[0].set(7.0)[0] == 7
    np.testing.assert_allclose(saved[1]["alive"], np.log(np.arange(1, 9) / 2), atol=1e-15)
    with pytest.raises(TypeError):
        saved[0] = {}
    with pytest.raises(TypeError):
        saved[0]["alive"] = array


def test_a_copy_answers_like_the_original(saved):
    assert copy.deepcopy(saved).policy(m=3.0) == {"c": 2}


def test_the_saver_consumes_all_up_to_the_kink(saved):
    assert saved.policy(m=[0.5, 1, 3])["c"].tolist() == [0.5, 1, 2]
    assert saved.value(m=0.5) == pytest.approx(np.log(0.5), abs=1e-15)
    assert saved.value("alive", age=20, m=3) == pytest.approx(2 * np.log(2), abs=1e-15)


def test_value_is_the_array_on_the_grid_and_the_maximum_of_q_off_it(saved):
    nodes = np.arange(1, 9) / 2
    np.testing.assert_array_equal(saved.value(m=nodes), saved[0]["alive"])
    values = saved.value(age=21, m=[0.8, 2.0, 9.0, 0.1])
    np.testing.assert_allclose(values, [np.log(0.75), np.log(2), np.log(4), -np.inf])


def test_ages_and_states_broadcast(saved):
    c = saved.policy(age=[[20], [21]], m=jnp.array([1.0, 2.0, 3.0]))["c"]
    assert c.tolist() == [[1, 1.5, 2], [1, 2, 3]]
    assert saved.value(m=np.empty((0, 2))).shape == (0, 2)
    assert saved.value("dead") == 0
    assert saved.policy("dead") == {}


def test_discrete_states_are_labels_or_codes(careers):
    assert careers.value(health=["good", "fair"], place="city", wealth=[4, 8]).tolist() == [4, 2]
    job = careers.policy(health=[1, 0], place=WorkPlace.city, wealth=4)["job"]
    assert (job.dtype, job.tolist()) == (np.int32, [1, 0])
    # The age defaults to the regime's own first, 61.
    assert careers.value("retired", health="fair", place="coast", wealth=8) == 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"regime": "workin"}, "Did you mean 'working'"),
        ({"age": 62}, "not active at age=62.*60, 61"),
        ({"age": 60.5}, "age=60.5"),
        ({"health": "poor"}, "health='poor'.*'fair', 'good'"),
        ({"health": 2}, "health=2.*0 to 1"),
        ({"health": 0.5}, "health=0.5"),
        ({"wealth": np.nan}, "wealth=nan.*finite"),
        ({"wealth": None}, r"needs the states \['wealth'\]"),
        ({"welth": 1}, "Did you mean 'wealth'"),
        ({"wealth": [1, 2, 3], "health": [0, 1]}, "do not broadcast"),
    ],
)
def test_a_bad_question_is_refused(careers, change, words):
    question = {"health": 0, "place": 0, "wealth": 1.0, **change}
    with pytest.raises(ValueError, match=words):
        careers.value(**{name: value for name, value in question.items() if value is not None})


def test_the_regime_is_needed_unless_just_one_has_a_choice():
    solution = life((0, 1), functions={"utility": lambda: 1.0}).solve(params=SAVER_PARAMS)
    with pytest.raises(ValueError, match="Name the regime.*'alive', 'dead'"):
        solution.value()


def test_a_nan_is_not_passed_off_as_a_policy():
    solution = saver().solve(params={**SAVER_PARAMS, "need": 0.6}, log_level="off")
    with pytest.raises(InvalidValueFunctionError, match="'utility' returns NaN"):
        solution.policy(age=21, m=2.2)
    assert solution.to_xarray().c.isnull().all()
    assert [finding.kind for finding in solution.diagnose()] == ["nan_value"]


def test_value_is_what_was_solved_and_policy_is_what_a_subject_does():
    utility = ls.Phased(solve=lambda x: 5 - x, simulate=lambda x: x)
    model = life((0, 1), actions={"x": lin(1, 2, 2)}, functions={"utility": utility})
    solution = model.solve(params=SAVER_PARAMS)
    assert (solution.value(), solution.policy()) == (4, {"x": 2})


@pytest.fixture(scope="module")
def tastes():
    return life(
        (0, 1),
        states={"gain": lin(0, 1, 2)},
        state_transitions={"gain": ls.fixed_transition("gain")},
        actions={"job": ls.DiscreteGrid(Job), "place": ls.DiscreteGrid(WorkPlace)},
        constraints={"open": lambda job, place: (place == WorkPlace.town) | (job == Job.work)},
        functions={"utility": lambda gain, job, place: 1000 + gain * job - 1e6 * place},
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )


def test_choice_probabilities_are_a_labelled_softmax(tastes):
    solution = tastes.solve(params={**SAVER_PARAMS, "scale": 0.01})
    gain = [0, 0.01 * np.log(3), 1]
    chances = solution.choice_probabilities(gain=gain)
    assert chances.dims == ("dim_0", "job", "place")
    np.testing.assert_allclose(chances.sel(job="work", place="town"), [0.5, 0.75, 1], atol=1e-10)
    assert (chances.sel(place="city") == 0).all()
    expected = [1000 + 0.01 * np.log(2), 1000 + 0.01 * np.log(4), 1001]
    np.testing.assert_allclose(solution.value(gain=gain), expected, rtol=1e-14)
    assert solution.policy(gain=[-0.001, 0, 0.001])["job"].tolist() == [0, 0, 1]


def test_choice_probabilities_need_taste_shocks(saved):
    with pytest.raises(ValueError, match="'alive' has no taste shocks"):
        saved.choice_probabilities(m=1)


def test_to_xarray_labels_values_and_policies(careers, monkeypatch):
    monkeypatch.setattr(grids, "BLOCK_SIZE", 3)
    data = careers.to_xarray()
    assert dict(data.sizes) == {"age": 2, "health": 2, "place": 2, "wealth": 2}
    assert data.value.sel(age=60, health="good", place="city").to_numpy().tolist() == [3.5, 4.75]
    assert (data.job.sel(health="good") == 1).all()
    assert (data.job.sel(health="fair") == 0).all()
    assert data.job.attrs["labels"] == ["rest", "work"]
    assert careers.to_xarray("dead").age.to_numpy().tolist() == [62, 63]


def test_a_grid_that_moves_with_age_becomes_a_coordinate_over_age():
    model = life(
        (1, 2, 3),
        states={"m": ls.AgeSpecializedGrid(lambda age: lin(0, age, 2), lambda age: age)},
        state_transitions={"m": ls.fixed_transition("m")},
        functions={"utility": lambda m: m},
    )
    solution = model.solve(params=SAVER_PARAMS)
    data = solution.to_xarray("alive")
    assert data.m.to_numpy().tolist() == [[0, 1], [0, 2]]
    assert data.value.to_numpy().tolist() == [[0, 2], [0, 2]]
    assert solution.value("alive", age=[1, 2], m=1.0).tolist() == [2, 1]


def test_diagnose_finds_each_way_in_which_the_grids_bind(monkeypatch):
    monkeypatch.setattr(grids, "BLOCK_SIZE", 3)
    # Spending all that is allowed is best: nothing at m = 0, then 1, 2, 3 and 3.
    model = life(
        (0, 1, 2),
        states={"m": lin(0, 4, 5), "luck": ls.UniformIIDProcess(n_points=2, start=0.0, stop=2.5)},
        state_transitions={"m": lambda m, c, next_luck: m - c + 1 + next_luck},
        actions={"c": lin(1, 3, 3)},
        constraints={"no_debt": lambda c, m: c <= m},
        functions={"utility": lambda c, luck: c + luck},
    )
    diagnosis = model.solve(params={"discount_factor": 0.1}).diagnose()
    assert {(f.kind, f.variable, f.side): (f.share, f.ages) for f in diagnosis} == {
        ("no_feasible_action", None, None): (0.2, (0, 1)),
        ("action_at_edge", "c", "lower"): (0.2, (0, 1)),
        ("action_at_edge", "c", "upper"): (0.2, (0, 1)),  # At m = 3 the constraint binds too.
        ("state_beyond_grid", "m", "upper"): (0.1, (0,)),
    }
    assert "m=4, c=3. It reaches 4.5" in str(diagnosis)
    assert "extend the upper end of the grid of 'c'" in str(diagnosis)


def test_diagnose_is_empty_when_nothing_binds():
    model = life((0, 1), actions={"x": lin(-1, 1, 3)}, functions={"utility": lambda x: -(x**2)})
    diagnosis = model.solve(params=SAVER_PARAMS).diagnose()
    assert (len(diagnosis), str(diagnosis)) == (0, "No findings.")
