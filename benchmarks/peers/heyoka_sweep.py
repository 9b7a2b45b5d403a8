"""The standard sweep by heyoka's batch Taylor integrator, one integrator for each core."""

import copy
import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import heyoka
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from _harness import timed
from _standard import CONTACT, DAYS, POPULATION, draws, slopes

request = json.load(sys.stdin)
rows, workers = draws()[: request["runs"]], request["workers"]
width = 2 * heyoka.recommended_simd_size()
grid = np.repeat(np.arange(DAYS + 1.0)[:, None], width, axis=1)


def run_part(integrator, part):
    results = []
    for batch in part:
        integrator.set_time(0.0)
        integrator.pars[:] = batch.T[:7]
        integrator.state[:] = 0
        integrator.state[0], integrator.state[1] = POPULATION - batch[:, 7], batch[:, 7]
        course = integrator.propagate_grid(grid)[-1]
        results.append(np.column_stack([course[:, 2].max(0), course[:, 3].max(0), course[-1, 5]]))
    return np.concatenate(results)


def measure(tolerance):
    began = time.perf_counter()
    names = heyoka.make_vars(*"SEIHCD")
    system = list(zip(names, slopes(*names[:5], heyoka.par, CONTACT), strict=True))
    first = heyoka.taylor_adaptive_batch(system, np.ones((6, width)), tol=tolerance, fast_math=True)
    integrators = [copy.deepcopy(first) for _ in range(workers)]
    compiling = time.perf_counter() - began
    parts = np.array_split(rows.reshape(-1, width, rows.shape[1]), workers)
    with ThreadPoolExecutor(workers) as pool:
        seconds, first_call, values = timed(
            lambda: np.concatenate(list(pool.map(run_part, integrators, parts))), 3
        )
    return seconds, compiling + first_call, values[: request["checked"]].tolist()


print(json.dumps([measure(tolerance) for tolerance in request["tolerances"]]))
