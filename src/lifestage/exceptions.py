"""The errors that lifestage raises. All derive from `PyLCMError`."""

from collections.abc import Mapping
from typing import Any


class PyLCMError(Exception):
    """Base class of lifestage's errors."""


class GridInitializationError(PyLCMError):
    """A grid, a shock process or the ages are declared wrongly."""


class CategoricalDefinitionError(PyLCMError):
    """A class of categories is declared wrongly."""


class ModelInitializationError(PyLCMError):
    """The regimes do not fit together into a model."""


class RegimeInitializationError(ModelInitializationError):
    """A regime is declared wrongly or is incomplete."""


class SolverError(RegimeInitializationError):
    """A solution method has bad arguments, or the model does not meet its conditions."""


class ModelFileError(ModelInitializationError, ValueError):
    """A model file is malformed, or lacks something that is needed."""


class ModelFileWarning(UserWarning):
    """Parts of a model file have no effect, or not the one that they ask for."""


class InvalidNameError(PyLCMError):
    """A name is reserved, ambiguous or used in the wrong place."""


class InvalidParamsError(PyLCMError):
    """A parameter or an option is missing, unknown or has a bad value."""


class InvalidRegimeTransitionProbabilitiesError(PyLCMError):
    """The probabilities of the next regime are no distribution over the active regimes."""


class InvalidStateTransitionProbabilitiesError(PyLCMError):
    """The probabilities of a state's next value are no distribution over its categories."""


class InvalidValueFunctionError(PyLCMError):
    """A value function holds NaN or has the wrong shape.

    Attributes:
        partial_solution: The values solved so far, as `[period][regime]`, or None.
        diagnostics: The regime, age, state, action and function at fault, or None.
    """

    def __init__(
        self,
        message: str,
        *,
        partial_solution: Mapping[int, Mapping[str, Any]] | None = None,
        diagnostics: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(message)
        self.partial_solution = partial_solution
        self.diagnostics = diagnostics


class ConvergenceError(PyLCMError):
    """Some iterations did not converge: of an infinite horizon, an equilibrium or a path.

    Attributes:
        residual: The largest change of a value in the last iteration.
        n_iterations: How many iterations there were.
        partial_solution: The last iterate, which `solve` takes as `initial_values`; or the
            closest transition path.
    """

    def __init__(
        self,
        message: str,
        *,
        residual: float = float("nan"),
        n_iterations: int = 0,
        partial_solution: Any = None,
    ) -> None:
        super().__init__(message)
        self.residual = residual
        self.n_iterations = n_iterations
        self.partial_solution = partial_solution


class InsufficientMemoryError(PyLCMError, MemoryError):
    """A solve or a panel would need more memory than there is, and was not begun."""


class NoDerivativeError(PyLCMError):
    """JAX was asked for a derivative that does not exist, such as that of a policy on a grid."""


class InvalidInitialConditionsError(PyLCMError):
    """The subjects of a simulation cannot start as given."""


class InvalidDataError(PyLCMError, ValueError):
    """A table of data cannot be read, or holds what the model does not allow."""


class InvalidSimulationInputError(PyLCMError):
    """The solution given to a simulation lacks values that it needs."""


class InvalidAdditionalTargetsError(PyLCMError):
    """A column was requested that no function or constraint provides."""


class FunctionDispatchError(PyLCMError):
    """A model function cannot be evaluated on JAX's traced values."""


class AccuracyWarning(UserWarning):
    """A result may be far from that of the model as it is meant, because of grids or rounding."""


class ExactAffineKernelUnavailableError(PyLCMError):
    """Exists so that scripts which catch it run. lifestage never raises it."""


class ScaledLotteryDifferentiationError(PyLCMError):
    """Exists so that scripts which catch it run. lifestage never raises it."""
