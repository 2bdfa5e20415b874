"""The ages of a life cycle."""

from lifestage.spaces.ages import AgeGrid, InfiniteHorizon

__all__ = ["AgeGrid", "InfiniteHorizon"]
