"""A stage as the solvers see it, and a period of such stages."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lifestage.exceptions import ModelInitializationError
from lifestage.spaces.spelling import check_among
from lifestage.stages.circuit.parts import BuiltIn, Mover, Perch, fill, given, is_custom
from lifestage.stages.movers import direction_of, end_perches, short_name, standard_movers
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.solving.block import check_block
from lifestage.stages.solving.cache import TranslationCache
from lifestage.stages.solving.exits import Exit, exits_of
from lifestage.stages.solving.links import Link
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.wiring import wire
from lifestage.stages.tree import Section

_REPRESENTATION = ("math", "num", "parameters", "settings", "methods")


@dataclass
class Round:
    """One period of a solve.

    Attributes:
        time: Its number.
        stages: Those to solve, by alias, each before those that it leads to.
        links: The links that leave them.
        movers: The mover along each link that has one, in the direction of the solve.
        outside: The stage that a link leads to, if that is not solved here.
        is_lone: Whether the model has one stage.
    """

    time: int
    stages: dict[str, "StageCore"]
    links: list[Link]
    movers: Mapping[Link, Mover] = field(default_factory=dict)
    outside: Mapping[Link, "StageCore"] = field(default_factory=dict)
    is_lone: bool = False


class Membership(NamedTuple):
    """The period that holds a stage, and what it knows of the stage's links."""

    period: Any
    round: Callable[[str], Round]
    incoming: Callable[[], list[tuple[Round, str, Link]]]


class StageCore:
    """All that is not public about a stage.

    Attributes:
        stage: The public `Stage`, which holds whatever a user may set.
        installed: The operator factory whose operators are on the movers.
    """

    def __init__(self, stage: Any) -> None:
        self.stage = stage
        self.movers: dict[str, Mover] = {}
        self.model: Any = None
        self.installed: Any = None
        self.is_built = False
        self.period: Membership | None = None
        self.cache = TranslationCache()

    def rounds(self, direction: str) -> tuple[list[Round], bool]:
        """Return the periods in which to solve this stage alone, and whether they never end."""
        if self.period is not None:
            return [self.period.round(direction)], False
        alias = str(self.stage.name)
        if not isinstance(self.model, FunctionalProblem):
            return [Round(0, {alias: self}, [], is_lone=True)], False
        block, master = self.model.problem or Section(), self.model.master
        if max(len(block.get("stages") or ()), len(master.get("imports") or ())) > 1:
            # It is one of several stages, so the horizon and the links are not about it alone.
            return [Round(0, {alias: self}, [], is_lone=not block)], False
        links, is_infinite = wire({alias: self.model})
        return [Round(t, {alias: self}, x, is_lone=True) for t, x in enumerate(links)], is_infinite

    def adopt(self, made: Any) -> None:
        """Take a model, or the models of the stage, its movers and its perches."""
        model, movers, perches = made if isinstance(made, tuple) else (made, None, None)
        if model is not None and (missing := [x for x in _REPRESENTATION if not hasattr(model, x)]):
            raise ModelInitializationError(
                f"A stage's model has {', '.join(_REPRESENTATION)}, but this "
                f"{type(model).__name__} lacks {missing[0]}. Make one with build_stage(file)."
            )
        self.model, self.installed, self.is_built = model, None, False
        self.stage.name = self.stage.name or getattr(model, "name", None)
        own = model if isinstance(model, FunctionalProblem) else None
        self.lay_out(movers or getattr(own, "movers", {}), perches or getattr(own, "perches", {}))
        if own is not None:
            check_block({str(self.stage.name): own})

    def lay_out(self, movers: Mapping[str, Any], perches: Mapping[str, Any]) -> None:
        """Make the perches and movers that the model has, and give each its part of the model."""
        names = ("arvl", "dcsn", "cntn", *self.ends)
        self.stage.perches = {name: self.stage.perches.get(name) or Perch(name) for name in names}
        for name, perch in self.stage.perches.items():
            perch.model = perches.get(name, self.model)
        ends = {name: name.split("_to_") for name in standard_movers(self.model)}
        for name, model in movers.items():
            if name not in ends and isinstance(getattr(model, "source", None), str):
                ends[name] = [model.source, model.target]
        before, self.movers = self.movers, {}
        for name, (source, target) in ends.items():
            pair = self.stage.perches[source], self.stage.perches[target]
            mover = before.get(name) or Mover(*pair, direction_of(source, target))
            comp, mover.name, mover.model = mover.comp, name, movers.get(name, self.model)
            mover.branch_key = getattr(mover.model, "path", None)
            if comp is not None:
                mover.comp = comp
            self.movers[name] = mover

    def install(self, operators: Any) -> None:
        """Put an operator factory's operators on the movers."""
        if not isinstance(operators, Mapping) or not operators.keys() <= {"forward", "backward"}:
            raise ModelInitializationError(
                'An operator factory returns {"forward": {mover: operator}, "backward": {...}}, '
                f"not {operators!r:.60}."
            )
        for kind, by_mover in operators.items():
            movers = getattr(self.stage, f"{kind}_movers")
            for name, operator in (by_mover or {}).items():
                fault = f"The stage has no {kind} mover {name!r}."
                check_among(short_name(name), movers, fault, ModelInitializationError)
                movers[short_name(name)].comp = operator

    def is_compiled(self, model: Any) -> bool:
        """Return whether the model of the stage, a mover or a perch is compiled."""
        return bool(getattr(model, "is_compiled", model is not None and self.is_built))

    def compile(self) -> None:
        """Compile the model, unless that is done."""
        if self.model is not None and not self.is_compiled(self.model):
            self.stage.build_computational_model()

    def prepare(self) -> None:
        """Compile the model and install the operators, unless that is done."""
        self.compile()
        if self.stage.operator_factory not in (None, self.installed):
            self.stage.attach_operatorfactory_operators()

    @property
    def ends(self) -> list[str]:
        """The names of the continuation perches."""
        return end_perches(self.model)

    @property
    def is_external(self) -> bool:
        """Whether a whisperer fills the perches itself."""
        return self.stage.whisperer is not None and self.stage.operator_factory is None

    @property
    def imposed(self) -> str | None:
        """The optimisation method that replaces the file's."""
        comp = self.stage.cntn_to_dcsn.comp
        own = "discrete_choice" if self.stage.decision_type == "discrete" else None
        return comp.method if isinstance(comp, BuiltIn) else own

    def custom(self, method: str | None) -> frozenset[str]:
        """Return the perches whose solution the user's code gives, unless `method` replaces it."""
        movers = {"dcsn": self.stage.cntn_to_dcsn, "arvl": self.stage.dcsn_to_arvl}
        return frozenset(
            x
            for x, mover in movers.items()
            if method is None and (self.is_external or is_custom(mover))
        )

    def statement(self, alias: str, is_lone: bool) -> Statement:
        """Return the stage's Bellman equation, which needs lifestage's own kind of model."""
        if not isinstance(self.model, FunctionalProblem):
            has = (
                "no model" if self.model is None else f"a {type(self.model).__name__} as its model"
            )
            raise ModelInitializationError(
                f"The stage {self.stage.name!r} has {has}, and lifestage's solvers need a "
                "FunctionalProblem. Set `stage.model = build_stage(file)`, or give each mover an "
                "operator of your own."
            )
        return Statement(alias, self.model, None, is_lone=is_lone)

    def given_ends(self) -> dict[str, Any]:
        """Return the solutions that the user has set on continuation perches."""
        sols = {name: given(self.stage.perches[name], "sol") for name in ("cntn", *self.ends)}
        return {name: sol for name, sol in sols.items() if sol is not None}

    def exits(self, alias: str, links: Sequence[Link]) -> tuple[Exit, ...]:
        """Return the ways out of the stage, along some links."""
        exits = exits_of(alias, self.model, links, branching=self.stage.branching)
        sols, link = self.given_ends().get("cntn"), exits[0].link
        is_open = len(exits) == 1 and (link is None or link.target == alias)
        if self.stage.branching and is_open and isinstance(sols, Mapping):
            return tuple(Exit(key, exits[0].perch, link) for key in sols)
        return exits

    def keys(self, exits: Sequence[Exit]) -> list[str]:
        """Return the key of each exit in the dict that a branching stage's `cntn` holds."""
        keys = [
            (x.link.back_key or x.link.key or x.link.target) if x.link else x.label for x in exits
        ]
        return keys if len(set(keys)) == len(keys) else [each.label for each in exits]

    def fill_ends(self, key: str, exits: Sequence[Exit], contents: Sequence[Any]) -> None:
        """Fill `sol` or `dist` of the continuation perches, given that of each exit."""
        for each, content in zip(exits, contents, strict=True):
            fill(self.stage.perches[each.perch], key, content)
        if self.stage.branching:
            own, ids = given(self.stage.cntn, key), list(map(id, contents))
            is_users = isinstance(own, Mapping) and list(map(id, own.values())) == ids
            keyed = own if is_users else dict(zip(self.keys(exits), contents, strict=True))
            fill(self.stage.cntn, key, keyed)

    def end_content(self, key: str, exits: Sequence[Exit], each: Exit) -> Any:
        """Return the `sol` or `dist` of one exit."""
        content = getattr(self.stage.perches[each.perch], key)
        if each.perch == "cntn" and self.stage.branching and isinstance(content, Mapping):
            return content[self.keys(exits)[exits.index(each)]]
        return content

    def branch_perches(self, perch: Perch) -> list[Perch]:
        """Return the perches that one stands for: `cntn` stands for that of each branch."""
        return (
            [self.stage.perches[name] for name in self.ends]
            if perch is self.stage.cntn
            else [perch]
        )
