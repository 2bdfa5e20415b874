"""An economy of overlapping generations, with a pension system and accidental bequests.

A cohort of mass one is born every five years, so the life cycle's distribution is also the
economy's cross-section. Firms rent capital and labour. The numbers are illustrative, and rates
and flows are for five years.

    python -m lifestage.examples.generations
"""

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt

FIRST_AGE, PENSION_AGE, LAST_AGE = 25, 65, 90
CAPITAL_SHARE, DEPRECIATION, TAX = 0.36, 0.35, 0.1


@ls.categorical(ordered=False)
class Status:
    """The regimes."""

    alive: ScalarInt
    dead: ScalarInt


def survival(age):
    """Return the chance of living five more years, by a Gompertz law."""
    return jnp.where(age + 5 < LAST_AGE, 1 - 0.003 * jnp.exp(0.085 * (age - FIRST_AGE)), 0.0)


def consumption(wealth, savings, labour, retired, interest_rate, wage, pension, inheritance):
    """Return what is not saved."""
    income = (1 - TAX) * wage * labour + pension * retired + inheritance
    return (1 + interest_rate) * wealth + income - savings


assets = ls.IrregSpacedGrid(points=15 * np.linspace(0, 1, 150) ** 2.5)
skill = ls.RouwenhorstAR1Process(n_points=5, rho=0.8, sigma=0.3, mu=0.0)
alive = ls.Regime(
    transition=ls.MarkovTransition(lambda survival: jnp.array([survival, 1 - survival])),
    states={"wealth": assets, "skill": skill},
    actions={"savings": assets},
    state_transitions={"wealth": lambda savings: savings},
    functions={
        "utility": lambda consumption: -1 / consumption,
        "consumption": consumption,
        "survival": survival,
        "retired": lambda age: age >= PENSION_AGE,
        "labour": lambda skill, retired: jnp.where(retired, 0.0, jnp.exp(skill)),
        "bequest": lambda savings, survival: (1 - survival) * savings,
    },
    constraints={"eats": lambda consumption: consumption > 0},
    solver=ls.EGM(),
)
dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})

model = ls.Model(
    regimes={"alive": alive, "dead": dead},
    ages=ls.AgeGrid(start=FIRST_AGE, stop=LAST_AGE, step="5Y"),
    regime_id_class=Status,
    description=__doc__,
)


def capital_per_worker(interest_rate):
    """Return the ratio of capital to labour at which capital earns its rent."""
    return (CAPITAL_SHARE / (interest_rate + DEPRECIATION)) ** (1 / (1 - CAPITAL_SHARE))


def prices(interest_rate, pension, inheritance):
    """Return the households' parameters, with the wage that goes with the interest rate."""
    wage = (1 - CAPITAL_SHARE) * capital_per_worker(interest_rate) ** CAPITAL_SHARE
    transfers = {"pension": pension, "inheritance": inheritance}
    return {"discount_factor": 0.92, "interest_rate": interest_rate, "wage": wage, **transfers}


guess = {"interest_rate": 0.15, "pension": 0.2, "inheritance": 0.05}
params = prices(**guess)


def initial_conditions(n_subjects):
    """Return newborns of median skill and no wealth."""
    start = {"regime_id": Status.alive, "wealth": 0.0, "skill": 0.0}
    return {name: np.full(n_subjects, value) for name, value in start.items()}


def aggregate(distribution, name):
    """Return the sum over everyone who is alive."""
    return float(distribution.total(name).sum())


def markets(distribution, interest_rate, wage, pension, inheritance):
    """Return the excess supply of capital, and the surpluses of pensions and of bequests."""
    labour, people = aggregate(distribution, "labour"), distribution.mass("alive").sum()
    bequests = (1 + interest_rate) * aggregate(distribution, "bequest")
    return {
        "capital": aggregate(distribution, "savings") / labour - capital_per_worker(interest_rate),
        "pensions": TAX * wage * labour - pension * aggregate(distribution, "retired"),
        "bequests": bequests - inheritance * people,
    }


def excess_goods(distribution):
    """Return the share of output that is left over. It is zero if the other markets clear."""
    capital, labour = aggregate(distribution, "savings"), aggregate(distribution, "labour")
    output = capital**CAPITAL_SHARE * labour ** (1 - CAPITAL_SHARE)
    return 1 - (aggregate(distribution, "consumption") + DEPRECIATION * capital) / output


def clear():
    """Return the equilibrium."""
    return ls.equilibrium(
        model,
        params=prices,
        unknowns=guess,
        conditions=markets,
        initial_conditions=initial_conditions(1),
    )


if __name__ == "__main__":
    found = clear()
    print(found, f"Excess supply of goods: {excess_goods(found.distribution):.1e}", sep="\n")
