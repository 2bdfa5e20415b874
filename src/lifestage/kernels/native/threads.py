"""Run one native function on all cores at once."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

_VARIABLE = "LIFESTAGE_NUM_THREADS"


def thread_count() -> int:
    """Return the number of threads to use: the environment's choice, or the usable cores."""
    chosen = os.environ.get(_VARIABLE, "").strip()
    if not chosen:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    if not chosen.isdecimal() or int(chosen) < 1:
        raise ValueError(f"{_VARIABLE} is {chosen!r}. Set it to a positive integer, or unset it.")
    return int(chosen)


def run_together(function: Callable[[int], None], address: int, threads: int, keep: Any) -> None:
    """Call `function(address)` on several threads, which share out its tasks among themselves.

    Each thread holds on to `keep`, the memory in use, in case the caller is interrupted.
    """
    helpers = [_pool().submit(_call, function, address, keep) for _ in range(threads - 1)]
    try:
        function(address)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def _call(function: Callable[[int], None], address: int, _keep: Any) -> None:
    function(address)


@cache
def _pool() -> ThreadPoolExecutor:
    # Threads start on demand, so this bound only has to be large enough.
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="lifestage")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
