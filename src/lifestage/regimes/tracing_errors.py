"""Find code that would run on traced values, and silently give a constant.

Python compares a traced value with text, or by `is`, without asking it, and a random number is
drawn only once, while tracing. The search follows calls into the user's own helpers.
"""

import inspect
import sysconfig
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from lifestage.regimes.bytecode import Op, code_of, layers, ops_of

AS_CODE = "Labels stand for codes: write the field of the class, as in Health.good for 'good'."

# The folders whose code is not the user's.
LIBRARIES = (
    *(str(Path(str(module.__file__)).parent) for module in (jax, np)),
    sysconfig.get_path("stdlib"),
    sysconfig.get_path("purelib"),
)

_GENERATORS = {("numpy", "Generator"), ("numpy", "RandomState"), ("random", "Random")}


def tracing_error_of(func: Callable[..., Any], traced: Collection[str]) -> str | None:
    """Return the first tracing error, in words that follow the function's name.

    Args:
        func: A model function.
        traced: Its arguments that are sure to be traced.
    """
    return next(_in_function(func, frozenset(traced), set()), None)


def _in_function(func: Any, traced: frozenset[str], seen: set[Any]) -> Iterator[str]:
    *_, inner = layers(func)
    if (code := code_of(func)) is None or (code, traced) in seen:
        return
    seen.add((code, traced))
    closure = {}
    for name, cell in zip(code.co_freevars, getattr(inner, "__closure__", ()) or (), strict=False):
        with suppress(ValueError):  # It is still empty.
            closure[name] = cell.cell_contents
    scopes = {"LOAD": closure, "LOAD_GLOBAL": getattr(inner, "__globals__", {})}
    yield from _in_code(code, scopes, traced, seen)


def _in_code(
    code: CodeType, scopes: Mapping[str, Mapping[str, Any]], traced: frozenset[str], seen: set[Any]
) -> Iterator[str]:
    ops = list(ops_of(code))
    traced -= {op.value for op in ops if op.kind == "STORE"}
    if "isinstance" not in code.co_names:  # Else it may well take both text and numbers.
        yield from _comparisons(ops, traced)
    if "seed" in code.co_names:  # Its draws, and those of its helpers, are meant to be fixed.
        return
    for name, callee, after in _outside_objects(ops, scopes):
        if _is_generator(getattr(callee, "__self__", None)):
            yield (
                f"calls {name}, which would be drawn once for all people and periods. Declare the "
                "shock in `states`, as a process such as NormalIIDProcess, and take it as an "
                "argument."
            )
        elif _is_helper(callee):
            for error in _in_function(callee, _passed(callee, after, traced), seen):
                yield f"calls {name}, which {error}"
    for nested in (x for x in code.co_consts if isinstance(x, CodeType)):
        free = set(nested.co_freevars)
        closure = {name: value for name, value in scopes["LOAD"].items() if name in free}
        yield from _in_code(nested, {**scopes, "LOAD": closure}, traced & free, seen)


def _comparisons(ops: list[Op], traced: Collection[str]) -> Iterator[str]:
    for at, op in enumerate(ops):
        if op.kind not in ("COMPARE_OP", "CONTAINS_OP", "IS_OP"):
            continue
        left, right = ops[at - 2 : at] if at > 1 else (op, op)
        if op.kind == "IS_OP" and right.kind == "attribute" and at > 2:  # `x is Health.good`
            left = ops[at - 3] if left.kind in ("LOAD_GLOBAL", "LOAD") else op
        elif left.kind == "constant" and op.kind == "COMPARE_OP":
            left, right = right, left
        if left.kind != "LOAD" or left.value not in traced:
            continue
        if op.kind == "IS_OP":
            if right.kind == "attribute" or (right.kind == "constant" and right.value is not None):
                yield f"tests {left.value!r} with `is`, which never looks at its value. Write `==`."
        elif right.kind == "constant":
            values = right.value if isinstance(right.value, tuple | frozenset) else [right.value]
            for text in (value for value in values if isinstance(value, str)):
                yield f"compares {left.value!r}, a number, with the text {text!r}. {AS_CODE}"


def _outside_objects(
    ops: list[Op], scopes: Mapping[str, Mapping[str, Any]]
) -> Iterator[tuple[str, Any, list[Op]]]:
    """Yield each dotted name that starts outside the function, its value, and the code after it."""
    for at, op in enumerate(ops):
        if op.kind not in scopes or op.value not in scopes[op.kind]:
            continue
        name, value, after = op.value, scopes[op.kind][op.value], ops[at + 1 :]
        while after[0].kind in ("attribute", "LOAD_METHOD") and (
            isinstance(value, ModuleType) or _is_generator(value)
        ):
            step, *after = after
            name, value = f"{name}.{step.value}", getattr(value, step.value, None)
        yield name, value, after


def _passed(helper: Any, ops: list[Op], traced: Collection[str]) -> frozenset[str]:
    """Return the arguments of `helper` to which the call in `ops` hands a bare traced name."""
    stack: list[Op] = []
    for op in ops[ops[0].kind == "PUSH_NULL" :]:
        if op.kind == "KW_NAMES":  # As from Python 3.13, where the names lie on the stack.
            stack.append(op)
            continue
        keywords = stack and (stack[-1].kind == "KW_NAMES" or op.kind == "CALL_KW")
        names = stack.pop().value if keywords else ()
        if op.kind in ("CALL", "CALL_KW") and op.value == len(stack):
            flags = [x.kind == "LOAD" and x.value in traced for x in stack]
            split = len(flags) - len(names)
            with suppress(TypeError, ValueError):
                named = dict(zip(names, flags[split:], strict=True))
                bound = inspect.signature(helper).bind(*flags[:split], **named).arguments
                return frozenset(name for name, flag in bound.items() if flag is True)
            break
        depth = len(stack) + op.stack_effect + (op.kind == "CALL_KW")
        if depth < 1 or op.kind in ("branch", "STORE"):
            break
        stack = stack[: depth - 1] + [op] * max(1, depth - len(stack))
    return frozenset()


def _is_helper(value: Any) -> bool:
    """Return whether `value` is a function of the user's that runs anew in each call."""
    wrappers = "builtins", "functools", "jax"
    if not (callable(value) and type(value).__module__.startswith(wrappers)):
        return False
    *outer, inner = layers(value)
    if not isinstance(inner, FunctionType) or any(hasattr(x, "cache_info") for x in outer):
        return False
    return not inner.__code__.co_filename.startswith(LIBRARIES)


def _is_generator(value: Any) -> bool:
    kind = type(value)
    return (kind.__module__.partition(".")[0], kind.__name__) in _GENERATORS
