"""Optimal policies, against known optima and SciPy's runs of the schedules."""

import diffrax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi as je

BETA, GAMMA, FIRST, CAP, DAYS = 0.3, 0.1, 1e-3, 0.1, 150
SIR = {
    "model": je.models.sir,
    "parameters": {"beta": BETA, "gamma": GAMMA},
    "control": {"beta": (0, BETA)},
    "limits": {"I": 1e6 * CAP},
    "initial": {"I": 1e6 * FIRST},
    "population": 1e6,
    "days": DAYS,
}
# People leave A at the rate k, which acts two days late, so A ends at 1,000 exp(-∫k).
DECAY = je.Model(
    "decay",
    ["A", "B"],
    {"k": je.Parameter(0.0, bounds=(0, 1), lag="late"), "late": 2.0, "j": 0.0},
    {"out": je.Flow("A", "B", "k"), "also": je.Flow("A", "B", "j")},
)
LEAVING = {"model": DECAY, "control": ["k"], "population": 1000, "days": 12, "every": 2}


def shares(daily_beta, gamma=GAMMA):
    """S and I at the close of each day."""
    course = [[1 - FIRST, FIRST]]
    for beta in daily_beta:
        day = solve_ivp(
            lambda t, y, b=beta: [-b * y[0] * y[1], (b * y[0] - gamma) * y[1]],
            (0, 1),
            course[-1],
            rtol=1e-10,
            atol=1e-14,
        )
        course.append(day.y[:, -1])
    return np.array(course).T


def daily(policy):
    return policy.schedule["beta"].reindex(range(DAYS)).ffill().to_numpy()


def infected_at(s, beta=BETA):
    return 1 - s + GAMMA / beta * np.log(s / (1 - FIRST))


def least_effort(cap):
    """Nothing until I reaches the cap; then beta = gamma / S, while S falls by gamma * cap a day."""
    herd = GAMMA / BETA
    s = brentq(lambda s: infected_at(s) - cap, herd, 1)
    return (BETA * (s - herd) - GAMMA * np.log(s / herd)) / (GAMMA * cap)


@pytest.fixture(scope="module")
def capped():
    return je.optimize(**SIR, every=1)


class TestCapOnPrevalence:
    def test_it_waits_and_then_holds_the_cap_until_herd_immunity(self, capped):
        beta = daily(capped)
        s, i = shares(beta)
        reached, immune = np.argmax(i > 0.999 * CAP), np.argmax(s < GAMMA / BETA)
        assert capped.feasible and capped.converged and 20 < reached < immune - 40
        np.testing.assert_allclose(beta[: reached - 1], BETA, 1e-6)
        np.testing.assert_allclose(i[reached:immune], CAP, 1e-3)
        np.testing.assert_allclose(
            beta[reached : immune - 1] * (s[:-1] + s[1:])[reached : immune - 1] / 2, GAMMA, 2e-3
        )
        np.testing.assert_allclose(beta[immune:], BETA, 1e-6)
        assert capped.cost == pytest.approx(least_effort(CAP), 2e-3)

    def test_the_cap_holds_when_simulated_again(self, capped):
        assert shares(daily(capped))[1].max() <= 1.001 * CAP
        run = je.simulate(
            je.models.sir, capped.parameters, initial=SIR["initial"], population=1e6, days=DAYS, rtol=1e-10
        )
        assert run["I"].max() == pytest.approx(1e6 * CAP, 1e-3)

    def test_the_rivals(self, capped):
        level = brentq(lambda beta: infected_at(GAMMA / beta, beta) - CAP, 0.12, BETA)
        table = capped.comparison
        assert table["effort"]["constant"] == pytest.approx((BETA - level) * DAYS, 1e-3)
        assert table["I"]["nothing"] == pytest.approx(1e6 * infected_at(GAMMA / BETA), 1e-3)
        assert list(table["feasible"]) == [True, True, False]

    def test_the_lowest_peak_for_that_effort_is_the_cap(self):
        policy = je.optimize(**SIR | {"limits": None}, cost=je.peak("I"), budget=least_effort(CAP), every=2)
        assert policy.converged and policy.cost == pytest.approx(1e6 * CAP, 5e-3)

    def test_a_control_that_is_too_weak(self):
        with pytest.warns(je.JaxepiWarning, match="No feasible schedule"):
            policy = je.optimize(**SIR | {"control": {"beta": (0.25, BETA)}})
        assert not policy.feasible and not policy.comparison["feasible"].any()
        assert policy.comparison["I"]["optimal"] == pytest.approx(1e6 * infected_at(0.4, 0.25), 1e-3)

    def test_a_schedule_where_no_constant_serves(self):
        policy = je.optimize(**SIR, budget=8)
        assert list(policy.comparison["feasible"]) == [True, False, False] and policy.cost < 6.3
        assert "No constant policy" in policy.verdict[1]
        with pytest.warns(je.JaxepiWarning, match="No feasible schedule"):
            assert not je.optimize(**SIR, budget=0.95 * least_effort(CAP)).feasible

    def test_nothing_need_be_done(self):
        policy = je.optimize(**SIR | {"limits": {"I": 4e5}})
        assert policy.cost == 0 and "doing nothing" in policy.verdict[0]

    def test_a_wave_that_is_only_put_off(self):
        assert "still rising" in je.optimize(**SIR | {"limits": {"I": 2000}}, during=(0, DAYS)).verdict[-1]

    def test_it_holds_in_every_draw(self, capped):
        gammas = np.linspace(0.085, 0.13, 6)
        policy = je.optimize(**SIR, over={"gamma": gammas})
        peaks = [shares(daily(policy), gamma)[1].max() for gamma in gammas]
        assert policy.converged and max(peaks) == pytest.approx(CAP, 1e-3)
        assert shares(daily(capped), gammas[0])[1].max() > 1.1 * CAP


class TestDecay:
    def test_a_late_control_cannot_act_at_once(self):
        with pytest.warns(je.JaxepiWarning, match="No feasible"):
            policy = je.optimize(**LEAVING, limits={"left": (je.final("A"), 0.01)})
        assert policy.comparison["left"]["optimal"] == pytest.approx(1000 * np.exp(-10), 1e-3)

    def test_a_price_on_effort_with_draws(self):
        draws = {"j": np.array([0.0, 0.05, 0.2])}
        policy = je.optimize(**LEAVING, cost=je.final("A"), price=50, over=draws)
        effort = np.log(1000 * np.exp(-12 * draws["j"]).mean() / 50)
        assert policy.cost == pytest.approx(50 + 50 * effort, 1e-5)
        assert policy.comparison["effort"]["optimal"] == pytest.approx(effort, 1e-3)

    def test_a_solver_of_ones_own(self):
        policy = je.optimize(**LEAVING, cost=je.final("A"), price=50, solver=diffrax.Bosh3(), starts=1)
        assert policy.cost == pytest.approx(50 + 50 * np.log(20), 1e-4)

    def test_a_cost_of_ones_own_and_a_lower_limit(self):
        policy = je.optimize(
            **LEAVING,
            cost=lambda run: (run.parameters["k"].values ** 2).sum(),
            limits={"gone": (je.final("B"), 900, None)},
        )
        np.testing.assert_allclose(policy.schedule["k"], [np.log(10) / 10] * 5 + [0], atol=1e-3)

    def test_two_controls_a_dated_window_and_a_past(self):
        past = pd.Series([0.3, 0.2, 0.1], pd.date_range("2020-01-02", periods=3))
        policy = je.optimize(
            **LEAVING | {"control": {"k": (0, 0.15), "j": (0, 0.05)}, "days": None},
            parameters={"k": past},
            limits={"left": (je.final("A"), 1000 * np.exp(-2.4))},
            start="2020-01-01",
            end="2020-01-13",
            during=("2020-01-04", "2020-01-11"),
        )
        # Doing nothing gives an integral of 3 * 0.3 + 0.2 + 8 * 0.1.
        assert policy.cost == pytest.approx(2.4 - 1.9, 1e-4)
        assert list(policy.schedule.index) == list(pd.date_range("2020-01-04", periods=4, freq="2D"))


def test_a_policy_leaves_the_past_of_a_fit_alone():
    decay = je.Model("decay", ["A", "B"], {"k": 0.1, "extra": 0.0}, {"out": je.Flow("A", "B", _decay_rate)})
    seen = je.Observed(1000 * np.exp(-0.1 * np.arange(1, 11)), stock="A")
    fit = je.fit(decay, unknowns={"k": (0.01, 1)}, observe={"A": seen}, initial={"A": 1000}, days=10)
    asked = {"control": {"extra": (0, 0.07)}, "limits": {"left": (je.final("A"), 1000 * np.exp(-2.5))}}
    for during, first in [(None, 10), ((0, 20), 0)]:
        policy = je.optimize(fit, **asked, days=20, every=10, during=during, starts=1)
        # The rates must add up to 2.5, of which k gives 2.
        assert (policy.schedule.index[0], policy.cost) == (first, pytest.approx(0.5, 1e-2))


def _decay_rate(t, y, p):
    return p.k + p.extra


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"control": {"beta": (0.3, 0)}}, "'beta' is reversed"),
        ({"control": {"beta": (0.3, 0.3)}}, "'beta' is empty"),
        ({"control": {"beta": stats.norm(0.2, 0.1)}}, "takes plain bounds"),
        ({"control": ["bta"]}, "Did you mean 'beta'"),
        ({"limits": {"i": 5}}, "Did you mean 'I'"),
        ({"limits": None}, "no cost and no limits"),
        ({"limits": {"I": np.nan}}, "must be finite"),
        ({"limits": {"I": [1, 2]}}, "must be one number, or one for each"),
        ({"limits": {"I": (je.peak("I"), 5, 1)}}, "reversed"),
        ({"cost": je.trajectory("I")}, "cost must be one number"),
        ({"over": {"beta": [0.2, 0.3]}}, "both drawn and controlled"),
        ({"over": {"gamma": [0.2, np.nan]}}, "include NaN"),
        ({"parameters": {"beta": je.Piecewise([9], [0.3, 0.2])}}, "would discard"),
        ({"during": (50, 20)}, "during runs from day 50 to 20"),
        ({"budget": -1}, "budget must be"),
        ({"every": 0}, "every must be"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(je.InputError, match=words):
        je.optimize(**SIR | changes)
