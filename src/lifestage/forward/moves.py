"""Draw each subject's next regime and shocks, and apply the laws of motion.

Whatever would make a path meaningless raises here at every log level.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import (
    InvalidRegimeTransitionProbabilitiesError,
    InvalidStateTransitionProbabilitiesError,
    InvalidValueFunctionError,
)
from lifestage.forward import draws
from lifestage.kernels import Points
from lifestage.kernels.reference import locate
from lifestage.problem import Axis, Problem, Shock, Step, Target
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.derived import passed_on
from lifestage.solvers.faults import describe_place
from lifestage.solvers.points import take


class Group(NamedTuple):
    """Some subjects, by number, with a column for each of their variables."""

    subjects: np.ndarray
    points: Points

    def part(self, rows: np.ndarray) -> "Group":
        """Return the subjects in the given rows, which rise."""
        if len(rows) == len(self.subjects):
            return self
        return Group(self.subjects[rows], take(self.points, rows))

    def first(self, flagged: np.ndarray) -> int:
        """Return the row of the flagged subject with the lowest number."""
        rows = np.flatnonzero(flagged)
        return int(rows[self.subjects[rows].argmin()])

    def place(self, bound: BoundStep, row: int) -> str:
        """Return words such as "for subject 3 in regime 'alive' at age 30, wealth=2"."""
        axes = bound.step.observed + bound.step.actions
        point = {a.name: self.points[a.name][row] for a in axes if a.name in self.points}
        return f"for subject {self.subjects[row]} {describe_place(bound.step, bound.age, point)}"


def stream(step: Step, name: str) -> str:
    """Return the name of a draw that is made in `step` itself, not on the way to a target.

    A subject may pass several Steps in a period, whose draws must be independent. Only the
    last can do without its name, which gives all regimes common random numbers.
    """
    return f"{name}/{step.name}" if any(target.lag == 0 for target in step.targets) else name


def process_states(problem: Problem) -> dict[str, set[str]]:
    """Return, for each Step, the states whose grid is the nodes of a shock.

    Such a state is set by that shock alone, or picks the row of its transition matrix.
    """
    found: dict[str, set[str]] = defaultdict(set)
    for step in problem.moves:
        for target in step.targets:
            for shock in target.shocks:
                rows = shock.given, shock.row_axis.size
                found[step.name].update(x.name for x in step.states if (x.name, x.size) == rows)
                for axis in (axis for axis in target.states if axis.size == shock.axis.size):
                    law = target.laws[axis.name]
                    # A model file sets the state through a formula, which may look up a level.
                    reads = [law] if shock.sampler else step.upstream([law])
                    if shock.draw in reads and not step.variables_read(law):
                        found[target.name].add(axis.name)
    return found


def onto_nodes(bound: BoundStep, seed: int, names: Collection[str], group: Group) -> Group:
    """Return the group with the named states on a node, by a lottery that keeps their mean.

    The chances are the shares in which a distribution splits mass between two nodes.
    """
    points = dict(group.points)
    for axis in bound.step.states:
        if axis.name in names and not (axis.is_discrete or axis.joint):
            nodes = axis.nodes(bound.inputs)
            value = np.clip(points[axis.name], nodes[0], nodes[-1])
            lower, upper, share = locate(axis, bound.inputs, value)
            name = stream(bound.step, f"<node of {axis.name}>")
            rises = draws.uniform(seed, group.subjects, bound.period, name) < share
            points[axis.name] = nodes[np.where(rises, upper, lower)]
    return Group(group.subjects, points)


@dataclass(frozen=True)
class LawOfMotion:
    """Moves subjects out of one Step.

    Attributes:
        bound: The Step's `move` phase.
        seed: Keys the draws.
        on_nodes: Whether processes move by their discretised chains.
    """

    bound: BoundStep
    seed: int
    on_nodes: bool = False

    def move(self, group: Group) -> Iterator[tuple[Target, Group]]:
        """Yield each target that someone reaches, with those subjects and their next states.

        Args:
            group: Holds the states and the chosen actions.
        """
        step, derived = self.bound.step, self.bound.engine.derived
        for target, part in self._split(group):
            drawn = Group(part.subjects, {**part.points, **self._draw_shocks(target, part)})
            laws = [derived(step, passed_on, target.laws[axis.name]) for axis in target.states]
            moved = self.bound.evaluate(laws, drawn.points, len(part.subjects))
            states = {
                axis.name: self._checked(target, axis, moved[law], part)
                for axis, law in zip(target.states, laws, strict=True)
            }
            yield target, Group(part.subjects, states)

    def sample(self, shock: Shock, name: str, group: Group) -> dict[str, np.ndarray]:
        """Return draws from a shock's continuous distribution, by symbol, on the stream `name`."""
        assert shock.sampler is not None
        key, known = self._key(group), {**self.bound.inputs, **group.points}
        arguments = {keyword: known[symbol] for keyword, symbol in shock.sampler.args.items()}
        uniform: Any = draws.uniform(*key, name) if "uniform" in shock.sampler.variates else np.nan
        normal: Any = np.nan
        if shock.components:
            normal = np.stack([draws.normal(*key, f"{name}/{x}") for x in shock.components], 1)
        elif "normal" in shock.sampler.variates:
            normal = draws.normal(*key, name)
        drawn = shock.sampler.func(uniform=uniform, normal=normal, **arguments)
        columns = np.ascontiguousarray(np.reshape(drawn, (len(group.subjects), -1)).T, np.float64)
        return dict(zip(shock.components.values() or [shock.draw], columns, strict=True))

    def sample_nodes(
        self, shock: Shock, axes: Sequence[Axis], group: Group
    ) -> dict[str, np.ndarray]:
        """Return the components `axes` of an i.i.d. shock, at a node drawn for each subject."""
        inputs, variates = self.bound.inputs, draws.uniform(*self._key(group), shock.axis.dimension)
        outcome = draws.pick(inputs[shock.weights][:, None], variates)
        return {axis.name: axis.nodes(inputs)[outcome] for axis in axes}

    def _split(self, group: Group) -> Iterator[tuple[Target, Group]]:
        step = self.bound.step
        symbols = [t.probability for t in step.targets if t.probability is not None]
        points, count = self._differing(symbols, group)
        read = self.bound.evaluate(symbols, points, count)
        chances = np.empty((len(step.targets), count))
        for k, target in enumerate(step.targets):
            chances[k] = 1.0 if target.probability is None else read[target.probability]
        if (row := _undrawable(chances, group)) is not None:
            shown = {t.name: float(chances[k, row % count]) for k, t in enumerate(step.targets)}
            raise InvalidRegimeTransitionProbabilitiesError(
                f"No next regime can be drawn {group.place(self.bound, row)}: "
                f"{self._labels(*symbols) or 'the transition'} gives the regimes that are active "
                f"next the probabilities {shown}. Make them finite and sum to 1, or change where "
                "the regimes are active."
            )
        if len(possible := np.flatnonzero(chances.max(axis=1) > 0)) == 1:
            yield step.targets[possible[0]], group
            return
        name = stream(step, "<regime>")
        drawn = draws.pick(chances, draws.uniform(*self._key(group), name))
        for k, target in enumerate(step.targets):
            if (rows := np.flatnonzero(drawn == k)).size:
                yield target, group.part(rows)

    def _draw_shocks(self, target: Target, group: Group) -> dict[str, np.ndarray]:
        bound, key = self.bound, self._key(group)
        drawn: dict[str, np.ndarray] = {}
        for shock in target.shocks:
            name = shock.axis.name if target.lag else f"{shock.axis.name}/{target.name}"
            if shock.sampler is not None and not self.on_nodes:
                drawn |= self.sample(shock, name, group)
                continue
            points, count = self._differing([shock.given or shock.weights], group)
            chances = bound.weights([shock], points, count)[0].T
            if (row := _undrawable(chances, group)) is not None:
                raise InvalidStateTransitionProbabilitiesError(
                    f"No next {shock.axis.name!r} can be drawn {group.place(bound, row)}: "
                    f"{self._labels(shock.weights)} gives the probabilities "
                    f"{chances[:, row % count].tolist()}. Make them finite and sum to 1."
                )
            outcome = draws.pick(chances, draws.uniform(*key, name))
            drawn[shock.draw] = shock.axis.nodes(bound.inputs)[outcome]
        return drawn

    def _checked(self, target: Target, axis: Axis, values: np.ndarray, group: Group) -> np.ndarray:
        """Return the next values of a state as codes or floats, or raise."""
        if axis.is_discrete:
            wrong = (values < 0) | (values >= axis.size)
            if values.dtype.kind == "f":
                wrong |= values != np.floor(values)
            advice = (
                f"That is out of range: the codes are the whole numbers 0 to {axis.size - 1}. "
                "Cap the law with jnp.minimum or jnp.clip, or add a category."
            )
        else:
            wrong = np.isnan(values)
            advice = "Make the law a number at this state and action, or change the constraints."
        if wrong.any():
            row, law = group.first(wrong), target.laws[axis.name]
            shown = "NaN" if np.isnan(values[row]) else f"{values[row]:g}"
            raise InvalidValueFunctionError(
                f"The law {self._labels(law)} gives {axis.name}={shown} in {target.name!r} "
                f"{group.place(self.bound, row)}. {advice}"
            )
        return np.ascontiguousarray(values, np.int64 if axis.is_discrete else np.float64)

    def _differing(self, symbols: Sequence[str], group: Group) -> tuple[Points, int]:
        """Return the subjects' points and their number: one, if `symbols` read none of them."""
        read = self.bound.engine.derived(self.bound.step, Step.upstream, tuple(symbols))
        if group.points.keys().isdisjoint(read):
            return take(group.points, slice(1)), 1
        return group.points, len(group.subjects)

    def _key(self, group: Group) -> tuple[int, np.ndarray, int]:
        return self.seed, group.subjects, self.bound.period

    def _labels(self, *symbols: str) -> str:
        functions = self.bound.step.functions
        labels = [functions[s].label if s in functions else s for s in symbols]
        return ", ".join(map(repr, dict.fromkeys(labels)))


def _undrawable(weights: np.ndarray, group: Group) -> int | None:
    """Return the row of a subject whose weights, along the first axis, allow no draw."""
    possible = np.greater(weights, 0, order="C").any(axis=0)
    if possible.all() and np.isfinite(weights).all():
        return None
    wrong = ~(possible & np.isfinite(weights).all(axis=0))
    return group.first(np.broadcast_to(wrong, len(group.subjects)))
