"""Find where a nonlinear certainty equivalent ignores the values of the living.

With risk aversion above 1, a power mean is zero as soon as one outcome is. So a value of zero at
death, which is harmless under expected utility, takes away all reason to save.
"""

from collections.abc import Iterator

import numpy as np

from lifestage.forward.choosers import SolvedProblem
from lifestage.io.entries import show_ages
from lifestage.problem import CONTINUATION, Target
from lifestage.results.checks.sampling import grid_sample
from lifestage.solvers.bound_step import BoundStep

_N_POINTS, _N_PERIODS = 256, 6
# A certainty equivalent that moves by less than this share, per unit of the chance to live, as the
# living's values double.
_IRRELEVANT = 1e-4


def irrelevant_survival(solved: SolvedProblem) -> Iterator[str]:
    """Yield a message for each regime whose future does not depend on the values of the living."""
    found: dict[str, tuple[list[float], dict[str, None]]] = {}
    problem = solved.engine.problem
    for step, periods in problem.steps().items():
        if step.certainty_equivalent is None:
            continue
        for period in periods[:: -(-len(periods) // _N_PERIODS)]:
            ahead = {x: problem.periods[problem.arrival(period, x)][x.name] for x in step.targets}
            living = [target for target, phases in ahead.items() if phases.solve.targets]
            if living and _ignores(bound := solved.bound(period, step.name), living):
                ages, ends = found.setdefault(step.name, ([], {}))
                ages.append(problem.ages[period])
                for target in (target for target in step.targets if target not in living):
                    ends[f"{target.name!r} is {np.min(bound.inputs[target.values]):g}"] = None
    for name, (ages, ends) in found.items():
        when = "" if problem.horizon else f", as at the ages {show_ages(sorted(ages))}"
        cause = f" The value in {' and in '.join(ends)}, and that may swamp it." * bool(ends)
        yield (
            f"In regime {name!r}{when}, the certainty equivalent does not depend on the values of "
            f"those who survive, so choices ignore the future.{cause} Under a power mean, a death "
            "that adds nothing has the value jnp.inf if risk aversion is above 1, and 0 if it is "
            "below. A mean of your own may also overflow; PowerMean() does not."
        )


def _ignores(bound: BoundStep, living: list[Target]) -> bool:
    """Return whether doubling the values of the living changes nothing for most who may live."""
    points, count = grid_sample(bound.step, bound.inputs, _N_POINTS)
    chances = bound.evaluate(filter(None, (x.probability for x in living)), points, count)
    survival = sum(chances.values(), np.full(count, float(len(chances) < len(living))))
    doubled = {x.values: 2 * bound.inputs[x.values] for x in living}
    before, after = (
        each.evaluate([CONTINUATION], points, count)[CONTINUATION]
        for each in (bound, bound.with_inputs(doubled))
    )
    counts = (survival > 1e-3) & bound.is_feasible(points, count) & (before > -np.inf)
    with np.errstate(invalid="ignore"):
        least = _IRRELEVANT * survival * np.abs(before)
        is_same = (before == after) | (np.abs(after - before) < least)
    return bool(counts.any() and is_same[counts].mean() > 0.5)
