"""A search that stops early finds the plain formula's maximum, and visits few actions."""

from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import jax.numpy as jnp
import numpy as np
import pytest
from random_models import function
from small_models import categories, even, labelled, two_periods

import lifestage as ls
from lifestage.kernels.native import jit, layout, search
from lifestage.planner import peaks, planning
from lifestage.planner.cost import Budget
from lifestage.results.solution import solution_record
from lifestage.solvers.engine import inputs_with_values

N_WEALTH, N_ACTIONS = 33, 129
EVEN = ls.LinSpacedGrid(start=1, stop=17, n_points=N_WEALTH)
SEGMENTS = (
    ls.PiecewiseGridSegment(interval="[1, 5)", n_points=13),
    ls.PiecewiseGridSegment(interval="[5, 17]", n_points=20),
)
GRIDS = {
    "even": EVEN,
    "log": ls.LogSpacedGrid(start=1, stop=17, n_points=N_WEALTH),
    "irregular": ls.IrregSpacedGrid(points=tuple(1 + 16 * np.linspace(0, 1, N_WEALTH) ** 2)),
    "pieces": ls.PiecewiseLinSpacedGrid(segments=SEGMENTS),
    "log pieces": ls.PiecewiseLogSpacedGrid(segments=SEGMENTS),
}
AMOUNTS = np.linspace(0, 16, N_ACTIONS)

# Where the action is spent, it indexes the table `tastes`. Elsewhere, the rest is spent.
UTILITIES = {
    "table": lambda amount, tastes: tastes[jnp.round(8 * amount).astype(int)],
    "scaled table": lambda amount, tastes, wealth, power: (
        (wealth * power) * tastes[jnp.round(8 * amount).astype(int)]
    ),
    "power": lambda rest, power, kind: (rest**0.75 * (1.0 + kind)) ** power / jnp.abs(power + 1.25),
    "crra": lambda rest, power: jnp.maximum(rest, 0.25) ** power / power,
    "log": lambda rest, power: jnp.where(rest > 0, power * jnp.log(rest), -1e10),
    "exp": lambda rest, power: jnp.exp(-power * rest / 4) / -power,
    "rest": lambda rest: rest,
    "wavy": lambda rest: jnp.sin(rest),
}
LAWS = {
    "spend": lambda wealth, amount, gross, kind: gross * (wealth - amount) + 0.5 + kind,
    "floor": lambda wealth, amount, gross: jnp.maximum(gross * (wealth - amount), 2.0),
    "draw": lambda wealth, amount, gross, next_luck: (gross + next_luck) * (wealth - amount) + 1,
    "cancel": lambda wealth, amount, gross: (gross * 1e14 + wealth - amount) - gross * 1e14,
    "save": lambda amount, gross, luck: gross * amount + 1 + luck,
    "itself": lambda amount, gross: amount,
    "curved": lambda wealth, amount, gross: gross * (wealth - amount) ** 2 / 16 + 1,
}
# The grid, the utility, the law, and words of the reason if there can be no bound.
CASES = [
    ("even", "table", "spend", None),
    ("log", "table", "spend", None),
    ("irregular", "scaled table", "spend", None),
    ("pieces", "table", "floor", None),
    ("log pieces", "table", "draw", None),
    ("even", "table", "cancel", None),
    ("even", "power", "save", None),
    ("log", "crra", "save", None),
    ("amounts", "log", "itself", None),
    ("irregular", "exp", "itself", None),
    ("even", "wavy", "save", "'utility' has a term with no concave bound"),
    ("even", "table", "curved", "'next_wealth' is not affine in it"),
]


def own_aggregator(utility, CE, discount_factor, power):
    return (utility**power + discount_factor * CE**power) ** (1 / power)


EPSTEIN_ZIN = {"koopmans_aggregator": ls.CESAggregator(), "certainty_equivalent": ls.PowerMean()}
OWN_MEAN = ls.QuasiArithmeticMean(
    transform=lambda value, risk_aversion: value ** (1 - risk_aversion),
    inverse=lambda value, risk_aversion: value ** (1 / (1 - risk_aversion)),
)
RISK_SENSITIVE = ls.QuasiArithmeticMean(
    transform=lambda value, risk_aversion: jnp.exp(-risk_aversion * value),
    inverse=lambda value, risk_aversion: -jnp.log(value) / risk_aversion,
)
RECURSIVE = {
    "epstein-zin": ("even", "table", "spend", EPSTEIN_ZIN),
    "epstein-zin on savings": ("log", "rest", "save", EPSTEIN_ZIN),
    "own powers": (
        "irregular",
        "table",
        "draw",
        {"koopmans_aggregator": own_aggregator, "certainty_equivalent": OWN_MEAN},
    ),
    "risk-sensitive": ("even", "table", "floor", {"certainty_equivalent": RISK_SENSITIVE}),
}


def saver(grid, utility, law, preferences=(), rho=0.0):
    amounts = ls.LinSpacedGrid(start=0, stop=16, n_points=N_ACTIONS)
    states = {
        "wealth": amounts if grid == "amounts" else GRIDS[grid],
        "kind": ls.DiscreteGrid(categories("kind", 2)),
        "luck": ls.RouwenhorstAR1Process(n_points=3 if rho > 0 else 2, rho=rho, sigma=0.25, mu=0.0),
    }
    nodes = np.asarray(states["wealth"].to_jax())
    now = ls.Regime(
        transition=lambda: 1,
        states=states,
        state_transitions={"wealth": LAWS[law], "kind": ls.fixed_transition("kind")},
        actions={"amount": amounts},
        functions={
            "utility": UTILITIES[utility],
            "rest": lambda wealth, amount, luck, kind: wealth - amount + (luck + 0.25) * kind,
        },
        constraints={
            "affordable": lambda rest, least: rest >= least,
            "hole": lambda amount, wealth, gap: jnp.abs(amount - wealth / 2) >= gap,
        },
    )
    later = function(
        ["wealth", "kind", "luck", "values"],
        lambda v: v["values"][
            v["kind"], (v["luck"] > 0).astype(int), jnp.searchsorted(nodes, v["wealth"])
        ],
    )
    model = ls.Model(
        regimes={
            "now": now,
            "later": ls.Regime(transition=None, states=states, functions={"utility": later}),
        },
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=labelled(["now", "later"]),
        **dict(preferences),
    )
    return model, nodes


def random_row(rng, x, *, is_exact):
    """Return a function on a grid, with some of the features that break a naive search."""
    if is_exact:
        shapes = [0 * x, x / 2, np.minimum(x, 6), np.floor(x / 2), x - x**2 / 32, np.abs(x - 8)]
    else:
        root = np.sqrt(x + 0.1)
        shapes = [3 * root, 4 * np.log(root), root + np.sin(2 * x) / 4, x**2 / 20, -root]
        shapes += [np.maximum(root, 2), root + rng.normal(size=len(x)) / 20, 1e7 + root]
    row, k = shapes[rng.integers(len(shapes))].copy(), rng.integers(len(x))
    match rng.integers(14):
        case 0:
            row[k:] += rng.choice([-2, 2])
        case 1:
            row[rng.choice([0, 1, k, -2, -1])] += rng.choice([-4, 0.5, 4])
        case 2:
            row[:k] = -np.inf
        case 3:
            row[rng.random(len(x)) < 0.3] = -np.inf
        case 4:
            row[: k // 4] = -(2.0**900) if is_exact else -1e10
        case 5:
            row[k] = rng.choice([np.nan, np.nan, -np.inf])
    return row


def random_params(rng, model, nodes, *, is_exact):
    row = partial(random_row, rng, is_exact=is_exact)
    values = np.array([row(nodes) for _ in range(4)]).reshape(2, 2, -1)
    params = {
        "discount_factor": rng.choice([1.0, 0.5, 0.5, 0.5, 0.25, 0.0, -0.5]),
        "gross": rng.choice([1.0, 1.0, 0.5, 2.0, -1.0] if is_exact else [1.0, 1.03, 0.9, 3.0]),
        "power": rng.choice([-2.0, -1.0, 0.5, 0.5, 1.0, 2.0]),
        "least": rng.choice([0.0, 0.0, 0.5, 3.0, -2.0]),
        "gap": rng.choice([0.0, 0.0, 0.5, 2.0]),
        "tastes": row(AMOUNTS),
        "values": values,
    }
    if "risk_aversion" in str(model.get_params_template()):
        params["risk_aversion"] = rng.choice([4.0, 4.0, 2.0, 0.5, 0.0, 1.0, -1.0, 300.0])
        params["intertemporal_elasticity_of_substitution"] = rng.choice([0.5, 1.0, 1.5, -1.0])
        for name in ("tastes", "values"):  # Powers need them positive, which most then are.
            params[name] = params[name] + rng.choice([0.0, 2.0, 6.0, 6.0])
    template = str(model.get_params_template())
    return {name: value for name, value in params.items() if f"'{name}'" in template}


def maxima(model, params, backend, points):
    """Return the best Q and its action, on the grid and then at the points."""
    solution = model.solve(params=params, log_level="off", backend=backend)
    engine = solution_record(solution).engine
    step = engine.problem.periods[0]["now"].solve
    inputs = inputs_with_values(
        engine.problem, step, 0, solution_record(solution).inputs, solution_record(solution).values
    )
    choice = engine.kernels(step).choose(inputs, points, len(points["wealth"]))
    return np.asarray(solution[0]["now"]), choice.values, choice.actions


@pytest.fixture
def eager(monkeypatch):
    """Make the planner treat these small models as it would large ones."""
    budget = replace(
        Budget(), nest_overhead=0, search_overhead=0, envelope_entry=8, shortest_blocks=64
    )
    monkeypatch.setattr(planning, "Budget", lambda: budget)


@pytest.mark.parametrize("seed", range(len(CASES)), ids=[" ".join(case[:3]) for case in CASES])
def test_pruning_is_exact(seed, eager, monkeypatch):
    monkeypatch.setattr(jit, "vector_width", lambda: [4, 8, 2][seed % 3])
    # In every other case, each lane has its own position.
    monkeypatch.setattr(layout, "_ROAMING", [100, -1][seed % 2])
    rng, (grid, utility, law, refusal) = np.random.default_rng(seed), CASES[seed]
    model, nodes = saver(grid, utility, law)
    for draw in range(36):
        is_exact = (grid, utility, law) == CASES[0][:3] and draw % 3 > 0
        params = random_params(rng, model, nodes, is_exact=is_exact)
        points = {
            "wealth": rng.integers(0, 160, 48) / 8 if is_exact else rng.uniform(0.5, 20, 48),
            "kind": rng.integers(2, size=48),
            "luck": rng.choice([-0.25, 0.0, 0.25, 0.25, 0.5], 48),
        }
        *values, actions = maxima(model, params, "native", points)
        *expected, expected_actions = maxima(model, params, "reference", points)
        for ours, theirs in zip(values, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-11)
        if is_exact:
            is_number = ~np.isnan(expected[1])
            np.testing.assert_array_equal(actions[is_number], expected_actions[is_number])

    explanation = model.explain(params=params)
    assert ("the search over amount stops early" in explanation) == (refusal is None)
    assert refusal is None or f"amount is searched in full: {refusal}" in explanation


@pytest.mark.parametrize("name", RECURSIVE)
def test_pruning_through_means_is_exact(name, eager, monkeypatch):
    # The oracle is a full search, since powers under- and overflow differently in the reference.
    rng, (model, nodes) = np.random.default_rng(0), saver(*RECURSIVE[name])
    full, _ = saver(*RECURSIVE[name])
    budgets = {model: planning.Budget, full: partial(Budget, shortest_search=N_ACTIONS + 1)}

    def found(which):
        monkeypatch.setattr(planning, "Budget", budgets[which])
        return maxima(which, params, "native", points)[:2]

    for _ in range(100):
        params = random_params(rng, model, nodes, is_exact=False)
        points = {
            "wealth": rng.uniform(0.5, 20, 48),
            "kind": rng.integers(2, size=48),
            "luck": rng.choice([-0.25, 0.0, 0.25, 0.25, 0.5], 48),
        }
        for pair in zip(found(full), found(model), strict=True):
            np.testing.assert_allclose(*pair, rtol=1e-11, atol=1e-11)
    assert "the search over amount stops early" in model.explain(params=params)


def test_a_grid_of_two_points_is_interpolated_in_a_search(eager):
    model = two_periods(
        states={"x": even(0, 1, 2), "y": even(1, 2, 200)},
        laws={"x": lambda y, amount: amount / y, "y": ls.fixed_transition("y")},
        actions={"amount": even(0, 1, 101)},
        utility=lambda amount, x: 0 * x - amount**2,
        later=lambda x, y: 1.5 * x + 0 * y,
    )
    y, amount = np.linspace(1, 2, 200)[:, None], np.linspace(0, 1, 101)
    values = model.solve(params={"discount_factor": 1.0}, log_level="off")[0]["now"]
    np.testing.assert_allclose(values[0], (1.5 * amount / y - amount**2).max(axis=1), rtol=1e-12)


@pytest.fixture
def visits(monkeypatch):
    """Count the iterations of all searches, through an instruction added to their loops."""
    counter, original = np.zeros(1, np.int64), search.Search

    def counting(b, spans, step, visit, *rest, **options):
        def counted(position, carried):
            b.emit(
                f"atomicrmw add ptr inttoptr (i64 {counter.ctypes.data} to ptr), i64 1 monotonic",
                "i",
            )
            return visit(position, carried)

        return original(b, spans, step, counted, *rest, **options)

    monkeypatch.setenv("LIFESTAGE_CACHE_DIR", "")
    monkeypatch.setattr(layout, "_ROAMING", 100)  # Else a full search has a loop of its own.
    monkeypatch.setattr(search, "Search", counting)
    return counter


@pytest.mark.parametrize(
    "case",
    [*(case[:3] for case in CASES[:10] if case[2] != "cancel"), *RECURSIVE.values()],
    ids=lambda case: " ".join(case[:3]) + " in means" * (len(case) > 3),
)
def test_few_actions_are_visited_unless_the_proof_fails(case, eager, visits):
    model, nodes = saver(*case)
    values = np.tile(np.log(nodes + 1), (2, 2, 1))
    params = random_params(np.random.default_rng(0), model, nodes, is_exact=False)
    concave = {"tastes": np.log(AMOUNTS + 1), "values": values, "power": 0.5, "gross": 1.0}
    concave |= {"least": 2.5, "gap": 0.0, "discount_factor": 0.9}
    if len(case) > 3:
        concave |= {"tastes": concave["tastes"] + 1, "values": (values := values + 2)}
        concave |= {"risk_aversion": 4.0, "intertemporal_elasticity_of_substitution": 1.0}
    params |= {name: value for name, value in concave.items() if name in params}
    points = {"wealth": np.full(48, 16.0), "kind": np.zeros(48, int), "luck": np.zeros(48)}
    counts = []
    for later in (values * np.nan, values):
        visits[0] = 0
        found = maxima(model, params | {"values": later}, "native", points)
        counts.append(visits[0])
    assert 0 < counts[1] < counts[0] / 2
    for pair in zip(found, maxima(model, params, "reference", points), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-11)


@pytest.mark.parametrize(
    "case", [("even", "table", "spend"), ("log", "crra", "save")], ids=" ".join
)
def test_blocks_are_skipped_where_q_is_far_from_concave(case, eager, visits, monkeypatch):
    counts, budget = [], planning.Budget()
    points = {"wealth": np.full(1, 1.0), "kind": np.zeros(1, int), "luck": np.zeros(1)}
    for shortest in (N_ACTIONS + 1, N_ACTIONS):
        monkeypatch.setattr(planning, "Budget", partial(replace, budget, shortest_blocks=shortest))
        model, nodes = saver(*case)
        params = random_params(np.random.default_rng(0), model, nodes, is_exact=False)
        convex = {"tastes": 3 * np.cos(AMOUNTS), "values": np.tile(np.cos(nodes), (2, 2, 1))}
        convex |= {"least": 0.5, "gap": 0.0, "discount_factor": 1.0, "power": -2.0, "gross": 1.0}
        params |= {name: value for name, value in convex.items() if name in params}
        visits[0] = 0
        found = maxima(model, params, "native", points)[0]
        counts.append(visits[0])
        np.testing.assert_allclose(found, maxima(model, params, "reference", points)[0], rtol=1e-11)
    assert "it also skips blocks of amount" in model.explain(params=params)
    assert counts[1] < counts[0]


# The law of wealth, the grid, and words of the reason if every size must be searched.
OWNERS = [
    (lambda left, gross, luck: gross * left + 1 + luck, "even", None),
    (lambda left, gross, luck: gross * jnp.maximum(left, 2.0) + 1 + luck, "log", None),
    (lambda left, gross, size, luck: (gross + size / 8) * left + 1 + luck, "irregular", None),
    (lambda left, gross, next_luck: (gross + next_luck) * left + 1, "even", "Q is not a table"),
]


def owner(law, grid, rho=0.0):
    """Return the model of `saver` with a choice among eight sizes, which cost something."""
    model, nodes = saver(grid, "table", "spend", rho=rho)
    now = model.user_regimes["now"]
    now = now.replace(
        state_transitions={**now.state_transitions, "wealth": law},
        actions={"size": ls.DiscreteGrid(categories("size", 8)), **now.actions},
        functions={
            "utility": lambda amount, size, tastes, sizes: (
                tastes[jnp.round(8 * amount).astype(int)] + sizes[size]
            ),
            "left": lambda wealth, amount, size, kind: wealth - amount - size / 2 - (size != kind),
        },
        constraints={
            "affordable": lambda left, least: left >= least,
            "offered": lambda size, wealth, gap: jnp.abs(size - wealth / 2) >= gap,
        },
    )
    regimes = {**model.user_regimes, "now": now}
    return ls.Model(regimes=regimes, ages=model.ages, regime_id_class=labelled(regimes)), nodes


@pytest.mark.parametrize(("law", "grid", "refusal"), OWNERS)
def test_skipping_the_searches_of_rivals_is_exact(law, grid, refusal, eager, monkeypatch):
    budget = replace(planning.Budget(), entries_per_ceiling=10**6)
    monkeypatch.setattr(planning, "Budget", lambda: budget)
    rng, (model, nodes) = np.random.default_rng(1), owner(law, grid)
    for draw in range(1 if refusal else 40):
        is_exact = law is OWNERS[0][0] and draw % 2 > 0
        params = random_params(rng, model, nodes, is_exact=is_exact)
        params["sizes"] = random_row(rng, np.arange(8.0), is_exact=is_exact) / 2
        ours, theirs = (choices_on_grid(model, params, x) for x in ("native", "reference"))
        np.testing.assert_allclose(ours.values, theirs.values, rtol=1e-11, atol=1e-11)
        if is_exact:
            is_finite = np.isfinite(theirs.values)
            np.testing.assert_array_equal(ours.actions[is_finite], theirs.actions[is_finite])
    words = f"searched at every size: {refusal}" if refusal else "searched only where size may win"
    assert words in model.explain(params=params)


@pytest.mark.parametrize(("owned", "rho"), [(0, 0.0), (1, 0.6), (2, -0.6)])
def test_subjects_bisect_only_their_favourite_rival(owned, rho, eager, monkeypatch):
    # With room for a row of V for each subject, there would be no envelopes.
    budget = replace(planning.Budget(), entries_per_ceiling=10**6, table_entries=2**15)
    monkeypatch.setattr(planning, "Budget", lambda: budget)
    monkeypatch.setattr(peaks, "_contenders", contenders := Mock(wraps=peaks._contenders))
    rng, (model, nodes) = np.random.default_rng(2), owner(*OWNERS[owned][:2], rho)
    for draw in range(30):
        is_exact = owned == 0 and draw % 3 > 0
        params = random_params(rng, model, nodes, is_exact=is_exact)
        params["sizes"] = random_row(rng, np.arange(8.0), is_exact=is_exact) / 2
        points = {
            "wealth": rng.integers(0, 160, 96) / 8 if is_exact else rng.uniform(0.5, 20, 96),
            "kind": rng.integers(2, size=96),
            "luck": rng.choice([-0.25, -0.125, 0.0, 0.125, 0.25, 0.5], 96),
        }
        ours, theirs = (maxima(model, params, x, points)[1:] for x in ("native", "reference"))
        np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-11, atol=1e-11)
        if is_exact:
            is_number = ~np.isnan(theirs[0])
            np.testing.assert_array_equal(ours[1][is_number], theirs[1][is_number])
    assert contenders.called


def choices_on_grid(model, params, backend):
    record = solution_record(model.solve(params=params, log_level="off", backend=backend))
    problem = record.engine.problem
    step = problem.periods[0]["now"].solve
    inputs = inputs_with_values(problem, step, 0, record.inputs, record.values)
    return record.engine.choose_on_grid(step, inputs)
