"""How many threads this process should run."""

import os
from contextlib import suppress
from functools import cache
from math import ceil

from lifestage.kernels.control_groups import control_groups

_VARIABLE = "LIFESTAGE_NUM_THREADS"
# By version of control groups, the files that hold the CPU time allowed and the period it is for.
_QUOTA_FILES = {1: ("cpu.cfs_quota_us", "cpu.cfs_period_us"), 2: ("cpu.max",)}


def thread_count() -> int:
    """Return the environment's choice, or else the cores that the process may use."""
    if chosen := os.environ.get(_VARIABLE, "").strip():
        if not _is_count(chosen):
            raise ValueError(
                f"{_VARIABLE} is {chosen!r}. Set it to a positive integer, or unset it."
            )
        return int(chosen)
    usable = getattr(os, "sched_getaffinity", None)
    limits = [len(usable(0)) if usable else os.cpu_count() or 1, *_quotas()]
    # Not every cluster binds a job to the cores that it was given.
    if _is_count(allotted := os.environ.get("SLURM_CPUS_PER_TASK", "").strip()):
        limits.append(int(allotted))
    return min(limits)


@cache
def _quotas() -> list[int]:
    """Return each control group's quota in cores, rounded up. Reading it outlasts a small Step."""
    quotas = []
    for version, folder in control_groups("cpu"):
        with suppress(OSError, ValueError):  # No such group, or the quota is "max".
            text = " ".join((folder / name).read_text() for name in _QUOTA_FILES[version])
            quota, period = map(int, text.split())
            if quota > 0:
                quotas.append(ceil(quota / period))
    return quotas


def _is_count(text: str) -> bool:
    return text.isdecimal() and int(text) > 0
