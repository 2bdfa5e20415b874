"""A distribution whose parameters JAX is tracing.

The masses and the choices come from the host, each laid end to end in one array. Their derivatives
are those of the chains in `forward.routes`, by age or at a fixed point.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from math import prod
from typing import Any

import jax
import numpy as np

from lifestage.derivatives.bridge import on_host, without_derivative
from lifestage.derivatives.formulas import split
from lifestage.derivatives.queries import SMOOTH_SOLVERS, stepped_actions
from lifestage.derivatives.solving import Solving, plain, recorded_inputs, second_order_refusal
from lifestage.derivatives.tape import Recorder
from lifestage.forward.choosers import Chooser, SolvedProblem
from lifestage.forward.distribution import Cohort
from lifestage.forward.panel import Starts
from lifestage.forward.routes import (
    MASS,
    Counts,
    Outcomes,
    OverRows,
    Push,
    Total,
    chain_of,
    mass_axes,
    start_of,
)
from lifestage.kernels import Choice
from lifestage.kernels.reference import crossed
from lifestage.problem import Axis, Inputs, StepInputs, grid_shape
from lifestage.solvers.interface import Derivation
from lifestage.solvers.rows import CHOICE_ACTIONS, CHOICE_VALUES, VALUE, chosen_input, run_chain

_Place = tuple[int, str]
# For each place, the inputs of a chain that hold its mass and its choice.
_Tables = dict[_Place, dict[str, np.ndarray]]


class TracedPopulation:
    """The mass on each grid, and sums over it.

    Args:
        solved: The solution.
        starts: The starting subjects and their weights, if any.
        move: Finds the cohorts on the host, from the values of `args`.
        *args: Traced pytrees.
        solves: Whether `move` solves anew. Each period's value and choice then share a derivative.
    """

    def __init__(
        self,
        solved: SolvedProblem,
        starts: tuple[Starts, np.ndarray] | None,
        move: Callable[..., Sequence[Cohort]],
        *args: Any,
        solves: bool = False,
    ) -> None:
        self._engine = engine = solved.engine
        self._starts, self._inputs = starts, plain(solved.inputs)
        periods = list(enumerate(engine.problem.periods))[min(starts[0])[0] if starts else 0 :]
        self._phases = {(t, name): x for t, active in periods for name, x in active.items()}
        self._refusal = second_order_refusal(engine, (x.decide for x in self._phases.values()))
        # Each part of the masses, the choices and their indices: its place, input and shape.
        self._parts: list[list[tuple[_Place, str, tuple[int, ...]]]] = [[], [], []]
        for place, phases in self._phases.items():
            step = phases.decide
            shape = *grid_shape(step.observed), prod(grid_shape(step.smoothed_actions))
            floats = CHOICE_VALUES, *map(chosen_input, engine.method(step).continuous)
            self._parts[0].append((place, MASS, grid_shape(mass_axes(phases))))
            self._parts[1] += [(place, symbol, shape) for symbol in floats]
            self._parts[2].append((place, CHOICE_ACTIONS, shape))
        sizes = [sum(prod(shape) for *_, shape in parts) for parts in self._parts]
        shapes = [
            jax.ShapeDtypeStruct((n,), x) for n, x in zip(sizes, (float, float, int), strict=True)
        ]

        solving = Solving(engine) if solves else None

        def compute(*given: Any) -> Any:
            cohorts = move(*given[3:])
            known = cohorts[0].chooser.solved
            return self._joined(known, cohorts), solving and solving.arrays(known)

        def derive(recorder: Recorder, results: Any, inputs: Inputs, *solution: Any) -> None:
            if solving:
                solving.record(recorder, inputs, results[1])
                solution = solving.solved(inputs, results[1])[2:]
            self._derive(recorder, results[0], SolvedProblem(engine, inputs, *solution))

        solution = {t: dict(x) for t, x in solved.values.items()}, dict(solved.marginals)
        given = self._inputs, *((None, None) if solving else solution)
        likes = shapes, solving and solving.shapes
        self._flats = on_host(engine.cache, compute, derive, likes, given, args, self._refusal)[0]
        for place in self._phases:
            self._flats[0] = self._guarded(self._flats[0], place, Push)

    def masses(self) -> dict[_Place, Any]:
        """Return the mass of those who arrive in each place."""
        from scipy import sparse

        ends = np.cumsum([0, *(prod(shape) for *_, shape in self._parts[0])])
        sums = sparse.csr_array((np.ones(ends[-1]), np.arange(ends[-1]), ends))
        found = on_host(
            self._engine.cache,
            lambda flat: list(sums @ flat),
            lambda recorder, totals, flat: recorder.add_product(sums, [flat], totals),
            [jax.ShapeDtypeStruct((), float)] * len(self._phases),
            self._flats[:1],
        )
        return dict(zip(self._phases, found, strict=True))

    def totals(self, name: str, symbol: str) -> dict[int, Any]:
        """Return the results of `Total` in a Step, by period."""
        return self._results(name, lambda _: [()], Total, symbol)

    def counts(self, name: str, axis: Axis) -> dict[int, Any]:
        """Return the results of `Counts` in a Step, by period."""
        return self._results(name, lambda _: [(axis.size,)], Counts, axis)

    def outcomes(self, name: str, *symbols: str) -> dict[int, Any]:
        """Return the results of `Outcomes` in a Step, by period, as flat arrays."""

        def shapes(writer: OverRows) -> list[tuple[int, ...]]:
            return [(prod(grid_shape(writer.rows.axes)),)] * (len(symbols) + 1)

        return self._results(name, shapes, Outcomes, *symbols)

    def _results(self, name: str, shapes_of: Callable[..., Any], *which: Any) -> dict[int, Any]:
        cache, places = self._engine.cache, [x for x in self._phases if x[1] == name]
        writers = {place: self._chain(place, *which) for place in places}
        flats = self._flats if any(x.reads_choice for x in writers.values()) else self._flats[:1]
        for place in places if which != (Total, VALUE) else ():
            flats = [self._guarded(flats[0], place, *which), *flats[1:]]

        def compute(inputs: Inputs, flats: Any) -> dict[int, Any]:
            tables = self._cut(flats)
            return {
                t: run_chain(cache, x.chain, {**inputs[t][name], **tables[t, name]})
                for (t, _), x in writers.items()
            }

        def derive(recorder: Recorder, sums: Any, inputs: Inputs, flats: Any) -> None:
            tables = self._cut(flats)
            for flat, parts in zip(flats[:2], self._parts, strict=False):
                recorder.add_product(None, [flat], [tables[place][x] for place, x, _ in parts])
            for (t, _), writer in writers.items():
                given = {**inputs[t][name], **tables[t, name]}
                recorder.add(Derivation(writer.chain, given, sums[t]))

        shapes = {
            t: [jax.ShapeDtypeStruct(shape, float) for shape in shapes_of(writer)]
            for (t, _), writer in writers.items()
        }
        return on_host(cache, compute, derive, shapes, [self._inputs, flats])

    def _chain(self, place: _Place, kind: type[OverRows], *details: Hashable) -> Any:
        between = self._engine.method(self._phases[place].decide).continuous
        return chain_of(self._engine, *place, kind, *details, between=between)

    def _guarded(self, masses: Any, place: _Place, *which: Any) -> Any:
        """Return the masses, without a derivative if a chain reads a choice that moves in steps."""
        step = self._phases[place].decide
        names = stepped_actions(self._engine, step)
        if not (names and self._chain(place, *which).reads_choice):
            return masses
        message = (
            f"The action {names[0]!r} of {step.name!r} lies on a grid, so the distribution and its "
            "moments are step functions of the parameters, and have no useful derivative. "
            f"{SMOOTH_SOLVERS}"
        )
        return without_derivative(masses, self._flats[1], message)

    def _joined(self, solved: SolvedProblem, cohorts: Sequence[Cohort]) -> list[np.ndarray]:
        """Return the masses, the choices and their indices on the whole grids, end to end."""
        flats: list[np.ndarray] = [
            np.zeros(sum(prod(x) for *_, x in parts), kind)
            for parts, kind in zip(self._parts, (float, float, int), strict=True)
        ]
        tables, known = self._cut(flats), {(x.period, x.name): Cohort(x, y) for x, y in cohorts}
        for place, (chooser, mass) in known.items():
            tables[place][MASS].reshape(-1)[chooser.index] = mass
        for place, own in tables.items():
            choice = whole_choice(solved, *place, known.get(place))
            for part, array in zip(
                *map(jax.tree.leaves, (self._choice(place, own), choice)), strict=True
            ):
                part.reshape(array.shape)[...] = array
        return flats

    def _cut(self, flats: Sequence[np.ndarray]) -> _Tables:
        tables: _Tables = {place: {} for place in self._phases}
        for flat, parts in zip(flats, self._parts, strict=False):
            arrays = split(flat, [prod(shape) for *_, shape in parts])
            for (place, symbol, shape), array in zip(parts, arrays, strict=True):
                tables[place][symbol] = array.reshape(shape)
        return tables

    def _choice(self, place: _Place, own: Mapping[str, np.ndarray]) -> Choice:
        names = self._engine.method(self._phases[place].decide).continuous
        return Choice(
            own[CHOICE_VALUES], own[CHOICE_ACTIONS], {x: own[chosen_input(x)] for x in names}
        )

    def _derive(self, recorder: Recorder, flats: Any, solved: SolvedProblem) -> None:
        engine, tables = self._engine, self._cut(flats)
        engine.prepare(solved.inputs, "decide")
        for place, own in tables.items():
            step = self._phases[place].decide
            inputs = recorded_inputs(recorder, solved, step, place[0])
            recorder.add(*engine.method(step).derive_choice(inputs, self._choice(place, own)))
        masses = {place: own[MASS] for place, own in tables.items()}
        if engine.problem.horizon:
            self._repeat(recorder, solved, tables)
        else:
            for place, push, inputs in self._entering(solved.inputs):
                recorder.add(Derivation(push.chain, inputs, [masses[place]]))
            for (t, name), phases in self._phases.items():
                arrivals = [masses[t + x.lag, x.name] for x in phases.move.targets]
                inputs = {**solved.inputs[t][name], **tables[t, name]}
                self._push(recorder, (t, name), inputs, arrivals)
        for flat, parts in zip(flats[:2], self._parts, strict=False):
            recorder.add_product(None, [tables[place][x] for place, x, _ in parts], [flat])

    def _push(self, recorder: Recorder, place: _Place, inputs: StepInputs, arrivals: Any) -> None:
        if arrivals:
            recorder.add(Derivation(self._chain(place, Push).chain, inputs, arrivals))

    def _entering(self, inputs: Any) -> list[tuple[_Place, Push, StepInputs]]:
        """Return where subjects start, what puts them on its grid, and the inputs of that."""
        starts, weights = self._starts or ({}, np.ones(1))
        found = []
        for (t, name), group in starts.items():
            phases, mass = self._phases[t, name], weights[group.subjects] / weights.sum()
            push, given = start_of(
                self._engine.cache, mass_axes(phases), phases.fresh, group.points, mass
            )
            found.append(((t, name), push, inputs[t][name] | given))
        return found

    def _repeat(self, recorder: Recorder, solved: SolvedProblem, tables: _Tables) -> None:
        """Record the mass that repeats itself.

        Any multiple of it would too, in each closed class of states. So a term is added that pins
        the mass that ends a period in each class.
        """
        from scipy import sparse

        from lifestage.forward.stationary import linearised

        masses = {name: own[MASS] for (_, name), own in tables.items()}
        entering = self._entering(solved.inputs)
        born = {x: run_chain(self._engine.cache, y.chain, z)[0].ravel() for x, y, z in entering}
        cohorts = [(Chooser(solved, 0, x, np.arange(y.size)), y.ravel()) for x, y in masses.items()]
        labels, moves = linearised(cohorts, born or None)
        flat = np.concatenate([mass for _, mass in cohorts])
        kept, shape = np.flatnonzero(labels >= 0), (labels.max() + 1, len(flat))
        classes = sparse.csr_array((np.ones(len(kept)), (labels[kept], kept)), shape)
        totals, lasting = classes @ flat, sparse.diags_array(1.0 * (labels >= 0))
        pin = sparse.csr_array((-flat[kept] / totals[labels[kept]], (labels[kept], kept)), shape).T
        before, ended, within = ({x: y.copy() for x, y in masses.items()} for _ in range(3))
        terminal = [name for (_, name), x in self._phases.items() if not x.move.targets]
        unknowns = [*before.values()], [*masses.values()]
        with recorder.fixed_point(*unknowns, np.ones(len(flat)), lambda: moves):
            for (_, name), phases in self._phases.items():
                arrivals = [
                    (ended if x.lag or x.name in terminal else within)[x.name]
                    for x in phases.move.targets
                ]
                given = {**solved.inputs[0][name], **tables[0, name], MASS: before[name]}
                self._push(recorder, (0, name), given, arrivals)
            if dead := [before[name] for name in terminal]:
                deaths = np.array(sum(x.sum() for x in dead))
                recorder.add_product(np.ones((1, sum(x.size for x in dead))), dead, [deaths])
                for (_, name), push, inputs in entering:
                    births = deaths * inputs[MASS]
                    recorder.add_product(inputs[MASS].reshape(-1, 1), [deaths], [births])
                    recorder.add(Derivation(push.chain, {**inputs, MASS: births}, [within[name]]))
            recorder.add_product(classes, [*ended.values()], [totals])
            parts = [*ended.values(), *within.values(), totals]
            recorder.add_product(
                sparse.hstack([lasting, lasting, pin], "csr"), parts, [*masses.values()]
            )


def whole_choice(solved: SolvedProblem, period: int, name: str, cohort: Cohort | None) -> Choice:
    """Return the choice at every point of a Step's grid, which its cohort may know already."""
    phases, choice = solved.engine.problem.periods[period][name], None
    step = phases.decide
    if cohort and mass_axes(phases) == step.states and len(cohort.mass) == prod(step.shape):
        choice = cohort.chooser.known or cohort.chooser.choice
    if choice and np.isfinite(choice.values).all():
        return choice
    bound = solved.bound(period, name, "decide")
    choice = choice or solved.engine.choose_on_grid(step, bound.inputs)
    if step.actions and (choice.values.max(axis=1) == -np.inf).any():
        # Only a choice at that point is a simulated subject's.
        return bound.choose(*crossed({}, 1, step.observed, bound.inputs))
    return choice
