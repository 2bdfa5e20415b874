"""Time a first answer in a fresh process, beside `import jax`, and print the table of the docs.

    python benchmarks/first_answer.py [NAME ...]

A workload's time is `import` plus `cold` from `workloads/measure.py` at size small. An example's
is its import and first solve. Each is the best of a few processes, once with an empty cache of
compiled code and once with a warm one. The exit status is 1 if a workload misses a target.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

MEASURE = Path(__file__).resolve().parent / "workloads" / "measure.py"
WORKLOADS = ("savings", "retirement", "health", "housing", "career")
# The first has grid search and Newton steps, the second EGM too.
EXAMPLES = ("growth", "households")
TARGETS = {"empty": 1.5, "warm": 0.7}
REPEATS = int(os.environ.get("REPEATS", 3))

IMPORT_JAX = """
from time import perf_counter
start = perf_counter()
import jax
print(perf_counter() - start)
"""
SOLVE_EXAMPLE = """
from time import perf_counter
import jax
start = perf_counter()
from lifestage.examples.{} import model, params
model.solve(params=params, log_level="off")
print(perf_counter() - start)
"""


def main():
    names = sys.argv[1:] or WORKLOADS + EXAMPLES
    if unknown := set(names) - {*WORKLOADS, *EXAMPLES}:
        sys.exit(f"Unknown models {sorted(unknown)}. Choose among {WORKLOADS + EXAMPLES}.")
    print("| Model | `import jax` (s) | Empty cache (s) | Ratio | Warm cache (s) | Ratio |")
    print("|---" * 6 + "|")
    missed = []
    for name in names:
        jax, *times = map(min, zip(*(measure(name) for _ in range(REPEATS)), strict=True))
        cells = " | ".join(f"{seconds:.2f} | {seconds / jax:.2f}" for seconds in times)
        print(f"| {name} | {jax:.2f} | {cells} |", flush=True)
        for (cache, target), seconds in zip(TARGETS.items(), times, strict=True):
            if name in WORKLOADS and seconds > target * jax:
                missed.append(f"{name}, {cache} cache: {seconds / jax:.2f} is above {target}")
    if missed:
        sys.exit("\nMissed:\n" + "\n".join(missed))


def measure(name):
    """Return the seconds of `import jax`, then of a first answer with each cache."""
    with tempfile.TemporaryDirectory() as cache:
        return python(cache, "-c", IMPORT_JAX), first_answer(name, cache), first_answer(name, cache)


def first_answer(name, cache):
    if name in EXAMPLES:
        return python(cache, "-c", SOLVE_EXAMPLE.format(name))
    report = python(cache, MEASURE, name, "--size", "small", "--repeats", "0")
    if not report["error"] <= 1e-9:
        sys.exit(f"The values of {name} are off by {report['error']}.")
    return report["import"] + report["cold"]


def python(cache, *arguments):
    environment = {**os.environ, "LIFESTAGE_CACHE_DIR": cache}
    # An installed package has its bytecode, as JAX does.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return json.loads(subprocess.check_output([sys.executable, *arguments], env=environment))


if __name__ == "__main__":
    main()
