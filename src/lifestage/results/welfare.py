"""Welfare in units of consumption, for any preferences.

W(s) is the value of a solution's own choices if utility is given exp(s) times the consumption, at
all ages and in all states. It comes from the model's Bellman equation without the maximum, so a
cost of work, a bequest, recursive preferences and taste shocks all count as they do in V.

Under `Phased`, V is only what people plan on. W then follows the choices that they make and the
true transitions, and W(0) takes the place of V.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

from lifestage.exceptions import InvalidParamsError
from lifestage.forward.choosers import SolvedProblem
from lifestage.forward.panel import Starts
from lifestage.forward.routes import integrals_of
from lifestage.kernels import Choice
from lifestage.kernels.reference import crossed, integral_weights, mean_of
from lifestage.problem import Function, Step, StepInputs, Values
from lifestage.results.experience import experienced_step
from lifestage.results.run import Run
from lifestage.results.simulation import SimulationResult, panel_record
from lifestage.results.solution import solution_record
from lifestage.solvers import newton
from lifestage.solvers.derived import extended
from lifestage.solvers.engine import inputs_with_values
from lifestage.solvers.linear import Recursion
from lifestage.solvers.policy_evaluation import StateVector, policy_values
from lifestage.solvers.rows import over_subjects, subject_inputs
from lifestage.spaces.interpolation import weigh
from lifestage.spaces.spelling import did_you_mean

_FACTOR = "<factor on consumption>"
_USUAL_NAMES = ("consumption", "c", "cons")
# The search gives up beyond a factor of exp(10), either way.
_FIRST_STEP, _FARTHEST = 0.02, 10.0
# One more period may change a stationary value by this share of the values' spread. Their level
# counts far less, only for rounding, since a constant in utility means nothing.
_TOLERANCE, _LEVEL = 1e-12, 0.02
# Many roots are read off W at these shares of a short interval. The last two nodes only test the
# others, and so many roots that fail that test are then searched for one by one.
_NODES = (1 - np.cos(np.pi * np.array([0, 8, 4, 2, 6, 1, 7, 3, 5]) / 8)) / 2
_WIDEST, _MOST_SEARCHES = 0.16, 300


class _Choices(NamedTuple):
    """What is chosen on a Step's grid, or else by some `subjects`, and the V that it gives."""

    period: int
    step: Step
    subjects: StepInputs | None
    choice: Choice
    values: np.ndarray


class GridWelfare:
    """W on the grids of a solution.

    Args:
        run: What was solved.
        solved: The solution.
        consumption: The variables or functions that count as consumption.
        planned: Whether to value what people plan even where `Phased` gives them something else.
        periods: Those that can be valued; by default all.

    Attributes:
        scaled: Those of `consumption` that some utility reads, each with the regimes that do.
    """

    def __init__(
        self,
        run: Run,
        solved: SolvedProblem,
        consumption: Sequence[str] = (),
        *,
        planned: bool = False,
        periods: range | None = None,
    ) -> None:
        self._run, self._solution, self._problem = run, solved, run.engine.problem
        self._on_grid: dict[tuple[int, str], _Choices] = {}
        self._symbols: dict[Step, tuple[tuple[str, ...], frozenset[str]]] = {}
        self.scaled: dict[str, dict[str, None]] = {}
        is_phased = run.is_phased and not planned
        self._phase = "decide" if is_phased else "solve"
        self._steps = {
            (period, name): experienced_step(run, period, name) if is_phased else phases.solve
            for period, name, phases in self._problem.active
            if periods is None or period in periods
        }
        steps = dict.fromkeys(self._steps.values())
        moving = {step: set(step.upstream(step.motion)) for step in steps}
        # What a law reads anywhere, such as savings, is part of the budget at the last age too.
        budget = {
            name
            for step in steps
            for name, symbol in run.targets.get(step.name, {}).items()
            if symbol in moving[step]
        }
        for step in steps:
            functions = run.targets.get(step.name, {})
            kept = frozenset(moving[step] | {functions[x] for x in budget & functions.keys()})
            symbols = {name: functions.get(name, name) for name in consumption}
            own = {x: y for x, y in symbols.items() if step.objective in _moved(step, [y], kept)}
            self._symbols[step] = tuple(own.values()), kept
            for name in own:
                self.scaled.setdefault(name, {})[step.name] = None

    def on_grid(self, s: float, later: Values | None = None, first: int = 0) -> Values:
        """Return W(s) from the period `first` on, given any that is known for the last periods."""
        if self._problem.horizon:
            return {0: self._fixed_point(s)}
        values: dict[int, Any] = dict(later or {})
        for period in reversed(range(first, min(values, default=len(self._problem.periods)))):
            self._sweep(period, values, s)
        return values

    def unfloored(self, period: int, name: str, values: Values) -> np.ndarray:
        """Return a Step's part of `on_grid`, with minus infinity where the plan has that."""
        planned = self._choices(period, name).values
        return np.where(np.isfinite(planned), values[period][name], planned)

    def check_consumption(self, names: Sequence[str], variables: Sequence[str]) -> None:
        """Raise unless some utility reads each of the names that are to count as consumption."""
        if unread := [name for name in names if name not in self.scaled]:
            raise InvalidParamsError(
                f"No utility of the baseline reads {unread}, unless through a function that a law "
                f"reads too. As `consumption`, name what it does read among {list(variables)}."
                f"{did_you_mean(str(unread[0]), variables)}"
            )

    def _sweep(self, period: int, values: dict[int, dict[str, np.ndarray]], s: float) -> None:
        now = values.setdefault(period, {})
        for name in reversed(list(self._problem.periods[period])):
            choices = self._choices(period, name)
            now[name] = _floored(self._value(choices, values, s), choices.values)

    def _choices(self, period: int, name: str) -> _Choices:
        """Return what is chosen on the grid."""
        if (period, name) not in self._on_grid:
            bound, step = self._solution.bound(period, name, self._phase), self._steps[period, name]
            if step.observed == bound.step.observed:
                choice = bound.engine.choose_on_grid(bound.step, bound.inputs)
            else:
                choice = bound.choose(*crossed({}, 1, step.observed, bound.inputs))
            values = mean_of(step, bound.inputs, choice.values).reshape(step.shape)
            self._on_grid[period, name] = _Choices(period, step, None, choice, values)
        return self._on_grid[period, name]

    @cached_property
    def _guess(self) -> dict[str, np.ndarray]:
        """The stationary values that the choices were made for."""
        own = {name: self._choices(0, name) for name in self._problem.periods[0]}
        return {name: _floored(x.values, x.values) for name, x in own.items()}

    def _fixed_point(self, s: float) -> dict[str, np.ndarray]:
        vector = StateVector([self._steps[0, name] for name in self._guess], whole=True)
        start = np.concatenate([x.ravel() for x in self._guess.values()])
        is_fixed = start == np.inf  # A finite number stands in for these in the search.
        start[is_fixed] = start.min(where=~is_fixed, initial=1.0)

        def arrays(x: np.ndarray) -> dict[str, np.ndarray]:
            return {name: vector.part(name, np.where(is_fixed, np.inf, x)) for name in self._guess}

        def residual(x: np.ndarray) -> np.ndarray:
            self._sweep(0, values := {0: arrays(x)}, s)
            swept = np.concatenate([values[0][k].ravel() for k in self._guess])
            return np.where(is_fixed, start, swept) - x

        # With the choices kept, most Bellman equations are linear, and one solve is the answer.
        x, error = start, np.inf
        while (size := np.abs((gap := residual(x)) / _units(x)).max()) > _TOLERANCE:
            is_falling = size < error / 2 and self._recursion is not None
            if not is_falling or (step := self._recursion.solve(gap, 1e-13)) is None:
                return arrays(_newton_krylov(residual, start))
            x, error = x + step, size
        return arrays(x if size <= _TOLERANCE else x * np.nan)

    @cached_property
    def _recursion(self) -> Any:
        """The derivative of all values with respect to all values, if it is a sparse matrix."""
        engine, own = self._run.engine, [self._choices(0, name) for name in self._guess]
        if not newton.applies(engine, steps := [x.step for x in own]):
            return None
        vector, rows = StateVector(steps, whole=True), []
        for _, step, _, choice, _ in own:
            given = inputs_with_values(self._problem, step, 0, self._run.inputs, {0: self._guess})
            rows.append(vector.derivative(engine, step.name, given, choice))
        return Recursion(rows)

    def _value(self, choices: _Choices, values: Mapping[int, Any], s: float) -> np.ndarray:
        engine, (period, step, subjects, choice, _) = self._run.engine, choices
        given = inputs_with_values(self._problem, step, period, self._run.inputs, values)
        scaled = engine.derived(step, _with_factor, *self._symbols[step])
        if subjects is not None:
            names = tuple(axis.name for axis in step.observed)
            scaled = engine.derived(scaled, over_subjects, names, len(choice.values))
        return policy_values(
            engine, scaled, {**given, **(subjects or {}), _FACTOR: np.exp(s)}, choice
        )


class Welfare(GridWelfare):
    """The values of some subjects at their start.

    Args:
        result: Their panel, or else one with the same model and parameters.
        consumption: As in `GridWelfare`.
        starts: Subjects other than the panel's. Their values are means over the shocks they lack.
        planned: As in `GridWelfare`.

    Attributes:
        values: The value of each subject.
    """

    def __init__(
        self,
        result: SimulationResult,
        consumption: Sequence[str] = (),
        starts: Starts | None = None,
        *,
        planned: bool = False,
    ) -> None:
        panel = panel_record(result)
        simulator, run = panel.simulator, panel.run
        assert simulator is not None
        assert run is not None
        solution = solution_record(result.period_to_regime_to_V_arr)
        super().__init__(run, solution.solved, consumption, planned=planned)
        groups = panel.starts if starts is None else starts
        self.values = np.empty(sum(len(group.subjects) for group in groups.values()))
        self._starts: list[tuple[np.ndarray, np.ndarray, _Choices]] = []
        for (period, name), group in groups.items():
            bound = self._solution.bound(0 if self._problem.horizon else period, name, self._phase)
            drawn = integrals_of(self._problem.periods[bound.period][name]) if starts else []
            points = group.points if starts else simulator.complete(period, name, group).points
            axes = [axis for integral in drawn for axis in integral.axes]
            points, count = crossed(points, len(group.subjects), axes, bound.inputs)
            choice, step = bound.choose(points, count), self._steps[bound.period, name]
            values, chances = (
                mean_of(step, bound.inputs, choice.values, ()),
                integral_weights(drawn, bound.inputs),
            )
            self.values[group.subjects] = _expected(values, chances)
            rows, given = subject_inputs({x.name: points[x.name] for x in step.observed}, count)
            choice = jax.tree.map(lambda array, rows=rows: array[rows], choice)
            choices = _Choices(bound.period, step, given, choice, values)
            self._starts.append((group.subjects, chances, choices))
        self._at = cache(self._evaluate)
        if self._phase == "decide":
            # W's error of interpolation shows where the answer is known: for the plan itself.
            plan = Welfare(result, (), starts, planned=True)
            error = plan._at(0.0) - plan.values
            self.values = self._at(0.0) - np.where(np.isfinite(error), error, 0.0)
            for block in () if starts else panel.blocks:  # The truth may lead where no plan does.
                self.values[block.subjects[block.values == -np.inf]] = -np.inf

    def equivalent(self, rows: np.ndarray, weights: np.ndarray, target: float) -> float:
        """Return the share of consumption that takes some subjects' mean V to `target`, or NaN."""

        def mean(values: np.ndarray) -> np.ndarray:
            return np.average(values[rows], weights=weights)[None]

        return equivalents(lambda s: mean(self._at(s)), mean(self.values), np.array([target]))[0]

    def _evaluate(self, s: float) -> np.ndarray:
        """Return W(s) of each subject."""
        values, found = self.on_grid(s), np.empty(len(self.values))
        for subjects, chances, choices in self._starts:
            own = self._value(choices, values, s)[: len(choices.values)]
            found[subjects] = _expected(own, chances)
        return found


def consumption_names(given: Any, variables: Sequence[str]) -> list[str]:
    """Return what an argument `consumption` stands for: by default a variable of a usual name."""
    if given is not None:
        return [given] if isinstance(given, str) else list(given)
    return [name for name in _USUAL_NAMES if name in variables][:1]


def equivalents(
    func: Callable[[float], np.ndarray], own: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Return the share of consumption that takes each of some values to its target, or NaN.

    `func` gives W(s) for all of them, and should remember its results.
    """
    is_finite = np.isfinite(own) & np.isfinite(targets)
    differs = is_finite & (own != targets)
    # W(0) is not quite V where a solver interpolates in its own way. Measuring from the s at
    # which it is takes that error out: wholly so under power and log utility.
    low, high = (_roots(func, np.where(differs, x, np.nan)) for x in (own, targets))
    return np.where(differs, np.expm1(high - low), np.where(is_finite, 0.0, np.nan))


def _expected(values: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return weigh(np, chances, values.reshape(-1, len(chances))).sum(axis=1)


def _moved(step: Step, consumption: Sequence[str], budget: frozenset[str]) -> list[str]:
    """Return consumption and what passes it on to the objective. The `budget` passes nothing on."""
    moved: list[str] = []
    for symbol in step.upstream([step.objective]):
        function = None if symbol in budget else step.functions.get(symbol)
        if symbol in consumption or (function and set(moved) & set(function.args.values())):
            moved.append(symbol)
    return moved


def _with_factor(step: Step, consumption: tuple[str, ...], budget: frozenset[str]) -> Step:
    """Return the Step whose objective gets scaled consumption."""
    renamed = {symbol: f"<scaled {symbol}>" for symbol in _moved(step, consumption, budget)}
    functions = {}
    for symbol, new in renamed.items():
        if symbol in consumption:
            functions[new] = Function(symbol, _times, {"value": symbol, "factor": _FACTOR})
        else:
            args = {key: renamed.get(x, x) for key, x in step.functions[symbol].args.items()}
            functions[new] = replace(step.functions[symbol], args=args)
    objective = renamed.get(step.objective, step.objective)
    return extended(step, functions, objective=objective)


def _times(value: Any, factor: Any) -> Any:
    return value * factor


def _floored(values: np.ndarray, planned: np.ndarray) -> np.ndarray:
    """Give hopeless states the worst other value, since linear interpolation would spread them.

    Plus infinity stays: it is the value of a death that adds nothing to a power mean.
    """
    is_finite = np.isfinite(planned)
    floored = np.where(is_finite, values, values[is_finite].min() if is_finite.any() else 0.0)
    return np.where(planned == np.inf, np.inf, floored)


def _units(values: np.ndarray) -> np.ndarray:
    """Return the size against which a change in each value is judged."""
    sizes = np.abs(values - np.median(values)) + _LEVEL * np.abs(values)
    return sizes + (np.median(sizes) or sizes.max() or 1.0)


def _newton_krylov(residual: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    """Return the values near `start` at which the residual vanishes, or NaN."""
    unit = _units(start)
    step = unit + np.abs(start)  # Differences need steps that are far above rounding.
    options = {"f_tol": _TOLERANCE, "maxiter": 300, "inner_maxiter": 40}
    try:
        with np.errstate(invalid="ignore"):  # SciPy divides infinities before its first step.
            x = optimize.newton_krylov(
                lambda x: residual(start + step * x) / unit, 0 * start, **options
            )
    except (optimize.NoConvergence, ValueError):
        return start * np.nan
    return start + step * x


def _roots(func: Callable[[float], np.ndarray], targets: np.ndarray) -> np.ndarray:
    """Return the s at which each entry of the rising `func` reaches its target, or NaN."""
    found = np.full(len(targets), np.nan)
    is_wanted = ~np.isnan(targets)
    for sign in (1, -1) if is_wanted.sum() > 1 else ():
        near, width = 0.0, _FIRST_STEP
        found[np.abs(func(0.0) - targets) <= 1e-15 * np.abs(targets)] = 0.0
        pending = np.flatnonzero((sign * (targets - func(0.0)) > 0) & np.isnan(found))
        while pending.size and abs(near) < _FARTHEST:
            nodes = near + sign * width * _NODES
            gaps = sign * (targets[pending] - func(nodes[1])[pending])
            if (inside := pending[gaps <= 0]).size:
                values = np.array([func(s)[inside] for s in nodes])
                found[inside] = _inverse(nodes, values, targets[inside])
            pending, near, width = pending[gaps > 0], nodes[1], min(2 * width, _WIDEST)
    for k in np.flatnonzero(is_wanted & np.isnan(found))[:_MOST_SEARCHES]:
        found[k] = _root(lambda s, k=k: func(s)[k], targets[k])  # type: ignore[misc]
    return found


def _inverse(nodes: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return s as a polynomial of the values, by Neville's scheme; NaN where it has not settled."""
    gaps, tables = values - targets, [np.broadcast_to(nodes[:, None], values.shape)]
    with np.errstate(all="ignore"):
        for k in range(1, len(nodes)):
            last = tables[-1]
            tables.append((gaps[k:] * last[:-1] - gaps[:-k] * last[1:]) / (gaps[k:] - gaps[:-k]))
        return np.where(np.abs(tables[-1][0] - tables[-3][0]) <= 1e-7, tables[-1][0], np.nan)


def _root(func: Callable[[float], float], target: float) -> float:
    """Return the s at which the rising `func` reaches `target`, or NaN."""
    unit = abs(func(0.0) - target)
    if not 1e-15 * abs(target) < unit < np.inf:
        return 0.0 if np.isfinite(unit) else np.nan

    def gap(s: float) -> float:
        # Utility is undefined where consumption is too low, as below subsistence.
        return float(np.clip(np.nan_to_num((func(s) - target) / unit, nan=-1e100), -1e100, 1e100))

    near, far = 0.0, _FIRST_STEP if gap(0.0) < 0 else -_FIRST_STEP
    while gap(near) * gap(far) > 0:
        if abs(far) > _FARTHEST:
            return np.nan
        near, far = far, 2 * far
    s = optimize.brentq(gap, near, far, xtol=1e-11)
    # A change of sign may also be a jump, at the border of where utility is defined.
    span = max(x for x in (abs(gap(near)), abs(gap(far))) if x < 1e100)
    return s if abs(gap(s)) <= 1e-6 * span + 1e-10 * abs(target) / unit else np.nan
