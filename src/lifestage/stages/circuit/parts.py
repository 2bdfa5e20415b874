"""Perches, the movers between them, and their graphs."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from lifestage._lazy import nx
from lifestage.exceptions import ModelInitializationError
from lifestage.stages.representation import FunctionalProblem, comp_token, show_comp


class Perch:
    """A point in a stage, with a state space, a solution and a distribution.

    Attributes:
        name: `arvl`, `dcsn`, `cntn`, or `cntn_<branch>`.
        model: Holds the state space.
        sol: The solution. One that lifestage makes is a function of the states.
        dist: The distribution. One that lifestage makes gives the mass at a node.
    """

    sol: Any
    dist: Any

    def __init__(
        self, name: str = "", model: Any = None, sol: Any = None, dist: Any = None
    ) -> None:
        # What the user has set. It outlives a solve, which fills the perch itself.
        self._given: dict[str, Any] = {}
        self.name, self.model, self.sol, self.dist = name, model, sol, dist

    def __repr__(self) -> str:
        return f"Perch({self.name!r})"

    def __setattr__(self, key: str, value: Any) -> None:
        if key in ("sol", "dist"):
            self._given[key] = value
        vars(self)[key] = value

    @property
    def grid(self) -> Any:
        """The nodes of each dimension."""
        return self._space.grids

    @property
    def mesh(self) -> Any:
        """Each dimension at all points, flat and in C order."""
        return self._space.mesh

    @property
    def _space(self) -> Any:
        spaces = getattr(getattr(self.model, "num", None), "state_space", None) or {}
        if self.name not in spaces:
            raise AttributeError(
                f"The perch {self.name!r} has no grids. Give it a state space, and compile."
            )
        return spaces[self.name]


@dataclass(frozen=True, eq=False)
class BuiltIn:
    """The operator of a mover that lifestage's solvers serve, and the method that it imposes."""

    run: Callable[[Any], Any] = field(repr=False)
    method: str | None = None

    def __call__(self, data: Any) -> Any:
        """Apply the operator on its own."""
        return self.run(data)


class Mover:
    """An edge that fills one perch from another.

    Args:
        source_perch: Where it reads.
        target_perch: Where it writes.
        edge_type: "forward" or "backward".
        source_key: The attribute that it reads: by default `dist` forward, and `sol` backward.
        target_key: The attribute that it writes, with the same default.
        comp: Its operator. Backward it gets what it reads; forward, a dict of that and `sol`.
        model: Its functions and grids.
        branch_key: The branch that it serves.
        source_name: Stands for `source_perch`, as a new perch of that name.
        target_name: Likewise.
    """

    def __init__(
        self,
        source_perch: Perch | str | None = None,
        target_perch: Perch | str | None = None,
        edge_type: str = "forward",
        *,
        source_key: str | None = None,
        target_key: str | None = None,
        comp: Callable[[Any], Any] | None = None,
        model: Any = None,
        branch_key: str | None = None,
        source_name: str = "",
        target_name: str = "",
    ) -> None:
        check_word("edge_type", edge_type, ("forward", "backward"))
        self.source_perch, self.target_perch = (
            perch if isinstance(perch, Perch) else Perch(perch or name)
            for perch, name in ((source_perch, source_name), (target_perch, target_name))
        )
        self.source_name = source_name or self.source_perch.name
        self.target_name = target_name or self.target_perch.name
        self.name = f"{self.source_name}_to_{self.target_name}"
        default = "dist" if edge_type == "forward" else "sol"
        self.source_key, self.target_key = source_key or default, target_key or default
        self.edge_type, self.branch_key, self.model = edge_type, branch_key, model
        self._comp: Any = None
        self._seen: list[Any] = []
        if comp is not None:
            self.comp = comp

    def __repr__(self) -> str:
        return f"Mover({self.source_name!r} -> {self.target_name!r}, {self.edge_type})"

    @property
    def source_keys(self) -> list[str]:
        """All that the operator gets."""
        return list(dict.fromkeys(["sol"] * (self.edge_type == "forward") + [self.source_key]))

    @property
    def comp(self) -> Any:
        """The operator, which is also `model.comp`."""
        # Stages may share a model. What another's mover has put there is not for this one.
        given = comp_token(self.model) if self._shares_comp else self._seen
        return self._comp if given is self._seen else given[0]

    @comp.setter
    def comp(self, operator: Any) -> None:
        if operator is not None and not callable(operator):
            raise ModelInitializationError(
                f"The operator of {self.name} must be a function, not {operator!r:.60}."
            )
        self._comp = operator
        if self._shares_comp:
            show_comp(self.model, operator)
            self._seen = comp_token(self.model)

    @property
    def _shares_comp(self) -> bool:
        return isinstance(self.model, FunctionalProblem) and self.model.stage is not None


class Graphs:
    """NetworkX views, with the attribute `perch` on each node and `mover` on each edge."""

    @property
    def forward_graph(self) -> "nx.DiGraph":
        """The perches, and the movers that push distributions."""
        return self._graph("forward")

    @property
    def backward_graph(self) -> "nx.DiGraph":
        """The perches, and the movers that pull solutions."""
        return self._graph("backward")

    @property
    def combined_graph(self) -> "nx.DiGraph":
        """The perches and all movers."""
        return self._graph("forward", "backward")

    def _solve(self, method: str | None) -> None:
        raise NotImplementedError

    def _nodes(self) -> Mapping[Perch, Hashable]:
        raise NotImplementedError

    def _edges(self) -> Iterable[tuple[Perch, Perch, Mover]]:
        raise NotImplementedError

    def _graph(self, *kinds: str) -> "nx.DiGraph":
        graph, nodes = nx.DiGraph(), self._nodes()
        graph.add_nodes_from((node, {"perch": perch}) for perch, node in nodes.items())
        for source, target, mover in self._edges():
            if mover.edge_type in kinds:
                graph.add_edge(nodes[source], nodes[target], mover=mover, edge_type=mover.edge_type)
        return graph


def check_word(name: str, value: Any, words: tuple[str, str]) -> None:
    """Raise unless an argument is one of two words."""
    if value not in words:
        raise ModelInitializationError(f"{name} is {words[0]!r} or {words[1]!r}, not {value!r}.")


def given(perch: Perch, key: str) -> Any:
    """Return the `sol` or `dist` that the user has set, even if a solve has replaced it."""
    return perch._given[key]  # noqa: SLF001


def fill(perch: Perch, key: str, value: Any) -> None:
    """Set `sol` or `dist` to a result, which does not count as given by the user."""
    vars(perch)[key] = value


def is_custom(mover: Mover | None) -> bool:
    """Return whether there is a mover, and it has the user's own operator."""
    return mover is not None and mover.comp is not None and not isinstance(mover.comp, BuiltIn)


def result_of(mover: Mover) -> Any:
    """Return what a mover's operator makes of its source."""
    data = {key: getattr(mover.source_perch, key) for key in mover.source_keys}
    return mover.comp(data if mover.edge_type == "forward" else data[mover.source_key])


def run_mover(mover: Mover) -> None:
    """Fill a mover's target by its operator."""
    fill(mover.target_perch, mover.target_key, result_of(mover))


def solve_by(part: Graphs, method: str) -> None:
    """Solve a stage, a period or a circuit with one method in place of all its operators."""
    part._solve(method)  # noqa: SLF001
