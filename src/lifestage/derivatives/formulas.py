"""Functions of flat arrays whose derivatives are such functions again."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import compress, pairwise
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from lifestage.kernels.interface import Program
from lifestage.kernels.planned import PlannedBackend, compiling, signature
from lifestage.planner import ops
from lifestage.planner.differentiation import (
    Key,
    Tangents,
    adjoints,
    inputs_under,
    plan_of,
    where_finite,
)
from lifestage.planner.expr import DTYPES, Input, Table, kind_of
from lifestage.planner.linearisation import linearised
from lifestage.planner.optimum import optimal_actions
from lifestage.planner.planning import Planner
from lifestage.problem import Chain, Step
from lifestage.solvers.engine import KernelCache
from lifestage.solvers.interface import Derivation, Optimum

# None stands for zeros.
Arrays = Sequence[Any]
# Which arguments move.
Mask = tuple[bool, ...]


class Formula(Protocol):
    """A function from a list of arrays to a list of flat arrays."""

    def run(self, args: Arrays) -> Arrays:
        """Return the results."""

    def derived(self, mask: Mask, reverse: bool) -> "Formula":
        """Return the function that takes the arguments, the results, and then some changes.

        Those are the tangents of the arguments that move, and it gives those of the results. In
        reverse they are the adjoints of the results, and it gives those of the arguments that move.
        """


class Compiler:
    """Plans the formulas of one Problem, for its own back end or else the native one."""

    def __init__(self, cache: KernelCache) -> None:
        is_planned = isinstance(cache.backend, PlannedBackend)
        backend = (cache if is_planned else KernelCache("native")).backend
        assert isinstance(backend, PlannedBackend)
        self.compile_plan, self.planner = backend.compile_plan, Planner(derives=backend.planner)
        self._formulas: dict[Any, Planned | Traced] = {}

    def bound(self, derivation: Derivation) -> tuple[Formula, Arrays]:
        """Return the formula of a derivation, and its arguments."""
        source, inputs, points = derivation.formula, derivation.inputs, derivation.points
        if callable(source):
            return self._formulas.setdefault(source, Traced(source)), list(inputs.values())
        kinds = {name: kind_of(column) for name, column in (points or {}).items()}
        if (key := (source, signature(inputs), *kinds.items())) not in self._formulas:
            with compiling():
                tables = self._tables(source, inputs, kinds)
                args, is_value = inputs_under(tables), isinstance(source, Step)
                self._formulas[key] = Planned(
                    self, args, len(tables), lambda: tables, is_value=is_value
                )
        formula, given = self._formulas[key], {**inputs, **(points or {})}
        assert isinstance(formula, Planned)
        return formula, [_leaf(given[x.symbol], x.leaf) for x in formula.args if x]

    def _tables(self, source: Chain | Step | Optimum, inputs: Any, kinds: Any) -> Sequence[Table]:
        if isinstance(source, Step):
            return self.planner.values(source, inputs).results
        if isinstance(source, Chain):
            return self.planner.chain(source, inputs, kinds).results
        tables = self.planner.chain(source.chain, inputs, kinds).results
        nodes, end = [table.source for table in tables], 3 * source.n_actions
        ends = list(zip(nodes[1:end:3], nodes[2:end:3], strict=True))
        actions = optimal_actions(
            self.planner.tracer,
            nodes[:end:3],
            ends,
            nodes[end],
            nodes[end + 1 :],
            only_held=source.only_held,
        )
        return [Table(action, tables[0].dims) for action in actions]


class Planned:
    """Tables of the planner, which are made and compiled only when they are needed.

    Args:
        compiler: Does that.
        args: The input that each argument is, or None if it is not read.
        count: The number of results.
        make: Gives them, with None for zeros.
        n_changes: How many of the last arguments are tangents or adjoints.
        is_value: Whether it gives V. Its derivatives are then handed that very array, while other
            results may be discarded, or be added to those of other formulas.
    """

    def __init__(
        self,
        compiler: Compiler,
        args: Sequence[Input | None],
        count: int,
        make: Callable[[], Sequence[Table | None]],
        n_changes: int = 0,
        *,
        is_value: bool = False,
    ) -> None:
        self._compiler, self.args, self._count, self._make = compiler, args, count, make
        self._n_changes, self._is_value = n_changes, is_value
        self._derived: dict[tuple[Mask, bool], Planned] = {}
        self._linear: dict[tuple[Mask, Mask, int], tuple[Planned, Planned]] = {}

    def run(self, args: Arrays) -> Arrays:
        """Return the results."""
        program, inputs = self._program[0], self._inputs(args)
        found = iter(program(inputs, inputs, 0) if program else ())
        return [table and next(found).reshape(-1) for table in self._results]

    def linear_map(
        self, args: Arrays, mask: Mask, wanted: Mask, count: int
    ) -> Callable[[Arrays], Arrays]:
        """Return the derivative at `args`, from the tangents of those that move to those `wanted`.

        Each has a row for each entry, and a column for each of `count` directions.
        """
        if (key := (mask, wanted, count)) not in self._linear:
            self._linear[key] = self._linearised(*key)
        coefficients, tangents = self._linear[key]
        return tangents.given([*args, *coefficients.run(args)], count)

    def given(self, args: Arrays, count: int) -> Callable[[Arrays], Arrays]:
        """Return the function of the changes alone. Its results have `count` columns."""
        program, reads = self._program
        steady = self._inputs([*args, *[None] * self._n_changes])
        changing = [(k - len(args), x) for k, x, _ in reads if k >= len(args)]
        bind = getattr(program, "bound", None)
        call = bind(steady) if bind else lambda own: program(steady | own, {}, 0) if program else ()

        def run(changes: Arrays) -> Arrays:
            own = ((x, changes[k]) for k, x in changing if changes[k] is not None)
            found = iter(call({x.symbol: array.reshape(x.shape) for x, array in own}))
            return [table and next(found).reshape(-1, count) for table in self._results]

        return run

    def derived(self, mask: Mask, reverse: bool) -> "Planned":
        """Return a derivative, as `Formula` describes."""
        if (mask, reverse) not in self._derived:
            moving = [
                x if x and x.kind == "f" else None
                for x, m in zip(self.args, mask, strict=True)
                if m
            ]
            first = len(self.args) + self._count
            changes = [
                Input(f"<argument {k}>", 0, x.shape, "f") if x and x.kind == "f" else None
                for k, x in enumerate(self._results if reverse else moving, start=first)
            ]
            known = [
                Input(f"<argument {k}>", 0, x.shape, "f") if x else None
                for k, x in enumerate(
                    self._results if reverse and self._is_value else [None] * self._count,
                    start=len(self.args),
                )
            ]
            self._derived[mask, reverse] = Planned(
                self._compiler,
                [*self.args, *known, *changes],
                len(moving) if reverse else self._count,
                partial(
                    partial(self._adjoints, known) if reverse else self._tangents, moving, changes
                ),
                len(changes),
            )
        return self._derived[mask, reverse]

    def _inputs(self, args: Arrays) -> dict[str, Any]:
        inputs: dict[str, Any] = {}
        for k, buffer, zeros in self._program[1]:
            array = zeros if args[k] is None else args[k].reshape(buffer.shape)
            if buffer.leaf or buffer.symbol in inputs:  # It is one leaf of a pytree.
                known = inputs.get(buffer.symbol, [])
                known = known if isinstance(known, list) else [known]
                array = [*known, *[0] * (buffer.leaf - len(known)), array]
            inputs[buffer.symbol] = array
        return inputs

    def _linearised(self, mask: Mask, wanted: Mask, count: int) -> tuple["Planned", "Planned"]:
        """Return the formula of the coefficients, and the one that takes those and the tangents."""
        moving = [x if x and x.kind == "f" else None for x in compress(self.args, mask)]
        changes = [
            x and Input(f"<tangent {k}>", 0, (*x.shape, count), "f") for k, x in enumerate(moving)
        ]
        seeds = {_key(x): y for x, y in zip(moving, changes, strict=True) if x and y}
        results = [x if keeps else None for x, keeps in zip(self._results, wanted, strict=True)]
        with compiling():
            stored, tangents = linearised(self._compiler.planner.tracer, results, seeds, count)
        args = [*self.args, *stored, *changes]
        return (
            Planned(self._compiler, self.args, len(stored), lambda: [*stored.values()]),
            Planned(self._compiler, args, len(tangents), lambda: tangents, len(changes)),
        )

    @cached_property
    def _results(self) -> Sequence[Table | None]:
        with compiling():
            return [
                None if x and x.source is ops.const(0.0) and self._n_changes else x
                for x in self._make()
            ]

    @cached_property
    def _program(self) -> tuple[Program | None, list[tuple[int, Input, np.ndarray]]]:
        """The program, and the place, the input and the zeros of each argument that it reads."""
        if not (tables := list(filter(None, self._results))):
            return None, []
        changing = frozenset(x.symbol for x in self.args[len(self.args) - self._n_changes :] if x)
        with compiling():
            plan = plan_of(tables, changing)
            program = self._compiler.compile_plan(plan)
        read = {_key(x) for nest in plan.nests for x in nest.reads if isinstance(x, Input)}
        reads = [
            (k, x, np.zeros(x.shape, DTYPES[x.kind]))
            for k, x in enumerate(self.args)
            if x and _key(x) in read
        ]
        return program, sorted(reads, key=lambda each: each[1].leaf)

    def _tangents(self, moving: Sequence[Any], changes: Sequence[Any]) -> list[Table | None]:
        seeds = {_key(x): partial(ops.load, y) for x, y in zip(moving, changes, strict=True) if x}
        tangents = Tangents(self._compiler.planner.tracer, seeds)
        return [x and tangents.of_result(x) for x in self._results]

    def _adjoints(
        self, known: Sequence[Input | None], moving: Sequence[Any], changes: Sequence[Any]
    ) -> list[Table | None]:
        seeds = [
            (x, partial(where_finite, x, given, y))
            for x, given, y in zip(self._results, known, changes, strict=True)
            if x and y
        ]
        shapes = {_key(x): x.shape for x in moving if x}
        found = iter(adjoints(self._compiler.planner.tracer, seeds, shapes))
        return [x and next(found) for x in moving]


class Traced:
    """A JAX function of whole arrays, which XLA runs. `derived` keeps the arrays' shapes."""

    def __init__(self, func: Callable[..., Any]) -> None:
        self._func, self._compiled = func, jax.jit(func)
        self._derived: dict[tuple[Mask, bool], Traced] = {}

    def run(self, args: Arrays) -> Arrays:
        """Return the results."""
        return [np.ravel(x) for x in self._compiled(*args)]

    def derived(self, mask: Mask, reverse: bool) -> "Traced":
        """Return a derivative, as `Formula` describes."""

        def derivative(*args: Any) -> Any:
            def func(moving: list[Any]) -> list[Any]:
                rest = iter(moving)
                return list(
                    self._func(*(next(rest) if m else x for x, m in zip(args, mask, strict=False)))
                )

            point = [x for x, m in zip(args, mask, strict=False) if m]
            likes = jax.eval_shape(func, point) if reverse else point
            changes = [
                np.zeros(like.shape) if x is None else x.reshape(like.shape)
                for x, like in zip(args[-len(likes) :], likes, strict=True)
            ]
            return (
                jax.vjp(func, point)[1](changes)[0]
                if reverse
                else jax.jvp(func, [point], [changes])[1]
            )

        return self._derived.setdefault((mask, reverse), Traced(derivative))


class Linear(NamedTuple):
    """A matrix times some arguments laid end to end, cut into parts.

    Attributes:
        matrix: Dense or sparse, or None for the identity.
        takes: The size of each part of the vector, and which argument it is, or None for zeros.
        gives: The size of each part of the product.
        n_args: The number of arguments.
        results: Which part each result is, or None for zeros.
    """

    matrix: Any
    takes: Sequence[tuple[int, int | None]]
    gives: Sequence[int]
    n_args: int
    results: Sequence[int | None]

    def run(self, args: Arrays) -> Arrays:
        """Return the results, with None for those that are zero throughout."""
        parts = [
            np.zeros(n) if k is None or args[k] is None else args[k].ravel() for n, k in self.takes
        ]
        flat = np.concatenate(parts)
        found = split(flat if self.matrix is None else self.matrix @ flat, self.gives)
        return [found[k] if k is not None and found[k].any() else None for k in self.results]

    def derived(self, mask: Mask, reverse: bool) -> "Linear":
        """Return a derivative, as `Formula` describes."""
        first, moving = self.n_args + len(self.results), [k for k, m in enumerate(mask) if m]
        if not reverse:
            places = {k: first + j for j, k in enumerate(moving)}
            takes = [(size, places.get(k)) for size, k in self.takes]  # type: ignore[arg-type]
            return self._replace(takes=takes, n_args=first + len(moving))
        seeds = {part: first + j for j, part in enumerate(self.results)}
        parts = {k: j for j, (_, k) in enumerate(self.takes)}
        return Linear(
            None if self.matrix is None else self.matrix.T,
            [(size, seeds.get(j)) for j, size in enumerate(self.gives)],
            [size for size, _ in self.takes],
            first + len(self.results),
            [parts.get(k) for k in moving],
        )


def split(flat: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    """Return the parts of an array that were laid end to end."""
    ends = np.cumsum([0, *sizes]).tolist()
    return [flat[start:stop] for start, stop in pairwise(ends)]


def _key(buffer: Input) -> Key:
    return buffer.symbol, buffer.leaf


def _leaf(value: Any, number: int) -> Any:
    return value if isinstance(value, np.ndarray | np.generic) else jax.tree.leaves(value)[number]
