"""Measure what `dtype="float32"` costs and saves at size full, and print the table of the docs.

    python benchmarks/float32.py [NAME ...]

The error is the largest relative gap to the float64 values. Memory is the peak that a warm solve
allocates, and a time is the best of five. The last two columns compare panels with the same
draws: the share of lives in which any state or action differs, and the largest gap in the mean of a
numeric one, in its standard deviations.
"""

import sys
import time
import tracemalloc

import numpy as np
from workloads.models import BUILDERS

import lifestage

DTYPES = ("float64", "float32")
SUBJECTS = 10_000


def main():
    names = sys.argv[1:] or BUILDERS
    if unknown := set(names) - set(BUILDERS):
        sys.exit(f"Unknown workloads {sorted(unknown)}. Choose among {', '.join(BUILDERS)}.")
    print(
        "| Workload | Error | Values (MB) | Peak of a solve (MB) | Warm solve / float64's "
        "| Lives that differ | Gap in means |"
    )
    print("|---" * 7 + "|")
    for name in names:
        print(f"| {name} | {' | '.join(measure(name))} |", flush=True)


def measure(name):
    model, params, subjects = BUILDERS[name](lifestage, "full")

    def solve(dtype):
        return model.solve(params=params, log_level="off", dtype=dtype)

    def panel(solution):
        result = model.simulate(
            params=params,
            initial_conditions=subjects(SUBJECTS),
            period_to_regime_to_V_arr=solution,
            log_level="off",
            seed=1,
        )
        return result.to_dataframe().drop(columns="value")

    solutions = [solve(dtype) for dtype in DTYPES]
    arrays = [[np.asarray(x) for active in s.values() for x in active.values()] for s in solutions]
    panels = list(map(panel, solutions))
    wide, narrow = (frame.select_dtypes("number") for frame in panels)
    rounds = [[seconds(solve, dtype) for dtype in DTYPES] for _ in range(5)]
    return (
        f"{max(map(relative_gap, *arrays)):.1e}",
        pair(sum(x.nbytes for x in each) / 1e6 for each in arrays),
        pair(peak_bytes(solve, dtype) / 1e6 for dtype in DTYPES),
        f"{np.divide(*np.min(rounds, axis=0)[::-1]):.2f}",
        f"{count_differing(*panels) / SUBJECTS:.2%}",
        f"{((narrow.mean() - wide.mean()) / wide.std()).abs().max():.0e}",
    )


def pair(figures):
    return " → ".join(f"{figure:.1f}" for figure in figures)


def relative_gap(wide, narrow):
    differs = wide != narrow
    return np.abs(narrow[differs] / wide[differs] - 1).max(initial=0.0)


def seconds(solve, dtype):
    start = time.perf_counter()
    solve(dtype)
    return time.perf_counter() - start


def peak_bytes(solve, dtype):
    tracemalloc.start()
    solve(dtype)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def count_differing(one, other):
    rows = one.merge(other, how="outer", indicator=True)
    return rows.loc[rows["_merge"] != "both", "subject_id"].nunique()


if __name__ == "__main__":
    main()
