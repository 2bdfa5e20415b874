"""Normal shocks that are drawn together."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np

from lifestage.exceptions import GridInitializationError
from lifestage.spaces.arguments import as_count, is_traced, namespace
from lifestage.spaces.by_age import is_pandas
from lifestage.spaces.discretisation import product_rule, sobol_rule
from lifestage.spaces.processes import Arguments, Chain, IIDProcess
from lifestage.spaces.spelling import check_among

_RULES = ("gauss_hermite", "sobol")
_MOST_NODES = 2**22
# How far rounding may take a matrix of correlations from symmetry, or an eigenvalue below zero.
_ROUNDING = 1e-10


@dataclass(frozen=True, kw_only=True, repr=False)
class MultivariateNormalIIDProcess(IIDProcess):
    """Jointly normal shocks, drawn afresh in each period. V is the mean over them.

    Its key in `states` names only its parameters. Functions, panels and initial conditions use
    the `names` of the components. An argument left at None is a parameter.

    Attributes:
        names: The components, in the order of `mu` and `covariance`.
        nodes: "gauss_hermite" for the product rule, or "sobol" for quasi-Monte Carlo.
        n_points: The nodes per component of the product rule, or the number of Sobol points,
            which is a power of two.
        mu: The means: one number for all components, or one for each.
        covariance: A symmetric positive semi-definite matrix.
        seed: Scrambles the Sobol points; None is 0. It has no bearing on simulated draws.
    """

    names: Sequence[str]
    nodes: Literal["gauss_hermite", "sobol"]
    mu: Any = None
    covariance: Any = None
    seed: int | None = None
    integrate: bool = field(default=True, init=False)

    # Its key in `states`, once a model has put it under the name of each component.
    _key: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        names = tuple(self.names) if isinstance(self.names, list | tuple) else ()
        if not (names and all(map(_is_name, names)) and len(set(names)) == len(names)):
            raise GridInitializationError(
                f"{self._what('names')} must be a list or tuple of different argument names, "
                f"without '__' or a leading 'next_', not {self.names!r}."
            )
        fault = f"{self._what('nodes')} must name a rule, not {self.nodes!r}."
        check_among(self.nodes, _RULES, fault, GridInitializationError)
        n = as_count(self.n_points, self._what("n_points"), least=1)
        self._set(names=names, n_points=n)
        if self.seed is not None:
            self._set(seed=as_count(self.seed, self._what("seed"), least=0))
            if self.nodes != "sobol":
                raise GridInitializationError(
                    f"{self._what('seed')} scrambles only Sobol points. Drop it."
                )
        if self.nodes == "sobol" and (n & (n - 1) or n < 4 * len(names)):
            raise GridInitializationError(
                f"{self._what('n_points')} must be a power of two, and at least four per "
                f"component, for Sobol points to be balanced. It is {n}; try "
                f"{1 << (max(n, 4 * len(names)) - 1).bit_length()}."
            )
        if self.n_nodes > _MOST_NODES:
            raise GridInitializationError(
                f"{type(self).__name__} would have {self.n_nodes:,} nodes, but the limit is "
                f"{_MOST_NODES:,}. Use nodes='sobol' with a few thousand points."
            )
        super().__post_init__()

    @property
    def n_nodes(self) -> int:
        """The number of joint nodes."""
        return self.n_points ** (1 if self.nodes == "sobol" else len(self.names))

    def _shape_of(self, argument: str) -> tuple[int, ...]:
        return (len(self.names),) * (2 if argument == "covariance" else 1)

    @property
    def _node_shape(self) -> tuple[int, ...]:
        return self.n_nodes, len(self.names)

    def _read(self, argument: str, value: Any, what: str) -> Any:
        shape = self._shape_of(argument)
        try:
            array = np.asarray(value)
        except (TypeError, ValueError):
            array = np.asarray(None)
        is_labelled = is_pandas(value, "DataFrame") or is_pandas(value, "Series")
        fits = array.shape == shape or (argument == "mu" and not array.shape)
        if is_labelled or not fits or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
            raise GridInitializationError(
                f"{what} must be a plain array of finite numbers with the shape {shape}, in the "
                f"order {list(self.names)}, not {' '.join(repr(value).split()):.100}."
            )
        array = np.broadcast_to(array, shape).astype(np.float64)
        if argument == "mu":
            return tuple(array.tolist())
        _square_root(array, self.names, what)
        return tuple(map(tuple, array.tolist()))

    def _chain(self, args: Arguments) -> Chain:
        if self.nodes == "sobol":
            scores, weights = sobol_rule(self.n_points, len(self.names), self.seed or 0)
        else:
            scores, weights = product_rule(self.n_points, len(self.names))
        return self._draw(args, np.empty(0), scores), weights

    def _draw(self, args: Arguments, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
        xp = namespace(args)
        mean, covariance = xp.array(args["mu"]), xp.array(args["covariance"])
        if is_traced(args):
            root = _traced_root(covariance)
        else:
            root = _square_root(covariance, self.names, self._what("covariance"))
        # No matrix product: its rounding may depend on the number of subjects.
        return mean + sum(normal[:, k, None] * root[:, k] for k in range(len(root)))


def components(key: str, entry: Any) -> dict[str, Any]:
    """Return the states that an entry of `states` declares: a joint shock's under each name."""
    if not isinstance(entry, MultivariateNormalIIDProcess) or entry._key is not None:
        return {key: entry}
    placed = copy(entry)
    placed._set(_key=key)
    return dict.fromkeys(entry.names, placed)


def with_n_points(
    process: MultivariateNormalIIDProcess, n_points: int
) -> MultivariateNormalIIDProcess:
    """Return a copy with another number of nodes, which keeps the key that it was declared by."""
    new = replace(process, n_points=n_points)
    new._set(_key=process._key)
    return new


def key_of(name: str, grid: Any) -> str:
    """Return the key under which a variable was declared, and so has its parameters."""
    return getattr(grid, "_key", None) or name


def drawn_with(name: str, grid: Any) -> tuple[str, ...]:
    """Return the states that are drawn together with `name`, itself included."""
    return tuple(grid.names) if isinstance(grid, MultivariateNormalIIDProcess) else (name,)


def _is_name(name: Any) -> bool:
    is_word = isinstance(name, str) and name.isidentifier()
    return is_word and "__" not in name and not name.startswith("next_")


def _square_root(covariance: np.ndarray, names: Sequence[str], what: str) -> np.ndarray:
    """Return the A for which A @ A.T is `covariance`, or say why there is none.

    The work is done on correlations, since the components' scales may lie far apart. Their
    symmetric root is unique, and continuous in the parameters even where the matrix is singular.
    """
    variances = np.diag(covariance)
    std = np.sqrt(np.abs(variances))
    scale = np.outer(std, std)
    for wrong, fault in (
        (np.diag(variances < 0), "gives {0!r} the negative variance {2:g}"),
        (
            np.abs(covariance - covariance.T) > _ROUNDING * scale,
            "has {2:g} for ({0!r}, {1!r}) and {3:g} for ({1!r}, {0!r})",
        ),
        (
            np.abs(covariance) > (1 + _ROUNDING) * scale,
            "has {2:g} for ({0!r}, {1!r}), more than the product of their standard deviations",
        ),
    ):
        if wrong.any():
            i, j = np.argwhere(wrong)[0]
            found = fault.format(names[i], names[j], covariance[i, j], covariance[j, i])
            raise GridInitializationError(
                f"{what} must be symmetric and positive semi-definite, but {found}. Give "
                "variances on the diagonal and covariances off it."
            )
    correlations = covariance / np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh((correlations + correlations.T) / 2)
    if values[0] < -_ROUNDING:
        raise GridInitializationError(
            f"{what} must be positive semi-definite, but its correlations contradict each other: "
            f"their matrix has the eigenvalue {values[0]:.3g}. Build it as L @ L.T."
        )
    # The root of an eigenvalue that is only rounding would be as large as 1e-8.
    values = np.where(values > 1e-14 * len(values), values, 0.0)
    return std[:, None] * ((vectors * np.sqrt(values)) @ vectors.T)


def _traced_root(covariance: Any) -> Any:
    """Return the same root, with derivatives that exist even where eigenvalues repeat."""
    varies = jnp.diag(covariance) > 0
    std = jnp.sqrt(jnp.where(varies, jnp.diag(covariance), 1.0))
    correlations = (covariance + covariance.T) / 2 / jnp.outer(std, std)
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(correlations))
    roots = jnp.sqrt(jnp.where(values > 1e-14 * len(values), values, 0.0))
    sums, root = roots[:, None] + roots, jnp.diag(roots)
    for _ in range(2):  # A Newton step moves nothing, and gets one more derivative right.
        root += (vectors.T @ correlations @ vectors - root @ root) / jnp.where(sums, sums, np.inf)
    return jnp.where(varies, std, 0.0)[:, None] * (vectors @ root @ vectors.T)
