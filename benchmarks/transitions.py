"""Time Jacobians and transition paths, beside sequence-jacobian and beside a hand-written loop.

    python benchmarks/transitions.py [krusell_smith | cohort | growth]

Times are the best of several warm runs, and both sides find their steady state in each. Run
nothing else meanwhile. The exit status is 1 if a target is missed.
"""

import json
import resource
import subprocess
import sys
import timeit
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.examples import households

sys.path.insert(0, str(Path(__file__).parent / "workloads"))

CAPITAL, PRODUCTIVITY = 0.11 / 0.035, 0.881646098
SHOCK = 0.01 * PRODUCTIVITY * 0.8 ** np.arange(300)


def best(*funcs, repeat=5):
    """Return the least time of each function. They take turns, so both meet the same load."""
    times = [[timeit.timeit(func, number=1) for func in funcs] for _ in range(repeat + 1)]
    return np.min(times[1:], axis=0)


def krusell_smith():
    """Yield rows for the four Jacobians and the nonlinear path of the Krusell-Smith economy."""
    import sequence_jacobian as sj
    from sequence_jacobian.examples import krusell_smith as peer

    block = peer.hh.add_hetinputs([peer.income, peer.make_grids])
    economy = sj.create_model([block, peer.firm, peer.mkt_clearing])
    known = {"eis": 1.0, "delta": 0.025, "alpha": 0.11, "rho": 0.966, "sigma": 0.5, "L": 1.0}
    known |= {"nS": 7, "nA": 500, "amax": 200, "beta": 0.981952788, "K": CAPITAL, "Z": PRODUCTIVITY}
    model, params = households.build(n_skills=7), households.params

    def prices(capital):
        output = (PRODUCTIVITY + SHOCK) * (used := jnp.append(CAPITAL, capital[:-1])) ** 0.11
        return {"interest_rate": 0.11 * output / used - 0.025, "wage": 0.89 * output}

    def our_jacobians():
        found = ls.jacobian(model, params, ["interest_rate", "wage"], ["savings", "consumption"])
        return found["consumption"]["wage"].values

    def their_jacobians():
        return block.jacobian(economy.steady_state(known), ["r", "w"], ["A", "C"], T=300)["C"]["w"]

    def our_path():
        def market(path, capital):
            return path.mean("savings") - capital

        found = ls.transition_path(
            model, params, prices, {"capital": np.full(300, CAPITAL)}, market
        )
        return found.unknowns["capital"] - CAPITAL

    def their_path():
        steady = economy.steady_state(known)
        given = ["K"], ["asset_mkt"], {"Z": SHOCK}
        return economy.solve_impulse_nonlinear(steady, *given, verbose=False)["K"]

    for name, ours, theirs, target in (
        ("Four Jacobians", our_jacobians, their_jacobians, 2),
        ("Nonlinear path", our_path, their_path, 5),
    ):
        assert np.abs(ours() - theirs()).max() < 1e-3 * np.abs(theirs()).max()
        own, other = best(ours, theirs)
        words = f"{own:.3f} s beside {other:.3f} s, {other / own:.1f} times as fast"
        yield f"{name}: {words} (at least {target})", other / own >= target


def cohort():
    """Yield rows for the Jacobian and a path of `cohort`, in units of its yardstick."""
    import continuous_yardsticks

    for job, most in (("jacobian", 60), ("path", 2000)):
        seconds, megabytes = in_own_process(job, 300)
        ratio = seconds / continuous_yardsticks.cohort()["warm"]
        words = f"{seconds:.2f} s, {ratio:,.0f} yardsticks (at most {most:,}), {megabytes} MB"
        yield f"cohort, {job}: {words} (under 1,000)", ratio <= most and megabytes < 1000


def growth():
    """Yield rows for the same at ten times the states."""
    for job in ("jacobian", "path"):
        (seconds, megabytes), (more, most) = (in_own_process(job, n, 1) for n in (300, 3000))
        words = f"{more / seconds:.1f} times the time (at most 12), {most} MB beside {megabytes}"
        yield f"cohort at ten times the states, {job}: {words}", more <= 12 * seconds


def in_own_process(job, n_points, repeat=3):
    command = [sys.executable, __file__, "--job", job, str(n_points), str(repeat)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def run_job(job, n_points, repeat):
    """Print the warm time and the peak memory of one job on `cohort`."""
    import continuous_models

    model, params, subjects = continuous_models.cohort(ls.EGM())
    grid = ls.IrregSpacedGrid(points=0.25 * (801 ** np.linspace(0, 1, n_points) - 1))
    alive = model.user_regimes["alive"]
    alive = alive.replace(states={**alive.states, "assets": grid}, actions={"savings": grid})
    regimes = {**model.user_regimes, "alive": alive}
    model = ls.Model(regimes=regimes, ages=model.ages, regime_id_class=continuous_models.Life)
    given = {"params": params, "initial_conditions": subjects(64)}
    steady = model.distribution(**given).cross_section().mean("assets")
    # Firms whose productivity rises by 1% for a while. They rent the steady stock at 3%.
    productivity = 1 + 0.01 * 0.8 ** np.arange(200)

    def jacobian():
        ls.jacobian(model, inputs="gross", outputs="savings", horizon=300, **given)

    def path():
        ls.transition_path(
            model,
            paths=lambda capital: {
                "gross": 0.95 + 0.08 * productivity * (capital / steady) ** -0.64
            },
            unknowns={"capital": np.full(200, steady)},
            conditions=lambda path, capital: path.mean("assets") - capital,
            **given,
        )

    [seconds] = best({"jacobian": jacobian, "path": path}[job], repeat=repeat)
    print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024]))


def main(names):
    if names[:1] == ["--job"]:
        return run_job(names[1], *map(int, names[2:]))
    parts = {part.__name__: part for part in (krusell_smith, cohort, growth)}
    missed = False
    for name in names or parts:
        for line, is_met in parts[name]():
            print(line, flush=True)
            missed |= not is_met
    return sys.exit("Missed.") if missed else None


if __name__ == "__main__":
    main(sys.argv[1:])
