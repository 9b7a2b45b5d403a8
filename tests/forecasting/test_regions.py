"""Many places at once, what they learn from each other and from past seasons, and data as published."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

PEOPLE = {"north": 2e6, "south": 6e5, "east": 4e6, "west": 1e6}
WEEKS = pd.date_range("2021-07-03", periods=150, freq="7D")
ORIGINS = WEEKS[[118, 122, 126, 130, 134, 138]]
CUT = ORIGINS[2]


@pytest.fixture(scope="module")
def seasons():
    """Three winters of weekly counts, of which one in 300 infections is reported."""
    random, found = np.random.default_rng(5), {}
    for name, people in PEOPLE.items():
        waves = [
            je.simulate(
                je.models.seir,
                {"beta": random.uniform(0.44, 0.48), "sigma": 0.5, "gamma": 0.33},
                initial={"I": people * random.uniform(1e-5, 4e-5)},
                population=people,
                days=364,
            ).flows["onset"]
            for _ in range(3)
        ]
        means = np.roll(np.concatenate(waves).reshape(-1, 7).sum(1), 6)[: len(WEEKS)] / 300 + 2e-6 * people
        found[name] = random.negative_binomial(60, 60 / (60 + means))
    return pd.DataFrame(found, WEEKS, dtype=float)


def weekly(values):
    return {"cases": je.Observed(values, flow="onset", covers="week")}


def regions(table, **more):
    return {
        name: {"observe": weekly(column), "population": PEOPLE.get(name, 1e6), **more.get(name, {})}
        for name, column in table.items()
    }


def backtest(table, vintages=None, origins=ORIGINS, **more):
    own = {name: {"vintages": {"cases": each}} for name, each in (vintages or {}).items()}
    return je.backtest(
        je.models.seir, regions=regions(table, **own), origins=origins, horizon=28, n=320, **more
    )


def forecast(table, **more):
    return je.forecast(je.models.seir, regions=regions(table), horizon=28, n=320, **more)


@pytest.fixture(scope="module")
def scored(seasons):
    return backtest(seasons)


def test_borrowing_beats_the_last_value_and_each_place_alone(seasons, scored):
    together, alone = (
        each.scores.loc["cases"].loc["model"] for each in (scored, backtest(seasons, borrow=False))
    )
    assert together["wis"] < min(alone["wis"], 0.6 * scored.scores.loc["cases"].loc["last value", "wis"])
    assert together["coverage_95"] >= 90
    assert together["forecasts"] == len(PEOPLE) * len(ORIGINS) * 4


def test_without_borrowing_a_region_is_forecast_as_if_alone(seasons):
    together = forecast(seasons[:CUT], borrow=False)
    alone = je.forecast(
        je.models.seir, observe=weekly(seasons["east"][:CUT]), population=4e6, horizon=28, n=320, borrow=False
    )
    np.testing.assert_array_equal(
        together.draws["unchanged"]["cases[east]"], alone.draws["unchanged"]["cases"]
    )


@pytest.mark.parametrize("combine", [False, True])
def test_nothing_after_an_origin_is_learned_from_any_place(seasons, combine):
    altered = seasons.copy()
    altered.loc[altered.index > CUT, ["north", "east"]] *= 40
    altered.loc[CUT + pd.Timedelta(days=7), "south"] = np.nan
    more = {"origins": ORIGINS[2:4], "combine": combine, "provisional": 0.9}
    before, after = (backtest(each, **more).quantiles for each in (seasons, altered))
    early = before.index.get_level_values("origin") <= CUT
    pd.testing.assert_frame_equal(after[early], before[early], check_exact=True)
    # The west's own data are the same, so the others moved it.
    assert not after.loc["model"].loc["cases[west]"].equals(before.loc["model"].loc["cases[west]"])


def test_an_earlier_season_shapes_the_forecast(seasons):
    altered = seasons.copy()
    altered.iloc[75:79] *= 3
    before, after = (forecast(each[:CUT]).quantiles[0.5] for each in (seasons, altered))
    assert after.sum() > before.sum()


def test_a_holiday_of_earlier_years_is_expected_again():
    random, dip = np.random.default_rng(0), np.where(np.arange(160) % 52 == 51, 0.5, 1.0)
    weeks = pd.date_range(WEEKS[0], periods=160, freq="7D")
    table = pd.DataFrame({name: random.poisson(400 * dip) for name in PEOPLE}, weeks, dtype=float)
    ahead = forecast(table[:153]).quantiles[0.5].groupby("time").mean()
    assert ahead.idxmin() == weeks[155]
    assert ahead.min() < 0.95 * ahead.max()


def test_a_backtest_of_vintages_repeats_the_forecast_from_that_release(seasons, scored):
    then = seasons[:CUT].copy()
    then.iloc[-2:] = (then.iloc[-2:] * np.array([[0.9], [0.6]])).round()
    vintages = {name: pd.DataFrame({CUT: column[-3:]}) for name, column in then.items()}
    found = backtest(seasons, vintages)
    origins = found.quantiles.index.get_level_values("origin")
    np.testing.assert_array_equal(found.quantiles[origins == CUT].loc["model"], forecast(then).quantiles)
    pd.testing.assert_frame_equal(found.quantiles[origins != CUT], scored.quantiles[origins != CUT])
    pd.testing.assert_series_equal(found.errors["observed"], scored.errors["observed"])
    flat = found.quantiles.loc[("last value", "cases[east]", CUT)][0.5]
    np.testing.assert_array_equal(flat, then["east"].iloc[-1])


def test_a_provisional_last_value_is_made_up(seasons):
    whole, short = seasons[:CUT].copy(), seasons[:CUT].copy()
    whole.iloc[-1] = 2 * (whole.iloc[-1] // 2)
    short.iloc[-1] = whole.iloc[-1] / 2
    found = forecast(short, provisional=0.5)
    pd.testing.assert_frame_equal(found.quantiles, forecast(whole).quantiles)
    assert found.observed["cases[east]"].iloc[-1] == short["east"].iloc[-1]


def test_places_with_little_to_go_on_get_wide_forecasts_and_stop_nobody(seasons):
    table = seasons[:CUT].assign(zeros=0.0, blank=np.nan, new=np.nan, silent=seasons["west"][:100])
    table.loc[CUT, "new"] = 30
    found = forecast(table)
    last = found.quantiles.loc["unchanged"].groupby("target").last()
    assert np.isfinite(last).all(axis=None)
    assert (last[0.99] < 1e4).all()
    assert last.loc["cases[zeros]", 0.5] <= 1 < last.loc["cases[zeros]", 0.975]
    for name in "blank", "new", "silent":
        assert last.loc[f"cases[{name}]", 0.975] > 10 * last.loc[f"cases[{name}]", 0.025]
    said = " ".join(found.verdict)
    assert "blank, new and silent: The model could not follow" in said
    assert "zeros: There are fewer than 10 counts" in said


def test_hub_dates_and_places(seasons):
    found = forecast(seasons[:"2023-12-16"])
    for later, horizons in (0, [1, 2, 3, 4]), (7, [0, 1, 2, 3]):
        table = found.to_hubverse(reference_after=later)
        assert set(table["reference_date"]) == {pd.Timestamp("2023-12-16") + pd.Timedelta(days=later)}
        assert sorted(set(table["horizon"])) == horizons
        weeks = pd.to_timedelta(7 * table["horizon"], "D")
        assert (table["target_end_date"] == table["reference_date"] + weeks).all()
        assert (set(table["location"]), set(table["target"])) == (set(PEOPLE), {"cases"})


def test_combining_moves_weight_from_a_wrong_model_to_the_baselines():
    growth = np.random.default_rng(0).poisson(30 * np.exp(0.03 * np.arange(120)))
    given = {
        "observe": {"cases": je.Observed(growth, flow="infection")},
        "window": 21,
        "horizon": 7,
        "n": 320,
    }
    # With nothing to drift, this model can only fall.
    plain, combined = (
        je.backtest(je.models.sir, {"beta": 0.08}, population=1e6, origins=[90, 97], combine=each, **given)
        for each in (False, True)
    )
    wis = [each.scores.loc[("cases", "model"), "wis"] for each in (plain, combined)]
    assert wis[1] < 0.5 * wis[0]
    assert "the weights in cases are: model 20%" in " ".join(combined.verdict)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"provisional": 94}, "such as 0.9"),
        ({"unknowns": {"beta": (0.1, 1)}, "initial": {"I": 9}, "start": "2021-06-26"}, "by tracking"),
        ({"vintages": {"cases": pd.DataFrame()}}, "Each region has its own"),
    ],
)
def test_bad_input_is_explained(seasons, wrong, message):
    with pytest.raises(je.InputError, match=message):
        je.backtest(je.models.seir, regions=regions(seasons), origins=ORIGINS, **wrong)


@pytest.mark.parametrize(
    ("vintages", "message"),
    [
        ({"cases": [1, 2]}, "a column for each origin"),
        ({"case": pd.DataFrame()}, "Did you mean 'cases'"),
        (
            {"cases": pd.DataFrame({CUT + pd.Timedelta(days=3): {CUT: 5.0}})},
            "No vintage is dated at an origin",
        ),
    ],
)
def test_bad_vintages_are_explained(seasons, vintages, message):
    with pytest.raises(je.InputError, match=message):
        je.backtest(
            je.models.seir,
            observe=weekly(seasons["east"]),
            population=4e6,
            origins=ORIGINS,
            vintages=vintages,
        )


def test_a_missed_report_is_left_out_and_named(seasons):
    zero, blank = seasons[:CUT].copy(), seasons[:CUT].copy()
    zero.loc[CUT, "east"], blank.loc[CUT, "east"] = 0, np.nan
    found = forecast(zero)
    pd.testing.assert_frame_equal(found.quantiles, forecast(blank).quantiles)
    said = " ".join(found.verdict)
    assert "east: A week with next to no counts" in said
    assert "east: The latest value is missing" in said


def test_the_order_of_unlike_regions_changes_no_forecast():
    days = pd.date_range("2021-01-02", periods=217)
    means = (300 * np.exp(0.8 * np.sin(np.arange(217) / 20 + phase)) for phase in range(3))
    daily, summed, by_week = (pd.Series(np.random.default_rng(0).poisson(x), days) for x in means)
    observed = {
        "daily": je.Observed(daily[:210], flow="infection"),
        "total": je.Observed(summed[:210].cumsum(), flow="infection", covers="total"),
        "weekly": je.Observed(by_week[:210].rolling(7).sum()[6::7], flow="infection", covers="week"),
    }
    found = []
    for order in list(observed), list(observed)[::-1]:
        places = {name: {"observe": {"cases": observed[name]}} for name in order}
        ahead = je.forecast(je.models.sir, {"gamma": 0.1}, regions=places, population=1e7, horizon=7, n=200)
        found.append([np.median(ahead.draws["unchanged"][f"cases[{name}]"][:, -1]) for name in observed])
    np.testing.assert_allclose(*found, rtol=0.02)
    assert found[0][1] == pytest.approx(summed.sum(), rel=0.01)


def test_a_later_region_with_unknowns_of_its_own_does_not_lose_its_tracking(seasons):
    places = regions(seasons, west={"unknowns": {"gamma": (0.1, 0.5)}})
    with pytest.raises(je.InputError, match="'west' would get a plain fit"):
        je.forecast(je.models.seir, regions=places)


def test_a_region_without_recent_data_keeps_its_own_kind_of_series():
    daily = pd.Series(np.random.default_rng(0).poisson(400, 140), pd.date_range("2021-01-02", periods=140))
    observed = {
        "total": je.Observed(daily.cumsum(), flow="infection", covers="total"),
        "daily": je.Observed(daily, flow="infection"),
        "stale": je.Observed(daily[:60], flow="infection"),
    }
    places = {name: {"observe": {"cases": each}} for name, each in observed.items()}
    ahead = je.forecast(je.models.sir, regions=places, population=1e7, n=200)
    assert np.median(ahead.draws["unchanged"]["cases[stale]"][:, -1]) == pytest.approx(400, rel=0.4)
    del places["daily"]
    with pytest.raises(je.InputError, match="no other region counts by day"):
        je.forecast(je.models.sir, regions=places, population=1e7, n=200)


def test_the_order_of_series_changes_no_forecast(seasons):
    series = weekly(seasons["north"][:CUT]) | {"recent": weekly(seasons["north"][:CUT][-10:])["cases"]}
    medians = [
        np.median(
            je.forecast(je.models.seir, observe=each, population=2e6, horizon=28).draws["unchanged"]["cases"],
            0,
        )
        for each in (series, dict(reversed(series.items())))
    ]
    np.testing.assert_allclose(*medians, rtol=0.1)
