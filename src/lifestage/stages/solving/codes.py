"""Which states on the nodes 0, 1, ... are codes, and which are numbers that may lie between."""

from collections.abc import Collection, Iterable

from lifestage.stages.solving.decision import Destination, sources_of
from lifestage.stages.solving.exits import Exit
from lifestage.stages.solving.statement import PERIOD, Statement
from lifestage.stages.solving.symbols import has_codes

Way = tuple[Exit, Destination]


def numeric_states(stages: Iterable[tuple[Statement, Collection[str], Iterable[Way]]]) -> set[str]:
    """Return the states that some law may take off the nodes 0, 1, ..., which are no codes.

    Args:
        stages: Each stage, its perches whose values come from outside, and its ways out.
    """
    codes: set[str | None] = {PERIOD}
    numeric: set[str | None] = set()
    flows: set[tuple[str | None, str]] = set()
    for stage, given, ways in stages:
        spaces = map(stage.scope.space, stage.model.perches)
        codes |= {name for x in spaces for name, axis in x.axes.items() if has_codes(axis)}
        if "arvl" not in given:
            codes |= {draw.number for draw in stage.draws if draw.number}
            flows |= {(term.formula.alias, name) for name, term in stage.arrival.items()}
        if "dcsn" in given:
            continue
        codes.add(stage.choice)
        for name, control in stage.controls.items():
            is_code = control.has_codes or control.grid in codes - {None}
            (codes if is_code else numeric).add(name)
        for each, to in ways:
            for name, source in sources_of(stage, each, to.space, to.states).items():
                if isinstance(source, str):
                    flows.add((stage.transition(each.perch, source).formula.alias, name))
    while new := {to for x, to in flows if x in numeric or x not in codes} - numeric:
        numeric |= new
    return {name for name in numeric if name}
