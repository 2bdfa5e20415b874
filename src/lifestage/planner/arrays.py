"""Arrays inside model functions, and JAX's array primitives on them.

An array is a rule from indices to a scalar node. Nothing is computed for entries that are never
read, so `jnp.exp(table)[age, health]` costs one look-up and one exponential.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any

from lifestage.planner import ops
from lifestage.planner.expr import TERM, Buffer, Dim, Kind, Node, dims_of

Index = tuple[Node, ...]

# Scans, cumulative sums and scatters are written out term by term, up to this many.
MAX_UNROLLED = 256

# The most entries that wait on Python's stack, each for the next one's rule.
_MAX_RECURSION = 32
_recursion = threading.local()
# The most formulas of a loop's position at which one array is read.
_MAX_READS_IN_LOOPS = 1024


class NoScalarFormError(Exception):
    """A JAX operation cannot be written in scalar operations."""


class _TooDeepError(Exception):
    """Holds an array and an index, whose entry is to be built from an empty stack."""


class _TooManyReadsError(Exception):
    """Each shift of an array, as by `jnp.roll`, has doubled the formulas for an index."""


class Array:
    """A symbolic array.

    Attributes:
        shape: Its shape.
        kind: The type of its entries.
        buffer: The buffer that it is, if it is a whole one.
        nested_loops: How many loops of reductions, one within another, reading an entry starts.
    """

    def __init__(
        self,
        shape: Sequence[int],
        kind: Kind,
        rule: Callable[[Index], Node],
        buffer: Buffer | None = None,
    ) -> None:
        self.shape = tuple(shape)
        self.kind = kind
        self.buffer = buffer
        self.nested_loops = 0
        self._reads_in_loops = 0
        self._rule = rule
        self._entries: dict[Index, Node] = {}

    @staticmethod
    def scalar(node: Node) -> "Array":
        """Return a node as an array with no axes."""
        return Array((), node.kind, lambda _: node)

    @staticmethod
    def of(buffer: Buffer) -> "Array":
        """Return a whole buffer."""
        return Array(buffer.shape, buffer.kind, lambda index: ops.load(buffer, index), buffer)

    def at(self, *index: ops.Operand) -> Node:
        """Return the entry at an index that is in bounds."""
        key = tuple(map(ops.const, index))
        if key in self._entries:
            return self._entries[key]
        if key and any(dim.rank[0] == TERM for dim in dims_of(key)):
            self._reads_in_loops += 1
            if self._reads_in_loops > _MAX_READS_IN_LOOPS:
                raise _TooManyReadsError
        depth = getattr(_recursion, "depth", 0)
        if depth == _MAX_RECURSION:
            raise _TooDeepError(self, key)
        # A loop in a model function makes a chain of rules longer than Python's stack allows.
        # Entries are remembered, so the outermost call builds the deep ones first and tries again.
        pending = [(self, key)]
        _recursion.depth = depth + 1
        try:
            while pending:
                array, place = pending[-1]
                try:
                    array._entries[place] = array._rule(place)
                    pending.pop()
                except _TooDeepError as error:
                    if depth:
                        raise
                    pending.append(error.args)
        finally:
            _recursion.depth = depth
        return self._entries[key]


def pick(position: Node, options: Sequence[Callable[[], Node]]) -> Node:
    """Return the option at `position`, clamped, building only those that it can reach."""
    low, high = position.bounds or (0, len(options) - 1)
    low, high = (min(max(end, 0), len(options) - 1) for end in (low, high))

    def among(low: int, high: int) -> Node:
        if low == high:
            return options[low]()
        middle = (low + high) // 2
        is_early = ops.apply("le", position, middle)
        return ops.select(is_early, among(low, middle), among(middle + 1, high))

    return among(low, high)


def along(dim: Dim, shape: Sequence[int], entry: Callable[[Index], Node]) -> Node:
    """Return the entry at each row-major position along `dim`, by one formula if that is short."""
    try:
        return entry(unravel(ops.index(dim), shape))
    except _TooManyReadsError:
        indices = (tuple(map(ops.const, index)) for index in product(*map(range, shape)))
        return pick(ops.index(dim), [partial(entry, index) for index in indices])


def flat_index(index: Index, shape: Sequence[int]) -> Node:
    """Return the row-major position of an index."""
    strides = (prod(shape[k + 1 :]) for k in range(len(shape)))
    return ops.total((ops.apply("mul", i, s) for i, s in zip(index, strides, strict=True)), 0)


def unravel(position: Node, shape: Sequence[int]) -> Index:
    """Return the index at a row-major position."""
    quotients = [ops.apply("div", position, prod(shape[k + 1 :])) for k in range(len(shape))]
    return tuple(
        ops.apply("rem", q, n) if k else q
        for k, (q, n) in enumerate(zip(quotients, shape, strict=True))
    )


def entry_rule(name: str, params: dict[str, Any], args: list[Array], shape: tuple[int, ...]) -> Any:
    """Return the rule for the entries of the array primitive `name`, or None if unknown."""
    if name in _CUMULATIVE:
        return _cumulative(_CUMULATIVE[name], args[0], params["axis"], params["reverse"])
    if name in _SCATTERS:
        return _scatter(_SCATTERS[name], args, params)
    return _RULES[name](args, params, shape) if name in _RULES else None


def part_rules(name: str, params: dict[str, Any], array: Array) -> list[Callable[[Index], Node]]:
    """Return the rule for each result of "split" or "unstack"."""
    axis = params["axis"]
    if name == "unstack":
        return [
            lambda i, k=k: array.at(*i[:axis], k, *i[axis:])  # type: ignore[misc]
            for k in range(array.shape[axis])
        ]
    starts = [int(sum(params["sizes"][:k])) for k in range(len(params["sizes"]))]
    return [
        lambda i, s=s: array.at(*_put(i, axis, ops.apply("add", i[axis], s)))  # type: ignore[misc]
        for s in starts
    ]


def _broadcast(args: list[Array], params: dict[str, Any], _: Any) -> Any:
    places = list(zip(params["broadcast_dimensions"], args[0].shape, strict=True))
    return lambda i: args[0].at(*(0 if size == 1 else i[axis] for axis, size in places))


def _reshape(args: list[Array], params: dict[str, Any], shape: tuple[int, ...]) -> Any:
    source = args[0]
    if [n for n in shape if n != 1] == [n for n in source.shape if n != 1]:

        def same_axes(i: Index) -> Node:
            kept = iter(position for position, n in zip(i, shape, strict=True) if n != 1)
            return source.at(*(0 if n == 1 else next(kept) for n in source.shape))

        return same_axes

    return lambda i: source.at(*unravel(flat_index(i, shape), source.shape))


def _plain_reshape(args: list[Array], params: dict[str, Any], shape: tuple[int, ...]) -> Any:
    return None if params["dimensions"] is not None else _reshape(args, params, shape)


def _transpose(args: list[Array], params: dict[str, Any], _: Any) -> Any:
    order = list(params["permutation"])
    return lambda i: args[0].at(*(i[order.index(axis)] for axis in range(len(order))))


def _reverse(args: list[Array], params: dict[str, Any], shape: tuple[int, ...]) -> Any:
    flipped = params["dimensions"]
    return lambda i: args[0].at(
        *(ops.apply("sub", shape[k] - 1, p) if k in flipped else p for k, p in enumerate(i))
    )


def _slice(args: list[Array], params: dict[str, Any], shape: tuple[int, ...]) -> Any:
    steps = list(zip(params["start_indices"], params["strides"] or [1] * len(shape), strict=True))
    return lambda i: args[0].at(
        *(
            ops.apply("add", ops.apply("mul", position, stride), start)
            for position, (start, stride) in zip(i, steps, strict=True)
        )
    )


def _dynamic_slice(args: list[Array], _: Any, shape: tuple[int, ...]) -> Any:
    starts = _clamped_starts(args[1:], args[0].shape, shape)
    return lambda i: args[0].at(*(ops.apply("add", s, p) for s, p in zip(starts, i, strict=True)))


def _dynamic_update(args: list[Array], _: Any, shape: tuple[int, ...]) -> Any:
    starts = _clamped_starts(args[2:], shape, args[1].shape)
    return lambda i: _overlay(args[1], i, starts, args[0].at(*i))


def _pad(args: list[Array], params: dict[str, Any], _: Any) -> Any:
    if any(interior for *_, interior in params["padding_config"]):
        return None
    starts = [ops.const(low) for low, *_ in params["padding_config"]]
    return lambda i: _overlay(args[0], i, starts, args[1].at())


def _concatenate(args: list[Array], params: dict[str, Any], _: Any) -> Any:
    axis = params["dimension"]

    def among(parts: list[Array], i: Index, offset: int) -> Node:
        if len(parts) == 1:
            local = ops.clip(ops.apply("sub", i[axis], offset), 0, parts[0].shape[axis] - 1)
            return parts[0].at(*_put(i, axis, local))
        early, late = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        border = offset + sum(part.shape[axis] for part in early)
        is_early = ops.apply("lt", i[axis], border)
        if is_early.op == "const":
            return among(early, i, offset) if is_early.attr else among(late, i, border)
        return ops.select(is_early, among(early, i, offset), among(late, i, border))

    return lambda i: among([part for part in args if part.shape[axis]], i, 0)


def _stack(args: list[Array], params: dict[str, Any], _: Any) -> Any:
    axis = params["axis"]
    return lambda i: pick(
        i[axis],
        [lambda a=a: a.at(*i[:axis], *i[axis + 1 :]) for a in args],
    )


def _gather(args: list[Array], params: dict[str, Any], shape: tuple[int, ...]) -> Any:
    (source, indices), numbers, sizes = args, params["dimension_numbers"], params["slice_sizes"]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sliced = [axis for axis in range(len(source.shape)) if axis not in dropped]

    def entry(i: Index) -> Node:
        batch = [position for k, position in enumerate(i) if k not in numbers.offset_dims]
        index = dict(zip(sliced, (i[k] for k in numbers.offset_dims), strict=True))
        for axis, k in zip(
            numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
        ):
            index[axis] = batch[k]
        inside = []
        for k, axis in enumerate(numbers.start_index_map):
            start = indices.at(*batch, k)
            clamped = ops.clip(start, 0, source.shape[axis] - sizes[axis])
            inside.append(ops.apply("eq", start, clamped))
            index[axis] = ops.apply("add", clamped, index.get(axis, 0))
        value = source.at(*(index.get(axis, 0) for axis in range(len(source.shape))))
        if params["mode"].name != "FILL_OR_DROP":
            return value
        filler = {"f": float, "i": int, "b": bool}[source.kind](params["fill_value"])
        return ops.select(ops.every(inside), value, filler)

    return entry


def _scatter(combine: str | None, args: list[Array], params: dict[str, Any]) -> Any:
    """Return the rule of `x.at[...].set`, `.add` and so on, which drop what is out of bounds."""
    (source, indices, updates), numbers = args, params["dimension_numbers"]
    is_apply = combine is None and params["update_jaxpr"] is not None  # `x.at[...].apply(f)`
    if is_apply or numbers.operand_batching_dims or params["mode"].name == "CLIP":
        return None
    _check_unrolled(prod(updates.shape))
    rank = len(source.shape)
    windowed = [axis for axis in range(rank) if axis not in numbers.inserted_window_dims]
    window = dict(zip(windowed, numbers.update_window_dims, strict=True))

    def entry(i: Index) -> Node:
        value = source.at(*i)
        for u in product(*map(range, updates.shape)):
            batch = [position for k, position in enumerate(u) if k not in window.values()]
            place = [ops.const(u[window[axis]] if axis in window else 0) for axis in range(rank)]
            hit = []
            for k, axis in enumerate(numbers.scatter_dims_to_operand_dims):
                start = indices.at(*batch, k)
                room = source.shape[axis] - (updates.shape[window[axis]] if axis in window else 1)
                hit.append(ops.apply("eq", start, ops.clip(start, 0, room)))
                place[axis] = ops.apply("add", place[axis], start)
            hit += [ops.apply("eq", a, b) for a, b in zip(place, i, strict=True)]
            new = updates.at(*u) if combine is None else ops.apply(combine, value, updates.at(*u))
            value = ops.select(ops.every(hit), new, value)
        return value

    return entry


def _cumulative(op: str, source: Array, axis: int, backwards: bool) -> Any:
    size = source.shape[axis]
    _check_unrolled(size)

    def upto(i: Index, last: int) -> Node:
        positions = range(size - 1, last - 1, -1) if backwards else range(last + 1)
        return ops.fold(op, [source.at(*_put(i, axis, ops.const(k))) for k in positions])

    return lambda i: pick(i[axis], [lambda k=k: upto(i, k) for k in range(size)])


def _put(index: Index, axis: int, position: Node) -> Index:
    return (*index[:axis], position, *index[axis + 1 :])


def _clamped_starts(starts: list[Array], whole: Sequence[int], part: Sequence[int]) -> list[Node]:
    return [ops.clip(s.at(), 0, n - m) for s, n, m in zip(starts, whole, part, strict=True)]


def _overlay(patch: Array, index: Index, starts: list[Node], background: Node) -> Node:
    """Return the entry of `patch`, laid down at `starts`, where it covers `index`."""
    if 0 in patch.shape:
        return background
    local = [ops.apply("sub", i, start) for i, start in zip(index, starts, strict=True)]
    clamped = [ops.clip(i, 0, n - 1) for i, n in zip(local, patch.shape, strict=True)]
    covered = ops.every(ops.apply("eq", a, b) for a, b in zip(local, clamped, strict=True))
    return ops.select(covered, patch.at(*clamped), background)


def _check_unrolled(count: int) -> None:
    if not 0 < count <= MAX_UNROLLED:
        raise NoScalarFormError


_CUMULATIVE = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}
_SCATTERS = {"scatter": None} | {f"scatter-{op}": op for op in ("add", "mul", "max", "min")}
_RULES: dict[str, Callable[[list[Array], dict[str, Any], tuple[int, ...]], Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _plain_reshape,
    "squeeze": _reshape,
    "transpose": _transpose,
    "rev": _reverse,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "pad": _pad,
    "concatenate": _concatenate,
    "stack": _stack,
    "gather": _gather,
    "iota": lambda _, params, __: lambda i: i[params["dimension"]],
}
