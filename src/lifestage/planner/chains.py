"""Plan a chain of small Steps as one list of loop nests."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from lifestage.planner import ops
from lifestage.planner.arrays import Array, Index
from lifestage.planner.expr import SUBJECTS, Dim, Kind, Node, Table, made_from, walk
from lifestage.planner.hoisting import schedule
from lifestage.planner.plan import Plan
from lifestage.planner.workspace import Workspace
from lifestage.problem import Chain, Step, Tabulation


def plan_chain(
    chain: Chain,
    points: Mapping[str, Kind],
    workspace: Callable[[Step, Mapping[str, Kind], Mapping[str, Array]], Workspace],
) -> Plan:
    """Return the plan that fills the results of a chain, and the tables that they need.

    Args:
        chain: The chain.
        points: The kind of each symbol that is given per subject.
        workspace: Starts the planning of a Step with such symbols and earlier tables.
    """
    arrays: dict[str, Array] = {}
    stored: list[list[Table]] = []
    results: dict[str, Table] = {}
    spaces: list[Workspace] = []
    last = max(
        k for k, x in enumerate(chain.links) if not x.tables.keys().isdisjoint(chain.results)
    )
    for link in chain.links[: last + 1]:
        space = workspace(link.step, points if link.per_subject else {}, arrays)
        if spaces:
            space.origins, space.notes = spaces[0].origins, spaces[0].notes
        spaces.append(space)
        dims = _prepare(space, link, points)
        stored.append([])
        for name, symbol in link.tables.items():
            if link.kind == "scattered":
                terms = [_term(link.shape, *term) for term in space.value(symbol)]
                stored[-1].append(table := ops.scatter(link.shape, dims, terms))
                results[name] = table
                arrays[name] = Array(link.shape, "f", partial(ops.load, table))
                continue
            node = space.value(symbol).at()
            if link.kind == "running":
                node = ops.running_maximum(dims[-1], node)
            rule = partial(_substituted, node, dims)
            if link.kind != "inlined":
                own = tuple(dim for dim in dims if dim in node.dims or name in chain.results)
                stored[-1].append(table := Table(node, own))
                results[name], rule = table, partial(_looked_up, table, dims)
            arrays[name] = Array([dim.size for dim in dims], node.kind, rule)
    wanted = tuple(results[name] for name in chain.results)
    if spaces[0].tracer.keeps_rules:
        return Plan((), wanted, ())
    needed = _tables_under(wanted)
    largest = max(spaces, key=lambda space: space.limit)
    nests = schedule(largest, *([x for x in tables if x in needed] for tables in stored))
    return Plan(nests, wanted, tuple(largest.notes), chain.changing)


def _prepare(space: Workspace, link: Tabulation, points: Mapping[str, Kind]) -> list[Dim]:
    """Return the dimensions of a link's tables."""
    free = [a for a in link.step.states if not (link.per_subject and a.name in points)]
    space.spares_subjects = link.kind == "inlined"
    return [SUBJECTS] * link.per_subject + list(dict.fromkeys(space.dims[a.name] for a in free))


def _term(shape: Sequence[int], *term: Array) -> list[Node]:
    places = zip(term, shape, strict=False)
    positions = (ops.clip(ops.convert(at.at(), "i"), 0, size - 1) for at, size in places)
    return [*positions, ops.convert(term[-1].at(), "f")]


def _substituted(node: Node, dims: Sequence[Dim], index: Index) -> Node:
    places = {ops.index(dim): at for dim, at in zip(dims, index, strict=True) if dim in node.dims}
    return ops.replace([node], places)[0]


def _looked_up(table: Table, dims: Sequence[Dim], index: Index) -> Node:
    return ops.load(table, [at for dim, at in zip(dims, index, strict=True) if dim in table.dims])


def _tables_under(results: Sequence[Table]) -> set[Table]:
    nodes = walk([table.source for table in results], operands=made_from)
    return {*results, *(node.attr for node in nodes if isinstance(node.attr, Table))}
