"""Shock processes: a grid and its law of motion in one.

A solve sums over a process's nodes with its transition matrix P, where P[i, j] is the chance
of node j after node i. A simulation draws from the continuous distribution instead.

An AR(1) process is y' = mu + rho * y + e. So `mu` is the intercept, not the mean.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache, partial
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import GridInitializationError
from lifestage.spaces.arguments import as_count, as_flag, as_float, check_span, is_traced, namespace
from lifestage.spaces.by_age import ByAge, is_pandas
from lifestage.spaces.discretisation import (
    Normal,
    bins,
    even_nodes,
    hermite_rule,
    moments,
    normal_rule,
    point_mass,
    rouwenhorst_matrix,
)
from lifestage.spaces.grids import ContinuousGrid, read_only
from lifestage.spaces.spelling import check_among

Arguments = Mapping[str, Any]
Chain = tuple[np.ndarray, np.ndarray]

_SETTINGS = "batch_size distributed n_points gauss_hermite integrate names nodes seed".split()
_RANGES = {
    "p1": (lambda x: 0 <= x <= 1, "be a probability, from 0 to 1"),
    "n_std": (lambda x: x > 0, "be positive"),
    **dict.fromkeys(
        ("sigma", "sigma1", "sigma2"), (lambda x: x >= 0, "be a standard deviation, 0 or more")
    ),
}


class Spread(NamedTuple):
    """The distribution of an AR(1) at one age, and its nodes' distances from the mean."""

    mean: float
    std: float
    gaps: np.ndarray


@dataclass(frozen=True, kw_only=True, repr=False)
class Process(ContinuousGrid):
    """A state that moves at random by its own law.

    An argument left at None is the parameter `[regime][state][argument]`. Here or there, it may
    be a pandas Series by age: the entry for an age governs the draw that is seen at that age.

    Attributes:
        n_points: The number of nodes. A single node lies at the centre.
    """

    n_points: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(n_points=as_count(self.n_points, self._what("n_points"), least=1))
        if is_traced(dict(self.params)):
            raise GridInitializationError(
                f"An argument of {type(self).__name__} is traced by JAX. Build the model without "
                "it, and pass it in `params`."
            )
        self._set(**self._checked(self.params))
        if self._is_constant:
            self._known_nodes()

    @property
    def params(self) -> Arguments:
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
        return jnp.asarray(np.full(self._node_shape, np.nan))

    def get_transition_probs(self) -> jax.Array:
        """Return the transition matrix, which is NaN while arguments are missing."""
        if self.is_fully_specified:
            return self.compute_transition_probs()
        return jnp.asarray(np.full(self._node_shape[:1] * 2, np.nan))

    def compute_gridpoints(self, **args: Any) -> jax.Array:
        """Return the nodes, with `args` added to the process's own arguments or replacing them."""
        return jnp.asarray(discretise(self, **args)[0])

    def compute_transition_probs(self, **args: Any) -> jax.Array:
        """Return the transition matrix, with `args` as in `compute_gridpoints`."""
        return jnp.asarray(discretise(self, **args)[1])

    def draw_shock(self, params: Arguments, key: jax.Array, current_value: Any = None) -> jax.Array:
        """Return one draw from the continuous distribution. JAX can trace this.

        Args:
            params: Arguments by name, which add to the process's own or replace them.
            key: A JAX random key.
            current_value: This period's value, which only an AR(1) reads.
        """
        first, second = jax.random.split(key)
        uniform = jax.random.uniform(first, (1,))
        normal = jax.random.normal(second, (1, *self._node_shape[1:]))
        # The width of the nodes has no bearing on a draw.
        unread = {"n_std": 1.0} if "n_std" in self.params_to_pass_at_runtime else {}
        if current_value is None and isinstance(self, AR1Process):
            raise TypeError(f"A draw from {self!r} needs the `current_value`.")
        if current_value is not None:
            current_value = jnp.asarray(current_value)[None]
        args = {**unread, **params}
        draws = sample(self, uniform=uniform, normal=normal, current=current_value, **args)
        return jnp.asarray(draws[0])

    @abstractmethod
    def _chain(self, args: Arguments) -> Chain:
        """Return the nodes and the transition matrix, or its one row if all are equal."""

    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Return the draw, or the innovation of an AR(1), for standard variates."""
        if "sigma" in args:
            return args["sigma"] * normal
        first, second = (part.mean + part.std * normal for part in _innovation(args))
        return namespace(args, uniform).where(uniform < args["p1"], first, second)

    def _make_nodes(self) -> np.ndarray | None:
        return discretise(self)[0] if self._is_constant else None

    @property
    def _is_constant(self) -> bool:
        varies = any(isinstance(value, ByAge) for value in self.params.values())
        return self.is_fully_specified and not varies

    @property
    def _node_shape(self) -> tuple[int, ...]:
        return (self.n_points,)

    def _shape_of(self, argument: str) -> tuple[int, ...]:
        return ()

    @cached_property
    def _argument_names(self) -> tuple[str, ...]:
        unused = ["n_std"] if getattr(self, "gauss_hermite", False) else []
        return tuple(entry.name for entry in fields(self) if entry.name not in _SETTINGS + unused)

    def _read(self, argument: str, value: Any, what: str) -> Any:
        """Return one value of an argument, checked and hashable."""
        number = as_float(value, what)
        if argument in _RANGES and not _RANGES[argument][0](number):
            raise GridInitializationError(f"{what} must {_RANGES[argument][1]}, but is {number}.")
        return number

    def _read_traced(self, argument: str, value: Any) -> Any:
        if value.shape not in (self._shape_of(argument), ()):
            raise GridInitializationError(
                f"{self._what(argument)} must have the shape {self._shape_of(argument)}, not "
                f"{value.shape}."
            )
        return jnp.broadcast_to(value.astype(float), self._shape_of(argument))

    def _checked(self, args: Arguments, *, stationary: bool = True) -> dict[str, Any]:
        checked = dict(args)
        for name, value in args.items():
            if is_pandas(value, "Series"):
                checked[name] = ByAge.of(value, self._what(name), partial(self._read, name))
            elif isinstance(value, jax.core.Tracer):
                checked[name] = self._read_traced(name, value)
            elif not isinstance(value, ByAge):
                checked[name] = self._read(name, value, self._what(name))
        numbers = {name: value for name, value in checked.items() if isinstance(value, float)}
        if stationary and abs(numbers.get("rho", 0)) >= 1:
            raise GridInitializationError(
                f"{self._what('rho')} must lie strictly between -1 and 1, for a stationary "
                f"process, but is {numbers['rho']}. In a Series by age, only the first entry must."
            )
        start, stop = numbers.get("start", -math.inf), numbers.get("stop", math.inf)
        check_span(start, stop, type(self).__name__)
        return checked

    def _completed(self, args: Arguments, *, stationary: bool = True) -> dict[str, Any]:
        for name in (name for name in args if name not in self._argument_names):
            fault = f"{self!r} has no argument {name!r}."
            check_among(name, self._argument_names, fault, GridInitializationError)
        if missing := [name for name in self.params_to_pass_at_runtime if name not in args]:
            raise GridInitializationError(f"{self!r} still needs values for {missing}.")
        checked = self._checked({**self.params, **args}, stationary=stationary)
        if varying := [name for name, value in checked.items() if isinstance(value, ByAge)]:
            raise GridInitializationError(
                f"{self!r} has other nodes at each age. Pass one value for each of {varying} to "
                "compute_gridpoints(), or read the nodes from a solution's to_xarray()."
            )
        return checked


@dataclass(frozen=True, kw_only=True, repr=False)
class IIDProcess(Process):
    """A shock that is drawn afresh in each period.

    Attributes:
        integrate: Whether V is the mean over the shock, and so has no axis for it.
    """

    integrate: bool = False

    def __post_init__(self) -> None:
        self._set(integrate=as_flag(self.integrate, self._what("integrate")))
        super().__post_init__()
        if self.integrate and self.batch_size:
            raise GridInitializationError(
                f"An integrated {type(self).__name__} has no axis to batch. Drop `batch_size`."
            )


class AR1Process(Process):
    """A persistent shock, y' = mu + rho * y + e."""

    def _chain(self, args: Arguments) -> Chain:
        return self._following(args, None)[0]

    def _following(self, args: Arguments, before: Spread | None) -> tuple[Chain, Spread]:
        """Return the chain that leads on from `before`, or the stationary one, and where to."""
        rho, innovation = args["rho"], _innovation(args)
        drift, noise = moments(innovation)
        xp = namespace(args, before)
        if before is None:
            mean, std = (args["mu"] + drift) / (1 - rho), noise / xp.sqrt((1 - rho) * (1 + rho))
        else:
            mean, std = args["mu"] + drift + rho * before.mean, xp.hypot(rho * before.std, noise)
        now = Spread(mean, std, std * self._scores(args))
        return (mean + now.gaps, self._matrix(args, before or now, now)), now

    def _scores(self, args: Arguments) -> np.ndarray:
        """Return the nodes in standard deviations from the mean."""
        return args["n_std"] * even_nodes(self.n_points)

    def _matrix(self, args: Arguments, before: Spread, now: Spread) -> np.ndarray:
        innovation = _innovation(args)
        return bins(now.gaps, args["rho"] * before.gaps - moments(innovation)[0], innovation)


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
        xp = namespace(start, stop)
        nodes = xp.linspace(start, stop, n) if n > 1 else xp.array([(start + stop) / 2])
        return nodes, np.full(n, 1 / n)

    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return args["start"] + (args["stop"] - args["start"]) * uniform


@dataclass(frozen=True, kw_only=True, repr=False)
class _GaussianIID(_Gaussian, IIDProcess):
    mu: float | None = None
    sigma: float | None = None
    n_std: float | None = None

    def _chain(self, args: Arguments) -> Chain:
        scores, weights = normal_rule(self.n_points, None if self.gauss_hermite else args["n_std"])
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
        return namespace(nodes).exp(nodes), weights

    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        logarithm = super()._draw(args, uniform, normal)
        return namespace(logarithm).exp(logarithm)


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
        mixture = _innovation(args)
        mean, std = moments(mixture)
        gaps = args["n_std"] * std * even_nodes(self.n_points)
        return mean + gaps, bins(gaps, -mean * np.ones(1), mixture)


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


@dataclass(frozen=True, kw_only=True, repr=False)
class RouwenhorstAR1Process(AR1Process):
    """An AR(1) with e ~ N(0, sigma²), as a chain of the same mean, variance and persistence."""

    rho: float | None = None
    sigma: float | None = None
    mu: float | None = None

    def _scores(self, args: Arguments) -> np.ndarray:
        return math.sqrt(self.n_points - 1) * even_nodes(self.n_points)

    def _matrix(self, args: Arguments, before: Spread, now: Spread) -> np.ndarray:
        xp = namespace(args, now)
        correlation = args["rho"] * (before.std / xp.where(now.std == 0, np.inf, now.std))
        return rouwenhorst_matrix(self.n_points, xp.clip(correlation, -1.0, 1.0))  # Rounding.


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


def shape_of(process: Process, argument: str | None = None) -> tuple[int, ...]:
    """Return the shape of one of a process's arguments, or else of its nodes."""
    return process._node_shape if argument is None else process._shape_of(argument)


def checked_arguments(process: Process, args: Arguments) -> dict[str, Any]:
    """Return some arguments as the process takes them, or raise if one makes no sense."""
    return process._checked(args)


def discretise(process: Process, /, **runtime_args: Any) -> Chain:
    """Return the nodes and the square transition matrix, both read-only.

    The nodes rise strictly, unless they are the rows of a joint shock.

    Raises:
        GridInitializationError: If an argument is missing, unknown or makes no sense.
    """
    args = process._completed(runtime_args)
    if is_traced(args):
        return _verified(process, args, *_traced_chain(process, args))
    return _discretise(process, tuple(args.items()))


def discretise_after(
    process: AR1Process, before: Spread | None, args: Arguments
) -> tuple[Chain, Spread]:
    """Return one age's nodes, the matrix from those of the age `before`, and this age's spread.

    With no age before, the process starts from its stationary distribution.
    """
    args = process._completed(args, stationary=before is None)
    with np.errstate(all="ignore"):
        chain, now = process._following(args, before)
    return _verified(process, args, *chain), now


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
    is_plain = all(isinstance(value, float) for value in runtime_args.values())
    args = (_known_arguments if is_plain else _drawn_with)(process, *runtime_args.items())
    xp = namespace(args, uniform, normal, current)
    draw = process._draw(args, xp.asarray(uniform), xp.asarray(normal))
    if not isinstance(process, AR1Process):
        return draw
    if current is None:
        raise TypeError(f"A draw from {process!r} needs the `current` values.")
    return args["mu"] + args["rho"] * xp.asarray(current, dtype=np.float64) + draw


def _drawn_with(process: Process, *items: tuple[str, Any]) -> Arguments:
    return process._completed(dict(items), stationary=False)


# A panel draws with the same arguments in each period.
_known_arguments = lru_cache(maxsize=64)(_drawn_with)


def variates_of(process: Process) -> tuple[str, ...]:
    """Return which of `uniform` and `normal` a draw depends on."""
    if isinstance(process, UniformIIDProcess):
        return ("uniform",)
    return ("uniform", "normal") if "p1" in process._argument_names else ("normal",)


# An estimation loop mostly changes other parameters, and regimes share processes.
@lru_cache(maxsize=16)
def _discretise(process: Process, items: tuple[tuple[str, Any], ...]) -> Chain:
    args = dict(items)
    with np.errstate(all="ignore"):
        nodes, rows = process._chain(args)
        # An AR(1) cannot do this: it extrapolates rows to today's value, wherever that lies.
        if isinstance(process, IIDProcess) and nodes.ndim == 1 and nodes[0] == nodes[-1]:
            nodes, rows = point_mass(nodes[0], len(nodes))
    return _verified(process, args, nodes, rows)


@partial(jax.jit, static_argnums=0)
def _traced_chain(process: Process, args: Arguments) -> Chain:
    return process._chain(args)


def _verified(process: Process, args: Arguments, nodes: Any, rows: Any) -> Chain:
    if is_traced((nodes, rows)):  # An i.i.d. shock keeps one row, which is all that is read.
        return nodes, rows.reshape(-1, len(nodes))
    n = process.n_points
    what = f"{type(process).__name__} with n_points={n} and {args}"
    if not (np.isfinite(nodes).all() and np.abs(rows.sum(axis=-1) - 1).max() < 1e-9):
        raise GridInitializationError(
            f"{what} overflows floating point. Use fewer points or smaller arguments."
        )
    if nodes.ndim == 1 and not (nodes[1:] > nodes[:-1]).all():
        raise GridInitializationError(
            f"{what} has no spread, so its nodes coincide. To switch the risk off, set "
            "n_points=1 as well, or use a small standard deviation such as 1e-8."
        )
    # A view, since an integrated shock may have too many nodes for a square array.
    return read_only(nodes), np.broadcast_to(rows, (len(nodes), len(nodes)))


def _innovation(args: Arguments) -> list[Normal]:
    if "sigma" in args:
        return [Normal(1.0, 0.0, args["sigma"])]
    return [
        Normal(args["p1"], args["mu1"], args["sigma1"]),
        Normal(1 - args["p1"], args["mu2"], args["sigma2"]),
    ]
