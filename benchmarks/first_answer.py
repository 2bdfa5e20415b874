"""Time a first answer in a fresh process, beside `import jax`, and print the table of the docs.

    python benchmarks/first_answer.py [NAME ...]

A workload's time is `import` plus `cold` from `workloads/measure.py` at size small. That of an
example, or of `cohort` by EGM, is its import and first solve. Each is the best of a few processes,
once with an empty cache of compiled code and once with a warm one. The exit status is 1 if a model
misses a target.
"""

import json
import os
import subprocess
import sys
import tempfile
from math import inf
from pathlib import Path

MEASURE = Path(__file__).resolve().parent / "workloads" / "measure.py"
WORKLOADS = ("savings", "retirement", "health", "housing", "career")
# The first has grid search and Newton steps, the second EGM too.
EXAMPLES = ("growth", "households")
NAMES = (*WORKLOADS, "cohort", *EXAMPLES)
TARGETS = dict.fromkeys(WORKLOADS, (1.5, 0.7)) | {"cohort": (1.5, inf)}
REPEATS = int(os.environ.get("REPEATS", 3))

IMPORT_JAX = """
from time import perf_counter
start = perf_counter()
import jax
print(perf_counter() - start)
"""
FIRST_CALL = """
from time import perf_counter
import jax
start = perf_counter()
{}
print(perf_counter() - start)
"""
COHORT = f"""
import sys
sys.path.append({str(MEASURE.parent)!r})
from continuous_models import cohort, ls
model, params, subjects = cohort(ls.EGM())
"""
SOLVE = 'model.solve(params=params, log_level="off")'


def main():
    names = sys.argv[1:] or NAMES
    if unknown := set(names) - set(NAMES):
        sys.exit(f"Unknown models {sorted(unknown)}. Choose among {NAMES}.")
    print("| Model | `import jax` (s) | Empty cache (s) | Ratio | Warm cache (s) | Ratio |")
    print("|---" * 6 + "|")
    missed = []
    for name in names:
        jax, *times = map(min, zip(*(measure(name) for _ in range(REPEATS)), strict=True))
        cells = " | ".join(f"{seconds:.2f} | {seconds / jax:.2f}" for seconds in times)
        print(f"| {name} | {jax:.2f} | {cells} |", flush=True)
        for cache, target, seconds in zip(
            ("empty", "warm"), TARGETS.get(name, ()), times, strict=False
        ):
            if seconds > target * jax:
                missed.append(f"{name}, {cache} cache: {seconds / jax:.2f} is above {target}")
    if missed:
        sys.exit("\nMissed:\n" + "\n".join(missed))


def measure(name):
    """Return the seconds of `import jax`, then of a first answer with each cache."""
    with tempfile.TemporaryDirectory() as cache:
        return python(cache, "-c", IMPORT_JAX), first_answer(name, cache), first_answer(name, cache)


def first_answer(name, cache):
    if name not in WORKLOADS:
        example = f"from lifestage.examples.{name} import model, params\n"
        build = example if name in EXAMPLES else COHORT
        return python(cache, "-c", FIRST_CALL.format(build + SOLVE))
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
