"""Time `Continuous()` beside the specialists' code, and print each figure with its target.

    python benchmarks/continuous.py [portfolio] [hours] [durable] [cohort] [scaling]

`scaling` gives the models that are named, or else all, ten times the states. It needs the extra
`benchmark`. Each model runs in a fresh process with an empty cache of compiled code, and a warm
time is the best of three. Run nothing else meanwhile. The exit status is 1 if a target is missed.
"""

import json
import resource
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np
from first_answer import IMPORT_JAX, python

WORKLOADS = Path(__file__).resolve().parent / "workloads"
MODELS = ("portfolio", "hours", "durable", "cohort")
# The state whose nodes are multiplied, and the factors. The durable's model is large as it stands.
SCALED = {
    "portfolio": ("cash", 1, 10),
    "hours": ("assets", 1, 10),
    "durable": ("income", 0.1, 1),
}


def main():
    parts = sys.argv[1:] or [*MODELS, "scaling"]
    if unknown := set(parts) - {*MODELS, "scaling"}:
        sys.exit(f"Unknown parts {sorted(unknown)}. Choose among {', '.join(MODELS)}, scaling.")
    named = [name for name in MODELS if name in parts]
    print("| Model | Figure | Ours | Against | Result | At most |")
    print("|---" * 6 + "|")
    missed = []
    for name in named or SCALED:
        rows = [*(figures(name) if named else ())]
        rows += scaling(name) if "scaling" in parts and name in SCALED else ()
        for label, ours, against, most in rows:
            result = ours / (against or 1)
            sides = f"{ours:.3g} | {against:.3g}" if against else " | "
            print(f"| {name} | {label} | {sides} | {result:.3g} | {most:.3g} |", flush=True)
            if not result <= most:
                missed.append(f"{name}: {label}")
    if missed:
        sys.exit("\nMissed:\n" + "\n".join(missed))


def figures(name):
    """Yield a label, our figure, what it is divided by if anything, and the target."""
    ours = measured(name, 1, True)
    yield "error, in tolerances", ours["error"], None, 1
    if name == "cohort":
        return
    solve, subjects = ours["warm"], ours["subjects"]
    if name == "durable":
        housing = run(WORKLOADS / "yardsticks.py", "housing")["warm"]
        yield "solve (s), to the `housing` yardstick", solve, housing, 6
        yield "10,000 subjects (s), to the same", subjects, housing, 2
        yield "peak memory (GB)", ours["peak"] / 1e9, None, 1
        yield "mean log10 Euler error", ours["euler"], None, -3.95
    else:
        yardstick = run(WORKLOADS / "continuous_yardsticks.py", "portfolio")
        if name == "hours":
            yield "distribution (s), to `hh_labor`", solve, hh_labor(), 1 / 3
        else:
            yield "solve (s), to its yardstick", solve, yardstick["warm"], 1
        label = "10,000 subjects (s), to `portfolio`'s yardstick"
        yield label, subjects, yardstick["simulate_warm"], 5
    jax = min(run("-c", IMPORT_JAX) for _ in range(3))
    yield "first solve less a warm one (s), to `import jax`", ours["first"] - solve, jax, 4


def scaling(name):
    small, large = (measured(name, factor, False) for factor in SCALED[name][1:])
    yield "ten times the states: time (s)", large["warm"], small["warm"], 12
    yield "ten times the states: added memory (MB)", large["added"] / 1e6, small["added"] / 1e6, 12


def measured(name, factor, is_whole):
    return run(__file__, "--measure", name, str(factor), str(int(is_whole)))


def run(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        return python(folder, *arguments)


def hh_labor():
    """Return the seconds of sequence-jacobian's steady state, on the grids of `hours`."""
    from sequence_jacobian.grids import markov_rouwenhorst
    from sequence_jacobian.hetblocks.hh_labor import hh

    ability, _, chain = markov_rouwenhorst(0.966, 0.5, 7)
    given = {"a_grid": 0.25 * (801 ** np.linspace(0, 1, 500) - 1), "Pi": chain}
    given |= {"we": ability / 1.2, "T": 0.14 * ability, "r": 0.005, "beta": 0.98}
    given |= {"eis": 0.5, "frisch": 0.5, "vphi": 0.8}
    if abs(hh.steady_state(given)["A"] / 4.25515 - 1) > 1e-3:
        sys.exit("sequence-jacobian solved another model than `hours`.")
    return min(timeit.repeat(lambda: hh.steady_state(given), number=1, repeat=5))


def measure(name, factor, is_whole):
    """Return the figures of one model, from this process."""
    sys.path.append(str(WORKLOADS))
    from continuous_models import BUILDERS, ls
    from measure import timed
    from measure_continuous import gaps

    model, params, subjects = BUILDERS[name](ls.Continuous())
    model = model if factor == 1 else with_more_nodes(model, SCALED[name][0], factor)

    def solve(shift):
        given = params | {"discount_factor": params["discount_factor"] - shift}
        if name == "cohort":
            return model.distribution(params=given, initial_conditions=subjects(64))
        return model.distribution(params=given) if name == "hours" else model.solve(params=given)

    # Only one solution is alive at a time, so that the peak is that of a solve.
    before, times = peak(), [timed(lambda k=k: solve(0.001 * k))[0] for k in (3, 2, 1)]
    last, found = timed(lambda: solve(0.0))
    report = {"first": times[0], "warm": min(*times[1:], last)}
    report |= {"peak": peak(), "added": peak() - before}
    if not is_whole:
        return report
    solution = getattr(found, "solution", found)
    options = {"solution": solution, "initial_conditions": subjects(10_000), "seed": 1}
    options |= {"n_periods": 50} if name == "hours" else {}

    def simulate():
        return model.simulate(params=params, **options)

    if name != "cohort":
        times = [timed(lambda: simulate().to_dataframe())[0]]
        while len(times) < 3 and sum(times) < 60:
            times.append(timed(lambda: simulate().to_dataframe())[0])
        report["subjects"] = min(times)
    report["error"] = float(np.max(np.hstack(list(gaps(name, found, simulate)))))
    if name == "durable":
        # As in Druedahl (2021), those near the borrowing limit do not count.
        panel = simulate().to_dataframe(["savings"]).query("savings >= 0.02 and age < 49")
        states = {x: panel[x].to_numpy() for x in ("age", "income", "stock", "cash")}
        errors = solution.euler_errors(**states)
        report["euler"] = float(errors[np.isfinite(errors)].mean())
    return report


def with_more_nodes(model, state, factor):
    """Return the model with more nodes of a state, and of any action on the same grid."""
    import lifestage as ls
    from lifestage.examples.buffer_stock import numbered

    alive = model.user_regimes["alive"]
    nodes = np.asarray((old := alive.states[state]).to_jax())
    places = np.linspace(0, len(nodes) - 1, round(factor * len(nodes)))
    new = ls.IrregSpacedGrid(points=np.interp(places, np.arange(len(nodes)), nodes))
    actions = {name: new if grid is old else grid for name, grid in alive.actions.items()}
    alive = alive.replace(states={**alive.states, state: new}, actions=actions)
    regimes = {**model.user_regimes, "alive": alive}
    return ls.Model(regimes=regimes, ages=model.ages, regime_id_class=numbered(*regimes))


def peak():
    """Return the most bytes that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2], float(sys.argv[3]), sys.argv[4] == "1")))
    else:
        main()
