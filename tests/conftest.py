import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import jaxepi  # noqa: F401  (turns on float64 before any test imports JAX)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which are read in place and never committed."""
    folder = Path(os.environ.get("JAXEPI_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no public data at {folder}; set JAXEPI_DATA to the folder that holds them")
    return folder
