"""What the file of a solution holds."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lifestage.io.files import StrPath, write_tree
from lifestage.results.grids import Grids
from lifestage.results.policies import GridPolicy
from lifestage.results.solution_record import SolutionRecord
from lifestage.solvers.interface import Marginal


def write_solution(solution: SolutionRecord, path: StrPath, *, policies: bool) -> Path:
    """Write a solution to its own file, and return the path."""
    write_tree(Path(path), "solution", solution_tree(solution, policies=policies))
    return Path(path).expanduser()


def solution_tree(solution: SolutionRecord, *, policies: bool = False) -> dict[int, Any]:
    """Return what a file holds. Policies are optional, since they cost another solve."""
    tree: dict[int, Any] = {}
    for period, active in solution.values.items():
        tree[period] = {name: {"V_arr": array} for name, array in active.items()}
        for name, entry in tree[period].items() if solution.ages else ():
            entry["age"] = float(solution.ages[period])
            entry |= solution.grids[name][period].to_tree()
            if (policies or not solution.engine) and solution.has_grid_policy(period, name):
                entry["policy"], continuous = solution.grid_policy(period, name)
                entry |= {"continuous": dict(continuous)} if continuous else {}
            if (period, name) in solution.marginals:
                entry["marginal"] = solution.marginals[period, name]._asdict()
            if solution.convergence:
                entry["convergence"] = solution.convergence
    return tree


def solution_from(tree: Mapping[int, Any]) -> SolutionRecord:
    """Reverse `solution_tree`."""
    periods = sorted(tree)
    grids: dict[str, dict[int, Grids]] = {}
    ages: list[float] = []
    convergence, policies, marginals = None, {}, {}
    for period in periods:
        # Nothing can be asked about a period without regimes, so any age in order will do.
        ages.append(ages[-1] if ages else -1.0)
        for name, entry in tree[period].items():
            if "states" in entry:
                ages[-1] = entry["age"]
                grids.setdefault(name, {})[period] = Grids.from_tree(entry)
            convergence = entry.get("convergence")
            if "policy" in entry:
                policies[period, name] = GridPolicy(entry["policy"], entry.get("continuous", {}))
            if "marginal" in entry:
                marginals[period, name] = Marginal(**entry["marginal"])
    return SolutionRecord(
        {t: {name: x["V_arr"] for name, x in tree[t].items()} for t in periods},
        marginals=marginals,
        convergence=convergence,
        saved_ages=ages if grids else (),
        saved_grids=grids,
        saved_policies=policies,
    )
