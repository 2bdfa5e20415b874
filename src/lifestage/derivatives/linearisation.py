"""The derivative of some formulas at one point, for many directions at a time."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from lifestage.derivatives.formulas import Arrays, Formula, Mask, Planned
from lifestage.derivatives.tape import Recorder
from lifestage.solvers.interface import Derivation

# From the tangents of some arrays to those of others. Each has a row for each entry and a column
# for each direction, or is None for zeros.
LinearMap = Callable[[Arrays], Arrays]


class Linearisation(Recorder):
    """Records formulas as a `Recorder` does, and gives linear maps between their arrays."""

    def gradients(
        self, derivation: Derivation, arrays: Arrays, adjoints: Sequence[Arrays]
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return those of some arrays that a derivation reads, each with a row for each adjoint."""
        formula, args = self._compiler.bound(derivation)
        wanted = set(map(id, arrays))
        mask = tuple(id(x) in wanted for x in args)
        reverse, moving = formula.derived(mask, True), [x for x in args if id(x) in wanted]
        rows = [reverse.run([*args, *[None] * len(own), *own]) for own in adjoints]
        columns = zip(moving, zip(*rows, strict=True), strict=True)
        return [(array, np.array(x)) for array, x in columns if x[0] is not None]

    def linear_map(self, sources: Arrays, targets: Arrays, count: int) -> LinearMap:
        """Return the map from the tangents of some arrays to those of others.

        A source may also gain from a formula. There are `count` directions.
        """
        takes, gives = self._wires(sources), self._wires(targets)
        needed, kept = set(gives), []
        for call in reversed(self._calls):
            if any(wanted := tuple(wire in needed for wire in call.results)):
                kept.append((call, wanted))
                needed.update(filter(None, call.args))
        moving, steps = set(takes), []
        for (formula, reads, writes, _), wanted in reversed(kept):
            if any(mask := tuple(wire in moving for wire in reads)):
                own = _map_of(formula, [*map(self._known.get, reads)], mask, wanted, count)
                steps.append((own, [wire for wire in reads if wire in moving], writes))
                moving.update(filter(None, writes))

        def apply(tangents: Arrays) -> Arrays:
            known: dict[Hashable, Any] = dict(zip(takes, tangents, strict=True))
            for own, reads, writes in steps:
                if any(x is not None for x in map(known.get, reads)):
                    for wire, new in zip(writes, own([*map(known.get, reads)]), strict=True):
                        if new is not None:
                            known[wire] = new if (old := known.get(wire)) is None else old + new
            return [*map(known.get, gives)]

        return apply


def _map_of(formula: Formula, args: Arrays, mask: Mask, wanted: Mask, count: int) -> LinearMap:
    if isinstance(formula, Planned):
        return formula.linear_map(args, mask, wanted, count)
    derivative, point = formula.derived(mask, False), [*args, *[None] * len(wanted)]

    def in_turn(tangents: Arrays) -> Arrays:
        columns = ([x if x is None else x[:, k] for x in tangents] for k in range(count))
        each = [derivative.run([*point, *own]) for own in columns]
        return [np.stack(results, axis=1) for results in zip(*each, strict=True)]

    return in_turn
