"""What the planner produces: a chain of loop nests that the back ends run in order."""

from dataclasses import dataclass
from functools import cached_property

from lifestage.planner.expr import Buffer, Dim, Node, Table, is_search, walk
from lifestage.planner.tracing import Foreign

HOIST = "hoist"
EXPECTATION = "take expectations first"
MERGE = "merge targets"
INTERPOLATION = "interpolate first"
ELIMINATION = "maximise one action at a time"
OPTIONS = "take each option on its own states"
RANGES = "skip infeasible ranges"
PRUNING = "prune with proven bounds"


@dataclass(frozen=True)
class Note:
    """A rewrite that was applied or refused, with what it did or what prevented it."""

    rewrite: str
    applied: bool
    detail: str


@dataclass(frozen=True, eq=False)
class Nest:
    """A small Step: one loop nest that fills tables on the same dimensions.

    Attributes:
        loops: The tables' dimensions, outermost loop first.
        tables: What it fills.
        bodies: Each table's entry, which may look up earlier tables.
        label: What it computes, in the user's names.
        operations: Its estimated cost.
    """

    loops: tuple[Dim, ...]
    tables: tuple[Table, ...]
    bodies: tuple[Node, ...]
    label: str
    operations: int

    @cached_property
    def nodes(self) -> list[Node]:
        """All its nodes, each after its operands."""
        return walk(self.bodies)

    @property
    def scatters(self) -> bool:
        """Whether its bodies add amounts to the tables, whose dimensions are then not its loops."""
        return self.bodies[0].op == "scatter"

    @cached_property
    def searches(self) -> list[Node]:
        """Its maxima that stop early."""
        return [node for node in self.nodes if is_search(node)]

    @cached_property
    def foreign(self) -> list[Foreign]:
        """Its operations that only XLA can run."""
        return list(dict.fromkeys(node.attr for node in self.nodes if node.op == "call"))

    @cached_property
    def reads(self) -> list[Buffer]:
        """The buffers that it looks up."""
        loaded = [node.attr for node in self.nodes if node.op == "load"]
        passed = [buffer for call in self.foreign for *_, buffer in call.operands if buffer]
        return list(dict.fromkeys(loaded + passed))


@dataclass(frozen=True, eq=False)
class Plan:
    """How to do one thing with a Step.

    Attributes:
        nests: The loop nests, in the order in which they run.
        results: The tables that are wanted.
        notes: The rewrites that were applied or refused.
        changing: The inputs that differ in nearly every call: the targets' values.
        is_one_block: Whether any subjects make one full block, over which later nests may sum.
    """

    nests: tuple[Nest, ...]
    results: tuple[Table, ...]
    notes: tuple[Note, ...]
    changing: frozenset[str] = frozenset()
    is_one_block: bool = False
