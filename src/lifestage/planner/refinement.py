"""Go on from the best grid point to the best continuous actions near it, in a loop for each.

Q is planned anew for a trial action, so its tables of expectations stay outside the loop. Each
trial of an earlier action is a whole search of the later ones.
"""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

import jax

from lifestage.planner import ops
from lifestage.planner.arrays import Array
from lifestage.planner.elimination import Maximum, maximise
from lifestage.planner.expr import ITERATION, Dim, Node, dims_of, intern
from lifestage.planner.workspace import Workspace
from lifestage.problem import Axis, Function
from lifestage.problem.bracket import Bracket, bracket_around, narrowed

# What the cost model takes for the trials of one search.
_LIKELY_TRIALS = 60
_START = Function("the start of a search", bracket_around, {})
_TURN = Function("the next trial", narrowed, {})
_TESTS = {
    narrows: Function("the end of a search", partial(Bracket.is_open, narrows=narrows), {})
    for narrows in (False, True)
}


def refine(space: Workspace, axes: Sequence[Axis], start: Maximum) -> tuple[Maximum, list[Node]]:
    """Return the maximum near `start`, whose key runs over `axes`, and those actions there."""
    if not axes:
        return start, []
    # In a nest of its own, the search of the grid can run along other lanes than the loop.
    if space.fits(dims_of(start), copies=len(start)):
        start = Maximum(*(ops.tabulate(node) if node.dims else node for node in start))
    step, nodes = space.step, space.nodes(axes[0])
    assert step.refinement is not None
    test = _TESTS[step.refinement.narrows]
    turns = Dim((ITERATION, -len(axes)), f"trials of {axes[0].name}", _LIKELY_TRIALS)
    # It stands for the trial while Q is planned, and tells the cost model how often that varies.
    trial = intern("carried", tuple(map(ops.index, sorted({*dims_of(start), turns}))), "trial", "f")
    inside = space.given({axes[0].name: Array.scalar(trial)})
    inside.prunes = False  # The bounds would have to be made again for each trial.
    limits = [x for x in step.constraints if x not in step.refinement.only_on_grid]
    strides = {axis: prod(x.size for x in axes[k + 1 :]) for k, axis in enumerate(axes)}
    rest = {space.dims[axis.name]: strides[axis] for axis in axes[1:]}
    q, conditions = inside.scalar(step.objective, "f"), [inside.scalar(x, "b") for x in limits]
    inner, later = refine(inside, axes[1:], maximise(inside, q, conditions, rest))

    def traced(function: Function, **arguments: Any) -> Any:
        arrays = jax.tree.map(lambda x: Array.scalar(x) if isinstance(x, Node) else x, arguments)
        return jax.tree.map(Array.at, space.tracer.apply(function, arrays))

    def turn(variables: list[Node]) -> tuple[Node, list[Node]]:
        bracket = jax.tree.unflatten(tree, variables)
        found = tuple(ops.replace([inner.value, trial, *later], {trial: bracket.trial}))
        following = traced(_TURN, bracket=bracket, found=found, nodes=nodes)
        return traced(test, self=bracket), jax.tree.leaves(following)

    positions = {axis: _position(start.key, axis, n) for axis, n in strides.items()}
    best = start.value, *(space.nodes(axis).at(position) for axis, position in positions.items())
    first = traced(_START, best=best, position=positions[axes[0]], nodes=nodes)
    initial, tree = jax.tree.flatten(first)
    value, *actions = jax.tree.unflatten(tree, ops.loop(turns, initial, turn)).best
    space.origins[value] = f"the maximum over {axes[0].name} between its grid points"
    return start._replace(value=value), actions


def _position(key: Node, axis: Axis, stride: int) -> Node:
    return ops.clip(ops.apply("rem", ops.apply("div", key, stride), axis.size), 0, axis.size - 1)
