"""Measure how often intervals cover the truth, and how long estimation takes.

    python benchmarks/inference.py [latent] [exact] [simulated] [wages] [rows] [gallery]

Each word selects a part. All samples are seeded. The exit status is 1 if a target is missed.
"""

import re
import sys
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from functools import partial
from pathlib import Path
from timeit import repeat

import numpy as np
import pandas as pd
from run import HERE, yardstick

import lifestage as ls
from lifestage.examples import bus_engines

sys.path.insert(0, str(HERE / "workloads"))
import inference_models as models

N_TRUE, N_WRONG = 400, 50
START = {"pay": 0.12, "cost": 1.7}


def main():
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown {sorted(unknown)}. Choose among {', '.join(PARTS)}.")
    missed = []
    print("| Part | Figure | Value | Target |\n|---|---|---|---|")
    for name in sys.argv[1:] or PARTS:
        for figure, value, low, high in PARTS[name]():
            print(f"| {name} | {figure} | {value:.3g} | {low:g} to {high:g} |", flush=True)
            missed += [f"{name}: {figure}"] * (not low <= value <= high)
    if missed:
        sys.exit("\nMissed:\n" + "\n".join(missed))


def fitted(data, free, seed, **options):
    with warnings.catch_warnings(action="ignore"):
        options = {"seed": seed, "derivatives": False, "progress": False, **options}
        return ls.estimate(models.WORKERS, models.TRUTH, free, data, **options)


def coverage(fits, truth):
    """Yield the share of 95% intervals that hold the truth. One that is NaN does not."""
    tables = [fit.to_dataframe() for fit in fits]
    for name, value in truth.items():
        covers = [x.loc[name, "2.5%"] <= value <= x.loc[name, "97.5%"] for x in tables]
        yield f"Intervals that cover {name} (%)", 100 * np.mean(covers), 92, 98


def latent():
    free = START | {"zeal": 2.0}
    fits = (fitted(models.with_latent_types(seed), free, seed) for seed in range(N_TRUE))
    truth = {name: models.TRUTH[name] for name in free} | {"type_shares.keen[1]": models.KEEN}
    yield from coverage(fits, truth)


def matched(moments):
    def fit(seed, **changes):
        # The simulation must not have the draws that made the data.
        return fitted(models.short_cohorts(seed, **changes), START, N_TRUE + seed, moments=moments)

    fits = [fit(seed) for seed in range(N_TRUE)]
    yield from coverage(fits, {name: models.TRUTH[name] for name in START})
    rejects = [x.j_test().p_value < 0.05 for x in fits]
    yield "J tests that reject the true model (%)", 100 * np.mean(rejects), 2, 9
    rejects = [fit(seed, trend=0.5).j_test().p_value < 0.05 for seed in range(N_WRONG)]
    yield (
        "J tests that reject a model without the data's trend (%)",
        100 * np.mean(rejects),
        50,
        100,
    )


def wages(n_years=40, n_nodes=512, n_subjects=400):
    model, truth = models.careers(n_years, n_nodes), models.CAREER
    names = ["constants", "to_schooling", "to_experience", "school", "home", "spread", "error"]
    values = truth | truth["measurements"]
    start = {name: values[name] * (1.001 if name == "constants" else 1.01) for name in names}
    fit = ls.estimate(
        model,
        truth,
        start | {"school": 300.0},
        models.with_wages(model, 0, n_subjects),
        measurements={"wage": models.wage_density},
        algorithm="bhhh",
        algo_options={"stopping_maxiter": 25},
        derivatives=False,
        progress=True,
    )
    table = fit.to_dataframe()
    gaps = (table.estimate - np.hstack([values[name] for name in names])) / table.standard_error
    print(fit.summary(), gaps.round(2).to_string(), sep="\n", file=sys.stderr)
    yield "Converged", fit.converged, 1, 1
    yield (
        f"Largest error of {len(gaps)} estimates, in standard errors",
        np.abs(gaps.values).max(),
        0,
        3,
    )


def rows():
    start = bus_engines.initial_conditions(10_000)
    options = {"params": bus_engines.params, "initial_conditions": start, "n_periods": 100}
    data = bus_engines.model.simulate(**options, seed=0).to_dataframe()
    codes = data[["subject_id", "period", "mileage"]].astype(int)
    jitter = np.random.default_rng(0).random(len(data))
    files = {
        "labels": data.drop(columns="value"),
        "codes": codes.assign(decision=data.decision.cat.codes),
        "a continuous state": data.drop(columns="value").assign(mileage=data.mileage + jitter),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in files.items():
            frame.to_csv(path := Path(folder, "buses.csv"), index=False)
            ours = partial(ls.log_likelihood, bus_engines.model, bus_engines.params, path)
            theirs = partial(pd.read_csv, path)
            times = [[repeat(x, number=1, repeat=1)[0] for x in (ours, theirs)] for _ in range(6)]
            seconds, reading = np.min(times, axis=0)
            figure = f"A million rows with {name}: {seconds:.2f} s over pandas' {reading:.2f} s"
            yield figure, seconds / reading, 0, 3


def gallery():
    """Run the page up to its estimation, and then that block again."""
    page = (HERE.parent / "docs" / "gallery" / "old-age-saving.md").read_text(encoding="utf-8")
    blocks, names = re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL), {}
    last = next(k for k, block in enumerate(blocks) if "ls.estimate(" in block)
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(None):
        exec("\n".join(blocks[: last + 1]), names)
        seconds = min(repeat(partial(exec, blocks[last], names), number=1, repeat=2))
    unit = yardstick("housing")
    yield f"Warm estimation, {seconds:.1f} s, in housing yardsticks", seconds / unit, 0, 60


PARTS = {
    "latent": latent,
    "exact": partial(matched, ["skill", "work"]),
    "simulated": partial(matched, models.profiles),
    "wages": wages,
    "rows": rows,
    "gallery": gallery,
}

if __name__ == "__main__":
    main()
