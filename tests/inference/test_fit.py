import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from running import twin
from scipy import stats

import jaxepi as je
from jaxepi.models import seir, seir_hcd, sir

N = 2_788_849
RATES = ["alpha_E", "alpha_I", "kappa", "beta", "nu", "eps_CH", "mu"]
UNKNOWNS = dict.fromkeys(RATES) | {"initial.E": (1, 800)}
WINDOW = {"initial": {"I": 4}, "population": N, "start": "2020-03-23", "end": "2020-06-30"}
SMALL = {"initial": {"I": 10}, "population": 1e6, "days": 60}
S, I, R = twin.sir(0.45, 0.15, [1e6 - 10, 10, 0], np.arange(61))


@pytest.fixture(scope="module")
def novosibirsk(data_dir):
    return pd.read_csv(data_dir / "russia" / "Novosibirsk.csv", index_col="date", parse_dates=True)


def standard_fit(table, **options):
    cases, coverage = table["new_diagnoses"], table["new_tests"] / N
    observe = {
        "without symptoms": je.Observed(0.42 * cases, stock="E", scale=coverage),
        "with symptoms": je.Observed(0.58 * cases, stock="I", scale=coverage),
        "deaths": je.Observed(table["new_deaths"], flow="death"),
    }
    return je.fit(
        seir_hcd, {"a": table["yandex_index"]}, unknowns=UNKNOWNS, observe=observe, **WINDOW | options
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_standard_fit_finds_the_best_known_minimum_and_calls_it_poor(novosibirsk, seed):
    fit = standard_fit(novosibirsk, seed=seed)
    assert fit.loss == pytest.approx(100_570.56, rel=1e-6)
    assert fit.converged
    assert 2 <= fit.agreed < 64
    assert {"alpha_I", "initial.E"} <= set(fit.at_bound)
    assert fit.parameters["alpha_E"] == pytest.approx(0.53966, rel=1e-3)
    assert fit.parameters["beta"] + fit.parameters["nu"] == pytest.approx(0.66407, rel=1e-3)
    assert [len(series.data) for series in fit.series.values()] == [67, 67, 99]
    assert fit.quality == "poor"
    assert "poor fit" in fit.verdict[0]
    assert any("expects alpha_E > alpha_I" in sentence for sentence in fit.verdict)


def test_the_bands_of_a_wrong_model_stay_near_the_data(novosibirsk):
    """Under the weights that its residuals ask for, this fit would step to a curve of next to nobody."""
    highest = standard_fit(novosibirsk).bands().groupby("series")[["data", "data_high"]].max()
    assert (highest["data_high"] < 5 * highest["data"]).all()


def test_the_loss_and_its_gradient_at_the_probe_point(novosibirsk):
    days = novosibirsk["2020-03-24":"2020-06-30"]
    cases, deaths, coverage = (days[name].to_numpy() for name in ("new_diagnoses", "new_deaths", "new_tests"))
    known, coverage = ~np.isnan(coverage), np.nan_to_num(coverage) / N

    def loss(x):
        parameters = dict(zip(RATES, x, strict=False)) | {"a": novosibirsk["yandex_index"]}
        run = je.simulate(
            seir_hcd, parameters, initial={"E": x[7], "I": 4}, population=N, days=99, start="2020-03-23"
        )
        detected = (coverage * run["E"][1:] - 0.42 * cases) ** 2 + (
            coverage * run["I"][1:] - 0.58 * cases
        ) ** 2
        return jnp.sum(known * detected + (run.flows["death"] - deaths) ** 2)

    value, gradient = jax.value_and_grad(loss)(np.array([0.4, 0.1, 0.2, 0.1, 0.05, 0.1, 0.01, 300]))
    assert value == pytest.approx(2_600_196.71, rel=1e-6)
    expected = [8.09750e7, 6.83508e7, -1.111348e8, -4.32314e7, -4.13927e7, -4.40477e5, 8.71891e6, 4190.17]
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)


def test_noise_free_data_give_back_what_they_determine():
    truth = {
        "alpha_E": 0.5,
        "alpha_I": 0.1,
        "kappa": 0.25,
        "beta": 0.12,
        "nu": 0.04,
        "eps_CH": 0.1,
        "mu": 0.03,
    }
    course = twin.seir_hcd(truth, 120, N, 99)
    observe = {
        "E": je.Observed(0.001 * course["E"], stock="E", scale=0.001),
        "I": je.Observed(0.001 * course["I"], stock="I", scale=0.001),
        "deaths": je.Observed(np.diff(course["D"]), flow="death"),
    }
    fit = je.fit(seir_hcd, {"a": 1.5}, unknowns=UNKNOWNS, observe=observe, population=N, days=99)
    found = fit.parameters
    assert (fit.converged, fit.quality) == (True, "good")
    for name, value in {"alpha_E": 0.5, "alpha_I": 0.1, "kappa": 0.25, "initial.E": 120}.items():
        assert found[name] == pytest.approx(value, rel=1e-3)
    assert found["beta"] + found["nu"] == pytest.approx(0.16, rel=1e-3)
    assert found["nu"] * found["mu"] == pytest.approx(0.0012, rel=1e-2)
    assert twin.error(fit.run["I"], course["I"]) < 1e-4


def fit_sir(**changes):
    arguments = {"unknowns": ["beta", "gamma"], "observe": {"ill": je.Observed(I, stock="I")}, "starts": 8}
    return je.fit(sir, **arguments | SMALL | changes)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.1), optax.lbfgs()], ids=["adam", "sgd", "lbfgs"])
def test_any_optax_optimiser_explores(optimizer):
    fit = fit_sir(optimizer=optimizer)
    assert fit.parameters == pytest.approx({"beta": 0.45, "gamma": 0.15}, rel=1e-5)
    assert (fit.converged, fit.at_bound) == (True, [])


def test_any_function_of_the_run_can_be_observed():
    share = je.Observed(R / (I + R), function=lambda run: run["R"] / (run["I"] + run["R"]))
    assert fit_sir(observe={"share": share}).parameters == pytest.approx(
        {"beta": 0.45, "gamma": 0.15}, rel=1e-5
    )


@pytest.mark.parametrize("seed", range(3))
def test_scatter_does_not_excuse_a_curve_that_is_off(seed):
    noise = np.random.default_rng(seed).normal(1, 0.5, 61).clip(0)
    level = je.Observed(1000 * noise, stock="S", scale=1e-3)
    tilted = je.Observed(1000 * (noise + np.linspace(-0.9, 0.9, 61)).clip(0), stock="S", scale=1e-3)
    fits = [fit_sir(unknowns={"beta": (0, 0.1)}, observe={"S": each}) for each in (level, tilted)]
    assert [fit.quality == "good" for fit in fits] == [True, False]


def test_a_bound_is_not_passed_off_as_an_answer():
    fit = fit_sir(unknowns={"beta": (0.1, 0.4), "gamma": None})
    assert (fit.parameters["beta"], fit.at_bound, fit.converged) == (0.4, ["beta"], True)
    assert any("beta (upper bound, 0.4)" in sentence for sentence in fit.verdict)


def test_an_ordering_constraint_holds_and_is_named_when_it_binds():
    assert fit_sir(constraints=["beta > gamma"]).parameters["gamma"] == pytest.approx(0.15, rel=1e-5)
    fit = fit_sir(constraints=["beta < gamma"])
    assert fit.parameters["beta"] <= fit.parameters["gamma"]
    assert fit.quality == "poor"
    assert fit.at_bound


def test_a_stiff_model_is_fitted_on_the_lanes():
    search = {"unknowns": {"beta": (0.3, 0.6)}, "starts": 2, "optimizer_steps": 0, "rtol": 1e-4}
    observe = {"ill": je.Observed(I[:21], stock="I")}
    fit = je.fit(seir, {"sigma": 1e6, "gamma": 0.15}, observe=observe, **search | SMALL | {"days": 20})
    assert fit.parameters["beta"] == pytest.approx(0.45, rel=1e-4)
    assert fit.ran_on == "lane kernels"


DATED = pd.Series(1.0, pd.date_range("2021-01-01", periods=9))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"unknowns": ["gama"]}, "Did you mean 'gamma'"),
        ({"unknowns": {"beta": (2, 1)}}, "'beta' is reversed"),
        ({"unknowns": {"beta": (-1, 1)}}, "not negative"),
        ({"unknowns": {"beta": stats.norm(0.4, 0.1)}}, "takes bounds.*in priors="),
        ({"unknowns": {"beta": stats.uniform(0.1, 1)}}, "takes bounds.*in priors="),
        ({"unknowns": {"ill.reporting": stats.norm(1, 0.1)}}, "takes bounds.*in priors="),
        ({"unknowns": ["initial.I"]}, "no declared bounds"),
        ({"unknowns": {"initial.I": (1, 2e6)}}, "more than the population"),
        ({"observe": {"x": I}}, "must be an Observed"),
        ({"observe": {"x": je.Observed(I, stock="infection")}}, "flow='infection'"),
        ({"observe": {"x": je.Observed(I[:9], stock="I")}}, "9 values for 60 days"),
        ({"observe": {"x": je.Observed(I, stock="I")}, "days": None}, "day 0 or on day 1"),
        ({"observe": {"x": je.Observed(DATED, stock="I")}}, "Pass start="),
        ({"observe": {"x": je.Observed(DATED, stock="I")}, "start": "2020-01-01"}, "no data in the window"),
        ({"constraints": ["beta > gamma > beta"]}, "form a cycle"),
        ({"optimizer": "adam"}, "optax optimiser"),
        ({"starts": 0}, "starts"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(je.InputError, match=message):
        fit_sir(**change)
