"""Tell the files that this very code wrote from those of another release."""

from functools import cache
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path


@cache
def release() -> str:
    """Return a digest of lifestage's source, and of the versions of what computes its numbers.

    The version of lifestage would not do, since it stays the same between commits.
    """
    digest = sha256(str([version(name) for name in ("jax", "numpy", "scipy")]).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py"), key=str):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
