"""A plan for each thing that a back end does with a Step."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from math import prod

from lifestage.planner import ops
from lifestage.planner.arrays import Array
from lifestage.planner.chains import plan_chain
from lifestage.planner.cost import Budget
from lifestage.planner.elimination import Maximum, maximise
from lifestage.planner.expectation import continuation
from lifestage.planner.expr import ENTRY, SUBJECTS, Dim, Kind, Node, Table
from lifestage.planner.hoisting import schedule
from lifestage.planner.logit import log_sum
from lifestage.planner.plan import PRUNING, Plan
from lifestage.planner.refinement import refine
from lifestage.planner.tracing import Tracer
from lifestage.planner.workspace import Workspace
from lifestage.problem import Axis, Chain, Integral, Step, StepInputs

# The kind of each symbol that is given per subject.
PointKinds = Mapping[str, Kind]


class Planner:
    """Plans the Steps of one Problem. Plans depend on the inputs' shapes and types alone.

    Args:
        budget: Its thresholds.
        prunes: Whether the back end can stop a search early.
        derives: If the plans are to be differentiated, the planner whose traces they share. They
            then have results, with the functions' own rules for derivatives, and no nests.
    """

    def __init__(
        self,
        budget: Budget | None = None,
        *,
        prunes: bool = False,
        derives: "Planner | None" = None,
    ) -> None:
        self.prunes = prunes
        self.jumps: bool = derives.jumps if derives else prunes
        self.budget = budget or Budget()
        self.tracer: Tracer = derives.tracer.with_rules() if derives else Tracer()

    def values(self, step: Step, inputs: StepInputs) -> Plan:
        """Plan V on the grid of states."""

        def results(space: Workspace) -> list[Table]:
            value = _best(space, with_keys=step.refinement is not None)[0].value
            if step.taste_scale is None:
                for axis in reversed(step.options):
                    value = ops.over("maximum", space.dims[axis.name], value)
            else:
                value = log_sum(space, value)
            for integral in reversed(step.integrals):
                value = _integrate(space, integral, value)
            return [Table(value, tuple(space.dims[axis.name] for axis in step.states))]

        return self._plan(step, inputs, {}, results)

    def choice(self, step: Step, inputs: StepInputs, states: PointKinds | None = None) -> Plan:
        """Plan the maximum of Q, its action and any refined ones, for each subject and option.

        With no `states`, each grid point of the states and integrated shocks is a subject.
        """

        def results(space: Workspace) -> list[Table]:
            best, refined = _best(space, with_keys=True)
            rows = _dims(space, step.observed) if states is None else (SUBJECTS,)
            dims = *rows, *_dims(space, step.options)
            return [Table(x, dims) for x in (best.value, _action(space, best), *refined)]

        return self._plan(step, inputs, states or {}, results)

    def first_feasible(self, step: Step, inputs: StepInputs, states: PointKinds) -> Plan:
        """Plan each subject's first feasible action, for each option."""

        def results(space: Workspace) -> list[Table]:
            first = _maximise(space, ops.const(0.0), with_keys=True)
            return [Table(_action(space, first), (SUBJECTS, *_dims(space, step.options)))]

        return self._plan(step, inputs, states, results)

    def symbols(
        self, step: Step, inputs: StepInputs, points: PointKinds, symbols: Sequence[str]
    ) -> Plan:
        """Plan the value of each symbol for each subject."""

        def results(space: Workspace) -> list[Table]:
            tables = []
            for symbol in symbols:
                array = space.value(symbol)
                dims = [Dim((ENTRY, k), "entry", size) for k, size in enumerate(array.shape)]
                tables.append(Table(array.at(*map(ops.index, dims)), (SUBJECTS, *dims)))
            return tables

        return self._plan(step, inputs, points, results)

    def tables(
        self, step: Step, inputs: StepInputs, points: PointKinds, symbols: Sequence[str]
    ) -> Plan:
        """Plan scalar symbols over any subjects and the other states, on the axes they need."""

        def results(space: Workspace) -> list[Table]:
            free = _dims(space, (axis for axis in step.states if axis.name not in points))
            tables = []
            for symbol in symbols:
                node = space.value(symbol).at()
                dims = [dim if dim in node.dims else Dim(dim.rank, dim.name, 1) for dim in free]
                tables.append(Table(node, (SUBJECTS, *dims) if points else tuple(dims)))
            return tables

        return self._plan(step, inputs, points, results)

    def violations(self, step: Step, inputs: StepInputs) -> Plan:
        """Plan, for each check, row-major indices of failing grid points, or else -1.

        There is one index for each position along the first variable that the check reads.
        """

        def results(space: Workspace) -> list[Table]:
            tables = []
            for check in step.checks:
                dims = _dims(space, step.variables_read(check.holds))
                strides = _strides(dims)
                fails = ops.apply("not", space.scalar(check.holds, "b"))
                first = maximise(space, ops.const(0.0), [fails], {d: strides[d] for d in dims[1:]})
                tables.append(Table(_flat_index(first, strides, dims[:1]), tuple(dims[:1])))
            return tables

        return self._plan(step, inputs, {}, results)

    def chain(self, chain: Chain, inputs: StepInputs, points: PointKinds) -> Plan:
        """Plan the results of a chain of small Steps."""

        def workspace(step: Step, given: PointKinds, tables: Mapping[str, Array]) -> Workspace:
            return Workspace(step, inputs, self.tracer, self.budget, given, continuation, tables)

        return plan_chain(chain, points, workspace)

    def _plan(
        self,
        step: Step,
        inputs: StepInputs,
        points: PointKinds,
        results: Callable[[Workspace], list[Table]],
    ) -> Plan:
        def attempt(*, prunes: bool, shares: bool) -> tuple[Workspace, tuple[Table, ...]]:
            space = Workspace(
                step, inputs, self.tracer, self.budget, points, continuation, prunes=prunes
            )
            space.shares = shares
            space.jumps |= self.jumps and self.tracer.keeps_rules
            return space, tuple(results(space))

        space, tables = attempt(prunes=self.prunes, shares=not self.prunes)
        if self.tracer.keeps_rules:
            return Plan((), tables, ())
        if self.prunes and (space.counts_on_pruning or space.could_share) and not space.searched:
            refusals = [note for note in space.notes if note.rewrite == PRUNING]
            space, tables = attempt(prunes=not space.counts_on_pruning, shares=True)
            space.notes.update(dict.fromkeys(refusals))
        changing = frozenset(target.values for target in step.targets)
        return Plan(schedule(space, tables), tables, tuple(space.notes), changing)


def _dims(space: Workspace, axes: Iterable[Axis]) -> tuple[Dim, ...]:
    return tuple(dict.fromkeys(space.dims[axis.name] for axis in axes))


def _best(space: Workspace, *, with_keys: bool) -> tuple[Maximum, list[Node]]:
    """Return the maximum of Q for each option, and the actions that lie between grid points."""
    on_grid = _maximise(space, space.scalar(space.step.objective, "f"), with_keys=with_keys)
    return refine(space, space.step.refined_actions, on_grid)


def _maximise(space: Workspace, objective: Node, *, with_keys: bool) -> Maximum:
    """Maximise over the actions that are no options."""
    step = space.step
    strides = _strides([space.dims[axis.name] for axis in step.actions])
    for axis in step.options:
        del strides[space.dims[axis.name]]
    constraints = [space.scalar(symbol, "b") for symbol in step.constraints]
    return maximise(
        space, objective, constraints, strides if with_keys else dict.fromkeys(strides, 0)
    )


def _integrate(space: Workspace, integral: Integral, value: Node) -> Node:
    """Return the mean of `value` over a shock. Hoisting keeps what is free of it out of the sum."""
    dim = space.dims[integral.axes[0].name]
    if dim not in value.dims:
        return value
    weight = space.value(integral.weights).at(ops.index(dim))
    mean = ops.over("sum", dim, ops.apply("weigh", weight, value))
    space.origins[mean] = f"the mean over {dim.name}"
    space.note("integrate", f"V has no axis for {dim.name}", applied=True)
    return mean


def _action(space: Workspace, best: Maximum) -> Node:
    strides = _strides([space.dims[axis.name] for axis in space.step.actions])
    return _flat_index(best, strides, _dims(space, space.step.options))


def _flat_index(best: Maximum, strides: Mapping[Dim, int], rest: Sequence[Dim]) -> Node:
    """Return the row-major index of a maximum, over its own dimensions and `rest`, or -1."""
    key = ops.total([best.key, *(ops.apply("mul", ops.index(d), strides[d]) for d in rest)])
    # Where Q is NaN no action wins, and the key is out of range.
    size = prod(dim.size for dim in strides)
    return ops.select(best.found, ops.select(ops.apply("lt", key, size), key, 0), -1)


def _strides(dims: Sequence[Dim]) -> dict[Dim, int]:
    return {dim: prod(later.size for later in dims[k + 1 :]) for k, dim in enumerate(dims)}
