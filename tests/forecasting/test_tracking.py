"""Forecasts with drift or a moving window."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je

SIR, ORIGIN = je.models.sir, "2021-04-15"


def cases(data, **options):
    return {"cases": je.Observed(data, flow="infection", **options)}


def ahead(data, arguments, covers=None, **more):
    return je.forecast(
        SIR, {"beta": 0.2, "gamma": 0.1}, observe=cases(data, covers=covers), **arguments | more
    )


def median(result, scenario="unchanged"):
    return result.quantiles.loc[scenario].loc["cases"][0.5].droplevel("origin")


def test_follows_the_true_curve(outbreak, tracked):
    means, counts = outbreak
    found = median(ahead(counts, tracked, end=ORIGIN))
    assert list(found.index) == list(pd.date_range("2021-04-16", periods=7))
    np.testing.assert_allclose(found, means[found.index], rtol=0.05)


def test_learns_a_weekday_pattern_and_ignores_a_missed_report(outbreak, tracked):
    means, _ = outbreak
    expected = means * np.array([0.5, 1, 1.2, 1.2, 1.2, 1.1, 0.8])[means.index.day_of_week]
    counts = pd.Series(np.random.default_rng(2).poisson(expected), means.index, float)
    counts["2021-04-07"], counts["2021-04-09"], counts["2021-04-11"] = 0, np.nan, -40
    found = median(ahead(counts, tracked, end=ORIGIN))
    np.testing.assert_allclose(found, expected[found.index], rtol=0.1)


def test_intervals_cover_outbreaks_whose_transmission_wanders(tracked):
    random, covered = np.random.default_rng(3), []
    for _ in range(40):
        beta = je.Daily(0.11 * np.exp(np.cumsum(random.normal(0, 0.04, 35))))
        run = je.simulate(SIR, {"beta": beta, "gamma": 0.1}, initial={"I": 3000}, population=1e6, days=35)
        counts = random.poisson(run.flows["infection"])
        table = ahead(counts[:28], tracked).quantiles
        covered.append((table[0.05] <= counts[28:]) & (counts[28:] <= table[0.95]))
    assert 0.8 <= np.mean(covered) <= 0.97


def test_damping_fades_a_recent_surge_but_not_steady_growth(outbreak, tracked):
    def kept(data, **more):
        free, damped = (
            median(ahead(data, tracked, "day", damping=each, **more)).iloc[-1] for each in (None, 3)
        )
        return damped / free

    assert kept((1000 * np.exp(0.08 * np.maximum(np.arange(28) - 22, 0))).round()) < 0.9
    assert kept(outbreak[1], end="2021-04-01") == pytest.approx(1, abs=0.05)


def test_strata_are_tracked_and_changed_one_by_one(tracked):
    model = SIR.stratify("age", ["young", "old"], mixing=[[2, 0.5], [1, 1]])
    people = {"initial": {"I": {"young": 300, "old": 200}}, "population": {"young": 6e5, "old": 4e5}}
    rates = {"beta": 0.07, "gamma": 0.1}
    means = np.asarray(je.simulate(model, rates, days=35, **people).flows["infection"]).sum(1)
    scenarios = {"care": {"gamma": {"young": 0.1, "old": 0.5}}}
    result = je.forecast(
        model, rates, observe=cases(means[:28].round(), covers="day"), scenarios=scenarios, **tracked | people
    )
    np.testing.assert_allclose(median(result), means[28:], rtol=0.05)
    cared = rates | {"gamma": je.Piecewise([28], [[0.1, 0.1], [0.1, 0.5]])}
    expected = np.asarray(je.simulate(model, cared, days=35, **people).flows["infection"]).sum(1)
    np.testing.assert_allclose(median(result, "care"), expected[28:], rtol=0.08)


def test_scenarios_start_after_the_origin_and_share_their_draws(outbreak, tracked):
    scenarios = {
        "same": {"beta": {"multiply": 1}},
        "none": {"beta": 0},
        "later": {"beta": {"multiply": je.Piecewise(["2021-04-19"], [1, 0.5])}},
    }
    result = ahead(outbreak[1], tracked, end=ORIGIN, scenarios=scenarios)
    unchanged = result.draws["unchanged"]["cases"]
    np.testing.assert_array_equal(result.draws["same"]["cases"], unchanged)
    assert (median(result, "none") == 0).all()
    ratio = median(result, "later") / median(result)
    np.testing.assert_allclose(ratio[:4], [1, 1, 1, 0.5 * np.exp(-0.04)], atol=0.02)
    assert list(result.to_hubverse()["scenario_id"].unique()) == ["unchanged", *scenarios]


def test_a_window_keeps_the_clock_of_the_start():
    """Transmission doubles on day 63, by a rate that reads the time."""
    model = je.Model(
        "timed",
        compartments=["S", "I", "R"],
        parameters={"beta": je.Parameter(0.1)},
        flows={
            "infection": je.Infection(
                "S", "I", by={"I": "beta"}, scale=lambda t, y, p: jnp.where(t < 63, 1, 2)
            ),
            "recovery": je.Flow("I", "R", lambda t, y, p: 0.1),
        },
    )
    setting = {"initial": {"I": 5000}, "population": 1e8}
    means = np.asarray(je.simulate(model, days=67, **setting).flows["infection"])
    result = je.forecast(model, observe=cases(means[:60].round()), window=28, horizon=7, **setting)
    np.testing.assert_allclose(median(result), means[60:], rtol=0.02)


def test_weeks_and_running_totals_are_forecast_as_they_are_reported(outbreak, tracked):
    means, counts = outbreak
    arguments = tracked | {"end": "2021-04-18", "start": "2021-03-01"}
    weekly = je.forecast(
        SIR, {"gamma": 0.1}, observe=cases(counts.resample("W").sum(), covers="week"), **arguments
    )
    assert median(weekly).to_dict() == pytest.approx(
        {pd.Timestamp("2021-04-25"): means["2021-04-19":"2021-04-25"].sum()}, rel=0.15
    )
    assert set(weekly.to_hubverse()["horizon"]) == {1}
    totals = je.forecast(
        SIR, {"gamma": 0.1}, observe=cases(counts.cumsum()[::3], covers="total"), **arguments
    )
    np.testing.assert_allclose(median(totals), means.cumsum()[median(totals).index], rtol=0.05)


@pytest.mark.parametrize("values", [np.zeros(28), np.full(28, 0.002), np.r_[np.zeros(25), 1, 0, 2]])
def test_small_series_stay_small(values, tracked):
    table = ahead(values, tracked, damping=14).quantiles
    assert (np.diff(table, axis=1) >= 0).all()
    assert table[0.5].between(0.5 * values.min(), 3 * values.max()).all()


def test_a_prior_holds_an_unknown_that_the_data_do_not(outbreak, tracked):
    """With transmission stopped, cases say nothing; the sick then recover at the prior's rate."""
    observe = cases(outbreak[1]) | {
        "sick": je.Observed(pd.Series([5000.0], [pd.Timestamp("2021-04-01")]), stock="I")
    }
    prior = {"unknowns": {"gamma": (0.01, 1)}, "priors": {"gamma": stats.norm(0.3, 0.003)}}
    result = je.forecast(
        SIR, observe=observe, end="2021-04-01", scenarios={"stop": {"beta": 0}}, **tracked | prior
    )
    sick = np.median(result.draws["stop"]["sick"], axis=0)
    assert np.log(sick[0] / sick[4]) / 4 == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"drift": "betta"}, "Did you mean 'beta'"),
        ({"drift": ["beta", "beta"]}, "twice"),
        ({"drift": 3}, "must list parameters"),
        (
            {"drift": (), "window": None, "volatility": {"beta": 0.1}, "start": "2021-03-01"},
            "Say what to fit",
        ),
        ({"provisional": 90}, "share of its final size"),
        ({"drift": (), "damping": 7}, "needs drift"),
        ({"damping": -1}, "above 0"),
        ({"horizon": 0}, "horizon must be"),
        ({"initial": {"I": 0}}, "rough proportions"),
        ({"volatility": {"beta": 0.1}}, "plain fit"),
        ({"scenarios": {"x": {"beta": -1}}}, "In scenario 'x'"),
        ({"scenarios": {"x": {"beta": {"times": 2}}}}, "multiply"),
        ({"scenarios": {"x": {"gama": 1}}}, "Did you mean 'gamma'"),
        ({"end": "2022-01-01"}, "no data"),
    ],
)
def test_bad_input_is_explained(wrong, message, outbreak, tracked):
    with pytest.raises(je.InputError, match=message):
        ahead(outbreak[1], tracked, **wrong)


def test_running_totals_taken_for_daily_counts_are_refused(outbreak, tracked):
    with pytest.raises(je.InputError, match='add covers = "total"'):
        ahead(outbreak[1].cumsum(), tracked, end=ORIGIN)


@pytest.mark.parametrize("values", [[0, 0, 0, 0, 0, 2], [9, 14, 12, 20, 25, 111]])
def test_no_quantile_is_impossible(values):
    weeks = pd.Series(values, pd.date_range("2023-10-07", periods=6, freq="7D"), float)
    observe = {"cases": je.Observed(weeks, flow="onset", covers="week")}
    found = je.forecast(je.models.seir, observe=observe, population=1.05e6, horizon=28, n=320)
    assert found.expected["unchanged"]["cases"].max() <= 1.05e6
    assert found.quantiles.iloc[0][0.5] < 3 * values[-1] < found.quantiles.iloc[-1][0.99] < 1.05e6


def test_a_stated_noise_is_that_of_the_forecast(outbreak, tracked):
    def scatter(**options):
        observe = cases(outbreak[1][:ORIGIN], covers="day", **options)
        found = je.forecast(SIR, {"beta": 0.2, "gamma": 0.1}, observe=observe, **tracked)
        values, means = found.draws["unchanged"]["cases"], found.expected["unchanged"]["cases"]
        return np.mean((values - means) ** 2 / means), means.mean()

    assert scatter(noise="poisson")[0] == pytest.approx(1, rel=0.1)
    ratio, mean = scatter(noise="negative_binomial", dispersion=0.05)
    assert ratio == pytest.approx(1 + 0.05 * mean, rel=0.15)


@pytest.mark.parametrize(
    ("unknown", "guess", "span"), [("reporting", 0.3, (0.005, 0.5)), ("delay", 3, (2, 20))]
)
def test_what_shapes_the_reports_is_learned(outbreak, unknown, guess, span):
    """From a known start, the size of the wave tells the share reported, and its date the delay."""
    means = outbreak[0].to_numpy()[:110]
    means = 0.02 * means if unknown == "reporting" else np.pad(means, (12, 0))[:110]
    observe = cases(np.random.default_rng(0).poisson(means[:96]), **{unknown: guess}, covers="day")
    if unknown == "delay":
        observe["prompt"] = je.Observed(outbreak[1].to_numpy()[:96], flow="infection", covers="day")

    def error(**more):
        given = {"drift": "beta", "initial": {"I": 200}, "population": 1e6, "n": 320, **more}
        found = je.forecast(SIR, {"beta": 0.2, "gamma": 0.1}, observe=observe, **given)
        return abs(median(found).to_numpy() / means[96:] - 1).max()

    assert error(unknowns={f"cases.{unknown}": span}) < min(0.08, 0.5 * error())


def test_expected_counts_carry_a_shift_in_reporting(outbreak, tracked):
    counts = outbreak[1][:ORIGIN].copy()
    counts[-10:] = (counts[-10:] / 4).round()
    found = ahead(counts, tracked | {"drift": ()})
    drawn, expected = (
        np.median(each["unchanged"]["cases"], axis=0) for each in (found.draws, found.expected)
    )
    np.testing.assert_allclose(expected, drawn, 0.15)


@pytest.mark.parametrize(
    ("observed", "population", "message"),
    [
        ({"flow": "infection", "noise": "poisson"}, 1e6, "scatter far more"),
        ({"flow": "infection"}, 600, "more people than the population"),
        ({"stock": "R"}, 1e6, "covers='total'"),
    ],
)
def test_data_that_do_not_suit_the_call_are_named(observed, population, message, tracked):
    observe = {"cases": je.Observed(np.random.default_rng(0).negative_binomial(10, 0.01, 30), **observed)}
    with pytest.warns(je.JaxepiWarning) as caught:
        je.forecast(SIR, observe=observe, **tracked | {"population": population}, days=30)
    assert any(message in str(each.message) for each in caught)


def test_transmission_is_found_inside_a_function():
    observe = cases(np.random.default_rng(0).poisson(50, 60))
    found = je.forecast(je.models.sis, observe=observe, population=1e6, n=320)
    assert median(found).mean() == pytest.approx(50, rel=0.1)


def test_a_start_with_nobody_infected_is_refused():
    with pytest.raises(je.InputError, match=r"stays at 0.*initial.*window"):
        je.forecast(SIR, observe=cases([5, 8, 7, 12] * 5), drift="beta", population=1e5, horizon=7)
