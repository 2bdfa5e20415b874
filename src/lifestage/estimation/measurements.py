"""Observed outcomes, such as wages, whose densities enter the likelihood."""

import inspect
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import InvalidDataError, InvalidParamsError
from lifestage.io.tables import Table
from lifestage.problem import Step
from lifestage.problem.calling import call
from lifestage.results.front_end import functions_of, own_value_of, problem_of
from lifestage.results.run import Run
from lifestage.spaces.arguments import MEASUREMENTS, is_traced
from lifestage.spaces.by_age import is_pandas
from lifestage.spaces.spelling import did_you_mean

OBSERVED = "observed"
_PERIOD = "<position of the period>"


class Measurements:
    """The log densities of some columns of the data.

    Args:
        model: The model.
        table: The data.
        given: The argument `measurements` of `log_likelihood`.

    Attributes:
        is_present: For each column, the rows that have a value.
        arguments: All that the densities take.
    """

    def __init__(self, model: Any, table: Table, given: Any) -> None:
        self._model, self._table, self._problem = model, table, problem_of(model)
        self._densities = _checked({} if given is None else given)
        self._functions = functions_of(model)
        self._compiled: dict[tuple[str, Step], Callable[..., Any]] = {}
        self._columns: dict[tuple[str, str], np.ndarray] = {}
        self._signatures = {x: inspect.signature(f).parameters for x, f in self._densities.items()}
        self.arguments = {x for own in self._signatures.values() for x in own} - {OBSERVED}
        table.require(list(self._densities), "which `measurements` names")
        self.is_present = {name: ~table.missing(name) for name in self._densities}
        states = {axis.name for step in self._problem.moves for axis in step.states}
        for column, is_present in self.is_present.items():
            if column in states:
                raise InvalidParamsError(
                    f"`measurements` names {column!r}, a state, whose column counts as exact. "
                    "Give a noisy measure of a latent type or a shock a column of another name."
                )
            if not is_present.any():
                raise InvalidDataError(
                    f"{table.title} have only missing values in {column!r}. Leave it out of "
                    "`measurements`."
                )
            self._numbers(column, column)

    def __bool__(self) -> bool:
        return bool(self._densities)

    def variables(self, column: str, steps: Collection[Step], row: int) -> set[str]:
        """Return the states, shocks and actions that a density reads in some Steps of a regime."""
        read: set[str] = set()
        for step in steps:
            symbols = self._symbols(column, step)
            for name in self._signatures[column].keys() - symbols.keys():
                if owners := [x.name for x in self._problem.moves if name in self._names(x)]:
                    raise InvalidDataError(
                        f"{self._table.title} have a value of {column!r} in "
                        f"{self._table.where(row)}, but its density reads {name!r}, which regime "
                        f"{owners[0]!r} has and {step.name!r} lacks. Leave that cell empty, or "
                        f"declare {name!r} there too."
                    )
            read |= {x.name for symbol in symbols.values() for x in step.variables_read(symbol)}
        return read

    def check_parameters(self, params: Mapping[str, Any]) -> None:
        """Raise unless the densities take all of `params["measurements"]`."""
        own = params.get(MEASUREMENTS, {}) if self else {}
        if not isinstance(own, Mapping) or own.keys() - self.arguments:
            raise InvalidParamsError(
                f"params[{MEASUREMENTS!r}] must be a dict of parameters that the densities take, "
                f"among {sorted(self.arguments)}, not {own!r:.80}."
            )
        if twice := sorted(own.keys() & params.keys()):
            raise InvalidParamsError(
                f"{twice[0]!r} is in `params` and in params[{MEASUREMENTS!r}]. Keep one."
            )

    def log_density(
        self,
        column: str,
        step: Step,
        run: Run,
        params: Mapping[str, Any],
        rows: np.ndarray,
        periods: np.ndarray,
        variables: Mapping[str, Any],
    ) -> Any:
        """Return the log density of a column in some rows, for each value of what is not seen.

        Args:
            column: Its name.
            step: The `move` Step of all those rows.
            run: The model at its own parameters.
            params: Those, and the ones that only the likelihood reads.
            rows: Their numbers in the table.
            periods: The period of each.
            variables: Those that the density reads. They have four axes, the first for the rows.
        """
        symbols, problem = self._symbols(column, step), self._problem
        distinct, position = np.unique(periods, return_inverse=True)
        by_row = {OBSERVED: self._numbers(column, column)[rows], _PERIOD: position}
        clocks = (
            {} if problem.horizon else {"age": np.take(problem.ages, periods), "period": periods}
        )
        fixed = {}
        for name, argument in self._signatures[column].items():
            if name in symbols or name == OBSERVED:
                continue
            if name in clocks:
                by_row[name] = clocks[name]
            elif (value := self._parameter(name, step.name, run, params)) is not None:
                fixed[name] = value
            elif name in self._table:
                by_row[name] = self._numbers(name, column)[rows]
            elif argument.default is argument.empty:
                known = [*self._names(step), *params, *map(str, self._table.columns)]
                raise InvalidParamsError(
                    f"The density of {column!r} takes {name!r}, which is no state, action, "
                    f"function or column.{did_you_mean(name, known)} If it is a parameter, give it "
                    f"as params[{MEASUREMENTS!r}][{name!r}]."
                )
        lasting, changing = {}, {}
        for symbol in step.upstream(symbols.values()):
            if symbol not in step.functions and symbol not in variables:
                each = [run.inputs[period][step.name][symbol] for period in distinct]
                if all(x is each[0] for x in each):
                    lasting[symbol] = each[0]
                else:
                    changing[symbol] = jnp.stack(each) if is_traced(each) else np.stack(each)
        if (column, step) not in self._compiled:
            density = partial(_density, column, self._densities[column], step, symbols)
            self._compiled[column, step] = jax.jit(density)
        by_row = {name: x.reshape(-1, 1, 1, 1) for name, x in by_row.items()}
        try:
            found = self._compiled[column, step](by_row, dict(variables), fixed, lasting, changing)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InvalidParamsError(
                f"JAX cannot trace the density of {column!r}. Write it as a model function, with "
                "jax.numpy or jax.scipy.stats, and with jnp.where in place of `if`."
            ) from error
        return found if is_traced(found) else np.asarray(found)

    def _names(self, step: Step) -> dict[str, str]:
        """Return the symbol of each variable and function of a Step."""
        own = self._functions.get(step.name, {})
        return {**own, **{axis.name: axis.name for axis in step.states + step.actions}}

    def _symbols(self, column: str, step: Step) -> dict[str, str]:
        return {k: x for k, x in self._names(step).items() if k in self._signatures[column]}

    def _numbers(self, name: str, column: str) -> np.ndarray:
        """Return a column, which is read only in the rows that have some measurement."""
        if (name, column) not in self._columns:
            rows, numbers = np.flatnonzero(self.is_present[column]), np.zeros(self._table.count)
            numbers[rows] = self._table.numbers(name, rows)
            self._columns[name, column] = numbers
        return self._columns[name, column]

    def _parameter(self, name: str, regime: str, run: Run, params: Mapping[str, Any]) -> Any:
        """Return a parameter of the densities or else of the model, or None."""
        given = params.get(MEASUREMENTS, {}).get(name, params.get(name))
        is_labelled = is_pandas(given, "Series") or is_pandas(given, "DataFrame")
        if given is not None and not is_labelled:
            return jnp.asarray(given) if isinstance(given, list | tuple) else given
        for levels in ([run.flat_params.get(regime, {})], run.flat_params.values()):
            found = [x for own in levels for key, x in own.items() if key.split("__")[-1] == name]
            if not (is_traced(found) or all(np.array_equal(x, found[0]) for x in found)):
                raise InvalidParamsError(
                    f"A density takes {name!r}, which has several values in the model. Give the "
                    "density's parameter another name."
                )
            if found:
                return found[0]
        if is_labelled:
            raise InvalidParamsError(
                f"A density takes {name!r}, whose labels it cannot read. Give a plain array."
            )
        return own_value_of(self._model, name, run.params)


def _checked(given: Any) -> dict[str, Callable[..., Any]]:
    is_dict = isinstance(given, Mapping) and all(isinstance(name, str) for name in given)
    if not (is_dict and all(map(callable, given.values()))):
        raise InvalidParamsError(
            f"`measurements` must be a dict from columns to log densities, not {given!r:.80}."
        )
    for column, func in given.items():
        if OBSERVED not in inspect.signature(func).parameters:
            raise InvalidParamsError(
                f"The density of {column!r} has no argument `{OBSERVED}`. Add it: it holds the "
                "value in the data, whereas other names stand for the model's values."
            )
    return dict(given)


def _density(
    column: str,
    func: Callable[..., Any],
    step: Step,
    symbols: Mapping[str, str],
    by_row: dict[str, Any],
    variables: dict[str, Any],
    fixed: dict[str, Any],
    lasting: dict[str, Any],
    changing: dict[str, Any],
) -> Any:
    """Return `func` wherever `by_row` and `variables` broadcast to. The last two are inputs."""

    def at_point(*entries: Any) -> Any:
        own = dict(zip(by_row, entries, strict=False))
        period = own.pop(_PERIOD)
        known = dict(zip(variables, entries[len(by_row) :], strict=True))
        known |= lasting | {symbol: x[period] for symbol, x in changing.items()}
        for symbol in step.upstream(symbols.values(), known):
            if symbol not in known:
                function = step.functions[symbol]
                known[symbol] = call(function, {k: known[x] for k, x in function.args.items()})
        found = func(**own, **fixed, **{name: known[x] for name, x in symbols.items()})
        if found is None or jnp.ndim(found):
            raise InvalidParamsError(
                f"The density of {column!r} must return one number, the log density of one row."
            )
        return jnp.asarray(found, float)

    return jnp.vectorize(at_point)(*by_row.values(), *variables.values())
