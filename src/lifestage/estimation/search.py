"""Minimise a loss with optimagic, in units in which all parameters are of like size."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from lifestage.estimation.free import Free
from lifestage.estimation.trials import Trials
from lifestage.exceptions import InvalidParamsError
from lifestage.results.log import Log

# Later starts move towards the best point so far, so only this many can be run at once.
_BATCH = 4


class _Spent(BaseException):
    """The evaluations are used up. optimagic would catch an Exception."""


class _Strayed(BaseException):
    """The optimiser has left the path of another release's log, which leads further."""


@dataclass
class Minimiser:
    """One or more runs of an optimiser, and the best point that they have found.

    Attributes:
        trials: The function.
        transform: The matrix that makes residuals of `value - target`, whose squares add up to the
            loss; or the number by which the terms of a loss are multiplied.
        target: See `transform`.
        max_evaluations: A limit on `trials.count`.
        log: Gets news of each better point.
        sizes: The magnitude of what each residual is a difference in.
        unit: What the optimiser sees as a residual of 1.
        best: The best point.
        history: The least loss after each evaluation that an optimiser asked for.
    """

    trials: Trials
    transform: np.ndarray
    target: np.ndarray | float
    max_evaluations: int | None
    log: Log
    sizes: Any = None
    unit: float = 1.0
    best: np.ndarray = field(init=False)
    history: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.best = self.trials.free.start
        self._is_squares = self.transform.ndim == 2
        terms = self.terms(self.best)
        self._count = len(terms)
        self.history.append(self._loss(terms))
        logged = {
            x: self._loss(np.dot(self.transform, value - self.target))
            for x, value in self.trials.earlier.items()
            if not isinstance(value, str)
        }
        self._best_logged = min(logged, key=logged.__getitem__, default=None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"log": Log(None)}  # A copy is for a worker, which reports nothing.

    def terms(self, x: np.ndarray) -> Any:
        """Return the residuals, or the terms of the loss; None where the model fails."""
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
            return self.trials.as_logged((origin + (u - 1) * unit).clip(free.lower, free.upper))

        # optimagic sends an algorithm's own processes a copy of `terms`, which needs these.
        functions = self.trials.functions if self._is_parallel(algorithm, options) else None

        def terms(u: np.ndarray) -> np.ndarray:
            self.trials.functions = functions or self.trials.functions
            is_new = not multistart and point(u).tobytes() not in self.trials.earlier
            if is_new and self._take_best_logged():
                raise _Strayed
            if (found := self._noted(point(u))) is not None:
                return found / self.unit
            # Worse than the start, and the more so the further from it.
            loss = 100 + 10 * abs(self.history[0]) / self.unit**2 + np.linalg.norm(u - 1)
            return np.full(self._count, (loss / self._count) ** (0.5 if self._is_squares else 1))

        def slopes(u: np.ndarray) -> np.ndarray:
            if self.terms(point(u)) is not None:
                return self.slopes(point(u), steps) * unit / self.unit
            each = 0.5 / terms(u) if self._is_squares else np.ones(self._count)
            return np.outer(each / self._count, (u - 1) / np.linalg.norm(u - 1))

        kind = "squares" if self._is_squares else algorithm_kind(algorithm)
        if multistart and multistart.get("sample") is not None:
            sample = 1 + (_given_sample(multistart["sample"], free) - origin) / unit
            multistart = {**multistart, "sample": list(sample)}
        lower, upper = (1 + (side - origin) / unit for side in (free.lower, free.upper))
        reach = 0.5 * free.scale(origin) / unit
        bounds = om.Bounds(
            lower,
            upper,
            np.where(np.isfinite(lower), lower, 1 - reach),
            np.where(np.isfinite(upper), upper, 1 + reach),
        )
        is_bounded = multistart or np.isfinite([lower, upper]).any()

        def minimise(terms: Callable[..., Any], multistart: Any) -> Any:
            fun, jac = _criterion(kind, terms, slopes)
            return om.minimize(
                fun=fun,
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
                explored = _sample(minimise, multistart, self._count)
                points = map(point, explored[: self.max_evaluations])
                self.trials.look_ahead(partial(self.trials.value, x) for x in points)
                multistart = {**multistart, "batch_evaluator": self._run_starts}
            result = minimise(terms, multistart)
            if functions:
                self._noted(point(result.params))
        except _Strayed:
            return self.run(algorithm, options, unit, steps)
        except _Spent:
            self._take_best_logged()
            return False, f"It stopped after max_evaluations={self.max_evaluations}."
        except om.exceptions.UserFunctionRuntimeError as error:
            raise error.__cause__ or error from None
        if multistart and self._take_best_logged():
            return self.run(algorithm, options, unit, steps)
        return result.success is not False, str(result.message or "")

    def _take_best_logged(self) -> bool:
        """Move to the best point that another release logged, once, if it is better."""
        logged, self._best_logged = self._best_logged, None
        if logged is None or (terms := self.terms(x := np.frombuffer(logged).copy())) is None:
            return False
        if is_better := self._loss(terms) < self.history[-1]:
            self.end_at(x)
        return is_better

    def _is_parallel(self, algorithm: Any, options: Mapping[str, Any] | None) -> bool:
        """Return whether an algorithm makes trials in processes of its own."""
        is_parallel = (options or {}).get("n_cores", getattr(algorithm, "n_cores", 1)) > 1
        if is_parallel and (self.max_evaluations or self.trials.has_log):
            raise InvalidParamsError(
                "The trials of an algorithm with n_cores cannot be counted or logged. Leave "
                "max_evaluations and log_path out, or give n_cores to `multistart`."
            )
        return is_parallel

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
        return float(terms @ terms if self._is_squares else terms.sum())


def multistart_options(multistart: Any, seed: int) -> tuple[dict[str, Any] | None, int]:
    """Return optimagic's options, with a sample that is repeatable, and the processes asked for.

    optimagic is left with one: what its own workers found would be neither counted nor logged.
    """
    if multistart is None or multistart is False:
        return None, 1
    if isinstance(multistart, optimagic().MultistartOptions):
        # Left to itself, optimagic runs as many starts at once as it has cores.
        multistart = {name: x for name, x in vars(multistart).items() if x is not None}
        multistart.setdefault("batch_size", multistart["n_cores"])
    if isinstance(multistart, Mapping):
        try:
            n_cores = optimagic().MultistartOptions(**multistart).n_cores
        except (TypeError, optimagic().exceptions.InvalidMultistartError) as error:
            raise InvalidParamsError(f"optimagic refuses the `multistart`: {error}") from error
        options = {"seed": seed, "batch_size": max(_BATCH, n_cores), **multistart, "n_cores": 1}
        return options, n_cores
    if not isinstance(multistart, int) or multistart < 1:
        raise InvalidParamsError(
            "multistart must be True, the most starts to try, or a dict of optimagic's "
            f"MultistartOptions, not {multistart!r}."
        )
    count = 10 if multistart is True else multistart
    return multistart_options({"n_samples": 10 * count, "stopping_maxopt": count}, seed)


def algorithm_kind(algorithm: Any) -> str:
    """Return what an algorithm minimises: "scalar", "likelihood" or "least_squares"."""
    if isinstance(algorithm, str):
        algorithm = optimagic().algorithms.ALL_ALGORITHMS[algorithm]
    info = getattr(algorithm, "__algo_info__", None)
    return "scalar" if info is None else str(info.solver_type.value)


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


def _criterion(kind: str, terms: Callable[..., Any], slopes: Callable[..., Any]) -> tuple[Any, Any]:
    """Return optimagic's `fun` and `jac`, for residuals ("squares") or for an `algorithm_kind`."""
    mark = optimagic().mark
    if kind == "squares":
        gradient = mark.scalar(lambda u: 2 * terms(u) @ slopes(u))
        return mark.least_squares(terms), [gradient, mark.least_squares(slopes)]
    if kind == "scalar":
        return lambda u: float(terms(u).sum()), lambda u: slopes(u).sum(axis=0)
    if kind == "likelihood":  # The outer product stands for the curvature of a sum, not of a mean.
        return (
            mark.likelihood(lambda u: len(found := terms(u)) * found),
            mark.likelihood(lambda u: _bhhh_sign() * len(found := slopes(u)) * found),
        )

    def roots(u: np.ndarray) -> np.ndarray:  # No log probability is positive.
        return np.sqrt(terms(u).clip(min=1e-30))

    return mark.least_squares(roots), mark.least_squares(
        lambda u: slopes(u) / 2 / roots(u)[:, None]
    )


@cache
def _bhhh_sign() -> int:
    """Return -1 if BHHH steps up the slope of what it minimises, as in optimagic 0.5.3; else 1."""
    om, tried = optimagic(), []

    def line(x: np.ndarray) -> np.ndarray:
        tried.append(x[0])
        return x

    jac = om.mark.likelihood(lambda _: np.ones((1, 1)))
    om.minimize(om.mark.likelihood(line), np.zeros(1), om.algos.bhhh(stopping_maxiter=2), jac=jac)
    return -1 if max(tried) > 0 else 1


def _given_sample(sample: Any, free: Free) -> np.ndarray:
    """Return the user's points for multistart as rows."""
    try:
        rows = [[x[name] for name in free.labels] if isinstance(x, Mapping) else x for x in sample]
        if not free.is_odds.any():
            return np.array(rows, dtype=float).reshape(len(rows), len(free.start))
    except (KeyError, TypeError, ValueError):
        pass
    raise InvalidParamsError(
        f"The `sample` of multistart must be a list of points, each with a number for each of "
        f"{free.labels}, as a list or a dict. The shares of latent types cannot be among them."
    )


def _sample(minimise: Callable[..., Any], multistart: Any, n_terms: int) -> list[np.ndarray]:
    """Return the points that multistart will explore, from a run that ends when it has them."""
    points: dict[bytes, np.ndarray] = {}

    def record(u: np.ndarray) -> Any:
        points[u.tobytes()] = u.copy()
        return np.ones(n_terms)

    def stop(**_: Any) -> None:
        raise _Spent

    with suppress(_Spent):
        minimise(record, {**multistart, "batch_evaluator": stop})
    return list(points.values())
