"""Which stage follows which in each period."""

from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

from lifestage.stages.movers import end_perches
from lifestage.stages.solving.block import Models, horizon_of
from lifestage.stages.solving.links import Link, listed_links
from lifestage.stages.tree import Section


class Network(NamedTuple):
    """The links out of each period. Under an infinite horizon, one period follows itself."""

    links: list[list[Link]]
    is_infinite: bool


def wire(
    models: Models, connections: Section | None = None, overrides: Mapping[str, Any] | None = None
) -> Network:
    """Return the links of each period. Those that leave the last lead to the terminal value."""
    horizon = horizon_of(models, overrides)
    listed = listed_links(connections or Section(), models, horizon or 1)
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
