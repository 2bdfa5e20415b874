"""Newton steps on a stationary Bellman equation.

With the choices fixed, a Bellman operator is linear, or nearly so. Solving that linear system is
policy iteration, and under taste shocks it is Newton's method.

The endogenous grid method iterates on the slopes of V too. If those of the next period rise by
1%, today's rise by 1% times the share of further resources that is saved. That is a second linear
system, on the same transitions.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import accumulate
from math import prod

import numpy as np

from lifestage.kernels import Choice, Points
from lifestage.problem import Step, Target
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Iterate, Lottery
from lifestage.solvers.linear import Recursion
from lifestage.solvers.policy_evaluation import Policy, Reduced, discounts
from lifestage.solvers.transitions import Entries, grid_weights, width

# Beyond this, the matrix would dwarf the values in memory.
_MOST_ENTRIES = 2**24
# Values take a Newton step only once the slopes move by less than this, so that the two agree.
_SETTLED = 0.02
# The share of a residual that an iterative linear solve may leave.
_PRECISION = 1e-4
# Testing stability is costly, so this many steps go without extrapolation after a test that fails.
_PAUSE = 6
# The first steps often raise the residual, but seldom this many.
_ASTRAY = 5

# Positions in the vector of all Steps' states, and their weights: one row for each reader.
_Rows = tuple[np.ndarray, np.ndarray]


def applies(engine: Engine, steps: Sequence[Step]) -> bool:
    """Return whether the expectations of these Steps make a sparse matrix that fits."""
    is_linear = all(step.certainty_equivalent is None for step in steps)
    return is_linear and n_entries(engine, steps) <= _MOST_ENTRIES


def n_entries(engine: Engine, steps: Sequence[Step]) -> int:
    """Return the most entries that the matrix has."""
    entries = 0
    for step in steps:
        shocks = [integral.axes[0] for integral in step.integrals]
        rows = Reduced(step).size * prod(axis.size for axis in [*shocks, *step.smoothed_actions])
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
        self._grids: dict[str, Reduced] = {x.name: engine.derived(x, Reduced) for x in steps}
        sizes = [grid.size for grid in self._grids.values()]
        self._starts = dict(zip(self._grids, accumulate([0, *sizes]), strict=False))
        # Where the nodes of savings lead. That stays the same from sweep to sweep.
        self._from_nodes: dict[str, dict[Target, Entries]] = {}
        self.is_safeguarded, self._pause = False, 0
        self.recursion: Recursion | None = None

    def step(self, policies: Sequence[Policy], now: Iterate) -> Iterate | None:
        """Return the iterate that reproduces itself, or None if its sum does not converge."""
        values, marginals = now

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
                logs = {name: self._own(name, change.clip(-1.0, 1.0)) for _, name in marginals}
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
        return Iterate({x: array + self._own(x, change) for x, array in values.items()}, marginals)

    def is_astray(self, stalled: int) -> bool:
        """Return whether plain steps, after so many without gain, head for an unstable point."""
        return not self.is_safeguarded and stalled >= _ASTRAY and not self.is_stable()

    def is_stable(self) -> bool:
        """Return whether value iteration would stay near the latest step's fixed point."""
        return self.recursion is None or self.recursion.is_stable()

    def _value_rows(self, policy: Policy, now: Iterate) -> _Rows:
        step, given, _, choice = policy
        grid = self._grids[step.name]
        if not step.targets:
            return _joined([], grid.size)
        is_alive = np.isfinite(grid.of(now.values[step.name]))[:, None]
        if isinstance(choice, Choice):
            points, chances = grid.chosen(given, choice)
            bound, chances = (
                BoundStep(self._engine, step, 0, given),
                np.where(is_alive, chances, 0.0),
            )
            entries = self._transitions(bound, points, chances.ravel(), {}, {})
            return _joined([x[:2] for x in entries.values()], grid.size)
        # With a marginal, V goes on from an edge by its slope, not by the last two values.
        parts = [
            _paired(x, x.weights, None if x.shares is None else x.shares.clip(0, 1))
            for x in self._at_nodes(policy, now).values()
        ]
        return _mixed(
            parts, grid.of(choice.nodes), np.where(is_alive, grid.of(choice.chances), 0.0)
        )

    def _slope_rows(self, policy: Policy, now: Iterate) -> _Rows:
        """Return the weights of the targets' relative slopes in those of a Step."""
        step, grid = policy.step, self._grids[policy.step.name]
        if not (isinstance(policy.choice, Lottery) and step.targets):
            return _joined([], grid.size)
        parts, total = [], np.zeros(policy.choice.nodes.max() + 1)
        for target, entries in self._at_nodes(policy, now).items():
            if entries.factors is None:
                continue
            ahead, marginal = self._grids[target.name], now.marginals.get((0, target.name))
            own, shares = entries.indices - self._starts[target.name], entries.shares
            if marginal is None:
                slopes = ahead.of(_rough_slopes(policy, target, now.marginals[0, step.name].state))[
                    own
                ]
            elif shares is None:
                slopes = ahead.of(marginal.slopes).take(own)
            else:  # This is how `cells` reads a slope.
                t = ahead.of(marginal.slopes**-marginal.exponents)
                lower, upper = (1 - shares) * t.take(own), shares * t.take(own + entries.stride)
                slopes = (lower + upper) ** ahead.of(-1 / marginal.exponents).take(own)
                shares = _finite(upper / (lower + upper))
            weights = _finite(entries.weights * entries.factors * slopes)
            total = total + np.einsum("ij->i", weights)[: len(total)]
            parts += [] if marginal is None else [_paired(entries, weights, shares)]
        nodes = grid.of(policy.choice.nodes)
        passed = _finite(grid.of(policy.choice.passed) / total[nodes])
        return _mixed(parts, nodes, passed)

    def _at_nodes(self, policy: Policy, now: Iterate) -> dict[Target, Entries]:
        name, endogenous = policy.step.name, self._engine.solver(policy.step).endogenous
        if name not in self._from_nodes:
            assert endogenous is not None
            step, points, slopes = endogenous.at_nodes(policy.given)
            bound = BoundStep(self._engine, step, 0, policy.given)
            apart = {key[1]: marginal.state for key, marginal in now.marginals.items()}
            self._from_nodes[name] = self._transitions(
                bound, points, np.ones(endogenous.n_points), apart, slopes
            )
        return self._from_nodes[name]

    def _transitions(
        self,
        bound: BoundStep,
        points: Points,
        chances: np.ndarray,
        apart: Mapping[str, str],
        factors: Mapping[Target, str],
    ) -> dict[Target, Entries]:
        scale = _finite(chances * discounts(bound, points, len(chances)))
        found = {}
        for target in bound.step.targets:
            names = [axis.name for axis in self._grids[target.name].states]
            axes = [axis for axis in target.states if axis.name in names]
            entries = grid_weights(
                bound, target, points, scale, axes, apart.get(target.name), factors.get(target)
            )
            found[target] = entries._replace(indices=entries.indices + self._starts[target.name])
        return found

    def _solve(
        self,
        recursion: Recursion,
        rows: list[_Rows],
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
        gains = []
        for policy, (indices, weights) in zip(policies, rows, strict=True):
            read = np.zeros(recursion.size)
            for name in {target.name for target in policy.step.targets}:
                if (array := change(policy, name)) is not None:
                    self._own(name, read).reshape(-1)[:] = _finite(self._grids[name].of(array))
            gains.append(np.einsum("ij,ij->i", weights, read.take(indices)))
        return recursion.solve(np.concatenate(gains), _PRECISION)

    def _stretched(self, now: Iterate, name: str, logs: np.ndarray) -> np.ndarray:
        """Return values whose differences have grown as their slopes have."""
        states = [axis.name for axis in self._grids[name].step.states]
        along, values = states.index(now.marginals[0, name].state), now.values[name].copy()
        line, logs = values.swapaxes(along, -1), logs.swapaxes(along, -1)
        extra = _finite(np.diff(line) * np.expm1((logs[..., 1:] + logs[..., :-1]) / 2))
        line[..., :-1] -= np.cumsum(extra[..., ::-1], axis=-1)[..., ::-1]
        return values

    def _own(self, name: str, vector: np.ndarray) -> np.ndarray:
        grid = self._grids[name]
        return vector[self._starts[name] :][: grid.size].reshape(grid.shape)


def _clamped(indices: np.ndarray, weights: np.ndarray) -> _Rows:
    """Return rows with the same sums that do not extrapolate."""
    positive = weights.clip(min=0)
    return indices, positive * _finite(weights.sum(axis=1) / positive.sum(axis=1))[:, None]


def _paired(entries: Entries, weights: np.ndarray, shares: np.ndarray | None) -> _Rows:
    if shares is None:
        return entries.indices, weights
    indices, upper = (
        np.hstack([entries.indices, entries.indices + entries.stride]),
        weights * shares,
    )
    return indices, np.hstack([weights - upper, upper])


def _mixed(parts: list[_Rows], nodes: np.ndarray, weights: np.ndarray) -> _Rows:
    """Return, for each state, the weighted rows of the nodes that it mixes."""
    if not parts:
        return _joined([], len(nodes))
    indices, rows = _joined(parts, len(parts[0][0]))
    rows = rows.take(nodes, axis=0) * weights[..., None]
    return indices.take(nodes, axis=0).reshape(len(nodes), -1), rows.reshape(len(nodes), -1)


def _joined(parts: Iterable[_Rows], size: int) -> _Rows:
    rows = [[array.reshape(size, -1) for array in part] for part in parts]
    indices, weights = zip(*rows or [[np.zeros((size, 0), int), np.zeros((size, 0))]], strict=True)
    return (indices[0], weights[0]) if len(rows) < 2 else (np.hstack(indices), np.hstack(weights))


def _rough_slopes(policy: Policy, target: Target, state: str) -> np.ndarray:
    values = policy.given[target.values]
    for along, axis in enumerate(target.states):
        if axis.name == state and axis.size > 1:
            return np.gradient(values, axis.nodes(policy.given), axis=along)
    return np.zeros(values.shape)


def _finite(array: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(array)
    return array if is_finite.all() else np.where(is_finite, array, 0.0)
