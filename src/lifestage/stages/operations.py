"""Programs: expressions as flat lists of elementwise operations, and how to run them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
LOGICAL = ("logical_and", "logical_or", "logical_not")
# Integers stay integers under all other arithmetic, so that a code remains a code.
_ON_FLOATS = ("power", "exp", "log", "log1p", "sqrt", "sin", "cos", "tanh", "floor", "ceil")
INDEX_TOLERANCE = 1e-9


class Operation(NamedTuple):
    """One step of a program.

    Attributes:
        name: A NumPy function, "index", or a leaf: "number", "variable" or "constant".
        args: The positions of the earlier operations whose results it takes.
        leaf: The number, or the name of the variable or constant.
    """

    name: str
    args: tuple[int, ...] = ()
    leaf: Any = None


class Program(NamedTuple):
    """Operations in order, and the positions of those whose results are returned."""

    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]

    def names(self, kind: str) -> tuple[Any, ...]:
        """Return the leaves of one kind, in order of first appearance."""
        return tuple(operation.leaf for operation in self.operations if operation.name == kind)

    def run(self, xp: Any, values: Mapping[str, Any], *, strict: bool = False) -> list[Any]:
        """Return the outputs, computed with the array namespace `xp`.

        An index that is out of range gives NaN, or if `strict` an IndexError.
        """
        last_use = {arg: at for at, each in enumerate(self.operations) for arg in each.args}
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for at, (name, args, leaf) in enumerate(self.operations):
                if not args:
                    results.append(leaf if name == "number" else values[leaf])
                    continue
                operands = [results[arg] for arg in args]
                if strict and name == "index":
                    _check_indices(*operands)
                results.append(apply(xp, name, *operands))
                for arg in args:
                    if last_use[arg] == at and arg not in self.outputs:
                        results[arg] = None  # Arrays on a mesh are large.
        return [results[at] for at in self.outputs]

    def is_condition(self, at: int) -> bool:
        """Return whether the operation at a position gives true or false."""
        known: list[bool] = []
        for name, args, leaf in self.operations[: at + 1]:
            picks_one = name == "where" and known[args[1]] and known[args[2]]
            known.append(name in COMPARISONS + LOGICAL or isinstance(leaf, bool) or picks_one)
        return known[at]


def pruned(operations: Iterable[Operation], outputs: Iterable[int]) -> Program:
    """Return the program of just the operations that `outputs` need."""
    operations, outputs = list(operations), list(outputs)
    needed = set(outputs)
    for at in reversed(range(len(operations))):
        if at in needed:
            needed.update(operations[at].args)
    moved = {old: new for new, old in enumerate(sorted(needed))}
    kept = (operations[at] for at in moved)
    return Program(
        tuple(Operation(name, tuple(moved[at] for at in args), leaf) for name, args, leaf in kept),
        tuple(moved[at] for at in outputs),
    )


def apply(xp: Any, name: str, *operands: Any) -> Any:
    """Return the result of one operation."""
    if name == "where":
        return xp.where(*operands)
    if name in LOGICAL:
        return getattr(xp, name)(*operands)
    args = [xp.where(x, 1, 0) if _kind(x) == "b" else x for x in operands]
    if name == "index":
        return _index(xp, *args)
    if name in _ON_FLOATS and _kind(args[0]) != "f":
        args[0] = args[0] * 1.0
    if name in ("floor_divide", "remainder") and not (isinstance(args[1], int) and args[1]):
        args[1] = args[1] * 1.0  # An integer divided by zero would give zero, silently.
    return getattr(xp, name)(*args)


def _kind(value: Any) -> str:
    return value.dtype.kind if hasattr(value, "dtype") else np.dtype(type(value)).kind


def _index(xp: Any, table: Any, *indices: Any) -> Any:
    table = xp.asarray(table)
    if len(indices) > table.ndim:
        raise IndexError(f"a parameter with {table.ndim} axes is given {len(indices)} indices")
    checked = [
        _position(xp, index, size) for index, size in zip(indices, table.shape, strict=False)
    ]
    entries = table[tuple(position for position, _ in checked)]
    for _, is_valid in checked:
        if is_valid is not True:
            trailing = (None,) * (table.ndim - len(indices))
            entries = xp.where(xp.asarray(is_valid)[(..., *trailing)], entries, np.nan)
    return entries


def _position(xp: Any, index: Any, size: int) -> tuple[Any, Any]:
    """Return a position that is safe to read, and whether it is the one that was asked for."""
    if isinstance(index, int) and -size <= index < size:
        return index, True  # Only a number as written counts from the end.
    nearest = xp.rint(index) if _kind(index) == "f" else index
    is_valid = (nearest >= 0) & (nearest < size)
    if _kind(index) == "f":
        is_valid = is_valid & (xp.abs(index - nearest) <= INDEX_TOLERANCE)
    return xp.where(is_valid, nearest, 0).astype(int), is_valid


def _check_indices(table: Any, *indices: Any) -> None:
    for index, size in zip(indices, np.shape(table), strict=False):
        index = index if isinstance(index, int) else np.asarray(index, dtype=float)
        is_bad = ~np.asarray(_position(np, index, size)[1]) & ~np.isnan(index)
        if is_bad.any():
            raise IndexError(
                f"index {np.asarray(index)[is_bad][0]:g} is no whole number from 0 to {size - 1}"
            )
