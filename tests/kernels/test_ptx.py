"""Every kind of kernel through NVIDIA's assembler, which needs no GPU."""

import os
import re
import subprocess
from importlib import metadata

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi._batching.kernel import Offloaded
from jaxepi._kernels import cuda

seir = je.models.seir
TOWN = {"initial": {"I": 10}, "population": 1e3, "days": 100}
PEAK = {"outputs": {"peak": je.peak("I")}}
TWO = {"over": {"beta": [0.3, 0.4]}}
AGES = seir.stratify("age", 16, mixing=0.05 + 0.3 * np.eye(16))
BY_AGE = {"initial": {"I": np.ones(16)}, "population": np.full(16, 50), "days": 100}
CASES = {"cases": je.Observed(np.arange(100.0), flow="infection", covers="day", noise="negative_binomial")}


def standard_sweep(dtype=None):
    over = {
        name: [0.1] for name in ("alpha_E", "alpha_I", "kappa", "beta", "nu", "eps_CH", "mu", "initial.E")
    }
    outputs = {"I": je.peak("I"), "H": je.peak("H"), "D": je.final("D")}
    je.sweep(
        je.models.seir_hcd, over=over, outputs=outputs, population=2.8e6, days=365, rtol=1e-4, dtype=dtype
    )


def every_function(t, y, p):
    x = 0.5 * jnp.tanh(y.I / y.N) + 0.1 * jnp.cos(t) ** 2
    others = jax.lax.lgamma(x + 3) + jax.lax.erf(x) + jnp.fmod(t, 7) / 7 + jnp.arctan(x) + jnp.arcsinh(x)
    return jnp.exp(-x) * jnp.log1p(x) ** p.gamma * others


ODD = seir.scale("infection", 0.5, start="I > 50", end="I < 10", name="lockdown")
RICH = je.Model("rich", ["R", "I"], {"gamma": 0.1}, {"out": je.Flow("I", "R", every_function)})

# Each job, and the most bytes that a thread may keep in local memory and in scratch. Registers that spill go
# to the first, which the driver reserves for every thread that the GPU can hold.
JOBS = {
    "the standard sweep": (standard_sweep, 512, 0),
    "the standard sweep in float32": (lambda: standard_sweep("float32"), 0, 0),
    "every function in float32": (
        lambda: je.sweep(RICH, over={"gamma": [0.5]}, dtype="float32", rtol=1e-3, **PEAK, **TOWN),
        0,
        0,
    ),
    "triggers": (lambda: je.sweep(ODD, **TWO, **PEAK, **TOWN), 2048, 0),
    "trajectories": (lambda: je.sweep(seir, **TWO, outputs={"I": je.trajectory("I")}, **TOWN), 4096, 0),
    "16 ages": (lambda: je.sweep(AGES, **TWO, **PEAK, **BY_AGE), 12_000, 0),
    "derivatives": (lambda: je.elasticities(seir, **PEAK, **TOWN), 2048, 0),
    "a fit": (
        lambda: je.fit(seir, unknowns=["beta", "gamma"], observe=CASES, starts=2, **TOWN),
        20_000,
        60_000,
    ),
    "exact": (lambda: je.ensemble(seir, engine="exact", runs=2, **PEAK, **TOWN), 1024, 4096),
    "exact with strata": (lambda: je.ensemble(AGES, engine="exact", runs=2, **PEAK, **BY_AGE), 17_000, 4096),
    "binomial": (lambda: je.ensemble(seir, engine="binomial", step=1, runs=2, **PEAK, **TOWN), 1024, 0),
    "network": (
        lambda: je.ensemble(seir, graph=je.random_graph(1000, mean_degree=4), runs=2, **PEAK, **TOWN),
        17_000,
        100_000,
    ),
    "a particle filter": (
        lambda: je.particle_filter(
            seir,
            observe={"cases": je.Observed(np.ones(100), flow="infection", noise="poisson")},
            particles=16,
            **TOWN,
        ),
        2048,
        0,
    ),
}


@pytest.fixture(scope="module")
def ptxas():
    try:
        return next(each.locate() for each in metadata.files("nvidia-cuda-nvcc") if each.name == "ptxas")
    except metadata.PackageNotFoundError:
        pytest.skip("ptxas comes with nvidia-cuda-nvcc, which is for Linux")


def programs_of(job, fake, monkeypatch):
    """Those that a chosen GPU is asked to run, with how many of their inputs are shared."""
    found, create = {}, Offloaded.__init__

    def remember(offloaded, program, lanes, device):
        create(offloaded, program, lanes, device)
        offloaded.given = {program: lanes.shared}

    def decline(offloaded, *_):
        found.update(offloaded.given)
        return "lane kernels"

    monkeypatch.setattr(Offloaded, "__init__", remember)
    monkeypatch.setattr(Offloaded, "__call__", decline)
    with jax.default_device(fake.devices[0]):
        job()
    assert found
    for program, shared in found.items():
        prologue, rest = cuda.with_prologue(program, shared)
        yield rest, shared + len(prologue.outputs), True
        if prologue.outputs:
            yield prologue, shared, False


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize("name", JOBS)
def test_it_assembles_within_its_memory_and_rounds_as_written(name, ptxas, stand_in, monkeypatch):
    job, most_local, most_scratch = JOBS[name]
    for program, shared, is_main in programs_of(job, stand_in(), monkeypatch):
        text, _, scratch = cuda.write(program, shared)
        code = cuda.to_ptx(text, 90).decode()
        command = [ptxas, "-arch=sm_90", "-v", "-o", os.devnull, "-"]
        said = subprocess.run(command, input=code, capture_output=True, text=True, check=True).stderr
        local, registers = (
            int(re.search(rf"(\d+) {what}", said)[1]) for what in ("bytes stack", "registers")
        )
        print(f"{name}: {registers} registers, {local} bytes of local memory, {scratch} of scratch")
        assert not is_main or (local <= most_local and scratch <= most_scratch)
        # Whole people need few registers, which lets a GPU hide the waits of their long chains.
        assert name not in ("exact", "network") or registers <= 128
        assert not re.search(r"\bcall\b|\.extern", code)
        # Without `.rn` the driver may fuse a product and a sum, or approximate.
        arithmetic = re.findall(r"\b(?:add|sub|mul|div|fma|sqrt|rcp)\.\S*f(?:32|64)\b", code)
        assert all(".rn." in each for each in arithmetic)
        if "float32" in name:
            assert ".f64" not in code and all(".ftz." in each for each in arithmetic)


@pytest.mark.parametrize("capability", [75, 80, 86, 89, 100, 120])
def test_it_assembles_for_every_generation(capability, ptxas, stand_in, monkeypatch):
    for program, shared, _ in programs_of(JOBS["every function in float32"][0], stand_in(), monkeypatch):
        code = cuda.to_ptx(cuda.write(program, shared).text, capability)
        command = [ptxas, f"-arch=sm_{capability}", "-o", os.devnull, "-"]
        assert subprocess.run(command, input=code, capture_output=True).stderr == b""
