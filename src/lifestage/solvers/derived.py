"""Build new functions and Steps from a Step's own, so that any back end can compile them."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.problem import Axis, Function, Loop, Step, StepInputs, Substitution
from lifestage.problem.calling import call

# Returns a symbol under a JAX trace. A second argument sets some other symbols first.
Lookup = Callable[..., Any]


def derive(
    step: Step,
    label: str,
    reads: Iterable[str],
    body: Callable[[Lookup], Any],
    sets: Collection[str] = (),
    varies: Collection[str] = (),
) -> Function:
    """Return a function that may call the Step's functions at arguments of its own.

    Args:
        step: Defines the symbols.
        label: Names the function in plans.
        reads: The symbols that `body` looks up.
        body: Computes the result.
        sets: Symbols that `body` sets in every lookup, and that the function so does not take.
        varies: Symbols that it sets in some lookups.
    """
    # Only what depends on those is traced again. The rest comes in as arguments.
    reads, changed, again = list(reads), {*sets, *varies}, dict[str, Function]()
    for symbol in step.upstream(reads, changed):
        function = None if symbol in changed else step.functions.get(symbol)
        if function and any(x in changed or x in again for x in function.args.values()):
            again[symbol] = function
    read = [*reads, *(x for function in again.values() for x in function.args.values())]
    leaves = [x for x in dict.fromkeys(read) if x not in again and x not in sets]
    args = {f"x{k}": symbol for k, symbol in enumerate(leaves)}

    def func(**given: Any) -> Any:
        def lookup(symbol: str, changes: Mapping[str, Any] | None = None) -> Any:
            known = {args[key]: value for key, value in given.items()} | dict(changes or {})
            for name in step.upstream([symbol], {*known, *sets}):
                if (function := again.get(name)) and name not in known:
                    known[name] = call(function, {k: known[x] for k, x in function.args.items()})
            return known[symbol]

        return body(lookup)

    return Function(label, func, args)


def derivatives(func: Callable[[Any], Any], at: Any, order: int) -> tuple[Any, ...]:
    """Return a function of a scalar and its derivatives up to `order`, in forward mode."""
    if order == 0:
        return (jax.tree.map(lambda x: jnp.asarray(x, float), func(at)),)
    at = jnp.asarray(at, float)
    lower, higher = jax.jvp(lambda x: derivatives(func, x, order - 1), (at,), (jnp.ones(()),))
    return (*lower, higher[-1])


@jax.custom_jvp
def with_slope_of(value: Any, proxy: Any) -> Any:
    """Return `value` with the derivative of `proxy`, which only a derivative computes."""
    return value


with_slope_of.defjvp(lambda primals, tangents: (with_slope_of(*primals), tangents[1]))


def only_if(
    is_needed: Any, func: Callable[[Any], Sequence[Any]], at: Any, otherwise: Sequence[Any]
) -> list[Any]:
    """Return `func(at)` where it is needed. As a loop of one turn, it costs nothing elsewhere."""
    results = jax.lax.while_loop(
        lambda state: state[0],
        lambda state: (False, 0.0, *func(state[1])),
        (is_needed, jnp.asarray(at, float), *otherwise),
    )[2:]
    return [
        with_slope_of(jax.lax.stop_gradient(x), jnp.where(is_needed, y, z))
        for x, y, z in zip(results, func(at), otherwise, strict=True)
    ]


def slope_of(step: Step, symbol: str, along: str) -> Function:
    """Return the derivative of a symbol with respect to another one that it reads."""

    def body(at: Lookup) -> Any:
        return derivatives(lambda x: at(symbol, {along: x}), at(along), 1)[1]

    return derive(
        step, f"the slope of {label_of(step, symbol)}", [symbol, along], body, varies=[along]
    )


def parts(function: Function, symbols: Sequence[str]) -> dict[str, Function]:
    """Return definitions that give each result of a function that returns a tuple a symbol."""
    whole = f"<all of {' and '.join(symbols)}>"
    return {whole: function} | {
        symbol: Function(function.label, _part(k), {"results": whole})
        for k, symbol in enumerate(symbols)
    }


def constant(number: float) -> Function:
    """Return the definition of a number."""
    return Function("a constant", partial(jnp.asarray, number), {})


def substituted(symbol: str, changes: Mapping[str, str]) -> Function:
    """Return the definition of a symbol where others stand in for some, in the targets too."""
    return Substitution(symbol, _untraceable, changes, symbol)


def looped(label: str, starts: Mapping[str, str], goes_on: str, following: str) -> Function:
    """Return the definition of a `Loop`."""
    return Loop(label, _untraceable, starts, goes_on, following)


def same_as(symbol: str) -> Function:
    """Return the definition of another name for a symbol."""
    return Function(symbol, _same, {"value": symbol})


def extended(step: Step, functions: Mapping[str, Function], **changes: Any) -> Step:
    """Return a Step with further or other functions. It has no checks and no solver."""
    functions = {**step.functions, **functions}
    return replace(step, **{"functions": functions, "checks": (), "solver": None, **changes})


def given_actions(step: Step, axes: Sequence[Axis]) -> Step:
    """Return the Step in which some actions are states. They include any with taste shocks."""
    rest = tuple(axis for axis in step.actions if axis not in axes)
    return extended(step, {}, states=(*step.states, *axes), actions=rest, taste_scale=None)


def copies(
    step: Step, symbols: Sequence[str], changes: Mapping[str, str]
) -> tuple[dict[str, Function], dict[str, str]]:
    """Return definitions in which other symbols stand in for some, and the name of each copy.

    The copies share their traces with the originals. What reads no change keeps its name.
    """
    functions, names = {}, dict(changes)
    for symbol in step.upstream(symbols):
        function = step.functions.get(symbol)
        if function is not None and symbol not in names:
            args = {key: names.get(x, x) for key, x in function.args.items()}
            if moved := [x for x in args.values() if x not in function.args.values()]:
                names[symbol] = f"<{symbol} at {', '.join(moved)}>"
                functions[names[symbol]] = replace(function, args=args)
    return functions, {symbol: symbol for symbol in symbols} | names


def shape_of(step: Step, symbol: str, inputs: StepInputs) -> Any:
    """Return the shapes and types of a symbol that reads no continuation value, running nothing."""
    read, axes = step.upstream([symbol]), variables_of(step)

    def value(known: dict[str, Any]) -> Any:
        known |= {x: jnp.zeros((), int if y.is_discrete else float) for x, y in axes.items()}
        for name in (name for name in read if name not in known):
            function = step.functions.get(name)
            given = {key: known[x] for key, x in function.args.items()} if function else {}
            known[name] = call(function, given) if function else jnp.zeros(())
        return known[symbol]

    return jax.eval_shape(value, {x: inputs[x] for x in read if x in inputs})


def variables_of(step: Step) -> dict[str, Axis]:
    """Return the axis of each state, integrated shock, action and draw."""
    axes = {axis.name: axis for axis in step.observed + step.actions}
    return axes | {shock.draw: shock.axis for target in step.targets for shock in target.shocks}


def passed_on(step: Step, symbol: str) -> str:
    """Return the variable that a law merely passes on, as `lambda saving: saving` does."""
    function = step.functions.get(symbol)
    if function is None or len(function.args) != 1:
        return symbol
    [(keyword, source)] = function.args.items()
    origin = passed_on(step, source)
    for axis in step.observed + step.actions:
        if axis.name == origin:
            value = np.zeros((), int if axis.is_discrete else float)
            trace = jax.make_jaxpr(lambda x: call(function, {keyword: x}))(value).jaxpr
            return origin if trace.outvars[0] is trace.invars[0] else symbol
    return symbol


def label_of(step: Step, symbol: str) -> str:
    """Return the user's name for a symbol."""
    return step.functions[symbol].label if symbol in step.functions else symbol


def _untraceable(**_: Any) -> Any:
    raise NotImplementedError("Only a back end can evaluate the continuation value.")


def _same(value: Any) -> Any:
    return value


@cache
def _part(position: int) -> Callable[..., Any]:
    return lambda results: results[position]
