"""Find the part that each continuous action plays, by trying the cheapest methods first.

The graph of the model's functions rules most out. What it cannot tell is read from the functions'
values at some grid points, and each method then tests its own conditions.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

from lifestage.exceptions import SolverError
from lifestage.problem import Axis, Function, Step, StepInputs
from lifestage.solvers.derived import extended, shape_of, slope_of, variables_of
from lifestage.solvers.endogenous import outer, recursive
from lifestage.solvers.endogenous.corners import loose_limits
from lifestage.solvers.endogenous.form import TRIAL_SHARE, Form
from lifestage.solvers.endogenous.intratemporal import by_savings, out_of_laws, solved_within
from lifestage.solvers.endogenous.later import chosen_later
from lifestage.solvers.endogenous.levels import Levels
from lifestage.solvers.endogenous.method import EndogenousGrid
from lifestage.solvers.endogenous.nested import Branch, NestedGrid
from lifestage.solvers.endogenous.outer import Outer
from lifestage.solvers.endogenous.powers import with_cheap_slopes
from lifestage.solvers.endogenous.roles import RESOURCES, SIGN, Names, Roles
from lifestage.solvers.endogenous.saver import Saver
from lifestage.solvers.interface import SolverBuildContext

_PROBE, _N_POINTS = "<probe>", 512
# The ways to find a further action, from the cheapest.
_IDLE, _WITHIN, _WITHIN_BY_SAVINGS, _LATER, _OUTER = range(5)
# A discrete action of more codes gets no branch for each.
_MOST_CODES = 4
# Each special point of an outer action costs as much as a node of its lattice.
_MOST_SPECIAL = 48
# A stock's lattice stands in for an action's own if its steps are at most so many times as long.
_COARSER = 1.5


class Structure:
    """The methods on an endogenous grid that may solve one Step.

    Args:
        context: The Step and the back end.
        names: What the user said about the roles.
        savings: The rising nodes of savings, or None to have them chosen.
        given: What the user said about an outer action, and the stocks to try.

    Attributes:
        roles: Those of the likeliest action for the Euler equation, with all others as options.
    """

    def __init__(
        self,
        context: SolverBuildContext,
        names: Names,
        savings: np.ndarray | None,
        given: tuple[Outer, tuple[float, ...]] | None = None,
    ) -> None:
        self._context, self._names, self._given = context, names, given
        self._step = step = context.step
        self._continuous = [axis for axis in step.actions if not axis.is_discrete]
        # Each form is made once, so that it compiles once.
        self._made: Callable[..., Any] = cache(lambda make, *args: make(*args))
        self._is_guessed = False  # Whether nothing tells which of several states is the source.
        self._mains = self._main_actions()
        self.roles = self._mains[0]
        # A rewrite may put further states in the budget, and must not change the source.
        self._names = names = names._replace(state=self.roles.source.name)
        self._positions, self._counts = cache(_positions), dict[Step, int]()
        self._saver_of = cache(lambda form, kind: Saver(context, form, names, savings, kind=kind))
        self._grid_of, self._nest_of = (
            cache(partial(x, context)) for x in (EndogenousGrid, NestedGrid)
        )

    def method(self, inputs: StepInputs) -> EndogenousGrid:
        """Return the first method whose conditions hold, or raise for the likeliest that fails."""
        # A kept error would hold on to the frames of the whole solve, and so to its arrays.
        faults: list[str] = []
        for attempt in self._attempts(inputs):
            try:
                return attempt()
            except SolverError as error:
                faults.append(str(error))
        if faults:
            raise SolverError(faults[-1 if len(self._continuous) == 1 else 0])
        others = [axis.name for axis in self._continuous if axis is not self.roles.action]
        raise self.roles.refuse(
            f"the actions {others} are too many that move the budget or a further state"
        )

    def prepare(self, each: Sequence[StepInputs]) -> None:
        """Test the conditions of a model with one continuous action, in many periods at once."""
        if len(self._continuous) == 1 and self._step.certainty_equivalent is None:
            self._saver_of(self.roles.form, "stored").conditions.verify_all(each)

    def main(self, inputs: StepInputs) -> Axis:
        """Return the action that the Euler equation gives."""
        return self._by_range(inputs).action

    def saver(self, inputs: StepInputs, *, is_solved: bool) -> Saver:
        """Return the choice between consuming and saving, given all other actions.

        If a method has solved it, the conditions need not hold at other actions that nobody takes.
        """
        form = self._additive(self._by_range(inputs).form, inputs)
        try:
            return self._saver(form, inputs, "stored")
        except SolverError:
            if not is_solved:
                raise
            return self._saver_of(form, "stored")

    def _additive(self, form: Form, inputs: StepInputs) -> Form:
        powered = self._made(recursive.with_power, self._step)
        is_recursive = powered and (self._sampled(powered, recursive.POWER, inputs) != 1).any()
        return self._made(recursive.additive, form) if is_recursive else form

    def _attempts(self, inputs: StepInputs) -> Iterator[Callable[[], EndogenousGrid]]:
        is_plain = len(self._continuous) == 1 and self._step.certainty_equivalent is None
        if is_plain:  # Most models need no further look.
            yield lambda: self._grid(self.roles.form, inputs)
        roles = self._by_range(inputs)
        if (form := self._additive(roles.form, inputs)) is roles.form and is_plain:
            return
        others = [axis for axis in self._continuous if axis is not roles.action]
        for ways in product(*(self._ways(roles, axis) for axis in others)):
            n_outer, n_later = ways.count(_OUTER), ways.count(_LATER)
            if n_later <= 2 * (not n_outer) and n_outer <= 1:
                yield partial(self._rewritten, form, list(zip(ways, others, strict=True)), inputs)

    def _main_actions(self) -> list[Roles]:
        """Return the roles for each action that the Euler equation might give, with one source."""
        step = self._step
        found = self._ranked(step, self._names)
        if found[0].moved or self._names.state or sum(not x.is_discrete for x in step.states) < 2:
            return found
        # With nothing to save for, any state in the budget would do. Earlier periods need V's
        # slope in the one that their savings move.
        for other in self._context.problem.steps():
            if any(target.name == step.name for target in other.targets):
                with suppress(SolverError):
                    for target, axis in self._ranked(other, Names())[0].moved.items():
                        if target.name == step.name:
                            return self._ranked(step, self._names._replace(state=axis.name))
        self._is_guessed = True
        return found

    def _ranked(self, step: Step, names: Names) -> list[Roles]:
        """Return the same for any Step of the regime."""
        found, failures = [], []
        kept = self._given[0].action if self._given else None
        axes = [x.name for x in step.actions if not x.is_discrete and x.name != kept]
        for name in [names.action] if names.action or not axes else axes:
            try:
                found.append(Roles(Form(step, self._made(with_cheap_slopes, step), name), names))
            except SolverError as error:
                failures.append(error)
        if not found:
            raise failures[0]
        found = [x for x in found if x.reads(step.objective, x.action)] or found

        def rank(roles: Roles) -> tuple[Any, ...]:
            # Of two assets, the one that fewer functions read has no cost of adjustment.
            readers = sum(roles.reads(x, roles.action) for x in step.upstream(step.constraints))
            return not roles.moved, readers, -roles.source.size, -roles.action.size

        first = min(found, key=rank)
        alike = (
            x for x in found if x.source is first.source and bool(x.moved) == bool(first.moved)
        )
        return sorted(alike, key=rank)

    def _by_range(self, inputs: StepInputs) -> Roles:
        """Return those of the action whose grid spans most of the budget, being no limit."""

        def share(roles: Roles) -> float:
            nodes, room = roles.action.nodes(inputs), self._sampled(roles.step, RESOURCES, inputs)
            return -float(np.ptp(nodes) / np.median(room[room > 0])) if (room > 0).any() else 0.0

        return min(self._mains, key=share) if len(self._mains) > 1 else self.roles

    def _ways(self, roles: Roles, axis: Axis) -> list[int]:
        step, form = self._step, roles.form
        if self._given and axis.name == self._given[0].action:
            return [_OUTER]
        in_utility, in_motion = (form.reads(x, axis.name) for x in ([step.objective], step.motion))
        limits = [x for x in step.constraints if roles.reads(x, axis)]
        if not (in_utility or in_motion or limits):
            return [_IDLE]
        in_budget = any(roles.reads(x, roles.action) for x in limits)
        beyond_savings = form.reads([x for x in step.motion if x not in roles.laws], axis.name)
        fits = {
            _WITHIN: in_utility and not in_motion,
            _WITHIN_BY_SAVINGS: in_utility
            and in_budget
            and not beyond_savings
            and (in_motion or not roles.moved),
            # In the last period, a share may be read by its limits alone.
            _LATER: (in_motion or not (in_utility or in_budget))
            and not any(row.joint for row in roles.rows),
            _OUTER: not any(row.joint for row in roles.rows),
        }
        return [way for way, holds in fits.items() if holds]

    def _rewritten(
        self, form: Form, ways: Sequence[tuple[int, Axis]], inputs: StepInputs
    ) -> EndogenousGrid:
        """Return the method in which each further action is found in its way."""
        # Of two actions that are found in one way, the second is chosen given the first.
        for way, axis in sorted(ways, key=lambda pair: (pair[0], -ways.index(pair))):
            if way == _OUTER:
                return self._nested(form, axis, inputs)
            if way == _WITHIN_BY_SAVINGS:
                if form.spent is None:
                    form = self._made(by_savings, self._loosened(form, inputs), self._names)
                form = self._made(out_of_laws, form, axis)
            if way == _IDLE:
                form = self._made(outer.idle, form, axis)
            else:
                rewrite = chosen_later if way == _LATER else solved_within
                form = self._made(rewrite, form, self._names, axis)
        return self._grid(form, inputs)

    def _grid(self, form: Form, inputs: StepInputs) -> EndogenousGrid:
        return self._grid_of(self._saver(form, inputs, "stored"))

    def _saver(self, form: Form, inputs: StepInputs, kind: str) -> Saver:
        """Return a form's saver once its conditions hold, with any limits loose that need to be."""
        saver: Saver = self._saver_of(form, kind)
        try:
            saver.conditions.verify(inputs)
        except SolverError:
            if (loosened := self._loosened(form, inputs)) is form:
                raise
            saver = self._saver_of(loosened, kind)
            saver.conditions.verify(inputs)
        return saver

    def _loosened(self, form: Form, inputs: StepInputs) -> Form:
        """Return the form that knows which of its limits are loose, or the same one if none is."""
        probing = self._made(
            _with_probe, form.step, loose_limits, self._made(Roles, form, self._names)
        )
        evidence = self._sampled(probing, _PROBE, inputs)
        row = int(evidence[:, 0, -1].sum() < 0)
        loose = frozenset(np.flatnonzero(evidence[:, row, :-1].any(axis=0)).tolist())
        return self._made(_with, form, "loose", loose) if loose else form

    def _nested(self, form: Form, axis: Axis, inputs: StepInputs) -> EndogenousGrid:
        branches: list[Branch] = []
        for codes, matters in self._cases(form, axis, inputs):
            own = self._made(outer.with_code, form, *codes[0]) if codes else form
            if not matters:
                lone = self._made(outer.with_one_candidate, self._made(outer.idle, own, axis))
                branches.append(Branch(self._saver(lone, inputs, "inlined"), codes))
                continue
            lattice, special = self._candidates(own, axis, inputs)
            branches += [Branch(self._saver(special, inputs, "inlined"), codes)] if special else []
            saver, refines = self._pooled(lattice, axis, inputs), self._given is None
            levels = None
            if refines and saver.roles.form.pooled:
                levels = self._made(Levels, saver.roles, self._context.kernels_of, bool(special))
            branches.append(Branch(saver, codes, refines, levels))
        count = max(branch.saver.roles.options[-1].size for branch in branches)
        note = f"that is solved for {count} candidates of {axis.name}"
        note += ", which moves the budget and more, and goes on between the best of them" * (
            self._given is None
        )
        return self._nest_of(tuple(branches), note)

    def _cases(
        self, form: Form, axis: Axis, inputs: StepInputs
    ) -> list[tuple[tuple[tuple[Axis, int], ...], bool]]:
        """Return the codes of a discrete action, if under some the outer one does not matter."""
        discrete = [x for x in form.step.actions if x.is_discrete and x.size <= _MOST_CODES]
        if discrete and not self._given:
            step = self._made(_with_probe, form.step, outer.matters, form, axis)
            matters, positions = self._sampled(step, _PROBE, inputs), self._positions(step)
            for each in discrete:
                flags = [bool(matters[positions[each.name] == k].any()) for k in range(each.size)]
                if not all(flags):
                    return [(((each, code),), flag) for code, flag in enumerate(flags)]
        return [((), True)]

    def _candidates(self, form: Form, axis: Axis, inputs: StepInputs) -> tuple[Form, Form | None]:
        """Return the form with the lattice of an outer action, and any with its special points."""
        if self._given:
            margin, stocks = self._given
            lattice, unadjusted = (
                self._made(outer.on_given_stocks, form, axis, margin, x) for x in (stocks, ())
            )
            return lattice, unadjusted
        lattice = self._made(outer.on_own_lattice, form, axis)
        step, source, with_ends = form.step, self.roles.source, False
        for law, stock in self._stocks(form, axis)[:1]:
            # An action that adds to a stock, as a deposit does, would need rows for each of both.
            in_action, in_stock = (
                np.abs(
                    self._sampled(
                        self._made(_with_probe, step, slope_of, step, law, x), _PROBE, inputs
                    )
                )
                for x in (axis.name, stock.name)
            )
            reach = in_action.min() * np.ptp(axis.nodes(inputs)) / np.ptp(stock.nodes(inputs))
            own, other = (outer.lattice_step(x, inputs) for x in (axis, stock))
            is_fine = other <= _COARSER * in_action.min() * own
            is_linear = np.ptp(in_action) < 1e-9 * in_action.max()
            if with_ends := bool(in_stock.any() and reach > 0.25 and is_fine and is_linear):
                lattice = self._made(outer.on_stock_lattice, form, axis, law, stock)
        if self._is_guessed and self._jumps_with_source(form, axis, inputs):
            raise self.roles.refuse(f"a jump in {axis.name!r} moves with {source.name!r}")
        points, count = self._special_points(form, axis, source, with_ends, inputs)
        if count > _MOST_SPECIAL:
            raise self.roles.refuse(f"there are too many kinks and jumps in {axis.name!r}")
        return lattice, self._made(
            outer.at_special_points, form, axis, points, count
        ) if count else None

    def _jumps_with_source(self, form: Form, axis: Axis, inputs: StepInputs) -> bool:
        """Return whether special points are left out, as no adjustment is if the stock is cash."""
        without, with_source = (
            self._special_points(form, axis, x, False, inputs)[1]
            for x in (self.roles.source, self.roles.action)
        )
        return without < with_source

    def _special_points(
        self, form: Form, axis: Axis, source: Axis, with_ends: bool, inputs: StepInputs
    ) -> tuple[Function, int]:
        """Return `outer.special_points`, and how many they are."""
        step = self._made(
            _with_probe, form.step, outer.special_points, form, axis, source, with_ends
        )
        if step not in self._counts:
            self._counts[step] = shape_of(step, _PROBE, inputs).size
        return step.functions[_PROBE], self._counts[step]

    def _stocks(self, form: Form, axis: Axis) -> list[tuple[str, Axis]]:
        """Return the certain laws that read an action and their own state, with those states."""
        step, names = form.step, {x.name for x in form.step.states if x is not self.roles.source}
        draws = {shock.draw for target in step.targets for shock in target.shocks}
        laws = [(target.laws[x.name], x) for target in step.targets for x in target.states]
        return [
            (law, x)
            for law, x in laws
            if x.name in names
            and not x.is_discrete
            and draws.isdisjoint(read := step.upstream([law]))
            if axis.name in read and x.name in read and form.action not in read
        ]

    def _pooled(self, form: Form, axis: Axis, inputs: StepInputs) -> Saver:
        """Return the saver of a lattice. The stock that is replaced may count only as cash."""
        whole = self._step
        moved = {
            x.name
            for t in whole.targets
            for x in t.states
            if axis.name in whole.upstream([t.laws[x.name]])
        }
        stocks = tuple(x for x in self.roles.rows if x.name in moved and not x.is_discrete)
        try:
            return self._saver(self._made(_with, form, "pooled", stocks), inputs, "inlined")
        except SolverError:
            if not stocks:
                raise
            return self._saver(form, inputs, "inlined")

    def _sampled(self, step: Step, symbol: str, inputs: StepInputs) -> np.ndarray:
        """Return a symbol at some grid points."""
        positions = self._positions(step)
        points = {x: axis.nodes(inputs)[positions[x]] for x, axis in variables_of(step).items()}
        points[TRIAL_SHARE] = np.resize(np.linspace(0.1, 1, 7), _N_POINTS)
        given = {**inputs, SIGN: np.float64(1)}
        return self._context.kernels_of(step).evaluate([symbol], given, points, _N_POINTS)[symbol]


def _positions(step: Step) -> dict[str, np.ndarray]:
    """Return random positions along each variable. The components of a joint shock share theirs."""
    rng, axes = np.random.default_rng(0), variables_of(step)
    along = {x.dimension: rng.integers(x.size, size=_N_POINTS) for x in step.observed}
    return {
        name: along[axis.dimension]
        if axis in step.observed
        else rng.integers(axis.size, size=_N_POINTS)
        for name, axis in axes.items()
    }


def _with_probe(step: Step, define: Callable[..., Function], *args: Any) -> Step:
    return extended(step, {_PROBE: define(*args)})


def _with(form: Form, field: str, value: Any) -> Form:
    return replace(form, **{field: value})
