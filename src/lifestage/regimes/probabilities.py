"""Turn each form of transition into probabilities, and state what they must satisfy."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import (
    FunctionDispatchError,
    InvalidRegimeTransitionProbabilitiesError,
    InvalidStateTransitionProbabilitiesError,
)
from lifestage.regimes.mistakes import listed

_SUM_TOLERANCE = 1e-5
# Leaves room for a remainder such as 1 - 0.7 - 0.3.
_ROUNDING = 1e-14

_WHEN_INACTIVE = (
    "Change the transition, or the regime's `active`. The transition reads this period's age, and "
    "only terminal regimes can be active at the last."
)


@cache
def bound(func: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """Return one partial for all equal arguments, since a back end traces each object once."""
    return partial(func, *args)


def chance_of(regime_id: int, stochastic: bool, next_regime: Any) -> Any:
    """Return the probability of one regime, given a vector of them or else an id."""
    return next_regime[regime_id] if stochastic else (next_regime == regime_id).astype(np.float64)


def vector_of(ids: tuple[int, ...], size: int, **cells: Any) -> Any:
    """Return the arguments `p<id>` as a vector over all regimes."""
    return jnp.stack([cells[f"p{at}"] if at in ids else 0.0 for at in range(size)])


def is_distribution(closed: tuple[int, ...], outcome: Any) -> Any:
    """Test that `outcome` holds probabilities, with none on the entries `closed`."""
    most = np.full(outcome.shape, 1 + _ROUNDING)
    most[list(closed)] = _ROUNDING
    in_range = (outcome >= -_ROUNDING) & (outcome <= most)
    return in_range.all() & (abs(outcome.sum() - 1) <= _SUM_TOLERANCE)


def is_among(ids: tuple[int, ...], outcome: Any) -> Any:
    """Test that `outcome` is one of `ids`."""
    found: Any = False
    for regime_id in ids:
        found = (outcome == regime_id) | found
    return jnp.all(found) if np.ndim(found) else found


def never(outcome: Any) -> Any:
    """Fail in any period."""
    return outcome < 0


def no_future() -> float:
    """Return the continuation value where no target is active, which a check reports."""
    return 0.0


def regime_error(
    names: Sequence[str], active: Sequence[str], place: str, outcome: Any
) -> Exception:
    """Return the error for a regime id, or a vector of probabilities, that fails its test."""
    ahead = f"The reachable regimes that are active then are {listed(active)}. {_WHEN_INACTIVE}"
    if np.ndim(outcome) == 0 and outcome in range(len(names)):
        message = f"leads to {names[int(outcome)]!r}, which is inactive next period. {ahead}"
    elif np.ndim(outcome) == 0:
        ids = {name: at for at, name in enumerate(names)}
        message = f"returns {outcome:g}, which is no regime's id. Return one of {ids}."
    else:
        chances = dict(zip(names, outcome.tolist(), strict=True))
        closed = [name for name in names if name not in active and chances[name] > _ROUNDING]
        flaw = _flaw(outcome) or f"put mass on {listed(closed)}, inactive next period. {ahead}"
        message = f"gives the probabilities {chances}, which {flaw}"
    return InvalidRegimeTransitionProbabilitiesError(f"The transition {place} {message}")


def state_error(title: str, labels: Sequence[str], place: str, outcome: Any) -> Exception:
    """Return the error for a Markov law whose probabilities fail their test."""
    chances = dict(zip(labels, outcome.tolist(), strict=True))
    return InvalidStateTransitionProbabilitiesError(
        f"T{title[1:]} {place} gives the probabilities {chances}, which {_flaw(outcome)}"
    )


def code_error(name: str, labels: Sequence[str], place: str, outcome: Any) -> Exception:
    """Return the error for a derived categorical whose value is none of its codes."""
    return FunctionDispatchError(
        f"The derived categorical {name!r} {place} is {outcome}, but its codes are "
        f"{dict(enumerate(labels))}. Keep it among them with jnp.clip, or add categories."
    )


def no_next_period_error(place: str) -> Exception:
    """Return the error for a non-terminal regime in the last period."""
    return InvalidRegimeTransitionProbabilitiesError(
        f"There is no next period {place}, the last age, but the regime is not terminal. End its "
        "`active` one age earlier, or give it transition=None."
    )


def _flaw(chances: np.ndarray) -> str:
    if not np.isfinite(chances).all():
        return "are not all finite. Check the parameters; a cell missing from a Series is NaN."
    if chances.min() < -_ROUNDING or chances.max() > 1 + _ROUNDING:
        return "are not all in [0, 1]. Keep them in that range at every grid point."
    if abs(chances.sum() - 1) > _SUM_TOLERANCE:
        return f"sum to {chances.sum():.8g}. Make them sum to 1."
    return ""
