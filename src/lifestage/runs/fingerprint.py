"""Digests of all that the values of a model depend on, which agree between processes.

A function counts by its JAX trace, which holds whatever it reads from closures and globals.
"""

import re
import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from hashlib import sha256
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from lifestage.problem import Function, Inputs, LotteryRule, Problem, Step, StepInputs
from lifestage.problem.calling import call
from lifestage.results.front_end import FrontEnd, run_of


class Fingerprint(NamedTuple):
    """What a solve is of.

    Attributes:
        model: The digest of the Steps, their functions and their solvers.
        inputs: That of the parameters, grids and ages.
        unseen: Any code whose changes the digests would miss.
    """

    model: str
    inputs: str
    unseen: str | None

    def difference(self, model: str, inputs: str) -> str | None:
        """Return words for what differs in another solve, if anything."""
        if model != self.model:
            return "another model, other functions or another version of lifestage or JAX"
        return None if inputs == self.inputs else "other parameters or grids"


def fingerprint(problem: Problem, inputs: Inputs) -> Fingerprint:
    """Trace the model's functions afresh, and return the digests."""
    digest, steps = _Digest(), {}
    for step, periods in problem.steps().items():
        steps[step] = digest.of([step, digest.traces(step, inputs[periods[0]][step.name])])
        if step.solver and not type(step.solver).__module__.startswith("lifestage."):
            digest.unseen = f"the solver {type(step.solver).__name__}"
    layout = [(period, steps[phases.solve]) for period, _, phases in problem.active]
    model = digest.of([sys.modules["lifestage"].__version__, problem.horizon, layout])
    return Fingerprint(model, digest.of([problem.ages, _read(problem, inputs)]), digest.unseen)


def fingerprint_of(model: FrontEnd, params: Any) -> Fingerprint:
    """Return the fingerprint of a model with some parameters."""
    run = run_of(model, params, log_level="off")
    return fingerprint(run.engine.problem, run.inputs)


def _read(problem: Problem, inputs: Inputs) -> Inputs:
    """Return the inputs without the weights of integrated shocks that no Step averages over.

    They follow from the parameters, and earlier releases digested the inputs without them.
    """
    unread = {(name, shock.weights) for _, name, x in problem.active for shock in x.fresh}
    for _, name, phases in problem.active:
        for step in (phases.solve, phases.decide, phases.move):
            unread -= {(name, x.weights) for x in step.integrals}
            unread -= {(name, x.weights) for target in step.targets for x in target.shocks}
    return [
        {
            name: {k: x for k, x in own.items() if (name, k) not in unread}
            for name, own in by.items()
        }
        for by in inputs
    ]


class _Digest:
    def __init__(self) -> None:
        self.unseen: str | None = None
        self._label = ""
        # Periods share their arrays. Each entry holds on to its own, so that the id stays taken.
        self._arrays: dict[int, tuple[Any, str]] = {}

    def of(self, value: Any) -> str:
        return sha256(self._text(value).encode()).hexdigest()

    def traces(self, step: Step, inputs: StepInputs) -> dict[str, str]:
        """Return the digest of the trace of each function that a solve may call."""
        shocks = [shock for target in step.targets for shock in target.shocks]
        axes = {x.name: x for x in step.observed + step.actions} | {x.draw: x.axis for x in shocks}
        known = {**inputs, **{x: np.int64(0) for x, axis in axes.items() if axis.is_discrete}}
        found = {}

        def trace(key: str, function: Function, **extra: Any) -> Any:
            arguments = {name: value(symbol) for name, symbol in function.args.items()} | extra
            jaxpr, result = jax.make_jaxpr(lambda x: call(function, x), return_shape=True)(
                arguments
            )
            self._label = function.label
            found[key] = self.of(jaxpr)
            return result

        def value(symbol: str) -> Any:
            if symbol not in known and symbol in step.functions:
                known[symbol] = trace(symbol, step.functions[symbol])
            return known.get(symbol, np.float64(0))

        # Solvers also read functions that the objective does not, such as an action's limits.
        for symbol in step.functions:
            value(symbol)
        if isinstance(rule := step.certainty_equivalent, LotteryRule):
            lottery = np.zeros(sum(prod(x.axis.size for x in t.shocks) for t in step.targets))
            trace("<aggregate>", rule.aggregate, values=lottery, weights=lottery)
        elif rule is not None:
            trace("<transform>", rule.transform, value=np.float64(0))
            trace("<inverse>", rule.inverse, value=np.float64(0))
        return found

    def _text(self, value: Any) -> str:
        if value is None or isinstance(value, str | int | float):
            return repr(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value)
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return self._jaxpr(value)
        if isinstance(value, Function):
            return self._text(value.args)
        if isinstance(value, Mapping):
            return self._text(sorted(map(self._text, value.items())))
        if isinstance(value, list | tuple):
            return f"[{','.join(map(self._text, value))}]"
        if isinstance(value, partial):
            return self._text([value.func, value.args, value.keywords])
        if is_dataclass(value) and not isinstance(value, type):
            parts = [getattr(value, x.name) for x in fields(value) if x.name != "checks"]
            return type(value).__name__ + self._text(parts)
        leaves, tree = jax.tree.flatten(value)
        if not jax.tree_util.treedef_is_leaf(tree):
            return _without_addresses(tree) + self._text(leaves)
        if hasattr(value, "__array__") and not isinstance(value, type):
            return self._array(value)
        return getattr(value, "__qualname__", None) or _without_addresses(value)

    def _array(self, value: Any) -> str:
        if id(value) not in self._arrays:
            is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
                value.dtype, jax.dtypes.prng_key
            )
            array = np.asarray(jax.random.key_data(value) if is_key else value)
            text = f"{array.dtype}{array.shape}{sha256(array.tobytes()).hexdigest()}"
            self._arrays[id(value)] = value, text
        return self._arrays[id(value)][1]

    def _jaxpr(self, closed: Any) -> str:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers: dict[Any, int] = {}

        def named(variables: Any) -> list[Any]:
            return [
                (
                    str(x.aval),
                    [x.val] if isinstance(x, Literal) else numbers.setdefault(x, len(numbers)),
                )
                for x in variables
            ]

        parts = [getattr(closed, "consts", ()), named([*jaxpr.constvars, *jaxpr.invars])]
        # An equation without results is a side effect, such as `jax.debug.print`.
        for eqn in (eqn for eqn in jaxpr.eqns if eqn.outvars):
            if "callback" in eqn.primitive.name:
                self.unseen = f"the {eqn.primitive.name} in {self._label!r}"
            parts.append([eqn.primitive.name, eqn.params, named(eqn.invars), named(eqn.outvars)])
        return self.of([parts, named(jaxpr.outvars)])


def _without_addresses(value: Any) -> str:
    return re.sub(r"0x[0-9a-fA-F]{6,}", "", repr(value))
