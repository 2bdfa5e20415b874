"""Which states on the nodes 0, 1, ... are codes, and which are numbers that may lie elsewhere."""

from collections.abc import Collection, Iterable, Mapping

from lifestage.stages.solving.decision import Destination, sources_of
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.symbols import has_codes
from lifestage.stages.state_space import Dimension

Wired = tuple[Statement, Collection[str], Collection[Destination]]


def numeric_states(stages: Iterable[Wired]) -> set[str]:
    """Return the states that some law may take off the nodes 0, 1, ..., which are no codes.

    A state stays a code if each of its laws is one of its nodes, or copies a code that it can hold.
    A copy that would change the meaning of a label is an error.

    Args:
        stages: Each stage, its perches whose values come from outside, and its ways out.
    """
    # The variable that a law copies, if any, that variable's number of codes, and the state.
    flows: list[tuple[str | None, int, Dimension]] = []
    numeric: set[str] = set()
    for stage, given, ways in stages:
        if "arvl" not in given:
            sizes, labels = _sizes(stage, "arvl"), _labels(stage, "arvl")
            for draw in stage.draws:
                shock = stage.scope.shock(draw.shock)
                values, names = shock["values"], shock["labels"] or ()
                labels |= {x: dict(zip(names, values, strict=False)) for x in draw.levels}
                are_codes = values.tolist() == list(range(len(values)))
                sizes |= dict.fromkeys(draw.levels, len(values) * are_codes)
                if draw.number:
                    sizes[draw.number] = len(values)
                    labels[draw.number] = {name: k for k, name in enumerate(names)}
            for name, term in stage.arrival.items():
                x = term.alias
                flows.append((x, sizes.get(x, 0), stage.scope.space("dcsn").axis(name)))
                _check_labels(x, labels, flows[-1][2])
        if "dcsn" in given:
            continue
        sizes, labels = _sizes(stage, "dcsn"), _labels(stage, "dcsn")
        if "choice" in stage.keys:
            sizes[stage.choice] = len({to.exit for to in ways})
        for name, control in stage.controls.items():
            sizes[name] = len(control.values) * control.has_codes
            if control.grid:
                sizes[name], labels[name] = _n_codes(control.grid), control.grid.labelled()
        for to in ways:
            for name, source in sources_of(stage, to.exit, to.space, to.states).items():
                if isinstance(source, str):
                    x = stage.transition(to.exit.perch, source).alias
                    flows.append((x, sizes.get(x, 0), to.space.axis(name)))
                    _check_labels(x, labels, to.space.axis(name))
                    _check_labels(source, _labels(stage, to.exit.perch), flows[-1][2])
                elif source not in to.space.axis(name).nodes:
                    numeric.add(name)
    numeric |= {to.name for _, size, to in flows if not 0 < size <= _n_codes(to)}
    while new := {to.name for x, _, to in flows if x in numeric} - numeric:
        numeric |= new
    return numeric


def _check_labels(
    source: str | None, labels: Mapping[str, Mapping[str, float]], to: Dimension
) -> None:
    """Raise if a label of the variable that `to` copies stands for another number there."""
    theirs = labels.get(source or "", {})
    for label, value in to.labelled().items():
        if theirs.get(label, value) != value:
            raise to.place.error(
                f"`{to.name}` takes its value from `{source}`, where `{label}` is "
                f"{theirs[label]:g}, but here it is {value:g}. List the labels in the same order, "
                f"{list(theirs)}, and with the same values. To pass on the number of a shock's "
                "node, use `index:`."
            )


def _sizes(stage: Statement, perch: str) -> dict[str | None, int]:
    return {name: _n_codes(axis) for name, axis in stage.scope.space(perch).axes.items()}


def _labels(stage: Statement, perch: str) -> dict[str, dict[str, float]]:
    return {name: axis.labelled() for name, axis in stage.scope.space(perch).axes.items()}


def _n_codes(dimension: Dimension) -> int:
    return len(dimension.nodes) * has_codes(dimension)
