"""Solve four standard problems beside the packages that economists use for them.

    python benchmarks/peers.py [NAME ...]

It needs the extra `benchmark`. Each time is the best of several warm runs, and each error is the
largest gap in the policy to a closed form or to a much finer solution. Run nothing else meanwhile.
The exit status is 1 if lifestage is less accurate, or not as much faster as it should be.
"""

import sys
import timeit
from contextlib import redirect_stdout
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.examples import buffer_stock, crra, growth, households, retirement


class Result(NamedTuple):
    seconds: float
    error: float


def measured(solve, error):
    answer = solve()
    return Result(min(timeit.repeat(solve, number=1, repeat=7)), float(error(answer)))


def econ_ark():
    """The buffer-stock consumer, on HARK's default grid of 48 points and on 100 of ours."""
    from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType

    cash, exact = np.array([0.5, 1, 2, 5]), np.array([0.5, 0.855177, 1.085602, 1.366100])
    agent = IndShockConsumerType(cycles=0, TranShkStd=[0.2], verbose=0)
    model = buffer_stock.build(n_points=100)

    def solve():
        agent.solve()
        return agent.solution[0].cFunc

    def error(solution):
        return abs(solution.policy(cash=cash, permanent=0, transitory=0)["consumption"] - exact)

    return (
        measured(solve, lambda consumption: abs(consumption(cash) - exact).max()),
        measured(lambda: model.solve(params=buffer_stock.params), lambda x: error(x).max()),
    )


def dcegm():
    """The retirement model with taste shocks and wage risk, as dcegm ships it."""
    from dcegm import setup_model, toy_models

    params, specs, config = toy_models.load_example_params_model_specs_and_config(
        "dcegm_paper_retirement_with_shocks"
    )
    functions = toy_models.load_example_model_functions("dcegm_paper")
    with redirect_stdout(sys.stderr):
        peer = setup_model(model_config=config, model_specs=specs, **functions)
    run = peer.get_solve_func()
    periods, cash = (x.ravel() for x in np.meshgrid([0, 6, 12, 18, 22], np.linspace(1, 40, 79)))
    ours = {"risk_aversion": params["rho"], "scale": params["taste_shock_scale"]}
    ours |= {"discount_factor": params["discount_factor"]}

    def build(n_points):
        model = retirement_like(peer, params, specs["min_age"], config["n_periods"], n_points)
        return lambda: model.solve(params=ours)

    def choices(solution):
        return solution.policy("working", age=periods, cash=cash, wage_shock=0)

    exact = choices(build(5000)())

    def solve():
        solved = run(params)
        jax.block_until_ready(solved.policy)
        return solved

    def peer_error(solved):
        states = {"period": periods, "lagged_choice": 0 * periods, "assets_begin_of_period": cash}
        found = solved.policy_for_states_and_choices(states, 1 - exact["work"].astype(int))
        return abs(found - exact["consumption"]).max()

    return (
        measured(solve, peer_error),
        measured(build(100), lambda x: abs(choices(x)["consumption"] - exact["consumption"]).max()),
    )


def retirement_like(peer, params, first_age, n_periods, n_points):
    """Return dcegm's model, with its own quadrature nodes for the wage."""
    shocks = params["income_shock_std"] * np.asarray(peer.income_shock_draws_unscaled)
    weights, gross_return = np.asarray(peer.income_shock_weights), 1 + params["interest_rate"]

    def next_cash(cash, consumption, work, next_wage_shock, period):
        age = first_age + period + 1
        log_wage = params["constant"] + params["exp"] * age + params["exp_squared"] * age**2
        wage = jnp.exp(log_wage + jnp.asarray(shocks)[next_wage_shock])
        return gross_return * (cash - consumption) + work * wage

    def next_regime(period, work):
        return jnp.where(period + 1 < n_periods, 1 - work, 2)

    grid = ls.IrregSpacedGrid(points=0.001 + 60 * np.linspace(0, 1, n_points) ** 1.5)
    labels = buffer_stock.numbered(*(f"node{k}" for k in range(len(shocks))))
    retired = ls.Regime(
        transition={
            "retired": ls.MarkovTransition(lambda period: 1.0 * (period + 1 < n_periods)),
            "dead": ls.MarkovTransition(lambda period: 1.0 * (period + 1 == n_periods)),
        },
        states={"cash": grid},
        actions={"consumption": grid},
        state_transitions={"cash": lambda cash, consumption: gross_return * (cash - consumption)},
        functions={"utility": crra},
        constraints={"budget": lambda consumption, cash: consumption <= cash},
        solver=ls.DCEGM(),
    )
    working = retired.replace(
        transition=next_regime,
        states={"cash": grid, "wage_shock": ls.DiscreteGrid(labels)},
        actions={"consumption": grid, "work": ls.DiscreteGrid(retirement.Work)},
        state_transitions={
            "cash": next_cash,
            "wage_shock": ls.MarkovTransition(lambda: jnp.asarray(weights)),
        },
        functions={"utility": lambda felicity, work: felicity - params["delta"] * work}
        | {"felicity": crra},
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    return ls.Model(
        regimes={"working": working, "retired": retired, "dead": dead},
        ages=ls.AgeGrid(start=0, stop=n_periods, step="Y"),
        regime_id_class=retirement.Status,
    )


def quantecon():
    """Brock and Mirman's model by policy iteration, on the same 7 x 500 states and 500 actions."""
    from quantecon.markov import DiscreteDP
    from scipy.sparse import csr_matrix

    capital = np.asarray(growth.capital.to_jax())
    process = ls.RouwenhorstAR1Process(n_points=7, mu=0.0, rho=0.9, sigma=0.02)
    shocks, chain = np.asarray(process.get_gridpoints()), np.asarray(process.get_transition_probs())
    output = np.outer(np.exp(shocks), capital**0.36).ravel()
    state, action = np.nonzero(output[:, None] > capital)
    columns = action[:, None] + len(capital) * np.arange(7)
    ends = 7 * np.arange(len(state) + 1)
    moves = csr_matrix((chain[state // len(capital)].ravel(), columns.ravel(), ends))
    moves.resize(len(state), len(output))
    problem = DiscreteDP(np.log(output[state] - capital[action]), moves, 0.96, state, action)
    exact = 0.36 * 0.96 * output

    def error(solution):
        return abs(solution.to_xarray()["investment"].values.ravel() - exact).max()

    return (
        measured(problem.policy_iteration, lambda x: abs(capital[x.sigma] - exact).max()),
        measured(lambda: growth.model.solve(params=growth.params), error),
    )


def sequence_jacobian():
    """The Krusell-Smith households' policies and stationary distribution, on the same grids."""
    from sequence_jacobian.grids import markov_rouwenhorst
    from sequence_jacobian.hetblocks.hh_sim import hh

    skills, _, chain = markov_rouwenhorst(0.966, 0.5, 7)
    model = households.build(n_skills=7)
    calibration = {"a_grid": np.asarray(households.assets.to_jax()).copy(), "Pi": chain}
    calibration |= {"y": 0.89 * skills, "r": 0.01, "beta": 0.981952788, "eis": 1}
    exact = 3.142857143  # The mean assets for which that discount factor was found.

    def solve():
        return model.distribution(params=households.params).mean("assets")

    return (
        measured(lambda: hh.steady_state(calibration)["A"], lambda x: abs(x - exact)),
        measured(solve, lambda x: abs(x - exact)),
    )


# The function, how many times faster lifestage should be, and the error that counts as none.
CASES = {
    "econ-ark": (econ_ark, 5, 0),
    "dcegm": (dcegm, 5, 0),
    "quantecon": (quantecon, 3, 1e-12),
    "sequence-jacobian": (sequence_jacobian, 2, 1e-5),
}


def main():
    names = sys.argv[1:] or CASES
    if unknown := set(names) - set(CASES):
        sys.exit(f"Unknown peers {sorted(unknown)}. Choose among {', '.join(CASES)}.")
    print("| Peer | Its time (ms) | Its error | Ours (ms) | Our error | Times faster | Target |")
    print("|---" * 7 + "|")
    missed = []
    for name in names:
        compare, target, slack = CASES[name]
        peer, ours = compare()
        ratio = peer.seconds / ours.seconds
        cells = [f"{1000 * x.seconds:.1f} | {x.error:.1e}" for x in (peer, ours)]
        print(f"| {name} | {' | '.join(cells)} | {ratio:.1f} | {target} |", flush=True)
        if not (ratio >= target and ours.error <= peer.error + slack):
            missed.append(name)
    if missed:
        sys.exit(f"Missed: {', '.join(missed)}")


if __name__ == "__main__":
    main()
