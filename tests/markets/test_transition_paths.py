"""Transition paths, against known answers, life cycles of their own and steady states."""

from functools import cache
from importlib.resources import files

import jax.numpy as jnp
import numpy as np
import pytest
from economies import (
    CAPITAL_SHARE,
    GROWTH,
    N_AGES,
    PATIENCE,
    SAVER,
    bump,
    diamond,
    lagged,
    saver,
    worker,
)
from test_jacobians import assert_differences

import lifestage as ls
from lifestage.examples import households
from lifestage.exceptions import AccuracyWarning, ConvergenceError, InvalidParamsError, PyLCMError
from lifestage.markets import lives

DATES = np.arange(80)
STEADY_K = (PATIENCE * (1 - CAPITAL_SHARE) / ((1 + PATIENCE) * (1 + GROWTH))) ** (1 / 0.7)


def firm(capital, productivity=1.0):
    output = productivity * capital**0.3
    return {"rate": 0.3 * output / capital - 0.1, "wage": 0.7 * output}


def market(path, capital):
    return path.mean("savings") - capital


@cache
def cleared(solver=None, productivity=1.0):
    return ls.equilibrium(
        saver(False, solver)[0],
        params=lambda capital: SAVER | firm(capital, productivity),
        unknowns={"capital": (2.0, 4.0)},
        conditions=lambda distribution, capital: distribution.mean("savings") - capital,
        tolerance=1e-11,
    )


def shocked(productivity, solver=None, **options):
    """Return the path of an Aiyagari economy whose capital market clears."""
    steady = cleared(solver)
    start = steady.unknowns["capital"]
    arguments = {
        "params": steady.params,
        "paths": lambda capital: firm(lagged(start, capital), productivity),
        "unknowns": {"capital": np.full(len(productivity), start)},
        "conditions": market,
    }
    return ls.transition_path(saver(False, solver)[0], **arguments | options)


@cache
def krusell_smith():
    return households.build(n_skills=7)


@pytest.mark.parametrize(
    ("size", "linear", "known"),
    [
        (0.01, True, [0.006564, 0.011212, 0.018159, 0.015937, 0.007745, 0.000527]),
        (0.01, False, [0.006572, 0.011228, 0.018193, 0.015965, 0.007755, 0.000528]),
        (-0.1, False, [-0.064332, -0.109409, -0.176904, -0.156086, -0.076338, -0.005245]),
    ],
)
def test_a_shock_to_the_krusell_smith_economy(size, linear, known):
    steady, productivity = 0.11 / 0.035, 0.881646098 * (1 + size * 0.8 ** np.arange(300))

    def prices(capital):
        output = productivity * (used := lagged(steady, capital)) ** 0.11
        return {"interest_rate": 0.11 * output / used - 0.025, "wage": 0.89 * output}

    guess = {"capital": np.full(300, steady)}
    path = ls.transition_path(
        krusell_smith(), households.params, prices, guess, market, linear=linear
    )
    assert path.converged
    assert path.unknowns["capital"][[0, 1, 5, 10, 20, 50]] - steady == pytest.approx(
        known, abs=2e-6
    )
    assert path.mean("savings").values == pytest.approx(path.unknowns["capital"], abs=1e-8)


@pytest.mark.parametrize("last", [1.0, 1.2])
def test_diamonds_economy_follows_its_closed_form(last):
    productivity = np.append(np.random.default_rng(0).uniform(0.8, 1.3, 8), np.full(17, last))

    def prices(capital, productivity):
        output = productivity * capital**CAPITAL_SHARE
        return {"wage": (1 - CAPITAL_SHARE) * output, "gross": CAPITAL_SHARE * output / capital}

    path = ls.transition_path(
        diamond(),
        params={"discount_factor": PATIENCE, **prices(STEADY_K, 1.0)},
        paths=lambda k: prices(lagged(STEADY_K, k), productivity),
        unknowns={"k": np.full(25, STEADY_K)},
        conditions=lambda path, k: path.mean("savings") / (1 + GROWTH) - k,
        initial_conditions={"assets": [1e-4]},
        growth=GROWTH,
    )
    known = [STEADY_K]
    for level in productivity:
        known.append(STEADY_K**0.7 * level * known[-1] ** 0.3)
    assert path.unknowns["k"] == pytest.approx(known[1:], abs=1e-8)
    assert path.final.mean("savings", age=0) == pytest.approx((1 + GROWTH) * known[-1], abs=1e-8)
    # What the young and the old eat, and next period's capital, use up output.
    spent = path.total("consumption").values + (1 + GROWTH) * path.unknowns["k"]
    assert spent == pytest.approx(productivity * np.array(known[:-1]) ** 0.3, abs=1e-8)


@pytest.mark.parametrize(
    "case",
    [
        lambda: saver(),
        lambda: saver(True),
        lambda: saver(False, ls.GridSearch()),
        lambda: saver(True, ls.GridSearch(refine=True)),
        lambda: worker(0, False),
        lambda: worker(0, True),
    ],
)
def test_without_a_shock_a_path_stays_at_the_steady_state(case):
    model, given = case()
    path = ls.transition_path(model, paths={"rate": np.full(60, given["params"]["rate"])}, **given)
    steady, name = model.distribution(**given).cross_section(), "utility"
    assert path.mean(name).values == pytest.approx(steady.mean(name), abs=1e-11)
    assert path.variance(name).values == pytest.approx(steady.variance(name), abs=1e-11)
    assert path.welfare() == 0


@pytest.mark.parametrize("linear", [False, True])
def test_without_a_shock_the_unknowns_stay_whatever_the_guess(linear):
    path = shocked(np.ones(80), unknowns={"capital": np.linspace(2.0, 3.5, 80)}, linear=linear)
    assert path.unknowns["capital"] == pytest.approx(cleared().unknowns["capital"], abs=1e-9)


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_path_is_the_sum_of_its_cohorts(is_kept, monkeypatch):
    if not is_kept:  # As a big model is run.
        monkeypatch.setattr(lives, "_MOST_KEPT", 0)
        monkeypatch.setattr(lives, "_WORTH_THREADS", 0)
    model, given = saver(True)
    premium = np.array([0.3, -0.1, 0.0, 0.2, 0.1, 0.1, 0.1])
    path = ls.transition_path(model, paths={"rate": 0.04 + premium}, growth=GROWTH, **given)
    steady = model.distribution(**given).to_xarray("alive")
    totals, squares, sizes = np.zeros(7), np.zeros(7), (1 + GROWTH) ** -np.arange(N_AGES)
    for born in range(1 - N_AGES, 7):
        rows = steady.sel(age=max(0, -born)).to_dataframe().reset_index()
        params = SAVER | {"premium": premium[np.clip(born + np.arange(N_AGES), 0, 6)]}
        own = model.distribution(params=params, initial_conditions=rows, weights="mass")
        for age in range(max(0, -born), min(N_AGES, 7 - born)):
            mean = own.mean("consumption", age=age)
            totals[born + age] += sizes[age] * mean
            squares[born + age] += sizes[age] * (own.variance("consumption", age=age) + mean**2)
    assert path.total("consumption").values == pytest.approx(totals, abs=1e-12)
    variance = squares / sizes.sum() - (totals / sizes.sum()) ** 2
    assert path.variance("consumption").values == pytest.approx(variance, abs=1e-12)
    by_age = path.mean("consumption", by="age")
    assert by_age.values @ sizes == pytest.approx(totals, abs=1e-12)
    assert path.mean("consumption", age=2).values == pytest.approx(by_age.sel(age=2).values)


def test_with_death_a_permanent_change_ends_in_its_steady_state():
    model, given = worker(1, False)
    changed = {"hazard": 0.2, "sigma": 0.35}
    path = ls.transition_path(model, paths=changed, horizon=120, **given)
    after = model.distribution(**given | {"params": given["params"] | changed})
    assert path.mass("alive").values == pytest.approx(1, abs=1e-12)
    assert path.shares("work")[-1].values == pytest.approx(after.shares("work").values, abs=1e-8)
    assert path.total("wealth", "dead")[-1] == pytest.approx(
        after.total("wealth", "dead"), abs=1e-8
    )


@pytest.mark.parametrize("date", [0, 10])
def test_a_permanent_change_finds_the_new_equilibrium(date):
    path, after = shocked(1 + 0.05 * (date <= DATES)), cleared(None, 1.05).unknowns["capital"]
    assert path.final.mean("assets") == pytest.approx(after, abs=1e-8)
    assert path.unknowns["capital"][-1] == pytest.approx(after, abs=1e-4)
    # Those who hear of higher incomes ahead save less at first.
    assert (path.unknowns["capital"][0] < cleared().unknowns["capital"]) == (date > 0)
    assert path.residuals["0"] == pytest.approx(0, abs=1e-8)


def test_several_unknowns_with_leads_give_the_same_path_as_one():
    productivity = 1 + 0.05 * 0.7**DATES
    start, steady = cleared().unknowns["capital"], cleared().params

    def firms(path, rate, wage):
        demand = (0.3 * productivity / (rate + 0.1)) ** (1 / 0.7)
        supply = jnp.append(start, path.mean("savings")[:-1])
        return {"capital": supply - demand, "labour": wage - firm(demand, productivity)["wage"]}

    def ahead(path, later):
        return later - jnp.append(path.mean("consumption")[1:], path.mean("consumption")[-1])

    guesses = {"rate": steady["rate"], "wage": steady["wage"], "later": 1.0}
    path = shocked(
        productivity, paths=None, unknowns=guesses, conditions=[firms, ahead], horizon=80
    )
    one = shocked(productivity)
    assert path.unknowns["rate"] == pytest.approx(one.paths["rate"], abs=1e-8)
    assert path.unknowns["later"][:-1] == pytest.approx(
        one.mean("consumption")[1:].values, abs=1e-7
    )


def test_the_linear_response_is_proportional_and_the_limit_of_small_ones():
    start = cleared().unknowns["capital"]
    big, up, down = (
        shocked(1 + size * 0.7**DATES, linear=size > 0.1) for size in (0.15, 1e-4, -1e-4)
    )
    slope = (up.unknowns["capital"] - down.unknowns["capital"]) / 2e-4
    assert (big.unknowns["capital"] - start) / 0.15 == pytest.approx(slope, abs=2e-5)
    for ask in (
        lambda x: x.gini("assets"),
        lambda x: x.quantile("consumption", 0.6),
        lambda x: x.slope("consumption", "assets"),
        lambda x: x.mean("savings", by="skill"),
    ):
        slope = (ask(up) - ask(down)).values / 2e-4
        assert (ask(big) - ask(big.initial)).values / 0.15 == pytest.approx(slope, abs=5e-5)


def test_a_quantile_serves_as_a_condition():
    model, given = saver()
    steady = model.distribution(**given).quantile("assets", 0.7)
    path = ls.transition_path(
        model,
        paths={"rate": 0.04 + bump(60, 2, 0.05)},
        unknowns={"wage": np.ones(60)},
        conditions=lambda path, wage: wage - 1 + 0.5 * (path.quantile("assets", 0.7) - steady),
        **given,
    )
    found = path.quantile("assets", 0.7).values
    assert found.max() > steady + 0.01
    assert path.unknowns["wage"] == pytest.approx(1 - 0.5 * (found - steady), abs=1e-8)


@pytest.mark.parametrize("has_ages", [False, True])
def test_a_path_starts_from_another_distribution(has_ages):
    model, given = saver(has_ages)
    rich = model.distribution(**given | {"params": given["params"] | {"wage": 1.001}})
    path, first_order = (
        ls.transition_path(model, initial=rich, horizon=80, linear=x, **given)
        for x in (False, True)
    )
    assets = path.mean("assets").values
    assert assets[0] == pytest.approx(rich.cross_section().mean("assets"), abs=1e-12)
    assert assets[-1] == pytest.approx(path.final.cross_section().mean("assets"), abs=1e-8)
    assert first_order.mean("assets").values == pytest.approx(assets, abs=1e-10)


def test_a_path_starts_from_subjects_or_from_another_grid():
    model, given = saver()
    path = ls.transition_path(
        model, initial={"assets": [1, 4], "skill": [0, 0]}, horizon=2, **given
    )
    assert path.mean("assets")[0] == pytest.approx(2.5)
    other = saver(False, ls.GridSearch())[0].distribution(**given)
    path = ls.transition_path(model, initial=other, horizon=2, **given)
    assert path.mean("assets")[0] == pytest.approx(other.mean("assets"))


def test_on_a_grid_a_path_says_how_closely_markets_clear():
    productivity, grid = 1 + 0.2 * 0.8**DATES, ls.GridSearch()
    with pytest.warns(UserWarning, match="jumps across zero"):
        start = cleared(grid).unknowns["capital"]
    with pytest.warns(AccuracyWarning, match=r"markets clear only to within 0\.\d+% of their size"):
        path = shocked(productivity, grid)
    smooth = shocked(productivity).unknowns["capital"] - cleared().unknowns["capital"]
    assert not path.converged
    assert path.residuals["0"] == pytest.approx(path.mean("savings") - path.unknowns["capital"])
    assert path.unknowns["capital"] - start == pytest.approx(smooth, abs=0.15 * smooth.max())


def test_a_model_file_has_paths_and_jacobians():
    overlay = {"problem": {"horizon": 4}, "parameters": {"risk": 0.2}}
    model = ls.load(files("lifestage.examples") / "saving.yml", overlay)
    assert_differences(model, {}, {"R": 1.03, "beta": 0.96}, ["c", "m"])
    path = ls.transition_path(model, paths={"R": np.full(9, 1.03)})
    assert path.mean("c").values == pytest.approx(
        model.distribution().mean("c").values.mean(), abs=1e-12
    )
    with pytest.raises(InvalidParamsError, match="moves the grid of 'z'"):
        ls.transition_path(model, paths={"risk": [0.3, 0.2]})
    overlay["problem"]["initial"] = {"a": "R", "z": 0}
    heirs = ls.load(files("lifestage.examples") / "saving.yml", overlay)
    with pytest.raises(InvalidParamsError, match="`initial` reads `R`"):
        ls.transition_path(heirs, paths={"R": [1.04, 1.03]})


def test_plots_show_the_unknowns_and_the_means():
    path = shocked(1 + 0.05 * 0.7**DATES)
    figure = path.plot()
    assert [note.text for note in figure.layout.annotations] == ["capital", "rate", "wage"]
    assert figure.data[0].y == pytest.approx(path.unknowns["capital"])
    lines = path.plot("consumption", by="skill").data
    assert lines[4].y == pytest.approx(path.mean("consumption", by="skill").values[:, 2])
    assert lines[5].y[0] == pytest.approx(path.initial.mean("consumption", by="skill")[2].item())


def test_not_converging_raises_with_the_closest_path():
    with pytest.raises(ConvergenceError, match="in 1 evaluations.* at date") as caught:
        shocked(1 + 0.2 * 0.7**DATES, max_evaluations=1)
    closest = caught.value.partial_solution
    gaps = closest.mean("savings").values - closest.unknowns["capital"]
    assert not closest.converged
    assert np.abs(gaps).max() == pytest.approx(caught.value.residual)


def test_a_short_horizon_is_an_error_or_a_warning():
    with pytest.raises(ConvergenceError, match="horizon of 6 dates is too short .* 'capital'"):
        shocked(1 + bump(6, 0, 0.05))
    with pytest.warns(AccuracyWarning, match="horizon of 20 dates is too short"):
        shocked(1 + bump(20, 0, 0.05))


def goods(path, capital, wage, rate):
    income = wage * path.mean(lambda skill: jnp.exp(skill)) + (1 + rate) * path.mean("assets")
    return income - path.mean("consumption") - capital


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"paths": {"rate": np.ones(9)}}, r"unequal lengths: .*\['capital'\] has 80, .*has 9"),
        ({"paths": {"wages": np.ones(80)}}, "'wages', which is no parameter.* mean 'wage'"),
        ({"paths": {"wage": np.ones((80, 2))}}, "shape .80, 2., but the parameter has 1"),
        ({"paths": {"wage": [1.0] * 79 + [np.nan]}}, "not finite at date 79"),
        ({"paths": None, "unknowns": {"wage": 1.0}}, "Nothing says how many dates"),
        ({"paths": lambda capital: {"wage": np.sqrt(capital)}}, "`paths` cannot be differentiated"),
        ({"conditions": None}, "`conditions` must be a function"),
        ({"conditions": [market, market]}, "2 conditions for the 1 unknowns"),
        ({"conditions": lambda path, capital: market(path, capital)[1:]}, "each of the 80 dates"),
        (
            {"conditions": lambda path, capital: path.mean(lambda assets: assets - capital[0])},
            "reads an unknown",
        ),
        (
            {"conditions": lambda path, capital: market(path, capital) * (DATES != 3)},
            "singular: no unknown moves the condition 0 at date 3",
        ),
        (
            {"unknowns": {"capital": np.full(80, 2.6), "idle": 1.0}, "conditions": [market, goods]},
            "singular: no condition depends on the unknown 'idle'",
        ),
        (
            {
                "unknowns": {"capital": np.full(80, 2.6), "discount_factor": 0.9},
                "conditions": {"assets": market, "goods": goods},
            },
            "singular: the conditions 'assets', 'goods' are not independent.* Walras",
        ),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(PyLCMError, match=words):
        shocked(1 + 0.01 * 0.5**DATES, **change)


def test_a_start_that_is_no_equilibrium_is_refused():
    params = cleared().params | {"discount_factor": 0.89}
    with pytest.raises(InvalidParamsError, match=r"start is no equilibrium.* is -0\.\d+, not zero"):
        shocked(1 + 0.01 * 0.5**DATES, params=params)
    with pytest.warns(UserWarning, match="start is no equilibrium"):
        shocked(np.ones(80), params=params)
