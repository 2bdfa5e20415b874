"""Move the nodes of savings onto a natural borrowing limit, and onto the laws' breakpoints."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from lifestage.problem import Function, Step
from lifestage.solvers.derived import (
    Lookup,
    constant,
    derive,
    looped,
    parts,
    substituted,
    with_slope_of,
)
from lifestage.solvers.endogenous.breakpoints import codes_and_gaps, zero_of
from lifestage.solvers.endogenous.continuation import LEVEL, SAVINGS, SAVINGS_NODES
from lifestage.solvers.endogenous.frames import Place
from lifestage.solvers.endogenous.roles import Roles
from lifestage.solvers.tables import Row, reader

NATURAL_LIMIT = "<natural limit>"
# Where laws have breakpoints, two more nodes lie between each two.
THIRDS = 3
_HALVINGS = 52
# Savings are the difference of two larger numbers. So a node stays this share of the greatest
# amount away from a border, lest rounding take a subject across it.
_MARGIN = 2e-12


def natural_limit(step: Step, roles: Roles, levels: Place) -> dict[str, Function]:
    """Return definitions of the least savings at which W is finite, given W at the plain nodes."""
    low, high, count, middle = (
        f"<{x} of the natural limit>" for x in ("low", "high", "count", "middle")
    )

    def start(levels: Row, nodes: Any) -> tuple[Any, Any]:
        first = jnp.argmax(levels() > -np.inf)
        return nodes[jnp.maximum(first - 1, 0)], nodes[first]

    def goes_on(low: Any, high: Any, count: Any) -> Any:
        return (low < high) & (count < _HALVINGS)

    def turn(low: Any, high: Any, count: Any, middle: Any, level: Any) -> tuple[Any, ...]:
        is_finite = level > -np.inf
        return jnp.where(is_finite, low, middle), jnp.where(is_finite, middle, high), count + 1

    def limit(at: Lookup) -> Any:
        found = at("<found 1>")
        found = jnp.where(found > 0, found + _MARGIN * at(SAVINGS_NODES)[-1], 0.0)
        # It moves as the savings do that keep the worst next state where it is.
        worst = lambda x: _over_draws(roles, at, lambda laws: laws(x)[0]).min()[None]  # noqa: E731
        return with_slope_of(found, zero_of(worst, found, found > 0))

    state = {"low": low, "high": high, "count": count}
    first = {low: "<first 0>", high: "<first 1>", count: "<first 2>"}
    bracket = reader("savings", start, {"levels": levels}, nodes=SAVINGS_NODES)
    functions = {
        **parts(bracket, [first[low], first[high]]),
        first[count]: constant(0),
        middle: Function("savings", lambda low, high, count: (low + high) / 2, state),
        "<W there>": substituted(LEVEL, {SAVINGS: middle}),
        "<halves>": Function("savings", goes_on, state),
        "<halved>": Function("savings", turn, state | {"middle": middle, "level": "<W there>"}),
        **parts(looped("savings", first, "<halves>", "<halved>"), ["<found 0>", "<found 1>"]),
    }
    return functions | {NATURAL_LIMIT: _of_laws(step, roles, ["<found 1>", SAVINGS_NODES], limit)}


def amount(step: Step, roles: Roles, node: str, limit: str, *, has_breakpoints: bool) -> Function:
    """Return the definition of the savings at a node, given the symbol for the least ones."""

    def plain(at: Lookup, j: Any) -> Any:
        nodes = at(SAVINGS_NODES)
        return at(limit) + Row(nodes, ())(jnp.minimum(j, len(nodes) - 1)) * (
            1 - at(limit) / nodes[-1]
        )

    def doubled(at: Lookup) -> Any:
        j, third = jax.lax.div(at(node), THIRDS), jax.lax.rem(at(node), THIRDS)
        start, stop = plain(at, j), plain(at, j + 1)

        def switches(savings: Any) -> tuple[Any, Any]:
            return jax.tree.map(
                jnp.ravel, _over_draws(roles, at, lambda x: codes_and_gaps(x, savings))
            )

        def differs(savings: Any) -> Any:
            return switches(stop_gradient(savings))[0] != switches(stop_gradient(start))[0]

        def halve(state: tuple[Any, ...]) -> tuple[Any, ...]:
            low, high, count = state
            is_beyond = differs(middle := (low + high) / 2).any()
            return jnp.where(is_beyond, low, middle), jnp.where(is_beyond, middle, high), count + 1

        is_broken, margin = (third > 0) & differs(stop).any(), _MARGIN * at(SAVINGS_NODES)[-1]
        first = *stop_gradient((start, stop)), jnp.where(is_broken, 0, _HALVINGS)
        border = jax.lax.while_loop(lambda state: state[2] < _HALVINGS, halve, first)[1]
        border = stop_gradient(border)
        moved = zero_of(lambda x: switches(x)[1], border, differs(border))
        # The nodes must rise, also where the breakpoint is a node already.
        beside = with_slope_of(border, moved) + jnp.where(third == 1, -margin, margin)
        beside = jnp.clip(beside, start + third * margin / 4, stop - (THIRDS - third) * margin / 4)
        return jnp.where(is_broken, beside, start + third * (stop - start) / THIRDS)

    body = doubled if has_breakpoints else lambda at: plain(at, at(node))
    return _of_laws(step, roles, [node, limit, SAVINGS_NODES], body)


def breakpoints(roles: Roles) -> Function:
    """Return the definition of a vector that is empty if the laws are smooth in savings."""
    action = roles.action.name

    def body(at: Lookup) -> Any:
        return codes_and_gaps(lambda x: [at(law, {action: x}) for law in roles.laws], 0.0)[0]

    return derive(roles.step, "the laws", roles.laws, body, [action])


def _of_laws(step: Step, roles: Roles, reads: list[str], body: Callable[[Lookup], Any]) -> Function:
    """Return a function that may call `_over_draws`."""
    draws = roles.draws()
    reads = [*reads, *roles.laws, *(x.points for x in draws.values() if x.points)]
    return derive(step, "savings", reads, body, [SAVINGS, *draws])


def _over_draws(roles: Roles, at: Lookup, func: Callable[[Callable[[Any], Any]], Any]) -> Any:
    """Return a stack of a function of the laws, as those of savings, for each outcome."""
    draws = roles.draws()
    nodes = [at(x.points) if x.points else jnp.arange(x.size) for x in draws.values()]
    outcomes = np.indices([axis.size for axis in draws.values()] or [1]).reshape(
        max(1, len(draws)), -1
    )

    def of_outcome(outcome: Any) -> Any:
        drawn = {name: x[outcome[k]] for k, (name, x) in enumerate(zip(draws, nodes, strict=True))}

        return func(lambda savings: [at(law, {**drawn, SAVINGS: savings}) for law in roles.laws])

    return jax.vmap(of_outcome)(outcomes.T)
