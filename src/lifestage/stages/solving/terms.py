"""An expression of a stage, with the parameters that it reads."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from lifestage.stages.functions import Formula
from lifestage.stages.scope import Scope

PERIOD = "t"


class Term(NamedTuple):
    """A formula, what messages call it, and the scope of its parameters."""

    label: str
    formula: Formula
    scope: Scope

    def at(self, variables: Mapping[str, Any]) -> Any:
        """Return the formula's value in NumPy."""
        constants = {name: self.scope.constant(name) for name in self.formula.constants}
        with np.errstate(all="ignore"):
            return self.formula.evaluate(np, {**constants, **variables})

    def unknown(self, variables: Collection[str]) -> list[str]:
        """Return the names that it reads, and that are neither parameters nor `variables`."""
        return [name for name in self.formula.variables if name not in variables]
