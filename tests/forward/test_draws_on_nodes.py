"""Panels whose processes move by their discretised chains, against distributions."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_models import labelled

import lifestage as ls
from lifestage.examples import households
from lifestage.exceptions import InvalidParamsError

COUNT = 40_000
PARAMS = {"discount_factor": 0.9}


def test_households_are_at_the_borrowing_limit_as_often_as_in_their_distribution():
    model, params = households.build(n_skills=7), households.params
    steady = model.distribution(params=params)
    mass = steady.to_xarray().to_series()
    people = mass.index.to_frame().sample(COUNT, replace=True, weights=mass, random_state=0)
    panel = model.simulate(
        params=params,
        solution=steady.solution,
        initial_conditions=people.reset_index(drop=True).assign(regime_name="alive"),
        n_periods=30,
        seed=0,
        draws="nodes",
    )
    last = panel.to_dataframe().query("period == 29")
    assert last["skill"].nunique() == 7
    assert (last["assets"] == 0).mean() == pytest.approx(0.2108, abs=0.008)


def test_a_sovereign_defaults_as_often_as_in_its_distribution():
    """Arellano (2008), with the prices of one round of her iteration."""
    debts = ls.LinSpacedGrid(start=0, stop=0.3, n_points=16)
    income = ls.TauchenAR1Process(
        n_points=7, gauss_hermite=False, rho=0.9, sigma=0.03, mu=0.0, n_std=2
    )
    nodes, matrix = np.asarray(income.get_gridpoints()), np.asarray(income.get_transition_probs())

    def consumption(y, debt, issue, defaults, price):
        row = jnp.abs(nodes - y).argmin()
        raised = price[row, jnp.round(issue / 0.02).astype(int)] * issue
        return jnp.where(defaults, jnp.minimum(jnp.exp(y), 0.969), jnp.exp(y) - debt + raised)

    def excluded(is_out):
        return jnp.where(is_out, jnp.array([0.282, 0.718]), jnp.array([1.0, 0.0]))

    grid = ls.DiscreteGrid(labelled(["no", "yes"]))
    alive = ls.Regime(
        transition=lambda: 0,
        states={"y": income, "debt": debts, "barred": grid},
        actions={"defaults": grid, "issue": debts},
        state_transitions={
            "debt": lambda issue, defaults: issue * (1 - defaults),
            "barred": ls.MarkovTransition(lambda defaults: excluded(defaults)),
        },
        functions={"consumption": consumption, "utility": lambda consumption: -1 / consumption},
        constraints={"access": lambda defaults, barred: defaults >= barred},
    )
    model = ls.Model(
        regimes={"alive": alive}, ages=ls.InfiniteHorizon(), regime_id_class=labelled(["alive"])
    )
    params = {**PARAMS, "price": np.full((7, 16), 1 / 1.017)}
    for _ in range(4):
        policy = model.solve(params=params).to_xarray()["defaults"].sel(barred="no")
        risk = matrix @ np.isin(policy.transpose("y", "debt"), [1, "yes"])
        params["price"] = (params["price"] + (1 - risk) / 1.017) / 2
    people = {name: np.zeros(4000) for name in ("regime_id", "y", "debt", "barred")}
    panel = model.simulate(
        params=params, initial_conditions=people, n_periods=100, seed=0, draws="nodes"
    ).to_dataframe(use_labels=False)
    expected = model.distribution(params=params, log_level="off").mean("defaults")
    assert 0.02 < expected < 0.9
    assert panel.query("period >= 50")["defaults"].mean() == pytest.approx(expected, abs=0.005)


@pytest.fixture(scope="module")
def every_process():
    ages = pd.Index([0, 1, 2], name="age")
    states = {
        "aging": ls.RouwenhorstAR1Process(
            n_points=3, rho=0.8, sigma=pd.Series([0.3, 0.5, 0.9], ages), mu=0.1
        ),
        "fresh": ls.UniformIIDProcess(n_points=3, start=0, stop=1),
        "unseen": ls.LogNormalIIDProcess(
            n_points=3, gauss_hermite=True, mu=0.0, sigma=1.0, integrate=True
        ),
        "pair": ls.MultivariateNormalIIDProcess(
            names=["u", "v"],
            nodes="gauss_hermite",
            n_points=2,
            mu=0,
            covariance=[[1, 0.5], [0.5, 1]],
        ),
    }
    functions = {
        "utility": lambda aging, fresh, unseen, u, v: aging + fresh + unseen + u * v,
        "bent": lambda aging, fresh, unseen, u, v: aging**2 + fresh**2 + unseen + (u * v) ** 2,
    }
    alive = ls.Regime(
        transition=lambda age: jnp.where(age < 2, 0, 1),
        active=lambda age: age < 3,
        states=states,
        functions=functions,
    )
    return ls.Model(
        regimes={
            "alive": alive,
            "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=0, stop=3, step="Y"),
        regime_id_class=labelled(["alive", "dead"]),
    )


def starting(count):
    """Between the nodes, and beyond them."""
    return {
        "regime_id": np.zeros(count, int),
        "aging": np.resize([0.2, 0.9, 5.0], count),
        "fresh": np.resize([0.2, 0.9], count),
    }


def test_every_kind_of_process_agrees_with_the_distribution(every_process):
    given = {"params": PARAMS, "initial_conditions": starting(COUNT)}
    panel = every_process.simulate(**given, seed=1, draws="nodes").to_dataframe(["bent"])
    by_age = panel.query("age < 3").groupby("age")
    exact = every_process.distribution(**given, log_level="off")
    counts = by_age[["aging", "fresh", "unseen", "u"]].nunique()
    assert counts.to_numpy().tolist() == [[3, 3, 3, 4]] * 3
    for name in ("aging", "fresh", "unseen", "bent"):
        gaps = by_age[name].mean() - exact.mean(name).to_series()
        assert (gaps.abs() < 4 * by_age[name].sem()).all()


def test_a_path_on_the_nodes_does_not_depend_on_the_others(every_process):
    def panel(count, **options):
        given = {"params": PARAMS, "initial_conditions": starting(count), "draws": "nodes"}
        return every_process.simulate(**given, seed=1, **options).to_dataframe()

    with ThreadPoolExecutor(2) as pool:
        batched = panel(50, executor=pool, subject_batch_size=7)
    pd.testing.assert_frame_equal(batched.query("subject_id < 20"), panel(20), check_exact=True)


@pytest.mark.parametrize("start", [{"a": 1.0, "z": 0.1}, {"m": 2.0, "z": 0.1}])
def test_a_start_in_a_model_file_goes_onto_the_nodes(start):
    path = Path(ls.__file__).parent / "examples" / "saving.yml"
    model = ls.load(path, overlay={"problem": {"horizon": 2}})
    people = pd.DataFrame(start, range(COUNT))
    panel = model.simulate(initial_conditions=people, seed=1, draws="nodes").to_dataframe()
    by_age, exact = panel.groupby("age")["z"], model.distribution(initial_conditions=people)
    assert panel["z"].nunique() == 5
    for age in (0, 1):
        assert by_age.mean()[age] == pytest.approx(exact.mean("z", age=age), abs=0.003)


def test_compare_passes_the_draws_on(every_process):
    with pytest.warns(UserWarning, match="Nothing is called consumption"):
        found = ls.compare(
            every_process, {}, params=PARAMS, initial_conditions=starting(50), draws="nodes"
        )
    for side in (found.baseline, found.reform):
        assert set(side.to_dataframe()["fresh"].dropna()) == {0, 0.5, 1}


def test_unknown_draws_are_named(every_process):
    with pytest.raises(InvalidParamsError, match="Did you mean 'nodes'"):
        every_process.simulate(params=PARAMS, initial_conditions=starting(1), draws="node")
