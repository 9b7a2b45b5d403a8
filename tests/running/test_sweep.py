import threading

import jax.numpy as jnp
import numpy as np
import pytest
from running import twin
from scipy import stats

import jaxepi as je
from jaxepi._kernels.cpu import lanes
from jaxepi.models import seir, seir_hcd, sir

RANGES = {
    "alpha_E": (0.3, 1),
    "alpha_I": (0.02, 0.3),
    "kappa": (0.1, 0.5),
    "beta": (0.05, 0.3),
    "nu": (0.01, 0.1),
    "eps_CH": (0.02, 0.3),
    "mu": (1e-4, 0.1),
    "initial.E": (1, 800),
}
OUTPUTS = {"I": je.peak("I"), "H": je.peak("H"), "D": je.final("D")}
SMALL = {"initial": {"I": 10}, "population": 1e6, "days": 121}


def standard(rtol):
    design = je.quasirandom(RANGES, 5000)
    return je.sweep(seir_hcd, {"a": 1.5}, over=design, outputs=OUTPUTS, population=2.8e6, days=365, rtol=rtol)


@pytest.fixture(scope="module")
def exact():
    return standard(1e-10)


def test_the_standard_sweep_agrees_with_scipy(exact):
    for number in (0, 2500, 4999):
        row = {name: float(exact[name][number]) for name in RANGES}
        truth = twin.seir_hcd(row, row["initial.E"], 2.8e6, 365)
        found = [exact[name][number] for name in OUTPUTS]
        assert twin.error(found, [truth["I"].max(), truth["H"].max(), truth["D"][-1]]) < 1e-9


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-5, 1e-6, 3e-8, 1e-8])
def test_every_run_holds_rtol(exact, rtol):
    table = standard(rtol)
    assert table["ok"].all()
    assert max(twin.error(table[name], exact[name].values) for name in OUTPUTS) < rtol


@pytest.mark.parametrize(("days", "change"), [(5, 2), (121, 2), (121, 3)])
def test_a_loose_tolerance_holds_for_peaks_on_odd_days_and_for_fast_rates(days, change):
    design = je.quasirandom({"sigma": (0.02, 4, "log"), "initial.E": (1, 1e5, "log")}, 1024)
    outputs = {"I": je.peak("I"), "R": je.final("R"), "cases": je.total("infection"), "day": je.peak_day("I")}
    parameters = {"beta": je.Piecewise([change], [0.3, 0.2]), "gamma": 0.25}
    loose, tight = (
        je.sweep(seir, parameters, over=design, outputs=outputs, population=1e6, days=days, rtol=rtol)
        for rtol in (1e-4, 1e-9)
    )
    assert max(twin.error(loose[name], tight[name].values) for name in ("I", "R", "cases")) < 1e-4
    assert np.mean(loose["day"] == tight["day"]) > 0.99


def test_a_kink_in_some_runs_is_not_taken_for_fourth_order():
    # Care fails abruptly on a day that differs between runs, and is not declared as a change.
    rate = je.Flow("X", "Y", lambda t, y, p: 0.02 + 0.3 * jnp.maximum(t - p.day, 0))
    model = je.Model("kink", ["X", "Y"], {"day": 0}, {"exit": rate})
    day = np.random.default_rng(0).uniform(6, 14, 3000)
    table = je.sweep(
        model, over={"day": day}, outputs={"X": je.final("X")}, population=1e4, days=8, rtol=1e-4
    )
    truth = 1e4 * np.exp(-0.16 - 0.15 * np.maximum(8 - day, 0) ** 2)
    assert twin.error(table["X"], truth) < 1e-4


def test_a_sharp_but_smooth_switch_is_not_taken_for_fourth_order():
    rate = je.Flow("X", "Y", lambda t, y, p: 0.005 * (1 + jnp.tanh((t - p.day) / 0.01)))
    model = je.Model("switch", ["X", "Y"], {"day": 0}, {"exit": rate})
    day = np.random.default_rng(0).uniform(1, 7, 1000)
    table = je.sweep(
        model, over={"day": day}, outputs={"X": je.final("X")}, population=1e4, days=8, rtol=1e-4
    )
    assert twin.error(table["X"], 1e4 * np.exp(-0.01 * (8 - day))) < 1e-4


def test_one_bad_run_does_not_spoil_the_batch():
    beta, sigma = np.linspace(0.15, 0.6, 1000), np.full(1000, 0.2)
    beta[3], sigma[700] = np.nan, 1e5
    with pytest.warns(je.JaxepiWarning, match="1 of 1,000 runs failed: 1 because an input is NaN"):
        table = je.sweep(seir, over={"beta": beta, "sigma": sigma}, outputs={"R": je.final("R")}, **SMALL)
    assert np.flatnonzero(~table["ok"].values).tolist() == [3]
    assert table["status"].attrs["flag_meanings"].split()[int(table["status"][3])] == "invalid_input"
    assert np.isnan(table["R"][3])
    for number in set(range(1000)) - {3, 700}:
        assert (
            twin.error(table["R"][number], je.simulate(seir, {"beta": beta[number]}, **SMALL)["R"][-1]) < 1e-6
        )
    assert twin.error(table["R"][700], twin.sir(beta[700], 0.1, [1e6 - 10, 10, 0], [121])[2]) < 1e-5


REDUCTIONS = {
    "peak": (je.peak("I"), lambda run: run["I"].max()),
    "first": (je.peak("S"), lambda run: run["S"][0]),
    "day": (je.peak_day("I"), lambda run: run.times[run["I"].argmax()]),
    "busiest": (je.peak("infection"), lambda run: run.flows["infection"].max()),
    "busiest day": (je.peak_day("infection"), lambda run: run.times[1 + run.flows["infection"].argmax()]),
    "last count": (je.final("recovery"), lambda run: run.flows["recovery"][-1]),
    "total": (je.total("infection"), lambda run: 1e6 - 10 - run["S"][-1]),
}


@pytest.mark.parametrize("saved", [{"days": 121}, {"days": None, "times": [5, 30.5, 41, 70]}])
def test_reductions_equal_those_of_the_solo_run_when_a_change_date_is_swept(saved):
    dates, arguments = [20.0, 33.3, 200.0], SMALL | saved
    outputs = {name: output for name, (output, _) in REDUCTIONS.items()}
    parameters = {"beta": je.Piecewise([1], [0.5, 0.2])}
    table = je.sweep(sir, parameters, over={"beta.times[0]": dates}, outputs=outputs, **arguments)
    for number, date in enumerate(dates):
        run = je.simulate(sir, {"beta": je.Piecewise([date], [0.5, 0.2])}, **arguments)
        for name, (_, reduce) in REDUCTIONS.items():
            assert twin.error(table[name][number], reduce(run)) < 2e-6, name


def test_a_grid_of_trajectories_and_functions():
    outputs = {
        "I": je.trajectory("I"),
        "cases": je.trajectory("infection"),
        "ratio": lambda run: run["R"][-1] * run.parameters["gamma"],
    }
    design = je.grid({"beta": [0.2, 0.3, 0.4], "gamma": [0.1, 0.15]})
    table = je.sweep(sir, over=design, outputs=outputs, start="2020-01-01", **SMALL)
    assert table["I"].dims == ("beta", "gamma", "time")
    assert str(table["time"].values[-1])[:10] == "2020-05-01"
    one, (S, I, R) = table.sel(beta=0.4, gamma=0.15), twin.sir(0.4, 0.15, [1e6 - 10, 10, 0], np.arange(122))
    assert twin.error(one["I"], I) < 1e-6
    assert np.isnan(one["cases"][0])
    assert twin.error(one["cases"][1:], -np.diff(S)) < 1e-6
    assert twin.error(one["ratio"], 0.15 * R[-1]) < 1e-6


def test_a_quasirandom_design_is_scipys_sobol_sequence_in_any_blocks():
    ranges = {"beta": None, "gamma": (0.01, 1, "log"), "initial.I": stats.gamma(3)}
    table = je.sweep(
        sir,
        over=je.quasirandom(ranges, 2048, seed=5),
        outputs={"g": lambda run: run.parameters["gamma"]},
        **SMALL,
    )
    shares = stats.qmc.Sobol(3, bits=32, rng=5).random(2048)
    np.testing.assert_allclose(table["beta"], 2 * shares[:, 0], atol=1e-9)
    np.testing.assert_allclose(table["g"], 0.01 * 100 ** shares[:, 1], rtol=1e-8)
    np.testing.assert_allclose(table["initial.I"], stats.gamma(3).ppf(shares[:, 2]), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"over": {"betta": [1]}}, "Did you mean 'beta'"),
        ({"over": {"initial.i": [1]}}, "Did you mean 'I'"),
        ({"over": {"beta": [0.1, -0.2]}}, "includes -0.2"),
        ({"over": {"beta": [1, 2], "gamma": [1]}}, "use grid"),
        ({"over": {"beta": []}}, "at least one value"),
        ({"over": {"beta": [[1, 2]]}}, "must be one number"),
        ({"over": {"initial.I": [1, 2e6]}}, "more than the population"),
        ({"over": {"beta.values[0]": [1]}}, "to be a schedule"),
        ({"parameters": {"beta": je.Piecewise([1], [1, 2])}}, "would discard"),
        ({"over": je.quasirandom(["initial.I"], 4)}, "no declared bounds"),
        ({"over": je.quasirandom({"beta": (-1, 1)}, 4)}, "Narrow the range"),
        ({"outputs": {}}, "what to keep"),
        ({"outputs": {"x": "I"}}, "Use peak"),
        ({"outputs": {"x": je.peak("i")}}, "Did you mean 'I'"),
        ({"outputs": {"x": je.total("I")}}, "is a compartment"),
        ({"outputs": {"beta": je.peak("I")}}, "Rename that output"),
        ({"outputs": {"x": lambda run: float(run["I"][0])}}, "pure JAX function"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(je.InputError, match=message):
        je.sweep(sir, **{"over": {"beta": [0.3]}, "outputs": {"x": je.peak("I")}} | SMALL | change)


def test_more_cores_than_blocks_are_all_used_and_change_no_result(monkeypatch):
    monkeypatch.setattr("jaxepi._batching.blocks.cores", lambda: 1)
    monkeypatch.setattr("jaxepi._batching.workers.cores", lambda: 1)
    alone = standard(1e-4)
    # Three blocks, on three cores each. All nine threads must be under way at once.
    meeting, watched = threading.Barrier(9, timeout=60), lanes.interruptibly

    def meet(work, *others):
        return watched(lambda: (meeting.wait(), work()), *others)

    monkeypatch.setattr("jaxepi._batching.blocks.cores", lambda: 9)
    monkeypatch.setattr("jaxepi._batching.workers.cores", lambda: 9)
    monkeypatch.setattr(lanes, "_BEFORE_SHARING", 1000)
    monkeypatch.setattr(lanes, "interruptibly", meet)
    assert standard(1e-4).identical(alone)


def test_rates_without_a_series_in_single_precision():
    model = je.Model(
        "odd", ["I"], {"k": 0.1}, {"out": je.Flow("I", None, lambda t, y, p: p.k + 0 * jnp.tan(t / 99))}
    )
    table = je.sweep(
        model, over={"k": [0.1]}, outputs={"I": je.final("I")}, initial={"I": 1e3}, days=10, dtype="float32"
    )
    np.testing.assert_allclose(table["I"], 1e3 / np.e, 1e-4)


def test_a_peak_on_the_last_day_of_a_rising_curve_gets_a_word(recwarn):
    given = {"outputs": {"peak": je.peak("I")}, "initial": {"I": 10}, "population": 1e6, "days": 120}
    je.sweep(sir, {"gamma": 0.1}, over={"beta": [0.05, 0.3]}, **given)
    assert not recwarn
    with pytest.warns(je.JaxepiWarning, match="still rising .* 'peak' in 1 of the runs"):
        table = je.sweep(sir, {"gamma": 0.1}, over={"beta": [0.12, 0.3]}, **given)
    assert table["peak"][0] == pytest.approx(110, abs=0.5)


@pytest.mark.parametrize("output", [je.peak("prevalence"), je.peak_day("prevalence")])
def test_so_does_the_peak_of_a_derived_quantity(output, recwarn):
    derived = {"prevalence": lambda t, y, p: y.I / y.N}
    model = je.Model("sir", sir.compartments, sir.parameters, sir.flows, derived=derived)
    given = {"outputs": {"peak": output}, "initial": {"I": 10}, "population": 1e6, "days": 120}
    je.sweep(model, {"gamma": 0.1}, over={"beta": [0.05, 0.3]}, **given)
    assert not recwarn
    with pytest.warns(je.JaxepiWarning, match="still rising .* 'peak' in 1 of the runs"):
        je.sweep(model, {"gamma": 0.1}, over={"beta": [0.12, 0.3]}, **given)
