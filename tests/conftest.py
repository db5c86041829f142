import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "qlib",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("qlib")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which are other people's and not in this repository."""
    folder = os.environ.get("QLIB_DATA")
    if not folder:
        pytest.skip("needs public data: set QLIB_DATA to its folder (see docs/data.md)")
    return Path(folder)
