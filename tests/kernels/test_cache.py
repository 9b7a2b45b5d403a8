"""Machine code on disk."""

import numpy as np
import pytest
from kernels.lanes import on_lanes

from jaxepi._kernels import cache
from jaxepi._kernels.cpu import machine


@pytest.fixture
def compiled(monkeypatch, tmp_path):
    """Runs a kernel, and says whether that compiled it."""
    made, compile_text = [], machine.object_code
    monkeypatch.setattr(cache, "folder", tmp_path)
    monkeypatch.setattr(machine, "object_code", lambda *given: made.append(1) or compile_text(*given))

    def run(factor=2.0):
        made.clear()
        np.testing.assert_array_equal(
            on_lanes(lambda x: factor * x, np.arange(5.0))[0], factor * np.arange(5)
        )
        return bool(made)

    return run


def test_code_is_kept_for_its_owner_and_for_its_own_text_processor_and_version(
    compiled, tmp_path, monkeypatch
):
    assert compiled() and not compiled() and compiled(3.0)
    assert [path.stat().st_mode & 0o777 for path in tmp_path.iterdir()] == [0o600] * 2
    monkeypatch.setattr("jaxepi.__version__", "later")
    assert compiled()
    other = machine.host()._replace(features=machine.host().features + ",-sha")
    monkeypatch.setattr(machine, "host", lambda: other)
    assert compiled()


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped", "shared"])
def test_a_damaged_entry_is_made_again(damage, compiled, tmp_path):
    compiled(3.0)
    (other,) = tmp_path.iterdir()
    compiled()
    (path,) = set(tmp_path.iterdir()) - {other}
    whole = path.read_bytes()
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    path.write_bytes(
        {"empty": b"", "cut": whole[:-9], "flipped": flipped, "swapped": other.read_bytes()}.get(
            damage, whole
        )
    )
    path.chmod(0o666 if damage == "shared" else 0o600)
    assert compiled() and not compiled()


def test_the_cache_is_bounded_and_may_vanish(compiled, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_ENTRIES", 4)
    for factor in range(8):
        compiled(factor + 2.0)
    assert len(list(tmp_path.iterdir())) <= 4
    monkeypatch.setattr(cache, "folder", tmp_path / "gone")
    assert compiled() and compiled()
