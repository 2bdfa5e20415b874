"""Build the Step of one regime, for one phase and one set of active targets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any

import jax.numpy as jnp

from lifestage.problem import (
    CONTINUATION,
    MARGINAL_VALUE,
    VALUE_UNIT,
    Axis,
    Check,
    Function,
    LotteryRule,
    Mean,
    Nest,
    Shock,
    Step,
    Target,
)
from lifestage.regimes import probabilities
from lifestage.regimes.axes import Axes
from lifestage.regimes.boundaries import drawn_from
from lifestage.regimes.guards import Guard, Returns
from lifestage.regimes.margins import full_solver, snapped
from lifestage.regimes.outline import NEXT, Outline, Phase, Rule, next_reads
from lifestage.regimes.parameters import symbol_of
from lifestage.regimes.preferences import (
    PLAIN_MEAN,
    into_unit,
    is_power_mean,
    out_of_unit,
    plain_form,
)
from lifestage.regimes.probabilities import bound, chance_of, is_among, is_distribution, vector_of
from lifestage.spaces.interpolation import SNAP_TOLERANCE
from lifestage.spaces.joint import drawn_with


@dataclass
class Context:
    """What the Steps of one model share.

    Attributes:
        names: The regimes, by id.
        outlines: The regimes, by name.
        axes: Their grids.
        stops_at_last_age: Whether every regime is terminal in the last period.
        guards: One guard per function and use, so that each is traced once.
    """

    names: tuple[str, ...]
    outlines: Mapping[str, Outline]
    axes: Axes
    stops_at_last_age: bool
    guards: dict[tuple[Any, ...], Any] = field(default_factory=dict)


class StepBuilder:
    """Wires a regime's rules into symbols. Equal computations get one symbol, whatever the target.

    Args:
        context: What the model's Steps share.
        outline: The regime.
        phase: Picks among Phased variants.
        period: Picks among age-specialised variants.
        targets: The reachable regimes that are active next, or None in the last period.

    Attributes:
        reported: The symbol of each function and constraint that a panel can show, by name.
    """

    def __init__(
        self,
        context: Context,
        outline: Outline,
        phase: Phase,
        period: int,
        targets: Sequence[Outline] | None,
    ) -> None:
        self.context, self.outline, self.phase, self.period = context, outline, phase, period
        self.targets = targets
        self.reported: dict[str, str] = {}
        self._states = self._state_axes(outline, period, ahead=False)
        self._actions = context.axes.actions(outline)
        self._variables = {axis.name for axis in self._states + self._actions}
        self._variables.update(outline.integrated)
        self._functions: dict[str, Function] = {}
        self._symbols: dict[tuple[Any, ...], str] = {}
        self._taken = {*self._variables, "age", "period"}
        self._resolved: dict[tuple[str, str | None], str] = {}
        self._shocks: dict[str, dict[str, Shock]] = {}
        self._checks: dict[str, Check] = {}

    def build(self) -> Step:
        """Return the Step."""
        outline, regime = self.outline, self.outline.regime
        # These come first, so that their symbols are the same in every period.
        inverse = None
        for rule in self._rules("function", "constraint"):
            if rule.supplied:
                inverse = self._apply(rule, None)
            elif self._is_computable(rule):
                self.reported[rule.key] = self._apply(rule, None)
        for name, grid in outline.derived_states(self.phase):
            if name in self.reported:
                error = partial(probabilities.code_error, name, grid.categories)
                self._check(self.reported[name], bound(is_among, grid.codes), error)
        targets: tuple[Target, ...] = ()
        objective = self.reported["utility"]
        if not (regime.terminal or (self.targets is None and self.context.stops_at_last_age)):
            chances = self._chances()
            targets = tuple(self._target(to, chances[to.name]) for to in self.targets or ())
            objective = self._apply(self._rules("aggregator")[0], None)
            self._check_idle_laws()
        scale = partial(symbol_of, outline.name, "taste_shocks")
        read = {symbol for each in self._functions.values() for symbol in each.args.values()}
        read.update(law for target in targets for law in target.laws.values())
        integrals = () if self.phase == "move" else self.context.axes.integrals(outline)
        return Step(
            name=outline.name,
            states=self._states,
            actions=self._actions,
            functions=snapped(self._functions, solver := full_solver(regime)),
            objective=objective,
            constraints=tuple(self.reported[rule.key] for rule in self._rules("constraint")),
            targets=targets,
            certainty_equivalent=self._certainty_equivalent() if targets else None,
            taste_scale=None if regime.taste_shocks is None else scale("scale"),
            nests=tuple(Nest(scale(k), x) for k, x in outline.nests().items() if len(x) > 1),
            checks=tuple(self._checks.values()),
            solver=solver,
            inverse_marginal=inverse,
            integrals=tuple(x for x in integrals if any(axis.name in read for axis in x.axes)),
        )

    def _chances(self) -> dict[str, str]:
        """Return the symbol for the probability of each active target, and add their check."""
        if self.targets is None:
            self._check("period", probabilities.never, probabilities.no_next_period_error, False)
            return {}
        names, rules = self.context.names, self._rules("transition")
        active = {target.name: names.index(target.name) for target in self.targets}
        if rules[0].target is None:
            outcome, chances = self._apply(rules[0], None), {}
            for name, at in active.items():
                func = bound(chance_of, at, rules[0].stochastic)
                chances[name] = self._define("next_regime", func, {"next_regime": outcome})
        else:
            chances = {str(rule.target): self._apply(rule, None) for rule in rules}
            cells = {names.index(name): symbol for name, symbol in chances.items()}
            vector = bound(vector_of, tuple(sorted(cells)), len(names))
            outcome = self._define("next_regime", vector, {f"p{at}": x for at, x in cells.items()})
        if rules[0].stochastic:
            closed = tuple(at for at, name in enumerate(names) if name not in active)
            test = bound(is_distribution, closed)
        else:
            test = bound(is_among, tuple(active.values()))
        self._check(outcome, test, partial(probabilities.regime_error, names, tuple(active)))
        return chances

    def _target(self, target: Outline, probability: str) -> Target:
        axes = self._state_axes(target, self.period + 1, ahead=True)
        shocks = self._shocks[target.name] = {}
        laws = {}
        for axis in axes:
            law = self._symbol(NEXT + axis.name, target)
            is_entry = target.has_process(axis.name) and law not in shocks and not axis.joint
            if is_entry and self.phase != "move":
                args = {"value": law, "nodes": str(axis.points)}
                label = f"{NEXT}{axis.name}, which must lie within the nodes of its process"
                law = self._define(label, _within_nodes, args)
            laws[axis.name] = law
        scale = None
        for rule in self._rules("scale"):
            label = f"{rule.key}, which must be finite and not negative"
            scale = self._define(label, _as_factor, {"value": self._apply(rule, target)})
        return Target(target.name, axes, laws, tuple(shocks.values()), probability, scale=scale)

    def _certainty_equivalent(self) -> Mean | LotteryRule | None:
        parts: list[Function] = []
        for rule, wrap in zip(self._rules("mean"), (into_unit, out_of_unit), strict=False):
            plain = None
            func: Any = self._guard(rule, Returns("real"))
            args = self._parameters(rule)
            if is_power_mean(self.outline.certainty_equivalent):
                func = self.context.guards.setdefault((id(func), wrap), partial(wrap, func))
                args["unit"] = VALUE_UNIT
                plain = Function(rule.key, PLAIN_MEAN[len(parts)], {})
            parts.append(Function(rule.key, func, args, plain=plain))
        return Mean(*parts) if len(parts) == 2 else LotteryRule(*parts) if parts else None

    def _symbol(self, name: str, target: Outline | None) -> str:
        """Return the symbol behind an argument, on the way to `target`."""
        if name in self._variables:
            return name
        key = name, target.name if target else None
        if key not in self._resolved:
            rules = filter(self._is_current, self.outline.defining(name, self.phase, key[1]))
            if (rule := next(rules, None)) is None:
                is_drawn = target is not None and name.startswith(NEXT)
                symbol = self._process_draw(name, target) if target and is_drawn else name
            elif rule.is_identity:
                symbol = self._symbol(rule.state, target)
            elif target and rule.stochastic:
                symbol = self._markov_draw(rule, target)
            else:
                symbol = self._apply(rule, target)
            self._resolved[key] = symbol
        return self._resolved[key]

    def _process_draw(self, name: str, target: Outline) -> str:
        state, axes = name.removeprefix(NEXT), self.context.axes
        owner = drawn_from(self.outline, target, state)
        assert owner is not None
        axis, sampler = (
            axes.axis(owner, state, 0, ahead=True),
            axes.sampler(owner, state, ahead=True),
        )
        weights, given = axes.weights(owner, state, ahead=True), sampler.args.get("current")
        if axis.joint is None:
            rows = axes.axis(owner, state, 0) if given else None
            return self._draw(Shock(name, axis, weights, given, sampler, rows), target)
        # One draw picks a node, and each component is looked up there.
        names = drawn_with(state, owner.states[state])
        kept = [axes.axis(owner, x, 0, ahead=True) for x in names if x in owner.states]
        weights = axes.weights(owner, kept[0].name, ahead=True)
        shock = Shock(NEXT + axis.joint, Axis(axis.joint, axis.size), weights, sampler=sampler)
        draw = self._draw(shock, target)
        components = {x: f"unread {x}" for x in names} | {
            x.name: self._define(NEXT + x.name, _node, {"nodes": str(x.points), "number": draw})
            for x in kept
        }
        self._shocks[target.name][draw] = replace(shock, draw=draw, components=components)
        return components[state]

    def _markov_draw(self, law: Rule, target: Outline) -> str:
        owner = target if law.state in target.states else self.outline
        axis = self.context.axes.axis(owner, law.state, 0)
        weights = self._checked_weights(law, target, axis.labels or ())
        return self._draw(Shock(law.key, axis, weights), target)

    def _checked_weights(self, law: Rule, target: Outline | None, labels: tuple[str, ...]) -> str:
        weights = self._apply(law, target, Returns("probabilities", labels))
        error = partial(probabilities.state_error, law.title, labels)
        self._check(weights, bound(is_distribution, ()), error)
        return weights

    def _check_idle_laws(self) -> None:
        """Check the Markov laws that no target ever needs, whose faults would go unseen."""
        outline = self.outline
        ahead = [to for to in self.context.outlines.values() if outline.precedes(to)]
        for law in self._rules("law"):
            is_idle = law.target is None and not any(law.state in to.states for to in ahead)
            labels = outline.labels(law.state)
            if law.stochastic and is_idle and labels and self._is_computable(law):
                self._checked_weights(law, None, labels)

    def _draw(self, shock: Shock, target: Outline) -> str:
        draw = self._name(f"drawn {shock.draw}", shock.axis, shock.weights)
        self._shocks[target.name][draw] = replace(shock, draw=draw)
        return draw

    def _apply(self, rule: Rule, target: Outline | None, returns: Returns | None = None) -> str:
        args = {name: self._symbol(name, target) for name in rule.reads} | self._parameters(rule)
        if rule.role == "aggregator":
            future = (
                CONTINUATION if self.targets else self._define("E", probabilities.no_future, {})
            )
            args[rule.supplied[0] if rule.supplied else "<unread>"] = future
        elif rule.supplied:
            args[rule.supplied[0]] = MARGINAL_VALUE
        guard = self._guard(rule, returns or self._returns(rule, target))
        symbol = self._define(rule.key, guard, args)
        if plain := plain_form(rule.func):
            function = self._functions[symbol]
            self._functions[symbol] = replace(function, plain=Function(rule.key, plain, {}))
        return symbol

    def _returns(self, rule: Rule, target: Outline | None) -> Returns:
        if rule.role == "transition" and rule.target is None:
            return (
                Returns("probabilities", self.context.names) if rule.stochastic else Returns("code")
            )
        if rule.role in ("law", "carried"):
            holders = [target] if target and rule.target else [self.outline, *(self.targets or ())]
            grids = [holder for holder in holders if rule.state in holder.states]
            is_real = grids and not any(holder.labels(rule.state) for holder in grids)
            return Returns("real" if is_real else "code")
        if rule.role == "function" and rule.key != "utility":
            return Returns("anything")
        return Returns("truth" if rule.role == "constraint" else "real")

    def _guard(self, rule: Rule, returns: Returns) -> Guard:
        key = id(rule.func), rule.key, rule.role, returns
        guard = self.context.guards.setdefault(key, Guard(rule, returns))
        if guard.rule.target != rule.target:  # It serves several cells, so it names none.
            guard.rule = replace(rule, target=None)
        guard.regimes[self.outline.name] = None
        return guard

    def _parameters(self, rule: Rule) -> dict[str, str]:
        owner = self.outline.name, rule.target, rule.key
        return {name: symbol_of(*owner, name) for name in rule.parameters}

    def _check(
        self,
        outcome: str,
        test: Callable[..., Any],
        error: Callable[..., Exception],
        show: bool = True,
    ) -> None:
        subject = self._functions[outcome].label if show else outcome
        holds = self._define(f"check of {subject}", test, {"outcome": outcome})
        self._checks[holds] = Check(holds, (outcome,) if show else (), error)

    def _define(self, label: str, func: Callable[..., Any], args: Mapping[str, str]) -> str:
        symbol = self._name(label, id(func), *args.items())
        self._functions.setdefault(symbol, Function(label, func, args))
        return symbol

    def _name(self, label: str, *definition: Any) -> str:
        """Return the one symbol of a definition: its label, numbered if that is taken."""
        key = label, *definition
        if key not in self._symbols:
            numbered = (f"{label} #{n}" if n > 1 else label for n in count(1))
            symbol = next(symbol for symbol in numbered if symbol not in self._taken)
            self._taken.add(symbol)
            self._symbols[key] = symbol
        return self._symbols[key]

    def _rules(self, *roles: str) -> list[Rule]:
        return [rule for rule in self.outline.live if rule.role in roles and self._is_current(rule)]

    def _is_computable(self, rule: Rule) -> bool:
        """Whether `rule` has a value that depends on no target and no draw."""
        outline = self.outline
        rules = outline.upstream([rule], self.phase)
        is_certain = all(outline.is_certain(name, self.phase) for _, name in next_reads(rules))
        return is_certain and all(other in outline.live for other in rules)

    def _is_current(self, rule: Rule) -> bool:
        return rule.holds_in(self.phase) and (rule.periods is None or self.period in rule.periods)

    def _state_axes(self, outline: Outline, period: int, *, ahead: bool) -> tuple[Axis, ...]:
        axes, names = self.context.axes, outline.off_grid if self.phase == "move" else ()
        extra = tuple(axes.axis(outline, name, period, ahead=ahead) for name in names)
        return axes.states(outline, period, ahead=ahead) + extra


def _node(nodes: Any, number: Any) -> Any:
    return nodes[number]


def _as_factor(value: Any) -> Any:
    """Return NaN for a scale that would turn the order of next period's values, or erase it."""
    return jnp.where((value >= 0) & (value < jnp.inf), value, jnp.nan)


def _within_nodes(value: Any, nodes: Any) -> Any:
    """Return the value with which a process is entered, or NaN outside its nodes."""
    # A single node, such as mu / (1 - rho), is rounded too.
    slack = SNAP_TOLERANCE * (nodes[-1] - nodes[0] if len(nodes) > 1 else jnp.abs(nodes[0]))
    return jnp.where((value >= nodes[0] - slack) & (value <= nodes[-1] + slack), value, jnp.nan)
