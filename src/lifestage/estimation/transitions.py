"""The probability that a subject's row is followed by the next one.

    P(r', x' | x, a) = p_r'(x, a) * sum over shocks z of  w_z(x, a) * [law(x, a, z) = x']

Here r' is the next regime, and x' are the next discrete states. States whose laws share no shock
are independent, so the sum has a factor for each set of those that do.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lifestage._warnings import warn
from lifestage.derivatives.choices import chain_results
from lifestage.estimation.histories import SUBJECT, Histories, distinct_rows
from lifestage.exceptions import InvalidDataError
from lifestage.io.tables import Table
from lifestage.problem import CONTINUATION, Axis, Chain, Problem, Shock, Step, Tabulation, Target
from lifestage.problem import SUBJECT as POINT
from lifestage.results.solution import Solution, solution_record
from lifestage.solvers.derived import passed_on
from lifestage.solvers.rows import Rows, entry, product, zero
from lifestage.spaces.arguments import is_traced, namespace

# Data in which the model expects so many deaths, and which show none, must have left them out.
_MANY_DEATHS = 5
# Its value is 1 where the laws give the next row's states, so its expectation is their chance.
_AGREEMENT = Target("agreement", (Axis("<agrees>", 2),), {})

# Takes the number of a group of rows, some of those, and names of variables that they lack. Gives
# their values, and the probabilities given all that a row shows, by row, type and value.
Posterior = Callable[[int, np.ndarray, Collection[str]], tuple[dict[str, Any], Any]]


class _Factor(NamedTuple):
    """Next states, and the shocks that their laws read."""

    states: tuple[Axis, ...]
    shocks: tuple[Shock, ...]


class _Move(NamedTuple):
    """What counts on the way from a Step to a target: the next regime or not, and which states."""

    step: Step
    target: Target
    has_regime: bool
    factors: tuple[_Factor, ...]


class _Pairs(NamedTuple):
    """The rows that make one such move.

    Attributes:
        move: That move.
        rows: Their numbers in the table.
        points: What the move reads of them, and of the processes in the next rows, by symbol.
        ahead: The codes of the next states, with -1 where one is missing.
        group: The position in `hidden` of the rows among which they are.
        summed: The variables that the move reads and they lack.
    """

    move: _Move
    rows: np.ndarray
    points: dict[str, np.ndarray]
    ahead: dict[str, np.ndarray]
    group: int
    summed: set[str]


class Transitions:
    """The moves between consecutive rows that enter a likelihood.

    Args:
        problem: The model.
        table: The data.
        regimes: The id of each row's regime.
        periods: The period of each row.
        hidden: Groups of rows, each with the shocks and actions that are summed out there.
        has_all: Whether all moves enter, or only those that a latent type affects.

    Attributes:
        types: The latent types that affect a move.
    """

    def __init__(
        self,
        problem: Problem,
        table: Table,
        regimes: np.ndarray,
        periods: np.ndarray,
        hidden: Sequence[tuple[np.ndarray, set[str]]],
        *,
        has_all: bool,
    ) -> None:
        self._problem, self._table, self._periods = problem, table, periods
        self._hidden, self._has_all = hidden, has_all
        self.types: dict[str, Axis] = {}
        self._pairs: list[_Pairs] = []
        self._warnings: dict[str, None] = {}
        steps = problem.moves
        shocks = {x.name for step in problem.steps("decide") for x in step.integrated}
        absent = {x for step in steps for x in step.states if x.name not in table}
        self._latent = {x.name for x in absent if x.name not in shocks and is_fixed(problem, x)}
        has_stages = any(target.lag == 0 for step in steps for target in step.targets)
        if has_all:
            table.require([SUBJECT], "which transitions=True needs")
            if has_stages:
                raise InvalidDataError(
                    "transitions=True is not for models with several stages in a period, as those "
                    "from files are. Estimate them with `moments`."
                )
        if (has_all or self._latent) and SUBJECT in table and not has_stages:
            self._read(Histories.of(problem, table), regimes)
        if has_stages:
            self._warn_of_stages()
        if has_all and not self._pairs:
            raise InvalidDataError(
                f"{table.title} show no move of a discrete state or a regime from one period to "
                "the next. Leave transitions=True out."
            )
        seen = np.flatnonzero(np.bincount(regimes))
        terminal = {step.name for step in steps if not step.targets}
        self._unseen_ends = frozenset(terminal - {problem.names[k] for k in seen})
        for message in self._warnings:
            warn(message)

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def log_chances(
        self, solution: Solution, types: Mapping[str, Axis], posterior: Posterior
    ) -> tuple[np.ndarray, Any]:
        """Return rows, and the log probability of the move from each, with a column per type."""
        sizes = [axis.size for axis in types.values()]
        codes = dict(zip(types, np.indices(sizes).reshape(len(sizes), prod(sizes)), strict=True))
        parts, deaths, record = [], 0.0, solution_record(solution)
        engine = record.require_engine("The likelihood")
        for move, rows, points, ahead, group, summed in self._pairs:
            nodes, weights = posterior(group, rows, summed) if summed else ({}, np.ones((1, 1, 1)))
            shape, name = (len(rows), prod(sizes), weights.shape[2]), move.step.name
            known = points | {_next(state): column for state, column in ahead.items()}
            columns = {x: column[:, None, None] for x, column in known.items()} | nodes
            columns |= {state: column[:, None] for state, column in codes.items()}
            columns = {x: namespace(y).broadcast_to(y, shape).ravel() for x, y in columns.items()}
            periods = self._periods[rows]
            inputs = {
                t: {**record.inputs[t][name], _AGREEMENT.values: np.arange(2.0)}
                for t in np.unique(periods).tolist()
            }
            chain = engine.derived(move.step, _chances, move, self._unseen_ends)
            chances, ends = chain_results(
                engine, chain, inputs, periods.repeat(prod(shape[1:])), columns
            )
            parts.append((chances.reshape(shape) * weights).sum(axis=2))
            deaths += ends.sum() / prod(shape[1:])
        rows, xp = np.concatenate([x.rows for x in self._pairs]), namespace(parts)
        chances = xp.concatenate(parts)
        if not is_traced(chances):
            self._check(rows, chances, deaths)
        is_zero = chances <= 0
        return rows, xp.where(is_zero, -np.inf, xp.log(xp.where(is_zero, 1.0, chances)))

    def _read(self, histories: Histories, regimes: np.ndarray) -> None:
        problem, table = self._problem, self._table
        rows, later = histories.order[:-1], histories.order[1:]
        is_pair = histories.subjects[rows] == histories.subjects[later]
        rows, later, times = rows[is_pair], later[is_pair], histories.times
        lags = np.ones(len(rows)) if times is None else times[later] - times[rows]
        self._next = np.full(table.count, -1)
        self._next[rows] = later
        groups = np.full(table.count, -1)
        for k, (own, _) in enumerate(self._hidden):
            groups[own] = k
        columns = self._periods[rows], regimes[rows], regimes[later], groups[rows]
        firsts, places = distinct_rows(columns)
        found: dict[tuple[Step, str, int], list[int]] = {}
        for place, first in enumerate(firsts):
            period, now, then, group = (int(column[first]) for column in columns)
            step = problem.periods[period][problem.names[now]].move
            found.setdefault((step, problem.names[then], group), []).append(place)
        is_skipped = np.zeros(len(rows), bool)
        for (step, name, group), parts in found.items():
            own = np.flatnonzero(np.isin(places, parts))
            moves = {x.name: self._move(step, x) for x in step.targets}
            if not any(x.has_regime or x.factors for x in moves.values()):
                continue
            is_skipped[own] = lags[own] > 1
            if not (own := rows[own[lags[own] == 1]]).size:
                continue
            if name not in moves and any(x.has_regime for x in moves.values()):
                raise self._impossible(own)
            if name in moves and (moves[name].has_regime or moves[name].factors):
                self._pairs.append(self._paired(moves[name], own, group))
        if times is None and self._pairs:
            self._warn(
                f"{table.title} have no column 'period' of whole numbers, so each subject's rows "
                "are taken to follow each other without gaps. Add that column."
            )
        if self.types and is_skipped.any():
            self._warn(
                f"{table.title} have {is_skipped.sum()} gaps within a subject's history, the first "
                f"after {table.where(rows[is_skipped.argmax()])}. The moves across them are left "
                f"out, although they tell of the latent types {list(self.types)}, which biases the "
                "estimates. Keep each subject's rows up to the first gap."
            )

    def _warn_of_stages(self) -> None:
        """Warn if a latent type affects a move, since none enters in a model with stages."""
        for step in self._problem.moves:
            laws = [law for x in step.targets for k, law in x.laws.items() if k not in self._latent]
            if types := sorted(self._latent & {*step.upstream([*step.chances, *laws])}):
                self._warn(
                    f"The latent types {types} affect how states move. In a model with stages no "
                    "move enters the likelihood, so the estimates may be biased. Match `moments`."
                )

    def _move(self, step: Step, target: Target) -> _Move:
        """Return what enters of a move, and note the latent types that affect it."""

        def enters(symbols: list[str]) -> bool:
            read = step.upstream(symbols)
            types = {x.name: x for x in step.states if x.name in self._latent and x.name in read}
            self.types |= types
            return self._has_all or bool(types)

        seen = [axis for axis in target.states if axis.name in self._table]
        drawn = self._observed_draws(target)
        factors: list[_Factor] = []
        for axis in (axis for axis in seen if axis.is_discrete):
            read = set(step.upstream([target.laws[axis.name]], drawn)) - drawn.keys()
            own = _Factor((axis,), tuple(x for x in target.shocks if x.draw in read))
            for other in [x for x in factors if set(x.shocks) & set(own.shocks)]:
                factors.remove(other)
                shocks = tuple(dict.fromkeys(other.shocks + own.shocks))
                own = _Factor(other.states + own.states, shocks)
            factors.append(own)
        factors = [x for x in factors if enters([*_symbols(target, x)])]
        counted = {shock for factor in factors for shock in factor.shocks}
        for axis in (axis for axis in seen if not axis.is_discrete):
            read = set(step.upstream([target.laws[axis.name]]))
            hidden = [x.weights for x in target.shocks if x.draw in read and x not in counted]
            if types := sorted(self._latent & {*read, *step.upstream(hidden)}):
                self._warn(
                    f"The latent types {types} affect the law of the continuous state "
                    f"{axis.name!r}. Only the moves of discrete states enter the likelihood, so "
                    "the estimates may be biased. Make that state discrete, or match `moments`."
                )
        has_regime = enters([x.probability for x in step.targets if x.probability])
        return _Move(step, target, has_regime, tuple(factors))

    def _observed_draws(self, target: Target) -> dict[str, Axis]:
        """Return the processes that the next row shows, by the symbols of their draws."""
        draws = {y for x in target.shocks if x.sampler for y in (x.draw, *x.components.values())}
        seen = (axis for axis in target.states if axis.name in self._table)
        return {target.laws[axis.name]: axis for axis in seen if target.laws[axis.name] in draws}

    def _paired(self, move: _Move, rows: np.ndarray, group: int) -> _Pairs:
        (step, target, has_regime, factors), table = move, self._table
        symbols = [x.probability for x in step.targets if x.probability and has_regime]
        symbols += [symbol for factor in factors for symbol in _symbols(target, factor)]
        drawn, later = self._observed_draws(target), self._next[rows]
        read = set(step.upstream(symbols, drawn))
        summed = self._hidden[group][1] & read if group >= 0 else set()
        axes = [x for x in step.states + step.actions if x.name in read - self._latent - summed]
        table.require([x.name for x in axes], f"on which moves out of {step.name!r} depend")
        points = {axis.name: table.column(axis, rows) for axis in axes}
        points |= {x: table.column(axis, later) for x, axis in drawn.items() if x in read}
        ahead = {x.name: self._codes(x, later) for factor in factors for x in factor.states}
        return _Pairs(move, rows, points, ahead, group, summed)

    def _codes(self, axis: Axis, rows: np.ndarray) -> np.ndarray:
        """Return a discrete state, with -1 where it is missing, as that of the dead may be."""
        codes = np.full(len(rows), -1)
        known = ~self._table.missing(axis.name, axis.labels or ())[rows]
        codes[known] = self._table.column(axis, rows[known])
        return codes

    def _check(self, rows: np.ndarray, chances: np.ndarray, deaths: float) -> None:
        if (wrong := ~(chances > 0).any(axis=1)).any():
            raise self._impossible(rows[wrong])
        if deaths > _MANY_DEATHS:
            warn(
                f"{self._table.title} have no row in {sorted(self._unseen_ends)}, where the model "
                f"expects {deaths:.0f} of their moves to end. Survival enters the likelihood and "
                "deaths do not, which biases the estimates. Give each death a row, with "
                "'regime_name'."
            )

    def _impossible(self, rows: np.ndarray) -> InvalidDataError:
        table, row = self._table, int(rows.min())
        return InvalidDataError(
            f"{table.title} have a move that the model rules out, from {table.where(row)} to "
            f"{table.where(self._next[row])}. Correct the regimes and discrete states in those "
            "rows, or the transitions." + f" {len(rows)} moves have such a fault." * (len(rows) > 1)
        )

    def _warn(self, message: str) -> None:
        self._warnings[message] = None


def is_fixed(problem: Problem, axis: Axis) -> bool:
    """Return whether a state keeps its value wherever it goes."""
    return all(
        passed_on(step, target.laws[axis.name]) == axis.name and other.size == axis.size
        for step in problem.moves
        for target in step.targets
        for other in target.states
        if other.name == axis.name
    )


def _symbols(target: Target, factor: _Factor) -> Iterator[str]:
    """Yield the laws of a factor's states, and what the weights of its shocks follow from."""
    yield from (target.laws[axis.name] for axis in factor.states)
    yield from (shock.given or shock.weights for shock in factor.shocks)


def _next(state: str) -> str:
    return f"<next row's {state}>"


def _chances(step: Step, move: _Move, ends: frozenset[str]) -> Chain:
    """Return the chain for the probability of each point's move, and that of going to `ends`."""
    rows, links, target = Rows(replace(step, certainty_equivalent=None)), [], move.target
    factors, ending = [], []
    for k, (states, shocks) in enumerate(move.factors):
        pairs = (x for axis in states for x in (target.laws[axis.name], _next(axis.name)))
        laws = {"<agrees>": rows.define(_agree, *pairs)}
        own = replace(rows.on(()), targets=(replace(_AGREEMENT, laws=laws, shocks=shocks),))
        links.append(Tabulation(own, {f"<factor {k}>": CONTINUATION}, per_subject=True))
        factors.append(rows.define(entry, f"<factor {k}>", POINT))
    if move.has_regime and target.probability is not None:
        each = {x.name: x.probability for x in step.targets if x.probability}
        places = {name: k for k, name in enumerate(each)}
        factors.append(rows.define(_share, *each.values(), among=(places[target.name],)))
        ending.append(
            rows.define(_share, *each.values(), among=tuple(places[x] for x in each if x in ends))
        )
    tables = {
        "<chance>": rows.define(product, *factors),
        "<ending>": ending[0] if ending else rows.define(zero),
    }
    return Chain((*links, Tabulation(rows.on(()), tables, per_subject=True)), tuple(tables))


def _agree(*pairs: Any) -> Any:
    """Return whether each law gives the code that follows it, or that code is missing."""
    return jnp.all(
        jnp.array([(x == y) | (y < 0) for x, y in zip(pairs[::2], pairs[1::2], strict=True)])
    )


def _share(*chances: Any, among: tuple[int, ...]) -> Any:
    return sum(chances[k] for k in among) / sum(chances)
