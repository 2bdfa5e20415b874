"""Keep a result for as long as the inputs that it was made from stay the same."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from lifestage.problem import StepInputs

_T = TypeVar("_T")


class Memo(Generic[_T]):
    """The latest few results. The periods of one solve share the very objects that do not vary."""

    def __init__(self, size: int = 1) -> None:
        self._size = size
        # Each entry holds on to its inputs, so that their ids stay taken.
        self._known: dict[tuple[int, ...], tuple[list[Any], _T]] = {}

    def get(self, inputs: StepInputs, symbols: Sequence[str], make: Callable[[], _T]) -> _T:
        """Return `make()`, which is called only if the input of one of the symbols is new."""
        held = list(map(inputs.get, symbols))
        if (known := self._known.get(key := tuple(map(id, held)))) is None:
            known = held, make()
            self._known = dict([*self._known.items(), (key, known)][-self._size :])
        return known[1]
