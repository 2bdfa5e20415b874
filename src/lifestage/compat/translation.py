"""Translate a regime of the list spelling into one of today's.

A mapping may read `next_wealth` and also set `wealth`, which among today's laws would be a cycle.
So each deterministic law becomes a helper under a hidden name, as does each mapping, and today's
laws only pick from those helpers.
"""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from lifestage.compat.list_regime import ListRegime
from lifestage.compat.mappings import Handover, StateMapping
from lifestage.compat.names import Renamed, hide, inner
from lifestage.exceptions import (
    InvalidNameError,
    ModelInitializationError,
    RegimeInitializationError,
)
from lifestage.regimes.declarations import Identity, MarkovTransition
from lifestage.regimes.mistakes import in_regime, joint
from lifestage.regimes.outline import NEXT
from lifestage.regimes.preferences import default_H
from lifestage.regimes.regime import Regime
from lifestage.regimes.signatures import arguments_of
from lifestage.spaces.processes import IIDProcess, Process
from lifestage.spaces.spelling import AS_TYPO, did_you_mean


class Translator:
    """One regime on its way to today's spelling.

    Args:
        source: The regime.
        regimes: All regimes by name. They tile the periods.

    Attributes:
        names: What each state, action and function is called in the translation.
        mappings: The functions in `regime_transitions`, by target.
        mistakes: What is wrong, in the user's spelling.
    """

    def __init__(self, source: ListRegime, regimes: Mapping[str, ListRegime]) -> None:
        self.source = source
        self.mistakes: list[Exception] = []
        functions = source.functions
        self._random = {x for x, grid in source.states.items() if isinstance(grid, Process)} | {
            x.removeprefix(NEXT) for x, f in functions.items() if isinstance(f, MarkovTransition)
        }
        self.names = {name: inner(name) for name in (*source.states, *source.actions, *functions)}
        self.names |= {name: hide(name) for name in functions if name.startswith(NEXT)}
        self.names |= {NEXT + state: NEXT + inner(state) for state in self._random}
        if "H" in functions and {"E_next_V", "CE"}.isdisjoint(arguments_of(functions["H"])):
            self.names["H"] = hide("H")  # A helper like any other.
        self.mappings = {
            name: StateMapping(source, regimes[name], self.names)
            for name in source.regime_transitions
        }
        after = [name for name, other in regimes.items() if other.active[0] == source.active.stop]
        self._after = after[0] if after else None
        self._targets = [source.name] * (len(source.active) > 1) + after
        self._mapped: set[str] = set()
        self._laws: dict[str, Any] = {inner(x): {} for x in source.states if x not in self._random}
        self._add_own_laws()
        for mapping in self.mappings.values():
            self._add_handovers(mapping)

    def regime(self) -> Regime:
        """Return the translation. Call it only if no mistake was noted."""
        source, functions, constraints = self.source, {}, {}
        for name, func in source.functions.items():
            if name.endswith(("_constraint", "_filter")) and not self._is_law(name):
                constraints[self.names[name]] = self._renamed(func)
            elif not isinstance(func, MarkovTransition):
                functions[self.names[name]] = self._renamed(func)
        functions |= {mapping.key: mapping for mapping in self.mappings.values()}
        if "_period" not in self.names and any(x == "_period" for _, x in self._arguments()):
            functions["_period"] = Identity("period")
        # Hidden, so that a state or function named `beta` does not become the discount factor.
        discounted = Renamed(_discounted, {"beta": hide("beta")})
        functions.setdefault("H", discounted if self._targets else _undiscounted)
        return Regime(
            active=source.active.__contains__,
            transition={
                name: MarkovTransition(partial(_is_next, source.active.stop, name == self._after))
                for name in self._targets or [source.name]
            },
            states={inner(name): grid for name, grid in source.states.items()},
            state_transitions=self._laws,
            actions={inner(name): grid for name, grid in source.actions.items()},
            functions=functions,
            constraints=constraints,
            description=source.description or "",
        )

    def reword(self, text: str) -> str:
        """Name this regime's mapping, where a message blames what was generated from it."""
        for mapping in self.mappings.values():
            text = text.replace(repr(mapping.key), mapping.title)
        if f"regime {self.source.name!r}" not in text:
            return text
        for state in self._mapped:
            law, to = repr(NEXT + inner(state)), repr(self._after)
            entry = f"entry {state!r} of regime_transitions[{to}]".replace("\\", r"\\")
            law, to = re.escape(law), re.escape(to)
            text = re.sub(rf"law {law}( for the target {to}|(?= gives \S+ in {to}))", entry, text)
        return re.sub(r"(law '\w+') for the target '[^']*'", r"\1", text)

    def _add_own_laws(self) -> None:
        source = self.source
        for name, func in source.functions.items():
            state = name.removeprefix(NEXT)
            if name.startswith(NEXT) and isinstance(source.states.get(state), Process):
                self._refuse(f"{state!r} is a process, which is its own law. Remove {name!r}.")
            elif isinstance(func, MarkovTransition):
                self._laws[inner(state)] = MarkovTransition(self._renamed(func.func))
        for state in source.states if source.name in self._targets else ():
            if state in self._random:
                continue
            if (law := NEXT + state) in source.functions:
                self._laws[inner(state)][source.name] = Handover(state, None, hide(law))
            else:
                hint = did_you_mean(
                    law, [x for x in source.functions if not self._is_law(x)], AS_TYPO
                )
                self._refuse(
                    f"the state {state!r} has no law.{hint} Add {law!r} to "
                    f"`functions`; if it never changes, that is `lambda {state}: {state}`."
                )
        for title, name in self._arguments():
            if name.startswith(NEXT) and name not in self.names:
                self._refuse(
                    f"{title} takes {name!r}, but `functions` has no such law."
                    f"{did_you_mean(name, source.functions)} Add it, or rename the argument.",
                    joint(InvalidNameError, ModelInitializationError),
                )

    def _add_handovers(self, mapping: StateMapping) -> None:
        source, target = self.source, mapping.target
        mapping.drawn = drawn = self._random & target.states.keys()
        try:
            given = mapping.states_given()
        except ModelInitializationError as error:
            self.mistakes.append(error)
            return
        if target.name != self._after:
            return  # It never runs.
        for state, grid in target.states.items():
            law, gap = NEXT + state, self._gap(state, target)
            is_unset = state not in (given or ()) and law not in source.functions
            if is_unset and isinstance(grid, IIDProcess):
                drawn.add(state)
            elif gap and (state in drawn or (given is not None and state not in given)):
                self.mistakes.append(mapping.error(gap))
            elif state not in drawn:
                self._laws.setdefault(inner(state), {})[target.name] = Handover(
                    state, None if given == set() else mapping, None if gap else hide(law), gap
                )
        self._mapped = set(target.states) - drawn if given is None else given
        if given is None and not self._mapped:  # No solve would trace it, and so check it.
            advice = f"{target.name!r} has no state that it could set, so write `lambda: {{}}`."
            self._refuse(f"{mapping.title} cannot be evaluated. {advice}")

    def _gap(self, state: str, target: ListRegime) -> str:
        """Return why the regime's own law cannot give a state of `target`, if it cannot."""
        here, there = self.source.states.get(state), target.states[state]
        if isinstance(here, Process):
            return ""
        if NEXT + state not in self.source.functions:
            return (
                f"does not return the state {state!r} of {target.name!r}, and no function "
                f"{NEXT + state!r} gives it. Add one of the two."
            )
        own, new = (getattr(grid, "categories", None) for grid in (here or there, there))
        if (
            new is None
            or own == new
            or (own and state not in self._random and own == new[: len(own)])
        ):
            return ""
        advice = "Return the new code."
        if state in self._random:
            advice = "Give it another name there, and return the new code under that name."
        return (
            f"leaves {state!r} to {NEXT + state!r}, but its categories differ: "
            f"{own or 'continuous'} here and {new} in {target.name!r}. {advice}"
        )

    def _arguments(self) -> Iterator[tuple[str, str]]:
        """Yield the title of each function and mapping with each of its arguments."""
        for name, func in self.source.functions.items():
            yield from ((f"the function {name!r}", x) for x in arguments_of(func))
        for mapping in self.mappings.values():
            yield from ((mapping.title, x) for x in mapping.arguments)

    def _is_law(self, name: str) -> bool:
        return name.startswith(NEXT) and name.removeprefix(NEXT) in self.source.states

    def _renamed(self, func: Any) -> Any:
        is_same = all(self.names.get(name, name) == name for name in arguments_of(func))
        return func if is_same else Renamed(func, self.names)

    def _refuse(self, message: str, kind: type[Exception] = RegimeInitializationError) -> None:
        self.mistakes += in_regime(self.source.name, kind(message))


def _discounted(utility: Any, E_next_V: Any, beta: float) -> Any:
    return default_H(utility, E_next_V, beta)


def _undiscounted(utility: Any) -> Any:
    return utility


def _is_next(stop: int, is_change: bool, period: Any) -> Any:
    """Return the probability of changing regime, or of staying."""
    return (period + 1 == stop) == is_change
