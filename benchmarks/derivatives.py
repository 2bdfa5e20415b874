"""Time gradients beside solves, and compare derivatives with central differences.

    python benchmarks/derivatives.py [cost | distributions | first | accuracy]

The exit status is 1 if a target in docs/derivatives.md is missed.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import lifestage as ls
from lifestage.examples import buffer_stock, households

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / x) for x in ("benchmarks/workloads", "tests/kernels", "tests/derivatives")]

from continuous_models import cohort  # noqa: E402
from differences import central_differences, quick_jit  # noqa: E402
from first_answer import COHORT, FIRST_CALL, IMPORT_JAX, REPEATS, python  # noqa: E402
from models import BUILDERS  # noqa: E402
from smooth_models import smooth_case  # noqa: E402

MOST_SOLVES, MOST_DISTRIBUTIONS, MOST_IMPORTS, MOST_ERROR, ROUNDS = 5, 6, 5, 1e-5, 15
FIRST_GRADIENT = """
def assets(params):
    found = model.distribution(params=params, initial_conditions=subjects(64))
    return found.mean("assets").sum()
jax.block_until_ready(jax.jit(jax.grad(assets))(params))
"""
# The seed, the solver, whether the horizon is infinite, and whether it is the distribution.
CASES = [
    (3, "grid", True, False),
    (5, "grid", False, False),
    (1, "refined", False, False),
    (6, "refined", True, False),
    (4, "egm", False, False),
    (2, "egm", True, False),
    (0, "egm", False, True),
    (2, "egm", True, True),
]


def cost():
    print(
        "| Workload | First gradient (s) | Warm solve (s) | Gradient (s) | Ratio |\n"
        + "|---" * 5
        + "|"
    )
    for name in ("career", "health"):
        first, solve, gradient = timed_solve(*BUILDERS[name](ls, "full")[:2])
        print(f"| {name} | {first:.1f} | {solve:.3f} | {gradient:.3f} | {gradient / solve:.1f} |")
        if gradient > MOST_SOLVES * solve:
            yield f"{name}: a gradient costs {gradient / solve:.1f} solves"


def distributions():
    print("| Model | First gradient (s) | Warm distribution (s) | Gradient (s) | Ratio |")
    print("|---" * 5 + "|")
    model, params, subjects = cohort(ls.EGM())
    for name, case in {
        "cohort": (model, params, "assets", subjects(64)),
        "households": (households.model, households.params, "assets", None),
        "buffer_stock": (buffer_stock.model, buffer_stock.params, "cash", None),
    }.items():
        first, plain, gradient = timed_mean(*case)
        print(f"| {name} | {first:.1f} | {plain:.3f} | {gradient:.3f} | {gradient / plain:.1f} |")
        if gradient > MOST_DISTRIBUTIONS * plain:
            yield f"{name}: a gradient costs {gradient / plain:.1f} distributions"


def first():
    def fresh(script):
        with tempfile.TemporaryDirectory() as cache:
            return python(cache, "-c", script)

    scripts = IMPORT_JAX, FIRST_CALL.format(COHORT + FIRST_GRADIENT)
    base, own = np.min([[*map(fresh, scripts)] for _ in range(REPEATS)], axis=0)
    print(f"The first gradient takes {own:.1f} s, or {own / base:.1f} times `import jax`.")
    if own > MOST_IMPORTS * base:
        yield f"cohort: the first gradient takes {own / base:.1f} times `import jax`"


def timed_solve(model, params):
    regime = next(iter(model.solve(params=params)[0]))
    return timed(lambda p: model.solve(params=p), lambda x: x[0][regime].mean(), params)


def timed_mean(model, params, state, starts):
    def run(params):
        return model.distribution(params=params, initial_conditions=starts)

    return timed(run, lambda x: x.mean(state).sum(), params)


def timed(run, summary, params):
    """Return the time of the first gradient of a summary, and the medians of a run and of that."""

    def seconds(func):
        start = perf_counter()
        jax.block_until_ready(func(params))
        return perf_counter() - start

    gradient = jax.jit(jax.grad(lambda p: summary(run(p))))
    first = seconds(gradient)
    # They take turns, so that both meet the same noise.
    rounds = [(seconds(run), seconds(gradient)) for _ in range(ROUNDS)]
    return first, *np.median(rounds, axis=0)


def accuracy():
    print("| Seed | Solver | Horizon | Of | Derivatives | Error |\n" + "|---" * 6 + "|")
    # The time goes into tracing and compiling, which take one core each.
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for case, (count, error) in zip(CASES, pool.map(compared, CASES), strict=True):
            seed, solver, is_infinite, with_distribution = case
            horizon = "infinite" if is_infinite else "finite"
            what = "distribution" if with_distribution else "solution"
            print(f"| {seed} | {solver} | {horizon} | {what} | {count} | {error:.0e} |", flush=True)
            if not error <= MOST_ERROR:
                yield f"seed {seed}, {solver}, {horizon}: the error is {error:.1e}"


def compared(case):
    """Return the number of derivatives, and their greatest error."""
    seed, solver, is_infinite, with_distribution = case
    func, params = smooth_case(
        seed, solver, is_infinite=is_infinite, with_distribution=with_distribution
    )
    # Continuous search leaves noise near 1e-11 in V, which a shorter step would magnify.
    step = 1e-5 if solver == "refined" else 1e-6
    found, expected = jacobian(func, params), central_differences(func, params, step)
    return found.size, (np.abs(found - expected) / (0.1 + np.abs(expected))).max()


def jacobian(func, params):
    flat, unravel = ravel_pytree(params)
    return quick_jit(jax.jacrev(lambda x: func(unravel(x))))(flat)


if __name__ == "__main__":
    parts = {"cost": cost, "distributions": distributions, "first": first, "accuracy": accuracy}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown parts {sorted(unknown)}. Choose among {', '.join(parts)}.")
    if missed := [miss for name in sys.argv[1:] or parts for miss in parts[name]()]:
        sys.exit("\nMissed:\n" + "\n".join(missed))
