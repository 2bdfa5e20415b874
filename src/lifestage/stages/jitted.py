"""The `numba` compilation: a program as one compiled loop.

The loop's source is made of numbered names and NumPy's own. Nothing of the file's text is in it.
"""

from collections.abc import Callable
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np

from lifestage.stages.operations import INDEX_TOLERANCE, Program


def kernel(
    program: Program, *, nopython: bool = True, parallel: bool = False, fastmath: bool = False
) -> Callable[..., Any]:
    """Return the outputs of a scalar program as a function of its variables."""
    numbers = np.array(program.names("number"), dtype=np.float64)
    tables = [np.array(entries) for _, entries in program.names("index")]
    loop = _compiled(_source(program), nopython, parallel, fastmath)

    def evaluate(*arrays: np.ndarray) -> list[np.ndarray]:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        flat = [np.broadcast_to(array, shape).ravel() for array in arrays]
        for array in flat:
            array.flags.writeable = False  # Numba would compile again for writeable ones.
        results = np.empty((len(program.outputs), *shape))
        loop(results.reshape(len(results), -1), numbers, *tables, *flat)
        return list(results)

    return evaluate


def _source(program: Program) -> str:
    """Return the loop. Numbers are an argument, so new parameter values compile nothing."""
    arrays: dict[str, list[str]] = {"index": [], "variable": []}
    lines, n_numbers = [], 0
    for at, (name, args, leaf) in enumerate(program.operations):
        values = [f"v{arg}" for arg in args]
        if name in arrays:
            arrays[name].append(f"a{at}")
        if name == "number":
            text, n_numbers = f"numbers[{n_numbers}]", n_numbers + 1
        elif name == "variable":
            text = f"a{at}[i]"
        elif name == "where":
            text = f"{values[1]} if {values[0]} != 0 else {values[2]}"
        elif name == "index":
            position = "0.0"
            for value, size in zip(values, leaf[0], strict=True):
                position = f"({position}) * {size} + _position({value}, {size})"
            text = f"_entry(a{at}, {position})"
        else:
            text = f"np.{name}({', '.join(values)}) * 1.0"
        lines.append(f"v{at} = {text}")
    lines += [f"out[{row}, i] = v{at}" for row, at in enumerate(program.outputs)]
    header = f"def loop({', '.join(['out', 'numbers', *arrays['index'], *arrays['variable']])}):"
    return "\n        ".join([f"{header}\n    for i in numba.prange(out.shape[1]):", *lines])


@lru_cache(maxsize=256)
def _compiled(source: str, nopython: bool, parallel: bool, fastmath: bool) -> Any:
    module = compile(source, "<model function>", "exec")
    code = next(constant for constant in module.co_consts if isinstance(constant, CodeType))
    loop = FunctionType(code, globals())
    mode: Any = {"nopython": True} if nopython else {"forceobj": True, "looplift": False}
    return numba.jit(parallel=parallel, fastmath=fastmath, error_model="numpy", **mode)(loop)


@numba.njit
def _position(index: float, size: int) -> float:
    nearest = np.rint(index)
    return nearest if 0 <= nearest < size and abs(index - nearest) <= INDEX_TOLERANCE else -np.inf


@numba.njit
def _entry(table: np.ndarray, position: float) -> float:
    return table[int(position)] if position >= 0 else np.nan
