"""What a value covers, how it is reported, and unknowns that change in time."""

import jax
import numpy as np
import pandas as pd
import pytest
from inference.outbreaks import DATES, DAYS, SETTING, TRUTH, UNKNOWNS, counts, fit, incidence, observed, pose
from scipy import optimize, stats

import jaxepi as je

CASES = incidence()
NOISY = counts(np.random.default_rng(1), CASES)
WEEKS = CASES.rolling(7).sum()[6::7]
TOTALS = 500 + CASES.cumsum().iloc[[0, 1, 4, 5, 12, 20, 21, 30, 41]]


def test_a_count_is_held_against_its_own_days_alone():
    decay = -np.diff(1000 * np.exp(-0.1 * np.arange(43)))

    def predicted(days, **options):
        series = {"x": je.Observed(pd.Series(1.0, days), flow="recovery", **options)}
        problem = pose(je.models.sir, unknowns=["gamma"], observe=series, initial={"I": 1000}, days=42)
        return problem.series["x"].predict(decay)

    assert predicted([1, 2]) == pytest.approx([95.163, 86.107], abs=1e-3)
    assert predicted([30, 31]) == pytest.approx(decay[29:31])
    assert predicted([14], covers="week") == pytest.approx([1000 * (np.exp(-0.7) - np.exp(-1.4))])


@pytest.mark.parametrize(
    ("data", "covers", "size"),
    [(WEEKS, "week", 6), (TOTALS[::-1], "total", 8), (TOTALS.diff().fillna(99), "interval", 8)],
    ids=["weeks", "totals", "intervals"],
)
def test_sums_over_several_days_recover_the_truth(data, covers, size):
    found = fit(observed(data, covers=covers))
    assert found.parameters == pytest.approx(TRUTH, rel=1e-5) and found.observations == size


def test_blank_running_totals_are_bridged():
    series = observed(TOTALS.reindex(DATES), covers="total")
    target = pose(je.models.sir, unknowns=UNKNOWNS, observe=series, **SETTING).series["cases"]
    np.testing.assert_allclose(target.predict(CASES.to_numpy()), np.diff(TOTALS))


def test_blank_days_are_left_out_of_the_density_and_its_gradient():
    data = NOISY.mask(np.arange(DAYS) % 5 == 0)
    found = fit(observed(data, noise="poisson"))

    def twin(beta):
        return stats.poisson.logpmf(data.dropna(), incidence(beta)[data.notna()]).sum()

    value, slopes = jax.value_and_grad(found.log_density)({"beta": 0.45, "gamma": 0.2})
    assert value == pytest.approx(twin(0.45), rel=1e-5)
    assert slopes["beta"] == pytest.approx((twin(0.45001) - twin(0.44999)) / 2e-5, rel=1e-4)
    assert any("use negative_binomial" in sentence for sentence in found.verdict)


def test_a_negative_correction_is_kept_by_least_squares():
    totals = TOTALS.copy()
    totals.iloc[2] = totals.iloc[1] - 5
    with pytest.warns(je.JaxepiWarning, match="1 negative value.*2021-01-06.*as they are"):
        series = fit(observed(totals, covers="total")).series["cases"]
    assert series.data[1] == pytest.approx(-5)


def test_a_negative_correction_is_pooled_by_a_count_likelihood():
    data = CASES.round()
    data.iloc[19:21] = data.iloc[19:21].sum() + 40, -40
    with pytest.warns(je.JaxepiWarning, match="added to the counts before it"):
        found = fit(observed(data, noise="poisson"))
    assert found.series["cases"].data.sum() == data.sum() and found.observations == DAYS - 1
    assert found.parameters == pytest.approx(TRUTH, rel=2e-3) and "negative" in found.verdict[-1]


def test_a_reporting_fraction_a_delay_and_a_weekday_pattern_are_recovered():
    pattern = np.array([1.3, 1.2, 1.1, 1.0, 1.0, 0.8, 0.6])
    late = 0.75 * CASES.shift(2) + 0.25 * CASES.shift(3)
    data = 0.4 * late * pattern[DATES.day_of_week]
    unknowns = {"beta": (0.1, 1.5), "cases.reporting": None, "cases.delay": (0, 7)}
    found = fit(observed(data, weekday=True), {"gamma": 0.2}, unknowns=unknowns)
    expected = [0.5, 0.4, 2.25, *pattern]
    np.testing.assert_allclose(np.hstack(list(found.parameters.values())), expected, rtol=1e-4)
    assert list(found.draws(3, method="laplace")) == ["beta"]
    # The same reports, stated in place of fitted.
    series = observed(data, weekday=2 * pattern, reporting=0.4, delay=[0, 0, 0.75, 0.25])
    problem = pose(je.models.sir, unknowns=UNKNOWNS, observe=series, **SETTING)
    scored = problem.objective.observe({"cases": CASES.to_numpy()}, {})
    np.testing.assert_allclose(scored.means[0], data.dropna())


def test_change_dates_are_found_and_kept_in_order():
    data = incidence(lambda t: 0.5 if t < 12.5 else 0.15 if t < 27.25 else 0.4)
    unknowns = {"beta.times": ("2021-01-03", "2021-02-08"), "beta.values": (0.05, 1)}
    guess = {"beta": je.Piecewise([10, 20], [0.3] * 3), "gamma": 0.2}
    found = fit(observed(data), guess, unknowns=unknowns, starts=24)
    np.testing.assert_allclose(found.parameters["beta.times"], [12.5, 27.25], atol=1e-3)
    np.testing.assert_allclose(found.parameters["beta.values"], [0.5, 0.15, 0.4], rtol=1e-4)
    assert found.bounds["beta.times"] == (1, 37)


def test_the_profile_of_a_change_time_is_drawn_on_dates():
    data = np.round(incidence(lambda t: 0.5 if t < 12 else 0.15))
    guess = {"beta": je.Piecewise([10], [0.5, 0.15]), "gamma": 0.2}
    found = fit(observed(data, noise="poisson"), guess, unknowns={"beta.times": (2, 30), "gamma": (0.1, 1)})
    table = found.profile()
    best = table.loc[table.query("unknown != 'gamma'").rise.idxmin()]
    # Time 12 is the close of 13 January, so the change holds from the 14th.
    assert str(best.date.round("D").date()) == "2021-01-14"
    assert table.query("unknown == 'gamma'").date.isna().all()
    figure = je.plot.profile(table)
    figure.draw_without_rendering()
    assert ["Jan" in axes.get_xticklabels()[0].get_text() for axes in figure.axes] == [True, False]


def test_roughness_is_a_random_walk_on_the_knots_and_its_draws_widen_where_data_end():
    guess = {"beta": je.Smooth([0, 10, 20, 42], [0.3] * 4), "gamma": 0.2}
    series = observed(
        NOISY.mask(np.arange(DAYS) >= 19), covers="day", noise="negative_binomial", dispersion=0.05
    )
    found = fit(series, guess, unknowns={"beta.values": (0.05, 3, "log")}, roughness={"beta.values": 0.1})
    steps = np.diff(np.log(found.parameters["beta.values"]))
    assert found.loss == pytest.approx(-2 * found.log_likelihood + np.sum((steps / 0.1) ** 2))
    for method in ("laplace", "bootstrap"):
        draws = np.log(found.draws(400, method=method)["beta.values"])
        assert np.std(draws[:, 3] - draws[:, 2]) == pytest.approx(0.1, rel=0.15)


def test_lognormal_noise_is_least_squares_on_logarithms():
    twin = optimize.least_squares(lambda x: np.log(NOISY / incidence(*x)), [0.5, 0.2], diff_step=1e-6)
    found = fit(observed(NOISY, noise="lognormal"))
    assert list(found.parameters.values()) == pytest.approx([*twin.x, np.mean(twin.fun**2) ** 0.5], rel=1e-3)
