"""A stage: three perches, and the movers between them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from lifestage.exceptions import ModelInitializationError
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.building import build_stage, initialize_model
from lifestage.stages.circuit.backward import Round, solve_rounds
from lifestage.stages.circuit.parts import BuiltIn, Graphs, Mover, Perch, short_name
from lifestage.stages.notes import gathering
from lifestage.stages.reading import config_of
from lifestage.stages.representation import FunctionalProblem, compile_num
from lifestage.stages.solving.block import check_block
from lifestage.stages.solving.exits import Exit, end_perches, exits_of
from lifestage.stages.solving.links import Link
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.wiring import wire
from lifestage.stages.solving.workshop import Workshop
from lifestage.stages.tree import Section

if TYPE_CHECKING:
    from lifestage.stages.circuit.periods import Period

_REPRESENTATION = ("math", "num", "parameters", "settings", "methods")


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
        _check_word("decision_type", decision_type, ("continuous", "discrete"))
        model_mode = "in_situ" if model_mode == "in-situ" else model_mode
        _check_word("model_mode", model_mode, ("in_situ", "external"))
        if config is not None and config_file is not None:
            raise ModelInitializationError("Give a stage `config` or `config_file`, not both.")
        self.name, self.init_rep, self.num_rep = name, init_rep, num_rep
        self.decision_type, self.model_mode = decision_type, model_mode
        self.master_config, self.overlay, self._branches = master_config, overlay, branching
        self.whisperer: Any = None
        self.operator_factory: Any = None
        self.perches = {name: Perch(name) for name in ("arvl", "dcsn", "cntn")}
        self._movers: dict[str, Mover] = {}
        self._model: Any = None
        self._installed: Any = None
        self._is_built = False
        self._period: Period | None = None
        self._workshop = Workshop()
        self._lay_out({}, {})
        if config is not None or config_file is not None:
            self.load_config(config_file if config is None else config)
        if whisperer is not None:
            self.attach_whisperer(whisperer)

    def __repr__(self) -> str:
        return f"Stage({self.name!r})"

    def __getattr__(self, name: str) -> Any:
        parts = {**vars(self).get("perches", {}), **vars(self).get("_movers", {})}
        if short_name(name) not in parts:
            raise AttributeError(f"The stage has no {name!r}.{did_you_mean(name, parts)}")
        return parts[short_name(name)]

    @property
    def model(self) -> Any:
        """The stage's representation. Setting it gives each perch and mover its own."""
        return self._model

    @model.setter
    def model(self, model: Any) -> None:
        if self.overlay is not None and model is not None:
            raise ModelInitializationError(
                "This stage has an overlay, which applies to a config. Call load_config(file), or "
                "give the overlay to build_stage()."
            )
        self._adopt(model)

    @property
    def branching(self) -> bool:
        """Whether the stage chooses among several continuations."""
        return (
            self._branches
            or self._ends != ["cntn"]
            or getattr(self.model, "kind", "") == "branching"
        )

    @property
    def forward_movers(self) -> dict[str, Mover]:
        """The movers that push distributions, by name."""
        return {name: x for name, x in self._movers.items() if x.edge_type == "forward"}

    @property
    def backward_movers(self) -> dict[str, Mover]:
        """The movers that pull solutions, by name."""
        return {name: x for name, x in self._movers.items() if x.edge_type == "backward"}

    @property
    def status_flags(self) -> dict[str, bool]:
        """How far the stage has come."""
        perches = [self.perches[name] for name in ("arvl", "dcsn", *self._ends)]
        flags = {"initialized": self.model is not None, "compiled": self._is_compiled(self.model)}
        for kind, parts in (("perches", perches), ("movers", self._movers.values())):
            flags[f"all_{kind}_initialized"] = all(x.model is not None for x in parts)
            flags[f"all_{kind}_compiled"] = all(self._is_compiled(x.model) for x in parts)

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
            self._adopt(build_stage(file, self.master_config, self.overlay))
        elif self.overlay is not None:
            raise ModelInitializationError("An overlay needs lifestage's own `init_rep`. Drop one.")
        else:
            master = () if self.master_config is None else (self.master_config,)
            self._adopt(self.init_rep(config_of(file, "the stage"), *master))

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
            owners: list[Any] = [*self.perches.values(), *self._movers.values()]
            done: dict[int, Any] = {}
            for model in (self.model, *(owner.model for owner in owners)):
                if id(model) not in done:
                    compiled = self.num_rep(model)
                    done[id(model)] = compiled if hasattr(compiled, "num") else model
            self._model = done[id(self.model)]
            operators = {mover: mover.comp for mover in self._movers.values() if mover.comp}
            for owner in owners:
                owner.model = done[id(owner.model)]
            for mover, operator in operators.items():
                mover.comp = operator
        self._is_built = True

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
        self._compile()
        self._install(self.operator_factory(self))
        self._installed = self.operator_factory

    def solve_backward(self) -> None:
        """Fill `sol` of the perches.

        A stage in no period runs through its whole horizon, and keeps the first period's.
        """
        self._solve(None)

    def solve_forward(self) -> None:
        """Fill `dist` of the perches, from `arvl.dist` or else from the block's `initial`."""
        from lifestage.stages.circuit.forward import push_rounds

        push_rounds(self._rounds("forward")[0][:1])

    def _solve(self, method: str | None) -> None:
        if method is None and self._period is None and self._is_external:
            self._prepare()
            self._direct()
            return
        rounds, is_infinite = self._rounds("backward")
        solve_rounds(rounds, self._workshop, is_infinite=is_infinite, method=method)

    def _direct(self) -> None:
        """Call a whisperer that has no factory. It fills the perches, or returns operators."""
        result = self.whisperer(self)
        if isinstance(result, Mapping) and "backward" in result and self.model_mode == "in_situ":
            self.operator_factory = self._installed = self.whisperer
            self._install(result)
            self._solve(None)

    def _rounds(self, direction: str) -> tuple[list[Round], bool]:
        """Return the periods in which to solve this stage alone, and whether they never end."""
        if self._period is not None:
            return [self._period._round(direction, only=self)], False
        alias = str(self.name)
        if not isinstance(self.model, FunctionalProblem):
            return [Round(0, {alias: self}, [], is_lone=True)], False
        block, master = self.model.problem or Section(), self.model.master
        if max(len(block.get("stages") or ()), len(master.get("imports") or ())) > 1:
            # It is one of several stages, so the horizon and the links are not about it alone.
            return [Round(0, {alias: self}, [], is_lone=not block)], False
        links, is_infinite = wire({alias: self.model})
        return [Round(t, {alias: self}, x, is_lone=True) for t, x in enumerate(links)], is_infinite

    def _adopt(self, made: Any) -> None:
        model, movers, perches = made if isinstance(made, tuple) else (made, None, None)
        if model is not None and (missing := [x for x in _REPRESENTATION if not hasattr(model, x)]):
            raise ModelInitializationError(
                f"A stage's model has {', '.join(_REPRESENTATION)}, but this "
                f"{type(model).__name__} lacks {missing[0]}. Make one with build_stage(file)."
            )
        self._model, self._installed, self._is_built = model, None, False
        self.name = self.name or getattr(model, "name", None)
        own = model if isinstance(model, FunctionalProblem) else None
        self._lay_out(movers or getattr(own, "movers", {}), perches or getattr(own, "perches", {}))
        if own is not None:
            check_block({str(self.name): own})

    def _lay_out(self, movers: Mapping[str, Any], perches: Mapping[str, Any]) -> None:
        """Make the perches and movers that the model has, and give each its part of the model."""
        names = ("arvl", "dcsn", "cntn", *self._ends)
        self.perches = {name: self.perches.get(name) or Perch(name) for name in names}
        for name, perch in self.perches.items():
            perch.model = perches.get(name, self.model)
        ways = [
            "arvl_to_dcsn",
            *(f"dcsn_to_{end}" for end in self._ends),
            "cntn_to_dcsn",
            "dcsn_to_arvl",
        ]
        ends = {name: name.split("_to_") for name in ways}
        for name, model in movers.items():
            if name not in ends and isinstance(getattr(model, "source", None), str):
                ends[name] = [model.source, model.target]
        before, self._movers = self._movers, {}
        for name, (source, target) in ends.items():
            kind = "forward" if names.index(source[:4]) < names.index(target[:4]) else "backward"
            mover = before.get(name) or Mover(self.perches[source], self.perches[target], kind)
            comp, mover.name, mover.model = mover.comp, name, movers.get(name, self.model)
            mover.branch_key = getattr(mover.model, "path", None)
            if comp is not None:
                mover.comp = comp
            self._movers[name] = mover

    def _install(self, operators: Any) -> None:
        if not isinstance(operators, Mapping) or not operators.keys() <= {"forward", "backward"}:
            raise ModelInitializationError(
                'An operator factory returns {"forward": {mover: operator}, "backward": {...}}, '
                f"not {operators!r:.60}."
            )
        for kind, by_mover in operators.items():
            movers = getattr(self, f"{kind}_movers")
            for name, operator in (by_mover or {}).items():
                if short_name(name) not in movers:
                    raise ModelInitializationError(
                        f"The stage has no {kind} mover {name!r}.{did_you_mean(name, movers)} Use "
                        f"one of {list(movers)}."
                    )
                movers[short_name(name)].comp = operator

    def _is_compiled(self, model: Any) -> bool:
        return bool(getattr(model, "is_compiled", model is not None and self._is_built))

    def _compile(self) -> None:
        if self.model is not None and not self._is_compiled(self.model):
            self.build_computational_model()

    def _prepare(self) -> None:
        """Compile the model and install the operators, unless that is done."""
        self._compile()
        if self.operator_factory not in (None, self._installed):
            self.attach_operatorfactory_operators()

    @property
    def _ends(self) -> list[str]:
        return end_perches(self.model)

    @property
    def _is_external(self) -> bool:
        return self.whisperer is not None and self.operator_factory is None

    @property
    def _imposed(self) -> str | None:
        """The optimisation method that replaces the file's."""
        comp = self.cntn_to_dcsn.comp
        own = "discrete_choice" if self.decision_type == "discrete" else None
        return comp.method if isinstance(comp, BuiltIn) else own

    def _custom(self, method: str | None) -> frozenset[str]:
        """Return the perches whose solution the user's code gives, unless `method` replaces it."""
        movers = {"dcsn": self.cntn_to_dcsn, "arvl": self.dcsn_to_arvl}
        return frozenset(
            x
            for x, mover in movers.items()
            if method is None and (self._is_external or mover._is_custom)
        )

    def _statement(self, alias: str, is_lone: bool) -> Statement:
        if not isinstance(self.model, FunctionalProblem):
            has = (
                "no model" if self.model is None else f"a {type(self.model).__name__} as its model"
            )
            raise ModelInitializationError(
                f"The stage {self.name!r} has {has}, and lifestage's solvers need a "
                "FunctionalProblem. Set `stage.model = build_stage(file)`, or give each mover an "
                "operator of your own."
            )
        return Statement(alias, self.model, None, is_lone=is_lone)

    def _given_ends(self) -> dict[str, Any]:
        """Return the solutions that the user has set on continuation perches."""
        sols = {name: self.perches[name]._given["sol"] for name in ("cntn", *self._ends)}
        return {name: sol for name, sol in sols.items() if sol is not None}

    def _exits(self, alias: str, links: Sequence[Link]) -> tuple[Exit, ...]:
        exits = exits_of(alias, self.model, links, branching=self.branching)
        sols, link = self._given_ends().get("cntn"), exits[0].link
        is_open = len(exits) == 1 and (link is None or link.target == alias)
        if self.branching and is_open and isinstance(sols, Mapping):
            return tuple(Exit(key, exits[0].perch, link) for key in sols)
        return exits

    def _keys(self, exits: Sequence[Exit]) -> list[str]:
        """Return the key of each exit in the dict that a branching stage's `cntn` holds."""
        keys = [
            (x.link.back_key or x.link.key or x.link.target) if x.link else x.label for x in exits
        ]
        return keys if len(set(keys)) == len(keys) else [each.label for each in exits]

    def _fill_ends(self, key: str, exits: Sequence[Exit], contents: Sequence[Any]) -> None:
        for each, content in zip(exits, contents, strict=True):
            self.perches[each.perch]._fill(key, content)
        if self.branching:
            given = self.cntn._given[key]
            is_users = isinstance(given, Mapping) and list(map(id, given.values())) == list(
                map(id, contents)
            )
            self.cntn._fill(
                key, given if is_users else dict(zip(self._keys(exits), contents, strict=True))
            )

    def _end_content(self, key: str, exits: Sequence[Exit], each: Exit) -> Any:
        content = getattr(self.perches[each.perch], key)
        if each.perch == "cntn" and self.branching and isinstance(content, Mapping):
            return content[self._keys(exits)[exits.index(each)]]
        return content

    def _incoming(self) -> list[tuple[Round, str, Link]]:
        return [] if self._period is None else self._period._incoming(self)

    def _nodes(self) -> dict[Perch, str]:
        return {self.perches[name]: name for name in ("arvl", "dcsn", *self._ends)}

    def _edges(self) -> Iterator[tuple[Perch, Perch, Mover]]:
        seen = set()
        for mover in self._movers.values():
            for source in self._branch_perches(mover.source_perch):
                for target in self._branch_perches(mover.target_perch):
                    if (source, target) not in seen:  # A file may give a mover under two names.
                        seen.add((source, target))
                        yield source, target, mover

    def _branch_perches(self, perch: Perch) -> list[Perch]:
        return [self.perches[name] for name in self._ends] if perch is self.cntn else [perch]


def _check_word(name: str, value: Any, words: tuple[str, str]) -> None:
    if value not in words:
        raise ModelInitializationError(f"{name} is {words[0]!r} or {words[1]!r}, not {value!r}.")
