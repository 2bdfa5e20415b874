"""Programs: expressions as flat lists of elementwise operations, and how to run them."""

from collections.abc import Iterable, Mapping
from functools import reduce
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

    def run(self, xp: Any, values: Mapping[str, Any]) -> list[Any]:
        """Return the outputs, computed with the array namespace `xp`.

        An index that is out of range gives NaN.
        """
        last_use = {arg: at for at, each in enumerate(self.operations) for arg in each.args}
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for at, (name, args, leaf) in enumerate(self.operations):
                if not args:
                    results.append(leaf if name == "number" else values[leaf])
                    continue
                operands = [results[arg] for arg in args]
                results.append(apply(xp, name, *operands))
                for arg in args:
                    if last_use[arg] == at and arg not in self.outputs:
                        results[arg] = None  # Arrays on a mesh are large.
        return [results[at] for at in self.outputs]

    @property
    def indices(self) -> "Program":
        """The program whose outputs are the indices in this one."""
        found = (at for name, args, _ in self.operations if name == "index" for at in args[1:])
        return pruned(self.operations, found)

    @property
    def tests_entries(self) -> bool:
        """Whether a condition reads an entry of an array, and so would hide a bad index's NaN."""
        tested: list[int] = []
        for name, args, _ in self.operations:
            tested += args if name in COMPARISONS + LOGICAL else args[: name == "where"]
        return any(x.name == "index" for x in pruned(self.operations, tested).operations)

    def bad_index(self, values: Mapping[str, Any]) -> str | None:
        """Return words on an index that is out of range and counts, if there is one.

        It does not count on the side of a condition that is not taken. `values` may lack some
        variables; then it must count whatever they are.
        """
        # For each operation: its result or None, and the number of the fault at each point, or 0.
        results: list[Any] = []
        marks: list[Any] = []
        faults: list[tuple[float, int]] = []
        with np.errstate(all="ignore"):
            for name, args, leaf in self.operations:
                operands, own = [results[arg] for arg in args], [marks[arg] for arg in args]
                if not args:
                    results.append(leaf if name == "number" else values.get(leaf))
                else:
                    is_known = all(x is not None for x in operands)
                    results.append(apply(np, name, *operands) if is_known else None)
                marks.append(_marks(name, operands, own, faults))
        worst = max((int(np.max(marks[at], initial=0)) for at in self.outputs), default=0)
        text = "index {:g} is no whole number from 0 to {}"
        return text.format(*faults[worst - 1]) if worst else None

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


def _marks(name: str, operands: list[Any], marks: list[Any], faults: list[Any]) -> Any:
    """Return which of `faults` spoils an operation's result at each point, given its operands'."""
    if name == "where":
        taken = np.minimum(*marks[1:]) if operands[0] is None else np.where(operands[0], *marks[1:])
        return np.maximum(marks[0], taken)
    spoilt: Any = reduce(np.maximum, marks, 0)
    if name in ("logical_and", "logical_or"):
        for operand, mark in zip(operands, marks, strict=True):
            settles = operand is None or np.not_equal(operand, 0) == (name == "logical_or")
            spoilt = np.where(settles & (mark == 0), 0, spoilt)
    elif name == "index" and operands[0] is not None:
        for index, size in zip(operands[1:], np.shape(operands[0]), strict=False):
            if index is None:
                continue
            is_bad = ~np.asarray(_position(np, index * 1, size)[1]) & ~np.isnan(index)
            bad = np.unique(np.asarray(index, float)[is_bad])
            spoilt = np.where(is_bad, len(faults) + 1 + np.searchsorted(bad, index), spoilt)
            faults += [(x, size - 1) for x in bad.tolist()]
        trailing = (None,) * (np.ndim(operands[0]) + 1 - len(operands))
        spoilt = np.asarray(spoilt)[(..., *trailing)]
    return spoilt
