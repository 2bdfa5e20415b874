import tempfile

import pytest


def pytest_configure(config):
    """Keep compiled code out of the user's cache, and stale code out of the tests."""
    folder = tempfile.TemporaryDirectory(prefix="lifestage-tests-", ignore_cleanup_errors=True)
    patch = pytest.MonkeyPatch()
    patch.setenv("LIFESTAGE_CACHE_DIR", folder.name)
    config.add_cleanup(folder.cleanup)
    config.add_cleanup(patch.undo)
