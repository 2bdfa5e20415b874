import gc
import os
import tempfile
from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="stop unless JAX runs on a GPU")


def pytest_sessionstart(session):
    if session.config.getoption("gpu"):
        import jax

        if jax.default_backend() != "gpu":
            pytest.exit(
                "JAX finds no GPU. Does `nvidia-smi` show a driver of version 580 or later?"
            )


def pytest_configure(config):
    """Keep compiled code out of the user's cache, and stale code out of the tests."""
    # Traces leave millions of objects behind, which each full collection would walk again.
    gc.set_threshold(50_000, 20, 100)
    # Each process would otherwise claim most of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if hasattr(config, "workerinput"):  # Parallel workers inherit the folder, and share its code.
        return
    folder = tempfile.TemporaryDirectory(prefix="lifestage-tests-", ignore_cleanup_errors=True)
    patch = pytest.MonkeyPatch()
    patch.setenv("LIFESTAGE_CACHE_DIR", folder.name)
    config.add_cleanup(folder.cleanup)
    config.add_cleanup(patch.undo)


@pytest.fixture(scope="session")
def shared():
    """Return the folder of other projects' model files and data, which lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "stage-models").is_dir():
        reason = f"{folder} is absent: it holds other projects' files, which do not ship with ours"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return folder
