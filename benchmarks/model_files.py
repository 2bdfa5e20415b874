"""Measure models from YAML files beside their counterparts.

    python benchmarks/model_files.py [FOLDER]

`savings` in YAML runs beside the same workload in Python. FOLDER holds FUES's `housing_renting`
model with its overlay; it runs beside the `housing` yardstick, in a process of its own. The exit
status is 1 if a target is missed.
"""

import json
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import lifestage

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE / "workloads"))


def main():
    if sys.argv[1:2] == ["--housing"]:
        print(json.dumps(housing(sys.argv[2])))
        return
    rows = savings()
    for folder in sys.argv[1:]:
        yardstick = run(HERE / "workloads" / "yardsticks.py", "housing")["warm"]
        found = run(__file__, "--housing", folder)
        rows += [
            ("housing_renting: warm solve (s)", found["warm"], None),
            ("housing yardstick (s)", yardstick, None),
            ("housing_renting / yardstick", found["warm"] / yardstick, 10),
            ("housing_renting: peak (MB)", found["peak"], 1500),
            ("housing_renting: panel of 10,000, warm (s)", found["panel"], None),
            ("housing_renting: owners in period 0", found["owners"][0], None),
            ("housing_renting: owners in period 10", found["owners"][10], None),
        ]
    print("| Figure | Measured | At most |\n|---|---|---|")
    for name, figure, target in rows:
        print(f"| {name} | {figure:.3g} | {target or ''} |")
    if missed := [name for name, figure, target in rows if target and not figure <= target]:
        sys.exit(f"Missed: {', '.join(missed)}")


def savings():
    from models import BUILDERS

    python, params, _ = BUILDERS["savings"](lifestage, "full")
    yaml = lifestage.load(HERE / "workloads" / "savings")
    ours, theirs = yaml.solve(), python.solve(params=params)
    gap = max(np.abs(ours[t]["alive"] - theirs[t]["alive"]).max() for t in ours)
    times = np.array(
        [
            (
                seconds(yaml.solve, params={"beta": beta}),
                seconds(python.solve, params=params | {"discount_factor": beta}),
            )
            for beta in np.linspace(0.95, 0.959, 9)
        ]
    ).min(axis=0)
    return [
        ("savings: largest gap to the Python model", float(gap), 1e-9),
        ("savings in YAML: warm solve (s)", times[0], None),
        ("savings in Python: warm solve (s)", times[1], None),
        ("savings: YAML / Python", times[0] / times[1], 1.5),
    ]


def housing(folder):
    warnings.simplefilter("ignore", lifestage.exceptions.ModelFileWarning)
    model = lifestage.load(folder)
    solution = model.solve()
    warm = min(seconds(model.solve, params={"beta": beta}) for beta in (0.92, 0.91))
    count = 10_000
    start = {"a": np.linspace(0.1, 2, count), "H": np.zeros(count), "y_pre": np.arange(count) % 3}

    def panel():
        result = model.simulate(
            initial_conditions=start, period_to_regime_to_V_arr=solution, seed=0
        )
        return result.to_dataframe()

    rows = panel().query("regime_name == 'TENU'")
    owners = (rows["tenure"] == "own").groupby(rows["period"]).mean().tolist()
    simulating = seconds(panel)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"warm": warm, "peak": peak, "panel": simulating, "owners": owners}


def seconds(func, **arguments):
    start = time.perf_counter()
    func(**arguments)
    return time.perf_counter() - start


def run(*arguments):
    return json.loads(subprocess.check_output([sys.executable, *map(str, arguments)]))


if __name__ == "__main__":
    main()
