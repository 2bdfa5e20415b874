"""Unwrap a regime's entries into plain grids and `Rule`s, and resolve arguments by name."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax.numpy as jnp

from lifestage.exceptions import GridInitializationError, RegimeInitializationError
from lifestage.regimes.declarations import (
    AgeSpecializedFunction,
    AgeSpecializedGrid,
    MarkovTransition,
    Phased,
    is_function,
    sides,
)
from lifestage.regimes.mistakes import in_regime, joint, shown
from lifestage.regimes.outline import INVERSE_MARGINAL, NEXT, Outline, Role, Rule
from lifestage.regimes.preferences import CertaintyEquivalent, is_linear, is_mean
from lifestage.regimes.signatures import arguments_of, signature_of
from lifestage.spaces.ages import AgeGrid
from lifestage.spaces.grids import ContinuousGrid, nodes_of, size_of
from lifestage.spaces.processes import Process


class Unwrapper:
    """Fills the grids and rules of a model's outlines.

    Args:
        ages: The model's ages.
        state_names: Every state of any regime, which a law may read as `next_<state>`.

    Attributes:
        mistakes: What could not be unwrapped.
    """

    def __init__(self, ages: AgeGrid, state_names: Collection[str]) -> None:
        self.ages = ages
        self.next_names = {NEXT + name for name in (*state_names, "regime")}
        self.mistakes: list[Exception] = []
        self._built: dict[tuple[int, Any], Any] = {}

    def fill(self, outline: Outline) -> None:
        """Set the `states`, `actions` and `rules` of `outline`."""
        outline.actions = dict(outline.slots["actions"])
        for name, entry in outline.slots["states"].items():
            outline.states[name] = entry.simulate if isinstance(entry, Phased) else entry
        outline.rules = [
            rule
            for key, role, entry in _entries(outline)
            for rule in self._rules(outline, key, role, entry)
        ]

    def build_grids(self, outline: Outline) -> None:
        """Build the age-specialised grids of the states that have survived pruning."""
        for name in outline.states:
            if isinstance(entry := outline.slots["states"][name], AgeSpecializedGrid):
                grids = outline.aged_grids[name] = self._aged_grids(outline, name, entry)
                outline.states[name] = next(iter(grids.values()), outline.states[name])

    def _rules(self, outline: Outline, key: str, role: Role, entry: Any) -> Iterator[Rule]:
        for side, variant in sides(entry).items():
            cells = variant if isinstance(variant, Mapping) else {None: variant}
            for target, cell in cells.items():
                stochastic = isinstance(cell, MarkovTransition)
                for func, periods in self._functions(
                    outline, key, cell.func if stochastic else cell
                ):
                    try:
                        arguments = arguments_of(func)
                    except (TypeError, ValueError):
                        self._refuse(
                            outline,
                            f"the arguments of {key!r}, {shown(func)}, cannot be read. Wrap it in "
                            "a function with named arguments.",
                        )
                        continue
                    reads, supplied = self._resolve(outline, key, role, func, arguments)
                    yield Rule(
                        key=key,
                        role=role,
                        func=func,
                        arguments=arguments,
                        reads=reads,
                        supplied=supplied,
                        target=target,
                        side=side,
                        periods=periods,
                        stochastic=stochastic,
                    )

    def _resolve(
        self, outline: Outline, key: str, role: Role, func: Any, arguments: Collection[str]
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the arguments that name something in the regime, and those the engine fills."""
        if role == "mean":
            return (), ("values", "weights") if isinstance(func, _Lottery) else ("value",)
        supplied: tuple[str, ...] = ()
        if role == "aggregator":
            supplied = tuple(name for name in ("E_next_V", "CE") if name in arguments)[:1]
        elif key == INVERSE_MARGINAL and "marginal_continuation" in arguments:
            supplied = ("marginal_continuation",)
        functions = outline.slots["functions"].keys() - {key, "H"}
        known = {*outline.variables, *functions, "age", "period", *self.next_names}
        return tuple(name for name in arguments if name in known and name not in supplied), supplied

    def _functions(self, outline: Outline, key: str, entry: Any) -> Iterator[tuple[Any, Any]]:
        """Yield each function behind an entry, with its periods or None."""
        if not isinstance(entry, AgeSpecializedFunction):
            yield entry, None
            return
        by_period = self._by_period(outline, key, entry)
        for func in {id(func): func for func in by_period.values()}.values():
            if is_function(func):
                yield func, frozenset(t for t, built in by_period.items() if built is func)
            else:
                self._refuse(
                    outline, f"`build` of {key!r} must return a function, not {shown(func)}."
                )

    def _aged_grids(self, outline: Outline, name: str, entry: AgeSpecializedGrid) -> dict[int, Any]:
        grids = self._by_period(outline, name, entry)
        first: Any = next(iter(grids.values()), None)
        for period, grid in grids.items():
            if not isinstance(grid, ContinuousGrid) or isinstance(grid, Process):
                rule = "a continuous grid that is no process"
            elif nodes_of(grid) is None:
                rule = "a grid whose points are given"
            elif type(grid) is not type(first) or size_of(grid) != size_of(first):
                rule = f"the same class and size at every age, as in {shown(first)}"
            else:
                continue
            error = joint(RegimeInitializationError, GridInitializationError)(
                f"the AgeSpecializedGrid of {name!r} gives {shown(grid)} at age "
                f"{self.ages.period_to_age(period):g}. It must give {rule}."
            )
            self.mistakes += in_regime(outline.name, error)
            break
        return grids

    def _by_period(self, outline: Outline, name: str, entry: Any) -> dict[int, Any]:
        """Return what `entry` builds in each active period, calling `build` once per signature."""
        built = {}
        for period in outline.periods or (0,):
            age = self.ages.period_to_age(period)
            key = id(entry), entry.signature(age)
            try:
                is_new = key not in self._built
            except TypeError:
                self._refuse(
                    outline,
                    f"`signature` of {name!r} returns {shown(key[1])}, which is not hashable. "
                    "Return a number, a string or a tuple.",
                )
                return {}
            if is_new:
                self._built[key] = entry.build(age)
            built[period] = self._built[key]
        return built

    def _refuse(self, outline: Outline, message: str) -> None:
        self.mistakes += in_regime(outline.name, RegimeInitializationError(message))


class _Lottery:
    """A certainty equivalent's `aggregate`, as a function of the lottery and the parameters."""

    def __init__(self, rule: CertaintyEquivalent) -> None:
        self.rule = rule
        names = ("values", "weights", *sorted(rule.param_names))
        self.__signature__ = signature_of(names, annotation="float")

    def __call__(self, *, values: Any, weights: Any, **params: Any) -> Any:
        # An impossible outcome must add nothing, and the rule may well multiply it by its weight.
        best = jnp.max(jnp.where(weights > 0, values, -jnp.inf))
        values = jnp.where((weights == 0) & ~jnp.isfinite(values), best, values)
        return self.rule.aggregate(values=values, weights=weights, params=params)


def _entries(outline: Outline) -> Iterator[tuple[str, Role, Any]]:
    slots, rule = outline.slots, outline.certainty_equivalent
    yield from ((key, "function", x) for key, x in slots["functions"].items() if key != "H")
    if outline.aggregator is not None:
        yield outline.aggregator_key, "aggregator", outline.aggregator
    if not is_linear(rule):
        parts: list[Callable[..., Any]]
        parts = [rule.transform, rule.inverse] if is_mean(rule) else [_Lottery(rule)]
        yield from (("certainty_equivalent", "mean", part) for part in parts)
    if outline.regime.value_scale is not None:
        yield "value_scale", "scale", outline.regime.value_scale
    yield from ((key, "constraint", x) for key, x in slots["constraints"].items())
    yield from ((key, "carried", slots["states"][key].solve) for key in outline.carried)
    yield from ((NEXT + key, "law", x) for key, x in slots["state_transitions"].items())
    if not outline.regime.terminal:
        yield "next_regime", "transition", outline.regime.transition
