"""Read the links between stages, from the connections and the `problem:` block."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.notes import check_keys, note
from lifestage.stages.scope import NameScope
from lifestage.stages.solving.block import Models, block_with, check_stage
from lifestage.stages.state_space import perch_name
from lifestage.stages.tree import Place, Section, place_of, put, section_at

_LINK_KEYS = """source target direction source_perch_attr target_perch_attr branch_key mapping
    periods source_periods target_periods source_period target_period""".split()


@dataclass(frozen=True, eq=False)
class Link:
    """The way from one stage's continuation to another's arrival.

    Attributes:
        source: The alias of the earlier stage.
        target: That of the later one.
        next_period: Whether it crosses periods.
        place: Where it is written.
        mapping: From a dimension of the source to one of the target, or from a dimension of the
            target to a number.
        perch: The continuation perch that it leaves from, if that is given.
        key: The `branch_key` on the way forward.
        back_key: The `branch_key` on the way back.
    """

    source: str
    target: str
    next_period: bool
    place: Place
    mapping: Section = field(default_factory=Section)
    perch: str | None = None
    key: str | None = None
    back_key: str | None = None


# A link, and the periods that it leaves from: None for all.
Listed = list[tuple[Link, set[int] | None]]


def listed_links(connections: Section, models: Models, n_periods: int) -> Listed:
    """Return the links of the connections, as the `problem:` block changes and extends them."""
    check_keys(connections, ("intra_period", "inter_period"))
    forward: Listed = []
    backward: Listed = []
    for group in ("intra_period", "inter_period"):
        for entry in _entries(connections, group):
            check_keys(entry, _LINK_KEYS)
            link, when, is_back = _link(entry, models, next_period=group == "inter_period")
            (backward if is_back else forward).append((link, when))
    return _with_block(joined(forward, backward), models, n_periods)


def block_link(link: Link, source: Any, time: int) -> Link:
    """Return a link that was made in Python, with the mapping in its source's `problem:` block."""
    block = getattr(source, "problem", None)
    for entry in (
        _entries(block, "links") if isinstance(block, Section) and not link.mapping else ()
    ):
        ends = entry.get("source", link.source), entry.get("target", link.target)
        if ends != (link.source, link.target) or _perch(entry, "source") not in (None, link.perch):
            continue
        if entry.get("next_period") is (not link.next_period):
            continue
        is_back = str(entry.get("direction")).lower() == "backward"
        first, second = ("target", "source") if is_back else ("source", "target")
        when = _when(entry, first, second, lag=int(link.next_period))
        if when is None or time in when:
            return replace(link, mapping=section_at(entry, "mapping"), place=place_of(entry))
    return link


def joined(forward: Listed, backward: Listed) -> Listed:
    """Return the forward links, with the keys of their reverses, and any that only go back."""
    for back, when in backward:
        twins = [k for k, (link, _) in enumerate(forward) if same_way(link, back)]
        for k in twins:
            forward[k] = replace(forward[k][0], back_key=back.back_key), forward[k][1]
        if not twins:
            forward.append((back, when))
    return forward


def same_way(one: Link, other: Link) -> bool:
    """Return whether two links join the same perches."""
    ways = [(link.source, link.target, link.next_period) for link in (one, other)]
    return ways[0] == ways[1] and (not (one.perch and other.perch) or one.perch == other.perch)


def _with_block(listed: Listed, models: Models, n_periods: int) -> Listed:
    added: Listed = []
    backward: Listed = []
    for entry in _entries(block_with("links", models), "links"):
        check_keys(entry, [*_LINK_KEYS, "next_period"])
        crosses = NameScope(next(iter(models.values()))).flag(entry, "next_period", None)
        new, when, is_back = _link(entry, models, next_period=crosses)
        twins = [
            k
            for k, (link, _) in enumerate(listed)
            if same_way(
                link, new if crosses is not None else replace(new, next_period=link.next_period)
            )
        ]
        for k in twins if "mapping" in entry else ():
            link, periods = listed[k]
            # Its periods pair up as those of the connection do, which may cross periods.
            chosen = _link(entry, models, next_period=link.next_period)[1]
            if chosen is not None:  # The other periods keep their mapping.
                periods = set(range(n_periods)) if periods is None else periods
                listed.append((link, periods - chosen))
                periods = periods & chosen
            listed[k] = replace(link, mapping=new.mapping, place=new.place), periods
        if not twins:
            (backward if is_back else added).append((new, when))
    return listed + joined(added, backward)


def _link(
    entry: Section, models: Models, *, next_period: bool | None
) -> tuple[Link, set[int] | None, bool]:
    """Return an entry as a forward link, with its periods, and whether it was written backward."""
    direction = str(entry.get("direction") or "forward").lower()
    if direction not in ("forward", "backward"):
        text = f"`{direction}` is no direction, and is taken as forward."
        note(place_of(entry, "direction"), text + did_you_mean(direction, ["forward", "backward"]))
    is_back = direction == "backward"
    first, second = ("target", "source") if is_back else ("source", "target")
    source, target = (_alias(entry, end, models) for end in (first, second))
    crosses = source == target if next_period is None else next_period
    if _perch(entry, second) not in (None, "arvl"):
        raise place_of(entry, f"{second}_perch_attr").error("A link arrives at `arvl`. Write that.")
    mapping, key = section_at(entry, "mapping"), entry.get("branch_key")
    key = None if key is None else str(key)
    link = Link(source, target, crosses, place_of(entry), mapping, _perch(entry, first), key)
    if is_back:
        turned = Section(place=place_of(mapping))
        for name, other in mapping.items():
            first_name, value = (other, name) if isinstance(other, str) else (name, other)
            put(turned, first_name, value, place_of(mapping, name))
        link = replace(link, mapping=turned, key=None, back_key=key)
    return link, _when(entry, first, second, lag=int(crosses)), is_back


def _alias(entry: Section, key: str, models: Models) -> str:
    alias = entry.get(key)
    if len(models) == 1 and alias in (None, *(model.name for model in models.values())):
        return next(iter(models))
    if alias is None:
        raise place_of(entry).error(f"This link has no `{key}`. Add one of {', '.join(models)}.")
    check_stage(place_of(entry, key), str(alias), models)
    return str(alias)


def _perch(entry: Section, end: str) -> str | None:
    name = perch_name(str(entry.get(f"{end}_perch_attr") or "cntn"))
    return None if name == "cntn" else name


def _when(entry: Section, first: str, second: str, *, lag: int) -> set[int] | None:
    leaving, arriving = (
        _periods(entry, f"{end}_periods", f"{end}_period") for end in (first, second)
    )
    if arriving is not None:
        if leaving not in (None, earlier := [t - lag for t in arriving]):
            raise place_of(entry).error(
                f"The periods {leaving} and {arriving} do not pair up. Each period of arrival must "
                f"be {'the one after' if lag else 'the same as'} that of departure."
            )
        leaving = earlier
    periods = _periods(entry, "periods") if leaving is None else leaving
    return None if periods is None else set(periods)


def _periods(entry: Section, *keys: str) -> list[int] | None:
    key = next((key for key in keys if entry.get(key) is not None), None)
    if key is None or str(entry[key]).lower() == "all":
        return None
    periods = entry[key] if isinstance(entry[key], list) else [entry[key]]
    if not all(type(t) is int and t >= 0 for t in periods):
        raise place_of(entry, key).error("Write `all`, or a list of periods such as [0, 1, 2].")
    return periods


def _entries(section: Section, key: str) -> Iterator[Section]:
    entries = section.get(key) or []
    for entry in entries if isinstance(entries, list) else [entries]:
        if not isinstance(entry, Section):
            raise place_of(section, key).error(
                "This must be a list of links. Write each as `- {source: A, target: B}`."
            )
        yield entry
