"""Find the formula of each Step, and group the periods that share their formulas."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import groupby
from typing import Any

import jax
import numpy as np

from lifestage.derivatives.kinks import Refined
from lifestage.derivatives.search import TracedSearch
from lifestage.derivatives.tangents import without_derivative
from lifestage.solvers.engine import Engine
from lifestage.spaces.arguments import namespace


def method_of(engine: Engine, period: int, name: str, phase: str = "solve") -> TracedSearch:
    """Return the formula of a Step. Equal ones are one object, and so compile once."""
    step = getattr(engine.problem.periods[period][name], phase)
    if (solver := engine.solver(step)).endogenous is None:
        return engine.derived(step, Refined if solver.is_exact else TracedSearch, engine)
    from lifestage.derivatives.endogenous import ahead_of, endogenous_method

    return engine.derived(step, endogenous_method, engine, ahead_of(engine, step, period))


def formulas(engine: Engine) -> set[TracedSearch]:
    """Return the formulas of all choices."""
    periods = enumerate(engine.problem.periods)
    return {method_of(engine, t, name, "decide") for t, active in periods for name in active}


def runs(periods: Iterable[int], key: Callable[[int], Hashable]) -> list[list[int]]:
    """Return the runs of periods that have the same key, so that one loop can serve each."""
    return [list(group) for _, group in groupby(periods, key)]


def stacked(trees: Sequence[Any]) -> tuple[Any, Any]:
    """Return the leaves that pytrees share, and the others stacked. None marks the gaps."""

    def is_shared(leaves: Sequence[Any]) -> bool:
        return all(leaf is leaves[0] for leaf in leaves)

    shared = jax.tree.map(lambda *x: x[0] if is_shared(x) else None, *trees)
    return shared, jax.tree.map(lambda *x: None if is_shared(x) else namespace(x).stack(x), *trees)


def merged(shared: Any, own: Any) -> Any:
    """Return one of the pytrees from the results of `stacked`, or the tangent of one."""
    return jax.tree.map(
        lambda x, y: y if x is None else x, shared, own, is_leaf=lambda x: x is None
    )


def at(tree: Any, position: Any) -> Any:
    """Return one position along the first axis of each leaf."""
    return jax.tree.map(lambda x: x[position], tree)


def first_order_only(methods: Iterable[TracedSearch], args: Any) -> Any:
    """Return the arguments of a tangent, and refuse to differentiate it where that is not exact."""
    for method in methods:
        if method.smooth or method.state:
            leaves, tree = jax.tree.flatten(args)
            floats = [k for k, x in enumerate(leaves) if np.result_type(x).kind == "f"]
            message = (
                f"The solver of {method.step.name!r} has no second derivatives. Take differences "
                "of the gradient, or use the outer product of the scores."
            )
            kept = without_derivative(some := {k: leaves[k] for k in floats}, some, message)
            return jax.tree.unflatten(tree, [kept.get(k, x) for k, x in enumerate(leaves)])
    return args
