"""Categories: named integer codes, and the grid of a discrete state or action."""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lifestage._lazy import pd
from lifestage.exceptions import CategoricalDefinitionError, GridInitializationError
from lifestage.spaces.arguments import as_scalar
from lifestage.spaces.grids import Grid

T = TypeVar("T")


def categorical(cls: Any = None, /, *, ordered: Any = MISSING) -> Callable[[type[T]], type[T]]:
    """Make a class a frozen dataclass whose fields are the codes 0, 1, ... in order.

    Annotate each field as `ScalarInt`. The codes are NumPy int32 scalars, which mix with
    traced values and also serve as indices and dictionary keys.

    Args:
        cls: Never given. It is here to catch `@categorical` without its brackets.
        ordered: Whether the labels have an order, as in pandas. Required.
    """
    if cls is not None or ordered is MISSING:
        raise _MissingOrderedError(
            "Say whether the labels have an order: write @categorical(ordered=True) or "
            "@categorical(ordered=False)."
        )
    if not isinstance(ordered, bool):
        raise CategoricalDefinitionError(
            f"`ordered` of @categorical must be True or False, not {ordered!r}."
        )
    return lambda cls: _assign_codes(cls, ordered=ordered)


@dataclass(frozen=True, repr=False, init=False)
class DiscreteGrid(Grid):
    """The categories of a discrete state or action.

    Attributes:
        categories: The labels, in the order of their codes.
        codes: The integers 0, 1, ...
        ordered: Whether the labels have an order.
    """

    category_class: type = field(compare=False)
    categories: tuple[str, ...] = field(init=False, repr=False)
    codes: tuple[int, ...] = field(init=False, repr=False)
    ordered: bool = field(init=False, repr=False)

    def __init__(
        self, category_class: type, batch_size: int = 0, *, distributed: bool = False
    ) -> None:
        """Read the labels from a `@categorical` class, or a dataclass coded 0, 1, ..."""
        labels = _labels(category_class)
        self._set(
            category_class=category_class,
            categories=labels,
            codes=tuple(range(len(labels))),
            ordered=getattr(category_class, "_ordered", False),
            batch_size=batch_size,
            distributed=distributed,
        )
        self.__post_init__()
        if self.distributed and self.batch_size:
            raise GridInitializationError(
                f"{self!r} is both distributed and batched. Drop one of the two arguments."
            )

    def to_jax(self) -> jax.Array:
        """Return the codes, as int32."""
        return jnp.asarray(np.array(self.codes, dtype=np.int32))

    def _make_nodes(self) -> np.ndarray:
        return np.array(self.codes, dtype=np.float64)


class _MissingOrderedError(CategoricalDefinitionError, TypeError):
    """Also a TypeError, which is what Python raises for a missing argument."""


def _assign_codes(cls: Any, *, ordered: bool) -> Any:
    if not isinstance(cls, type):
        raise CategoricalDefinitionError(f"@categorical decorates a class, not {cls!r}.")
    if "__dataclass_fields__" in vars(cls):
        # `dataclass` would keep an earlier constructor, and refuses to freeze a class twice.
        for method in {"__init__", "__setattr__", "__delattr__"} & vars(cls).keys():
            delattr(cls, method)
    made: Any = dataclass(frozen=True, init=False)(cls)
    if wrong := [entry for entry in fields(made) if _type_name(entry.type) != "ScalarInt"]:
        found = ", ".join(f"`{entry.name}: {_type_name(entry.type)}`" for entry in wrong)
        raise CategoricalDefinitionError(
            f"Every field of {cls.__name__} must be annotated `ScalarInt` (from "
            f"lifestage.typing), but it has {found}."
        )
    for code, entry in enumerate(fields(made)):
        if entry.default is not MISSING and entry.default != code:
            raise CategoricalDefinitionError(
                f"{cls.__name__}.{entry.name} is set to {entry.default!r}, but its position "
                f"gives it the code {code}. Remove the value, or reorder the fields."
            )
        entry.default = np.int32(code)
        setattr(made, entry.name, entry.default)
    made._ordered = ordered  # noqa: SLF001
    made.to_categorical_dtype = classmethod(_to_categorical_dtype)
    return made


def _type_name(annotation: Any) -> str:
    # From Python 3.14, a name that is imported only for type checkers is a ForwardRef.
    annotation = getattr(annotation, "__forward_arg__", annotation)
    return str(getattr(annotation, "__name__", annotation)).strip("'\"").rpartition(".")[2]


def _to_categorical_dtype(cls: Any) -> "pd.CategoricalDtype":
    """Return the pandas dtype with these labels."""
    return pd.CategoricalDtype([entry.name for entry in fields(cls)], ordered=cls._ordered)


def _labels(cls: Any) -> tuple[str, ...]:
    if not (isinstance(cls, type) and is_dataclass(cls)):
        raise GridInitializationError(
            f"The category class must be a dataclass, not {cls!r}. Decorate a class with "
            "@categorical(ordered=...), and pass the class itself."
        )
    codes = {entry.name: as_scalar(getattr(cls, entry.name, None)) for entry in fields(cls)}
    if not codes:
        raise GridInitializationError(
            f"{cls.__name__} has no fields. Give it one per label, such as `good: ScalarInt`."
        )
    if any(type(code) is not int or code != at for at, code in enumerate(codes.values())):
        raise GridInitializationError(
            f"The fields of {cls.__name__} must be the integers 0, 1, ... in order, not {codes}. "
            "Decorate the class with @categorical(ordered=...), which assigns them."
        )
    return tuple(codes)
