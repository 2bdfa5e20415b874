"""`Continuous()` agrees with a fine search on the reference back end, on random models."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from saver_models import labels, line

import lifestage as ls
from lifestage.examples import crra

# What `explain()` says of each method.
METHODS = (
    "the Euler equation gives",
    "first-order condition",
    "chosen at each amount of savings",
    "candidates of",
    "each end of its range",
    "a power of",
    "no endogenous grid applies",
)
FURTHER = [
    (),
    ("hours",),
    ("share",),
    ("house",),
    ("hours", "share"),
    ("effort",),
    ("hours", "house"),
]
BUDGETS = ["cap", "kink", "jump", "plain", "plain", "vanity", "withdrawal"]


def random_model(seed, solver, n_actions, *, chooses_savings):
    """Return a model of one choice and a bequest, and its parameters."""
    rng = np.random.default_rng(seed)
    further, budget = FURTHER[seed % 7], BUDGETS[(seed + seed // 7) % 7]
    is_recursive = seed % 3 == 2
    aversion, wage, rate = rng.uniform(1.5, 4), rng.uniform(0.6, 1.2), rng.uniform(0, 0.05)

    def bundle(c, hours, house, effort, m):
        goods = c * (1.2 - hours) ** 0.6 * (house + 0.2) ** 0.25
        return goods * jnp.exp(-0.3 * effort**2 - 0.05 * c * m * (budget == "vanity"))

    def next_m(s, share, effort, next_excess):
        gross = (
            1
            + rate
            + share * next_excess
            - 0.15 * (s > 0.8) * (budget == "kink") * (1 - 0.8 / jnp.maximum(s, 0.8))
        )
        return (
            gross * s + 0.5 + 0.6 * effort + (jnp.where(s < 0.7, 0.3, 0) if budget == "jump" else 0)
        )

    functions = {
        "bundle": bundle,
        "utility": (lambda bundle: bundle**0.6)
        if is_recursive
        else lambda bundle: crra(bundle, aversion),
        "cash": lambda m, hours, house: m + wage * hours - 0.3 * house,
        **{
            name: lambda: 0.0
            for name in ("hours", "share", "house", "effort")
            if name not in further
        },
    }
    actions = {
        name: line(0, 1 + (name == "house"), n_actions + k) for k, name in enumerate(further)
    }
    constraints = {"eats": lambda c: c > 0, "limit": lambda s: s >= 0}
    if chooses_savings:
        functions["c"], actions["s"] = (lambda cash, s: cash - s), line(0, 5, 4 * n_actions)
    else:
        functions["s"], actions["c"] = (lambda cash, c: cash - c), line(0.01, 6, 4 * n_actions)
    if budget in ("cap", "withdrawal"):
        constraints["more"] = (lambda s: s <= 0.6) if budget == "cap" else lambda s, m: s >= 0.3 * m
    wealth = ls.IrregSpacedGrid(points=0.1 + 8 * np.linspace(0, 1, 400) ** 2)
    excess = ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=0.04, sigma=0.2, integrate=True)
    alive = ls.Regime(
        transition=lambda: 1,
        states={"m": wealth, "excess": excess},
        actions=actions,
        state_transitions={"m": next_m, "n": lambda house: house},
        functions=functions,
        constraints=constraints,
        solver=solver,
        koopmans_aggregator=ls.CESAggregator() if is_recursive else None,
        certainty_equivalent=ls.PowerMean() if is_recursive else None,
    )
    left = (
        (lambda m, n: (m + 0.2 * n) ** 0.6)
        if is_recursive
        else lambda m, n: crra(m + 0.2 * n, aversion)
    )
    heirs = ls.Regime(
        transition=None, states={"m": wealth, "n": line(0, 2, 41)}, functions={"utility": left}
    )
    regimes = {"alive": alive, "heirs": heirs}
    ages = ls.AgeGrid(start=0, stop=1, step="Y")
    model = ls.Model(regimes=regimes, ages=ages, regime_id_class=labels(*regimes))
    recursive = {
        "risk_aversion": aversion,
        "intertemporal_elasticity_of_substitution": rng.uniform(0.4, 1.6),
    }
    return model, {"discount_factor": 0.6 if is_recursive else 0.95} | (
        recursive if is_recursive else {}
    )


def searched(seed, cash):
    """Return the greatest Q on the grid of actions, and then on grids that close in on the best."""
    model, params = random_model(seed, ls.GridSearch(), 15, chooses_savings=True)
    engine = ls.results.front_end.run_of(model, params, "reference", "off")
    kernels, step = engine.engine.kernels, engine.engine.problem.periods[0]["alive"].solve
    later = engine.engine.problem.periods[1]["heirs"].solve
    given = step.with_values(
        engine.inputs[0]["alive"], [kernels(later).values(engine.inputs[1]["heirs"])]
    )
    best = []
    for m in cash:
        own = dict(given)
        for _ in range(16):
            value, index, _ = kernels(step).choose(own, {"m": np.array([m])}, 1)
            for axis, k in zip(
                step.actions,
                np.unravel_index(index[0, 0], [x.size for x in step.actions]),
                strict=True,
            ):
                nodes, reach = own[axis.points], axis.size // 4
                own[axis.points] = np.linspace(
                    nodes[max(k - reach, 0)], nodes[min(k + reach, axis.size - 1)], axis.size
                )
        best.append(value[0, 0])
    return best


def test_continuous_choices_are_those_of_a_fine_search():
    cash, chosen = np.array([0.15, 1.1, 2.2, 3.5]), []
    for seed in range(7):
        model, params = random_model(
            seed, ls.Continuous(), 15, chooses_savings=seed not in (0, 1, 3)
        )
        chosen.append([words in model.explain(params=params) for words in METHODS])
        found = model.solve(params=params).value(regime="alive", m=cash)
        assert_allclose(found, searched(seed, cash), rtol=3e-4, atol=3e-4, err_msg=f"seed {seed}")
    assert np.any(chosen, axis=0).all()
    assert not np.all(chosen, axis=0).any()
