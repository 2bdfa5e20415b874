"""Specify, solve and simulate dynamic programming models."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

import jax

from lifestage import compat as compat
from lifestage import exceptions as exceptions
from lifestage import params as params
from lifestage import typing as typing
from lifestage.compat.module_paths import add_module_paths as _add_module_paths
from lifestage.regimes.conditions import Condition, implies, ref
from lifestage.regimes.declarations import (
    AgeSpecializedFunction,
    AgeSpecializedGrid,
    ExtremeValueTasteShocks,
    MarkovTransition,
    NestedTasteShocks,
    Phased,
    fixed_transition,
)
from lifestage.regimes.margins import (
    ConsumptionSavingsRegime,
    LiquidMargin,
    NestedConsumptionSavingsRegime,
    NetOfAdjustmentCost,
    OuterContinuousMargin,
    outer_unchanged,
    post_decision_lower_bound,
)
from lifestage.regimes.model import Model
from lifestage.regimes.preferences import (
    CertaintyEquivalent,
    CESAggregator,
    KoopmansAggregator,
    LinearAggregator,
    LinearExpectation,
    PowerMean,
    QuasiArithmeticMean,
)
from lifestage.regimes.regime import Regime
from lifestage.results.distribution import Distribution
from lifestage.results.saving import load_solution, save_solution
from lifestage.results.simulation import SimulationResult
from lifestage.results.snapshots import SimulateSnapshot, SolveSnapshot, load_snapshot
from lifestage.results.solution import Solution
from lifestage.runs.comparing import compare
from lifestage.solvers import DCEGM, EGM, NEGM, Continuous, GridSearch
from lifestage.spaces.ages import AgeGrid, InfiniteHorizon
from lifestage.spaces.categories import DiscreteGrid, categorical
from lifestage.spaces.grids import (
    ContinuousGrid,
    Grid,
    IrregSpacedGrid,
    LinSpacedGrid,
    LogSpacedGrid,
    PiecewiseGridSegment,
    PiecewiseLinSpacedGrid,
    PiecewiseLogSpacedGrid,
    UniformContinuousGrid,
)
from lifestage.spaces.joint import MultivariateNormalIIDProcess
from lifestage.spaces.processes import (
    LogNormalIIDProcess,
    NormalIIDProcess,
    NormalMixtureIIDProcess,
    RouwenhorstAR1Process,
    TauchenAR1Process,
    TauchenNormalMixtureAR1Process,
    UniformIIDProcess,
)
from lifestage.spaces.spelling import did_you_mean as _did_you_mean

if TYPE_CHECKING:
    from lifestage.estimation.equilibrium import equilibrium
    from lifestage.estimation.estimation import estimate
    from lifestage.estimation.likelihood import log_likelihood
    from lifestage.io.tables import read_data
    from lifestage.markets.jacobians import jacobian
    from lifestage.markets.transition import transition_path
    from lifestage.runs.accuracy import accuracy
    from lifestage.stages.model import load

__version__ = "0.1.0"

# Their names in the older spellings.
LinspaceGrid = LinSpacedGrid
LogspaceGrid = LogSpacedGrid

# What a first solve does not need is imported from these modules when it is first used.
_LAZY = {
    "accuracy": "runs.accuracy",
    "equilibrium": "estimation.equilibrium",
    "estimate": "estimation.estimation",
    "jacobian": "markets.jacobians",
    "load": "stages.model",
    "log_likelihood": "estimation.likelihood",
    "read_data": "io.tables",
    "transition_path": "markets.transition",
}

# No module above makes a JAX array on import, so this is early enough.
jax.config.update("jax_enable_x64", True)

__all__ = [
    "DCEGM",
    "EGM",
    "NEGM",
    "AgeGrid",
    "AgeSpecializedFunction",
    "AgeSpecializedGrid",
    "CESAggregator",
    "CertaintyEquivalent",
    "Condition",
    "ConsumptionSavingsRegime",
    "Continuous",
    "ContinuousGrid",
    "DiscreteGrid",
    "Distribution",
    "ExtremeValueTasteShocks",
    "Grid",
    "GridSearch",
    "InfiniteHorizon",
    "IrregSpacedGrid",
    "KoopmansAggregator",
    "LinSpacedGrid",
    "LinearAggregator",
    "LinearExpectation",
    "LinspaceGrid",
    "LiquidMargin",
    "LogNormalIIDProcess",
    "LogSpacedGrid",
    "LogspaceGrid",
    "MarkovTransition",
    "Model",
    "MultivariateNormalIIDProcess",
    "NestedConsumptionSavingsRegime",
    "NestedTasteShocks",
    "NetOfAdjustmentCost",
    "NormalIIDProcess",
    "NormalMixtureIIDProcess",
    "OuterContinuousMargin",
    "Phased",
    "PiecewiseGridSegment",
    "PiecewiseLinSpacedGrid",
    "PiecewiseLogSpacedGrid",
    "PowerMean",
    "QuasiArithmeticMean",
    "Regime",
    "RouwenhorstAR1Process",
    "SimulateSnapshot",
    "SimulationResult",
    "Solution",
    "SolveSnapshot",
    "TauchenAR1Process",
    "TauchenNormalMixtureAR1Process",
    "UniformContinuousGrid",
    "UniformIIDProcess",
    "__version__",
    "accuracy",
    "categorical",
    "compare",
    "equilibrium",
    "estimate",
    "fixed_transition",
    "implies",
    "jacobian",
    "load",
    "load_snapshot",
    "load_solution",
    "log_likelihood",
    "outer_unchanged",
    "post_decision_lower_bound",
    "read_data",
    "ref",
    "save_solution",
    "transition_path",
]

_add_module_paths(globals())


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        current = set(__all__) - {"LinspaceGrid", "LogspaceGrid"}
        hint = "" if name.startswith("_") else _did_you_mean(name, current)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}.{hint}")
    return getattr(_import_module(f"lifestage.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
