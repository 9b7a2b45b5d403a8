import warnings

import pytest

from jaxepi._data import read_series
from jaxepi._errors import JaxepiWarning


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", JaxepiWarning)
        yield


@pytest.fixture
def write(tmp_path):
    """Write bytes, or text with ' / ' for line ends, and return the path."""

    def write(content, encoding="utf-8"):
        path = tmp_path / "data.csv"
        path.write_bytes(
            content.replace(" / ", "\n").encode(encoding) if isinstance(content, str) else content
        )
        return path

    return write


@pytest.fixture
def read(write):
    """The series in some content, as a dict from ISO date or day number to value (None if missing)."""

    def read(content, column=None, **options):
        series = read_series(write(content), column, **options)
        keys = series.index.strftime("%Y-%m-%d") if series.index.name == "date" else series.index
        return {key: value if value == value else None for key, value in zip(keys, series, strict=True)}

    return read
