"""The standard sweep through the public `sweep`, error check on, against its peers.

Each contender runs at several accuracies, and is ranked at its fastest one whose worst error is within 1e-4.
jaxepi is ranked at rtol=1e-4.
"""

import argparse
import ctypes
import json
import multiprocessing
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from _calls import ROWS, by_jaxepi
from _harness import HERE, RESULTS, Row, in_turns, peer_python, report, run_peer, seconds_of, timed
from _standard import CONTACT, DAYS, NAMES, POPULATION, RTOL, RUNS, diffrax_course, error, field
from scipy.integrate import odeint, solve_ivp

import jaxepi as je

WORK = f"The standard sweep: {RUNS:,} runs of SEIR-HCD for {DAYS} days"
TIMES = np.arange(DAYS + 1.0)
CORES = multiprocessing.cpu_count()


def own_model():
    """The same model as a user would type it, with functions for rates."""
    rates = "kappa", "beta", "nu", "eps_HR", "eps_HC", "eps_CH", "mu"
    ends = "EI", "IR", "IH", "HR", "HC", "CH", "CD"
    flows = {
        f"{a} to {b}": je.Flow(a, b, lambda t, y, p, name=name: p[name])
        for name, (a, b) in zip(rates, ends, strict=True)
    }
    flows["infection"] = je.Infection(
        "S", "E", {"E": "alpha_E", "I": "alpha_I"}, scale=lambda t, y, p: 1 - p.a / 5
    )
    parameters = dict.fromkeys(NAMES[:7], 0.1) | {"eps_HR": 0.225, "eps_HC": 0.025, "a": 0}
    return je.Model("own", list("SEIRHCD"), parameters, flows)


def by_scipy(solver, tolerance, row):
    y0, args = [POPULATION - row[7], row[7], 0, 0, 0, 0], (row.tolist(), CONTACT)
    accuracy = {"rtol": tolerance, "atol": tolerance}
    if solver == "odeint":
        course = odeint(field, y0, TIMES, args, **accuracy).T
    else:
        course = solve_ivp(lambda t, y: field(y, t, *args), (0, DAYS), y0, solver, TIMES, **accuracy).y
    return course[2].max(), course[3].max(), course[5, -1]


def stock_diffrax(tolerance):
    """`vmap` of adaptive Tsit5 on one state vector, in blocks on every core."""
    import jax
    import jax.numpy as jnp

    def one(x):
        course = diffrax_course(x, tolerance)
        return jnp.stack([course[:, 2].max(), course[:, 3].max(), course[-1, 5]])

    block, pool = jax.jit(jax.vmap(one)), ThreadPoolExecutor(CORES)
    return lambda: np.concatenate(
        list(pool.map(lambda rows: np.asarray(block(rows)), np.split(ROWS[:4096], 16)))
    )


def hand_written_c(processor="native"):
    library = Path(tempfile.mkdtemp()) / "sweep.so"
    flags = f"-O3 -march={processor} -fno-math-errno -ffp-contract=fast -fopenmp -shared -fPIC -Wno-psabi"
    subprocess.run(["cc", *flags.split(), HERE / "peers" / "sweep.c", "-o", library], check=True)
    function, inputs = ctypes.CDLL(library).sweep, ROWS.T.copy()

    def call(steps):
        results = np.empty((3, RUNS))
        numbers = ctypes.c_long(RUNS), DAYS, steps, ctypes.c_double(POPULATION), ctypes.c_double(CONTACT)
        function(inputs.ctypes, results.ctypes, *numbers)
        return results.T

    return call


class Race:
    """Each contender's curve of time against error, and a timer of the setting at which it is ranked."""

    def __init__(self):
        self.curves, self.rows, self.timers, self.truth = {}, {}, {}, None

    def enter(self, name, calls, note=""):
        """`calls` maps a setting's name to its call."""
        trials = {setting: timed(call, 2) for setting, call in calls.items()}
        self.rank(name, trials, lambda setting: seconds_of(calls[setting], 3), note)

    def rank(self, name, trials, timer_of, note):
        """`trials` maps a setting's name to its seconds, its first call and its values."""
        if self.truth is None:
            # The truth is jaxepi at a tight tolerance, once SciPy has vouched for it on a part.
            self.truth = by_jaxepi(je.models.seir_hcd, 1e-11)
            assert error([by_scipy("DOP853", 1e-13, row) for row in ROWS[:16]], self.truth[:16]) < 1e-9
        later_call, first_call, values = next(iter(trials.values()))
        scale = RUNS / len(values)
        found = {
            setting: (scale * seconds, error(values, self.truth[: len(values)]))
            for setting, (seconds, _, values) in trials.items()
        }
        self.curves[name] = list(found.values())
        accurate = [setting for setting in found if found[setting][1] <= RTOL] or [list(found)[-1]]
        best = accurate[0] if name.startswith("jaxepi") else min(accurate, key=found.get)
        # Only the first setting pays for compiling, and it need not be the ranked one.
        first_call += trials[best][0] - later_call
        timer = timer_of(best)
        self.timers[name] = lambda: scale * timer()
        note = "; ".join(filter(None, [best, note]))
        self.rows[name] = Row(WORK, name, 0, first_call if scale == 1 else None, found[best][1], note)

    def finish(self, file="sweep"):
        seconds = in_turns(self.timers, 7)
        report(file, [replace(row, seconds=seconds[name]) for name, row in self.rows.items()])
        (RESULTS / f"{file}.curves").write_text(json.dumps(self.curves))


def enter_heyoka(race):
    python = peer_python("heyoka", ["--only-binary=:all:", "heyoka"])
    tolerances = {f"tolerance {tol:g}": tol for tol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10)}

    def trials(*settings):
        request = {"runs": RUNS, "checked": RUNS, "workers": CORES}
        request["tolerances"] = [tolerances[each] for each in settings]
        return dict(zip(settings, run_peer(python, "heyoka_sweep.py", request), strict=True))

    race.rank("heyoka, batch mode", trials(*tolerances), lambda best: lambda: trials(best)[best][0], "")


def without_avx512():
    """jaxepi and C, both compiled as for a processor that has only AVX2."""
    from jaxepi._kernels.cpu import machine

    older = machine.host()._replace(name="znver3", features="+avx,+avx2,+fma")
    machine.host, race = lambda: older, Race()
    race.enter("jaxepi", {f"rtol {RTOL:g}": partial(by_jaxepi, je.models.seir_hcd, RTOL)})
    race.enter("C, vectorised by hand", {"2 steps a day": partial(hand_written_c("znver3"), 2)})
    race.finish("sweep-avx2")


def main(quick):
    race, steps = Race(), {f"{n} steps a day": n for n in (1, 2, 4, 8)}
    race.enter(
        "jaxepi",
        {f"rtol {rtol:g}": partial(by_jaxepi, je.models.seir_hcd, rtol) for rtol in (RTOL, 1e-6, 1e-8)},
    )
    race.enter("jaxepi, a user's own model", {f"rtol {RTOL:g}": partial(by_jaxepi, own_model(), RTOL)})

    import _numba_model

    race.enter("numba, parallel RK4", {key: partial(_numba_model.sweep, ROWS, n) for key, n in steps.items()})
    calls = {f"tolerance {tol:g}": stock_diffrax(tol) for tol in (1e-5, 1e-6, 1e-7)}
    race.enter("diffrax, vmap of Tsit5", calls, "timed on 4,096 runs")
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:

        def on_every_core(solver, tolerance):
            return list(pool.map(partial(by_scipy, solver, tolerance), ROWS[:256], chunksize=32))

        if not quick:
            in_c = hand_written_c()
            calls = {key: partial(in_c, n) for key, n in steps.items()}
            race.enter("C, vectorised by hand", calls, "compiled beforehand")
            enter_heyoka(race)
            for name, solver in ("SciPy odeint", "odeint"), ("SciPy solve_ivp", "RK45"):
                calls = {
                    f"tolerance {tol:g}": partial(on_every_core, solver, tol)
                    for tol in (1e-4, 1e-5, 1e-6, 1e-8)
                }
                race.enter(name, calls, "timed on 256 runs")
        race.finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only numba and diffrax as peers")
    parser.add_argument("--avx2", action="store_true", help="only C as a peer, and both without AVX-512")
    given = parser.parse_args()
    if given.avx2:
        without_avx512()
    else:
        main(given.quick)
