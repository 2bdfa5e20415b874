"""Save and load value functions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lifestage.results.files import StrPath, write_tree
from lifestage.results.solution import Solution
from lifestage.results.supplied import as_solution


def save_solution(
    period_to_regime_to_V_arr: Mapping[int, Mapping[str, Any]],
    path: StrPath,
) -> Path:
    """Write values to an HDF5 file as `<period>/<regime>/V_arr`, atomically; return its path.

    Unlike `Solution.save`, this takes any mapping of arrays and computes no policies.

    Raises:
        FileNotFoundError: If the file's directory does not exist.
    """
    tree = as_solution(period_to_regime_to_V_arr)._to_tree(policies=False)
    write_tree(Path(path), "solution", tree)
    return Path(path)


def load_solution(path: StrPath) -> Solution:
    """Read a file from `save_solution`, `Solution.save` or PyLCM.

    Raises:
        ValueError: If the file is damaged, of another kind or of a newer format.
    """
    return Solution.load(path)
