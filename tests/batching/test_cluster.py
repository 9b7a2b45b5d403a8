"""A real Ray on this machine, which listens on loopback and reaches for nothing beyond it."""

import importlib
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from running.sweeps import MODEL, RANGES, SETTING, make_model, sweep

import jaxepi as je
from jaxepi._batching.rows import split
from jaxepi._batching.workers import Workers
from jaxepi._running.table import SweepTable

OWN_MODEL = """
import jaxepi as je
from own_rates import recovery
flows = {"infection": je.Infection("S", "I", by={"I": "beta"}), "recovery": je.Flow("I", "R", recovery)}
model = je.Model("mine", ["S", "I", "R"], {"beta": 0.3, "gamma": 0.1}, flows)
"""
OWN_RATES = """
import functools
@functools.cache
def one(depth):
    return one(depth - 1) if depth else 1.0
def recovery(t, y, p):
    return one(2) * p.gamma
"""
STUDY = """
model = "own_model.py:model"
population = 1e6
days = 60
initial = { I = 10 }
[sweep.grid]
beta = { from = 0.2, to = 0.6, count = 41 }
gamma = { from = 0.05, to = 0.2, count = 37 }
[sweep.outputs]
peak = { peak = "I" }
size = { final = "R" }
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    # Unless this file exists, Ray asks the clouds' metadata services where it runs, even with statistics off.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(home))
        patch.setenv("RAY_USAGE_STATS_ENABLED", "0")
        # Workers must take their precision from the caller.
        patch.setenv("JAX_ENABLE_X64", "0")
        patch.delenv("RAY_ADDRESS", raising=False)
        ray = importlib.import_module("ray")
        assert not ray._private.ray_constants.ENABLE_RAY_CLUSTER, "Ray was imported before it was confined"
        context = ray.init(
            "local",
            num_cpus=1,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=100 << 20,
            _node_ip_address="127.0.0.1",
        )
        patch.setenv("JAX_ENABLE_X64", "1")
        try:
            assert context.address_info["address"].startswith("127.0.0.1:")
            yield context.address_info["address"]
        finally:
            ray.shutdown()


def on_workers(job, cluster, count=3):
    return [result for _, result in Workers(cluster=cluster).run(job, split(count, 1))]


def test_a_sweep_survives_the_death_of_its_worker(cluster, tmp_path, monkeypatch, unbroken):
    marker = tmp_path / "killed"

    class Fatal(SweepTable):
        def __call__(self, block, device):
            if block.start == 512 and not marker.exists():
                marker.write_text(str(os.getpid()))
                os.kill(os.getpid(), signal.SIGKILL)
            return super().__call__(block, device)

    monkeypatch.setattr("jaxepi._running.sweep.SweepTable", Fatal)
    xr.testing.assert_identical(sweep(cluster=cluster), unbroken)
    assert int(marker.read_text()) != os.getpid()


def test_a_worker_compiles_once_for_all_blocks_and_calls(cluster, tmp_path, unbroken):
    def compilations(block, device):
        from jaxepi._running import driver

        return driver._kernel.__wrapped__.cache_info().misses

    sweep(cluster=cluster)
    before = on_workers(compilations, cluster)
    xr.testing.assert_identical(sweep(cluster="auto", store=tmp_path), unbroken)
    assert sweep(over=je.quasirandom(RANGES, 3000), cluster=cluster)["ok"].all()
    assert on_workers(compilations, cluster) == before == [1, 1, 1]


def test_sobol(cluster):
    study = {"ranges": RANGES, "outputs": {"peak": je.peak("I"), "size": je.final("R")}, "n": 1024} | SETTING
    xr.testing.assert_equal(je.sobol(MODEL, **study, cluster=cluster), je.sobol(MODEL, **study))


def test_ensemble(cluster):
    study = {"initial": {"I": 3}, "population": 50, "days": 10, "runs": 32, "seed": 4}
    there, here = (je.ensemble(MODEL, **study, cluster=where)["I"] for where in (cluster, None))
    np.testing.assert_array_equal(there, here)
    assert np.ptp(here[:, -1])


@pytest.mark.parametrize("engine", [None, "binomial"])
def test_abc_compiles_once_for_all_generations(cluster, engine):
    def compilations(block, device):
        from jaxepi._running import driver
        from jaxepi._running.ensemble import engines

        return sum(each._kernel.__wrapped__.cache_info().misses for each in (driver, engines))

    targets = {"size": je.Target(lambda run: run["R"][-1], (20, 24))}
    study = {"unknowns": RANGES, "targets": targets, "initial": {"I": 3}, "population": 50, "days": 30}
    (before,) = on_workers(compilations, cluster, 1)
    there, here = (je.abc(MODEL, **study, n=500, engine=engine, cluster=where) for where in (cluster, None))
    np.testing.assert_equal(there.draws(100), here.draws(100))
    assert there.converged and on_workers(compilations, cluster, 1) == [before + 1]


def test_fit(cluster):
    decay = je.Model("decay", ["I"], {"rate": 0.1}, {"out": je.Flow("I", None, lambda t, y, p: p.rate)})
    seen = je.Observed(1000 * np.exp(-0.25 * np.arange(1, 11)), stock="I")
    study = {"unknowns": {"rate": (0.01, 1)}, "observe": {"I": seen}, "initial": {"I": 1000}, "days": 10}
    study["starts"] = 40
    there, here = (je.fit(decay, **study, cluster=where) for where in (cluster, None))
    assert (there.parameters, there.loss) == (here.parameters, here.loss)
    assert there.parameters["rate"] == pytest.approx(0.25, rel=1e-5)


def test_forecast_and_optimize(cluster, monkeypatch):
    from jaxepi._batching import cluster as module

    sent, run = [], module.run_on_cluster
    monkeypatch.setattr(module, "run_on_cluster", lambda *given: sent.append(1) or run(*given))
    seen = {"cases": je.Observed(np.round(5 * 1.1 ** np.arange(20)), flow="infection", covers="day")}
    given = {"observe": seen, "drift": "beta", "horizon": 3, "n": 32} | SETTING | {"days": 20}
    there, here = (je.forecast(MODEL, **given, cluster=where).quantiles for where in (cluster, None))
    assert there.equals(here) and len(sent) == 1
    given = {"control": {"beta": (0.1, 0.3)}, "cost": je.final("R"), "price": 1e4, "every": 60, "starts": 1}
    given |= {"over": je.quasirandom({"gamma": (0.09, 0.11)}, 32)} | SETTING
    there, here = (je.optimize(MODEL, **given, cluster=where) for where in (cluster, None))
    assert there.cost == here.cost and there.schedule.equals(here.schedule) and len(sent) > 1


def test_the_command_line_sends_a_model_file_and_its_neighbours(cluster, tmp_path, unbroken):
    folder = tmp_path / "study"
    folder.mkdir()
    (folder / "own_rates.py").write_text(OWN_RATES)
    (folder / "own_model.py").write_text(OWN_MODEL)
    (folder / "study.toml").write_text(STUDY)
    command = ["sweep", "study/study.toml", "--cluster", cluster, "--store", "runs.zarr", "--out", "out"]
    subprocess.run([sys.executable, "-m", "jaxepi", *command], cwd=tmp_path, check=True, timeout=300)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "runs.zarr"), unbroken)
    assert json.loads((tmp_path / "out" / "result.json").read_text())["store"].endswith("runs.zarr")


def test_errors_come_back_in_their_own_words(cluster):
    def refuse(block, device):
        raise je.InputError("Not this.")

    with pytest.raises(je.InputError, match=r"^Not this\.$"):
        on_workers(refuse, cluster, 1)
    with pytest.raises(je.InputError, match=r"A worker lacks a package .*nowhere_installed"):
        on_workers(lambda block, device: importlib.import_module("nowhere_installed"), cluster, 1)
    lock = threading.Lock()
    with pytest.raises(je.InputError, match="cannot be sent to the cluster"):
        sweep(make_model(lambda t, y, p: lock and p.gamma), cluster=cluster)
    with pytest.raises(je.InputError, match="is connected to the Ray cluster at"):
        sweep(cluster="127.0.0.1:1")


@pytest.mark.parametrize("package", ["jaxepi", "jax", "jaxlib"])
def test_a_worker_of_another_version_is_refused(cluster, monkeypatch, package):
    monkeypatch.setattr(f"{package}.__version__", "0.0.1")
    with pytest.raises(je.InputError, match=f"A worker has {package} .* Install 0.0.1"):
        on_workers(lambda block, device: 0, cluster, 1)


def test_a_cluster_with_gpus_gets_their_blocks_and_tasks(cluster, monkeypatch):
    import ray

    asked, remote = [], ray.remote

    def without_gpu(**options):
        asked.append(options)
        return remote(**options | {"num_gpus": 0})

    monkeypatch.setattr(ray, "cluster_resources", lambda: {"CPU": 1, "GPU": 1})
    monkeypatch.setattr(ray, "remote", without_gpu)
    large, small = (Workers(cluster=cluster).for_runs(runs) for runs in (10**6, 100))
    assert large.block_size(10**6, 40) == 2**18 > small.block_size(10**6, 40)
    for workers in large, small:
        assert workers.map(lambda block, device: block.start, 1, 1) == 0
    assert [(each["num_gpus"], each["max_calls"]) for each in asked] == [(1, 0), (0, 0)]


def test_a_worker_with_a_gpu_runs_its_blocks_there_and_says_so(cluster, monkeypatch):
    pytest.importorskip("cuda.bindings.driver")

    def with_a_gpu(*given):
        sys.path.insert(0, tests)
        from kernels.stand_in import standing_in

        from jaxepi._batching.cluster import run_block

        with standing_in(), mock.patch("jaxepi._batching.kernel._MIN_SECONDS", 0):
            return run_block(*given)

    tests, over = str(Path(__file__).parents[1]), je.quasirandom(RANGES, 8192)
    monkeypatch.setattr("jaxepi._batching.cluster.run_block", with_a_gpu)
    monkeypatch.setattr("jaxepi._batching.workers._CPU_BLOCK_ROWS", (8192, 8192))
    found = sweep(over=over, cluster=cluster)
    assert found.encoding["ran_on"] == "GPU kernels"
    xr.testing.assert_identical(found, sweep(over=over))


def test_a_wrong_address_is_explained(cluster, monkeypatch):
    monkeypatch.setattr("ray.is_initialized", lambda: False)
    for address in ("", "local", True, "127.0.0.1"):
        with pytest.raises(je.InputError, match="must be the address of a Ray cluster"):
            sweep(cluster=address)
    with socket.socket() as closed, pytest.raises(je.InputError, match="No Ray cluster answers"):
        closed.bind(("127.0.0.1", 0))
        sweep(cluster=f"127.0.0.1:{closed.getsockname()[1]}")
