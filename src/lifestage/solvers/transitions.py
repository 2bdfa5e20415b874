"""Where given states and actions lead: as a list of outcomes, or as weights on a target's grid."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from lifestage.kernels import Points
from lifestage.kernels.reference import crossed, locate
from lifestage.problem import Axis, Shock, Tabulation, Target, position_in
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.derived import passed_on
from lifestage.solvers.interpolated import within_grid
from lifestage.solvers.rows import Rows, entry, nodes_of, product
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

    Attributes:
        late: By position in `axes`, each late shock and any state that its weights read.
        landing: The shape of the grid on which the rows land.
        draws: The axes of the other shocks.
        chance: The symbol for the weight of a row with their outcomes.
        shares: For each shock, the symbol of the chances of all its outcomes.
        cells: For each state whose next value must be located, the symbol of `_cell`.
        sides: An axis for each of those that lies between two nodes.
        positions: The symbols for a position on the landing grid.
        weight: The symbol for the weight on that position.
    """

    def __init__(
        self, rows: Rows, target: Target, axes: Sequence[Axis], chance: str, *, of_mass: bool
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
        self.weight = self.chance
        self.positions = [self._position(at, axis) for at, axis in enumerate(axes)]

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
        readers = [at for at, law in enumerate(laws) if shock.draw in rows.step.upstream([law])]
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

    def _position(self, at: int, axis: Axis) -> str:
        rows, law = self.rows, self.target.laws[axis.name]
        if at in self.late:
            given = self.late[at][1]
            return rows.define(_row_major, shape=()) if given is _NO_STATE else position_in(given)
        if node := self._on_nodes.get(nodes_of(axis, passed_on(rows.step, law))):
            return node
        cell = self.cells[axis] = self._cell(axis, law, clamps=self._of_mass)
        if axis.is_discrete or axis.size == 1:
            return rows.define(_node_on_side, cell)
        self.sides += (side := Axis(f"<side of {axis.name}>", 2),)
        self.weight = rows.define(_weight_on_side, cell, side.name, self.weight)
        return rows.define(_node_on_side, cell, side.name)

    def _cell(self, axis: Axis, value: str, *, clamps: bool) -> str:
        if axis.points is None:
            return self.rows.define(_code, value, size=axis.size)
        return self.rows.define(_cell, value, axis.points, spacing=axis.spacing, clamps=clamps)


def shares_of(rows: Rows, weights: str) -> str:
    """Return the symbol for a vector of weights as the shares in which mass splits."""
    return rows.define(_shares, weights, of_mass=True)


def outcomes(
    bound: BoundStep, target: Target, symbols: Iterable[str], points: Points, count: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the chance of each outcome on the way to `target`, and symbols such as laws there.

    The arrays broadcast to an axis for the points, then one for each of the target's shocks.
    """
    shocks, chance = target.shocks, np.ones(count)
    if target.probability is not None:
        chance = bound.evaluate([target.probability], points, count)[target.probability]
    chance = weight = _spread(shocks, chance, count, [])
    with np.errstate(invalid="ignore", divide="ignore"):
        for k, weights in enumerate(bound.weights(shocks, points, count)):
            shares = weights / weights.sum(axis=1, keepdims=True)
            weight = weight * _spread(shocks, shares, count, [k])
    return np.where(chance == 0, 0.0, weight), at_outcomes(bound, shocks, symbols, points, count)


def at_outcomes(
    bound: BoundStep, shocks: Sequence[Shock], symbols: Iterable[str], points: Points, count: int
) -> dict[str, np.ndarray]:
    """Return symbols that may read the draws of `shocks`, laid out as in `outcomes`."""
    found = {}
    for symbol in symbols:
        read = bound.step.upstream([symbol])
        used = [k for k, shock in enumerate(shocks) if shock.draw in read]
        if used and symbol == shocks[used[0]].draw:
            found[symbol] = _spread(shocks, shocks[used[0]].axis.nodes(bound.inputs), 1, used)
        else:
            draws = [Axis(shocks[k].draw, shocks[k].axis.size, shocks[k].axis.points) for k in used]
            drawn = crossed(points, count, draws, bound.inputs) if used else (points, count)
            found[symbol] = _spread(shocks, bound.evaluate([symbol], *drawn)[symbol], count, used)
    return found


class Entries(NamedTuple):
    """Entries of a target's grid, with a row for each point that reads them.

    Attributes:
        indices: Their row-major positions.
        weights: Their weights in the expectation.
        stride: See `shares`.
        shares: For a state that is set apart, the entries may be lower nodes. This is then the
            share that goes to the node above, which lies `stride` positions on.
        factors: The values of a symbol that was asked for.
    """

    indices: np.ndarray
    weights: np.ndarray
    stride: int
    shares: np.ndarray | None
    factors: np.ndarray | None


def grid_weights(
    bound: BoundStep,
    target: Target,
    points: Points,
    scale: np.ndarray,
    axes: Sequence[Axis],
    apart: str | None = None,
    factor: str | None = None,
) -> Entries:
    """Return what each point reads of a target: at most `width(target)` entries.

    Args:
        bound: The Step.
        target: One of its targets.
        points: States and actions.
        scale: A factor for each point. Where it is zero, the laws may be undefined.
        axes: The target's states that make up the grid.
        apart: A state along which the caller interpolates, linearly even beyond the grid.
        factor: A symbol to evaluate for each entry.
    """
    count = len(scale)
    symbols = [*(target.laws[axis.name] for axis in axes), *filter(None, [factor])]
    weight, found = outcomes(bound, target, symbols, points, count)
    weight = weight * scale.reshape(count, *[1] * len(target.shocks))
    weight[scale == 0] = 0.0

    def flat(parts: Iterable[np.ndarray]) -> np.ndarray:
        columns = [np.broadcast_to(part, weight.shape).reshape(count, -1) for part in parts]
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    corners, shares, stride = [(np.zeros(1, np.int64), weight)], None, 0
    for axis in axes:
        nodes = replace(axis, spacing=Spacing("irregular")) if axis.name == apart else axis
        with np.errstate(all="ignore"):
            lower, upper, share = locate(nodes, bound.inputs, found[target.laws[axis.name]])
        share = np.where(np.isfinite(share), share, 0.0)  # Such an outcome has no chance.
        stride *= axis.size
        if ((share == 0) | (share == 1)).all():
            corners = [(at * axis.size + np.where(share, upper, lower), w) for at, w in corners]
        elif axis.name == apart:
            corners, shares, stride = [(at * axis.size + lower, w) for at, w in corners], share, 1
        else:
            sides = (lower, 1 - share), (upper, share)
            corners = [(at * axis.size + k, w * part) for at, w in corners for k, part in sides]
    indices, weights = map(flat, zip(*corners, strict=True))
    extras = [
        x if x is None else flat([x] * len(corners)) for x in (shares, found.get(str(factor)))
    ]
    return Entries(indices, weights, stride, *extras)


def width(target: Target) -> int:
    """Return the most values of a target that one state and action can read."""
    draws = {shock.draw for shock in target.shocks}
    mixed = [a for a in target.states if not a.is_discrete and target.laws[a.name] not in draws]
    return prod(shock.axis.size for shock in target.shocks) * 2 ** len(mixed)


def _spread(shocks: Sequence[Shock], array: np.ndarray, rows: int, used: list[int]) -> np.ndarray:
    return array.reshape(rows, *(x.axis.size if k in used else 1 for k, x in enumerate(shocks)))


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
    """Return the same as `_cell`, for a discrete variable."""
    is_code = (value >= 0) & (value < size) & ((code := value.astype(int)) == value)
    return jnp.where(is_code, code, 0), jnp.where(is_code, 0.0, np.nan)


def _cell(value: Any, nodes: Any, *, spacing: Spacing, clamps: bool) -> tuple[Any, Any]:
    """Return the node below a value, and the weight on the next one; NaN if there is none."""
    is_nan = jnp.isnan(value := jnp.asarray(value, float))
    lower, share = jnp.zeros((), int), 0.0
    if len(nodes) > 1:
        value = jnp.where(is_nan, nodes[0], within_grid(value, nodes) if clamps else value)
        position = coordinate(jnp, spacing, nodes, value)
        # A share that snaps to a node keeps its slope.
        below, share = bracket(jnp, fixed := lax.stop_gradient(position), len(nodes))
        lower, share = below.astype(int), share + (position - fixed)
    return lower, jnp.where(is_nan, np.nan, share)


def _node_on_side(cell: Any, side: Any = 0) -> Any:
    return cell[0] + side


def _weight_on_side(cell: Any, side: Any, weight: Any) -> Any:
    share = jnp.where(jnp.isfinite(cell[1]), cell[1], 0.0)  # Such an outcome has no chance.
    return weight * jnp.where(side == 0, 1 - share, share)


def _row_major(*index: Any, shape: tuple[int, ...]) -> Any:
    return sum(position * prod(shape[k + 1 :]) for k, position in enumerate(index))
