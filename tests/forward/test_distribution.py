"""Distributions by age, against closed forms, the plain formula and large panels."""

import warnings
from collections import defaultdict

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from random_models import random_case
from scipy.special import expit, softmax
from small_models import labelled, two_periods
from test_same_period_steps import toss

import lifestage as ls
from lifestage.examples import occupations, retirement
from lifestage.exceptions import InvalidInitialConditionsError, InvalidValueFunctionError
from lifestage.forward import choosers
from lifestage.forward.routes import Push, Total, chain_of, grid_inputs
from lifestage.kernels.reference import Scope, mesh
from lifestage.problem import Problem
from lifestage.results.distribution import distribution_record
from lifestage.results.front_end import run_of
from lifestage.results.run import Run
from lifestage.results.solution import solution_record
from lifestage.runs.distributing import run_distribution
from lifestage.solvers.engine import Engine, KernelCache, inputs_with_values
from lifestage.solvers.points import points_at
from lifestage.solvers.rows import run_chain

PARAMS = {"discount_factor": 0.9}


def lin(start, stop, n):
    return ls.LinSpacedGrid(start=start, stop=stop, n_points=n)


def moved_to(value, grid=None, start=1.0, **options):
    model = two_periods(
        states={"x": grid or lin(0, 2, 3)}, laws={"x": lambda to: to}, later=lambda x: x
    )
    return model.distribution(
        params={**PARAMS, "to": value}, initial_conditions={"x": [start]}, **options
    )


@pytest.mark.parametrize(
    ("value", "mass", "end"), [(2.5, [0, 0, 1], "top"), (-1.0, [1, 0, 0], "bottom")]
)
def test_mass_beyond_the_grid_is_clamped_with_a_warning(value, mass, end):
    with pytest.warns(UserWarning, match=f"100% .* {end} edge .* 'x' in regime 'later' at age 1"):
        found = moved_to(value)
    assert found.to_xarray("later").sel(age=1).values.tolist() == mass


@pytest.mark.filterwarnings("error")
def test_mass_between_nodes_keeps_its_mean():
    assert moved_to(1.25).to_xarray("later").values.tolist() == [[0, 0, 0], [0, 0.75, 0.25]]
    assert moved_to(2.0).mean("x", age=1) == 2
    assert moved_to(2.5, log_level="off").mean("x", age=1) == 2
    found = moved_to(7.0, ls.LogSpacedGrid(start=1, stop=100, n_points=3), start=42.0)
    assert found.mean("x").values == pytest.approx([42, 7], abs=1e-12)


def plain_push(run, values, period, name, mass):
    """Move one regime's mass by the plain formula: every option, target, outcome and node."""
    problem = run.engine.problem
    step = problem.periods[period][name].solve
    inputs, kernels = (
        inputs_with_values(problem, step, period, run.inputs, values),
        run.engine.kernels(step),
    )
    choice = kernels.choose(inputs, mesh(step.states, inputs), mass.size)
    chances = np.ones(choice.values.shape)
    if step.taste_scale:
        chances = softmax(np.maximum(choice.values, -1e300) / inputs[step.taste_scale], axis=1)
        hopeless = choice.values.max(axis=1) == -np.inf
        first_feasible = (choice.actions[hopeless] >= 0).argmax(axis=1)
        chances[hopeless] = np.eye(chances.shape[1])[first_feasible]
    points = {x: y.repeat(chances.shape[1]) for x, y in mesh(step.states, inputs).items()}
    points |= points_at(step.actions, inputs, choice.actions.ravel().clip(min=0))
    for target, scope, weight, _ in Scope(kernels, inputs, points, chances.size).outcomes():
        arriving = weight * (mass.reshape(-1, 1) * chances).ravel()
        for axis in target.states:
            value, nodes = scope[target.laws[axis.name]], axis.nodes(inputs)
            hats = np.stack([np.interp(value, nodes, row) for row in np.eye(axis.size)], axis=1)
            arriving = np.einsum("p...,pk->p...k", arriving, hats)
        yield target.name, arriving.sum(axis=0)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("seed", [1, 2, 3, 6])
def test_random_models_move_as_the_plain_formula_says(seed, monkeypatch):
    monkeypatch.setattr(choosers, "_MOST_ENTRIES", 50)
    monkeypatch.setattr(choosers, "_SMALL", 10**6 * (seed % 2))
    case = random_case(seed)
    options = {"params": case.params, "log_level": "off", "backend": "reference"}
    found = case.model.distribution(initial_conditions=case.initial_conditions, **options)
    run, values = (
        run_of(case.model, case.params, "reference", "off"),
        solution_record(found.solution).values,
    )
    masses = {name: found.to_xarray(name) for name in run.engine.problem.names}
    for period, active in enumerate(run.engine.problem.periods[:-1]):
        expected = defaultdict(float, end=masses["end"].sel(age=period).values)
        for name in active.keys() - {"end"}:
            mass = masses[name].sel(age=period).values
            for target, arriving in plain_push(run, values, period, name, mass):
                expected[target] = expected[target] + arriving
        for name, mass in expected.items():
            assert masses[name].sel(age=period + 1).values == pytest.approx(mass, abs=1e-10)
    assert min(mass.min() for mass in masses.values()) >= 0
    assert found.mass().values == pytest.approx(1, abs=1e-12)


def worker(solver=None):
    """Health, work, saving, retirement and death, with next states that stay on the grids."""
    wealth = lin(0, 6, 13)
    common = {
        "states": {"wealth": wealth, "health": ls.DiscreteGrid(labelled(["bad", "good"]))},
        "state_transitions": {
            "wealth": lambda saving: saving,
            "health": ls.MarkovTransition(
                lambda health: jnp.array([[0.7, 0.3], [0.2, 0.8]])[health]
            ),
        },
        "constraints": {"eats": lambda consumption: consumption > 0},
        "solver": solver or ls.GridSearch(),
    }
    functions = {
        "consumption": lambda wealth, income, saving: wealth + income - saving,
        "survival": lambda health, age: (0.8 + 0.15 * health) * (age < 44),
    }
    working = ls.Regime(
        transition=ls.MarkovTransition(
            lambda survival, job: jnp.array([survival * job, survival * (1 - job), 1 - survival])
        ),
        actions={"saving": wealth, "job": ls.DiscreteGrid(labelled(["quit", "stay"]))},
        functions={
            **functions,
            "income": lambda job, health: 0.4 + job * (1.0 + health),
            "utility": lambda consumption, job: jnp.log(consumption) - 0.6 * job,
        },
        taste_shocks=ls.ExtremeValueTasteShocks(),
        **common,
    )
    retired = ls.Regime(
        transition=ls.MarkovTransition(lambda survival: jnp.array([0, survival, 1 - survival])),
        actions={"saving": wealth},
        functions={
            **functions,
            "income": lambda: 0.4,
            "utility": lambda consumption: jnp.log(consumption),
        },
        **common,
    )
    dead = ls.Regime(
        transition=None, states={"wealth": wealth}, functions={"utility": lambda wealth: wealth / 9}
    )
    return ls.Model(
        regimes={"working": working, "retired": retired, "dead": dead},
        ages=ls.AgeGrid(start=40, stop=45, step="Y"),
        regime_id_class=labelled(["working", "retired", "dead"]),
    )


WORKER, WORKER_PARAMS = worker(), {**PARAMS, "scale": 0.3}


def workers(n):
    start = {"regime_id": [0], "wealth": [0.5, 2.0, 4.0], "health": [0, 1], "age": [40] * 5 + [41]}
    return {name: np.resize(column, n) for name, column in start.items()}


@pytest.fixture(scope="module")
def found():
    return WORKER.distribution(params=WORKER_PARAMS, initial_conditions=workers(6))


@pytest.fixture(scope="module")
def panel():
    result = WORKER.simulate(params=WORKER_PARAMS, initial_conditions=workers(120_000), seed=1)
    return result.to_dataframe(["consumption", "utility"], use_labels=False)


@pytest.mark.parametrize("name", ["wealth", "health", "job", "saving", "consumption", "utility"])
def test_means_agree_with_a_large_panel(found, panel, name):
    rows = panel.dropna(subset=name).groupby("age")[name]
    mean = found.mean(name).to_series()
    assert mean.index.tolist() == list(rows.groups)
    assert (abs(mean - rows.mean()) <= 4 * rows.sem() + 1e-12).all()


def test_regimes_quantiles_and_shares_agree_with_the_panel(found, panel):
    rows = panel[panel.age == 43]
    by_regime = found.mean("wealth", age=43, by="regime").to_series().to_dict()
    assert by_regime == pytest.approx(rows.groupby("regime_name").wealth.mean().to_dict(), abs=0.03)
    assert found.mean("wealth", "retired").sel(age=43) == by_regime["retired"]
    assert np.isnan(found.mean("wealth", "retired", age=40))
    levels = [0, 0.2, 0.9, 1]
    expected = np.quantile(rows.consumption.dropna(), levels, method="inverted_cdf")
    assert found.quantile("consumption", levels, age=43).values == pytest.approx(expected)
    assert found.shares("job").sel(age=43, job="stay") == pytest.approx(rows.job.mean(), abs=0.01)
    assert found.total("job", age=43) == pytest.approx(rows.job.sum() / 120_000, abs=0.01)
    alive = found.mass(["working", "retired"], age=43)
    assert alive == pytest.approx((rows.regime_name != "dead").sum() / 120_000, abs=0.01)


def test_mass_is_conserved_once_all_have_entered(found):
    total = sum(
        found.to_xarray(name).groupby("age").sum(...).reindex(age=range(40, 46), fill_value=0)
        for name in WORKER.regime_names_to_ids
    )
    assert total.values == pytest.approx([5 / 6, 1, 1, 1, 1, 1], abs=1e-12)
    assert found.mass().values == pytest.approx(total.values, abs=1e-12)


def test_a_dataset_has_the_mean_at_each_state(found):
    data = found.to_xarray("working", ["job"]).sel(age=40, health="bad")
    chances = found.solution.choice_probabilities("working", wealth=0.5, health="bad")
    assert data.job.sel(wealth=0.5) == pytest.approx(chances.sel(job="stay").item())
    assert (data.mass.sel(wealth=0.5), np.isnan(data.job.sel(wealth=1))) == (1 / 6, True)


def saver(solver, *, integrate=False):
    alive = ls.Regime(
        transition=lambda age: jnp.where(age < 3, 0, 1),
        states={
            "cash": lin(0.5, 9, 60),
            "skill": ls.RouwenhorstAR1Process(n_points=3, rho=0.8, sigma=0.1, mu=0.0),
            "need": ls.UniformIIDProcess(n_points=2, start=1.0, stop=1.5, integrate=integrate),
        },
        actions={"consumption": lin(0.1, 9, 300)},
        state_transitions={
            "cash": lambda cash, consumption, skill: cash - consumption + jnp.exp(skill)
        },
        functions={"utility": lambda consumption, need: need * jnp.log(consumption)},
        constraints={"no_debt": lambda consumption, cash: consumption <= cash},
        solver=solver,
    )
    model = ls.Model(
        regimes={
            "alive": alive,
            "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=0, stop=4, step="Y"),
        regime_id_class=labelled(["alive", "dead"]),
    )
    start = {"cash": [3.0, 3.0], "skill": [0.0, 0.0]} | ({} if integrate else {"need": [1.0, 1.5]})
    return model.distribution(params=PARAMS, initial_conditions=start)


@pytest.fixture(scope="module")
def searched():
    return saver(ls.GridSearch())


def test_pushing_forward_is_the_adjoint_of_taking_expectations(searched):
    value, utility = searched.mean("value").values, searched.mean("utility").values
    assert value[:-1] == pytest.approx(utility[:-1] + 0.9 * value[1:], abs=1e-12)


def test_integrating_a_shock_changes_no_mean(searched):
    found = saver(ls.GridSearch(), integrate=True)
    assert found.to_xarray().dims == ("age", "skill", "cash")
    for name in ("cash", "consumption", "need"):
        assert found.mean(name).values == pytest.approx(searched.mean(name).values, abs=1e-12)


@pytest.mark.parametrize("solver", [ls.GridSearch(refine=True), ls.EGM()])
def test_mass_follows_choices_between_grid_points(solver):
    found = saver(solver)
    mass = found.to_xarray().sel(age=1).to_series()
    states = {name: mass.index.get_level_values(name) for name in mass.index.names}
    eaten = found.solution.policy(age=1, **states)["consumption"]
    assert found.mean("consumption", age=1) == pytest.approx(mass @ eaten, abs=1e-12)
    cash = states["cash"] - eaten + np.exp(states["skill"])
    assert found.mean("cash", age=2) == pytest.approx(mass @ cash.to_numpy(), abs=1e-10)


def test_monotone_search_gives_the_same_distribution(found):
    model = worker(ls.GridSearch(monotone={"saving": "wealth"}))
    quick = model.distribution(params=WORKER_PARAMS, initial_conditions=workers(6))
    assert quick.mean("saving").values == pytest.approx(found.mean("saving").values, abs=1e-12)


def test_discrete_continuous_egm_agrees_with_a_panel():
    model = retirement.build(ls.DCEGM(), n_periods=5, n_points=400, taste_shocks=True)
    params, start = {**retirement.params, "scale": 0.3}, retirement.initial_conditions(20_000)
    found = model.distribution(params=params, initial_conditions=start, log_level="off")
    rows = model.simulate(params=params, initial_conditions=start, seed=0).to_dataframe(
        use_labels=False
    )
    for name in ("consumption", "work"):
        expected = rows.groupby("age")[name].mean().dropna().to_numpy()
        assert found.mean(name).values == pytest.approx(expected, rel=0.01, abs=0.01)


def test_joint_integrated_shocks_agree_with_a_panel(monkeypatch):
    model, start = (
        occupations.build(n_years=3, n_nodes=2048),
        occupations.initial_conditions(20_000),
    )
    options = {"params": occupations.params, "initial_conditions": start}
    shares = model.distribution(**options).shares("activity")
    rows = model.simulate(**options, seed=0).to_dataframe()
    expected = pd.crosstab(rows.age, rows.activity, normalize="index", dropna=False).to_numpy()[
        :3, :4
    ]
    assert shares.values == pytest.approx(expected, abs=0.02)
    monkeypatch.setattr(choosers, "_MOST_KEPT", 1)
    assert model.distribution(**options).shares("activity").values == pytest.approx(shares.values)


def test_choices_follow_beliefs_and_mass_follows_the_truth():
    def chance(p):
        return ls.MarkovTransition(lambda bet: jnp.array([1 - p * bet, p * bet]))

    two = ls.DiscreteGrid(labelled(["no", "yes"]))
    first = ls.Regime(
        transition=lambda: 1,
        states={"savings": ls.Phased(solve=lambda: 1.0, simulate=lin(0, 8, 5))},
        actions={"bet": two},
        state_transitions={
            "won": ls.Phased(solve=chance(1.0), simulate=chance(0.25)),
            "savings": lambda savings: savings,
            "prize": lambda savings, bet: savings - bet,
        },
        functions={"utility": lambda bet, savings: -bet * savings},
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )
    last = ls.Regime(
        transition=None,
        states={"won": two, "prize": lin(0, 8, 3)},
        functions={"utility": lambda won, prize: 2.0 * won + 0 * prize},
    )
    model = ls.Model(
        regimes={"first": first, "last": last},
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=labelled(["first", "last"]),
    )
    found = model.distribution(params={**PARAMS, "scale": 1.0}, initial_conditions={"savings": [5]})
    bets = expit(0.9 * 2 - 1)
    assert found.to_xarray("first").values.tolist() == [[0, 0, 0.5, 0.5, 0]]
    assert found.mean("utility", "first", age=0) == pytest.approx(-5 * bets)
    assert found.mean("won", age=1) == pytest.approx(0.25 * bets)
    assert found.mean("prize", age=1) == pytest.approx(5 - bets)
    [arrived] = on_whole_grid(found, "native", 0, "first", Push)
    assert arrived == pytest.approx(found.to_xarray("last").sel(age=1).values, abs=1e-15)


def on_whole_grid(found, backend, period, name, *kind):
    """Run one of the chains that derivatives are taken of."""
    chooser = distribution_record(found).cohorts[period, name].chooser
    deciding, engine = chooser.solved.bound(period, name, "decide"), chooser.solved.engine
    choice = engine.choose_on_grid(deciding.step, deciding.inputs)
    chain = chain_of(engine, period, name, *kind, between=tuple(choice.continuous)).chain
    given = grid_inputs(chooser.phases, found.to_xarray(name).values[period], choice)
    return run_chain(KernelCache(backend), chain, {**chooser.bound.inputs, **given})


@pytest.mark.parametrize("backend", ["xla", "reference"])
def test_every_back_end_moves_and_sums_mass_alike(found, backend):
    working, retired, _ = on_whole_grid(found, backend, 1, "working", Push)
    assert working == pytest.approx(found.to_xarray("working").values[2], abs=1e-15)
    assert retired.sum() > 0
    [total] = on_whole_grid(found, backend, 1, "working", Total, "saving")
    assert total[0] == pytest.approx(found.total("saving", "working", age=41), abs=1e-14)


def test_blocks_of_states_give_the_same_statistics(found, monkeypatch):
    def statistics(found):
        middle = found.quantile("consumption", [0.3, 0.7], age=42).values
        spent = found.to_xarray("working", "consumption")["consumption"].fillna(0).values
        return np.hstack([middle, spent.ravel(), found.shares("job", age=42).values])

    expected = statistics(found)
    monkeypatch.setattr(choosers, "_MOST_ENTRIES", 1)
    monkeypatch.setattr(choosers, "_SMALL", 0)
    parted = WORKER.distribution(params=WORKER_PARAMS, initial_conditions=workers(6))
    assert statistics(parted) == pytest.approx(expected, abs=1e-13)


def test_the_dead_need_no_states(searched):
    assert searched.to_xarray("dead").values[-1] == pytest.approx(1)


def test_undefined_chances_name_the_state_that_has_mass():
    weights = ls.MarkovTransition(lambda x, z: jnp.array([1.0, 1.0]) * (x + z < 2))
    law = ls.Phased(solve=ls.MarkovTransition(lambda z: jnp.array([0.5, 0.5])), simulate=weights)
    states = {"x": lin(0, 2, 3), "z": ls.DiscreteGrid(labelled(["a", "b"]))}
    model = two_periods(states=states, laws={"x": lambda x: x, "z": law}, later=lambda x, z: x + z)
    options = {"params": PARAMS, "log_level": "off"}
    found = model.distribution(initial_conditions={"x": [1.0], "z": [0]}, **options)
    assert found.mean("z", age=1) == 0.5
    with pytest.raises(ls.exceptions.PyLCMError, match=r"'z' has the .* \[0.0, 0.0\] .* x=2"):
        model.distribution(initial_conditions={"x": [1.5], "z": [0]}, **options)


def test_mass_passes_each_step_of_a_period_and_counts_once():
    periods = ({"dawn": toss("dawn", "dusk"), "dusk": toss("dusk", "end", 1)}, {"end": toss("end")})
    inputs = [{name: {} for name in active} for active in periods]
    run = Run(Engine(Problem(("end", "dusk", "dawn"), (0, 1), periods)), inputs, None, {}, {}, {})
    found = run_distribution(run, initial_conditions={"coin": [1]})
    assert found.mean("coin").values.tolist() == [1, 0.5]
    assert found.mean("coin", "dusk", age=0) == 0.5
    assert found.mass().values.tolist() == [1, 1]


def test_weights_count_as_repeated_rows(found):
    start = pd.DataFrame(workers(6)).iloc[[0, 0, 1, 2, 3, 4, 5]].assign(w=[1, 2, 3, 3, 3, 3, 3])
    for options in (
        {"initial_conditions": start, "weights": "w"},
        {"initial_conditions": start.drop(columns="w"), "weights": start.w},
    ):
        weighted = WORKER.distribution(params=WORKER_PARAMS, solution=found.solution, **options)
        assert weighted.mean("wealth").values == pytest.approx(found.mean("wealth").values)


def test_an_impossible_start_names_the_subject_and_a_hopeless_node_warns():
    model = two_periods(
        states={"x": lin(0, 2, 3)},
        laws={"x": lambda x: x},
        later=lambda x: x,
        actions={"c": lin(0.5, 1, 2)},
        utility=lambda c: c,
        constraints={"affordable": lambda c, x: c <= x},
    )
    with pytest.raises(InvalidInitialConditionsError, match="no feasible action for subject 1 "):
        model.distribution(params=PARAMS, initial_conditions={"x": [1.0, 0.25]})
    with pytest.warns(UserWarning, match="25% of the mass .* minus infinity in regime 'now'"):
        model.distribution(params=PARAMS, initial_conditions={"x": [0.75]})


def test_an_undefined_law_is_an_error_only_where_there_is_mass():
    law = ls.Phased(solve=lambda x: x, simulate=lambda x: jnp.sqrt(x - 1))
    model = two_periods(states={"x": lin(0, 2, 3)}, laws={"x": law}, later=lambda x: x)
    with warnings.catch_warnings(action="error"):
        found = model.distribution(params=PARAMS, initial_conditions={"x": [2.0]})
    assert found.mean("x", age=1) == 1
    with pytest.raises(InvalidValueFunctionError, match="'next_x' gives x=nan .* age 0, x=0"):
        model.distribution(params=PARAMS, initial_conditions={"x": [0.5]})


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda d: d.mean("welth"), "Did you mean 'wealth'"),
        (lambda d: d.mean("job", "retired"), "no state, action or function of .'retired'."),
        (lambda d: d.mean("job", "retird"), "Did you mean 'retired'"),
        (lambda d: d.mean("job", age=45), "no 'job' at age=45"),
        (lambda d: d.mean("job", by="helth"), "by='helth' is no state.* mean 'health'"),
        (lambda d: d.quantile("wealth", 50), "from 0 to 1"),
        (lambda d: d.shares("wealth"), "no discrete state or action"),
        (lambda d: d.to_xarray(), "Name the regime"),
    ],
)
def test_a_bad_question_is_refused(found, ask, words):
    with pytest.raises(ValueError, match=words):
        ask(found)


def test_a_finite_horizon_needs_initial_conditions():
    with pytest.raises(InvalidInitialConditionsError, match="by age needs initial_conditions"):
        WORKER.distribution(params=WORKER_PARAMS)


@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize("simulates_first", [False, True])
def test_those_who_choose_need_no_states(backend, simulates_first):
    """Quitting pays 1 and ends all, and staying pays nothing, so the odds have a closed form."""
    model = ls.Model(
        regimes={
            "staying": ls.Regime(
                transition=lambda quits, age: jnp.where(age < 5, quits, 1),
                actions={"quits": ls.DiscreteGrid(labelled(["no", "yes"]))},
                functions={"utility": lambda quits: 1.0 * quits},
                taste_shocks=ls.ExtremeValueTasteShocks(),
            ),
            "gone": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        ages=ls.AgeGrid(start=0, stop=6, step="Y"),
        regime_id_class=labelled(["staying", "gone"]),
    )
    given = {
        "params": {"discount_factor": 1.0, "scale": 1.0},
        "initial_conditions": {"regime_id": np.zeros(4000, int)},
        "backend": backend,
    }
    panel = model.simulate(**given, seed=0) if simulates_first else None
    mass = model.distribution(**given).mass("staying")[:6]
    rows = (panel or model.simulate(**given, seed=0)).to_dataframe()
    expected = (1 + np.e * np.arange(6, 0, -1)) / (1 + 6 * np.e)
    np.testing.assert_allclose(mass, expected, rtol=1e-12)
    counts = rows[rows["regime_name"] == "staying"].groupby("age").size()
    np.testing.assert_allclose(counts / 4000, expected, atol=0.03)
