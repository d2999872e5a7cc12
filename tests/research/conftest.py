import shutil

import pytest


@pytest.fixture
def db(demo, tmp_path):
    return shutil.copy(demo.path, tmp_path / "copy.db")
