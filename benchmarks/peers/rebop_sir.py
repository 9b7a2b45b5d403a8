"""rebop's exact SIR, in a process for each core: by its documented `run`, and by the Rust binding under it.

The binding is not public, but it skips the xarray Dataset that `run` builds for each run.
"""

import json
import multiprocessing
import sys
import time

import numpy as np
import rebop


def work(task):
    request, direct, seeds = task
    size, first, days = request["population"], request["first"], request["days"]
    model, initial = rebop.Gillespie(), {"S": size - first, "I": first}
    model.add_reaction(request["beta"] / size, ["S", "I"], ["I", "I"])
    model.add_reaction(request["gamma"], ["I"], ["R"])
    model.gillespie.set_init(initial)
    states = np.empty((len(seeds), 3, days + 1))
    for row, seed in enumerate(seeds):
        if direct:
            run = model.gillespie.run(days, days, params={}, seed=seed, sparse=None, var_names=None)[1]
        else:
            run = model.run(initial, days, days, rng=seed)
        states[row] = [run[name] for name in "SIR"]
    return states[:, 2, -1]


if __name__ == "__main__":
    request, answer = json.load(sys.stdin), {"version": rebop.__version__}
    cores = request["cores"]
    with multiprocessing.Pool(cores) as pool:
        for name, direct in (("run", False), ("binding", True)):
            seconds = []
            for _ in range(2):
                began = time.perf_counter()
                sizes = pool.map(
                    work, [(request, direct, range(k, request["runs"], cores)) for k in range(cores)]
                )
                seconds.append(time.perf_counter() - began)
            answer[name] = {"seconds": min(seconds), "mean": np.concatenate(sizes).mean()}
    print(json.dumps(answer))
