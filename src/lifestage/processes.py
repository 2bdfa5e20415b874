"""Shock processes: states that move at random by their own law."""

from lifestage.spaces.joint import MultivariateNormalIIDProcess
from lifestage.spaces.processes import (
    LogNormalIIDProcess,
    NormalIIDProcess,
    NormalMixtureIIDProcess,
    RouwenhorstAR1Process,
    TauchenAR1Process,
    TauchenNormalMixtureAR1Process,
    UniformIIDProcess,
)

__all__ = [
    "LogNormalIIDProcess",
    "MultivariateNormalIIDProcess",
    "NormalIIDProcess",
    "NormalMixtureIIDProcess",
    "RouwenhorstAR1Process",
    "TauchenAR1Process",
    "TauchenNormalMixtureAR1Process",
    "UniformIIDProcess",
]
