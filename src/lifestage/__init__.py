"""Specify, solve and simulate dynamic programming models."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

import jax

from lifestage import compat as compat
from lifestage import exceptions as exceptions
from lifestage import params as params
from lifestage import typing as typing
from lifestage.ages import AgeGrid, InfiniteHorizon
from lifestage.certainty_equivalent import (
    CertaintyEquivalent,
    LinearExpectation,
    PowerMean,
    QuasiArithmeticMean,
)
from lifestage.condition import Condition, implies, ref
from lifestage.consumption_savings_regime import (
    ConsumptionSavingsRegime,
    LiquidMargin,
    NestedConsumptionSavingsRegime,
    NetOfAdjustmentCost,
    OuterContinuousMargin,
    outer_unchanged,
    post_decision_lower_bound,
)
from lifestage.grids import (
    ContinuousGrid,
    DiscreteGrid,
    Grid,
    IrregSpacedGrid,
    LinSpacedGrid,
    LinspaceGrid,
    LogSpacedGrid,
    LogspaceGrid,
    PiecewiseGridSegment,
    PiecewiseLinSpacedGrid,
    PiecewiseLogSpacedGrid,
    UniformContinuousGrid,
    categorical,
)
from lifestage.koopmans_aggregation import CESAggregator, KoopmansAggregator, LinearAggregator
from lifestage.model import Model
from lifestage.persistence import (
    SimulateSnapshot,
    SolveSnapshot,
    load_snapshot,
    load_solution,
    save_solution,
)
from lifestage.phased import Phased
from lifestage.processes import (
    LogNormalIIDProcess,
    MultivariateNormalIIDProcess,
    NormalIIDProcess,
    NormalMixtureIIDProcess,
    RouwenhorstAR1Process,
    TauchenAR1Process,
    TauchenNormalMixtureAR1Process,
    UniformIIDProcess,
)
from lifestage.regime import Regime
from lifestage.result import SimulationResult
from lifestage.results.distribution import Distribution
from lifestage.results.solution import Solution
from lifestage.runs.comparing import compare
from lifestage.solvers import DCEGM, EGM, NEGM, GridSearch
from lifestage.spaces.spelling import did_you_mean as _did_you_mean
from lifestage.taste_shocks import ExtremeValueTasteShocks
from lifestage.transition import (
    AgeSpecializedFunction,
    AgeSpecializedGrid,
    MarkovTransition,
    fixed_transition,
)

if TYPE_CHECKING:
    from lifestage.estimation.equilibrium import equilibrium
    from lifestage.estimation.estimation import estimate
    from lifestage.estimation.likelihood import log_likelihood
    from lifestage.forward.tables import read_data
    from lifestage.runs.accuracy import accuracy
    from lifestage.stages.model import load

__version__ = "0.1.0"

# What a first solve does not need is imported from these modules when it is first used.
_LAZY = {
    "accuracy": "runs.accuracy",
    "equilibrium": "estimation.equilibrium",
    "estimate": "estimation.estimation",
    "load": "stages.model",
    "log_likelihood": "estimation.likelihood",
    "read_data": "forward.tables",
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
    "load",
    "load_snapshot",
    "load_solution",
    "log_likelihood",
    "outer_unchanged",
    "post_decision_lower_bound",
    "read_data",
    "ref",
    "save_solution",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        current = set(__all__) - {"LinspaceGrid", "LogspaceGrid"}
        hint = "" if name.startswith("_") else _did_you_mean(name, current)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}.{hint}")
    return getattr(_import_module(f"lifestage.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
