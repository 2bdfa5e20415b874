"""The one file format behind solutions, results and snapshots: a tree of plain data in HDF5.

Each array is a dataset at the path of its keys. The root's attributes hold the kind of file,
the format version and the rest of the tree as JSON. Reading runs no code from the file.
"""

import io
import json
import mmap
import os
import secrets
import shutil
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from lifestage._lazy import h5py, pd
from lifestage.params import UserMappingLeaf, UserSequenceLeaf, as_leaf

FORMAT_VERSION = 1
_PIECE = 2**20

StrPath = str | os.PathLike[str]


class WrongFileError(ValueError):
    """The file is whole, but of another kind or version."""


def write_tree(path: Path, kind: str, tree: Mapping[Any, Any], *, mappable: bool = False) -> None:
    """Write `tree` to the HDF5 file `path`, all at once or not at all.

    The arrays of a `mappable` file are not loaded by `read_tree`, but mapped into memory.
    """
    arrays: dict[int, tuple[Any, str]] = {}
    contents = json.dumps(_encode(tree, "", arrays))
    # HDF5 crashes the process when a write fails, as on a full disk, so it writes to memory.
    # Release 1.10 of its layout has checksums on all metadata.
    image = io.BytesIO()
    aligned = {"alignment_threshold": 1, "alignment_interval": 64} if mappable else {}
    with h5py.File(image, "w", libver=("v110", "v110"), **aligned) as root:
        root.attrs["format"] = np.bytes_(f"lifestage {kind}")
        root.attrs["format_version"] = FORMAT_VERSION
        root.attrs["contents"] = np.bytes_(contents)
        for value, where in arrays.values():
            array = np.asarray(value, order="C")
            if mappable:  # HDF5 has checksums only for arrays that it stores in pieces.
                root.create_dataset(where, data=array).attrs["crc32"] = zlib.crc32(array.data)
            else:
                root.create_dataset(where, data=array, fletcher32=bool(array.ndim and array.size))
    with replacing(path) as file:
        file.write(image.getbuffer())


def read_tree(path: Path, kind: str, *, skip: Collection[str] = ()) -> dict[Any, Any]:
    """Return the tree in a file of the given kind, without the top-level keys in `skip`."""
    with path.expanduser().open("rb") as file, reading(path, kind), h5py.File(file, "r") as root:
        if kind == "solution" and "format" not in root.attrs and len(root):
            return _read_unversioned(root)
        check_format(path, kind, root.attrs.get("format"), root.attrs.get("format_version"))
        pairs = json.loads(root.attrs["contents"])["dict"]
        mapping = cache(partial(mmap.mmap, file.fileno(), 0, access=mmap.ACCESS_READ))

        def array(where: str) -> np.ndarray:
            dataset = root[where]
            return (
                _mapped(dataset, file, mapping()) if "crc32" in dataset.attrs else _array(dataset)
            )

        return _decode({"dict": [pair for pair in pairs if pair[0] not in skip]}, array)


def check_format(path: Path, kind: str, found: Any, version: Any) -> None:
    """Raise unless a file's marks are those of a `kind` that this release can read."""
    found = found.decode(errors="replace") if isinstance(found, bytes) else str(found)
    if found != f"lifestage {kind}":
        holds = f"a {found}" if found.startswith("lifestage ") else "something else"
        raise WrongFileError(f"{path} is not a lifestage {kind}: it holds {holds}. Check the path.")
    if int(version) > FORMAT_VERSION:
        raise WrongFileError(
            f"{path} has format version {int(version)}, which is newer than this release of "
            f"lifestage reads (up to {FORMAT_VERSION}). Upgrade lifestage."
        )


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn the many ways in which a library fails on a bad file into one clear error."""
    try:
        yield
    except WrongFileError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a lifestage {kind} ({error}). "
            "Check the path, or copy or save it again."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Any]:
    """Yield a binary file that takes the place of `path` once it is complete and on disk."""
    if not (path := path.expanduser()).parent.is_dir():
        raise FileNotFoundError(f"The directory {path.parent} does not exist. Create it first.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a directory. Give the name of a file.")
    path = path.resolve()  # Write through a symbolic link, not over it.
    draft = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _read_unversioned(root: Any) -> dict[int, Any]:
    """Read PyLCM's solutions, which hold `<period>/<regime>/V_arr` and nothing else."""
    return {
        int(period): {name: {"V_arr": _array(group["V_arr"])} for name, group in active.items()}
        for period, active in root.items()
    }


def _encode(value: Any, where: str, arrays: dict[int, tuple[Any, str]]) -> Any:
    """Return `value` as JSON data, and collect its arrays with their paths."""

    def child(key: Any, item: Any) -> Any:
        name = str(key).replace("%", "%25").replace("/", "%2F")
        return _encode(item, f"{where}/{name if name.strip('.') else '%' + name}", arrays)

    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Fraction):
        return {"fraction": str(value)}
    if isinstance(value, UserMappingLeaf | UserSequenceLeaf):
        return {"leaf": _encode(value.data, where, arrays)}
    if isinstance(value, Mapping):
        return {"dict": [[_encode(k, where, arrays), child(k, v)] for k, v in value.items()]}
    if isinstance(value, list | tuple):
        tag = "list" if isinstance(value, list) else "tuple"
        return {tag: [child(k, item) for k, item in enumerate(value)]}
    if type(value).__module__.partition(".")[0] == "pandas" and hasattr(value, "iloc"):
        return {"pandas": _encode(_from_pandas(value), where, arrays)}
    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        # An array that occurs several times, such as a grid, is stored once.
        key = len(arrays) if where.endswith("/V_arr") else id(value)
        return {"array": arrays.setdefault(key, (value, where))[1]}
    if array.ndim == 0 and array.item() is value:
        return repr(value)
    return {"objects": _encode(array.tolist(), where, arrays)}


def _decode(data: Any, array: Callable[[str], np.ndarray]) -> Any:
    if not isinstance(data, dict):
        return data
    ((tag, content),) = data.items()
    if tag == "array":
        return array(content)
    if tag == "dict":
        return {_decode(key, array): _decode(item, array) for key, item in content}
    if tag in ("list", "tuple"):
        items = [_decode(item, array) for item in content]
        return items if tag == "list" else tuple(items)
    makers: dict[str, Any] = {
        "fraction": Fraction,
        "leaf": as_leaf,
        "pandas": _to_pandas,
        "objects": lambda items: np.array(items, dtype=object),
    }
    return makers[tag](_decode(content, array))


def _mapped(dataset: Any, file: Any, mapping: mmap.mmap) -> np.ndarray:
    """Return a view of the file. The checksum is read in pieces, to keep it out of memory."""
    offset, size, checksum = dataset.id.get_offset(), dataset.nbytes, 0
    file.seek(offset)
    for start in range(0, size, _PIECE):
        checksum = zlib.crc32(file.read(min(_PIECE, size - start)), checksum)
    if dataset.dtype.kind not in "biuf" or checksum != dataset.attrs["crc32"]:
        raise ValueError(f"{dataset.name} fails its checksum")
    return np.ndarray(dataset.shape, dataset.dtype, mapping, offset)


def _array(dataset: Any) -> np.ndarray:
    array = np.asarray(dataset[()])
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{dataset.name} holds no numbers")
    array.flags.writeable = False
    return array


def _from_pandas(value: Any) -> dict[str, Any]:
    index = value.index
    tree = {
        "index": [(n, np.asarray(index.get_level_values(k))) for k, n in enumerate(index.names)]
    }
    if value.ndim == 1:
        return {**tree, "name": value.name, "values": value.to_numpy()}
    return {**tree, "columns": {name: column.to_numpy() for name, column in value.items()}}


def _to_pandas(tree: dict[str, Any]) -> Any:
    levels = [pd.Index(values, name=name) for name, values in tree["index"]]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    if "columns" in tree:
        return pd.DataFrame(tree["columns"], index=index)
    return pd.Series(tree["values"], index=index, name=tree["name"])
