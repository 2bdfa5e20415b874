"""The ways out of a stage: which link leaves which continuation perch."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from lifestage.spaces.spelling import check_among
from lifestage.stages.movers import end_perches
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.solving.block import Models, block_with
from lifestage.stages.solving.links import Link
from lifestage.stages.tree import Section


class Exit(NamedTuple):
    """One way out of a stage: a branch, its perch, and its link if it has one.

    If it is `given`, the values at that perch come from outside.
    """

    label: str
    perch: str
    link: Link | None
    given: bool = False


def exits_of(
    alias: str, model: FunctionalProblem, links: Sequence[Link], *, branching: bool = False
) -> tuple[Exit, ...]:
    """Return the branches of a stage, each with the one of `links` that leaves it."""
    perches, own = end_perches(model), [link for link in links if link.source == alias]
    for link in own:
        if link.perch is not None:
            fault = f"{alias} has no perch `{link.perch}`."
            check_among(link.perch, perches, fault, link.place.error)
    if perches != ["cntn"]:
        found = _branch_links(alias, perches, own)
        paths = {mover.target: mover.path for mover in model.movers.values()}
        return tuple(Exit(paths.get(x) or x[5:], x, found.get(x)) for x in perches)
    if len(own) > 1 and not (branching or getattr(model, "kind", None) == "branching"):
        raise own[1].place.error(
            f"{alias} leads to both {own[0].target} and {own[1].target}, but is no branching "
            "stage. Give it `kind: branching` or `branching=True`, or remove a link."
        )
    exits = tuple(Exit(link.back_key or link.key or link.target, "cntn", link) for link in own)
    if len({each.label for each in exits}) < len(exits):
        raise own[-1].place.error(f"Two branches of {alias} are alike. Give each a `branch_key`.")
    return exits or (Exit("", "cntn", None),)


def terminal_block(each: Exit, models: Models, links: Iterable[Link | None]) -> Section | None:
    """Return the block whose `terminal` lies beyond an exit, given the last period's links."""
    block = block_with("terminal", models) if models else Section()
    goes_on = any(link and link.next_period for link in links)
    return None if block.get("terminal") is None or (goes_on and not each.link) else block


def perch_of(link: Link, perches: Sequence[str]) -> str | None:
    """Return the perch of a branch that a link leaves, if it or its keys or its target tell."""
    keys = filter(None, (link.key, link.back_key, link.target != link.source and link.target))
    return link.perch or next(filter(None, (branch_named(x, perches) for x in keys)), None)


def branch_named(key: Any, perches: Sequence[str]) -> str | None:
    """Return the perch `cntn_<b>` that a key such as `b`, `b_path` or `from_b` stands for."""
    text = str(key).lower()
    tests = (
        lambda b: text in (b, f"cntn_{b}"),
        lambda b: f"_{b}_" in f"_{text}_",
        lambda b: b in text,
    )
    for fits in tests:
        if len(found := [perch for perch in perches if fits(perch[5:].lower())]) == 1:
            return found[0]
    return None


def _branch_links(alias: str, perches: list[str], links: list[Link]) -> dict[str, Link]:
    found: dict[str, Link] = {}
    unplaced = []
    for link in links:
        perch = perch_of(link, perches)
        if perch in found:
            raise link.place.error(f"The perch {perch} of {alias} has two links. Remove one.")
        if perch:
            found[perch] = link
        else:
            unplaced.append(link)
    left = [perch for perch in perches if perch not in found]
    if unplaced and not (len(left) == len(unplaced) == 1 or unplaced[0].target == alias):
        raise unplaced[0].place.error(
            f"It is not clear which branch of {alias} leads to {unplaced[0].target}. Add "
            f"`source_perch_attr: {(left or perches)[0]}`, or the branch as `branch_key`."
        )
    return found | (dict.fromkeys(left, unplaced[0]) if unplaced else {})
