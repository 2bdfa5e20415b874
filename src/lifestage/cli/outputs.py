"""The folder that a command writes to, whose earlier results are never lost by accident."""

import os
from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import typer

from lifestage._warnings import warn
from lifestage.exceptions import InvalidParamsError

_RESULTS = (
    *("solution.h5", "panel.parquet", "panel.csv", "report.html"),
    *("estimates.csv", "estimates.tex", "moments.csv", "moments.tex"),
)


def new_folder(name: str, *, overwrite: bool) -> Path:
    """Return a folder that holds no earlier report, unless that may be replaced."""
    if not os.access(Path(), os.W_OK):
        return Path(mkdtemp(prefix=f"{name}-"))
    folders = (Path(name + f"-{k}" * (k > 1)) for k in count(1))
    return next(folder for folder in folders if overwrite or not folder.exists())


def check_folder(out: Path, *, overwrite: bool) -> None:
    """Raise, before any work is done, unless results may be written to `out`."""
    nearest = next(
        folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists()
    )
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InvalidParamsError(
            f"Cannot write to {out}: {nearest} is no folder open to you. Give another --out."
        )
    if not overwrite and (earlier := [name for name in _RESULTS if (out / name).exists()]):
        raise InvalidParamsError(
            f"{out} already holds {earlier[0]}. Give another --out, or add --overwrite."
        )


def write_files(out: Path, files: Mapping[str, Callable[[Path], Any]]) -> None:
    """Write all files aside first, so that a failure leaves earlier results as they were."""
    out.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=out, prefix=".writing-") as aside:
        for name, save in files.items():
            save(Path(aside, name))
        for name in files:
            Path(aside, name).replace(out / name)
            typer.echo(f"Wrote {out / name}")
    for name in (name for name in _RESULTS if name not in files and (out / name).exists()):
        warn(f"{out / name} is from an earlier run.")
