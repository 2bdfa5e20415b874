"""A regime in the list spelling, and the checks that such regimes follow one another."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from types import MappingProxyType
from typing import Any, Self

from lifestage.compat.views import InternalRegime, internal_regime
from lifestage.exceptions import RegimeInitializationError
from lifestage.regimes.declarations import MarkovTransition, is_function
from lifestage.regimes.mistakes import listed, raise_together, shown
from lifestage.regimes.outline import NEXT
from lifestage.regimes.regime import Regime
from lifestage.regimes.signatures import arguments_of
from lifestage.spaces.grids import Grid
from lifestage.spaces.spelling import did_you_mean

NONE: Mapping[str, Any] = MappingProxyType({})

_SLOTS = ("actions", "states", "functions", "regime_transitions")
_FIELDS = ("name", "active", *_SLOTS, "description")


@dataclasses.dataclass(frozen=True, kw_only=True, init=False, repr=False, eq=False)
class ListRegime(Regime):
    """What `Regime(name=, active=range(...), ...)` makes.

    Args:
        name: The regime's name.
        active: Its periods, a range without a step.
        actions: A grid for each action.
        states: A grid for each state.
        functions: `utility`, helpers, the laws `next_<state>`, and the constraints, whose names
            end in `_constraint` or `_filter`.
        regime_transitions: For the next regime, the function that gives its states.
        description: Free text.
    """

    name: str
    active: Any
    regime_transitions: Mapping[str, Callable[..., Any]]

    def __init__(
        self,
        name: Any = None,
        active: Any = None,
        actions: Mapping[str, Any] = NONE,
        states: Mapping[str, Any] = NONE,
        functions: Mapping[str, Any] = NONE,
        regime_transitions: Mapping[str, Any] = NONE,
        *,
        description: str | None = None,
        **others: Any,
    ) -> None:
        values = name, active, actions, states, functions, regime_transitions, description
        given = dict(zip(_FIELDS, values, strict=True))
        unused = vars(Regime(transition=None))
        if others.keys() >= unused.keys() - given.keys():  # `dataclasses.replace` passes them all.
            others = {k: x for k, x in others.items() if k not in unused or x != unused[k]}
        where = f"In regime {name!r}, " if isinstance(name, str) else "In a regime, "
        raise_together(map(RegimeInitializationError, _malformed(given, others)), where)
        self.__setstate__(unused | given)

    def __repr__(self) -> str:
        return f"Regime({', '.join(f'{key}={x!r}' for key, x in self._given().items())})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ListRegime) and self._given() == other._given()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__["regime_transitions"] = MappingProxyType(dict(self.regime_transitions))

    @property
    def terminal(self) -> bool:
        """Whether no other regime follows."""
        return not self.regime_transitions

    @property
    def internal_regime(self) -> InternalRegime:
        """A read-only view of the name, grids, functions and parameters."""
        return internal_regime(self)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed."""
        return type(self)(**self._given() | changes)

    def _given(self) -> dict[str, Any]:
        return {x: dict(vars(self)[x]) if x in _SLOTS else vars(self)[x] for x in _FIELDS}


def roster_faults(regimes: Any) -> Iterator[str]:
    """Yield why `regimes` is no list of regimes with names of their own."""
    if not isinstance(regimes, list | tuple):
        yield (
            "`regimes` is a dict, but holds regimes that have a `name` and a range of periods. "
            "The two spellings cannot be mixed: pass a list, Model(regimes=[...])."
        )
        return
    if not regimes:
        yield "`regimes` is empty. List at least one Regime."
    for at, regime in enumerate(regimes):
        if not isinstance(regime, Regime):
            yield f"`regimes[{at}]` must be a Regime, not {shown(regime)}."
        elif not isinstance(regime, ListRegime):
            yield (
                f"`regimes[{at}]` has a `transition`, but a regime in a list has a `name` and a "
                "range of periods instead. The two spellings cannot be mixed: give it those, or "
                "pass a dict of Regimes by name, with `ages` and `regime_id_class`."
            )
    names = [regime.name for regime in regimes if isinstance(regime, ListRegime)]
    for name in names:
        if names.count(name) > 1:
            yield f"The regime name {name!r} is a duplicate. Give each regime a name of its own."


def sequence_faults(regimes: Sequence[ListRegime]) -> Iterator[str]:
    """Yield why the regimes, which are sorted by their first period, do not follow one another."""
    covered, last = 0, regimes[0]
    for regime in regimes:
        start, stop = regime.active.start, regime.active.stop
        if start > covered:
            yield (
                f"There is a gap before regime {regime.name!r}: no regime is active in "
                f"{_periods(covered, start)}. The ranges must cover every period from 0."
            )
        elif start < covered:
            yield (
                f"The regimes {last.name!r} and {regime.name!r} overlap: both are active in "
                f"{_periods(start, min(stop, covered))}. Let one stop where the other starts."
            )
        if stop > covered:
            covered, last = stop, regime

    graph = {regime.name: list(regime.regime_transitions) for regime in regimes}
    for name, targets in graph.items():
        for target in (target for target in targets if target not in graph):
            yield (
                f"In regime {name!r}, `regime_transitions` names the unknown regime {target!r}."
                f"{did_you_mean(target, graph)} The regimes are {listed(graph)}."
            )
    for source, after in pairwise(regimes):
        if source.active.stop == after.active.start and after.name not in graph[source.name]:
            yield (
                f"Regime {after.name!r} follows {source.name!r} in period {after.active.start}, "
                f"but no transition leads there. Give {source.name!r} the argument "
                f"regime_transitions={{{after.name!r}: function}}."
            )
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        yield (
            f"`regime_transitions` form a cycle: {' to '.join(map(repr, error.args[1][::-1]))}. "
            "Regimes only follow one another, so remove the entry that leads back."
        )


def foreign_arguments(others: Mapping[str, Any], own: Sequence[str], cls: type) -> Iterator[str]:
    """Yield a message for each keyword that a constructor in an older spelling does not take."""
    for key in others:
        if key in ("n_periods", *arguments_of(vars(cls)["__init__"])):
            problem = f"`{key}` belongs to another spelling, and spellings cannot be mixed."
        else:
            problem = f"`{key}` is no argument.{did_you_mean(key, own)}"
        yield f"{problem} With `{own[0]}`, a {cls.__name__} takes only {listed(own)}."


def _malformed(given: Mapping[str, Any], others: Mapping[str, Any]) -> Iterator[str]:
    yield from foreign_arguments(others, _FIELDS, Regime)
    name, active, description = given["name"], given["active"], given["description"]
    if not (isinstance(name, str) and name):
        yield f"`name` must be a string, not {shown(name)}. A range as `active` calls for one."
    if not isinstance(active, range):
        yield (
            f"`active` must be a range of periods, such as range(0, 40), not {shown(active)}. "
            "Only a regime without a `name` takes a function of the age."
        )
    elif not active:
        yield f"`active` is the empty {active}. Give it at least one period."
    elif active.step != 1 or active.start < 0:
        yield f"`active` is {active}, but must count periods from 0 or later, in steps of 1."
    if not isinstance(description, str | None):
        yield f"`description` must be a string, not {shown(description)}."
    for slot in _SLOTS:
        if not isinstance(given[slot], Mapping):
            yield f"`{slot}` must be a dict by name, not {shown(given[slot])}."
            continue
        for key, entry in given[slot].items():
            if fault := _entry_fault(slot, key, entry):
                yield f"`{slot}[{key!r}]` {fault}"


def _entry_fault(slot: str, key: Any, entry: Any) -> str | None:
    if not (isinstance(key, str) and key):
        return "must have a name as its key."
    if slot != "regime_transitions" and "__" in key:
        return "has '__' in its name, which is reserved as a separator. Rename it."
    if slot in ("actions", "states"):
        if key.startswith(NEXT):
            return "starts with 'next_', which is reserved for laws in `functions`. Rename it."
        advice = " Wrap the class in DiscreteGrid(...)." if isinstance(entry, type) else ""
        return None if isinstance(entry, Grid) else f"must be a grid, not {shown(entry)}.{advice}"
    is_law = slot == "functions" and key.startswith(NEXT)
    if not (is_function(entry) or (is_law and isinstance(entry, MarkovTransition))):
        return f"must be a function, not {shown(entry)}."
    try:
        arguments_of(entry)
    except (TypeError, ValueError):
        return f"is {shown(entry)}, whose arguments cannot be read. Wrap it in a function."
    return None


def _periods(start: int, stop: int) -> str:
    return f"period {start}" if stop == start + 1 else f"periods {start} to {stop - 1}"
