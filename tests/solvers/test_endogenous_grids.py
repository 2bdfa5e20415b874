"""EGM, DCEGM and NEGM against refined search, brute force and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from envelopes import best_split
from numpy.testing import assert_allclose
from saver_models import labels, line, saver, smooth_model
from small_models import even, life

import lifestage as ls
from lifestage import solvers
from lifestage.examples import crra
from lifestage.exceptions import SolverError

PATIENT = {"discount_factor": 1.0}


@pytest.mark.parametrize("seed", range(8))
def test_random_smooth_models_agree_with_refined_search_as_grids_grow(seed):
    gaps = []
    for n_points in (30, 480):
        found = []
        for solver in (ls.DCEGM() if seed % 3 else ls.EGM(), ls.GridSearch(refine=True)):
            model, params, states = smooth_model(seed, solver, n_points)
            solution = model.solve(params=params)
            action = solution.policy(**states)["saved" if seed % 2 else "c"]
            found.append([solution.value(**states), action])
        value_gaps, action_gaps = np.abs(np.subtract(*found))
        gaps.append([value_gaps.max(), np.quantile(action_gaps, 0.95)])
    assert (np.array(gaps[1]) < [3e-4, 0.02]).all()
    assert (np.array(gaps[1]) < np.array(gaps[0]) / 4).all()


@pytest.mark.parametrize("seed", range(20))
def test_the_envelope_is_the_brute_force_maximum_of_crossing_segments(seed):
    """W is the greatest of several concave curves, so the Euler equation has many solutions."""
    rng = np.random.default_rng(seed)
    weight, shift = rng.uniform(0.3, 4, (8, 1)), rng.uniform(0.1, 4, (8, 1))
    offset = 0.9 * np.log(1 + (touch := rng.uniform(0, 10, (8, 1)))) + 0.1 * touch
    offset -= weight * np.log(touch + shift)

    def future(savings):
        curves = offset + weight * np.log(savings + shift)
        return curves.max(axis=0), np.choose(curves.argmax(axis=0), weight / (savings + shift))

    savings, resources = np.linspace(0, 12, 4000), rng.uniform(0.05, 12, 200)
    level, slope = future(savings)
    assert (np.diff(savings + 1 / slope) < 0).any()
    split = best_split(savings, level, slope, resources)
    shares = np.linspace(0, 1, 5000, endpoint=False)
    best = [(np.log(m - m * shares) + future(m * shares)[0]).max() for m in resources]
    reached = np.log(split.consumption) + future(resources - split.consumption)[0]
    assert_allclose(split.value, best, atol=1e-6)
    assert_allclose(reached, best, atol=1e-6)


MARGIN = ls.LiquidMargin(state="m", action="c", resources="m", post_decision_state="a")
NAMED = {
    "functions": {"utility": lambda c: jnp.log(c), "a": lambda m, c: m - c},
    "state_transitions": {"m": lambda a: a + 1},
    "constraints": {},
}


@pytest.mark.parametrize(
    "envelope",
    [getattr(solvers, f"{x}Envelope")() for x in ("Exact", "FUES", "RFC", "LTM", "MSS")],
    ids=lambda x: type(x).__name__,
)
def test_named_roles_make_the_lowest_savings_point_the_limit(envelope):
    solver = ls.DCEGM(savings_grid=line(-0.2, 5, 30), envelope=envelope)
    model = saver(solver, kind=ls.ConsumptionSavingsRegime, liquid=MARGIN, **NAMED)
    solution, policies = model.solve(params=PATIENT, return_simulation_policy=True)
    assert_allclose(policies[0]["alive"](m=[0.3, 2.8])["c"], [0.5, 2.0])
    assert solution.value(m=0.3) == pytest.approx(np.log(0.5) + np.log(1.0))


def test_the_older_spelling_names_the_roles_in_the_solver():
    solver = ls.DCEGM(
        continuous_state="m",
        continuous_action="c",
        resources="m",
        post_decision_function="a",
        savings_grid=line(0, 5, 30),
    )
    solution = saver(solver, **NAMED).solve(params=PATIENT)
    assert_allclose(solution.policy(m=[0.5, 3])["c"], [0.5, 2])


def test_a_given_inverse_is_used_and_checked():
    def solve(inverse):
        functions = {"utility": lambda c: jnp.log(c), "inverse_marginal_utility": inverse}
        return saver(ls.EGM(), functions=functions).solve(params=PATIENT)

    solution = solve(lambda marginal_continuation: 1 / marginal_continuation)
    assert solution.policy(m=3)["c"] == pytest.approx(2)
    with pytest.raises(SolverError, match="'inverse_marginal_utility' gives .* but the inverse is"):
        solve(lambda marginal_continuation: 2 / marginal_continuation)


@pytest.mark.filterwarnings("ignore:float64 cannot tell")
def test_a_constant_that_swamps_utility_leaves_the_euler_equation_alone():
    model = saver(ls.EGM(), **utility(lambda c: 1e17 + jnp.log(c)))
    assert model.solve(params=PATIENT).policy(m=3)["c"] == pytest.approx(2)


def durables(solver):
    """Return two periods with u = log c + log d, where moving the stock d costs 0.3."""
    grid = line(0.2, 3, 15)
    return saver(
        solver,
        kind=ls.NestedConsumptionSavingsRegime,
        liquid=ls.LiquidMargin("m", "c", ls.NetOfAdjustmentCost("net", "m", "cost"), "a"),
        outer_continuous=ls.OuterContinuousMargin("d", "buy", "stock", ls.outer_unchanged),
        states={"m": line(0.5, 12, 300), "d": grid},
        actions={"c": line(0.01, 14, 20), "buy": line(-3, 3, 5)},
        state_transitions={"m": lambda a: a + 1, "d": lambda stock: stock},
        functions={
            "utility": lambda c, stock: jnp.log(c) + jnp.log(stock),
            "stock": lambda d, buy: d + buy,
            "cost": lambda buy: buy + 0.3 * (buy != 0),
            "a": lambda net, c: net - c,
        },
        constraints={},
    )


def test_negm_is_the_best_of_all_plans_for_a_durable():
    stocks = np.linspace(0.2, 3, 15)
    solver = ls.NEGM(ls.DCEGM(savings_grid=line(0, 14, 400)), line(0.2, 3, 15))
    solution = durables(solver).solve(params=PATIENT)
    now, later = np.meshgrid(stocks, stocks, indexing="ij")
    for cash, held in [(0.8, stocks[1]), (2.0, stocks[6]), (5.0, stocks[0]), (1.0, stocks[14])]:
        first = cash - (now - held) - 0.3 * (now != held)
        total = first + 1 - (later - now) - 0.3 * (later != now)
        eaten = np.minimum(first, total / 2)
        with np.errstate(all="ignore"):
            values = np.log(eaten) + np.log(total - eaten) + np.log(now * later)
        policy = solution.policy(m=cash, d=held)
        # In the second case two plans tie exactly.
        ties = np.flatnonzero(values >= np.nanmax(values) - 1e-14)
        best = ties[np.abs(now.flat[ties] - held - policy["buy"]).argmin()]
        assert solution.value(m=cash, d=held) == pytest.approx(values.flat[best], abs=1e-4)
        assert policy["buy"] == pytest.approx(now.flat[best] - held, abs=1e-12)
        assert policy["c"] == pytest.approx(eaten.flat[best], abs=1e-3)
    assert np.nanmax(solution.euler_errors(m=[2.0, 5.0], d=stocks[[6, 0]])) < -4


@pytest.mark.parametrize(
    "felicity", [jnp.log, lambda x: -1 / x, lambda x: crra(x, 3.0)], ids=["nan", "pole", "-inf"]
)
def test_a_grid_that_starts_above_subsistence_needs_no_constraint(felicity):
    grids = {"states": {"m": line(0.5, 5, 19)}, "actions": {"c": line(0.45, 6, 37)}}
    model = saver(ls.EGM(), **grids, **utility(lambda c: felicity(c - 0.4)))
    solution = model.solve(params=PATIENT)
    assert_allclose(solution.policy(m=[0.5, 3.0])["c"], [0.5, 2.0], atol=1e-9)
    assert solution.value(m=3.0) == pytest.approx(2 * float(felicity(1.6)), abs=1e-9)


def test_a_withdrawal_may_be_negative_as_on_its_grid():
    """With an income of 3 in each period, a fifth of all there is gets eaten in the first."""
    model = saver(
        ls.EGM(),
        actions={"c": line(-2.9, 6, 37)},
        state_transitions={"m": lambda m, c: m - c},
        states={"m": line(0, 8, 200)},
        **utility(lambda c, age: jnp.where(age == 0, 1, 4) * jnp.log(3 + c)),
    )
    solution = model.solve(params=PATIENT)
    assert_allclose(solution.policy(m=[0.5, 4.0])["c"], [-1.7, -1.0], atol=1e-9)
    assert solution.value(m=4.0) == pytest.approx(np.log(2) + 4 * np.log(8), abs=1e-9)


@pytest.mark.parametrize(
    "felicity",
    [jnp.log, lambda c: -1 / c, lambda c: -(c**-2.0), lambda c: jnp.where(c < 0, -99, c**0.5)],
)
def test_consumption_stops_at_zero_where_utility_does(felicity):
    model = saver(ls.EGM(), actions={"c": line(-1, 6, 37)}, **utility(lambda c: felicity(c)))
    assert_allclose(model.solve(params=PATIENT).policy(m=[0.5, 3.0])["c"], [0.5, 2.0], atol=1e-9)


def test_a_nan_discount_factor_is_named():
    with pytest.raises(SolverError, match="parameter 'discount_factor' of 'H' holds NaN"):
        saver(ls.EGM()).solve(params={"discount_factor": np.nan})


@pytest.mark.parametrize(
    "bent", [lambda x: jnp.where(x < 0, 2, 1) * x, lambda x: jnp.minimum(x, 50), jnp.floor]
)
def test_an_aggregator_that_bends_anywhere_is_refused(bent):
    functions = {"utility": lambda c: jnp.log(c), "H": lambda utility, CE: utility + bent(CE)}
    with pytest.raises(SolverError, match="'H' is not utility plus a multiple"):
        saver(ls.EGM(), functions=functions).solve()


def utility(function):
    return {"functions": {"utility": function}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (utility(lambda c: c**2), "'utility' must be increasing, strictly concave"),
        (utility(lambda c: 2 * c), "'utility' must be increasing, strictly concave"),
        (utility(lambda c: jnp.log(c) + (c > 1)), "'utility' must be .* continuous"),
        (utility(lambda c: jnp.log(c) + 0.1 * jnp.sin(9 * c)), "'utility' must be increasing"),
        (utility(lambda c, m: jnp.log(c) + 0.1 * jnp.log(m)), "'utility' depends on 'm' and 'c'"),
        ({"state_transitions": {"m": lambda m, c: m - c / m}}, "'next_m' depends on 'm' and 'c'"),
        ({"constraints": {}}, "no constraint limits 'c'"),
        ({"constraints": {"cap": lambda c, m: c**2 <= m}}, "'cap' is not linear|upper limit"),
        (
            {"constraints": {"gap": lambda c, m: (c <= m) & ((c < 1) | (c > 2))}},
            "'gap' is no lower",
        ),
        (
            {
                "transition": ls.MarkovTransition(
                    lambda age, c: jnp.array([0, 1.0]) + (age < 1) * c / 9 * jnp.array([1, -1])
                )
            },
            "probabilities from 'next_regime' depend on 'c'",
        ),
        (
            {
                "functions": {
                    "utility": lambda c: c**0.5,
                    "H": lambda utility, CE: (utility + CE) ** 2,
                }
            },
            "'H' is not utility plus|'utility' must be",
        ),
        (
            {
                "actions": {"c": line(0.1, 5, 9), "work": ls.DiscreteGrid(labels("no", "yes"))},
                **utility(lambda c, work: jnp.log(c) - work),
            },
            r"discrete actions \['work'\]. Use DCEGM",
        ),
    ],
)
def test_a_model_that_fails_a_condition_is_refused(changes, message):
    params = {} if "H" in changes.get("functions", ()) else PATIENT
    with pytest.raises(SolverError, match=f"EGM cannot solve regime 'alive'.*({message})"):
        saver(ls.EGM(), **changes).solve(params=params)


def test_a_condition_that_fails_in_one_category_of_many_is_refused():
    kinds = ls.DiscreteGrid(labels(*(f"kind_{k}" for k in range(40))))
    laws = {name: ls.fixed_transition(name) for name in "gh"}
    laws["m"] = lambda m, c, g, h: m - c + 1 + 0.2 * m * (g == 0) * (h == 39)
    states = {"m": line(0.1, 10, 30), "h": kinds, "g": kinds}
    with pytest.raises(SolverError, match="'next_m' depends on 'm' and 'c'.*h=39, g=0"):
        saver(ls.EGM(), states=states, state_transitions=laws).solve(params=PATIENT)


def test_explain_says_when_a_faster_method_applies():
    assert "faster: solver=EGM() applies" in saver(ls.GridSearch()).explain(params=PATIENT)
    wavy = saver(ls.GridSearch(), **utility(lambda c: jnp.sin(c))).explain(params=PATIENT)
    assert "EGM does not apply: 'utility' must be increasing" in wavy
    assert "solver: EGM: the Euler equation gives c" in saver(ls.EGM()).explain()


def test_a_loaded_solution_simulates_as_the_live_one(tmp_path):
    model = saver(ls.EGM(), n_periods=4)
    solution = model.solve(params=PATIENT)
    loaded = ls.Solution.load(solution.save(tmp_path / "solution.h5"))
    panel = model.simulate(
        params=PATIENT,
        initial_conditions={"regime_id": [0], "m": [3.33]},
        period_to_regime_to_V_arr=loaded,
    ).to_dataframe()
    assert_allclose(panel["c"][:4], 6.33 / 4, rtol=1e-10)
    assert loaded.policy(m=3.0)["c"] == pytest.approx(1.5)


def test_euler_errors_are_the_gap_to_the_implied_consumption():
    cash = np.array([0.5, 2.5, 3.0, 4.25])
    for solver in (ls.GridSearch(), ls.GridSearch(refine=True)):
        solution = saver(solver).solve(params=PATIENT)
        now = solution.policy(m=cash)["c"]
        later = solution.policy(age=1, m=cash - now + 1)["c"]
        expected = np.where(cash > 1, np.abs(1 - later / now), np.nan)
        assert_allclose(10 ** solution.euler_errors(m=cash), expected, atol=1e-12)

    errors = saver(ls.EGM()).solve(params=PATIENT).euler_errors()
    assert errors.dims == ("age", "m")
    assert errors.notnull().values.tolist() == [[False] * 4 + [True] * 16, [False] * 20]
    assert errors.max() < -12


def test_euler_errors_fall_as_the_grid_grows_under_risk_and_taste_shocks():
    cases = [smooth_model(2, ls.DCEGM(), n_points) for n_points in (30, 480)]
    coarse, fine = (model.solve(params=p).euler_errors(age=0).mean() for model, p, _ in cases)
    assert fine < min(coarse - 1.5, -5)


def test_euler_errors_need_an_euler_equation():
    solution = saver(ls.GridSearch(), constraints={}, **utility(lambda c: -c)).solve(params=PATIENT)
    with pytest.raises(SolverError, match="no Euler equation in regime 'alive': no constraint"):
        solution.euler_errors()


@pytest.mark.parametrize(
    "limit",
    [
        lambda s, a: s >= 0.5 * a,
        lambda s, a: s >= a - 9.5,
        lambda s, a, age: s >= jnp.where(age == 2, 0.5 * a, 0.0),
    ],
    ids=["a share", "only for the richest", "only at one age"],
)
def test_a_borrowing_limit_that_reads_the_assets_binds_as_in_a_search(limit):
    def build(solver):
        return life(
            4,
            states={"a": even(0, 10, 101)},
            actions={"s": even(0, 10, 101)},
            state_transitions={"a": lambda s: s},
            functions={"c": lambda a, s: a + 1 - s, "utility": lambda c: jnp.log(c)},
            constraints={"eats": lambda c: c > 0, "floor": lambda s: s >= 0, "limit": limit},
            solver=solver,
        )

    params = {"discount_factor": 0.9}
    found, searched = (
        build(x).solve(params=params) for x in (ls.EGM(), ls.GridSearch(refine=True))
    )
    assets = np.array([1.0, 6.0, 9.95])
    assert_allclose(found.value(age=2, a=assets), searched.value(age=2, a=assets), atol=3e-4)
    assert (
        limit(found.policy(age=2, a=assets)["s"], assets, *[2] * (limit.__code__.co_argcount - 2))
    ).all()
    assert "faster: solver=EGM() applies" in build(ls.GridSearch()).explain(params=params)


@pytest.mark.parametrize(("age", "node"), [(0, 3), (17, 101), (28, 198)])
def test_a_condition_that_fails_at_one_age_and_one_node_is_found(age, node):
    at = np.linspace(0.5, 10, 200)[node]

    def law(m, c, period):
        return m - c + 1 + 0.1 * ((period == age) & (jnp.abs(m - at) < 0.01))

    model = saver(
        ls.EGM(), n_periods=30, states={"m": line(0.5, 10, 200)}, state_transitions={"m": law}
    )
    with pytest.raises(SolverError, match="otherwise than through savings"):
        model.solve(params=PATIENT)
