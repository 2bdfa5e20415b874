"""A distribution whose parameters JAX is tracing.

The masses come from the host. Their tangents move forwards by age, or solve a linear system.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from lifestage.derivatives.flows import TracedFlow, entering
from lifestage.derivatives.linear import solve_recursion
from lifestage.derivatives.methods import at, merged, runs, stacked
from lifestage.derivatives.scope import weigh
from lifestage.derivatives.solving import Results
from lifestage.derivatives.tangents import on_host, push, spoiled, steady, still, with_tangent
from lifestage.exceptions import NoDerivativeError
from lifestage.forward.distribution import Cohort, Population
from lifestage.forward.panel import Starts
from lifestage.forward.routes import mass_axes
from lifestage.solvers.engine import Engine

_Movers = tuple[TracedFlow, ...]
# Errors in a stationary tangent grow with the expected number of periods between two states.
_LONGEST_PASSAGE = 1e11


class TracedPopulation:
    """The mass on each grid, and sums over it.

    Args:
        engine: The Problem and its kernels.
        results: The solution.
        starts: The starting subjects and their weights, if any.
        move: Finds the cohorts on the host, from the values of `args`.
        *args: Traced pytrees.
    """

    def __init__(
        self,
        engine: Engine,
        results: Results,
        starts: tuple[Starts, np.ndarray] | None,
        move: Callable[..., Sequence[Cohort]],
        *args: Any,
    ) -> None:
        self._engine, self._results, problem = engine, results, engine.problem
        movers = [tuple(_mover(engine, t, x) for x in now) for t, now in enumerate(problem.periods)]
        self._runs = runs(range(len(movers)), movers.__getitem__)
        self._movers = tuple(movers[run[0]] for run in self._runs)
        self._acts: dict[tuple[int, TracedFlow], Any] = {}
        self._found = self._from_host(starts, move, args)
        self._starts = starts
        self._masses = self._followed()

    def masses(self, name: str) -> dict[int, Any]:
        """Return the mass of those who arrive in a Step, by period."""
        return self._by_period(name, lambda _, __, mass: mass.reshape(len(mass), -1).sum(axis=1))

    def totals(self, name: str, symbol: str | None) -> dict[int, Any]:
        """Return the sum of their mass times a symbol, or the choice's value, by period."""

        def totals(k: int, mover: TracedFlow, mass: Any) -> Any:
            if symbol is None:
                values = mover.values(self._engine, self._results, self._runs[k])
                return _mean_values(mover, values, mass)
            acts = self._acts_of(k, mover, [symbol])
            return _totals(mover, symbol, self._inputs(k, name), acts, mass)

        return self._by_period(name, totals)

    def shares(self, name: str, symbol: str, size: int) -> dict[int, Any]:
        """Return the mass that has each code of a discrete variable, by period."""

        def shares(k: int, mover: TracedFlow, mass: Any) -> Any:
            acts = self._acts_of(k, mover, [symbol])
            return _shares(mover, symbol, size, self._inputs(k, name), acts, mass)

        return self._by_period(name, shares)

    def _by_period(
        self, name: str, compute: Callable[[int, TracedFlow, Any], Any]
    ) -> dict[int, Any]:
        found: dict[int, Any] = {}
        for k, (run, movers) in enumerate(zip(self._runs, self._movers, strict=True)):
            for mover in (mover for mover in movers if mover.name == name):
                each = spoiled(compute(k, mover, self._masses[k][name]), self._found[1])
                found.update(zip(run, jnp.unstack(each), strict=True))
        return found

    def _inputs(self, k: int, name: str) -> Any:
        return stacked([dict(self._results.inputs[t][name]) for t in self._runs[k]])

    def _acts_of(self, k: int, mover: TracedFlow, reads: Sequence[str]) -> Any:
        if not mover.reads_actions(reads):
            return None
        if (k, mover) not in self._acts:
            self._acts[k, mover] = mover.acts(self._engine, self._results, self._runs[k])
        return self._acts[k, mover]

    def _from_host(self, starts: Any, move: Callable[..., Sequence[Cohort]], args: Any) -> Any:
        shapes = [
            {x.name: jax.ShapeDtypeStruct((len(run), *x.shape), float) for x in movers}
            for run, movers in zip(self._runs, self._movers, strict=True)
        ]
        is_stationary = self._engine.problem.horizon is not None
        classes = {x.name: jax.ShapeDtypeStruct(x.shape, int) for x in self._movers[0]}

        def host(*args: Any) -> Any:
            masses = jax.tree.map(lambda like: np.zeros(like.shape), shapes)
            cohorts = move(*args)
            for chooser, mass in cohorts:
                k = next(k for k, run in enumerate(self._runs) if chooser.period in run)
                row = masses[k][chooser.name][chooser.period - self._runs[k][0], ...]
                row.reshape(-1)[chooser.index] = mass
            if not is_stationary:
                return masses, None
            from lifestage.forward.stationary import basins

            born = starts and Population(cohorts[0].chooser.solved, None, lambda _: None).entering(
                *starts
            )
            found, passage = basins(cohorts, born)
            labels = {name: x.reshape(classes[name].shape) for name, x in found.items()}
            return masses, (labels, passage)

        long_run = classes, jax.ShapeDtypeStruct((), float)
        return on_host(host, (shapes, long_run if is_stationary else None), *args)

    def _followed(self) -> list[dict[str, Any]]:
        """Return the stacked masses of each run of periods, with their tangents."""
        (masses, long_run), passed = self._found
        problem, (starts, weights) = self._engine.problem, self._starts or ({}, np.ones(1))
        born = {
            (t, name): entering(
                problem.periods[t][name],
                self._results.inputs[t][name],
                group.points,
                weights[group.subjects] / weights.sum(),
            )
            for (t, name), group in starts.items()
        }
        args = [
            {
                x.name: (
                    self._inputs(k, x.name),
                    self._acts_of(k, x, x.step.motion),
                    jnp.stack([born.get((t, x.name), jnp.zeros(x.shape)) for t in run])
                    if any((t, x.name) in born for t in run)
                    else None,
                )
                for x in movers
            }
            for k, (run, movers) in enumerate(zip(self._runs, self._movers, strict=True))
        ]
        return _with_tangents(self._movers, masses, args, long_run, passed)


def _mover(engine: Engine, period: int, name: str) -> TracedFlow:
    problem = engine.problem
    phases = problem.periods[period][name]
    later = (problem.periods[problem.arrival(period, x)][x.name] for x in phases.move.targets)
    ahead = tuple(tuple(axis.name for axis in mass_axes(each)) for each in later)
    return engine.derived(phases.move, TracedFlow, phases, ahead)


@partial(jax.jit, static_argnums=0)
def _with_tangents(movers: tuple[_Movers, ...], masses: Any, args: Any, *known: Any) -> Any:
    def rule(masses: Any, primals: Any, tangents: Any) -> Any:
        args, (long_run, passed) = primals
        moves = spoiled(tangents[0], passed)
        if long_run is not None:
            classes, passage = long_run
            is_labelled = ravel_pytree(classes)[0].max() >= 0
            # Spoiling what goes in, and not what comes out, shows in reverse mode too.
            moves = spoiled(moves, on_host(_check_long_run, (), passage, is_labelled | ~passed)[1])
            return [_stationary(movers[0], masses[0], args[0], moves[0], classes)]
        found, arriving = [], {}  # type: ignore[var-annotated]
        for each in zip(movers, masses, args, moves, strict=True):
            arriving, tangent = _run(*each, arriving)
            found.append(tangent)
        return found

    return with_tangent(rule, masses, (args, known))


def _check_long_run(passage: float, is_labelled: bool) -> tuple[()]:
    """Raise if the tangent of a stationary mass cannot be found."""
    if not is_labelled:
        raise NoDerivativeError(
            "The stationary distribution has no derivative here: some state leads to several sets "
            "of states that are never left. Take differences, as with derivatives=False."
        )
    if passage > _LONGEST_PASSAGE:
        raise NoDerivativeError(
            "The derivative of the stationary distribution cannot be determined: some sets of "
            "states connect too rarely. Take differences of the distribution, as with "
            "derivatives=False, or make those chances larger."
        )
    return ()


def _run(movers: _Movers, masses: Any, args: Any, moves: Any, arriving: Any) -> tuple[Any, Any]:
    """Return the tangent of the mass that leaves a run of periods, and those within it."""

    @partial(jax.checkpoint, prevent_cse=False)
    def period(arriving: Any, own: Any) -> tuple[Any, Any]:
        t, own_moves = own
        now, later = dict(arriving), {}  # type: ignore[var-annotated]
        for mover in movers:
            name, ((shared, varying), acts, _) = mover.name, args[mover.name]
            varying_moves, act_moves, born = own_moves[name]
            now[name] += 0.0 if born is None else born
            primals = merged(shared, at(varying, t)), at(acts, t), masses[name][t]
            tangents = merged(moves[name][0][0], varying_moves), act_moves, now[name]
            sent = push(mover.push, primals, tangents)[1] if mover.step.targets else ()
            for target, mass in zip(mover.step.targets, sent, strict=True):
                place = later if target.lag else now
                place[target.name] = place.get(target.name, 0.0) + mass
        return (later if count == 1 else zeros | later), now

    count = max(map(len, masses.values()), default=1)
    zeros = {mover.name: jnp.zeros(mover.shape) for mover in movers}
    own = jnp.arange(count), {name: (x[0][1], *x[1:]) for name, x in moves.items()}
    if count > 1:
        return jax.lax.scan(period, {x: arriving.get(x, y) for x, y in zeros.items()}, own)
    later, now = period({x: arriving.get(x, y) for x, y in zeros.items()}, at(own, 0))
    return later, jax.tree.map(lambda x: x[None], now)


def _stationary(movers: _Movers, masses: Any, args: Any, moves: Any, classes: Any) -> Any:
    """Return the tangent of the mass that repeats itself.

    Any multiple of it would too, in each closed class of states. So a term is added that pins the
    mass that ends a period in each class.
    """
    masses, terminal = at(masses, 0), [x.name for x in movers if not x.step.targets]
    args, moves = ({x: (y[0][0], *at(y[1:], 0)) for x, y in each.items()} for each in (args, moves))
    labels, unravel = ravel_pytree(classes)[0], ravel_pytree(masses)[1]
    size, weights = len(labels), jax.lax.stop_gradient(ravel_pytree(masses)[0])

    def by_class(mass: Any) -> Any:
        return jax.ops.segment_sum(mass, labels, size)[labels]

    def period(args: Any, masses: Any) -> Any:
        deaths = sum(masses[name].sum() for name in terminal)
        arrived = {
            x: 0 * y if args[x][2] is None else deaths * args[x][2] for x, y in masses.items()
        }
        ended = jax.tree.map(jnp.zeros_like, masses)
        for mover in (mover for mover in movers if mover.step.targets):
            inputs, acts, _ = args[mover.name]
            sent = mover.push(inputs, acts, masses[mover.name])
            for target, mass in zip(mover.step.targets, sent, strict=True):
                arrived[target.name] += mass
                ended[target.name] += mass if target.lag or target.name in terminal else 0.0
        shares = by_class(ravel_pytree(ended)[0])
        kept = jax.lax.stop_gradient(shares)
        pinned = ravel_pytree(arrived)[0] + jnp.where(kept > 0, weights * (1 - shares / kept), 0.0)
        # Half of the mass waits, so that no cycle survives.
        return unravel(jnp.where(labels >= 0, (pinned + ravel_pytree(masses)[0]) / 2, 0.0))

    found = solve_recursion(
        lambda tangent: push(period, (args, masses), (still(args), tangent))[1],
        push(period, (args, masses), (moves, still(masses)))[1],
        jax.tree.map(jnp.ones_like, masses),
    )
    return jax.tree.map(lambda x: x[None], found)


def _over_run(func: Callable[..., Any], inputs: Any, acts: Any, masses: Any) -> Any:
    def one(each: Any) -> Any:
        return steady(func, merged(inputs[0], each[0]), *each[1:])

    return jax.lax.map(jax.checkpoint(one, prevent_cse=False), (inputs[1], acts, masses))


@partial(jax.jit, static_argnums=(0, 1))
def _totals(mover: TracedFlow, symbol: str, *args: Any) -> Any:
    return _over_run(partial(mover.total, symbol), *args)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _shares(mover: TracedFlow, symbol: str, size: int, *args: Any) -> Any:
    def shares(inputs: Mapping[str, Any], acts: Any, mass: Any) -> Any:
        scope, chance = mover.scope(inputs, acts, [symbol])
        codes, mass = jnp.broadcast_arrays(scope[symbol], chance * mass)
        return jnp.zeros(size).at[codes].add(mass)

    return _over_run(shares, *args)


def _mean_values(mover: TracedFlow, values: Any, mass: Any) -> Any:
    """Return the sum of mass times values that have no axes for carried states."""
    names = [axis.name for axis in mover.axes]
    own = [1 + names.index(axis.name) for axis in mover.phases.solve.states]
    mass = jnp.einsum(mass, range(mass.ndim), [0, *own]).reshape(len(mass), prod(values.shape[1:]))
    return steady(lambda *both: weigh(*both).sum(axis=1), mass, values.reshape(mass.shape))
