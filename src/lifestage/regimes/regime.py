"""A regime: one phase of life, with its own states, actions and functions."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Self

from lifestage.exceptions import RegimeInitializationError
from lifestage.regimes.declarations import ExtremeValueTasteShocks, MarkovTransition, Phased, sides
from lifestage.regimes.forms import SLOTS, conflicts, malformed
from lifestage.regimes.mistakes import raise_together
from lifestage.regimes.preferences import CertaintyEquivalent
from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.interface import Solver
from lifestage.spaces.spelling import check_among, did_you_mean

SPELLINGS: list[Callable[[type, tuple[Any, ...], dict[str, Any]], Any]] = []


class Respellable:
    """Lets an older spelling take over calls of `Regime` or `Model`.

    A function in `SPELLINGS` sees the class, and the positional and keyword arguments. If it
    returns a subclass, the call makes one of those, and so runs that class's `__init__`.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Return a blank instance of the class that the arguments call for."""
        chosen = (spelling(cls, args, kwargs) for spelling in SPELLINGS)
        older = next(filter(None, chosen), None)
        if older is None and kwargs:
            _check_keywords(cls, kwargs)
        return object.__new__(older or cls)


def _check_keywords(cls: Any, given: Mapping[str, Any]) -> None:
    """Raise as Python would for an unknown keyword, but with those that there are."""
    _, *taken = inspect.signature(cls.__init__).parameters.values()
    if any(entry.kind is entry.VAR_KEYWORD for entry in taken):
        return
    names = [entry.name for entry in taken]
    if unknown := [name for name in given if name not in names]:
        raise TypeError(
            f"{cls.__name__}() got an unexpected keyword argument {unknown[0]!r}."
            f"{did_you_mean(unknown[0], names)} It takes {', '.join(names)}."
        )


def at_every_age(age: float) -> bool:
    """The default of `active`. A Model leaves out the last age unless the regime is terminal."""
    return True


@dataclass(frozen=True, kw_only=True)
class Regime(Respellable):
    """The states, actions, functions and transitions that hold in one phase of life.

    Functions are written for scalars with `jax.numpy`. An argument is the state, action or
    entry of `functions` of that name, else `age` or `period`, else a parameter. An entry of
    None masks the Model's entry of that name.

    Attributes:
        transition: None for a terminal regime, a function that returns the next regime's id,
            a MarkovTransition over all regimes, or `{target: MarkovTransition}`.
        active: Says at which ages the regime exists. By default a terminal regime always does,
            and any other at every age but the last.
        states: A grid or process for each state.
        state_transitions: A law for each state that is no process: a function,
            `fixed_transition`, a MarkovTransition, or a dict of these by target regime.
        actions: A grid for each action.
        functions: `utility`, any helpers, and optionally the aggregator `H`.
        constraints: Functions that are true where an action is feasible.
        derived_categoricals: Labels for integer-valued functions that index a Series.
        solver: The solution method.
        taste_shocks: Shocks to the values of the discrete actions.
        koopmans_aggregator: Another way to give `H`.
        certainty_equivalent: What replaces the expectation of next period's value.
        value_scale: A factor on next period's value, inside the expectation or the certainty
            equivalent. It reads what a law may read, and changes no probability.
        description: Free text.
    """

    transition: Any
    active: Callable[[Any], Any] = at_every_age
    states: Mapping[str, Any] = field(default_factory=dict)
    state_transitions: Mapping[str, Any] = field(default_factory=dict)
    actions: Mapping[str, Any] = field(default_factory=dict)
    functions: Mapping[str, Any] = field(default_factory=dict)
    constraints: Mapping[str, Any] = field(default_factory=dict)
    derived_categoricals: Mapping[str, Any] = field(default_factory=dict)
    solver: Solver = field(default_factory=GridSearch)
    taste_shocks: ExtremeValueTasteShocks | None = None
    koopmans_aggregator: Any = None
    certainty_equivalent: CertaintyEquivalent | None = None
    value_scale: Callable[..., Any] | None = None
    description: str = ""

    def __post_init__(self) -> None:
        given = {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(Regime)}
        messages = list(malformed(given)) or conflicts(given, terminal=self.terminal)
        raise_together(map(RegimeInitializationError, messages))
        self.__setstate__(vars(self))

    def __getstate__(self) -> dict[str, Any]:
        return copy_levels(vars(self), dict)  # A read-only mapping cannot be copied or pickled.

    def __setstate__(self, state: dict[str, Any]) -> None:
        frozen = {name: copy_levels(state[name], MappingProxyType) for name in _MAPPINGS}
        self.__dict__.update(state, **frozen)

    @property
    def terminal(self) -> bool:
        """Whether nothing follows this regime."""
        return self.transition is None

    @property
    def stochastic_regime_transition(self) -> bool:
        """Whether the next regime is drawn at random."""
        variants = sides(self.transition).values()
        return any(isinstance(variant, MarkovTransition | Mapping) for variant in variants)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        names = [entry.name for entry in dataclasses.fields(self)]
        for name in changes:
            fault = f"Cannot replace {name!r}: Regime has no such field."
            check_among(name, names, fault, RegimeInitializationError)
        return dataclasses.replace(self, **changes)

    def get_all_functions(self, phase: str = "solve") -> Mapping[str, Callable[..., Any]]:
        """Return the functions, constraints and transitions of "solve" or "simulate".

        Laws are named `next_<state>`, the transition `next_regime`, and the cells of a dict
        `next_<state>__<target>`. In "solve", carried states are among the functions.
        """
        if phase not in ("solve", "simulate"):
            raise ValueError(f"`phase` must be 'solve' or 'simulate', not {phase!r}.")
        carried = {name: state for name, state in self.states.items() if isinstance(state, Phased)}
        entries = {
            **self.functions,
            **(carried if phase == "solve" else {}),
            **self.constraints,
            **{f"next_{name}": law for name, law in self.state_transitions.items()},
            "next_regime": self.transition,
        }
        found = {}
        for name, entry in entries.items():
            variant = getattr(entry, phase) if isinstance(entry, Phased) else entry
            if isinstance(variant, Mapping):
                found.update({f"{name}__{target}": cell for target, cell in variant.items()})
            elif variant is not None:
                found[name] = variant
        return MappingProxyType(found)


def copy_levels(value: Any, wrap: Callable[[dict[Any, Any]], Any]) -> Any:
    """Copy nested mappings, those inside Phased too, and apply `wrap` to each."""
    if isinstance(value, Mapping):
        return wrap({key: copy_levels(entry, wrap) for key, entry in value.items()})
    if isinstance(value, Phased) and any(isinstance(x, Mapping) for x in sides(value).values()):
        return Phased(
            solve=copy_levels(value.solve, wrap), simulate=copy_levels(value.simulate, wrap)
        )
    return value


_MAPPINGS = ("transition", *SLOTS)
