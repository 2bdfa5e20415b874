"""Compile the fixed algorithms with Numba, and keep their code in the native back end's cache.

Numba only writes the IR. Its own cache holds pickles without a checksum, and reading it would
still take most of a second to start Numba. The price is that an algorithm cannot allocate: its
caller passes the arrays to fill.
"""

import sys
from collections.abc import Callable
from functools import cached_property
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from lifestage.kernels.native import jit
from lifestage.kernels.native.builder import Builder, Value
from lifestage.kernels.native.codegen import ENTRY_POINT
from lifestage.kernels.planned import address_of

# For each argument, its type code and its number of axes, which is zero for a number.
_Forms = tuple[tuple[str, int], ...]

# A call is an array of 64-bit slots: these, then the arguments as Numba passes them.
_HEADER_SLOTS = 3
_RESULT, _EXCEPTION, _STATUS = range(_HEADER_SLOTS)
_KINDS = {"ptr": "p", "i64": "i", "double": "f"}
# Part of every key. It changes with the slots, or with how Numba is called.
_CONVENTION = "fixed algorithm 1"


class Compiled:
    """A function of arrays and numbers that returns an integer or nothing, as native code.

    It may read global numbers, and call other compiled functions, which may return any number.
    """

    def __init__(self, func: Callable[..., Any]) -> None:
        self._func = func
        self._loaded: dict[_Forms, Callable[[int], None]] = {}

    def __call__(self, *args: Any) -> Any:
        """Run the function. The arrays that it fills must be contiguous."""
        arrays, forms = [], []
        numbers: list[Any] = [0] * _HEADER_SLOTS
        for arg in args:
            if isinstance(arg, np.ndarray):
                arrays.append(x := np.ascontiguousarray(arg))
                forms.append((x.dtype.char, x.ndim))
                numbers += 0, 0, x.size, x.itemsize, address_of(x), *x.shape, *x.strides
            else:
                forms.append(("d" if isinstance(arg, float) else "q", 0))
                numbers.append(np.float64(arg).view(np.int64) if isinstance(arg, float) else arg)
        if (key := tuple(forms)) not in self._loaded:
            name = f"{_CONVENTION}\n{sys.version}\n{self._definition}\n{key}"
            self._loaded[key] = jit.load(name, lambda: self._module(key, len(numbers)))
        slots = np.array(numbers, np.int64)
        self._loaded[key](address_of(slots))
        if slots[_STATUS] > 0:
            raise RuntimeError(f"The native code of {self._func.__name__} has raised an error.")
        return int(slots[_RESULT])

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

    def _module(self, forms: _Forms, n_slots: int) -> str:
        """Return IR that reads the slots, and needs nothing of Numba's when it runs."""
        import numba

        entries = [(numba.from_dtype(np.dtype(code)), rank) for code, rank in forms]
        types = tuple(numba.types.Array(x, rank, "C") if rank else x for x, rank in entries)
        (jitted := self._jitted()).compile(types)
        module = llvm.parse_assembly(jitted.inspect_llvm(types))
        inner = module.get_function(jitted.overloads[types].fndesc.mangled_name)

        b, slots = Builder(), Value("%slots", "p")
        places = [b.address(slots, "i", k) for k in range(n_slots)]
        kinds = [_KINDS[str(argument.type)] for argument in inner.arguments][2:]
        given = [b.load(x, kind) for x, kind in zip(places[_HEADER_SLOTS:], kinds, strict=True)]
        status = b.call(inner.name, [places[_RESULT], places[_EXCEPTION], *given], Value("", "i32"))
        b.store(places[_STATUS], b.cast("sext", status, "i"))
        caller = llvm.parse_assembly(b.module(ENTRY_POINT, slots))
        caller.triple, caller.data_layout = module.triple, module.data_layout
        caller.link_in(module)
        for symbol in (*caller.functions, *caller.global_variables):
            if not symbol.is_declaration and symbol.name != ENTRY_POINT:
                symbol.linkage = "internal"  # Another module may hold other code of that name.
        return str(caller)
