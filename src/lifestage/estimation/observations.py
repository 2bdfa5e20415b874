"""The probability of what a row shows, given its states x and the subject's type.

    sum over shocks z and options d of  w_z * P(d | x, z) * product over columns of f(y | x, z, d)

The shocks are the integrated ones that the data lack. The options are those that agree with the
row, which is one unless a choice is missing. f is the density of a measurement y.
"""

from collections.abc import Collection, Mapping
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np

from lifestage.derivatives.queries import policy
from lifestage.estimation.histories import distinct_rows
from lifestage.estimation.measurements import Measurements
from lifestage.estimation.smoothing import smoothed_log_chances, with_all_options
from lifestage.estimation.transitions import is_fixed
from lifestage.exceptions import InvalidDataError, InvalidParamsError
from lifestage.io.tables import Table
from lifestage.kernels import Choice
from lifestage.problem import Axis, Problem, Step, grid_shape
from lifestage.results.grids import labels_of
from lifestage.results.solution_record import SolutionRecord
from lifestage.solvers.choices import Logit
from lifestage.solvers.faults import describe_place
from lifestage.solvers.points import points_at, take
from lifestage.spaces.arguments import is_traced, namespace

# A state that differs in each of so many rows is taken to be continuous.
_SAMPLE = 4096


class Pattern(NamedTuple):
    """Rows of one regime and `move` Step that have the same choices and measurements.

    Attributes:
        step: That Step.
        rows: Their numbers in the table, in order.
        place: The position of each among the regime's distinct points.
        options: For each, the row-major indices over the discrete actions that agree with it.
        measured: The columns that they have, each with the variables that its density reads.
        hidden: The variables that are summed out, or that the model supplies.
    """

    step: Step
    rows: np.ndarray
    place: np.ndarray
    options: np.ndarray
    measured: dict[str, set[str]]
    hidden: set[str]


class RegimeRows:
    """The rows of one regime, read and checked.

    Args:
        problem: The model.
        table: The data.
        name: The regime.
        rows: Their numbers in the table.
        periods: The period of each.
        measurements: The densities.
        skips: Whether a choice may be missing.

    Attributes:
        step: Its `decide` Step in one of those periods.
        actions: The discrete ones.
        patterns: The rows that add to the likelihood.
        periods: The period of each distinct point.
        points: Its states and shocks, as far as the data have them.
        types: The latent types that matter here.
        supplied: The continuous actions whose values come from the model.
        n_nodes: The number of nodes of the shocks that are summed out.
        is_smoothed: Whether it has discrete actions without taste shocks.
    """

    def __init__(
        self,
        problem: Problem,
        table: Table,
        name: str,
        rows: np.ndarray,
        periods: np.ndarray,
        measurements: Measurements,
        *,
        skips: bool,
    ) -> None:
        self.problem, self.table, self.measurements = problem, table, measurements
        active = np.flatnonzero(np.bincount(periods)).tolist() if not problem.horizon else [0]
        for period in (t for t in active if name not in problem.periods[t]):
            raise InvalidDataError(
                f"In {table.where(rows[(periods == period).argmax()])}, column 'age', regime "
                f"{name!r} is not active at age {problem.ages[period]:g}. Correct the age or "
                "the column 'regime_name', or drop the row."
            )
        phases = {t: problem.periods[t][name] for t in active}
        steps = list(dict.fromkeys(x.decide for x in phases.values()))
        self._moves = list(dict.fromkeys(x.move for x in phases.values()))
        self.step = step = steps[0]
        self.actions = [axis for axis in step.actions if axis.is_discrete]
        self.is_smoothed = bool(self.actions) and step.taste_scale is None
        self.patterns: list[Pattern] = []
        self.types: dict[str, Axis] = {}
        self.supplied: set[str] = set()
        present = {column: x[rows] for column, x in measurements.is_present.items()}
        if not self.actions:
            is_used = np.any([np.zeros(len(rows)), *present.values()], axis=0)
            if not is_used.any():
                return
            rows, periods = rows[is_used], periods[is_used]
            present = {column: x[is_used] for column, x in present.items()}
        reads = {
            column: measurements.variables(column, self._moves, int(rows[x.argmax()]))
            for column, x in present.items()
            if x.any()
        }
        wanted = set().union(*reads.values())
        self.supplied = {x.name for x in step.actions if not x.is_discrete} & {*wanted, *reads}
        for each in steps if self.actions or self.supplied else ():
            wanted |= {*each.upstream([each.objective, *each.constraints, *each.motion])}
        place = self._read_points(steps, wanted, rows, periods)
        kinds = np.zeros(len(problem.periods), int)
        kinds[active] = [self._moves.index(x.move) for x in phases.values()]
        self._read_patterns(rows, kinds[periods], place, present, reads, skips=skips)

    def _index(self, rows: np.ndarray) -> Any:
        """Return what picks some rows of the table, and copies nothing if they are all."""
        return slice(None) if len(rows) == self.table.count else rows

    def _read_points(
        self, steps: list[Step], wanted: set[str], rows: np.ndarray, periods: np.ndarray
    ) -> np.ndarray:
        """Read the variables that are `wanted`, and return the distinct point of each row."""
        table, name = self.table, self.step.name
        shocks = {axis.name: axis for each in steps for axis in each.integrated}
        known = {axis.name: axis for each in (*self._moves, self.step) for axis in each.states}
        states = [axis for x, axis in known.items() if x in wanted and x not in shocks]
        absent = (axis for axis in states if axis.name not in table)
        self.types = {axis.name: axis for axis in absent if is_fixed(self.problem, axis)}
        seen = {axis.dimension for axis in shocks.values() if axis.name in table}
        axes = [axis for axis in states if axis.name not in self.types]
        axes += [axis for axis in shocks.values() if axis.dimension in seen]
        self._unseen = [axis for axis in shocks.values() if axis.dimension not in seen]
        self.n_nodes = prod(grid_shape(self._unseen))
        if self.is_smoothed and self.n_nodes == 1:
            remedy = f"drop the columns of its shocks {list(shocks)}" if seen else "drop its rows"
            raise InvalidDataError(
                f"Regime {name!r} has no taste shocks, nor integrated shocks that the data lack, "
                "so its choices have the probability 0 or 1. Give it taste shocks, such as "
                f"taste_shocks=ExtremeValueTasteShocks(), or {remedy}."
            )
        table.require([axis.name for axis in self.actions], f"which regime {name!r} chooses")
        table.require([axis.name for axis in axes], f"on which choices in {name!r} depend")
        points = {axis.name: table.column(axis, self._index(rows)) for axis in axes}
        is_quick = self.n_nodes == 1 and len(self.actions) == len(self.step.actions)
        if is_quick and any(len(np.unique(x[:_SAMPLE])) == _SAMPLE for x in points.values()):
            # Finding the few rows that are alike would take longer than their choices do.
            self.periods, self.points = periods, points
            return np.arange(len(rows))
        firsts, place = distinct_rows([periods, *points.values()])
        self.periods, self.points = periods[firsts], take(points, firsts)
        return place

    def _read_patterns(
        self,
        rows: np.ndarray,
        kinds: np.ndarray,
        place: np.ndarray,
        present: Mapping[str, np.ndarray],
        reads: Mapping[str, set[str]],
        *,
        skips: bool,
    ) -> None:
        table, sizes = self.table, [axis.size for axis in self.actions]
        strides = {axis: prod(sizes[k + 1 :]) for k, axis in enumerate(self.actions)}
        lacking = {
            x: table.missing(x.name, x.labels or ())[self._index(rows)] for x in self.actions
        }
        for axis, is_missing in () if skips else lacking.items():
            advice = 'Fill it in, or pass missing="skip" to sum over the choices that it may be.'
            table.refuse(axis.name, rows, is_missing, lambda _, advice=advice: advice)  # type: ignore[misc]
        firsts, patterns = distinct_rows([kinds, *lacking.values(), *present.values()])
        for k, first in enumerate(firsts):
            own = np.flatnonzero(patterns == k) if len(firsts) > 1 else slice(None)
            options = np.zeros((len(rows[own]), 1), int)
            for axis, stride in strides.items():
                if lacking[axis][first]:
                    options = options[:, :, None] + stride * np.arange(axis.size)
                    options = options.reshape(len(options), -1)
                else:
                    options = options + stride * table.column(axis, self._index(rows[own]))[:, None]
            measured = {column: x for column, x in reads.items() if present[column][first]}
            hidden = {axis.name for axis in self._unseen} | (self.supplied & reads.keys())
            hidden |= {axis.name for axis in self.actions if lacking[axis][first]}
            step = self._moves[kinds[first]]
            self.patterns.append(Pattern(step, rows[own], place[own], options, measured, hidden))


class Chances:
    """The probabilities of a regime's rows under one solution.

    Args:
        regime: The rows.
        record: The solution.
        params: All parameters, those of the densities included.
        types: The latent types of the whole likelihood.
        smoothing: The scale of the kernel, or None for the default.
    """

    def __init__(
        self,
        regime: RegimeRows,
        record: SolutionRecord,
        params: Mapping[str, Any],
        types: Mapping[str, Axis],
        smoothing: float | None,
    ) -> None:
        self._regime, self._run, self._params = regime, record.run, params
        self._smoothing, step = smoothing, regime.step
        self._record = with_all_options(record, step.name) if regime.is_smoothed else record
        self._rows = rows = self._record.rows(step.name, "decide", regime.periods, regime.points)
        states = {axis.name: axis for axis in step.states}
        for name, axis in types.items():
            rows.cross((states.get(name, Axis(name, axis.size)),))
        for axis in step.states:
            if axis.name not in rows.points:  # Nothing reads it.
                zeros = np.zeros(len(rows.periods), int)
                rows.points[axis.name] = (
                    zeros if axis.is_discrete else rows.input(axis.points)[:, 0]
                )
        # By point, type and node.
        self._weights = rows.integrate().reshape(len(regime.periods), -1, regime.n_nodes)

    def log_terms(self, pattern: Pattern) -> Any:
        """Return the log probability of each row, with a column for each type."""
        if pattern.measured:
            found = log_mean(*self._joint(pattern))
        else:
            each = self._mean_logs[pattern.place[:, None], :, pattern.options]
            found = log_mean(each.swapaxes(1, 2), np.ones(1))
        if not is_traced(found) and (wrong := (found == -np.inf).all(axis=1)).any():
            raise self._impossible(pattern, wrong)
        return found

    def posterior(
        self, pattern: Pattern, rows: np.ndarray, names: Collection[str]
    ) -> tuple[dict[str, Any], Any]:
        """Return hidden variables of some rows, and their chances given all that those show."""
        own = np.searchsorted(pattern.rows, rows)
        pattern = pattern._replace(
            rows=rows, place=pattern.place[own], options=pattern.options[own]
        )
        logs, weights = self._joint(pattern)
        xp, mean = namespace(logs, weights), log_mean(logs, weights)[..., None]
        shape = *logs.shape[:2], pattern.options.shape[1], self._regime.n_nodes
        hidden = {
            name: namespace(x).broadcast_to(x, shape).reshape(logs.shape)
            for name, x in self._variables(pattern, names).items()
        }
        return hidden, weights * xp.exp(logs - xp.where(mean == -np.inf, 0.0, mean))

    @cached_property
    def _choice(self) -> Choice:
        return self._record.choices(self._rows, with_actions=bool(self._regime.supplied))

    @cached_property
    def _logs(self) -> Any:
        """The log probabilities of the choices by point, type, option and node."""
        if not self._regime.actions:
            return np.zeros(self._weights.shape)[:, :, None]
        values, shape = self._choice.values, (*self._weights.shape, -1)
        if self._regime.is_smoothed:
            logs = smoothed_log_chances(values.reshape(shape), self._weights, self._smoothing)
            return logs if is_traced(logs) else np.asarray(logs)
        # NumPy sums over a short axis much faster if that is not the innermost one.
        values = values if is_traced(values) else np.asfortranarray(values)
        logs = Logit.of(self._regime.step, self._rows.input).log_sum(values)[1]
        return logs.reshape(shape).swapaxes(2, 3)

    @cached_property
    def _mean_logs(self) -> Any:
        """The same without the nodes."""
        return log_mean(self._logs, self._weights[:, :, None])

    def _joint(self, pattern: Pattern) -> tuple[Any, Any]:
        """Return the logs of the terms and their weights by row, type, and option and node."""
        step, rows, place, options, measured, _ = pattern
        logs = self._logs[place[:, None], :, options].swapaxes(1, 2)
        assert self._run is not None
        for column, names in measured.items():
            at = rows, self._regime.periods[place], self._variables(pattern, names)
            density = self._regime.measurements.log_density(
                column, step, self._run, self._params, *at
            )
            # An option that is not feasible may have no density.
            logs = logs + namespace(logs, density).where(logs == -np.inf, 0.0, density)
            if not is_traced(logs) and not (is_fine := (logs < np.inf).all(axis=(1, 2, 3))).all():
                table = self._regime.table
                raise InvalidParamsError(
                    f"The log density of {column!r} is NaN or plus infinity in "
                    f"{table.where(rows[is_fine.argmin()])}. Check its parameters, and leave the "
                    "cell empty where there is nothing to measure."
                )
        weights = self._weights[place][:, :, None]
        weights = namespace(weights).broadcast_to(weights, logs.shape)
        return logs.reshape(*logs.shape[:2], -1), weights.reshape(*logs.shape[:2], -1)

    def _variables(self, pattern: Pattern, names: Collection[str]) -> dict[str, Any]:
        """Return states, shocks and actions, which broadcast over row, type, option and node."""
        regime, shape, place = self._regime, self._weights.shape, pattern.place
        options = pattern.options[:, None, :, None]
        found: dict[str, Any] = points_at(regime.actions, {}, options)
        if regime.supplied & {*names}:
            index = np.arange(prod(shape)).reshape(shape)[place][:, :, None]
            index, options = np.broadcast_arrays(index, options)
            each = jax.tree.map(lambda x: x[index.ravel(), options.ravel(), None], self._choice)
            rows = self._record.rows(
                regime.step.name, "decide", self._rows.periods[index.ravel()], {}
            )
            best = policy(rows, each, index.shape)
            found |= {name: best[name] for name in regime.supplied & {*names}}
        for name in {*names} - found.keys():
            if name in regime.points:
                found[name] = regime.points[name][place].reshape(-1, 1, 1, 1)
            else:
                found[name] = self._rows.points[name].reshape(shape)[place][:, :, None]
        return {name: found[name] for name in names}

    def _impossible(self, pattern: Pattern, wrong: np.ndarray) -> InvalidDataError:
        """Return the error for the first row that no type could give."""
        regime, k = self._regime, int(wrong.argmax())
        table, axes, place = regime.table, regime.actions, pattern.place[k]
        where = table.where(pattern.rows[k])
        more = f" {wrong.sum()} rows have such a fault." * int(wrong.sum() > 1)
        is_open: Any = (np.asarray(self._mean_logs[place]) > -np.inf).any(axis=0)
        if is_open[pattern.options[k]].any():
            return InvalidDataError(
                f"{table.title} have values of {list(pattern.measured)} in {where} whose density "
                f"is zero. Correct the row or the density, or leave the cell empty.{more}"
            )
        is_open = is_open.reshape([axis.size for axis in axes])
        codes = np.unravel_index(pattern.options[k, 0], is_open.shape)
        seen = [n for n, axis in enumerate(axes) if axis.name not in pattern.hidden]
        # Those that no choice of the others would make possible, or else their combination.
        at = [n for n in seen if not is_open.take(codes[n], n).any()] or seen or range(len(axes))
        chosen = ", ".join(f"{axes[n].name}={labels_of(axes[n])[codes[n]]}" for n in at)
        columns = ", ".join(repr(table.key(axes[n].name)) for n in at)
        state = {name: column[place] for name, column in regime.points.items()}
        age = regime.problem.age(regime.periods[place])
        reason = "It breaks a constraint, or its value is minus infinity"
        reason += ", or no shock can make it the best" * regime.is_smoothed
        return InvalidDataError(
            f"{table.title} have a choice that the model forbids in {where}, "
            f"{table.noun}{'s' * (len(at) > 1)} {columns}: "
            f"{chosen} {describe_place(regime.step, age, state)}. "
            f"{reason if is_open.any() else 'No choice is feasible there'}. Correct the row, or "
            f"the model.{more}"
        )


def log_mean(logs: Any, weights: Any) -> Any:
    """Return the log of the weighted sum of `exp(logs)` over a last axis."""
    if logs.shape[-1] == 1:
        return logs[..., 0]
    xp = namespace(logs, weights)
    top = xp.where(weights == 0, -np.inf, logs).max(axis=-1, keepdims=True)
    top = xp.where(top == -np.inf, 0.0, jax.lax.stop_gradient(top) if is_traced(top) else top)
    total = (weights * xp.exp(xp.minimum(logs - top, 700.0))).sum(axis=-1)
    return xp.where(total == 0, -np.inf, top[..., 0] + xp.log(xp.where(total == 0, 1.0, total)))
