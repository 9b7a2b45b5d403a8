"""Measures that start and end on conditions, against SciPy's events and finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxepi as je

SIR, RATES = je.models.sir, {"beta": 0.3, "gamma": 0.1}
PEOPLE = {"initial": {"I": 10}, "population": 1e6}
LOCKDOWN = SIR.scale("infection", 0.2, start="I > 10000", end="I < 2000", name="lockdown")
DELAYED = SIR.scale("infection", 0.2, start="I > 10000", end="I < 2000", name="lockdown", lag=3, shortest=70)


def reference(start=1e4, end=2e3, factor=0.2, lag=0, shortest=0, review=None, on_flow=False, days=300):
    """S at the end, and the periods."""

    def change(t, y, on):
        cases = 0.3 * (factor if on else 1) * y[0] * y[1] / 1e6
        return [-cases, cases - 0.1 * y[1]]

    def gap(t, y, on):
        value = -change(t, y, on)[0] if on_flow else y[1]
        return end - value if on else value - start

    def until(t, y, on, stop, watch=False):
        if min(stop, days) <= t:
            return t, y
        found = solve_ivp(
            change,
            (t, min(stop, days)),
            y,
            "DOP853",
            args=(on,),
            events=gap if watch else None,
            rtol=1e-12,
            atol=1e-12,
            max_step=0.25,
        )
        return found.t[-1], found.y[:, -1]

    gap.terminal, gap.direction = True, 1
    t, y, on, switches = 0, [1e6 - 10, 10], False, []
    while t < days:
        if review:
            t, y = until(t, y, on, review * np.ceil(t / review))
            while t < days and gap(t, y, on) <= 0:
                t, y = until(t, y, on, t + review)
        elif gap(t, y, on) <= 0:
            t, y = until(t, y, on, days, watch=True)
        t, y = until(t, y, on, t + lag)
        switches, on = [*switches, t], not on
        t, y = until(t, y, on, t + on * max(shortest - lag, 0))
    return y[0], np.reshape(switches[: len(switches) // 2 * 2], (-1, 2))


def check(run, wanted, rtol=1e-6):
    np.testing.assert_allclose(run["S"][-1], wanted[0], rtol)
    np.testing.assert_allclose(run.periods("lockdown"), wanted[1], rtol)


@pytest.mark.parametrize("how", [{}, {"step": 0.125}, {"solver": diffrax.Tsit5()}], ids=str)
def test_two_thresholds(how):
    run = je.simulate(LOCKDOWN, RATES, **PEOPLE, days=300, **how)
    assert round(float(run["S"][-1])) == 860_187
    check(run, reference())
    assert run.measures["lockdown"].sum() == pytest.approx(np.diff(reference()[1]).sum())


def test_rates_without_a_series():
    flows = {**SIR.flows, "recovery": je.Flow("I", "R", lambda t, y, p: p.gamma + 0 * jnp.tan(1e-3 * t))}
    model = je.Model("odd", SIR.compartments, SIR.parameters, flows)
    model = model.scale("infection", 0.2, start="I > 10000", end="I < 2000", name="lockdown")
    check(je.simulate(model, RATES, **PEOPLE, days=300), reference())


@pytest.mark.parametrize("step", [None, 0.125])
@pytest.mark.parametrize(
    "options", [{"review": 7}, {"review": 7, "lag": 7, "shortest": 60}, {"lag": 2.5, "shortest": 70}], ids=str
)
def test_reviews_lags_and_shortest_durations(options, step):
    model = SIR.scale("infection", 0.2, start="I > 10000", end="I < 2000", name="lockdown", **options)
    check(je.simulate(model, RATES, **PEOPLE, days=300, step=step), reference(**options))


def test_a_daily_flow_summed_over_strata():
    model = SIR.scale("beta", 0.2, start="infection > 3000", end="infection < 100", name="lockdown")
    people = {"initial": {"I": [4, 6]}, "population": [4e5, 6e5]}
    run = je.simulate(model.stratify("age", 2), RATES, **people, days=300)
    wanted = reference(3000, 100, on_flow=True)
    np.testing.assert_allclose(run["S"][-1].sum(), wanted[0], 1e-6)
    np.testing.assert_allclose(run.periods("lockdown"), wanted[1], 1e-6)
    assert run.to_xarray()["lockdown_days"].dims == ("time",)


@pytest.mark.parametrize(
    "start", ["I[a] > 4000", "I / N > 0.01", "(I[a] + I[65+]) / N >= 1e-2", "I > 10,000"]
)
def test_spellings_of_one_condition(start):
    model = SIR.stratify("age", ["a", "65+"]).scale("infection", 0.2, start=start, name="lockdown")
    run = je.simulate(model, RATES, initial={"I": [4, 6]}, population=[4e5, 6e5], days=60)
    np.testing.assert_allclose(run.periods("lockdown"), [[reference()[1][0, 0], 60]], 1e-6)


@settings(max_examples=12)
@given(st.floats(3e3, 2e5), st.floats(0.02, 0.9), st.floats(0, 0.9))
def test_any_thresholds(start, share, factor):
    given = {"lockdown_start": start, "lockdown_end": share * start, "lockdown_factor": factor}
    run = je.simulate(LOCKDOWN, RATES | given, **PEOPLE, days=200)
    np.testing.assert_allclose(run["S"][-1], reference(start, share * start, factor, days=200)[0], 2e-6)


@pytest.mark.parametrize("step", [None, 0.125])
def test_a_peak_that_passes_the_threshold_between_two_days_is_seen(step):
    free = np.asarray(je.simulate(SIR, RATES, **PEOPLE, times=np.linspace(0, 100, 10001))["I"])
    start = float(free.max() + free[::100].max()) / 2
    run = je.simulate(LOCKDOWN, RATES | {"lockdown_start": start}, **PEOPLE, days=100, step=step, rtol=1e-4)
    assert run.periods("lockdown")[0][0] == pytest.approx(np.argmax(free > start) / 100, abs=0.02)


def test_measures_on_one_condition_all_switch():
    model = LOCKDOWN.vaccinate(0, start="I > lockdown_start", end="I < lockdown_end")
    run = je.simulate(model, RATES, **PEOPLE, days=300)
    np.testing.assert_allclose(run.periods("vaccination"), reference()[1], 1e-6)


def test_dates_and_conditions_mix():
    def periods(**timing):
        return je.simulate(SIR.scale("infection", 0.2, **timing), RATES, **PEOPLE, days=300).periods(
            "infection"
        )

    first, last = reference()[1][0]
    np.testing.assert_allclose(periods(start=first, end="I < 2000"), [[first, last]], 1e-6)
    np.testing.assert_allclose(periods(start="I > 10000", end=50), [[first, 50]], 1e-6)
    np.testing.assert_allclose(periods(end="I < 5"), [[0, np.log(2) / 0.04]], 1e-4)
    assert periods(start=30, end=400) == [(30, 300)]


@pytest.mark.parametrize("step", [None, 0.125])
def test_a_move_on_a_condition(step):
    model = SIR.move("S", "R", at="I > 10000", share=0.5, lag=2)
    dated = SIR.move("S", "R", at=reference()[1][0, 0] + 2, share=0.5)
    found, wanted = (je.simulate(each, RATES, **PEOPLE, days=120, step=step)["S"] for each in (model, dated))
    np.testing.assert_allclose(found, wanted, 1e-6)


POINT = {"start": 1e4, "end": 2e3, "factor": 0.2, "lag": 3.0, "shortest": 70.0}


@pytest.fixture(scope="module")
def differences():
    def at(name, by):
        return reference(**POINT | {name: POINT[name] * by})[0]

    return {f"lockdown_{x}": (at(x, 1 + 1e-5) - at(x, 1 - 1e-5)) / (2e-5 * POINT[x]) for x in POINT}


@pytest.mark.parametrize(("mode", "step"), [(jax.grad, None), (jax.grad, 0.25), (jax.jacfwd, 0.25)])
def test_traced_derivatives_pass_through_crossings(differences, mode, step):
    def left(values):
        return je.simulate(DELAYED, RATES | values, **PEOPLE, days=300, step=step)["S"][-1]

    found = mode(left)({f"lockdown_{name}": value for name, value in POINT.items()})
    np.testing.assert_allclose([found[x] for x in differences], list(differences.values()), 1e-4, 1e-6)


def test_second_derivatives_too():
    def left(start):
        return je.simulate(LOCKDOWN, RATES | {"lockdown_start": start}, **PEOPLE, days=90, step=0.25)["S"][-1]

    low, middle, high = (reference(1e4 + each, days=90)[0] for each in (-20, 0, 20))
    assert jax.jacfwd(jax.jacfwd(left))(1e4) == pytest.approx((low - 2 * middle + high) / 400, rel=2e-3)


def test_derivatives_on_lane_kernels(differences):
    found = je.elasticities(
        DELAYED, RATES, names=list(differences), outputs={"S": je.final("S")}, **PEOPLE, days=300
    )
    left = reference(**POINT)[0]
    wanted = [differences[f"lockdown_{name}"] * value / left for name, value in POINT.items()]
    np.testing.assert_allclose(found["elasticity"].squeeze(), wanted, 1e-4, 1e-8)


def test_thresholds_are_swept_with_the_days_closed():
    outputs = {
        "S": je.final("S"),
        "closed": je.total("lockdown_days"),
        "f": lambda run: run.measures["lockdown"].sum(),
    }
    starts = [3e3, 1e4, 1e5, 1e6]
    table = je.sweep(LOCKDOWN, RATES, over={"lockdown_start": starts}, outputs=outputs, **PEOPLE, days=300)
    wanted = [reference(each) for each in starts]
    np.testing.assert_allclose(table["S"], [each[0] for each in wanted], 1e-4)
    np.testing.assert_allclose(table["closed"], [np.diff(each[1]).sum() for each in wanted], 1e-4)
    np.testing.assert_allclose(table["f"], table["closed"])
    assert table.encoding["ran_on"] == "lane kernels"


def test_a_scenario_changes_a_threshold():
    scenarios = {"early": {"lockdown_start": 5e3, "start": 10}}
    table = je.sweep(LOCKDOWN, RATES, scenarios=scenarios, outputs={"S": je.final("S")}, **PEOPLE, days=300)
    np.testing.assert_allclose(table["S"], [reference()[0], reference(5e3)[0]], 1e-4)


def test_a_threshold_is_fitted():
    cases = je.simulate(LOCKDOWN, RATES | {"lockdown_start": 7e3}, **PEOPLE, days=60).flows["infection"]
    observe = {
        "cases": je.Observed(np.random.default_rng(0).poisson(cases), flow="infection", noise="poisson")
    }
    unknowns = {"lockdown_start": (3e3, 3e4), "lockdown_factor": (0, 1)}
    fit = je.fit(LOCKDOWN, RATES, unknowns=unknowns, observe=observe, **PEOPLE, starts=8)
    assert fit.parameters["lockdown_start"] == pytest.approx(7e3, rel=0.02)


def test_effective_r_follows_the_measure():
    run = je.simulate(LOCKDOWN, RATES, **PEOPLE, days=300)
    periods = reference()[1]
    on = [any(first <= t <= last for first, last in periods) for t in range(301)]
    np.testing.assert_allclose(je.effective_r(run), 3 * run["S"] / 1e6 * np.where(on, 0.2, 1), 1e-9)
    assert je.r0(LOCKDOWN, RATES) == pytest.approx(3)
    with pytest.raises(je.InputError, match="Save daily"):
        je.simulate(LOCKDOWN, RATES, **PEOPLE, times=[0, 300]).periods("lockdown")


@pytest.mark.parametrize(
    "model",
    [
        SIR.scale("infection", 0.2, start="I > 10000", end="I < 10000"),
        SIR.scale("infection", 0.2, start="infection > 3000", end="infection < 2000"),
        je.Model(
            "by hand",
            SIR.compartments,
            SIR.parameters,
            {
                **SIR.flows,
                "infection": je.Infection(
                    "S", "I", {"I": "beta"}, scale=lambda t, y, p: jnp.where(y.I > 1e4, 0.2, 1)
                ),
            },
        ),
    ],
)
def test_chatter_is_named_with_its_remedy(model):
    with pytest.raises(je.SolverError, match=r"chatters.*review=7"):
        je.simulate(model, RATES, **PEOPLE, days=300)


def test_one_threshold_serves_where_the_curve_passes_through():
    given = {"lockdown_end": 1e4, "lockdown_factor": 0.9}
    run = je.simulate(LOCKDOWN, RATES | given, **PEOPLE, days=300)
    np.testing.assert_allclose(run["S"][-1], reference(1e4, 1e4 - 1e-5, 0.9)[0], 1e-6)


def test_difference_equations_judge_as_each_step_opens():
    s, i, on, closed = 1e6 - 10, 10, False, 0
    for _ in range(150):
        on = i >= 2e3 if on else i > 1e4
        cases = 2 * 0.3 * (0.2 if on else 1) * s * i / 1e6
        s, i, closed = s - cases, i + cases - 0.2 * i, closed + 2 * on
    run = je.simulate(LOCKDOWN.discrete(2, rule="plain"), RATES, **PEOPLE, days=300)
    np.testing.assert_allclose([run["S"][-1], run.measures["lockdown"].sum()], [s, closed], 1e-10)


def test_binomial_runs_obey_the_rule():
    runs = je.ensemble(LOCKDOWN, RATES, **PEOPLE, days=200, runs=16, engine="binomial", step=1)
    on = np.zeros(16, bool)
    for day in range(200):
        on = np.where(on, runs["I"][:, day] >= 2e3, runs["I"][:, day] > 1e4)
        np.testing.assert_array_equal(runs.measures["lockdown"][:, day], on)
    assert runs.measures["lockdown"].any()


@pytest.mark.parametrize("strata", [0, 30])
def test_exact_runs_switch_at_the_event(strata):
    """With a recovery rate of 0.1, I falls from 20 to below 15 in a sum of six exponential waits."""
    model = SIR.scale("recovery", 0.0, start="I < 15", lag=0, name="halt")
    initial = {"I": 20 * np.eye(strata)[0] if strata else 20}
    model = model.stratify("place", strata) if strata else model
    runs = je.ensemble(model, {"beta": 0, "gamma": 0.1}, initial=initial, days=40, runs=2000)
    assert (runs["I"][:, -1].reshape(2000, -1).sum(1) == 14).all()
    waits, before = 1 / (0.1 * np.arange(15, 21)), 40 - runs.measures["halt"].sum(1)
    assert before.mean() == pytest.approx(waits.sum(), abs=4 * np.sqrt(np.sum(waits**2) / 2000))


@pytest.mark.parametrize("engine", [{"engine": "exact"}, {"engine": "binomial", "step": 0.02}], ids=str)
def test_large_chance_runs_come_near_the_ode(engine):
    model = SIR.scale("infection", 0.2, start="I > 5000", end="I < 3000", lag=1.5, name="lockdown")
    model = model.move("S", "R", at="R > 8000", share=0.1)
    given = {"initial": {"I": 2000}, "population": 1e5, "days": 30}
    runs, run = je.ensemble(model, RATES, **given, runs=64, **engine), je.simulate(model, RATES, **given)
    np.testing.assert_allclose(runs["S"][:, -1].mean(), run["S"][-1], 0.01)
    np.testing.assert_allclose(runs.measures["lockdown"].sum(1).mean(), run.measures["lockdown"].sum(), 0.02)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"start": "J > 5"}, "Unknown compartment or flow 'J'"),
        ({"start": "I = 5"}, "compares a sum"),
        ({"start": "5 < I < 9"}, "compares a sum"),
        ({"start": "I + R / N > 0.1"}, "brackets"),
        ({"start": "I > many"}, "one number"),
        ({"start": "I[old] > 5"}, "Stratify it first"),
        ({"start": 30, "lag": 3}, "belongs to a condition"),
        ({"start": "I > 5", "review": 0}, "infection_review"),
    ],
)
def test_bad_input_is_explained(wrong, message):
    with pytest.raises(je.InputError, match=message):
        SIR.scale("infection", 0.2, **wrong)


def test_what_cannot_be_done_is_refused_before_any_work():
    observe = {"cases": je.Observed(np.ones(50), flow="infection")}
    with pytest.raises(je.InputError, match="no window"):
        je.forecast(LOCKDOWN, observe=observe, population=1e6)
    with pytest.raises(je.InputError, match="depends on the path"):
        je.equilibria(LOCKDOWN, population=1e6)
    model, graph = SIR.scale("beta", 0.2, start="infection > 5"), je.random_graph(100, mean_degree=4)
    with pytest.raises(je.InputError, match="condition on a flow"):
        je.ensemble(model, initial={"I": 5}, graph=graph, days=10, runs=4)
