"""What a `Solution` holds, and how its queries are answered."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import prod
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage._lazy import xr
from lifestage.forward.choosers import SolvedProblem
from lifestage.kernels import Choice, Points
from lifestage.kernels.reference import mean_value
from lifestage.problem import Inputs, StepInputs, Values
from lifestage.results.checks.defaults import check_from, warn_of_hopeless_states
from lifestage.results.checks.people import People
from lifestage.results.checks.reach import Reach
from lifestage.results.diagnosis import Diagnosis, diagnose
from lifestage.results.grids import Grids
from lifestage.results.labelled import probability_array
from lifestage.results.policies import GridPolicy, defined_choice, empty_actions
from lifestage.results.queries import Query, read_query, read_regime, with_values
from lifestage.results.run import Run
from lifestage.solvers.bound_step import BoundStep
from lifestage.solvers.choices import Logit, actions_of, likeliest_option
from lifestage.solvers.engine import Engine
from lifestage.solvers.interface import Marginals
from lifestage.solvers.points import take
from lifestage.solvers.precision import widened
from lifestage.spaces.arguments import is_traced

if TYPE_CHECKING:
    from lifestage.derivatives.queries import Rows

# Without the model there is no off-grid answer, so forgive rounding in a node.
_NODE_TOLERANCE = 1e-12
# Into how many parts the ages and each grid fall, so that a loop of queries is checked few times.
_N_REGIONS = 3


@dataclass(frozen=True, eq=False, repr=False)
class SolutionRecord:
    """Values, with as much as is known of the model that they solve.

    Attributes:
        values: The arrays, by period and Step.
        engine: The Problem and its kernels. None if the values were loaded or supplied.
        inputs: Those of the solve.
        marginals: The slopes of V that endogenous grids leave.
        convergence: The number of iterations and the residual, under an infinite horizon.
        run: What was solved. It is lost in a file and in JAX's copies, as `seconds` is.
        seconds: How long the solve took.
        is_checked: Whether queries warn of spoilt values.
        sharded: The axis along which an array is handed out in shards, by period and name.
        saved_ages: From a file. With `saved_grids` and `saved_policies` they stand in for `engine`.
    """

    values: Values
    engine: Engine | None = None
    inputs: Inputs = ()
    marginals: Marginals = field(default_factory=dict)
    convergence: tuple[int, float] | None = None
    run: Run | None = None
    seconds: float | None = None
    is_checked: bool = False
    sharded: Mapping[tuple[int, str], int] = field(default_factory=dict)
    saved_ages: Sequence[float] = ()
    saved_grids: dict[str, dict[int, Grids]] = field(default_factory=dict)
    saved_policies: Mapping[tuple[int, str], GridPolicy] = field(default_factory=dict)
    _regions_checked: set[tuple[Any, ...]] = field(default_factory=set)

    @property
    def ages(self) -> Sequence[float]:
        """The age in each period. Bare arrays have none."""
        return self.saved_ages if self.engine is None else self.engine.problem.ages

    def value(self, regime: str | None = None, *, age: Any = None, **states: Any) -> np.ndarray:
        """Answer `Solution.value`."""
        query = self.query(regime, age, states, needs_shocks=False)
        if self.is_traced or is_traced(query.states):
            from lifestage.derivatives import queries

            rows = self.rows(query.regime, "solve", query.periods, query.states)
            return queries.mean_value(rows, self.choices).reshape(query.shape)
        result = np.empty(len(query.periods))
        for period, at, points in query.by_period():
            index, on_grid = self._locate(query, period, points, len(at))
            result[at] = self.values[period][query.regime].reshape(-1)[index]
            if (off := np.flatnonzero(~on_grid | (len(points) > len(query.grids.states)))).size:
                bound = self.bound(period, query.regime, "solve")
                result[at[off]] = _value(bound, take(points, off), off.size)
        self._check_reach(query)
        return result.reshape(query.shape)[()]

    def policy(
        self, regime: str | None = None, *, age: Any = None, **states: Any
    ) -> Mapping[str, np.ndarray]:
        """Answer `Solution.policy`."""
        query = self.query(regime, age, states)
        if self.is_traced or is_traced(query.states):
            from lifestage.derivatives import queries

            each = self.rows(query.regime, "decide", query.periods, query.states)
            return queries.policy(each, self.choices(each, with_actions=True), query.shape)
        result = empty_actions(query.grids, (len(query.periods),))
        for period, rows, points in query.by_period():
            grids = self.grids[query.regime][period]
            if self.engine is None:
                nodes, _ = self._locate(query, period, points, len(rows))
                saved = self.grid_policy(period, query.regime)
                actions = jax.tree.map(partial(np.take, indices=nodes), saved).actions(grids)
            else:
                bound = self.bound(period, query.regime, "decide")
                best = likeliest_option(
                    bound.step, bound.inputs, defined_choice(bound, points, len(rows))
                )
                actions = actions_of(grids.actions, grids.inputs, best)
                if self.is_checked and period == query.periods.min():
                    warn_of_hopeless_states(bound, points, best.values)
            for name, column in actions.items():
                result[name][rows] = column
        self._check_reach(query)
        return {name: column.reshape(query.shape)[()] for name, column in result.items()}

    def choice_probabilities(
        self, regime: str | None = None, *, age: Any = None, **states: Any
    ) -> "xr.DataArray":
        """Answer `Solution.choice_probabilities`."""
        problem = self.require_engine("choice_probabilities").problem
        query = self.query(regime, age, states)
        step = problem.periods[min(self.grids[query.regime])][query.regime].decide
        if step.taste_scale is None:
            raise ValueError(
                f"Regime {query.regime!r} has no taste shocks, so its choice is certain. Use "
                "policy(), or give the regime taste_shocks=ExtremeValueTasteShocks()."
            )
        options = [axis.size for axis in step.smoothed_actions]
        if self.is_traced or is_traced(query.states):
            each = self.rows(query.regime, "decide", query.periods, query.states)
            total, logs = Logit.of(step, each.input).log_sum(self.choices(each).values)
            traced: Any = jnp.where(total[:, None] == -np.inf, np.nan, jnp.exp(logs))
            return traced.reshape(*query.shape, *options)
        chances = np.empty((len(query.periods), prod(options)))
        for period, rows, points in query.by_period():
            bound = self.bound(period, query.regime, "decide")
            values = defined_choice(bound, points, len(rows)).values
            chances[rows] = Logit.of(step, bound.inputs.__getitem__).probabilities(values)
        self._check_reach(query)
        return probability_array(chances.reshape(*query.shape, *options), step.smoothed_actions)

    def diagnose(self) -> Diagnosis:
        """Answer `Solution.diagnose`."""
        self.require_engine("diagnose()")
        return diagnose(
            self.bound(period, regime, "solve")
            for regime, active in self.grids.items()
            for period in active
        )

    @cached_property
    def is_traced(self) -> bool:
        """Whether JAX traces the values."""
        return is_traced(list(map(dict, self.values.values())))

    @property
    def solved(self) -> SolvedProblem:
        """The values with the Problem that they solve."""
        engine = self.require_engine("A check")
        return SolvedProblem(engine, self.inputs, self.values, self.marginals)

    def _check_reach(self, query: Query) -> None:
        """Warn of spoilt values ahead of the states of a query, once for each region of them."""
        if not (self.is_checked and query.periods.size):
            return
        region: list[Any] = [query.regime, _N_REGIONS * query.periods.min() // len(self.values)]
        for axis in (axis for axis in query.grids.states if not axis.is_discrete):
            at = np.searchsorted(axis.nodes(query.grids.inputs), np.mean(query.states[axis.name]))
            region.append(_N_REGIONS * at // axis.size)
        if tuple(region) not in self._regions_checked:
            self._regions_checked.add(tuple(region))
            groups = [
                People(period, query.regime, points, np.full(len(rows), 1 / query.periods.size))
                for period, rows, points in query.by_period()
            ]
            check_from(Reach(self.solved), groups)

    def rows(self, regime: str, phase: str, periods: np.ndarray, points: Points) -> "Rows":
        """Return a query in the form that derivatives take."""
        from lifestage.derivatives.queries import Rows

        engine = self.require_engine("A traced state")
        return Rows(engine, self.inputs, regime, phase, periods, points)

    def choices(self, rows: "Rows", *, with_actions: bool = False) -> Choice:
        """Return the choice at each point, whether or not anything is traced."""

        def choose(solved: SolvedProblem, points: Points) -> Choice:
            bound = {t: solved.bound(t, rows.name, rows.phase) for t in rows.steps}
            if len(bound) == 1:
                return defined_choice(bound[min(bound)], points, len(rows.periods))
            order = np.argsort(rows.periods.astype(np.min_scalar_type(max(bound))), kind="stable")
            each = np.split(order, np.cumsum(np.bincount(rows.periods)[[*bound]])[:-1])
            parts = [
                defined_choice(own, take(points, at), len(at))
                for own, at in zip(bound.values(), each, strict=True)
            ]
            back = np.empty_like(order)
            back[order] = np.arange(len(order))
            return jax.tree.map(lambda *pieces: np.concatenate(pieces).take(back, axis=0), *parts)

        if not (self.is_traced or is_traced(rows.points)):
            return choose(self.solved, rows.points)
        from lifestage.derivatives.choices import traced_choice

        solved = self.solved._replace(values=jax.tree.map(widened, self.values))
        return traced_choice(solved, rows, choose, with_actions=with_actions)

    @cached_property
    def grids(self) -> dict[str, dict[int, Grids]]:
        """`[regime][period]`."""
        if self.saved_grids:
            return self.saved_grids
        grids: dict[str, dict[int, Grids]] = {}
        for period, name, phases in self.require_engine("A lookup by age and state").problem.active:
            grids.setdefault(name, {})[period] = Grids.of(phases.solve, self.inputs[period][name])
        return grids

    def require_engine(self, purpose: str) -> Engine:
        """Return the engine, or raise an error that says what needs it."""
        if self.engine is None:
            raise ValueError(
                f"{purpose} needs the model, which a loaded solution lacks. Solve the model "
                "again. A file from Solution.save holds values and policies at grid points, and "
                "any loaded solution serves as the solution in simulate()."
            )
        return self.engine

    def bound(self, period: int, regime: str, phase: str) -> BoundStep:
        """Return one phase of a Step, with its inputs bound."""
        self.require_engine("A policy that was not saved")
        return self.solved.bound(period, regime, phase)

    def query(
        self, regime: str | None, age: Any, states: Mapping[str, Any], *, needs_shocks: bool = True
    ) -> Query:
        """Check the arguments of a lookup, and broadcast them."""
        regime = read_regime(self.grids, regime)
        period, grids = next(iter(self.grids[regime].items()))
        if np.shape(self.values[period][regime]) != grids.shape:
            raise ValueError(
                "This solution has further axes, as jax.vmap and jax.jacfwd give it. Look states "
                "up inside the function that you pass to them."
            )
        if self.run is not None:
            states = with_values(states, self.run.labelled.get(regime, {}))
        return read_query(self.grids, self.ages, regime, age, states, needs_shocks=needs_shocks)

    def _locate(
        self, query: Query, period: int, points: Points, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        tolerance = _NODE_TOLERANCE if self.engine is None else 0.0
        index, on_grid = self.grids[query.regime][period].locate(points, count, tolerance)
        if not on_grid.all():
            state = ", ".join(f"{k}={v[on_grid.argmin()]:g}" for k, v in points.items())
            self.require_engine(f"The state {state} is off the grid, so it")
        return index, on_grid

    def has_grid_policy(self, period: int, regime: str) -> bool:
        """Return whether the choice at the grid states alone is known."""
        if self.engine is None:
            return (period, regime) in self.saved_policies
        return not self.engine.problem.periods[period][regime].decide.integrals

    def grid_policy(self, period: int, regime: str) -> GridPolicy:
        """Return the choice at each grid state."""
        grids = self.grids[regime][period]
        if not grids.actions:
            return GridPolicy(np.zeros(grids.shape, dtype=np.int8), {})
        if (period, regime) in self.saved_policies:
            return self.saved_policies[period, regime]
        return GridPolicy.at(self.bound(period, regime, "decide"), grids)


def _value(bound: BoundStep, states: Points, count: int) -> np.ndarray:
    def choose(_: StepInputs, points: Points, size: int) -> Choice:
        return defined_choice(bound, points, size)

    return mean_value(bound.step, choose, bound.inputs, states, count)
