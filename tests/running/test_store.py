import errno
import itertools
import json
import math
import shutil
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from running.sweeps import RANGES, python, sweep

import jaxepi as je
from jaxepi._batching import workers
from jaxepi._engines.status import NOT_RUN
from jaxepi._running import store
from jaxepi._running.table import SweepTable

STALLING = """
import time
from jaxepi._running.table import SweepTable
run = SweepTable.__call__
SweepTable.__call__ = lambda self, block, on: time.sleep(60 * (block.start > 1000)) or run(self, block, on)
sweeps.sweep(over=sweeps.je.quasirandom(sweeps.RANGES, 2048), store=sys.argv[1])
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def before_each_block(monkeypatch, action):
    run = SweepTable.__call__
    monkeypatch.setattr(
        SweepTable,
        "__call__",
        lambda table, block, *on, **into: action(block) or run(table, block, *on, **into),
    )


def interrupt_last_block(block):
    if block.start >= 1024:
        time.sleep(0.3)
        raise KeyboardInterrupt


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.data())
def test_boxes_hold_exactly_their_runs(shape, data):
    numbers = np.arange(math.prod(shape)).reshape(shape)
    first = data.draw(st.integers(0, numbers.size))
    runs = range(first, data.draw(st.integers(first, numbers.size)))
    found = list(store.boxes(tuple(shape), runs))
    assert [list(numbers[box].flat) for box, _ in found] == [list(held) for _, held in found]
    assert [run for _, held in found for run in held] == list(runs)
    assert len(found) < 2 * len(shape)
    chunk = numbers[tuple(map(slice, store.chunk_shape(tuple(shape), first)))]
    assert list(chunk.flat) == list(range(chunk.size)) and 1 <= chunk.size <= max(first, 1)


@pytest.mark.filterwarnings("error")
def test_xarray_opens_a_store_as_it_is(tmp_path):
    model = je.models.sir.stratify("age", ["young", "old"])
    study = {
        "over": je.grid({"beta[old]": [0.2, 0.3, 0.4], "initial.I": [[1, 2], [3, 4]]}),
        "outputs": {"cases": je.trajectory("infection", by="age"), "mean": lambda run: run["I"].mean()},
        "population": [1e4, 2e4],
        "start": "2021-03-01",
        "days": 10,
    }
    expected, path = je.sweep(model, **study), tmp_path / "new" / "grid.zarr"
    xr.testing.assert_identical(je.sweep(model, **study, store=path), expected)
    # xarray reads dates in nanoseconds, and pandas 2.2 takes the same dates in seconds for others.
    expected["time"] = expected["time"].astype("datetime64[ns]")
    for opened in (xr.open_zarr(path), xr.open_dataset(path)):
        xr.testing.assert_equal(opened, expected)
        assert opened.attrs["jaxepi"]["format_version"] == 1
        assert (opened["ok"].dtype, opened["status"].dtype) == (bool, np.int8)


def test_the_result_is_read_only_when_used(tmp_path):
    result = sweep(store=tmp_path)
    shutil.rmtree(tmp_path / "peak" / "c")
    assert result["peak"].isnull().all() and result["size"].notnull().all()


def test_a_killed_sweep_resumes_in_another_process(tmp_path):
    child = python(STALLING, tmp_path)
    try:
        deadline = time.monotonic() + 120
        while not (tmp_path / "status" / "c" / "0").exists():
            assert child.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        over = je.quasirandom(RANGES, 2048)
        with pytest.raises(je.InputError, match="Another sweep is writing"):
            sweep(over=over, store=tmp_path)
    finally:
        child.kill()
    assert child.wait() == -signal.SIGKILL
    left = xr.open_zarr(tmp_path).load()
    assert left["ok"].any() and left["status"][-1] == NOT_RUN and np.isnan(left["peak"][-1])
    xr.testing.assert_identical(sweep(over=over, store=tmp_path), sweep(over=over))


def test_a_kill_before_any_write_loses_nothing(tmp_path, monkeypatch, unbroken):
    """Each file is put in place by a rename. A copy taken before it is what a kill would leave."""
    path, copies, replace, lock = tmp_path / "store", [], Path.replace, threading.Lock()

    def copy_first(source, target):
        with lock:
            copies.append(shutil.copytree(path, tmp_path / str(len(copies))))
            return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copy_first)
        sweep(store=path)
    assert len(copies) >= 14
    for copy in copies:
        xr.testing.assert_identical(sweep(store=copy), unbroken)
        assert not list(copy.rglob("*.partial"))


def test_ctrl_c_keeps_what_is_done_and_only_the_rest_is_run(tmp_path, monkeypatch, unbroken):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as stop:
        before_each_block(patch, interrupt_last_block)
        sweep(store=tmp_path)
    assert "1,024 of 1,517 runs are kept" in stop.value.__notes__[0]
    assert (xr.open_zarr(tmp_path)["status"] == NOT_RUN).sum() == 1517 - 1024
    blocks = []
    before_each_block(monkeypatch, blocks.append)
    monkeypatch.setattr(workers, "_CPU_BLOCK_ROWS", (128, 128))
    for _ in range(2):
        xr.testing.assert_identical(sweep(store=tmp_path), unbroken)
        assert blocks == [range(1024, 1517)]


def test_ctrl_c_without_a_store_hands_over_what_is_done(monkeypatch, unbroken):
    before_each_block(monkeypatch, interrupt_last_block)
    with pytest.raises(KeyboardInterrupt, match="1,024 of 1,517 runs are done") as stop:
        sweep()
    partial = stop.value.partial
    assert (partial["status"] == NOT_RUN).sum() == 1517 - 1024
    xr.testing.assert_equal(partial["peak"], unbroken["peak"].where(partial["ok"]))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("jaxepi")]


def test_failed_runs_are_done_and_counted_each_time(tmp_path, monkeypatch):
    blocks = []
    before_each_block(monkeypatch, blocks.append)
    for _ in range(2):
        with pytest.warns(je.JaxepiWarning, match="1 of 2 runs failed"):
            sweep(over={"beta": [0.3, np.nan], "gamma": [0.1, 0.1]}, store=tmp_path)
    assert len(blocks) == 1


@pytest.mark.parametrize("most_bytes", [1, 1 << 30])
def test_a_full_disk_is_explained_and_the_sweep_goes_on_later(tmp_path, monkeypatch, unbroken, most_bytes):
    monkeypatch.setattr(store, "_MAX_BYTES", most_bytes)
    replace, writes = Path.replace, itertools.count()

    def fill_up(source, target):
        if "c" in target.relative_to(tmp_path).parts and next(writes) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(je.InputError, match="No space left"):
        patch.setattr(Path, "replace", fill_up)
        sweep(store=tmp_path)
    xr.testing.assert_identical(sweep(store=tmp_path), unbroken)


@pytest.mark.parametrize("name", ["notes.txt", "zarr.json", "zarr.partial"])
def test_what_is_not_a_store_is_never_touched(tmp_path, name):
    (tmp_path / name).write_text('{"attributes": {}}')
    before = contents(tmp_path)
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(je.InputError, match="is not the store of a sweep"):
            sweep(store=path)
    assert contents(tmp_path) == before


def test_a_later_format_is_refused(tmp_path):
    sweep(store=tmp_path)
    root = json.loads((tmp_path / "zarr.json").read_text())
    root["attributes"]["jaxepi"] = {"format_version": store.FORMAT_VERSION + 1}
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(je.InputError, match="format version 2"):
        sweep(store=tmp_path)


def test_bad_requests_write_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for where in ("", "s3://bucket/runs", True):
        with pytest.raises(je.InputError, match="path of a folder"):
            sweep(store=where)
    with pytest.raises(je.InputError, match="cannot hold a variable named"):
        sweep(outputs={"../peak": je.peak("I")}, store="runs")
    with pytest.raises(je.InputError, match="Write them to a store"):
        sweep(over=je.grid({name: np.linspace(0.1, 0.2, 10**6) for name in RANGES}))
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(je.InputError, match=r"'zarr' extra.* -m pip install .*\"zarr"):
        sweep(store="runs")
    assert not list(tmp_path.iterdir())


def test_names_that_differ_by_case_are_kept_apart_or_refused_before_any_run(tmp_path, monkeypatch):
    study = {"over": {"beta": [0.2, 0.3]}, "outputs": {"Beta": je.final("R")}}
    both = sweep(**study, store=tmp_path / "kept")
    assert list(both["beta"]) == [0.2, 0.3] and (both["Beta"] > 100).all()
    mkdir = Path.mkdir

    def ignoring_case(path, *given, **named):
        if path.name.lower() == "beta" and not path.exists():
            path.with_name(path.name.swapcase()[0] + "eta").symlink_to(path)
        return mkdir(path, *given, **named)

    monkeypatch.setattr(Path, "mkdir", ignoring_case)
    with pytest.raises(je.InputError, match=r"cannot hold both '[bB]eta' and '[bB]eta'"):
        sweep(**study, store=tmp_path / "refused")
    assert not (tmp_path / "refused" / "zarr.json").exists()
