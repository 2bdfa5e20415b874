"""Nested dicts of parameters."""

from collections.abc import Iterator, Mapping
from typing import Any

from lifestage.exceptions import InvalidNameError, InvalidParamsError

Keys = tuple[Any, ...]


def plain_dicts(tree: Any) -> Any:
    """Return a copy with dicts for all mappings, which JAX looks into."""
    if isinstance(tree, Mapping):
        return {key: plain_dicts(value) for key, value in tree.items()}
    return tree


def leaves(tree: Mapping[Any, Any], path: Keys = ()) -> Iterator[tuple[Keys, Any]]:
    """Yield each value with the keys that lead to it."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from leaves(value, (*path, key))
        else:
            yield (*path, key), value


def unflattened(tree: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Return nested dicts in which a key such as "alive__utility__gamma" is that path."""
    given = [(tuple(x for key in keys for x in _parts(key)), keys, y) for keys, y in leaves(tree)]
    if all(path == keys for path, keys, _ in given):
        return tree
    nested: dict[Any, Any] = {}
    written: dict[Keys, Keys] = {}
    for path, keys, _ in sorted(given, key=lambda leaf: len(leaf[0])):
        if clash := [written[path[:k]] for k in range(len(path) + 1) if path[:k] in written]:
            raise InvalidNameError(
                f"The keys {list(clash[0])} and {list(keys)} set the same parameter. Keep one."
            )
        written[path] = keys
    for path, _, value in given:
        put(nested, path, value)
    return nested


def put(tree: dict[Any, Any], path: Keys, value: Any) -> None:
    """Set the value at a path, making the levels on the way."""
    for key in path[:-1]:
        if not isinstance(tree := tree.setdefault(key, {}), dict):
            raise InvalidParamsError(f"{key} has a value, so nothing lies under it. Set that.")
    tree[path[-1]] = value


def laid_over(under: Mapping[Any, Any], over: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return `under` with the values of `over`, whose paths may skip levels of `under`."""
    tree, known = plain_dicts(under), [path for path, _ in leaves(under)]
    # The longest paths come last, so that they are exceptions to the shorter ones.
    for path, value in sorted(leaves(over), key=lambda leaf: len(leaf[0])):
        places = [own for own in known if _abridges(path, own)]
        if path[0] in under:  # A regime's name stands for that regime, not for it as a target.
            places = [own for own in places if own[0] == path[0]]
        for place in [path] if path in known or not places else places:
            put(tree, place, value)
    return tree


def _parts(key: Any) -> list[Any]:
    return key.split("__") if isinstance(key, str) else [key]


def _abridges(short: Keys, long: Keys) -> bool:
    remaining = iter(long)
    return short[-1] == long[-1] and all(key in remaining for key in short)
