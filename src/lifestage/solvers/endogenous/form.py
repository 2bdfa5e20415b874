"""A Step as the method takes it, after the rewrites that leave it one continuous action."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp

from lifestage.problem import Axis, Function, Step
from lifestage.solvers.derived import Lookup, extended

# At each point where conditions are tested: a number between 0 and 1, and a continuation value.
TRIAL_SHARE, TRIAL_FUTURE = "<trial share>", "<trial future>"


@dataclass(frozen=True, eq=False)
class Form:
    """A rewritten Step, whose functions define the actions that it has lost.

    Attributes:
        whole: The model's own Step.
        step: The rewritten one.
        action: Its action that the Euler equation gives, or None for its only continuous one.
        spent: The model's own name for that action, if a rewrite has replaced it.
        within: The actions that are roots, given savings.
        later: The actions that are chosen once savings are known.
        pooled: The states besides the source that matter only through resources.
        loose: The numbers of the limits that neither consumption nor savings are counted from.
        is_recursive: Whether its objective is a power of the model's.
        demands: Symbols that must be true at any feasible action, each with words for its failure.
        notes: How each lost action is found, for `explain()`.
    """

    whole: Step
    step: Step
    action: str | None = None
    spent: str | None = None
    within: tuple[Axis, ...] = ()
    later: tuple[Axis, ...] = ()
    pooled: tuple[Axis, ...] = ()
    loose: frozenset[int] = frozenset()
    is_recursive: bool = False
    demands: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()

    def rewritten(
        self,
        functions: Mapping[str, Function],
        demands: Iterable[tuple[str, str]] = (),
        note: str | None = None,
        **changes: Any,
    ) -> "Form":
        """Return the form with further functions and demands, and other fields of its Step."""
        return replace(
            self,
            step=extended(self.step, functions, **changes),
            demands=(*self.demands, *demands),
            notes=(*self.notes, *filter(None, [note])),
        )

    def reads(self, symbols: Iterable[str], name: str) -> bool:
        """Return whether any of some symbols depends on a variable."""
        return name in self.step.upstream(symbols)

    def tables_of_actions(self, options: Sequence[Axis], main: Axis, table: str) -> dict[str, str]:
        """Return the table of each continuous action but the options, given the main one's."""
        axes = [x for x in self.whole.actions if not x.is_discrete and x not in options]
        return {x.name: table if x.name == main.name else f"<each {x.name}>" for x in axes}

    def without(self, name: str) -> tuple[Axis, ...]:
        """Return the actions but one."""
        return tuple(axis for axis in self.step.actions if axis.name != name)


def grid_ends(at: Lookup, axis: Axis) -> tuple[Any, Any]:
    """Return the first and the last node of a continuous variable."""
    return at(axis.points)[0], at(axis.points)[-1]


def is_close(one: Any, other: Any, tolerance: Any = 0.0) -> Any:
    """Return whether two numbers differ by no more than a tolerance and rounding."""
    one, other = jnp.asarray(one, float), jnp.asarray(other, float)
    is_near = jnp.abs(one - other) <= tolerance + 1e-13 * jnp.abs(one)
    return is_near | (one == other) | (jnp.isnan(one) & jnp.isnan(other))
