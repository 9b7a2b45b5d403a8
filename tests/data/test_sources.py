"""Packing and the size limit."""

import gzip
import hashlib
import io
import subprocess
import sys
import tracemalloc
import zipfile

import pytest
from data.forms import workbook

from jaxepi._data import DataFile, read_series
from jaxepi._errors import InputError

TABLE = b"date,cases,deaths\n2020-03-01,5,1\n2020-03-02,7,2\n"


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def changed_sheet(change):
    with zipfile.ZipFile(io.BytesIO(workbook({"Data": [["day", "cases"], [1, 2]]}))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return zipped({name: change(data) if "sheet1" in name else data for name, data in members.items()})


OVERSIZED = {
    "plain": lambda: TABLE * 50_000,
    "gzip": lambda: gzip.compress(bytes(10**7)) * 400,
    "zip": lambda: zipped({"t.csv": bytes(3 * 10**7)}),
    "xlsx": lambda: changed_sheet(lambda xml: xml + b" " * 3 * 10**7),
}


@pytest.mark.parametrize("kind", OVERSIZED)
def test_oversized_input_is_refused_before_it_is_unpacked(write, kind):
    data = OVERSIZED[kind]()
    limit, path = 1 if kind == "plain" else 5, write(data)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"more than {limit} MB unpacked.*`max_mb`"):
            read_series(path, "cases", max_mb=limit)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_a_workbook_with_bytes_lost_is_refused(read):
    book = changed_sheet(bytes)
    with pytest.raises(InputError, match="damaged"):
        read(book[:1000] + book[1500:])


def test_a_zip_of_one_table(read):
    assert list(read(zipped({"t.csv": TABLE}), "cases").values()) == [5, 7]
    with pytest.raises(InputError, match="holds 2 files"):
        read(zipped({"a.csv": TABLE, "b.csv": TABLE}), "cases")


def test_a_file_is_read_and_parsed_once(write, monkeypatch):
    packed = gzip.compress(TABLE)
    path = write(packed)
    file = DataFile(path)
    assert list(read_series(file, "cases")) == [5, 7]
    path.unlink()
    monkeypatch.delattr("jaxepi._data.reading.read_text")
    monkeypatch.delattr("jaxepi._data.reading.times_of")
    assert list(read_series(file, "deaths")) == [1, 2]
    assert file.sha256 == hashlib.sha256(packed).hexdigest()


def test_no_such_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: There is no such file"):
        read_series(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="cannot be read"):
        read_series(tmp_path)


def test_reading_needs_no_jax():
    subprocess.run(
        [sys.executable, "-c", "import sys, jaxepi._data; sys.exit('jax' in sys.modules)"], check=True
    )
