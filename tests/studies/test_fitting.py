"""`jaxepi fit`, its sources, and the examples that ship."""

import functools
import hashlib
import http.server
import threading
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from data.forms import FORMS, resave
from studies.samples import DATES, FIT, SIR, cases, contents, drawn_texts, sir

import jaxepi as je
from jaxepi._studies.study import Study

NOVOSIBIRSK = Path(__file__).resolve().parents[2] / "experiments" / "novosibirsk_2020.toml"
BEST_J = 100_570.56
TRUTH = {"beta": pytest.approx(0.4, rel=1e-4), "initial.I": pytest.approx(25, rel=1e-3)}


@pytest.mark.parametrize("seed", [0, 12345])
def test_the_standard_fit(cli, data_dir, seed):
    data = data_dir / "russia" / "Novosibirsk.csv"
    ended = cli("fit", NOVOSIBIRSK, "--data", data, "--out", "out", "--seed", seed)
    result = ended.result
    assert result["loss"] == pytest.approx(BEST_J, rel=1e-4)
    assert {"alpha_I", "initial.E"} <= set(result["at_bound"])
    assert result["parameters"]["alpha_E"] == pytest.approx(0.53966, rel=1e-3)
    assert result["data"]["main"]["sha256"] == hashlib.sha256(data.read_bytes()).hexdigest()
    assert "poor fit" in ended.out and 0 < ended.page.index("poor fit") < ended.page.index("<img")
    table = ended.table("fit")
    assert ((table["data"] - table["predicted"]) ** 2).sum() == pytest.approx(result["loss"], rel=1e-9)


def test_the_standard_fit_on_a_gpu(cli, data_dir, gpu, no_figures):
    with jax.default_device(gpu):
        ended = cli("fit", NOVOSIBIRSK, "--data", data_dir / "russia" / "Novosibirsk.csv", "--out", "out")
    assert ended.result["ran_on"] == "GPU kernels"
    assert ended.result["loss"] == pytest.approx(BEST_J, abs=0.01)


@pytest.mark.parametrize("form", FORMS)
def test_the_standard_fit_from_every_form_of_its_file(data_dir, tmp_path, form):
    study = Study(NOVOSIBIRSK, [str(resave(data_dir / "russia" / "Novosibirsk.csv", form, tmp_path))])
    # One start near the minimum: the search from many is tested above, and takes a second each time.
    near = {"alpha_E": 0.54, "alpha_I": 1, "kappa": 0.94, "beta": 0.3, "nu": 0.36, "mu": 2e-4}
    given = study.arguments(je.fit, study.section("fit"))
    given |= {"parameters": given["parameters"] | near, "initial": {"I": 4, "E": 800}}
    fit = je.fit(**given | {"starts": 1, "optimizer_steps": 0})
    assert fit.loss == pytest.approx(BEST_J, rel=1e-6)


@pytest.mark.usefixtures("no_figures")
class TestSources:
    def test_a_fit_carries_over_to_other_verbs(self, study):
        cases().to_csv("cases.csv")
        assert study("fit", SIR + FIT).result["parameters"] == TRUTH
        Path("out").rename("fitted")
        ended = study("simulate", SIR + FIT, "--fitted", "fitted")
        np.testing.assert_allclose(ended.table("trajectories")["I"], sir(0.4, 25)[1], rtol=1e-3)
        assert ended.result["fitted"] == TRUTH
        assert "'seir'" in study("simulate", SIR.replace('"sir"', '"seir"'), "--fitted", "fitted").err

    @pytest.mark.parametrize(
        ("covers", "reshape"),
        [
            ("total", lambda daily: daily.cumsum()),
            ("week", lambda daily: daily.rolling(7).sum()[6::7]),
        ],
    )
    def test_counts_that_are_not_daily(self, study, covers, reshape):
        reshape(cases()).to_csv("cases.csv")
        told = study("fit", f'{SIR}{FIT}covers = "{covers}"').result
        assert (told["parameters"], told["warnings"]) == (TRUTH, [])
        assert f'add covers = "{covers}"' in study("fit", SIR + FIT).err

    @pytest.mark.parametrize("measure", ['stock = ["I", "R"]', 'function = "seen.py:ever"'])
    def test_sums_and_functions(self, study, measure):
        Path("seen.py").write_text("def ever(run):\n    return 1e4 - run['S']")
        pd.Series(sir(0.4, 25)[1:, 1:].sum(axis=0), DATES, name="cases").to_csv("cases.csv")
        assert study("fit", SIR + FIT.replace('flow = "infection"', measure)).result["parameters"] == TRUTH

    @pytest.mark.parametrize(
        "flags", [["--data", "local"], ["--data", "local/cases.csv", "--data", "tests=local/deep/t.csv"]]
    )
    def test_several_files_and_their_stand_ins(self, study, flags):
        Path("local/deep").mkdir(parents=True)
        share = pd.Series(np.linspace(0.1, 0.9, 42), DATES, name="share")
        (cases() * share).rename("cases").to_csv("local/cases.csv")
        rows = pd.concat(
            [share.to_frame().assign(place="here"), (share / 2).to_frame().assign(place="there")]
        )
        rows.to_csv("local/deep/t.csv", sep=";", decimal=",")
        text = (
            f'{SIR}{FIT}covers = "day"\nscale = {{ data = "tests", column = "share" }}\n'
            '[data.tests]\nsource = "t.csv"\nwhere = { place = "here" }'
        )
        result = study("fit", text, *flags).result
        assert result["parameters"] == TRUTH
        assert Path(result["data"]["tests"]["source"]) == Path("local/deep/t.csv")
        assert "Did you mean 'tests'?" in study("fit", text, "--data", "test=t.csv").err

    def test_a_download_is_fitted_only_while_the_server_has_it(self, study, tmp_path):
        cases().to_csv("cases.csv")
        handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
        with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            text = SIR + FIT.replace("cases.csv", f"http://127.0.0.1:{server.server_port}/cases.csv")
            try:
                assert study("fit", text).result["parameters"] == TRUTH
                Path("cases.csv").unlink()
                gone = study("fit", text)
            finally:
                server.shutdown()
        assert gone.status == 2 and "404" in gone.err

    def test_data_that_nothing_reads_are_mentioned(self, study):
        assert "was not read" in study("simulate", SIR, "--data", "cases.csv").result["warnings"][0]


def test_init_writes_a_study_that_fits_and_overwrites_nothing(cli):
    assert cli("init", "new").status == 0
    assert "synthetic" in Path("new/synthetic.csv").read_text()
    result = cli("fit", "new/study.toml", "--out", "out").result
    assert result["parameters"]["beta.values"] == pytest.approx([0.45, 0.15], rel=0.05)
    assert (result["quality"], result["warnings"]) == ("good", [])
    assert cli("sweep", "new/study.toml", "--fitted", "out").status == 0
    assert len(pd.read_csv("study-sweep-results/runs.csv")) == 31
    Path("new/study.toml").unlink()
    before = contents("new")
    assert (cli("init", "new").status, contents("new")) == (2, before)


def test_the_demo_recovers_its_truth(cli):
    ended = cli("demo", "--out", "out")
    result, deaths = ended.result, ended.table("runs")["deaths"]
    for name, truth in result["truth"].items():
        assert result["parameters"][name] == pytest.approx(truth, rel=0.35 if name == "initial.E" else 0.1)
    assert (result["quality"], result["warnings"]) == ("good", [])
    assert "synthetic" in ended.out and "synthetic" in result["verdict"][0]
    assert deaths.is_monotonic_decreasing and deaths.iloc[0] > 5 * deaths.iloc[-1]
    assert {"isolation index", "people per day", "Loss of each start"} <= set(drawn_texts(ended.page))
    assert {"study.toml", "synthetic.csv"} <= set(contents("out"))


def test_a_report_gives_the_dates_of_a_schedule_whose_values_were_fitted(study, no_figures):
    cases().to_csv("cases.csv")
    text = SIR.replace("beta = 0.5", "beta.piecewise = { times = [2021-01-20], values = [0.5, 0.5] }")
    page = study("fit", text + FIT.replace("beta =", "beta.values ="), "--intervals", "laplace").page
    assert ">beta.times<" in page and "[<time>2021-01-20</time>]" in page
