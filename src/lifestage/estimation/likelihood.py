"""The likelihood of observed choices and measurements, and of the moves between their states."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from lifestage._warnings import warn
from lifestage.derivatives.queries import stepped_actions
from lifestage.estimation.histories import SUBJECT
from lifestage.estimation.measurements import Measurements
from lifestage.estimation.observations import Chances, RegimeRows, log_mean
from lifestage.estimation.smoothing import relative_scale
from lifestage.estimation.transitions import Transitions
from lifestage.estimation.type_shares import TypeShares
from lifestage.exceptions import InvalidDataError, InvalidParamsError
from lifestage.io.tables import Table, read_table
from lifestage.problem import ARRIVAL, Axis, Problem
from lifestage.results.front_end import functions_of, parameter_names, problem_of
from lifestage.results.grids import labels_of
from lifestage.results.solution import solution_record
from lifestage.solvers.engine import Engine
from lifestage.spaces.arguments import MEASUREMENTS, is_traced, namespace
from lifestage.spaces.spelling import check_option, did_you_mean


def log_likelihood(
    model: Any,
    params: Mapping[str, Any],
    data: Any,
    *,
    weights: Any = None,
    by: str | None = None,
    transitions: bool = False,
    type_shares: Any = None,
    measurements: Any = None,
    missing: str | None = None,
    smoothing: float | None = None,
) -> Any:
    """Return the sum of the log probabilities of the discrete choices in `data`.

    A fixed state that the data lack is a latent type, and each `subject_id` is a mixture over it.
    The moves of discrete states and regimes that a latent type affects enter too.

    Args:
        model: Its regimes with discrete actions have taste shocks or integrated shocks.
        params: As in `solve`. `params["type_shares"][state]` may hold the shares of latent types,
            which are equal otherwise: an array, or a function of the subject's first row.
            `params["measurements"]` holds parameters that only densities take.
        data: A DataFrame or a file with a row for each choice: the states, the discrete actions,
            `age` under a finite horizon, and `regime_name` if several regimes have such choices.
        weights: Survey weights: the name of a column, or one number for each row.
        by: "row" or "subject" gives the terms of the sum instead, the latter by sorted id.
        transitions: Whether all observed moves of discrete states and regimes enter. Each counts
            with the row that it leaves.
        type_shares: Stands in for `params["type_shares"]`, where `jax.grad` allows no function.
        measurements: The log density of each of some columns. It takes `observed` and, by name,
            states, actions, functions, shocks, parameters and other columns.
        missing: "skip" sums over the choices that a row lacks. By default that is an error.
        smoothing: Without taste shocks, the scale of the logit kernel, in units of utility. By
            default it follows the spread of the integrated shocks and their number of nodes.
    """
    options = LikelihoodOptions(transitions, measurements, missing, smoothing)
    likelihood = Likelihood(model, data, weights, options)
    params = likelihood.shares.placed(params, type_shares)
    return likelihood(params) if by is None else likelihood.contributions(params, by=by)


class LikelihoodOptions(NamedTuple):
    """The arguments of `log_likelihood` that say what enters it."""

    transitions: bool
    measurements: Any
    missing: str | None
    smoothing: float | None


class Likelihood:
    """The data of `log_likelihood`, read and checked once for any number of parameters.

    Attributes:
        table: The data.
        weights: That of each term.
        latent: The labels of each latent type.
        shares: Reads their shares.
        measurements: The densities.
    """

    def __init__(self, model: Any, data: Any, weights: Any, options: LikelihoodOptions) -> None:
        _check(options)
        self._model, self._options, self.table = model, options, read_table(data)
        table, problem, transitions = self.table, problem_of(model), options.transitions
        self.weights = table.weights(weights)
        if not problem.horizon:
            table.require(["age"], "which says when each choice was made")
        periods = np.zeros(table.count, int) if problem.horizon else table.periods(problem.ages)
        table.warn_of_repeats(problem)
        self.measurements = measured = Measurements(model, table, options.measurements)
        regimes = _regimes(problem, table, needs_choice=not (transitions or measured))
        self._regimes: list[RegimeRows] = []
        for k in np.flatnonzero(np.bincount(regimes)):
            rows, skips = np.flatnonzero(regimes == k), options.missing == "skip"
            own = problem.names[k], rows, periods[rows], measured
            if (regime := RegimeRows(problem, table, *own, skips=skips)).patterns:
                self._regimes.append(regime)
        if options.smoothing is not None and not any(x.is_smoothed for x in self._regimes):
            raise InvalidParamsError(
                "`smoothing` is for discrete choices without taste shocks, and the data have none. "
                "Leave it out."
            )
        self._patterns = [(x, pattern) for x in self._regimes for pattern in x.patterns]
        hidden = [(pattern.rows, pattern.hidden) for _, pattern in self._patterns]
        self._moves = Transitions(problem, table, regimes, periods, hidden, has_all=transitions)
        self._types = {k: x for regime in self._regimes for k, x in regime.types.items()}
        self._types |= self._moves.types
        if not (self._regimes or transitions):
            raise InvalidDataError(
                f"{table.title} have no row in a regime with a discrete choice. To fit continuous "
                "choices, give `estimate` some `moments`, or give `measurements`."
            )
        self.latent = {x.name: tuple(labels_of(x)) for x in self._types.values()}
        if self.latent:
            self._read_subjects()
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
        own, shares = self.split(params)
        logs = self._log_terms(params, self._model.solve(params=own, log_level=log_level))
        if self.latent:
            terms = log_mean(_added(logs, self._subjects, len(self.weights)), shares)
            if not is_traced(terms) and (terms == -np.inf).any():
                row = int((self._subjects == terms.argmin()).argmax())
                raise InvalidDataError(
                    f"No type with a positive share could make all the choices and moves of the "
                    f"subject in {self.table.where(row)}. Check that subject's rows, the "
                    "constraints and the transitions."
                )
        else:
            terms = logs[:, 0]
        xp = namespace(terms)
        terms = terms * xp.where(xp.isfinite(terms).all(), self.weights, np.nan)
        if by == "row" or self.latent:
            return terms
        self.table.require([SUBJECT], "which by='subject' needs")
        subjects = self.table.groups(SUBJECT)
        return _added(terms[:, None], subjects, subjects.max() + 1)[:, 0]

    def split(self, params: Any) -> tuple[Any, Any]:
        """Return the model's own parameters, and the share of each combination of types."""
        if not isinstance(params, Mapping):
            return params, np.ones((1, 1))
        self.measurements.check_parameters(params)
        shares, read = self.shares.joint(params)
        if read := (read | self.measurements.arguments) & params.keys():
            read -= parameter_names(self._model)
        return {name: value for name, value in params.items() if name not in read}, shares

    def resampled(self, table: Table, weights: Any) -> "Likelihood":
        """Return the same likelihood of other rows."""
        return Likelihood(self._model, table, weights, self._options)

    def notes(self, params: Mapping[str, Any]) -> list[str]:
        """Return how choices are smoothed, and what is given that goes unused or is misplaced."""
        notes = []
        for regime in (x for x in self._regimes if x.is_smoothed):
            scale = (
                f"{relative_scale(regime.n_nodes):.2g} standard deviations of the shocks to the "
            )
            scale += "gap between two options' values. Those shrink so that the variance stays"
            if self._options.smoothing is not None:
                scale = f"{self._options.smoothing:g} units of utility"
            notes.append(
                f"Regime {regime.step.name!r} has no taste shocks, so the likelihood is smoothed "
                f"at each of {regime.n_nodes} nodes by a logit kernel. Its scale is {scale}. To "
                "see what that does, try more nodes or another `smoothing`."
            )
        steps, table = problem_of(self._model).moves, self.table
        names = [x.name for step in steps for x in step.actions if not x.is_discrete]
        names += [name for own in functions_of(self._model).values() for name in own]
        if unused := [x for x in dict.fromkeys(names) if x in table and not table.was_read(x)]:
            notes.append(
                f"The likelihood does not use the columns {unused}, although the model has such "
                "functions or actions. To use one, give its log density in `measurements`."
            )
        own = (self.measurements.arguments & params.keys()) - parameter_names(self._model)
        if own:
            notes.append(
                f"Only densities take {sorted(own)}. Put them in params[{MEASUREMENTS!r}], and "
                "`solve` accepts the estimate's `params` as they are."
            )
        return notes

    def warnings(self, engine: Engine) -> list[str]:
        """Return where a density reads an action that moves in steps."""
        return [
            f"A density reads {name!r}, which regime {regime.step.name!r} chooses on a grid. So "
            "the likelihood jumps, and the estimates and their standard errors are unreliable. "
            "Use a continuous solver, such as Continuous() or GridSearch(refine=True)."
            for regime in self._regimes
            for name in stepped_actions(engine, regime.step)
            if name in regime.supplied
        ]

    def _log_terms(self, params: Mapping[str, Any], solution: Any) -> Any:
        """Return the log probability of each row and its move, with a column for each type."""
        record, count = solution_record(solution), self.table.count
        self.table.check_value_labels(problem_of(self._model), record.inputs)
        given = record, params, self._types, self._options.smoothing
        chances = {regime: Chances(regime, *given) for regime in self._regimes}
        parts = [(own.rows, chances[regime].log_terms(own)) for regime, own in self._patterns]

        def posterior(k: int, rows: np.ndarray, names: Collection[str]) -> Any:
            regime, pattern = self._patterns[k]
            return chances[regime].posterior(pattern, rows, names)

        if self._moves:
            parts.append(self._moves.log_chances(solution, self._types, posterior))
        rows, logs = zip(*parts, strict=True)
        if len(parts) == 1 and len(rows[0]) == count:
            return logs[0]
        return _added(namespace(logs).concatenate(logs), np.concatenate(rows), count)

    def _read_subjects(self) -> None:
        """Tie the rows to subjects, each of which has one type and one weight."""
        table, steps = self.table, problem_of(self._model).moves
        names = {axis.name for step in steps for axis in step.states + step.actions}
        names |= {SUBJECT, "age", "period", "regime_name", "value", *self.measurements.is_present}
        unread = [str(key) for key in table.columns.keys() - map(table.key, names)]
        for name in self.latent:
            if hint := did_you_mean(name, sorted(unread)):
                warn(
                    f"{table.title} have no column {name!r}, so that state is taken for a latent "
                    f"type.{hint} If so, rename the column."
                )
        table.require([SUBJECT], f"which ties rows to one latent type {list(self.latent)}")
        self._subjects = table.groups(SUBJECT)
        firsts = np.unique(self._subjects, return_index=True)[1]
        if (differs := self.weights != self.weights[firsts][self._subjects]).any():
            raise InvalidDataError(
                f"The weight in {table.where(int(differs.argmax()))} differs from that of the "
                "subject's first row. With latent types, give each subject one weight."
            )
        self.weights = self.weights[firsts]


def _check(options: LikelihoodOptions) -> None:
    transitions, _, missing, smoothing = options
    if not isinstance(transitions, bool | np.bool_):
        raise InvalidParamsError(f"transitions must be True or False, not {transitions!r}.")
    check_option("missing", missing, ("raise", "skip"))
    is_number = isinstance(smoothing, Real) and not isinstance(smoothing, bool)
    if smoothing is not None and not (is_number and 0 < smoothing < np.inf):
        raise InvalidParamsError(
            f"smoothing must be a positive number, in units of utility, not {smoothing!r}."
        )


def _regimes(problem: Problem, table: Table, *, needs_choice: bool) -> np.ndarray:
    """Return the id of each row's regime."""
    for key in ("regime_name", "regime_id", "regime"):
        if key in table:
            return table.column(Axis(key, len(problem.names), labels=problem.names))
    steps = problem.steps("decide")
    names = {step.name for step in steps if any(axis.is_discrete for axis in step.actions)}
    if not (names or needs_choice):
        names = {x.name for x in steps if x.targets and not x.name.endswith(ARRIVAL)}
    if not names:
        raise InvalidDataError(
            "The model has no discrete choice, and so no likelihood. Give `measurements`, or "
            "match `moments`."
        )
    if len(names) > 1:
        table.require(["regime_name"], f"which says where among {sorted(names)} a row belongs")
    return np.full(table.count, problem.names.index(names.pop()))


def _added(terms: Any, groups: np.ndarray, count: int) -> Any:
    """Return the sum of a matrix's rows in each group."""
    if is_traced(terms):
        return jax.ops.segment_sum(terms, groups, count)
    return np.column_stack([np.bincount(groups, column, count) for column in np.asarray(terms).T])
