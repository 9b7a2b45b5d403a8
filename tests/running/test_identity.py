"""Which sweeps a store takes for its own."""

import json
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from running.sweeps import MODEL, OUTPUTS, RANGES, make_model, sweep

import jaxepi as je
from jaxepi._running.table import SweepTable

FEW = {"beta": [0.2, 0.3]}


def rate_with(factor=1.5, day=20.25, table=(1.0, 2.0, 1.0)):
    def late(t):
        return jnp.where(t > day, factor, 1.0)

    knots = np.array([0.0, 10, 11]), np.array(table)
    return {"model": make_model(lambda t, y, p: p.gamma * late(t) * jnp.interp(t, *knots))}


def calendar(*closed):
    is_open = np.where(np.isin(np.arange(9), closed), 0.0, 1.0)
    return {"model": make_model(lambda t, y, p: p.gamma * jnp.asarray(is_open)[(t / 7).astype(int)])}


def seeded(people):
    return {"initial": {"I": lambda p: people * p.beta}}


def drawn(n=8, seed=0, **ranges):
    return {"over": je.quasirandom(RANGES | ranges, n, seed=seed)}


def stepped(value):
    return {"parameters": {"gamma": je.Daily(np.r_[np.full(59, 0.1), value])}}


def output(function):
    return {"outputs": {"mine": function}}


CHANGES = [
    ({}, {"model": MODEL._replace(name="other")}, "the model is mine in the store and other here"),
    ({}, {"model": make_model(lambda t, y, p: p.beta)}, "the rate of flow 'recovery' changed"),
    ({}, {"model": MODEL.discrete()}, "the discrete step is absent in the store and 1.0 here"),
    (output(je.r0), output(lambda run: 2 * je.r0(run)), "function of output 'mine' changed"),
    (rate_with(), rate_with(factor=1.5001), "the rate of flow 'recovery' changed"),
    (rate_with(), rate_with(day=20.251), "the rate of flow 'recovery' changed"),
    (rate_with(), rate_with(table=(1.0, 2.5, 1.0)), "the rate of flow 'recovery' changed"),
    (calendar(), calendar(5), r"'recovery' changed; 'peak' of run 0 is [\d.]+ in the store and [\d.]+ here"),
    (output(lambda run: run["I"][:50].max()), output(lambda run: run["I"][:51].max()), "'mine' changed"),
    (seeded(2), seeded(3), "the initial I changed"),
    ({"solver": diffrax.Tsit5()}, {"solver": diffrax.Tsit5(scan_kind="lax")}, "an option of the solver"),
    ({}, {"parameters": {"gamma": 0.2}}, "parameter 'gamma' is 0.1 in the store and 0.2 here"),
    (stepped(0.1), stepped(0.2), "parameter 'gamma' is Piecewise"),
    ({}, {"initial": {"I": 11}}, "initial 'I' is 10.0 in the store and 11.0 here"),
    ({}, {"population": 2e6, "days": 61}, "population is .*; the list of saved times is"),
    ({}, {"start": "2020-01-01"}, "start is absent in the store"),
    ({}, {"rtol": 1e-5}, "rtol is 1e-06 in the store"),
    ({}, {"solver": diffrax.Dopri5()}, "solver is absent in the store and Dopri5 here"),
    ({"rtol": 1e-3}, {"rtol": 1e-3, "dtype": "float32"}, "dtype is float64 in the store"),
    ({}, {"over": {"beta": [0.2, 0.4]}}, "the design of 'beta' is"),
    ({}, {"over": je.grid(FEW)}, "the design is"),
    (drawn(), drawn(seed=1), "the seed is 0 in the store and 1 here"),
    (drawn(), drawn(n=16), "the design is quasirandom, 8 runs"),
    (drawn(), drawn(beta=(0.2, 0.6, "log")), "log-uniform from 0.2 to 0.6 here"),
    (drawn(beta=scipy.stats.beta(2, 5)), drawn(beta=scipy.stats.beta(2, 6)), "the design of 'beta' is"),
    ({}, {"outputs": OUTPUTS | {"peak": je.peak("R")}}, "peak of I in the store and peak of R here"),
    (output(lambda run: run["I"][7]), output(lambda run: run["I"][8]), "function of output 'mine' changed"),
    (output(lambda run: run["I"][7]), output(lambda run: run["R"][7]), "function of output 'mine' changed"),
]


@pytest.mark.parametrize(("first", "second", "named"), CHANGES)
def test_another_study_is_refused_by_name(tmp_path, first, second, named):
    sweep(**{"over": FEW} | first, store=tmp_path)
    before = (tmp_path / "zarr.json").read_bytes()
    with pytest.raises(je.InputError, match=named):
        sweep(**{"over": FEW} | second, store=tmp_path)
    assert (tmp_path / "zarr.json").read_bytes() == before


def test_the_same_study_in_other_words_is_accepted(tmp_path):
    sweep(over=FEW, store=tmp_path)
    again = sweep(
        make_model("gamma"),
        {"gamma": np.float64(0.1), "beta": 0.9},
        over={"beta": np.array(FEW["beta"])},
        outputs=dict(reversed(OUTPUTS.items())),
        initial={"I": 10.0, "R": 0},
        days=None,
        times=range(61),
        store=str(tmp_path),
    )
    assert again.sizes == {"run": 2}


def test_an_upgrade_is_accepted_but_hides_no_change(tmp_path, monkeypatch):
    sweep(over=FEW, store=tmp_path, **rate_with())
    monkeypatch.setattr(jax, "__version__", "99.0")
    sweep(over=FEW, store=tmp_path, **rate_with())
    for change in {"factor": 2.0}, {"day": 20.26}:
        with pytest.raises(je.InputError, match="a function of the model or an output changed"):
            sweep(over=FEW, store=tmp_path, **rate_with(**change))


def test_the_same_functions_make_no_run_again(tmp_path, monkeypatch):
    sweep(over=FEW, store=tmp_path, **rate_with() | output(lambda run: run["I"][7]))
    monkeypatch.setattr(SweepTable, "__call__", None)
    assert sweep(over=FEW, store=tmp_path, **rate_with() | output(lambda run: run["I"][7]))["ok"].all()


def test_a_change_that_spares_the_finished_runs_takes_the_store_over(tmp_path, monkeypatch):
    def faster_above(least):
        return make_model(lambda t, y, p: p.gamma * jnp.where(p.beta > least, 2, 1))

    def stop_early(table, block, device):
        if block.start >= 512:
            time.sleep(0.5)
            raise KeyboardInterrupt
        return run(table, block, device)

    first, second, run = faster_above(0.5), faster_above(0.55), SweepTable.__call__
    sweep(first)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SweepTable, "__call__", stop_early)
        sweep(first, store=tmp_path)
    assert sweep(second, store=tmp_path).equals(sweep(second))
    with pytest.raises(je.InputError, match="flow 'recovery' changed"):
        sweep(first, store=tmp_path)


def test_last_bits_make_no_other_study_but_one_changed_value_does(tmp_path):
    random = np.random.default_rng(0)
    betas = random.lognormal(-1, 0.3, 200_000)
    sweep(over={"beta": betas}, parameters={"gamma": 0.1234567890125}, store=tmp_path)
    nudged = np.nextafter(betas, random.choice([0, np.inf], len(betas)))
    same = {"parameters": {"gamma": np.nextafter(0.1234567890125, 1)}, "store": tmp_path}
    assert sweep(over={"beta": nudged}, **same).sizes == {"run": len(betas)}
    for other in (np.r_[betas[:-1], betas[-1] * (1 + 1e-6)], np.r_[betas[1], betas[0], betas[2:]]):
        with pytest.raises(je.InputError, match="the design of 'beta' is"):
            sweep(over={"beta": other}, **same)


def test_stores_of_format_1_stay_acceptable(tmp_path):
    """Users' stores hold these words and numbers. If they change, every such store is refused."""
    sweep(store=tmp_path)
    study = json.loads((tmp_path / "zarr.json").read_text())["attributes"]["jaxepi"]["study"]
    assert {name: value for name, value in study["settings"].items() if value is not None} == {
        "the model": "mine",
        "the list of compartments": ["S", "I", "R"],
        "flow 'infection'": "from S to I, per person",
        "flow 'recovery'": "from I to R, per person",
        "population": "1000000.0",
        "initial 'I'": "10.0",
        "the list of saved times": "61 values with checksum 0.283991949336, to day 60",
        "rtol": 1e-06,
        "dtype": "float64",
        "the design": "listed, 41 beta × 37 gamma",
        "the design of 'beta'": "41 values with checksum -0.068181371095",
        "the design of 'gamma'": "37 values with checksum 0.040174817434",
        "output 'peak'": "peak of I",
        "output 'size'": "final of R",
    }
