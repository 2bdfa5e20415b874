"""Keep a result for as long as the inputs that it was made from stay the same."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar

from lifestage.problem import StepInputs

_T = TypeVar("_T")


class Memo(Generic[_T]):
    """The latest few results. The periods of one solve share the very objects that do not vary."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        # Each entry holds on to its inputs, so that their ids stay taken.
        self._known: OrderedDict[tuple[int, ...], tuple[list[Any], _T]] = OrderedDict()

    def has(self, inputs: StepInputs, symbols: Sequence[str]) -> bool:
        """Return whether there is a result for these inputs."""
        return tuple(id(inputs.get(symbol)) for symbol in symbols) in self._known

    def get(self, inputs: StepInputs, symbols: Sequence[str], make: Callable[[], _T]) -> _T:
        """Return `make()`, which is called only if the input of one of the symbols is new."""
        held = list(map(inputs.get, symbols))
        if (known := self._known.get(key := tuple(map(id, held)))) is None:
            known = self._known[key] = held, make()
            if len(self._known) > self.size:
                with suppress(KeyError):  # Another thread may have been first.
                    self._known.popitem(last=False)
        return known[1]
