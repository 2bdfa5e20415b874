"""Find what a model may do, but almost surely does by mistake. Each finding is a warning.

None is an error, since PyLCM runs these models and a few of them are meant as they are.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lifestage.params import UserMappingLeaf, UserSequenceLeaf
from lifestage.regimes.conditions import Condition
from lifestage.regimes.outline import Outline, Rule, names_read
from lifestage.regimes.signatures import Access

# Estimates a little above 1 are common where people may die.
_LARGEST_DISCOUNT_FACTOR = 2


def idle_constraints(outline: Outline) -> Iterator[str]:
    """Yield a message for each function that looks like a constraint, but that nothing reads."""
    read = names_read(outline.rules) | {"utility"}
    for rule in outline.live:
        if rule.role != "function" or rule.key in read:
            continue
        last = rule.key.rpartition("_")[2].lower()
        is_named = last.startswith(("constr", "contraint", "filter"))
        if isinstance(rule.func, Condition) or is_named:
            yield (
                f"In regime {outline.name!r}, {rule.title} constrains nothing: it is a helper "
                "that no function reads. A constraint goes in `constraints` or, in the older "
                "spellings, has a name that ends in '_constraint' or '_filter'."
            )


def odd_discount_factor(rule: Rule, name: str, value: Any) -> Iterator[str]:
    """Yield a message if a parameter is a discount factor, and negative or far above 1."""
    is_factor = name == "discount_factor" or (rule.role == "aggregator" and name.endswith("beta"))
    if is_factor and isinstance(value, np.generic | np.ndarray):
        factors = np.ravel(value).tolist()
        odd = next((x for x in factors if x < 0 or x > _LARGEST_DISCOUNT_FACTOR), None)
        if odd is not None:
            advice = f" For {odd:g} percent, write {odd / 100:g}." if 0 < odd <= 100 else ""
            yield f"A discount factor is {odd:g}, but most lie in [0, 1].{advice}"


def short_axes(
    value: Any, chain: tuple[Access, ...], reach: Mapping[str, int]
) -> Iterator[tuple[str, int]]:
    """Yield each subscript that runs past the end of its axis, with the length of that axis.

    Args:
        value: A parameter.
        chain: One use of it in a function.
        reach: The length that each possible subscript needs.
    """
    shape: tuple[int, ...] | None = None
    for kind, step in chain:
        if shape is None and isinstance(value, np.ndarray):
            shape = value.shape
        if shape is not None and kind in ("names", "key"):
            names = step if kind == "names" else ("",)
            if kind == "key" and type(step) is not int:
                return
            axes = zip(names, shape, strict=False)
            yield from ((name, size) for name, size in axes if size < reach.get(name, 0))
            shape = shape[len(names) :]
        elif isinstance(value, UserMappingLeaf | UserSequenceLeaf) and step == "data":
            value = value.data
        elif kind == "key" and isinstance(value, Mapping | tuple):
            value = dict(enumerate(value) if isinstance(value, tuple) else value).get(step)
        else:
            return
