"""Intervals and comparisons when the noise is wrong. benchmarks/coverage.py has many more cases."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from inference import outbreaks

import jaxepi as je

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "coverage.py"))


@pytest.mark.parametrize(
    ("outbreak", "true", "fitted"),
    [
        ("SIR", "negative binomial", "least_squares"),
        ("SEIR", "negative binomial", "poisson"),
        ("SHORT", "autocorrelated", "least_squares"),
    ],
)
def test_intervals_hold_the_truth_and_are_not_needlessly_wide(outbreak, true, fitted):
    case = BENCHMARK["Case"](outbreak, BENCHMARK[outbreak], true, fitted)
    for held, width in BENCHMARK["coverage"](case, 50, ("profile", "laplace", "draws")).values():
        assert held >= 0.86 and width < 1.6


def test_the_bootstrap_holds_the_truth_where_few_correlated_counts_leave_small_residuals():
    (case,) = (x for x in BENCHMARK["CASES"] if (x.name, x.true) == ("SIR, weekly", "autocorrelated"))
    held, width = BENCHMARK["coverage"](case, 60, ("bootstrap",))["bootstrap"]
    assert held >= 0.9 and width < 1.6


def test_a_poor_least_squares_estimate_does_not_pass_for_more_scatter():
    outbreak = BENCHMARK["SIR"]
    case, mean = BENCHMARK["Case"]("SIR", outbreak, "negative binomial", "least_squares"), outbreak.reports()
    moved = (outbreak._replace(truth=outbreak.truth | {k: v + 1e-6}) for k, v in outbreak.truth.items())
    weights = np.linalg.pinv(np.column_stack([(each.reports() - mean) / 1e-6 for each in moved]))[0]
    deviation = np.sqrt(weights**2 @ (mean + 0.1 * mean**2))
    fits = [case.fit(mean, outbreak.opening(), seed) for seed in range(100)]
    worst = sorted(fits, key=lambda fit: abs(fit.parameters["beta"] - 0.3))[-10:]
    widths = [np.ptp(fit.intervals("beta", method="laplace")[["low", "high"]].to_numpy()) for fit in worst]
    assert np.median(widths) == pytest.approx(2 * 1.96 * deviation, rel=0.15)


def test_draws_follow_a_skewed_likelihood():
    """The mean of normal data is `exp(a)`, so the interval of `a` is the logarithm of the usual one."""
    arrivals = je.Flow(None, "I", lambda t, y, p: jnp.exp(p.a))
    model = je.Model("arrivals", ["I"], {"a": 2.0}, {"arrival": arrivals})
    data = np.random.default_rng(0).normal(0, 8, 16)
    data += 10 - data.mean()
    observe = {"cases": je.Observed(data, flow="arrival", covers="day", noise="normal", dispersion=8)}
    fit = je.fit(model, unknowns={"a": (0, 8)}, observe=observe, initial={"I": 1}, starts=4)
    exact = np.log(10 + np.array([-1.96, 1.96]) * 8 / 4)
    assert np.quantile(fit.draws(4000)["a"], [0.025, 0.975]) == pytest.approx(exact, abs=0.02)


def test_a_wide_sandwich_does_not_excuse_draws_that_leave_a_curved_valley(data_dir):
    """No one change of `beta` follows New York's first weeks, so the scatter there is judged enormous."""
    totals = je.read_series(data_dir / "formats" / "us-states.csv", "cases", where={"state": "New York"})
    cases = je.Observed(totals, flow="onset", covers="total", scale=0.15, noise="negative_binomial")
    fit = je.fit(
        je.models.seir,
        {"sigma": 0.25, "gamma": 0.2, "beta": je.Piecewise(["2020-03-22"], [0.3, 0.3])},
        unknowns={"beta.values": (0.02, 2.5), "initial.E": (1, 5000)},
        observe={"cases": cases},
        population=19_450_000,
        start="2020-03-01",
        end="2020-06-15",
    )
    drawn = je.sweep(fit, draws=200, outputs={"cases": je.total("onset")})["cases"]
    assert 0.15 * float(drawn.median()) == pytest.approx(totals["2020-06-15"], rel=0.25)


def test_the_verdict_says_what_was_allowed_for_and_what_would_do_better():
    counts = outbreaks.counts(np.random.default_rng(0), outbreaks.incidence(), 0.1)
    for noise in "least_squares", "poisson":
        said = " ".join(outbreaks.fit(outbreaks.observed(counts, noise=noise)).verdict)
        assert "allow for that" in said and "use negative_binomial noise" in said and "good fit" not in said


def test_a_needless_unknown_wins_about_one_time_in_six():
    mean, wins = outbreaks.incidence(), 0
    for seed in range(60):
        observe = outbreaks.observed(outbreaks.counts(np.random.default_rng(seed), mean), noise="poisson")
        fits = {
            "right": outbreaks.fit(observe, {"gamma": 0.2}, unknowns={"beta": (0.1, 1.5)}),
            "needless": outbreaks.fit(observe),
        }
        wins += je.compare(fits).table.index[0] == "needless"
    assert 4 <= wins <= 17


def test_students_noise_resists_outliers():
    mean = outbreaks.incidence()
    data = mean + np.random.default_rng(0).normal(0, 30, len(mean))
    data.iloc[[20, 21]] += 8000
    plain, robust = (outbreaks.fit(outbreaks.observed(data, noise=each)) for each in ("normal", "student_t"))
    assert abs(robust.parameters["gamma"] / 0.2 - 1) < 0.01 < 0.05 < abs(plain.parameters["gamma"] / 0.2 - 1)


def test_a_guard_against_empty_strata_is_no_jump():
    model = je.models.sir.stratify("age", ["young", "old"]).vaccinate(0, start=70)
    people = {"initial": {"I": {"young": 10}}, "population": {"young": 5e4, "old": 5e4}, "days": 30}
    cases = np.asarray(je.simulate(model, **people).flows["infection"]).sum(1)
    fit = je.fit(
        model, unknowns=["beta"], observe=outbreaks.observed(cases, covers="day"), starts=2, **people
    )
    assert "may be wrong" not in " ".join(fit.verdict)
