"""Newton steps on a stationary Bellman equation.

With the choices fixed, a Bellman operator is linear, or nearly so. Solving that linear system is
policy iteration, and under taste shocks it is Newton's method.

The endogenous grid method iterates on the slopes of V too. If those of the next period rise by
1%, today's rise by 1% times the share of further resources that is saved. That is a second linear
system, on the same transitions. Both are products: each state mixes two nodes of savings, and each
node leads to some states.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import numpy as np

from lifestage.kernels import Choice
from lifestage.problem import Step, StepInputs, Target, grid_shape
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Iterate, Lottery, Marginal
from lifestage.solvers.linear import Block, Preconditioner, Recursion
from lifestage.solvers.policy_evaluation import Outcomes, Policy, StateVector, finite, joined
from lifestage.solvers.transitions import width

# Beyond this, the matrix would dwarf the values in memory.
_MOST_ENTRIES = 2**24
# Values take a Newton step only once the slopes move by less than this, so that the two agree.
_SETTLED = 0.02
# For patient households the slopes' equation nearly has a double root, so from afar a step goes
# only half of the way. A step that raises a log slope by this much is therefore doubled.
_FAR = 0.5
# The share of a residual that an iterative linear solve may leave: near the end, and before.
_PRECISION, _ROUGH = 1e-4, 1e-2
# Testing stability is costly, so this many steps go without extrapolation after a test that fails.
_PAUSE = 6
# The first steps often raise the residual, but seldom this many.
_ASTRAY = 5


def applies(engine: Engine, steps: Sequence[Step]) -> bool:
    """Return whether the expectations of these Steps make a sparse matrix that fits."""
    is_linear = all(step.certainty_equivalent is None for step in steps)
    return is_linear and n_entries(engine, steps) <= _MOST_ENTRIES


def n_entries(engine: Engine, steps: Sequence[Step]) -> int:
    """Return the most entries that the matrix has."""
    entries = 0
    for step in steps:
        rows = prod(grid_shape((*step.states_read, *step.integrated, *step.smoothed_actions)))
        if (method := engine.method(step)).state:
            rows = max(2 * rows, method.n_points)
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
        self._from_nodes: dict[str, list[_Route]] = {}
        self.is_safeguarded, self._pause, self._precision = False, 0, _ROUGH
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
        with np.errstate(all="ignore"):
            if marginals:
                rows = [self._slope_rows(policy, now) for policy in policies]
                change = self._solve(Recursion(rows), rows, policies, growth, self._precision)
                if change is None:
                    return None
                is_far = change.max() > _FAR and not self.is_safeguarded
                change = change.clip(-1.0, 1.0) * (2 if is_far else 1)
                logs = {name: part(name, change) for _, name in marginals}
                marginals = {
                    k: x._replace(slopes=x.slopes * np.exp(logs[k[1]]))
                    for k, x in marginals.items()
                }
                is_settled = np.abs(change).max() <= _SETTLED
                self._precision = _PRECISION if is_settled else _ROUGH
                if not is_settled:
                    return Iterate(
                        values | {x: self._stretched(now, x, logs[x]) for x in logs}, marginals
                    )
            rows = [self._value_rows(policy, now) for policy in policies]
            self.recursion = Recursion(rows)
            if (change := self._solve(self.recursion, rows, policies, gain, _PRECISION)) is None:
                return None
        return Iterate({x: array + part(x, change) for x, array in values.items()}, marginals)

    def preconditioners(self, policies: Sequence[Policy], now: Iterate) -> list[Preconditioner]:
        """Return both systems, for a vector of each Step's values, slopes and exponents in turn."""
        places, units, every = [], [], np.arange(sum(self._vector.sizes.values()))
        for name, values in now.values.items():
            nodes = self._vector.part(name, every)
            for k, array in enumerate([values, *now.marginals.get((0, name), ())[1:]]):
                own = np.broadcast_to(nodes[tuple(map(slice, array.shape))], array.shape).ravel()
                # The slopes' system is one of relative changes.
                units.append(finite(array).ravel() if k == 1 else np.ones(array.size))
                places.append(np.where([[k == 0], [k == 1]] & (units[-1] != 0), own, -1))
        unit, found = np.concatenate(units), []
        systems = (self._value_rows, self._slope_rows)[: 2 if now.marginals else 1]
        for rows, nodes in zip(systems, np.hstack(places), strict=False):
            with np.errstate(all="ignore"):
                recursion = Recursion([rows(policy, now) for policy in policies])
            found.append(Preconditioner(recursion, nodes, np.where(unit, unit, 1.0)))
        return found

    def is_astray(self, stalled: int) -> bool:
        """Return whether plain steps, after so many without gain, head for an unstable point."""
        return not self.is_safeguarded and stalled >= _ASTRAY and not self.is_stable()

    def is_stable(self) -> bool:
        """Return whether value iteration would stay near the latest step's fixed point."""
        return self.recursion is None or self.recursion.is_stable()

    def _value_rows(self, policy: Policy, now: Iterate) -> Block:
        step, given, _, choice = policy
        flat = partial(self._vector.flat, step.name)
        is_alive = np.isfinite(flat(now.values[step.name]))[:, None]
        if isinstance(choice, Choice):
            block = self._vector.derivative(self._engine, step.name, given, choice)
            return block if is_alive.all() else block._replace(weights=block.weights * is_alive)
        parts = [route.values for route in self._routes(step, choice, now)]
        chances, shares = np.where(is_alive, flat(choice.chances), 0.0), flat(choice.shares)
        mixing = _between(flat(choice.nodes), 1, chances, shares.clip(0, 1))
        return joined(parts, prod(choice.step.shape))._replace(mixing=mixing)

    def _slope_rows(self, policy: Policy, now: Iterate) -> Block:
        """Return the weights of the targets' relative slopes in those of a Step."""
        (step, given, _, choice), vector = policy, self._vector
        if isinstance(choice, Choice):
            return joined([], vector.sizes[step.name])
        parts, total = [], np.zeros(prod(choice.step.shape))
        for target, route in zip(choice.step.targets, self._routes(step, choice, now), strict=True):
            if route.slopes is None:
                continue
            ahead, marginal = partial(vector.flat, target.name), now.marginals.get((0, target.name))
            own, shares = route.positions, route.shares
            if marginal is None:
                slopes = ahead(_rough_slopes(given, target, now.marginals[0, step.name].state))[own]
            elif shares is None:
                slopes = ahead(marginal.slopes).take(own)
            else:  # This is how `cells` reads a slope.
                t = ahead(marginal.slopes**-marginal.exponents)
                lower, upper = (1 - shares) * t.take(own), shares * t.take(own + route.stride)
                slopes = (lower + upper) ** ahead(-1 / marginal.exponents).take(own)
                shares = finite(upper / (lower + upper))
            weights = finite(route.slopes * slopes)
            total += np.einsum("ij->i", weights)
            parts += [] if marginal is None else [route.block(weights, shares)]
        nodes, shares, passed = (
            vector.flat(step.name, x) for x in (choice.nodes, choice.shares, choice.passed)
        )
        nodes, weights, _ = _between(nodes, 1, passed, shares)
        mixing = Block(nodes, finite(weights / total.take(nodes)))
        return joined(parts, len(total))._replace(mixing=mixing)

    def _routes(self, step: Step, lottery: Lottery, now: Iterate) -> list["_Route"]:
        if step.targets and not (step.name in self._from_nodes and lottery.is_steady):
            found = self._vector.from_nodes(self._engine, lottery, now.marginals)
            self._from_nodes[step.name] = [
                _Route(self._vector, target, now.marginals.get((0, target.name)), outcomes)
                for target, outcomes in zip(step.targets, found, strict=True)
            ]
        return self._from_nodes.get(step.name, [])

    def _solve(
        self,
        recursion: Recursion,
        rows: list[Block],
        policies: Sequence[Policy],
        change: Callable[[Policy, str], np.ndarray | None],
        precision: float,
    ) -> np.ndarray | None:
        """Return the Newton step, given how the sweep has changed what each Step read."""
        if self.is_safeguarded and self._pause < 0 and not recursion.is_stable():
            self._pause = _PAUSE
        if self._pause >= 0:
            rows = [_clamped(block) for block in rows]
            recursion = Recursion(rows)
        if recursion.duration == np.inf:
            return None
        gains, vector = [], self._vector
        for policy, block in zip(policies, rows, strict=True):
            read = np.zeros(recursion.size)
            for name in {target.name for target in policy.step.targets}:
                if (array := change(policy, name)) is not None:
                    vector.part(name, read).reshape(-1)[:] = finite(vector.flat(name, array))
            gains.append(block.times(read))
        return recursion.solve(np.concatenate(gains), precision)

    def _stretched(self, now: Iterate, name: str, logs: np.ndarray) -> np.ndarray:
        """Return values whose differences have grown as their slopes have."""
        states = [axis.name for axis in self._vector.steps[name].states]
        along, values = states.index(now.marginals[0, name].state), now.values[name].copy()
        line, logs = values.swapaxes(along, -1), logs.swapaxes(along, -1)
        extra = finite(np.diff(line) * np.expm1((logs[..., 1:] + logs[..., :-1]) / 2))
        line[..., :-1] -= np.cumsum(extra[..., ::-1], axis=-1)[..., ::-1]
        return values


class _Route:
    """Where the nodes of savings lead in one target, with a row for each node.

    Attributes:
        positions: Those among the target's states.
        shares: Unless all land on nodes along the state of the target's marginal, the positions
            are lower nodes, and this share goes to the node above.
        stride: How far on that node lies.
        slopes: The weights times the slope of the target's law in the action, if that moves it.
        values: The weights of all values in the discounted expectation.
    """

    def __init__(
        self, vector: StateVector, target: Target, marginal: Marginal | None, outcomes: Outcomes
    ) -> None:
        self.positions, weights, self.shares, slopes = outcomes
        self._start, self.stride = vector.starts[target.name], 0
        if marginal and (shares := self.shares) is not None:
            axes = vector.axes_of(target)
            along = [axis.name for axis in axes].index(marginal.state)
            self.stride = prod(grid_shape(axes[along + 1 :]))
            if ((shares == 0) | (is_above := shares == 1)).all():
                self.positions, self.shares = self.positions + self.stride * is_above, None
        self.slopes = None if slopes is None else weights * slopes
        # With a marginal, V goes on from an edge by its slope, not by the last two values.
        self.values = self.block(weights, None if self.shares is None else self.shares.clip(0, 1))

    def block(self, weights: np.ndarray, shares: np.ndarray | None) -> Block:
        """Return the rows that have some weights, of which the nodes above get `shares`."""
        columns = self.positions + self._start if self._start else self.positions
        if shares is None:
            return Block(columns, weights)
        return _between(columns, self.stride, weights, shares)


def _between(lower: np.ndarray, stride: int, weights: np.ndarray, shares: np.ndarray) -> Block:
    """Return rows whose weights are split between some columns and those a stride further on."""
    upper = weights * shares
    columns, weights = (
        np.concatenate(pair, axis=1) for pair in ((lower, lower + stride), (weights - upper, upper))
    )
    return Block(columns, weights)


def _clamped(block: Block) -> Block:
    """Return rows with the same sums that do not extrapolate."""
    (columns, weights, mixing), positive = block, block.weights.clip(min=0)
    weights = positive * finite(weights.sum(axis=1) / positive.sum(axis=1))[:, None]
    return Block(columns, weights, mixing and _clamped(mixing))


def _rough_slopes(given: StepInputs, target: Target, state: str) -> np.ndarray:
    values = given[target.values]
    for along, axis in enumerate(target.states):
        if axis.name == state and axis.size > 1:
            return np.gradient(values, axis.nodes(given), axis=along)
    return np.zeros(values.shape)
