"""Read `params` in the older layout: a top-level `beta`, and a dict for each function's name."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from lifestage.compat.names import restore
from lifestage.compat.translation import Translator
from lifestage.exceptions import InvalidNameError, InvalidParamsError
from lifestage.regimes.mistakes import listed, raise_together, shown
from lifestage.regimes.parameters import Slot, brackets, lacking_hint
from lifestage.spaces.nested import Keys, leaves, unflattened
from lifestage.spaces.spelling import AS_ARGUMENT, did_you_mean

_DISCOUNT = ("beta", "discount_factor")


class Layout:
    """The places in `params` that can give each parameter of a translated model its value."""

    def __init__(self, slots: Sequence[Slot], translators: Mapping[str, Translator]) -> None:
        self._translators = translators
        by_function = {_home(slot) for slot in slots}
        # The discount factor comes last, to see which of its two names the functions have taken.
        ordered = sorted(slots, key=_is_discount)
        self._places = {slot: self._places_of(slot, by_function) for slot in ordered}
        self._known = {place for places in self._places.values() for place in places}
        # One period needs no discount factor, but may be given one.
        for name in _DISCOUNT:
            self._known |= {(name,), *((regime, name) for regime in translators)}

    def template(self) -> dict[str, Any]:
        """Return fresh dicts with NaN for each parameter."""
        template: dict[str, Any] = {"beta": math.nan}
        for translator in self._translators.values():
            template |= {name: {} for name in translator.source.functions if name != "beta"}
        for slot in self._places:
            if not _is_discount(slot):
                key, name = _home(slot)
                level = template.setdefault(key, {})
                (level if isinstance(level, dict) else template)[name] = math.nan
        return template

    def translate(self, params: Any) -> tuple[dict[str, Any], dict[str, str]]:
        """Return today's `params`, and for each place in them the user's, both in brackets."""
        if not isinstance(params, Mapping):
            raise InvalidParamsError(
                f"`params` must be a dict, not {shown(params)}. `model.params_template` shows its "
                "layout."
            )
        given = dict(leaves(unflattened(params)))
        unknown = [self._unknown(path) for path in given if path not in self._known]
        mistakes: list[Exception] = [InvalidParamsError(message) for message in unknown]
        # A NaN is a place in the template that was never filled.
        filled = {path for path, x in given.items() if not (isinstance(x, float) and math.isnan(x))}
        translated: dict[str, Any] = {}
        origins: dict[str, str] = {}
        taken: set[Keys] = set()
        for slot, places in self._places.items():
            found = [place for place in places if place in filled]
            if _is_discount(slot):
                found = [place for place in found if place not in taken] or found
            else:
                if slot.path[-1] in _DISCOUNT:  # A function's own `beta` need not be that one.
                    found = [place for place in found if len(place) > 1] or found
                taken.update(found)
            if len(found) > 1:
                error = InvalidNameError(
                    f"{_title(slot)} is given twice, as params{brackets(found[0])} and "
                    f"params{brackets(found[1])}. One place never overrides another: keep one."
                )
                mistakes.append(error)
            elif found:
                regime, key, name = slot.path
                translated.setdefault(regime, {}).setdefault(key, {})[name] = given[found[0]]
                origins[brackets(slot.path)] = brackets(found[0])
            elif slot.required:
                mistakes.append(InvalidParamsError(self._missing(slot, given)))
        raise_together(mistakes)
        return translated, origins

    def _places_of(self, slot: Slot, by_function: set[Keys]) -> list[Keys]:
        regime, (key, name) = slot.path[0], _home(slot)
        keys = [key]
        for mapping in self._translators[regime].mappings.values():
            if mapping.key == slot.path[1]:
                keys.append(getattr(mapping.__wrapped__, "__name__", key))
        places: list[Keys] = []
        for alias in _DISCOUNT if _is_discount(slot) else [name]:
            # Where a function is named like a regime, its dict is the function's.
            places += [(alias,), *[(regime, alias)] * ((regime, alias) not in by_function)]
            places += [place for x in keys for place in ((x, alias), (regime, x, alias))]
        return list(dict.fromkeys(places))

    def _missing(self, slot: Slot, given: Iterable[Keys]) -> str:
        place = ("beta",) if _is_discount(slot) else _home(slot)
        fault = "is missing" if set(given).isdisjoint(self._places[slot]) else "is still NaN"
        hint = ""
        if slot.rules and not _is_discount(slot):
            names = {regime: each.names for regime, each in self._translators.items()}
            hint = lacking_hint(place[-1], slot.path[0], names)
            hint = hint or did_you_mean(place[-1], [*names[slot.path[0]], "_period"], AS_ARGUMENT)
        return f"{_title(slot)} {fault}. Give it as params{brackets(place)}.{hint}"

    def _unknown(self, path: Keys) -> str:
        for depth in range(1, len(path)):
            if path[:depth] in self._known:
                return (
                    f"params{brackets(path[:depth])} is a parameter, but a dict counts as a level. "
                    "Wrap it in lifestage.params.as_leaf(...), and read it as `.data`."
                )
        start = f"params{brackets(path)} is unknown."
        homes = [_home(x) for x in self._places if not _is_discount(x)]
        if takers := dict.fromkeys(key for key, name in homes if name == path[-1]):
            return f"{start} The parameter {path[-1]!r} belongs to {listed(takers)}."
        hint = did_you_mean(path[-1], {place[-1] for place in self._known})
        return f"{start}{hint} No function takes it there; `model.params_template` lists what does."


def _is_discount(slot: Slot) -> bool:
    return slot.path[1] == "H" and restore(slot.path[-1]) in _DISCOUNT


def _home(slot: Slot) -> Keys:
    """Return the key and the name of a parameter in the template."""
    return tuple(map(restore, slot.path[1:]))


def _title(slot: Slot) -> str:
    key, name = _home(slot)
    return "The discount factor" if _is_discount(slot) else f"The parameter {name!r} of {key!r}"
