"""Move mass from one Step to its targets: the transpose of taking expectations.

A next state splits its mass between the two nodes around it, which keeps its mean. Unlike values,
mass is never extrapolated: what leaves a grid stays on its last node.

As in the planner, a shock that only becomes a state of the target is summed on its own axis. Such
a *late* shock leaves the *landing* grid with an axis for the state that its weights read, and a
small matrix then spreads the mass. The other shocks are crossed with the states.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import (
    InvalidRegimeTransitionProbabilitiesError,
    InvalidStateTransitionProbabilitiesError,
    InvalidValueFunctionError,
)
from lifestage.forward.choosers import Acts, Chooser, mass_axes
from lifestage.kernels.reference import locate, mesh
from lifestage.problem import Axis, Shock, StepInputs, Target
from lifestage.solvers.backward import FaultHandler
from lifestage.solvers.faults import describe_place
from lifestage.solvers.points import take
from lifestage.solvers.transitions import at_outcomes

# Row-major positions on a grid, and the weight on each. The two broadcast against each other.
Corner = tuple[np.ndarray, np.ndarray]

# A value this far out, as a share of the grid's span, is on its edge but for rounding.
_SLACK = 1e-9


class Edge(NamedTuple):
    """One end of the grid of a state, in the Step and period that mass arrives in."""

    period: int
    name: str
    state: str
    is_top: bool
    node: float


class Route:
    """The way from the states of a Chooser to the grid of one target."""

    def __init__(self, chooser: Chooser, target: Target) -> None:
        problem, step = chooser.solved.engine.problem, chooser.bound.step
        self.target, self.period = target, problem.arrival(chooser.period, target)
        self._bound = chooser.bound
        own = {axis.name: axis for axis in target.states}
        self.axes = [own[a.name] for a in mass_axes(problem.periods[self.period][target.name])]
        reads = {axis.name: step.upstream([target.laws[axis.name]]) for axis in self.axes}
        self.early: list[Shock] = []
        # For each state that is a late shock: the shock, and any state that its weights read.
        self.late: dict[str, tuple[Shock, tuple[Axis, ...]]] = {}
        for shock in target.shocks:
            readers = [axis for axis in self.axes if shock.draw in reads[axis.name]]
            given = step.variables_read(shock.given or shock.weights)
            if (
                len(readers) == 1
                and target.laws[readers[0].name] == shock.draw
                and (readers[0].size, readers[0].points) == (shock.axis.size, shock.axis.points)
                and len(given) <= 1
                and all(axis in chooser.axes and axis.size <= shock.axis.size for axis in given)
            ):
                self.late[readers[0].name] = shock, given
            elif readers:
                self.early.append(shock)
        self.landing = tuple(
            prod(a.size for a in self.late[axis.name][1]) if axis.name in self.late else axis.size
            for axis in self.axes
        )

    @cached_property
    def matrices(self) -> dict[int, Any]:
        """For each late shock's axis, the chance of its outcomes from each landing node."""
        found = {}
        # Those that enlarge the grid most come last.
        for at, axis in sorted(enumerate(self.axes), key=lambda x: x[1].size / self.landing[x[0]]):
            if axis.name in self.late:
                shock, given = self.late[axis.name]
                rows = mesh(given, self._bound.inputs)
                found[at] = _shares(self._bound.weights([shock], rows, self.landing[at])[0])
        return found

    def spread(self, landed: np.ndarray) -> np.ndarray:
        """Return the mass on the target's grid, given that on the landing grid. Both are flat."""
        shape = list(self.landing)
        for at, matrix in self.matrices.items():
            cube = landed.reshape(prod(shape[:at]), shape[at], -1)
            landed = cube[..., 0] @ matrix if cube.shape[2] == 1 else matrix.T @ cube
            shape[at] = matrix.shape[1]
        return landed.reshape(-1)


@dataclass
class Flow:
    """Where the states of a Chooser lead.

    Attributes:
        chooser: The states.
        mass: The mass at each. What is undefined is an error only where there is some.
        on_fault: Handles failed checks that leave the next state defined. None skips them.
        edges: Gains the mass that is held back at each end of a grid.
        may_leave: Once `entries` has run, the states that can be held back, with or without mass.
        may_fail: Likewise, those at which something is undefined.
    """

    chooser: Chooser
    mass: np.ndarray
    on_fault: FaultHandler | None = None
    edges: Counter[Edge] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.bound = self.chooser.bound
        self.may_leave, self.may_fail = np.zeros((2, len(self.mass)), bool)
        self.routes = [Route(self.chooser, target) for target in self.bound.step.targets]

    def push(self) -> Iterator[tuple[Route, np.ndarray]]:
        """Yield the mass that arrives on the grid of each target that is reached."""
        landed = {route: np.zeros(prod(route.landing)) for route in self.routes}
        sent = dict.fromkeys(self.routes, 0.0)
        for route, source, (index, weight) in self.entries():
            weight = weight * self.mass[source]
            np.add.at(landed[route], index.ravel(), weight.ravel())
            sent[route] += weight.sum()
        for route in self.routes:
            if sent[route] > 0:
                # Adding one by one loses more digits than NumPy's pairwise sum.
                yield route, route.spread(landed[route] * (sent[route] / landed[route].sum()))

    def entries(self) -> Iterator[tuple[Route, np.ndarray, Corner]]:
        """Yield positions in `chooser.index`, and their chances of nodes on a landing grid."""
        step, phases = self.bound.step, self.chooser.phases
        # The solve has checked its own Step, unless it was told not to.
        checks = step.checks if step is not phases.solve or not step.targets else ()
        symbols = [*step.motion, *(check.holds for check in checks)]
        width = max((prod(x.axis.size for x in route.early) for route in self.routes), default=1)
        for acts in self.chooser.acts(symbols, width) if symbols or step.targets else ():
            if checks:
                self._check(acts)
            for route, share in zip(self.routes, self._target_shares(acts), strict=True):
                part = acts._replace(chance=acts.chance * share)
                if part.chance.any():
                    yield from self._entries(route, part.where(part.chance > 0))

    def _target_shares(self, acts: Acts) -> np.ndarray:
        targets, count = self.bound.step.targets, len(acts.source)
        if not targets:
            return np.empty((0, count))
        symbols = [target.probability for target in targets if target.probability is not None]
        read = self.bound.evaluate(symbols, acts.points, count)
        chances = np.empty((len(targets), count))
        for k, target in enumerate(targets):
            chances[k] = 1.0 if target.probability is None else read[target.probability]
        shares = _shares(chances.T)
        if (row := self._first(acts, ~shares.any(axis=1))) is not None:
            shown = {t.name: float(p) for t, p in zip(targets, chances[:, row], strict=True)}
            raise InvalidRegimeTransitionProbabilitiesError(
                f"The mass {self._place(acts, row)} has nowhere to go: the regimes that are active "
                f"next have the probabilities {shown}. Make them finite and sum to 1, or change "
                "where the regimes are active."
            )
        return shares.T

    def _entries(self, route: Route, acts: Acts) -> Iterator[tuple[Route, np.ndarray, Corner]]:
        bound, chooser, count = self.bound, self.chooser, len(acts.source)
        column = (count, *[1] * len(route.early))
        weight = acts.chance.reshape(column)
        for k, shock in enumerate(route.early):
            shares = _shares(bound.weights([shock], acts.points, count)[0])
            self._check_shock(acts, shock, ~shares.any(axis=1))
            weight = weight * shares.reshape(*column[: k + 1], -1, *column[k + 2 :])
        source, index = acts.source.reshape(column), chooser.index[acts.source]
        mass, fixed = weight * self.mass[source], {(a.name, a.points, a.size) for a in chooser.axes}
        corners: list[Corner] = [(np.zeros(1, np.int64), weight)]
        for at, (axis, size) in enumerate(zip(route.axes, route.landing, strict=True)):
            law = route.target.laws[axis.name]
            if axis.name in route.late:
                shock, given = route.late[axis.name]
                node = chooser.position(given[0].name, index) if given else np.zeros(count, int)
                if not (is_defined := route.matrices[at].any(axis=1)).all():
                    self._check_shock(acts, shock, ~is_defined[node])
                corners = [(k * size + node.reshape(column), w) for k, w in corners]
            elif (law, axis.points, axis.size) in fixed:
                node = chooser.position(law, index)
                corners = [(k * size + node.reshape(column), w) for k, w in corners]
            else:
                value = at_outcomes(bound, route.early, [law], acts.points, count)[law]
                value = self._checked(route, axis, acts, value, mass)
                corners = split(corners, axis, bound.inputs, value)
                if not axis.is_discrete:
                    place = route.period, route.target.name
                    # Mass also piles up on the last node if an action's grid ends there.
                    is_chosen = any(
                        not a.is_discrete and a in bound.step.actions
                        for a in bound.step.variables_read(law)
                    )
                    for edge, beyond in at_edges(*place, axis, bound.inputs, value, is_chosen):
                        self.edges[edge] += (mass * beyond).sum()
                        self.may_leave[acts.source[_rows(beyond, count)]] = True
        for positions, weights in corners:
            yield route, source, (np.broadcast_to(positions, weights.shape), weights)

    def _checked(
        self, route: Route, axis: Axis, acts: Acts, value: np.ndarray, mass: np.ndarray
    ) -> np.ndarray:
        """Return the next values of a state, with a harmless one where there is no mass."""
        wrong = np.isnan(value) if value.dtype.kind == "f" else np.zeros(1, bool)
        if axis.is_discrete:
            wrong = wrong | (value < 0) | (value >= axis.size)
            wrong = wrong | (value != np.floor(value)) if value.dtype.kind == "f" else wrong
        if not wrong.any():
            return value
        self.may_fail[acts.source[_rows(wrong, len(acts.source))]] = True
        if (felt := wrong & (mass > 0)).any():
            at = np.unravel_index(felt.argmax(), felt.shape)
            law, functions = route.target.laws[axis.name], self.bound.step.functions
            wanted = f"a code from 0 to {axis.size - 1}" if axis.is_discrete else "a number"
            raise InvalidValueFunctionError(
                f"The law {functions[law].label if law in functions else law!r} gives "
                f"{axis.name}={np.broadcast_to(value, felt.shape)[at]:g} in {route.target.name!r} "
                f"for the mass {self._place(acts, int(at[0]))}. Make it {wanted} there, or change "
                "the constraints."
            )
        return np.where(wrong, axis.nodes(self.bound.inputs)[0], value)

    def _check(self, acts: Acts) -> None:
        checks, count = self.bound.step.checks, len(acts.source)
        if self.on_fault is None and self.routes:
            return
        holds = self.bound.evaluate([check.holds for check in checks], acts.points, count)
        for check in checks:
            if (row := self._first(acts, holds[check.holds] == 0)) is not None:
                shown = self.bound.evaluate(check.shown, take(acts.points, [row]), 1)
                error = check.error(self._place(acts, row), *(shown[x][0] for x in check.shown))
                # With no target, a failed check means that lives would end unnoticed.
                if self.on_fault is None or not self.routes:
                    raise error
                self.on_fault(error)

    def _check_shock(self, acts: Acts, shock: Shock, undefined: np.ndarray) -> None:
        if (row := self._first(acts, undefined)) is not None:
            weights = self.bound.weights([shock], take(acts.points, [row]), 1)[0][0]
            raise InvalidStateTransitionProbabilitiesError(
                f"The next {shock.axis.name!r} has the probabilities {weights.tolist()} for the "
                f"mass {self._place(acts, row)}. Make them finite and sum to 1."
            )

    def _first(self, acts: Acts, flagged: np.ndarray) -> int | None:
        """Return the first flagged row that has mass."""
        if not flagged.any():
            return None
        self.may_fail[acts.source[flagged]] = True
        felt = flagged & (self.mass[acts.source] > 0)
        return int(felt.argmax()) if felt.any() else None

    def _place(self, acts: Acts, row: int) -> str:
        point = {name: column[row] for name, column in acts.points.items()}
        return describe_place(self.bound.step, self.bound.age, point)


def split(
    corners: Sequence[Corner], axis: Axis, inputs: StepInputs, value: np.ndarray
) -> list[Corner]:
    """Add an axis to the corners, and share their weight between the nodes around `value`."""
    if axis.is_discrete:
        code = value.astype(np.int64, copy=False)
        return [(at * axis.size + code, weight) for at, weight in corners]
    nodes = axis.nodes(inputs)
    lower, upper, share = locate(axis, inputs, np.clip(value, nodes[0], nodes[-1]))
    share = share.clip(0.0, 1.0)
    if ((share == 0) | (share == 1)).all():
        node = np.where(share, upper, lower)
        return [(at * axis.size + node, weight) for at, weight in corners]
    sides = (lower, 1 - share), (upper, share)
    return [(at * axis.size + k, weight * part) for at, weight in corners for k, part in sides]


def placed(
    axes: Sequence[Axis], inputs: StepInputs, states: Mapping[str, np.ndarray], mass: np.ndarray
) -> np.ndarray:
    """Return the flat grid of `axes` with the given mass around each of the states."""
    corners: list[Corner] = [(np.zeros(len(mass), np.int64), mass)]
    for axis in axes:
        corners = split(corners, axis, inputs, states[axis.name])
    size = prod(axis.size for axis in axes)
    grid = np.sum([np.bincount(index, weight, size) for index, weight in corners], axis=0)
    return grid * (mass.sum() / grid.sum()) if grid.any() else grid


def at_edges(
    period: int,
    name: str,
    axis: Axis,
    inputs: StepInputs,
    value: np.ndarray,
    with_top_node: bool = False,
) -> Iterator[tuple[Edge, np.ndarray]]:
    """Yield each end of a grid that some values lie beyond, and which those are."""
    low, high = map(float, axis.nodes(inputs)[[0, -1]])
    slack = _SLACK * (high - low)
    top = high - slack if with_top_node and axis.size > 1 else high + slack
    for is_top, beyond in enumerate([value < low - slack, value > top]):
        if beyond.any():
            yield Edge(period, name, axis.name, bool(is_top), high if is_top else low), beyond


def _rows(flagged: np.ndarray, count: int) -> np.ndarray:
    """Return which of `count` rows have an outcome that is flagged."""
    return np.broadcast_to(flagged.reshape(len(flagged), -1).any(axis=1), count)


def _shares(weights: np.ndarray) -> Any:
    """Return rows in proportion to the positive weights, as a panel draws; zeros if it cannot."""
    positive = np.maximum(weights, 0.0)
    total = positive @ np.ones(weights.shape[1])
    if (is_valid := (total > 0) & (total < np.inf)).all():
        return positive / total[:, None]
    return np.divide(positive, total[:, None], np.zeros(weights.shape), where=is_valid[:, None])
