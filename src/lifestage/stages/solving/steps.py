"""The Steps without a choice: the expectation on arrival, and a terminal or a given value."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lifestage.problem import ARRIVAL, CONTINUATION, Axis, Shock, Step, Target
from lifestage.solvers.interpolated import Interpolation
from lifestage.spaces.spelling import check_among
from lifestage.stages.notes import note
from lifestage.stages.scope import Formula
from lifestage.stages.solving.draws import Draw
from lifestage.stages.solving.reader import PERIOD
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.symbols import Symbols
from lifestage.stages.state_space import Space


class Draft(NamedTuple):
    """A Step that has no solver yet, its inputs, and how each target is read.

    Attributes:
        limits: The symbols of the least and the greatest value of each control that has such.
        reported: The symbols of further columns for a panel.
        functions: Likewise, of the files' functions.
    """

    step: Step
    symbols: Symbols
    methods: tuple[Interpolation, ...] = ()
    limits: dict[str, tuple[str, str]] = {}  # noqa: RUF012
    reported: dict[str, str] = {}  # noqa: RUF012
    functions: dict[str, str] = {}  # noqa: RUF012


def check_indices(draft: Draft, times: Sequence[int]) -> None:
    """Raise if a period, a state or a shock takes an index out of range within a condition.

    Elsewhere such an index gives NaN, which the solver reports. A condition would just be false.
    """
    step, symbols = draft.step, draft.symbols
    axes = {x.draw: x.axis for target in step.targets for x in target.shocks}
    axes |= {axis.name: axis for axis in step.states}
    nodes = {PERIOD: np.asarray(times)} | {k: x.nodes(symbols.inputs) for k, x in axes.items()}
    for symbol in step.upstream([step.objective, *step.constraints, *step.motion]):
        if (term := symbols.terms.get(symbol)) and term.program.tests_entries:
            args = step.functions[symbol].args
            names = [x for x in term.program.indices.names("variable") if args[x] in nodes]
            mesh = np.ix_(*(nodes[args[name]] for name in names))
            term.check_indices(dict(zip(names, mesh, strict=True)))


def value_step(
    name: str, space: Space, states: Collection[str], term: Formula | None, numeric: Collection[str]
) -> Draft:
    """Return a Step whose value is a formula, or else zero or whatever is given for it."""
    symbols = Symbols(numeric)
    axes = symbols.axes(space, states)
    value = (
        symbols.number("<zero>", np.float64(0))
        if term is None
        else symbols.define("<value>", term, str)
    )
    objective = symbols.add("<objective>", "terminal", _as_float, value=value)
    return Draft(Step(name, axes, (), symbols.functions, objective), symbols)


def arrival_step(stage: Statement, method: Interpolation, numeric: Collection[str]) -> Draft:
    """Return the Step that takes the mean of the decision values over the shocks."""
    symbols = Symbols(numeric)
    states = symbols.axes(stage.scope.space("arvl"))
    bound: dict[str, str] = {}
    shocks = tuple(_shock(stage, draw, states, symbols, bound) for draw in stage.draws)
    laws = {
        name: symbols.define(f"<next {name}>", term, lambda x: bound.get(x, x))
        for name, term in stage.arrival.items()
    }
    target = Target(stage.alias, symbols.axes(stage.scope.space("dcsn")), laws, shocks, lag=0)
    objective = symbols.add("<objective>", "the expectation", _as_float, value=CONTINUATION)
    step = Step(stage.alias + ARRIVAL, states, (), symbols.functions, objective, (), (target,))
    return Draft(step, symbols, (method,))


def _shock(
    stage: Statement, draw: Draw, states: Sequence[Axis], symbols: Symbols, bound: dict[str, str]
) -> Shock:
    """Return a shock, and add the symbols of the names that it sets to `bound`."""
    shock, symbol = stage.scope.shock(draw.shock), f"<draw of {draw.shock}>"
    values, matrix = np.asarray(shock["values"], np.float64), shock.get("transition_matrix")
    axis, level = Axis(draw.shock, len(values)), symbol
    if (
        draw.number is None
        and (np.diff(values) > 0).all()
        and (values != np.arange(len(values))).any()
    ):
        axis = symbols.listed(draw.shock, values)
    elif (values != np.arange(len(values))).any():
        levels = symbols.number(f"<levels of {draw.shock}>", values)
        level = symbols.add(f"<level of {draw.shock}>", draw.shock, _entry, array=levels, at=symbol)
    bound |= dict.fromkeys(draw.levels, level) | ({draw.number: symbol} if draw.number else {})

    weights, known = f"<chances of {draw.shock}>", {state.name: state for state in states}
    given = draw.given or next((x for x in (draw.number, *draw.levels) if x in known), None)
    if draw.given:
        check_among(given, known, f"`{given}` is no arrival state.", draw.place.error)
    if matrix is None or given is None:
        if matrix is not None:
            text = f"The Markov shock `{draw.shock}` is drawn from its stationary distribution."
            note(draw.place, f"{text} To make it persist, add `given:` under `problem.shocks`.")
        elif draw.given:
            note(draw.place, f"`given` is ignored: `{draw.shock}` has no transition matrix.")
        return Shock(symbol, axis, symbols.number(weights, np.asarray(shock["probs"], np.float64)))

    rows, nodes = Axis(given, len(values)), known[given].nodes(symbols.inputs)
    are_numbers = np.isin(nodes, np.arange(len(values))).all()
    are_levels = np.isclose(nodes[:, None], values, rtol=1e-9).any(axis=1).all()
    if not are_numbers or (are_levels and not draw.number and not known[given].is_discrete):
        # A continuous state mixes the rows on either side. Beyond them, chances would be negative.
        is_between = np.abs(nodes - nodes.clip(values.min(), values.max())).max() <= 1e-3 * np.ptp(
            values
        )
        mixes_rows = is_between and not (
            draw.number or stage.scope.space("arvl").axis(given).discrete
        )
        if known[given].is_discrete or not (are_levels or mixes_rows):
            raise draw.place.error(
                f"`{given}` has the nodes {nodes[:12].tolist()}, but the matrix of `{draw.shock}` "
                f"has the rows 0 to {len(values) - 1}, for the values {values.min():g} to "
                f"{values.max():g}. Make the two agree; `stop` is included."
            )
        _, firsts, level_of = np.unique(values, return_index=True, return_inverse=True)
        if not np.array_equal(matrix[firsts][level_of], matrix):
            raise draw.place.error(
                f"Two nodes of `{draw.shock}` have the same value, so `{given}` cannot tell their "
                "rows apart. Keep the node's number in an `int_range` state, with `index:`."
            )
        rows, matrix = symbols.listed(given, values), matrix[firsts]
    symbols.number(weights, np.asarray(matrix, np.float64))
    return Shock(symbol, axis, weights, given=given, rows=rows)


def _as_float(value: Any) -> Any:
    return jnp.asarray(value, float)


def _entry(array: Any, at: Any) -> Any:
    return array[at]
