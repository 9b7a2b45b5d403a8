"""A whole Sobol analysis of `seir_hcd` with SALib, on runs by SciPy's odeint or by numba, on every core."""

import json
import multiprocessing
import sys
import time

import numba
import numpy as np
from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample
from scipy.integrate import odeint

PEOPLE, DAYS, CONTACT = 2.8e6, 365, (5 - 1.5) / 5


def field(y, t, alpha_E, alpha_I, kappa, beta, nu, eps_CH, mu):
    S, E, I, H, C, _ = y
    new = CONTACT / PEOPLE * S * (alpha_E * E + alpha_I * I)
    wards, ventilated = nu * I + eps_CH * C - 0.25 * H, 0.025 * H - (eps_CH + mu) * C
    return -new, new - kappa * E, kappa * E - (beta + nu) * I, wards, ventilated, mu * C


def by_odeint(row, tolerance):
    *rates, first = row.tolist()
    opening = [PEOPLE - first, first, 0, 0, 0, 0]
    y = odeint(
        lambda y, t: field(y.tolist(), t, *rates),
        opening,
        np.arange(DAYS + 1),
        rtol=tolerance,
        atol=tolerance,
    )
    return y[:, 2].max(), y[:, 3].max(), y[-1, 5]


compiled_field = numba.njit(field, fastmath=True)


@numba.njit(fastmath=True)
def moved(y, h, k):
    return (
        y[0] + h * k[0],
        y[1] + h * k[1],
        y[2] + h * k[2],
        y[3] + h * k[3],
        y[4] + h * k[4],
        y[5] + h * k[5],
    )


@numba.njit(parallel=True, fastmath=True)
def by_numba(rows):
    outputs = np.empty((len(rows), 3))
    for run in numba.prange(len(rows)):
        x = rows[run]
        rates, y = (x[0], x[1], x[2], x[3], x[4], x[5], x[6]), (PEOPLE - x[7], x[7], 0.0, 0.0, 0.0, 0.0)
        ill = wards = 0.0
        for _ in range(DAYS):
            for _ in range(2):
                k1 = compiled_field(y, 0.0, *rates)
                k2 = compiled_field(moved(y, 0.25, k1), 0.0, *rates)
                k3 = compiled_field(moved(y, 0.25, k2), 0.0, *rates)
                k4 = compiled_field(moved(y, 0.5, k3), 0.0, *rates)
                y = moved(y, 1 / 12, moved(moved(k1, 1.0, k4), 2.0, moved(k2, 1.0, k3)))
            ill, wards = max(ill, y[2]), max(wards, y[3])
        outputs[run, 0], outputs[run, 1], outputs[run, 2] = ill, wards, y[5]
    return outputs


def clock(call):
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def main():
    request = json.load(sys.stdin)
    ranges, part = request["ranges"], request["part"]
    problem = {"num_vars": len(ranges), "names": list(ranges), "bounds": list(ranges.values())}

    def design():
        return sample(problem, request["n"], calc_second_order=False, seed=1)

    rows = design()
    some = rows[:: len(rows) // part + 1]
    with multiprocessing.Pool() as pool:

        def pooled(tolerance):
            return np.array(pool.starmap(by_odeint, [(row, tolerance) for row in some], 32))

        truth = pooled(1e-11)

        def error(values):
            return float((abs(values - truth) / np.maximum(abs(truth), 1)).max())

        # The loosest tolerance that meets the common limit on the error.
        tolerance = next(each for each in (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7) if error(pooled(each)) <= 1e-4)
        runs, values = min((clock(lambda: pooled(tolerance)) for _ in range(3)), key=lambda each: each[0])
    answer = {
        "odeint": {"runs": runs * len(rows) / len(some), "error": error(values), "tolerance": tolerance}
    }
    times = []
    for _ in range(4):
        sampling, rows = clock(design)
        running, outputs = clock(lambda rows=rows: by_numba(rows))
        analysing, indices = clock(lambda y=outputs: [analyze(problem, each, False, seed=1) for each in y.T])
        times.append((sampling + analysing, running))
    answer["salib"], running = np.min(times[1:], axis=0)
    answer["numba"] = {"runs": running, "first": sum(times[0]), "error": error(by_numba(some.copy()))}
    answer["indices"] = {name: [each[name].tolist() for each in indices] for name in indices[0]}
    print(json.dumps(answer | {"rows": some.tolist(), "truth": truth.tolist()}))


if __name__ == "__main__":
    main()
