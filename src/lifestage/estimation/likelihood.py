"""The likelihood of observed discrete choices, given the states at which they were made."""

from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import InvalidDataError, InvalidParamsError
from lifestage.forward.tables import Table, read_table
from lifestage.problem import Axis, Problem, Step
from lifestage.results.solution import Solution
from lifestage.solvers.choices import log_sum
from lifestage.solvers.derived import passed_on
from lifestage.solvers.faults import describe_place
from lifestage.spaces.arguments import SHARES, is_traced, namespace
from lifestage.spaces.spelling import did_you_mean

_SUBJECT = "subject_id"


def log_likelihood(
    model: Any, params: Mapping[str, Any], data: Any, *, weights: Any = None, by: str | None = None
) -> Any:
    """Return the sum of the log probabilities of the discrete choices in `data`.

    A fixed state that the data lack is a latent type, and each `subject_id` is a mixture over it.

    Args:
        model: Its regimes with discrete actions have taste shocks.
        params: As in `solve`. `params["type_shares"][state]` may hold the shares of latent types,
            which are equal otherwise.
        data: A DataFrame or a file with a row for each choice: the states, the discrete actions,
            `age` under a finite horizon, and `regime_name` if several regimes have such choices.
        weights: Survey weights: the name of a column, or one number for each row.
        by: "row" or "subject" gives the terms of the sum instead, the latter by sorted id.
    """
    likelihood = Likelihood(model, data, weights=weights)
    return likelihood(params) if by is None else likelihood.contributions(params, by=by)


class _Choices(NamedTuple):
    """The rows of one regime.

    Attributes:
        step: Its Step in one of their periods.
        rows: Their numbers in the table.
        options: What each chose, as a row-major index over the discrete actions.
        place: The position of each among the distinct points.
        periods: The period of each distinct point.
        points: Its states and shocks, as far as the data have them.
    """

    step: Step
    rows: np.ndarray
    options: np.ndarray
    place: np.ndarray
    periods: np.ndarray
    points: dict[str, np.ndarray]


class Likelihood:
    """The data of `log_likelihood`, read and checked once for any number of parameters.

    Attributes:
        latent: The labels of each latent type.
        n_rows: The number of rows.
        has_subjects: Whether the data say whose each row is.
    """

    def __init__(self, model: Any, data: Any, weights: Any = None) -> None:
        self._model, self._table = model, read_table(data)
        table, problem = self._table, model._problem
        self.n_rows, self.has_subjects = table.count, _SUBJECT in table
        self._weights, self._types = table.weights(weights), {}  # type: ignore[var-annotated]
        if not problem.horizon:
            table.require(["age"], "which says when each choice was made")
        periods = np.zeros(table.count, int) if problem.horizon else table.periods(problem.ages)
        table.warn_of_repeats(problem)
        regimes = _regimes(problem, table)
        found = (self._read(np.flatnonzero(regimes == k), periods, k) for k in np.unique(regimes))
        self._choices = list(filter(None, found))
        if not self._choices:
            raise InvalidDataError(f"{table.title} have no row in a regime with a discrete choice.")
        self.latent = {x.name: x.labels or tuple(range(x.size)) for x in self._types.values()}
        for name in self.latent:
            if hint := did_you_mean(name, self._unread_columns()):
                warn(
                    f"{table.title} have no column {name!r}, so that state is taken for a latent "
                    f"type.{hint} If so, rename the column."
                )
        if self.latent:
            table.require([_SUBJECT], f"which ties rows to one latent type {list(self.latent)}")
            self._subjects = table.groups(_SUBJECT)
            firsts = np.unique(self._subjects, return_index=True)[1]
            if (differs := self._weights != self._weights[firsts][self._subjects]).any():
                raise InvalidDataError(
                    f"The weight in {table.where(int(differs.argmax()))} differs from that of the "
                    "subject's first row. With latent types, give each subject one weight."
                )
            self._weights = self._weights[firsts]

    def __call__(self, params: Mapping[str, Any]) -> Any:
        """Return the log likelihood."""
        return self.contributions(params, by="subject" if self.latent else "row").sum()

    def contributions(self, params: Mapping[str, Any], by: str = "row") -> Any:
        """Return the weighted terms of the log likelihood, by "row" or by "subject"."""
        if by not in ("subject", "row") or (self.latent and by == "row"):
            options = (
                "'subject', as there are latent types" if self.latent else "'row' or 'subject'"
            )
            raise InvalidParamsError(f"by={by!r} is not possible. Give {options}.")
        params = dict(params) if isinstance(params, Mapping) else params
        shares = self._shares(params.pop(SHARES, {}) if isinstance(params, dict) else {})
        solution = self._model.solve(params=params)
        self._table.check_value_labels(self._model._problem, solution._inputs)
        parts = [self._log_chances(solution, choices) for choices in self._choices]
        rows = np.concatenate([choices.rows for choices in self._choices])
        logs = _added(namespace(parts).concatenate(parts), rows, self.n_rows)
        if not is_traced(logs):
            self._check(logs, solution)
        if self.latent:
            logs = _added(logs, self._subjects, len(self._weights))
            terms = _log_mean(logs, shares)
            if not is_traced(terms) and (terms == -np.inf).any():
                row = int((self._subjects == terms.argmin()).argmax())
                raise InvalidDataError(
                    f"No type with a positive share could make all the choices of the subject in "
                    f"{self._table.where(row)}. Check that subject's rows, and the constraints."
                )
        else:
            terms = logs[:, 0]
        xp = namespace(terms)
        terms = terms * xp.where(xp.isfinite(terms).all(), self._weights, np.nan)
        if by == "row" or self.latent:
            return terms
        self._table.require([_SUBJECT], "which by='subject' needs")
        subjects = self._table.groups(_SUBJECT)
        return _added(terms, subjects, subjects.max() + 1)

    def _unread_columns(self) -> list[str]:
        steps = {x.move for active in self._model._problem.periods for x in active.values()}
        names = {axis.name for step in steps for axis in step.states + step.actions}
        names |= {_SUBJECT, "age", "period", "regime_name", "value"}
        read = set(map(self._table.key, names))
        return [str(key) for key in self._table.columns if key not in read]

    def _read(self, rows: np.ndarray, periods: np.ndarray, regime: int) -> _Choices | None:
        table, problem = self._table, self._model._problem
        name, periods = problem.names[regime], periods[rows]
        for period in np.unique(periods):
            if name not in problem.periods[period]:
                raise InvalidDataError(
                    f"In {table.where(rows[(periods == period).argmax()])}, column 'age', regime "
                    f"{name!r} is not active at age {problem.ages[period]:g}. Correct the age or "
                    "the column 'regime_name', or drop the row."
                )
        steps = list(dict.fromkeys(problem.periods[t][name].decide for t in np.unique(periods)))
        step = steps[0]
        if not (actions := [axis for axis in step.actions if axis.is_discrete]):
            return None
        if step.taste_scale is None:
            raise InvalidDataError(
                f"Regime {name!r} has no taste shocks, so its choices have the probability 0 or 1. "
                "Give it taste_shocks=ExtremeValueTasteShocks(), or drop its rows. A model from "
                "files has no taste shocks: estimate it with `moments`."
            )
        table.require([axis.name for axis in actions], f"which regime {name!r} chooses")
        codes = [table.column(axis, rows) for axis in actions]
        read = {x for s in steps for x in s.upstream([s.objective, *s.constraints, *s.motion])}
        states = [axis for axis in step.states if axis.name in read]
        latent = [x for x in states if x.name not in table and _is_fixed(problem, x)]
        self._types |= {axis.name: axis for axis in latent}
        shocks = {axis.name: axis for each in steps for axis in each.integrated}.values()
        seen = {axis.dimension for axis in shocks if axis.name in table}
        axes = [x for x in states if x not in latent] + [x for x in shocks if x.dimension in seen]
        table.require([axis.name for axis in axes], f"on which choices in {name!r} depend")
        points = {axis.name: table.column(axis, rows) for axis in axes}
        columns = np.stack([periods, *points.values()], axis=1)
        _, firsts, place = np.unique(columns, axis=0, return_index=True, return_inverse=True)
        options = np.ravel_multi_index(codes, [axis.size for axis in actions])
        points = {name: column[firsts] for name, column in points.items()}
        return _Choices(step, rows, np.asarray(options), place.ravel(), periods[firsts], points)

    def _log_chances(self, solution: Solution, choices: _Choices, options: Any = None) -> Any:
        """Return the log probability of each row's choice, with a column for each latent type."""
        step = choices.step
        points = solution._rows(step.name, "decide", choices.periods, choices.points)
        states = {axis.name: axis for axis in step.states}
        for name, axis in self._types.items():
            points.cross((states.get(name, Axis(name, axis.size)),))
        for axis in step.states:
            if axis.name not in points.points:  # Nothing reads it.
                zeros = np.zeros(len(points.periods), int)
                points.points[axis.name] = (
                    zeros if axis.is_discrete else points.input(axis.points)[:, 0]
                )
        chances = points.integrate()
        _, logs = log_sum(solution._choices(points).values, points.input(step.taste_scale))
        logs = logs.reshape(*chances.shape, -1).swapaxes(1, 2)
        logs = _log_mean(logs, chances[:, None]).reshape(len(choices.periods), -1, logs.shape[1])
        return logs[choices.place, :, choices.options if options is None else options]

    def _shares(self, given: Any) -> Any:
        """Return the share of each combination of the latent types, which are independent."""
        if not isinstance(given, Mapping) or set(given) - set(self.latent):
            raise InvalidParamsError(
                f"params[{SHARES!r}] must be a dict with shares for latent types, the fixed states "
                f"that the data lack. Those are {list(self.latent)}, but it is {given!r:.80}."
            )
        joint: Any = np.ones(1)
        for name, labels in self.latent.items():
            own = given.get(name, np.ones(len(labels)))
            if isinstance(own, Mapping) or hasattr(own, "loc"):
                own = [own[x] for x in labels] if set(own.keys()) == set(labels) else []
            xp = namespace(own)
            own = xp.asarray(own, dtype=float)
            is_valid = own.shape == (len(labels),) and (own >= 0).all() & (own.sum() > 0) & (
                own.sum() < np.inf
            )
            if not (is_traced(is_valid) or is_valid):
                raise InvalidParamsError(
                    f"params[{SHARES!r}][{name!r}] must hold a share of 0 or more for each of "
                    f"{list(labels)}, not {given[name]!r:.80}."
                )
            joint = (joint[:, None] * own * xp.where(is_valid, 1 / own.sum(), np.nan)).ravel()
        return joint

    def _check(self, logs: np.ndarray, solution: Solution) -> None:
        """Raise for the first row whose choice no type could make."""
        if not (wrong := (logs == -np.inf).all(axis=1)).any():
            return
        row, table, problem = int(wrong.argmax()), self._table, self._model._problem
        choices = next(choices for choices in self._choices if row in choices.rows)
        step, k = choices.step, int(np.searchsorted(choices.rows, row))
        axes, place = step.smoothed_actions, choices.place[k]
        sizes = [axis.size for axis in axes]
        state = {name: column[place] for name, column in choices.points.items()}
        alone = choices._replace(
            place=np.zeros(prod(sizes), int),
            periods=choices.periods[[place]],
            points={name: np.array([value]) for name, value in state.items()},
        )
        chances = self._log_chances(solution, alone, np.arange(prod(sizes)))
        is_open = (chances > -np.inf).any(axis=1).reshape(sizes)
        codes = np.unravel_index(choices.options[k], sizes)
        # Those that no choice of the others would make possible, or else their combination.
        at = [n for n, code in enumerate(codes) if not is_open.take(code, n).any()]
        at = at or list(range(len(axes)))
        chosen = ", ".join(
            f"{axes[n].name}={(axes[n].labels or range(sizes[n]))[codes[n]]}" for n in at
        )
        columns = ", ".join(repr(table.key(axes[n].name)) for n in at)
        age = None if problem.horizon else problem.ages[choices.periods[place]]
        reason = "It breaks a constraint, or its value is minus infinity"
        raise InvalidDataError(
            f"{table.title} have a choice that the model forbids in {table.where(row)}, "
            f"{table.noun}{'s' * (len(at) > 1)} {columns}: "
            f"{chosen} {describe_place(step, age, state)}. "
            f"{reason if is_open.any() else 'No choice is feasible there'}. Correct the row, or "
            "the model." + f" {wrong.sum()} rows have such a fault." * int(wrong.sum() > 1)
        )


def _regimes(problem: Problem, table: Table) -> np.ndarray:
    """Return the id of each row's regime."""
    for key in ("regime_name", "regime_id", "regime"):
        if key in table:
            return table.column(Axis(key, len(problem.names), labels=problem.names))
    steps = [phases.decide for active in problem.periods for phases in active.values()]
    names = {step.name for step in steps if any(axis.is_discrete for axis in step.actions)}
    if not names:
        raise InvalidDataError("The model has no discrete choice, and so no likelihood.")
    if len(names) > 1:
        table.require(["regime_name"], f"which says where among {sorted(names)} a row belongs")
    return np.full(table.count, problem.names.index(names.pop()))


def _is_fixed(problem: Problem, axis: Axis) -> bool:
    """Return whether a state keeps its value wherever it goes."""
    steps = {phases.move for active in problem.periods for phases in active.values()}
    return all(
        passed_on(step, target.laws[axis.name]) == axis.name and other.size == axis.size
        for step in steps
        for target in step.targets
        for other in target.states
        if other.name == axis.name
    )


def _added(terms: Any, groups: np.ndarray, count: int) -> Any:
    """Return the sum of the rows in each group."""
    if is_traced(terms):
        return jax.ops.segment_sum(terms, groups, count)
    total = np.zeros((count, *terms.shape[1:]))
    np.add.at(total, groups, terms)
    return total


def _log_mean(logs: Any, weights: Any) -> Any:
    """Return the log of the weighted sum of `exp(logs)` over a last axis."""
    if logs.shape[-1] == 1:
        return logs[..., 0]
    xp = namespace(logs, weights)
    top = xp.where(weights == 0, -np.inf, logs).max(axis=-1, keepdims=True)
    top = xp.where(top == -np.inf, 0.0, top)
    total = (weights * xp.exp(xp.minimum(logs - top, 700.0))).sum(axis=-1)
    return xp.where(total == 0, -np.inf, top[..., 0] + xp.log(xp.where(total == 0, 1.0, total)))
