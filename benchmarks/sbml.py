"""Sweeps of two models of BioModels, read from their SBML files, beside libRoadRunner at the same error."""

import os
import tempfile
import warnings
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import roadrunner
from _harness import Row, in_turns, report, seconds_of, timed
from scipy.stats import qmc

import jaxepi as je

DATA = Path(os.environ.get("JAXEPI_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
RUNS, CHECKED, DAYS, RTOL = 4096, 256, 200, 1e-4
CORES = os.cpu_count()
# For each file: what it is, the ranges that are swept, and the species whose last value is kept.
JOBS = {
    "BIOMD0000000971": (
        "8 compartments, rates that decay",
        {"beta": (1e-8, 3e-8), "gamma_I": (0.2, 0.45), "rho": (0.7, 0.95), "r_1": (0.5, 2)},
        "Recovered",
    ),
    "BIOMD0000000955": (
        "SIDARTHE, 6 events",
        {"initial.alpha": (0.4, 0.7), "theta": (0.2, 0.5), "tau": (0.005, 0.02), "alpha_modifier": (0.5, 2)},
        "Extinct",
    ),
}


def by_jaxepi(model, names, outputs, rows):
    table = je.sweep(model, over=dict(zip(names, rows.T, strict=True)), outputs=outputs, days=DAYS, rtol=RTOL)
    return np.stack([table[name] for name in outputs], axis=1)


def by_roadrunner(runner, names, last, rows, tolerance):
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = tolerance, tolerance * 1e-6
    runner.timeCourseSelections = ["[Infected]", f"[{last}]"]
    # Setting a value does not repeat the initial assignments, so the copy that the file reads is set.
    ids = ["ModelValue_21" if name == "alpha_modifier" else name.removeprefix("initial.") for name in names]
    found = np.empty((len(rows), 2))
    for row, results in zip(rows.tolist(), found, strict=True):
        runner.reset()
        runner.resetParameter()
        for id, value in zip(ids, row, strict=True):
            runner.model[id] = value
        course = np.asarray(runner.simulate(0, DAYS, DAYS + 1))
        results[:] = course[:, 0].max(), course[-1, 1]
    return found


def race(path, about, ranges, last):
    work = f"A sweep of an SBML file ({about}): {RUNS:,} runs of {DAYS} days"
    rows = qmc.scale(qmc.Sobol(len(ranges), seed=0).random(RUNS), *np.transpose([*ranges.values()]))
    outputs = {"peak": je.peak("Infected"), "last": je.final(last)}
    ours = partial(by_jaxepi, je.read_sbml(path), ranges, outputs, rows)
    peer = partial(by_roadrunner, roadrunner.RoadRunner(path), ranges, last, rows[:CHECKED])
    truth = peer(1e-12)

    def error(values):
        return float(np.max(abs(values[:CHECKED] / truth - 1)))

    _, first_call, values = timed(ours, 1)
    found = {"jaxepi": Row(work, "jaxepi", 0, first_call, error(values), f"rtol {RTOL:g}")}
    for tolerance in 10 ** -np.arange(5, 12, 0.25):
        if (missed := error(peer(tolerance))) <= found["jaxepi"].error:
            break
    note = f"tolerance {tolerance:.1e}; timed on {CHECKED} runs and one core, and scaled to {CORES} cores"
    found["peer"] = Row(work, "libRoadRunner", 0, None, missed, note)
    seconds = in_turns({"jaxepi": seconds_of(ours, 3), "peer": seconds_of(partial(peer, tolerance))}, 3)
    seconds["peer"] *= RUNS / CHECKED / CORES
    return [replace(row, seconds=seconds[name]) for name, row in found.items()]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The curve is still rising")
    archive = zipfile.ZipFile(DATA / "sbml" / "biomodels.zip")
    with tempfile.TemporaryDirectory() as folder:
        races = [race(archive.extract(f"{name}.xml", folder), *job) for name, job in JOBS.items()]
    report("sbml", [row for each in races for row in each])
