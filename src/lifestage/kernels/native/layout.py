"""Choose which dimension of each nest runs across the vector lanes, and lay tables out to suit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import ceil, log2, prod

from lifestage.kernels.native.tiles import tileable
from lifestage.planner.cost import op_cost, placements
from lifestage.planner.expr import (
    FOLDS,
    REDUCTIONS,
    SUBJECTS,
    Best,
    Buffer,
    Dim,
    Input,
    Node,
    Table,
    is_search,
    volume,
)
from lifestage.planner.plan import Nest, Plan

# The cost of combining the lanes of a maximum, and of one lane of a scattered load or store.
_ACROSS_LANES = 15
_PER_SCATTERED_LANE = 1.5
# Lanes that are stored more than so many entries apart miss the cache, and cost so much more.
_NEAR, _FAR = 64, 4
# What it costs to start and end a search, and the share of the actions over which maxima spread.
_PER_SEARCH = 100
_SPREAD = 0.4
# What lanes that roam cost besides their scattered loads, as a multiple of their visits.
_ROAMING = 1.5
# The share of searches to expect in which the bound does not help.
_UNPROVEN = 0.05
# The most searches of a nest whose results are kept for its next run.
_LONGEST_HISTORY = 2**21
# Operations that run lane by lane.
_SCALAR_ONLY = frozenset({("i", "div"), ("i", "rem")})
# Below this many instructions in a solve, longer code takes more time to compile than it saves.
_WORTH_LONG_CODE = 2_000_000
# The cost of so many registers at a time: each hides the others' latency. Four need a short nest.
_REGISTERS = {1: 1.0, 2: 1.5, 4: 2.7}
_SHORT_NEST = 24
# The cost of each register in a tile.
_IN_TILE = 0.55
# How often a solve may run a plan whose targets have states. Others mostly belong to its end.
_LIKELY_PERIODS = 20
# The registers that the maxima of a tile may take, if a register holds 8 floats and if fewer.
_TILE_REGISTERS = 10, 6
# A loop has no say in a table's layout if another reads it so many times as often.
_MINOR_READER = 4
MOST_LANES = 16


@dataclass(frozen=True)
class Lanes:
    """The dimension that is taken `width` positions at a time; None in a scalar nest.

    The last group of positions overlaps the one before, so that no lane is ever out of bounds.
    Likewise, `tile` is taken `copies` positions at a time, each in registers of its own. Along the
    action `roaming`, each lane searches at a position of its own.
    """

    dim: Dim | None = None
    width: int = 1
    tile: Dim | None = None
    copies: int = 1
    roaming: Dim | None = None

    def step(self, dim: Dim) -> int:
        """Return the number of positions in one iteration of a loop."""
        return self.width if dim == self.dim else self.copies if dim == self.tile else 1

    def trips(self, dim: Dim) -> int:
        """Return the number of iterations of a loop."""
        return ceil(dim.size / self.step(dim))

    def vary(self, node: Node) -> bool:
        """Return whether `node` differs between lanes."""
        return self.dim in node.dims or self.roaming in node.dims

    def are_consecutive(self, position: Node) -> bool:
        """Return whether the lanes of `position` rise by one."""
        if position.op == "add":
            varying = [arg for arg in position.args if self.vary(arg)]
            return len(varying) == 1 and self.are_consecutive(varying[0])
        return position.op == "index" and position.attr == self.dim


class Layout:
    """The lanes of each nest, and the order in memory of each buffer.

    Readers choose first, so a table is laid out for the loop that reads it most.

    Attributes:
        work: The instructions of each nest.
        heavy: The nests that are worth several registers at a time, and formulas written out.
    """

    def __init__(self, plan: Plan, width: int) -> None:
        self.width = width
        self.lanes: dict[Nest, Lanes] = {}
        self.work: dict[Nest, float] = {}
        self.heavy: set[Nest] = set()
        reads = (x for nest in plan.nests for x in nest.reads if isinstance(x, Input))
        runs = _LIKELY_PERIODS if any(x.shape and x.symbol in plan.changing for x in reads) else 1
        self._results = set(plan.results)
        self._fastest: dict[Buffer, int] = {}
        inside = {nest: list(placements(nest.bodies, nest.loops)) for nest in plan.nests}
        self._most_reads: dict[Buffer, int] = {}
        for node, around in (pair for placed in inside.values() for pair in placed):
            if node.op == "load":
                most = max(self._most_reads.get(node.attr, 0), prod(dim.size for dim in around))
                self._most_reads[node.attr] = most
        for nest, placed in reversed(inside.items()):
            # Of the reductions, only "best" combines its lanes.
            folded = {x.attr for x in nest.nodes if x.op in REDUCTIONS and x.op != "best"}
            actions = (x.attr for x in nest.nodes if x.op == "best" and x.attr not in folded)
            dims = [*nest.loops, *actions]
            options = [Lanes()] + [
                Lanes(dim, min(width, 1 << (dim.size.bit_length() - 1)))
                for dim in dict.fromkeys(dims)
                if dim.size > 1 and nest.bodies[0].op not in ("envelope", "scatter")
                if nest.bodies[0].op != "running" or dim != nest.loops[-1]
            ]
            costs = {lanes: self._cost(nest, placed, lanes) for lanes in options}
            if runs * min(costs.values()) > _WORTH_LONG_CODE:
                self.heavy.add(nest)
                costs |= {x: self._cost(nest, placed, x) for x in self._wider(nest, options)}
                costs |= {x: self._cost(nest, placed, x) for x in self._tiled(nest, [*costs])}
            costs |= {x: self._cost(nest, placed, x) for x in _roaming(nest, [*costs])}
            lanes = self.lanes[nest] = min(reversed(costs), key=costs.__getitem__)
            self.work[nest] = costs[lanes]
            self._claim(nest, placed, lanes)

    def strides(self, buffer: Buffer) -> tuple[int, ...]:
        """Return the distance in entries between neighbours along each axis."""
        rank = len(buffer.shape)
        is_free = self._is_free(buffer)
        fastest = self._fastest.get(buffer, rank - 1) if is_free else rank - 1
        strides, size = [0] * rank, 1
        for axis in sorted(range(rank), key=lambda axis: (axis != fastest, -axis)):
            # Rows that lie a multiple of 4 kB apart would compete for one set of the cache.
            size += 8 if is_free and size % 512 == 0 else 0
            strides[axis] = size
            size *= buffer.shape[axis]
        return tuple(strides)

    def extent(self, buffer: Buffer) -> int:
        """Return the number of entries that a buffer takes in memory."""
        spans = zip(buffer.shape, self.strides(buffer), strict=True)
        return max((size * stride for size, stride in spans), default=1)

    def _is_free(self, buffer: Buffer) -> bool:
        is_table = isinstance(buffer, Table) and buffer.source.op != "envelope"
        return is_table and buffer not in self._results

    def _wider(self, nest: Nest, options: list[Lanes]) -> list[Lanes]:
        """Return the options that take several registers at a time."""
        is_short = sum(map(op_cost, nest.nodes)) <= _SHORT_NEST
        return [
            Lanes(lanes.dim, registers * self.width)
            for lanes in options
            for registers in ((2, 4) if is_short else (2,))
            if lanes.dim and registers * self.width <= min(lanes.dim.size, MOST_LANES)
        ]

    def _tiled(self, nest: Nest, options: list[Lanes]) -> list[Lanes]:
        """Return the options that take a tile of states at a time."""
        tiled = []
        for tile in tileable(nest):
            for lanes in options:
                most = _TILE_REGISTERS[self.width < 8] // max(1, lanes.width // self.width)
                copies = ceil(tile.size / ceil(tile.size / most))
                if lanes.dim in nest.loops and lanes.dim != tile and copies > 1:
                    tiled.append(replace(lanes, tile=tile, copies=copies))
        return tiled

    def _claim(self, nest: Nest, placed: list[tuple[Node, tuple[Dim, ...]]], lanes: Lanes) -> None:
        """Fix the fastest axis of the tables that the nest reads and fills, if still open."""
        for node, around in sorted(placed, key=lambda pair: -prod(dim.size for dim in pair[1])):
            is_main = node.op == "load" and (
                _MINOR_READER * prod(dim.size for dim in around) > self._most_reads[node.attr]
            )
            if is_main and (axes := [k for k, i in enumerate(node.args) if lanes.vary(i)]):
                # Of several, the one that changes in the innermost loop.
                moving = [k for k in axes if around[-1] in node.args[k].dims]
                self._fastest.setdefault(node.attr, (moving or axes)[-1])
        for table in nest.tables:
            if lanes.dim in table.dims:
                self._fastest.setdefault(table, table.dims.index(lanes.dim))

    def _cost(self, nest: Nest, placed: list[tuple[Node, tuple[Dim, ...]]], lanes: Lanes) -> float:
        """Return the nest's instructions, roughly."""
        scattered = _PER_SCATTERED_LANE * min(lanes.width, self.width)
        count = max(1, lanes.width // self.width)
        registers = _IN_TILE * count if lanes.tile else _REGISTERS[count]
        visits = {search.attr: _visits(search, lanes) for search in nest.searches}

        def trips(dim: Dim) -> float:
            return visits.get(dim) or lanes.trips(dim)

        cost = 0.0
        for node, around in placed:
            each: float = op_cost(node)
            if node.op in REDUCTIONS:
                each = each * trips(node.attr) + _PER_SEARCH * is_search(node)
                each += _ACROSS_LANES if node.attr == lanes.dim else 0
            elif lanes.vary(node) and node.op == "load":
                positions = {k: i for k, i in enumerate(node.args) if lanes.vary(i)}
                each = 1 if self._is_contiguous(node.attr, positions, lanes) else scattered
            elif lanes.vary(node) and (node.op == "math" or (node.kind, node.op) in _SCALAR_ONLY):
                each *= min(lanes.width, self.width)
            if lanes.vary(node) or (node.op in REDUCTIONS and node.attr == lanes.dim):
                each *= registers
            cost += (
                each * prod(map(trips, around)) * (lanes.copies if lanes.tile in node.dims else 1)
            )
        for table in nest.tables:
            axis = table.dims.index(lanes.dim) if lanes.dim in table.dims else None
            is_plain = axis is None or self._can_be_fastest(table, axis)
            stores = lanes.copies * prod(map(lanes.trips, nest.loops))
            is_far = (
                not is_plain and table in self._results and prod(table.shape[axis:][1:]) > _NEAR
            )
            cost += (1 if is_plain else scattered * (_FAR if is_far else 1)) * registers * stores
        # Subjects differ in their feasible ranges, and all lanes wait for the longest.
        has_ranges = any(
            node.op == "best" and lanes.vary(Best.of(node).allowed) for node in nest.nodes
        )
        return cost * (1.5 if lanes.dim == SUBJECTS and has_ranges else 1)

    def _is_contiguous(self, buffer: Buffer, positions: Mapping[int, Node], lanes: Lanes) -> bool:
        return len(positions) == 1 and all(
            lanes.are_consecutive(position) and self._can_be_fastest(buffer, axis)
            for axis, position in positions.items()
        )

    def _can_be_fastest(self, buffer: Buffer, axis: int) -> bool:
        if self._is_free(buffer):
            return self._fastest.get(buffer, axis) == axis
        return prod(buffer.shape[axis + 1 :]) == 1


def has_history(search: Node) -> bool:
    """Return whether a search can start from its own result of the last run."""
    is_told = Best.of(search).origin is not None
    return not is_told and SUBJECTS not in search.dims and volume(search.dims) <= _LONGEST_HISTORY


def _roaming(nest: Nest, options: list[Lanes]) -> list[Lanes]:
    """Return the options in which each state of a search has its own position."""
    if len(nest.searches) != 1 or SUBJECTS in (search := nest.searches[0]).dims:
        return []
    if not (has_history(search) or Best.of(search).origin):
        return []
    action, loops = search.attr, [x for x in nest.nodes if x.op in REDUCTIONS and x is not search]
    if action in nest.loops or any(
        x.attr == action or (action in x.dims and x.op not in FOLDS) for x in loops
    ):
        return []
    return [replace(x, roaming=action) for x in options if x.dim in search.dims]


def _visits(search: Node, lanes: Lanes) -> float:
    """Return the iterations of a search that stops early, its tests included."""
    action = search.attr
    if SUBJECTS in search.dims and Best.of(search).origin is not None:
        # Few are left to do, each in its own place, so other lanes would only wait.
        return 3 if lanes.dim == action else action.size
    # A subject has no neighbour to start from.
    visits = 5 + (log2(lanes.trips(action)) if SUBJECTS in search.dims else 0)
    if lanes.roaming:
        visits *= _ROAMING
    elif lanes.dim is not None and lanes.vary(search):
        # The lanes move together, over all that lies between their maxima.
        apart = 2.0 if lanes.dim == SUBJECTS else (lanes.width - 1) / lanes.dim.size
        visits += _SPREAD * apart * action.size
    return visits + _UNPROVEN * lanes.trips(action)
