"""Bands, and draws of scenarios, against the fit of 16 ages from which they come. All are first calls."""

import json
import subprocess
import sys
import time
import warnings

import numpy as np
import xarray as xr
from _calls import age_groups, with_verdict
from _harness import Row, report

import jaxepi as je

DAYS, RATES = 120, {"beta": (0.01, 0.1), "gamma": (0.05, 0.4), "sigma": (0.1, 1)}
# The unknowns, whether beta differs by age, and whether each age has a series of its own.
FITS = {
    "a beta and a series for each": (["beta"], True, True),
    "three rates, one series": (list(RATES), False, False),
    "16 betas that one series cannot determine, so by the bootstrap": (["beta"], True, False),
}
SCENARIOS = {"masks": {"beta": {"multiply": 0.7}}, "sooner": {"start": 30, "beta": {"multiply": 0.7}}}
OUTPUTS = {"cases": je.total("infection"), "ill": je.trajectory("I")}
USES = {
    "Bands": lambda fit: fit.bands(),
    "100 draws of scenarios": lambda fit: je.sweep(
        fit, scenarios=SCENARIOS, draws=100, outputs=OUTPUTS, days=240
    ),
}


def first_calls(case: str, use: str) -> list[float]:
    """The seconds of the fit, and then of its use."""
    (unknowns, differs, by_age), (sizes, matrix, first, _) = FITS[case], age_groups(16)
    model = je.models.seir.stratify("age", 16, mixing=matrix)
    beta = 0.035 * (1 + 0.3 * np.sin(np.arange(16) / 3)) if differs else 0.035
    known = {"beta": beta, "sigma": 0.3, "gamma": 0.15}
    people = {"initial": {"I": first}, "population": sizes, "days": DAYS}
    mean = np.asarray(je.simulate(model, known, **people).flows["infection"])
    cases = np.random.default_rng(0).negative_binomial(20, 20 / (20 + mean)).astype(float)
    observe = {
        f"age {n}": je.Observed(
            cases[:, n], function=lambda run, n=n: run.flows["infection"][:, n], noise="negative_binomial"
        )
        for n in range(16)
    }
    if not by_age:
        observe = {"cases": je.Observed(cases.sum(1), flow="infection", noise="negative_binomial")}
    # The first Dataset imports dask, where that is installed. No import of a library for results is timed.
    xr.Dataset(coords={"age": np.arange(16)})
    began, unknowns = time.perf_counter(), {name: RATES[name] for name in unknowns}
    fit = with_verdict(je.fit(model, known, unknowns=unknowns, observe=observe, progress=False, **people))
    fitted = time.perf_counter()
    USES[use](fit)
    return [fitted - began, time.perf_counter() - fitted]


def rows(case: str, use: str) -> list[Row]:
    done = subprocess.run([sys.executable, __file__, case, use], stdout=subprocess.PIPE, check=True)
    (of_fit, of_use), work = json.loads(done.stdout), f"{use} from a fit of 16 ages: {case}"
    return [Row(work, "jaxepi", of_use, of_use), Row(work, "the fit itself, first call", of_fit, of_fit)]


if __name__ == "__main__":
    if sys.argv[1:]:
        warnings.simplefilter("ignore", je.JaxepiWarning)
        print(json.dumps(first_calls(*sys.argv[1:])))
    else:
        report("draws", [row for case in FITS for use in USES for row in rows(case, use)])
