"""Run a user's Python file."""

import sys
import traceback
from pathlib import Path
from types import CodeType, ModuleType

from lifestage.compat import install
from lifestage.exceptions import ModelInitializationError


def prepared(path: Path, name: str) -> tuple[CodeType, ModuleType]:
    """Return a file's code and an empty module for it, with the import aliases installed.

    `runpy` would tie `argv[0]` to `__file__`, and would drop the module before the script's
    threads and exit handlers have run.
    """
    try:
        code = compile(path.read_bytes(), path.absolute(), "exec", dont_inherit=True)
    except OSError as error:
        raise ModelInitializationError(f"Cannot read {path}: {error.strerror}.") from None
    except (SyntaxError, ValueError) as error:
        raise ModelInitializationError(f"{path} is not valid Python: {error}") from None
    install()
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = code.co_filename
    return code, module


def located(error: Exception, path: Path, code: CodeType) -> str:
    """Return an error's message, after the last line of the file that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == code.co_filename]
    place = f"{path}, line {lines[-1]}" if lines else path
    return f"{place}: {type(error).__name__}: {error}"
