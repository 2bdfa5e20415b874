"""Regimes over ages, to solve and simulate."""

from lifestage.regimes.model import Model

__all__ = ["Model"]
