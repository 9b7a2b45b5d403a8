import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxepi._forecasting import baselines
from jaxepi._forecasting.results import LEVELS, at_level, score_each, weighted_interval_score

numbers = st.floats(-1e4, 1e4)


@given(st.lists(numbers, min_size=23, max_size=23), numbers)
def test_interval_score_equals_its_definition_by_intervals(values, truth):
    quantiles = np.sort(values)
    total = abs(truth - quantiles[11]) / 2
    for place, alpha in enumerate(2 * LEVELS[:11]):
        low, high = quantiles[place], quantiles[-1 - place]
        total += alpha / 2 * (high - low + 2 / alpha * (max(low - truth, 0) + max(truth - high, 0)))
    assert weighted_interval_score(quantiles, np.array(truth)) == pytest.approx(total / 11.5, abs=1e-8)


def test_true_quantiles_cover_as_promised_and_score_best():
    truth = np.random.default_rng(0).normal(100, 10, 20_000)
    right, narrow, wide = (score_each(stats.norm(100, sd).ppf(LEVELS), truth) for sd in (10, 7, 14))
    assert right["coverage_90"].mean() == pytest.approx(90, abs=1)
    assert right["coverage_50"].mean() == pytest.approx(50, abs=1)
    assert right["wis"].mean() < min(narrow["wis"].mean(), wide["wis"].mean())
    assert (at_level(LEVELS, 0.05), at_level(LEVELS, 0.95)) == (0.05, 0.95)


def test_blanks_are_not_scored_and_zeros_have_no_percentage():
    scores = score_each(np.full((3, 23), 5.0), np.array([np.nan, 0, 4]))
    assert all(np.isnan(each[0]) for each in scores.values())
    np.testing.assert_array_equal(scores["wis"][1:].round(9), [5, 1])
    np.testing.assert_array_equal(scores["percentage_error"][1:], [np.nan, 25])


@pytest.mark.parametrize(
    ("curve", "logs", "tolerance"),
    [
        (baselines.last_value, lambda t: 3 + 0 * t, 1e-9),
        (baselines.log_linear, lambda t: 3 + 0.1 * t, 1e-9),
        (baselines.farr, lambda t: 8 - (t - 2) ** 2 / 200, 1e-9),
        (baselines.brownlee, lambda t: stats.gamma(9, -40, 4).logpdf(t), 0.05),
        (baselines.brownlee, lambda t: stats.gamma(9, -25, 3).logpdf(-t), 0.05),
    ],
)
def test_each_baseline_continues_its_own_curve(curve, logs, tolerance):
    days, ahead = np.arange(-27.0, 1), np.arange(1.0, 8)
    np.testing.assert_allclose(curve(days, logs(days), ahead), logs(ahead), atol=tolerance)


@pytest.mark.parametrize("curve", [baselines.farr, baselines.brownlee])
def test_a_bell_never_bends_upwards(curve):
    days = np.arange(-27.0, 1)
    assert np.diff(curve(days, (days + 30) ** 2 / 100, np.arange(1.0, 8)), 2).max() < 1e-9
