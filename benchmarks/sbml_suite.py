"""Run the cases of the SBML test suite, and count those that are right, wrong and refused.

    JAXEPI_DATA=... python benchmarks/sbml_suite.py [00001 00003 ...]

Each case compiles its own model, so all 612 take about five minutes.
"""

import collections
import os
import sys
import tempfile
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxepi as je

DATA = Path(os.environ.get("JAXEPI_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def misses(archive, case, folder):
    """For each variable outside the case's tolerance, its error as a multiple of that tolerance."""
    import libsbml

    path = archive.extract(f"{case}/model.xml", folder)
    lines = (line.partition(":") for line in archive.read(f"{case}/settings.txt").decode().splitlines())
    settings = {key: value.replace(",", " ").split() for key, _, value in lines}
    expected = pd.read_csv(
        archive.open(f"{case}/results.csv"), skipinitialspace=True, dtype=str, na_filter=False
    )
    absolute, relative = float(*settings["absolute"]), float(*settings["relative"])
    times = np.arange(int(*settings["steps"]) + 1) * float(*settings["duration"]) / int(*settings["steps"])
    model = je.read_sbml(path)
    run, document, found = je.simulate(model, times=times), libsbml.readSBML(path), {}
    known = {*model.parameters, *model.states, *model.derived}
    for id, column in zip(settings["variables"], expected.to_numpy().T[1:], strict=True):
        if id in model.flows:
            ours = rate_of_flow(model, run, id)
        else:
            ours = np.asarray(run[f"{id}_" if id == "time" else id])
        if (species := document.getModel().getSpecies(id)) is not None:
            size = species.getCompartment()
            is_amount = species.getHasOnlySubstanceUnits() or size not in known
            if (id in settings["amount"]) != is_amount:
                ours = ours / np.asarray(run[size]) if is_amount else ours * np.asarray(run[size])
        theirs = column.astype(float)
        if not np.isclose(ours, theirs, relative, absolute, equal_nan=True).all():
            found[id] = float(np.max(abs(ours - theirs) / (absolute + relative * abs(theirs))))
    return found


def rate_of_flow(model, run, name):
    """The suite reports a reaction by its rate, where a run has its counts."""
    flow = model.flows[name]
    y, p = (
        {key: run[key] for key in keys} for keys in ((*model.compartments, *model.states), model.parameters)
    )
    rate = flow.rate(run.times, y, p) if callable(flow.rate) else p.get(flow.rate, flow.rate)
    return np.asarray(rate * (y[flow.source] if flow.source else 1))


if __name__ == "__main__":
    archive = zipfile.ZipFile(DATA / "sbml" / "test_suite.zip")
    cases = sys.argv[1:] or [name[:5] for name in archive.namelist() if name.endswith("model.xml")]
    counts = collections.Counter()
    for number, case in enumerate(cases):
        with tempfile.TemporaryDirectory() as folder:
            try:
                detail = misses(archive, case, folder)
                outcome = "wrong" if detail else "right"
            except je.InputError as error:
                outcome, detail = "refused", error
            except je.SolverError as error:
                outcome, detail = "failed", error
        counts[outcome] += 1
        if detail:
            print(case, outcome, detail, flush=True)
        if number % 50 == 49:
            jax.clear_caches()
    print(", ".join(f"{counts[each]} {each}" for each in ("right", "wrong", "failed", "refused")))
    sys.exit(counts["wrong"] + counts["failed"] > 0)
