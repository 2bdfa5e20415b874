"""Read a Step's targets so that the continuation value is their mean level, or their mean slope."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.problem import Axis, Chain, Function, Reader, Step, StepInputs, Target
from lifestage.solvers.derived import Lookup, derivatives, derive, label_of, parts
from lifestage.solvers.endogenous.bends import bends
from lifestage.solvers.endogenous.cells import cell_links, cells_of, read_cell
from lifestage.solvers.endogenous.roles import SIGN, middle_of
from lifestage.solvers.endogenous.utility import exponent_of
from lifestage.solvers.interface import Ahead, Derivation, Marginal, SolverBuildContext
from lifestage.solvers.interpolated import within_grid
from lifestage.solvers.memo import Memo
from lifestage.solvers.tables import link
from lifestage.spaces.interpolation import SNAP_TOLERANCE

# One of two codes: 0 for the level, 1 for the slope. Under a nonlinear certainty equivalent it is
# a small change in savings instead, and each target's value moves along its tangent.
ORDER = "<order>"
# A value is in proportion to the state if its elasticity is this close to 1.
_PROPORTIONAL = 1e-5


class Reading:
    """The targets of a derived Step that has the symbols `ORDER` and `SIGN`.

    Args:
        step: The Step.
        moved: For each target that has one, the state that some variable moves.
        law_slopes: The symbol for the slope of that state's law in the variable.
        context: The back end.
        is_bent: Whether slopes follow their `bends` between the nodes of other states.

    Attributes:
        targets: The targets, whose slope is in minus `SIGN` times that variable.
        functions: The further definitions that they need.
        links: Fill the cells of the targets that have no reader of their own.
        cells: The inputs that hold those.
        changing: The inputs that hold the targets' solutions.
    """

    def __init__(
        self,
        step: Step,
        moved: Mapping[Target, Axis],
        law_slopes: Mapping[Target, str],
        context: SolverBuildContext,
        *,
        is_bent: bool = False,
    ) -> None:
        self._step, self.moved, self._law_slopes = step, moved, law_slopes
        self._slopes_of, self._program_of = cache(_slopes_of), cache(context.program_of)
        self.is_linear = step.certainty_equivalent is None
        self.functions: dict[str, Function] = {}
        self.targets = tuple(map(self._target, step.targets))
        plain = [(target, axis) for target, axis in moved.items() if target.reader is None]
        self.links = tuple(each for pair in plain for each in cell_links(step, *pair))
        self.cells = tuple(name for pair in plain for name in cells_of(*pair))
        for target, axis in plain if is_bent and self.is_linear else ():
            own = self.targets[step.targets.index(target)]
            for bend in bends(step, own, axis, target.laws[axis.name], self._slope_args(target)):
                self.targets, self.links = (*self.targets, bend.target), (*self.links, bend.link)
                self.functions |= bend.functions
        self.changing = frozenset(x for t in step.targets for x in (t.values, *t.marginal))
        self._formulas: dict[tuple[Step, Axis], Memo[Marginal]] = {}

    def inputs(self, given: StepInputs, ahead: Mapping[Target, Ahead]) -> dict[str, np.ndarray]:
        """Return the inputs that `links` read, besides the targets' values."""
        return self.inputs_of(self.marginals(given, ahead))

    def derive_inputs(self, given: StepInputs, ahead: Mapping[Target, Ahead]) -> list[Derivation]:
        """Return how the marginals of the targets that are only formulas came about."""
        return [
            Derivation(
                self._slopes_of(x.step, axis.name), x.inputs, [given[y] for y in target.marginal]
            )
            for target, axis, x in self._offers(ahead)
            if _is_formula(x)
        ]

    def marginals(
        self, given: StepInputs, ahead: Mapping[Target, Ahead]
    ) -> dict[Target, Marginal | None]:
        """Return the slope of each target along the state that is moved, where it is known."""
        found = {}
        for target, axis, offer in self._offers(ahead):
            step, inputs, marginal = offer
            if _is_formula(offer):
                read = [*step.upstream([step.objective]), *(str(x.points) for x in step.states)]
                make = partial(self._differentiated, step, inputs, axis.name)
                marginal = self._formulas.setdefault((step, axis), Memo()).get(inputs, read, make)
            elif marginal is not None and not marginal.fits(axis.name, given[target.values]):
                marginal = None
            found[target] = marginal
        return found

    def inputs_of(self, marginals: Mapping[Target, Marginal | None]) -> dict[str, np.ndarray]:
        """Return the inputs that hold some marginals. Those that are unknown are NaN."""
        found: dict[str, np.ndarray] = {}
        for target, marginal in marginals.items():
            shape = [axis.size for axis in target.states]
            # The shapes that a known one usually has, so that one plan serves both.
            rows = [1 if axis is self.moved[target] else axis.size for axis in target.states]
            arrays = marginal[1:] if marginal else (np.full(x, np.nan) for x in (shape, rows))
            found.update(zip(target.marginal, arrays, strict=True))
        return found

    def _offers(self, ahead: Mapping[Target, Ahead]) -> list[tuple[Target, Axis, Ahead]]:
        """Return what each moved target offers. Its laws may differ from the model's own."""
        offers = {target.values: offer for target, offer in ahead.items()}
        return [(target, axis, offers[target.values]) for target, axis in self.moved.items()]

    def _slope_args(self, target: Target) -> dict[str, str]:
        return {"order": ORDER, "law_slope": self._law_slopes[target], "sign": SIGN}

    def _target(self, target: Target) -> Target:
        """Return the target as the derived Step reads it, and define what that takes."""
        name = f"<savings in target {self._step.targets.index(target)}>"
        if target not in self.moved and not self.is_linear:
            return target
        if target not in self.moved:
            args = {"order": ORDER} | ({"chance": target.probability} if target.probability else {})
            self.functions[name] = Function("the chance", _level_only, args)
            return replace(target, probability=name)
        axis = self.moved[target]
        law = target.laws[axis.name]
        args = self._slope_args(target)
        combine = _by_order if self.is_linear else _on_tangent
        if target.reader is not None:
            own = target.reader.function
            func = partial(
                _read_own, combine, own.func, [key for key, x in own.args.items() if x == law]
            )
            read = Function(own.label, func, {**own.args, **args})
            return replace(target, reader=replace(target.reader, function=read))
        # The engine locates the nearest place on the grid, since a log grid has none for zero.
        place = {"value": law, "nodes": str(axis.points)}
        self.functions[name] = Function(label_of(self._step, law), within_grid, place)
        args |= {f"cell{k}": x for k, x in enumerate(cells_of(target, axis))} | place
        read = Function(target.name, partial(_read, combine, target.states.index(axis)), args)
        laws = {**target.laws, axis.name: name}
        return replace(target, laws=laws, reader=Reader(axis.name, read))

    def _differentiated(self, step: Step, inputs: StepInputs, state: str) -> Marginal:
        """Return the marginal of a Step whose value is only a formula."""
        return Marginal(state, *self._program_of(self._slopes_of(step, state))(inputs, {}, 0))


def _is_formula(ahead: Ahead) -> bool:
    step = ahead.step
    return ahead.marginal is None and not (step.actions or step.targets or step.integrals)


def _slopes_of(step: Step, state: str) -> Chain:
    """Return the chain for the slope of the objective in a state, and its exponent midway."""
    axis = next(axis for axis in step.states if axis.name == state)

    def body(at: Lookup) -> tuple[Any, ...]:
        _, *slopes = derivatives(lambda x: at(step.objective, {state: x}), at(state), 3)
        return slopes[0], exponent_of(*slopes)

    names = "<slope>", "<exponent>"
    functions = parts(derive(step, "utility", [step.objective, state], body, varies=[state]), names)
    rows = [Axis("<midway>", 1) if x is axis else x for x in step.states]
    slopes = link(step, step.states, {"<slopes>": names[0]}, functions)
    exponents = link(step, rows, {"<exponents>": names[1]}, functions | {state: middle_of(axis)})
    return Chain((slopes, exponents), ("<slopes>", "<exponents>"))


def _level_only(order: Any, chance: Any = 1.0) -> Any:
    return jnp.where(order == 0, chance, 0.0)


def _read(
    combine: Callable[..., Any],
    along: int,
    *,
    index: Any,
    share: Any,
    value: Any,
    nodes: Any,
    **given: Any,
) -> Any:
    """Return the target's value or its slope in savings, as `given["order"]` asks."""
    below = (value - nodes[0]) * (1 / (nodes[1] - nodes[0]))
    above = (value - nodes[-1]) * (1 / (nodes[-1] - nodes[-2]))
    share = jnp.where(above > SNAP_TOLERANCE, share + above, share)
    share = jnp.where(below < -SNAP_TOLERANCE, below, share)
    cells = [given.pop(key) for key in sorted(given) if key.startswith("cell")]
    others = *index[:along], *index[along + 1 :]
    level, slope = read_cell(cells, others, index[along], share)
    if combine is _on_tangent:
        # A value in proportion to the state stays so below the grid. A tiny error would act as
        # an income or a debt there, and grow from period to period.
        first, steepness = read_cell(cells, others, 0, 0.0)
        chord = first / nodes[0]
        follows = (below < 0) & (jnp.abs(steepness - chord) < _PROPORTIONAL * steepness)
        level, slope = jnp.where(follows, chord * value, level), jnp.where(follows, chord, slope)
        # A value that reaches zero with the state must not pass it by rounding: its powers are NaN.
        level = jnp.where(
            (below < 0) & (jnp.abs(level) < 1e-11 * slope * (nodes[0] - value)), 0.0, level
        )
    return combine(level, slope, **given)


def _read_own(
    combine: Callable[..., Any],
    func: Callable[..., Any],
    keys: list[str],
    *,
    order: Any,
    law_slope: Any,
    sign: Any,
    **args: Any,
) -> Any:
    """Return the same from a target's own reader, which takes the next state under `keys`."""
    level, slope = derivatives(lambda x: func(**args | dict.fromkeys(keys, x)), args[keys[0]], 1)
    return combine(level, slope, order, law_slope, sign)


def _by_order(level: Any, slope: Any, order: Any, law_slope: Any, sign: Any) -> Any:
    return jnp.where(order == 0, level, jnp.where(law_slope == 0, 0.0, -sign * law_slope * slope))


def _on_tangent(level: Any, slope: Any, order: Any, law_slope: Any, sign: Any) -> Any:
    return jnp.where(order == 0, level, level + order * _by_order(level, slope, 1, law_slope, sign))
