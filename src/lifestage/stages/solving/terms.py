"""An expression of a stage, with the parameters that it reads."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from lifestage.stages.functions import Formula
from lifestage.stages.scope import NameScope

PERIOD = "t"


class Term(NamedTuple):
    """A formula, what messages call it, and the scope of its parameters."""

    label: str
    formula: Formula
    scope: NameScope

    def at(self, variables: Mapping[str, Any]) -> Any:
        """Return the formula's value in NumPy."""
        with np.errstate(all="ignore"):
            return self.formula.evaluate(np, self._with_constants(variables))

    def check_indices(self, variables: Mapping[str, Any]) -> None:
        """Raise if an index is out of range at these values of some or all of its variables."""
        formula = self.formula
        if fault := formula.program.bad_index(self._with_constants(variables)):
            raise formula.place.error(
                f"In {formula.text!r}, {fault}. Lengthen the array, or correct the index."
            )

    def unknown(self, variables: Collection[str]) -> list[str]:
        """Return the names that it reads, and that are neither parameters nor `variables`."""
        return [name for name in self.formula.variables if name not in variables]

    def _with_constants(self, variables: Mapping[str, Any]) -> dict[str, Any]:
        return {**{name: self.scope.constant(name) for name in self.formula.constants}, **variables}
