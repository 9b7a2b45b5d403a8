"""`jaxepi ensemble`."""

import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from engines.cases import DAYS, sir

from jaxepi._cli import main
from jaxepi._running.ensemble.engines import Job

HEAD = f'model = "sir"\ndays = {DAYS}\nseed = 4\ninitial.I = 1\nparameters = {{ beta = 0.4, gamma = 0.2 }}\n'
AGENTS = """
import jaxepi as je
town = je.Agents({"contacts": 5, "chance": 0.1}, parameters={"recovery": 0.2})
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXEPI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("jaxepi._reports.page.picture", lambda figure: "data:,")

    def run(study, *flags, verb="ensemble"):
        Path("study.toml").write_text(study)
        status = main([verb, "study.toml", "--out", "out", *flags])
        return status or json.loads(Path("out/result.json").read_text())

    return run


def test_a_study_chooses_the_engine_and_gives_the_librarys_numbers(command):
    result = command(
        f'population = 300\n{HEAD}[ensemble]\nengine = "binomial"\nstep = 1\nruns = 500\nbelow = 20'
    )
    runs = sir("binomial", 0.4, 0.2, 1, 300, 500, seed=4)
    assert (result["engine"], result["extinction"]["early"]) == ("binomial", runs.extinction(20))
    np.testing.assert_array_equal(pd.read_csv("out/runs.csv")["final size"], runs.final_size())
    bands = pd.read_csv("out/quantiles.csv").query("name == 'I'")
    np.testing.assert_allclose(bands["97.5%"], np.quantile(runs["I"], 0.975, axis=0))


def test_a_graph_comes_from_a_table_of_edges(command, capsys):
    edges = [f"p{a:02};p{b:02}" for a in range(30) for b in range(a)]
    Path("edges.csv").write_text("\n".join(["from;to", *edges]))
    study = f'{HEAD}data.source = "edges.csv"\nensemble.graph.edges = ["from", "to"]'
    result = command(study, "--runs", "100")
    generated = command(f"population = 30\n{HEAD}ensemble.graph.mean_degree = 29", "--runs", "100")
    assert (
        result["engine"] == "network" and result["final_size"] == generated["final_size"] and result["data"]
    )
    Path("edges.csv").write_text("from;to\na;b\nc;\nd;e")
    assert command(study) == 2 and "3: an edge needs two nodes" in capsys.readouterr().err


def test_agents_come_from_a_file_and_leave_their_ledger(command, capsys):
    Path("people.py").write_text(AGENTS)
    study = 'model = "people.py:town"\npopulation = 200\ndays = 20\ninitial.infected = 5\nensemble.runs = 3'
    assert command(study)["engine"] == "agents"
    ledger = pd.read_csv("out/ledger.csv")
    np.testing.assert_array_equal(ledger["infected"].diff(), ledger["infections"] - ledger["recoveries"])
    Path("out").rename("ensemble")
    assert command(study, verb="simulate") == 2 and "Run agents with" in capsys.readouterr().err


def test_ctrl_c_keeps_the_finished_runs(command, monkeypatch, capsys):
    unbroken, work = sir("binomial", 0.4, 0.2, 1, 300, 500, seed=4), Job.__call__

    def first_block_only(job, block, device, **options):
        if block.start:
            time.sleep(1)
            raise KeyboardInterrupt
        return work(job, block, device, **options)

    monkeypatch.setattr(Job, "__call__", first_block_only)
    with pytest.raises(KeyboardInterrupt, match="32 of 500 runs are done") as stop:
        sir("binomial", 0.4, 0.2, 1, 300, 500, seed=4)
    np.testing.assert_array_equal(stop.value.partial["I"][:32], unbroken["I"][:32])
    assert np.isnan(stop.value.partial["I"][32:]).all() and stop.value.partial.ok.sum() == 32
    assert command(f'population = 300\n{HEAD}[ensemble]\nengine = "binomial"\nstep = 1\nruns = 500') == 130
    assert "32 of 500 runs were done" in capsys.readouterr().err and not Path("out").exists()
    np.testing.assert_array_equal(
        pd.read_csv("out-stopped/runs.csv")["final size"], unbroken.final_size()[:32]
    )
