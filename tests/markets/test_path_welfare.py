"""Welfare along a path, against closed forms and `compare`."""

import jax.numpy as jnp
import numpy as np
import pytest
from economies import GROWTH, N_AGES, PATIENCE, SAVER, bump, diamond, saver, worker
from small_models import life

import lifestage as ls
from lifestage.exceptions import InvalidParamsError


def test_each_of_diamonds_cohorts_gains_as_the_closed_form_says():
    wage, gross = np.array([[1.0, 1.1, 0.9, 1.3, 1.2], [1.5, 1.0, 0.8, 1.1, 1.1]])
    path = ls.transition_path(
        diamond(),
        {"discount_factor": PATIENCE, "wage": 0.5, "gross": 2.0},
        {"wage": 0.5 * wage, "gross": 2.0 * gross},
        initial_conditions={"assets": [1e-4]},
        growth=GROWTH,
    )
    found = path.welfare("cohort")
    born = wage * np.append(gross[1:], gross[-1]) ** (PATIENCE / (1 + PATIENCE))
    assert found["cohort"].values.tolist() == [-1, 0, 1, 2, 3, 4]
    assert found.values == pytest.approx([0.5, *(born - 1)], abs=1e-8)
    # The old are fewer, and have one period left to the 1 + beta of the young.
    years = np.array([1 / (1 + GROWTH), 1 + PATIENCE])
    assert path.welfare() == pytest.approx(np.expm1(years @ np.log([1.5, born[0]]) / years.sum()))
    assert path.welfare("regime").sel(regime="old") == pytest.approx(0.5)
    assert path.plot_welfare().data[0].y == pytest.approx(found.values)


def test_by_state_log_utility_gives_the_gain_in_value_per_year():
    model, given = saver()
    path = ls.transition_path(model, paths={"wage": 1.2}, horizon=2, **given)
    before, after = (x.solution[0]["alive"] for x in (path.initial, path.final))
    found = path.welfare("state")
    assert found.dims == path.initial.to_xarray("alive").dims
    assert found.values == pytest.approx(np.expm1(0.1 * (after - before)), abs=1e-8)
    mass = path.initial.to_xarray("alive").values
    by_skill = 0.1 * (mass * (after - before)).sum(axis=1) / mass.sum(axis=1)
    assert path.welfare("skill").values == pytest.approx(np.expm1(by_skill), abs=1e-8)
    assert path.welfare("cohort").values == pytest.approx([path.welfare()])


@pytest.mark.parametrize("has_ages", [False, True])
def test_the_unborn_gain_what_compare_says_of_a_life_in_the_new_steady_state(has_ages):
    model, given = worker(0, has_ages)
    reform = {"toil": 0.4}
    steady = given["params"]["toil"]
    path = ls.transition_path(model, paths={"toil": [steady] * 3 + [0.4] * 3}, **given)
    newborn = ls.transition_path(model, paths=reform, horizon=2, **given).welfare("cohort")
    found = path.welfare(["cohort", "health"])
    assert found.dims == ("cohort", "health")
    assert path.welfare("cohort").sel(cohort=4) == pytest.approx(
        newborn.sel(cohort=1).item(), abs=1e-12
    )
    assert 0 < path.welfare("cohort").sel(cohort=1) < newborn.sel(cohort=1)
    if has_ages:
        start = model.distribution(**given)
        options = {"initial_conditions": start, "n_subjects": 10, "by": "health"}
        known = ls.compare({}, reform, model=model, params=given["params"], **options).welfare
        gains = known["consumption_equivalent"][["ill", "well"]].tolist()
        assert found.sel(cohort=4).values == pytest.approx(gains, abs=1e-8)


def test_cohorts_that_die_before_a_change_gain_nothing():
    model, given = saver(True)
    found = ls.transition_path(model, paths={"wage": 1 + bump(9, 2, 0.1)}, **given).welfare(
        "cohort"
    )
    assert found.sel(cohort=[1 - N_AGES, 2 - N_AGES, 3, 8]).values == pytest.approx(0, abs=1e-12)
    assert (found.sel(cohort=slice(-2, 2)) > 1e-3).all()


@pytest.mark.parametrize("periods", [2, None])
def test_a_tax_that_people_do_not_foresee_counts(periods):
    c = ls.Phased(solve=lambda: 2.0, simulate=lambda tax: 2.0 * (1 - tax))
    model = life(periods, functions={"c": c, "utility": lambda c: jnp.log(c)})
    options = {"initial_conditions": {"regime_id": [0]}} if periods else {}
    params = {"discount_factor": 0.9, "tax": 0.0}
    path = ls.transition_path(model, params, {"tax": [0.0, 0.25, 0.0]}, **options)
    years = 1.9 if periods else 10
    assert path.welfare("cohort").sel(cohort=0) == pytest.approx(0.75 ** (0.9 / years) - 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "skil"}, "Did you mean 'skill'"),
        ({"by": "savings"}, "no state that people have"),
        ({"by": "age"}, "no ages"),
        ({"consumption": "eats"}, "No utility of the baseline reads"),
    ],
)
def test_a_bad_question_is_refused(options, words):
    path = ls.transition_path(saver()[0], SAVER, {"wage": [1.1, 1.0]})
    with pytest.raises((ValueError, InvalidParamsError), match=words):
        path.welfare(**options)
