"""A directory with a file for each solved period, from which a solve resumes.

The files are mapped into memory, so the system reads a period when it is used, and can drop it
again. A mapping keeps its file's content, even if another solve replaces the file.
"""

import mmap
import os
import shutil
from contextlib import suppress
from math import prod
from pathlib import Path

import jax

from lifestage.exceptions import InvalidParamsError
from lifestage.planner.explain import describe_bytes
from lifestage.problem import Inputs, Problem
from lifestage.results.files import StrPath, WrongFileError, read_tree, write_tree
from lifestage.solvers.backward import Solved
from lifestage.solvers.engine import Engine
from lifestage.solvers.fingerprint import fingerprint
from lifestage.solvers.interface import Marginal
from lifestage.solvers.sharding import ShardedEngine

_KIND = "period"


def open_checkpoints(directory: StrPath, engine: Engine, inputs: Inputs) -> "Checkpoints":
    """Return the periods of a solve. Hosts that solve together have a folder each."""
    if not isinstance(engine, ShardedEngine) or jax.process_count() == 1:
        return Checkpoints(directory, engine.problem, inputs)
    own = Checkpoints(Path(directory, f"process-{jax.process_index()}"), engine.problem, inputs)
    own.found = {period: own.found[period] for period in engine.agreed(own.found)}
    return own


class Checkpoints:
    """The periods of one solve on disk.

    Attributes:
        found: The periods that an earlier run left whole.
    """

    def __init__(self, directory: StrPath, problem: Problem, inputs: Inputs) -> None:
        self._directory = Path(directory).expanduser()
        self._fingerprint = fingerprint(problem, inputs)
        self._in_use: list[Solved] = []
        self.found: dict[int, Solved] = {}
        if self._fingerprint.unseen:
            raise InvalidParamsError(
                f"checkpoint_dir cannot be used with {self._fingerprint.unseen}, since a change "
                "in its code could go unnoticed when a solve resumes. Leave one of them out."
            )
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._refused(f"cannot be made: {error.strerror}") from error
        _allow_open_files(len(problem.periods))
        needed = 0
        for period, active in enumerate(problem.periods):
            try:
                self.found[period] = self._read(period)
            except WrongFileError as error:
                raise self._refused(f"holds another file. {str(error)[:-1]}") from None
            except (FileNotFoundError, ValueError):  # Missing or damaged, so it is solved again.
                needed += 8 * sum(prod(phases.solve.shape) for phases in active.values())
        if needed and not os.access(self._directory, os.W_OK):
            raise self._refused("is read-only")
        for draft in self._directory.glob(".period-*.tmp") if needed else ():
            draft.unlink(missing_ok=True)  # A killed process left it.
        if needed > (free := shutil.disk_usage(self._directory).free):
            raise self._refused(
                f"has {describe_bytes(free)} free, but the values need {describe_bytes(needed)}"
            )

    def keep(self, period: int, solved: Solved) -> Solved:
        """Write a period unless it was found, and return it as mapped from its file."""
        if period not in self.found:
            steps = {
                name: {"V_arr": values, "marginal": marginal and marginal._asdict()}
                for name, (values, marginal) in solved.items()
            }
            tree = {"solve": self._fingerprint[:2], "period": period, "steps": steps}
            write_tree(self._path(period), _KIND, tree, mappable=True)
            solved = self._read(period)
        for later in self._in_use:
            _release(later)
        self._in_use = [solved]
        return solved

    def _read(self, period: int) -> Solved:
        tree = read_tree(self._path(period), _KIND)
        if difference := self._fingerprint.difference(*tree["solve"]):
            raise self._refused(f"holds values that were solved with {difference}")
        if tree["period"] != period:
            raise ValueError("The file was renamed.")
        return {
            name: (entry["V_arr"], entry["marginal"] and Marginal(**entry["marginal"]))
            for name, entry in tree["steps"].items()
        }

    def _path(self, period: int) -> Path:
        return self._directory / f"period-{period:04}.h5"

    def _refused(self, reason: str) -> InvalidParamsError:
        return InvalidParamsError(
            f"checkpoint_dir {self._directory} {reason}. Name another directory"
            f"{', or delete this one to start again' * reason.startswith('holds values')}."
        )


def _release(solved: Solved) -> None:
    """Give back the memory of a period that the solve has read for the last time."""
    for array in jax.tree.leaves(solved):
        if isinstance(mapping := getattr(array, "base", None), mmap.mmap):
            with suppress(AttributeError):  # Windows does this by itself.
                mapping.madvise(mmap.MADV_DONTNEED)


def _allow_open_files(count: int) -> None:
    """Raise a low limit on open files, since Python holds one for each mapping."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < (wanted := 4 * count + 256):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
            )
