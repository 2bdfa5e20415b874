"""How much more memory this process can have."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path

from lifestage.exceptions import InvalidParamsError
from lifestage.kernels import control_groups

VARIABLE = "LIFESTAGE_MEMORY_LIMIT"

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
# By version of control groups: the limit, the use, and the cache that gives way.
_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}


def chosen_limit() -> float | None:
    """Return the bytes that the environment variable allows, if it is set."""
    if not (text := os.environ.get(VARIABLE, "").strip()):
        return None
    if not (found := re.fullmatch(r"(\d+\.?\d*|inf) *([kmgt]?)b?", text.lower())):
        raise InvalidParamsError(
            f"{VARIABLE} is {text!r}. Set it to a size such as 16GB, to inf, or unset it."
        )
    return float(found[1]) * _UNITS[found[2]]


def free_memory() -> float:
    """Return the bytes left on the machine, or under a limit of the container, job or shell."""
    return min([_on_machine(), *_in_control_groups(), *_under_ulimit()])


def _on_machine() -> float:
    with suppress(OSError, KeyError):
        return 1024 * _numbers(control_groups.ROOT / "proc/meminfo")["MemAvailable"]
    with suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return inf  # Windows refuses an allocation that it cannot back, so no process is killed.


def _in_control_groups() -> Iterator[int]:
    """Yield the bytes left in each group of this process and in those around it."""
    for version, folder in control_groups.control_groups("memory"):
        limit, used, prefix = _FILES[version]
        with suppress(OSError, ValueError):  # No such group, or the limit is "max".
            left = int((folder / limit).read_text()) - int((folder / used).read_text())
            stat = _numbers(folder / "memory.stat")
            cache = sum(stat.get(f"{prefix}{x}_file", 0) for x in ("active", "inactive"))
            yield max(0, left + cache)


def _under_ulimit() -> Iterator[int]:
    """Yield the bytes left under `ulimit -v` and `-d`, which count memory that is only reserved."""
    with suppress(ImportError, OSError, KeyError):  # Only Linux has both the module and the file.
        import resource

        used = _numbers(control_groups.ROOT / "proc/self/status")
        for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(0, limit - 1024 * used[name])


def _numbers(path: Path) -> dict[str, int]:
    pairs = re.findall(r"^(\w+):?[ \t]+(\d+)", path.read_text(), re.MULTILINE)
    return {name: int(number) for name, number in pairs}
