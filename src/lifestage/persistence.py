"""Save and load solutions, and read snapshots."""

from lifestage.results.saving import load_solution, save_solution
from lifestage.results.snapshots import SimulateSnapshot, SolveSnapshot, load_snapshot

__all__ = ["SimulateSnapshot", "SolveSnapshot", "load_snapshot", "load_solution", "save_solution"]
