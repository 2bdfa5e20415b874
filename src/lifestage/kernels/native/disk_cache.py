"""Keep object code on disk, up to a limit. A failure only means that it is compiled again."""

import hashlib
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

_LIMIT_BYTES = 500_000_000
_DIGEST_BYTES = 32
# An entry or the draft of one. The folder is the user's choice, and may hold other files.
_OURS = re.compile(r"[0-9a-f]{64}\.(o|[0-9a-f]{16})")


def read(key: str) -> bytes | None:
    """Return the entry, unless it is missing or damaged."""
    if (path := _path(key)) is None:
        return None
    try:
        content = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):  # Its time tells when it was last used.
        os.utime(path)
    code = content[_DIGEST_BYTES:]
    return code if content[:_DIGEST_BYTES] == _digest(key, code) else None


def write(key: str, code: bytes) -> None:
    """Store the entry in one step."""
    if (path := _path(key)) is None:
        return
    folder, draft = path.parent, path.with_suffix(f".{os.urandom(8).hex()}")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        size = draft.write_bytes(_digest(key, code) + code)
        draft.replace(path)
        # Measuring a full folder takes as long as compiling a model. The key is as good as random,
        # so this does it about once for each hundredth of the limit that any processes write.
        if int(key[:8], 16) / 16**8 < 100 * size / _LIMIT_BYTES:
            _prune(folder)
    except OSError:
        with suppress(OSError):
            draft.unlink()


def _prune(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest are within the limit."""
    found = []
    for entry in os.scandir(folder):
        if _OURS.fullmatch(entry.name):
            with suppress(OSError):  # Another process may prune too.
                found.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
    total = sum(size for _, size, _ in found)
    for _, size, path in sorted(found):
        if total > _LIMIT_BYTES:
            total -= size
            with suppress(OSError):
                Path(path).unlink()


def _path(key: str) -> Path | None:
    folder = os.environ.get("LIFESTAGE_CACHE_DIR")
    if folder is None:
        variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
        with suppress(RuntimeError):  # No home directory.
            folder = str(Path(os.environ.get(variable) or Path.home() / ".cache") / "lifestage")
    return Path(folder) / f"{key}.o" if folder else None


def _digest(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()
