"""The statistics of distributions and panels, and distributions as initial conditions."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from economies import N_AGES, NEWBORN, SAVER, saver, worker
from small_models import even, life, two_periods

import lifestage as ls
from lifestage.exceptions import InvalidInitialConditionsError, InvalidParamsError


@cache
def placed():
    """Return a distribution and a panel of the values 0, 1, 1, 3 and 5."""
    model = two_periods(states={"x": even(0, 5, 6)}, laws={"x": lambda x: 5 - x}, later=lambda x: x)
    given = {
        "params": {"discount_factor": 1.0},
        "initial_conditions": {"x": [0.0, 1, 1, 3, 5], "regime_id": [0] * 5},
    }
    return model.distribution(**given), model.simulate(**given, seed=0)


@cache
def workers():
    model, given = worker(0, True)
    return model.distribution(**given)


@pytest.mark.parametrize("which", [0, 1], ids=["distribution", "panel"])
def test_statistics_of_five_people(which):
    people = placed()[which]
    assert people.variance("x").values == pytest.approx([3.2, 3.2])
    # The ten pairs differ by 24 in all.
    assert people.gini("x").values == pytest.approx([24 / 50, 24 / 75])
    assert people.lorenz("x", [0, 0.2, 0.5, 0.9, 1], age=0).values == pytest.approx(
        [0, 0, 0.15, 0.75, 1]
    )
    assert people.top_share("x", 0.3, age=0) == pytest.approx(0.65)
    assert people.mean(lambda x, age: x > age).values == pytest.approx([0.8, 0.8])
    squares = np.corrcoef([0, 1, 1, 3, 5], [0, 1, 1, 9, 25])[0, 1]
    assert people.correlation("x", lambda x: x**2, age=0) == pytest.approx(squares)
    assert people.quantile("x", [0.2, 0.7], age=0, interpolate=False).values.tolist() == [0, 3]
    pooled = people.cross_section(growth=1.0)
    assert (pooled.mass(), pooled.total("x"), pooled.mean("x")) == pytest.approx([1.5, 3.5, 7 / 3])
    assert pooled.mean("x", by="age").values == pytest.approx([2, 3])
    assert people.plot_lorenz("x", age=0).data[1].name == "x (Gini 0.48)"


def test_groups_agree_with_the_mass_on_the_grid():
    table = workers().to_xarray("alive", ["c", "work"]).sel(age=2).fillna(0)
    weighed = (table["mass"] * table["c"]).sum("wealth") / table["mass"].sum("wealth")
    found = workers().mean("c", age=2, by=["shock", "health"])
    assert found["shock"].values == pytest.approx(table["shock"].values)
    assert found.values == pytest.approx(weighed.transpose("shock", "health").values)
    working = (table["mass"] * table["work"]).sum(["wealth", "shock"])
    assert workers().mass(age=2, by=["work", "health"]).values[1] == pytest.approx(working.values)
    shares = workers().shares("work", age=2, by="health").sel(work="yes")
    assert shares.values == pytest.approx((working / table["mass"].sum(["wealth", "shock"])).values)


def test_a_panel_has_the_statistics_of_its_table():
    model, given = worker(0, True)
    options = {"initial_conditions": workers(), "n_subjects": 500, "seed": 0}
    panel = model.simulate(params=given["params"], draws="nodes", **options)
    rows = panel.to_dataframe(["saved"]).query("age == 1 and regime_name == 'alive'")
    known = rows.groupby(["work", "shock"], observed=True)["saved"].var(ddof=0)
    found = panel.variance("saved", age=1, by=["work", "shock"])
    assert found.values.ravel() == pytest.approx(known.to_numpy())
    assert panel.mass("alive", age=1) == pytest.approx(len(rows) / 500)
    assert panel.mass().values == pytest.approx(1)
    with pytest.raises(ValueError, match="draws='nodes'"):
        model.simulate(params=given["params"], **options).mean("c", by="shock")
    with pytest.raises(ValueError, match="no slope"):
        panel.slope("c", "wealth")


def test_the_slope_is_the_propensity_to_consume():
    model, given = saver(True)
    people = model.distribution(**given)
    # At the last age all is eaten, interest included.
    assert people.slope("consumption", "assets", age=N_AGES - 1) == pytest.approx(1.04)
    mass = people.to_xarray("alive").sel(age=2)
    skill, assets = np.meshgrid(mass["skill"], mass["assets"], indexing="ij")
    low, high = (
        people.solution.policy(age=2, skill=skill, assets=assets + x)["savings"] for x in (0, 1e-4)
    )
    known = 1.04 - (mass.values * (high - low)).sum() / 1e-4
    assert people.slope("consumption", "assets", age=2) == pytest.approx(known, rel=0.01)


def test_a_quantile_interpolates_between_nodes_and_keeps_atoms():
    model = two_periods(states={"x": even(0, 10, 11)}, laws={"x": lambda x: x}, later=lambda x: x)
    starts = {"x": np.append(np.zeros(1000), np.linspace(2, 8, 3001)[:-1] + 0.001)}
    people = model.distribution(params={"discount_factor": 1.0}, initial_conditions=starts)
    levels = [0.1, 0.25, 0.55, 0.66]
    assert people.quantile("x", levels, age=0).values == pytest.approx([0, 0, 4.4, 5.28])
    assert people.quantile("x", levels, age=0, interpolate=False).values.tolist() == [0, 0, 4, 5]


def test_statistics_have_the_derivatives_of_their_differences():
    model = saver()[0]

    def statistics(rate):
        people = model.distribution(params=SAVER | {"rate": rate})
        parts = (
            people.quantile("assets", [0.02, 0.6]),
            people.quantile("consumption", 0.5, by="skill"),
            people.gini("assets"),
            people.top_share("consumption", 0.1),
            people.correlation("assets", lambda consumption: jnp.log(consumption)),
            people.slope("consumption", "assets", by="skill"),
        )
        return jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in parts])

    values, slopes = np.array(jax.jit(lambda x: jax.jvp(statistics, (x,), (1.0,)))(0.04))
    low, here, high = np.array([statistics(0.04 + x) for x in (-1e-6, 0, 1e-6)])
    assert values == pytest.approx(here, abs=1e-12)
    assert slopes == pytest.approx((high - low) / 2e-6, abs=1e-4)
    assert slopes[0] == 0 < slopes[1]


def test_a_median_calibrates_patience():
    found = ls.equilibrium(
        saver()[0],
        SAVER,
        {"discount_factor": (0.85, 0.93)},
        lambda distribution: distribution.quantile("assets", 0.5) - 0.789,
    )
    assert found.converged


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda x: x.gini("wealth", by="c"), "by='c' is no state, process or discrete action"),
        (lambda x: x.mean("c", by=["work", "work"]), "different names"),
        (lambda x: x.mean(lambda welth: welth), "Did you mean 'wealth'"),
        (lambda x: x.mean(lambda c: c.sum()), "entry by entry"),
        (lambda x: x.slope("c", "health"), "'health' is no continuous state"),
        (lambda x: x.top_share("c", 10), "share must be a number from 0 to 1"),
        (lambda x: x.cross_section(growth=-1), "growth must be a number above -1"),
    ],
)
def test_a_bad_question_is_refused(ask, words):
    with pytest.raises((ValueError, InvalidParamsError), match=words):
        ask(workers())


def test_a_stationary_distribution_starts_a_life_cycle_and_a_panel():
    steady, (model, given) = saver()[0].distribution(params=SAVER), saver(True)
    people = model.distribution(params=given["params"], initial_conditions=steady)
    assert people.variance("assets", age=0) == pytest.approx(steady.variance("assets"))
    options = {"params": given["params"], "initial_conditions": steady, "seed": 1}
    panel = model.simulate(**options, n_subjects=4000)
    assert panel.mean("assets", age=0) == pytest.approx(steady.mean("assets"), rel=5e-3)
    with pytest.raises(InvalidParamsError, match="how many subjects"):
        model.simulate(**options)
    with pytest.raises(InvalidParamsError, match="Drop n_subjects"):
        model.simulate(**options | {"initial_conditions": NEWBORN}, n_subjects=5)
    with pytest.raises(InvalidInitialConditionsError, match="own weights"):
        model.distribution(params=given["params"], initial_conditions=steady, weights=[1.0])


def test_a_cross_section_starts_people_of_every_age():
    model, given = saver(True)
    people = model.distribution(**given).cross_section(growth=0.5)
    again = model.distribution(params=given["params"], initial_conditions=people)
    sizes = 1.5 ** -np.arange(N_AGES)
    assert again.mass("alive").values[:N_AGES] == pytest.approx(sizes.cumsum() / sizes.sum())


def test_welfare_from_a_distribution_has_no_sampling_noise():
    luck = ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=0, sigma=1, integrate=True)
    model = life(
        1,
        states={"x": even(1, 3, 3), "luck": luck},
        state_transitions={"x": lambda x: x},
        functions={"c": lambda x, luck, gift: x + gift * luck**2, "utility": lambda c: c},
    )
    params, starts = {"discount_factor": 1.0, "gift": 0.0}, {"x": [1.0, 3.0], "regime_id": [0, 0]}
    people = model.distribution(params=params, initial_conditions=starts, weights=[3, 1])
    options = {"model": model, "params": params, "initial_conditions": people, "by": "x"}
    found = ls.compare({}, {"gift": 0.3}, **options, n_subjects=8).welfare
    assert found["share"].tolist() == pytest.approx([0.75, 0.25, 1])
    assert found["consumption_equivalent"].tolist() == pytest.approx([0.3, 0.1, 0.2])


def test_weights_in_compare_count_as_repeated_subjects():
    model, given = saver(True)
    rows = pd.DataFrame({"regime_name": "alive", "assets": [0.0, 2.0], "skill": 0.0, "n": [3, 1]})
    options = {"model": model, "params": given["params"]}
    weighed = ls.compare({}, {"wage": 1.1}, **options, initial_conditions=rows, weights="n")
    repeated = rows.loc[[0, 0, 0, 1]].drop(columns="n").reset_index(drop=True)
    known = ls.compare({}, {"wage": 1.1}, **options, initial_conditions=repeated)
    assert weighed.welfare.to_numpy() == pytest.approx(known.welfare.to_numpy())
    assert weighed.profiles.loc["assets", "all", 0]["baseline"] == pytest.approx(0.5)
