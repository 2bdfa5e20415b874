"""What one stage draws, chooses and maximises, from its `problem:` block and its movers."""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

from lifestage.exceptions import ModelFileError
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.notes import check_keys, note
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.scope import Scope
from lifestage.stages.solving.block import STAGE_KEYS
from lifestage.stages.solving.controls import Control, default_payoff, free_name, read_controls
from lifestage.stages.solving.draws import Draw, read_draws
from lifestage.stages.solving.exits import end_perches
from lifestage.stages.solving.laws import arrival_laws, transition_law
from lifestage.stages.solving.terms import PERIOD, Term
from lifestage.stages.tree import (
    Place,
    Section,
    names_at,
    place_of,
    put,
    section_at,
    transfer,
)


class Statement:
    """The Bellman equation of one stage. Each part is read, and checked, when it is first needed.

    Args:
        alias: The stage's name in the model.
        model: Its description.
        overrides: Values that replace parameters or settings.
        is_lone: Whether it is the only stage.

    Attributes:
        fixed: The parameters whose values have gone into `number`, and so into a Step's layout.
    """

    def __init__(
        self,
        alias: str,
        model: FunctionalProblem,
        overrides: Mapping[str, Any] | None,
        *,
        is_lone: bool,
    ) -> None:
        self.alias, self.model, self.is_lone = alias, model, is_lone
        self.scope = Scope(model, overrides)
        self.fixed: set[str] = set()
        self._scopes = {model: self.scope}
        self._transitions: dict[tuple[str, str], Term] = {}
        block = model.problem or Section(place=model.place._replace(line=None))
        stages = section_at(block, "stages")
        file = model.place.source.path
        names = [x for x in (alias, file.stem if file else "", str(model.name)) if x in stages]
        names = names or (list(stages) if is_lone and len(stages) == 1 else [])
        own = section_at(stages, names[0]) if names else Section(place=place_of(block))
        self.keys = Section(place=place_of(own))
        for section in (block, own):
            for key in section.keys() & STAGE_KEYS:
                transfer(section, key, self.keys)
        # A parameter of that name, such as a tax rate, is what the file's functions mean by it.
        self.time = (
            [] if self.scope.has(PERIOD) or PERIOD in self.scope.library.states else [PERIOD]
        )

    def dimensions(self, perch: str) -> list[str]:
        """Return the states of a perch."""
        return self.scope.space(perch).dimensions

    @cached_property
    def draws(self) -> list[Draw]:
        """The shocks between arrival and decision."""
        return read_draws(self)

    @cached_property
    def arrival(self) -> dict[str, Term]:
        """The law of each decision state."""
        return arrival_laws(self)

    @cached_property
    def choice(self) -> str:
        """The name of the choice among branches."""
        return next(iter(names_at(self.keys, "choice")), "choice")

    @cached_property
    def controls(self) -> dict[str, Control]:
        """What is chosen, besides a branch."""
        return read_controls(self)

    @cached_property
    def default_control(self) -> str | None:
        """The control of a lone stage for which nothing is stated."""
        return free_name(self)

    @cached_property
    def variables(self) -> list[str]:
        """What a transition may read: the decision states, the controls and the period."""
        controls = (
            [self.default_control] if self.default_control else section_at(self.keys, "controls")
        )
        choice = [self.choice] if "choice" in self.keys else []
        return [*self.dimensions("dcsn"), *controls, *choice, *self.time]

    @cached_property
    def visible(self) -> list[str]:
        """Those, and the continuation states whose names are not taken."""
        ends = [name for perch in end_perches(self.model) for name in self.dimensions(perch)]
        return list(dict.fromkeys([*self.variables, *ends]))

    def transition(self, perch: str, name: str) -> Term:
        """Return the law of a continuation state."""
        if (perch, name) not in self._transitions:
            self._transitions[perch, name] = transition_law(self, perch, name)
        return self._transitions[perch, name]

    def mover_scope(self, mover: FunctionalProblem) -> Scope:
        """Return the scope of one of the stage's movers."""
        if mover not in self._scopes:
            self._scopes[mover] = Scope(mover, outer=self.scope)
        return self._scopes[mover]

    @cached_property
    def payoff(self) -> tuple[Term, Term]:
        """The reward and the discount factor."""
        keys = self.keys
        if control := self.default_control:
            keys = default_payoff(self, control)
        elif self.is_lone and self.controls:
            # Among several stages, one may well leave the reward or the discounting to another.
            if "discount" not in keys and self.scope.has("beta"):
                text = "There is no `discount`, so it is 1. Add `discount: beta`, or `discount: 1`."
                note(place_of(keys), text)
            if "reward" not in keys and "utility" in self.scope.library.holders:
                text = (
                    "There is no `reward`, so it is 0. Add `reward: utility(...)`, or `reward: 0`."
                )
                note(place_of(keys), text)
        reward = self.term(keys, "reward", self.visible, 0.0)
        return reward, self.term(keys, "discount", self.visible, 1.0)

    @cached_property
    def constraints(self) -> list[Term]:
        """The block's constraints, or else the file's."""
        if "constraints" not in self.keys:
            return list(self._file_constraints(None))
        listed, place = self.keys["constraints"], place_of(self.keys, "constraints")
        if not isinstance(listed, Mapping):
            texts = listed if isinstance(listed, list) else [] if listed is None else [listed]
            listed = Section(place=place)
            for text in texts:
                put(listed, str(text), text, place)
        terms: list[Term] = []
        for name, text in listed.items():
            if isinstance(text, str) and text in self.model.math.constraints:
                terms += self._file_constraints(text)
                continue
            holder, key = listed, name
            if isinstance(text, Section):
                check_keys(text, ["expr", "inputs"])
                holder, key = text, "expr"
            terms.append(self.term(holder, key, self.visible)._replace(label=name))
            program = terms[-1].formula.program
            if not program.is_condition(program.outputs[0]):
                raise place.error(f'{text!r} is no comparison. Write one such as "c <= m".')
        return terms

    def term(
        self, section: Section, key: str, variables: Collection[str], default: Any = None
    ) -> Term:
        """Return the expression at `key`, which may read `variables` and parameters."""
        text, place = section.get(key), place_of(section, key)
        if text is None and default is None:
            raise place.error(f"`{key}` has no value. Add `{key}: ...` here.")
        if text is None and key in section:
            note(place, f"`{key}` has no value, so it is {default:g}.")
        term = Term(
            key, self.scope.formula(default if text is None else text, place, variables), self.scope
        )
        if unknown := term.unknown(variables):
            raise place.error(
                f"`{unknown[0]}` is not defined.{self.hint(unknown[0], variables)} Add it to "
                f"`parameters`, or use one of: {', '.join(variables) or 'no states here'}."
            )
        return term

    def number(self, term: Term, variables: Mapping[str, Any]) -> Any:
        """Return the value of a formula that is worked out once, before any solve."""
        self.fixed.update(term.formula.constants)
        return term.at(variables)

    def missing(self, place: Place, fault: str, lines: str, more: str = "") -> ModelFileError:
        """Return the error for something that the files leave open, with the lines to add."""
        heads = ["problem:"] if self.is_lone else ["problem:", "  stages:", f"    {self.alias}:"]
        body = ["  " * len(heads) + line for line in lines.splitlines()]
        shown = "\n".join([*heads, *body])
        return place.error(f"{fault} Add to the file or to an overlay:\n{shown}{more}")

    def hint(self, name: str, variables: Collection[str]) -> str:
        """Return a sentence on what an unknown name may have been meant for, if any."""
        if name in self.model.math.shocks and name not in self.dimensions("dcsn"):
            return " A shock is seen after arrival only if it is among the decision `dimensions`."
        return did_you_mean(name, [*variables, *self.scope.constant_names])

    def _file_constraints(self, only: str | None) -> Iterator[Term]:
        movers = [x for name, x in self.model.movers.items() if "cntn" in name]
        scopes = dict.fromkeys(self.model.math.constraints, self.scope)
        scopes |= {name: self.mover_scope(x) for x in movers for name in x.own("constraints")}
        for name, scope in scopes.items():
            if only in (None, name):
                term = Term(name, scope.constraint(name, self.visible), scope)
                if unknown := term.unknown(self.visible):
                    raise self.missing(
                        term.formula.place,
                        f"The constraint `{name}` reads `{unknown[0]}`, which is no state, control "
                        f"or parameter.{self.hint(unknown[0], self.visible)}",
                        f"constraints: [<comparisons in {', '.join(self.visible)}>]",
                    )
                yield term
