"""Each target's part of the continuation value, as a value array and moves that consume its axes.

A move removes one dimension: it reads the array at a law's result, or sums over a shock. Moves
are linear, so they may run in any order in which each finds what it reads. `expectation` picks
the order.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import nan
from typing import Literal

from lifestage.planner import ops
from lifestage.planner.arrays import Array
from lifestage.planner.expr import ENTRY, NEXT_STATE, Dim, Node, dims_of
from lifestage.planner.plan import INTERPOLATION
from lifestage.planner.symbolic import locate
from lifestage.planner.workspace import Workspace
from lifestage.problem import Axis, Mean, Shock, Target


@dataclass(frozen=True)
class Move:
    """One operation on a target's values. Equal moves of different targets compare equal.

    Attributes:
        kind: "index" and "mix" read one node or two; "row" mixes the expectations from two
            nodes of a persistent shock; "sum" weighs outcomes; "scale" multiplies them;
            "transform" is the nonlinear part of a certainty equivalent.
        dim: The dimension that it removes.
        args: For "index", the position and whether it is valid; for "mix" and "row", the lower
            node and the upper one's weight; for "sum" and "scale", the weight; for "transform",
            whatever else the function reads.
        function: The user's name for the law, the weights or the transform.
        transform: Applies the transform.
    """

    kind: Literal["index", "mix", "row", "sum", "scale", "transform"]
    dim: Dim | None
    args: tuple[Node, ...]
    function: str = field(compare=False)
    transform: Callable[[Node], Node] | None = field(compare=False, default=None)

    @property
    def reads(self) -> frozenset[Dim]:
        """The dimensions that it brings in."""
        return dims_of(self.args) - {self.dim}

    def apply(self, node: Node) -> Node:
        """Return `node` after this move."""
        if self.dim is None:
            return self.transform(node) if self.transform else ops.apply("weigh", *self.args, node)
        if self.kind == "sum":
            return ops.over("sum", self.dim, ops.apply("weigh", self.args[0], node))
        lower = ops.at(node, self.dim, self.args[0])
        if self.kind == "index":
            return ops.select(self.args[1], lower, nan)
        if self.kind == "row" and self.dim not in node.dims:
            return node
        upper = ops.at(node, self.dim, ops.apply("add", self.args[0], 1))
        return ops.apply("mix", lower, upper, self.args[1])


@dataclass(frozen=True)
class Branch:
    """One target's part of the continuation value: `probability` times `values` after `moves`."""

    name: str
    probability: Node
    values: Node
    moves: tuple[Move, ...]


def branch_of(space: Workspace, target: Target, *, mix_rows_last: bool = True) -> Branch:
    """Return the part of `target` in the continuation value.

    Args:
        space: The Step's symbols.
        target: The target.
        mix_rows_last: Whether a persistent shock that is off its nodes may take expectations
            from the nodes and mix those, in place of mixing rows of weights.
    """
    draws, outcome_dims = {}, {}
    for shock in target.shocks:
        dim = outcome_dims[shock.draw] = _next_dim(space, shock.axis, is_draw=True)
        draws[shock.draw] = Array.scalar(space.outcome(shock.axis, dim))

    moves, indices, share = [], [], ops.const(0.0)
    read_apart = () if target.reader is None else (target.reader.state, *target.reader.others)
    for axis in target.states:
        law = target.laws[axis.name]
        dim = _next_dim(space, axis, is_draw=False)
        move = _read(space, axis, dim, space.value(law, draws).at(), space.label(law))
        if axis.name in read_apart and isinstance(move, Move) and move.kind == "mix":
            indices.append(move.args[0])
            share = move.args[1] if axis.name == read_apart[0] else share
            continue
        if isinstance(move, Move):
            moves.append(move)
        elif law not in outcome_dims:
            detail = f"{dim.name} lands on its grid in {target.name}, and is a plain index"
            space.note(INTERPOLATION, detail, applied=True)
        indices.append(ops.index(dim) if isinstance(move, Move) else move)

    if target.reader is None:
        values = space.value(target.values).at(*indices)
    else:
        index = tuple(map(Array.scalar, indices))
        read = space.call(target.reader.function, draws, index=index, share=Array.scalar(share))
        values = read.at()

    if target.scale is not None:
        scale = space.scalar(target.scale, "f", draws)
        moves.append(Move("scale", None, (scale,), space.label(target.scale)))

    read_by_laws = dims_of(arg for move in moves for arg in move.args)
    for shock in target.shocks:
        dim = outcome_dims[shock.draw]
        moves += _sum(space, shock, dim, mix_rows_last and dim not in read_by_laws)

    rule = space.step.certainty_equivalent
    if isinstance(rule, Mean):

        def transform(value: Node) -> Node:
            return ops.convert(space.call(rule.transform, value=Array.scalar(value)).at(), "f")

        reads = (transform(ops.const(1.0)),)
        moves.append(Move("transform", None, reads, rule.transform.label, transform))

    chance = ops.const(1.0) if target.probability is None else space.scalar(target.probability, "f")
    return Branch(target.name, chance, values, tuple(moves))


def _next_dim(space: Workspace, axis: Axis, *, is_draw: bool) -> Dim:
    """Return a dimension that all targets with such a variable share."""
    known = [state.name for target in space.step.targets for state in target.states]
    rank = (NEXT_STATE, [*known, axis.name].index(axis.name), is_draw)
    return Dim(rank, f"next {axis.name}", axis.size)


def _read(space: Workspace, axis: Axis, dim: Dim, value: Node, function: str) -> Move | Node:
    """Return the move that reads `axis` at `value`, or the index where that is all it takes."""
    if axis.is_discrete:
        code = ops.convert(value, "i")
        position = ops.clip(code, 0, axis.size - 1)
        same = ops.convert(position, "f") if value.kind == "f" else position
        valid = ops.apply("eq", same, value if value.kind == "f" else code)
    elif value.op == "load" and value.attr == space.nodes(axis).buffer:
        position, valid = value.args[0], ops.TRUE
    else:
        position, share = locate(
            axis.spacing, space.nodes(axis), value, keeps_rules=space.tracer.keeps_rules
        )
        space.credit([position, share], f"the position of {function}")
        if axis.size > 1:
            space.located[share] = axis, ops.convert(value, "f"), position
            return Move("mix", dim, (position, share), function)
        valid = ops.apply("eq", share, share)
    if valid is ops.TRUE and (position.op == "const" or _is_whole_axis(position, axis)):
        return position
    return Move("index", dim, (position, valid), function)


def _is_whole_axis(position: Node, axis: Axis) -> bool:
    return position.op == "index" and position.attr.size == axis.size


def _sum(space: Workspace, shock: Shock, dim: Dim, mix_rows_last: bool) -> list[Move]:
    """Return the moves that take the expectation over `shock`."""
    weights, function = space.value(shock.weights), space.label(shock.weights)
    row_dim = Dim(dim.rank, f"node of {shock.axis.name}", dim.size)
    given = None if shock.given is None else space.value(shock.given).at()
    row = None if given is None else _read(space, shock.row_axis, row_dim, given, str(shock.given))
    later: list[Move] = []

    def weight(outcome: Node) -> Node:
        if row is None:
            return ops.convert(weights.at(outcome), "f")
        if isinstance(row, Node):
            return weights.at(row, outcome)
        on_node = weights.at(ops.index(row_dim), outcome)
        return on_node if later else row.apply(on_node)

    if isinstance(row, Move) and row.kind == "mix" and mix_rows_last:
        later.append(Move("row", row_dim, row.args, row.function))
    every_outcome = Dim((ENTRY,), f"outcomes of {shock.axis.name}", dim.size)
    mass = ops.over("sum", every_outcome, weight(ops.index(every_outcome)))
    normalised = ops.apply("div", weight(ops.index(dim)), mass)
    space.credit([normalised], f"the probabilities of {shock.axis.name}")
    return [Move("sum", dim, (normalised,), function), *later]
