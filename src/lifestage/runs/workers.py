"""Run tasks on a Dask client, or on any executor of `concurrent.futures`.

Models hold lambdas, which the standard library cannot send to another process. So tasks and
results travel as bytes from cloudpickle. They are never stored.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from functools import cache
from typing import Any

from lifestage.exceptions import InvalidParamsError
from lifestage.runs.fingerprint import Fingerprint

# Each thread of a worker keeps its own copy of the latest shared object, with its compiled code.
_held = threading.local()

_SERVE = """
import sys
from multiprocessing.connection import Connection
pipe = Connection(int(sys.argv[1]))
sys.path[:] = pipe.recv()
from lifestage.runs.workers import _run
try:
    while True:
        pipe.send_bytes(_run(*pipe.recv()))
except (EOFError, BrokenPipeError, KeyboardInterrupt):
    pass
"""


class Workers:
    """An executor, and an object that all its tasks need, such as a model.

    Args:
        executor: What runs the tasks.
        shared: That object.
        sameness: Gives its fingerprint, which each worker must find too. A worker imports modules
            afresh, so its functions may read other globals.
    """

    def __init__(self, executor: Any, shared: Any, sameness: Callable[[Any], Fingerprint]) -> None:
        check_executor(executor)
        self._executor, self._token = executor, os.urandom(16)
        self._shared = _packed((shared, sameness, sameness(shared)))
        context = getattr(executor, "_mp_context", None)
        self._run = _relay if context and context.get_start_method() == "fork" else _run
        self._options: dict[str, Any] = {}
        if _is_dask(executor):
            self._options = {"pure": False}
            # Dask moves a result once to each worker. Unlike scattered data, it survives a loss.
            self._shared = executor.submit(bytes, self._shared, **self._options)

    def map(self, task: Callable[[Any, Any], Any], items: Iterable[Any]) -> list[Any]:
        """Return `task(shared, item)` for each item, or raise the error of the first that fails."""
        return list(self.results(task, items))

    def results(self, task: Callable[[Any, Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield the same, each as soon as it and those before it are done."""
        futures = []
        try:
            for item in items:
                arguments = self._token, self._shared, _packed((task, item))
                futures.append(self._executor.submit(self._run, *arguments, **self._options))
            while futures:
                result, error = pickle.loads(futures[0].result())
                if error is not None:
                    raise error
                del futures[0]
                yield result
        finally:
            for future in futures:
                future.cancel()


def check_executor(executor: Any) -> None:
    """Raise unless `executor` can run tasks."""
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise InvalidParamsError(
            "executor must be a Dask Client or an executor of concurrent.futures, such as "
            f"ProcessPoolExecutor(4), not {executor!r}."
        )


def _is_dask(executor: Any) -> bool:
    return not isinstance(executor, Executor) and hasattr(executor, "scheduler_info")


def _packed(value: Any) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        raise InvalidParamsError(
            f"The work cannot be sent between processes: {error}. Keep such objects out of the "
            "functions' closures and results, or leave `executor` out."
        ) from error


def _run(token: bytes, shared: bytes, job: bytes) -> bytes:
    try:
        if getattr(_held, "token", None) != token:
            _held.shared, _held.token = _unpacked(shared), token
        task, item = pickle.loads(job)
        return _packed((task(_held.shared, item), None))
    except Exception as error:
        import traceback

        frames = "".join(traceback.format_tb(error.__traceback__)[-3:])
        error.add_note(f"This happened on a worker, at:\n{frames.rstrip()}")
        return _packed((None, error))


def _unpacked(message: bytes) -> Any:
    shared, sameness, expected = pickle.loads(message)
    if difference := sameness(shared).difference(expected.model, expected.inputs):
        raise InvalidParamsError(
            f"A worker would compute with {difference}. It imports modules afresh, and sees no "
            "later change to their globals: pass such values as parameters. Give it the same "
            "versions of all code."
        )
    return shared


def _relay(token: bytes, shared: bytes, job: bytes) -> bytes:
    """Pass a task from a forked worker, in which JAX would hang, to a fresh interpreter."""
    try:
        pipe = _interpreter(os.getpid())[0]
        pipe.send((token, shared, job))
        return pipe.recv_bytes()
    except BaseException as error:
        _interpreter(os.getpid())[1].kill()  # Its answer must not be taken for the next task's.
        _interpreter.cache_clear()
        if isinstance(error, EOFError | OSError):
            raise BrokenExecutor("A worker has died, perhaps for lack of memory.") from error
        raise


@cache
def _interpreter(owner: int) -> tuple[Any, subprocess.Popen[bytes]]:
    """Start a process that serves until its owner's end of the pipe is closed."""
    from multiprocessing import Pipe

    ours, theirs = Pipe()
    with theirs:
        command = [sys.executable, "-c", _SERVE, str(theirs.fileno())]
        process = subprocess.Popen(command, pass_fds=[theirs.fileno()])
    ours.send(sys.path)
    return ours, process
