"""Large and small jobs with a GPU in view, beside all the machine's cores, CUDA written by hand and diffrax.

The peer in CUDA needs CuPy. With `--stand-in`, tiny jobs run on the tests' stand-in for a GPU. That checks
this script, and its times mean nothing.
"""

import argparse
import contextlib
import sys
from functools import partial
from unittest import mock

import _calls
import numpy as np
from _harness import HERE, Row, in_turns, report, seconds_of, timed
from _standard import (
    BEST_LOSS,
    CONTACT,
    DAYS,
    ISOLATION,
    NAMES,
    POPULATION,
    RTOL,
    diffrax_course,
    draws,
    error,
)

import jaxepi as je  # isort: skip  (first, for float64)

import jax
import jax.numpy as jnp
from gradients import small_model

from jaxepi._batching.kernel import RowKernel, recording

OUTPUTS = {"I": je.peak("I"), "H": je.peak("H"), "D": je.final("D")}
CHECKED = 4096


def on_cores(call):
    def pinned():
        with jax.default_device("cpu"):
            return call()

    return pinned


def beside_cores(work, call, peers=None, miss=lambda found: None):
    """jaxepi where it chooses to run, the same call held to the CPU, and any peers."""
    calls = {"jaxepi": call, "all cores": on_cores(call)} | (peers or {})
    firsts = {name: timed(each, 1)[1:] for name, each in calls.items()}
    seconds = in_turns({name: seconds_of(each, 2) for name, each in calls.items()}, 3)
    with recording() as paths:
        call()
    for name, (first, found) in firsts.items():
        yield Row(work, name, seconds[name], first, miss(found), str(paths) if name == "jaxepi" else "")


def sweep_of(columns, rtol=RTOL, dtype=None):
    given = {"outputs": OUTPUTS, "population": POPULATION, "days": DAYS, "progress": False}
    over = dict(zip(NAMES, columns, strict=True))
    table = je.sweep(je.models.seir_hcd, {"a": ISOLATION}, over=over, rtol=rtol, dtype=dtype, **given)
    return [table[name].values for name in OUTPUTS]


def by_diffrax(columns, size):
    """`vmap` of Tsit5, at the loosest tolerance that holds the error, in batches that fit the memory."""

    def one(x):
        course = diffrax_course(x, 1e-6, fn=lambda t, y, _: y[np.array([2, 3, 5])])
        return jnp.stack([course[:, 0].max(), course[:, 1].max(), course[-1, 2]])

    batch = jax.jit(jax.vmap(one, 1, 1))
    parts = np.split(columns, columns.shape[1] // size, axis=1)
    return lambda: np.concatenate([np.asarray(batch(part)) for part in parts], axis=1)


def resident(columns, dtype):
    """The sweep's own kernel under `jit`, on arrays that stay on the device."""
    with mock.patch.object(RowKernel, "__call__", autospec=True, side_effect=RowKernel.__call__) as seen:
        sweep_of(columns[:, :8], dtype=dtype)
    kernel, shared = seen.call_args[0][:2]
    rows = jax.device_put(dict(zip(NAMES, columns.astype(dtype), strict=True)))
    call = jax.jit(lambda rows: kernel(shared, rows).results)
    return lambda: jax.block_until_ready(call(rows))


def by_hand(columns, dtype):
    import cupy

    real = {"float64": "double", "float32": "float"}[dtype]
    function = cupy.RawKernel((HERE / "peers" / "sweep.cu").read_text(), "sweep", (f"-Dreal={real}",))
    inputs, runs = cupy.asarray(columns, dtype), columns.shape[1]
    results = cupy.empty((3, runs), dtype)
    numbers = np.int64(runs), np.int32(DAYS), np.int32(2), *np.array([POPULATION, CONTACT], dtype)

    def call():
        function((-(-runs // 128),), (128,), (inputs, results, *numbers))
        cupy.cuda.runtime.deviceSynchronize()
        return results

    return call


def standard_sweep(runs, with_cupy):
    columns, work = draws(runs).T.copy(), f"The standard sweep of {runs:,} runs"
    # Another model, so that the timed one is still to be compiled.
    with mock.patch.object(je.models, "seir_hcd", je.models.seir_hcd.scale("infection", 1.0, start=DAYS)):
        truth = np.array(on_cores(partial(sweep_of, columns[:, :CHECKED], 1e-11))())

    def miss(found):
        return error(
            [np.asarray(each.get() if hasattr(each, "get") else each)[:CHECKED] for each in found], truth
        )

    peers = {"diffrax, vmap of Tsit5": by_diffrax(columns, min(runs, 1 << 17))}
    yield from beside_cores(f"{work}, NumPy to NumPy", partial(sweep_of, columns), peers, miss)
    for dtype in "float64", "float32":
        calls = {"jaxepi": resident(columns, dtype)}
        calls |= {"CUDA by hand, unchecked RK4": by_hand(columns, dtype)} if with_cupy else {}
        found = {name: call() for name, call in calls.items()}
        seconds = in_turns({name: seconds_of(call, 3) for name, call in calls.items()}, 3)
        for name in calls:
            yield Row(f"{work} in {dtype}, on the device", name, seconds[name], error=miss(found[name]))


def ensemble(engine, population, runs):
    given = {"initial": {"I": 5}, "population": population, "days": 160, "runs": runs, "progress": False}
    outputs = {"peak": je.peak("I"), "size": je.final("R")}
    return partial(je.ensemble, je.models.sir, {"beta": 0.3}, engine=engine, outputs=outputs, step=1, **given)


def gradients(count):
    """Of SEIR-HCD under `jit` and `vmap`."""
    job = small_model(count)
    points = np.asarray(job.point)
    ours, theirs = (jax.jit(job.loss(each)) for each in (job.ours, partial(job.theirs, 1e-7)))
    peers = {"diffrax by hand": lambda: np.asarray(theirs(points))}
    yield from beside_cores(f"{count:,} gradients", lambda: np.asarray(ours(points)), peers)


def every_job(shrink, with_cupy):
    yield from gradients(32_768 // shrink)
    yield from standard_sweep((1 << 20) // shrink, with_cupy)
    runs, starts = (1 << 18) // shrink, (1 << 14) // shrink
    yield from beside_cores(f"Exact SIR, 1,000 people, {runs:,} runs", ensemble("exact", 1000, runs))
    yield from beside_cores(
        f"Binomial SIR, 100,000 people, {runs:,} runs", ensemble("binomial", 100_000, runs)
    )
    yield from beside_cores(f"16-age SEIR, {runs // 4:,} runs", _calls.age_sweep(16, runs=runs // 4))
    for count in starts, 64:
        call, work = _calls.standard_fit(count), f"The standard fit from {count:,} starts"
        yield from beside_cores(work, call, miss=lambda loss: abs(loss / BEST_LOSS - 1))
    yield from beside_cores("A thousand lone runs of seir_hcd", _calls.lone_runs("seir_hcd")[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stand-in", action="store_true")
    pretend = parser.parse_args().stand_in
    with contextlib.ExitStack() as stack:
        if pretend:
            sys.path.insert(0, str(HERE.parent / "tests"))
            from kernels.stand_in import standing_in

            stack.enter_context(standing_in())
        elif jax.default_backend() != "gpu":
            raise SystemExit("JAX sees no GPU. Install the cuda extra, on a machine with NVIDIA's driver.")
        jnp.zeros(()).block_until_ready()  # JAX is up before any first call
        report("stand-in" if pretend else "gpu", list(every_job(128 if pretend else 1, not pretend)))
