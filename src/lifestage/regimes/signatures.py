"""Read a user's function: the arguments that it takes, and how it subscripts them.

Subscripts come from the byte code, since a function typed at a prompt has no source file.
"""

import dis
import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import takewhile
from types import CodeType, ModuleType
from typing import Any, NamedTuple

NO_ANNOTATION = "no_annotation_found"
_GENERATORS = {("numpy", "Generator"), ("numpy", "RandomState"), ("random", "Random")}


class Argument(NamedTuple):
    """One named argument of a function."""

    annotation: str
    default: Any
    positional_only: bool

    @property
    def has_default(self) -> bool:
        """Whether it may be left out."""
        return self.default is not inspect.Parameter.empty


class Access(NamedTuple):
    """One step into a value.

    Attributes:
        kind: "attribute" (`x.data`), "key" (`x["a"]`, `x[0]`), "names" (`x[period, health]`,
            all of them arguments of the function) or "computed" (any other subscript).
        value: The attribute, the key, the names or None.
    """

    kind: str
    value: Any


def arguments_of(func: Callable[..., Any]) -> dict[str, Argument]:
    """Return the named arguments of `func`, but for those that a `partial` has bound.

    Raises:
        ValueError: If Python cannot tell the signature.
    """
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        options["annotation_format"] = Format.STRING  # Annotations need not be importable.
    parameters = inspect.signature(func, **options).parameters
    bound = {key for layer in _layers(func) if isinstance(layer, partial) for key in layer.keywords}
    return {
        name: Argument(
            _annotation(entry.annotation),
            entry.default,
            entry.kind is entry.POSITIONAL_ONLY,
        )
        for name, entry in parameters.items()
        if name not in bound and entry.kind not in (entry.VAR_POSITIONAL, entry.VAR_KEYWORD)
    }


def call_by_name(
    func: Callable[..., Any], declared: Mapping[str, Argument], given: Mapping[str, Any]
) -> Any:
    """Call `func` with values by name, even if it takes some of them by position only."""
    first = {x: given.get(x, y.default) for x, y in declared.items() if y.positional_only}
    return func(*first.values(), **{x: value for x, value in given.items() if x not in first})


def accesses(func: Callable[..., Any], name: str) -> list[tuple[Access, ...]]:
    """Return, for each use of the argument `name` in `func`, the steps that lead into it."""
    *_, inner = _layers(func)
    if parts := getattr(inner, "_callables", None):  # A Condition made from functions.
        return [chain for part in parts for chain in accesses(part, name)]
    if (code := _code(func)) is None:
        return []
    return list(dict(_chains(code, name, _argument_names(code))).values())


def subscripts(func: Callable[..., Any], name: str) -> list[Access]:
    """Return the subscripts that `func` applies directly to its argument `name`."""
    return [chain[0] for chain in accesses(func, name) if chain and chain[0].kind != "attribute"]


def futile_comparisons(func: Callable[..., Any]) -> Iterator[tuple[str, str | None]]:
    """Yield each argument that `func` compares with text, and the text; or by `is`, and None.

    Python answers both without asking the traced value, so the answer is the same everywhere.
    """
    if (code := _code(func)) is None:
        return
    ops = list(_ops(code))
    bare = _argument_names(code) - {op.value for op in ops if op.kind == "STORE"}
    for at, op in enumerate(ops):
        if op.kind not in ("COMPARE_OP", "CONTAINS_OP", "IS_OP"):
            continue
        left, right = ops[at - 2 : at] if at > 1 else (op, op)
        if op.kind == "IS_OP" and right.kind == "attribute" and at > 2:  # `x is Health.good`
            left = ops[at - 3] if left.kind in ("LOAD_GLOBAL", "LOAD") else op
        elif left.kind == "constant" and op.kind == "COMPARE_OP":
            left, right = right, left
        if left.kind != "LOAD" or left.value not in bare:
            continue
        if op.kind == "IS_OP":
            if right.kind == "attribute" or (right.kind == "constant" and right.value is not None):
                yield left.value, None
        elif right.kind == "constant":
            values = right.value if isinstance(right.value, tuple | frozenset) else [right.value]
            yield from ((left.value, value) for value in values if isinstance(value, str))


def unseeded_draws(func: Callable[..., Any]) -> Iterator[str]:
    """Yield each call, such as "np.random.normal", of a random generator outside `func`."""
    *_, inner = _layers(func)
    if (code := _code(func)) is None or "seed" in code.co_names:
        return
    ops = list(_ops(code))
    for at, op in enumerate(ops):
        if op.kind != "LOAD_GLOBAL":
            continue
        words, owner = [op.value], getattr(inner, "__globals__", {}).get(op.value)
        for step in takewhile(lambda x: x.kind in ("attribute", "LOAD_METHOD"), ops[at + 1 :]):
            if not (isinstance(owner, ModuleType) or _is_generator(owner)):
                break
            words, owner = [*words, step.value], getattr(owner, step.value, None)
        if _is_generator(getattr(owner, "__self__", None)):
            yield ".".join(words)


class _Op(NamedTuple):
    kind: str
    value: Any
    stack_effect: int
    place: Any = None


def _layers(func: Any) -> Iterator[Any]:
    """Yield `func` and whatever it wraps, from the outside in."""
    while func is not None:
        yield func
        func = func.func if isinstance(func, partial) else getattr(func, "__wrapped__", None)


def _code(func: Any) -> CodeType | None:
    *_, inner = _layers(func)
    return getattr(inner, "__code__", None) or getattr(
        inspect.unwrap(type(inner).__call__), "__code__", None
    )


def _argument_names(code: CodeType) -> set[str]:
    return set(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])


def _is_generator(value: Any) -> bool:
    kind = type(value)
    return (kind.__module__.partition(".")[0], kind.__name__) in _GENERATORS


def _annotation(annotation: Any) -> str:
    if annotation is inspect.Parameter.empty:
        return NO_ANNOTATION
    is_generic = hasattr(annotation, "__args__")
    return str(annotation if is_generic else getattr(annotation, "__name__", annotation))


def _chains(code: CodeType, name: str, bare: set[str]) -> Iterator[tuple[Any, tuple[Access, ...]]]:
    """Yield each use with its place in the source, as the compiler may repeat an expression."""
    ops = list(_ops(code))
    bare = bare - {op.value for op in ops if op.kind == "STORE"}
    for at, op in enumerate(ops):
        if op.kind == "LOAD" and op.value == name:
            steps = list(_follow(ops[at + 1 :], bare))
            yield (op.place, *(place for _, place in steps)), tuple(step for step, _ in steps)
    for inner in code.co_consts:
        if isinstance(inner, CodeType) and name in inner.co_freevars:
            yield from _chains(inner, name, bare & set(inner.co_freevars))


def _follow(ops: list[_Op], bare: set[str]) -> Iterator[tuple[Access, Any]]:
    """Yield what `ops` do to the value on top of the stack, until something else consumes it."""
    above: list[_Op] = []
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


def _ops(code: CodeType) -> Iterator[_Op]:
    """Yield the instructions of `code` in a form that is the same for every Python version."""
    for op in dis.get_instructions(code):
        name, place = op.opname, op.positions
        if moves := re.findall(r"(LOAD|STORE)_(?:FAST|DEREF)", name):
            variables = op.argval if len(moves) > 1 else (op.argval,)
            for move, variable in zip(moves, variables, strict=True):
                yield _Op(move, variable, 1 if move == "LOAD" else -1, place)
        elif name in ("LOAD_CONST", "LOAD_SMALL_INT"):
            yield _Op("constant", op.argval, 1)
        elif name in ("BINARY_SUBSCR", "BINARY_SLICE") or (name, op.argrepr) == ("BINARY_OP", "[]"):
            if name == "BINARY_SLICE":
                yield _Op("BUILD_SLICE", None, -1)
            yield _Op("subscript", None, -1, place)
        elif "JUMP" in name:  # Of the two arms of `a if test else b`, only one leaves a value.
            yield _Op("branch", None, -1)
        elif name not in ("EXTENDED_ARG", "NOP", "NOT_TAKEN"):
            kind = "attribute" if name == "LOAD_ATTR" else name
            yield _Op(kind, op.argval, dis.stack_effect(op.opcode, op.arg), place)
