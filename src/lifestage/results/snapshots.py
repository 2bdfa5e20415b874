"""Records of a solve or a simulation, written under `log_path` for debugging.

Functions cannot be stored without pickle, so a snapshot holds a description of the model.
"""

import platform
import re
import secrets
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from lifestage.exceptions import InvalidParamsError
from lifestage.io.files import StrPath, read_tree, reading, write_tree
from lifestage.results.panel_record import PanelRecord
from lifestage.results.run import Run
from lifestage.results.simulation import SimulationResult
from lifestage.results.solution import Solution, solution_record
from lifestage.results.storage import solution_from, solution_tree
from lifestage.spaces.arguments import as_count
from lifestage.spaces.spelling import check_among

_FILE = "snapshot.h5"
_VALUES = "period_to_regime_to_V_arr"


@dataclass(frozen=True)
class SolveSnapshot:
    """The record of a solve. A field that was excluded from loading is None.

    Attributes:
        model: The text of `model.describe()`.
        params: The parameters as they were passed.
        period_to_regime_to_V_arr: The values, as far as they were solved.
        platform: The machine and the versions that ran it.
    """

    model: str | None
    params: Any
    period_to_regime_to_V_arr: Solution | None
    platform: str | None


@dataclass(frozen=True)
class SimulateSnapshot:
    """The record of a simulation. A field that was excluded from loading is None.

    Attributes:
        model: The text of `model.describe()`.
        params: The parameters as they were passed.
        period_to_regime_to_V_arr: The solution that the subjects followed.
        platform: The machine and the versions that ran it.
        initial_conditions: As they were passed.
        result: The panel, without additional targets.
    """

    model: str | None
    params: Any
    period_to_regime_to_V_arr: Solution | None
    platform: str | None
    initial_conditions: Any
    result: SimulationResult | None


def load_snapshot(
    path: StrPath, *, exclude: Iterable[str] = ()
) -> SolveSnapshot | SimulateSnapshot:
    """Read a snapshot's directory.

    Args:
        path: A directory such as `<log_path>/solve_snapshot_001`.
        exclude: Fields to leave unread, which are then None.

    Raises:
        ValueError: If the snapshot is damaged, of another kind or of a newer format.
    """
    excluded = {exclude} if isinstance(exclude, str) else set(exclude)
    known = [field.name for field in fields(SimulateSnapshot)]
    for name in sorted(excluded):
        check_among(name, known, f"Cannot exclude {name!r}, which is no field.")
    file = Path(path).expanduser() / _FILE
    if not file.is_file():
        raise FileNotFoundError(
            f"{path} is not a snapshot: there is no {_FILE} in it. Give a directory such as "
            "<log_path>/solve_snapshot_001."
        )
    # A result refers to its solution, so the values are read unless neither is wanted.
    skipped = excluded if "result" in excluded else excluded - {_VALUES}
    tree = read_tree(file, "snapshot", skip=skipped)
    with reading(file, "snapshot"):
        if _VALUES in tree:
            tree[_VALUES] = Solution(solution_from(tree[_VALUES]))
        if "result" in tree:
            tree["result"] = SimulationResult(PanelRecord.from_tree(tree["result"]), tree[_VALUES])
        kind = {"solve": SolveSnapshot, "simulate": SimulateSnapshot}[tree["call"]]
        return kind(**{f.name: None if f.name in excluded else tree[f.name] for f in fields(kind)})


class Snapshots:
    """Writes numbered snapshots of a run into a directory, and keeps the latest of each kind."""

    def __init__(self, run: Run, log_path: StrPath, keep: int) -> None:
        self.run, self.directory = run, Path(log_path).expanduser()
        self.keep = as_count(keep, "log_keep_n_latest", least=1, error=InvalidParamsError)
        if self.directory.exists() and not self.directory.is_dir():
            raise InvalidParamsError(f"log_path={str(log_path)!r} is a file. Give a directory.")

    def save(self, call: str, solution: Solution, **more: Any) -> Path:
        """Write the snapshot of a "solve" or, with `more` fields, a "simulate"; return its path."""
        from importlib.metadata import version

        tree = {
            "call": call,
            "model": str(self.run.model.describe()),
            "params": self.run.params,
            _VALUES: solution_tree(solution_record(solution)),
            "platform": f"{platform.machine()}-{platform.system()}, Python "
            f"{platform.python_version()}, JAX {version('jax')}, lifestage {version('lifestage')}",
            **more,
        }
        draft = self.directory / f".{call}_snapshot.{secrets.token_hex(4)}.tmp"
        draft.mkdir(parents=True)
        try:
            write_tree(draft / _FILE, "snapshot", tree)
            path = self._publish(draft, call)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        ours = [old for _, old in self._numbered(call) if (old / _FILE).is_file()]
        for old in ours[: -self.keep]:
            (old / _FILE).unlink(missing_ok=True)
            with suppress(OSError):  # It stays if the user has put files in it.
                old.rmdir()
        return path

    def _publish(self, draft: Path, call: str) -> Path:
        """Give `draft` the next number, which another process may be taking at the same time."""
        while True:
            number = max((number for number, _ in self._numbered(call)), default=0) + 1
            path = self.directory / f"{call}_snapshot_{number:03d}"
            try:
                return draft.rename(path)
            except OSError:
                if not path.exists():
                    raise

    def _numbered(self, call: str) -> list[tuple[int, Path]]:
        pattern = re.compile(rf"{call}_snapshot_(\d+)")
        matches = [(pattern.fullmatch(path.name), path) for path in self.directory.iterdir()]
        return sorted((int(match[1]), path) for match, path in matches if match)
