"""The functions in `regime_transitions`, which give the next regime's states."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from lifestage.compat.list_regime import ListRegime
from lifestage.compat.names import Renamed, hide
from lifestage.exceptions import ModelInitializationError
from lifestage.regimes.mistakes import listed, shown
from lifestage.regimes.outline import NEXT
from lifestage.regimes.signatures import required, signature_of, subscripts
from lifestage.spaces.categories import DiscreteGrid
from lifestage.spaces.spelling import did_you_mean


class StateMapping(Renamed):
    """A mapping, as a helper that returns a checked dict by the target's states.

    Attributes:
        key: Its name among the source's functions; restored, its key in `params`.
        title: What messages call it.
        drawn: The target's states that it cannot set, since they are drawn at random.
    """

    def __init__(self, source: ListRegime, target: ListRegime, names: Mapping[str, str]) -> None:
        super().__init__(source.regime_transitions[target.name], names)
        self.source, self.target = source, target
        self.key = hide("_".join(re.findall(r"[^\W_]+", f"{source.name} to {target.name}")))
        self.title = f"regime_transitions[{target.name!r}]"
        self.drawn: Collection[str] = ()

    def __call__(self, **arguments: Any) -> dict[str, Any]:
        """Return the values that the function gives, by state."""
        return self._by_state(super().__call__(**arguments))

    def states_given(self) -> set[str] | None:
        """Return the states that it sets, or None if only the real parameters can tell.

        Raises:
            ModelInitializationError: If it returns anything but states of the target.
        """
        results = []

        def run(**arguments: Any) -> None:
            results.append(Renamed.__call__(self, **arguments))

        # Parameters and helpers may be of any type. Whatever defeats these guesses, or is wrong
        # with the function itself, shows when a solve traces it.
        for dtype in (np.float64, np.int64):
            needed = [x for x, own in self.own_names.items() if own in required(self.arguments)]
            with suppress(Exception):
                jax.eval_shape(run, **{name: self._guess(name, dtype) for name in needed})
            if results:
                return set(self._by_state(results[0]))
        return None

    def error(self, message: str) -> Exception:
        """Return the error for a message that follows the mapping's title."""
        return ModelInitializationError(f"In regime {self.source.name!r}, {self.title} {message}")

    def _guess(self, name: str, dtype: type) -> jax.ShapeDtypeStruct:
        own = self.own_names[name]
        grid = {**self.source.states, **self.source.actions}.get(own.removeprefix(NEXT))
        if grid is not None or own in ("_period", "period"):
            dtype = np.int64 if isinstance(grid, DiscreteGrid | None) else np.float64
        ranks = [len(x) if kind == "names" else 1 for kind, x in subscripts(self.__wrapped__, own)]
        return jax.ShapeDtypeStruct((1,) * max(ranks, default=0), dtype)

    def _by_state(self, result: Any) -> dict[str, Any]:
        states, name = self.target.states, self.target.name
        if result is None:
            raise self.error("returns None. Is a `return` missing? For no states, return {}.")
        if not isinstance(result, Mapping):
            if len(states) != 1:
                raise self.error(
                    f"returns a bare value, but the states of {name!r} are {listed(states)}. "
                    "Return a dict by state."
                )
            result = dict.fromkeys(states, result)
        found = {str(key).removeprefix(NEXT): value for key, value in result.items()}
        if unknown := [key for key in result if str(key).removeprefix(NEXT) not in states]:
            raise self.error(
                f"returns {listed(unknown)}, but the states of {name!r} are {listed(states)}."
                f"{did_you_mean(unknown[0], states)} Return only those."
            )
        if len(found) < len(result):
            raise self.error(f"returns a state twice among {shown(list(result))}. Keep one.")
        if drawn := [state for state in found if state in self.drawn]:
            raise self.error(
                f"returns {listed(drawn)}, but cannot set a state that is drawn at random. Leave "
                "it out, or give the state another name in one of the two regimes."
            )
        return found


class Handover:
    """The law of a state toward one target: the mapping's entry, or else the regime's own law.

    Args:
        state: The state, in the user's spelling.
        mapping: The mapping to that target, if there is one and it sets anything.
        law: The helper that holds the regime's own law, if that can serve.
        gap: What is wrong if neither gives a value, in words that follow the mapping's title.
    """

    def __init__(
        self, state: str, mapping: StateMapping | None, law: str | None, gap: str = ""
    ) -> None:
        self.state, self.mapping, self.law, self.gap = state, mapping, law, gap
        self.__signature__ = signature_of([x for x in (mapping and mapping.key, law) if x])

    def __call__(self, **helpers: Any) -> Any:
        """Return the state's next value."""
        if self.mapping is not None:
            if self.state in helpers[self.mapping.key]:
                return helpers[self.mapping.key][self.state]
            if self.law is None:
                raise self.mapping.error(self.gap)
        return helpers[str(self.law)]
