"""The shares of latent types: the same for all, or a function of each subject's first row."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.estimation.histories import Histories
from lifestage.exceptions import InvalidParamsError
from lifestage.io.tables import Table
from lifestage.problem import Axis
from lifestage.results.front_end import problem_of
from lifestage.spaces.arguments import SHARES, is_traced, namespace


class TypeShares:
    """Reads `params["type_shares"]`. Several latent types are independent, given the first row.

    Args:
        model: The model.
        table: The data.
        latent: The labels of each latent type.
    """

    def __init__(self, model: Any, table: Table, latent: Mapping[str, tuple[Any, ...]]) -> None:
        self._table, self._latent = table, latent
        steps = [x.move for active in problem_of(model).periods[::-1] for x in active.values()]
        self._axes = {x.name: x for step in steps for x in step.actions + step.states}
        self._firsts = Histories.of(problem_of(model), table).firsts if latent else None

    def placed(self, params: Any, given: Any = None) -> Any:
        """Return `params` with a dict under "type_shares" that includes the shares `given`."""
        if not isinstance(params, Mapping) or (given is None and SHARES not in params):
            return params
        shares: dict[str, Any] = {}
        for part in (params.get(SHARES, {}), {} if given is None else given):
            if callable(part) and len(self._latent) == 1:
                part = dict.fromkeys(self._latent, part)
            if not isinstance(part, Mapping):
                raise self._misplaced(part)
            shares |= part
        return {**params, SHARES: shares}

    def joint(self, params: Mapping[str, Any]) -> tuple[Any, set[str]]:
        """Return the share of each combination of types, and the names that functions read.

        The shares have a row for each subject, or one for all.
        """
        params = dict(self.placed(params))
        given = params.pop(SHARES, {})
        functions = [given[name] for name in self._latent if callable(given.get(name))]
        read = {name for func in functions for name in inspect.signature(func).parameters}
        if set(given) - set(self._latent) - read:
            raise self._misplaced(given)
        joint: Any = np.ones((1, 1))
        for name, labels in self._latent.items():
            own = given.get(name, np.ones(len(labels)))
            if callable(own):
                own = self._by_subject(name, own, params | given)
            else:
                own = _in_order(own, labels)
                own = namespace(own).asarray(own, dtype=float)[None]
            joint = joint[:, :, None] * self._normalised(name, own)[:, None]
            joint = joint.reshape(len(joint), -1)
        return joint, read

    def _by_subject(self, name: str, func: Callable[..., Any], params: Mapping[str, Any]) -> Any:
        table, columns, fixed = self._table, {}, {}
        for key, argument in inspect.signature(func).parameters.items():
            if key in params and key not in self._axes:
                fixed[key] = jax.tree.map(jnp.asarray, params[key])
            elif key in table or argument.default is argument.empty:
                table.require([key], f"which the shares of {name!r} read and `params` lack")
                axis = self._axes.get(key, Axis(key, 0, points=key))
                columns[key] = table.column(axis, self._firsts)

        def shares(own: dict[str, Any]) -> Any:
            return jnp.asarray(_in_order(func(**own, **fixed), self._latent[name]), dtype=float)

        try:
            found = jax.vmap(shares)(columns) if columns else shares({})[None]
        except jax.errors.JAXTypeError as error:
            raise InvalidParamsError(
                f"JAX cannot trace the function in {SHARES!r} for {name!r}. Write it as a model "
                "function, with jnp.array and jnp.where in place of NumPy's arrays and `if`."
            ) from error
        return found if is_traced(found) else np.asarray(found)

    def _normalised(self, name: str, shares: Any) -> Any:
        labels, xp = self._latent[name], namespace(shares)
        is_valid: Any = np.zeros(1, bool)
        if shares.shape[1:] == (len(labels),):
            total = shares.sum(axis=1)
            is_valid = (shares >= 0).all(axis=1) & (total > 0) & (total < np.inf)
        if not (is_traced(is_valid) or is_valid.all()):
            at, whose = int(is_valid.argmin()), ""
            if len(is_valid) > 1 and self._firsts is not None:
                whose = f" for the subject in {self._table.where(self._firsts[at])}"
            raise InvalidParamsError(
                f"params[{SHARES!r}][{name!r}] must give a share of 0 or more for each of "
                f"{list(labels)}, not {shares[at]!s:.80}{whose}."
            )
        return shares * xp.where(is_valid, 1 / total, np.nan)[:, None]

    def _misplaced(self, given: Any) -> InvalidParamsError:
        return InvalidParamsError(
            f"params[{SHARES!r}] must be a dict with shares for latent types, the fixed states "
            f"that the data lack, and with any parameters of those that are functions. The types "
            f"are {list(self._latent)}, but it is {given!r:.80}."
        )


def _in_order(shares: Any, labels: tuple[Any, ...]) -> Any:
    """Return shares by label as a list, which is empty if the labels are wrong."""
    if isinstance(shares, Mapping) or hasattr(shares, "loc"):
        return [shares[x] for x in labels] if set(shares.keys()) == set(labels) else []
    return shares
