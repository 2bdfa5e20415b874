"""Describe a model in words: its regimes, their grids, and the parameters still needed."""

from collections.abc import Iterator, Mapping
from math import prod

from lifestage.io.entries import show_ages
from lifestage.regimes.mistakes import shown
from lifestage.regimes.outline import Outline
from lifestage.regimes.parameters import Parameters
from lifestage.spaces.ages import AgeGrid, InfiniteHorizon
from lifestage.spaces.grids import IrregSpacedGrid, size_of

Ages = AgeGrid | InfiniteHorizon


class Text(str):
    """A string that a prompt or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


def describe(
    description: str, outlines: Mapping[str, Outline], ages: Ages, parameters: Parameters
) -> Text:
    """Return the description of a model."""
    lines = [description] if description else []
    span = f"{ages.n_periods} periods" if isinstance(ages, AgeGrid) else "an infinite horizon"
    lines.append(f"{len(outlines)} regime{'s' * (len(outlines) > 1)} over {span}: {ages!r}")
    for outline in outlines.values():
        lines += ["", *_regime(outline, outlines, ages)]
    users: dict[str, list[str]] = {}
    for slot in parameters.free:
        name = slot.path[-1] + ("" if slot.required else " (has a default)")
        users.setdefault(name, []).append(".".join(slot.path[:-1]))
    lines += ["", "Parameters still needed:" + ("" if users else " none")]
    lines += _table({name: ", ".join(users[name]) for name in sorted(users)}, "  ")
    if parameters.fixed:
        lines.append(f"Fixed parameters: {', '.join(parameters.fixed)}")
    return Text("\n".join(lines))


def _regime(outline: Outline, outlines: Mapping[str, Outline], ages: Ages) -> Iterator[str]:
    regime, off_grid = outline.regime, outline.off_grid
    when = "always active"
    if isinstance(ages, AgeGrid):
        active = [ages.period_to_age(period) for period in outline.periods]
        when = f"active at ages {show_ages(active)}" if active else "never active"
    ahead = ", ".join(name for name, target in outlines.items() if outline.precedes(target))
    fate = "terminal" if regime.terminal else f"leads to {ahead or 'nothing'}"
    yield f"Regime {outline.name!r}: {when}; {fate}"
    if regime.description:
        yield f"  {regime.description}"
    for title, grids in (("States", outline.states), ("Actions", outline.actions)):
        count = prod(size_of(grid) for name, grid in grids.items() if name not in off_grid)
        yield (
            f"  {title} ({count:,} grid point{'s' * (count > 1)}):" if grids else f"  {title}: none"
        )
        yield from _table({name: _grid(outline, name) for name in grids}, "    ")
    details = {
        "Functions": [r.key for r in outline.live if r.role in ("function", "aggregator", "scale")],
        "Constraints": list(outline.slots["constraints"]),
        "Pruned": list(outline.pruned),
        "Taste shocks on": list(
            filter(outline.labels, outline.actions if regime.taste_shocks else ())
        ),
        "Nests": [name.removeprefix("scale_") for name in outline.nests()],
        "Certainty equivalent": [shown(x) for x in [outline.certainty_equivalent] if x is not None],
    }
    yield from (f"  {title}: {', '.join(dict.fromkeys(x))}" for title, x in details.items() if x)


def _grid(outline: Outline, name: str) -> str:
    grid, labels = outline.variables[name], outline.labels(name)
    text = f"{size_of(grid)} categories: {shown(labels)}" if labels else shown(grid)
    if isinstance(grid, IrregSpacedGrid) and grid.points is not None and len(grid.points) > 6:
        ends = f"from {grid.points[0]:g} to {grid.points[-1]:g}"
        text = f"IrregSpacedGrid of {len(grid.points)} points {ends}"
    if name in outline.aged_grids:
        return f"{text} at the first age, age-specialised"
    return f"{text}, carried in simulation only" if name in outline.carried else text


def _table(rows: Mapping[str, str], indent: str) -> list[str]:
    width = max(map(len, rows), default=0)
    return [f"{indent}{name:<{width}}  {text}" for name, text in rows.items()]
