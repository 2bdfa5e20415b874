"""Fill the distributions of perches, from the first stage to the last."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import prod
from typing import Any

import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import InvalidInitialConditionsError, ModelInitializationError
from lifestage.forward.choosers import Chooser, SolvedProblem
from lifestage.forward.distribution import Cohort, Population, placed
from lifestage.kernels import Choice, Points
from lifestage.problem import ARRIVAL, grid_shape
from lifestage.solvers.engine import KernelCache
from lifestage.stages.circuit.contents import (
    Mass,
    Values,
    as_function,
    rising_nodes,
    same_grid,
    space_of,
    summed,
    tabulated,
)
from lifestage.stages.circuit.core import Round, StageCore
from lifestage.stages.circuit.parts import fill, given, is_custom, result_of, run_mover
from lifestage.stages.notes import note
from lifestage.stages.solving.decision import sources_of
from lifestage.stages.solving.exits import Exit
from lifestage.stages.solving.starts import initial_state
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.symbols import Symbols
from lifestage.stages.solving.translation import Part, Translation, given_name
from lifestage.stages.state_space import Space
from lifestage.stages.tree import place_of

# Holds the code that puts mass on the grids of perches, which belong to no one model.
_placing = cache(KernelCache)


def push_rounds(rounds: Sequence[Round]) -> None:
    """Push the entry's `arvl.dist`, or else the block's `initial`, through some periods."""
    arriving: dict[tuple[int, str], list[Any]] = {}
    warnings: list[str] = []
    for t, period in enumerate(rounds):
        for alias, core in period.stages.items():
            core.prepare()
            passage, parts = Passage(period, alias, warnings), arriving.pop((t, alias), None)
            fill(core.stage.arvl, "dist", passage.start() if parts is None else _sum(core, parts))
            for each, dist in zip(passage.exits, passage.run(), strict=True):
                link = each.link
                if link and link not in period.outside and t + link.next_period < len(rounds):
                    later = rounds[t + link.next_period].stages[link.target]
                    crossed = passage.across(each, later, dist)
                    arriving.setdefault((t + link.next_period, link.target), []).append(crossed)
    for message in warnings[:1]:
        warn(message)


class Passage:
    """The way of mass through one stage in one period. It adds what it notices to `warnings`."""

    def __init__(self, period: Round, alias: str, warnings: list[str]) -> None:
        self._period, self._alias, self._warnings = period, alias, warnings
        self._core = period.stages[alias]

    @cached_property
    def exits(self) -> tuple[Exit, ...]:
        """The ways out of the stage."""
        return self._core.exits(self._alias, self._period.links)

    def start(self) -> Any:
        """Return the mass on arrival: the user's, that of earlier stages, or else `initial`."""
        core = self._core
        if (dist := given(core.stage.arvl, "dist")) is not None:
            return dist
        parts = []
        for period, source, link in core.period.incoming() if core.period else ():
            before = Passage(period, source, self._warnings)
            for each in (x for x in before.exits if x.link is link):
                dist = period.stages[source].end_content("dist", before.exits, each)
                if dist is None:
                    raise ModelInitializationError(
                        f"{source} leads to {self._alias}, but has no distribution. Call its "
                        "solve_forward() first, or set `arvl.dist`."
                    )
                parts.append(before.across(each, core, dist))
        if parts:
            return _sum(core, parts)
        own, models = self._statement(), {x: y.model for x, y in self._period.stages.items()}
        state, space = initial_state(own, models, "Set `arvl.dist`"), own.scope.space("arvl")
        for name, nodes in rising_nodes(space).items():
            if not nodes[0] <= state[name] <= nodes[-1]:
                text = f"`{name}` starts at {state[name]:g}, beyond its grid, and is moved"
                note(space.axis(name).place, f"{text} to the end. Extend the grid.")
        return _placed(space, {name: np.array([x]) for name, x in state.items()}, np.ones(1))

    def run(self) -> list[Any]:
        """Run the stage's forward movers, and return the distribution at each exit."""
        stage, exits = self._core.stage, self.exits
        movers = [stage.forward_movers[f"dcsn_to_{each.perch}"] for each in exits]
        if is_custom(stage.arvl_to_dcsn):
            run_mover(stage.arvl_to_dcsn)
        else:
            _check_method(self._statement())
            fill(stage.dcsn, "dist", self.arrive(stage.arvl.dist))
        ends: list[Any] = [None] * len(exits)
        if not all(is_custom(mover) for mover in movers):
            ends = self.depart(vars(stage.dcsn))
            self._core.fill_ends("dist", exits, ends)
        for mover in dict.fromkeys(x for x in movers if is_custom(x)):
            run_mover(mover)
        for k, (each, mover) in enumerate(zip(exits, movers, strict=True)):
            if is_custom(mover):
                ends[k] = mover.target_perch.dist
                if each.perch == "cntn" and len(exits) > 1 and isinstance(ends[k], Mapping):
                    ends[k] = ends[k][each.label]
        return ends

    def arrive(self, dist: Any) -> Mass:
        """Return the mass on the decision perch, given that on arrival."""
        own, alias = self._statement(), self._alias
        part = Part(alias, own.model, (), "vfi", frozenset({"dcsn"}))
        mass = _array(dist, own.scope.space("arvl"), f"{alias}.arvl.dist")
        return Mass(own.scope.space("dcsn"), self._push(part, mass, dict, {})[alias])

    def depart(self, data: Mapping[str, Any]) -> list[Mass]:
        """Return the mass at each exit, given `sol` and `dist` of the decision perch."""
        own, alias, exits = self._statement(), self._alias, self.exits
        space, sol = own.scope.space("dcsn"), data["sol"]
        known: Any = sol.get("policy") if isinstance(sol, Mapping) else getattr(sol, "policy", None)
        names = [*own.controls, *[own.choice] * (len(exits) > 1 or "choice" in own.keys)]
        if missing := [x for x in names if not isinstance(known, Mapping) or x not in known]:
            raise ModelInitializationError(
                f"{alias} has no policy for {missing[0]!r}. Call solve_backward() first; a solver "
                "of your own must leave a function of the states in "
                f"`dcsn.sol.policy[{missing[0]!r}]`."
            )

        def follow(states: Points) -> Points:
            size = len(next(iter(states.values()), [0]))
            rules = {x: as_function(known[x], space, f"The policy for {x}") for x in names}
            chosen = {x: np.array(np.broadcast_to(rules[x](**states), size)) for x in names}
            return {**states, **chosen}

        ends = tuple(x._replace(given=True) for x in exits)
        part = Part(alias, own.model, ends, "vfi", frozenset({"arvl"}))
        mass = _array(data["dist"], space, f"{alias}.dcsn.dist")
        values = {alias: tabulated(sol, space, alias)} if isinstance(sol, Values) else {}
        pushed = self._push(part, mass, follow, values)
        return [Mass(own.scope.space(x.perch), pushed[given_name(alias, x)]) for x in exits]

    def across(self, each: Exit, later: StageCore, dist: Any) -> Any:
        """Return the distribution of an exit on the arrival perch that it leads to."""
        mover = self._period.movers.get(each.link) if each.link else None
        if mover and is_custom(mover):
            return result_of(mover)
        if is_custom(later.stage.arvl_to_dcsn) and not isinstance(dist, Mass):
            return dist
        own, space = self._statement(), _arrival(later)
        mass = _array(dist, own.scope.space(each.perch), f"{self._alias}.{each.perch}.dist")
        states, mass = _points(own.scope.space(each.perch), mass)
        points = {
            name: states[source] if isinstance(source, str) else np.full(len(mass), source)
            for name, source in sources_of(own, each, space, space.dimensions).items()
        }
        return _placed(space, points, mass)

    def _statement(self) -> Statement:
        return self._core.statement(self._alias, self._period.is_lone)

    def _push(
        self, part: Part, mass: np.ndarray, policy: Any, values: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Return the mass that one Step of the stage sends to each of its targets.

        Its `values`, if known, serve to warn of mass at states where nothing is feasible.
        """
        period, index = self._period, np.flatnonzero(mass)
        made = Translation(self._core.cache, [[part]], is_lone=period.is_lone, start=period.time)
        active = made.engine.problem.periods[0]
        zeros = {name: np.zeros(phases.solve.shape) for name, phases in active.items()}
        solved = SolvedProblem(made.engine, made.inputs, {0: {**zeros, **values}}, {})
        name = part.alias + ARRIVAL * ("dcsn" in part.given)
        population = Population(solved, None, self._warnings.append)
        cohort = Cohort(_Followers(solved, 0, name, index, policy), mass.ravel()[index])
        pushed = {to: flat for (_, to), flat in population.push(cohort)} if index.size else {}
        population.report([cohort])
        return zeros | pushed


@dataclass(frozen=True, eq=False)
class _Followers(Chooser):
    """States that act on a given policy."""

    policy: Callable[[Points], Points]

    @cached_property
    def choice(self) -> Choice:
        step, (states, count) = self.phases.decide, self._observed(self.index)
        values = np.full((count, prod(grid_shape(step.smoothed_actions))), -np.inf)
        values[:, 0], chosen = 0.0, self.policy(states)
        names = [axis.name for axis in step.actions if axis.name in chosen]
        actions = {x: np.repeat(chosen[x][:, None], values.shape[1], 1) for x in names}
        return Choice(values, np.zeros(values.shape, np.int64), actions)


def _points(space: Space, mass: np.ndarray) -> tuple[Points, np.ndarray]:
    """Return the nodes that have mass, and that mass."""
    index, nodes = np.nonzero(np.atleast_1d(mass)), rising_nodes(space)
    states = {name: nodes[name][at] for name, at in zip(nodes, index, strict=False)}
    return states, np.atleast_1d(mass)[index]


def _placed(space: Space, points: Points, mass: np.ndarray) -> Mass:
    symbols = Symbols(space.dimensions)
    return Mass(space, placed(_placing(), symbols.axes(space), symbols.inputs, points, mass))


def _sum(core: StageCore, parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    space = _arrival(core)
    return Mass(
        space, np.sum([_array(x, space, f"{core.stage.name}.arvl.dist") for x in parts], axis=0)
    )


def _arrival(core: StageCore) -> Space:
    return core.statement("", False).scope.space("arvl")


def _array(dist: Any, space: Space, what: str) -> np.ndarray:
    own = space_of(dist) if isinstance(dist, Mass) else None
    if (
        own is not None
        and set(own.dimensions) == set(space.dimensions)
        and not same_grid(own, space)
    ):
        # Reading it at this perch's nodes would drop the mass that lies between them.
        dist = _placed(space, *_points(own, tabulated(dist, own, what)))
    mass = tabulated(dist, space, what)
    if not callable(dist) and np.size(dist) > mass.size:  # Some nodes coincide.
        mass = summed(space, np.reshape(dist, space.shape))
    if (
        (mass < 0).any()
        or not np.isfinite(mass).all()
        or not (isinstance(dist, Mass) or mass.any())
    ):
        raise InvalidInitialConditionsError(
            f"{what} must give the mass at each node: finite, never negative, and not all zero."
        )
    return mass


def _check_method(stage: Statement) -> None:
    methods = stage.model.methods
    word = stage.scope.value(methods, "simulation", "histogram")
    if str(word).lower() != "histogram":
        text = f"`simulation: {word}` is ignored: solve_forward() uses Histogram. See simulate()."
        note(place_of(methods, "simulation"), text)
