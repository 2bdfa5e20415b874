"""Read a user's function: the arguments that it takes, and how it subscripts them."""

import inspect
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from types import CodeType
from typing import Any, NamedTuple

from lifestage.regimes.bytecode import Op, code_of, layers, ops_of

NO_ANNOTATION = "no_annotation_found"

# The named arguments of a function, with their annotations as text.
Arguments = Mapping[str, inspect.Parameter]


class Access(NamedTuple):
    """One step into a value.

    Attributes:
        kind: "attribute" (`x.data`), "key" (`x["a"]`, `x[0]`), "names" (`x[period, health]`,
            all of them arguments of the function) or "computed" (any other subscript).
        value: The attribute, the key, the names or None.
    """

    kind: str
    value: Any


def arguments_of(func: Callable[..., Any]) -> Arguments:
    """Return the named arguments of `func`, but for those that a `partial` has bound.

    Raises:
        ValueError: If Python cannot tell the signature.
    """
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        options["annotation_format"] = Format.STRING  # Annotations need not be importable.
    parameters = inspect.signature(func, **options).parameters
    bound = {key for layer in layers(func) if isinstance(layer, partial) for key in layer.keywords}
    return {
        name: entry.replace(annotation=_annotation(entry.annotation))
        for name, entry in parameters.items()
        if name not in bound and entry.kind not in (entry.VAR_POSITIONAL, entry.VAR_KEYWORD)
    }


def required(arguments: Arguments) -> list[str]:
    """Return the arguments that have no default."""
    return [name for name, entry in arguments.items() if entry.default is entry.empty]


def call_by_name(func: Callable[..., Any], declared: Arguments, given: Mapping[str, Any]) -> Any:
    """Call `func` with values by name, even if it takes some of them by position only."""
    first = {x: given.get(x, y.default) for x, y in declared.items() if y.kind == y.POSITIONAL_ONLY}
    return func(*first.values(), **{x: value for x, value in given.items() if x not in first})


def signature_of(
    names: Iterable[str], optional: Collection[str] = (), annotation: Any = inspect.Parameter.empty
) -> inspect.Signature:
    """Return the signature of a function of these keywords."""
    make = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY, annotation=annotation)
    return inspect.Signature([make(x, default=None) if x in optional else make(x) for x in names])


def accesses(func: Callable[..., Any], name: str) -> list[tuple[Access, ...]]:
    """Return, for each use of the argument `name` in `func`, the steps that lead into it."""
    *_, inner = layers(func)
    if parts := getattr(inner, "_callables", None):  # A Condition made from functions.
        return [chain for part in parts for chain in accesses(part, name)]
    if (code := code_of(func)) is None:
        return []
    arguments = set(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    return list(dict(_chains(code, name, arguments)).values())


def subscripts(func: Callable[..., Any], name: str) -> list[Access]:
    """Return the subscripts that `func` applies directly to its argument `name`."""
    return [chain[0] for chain in accesses(func, name) if chain and chain[0].kind != "attribute"]


def _annotation(annotation: Any) -> str:
    if annotation is inspect.Parameter.empty:
        return NO_ANNOTATION
    is_generic = hasattr(annotation, "__args__")
    return str(annotation if is_generic else getattr(annotation, "__name__", annotation))


def _chains(code: CodeType, name: str, bare: set[str]) -> Iterator[tuple[Any, tuple[Access, ...]]]:
    """Yield each use with its place in the source, as the compiler may repeat an expression."""
    ops = list(ops_of(code))
    bare = bare - {op.value for op in ops if op.kind == "STORE"}
    for at, op in enumerate(ops):
        if op.kind == "LOAD" and op.value == name:
            steps = list(_follow(ops[at + 1 :], bare))
            yield (op.place, *(place for _, place in steps)), tuple(step for step, _ in steps)
    for inner in code.co_consts:
        if isinstance(inner, CodeType) and name in inner.co_freevars:
            yield from _chains(inner, name, bare & set(inner.co_freevars))


def _follow(ops: list[Op], bare: set[str]) -> Iterator[tuple[Access, Any]]:
    """Yield what `ops` do to the value on top of the stack, until something else consumes it."""
    above: list[Op] = []
    for op in ops:
        depth = sum(earlier.stack_effect for earlier in above)
        if op.kind == "attribute" and not above and op.stack_effect == 0:
            yield Access("attribute", op.value), op.place
        elif op.kind == "subscript" and depth == 1:
            parts = above[:-1] if above[-1].kind == "BUILD_TUPLE" else above
            if all(part.kind == "LOAD" and part.value in bare for part in parts):
                yield Access("names", tuple(part.value for part in parts)), op.place
            elif len(above) == 1 and above[0].kind == "constant":
                yield Access("key", above[0].value), op.place
            else:
                yield Access("computed", None), op.place
            above = []
        elif depth + op.stack_effect > 0 or (op.kind == "branch" and depth > 0):
            above.append(op)
        else:
            return
