"""A Bellman operator whose choices are fixed: its values, and its derivative as a sparse matrix."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.problem import (
    CONTINUATION,
    Axis,
    Chain,
    Step,
    StepInputs,
    Tabulation,
    Target,
    grid_shape,
)
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.derived import extended, slope_of
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Iterate, Lottery, Marginals
from lifestage.solvers.linear import Block
from lifestage.solvers.rows import VALUE, Rows, choice_inputs, positions, product, run_chain
from lifestage.solvers.transitions import Transition

_DISCOUNT = "<weight of the continuation>"
_HOWARD_STEPS = 40

# A target's axes, its state that is `apart` in a `Transition`, and the symbol of its law's slope.
_Way = tuple[Sequence[Axis], str | None, str | None]


class Policy(NamedTuple):
    """A Step's choices on its grid, with the inputs and marginals that they were made from."""

    step: Step
    given: StepInputs
    marginals: Marginals
    choice: Choice | Lottery


class Outcomes(NamedTuple):
    """Where some rows lead in one target. The arrays have the shape (rows, entries).

    Attributes:
        positions: Those among the target's states.
        weights: Their weights in the discounted expectation.
        beyond: The share of each that belongs to the next node, as in `Transition`.
        slopes: That of the target's law in the action.
    """

    positions: np.ndarray
    weights: np.ndarray
    beyond: np.ndarray | None = None
    slopes: np.ndarray | None = None


class StateVector:
    """The states of some stationary Steps, one after the other.

    Args:
        steps: The Steps.
        whole: Whether to keep the states that nothing reads, such as a draw that only a law needs.
    """

    def __init__(self, steps: Sequence[Step], *, whole: bool = False) -> None:
        self.steps = {step.name: step for step in steps}
        self.states = {x.name: x.states if whole else x.states_read for x in steps}
        self.sizes = {name: prod(grid_shape(axes)) for name, axes in self.states.items()}
        self.starts = dict(zip(self.steps, accumulate([0, *self.sizes.values()]), strict=False))
        self._shapes = {
            x.name: tuple(axis.size if axis in self.states[x.name] else 1 for axis in x.states)
            for x in steps
        }

    def axes_of(self, target: Target) -> tuple[Axis, ...]:
        """Return those of a target's states that are in the vector."""
        names = [axis.name for axis in self.states[target.name]]
        return tuple(axis for axis in target.states if axis.name in names)

    def flat(self, name: str, array: np.ndarray) -> np.ndarray:
        """Return an array on a Step's states as a vector, or as rows if it has one more axis."""
        shape = self._shapes[name]
        rest = array.shape[len(shape) :]
        if array.shape[: len(shape)] != shape:
            array = np.broadcast_to(array[tuple(map(slice, shape))], (*shape, *rest))
        return array.reshape(self.sizes[name], *rest)

    def part(self, name: str, vector: np.ndarray) -> np.ndarray:
        """Return a Step's part of a vector, as an array that broadcasts to its states."""
        return vector[self.starts[name] :][: self.sizes[name]].reshape(self._shapes[name])

    def derivative(self, engine: Engine, name: str, given: StepInputs, choice: Choice) -> Block:
        """Return the derivative of a Step's values with respect to the vector, given its choice."""
        step, states, size = self.steps[name], self.states[name], self.sizes[name]
        if not step.targets:
            return joined([], size)
        own = jax.tree.map(lambda x: self.flat(name, x.reshape(*step.shape, -1)), choice)
        given = {**given, **choice_inputs(own, grid_shape((*states, *step.integrated)))}
        ways = tuple((self.axes_of(target), None, None) for target in step.targets)
        chain = engine.derived(step, _from_choices, states, tuple(choice.continuous), ways)
        found = zip(step.targets, _outcomes(engine, chain, given, size), strict=True)
        return joined([Block(x.positions + self.starts[t.name], x.weights) for t, x in found], size)

    def from_nodes(self, engine: Engine, lottery: Lottery, marginals: Marginals) -> list[Outcomes]:
        """Return where nodes of savings lead in each target. Its marginal's state is apart."""
        step, apart = lottery.step, {name: x.state for (_, name), x in marginals.items()}
        ways = tuple(
            (self.axes_of(x), apart.get(x.name), lottery.law_slopes.get(x)) for x in step.targets
        )
        chain = engine.derived(step, _from_nodes, ways)
        return _outcomes(engine, chain, lottery.inputs, prod(step.shape))


def policy_values(engine: Engine, step: Step, given: StepInputs, choice: Choice) -> np.ndarray:
    """Return V on the grid if `choice` is kept, and the targets have the values in `given`."""
    chain = engine.derived(step, _values, tuple(choice.continuous))
    given = {**given, **choice_inputs(choice, grid_shape(step.observed))}
    return run_chain(engine.cache, chain, given)[0]


def howard_steps(engine: Engine, policies: Sequence[Policy], now: Iterate) -> Iterate:
    """Return the values after applying the fixed choices a number of times."""
    values = dict(now.values)
    for _ in range(_HOWARD_STEPS):
        for step, given, _, choice in policies:
            if step.targets and isinstance(choice, Choice):
                given = step.with_values(given, [values[target.name] for target in step.targets])
                values[step.name] = policy_values(engine, step, given, choice)
    return now._replace(values=values)


def discounts(bound: BoundStep, points: Points, count: int) -> np.ndarray:
    """Return the derivative of Q with respect to the continuation value, at each point."""
    step = bound.engine.derived(bound.step, _with_discount)
    return bound.engine.kernels(step).evaluate([_DISCOUNT], bound.inputs, points, count)[_DISCOUNT]


def joined(parts: Sequence[Block], size: int) -> Block:
    """Return some parts of `size` rows side by side."""
    if not parts:
        return Block(np.zeros((size, 0), int), np.zeros((size, 0)))
    columns, weights, _ = zip(*parts, strict=True)
    return parts[0] if len(parts) == 1 else Block(np.hstack(columns), np.hstack(weights))


def finite(array: np.ndarray) -> np.ndarray:
    """Return an array with zeros in place of what is not finite."""
    is_finite = np.isfinite(array)
    return array if is_finite.all() else np.where(is_finite, array, 0.0)


def _values(step: Step, between: Sequence[str]) -> Chain:
    rows = Rows(step, step.states)
    rows.choose(step, between)
    shocks = [rows.option_chance, step.taste_scale] if step.taste_scale else []
    shocks += [rows.nest_gain] if rows.nest_gain else []
    value = rows.define(_value_of_row, rows.chance, VALUE, step.objective, *shocks)
    link = rows.summed(rows.axes, step.shape, {"<values>": (positions(step.states), value)})
    return rows.chain([link], ["<values>"])


def _from_choices(
    step: Step, states: tuple[Axis, ...], between: Sequence[str], ways: Sequence[_Way]
) -> Chain:
    rows = Rows(_with_discount(step), states)
    rows.choose(replace(step, states=states), between)
    return _outcome_chain(rows, rows.define(_scale_of_row, rows.chance, VALUE, _DISCOUNT), ways)


def _from_nodes(step: Step, ways: Sequence[_Way]) -> Chain:
    return _outcome_chain(Rows(_with_discount(step), step.states), _DISCOUNT, ways)


def _outcome_chain(rows: Rows, scale: str, ways: Sequence[_Way]) -> Chain:
    """Return the chain with a link for the `Outcomes` in each target, given each row's weight."""
    # The discount may read the continuation value, whose draws must not be a link's axes.
    links = [Tabulation(rows.on(rows.axes), {"<scales>": scale})]
    for k, (target, (axes, apart, slope)) in enumerate(zip(rows.step.targets, ways, strict=True)):
        factors = rows.entry("<scales>", rows.axes), *filter(None, [target.probability])
        chance = rows.define(product, *factors)
        way = Transition(rows, target, axes, chance, of_mass=False, apart=apart)
        weight = rows.define(product, way.weight, target.scale) if target.scale else way.weight
        found = way.flat_position(), weight, way.beyond, slope
        symbols = zip(Outcomes._fields, found, strict=True)
        tables = {f"<{name} {k}>": symbol for name, symbol in symbols if symbol}
        links.append(Tabulation(rows.on(way.outcomes), tables))
    return rows.chain(links, [name for link in links[1:] for name in link.tables])


def _outcomes(engine: Engine, chain: Chain, given: StepInputs, size: int) -> list[Outcomes]:
    results = [table.reshape(size, -1) for table in run_chain(engine.cache, chain, given)]
    tables: dict[str, Any] = dict(zip(chain.results, results, strict=True))
    found = [
        Outcomes._make(tables.get(f"<{name} {k}>") for name in Outcomes._fields)
        for k in range(len(chain.links) - 1)
    ]
    return [x._replace(weights=finite(x.weights)) for x in found]


def _with_discount(step: Step) -> Step:
    return extended(step, {_DISCOUNT: slope_of(step, step.objective, CONTINUATION)})


def _value_of_row(
    chance: Any, best: Any, q: Any, option: Any = 1.0, scale: Any = 0.0, gain: Any = None
) -> Any:
    """Return a row's part of V, with the mean taste shock of those who take its option."""
    q = q if gain is None else q + gain
    value = jnp.where(jnp.isfinite(best), chance * (q - scale * jnp.log(option)), best)
    return jnp.where(chance > 0, value, 0.0)


def _scale_of_row(chance: Any, best: Any, discount: Any) -> Any:
    return jnp.where(jnp.isfinite(best), chance * discount, 0.0)
