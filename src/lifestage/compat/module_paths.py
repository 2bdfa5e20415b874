"""PyLCM's module paths, such as `lifestage.grids`. Each offers some of the public names."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

from lifestage.results.simulation import PeriodRegimeSimulationData

_NAMES = {
    "ages": "AgeGrid InfiniteHorizon",
    "certainty_equivalent": "CertaintyEquivalent LinearExpectation PowerMean QuasiArithmeticMean",
    "condition": "Condition implies ref",
    "consumption_savings_regime": """ConsumptionSavingsRegime LiquidMargin
        NestedConsumptionSavingsRegime NetOfAdjustmentCost OuterContinuousMargin outer_unchanged
        post_decision_lower_bound""",
    "grids": """ContinuousGrid DiscreteGrid Grid IrregSpacedGrid LinSpacedGrid LinspaceGrid
        LogSpacedGrid LogspaceGrid PiecewiseGridSegment PiecewiseLinSpacedGrid
        PiecewiseLogSpacedGrid UniformContinuousGrid categorical""",
    "koopmans_aggregation": "CESAggregator KoopmansAggregator LinearAggregator",
    "model": "Model",
    "persistence": "SimulateSnapshot SolveSnapshot load_snapshot load_solution save_solution",
    "phased": "Phased",
    "processes": """LogNormalIIDProcess MultivariateNormalIIDProcess NormalIIDProcess
        NormalMixtureIIDProcess RouwenhorstAR1Process TauchenAR1Process
        TauchenNormalMixtureAR1Process UniformIIDProcess""",
    "regime": "MarkovTransition Regime",
    "result": "PeriodRegimeSimulationData SimulationResult",
    "taste_shocks": "ExtremeValueTasteShocks",
    "transition": "AgeSpecializedFunction AgeSpecializedGrid MarkovTransition fixed_transition",
}


def add_module_paths(package: dict[str, Any]) -> None:
    """Make each path an importable module, and add it to the package's namespace `package`."""
    known = package | {"PeriodRegimeSimulationData": PeriodRegimeSimulationData}
    for path, names in _NAMES.items():
        module = module_from_spec(ModuleSpec(f"lifestage.{path}", None))
        vars(module).update({name: known[name] for name in names.split()}, __all__=names.split())
        package[path] = sys.modules[module.__name__] = module
