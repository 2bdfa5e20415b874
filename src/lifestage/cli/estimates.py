"""What `lifestage estimate` is given, and the files that it writes."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from lifestage.cli.inputs import python_object
from lifestage.estimation.estimates import Estimate
from lifestage.exceptions import InvalidParamsError
from lifestage.io.spreadsheet import write_csv
from lifestage.stages.tree import number_in


def read_free(options: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return `free` and `bounds`, from entries such as beta, beta=0.9 and beta=0.5:0.9:1."""
    free: dict[str, Any] = {}
    bounds: dict[str, Any] = {}
    for entry in (x for option in options for x in _entries(option)):
        name, has_value, text = (part.strip() for part in entry.partition("="))
        parts = text.split(":") if has_value else []
        numbers = [number_in(part.strip()) for part in parts]
        is_unread = any(x is None and part.strip() for x, part in zip(numbers, parts, strict=True))
        if not name or name[0].isdigit() or is_unread or len(parts) > 3 or parts == [""]:
            raise InvalidParamsError(
                "--free takes name, name=start, name=low:high or name=low:start:high, with decimal "
                f"points, not {' '.join(options)!r}."
            )
        if name in free:
            raise InvalidParamsError(f"--free names {name!r} twice. Name it once.")
        free[name] = numbers[len(parts) // 2] if len(parts) % 2 else None
        if len(parts) > 1:
            bounds[name] = numbers[0], numbers[-1]
    return free, bounds


def read_moments(options: Sequence[str]) -> Any:
    """Return names, or the function or dict that `file.py:name` stands for, or None."""
    if not any(".py" in option for option in options):
        return [name for option in options for name in _entries(option)] or None
    if len(options) > 1:
        raise InvalidParamsError("--moments takes either names or one file.py:name. Give one kind.")
    return python_object(options[0], "--moments")


def result_files(fit: Estimate, title: str) -> dict[str, Callable[[Path], Any]]:
    """Return what writes each file."""
    files: dict[str, Callable[[Path], Any]] = {"report.html": partial(fit.report, title=title)}
    tables = {"estimates": ("parameter", fit.to_dataframe()), "moments": ("moment", fit.moments)}
    for what, (noun, table) in tables.items():
        if table is not None:
            labelled = table.set_axis(pd.CategoricalIndex(table.index, name=noun)).reset_index()
            files[f"{what}.csv"] = partial(write_csv, labelled)
            files[f"{what}.tex"] = partial(
                Path.write_text, data=fit.to_latex(what), encoding="utf-8"
            )
    return files


def _entries(option: str) -> list[str]:
    """Return the parts between commas, but for those in an index such as costs[1, 2]."""
    return [part.strip() for part in re.split(r",(?![^\[]*\])", option)]
