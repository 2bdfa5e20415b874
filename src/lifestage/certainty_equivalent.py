"""What replaces the expectation of next period's value."""

from lifestage.regimes.preferences import (
    CertaintyEquivalent,
    LinearExpectation,
    PowerMean,
    QuasiArithmeticMean,
)

__all__ = ["CertaintyEquivalent", "LinearExpectation", "PowerMean", "QuasiArithmeticMean"]
