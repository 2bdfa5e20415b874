"""Whisperers that put lifestage's solvers to work, with one method whatever the file names."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from lifestage.stages.circuit.backward import solve_rounds
from lifestage.stages.circuit.core import Round
from lifestage.stages.circuit.forward import Passage
from lifestage.stages.circuit.parts import BuiltIn, solve_by
from lifestage.stages.circuit.stage import Stage, core_of


class _Whisperer:
    """In situ, attach it to a stage. Externally, call it on a stage, a period or a circuit."""

    _method: str

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def __call__(self, stage: Any) -> None:
        """Fill `sol` of the perches, and leave the movers without operators."""
        solve_by(stage, self._method)

    def operator_factory(self, stage: Stage) -> dict[str, dict[str, Any]]:
        """Return an operator for each of the stage's movers."""
        runs: dict[str, Any] = {"arvl_to_dcsn": _arrive, "dcsn_to_arvl": _expect}
        runs["cntn_to_dcsn"] = partial(_optimise, self._method)
        runs |= {f"dcsn_to_{end}": partial(_depart, end) for end in core_of(stage).ends}
        operators = {name: BuiltIn(partial(run, stage), self._method) for name, run in runs.items()}
        return {
            "forward": {name: x for name, x in operators.items() if name in stage.forward_movers},
            "backward": {name: x for name, x in operators.items() if name in stage.backward_movers},
        }


class ContinuousWhisperer(_Whisperer):
    """Solves by the endogenous grid method where that applies, and else by a refined search."""

    _method = "continuous"


class EGMWhisperer(_Whisperer):
    """Solves by the endogenous grid method. Where that does not apply, it warns and uses VFI."""

    _method = "egm"


class VFIWhisperer(_Whisperer):
    """Solves by a search for the best choice, and an infinite horizon by value iteration."""

    _method = "vfi"


class PFIWhisperer(_Whisperer):
    """Solves by a search for the best choice, and an infinite horizon by policy iteration."""

    _method = "pfi"


def _optimise(method: str, stage: Stage, sol: Any) -> Any:
    twin, period = _twin(stage)
    twin.cntn.sol = sol
    twin.cntn_to_dcsn.comp, twin.dcsn_to_arvl.comp = BuiltIn(_unchanged, method), _unchanged
    solve_rounds([period], core_of(stage).cache)
    return twin.dcsn.sol


def _expect(stage: Stage, sol: Any) -> Any:
    twin, period = _twin(stage)
    twin.cntn_to_dcsn.comp = lambda _: sol
    twin.cntn.sol = dict.fromkeys(core_of(stage).ends, 0.0) if stage.branching else 0.0
    solve_rounds([period], core_of(stage).cache)
    return twin.arvl.sol


def _arrive(stage: Stage, data: Mapping[str, Any]) -> Any:
    return _passage(stage).arrive(data["dist"])


def _depart(perch: str, stage: Stage, data: Mapping[str, Any]) -> Any:
    passage = _passage(stage)
    ends = zip(core_of(stage).keys(passage.exits), passage.exits, passage.depart(data), strict=True)
    own = {key: mass for key, each, mass in ends if each.perch == perch}
    return own if len(own) > 1 else next(iter(own.values()))


def _passage(stage: Stage) -> Passage:
    period = core_of(stage).rounds("forward")[0][0]
    return Passage(period, next(iter(period.stages)), [])


def _twin(stage: Stage) -> tuple[Stage, Round]:
    """Return a bare stage with the same model, on which one operator runs alone, and its period."""
    period = core_of(stage).rounds("backward")[0][0]
    [alias] = period.stages
    twin = Stage(alias, branching=stage.branching)
    core_of(twin).model = stage.model
    core_of(twin).lay_out({}, {})
    return twin, Round(period.time, {alias: core_of(twin)}, [], is_lone=period.is_lone)


def _unchanged(sol: Any) -> Any:
    return sol
