"""The log-sum over the options with taste shocks, whose formula `solvers.choices.Logit` gives."""

from collections.abc import Sequence
from math import inf

import numpy as np

from lifestage.planner import ops
from lifestage.planner.expr import ACTION, Constant, Dim, Node
from lifestage.planner.workspace import Workspace


def log_sum(space: Workspace, value: Node) -> Node:
    """Return V, given the value of each option."""
    step = space.step
    dims = [space.dims[axis.name] for axis in step.smoothed_actions]
    scale, *within = (space.scalar(symbol, "f") for symbol in step.taste_scales)
    if step.nests:
        # The options that stand alone act as one more nest, of the scale between nests.
        owners = np.full([dim.size for dim in dims], len(step.nests))
        for k, each in enumerate(step.nests):
            owners.flat[list(each.options)] = k
        nest = Dim((ACTION, -1), "nest", int(owners.max()) + 1)
        own = scale
        for k, other in enumerate(within):
            own = ops.select(ops.apply("eq", ops.index(nest), k), other, own)
        owner = ops.load(Constant(owners, owners.shape, "i"), [*map(ops.index, dims)])
        value = ops.select(ops.apply("eq", owner, ops.index(nest)), value, -inf)
        value, dims = _over(dims, value, own), [nest]
    value = _over(dims, value, scale)
    space.origins[value] = "the log-sum over the discrete actions"
    return value


def _over(dims: Sequence[Dim], value: Node, scale: Node) -> Node:
    value = ops.apply("div", value, scale)
    for dim in reversed(dims):
        value = ops.over("logsum", dim, value)
    return ops.apply("mul", scale, value)
