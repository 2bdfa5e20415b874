"""Shock processes: a grid and its law of motion in one.

A solve sums over a process's nodes with its transition matrix P, where P[i, j] is the chance
of node j after node i. A simulation draws from the continuous distribution instead.

An AR(1) process is y' = mu + rho * y + e. So `mu` is the intercept, not the mean.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import GridInitializationError
from lifestage.spaces.arguments import as_count, as_flag, as_float
from lifestage.spaces.discretisation import (
    Normal,
    bins,
    even_nodes,
    hermite_rule,
    moments,
    point_mass,
    rouwenhorst_matrix,
)
from lifestage.spaces.grids import ContinuousGrid, read_only
from lifestage.spaces.spelling import did_you_mean

Arguments = Mapping[str, float]
Chain = tuple[np.ndarray, np.ndarray]

_SETTINGS = ("batch_size", "distributed", "n_points", "gauss_hermite")
_RANGES = {
    "rho": (lambda x: abs(x) < 1, "lie strictly between -1 and 1, for a stationary process"),
    "p1": (lambda x: 0 <= x <= 1, "be a probability, from 0 to 1"),
    "n_std": (lambda x: x > 0, "be positive"),
    **dict.fromkeys(
        ("sigma", "sigma1", "sigma2"), (lambda x: x >= 0, "be a standard deviation, 0 or more")
    ),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Process(ContinuousGrid):
    """A state that moves at random by its own law.

    An argument left at None is the parameter `[regime][state][argument]`.

    Attributes:
        n_points: The number of nodes. A single node lies at the centre.
    """

    n_points: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(n_points=as_count(self.n_points, self._what("n_points"), least=1))
        self._set(**self._checked(self.params))
        if self.is_fully_specified:
            self._known_nodes()

    @property
    def params(self) -> Mapping[str, float]:
        """The arguments of the distribution that were given."""
        values = {name: getattr(self, name) for name in self._argument_names}
        return MappingProxyType({name: x for name, x in values.items() if x is not None})

    @property
    def params_to_pass_at_runtime(self) -> tuple[str, ...]:
        """The arguments of the distribution that are parameters of the model."""
        return tuple(name for name in self._argument_names if getattr(self, name) is None)

    @property
    def is_fully_specified(self) -> bool:
        """Whether all arguments were given."""
        return not self.params_to_pass_at_runtime

    def to_jax(self) -> jax.Array:
        """Return the nodes, which are NaN while arguments are missing."""
        return self.get_gridpoints()

    def get_gridpoints(self) -> jax.Array:
        """Return the nodes, which are NaN while arguments are missing."""
        if self.is_fully_specified:
            return self.compute_gridpoints()
        return jnp.asarray(np.full(self.n_points, np.nan))

    def get_transition_probs(self) -> jax.Array:
        """Return the transition matrix, which is NaN while arguments are missing."""
        if self.is_fully_specified:
            return self.compute_transition_probs()
        return jnp.asarray(np.full((self.n_points, self.n_points), np.nan))

    def compute_gridpoints(self, **args: float) -> jax.Array:
        """Return the nodes, with `args` added to the process's own arguments or replacing them."""
        return jnp.asarray(discretise(self, **args)[0])

    def compute_transition_probs(self, **args: float) -> jax.Array:
        """Return the transition matrix, with `args` as in `compute_gridpoints`."""
        return jnp.asarray(discretise(self, **args)[1])

    @abstractmethod
    def _chain(self, args: Arguments) -> Chain:
        """Return the nodes and the transition matrix, or its one row if all are equal."""

    @abstractmethod
    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Return the draw, or the innovation of an AR(1), for standard variates."""

    def _make_nodes(self) -> np.ndarray | None:
        return discretise(self)[0] if self.is_fully_specified else None

    @cached_property
    def _argument_names(self) -> tuple[str, ...]:
        unused = ("n_std",) if getattr(self, "gauss_hermite", False) else ()
        return tuple(entry.name for entry in fields(self) if entry.name not in _SETTINGS + unused)

    def _checked(self, args: Mapping[str, Any]) -> dict[str, float]:
        checked = {name: as_float(value, self._what(name)) for name, value in args.items()}
        for name, value in checked.items():
            if name in _RANGES and not _RANGES[name][0](value):
                raise GridInitializationError(
                    f"{self._what(name)} must {_RANGES[name][1]}, but is {value}."
                )
        if checked.get("start", -math.inf) >= checked.get("stop", math.inf):
            raise GridInitializationError(
                f"{type(self).__name__} must start below where it stops, but "
                f"start={checked['start']} and stop={checked['stop']}."
            )
        return checked

    def _completed(self, args: Mapping[str, Any]) -> dict[str, float]:
        names = self._argument_names
        for name in args:
            if name not in names:
                raise GridInitializationError(
                    f"{self!r} has no argument {name!r}.{did_you_mean(name, names)} It takes "
                    f"{list(names)}."
                )
        if missing := [name for name in self.params_to_pass_at_runtime if name not in args]:
            raise GridInitializationError(f"{self!r} still needs values for {missing}.")
        return self._checked({**self.params, **args})


class IIDProcess(Process):
    """A shock that is drawn afresh in each period."""


class AR1Process(Process):
    """A persistent shock, y' = mu + rho * y + e."""


@dataclass(frozen=True, kw_only=True, repr=False)
class _Gaussian(Process):
    """A process with normal draws, whose nodes are Gauss-Hermite or evenly spaced."""

    gauss_hermite: bool

    def __post_init__(self) -> None:
        self._set(gauss_hermite=as_flag(self.gauss_hermite, self._what("gauss_hermite")))
        n_points = as_count(self.n_points, self._what("n_points"), least=1)
        if self.gauss_hermite and n_points % 2 == 0:
            raise GridInitializationError(
                f"{self._what('n_points')} must be odd with gauss_hermite=True, so that the mean "
                f"is a node, but is {n_points}."
            )
        if self.gauss_hermite and (n_std := getattr(self, "n_std", None)) is not None:
            raise GridInitializationError(
                f"{type(self).__name__} got n_std={n_std}, but Gauss-Hermite nodes have a width "
                "of their own. Drop `n_std`, or set gauss_hermite=False."
            )
        super().__post_init__()

    def _scores(self, args: Arguments) -> np.ndarray:
        """Return the nodes in standard deviations from the mean."""
        if self.gauss_hermite:
            return hermite_rule(self.n_points)[0]
        return args["n_std"] * even_nodes(self.n_points)


@dataclass(frozen=True, kw_only=True, repr=False)
class UniformIIDProcess(IIDProcess):
    """A uniform draw from `start` to `stop`, on even nodes of equal weight, ends included."""

    start: float | None = None
    stop: float | None = None

    def _chain(self, args: Arguments) -> Chain:
        start, stop, n = args["start"], args["stop"], self.n_points
        nodes = np.linspace(start, stop, n) if n > 1 else np.array([(start + stop) / 2])
        return nodes, np.full(n, 1 / n)

    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return args["start"] + (args["stop"] - args["start"]) * uniform


@dataclass(frozen=True, kw_only=True, repr=False)
class _GaussianIID(_Gaussian, IIDProcess):
    mu: float | None = None
    sigma: float | None = None
    n_std: float | None = None

    def _chain(self, args: Arguments) -> Chain:
        scores = self._scores(args)
        if self.gauss_hermite:
            weights = hermite_rule(self.n_points)[1]
        else:
            weights = bins(scores, np.zeros(1), [Normal(1.0, 0.0, 1.0)])
        return args["mu"] + args["sigma"] * scores, weights

    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return args["mu"] + args["sigma"] * normal


class NormalIIDProcess(_GaussianIID):
    """A normal draw with mean `mu` and standard deviation `sigma`.

    With `gauss_hermite`, nodes and weights are those of the quadrature rule. Otherwise even
    nodes span `n_std` standard deviations either way, and each takes the mass nearest to it.
    """


class LogNormalIIDProcess(_GaussianIID):
    """The exponential of a `NormalIIDProcess`: `mu` and `sigma` describe the logarithm."""

    def _chain(self, args: Arguments) -> Chain:
        nodes, weights = super()._chain(args)
        return np.exp(nodes), weights

    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return np.exp(super()._draw(args, uniform, normal))


@dataclass(frozen=True, kw_only=True, repr=False)
class NormalMixtureIIDProcess(IIDProcess):
    """A draw from N(mu1, sigma1²) with probability `p1`, and otherwise from N(mu2, sigma2²).

    Even nodes span `n_std` of the mixture's standard deviations either way.
    """

    n_std: float | None = None
    p1: float | None = None
    mu1: float | None = None
    sigma1: float | None = None
    mu2: float | None = None
    sigma2: float | None = None

    def _chain(self, args: Arguments) -> Chain:
        return _mixture_chain(self.n_points, {**args, "mu": 0.0, "rho": 0.0})

    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return _mixture_draw(args, uniform, normal)


@dataclass(frozen=True, kw_only=True, repr=False)
class TauchenAR1Process(_Gaussian, AR1Process):
    """An AR(1) with e ~ N(0, sigma²), where each node takes the mass nearest to it.

    The nodes are those of Gauss-Hermite quadrature for the stationary distribution, or else
    even over `n_std` of its standard deviations either way.
    """

    rho: float | None = None
    sigma: float | None = None
    mu: float | None = None
    n_std: float | None = None

    def _chain(self, args: Arguments) -> Chain:
        mean, std = _stationary(args, 0.0, args["sigma"])
        gaps = std * self._scores(args)
        return mean + gaps, bins(gaps, args["rho"] * gaps, [Normal(1.0, 0.0, args["sigma"])])

    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return args["sigma"] * normal


@dataclass(frozen=True, kw_only=True, repr=False)
class RouwenhorstAR1Process(AR1Process):
    """An AR(1) with e ~ N(0, sigma²), as a chain of the same mean, variance and persistence."""

    rho: float | None = None
    sigma: float | None = None
    mu: float | None = None

    def _chain(self, args: Arguments) -> Chain:
        n = self.n_points
        mean, std = _stationary(args, 0.0, args["sigma"])
        return mean + math.sqrt(n - 1) * std * even_nodes(n), rouwenhorst_matrix(n, args["rho"])

    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return args["sigma"] * normal


@dataclass(frozen=True, kw_only=True, repr=False)
class TauchenNormalMixtureAR1Process(AR1Process):
    """An AR(1) whose e is the mixture of a `NormalMixtureIIDProcess`.

    Even nodes span `n_std` stationary standard deviations either way.
    """

    rho: float | None = None
    mu: float | None = None
    n_std: float | None = None
    p1: float | None = None
    mu1: float | None = None
    sigma1: float | None = None
    mu2: float | None = None
    sigma2: float | None = None

    def _chain(self, args: Arguments) -> Chain:
        return _mixture_chain(self.n_points, args)

    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return _mixture_draw(args, uniform, normal)


def discretise(process: Process, /, **runtime_args: Any) -> Chain:
    """Return the strictly rising nodes and the square transition matrix, both read-only.

    Raises:
        GridInitializationError: If an argument is missing, unknown or makes no sense.
    """
    return _discretise(process, tuple(process._completed(runtime_args).items()))


def sample(
    process: Process, /, *, uniform: Any, normal: Any, current: Any = None, **runtime_args: Any
) -> np.ndarray:
    """Return next period's values, drawn from the continuous distribution.

    Args:
        process: What to draw from.
        uniform: Variates on [0, 1), one per subject.
        normal: Standard normal variates, independent of `uniform`.
        current: This period's values, which only an AR(1) reads.
        **runtime_args: The arguments that the process lacks.
    """
    args = process._completed(runtime_args)
    draw = process._draw(args, np.asarray(uniform), np.asarray(normal))
    if not isinstance(process, AR1Process):
        return draw
    if current is None:
        raise TypeError(f"A draw from {process!r} needs the `current` values.")
    return args["mu"] + args["rho"] * np.asarray(current, dtype=np.float64) + draw


# An estimation loop mostly changes other parameters, and regimes share processes.
@lru_cache(maxsize=16)
def _discretise(process: Process, items: tuple[tuple[str, float], ...]) -> Chain:
    n, args = process.n_points, dict(items)
    with np.errstate(all="ignore"):
        nodes, rows = process._chain(args)
        # An AR(1) cannot do this: it extrapolates rows to today's value, wherever that lies.
        if isinstance(process, IIDProcess) and nodes[0] == nodes[-1]:
            nodes, rows = point_mass(nodes[0], n)
    matrix = np.broadcast_to(rows, (n, n)).copy()
    what = f"{type(process).__name__} with n_points={n} and {args}"
    if not (np.isfinite(nodes).all() and np.abs(matrix.sum(axis=1) - 1).max() < 1e-9):
        raise GridInitializationError(
            f"{what} overflows floating point. Use fewer points or smaller arguments."
        )
    if not (nodes[1:] > nodes[:-1]).all():
        raise GridInitializationError(
            f"{what} has no spread, so its nodes coincide. To switch the risk off, set "
            "n_points=1 as well, or use a small standard deviation such as 1e-8."
        )
    return read_only(nodes), read_only(matrix)


def _stationary(args: Arguments, mean: float, std: float) -> tuple[float, float]:
    """Return the mean and standard deviation of an AR(1), given those of its innovation."""
    rho = args["rho"]
    return (args["mu"] + mean) / (1 - rho), std / math.sqrt((1 - rho) * (1 + rho))


def _mixture_chain(n_points: int, args: Arguments) -> Chain:
    mixture = [
        Normal(args["p1"], args["mu1"], args["sigma1"]),
        Normal(1 - args["p1"], args["mu2"], args["sigma2"]),
    ]
    drift, spread = moments(mixture)
    mean, std = _stationary(args, drift, spread)
    gaps = args["n_std"] * std * even_nodes(n_points)
    return mean + gaps, bins(gaps, args["rho"] * gaps - drift, mixture)


def _mixture_draw(args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
    first, second = args["mu1"] + args["sigma1"] * normal, args["mu2"] + args["sigma2"] * normal
    return np.where(uniform < args["p1"], first, second)
