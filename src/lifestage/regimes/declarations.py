"""The small wrappers with which a regime says how a function or grid is meant."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from lifestage.exceptions import RegimeInitializationError
from lifestage.regimes.mistakes import shown


@dataclass(frozen=True, kw_only=True)
class Phased:
    """Two variants of one slot: what agents plan with, and what happens in a simulation.

    In `states`, `Phased(solve=function, simulate=grid)` is a carried state: a function of the
    other states in the solution, and a state of its own in a simulation.
    """

    solve: Any
    simulate: Any

    def __post_init__(self) -> None:
        if isinstance(self.solve, Phased) or isinstance(self.simulate, Phased):
            raise RegimeInitializationError(
                "Phased cannot be nested. Give one variant as `solve` and one as `simulate`."
            )


@dataclass(frozen=True)
class MarkovTransition:
    """A random transition.

    Attributes:
        func: Returns the probability of each category or regime, in the order of their codes.
            In a dict of target regimes, it returns the probability of that one target.
    """

    func: Callable[..., Any]

    def __post_init__(self) -> None:
        if not is_function(self.func):
            raise RegimeInitializationError(
                f"MarkovTransition wraps a function that returns probabilities, not "
                f"{shown(self.func)}. Phased and dicts of targets go outside it. For a matrix, "
                "write `lambda state: jnp.asarray(matrix)[state]`, with the name of the state."
            )
        self.__dict__["__wrapped__"] = self.func  # For `inspect.signature`.

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Return the probabilities."""
        return self.func(*args, **kwargs)


def fixed_transition(state_name: str) -> Callable[..., Any]:
    """Return the law under which the state `state_name` never changes."""
    if not (isinstance(state_name, str) and state_name.isidentifier()):
        raise RegimeInitializationError(
            f"fixed_transition takes the name of a state, not {shown(state_name)}."
        )
    return Identity(state_name)


@dataclass(frozen=True, kw_only=True)
class ExtremeValueTasteShocks:
    """Mean-zero Gumbel shocks, one for each combination of a regime's discrete actions.

    Their scale is the parameter `[regime]["taste_shocks"]["scale"]`.
    """


@dataclass(frozen=True, kw_only=True)
class NestedTasteShocks(ExtremeValueTasteShocks):
    """Taste shocks that are correlated within nests of options, which gives nested logit.

    Beside `scale`, each nest of two or more options has the parameter `scale_<nest>`. The further
    that lies below `scale`, the closer substitutes its options are. An option in no nest stands
    alone.

    Attributes:
        nests: The options of each nest, by its name: a list of labels, or with several discrete
            actions a dict such as `{"job": ["part", "full"]}`, or a list of such dicts.
    """

    nests: Mapping[str, Any]

    def __post_init__(self) -> None:
        names = list(self.nests) if isinstance(self.nests, Mapping) else []
        words = (x for x in names if isinstance(x, str) and f"scale_{x}".isidentifier())
        if not names or sum("__" not in f"_{x}" for x in words) < len(names):
            raise RegimeInitializationError(
                "`nests` must be a dict from names to options, such as {'transit': ['bus', "
                f"'train']}}, not {shown(self.nests)}. A name is one word, as an argument's is."
            )
        object.__setattr__(self, "nests", dict(self.nests))


@dataclass(frozen=True)
class _AgeSpecialized:
    build: Callable[[Any], Any]
    signature: Callable[[Any], Hashable]

    def __post_init__(self) -> None:
        for name in ("build", "signature"):
            if not callable(value := getattr(self, name)):
                raise RegimeInitializationError(
                    f"`{name}` of {type(self).__name__} must be a function of the age, not "
                    f"{shown(value)}."
                )


class AgeSpecializedFunction(_AgeSpecialized):
    """A function or constraint whose code differs by age.

    Attributes:
        build: Makes the function for an age, given as a Python number.
        signature: Gives a hashable key for an age. Ages of equal key share one function.
    """


class AgeSpecializedGrid(_AgeSpecialized):
    """The grid of a continuous state, with points that differ by age.

    Attributes:
        build: Makes the grid for an age, of the same class and size at every age.
        signature: Gives a hashable key for an age. Ages of equal key share one grid.
    """


@dataclass(frozen=True, repr=False)
class Identity:
    """What `fixed_transition` returns."""

    state: str

    def __post_init__(self) -> None:
        argument = inspect.Parameter(self.state, inspect.Parameter.POSITIONAL_OR_KEYWORD)
        self.__dict__["__signature__"] = inspect.Signature([argument])

    def __repr__(self) -> str:
        return f"fixed_transition({self.state!r})"

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Return the state."""
        return inspect.signature(self).bind(*args, **kwargs).arguments[self.state]


def is_function(value: Any) -> bool:
    """Return whether `value` is a plain callable: no class and no MarkovTransition."""
    return callable(value) and not isinstance(value, type | MarkovTransition)


def sides(value: Any) -> dict[str | None, Any]:
    """Return the variants of a slot by side. A bare value has the one side None."""
    if isinstance(value, Phased):
        return {"solve": value.solve, "simulate": value.simulate}
    return {None: value}
