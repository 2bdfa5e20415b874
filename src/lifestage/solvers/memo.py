"""Keep a result for as long as the inputs that it was made from stay the same."""

from collections.abc import Callable, Sequence
from operator import is_
from typing import Any, Generic, TypeVar

from lifestage.problem import StepInputs

_T = TypeVar("_T")


class Memo(Generic[_T]):
    """The latest result. The periods of one solve share the very objects that do not vary."""

    _known: tuple[list[Any], _T] | None = None

    def get(self, inputs: StepInputs, symbols: Sequence[str], make: Callable[[], _T]) -> _T:
        """Return `make()`, which is called only if the input of one of the symbols is new."""
        key, known = list(map(inputs.get, symbols)), self._known
        if known is None or not all(map(is_, key, known[0])):
            known = self._known = key, make()
        return known[1]
