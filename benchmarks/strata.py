"""What structure costs: compiling many strata, an age-structured sweep against summer2, and large grids.

Name parts to run only those: `python benchmarks/strata.py compiling ages grids`.
"""

import sys
import time

import numpy as np
from _harness import Row, peer_python, report, run_peer, timed
from scipy.integrate import solve_ivp

import jaxepi as je

DAYS, RUNS, CHECKED, ALLOWED, FIRST_CASES = 365, 4096, 128, 1e-4, 100


def compiling() -> list[Row]:
    def seconds(count: int) -> float:
        """Declaring the model and running it once, less a second run."""
        people = {"initial": {"I": np.ones(count)}, "population": np.full(count, 1e4), "days": 30}
        began = time.perf_counter()
        model = je.models.seir.stratify("age", count, mixing=np.full((count, count), 1 / count), ageing=5)
        je.simulate(model, **people)
        middle = time.perf_counter()
        je.simulate(model, **people)
        return (middle - began) - (time.perf_counter() - middle)

    seconds(3)
    many, few = np.min([[seconds(200), seconds(2)] for _ in range(3)], axis=0)
    work = "Compiling SEIR with mixing and ageing"
    return [Row(work, "200 strata", many), Row(work, "2 strata", few, target=0.5)]


def ages() -> list[Row]:
    rng, bands = np.random.default_rng(0), np.arange(16)
    sizes = np.round(1e6 * np.exp(-bands / 8))
    matrix = je.reciprocal_contacts(0.3 + 3 * np.exp(-abs(bands - bands[:, None])), sizes)
    first = FIRST_CASES * sizes / sizes.sum()
    ranges = {"beta": (0.02, 0.06), "sigma": (0.15, 0.5), "gamma": (0.1, 0.2)}
    rows = {name: rng.uniform(*ends, RUNS) for name, ends in ranges.items()}

    def exact(beta: float, sigma: float, gamma: float) -> list[float]:
        def field(_: float, y: np.ndarray) -> np.ndarray:
            s, e, i, _r = y.reshape(4, 16)
            infected = beta * (matrix @ (i / sizes)) * s
            return np.concatenate([-infected, infected - sigma * e, sigma * e - gamma * i, gamma * i])

        start = np.concatenate([sizes - first, 0 * first, first, 0 * first])
        y = solve_ivp(field, (0, DAYS), start, "DOP853", np.arange(DAYS + 1), rtol=1e-11, atol=1e-9).y
        return [y[32:48].sum(0).max(), y[48:, -1].sum()]

    checked = {name: each[:CHECKED].tolist() for name, each in rows.items()}
    truth = np.array([exact(*row) for row in zip(*checked.values(), strict=True)])

    def error(values: np.ndarray) -> float:
        return float(abs(np.asarray(values)[:CHECKED] / truth - 1).max())

    model = je.models.seir.stratify("age", 16, mixing=matrix)
    outputs = {"peak": je.peak("I"), "recovered": je.final("R")}
    people = {"initial": {"I": first}, "population": sizes}
    seconds, first_call, table = timed(
        lambda: je.sweep(model, over=rows, outputs=outputs, **people, days=DAYS, rtol=ALLOWED, progress=False)
    )
    work = f"16-age SEIR, {RUNS:,} runs of {DAYS} days, error at most {ALLOWED:g}"
    found = [Row(work, "jaxepi", seconds, first_call, error(np.stack([table.peak, table.recovered], 1)))]
    request = {
        "sizes": sizes.tolist(),
        "matrix": matrix.tolist(),
        "rows": checked,
        "days": DAYS,
        "first": FIRST_CASES,
    }
    python = peer_python("summer2", ["summerepi2==1.3.6"])
    trials = run_peer(python, "summer2_seir.py", request, JAX_ENABLE_X64="1")
    for name, lanes in (("summer2, a run a call", 1), ("summer2 inside jax.vmap", 32)):
        accurate = [each for each in trials if each["lanes"] == lanes and error(each["values"]) <= ALLOWED]
        best = min(accurate, key=lambda each: each["seconds"])
        note = f"its fastest accurate solver, {best['solver']}; on every core; {CHECKED} runs timed"
        found.append(
            Row(
                work,
                name,
                best["seconds"] * RUNS / CHECKED,
                best["first_call"],
                error(best["values"]),
                30,
                note,
            )
        )
    return found


def grids() -> list[Row]:
    found = []
    for side in (200, 100, 50, 25):
        model = je.models.sir.on_grid((side, side), kernel=np.ones((3, 3)), diffusion=0.2, moving=["I"])
        first = np.zeros((side, side))
        first[::25, ::25] = 10
        people = {
            "initial": {"I": first},
            "population": np.full((side, side), 1000),
            "times": [60],
            "rtol": 1e-4,
        }
        seconds, first_call, _ = timed(lambda: je.simulate(model, {"beta": 0.3}, **people), repeats=3)  # noqa: B023
        work = "SIR on a grid for 60 days, time for each 40,000 cells"
        note = f"one run takes {seconds:.3g} s"
        found.append(Row(work, f"{side} × {side}", seconds * (200 / side) ** 2, first_call, note=note))
    return found


if __name__ == "__main__":
    parts = [part for part in (compiling, ages, grids) if part.__name__ in sys.argv[1:] or not sys.argv[1:]]
    report("strata", [row for part in parts for row in part()])
