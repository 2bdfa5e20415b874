"""Trace model functions with JAX, and write the traces in scalar operations."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cache, partial
from math import prod
from typing import Any

import jax
import numpy as np

from lifestage.planner import ops
from lifestage.planner.arrays import (
    MAX_UNROLLED,
    Array,
    Index,
    NoScalarFormError,
    along,
    entry_rule,
    flat_index,
    part_rules,
    pick,
)
from lifestage.planner.elementwise import narrow, scalar_rule
from lifestage.planner.expr import (
    DTYPES,
    ITERATION,
    TERM,
    Buffer,
    Constant,
    Dim,
    Node,
    intern,
    kind_of,
    walk,
    without_proxy,
)
from lifestage.planner.reductions import is_loop, reduced_sizes, reduction_rule
from lifestage.problem import Function
from lifestage.problem.calling import call, wide_dtype

# Primitives that only wrap another trace.
WRAPPERS = frozenset(
    "jit pjit closed_call core_call remat remat2 checkpoint custom_jvp_call custom_vjp_call".split()
)
# Those whose derivatives are JAX's business. A loop is differentiated as a whole.
_OWN_RULES = frozenset("custom_jvp_call custom_vjp_call call_hi_primitive while".split())
_DTYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 f4 f8".split()))
# The most operations in a loop that is unrolled. XLA runs a longer one as a loop.
_MAX_UNROLLED_OPERATIONS = 4096
# What the cost model takes for the turns of a `while_loop`.
_LIKELY_TURNS = 2

# The structure of a function's arguments, and the shape and kind of each leaf.
Types = tuple[Any, tuple[tuple[tuple[int, ...], str], ...]]


@dataclass(frozen=True, eq=False)
class Foreign:
    """A JAX operation that has no scalar form, and that only XLA can run.

    Attributes:
        name: The primitive.
        function: The label of the model function that uses it.
        run: Computes its results from whole operands.
        operands: The shape and type of each operand, and its buffer if it is a whole one.
            The others, flattened, are the arguments of the "call" node.
        entries: The size of its largest result.
        gradients: Keeps the functions that give its derivatives, so that each is traced once.
    """

    name: str
    function: str
    run: Callable[..., Sequence[Any]]
    operands: tuple[tuple[tuple[int, ...], Any, Buffer | None], ...]
    entries: int
    gradients: dict[Any, Callable[..., Any]] = field(default_factory=dict)


class Tracer:
    """Traces each function once for each set of argument types.

    Attributes:
        keeps_rules: Whether `stop_gradient`, `custom_jvp` and the like leave "custom" nodes.
    """

    def __init__(self) -> None:
        self.keeps_rules = False
        self._traces: dict[Any, tuple[Function, _Trace]] = {}
        self._loops: dict[int, int] = {}

    def with_rules(self) -> "Tracer":
        """Return a tracer that shares these traces, and keeps rules."""
        other = copy(self)
        other.keeps_rules = True
        return other

    def apply(self, function: Function, arguments: Mapping[str, Any]) -> Any:
        """Return `function` of pytrees of symbolic arrays, as such a pytree."""
        trace = self.trace(function, types_of(arguments))
        return trace.apply(jax.tree.leaves(dict(arguments)), keeps_rules=self.keeps_rules)

    def trace(self, function: Function, types: Types) -> "_Trace":
        """Return the trace of `function` for arguments of these types."""
        tree, leaves = types
        if (key := (id(function.func), types)) not in self._traces:
            # A fresh lambda, since JAX would reuse its trace of a function whose globals changed.
            jaxpr, result = jax.make_jaxpr(
                lambda *flat: call(function, jax.tree.unflatten(tree, flat)), return_shape=True
            )(*(jax.ShapeDtypeStruct(shape, DTYPES[kind]) for shape, kind in leaves))
            trace = _Trace(jaxpr, jax.tree.structure(result), function.label, self._loops)
            self._traces[key] = function, trace
        return self._traces[key][1]


def types_of(arguments: Mapping[str, Any]) -> Types:
    """Return all that a trace depends on, of pytrees of symbolic arrays."""
    leaves, tree = jax.tree.flatten(dict(arguments))
    return tree, tuple((leaf.shape, leaf.kind) for leaf in leaves)


class _Trace:
    """One traced function. `loops` numbers each `while_loop`, over all functions."""

    def __init__(self, jaxpr: Any, result_tree: Any, label: str, loops: dict[int, int]) -> None:
        self.jaxpr, self.loops = jaxpr, loops
        self.result_tree = result_tree
        self.label, self.odd_primitive = label, _first_odd_primitive(jaxpr.jaxpr)
        # Kept so that applying the function twice to the same arguments gives the same nodes.
        self.constants: dict[int, Array] = {}
        self.foreign: dict[Any, Foreign] = {}
        self.expanded: dict[int, Any] = {}
        self.keeps_rules = False

    def apply(self, args: list[Array], *, keeps_rules: bool) -> Any:
        jaxpr, self.keeps_rules = self.jaxpr, keeps_rules
        if (odd := self.odd_primitive) is None:
            results = self._evaluate(jaxpr, args)
        else:
            # Importing `jax.extend` takes as long as planning a small model does.
            from jax.extend.core import jaxpr_as_fun

            run = jaxpr_as_fun(jaxpr)
            results = self._foreign(odd, jaxpr, run, args, jaxpr.in_avals, jaxpr.out_avals)
        return self.result_tree.unflatten(results)

    def _evaluate(self, closed: Any, args: Sequence[Array]) -> list[Array]:
        jaxpr: Any = getattr(closed, "jaxpr", closed)
        consts = getattr(closed, "consts", ())
        values = dict(zip(jaxpr.invars, args, strict=True))
        values.update(zip(jaxpr.constvars, map(self._constant, consts), strict=True))

        def read(variable: Any) -> Array:
            if hasattr(variable, "val"):  # A literal.
                return self._constant(variable.val, getattr(variable.aval, "dtype", None))
            return values[variable]

        for eqn in jaxpr.eqns:
            if not eqn.outvars:
                continue  # Only a side effect, such as `jax.debug.print`.
            operands = [read(variable) for variable in eqn.invars]
            try:
                results = (self._with_rule if self.keeps_rules else self._lower)(eqn, operands)
                nested = is_loop(eqn) + max((x.nested_loops for x in operands), default=0)
                for array in results:
                    if prod(array.shape) > 1 and array.buffer is None:
                        array.nested_loops = max(array.nested_loops, nested)
            except NoScalarFormError:
                results = self._whole(eqn, operands)
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _whole(self, eqn: Any, args: list[Array]) -> list[Array]:
        avals = [v.aval for v in eqn.invars], [v.aval for v in eqn.outvars]
        return self._foreign(eqn.primitive.name, eqn, partial(bind, eqn), args, *avals)

    def _with_rule(self, eqn: Any, args: list[Array]) -> list[Array]:
        """Lower an equation. If it has its own derivative, that is taken from its foreign form."""
        name = eqn.primitive.name
        if name != "stop_gradient" and name not in _OWN_RULES:
            return self._lower(eqn, args)
        self.keeps_rules = False
        try:
            values = self._lower(eqn, args)
        finally:
            self.keeps_rules = True
        proxies = cache(partial(self._whole, eqn, args))

        def entry(k: int, index: Index) -> Node:
            proxy = 0.0 if name == "stop_gradient" else proxies()[k].at(*index)
            return ops.custom(values[k].at(*index), proxy)

        return [
            Array(x.shape, "f", partial(entry, k)) if x.kind == "f" else x
            for k, x in enumerate(values)
        ]

    def _lower(self, eqn: Any, args: list[Array]) -> list[Array]:
        name, params = eqn.primitive.name, eqn.params
        avals = [variable.aval for variable in eqn.outvars]
        if name in WRAPPERS:
            return self._evaluate(params.get("jaxpr") or params["call_jaxpr"], args)
        if name == "call_hi_primitive":  # Later releases of JAX spell some functions out on demand.
            if id(eqn) not in self.expanded:
                shapes = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in eqn.invars)
                expand = partial(eqn.primitive.to_lojax, **params)
                self.expanded[id(eqn)] = jax.make_jaxpr(expand)(*shapes)
            if _first_odd_primitive(self.expanded[id(eqn)].jaxpr) is not None:
                raise NoScalarFormError
            return self._evaluate(self.expanded[id(eqn)], args)
        if name == "cond":
            branches = [self._evaluate(branch, args[1:]) for branch in params["branches"]]
            return [_choose(args[0].at(), cases) for cases in zip(*branches, strict=True)]
        if name == "scan":
            if _unrolled_size(eqn) > _MAX_UNROLLED_OPERATIONS:
                raise NoScalarFormError
            return self._scan(params, args, avals)
        if name == "while" and not any(aval.shape for aval in avals):
            return self._while(eqn, args)
        if name in ("split", "unstack"):
            rules = part_rules(name, params, args[0])
            return [_array(aval, rule) for aval, rule in zip(avals, rules, strict=True)]
        on_entries = scalar_rule(name, params, [variable.aval.dtype for variable in eqn.invars])
        if on_entries is not None:
            return [_array(avals[0], lambda i: on_entries(*(_entry(a, i) for a in args)))]
        rule = reduction_rule(eqn, args) or entry_rule(name, params, args, avals[0].shape)
        if rule is None:
            raise NoScalarFormError
        return [_array(avals[0], rule)]

    def _while(self, eqn: Any, args: list[Array]) -> list[Array]:
        """Write a loop whose variables are scalars."""
        params = eqn.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def turn(variables: list[Node]) -> tuple[Node, list[Node]]:
            carried = list(map(Array.scalar, variables))
            [goes_on] = self._evaluate(params["cond_jaxpr"], [*args[:first], *carried])
            following = self._evaluate(params["body_jaxpr"], [*args[first:second], *carried])
            nodes = goes_on.at(), [array.at() for array in following]
            if any(node.op == "call" for node in walk([nodes[0], *nodes[1]], (), without_proxy)):
                raise NoScalarFormError
            return nodes

        number = self.loops.setdefault(id(eqn), len(self.loops))
        dim = Dim((ITERATION, number), "iteration", _LIKELY_TURNS)
        return list(map(Array.scalar, ops.loop(dim, [x.at() for x in args[second:]], turn)))

    def _scan(self, params: dict[str, Any], args: list[Array], avals: list[Any]) -> list[Array]:
        """Unroll a loop of fixed length, such as the bisection inside `jnp.searchsorted`."""
        if not 0 < params["length"] <= MAX_UNROLLED:
            raise NoScalarFormError
        if "num_consts" in params:
            n_fixed, n_carried = params["num_consts"], params["num_carry"]
        elif "ft_in" in params:  # Later releases of JAX give the three groups of operands.
            n_fixed, n_carried, _ = (len(list(group)) for group in params["ft_in"].unpack())
        else:
            raise NoScalarFormError
        fixed, carried = args[:n_fixed], args[n_fixed : n_fixed + n_carried]
        emitted = {}
        for k in range(params["length"])[:: -1 if params["reverse"] else 1]:
            rows = [_row(array, k) for array in args[n_fixed + n_carried :]]
            results = self._evaluate(params["jaxpr"], [*fixed, *carried, *rows])
            carried, emitted[k] = results[:n_carried], results[n_carried:]
        columns = zip(*(emitted[k] for k in sorted(emitted)), strict=True)
        return carried + [
            _array(aval, entry_rule("stack", {"axis": 0}, list(column), aval.shape))
            for aval, column in zip(avals[n_carried:], columns, strict=True)
        ]

    def _foreign(
        self, name: str, source: Any, run: Any, args: list[Array], takes: Any, gives: Any
    ) -> list[Array]:
        buffers = tuple(arg.buffer if arg.shape else None for arg in args)
        operands = tuple(
            (aval.shape, aval.dtype, buffer) for aval, buffer in zip(takes, buffers, strict=True)
        )
        entries = max((prod(aval.shape) for aval in gives), default=1)
        foreign = self.foreign.setdefault(
            (id(source), buffers), Foreign(name, self.label, run, operands, entries)
        )
        loose = [arg for arg, buffer in zip(args, buffers, strict=True) if buffer is None]
        node = intern("call", tuple(map(_flattened, loose)), foreign, "f")

        def item(k: int, index: Index) -> Node:
            position = flat_index(index, gives[k].shape)
            return intern("item", (node, position), k, kind_of(gives[k].dtype))

        return [Array(a.shape, kind_of(a.dtype), partial(item, k)) for k, a in enumerate(gives)]

    def _constant(self, value: Any, dtype: Any = None) -> Array:
        if id(value) not in self.constants:
            array = np.asarray(value, dtype)
            array = np.array(array, dtype=wide_dtype(array.dtype), order="C")
            if not array.shape:
                return Array.scalar(ops.const(array.item()))
            self.constants[id(value)] = Array.of(Constant(array, array.shape, kind_of(array.dtype)))
        return self.constants[id(value)]


def _array(aval: Any, rule: Callable[[Index], Node]) -> Array:
    return Array(aval.shape, kind_of(aval.dtype), lambda i: narrow(rule(i), np.dtype(aval.dtype)))


def _flattened(array: Array) -> Node:
    """Return all entries of an array as one node."""
    dim = Dim((TERM, 0), "entry", prod(array.shape))
    if not dim.size:
        return ops.const(0)
    return ops.over("vector", dim, along(dim, array.shape, lambda i: array.at(*i)))


def _unrolled_size(eqn: Any) -> int:
    """Return roughly how many scalar operations an equation is written in."""
    if sizes := reduced_sizes(eqn):
        return min(prod(sizes) * eqn.outvars[0].aval.size, MAX_UNROLLED)
    inner = sum(_unrolled_size(each) for jaxpr in _inner_jaxprs(eqn) for each in jaxpr.eqns)
    return max(1, inner * (eqn.params["length"] if eqn.primitive.name == "scan" else 1))


def _entry(array: Array, index: Index) -> Node:
    """Return the entry of an operand that broadcasts against the result."""
    return array.at(*(0 if n == 1 else i for n, i in zip(array.shape, index, strict=False)))


def _row(array: Array, k: int) -> Array:
    return Array(array.shape[1:], array.kind, lambda i: array.at(k, *i))


def _choose(which: Node, cases: Sequence[Array]) -> Array:
    return Array(
        cases[0].shape, cases[0].kind, lambda i: pick(which, [partial(c.at, *i) for c in cases])
    )


def bind(eqn: Any, *args: Any) -> Sequence[Any]:
    """Run one equation of a trace."""
    results = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def _first_odd_primitive(jaxpr: Any) -> str | None:
    """Return a primitive that makes a type that nodes cannot hold, such as a random key."""
    for eqn in jaxpr.eqns:
        for variable in (*eqn.invars, *eqn.outvars):
            if getattr(variable.aval, "dtype", None) not in _DTYPES:
                return eqn.primitive.name
        for inner in _inner_jaxprs(eqn):
            if (name := _first_odd_primitive(inner)) is not None:
                return name
    return None


def _inner_jaxprs(eqn: Any) -> list[Any]:
    params = (x for p in eqn.params.values() for x in (p if isinstance(p, tuple) else (p,)))
    return [inner for x in params if hasattr(inner := getattr(x, "jaxpr", x), "eqns")]
