"""Minimise a loss with optimagic, in units in which all parameters are of like size."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lifestage.estimation.trials import Trials
from lifestage.exceptions import InvalidParamsError
from lifestage.results.log import Log

# Later starts move towards the best point so far, so only this many can be run at once.
_BATCH = 4


class _Spent(BaseException):
    """The evaluations are used up. optimagic would catch an Exception."""


@dataclass
class Search:
    """One or more runs of an optimiser, and the best point that they have found.

    Attributes:
        trials: The function.
        transform: The matrix that makes residuals of `value - target`, whose squares add up to the
            loss; or the number by which the one value is multiplied.
        target: See `transform`.
        max_evaluations: A limit on `trials.count`.
        log: Gets news of each better point.
        best: That point.
        history: The least loss after each evaluation that an optimiser asked for.
    """

    trials: Trials
    transform: np.ndarray
    target: np.ndarray | float
    max_evaluations: int | None
    log: Log
    best: np.ndarray = field(init=False)
    history: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.best = self.trials.free.start
        self._is_squares = self.transform.ndim == 2
        self.history.append(self._loss(self.terms(self.best)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"log": Log(None)}  # A copy is for a worker, which reports nothing.

    def terms(self, x: np.ndarray) -> Any:
        """Return the residuals, or the one term of the loss; None where the model fails."""
        value = self.trials.value(x)
        return None if value is None else np.dot(self.transform, value - self.target)

    def slopes(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the derivative of `terms`, with a column for each parameter."""
        return np.dot(self.transform, self.trials.slopes(x, steps))

    def run(
        self,
        algorithm: Any,
        options: Mapping[str, Any] | None,
        unit: np.ndarray,
        steps: np.ndarray,
        multistart: Any = None,
    ) -> tuple[bool, str]:
        """Search from the best point, and return whether the optimiser is content, and its words.

        Args:
            algorithm: As in optimagic.
            options: As its `algo_options`.
            unit: What the optimiser sees as a change of 1 in each parameter.
            steps: For differences.
            multistart: As in optimagic.
        """
        om = optimagic()
        free, origin = self.trials.free, self.best

        def point(u: np.ndarray) -> np.ndarray:
            return (origin + (u - 1) * unit).clip(free.lower, free.upper)

        def terms(u: np.ndarray) -> Any:
            found = self._noted(point(u))
            if found is None:
                # Worse than the start, and the more so the further from it.
                loss = 100 + 10 * abs(self.history[0]) + np.linalg.norm(u - 1)
                size = len(self.transform) if self._is_squares else 1
                found = np.full(size, (loss / size) ** 0.5 if self._is_squares else loss)
            return found if self._is_squares else float(found[0])

        def slopes(u: np.ndarray) -> np.ndarray:
            if self.terms(point(u)) is not None:
                return self.slopes(point(u), steps) * unit
            away = (u - 1) / np.linalg.norm(u - 1)
            return (
                np.outer(0.5 / terms(u) / len(self.transform), away)
                if self._is_squares
                else away[None]
            )

        jac: list[Callable[..., Any]] = [om.mark.scalar(lambda u: slopes(u)[0])]
        if self._is_squares:
            gradient = om.mark.scalar(lambda u: 2 * terms(u) @ slopes(u))
            jac = [gradient, om.mark.least_squares(slopes)]
        lower, upper = (1 + (side - origin) / unit for side in (free.lower, free.upper))
        reach = 0.5 * free.scale(origin) / unit
        bounds = om.Bounds(
            lower,
            upper,
            np.where(np.isfinite(lower), lower, 1 - reach),
            np.where(np.isfinite(upper), upper, 1 + reach),
        )
        is_bounded = multistart or np.isfinite([lower, upper]).any()

        def minimise(fun: Callable[..., Any], jac: Any, multistart: Any) -> Any:
            return om.minimize(
                fun=om.mark.least_squares(fun) if self._is_squares else fun,
                params=np.ones(len(origin)),
                algorithm=algorithm,
                algo_options=dict(options) if options else None,
                jac=jac,
                bounds=bounds if is_bounded else None,
                multistart=multistart or False,
                collect_history=False,
            )

        try:
            if multistart and self.trials.workers:
                sample = _sample(minimise, multistart, self._is_squares and len(self.transform))
                points = map(point, sample[: self.max_evaluations])
                self.trials.look_ahead(partial(self.trials.value, x) for x in points)
                multistart = _with_evaluator(multistart, self._run_starts)
            result = minimise(terms, jac, multistart)
        except _Spent:
            return False, f"It stopped after max_evaluations={self.max_evaluations}."
        except om.exceptions.UserFunctionRuntimeError as error:
            raise error.__cause__ or error from None
        return result.success is not False, str(result.message or "")

    def _run_starts(self, func: Callable[..., Any], arguments: Any, **options: Any) -> list[Any]:
        """Search from each start on a worker, then again here, where all its trials are known.

        So the result, the history and the log are those of a search without workers.
        """

        def quietly(start: Any) -> None:
            with suppress(_Spent, Exception):  # It will be met again here.
                func(**start)

        self.trials.look_ahead(partial(quietly, start) for start in arguments)
        here = optimagic().batch_evaluators.joblib_batch_evaluator
        return here(func, arguments, **(options | {"n_cores": 1}))

    @property
    def is_spent(self) -> bool:
        """Whether the evaluations are used up."""
        return self.max_evaluations is not None and self.trials.count >= self.max_evaluations

    def explore(self, points: np.ndarray) -> list[np.ndarray] | None:
        """Try the points, and return those at which the model works; None if `is_spent`."""
        try:
            return [x for x in points if self._noted(x) is not None]
        except _Spent:
            return None

    def end_at(self, x: np.ndarray) -> None:
        """Take `x` for the best point, though a dip may be lower."""
        self.best = x
        self.history.append(self._loss(self.terms(x)))

    def _noted(self, x: np.ndarray) -> Any:
        failed = len(self.trials.failures)
        if self.is_spent:
            raise _Spent
        terms = self.terms(x)
        loss, shown = np.inf if terms is None else self._loss(terms), self.trials.free.show(x)
        if loss < self.history[-1]:
            self.best = x
            self.log.done(f"Trial {self.trials.count}, {shown}, lowered the loss to {loss:.9g}")
        elif len(self.trials.failures) > failed:
            message = self.trials.failures[-1].message
            self.log.done(f"Trial {self.trials.count}, {shown}, failed ({message})")
        # The gains of a search shrink about geometrically, down to some nine digits of the loss.
        spent = self.trials.count / (self.max_evaluations or np.inf)
        gain, goal = self.history[-1] - loss, 1e-9 * abs(self.history[0])
        self.history.append(min(loss, self.history[-1]))
        self.log.progress.approach(gain, goal, f"trial {self.trials.count}", spent)
        return terms

    def _loss(self, terms: np.ndarray) -> float:
        return float(terms @ terms if self._is_squares else terms[0])


def multistart_options(multistart: Any, seed: int) -> Any:
    """Return optimagic's options for True or a number of starts. The sample must be repeatable."""
    if multistart is None or multistart is False:
        return None
    if isinstance(multistart, Mapping):
        return {"seed": seed, "batch_size": max(_BATCH, multistart.get("n_cores", 1)), **multistart}
    if isinstance(multistart, optimagic().MultistartOptions):
        return multistart
    if not isinstance(multistart, int) or multistart < 1:
        raise InvalidParamsError(
            "multistart must be True, the most starts to try, or a dict of optimagic's "
            f"MultistartOptions, not {multistart!r}."
        )
    count = 10 if multistart is True else multistart
    return {"n_samples": 10 * count, "stopping_maxopt": count, "seed": seed, "batch_size": _BATCH}


def optimagic() -> Any:
    """Return the module, or say how to install it."""
    try:
        import optimagic
    except ImportError as error:
        raise ImportError(
            "lifestage.estimate needs optimagic. Run `pip install optimagic`, or in lifestage's "
            "folder, `pip install '.[estimation]'`."
        ) from error
    return optimagic


def _sample(minimise: Callable[..., Any], multistart: Any, n_terms: int) -> list[np.ndarray]:
    """Return the points that multistart will explore, from a run that ends when it has them."""
    points: dict[bytes, np.ndarray] = {}

    def record(u: np.ndarray) -> Any:
        points[u.tobytes()] = u.copy()
        return np.ones(n_terms) if n_terms else 1.0

    def stop(**_: Any) -> None:
        raise _Spent

    with suppress(_Spent):
        minimise(record, None, _with_evaluator(multistart, stop))
    return list(points.values())


def _with_evaluator(multistart: Any, evaluator: Callable[..., Any]) -> Any:
    if isinstance(multistart, Mapping):
        return {**multistart, "batch_evaluator": evaluator}
    return replace(multistart, batch_evaluator=evaluator)
