"""Save and load value functions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lifestage.results.files import StrPath, read_tree, reading, write_tree
from lifestage.results.grids import Grids
from lifestage.results.policies import GridPolicy
from lifestage.results.solution import Solution
from lifestage.results.supplied import as_solution
from lifestage.solvers.interface import Marginal


def save_solution(
    period_to_regime_to_V_arr: Mapping[int, Mapping[str, Any]],
    path: StrPath,
) -> Path:
    """Write values to an HDF5 file as `<period>/<regime>/V_arr`, atomically; return its path.

    Unlike `Solution.save`, this takes any mapping of arrays and computes no policies.

    Raises:
        FileNotFoundError: If the file's directory does not exist.
    """
    return write_solution(as_solution(period_to_regime_to_V_arr), path, policies=False)


def load_solution(path: StrPath) -> Solution:
    """Read a file from `save_solution`, `Solution.save` or PyLCM.

    Raises:
        ValueError: If the file is damaged, of another kind or of a newer format.
    """
    tree = read_tree(Path(path), "solution")
    with reading(Path(path), "solution"):
        return solution_from(tree)


def write_solution(solution: Solution, path: StrPath, *, policies: bool) -> Path:
    """Write a solution to its own file, and return the path."""
    write_tree(Path(path), "solution", solution_tree(solution, policies=policies))
    return Path(path).expanduser()


def solution_tree(solution: Solution, *, policies: bool = False) -> dict[int, Any]:
    """Return what a file holds. Policies are optional, since they cost another solve."""
    tree: dict[int, Any] = {}
    for period, active in solution._values.items():
        tree[period] = {name: {"V_arr": array} for name, array in active.items()}
        for name, entry in tree[period].items() if solution._ages else ():
            entry["age"] = float(solution._ages[period])
            entry |= solution._grids[name][period].to_tree()
            if (policies or not solution._engine) and solution._has_grid_policy(period, name):
                entry["policy"], continuous = solution._grid_policy(period, name)
                entry |= {"continuous": dict(continuous)} if continuous else {}
            if (period, name) in solution._marginals:
                entry["marginal"] = solution._marginals[period, name]._asdict()
            if solution._convergence:
                entry["convergence"] = solution._convergence
    return tree


def solution_from(tree: Mapping[int, Any]) -> Solution:
    """Reverse `solution_tree`."""
    periods = sorted(tree)
    solution = Solution({t: {name: x["V_arr"] for name, x in tree[t].items()} for t in periods})
    grids: dict[str, dict[int, Grids]] = {}
    ages: list[float] = []
    for period in periods:
        # Nothing can be asked about a period without regimes, so any age in order will do.
        ages.append(ages[-1] if ages else -1.0)
        for name, entry in tree[period].items():
            if "states" in entry:
                ages[-1] = entry["age"]
                grids.setdefault(name, {})[period] = Grids.from_tree(entry)
            solution._convergence = entry.get("convergence")
            if "policy" in entry:
                saved = GridPolicy(entry["policy"], entry.get("continuous", {}))
                solution._saved_policies[period, name] = saved
            if "marginal" in entry:
                solution._marginals[period, name] = Marginal(**entry["marginal"])
    if grids:
        solution._grids, solution._ages = grids, ages
    return solution
