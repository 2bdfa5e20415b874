"""The Step of a stage's choice."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import cache, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import ModelFileError
from lifestage.problem import CONTINUATION, Axis, Step, Target
from lifestage.solvers.interpolated import Interpolation
from lifestage.solvers.interval import last_feasible
from lifestage.spaces.interpolation import Spacing
from lifestage.stages.notes import note
from lifestage.stages.scope import Formula
from lifestage.stages.solving.controls import Control
from lifestage.stages.solving.exits import Exit
from lifestage.stages.solving.laws import stated_laws
from lifestage.stages.solving.reader import PERIOD
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.steps import Draft
from lifestage.stages.solving.symbols import Symbols
from lifestage.stages.solving.taste_shocks import taste_shocks
from lifestage.stages.state_space import Space
from lifestage.stages.tree import Section, place_of

_POINTS_TRIED = 100_000


class Destination(NamedTuple):
    """The Step that an exit leads to, with its perch, those states that it has, and its reading.

    After the last period, `terminal` may give its values.
    """

    exit: Exit
    name: str
    lag: int
    space: Space
    states: Collection[str]
    interpolation: Interpolation
    terminal: Formula | None


class Decision:
    """Writes the Step of a stage's choice.

    Args:
        stage: The stage.
        exits: Its branches.
        numeric: The states that are no codes.
        n_candidates: The size of the axis of each control that has limits.
        times: The periods in which the Step may be used.
        is_infinite: Whether the horizon is.
    """

    def __init__(
        self,
        stage: Statement,
        exits: Sequence[Exit],
        numeric: Collection[str],
        n_candidates: int,
        times: np.ndarray,
        is_infinite: bool,
    ) -> None:
        self._stage, self._exits, self._n_candidates = stage, exits, n_candidates
        self._symbols = Symbols(numeric)
        self._states = self._symbols.axes(stage.scope.space("dcsn"))
        self._axes: dict[str, Axis | None] = {axis.name: axis for axis in self._states}
        self._times, self._is_infinite = times, is_infinite
        self._next: dict[tuple[str, str], str | None] = {}
        self._limits: dict[str, tuple[str, str]] = {}

    def draft(self, destinations: Sequence[Destination]) -> Draft:
        """Return the Step, given where each exit leads."""
        stage, symbols, exits = self._stage, self._symbols, self._exits
        actions = sorted(map(self._axis, stage.controls), key=self._rank)
        if len(exits) > 1 or "choice" in stage.keys:
            if stage.choice in self._axes:
                raise place_of(stage.keys, "choice").error(f"The name `{stage.choice}` is taken.")
            actions.insert(0, Axis(stage.choice, len(exits), labels=tuple(x.label for x in exits)))
        targets = tuple(self._target(k, to) for k, to in enumerate(destinations))
        reward, discount = (symbols.define(f"<{x.label}>", x, self._resolve) for x in stage.payoff)
        symbols.add(
            "<objective>",
            "the objective",
            _guarded_bellman if self._may_vanish(stage.payoff[1]) else _bellman,
            reward=reward,
            discount=discount,
            future=CONTINUATION,
        )
        constraints = [self._constraint(k, term) for k, term in enumerate(stage.constraints)]
        for name, (low, high) in self._limits.items():
            lowest = _above if name == stage.default_control else _at_least
            constraints += [
                symbols.add(
                    f"<{name} is high enough>", f"{name}.min", lowest, value=name, limit=low
                ),
                symbols.add(
                    f"<{name} is low enough>", f"{name}.max", _at_least, value=high, limit=name
                ),
            ]
        if stage.default_control:
            constraints[-1:] = self._floors()
        reported = {"reward": reward}
        for name in stage.visible[len(stage.variables) :]:
            with suppress(ModelFileError):  # A law that nothing needs may be left open.
                reported[name] = self._resolve(name)
        for name in {name for _, name in symbols.constants.values()} & stage.controls.keys():
            text = f"`{name}` is a control, but a function reads the parameter of that name."
            note(stage.controls[name].place, f"{text} List it in the function's `inputs`.")
        functions = dict(self._functions())
        taste_scale, nests = taste_shocks(stage, actions, symbols)
        step = Step(
            stage.alias,
            self._states,
            tuple(actions),
            symbols.functions,
            "<objective>",
            tuple(constraints),
            targets,
            taste_scale=taste_scale,
            nests=nests,
        )
        methods = tuple(to.interpolation for to in destinations)
        return Draft(step, symbols, methods, self._limits, reported, functions)

    def _functions(self) -> Iterator[tuple[str, str]]:
        """Yield the name and the symbol of each function of the decision states and controls."""
        stage = self._stage
        # One Step serves all periods of an infinite horizon, which therefore has no `t`.
        known = [x for x in stage.variables if x not in stage.time or not self._is_infinite]
        # The functions of the arrival read other variables, even where the names are the same.
        arrival = stage.model.movers.get("arvl_to_dcsn")
        for name in stage.scope.library.holders:
            if arrival is not None and name in arrival.listed:
                continue
            with suppress(ModelFileError):  # Real files have functions with dead references.
                outputs = stage.scope.function(name, stage.variables)
                for output, formula in outputs.items():
                    if not formula.unknown(known):
                        label = name if len(outputs) == 1 else f"{name}_{output}"
                        term = formula._replace(label=label)
                        yield label, self._symbols.define(f"<function {label}>", term, str)

    def _may_vanish(self, discount: Formula) -> bool:
        """Return whether the discount factor may be zero. The planner does better without that."""
        if any(name not in self._stage.time for name in discount.variables):
            return True
        return not np.all(discount.evaluate(np, {PERIOD: self._times}))

    def _rank(self, axis: Axis) -> int:
        return 0 if axis.is_discrete else 2 if axis.name in self._limits else 1

    def _axis(self, name: str) -> Axis:
        """Return the axis of a state or a control."""
        if name not in self._axes:
            self._axes[name] = None
            self._axes[name] = self._control_axis(name, self._stage.controls[name])
        if (axis := self._axes[name]) is None:
            raise self._stage.controls[name].place.error(
                f"The limits of `{name}` and of another control read each other. Let one pair "
                "read only states, and put the rest under `constraints`."
            )
        return axis

    def _control_axis(self, name: str, control: Control) -> Axis:
        symbols = self._symbols
        if control.grid:
            return symbols.axis(control.grid, name)
        if control.values:
            values = np.array(control.values)
            return Axis(name, len(values)) if control.has_codes else symbols.listed(name, values)
        if control.limits is None:
            self._limits[name] = symbols.number("<zero>", np.float64(0)), self._most(name)
            low, high = 0.0, max(np.abs(x.nodes(symbols.inputs)).max() for x in self._states)
        else:
            low, high = (self._extremes(term)[k] for k, term in enumerate(control.limits))
            first, last = (symbols.define(f"<{x.label}>", x, self._resolve) for x in control.limits)
            self._limits[name] = first, last
        # The nodes span what any state allows. A solver keeps each state within its own limits.
        nodes = np.linspace(low, high if high > low else low + 1, self._n_candidates)
        return Axis(
            name, len(nodes), symbols.number(f"<range of {name}>", nodes), Spacing("linear")
        )

    def _extremes(self, term: Formula) -> tuple[float, float]:
        """Return the least and the greatest value of a limit on the grid."""
        names, columns = term.variables, []
        most = max(3, int(_POINTS_TRIED ** (1 / max(1, len(names)))))
        for name in names:
            if name in self._stage.time or name == self._stage.choice:
                nodes = self._times if name in self._stage.time else np.arange(len(self._exits))
            else:
                nodes = self._axis(name).nodes(self._symbols.inputs)
            columns.append(nodes[np.linspace(0, len(nodes) - 1, min(len(nodes), most)).astype(int)])
        grid = dict(zip(names, np.meshgrid(*columns, indexing="ij", sparse=True), strict=True))
        values = np.ravel(self._stage.number(term, grid)).astype(float)
        if not np.isfinite(values).all():
            term.check_indices(grid)
            raise term.place.error(
                f"The limit {term.text!r} is not finite at every state. Make it so."
            )
        return values.min(), values.max()

    def _floored(self) -> list[tuple[str, Formula]]:
        """Return the continuation states that the default control moves, with their laws."""
        laws = ((x, self._stage.transition("cntn", x)) for x in self._stage.dimensions("cntn"))
        return [(x, law) for x, law in laws if self._stage.default_control in law.variables]

    def _floor(self, name: str) -> str:
        least = self._stage.scope.space("cntn").axis(name).nodes.min()
        return self._symbols.number(f"<least {name}>", np.float64(least))

    def _floors(self) -> list[str]:
        return [
            self._symbols.add(
                f"<{name} is on its grid>",
                f"the least {name}",
                _at_least,
                value=self._law("cntn", name),
                limit=self._floor(name),
            )
            for name, _ in self._floored()
        ]

    def _most(self, control: str) -> str:
        """Return the symbol of the most that keeps each next state at its grid's minimum."""
        functions, programs = self._symbols.functions, []
        args: dict[str, str] = {}
        for k, (name, _) in enumerate(self._floored()):
            law = functions.get(self._law("cntn", name))
            if law is None:
                raise self._stage.missing(
                    self._stage.model.place,
                    f"Nothing limits `{control}` from above.",
                    f"controls: {{{control}: {{min: 0, max: <an expression>}}}}",
                )
            args |= {f"{k} {key}": x for key, x in law.args.items() if key != control}
            args[f"floor {k}"] = self._floor(name)
            programs.append(law.func)
        return self._symbols.add(
            "<most>", f"{control}.max", _greatest(control, tuple(programs)), **args
        )

    def _target(self, number: int, to: Destination) -> Target:
        each, symbols = to.exit, self._symbols
        stated_laws(self._stage, each.perch)  # Checks their names, even if none is needed.
        states = symbols.axes(to.space, to.states)
        sources = sources_of(self._stage, each, to.space, to.states)
        laws = {
            name: self._law(each.perch, source)
            if isinstance(source, str)
            else symbols.number(f"<{name} in branch {number}>", np.float64(source))
            for name, source in sources.items()
        }
        chance = None
        if len(self._exits) > 1:
            chance = symbols.add(
                f"<takes branch {number}>",
                self._stage.choice,
                _is_among((number,)),
                choice=self._stage.choice,
            )
        return Target(to.name, states, laws, probability=chance, lag=to.lag)

    def _law(self, perch: str, name: str) -> str:
        """Return the symbol of a continuation state."""
        stage, key = self._stage, (perch, name)
        term = stage.transition(perch, name)
        if key not in self._next:
            self._next[key] = None
            self._next[key] = self._symbols.define(
                f"<{name} at {perch}>",
                term,
                lambda x: x if x in stage.variables else self._law(perch, x),
            )
        if (symbol := self._next[key]) is None:
            raise term.place.error(f"The law of `{name}` reads itself. Break the cycle.")
        return symbol

    def _resolve(self, name: str) -> str:
        """Return the symbol of a variable, or of a continuation state in the branch chosen."""
        if name in self._stage.variables:
            return name
        if len({each.perch for each in self._exits}) == 1:
            return self._law(self._exits[0].perch, name)
        laws = {str(k): self._law(self._exits[k].perch, name) for k in self._branches_with([name])}
        return self._symbols.add(f"<next {name}>", name, _chosen, choice=self._stage.choice, **laws)

    def _constraint(self, number: int, term: Formula) -> str:
        """Return a constraint's symbol. It binds in the branches that have its states."""
        holds = self._symbols.define(f"<constraint {number}>", term, self._resolve)
        branches = self._branches_with(
            [x for x in term.variables if x not in self._stage.variables]
        )
        if len(branches) == len(self._exits):
            return holds
        applies = self._symbols.add(
            f"<{number} applies>", term.label, _is_among(branches), choice=self._stage.choice
        )
        return self._symbols.add(
            f"<{number} binds>", term.label, _implies, applies=applies, holds=holds
        )

    def _branches_with(self, names: Collection[str]) -> tuple[int, ...]:
        perches = (self._stage.dimensions(each.perch) for each in self._exits)
        return tuple(k for k, states in enumerate(perches) if set(names) <= set(states))


def sources_of(
    stage: Statement, each: Exit, space: Space, states: Collection[str]
) -> dict[str, str | float]:
    """Return the continuation state, or the number, that gives each of a target's `states`."""
    own, link = stage.dimensions(each.perch), None if each.given else each.link
    mapping = link.mapping if link and states else Section()
    found: dict[str, str | float] = {name: name for name in space.dimensions if name in own}
    entry = (
        f"{{source: {stage.alias}, target: {link.target}, " if link and not stage.is_lone else "{"
    )

    def missing(place: Any, fault: str, pair: str) -> Exception:
        return place.error(
            f"{fault} Add to the file or to an overlay:\n"
            f"problem:\n  links:\n    - {entry}mapping: {{{pair}}}}}"
        )

    for name, other in mapping.items():
        place = place_of(mapping, name)
        if isinstance(other, str) and name in own and other in space.dimensions:
            found[other] = name
        elif name in space.dimensions and other in (labels := space.axis(name).labels or ()):
            found[name] = float(space.axis(name).nodes[labels.index(other)])
        elif name in space.dimensions and (not isinstance(other, str) or stage.scope.has(other)):
            found[name] = float(stage.number(stage.term(mapping, name, ()), {}))
        else:
            fault = f"`{name}: {other}` maps none of {own} to one of {space.dimensions}."
            raise missing(
                place, fault, f"<one of {', '.join(own)}>: <one of {', '.join(space.dimensions)}>"
            )
    for name in states:
        if name not in found:
            fault = f"Nothing that leaves {stage.alias} gives the arrival state `{name}` a value."
            source = own[0] if len(own) == 1 else f"<one of {', '.join(own)}>"
            raise missing(link.place if link else stage.model.place, fault, f"{source}: {name}")
    return {name: found[name] for name in space.dimensions if name in states}


def _bellman(reward: Any, discount: Any, future: Any) -> Any:
    return reward + discount * future


def _guarded_bellman(reward: Any, discount: Any, future: Any) -> Any:
    """Return the same, where no weight on minus infinity counts as zero."""
    return reward + discount * jnp.where((discount == 0) & (future == -jnp.inf), 0.0, future)


def _at_least(value: Any, limit: Any) -> Any:
    return value >= limit


def _above(value: Any, limit: Any) -> Any:
    return value > limit


def _implies(applies: Any, holds: Any) -> Any:
    return (applies == 0) | holds


def _chosen(choice: Any, **laws: Any) -> Any:
    value = jnp.asarray(jnp.nan)
    for number, law in laws.items():
        value = jnp.where(choice == int(number), law, value)
    return value


@cache
def _is_among(numbers: tuple[int, ...]) -> Any:
    return lambda choice: sum((jnp.where(choice == k, 1.0, 0.0) for k in numbers), jnp.zeros(()))


@cache
def _greatest(control: str, laws: tuple[Any, ...]) -> Any:
    def slack(value: Any, args: Any) -> Any:
        gaps = []
        for k, law in enumerate(laws):
            own = {x.partition(" ")[2]: v for x, v in args.items() if x.startswith(f"{k} ")}
            gaps.append(law(**own, **{control: value}) - args[f"floor {k}"])
        return reduce(jnp.minimum, gaps)

    return lambda **args: last_feasible(slack, args)
