"""Turn LLVM IR into a callable, through a cache in memory and one on disk."""

import ctypes
import hashlib
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from lifestage.kernels.native import disk_cache, vector_math
from lifestage.kernels.native.codegen import ENTRY_POINT

# Part of every key, so that entries in another format are never looked for.
_CACHE_FORMAT = "lifestage object code 1"
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

_lock = threading.Lock()
_loaded: dict[str, Callable[[int], None]] = {}


def load(text: str) -> Callable[[int], None]:
    """Return the function in the module `text`. Calling it releases the interpreter lock."""
    with _lock:
        return _link(text)


def compile_module(text: str) -> bytes:
    """Return object code. The IR is already hoisted and vectorised, so no IR pass is run."""
    module, machine = llvm.parse_assembly(text), _machine(0 if " optnone " in text else 2)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


def vector_width() -> int:
    """Return the number of floats to process at once on this processor."""
    return 8 if "+avx512f" in _host()[2] else 4


def _link(text: str, symbol: str = "") -> Callable[[int], None]:
    """Return the entry point of a module, or else a symbol that other modules call."""
    key = hashlib.sha256(f"{_CACHE_FORMAT}\n{_host()}\n{text}".encode()).hexdigest()
    if key not in _loaded:
        for callee in vector_math.called_in(text):
            _link(vector_math.module_of(callee), callee)
        name, linker = symbol or f"{ENTRY_POINT}_{key}", _linker()
        if (code := disk_cache.read(key)) is None:
            code = compile_module(text.replace(f"@{ENTRY_POINT}(", f"@{name}(", 1))
            disk_cache.write(key, code)
        linker.add_object_file(llvm.ObjectFileRef.from_data(code))
        linker.finalize_object()
        _loaded[key] = _SIGNATURE(linker.get_function_address(name))
        vars(_loaded[key])["linker"] = linker  # Which owns the code.
    return _loaded[key]


@cache
def _host() -> tuple[str, str, str, Any]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not tell; the processor's name then implies them.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvm.llvm_version_info


def _new_machine(level: int = 2) -> Any:
    triple, processor, features, _ = _host()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=processor, features=features, opt=level, codemodel="jitdefault", jit=True
    )


_machine = cache(_new_machine)


@cache
def _linker() -> Any:
    # The linker owns its machine, and finds `exp` and the like among the process's symbols.
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_machine())
    if not llvm.address_of_symbol("erfc"):
        from ctypes.util import find_library

        llvm.load_library_permanently(find_library("m") or "ucrtbase")
    return linker
