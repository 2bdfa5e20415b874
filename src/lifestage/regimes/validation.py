"""Check each regime of a model on its own: its names, its functions and its variables."""

from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter

from lifestage.exceptions import (
    InvalidNameError,
    InvalidStateTransitionProbabilitiesError,
    ModelInitializationError,
    RegimeInitializationError,
)
from lifestage.regimes.forms import conflicts
from lifestage.regimes.margins import named_variables
from lifestage.regimes.merging import surviving_slots
from lifestage.regimes.mistakes import joint, listed
from lifestage.regimes.outline import NEXT, Outline, Phase, Rule, names_read, next_reads
from lifestage.regimes.preferences import is_linear
from lifestage.regimes.signatures import subscripts
from lifestage.spaces.grids import nodes_of
from lifestage.spaces.joint import key_of
from lifestage.spaces.processes import AR1Process
from lifestage.spaces.spelling import AS_TYPO, did_you_mean

# Arguments of every function, and columns of initial conditions and panels.
_RESERVED = ("age", "period", "regime", "regime_id", "regime_name", "subject_id")


def regime_faults(
    outline: Outline, outlines: Mapping[str, Outline], *, strict: bool
) -> Iterator[Exception]:
    """Yield the mistakes of one regime. The messages follow the words "In regime 'x', ".

    Unless `strict`, a variable may be unused, and a function or parameter named like a regime.
    """
    if "utility" in outline.slots["functions"]:
        yield from _unused(outline, outlines) if strict else ()
    else:
        hint = did_you_mean("utility", outline.slots["functions"], AS_TYPO)
        yield RegimeInitializationError(f"`functions` has no 'utility'.{hint} Add one.")
    for message in conflicts(surviving_slots(outline), terminal=outline.regime.terminal):
        yield RegimeInitializationError(message[0].lower() + message[1:])
    yield from _names(outline, list(outlines) if strict else [])
    yield from _laws(outline, outlines)
    yield from _options(outline)
    yield from _cycles(outline)
    for phase in outline.phases:
        yield from _dependencies(outline, phase)
    for rule in outline.live:
        yield from _arguments(outline, rule)
        yield from _subscripts(outline, rule)


def _names(outline: Outline, regime_names: list[str]) -> Iterator[Exception]:
    slots = surviving_slots(outline)
    runtime = [key_of(x, grid) for x, grid in outline.variables.items() if nodes_of(grid) is None]
    nouns: dict[str, str] = {}
    for slot in ("states", "actions", "functions", "constraints"):
        for name in slots[slot]:
            # `conflicts` reports a carried state that is named like a function.
            if name in nouns and (name not in outline.carried or slot != "functions"):
                clashes = (InvalidNameError,) if name in runtime else ()
                yield joint(*clashes, RegimeInitializationError)(
                    f"{name!r} is in both `{nouns[name]}` and `{slot}`. Rename one of the two."
                )
            nouns[name] = slot
    for name in _RESERVED:
        if name in outline.variables:
            yield joint(InvalidNameError, RegimeInitializationError)(
                f"{name!r} is reserved, so no state or action can have that name. Rename it. "
                "Any function can take `age` and `period` without declaring them."
            )

    keys = {*slots["functions"], *slots["constraints"], *outline.carried, *runtime}
    taken = {"koopmans_aggregator", "certainty_equivalent", "taste_shocks"}
    if outline.regime.taste_shocks is None:
        taken.remove("taste_shocks")
    if outline.regime.value_scale is not None:
        taken.add("value_scale")
    for name in sorted(keys & taken | ({"H"} & {*slots["constraints"], *runtime})):
        yield InvalidNameError(
            f"{name!r} is named like a slot with parameters of its own. Rename it, or pass it "
            "to that slot."
        )
    parameters = {name for rule in outline.live for name in rule.parameters}
    for name in regime_names:
        if name in keys or name in parameters:
            noun = "parameter" if name in parameters else "function or grid"
            yield InvalidNameError(
                f"the {noun} {name!r} is named like a regime, which makes `params` ambiguous. "
                "Rename one of the two."
            )


def _laws(outline: Outline, outlines: Mapping[str, Outline]) -> Iterator[Exception]:
    laws = outline.slots["state_transitions"]
    if outline.regime.terminal:
        if laws:
            yield RegimeInitializationError(
                f"`state_transitions` has {listed(laws)}, but nothing follows a terminal regime. "
                "Remove the laws, or give the regime a `transition`."
            )
        return
    for name in outline.states:
        if outline.has_process(name) and name in laws:
            yield RegimeInitializationError(
                f"{name!r} is a process, which is its own law. Remove it from `state_transitions`."
            )
        elif not outline.has_process(name) and name not in laws:
            yield RegimeInitializationError(
                f"the state {name!r} has no law. Add one to `state_transitions`: a function, a "
                f"MarkovTransition, or fixed_transition({name!r}) if it never changes."
            )
    states = {name for other in outlines.values() for name in other.slots["states"]}
    read = names_read(outline.live)
    for law in (rule for rule in outline.rules if rule.role == "law"):
        if law.is_identity and law.state not in outline.slots["states"]:
            if law.target is None or law in outline.live:
                yield RegimeInitializationError(
                    f"fixed_transition({law.state!r}) has no state {law.state!r} to keep."
                    f"{did_you_mean(law.state, outline.states)} Declare the state here, or give "
                    "the target its first value with a function."
                )
        elif law.state not in states and law.key not in read:
            yield RegimeInitializationError(
                f"`state_transitions` has a law for {law.state!r}, but no regime has that state."
                f"{did_you_mean(law.state, states)} Laws go under the name of their state."
            )


def _options(outline: Outline) -> Iterator[Exception]:
    for name, grid in outline.actions.items():
        if grid.distributed:
            yield RegimeInitializationError(
                f"the action {name!r} has distributed=True, which only states can. Remove it."
            )
        if grid.batch_size:
            yield joint(ValueError, RegimeInitializationError)(
                f"the action {name!r} has batch_size={grid.batch_size}, which only states can. "
                "Remove it."
            )
    for name, grid in outline.states.items():
        if grid.distributed and name not in outline.inherited:
            yield ModelInitializationError(
                f"the state {name!r} has distributed=True, which holds for a whole model. "
                "Declare it in Model(states=...)."
            )
    for name, grid in outline.pruned_grids.items():
        if grid.distributed and not outline.regime.terminal:
            yield ModelInitializationError(
                f"the distributed variable {name!r} is pruned, since nothing reads it. Use it in "
                "every non-terminal regime, or remove distributed=True."
            )
    for slot, name in named_variables(outline.regime):
        continuous = [x for x in getattr(outline, slot) if not outline.labels(x)]
        if name not in continuous:
            yield RegimeInitializationError(
                f"a margin names {name!r}, but the continuous {slot} are {listed(continuous)}."
                f"{did_you_mean(name, continuous)}"
            )
    if outline.regime.taste_shocks is not None:
        if not any(map(outline.labels, outline.actions)):
            yield ModelInitializationError(
                "`taste_shocks` needs a discrete action, but the actions are "
                f"{listed(outline.actions)}. Add one with a DiscreteGrid, or remove the shocks."
            )
        else:
            try:
                outline.nests()
            except RegimeInitializationError as error:
                yield error
        if not is_linear(outline.certainty_equivalent):
            yield RegimeInitializationError(
                f"`taste_shocks` cannot go with the nonlinear {outline.certainty_equivalent!r}: "
                "their log-sum is a plain expectation. Remove one of the two."
            )


def _cycles(outline: Outline) -> Iterator[Exception]:
    for phase in outline.phases:
        for target in dict.fromkeys(rule.target for rule in outline.rules):
            graph = {
                rule.key: sorted(names_read(outline.defining(rule.key, phase, target)))
                for rule in outline.rules
            }
            try:
                TopologicalSorter(graph).prepare()
            except CycleError as error:
                yield RegimeInitializationError(
                    f"the functions form a cycle: {' takes '.join(map(repr, error.args[1][::-1]))}"
                    ". Break it by renaming an argument or a function."
                )


def _dependencies(outline: Outline, phase: Phase) -> Iterator[Exception]:
    blamed: set[Rule] = set()
    for root in outline.roots(phase):
        if root not in outline.live:
            continue
        rules = outline.upstream([root], phase)
        for rule, name in next_reads(rules):
            through = "" if rule is root else f" through {rule.key!r}"
            if root.role == "constraint" and not outline.is_certain(name, phase):
                yield InvalidNameError(
                    f"{root.title} reads {name!r}{through}. A constraint can do so only if "
                    "that state has one deterministic law for all targets. Constrain today's "
                    "states and actions instead."
                )
            elif root.role != "constraint" and rule not in blamed:
                blamed.add(rule)
                yield InvalidNameError(
                    f"{root.title} reads {name!r}{through}, which only laws and constraints can "
                    "do. Move what both need into a helper in `functions`."
                )
        for rule in rules if root.role == "transition" else ():
            if rule.periods is not None:
                yield RegimeInitializationError(
                    f"the transition reads {rule.key!r}, an AgeSpecializedFunction. Give it a "
                    "plain function that takes `age`."
                )


def _arguments(outline: Outline, rule: Rule) -> Iterator[Exception]:
    for name in rule.parameters:
        if "__" in name:
            fault = "but '__' is reserved as a separator. Rename the parameter."
        elif name == "E_next_V":
            fault = "which only the function 'H' receives."
        elif name == "H" and "H" in outline.slots["functions"]:
            fault = "but 'H' combines utility with the future and is no helper. Rename the helper."
        elif name.startswith(NEXT) and not _feeds_only_laws(outline, rule):
            hint = did_you_mean(name, [NEXT + state for state in outline.states])
            fault = f"but 'next_' is reserved for next period's states.{hint} Rename it."
        else:
            continue
        yield InvalidNameError(f"{rule.title} takes {name!r}, {fault}")


def _feeds_only_laws(outline: Outline, rule: Rule) -> bool:
    return all(rule not in outline.upstream(outline.roots(p), p) for p in outline.phases)


def _subscripts(outline: Outline, rule: Rule) -> Iterator[Exception]:
    discrete = {name for name in rule.reads if outline.labels(name)}
    derived = outline.slots["derived_categoricals"].keys() & rule.reads
    for helper in outline.live if discrete or derived else ():
        shared = (discrete | derived) & set(helper.reads)
        if helper.role != "function" or helper.key not in rule.reads or not shared:
            continue
        for kind, names in subscripts(rule.func, helper.key):
            if kind == "names" and len(names) == 1 and names[0] in shared:
                yield RegimeInitializationError(
                    f"{rule.title} computes {helper.key}[{names[0]}], but {helper.key!r} takes "
                    f"{names[0]!r} itself, so its output is already that category's. Drop the "
                    "subscript."
                )
    if rule.role == "law" and rule.stochastic and "probs_array" in rule.parameters:
        for kind, names in subscripts(rule.func, "probs_array"):
            in_order = [name for name in rule.arguments if kind == "names" and name in names]
            if in_order and in_order != list(dict.fromkeys(names)):
                yield InvalidStateTransitionProbabilitiesError(
                    f"{rule.title} reads probs_array[{', '.join(names)}], but takes its arguments "
                    f"in the order {', '.join(in_order)}. Make the two orders agree."
                )


def _unused(outline: Outline, outlines: Mapping[str, Outline]) -> Iterator[Exception]:
    used: set[str] = set()
    for phase in outline.phases:
        laws = [law for law in outline.having(phase, "law") if not law.is_identity]
        laws += outline.having(phase, "scale")
        for target in {None, *(law.target for law in laws)}:
            rules = outline.roots(phase) + [law for law in laws if law.target in (None, target)]
            used |= names_read(outline.upstream(rules, phase, target))
    for other in outlines.values():
        if other is not outline and outline.precedes(other):
            handed_on = [name for name in other.states if outline.has_process(name)]
            used.update(name for name in handed_on if isinstance(other.states[name], AR1Process))
    for name in outline.variables:
        if name not in outline.inherited and used.isdisjoint((name, NEXT + name)):
            parameters = [parameter for rule in outline.live for parameter in rule.parameters]
            hint = did_you_mean(name, parameters, AS_TYPO)
            yield ModelInitializationError(
                f"the {'state' if name in outline.states else 'action'} {name!r} is never used: "
                f"no utility, constraint or transition depends on it.{hint} Use it, remove it, or "
                "declare it in the Model, which keeps it wherever it is needed."
            )
