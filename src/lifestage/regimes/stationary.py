"""What an infinite horizon asks of regimes: nothing in them may depend on the age."""

from collections.abc import Iterator
from contextlib import suppress

from lifestage.exceptions import ModelInitializationError
from lifestage.regimes.outline import Outline
from lifestage.regimes.regime import Regime
from lifestage.spaces.ages import AgeGrid, InfiniteHorizon

_AGES_TRIED = (*range(1000), 10**9)


def age_grid(ages: AgeGrid | InfiniteHorizon) -> AgeGrid:
    """Return the ages at which regimes are checked: without end, any period and the next."""
    return ages if isinstance(ages, AgeGrid) else AgeGrid(exact_values=(0, 1))


def age_faults(outline: Outline) -> Iterator[Exception]:
    """Yield what depends on the age. The messages follow the words "In regime 'x', "."""
    found = [] if _is_always_active(outline.regime) else ["`active` does not hold at every age"]
    found += [f"the grid of {name!r} is age-specialised" for name in outline.aged_grids]
    for rule in outline.live:
        found += [f"{rule.title} reads `{x}`" for x in ("age", "period") if x in rule.reads]
        found += [] if rule.periods is None else [f"{rule.title} is age-specialised"]
    for what in dict.fromkeys(found):
        yield ModelInitializationError(
            f"{what}, but under an InfiniteHorizon all periods are alike. Remove that, let a "
            "state count the time, or use an AgeGrid."
        )


def _is_always_active(regime: Regime) -> bool:
    with suppress(TypeError, ValueError):
        return all(map(regime.active, _AGES_TRIED))
    return False
