"""Stand between the engine and a user's function while it is traced.

The engine trusts shapes, and JAX's errors name no model function. A guard checks the one and
explains the other. It runs only when a back end traces, so it costs nothing per solve.
"""

import traceback
from functools import cached_property
from numbers import Real
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import (
    FunctionDispatchError,
    InvalidRegimeTransitionProbabilitiesError,
    InvalidStateTransitionProbabilitiesError,
)
from lifestage.regimes.mistakes import listed, shown
from lifestage.regimes.outline import Rule
from lifestage.regimes.signatures import call_by_name, required
from lifestage.regimes.tracing_errors import AS_CODE, LIBRARIES, tracing_error_of

# The subclasses come before their base, ConcretizationTypeError.
_ADVICE = {
    jax.errors.TracerBoolConversionError: (
        "Python's `if`, `and`, `or`, `not`, `max` and `min` need a known value. Write "
        "jnp.where(condition, a, b), (a) & (b), (a) | (b), ~(a), jnp.maximum(a, b) and "
        "jnp.minimum(a, b)."
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy, SciPy and pandas need a known value. Use jax.numpy instead, as in jnp.log(x) for "
        "np.log(x), and index a table as jnp.asarray(table)[i]."
    ),
    jax.errors.TracerIntegerConversionError: (
        "An index into a Python list or tuple, and the end of a `range`, need a known value. "
        "Write jnp.asarray(table)[i], and use jnp.where or jax.lax.fori_loop for a loop."
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "A boolean index selects a number of entries that is not known yet. Write "
        "jnp.where(condition, a, b), or turn it into a code with .astype(int)."
    ),
    jax.errors.ConcretizationTypeError: (
        "`math`, `float()`, `int()` and the size of an array need a known value. Use jax.numpy "
        "instead, as in jnp.log(x) for math.log(x) and x.astype(int) for int(x)."
    ),
}
_AS_KEY = "A dict's key must be known. Put the entries in an array: jnp.asarray([...])[code]."
# By words in the class or the text of an error that keeps its type.
_HINTS = {
    "Indexer must have integer": (
        "An index is `period`, a variable with a DiscreteGrid, or a function that ends in "
        ".astype(int). To read a table at a continuous value, use jnp.interp."
    ),
    "TypeError: xor does not accept": "For a power, write `**`, not `^`.",
    "TypeError: and does not accept": "Put each comparison in brackets: (a > 0) & (a < b).",
    "TypeError: or does not accept": "Put each comparison in brackets: (a < 0) | (a > b).",
    "of type <class 'str'>": AS_CODE,
    "out of bounds for array of dimension 0": (
        "Its arguments are scalars. Of two numbers, take jnp.maximum(a, b) or jnp.minimum(a, b)."
    ),
    "Too many indices": (
        "A Series gets an axis for each level only in a function that subscripts it directly, by "
        "bare argument names, as in table[period, health]."
    ),
    "InvalidIndexError": "Pass a pandas Series as a parameter, or index jnp.asarray(series).",
}


class Returns(NamedTuple):
    """What a function must return.

    Attributes:
        kind: Anything; one real number; one code; one truth value; or one probability for each
            of `labels`.
        labels: The outcomes of a vector of probabilities.
    """

    kind: Literal["anything", "real", "code", "truth", "probabilities"]
    labels: tuple[str, ...] = ()


class Guard:
    """A user's function, as the engine calls it. An argument of None takes its default.

    Attributes:
        regimes: Those that use it, for messages.
    """

    def __init__(self, rule: Rule, returns: Returns) -> None:
        self.rule = rule
        self.returns = returns
        self.regimes: dict[str, None] = {}

    def __call__(self, **arguments: Any) -> Any:
        """Return the function's result in the type that the engine expects."""
        declared = self.rule.arguments
        given = {name: arguments[name] for name in declared if arguments[name] is not None}
        if self._tracing_error:
            raise FunctionDispatchError(f"{self._subject} {self._tracing_error}")
        try:
            result = call_by_name(self.rule.func, declared, given)
        except Exception as error:
            advice = next((text for kind, text in _ADVICE.items() if isinstance(error, kind)), None)
            if (
                isinstance(error, TypeError)
                and "unhashable" in str(error)
                and "Tracer" in str(error)
            ):
                advice = _AS_KEY
            if advice is None:
                text = f"{type(error).__name__}: {error}"
                hint = next((f" {hint}" for words, hint in _HINTS.items() if words in text), "")
                error.add_note(f"{self._subject} raised this.{hint}")
                raise
            raise FunctionDispatchError(
                f"{self._subject} cannot be compiled{_place(error)}Its arguments are traced "
                f"values, which stand for all grid points at once. {advice}"
            ) from None
        return self._checked(result)

    @cached_property
    def _tracing_error(self) -> str | None:
        """What the function does that would run, and silently give a constant."""
        # An argument with a default may hold any Python object.
        return tracing_error_of(self.rule.func, required(self.rule.arguments))

    @property
    def _subject(self) -> str:
        plural = "s" * (len(self.regimes) > 1)
        return f"In regime{plural} {listed(self.regimes)}, {self.rule.title}"

    def _checked(self, result: Any) -> Any:
        kind, labels = self.returns
        if kind == "anything":
            parts = jax.tree.leaves(result)
            if parts and all(_as_array(part) is not None for part in parts):
                return result
            array = None
        else:
            array = _as_array(result)
        if array is None:
            advice = "Is a `return` missing?" if result is None else "It must return numbers."
            raise FunctionDispatchError(f"{self._subject} returns {shown(result)}. {advice}")
        if array.shape != ((len(labels),) if kind == "probabilities" else ()):
            raise self._misshapen(array.shape)
        if kind == "truth":
            if array.dtype.kind == "f":
                raise FunctionDispatchError(
                    f"{self._subject} returns a float, but must be true where the action is "
                    "feasible. Return a comparison, such as `wealth - consumption >= 0`."
                )
            return array if array.dtype == bool else array != 0
        if kind == "code":  # A float stays one, so that the engine can report 0.5 as no code.
            return array.astype(np.int64) if array.dtype == bool else array
        return array if array.dtype == np.float64 else array.astype(np.float64)

    def _misshapen(self, shape: tuple[int, ...]) -> Exception:
        rule, labels = self.rule, self.returns.labels
        found = f"{self._subject} returns " + (
            f"an array of shape {shape}" if shape else "a scalar"
        )
        error: type[Exception] = FunctionDispatchError
        if rule.role == "transition":
            error = InvalidRegimeTransitionProbabilitiesError
        elif rule.stochastic:
            error = InvalidStateTransitionProbabilitiesError
        if labels:
            return error(
                f"{found}, but must return {len(labels)} probabilities, one for each of "
                f"{listed(labels)}, in that order."
            )
        advice = "Functions are written for one state and one action at a time."
        if rule.role in ("law", "transition") and not rule.stochastic:
            advice = "If these are probabilities, wrap the function in MarkovTransition."
        elif rule.stochastic:
            advice = "A cell gives the probability of its own target only."
        return error(f"{found}, but must return a scalar. {advice}")


def _as_array(value: Any) -> Any:
    """Return `value` as a traced or NumPy array of real numbers, or None if it is none."""
    if isinstance(value, list | tuple):
        parts = [_as_array(part) for part in value]
        if any(part is None for part in parts) or len({part.shape for part in parts}) != 1:
            return None
        return jnp.stack(parts)
    if not isinstance(value, jax.core.Tracer):
        if not (isinstance(value, Real) or hasattr(value, "__array__")):
            return None
        value = np.asarray(value)
    return value if getattr(value.dtype, "kind", "O") in "biuf" else None


def _place(error: Exception) -> str:
    """Return the user's line that raised `error`, as the end of a sentence."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if not frame.filename.startswith(LIBRARIES)] or frames[:1]
    if not own:
        return ". "
    code = f":\n    {own[-1].line}\n" if own[-1].line else ". "
    return f" at {own[-1].filename}, line {own[-1].lineno}{code}"
