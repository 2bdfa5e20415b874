"""Read the entries that a `problem:` block has for one stage, and say what they lack."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from lifestage.exceptions import ModelFileError
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.notes import note
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.scope import Formula, NameScope
from lifestage.stages.solving.block import STAGE_KEYS
from lifestage.stages.tree import Place, Section, place_of, section_at, update

PERIOD = "t"


class StageReader:
    """A stage's entries of the `problem:` block, with the scope in which they are read.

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
        self.scope = NameScope(model, overrides)
        self.fixed: set[str] = set()
        self._scopes = {model: self.scope}
        block = model.problem or Section(place=model.place._replace(line=None))
        stages = section_at(block, "stages")
        file = model.place.source.path
        names = [x for x in (alias, file.stem if file else "", str(model.name)) if x in stages]
        names = names or (list(stages) if is_lone and len(stages) == 1 else [])
        own = section_at(stages, names[0]) if names else Section(place=place_of(block))
        self.keys = Section(place=place_of(own))
        for section in (block, own):
            update(self.keys, section, section.keys() & STAGE_KEYS)
        # A parameter of that name, such as a tax rate, is what the file's functions mean by it.
        self.time = (
            [] if self.scope.has(PERIOD) or PERIOD in self.scope.library.states else [PERIOD]
        )

    def dimensions(self, perch: str) -> list[str]:
        """Return the states of a perch."""
        return self.scope.space(perch).dimensions

    def mover_scope(self, mover: FunctionalProblem) -> NameScope:
        """Return the scope of one of the stage's movers."""
        if mover not in self._scopes:
            self._scopes[mover] = NameScope(mover, outer=self.scope)
        return self._scopes[mover]

    def term(
        self, section: Section, key: str, variables: Collection[str], default: Any = None
    ) -> Formula:
        """Return the expression at `key`, which may read `variables` and parameters."""
        text, place = section.get(key), place_of(section, key)
        if text is None and default is None:
            raise place.error(f"`{key}` has no value. Add `{key}: ...` here.")
        if text is None and key in section:
            note(place, f"`{key}` has no value, so it is {default:g}.")
        term = self.scope.formula(default if text is None else text, place, variables)
        if unknown := term.unknown(variables):
            raise place.error(
                f"`{unknown[0]}` is not defined.{self.hint(unknown[0], variables)} Add it to "
                f"`parameters`, or use one of: {', '.join(variables) or 'no states here'}."
            )
        return term._replace(label=key)

    def number(self, term: Formula, variables: Mapping[str, Any]) -> Any:
        """Return the value of a formula that is worked out once, before any solve."""
        self.fixed.update(term.constants)
        return term.evaluate(np, variables)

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
