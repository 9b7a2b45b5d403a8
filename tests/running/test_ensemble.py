"""What `ensemble` returns, what it refuses, and that its kernels can go to other devices and machines."""

import pickle
import warnings

import jax
import numpy as np
import pytest
from engines.cases import DAYS, sir

import jaxepi as je
from jaxepi._batching.compiling import Compiled
from jaxepi._batching.workers import Workers

SIR = {"initial": {"I": 5}, "population": 300, "days": DAYS}
village = je.Agents(
    {"contacts": 5, "chance": 0.1}, {"sex": je.Route(partners="opposite sex")}, {"births": 0.01}
)
EVERY_ENGINE = {
    "exact": lambda: sir("exact", 0.3, 0.1, 5, 300),
    "binomial": lambda: sir("binomial", 0.3, 0.1, 5, 300),
    "network": lambda: sir("network", 0.3, 0.1, 5, None, graph=je.random_graph(30, 29)),
    "agents": lambda: je.ensemble(village, population=300, days=DAYS, runs=1),
}


def test_summaries_are_those_of_the_runs():
    runs = sir("exact", 0.4, 0.2, 1, 300)
    assert isinstance(runs["I"], np.ndarray) and "4,000 runs" in repr(runs)
    np.testing.assert_array_equal(runs.final_size(), 300 - runs["S"][:, -1])
    assert runs.extinction() == np.mean(runs["I"][:, -1] == 0) > runs.extinction(below=20) > 0.4
    band = runs.quantiles("infection", [0.1, 0.9])
    np.testing.assert_array_equal(band.sel(time=7), np.quantile(runs.flows["infection"][:, 6], [0.1, 0.9]))
    assert runs.to_pandas().loc[(3, 7), "infection"] == runs.flows["infection"][3, 6]
    assert [axes.get_title("left") for axes in runs.plot().axes] == ["infectious (I)", "final size"]


def test_outputs_and_scenarios_are_those_of_the_whole_runs():
    outputs = {
        "peak": je.peak("I"),
        "day": je.peak_day("I"),
        "cases": je.total("infection"),
        "new": je.trajectory("infection"),
        "spared": lambda run: run["S"][-1] / 300,
    }
    design = je.grid({"beta": [0.2, 0.4], "gamma": [0.1, 0.15, 0.2]})
    table = je.ensemble(je.models.sir, over=design, outputs=outputs, runs=70, start="2020-01-01", **SIR)
    assert table["new"].dims == ("beta", "gamma", "run", "time") and table["time"].dtype.kind == "M"
    one, alone = table.sel(beta=0.4, gamma=0.15), sir("exact", 0.4, 0.15, 5, 300)
    expected = {
        "peak": alone["I"].max(axis=1),
        "day": alone["I"].argmax(axis=1),
        "cases": alone.final_size() - 5,
        "new": np.pad(alone.flows["infection"], [(0, 0), (1, 0)], constant_values=np.nan),
        "spared": alone["S"][:, -1] / 300,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(one[name], values[:70], rtol=1e-15)


def test_other_numbers_compile_nothing_new(caplog):
    sir("exact", 0.3, 0.1, 5, 300)
    with jax.log_compiles():
        sir("exact", np.float32(0.2), 1, 7.0, np.int64(500), runs=999, seed=3)
    assert "Compiling" not in caplog.text


def test_single_precision_in_jax_changes_nothing():
    expected = sir("exact", 0.3, 0.1, 5, 300, 400)["I"]
    with jax.enable_x64(False):
        np.testing.assert_array_equal(sir("exact", 0.3, 0.1, 5, 300, 400)["I"], expected)


def test_the_binomial_engines_own_step_holds_a_bias_that_compounds():
    growing = {"initial": {"I": 1000}, "population": 10**12, "days": DAYS, "engine": "binomial"}
    with warnings.catch_warnings(action="error"):
        runs = je.ensemble(je.models.sir, {"beta": 0.3, "gamma": 0.1}, **growing)
    assert runs["I"][:, -1].mean() == pytest.approx(1000 * np.exp(0.2 * DAYS), rel=0.035)
    with pytest.raises(je.InputError, match=r"Even in steps of 0\.001 days.*engine='exact'"):
        je.ensemble(je.models.sir, {"beta": 201, "gamma": 200}, **growing)


def test_a_rate_that_cannot_be_used_fails_its_run_with_the_cause():
    flows = {"decay": je.Flow("X", None, lambda t, y, p: (y.X - p.floor) ** p.power)}
    model = je.Model("odd", ["X"], {"floor": 0.0, "power": 1.0}, flows)
    over = {"floor": [0, 20, 20], "power": [1, 1, 0.5]}
    with pytest.warns(je.JaxepiWarning, match="NaN or infinite.*a rate is negative"):
        runs = je.ensemble(model, over=over, initial={"X": 9}, days=2, runs=1)
    assert runs.ok.ravel().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"initial": {"I": 2.5}}, "initial I must be whole people.*2.5.*simulate"),
        ({"population": 300.5, "engine": "binomial"}, "population must be whole people"),
        ({"over": {"initial.I": [1, 1.5]}}, "'initial.I' must be whole people"),
        ({"over": {"initial.I": [1, 400]}}, "more than the population"),
        ({"population": 1e9, "parameters": {"beta": 1}}, "too large.*engine='binomial'"),
        ({"population": 1e9, "parameters": {"beta": 1}, "runs": 1}, "too large"),
        ({"max_events": 1000}, "raise max_events"),
        ({"runs": 10**10, "engine": "binomial"}, "GB.*outputs="),
        ({"engine": "gillespie"}, "Choose from: exact, binomial, network, agents"),
        ({"engine": "agents"}, "jaxepi.Agents"),
        ({"runs": 0}, "runs must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"step": 0}, "step"),
        ({"parameters": {"gama": 1}}, "Did you mean 'gamma'"),
        ({"outputs": {"run": je.peak("I")}}, "Rename"),
    ],
)
def test_what_cannot_be_run_is_refused_before_any_run(arguments, words, monkeypatch):
    monkeypatch.setattr(Workers, "run", None)
    with pytest.raises(je.InputError, match=words):
        je.ensemble(je.models.sir, **SIR | arguments)


@pytest.mark.parametrize("engine", EVERY_ENGINE)
def test_kernels_lower_for_cuda_with_no_call_to_the_host(engine, monkeypatch):
    class Lowered(Exception):
        pass

    def lower(compiled, *arguments, device=None):
        if "opening" in repr(compiled.function):
            return np.array([300, 0, 0, 0]), np.zeros(2, int), True
        raise Lowered(
            jax.export.export(jax.jit(compiled.function), platforms=["cuda"])(*arguments).mlir_module()
        )

    monkeypatch.setenv("JAXEPI_KERNELS", "0")
    monkeypatch.setattr("jaxepi._running.ensemble.feasibility.MeanRuns.feasible_events", lambda *_: 0)
    monkeypatch.setattr("jaxepi._running.ensemble.feasibility.MeanRuns.binomial_step", lambda *_: np.ones(()))
    monkeypatch.setattr(Compiled, "__call__", lower)
    monkeypatch.setattr("jaxepi._batching.blocks.cores", lambda: 1)
    monkeypatch.setattr("jaxepi._batching.workers.cores", lambda: 1)
    with pytest.raises(Lowered) as lowered:
        EVERY_ENGINE[engine]()
    assert "stablehlo.while" in str(lowered.value) and "custom_call" not in str(lowered.value)


@pytest.mark.parametrize("engine", EVERY_ENGINE)
def test_jobs_go_to_a_cluster_whole(engine, monkeypatch):
    cloudpickle = pytest.importorskip("ray.cloudpickle")

    def send(workers, job, blocks, label):
        job = job.func
        copy = pickle.loads(cloudpickle.dumps(job))
        assert (copy.outputs.shapes, copy.count, copy.seed) == (job.outputs.shapes, job.count, job.seed)
        raise ConnectionAbortedError

    monkeypatch.setattr(Workers, "run", send)
    with pytest.raises(ConnectionAbortedError):
        EVERY_ENGINE[engine]()


def test_runs_that_a_pilot_has_sorted_come_back_in_their_own_order(monkeypatch):
    call = {"initial": {"I": 2}, "population": 30_000, "days": 100, "runs": 40}
    sorted_runs = je.ensemble(je.models.sir, {"beta": 0.4}, **call)
    monkeypatch.setattr("jaxepi._running.ensemble.engines._MIN_PILOT_EVENTS", np.inf)
    np.testing.assert_array_equal(sorted_runs["I"], je.ensemble(je.models.sir, {"beta": 0.4}, **call)["I"])


def test_the_binomial_engine_chooses_a_step_of_small_bias_and_keeps_one_that_is_given():
    rates = {"beta": 0.6, "sigma": 0.5, "gamma": 1 / 3}
    given = {"initial": {"I": 100}, "population": 1e6, "days": 150, "runs": 64, "engine": "binomial"}
    chosen, daily = (
        je.ensemble(je.models.seir, rates, **given, step=step)["I"].max(1).mean() for step in (None, 1)
    )
    assert chosen == pytest.approx(70_314, rel=0.03) and daily == pytest.approx(99_804, rel=0.01)
