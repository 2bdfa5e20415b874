"""The XLA back end: a plan's loop nests as JAX array code, evaluated in bounded blocks."""

from collections.abc import Callable, Container, Mapping, Sequence
from copy import copy as shallow_copy
from functools import cache, partial
from itertools import groupby
from math import ceil, prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lifestage.kernels.as_written import jit_as_written
from lifestage.kernels.devices import chosen_device, current_platform, on_host
from lifestage.kernels.interface import Points
from lifestage.kernels.planned import has_subjects, padded, reader_of
from lifestage.kernels.sharing import Binding, rebound
from lifestage.planner.expr import (
    DTYPES,
    ITERATION,
    REDUCTIONS,
    SUBJECTS,
    Buffer,
    Dim,
    Input,
    Node,
    Table,
    While,
    volume,
    walk,
)
from lifestage.planner.ops import NO_KEY
from lifestage.planner.plan import Nest, Plan
from lifestage.planner.tracing import Foreign
from lifestage.problem import StepInputs
from lifestage.spaces.interpolation import mix, weigh


class Sizes(NamedTuple):
    """How much work a kind of device is given at a time.

    Attributes:
        block_entries: The most entries of an intermediate array, unless one state's actions are
            more.
        subjects: The most subjects in a block.
        long_call: XLA cannot be interrupted, so a nest of more operations takes several calls.
    """

    block_entries: int
    subjects: int
    long_call: int


# A CPU works within its cache, and a few subjects should cost it little. An accelerator takes
# about as long to start a block as to run one of that size.
CPU = Sizes(block_entries=2**19, subjects=128, long_call=10**9)
ACCELERATOR = Sizes(block_entries=2**25, subjects=SUBJECTS.size, long_call=10**12)

# A device keeps its copy of an input up to this size, since comparing beats sending it.
_KEPT_BYTES = 2**16

_Compiled = Callable[[Mapping[Buffer, Any], int], list[Array]]

_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{
        op: getattr(lax, op)
        for op in "add sub mul div rem neg abs max min sqrt floor ceil exp log pow".split()
    },
    **{op: getattr(lax, op) for op in ("lt", "le", "eq", "ne")},
    **{op: getattr(lax, f"bitwise_{op}") for op in ("and", "or", "xor", "not")},
    "shl": lax.shift_left,
    "shr": lax.shift_right_logical,
    "rint": jnp.rint,
    "rough_log": lax.log,
    "select": jnp.where,
    "bits": lambda x: lax.bitcast_convert_type(x, jnp.int64),
    "from_bits": lambda x: lax.bitcast_convert_type(x, jnp.float64),
    "float": lambda x: x.astype(jnp.float64),
    "int": lambda x: x.astype(jnp.int64),
    "single": lambda x: x.astype(jnp.float32).astype(jnp.float64),
    "weigh": lambda *args: weigh(jnp, *args),
    "mix": lambda *args: mix(jnp, *args),
}


class XlaProgram:
    """A plan compiled by XLA."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.operations = sum(nest.operations for nest in plan.nests)
        # What fills each buffer of the plan.
        self.sources = {buffer: buffer for buffer in _outside_buffers(plan.nests)}
        self.readers = {buffer: reader_of(buffer) for buffer in self.sources}
        self._compiled = cache(partial(_compile, plan.nests, plan.results))
        # For each device: the bytes and the copy of each small input in the last call.
        self.copies: dict[tuple[Any, Buffer], tuple[bytes, Array | None]] = {}

    def __call__(self, inputs: StepInputs, points: Points, count: int) -> list[np.ndarray]:
        """Return the plan's results, for `count` subjects if it runs over them."""
        compiled, arrays = self._compiled(current_platform()), self._arrays(inputs, points, {})
        if not count:
            return [np.array(result, order="C") for result in compiled(arrays, SUBJECTS.size)]
        columns = {buffer: array for buffer, array in arrays.items() if has_subjects(buffer)}
        if count > SUBJECTS.size:
            arrays = {b: _on_device(x) for b, x in arrays.items() if b not in columns}
        blocks = []
        for start in range(0, count, SUBJECTS.size):
            block = {
                buffer: padded(column[start : start + SUBJECTS.size], SUBJECTS.size)
                for buffer, column in columns.items()
            }
            results = compiled(arrays | block, min(count - start, SUBJECTS.size))
            blocks.append(jax.copy_to_host_async(results))
        return [np.concatenate(parts)[:count] for parts in zip(*blocks, strict=True)]

    def start(self, inputs: StepInputs, ready: Mapping[str, Any]) -> list[Array]:
        """Return the results of a plan without subjects, which the device may yet have to fill.

        The symbols in `ready` are such results too, and stay on the device.
        """
        return self._compiled(current_platform())(self._arrays(inputs, {}, ready), SUBJECTS.size)

    def reads(self, symbols: Container[str]) -> bool:
        """Return whether its results depend on any of some inputs."""
        return any(isinstance(b, Input) and b.symbol in symbols for b in self.sources.values())

    def rebound(self, binding: Binding) -> "XlaProgram":
        """Return the same code with other inputs."""
        other = shallow_copy(self)
        other.sources = {buffer: rebound(buffer, binding) for buffer in self.sources}
        other.readers = {buffer: reader_of(source) for buffer, source in other.sources.items()}
        other.copies = {}
        return other

    def _arrays(
        self, inputs: StepInputs, points: Points, ready: Mapping[str, Any]
    ) -> dict[Buffer, Any]:
        return {
            buffer: ready[source.symbol]
            if isinstance(source, Input) and source.symbol in ready
            else self._kept(buffer, self.readers[buffer](inputs, points))
            for buffer, source in self.sources.items()
        }

    def _kept(self, buffer: Buffer, array: np.ndarray) -> Any:
        """Return an input, or the device's copy if it is as in the last call."""
        if has_subjects(buffer) or array.nbytes > _KEPT_BYTES:
            return array
        key, content = (chosen_device(), buffer), array.tobytes()
        last, copy = self.copies.get(key, (None, None))
        if content != last:
            copy = None
        elif copy is None:
            copy = _on_device(array.copy())  # A CPU would share the caller's memory.
        self.copies[key] = content, copy
        return array if copy is None else copy


def sizes_for(platform: str) -> Sizes:
    """Return how much work a kind of device takes at a time."""
    return CPU if platform == "cpu" else ACCELERATOR


def compile_nests(nests: Sequence[Nest], results: Sequence[Table]) -> _Compiled:
    """Return the function that computes `results` on the host.

    It takes the buffers that `nests` do not fill themselves, and the number of subjects.
    """
    with on_host():
        compiled = _compile(nests, results, current_platform())

    def run(arrays: Mapping[Buffer, Any], n_subjects: int) -> list[Array]:
        with on_host():
            return compiled(arrays, n_subjects)

    return run


def _on_device(array: Any) -> Array:
    with jax.core.eval_context():
        return array if isinstance(array, Array) else jax.device_put(array)


def _compile(nests: Sequence[Nest], results: Sequence[Table], platform: str) -> _Compiled:
    sizes = sizes_for(platform)
    if all(nest.operations <= sizes.long_call for nest in nests):
        return _in_one_call(nests, results, sizes)
    parts = []
    for is_long, group in groupby(nests, key=lambda nest: nest.operations > sizes.long_call):
        if is_long:
            parts += [(nest.tables, _in_several_calls(nest, sizes)) for nest in group]
        else:
            short = list(group)
            tables = tuple(table for nest in short for table in nest.tables)
            parts.append((tables, _in_one_call(short, tables, sizes)))

    def run(arrays: Mapping[Buffer, Any], n_subjects: int) -> list[Array]:
        buffers = dict(arrays)
        for tables, part in parts:
            buffers.update(zip(tables, part(buffers, n_subjects), strict=True))
        return [buffers[table] for table in results]

    return run


def _in_several_calls(nest: Nest, sizes: Sizes) -> _Compiled:
    blocks = _Blocks(nest, sizes)
    count = ceil(blocks.count / ceil(nest.operations / sizes.long_call))

    def some(arrays: list[Array], n_subjects: Array, one: Array, first: Array) -> list[Array]:
        buffers = dict(zip(nest.reads, arrays, strict=True))
        return blocks.compute(buffers, n_subjects, one, first, count)

    compiled = jit_as_written(some, optimise=True)

    def run(arrays: Mapping[Buffer, Any], n_subjects: int) -> list[Array]:
        given = [jnp.asarray(arrays[buffer]) for buffer in nest.reads]
        pieces = [
            [*map(np.asarray, compiled(given, n_subjects, np.float64(1.0), first))]
            for first in range(0, blocks.count, count)
        ]
        return blocks.tables([np.concatenate(each) for each in zip(*pieces, strict=True)])

    return run


def _in_one_call(nests: Sequence[Nest], results: Sequence[Table], sizes: Sizes) -> _Compiled:
    given = _outside_buffers(nests)

    def run(arrays: list[Array], n_subjects: Array, one: Array) -> list[Array]:
        buffers = dict(zip(given, arrays, strict=True))
        for nest in nests:
            blocks = _Blocks(nest, sizes)
            filled = blocks.compute(buffers, n_subjects, one, 0, blocks.count)
            buffers.update(zip(nest.tables, blocks.tables(filled), strict=True))
        return [buffers[table] for table in results]

    compiled = jit_as_written(run, optimise=True)
    return lambda arrays, n: compiled(
        [arrays[buffer] for buffer in given], *_numbers(n, chosen_device())
    )


@cache
def _numbers(n_subjects: int, device: Any) -> tuple[Array, Array]:
    """Return the number of subjects and a one, which need not be sent to the device again."""
    return _on_device(np.int64(n_subjects)), _on_device(np.float64(1.0))


def _outside_buffers(nests: Sequence[Nest]) -> list[Buffer]:
    filled = {table for nest in nests for table in nest.tables}
    return list(dict.fromkeys(b for nest in nests for b in nest.reads if b not in filled))


class _Blocks:
    """A nest whose outermost loops are flattened, and cut into `count` blocks of `size` points."""

    def __init__(self, nest: Nest, sizes: Sizes) -> None:
        def entries_per_point(outer: Sequence[Dim]) -> int:
            return max(volume(dims - {*outer, *turns}) * entries for dims, entries in arrays)

        turns = [node.attr for node in nest.nodes if node.op == "while"]
        arrays = {(frozenset(nest.loops), 1), *((n.dims, _entries(n)) for n in nest.nodes)}
        self.nest, self.per_subject = nest, SUBJECTS in nest.loops
        depth = int(self.per_subject)
        most = sizes.block_entries
        while depth < len(nest.loops) and entries_per_point(nest.loops[:depth]) > most:
            depth += 1
        self.outer, self.inner = nest.loops[:depth], nest.loops[depth:]
        count = ceil(volume(self.outer) / max(1, most // entries_per_point(self.outer)))
        self.count = max(count, SUBJECTS.size // sizes.subjects if self.per_subject else 1)
        self.size = ceil(volume(self.outer) / self.count)

    def compute(
        self, buffers: Mapping[Buffer, Array], n_subjects: Array, one: Array, first: Any, count: int
    ) -> list[Array]:
        """Return the entries of each table in `count` blocks, from the block `first` on."""
        nest, outer, inner, size = self.nest, self.outer, self.inner, self.size
        # Axis 0 is the block; each other dimension, summed ones too, has an axis to itself.
        # The innermost reduction comes last, where its entries lie side by side.
        reduced = [node.attr for node in reversed(nest.nodes) if node.op in REDUCTIONS]
        axes = {dim: k for k, dim in enumerate(dict.fromkeys([*inner, *reduced]), start=1)}
        rank = len(axes) + 1

        def along(axis: int, values: Array) -> Array:
            return values.reshape([-1 if k == axis else 1 for k in range(rank)])

        def evaluate(number: Any, roots: Sequence[Node]) -> list[Array]:
            flat = jnp.minimum(number * size + jnp.arange(size), volume(outer) - 1)
            positions = {dim: along(axis, jnp.arange(dim.size)) for dim, axis in axes.items()}
            for k, dim in enumerate(outer):
                positions[dim] = along(0, lax.rem(lax.div(flat, volume(outer[k + 1 :])), dim.size))
            values = _Evaluation(buffers, positions, axes, one).of(roots)
            shape = [size, *(dim.size if dim in inner else 1 for dim in axes)]
            return [jnp.broadcast_to(value, shape).reshape(size, -1) for value in values]

        def store(k: Array, tables: list[Array]) -> list[Array]:
            pairs = zip(tables, evaluate(first + k, nest.bodies), strict=True)
            return [old.at[k].set(new) for old, new in pairs]

        def add(k: Array, tables: list[Array]) -> list[Array]:
            is_new = (first + k) * size + jnp.arange(size)[:, None] < volume(outer)
            values = iter(evaluate(first + k, [x for body in nest.bodies for x in body.args]))
            for j, body in enumerate(nest.bodies):
                for *at, amount in body.attr.terms([next(values) for _ in body.args]):
                    place = jnp.zeros(amount.shape, int), *at
                    tables[j] = tables[j].at[place].add(jnp.where(is_new, amount, 0.0))
            return tables

        if nest.scatters:
            return lax.fori_loop(0, count, add, [jnp.zeros((1, *t.shape)) for t in nest.tables])
        if self.count == 1:
            return evaluate(0, nest.bodies)
        needed = -(-n_subjects * volume(outer[1:]) // size) if self.per_subject else self.count
        empty = [jnp.zeros((count, size, volume(inner)), DTYPES[t.kind]) for t in nest.tables]
        stop = needed if count == self.count else jnp.minimum(needed - first, count)
        return lax.fori_loop(0, stop, store, empty)

    def tables(self, blocks: Sequence[Any]) -> list[Array]:
        """Return the nest's tables, given the entries of all blocks."""
        loops = self.nest.loops
        if self.nest.scatters:
            return [parts.sum(axis=0) for parts in blocks]
        return [
            values.reshape(-1, volume(self.inner))[: volume(self.outer)]
            .reshape([dim.size for dim in loops])
            .transpose([loops.index(dim) for dim in table.dims])
            for table, values in zip(self.nest.tables, blocks, strict=True)
        ]


class _Evaluation:
    """The nodes of a nest on one block, as arrays that broadcast against one another."""

    def __init__(
        self,
        buffers: Mapping[Buffer, Array],
        positions: Mapping[Dim, Array],
        axes: Mapping[Dim, int],
        one: Array,
    ) -> None:
        self.buffers = buffers
        self.positions = positions
        self.axes = axes
        self.unit_shape = (1,) * (len(axes) + 1)
        self.one = one
        self.known: dict[Node, Any] = {}
        self.by_products: dict[tuple[str, Node], Array] = {}

    def of(self, roots: Sequence[Node]) -> list[Array]:
        for node in walk(roots, self.known, lambda node: () if node.op == "while" else node.args):
            if node.op == "while":
                self.known[node] = self._while(node)
            else:
                self.known[node] = self._compute(node, [self.known[arg] for arg in node.args])
        return [self.known[root] for root in roots]

    def _while(self, node: Node) -> list[Array]:
        """Return the final variables. Points that are done keep theirs while others go on."""
        loop, dim = While.of(node), node.attr
        under = walk(node.args, operands=lambda part: part.args if dim in part.dims else ())
        self.of([part for part in under if part.dims <= node.dims])
        along = [self.known[place] for place in loop.carried[0].args[1:]]
        shape = jnp.broadcast_shapes(self.unit_shape, *(place.shape for place in along))

        def at(variables: Sequence[Array], roots: Sequence[Node]) -> list[Array]:
            turn = _Evaluation(self.buffers, self.positions, self.axes, self.one)
            turn.known = self.known | dict(zip(loop.carried, variables, strict=True))
            turn.by_products = dict(self.by_products)
            return [jnp.broadcast_to(value, shape) for value in turn.of(roots)]

        def advance(state: list[Array]) -> list[Array]:
            pairs = zip(at(state[1:], loop.following), state[1:], strict=True)
            variables = [jnp.where(state[0], new, old) for new, old in pairs]
            return [*at(variables, [loop.goes_on]), *variables]

        initial = [jnp.broadcast_to(self.known[start], shape) for start in loop.initial]
        state = [*at(initial, [loop.goes_on]), *initial]
        return lax.while_loop(lambda state: state[0].any(), advance, state)[1:]

    def _compute(self, node: Node, args: list[Any]) -> Any:
        op = node.op
        if op == "mul" and node.kind == "f":
            # XLA fuses a product into the sum that follows. Let that product be an exact one.
            return args[0] * args[1] * self.one
        if op in _ELEMENTWISE:
            return _ELEMENTWISE[op](*args)
        if op == "math":
            return getattr(lax, "rem" if node.attr == "fmod" else node.attr)(*args)
        if op == "const":
            return np.full(self.unit_shape, node.attr, DTYPES[node.kind])
        if op == "index":
            is_turn = node.attr.rank[0] == ITERATION  # It only marks what lies inside a loop.
            return np.zeros(self.unit_shape, int) if is_turn else self.positions[node.attr]
        if op == "final":
            return args[0][node.attr]
        if op == "running":
            return lax.cummax(jnp.broadcast_arrays(*args)[0], self.axes[node.attr])
        if op == "load":
            array = self.buffers[node.attr]
            if not args:
                return array.reshape(self.unit_shape)
            return _looked_up(array, args)
        if op in ("key", "found"):
            return self.by_products[op, node.args[0]]
        if op == "call":
            return self._call(node, args)
        if op == "item":
            results, position = args[0][node.attr], args[1]
            entries = jnp.take_along_axis(results, position[..., None], axis=-1)
            return entries[..., 0].astype(DTYPES[node.kind])
        return self._reduce(node, args)

    def _reduce(self, node: Node, args: list[Array]) -> Array:
        over: dict[str, Any] = {"axis": self.axes[node.attr], "keepdims": True}
        along = self.positions[node.attr]
        if node.op != "best":
            terms, _ = jnp.broadcast_arrays(args[0], along)
            if node.op == "vector":
                return jnp.swapaxes(terms[..., None], over["axis"], -1)
            if node.op in ("sum", "product"):
                return terms.sum(**over) if node.op == "sum" else terms.prod(**over)
            if node.op == "maximum":
                return _maximum(terms, over["axis"])
            if node.op == "minimum":
                flip = jnp.negative if node.kind == "f" else jnp.invert
                return flip(_maximum(flip(terms), over["axis"]))
            top = _maximum(terms, over["axis"])
            total = jnp.exp(terms - top).sum(**over)
            return jnp.where(jnp.isinf(top), top, top + jnp.log(total))
        value, allowed, exists, key = args[:4]
        feasible, _ = jnp.broadcast_arrays(allowed & exists, along)
        q = jnp.where(feasible, value, -jnp.inf)
        best = _maximum(q, over["axis"])
        self.by_products["found", node] = feasible.any(**over)
        self.by_products["key", node] = jnp.where(feasible & (q == best), key, NO_KEY).min(**over)
        return best

    def _call(self, node: Node, args: list[Array]) -> list[Array]:
        """Return each result, with its entries flattened along a further last axis."""
        foreign: Foreign = node.attr
        rank = len(self.unit_shape)
        shape = jnp.broadcast_shapes(self.unit_shape, *(arg.shape[:rank] for arg in args))

        def at_point(*rows: Array) -> list[Array]:
            remaining = iter(rows)
            operands = [
                next(remaining)[: prod(size)].astype(dtype).reshape(size)
                if buffer is None
                else self.buffers[buffer].astype(dtype)
                for size, dtype, buffer in foreign.operands
            ]
            return [jnp.ravel(result) for result in foreign.run(*operands)]

        # An operand that is the same at all points is passed once.
        varies = [prod(arg.shape[:rank]) > 1 for arg in args]
        rows = [
            jnp.broadcast_to(arg.reshape(*arg.shape[:rank], -1), (*shape, _entries(part))).reshape(
                prod(shape), -1
            )
            if is_varying
            else jnp.ravel(arg)
            for arg, part, is_varying in zip(args, node.args, varies, strict=True)
        ]
        axes = tuple(0 if is_varying else None for is_varying in varies)
        results = jax.vmap(at_point, axes, axis_size=prod(shape))(*rows)
        return [result.reshape(*shape, result.shape[-1]) for result in results]


def _entries(node: Node) -> int:
    """Return the size of the largest array that a node holds at one point."""
    if node.op == "call":
        return max([node.attr.entries, *map(_entries, node.args)])
    return node.attr.size if node.op == "vector" else 1


def _looked_up(array: Array, indices: Sequence[Array]) -> Array:
    """Return entries by one flat vector of positions, which a GPU fuses with what reads them."""
    kind = jnp.int32 if array.size < 2**31 else jnp.int64
    terms = [x.astype(kind) * prod(array.shape[k + 1 :]) for k, x in enumerate(indices)]
    flat = sum(terms[1:], terms[0])
    entries = array.ravel().at[flat.ravel()]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False).reshape(flat.shape)


def _maximum(values: Array, axis: int) -> Array:
    if values.dtype != jnp.float64:
        return values.max(axis, keepdims=True)
    # Some of XLA's own vectorised maxima drop NaN.
    top = lax.reduce(values, -np.inf, lambda a, b: jnp.where((a > b) | jnp.isnan(a), a, b), [axis])
    return jnp.expand_dims(top, axis)
