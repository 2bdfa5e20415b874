"""What one stage draws, chooses and maximises, from its `problem:` block and its movers."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property, partial

from lifestage.stages.movers import end_perches
from lifestage.stages.notes import check_keys, note
from lifestage.stages.scope import Formula
from lifestage.stages.solving.controls import Control, default_payoff, free_name, read_controls
from lifestage.stages.solving.draws import Draw, read_draws
from lifestage.stages.solving.laws import arrival_laws, transition_law
from lifestage.stages.solving.reader import StageReader
from lifestage.stages.tree import Section, names_at, place_of, put, section_at


class Statement(StageReader):
    """The Bellman equation of one stage. Each part is read, and checked, when it is first needed.

    The arguments are those of `StageReader`.
    """

    @cached_property
    def draws(self) -> list[Draw]:
        """The shocks between arrival and decision."""
        return read_draws(self)

    @cached_property
    def arrival(self) -> dict[str, Formula]:
        """The law of each decision state."""
        return arrival_laws(self, self.draws)

    @cached_property
    def choice(self) -> str:
        """The name of the choice among branches."""
        return next(iter(names_at(self.keys, "choice")), "choice")

    @cached_property
    def controls(self) -> dict[str, Control]:
        """What is chosen, besides a branch."""
        if self.default_control:
            return {self.default_control: Control(self.model.place)}
        return read_controls(self, self.variables)

    @cached_property
    def default_control(self) -> str | None:
        """The control of a lone stage for which nothing is stated."""
        return free_name(self)

    @cached_property
    def variables(self) -> list[str]:
        """What a transition may read: the decision states, the controls and the period."""
        choice = [self.choice] if "choice" in self.keys else []
        return [*self.dimensions("dcsn"), *self._control_names, *choice, *self.time]

    @cached_property
    def visible(self) -> list[str]:
        """Those, and the continuation states whose names are not taken."""
        ends = [name for perch in end_perches(self.model) for name in self.dimensions(perch)]
        return list(dict.fromkeys([*self.variables, *ends]))

    @cached_property
    def transition(self) -> Callable[[str, str], Formula]:
        """Gives the law of a continuation state, from its perch and its name."""
        return cache(partial(transition_law, self, self.variables, self._control_names))

    @cached_property
    def payoff(self) -> tuple[Formula, Formula]:
        """The reward and the discount factor."""
        keys = self.keys
        if control := self.default_control:
            keys = default_payoff(self, control, self.variables)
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
    def constraints(self) -> list[Formula]:
        """The block's constraints, or else the file's."""
        if "constraints" not in self.keys:
            return list(self._file_constraints(None))
        listed, place = self.keys["constraints"], place_of(self.keys, "constraints")
        if not isinstance(listed, Mapping):
            texts = listed if isinstance(listed, list) else [] if listed is None else [listed]
            listed = Section(place=place)
            for text in texts:
                put(listed, str(text), text, place)
        terms: list[Formula] = []
        for name, text in listed.items():
            if isinstance(text, str) and text in self.model.math.constraints:
                terms += self._file_constraints(text)
                continue
            holder, key = listed, name
            if isinstance(text, Section):
                check_keys(text, ["expr", "inputs"])
                holder, key = text, "expr"
            terms.append(self.term(holder, key, self.visible)._replace(label=name))
            program = terms[-1].program
            if not program.is_condition(program.outputs[0]):
                raise place.error(f'{text!r} is no comparison. Write one such as "c <= m".')
        return terms

    def terminal(self, block: Section) -> Formula:
        """Return a block's terminal value, which is in this stage's arrival states."""
        return self.term(block, "terminal", [*self.dimensions("arvl"), *self.time])

    @property
    def _control_names(self) -> list[str]:
        default = self.default_control
        return [default] if default else list(section_at(self.keys, "controls"))

    def _file_constraints(self, only: str | None) -> Iterator[Formula]:
        movers = [x for name, x in self.model.movers.items() if "cntn" in name]
        scopes = dict.fromkeys(self.model.math.constraints, self.scope)
        scopes |= {name: self.mover_scope(x) for x in movers for name in x.own("constraints")}
        for name, scope in scopes.items():
            if only in (None, name):
                term = scope.constraint(name, self.visible)
                if unknown := term.unknown(self.visible):
                    raise self.missing(
                        term.place,
                        f"The constraint `{name}` reads `{unknown[0]}`, which is no state, control "
                        f"or parameter.{self.hint(unknown[0], self.visible)}",
                        f"constraints: [<comparisons in {', '.join(self.visible)}>]",
                    )
                yield term
