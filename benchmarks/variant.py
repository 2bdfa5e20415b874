"""Time a variant of a workload or of another shape at size full, and print one line of JSON.

    python variant.py housing --states 10 --subjects 10000

`error` is the largest relative gap to the reference back end, at sampled states of every regime
in the first, a middle and the last period with a choice, given the next period's values.
"""

import argparse
import json
import resource
import sys
from functools import partial
from types import SimpleNamespace

import jax
import models
import numpy as np
import shapes
from measure import timed

import lifestage
from lifestage.kernels.reference import ReferenceBackend, mean_value
from lifestage.planner import planning
from lifestage.planner.cost import Budget
from lifestage.results.solution import solution_record
from lifestage.solvers.engine import inputs_with_values

BUILDERS = models.BUILDERS | shapes.BUILDERS
SAMPLED_STATES = 50


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=BUILDERS)
    parser.add_argument("--backend")
    parser.add_argument("--states", type=int, default=1, help="refine the first continuous state")
    parser.add_argument("--subjects", type=int, default=0, help="also time a simulation")
    parser.add_argument("--repeats", type=int, default=3, help="warm runs; the fastest counts")
    parser.add_argument("--discount-factor", type=float)
    parser.add_argument("--unpruned", action="store_true", help="also time it without pruning")
    parser.add_argument("--check", action="store_true", help="report the error")
    args = parser.parse_args()

    def build():
        return BUILDERS[args.name](api_with_finer_states(args.states), "full")

    model, params, subjects = build()
    if args.discount_factor is not None:
        params["discount_factor"] = args.discount_factor
    options = {"params": params, "log_level": "off", "backend": args.backend}
    first, solution = timed(partial(model.solve, **options))
    report = {"cold": first, "platform": jax.default_backend()}
    if args.check:
        report["error"] = sampled_error(solution)
    if args.subjects:
        simulate = partial(model.simulate, period_to_regime_to_V_arr=solution, seed=1, **options)
        simulate(initial_conditions=subjects(100)).to_dataframe()
        everyone = subjects(args.subjects)
        report["simulate"] = timed(lambda: simulate(initial_conditions=everyone).to_dataframe())[0]
    solution = None  # Frees its memory.

    timings = {"warm": partial(model.solve, **options)}
    if args.unpruned:
        planning.Budget = partial(Budget, shortest_search=sys.maxsize)
        timings["warm_unpruned"] = partial(build()[0].solve, **options)
        timings["warm_unpruned"]()
    for _ in range(args.repeats):
        for name, run in timings.items():
            report[name] = min(report.get(name, np.inf), timed(run)[0])
    report["peak_mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    print(json.dumps(report))


def api_with_finer_states(factor):
    """Return lifestage's API, in which each regime's first continuous state has more points."""

    def regime(**arguments):
        states = dict(arguments.get("states", {}))
        even = lifestage.LinSpacedGrid | lifestage.LogSpacedGrid
        for name in [name for name, grid in states.items() if isinstance(grid, even)][:1]:
            states[name] = states[name].replace(n_points=factor * states[name].n_points)
        return lifestage.Regime(**{**arguments, "states": states})

    names = {name: getattr(lifestage, name) for name in [*lifestage.__all__, "__name__"]}
    return lifestage if factor == 1 else SimpleNamespace(**{**names, "Regime": regime})


def sampled_error(solution):
    problem, rng, gaps = solution_record(solution).engine.problem, np.random.default_rng(0), []
    reference = ReferenceBackend()
    for period in {0, len(problem.periods) // 2, len(problem.periods) - 2}:
        for name, phases in problem.periods[period].items():
            step = phases.solve
            given = inputs_with_values(
                problem,
                step,
                period,
                solution_record(solution).inputs,
                solution_record(solution).values,
            )
            index = [rng.integers(size, size=SAMPLED_STATES) for size in step.shape]
            states = {a.name: a.nodes(given)[k] for a, k in zip(step.states, index, strict=True)}
            plain = mean_value(step, reference.kernels(step).choose, given, states, SAMPLED_STATES)
            ours = np.asarray(solution[period][name])[tuple(index)]
            with np.errstate(invalid="ignore"):
                gaps.append(np.where(ours == plain, 0, np.abs(ours - plain) / (1 + np.abs(plain))))
    return float(np.nan_to_num(gaps, nan=np.inf).max())


if __name__ == "__main__":
    main()
