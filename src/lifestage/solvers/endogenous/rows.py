"""The links that solve the Euler equation at each node of savings, in each row."""

from collections.abc import Sequence
from functools import cache, partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lifestage.problem import MARGINAL_VALUE, Axis, Function, Step, Tabulation, position_in
from lifestage.solvers.derived import constant, extended
from lifestage.solvers.endogenous import amounts, envelope, later
from lifestage.solvers.endogenous.ascent import Start
from lifestage.solvers.endogenous.continuation import LEVEL, MARGINAL, SAVINGS, SAVINGS_NODES
from lifestage.solvers.endogenous.envelope import Node
from lifestage.solvers.endogenous.frames import Frame, Place, entry_of
from lifestage.solvers.endogenous.post_decision import PostDecisionStep
from lifestage.solvers.endogenous.roles import Roles, position_of
from lifestage.solvers.endogenous.utility import INVERSE, SHAPE
from lifestage.solvers.tables import Row, link, reader
from lifestage.solvers.transitions import cell_of

# Whether W is minus infinity at the least savings of some row, and turns finite between two nodes.
IS_CUT = "<has a natural limit>"
# Whether the intervals of the grid's nodes never overlap, nor a later action jumps between two
# rows; and whether a row's W is concave.
IS_CONCAVE, FALLS = "<intervals never overlap>", "<the slope of W falls>"
# The consumption at a node, in the rows around a point.
SUGGESTED = "<suggested consumption>"
# Later actions are first found at one in so many nodes.
_COARSE = 8


class Variant(NamedTuple):
    """What the links depend on, and only the inputs tell.

    Attributes:
        sign: The value of `SIGN`, which as a constant simplifies the budget.
        post: The Step of W without the axes that cancel out, if any do.
        has_breakpoints: Whether a law may have a kink or a jump in savings.
        is_smooth_later: Whether nothing may have one in a later action.
        has_natural_limit: Whether the nodes start where W turns finite.
        has_levels: Whether `Levels` stand in for the states that the rows lack.
        is_derived: Whether the links are to be differentiated.
    """

    sign: float
    post: PostDecisionStep | None = None
    has_breakpoints: bool = False
    is_smooth_later: bool = True
    has_natural_limit: bool = False
    has_levels: bool = False
    is_derived: bool = False

    @property
    def moves_nodes(self) -> bool:
        """Whether the amounts of savings differ between the rows."""
        return self.has_breakpoints or self.has_natural_limit


class RowLinks:
    """Writes those links for one Step.

    Args:
        roles: The parts of its problem.
        utility: Its `utility_step`.
        continuation: The Step that has W.
        size: The number of plain nodes.
        grid: The frame of the grid.
        variant: The rest.

    Attributes:
        node: The axis of the nodes.
    """

    def __init__(
        self,
        roles: Roles,
        utility: Step,
        continuation: Step,
        size: int,
        grid: Frame,
        variant: Variant,
    ) -> None:
        self._roles, self._utility, self._continuation = roles, utility, continuation
        self._size, self._grid, self._variant = size, grid, variant
        self.node = Axis(
            "<node>", amounts.THIRDS * (size - 1) + 1 if variant.has_breakpoints else size
        )
        # Chains share their links, so that each function is traced once.
        self.of = cache(self._links)

    def tables(self, frame: Frame) -> dict[str, Place]:
        """Return where the keywords of `node_of` are."""
        symbols = {"level": LEVEL, "slope": MARGINAL, "eaten": INVERSE[0], "utility": INVERSE[1]}
        return {key: self.place(frame, x) for key, x in symbols.items()} | {
            "nodes": self.amounts(frame)
        }

    def place(self, frame: Frame, symbol: str) -> Place:
        """Return where a row has a symbol."""
        return frame.table(symbol), frame.row(self._roles.options)

    def amounts(self, frame: Frame) -> Place:
        """Return where a row has its amounts of savings."""
        return self.place(frame, SAVINGS) if self._variant.moves_nodes else (SAVINGS_NODES, ())

    def positions_at(self, frame: Frame, savings: str) -> dict[str, Function]:
        """Return definitions of the later actions' positions, at savings between a row's nodes."""
        position = partial(later.between, size=self.node.size)

        def of(symbol: str) -> Function:
            rows = {"nodes": self.amounts(frame), "row": self.place(frame, symbol)}
            return reader("the later actions", position, rows, savings=savings)

        return {symbol: of(symbol) for symbol in map(position_of, self._roles.form.later)}

    def of_grid(self) -> list[Tabulation]:
        """Return the links for `IS_CUT` and `IS_CONCAVE`."""

        def flags(level: Any, slope: Any, low: Any, high: Any, **chosen: Any) -> tuple[Any, Any]:
            is_cut = (
                (level[..., 0] == -np.inf) & (slope[..., 0] != np.inf) & (level[..., -1] > -np.inf)
            )
            is_open = bool(self._roles.moved) and not self._variant.has_natural_limit
            is_plain = jnp.all(high[..., :-1] <= low[..., 1:])
            for table, (k, axis) in product(chosen.values(), enumerate(self._roles.rows)):
                if not axis.is_discrete and table.shape[k] > 1:
                    is_plain &= jnp.all(jnp.abs(jnp.diff(table, axis=k)) <= later.JUMP)
            return is_open and is_cut.any(), is_plain

        names = {"level": LEVEL, "slope": MARGINAL, "low": "low", "high": "high"}
        if not self._variant.is_smooth_later:
            names |= {f"x{k}": position_of(x) for k, x in enumerate(self._roles.form.later)}
        read = Function("savings", flags, {key: self._grid.table(x) for key, x in names.items()})
        return [link(self._utility, (), [IS_CUT, IS_CONCAVE], read)]

    def falls(self, frame: Frame) -> Tabulation:
        """Return the link for `FALLS`."""

        def falls(level: Row, slope: Row) -> tuple[Any]:
            return (
                jnp.all(slope()[1:] <= slope()[:-1]) & (level(0) > -np.inf) & (slope()[-1] > 0),
            )

        rows = {"level": self.place(frame, LEVEL), "slope": self.place(frame, MARGINAL)}
        return frame.row_link(
            self._utility, self._roles.options, [FALLS], reader("savings", falls, rows)
        )

    def _links(self, frame: Frame) -> list[Tabulation]:
        options, own, count = self._roles.options, frame.table, self.node.size
        axes, j = (*options, self.node), position_in(self.node)

        def at_node(place: Place) -> Function:
            return entry_of(place[0], (*place[1], j))

        def intervals(j: Any, **tables: Row) -> tuple[Any, ...]:
            return envelope.interval(partial(node_of, **tables), j, count)

        chosen = {
            x: at_node(self.place(frame, x)) for x in map(position_of, self._roles.form.later)
        }
        saved = chosen | {SAVINGS: at_node(self.amounts(frame))}
        roots = {x: entry_of(*self.place(frame, x)) for x in SHAPE}
        roots[MARGINAL_VALUE] = at_node(self.place(frame, MARGINAL))
        spans = reader("savings", intervals, self.tables(frame), j=j)
        links = [
            *self._amounts(frame),
            *self._later(frame),
            *self._future(frame, saved),
            frame.row_link(self._utility, options, {own(x): x for x in SHAPE}, None),
            frame.row_link(self._utility, axes, {own(x): x for x in INVERSE}, roots),
            frame.row_link(self._utility, axes, [own(x) for x in ("low", "high", "course")], spans),
        ]
        if frame.has_own_rows:
            around = {SUGGESTED: self._between_rows(self._grid.table(INVERSE[0]))}
            return [
                *links,
                frame.row_link(self._utility, axes, {own(SUGGESTED): SUGGESTED}, around),
            ]
        # The least from a node on is minus a running maximum from the other end.
        ends = {x: self.place(frame, x) for x in ("low", "high")}
        bounds = reader("savings", lambda low, high, j: (high(j), -low(count - 1 - j)), ends, j=j)
        tables = [own("highest"), own("lowest")]
        return [*links, link(self._utility, (*frame.rows, *axes), tables, bounds, kind="running")]

    def _future(self, frame: Frame, functions: dict[str, Function]) -> list[Tabulation]:
        """Return the links for W and its slope at the nodes."""
        roles, tables = self._roles, {frame.table(x): x for x in (LEVEL, MARGINAL)}
        axes, pooled = (*roles.options, self.node), roles.form.pooled
        if not pooled or frame is not self._grid:
            return [frame.row_link(self._continuation, axes, tables, functions)]
        # Branches share expectations only in the same loops, so pooled states keep their place.
        rows = [
            Axis(f"<no {x.name}>", 1) if x in pooled else x
            for x in frame.states
            if x is not roles.source
        ]
        place = [position_in(x) if x.size > 1 else "<first>" for x in (*rows, *axes)]
        read = {f"<{x} in all loops>": entry_of(x, place) for x in tables}
        return [
            link(self._continuation, (*rows, *axes), tables, functions),
            link(
                self._utility,
                (*frame.rows, *axes),
                dict(zip(tables, read, strict=True)),
                read | {"<first>": constant(0)},
                kind="inlined",
            ),
        ]

    def _amounts(self, frame: Frame) -> list[Tabulation]:
        """Return the links that give each row its own amounts of savings."""
        if not self._variant.moves_nodes:
            return []
        step, roles, options, links = self._continuation, self._roles, self._roles.options, []
        limit = constant(0.0)
        if self._variant.has_natural_limit:
            plain, levels = (
                Axis(SAVINGS, self._size, SAVINGS_NODES),
                self.place(frame, "first levels"),
            )
            place, found = (
                self.place(frame, amounts.NATURAL_LIMIT),
                amounts.natural_limit(step, roles, levels),
            )
            links.append(frame.row_link(step, (*options, plain), {levels[0]: LEVEL}, None))
            links.append(frame.row_link(step, options, {place[0]: amounts.NATURAL_LIMIT}, found))
            limit = entry_of(*place)
        step = extended(step, {"<least amount>": limit})
        has_breakpoints = self._variant.has_breakpoints
        amount = amounts.amount(
            step, roles, position_in(self.node), "<least amount>", has_breakpoints=has_breakpoints
        )
        tables = {frame.table(SAVINGS): "<amount>"}
        return [*links, frame.row_link(step, (*options, self.node), tables, {"<amount>": amount})]

    def _later(self, frame: Frame) -> list[Tabulation]:
        """Return the links that fill the position of each later action."""
        roles, node, is_smooth = self._roles, self.node, self._variant.is_smooth_later
        if not (axes := roles.form.later):
            return []
        step, symbols = self._continuation, list(map(position_of, axes))
        tables = list(map(frame.table, symbols))
        if frame.has_own_rows:
            read = {f"<mean {x}>": self._between_rows(self._grid.table(x), 1.0) for x in symbols}
            return [
                frame.row_link(
                    step, (*roles.options, node), dict(zip(tables, read, strict=True)), read
                )
            ]

        def savings(nodes: Row, k: Any, stride: int) -> Any:
            # With no savings at all, a portfolio would not matter to W, but it does to the slope.
            j = jnp.minimum(stride * k, node.size - 1)
            return jnp.where(j == 0, 0.99 * nodes(0) + 0.01 * nodes(1), nodes(j))

        def search(
            axis: Axis, stride: int, starts: Sequence[Function], names: Sequence[str]
        ) -> Tabulation:
            precision = later.ROUGH if stride > 1 else later.PRECISE if is_smooth else later.EXACT
            first = dict(zip((f"<start of {x}>" for x in symbols), starts, strict=True))
            functions, found = later.searched(axes, LEVEL, list(first), precision)
            if self._variant.is_derived and axis is node:
                moving, found = later.differentiable(axes, LEVEL, found)
                functions |= moving
            place = {"nodes": self.amounts(frame)}
            functions[SAVINGS] = reader(
                "savings", partial(savings, stride=stride), place, k=position_in(axis)
            )
            filled = dict(zip(names, found, strict=True))
            return frame.row_link(step, (*roles.options, axis), filled, functions | first)

        unknown = [Function("the later actions", Start, {})] * len(axes)
        if not is_smooth:
            return [search(node, 1, unknown, tables)]
        coarse = Axis("<coarse node>", -(-(node.size - 1) // _COARSE) + 1)

        start = partial(later.start_between, stride=_COARSE, size=node.size)
        rough = [self.place(frame, f"rough {x}") for x in symbols]
        starts = [
            reader("the later actions", start, {"row": x}, j=position_in(node)) for x in rough
        ]
        return [
            search(coarse, _COARSE, unknown, [x[0] for x in rough]),
            search(node, 1, starts, tables),
        ]

    def _between_rows(self, table: str, most: float = np.inf) -> Function:
        """Return the definition of an amount at a node, interpolated between the grid's rows."""
        rows, rest = self._roles.rows, [*self._roles.options, self.node]

        def read(table: Any, **given: Any) -> Any:
            place = [given[f"at{k}"] for k in range(len(rest))]
            terms = [x * Row(table, index)(*place) for index, x in corners(rows, given)]
            return jnp.clip(sum(terms), 0.0, most)

        args = {f"at{k}": position_in(axis) for k, axis in enumerate(rest)}
        return Function("the rows around", read, {"table": table, **args, **corner_args(rows)})


def node_of(j: Any, nodes: Row, level: Row, slope: Row, eaten: Row, utility: Row) -> Node:
    """Return one node of a row."""
    return Node(nodes(j), level(j), slope(j), eaten(j), utility(j))


def corners(axes: Sequence[Axis], given: dict[str, Any]) -> list[tuple[tuple[Any, ...], Any]]:
    """Return the index and the weight of each grid point around the values in `corner_args`."""
    sides = []
    for k, axis in enumerate(axes):
        if axis.is_discrete or axis.size == 1:
            sides.append([(given[f"x{k}"] if axis.is_discrete else 0, 1.0)])
        else:
            lower, share = cell_of(
                given[f"x{k}"], given[f"nodes{k}"], spacing=axis.spacing, clamps=False
            )
            sides.append([(lower, 1 - share), (lower + 1, share)])
    return [
        (tuple(index for index, _ in corner), prod((x for _, x in corner), start=1.0))
        for corner in product(*sides)
    ]


def corner_args(axes: Sequence[Axis], name: Any = str) -> dict[str, str]:
    """Return the arguments of a function that calls `corners`. `name` gives a state's symbol."""
    args = {f"x{k}": name(axis.name) for k, axis in enumerate(axes)}
    return args | {f"nodes{k}": axis.points for k, axis in enumerate(axes) if axis.points}
