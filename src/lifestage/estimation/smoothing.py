"""Choice probabilities where integrated shocks are all that makes a choice uncertain.

At a node z of the shocks the choice is certain, so the share of nodes at which it is made moves in
steps, and may be zero. A logit kernel smooths it (McFadden 1989):

    P(d | x, z) = exp(Q_d(x, z) / scale) / sum over options j of exp(Q_j(x, z) / scale)

One scale would blur the choice between options with small shocks, or leave steps between those
with large ones. So by default each pair has its own, in proportion to the spread of Q_j - Q_d:

    P(d | x, z) is in proportion to 1 / sum over options j of exp((Q_j - Q_d) / scale_jd)

The kernel is noise of its own, so the shocks are shrunk until each gap has its true variance again.
"""

from dataclasses import replace
from math import pi
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.problem import Step
from lifestage.results.solution_record import SolutionRecord
from lifestage.solvers.choices import Logit
from lifestage.solvers.engine import Engine

_SCALE = "<scale of the kernel>"
# A spread below this share of the values is rounding.
_ROUNDING = 1e-12


def with_all_options(record: SolutionRecord, regime: str) -> SolutionRecord:
    """Return a solution whose choices in a regime have a value for each option, not the best."""
    engine, one = record.require_engine("The likelihood"), np.float64(1)
    periods, inputs = [dict(x) for x in engine.problem.periods], [dict(x) for x in record.inputs]
    for active, given in zip(periods, inputs, strict=True):
        if phases := active.get(regime):
            active[regime] = replace(phases, decide=engine.derived(phases.decide, _with_kernel))
            given[regime] = {**given[regime], _SCALE: one}
    problem = replace(engine.problem, periods=tuple(periods))
    return replace(record, engine=Engine(problem, engine.cache), inputs=inputs)


def relative_scale(n_nodes: int) -> float:
    """Return the default scale, in standard deviations of the gap between two options' values."""
    return min(0.45, 0.7 / n_nodes ** (1 / 3))


@jax.jit
def smoothed_log_chances(values: Any, weights: Any, scale: Any = None) -> Any:
    """Return the log probabilities, with the nodes now along the last axis, which is quicker.

    Args:
        values: Q, whose last axes run over the nodes and the options.
        weights: The chance of each node, with the same axes but the last.
        scale: That of the kernel, or None for the default.
    """
    if scale is not None:
        return Logit((scale,)).log_sum(values)[1].swapaxes(-1, -2)
    values, weights = values.swapaxes(-1, -2), weights[..., None, :]
    share, is_open = relative_scale(values.shape[-1]), jnp.isfinite(values)
    values, mass = jnp.where(is_open, values, 0.0), (weights * is_open).sum(axis=-1, keepdims=True)
    means = (weights * values).sum(axis=-1, keepdims=True) / jnp.where(mass > 0, mass, 1.0)
    shocks = jnp.where(is_open, values - means, 0.0)
    variances = (weights[..., None, :] * _gaps(shocks) ** 2).sum(axis=-1, keepdims=True)
    varies = variances > (_ROUNDING * means[..., None]) ** 2
    shrunk = means + (1 - (pi * share) ** 2 / 3) ** 0.5 * shocks
    scores = _gaps(shrunk) * (jnp.where(varies, variances, 1.0) ** -0.5 / share)
    # Between options that the shocks move alike, the better one always wins.
    is_rival = is_open[..., None, :, :] & (varies | (_gaps(means) == 0))
    is_beaten = (is_open[..., None, :, :] & ~varies & (_gaps(means) > 0)).any(axis=-2)
    logs = -jax.nn.logsumexp(scores, axis=-2, where=is_rival | ~is_open[..., None, :])
    logs = jnp.where(is_open & ~is_beaten, logs, -np.inf).swapaxes(-1, -2)
    return Logit((1.0,)).log_sum(logs)[1].swapaxes(-1, -2)


def _gaps(values: Any) -> Any:
    """Return Q_j - Q_d by d, j and node."""
    return values[..., None, :, :] - values[..., None, :]


def _with_kernel(step: Step) -> Step:
    return replace(step, taste_scale=_SCALE)
