"""Newton steps on a stationary Bellman equation.

With the choices fixed, a Bellman operator is linear, or nearly so. Solving that linear system is
policy iteration, and under taste shocks it is Newton's method.

The endogenous grid method iterates on the slopes of V too. If those of the next period rise by
1%, today's rise by 1% times the share of further resources that is saved. That is a second linear
system, on the same transitions.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from lifestage.kernels import Choice
from lifestage.problem import Step, Target, grid_shape
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Iterate, Lottery
from lifestage.solvers.linear import Recursion
from lifestage.solvers.policy_evaluation import (
    Entries,
    Policy,
    StateVector,
    discounts,
    finite,
    joined,
)
from lifestage.solvers.transitions import grid_weights, width

# Beyond this, the matrix would dwarf the values in memory.
_MOST_ENTRIES = 2**24
# Values take a Newton step only once the slopes move by less than this, so that the two agree.
_SETTLED = 0.02
# For patient households the slopes' equation nearly has a double root, so from afar a step goes
# only half of the way. A step that raises a log slope by this much is therefore doubled.
_FAR = 0.5
# The share of a residual that an iterative linear solve may leave.
_PRECISION = 1e-4
# Testing stability is costly, so this many steps go without extrapolation after a test that fails.
_PAUSE = 6
# The first steps often raise the residual, but seldom this many.
_ASTRAY = 5


class _FromNodes(NamedTuple):
    """Where the nodes of savings lead in one target, with a row for each node.

    Attributes:
        indices: Positions among the target's states.
        weights: Their weights in the discounted expectation.
        shares: Unless all land on nodes along the state of the target's marginal, the positions
            are lower nodes, and this share goes to the node above.
        stride: How far on that node lies.
        slopes: That of the target's law in the action, if the action moves it.
    """

    indices: np.ndarray
    weights: np.ndarray
    shares: np.ndarray | None
    stride: int
    slopes: np.ndarray | None


def applies(engine: Engine, steps: Sequence[Step]) -> bool:
    """Return whether the expectations of these Steps make a sparse matrix that fits."""
    is_linear = all(step.certainty_equivalent is None for step in steps)
    return is_linear and n_entries(engine, steps) <= _MOST_ENTRIES


def n_entries(engine: Engine, steps: Sequence[Step]) -> int:
    """Return the most entries that the matrix has."""
    entries = 0
    for step in steps:
        rows = prod(grid_shape((*step.states_read, *step.integrated, *step.smoothed_actions)))
        if (endogenous := engine.solver(step).endogenous) is not None:
            rows = max(2 * rows, endogenous.n_points)
        entries += rows * sum(map(width, step.targets))
    return entries


class Newton:
    """The Newton steps of one solve.

    Attributes:
        is_safeguarded: Whether to reject a step whose fixed point is unstable.
        recursion: The latest derivative of all values with respect to all values.
    """

    def __init__(self, engine: Engine, steps: Sequence[Step]) -> None:
        self._engine = engine
        self._vector = StateVector(steps)
        # Where the nodes of savings lead stays the same from sweep to sweep.
        self._from_nodes: dict[str, dict[Target, _FromNodes]] = {}
        self.is_safeguarded, self._pause = False, 0
        self.recursion: Recursion | None = None

    def step(self, policies: Sequence[Policy], now: Iterate) -> Iterate | None:
        """Return the iterate that reproduces itself, or None if its sum does not converge."""
        (values, marginals), part = now, self._vector.part

        def growth(policy: Policy, name: str) -> np.ndarray | None:
            read = policy.marginals.get((0, name))
            return np.log(marginals[0, name].slopes / read.slopes) if read else None

        def gain(policy: Policy, name: str) -> np.ndarray:
            target = next(target for target in policy.step.targets if target.name == name)
            return values[name] - policy.given[target.values]

        self._pause -= 1
        # The first sweep says nothing on how slopes pass on.
        if marginals and not any(x.marginals for x in policies):
            return None
        # A solver that leaves marginals has loaded all that an iterative solve needs.
        recursion_of = partial(Recursion, iterates=bool(marginals))
        with np.errstate(all="ignore"):
            if marginals:
                rows = [self._slope_rows(policy, now) for policy in policies]
                if (change := self._solve(recursion_of(rows), rows, policies, growth)) is None:
                    return None
                is_far = change.max() > _FAR and not self.is_safeguarded
                change = change.clip(-1.0, 1.0) * (2 if is_far else 1)
                logs = {name: part(name, change) for _, name in marginals}
                marginals = {
                    k: x._replace(slopes=x.slopes * np.exp(logs[k[1]]))
                    for k, x in marginals.items()
                }
                if np.abs(change).max() > _SETTLED:
                    return Iterate(
                        values | {x: self._stretched(now, x, logs[x]) for x in logs}, marginals
                    )
            rows = [self._value_rows(policy, now) for policy in policies]
            self.recursion = recursion_of(rows)
            if (change := self._solve(self.recursion, rows, policies, gain)) is None:
                return None
        return Iterate({x: array + part(x, change) for x, array in values.items()}, marginals)

    def is_astray(self, stalled: int) -> bool:
        """Return whether plain steps, after so many without gain, head for an unstable point."""
        return not self.is_safeguarded and stalled >= _ASTRAY and not self.is_stable()

    def is_stable(self) -> bool:
        """Return whether value iteration would stay near the latest step's fixed point."""
        return self.recursion is None or self.recursion.is_stable()

    def _value_rows(self, policy: Policy, now: Iterate) -> Entries:
        step, given, _, choice = policy
        flat = partial(self._vector.flat, step.name)
        is_alive = np.isfinite(flat(now.values[step.name]))[:, None]
        if isinstance(choice, Choice):
            indices, weights = self._vector.derivative(self._engine, step.name, given, choice)
            return indices, weights if is_alive.all() else weights * is_alive
        # With a marginal, V goes on from an edge by its slope, not by the last two values.
        parts = [
            self._paired(target, x, x.weights, None if x.shares is None else x.shares.clip(0, 1))
            for target, x in self._at_nodes(policy, now).items()
        ]
        return _mixed(parts, flat(choice.nodes), np.where(is_alive, flat(choice.chances), 0.0))

    def _slope_rows(self, policy: Policy, now: Iterate) -> Entries:
        """Return the weights of the targets' relative slopes in those of a Step."""
        name, vector = policy.step.name, self._vector
        if not isinstance(policy.choice, Lottery):
            return joined([], vector.sizes[name])
        parts, total = [], np.zeros(policy.choice.nodes.max() + 1)
        for target, entries in self._at_nodes(policy, now).items():
            if entries.slopes is None:
                continue
            ahead, marginal = partial(vector.flat, target.name), now.marginals.get((0, target.name))
            own, shares = entries.indices, entries.shares
            if marginal is None:
                slopes = ahead(_rough_slopes(policy, target, now.marginals[0, name].state))[own]
            elif shares is None:
                slopes = ahead(marginal.slopes).take(own)
            else:  # This is how `cells` reads a slope.
                t = ahead(marginal.slopes**-marginal.exponents)
                lower, upper = (1 - shares) * t.take(own), shares * t.take(own + entries.stride)
                slopes = (lower + upper) ** ahead(-1 / marginal.exponents).take(own)
                shares = finite(upper / (lower + upper))
            weights = finite(entries.weights * entries.slopes * slopes)
            total = total + np.einsum("ij->i", weights)[: len(total)]
            parts += [] if marginal is None else [self._paired(target, entries, weights, shares)]
        nodes = vector.flat(name, policy.choice.nodes)
        return _mixed(parts, nodes, finite(vector.flat(name, policy.choice.passed) / total[nodes]))

    def _at_nodes(self, policy: Policy, now: Iterate) -> dict[Target, _FromNodes]:
        name, endogenous = policy.step.name, self._engine.solver(policy.step).endogenous
        if name in self._from_nodes or endogenous is None or not policy.step.targets:
            return self._from_nodes.get(name, {})
        step, points, law_slopes = endogenous.at_nodes(policy.given)
        bound, count = BoundStep(self._engine, step, 0, policy.given), endogenous.n_points
        scale, found = discounts(bound, points, count)[:, None], {}
        for target in step.targets:
            axes, marginal = self._vector.axes_of(target), now.marginals.get((0, target.name))
            apart, symbol = marginal and marginal.state, law_slopes.get(target)
            indices, weights, shares, slopes = grid_weights(
                bound, target, points, count, axes, apart, symbol
            )
            after = [k + 1 for k, axis in enumerate(axes) if axis.name == apart]
            stride = prod(grid_shape(axes[after[0] :])) if after else 0
            is_on_nodes = ((shares == 0) | (shares == 1)).all()
            found[target] = _FromNodes(
                indices + stride * (shares == 1) if is_on_nodes else indices,
                finite(weights * scale),
                None if is_on_nodes else shares,
                stride,
                slopes if symbol else None,
            )
        return self._from_nodes.setdefault(name, found)

    def _paired(
        self, target: Target, entries: _FromNodes, weights: np.ndarray, shares: np.ndarray | None
    ) -> Entries:
        """Return the entries with their weights split between each node and the one above."""
        indices = entries.indices + self._vector.starts[target.name]
        if shares is None:
            return indices, weights
        upper = weights * shares
        return np.hstack([indices, indices + entries.stride]), np.hstack([weights - upper, upper])

    def _solve(
        self,
        recursion: Recursion,
        rows: list[Entries],
        policies: Sequence[Policy],
        change: Callable[[Policy, str], np.ndarray | None],
    ) -> np.ndarray | None:
        """Return the Newton step, given how the sweep has changed what each Step read."""
        if self.is_safeguarded and self._pause < 0 and not recursion.is_stable():
            self._pause = _PAUSE
        if self._pause >= 0:
            rows = [_clamped(*part) for part in rows]
            recursion = Recursion(rows)
        if recursion.duration == np.inf:
            return None
        gains, vector = [], self._vector
        for policy, (indices, weights) in zip(policies, rows, strict=True):
            read = np.zeros(recursion.size)
            for name in {target.name for target in policy.step.targets}:
                if (array := change(policy, name)) is not None:
                    vector.part(name, read).reshape(-1)[:] = finite(vector.flat(name, array))
            gains.append(np.einsum("ij,ij->i", weights, read.take(indices)))
        return recursion.solve(np.concatenate(gains), _PRECISION)

    def _stretched(self, now: Iterate, name: str, logs: np.ndarray) -> np.ndarray:
        """Return values whose differences have grown as their slopes have."""
        states = [axis.name for axis in self._vector.steps[name].states]
        along, values = states.index(now.marginals[0, name].state), now.values[name].copy()
        line, logs = values.swapaxes(along, -1), logs.swapaxes(along, -1)
        extra = finite(np.diff(line) * np.expm1((logs[..., 1:] + logs[..., :-1]) / 2))
        line[..., :-1] -= np.cumsum(extra[..., ::-1], axis=-1)[..., ::-1]
        return values


def _clamped(indices: np.ndarray, weights: np.ndarray) -> Entries:
    """Return rows with the same sums that do not extrapolate."""
    positive = weights.clip(min=0)
    return indices, positive * finite(weights.sum(axis=1) / positive.sum(axis=1))[:, None]


def _mixed(parts: list[Entries], nodes: np.ndarray, weights: np.ndarray) -> Entries:
    """Return, for each state, the weighted rows of the nodes that it mixes."""
    if not parts:
        return joined([], len(nodes))
    indices, rows = joined(parts, len(parts[0][0]))
    rows = rows.take(nodes, axis=0) * weights[..., None]
    return indices.take(nodes, axis=0).reshape(len(nodes), -1), rows.reshape(len(nodes), -1)


def _rough_slopes(policy: Policy, target: Target, state: str) -> np.ndarray:
    values = policy.given[target.values]
    for along, axis in enumerate(target.states):
        if axis.name == state and axis.size > 1:
            return np.gradient(values, axis.nodes(policy.given), axis=along)
    return np.zeros(values.shape)
