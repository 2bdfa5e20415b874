"""Which stage follows which in each period, from the connections and the `problem:` block."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.notes import check_keys, note
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.scope import Scope
from lifestage.stages.state_space import perch_name
from lifestage.stages.tree import Place, Section, place_of, put, section_at

MAX_PERIODS = 100_000
MODEL_KEYS = ("horizon", "terminal", "links", "initial", "stages")
STAGE_KEYS = (
    *("controls", "reward", "discount", "constraints"),
    *("shocks", "arrival", "transition", "choice"),
)
_LINK_KEYS = """source target direction source_perch_attr target_perch_attr branch_key mapping
    periods source_periods target_periods source_period target_period""".split()

Models = Mapping[str, FunctionalProblem]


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


class Exit(NamedTuple):
    """One way out of a stage: a branch, its perch, and its link if it has one.

    If it is `given`, the values at that perch come from outside.
    """

    label: str
    perch: str
    link: Link | None
    given: bool = False


class Network(NamedTuple):
    """The links out of each period. Under an infinite horizon, one period follows itself."""

    links: list[list[Link]]
    is_infinite: bool


def wire(
    models: Models, connections: Section | None = None, overrides: Mapping[str, Any] | None = None
) -> Network:
    """Return the links of each period. Those that leave the last lead to the terminal value."""
    horizon = _horizon(models, overrides)
    listed = _connections(connections or Section(), models)
    listed = _with_block(listed, models)
    if len(models) == 1:
        [(alias, model)] = models.items()
        if not listed or len(end_perches(model)) > 1:
            listed.append((Link(alias, alias, True, model.place), None))
    links = [
        [link for link, when in listed if when is None or t in when] for t in range(horizon or 1)
    ]
    if horizon:
        periods = {t for link, when in listed if link.next_period for t in when or ()}
        nearest = sorted(periods, key=lambda t: (t >= horizon, abs(t - horizon)))
        others = ([x for x, when in listed if when is None or t in when] for t in nearest)
        links[-1] = closed(links[-1], others)
    return Network(links, horizon is None)


def closed(last: list[Link], others: Iterable[list[Link]]) -> list[Link]:
    """Return the last period's links, and for each stage how it leaves the first of `others`."""

    def within(links: list[Link], source: str) -> set[str]:
        return {x.target for x in links if x.source == source and not x.next_period}

    for links in others:
        done = {link.source for link in last if link.next_period}
        last = last + [
            link
            for link in links
            if link.next_period
            and link.source not in done
            and within(links, link.source) == within(last, link.source)
        ]
    return last


def block_link(link: Link, source: Any) -> Link:
    """Return a link that was made in Python, with the mapping in its source's `problem:` block."""
    block = getattr(source, "problem", None)
    for entry in (
        _entries(block, "links") if isinstance(block, Section) and not link.mapping else ()
    ):
        ends = entry.get("source", link.source), entry.get("target", link.target)
        if ends == (link.source, link.target) and _perch(entry, "source") in (None, link.perch):
            return replace(link, mapping=section_at(entry, "mapping"), place=place_of(entry))
    return link


def block_with(key: str, models: Models) -> Section:
    """Return the first `problem:` block that has a key of the whole model, or an empty one."""
    blocks = [model.problem for model in models.values() if model.problem is not None]
    first = next(iter(models.values())).place._replace(line=None, keys=("problem",))
    empty = Section(place=place_of(blocks[0]) if blocks else first)
    return next((block for block in blocks if block.get(key) is not None), empty)


def check_block(models: Models) -> None:
    """Note the keys of the `problem:` blocks that mean nothing."""
    for block in (model.problem for model in models.values() if model.problem is not None):
        check_keys(block, (*MODEL_KEYS, *STAGE_KEYS))
        stages = section_at(block, "stages")
        for alias in stages:
            check_keys(section_at(stages, alias), STAGE_KEYS)
            if alias not in models and len(models) > 1:
                raise _unknown_stage(place_of(stages, alias), alias, models)


def reached(models: Models, network: Network) -> list[list[str]]:
    """Return the stages that can be reached in each period, in order."""
    first = network.links[0]
    later = {link.target for link in first if not link.next_period}
    entries = [alias for alias in models if alias not in later]
    here = {alias for alias in entries if any(link.source == alias for link in first)} or {*entries}
    periods, orders = [], {}
    for links in network.links:
        if (key := tuple(links)) not in orders:
            orders[key] = in_order(models, links)
        for alias in orders[key]:
            here |= {x.target for x in links if x.source == alias in here and not x.next_period}
        periods.append([alias for alias in orders[key] if alias in here])
        here = {link.target for link in links if link.next_period and link.source in here}
    return periods


def check_paths(models: Models, network: Network, periods: list[list[str]]) -> None:
    """Raise unless there is one entry, from which every stage and period can be reached."""
    later = {link.target for link in network.links[0] if not link.next_period}
    entries = [alias for alias in periods[0] if alias not in later]
    idle = [alias for alias in models if not any(alias in active for active in periods)]
    example = "problem:\n  links:\n    - {{source: {}, target: {}{}}}"
    if len(entries) > 1 or idle:
        alias = (entries[1:] or idle)[0]
        raise models[alias].place.error(
            f"No link leads to {alias}, and a model has one entry, here {entries[0]}. Add to the "
            f"master or to an overlay:\n{example.format(entries[0], alias, '')}"
        )
    leaving = {link.source for links in network.links for link in links}
    for t, (active, links) in enumerate(zip(periods[:-1], network.links, strict=False)):
        stuck = [x for x in active if x in leaving and all(x != link.source for link in links)]
        if stuck or not periods[t + 1]:
            alias = (stuck or active)[-1]
            raise models[alias].place.error(
                f"No link leaves {alias} in period {t}, though the horizon is {len(periods)}. "
                "Extend the periods of its connection, or add to the master or to an overlay:\n"
                + example.format(alias, entries[0], ", next_period: true")
            )


def in_order(aliases: Iterable[str], links: Sequence[Link]) -> list[str]:
    """Return the stages of a period, each before those that it leads to."""
    earlier: dict[str, list[str]] = {alias: [] for alias in aliases}
    for link in links:
        if not link.next_period:
            earlier[link.target].append(link.source)
    try:
        return list(TopologicalSorter(earlier).static_order())
    except CycleError as error:
        cycle = error.args[1]
        link = next(x for x in links if not x.next_period and {x.source, x.target} <= {*cycle})
        raise link.place.error(
            f"The stages {' -> '.join(cycle)} form a cycle within one period. Let one link cross "
            "periods, under `inter_period` or with `next_period: true`."
        ) from None


def end_perches(model: Any) -> list[str]:
    """Return the continuation perches of a stage."""
    return [name for name in getattr(model, "perches", ()) if name.startswith("cntn")] or ["cntn"]


def exits_of(
    alias: str, model: FunctionalProblem, links: Sequence[Link], *, branching: bool = False
) -> tuple[Exit, ...]:
    """Return the branches of a stage, each with the one of `links` that leaves it."""
    perches, own = end_perches(model), [link for link in links if link.source == alias]
    for link in own:
        if link.perch not in (None, *perches):
            raise link.place.error(
                f"{alias} has no perch `{link.perch}`.{did_you_mean(link.perch, perches)} Use one "
                f"of {', '.join(perches)}."
            )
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
        keys = filter(None, (link.key, link.back_key, link.target != alias and link.target))
        perch = link.perch or next(filter(None, (branch_named(x, perches) for x in keys)), None)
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


# A link, and the periods that it leaves from: None for all.
Listed = list[tuple[Link, set[int] | None]]


def _horizon(models: Models, overrides: Mapping[str, Any] | None) -> int | None:
    """Return the number of periods, or None if it is infinite."""
    model, section, key = next(iter(models.values())), block_with("horizon", models), "horizon"
    if key not in section:
        section = model.master
        kind = str(section.get("model_type") or "finite_horizon").lower()
        if kind not in ("finite_horizon", "infinite_horizon"):
            raise place_of(section, "model_type").error(
                f"{kind!r} is no model type. Write finite_horizon or infinite_horizon."
            )
        if kind == "infinite_horizon":
            return None
        key = "horizon" if "horizon" in section else "num_periods"
    scope = Scope(model, overrides)
    value = scope.value(section, key, 1)
    if str(value).lower() in ("infinite", "inf"):
        return None
    if isinstance(value, str) and scope.has(value):
        section = Section(place=place_of(section, key))
        put(section, key, [value], place_of(section))
    elif isinstance(value, str | bool) and not str(value).isdigit():
        raise scope.names.wrong(section, key, "a number of periods, or `infinite`")
    return scope.count(section, key, 1, most=MAX_PERIODS)


def _connections(connections: Section, models: Models) -> Listed:
    check_keys(connections, ("intra_period", "inter_period"))
    forward: Listed = []
    backward: Listed = []
    for group in ("intra_period", "inter_period"):
        for entry in _entries(connections, group):
            check_keys(entry, _LINK_KEYS)
            link, when, is_back = _link(entry, models, next_period=group == "inter_period")
            (backward if is_back else forward).append((link, when))
    return joined(forward, backward)


def joined(forward: Listed, backward: Listed) -> Listed:
    """Return the forward links, with the keys of their reverses, and any that only go back."""
    for back, when in backward:
        twins = [k for k, (link, _) in enumerate(forward) if same_way(link, back)]
        for k in twins:
            forward[k] = replace(forward[k][0], back_key=back.back_key), forward[k][1]
        if not twins:
            forward.append((back, when))
    return forward


def _with_block(listed: Listed, models: Models) -> Listed:
    added: Listed = []
    backward: Listed = []
    for entry in _entries(block_with("links", models), "links"):
        check_keys(entry, [*_LINK_KEYS, "next_period"])
        crosses = Scope(next(iter(models.values()))).flag(entry, "next_period", None)
        new, when, is_back = _link(entry, models, next_period=crosses)
        twins = [
            k
            for k, (link, _) in enumerate(listed)
            if same_way(
                link, new if crosses is not None else replace(new, next_period=link.next_period)
            )
        ]
        for k in twins if "mapping" in entry else ():
            listed[k] = replace(listed[k][0], mapping=new.mapping, place=new.place), listed[k][1]
        if not twins:
            (backward if is_back else added).append((new, when))
    return listed + joined(added, backward)


def same_way(one: Link, other: Link) -> bool:
    """Return whether two links join the same perches."""
    ways = [(link.source, link.target, link.next_period) for link in (one, other)]
    return ways[0] == ways[1] and (not (one.perch and other.perch) or one.perch == other.perch)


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
    if str(alias) not in models:
        raise _unknown_stage(place_of(entry, key), str(alias), models)
    return str(alias)


def _unknown_stage(place: Place, alias: str, models: Models) -> Exception:
    return place.error(
        f"There is no stage `{alias}`.{did_you_mean(alias, models)} Use one of {', '.join(models)}."
    )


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
