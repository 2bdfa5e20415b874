"""Which regime can follow which, period by period."""

from dataclasses import dataclass

from lifestage.problem import Problem
from lifestage.spaces.spelling import check_among


class PhaseReachability:
    """The edges from each regime to the reachable regimes that are active one period later."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def targets(self, period: int, source: str) -> tuple[str, ...]:
        """Return the sorted targets of `source` in `period`; none if it is inactive then."""
        periods = self._problem.periods
        if not 0 <= period < len(periods):
            raise IndexError(f"Period {period} is outside the periods 0 to {len(periods) - 1}.")
        phases = periods[period].get(self._known(source))
        return tuple(sorted(target.name for target in phases.solve.targets)) if phases else ()

    def has_edge(self, period: int, source: str, target: str) -> bool:
        """Return whether `target` can follow `source` of `period`."""
        return self._known(target) in self.targets(period, source)

    def periods_for_edge(self, source: str, target: str) -> tuple[int, ...]:
        """Return the periods in which `target` can follow `source`."""
        periods = range(len(self._problem.periods))
        return tuple(period for period in periods if self.has_edge(period, source, target))

    def union_targets(self, source: str) -> tuple[str, ...]:
        """Return the sorted regimes that can follow `source` in some period."""
        periods = range(len(self._problem.periods))
        return tuple(sorted({name for period in periods for name in self.targets(period, source)}))

    def _known(self, name: str) -> str:
        check_among(name, self._problem.names, f"{name!r} is not among the regimes.")
        return name


@dataclass(frozen=True)
class Reachability:
    """The regime graph of each phase. Both sides of a Phased transition name the same targets."""

    solution: PhaseReachability
    simulation: PhaseReachability
