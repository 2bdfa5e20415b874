"""How a population's means respond to a parameter at each date."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from lifestage._lazy import xr
from lifestage.derivatives.queries import SMOOTH_SOLVERS, stepped_actions
from lifestage.exceptions import InvalidParamsError, NoDerivativeError
from lifestage.markets.fake_news import responses
from lifestage.markets.news import Frame
from lifestage.markets.schedule import Schedule
from lifestage.markets.steady_state import SteadyState
from lifestage.results.aggregation import Aggregation, cohort_sizes
from lifestage.results.cross_section import checked_growth
from lifestage.results.distribution import Distribution
from lifestage.results.log import Log
from lifestage.results.statistics import label_of, mean_of_all
from lifestage.spaces.arguments import as_count


class Jacobian(Mapping[str, Mapping[str, Any]]):
    """The result of `jacobian`: `[output][input]` is a matrix by `date` and `shock_date`.

    Attributes:
        distribution: The steady state.
    """

    def __init__(
        self, matrices: Mapping[str, Mapping[str, Any]], distribution: Distribution
    ) -> None:
        self._matrices, self.distribution = matrices, distribution

    def __getitem__(self, output: str) -> Mapping[str, Any]:
        return self._matrices[output]

    def __iter__(self) -> Iterator[str]:
        return iter(self._matrices)

    def __len__(self) -> int:
        return len(self._matrices)

    def __repr__(self) -> str:
        return f"Jacobian(outputs={list(self)}, inputs={list(next(iter(self.values())))})"

    def plot(
        self,
        output: str | None = None,
        input: str | None = None,
        *,
        dates: Sequence[int] | None = None,
    ) -> Any:
        """Return a plotly figure of the responses to a change at each of some `dates`.

        It has a panel for each output and input, unless one of them is named.
        """
        from lifestage.markets.plots import plot_jacobian

        return plot_jacobian(self, output, input, dates)


def jacobian(
    model: Any,
    params: Mapping[str, Any] = MappingProxyType({}),
    inputs: Any = None,
    outputs: Any = None,
    horizon: int = 300,
    *,
    initial_conditions: Any = None,
    weights: Any = None,
    growth: float = 0.0,
    progress: bool | None = None,
    backend: str | None = None,
) -> Jacobian:
    """Return the derivative of each mean output at date t in each input at date s.

    The economy is in the steady state at `params` until people learn of the change at date 0.

    Args:
        model: A stationary model, or a life cycle whose ages are overlapping generations.
        params: As in `solve`.
        inputs: Names of parameters. An array gives an input for each element, such as "tax[2]".
        outputs: States, actions, model functions or functions of those; or a dict of such.
        horizon: The number of dates.
        initial_conditions: The newborns, as in `Model.distribution`.
        weights: Likewise.
        growth: With ages, each cohort is `1 + growth` times the one before.
        progress: True reports the time. False hides the bar.
        backend: As in `Model.solve`.
    """
    horizon = as_count(horizon, "horizon", least=1, error=InvalidParamsError)
    schedule = Schedule(model, params, _listed(inputs, "inputs", "parameters"), "inputs")
    if not isinstance(outputs, Mapping):
        listed = _listed(outputs, "outputs", "states, actions or functions")
        if len(outputs := {label_of(x): x for x in listed}) < len(listed):
            raise InvalidParamsError(
                "Two `outputs` have the same name. Give a dict that names each."
            )
    _listed(list(outputs), "outputs", "states, actions or functions")
    log = Log.of_search(progress)
    with log.tracking("Differentiating"):
        options = {"initial_conditions": initial_conditions, "weights": weights, "backend": backend}
        steady = schedule.steady_state(options)
        sizes = cohort_sizes(steady.record, checked_growth(growth, steady.record))
        means = [Aggregation(steady.record, mean_of_all(x), pools=True) for x in outputs.values()]
        check_smooth(steady, "a Jacobian")
        directions = schedule.directions(steady, schedule.start, np.arange(len(schedule.start)))
        found = responses(Frame(steady, directions, means, sizes), horizon, {}).jacobians
    log.done("Found the Jacobians")
    coords = dict.fromkeys(["date", "shock_date"], np.arange(horizon))
    template = xr.DataArray(found[0, 0], coords, list(coords))
    matrices = {
        output: MappingProxyType(
            {
                label: template.copy(deep=False, data=matrix).rename(output)
                for label, matrix in zip(schedule.labels, own, strict=True)
            }
        )
        for output, own in zip(outputs, found, strict=True)
    }
    return Jacobian(matrices, steady.distribution)


def check_smooth(steady: SteadyState, what: str) -> None:
    """Raise if some choice moves in steps, and so has no useful derivative."""
    for step in steady.problem.steps("decide"):
        if names := stepped_actions(steady.solved.engine, step):
            raise NoDerivativeError(
                f"The action {names[0]!r} of {step.name!r} lies on a grid, so means are step "
                f"functions of the parameters, and {what} would be zero or useless. "
                f"{SMOOTH_SOLVERS.partition(' Or')[0]} A nonlinear path works on a grid too."
            )


def _listed(given: Any, argument: str, kind: str) -> list[Any]:
    items = [given] if isinstance(given, str) or callable(given) else given
    if not (isinstance(items, list | tuple) and items):
        raise InvalidParamsError(f"`{argument}` must be a list of {kind}, not {given!r:.60}.")
    return list(items)
