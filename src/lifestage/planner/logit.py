"""The log-sum over the options with taste shocks, whose formula `solvers.choices.Logit` gives."""

from collections.abc import Sequence
from math import inf

import numpy as np

from lifestage.planner import ops
from lifestage.planner.arrays import pick
from lifestage.planner.expr import (
    ACTION,
    Constant,
    Dim,
    Node,
    dims_of,
    names,
    volume,
    walk,
    without_proxy,
)
from lifestage.planner.plan import OPTIONS
from lifestage.planner.workspace import Workspace

_LABEL = "the log-sum over the discrete actions"
_OPTION = ACTION, -2
# Each option gets code and tables of its own, which pays for few options on many states.
_MOST_OPTIONS, _LEAST_NESTS = 8, 25
# Above this, what has underflowed is lost in rounding.
_LEAST_TOTAL = 1e-200
# Above this, slopes up to the third order stay below what counts as infinitely steep.
_LEAST_DERIVED = 1e-30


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
        value, dims = _over(space, dims, value, own), [nest]
    value = _over(space, dims, value, scale)
    space.origins[value] = _LABEL
    return value


def is_fallback(node: Node) -> bool:
    """Return whether a node is the plain log-sum where the one by option fails, and else zero."""
    if node.op != "select" or node.args[1] is not ops.const(0.0):
        return False
    return node.args[2].op == "logsum" and node.args[2].attr.rank == _OPTION


def _over(space: Workspace, dims: Sequence[Dim], value: Node, scale: Node) -> Node:
    value = ops.apply("div", value, scale)
    if terms := _options(space, dims, value):
        return ops.apply("mul", scale, _by_option(space, terms, names(dims)))
    for dim in reversed(dims):
        value = ops.over("logsum", dim, value)
    if space.tracer.keeps_rules and value.dims and space.fits(value.dims):
        value = ops.tabulate(value)  # Every adjoint reads it.
    return ops.apply("mul", scale, value)


def _options(space: Workspace, dims: Sequence[Dim], value: Node) -> list[Node]:
    """Return the value of each option, if those depend on few enough states for tables to pay."""
    is_small = volume(value.dims) < _LEAST_NESTS * space.budget.nest_overhead
    # A back end that cannot jump would take the plain log-sum as well.
    if is_small or volume(dims) == 1 or not space.jumps:
        return []
    if volume(dims) > _MOST_OPTIONS:
        space.note(OPTIONS, f"there are more than {_MOST_OPTIONS} options", applied=False)
        return []
    if any(x.op in ("best", "while", "call") for x in walk([value], operands=without_proxy)):
        space.note(OPTIONS, "each option has a maximum or a loop of its own", applied=False)
        return []
    terms = [
        ops.replace([value], dict(zip(map(ops.index, dims), map(ops.const, at), strict=True)))[0]
        for at in np.ndindex(*(dim.size for dim in dims))
    ]
    scopes = [term.dims | _common(terms) for term in terms]
    if 2 * sum(map(volume, scopes)) > volume(value.dims) or not all(map(space.fits, scopes)):
        space.note(OPTIONS, "the options depend on nearly the same states", applied=False)
        return []
    space.note(OPTIONS, f"all share only {names(_common(terms)) or 'parameters'}", applied=True)
    return [ops.tabulate(term) for term in terms]


def _by_option(space: Workspace, terms: list[Node], name: str) -> Node:
    """Return the log-sum of terms, with each exponential on the dimensions of its own term.

    The exponentials are relative to the greatest value along the dimensions that not all terms
    have. Where that lies too far above all terms, or is not finite, the plain log-sum is taken.
    """
    common, tops = _common(terms), []
    for top in terms:
        for dim in sorted(top.dims - common, reverse=True):
            top = ops.over("maximum", dim, top)
        tops.append(top)
    # The top moves in derivatives too, so that large slopes cancel before they are multiplied.
    top = ops.tabulate(ops.fold("max", tops))
    least = _LEAST_DERIVED if space.tracer.keeps_rules else _LEAST_TOTAL
    shares = [ops.tabulate(_share(term, top)) for term in terms]
    total = ops.total(sorted(shares, key=lambda share: max(share.dims - common, default=())))
    space.credit([total], _LABEL)
    option = Dim(_OPTION, name, len(terms))
    plain = ops.over("logsum", option, pick(ops.index(option), [lambda x=x: x for x in terms]))
    quick = ops.apply("add", top, ops.apply("log", total))
    is_quick = ops.apply("lt", least, total)
    if space.tracer.keeps_rules:  # In a table of its own, it has adjoints that are skipped alike.
        plain = ops.tabulate(ops.select(is_quick, 0.0, plain))
    return ops.select(is_quick, quick, plain)


def _share(term: Node, top: Node) -> Node:
    # No slope of an infeasible option gets through.
    share = ops.apply("exp", ops.apply("sub", term, top))
    return ops.select(ops.apply("eq", term, -inf), 0.0, share)


def _common(terms: list[Node]) -> frozenset[Dim]:
    # An option that is free of all states does not narrow what the others share.
    return dims_of(terms).intersection(*(term.dims for term in terms if term.dims))
