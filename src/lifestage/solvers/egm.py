"""The solvers that use the Euler equation. Their arguments are checked here; see `endogenous`."""

from dataclasses import KW_ONLY, dataclass, field, fields, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from lifestage.exceptions import SolverError
from lifestage.solvers.grid_search import GridSearch
from lifestage.solvers.interface import Solver, SolverBuildContext, SolverKernels
from lifestage.spaces.grids import ContinuousGrid, nodes_of
from lifestage.spaces.processes import Process

if TYPE_CHECKING:
    from lifestage.solvers.endogenous.roles import Names

_OLDER_ENVELOPES = ("exact", "fues", "rfc", "ltm", "mss")


@dataclass(frozen=True)
class _Envelope:
    def __post_init__(self) -> None:
        _check_settings(self, [entry.name for entry in fields(self)])


@dataclass(frozen=True)
class ExactEnvelope(_Envelope):
    """Selects lifestage's one upper envelope, as do its four siblings. It needs no settings."""

    max_runs: int = 24
    cell_batch_size: int | None = None


@dataclass(frozen=True)
class FUESEnvelope(_Envelope):
    """The same as `ExactEnvelope`."""

    jump_thresh: float = 2.0
    n_points_to_scan: int | None = None
    scan_unroll: int = 1


@dataclass(frozen=True)
class RFCEnvelope(_Envelope):
    """The same as `ExactEnvelope`."""

    jump_thresh: float = 2.0
    search_radius: int = 10


@dataclass(frozen=True)
class LTMEnvelope(_Envelope):
    """The same as `ExactEnvelope`."""


@dataclass(frozen=True)
class MSSEnvelope(_Envelope):
    """The same as `ExactEnvelope`."""


EnvelopeConfig = ExactEnvelope | FUESEnvelope | RFCEnvelope | LTMEnvelope | MSSEnvelope


class OneMarginSolver(Solver):
    """The base of the solvers that choose one continuous action by its Euler equation."""


class TwoMarginSolver(Solver):
    """The base of the solvers that search over a second continuous action around such a choice."""


@dataclass(frozen=True)
class EGM(OneMarginSolver):
    """The endogenous grid method, for a regime whose actions are all continuous.

    The roles are found from the model. Name them only to settle a doubt, here or through a
    `ConsumptionSavingsRegime`. Where `resources` is named, savings are at least the first point
    of `savings_grid`, whatever the constraints.

    Attributes:
        savings_grid: The amounts of savings at which to solve the Euler equation. They are moved
            so that the first lies on the borrowing limit.
        continuous_state: The state that resources come from.
        continuous_action: The action that the Euler equation gives.
        resources: The function or state that the action is spent from.
        post_decision_function: The function that gives resources minus the action.
    """

    savings_grid: ContinuousGrid | None = None
    _: KW_ONLY
    continuous_state: str | None = None
    continuous_action: str | None = None
    resources: str | None = None
    post_decision_function: str | None = None

    def __post_init__(self) -> None:
        if self.savings_grid is not None:
            _nodes(self, "savings_grid")
        for name in ROLE_FIELDS:
            if not isinstance(getattr(self, name), str | None):
                raise _bad(self, name, "a name")

    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the method's kernels, or say which of its conditions fails."""
        from lifestage.solvers.endogenous.automatic import Automatic

        step = context.step
        discrete = [axis.name for axis in step.actions if axis.is_discrete]
        if discrete and not isinstance(self, DCEGM):
            raise SolverError(
                f"EGM cannot solve regime {step.name!r}, which has the discrete actions "
                f"{discrete}. Use DCEGM()."
            )
        return Automatic(context, names_of(self), _savings(self)).kernels()


@dataclass(frozen=True)
class DCEGM(EGM):
    """The endogenous grid method with discrete actions, with or without taste shocks.

    It takes the arguments of `EGM`. The others tune PyLCM's approximations, which lifestage
    does not make, so they change nothing.
    """

    envelope: EnvelopeConfig = field(default_factory=ExactEnvelope)
    refined_grid_factor: float = 2.0
    n_constrained_points: int = 20
    stochastic_node_batch_size: int = 0
    _: KW_ONLY
    upper_envelope: str = "fues"
    fues_jump_thresh: float = 2.0
    fues_n_points_to_scan: int | None = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.envelope, _Envelope):
            raise _bad(self, "envelope", "an envelope, such as ExactEnvelope()")
        if self.upper_envelope not in _OLDER_ENVELOPES:
            raise _bad(self, "upper_envelope", f"one of {_OLDER_ENVELOPES}")
        own = {entry.name for entry in fields(DCEGM)} - {entry.name for entry in fields(EGM)}
        _check_settings(self, sorted(own - {"envelope", "upper_envelope"}))


@dataclass(frozen=True)
class NEGM(TwoMarginSolver):
    """A search over a second continuous action around DCEGM, in a nested regime.

    Attributes:
        inner: Solves the choice of consumption.
        outer_grid: The stocks to try, besides the one that needs no adjustment.
        outer_batch_size: Tunes PyLCM's memory, and changes nothing.
    """

    inner: EGM
    outer_grid: ContinuousGrid
    outer_batch_size: int = 0
    # The outer action, its stock, and that stock without adjustment. The regime fills them in.
    _outer: tuple[str, str, str] | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.inner, EGM):
            raise _bad(self, "inner", "a DCEGM or an EGM")
        _nodes(self, "outer_grid")
        _check_settings(self, ["outer_batch_size"])

    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the method's kernels, or say which of its conditions fails."""
        from lifestage.solvers.endogenous.automatic import Automatic
        from lifestage.solvers.endogenous.outer import Outer, check_margin

        if self._outer is None:
            raise SolverError(
                f"NEGM cannot solve regime {context.step.name!r} without knowing its two margins. "
                "Declare it as a NestedConsumptionSavingsRegime."
            )
        names, savings = names_of(self.inner, "NEGM"), _savings(self.inner)
        check_margin(context.step, outer := Outer(*self._outer))
        return Automatic(
            context, names, savings, (outer, tuple(_nodes(self, "outer_grid")))
        ).kernels()


@dataclass(frozen=True)
class Continuous(Solver):
    """Choose every continuous action between its grid points, by the fastest method that is right.

    That is an endogenous grid where the Euler equation holds, with roots and maxima nested in it
    for further actions, and else a search from the best grid point. `Model.explain` says which.
    """

    def build(self, context: SolverBuildContext) -> SolverKernels:
        """Return the kernels of that method."""
        from lifestage.solvers.endogenous.automatic import Automatic
        from lifestage.solvers.endogenous.roles import Names

        names = Names(refusal="no endogenous grid applies, since {fault}")
        if any(not axis.is_discrete for axis in context.step.actions):
            try:
                return Automatic(context, names, None, searches=True).kernels()
            except SolverError as error:
                search = GridSearch(refine=True).build(context)
                return replace(search, description=f"{search.description}: {error}")
        return GridSearch().build(context)


ROLE_FIELDS = ("continuous_state", "continuous_action", "resources", "post_decision_function")


def names_of(solver: EGM, method: str | None = None) -> "Names":
    """Return what a solver says about the roles, for messages that call it `method`."""
    from lifestage.solvers.endogenous.roles import Names

    savings, roles = _savings(solver), (getattr(solver, name) for name in ROLE_FIELDS)
    floor = None if savings is None else float(savings[0])
    return Names(method or type(solver).__name__, *roles)._replace(floor=floor)


def outer_margin(solver: Solver) -> tuple[str, str, str] | None:
    """Return NEGM's outer action, its stock, and that stock without adjustment."""
    return vars(solver).get("_outer") if isinstance(solver, NEGM) else None


def _savings(solver: EGM) -> np.ndarray | None:
    return None if solver.savings_grid is None else _nodes(solver, "savings_grid")


def _nodes(solver: Solver, name: str) -> np.ndarray:
    grid = getattr(solver, name)
    is_grid = isinstance(grid, ContinuousGrid) and not isinstance(grid, Process)
    if (nodes := nodes_of(grid) if is_grid else None) is None or len(nodes) < 2:
        raise _bad(solver, name, "a continuous grid of two or more given points")
    return nodes


def _check_settings(owner: Any, names: list[str]) -> None:
    for name in names:
        value = getattr(owner, name)
        if value is not None and (
            isinstance(value, bool) or not isinstance(value, Real) or value < 0
        ):
            raise _bad(owner, name, "a number, 0 or more")


def _bad(owner: Any, name: str, kind: str) -> SolverError:
    value = getattr(owner, name)
    return SolverError(f"`{name}` of {type(owner).__name__} must be {kind}, not {value!r}.")
