import shutil

import pytest
from recorded_files import FILES


@pytest.fixture
def files(tmp_path):
    """Return a folder with the checkpoints, logs and saved results that the release wrote."""
    shutil.unpack_archive(FILES, tmp_path)
    return tmp_path
