"""What period does each value cover? It is taken from the data's own word, or asked, in every verb."""

import numpy as np
import pandas as pd
import pytest
from inference.outbreaks import observed, pose
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxepi as je

pytestmark = pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")

SIR, START = je.models.sir, "2021-01-03"  # a Sunday
DATES = pd.date_range("2021-01-04", periods=98, name="date")
TOWN = {"initial": {"I": 20}, "population": 1e5, "start": START}
UNKNOWNS = {"beta": (0.1, 1.5), "gamma": (0.02, 1), "cases.reporting": (0, 1)}


def incidence(beta=0.4, gamma=0.2):
    def slopes(t, y):
        return -beta * y[0] * y[1] / 1e5, beta * y[0] * y[1] / 1e5 - gamma * y[1]

    solved = solve_ivp(slopes, (0, 98), [1e5 - 20, 20], "DOP853", np.arange(99), rtol=1e-10)
    return pd.Series(-np.diff(solved.y[0]), DATES)


def counts(reporting=0.1, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(reporting * MEANS), DATES, float)


MEANS = incidence()
DAILY, FEW = counts(), counts(0.001)
WEEKS = DAILY.rolling(7).sum()[6::7]
NUMBERED = pd.Series(WEEKS.to_numpy(), pd.RangeIndex(1, 15, name="week"))
MONDAYS = DAILY.cumsum()[DATES.day_of_week < 5].pipe(lambda totals: totals.diff().fillna(totals))
WEEKENDS = {"absent": MONDAYS, "blank": MONDAYS.reindex(DATES), "zero": MONDAYS.reindex(DATES, fill_value=0)}


def fit(data, **options):
    observe = observed(data, noise="poisson", **options)
    return je.fit(SIR, unknowns=UNKNOWNS, observe=observe, starts=8, optimizer_steps=0, **TOWN)


def aligned(data, **options):
    return pose(SIR, unknowns=["beta"], observe=observed(data, **options), **TOWN).series["cases"]


def twin(data, sums):
    """The Poisson estimates of beta and gamma by SciPy, where `sums` makes the data from daily values."""

    def deviance(x):
        means = sums(incidence(*x))
        return -2 * stats.poisson.logpmf(data, means * data.sum() / means.sum()).sum()

    return optimize.minimize(deviance, [0.4, 0.2], method="Nelder-Mead", options={"xatol": 1e-6}).x


def rates(found):
    return [found.parameters["beta"], found.parameters["gamma"]]


@pytest.fixture(scope="module")
def by_weeks():
    return twin(WEEKS, lambda daily: daily.rolling(7).sum()[6::7])


def read(tmp_path, labels, heading="week", **options):
    pd.Series(WEEKS.to_numpy(), pd.Index(labels, name=heading), name="cases").to_csv(tmp_path / "weeks.csv")
    return je.read_series(tmp_path / "weeks.csv", **options)


def test_weeks_that_say_so_are_fitted_as_weeks(tmp_path, by_weeks):
    for data, options in (
        (read(tmp_path, [f"2021-W{week:02}" for week in range(1, 15)]), {}),
        (read(tmp_path, range(1, 15)), {}),
        (read(tmp_path, range(1, 15), date_format="week_number"), {}),
        (WEEKS.to_period("W-SUN"), {}),
        (WEEKS, {"covers": "week"}),
        (NUMBERED, {"covers": "week"}),
    ):
        found = fit(data, **options)
        assert rates(found) == pytest.approx(by_weeks, 1e-3)
        assert found.parameters["cases.reporting"] == pytest.approx(0.1, 0.1)


def test_a_model_may_count_its_time_in_weeks(tmp_path):
    for series in (
        aligned(NUMBERED, covers="day"),
        aligned(read(tmp_path, range(1, 15), date_format="number")),
    ):
        assert list(series.closes) == list(range(1, 15))


def test_a_stock_and_its_scale_go_by_numbered_weeks_too():
    observe = {"ill": je.Observed(NUMBERED, stock="I", scale=NUMBERED * 0 + 0.5, covers="week")}
    series = pose(SIR, unknowns=["beta"], observe=observe, **TOWN).series["ill"]
    assert list(series.closes) == list(range(7, 99, 7)) and (series.weight == 0.5).all()


def test_months_cover_their_own_days():
    series = aligned(pd.Series([50, 90, 20], pd.PeriodIndex(["2021-02", "2021-03", "2021-05"], freq="M")))
    assert list(series.closes - series.opens) == [28, 31, 31] and list(series.data) == [50, 90, 20]


ASKED = {
    "weeks": (WEEKS, 'covers = "week"'),
    "weeks among blanks": (WEEKS.reindex(DATES), 'covers = "week"'),
    "weeks among zeros": (WEEKS.reindex(DATES, fill_value=0), 'covers = "interval"'),
    "numbered": (NUMBERED, 'covers = "week"'),
    "totals": (DAILY.cumsum(), 'covers = "total"'),
    "small totals": (counts(0.0002).cumsum(), 'covers = "total"'),
    "weekly totals": (WEEKS.cumsum().to_period("W-SUN"), 'covers = "total"'),
    "corrected totals": (pd.Series([2, 9, 20, 45, 44, 80, 120, 150, 170], DATES[:9]), 'covers = "total"'),
    "means": (DAILY.rolling(7).mean(), 'covers = "week_mean"'),
    "rounded means": (DAILY.rolling(7, min_periods=1).mean().round(2), 'covers = "week_mean"'),
    "uneven": (DAILY.iloc[[1, 4, 5, 12, 20, 23, 30, 41, 50, 60, 80]], 'covers = "interval"'),
    "late weekends": (pd.concat([DAILY[:42], MONDAYS[30:]]), 'covers = "interval"'),
    "no zeros": (FEW[FEW > 0], 'gaps = "zero"'),
    **{name: (data, 'covers = "interval"') for name, data in WEEKENDS.items()},
}


@pytest.mark.parametrize(("data", "words"), ASKED.values(), ids=ASKED)
def test_every_verb_asks(data, words):
    given = {"observe": observed(data, noise="poisson")} | TOWN
    counted = {"cases": je.Observed(data, function=lambda run: run.flows["infection"])}
    for verb in (
        lambda: je.fit(SIR, unknowns=["beta"], **given),
        lambda: je.fit(SIR, unknowns=["beta"], **given | {"observe": counted}),
        lambda: je.fit(SIR, unknowns=["beta"], engine="binomial", **given),
        lambda: je.particle_filter(SIR, **given),
        lambda: je.forecast(SIR, **given),
        lambda: je.forecast(SIR, **given | {"observe": counted}),
        lambda: je.backtest(SIR, unknowns=["beta"], origins=[8], **given),
    ):
        with pytest.raises(je.InputError, match=words):
            verb()
    assert np.array_equal(aligned(data, covers="day", gaps="unknown").data, data.dropna())
    assert pose(
        SIR, unknowns=["beta"], observe={"ill": je.Observed(data.rename_axis(None), stock="I")}, **TOWN
    )


def test_ordinary_series_pass_without_a_word():
    for seed in range(25):
        random = np.random.default_rng(seed)
        rough = pd.Series(random.negative_binomial(0.5, 0.5 / (0.5 + 0.01 * MEANS)), DATES)
        for whole in counts(0.1, seed), counts(0.001, seed), counts(0.0001, seed), rough:
            for data in whole, whole.drop(DATES[42]), whole.mask(random.random(98) < 0.2), whole / 3.7:
                assert np.array_equal(aligned(data).data, data.dropna())


def test_counts_in_fast_growth_are_told_from_their_totals():
    means = 4 * np.exp(0.3 * np.arange(35))
    for seed in range(20):
        random = np.random.default_rng(seed)
        assert len(aligned(random.poisson(means)).data) == 35
        for counted in random.poisson(means), random.negative_binomial(10, 10 / (10 + means)):
            with pytest.raises(je.InputError, match="running total"):
                aligned(counted.cumsum())


@pytest.mark.parametrize("data", WEEKENDS.values(), ids=WEEKENDS)
def test_monday_holds_the_weekend(data):
    expected = twin(MONDAYS[1:], lambda daily: daily.cumsum()[DATES.day_of_week < 5].diff()[1:])
    found = rates(fit(data, covers="interval"))
    assert found == pytest.approx(expected, 1e-3) and found[0] / found[1] == pytest.approx(2, 0.05)


def test_a_weekday_pattern_may_explain_zeros():
    assert len(aligned(WEEKENDS["zero"], weekday=True).data) == 98


def test_blanks_among_intervals_are_asked_about():
    data = DAILY.mask(np.isin(np.arange(98), [10, 30, 50]))
    with pytest.raises(je.InputError, match=r'gaps = "later".*gaps = "unknown"'):
        aligned(data, covers="interval")
    for gaps, longest in ("later", 2), ("unknown", 1):
        series = aligned(data, covers="interval", gaps=gaps)
        assert (series.closes - series.opens).max() == longest


def test_a_trailing_mean_is_fitted_by_its_weeks(by_weeks):
    found = fit(DAILY.rolling(7).mean().round(3), covers="week_mean")
    assert rates(found) == pytest.approx(by_weeks, 1e-3) and "Every seventh mean" in found.verdict[-1]
    assert "for the week to 2021-04-25" in je.forecast(found, n=50).verdict[0]


def test_days_without_a_row_can_be_zeros():
    observe = observed(FEW[FEW > 0], noise="poisson", gaps="zero")
    unknowns = {"cases.reporting": (0, 1)}
    found = je.fit(SIR, {"beta": 0.4, "gamma": 0.2}, unknowns=unknowns, observe=observe, days=98, **TOWN)
    assert found.parameters["cases.reporting"] == pytest.approx(FEW.sum() / MEANS.sum(), 1e-3)


def test_filters_forecasts_and_backtests_read_the_same_periods():
    given = {"parameters": {"beta": 0.4, "gamma": 0.2}, "end": "2021-02-12"} | TOWN

    def results(data, **options):
        observe = observed(data, noise="poisson", reporting=0.1, **options)
        past = je.backtest(SIR, observe=observe, unknowns=["beta"], origins=[26], n=50, starts=2, **given)
        return (
            je.particle_filter(SIR, observe=observe, particles=500, step=1, **given).log_likelihood,
            *je.forecast(SIR, observe=observe, n=50, **given).quantiles[0.5],
            *past.quantiles[0.5],
        )

    assert results(WEEKENDS["zero"], covers="interval") == results(MONDAYS, covers="interval")
    assert results(WEEKS.to_period("W-SUN")) == results(WEEKS, covers="week")


@pytest.mark.usefixtures("no_figures")
def test_a_study_is_asked_and_can_answer(study, by_weeks):
    text = f"""
        model = "sir"
        population = 1e5
        start = {START}
        initial.I = 20
        data.source = "cases.csv"
        [fit]
        unknowns = {{ beta = [0.1, 1.5], gamma = [0.02, 1], "cases.reporting" = [0, 1] }}
        starts = 8
        intervals = "laplace"
        [fit.observe.cases]
        column = "cases"
        flow = "infection"
        noise = "poisson"
    """
    WEEKS.set_axis([f"2021-W{n:02}" for n in range(1, 15)]).to_csv(
        "cases.csv", header=["cases"], index_label="week"
    )
    assert list(study("fit", text).result["parameters"].values())[:2] == pytest.approx(by_weeks, 1e-3)
    FEW[FEW > 0].to_csv("cases.csv", header=["cases"])
    assert 'gaps = "zero"' in study("fit", text).err
    assert study("fit", text + 'gaps = "zero"').result["parameters"]["cases.reporting"] < 0.0014


def test_a_covariate_follows_its_numbered_weeks():
    def noise(value, mean, p, error):
        return -(((value - mean) / error) ** 2) / 2

    ill = je.Observed(NUMBERED, stock="I", covers="week", noise=noise, covariate=NUMBERED + 1)
    series = pose(SIR, unknowns=["beta"], observe={"ill": ill}, **TOWN).series["ill"]
    assert series.closes.tolist() == list(range(7, 99, 7))
    assert series.covariate.tolist() == (NUMBERED + 1).tolist()
