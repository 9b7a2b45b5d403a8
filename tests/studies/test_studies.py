"""What a study says is what gets run."""

import codecs
import hashlib
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicHermiteSpline
from studies.samples import DATES, FIT, HEAD, SIR, SWEEP, cases, sir

from jaxepi._data import OPTION_NAMES
from jaxepi._running.table import SweepTable
from jaxepi._studies.sources import Reading
from jaxepi._studies.study import Study

pytestmark = pytest.mark.usefixtures("no_figures")

DECAY = """
import jaxepi as je
decay = je.Model("decay", ["X", "Y"], {"k": 0.1}, {"loss": je.Flow("X", "Y", lambda t, y, p: p.k)})
"""


def stepped(t):
    return 0.5 if t < 14 else 0.1


def test_simulate_agrees_with_scipy_and_records_how(study):
    ended = study("simulate", SIR, "--seed", 7)
    table, result, truth = ended.table("trajectories"), ended.result, sir()
    np.testing.assert_allclose(table[["S", "I", "R"]].T, truth, rtol=2e-6)
    np.testing.assert_allclose(table["infection"][1:], -np.diff(truth[0]), rtol=1e-5)
    assert list(table["time"][[0, 42]]) == ["2021-01-01", "2021-02-12"]
    assert result["compartments"]["I"]["peak_day"] == truth[1].argmax()
    assert f"I peaks on {DATES[truth[1].argmax() - 1]:%Y-%m-%d}, at 2,335 infectious." in ended.out
    assert (result["format_version"], result["verb"], result["seed"]) == (1, "simulate", 7)
    assert result["study"]["parameters"] == {"beta": 0.5, "gamma": 0.2}
    assert {"jaxepi", "python", "jax"} <= set(result["versions"])


@pytest.mark.parametrize(
    ("line", "beta"),
    [
        ("beta.piecewise = { times = [14], values = [0.5, 0.1] }", stepped),
        ("beta.piecewise = { times = [2021-01-16], values = [0.5, 0.1] }", stepped),
        ('beta = { piecewise = { times = ["2021-01-16"], values = [0.5, 0.1] } }', stepped),
        (f"beta.daily = {[stepped(day) for day in range(42)]}", stepped),
        ('beta = { column = "contacts", multiply = 500, divide = "population" }', stepped),
        ('beta = { column = "contacts", divide = 20 }', stepped),
        (
            "beta.smooth = { times = [0, 42], values = [0.5, 0.1] }",
            CubicHermiteSpline([0, 42], [0.5, 0.1], [0, 0]),
        ),
    ],
    ids=["days", "dates", "quoted dates", "daily", "per head", "divided", "smooth"],
)
def test_parameters_that_change(study, line, beta):
    pd.Series([20 * stepped(day) for day in range(42)], DATES, name="contacts").to_csv("c.csv")
    ended = study("simulate", SIR.replace("beta = 0.5", line) + '[data]\nsource = "c.csv"\n')
    np.testing.assert_allclose(ended.table("trajectories")["R"], sir(beta)[2], rtol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "initial.I = 10\n",
        HEAD + '"initial.I" = 10\n',
        HEAD + "[parameters]\ninitial.I = 10\n",
        HEAD + '[parameters]\n"initial.I" = 10\n',
        HEAD.replace("days = 42", 'end = "2021-02-12"') + "initial = { I = 10 }",
        HEAD.replace("2021-01-01", "2021-01-01T18:00:00").replace("42", "42.0") + "initial.I = 10",
    ],
)
def test_spellings_of_one_study(tmp_path, text):
    (tmp_path / "s.toml").write_text(text)
    study = Study(tmp_path / "s.toml")
    assert (study.people["initial"], study.days_for(), str(study.start)) == ({"I": 10}, 42, "2021-01-01")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_saved_by_any_editor(tmp_path, encoding, newline):
    (tmp_path / "данные.csv").write_text("дата,заражённые\n2021-01-02,0.25\n", "utf-8")
    text = (
        'title = "Île"\n' + HEAD + '[parameters]\nbeta.column = "заражённые"\n[data]\nsource = "данные.csv"'
    )
    (tmp_path / "этюд.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    study = Study(tmp_path / "этюд.toml")
    assert (study.head.title, list(study.parameters["beta"])) == ("Île", [0.25])


def test_a_model_from_a_file_beside_the_study(cli):
    Path("work").mkdir()
    Path("work/my model.py").write_bytes(codecs.BOM_UTF8 + DECAY.encode())
    Path("work/s.toml").write_text('model = "my model.py:decay"\ndays = 10\ninitial.X = 1000')
    result = cli("simulate", "work/s.toml", "--out", "out").result
    assert result["compartments"]["X"]["final"] == pytest.approx(1000 / np.e, rel=1e-6)
    assert result["model"]["sha256"] == hashlib.sha256(Path("work/my model.py").read_bytes()).hexdigest()


def test_a_preset_gives_what_the_study_leaves_out(tmp_path):
    (tmp_path / "s.toml").write_text('model = "seihfr"\npreset = "liberia"\nparameters.beta_F = 0.1')
    study = Study(tmp_path / "s.toml")
    assert (study.parameters["beta_I"], study.parameters["beta_F"]) == (0.160, 0.1)
    assert study.people["population"] == 4_450_000


def test_a_model_in_weekly_steps_is_saved_weekly(study):
    Path("m.py").write_text(DECAY + "weekly = decay.discrete(7, rule='plain')")
    ended = study("simulate", 'model = "m.py:weekly"\ndays = 14\ninitial.X = 100')
    np.testing.assert_allclose(ended.table("trajectories")[["time", "X"]], [[0, 100], [7, 30], [14, 9]])
    assert ended.result["flows"]["loss"] == pytest.approx({"peak": 10, "peak_day": 7, "total": 91})


def test_strata_by_label_in_every_verb(study):
    Path("m.py").write_text(
        'import jaxepi\nm = jaxepi.models.sir.stratify("age", ["a", "b"], mixing="separate")'
    )
    text = (
        HEAD.replace('"sir"', '"m.py:m"').replace("10_000", "{ a = 1e4, b = 1e4 }")
        + "initial.I = [10, 25]\n[parameters]\ngamma = 0.2\nbeta = { b = 0.4, a = 0.5 }\n"
    )
    courses = study("simulate", text).table("trajectories")
    np.testing.assert_allclose(courses["I"][courses["age"] == "b"], sir(0.4, 25)[1], rtol=1e-5)
    swept = SWEEP.replace("beta", '"beta[a]"').replace('"R"', '"R", by = "age"')
    finals = [sir(*each)[2, -1] for each in [(0.3, 10), (0.4, 25), (0.5, 10), (0.4, 25)]]
    np.testing.assert_allclose(study("sweep", text + swept).table("runs_by_age")["ill"], finals, rtol=1e-5)
    cases().to_csv("cases.csv")
    fitted = FIT.replace("beta", '"beta[b]"').replace("initial.I", '"initial.I[b]"') + 'stratum = "b"'
    found = study("fit", text.replace("b = 0.4", "b = 0.9") + fitted).result["parameters"]
    assert found == pytest.approx({"beta[b]": 0.4, "initial.I[b]": 25}, rel=1e-3)


def test_a_grid_of_whole_schedules(study):
    text = SIR.replace("beta = 0.5", "beta.piecewise = { times = [14], values = [1, 1] }")
    ended = study(
        "sweep", text + SWEEP.replace("beta = [0.3, 0.5]", "beta.values = [[0.5, 0.1], [0.3, 0.3]]")
    )
    np.testing.assert_allclose(ended.table("runs")["ill"], [sir(stepped)[2, -1], sir(0.3)[2, -1]], rtol=1e-5)


def test_a_grid_sweep(study):
    grid = "beta = { from = 0.2, to = 0.8, count = 3, log = true }\ninitial.I = [1, 10]"
    ended = study("sweep", SIR + SWEEP.replace("beta = [0.3, 0.5]", grid) + 'I = { trajectory = "I" }')
    runs, courses = ended.table("runs"), ended.table("runs_by_time")
    inputs = [(beta, first) for beta in (0.2, 0.4, 0.8) for first in (1, 10)]
    np.testing.assert_allclose(runs[["beta", "initial.I"]], inputs)
    np.testing.assert_allclose(runs["ill"], [sir(*each)[2, -1] for each in inputs], rtol=1e-5)
    np.testing.assert_allclose(courses["I"][-43:], sir(0.8, 10)[1], rtol=1e-5)
    assert ended.result["outputs"]["ill"]["max"] == pytest.approx(runs["ill"].max(), rel=1e-14)


def test_a_quasirandom_sweep_follows_its_seed(study):
    text = SIR + SWEEP.replace("[sweep.grid]", "[sweep]\nn = 8\n[sweep.quasirandom]")
    first, again, other = (study("sweep", text, "--seed", seed).table("runs") for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert sorted((first["beta"] - 0.3) // 0.025) == list(range(8))
    np.testing.assert_allclose(first["ill"], [sir(beta)[2, -1] for beta in first["beta"]], rtol=1e-5)


def test_a_peak_on_the_last_day_is_not_passed_off_as_the_peak(study):
    ended = study("sweep", SIR + SWEEP.replace("final", "peak_day").replace('"R"', '"I"'))
    assert list(ended.table("runs")["ill"]) == [42, sir()[1].argmax()]
    (warning,) = ended.result["warnings"]
    assert "still rising at the last saved time, for 'ill' in 1 of the runs" in warning


def test_failed_runs_are_counted_everywhere(study):
    text = SIR + SWEEP.replace("grid", "over")
    ended = study("sweep", text.replace("0.3,", "nan,"))
    (warning,) = ended.result["warnings"]
    assert warning.startswith("1 of 2 runs failed") and warning in ended.page
    assert ended.err == f"Warning: {warning}\n"
    assert list(ended.table("runs")["status"]) == ["invalid_input", "ok"]
    assert study("sweep", text.replace("0.3, 0.5", "nan, nan")).status == 1


def test_ctrl_c_keeps_the_finished_runs_apart_from_an_earlier_result(study, monkeypatch):
    text = SIR + SWEEP.replace("[0.3, 0.5]", "{ from = 0.3, to = 0.5, count = 600 }") + 'I.trajectory = "I"'
    whole, work = study("sweep", text), SweepTable.__call__

    def first_block_only(table, block, device, **into):
        if block.start:
            time.sleep(1)
            raise KeyboardInterrupt
        return work(table, block, device, **into)

    monkeypatch.setattr(SweepTable, "__call__", first_block_only)
    ended = study("sweep", text)
    assert ended.status == 130 and "512 of 600 runs were done" in ended.err
    assert whole.result["runs"] == 600
    for name, rows in (("runs", 512), ("runs_by_time", 512 * 43)):
        pd.testing.assert_frame_equal(pd.read_csv(f"out-stopped/{name}.csv"), whole.table(name)[:rows])


def test_studies_take_every_option_of_the_reader():
    assert set(Reading.model_fields) == set(OPTION_NAMES)


def test_a_verb_may_end_on_a_date_of_its_own(study, no_figures):
    early = SIR.replace("days = 42", "days = 10") + "[simulate]\nend = 2021-02-12\n"
    ended = study("simulate", early)
    np.testing.assert_allclose(ended.table("trajectories")["I"], sir()[1], rtol=1e-5)
    assert "2021-01-01</time> to <time>2021-02-12" in ended.page
    assert "either end or days" in study("simulate", early + "days = 3").err
