"""Write the links of a chain over all that may happen in a Step when its choices are given.

A *row* is a state, a node of each integrated shock, and an option: a combination of the actions
with taste shocks. The choice gives each row its other actions and its chance.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from lifestage.kernels import Choice, Points
from lifestage.kernels.interface import Program
from lifestage.problem import (
    Axis,
    Chain,
    Function,
    Integral,
    Nest,
    Step,
    StepInputs,
    Tabulation,
    grid_shape,
    position_in,
)
from lifestage.solvers.choices import Logit
from lifestage.solvers.derived import extended
from lifestage.solvers.engine import KernelCache

# The inputs that hold `Choice.values` and `Choice.actions`.
CHOICE_VALUES, CHOICE_ACTIONS = "<values of the options>", "<actions of the options>"
# The input with the row-major positions of the states in a block.
BLOCK = "<block of states>"
# The symbol for the value of a row's option, without its taste shock: a panel's column `value`.
VALUE = "<value of the choice>"

# The positions in a table, and what is added there.
Term = tuple[Sequence[str], str]


def chosen_input(action: str) -> str:
    """Return the input that holds an entry of `Choice.continuous`."""
    return f"<chosen {action}>"


def choice_inputs(choice: Choice, shape: Sequence[int]) -> dict[str, Any]:
    """Return the inputs that hold a choice whose points span `shape`."""
    return {symbol: x.reshape(*shape, -1) for symbol, [x] in choice_columns([choice]).items()}


def choice_columns(choices: Sequence[Choice]) -> dict[str, list[np.ndarray]]:
    """Return the same for several periods, as they are, in a list for each input."""
    values, actions, between = zip(*choices, strict=True)
    columns = {chosen_input(name): [x[name] for x in between] for name in between[0]}
    return {CHOICE_VALUES: [*values], CHOICE_ACTIONS: [*actions], **columns}


class Rows:
    """Further symbols for a Step, and links that tabulate them.

    Args:
        step: The Step.
        states: The axes of a grid of its states.
        block: If not 0, the rows run over so many states of that grid, which `BLOCK` lists.

    Attributes:
        frame: The axes that run over the states.
        axes: Those, then the axes of the shocks and the options.
        chance: The symbol for the probability of a row, given its state.
        option_chance: That of its option, given the shocks too.
        nest_gain: What `Logit.as_plain` adds to the option's value, if there are nests.
        on_nodes: For each variable that is always on a node, the symbol of that node's number.
    """

    def __init__(self, step: Step, states: Sequence[Axis] = (), block: int = 0) -> None:
        self.step, self.states, self.is_block = step, tuple(states), block > 0
        self.functions: dict[str, Function] = {}
        self.on_nodes = {nodes_of(axis): position_in(axis) for axis in states}
        self.axes = self.frame = (Axis("<state in the block>", block),) if block else self.states
        self.chance = self.option_chance = self.define(product)
        self.nest_gain: str | None = None
        self._changing = [BLOCK, CHOICE_VALUES, CHOICE_ACTIONS, *(x.values for x in step.targets)]
        if block:
            self._unravel(self.entry(BLOCK, self.frame), states)

    def define(self, func: Callable[..., Any], *args: str, name: str = "", **static: Any) -> str:
        """Return the symbol of `func`, which takes the symbols `args` and constants by keyword."""
        label = func.__name__.strip("_").replace("_", " ")
        symbol, keywords = name or f"<{label} {len(self.functions)}>", map(str, range(len(args)))
        bound = _by_position(func, *static.items())
        self.functions[symbol] = Function(label, bound, dict(zip(keywords, args, strict=True)))
        return symbol

    def entry(self, array: str, axes: Iterable[Axis], name: str = "") -> str:
        """Return the symbol for the entry of an array on some of the axes."""
        return self.define(entry, array, *positions(axes), name=name)

    def draw(self, integrals: Iterable[Integral]) -> None:
        """Cross the rows with the nodes of some shocks."""
        for integral in integrals:
            self.axes += integral.axes
            weight = self.entry(integral.weights, integral.axes)
            self.chance = self.define(product, self.chance, weight)

    def choose(self, step: Step, between: Sequence[str]) -> None:
        """Cross the rows with the shocks and options of `step`, and define the actions.

        Args:
            step: The Step that makes the choice, which `choice_inputs` holds on the grid of its
                states, or the block, and of its shocks.
            between: The actions that lie between grid points.
        """
        self.draw(step.integrals)
        observed = *(self.frame if self.is_block else step.states), *step.integrated
        option = Axis("<option>", prod(grid_shape(step.smoothed_actions)))
        if option.size > 1:
            self.axes += (option,)
        else:
            self.define(zero, name=position_in(option))
        self.entry(CHOICE_VALUES, (*observed, option), VALUE)
        if step.taste_scale is not None and option.size > 1:
            values = self.entry(CHOICE_VALUES, observed)
            if step.nests:
                values = self.define(_as_plain, values, *step.taste_scales, nests=step.nests)
                self.nest_gain = self.define(_difference, self.entry(values, [option]), VALUE)
            given = values, self.entry(CHOICE_ACTIONS, observed), step.taste_scale
            self.option_chance = self.entry(self.define(_option_chances, *given), [option])
            self.chance = self.define(product, self.chance, self.option_chance)
        index = self.entry(CHOICE_ACTIONS, (*observed, option))
        self._unravel(index, step.actions)
        for axis in step.actions:
            if axis.name not in between:
                self.on_nodes[nodes_of(axis)] = position_in(axis)
        self._changing += map(chosen_input, between)
        for name in between:
            self.functions[f"<first {name}>"] = self.functions[name]
            chosen = self.entry(chosen_input(name), (*observed, option))
            self.define(_chosen_action, index, chosen, f"<first {name}>", name=name)

    def on(self, axes: Sequence[Axis]) -> Step:
        """Return the Step with all symbols so far, whose states are `axes`."""
        changes = {"actions": (), "integrals": (), "taste_scale": None}
        return extended(self.step, self.functions, states=tuple(axes), **changes)

    def summed(
        self, axes: Sequence[Axis], shape: Sequence[int], terms: Mapping[str, Term]
    ) -> Tabulation:
        """Return the link that adds up a term for each of some tables, over the grid of `axes`."""
        is_own = all(tuple(places) == positions(axes) for places, _ in terms.values())
        if is_own and tuple(shape) == grid_shape(axes):
            return Tabulation(self.on(axes), {name: term[1] for name, term in terms.items()})
        tables = {name: self.define(_term, *at, amount) for name, (at, amount) in terms.items()}
        return Tabulation(self.on(axes), tables, kind="scattered", shape=tuple(shape))

    def chain(self, links: Iterable[Tabulation], results: Iterable[str], *changing: str) -> Chain:
        """Return the chain of some links, in which further inputs may differ from call to call."""
        return Chain(tuple(links), tuple(results), frozenset([*changing, *self._changing]))

    def _unravel(self, index: str, axes: Sequence[Axis]) -> None:
        """Define some variables, given their row-major position."""
        for k, axis in enumerate(axes):
            stride = prod(later.size for later in axes[k + 1 :])
            own = position_in(axis)
            self.define(_position, index, name=own, stride=stride, size=axis.size, wraps=k > 0)
            self.define(_node, own, *filter(None, [axis.points]), name=axis.name)


def subject_inputs(states: Points, count: int) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the subject in each row of a Step from `over_subjects`, and the further inputs."""
    size = 4 ** max(4, -(-(count - 1).bit_length() // 2))  # Few sizes, so few plans.
    rows = np.arange(size).clip(max=count - 1)
    return rows, {f"<{name} of each subject>": column[rows] for name, column in states.items()}


def over_subjects(step: Step, names: Iterable[str], size: int) -> Step:
    """Return the Step whose only state is the number of a subject, for whom `names` are given."""
    rows, subject = Rows(step), Axis("<listed subject>", size)
    for name in names:
        rows.define(entry, f"<{name} of each subject>", subject.name, name=name)
    return extended(step, rows.functions, states=(subject,), integrals=())


def run_chain(
    cache: KernelCache,
    chain: Chain,
    inputs: StepInputs,
    points: Points | None = None,
    count: int = 0,
) -> list[np.ndarray]:
    """Return the results of a chain, which compiles once."""
    return program_of(cache, chain)(inputs, points or {}, count)


def program_of(cache: KernelCache, chain: Chain) -> Program:
    """Return what computes them."""
    if chain not in cache.derived:
        cache.derived[chain] = cache.backend.program(chain)
    return cache.derived[chain]


def positions(axes: Iterable[Axis]) -> tuple[str, ...]:
    """Return the symbols with which a link finds its own place in a table on `axes`."""
    return tuple(dict.fromkeys(map(position_in, axes)))


def nodes_of(axis: Axis, name: str | None = None) -> tuple[str, str | None, int]:
    """Return the key of `Rows.on_nodes` for a variable that lies on the nodes of `axis`."""
    return name or axis.name, axis.points, axis.size


def entry(array: Any, *index: Any) -> Any:
    """Return `array[index]` for positions that are in bounds, in a short trace."""
    if not index:
        return array
    rest = array.shape[len(index) :]
    start, sizes = (*index, *[0] * len(rest)), (*[1] * len(index), *rest)
    return lax.dynamic_slice(array, start, sizes, allow_negative_indices=False).reshape(rest)


def zero() -> int:
    """Return the first position along an axis."""
    return 0


def total(*terms: Any) -> Any:
    """Return the sum."""
    return sum(terms)


def product(*factors: Any) -> Any:
    """Return the product as a float."""
    return prod(factors, start=1.0)


@cache  # Back ends trace each function object once.
def _by_position(func: Callable[..., Any], *static: tuple[str, Any]) -> Callable[..., Any]:
    return lambda **args: func(*(args[str(k)] for k in range(len(args))), **dict(static))


def _term(*parts: Any) -> tuple[Any, ...]:
    return (parts,)


def _position(index: Any, *, stride: int, size: int, wraps: bool) -> Any:
    """Return the position along one axis. Where no action is feasible, it is the first."""
    quotient = lax.div(lax.max(index, 0), stride)
    return lax.rem(quotient, size) if wraps else lax.min(quotient, size - 1)


def _node(position: Any, nodes: Any = None) -> Any:
    return position if nodes is None else entry(nodes, position)


def _chosen_action(index: Any, chosen: Any, first: Any) -> Any:
    return jnp.where(index < 0, first, chosen)


def _as_plain(values: Any, *scales: Any, nests: tuple[Nest, ...]) -> Any:
    return Logit(scales, nests).as_plain(values)


def _difference(one: Any, other: Any) -> Any:
    return one - other


def _option_chances(values: Any, actions: Any, scale: Any) -> Any:
    """Return the logit chances. If the best value is infinite, one option is certain."""
    top = lax.stop_gradient(values.max())
    is_open = jnp.isfinite(top) & (values > -jnp.inf)
    odds = jnp.where(is_open, jnp.exp(jnp.where(is_open, values - top, 0.0) / scale), 0.0)
    # That is the option of a simulated subject, as in `best_option`.
    certain = jnp.where(top == -jnp.inf, actions >= 0, values == top).argmax()
    odds = jnp.where(jnp.isfinite(top), odds, jnp.arange(len(values)) == certain)
    return odds * (1 / odds.sum())
