"""A regime as the rest of the front end sees it: its grids, and a flat list of its functions."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from lifestage.exceptions import RegimeInitializationError
from lifestage.regimes.declarations import Identity, NestedTasteShocks, Phased
from lifestage.regimes.regime import Regime
from lifestage.regimes.signatures import Access, Arguments, accesses
from lifestage.spaces.categories import DiscreteGrid
from lifestage.spaces.grids import Grid
from lifestage.spaces.nests import nest_members
from lifestage.spaces.processes import Process

Role = Literal[
    "function", "carried", "constraint", "aggregator", "mean", "scale", "law", "transition"
]

# The uses of a regime, as in `problem.Phases`.
Phase = Literal["solve", "decide", "move"]

# The argument of a law for a state's next value is `next_<state>`; so is the law's own key.
NEXT = "next_"

# The entry of `functions` that only EGM calls.
INVERSE_MARGINAL = "inverse_marginal_utility"


@dataclass(frozen=True, eq=False, kw_only=True)
class Rule:
    """One callable of a regime, out of its wrappers.

    Attributes:
        key: Its key in the template of parameters.
        role: What it is for. The parts of a certainty equivalent are "mean".
        func: The user's function.
        arguments: All that it takes.
        reads: The arguments that name a variable, function, `next_<state>`, age or period.
        supplied: The arguments that the engine fills: the continuation value, or a lottery.
        target: For a cell of a dict, its regime.
        side: For a variant of Phased, "solve" or "simulate".
        periods: For a variant of an AgeSpecializedFunction, where it holds.
        stochastic: Whether it returns probabilities.
    """

    key: str
    role: Role
    func: Callable[..., Any]
    arguments: Arguments
    reads: tuple[str, ...] = ()
    supplied: tuple[str, ...] = ()
    target: str | None = None
    side: str | None = None
    periods: frozenset[int] | None = None
    stochastic: bool = False

    @property
    def parameters(self) -> list[str]:
        """The arguments that come from `params`."""
        return [name for name in self.arguments if name not in self.reads + self.supplied]

    @cached_property
    def accesses(self) -> dict[str, list[tuple[Access, ...]]]:
        """How its code reads into each parameter."""
        return {name: accesses(self.func, name) for name in self.parameters}

    @property
    def state(self) -> str:
        """For a law, the state that it moves."""
        return self.key.removeprefix(NEXT)

    @property
    def is_identity(self) -> bool:
        """Whether it is a `fixed_transition`."""
        return self.role == "law" and isinstance(self.func, Identity)

    @property
    def title(self) -> str:
        """Words such as "the constraint 'no_debt'"."""
        nouns = dict.fromkeys(("aggregator", "mean", "scale"), "function")
        nouns["carried"] = "carried state"
        cell = f" for the target {self.target!r}" if self.target else ""
        return f"the {nouns.get(self.role, self.role)} {self.key!r}{cell}"

    def holds_in(self, phase: Phase) -> bool:
        """Whether `phase` uses this variant. Subjects decide by the transitions of "solve"."""
        if self.role == "carried":
            return phase != "move"
        is_motion = self.role in ("law", "transition")
        simulated = phase == "move" or (phase == "decide" and not is_motion)
        return self.side in (None, "simulate" if simulated else "solve")


@dataclass(eq=False)
class Outline:
    """A regime with the model's slots merged in.

    Attributes:
        name: The regime's name.
        regime: What the user declared.
        periods: Where it is active.
        reachable: The regimes that its transition can name.
        slots: The merged entries by slot, model-level first.
        inherited: The states and actions that come from the model.
        aggregator_key: "H" or "koopmans_aggregator".
        aggregator: The entry under that key.
        certainty_equivalent: None unless one was declared.
        states: One grid per state that survives pruning: for a carried state that of the
            simulation, and for an age-specialised one the first.
        actions: The same for actions.
        aged_grids: The grid of each age-specialised state, by period.
        rules: Every callable.
        pruned: The inherited variables that nothing needs.
        live: The rules that can run: they read nothing pruned, and a law has a state to feed.
    """

    name: str
    regime: Regime
    periods: tuple[int, ...]
    reachable: tuple[str, ...]
    slots: dict[str, dict[str, Any]] = field(default_factory=dict)
    inherited: set[str] = field(default_factory=set)
    aggregator_key: str = "H"
    aggregator: Any = None
    certainty_equivalent: Any = None
    states: dict[str, Grid] = field(default_factory=dict)
    actions: dict[str, Grid] = field(default_factory=dict)
    aged_grids: dict[str, dict[int, Grid]] = field(default_factory=dict)
    rules: list[Rule] = field(default_factory=list)
    pruned: dict[str, Any] = field(default_factory=dict)
    live: list[Rule] = field(default_factory=list)

    @property
    def variables(self) -> dict[str, Grid]:
        """The states and actions."""
        return self.states | self.actions

    @property
    def pruned_grids(self) -> dict[str, Grid]:
        """The grids of the pruned variables. An age-specialised one is never built."""
        return {name: grid for name, grid in self.pruned.items() if isinstance(grid, Grid)}

    @property
    def carried(self) -> list[str]:
        """The states that exist only in a simulation."""
        return [name for name in self.states if isinstance(self.slots["states"][name], Phased)]

    @property
    def integrated(self) -> list[str]:
        """The shocks that V is averaged over."""
        return [name for name, grid in self.states.items() if getattr(grid, "integrate", False)]

    @property
    def off_grid(self) -> list[str]:
        """The states for which V has no axis."""
        return self.carried + self.integrated

    @cached_property
    def phases(self) -> tuple[Phase, ...]:
        """The phases that may differ in their rules."""
        differ = any(rule.side or rule.role == "carried" for rule in self.rules)
        return ("solve", "decide", "move") if differ else ("solve",)

    def has_process(self, state: str) -> bool:
        """Whether `state` is a process here."""
        return isinstance(self.states.get(state), Process)

    def labels(self, name: str) -> tuple[str, ...] | None:
        """Return the categories of a discrete state or action, or None."""
        grid = self.states.get(name) or self.actions.get(name)
        return grid.categories if isinstance(grid, DiscreteGrid) else None

    def nests(self) -> dict[str, tuple[int, ...]]:
        """Return the options in each nest of taste shocks, by the name of its scale."""
        if not isinstance(shocks := self.regime.taste_shocks, NestedTasteShocks):
            return {}
        actions = {name: labels for name in self.actions if (labels := self.labels(name))}
        members = nest_members(shocks.nests, actions, RegimeInitializationError)
        return {f"scale_{name}": options for name, options in members.items()}

    def precedes(self, target: "Outline") -> bool:
        """Whether `target` is reachable and ever active one period after this regime."""
        later = set(target.periods)
        return target.name in self.reachable and any(t + 1 in later for t in self.periods)

    def having(self, phase: Phase, *roles: Role) -> list[Rule]:
        """Return the rules of `phase` that have one of `roles`."""
        return [rule for rule in self.rules if rule.role in roles and rule.holds_in(phase)]

    def defining(self, name: str, phase: Phase, target: str | None = None) -> list[Rule]:
        """Return the rules, one per age variant, behind an argument on the way to `target`."""
        return [
            rule
            for rule in self._readable.get(name, ())
            if rule.target in (None, target) and rule.holds_in(phase)
        ]

    def laws(self, states: Iterable[str], phase: Phase, target: str | None) -> list[Rule]:
        """Return the laws that move `states` to `target`."""
        return [rule for state in states for rule in self.defining(NEXT + state, phase, target)]

    def on_the_way(self, states: Iterable[str], phase: Phase, target: str) -> list[Rule]:
        """Return those laws, any factor on the target's value, and all that they read."""
        rules = self.laws(states, phase, target) + self.having(phase, "scale")
        return self.upstream(rules, phase, target)

    def roots(self, phase: Phase) -> list[Rule]:
        """Return the rules that matter in themselves, laws apart."""
        named = ("utility", *self.slots["derived_categoricals"])
        found = [rule for name in named for rule in self.defining(name, phase)]
        return found + self.having(phase, "aggregator", "constraint", "transition")

    def upstream(
        self, rules: Iterable[Rule], phase: Phase, target: str | None = None
    ) -> list[Rule]:
        """Return `rules` and every rule that they read, directly or not."""
        found = list(dict.fromkeys(rules))
        seen = set(found)
        for rule in found:
            for name in rule.reads:
                new = [other for other in self.defining(name, phase, target) if other not in seen]
                seen.update(new)
                found += new
        return found

    def derived_states(self, phase: Phase) -> Iterator[tuple[str, DiscreteGrid]]:
        """Yield the derived categoricals that read no action, and so hold whatever is feasible."""
        for name, grid in self.slots["derived_categoricals"].items():
            rules = self.upstream(self.defining(name, phase), phase)
            if rules and self.actions.keys().isdisjoint(names_read(rules)):
                yield name, grid

    def is_certain(self, name: str, phase: Phase, target: str | None = None) -> bool:
        """Whether a deterministic law gives `next_<state>`; without `target`, a bare one."""
        return any(not law.stochastic for law in self.defining(name, phase, target))

    @cached_property
    def _readable(self) -> dict[str, list[Rule]]:
        by_key: dict[str, list[Rule]] = {}
        for rule in self.rules:
            if rule.role in ("function", "carried", "law"):
                by_key.setdefault(rule.key, []).append(rule)
        return by_key


def names_read(rules: Iterable[Rule]) -> set[str]:
    """Return all that `rules` read directly."""
    return {name for rule in rules for name in rule.reads}


def next_reads(rules: Iterable[Rule]) -> Iterator[tuple[Rule, str]]:
    """Yield each rule that reads a `next_<state>`, with that argument."""
    return ((rule, name) for rule in rules for name in rule.reads if name.startswith(NEXT))
