"""Periods of stages, and circuits of periods."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from lifestage._lazy import nx
from lifestage.exceptions import ModelInitializationError
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.circuit.backward import solve_rounds
from lifestage.stages.circuit.core import Membership, Round
from lifestage.stages.circuit.forward import push_rounds
from lifestage.stages.circuit.parts import Graphs, Mover, Perch, check_word
from lifestage.stages.circuit.stage import Stage, core_of
from lifestage.stages.solving.cache import TranslationCache
from lifestage.stages.solving.exits import perch_of
from lifestage.stages.solving.links import Link, Listed, block_link, joined, same_way
from lifestage.stages.solving.wiring import closed, in_order
from lifestage.stages.state_space import perch_name
from lifestage.stages.tree import Place, Source, as_tree

_PERCHES_SHOWN = 6


class Connection(Mover):
    """A mover between two stages. Its `link` always points forward."""

    def __init__(self, earlier: Stage, later: Stage, link: Link, edge_type: str) -> None:
        perches = core_of(earlier).ends
        self.branch = (link.perch if perches == ["cntn"] else perch_of(link, perches)) or "cntn"
        if self.branch not in earlier.perches:
            raise link.place.error(
                f"{link.source} has no perch `{self.branch}`. Use one of {perches}."
            )
        self.earlier, self.later, self.link = earlier, later, link
        if edge_type == "forward":
            ends, names = (earlier.perches[self.branch], later.arvl), (link.source, link.target)
            key = link.key
        else:
            ends, names = (later.arvl, earlier.cntn), (link.target, link.source)
            key = link.back_key or (link.target if earlier.branching else None)
        super().__init__(
            *ends, edge_type, branch_key=key, source_name=names[0], target_name=names[1]
        )

    def _reverse(self) -> "Connection":
        key = self.link.back_key or self.link.key
        kind = "backward" if self.edge_type == "forward" else "forward"
        return Connection(
            self.earlier,
            self.later,
            replace(self.link, key=self.link.key or key, back_key=key),
            kind,
        )

    def _edges(self) -> Iterator[tuple[Perch, Perch, Mover]]:
        for perch in core_of(self.earlier).branch_perches(self.earlier.perches[self.branch]):
            pair = (perch, self.later.arvl)
            yield *(pair if self.edge_type == "forward" else pair[::-1]), self


class _Wired(Graphs):
    """What has movers between stages."""

    def __init__(self) -> None:
        self._connections: list[Connection] = []
        self._cache = TranslationCache()

    @property
    def forward_movers(self) -> list[Mover]:
        """Its movers from one stage's `cntn` to another's `arvl`."""
        return [mover for mover in self._connections if mover.edge_type == "forward"]

    @property
    def backward_movers(self) -> list[Mover]:
        """Its movers the other way."""
        return [mover for mover in self._connections if mover.edge_type == "backward"]

    def create_transpose_connections(self) -> list[Mover]:
        """Add the reverse of each mover that has none, and return those added."""
        return self._add_reverses(self._connections)

    def _add_reverses(self, movers: Sequence[Connection]) -> list[Mover]:
        between: dict[tuple[Stage, Stage], list[Connection]] = {}
        for mover in self._connections:
            between.setdefault((mover.earlier, mover.later), []).append(mover)
        added = [
            mover._reverse()
            for mover in movers
            if not any(
                x.edge_type != mover.edge_type and same_way(x.link, mover.link)
                for x in between[mover.earlier, mover.later]
            )
        ]
        self._connections += added
        return list(added)

    def _connect(self, before: "Period", after: "Period", link: Link, edge_type: str) -> Connection:
        earlier, later = before.stages[link.source], after.stages[link.target]
        self._connections.append(Connection(earlier, later, link, edge_type))
        return self._connections[-1]


class Period(_Wired):
    """The stages that share a time index, and the movers between them.

    Attributes:
        time_index: The period's number, which expressions see as `t`.
        stages: The stages by id.
    """

    def __init__(self, time_index: int = 0) -> None:
        super().__init__()
        self.time_index = time_index
        self.stages: dict[str, Stage] = {}
        self._circuit: ModelCircuit | None = None

    def __repr__(self) -> str:
        return f"Period({self.time_index}, stages={list(self.stages)})"

    def add_stage(self, id: str, stage: Stage) -> None:
        """Add a stage under an id, by which links and the `problem:` block know it."""
        if id in self.stages or not isinstance(stage, Stage) or core_of(stage).period:
            raise ModelInitializationError(
                f"Cannot add {stage!r:.60} as {id!r}: a period takes Stages that are in no other "
                "period, each under an id of its own."
            )
        self.stages[id], stage.name = stage, stage.name or id
        own = Membership(self, partial(self._round, only=stage), partial(self._incoming, stage))
        core_of(stage).period, core_of(stage).cache = own, self._cache

    def get_stage(self, id: str) -> Stage:
        """Return the stage with that id."""
        return self.stages[self._id(id)]

    def connect_fwd(
        self,
        src: str | Stage,
        tgt: str | Stage,
        branch_key: str | None = None,
        *,
        mapping: Mapping[str, Any] | None = None,
        source_perch_attr: str | None = None,
    ) -> Mover:
        """Add and return a mover from `cntn` of `src` to `arvl` of `tgt`."""
        link = _link(self._id(src), self._id(tgt), False, mapping, source_perch_attr)
        return self._connect(self, self, replace(link, key=branch_key), "forward")

    def connect_bwd(
        self,
        src: str | Stage,
        tgt: str | Stage,
        branch_key: str | None = None,
        *,
        target_perch_attr: str | None = None,
    ) -> Mover:
        """Add and return a mover from `arvl` of `src` back to `cntn` of `tgt`."""
        link = _link(self._id(tgt), self._id(src), False, None, target_perch_attr)
        return self._connect(self, self, replace(link, back_key=branch_key), "backward")

    def add_connection(
        self,
        source_stage: str | Stage,
        target_stage: str | Stage,
        source_perch_attr: str = "cntn",
        target_perch_attr: str = "arvl",
        direction: str = "forward",
        branch_key: str | None = None,
        create_transpose: bool = True,
    ) -> Mover:
        """Add and return a mover between two stages, and by default add its reverse.

        A "forward" mover leads from `cntn` of the source to `arvl` of the target, and a "backward"
        one from `arvl` of the source to `cntn` of the target.
        """
        check_word("direction", direction, ("forward", "backward"))
        perches = perch_name(source_perch_attr), perch_name(target_perch_attr)
        is_reversed = direction == "backward" and perches != ("cntn", "arvl")  # The defaults.
        end, start = perches[::-1] if is_reversed else perches
        if start != "arvl" or not end.startswith("cntn"):
            raise ModelInitializationError(
                f"A {direction} mover cannot lead from `{source_perch_attr}` to "
                f"`{target_perch_attr}`. Join `cntn` of the earlier stage and `arvl` of the later."
            )
        mover: Any
        if direction == "forward":
            mover = self.connect_fwd(source_stage, target_stage, branch_key, source_perch_attr=end)
        else:
            mover = self.connect_bwd(source_stage, target_stage, branch_key, target_perch_attr=end)
        if create_transpose:
            self._add_reverses([mover])
        return mover

    def solve_backward(self) -> None:
        """Fill `sol` of all perches, from the last stage to the first."""
        self._solve(None)

    def solve_forward(self) -> None:
        """Fill `dist` of all perches, from the first stage to the last."""
        push_rounds([self._round("forward")])

    def _solve(self, method: str | None) -> None:
        solve_rounds([self._round("backward")], self._cache, method=method)

    def _id(self, stage: Any) -> str:
        for id, each in self.stages.items():
            if stage is each or (not isinstance(stage, Stage) and stage == id):
                return id
        raise _MissingError(
            f"Period {self.time_index} has no stage {stage!r}."
            f"{did_you_mean(str(stage), self.stages)} Use one of {list(self.stages)}."
        )

    def _leaving(self) -> list[Connection]:
        """Return the movers, of both directions, whose earlier stage is in this period."""
        crossing = self._circuit._connections if self._circuit else ()
        return [*self._connections, *(x for x in crossing if _period_of(x.earlier) is self)]

    def _links(self) -> list[Link]:
        listed: dict[str, Listed] = {"forward": [], "backward": []}
        for mover in self._leaving():
            listed[mover.edge_type].append((mover.link, None))
        return [self._mapped(link) for link, _ in joined(**listed)]

    def _mapped(self, link: Link) -> Link:
        return block_link(link, self.stages[link.source].model, self.time_index)

    def _round(self, direction: str, *, only: Stage | None = None, is_alone: bool = True) -> Round:
        """Return the period for a solve: of one stage, of the period alone, or of its circuit."""
        if not self.stages:
            raise ModelInitializationError(f"Period {self.time_index} is empty. Call add_stage().")
        links, circuit = self._links(), self._circuit
        order = in_order(self.stages, links)
        if not any(link.next_period for link in links):
            links = self._closed(links, order[0])
        movers: dict[Link, Mover] = {}
        outside = {}
        for link in links:
            own = [x for x in self._leaving() if same_way(x.link, link)]
            movers.update((link, x) for x in own if x.edge_type == direction)
            if own and is_alone and (only is not None or link.next_period):
                outside[link] = core_of(own[0].later)
            elif only is not None:
                outside[link] = core_of(self._stand_in(link.target))
        stages = {x: core_of(self.stages[x]) for x in order if only in (None, self.stages[x])}
        ids = {
            id for period in (circuit.periods_list if circuit else [self]) for id in period.stages
        }
        links = [link for link in links if link.source in stages]
        return Round(self.time_index, stages, links, movers, outside, len(ids) == 1)

    def _stand_in(self, id: str) -> Stage:
        """Return an unsolved stage like `id`, in whose arrival states the terminal value is."""
        periods = self._circuit.periods_list[::-1] if self._circuit else [self]
        stage = Stage(id)
        core_of(stage).model = next(x.stages[id].model for x in periods if id in x.stages)
        return stage

    def _closed(self, links: list[Link], entry: str) -> list[Link]:
        """Return the links of a period that none follows, with those to the terminal value."""
        circuit = self._circuit
        if circuit and circuit._closing is not None:
            return links + [link for link in circuit._closing if link.source in self.stages]
        earlier = (x._links() for x in reversed(circuit.periods_list if circuit else ()))
        links = [link for link in closed(links, earlier) if link.source in self.stages]
        if any(link.next_period for link in links):
            return links
        last = [id for id in self.stages if all(link.source != id for link in links)]
        return links + [self._mapped(_link(x, entry, True)) for x in last]

    def _incoming(self, stage: Stage) -> list[tuple[Round, str, Link]]:
        """Return each link that leads to a stage, with its period and its source."""
        movers = [*self._connections, *(self._circuit._connections if self._circuit else ())]
        sources = [x for x in movers if x.later is stage and not _wraps(x)]
        periods = dict.fromkeys(filter(None, (_period_of(x.earlier) for x in sources)))
        return [
            (before, link.source, link)
            for period in periods
            for before in [period._round("forward")]
            for link in before.links
            if link.target == self._id(stage) and link.next_period == (period is not self)
        ]

    def _nodes(self) -> dict[Perch, Any]:
        return {x: (id, y) for id, stage in self.stages.items() for x, y in stage._nodes().items()}

    def _edges(self) -> Iterator[tuple[Perch, Perch, Mover]]:
        parts: list[Any] = [*self.stages.values(), *self._connections]
        for part in parts:
            yield from part._edges()


class ModelCircuit(_Wired):
    """Periods in order, and the movers between adjacent ones.

    Attributes:
        name: What it is called.
        periods_list: The periods, by rising time index.
    """

    def __init__(self, name: str = "model") -> None:
        super().__init__()
        self.name = name
        self.periods_list: list[Period] = []
        # How the last period leads to the terminal value, if the files say so.
        self._closing: list[Link] | None = None

    def __repr__(self) -> str:
        return f"ModelCircuit({self.name!r}, {len(self.periods_list)} periods)"

    def add_period(self, period: Period) -> None:
        """Add a period, which takes its place by its time index."""
        times = [each.time_index for each in self.periods_list]
        if not isinstance(period, Period) or period.time_index in times:
            raise ModelInitializationError(
                f"Cannot add {period!r:.60}: a circuit takes Periods, each with its own time index."
            )
        self.periods_list.insert(sum(t < period.time_index for t in times), period)
        period._circuit, period._cache = self, self._cache
        for stage in period.stages.values():
            core_of(stage).cache = self._cache

    def get_period(self, t: int | Period) -> Period:
        """Return the period with the time index `t`."""
        for period in self.periods_list:
            if t is period or t == period.time_index:
                return period
        times = [period.time_index for period in self.periods_list]
        raise _MissingError(
            f"The circuit has no period {t!r}. Use one of {times}, or add_period()."
        )

    def add_inter_period_connection(
        self,
        source_period: int | Period,
        target_period: int | Period,
        source_stage: str | Stage,
        target_stage: str | Stage,
        branch_key: str | None = None,
        *,
        mapping: Mapping[str, Any] | None = None,
        source_perch_attr: str | None = None,
    ) -> Mover:
        """Join a stage to one in the next period, both ways, and return the forward mover."""
        before, after = self.get_period(source_period), self.get_period(target_period)
        if self.periods_list.index(after) != self.periods_list.index(before) + 1:
            raise ModelInitializationError(
                f"Period {after.time_index} does not follow period {before.time_index}. Join each "
                "period to the next."
            )
        link = _link(
            before._id(source_stage), after._id(target_stage), True, mapping, source_perch_attr
        )
        return join(self, before, after, replace(link, key=branch_key))

    def build_stage_graph(self, edge_type: str = "both") -> "nx.DiGraph":
        """Return the graph of `(time index, id)`, with "forward" or "backward" movers, or both."""
        if edge_type not in ("forward", "backward", "both"):
            raise ValueError(f"edge_type is 'forward', 'backward' or 'both', not {edge_type!r}.")
        graph = nx.DiGraph()
        nodes = {x: (p.time_index, id) for p in self.periods_list for id, x in p.stages.items()}
        graph.add_nodes_from((node, {"stage": stage}) for stage, node in nodes.items())
        for mover in (x for part in (*self.periods_list, self) for x in part._connections):
            if edge_type in (mover.edge_type, "both"):
                pair = nodes[mover.earlier], nodes[mover.later]
                ends = pair if mover.edge_type == "forward" else pair[::-1]
                graph.add_edge(*ends, mover=mover, edge_type=mover.edge_type)
        return graph

    def is_eulerian(self) -> bool:
        """Return whether the perches are connected, each is balanced, and there is one entry."""
        return not self._faults()

    def solve_backward(self) -> None:
        """Fill `sol` of all perches, from the last period to the first."""
        self._solve(None)

    def solve_forward(self) -> None:
        """Fill `dist` of all perches, from the entry's `arvl.dist` or the block's `initial`."""
        push_rounds(self._rounds("forward"))

    def _solve(self, method: str | None) -> None:
        is_infinite = any(map(_wraps, self._connections))
        solve_rounds(self._rounds("backward"), self._cache, is_infinite=is_infinite, method=method)

    def _rounds(self, direction: str) -> list[Round]:
        if faults := self._faults():
            raise ModelInitializationError(f"The circuit is not Eulerian. {' '.join(faults)}")
        return [period._round(direction, is_alone=False) for period in self.periods_list]

    def _faults(self) -> list[str]:
        """Return a sentence on each condition of an Eulerian circuit that fails."""
        nodes: dict[Perch, Any] = self._nodes()
        if not nodes:
            return ["It has no stage. Call add_period()."]
        graph, edges = nx.MultiDiGraph(), list(self._edges())
        graph.add_nodes_from(nodes)
        graph.add_edges_from((source, target) for source, target, _ in edges)
        entered = {to for _, to, x in edges if x.edge_type == "forward" and not _wraps(x)}
        entries = [perch for perch in nodes if perch.name == "arvl" and perch not in entered]
        seen = nx.node_connected_component(nx.Graph(graph), next(iter(entries or nodes)))

        def named(perches: Sequence[Perch]) -> str:
            names = ["{1}.{2} in period {0}".format(*nodes[x]) for x in perches[:_PERCHES_SHOWN]]
            more = len(perches) - len(names)
            return ", ".join(names) + f" and {more} more" * (more > 0)

        faults = []
        if odd := [perch for perch in nodes if graph.in_degree(perch) != graph.out_degree(perch)]:
            faults.append(
                f"Unequal numbers of movers enter and leave {named(odd)}. Give each mover its "
                "reverse, as create_transpose_connections() does."
            )
        if len(entries) != 1:
            found = f"No forward mover enters {named(entries)}" if entries else "There is no entry"
            faults.append(f"{found}, but there must be just one such `arvl`.")
        if apart := [perch for perch in nodes if perch not in seen]:
            faults.append(f"No movers lead from the entry to {named(apart)}. Connect their stages.")
        return faults

    def _nodes(self) -> dict[Perch, Any]:
        return {
            x: (p.time_index, *node) for p in self.periods_list for x, node in p._nodes().items()
        }

    def _edges(self) -> Iterator[tuple[Perch, Perch, Mover]]:
        parts: list[Any] = [*self.periods_list, *self._connections]
        for part in parts:
            yield from part._edges()


def stated_circuit(name: str, cache: TranslationCache, closing: list[Link]) -> ModelCircuit:
    """Return an empty circuit whose files say by which links it ends in the terminal value."""
    circuit = ModelCircuit(name)
    circuit._cache, circuit._closing = cache, closing
    return circuit


def join(circuit: ModelCircuit, before: Period, after: Period, link: Link) -> Mover:
    """Add the movers along a link, in both directions, and return the forward one."""
    owner = circuit if link.next_period else before
    mover = owner._connect(before, after, link, "forward")
    owner._connections.append(mover._reverse())
    return mover


class _MissingError(ModelInitializationError, KeyError, ValueError):
    """A stage or a period is asked for that is not there."""

    __str__ = Exception.__str__


def _link(
    source: str, target: str, next_period: bool, mapping: Any = None, perch: str | None = None
) -> Link:
    place = Place(Source(f"the connection from {source} to {target}"))
    name = perch_name(perch or "cntn")
    return Link(
        source,
        target,
        next_period,
        place,
        as_tree(mapping or {}, place=place),
        None if name == "cntn" else name,
    )


def _period_of(stage: Stage) -> Period | None:
    membership = core_of(stage).period
    return None if membership is None else membership.period


def _wraps(mover: Mover) -> bool:
    """Return whether a mover leads from a stationary period to itself."""
    if not (isinstance(mover, Connection) and mover.link.next_period):
        return False
    return _period_of(mover.earlier) is _period_of(mover.later)
