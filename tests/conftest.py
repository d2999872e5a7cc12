import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real market data, which the project may not redistribute."""
    folder = os.environ.get("BACKTESTER_TEST_DATA")
    if not folder:
        reason = "needs real market data: set BACKTESTER_TEST_DATA to its folder"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return Path(folder)


@pytest.fixture(scope="session")
def reference(real_data):
    """The papers' recomputed cases, by id. They are kept beside the market data."""
    import json

    cases = json.loads((real_data.parent / "papers" / "reference_values.json").read_text())
    return {case["id"]: case for case in cases}
