"""The directory of a saved simulation: its table as Feather, and everything else in HDF5.

Two files cannot be replaced in one step. So the HDF5 file gets a new name each time, the
table's metadata holds that name, and replacing the table switches to the new result.
"""

import re
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lifestage._lazy import pa, pd
from lifestage.io.files import (
    FORMAT_VERSION,
    check_format,
    read_tree,
    reading,
    replacing,
    write_tree,
)

_KIND = "simulation result"
_TABLE = "simulated_data.arrow"
_ARRAYS = re.compile(r"result-[0-9a-f]{16}\.h5")


def write_directory(directory: Path, frame: "pd.DataFrame", tree: Mapping[str, Any]) -> None:
    """Write a table and the tree behind it, leaving the directory's other files alone."""
    from pyarrow import feather

    directory = directory.expanduser()
    directory.mkdir(parents=True, exist_ok=True)
    arrays = directory / f"result-{secrets.token_hex(8)}.h5"
    table = pa.Table.from_pandas(frame)
    marks = {
        "format": f"lifestage {_KIND}",
        "format_version": FORMAT_VERSION,
        "arrays": arrays.name,
    }
    table = table.replace_schema_metadata(
        table.schema.metadata | {key.encode(): str(mark).encode() for key, mark in marks.items()}
    )
    earlier = _arrays_in_use(directory)
    try:
        write_tree(arrays, _KIND, tree)
        with replacing(directory / _TABLE) as file:
            feather.write_feather(table, file)
    finally:
        # Ask the table, since an interrupt may come just after it was replaced.
        unused = earlier if _arrays_in_use(directory) == arrays else arrays
        if unused is not None:
            unused.unlink(missing_ok=True)


def read_directory(directory: Path) -> dict[str, Any]:
    """Return the tree that `write_directory` was given."""
    directory = directory.expanduser()
    if not (directory / _TABLE).is_file():
        raise FileNotFoundError(
            f"{directory} holds no saved simulation result: there is no {_TABLE} in it. "
            "Give the directory that was passed to save()."
        )
    arrays = _arrays_path(directory)
    if not arrays.is_file():
        raise FileNotFoundError(f"{arrays} is missing. Copy the whole directory, or save again.")
    return read_tree(arrays, _KIND)


def _arrays_path(directory: Path) -> Path:
    path = directory / _TABLE
    with path.open("rb") as file, reading(path, _KIND):
        marks = pa.ipc.open_file(file).schema.metadata or {}
        check_format(path, _KIND, marks.get(b"format"), marks.get(b"format_version"))
        if not _ARRAYS.fullmatch(name := marks[b"arrays"].decode()):
            raise ValueError(f"it refers to {name!r}")
    return directory / name


def _arrays_in_use(directory: Path) -> Path | None:
    with suppress(FileNotFoundError, ValueError):
        return _arrays_path(directory)
    return None
