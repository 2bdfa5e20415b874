"""The parameters that move over time, and the inputs that they give each Step at each date."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lifestage.estimation.free import Free, own_value
from lifestage.exceptions import InvalidParamsError, PyLCMError
from lifestage.forward.distribution import Masses
from lifestage.markets.steady_state import SteadyState
from lifestage.problem import Inputs
from lifestage.results.front_end import nested_params, read_at_start, run_of
from lifestage.results.run import AHEAD
from lifestage.spaces.nested import leaves
from lifestage.spaces.spelling import did_you_mean

# The relative step at which the rounding and the truncation of a central difference balance.
_STEP = 6e-6
# Values that differ by this share are the same but for rounding.
_ROUNDING = 1e-14


class Directions(NamedTuple):
    """Derivatives in some parameters, with a row for each entry and a column for each of those.

    Attributes:
        values: The parameters.
        inputs: `[period, name][symbol]`, for the inputs that move.
        newborns: Those of the newborns' mass, if the grids move under it.
    """

    values: np.ndarray
    inputs: Mapping[tuple[int, str], Mapping[str, np.ndarray]]
    newborns: Masses


class Schedule:
    """Lays the parameters that move end to end, in one vector for each date.

    Args:
        model: The model.
        params: All its parameters in the steady state.
        names: Those that move, as `Free` takes them.
        what: The argument that messages name.

    Attributes:
        start: The vector in that steady state.
        labels: A name for each of its entries.
        sizes: The number of entries of each name.
    """

    def __init__(self, model: Any, params: Any, names: Sequence[Any], what: str) -> None:
        self._model, self._params, self._what = model, params, what
        self.sizes = {name: len(self._free([name]).start) for name in names}
        self._all = self._free(names) if names else None
        self.start = self._all.start if self._all else np.zeros(0)
        self.labels = self._all.labels if self._all else []

    def params(self, vector: np.ndarray) -> Any:
        """Return all parameters, with these values of those that move."""
        return self._all.params(vector) if self._all else self._params

    def steady_state(self, options: Mapping[str, Any]) -> SteadyState:
        """Return the one in which the parameters start, given the options of `distribution`."""
        steady = SteadyState(self._model.distribution(params=self.params(self.start), **options))
        if options["initial_conditions"] is None and steady.newborns:
            moving = {label.partition("[")[0] for label in self.labels}
            if read := sorted(moving & read_at_start(self._model, self._params)):
                raise InvalidParamsError(
                    f"`initial` reads `{read[0]}`, which `{self._what}` names, but all cohorts "
                    "start alike. Let a law read that parameter, or give initial_conditions."
                )
        return steady

    def by_date(self, final: SteadyState, end: np.ndarray, vectors: np.ndarray) -> list[Inputs]:
        """Return the inputs by date, until they are those of `final`, whose vector is `end`."""
        differing = np.flatnonzero(~are_same(vectors, end).all(axis=1))
        vectors = vectors[: differing[-1] + 1 if differing.size else 0]

        def at(date: int) -> Inputs:
            try:
                return self.inputs(final, vectors[date])
            except PyLCMError as error:
                error.add_note(f"These are the parameters of date {date}.")
                raise

        dates = {*vectors.argmin(axis=0), *vectors.argmax(axis=0)} if vectors.size else set()
        probes = [(end, final.solved.inputs), *((vectors[x], at(x)) for x in sorted(dates))]
        dated: list[Any] = _filled_in(probes, vectors)
        for date in range(len(dated), len(vectors)):
            is_new = not date or (vectors[date] != vectors[date - 1]).any()
            dated.append(at(date) if is_new else dated[-1])
        steady = final.solved.inputs
        ahead = {x for now in steady for own in now.values() for x in own if x.startswith(AHEAD)}
        if not (ahead and dated):
            return dated
        return [
            [
                {
                    x: own | {k: later[t][x][k] for k in ahead & own.keys()}
                    for x, own in active.items()
                }
                for t, active in enumerate(now)
            ]
            for now, later in zip(dated, [*dated[1:], steady], strict=True)
        ]

    def inputs(self, steady: SteadyState, vector: np.ndarray) -> Inputs:
        """Return the inputs for a vector. Those that are as in a steady state are its objects."""
        run = run_of(self._model, self.params(vector), steady.solved.engine.backend_name, "off")
        self.check_layout(steady, run.engine.problem, ())
        kept: dict[tuple[int, int], Any] = {}

        def shared(old: Any, new: Any) -> Any:
            if (key := (id(old), id(new))) not in kept:
                kept[key] = old if _is_equal(old, new) else new
                if kept[key] is new and isinstance(new, np.ndarray):
                    self.check_layout(steady, run.engine.problem, run.inputs)
            return kept[key]

        return [
            {
                name: {k: x if x is own[k] else shared(own[k], x) for k, x in new[name].items()}
                for name, own in old.items()
            }
            for old, new in zip(steady.solved.inputs, run.inputs, strict=True)
        ]

    def check_layout(self, steady: SteadyState, problem: Any, inputs: Inputs) -> None:
        """Raise unless other parameters leave a steady state's Steps and grids as they are."""
        if problem is not steady.problem and problem.periods != steady.problem.periods:
            raise InvalidParamsError(
                f"One of {self.labels} in `{self._what}` sets a size or the form of the model, so "
                "it cannot move over time. Keep it fixed."
            )
        for step, (period, *_) in steady.problem.steps("move").items() if inputs else ():
            old, new = steady.solved.inputs[period][step.name], inputs[period][step.name]
            for axis in (axis for target in step.targets if target.lag for axis in target.states):
                is_timed = axis.points is None or axis.points.startswith(AHEAD)
                if not (is_timed or np.array_equal(axis.nodes(old), axis.nodes(new))):
                    raise InvalidParamsError(
                        f"One of {self.labels} in `{self._what}` moves the grid of {axis.name!r}, "
                        "on which people go from one date to the next. Keep that grid fixed, and "
                        "let a constraint or a function read the parameter instead."
                    )

    def directions(self, steady: SteadyState, vector: np.ndarray, which: np.ndarray) -> Directions:
        """Return the derivatives in some entries, at a steady state that has this vector.

        Central differences give them, since grids and shocks are made in NumPy. They are exact for
        a parameter that is an input itself.
        """
        inputs: dict[Any, dict[str, np.ndarray]] = {}
        newborns: Masses = {}
        for column, k in enumerate(which):
            step = np.eye(len(vector))[k] * _STEP * (abs(vector[k]) or 1.0)
            low, high = (self.inputs(steady, vector + x) for x in (-step, step))
            width = (vector + step)[k] - (vector - step)[k]

            def put(slopes: Any, key: Any, old: Any, new: Any) -> None:
                if old is not new:
                    table = slopes.setdefault(key, np.zeros((np.size(old), len(which))))
                    table[:, column] = np.nan_to_num(np.ravel(new - old) / width)  # noqa: B023

            for period, name, _ in steady.problem.active:
                own = inputs.setdefault((period, name), {})
                for symbol, old in low[period][name].items():
                    put(own, symbol, old, high[period][name][symbol])
            before, after = steady.newborns_at(low), steady.newborns_at(high)
            for place, old in before.items():
                put(newborns, place, old, after[place])
        return Directions(vector[which], inputs, newborns)

    def _free(self, names: Sequence[Any]) -> Free:
        nested = nested_params(self._model, self._params)
        if unknown := [x for x in names if not is_parameter(self._model, self._params, x)]:
            known = {path[-1] for path, _ in leaves(nested)}
            name = unknown[0] if isinstance(unknown[0], str) else ".".join(map(str, unknown[0]))
            raise InvalidParamsError(
                f"`{self._what}` names {name!r}, which is no parameter in `params`."
                f"{did_you_mean(name, known)} Name one that has a number there as its steady "
                "value, and none of `fixed_params`."
            )
        return Free(nested, list(names), None, self._what, own_value(self._model, self._params))


def is_parameter(model: Any, params: Any, name: Any) -> bool:
    """Return whether a name stands for numbers in `params`, or in a model's files."""
    try:
        Free(nested_params(model, params), [name], None, "", own_value(model, params))
    except InvalidParamsError as error:
        return "different values" in str(error)
    return True


def are_same(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return where two arrays are equal but for rounding."""
    return np.abs(one - other) <= _ROUNDING * np.abs(other)


def _filled_in(probes: Sequence[tuple[np.ndarray, Inputs]], vectors: np.ndarray) -> list[Inputs]:
    """Return the inputs for many vectors without the front end, or none if that is needed.

    The probes are the steady state and the extremes of each parameter, which the front end has
    checked. They must show that each input which moves is itself one of the parameters.
    """
    known, steady = np.array([vector for vector, _ in probes]).T, probes[0][1]
    entries: list[dict[str, list[tuple[str, int]]]] = [{} for _ in steady]
    for period, active in enumerate(steady):
        for name, own in active.items():
            for symbol, value in own.items():
                seen = [inputs[period][name][symbol] for _, inputs in probes]
                if all(x is value for x in seen):
                    continue
                is_number = all(isinstance(x, np.float64) for x in seen)
                matches = np.flatnonzero((known == seen).all(axis=1)) if is_number else np.zeros(0)
                if len(matches) != 1:
                    return []
                entries[period].setdefault(name, []).append((symbol, matches[0]))
    return [
        [
            {x: own | {s: row[k] for s, k in moved.get(x, ())} for x, own in active.items()}  # type: ignore[operator]
            for active, moved in zip(steady, entries, strict=True)
        ]
        for row in map(list, vectors)
    ]


def _is_equal(old: Any, new: Any) -> bool:
    if isinstance(old, np.generic):
        return bool(old == new or (old != old and new != new))
    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    return all(np.array_equal(x, y, equal_nan=True) for x, y in pairs)
