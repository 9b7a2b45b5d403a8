"""Several devices, single precision, and XLA's path on a GPU."""

import os
import re

import diffrax
import jax
import numpy as np
import pytest
import xarray as xr
from running.sweeps import MODEL, RANGES, SETTING, make_model, python, sweep

import jaxepi as je
from jaxepi._batching.compiling import Compiled

ON_THREE_DEVICES = """
import jax
from jaxepi._batching.compiling import Compiled
used, call = set(), Compiled.__call__
def watched(*given, **options):
    result = call(*given, **options)
    used.update(jax.tree.leaves(result)[0].devices())
    return result
Compiled.__call__ = watched
sweeps.sweep(store=sys.argv[1])
assert used == set(jax.devices()) and len(used) == 3, used
"""
FEW = {"over": {"beta": [0.2, 0.3]}}
# Every call out of XLA that has a CUDA implementation: the factorisations and solves of cuSOLVER and cuBLAS.
ON_THE_GPU = re.compile(r"cu(solver|blas|sparse|_)\w*|Sharding")


def test_every_device_is_used_and_the_result_is_the_same(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEPI_KERNELS", "0")
    assert python(ON_THREE_DEVICES, tmp_path, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}).wait(300) == 0
    xr.testing.assert_equal(xr.open_zarr(tmp_path), sweep())


def test_the_caller_does_not_claim_a_gpus_memory_unless_asked():
    code = "import os; sys.exit(os.environ.get('XLA_PYTHON_CLIENT_PREALLOCATE') == 'false')"
    bare = {name: value for name, value in os.environ.items() if not name.startswith("XLA_")}
    started = [python(code, env=bare | own) for own in ({}, {"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.5"})]
    assert [each.wait(300) for each in started] == [1, 0]


def test_float32(tmp_path, unbroken):
    with pytest.warns(je.JaxepiWarning, match="float32 cannot hold rtol=1e-06"):
        single = sweep(dtype="float32", store=tmp_path)
    for name in ("peak", "size"):
        assert single[name].dtype == np.float32
        np.testing.assert_allclose(single[name], unbroken[name], rtol=1e-4)


class Caught(Exception):
    pass


def first_kernel(monkeypatch, work):
    """The function and arguments that `work` first gives to XLA, when kernels are off. It is never run."""

    def catch(compiled, *arguments, device=None):
        raise Caught(compiled.function, arguments)

    monkeypatch.setenv("JAXEPI_KERNELS", "0")
    monkeypatch.setattr(Compiled, "__call__", catch)
    monkeypatch.setattr("jaxepi._batching.blocks.cores", lambda: 1)
    monkeypatch.setattr("jaxepi._batching.workers.cores", lambda: 1)
    with pytest.raises(Caught) as caught:
        work()
    monkeypatch.undo()
    return caught.value.args


def calls_out(function, *arguments):
    """The calls out of XLA in a kernel that is lowered for CUDA. Lowering a callback fails."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    return set(re.findall(r"custom_call @\"?([\w.$]+)", text))


def fit(**options):
    observe = {"cases": je.Observed(np.arange(1.0, 61), flow="infection", covers="day")}
    return je.fit(MODEL, unknowns=RANGES, observe=observe, **SETTING, **options)


def ensemble(engine, **options):
    return je.ensemble(MODEL, engine=engine, initial={"I": 2}, days=5, **{"population": 30} | options)


WORK = {
    "sweep": lambda: sweep(**FEW),
    "adaptive sweep": lambda: sweep(**FEW, solver=diffrax.Tsit5()),
    "implicit sweep": lambda: sweep(**FEW, solver=diffrax.Kvaerno5()),
    "fit": fit,
    "adaptive fit": lambda: fit(solver=diffrax.Tsit5()),
    "implicit fit": lambda: fit(solver=diffrax.Kvaerno5()),
    "implicit Euler fit": lambda: fit(solver=diffrax.ImplicitEuler()),
    "sweep of R0": lambda: sweep(**FEW, outputs={"R0": je.r0}),
    "exact": lambda: ensemble("exact"),
    "binomial": lambda: ensemble("binomial"),
    "network": lambda: ensemble("network", graph=[(n, (n + 1) % 30) for n in range(30)]),
}


@pytest.mark.parametrize("name", WORK)
def test_xlas_path_lowers_for_cuda_with_no_call_to_the_host(name, monkeypatch):
    function, arguments = first_kernel(monkeypatch, WORK[name])
    assert not {call for call in calls_out(function, *arguments) if not ON_THE_GPU.fullmatch(call)}


def test_products_in_float32_keep_every_bit_on_a_gpu(monkeypatch):
    ones = np.ones((2, 2), np.float32)
    model = make_model(lambda t, y, p: jax.numpy.full(2, p.gamma) @ ones[0]).stratify(
        "age", ["a", "b"], mixing=ones
    )
    given = {"initial": {"I": [1, 1]}, "population": [1e3, 1e3], "days": 3, "rtol": 1e-4}
    kernel = first_kernel(monkeypatch, lambda: sweep(model, **FEW, **given, dtype="float32"))
    slope = jax.grad(lambda beta: je.simulate(model, {"beta": beta}, **given, step=1)["I"].sum())
    monkeypatch.setenv("JAXEPI_KERNELS", "0")
    for double, (function, arguments) in [(True, kernel), (False, (slope, [np.float32(0.3)]))]:
        with jax.enable_x64(double):
            text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
        products = re.findall(r"stablehlo\.dot_general.*f32>", text)
        assert products and all("HIGHEST, HIGHEST" in each for each in products)


@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()])
def test_a_daily_table_costs_no_more_steps_in_float32(monkeypatch, solver):
    table = np.random.default_rng(0).uniform(0.05, 0.2, 200)
    model = make_model(lambda t, y, p: jax.numpy.asarray(table, t.dtype)[t.astype(int)])
    study = {"days": 150, "rtol": 1e-4, "solver": solver} | FEW
    for module in "taylor", "runge_kutta":
        monkeypatch.setattr(f"jaxepi._engines.ode.{module}.step_budget", lambda days: 750)
    monkeypatch.setattr("jaxepi._engines.ode.by_diffrax._MOST_STEPS", 5)
    double, single = (sweep(model, **study, dtype=dtype) for dtype in ("float64", "float32"))
    np.testing.assert_allclose(single["size"], double["size"], rtol=1e-4, equal_nan=False)
    assert solver or single.encoding["ran_on"] == "lane kernels"


def test_the_check_of_kernels_would_see_a_callback():
    def calling_back(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x)

    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform cuda"):
        calls_out(calling_back, np.float64(1))
