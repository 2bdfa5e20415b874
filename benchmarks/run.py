"""Measure lifestage beside the hand-tuned yardsticks, and print the tables of the docs.

    python benchmarks/run.py [NAME ...]

Each measurement has a process to itself. Run nothing else meanwhile. The exit status is 1 if a
target is missed.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
NAMES = ("savings", "retirement", "health", "housing", "career")
SUBJECTS = 10_000

# Heading, how to get the figure from one workload's measurements, its format, and its target.
COLUMNS = {
    "Solving": [
        ("Error", lambda m: m["solve"]["error"], "{:.0e}", 1e-9),
        ("Yardstick (s)", lambda m: m["yardstick"]["warm"], "{:.3f}", None),
        ("First solve (s)", lambda m: m["solve"]["cold"], "{:.2f}", None),
        ("Warm solve (s)", lambda m: m["solve"]["warm"], "{:.3f}", None),
        ("Warm / yardstick", lambda m: m["solve"]["warm"] / m["yardstick"]["warm"], "{:.2f}", 2),
        ("Checks (ms)", lambda m: 1000 * m["checks"]["extra"], "{:.1f}", None),
    ],
    "Memory": [
        ("Peak (MB)", lambda m: m["solve"]["peak_mb"], "{}", 700),
        ("With 10 x actions (MB)", lambda m: m["finer"]["peak_mb"], "{}", None),
        ("Ratio", lambda m: m["finer"]["peak_mb"] / m["solve"]["peak_mb"], "{:.2f}", 1.2),
    ],
    f"Simulating {SUBJECTS:,} subjects, DataFrame included": [
        ("First (s)", lambda m: m["panel"]["simulate_cold"], "{:.2f}", None),
        ("Warm (s)", lambda m: m["panel"]["simulate_warm"], "{:.2f}", None),
        (
            "Warm / yardstick",
            lambda m: m["panel"]["simulate_warm"] / m["yardstick"]["warm"],
            "{:.1f}",
            20,
        ),
    ],
}


def main():
    names = sys.argv[1:] or NAMES
    if unknown := set(names) - set(NAMES):
        sys.exit(f"Unknown workloads {sorted(unknown)}. Choose among {', '.join(NAMES)}.")
    measured = {name: measure(name) for name in names}
    missed = []
    for title, columns in COLUMNS.items():
        headings = [f"{h} (at most {target:g})" if target else h for h, _, _, target in columns]
        print(f"\n{title}\n\n| Workload | {' | '.join(headings)} |")
        print("|---" * (len(columns) + 1) + "|")
        for name, results in measured.items():
            cells = []
            for heading, figure, style, target in columns:
                cells.append(style.format(figure(results)))
                if target and not figure(results) <= target:
                    missed.append(f"{name}: {heading} is {cells[-1]}, above {target:g}")
            print(f"| {name} | {' | '.join(cells)} |")
    if missed:
        sys.exit("\nMissed:\n" + "\n".join(missed))


def measure(name):
    print(f"Measuring {name} ...", file=sys.stderr)
    full = ("workloads/measure.py", name, "--size", "full")
    return {
        "yardstick": run("workloads/yardsticks.py", name),
        "solve": run(*full, "--repeats", "5"),
        "checks": run("checks.py", name),
        "panel": run(*full, "--repeats", "0", "--subjects", str(SUBJECTS)),
        "finer": run(*full, "--repeats", "5", "--api", "more_actions"),
    }


def run(script, *arguments):
    """Run a script with an empty cache of compiled code, and return its line of JSON."""
    paths = os.pathsep.join([str(HERE), str(HERE / "workloads")])
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "LIFESTAGE_CACHE_DIR": cache, "PYTHONPATH": paths}
        command = [sys.executable, str(HERE / script), *arguments]
        return json.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__":
    main()
