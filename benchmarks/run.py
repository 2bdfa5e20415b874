"""Measure lifestage beside the hand-tuned yardsticks, and print the tables of the docs.

    python benchmarks/run.py [WORD ...]

A word names a model or the first word of a table's title, and leaves out the others. Each
measurement has a process to itself. Run nothing else meanwhile. The exit status is 1 if a target
is missed. The table `gpu` is printed only on request.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
WORKLOADS = ("savings", "retirement", "health", "housing", "career")
SHAPES = ("portfolio", "search", "recursive", "couple", "taxes", "regions")
SUBJECTS = 10_000


class Column(NamedTuple):
    heading: str
    figure: Callable[[str], float]
    style: str
    at_most: float | None = None
    at_least: float | None = None
    mean_at_most: float | None = None


def main():
    titles = {title.split()[0].lower(): title for title in TABLES}
    known = [*WORKLOADS, *SHAPES, "research"]
    if unknown := set(sys.argv[1:]) - {*titles, *known}:
        sys.exit(f"Unknown {sorted(unknown)}. Choose among {', '.join([*titles, *known])}.")
    chosen = [name for name in known if name in sys.argv] or known
    missed = []
    usual = [title for title in TABLES if title != "GPU"]
    for title in [titles[word] for word in titles if word in sys.argv] or usual:
        names, *columns = TABLES[title]
        if names := [name for name in names if name in chosen]:
            missed += print_table(title, names, columns)
    if missed:
        sys.exit("\nMissed:\n" + "\n".join(missed))


def print_table(title, names, columns):
    """Print a table in Markdown, and return the targets that it misses."""
    headings = [
        c.heading
        + (f" (at most {c.at_most:g})" if c.at_most else "")
        + (f" (at least {c.at_least:g})" if c.at_least else "")
        for c in columns
    ]
    print(f"\n## {title}\n\n| Model | {' | '.join(headings)} |")
    print("|---" * (len(columns) + 1) + "|")
    missed = []
    for name in names:
        cells = []
        for column, heading in zip(columns, headings, strict=True):
            figure = column.figure(name)
            cells.append(format(figure, column.style))
            if not (column.at_least or -float("inf")) <= figure <= (column.at_most or float("inf")):
                missed.append(f"{title}, {name}: {heading} is {cells[-1]}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for column in columns:
        if column.mean_at_most and tuple(names) == WORKLOADS:
            mean = geometric_mean(map(column.figure, names))
            line = f"Geometric mean of {column.heading} (at most {column.mean_at_most}): {mean:.3f}"
            print(f"\n{line}")
            missed += [f"{title}: {line}"] * (mean > column.mean_at_most)
    return missed


@cache
def run(script, *arguments, threads=""):
    """Run a script with an empty cache of compiled code, and return its line of JSON."""
    paths = [str(HERE), str(HERE / "workloads"), *filter(None, [os.environ.get("PYTHONPATH")])]
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "LIFESTAGE_CACHE_DIR": folder}
        environment["PYTHONPATH"] = os.pathsep.join(paths)
        environment |= {"LIFESTAGE_NUM_THREADS": threads} if threads else {}
        command = [sys.executable, str(HERE / script), *map(str, arguments)]
        return json.loads(subprocess.check_output(command, env=environment))


def yardstick(name, *options):
    return run("workloads/yardsticks.py", name, *options)["warm"]


def workload(name, *options):
    return run("workloads/measure.py", name, "--size", "full", *options)


def solved(name):
    return workload(name, "--repeats", 5)


def panel(name, subjects=SUBJECTS):
    return workload(name, "--repeats", 0, "--subjects", subjects)


def more_actions(name):
    return workload(name, "--repeats", 1, "--api", "more_actions")


def xla(name):
    return run("variant.py", name, "--backend", "xla", "--repeats", 1)


def on_gpu(name):
    figures = run("variant.py", name, "--backend", "xla", "--check", "--subjects", SUBJECTS)
    return figures if figures["platform"] == "gpu" else sys.exit("JAX finds no GPU.")


def beside_gpu(name):
    return run("variant.py", name, "--subjects", SUBJECTS)


def shape(name):
    return run("variant.py", name, "--check", "--subjects", SUBJECTS, "--unpruned", "--repeats", 2)


def unproven(name):
    return run("variant.py", name, "--unpruned", "--discount-factor", -0.5, "--repeats", 2)


def research(name):
    return run("variant.py", name, "--check", "--repeats", 2)


def on_threads(count):
    return lambda name: run("variant.py", name, "--repeats", 5, threads=str(count))["warm"]


def states(name, factor):
    return run("variant.py", name, "--states", factor, "--repeats", 2 if factor > 1 else 5)


def field(measurement, key):
    return lambda name: measurement(name)[key]


def ratio(above, below):
    return lambda name: above(name) / below(name)


def tenfold(measurement, size, key):
    return lambda name: measurement(name, 10 * size)[key] / measurement(name, size)[key]


def pruned_yardstick(name):
    return yardstick(name, "--pruned")


warm, peak = field(solved, "warm"), field(solved, "peak_mb")

# Each table's models, then its columns.
TABLES = {
    "Solving": (
        WORKLOADS,
        Column("Error", field(solved, "error"), ".0e", 1e-9),
        Column("Yardstick (s)", yardstick, ".3f"),
        Column("First solve (s)", field(solved, "cold"), ".2f"),
        Column("Warm solve (s)", warm, ".3f"),
        Column("Warm / yardstick", ratio(warm, yardstick), ".2f", 0.3, mean_at_most=0.12),
        Column("Checks (ms)", lambda name: 1000 * run("checks.py", name)["extra"], ".1f"),
    ),
    "Pruning": (
        ("savings", "retirement"),
        Column("Pruned yardstick (s)", pruned_yardstick, ".3f"),
        Column("Warm / pruned yardstick", ratio(warm, pruned_yardstick), ".2f", 2),
        Column(
            "Failed proof / no pruning",
            ratio(field(unproven, "warm"), field(unproven, "warm_unpruned")),
            ".2f",
            1.1,
        ),
    ),
    "Simulating": (
        WORKLOADS,
        Column("First (s)", field(panel, "simulate_cold"), ".2f"),
        Column("Warm (s)", field(panel, "simulate_warm"), ".2f"),
        Column(
            "Warm / yardstick",
            ratio(field(panel, "simulate_warm"), yardstick),
            ".2f",
            mean_at_most=0.3,
        ),
    ),
    "Other shapes": (
        SHAPES,
        Column("Error", field(shape, "error"), ".0e", 1e-9),
        Column("First solve (s)", field(shape, "cold"), ".2f"),
        Column("Warm solve (s)", field(shape, "warm"), ".3f"),
        Column("Without pruning (s)", field(shape, "warm_unpruned"), ".3f"),
        Column("Simulating (s)", field(shape, "simulate"), ".2f"),
    ),
    "Memory": (
        WORKLOADS,
        Column("Peak (MB)", peak, "d", 700),
        Column("With 10 x actions (MB)", field(more_actions, "peak_mb"), "d"),
        Column("Ratio", ratio(field(more_actions, "peak_mb"), peak), ".2f", 1.2),
    ),
    "Cores": (
        ("housing",),
        Column("One thread (s)", on_threads(1), ".3f"),
        Column("Two threads (s)", on_threads(2), ".3f"),
        Column("Speed-up", ratio(on_threads(1), on_threads(2)), ".2f", at_least=1.7),
    ),
    "Scaling": (
        ("savings", "housing"),
        Column("10 x states: time", tenfold(states, 1, "warm"), ".1f", 12),
        Column("Memory", tenfold(states, 1, "peak_mb"), ".1f", 12),
        Column("10 x subjects: time", tenfold(panel, SUBJECTS, "simulate_warm"), ".1f", 12),
        Column("Memory", tenfold(panel, SUBJECTS, "peak_mb"), ".1f", 12),
    ),
    "Large model": (
        ("research",),
        Column("Error", field(research, "error"), ".0e", 1e-9),
        Column("First solve (s)", field(research, "cold"), ".1f"),
        Column(
            "First / yardstick of health",
            lambda name: research(name)["cold"] / yardstick("health"),
            ".0f",
            400,
        ),
        Column("Warm solve (s)", field(research, "warm"), ".2f"),
        Column("Peak (MB)", field(research, "peak_mb"), "d", 4000),
    ),
    "XLA back end": (
        WORKLOADS,
        Column("Warm solve (s)", field(xla, "warm"), ".2f"),
        Column("Warm / yardstick", ratio(field(xla, "warm"), yardstick), ".1f", 15),
        Column("Peak (MB)", field(xla, "peak_mb"), "d", 2000),
    ),
    "GPU": (
        (*WORKLOADS, "research"),
        Column("Error", field(on_gpu, "error"), ".0e", 1e-9),
        Column("First solve (s)", field(on_gpu, "cold"), ".1f"),
        Column("Warm solve (s)", field(on_gpu, "warm"), ".3f"),
        Column("GPU / native", ratio(field(on_gpu, "warm"), field(beside_gpu, "warm")), ".1f"),
        Column("Simulating (s)", field(on_gpu, "simulate"), ".2f"),
        Column(
            "GPU / native", ratio(field(on_gpu, "simulate"), field(beside_gpu, "simulate")), ".1f"
        ),
    ),
}


if __name__ == "__main__":
    main()
