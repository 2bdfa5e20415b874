"""Regimes that name the parts of a consumption-saving problem, for the solvers that use them."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import jax.numpy as jnp

from lifestage.exceptions import RegimeInitializationError
from lifestage.problem import Function
from lifestage.regimes.conditions import Condition, ref
from lifestage.regimes.mistakes import shown
from lifestage.regimes.regime import Regime
from lifestage.regimes.signatures import signature_of
from lifestage.solvers.derived import with_slope_of
from lifestage.solvers.egm import EGM, NEGM, ROLE_FIELDS, outer_margin
from lifestage.solvers.interface import Solver


class _Unchanged:
    def __repr__(self) -> str:
        return "outer_unchanged"

    def __reduce__(self) -> str:
        return "outer_unchanged"


# As `no_adjustment`: the stock stays what the state is.
outer_unchanged = _Unchanged()


@dataclass(frozen=True)
class _Margin:
    def __post_init__(self) -> None:
        for entry in fields(self):
            value, other = getattr(self, entry.name), _OTHER_TYPES.get(entry.name, str)
            if not isinstance(value, str | other):
                raise RegimeInitializationError(
                    f"`{entry.name}` of {type(self).__name__} must be a name, not {shown(value)}."
                )


@dataclass(frozen=True)
class NetOfAdjustmentCost(_Margin):
    """Resources that the regime defines as the function `output`: `before_cost` minus `cost`."""

    output: str
    before_cost: str
    cost: str


@dataclass(frozen=True)
class LiquidMargin(_Margin):
    """The names in a choice between consuming and saving.

    Attributes:
        state: Liquid wealth.
        action: Consumption.
        resources: The state or function that consumption is spent from.
        post_decision_state: The function that gives resources minus consumption.
    """

    state: str
    action: str
    resources: str | NetOfAdjustmentCost
    post_decision_state: str


@dataclass(frozen=True)
class OuterContinuousMargin(_Margin):
    """The names in a choice of a durable or illiquid stock.

    Attributes:
        state: The stock.
        action: What changes it.
        post_decision_state: The stock after the action, which is linear in the action.
        no_adjustment: The function that gives the stock if nothing is done, or `outer_unchanged`.
    """

    state: str
    action: str
    post_decision_state: str
    no_adjustment: str | _Unchanged


def post_decision_lower_bound(margin: LiquidMargin, lower: float) -> Condition:
    """Return the constraint that the margin's savings are at least `lower`."""
    if not isinstance(margin, LiquidMargin | OuterContinuousMargin):
        raise RegimeInitializationError(f"`margin` must be a LiquidMargin, not {shown(margin)}.")
    return ref(margin.post_decision_state) >= lower


@dataclass(frozen=True, kw_only=True)
class ConsumptionSavingsRegime(Regime):
    """A `Regime` whose `liquid` margin tells EGM and DCEGM the roles."""

    liquid: LiquidMargin

    def __post_init__(self) -> None:
        _require(self, "liquid", LiquidMargin)
        super().__post_init__()
        if isinstance(net := self.liquid.resources, NetOfAdjustmentCost):
            if not isinstance(self.functions.get(net.output), _Difference | None):
                raise RegimeInitializationError(
                    f"NetOfAdjustmentCost defines {net.output!r}, which is also in `functions`. "
                    "Remove it there."
                )
            functions = {**self.functions, net.output: _Difference(net.before_cost, net.cost)}
            self.__setstate__(vars(self) | {"functions": functions})
        full_solver(self)


@dataclass(frozen=True, kw_only=True)
class NestedConsumptionSavingsRegime(ConsumptionSavingsRegime):
    """A `ConsumptionSavingsRegime` with a second continuous choice, for NEGM."""

    outer_continuous: OuterContinuousMargin

    def __post_init__(self) -> None:
        _require(self, "outer_continuous", OuterContinuousMargin)
        super().__post_init__()


def full_solver(regime: Regime) -> Solver:
    """Return a regime's solver, with any roles that its margins name."""
    solver = regime.solver
    if isinstance(regime, NestedConsumptionSavingsRegime) and isinstance(solver, NEGM):
        margin = regime.outer_continuous
        unadjusted = margin.no_adjustment if isinstance(margin.no_adjustment, str) else margin.state
        outer = margin.action, margin.post_decision_state, unadjusted
        return replace(solver, inner=_with_roles(solver.inner, regime.liquid), _outer=outer)
    if isinstance(regime, ConsumptionSavingsRegime) and isinstance(solver, EGM):
        return _with_roles(solver, regime.liquid)
    return solver


def snapped(functions: dict[str, Function], solver: Solver) -> dict[str, Function]:
    """Return a Step's functions, with an outer stock that is unadjusted if only rounding differs.

    No float of the action may give that stock exactly, and any other stock pays a fixed cost.
    """
    _, stock, unadjusted = outer_margin(solver) or ("", "", "")
    if stock not in functions:
        return functions
    args = {"stock": f"<exact {stock}>", "unadjusted": unadjusted}
    return functions | {args["stock"]: functions[stock], stock: Function(stock, _snap, args)}


def named_variables(regime: Regime) -> Iterator[tuple[str, str]]:
    """Yield the slot and the name of each continuous variable that has a role."""
    for key in ("liquid", "outer_continuous"):
        if isinstance(margin := getattr(regime, key, None), LiquidMargin | OuterContinuousMargin):
            yield from (("states", margin.state), ("actions", margin.action))


def _with_roles(solver: EGM, margin: LiquidMargin) -> EGM:
    resources = getattr(margin.resources, "output", margin.resources)
    names = margin.state, margin.action, resources, margin.post_decision_state
    roles: dict[str, Any] = dict(zip(ROLE_FIELDS, names, strict=True))
    for role, name in roles.items():
        if getattr(solver, role) not in (None, name):
            raise RegimeInitializationError(
                f"The solver has {role}={getattr(solver, role)!r}, but `liquid` names {name!r}. "
                "Name the roles in one place."
            )
    return replace(solver, **roles)


def _snap(stock: Any, unadjusted: Any) -> Any:
    is_same = jnp.abs(stock - unadjusted) <= 1e-15 * jnp.abs(unadjusted)
    return with_slope_of(jnp.where(is_same, unadjusted, stock), 1.0 * stock)


class _Difference:
    """The function that subtracts one named argument from another."""

    def __init__(self, *names: str) -> None:
        self.names, self.__signature__ = names, signature_of(names)

    def __call__(self, **arguments: Any) -> Any:
        return arguments[self.names[0]] - arguments[self.names[1]]


def _require(regime: Regime, name: str, kind: type) -> None:
    if not isinstance(value := getattr(regime, name), kind):
        raise RegimeInitializationError(f"`{name}` must be a {kind.__name__}, not {shown(value)}.")


_OTHER_TYPES: dict[str, type] = {"resources": NetOfAdjustmentCost, "no_adjustment": _Unchanged}
