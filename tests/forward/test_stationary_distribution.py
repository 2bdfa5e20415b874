"""Stationary distributions, against closed forms and published figures."""

from math import comb

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import categories, labelled
from test_same_period_steps import toss

import lifestage as ls
from lifestage.examples import bus_engines, households
from lifestage.exceptions import InvalidInitialConditionsError, InvalidValueFunctionError
from lifestage.forward import stationary
from lifestage.problem import Problem
from lifestage.results.run import Run
from lifestage.runs.distributing import run_distribution
from lifestage.solvers.engine import Engine

KRUSELL_SMITH = households.build(n_skills=7)

PARAMS = {"discount_factor": 0.9}


def chain(matrix, **options):
    matrix = jnp.asarray(matrix)
    alive = ls.Regime(
        transition=lambda: 0,
        states={"x": ls.DiscreteGrid(categories("x", len(matrix)))},
        state_transitions={"x": ls.MarkovTransition(lambda x: matrix[x])},
        functions={"utility": lambda x: 1.0 * x},
    )
    model = ls.Model(
        regimes={"alive": alive}, ages=ls.InfiniteHorizon(), regime_id_class=labelled(["alive"])
    )
    return model.distribution(params=PARAMS, **options).to_xarray().values


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        ([[0.9, 0.1], [0.3, 0.7]], [0.75, 0.25]),
        ([[1 - 1e-7, 1e-7], [3e-7, 1 - 3e-7]], [0.75, 0.25]),
        ([[0, 1.0, 0], [0, 0, 1], [1, 0, 0]], [1 / 3] * 3),
        ([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], [0, 0, 1]),
    ],
    ids=["plain", "slow", "cycle", "absorbing"],
)
def test_a_chain_has_its_known_distribution(matrix, expected):
    assert chain(matrix) == pytest.approx(expected, abs=1e-9)


def test_closed_classes_keep_the_mass_that_they_absorb():
    ruin = [[1, 0, 0, 0], [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 0, 1]]
    assert chain(ruin, initial_conditions={"x": [1]}) == pytest.approx([2 / 3, 0, 0, 1 / 3])
    with pytest.warns(UserWarning, match="not unique: 2 sets .* Give initial_conditions"):
        assert chain(ruin) == pytest.approx([0.5, 0, 0, 0.5])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("most_entries", [2**19, 0])
def test_krusell_smith_households(most_entries, monkeypatch):
    monkeypatch.setattr(stationary, "_MOST_ENTRIES", most_entries)
    found = KRUSELL_SMITH.distribution(params=households.params)
    mass = found.to_xarray()
    assert found.mean("assets") == pytest.approx(3.142857143, abs=1e-6)
    assert found.mean("savings") == pytest.approx(found.mean("assets"), abs=1e-10)
    assert found.mean("consumption") == pytest.approx(0.921429, abs=1e-6)
    assert mass.sel(assets=0).sum() == pytest.approx(0.210778, abs=1e-6)
    assert mass.sum("assets").values == pytest.approx(
        [comb(6, k) / 64 for k in range(7)], abs=1e-11
    )
    assert (mass.sum(), mass.min()) == (pytest.approx(1, abs=1e-12), 0)


def test_buses_follow_the_eigenvector_of_their_chain():
    found = bus_engines.model.distribution(params=bus_engines.params)
    miles = np.arange(90)
    replace = found.solution.choice_probabilities(usage=0, mileage=miles).values[:, 1]
    matrix = np.zeros((90, 90))
    for usage, share in enumerate(bus_engines.params["usage_shares"]):
        matrix[miles, np.minimum(miles + usage, 89)] += share * (1 - replace)
        matrix[:, usage] += share * replace
    expected = np.linalg.matrix_power(matrix, 2**14)[0]
    assert found.to_xarray().sum("usage").values == pytest.approx(expected, abs=1e-10)
    assert found.mean("decision") == pytest.approx(expected @ replace)


@pytest.fixture(scope="module")
def mortal():
    years = ls.LinSpacedGrid(start=0, stop=399, n_points=400)
    alive = ls.Regime(
        transition=ls.MarkovTransition(lambda kind: jnp.array([[0.9, 0.1], [0.5, 0.5]])[kind]),
        states={"years": years, "kind": ls.DiscreteGrid(labelled(["hardy", "frail"]))},
        state_transitions={"years": lambda years: years + 1, "kind": ls.fixed_transition("kind")},
        functions={"utility": lambda years: 0 * years},
    )
    dead = ls.Regime(transition=None, states={"years": years}, functions=alive.functions)
    return ls.Model(
        regimes={"alive": alive, "dead": dead},
        ages=ls.InfiniteHorizon(),
        regime_id_class=labelled(["alive", "dead"]),
    )


@pytest.mark.filterwarnings("error")
def test_newborns_replace_the_dead(mortal):
    newborns = {"years": [0, 0], "kind": ["hardy", "frail"]}
    found = mortal.distribution(params=PARAMS, initial_conditions=newborns)
    # Lives last 10 and 2 periods, and the living have been through 9 and 1 of them.
    assert found.shares("kind").values == pytest.approx([10 / 12, 2 / 12], abs=1e-12)
    assert found.mean("years") == pytest.approx((10 * 9 + 2 * 1) / 12, abs=1e-9)
    assert found.mean("years", "dead") == pytest.approx(6, abs=1e-9)
    assert found.total("years", "dead") == pytest.approx(1, abs=1e-9)
    assert found.mass(by="regime").values == pytest.approx([1, 0], abs=1e-12)


@pytest.mark.parametrize(
    ("start", "words"),
    [(None, "Lives end in regime 'dead'"), ({"regime_id": [1], "years": [0]}, "in the terminal")],
)
def test_death_needs_living_newborns(mortal, start, words):
    with pytest.raises(InvalidInitialConditionsError, match=words):
        mortal.distribution(params=PARAMS, initial_conditions=start)


def test_each_step_of_a_period_holds_all_the_mass():
    active = {"dawn": toss("dawn", "dusk"), "dusk": toss("dusk", "dawn", 1)}
    problem = Problem(("dusk", "dawn"), (0,), (active,), ls.InfiniteHorizon())
    run = Run(Engine(problem), [{name: {} for name in active}], None, {}, {}, {})
    found = run_distribution(run, solution={0: dict.fromkeys(active, np.zeros(2))})
    assert [found.to_xarray(name).values.tolist() for name in active] == [[0.5, 0.5]] * 2
    assert found.mass() == 1


def test_patient_households_pile_up_at_the_top_with_a_warning():
    with pytest.warns(UserWarning, match="top edge of the grid of 'assets'"):
        KRUSELL_SMITH.distribution(params={**households.params, "discount_factor": 0.9905})


def test_a_wrong_code_is_an_error_only_if_it_is_reached():
    alive = ls.Regime(
        transition=lambda: 0,
        states={"x": ls.DiscreteGrid(categories("x", 3))},
        state_transitions={"x": ls.Phased(solve=lambda x: x, simulate=lambda x: 2 * x)},
        functions={"utility": lambda x: 1.0 * x},
    )
    model = ls.Model(
        regimes={"alive": alive}, ages=ls.InfiniteHorizon(), regime_id_class=labelled(["alive"])
    )
    assert model.distribution(params=PARAMS, initial_conditions={"x": [0]}).mean("x") == 0
    with pytest.raises(InvalidValueFunctionError, match="gives x=4 .* x=x_2"):
        model.distribution(params=PARAMS, initial_conditions={"x": [1]})
