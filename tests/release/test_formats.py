"""What an earlier release wrote still opens. Never write the files of a release again: add a folder."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jaxepi as je

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning"),
]
KEPT = Path(__file__).with_name("0.1")
RESULT = json.loads((KEPT / "result.json").read_bytes())
GAMMAS, FIRSTS = np.geomspace(0.1, 0.4, 9), [1, 10]
COLUMNS = {
    "parameters": "unknown estimate lower_bound upper_bound at_bound unit meaning",
    "fit": "series time data predicted residual low high data_low data_high",
    "intervals": "unknown estimate low high verdict",
    "effective_r": "time estimate low high",
    "trajectories": "time S I R infection recovery",
    "starts": "rank loss",
}


@pytest.fixture(autouse=True)
def copies(tmp_path):
    shutil.copytree(KEPT, tmp_path, dirs_exist_ok=True)


def solved(betas=(0.4, 0.4), change=19, gamma=0.2, first=10):
    """S and I at the close of each day, by SciPy."""

    def slopes(t, y):
        infection = betas[int(t > change)] * y[0] * y[1] / 1e4
        return -infection, infection - gamma * y[1]

    return solve_ivp(slopes, (0, 42), [1e4 - first, first], t_eval=range(43), rtol=1e-10, atol=1e-9).y


def check_runs(table):
    assert dict(table.sizes) == {"gamma": 9, "initial.I": 2, "time": 43}
    assert table["ok"].all() and not table["status"].any()
    np.testing.assert_array_equal(table["time"], pd.date_range("2021-01-01", "2021-02-12"))
    for gamma, first in np.ndindex(9, 2):
        run = table.isel({"gamma": gamma, "initial.I": first})
        susceptible, infected = solved(gamma=GAMMAS[gamma], first=FIRSTS[first])
        np.testing.assert_allclose(run["cases"], np.r_[np.nan, -np.diff(susceptible)], rtol=1e-5)
        np.testing.assert_allclose([run["peak"], run["R0"]], [infected.max(), 0.4 / GAMMAS[gamma]], rtol=1e-5)


def sweep(store, gammas=GAMMAS):
    return je.sweep(
        je.models.sir,
        {"beta": je.Piecewise(["2021-01-21"], [0.4, 0.4])},
        over=je.grid({"gamma": gammas, "initial.I": FIRSTS}),
        outputs={"peak": je.peak("I"), "cases": je.trajectory("infection"), "R0": je.r0},
        population=1e4,
        start="2021-01-01",
        end="2021-02-12",
        store=store,
    )


def fields(record, place=""):
    if not isinstance(record, dict):
        return {place}
    return {field for key, value in record.items() for field in fields(value, f"{place}/{key}")}


def test_the_study_gives_its_result_again_with_every_field(cli):
    ended = cli("fit", "study.toml", "--out", "out")
    assert fields(RESULT) - fields(ended.result) <= fields(RESULT["versions"], "/versions")
    assert ended.result["data"] == RESULT["data"]
    assert ended.result["loss"] == pytest.approx(RESULT["loss"], abs=1e-2)
    truth = {"beta.values": [0.5, 0.25], "beta.times": [19], "cases.reporting": 0.8}
    for name, value in RESULT["parameters"].items():
        assert ended.result["parameters"][name] == pytest.approx(value, rel=1e-3)
        assert value == pytest.approx(truth[name], rel=0.1)
    for name, columns in COLUMNS.items():
        assert set(ended.table(name)) >= set(columns.split())
    # A change is shown by its date, in the form in which the study gives one.
    assert "2021-01-21" in ended.out and "2021-01-10</time> to <time>2021-02-01" in ended.page


def test_fitted_reads_the_result(cli):
    ended = cli("simulate", "study.toml", "--fitted", "result.json", "--out", "out")
    fitted = RESULT["parameters"]
    assert ended.result["fitted"] == {name: fitted[name] for name in ("beta.values", "beta.times")}
    expected = solved(fitted["beta.values"], fitted["beta.times"][0])[1]
    np.testing.assert_allclose(ended.table("trajectories")["I"], expected, rtol=1e-5)


def test_xarray_reads_the_store():
    table = xr.open_zarr(KEPT / "runs.zarr", chunks=None)
    assert table.attrs["jaxepi"]["format_version"] == 1
    check_runs(table)


def test_the_store_opens_after_an_upgrade_on_another_processor(tmp_path, monkeypatch):
    monkeypatch.setattr(je, "__version__", "99.0")
    monkeypatch.setattr(jax, "__version__", "99.0")
    files = [path for path in (tmp_path / "runs.zarr").rglob("*") if path.is_file()]
    written = [path.stat().st_mtime_ns for path in files]
    check_runs(sweep(tmp_path / "runs.zarr", np.nextafter(GAMMAS, 1)))
    assert [path.stat().st_mtime_ns for path in files] == written
    with pytest.raises(je.InputError, match="holds another sweep: the design of 'gamma'"):
        sweep(tmp_path / "runs.zarr", 1.000001 * GAMMAS)


def test_the_store_is_resumed(cli, tmp_path):
    for name in ("peak", "ok", "status"):  # as if it was killed while writing
        shutil.rmtree(tmp_path / "runs.zarr" / name / "c")
    assert not xr.open_zarr("runs.zarr", chunks=None)["ok"].any()
    ended = cli("sweep", "study.toml", "--store", "runs.zarr", "--out", "out")
    assert (ended.result["runs"], ended.result["failed"]) == (18, 0)
    assert all("still rising" in warning for warning in ended.result["warnings"])
    check_runs(xr.open_zarr("runs.zarr", chunks=None))


@pytest.mark.parametrize(
    ("file", "later", "command"),
    [
        ("study.toml", "format_version = 2\nnew_key = 1", ["simulate"]),
        ("result.json", '{"format_version": 2}', ["simulate", "--fitted", "result.json"]),
        (
            "runs.zarr/zarr.json",
            '{"attributes": {"jaxepi": {"format_version": 2}}}',
            ["sweep", "--store", "runs.zarr"],
        ),
    ],
)
def test_a_later_format_is_refused_and_left_alone(cli, file, later, command):
    Path(file).write_text(later)
    ended = cli(command[0], "study.toml", *command[1:], "--out", "out")
    words = " ".join(ended.err.lower().split())
    assert ended.status == 2 and "version 2" in words and "upgrade" in words
    assert Path(file).read_text() == later


def test_the_draws_and_scenarios_of_0_2_open(cli, tmp_path):
    shutil.rmtree(tmp_path / "runs.zarr")
    shutil.copytree(KEPT.with_name("0.2"), tmp_path, dirs_exist_ok=True)
    earlier, stored = (
        json.loads(Path("result.json").read_bytes()),
        xr.open_zarr("runs.zarr", chunks=None).load(),
    )
    again = cli("fit", "study.toml", "--out", "out").result
    assert fields(earlier) - fields(again) <= fields(earlier["versions"], "/versions")
    np.testing.assert_allclose(again["parameters"]["beta.values"], earlier["parameters"]["beta.values"], 1e-4)
    for name in ("cases", "ok", "status"):
        shutil.rmtree(tmp_path / "runs.zarr" / name / "c")
    shutil.rmtree("out")
    ended = cli("sweep", "study.toml", "--fitted", "result.json", "--store", "runs.zarr", "--out", "out")
    assert (ended.result["runs"], ended.result["failed"]) == (40, 0)
    xr.testing.assert_allclose(xr.open_zarr("runs.zarr", chunks=None), stored, rtol=1e-5)


@pytest.fixture
def release_0_3(tmp_path):
    shutil.rmtree(tmp_path / "runs.zarr")
    shutil.copytree(KEPT.with_name("0.3"), tmp_path, dirs_exist_ok=True)


def cholera_cases(days, beta=0.25, beta_W=0.025, decay=0.1):
    """All infections in the study of 0.3, by SciPy."""

    def derivatives(t, y):
        S, I, W = y
        infection = (beta * I + beta_W * W) * S / 1e4
        return -infection, infection - 0.25 * I, I - decay * W

    return 9990 - solve_ivp(derivatives, (0, days), [9990, 10, 0], rtol=1e-10, atol=1e-9).y[0, -1]


@pytest.mark.usefixtures("release_0_3")
def test_the_study_and_the_fit_of_0_3_open(cli):
    earlier = json.loads(Path("fit/result.json").read_bytes())
    again = cli("fit", "study.toml", "--out", "out").result
    assert fields(earlier) - fields(again) <= fields(earlier["versions"], "/versions")
    for name, value in earlier["parameters"].items():
        np.testing.assert_allclose(again["parameters"][name], value, 1e-4)
    kept = je.read_fit("fit", je.models.cholera)
    table = je.sweep(kept, draws=3, outputs={"cases": je.total("infection")})
    expected = [cholera_cases(60, beta_W=each) for each in earlier["draws"]["beta_W"][:3]]
    np.testing.assert_allclose(table["cases"], expected, 1e-5)


@pytest.mark.usefixtures("release_0_3")
def test_the_half_finished_store_of_0_3_is_resumed(cli):
    before = xr.open_zarr("runs.zarr", chunks=None).load()
    assert (before["ok"].sum(), before["ok"].size) == (1024, 1536)
    assert cli("sweep", "study.toml", "--store", "runs.zarr", "--out", "out").result["failed"] == 0
    after = xr.open_zarr("runs.zarr", chunks=None).load()
    xr.testing.assert_equal(after["cases"].where(before["ok"]), before["cases"])
    cli("sweep", "study.toml", "--store", "unbroken.zarr", "--out", "unbroken")
    xr.testing.assert_allclose(after, xr.open_zarr("unbroken.zarr", chunks=None), rtol=1e-5)
    last = after.sel(scenario="unchanged").isel(run=-1)
    expected = cholera_cases(120, beta=float(last["beta"]), decay=float(last["decay"]))
    np.testing.assert_allclose(last["cases"], expected, 1e-5)
