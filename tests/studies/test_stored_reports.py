import json

import numpy as np
import pytest
import xarray as xr

from jaxepi._cli import main
from jaxepi._studies.verbs import sweep

STUDY = """
model = "sir"
population = 1e6
days = 60
initial = { I = 10 }
[sweep]
n = 600
quasirandom = { beta = [0.2, 0.6] }
outputs = { peak = { peak = "I" } }
"""


def test_a_large_store_is_summed_up_whole_and_drawn_in_part(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sweep, "_MOST_RUNS", 200)
    (tmp_path / "study.toml").write_text(STUDY)
    command = ["sweep", "study.toml", "--store", "runs.zarr", "--out"]
    assert main([*command, "out"]) == 0
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert result["outputs"]["peak"]["median"] == pytest.approx(np.median(xr.open_zarr("runs.zarr")["peak"]))
    assert "The figures draw on 150 of the runs" in (tmp_path / "out" / "report.html").read_text()
    assert not list((tmp_path / "out").glob("*.csv"))
    assert main([*command, "out", "--seed", "1"]) == 2
    assert "the seed is 0 in the store and 1 here" in capsys.readouterr().err
    assert main([*command, "runs.zarr"]) == 2


def test_a_thinned_grid_keeps_its_corners(unbroken, monkeypatch):
    monkeypatch.setattr(sweep, "_MOST_RUNS", 200)
    thin = sweep.thinned(unbroken)
    assert 50 < thin["ok"].size <= 200
    xr.testing.assert_equal(*(each.isel(beta=[0, -1], gamma=[0, -1]) for each in (thin, unbroken)))
