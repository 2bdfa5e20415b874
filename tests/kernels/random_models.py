"""Seeded random models that mix every feature that the planner treats differently."""

from dataclasses import dataclass
from inspect import Parameter, Signature

import jax.numpy as jnp
import numpy as np
from small_models import categories, labelled

import lifestage as ls

LAST_AGE = 3


@dataclass
class Case:
    model: ls.Model
    params: dict
    initial_conditions: dict
    is_exact: bool  # Every number is a small multiple of a power of two, so ties are exact.


def function(names, body):
    """Return `body`, which takes a dict, as a function of the named arguments."""

    def wrapper(**arguments):
        return body(arguments)

    parameters = [Parameter(name, Parameter.KEYWORD_ONLY) for name in dict.fromkeys(names)]
    wrapper.__signature__ = Signature(parameters)
    return wrapper


def total(terms):
    """Return the sum of (names, body) terms as one function."""
    names = [name for term_names, _ in terms for name in term_names]
    return function(names, lambda v: sum(body(v) for _, body in terms))


def random_case(seed, *, shuffle=None):
    """Return a model. `shuffle` seeds another order of declaring the very same model."""
    return _Maker(seed, shuffle).case()


class _Maker:
    def __init__(self, seed, shuffle):
        self.rng = np.random.default_rng(seed)
        self.shuffler = None if shuffle is None else np.random.default_rng(shuffle)
        self.is_exact = seed % 4 == 0
        self.living = ["first", "second"][: self.pick(1, 1, 2)]
        self.order = self.shuffled([*self.living, "end"])
        self.n_types = self.pick(2, 3, 5)
        self.types = ls.DiscreteGrid(categories("type", self.n_types))
        self.shock = self.process() if self.chance(0.7) else None
        self.has_type = self.chance(0.7)
        self.has_stock = self.chance(0.3)
        self.wealth = self.grid()
        self.preferences = "additive" if self.is_exact else self.pick(*["additive"] * 4, *OTHER)
        self.is_positive = self.preferences not in ("additive", "scaled")

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def shuffled(self, items):
        items = list(items)
        return (
            items
            if self.shuffler is None
            else [items[k] for k in self.shuffler.permutation(len(items))]
        )

    def table(self, *shape):
        if self.is_exact:
            return jnp.asarray(self.rng.integers(0, 3, shape) / 2)
        return jnp.asarray(self.rng.uniform(0.0, 0.5, shape))

    def grid(self):
        if self.is_exact:
            return ls.LinSpacedGrid(start=1, stop=9, n_points=self.pick(5, 9, 17))
        n = self.pick(2, 5, 9, 19)
        kind = self.pick("lin", "lin", "log", "irregular", "pieces", "log pieces")
        if kind == "irregular":
            return ls.IrregSpacedGrid(points=tuple(1 + 8 * np.linspace(0, 1, n) ** 1.7))
        if kind in ("lin", "log"):
            cls = ls.LinSpacedGrid if kind == "lin" else ls.LogSpacedGrid
            return cls(start=1.0, stop=9.0, n_points=n)
        segments = (
            ls.PiecewiseGridSegment(interval="[1, 3)", n_points=4),
            ls.PiecewiseGridSegment(interval="[3, 9]", n_points=n),
        )
        cls = ls.PiecewiseLinSpacedGrid if kind == "pieces" else ls.PiecewiseLogSpacedGrid
        return cls(segments=segments)

    def process(self):
        if self.is_exact:
            return ls.UniformIIDProcess(n_points=2, start=0.0, stop=0.5)
        n = self.pick(3, 5)
        return self.pick(
            ls.RouwenhorstAR1Process(n_points=n, rho=0.7, sigma=0.1, mu=0.0),
            ls.TauchenAR1Process(
                n_points=n, gauss_hermite=False, rho=0.5, sigma=0.1, mu=0.0, n_std=2
            ),
            ls.NormalIIDProcess(n_points=n, gauss_hermite=True, mu=0.0, sigma=0.1),
            ls.UniformIIDProcess(n_points=n, start=-0.2, stop=0.3),
        )

    def case(self):
        has_bequest = self.chance(0.6)
        end = ls.Regime(transition=None, functions={"utility": lambda: 1.0})
        if has_bequest:
            bequest = (
                (lambda wealth: wealth / 4)
                if self.is_exact
                else (lambda wealth: 2 + jnp.sqrt(wealth))
            )
            grid = self.wealth if self.chance(0.6) else self.grid()
            end = ls.Regime(
                transition=None, states={"wealth": grid}, functions={"utility": bequest}
            )
        params = {
            "discount_factor": 0.5 if self.is_exact else 0.9,
            "gross": 1 if self.is_exact else 1.03,
        }
        regimes = {name: self.regime(name, params) for name in self.living} | {"end": end}
        model = ls.Model(
            regimes={name: regimes[name] for name in self.order},
            ages=ls.AgeGrid(start=0, stop=LAST_AGE, step="Y"),
            regime_id_class=labelled(self.order),
            **self.model_preferences(params),
        )
        return Case(model, params, self.subjects(), self.is_exact)

    def subjects(self, n=21):
        wealth = self.rng.integers(4, 36, n) / 4 if self.is_exact else self.rng.uniform(1, 10, n)
        states = {"wealth": wealth}
        if self.has_type:
            states["type"] = self.rng.integers(self.n_types, size=n)
        if self.shock is not None:
            states["shock"] = np.resize([0.0, 0.25] if self.is_exact else [-0.6, 0.0, 0.13], n)
        if self.has_stock:
            states["stock"] = np.resize([0.0, 0.75, 2.0], n)
        return {"regime_id": np.full(n, self.order.index("first")), "age": np.zeros(n), **states}

    def regime(self, name, params):
        states = {"wealth": self.wealth if self.chance(0.7) else self.grid()}
        self.saves = self.chance(0.4)
        n_points = self.pick(5, 9, 33)
        spend = ls.LinSpacedGrid(start=0.5, stop=8.5, n_points=n_points)
        actions = {"amount": states["wealth"] if self.saves and self.chance(0.7) else spend}
        self.n_efforts = self.pick(0, 2, 2, 3, 9)
        if self.n_efforts:
            actions["effort"] = ls.DiscreteGrid(categories("effort", self.n_efforts))
        laws = {"wealth": self.wealth_law()}
        if self.has_type:
            states["type"], laws["type"] = self.types, self.type_law()
        if self.shock is not None:
            states["shock"] = self.shock
        if self.has_stock:
            states["stock"] = ls.LinSpacedGrid(start=0, stop=2, n_points=3)
            actions["invest"] = self.pick(
                states["stock"], ls.LinSpacedGrid(start=0, stop=2, n_points=5)
            )
            laws["stock"] = self.pick(
                lambda invest: invest, lambda invest, stock: invest / 2 + stock / 4
            )
        has_tastes = (
            self.n_efforts
            and not self.is_exact
            and self.preferences in ("additive", "scaled", "ces")
            and self.chance(0.35)
        )
        if has_tastes:
            params[name] = {"taste_shocks": {"scale": 0.3}}
        functions = {"utility": self.utility(), "spending": self.spending()}
        if self.preferences in AGGREGATORS:
            functions["H"] = AGGREGATORS[self.preferences]
        return ls.Regime(
            transition=self.transition(),
            active=lambda age: age < LAST_AGE,
            states={key: states[key] for key in self.shuffled(states)},
            state_transitions=laws,
            actions={key: actions[key] for key in self.shuffled(actions)},
            functions=functions,
            constraints=self.constraints(),
            taste_shocks=ls.ExtremeValueTasteShocks() if has_tastes else None,
        )

    def model_preferences(self, params):
        if self.preferences == "epstein-zin":
            params.update(
                risk_aversion=self.pick(1.0, 3.0), intertemporal_elasticity_of_substitution=1.5
            )
            return {
                "koopmans_aggregator": ls.CESAggregator(),
                "certainty_equivalent": ls.PowerMean(),
            }
        if self.preferences == "risk-sensitive":
            mean = ls.QuasiArithmeticMean(
                transform=lambda value: jnp.exp(-0.2 * value),
                inverse=lambda value: -5 * jnp.log(value),
            )
            return {"certainty_equivalent": mean}
        if self.preferences == "worst case":
            return {"certainty_equivalent": WorstCase()}
        return {}

    def spending(self):
        if self.saves:
            return lambda wealth, amount: wealth - amount + 0.5
        return lambda amount: amount

    def wealth_law(self):
        terms = [(["amount"], lambda v: v["amount"])]
        if self.saves and self.chance(0.5):
            return function(["amount", "gross"], terms[0][1])
        if self.saves:
            terms = [(["amount", "gross"], lambda v: v["gross"] * v["amount"] + 0.5)]
        else:
            terms = [
                (
                    ["wealth", "amount", "gross"],
                    lambda v: v["gross"] * (v["wealth"] - v["amount"]) + 1,
                )
            ]
        if self.n_efforts and self.chance(0.4):
            terms.append((["effort", "age"], lambda v: (v["effort"] > 0) * (1 + v["age"] / 4)))
        if self.shock is not None and self.chance(0.3):
            terms.append((["shock"], lambda v: jnp.abs(v["shock"])))
        # The terminal regime has no draws, so a law that reads one is not for it.
        plain = total(list(terms))
        if self.shock is not None and self.chance(0.35):
            terms.append((["next_shock"], lambda v: jnp.abs(v["next_shock"])))
        elif self.has_type and self.chance(0.25):
            terms.append((["next_type"], lambda v: v["next_type"] / 2))
        else:
            return plain
        return {"end": plain} | dict.fromkeys(self.living, total(terms))

    def type_law(self):
        n = self.n_types
        kind = self.pick("fixed", "moves", "markov", "markov", "markov")
        if kind == "fixed":
            return ls.fixed_transition("type")
        if kind == "moves":
            step = "effort" if self.n_efforts else "period"
            return function(["type", step], lambda v: (v["type"] + v[step]) % n)
        if self.is_exact:
            rows = jnp.asarray((np.eye(n) + np.eye(n)[self.rng.permutation(n)]) / 2)
            return ls.MarkovTransition(lambda type: rows[type])
        scores, slopes = self.table(n, n), self.table(n)
        reachable = jnp.asarray(np.maximum(np.eye(n), self.rng.random((n, n)) < 0.7))
        driver = self.pick("age", "spending", "wealth", "effort" if self.n_efforts else "amount")

        def probabilities(v):
            weights = reachable[v["type"]] * jnp.exp(scores[v["type"]] + slopes * v[driver] / 4)
            return weights / weights.sum()

        return ls.MarkovTransition(function(["type", driver], probabilities))

    def transition(self):
        ids = {name: self.order.index(name) for name in self.order}
        driver = self.pick("period", "effort" if self.n_efforts else "period", "wealth", "amount")
        kind = self.pick("deterministic", "vector", "cells")
        if kind == "deterministic":

            def next_regime(v):
                living = jnp.where(v[driver] > 1, ids[self.living[-1]], ids["first"])
                return jnp.where(v["age"] >= LAST_AGE - 1, ids["end"], living)

            return function(["age", driver], next_regime)

        def probability(v, name):
            survives = jnp.where(v["age"] >= LAST_AGE - 1, 0.0, jnp.where(v[driver] > 1, 0.75, 1.0))
            return 1 - survives if name == "end" else survives / len(self.living)

        def cell(name):
            return ls.MarkovTransition(function(["age", driver], lambda v: probability(v, name)))

        if kind == "cells":
            return {name: cell(name) for name in self.order}
        vector = function(
            ["age", driver], lambda v: jnp.array([probability(v, n) for n in self.order])
        )
        return ls.MarkovTransition(vector)

    def utility(self):
        if self.is_exact:
            shapes = [
                lambda c: jnp.minimum(c, 2.0),
                lambda c: jnp.floor(c) / 2,
                lambda c: c - c**2 / 8,
            ]
        else:
            knots, heights = jnp.array([0.0, 1.0, 3.0, 12.0]), 1 + 4 * self.table(4)
            shapes = [
                lambda c: 4 + c**-1.5 / -1.5 * (c > 0.4),
                lambda c: 3 + jnp.log(c) + 0.3 * jnp.sin(3 * c),
                lambda c: 1 + jnp.sqrt(c) - 0.5 * (c > 2),
                lambda c: jnp.interp(c, knots, heights),
            ]
        shape = self.pick(*shapes)
        terms = [(["spending"], lambda v: shape(v["spending"]))]
        if self.n_efforts:
            costs, boost = self.table(self.n_efforts, self.n_types), self.chance(0.25)
            who = "type" if self.has_type else "period"
            terms.append((["effort", who], lambda v: costs[v["effort"], v[who] % self.n_types]))
            if boost:
                terms.append((["effort", "spending"], lambda v: v["effort"] * v["spending"] / 16))
        elif self.has_type:
            bonus = self.table(self.n_types)
            terms.append((["type"], lambda v: bonus[v["type"]]))
        if self.shock is not None:
            who = "effort" if self.n_efforts else "age"
            terms.append((["shock", who], lambda v: v["shock"] * (v[who] == 1) / 4))
        if self.has_stock:
            terms.append((["stock", "invest"], lambda v: v["stock"] / 2 + (2 - v["invest"]) / 4))
        if not self.is_positive and self.chance(0.25):
            terms.append((["wealth"], lambda v: jnp.where(v["wealth"] == 1, -jnp.inf, 0.0)))
        return total(terms)

    def constraints(self):
        least = 0.5 if self.is_positive else self.pick(0.5, 0.5, 1.5)
        constraints = {
            "affordable": lambda spending, wealth: (spending <= wealth) & (spending >= least)
        }
        if not self.is_positive and self.chance(0.3):
            constraints["hole"] = lambda amount: jnp.abs(amount - 3.5) > 0.75
        if self.n_efforts and self.chance(0.4):
            constraints["able"] = lambda effort, wealth: (effort != 1) | (wealth < 6)
        if self.has_stock and self.chance(0.4):
            constraints["joint"] = lambda invest, spending, wealth: invest + spending <= wealth + 1
        return constraints


class WorstCase(ls.CertaintyEquivalent):
    """Halfway between the mean and the worst outcome, which needs the whole lottery."""

    param_names = frozenset()

    def aggregate(self, values, weights, params):
        worst = jnp.where(weights > 0, values, jnp.inf).min(axis=-1)
        return (worst + (weights * values).sum(axis=-1)) / 2


AGGREGATORS = {
    "scaled": lambda utility, E_next_V, discount_factor: (utility + discount_factor * E_next_V) / 2,
    "ces": lambda utility, E_next_V, discount_factor: jnp.sqrt(
        utility**2 + discount_factor * E_next_V**2
    ),
}
OTHER = ("scaled", "ces", "epstein-zin", "risk-sensitive", "worst case")
