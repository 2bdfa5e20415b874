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

from lifestage._release import release
from lifestage._warnings import warn
from lifestage.exceptions import InvalidParamsError
from lifestage.io.files import StrPath, WrongFileError, read_tree, write_tree
from lifestage.planner.explain import describe_bytes
from lifestage.problem import Inputs, Problem
from lifestage.results.residuals import residuals
from lifestage.runs.fingerprint import fingerprint
from lifestage.runs.sharding import ShardedEngine
from lifestage.solvers.backward import Solved
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Marginal

_KIND = "period"


def open_checkpoints(directory: StrPath, engine: Engine, inputs: Inputs) -> "Checkpoints":
    """Return the periods of a solve. Hosts that solve together have a folder each."""
    if not isinstance(engine, ShardedEngine) or jax.process_count() == 1:
        own = Checkpoints(directory, engine.problem, inputs)
    else:
        own = Checkpoints(Path(directory, f"process-{jax.process_index()}"), engine.problem, inputs)
        own.found = {period: own.found[period] for period in engine.agreed(own.found)}
    own.verify(engine, inputs)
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
        # The fingerprints that differ from this solve's, but may do so only by their release.
        self._doubted: dict[int, tuple[str, str]] = {}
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

    def verify(self, engine: Engine, inputs: Inputs) -> None:
        """Raise unless the periods with another release's fingerprint solve this model."""
        if not (periods := self._doubted.keys() & self.found.keys()):
            return
        for period in periods:
            shapes = {name: x.solve.shape for name, x in engine.problem.periods[period].items()}
            if shapes != {name: array.shape for name, (array, _) in self.found[period].items()}:
                raise self._refused("holds values of another model, or on other grids")
        found = []
        for residual in residuals(engine, inputs, self.found, periods):
            period, name, size, is_rounding, is_accurate = residual
            _release(self.found.get(period + 1, {}))
            # Only where the parameters are known to be the same can a gap be put down to a solver.
            is_same = self._doubted[period][1] == self._fingerprint.inputs
            if not (is_rounding or (is_accurate and is_same)):
                raise self._refused(
                    f"holds values that were solved with {'' if is_same else 'other parameters, '}"
                    f"other functions or another model: those of {name!r} at age "
                    f"{engine.problem.ages[period]} are off by up to {size:.3g}"
                )
            found.append(residual)
        # The same functions had other inputs. A release that rounds those otherwise would have
        # moved some value a little, so it is a parameter that the stored periods do not read.
        is_same_model = self._doubted[min(periods)][0] == self._fingerprint.model
        if is_same_model and not any(x.size for x in found):
            raise self._refused("holds values that were solved with other parameters or grids")
        if largest := max((x.size for x in found if not x.is_rounding), default=0):
            warn(
                f"checkpoint_dir {self._directory} is from another release of lifestage, and its "
                f"values differ from this one's by up to {largest:.3g} in a period. They are used, "
                "since that is within the solver's accuracy. If you have changed a function or the "
                "solver, name another directory."
            )

    def keep(self, period: int, solved: Solved) -> Solved:
        """Write a period unless it was found, and return it as mapped from its file."""
        if period not in self.found:
            steps = {
                name: {"V_arr": values, "marginal": marginal and marginal._asdict()}
                for name, (values, marginal) in solved.items()
            }
            tree = {"solve": self._fingerprint[:2], "period": period, "steps": steps}
            write_tree(self._path(period), _KIND, tree | {"release": release()}, mappable=True)
            solved = self._read(period)
        for later in self._in_use:
            _release(later)
        self._in_use = [solved]
        return solved

    def _read(self, period: int) -> Solved:
        tree = read_tree(self._path(period), _KIND)
        if difference := self._fingerprint.difference(*tree["solve"]):
            if tree.get("release") == release():
                raise self._refused(f"holds values that were solved with {difference}")
            self._doubted[period] = tree["solve"]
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
            allowed = wanted if hard < 0 else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
