"""The text of `describe()` for a model from files."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lifestage.stages.solving.assembly import Assembly
from lifestage.stages.solving.controls import Control
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.translation import Translation
from lifestage.stages.solving.wiring import wire
from lifestage.stages.state_space import Space


def describe(
    assembly: Assembly,
    overrides: Mapping[str, Any],
    translation: Translation | None,
    fault: Exception | None,
) -> str:
    """Return the horizon, each stage, and the parameters that are read or else what is missing."""
    models = assembly.models
    network = wire(models, assembly.connections, overrides)
    count = len(network.links)
    horizon = "an infinite horizon" if network.is_infinite else f"{count} period{'s' * (count > 1)}"
    lines = [f"{assembly.name}: {horizon}"]
    for alias, model in models.items():
        stage = Statement(alias, model, overrides, is_lone=len(models) == 1)
        lines += ["", f"Stage {alias}"]
        lines += [f"  {perch}: {_grids(stage.scope.space(perch))}" for perch in model.perches]
        if translation is not None:
            lines += (f"  {line}" for line in _choices(stage, translation.method_name(alias)))
        links = (link for links in network.links for link in links if link.source == alias)
        targets = dict.fromkeys(x.target + " (next period)" * x.next_period for x in links)
        lines.append(f"  then: {', '.join(targets) or 'the end'}")
    if translation is None:
        return "\n".join([*lines, "", f"It cannot be solved yet. {fault}"])
    read = {x: value for own in translation.parameters().values() for x, value in own.items()}
    values = ", ".join(f"{name} = {_shown(value)}" for name, value in sorted(read.items()))
    return "\n".join([*lines, "", f"Parameters in the equations: {values or 'none'}"])


def _choices(stage: Statement, method: str) -> Iterator[str]:
    for draw in stage.draws:
        yield f"shock {draw.shock}: {len(stage.scope.shock(draw.shock)['values'])} nodes"
    for name, control in stage.controls.items():
        yield f"control {name}: {_range(control)}"
    if (shocks := stage.keys.get("taste_shocks")) is not None:
        nests = (shocks.get("nests") or ()) if isinstance(shocks, Mapping) else ()
        yield "taste shocks on the discrete choices" + f", in the nests {', '.join(nests)}" * bool(
            nests
        )
    reward, discount = (term.text for term in stage.payoff)
    yield f"reward: {reward}; discount: {discount}; method: {method}"


def _range(control: Control) -> str:
    if control.limits:
        return " to ".join(term.text for term in control.limits)
    if control.grid:
        return f"the nodes of {control.grid.name}"
    return f"{len(control.values)} values" if control.values else "positive"


def _grids(space: Space) -> str:
    def one(name: str) -> str:
        if (axis := space.axes.get(name)) is None:
            return f"{name} (no grid)"
        span = f"{len(axis.nodes):,} points from {axis.nodes.min():g} to {axis.nodes.max():g}"
        return f"{name} ({', '.join(axis.labels) if axis.labels else span})"

    return " x ".join(map(one, space.dimensions)) or "no states"


def _shown(value: Any) -> str:
    return f"{value:g}" if np.ndim(value) == 0 else f"an array of shape {np.shape(value)}"
