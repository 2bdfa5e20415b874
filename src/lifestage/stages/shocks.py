"""Nodes and probabilities from the description of a shock."""

import zlib
from typing import Any

import numpy as np

from lifestage.exceptions import GridInitializationError
from lifestage.spaces.discretisation import (
    legendre_rule,
    normal_rule,
    random_rule,
    stationary_distribution,
)
from lifestage.spaces.interpolation import weigh
from lifestage.spaces.processes import (
    RouwenhorstAR1Process,
    TauchenAR1Process,
    UniformIIDProcess,
    discretise,
)
from lifestage.spaces.regridding import GridChange
from lifestage.stages.computed import ComputingNames
from lifestage.stages.methods import (
    INTEGRATION,
    SHOCKS,
    Method,
    check_options,
    choose,
    options_of,
    require,
    slots_in,
)
from lifestage.stages.notes import note
from lifestage.stages.references import SCOPES, Names
from lifestage.stages.state_space import MAX_POINTS, listed_values
from lifestage.stages.tree import Section, names_at, place_of, put, section_at, subset, transfer

# Gauss-Hermite weights underflow soon after the first, and a chain's matrix is square.
MAX_ORDER = 300
MAX_CHAIN = 1_000
MAX_NODES = 100_000

# How far from 1 probabilities may sum because they were rounded, as in 0.33, 0.33, 0.33.
_ROUNDING = 0.011
_DEFAULT_N_POINTS = 7
_DEFAULT_N_SAMPLES = 1_000
_INTEGRATION_KEYS = ("n_points", "order", "n_samples")
_OWN_KEYS = (
    "dimensions",
    "dimension",
    "method",
    "type",
    *SCOPES,
    *SHOCKS.slots,
    *INTEGRATION.slots,
)
_IMPLIED_BY = {
    "transition_matrix": "manual",
    "rho": "discretemarkov",
    "probabilities": "iid",
    "values": "discrete",
    "std": "normal",
    "sigma": "normal",
    "mean": "normal",
    "min": "uniform",
    "max": "uniform",
}
Rule = tuple[np.ndarray, np.ndarray]


class Shock(Section):
    """A discretised shock: `values`, `probs`, `dimensions`, `labels`, and `process`.

    A Markov chain also has a `transition_matrix`, whose rows are today's nodes.
    """

    def expect(self, outcomes: Any, axis: int = -1) -> Any:
        """Return the mean of an array that runs over the nodes along `axis`.

        For a Markov chain the mean is conditional, and the axis then runs over today's nodes.
        """
        array = np.moveaxis(np.asarray(outcomes, dtype=np.float64), axis, -1)
        weights = self.get("transition_matrix", self["probs"])
        if np.isfinite(array).all():
            mean = array @ weights.T
        else:
            with np.errstate(invalid="ignore"):
                mean = weigh(np, weights, array if weights.ndim == 1 else array[..., None, :]).sum(
                    -1
                )
        return mean if weights.ndim == 1 else np.moveaxis(mean, -1, axis)


def bound_names(name: str, spec: Section) -> list[str]:
    """Return the variables that a shock sets."""
    return names_at(spec, "dimensions") or names_at(spec, "dimension") or [name]


def make_shock(
    name: str, spec: Section, names: Names, shared: list[Section], change: GridChange | None
) -> Shock:
    """Discretise a shock. `shared` holds the `methods` around it, nearest first."""
    names = ComputingNames(names.within(spec).levels, names.nested)
    own = [spec, *(section_at(spec, key) for key in ("methods", "settings", "parameters"))]
    method = _distribution(name, own, shared, names)
    options = options_of(SHOCKS, method, own, names)
    kind = _refined(method, options, names)
    if kind in ("tauchen", "rouwenhorst"):  # Blocks of options may go by either name.
        general = options_of(SHOCKS, Method("discretemarkov", Section(), method.place), own, names)
        specific = method if method.name == kind else Method(kind, Section(), method.place)
        options = options_of(
            SHOCKS, specific, own, names, [general if method.name == kind else options]
        )
    rule = choose(INTEGRATION, slots_in(INTEGRATION, [*own, *shared]), names)
    rule = rule._replace(name=rule.name or "discretize")
    # The shock's own `n_points` comes first, and that of its distribution before a global one.
    size = subset(options, options.keys() & {"n_points"})
    rule = rule._replace(options=options_of(INTEGRATION, rule, own, names, [size]))
    if "n_points" in rule.options:
        transfer(rule.options, "n_points", options)
    if change and {name, *bound_names(name, spec)} & set(change.names):
        options, rule = _changed(kind, options, rule, names, change)
    what = f"The {kind} shock `{name}`"
    result = Shock({"dimensions": bound_names(name, spec), "labels": None}, place_of(spec))
    if kind in ("normal", "lognormal", "uniform"):
        taken = [*INTEGRATION.keys_of(rule.name)]
        if kind == "uniform":
            require(options, ("min", "max"), what, own)
            result["values"], result["probs"] = _uniform(name, options, rule, names)
        else:
            _one_name(options, "std", "sigma", names)
            require(options, ("mean", "std"), what, own)
            result["values"], result["probs"] = _gaussian(name, kind, options, rule, names)
    else:
        taken = []
        if kind in ("tauchen", "rouwenhorst"):
            _one_name(options, "sigma", "std", names)
            require(options, ("rho", "sigma"), what, own)
            result["values"], result["transition_matrix"] = _autoregression(kind, options, names)
        else:
            _one_name(options, "probs", "probabilities", names)
            require(options, ("values", "probs") if kind == "discrete" else ("values",), what, own)
            result.update(_finite(options, names))
        if "transition_matrix" in result:
            result["probs"] = stationary_distribution(result["transition_matrix"])
    _check_keys(own, kind, rule.name, taken)
    process = Shock(result, place_of(spec))
    process["probabilities"] = result["probs"]
    result["process"] = process
    return result


def _distribution(name: str, own: list[Section], shared: list[Section], names: Names) -> Method:
    stated = choose(SHOCKS, [*slots_in(SHOCKS, own), (own[0], "type")], names)
    variant = choose(SHOCKS, [(section, "method") for section in own], names)
    if variant.name and stated.name in ("", "discretemarkov", variant.name):
        if stated.name == "discretemarkov" and variant.name == "manual":
            require(options_of(SHOCKS, variant, own, names), ["transition_matrix"], "A chain", own)
        return variant._replace(options=variant.options or stated.options)
    if variant.name == "manual":
        return variant
    if variant.name:
        note(variant.place, f"`method: {variant.name}` is ignored by {stated.name}.")
    method = stated if stated.name else choose(SHOCKS, slots_in(SHOCKS, shared), names)
    if method.name:
        return method
    for key, kind in _IMPLIED_BY.items():
        if any(key in section for section in own):
            return method._replace(name=kind)
    raise place_of(own[0]).error(
        f"The shock `{name}` has no distribution. Add `shock_method:` with one of "
        f"{', '.join(SHOCKS.keys)}, and its keys."
    )


def _refined(method: Method, options: Section, names: Names) -> str:
    """Return the method itself, or for `discretemarkov` the way that its chain is made."""
    if method.name != "discretemarkov":
        return method.name
    variant = choose(SHOCKS, [(options, "method")], names).name
    if variant not in ("", "tauchen", "rouwenhorst", "manual"):
        raise names.wrong(options, "method", "tauchen, rouwenhorst or manual")
    return variant or ("manual" if "transition_matrix" in options else "tauchen")


def _check_keys(own: list[Section], kind: str, rule: str, taken: list[str]) -> None:
    known = {*SHOCKS.keys_of(kind), *taken} - ({"n_points"} if "n_samples" in taken else set())
    for section in own[:2]:
        for key in set(section) & set(_INTEGRATION_KEYS) - set(known):
            note(place_of(section, key), f"`{key}` is ignored by {rule if taken else kind}.")
        check_options(section, SHOCKS, kind, [*_OWN_KEYS, *_INTEGRATION_KEYS])


def _one_name(options: Section, key: str, other: str, names: Names) -> None:
    """Let `other` stand for `key`."""
    if other in options and key not in options:
        transfer(options, other, options, key)
    elif other in options and not np.array_equal(
        names.array(options, key), names.array(options, other)
    ):
        note(place_of(options, other), f"`{other}` is ignored, since `{key}` is given too.")


def _changed(
    kind: str, options: Section, rule: Method, names: Names, change: GridChange
) -> tuple[Section, Method]:
    """Return the options of a shock and its rule with more or wider nodes, if it has a choice."""
    is_chain = kind in ("tauchen", "rouwenhorst")
    if not is_chain and kind not in ("normal", "lognormal", "uniform"):
        return options, rule
    key = "n_samples" if rule.name == "montecarlo" and not is_chain else "n_points"
    size = _size(
        options, rule._replace(name="", options=Section()) if is_chain else rule, names, MAX_NODES
    )
    has_width = kind == "tauchen" or (kind.endswith("normal") and rule.name == "discretize")
    width = _width(options, names, 3.0 if is_chain else None) if has_width else None
    size, wider = change.shock(size, width)
    changed, sizes = subset(options, options), subset(rule.options, rule.options.keys() - {"order"})
    put(sizes if key == "n_samples" else changed, key, size, place_of(options))
    if wider != width:
        put(changed, "width", wider, place_of(options))
    return changed, rule._replace(options=sizes)


def _size(options: Section, rule: Method, names: Names, most: int) -> int:
    """Return the number of nodes that an integration method takes."""
    if rule.name == "montecarlo":
        return names.count(rule.options, "n_samples", _DEFAULT_N_SAMPLES, most=MAX_POINTS)
    if "order" in rule.options:
        return names.count(rule.options, "order", most=MAX_ORDER)
    most = MAX_ORDER if rule.name == "quadrature" else most
    return names.count(options, "n_points", _DEFAULT_N_POINTS, most=most)


def _gaussian(name: str, kind: str, options: Section, rule: Method, names: Names) -> Rule:
    mean, std = names.number(options, "mean"), names.number(options, "std")
    if std < 0:
        raise names.wrong(options, "std", "0 or more")
    if rule.name == "discretize":
        width = _width(options, names, None)
    else:
        width = None
        if "width" in options:
            note(place_of(options, "width"), f"`width` is ignored by {rule.name}.")
    n_points = _size(options, rule, names, MAX_ORDER if width is None else MAX_NODES)
    if rule.name == "montecarlo":
        scores, probs = random_rule(n_points, _seed(name), normal=True)
    else:
        scores, probs = normal_rule(n_points, width)
    with np.errstate(all="ignore"):
        values = np.exp(mean + std * scores) if kind == "lognormal" else mean + std * scores
    if not np.isfinite(values).all():
        raise names.wrong(options, "std", "small enough, with `mean`, for the nodes to be finite")
    chance = names.number(options, "prob_zero_income", 0.0)
    if not 0 <= chance <= 1:
        raise names.wrong(options, "prob_zero_income", "a probability, from 0 to 1")
    if chance == 0:
        return values, probs.copy()
    low = names.number(options, "zero_income_value", 1e-9)
    return np.append(low, values), np.append(chance, (1 - chance) * probs)


def _uniform(name: str, options: Section, rule: Method, names: Names) -> Rule:
    low, high = names.number(options, "min"), names.number(options, "max")
    if not 0 < high - low < np.inf:
        raise names.wrong(options, "max", f"above `min`, which is {low:g}")
    n_points = _size(options, rule, names, MAX_NODES)
    if rule.name == "discretize":
        values, matrix = _chain(options, UniformIIDProcess, n_points=n_points, start=low, stop=high)
        return values, matrix[0].copy()
    if rule.name == "quadrature":
        shares, probs = legendre_rule(n_points)
    else:
        shares, probs = random_rule(n_points, _seed(name), normal=False)
    return low + (high - low) * shares, probs


def _autoregression(kind: str, options: Section, names: Names) -> Rule:
    rho, sigma = names.number(options, "rho"), names.number(options, "sigma")
    if abs(rho) >= 1:
        raise names.wrong(options, "rho", "strictly between -1 and 1")
    if sigma < 0:
        raise names.wrong(options, "sigma", "0 or more")
    n_points = names.count(options, "n_points", _DEFAULT_N_POINTS, most=MAX_CHAIN)
    args = {"n_points": n_points, "rho": rho, "sigma": sigma, "mu": 0.0}
    if kind == "tauchen":
        width = _width(options, names, 3.0)
        gaps, matrix = _chain(options, TauchenAR1Process, gauss_hermite=False, n_std=width, **args)
    else:
        gaps, matrix = _chain(options, RouwenhorstAR1Process, **args)
    return names.number(options, "mean", 0.0) + gaps, np.array(matrix)


def _chain(options: Section, process: Any, **args: Any) -> Rule:
    try:
        nodes, matrix = discretise(process(**args))
    except GridInitializationError as error:
        raise place_of(options).error(str(error)) from None
    return nodes.copy(), matrix


def _finite(options: Section, names: Names) -> dict[str, Any]:
    values, labels = listed_values(options, names)
    n, found = len(values), {"values": values.astype(np.float64), "labels": labels and list(labels)}
    if "transition_matrix" not in options:
        weights = np.atleast_1d(names.array(options, "probs", np.ones(n)))
        if weights.shape != (n,) or (weights < 0).any() or not 0 < weights.sum() < np.inf:
            raise names.wrong(options, "probs", f"{n} probabilities, none negative and not all 0")
        if options.get("probs") is not None and abs(weights.sum() - 1) > _ROUNDING:
            note(
                place_of(options, "probs"),
                f"The probabilities sum to {weights.sum():.6g}, and are scaled to sum to 1. To "
                'give one of them the rest, write an expression such as "1 - p".',
            )
        return found | {"probs": weights / weights.sum()}
    matrix = names.array(options, "transition_matrix")
    if matrix.shape != (n, n) or (matrix < 0).any():
        raise names.wrong(options, "transition_matrix", f"{n} rows of {n} probabilities")
    totals = matrix.sum(axis=1)
    row, place = np.abs(totals - 1).argmax(), place_of(options, "transition_matrix")
    problem = f"Row {row} of `transition_matrix` sums to {totals[row]:.10g}"
    if abs(totals[row] - 1) > _ROUNDING:
        raise place.error(f"{problem}. Make each row, which is today's node, sum to 1.")
    if abs(totals[row] - 1) > 1e-9:
        note(place, f"{problem}; the rows are scaled to sum to 1.")
        matrix = matrix / totals[:, None]
    if "probs" in options:
        note(
            place_of(options, "probs"),
            "`probs` is ignored, since a chain's are its stationary ones.",
        )
    return found | {"transition_matrix": matrix}


def _width(options: Section, names: Names, default: float | None) -> float | None:
    width = names.number(options, "width", default)
    if width is not None and width <= 0:
        raise names.wrong(options, "width", "positive")
    return width


def _seed(name: str) -> int:
    """Return a seed that repeats from run to run, and differs between shocks."""
    return zlib.crc32(name.encode(errors="replace"))
