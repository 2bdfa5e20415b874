"""Read-only views that scripts in the list spelling inspect. No solve uses them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import jax

from lifestage.compat.names import restore
from lifestage.regimes.outline import NEXT
from lifestage.regimes.parameters import symbol_of
from lifestage.regimes.regime import Regime
from lifestage.regimes.signatures import arguments_of, call_by_name, required
from lifestage.spaces.grids import Grid
from lifestage.spaces.processes import Process


@dataclass(frozen=True)
class InternalRegime:
    """A regime's parts.

    Attributes:
        name: The regime's name.
        grids: The points of each state and action.
        gridspecs: The grid of each.
        functions: Utility, helpers, laws and constraints.
        params: `{"beta": nan, function: {parameter: nan}}`.
    """

    name: str
    grids: Mapping[str, jax.Array]
    gridspecs: Mapping[str, Grid]
    functions: Mapping[str, Callable[..., Any]]
    params: Mapping[str, Any]


def internal_regime(regime: Any) -> InternalRegime:
    """Return the view of a `ListRegime`."""
    grids = {**regime.states, **regime.actions}
    wired = {*grids, *regime.functions, "age", "period", "_period", "E_next_V", "CE"}
    wired |= {NEXT + name for name, grid in grids.items() if isinstance(grid, Process)}
    params = {
        name: MappingProxyType({x: math.nan for x in arguments_of(func) if x not in wired})
        for name, func in regime.functions.items()
    }
    return InternalRegime(
        regime.name,
        MappingProxyType({name: grid.to_jax() for name, grid in grids.items()}),
        MappingProxyType(grids),
        regime.functions,
        MappingProxyType({"beta": math.nan} | params),
    )


def next_states(
    regime: Regime,
    source: str,
    target: str,
    values: Mapping[str, Any],
    parameters: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the states of `target` that the translated `regime` does not draw at random.

    Args:
        regime: The translation of the regime `source`.
        source: Its name.
        target: The regime of the next period.
        values: The period, states and actions, by their names in the translation.
        parameters: The values by symbol, where None stands for a function's default.
    """
    known = dict(values)

    def result(key: str, func: Callable[..., Any]) -> Any:
        declared, given = arguments_of(func), {}
        for name in declared:
            if name not in known and name in regime.functions:
                known[name] = result(name, regime.functions[name])
            value = known.get(name, parameters.get(symbol_of(source, key, name)))
            if value is not None:
                given[name] = value
            elif name in required(declared):
                raise TypeError(f"The next states need a value for {restore(name)!r}.")
        return call_by_name(func, declared, given)

    return {
        restore(state): result(NEXT + state, laws[target])
        for state, laws in regime.state_transitions.items()
        if isinstance(laws, Mapping) and target in laws
    }
