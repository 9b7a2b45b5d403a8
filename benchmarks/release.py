"""This tree against release 0.2: first calls and later ones, in fresh processes.

It needs the git history. Words on the command line choose the jobs: `python benchmarks/release.py Exact`.
"""

import compileall
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from functools import partial

import numpy as np
from _calls import SEASONAL_ROWS
from _harness import HERE, Row, in_turns, report, run_peer, seconds_of
from _standard import DAYS, error, novosibirsk_file
from scipy.integrate import solve_ivp

RELEASE = "224094db00361239929a772c0ed3bfe36a336bc2"
# Each job's call in _calls.py, its later calls in a process, and its processes for each tree.
JOBS = {
    "The standard sweep": (["standard_sweep"], 10, 3),
    "A user's model with seasons, an exp of the state and a Piecewise": (["seasonal_sweep"], 3, 2),
    "The standard fit": (["standard_fit"], 5, 3),
    "Sobol indices": (["sobol"], 4, 3),
    "A sweep of 12 age groups": (["age_sweep", 12], 4, 2),
    "A sweep of 16 age groups": (["age_sweep", 16], 4, 3),
    "Exact SIR, 1,000 people": (["ensemble", "exact", 1000, 10_000], 8, 3),
    "Exact SIR, 100,000 people": (["ensemble", "exact", 100_000, 1000], 2, 3),
    "Exact SIR in 100 patches": (["exact_patches", 100], 1, 1),
    "Binomial SIR": (["ensemble", "binomial", 100_000, 10_000], 15, 3),
    "1,000 lone runs of sir": (["lone_runs", "sir"], 2, 3),
    "1,000 lone runs of seir_hcd": (["lone_runs", "seir_hcd"], 2, 3),
    "One run of 200 strata": (["many_strata", 200], 3, 2),
    "One run of a 200 by 200 grid": (["grid", 200], 1, 1),
    "A fit of 40 patches": (["patch_fit", 40], 1, 1),
    "A fit of 100 patches": (["patch_fit", 100], 1, 1),
}
NAMES = "jaxepi", "release 0.2"


def seasonal_by_scipy(beta, swing, caution, gamma):
    def field(t, y, measures):
        S, E, I, R, _ = y
        new = (
            measures
            * (1 + swing * np.cos(2 * np.pi * t / 365))
            * np.exp(-caution * I / 1e6)
            * beta
            * S
            * I
            / 1e6
        )
        return R / 300 - new, new - E / 4, E / 4 - gamma * I, gamma * I - R / 300, new

    y, peak = [1e6 - 10, 0, 10, 0, 0], 10
    for first, last, measures in (0, 60, 1), (60, 150, 0.6), (150, DAYS, 0.85):
        days = np.arange(first, last + 1)
        course = solve_ivp(
            field, (first, last), y, "DOP853", days, args=(measures,), rtol=1e-12, atol=1e-14
        ).y
        y, peak = course[:, -1], max(peak, course[2].max())
    return peak, y[4]


def job(work, trees):
    call, repeats, rounds = JOBS[work]
    laps = [
        [run_peer(sys.executable, "../_calls.py", [repeats, *call], PYTHONPATH=tree) for tree in trees]
        for _ in range(rounds)
    ]
    truth = [seasonal_by_scipy(*row) for row in SEASONAL_ROWS[:32]] if call == ["seasonal_sweep"] else None
    for name, each in zip(NAMES, zip(*laps, strict=True), strict=True):
        firsts, laters, (values, *_) = zip(*each, strict=True)
        yield Row(
            work,
            name,
            min(laters),
            min(firsts),
            truth and error(values, truth),
            f"gives {np.ravel(values)[0]:.7g}",
        )


def whole_process(trees):
    """The first round fills the caches of compiled code."""
    study = HERE.parent / "experiments" / "novosibirsk_2020.toml"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxepi", "fit", study, "--data", novosibirsk_file(), "--out", "out"]
        run = partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)
        timers = {
            name: seconds_of(partial(run, env=os.environ | {"PYTHONPATH": tree, "JAXEPI_CACHE": folder}))
            for name, tree in zip(NAMES, trees, strict=True)
        }
        firsts, laters = in_turns(timers, 1), in_turns(timers, 4)
    return [Row("jaxepi fit, as a whole process", name, laters[name], firsts[name]) for name in NAMES]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxepi"], cwd=HERE.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        # Both as an installation leaves them, with Python's bytecode.
        with tempfile.TemporaryDirectory() as ours:
            shutil.copytree(HERE.parent / "jaxepi", f"{ours}/jaxepi")
            trees = [ours, folder]
            for tree in trees:
                compileall.compile_dir(tree, quiet=1)
            chosen = [work for work in JOBS if all(word in work for word in sys.argv[1:])]
            rows = [row for work in chosen for row in job(work, trees)]
            report("release", rows if sys.argv[1:] and chosen else rows + whole_process(trees))
