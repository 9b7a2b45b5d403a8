"""`Fit.save` and `read_fit`: what was saved gives the runs of the fit itself, and only on its own model."""

import json
import shutil
from pathlib import Path

import jax.scipy.stats as densities
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies.samples import DATES, FIT, SIR, cases, contents, sir

import jaxepi as je

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning"),
]
RELEASES = Path(__file__).parents[1] / "release"
COUNTS = pd.Series(np.random.default_rng(0).poisson(cases()), DATES)
PEOPLE = {"initial": {"I": 25}, "population": 1e4, "start": "2021-01-01"}
MASKS = {"scenarios": {"masks": {"beta": {"multiply": 0.5}}}, "outputs": {"ill": je.final("R")}}


def named_sir(recovery="gamma", gamma=0.2):
    flows = {"infection": je.Infection("S", "I", by={"I": "beta"}), "recovery": je.Flow("I", "R", recovery)}
    return je.Model("sir", ["S", "I", "R"], {"beta": 0.3, "gamma": gamma}, flows)


def fitted(model, parameters=None, noise="poisson", **others):
    observe = {"cases": je.Observed(COUNTS, flow="infection", noise=noise)}
    return je.fit(
        model, parameters, observe=observe, starts=4, **PEOPLE | {"unknowns": {"beta": (0.1, 1)}} | others
    )


@pytest.fixture(scope="module")
def own():
    return fitted(named_sir())


@pytest.fixture
def saved(own, tmp_path):
    own.save(tmp_path / "fit", intervals="laplace")
    return tmp_path / "fit"


def test_it_stands_for_the_fit(own, saved):
    again = je.read_fit(saved, own._fitted.model)
    assert (again.parameters, again.quality, again.verdict) == (own.parameters, own.quality, own.verdict)
    xr.testing.assert_equal(*(je.sweep(each, draws=200, days=90, **MASKS) for each in (own, again)))
    assert je.r0(again) == je.r0(own) and je.final_size(again) == je.final_size(own)
    np.testing.assert_array_equal(je.effective_r(again), je.effective_r(own))
    ours, theirs = (je.ensemble(x, engine="binomial", step=1, runs=2, draws=200) for x in (own, again))
    np.testing.assert_array_equal(ours["I"], theirs["I"])
    with pytest.raises(je.InputError, match=r"holds 200 draws.*draws=201"):
        je.sweep(again, draws=201, days=90, **MASKS)


def test_a_forecast_from_it_names_the_estimates_that_it_leaves_out(tmp_path):
    fitted(named_sir(), unknowns={"beta": (0.1, 1), "cases.reporting": (0.5, 1.5)}).save(
        tmp_path, intervals="laplace"
    )
    call = {"observe": {"cases": je.Observed(COUNTS, flow="infection")}, "drift": "beta", "n": 20}
    with pytest.warns(je.JaxepiWarning, match=r"does not use the fitted cases\.reporting"):
        ahead = je.forecast(je.read_fit(tmp_path, named_sir()), **call)
    assert ahead.quantiles.index[0][2] == DATES[-1]


def test_more_draws_are_kept_on_request_and_replace_the_earlier_save(own, saved):
    own.save(saved, draws=300, intervals="laplace")
    assert len(set(je.read_fit(saved, named_sir()).draws(300)["beta"])) > 200


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (je.models.seir, "of the model 'sir', and not of 'seir'"),
        (named_sir(lambda t, y, p: 1.001 * p.gamma), "another model"),
        (named_sir(gamma=0.21), "another model"),
    ],
)
def test_another_model_is_refused(saved, model, words):
    with pytest.raises(je.InputError, match=words):
        je.read_fit(saved, model)


@pytest.mark.parametrize("given", [{"parameters": {"beta": 0.1}}, {"initial": {"I": 5}}])
def test_a_value_that_the_folder_holds_is_not_taken_and_ignored(saved, given):
    with pytest.raises(je.InputError, match=r"already\. To change it, pass it to simulate"):
        je.read_fit(saved, named_sir(), **given)


def test_a_damaged_folder_is_refused(saved):
    whole, record = contents(saved), json.loads((saved / "result.json").read_text())
    edits = [{"draws": {"beta": [[0.4, 0.4]]}}, {"draws": {"beta": [None]}}, {"parameters": {"beta": 0.5}}]
    damage = [("result.json", json.dumps(record | each).encode()) for each in [*edits, {"inputs": {"a": 1}}]]
    damage += [(x, y) for x in ("result.json", "trajectories.csv") for y in (None, b"", whole[x][:500])]
    for name, content in damage:
        (saved / name).unlink() if content is None else (saved / name).write_bytes(content)
        with pytest.raises(je.InputError, match=r"damaged|cannot be read|another run"):
            je.read_fit(saved, named_sir())
        (saved / name).write_bytes(whole[name])
    (saved / "trajectories.csv").write_bytes(whole["trajectories.csv"].replace(b"\n", b"\r\n"))
    assert je.read_fit(saved, named_sir()).quality == "good"


def test_it_overwrites_nothing_else(own, study):
    study("simulate", SIR)
    Path("mine").mkdir()
    Path("mine/result.json").write_text("{}")
    before = contents("out"), contents("mine")
    for place, words in [("out", "jaxepi simulate"), ("mine", "would replace"), ("study.toml", "is a file")]:
        with pytest.raises(je.InputError, match=words):
            own.save(place, intervals="laplace")
    assert (contents("out"), contents("mine")) == before


def test_strata_schedules_series_and_functions(tmp_path):
    model = je.models.sir.stratify("age", ["young", "-old"])
    given = {"beta": je.Smooth(["2021-01-05", "2021-02-01"], [0.4, 0.4]), "gamma": pd.Series(0.2, DATES)}
    first = {"I": lambda p: np.array([10.0, 15.0])}
    fit = fitted(
        model,
        given,
        noise=lambda value, mean, p: densities.poisson.logpmf(value, mean),
        unknowns={"beta.values": (0.1, 1)},
        population={"-old": 6e3, "young": 4e3},
        initial=first,
    )
    fit.save(tmp_path, intervals="laplace")
    with pytest.raises(je.InputError, match="a function for the initial I"):
        je.read_fit(tmp_path, model)
    tables = []
    for each in (fit, je.read_fit(tmp_path, model, initial=first)):
        with pytest.warns(je.JaxepiWarning, match="'gamma' ends on 2021-02-12"):
            tables.append(je.sweep(each, draws=200, days=90, **MASKS))
    xr.testing.assert_equal(*tables)


def test_the_command_line_and_python_read_each_other_s_folders(own, saved, study):
    text = SIR.replace("I = 10", "I = 25")
    ended = study("simulate", text, "--fitted", saved)
    np.testing.assert_allclose(
        ended.table("trajectories")["I"], sir(own.parameters["beta"], 25)[1], rtol=1e-5
    )
    assert "initial.I was 25" in study("simulate", SIR, "--fitted", saved).err
    cases().to_frame().assign(gamma=0.2).to_csv("cases.csv")
    study("fit", SIR.replace("gamma = 0.2", 'gamma.column = "gamma"') + FIT)
    Path("cases.csv").unlink()
    np.testing.assert_allclose(je.read_fit("out", je.models.sir).run["I"], sir(0.4, 25)[1], rtol=1e-3)


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_the_folders_of_earlier_releases_open(release, tmp_path):
    folder = shutil.copytree(RELEASES / release, tmp_path / "fit")
    record, fit = json.loads((folder / "result.json").read_text()), je.read_fit(folder, je.models.sir)
    (early, late), (change,) = (record["parameters"].get(f"beta.{x}", [19]) for x in ("values", "times"))
    np.testing.assert_allclose(fit.run["I"], sir(lambda t: early if t < change else late)[1], rtol=1e-5)
    if release == "0.2":
        table = je.sweep(
            fit, draws=20, days=90, scenarios=MASKS["scenarios"], outputs={"cases": je.total("infection")}
        )
        np.testing.assert_allclose(table["cases"], xr.open_zarr(folder / "runs.zarr")["cases"], rtol=1e-5)
    else:
        with pytest.raises(je.InputError, match="holds no draws"):
            je.sweep(fit, draws=20, days=90, **MASKS)
    with pytest.raises(je.InputError, match="cannot be checked"):
        je.read_fit(folder, named_sir(lambda t, y, p: 2 * p.gamma))


@pytest.mark.parametrize("place", [None, 3, b"fit", "a\0b"])
def test_a_folder_must_be_a_path(own, place):
    for call in lambda: je.read_fit(place, named_sir()), lambda: own.save(place):
        with pytest.raises(je.InputError, match="folder must be the path of a folder"):
            call()


@pytest.mark.parametrize("name", ["parameters", "initial"])
def test_inputs_that_are_no_mapping_are_not_blamed_on_the_folder(saved, name):
    with pytest.raises(je.InputError, match=f"{name} must map names to values"):
        je.read_fit(saved, named_sir(), **{name: 3})
