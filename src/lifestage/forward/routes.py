"""Chains that move mass from one Step to its targets, and that take sums over it.

Each takes the inputs of a Step in one period, and those that `grid_inputs` makes of

- the mass on the grid of `mass_axes`, under `MASS`;
- the `Choice` on the grid of `decide.observed`, under `CHOICE_VALUES`, `CHOICE_ACTIONS` and
  `chosen_input(action)`, each with a last axis for the options. `reads_choice` says if it is read.

| `chain_of(engine, period, name, ...)` | The results of its `chain` |
|---|---|
| `Push` | The mass that arrives on the grid of each target of the `move` phase |
| `Total, symbol` | The sum of mass times a symbol of that phase, or `VALUE`, with the shape (1,) |
| `Counts, axis` | The mass that has each code of a discrete variable |
| `Outcomes, *symbols` | Each symbol, or `VALUE` or `CHANCE`, and then the mass, in each row |

`start_of` gives a `Push` for starting subjects, and its inputs. All are linear in the mass. Where
the model is undefined their results stay finite if there is no mass, and `Push.flags` show where.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import (
    InvalidRegimeTransitionProbabilitiesError,
    InvalidStateTransitionProbabilitiesError,
    InvalidValueFunctionError,
)
from lifestage.kernels import Choice, Points
from lifestage.problem import (
    Axis,
    Chain,
    Check,
    Integral,
    Phases,
    Shock,
    Step,
    Tabulation,
    Target,
    grid_shape,
)
from lifestage.solvers.derived import label_of
from lifestage.solvers.engine import Engine, KernelCache
from lifestage.solvers.rows import (
    VALUE,
    Rows,
    choice_inputs,
    entry,
    over_subjects,
    positions,
    product,
    subject_inputs,
    total,
    zero,
)
from lifestage.solvers.transitions import Transition, shares_of

MASS = "<mass>"
# Stands for the probability of a row, given its states.
CHANCE = "<chance of the row>"
# A value this far out, as a share of the grid's span, is on its edge but for rounding.
_SLACK = 1e-9
_Writer = TypeVar("_Writer", bound="OverRows")
_MASS_AXES: WeakKeyDictionary[Phases, tuple[Axis, ...]] = WeakKeyDictionary()


def mass_axes(phases: Phases) -> tuple[Axis, ...]:
    """Return the axes on which mass lies: V's, and those of carried states."""
    if phases not in _MASS_AXES:
        drawn = {axis.name for integral in integrals_of(phases) for axis in integral.axes}
        _MASS_AXES[phases] = tuple(axis for axis in phases.move.states if axis.name not in drawn)
    return _MASS_AXES[phases]


def integrals_of(phases: Phases) -> list[Integral]:
    """Return the shocks that are drawn within a Step, whether or not its choice reads them."""
    on_grid = {axis.dimension for axis in phases.solve.states}
    return [
        Integral(
            tuple(axis for axis in phases.move.states if axis.dimension == shock.axis.dimension),
            shock.weights,
        )
        for shock in phases.fresh
        if shock.axis.dimension not in on_grid
    ]


def chain_of(
    engine: Engine,
    period: int,
    name: str,
    kind: type[_Writer],
    *details: Hashable,
    between: tuple[str, ...] = (),
    block: int = 0,
) -> _Writer:
    """Return one of the chains, which periods of the same structure share.

    Args:
        engine: The Problem and its cache.
        period: When the mass is there.
        name: The Step.
        kind: The class of the chain.
        details: What else that class takes.
        between: The keys of `Choice.continuous`.
        block: As in `Rows`.
    """
    problem = engine.problem
    phases = problem.periods[period][name]
    if kind is Push:
        later = (problem.periods[problem.arrival(period, x)][x.name] for x in phases.move.targets)
        details = tuple([tuple([axis.name for axis in mass_axes(each)]) for each in later])
    return engine.derived(phases.move, kind, phases, between, block, *details)


def grid_inputs(phases: Phases, mass: Any, choice: Choice | None) -> dict[str, Any]:
    """Return the inputs that hold the mass and the choice on their whole grids."""
    given = {} if choice is None else choice_inputs(choice, grid_shape(phases.decide.observed))
    return given | {MASS: mass.reshape(grid_shape(mass_axes(phases)))}


def start_of(
    cache: KernelCache, axes: Sequence[Axis], fresh: Sequence[Shock], states: Points, mass: Any
) -> tuple["Push", dict[str, Any]]:
    """Return what puts weighted subjects on a grid, and its inputs besides those of their Step.

    Args:
        cache: Keeps the chain.
        axes: The grid.
        fresh: Shocks that are drawn for those who lack them.
        states: A column for each of the others.
        mass: The weight of each subject.
    """
    drawn = tuple(shock for shock in fresh if shock.axis in axes and shock.draw not in states)
    names = tuple(axis.name for axis in axes if axis.name in states)
    rows, given = subject_inputs({name: states[name] for name in names}, len(mass))
    push = cache.derived.get(key := (_start, tuple(axes), names, drawn, len(rows)))
    cache.derived[key] = push = push or _start(*key[1:])
    return push, given | {MASS: mass[rows] * (rows == np.arange(len(rows)))}


class OverRows:
    """A chain over what may happen in a Step, in as much detail as some symbols need.

    Attributes:
        chain: The chain.
        run: What a caller on the host runs: the same, perhaps with further results.
        reads_choice: Whether the choice is among its inputs.
        width: About how many numbers it computes for each state.
    """

    chain: Chain
    run: Chain

    def __init__(
        self, phases: Phases, between: Sequence[str], block: int, symbols: Sequence[str]
    ) -> None:
        decide, read = phases.decide, set(phases.move.upstream(symbols))
        self.rows = rows = Rows(phases.move, mass_axes(phases), block)
        self.reads_choice = VALUE in read or any(axis.name in read for axis in decide.actions)
        if self.reads_choice:
            rows.choose(decide, between)
        seen = {axis.dimension for axis in rows.axes}
        unseen = [x for x in integrals_of(phases) if x.axes[0].dimension not in seen]
        rows.draw(x for x in unseen if any(axis.name in read for axis in x.axes))
        self.mass = rows.entry(MASS, rows.frame)
        self.width = prod(grid_shape(rows.axes[len(rows.frame) :]))

    def _finish(self, link: Tabulation) -> None:
        self.chain = self.run = self.rows.chain([link], link.tables, MASS)

    def _row_mass(self) -> str:
        return self.rows.define(product, self.rows.chance, self.mass)


class Outcomes(OverRows):
    """Some symbols as floats, and the mass in each row."""

    def __init__(self, move: Step, phases: Phases, between: Any, block: int, *symbols: str) -> None:
        super().__init__(phases, between, block, symbols)
        rows = self.rows
        values = [
            rows.chance if x == CHANCE else rows.define(_number, x, label=label_of(move, x))
            for x in symbols
        ]
        self._finish(self._link(values, self._row_mass()))

    def _link(self, values: Sequence[str], mass: str) -> Tabulation:
        tables = {f"<outcomes {k}>": value for k, value in enumerate(values)}
        return Tabulation(self.rows.on(self.rows.axes), tables | {"<masses>": mass})


class Total(Outcomes):
    """The sum of mass times one symbol."""

    def _link(self, values: Sequence[str], mass: str) -> Tabulation:
        term = [self.rows.define(zero)], self.rows.define(_weighted, mass, *values)
        return self.rows.summed(self.rows.axes, (1,), {"<total>": term})


class Counts(OverRows):
    """The mass that has each code of a discrete variable."""

    def __init__(self, move: Step, phases: Phases, between: Any, block: int, axis: Axis) -> None:
        super().__init__(phases, between, block, [axis.name])
        term = [axis.name], self._row_mass()
        self._finish(self.rows.summed(self.rows.axes, (axis.size,), {"<counts>": term}))


class Fault(NamedTuple):
    """A condition, its axes, and the symbol that is 1 where it fails with some chance."""

    check: Check
    axes: tuple[Axis, ...]
    fails: str


class GridEnd(NamedTuple):
    """One end of the grid of a target's state."""

    target: Target
    axis: Axis
    is_top: bool


class Push(OverRows):
    """The mass that arrives on the grid of each target.

    Args:
        move: The phase that gives what is realised.
        phases: All three.
        between: As in `chain_of`.
        block: Likewise.
        ahead: The names of each target's axes of mass.

    Attributes:
        transitions: The way to each target.
        flags: What the last results of `run` and `entries` stand for. Each has for each state
            the chance of being held back at an end of a grid, or positive where a fault occurs.
        entries: Gives for each target the landing positions, their weights, and each late shock's.
    """

    def __init__(
        self, move: Step, phases: Phases, between: Any, block: int, *ahead: Sequence[str]
    ) -> None:
        # The solve has checked its own Step, unless it was told not to.
        checks = move.checks if move is not phases.solve or not move.targets else ()
        super().__init__(phases, between, block, [*move.motion, *(x.holds for x in checks)])
        rows = self.rows
        self._flags: list[tuple[tuple[Axis, ...], str, GridEnd | list[Fault]]] = []
        self._faults: list[Fault] = []
        for check in checks:
            fault = self._fault(check, rows.axes, rows.chance)
            self._flags.append((rows.axes, fault.fails, [fault]))
        self.transitions = []
        for target, names, chance in zip(move.targets, ahead, self._chances(), strict=True):
            axes = [{axis.name: axis for axis in target.states}[name] for name in names]
            self.transitions.append(Transition(rows, target, axes, chance, of_mass=True))
            self._watch(self.transitions[-1], chance)
        self._write()

    def _chances(self) -> list[str]:
        """Return the symbols for the chance of a row and each target."""
        rows, targets = self.rows, self.rows.step.targets
        if all(target.probability is None for target in targets) and len(targets) < 2:
            return [rows.chance] * len(targets)
        weights = rows.define(_vector, *(x.probability or rows.define(product) for x in targets))
        shares = shares_of(rows, weights)
        error = partial(_target_error, [target.name for target in targets])
        check = Check(rows.define(_has_shares, shares), (weights,), error)
        self._faults.append(self._fault(check, rows.axes, rows.chance))
        return [rows.define(_part_of, rows.chance, shares, at=k) for k in range(len(targets))]

    def _watch(self, way: Transition, chance: str) -> None:
        """Add the faults and the ends of grids that the way to a target may meet."""
        rows, step, axes = self.rows, self.rows.step, (*self.rows.axes, *way.draws)
        for shock, shares in way.shares.items():
            error = partial(_shock_error, shock.axis.name)
            check = Check(rows.define(_has_shares, shares), (way.weights(shock),), error)
            self._faults.append(self._fault(check, rows.axes, chance))
        for axis in way.axes:
            law = way.target.laws[axis.name]
            if axis in way.cells:
                error = partial(_law_error, label_of(step, law), axis, way.target.name)
                located = law if axis.points else way.cells[axis]
                check = Check(rows.define(_is_defined, located), (law,), error)
                self._faults.append(self._fault(check, axes, way.chance))
            # Mass also piles up on the last node if an action's grid ends there.
            is_chosen = any(a in step.actions and a.points for a in step.variables_read(law))
            if axis.points and (is_chosen or axis in way.cells):
                for is_top in (False, True):
                    static: dict[str, Any] = {
                        "is_top": is_top,
                        "on_node": is_chosen and axis.size > 1,
                    }
                    held = rows.define(_held_back, law, axis.points, way.chance, **static)
                    self._flags.append((axes, held, GridEnd(way.target, axis, is_top)))

    def _fault(self, check: Check, axes: tuple[Axis, ...], chance: str) -> Fault:
        return Fault(check, axes, self.rows.define(_fails, check.holds, chance))

    def _write(self) -> None:
        rows, links, entries = self.rows, [], []
        arrivals: list[str] = []
        lists: list[Tabulation] = []
        for k, way in enumerate(self.transitions):
            listed = {f"<positions {k}>": way.flat_position(), f"<weights {k}>": way.weight}
            late = {at: way.late_weights(at, f"<late weights {k}, {at}>") for at in way.late}
            lists += [*way.links, Tabulation(rows.on(way.outcomes), listed), *late.values()]
            entries += [*listed, *(name for link in late.values() for name in link.tables)]
            links += [*way.links, *late.values(), *self._arrive(k, way)]
            arrivals += links[-1].tables
            self.width = max(self.width, prod(grid_shape(way.outcomes[len(rows.frame) :])))
        for axes in dict.fromkeys(fault.axes for fault in self._faults):
            faults = [fault for fault in self._faults if fault.axes == axes]
            self._flags.append((axes, rows.define(total, *(x.fails for x in faults)), faults))
        groups: dict[tuple[Axis, ...], dict[str, Any]] = {}
        for k, (axes, amount, _) in enumerate(self._flags):
            groups.setdefault(axes, {})[f"<flag {k}>"] = positions(rows.frame), amount
        flagging = [rows.summed(x, grid_shape(rows.frame), terms) for x, terms in groups.items()]
        self.flags = [meaning for *_, meaning in self._flags]
        names = [f"<flag {k}>" for k in range(len(self.flags))]
        self.chain = rows.chain(links, arrivals, MASS)
        self.run = rows.chain([*links, *flagging], [*arrivals, *names], MASS)
        self.entries = rows.chain([*lists, *flagging], [*entries, *names])

    def _arrive(self, k: int, way: Transition) -> list[Tabulation]:
        """Return the links that land mass, and then spread it along each late shock's axis."""
        rows, table, shape = self.rows, f"<mass landing in {k}>", list(way.landing)
        term = way.positions, rows.define(product, way.weight, self.mass)
        links = [rows.summed(way.outcomes, shape, {table: term})]
        for at in way.late:
            shape[at] = way.axes[at].size
            axes = [Axis(f"<axis {j}>", size) for j, size in enumerate(shape)]
            mass = rows.define(_spread, table, f"<late weights {k}, {at}>", *positions(axes), at=at)
            links.append(Tabulation(rows.on(axes), {(table := f"<mass in {k} after {at}>"): mass}))
        return links


def _start(
    axes: tuple[Axis, ...], names: Sequence[str], drawn: tuple[Shock, ...], size: int
) -> Push:
    """Return the Push from a Step that only passes the states of some subjects on."""
    laws = {name: name for name in names} | {shock.axis.name: shock.draw for shock in drawn}
    step = Step("", (), (), {}, "", targets=(Target("", axes, laws, drawn),))
    step = over_subjects(step, names, size)
    return Push(step, Phases(step, step, step), (), 0, [axis.name for axis in axes])


def _target_error(names: Sequence[str], place: str, chances: np.ndarray) -> Exception:
    return InvalidRegimeTransitionProbabilitiesError(
        f"The mass {place} has nowhere to go: the regimes that are active next have the "
        f"probabilities {dict(zip(names, chances.tolist(), strict=True))}. Make them finite and "
        "sum to 1, or change where the regimes are active."
    )


def _shock_error(name: str, place: str, weights: np.ndarray) -> Exception:
    return InvalidStateTransitionProbabilitiesError(
        f"The next {name!r} has the probabilities {weights.tolist()} for the mass {place}. Make "
        "them finite and sum to 1."
    )


def _law_error(law: str, axis: Axis, target: str, place: str, value: float) -> Exception:
    wanted = f"a code from 0 to {axis.size - 1}" if axis.is_discrete else "a number"
    return InvalidValueFunctionError(
        f"The law {law!r} gives {axis.name}={value:g} in {target!r} for the mass {place}. Make it "
        f"{wanted} there, or change the constraints."
    )


def _number(value: Any, *, label: str) -> Any:
    if getattr(value, "shape", None) != ():
        raise ValueError(f"{label!r} gives more than one number. Add a function for one.")
    return value.astype(float)


def _weighted(mass: Any, value: Any) -> Any:
    """Return the product, which is zero without mass. Where it is finite, so are its slopes."""
    is_finite = jnp.isfinite(value)
    return mass * jnp.where(is_finite, value, 0.0) + jnp.where(is_finite | (mass == 0), 0.0, value)


def _vector(*entries: Any) -> Any:
    return jnp.array(entries, float)


def _part_of(chance: Any, shares: Any, *, at: int) -> Any:
    return chance * shares[at]


def _has_shares(shares: Any) -> Any:
    return shares.sum() > 0


def _is_defined(value: Any) -> Any:
    """Return whether a number, or the share in a cell, is not NaN."""
    return ~jnp.isnan(value[1] if isinstance(value, tuple) else value)


def _fails(holds: Any, chance: Any) -> Any:
    return ((holds == 0) & (chance > 0)).astype(float)


def _held_back(value: Any, nodes: Any, chance: Any, *, is_top: bool, on_node: bool) -> Any:
    slack = _SLACK * (nodes[-1] - nodes[0])
    top = nodes[-1] - slack if on_node else nodes[-1] + slack
    return jnp.where(value > top if is_top else value < nodes[0] - slack, chance, 0.0)


def _spread(mass: Any, weights: Any, *index: Any, at: int) -> Any:
    line = entry(jnp.moveaxis(mass, at, -1), *index[:at], *index[at + 1 :])
    return (line * entry(weights.T, index[at])).sum()
