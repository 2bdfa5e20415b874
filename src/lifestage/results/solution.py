"""The values of a solved model, and the choices that follow from them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from math import prod
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.forward.choosers import Solved
from lifestage.kernels import Choice, Points
from lifestage.kernels.reference import mean_value
from lifestage.problem import ARRIVAL, Inputs, StepInputs, Values
from lifestage.results.checks.defaults import check_from, warn_of_hopeless_states
from lifestage.results.checks.people import People
from lifestage.results.checks.reach import Reach
from lifestage.results.diagnosis import Diagnosis, diagnose
from lifestage.results.files import StrPath
from lifestage.results.grids import Grids
from lifestage.results.policies import GridPolicy, empty_actions
from lifestage.results.queries import Query, read_periods, read_query, read_regime, with_values
from lifestage.solvers.choices import actions_of, best_option, log_sum, option_probabilities
from lifestage.solvers.engine import Engine
from lifestage.solvers.faults import nan_error
from lifestage.solvers.interface import Marginal, Marginals
from lifestage.solvers.precision import widened
from lifestage.solvers.site import Site, take
from lifestage.spaces.arguments import is_traced

if TYPE_CHECKING:
    import xarray as xr

    from lifestage.derivatives.queries import Rows
    from lifestage.results.run import Run

# Without the model there is no off-grid answer, so forgive rounding in a node.
_NODE_TOLERANCE = 1e-12
# Into how many parts the ages and each grid fall, so that a loop of queries is checked few times.
_N_REGIONS = 3


@jax.tree_util.register_pytree_node_class
class Solution(Mapping[int, Mapping[str, jax.Array]]):
    """The read-only mapping `[period][regime] -> V`, which also answers questions at any state.

    In `value`, `policy` and `choice_probabilities`, `regime` may be left out where only one
    has a choice, and `age` defaults to the regime's first. States are numbers, labels or codes.
    The age and the states may be arrays, which broadcast.

    It is a pytree. While JAX traces it or the states, those three give JAX arrays.
    """

    # What was solved, and in how long. Both are lost in a file, and in JAX's copies.
    _run: "Run | None" = None
    _seconds: float | None = None
    # Whether queries warn of spoilt values.
    _is_checked = False

    def __init__(
        self,
        values: Values,
        engine: Engine | None = None,
        inputs: Inputs = (),
        marginals: Marginals | None = None,
        convergence: tuple[int, float] | None = None,
    ) -> None:
        self._convergence = convergence
        self._values = values
        self._marginals = dict(marginals or {})
        self._engine = engine
        self._inputs = inputs
        self._ages: Sequence[float] = () if engine is None else engine.problem.ages
        self._saved_policies: dict[tuple[int, str], GridPolicy] = {}
        self._as_jax: dict[int, dict[str, jax.Array]] = {}
        # The axis along which an array is handed out in shards, by period and name.
        self._sharded: dict[tuple[int, str], int] = {}
        self._regions_checked: set[tuple[Any, ...]] = set()

    def __getitem__(self, period: int) -> Mapping[str, jax.Array]:
        """Return the value array of each regime that is active in `period`."""
        if period not in self._values:
            raise KeyError(
                f"{period!r} is no period. Write solution[period][regime], with periods counted "
                "from 0, or look up by age: solution.value(regime, age=..., **states)."
            )
        if period not in self._as_jax:
            # On a CPU, `device_put` shares the memory of an aligned array; `jnp.asarray` copies.
            self._as_jax[period] = {
                name: jax.device_put(array, _sharding(self._sharded.get((period, name))))
                for name, array in self._values[period].items()
                if not name.endswith(ARRIVAL)
            }
        return MappingProxyType(self._as_jax[period])

    def __iter__(self) -> Iterator[int]:
        """Iterate over the periods."""
        return iter(self._values)

    def __len__(self) -> int:
        """Return the number of periods."""
        return len(self._values)

    def __repr__(self) -> str:
        """Show the periods, and the regimes with their shapes."""
        shapes = {name: v.shape for active in self._values.values() for name, v in active.items()}
        shapes = {name: shape for name, shape in shapes.items() if not name.endswith(ARRIVAL)}
        return f"Solution(n_periods={len(self)}, regimes={shapes})"

    def _repr_html_(self) -> str | None:
        from lifestage.results.markup import card, regime_table

        if not self._ages or self._is_traced:
            return None
        if self._convergence is None:
            return card(f"Solution over {len(self)} periods", regime_table(self._grids, self._ages))
        title = f"Stationary solution: {self.n_iterations} iterations, residual {self.residual:.2g}"
        return card(title, regime_table(self._grids, None))

    @property
    def n_iterations(self) -> int | None:
        """How often the Bellman operator was applied; None unless the horizon is infinite."""
        count = self._convergence[0] if self._convergence else None
        return int(count) if isinstance(count, float) and np.isfinite(count) else count

    @property
    def residual(self) -> float | None:
        """The largest change of a value in the last iteration, or None as above."""
        return self._convergence[1] if self._convergence else None

    def value(self, regime: str | None = None, *, age: Any = None, **states: Any) -> np.ndarray:
        """Return V: the array's entry on the grid, and the maximum of Q off it.

        Under taste shocks, the log-sum over the discrete actions replaces the maximum. V is the
        mean over each integrated shock that is not given.
        """
        query = self._query(regime, age, states, needs_shocks=False)
        if self._is_traced or is_traced(query.states):
            from lifestage.derivatives import queries

            rows = self._rows(query.regime, "solve", query.periods, query.states)
            return queries.mean_value(rows, self._choices).reshape(query.shape)
        result = np.empty(len(query.periods))
        for period, at, points in query.by_period():
            index, on_grid = self._locate(query, period, points, len(at))
            result[at] = self._values[period][query.regime].reshape(-1)[index]
            if (off := np.flatnonzero(~on_grid | (len(points) > len(query.grids.states)))).size:
                site = self._site(period, query.regime, "solve")
                result[at[off]] = _value(site, take(points, off), off.size)
        self._check_reach(query)
        return result.reshape(query.shape)[()]

    def policy(
        self, regime: str | None = None, *, age: Any = None, **states: Any
    ) -> Mapping[str, np.ndarray]:
        """Return the choice of a simulated subject, with discrete actions as codes.

        Under taste shocks it is the most likely choice. Where no action is feasible it is the
        first on the grid, and `value` is minus infinity.
        """
        query = self._query(regime, age, states)
        if self._is_traced or is_traced(query.states):
            from lifestage.derivatives import queries

            each = self._rows(query.regime, "decide", query.periods, query.states)
            return queries.policy(each, self._choices(each, with_actions=True), query.shape)
        result = empty_actions(query.grids, (len(query.periods),))
        for period, rows, points in query.by_period():
            grids = self._grids[query.regime][period]
            if self._engine is None:
                nodes, _ = self._locate(query, period, points, len(rows))
                saved = self._grid_policy(period, query.regime)
                actions = jax.tree.map(partial(np.take, indices=nodes), saved).actions(grids)
            else:
                site = self._site(period, query.regime, "decide")
                best = best_option(_choose(site, points, len(rows)))
                actions = actions_of(grids.actions, grids.inputs, best)
                if self._is_checked and period == query.periods.min():
                    warn_of_hopeless_states(site, points, best.values)
            for name, column in actions.items():
                result[name][rows] = column
        self._check_reach(query)
        return {name: column.reshape(query.shape)[()] for name, column in result.items()}

    def choice_probabilities(
        self, regime: str | None = None, *, age: Any = None, **states: Any
    ) -> "xr.DataArray":
        """Return the chance of each combination of discrete actions under taste shocks.

        The axes are those of the broadcast states, then one labelled axis per discrete action.
        The chances are NaN where no action has a finite value. A traced result has no labels.
        """
        from lifestage.results.labelled import probability_array

        problem = self._model("choice_probabilities").problem
        query = self._query(regime, age, states)
        step = problem.periods[min(self._grids[query.regime])][query.regime].decide
        if step.taste_scale is None:
            raise ValueError(
                f"Regime {query.regime!r} has no taste shocks, so its choice is certain. Use "
                "policy(), or give the regime taste_shocks=ExtremeValueTasteShocks()."
            )
        options = [axis.size for axis in step.smoothed_actions]
        if self._is_traced or is_traced(query.states):
            each = self._rows(query.regime, "decide", query.periods, query.states)
            total, logs = log_sum(self._choices(each).values, each.input(step.taste_scale))
            traced: Any = jnp.where(total[:, None] == -np.inf, np.nan, jnp.exp(logs))
            return traced.reshape(*query.shape, *options)
        chances = np.empty((len(query.periods), prod(options)))
        for period, rows, points in query.by_period():
            site = self._site(period, query.regime, "decide")
            values = _choose(site, points, len(rows)).values
            chances[rows] = option_probabilities(values, site.inputs[step.taste_scale])
        self._check_reach(query)
        return probability_array(chances.reshape(*query.shape, *options), step.smoothed_actions)

    def to_xarray(self, regime: str | None = None) -> "xr.Dataset":
        """Return `value` and each action's policy over the regime's ages and grid of states.

        Discrete states have their labels as coordinates. Discrete actions are codes, with the
        labels in the attribute `labels`. Under an infinite horizon there is no dimension `age`.
        A policy that depends on an integrated shock has no place on the grid, and is left out.
        """
        from lifestage.results.labelled import regime_dataset

        regime = read_regime(self._grids, regime)
        periods, grids = list(self._grids[regime]), list(self._grids[regime].values())
        if any(axis.name == "value" for axis in grids[0].states + grids[0].actions):
            raise ValueError(f"Rename the variable 'value' of regime {regime!r}: V has that name.")
        values = np.stack([self._values[period][regime] for period in periods])
        has_policy = all(self._has_grid_policy(period, regime) for period in periods)
        policies = empty_actions(grids[0], values.shape) if has_policy else {}
        for k, period in enumerate(periods if has_policy else ()):
            for name, array in self._grid_policy(period, regime).actions(grids[k]).items():
                policies[name][k] = array
        ages = age_array(self._ages)[periods]
        dataset = regime_dataset(regime, ages, grids, {"value": values, **policies})
        return dataset.squeeze("age", drop=True) if self._convergence else dataset

    def euler_errors(self, regime: str | None = None, *, age: Any = None, **states: Any) -> Any:
        """Return log10 of the relative gap between consumption and what the Euler equation implies.

        With states, the result is an array like that of `value`. Without, it is a labelled array
        over the regime's ages, or the one given, and its grid. It is NaN where a limit binds or
        nothing is saved for a later period. On the grid it is the worst over integrated shocks.
        """
        from lifestage.results.labelled import regime_dataset
        from lifestage.solvers.euler import EulerErrors

        self._model("euler_errors()")
        errors = EulerErrors(partial(self._site, phase="solve"))
        if states:
            query = self._query(regime, age, states)
            result = np.empty(len(query.periods))
            for period, rows, points in query.by_period():
                result[rows] = errors.at(period, query.regime, points, len(rows))
            return result.reshape(query.shape)[()]
        regime = read_regime(self._grids, regime)
        ages = np.take(self._ages, list(self._grids[regime])) if age is None else np.ravel(age)
        periods = read_periods(self._grids, self._ages, regime, ages)
        grids = [self._grids[regime][period] for period in periods]
        found = np.stack([errors.on_grid(period, regime) for period in periods])
        dataset = regime_dataset(regime, age_array(ages), grids, {"euler_error": found})
        array = dataset["euler_error"]
        is_one_age = self._convergence or (age is not None and not np.ndim(age))
        return array.squeeze("age", drop=True) if is_one_age else array

    def diagnose(self) -> Diagnosis:
        """Return signs that the grids are too narrow, each with where and what to change.

        It looks for states with no feasible action, optima on an edge of a continuous action's
        grid, and next states beyond a grid. Print the result, or iterate over its findings.
        """
        self._model("diagnose()")
        return diagnose(
            self._site(period, regime, "solve")
            for regime, active in self._grids.items()
            for period in active
        )

    def plot(
        self,
        name: str = "value",
        regime: str | None = None,
        *,
        against: str | None = None,
        by: str | None = None,
        age: Any = None,
        kind: str | None = None,
        **states: Any,
    ) -> Any:
        """Return a plotly figure of the value or a policy against a state.

        Args:
            name: "value", an action, or a model function, which is taken at the optimal choice.
            regime: By default the first that has `name` and a choice.
            against: The state on the horizontal axis, or "age". By default the one with most nodes.
            by: What differs between the lines: a state, or by default the age.
            age: One age, or those of the lines.
            kind: "lines", or for a discrete action "regions" (the default) or "probabilities" (the
                default under taste shocks).
            states: A value at which to hold a state, or a list for `against` or `by`. The others
                are held at their first category or middle node, as the subtitle says.
        """
        from lifestage.results.plots.solutions import plot_solution

        options = {"against": against, "by": by, "age": age, "kind": kind, "states": states}
        return plot_solution(self, name, regime, **options)

    def report(self, path: StrPath = "report.html", *, title: str | None = None) -> Path:
        """Write one HTML file that opens offline, and return its path.

        It holds the model, its parameters, figures, the findings of `diagnose()` and timings.
        """
        from lifestage.results.report import write_report

        return write_report(path, title, self)

    def save(self, path: StrPath) -> Path:
        """Write the values, grids and policies to one HDF5 file, atomically; return its path."""
        from lifestage.results.storage import write_solution

        return write_solution(self, path, policies=True)

    @classmethod
    def load(cls, path: StrPath) -> "Solution":
        """Read a file from `save`, `save_solution` or PyLCM.

        The result has no model, so it answers only at grid points.
        """
        from lifestage.results.storage import load_solution

        return load_solution(path)

    def tree_flatten(self) -> tuple[Any, Any]:
        """Return the values, then all else that parameters move, and what is static, for JAX."""
        leaves, tree = jax.tree.flatten([{x: dict(y) for x, y in t.items()} for t in self._inputs])
        # Ages and periods stay out, since reverse mode takes floats only.
        whole = tuple(x if isinstance(x, np.integer | np.bool_) else None for x in leaves)
        children = (
            [list(active.values()) for active in self._values.values()],
            [marginal[1:] for marginal in self._marginals.values()],
            [x if fixed is None else None for x, fixed in zip(leaves, whole, strict=True)],
            self._convergence,
        )
        names = tuple((period, tuple(active)) for period, active in self._values.items())
        states = tuple((key, marginal.state) for key, marginal in self._marginals.items())
        return children, (self._engine, names, states, tree, whole)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Solution":
        """Reverse `tree_flatten`."""
        engine, names, states, tree, whole = static
        arrays, marginals, leaves, convergence = jax.tree.map(_as_numpy, children)
        return cls(
            {t: dict(zip(x, y, strict=True)) for (t, x), y in zip(names, arrays, strict=True)},
            engine,
            tree.unflatten(x if y is None else y for x, y in zip(leaves, whole, strict=True)),
            {key: Marginal(x, *y) for (key, x), y in zip(states, marginals, strict=True)},
            convergence,
        )

    @cached_property
    def _is_traced(self) -> bool:
        return is_traced(list(map(dict, self._values.values())))

    @property
    def _solved(self) -> Solved:
        return Solved(self._model("A check"), self._inputs, self._values, self._marginals)

    def _check_reach(self, query: Query) -> None:
        """Warn of spoilt values ahead of the states of a query, once for each region of them."""
        if not (self._is_checked and query.periods.size):
            return
        region: list[Any] = [query.regime, _N_REGIONS * query.periods.min() // len(self)]
        for axis in (axis for axis in query.grids.states if not axis.is_discrete):
            at = np.searchsorted(axis.nodes(query.grids.inputs), np.mean(query.states[axis.name]))
            region.append(_N_REGIONS * at // axis.size)
        if tuple(region) not in self._regions_checked:
            self._regions_checked.add(tuple(region))
            groups = [
                People(period, query.regime, points, np.full(len(rows), 1 / query.periods.size))
                for period, rows, points in query.by_period()
            ]
            check_from(Reach(self._solved), groups)

    def _rows(self, regime: str, phase: str, periods: np.ndarray, points: Points) -> "Rows":
        from lifestage.derivatives.queries import Rows

        return Rows(self._model("A traced state"), self._inputs, regime, phase, periods, points)

    def _choices(self, rows: "Rows", *, with_actions: bool = False) -> Choice:
        """Return the choice at each point, whether or not anything is traced."""
        if self._is_traced or is_traced(rows.points):
            from lifestage.derivatives.choices import traced_choice
            from lifestage.derivatives.solving import Results

            values = jax.tree.map(widened, self._values)
            results = Results(self._inputs, values, self._marginals, self._convergence)
            return traced_choice(results, rows, with_actions=with_actions)
        each = [np.flatnonzero(rows.periods == period) for period in rows.steps]
        parts = [
            _choose(self._site(period, rows.name, rows.phase), take(rows.points, at), len(at))
            for period, at in zip(rows.steps, each, strict=True)
        ]
        order = np.argsort(np.concatenate(each))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[order], *parts)

    @cached_property
    def _grids(self) -> dict[str, dict[int, Grids]]:
        """`[regime][period]`. Loading sets it where the file has grids."""
        grids: dict[str, dict[int, Grids]] = {}
        for period, active in enumerate(self._model("A lookup by age and state").problem.periods):
            for name, phases in active.items():
                grids.setdefault(name, {})[period] = Grids.of(
                    phases.solve, self._inputs[period][name]
                )
        return grids

    def _model(self, purpose: str) -> Engine:
        if self._engine is None:
            raise ValueError(
                f"{purpose} needs the model, which a loaded solution lacks. Solve the model "
                "again. A file from Solution.save holds values and policies at grid points, and "
                "any loaded solution serves as the solution in simulate()."
            )
        return self._engine

    def _site(self, period: int, regime: str, phase: str) -> Site:
        engine = self._model("A policy that was not saved")
        step = getattr(engine.problem.periods[period][regime], phase)
        given = engine.given(step, period, self._inputs, self._values, self._marginals)
        return Site(engine, step, period, given)

    def _query(
        self, regime: str | None, age: Any, states: Mapping[str, Any], *, needs_shocks: bool = True
    ) -> Query:
        regime = read_regime(self._grids, regime)
        period, grids = next(iter(self._grids[regime].items()))
        if np.shape(self._values[period][regime]) != grids.shape:
            raise ValueError(
                "This solution has further axes, as jax.vmap and jax.jacfwd give it. Look states "
                "up inside the function that you pass to them."
            )
        if self._run is not None:
            states = with_values(states, self._run.labelled.get(regime, {}))
        return read_query(self._grids, self._ages, regime, age, states, needs_shocks=needs_shocks)

    def _locate(
        self, query: Query, period: int, points: Points, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        tolerance = _NODE_TOLERANCE if self._engine is None else 0.0
        index, on_grid = self._grids[query.regime][period].locate(points, count, tolerance)
        if not on_grid.all():
            state = ", ".join(f"{k}={v[on_grid.argmin()]:g}" for k, v in points.items())
            self._model(f"The state {state} is off the grid, so it")
        return index, on_grid

    def _has_grid_policy(self, period: int, regime: str) -> bool:
        if self._engine is None:
            return (period, regime) in self._saved_policies
        return not self._engine.problem.periods[period][regime].decide.integrals

    def _grid_policy(self, period: int, regime: str) -> GridPolicy:
        """Return the choice at each grid state."""
        grids = self._grids[regime][period]
        if not grids.actions:
            return GridPolicy(np.zeros(grids.shape, dtype=np.int8), {})
        if (period, regime) in self._saved_policies:
            return self._saved_policies[period, regime]
        return GridPolicy.at(self._site(period, regime, "decide"), grids)


def age_array(ages: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return the ages as int32 if all are whole, and else as floats."""
    values = np.asarray(ages, dtype=np.float64)
    return values.astype(np.int32) if (values == np.floor(values)).all() else values


def _sharding(axis: int | None) -> Any:
    if axis is None:
        return None
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), "devices")
    return jax.NamedSharding(mesh, jax.P(*[None] * axis, "devices"))


def _as_numpy(leaf: Any) -> Any:
    is_known = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return np.asarray(leaf)[()] if is_known else leaf


def _choose(site: Site, states: Points, count: int) -> Choice:
    """Maximise Q, and raise rather than return an arbitrary action where it is NaN."""
    choice = site.choose(states, count)
    if (undefined := np.isnan(choice.values).any(axis=1)).any():
        raise nan_error(site.step, site.age, site.inputs, take(states, undefined.argmax()))
    return choice


def _value(site: Site, states: Points, count: int) -> np.ndarray:
    def choose(_: StepInputs, points: Points, size: int) -> Choice:
        return _choose(site, points, size)

    return mean_value(site.step, choose, site.inputs, states, count)
