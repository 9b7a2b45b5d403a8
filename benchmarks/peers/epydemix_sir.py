"""epydemix's binomial SIR in one well-mixed group, in a process for each core."""

import json
import multiprocessing
import sys
import time
from importlib.metadata import version

import numpy as np
import pandas as pd
from epydemix import EpiModel


def work(task):
    request, runs, seed = task
    size, first = request["population"], request["first"]
    model = EpiModel(compartments=["S", "I", "R"], default_population_size=size)
    model.add_transition("S", "I", kind="mediated", params=(request["beta"], "I"))
    model.add_transition("I", "R", kind="spontaneous", params=request["gamma"])
    start = pd.Timestamp("2020-01-01")
    results = model.run_simulations(
        start,
        start + pd.Timedelta(days=request["days"] - 1),
        {"S": np.array([size - first]), "I": np.array([first]), "R": np.array([0])},
        Nsim=runs,
        rng=seed,
    )
    return results.get_stacked_compartments()["R_total"][:, -1]


if __name__ == "__main__":
    request = json.load(sys.stdin)
    cores = request["cores"]
    # The first runs in each process compile its numba functions.
    with multiprocessing.Pool(cores, work, [(request, 2, 0)]) as pool:
        seconds = []
        for _ in range(3):
            began = time.perf_counter()
            sizes = np.concatenate(
                pool.map(work, [(request, request["runs"] // cores, k) for k in range(cores)])
            )
            seconds.append(time.perf_counter() - began)
    print(
        json.dumps(
            {"version": version("epydemix"), "seconds": min(seconds) / len(sizes), "mean": sizes.mean()}
        )
    )
