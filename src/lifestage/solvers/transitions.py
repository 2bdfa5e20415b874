"""The transition operator: where the rows of a Step lead, as positions and weights on a grid.

    E = sum over outcomes of  weight * V[position]

Listing the outcomes gives the matrix of an expectation. Adding mass times the weight at each
position moves mass, which is its transpose. A next state between two nodes splits its weight
between them. Values are extrapolated beyond a grid, while mass stays on its last node.

As in the planner, mass takes a shock that only becomes a state of the target on its own axis. Such
a *late* shock leaves the *landing* grid with an axis for the state that its weights read, and a
small matrix then spreads the mass. The other shocks are crossed with the rows.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import prod
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from lifestage.kernels import Points
from lifestage.problem import Axis, Chain, Shock, Step, Tabulation, Target, position_in
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.derived import passed_on
from lifestage.solvers.interpolated import within_grid
from lifestage.solvers.rows import Rows, entry, nodes_of, product, run_chain, total, zero
from lifestage.spaces.interpolation import Spacing, bracket, coordinate, mix

_NO_STATE = Axis("<no state>", 1)


class Transition:
    """The way from some rows to the grid of one target, as symbols on further axes.

    Args:
        rows: Gains the symbols.
        target: One of its Step's targets.
        axes: The target's states that make up the grid.
        chance: The symbol for the weight of each row on this target.
        of_mass: Whether mass moves: it stays on the grid, and takes no negative weight.
        apart: A state along which the caller interpolates, linearly even beyond the grid. Its
            position is that of the lower node.

    Attributes:
        late: By position in `axes`, each late shock and any state that its weights read.
        landing: The shape of the grid on which the rows land.
        draws: The axes of the other shocks.
        chance: The symbol for the weight of a row with their outcomes.
        shares: For each shock, the symbol of the chances of all its outcomes.
        cells: For each state whose next value must be located, the symbol of `cell_of`.
        sides: An axis for each of those that lies between two nodes.
        positions: The symbols for a position on the landing grid.
        weight: The symbol for the weight on that position.
        beyond: The symbol for the share that belongs to the next node along `apart`, if any does.
        links: For mass, they store what the positions and the weight read.
            A scatter would compute it without lanes.
    """

    def __init__(
        self,
        rows: Rows,
        target: Target,
        axes: Sequence[Axis],
        chance: str,
        *,
        of_mass: bool,
        apart: str | None = None,
    ) -> None:
        self.rows, self.target, self.axes, self._of_mass = rows, target, tuple(axes), of_mass
        self.late: dict[int, tuple[Shock, Axis]] = {}
        self.shares: dict[Shock, str] = {}
        self.draws: tuple[Axis, ...] = ()
        self.chance, self._on_nodes = chance, dict(rows.on_nodes)
        for shock in target.shocks:
            self._add_shock(shock)
        # Those that enlarge the grid most come last.
        growth = {at: shock.axis.size / given.size for at, (shock, given) in self.late.items()}
        self.late = {at: self.late[at] for at in sorted(growth, key=growth.__getitem__)}
        self.landing = tuple(
            self.late[at][1].size if at in self.late else axis.size for at, axis in enumerate(axes)
        )
        self.cells: dict[Axis, str] = {}
        self.sides: tuple[Axis, ...] = ()
        self.links: list[Tabulation] = []
        self.beyond: str | None = None
        is_split = self.draws or rows.axes != rows.frame
        self.weight = self._stored(self.chance)[0] if is_split else self.chance
        self.positions = [
            self._position(at, axis, axis.name == apart) for at, axis in enumerate(axes)
        ]

    @property
    def outcomes(self) -> tuple[Axis, ...]:
        """The axes on which `positions` and `weight` lie."""
        return *self.rows.axes, *self.draws, *self.sides

    def flat_position(self) -> str:
        """Return the symbol for the row-major position on the landing grid."""
        return self.rows.define(_row_major, *self.positions, shape=self.landing)

    def late_weights(self, at: int, table: str) -> Tabulation:
        """Return the link with a late shock's chances, by landing node and outcome."""
        shock, given = self.late[at]
        chance = self.rows.entry(self.shares[shock], [draw := _draw_axis(shock)])
        return Tabulation(self.rows.on([given, draw]), {table: chance})

    def _add_shock(self, shock: Shock) -> None:
        rows, laws = self.rows, [self.target.laws[axis.name] for axis in self.axes]
        read = [*laws, *filter(None, [self.target.scale] * (not self._of_mass))]
        readers = [at for at, law in enumerate(read) if shock.draw in rows.step.upstream([law])]
        if not readers:
            return
        self.shares[shock] = rows.define(_shares, self.weights(shock), of_mass=self._of_mass)
        [at, *others], draw = readers, _draw_axis(shock)
        given = rows.step.variables_read(shock.given or shock.weights)
        if (
            self._of_mass
            and not others
            and nodes_of(self.axes[at], laws[at]) == nodes_of(draw)
            and len(given) <= 1
            and all(axis in rows.states and axis.size <= draw.size for axis in given)
        ):
            self.late[at] = shock, given[0] if given else _NO_STATE
        else:
            self.draws += (draw,)
            self._on_nodes[nodes_of(draw)] = position_in(draw)
            self.chance = rows.define(product, self.chance, rows.entry(self.shares[shock], [draw]))

    def weights(self, shock: Shock) -> str:
        """Return the symbol for the weights of a shock's outcomes, before they are normalised."""
        if shock.given is None:
            return shock.weights
        if node := self._on_nodes.get(nodes_of(shock.row_axis, shock.given)):
            return self.rows.define(entry, shock.weights, node)
        cell = self._cell(shock.row_axis, shock.given, clamps=False)
        return self.rows.define(_between_rows, shock.weights, cell)

    def _position(self, at: int, axis: Axis, is_apart: bool) -> str:
        rows, law = self.rows, self.target.laws[axis.name]
        if at in self.late:
            given = self.late[at][1]
            return rows.define(zero) if given is _NO_STATE else position_in(given)
        if node := self._on_nodes.get(nodes_of(axis, passed_on(rows.step, law))):
            return node
        nodes = replace(axis, spacing=Spacing("irregular")) if is_apart else axis
        cell = self.cells[axis] = self._cell(nodes, law, clamps=self._of_mass)
        lower, share = self._stored(rows.define(_lower, cell), rows.define(_share, cell))
        if is_apart:
            self.beyond = share
        if axis.is_discrete or axis.size == 1 or is_apart:
            return lower
        self.sides += (side := Axis(f"<side of {axis.name}>", 2),)
        self.weight = rows.define(_weight_on_side, share, side.name, self.weight)
        return rows.define(total, lower, side.name)

    def _stored(self, *symbols: str) -> list[str]:
        """Return the symbols through which mass reads some others from tables."""
        rows, axes = self.rows, (*self.rows.axes, *self.draws)
        if not self._of_mass:
            return list(symbols)
        tables = {f"<table of {symbol}>": symbol for symbol in symbols}
        self.links.append(Tabulation(rows.on(axes), tables))
        return [rows.entry(table, axes) for table in tables]

    def _cell(self, axis: Axis, value: str, *, clamps: bool) -> str:
        if axis.points is None:
            return self.rows.define(_code, value, size=axis.size)
        return self.rows.define(cell_of, value, axis.points, spacing=axis.spacing, clamps=clamps)


def shares_of(rows: Rows, weights: str) -> str:
    """Return the symbol for a vector of weights as the shares in which mass splits."""
    return rows.define(_shares, weights, of_mass=True)


def outcomes(
    bound: BoundStep, target: Target, symbols: Iterable[str], points: Points, count: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the chance of each outcome on the way to `target`, and symbols such as laws there.

    The arrays have an axis for the points, then one for each shock that a law reads.
    """
    chain = bound.engine.derived(bound.step, _outcomes, target, symbols := tuple(symbols))
    chance, *found = run_chain(bound.engine.cache, chain, bound.inputs, points, count)
    return chance, dict(zip(symbols, found, strict=True))


def width(target: Target) -> int:
    """Return the most values of a target that one state and action can read."""
    draws = {shock.draw for shock in target.shocks}
    mixed = [a for a in target.states if not a.is_discrete and target.laws[a.name] not in draws]
    return prod(shock.axis.size for shock in target.shocks) * 2 ** len(mixed)


def _outcomes(step: Step, target: Target, symbols: Sequence[str]) -> Chain:
    rows = Rows(step)
    way = Transition(rows, target, target.states, rows.chance, of_mass=False)
    chance = rows.define(_weighed, target.probability or rows.chance, way.chance)
    tables = {f"<result {k}>": symbol for k, symbol in enumerate([chance, *symbols])}
    return rows.chain([Tabulation(rows.on(way.draws), tables, per_subject=True)], tables)


def _draw_axis(shock: Shock) -> Axis:
    # As with a joint shock, the nodes need not rise.
    return Axis(shock.draw, shock.axis.size, shock.axis.points, joint=shock.draw)


def _shares(weights: Any, *, of_mass: bool) -> Any:
    """Return weights that sum to 1. Mass splits as a panel draws, and gets zeros if it cannot."""
    weights = jnp.asarray(weights, float)
    if not of_mass:
        return weights / weights.sum()
    positive = jnp.where(weights < 0, 0.0, weights)
    is_valid = ((total := positive.sum()) > 0) & (total < np.inf)
    return jnp.where(is_valid, positive, 0.0) / jnp.where(is_valid, total, 1.0)


def _between_rows(matrix: Any, cell: Any) -> Any:
    return mix(jnp, entry(matrix, cell[0]), entry(matrix, cell[0] + 1), cell[1])


def _code(value: Any, *, size: int) -> tuple[Any, Any]:
    """Return the same as `cell_of`, for a discrete variable."""
    is_code = (value >= 0) & (value < size) & ((code := value.astype(int)) == value)
    return jnp.where(is_code, code, 0), jnp.where(is_code, 0.0, np.nan)


def cell_of(value: Any, nodes: Any, *, spacing: Spacing, clamps: bool) -> tuple[Any, Any]:
    """Return the node below a value, and the weight on the next one; NaN if there is none."""
    is_nan = jnp.isnan(value := jnp.asarray(value, float))
    lower, share = jnp.zeros((), int), 0.0
    if len(nodes) > 1:
        value = jnp.where(is_nan, nodes[0], within_grid(value, nodes) if clamps else value)
        bisecting = SimpleNamespace(clip=jnp.clip, searchsorted=_bisect)
        position = coordinate(
            bisecting if spacing.kind == "irregular" else jnp, spacing, nodes, value
        )
        # A share that snaps to a node keeps its slope.
        below, share = bracket(jnp, fixed := lax.stop_gradient(position), len(nodes))
        lower, share = below.astype(int), share + (position - fixed)
    return lower, jnp.where(is_nan, np.nan, share)


def _bisect(nodes: Any, value: Any, side: str) -> Any:
    """Return `searchsorted(nodes, value, "right")`, or 1 if that is 0, in fewer operations."""
    found, size = jnp.zeros((), int), len(nodes)
    while size > 1:
        probe = lax.add(found, size // 2)
        found, size = lax.select(lax.le(entry(nodes, probe), value), probe, found), size - size // 2
    return found + 1


def _lower(cell: Any) -> Any:
    return cell[0]


def _share(cell: Any) -> Any:
    return jnp.where(jnp.isfinite(cell[1]), cell[1], 0.0)  # Such an outcome has no chance.


def _weight_on_side(share: Any, side: Any, weight: Any) -> Any:
    return weight * jnp.where(side == 0, 1 - share, share)


def _weighed(probability: Any, chance: Any) -> Any:
    return jnp.where(probability == 0, 0.0, probability * chance)


def _row_major(*index: Any, shape: tuple[int, ...]) -> Any:
    return sum(position * prod(shape[k + 1 :]) for k, position in enumerate(index))
