"""A function's instructions, in a form that is the same for every Python version.

They stand in for its source, which a function typed at a prompt does not have.
"""

import dis
import inspect
import re
from collections.abc import Iterator
from functools import partial
from types import CodeType
from typing import Any, NamedTuple


class Op(NamedTuple):
    """One instruction, with its place in the source."""

    kind: str
    value: Any
    stack_effect: int
    place: Any = None


def layers(func: Any) -> Iterator[Any]:
    """Yield `func` and whatever it wraps, from the outside in."""
    while func is not None:
        yield func
        func = func.func if isinstance(func, partial) else getattr(func, "__wrapped__", None)


def code_of(func: Any) -> CodeType | None:
    """Return the code that a callable runs in the end, if it is written in Python."""
    *_, inner = layers(func)
    return getattr(inner, "__code__", None) or getattr(
        inspect.unwrap(type(inner).__call__), "__code__", None
    )


def ops_of(code: CodeType) -> Iterator[Op]:
    """Yield the instructions."""
    for op in dis.get_instructions(code):
        name, place = op.opname, op.positions
        if moves := re.findall(r"(LOAD|STORE)_(?:FAST|DEREF)", name):
            variables = op.argval if len(moves) > 1 else (op.argval,)
            for move, variable in zip(moves, variables, strict=True):
                yield Op(move, variable, 1 if move == "LOAD" else -1, place)
        elif name in ("LOAD_CONST", "LOAD_SMALL_INT"):
            yield Op("constant", op.argval, 1)
        elif name in ("BINARY_SUBSCR", "BINARY_SLICE") or (name, op.argrepr) == ("BINARY_OP", "[]"):
            if name == "BINARY_SLICE":
                yield Op("BUILD_SLICE", None, -1)
            yield Op("subscript", None, -1, place)
        elif name == "KW_NAMES":
            yield Op(name, code.co_consts[op.arg or 0], 0)
        elif name in ("CALL", "CALL_KW"):  # Python 3.11 counts the arguments under PRECALL.
            yield Op(name, op.argval, -op.argval - 1 - (name == "CALL_KW"), place)
        elif "JUMP" in name:  # Of the two arms of `a if test else b`, only one leaves a value.
            yield Op("branch", None, -1)
        elif name not in ("EXTENDED_ARG", "NOP", "NOT_TAKEN", "PRECALL"):
            kind = "attribute" if name == "LOAD_ATTR" else name
            yield Op(kind, op.argval, dis.stack_effect(op.opcode, op.arg), place)
