"""Hand calls of `Regime` and `Model` in an older spelling to the classes that translate them."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from lifestage.compat.list_regime import ListRegime
from lifestage.regimes.model import Model
from lifestage.regimes.regime import SPELLINGS, Regime


def _older_class(cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> type | None:
    """Return the class for a call in an older spelling, or in a mix, which that class refuses."""
    if cls is Regime:
        has_range = any(isinstance(x, range) for x in (*args, kwargs.get("active")))
        has_name = "name" in kwargs or any(isinstance(x, str) for x in args[:1])
        return ListRegime if has_range or has_name or "regime_transitions" in kwargs else None
    if cls is not Model:
        return None
    regimes = kwargs.get("regimes", args[0] if args else None)
    is_list = False
    if isinstance(regimes, Mapping | list | tuple):
        entries = regimes.values() if isinstance(regimes, Mapping) else regimes
        is_list = not isinstance(regimes, Mapping) and "ages" not in kwargs
        is_list = is_list or any(isinstance(entry, ListRegime) for entry in entries)
    if not (is_list or "n_periods" in kwargs or isinstance(regimes, Integral)):
        return None
    from lifestage.compat.list_model import ListModel, SingleRegimeModel

    return ListModel if is_list else SingleRegimeModel


SPELLINGS.append(_older_class)
