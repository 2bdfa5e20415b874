"""The values of a solved model, and the choices that follow from them."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any

import jax
import numpy as np

from lifestage._lazy import xr
from lifestage.io.files import StrPath, read_tree, reading
from lifestage.kernels.devices import on_host
from lifestage.problem import ARRIVAL, Values
from lifestage.results.diagnosis import Diagnosis
from lifestage.results.labelled import regime_dataset
from lifestage.results.markup import card, regime_table
from lifestage.results.policies import empty_actions
from lifestage.results.queries import read_periods, read_regime
from lifestage.results.solution_record import SolutionRecord
from lifestage.results.storage import solution_from, write_solution
from lifestage.solvers.interface import Marginal


@jax.tree_util.register_pytree_node_class
class Solution(Mapping[int, Mapping[str, jax.Array]]):
    """The read-only mapping `[period][regime] -> V`, which also answers questions at any state.

    In `value`, `policy` and `choice_probabilities`, `regime` may be left out where only one
    has a choice, and `age` defaults to the regime's first. States are numbers, labels or codes.
    The age and the states may be arrays, which broadcast.

    It is a pytree. While JAX traces it or the states, those three give JAX arrays.
    """

    def __init__(self, values: Values | SolutionRecord) -> None:
        self._record = values if isinstance(values, SolutionRecord) else SolutionRecord(values)
        self._as_jax: dict[int, dict[str, jax.Array]] = {}

    def __getitem__(self, period: int) -> Mapping[str, jax.Array]:
        """Return the value array of each regime that is active in `period`."""
        record = self._record
        if period not in record.values:
            raise KeyError(
                f"{period!r} is no period. Write solution[period][regime], with periods counted "
                "from 0, or look up by age: solution.value(regime, age=..., **states)."
            )
        if period not in self._as_jax:
            # On a CPU, `device_put` shares the memory of an aligned array; `jnp.asarray` copies.
            with on_host():
                self._as_jax[period] = {
                    name: jax.device_put(array, _sharding(record.sharded.get((period, name))))
                    for name, array in record.values[period].items()
                    if not name.endswith(ARRIVAL)
                }
        return MappingProxyType(self._as_jax[period])

    def __iter__(self) -> Iterator[int]:
        """Iterate over the periods."""
        return iter(self._record.values)

    def __len__(self) -> int:
        """Return the number of periods."""
        return len(self._record.values)

    def __repr__(self) -> str:
        """Show the periods, and the regimes with their shapes."""
        arrays = (item for active in self._record.values.values() for item in active.items())
        shapes = {name: array.shape for name, array in arrays if not name.endswith(ARRIVAL)}
        return f"Solution(n_periods={len(self)}, regimes={shapes})"

    def _repr_html_(self) -> str | None:
        record = self._record
        if not record.ages or record.is_traced:
            return None
        if record.convergence is None:
            title = f"Solution over {len(self)} periods"
            return card(title, regime_table(record.grids, record.ages))
        title = f"Stationary solution: {self.n_iterations} iterations, residual {self.residual:.2g}"
        return card(title, regime_table(record.grids, None))

    @property
    def n_iterations(self) -> int | None:
        """How often the Bellman operator was applied; None unless the horizon is infinite."""
        count = self._record.convergence[0] if self._record.convergence else None
        return int(count) if isinstance(count, float) and np.isfinite(count) else count

    @property
    def residual(self) -> float | None:
        """The largest change of a value in the last iteration, or None as above."""
        return self._record.convergence[1] if self._record.convergence else None

    def value(self, regime: str | None = None, *, age: Any = None, **states: Any) -> np.ndarray:
        """Return V: the array's entry on the grid, and the maximum of Q off it.

        Under taste shocks, the log-sum over the discrete actions replaces the maximum. V is the
        mean over each integrated shock that is not given.
        """
        return self._record.value(regime, age=age, **states)

    def policy(
        self, regime: str | None = None, *, age: Any = None, **states: Any
    ) -> Mapping[str, np.ndarray]:
        """Return the choice of a simulated subject, with discrete actions as codes.

        Under taste shocks it is the most likely choice. Where no action is feasible it is the
        first on the grid, and `value` is minus infinity.
        """
        return self._record.policy(regime, age=age, **states)

    def choice_probabilities(
        self, regime: str | None = None, *, age: Any = None, **states: Any
    ) -> "xr.DataArray":
        """Return the chance of each combination of discrete actions under taste shocks.

        The axes are those of the broadcast states, then one labelled axis per discrete action.
        The chances are NaN where no action has a finite value. A traced result has no labels.
        """
        return self._record.choice_probabilities(regime, age=age, **states)

    def to_xarray(self, regime: str | None = None) -> "xr.Dataset":
        """Return `value` and each action's policy over the regime's ages and grid of states.

        Discrete states have their labels as coordinates. Discrete actions are codes, with the
        labels in the attribute `labels`. Under an infinite horizon there is no dimension `age`.
        A policy that depends on an integrated shock has no place on the grid, and is left out.
        """
        record = self._record
        regime = read_regime(record.grids, regime)
        periods, grids = list(record.grids[regime]), list(record.grids[regime].values())
        if any(axis.name == "value" for axis in grids[0].states + grids[0].actions):
            raise ValueError(f"Rename the variable 'value' of regime {regime!r}: V has that name.")
        values = np.stack([record.values[period][regime] for period in periods])
        has_policy = all(record.has_grid_policy(period, regime) for period in periods)
        policies = empty_actions(grids[0], values.shape) if has_policy else {}
        for k, period in enumerate(periods if has_policy else ()):
            for name, array in record.grid_policy(period, regime).actions(grids[k]).items():
                policies[name][k] = array
        ages = np.take(record.ages, periods)
        dataset = regime_dataset(regime, ages, grids, {"value": values, **policies})
        return dataset.squeeze("age", drop=True) if record.convergence else dataset

    def euler_errors(self, regime: str | None = None, *, age: Any = None, **states: Any) -> Any:
        """Return log10 of the relative gap between consumption and what the Euler equation implies.

        With states, the result is an array like that of `value`. Without, it is a labelled array
        over the regime's ages, or the one given, and its grid. It is NaN where a limit binds or
        nothing is saved for a later period. On the grid it is the worst over integrated shocks.
        """
        from lifestage.results.euler import EulerErrors

        record = self._record
        record.require_engine("euler_errors()")
        errors = EulerErrors(partial(record.bound, phase="solve"))
        if states:
            query = record.query(regime, age, states)
            result = np.empty(len(query.periods))
            for period, rows, points in query.by_period():
                result[rows] = errors.at(period, query.regime, points, len(rows))
            return result.reshape(query.shape)[()]
        regime = read_regime(record.grids, regime)
        ages = np.take(record.ages, list(record.grids[regime])) if age is None else np.ravel(age)
        periods = read_periods(record.grids, record.ages, regime, ages)
        grids = [record.grids[regime][period] for period in periods]
        found = np.stack([errors.on_grid(period, regime) for period in periods])
        array = regime_dataset(regime, ages, grids, {"euler_error": found})["euler_error"]
        is_one_age = record.convergence or (age is not None and not np.ndim(age))
        return array.squeeze("age", drop=True) if is_one_age else array

    def diagnose(self) -> Diagnosis:
        """Return signs that the grids are too narrow, each with where and what to change.

        It looks for states with no feasible action, optima on an edge of a continuous action's
        grid, and next states beyond a grid. Print the result, or iterate over its findings.
        """
        return self._record.diagnose()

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
        return plot_solution(self._record, name, regime, **options)

    def report(self, path: StrPath = "report.html", *, title: str | None = None) -> Path:
        """Write one HTML file that opens offline, and return its path.

        It holds the model, its parameters, figures, the findings of `diagnose()` and timings.
        """
        from lifestage.results.report import write_report

        return write_report(path, title, self._record)

    def save(self, path: StrPath) -> Path:
        """Write the values, grids and policies to one HDF5 file, atomically; return its path."""
        return write_solution(self._record, path, policies=True)

    @classmethod
    def load(cls, path: StrPath) -> "Solution":
        """Read a file from `save`, `save_solution` or PyLCM.

        The result has no model, so it answers only at grid points.
        """
        tree = read_tree(Path(path), "solution")
        with reading(Path(path), "solution"):
            return cls(solution_from(tree))

    def tree_flatten(self) -> tuple[Any, Any]:
        """Return the values, then all else that parameters move, and what is static, for JAX."""
        record = self._record
        leaves, tree = jax.tree.flatten([{x: dict(y) for x, y in t.items()} for t in record.inputs])
        # Ages and periods stay out, since reverse mode takes floats only.
        whole = tuple(x if isinstance(x, np.integer | np.bool_) else None for x in leaves)
        children = (
            [list(active.values()) for active in record.values.values()],
            [marginal[1:] for marginal in record.marginals.values()],
            [x if fixed is None else None for x, fixed in zip(leaves, whole, strict=True)],
            record.convergence,
        )
        names = tuple((period, tuple(active)) for period, active in record.values.items())
        states = tuple((key, marginal.state) for key, marginal in record.marginals.items())
        return children, (record.engine, names, states, tree, whole)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Solution":
        """Reverse `tree_flatten`."""
        engine, names, states, tree, whole = static
        arrays, marginals, leaves, convergence = jax.tree.map(_as_numpy, children)
        record = SolutionRecord(
            {t: dict(zip(x, y, strict=True)) for (t, x), y in zip(names, arrays, strict=True)},
            engine,
            tree.unflatten(x if y is None else y for x, y in zip(leaves, whole, strict=True)),
            {key: Marginal(x, *y) for (key, x), y in zip(states, marginals, strict=True)},
            convergence,
        )
        return cls(record)


def solution_record(solution: Solution) -> SolutionRecord:
    """Return what a solution holds, for lifestage's own use."""
    return solution._record  # noqa: SLF001


def _sharding(axis: int | None) -> Any:
    if axis is None:
        return None
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), "devices")
    return jax.NamedSharding(mesh, jax.P(*[None] * axis, "devices"))


def _as_numpy(leaf: Any) -> Any:
    is_known = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return np.asarray(leaf)[()] if is_known else leaf
