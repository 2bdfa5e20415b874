"""Check that regimes fit together: that every state of a target gets a value on the way there."""

from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from lifestage.exceptions import InvalidNameError, ModelInitializationError
from lifestage.regimes.declarations import sides
from lifestage.regimes.mistakes import joint, listed
from lifestage.regimes.outline import NEXT, Outline, Phase, Rule, names_read, next_reads
from lifestage.regimes.preferences import is_linear
from lifestage.spaces.categories import DiscreteGrid
from lifestage.spaces.joint import drawn_with
from lifestage.spaces.processes import IIDProcess
from lifestage.spaces.spelling import did_you_mean


def boundary_faults(source: Outline, outlines: Mapping[str, Outline]) -> Iterator[Exception]:
    """Yield the mistakes in leaving `source`. The messages follow the words "In regime 'x', "."""
    if source.regime.terminal:
        return
    yield from _target_names(source, outlines)
    # Nobody crosses to a regime that is never active a period later, so it needs no laws.
    targets = [target for target in outlines.values() if source.precedes(target)]
    for phase in source.phases:
        for target in targets:
            yield from _unsupplied(source, target, phase)
            yield from _chains(source, target, phase)
            yield from _integrated(source, target, phase)
    for law in source.live:
        if law.role == "law":
            served = [t for t in targets if law.target in (None, t.name) and law.state in t.states]
            yield from _categories(source, law, served)


def order_faults(outlines: Mapping[str, Outline]) -> Iterator[Exception]:
    """Yield each discrete variable whose categories cannot share one column of a panel."""
    by_name: dict[str, dict[str, DiscreteGrid]] = {}
    for outline in outlines.values():
        for name, grid in outline.variables.items():
            if isinstance(grid, DiscreteGrid):
                by_name.setdefault(name, {})[outline.name] = grid
    for name, grids in by_name.items():
        ordered = [regime for regime, grid in grids.items() if grid.ordered]
        if ordered and len(ordered) < len(grids):
            yield ModelInitializationError(
                f"The categories of {name!r} are ordered in {listed(ordered)} but not in "
                f"{listed(r for r in grids if r not in ordered)}. Give them one `ordered` flag."
            )
        elif ordered and not _has_joint_order([grid.categories for grid in grids.values()]):
            found = {regime: grid.categories for regime, grid in grids.items()}
            yield ModelInitializationError(
                f"The ordered categories of {name!r} have no unique joint order: {found}. Share "
                "enough labels to fix one, or declare them with ordered=False."
            )


def drawn_from(source: Outline, target: Outline, state: str) -> Outline | None:
    """Return whose process gives the next value of a state that has no law, if anyone's does.

    A law may read the draw of a process that the target lacks. It is then the source's.
    """
    if state not in target.states:
        return source if source.has_process(state) else None
    is_fresh = isinstance(target.states[state], IIDProcess)
    return target if is_fresh or (target.has_process(state) and source.has_process(state)) else None


def _target_names(source: Outline, outlines: Mapping[str, Outline]) -> Iterator[Exception]:
    entries = {f"the law of {name!r}": x for name, x in source.slots["state_transitions"].items()}
    for what, entry in {"`transition`": source.regime.transition, **entries}.items():
        for variant in sides(entry).values():
            for name in variant if isinstance(variant, Mapping) else ():
                if name not in outlines:
                    yield ModelInitializationError(
                        f"{what} names the unknown regime {name!r}.{did_you_mean(name, outlines)} "
                        f"The regimes are {listed(outlines)}."
                    )
                elif name not in source.reachable:
                    yield ModelInitializationError(
                        f"{what} has a cell for {name!r}, which is not reachable: `transition` "
                        f"names only {listed(source.reachable)}. Remove the cell, or add the "
                        "target to `transition`."
                    )


def _unsupplied(source: Outline, target: Outline, phase: Phase) -> Iterator[Exception]:
    for state in target.states:
        if source.laws([state], phase, target.name) or drawn_from(source, target, state):
            continue
        if state in source.slots["state_transitions"]:
            advice = f"Its dict of laws must list every reachable target: add {target.name!r}."
        elif source.has_process(state):
            advice = "It is a process here but not there. Make it one in both, or rename it."
        elif state in source.states:
            continue  # Reported as a state without a law.
        else:
            advice = (
                f"Add an entry law as `state_transitions[{state!r}]`. If nobody goes there, "
                "write `transition` as a dict of the targets that are reachable."
            )
        yield ModelInitializationError(
            f"no law gives the state {state!r} of the target {target.name!r}. {advice}"
        )


def _chains(source: Outline, target: Outline, phase: Phase) -> Iterator[Exception]:
    to = target.name
    rules = source.on_the_way(target.states, phase, to)
    for rule, name in next_reads(rules):
        state = name.removeprefix(NEXT)
        has_law = bool(source.defining(name, phase, to))
        if not has_law and state not in target.states and not drawn_from(source, target, state):
            yield joint(InvalidNameError, ModelInitializationError)(
                f"{rule.title} reads {name!r}, but no law of a state gives it on the way to "
                f"{to!r}. Give the reading law a cell of its own for each target."
            )
    for law in (rule for rule in rules if rule.stochastic):
        if law.state not in target.states and law.state not in source.states:
            yield ModelInitializationError(
                f"{law.key!r} is read on the way to {to!r}, but neither regime has the state, so "
                "its categories are unknown. Give the reading law a cell for each target."
            )
        for _, name in next_reads(source.upstream([law], phase, to)):
            if not source.is_certain(name, phase, to):
                yield joint(ModelInitializationError, InvalidNameError)(
                    f"the probabilities of {law.title} depend on {name!r}, which is itself drawn "
                    "at random. Draws are independent: join the two states into one."
                )


def _integrated(source: Outline, target: Outline, phase: Phase) -> Iterator[Exception]:
    """Yield what a mean over the target's shocks, taken in advance, would get wrong."""
    to = target.name
    for name in target.integrated:
        if laws := source.laws([name], phase, to):
            yield ModelInitializationError(
                f"{laws[0].title} sets {name!r}, but V of {to!r} is the mean over that shock. "
                "Remove the law, or give the shock an axis with integrate=False."
            )
    drawn = names_read(source.on_the_way(target.states, phase, to))
    seen = names_read(target.live) if target.integrated else set()
    if not is_linear(source.certainty_equivalent):
        for name in [name for name in target.integrated if name in seen][:1]:
            yield ModelInitializationError(
                f"the nonlinear certainty equivalent needs V of {to!r} at each value of {name!r}, "
                "but V there is the plain mean over that shock. Give the shock an axis with "
                "integrate=False, or store it in a state by a law."
            )
    for name in (name for name in target.integrated if NEXT + name in drawn):
        if both := [x for x in drawn_with(name, target.states[name]) if x in seen]:
            yield ModelInitializationError(
                f"a law reads {NEXT + name!r} on the way to {to!r}, whose functions read "
                f"{both[0]!r}. V there is the mean over that shock, so the link between the two "
                "would be lost. Read it in one place only, or store it in a state by a law."
            )


def _categories(source: Outline, law: Rule, served: list[Outline]) -> Iterator[Exception]:
    state = law.state
    holders = served if law.target or state not in source.states else [source, *served]
    labels = {holder.name: holder.labels(state) for holder in holders}
    if law.stochastic and (continuous := [name for name in labels if labels[name] is None]):
        yield ModelInitializationError(
            f"{law.title} is a MarkovTransition, but {state!r} is continuous in "
            f"{listed(continuous)}. Use a DiscreteGrid, or declare the state as a process."
        )
    if law.target is not None:
        return
    if law.is_identity and state in source.states:
        # Codes keep their meaning where the target only adds categories at the end.
        own = labels[source.name]
        differ = any(
            x is not None and (own is None or x[: len(own)] != own) for x in labels.values()
        )
    else:
        differ = len(set(labels.values()) - {None}) > 1
    if differ:
        found = "; ".join(f"{x or 'continuous'} in {name!r}" for name, x in labels.items())
        yield ModelInitializationError(
            f"the state {state!r} has one law for all targets, but its categories differ: {found}. "
            f"Map the codes for each target: `state_transitions={{{state!r}: {{target: law}}}}`."
        )


def _has_joint_order(label_sets: list[tuple[str, ...]]) -> bool:
    neighbours = {pair for labels in label_sets for pair in pairwise(labels)}
    sorter = TopologicalSorter[str]({label: () for labels in label_sets for label in labels})
    for lower, higher in neighbours:
        sorter.add(higher, lower)
    try:
        return neighbours.issuperset(pairwise(sorter.static_order()))
    except CycleError:
        return False
