"""Whole jobs with a GPU in view: where they run, that the results are the CPU's, and what goes wrong."""

import os
import signal
import sys
import threading
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from running.sweeps import MODEL, RANGES, SETTING, make_model, sweep

import jaxepi as je
from jaxepi._batching.compiling import OnXla
from jaxepi._batching.kernel import RowKernel, recording
from jaxepi._batching.rows import Drawn
from jaxepi._kernels import cuda
from jaxepi._kernels.code import Unsupported
from jaxepi._kernels.cuda import ThreadKernel
from jaxepi._running.table import SweepTable

LARGE = {"over": je.quasirandom(RANGES, 10_000)}
TOO_SMALL = "lane kernels, because the job is too small to gain from a GPU"


@pytest.fixture
def worth_it(monkeypatch):
    """The GPU wins every race, so that no test depends on a clock."""
    monkeypatch.setattr("jaxepi._batching.kernel._MIN_SECONDS", 0)
    monkeypatch.setattr("jaxepi._batching.kernel._CPU_BACKOFF", 0)


def on_the_cpu(job, *given, **options):
    with jax.default_device("cpu"):
        return job(*given, **options)


def ran_on(result):
    return result.ran_on if hasattr(result, "ran_on") else result.encoding["ran_on"]


def ensemble(engine, model=MODEL, **options):
    given = {"initial": {"I": 3}, "population": 200, "days": 20, "runs": 300} | options
    return je.ensemble(model, engine=engine, **given)


def fit(**options):
    cases = je.simulate(MODEL, **SETTING).flows["infection"]
    observe = {"cases": je.Observed(np.round(cases), flow="infection", noise="negative_binomial")}
    return je.fit(MODEL, unknowns=RANGES, observe=observe, **SETTING, **options)


AGES = MODEL.stratify("age", 5, mixing=0.1 + np.eye(5))
BY_AGE = {"initial": {"I": np.ones(5)}, "population": np.full(5, 200)}
PEAK = {"peak": je.peak("I")}
JOBS = {
    "a grid": sweep,
    "a list": lambda: sweep(over={"beta": [0.3, np.nan, 0.5]}, outputs={"cases": je.trajectory("infection")}),
    "a quasi-random design": lambda: sweep(over=je.quasirandom(RANGES, 3000)),
    "float32": lambda: sweep(over=je.quasirandom(RANGES, 300), dtype="float32", rtol=1e-4),
    "strata and a schedule": lambda: sweep(
        AGES, {"gamma": je.Piecewise([9, 20, 31, 40], [0.1] * 4 + [0.3])}, over={"beta": [0.2, 0.3]}, **BY_AGE
    ),
    "sobol": lambda: je.sobol(MODEL, ranges=RANGES, outputs=PEAK, n=64, **SETTING),
    "dgsm": lambda: je.dgsm(MODEL, ranges=RANGES, outputs=PEAK, n=32, **SETTING),
    "exact": lambda: ensemble("exact", outputs={"I": je.trajectory("I")}),
    "exact with strata": lambda: ensemble("exact", AGES, outputs=PEAK, **BY_AGE),
    "binomial": lambda: ensemble("binomial", step=0.5, outputs=PEAK),
    "network": lambda: ensemble("network", graph=je.random_graph(200, mean_degree=4), outputs=PEAK),
}


@pytest.mark.filterwarnings("ignore:1 of 3 runs failed")
@pytest.mark.parametrize("name", JOBS)
def test_a_chosen_gpu_runs_it_with_the_bits_of_the_cpu(name, gpu):
    expected = on_the_cpu(JOBS[name])
    with jax.default_device(gpu):
        found = JOBS[name]()
    assert (ran_on(found), ran_on(expected)) == ("GPU kernels", "lane kernels")
    xr.testing.assert_identical(found, expected)


def test_draws_keep_their_digits_when_jax_has_no_doubles(gpu):
    with jax.enable_x64(False):
        study = {"over": je.quasirandom(RANGES, 100), "rtol": 1e-4}
        with jax.default_device(gpu):
            found = sweep(**study)
        assert ran_on(found) == "GPU kernels"
        xr.testing.assert_identical(found, on_the_cpu(sweep, **study))


def test_a_logarithmic_range_differs_in_its_last_bits_at_most(gpu):
    over = je.quasirandom({"beta": (0.1, 1, "log")}, 500)
    with jax.default_device(gpu):
        found = sweep(over=over)
    assert ran_on(found) == "GPU kernels"
    xr.testing.assert_allclose(found, on_the_cpu(sweep, over=over), rtol=1e-12)


def test_a_fit_of_many_starts_goes_to_the_gpu_by_itself(gpu, worth_it, monkeypatch):
    monkeypatch.setattr("jaxepi._batching.workers._FEWEST_GPU_RUNS", 128)
    monkeypatch.setattr("jaxepi._batching.kernel.FEWEST_ROWS", 64)
    found, expected = fit(starts=128), on_the_cpu(fit, starts=128)
    assert ran_on(found) == "GPU kernels"
    assert (found.loss, found.parameters) == (expected.loss, expected.parameters)


def test_small_jobs_stay_on_the_cpu_and_never_touch_the_driver(stand_in, monkeypatch):
    stand_in()
    monkeypatch.setattr(cuda, "gpu", None)
    assert ran_on(sweep()) == ran_on(fit()) == ran_on(ensemble("exact")) == TOO_SMALL
    monkeypatch.setattr("jaxepi._batching.kernel._MIN_SECONDS", 1e3)
    assert ran_on(sweep(make_model(), **LARGE)) == TOO_SMALL


def test_a_large_sweep_is_drawn_and_run_on_every_gpu(stand_in, worth_it, monkeypatch):
    fake, drawn_on, draw = stand_in(count=2), set(), Drawn.on
    monkeypatch.setattr("jaxepi._batching.workers._GPU_BLOCK_ROWS", 2048)
    monkeypatch.setattr(Drawn, "on", lambda rows, device: drawn_on.add(device) or draw(rows, device))
    found = sweep(**LARGE)
    assert ran_on(found) == "GPU kernels" and drawn_on == set(fake.devices)
    assert {number for number, _ in fake.launches} == {0, 1}
    xr.testing.assert_identical(found, on_the_cpu(sweep, **LARGE))


def test_a_lone_run_goes_to_a_chosen_gpu(gpu):
    with jax.default_device(gpu), recording() as paths:
        found = je.simulate(MODEL, **SETTING)
    assert paths == {"GPU kernels"}
    np.testing.assert_array_equal(found["I"], on_the_cpu(je.simulate, MODEL, **SETTING)["I"])


def test_what_has_no_kernel_stays_on_the_cpu_unless_the_gpu_is_chosen(stand_in, monkeypatch):
    fake, used, call = stand_in(), [], OnXla.__call__
    monkeypatch.setattr(OnXla, "__call__", lambda *given: used.append(given[-1]) or call(*given))
    monkeypatch.setattr("jaxepi._batching.workers._FEWEST_GPU_RUNS", 1)
    study = {"over": {"beta": [0.2, 0.3, 0.4]}, "solver": diffrax.Tsit5()}
    free = sweep(**study)
    with jax.default_device(fake.devices[0]):
        xr.testing.assert_allclose(sweep(**study), free, rtol=1e-9)
    assert [each.platform for each in used] == ["cpu", "gpu"] and ran_on(free).startswith("XLA, because")


def test_a_gpus_batch_is_padded_and_the_padding_is_dropped(stand_in):
    fake, rows = stand_in(), np.linspace(0, 5, 150)
    with jax.default_device(fake.devices[0]):
        found = RowKernel(lambda _, row: 2 * row)((), rows)
    assert fake.launches == [(0, 256)]
    np.testing.assert_array_equal(found, 2 * rows)


def test_a_gpu_that_proves_slower_gets_a_rest(stand_in, monkeypatch):
    fake, model, launch = stand_in(), make_model(), ThreadKernel.__call__
    monkeypatch.setattr("jaxepi._batching.kernel._MIN_SECONDS", 0)
    # Each sample takes a millisecond by this clock, and each launch an hour.
    now = [0.0]
    clock = type("Clock", (), {"perf_counter": staticmethod(lambda: now.append(now[-1] + 1e-3) or now[-1])})
    monkeypatch.setattr("jaxepi._batching.kernel.time", clock)
    monkeypatch.setattr(ThreadKernel, "__call__", lambda *given: now.append(now[-1] + 3600) or launch(*given))
    paths = [ran_on(sweep(model, **LARGE)) for _ in range(3)]
    assert paths == [*["GPU kernels"] * 2, "lane kernels, because the CPU has proved faster than the GPU"]
    assert fake.launches.count((0, 16384)) == 2


def test_a_batch_shrinks_until_it_fits(stand_in, worth_it):
    fake, expected = stand_in(), on_the_cpu(sweep, **LARGE)
    fake.most_threads, model = 5000, make_model()
    found = sweep(model, **LARGE)
    assert ran_on(found) == "GPU kernels"
    assert [size for _, size in fake.launches if size > 1] == [4096, 4096, 2048]
    xr.testing.assert_identical(found, expected)
    fake.most_threads = 0
    found = sweep(model, **LARGE)
    assert ran_on(found) == "lane kernels, because the GPU is out of memory"
    xr.testing.assert_identical(found, expected)


def test_runs_too_large_for_the_gpu_stay_on_the_cpu(stand_in, worth_it):
    fake, study = stand_in(memory=1 << 20), LARGE | {"outputs": {"I": je.trajectory("I")}}
    found = sweep(**study)
    assert "memory holds too few" in ran_on(found) and not fake.launches
    xr.testing.assert_identical(found, on_the_cpu(sweep, **study))


def wrong_once_loaded(fake, monkeypatch):
    launch = ThreadKernel.__call__

    def wrong(*given):
        found, left = launch(*given)
        return [each * 1.0001 if each.dtype.kind == "f" else each for each in found], left

    monkeypatch.setattr(ThreadKernel, "__call__", wrong)


def failing_to_load(fake, monkeypatch):
    fake.cuModuleLoadData = lambda image: (fake.CUresult.CUDA_ERROR_INVALID_PTX, None)


def failing_to_launch(fake, monkeypatch):
    fake.cuLaunchKernel = lambda *given: (fake.CUresult.CUDA_ERROR_ILLEGAL_ADDRESS,)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (wrong_once_loaded, "first results differed"),
        (failing_to_load, "cuModuleLoadData with CUDA_ERROR_INVALID_PTX"),
        (failing_to_launch, "cuLaunchKernel with CUDA_ERROR_ILLEGAL_ADDRESS"),
    ],
)
def test_a_faulty_gpu_changes_no_result(fault, words, stand_in, monkeypatch, unbroken):
    fake = stand_in()
    fault(fake, monkeypatch)
    with jax.default_device(fake.devices[0]):
        found = sweep(make_model())
    assert ran_on(found).startswith("lane kernels, because") and words in ran_on(found)
    assert "\n" not in ran_on(found)
    xr.testing.assert_identical(found, unbroken)


def test_without_the_bindings_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    with pytest.raises(Unsupported, match="'cuda' extra"):
        cuda.bindings.__wrapped__()


@pytest.mark.parametrize("first", ["cpu", "gpu"])
def test_a_store_goes_on_on_the_other_kind_of_processor(first, gpu, tmp_path, monkeypatch, unbroken):
    devices, run, blocks = ["cpu", gpu][:: 1 if first == "cpu" else -1], SweepTable.__call__, []
    has_run = threading.Event()

    def cut_short(table, block, device):
        if block.start >= 512:
            has_run.wait(60)
            time.sleep(0.5)
            raise KeyboardInterrupt
        found = run(table, block, device)
        has_run.set()
        return found

    with monkeypatch.context() as patch, jax.default_device(devices[0]):
        sweep()
        patch.setattr(SweepTable, "__call__", cut_short)
        patch.setattr("jaxepi._batching.workers._GPU_BLOCK_ROWS", 512)
        with pytest.raises(KeyboardInterrupt):
            sweep(store=tmp_path)
    monkeypatch.setattr(SweepTable, "__call__", lambda *given: blocks.append(given[1]) or run(*given))
    with jax.default_device(devices[1]):
        xr.testing.assert_identical(sweep(store=tmp_path), unbroken)
    assert len(blocks) == (1 if first == "cpu" else 2) and sum(map(len, blocks)) == 1517 - 512


def counting(_, turns):
    return jax.lax.while_loop(lambda x: x < turns, lambda x: jnp.sqrt(x * x) + 1, 0.0)


def test_a_long_row_is_left_to_the_cpu_and_holds_up_no_other(gpu, monkeypatch):
    turns, left, launch = np.append(np.arange(4095.0) % 50, 2e7), [], ThreadKernel.__call__
    monkeypatch.setattr(ThreadKernel, "__call__", lambda *given: left.append(launch(*given)) or left[-1])
    with jax.default_device(gpu), recording() as paths:
        np.testing.assert_array_equal(RowKernel(counting)((), turns), turns)
    assert paths == {"GPU kernels"} and 4095 in left[0][1] and len(left[0][1]) <= 32


@pytest.mark.skipif(os.name == "nt", reason="a process cannot send itself Ctrl-C on Windows")
def test_ctrl_c_stops_rows_that_would_never_end_and_the_gpu_serves_again(gpu):
    kernel = RowKernel(counting)
    with jax.default_device(gpu), recording() as paths:
        kernel((), np.ones(256))
        threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            kernel((), np.full(256, np.inf))
        np.testing.assert_array_equal(kernel((), np.full(256, 1e5)), 1e5)
    assert paths == {"GPU kernels"} and not cuda.gpu(gpu.local_hardware_id).stop.value


def wave(shared, row):
    return {"sum": (jnp.sort(shared["table"]) * jnp.sin(row)).sum(), "is_large": row > shared["least"]}


@pytest.mark.parametrize("where", ["cpu", "gpu"])
def test_under_jit_a_kernel_is_one_operation_on_the_devices_arrays(where, gpu):
    shared, rows = {"table": np.arange(9.0, 0, -1), "least": np.float32(2)}, np.linspace(0, 5, 70)
    with jax.default_device("cpu" if where == "cpu" else gpu):
        call = jax.jit(lambda *given: RowKernel(wave)(*given))
        found, steps = (
            call(shared, rows),
            [each.primitive.name for each in call.trace(shared, rows).jaxpr.eqns],
        )
    assert steps.count("ffi_call" if where == "cpu" else "buffer_callback") == 1
    assert "sin" not in steps and isinstance(found["sum"], jax.Array)
    np.testing.assert_allclose(found["sum"], 45 * np.sin(rows), rtol=1e-14)
    np.testing.assert_array_equal(found["is_large"], rows > 2)
