"""Save and load value functions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lifestage.io.files import StrPath
from lifestage.results.solution import Solution, solution_record
from lifestage.results.storage import write_solution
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
    record = solution_record(as_solution(period_to_regime_to_V_arr))
    return write_solution(record, path, policies=False)


def load_solution(path: StrPath) -> Solution:
    """Read a file from `save_solution`, `Solution.save` or PyLCM.

    Raises:
        ValueError: If the file is damaged, of another kind or of a newer format.
    """
    return Solution.load(path)
