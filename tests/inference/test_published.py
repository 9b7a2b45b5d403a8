"""Fits to public data, from Python and from study files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from inference import outbreaks
from scipy import stats

import jaxepi as je
from jaxepi._cli import main
from jaxepi._studies.study import Study

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


def fitted(path, data):
    study = Study(path, [str(data)])
    return je.fit(**study.arguments(je.fit, study.section("fit")) | {"optimizer_steps": 0})


@pytest.fixture
def school(data_dir):
    in_bed = pd.read_csv(data_dir / "classic" / "influenza_england_1978_school.csv").in_bed.to_numpy()

    def fit(noise, **options):
        observe = {"bed": je.Observed(in_bed, stock="I", noise=noise)}
        given = {"unknowns": {"beta": (0, 6), "gamma": (0, 3)}, "initial": {"I": 1}, "population": 763}
        return je.fit(je.models.sir, observe=observe, days=14, optimizer_steps=0, **given, **options)

    return fit


def test_the_boarding_school_by_least_squares(school):
    fit = school("least_squares")
    assert fit.parameters == pytest.approx({"beta": 1.66923, "gamma": 0.44345}, abs=1e-4)
    assert fit.loss == pytest.approx(4121.94, abs=0.01)
    misses = fit.series["bed"].data - fit.series["bed"].predicted
    assert fit.log_likelihood == pytest.approx(stats.norm(0, np.sqrt(fit.loss / 14)).logpdf(misses).sum())


def test_the_boarding_school_posterior(school):
    pytest.importorskip("numpyro")
    priors = {"beta": stats.norm(2, 1), "gamma": stats.norm(0.4, 0.5), "bed.dispersion": stats.expon(0, 0.2)}
    posterior = school("negative_binomial", priors=priors).sample(1000, warmup=300, chains=2)
    assert posterior.converged and posterior.data.posterior["beta"].shape == (2, 1000)
    draws = posterior.draws | {"R0": posterior.draws["beta"] / posterior.draws["gamma"]}
    quadrature = {
        "beta": (1.735, 0.053),
        "gamma": (0.542, 0.045),
        "bed.dispersion": (0.138, 0.075),
        "R0": (3.222, 0.276),
    }
    error = 3.5 / np.sqrt(posterior.summary.ess.min())
    for name, (mean, spread) in quadrature.items():
        assert draws[name].mean() == pytest.approx(mean, abs=error * spread + 5e-4)
        tails = np.sqrt((stats.kurtosis(draws[name]) + 2) / 4)
        assert draws[name].std() == pytest.approx(spread, abs=error * tails * spread + 5e-4)


def test_the_standard_fit_says_what_it_cannot_separate(data_dir):
    fit = fitted(EXPERIMENTS / "novosibirsk_2020.toml", data_dir / "russia" / "Novosibirsk.csv")
    (sentence,) = (line for line in fit.verdict if "not determined separately" in line)
    assert {"beta", "nu", "mu"} <= set(fit.undetermined) and "alpha_E" not in sentence
    assert "beta + nu (near 0.664" in " ".join(fit.verdict)


def test_italy(data_dir):
    fit = fitted(EXPERIMENTS / "italy_2020.toml", data_dir / "italy")
    limits = {"wards": 0.05, "intensive care": 0.05, "daily cases": 0.18, "daily deaths": 0.18}
    assert all(fit.series[name].error <= limit for name, limit in limits.items())


def test_novosibirsk_as_it_was_reported(data_dir):
    fit = fitted(EXPERIMENTS / "novosibirsk_2020_reported.toml", data_dir / "russia" / "Novosibirsk.csv")
    assert fit.quality == "good" and fit.converged and fit.series["cases"].error < 0.1


def test_italys_lockdown(data_dir, cli, no_figures):
    ended = cli("sweep", EXPERIMENTS / "italy_lockdown.toml", "--data", data_dir / "italy", "--out", "out")
    deaths = ended.table("outcomes").query("output == 'deaths by 3 May'").set_index("scenario")
    # Italy had reported 28,884 by then.
    assert deaths.loc["unchanged", "median"] == pytest.approx(28_884, 0.06)
    assert deaths.loc["a week later", "averted_high"] < 0 < deaths.loc["a week earlier", "averted_low"]


@pytest.mark.parametrize(("problem", "best"), [("Rahman", 21.153487), ("Giordano", -3485.06)])
def test_the_petab_problems_reach_their_best_known_values(data_dir, problem, best):
    pytest.importorskip("petab")
    read = je.read_petab(*(data_dir / "petab").glob(f"{problem}*/*.yaml"))
    # Rahman's nominal values are the minimum, so they must not be a start.
    middle = {name: np.sqrt(low * high) for name, (low, high, _) in read.unknowns.items()}
    fit = je.fit(read, middle if problem == "Rahman" else None)
    assert -fit.log_likelihood <= best and fit.converged and np.isinf(fit.losses).mean() < 0.1
    assert fit.observations == {"Rahman": 23, "Giordano": 313}[problem]


@pytest.mark.parametrize("country", ["liberia", "sierra_leone"])
def test_ebola_counts_cannot_tell_the_routes_apart(data_dir, country):
    fit = fitted(EXPERIMENTS / f"ebola_{country}_2014.toml", data_dir / "ebola")
    assert fit.undetermined == ["beta_I", "beta_H", "beta_F"]
    assert 1.2 < je.r0(fit.run) < 2.5


STUDY = """
model = "sir"
population = 100_000
start = 2021-01-01
days = 42
initial.I = 20
data.source = "cases.csv"
[fit]
starts = 8
intervals = "profile"
unknowns = { beta = [0.1, 1.5], gamma = [0.02, 1] }
[fit.observe.cases]
column = "cases"
flow = "infection"
noise = "negative_binomial"
"""


def test_a_study_of_regions_and_one_whose_fit_carries_over(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxepi._reports.page.picture", lambda figure: "data:,")
    random, betas = np.random.default_rng(0), {"north": 0.5, "south": 0.7}
    series = {name: outbreaks.counts(random, outbreaks.incidence(beta)) for name, beta in betas.items()}
    pd.concat(series, names=["place", "date"]).rename("cases").to_csv("cases.csv")
    Path("both.toml").write_text(STUDY + "".join(f'[fit.regions.{n}]\nwhere.place = "{n}"\n' for n in betas))
    assert main(["fit", "both.toml", "--out", "both"]) == 0
    regions = json.loads(Path("both/result.json").read_text())["regions"]
    for name, beta in betas.items():
        ends = regions[name]["intervals"]["unknowns"]["beta"]
        assert ends["low"] < regions[name]["parameters"]["beta"] < ends["high"]
        assert regions[name]["parameters"]["beta"] == pytest.approx(beta, abs=ends["high"] - ends["low"])
    assert "The fit is good in 2 regions." in Path("both/report.html").read_text(encoding="utf-8")
    assert set(pd.read_csv("both/profiles.csv").region) == set(betas)
    first = pd.read_csv("both/effective_r.csv").iloc[0]
    north = regions["north"]["parameters"]
    assert first.low < first.estimate == pytest.approx(north["beta"] / north["gamma"], rel=1e-3)

    Path("one.toml").write_text(STUDY + 'where.place = "north"\n')
    assert main(["fit", "one.toml", "--out", "one"]) == 0
    assert main(["simulate", "one.toml", "--fitted", "one", "--out", "run"]) == 0
    adopted = json.loads(Path("run/result.json").read_text())["fitted"]
    assert adopted == pytest.approx({name: north[name] for name in ("beta", "gamma")}, rel=1e-3)
