"""Guess where each search will find its maximum. A guess decides only how long the search takes.

A policy changes little from one period to the next, and by about as much as at the neighbouring
state. So a search starts at its own result of the nest's last run, moved as the neighbour's has
moved. Without such a *history*, it starts at the neighbour's result.
"""

from collections.abc import Callable, Mapping, Sequence, Set
from math import prod

from lifestage.kernels.native.builder import Builder, Operand, Value, literal
from lifestage.kernels.native.layout import Lanes, has_history
from lifestage.kernels.native.search import NO_HINT
from lifestage.planner import ops
from lifestage.planner.expr import SUBJECTS, Dim, Node
from lifestage.planner.plan import Nest

# The places in which searches leave their results for the next state. Any may share one.
_PLACES = 256
# Along an action with more iterations than this, a doubtful start is worse than none.
_LONGEST_WALK = 128

# Runs a search from a start, and returns the positions of the maxima and what it carries.
_Run = Callable[[Value], tuple[Value, list[Value]]]


class Starts:
    """Keeps the results of a nest's searches.

    Args:
        b: Where to write the code.
        nest: The nest.
        lanes: Its lanes.
        history: The address of `entries` 32-bit integers, which are zero before the first run.
            Threads and alike Steps may overwrite each other's.
    """

    def __init__(self, b: Builder, nest: Nest, lanes: Lanes, history: Value) -> None:
        self.b, self.nest, self.lanes, self.history = b, nest, lanes, history
        self.neighbours = b.stack_slot(literal(0), 2 * _PLACES)
        self.offsets, self.entries = {}, 0
        for node in filter(has_history, nest.searches):
            self.offsets[node] = self.entries
            self.entries += self._width(node) * prod(map(lanes.trips, node.dims))

    def forget(self, *, of_subject: bool = False) -> None:
        """Let the next searches have no neighbour."""
        count = min(_PLACES, len(self.nest.searches)) if of_subject else _PLACES
        self.b.count((0, count, 1), [], lambda place, _: self._leave(place, NO_HINT, 0))

    def search(
        self, node: Node, run: _Run, known: Mapping[Node, Value], open_loops: Set[Dim]
    ) -> list[Value]:
        """Write a search from the best guess, and return what it carries."""
        b = self.b
        if SUBJECTS in node.dims and self.lanes.trips(node.attr) > _LONGEST_WALK:
            return run(literal(NO_HINT))[1]
        # Each combination of the enclosing actions and shocks has the last grid point as its
        # neighbour. A subject has none, and starts from its own last combination.
        enclosing = () if SUBJECTS in node.dims else sorted(open_loops - {*self.nest.loops})
        place = self._count(self.nest.searches.index(node), enclosing, known)
        place = b.binary("and", place, _PLACES - 1)
        hint, move = (b.load(self._field(place, k), "i") for k in (0, 1))
        if node not in self.offsets:
            found, carried = run(hint)
            self._leave(place, _last(b, found), 0)
            return carried
        dims = [dim for dim in (*self.nest.loops, *enclosing) if dim in node.dims]
        entry = b.add(b.mul(self._count(0, dims, known), self._width(node)), self.offsets[node])
        address = b.address(self.history, "i32", entry)
        stored = b.load(address, "i32", self._width(node), volatile=True)
        before = b.sub(b.cast("sext", stored, "i"), 1)
        is_new = b.test("lt", _last(b, before), 0)
        found, carried = run(b.select(is_new, hint, b.intrinsic("smax", b.add(before, move), 0)))
        b.store(address, b.cast("trunc", b.widen(b.add(found, 1), stored.lanes), "i32"))
        last = _last(b, found)
        self._leave(place, last, b.select(is_new, 0, b.sub(last, _last(b, before))))
        return carried

    def _count(self, first: int, dims: Sequence[Dim], known: Mapping[Node, Value]) -> Value:
        """Return the row-major number of the present iteration of some loops."""
        b, number = self.b, literal(first)
        for dim in (dim for dim in dims if dim.size > 1):
            step, position = self.lanes.step(dim), b.lane(known[ops.index(dim)], 0)
            trip = b.binary("lshr", b.add(position, step - 1), step.bit_length() - 1)
            number = b.add(b.mul(number, self.lanes.trips(dim)), trip)
        return number

    def _leave(self, place: Value, *fields: Operand) -> list[Value]:
        for k, value in enumerate(fields):
            self.b.store(self._field(place, k), literal(value))
        return []

    def _field(self, place: Value, k: int) -> Value:
        return self.b.address(self.neighbours, "i", self.b.add(self.b.mul(place, 2), k))

    def _width(self, node: Node) -> int:
        return self.lanes.width if self.lanes.vary(node) else 1


def _last(b: Builder, positions: Value) -> Value:
    return b.lane(positions, positions.lanes - 1)
