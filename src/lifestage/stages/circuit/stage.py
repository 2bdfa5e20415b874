"""A stage: three perches, and the movers between them."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

from lifestage.exceptions import ModelInitializationError
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.building import build_stage, initialize_model
from lifestage.stages.circuit.backward import solve_stage
from lifestage.stages.circuit.core import StageCore
from lifestage.stages.circuit.forward import push_rounds
from lifestage.stages.circuit.parts import Graphs, Mover, Perch, check_word
from lifestage.stages.movers import short_name
from lifestage.stages.notes import gathering
from lifestage.stages.numerical import compile_num
from lifestage.stages.reading import config_of
from lifestage.stages.representation import FunctionalProblem


class Stage(Graphs):
    """One Bellman equation, split at its shocks and at its choice.

    Its perches `arvl`, `dcsn` and `cntn`, and its movers such as `cntn_to_dcsn`, are attributes.

    Args:
        name: By default, that of its model.
        whisperer: Directs a solver. With none, lifestage's own solvers run.
        config_file: A stage file to load.
        init_rep: Turns a config into a model, or into the models of the stage, its movers and its
            perches.
        num_rep: Compiles a model.
        decision_type: "continuous", or "discrete" to choose among the candidates alone.
        model_mode: "in_situ" if the stage runs a whisperer's operators, or "external" if the
            whisperer fills the perches itself.
        master_config: The master, as a file or a dict.
        config: The stage's contents, in place of a file.
        branching: Whether several stages follow, among which it chooses.
        overlay: A file or a dict with a `problem:` block and overriding values.

    Attributes:
        operator_factory: Gives `{"forward": {mover: operator}, "backward": {...}}` for a stage.
    """

    arvl: Perch
    dcsn: Perch
    cntn: Perch
    arvl_to_dcsn: Mover
    cntn_to_dcsn: Mover
    dcsn_to_arvl: Mover

    def __init__(
        self,
        name: str | None = None,
        whisperer: Any = None,
        config_file: Any = None,
        init_rep: Callable[..., Any] | None = None,
        num_rep: Callable[..., Any] | None = None,
        decision_type: str = "continuous",
        model_mode: str = "in_situ",
        master_config: Any = None,
        config: Any = None,
        *,
        branching: bool = False,
        overlay: Any = None,
    ) -> None:
        check_word("decision_type", decision_type, ("continuous", "discrete"))
        model_mode = "in_situ" if model_mode == "in-situ" else model_mode
        check_word("model_mode", model_mode, ("in_situ", "external"))
        if config is not None and config_file is not None:
            raise ModelInitializationError("Give a stage `config` or `config_file`, not both.")
        self.name, self.init_rep, self.num_rep = name, init_rep, num_rep
        self.decision_type, self.model_mode = decision_type, model_mode
        self.master_config, self.overlay, self._branches = master_config, overlay, branching
        self.whisperer: Any = None
        self.operator_factory: Any = None
        self.perches = {name: Perch(name) for name in ("arvl", "dcsn", "cntn")}
        self._core = StageCore(self)
        self._core.lay_out({}, {})
        if config is not None or config_file is not None:
            self.load_config(config_file if config is None else config)
        if whisperer is not None:
            self.attach_whisperer(whisperer)

    def __repr__(self) -> str:
        return f"Stage({self.name!r})"

    def __getattr__(self, name: str) -> Any:
        parts = {**self.perches, **self._core.movers} if "_core" in vars(self) else {}
        if short_name(name) not in parts:
            raise AttributeError(f"The stage has no {name!r}.{did_you_mean(name, parts)}")
        return parts[short_name(name)]

    @property
    def model(self) -> Any:
        """The stage's representation. Setting it gives each perch and mover its own."""
        return self._core.model

    @model.setter
    def model(self, model: Any) -> None:
        if self.overlay is not None and model is not None:
            raise ModelInitializationError(
                "This stage has an overlay, which applies to a config. Call load_config(file), or "
                "give the overlay to build_stage()."
            )
        self._core.adopt(model)

    @property
    def branching(self) -> bool:
        """Whether the stage chooses among several continuations."""
        return (
            self._branches
            or self._core.ends != ["cntn"]
            or getattr(self.model, "kind", "") == "branching"
        )

    @property
    def forward_movers(self) -> dict[str, Mover]:
        """The movers that push distributions, by name."""
        return {name: x for name, x in self._core.movers.items() if x.edge_type == "forward"}

    @property
    def backward_movers(self) -> dict[str, Mover]:
        """The movers that pull solutions, by name."""
        return {name: x for name, x in self._core.movers.items() if x.edge_type == "backward"}

    @property
    def status_flags(self) -> dict[str, bool]:
        """How far the stage has come."""
        perches = list(self._nodes())
        flags = {
            "initialized": self.model is not None,
            "compiled": self._core.is_compiled(self.model),
        }
        for kind, parts in (("perches", perches), ("movers", self._core.movers.values())):
            flags[f"all_{kind}_initialized"] = all(x.model is not None for x in parts)
            flags[f"all_{kind}_compiled"] = all(self._core.is_compiled(x.model) for x in parts)

        def is_set(key: str) -> bool:
            return getattr(self.cntn, key) is not None or all(
                getattr(x, key) is not None for x in perches[2:]
            )

        return flags | {
            "solvable": is_set("sol") and self.arvl.dist is not None,
            "portable": None not in (self.cntn_to_dcsn.comp, self.dcsn_to_arvl.comp),
            "solved": self.arvl.sol is not None and self.dcsn.sol is not None,
            "simulated": self.dcsn.dist is not None and is_set("dist"),
        }

    @gathering()
    def load_config(self, file: Any) -> None:
        """Make the models from a stage file, or from its contents."""
        if self.init_rep in (None, build_stage, initialize_model):
            self._core.adopt(build_stage(file, self.master_config, self.overlay))
        elif self.overlay is not None:
            raise ModelInitializationError("An overlay needs lifestage's own `init_rep`. Drop one.")
        else:
            master = () if self.master_config is None else (self.master_config,)
            self._core.adopt(self.init_rep(config_of(file, "the stage"), *master))

    def build_computational_model(self) -> None:
        """Compile the models of the stage, its movers and its perches."""
        if self.model is None:
            raise ModelInitializationError(
                f"The stage {self.name!r} has no model. Set `stage.model = build_stage(file)`, or "
                "call load_config(file)."
            )
        if self.num_rep in (None, compile_num) and isinstance(self.model, FunctionalProblem):
            compile_num(self.model)
        elif self.num_rep is not None:
            owners: list[Any] = [*self.perches.values(), *self._core.movers.values()]
            done: dict[int, Any] = {}
            for model in (self.model, *(owner.model for owner in owners)):
                if id(model) not in done:
                    compiled = self.num_rep(model)
                    done[id(model)] = compiled if hasattr(compiled, "num") else model
            self._core.model = done[id(self.model)]
            operators = {mover: mover.comp for mover in self._core.movers.values() if mover.comp}
            for owner in owners:
                owner.model = done[id(owner.model)]
            for mover, operator in operators.items():
                mover.comp = operator
        self._core.is_built = True

    def attach_whisperer(self, whisperer: Any) -> None:
        """Let a whisperer solve the stage: one with an `operator_factory`, or a function of it."""
        factory = getattr(whisperer, "operator_factory", None)
        if not callable(factory or whisperer):
            raise ModelInitializationError(
                f"{whisperer!r:.60} is no whisperer. Give one that has an `operator_factory`, or a "
                "function of a stage."
            )
        self.whisperer = whisperer
        self.operator_factory = (
            None if self.model_mode == "external" and callable(whisperer) else factory
        )
        if self.operator_factory is not None and self.model is not None:
            self.attach_operatorfactory_operators()

    def attach_operatorfactory_operators(self) -> None:
        """Put the operators of `operator_factory` on the movers."""
        if self.operator_factory is None:
            raise ModelInitializationError("Set `stage.operator_factory`, or attach a whisperer.")
        self._core.compile()
        self._core.install(self.operator_factory(self))
        self._core.installed = self.operator_factory

    def solve_backward(self) -> None:
        """Fill `sol` of the perches.

        A stage in no period runs through its whole horizon, and keeps the first period's.
        """
        self._solve(None)

    def solve_forward(self) -> None:
        """Fill `dist` of the perches, from `arvl.dist` or else from the block's `initial`."""
        push_rounds(self._core.rounds("forward")[0][:1])

    def _solve(self, method: str | None) -> None:
        solve_stage(self._core, method)

    def _nodes(self) -> dict[Perch, str]:
        return {self.perches[name]: name for name in ("arvl", "dcsn", *self._core.ends)}

    def _edges(self) -> Iterator[tuple[Perch, Perch, Mover]]:
        found: dict[tuple[Perch, Perch], Mover] = {}
        for mover in self._core.movers.values():
            ends = map(self._core.branch_perches, (mover.source_perch, mover.target_perch))
            for source, target in product(*ends):
                found.setdefault((source, target), mover)  # A file may give it under two names.
        return ((*pair, mover) for pair, mover in found.items())


def core_of(stage: Stage) -> StageCore:
    """Return what lifestage's solvers know of a stage."""
    return stage._core  # noqa: SLF001
