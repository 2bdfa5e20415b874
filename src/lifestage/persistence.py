"""Save and load solutions, and read snapshots."""

from lifestage.results.snapshots import SimulateSnapshot, SolveSnapshot, load_snapshot
from lifestage.results.storage import load_solution, save_solution

__all__ = ["SimulateSnapshot", "SolveSnapshot", "load_snapshot", "load_solution", "save_solution"]
