"""Find which variables of a Step play which part, and define what the method reads of them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import SolverError
from lifestage.problem import CONTINUATION, Axis, Function, Step, Target
from lifestage.solvers.derived import (
    Lookup,
    derivatives,
    derive,
    extended,
    label_of,
    parts,
    slope_of,
)
from lifestage.solvers.endogenous.form import Form, grid_ends
from lifestage.solvers.endogenous.limits import limits

# An input: 1 if the action rises with consumption, and -1 if it rises with savings.
SIGN = "<sign>"
# The limits of the action. Resources are their distance, or -1 if nothing is feasible.
LOW, HIGH, RESOURCES = "<low>", "<high>", "<resources>"
# The same as LOW where the action is savings. It never depends on what utility reads.
LEAST_SAVINGS = "<least savings>"
# The limits that all the constraints set. They differ from those above if some are loose.
TIGHT = "<tightest low>", "<tightest high>"
# The slope of resources in the state, and the objective's weight on the continuation value.
YIELD, WEIGHT = "<yield>", "<weight>"
# The objective without the future, and its first two derivatives in consumption.
CONSUMPTION = "<consumption>"
UTILITY = ("<utility>", "<marginal utility>", "<curvature>")
_FELT = "<utility and the roots>"


class Names(NamedTuple):
    """What the user said about the roles. None leaves it to be found.

    Attributes:
        method: The name of the solver, for messages.
        state: The continuous state that resources come from.
        action: The continuous action.
        resources: The symbol that the action is spent from.
        savings: The symbol for what is left.
        floor: The least savings, if that is a limit besides the constraints.
        refusal: The message for a condition that fails.
    """

    method: str = "EGM"
    state: str | None = None
    action: str | None = None
    resources: str | None = None
    savings: str | None = None
    floor: float | None = None
    refusal: str = (
        "{method} cannot solve regime {regime!r}: {fault}. "
        "Continuous() and GridSearch(refine=True) have no such conditions."
    )

    def refuse(self, step: Step, fault: str) -> SolverError:
        """Return the error for a condition that fails."""
        return SolverError(self.refusal.format(method=self.method, regime=step.name, fault=fault))


@dataclass(frozen=True)
class Felicity:
    """Utility as a function of consumption.

    Attributes:
        with_roots: Gives it and then each action that is a root, from where their searches start.
        unknown_starts: The starts where nothing is known.
    """

    with_roots: Callable[[Any, Sequence[Any]], tuple[Any, ...]]
    unknown_starts: tuple[float, ...]

    def __call__(self, consumption: Any) -> Any:
        """Return utility alone."""
        return self.with_roots(consumption, self.unknown_starts)[0]


class Roles:
    """The parts of a consumption-saving problem.

    Attributes:
        form: The rewritten Step, and what is known of it.
        step: That Step, with the symbols of this module.
        action: The action that the Euler equation gives.
        source: The state that matters only through resources.
        held: The source, and any other such states.
        options: The other actions.
        moved: For each target that has one, the state that savings move.
        law_slopes: The symbol for the slope of that state's law in the action.
        bounding: The symbols that limit the action.
        rows: The other states and integrated shocks on which anything depends.
    """

    # The symbols that `action_for` reads.
    counted_from = SIGN, LOW, HIGH

    def __init__(self, form: Form, names: Names) -> None:
        self.form, self.names = form, names
        step = self.step = form.step
        for name in filter(None, (names.resources, names.savings)):
            if name not in [*step.functions, *(axis.name for axis in step.observed + step.actions)]:
                raise self.refuse(f"{name!r} is neither a function nor a variable. Check the name")
        self.action = self._action()
        self.options = tuple(axis for axis in step.actions if axis is not self.action)
        for symbol in step.chances:
            if self.reads(symbol, self.action):
                raise self.refuse(
                    f"the probabilities from {self.label(symbol)} depend on {self.action.name!r}"
                )
        if any(self.reads(x.scale, self.action) for x in step.targets if x.scale):
            raise self.refuse(f"'value_scale' depends on {self.action.name!r}")
        self.moved = {t: axis for t in step.targets if (axis := self._moved(t)) is not None}
        self.bounding = [*step.constraints, *filter(None, [names.resources])]
        self.source = self._source()
        self.held = self.source, *form.pooled
        self.motion = [*step.motion, *(x for axis in form.later for x in limits_of(axis))]
        rule = vars(step.certainty_equivalent).values() if step.certainty_equivalent else ()
        preferences = [symbol for function in rule for symbol in function.args.values()]
        read = step.upstream([step.objective, *self.motion, *self.bounding, *preferences])
        used = {axis.dimension for axis in step.observed if axis.name in read}
        self.rows = tuple(a for a in step.observed if a.dimension in used and a not in self.held)
        budget = [LOW, HIGH, RESOURCES, LEAST_SAVINGS, *TIGHT]
        self.step = extended(step, parts(self.limits(), budget))
        self.law_slopes = {t: f"<slope towards target {step.targets.index(t)}>" for t in self.moved}
        self.step = extended(self.step, self._slopes())

    def marginal_shapes(self) -> tuple[tuple[int, ...], ...]:
        """Return V's shape with the size 1 for states that nothing reads, then for the source."""
        read = *self.rows, *self.held
        sides = read, [axis for axis in read if axis is not self.source]
        return tuple(tuple(x.size if x in axes else 1 for x in self.step.states) for axes in sides)

    def refuse(self, fault: str) -> SolverError:
        """Return the error for a condition that fails."""
        return self.names.refuse(self.step, fault)

    def label(self, symbol: str) -> str:
        """Return the user's name for a symbol, in quotes."""
        return repr(label_of(self.step, symbol))

    def reads(self, symbol: str, axis: Axis) -> bool:
        """Return whether a symbol depends on a variable."""
        return axis.name in self.step.upstream([symbol])

    def limits(self, *, at_action: bool = False) -> Function:
        """Return the definition of the limits, the resources, the least savings and `TIGHT`.

        The constraints are taken as linear around zero, or around the action's own value.
        """
        step, names, action, within = self.step, self.names, self.action.name, self.form.within

        def body(at: Lookup) -> tuple[Any, ...]:
            around = at(action) if at_action else 0.0
            tight = low, high, allowed = limits(step, action, at, around, self.refuse)
            if loose := self.form.loose:
                low, high, _ = limits(step, action, at, around, self.refuse, loose)
                high = jnp.where(high == jnp.inf, self._implied_limit(at), high)
            if names.resources is not None:
                most = at(names.resources, {action: around}) - (names.floor or 0.0)
                keeps = high < (jnp.inf if names.floor is None else most)
                high = jnp.where(keeps, high, most)
            first = at(str(self.action.points))[0]
            any_roots = {axis.name: _middle(at(axis.points)) for axis in within}
            least = jnp.where(low == -jnp.inf, first, low)
            # Utility with a level of subsistence is undefined near zero, and its grid starts above.
            zero, tiny, usual = (
                at(step.objective, {action: x, CONTINUATION: 0.0, **any_roots})
                for x in (jnp.zeros_like(first), 1e-6 * first, first)
            )
            is_defined = tiny > -jnp.inf
            # Zero is no limit to a withdrawal, whose utility falls on below it, as its grid does.
            goes_on = is_defined & (tiny < zero) & ~(tiny <= usual)
            from_zero = jnp.where(first > 0, is_defined & (tiny <= usual), ~goes_on)
            low = jnp.where((low == -jnp.inf) & (at(SIGN) > 0) & from_zero, 0.0, least)
            ends = (
                (jnp.maximum(low, tight[0]), jnp.minimum(high, tight[1])) if loose else (low, high)
            )
            allowed &= (ends[0] <= ends[1]) if loose else True
            return low, high, jnp.where(allowed, high - low, -1.0), least, *ends

        reads = [*self.bounding, step.objective, SIGN, str(self.action.points), action]
        sets = [CONTINUATION] if at_action else [CONTINUATION, action]
        varies = [action] * at_action
        reads, sets = [*reads, *(str(x.points) for x in within)], [*sets, *(x.name for x in within)]
        if self.form.loose:
            draws = self.draws()
            reads += [*self.laws[:1], self.source.name, str(self.source.points)]
            reads += [axis.points for axis in draws.values() if axis.points]
            sets, varies = [*sets, *draws], [*varies, self.source.name]
        return derive(step, "the budget", reads, body, sets, varies)

    @property
    def laws(self) -> list[str]:
        """The laws that savings move."""
        return [target.laws[axis.name] for target, axis in self.moved.items()]

    def draws(self) -> dict[str, Axis]:
        """Return the draws that those laws read."""
        read = self.step.upstream(self.laws)
        return {x.draw: x.axis for t in self.moved for x in t.shocks if x.draw in read}

    def action_for(self, at: Lookup, consumption: Any) -> Any:
        """Return the action that gives some consumption."""
        return jnp.where(at(SIGN) > 0, at(LOW) + consumption, at(HIGH) - consumption)

    def of_utility(
        self, reads: Iterable[str], body: Callable[[Lookup, "Felicity"], Any]
    ) -> Function:
        """Return a function of some symbols, and of utility as a function of consumption."""
        action, within = self.action.name, self.form.within
        symbols = {f"x{k}": x for k, x in enumerate([self.step.objective, *_names(within)])}
        step = extended(self.step, {_FELT: Function("utility", _in_order, symbols)})

        def with_utility(at: Lookup) -> Any:
            def felt(consumption: Any, starts: Sequence[Any]) -> Any:
                changes = {action: self.action_for(at, consumption), CONTINUATION: 0.0}
                return at(_FELT, changes | dict(zip(map(start_of, within), starts, strict=True)))

            return body(at, Felicity(felt, (np.nan,) * len(within)))

        sets = [action, CONTINUATION, *map(start_of, within)]
        return derive(step, "utility", [_FELT, *self.counted_from, *reads], with_utility, sets)

    def at_reference(self) -> dict[str, Function]:
        """Return a definition that fixes the source, so that u and W need no axis for it."""
        return {axis.name: middle_of(axis) for axis in self.held}

    def _implied_limit(self, at: Lookup) -> Any:
        """Return the consumption that leaves the least savings which any grid state allows.

        It stands in for a borrowing limit where each true one depends on the source.
        """
        action, source = self.action.name, self.source.name
        if not self.laws:
            return jnp.inf
        draws = {
            name: at(axis.points)[axis.size // 2] if axis.points else jnp.asarray(axis.size // 2)
            for name, axis in self.draws().items()
        }

        def law(state: Any, spent: Any) -> Any:
            return at(self.laws[0], {**draws, source: state, action: spent})

        def most(state: Any) -> Any:
            there = lambda symbol, changes: at(symbol, {**changes, source: state})  # noqa: E731
            return limits(self.form.step, action, there, 0.0, self.refuse)[1]

        least = jnp.minimum(*(law(x, most(x)) for x in grid_ends(at, self.source)))
        spent = most(at(source))
        for _ in range(2):  # The second step is for a law with a kink.
            level, slope = derivatives(partial(law, at(source)), spent, 1)
            spent -= (level - least) / slope
        return jnp.where(jnp.isfinite(spent), spent, jnp.inf)

    def _slopes(self) -> dict[str, Function]:
        step, action = self.step, self.action.name
        utility = self.of_utility([CONSUMPTION], lambda at, u: derivatives(u, at(CONSUMPTION), 2))
        laws = {self.law_slopes[t]: t.laws[axis.name] for t, axis in self.moved.items()}
        return {
            **{symbol: slope_of(step, law, action) for symbol, law in laws.items()},
            YIELD: slope_of(step, RESOURCES, self.source.name),
            WEIGHT: slope_of(step, step.objective, CONTINUATION),
            **parts(utility, UTILITY),
        }

    def _action(self) -> Axis:
        continuous = [axis for axis in self.step.actions if not axis.is_discrete]
        name = self.form.action or self.names.action
        if len(found := [axis for axis in continuous if name in (None, axis.name)]) != 1:
            wanted = "one continuous action" + f" {name!r}" * bool(name)
            raise self.refuse(f"it needs {wanted}, but they are {_names(continuous)}")
        return found[0]

    def _moved(self, target: Target) -> Axis | None:
        moved = [axis for axis in target.states if self.reads(target.laws[axis.name], self.action)]
        if len(moved) > 1 or any(axis.is_discrete or axis.size < 2 for axis in moved):
            laws = ", ".join(self.label(target.laws[axis.name]) for axis in moved)
            raise self.refuse(
                f"{self.action.name!r} may move one continuous state, but on the way to "
                f"{target.name!r} it moves {_names(moved)}, through {laws}"
            )
        return moved[0] if moved else None

    def _source(self) -> Axis:
        step, name = self.step, self.names.state
        bounding = [x for x in step.constraints if self.reads(x, self.action)]
        read = step.upstream([*bounding, *filter(None, [self.names.resources])])
        found = [a for a in step.states if a.name in read and not a.is_discrete and a.size > 1]
        found = [axis for axis in found if name in (None, axis.name)]
        if not found:
            raise self.refuse(
                f"no constraint limits {self.action.name!r} by "
                f"{repr(name) if name else 'a continuous state'}. Add the budget, as in "
                "`lambda consumption, wealth: consumption <= wealth`"
            )
        moved = [axis.name for axis in self.moved.values()]

        def rank(axis: Axis) -> tuple[bool, int]:
            # Of two assets, the one that fewer functions read has no cost of adjustment.
            direct = (step.functions[x].args.values() for x in read if x in step.functions)
            return axis.name in moved, -sum(axis.name in args for args in direct)

        return max(reversed(found), key=rank)


def position_of(action: Axis) -> str:
    """Return the symbol for the share of the way between its limits at which an action lies."""
    return f"<position of {action.name}>"


def start_of(action: Axis) -> str:
    """Return the symbol for where the search for a root starts, which is NaN unless it is set."""
    return f"<start of {action.name}>"


def limits_of(action: Axis) -> tuple[str, str, str]:
    """Return the symbols for those limits, and for whether anything lies within them."""
    return f"<least {action.name}>", f"<most {action.name}>", f"<allows {action.name}>"


def middle_of(axis: Axis) -> Function:
    """Return the definition of an axis's middle node."""
    if axis.points is None:
        return Function("a state", partial(jnp.asarray, axis.size // 2), {})
    return Function("a state", _middle, {"nodes": axis.points})


def _names(axes: Iterable[Axis]) -> list[str]:
    return [axis.name for axis in axes]


def _in_order(**given: Any) -> tuple[Any, ...]:
    return tuple(given[f"x{k}"] for k in range(len(given)))


def _middle(nodes: Any) -> Any:
    return nodes[len(nodes) // 2]
