import pytest
from scale.studies import sweep


@pytest.fixture(scope="session")
def unbroken():
    return sweep()
