"""Which options belong to each nest of a nested logit.

An option is a combination of the discrete actions, and its number is its row-major index.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lifestage.spaces.spelling import did_you_mean

# The categories of each discrete action: labels, or else codes.
Actions = Mapping[str, Sequence[Any]]
Error = Callable[[str], Exception]


def nest_members(
    nests: Mapping[str, Any], actions: Actions, error: Error
) -> dict[str, tuple[int, ...]]:
    """Return the numbers of the options in each nest.

    Args:
        nests: For each, a category, a dict from actions to categories, or a list of those.
        actions: The discrete actions, in order.
        error: Makes the exceptions.
    """
    owners = np.full([len(x) for x in actions.values()], -1)
    for k, (name, given) in enumerate(nests.items()):
        is_member = np.zeros(owners.shape, bool)
        for entry in _listed(given):
            codes = _codes(entry, actions, lambda text: error(f"The nest {name!r} {text}"))  # noqa: B023
            is_member[np.ix_(*codes)] = True
        if not is_member.any():
            raise error(f"The nest {name!r} is empty. List its options, or remove it.")
        for at in np.argwhere(is_member & (owners >= 0))[:1]:
            option = ", ".join(
                f"{x}={actions[x][code]}" for x, code in zip(actions, at, strict=True)
            )
            raise error(
                f"The option {option} is in the nests {list(nests)[owners[tuple(at)]]!r} and "
                f"{name!r}. Put it in one."
            )
        owners[is_member] = k
    return {name: tuple(np.flatnonzero(owners == k).tolist()) for k, name in enumerate(nests)}


def _codes(entry: Any, actions: Actions, error: Error) -> list[list[int]]:
    """Return the codes of each action whose combinations an entry stands for."""
    if not isinstance(entry, Mapping):
        having = [x for x, own in actions.items() if len(actions) == 1 or _code(entry, own) >= 0]
        if len(having) != 1:
            raise error(
                f"has {entry!r}, which is a category of {having or 'none'} of the actions "
                f"{list(actions)}. Write it as a dict from an action to its categories."
            )
        entry = {having[0]: [entry]}
    codes = {name: list(range(len(own))) for name, own in actions.items()}
    for name, given in entry.items():
        if name not in actions:
            raise error(
                f"names {name!r}, which is no discrete action. Choose among {list(actions)}."
                f"{did_you_mean(name, actions)}"
            )
        codes[name] = [_code(x, actions[name]) for x in _listed(given)]
        if -1 in codes[name]:
            wrong = _listed(given)[codes[name].index(-1)]
            raise error(
                f"has {wrong!r}, which is no category of {name!r}. Choose among "
                f"{list(actions[name])}.{did_you_mean(wrong, actions[name])}"
            )
    return list(codes.values())


def _code(category: Any, categories: Sequence[Any]) -> int:
    """Return the code of a label or a code, or -1."""
    if isinstance(category, str):
        return categories.index(category) if category in categories else -1
    code = np.asarray(category if np.isscalar(category) or hasattr(category, "shape") else "")
    is_code = not code.ndim and code.dtype.kind in "iu" and 0 <= code < len(categories)
    return int(code) if is_code else -1


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | set | range) else [given]
