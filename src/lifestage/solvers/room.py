"""How much more memory this process can have."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path

from lifestage.exceptions import InvalidParamsError

VARIABLE = "LIFESTAGE_MEMORY_LIMIT"

_ROOT = Path("/")
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
# By version of control groups: the folder, the limit, the use, and the cache that gives way.
_FILES = {
    1: ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("sys/fs/cgroup", "memory.max", "memory.current", ""),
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
    """Return the bytes left on the machine, or under the limit of a container or a batch job."""
    return min([_on_machine(), *_in_control_groups()])


def _on_machine() -> float:
    with suppress(OSError, KeyError):
        return 1024 * _numbers(_ROOT / "proc/meminfo")["MemAvailable"]
    with suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return inf  # Windows refuses an allocation that it cannot back, so no process is killed.


def _in_control_groups() -> Iterator[int]:
    """Yield the room in each group of this process and in those around it."""
    try:
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        top, limit, used, prefix = _FILES[1 if controllers else 2]
        # A container may see its own group at the top, under any name.
        own = Path(name.lstrip("/"))
        for folder in (_ROOT / top / group for group in (own, *own.parents)):
            with suppress(OSError, ValueError):  # No such group, or the limit is "max".
                room = int((folder / limit).read_text()) - int((folder / used).read_text())
                stat = _numbers(folder / "memory.stat")
                cache = sum(stat.get(f"{prefix}{x}_file", 0) for x in ("active", "inactive"))
                yield max(0, room + cache)


def _numbers(path: Path) -> dict[str, int]:
    pairs = re.findall(r"^(\w+):? +(\d+)", path.read_text(), re.MULTILINE)
    return {name: int(number) for name, number in pairs}
