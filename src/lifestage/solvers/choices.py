"""What a subject does, given the best action for each combination of discrete choices."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np

from lifestage.kernels import Choice
from lifestage.kernels.interface import NO_ACTION
from lifestage.problem import Axis, Nest, Step, StepInputs
from lifestage.solvers.points import points_at
from lifestage.spaces.arguments import namespace

_SHORT_ROW, _MANY_ROWS = 8, 2000


class Logit(NamedTuple):
    """Extreme-value taste shocks on options of the values v, perhaps in nests k.

        I_k = s_k log(sum over j in k of exp(v_j / s_k))       P(j | k) = exp((v_j - I_k) / s_k)
        V   = s log(sum over k of exp(I_k / s))                P(k)     = exp((I_k - V) / s)

    Options run along the last axis of the values, which may be traced.

    Attributes:
        scales: s, and then each s_k. They broadcast against the other axes.
        nests: The nests. An option in none is a nest of its own.
    """

    scales: Sequence[Any]
    nests: tuple[Nest, ...] = ()

    @classmethod
    def of(cls, step: Step, value_of: Callable[[str], Any]) -> "Logit":
        """Return the shocks of a Step, given what looks its inputs up."""
        return cls([*map(value_of, step.taste_scales)], step.nests)

    def as_plain(self, values: Any) -> Any:
        """Return I_k + s log P(j | k), of which a plain logit has the same V and probabilities."""
        xp, plain = namespace(values, self.scales), values
        for nest, scale in zip(self.nests, self.scales[1:], strict=True):
            is_member = np.isin(np.arange(values.shape[-1]), nest.options) & xp.isfinite(values)
            inclusive, logs = _log_sum(xp.where(is_member, values, -np.inf), scale)
            within = xp.expand_dims(self.scales[0], -1) * xp.where(is_member, logs, 0.0)
            plain = xp.where(is_member, inclusive[..., None] + within, plain)
        return plain

    def log_sum(self, values: Any) -> tuple[Any, Any]:
        """Return V, and the log probability of each option.

        Values of minus infinity leave the derivatives finite. If all are such, so is V.
        """
        return _log_sum(self.as_plain(values), self.scales[0])

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        """Return the chance of each option, or NaN where the best value is infinite."""
        plain = self.as_plain(values)
        with np.errstate(invalid="ignore"):
            odds = np.exp((plain - plain.max(axis=-1, keepdims=True)) / self.scales[0])
        return odds / odds.sum(axis=-1, keepdims=True)

    def noise(self, values: np.ndarray, gumbels: Any) -> np.ndarray:
        """Return what, added to the values, makes each the best with its probability."""
        if not self.nests:
            return self.scales[0] * gumbels
        finite = np.where(np.isfinite(values), values, 0.0)
        return self.scales[0] * gumbels + np.where(
            values == finite, self.as_plain(values) - finite, 0.0
        )


def likeliest_option(step: Step, inputs: StepInputs, choice: Choice) -> Choice:
    """Return the most likely option at each point. Unless there are nests, that is the best."""
    if not (step.taste_scale and step.nests):
        return best_option(choice)
    return best_option(choice, Logit.of(step, inputs.__getitem__).noise(choice.values, 0.0))


def best_option(choice: Choice, noise: np.ndarray | None = None) -> Choice:
    """Return the best option at each point, with its value before the noise, as vectors.

    The index is `NO_ACTION` where nothing is feasible. A NaN value wins, so that it shows.
    """
    picked: Any = slice(None)
    if (n_options := choice.values.shape[1]) > 1:
        picked = _first_greatest(choice.values, noise)
        picked += np.arange(0, choice.values.size, n_options)
        # Among options that are all worth minus infinity, a feasible one goes first.
        rows = np.flatnonzero(choice.values.take(picked) == -np.inf)
        picked[rows] = n_options * rows + (choice.actions[rows] != NO_ACTION).argmax(axis=1)
    return Choice(
        choice.values.ravel()[picked],
        choice.actions.ravel()[picked].astype(np.int64, copy=False),
        {name: column.ravel()[picked] for name, column in choice.continuous.items()},
    )


def actions_of(axes: Sequence[Axis], inputs: StepInputs, best: Choice) -> dict[str, np.ndarray]:
    """Return each action of `best_option`'s result; where there is none, the first on the grid."""
    actions = points_at(axes, inputs, np.maximum(best.actions, 0))
    for name, column in best.continuous.items():
        actions[name] = np.where(best.actions == NO_ACTION, actions[name], column)
    return actions


def over_options(step: Step, each: Choice) -> Choice:
    """Return the Choice of `step`, given the best for each combination of its discrete actions.

    The arrays of `each` have the shape (points, combinations). Further alternatives without
    taste shocks may run fastest among them.
    """
    count = len(each.values)
    if each.values.shape[1] == prod(axis.size for axis in step.smoothed_actions):
        return each
    n_rows = count * prod(axis.size for axis in step.smoothed_actions)
    best = best_option(jax.tree.map(lambda array: array.reshape(n_rows, -1), each))
    return jax.tree.map(lambda array: array.reshape(count, -1), best)


def _first_greatest(values: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
    """Return the argmax of each row with its noise. NumPy's own is slow on many short rows."""
    if values.shape[1] > _SHORT_ROW or len(values) < _MANY_ROWS:
        return (values if noise is None else values + noise).argmax(axis=1)
    totals = values.T.copy() if noise is None else np.add(values.T, noise.T, order="C")
    if np.isnan(top := totals.max(axis=0)).any():
        return totals.argmax(axis=0)
    is_later = totals[:-1] != top
    for k in range(1, len(is_later)):
        is_later[k] &= is_later[k - 1]
    return is_later.sum(axis=0, dtype=np.int8).astype(np.intp)


def _log_sum(values: Any, scale: Any) -> tuple[Any, Any]:
    xp = namespace(values, scale)
    is_open = values != -np.inf
    top = xp.where(is_open.any(axis=-1), values.max(axis=-1), 0.0)
    scores = xp.where(is_open, values - top[..., None], 0.0) / xp.expand_dims(scale, -1)
    total = xp.where(is_open, xp.exp(scores), 0.0).sum(axis=-1)
    log = xp.log(xp.where(total == 0, 1.0, total))
    shares = xp.where(is_open, scores - log[..., None], -np.inf)
    return xp.where(total == 0, -np.inf, top + scale * log), shares
