"""Estimate parameters by maximum likelihood or by the method of moments."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from lifestage._lazy import pd
from lifestage._warnings import collected_warnings, warn
from lifestage.estimation.bootstrap import Resampler
from lifestage.estimation.estimates import Estimate
from lifestage.estimation.free import Free, own_value
from lifestage.estimation.likelihood import Likelihood, LikelihoodOptions
from lifestage.estimation.methods import STANDARD_ERRORS, WEIGHTINGS, Estimator, Fit
from lifestage.estimation.predictions import predicted
from lifestage.estimation.search import multistart_options, optimagic
from lifestage.estimation.trials import differences
from lifestage.exceptions import InvalidParamsError
from lifestage.io.files import StrPath
from lifestage.results.front_end import nested_params, run_of
from lifestage.results.log import Log
from lifestage.spaces.arguments import SHARES, as_count
from lifestage.spaces.spelling import check_option


def estimate(
    model: Any,
    params: Mapping[str, Any] = MappingProxyType({}),
    free: Any = None,
    data: Any = None,
    *,
    moments: Any = None,
    targets: Any = None,
    covariance: Any = None,
    weighting: Any = None,
    weights: Any = None,
    initial_conditions: Any = None,
    simulate: bool | None = None,
    n_periods: int | None = None,
    n_bootstrap: int | None = None,
    draws: str | None = None,
    transitions: bool = False,
    type_shares: Any = None,
    measurements: Any = None,
    missing: str | None = None,
    smoothing: float | None = None,
    standard_errors: str | None = None,
    bounds: Any = None,
    algorithm: Any = None,
    algo_options: Mapping[str, Any] | None = None,
    derivatives: bool | None = None,
    multistart: Any = False,
    executor: Any = None,
    max_evaluations: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    log_path: StrPath | None = None,
) -> Estimate:
    """Maximise the likelihood of the choices in `data`, or match `moments`.

    Args:
        model: What to fit.
        params: As in `solve`. They hold the start of the free parameters.
        free: Their names, or a dict from each to a start or to bounds `(low, high)`. A name may be
            a path, as in "working.income.rho". The shares of latent types are free unless given.
        data: A DataFrame, or a CSV, Excel, Parquet or Stata file, with a row by subject and age.
        moments: A function of a simulated panel or, if its argument is called `distribution`, of
            that. Or names, whose exact means by age are matched; or a dict from names to means.
        targets: The values to match, or a function that finds them in `data`. By default the
            moments of `data`.
        covariance: That of the targets, or their variances. By default it is found from `data`.
        weighting: "identity", "diagonal", "optimal" or a matrix. The default is "diagonal" where
            the variances are known.
        weights: Survey weights: the name of a column, or one number for each row of `data`.
        initial_conditions: As in `simulate`. By default each subject's first row in `data`.
        simulate: Whether `moments` takes a panel, whatever its argument is called.
        n_periods: As in `simulate`. By default as many as in `data`.
        n_bootstrap: How many samples of subjects give the covariance of a function's moments.
        draws: As in `simulate`, for simulated moments.
        transitions: As in `log_likelihood`.
        type_shares: Likewise.
        measurements: Likewise.
        missing: Likewise.
        smoothing: Likewise.
        standard_errors: Under the likelihood, "outer_product" (the default), "hessian" or
            "sandwich", which clusters by `subject_id`.
        bounds: `(low, high)` by name; None stands for no bound.
        algorithm: One of optimagic's, in place of the automatic choice.
        algo_options: Its options.
        derivatives: False takes differences even where there are derivatives; True insists on them.
        multistart: True, the most starts to try, or a dict of optimagic's MultistartOptions.
        executor: A Dask client or any `concurrent.futures` executor, which runs the starts.
        max_evaluations: Ends the search after about so many trial points.
        seed: Keys the simulation, the bootstrap and the starts.
        progress: True reports each better point and each failure. False also hides the bar.
        log_path: A file that gains every trial. If it has some already, the run resumes from them.
    """
    from lifestage.estimation.moments import Moments
    from lifestage.estimation.outcomes import MomentOptions

    algorithms = tuple(optimagic().algorithms.ALL_ALGORITHMS)
    if isinstance(algorithm, str):
        check_option("algorithm", algorithm, algorithms, "optimagic's")
    is_weighting = isinstance(weights, str) and weights in WEIGHTINGS
    if is_weighting and weighting is None and moments is not None:
        weighting, weights = weights, None
    check_option("weighting", weighting if isinstance(weighting, str) else None, WEIGHTINGS)
    check_option("standard_errors", standard_errors, STANDARD_ERRORS)
    count = partial(as_count, error=InvalidParamsError)
    seed = count(seed, "seed", least=0)
    if n_bootstrap is not None:
        n_bootstrap = count(n_bootstrap, "n_bootstrap", least=10)
    if max_evaluations is not None:
        max_evaluations = count(max_evaluations, "max_evaluations", least=1)
    if executor is not None and not multistart:
        raise InvalidParamsError("executor runs the starts of `multistart`. Give both or neither.")
    for_moments = MomentOptions(
        targets, covariance, initial_conditions, simulate, n_periods, n_bootstrap, draws
    )
    for_likelihood = LikelihoodOptions(transitions, measurements, missing, smoothing)
    likelihood, params = None, nested_params(model, params)
    if moments is not None:
        options = {**for_likelihood._asdict(), "transitions": transitions or None}
        options |= {"type_shares": type_shares, "standard_errors": standard_errors}
        _refuse(options, "the likelihood, not to `moments`")
    elif data is None:
        raise InvalidParamsError("There is nothing to fit. Give `data`, `moments` or both.")
    else:
        options = {**for_moments._asdict(), "weighting": weighting}
        _refuse(options, "`moments`, not to the likelihood")
        likelihood = Likelihood(model, data, weights, for_likelihood)
        params = likelihood.shares.placed(params, type_shares)
        params, free = _with_shares(likelihood.latent, params, free)
    latent = () if likelihood is None else likelihood.latent
    space = Free(params, free, bounds, "free", own_value(model, params), latent)
    if (outside := (space.start < space.lower) | (space.start > space.upper)).any():
        raise InvalidParamsError(
            f"The start {space.show(space.start, outside)} lies outside its bounds. Move it in."
        )
    starts, n_cores = multistart_options(multistart, seed)
    start, matched = space.params(space.start), None
    if likelihood is None:
        matched = Moments(model, start, moments, data, weights, seed, for_moments)
    else:
        start = likelihood.split(start)[0]
    log = Log.of_search(progress)
    with _pool(executor, n_cores) as pool, collected_warnings(), log.tracking("Estimating"):
        estimator = Estimator(
            space,
            algorithm,
            algo_options,
            starts,
            derivatives,
            max_evaluations,
            log_path,
            log,
            partial(_workers, pool, model, start),
            run_of(model, start, None, "off").engine,
        )
        if matched is not None:
            fit = estimator.match(matched, weighting)
        elif likelihood is not None:
            fit = estimator.maximise(likelihood, standard_errors or STANDARD_ERRORS[0])
    criterion: Any = matched or likelihood
    _show_warnings(criterion, space.params(fit.search.best), estimator.notes)
    alone = replace(estimator, multistart=None, log_path=None, log=Log("off"), workers_with=None)
    matrix = fit.moments and fit.moments.root.T @ fit.moments.root
    at_best = fit.search.best, fit.search.history[-1]
    return _result(
        fit, estimator, matched, Resampler(model, criterion, weights, matrix, alone, *at_best)
    )


@contextmanager
def _pool(executor: Any, n_cores: int) -> Iterator[Any]:
    """Give the user's executor, or else as many processes as multistart asks for, if several."""
    if executor is not None or n_cores == 1:
        yield executor
        return
    # These are the processes that optimagic would use. They need no guard around a script.
    from joblib.externals.loky import ProcessPoolExecutor  # type: ignore[import-untyped]

    with ProcessPoolExecutor(n_cores) as pool:
        yield pool


def _show_warnings(criterion: Any, params: Any, notes: list[str]) -> None:
    """Give the model's warnings at the estimate, once if they differ only in their numbers."""
    with collected_warnings() as found:
        criterion(params)
    distinct: dict[str, Warning] = {}
    for warning in found:
        distinct.setdefault(re.sub(r"(?<![\w'])\d[\d.,e+-]*", "", str(warning)), warning)
    for warning in distinct.values():
        warn(warning)
        notes.append(str(warning))


def _workers(executor: Any, model: Any, params: Any, functions: Any) -> Any:
    if executor is None:
        return None
    from lifestage.runs.fingerprint import fingerprint_of
    from lifestage.runs.workers import Workers

    return Workers(executor, (functions, model), lambda shared: fingerprint_of(shared[1], params))


def _result(fit: Fit, estimator: Estimator, moments: Any, resampler: Resampler) -> Estimate:
    search, trials, free = fit.search, fit.search.trials, fit.search.trials.free
    x, warnings = search.best, estimator.warnings
    # The shares of latent types were searched as log odds.
    slopes = differences(free.values, x, 1e-4 * free.scale(x), free)
    covariance = slopes @ fit.covariance @ slopes.T
    is_lost = slopes[:, ~fit.is_identified].any(axis=1)
    np.fill_diagonal(covariance, np.diag(covariance).clip(min=0))  # A zero may round below it.
    covariance[is_lost] = covariance[:, is_lost] = np.nan
    if not fit.converged:
        warnings.append(
            f"The search has not converged. The optimiser says: {fit.message} Go on from "
            "the result's `params`, or try bounds, multistart or another algorithm."
        )
    if is_lost.any():
        warnings.append(
            f"{np.array(free.labels)[is_lost].tolist()} are not identified here: some change in "
            "them leaves the fit as it is. They have no standard errors. Fix one, or add data."
        )
    if (is_held := np.any(free.at_bounds(x), axis=0)).any():
        warnings.append(
            f"The estimate {free.show(x, is_held)} is on a bound, where its interval fails."
        )
    if trials.failures:
        first = trials.failures[0]
        warnings.append(
            f"The model failed at {len(trials.failures)} trial points, which were penalised; see "
            f"`failures`. The first was {first.params}. {first.message}"
        )
    for warning in warnings:
        warn(warning)
    value: Any = trials.value(x)
    method, table, history = "Maximum likelihood", None, np.array(search.history)
    matrices: dict[str, Any] = {}
    if fit.moments is None:
        history = history / -search.transform
    else:
        method = f"Method of {'' if moments.is_exact else 'simulated '}moments"
        errors = np.nan if moments.covariance is None else np.sqrt(np.diag(moments.covariance))
        columns = {"data": moments.targets, "model": value, "standard_error": errors}
        table, labels, near = pd.DataFrame(columns, moments.labels), moments.labels, fit.moments
        matrices["jacobian"] = pd.DataFrame(near.trend.jacobian, labels, free.labels)
        matrices["weighting_matrix"] = pd.DataFrame(resampler.weighting, labels, labels)
        if near.covariance is not None:
            matrices["moments_covariance"] = pd.DataFrame(near.covariance, labels, labels)
    return Estimate(
        estimates=free.named(free.values(x)),
        standard_errors=free.named(np.sqrt(np.diag(covariance))),
        converged=bool(fit.converged),
        params=free.params(x),
        method=method,
        covariance=pd.DataFrame(covariance, free.labels, free.labels),
        criterion=float(history[-1]),
        log_likelihood=float(value.sum()) if moments is None else None,
        moments=table,
        n_evaluations=trials.count,
        failures=tuple(trials.failures),
        notes=(*warnings, *estimator.notes),
        **matrices,
        _values=free.values(x),
        _history=history,
        _near=fit.moments,
        _predicted=partial(
            predicted, free=free, x=x, covariance=fit.covariance, is_identified=fit.is_identified
        ),
        _resampler=resampler,
    )


def _with_shares(latent: Mapping[str, Any], params: Any, free: Any) -> tuple[Any, Any]:
    """Return `params` with an array of shares for each latent type; those not given are free."""
    if not (latent and isinstance(params, Mapping) and isinstance(params.get(SHARES, {}), Mapping)):
        return params, free
    shares, lacking = dict(params.get(SHARES, {})), []
    for name, labels in latent.items():
        if name not in shares:
            shares[name] = np.full(len(labels), 1 / len(labels))
            lacking.append(name)
        elif isinstance(shares[name], Mapping) and set(shares[name]) == set(labels):
            shares[name] = np.array([shares[name][label] for label in labels])
    if isinstance(free, str | list | tuple | set):
        free = dict.fromkeys([free] if isinstance(free, str) else free)
    if lacking and isinstance(free, Mapping) and not any(SHARES in str(key) for key in free):
        free = {**free, SHARES: dict.fromkeys(lacking)}
    return {**params, SHARES: shares}, free


def _refuse(options: Mapping[str, Any], owner: str) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InvalidParamsError(f"{given} apply to {owner}. Leave them out.")
