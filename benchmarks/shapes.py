"""Five models of other shapes than the workloads, one of research size and one of many regimes.

Each builder is called as those of `workloads/models.py` are. These have no yardstick and no stored
values: the benchmark checks sampled states against the reference back end.
"""

import jax.numpy as jnp
import numpy as np
from models import _categories, _crra, _lin, _subjects


def _dead(api, states=None, utility=lambda: 0.0):
    return api.Regime(transition=None, states=states or {}, functions={"utility": utility})


def _model(api, regimes, first, last, step="Y", **options):
    return api.Model(
        regimes=regimes,
        ages=api.AgeGrid(start=first, stop=last, step=step),
        regime_id_class=_categories(api, "Id", list(regimes)),
        **options,
    )


def portfolio(api, size):
    """Saving and a stock share: the law reads the draw of the return."""
    n_cash, n_cons, n_share, n_nodes, last = {
        "small": (12, 15, 3, 2, 28),
        "full": (200, 300, 11, 5, 65),
    }[size]
    cash = api.LogSpacedGrid(start=0.3, stop=60.0, n_points=n_cash)

    def next_cash(cash, consumption, share, next_excess, income, safe_return):
        return (cash - consumption) * (safe_return + share * next_excess) + jnp.exp(income)

    alive = api.Regime(
        transition=lambda age: jnp.where(age >= last - 1, 1, 0),
        active=lambda age: age < last,
        states={
            "cash": cash,
            "income": api.RouwenhorstAR1Process(n_points=n_nodes, rho=0.9, sigma=0.12, mu=0.0),
            "excess": api.NormalIIDProcess(
                n_points=n_nodes, gauss_hermite=True, mu=0.04, sigma=0.16
            ),
        },
        state_transitions={
            "cash": {"alive": next_cash, "dead": lambda cash, consumption: cash - consumption + 1}
        },
        actions={"consumption": _lin(api, 0.1, 15.0, n_cons), "share": _lin(api, 0, 1, n_share)},
        constraints={"no_debt": lambda consumption, cash: consumption <= cash},
        functions={"utility": lambda consumption, risk_aversion: _crra(consumption, risk_aversion)},
    )
    dead = _dead(api, {"cash": cash}, lambda cash, risk_aversion: 5 * _crra(cash, risk_aversion))
    params = {"discount_factor": 0.96, "risk_aversion": 4.0, "safe_return": 1.02}
    return (
        _model(api, {"alive": alive, "dead": dead}, 25, last),
        params,
        lambda n: _subjects(n, 25, cash=(1.0, 10.0), income=[0.0], excess=[0.04]),
    )


def search(api, size):
    """Looking for a job: effort sets the chance of an offer, and the action is what is saved."""
    n_assets, n_effort, n_skill, last = {"small": (10, 3, 3, 28), "full": (400, 20, 10, 65)}[size]
    Skill = _categories(api, "Skill", [f"skill_{i}" for i in range(n_skill)])
    assets = api.IrregSpacedGrid(points=tuple(20 * np.linspace(0, 1, n_assets) ** 1.5))

    def chances(age, employed):
        alive = jnp.where(age >= last - 1, 0.0, 1.0)
        return jnp.array([alive * employed, alive * (1 - employed), 1 - alive])

    def finding(age, effort, skill):
        return chances(age, 1 - jnp.exp(-effort * (1 + skill / n_skill)))

    def consumption(assets, saving, income, interest_rate):
        return (1 + interest_rate) * assets + income - saving

    def utility_searching(consumption, effort, risk_aversion, effort_cost):
        return _crra(consumption, risk_aversion) - effort_cost * effort**2

    def regime(transition, next_skill, functions, **actions):
        return api.Regime(
            transition=api.MarkovTransition(transition),
            active=lambda age: age < last,
            states={"skill": api.DiscreteGrid(Skill), "assets": assets},
            state_transitions={"assets": lambda saving: saving, "skill": next_skill},
            actions={**actions, "saving": assets},
            constraints={"affordable": lambda consumption: consumption > 0},
            functions={"consumption": consumption, **functions},
        )

    regimes = {
        "employed": regime(
            lambda age, separation: chances(age, 1 - separation),
            lambda skill: jnp.minimum(skill + 1, n_skill - 1),
            {
                "income": lambda skill: jnp.exp(0.6 * skill / n_skill),
                "utility": lambda consumption, risk_aversion: _crra(consumption, risk_aversion),
            },
        ),
        "searching": regime(
            finding,
            lambda skill: jnp.maximum(skill - 1, 0),
            {"income": lambda skill, benefit: benefit + 0.01 * skill, "utility": utility_searching},
            effort=_lin(api, 0.0, 2.0, n_effort),
        ),
        "dead": _dead(api),
    }
    params = {
        "discount_factor": 0.96,
        "risk_aversion": 2.0,
        "interest_rate": 0.03,
        "separation": 0.08,
        "benefit": 0.4,
        "effort_cost": 0.8,
    }
    return (
        _model(api, regimes, 25, last),
        params,
        lambda n: _subjects(n, 25, assets=(0.0, 5.0), skill=[0, 1]),
    )


def recursive(api, size):
    """Epstein-Zin preferences: neither the aggregator nor the certainty equivalent is linear."""
    n_wealth, n_cons, n_income, last = {"small": (12, 15, 2, 28), "full": (200, 200, 5, 65)}[size]
    wealth = _lin(api, 0.5, 40.0, n_wealth)

    def next_wealth(wealth, consumption, income, interest_rate):
        return (1 + interest_rate) * (wealth - consumption) + jnp.exp(income)

    alive = api.Regime(
        transition=lambda age: jnp.where(age >= last - 1, 1, 0),
        active=lambda age: age < last,
        states={
            "wealth": wealth,
            "income": api.RouwenhorstAR1Process(n_points=n_income, rho=0.9, sigma=0.12, mu=0.0),
        },
        state_transitions={"wealth": next_wealth},
        actions={"consumption": _lin(api, 0.1, 8.0, n_cons)},
        constraints={"no_debt": lambda consumption, wealth: consumption <= wealth},
        functions={"utility": lambda consumption: consumption},
    )
    model = _model(
        api,
        {"alive": alive, "dead": _dead(api, {"wealth": wealth}, lambda wealth: 0.5 + wealth / 10)},
        25,
        last,
        koopmans_aggregator=api.CESAggregator(),
        certainty_equivalent=api.PowerMean(),
    )
    params = {
        "discount_factor": 0.96,
        "risk_aversion": 5.0,
        "intertemporal_elasticity_of_substitution": 0.6,
        "interest_rate": 0.03,
    }
    return model, params, lambda n: _subjects(n, 25, wealth=(1.0, 10.0), income=[0.0])


def couple(api, size):
    """Two earners with a shock and hours each, a joint tax, and leisure that is not separable."""
    n_wealth, n_cons, n_nodes, last = {"small": (10, 12, 2, 28), "full": (150, 200, 5, 65)}[size]
    hours = api.DiscreteGrid(_categories(api, "Hours", ["none", "half", "full"]))
    wage = api.RouwenhorstAR1Process(n_points=n_nodes, rho=0.93, sigma=0.13, mu=0.0)

    def net_income(her_hours, his_hours, her_wage, his_wage, age, progressivity):
        gross = (her_hours * jnp.exp(her_wage) + his_hours * jnp.exp(his_wage)) / 2
        return 0.3 + 0.9 * (gross * (1 + 0.01 * (age - 25)) + 0.01) ** (1 - progressivity)

    def utility(consumption, her_hours, his_hours, share, risk_aversion):
        leisure = (1 - 0.25 * her_hours) * (1 - 0.2 * his_hours)
        return _crra(consumption**share * leisure ** (1 - share), risk_aversion)

    def next_wealth(wealth, consumption, net_income, interest_rate):
        return (1 + interest_rate) * (wealth + net_income - consumption)

    married = api.Regime(
        transition=lambda age: jnp.where(age >= last - 1, 1, 0),
        active=lambda age: age < last,
        states={"wealth": _lin(api, 0.0, 30.0, n_wealth), "her_wage": wage, "his_wage": wage},
        state_transitions={"wealth": next_wealth},
        actions={
            "her_hours": hours,
            "his_hours": hours,
            "consumption": _lin(api, 0.1, 8.0, n_cons),
        },
        constraints={
            "no_debt": lambda consumption, wealth, net_income: consumption <= wealth + net_income
        },
        functions={"utility": utility, "net_income": net_income},
    )
    params = {
        "discount_factor": 0.96,
        "risk_aversion": 3.0,
        "share": 0.6,
        "progressivity": 0.15,
        "interest_rate": 0.03,
    }
    return (
        _model(api, {"married": married, "dead": _dead(api)}, 25, last),
        params,
        lambda n: _subjects(n, 25, wealth=(0.0, 5.0), her_wage=[0.0], his_wage=[0.0]),
    )


def taxes(api, size):
    """Eight places to live, each a regime with its own tax table and a means-tested benefit."""
    n_places, n_wealth, n_cons, n_nodes, last = {
        "small": (2, 10, 12, 2, 28),
        "full": (8, 150, 150, 5, 55),
    }[size]
    Hours = _categories(api, "Hours", ["none", "half", "full"])
    brackets = jnp.array([0.0, 0.3, 0.8, 1.5, 3.0, 20.0])

    def place(k):
        rates = jnp.array([0.0, 0.1, 0.2 + 0.01 * k, 0.3 + 0.02 * k, 0.45])
        owed = jnp.concatenate([jnp.zeros(1), jnp.cumsum(rates * jnp.diff(brackets))])

        def net_income(hours, wage, wealth, interest_rate, benefit):
            gross = 0.5 * hours * jnp.exp(wage + 0.03 * k) + interest_rate * wealth
            is_eligible = (wealth < 2.0) & (gross < 0.6)
            return gross - jnp.interp(gross, brackets, owed) + benefit * is_eligible

        def moves(age, mobility):
            alive = jnp.where(age >= last - 1, 0.0, 1.0)
            places = mobility / n_places + (1 - mobility) * (jnp.arange(n_places) == k)
            return jnp.append(alive * places, 1 - alive)

        def utility(consumption, hours, work_cost):
            return jnp.log(consumption) - work_cost * hours**2

        return api.Regime(
            transition=api.MarkovTransition(moves),
            active=lambda age: age < last,
            states={
                "wealth": _lin(api, 0.0, 20.0, n_wealth),
                "wage": api.RouwenhorstAR1Process(n_points=n_nodes, rho=0.9, sigma=0.15, mu=0.0),
            },
            state_transitions={
                "wealth": lambda wealth, net_income, consumption: wealth + net_income - consumption
            },
            actions={"hours": api.DiscreteGrid(Hours), "consumption": _lin(api, 0.05, 5.0, n_cons)},
            constraints={"no_debt": lambda next_wealth: next_wealth >= 0},
            functions={"utility": utility, "net_income": net_income},
        )

    regimes = {f"place_{k}": place(k) for k in range(n_places)} | {"dead": _dead(api)}
    params = {
        "discount_factor": 0.96,
        "interest_rate": 0.03,
        "benefit": 0.3,
        "mobility": 0.1,
        "work_cost": 0.15,
    }
    return (
        _model(api, regimes, 25, last),
        params,
        lambda n: _subjects(n, 25, wealth=(0.0, 5.0), wage=[0.0]),
    )


def research(api, size):
    """`health` with 40 habit levels, 38 periods, and types of taste, ability and patience."""
    n_wealth, n_habit, n_shock, last = {"small": (6, 3, 2, 31), "full": (50, 40, 5, 101)}[size]
    two = api.DiscreteGrid(_categories(api, "Two", ["low", "high"]))
    levels = api.DiscreteGrid(_categories(api, "Level", [f"level_{i}" for i in range(n_habit)]))
    wealth = api.IrregSpacedGrid(points=tuple(25.0 * np.linspace(0, 1, n_wealth) ** 2))
    fixed = ("school", "taste", "ability", "patience")

    def net_income(hours, productivity, school, ability, health, age, progressivity):
        log_wage = productivity + 0.3 * school + 0.2 * ability + 0.15 * health + 0.01 * (age - 25)
        return 0.25 + 0.85 * (0.5 * hours * jnp.exp(log_wage) + 0.01) ** (1 - progressivity)

    def consumption(net_income, wealth, saving, interest_rate):
        return net_income + (1 + interest_rate) * wealth - saving

    def utility(consumption, hours, exercise, habit, hassle, health, taste, risk_aversion):
        strain = (0.3 + 0.1 * taste) * (exercise / (n_habit - 1.0)) ** 2
        toil = (0.35 - 0.15 * health) * (0.5 * hours) ** 2 + strain
        change = jnp.where(exercise == habit, 0.0, hassle)
        return 5.0 + _crra(jnp.maximum(consumption, 0.01), risk_aversion) - toil - change

    def H(utility, E_next_V, patience, discount_factor):
        return utility + (discount_factor + 0.03 * patience) * E_next_V

    def next_health(health, exercise, habit, school, age):
        index = -0.8 + 2.2 * health + 0.7 * (exercise + habit) / (n_habit - 1) + 0.25 * school
        p = 1 / (1 + jnp.exp(0.02 * (age - 25) - index))
        return jnp.array([1 - p, p])

    def survival(age, health):
        p = jnp.where(age >= last - 2, 0.0, 0.97 + 0.025 * health)
        return jnp.array([p, 1 - p])

    alive = api.Regime(
        transition=api.MarkovTransition(survival),
        active=lambda age: age < last,
        states={
            "wealth": wealth,
            "health": two,
            "habit": levels,
            **dict.fromkeys(fixed, two),
            "productivity": api.RouwenhorstAR1Process(
                n_points=n_shock, rho=0.95, sigma=0.16, mu=0.0
            ),
            "hassle": api.UniformIIDProcess(n_points=n_shock, start=0.0, stop=0.4),
        },
        state_transitions={
            "wealth": lambda saving: saving,
            "health": api.MarkovTransition(next_health),
            "habit": lambda exercise: exercise,
            **{name: api.fixed_transition(name) for name in fixed},
        },
        actions={
            "hours": api.DiscreteGrid(_categories(api, "Hours", ["none", "half", "full"])),
            "exercise": levels,
            "saving": wealth,
        },
        constraints={"affordable": lambda consumption: consumption > 0.01},
        functions={
            "utility": utility,
            "net_income": net_income,
            "consumption": consumption,
            "H": H,
        },
    )
    params = {
        "discount_factor": 0.92,
        "risk_aversion": 2.0,
        "interest_rate": 0.05,
        "progressivity": 0.13,
    }

    def subjects(n):
        types = {name: [0] * 2**k + [1] * 2**k for k, name in enumerate(fixed)}
        shocks = {"productivity": [0.0], "hassle": [0.0, 0.4]}
        return _subjects(n, 25, wealth=(0.0, 5.0), health=[0, 1, 1], habit=[0], **types, **shocks)

    return _model(api, {"alive": alive, "dead": _dead(api)}, 25, last, "2Y"), params, subjects


def regions(api, size, *, declares_targets=True):
    """One regime for each region, with its own wage and rent. People move to the neighbours."""
    n_regions, n_wealth, n_cons, last = {"small": (4, 10, 12, 28), "full": (40, 100, 200, 45)}[size]
    names = [f"region_{k}" for k in range(n_regions)]
    wealth = _lin(api, 0.5, 40.0, n_wealth)
    Move = _categories(api, "Move", ["stay", "west", "east"])

    def region(k):
        wage, amenity = 1.0 + 0.5 * np.sin(k + 1.0), 0.1 * np.cos(2.0 * k + 1)
        near = k, (k - 1) % n_regions, (k + 1) % n_regions

        def utility(consumption, move, risk_aversion, moving_cost):
            return _crra(consumption, risk_aversion) + amenity - moving_cost * (move != Move.stay)

        def next_wealth(wealth, consumption, income, rent, interest_rate):
            return (1 + interest_rate) * (wealth - consumption) + wage * jnp.exp(income) - rent

        def next_regime(age, move):
            return jnp.where(age >= last - 1, n_regions, jnp.array(near)[move])

        def chance(way):
            return api.MarkovTransition(lambda age, move: 1.0 * ((age < last - 1) & (move == way)))

        cells = {names[to]: chance(way) for way, to in enumerate(near)}
        cells["dead"] = api.MarkovTransition(lambda age: 1.0 * (age >= last - 1))

        return api.Regime(
            transition=cells if declares_targets else next_regime,
            active=lambda age: age < last,
            states={
                "wealth": wealth,
                "income": api.RouwenhorstAR1Process(n_points=5, rho=0.9, sigma=0.1, mu=0.0),
            },
            state_transitions={"wealth": next_wealth},
            actions={"move": api.DiscreteGrid(Move), "consumption": _lin(api, 0.1, 10.0, n_cons)},
            constraints={"no_debt": lambda consumption, wealth: consumption <= wealth},
            functions={"utility": utility},
        )

    regimes = {name: region(k) for k, name in enumerate(names)}
    regimes["dead"] = _dead(api, {"wealth": wealth}, lambda wealth: -3.0 / (wealth + 2.0))
    params = {"discount_factor": 0.96, "risk_aversion": 2.0, "interest_rate": 0.03}
    params |= {"moving_cost": 0.3}
    params |= {name: {"rent": 0.1 + 0.002 * k} for k, name in enumerate(names)}

    def subjects(n):
        columns = _subjects(n, 25, wealth=(1.0, 20.0), income=[0.0])
        return columns | {"regime_id": np.arange(n) % n_regions}

    return _model(api, regimes, 25, last), params, subjects


BUILDERS = {f.__name__: f for f in (portfolio, search, recursive, couple, taxes, research, regions)}
