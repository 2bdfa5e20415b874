"""The discounted continuation value W and its slope, at fixed amounts of savings.

One derived Step gives both, so the planner takes their expectations as it does for grid search.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.kernels import Points
from lifestage.problem import CONTINUATION, Axis, Function, Reader, Step, StepInputs, Target
from lifestage.solvers.derived import Lookup, derivatives, derive, extended, label_of, parts
from lifestage.solvers.endogenous.cells import cell_table, read_cell
from lifestage.solvers.endogenous.roles import HIGH, LOW, SIGN, WEIGHT, Roles
from lifestage.solvers.endogenous.utility import exponent_of
from lifestage.solvers.interface import Ahead, Marginal, SolverBuildContext
from lifestage.spaces.interpolation import SNAP_TOLERANCE

# The input that holds the amounts of savings.
SAVINGS_NODES = "<savings nodes>"
# An axis of two codes: 0 for the level, 1 for the slope.
_ORDER = "<order>"
_SAVINGS, _RESULT, _DISCOUNT = "<savings>", "<continuation or its slope>", "<discount>"
_DERIVATIVES = ("<value>", "<first derivative>", "<second derivative>", "<third derivative>")


class Continuation:
    """W for each row of states and each option."""

    def __init__(self, roles: Roles, context: SolverBuildContext, n_nodes: int) -> None:
        self._roles, self._kernels_of = roles, context.kernels_of
        self._terminal: dict[tuple[Step, str], Step] = {}
        step, action = roles.step, roles.action.name
        args = {"savings": _SAVINGS, "sign": SIGN, "low": LOW, "high": HIGH}
        functions = {**roles.at_reference(), action: Function(action, _action_for, args)}
        targets = [self._target(target, functions) for target in step.targets]
        weight = derive(
            step,
            "the discount factor",
            [WEIGHT],
            lambda at: at(WEIGHT, {CONTINUATION: 0.0}),
            sets=[CONTINUATION],
        )
        future = {"weight": _DISCOUNT, "future": CONTINUATION} if targets else {}
        functions |= {_DISCOUNT: weight, _RESULT: Function("savings", _discounted, future)}
        axes = Axis(_ORDER, 2), Axis(_SAVINGS, n_nodes, SAVINGS_NODES)
        self._kernels = context.kernels_of(
            extended(
                step,
                functions,
                states=(*roles.rows, *roles.options, *axes),
                actions=(),
                integrals=(),
                taste_scale=None,
                targets=tuple(targets),
            )
        )
        self._shape = 2, n_nodes

    def cells(self, given: StepInputs, ahead: Mapping[Target, Ahead]) -> dict[str, np.ndarray]:
        """Return the inputs from which the targets' values and slopes are read."""
        tables = {}
        for target, axis in self._roles.moved.items():
            step, inputs, marginal = ahead[target]
            values = given[target.values]
            if not (step.actions or step.targets or step.integrals):
                marginal = self._differentiated(step, inputs, axis.name)
            elif marginal is not None and not marginal.fits(axis.name, values):
                marginal = None
            along = target.states.index(axis)
            tables[_cells(target)] = cell_table(values, marginal, axis.nodes(given), along)
        return tables

    def at(
        self, inputs: StepInputs, rows: Points, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return W and its slope, with a row for each entry of `shape` and a column for each node.

        Args:
            inputs: The Step's, with its cells, its nodes and its sign.
            rows: The states, or nothing for their grid.
            shape: That of the states and the options.
        """
        [table] = self._kernels.tabulate([_RESULT], inputs, rows, shape[0] if rows else 0)
        table = np.broadcast_to(table, (*shape, *self._shape)).reshape(-1, *self._shape)
        return table[:, 0].copy(), table[:, 1].copy()

    def _target(self, target: Target, functions: dict[str, Function]) -> Target:
        """Return the target as the derived Step reads it, and add what that takes."""
        roles, name = self._roles, f"<savings in {target.name}, {target.lag} ahead>"
        if target not in roles.moved:
            args = {"order": _ORDER} | (
                {"chance": target.probability} if target.probability else {}
            )
            functions[name] = Function("the chance", _level_only, args)
            return replace(target, probability=name)
        axis = roles.moved[target]
        law = target.laws[axis.name]
        # The engine locates the nearest place on the grid, since a log grid has none for zero.
        place = {"value": law, "nodes": str(axis.points)}
        functions[name] = Function(label_of(roles.step, law), _on_grid, place)
        args = {
            "cells": _cells(target),
            "order": _ORDER,
            "law_slope": roles.law_slopes[target],
            "sign": SIGN,
            **place,
        }
        read = Function(target.name, partial(_read, target.states.index(axis)), args)
        laws = {**target.laws, axis.name: name}
        return replace(target, laws=laws, reader=Reader(axis.name, read))

    def _differentiated(self, step: Step, inputs: StepInputs, state: str) -> Marginal:
        """Return the marginal of a Step whose value is only a formula."""

        def body(at: Lookup) -> tuple[Any, ...]:
            return derivatives(lambda x: at(step.objective, {state: x}), at(state), 3)

        if (step, state) not in self._terminal:
            function = derive(step, "utility", [step.objective, state], body)
            self._terminal[step, state] = extended(step, parts(function, _DERIVATIVES))
        kernels = self._kernels_of(self._terminal[step, state])
        along = [axis.name for axis in step.states].index(state)
        tables = kernels.tabulate(_DERIVATIVES[1:], inputs, {}, 0)
        slopes, *higher = (np.broadcast_to(table, step.shape) for table in tables)
        middle = [x.take([step.shape[along] // 2], along) for x in (slopes, *higher)]
        return Marginal(state, slopes, exponent_of(*middle))


def _cells(target: Target) -> str:
    return f"<cells of {target.name}, {target.lag} ahead>"


def _action_for(savings: Any, sign: Any, low: Any, high: Any) -> Any:
    return jnp.where(sign > 0, high - savings, low + savings)


def _discounted(weight: Any = 0.0, future: Any = 0.0) -> Any:
    return jnp.where(weight == 0, 0.0, weight * future)


def _level_only(order: Any, chance: Any = 1.0) -> Any:
    return jnp.where(order == 0, chance, 0.0)


def _on_grid(value: Any, nodes: Any) -> Any:
    return jnp.clip(value, nodes[0], nodes[-1])


def _read(
    along: int, *, index: Any, share: Any, cells: Any, value: Any, nodes: Any, **given: Any
) -> Any:
    """Return the target's value or its slope in savings, as `given["order"]` asks."""
    below = (value - nodes[0]) * (1 / (nodes[1] - nodes[0]))
    above = (value - nodes[-1]) * (1 / (nodes[-1] - nodes[-2]))
    share = jnp.where(above > SNAP_TOLERANCE, share + above, share)
    share = jnp.where(below < -SNAP_TOLERANCE, below, share)
    order, law_slope, sign = given["order"], given["law_slope"], given["sign"]
    level, slope = read_cell(cells, (*index[:along], *index[along + 1 :]), index[along], share)
    return jnp.where(order == 0, level, jnp.where(law_slope == 0, 0.0, -sign * law_slope * slope))
