"""Share the grid of some states out over JAX's devices, which may be on several hosts.

Each device solves a Step of its own, in which those states are functions of a shorter axis. It
reads all of the targets' values, so the states may move in any way. The shares are then gathered
on every host, which keeps the hosts in step and leaves each with a whole solution.
"""

from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from math import ceil, prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from lifestage._warnings import warn
from lifestage.exceptions import InvalidParamsError
from lifestage.kernels import Choice
from lifestage.problem import Axis, Function, Inputs, Step, StepInputs, grid_shape
from lifestage.runs.fingerprint import fingerprint
from lifestage.solvers.engine import Engine
from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.interface import Marginal
from lifestage.solvers.interval import IntervalSearch

_SHARE, _FIRST = "<share>", "<first of the share>"


class ShardedEngine(Engine):
    """An engine for one solve, which all of JAX's processes must make together.

    Args:
        engine: Has the kernels, and keeps the new ones.
        names: The states to share out.
        inputs: Those of the solve.
    """

    def __init__(self, engine: Engine, names: Sequence[str], inputs: Inputs) -> None:
        super().__init__(engine.problem, engine.cache)
        self._names = names
        if jax.process_count() > 1:
            _check_same_solve(engine, inputs)
        if whole := {
            step.name: None
            for step in self.problem.steps()
            if step.actions
            and any(axis.name in names for axis in step.states)
            and not _shared_axes(step, names)
        }:
            warn(
                f"Only VFI and grid search without `monotone` are distributed, so "
                f"{list(whole)} will be solved whole on each host. Change the solver, or pass "
                "distributed=False."
            )

    def placements(self) -> dict[tuple[int, str], int]:
        """Return an axis of each value array that divides evenly among this host's devices."""
        return {
            (period, name): phases.solve.states.index(axis)
            for period, name, phases in self.problem.active
            for axis in reversed(_shared_axes(phases.solve, self._names))
            if axis.size % jax.local_device_count() == 0
        }

    def agreed(self, periods: Collection[int]) -> list[int]:
        """Return those of some periods that every host has among its own."""
        flags = np.array([period in periods for period in range(len(self.problem.periods))])
        return np.flatnonzero(process_allgather(flags).all(axis=0)).tolist()

    def solve(self, step: Step, given: StepInputs) -> tuple[np.ndarray, Marginal | None]:
        """Return V on the grid of states, and its marginal if the solver leaves one."""
        if not (axes := _shared_axes(step, self._names)):
            return super().solve(step, given)
        part = self.derived(step, _part, axes)
        values = self.solver(part).values
        return self._gather(step, axes, given, lambda own: [values(own)])[0], None

    def choose_on_grid(self, step: Step, given: StepInputs) -> Choice:
        """Return the choice at each grid point of the states and integrated shocks."""
        if not (axes := _shared_axes(step, self._names)):
            return super().choose_on_grid(step, given)
        part = self.derived(step, _part, axes)
        solver, shape = self.solver(part), grid_shape(part.observed)

        def choose(own: StepInputs) -> Choice:
            return jax.tree.map(lambda x: x.reshape(*shape, -1), solver.on_grid(part, own))

        return jax.tree.map(
            lambda x: x.reshape(-1, x.shape[-1]), self._gather(step, axes, given, choose)
        )

    def _gather(
        self, step: Step, axes: tuple[Axis, ...], given: StepInputs, compute: Callable[..., Any]
    ) -> Any:
        """Return the arrays that `compute` gives for each share, joined along the states."""
        # In the order in which the hosts' results are joined.
        devices = sorted(jax.devices(), key=lambda device: device.process_index)
        sizes = [axis.size for axis in axes]

        def on(device: Any) -> Any:
            first = devices.index(device) * _share_size(axes)
            with jax.default_device(device):
                return compute({**given, _FIRST: np.int64(first)})

        local = [device for device in devices if device.process_index == jax.process_index()]
        if self.backend_name == "xla" and len(local) > 1:
            shares = _at_once(on, local)
        else:  # Native code takes all cores by itself.
            shares = list(map(on, local))
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *shares)
        if jax.process_count() > 1:
            joined = process_allgather(joined, tiled=True)

        def laid_out(array: np.ndarray) -> np.ndarray:
            grid = array[: prod(sizes)].reshape(*sizes, *array.shape[1:])
            return np.array(
                np.moveaxis(grid, range(len(axes)), [*map(step.states.index, axes)]), order="C"
            )

        return jax.tree.map(laid_out, joined)


def _shared_axes(step: Step, names: Sequence[str]) -> tuple[Axis, ...]:
    """Return those of the named states that a Step can share out. Only a plain search can."""
    is_search = step.solver in (None, GridSearch(), GridSearch(refine=True))
    if not (is_search or isinstance(step.solver, IntervalSearch)):
        return ()
    return tuple(axis for axis in step.states if axis.name in names and not axis.joint)


def _check_same_solve(engine: Engine, inputs: Inputs) -> None:
    """Raise on every host unless all have the same model and parameters."""
    own = fingerprint(engine.problem, inputs)
    digests = np.frombuffer(bytes.fromhex(own.model + own.inputs), np.uint8).reshape(2, -1)
    for process, theirs in enumerate(process_allgather(digests)):
        if difference := own.difference(*(digest.tobytes().hex() for digest in theirs)):
            raise InvalidParamsError(
                f"JAX's process {process} is solving with {difference}, but a distributed solve "
                "is one that all make together. Give all the same, or pass distributed=False."
            )


def _at_once(compute: Callable[[Any], Any], devices: Sequence[Any]) -> list[Any]:
    pool = ThreadPoolExecutor(len(devices))
    try:
        return list(pool.map(compute, devices))
    finally:
        pool.shutdown(wait=False)


def _share_size(axes: Sequence[Axis]) -> int:
    return ceil(prod(axis.size for axis in axes) / jax.device_count())


def _part(step: Step, axes: tuple[Axis, ...]) -> Step:
    """Return the Step of one share, which is a run of the combinations of `axes`."""
    functions, sizes = dict(step.functions), [axis.size for axis in axes]
    for k, axis in enumerate(axes):
        args = {"share": _SHARE, "first": _FIRST} | ({"nodes": axis.points} if axis.points else {})
        functions[axis.name] = Function(axis.name, partial(_outcome, sizes, k), args)
    rest = (axis for axis in step.states if axis not in axes)
    states = Axis(_SHARE, _share_size(axes)), *rest
    return replace(step, states=states, functions=functions, checks=())


def _outcome(sizes: Sequence[int], k: int, *, share: Any, first: Any, nodes: Any = None) -> Any:
    # The last shares may run over the end, and then repeat the last combination.
    code = jnp.minimum(first + share, prod(sizes) - 1) // prod(sizes[k + 1 :]) % sizes[k]
    return code if nodes is None else nodes[code]
