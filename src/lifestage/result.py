"""The result of a simulation."""

from lifestage.results.simulation import PeriodRegimeSimulationData, SimulationResult

__all__ = ["PeriodRegimeSimulationData", "SimulationResult"]
