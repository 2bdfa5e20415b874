"""One Bellman operator.

    V(x) = reduce over feasible a of  objective(x, a, E)
    E    = sum over targets r and their shocks z of  p_r * w_rz * scale_r * V_r(law_r(x, a, z))

`reduce` is a maximum or, under taste shocks, a log-sum over the discrete actions. Shocks that
are seen before the choice may be *integrated*: V is then the mean over them, and has no such axis.

Everything is wired by *symbols*, which are strings. A symbol is a state, an action, a shock,
`CONTINUATION` (E above), a key of `Step.functions`, or else a run-time input: a parameter,
the age, a grid's nodes, a transition matrix, a target's values. A Step holds no number that may
change between periods or solves, so it compiles once.
"""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lifestage.spaces.arguments import namespace
from lifestage.spaces.interpolation import Spacing

CONTINUATION = "<continuation>"
# The slope of the discounted continuation value in savings, which `Step.inverse_marginal` reads.
MARGINAL_VALUE = "<marginal value>"
# A power of two near the targets' values. Divided by it, they can be raised to a high power.
VALUE_UNIT = "<unit of values>"


@dataclass(frozen=True)
class Axis:
    """The outcomes of a state, an action or a shock.

    Attributes:
        name: The user's name for the variable.
        size: The number of outcomes.
        points: The input that holds the rising nodes, or None for the codes 0, 1, ...
            Axes that name the same input are known to share their nodes, which lets the
            planner index instead of interpolate, and merge targets.
        spacing: How to locate a value among the nodes.
        labels: The names of the codes.
        ordered: Whether the labels have an order.
        joint: For a component of a joint shock, that shock. The components take their k-th
            nodes together, and those need not rise.
    """

    name: str
    size: int
    points: str | None = None
    spacing: Spacing = Spacing("irregular")
    labels: tuple[str, ...] | None = None
    ordered: bool = False
    joint: str | None = None

    @property
    def dimension(self) -> str:
        """The name of the loop that runs over the outcomes."""
        return self.joint or self.name

    @property
    def is_discrete(self) -> bool:
        """Whether the outcomes are codes."""
        return self.points is None

    def nodes(self, inputs: Mapping[str, Any]) -> np.ndarray:
        """Return the outcomes: the codes, or the nodes that `inputs` holds."""
        return np.arange(self.size) if self.points is None else inputs[self.points]


@dataclass(frozen=True, eq=False)
class Function:
    """A function of scalars, written with `jax.numpy`.

    The engine trusts the shapes that it returns: front ends check them.

    Attributes:
        label: What messages and `explain()` call it.
        func: Called with keywords only. Traces are shared between Steps that hold the same
            `func` object.
        args: The symbol that each keyword takes.
        plain: The same without its care for extreme values, for proofs. It takes the same
            keywords. Where its powers are of moderate size, it is NaN or at least `func`.
    """

    label: str
    func: Callable[..., Any]
    args: Mapping[str, str]
    plain: "Function | None" = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Substitution(Function):
    """The value of `symbol` if each key of `args` had the value of the symbol that it maps to.

    Unlike a function under a trace, it sees through the continuation value.
    """

    symbol: str


@dataclass(frozen=True, eq=False)
class Loop(Function):
    """The tuple of some variables, after turns that go on for as long as a test holds.

    The keys of `args` are the variables, which start at the symbols that they map to. The result
    has no derivative.

    Attributes:
        goes_on: The symbol of the test.
        following: That of the tuple of the variables after a turn.
    """

    goes_on: str
    following: str


@dataclass(frozen=True, eq=False)
class Sampler(Function):
    """Draws from a continuous distribution. Of the standard variates it reads only `variates`."""

    variates: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Shock:
    """A random outcome on the way to a target. A target's shocks are independent.

    Attributes:
        draw: The symbol that holds the outcome: a code, or the value of a node.
        axis: The outcomes. Its name also keys the stream of random numbers in a simulation.
        weights: A symbol with one weight per outcome, which the engine normalises. With
            `given`, it is an input that holds a square transition matrix.
        given: The symbol whose position among the nodes picks the matrix's row. Between and
            beyond nodes, rows are interpolated.
        sampler: Draws from the continuous distribution in a simulation, where there is one.
            It is called with NumPy arrays: its `args`, which are states or inputs, and the
            independent standard variates `uniform` and `normal`.
        rows: The nodes that the matrix's rows belong to, if they are not the outcomes.
        components: For a joint shock, whose draw is the number of a node, the symbol that looks
            up each component, by name. A simulation sets these symbols instead of the draw:
            `normal` and the sampler's result have a column for each.
    """

    draw: str
    axis: Axis
    weights: str
    given: str | None = None
    sampler: Sampler | None = None
    rows: Axis | None = None
    components: Mapping[str, str] = field(default_factory=dict)

    @property
    def row_axis(self) -> Axis:
        """The nodes among which `given` is located."""
        return self.rows or self.axis


@dataclass(frozen=True, eq=False)
class Integral:
    """A shock that is seen before the choice, and over which V is averaged.

    Attributes:
        axes: Its components, which functions read as they do states. They share a dimension.
        weights: The input that holds the chance of each node. The chances sum to 1.
    """

    axes: tuple[Axis, ...]
    weights: str


@dataclass(frozen=True, eq=False)
class Reader:
    """Another way than linear interpolation to read a target along one continuous state.

    Besides its `args`, which may read the draws, the function takes `index`, a tuple with a
    position for each of the target's states, and `share`. Along `state` the position is that of
    the node below the next value, and `share` is the weight on the node above. On a node,
    `share` is 0 or 1, and with 0 there may be no node above.

    Attributes:
        state: That state.
        function: Gives the value.
        others: Further states along which `index` has the node below. The function finds their
            shares itself.
        table: An input that it reads, and what makes that from the values and the other inputs.
    """

    state: str
    function: Function
    others: tuple[str, ...] = ()
    table: tuple[str, Callable[[np.ndarray, Mapping[str, Any]], np.ndarray]] | None = None


@dataclass(frozen=True, eq=False)
class Target:
    """A Step that may come next.

    Attributes:
        name: The name of that Step.
        states: The axes of its values, with `points` among this Step's inputs.
        laws: For each of its states, the symbol that gives the next value. A code outside
            its axis makes the value NaN.
        shocks: What is drawn on the way. Laws may read the draws; weights may not.
        probability: The symbol for the chance of going there, or None for certainty.
        lag: How many periods later it comes: 1, or 0 for a later Step of the same period.
        reader: What gives its values, if they are not simply interpolated.
        scale: The symbol of a factor on those values, which may read the draws.
    """

    name: str
    states: tuple[Axis, ...]
    laws: Mapping[str, str]
    shocks: tuple[Shock, ...] = ()
    probability: str | None = None
    lag: int = 1
    reader: Reader | None = None
    scale: str | None = None

    @property
    def values(self) -> str:
        """The input under which the engine supplies the target's value array."""
        return f"<values of {self.name}, {self.lag} ahead>"

    @property
    def marginal(self) -> tuple[str, str]:
        """The inputs that hold the slopes and the exponents of its marginal, for some solvers."""
        return f"<slopes of {self.values}>", f"<exponents of {self.values}>"

    def supplied(self, values: np.ndarray, inputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Return the inputs through which the Step reads the target's value array."""
        if self.reader is None or self.reader.table is None:
            return {self.values: values}
        symbol, make = self.reader.table
        return {self.values: values, symbol: make(values, inputs)}


@dataclass(frozen=True, eq=False)
class Mean:
    """The certainty equivalent `inverse(E[transform(V)])`.

    Both functions take the keyword `value` besides their `args`, which may include `VALUE_UNIT`.
    """

    transform: Function
    inverse: Function

    @property
    def reads_unit(self) -> bool:
        """Whether the engine must supply `VALUE_UNIT`."""
        return VALUE_UNIT in self.transform.args.values()


@dataclass(frozen=True, eq=False)
class LotteryRule:
    """Any other certainty equivalent.

    The function takes, besides its `args`, the vectors `values` and `weights` of the joint
    lottery over targets and outcomes.
    """

    aggregate: Function


@dataclass(frozen=True, eq=False)
class Check:
    """A condition that must hold at every grid point of the states and actions it reads.

    Attributes:
        holds: The symbol of a boolean scalar.
        shown: Symbols whose values at a failing point go into the message.
        error: Makes the exception from a description of the place, such as
            "in regime 'alive' at age 30, wealth=2", and the values of `shown`.
    """

    holds: str
    shown: tuple[str, ...]
    error: Callable[..., Exception]


@dataclass(frozen=True)
class Nest:
    """Two or more options whose taste shocks are correlated.

    Attributes:
        scale: The input that holds the scale of the shocks among them.
        options: Their row-major indices over the actions with taste shocks.
    """

    scale: str
    options: tuple[int, ...]


@dataclass(frozen=True)
class Refinement:
    """A search from the best grid point to the best continuous actions near it.

    Attributes:
        narrows: If false, it stops at the lattice that `problem.bracket` describes.
        only_on_grid: The constraints that bind that grid point, and not what follows.
    """

    narrows: bool = True
    only_on_grid: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Step:
    """One Bellman operator. Periods of the same structure share one Step object.

    Attributes:
        name: The regime or stage.
        states: The axes of its value array, in order.
        actions: In the order that breaks ties: the first maximum in row-major order wins.
            Discrete actions come first.
        functions: The definition of every computed symbol.
        objective: The symbol to maximise. It reads `CONTINUATION` if there are targets.
        constraints: Symbols that are true where an action is feasible.
        targets: What may come next.
        certainty_equivalent: What replaces the expectation, if anything.
        taste_scale: The input that holds the scale of extreme-value taste shocks.
        nests: With that, the nests of a nested logit. An option in none stands alone.
        checks: Conditions to verify before the Step is solved.
        solver: The solution method, or None for grid search.
        integrals: The independent shocks that V is averaged over. A choice depends on them.
        inverse_marginal: The symbol for the action whose marginal utility is `MARGINAL_VALUE`,
            if the user has written it.
        refinement: What follows the search of the grid, in a Step that a solver has derived.
    """

    name: str
    states: tuple[Axis, ...]
    actions: tuple[Axis, ...]
    functions: Mapping[str, Function]
    objective: str
    constraints: tuple[str, ...] = ()
    targets: tuple[Target, ...] = ()
    certainty_equivalent: Mean | LotteryRule | None = None
    taste_scale: str | None = None
    nests: tuple[Nest, ...] = field(default=(), kw_only=True)
    checks: tuple[Check, ...] = ()
    solver: Any = field(default=None, repr=False)
    integrals: tuple[Integral, ...] = ()
    inverse_marginal: str | None = None
    refinement: Refinement | None = field(default=None, repr=False)

    @cached_property
    def integrated(self) -> tuple[Axis, ...]:
        """The components of all integrated shocks."""
        return tuple(axis for integral in self.integrals for axis in integral.axes)

    @cached_property
    def observed(self) -> tuple[Axis, ...]:
        """All that a choice depends on: the states, then the integrated shocks."""
        return self.states + self.integrated

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value array."""
        return tuple(axis.size for axis in self.states)

    @property
    def smoothed_actions(self) -> tuple[Axis, ...]:
        """The actions that carry taste shocks."""
        if self.taste_scale is None:
            return ()
        return tuple(axis for axis in self.actions if axis.is_discrete)

    @property
    def taste_scales(self) -> tuple[str, ...]:
        """The inputs that hold the scale of any taste shocks, and then that of each nest."""
        return (self.taste_scale, *(x.scale for x in self.nests)) if self.taste_scale else ()

    @property
    def refined_actions(self) -> tuple[Axis, ...]:
        """The actions that are chosen between their grid points."""
        return tuple(axis for axis in self.actions if self.refinement and not axis.is_discrete)

    @property
    def options(self) -> tuple[Axis, ...]:
        """The actions for each combination of which the others are chosen apart."""
        is_apart = self.taste_scale is not None or self.refinement is not None
        return tuple(axis for axis in self.actions if is_apart and axis.is_discrete)

    @property
    def chances(self) -> list[str]:
        """The symbols on which the probabilities of targets and outcomes depend."""
        weights = [x.given or x.weights for target in self.targets for x in target.shocks]
        return [*(target.probability for target in self.targets if target.probability), *weights]

    @property
    def motion(self) -> list[str]:
        """Those symbols, the laws, and the factors on the targets' values."""
        laws = [law for target in self.targets for law in target.laws.values()]
        return [*self.chances, *laws, *(target.scale for target in self.targets if target.scale)]

    @property
    def states_read(self) -> tuple[Axis, ...]:
        """The states on which V can depend. A draw that only a law needs is none of them."""
        rule, readers = self.certainty_equivalent, (t.reader for t in self.targets if t.reader)
        others = [*(vars(rule).values() if rule else ()), *(x.function for x in readers)]
        symbols = [symbol for function in others for symbol in function.args.values()]
        read = self.upstream([self.objective, *self.constraints, *self.motion, *symbols])
        return tuple(axis for axis in self.states if axis.name in read)

    def with_values(self, inputs: Mapping[str, Any], arrays: Sequence[Any]) -> dict[str, Any]:
        """Return `inputs` and those through which it reads an array for each of its targets."""
        given, rule = dict(inputs), self.certainty_equivalent
        for target, array in zip(self.targets, arrays, strict=True):
            given |= target.supplied(array, given)
        if isinstance(rule, Mean) and rule.reads_unit:
            given[VALUE_UNIT] = unit_of(arrays)
        return given

    def upstream(self, symbols: Iterable[str], known: Container[str] = ()) -> list[str]:
        """Return `symbols` and all that they read, each after its own arguments.

        A symbol that is `known` counts as given, so it reads nothing.
        """
        found: dict[str, None] = {}

        def visit(symbol: str) -> None:
            if symbol not in found:
                if symbol in self.functions and symbol not in known:
                    for argument in self.functions[symbol].args.values():
                        visit(argument)
                found[symbol] = None

        for symbol in symbols:
            visit(symbol)
        return list(found)

    def variables_read(self, symbol: str) -> tuple[Axis, ...]:
        """Return the states, integrated shocks and actions that `symbol` depends on."""
        read = self.upstream([symbol])
        return tuple(axis for axis in self.observed + self.actions if axis.name in read)


def unit_of(arrays: Sequence[Any]) -> Any:
    """Return a power of two in the middle of the positive, finite entries, on a log scale.

    A constant array, such as a huge value at death, counts only if all are constant.
    """
    xp = namespace(*arrays)
    lows = xp.array([xp.min(x, where=x > 0, initial=np.inf) for x in arrays])
    highs = xp.array([xp.max(x, where=x < np.inf, initial=0.0) for x in arrays])
    counts = xp.where((lows < highs).any(), lows < highs, lows <= highs)
    ends = xp.min(lows, where=counts, initial=np.inf), xp.max(highs, where=counts, initial=0.0)
    low, high = (xp.frexp(xp.where(counts.any(), end, 1.0))[1] for end in ends)
    return xp.ldexp(1.0, (low + high) // 2)


def grid_shape(axes: Iterable[Axis]) -> tuple[int, ...]:
    """Return the shape of the grid that the axes span. A joint shock counts once."""
    return tuple({axis.dimension: axis.size for axis in axes}.values())


def grid_positions(axes: Sequence[Axis], index: Any) -> dict[str, Any]:
    """Return the position along each axis, by name, of the grid points of a row-major index."""
    dimensions = dict.fromkeys(axis.dimension for axis in axes)
    positions = np.unravel_index(index, grid_shape(axes)) if axes else ()
    along = dict(zip(dimensions, positions, strict=True))
    return {axis.name: along[axis.dimension] for axis in axes}
