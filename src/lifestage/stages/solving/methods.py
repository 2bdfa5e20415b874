"""The solver of a stage and the iterations of an infinite horizon, as the file asks for them."""

from collections.abc import Sequence
from typing import Any

from lifestage.solvers.fixed_point import StatedIteration
from lifestage.solvers.interface import Solver
from lifestage.solvers.interval import IntervalSearch
from lifestage.stages.methods import Method
from lifestage.stages.movers import end_perches
from lifestage.stages.notes import note
from lifestage.stages.solving.statement import Statement
from lifestage.stages.solving.steps import Draft
from lifestage.stages.tree import Section, place_of

_FEWEST_CANDIDATES = 101
# The most candidates for each of one, two, or more controls with limits.
_MOST_ON_GRID = (10**6, 257, 33)
_MOST_BEFORE_REFINING = (513, 33, 9)
_TOLERANCE, _MAX_ITER = 1e-8, 10_000
# What `continuous` keeps among its options: the controls that the Euler equation may yet give, and
# why it does not give the likeliest.
_MAINS, REASON = "<controls to try>", "<reason>"


def method_of(stage: Statement, imposed: str | None) -> Method:
    """Return the optimisation method with its options. The default is VFI."""
    own = None if imposed else stage.scope.optimisation()
    method = own or stage.scope.options_for(imposed or "vfi")
    if not uses_egm(method):
        return method
    if not stage.controls:
        return stage.scope.options_for("vfi")
    intervals = [name for name, control in stage.controls.items() if control.is_interval]
    if method.name == "continuous":
        return _first_attempt(stage, method, intervals)
    reason = f"it needs one control with `min` and `max`, but they are {intervals}"
    return method if len(intervals) == 1 else after_failure(stage, method, reason)


def uses_egm(method: Method) -> bool:
    """Return whether a method solves on an endogenous grid. `continuous` becomes VFI otherwise."""
    return method.name in ("egm", "continuous")


def after_failure(stage: Statement, method: Method, reason: str) -> Method:
    """Return what to try where a condition of EGM fails, and warn a file that asks for EGM."""
    if method.name == "continuous":
        others, reason = method.options[_MAINS][1:], method.options.get(REASON, reason)
        options = Section({_MAINS: others, REASON: reason})
        return method._replace(name="continuous" if others else "vfi", options=options)
    note(method.place, f"EGM does not apply to {stage.alias}, so VFI is used: {reason}.")
    return stage.scope.options_for("vfi")


def n_candidates(stage: Statement, method: Method) -> int:
    """Return the number of candidates for a control with limits: as many as a grid has nodes."""
    count = sum(control.is_interval for control in stage.controls.values())
    spaces = [stage.scope.space(perch) for perch in end_perches(stage.model)]
    sizes = [len(x.nodes) for space in spaces for x in space.axes.values()]
    sizes = sizes or [len(x.nodes) for x in stage.scope.space("dcsn").axes.values()]
    most = _MOST_BEFORE_REFINING if _refines(method) and method.name != "egm" else _MOST_ON_GRID
    return min(max([_FEWEST_CANDIDATES, *sizes]), most[min(max(count, 1), 3) - 1])


def solver_of(stage: Statement, method: Method, draft: Draft) -> Solver | None:
    """Return the solver of a stage's choice, or None where trying each node is all it takes."""
    if not draft.limits:
        return None
    if method.name == "continuous" and not _has_listed_numbers(stage):
        from lifestage.stages.solving.continuous import StageContinuous

        search = IntervalSearch(tuple(draft.limits.items()))
        return StageContinuous(method.options[_MAINS][0], search=search)
    if uses_egm(method):
        from lifestage.solvers.endogenous.envelope_condition import StageEGM

        return StageEGM(next(iter(draft.limits)), bool(method.options.get("monotone")))
    exhaustive = method.options.get("brute_force", True)
    limits = [control.limits for control in stage.controls.values() if control.is_interval]
    are_fixed = all(pair and not any(term.variables for term in pair) for pair in limits)
    if are_fixed and exhaustive and not _refines(method):
        return None
    return IntervalSearch(tuple(draft.limits.items()), _refines(method), exhaustive)


def iteration_of(stages: Sequence[Statement], methods: Sequence[Method]) -> StatedIteration:
    """Return how to iterate, from the first stage that has each setting."""

    def setting(names: Sequence[str], default: Any, is_valid: Any, needed: str) -> Any:
        for stage in stages:
            for name in (name for name in names if stage.model.settings.get(name) is not None):
                value = stage.scope.constant(name)
                if value.ndim or not is_valid(value):
                    raise place_of(stage.model.settings, name).error(
                        f"`{name}` must be {needed}, not {value}. Change that value."
                    )
                return value
        return default

    policy = next((method for method in methods if method.name == "pfi"), None)
    if policy and any(map(uses_egm, methods)):
        note(policy.place, "Beside a stage that uses EGM, PFI iterates on values as VFI does.")
        policy = None
    options: Any = policy.options if policy else {}
    most = setting(
        ["max_iter"], _MAX_ITER, lambda x: x >= 1 and x % 1 == 0, "a whole number from 1"
    )
    return StatedIteration(
        tolerance=setting(["tolerance", "tol"], _TOLERANCE, lambda x: x > 0, "positive"),
        max_iterations=int(options.get("max_iter", most)),
        method=None if policy else "value_iteration",
        damping=float(setting(["damping"], 0.0, lambda x: 0 <= x < 1, "at least 0 and below 1")),
        linear_solve=options.get("newton", True),
    )


def _first_attempt(stage: Statement, method: Method, intervals: list[str]) -> Method:
    """Return `continuous` with the controls to try, or the search if there are none."""

    def has_fixed_limits(name: str) -> bool:
        limits = stage.controls[name].limits
        return bool(limits) and not any(term.variables for term in limits or ())

    # Consumption and savings are limited by the budget; shares and hours mostly by numbers.
    method = method._replace(options=Section({_MAINS: sorted(intervals, key=has_fixed_limits)}))
    if not intervals:
        return after_failure(stage, method, "no control has `min` and `max`")
    if len(intervals) > 1 and _has_listed_numbers(stage):
        reason = (
            "beside several controls with `min` and `max`, any other must have the values 0, 1, ..."
        )
        return method._replace(name="vfi", options=Section({REASON: reason}))
    return method


def _has_listed_numbers(stage: Statement) -> bool:
    """Return whether a control must stay on nodes that look like a continuous grid."""
    return not all(x.is_interval or x.has_codes for x in stage.controls.values())


def _refines(method: Method) -> bool:
    return method.name != "discrete_choice" and not method.options.get("grid_search")
