"""The `params` of a call, as values that override those in the files."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import InvalidParamsError, NoDerivativeError, PyLCMError
from lifestage.problem import Inputs
from lifestage.spaces.arguments import model_params
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.building import words_in
from lifestage.stages.references import written
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.solving.block import Models
from lifestage.stages.solving.translation import Translation

_BLOCKS = ("parameters", "settings")
# The relative step at which the rounding and the truncation of a central difference balance.
_STEP = 6e-6


def overrides_of(params: Any, models: Models) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the plain values in `params` by name, and those that JAX traces."""
    if not isinstance(params, Mapping | None):
        raise InvalidParamsError(f"params must be a dict of values by name, not {params!r:.60}.")
    known = names_of(models)
    flat = dict(model_params(params) or {})
    for block in _BLOCKS:
        if block not in known and isinstance(flat.get(block), Mapping):
            flat |= flat.pop(block)
    plain, traced = {}, {}
    for name, value in flat.items():
        if name not in known:
            raise InvalidParamsError(
                f"The model has no parameter or setting {name!r}.{did_you_mean(str(name), known)} "
                "Use a name from describe(); methods and the `problem:` block change by an overlay."
            )
        if value is None:
            raise InvalidParamsError(
                f"The parameter {name!r} is None. Give a value, or leave it out."
            )
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            traced[name] = jnp.asarray(value, float)
        else:
            plain[name] = np.asarray(value)[()] if isinstance(value, jax.Array) else value
    return plain, traced


def names_of(models: Models) -> set[str]:
    """Return the names of all parameters and settings."""
    return {name for x in models.values() for block in _BLOCKS for name in getattr(x, block)}


def sources_of(names: Collection[str], model: FunctionalProblem) -> set[str]:
    """Return some parameters or settings, and all that they refer to."""
    found, blocks = set(names), [getattr(model, block) for block in _BLOCKS]
    while new := {
        word
        for block in blocks
        for name in found & block.keys()
        for word in words_in(written(block, name))
        if word not in found
    }:
        found |= new
    return found


def traced_inputs(
    translation: Translation,
    traced: Mapping[str, Any],
    translate: Callable[[dict[str, Any]], Translation],
) -> Inputs:
    """Return the inputs as a function of traced parameters.

    Grids and shocks are made in NumPy and SciPy, so JAX gets the inputs through a callback, and
    their slopes by central differences. Those are exact for a parameter that is an input itself.

    Args:
        translation: The model at the files' values of those parameters.
        traced: The parameters.
        translate: Gives the model at other values.
    """
    problem = translation.engine.problem
    places = [
        (t, name, symbol)
        for t, active in enumerate(translation.inputs)
        for name, inputs in active.items()
        for symbol, value in inputs.items()
        if value.dtype == np.float64
    ]
    first: dict[Any, tuple[int, str, str]] = {}
    owners = [first.setdefault((id(translation.drafts[t][x]), s), (t, x, s)) for t, x, s in places]
    flat = jnp.concatenate([value.ravel() for value in traced.values()])
    shapes = {name: traced[name].shape for name in traced}
    sizes = [translation.inputs[t][name][symbol].size for t, name, symbol in first.values()]

    def at(vector: Any) -> np.ndarray:
        pieces = np.split(
            np.asarray(vector), np.cumsum([np.prod(x, dtype=int) for x in shapes.values()])
        )
        other = translate(
            {name: x.reshape(shapes[name])[()] for name, x in zip(shapes, pieces, strict=False)}
        )
        if vars(other.engine.problem) != vars(problem):
            raise InvalidParamsError(f"One of {list(traced)} sets a size, so JAX cannot trace it.")
        return np.concatenate([np.ravel(other.inputs[t][x][s]) for t, x, s in first.values()])

    values = np.cumsum(sizes)[:-1]
    found = dict(
        zip(first.values(), jnp.split(_on_host(at, sum(sizes))(flat), values), strict=True)
    )
    inputs = [{name: dict(each) for name, each in active.items()} for active in translation.inputs]
    for (t, name, symbol), owner in zip(places, owners, strict=True):
        inputs[t][name][symbol] = found[owner].reshape(inputs[t][name][symbol].shape)
    return inputs


def _on_host(func: Callable[[Any], np.ndarray], size: int) -> Callable[[Any], Any]:
    """Return a function between vectors that JAX can trace and differentiate. Failure gives NaN."""

    def safe(vector: Any) -> np.ndarray:
        try:
            return func(vector)
        except PyLCMError:
            return np.full(size, np.nan)

    def jacobian(vector: Any) -> np.ndarray:
        vector, columns = np.asarray(vector), []
        for k, step in enumerate(np.diag(_STEP * np.where(vector == 0, 1.0, np.abs(vector)))):
            low, high = vector - step, vector + step
            columns.append((safe(high) - safe(low)) / (high[k] - low[k]))
        return np.stack(columns, axis=1)

    call = partial(jax.pure_callback, vmap_method="sequential")

    @jax.custom_jvp
    def value(vector: Any) -> Any:
        return call(safe, jax.ShapeDtypeStruct((size,), np.float64), vector)

    @jax.custom_jvp
    def slopes(vector: Any) -> Any:
        return call(jacobian, jax.ShapeDtypeStruct((size, len(vector)), np.float64), vector)

    @value.defjvp
    def tangent(primals: Any, tangents: Any) -> tuple[Any, Any]:
        return value(*primals), slopes(*primals) @ tangents[0]

    @slopes.defjvp
    def refuse(primals: Any, tangents: Any) -> tuple[Any, Any]:
        raise NoDerivativeError(
            "A model from files has no second derivatives. Take differences of the gradient, or "
            "use the outer product of the scores."
        )

    return value
