"""Hand JAX a function that runs on the host, and the derivatives of its tape, as one primitive."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lifestage.derivatives.formulas import Arrays, Formula, Mask
from lifestage.derivatives.tape import Recorder
from lifestage.exceptions import NoDerivativeError, PyLCMError
from lifestage.solvers.engine import KernelCache


def on_host(
    kernels: KernelCache,
    compute: Callable[..., Any],
    derive: Callable[..., None],
    shapes: Any,
    args: Sequence[Any],
    settings: Sequence[Any] = (),
    second_order: str | None = None,
) -> Any:
    """Return `compute(*args, *settings)` at the NumPy values of traced pytrees.

    If that raises one of lifestage's errors, the results and their derivatives are NaN, and the
    reason is logged.

    Args:
        kernels: Keeps the code of the derivatives.
        compute: The function.
        derive: Takes a `Recorder`, the results and `args`, and records how the former came about.
        shapes: The pytree of the results, with a `ShapeDtypeStruct` for each array.
        args: The arguments on which derivatives depend.
        settings: Further ones.
        second_order: Why there are no second derivatives, if there are none.
    """
    tree: Any
    results: Any
    leaves, tree = jax.tree.flatten((args, settings))
    traced = {id(x): x for x in leaves if isinstance(x, jax.core.Tracer)}
    places = {key: k for k, key in enumerate(traced)}
    slots = [places.get(id(x)) for x in leaves]
    moving = {id(x) for x in jax.tree.leaves(args)}
    fixed = [
        None if k is not None else np.asarray(x)[()] if isinstance(x, jax.Array) else x
        for x, k in zip(leaves, slots, strict=True)
    ]
    likes, results = jax.tree.flatten(shapes)
    count = len(traced)

    def filled(arrays: Arrays) -> Any:
        return tree.unflatten(
            x if k is None else arrays[k] for x, k in zip(fixed, slots, strict=True)
        )

    def run(arrays: Arrays) -> Arrays:
        own, others = filled(arrays)
        return results.flatten_up_to(compute(*own, *others))

    def record(arrays: Arrays) -> Formula:
        recorder = Recorder(kernels)
        derive(recorder, results.unflatten(arrays[count:]), *filled(arrays)[0])
        return recorder.tape(arrays[:count], arrays[count:])

    mask = tuple(key in moving for key in traced)
    call = _HostCall(run, record, tuple(likes), mask, second_order, ((),) * count)
    return results.unflatten(_primitive.bind(*traced.values(), call=call)[:-1])


def without_derivative(value: Any, args: Any, message: str) -> Any:
    """Return `value`, and raise if anything that it depends on, `args`, is differentiated."""

    def refuse(*_: Any) -> Any:
        raise NoDerivativeError(message)

    guarded = jax.custom_jvp(lambda value, args: value)
    guarded.defjvp(refuse)
    return guarded(value, args)


@dataclass(frozen=True, eq=False)
class _HostCall:
    """The function or one of its derivatives, perhaps over a batch.

    The last result says whether the function passed its checks. A derivative takes the arguments
    of what it derives, then all its results, and then tangents or adjoints.

    Attributes:
        compute: Runs the function.
        record: Gives its formula, from its arguments and results.
        likes: The shape and type of each other result, without the batch.
        can_move: Which of the function's own arguments have derivatives.
        second_order: As in `on_host`.
        axes: For each argument, which axes of the batch it has, before its own.
        batch: The size of each of those.
        path: For each derivative: which arguments move, whether in reverse, and what it derives.
    """

    compute: Callable[[Arrays], Arrays]
    record: Callable[[Arrays], Formula]
    likes: tuple[Any, ...]
    can_move: Mask
    second_order: str | None
    axes: tuple[Mask, ...]
    batch: tuple[int, ...] = ()
    path: tuple[tuple[Mask, bool, "_HostCall"], ...] = ()

    @property
    def shapes(self) -> list[Any]:
        likes = *self.likes, jax.ShapeDtypeStruct((), bool)
        return (
            [jax.ShapeDtypeStruct((*self.batch, *x.shape), x.dtype) for x in likes]
            if self.batch
            else list(likes)
        )

    def run(self, *args: Any) -> list[np.ndarray]:
        arrays = list(map(np.asarray, args))

        @cache  # A copy, since a tape knows an array by its identity.
        def member(k: int, index: tuple[int, ...]) -> Any:
            return arrays[k][index].copy()[()] if arrays[k].ndim > len(index) else arrays[k][index]

        tapes: dict[tuple[int, ...], Formula] = {}
        each = [
            self._one(
                [member(k, tuple(compress(index, x))) for k, x in enumerate(self.axes)], tapes
            )
            for index in np.ndindex(self.batch)
        ]
        if not self.batch:
            return each[0]
        return [
            np.array([x[k] for x in each], like.dtype).reshape(like.shape)
            for k, like in enumerate(self.shapes)
        ]

    def derived(self, mask: Mask, reverse: bool, avals: Sequence[Any]) -> "_HostCall":
        """Return the derivative at arguments of some types. Its changes have the whole batch."""
        own = [
            jax.ShapeDtypeStruct(np.shape(x)[sum(axes) :], float)
            for x, axes in zip(avals, self.axes, strict=True)
        ]
        moving, floats = (
            tuple(compress(own, mask)),
            tuple(
                jax.ShapeDtypeStruct(x.shape, float)
                if x.dtype == float
                else jax.ShapeDtypeStruct((), float)
                for x in self.likes
            ),
        )
        more = len(self.likes) + 1 + len(floats if reverse else moving)
        return replace(
            self,
            likes=moving if reverse else floats,
            axes=(*self.axes, *[(True,) * len(self.batch)] * more),
            path=(*self.path, (mask, reverse, self)),
        )

    def _one(self, args: list[Any], tapes: dict[tuple[int, ...], Formula]) -> list[np.ndarray]:
        try:
            found = self._derivative(args, tapes) if self.path else self.compute(args)
        except PyLCMError as error:
            logging.getLogger("lifestage").warning("A traced result is NaN. %s", error)
            found = None
        if found is None:
            return [
                *(
                    np.full(x.shape, np.nan if x.dtype == float else -1, x.dtype)
                    for x in self.likes
                ),
                np.asarray(False),
            ]
        return [*map(_shaped, found, self.likes), np.asarray(True)]

    def _derivative(self, args: list[Any], tapes: dict[tuple[int, ...], Formula]) -> Arrays | None:
        flags = [len(call.axes) + len(call.likes) for *_, call in self.path]
        if not all(args[k] for k in flags):
            return None
        if (key := tuple(map(id, args[: flags[0]]))) not in tapes:
            formula = self.record(args[: flags[0]])
            for mask, reverse, _ in self.path:
                formula = formula.derived(
                    tuple(x for k, x in enumerate(mask) if k not in flags), reverse
                )
            tapes.clear()
            tapes[key] = formula
        # Zeros need no work, and one number may stand for an array of them.
        return tapes[key].run(
            [x if k < flags[0] or x.any() else None for k, x in enumerate(args) if k not in flags]
        )


def _shaped(array: Any, like: Any) -> np.ndarray:
    return (
        np.zeros(like.shape, like.dtype)
        if array is None
        else np.asarray(array, like.dtype).reshape(like.shape)
    )


def _jvp(primals: Any, tangents: Any, *, call: _HostCall) -> tuple[Any, Any]:
    results = _primitive.bind(*primals, call=call)
    can_move = (*call.can_move, *[True] * len(primals))
    mask = tuple(
        m and type(t) is not ad.Zero and jax.typeof(x).dtype.kind == "f"
        for x, t, m in zip(primals, tangents, can_move, strict=False)
    )
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    if not any(mask):
        return results, zeros
    if call.path and call.second_order:
        raise NoDerivativeError(call.second_order)
    moves = [
        _whole(call, t, axes) for t, axes in compress(zip(tangents, call.axes, strict=True), mask)
    ]
    found = _primitive.bind(*primals, *results, *moves, call=call.derived(mask, False, primals))
    return results, [
        t if x.dtype == float else zero for x, t, zero in zip(results, found, zeros, strict=True)
    ]


def _transpose(adjoints: Any, *args: Any, call: _HostCall) -> list[Any]:
    """Run the last derivative of the path the other way."""
    mask, reverse, parent = call.path[-1]
    count, first = len(parent.axes), len(parent.axes) + len(parent.likes) + 1
    parent = replace(parent, axes=call.axes[:count], batch=call.batch)
    other = parent.derived(mask, not reverse, args[:count])
    # One number stands for each array of zeros.
    changes = [np.zeros(call.batch) if type(x) is ad.Zero else x for x in adjoints[:-1]]
    other = replace(other, axes=(*call.axes[:first], *other.axes[first:]))
    found = _primitive.bind(*args[:first], *changes, call=other)
    return [None] * first + [
        (x if all(axes) else x.sum([k for k, has in enumerate(axes) if not has]))
        if ad.is_undefined_primal(arg)
        else None
        for x, arg, axes in zip(found, args[first:], call.axes[first:], strict=False)
    ]


def _batched(args: Any, dims: Any, *, call: _HostCall) -> tuple[Any, Any]:
    size = next(x.shape[dim] for x, dim in zip(args, dims, strict=True) if dim is not None)
    args = [
        x if dim in (None, 0) else jnp.moveaxis(x, dim, 0)
        for x, dim in zip(args, dims, strict=True)
    ]
    axes = tuple((dim is not None, *own) for dim, own in zip(dims, call.axes, strict=True))
    results = _primitive.bind(*args, call=replace(call, axes=axes, batch=(size, *call.batch)))
    return results, [0] * len(results)


def _whole(call: _HostCall, array: Any, axes: Mask) -> Any:
    """Return an argument with all the axes of the batch."""
    if all(axes):
        return array
    array = jnp.expand_dims(array, [k for k, has in enumerate(axes) if not has])
    return jnp.broadcast_to(array, (*call.batch, *array.shape[len(axes) :]))


def _callback(*args: Any, call: _HostCall) -> Any:
    return jax.pure_callback(call.run, call.shapes, *args)


def _cpu_callback(context: Any, *args: Any, call: _HostCall) -> Any:
    """Call the host directly, since `pure_callback` makes a JAX array of each argument."""

    def run(*views: np.ndarray) -> list[np.ndarray]:
        return call.run(*map(np.array, views))  # XLA reuses their memory after the call.

    avals = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, run, None, args, *avals, has_side_effect=False, returns_token=False
    )[0]


_primitive = Primitive("lifestage")
_primitive.multiple_results = True
_primitive.def_impl(lambda *args, call: jax.device_put(call.run(*args)))
_primitive.def_abstract_eval(
    lambda *_, call: [jax.core.ShapedArray(x.shape, x.dtype) for x in call.shapes]
)
ad.primitive_jvps[_primitive], ad.primitive_transposes[_primitive] = _jvp, _transpose
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, mlir.lower_fun(_callback, multiple_results=True))
mlir.register_lowering(_primitive, _cpu_callback, platform="cpu")
