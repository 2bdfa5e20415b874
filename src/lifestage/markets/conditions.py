"""The user's functions of a path: the parameters by date, and the conditions on the unknowns.

Unknowns and conditions are arrays with a row for each and a column for each date.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.estimation.equilibrium import call_by_name
from lifestage.exceptions import ConvergenceError, InvalidParamsError
from lifestage.markets.schedule import Schedule, is_parameter
from lifestage.results.aggregation import Aggregation
from lifestage.results.people_record import PeopleRecord
from lifestage.results.statistics import Statistic, Statistics
from lifestage.spaces.arguments import as_count
from lifestage.spaces.nested import leaves

_NOT_JAX = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class Paths:
    """The parameters by date, as a function of the unknowns.

    Args:
        model: The model.
        params: Its parameters before date 0.
        paths: As in `transition_path`.
        unknowns: Likewise.
        horizon: Likewise.

    Attributes:
        names: Those of the unknowns.
        guess: Their guesses.
        horizon: The number of dates.
        schedule: Lays out the parameters that move.
    """

    def __init__(self, model: Any, params: Any, paths: Any, unknowns: Any, horizon: Any) -> None:
        unknowns = {} if unknowns is None else unknowns
        if not (isinstance(unknowns, Mapping) and all(isinstance(x, str) for x in unknowns)):
            raise InvalidParamsError(
                f"`unknowns` must be a dict from names to guesses by date, not {unknowns!r:.60}."
            )
        self._paths, self.names, self._own = paths, list(unknowns), list[str]()
        guesses = {f"unknowns[{x!r}]": _numbers(y, f"unknowns[{x!r}]") for x, y in unknowns.items()}
        lengths = {name: len(guess) for name, guess in guesses.items() if guess.ndim}
        if horizon is not None:
            lengths["horizon"] = as_count(horizon, "horizon", least=1, error=InvalidParamsError)
        if wrong := [name for name, guess in guesses.items() if guess.ndim > 1]:
            raise InvalidParamsError(f"{wrong[0]} must have one number for each date.")
        # Beside a function, the unknowns must say how many dates there are.
        count = _length(lengths) if lengths or (guesses and callable(paths)) else 1
        given = self._given(np.array([np.broadcast_to(x, count) for x in guesses.values()]))
        arrays = {f"paths[{x!r}]": _numbers(y, f"paths[{x!r}]") for x, y in given.items()}
        self.horizon = _length(lengths | {name: len(x) for name, x in arrays.items() if x.ndim})
        rows = [np.broadcast_to(x, self.horizon) for x in guesses.values()]
        self.guess = np.reshape(rows, (len(rows), self.horizon))
        if not callable(paths) and (both := [x for x in self.names if x in given]):
            raise InvalidParamsError(f"{both[0]!r} is in both `paths` and `unknowns`. Keep one.")
        taken = {key if isinstance(key, str) else key[-1] for key in given}
        self._own = [x for x in self.names if x not in taken and is_parameter(model, params, x)]
        self.schedule = Schedule(model, params, [*given, *self._own], "paths")
        for name, value in self._given(self.guess).items():
            if (size := self.schedule.sizes[name]) != int(np.prod(np.shape(value)[1:])):
                raise InvalidParamsError(
                    f"The path of {name!r} has the shape {np.shape(value)}, but the parameter has "
                    f"{size} entries. Give its value at each date, along a first axis."
                )

    def vectors(self, unknowns: Any) -> Any:
        """Return the vector of the parameters at each date, which may be traced."""
        columns = [x.reshape(self.horizon, -1) for x in self.by_name(unknowns).values()]
        return jnp.concatenate(columns, axis=1) if columns else jnp.zeros((self.horizon, 0))

    def known_vectors(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the same as numbers, and raise unless they are finite."""
        vectors = np.asarray(self.vectors(unknowns))
        if not np.isfinite(vectors).all():
            date, k = np.argwhere(~np.isfinite(vectors))[0]
            raise ConvergenceError(
                f"`paths` gives {self.schedule.labels[k]}={vectors[date, k]} at date {date}, with "
                "these unknowns. Keep them where that function is defined."
            )
        return vectors

    def by_name(self, unknowns: Any) -> dict[Any, Any]:
        """Return each parameter that moves, with a first axis for the dates."""
        arrays = {name: jnp.asarray(_plain(x), float) for name, x in self._given(unknowns).items()}
        return {name: x if x.ndim else jnp.full(self.horizon, x) for name, x in arrays.items()}

    def named(self, unknowns: Any) -> dict[str, Any]:
        """Return the unknowns as the user's functions take them."""
        return dict(zip(self.names, map(jnp.asarray, unknowns), strict=True))

    def _given(self, unknowns: Any) -> dict[Any, Any]:
        named = self.named(unknowns)
        with written_in_jax("paths"):
            given = call_by_name(self._paths, named) if callable(self._paths) else self._paths
        if not isinstance(given := {} if self._paths is None else given, Mapping):
            raise InvalidParamsError(
                "`paths` must be a dict from parameters to their values by date, or a function of "
                f"the unknowns that gives one, not {given!r:.60}."
            )
        flat = {keys if len(keys) > 1 else keys[0]: value for keys, value in leaves(given)}
        return flat | {name: named[name] for name in self._own}


class Conditions:
    """The conditions, as a function of the unknowns and of the statistics that they ask for.

    Args:
        paths: The parameters by date.
        conditions: As in `transition_path`.
        params: The parameters before date 0.
        people: The population then.

    Attributes:
        statistics: What they ask for, in order.
        names: One for each condition.
    """

    def __init__(self, paths: Paths, conditions: Any, params: Any, people: PeopleRecord) -> None:
        self.paths, self._conditions, self._params = paths, conditions, params
        self.statistics: list[Aggregation] = []
        self.names: list[str] = []

        def note(statistic: Statistic) -> Any:
            self.statistics.append(Aggregation(people, statistic, pools=True))
            return jnp.ones((paths.horizon, *self.statistics[-1].shape))

        def trace(unknowns: Any) -> None:
            self.names += self._evaluate(unknowns, note)

        if paths.names or conditions is not None:
            jax.eval_shape(trace, paths.guess)
        if len(self.names) != len(paths.names):
            raise InvalidParamsError(
                f"There are {len(self.names)} conditions for the {len(paths.names)} unknowns "
                f"{paths.names}. Give one array by date for each. A market that clears by Walras's "
                "law is a check on the result, not a condition."
            )

    def __call__(self, unknowns: Any, statistics: Sequence[Any]) -> Any:
        """Return the conditions, given the value of each statistic by date. All may be traced."""
        answers = map(jnp.asarray, statistics)
        found = self._evaluate(unknowns, lambda _: next(answers)) if self.names else {}
        return jnp.array([*found.values()]).reshape(len(found), self.paths.horizon)

    def known(self, unknowns: np.ndarray, statistics: Sequence[Any]) -> np.ndarray:
        """Return the same as numbers, and raise unless they are finite."""
        found = np.asarray(self(unknowns, statistics))
        if not np.isfinite(found).all():
            k, date = np.argwhere(~np.isfinite(found))[0]
            raise ConvergenceError(
                f"The condition {self.names[k]} is {found[k, date]} at date {date}. Check it, and "
                "that the statistics which it reads cover somebody."
            )
        return found

    def steady(self, people: PeopleRecord, sizes: np.ndarray) -> list[np.ndarray]:
        """Return the statistics of a steady state, as those of a path that stays there."""
        try:
            values = [each.of_all(people, sizes) for each in self.statistics]
        except jax.errors.UnexpectedTracerError:
            values = [None]
        if not all(isinstance(x, np.ndarray | np.generic) for x in values):
            raise InvalidParamsError(
                "A function in a statistic of `path` reads an unknown or a path of parameters. "
                "Make it a function of the model, which gets its parameters date by date."
            )
        return [np.broadcast_to(x, (self.paths.horizon, *x.shape)) for x in values]

    def _evaluate(self, unknowns: Any, answer: Callable[[Statistic], Any]) -> dict[str, Any]:
        paths = self.paths
        known = {**self._params, **paths.by_name(unknowns), **paths.named(unknowns)}
        known |= {"params": self._params, "path": _Path(answer)}
        found: dict[str, Any] = {}

        def visit(item: Any, name: str, may_call: bool) -> None:
            if callable(item) and may_call:
                with written_in_jax("conditions"):
                    visit(call_by_name(item, known, ("path",)), name, False)
            elif isinstance(item, Mapping | list | tuple):
                for key, x in item.items() if isinstance(item, Mapping) else enumerate(item):
                    visit(x, f"{name}, {key!r}".removeprefix(", "), may_call)
            elif may_call:
                raise InvalidParamsError(
                    "`conditions` must be a function such as `lambda path, capital: path.mean("
                    f"'savings') - capital`, or a dict or list of such, not {item!r:.60}."
                )
            elif np.ndim(item) == 2 and np.shape(item)[1] == paths.horizon:
                visit(list(item), name, False)
            elif np.shape(item) == (paths.horizon,):
                found[name or "0"] = item
            else:
                raise InvalidParamsError(
                    f"Each condition must have a number for each of the {paths.horizon} dates, but "
                    f"{name or 'this one'} has the shape {np.shape(item)}. Fill in a lag or a lead "
                    "with its steady value, as in jnp.append(steady, capital[:-1])."
                )

        visit(self._conditions, "", True)
        return found


class _Path(Statistics):
    """What conditions get as `path`. Its statistics have a first axis for the dates."""

    def __init__(self, answer: Callable[[Statistic], Any]) -> None:
        self._give = answer

    def _answer(self, statistic: Statistic) -> Any:
        return self._give(statistic)


@contextmanager
def written_in_jax(argument: str) -> Iterator[None]:
    """Explain the error of a function that JAX cannot differentiate."""
    try:
        yield
    except _NOT_JAX as error:
        raise InvalidParamsError(
            f"`{argument}` cannot be differentiated. Write it in jax.numpy: jnp.append in place of "
            "np.append, jnp.where in place of `if`, and no float()."
        ) from error


def _plain(value: Any) -> Any:
    """Return a pandas or xarray object as an array."""
    return value.to_numpy() if hasattr(value, "to_numpy") else value


def _numbers(value: Any, name: str) -> np.ndarray:
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if not numbers.size:
        raise InvalidParamsError(
            f"{name} must be numbers by date, or one number, not {value!r:.60}."
        )
    if not np.isfinite(numbers).all():
        date = np.argwhere(~np.isfinite(np.atleast_1d(numbers)))[0, 0]
        raise InvalidParamsError(
            f"{name} is not finite at date {date}. Give a number for each date."
        )
    return numbers


def _length(lengths: Mapping[str, int]) -> int:
    if not lengths:
        raise InvalidParamsError(
            "Nothing says how many dates the path has. Give a path or a guess by date, or horizon=."
        )
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in lengths.items())
        raise InvalidParamsError(
            f"The paths have unequal lengths: {listed} dates. Give all the same length."
        )
    return next(iter(lengths.values()))
