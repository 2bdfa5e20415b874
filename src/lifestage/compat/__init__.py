"""Older spellings, and import aliases for scripts written for other packages."""

from lifestage.compat import spellings as spellings
from lifestage.compat.aliases import install

__all__ = ["install"]
