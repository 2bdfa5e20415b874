"""Maximum likelihood and the method of moments: the search, and the precision of its result."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from lifestage.derivatives.queries import stepped_actions
from lifestage.estimation.free import Free
from lifestage.estimation.histories import SUBJECT
from lifestage.estimation.matrices import inverse_of, spectrum
from lifestage.estimation.moment_fit import MomentFit
from lifestage.estimation.search import Minimiser, algorithm_kind
from lifestage.estimation.sizes import ROUNDING, measure_sizes
from lifestage.estimation.trend import SLACK, Trend, follow_trend, newton_step
from lifestage.estimation.trials import (
    Function,
    Trials,
    attempt,
    change,
    differences,
    level_of_trial,
)
from lifestage.exceptions import InvalidParamsError, NoDerivativeError
from lifestage.results.log import Log
from lifestage.solvers.engine import Engine

if TYPE_CHECKING:
    from lifestage.estimation.likelihood import Likelihood
    from lifestage.estimation.moments import Moments

WEIGHTINGS = ("identity", "diagonal", "optimal")
STANDARD_ERRORS = ("outer_product", "hessian", "sandwich")

# A step for differences of a smooth function, and the steps to try on a rough one.
_STEP = 1e-5
_WIDE_STEPS = 0.2 * 0.5 ** np.arange(11)
_TOO_ROUGH = 0.4
# Differences are quicker if a distribution is put together from more weightings than this.
_FEW_WEIGHTINGS = 2


class Fit(NamedTuple):
    """Where a search ended.

    Attributes:
        search: Holds the best point.
        covariance: Of that point.
        is_identified: For each parameter, whether the data tell it from the others.
        converged: Whether it is a local optimum.
        message: The optimiser's last words.
        moments: How those behave there, under the method of moments.
    """

    search: Minimiser
    covariance: np.ndarray
    is_identified: np.ndarray
    converged: bool
    message: str
    moments: MomentFit | None = None


@dataclass
class Estimator:
    """Runs either method. The attributes are arguments of `estimate`, notes and warnings."""

    free: Free
    algorithm: Any
    algo_options: Any
    multistart: Any
    derivatives: bool | None
    max_evaluations: int | None
    log_path: Any
    log: Log
    workers_with: Callable[[dict[str, Function]], Any] | None
    engine: Engine
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def maximise(self, likelihood: "Likelihood", errors: str) -> Fit:
        """Maximise the likelihood, and find standard errors in one of `STANDARD_ERRORS`."""
        free, weights = self.free, likelihood.weights
        likelihood(free.params(free.start))  # Here a failure is the user's to see.
        self.notes += likelihood.notes(free.params(free.start))
        self.warnings += likelihood.warnings(self.engine)
        needs_terms = algorithm_kind(self.algorithm) != "scalar"
        if likelihood.measurements and algorithm_kind(self.algorithm) == "least_squares":
            raise InvalidParamsError(
                "This algorithm is for sums of squares, and the log of a density is none. With "
                "`measurements`, choose another, such as 'bhhh', or leave it out."
            )

        def value(x: np.ndarray) -> Any:
            level = level_of_trial(params := free.params(x))
            if needs_terms:
                return likelihood.contributions(params, None, level)
            return likelihood(params, level)[None]

        # With these, the length of a change in the terms is its root mean square.
        factors = 1 / np.sqrt(np.where(weights > 0, weights, 1.0) * weights.sum())

        def measure(x: np.ndarray) -> None:
            measure_sizes(lambda x: factors * likelihood.contributions(free.params(x)), x, free)

        trials = self._trials(value, jax.jacfwd if needs_terms else jax.jacrev)
        search = Minimiser(
            trials, np.array(-1 / weights.sum()), 0.0, self.max_evaluations, self.log
        )
        measure(free.start)
        options = self.algo_options
        if self.algorithm is None:
            strict = {"convergence_ftol_rel": 1e-14, "convergence_gtol_abs": 1e-9}
            options = {**strict, **(options or {})}

        def scores(by: str | None = None) -> np.ndarray:
            def terms(x: np.ndarray) -> Any:
                return likelihood.contributions(free.params(x), by=by)

            here, known = search.best, attempt(terms, search.best)
            at = lambda x: known if x is here else attempt(terms, x)  # noqa: E731
            return differences(at, here, _STEP * free.scale(here), free)

        for multistart in (self.multistart, None, None):
            scale, algorithm = free.scale(search.best), self.algorithm or "scipy_lbfgsb"
            unit = scale * (1.0 if self.algorithm else 0.1)
            _, message = search.run(algorithm, options, unit, _STEP * scale, multistart)
            measure(search.best)
            own = scores()
            effects = np.linalg.norm(own.T * factors, axis=1) * free.scale(search.best)
            has_effect = effects > ROUNDING
            own = own * has_effect
            information = (own.T / np.where(weights > 0, weights, 1.0)) @ own
            gradient = own.sum(axis=0)
            step = newton_step(free, search.best, gradient, information)
            # The gain in log likelihood that is left: this much is 0.03 standard errors away.
            converged = step @ gradient <= 1e-3 * weights.mean()
            if converged or self.algorithm or self.algo_options or search.is_spent:
                break
        inverse, is_identified = inverse_of(information)
        if errors != "outer_product":
            # Second differences need wide steps, but a discount factor must stay clear of 1.
            steps = 100 * _STEP * free.scale(search.best)
            steps = (0.01 * _distance_to_one(search.best)).clip(0.1 * steps, steps)

            def slopes(x: np.ndarray) -> Any:
                return None if trials.value(x) is None else trials.slopes(x, steps).sum(axis=0)

            hessian = differences(slopes, search.best, steps, free)
            # Second differences are too noisy to show a flat direction, so the scores' count too.
            inverse, is_curved = inverse_of(
                -(hessian + hessian.T) / 2 * np.outer(has_effect, has_effect)
            )
            is_identified &= is_curved
        if errors == "hessian" and np.ptp(weights) == 0:
            return Fit(search, inverse * weights[0], is_identified, converged, message)
        if errors == "sandwich" and SUBJECT in likelihood.table and not likelihood.latent:
            own = scores("subject") * has_effect
        return Fit(search, inverse @ own.T @ own @ inverse, is_identified, converged, message)

    def match(self, moments: "Moments", weighting: Any, *, needs_errors: bool = True) -> Fit:
        """Minimise the weighted distance between the model's moments and the targets."""
        free, root = self.free, self._root(weighting, moments)
        if len(root) < len(free.start):
            raise InvalidParamsError(
                f"{len(root)} independent moments cannot identify {len(free.start)} parameters. "
                "Add moments, or free fewer parameters."
            )
        if self.derivatives and not moments.is_exact:
            raise NoDerivativeError("Simulated moments have no derivative. Match exact ones.")
        if algorithm_kind(self.algorithm) == "likelihood":
            raise InvalidParamsError(
                "This algorithm is for the terms of a likelihood. For `moments`, choose one for "
                "least squares, such as 'scipy_ls_trf', or leave it out."
            )
        is_slow = self.derivatives is None and len(moments.outcomes.plan) > _FEW_WEIGHTINGS
        differentiate = jax.jacfwd if moments.is_exact and not is_slow else None
        trials = self._trials(lambda x: moments(free.params(x)), differentiate)
        sizes = np.abs(root) @ moments.sizes
        length = float(np.linalg.norm(sizes)) or 1.0
        # The optimiser's tolerances suit residuals in standard errors, or else in percent.
        is_standardised = isinstance(weighting, str) and weighting != "identity"
        is_standardised |= weighting is None and moments.covariance is not None
        unit = 1.0 if is_standardised else 0.01 * length
        search = Minimiser(
            trials, root, moments.targets, self.max_evaluations, self.log, sizes, unit
        )

        def relative(x: np.ndarray) -> np.ndarray:
            return root @ moments(free.params(x)) / length

        measure_sizes(relative, free.start, free, is_rough=True)
        is_known = moments.covariance is not None
        stepped = (stepped_actions(self.engine, x) for x in self.engine.problem.steps("decide"))
        is_smooth = "slopes" in trials.functions or (
            moments.is_exact and not any(stepped) and _has_no_steps(search)
        )
        if is_smooth:
            # It ends far within any standard error, so the targets' own covariance serves.
            sampling = root @ moments.covariance @ root.T if is_known else 0 * root @ root.T
            trend, converged, message = self._descend_smooth(search, sampling, relative)
        else:
            trend, converged, message = self._descend_rough(search, moments)
        if weighting is None and not is_known:
            self._check_units(moments, trend)
        covariance, of_gaps = np.full((len(free.start),) * 2, np.nan), None
        if is_known and needs_errors:
            of_gaps = moments.gap_covariance(free.params(search.best))
            covariance = trend.covariance(root @ of_gaps @ root.T + trend.jumps)
            of_gaps = of_gaps + trend.moment_jumps
        self.notes += moments.outcomes.notes
        self.warnings += moments.outcomes.warnings
        if not is_known:
            self.notes.append("There are no standard errors without `data` or `covariance`.")
        near = MomentFit(trend, root, moments.covariance, of_gaps, moments.n_samples)
        return Fit(search, covariance, trend.is_identified, converged, message, near)

    def _check_units(self, moments: "Moments", trend: Trend) -> None:
        """Warn if equal weights let the units decide which moments are met."""
        names = np.array([label.partition(", ")[0] for label in moments.labels])
        sizes = {str(x): abs(moments.targets[names == x]).max() for x in dict.fromkeys(names)}
        order = sorted(filter(sizes.__getitem__, sizes), key=sizes.__getitem__)
        is_met = (abs(trend.terms) <= 1e-3 * trend.sizes).all()
        is_overidentified = len(names) > len(trend.point)
        if is_overidentified and order and sizes[order[-1]] > 100 * sizes[order[0]] and not is_met:
            self.warnings.append(
                f"All moments have the same weight, but {order[-1]!r} is of size "
                f"{sizes[order[-1]]:.3g} and {order[0]!r} of size {sizes[order[0]]:.3g}. So the "
                "estimate depends on their units. Give `covariance`, or a `weighting`."
            )

    def _descend_smooth(
        self, search: Minimiser, sampling: np.ndarray, relative: Function
    ) -> tuple[Trend, bool, str]:
        """Return the residuals at the least loss, whether it is that, and the optimiser's words."""
        free, plan = self.free, [self._first_run()]
        if not (self.algorithm or self.algo_options):
            coarse = {"convergence_xtol_abs": 1e-3, "convergence_ftol_abs": np.inf}
            plan += [(*plan[0][:2], None), ("scipy_neldermead", coarse, None)]
        measure_sizes(relative, search.best, free, floor=True)
        unit = self._unit(search.best)
        for algorithm, options, multistart in plan:
            steps = _STEP * free.scale(search.best)
            is_content, message = search.run(algorithm, options, unit, steps, multistart)
            measure_sizes(relative, search.best, free, floor=True)
            unit = free.scale(search.best)
            trend = _tangent(search, steps := _STEP * unit)
            errors = np.sqrt(np.diag(trend.covariance(sampling)).clip(min=0))
            is_near = (np.abs(trend.step(free)) <= np.maximum(SLACK * errors, 0.1 * steps)).all()
            if converged := bool(is_content and is_near and trend.slopes.any()):
                break
        return trend, converged, message

    def _descend_rough(self, search: Minimiser, moments: "Moments") -> tuple[Trend, bool, str]:
        """Do the same for moments that jump, where the loss is that of their trend."""
        algorithm, options, multistart = self._first_run()
        if self.algorithm is None:  # It need only come near.
            options = {"convergence_ftol_rel": 1e-3, **options}
        unit = self._unit(search.best)
        is_content, message = search.run(algorithm, options, unit, _wide_steps(search), multistart)
        moves, trend, converged = _wide_steps(search), None, False
        covariance = moments.search_covariance(self.free.params(search.best))
        sampling = search.transform @ covariance @ search.transform.T
        if is_content or not (self.algorithm or self.algo_options):
            trend, converged = follow_trend(search, moves, sampling)
            if not search.is_spent:
                message = "The moments jump, and no bottom of their trend was found."
        if trend is None:
            return _tangent(search, moves), False, message
        if (uncertainty := trend.uncertainty()) > _TOO_ROUGH:
            self.warnings.append(
                f"The moments jump so much that their slopes are uncertain by {uncertainty:.0%}. "
                "The estimate may be a local dip, and its standard errors too small. Use a smooth "
                "solver such as Continuous(), finer grids of actions or more simulated subjects."
            )
        # Targets without sampling error are to be met as closely as can be. So is a perfect fit.
        if converged and sampling.any() and search.history[-1] > 1e-20 * search.history[0]:
            search.end_at(trend.point)
        return trend, converged, message

    def _unit(self, x: np.ndarray) -> np.ndarray:
        """Return the size of the first step in each parameter."""
        if self.algorithm is not None:
            return self.free.scale(x)
        return np.minimum(0.1 * self.free.scale(x), np.maximum(0.25 * _distance_to_one(x), 1e-3))

    def _first_run(self) -> tuple[Any, Any, Any]:
        """Return the algorithm for moments, its options and those of multistart."""
        if self.algorithm is not None:
            return self.algorithm, self.algo_options, self.multistart
        options = {"convergence_gtol_rel": 1e-15, **(self.algo_options or {})}
        return "scipy_ls_trf", options, self.multistart

    def _trials(self, value: Function, differentiate: Callable[..., Any] | None) -> Trials:
        functions = {"value": value}
        if differentiate is not None and self.derivatives is not False:
            slopes = jax.jit(differentiate(value))
            try:
                slopes.trace(self.free.start)
                functions["slopes"] = slopes
            except (NoDerivativeError, TypeError, AttributeError, IndexError) as error:
                # The last three are what code for NumPy, pandas or xarray raises on a tracer.
                if self.derivatives:
                    raise
                reason = str(error).partition("\n")[0]
                self.notes.append(f"Differences stood in for derivatives. {reason}")
        is_continuous = self.log_path is not None and any(
            self.engine.method(x).smooth for x in self.engine.problem.steps("decide")
        )
        workers = self.workers_with and self.workers_with(functions)
        return Trials(self.free, functions, self.log_path, workers, is_continuous=is_continuous)

    def _root(self, weighting: Any, moments: "Moments") -> np.ndarray:
        """Return R, for which R'R is the weighting matrix."""
        covariance, count = moments.covariance, len(moments.labels)
        if weighting is None and covariance is None and count == len(self.free.start):
            # Weights cannot move an exact fit. These keep large units from hiding the small ones.
            return np.diag(1 / np.where(moments.sizes > 0, moments.sizes, 1.0))
        if weighting is None:
            weighting = "identity" if covariance is None else "diagonal"
        if not isinstance(weighting, str):
            matrix = np.asarray(weighting, dtype=float)
            matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
            if matrix.shape == (count, count) and np.isfinite(matrix).all():
                sizes, values, vectors = spectrum((matrix + matrix.T) / 2)
                if values.min() >= -1e-9:
                    return (vectors * np.sqrt(values.clip(min=0))).T[values > 1e-12] * sizes
            raise InvalidParamsError(
                f"A matrix as `weighting` must be positive semidefinite, with a row and a column "
                f"for each of the {count} moments."
            )
        if weighting == "identity":
            return np.eye(count)
        if covariance is None:
            raise InvalidParamsError(
                f"weighting={weighting!r} needs the variances of the targets. Give `data` or "
                "`covariance`, or use weighting='identity'."
            )
        variances = np.diag(covariance)
        if fixed := list(compress(moments.labels, variances == 0)):
            self.notes.append(f"The moments {fixed} have no variance, and were given no weight.")
        matrix = covariance if weighting == "optimal" else np.diag(variances)
        sizes, values, vectors = spectrum(matrix)
        kept = values > 1e-10 * values.max()
        return (vectors[:, kept] / np.sqrt(values[kept])).T / sizes


def _distance_to_one(x: np.ndarray) -> np.ndarray:
    """Return how far what may be a discount factor or a persistence is from breaking a model."""
    return np.where((x > 0) & (x < 1), 1 - x, np.inf)


def _has_no_steps(search: Minimiser) -> bool:
    """Return whether short and wide steps give slopes of like size, as those of no quantile do."""
    free, x = search.trials.free, search.best
    short, wide = (
        np.abs(differences(search.trials.value, x, width * free.scale(x), free)) @ free.scale(x)
        for width in (_STEP, 0.01)
    )
    rounding = 1e-6 * np.abs(np.asarray(search.trials.value(x)))
    return bool(((short + rounding >= 1e-3 * wide) & (short <= 30 * wide + rounding)).all())


def _tangent(search: Minimiser, steps: np.ndarray) -> Trend:
    """Return the residuals at the best point, taken to be smooth."""
    x, terms = search.best, search.terms(search.best)
    jacobian = search.trials.slopes(x, steps)
    jumps, noise, others = (np.zeros((n, n)) for n in (len(terms), len(x), len(jacobian)))
    return Trend(
        x, terms, search.transform @ jacobian, jumps, noise, search.sizes, jacobian, others
    )


def _wide_steps(search: Minimiser) -> np.ndarray:
    """Return steps, as columns, that span the jumps of a rough function.

    Parameters may offset each other, so the steps follow the principal axes of the loss, and each
    is judged by what the earlier ones cannot mimic. Jumps and curvature both show as a gap between
    two widths. Those go from wide to narrow, since between two jumps all looks smooth.
    """
    free, x = search.trials.free, search.best
    axes = np.diag(scale := free.scale(x))
    if len(x) > 1 and not np.any(free.at_bounds(x)):
        slopes = differences(search.terms, x, 0.02 * scale, free) * scale
        axes = axes @ np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1]
    steps, known = [], np.zeros((len(search.transform), 0))
    for axis in axes.T:
        best: tuple[Any, float, Any] = np.inf, 0.01, None
        wider = None
        for width in _WIDE_STEPS:
            slope = change(search.terms, x, width * axis, free) / width
            slope = slope - known @ (known.T @ slope)
            if wider is not None and (size := np.linalg.norm(wider[1])):
                if (gap := np.linalg.norm(slope - wider[1]) / size) < best[0]:
                    best = gap, wider[0], wider[1] / size
                if best[0] < 0.03 or gap > 1.5 * best[0]:
                    break
            wider = width, slope
        steps.append(best[1] * axis)
        if best[2] is not None:
            known = np.column_stack([known, best[2]])
    return np.column_stack(steps)
