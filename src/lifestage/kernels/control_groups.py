"""Find the control groups by which Linux limits a container or a batch job."""

from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/")


def control_groups(controller: str) -> Iterator[tuple[int, Path]]:
    """Yield the version and the folder of this process's group and of each group around it.

    Args:
        controller: "cpu" or "memory". A folder need not exist, or have its files.
    """
    try:
        lines = (ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers and controller not in controllers.split(","):
            continue
        top = ROOT / "sys/fs/cgroup" / (controller if controllers else "")
        # A container may see its own group at the top, under any name.
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            yield 1 if controllers else 2, top / group
