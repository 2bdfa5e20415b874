"""Compile the fixed algorithms with Numba, and keep their code in the native back end's cache.

Numba only writes the IR. Its own cache holds pickles without a checksum, and reading it would
still take most of a second to start Numba. The price is that an algorithm cannot allocate: its
caller passes the arrays to fill.
"""

import sys
from collections.abc import Callable
from functools import cached_property, reduce
from struct import Struct
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from lifestage.kernels.native import jit
from lifestage.kernels.native.builder import Builder, Value, literal
from lifestage.kernels.native.codegen import ENTRY_POINT
from lifestage.kernels.planned import address_of

# For each argument, its type code and its number of axes, which is zero for a number.
_Forms = tuple[tuple[str, int], ...]

# A call is an array of 64-bit slots: these, then each number, or the address of each array object.
_HEADER_SLOTS = 3
_RESULT, _EXCEPTION, _STATUS = range(_HEADER_SLOTS)
# Where NumPy's ABI has an array's pointers, in slots from the start of the object.
_DATA, _SHAPE, _STRIDES = (object.__basicsize__ // 8 + k for k in (0, 2, 3))
_FLOAT, _INTEGER = ("d", 0), ("q", 0)
# Part of every key. It changes with the slots, or with how Numba is called.
_CONVENTION = f"fixed algorithm 2, data at {_DATA}"


class Compiled:
    """A function of arrays and numbers that returns an integer or nothing, as native code.

    It may read global numbers, and call other compiled functions, which may return any number.
    """

    def __init__(self, func: Callable[..., Any]) -> None:
        self._func = func
        self._loaded: dict[_Forms, tuple[Callable[[int], None], Struct]] = {}

    def __call__(self, *args: Any) -> Any:
        """Run the function. The arrays that it fills must be contiguous."""
        held = []
        forms: list[tuple[str, int]] = []
        numbers: list[Any] = [0] * _HEADER_SLOTS
        for arg in args:
            if isinstance(arg, np.ndarray):
                held.append(x := np.ascontiguousarray(arg))
                forms.append((x.dtype.char, x.ndim))
                numbers.append(id(x))
            else:
                forms.append(_FLOAT if isinstance(arg, float) else _INTEGER)
                numbers.append(arg)
        run, layout = self._loaded.get(key := tuple(forms)) or self._load(key)
        slots: Any = np.empty(len(numbers), np.int64)
        layout.pack_into(slots, 0, *numbers)
        run(address_of(slots))
        if slots[_STATUS] > 0:
            raise RuntimeError(f"The native code of {self._func.__name__} has raised an error.")
        return int(slots[_RESULT])

    def _load(self, forms: _Forms) -> tuple[Callable[[int], None], Struct]:
        name = f"{_CONVENTION}\n{sys.version}\n{self._definition}\n{forms}"
        layout = Struct("q" * _HEADER_SLOTS + "".join("d" if x == _FLOAT else "q" for x in forms))
        self._loaded[forms] = jit.load(name, lambda: self._module(forms)), layout
        return self._loaded[forms]

    @cached_property
    def _globals(self) -> dict[str, Any]:
        known = self._func.__globals__
        return {name: known[name] for name in self._func.__code__.co_names if name in known}

    @cached_property
    def _definition(self) -> str:
        """All that the code depends on, besides the types of the arguments."""
        code = self._func.__code__
        read = [
            x._definition if isinstance(x, Compiled) else getattr(x, "__name__", x)
            for x in self._globals.values()
        ]
        return repr((code.co_code, code.co_consts, code.co_names, read))

    def _jitted(self) -> Any:
        from numba.core.registry import CPUDispatcher

        known = {k: x._jitted() if isinstance(x, Compiled) else x for k, x in self._globals.items()}
        func = FunctionType(self._func.__code__, known | {"__name__": __name__})
        lean = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        # Not `numba.njit`, which NUMBA_DISABLE_JIT turns off.
        return CPUDispatcher(func, targetoptions={"nopython": True, "error_model": "numpy", **lean})

    def _module(self, forms: _Forms) -> str:
        """Return IR that reads the slots, and needs nothing of Numba's when it runs."""
        import numba

        entries = [(numba.from_dtype(np.dtype(code)), rank) for code, rank in forms]
        types = tuple(numba.types.Array(x, rank, "C") if rank else x for x, rank in entries)
        (jitted := self._jitted()).compile(types)
        module = llvm.parse_assembly(jitted.inspect_llvm(types))
        inner = module.get_function(jitted.overloads[types].fndesc.mangled_name)

        b, slots = Builder(), Value("%slots", "p")
        places = [b.address(slots, "i", k) for k in range(_HEADER_SLOTS + len(forms))]
        pairs = zip(places[_HEADER_SLOTS:], forms, strict=True)
        given = [value for place, form in pairs for value in _unpacked(b, place, *form)]
        status = b.call(inner.name, [places[_RESULT], places[_EXCEPTION], *given], Value("", "i32"))
        b.store(places[_STATUS], b.cast("sext", status, "i"))
        caller = llvm.parse_assembly(b.module(ENTRY_POINT, slots))
        caller.triple, caller.data_layout = module.triple, module.data_layout
        caller.link_in(module)
        for symbol in (*caller.functions, *caller.global_variables):
            if not symbol.is_declaration and symbol.name != ENTRY_POINT:
                symbol.linkage = "internal"  # Another module may hold other code of that name.
        return str(caller)


def _unpacked(b: Builder, place: Value, code: str, rank: int) -> list[Value]:
    """Return the argument in a slot as Numba takes it. Python would be slow to take it apart."""
    if not rank:
        return [b.load(place, "f" if code == "d" else "i")]
    array = b.load(place, "p")
    data, *lists = (b.load(b.address(array, "i", k), "p") for k in (_DATA, _SHAPE, _STRIDES))
    shape, strides = ([b.load(b.address(x, "i", k), "i") for k in range(rank)] for x in lists)
    owner, itemsize = Value("null", "p"), literal(np.dtype(code).itemsize)
    return [owner, owner, reduce(b.mul, shape), itemsize, data, *shape, *strides]
