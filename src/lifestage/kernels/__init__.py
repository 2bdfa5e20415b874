"""The back ends: native, XLA and reference. Each turns a Step into `Kernels`."""

from lifestage.kernels.interface import NO_ACTION, Backend, Choice, Kernels, Points

__all__ = ["NO_ACTION", "Backend", "Choice", "Kernels", "Points"]
