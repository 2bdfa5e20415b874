"""The likelihood of observed discrete choices, and of the moves between their states."""

from collections.abc import Mapping
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np

from lifestage._warnings import warn
from lifestage.estimation.histories import SUBJECT
from lifestage.estimation.transitions import Transitions, is_fixed
from lifestage.estimation.type_shares import TypeShares
from lifestage.exceptions import InvalidDataError, InvalidParamsError
from lifestage.io.tables import Table, read_table
from lifestage.problem import Axis, Problem, Step
from lifestage.results.front_end import problem_of
from lifestage.results.grids import labels_of
from lifestage.results.solution import Solution, solution_record
from lifestage.solvers.choices import log_sum
from lifestage.solvers.faults import describe_place
from lifestage.spaces.arguments import is_traced, namespace
from lifestage.spaces.spelling import did_you_mean


def log_likelihood(
    model: Any,
    params: Mapping[str, Any],
    data: Any,
    *,
    weights: Any = None,
    by: str | None = None,
    transitions: bool = False,
    type_shares: Any = None,
) -> Any:
    """Return the sum of the log probabilities of the discrete choices in `data`.

    A fixed state that the data lack is a latent type, and each `subject_id` is a mixture over it.
    The moves of discrete states and regimes that a latent type affects enter too.

    Args:
        model: Its regimes with discrete actions have taste shocks.
        params: As in `solve`. `params["type_shares"][state]` may hold the shares of latent types,
            which are equal otherwise: an array, or a function of the subject's first row.
        data: A DataFrame or a file with a row for each choice: the states, the discrete actions,
            `age` under a finite horizon, and `regime_name` if several regimes have such choices.
        weights: Survey weights: the name of a column, or one number for each row.
        by: "row" or "subject" gives the terms of the sum instead, the latter by sorted id.
        transitions: Whether all observed moves of discrete states and regimes enter. Each counts
            with the row that it leaves.
        type_shares: Stands in for `params["type_shares"]`, where `jax.grad` allows no function.
    """
    likelihood = Likelihood(model, data, weights=weights, transitions=transitions)
    params = likelihood.shares.placed(params, type_shares)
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
        shocks: All integrated shocks.
    """

    step: Step
    rows: np.ndarray
    options: np.ndarray
    place: np.ndarray
    periods: np.ndarray
    points: dict[str, np.ndarray]
    shocks: tuple[Axis, ...]


class Likelihood:
    """The data of `log_likelihood`, read and checked once for any number of parameters.

    Attributes:
        latent: The labels of each latent type.
        shares: Reads their shares.
        n_rows: The number of rows.
        has_subjects: Whether the data say whose each row is.
    """

    def __init__(
        self, model: Any, data: Any, weights: Any = None, transitions: bool = False
    ) -> None:
        if not isinstance(transitions, bool | np.bool_):
            raise InvalidParamsError(f"transitions must be True or False, not {transitions!r}.")
        self._model, self._table = model, read_table(data)
        table, problem = self._table, problem_of(model)
        self.n_rows, self.has_subjects = table.count, SUBJECT in table
        self.weights, self._types = table.weights(weights), {}  # type: ignore[var-annotated]
        if not problem.horizon:
            table.require(["age"], "which says when each choice was made")
        periods = np.zeros(table.count, int) if problem.horizon else table.periods(problem.ages)
        table.warn_of_repeats(problem)
        regimes = _regimes(problem, table, transitions)
        found = (self._read(np.flatnonzero(regimes == k), periods, k) for k in np.unique(regimes))
        self._choices = list(filter(None, found))
        summed = {
            x.step.name: {axis.name for axis in x.shocks} - set(x.points) for x in self._choices
        }
        self._moves = Transitions(problem, table, regimes, periods, summed, has_all=transitions)
        self._types |= self._moves.types
        if not (self._choices or transitions):
            raise InvalidDataError(f"{table.title} have no row in a regime with a discrete choice.")
        self.latent = {x.name: tuple(labels_of(x)) for x in self._types.values()}
        for name in self.latent:
            if hint := did_you_mean(name, self._unread_columns()):
                warn(
                    f"{table.title} have no column {name!r}, so that state is taken for a latent "
                    f"type.{hint} If so, rename the column."
                )
        if self.latent:
            table.require([SUBJECT], f"which ties rows to one latent type {list(self.latent)}")
            self._subjects = table.groups(SUBJECT)
            firsts = np.unique(self._subjects, return_index=True)[1]
            if (differs := self.weights != self.weights[firsts][self._subjects]).any():
                raise InvalidDataError(
                    f"The weight in {table.where(int(differs.argmax()))} differs from that of the "
                    "subject's first row. With latent types, give each subject one weight."
                )
            self.weights = self.weights[firsts]
        self.shares = TypeShares(model, table, self.latent)

    def __call__(self, params: Mapping[str, Any], log_level: str | None = None) -> Any:
        """Return the log likelihood."""
        return self.contributions(params, None, log_level).sum()

    def contributions(
        self, params: Mapping[str, Any], by: str | None = None, log_level: str | None = None
    ) -> Any:
        """Return the weighted terms, by "row" or by "subject"; by default the finest there are."""
        by = ("subject" if self.latent else "row") if by is None else by
        if by not in ("subject", "row") or (self.latent and by == "row"):
            options = (
                "'subject', as there are latent types" if self.latent else "'row' or 'subject'"
            )
            raise InvalidParamsError(f"by={by!r} is not possible. Give {options}.")
        params, shares = self.shares.split(params)
        solution = self._model.solve(params=params, log_level=log_level)
        self._table.check_value_labels(problem_of(self._model), solution_record(solution).inputs)
        logs = np.zeros((self.n_rows, shares.shape[1]))
        for choices in self._choices:
            logs = logs + _added(self._log_chances(solution, choices), choices.rows, self.n_rows)
        if not is_traced(logs):
            self._check(logs, solution)
        if self._moves:
            posterior = partial(self._posterior, solution)
            rows, moves = self._moves.log_chances(solution, self._types, posterior)
            logs = logs + _added(moves, rows, self.n_rows)
        if self.latent:
            logs = _added(logs, self._subjects, len(self.weights))
            terms = _log_mean(logs, shares)
            if not is_traced(terms) and (terms == -np.inf).any():
                row = int((self._subjects == terms.argmin()).argmax())
                raise InvalidDataError(
                    f"No type with a positive share could make all the choices and moves of the "
                    f"subject in {self._table.where(row)}. Check that subject's rows, the "
                    "constraints and the transitions."
                )
        else:
            terms = logs[:, 0]
        xp = namespace(terms)
        terms = terms * xp.where(xp.isfinite(terms).all(), self.weights, np.nan)
        if by == "row" or self.latent:
            return terms
        self._table.require([SUBJECT], "which by='subject' needs")
        subjects = self._table.groups(SUBJECT)
        return _added(terms, subjects, subjects.max() + 1)

    def _unread_columns(self) -> list[str]:
        steps = problem_of(self._model).moves
        names = {axis.name for step in steps for axis in step.states + step.actions}
        names |= {SUBJECT, "age", "period", "regime_name", "value"}
        read = set(map(self._table.key, names))
        return [str(key) for key in self._table.columns if key not in read]

    def _read(self, rows: np.ndarray, periods: np.ndarray, regime: int) -> _Choices | None:
        table, problem = self._table, problem_of(self._model)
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
        latent = [x for x in states if x.name not in table and is_fixed(problem, x)]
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
        found = rows, np.asarray(options), place.ravel(), periods[firsts], points, tuple(shocks)
        return _Choices(step, *found)

    def _log_chances(self, solution: Solution, choices: _Choices, options: Any = None) -> Any:
        """Return the log probability of each row's choice, with a column for each latent type."""
        _, chances, logs = self._by_node(solution, choices)
        logs = _log_mean(logs, chances[:, :, None])
        return logs[choices.place, :, choices.options if options is None else options]

    def _posterior(self, solution: Solution, rows: np.ndarray) -> tuple[dict[str, Any], Any]:
        """Return the shocks that rows of one regime lack, and their chances given the choice."""
        choices = next(choices for choices in self._choices if rows[0] in choices.rows)
        points, chances, logs = self._by_node(solution, choices)
        own, xp = np.searchsorted(choices.rows, rows), namespace(chances, logs)
        place, names = choices.place[own], {x.name for x in choices.shocks} - set(choices.points)
        nodes = {name: points[name].reshape(chances.shape)[place] for name in names}
        chances, logs = chances[place], logs[place, :, choices.options[own]]
        mean = _log_mean(logs, chances)[..., None]
        return nodes, chances * xp.exp(logs - xp.where(mean == -np.inf, 0.0, mean))

    def _by_node(self, solution: Solution, choices: _Choices) -> tuple[dict[str, Any], Any, Any]:
        """Cross the points with the types, and with the nodes of the shocks that they lack.

        Return the result; the chances by point, type and node; and the log probabilities of the
        choices by point, type, option and node.
        """
        step, record = choices.step, solution_record(solution)
        points = record.rows(step.name, "decide", choices.periods, choices.points)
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
        _, logs = log_sum(record.choices(points).values, points.input(step.taste_scale))
        chances = chances.reshape(len(choices.periods), -1, chances.shape[1])
        return points.points, chances, logs.reshape(*chances.shape, -1).swapaxes(2, 3)

    def _check(self, logs: np.ndarray, solution: Solution) -> None:
        """Raise for the first row whose choice no type could make."""
        if not (wrong := (logs == -np.inf).all(axis=1)).any():
            return
        row, table, problem = int(wrong.argmax()), self._table, problem_of(self._model)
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
        chosen = ", ".join(f"{axes[n].name}={labels_of(axes[n])[codes[n]]}" for n in at)
        columns = ", ".join(repr(table.key(axes[n].name)) for n in at)
        age = problem.age(choices.periods[place])
        reason = "It breaks a constraint, or its value is minus infinity"
        raise InvalidDataError(
            f"{table.title} have a choice that the model forbids in {table.where(row)}, "
            f"{table.noun}{'s' * (len(at) > 1)} {columns}: "
            f"{chosen} {describe_place(step, age, state)}. "
            f"{reason if is_open.any() else 'No choice is feasible there'}. Correct the row, or "
            "the model." + f" {wrong.sum()} rows have such a fault." * int(wrong.sum() > 1)
        )


def _regimes(problem: Problem, table: Table, transitions: bool) -> np.ndarray:
    """Return the id of each row's regime."""
    for key in ("regime_name", "regime_id", "regime"):
        if key in table:
            return table.column(Axis(key, len(problem.names), labels=problem.names))
    steps = problem.steps("decide")
    names = {step.name for step in steps if any(axis.is_discrete for axis in step.actions)}
    if transitions and not names:
        names = {step.name for step in steps if step.targets}
    if not names:
        raise InvalidDataError("The model has no discrete choice, and so no likelihood.")
    if len(names) > 1:
        table.require(["regime_name"], f"which says where among {sorted(names)} a row belongs")
    return np.full(table.count, problem.names.index(names.pop()))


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
