"""Lane kernels and XLA: which one runs, that they agree, and that no run harms another."""

import json
import logging
import os
import signal
import subprocess
import sys
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gammainc

import jaxepi as je
from jaxepi._cli import main

sir = je.models.sir
TOWN = {"initial": {"I": 10}, "population": 1e4, "days": 60}
OUTPUTS = {"peak": je.peak("I"), "day": je.peak_day("I"), "cases": je.trajectory("infection")}


def swept(model=sir, **options):
    return je.sweep(model, over={"beta": np.linspace(0.2, 0.9, 11)}, outputs=OUTPUTS, **TOWN | options)


def fitted():
    cases = je.simulate(sir, {"beta": 0.4}, **TOWN).flows["infection"]
    return je.fit(
        sir, unknowns=["beta"], observe={"cases": je.Observed(cases, flow="infection")}, starts=4, **TOWN
    )


def decay(rate):
    return je.Model("decay", ["A", "B"], {"k": 1.0}, {"out": je.Flow("A", "B", rate)})


def left_of(model, k, **options):
    return je.sweep(
        model, over={"k": k}, outputs={"A": je.final("A")}, initial={"A": 1e3}, days=10, **options
    )


def test_kernels_run_by_default_and_can_be_turned_off(monkeypatch, caplog):
    table, fit = swept(), fitted()
    assert table.encoding["ran_on"] == fit.ran_on == "lane kernels"
    monkeypatch.setenv("JAXEPI_KERNELS", "0")
    with caplog.at_level(logging.INFO, "jaxepi"):
        other, refit = swept(), fitted()
    assert other.encoding["ran_on"] == refit.ran_on == "XLA, because JAXEPI_KERNELS turns kernels off"
    assert refit.ran_on in caplog.text
    for name in OUTPUTS:
        np.testing.assert_allclose(other[name], table[name], rtol=1e-9)
    assert refit.parameters == pytest.approx(fit.parameters, rel=1e-7)


def test_an_operation_that_kernels_lack_runs_on_xla():
    table = left_of(decay(lambda t, y, p: 0.1 * jax.scipy.special.gammainc(p.k, t + 1)), [2.0, 3.0])
    assert table.encoding["ran_on"] == "XLA, because kernels lack the operation 'igamma'"
    hazards = [quad(lambda t, k=k: 0.1 * gammainc(k, t + 1), 0, 10)[0] for k in (2, 3)]
    np.testing.assert_allclose(table["A"], 1e3 * np.exp(-np.array(hazards)), rtol=1e-6)


def test_a_solver_of_diffrax_runs_on_xla():
    assert "XLA, because diffrax's Tsit5" in swept(solver=diffrax.Tsit5()).encoding["ran_on"]


def test_everything_runs_without_llvmlite():
    script = """
import sys; sys.modules["llvmlite"] = None
import jaxepi as je
town = {"initial": {"I": 10}, "population": 1e4, "days": 60}
table = je.sweep(je.models.sir, over={"beta": [0.2]}, outputs={"peak": je.peak("I")}, **town)
print(table["peak"].item(), table.encoding["ran_on"])
"""
    peak, ran_on = subprocess.check_output([sys.executable, "-c", script], text=True).split(maxsplit=1)
    assert ran_on.startswith("XLA, because llvmlite")
    assert float(peak) == pytest.approx(swept()["peak"].values[0], rel=1e-6)


def test_a_study_records_its_path(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(
        'model = "sir"\npopulation = 1000\ndays = 20\n[initial]\nI = 1\n'
        '[sweep.grid]\nbeta = [0.2, 0.3]\n[sweep.outputs]\npeak = { peak = "I" }\n'
    )
    assert main(["sweep", str(study), "--out", str(tmp_path / "out")]) == 0
    assert json.loads((tmp_path / "out" / "result.json").read_text())["ran_on"] == "lane kernels"


def test_a_nan_a_stiff_and_an_exploding_run_harm_no_other():
    flows = {
        "out": je.Flow("A", "B", lambda t, y, p: jnp.sqrt(p.k)),
        "in": je.Flow(None, "A", lambda t, y, p: 1e3 + t),
    }
    flows["growth"] = je.Flow(None, "A", lambda t, y, p: (p.k == 7) * y.A**2)
    model = je.Model("mixed", ["A", "B"], {"k": je.Parameter(1.0, domain=(-np.inf, np.inf))}, flows)
    plain = np.linspace(0.1, 2, 9)
    with pytest.warns(je.JaxepiWarning, match="3 of 13 runs failed"):
        mixed = left_of(model, np.insert(plain, [1, 2, 5, 6], [np.nan, -1, 1e10, 7]))
    assert mixed["status"].values[[1, 3, 7, 9]].tolist() == [1, 2, 0, 2]
    assert mixed["A"][7] == pytest.approx(1010 / 1e5, rel=1e-4)
    assert mixed.encoding["ran_on"] == "lane kernels"
    np.testing.assert_array_equal(np.delete(mixed["A"].values, [1, 3, 7, 9]), left_of(model, plain)["A"])


@pytest.mark.skipif(os.name == "nt", reason="a process cannot send itself Ctrl-C on Windows")
@pytest.mark.parametrize("runs", [3, 3000])
def test_ctrl_c_stops_a_run_that_would_never_end(runs):
    def rate(t, y, p):
        return jax.lax.while_loop(lambda x: x > 0.5, jnp.sqrt, p.k)

    model = decay(rate)
    left_of(model, [0.1])
    before = set(threading.enumerate())
    threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        left_of(model, np.full(runs, 2.0))
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()
