"""Calibrate the Krusell-Smith households' patience, beside sequence-jacobian.

    python benchmarks/calibration.py

Both search the same interval by Brent's method, on the same grids. The exit status is 1 if
lifestage is the slower when warm, or if either misses the known discount factor.
"""

# sequence-jacobian reads the names of outputs from the `return` line.
# ruff: noqa: RET504

import sys
from time import perf_counter

import sequence_jacobian as sj

import lifestage as ls
from lifestage.examples import households

RATE, WAGE, CAPITAL = 0.01, 0.89, 0.11 / 0.035
INTERVAL, ANSWER = (0.98 / 1.01, 0.999 / 1.01), 0.981952788
OURS = households.build(n_skills=7)


def ours():
    return ls.equilibrium(
        OURS,
        params={"interest_rate": RATE, "wage": WAGE},
        unknowns={"discount_factor": INTERVAL},
        conditions=lambda distribution: distribution.mean("assets") - CAPITAL,
    ).params["discount_factor"]


def grids_and_income(wage):
    skills, _, Pi = sj.grids.markov_rouwenhorst(households.PERSISTENCE, households.SPREAD, 7)
    a_grid, y = sj.grids.agrid(amax=200, n=500), wage * skills
    return a_grid, y, Pi


@sj.simple
def market(A, capital):
    excess = A - capital
    return excess


THEIRS = sj.create_model([sj.hetblocks.hh_sim.hh.add_hetinputs([grids_and_income]), market])


def theirs():
    known = {"r": RATE, "wage": WAGE, "capital": CAPITAL, "eis": 1.0}
    return THEIRS.solve_steady_state(known, {"beta": INTERVAL}, {"excess": 0.0}, solver="brentq")[
        "beta"
    ]


def main():
    runs = {"lifestage": ours, "sequence-jacobian": theirs}
    times, answers = {name: [] for name in runs}, {}
    for _ in range(6):
        for name, run in runs.items():
            start = perf_counter()
            answers[name] = run()
            times[name].append(perf_counter() - start)
    print("| Library | Discount factor | First (s) | Warm (s) |\n|---|---|---|---|")
    for name, (first, *warm) in times.items():
        print(f"| {name} | {answers[name]:.9f} | {first:.2f} | {min(warm):.3f} |")
    ratio = min(times["lifestage"][1:]) / min(times["sequence-jacobian"][1:])
    print(f"\nWarm, lifestage / sequence-jacobian: {ratio:.2f} (at most 1)")
    if ratio > 1 or any(abs(answer - ANSWER) > 1e-8 for answer in answers.values()):
        sys.exit("Missed.")


if __name__ == "__main__":
    main()
