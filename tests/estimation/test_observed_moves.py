"""Moves between rows in the likelihood, and shares of types that vary, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_models import labelled

import lifestage as ls
from lifestage.exceptions import InvalidDataError, InvalidParamsError

pytestmark = pytest.mark.filterwarnings("error")
TWO = ls.DiscreteGrid(labelled(["no", "yes"]))
# Without patience, a choice is a static logit.
PARAMS = {"discount_factor": 0.0, "scale": 1.0, "taste": np.array([-1.0, 1.0])}
GOOD = np.array([0.25, 0.8])


def coin(p):
    return jnp.array([1 - p, p])


def model(law, survival=lambda: 1.0, utility=None, ages=None, **states):
    alive = ls.Regime(
        transition=ls.MarkovTransition(
            lambda age, survival: coin(1 - survival * (ages is not None or age < 3))
        ),
        states={"kind": TWO, "fit": TWO, **states},
        state_transitions={"kind": ls.fixed_transition("kind"), "fit": law},
        actions={"buy": TWO},
        functions={
            "utility": utility or (lambda buy, kind, fit, taste: buy * taste[kind] + fit),
            "survival": survival,
            "odds": lambda kind, good: good[kind],
        },
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )
    if ages is not None:
        alive = alive.replace(transition=ls.MarkovTransition(lambda survival: coin(1 - survival)))
    return ls.Model(
        regimes={
            "alive": alive,
            "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ages or ls.AgeGrid(start=0, stop=4, step="Y"),
        regime_id_class=labelled(["alive", "dead"]),
    )


BY_TYPE = ls.MarkovTransition(lambda odds: coin(odds))
SHIFTED, GIVEN = model(BY_TYPE), PARAMS | {"good": GOOD}
DATA = pd.DataFrame(
    {"subject_id": [1, 1, 1, 2, 2], "age": [0, 1, 2, 1, 2], "fit": [1, 0, 1, 0, 1]}
).assign(buy=[1, 1, 0, 0, 0])
BUY = 1 / (1 + np.exp([1.0, -1.0]))
# By subject and type.
CHOICES = np.array([BUY**2 * (1 - BUY), (1 - BUY) ** 2])
MOVES = np.array([(1 - GOOD) * GOOD, GOOD])


def mixed(chances, shares=(0.5, 0.5)):
    return np.log((chances * np.array(shares)).sum(axis=1))


@pytest.mark.parametrize("transitions", [False, True])
def test_moves_that_a_type_affects_through_a_helper_always_enter(transitions):
    shuffled = DATA.sample(frac=1, random_state=1)
    found = ls.log_likelihood(SHIFTED, GIVEN, shuffled, by="subject", transitions=transitions)
    assert found == pytest.approx(mixed(CHOICES * MOVES))


def test_other_moves_enter_on_request_with_the_row_that_they_leave():
    data = DATA.assign(kind=[0, 0, 0, 1, 1])
    plain, full = (
        ls.log_likelihood(SHIFTED, GIVEN, data, by="row", transitions=x) for x in (False, True)
    )
    assert np.exp(full - plain) == pytest.approx([0.75, 0.25, 1, 0.8, 1])


def test_an_infinite_horizon_pairs_rows_by_period():
    forever = model(BY_TYPE, ages=ls.InfiniteHorizon())
    data = DATA.assign(period=DATA.age + 1990).drop(columns="age")
    found = ls.log_likelihood(forever, GIVEN, data[::-1], by="subject")
    assert found == pytest.approx(mixed(CHOICES * MOVES))
    with pytest.warns(UserWarning, match="no column 'period'"):
        ls.log_likelihood(forever, GIVEN, data.drop(columns="period"))


def test_survival_tells_of_the_type_and_deaths_must_be_recorded():
    mortal = model(ls.MarkovTransition(lambda: coin(0.5)), survival=lambda odds: odds)
    death = pd.DataFrame({"subject_id": [2], "age": 3, "regime_name": "dead"})
    data = pd.concat([DATA.assign(regime_name="alive"), death])
    found = ls.log_likelihood(mortal, GIVEN, data, by="subject")
    assert found == pytest.approx(mixed(CHOICES * [GOOD**2, GOOD * (1 - GOOD)]))
    many = pd.concat([DATA.assign(subject_id=DATA.subject_id + 2 * k) for k in range(9)])
    with pytest.warns(UserWarning, match=r"no row in \['dead'\]"):
        ls.log_likelihood(mortal, GIVEN, many)


def test_a_certain_law_rules_a_type_out():
    certain = model(lambda kind, buy, odds: kind * buy * (odds > 0))
    data = DATA.assign(fit=[0, 1, 1, 1, 0])
    found = ls.log_likelihood(certain, GIVEN, data, by="subject")
    assert found == pytest.approx(mixed(CHOICES * [[0, 1], [1, 1]]))
    with pytest.raises(InvalidDataError, match="rules out, from row 3 to row 4"):
        ls.log_likelihood(certain, GIVEN, data.assign(fit=[0, 1, 1, 1, 1]))


def test_an_unseen_shock_is_summed_out_of_the_choice_and_the_move_together():
    luck = ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=0.0, sigma=1.0, integrate=True)
    lucky = model(
        ls.MarkovTransition(lambda odds, luck: coin(odds + 0.1 * luck)),
        utility=lambda buy, kind, fit, luck, taste: buy * (taste[kind] + luck) + fit,
        luck=luck,
    )
    nodes, weights = np.sqrt(3) * np.array([[-1], [0], [1]]), np.array([1, 4, 1]) / 6
    stays = 1 / (1 + np.exp(PARAMS["taste"] + nodes))
    chances = (weights @ (stays * (GOOD + 0.1 * nodes))) * (weights @ stays)
    assert ls.log_likelihood(lucky, GIVEN, DATA[3:]) == pytest.approx(np.log(chances.mean()))


def test_a_law_reads_the_draw_of_a_process_from_the_next_row():
    luck = ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=0.0, sigma=1.0)
    lucky = model(
        lambda odds, next_luck: 1 * (next_luck < odds),
        utility=lambda buy, kind, fit, luck, taste: buy * taste[kind] + fit + luck,
        luck=luck,
    )
    found = ls.log_likelihood(lucky, GIVEN, DATA[3:].assign(luck=[2.0, 0.5]))
    assert found == pytest.approx(np.log(CHOICES[1, 1] / 2))


def test_moves_that_cannot_enter_get_a_warning():
    with pytest.warns(UserWarning, match="1 gaps .* after row 0"):
        ls.log_likelihood(SHIFTED, GIVEN, DATA.drop(index=1))
    alive = SHIFTED.user_regimes["alive"]
    alive = alive.replace(
        states={**alive.states, "x": ls.LinSpacedGrid(start=0, stop=9, n_points=2)},
        state_transitions={**alive.state_transitions, "x": lambda x, odds: x * odds},
    )
    regimes = {**SHIFTED.user_regimes, "alive": alive}
    growing = ls.Model(
        regimes=regimes, ages=SHIFTED.ages, regime_id_class=labelled(["alive", "dead"])
    )
    with pytest.warns(UserWarning, match="continuous state 'x'"):
        ls.log_likelihood(growing, GIVEN, DATA.assign(x=1.0))


def shares(fit, age, tilt):
    return coin(0.3 + tilt * fit + 0.1 * age)


def test_shares_are_a_function_of_the_first_row_with_derivatives():
    def expected(good, tilt):
        moves = jnp.array([(1 - good) * good, good])
        weights = jnp.array([coin(0.3 + tilt), coin(0.4)])
        return jnp.log((CHOICES * moves * weights).sum(axis=1)).sum()

    def found(good, tilt):
        params = PARAMS | {"good": good, "tilt": tilt}
        return ls.log_likelihood(SHIFTED, params, DATA[::-1], type_shares=shares)

    inside = GIVEN | {"type_shares": {"kind": shares, "tilt": 0.4}}
    assert ls.log_likelihood(SHIFTED, inside, DATA) == pytest.approx(expected(GOOD, 0.4))
    ours, right = (jax.jit(jax.grad(f, (0, 1)))(GOOD, 0.4) for f in (found, expected))
    assert np.hstack(ours) == pytest.approx(np.hstack(right))
    with pytest.raises(InvalidParamsError, match="share of 0 or more.* subject in row 4"):
        found(GOOD, 0.9)


def test_tastes_transitions_and_shares_are_recovered():
    rng = np.random.default_rng(0)
    fit = rng.integers(2, size=4000)
    start = {"regime_id": 0 * fit, "fit": fit, "kind": rng.random(4000) < 0.3 + 0.4 * fit}
    panel = SHIFTED.simulate(params=GIVEN, initial_conditions=start, seed=0).to_dataframe()
    found = ls.estimate(
        SHIFTED,
        params=GIVEN | {"type_shares": {"kind": shares, "tilt": 0.0}},
        free=["taste", "good", "type_shares"],
        bounds={"good": (0.01, 0.99), "tilt": (-0.25, 0.65)},
        data=panel.drop(columns="kind"),
        derivatives=False,
    )
    table = found.to_dataframe()
    assert found.converged
    assert (abs(table.estimate - [-1, 1, *GOOD, 0.4]) < 3 * table.standard_error).all()
    assert table.standard_error.max() < 0.05
    assert SHIFTED.solve(params=found.params)[0]["alive"].shape == (2, 2)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"data": DATA.drop(columns="subject_id")}, InvalidDataError, "transitions=True needs"),
        ({"data": DATA[:1]}, InvalidDataError, "show no move"),
        ({"moments": ["fit"]}, InvalidParamsError, "apply to the likelihood"),
        ({"draws": "nodes"}, InvalidParamsError, "apply to `moments`"),
        ({"type_shares": lambda cohort: coin(0.5)}, InvalidDataError, "missing 'cohort'"),
        ({"type_shares": lambda fit: np.eye(2)[fit]}, InvalidParamsError, "cannot trace"),
    ],
)
def test_bad_requests_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        ls.estimate(SHIFTED, GIVEN, "taste", **{"data": DATA, "transitions": True, **options})
