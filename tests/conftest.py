import os
from pathlib import Path

import pytest
from hypothesis import settings

# Idle BLAS threads spin, and slow every test that runs beside them. NumPy is not loaded yet.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# The tests start a hundred processes, each of which would take a second to compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public frames; the test skips without it."""
    folder = Path(os.environ.get("DECONV_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no public data: set DECONV_DATA")
    return folder.resolve()
