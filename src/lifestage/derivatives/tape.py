"""The chain rule for formulas in sequence, and the implicit function theorem for fixed points."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from lifestage.derivatives.formulas import Arrays, Compiler, Formula, Linear, Mask, split
from lifestage.exceptions import NoDerivativeError
from lifestage.solvers.engine import KernelCache
from lifestage.solvers.interface import Derivation
from lifestage.solvers.linear import Preconditioner

# Up to this many unknowns, the matrix of a fixed point is built and factorised: at once, and if
# preconditioners are missing or do not help.
_TINY, _SMALL = 100, 600
# How many directions a Krylov method remembers, and how often it may start anew.
_PRECONDITIONED, _PLAIN = {"m": 20, "maxiter": 4}, {"m": 100, "maxiter": 400}
# The relative residual that it may leave.
_TOLERANCE = 1e-11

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
    """A formula that makes some calls in turn. Those whose results are `known` need not run.

    The `checks` of an argument run before a derivative in it is taken.
    """

    def __init__(
        self,
        calls: Sequence[Call],
        args: Wires,
        results: Wires,
        known: Mapping[Any, Any],
        checks: Sequence[tuple[Hashable, Callable[[], None]]] = (),
    ) -> None:
        self._checks = checks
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
        for wire, check in self._checks:
            if wire in moving:
                check()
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
        self._made: dict[Hashable, list[Hashable]] = {}
        self._checks: list[tuple[Hashable, Callable[[], None]]] = []

    def add(self, *derivations: Derivation) -> None:
        """Note how some arrays came about, or part of them."""
        for derivation in derivations:
            self._checks += [(id(array), check) for array, check in derivation.checks]
            formula, args = self._compiler.bound(derivation)
            reads, writes = self._wires(args), self._wires(derivation.results)
            # One call gives all the results that are wanted of a formula at the same arguments.
            earlier = self._made.get(key := (formula, *reads))
            if earlier and all(None in pair for pair in zip(earlier, writes, strict=True)):
                earlier[:] = [x or y for x, y in zip(earlier, writes, strict=True)]
            else:
                self._made[key] = writes
                self._calls.append(Call(formula, reads, writes))

    def add_once(self, *derivations: Derivation) -> None:
        """Note the same for arrays that several periods may share."""
        self.add(*(x for x in derivations if id(x.results[0]) not in self._known))

    def add_product(self, matrix: Any, args: Arrays, results: Arrays) -> None:
        """Note that a matrix, or None for the identity, makes some arrays of others, end to end."""
        takes, gives = [(x.size, k) for k, x in enumerate(args)], [x.size for x in results]
        formula = Linear(matrix, takes, gives, len(args), range(len(results)))
        self._calls.append(Call(formula, self._wires(args), self._wires(results)))

    @contextmanager
    def fixed_point(
        self,
        before: Arrays,
        after: Arrays,
        scales: np.ndarray,
        preconditioners: Callable[[], Sequence[Preconditioner]] = list,
    ) -> Iterator[None]:
        """Note that what is recorded within makes `after` of `before`, and that the two are equal.

        `scales` has the size of each of their entries, end to end, which is also the order of the
        preconditioners' nodes.
        """
        outside, self._calls, self._made = self._calls, [], {}
        yield
        self._made = {}
        unknowns, found = self._wires(before), self._wires(after)
        inside = {*unknowns, *(wire for call in self._calls for wire in call.results)}
        others = [*dict.fromkeys(x for call in self._calls for x in call.args if x not in inside)]
        step = Tape(self._calls, [*unknowns, *others], found, self._known)
        formula = FixedPoint(
            step, _Unknowns([x.size for x in after], scales, cache(preconditioners))
        )
        self._calls = [*outside, Call(formula, others, found)]

    def tape(self, args: Arrays, results: Arrays) -> Tape:
        """Return the formula from some of the arrays to others."""
        return Tape(self._calls, self._wires(args), self._wires(results), self._known, self._checks)

    def _wires(self, arrays: Arrays) -> list[Hashable]:
        self._known.update((id(x), x) for x in arrays if x is not None)
        return [None if x is None else id(x) for x in arrays]


class _Unknowns(NamedTuple):
    """The parts of a fixed point or of its derivative, as in `Recorder.fixed_point`."""

    sizes: Sequence[int]
    scales: np.ndarray
    preconditioners: Callable[[], Sequence[Preconditioner]]
    are_adjoints: bool = False

    def transposed(self) -> "_Unknowns":
        return self._replace(scales=1 / self.scales, are_adjoints=not self.are_adjoints)

    def scaled(self, parts: Arrays) -> np.ndarray:
        pairs = zip(parts, self.sizes, strict=True)
        return (
            np.concatenate([np.zeros(n) if x is None else x.ravel() for x, n in pairs])
            / self.scales
        )

    def parts(self, scaled: np.ndarray) -> Arrays:
        return split(scaled * self.scales, self.sizes)

    def guess(self, right: np.ndarray) -> np.ndarray:
        right = right * self.scales
        for each in self.preconditioners():
            right = each.solve(right, reverse=self.are_adjoints)
        return right / self.scales


class FixedPoint(NamedTuple):
    """The x for which x = step(x, args)."""

    step: Formula
    unknowns: _Unknowns

    def run(self, args: Arrays) -> Arrays:
        """Refuse, since the solvers find it."""
        raise AssertionError("A tape knows its fixed points.")

    def derived(self, mask: Mask, reverse: bool) -> Tape:
        """Return a derivative, as `Formula` describes: dx = step_x dx + step_args dargs."""
        count = len(self.unknowns.sizes)
        args, x, moved, changes, between = (
            [(name, k) for k in range(n)]
            for name, n in enumerate((len(mask), count, sum(mask), count, count))
        )
        point = [*x, *args, *x]
        direct = self.step.derived((False,) * count + mask, reverse)
        slope = self.step.derived((True,) * count + (False,) * len(mask), reverse)
        solve = _Recursion(slope, self.unknowns.transposed() if reverse else self.unknowns)
        first, last = (solve, direct) if reverse else (direct, solve)
        taken, given = (changes, moved) if reverse else (moved, changes)
        calls = [
            Call(first, point + taken, between, len(taken)),
            Call(last, point + between, given, count),
        ]
        return Tape(calls, args + x + taken, given, {})


class _Recursion:
    """The x for which x = b + slope(args, x), with `slope` linear in x. It takes args, then b."""

    def __init__(self, slope: Formula, unknowns: _Unknowns) -> None:
        self._slope, self._unknowns = slope, unknowns

    def run(self, args: Arrays) -> Arrays:
        # On one tape, only b ever changes.
        unknowns, count, found = self._unknowns, len(self._unknowns.sizes), None
        self._args, right = args[:-count], unknowns.scaled(args[-count:])
        if len(right) > _TINY and unknowns.preconditioners():
            found = self._iterate(right, unknowns.guess, _PRECONDITIONED)
        if found is None and len(right) <= _SMALL:
            found = np.linalg.solve(self._matrix, right)
        if found is None and (found := self._iterate(right, np.copy, _PLAIN)) is None:
            raise NoDerivativeError(
                "The linear system for the derivative of a fixed point did not converge. Take "
                "differences, as with derivatives=False."
            )
        return unknowns.parts(found)

    def derived(self, mask: Mask, reverse: bool) -> Formula:
        count = len(sizes := self._unknowns.sizes)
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
        return FixedPoint(step, self._unknowns).derived(mask, reverse)

    def _iterate(self, right: np.ndarray, guess: Any, limits: Mapping[str, int]) -> Any:
        """Return x or None, by a flexible GMRES, since a guess is itself an iterative solve."""
        from scipy.sparse.linalg import LinearOperator, gcrotmk

        if not np.isfinite(right).all():
            return None
        system, inverse = (
            LinearOperator((len(right),) * 2, x, dtype=float) for x in (self._apply, guess)
        )
        found, failed = gcrotmk(system, right, rtol=_TOLERANCE, M=inverse, **limits)
        return None if failed else found

    @cached_property
    def _matrix(self) -> np.ndarray:
        return np.stack([*map(self._apply, np.eye(len(self._unknowns.scales)))], axis=1)

    def _apply(self, x: np.ndarray) -> np.ndarray:
        return x - self._unknowns.scaled(self._slope.run([*self._args, *self._unknowns.parts(x)]))
