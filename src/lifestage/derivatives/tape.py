"""Formulas in sequence, and their fixed points: the chain rule and the implicit function theorem."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from lifestage.derivatives.formulas import Arrays, Compiler, Formula, Linear, Mask, split
from lifestage.exceptions import NoDerivativeError
from lifestage.solvers.engine import KernelCache
from lifestage.solvers.interface import Derivation

# Up to this many unknowns, the matrix of a fixed point is built and factorised.
_SMALL = 600
# How many directions GMRES remembers, how often it may start anew, and its relative residual.
_MEMORY, _MOST_RESTARTS, _TOLERANCE = 200, 200, 1e-11

# Names an array on a tape.
Wires = Sequence[Hashable]


class Call(NamedTuple):
    """A formula, what it reads, and what it adds its results to. None discards one.

    It is linear in its last `n_changes` arguments, and so is skipped if those are all zero.
    """

    formula: Formula
    args: Wires
    results: Wires
    n_changes: int = 0


class Tape:
    """A formula that makes some calls in turn. Those whose results are `known` need not run."""

    def __init__(
        self, calls: Sequence[Call], args: Wires, results: Wires, known: Mapping[Any, Any]
    ) -> None:
        self._calls, self._args, self._results, self._known = calls, args, results, known
        self._needed = [
            x for x in calls if any(y is not None and y not in known for y in x.results)
        ]
        self._derived: dict[tuple[Mask, bool], Tape] = {}

    def run(self, args: Arrays) -> Arrays:
        """Return the results."""
        arrays = {**self._known, **dict(zip(self._args, args, strict=True))}
        for formula, reads, writes, n_changes in self._needed:
            given = list(map(arrays.get, reads))
            if n_changes and all(x is None for x in given[-n_changes:]):
                continue
            for wire, array in zip(writes, formula.run(given), strict=True):
                if wire is not None and array is not None:
                    before = arrays.get(wire)
                    arrays[wire] = array if before is None else before.ravel() + array
        return list(map(arrays.get, self._results))

    def derived(self, mask: Mask, reverse: bool) -> "Tape":
        """Return a derivative, as `Formula` describes."""
        if (mask, reverse) in self._derived:
            return self._derived[mask, reverse]
        order, results = object(), set(self._results)

        def changes(wires: Iterable[Hashable]) -> list[Hashable]:
            return [None if wire is None else (order, wire) for wire in wires]

        moving, calls = set(compress(self._args, mask)), []
        for formula, reads, writes, _ in self._calls:
            if any(own := tuple(wire in moving for wire in reads)):
                sides = changes(compress(reads, own)), changes(writes)
                taken, given = sides[::-1] if reverse else sides
                calls.append(
                    Call(
                        formula.derived(own, reverse), [*reads, *writes, *taken], given, len(taken)
                    )
                )
            # Even if they stand still, so that all periods of a Step share one derivative.
            moving.update(wire for wire in writes if wire is not None)
        # The results are arguments now. Other calls stay, for a second derivative to follow.
        before = [
            x._replace(results=[None if y in results else y for y in x.results])
            for x in self._calls
        ]
        sides = changes(compress(self._args, mask)), changes(self._results)
        taken, given = sides[::-1] if reverse else sides
        self._derived[mask, reverse] = Tape(
            [*before, *(calls[::-1] if reverse else calls)],
            [*self._args, *self._results, *taken],
            given,
            self._known,
        )
        return self._derived[mask, reverse]


class Recorder:
    """Writes a tape. An array is known by its identity, and several calls may add to one."""

    def __init__(self, cache: KernelCache) -> None:
        if Compiler not in cache.derived:
            cache.derived[Compiler] = Compiler(cache)
        self._compiler: Compiler = cache.derived[Compiler]
        self._calls: list[Call] = []
        self._known: dict[Hashable, Any] = {}

    def add(self, *derivations: Derivation) -> None:
        """Note how some arrays came about, or part of them."""
        for derivation in derivations:
            formula, args = self._compiler.bound(derivation)
            self._calls.append(Call(formula, self._wires(args), self._wires(derivation.results)))

    def add_once(self, *derivations: Derivation) -> None:
        """Note the same for arrays that several periods may share."""
        self.add(*(x for x in derivations if id(x.results[0]) not in self._known))

    def add_product(self, matrix: Any, args: Arrays, results: Arrays) -> None:
        """Note that a matrix, or None for the identity, makes some arrays of others, end to end."""
        takes, gives = [(x.size, k) for k, x in enumerate(args)], [x.size for x in results]
        formula = Linear(matrix, takes, gives, len(args), range(len(results)))
        self._calls.append(Call(formula, self._wires(args), self._wires(results)))

    @contextmanager
    def fixed_point(self, before: Arrays, after: Arrays, scales: np.ndarray) -> Iterator[None]:
        """Note that what is recorded within makes `after` of `before`, and that the two are equal.

        `scales` has the size of each of their entries, end to end.
        """
        outside, self._calls = self._calls, []
        yield
        unknowns, found = self._wires(before), self._wires(after)
        inside = {*unknowns, *(wire for call in self._calls for wire in call.results)}
        others = [*dict.fromkeys(x for call in self._calls for x in call.args if x not in inside)]
        step = Tape(self._calls, [*unknowns, *others], found, self._known)
        formula = FixedPoint(step, [x.size for x in after], scales)
        self._calls = [*outside, Call(formula, others, found)]

    def tape(self, args: Arrays, results: Arrays) -> Tape:
        """Return the formula from some of the arrays to others."""
        return Tape(self._calls, self._wires(args), self._wires(results), self._known)

    def _wires(self, arrays: Arrays) -> list[Hashable]:
        self._known.update((id(x), x) for x in arrays if x is not None)
        return [None if x is None else id(x) for x in arrays]


class FixedPoint:
    """The x for which x = step(x, args), where x has parts of some sizes and entries of some scales."""

    def __init__(self, step: Formula, sizes: Sequence[int], scales: np.ndarray) -> None:
        self._step, self._sizes, self._scales = step, sizes, scales

    def run(self, args: Arrays) -> Arrays:
        """Refuse, since the solvers find it."""
        raise AssertionError("A tape knows its fixed points.")

    def derived(self, mask: Mask, reverse: bool) -> Tape:
        """Return a derivative, as `Formula` describes: dx = step_x dx + step_args dargs."""
        count = len(self._sizes)
        args, x, moved, changes, between = (
            [(name, k) for k in range(n)]
            for name, n in enumerate((len(mask), count, sum(mask), count, count))
        )
        point = [*x, *args, *x]
        direct = self._step.derived((False,) * count + mask, reverse)
        slope = self._step.derived((True,) * count + (False,) * len(mask), reverse)
        solve = _Recursion(slope, self._sizes, 1 / self._scales if reverse else self._scales)
        first, last = (solve, direct) if reverse else (direct, solve)
        taken, given = (changes, moved) if reverse else (moved, changes)
        calls = [
            Call(first, point + taken, between, len(taken)),
            Call(last, point + between, given, count),
        ]
        return Tape(calls, args + x + taken, given, {})


class _Recursion:
    """The x for which x = b + slope(args, x), where `slope` is linear in x. It takes args, then b."""

    def __init__(self, slope: Formula, sizes: Sequence[int], scales: np.ndarray) -> None:
        self._slope, self._sizes, self._scales = slope, sizes, scales

    def run(self, args: Arrays) -> Arrays:
        # On one tape, only b ever changes.
        self._args, right = args[: -len(self._sizes)], self._scaled(args[-len(self._sizes) :])
        if len(right) <= _SMALL:
            return split(self._scales * np.linalg.solve(self._matrix, right), self._sizes)
        from scipy.sparse.linalg import LinearOperator, gmres

        system = LinearOperator((len(right),) * 2, self._apply, dtype=float)
        found, failed = gmres(
            system, right, rtol=_TOLERANCE, restart=_MEMORY, maxiter=_MOST_RESTARTS
        )
        if failed:
            raise NoDerivativeError(
                "The linear system for the derivative of a fixed point did not converge. Take "
                "differences, as with derivatives=False."
            )
        return split(self._scales * found, self._sizes)

    def derived(self, mask: Mask, reverse: bool) -> Formula:
        count, sizes = len(self._sizes), self._sizes
        x, args, right, found = (
            [(name, k) for k in range(n)]
            for name, n in enumerate((count, len(mask) - count, count, count))
        )
        same = Linear(None, [(n, k) for k, n in enumerate(sizes)], sizes, count, range(count))
        step = Tape(
            [Call(self._slope, args + x, found), Call(same, right, found)],
            x + args + right,
            found,
            {},
        )
        return FixedPoint(step, sizes, self._scales).derived(mask, reverse)

    @cached_property
    def _matrix(self) -> np.ndarray:
        return np.stack([self._apply(column) for column in np.eye(len(self._scales))], axis=1)

    def _apply(self, x: np.ndarray) -> np.ndarray:
        return x - self._scaled(
            self._slope.run([*self._args, *split(x * self._scales, self._sizes)])
        )

    def _scaled(self, parts: Arrays) -> np.ndarray:
        whole = [
            np.zeros(n) if x is None else x.ravel() for x, n in zip(parts, self._sizes, strict=True)
        ]
        return np.concatenate(whole) / self._scales
