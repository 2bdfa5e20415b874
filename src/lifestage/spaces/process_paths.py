"""The nodes and weights of a process whose arguments vary with the age."""

from collections.abc import Collection
from typing import Any

import numpy as np

from lifestage.exceptions import GridInitializationError
from lifestage.spaces.by_age import ByAge
from lifestage.spaces.grids import argument_title
from lifestage.spaces.processes import (
    AR1Process,
    Arguments,
    Chain,
    Process,
    discretise,
    discretise_after,
    shape_of,
)


def chains_by_age(
    process: Process, args: Arguments, ages: Any, needed: Collection[int]
) -> list[tuple[Chain, Arguments]]:
    """Return, for each period, its nodes, the matrix that leads to them, and its arguments.

    An AR(1) starts from the stationary distribution of its first entries. From there its nodes
    follow its mean and variance. A period without entries has NaN for weights.

    Args:
        process: The process.
        args: Its missing arguments, and those that are Series.
        ages: The model's ages.
        needed: The periods that must have entries.
    """
    varying = {key: x for key, x in args.items() if isinstance(x, ByAge)}
    tables = {key: x.table(ages, argument_title(process, key)) for key, x in varying.items()}
    chains: list[Any] = []
    used, spread = [], None
    for period in range(ages.n_periods):
        now = {**args, **{key: table[period] for key, table in tables.items()}}
        used.append(now)
        if lacking := [key for key in tables if np.isnan(now[key]).any()]:
            if period in needed:
                raise GridInitializationError(
                    f"{argument_title(process, lacking[0])} has no entry for age "
                    f"{ages.period_to_age(period):g}. Give one for every age at which the regime "
                    "is active: it governs the draw that is seen at that age."
                )
            chain, spread = None, None
        elif isinstance(process, AR1Process):
            chain, spread = discretise_after(process, spread, now)
        else:
            chain = discretise(process, **now)
        chains.append(chain)
    shape = shape_of(process)
    nodes, unknown = np.full(shape, np.nan), np.broadcast_to(np.nan, shape[:1] * 2)
    for period in reversed(range(ages.n_periods)):
        # The rows of a first matrix belong to its own nodes.
        chains[period] = chains[period] or (nodes, unknown)
        nodes = chains[period][0]
    return list(zip(chains, used, strict=True))
