"""Merge the model's slots into its regimes, and prune the variables that a regime does not need."""

from collections.abc import Iterator, Mapping
from typing import Any

from lifestage.exceptions import ModelInitializationError, RegimeInitializationError
from lifestage.regimes.declarations import sides
from lifestage.regimes.forms import SLOTS
from lifestage.regimes.mistakes import listed, raise_together, shown
from lifestage.regimes.model_warnings import idle_constraints
from lifestage.regimes.outline import NEXT, Outline, Rule, names_read, next_reads
from lifestage.regimes.preferences import LinearAggregator, default_H
from lifestage.regimes.regime import Regime, at_every_age, copy_levels
from lifestage.regimes.rules import Unwrapper
from lifestage.regimes.stationary import age_grid
from lifestage.results.log import Log
from lifestage.spaces.ages import AgeGrid, InfiniteHorizon
from lifestage.spaces.joint import components
from lifestage.spaces.processes import AR1Process
from lifestage.spaces.spelling import did_you_mean

_PREFERENCES = ("koopmans_aggregator", "certainty_equivalent")


def outline_regimes(
    regimes: Mapping[str, Regime],
    shared: Mapping[str, Any],
    ages: AgeGrid | InfiniteHorizon,
    mistakes: list[Exception],
) -> dict[str, Outline]:
    """Return the outline of each regime.

    Args:
        regimes: What the user declared.
        shared: The model's slots, and its aggregator and certainty equivalent or None.
        ages: The model's ages.
        mistakes: Where to note clashes between the levels. Raised here if an entry is unusable.
    """
    outlines = {name: _blank(name, regimes, ages) for name in regimes}
    mistakes += [x for outline in outlines.values() for x in _merge(outline, shared)]
    mistakes += _set_preferences(outlines, shared)
    slots = [outline.slots for outline in outlines.values()]
    state_names = {name for own in slots for name in (*own["states"], *own["state_transitions"])}
    unwrapper = Unwrapper(age_grid(ages), state_names)
    for outline in outlines.values():
        unwrapper.fill(outline)
    _prune(outlines)
    for outline in outlines.values():
        unwrapper.build_grids(outline)
        outline.live = _live_rules(outline, outlines)
    if unwrapper.mistakes:
        raise_together(mistakes + unwrapper.mistakes)
    for message in dict.fromkeys(x for each in outlines.values() for x in idle_constraints(each)):
        Log(None).warning(message)
    return outlines


def surviving_slots(outline: Outline) -> dict[str, dict[str, Any]]:
    """Return the merged slots without the pruned variables and what reads or moves them."""
    dormant = {rule.key for rule in outline.rules} - {rule.key for rule in outline.live}
    gone = {
        "states": outline.pruned.keys(),
        "actions": outline.pruned.keys(),
        "functions": dormant - {"H"},
        "state_transitions": {name for name in outline.pruned if NEXT + name in dormant},
    }
    return {
        slot: {name: entry for name, entry in entries.items() if name not in gone.get(slot, ())}
        for slot, entries in outline.slots.items()
    }


def merged_regime(outline: Outline) -> Regime:
    """Return the regime as the model uses it."""
    slots, changes = surviving_slots(outline), {}
    if not outline.regime.terminal:
        changes["certainty_equivalent"] = outline.certainty_equivalent
        if outline.aggregator_key == "H":
            slots["functions"]["H"] = outline.aggregator
        else:
            changes["koopmans_aggregator"] = outline.aggregator
    return outline.regime.replace(**slots, **changes)


def _blank(name: str, regimes: Mapping[str, Regime], ages: AgeGrid | InfiniteHorizon) -> Outline:
    regime = regimes[name]
    transition = next(iter(sides(regime.transition).values()))
    named = transition if isinstance(transition, Mapping) else () if regime.terminal else regimes
    periods = _active_periods(name, regime, ages) if isinstance(ages, AgeGrid) else (0, 1)
    return Outline(name, regime, periods, tuple(target for target in regimes if target in named))


def _merge(outline: Outline, shared: Mapping[str, Any]) -> Iterator[Exception]:
    """Fill a regime's slots from both levels, and yield the clashes between them."""
    name, regime, slots = outline.name, outline.regime, outline.slots
    for slot in SLOTS:
        own = copy_levels(getattr(regime, slot), dict)
        for key, entry in own.items():
            if entry is None and key not in shared[slot]:
                advice = f" For a state that never changes, write fixed_transition({key!r})."
                yield ModelInitializationError(
                    f"In regime {name!r}, `{slot}[{key!r}]` is None, which masks a model-level "
                    f"entry, but the model has none of that name.{did_you_mean(key, shared[slot])}"
                    + (advice if slot == "state_transitions" else " Remove it.")
                )
            elif entry is not None and key in shared[slot]:
                yield ModelInitializationError(
                    f"`{slot}[{key!r}]` is declared both in the model and in regime {name!r}, "
                    "which is ambiguous. Declare it at one level only."
                )
        inherited = shared[slot]
        if slot == "state_transitions":
            masked = {key for key, entry in regime.states.items() if entry is None}
            keys = () if regime.terminal else inherited
            inherited = {key: inherited[key] for key in keys if key not in masked}
        slots[slot] = {key: x for key, x in {**inherited, **own}.items() if x is not None}

    declared, slots["states"] = slots["states"], {}
    for key, entry in declared.items():
        for state, grid in components(key, entry).items():
            if state in slots["states"] or (state != key and state in declared):
                yield RegimeInitializationError(
                    f"In regime {name!r}, the state {state!r} is declared twice, once among the "
                    "`names` of a joint shock. Rename one of the two."
                )
            slots["states"][state] = grid
            outline.inherited |= set() if key in regime.states else {state}
    outline.inherited |= slots["actions"].keys() - regime.actions.keys()


def _active_periods(name: str, regime: Regime, ages: AgeGrid) -> tuple[int, ...]:
    def is_active(age: float) -> bool:
        try:
            answer = regime.active(age)
            if answer is None or isinstance(answer, range | list | tuple | set) or callable(answer):
                raise TypeError(f"it returns {shown(answer)}")
            return bool(answer)
        except (TypeError, ValueError, LookupError) as error:
            raise RegimeInitializationError(
                f"In regime {name!r}, `active` fails at age {age:g}: {error}. It takes the age and "
                "returns True or False, as in `lambda age: age < 65`."
            ) from error

    periods = ages.get_periods_where(is_active)
    return periods[:-1] if regime.active is at_every_age and not regime.terminal else periods


def _set_preferences(
    outlines: Mapping[str, Outline], shared: Mapping[str, Any]
) -> Iterator[Exception]:
    """Give each regime its aggregator and certainty equivalent, and yield any clashes."""
    lasting = [outline for outline in outlines.values() if not outline.regime.terminal]
    for slot in _PREFERENCES:
        having = [name for name, o in outlines.items() if getattr(o.regime, slot) is not None]
        lacking = [
            outline.name
            for outline in lasting
            if outline.name not in having
            and not (slot == "koopmans_aggregator" and "H" in outline.slots["functions"])
        ]
        if terminal := [name for name in having if outlines[name].regime.terminal]:
            yield RegimeInitializationError(
                f"`{slot}` is set in {listed(terminal)}, but a terminal regime has no future to "
                "weigh. Remove it there."
            )
        elif having and (shared[slot] is not None or lacking):
            clash = "also in the model" if shared[slot] is not None else f"not in {listed(lacking)}"
            yield ModelInitializationError(
                f"`{slot}` is set in {listed(having)} but {clash}. Set it either in the model or "
                "in every non-terminal regime."
            )

    for outline in outlines.values():
        outline.aggregator = outline.slots["functions"].get("H")
    for outline in lasting:
        aggregator, rule = (
            shared[slot] if (own := getattr(outline.regime, slot)) is None else own
            for slot in _PREFERENCES
        )
        outline.certainty_equivalent = rule
        if outline.aggregator is not None:
            if aggregator is not None:
                yield RegimeInitializationError(
                    f"Regime {outline.name!r} has both `functions['H']` and a "
                    "`koopmans_aggregator`, which are two names for one thing. Keep one."
                )
        elif aggregator is None and rule is None:
            outline.aggregator = default_H
        else:
            outline.aggregator_key = "koopmans_aggregator"
            outline.aggregator = LinearAggregator() if aggregator is None else aggregator


def _prune(outlines: Mapping[str, Outline]) -> None:
    """Drop the inherited variables that nothing needs: the least fixed point over regimes."""
    unneeded = {name: set(outline.inherited) for name, outline in outlines.items()}
    shrinking = True
    while shrinking:
        shrinking = False
        for name, outline in outlines.items():
            if unneeded[name]:
                ahead = {to: outlines[to].states.keys() - unneeded[to] for to in outline.reachable}
                needed = unneeded[name] & _needs(outline, ahead)
                unneeded[name] -= needed
                shrinking |= bool(needed)
    for name, outline in outlines.items():
        outline.pruned = {key: x for key, x in outline.variables.items() if key in unneeded[name]}
        for key in outline.pruned:
            outline.states.pop(key, None)
            outline.actions.pop(key, None)


def _needs(outline: Outline, ahead: Mapping[str, set[str]]) -> set[str]:
    """Return the names that a regime reads, given the states that survive in its targets."""
    persistent = {name for name, grid in outline.states.items() if isinstance(grid, AR1Process)}
    needed = {name for states in ahead.values() for name in states & persistent}
    for phase in outline.phases:
        needed |= names_read(outline.upstream(outline.roots(phase), phase))
        for target, states in ahead.items():
            rules = outline.on_the_way(states, phase, target)
            draws = [
                name for _, name in next_reads(rules) if not outline.is_certain(name, phase, target)
            ]
            needed |= names_read(rules) | {name.removeprefix(NEXT) for name in draws}
    return needed


def _live_rules(outline: Outline, outlines: Mapping[str, Outline]) -> list[Rule]:
    live: set[Rule] = set()
    for phase in outline.phases:
        candidates = outline.having(phase, "function", "constraint", "mean", "transition")
        candidates += [] if outline.regime.terminal else outline.having(phase, "aggregator")
        candidates += [rule for name in outline.carried for rule in outline.defining(name, phase)]
        for rule in candidates + outline.laws(outline.states, phase, None):
            if rule not in live:
                rules = outline.upstream([rule], phase)
                if outline.pruned.keys().isdisjoint(names_read(rules)):
                    live.update(rules)
        for target in outline.reachable:
            live.update(outline.on_the_way(outlines[target].states, phase, target))
    return [rule for rule in outline.rules if rule in live]
