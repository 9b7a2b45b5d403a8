"""Sensitivity of models, against equations written out by hand."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

SIR = {"initial": {"I": 10}, "population": 1e6, "days": 120}
RANGES = {"beta": (0.2, 0.5), "gamma": (0.05, 0.15)}
OUTPUTS = {"peak": je.peak("I"), "I": je.trajectory("I"), "cases": je.trajectory("infection")}


def rk4_days(field, y, days):
    for _ in range(days):
        for _ in range(2):
            k1 = field(y)
            k2 = field(y + k1 / 4)
            k3 = field(y + k2 / 4)
            y = y + (k1 + 2 * k2 + 2 * k3 + field(y + k3 / 2)) / 12
        yield y


def covid(alpha_E, alpha_I, kappa, beta, nu, eps_CH, mu, first):
    def field(y):
        S, E, I, H, C, _ = y
        new = 0.7 * S * (alpha_E * E + alpha_I * I) / 2.8e6
        wards, ventilated = nu * I + eps_CH * C - 0.25 * H, 0.025 * H - (eps_CH + mu) * C
        return np.array([-new, new - kappa * E, kappa * E - (beta + nu) * I, wards, ventilated, mu * C])

    highest = 0
    for y in rk4_days(field, np.array([2.8e6 - first, first, *[0 * first] * 4]), 200):
        highest = np.maximum(highest, y[4])
    return {"peak": highest, "deaths": y[5]}


def ebola(beta_I, beta_H, beta_F, gamma_F, theta):
    admitted, dying = theta / 4.12, (1 - theta) * 0.777 / 10.38
    leave_I, leave_H = admitted + dying + (1 - theta) * 0.223 / 20, 0.725 / 6.26 + 0.275 / 15.88

    def field(y):
        S, E, I, H, F, _ = y
        new, dead = S * (beta_I * I + beta_H * H + beta_F * F) / 1e5, dying * I + 0.725 / 6.26 * H
        ill = [E / 10 - leave_I * I, admitted * I - leave_H * H, dead - gamma_F * F]
        return np.array([-new, new - E / 10, *ill, gamma_F * F])

    *_, y = rk4_days(field, np.outer([1e5 - 100, 0, 100, 0, 0, 0], np.ones_like(theta)), 200)
    funerals = (dying + admitted * 0.725 / 6.26 / leave_H) / gamma_F
    return {"R0": (beta_I + beta_H * admitted / leave_H + beta_F * funerals) / leave_I, "deaths": y[5]}


COVID = {
    "model": je.models.seir_hcd,
    "parameters": {"a": 1.5},
    "population": 2.8e6,
    "outputs": {"peak": je.peak("C"), "deaths": je.final("D")},
    "ranges": {
        **{"alpha_E": (0.3, 1), "alpha_I": (0.02, 0.3), "kappa": (0.1, 0.5), "beta": (0.05, 0.3)},
        **{"nu": (0.01, 0.1), "eps_CH": (0.02, 0.3), "mu": (1e-4, 0.1), "initial.E": (1, 800)},
    },
}
EBOLA = {
    "model": je.models.seihfr,
    "population": 1e5,
    "initial": {"I": 100},
    "outputs": {"R0": je.r0, "deaths": je.total("burial")},
    "ranges": {
        **{"beta_I": (0.05, 0.2), "beta_H": (0.02, 0.15), "beta_F": (0.05, 0.4)},
        **{"gamma_F": (0.2, 0.5), "theta_1": (0.1, 0.4)},
    },
}


@pytest.mark.parametrize(
    ("arguments", "by_hand"), [(COVID, covid), (EBOLA, ebola)], ids=["seir_hcd", "seihfr"]
)
def test_indices_agree_with_salib(arguments, by_hand):
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    ranges = arguments["ranges"]
    problem = {"num_vars": len(ranges), "names": list(ranges), "bounds": list(ranges.values())}
    ours = je.sobol(**arguments, days=200, n=8192, level=0.999, rtol=1e-4)
    for name, values in by_hand(*sample(problem, 2048, calc_second_order=False, seed=1).T).items():
        theirs = analyze(problem, values, calc_second_order=False, seed=1)
        for index in ("S1", "ST"):
            gap = abs(ours[index].sel(output=name).values - theirs[index])
            own = (ours[f"{index}_high"] - ours[f"{index}_low"]).sel(output=name).values / 2
            assert (gap <= theirs[f"{index}_conf"] + own).all() and gap.max() < 0.03


@pytest.fixture(scope="module")
def course():
    return je.sobol(je.models.sir, ranges=RANGES, outputs=OUTPUTS, n=256, **SIR)


def test_time_zero_is_marked_constant(course):
    for name in ("I", "cases"):
        assert list(np.flatnonzero(course["constant"].sel(output=name))) == [0]
    assert not course["constant"].sel(output="peak").any()
    assert all(np.isfinite(values).all() for values in course.values())
    # At first I grows at the rate beta - gamma, so their shares are as their variances.
    for name, shares in (("I", [0.9, 0.1]), ("cases", [1, 0])):
        np.testing.assert_allclose(course["ST"].sel(output=name, time=1), shares, atol=0.03)


def test_other_times_are_unaffected(course):
    alone = je.sobol(je.models.sir, ranges=RANGES, outputs={"I": lambda run: run["I"][40]}, n=256, **SIR)
    for name in ("S1", "ST_low"):
        np.testing.assert_allclose(course[name].sel(output="I", time=40), alone[name][0], atol=1e-5)


def test_one_percent_of_runs_fail():
    flow = je.Flow("A", "B", lambda t, y, p: p.k * (p.c - 0.01) ** 0.5)
    model = je.Model("root", ["A", "B"], {"k": 0.1, "c": 1.0}, {"out": flow})
    with pytest.raises(
        je.SolverError, match=r"4\d of 4,096 runs failed \((1|1\.\d|0\.98)%\).* where c is from \S+ to 0\.009"
    ):
        ranges = {"k": (0, 1), "c": (0, 1)}
        je.sobol(model, ranges=ranges, outputs={"B": je.final("B")}, population=9, days=3, n=1024, step=0.05)


def test_r0_needs_neither_days_nor_people():
    result = je.sobol(je.models.sir, ranges={"beta": (1, 2), "gamma": (0.5, 1)}, outputs={"R0": je.r0})
    beta, stay = np.array([1.5**2, 1 / 12]), np.array([4 * np.log(2) ** 2, 2 - 4 * np.log(2) ** 2])
    variance = beta.sum() * stay.sum() - beta[0] * stay[0]
    np.testing.assert_allclose(result["S1"][0] * variance, [beta[1] * stay[0], beta[0] * stay[1]], atol=1e-3)
    local = je.elasticities(je.models.seir, outputs={"R0": je.r0})
    np.testing.assert_allclose(local["elasticity"], [[1, 0, -1]], atol=1e-9)


def test_derivatives_over_time_match_differences():
    def infected(beta, gamma, first):
        def field(t, y):
            return [-beta * y[0] * y[1] / 1e6, (beta * y[0] / 1e6 - gamma) * y[1]]

        return solve_ivp(
            field, (0, 120), [1e6 - first, first], "DOP853", range(121), rtol=1e-13, atol=1e-12
        ).y[1]

    inputs, point = ["beta", "gamma", "initial.I"], np.array([0.3, 0.1, 10])
    local = je.elasticities(je.models.sir, {"beta": 0.3, "gamma": 0.1}, names=inputs, outputs=OUTPUTS, **SIR)
    for name, value, nudge in zip(inputs, point, 1e-5 * np.diag(point), strict=True):
        expected = np.log(infected(*point + nudge) / infected(*point - nudge)) / 2e-5
        found = local.sel(output="I", parameter=name)
        np.testing.assert_allclose(found["elasticity"], expected, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(found["derivative"] * value, found["elasticity"] * found["value"])
        at_peak = local["elasticity"].sel(output="peak", parameter=name, time=0)
        assert at_peak == pytest.approx(expected[infected(*point).argmax()], abs=1e-5)


def test_derivatives_by_a_date_and_by_each_value_of_a_schedule():
    decay = je.Model("decay", ["A", "B"], {"k": 0.1}, {"out": je.Flow("A", "B", "k")})
    rate, inputs = {"k": je.Piecewise([5], [0.1, 0.3])}, ["k.times", "k.values"]
    local = je.elasticities(decay, rate, names=inputs, outputs={"A": je.final("A")}, population=1000, days=10)
    assert list(local["parameter"].values) == ["k.times[0]", "k.values[0]", "k.values[1]"]
    np.testing.assert_allclose(local["derivative"][0], 1000 * np.exp(-2) * np.array([0.2, -5, -5]), 1e-6)


def test_strata_are_named():
    decay = je.Model("decay", ["A", "B"], {"k": 0.1}, {"out": je.Flow("A", "B", "k")})
    model, outputs = decay.stratify({"age": ["young", "old"]}), {"A": je.final("A", by="age")}
    local = je.elasticities(model, {"k": [0.1, 0.2]}, outputs=outputs, population=[10, 20], days=5)
    expected = {"A[young]": {"k[young]": -0.5, "k[old]": 0}, "A[old]": {"k[young]": 0, "k[old]": -1}}
    assert local["elasticity"].to_pandas().round(5).to_dict("index") == expected


def test_bounds_hold_over_a_course(course):
    bounds = je.dgsm(je.models.sir, ranges=RANGES, outputs=OUTPUTS, **SIR)
    assert (bounds["bound_high"] >= course["ST_low"]).all() and bounds["constant"].equals(course["constant"])


@pytest.mark.parametrize(
    ("method", "changes", "words"),
    [
        (je.sobol, {"ranges": {"gama": (0, 1)}}, "Did you mean 'gamma'"),
        (je.sobol, {"ranges": {"beta": (-1, 1)}}, "'beta' must be finite and not negative"),
        (je.sobol, {"ranges": {"initial.I": (1, 2e6)}}, "more than the population"),
        (je.sobol, {"days": None}, "give days="),
        (je.sobol, {"outputs": None}, "outputs must name"),
        (je.dgsm, {"outputs": {"day": je.peak_day("I")}}, "no useful derivative"),
    ],
)
def test_bad_input(method, changes, words):
    with pytest.raises(je.InputError, match=words):
        method(je.models.sir, **{"ranges": RANGES, "outputs": OUTPUTS} | SIR | changes)


@pytest.mark.parametrize("analysis", [je.sobol, je.morris, je.prcc])
def test_peaks_that_are_cut_off_by_the_end_get_a_word(analysis, recwarn):
    """With gamma 0.1, the peak lies beyond day 120 for beta below about 0.19."""
    given = {"outputs": {"peak": je.peak("I")}, "initial": {"I": 10}, "population": 1e6, "days": 120, "n": 32}
    analysis(je.models.sir, {"gamma": 0.1}, ranges={"beta": (0.25, 0.3)}, **given)
    assert not recwarn
    with pytest.warns(je.JaxepiWarning, match=r"still rising .* 'peak' in about [3-5]\d% of the runs"):
        analysis(je.models.sir, {"gamma": 0.1}, ranges={"beta": (0.12, 0.3)}, **given)
