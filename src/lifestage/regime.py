"""One phase of life, with its states, actions and functions."""

from lifestage.regimes.declarations import MarkovTransition
from lifestage.regimes.regime import Regime

__all__ = ["MarkovTransition", "Regime"]
