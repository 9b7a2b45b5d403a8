"""Stiff sweeps through the public `sweep`, error check on, against `vmap` of diffrax's Kvaerno5.

The model is SEIR in which the susceptible start and stop avoiding contact at a rate `haste`. diffrax is
ranked at its loosest tolerance that errs no more than jaxepi does, or than 1e-6 if jaxepi errs less.
"""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from _harness import Row, in_turns, report, seconds_of, timed
from _standard import error
from scipy.integrate import solve_ivp

import jaxepi as je

DAYS, RUNS, CHECKED, RTOL, POPULATION, FIRST_CASES = 365, 4096, 32, 1e-4, 1e6, 10
NAMES = "beta", "sigma", "gamma", "alarm", "haste"
START = np.array([POPULATION - FIRST_CASES, 0, 0, FIRST_CASES, 0])
TIMES = np.arange(DAYS + 1.0)
BLOCK, CORES = 256, multiprocessing.cpu_count()

MODEL = je.Model(
    "avoidance",
    list("SAEIR"),
    dict.fromkeys(NAMES, 1.0),
    {
        "infection": je.Infection("S", "E", {"I": "beta"}),
        "avoiding": je.Flow("S", "A", lambda t, y, p: p.haste * y.I / p.alarm),
        "returning": je.Flow("A", "S", "haste"),
        "onset": je.Flow("E", "I", "sigma"),
        "recovery": je.Flow("I", "R", "gamma"),
    },
)


def slopes(y, beta, sigma, gamma, alarm, haste):
    S, A, E, I, _ = y
    infection, avoiding = beta * S * I / POPULATION, haste * (S * I / alarm - A)
    return [-infection - avoiding, avoiding, infection - sigma * E, sigma * E - gamma * I, gamma * I]


def design(stiff_share):
    """`haste` is 1,000 to a million a day in that share of the runs, and 0.1 to 1 in the others."""
    random = np.random.default_rng(0)
    rows = random.uniform([0.3, 0.15, 0.08, 1e4, 0], [0.6, 0.5, 0.2, 1e5, 1], (RUNS, len(NAMES)))
    is_stiff = np.arange(RUNS) % round(1 / stiff_share) == 0 if stiff_share else False
    rows[:, -1] = 10 ** np.where(is_stiff, 3 + 3 * rows[:, -1], -rows[:, -1])
    return rows


def by_radau(row):
    course = solve_ivp(lambda _, y: slopes(y, *row), (0, DAYS), START, "Radau", TIMES, rtol=1e-9, atol=1e-9).y
    return course[3].max(), course[4, -1]


def by_jaxepi(rows):
    outputs = {"peak": je.peak("I"), "recovered": je.final("R")}
    given = {"initial": {"I": FIRST_CASES}, "population": POPULATION, "days": DAYS, "progress": False}
    table = je.sweep(MODEL, over=dict(zip(NAMES, rows.T, strict=True)), outputs=outputs, rtol=RTOL, **given)
    return np.stack([table[name].values for name in outputs], axis=1)


def stock_diffrax():
    """`vmap` of Kvaerno5 on one state vector, in blocks on every core."""
    import diffrax
    import jax
    import jax.numpy as jnp

    def one(row, tolerance):
        course = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: jnp.stack(slopes(y, *row))),
            diffrax.Kvaerno5(),
            0.0,
            float(DAYS),
            None,
            jnp.asarray(START),
            saveat=diffrax.SaveAt(ts=TIMES),
            # With the default control it rejects half of its steps, and takes longer at the same error.
            stepsize_controller=diffrax.PIDController(tolerance, tolerance, pcoeff=0.3, icoeff=0.3),
            max_steps=100_000,
        ).ys
        return jnp.stack([course[:, 3].max(), course[-1, 4]])

    block, pool = jax.jit(jax.vmap(one, (0, None))), ThreadPoolExecutor(CORES)
    return lambda rows, tolerance: np.concatenate(
        list(pool.map(lambda part: np.asarray(block(part, tolerance)), np.split(rows, len(rows) // BLOCK)))
    )


def race(work, rows, by_diffrax):
    truth = np.array([by_radau(row) for row in rows[:CHECKED]])
    ours = partial(by_jaxepi, rows)
    _, first_call, values = timed(ours, 1)
    found = {"jaxepi": Row(work, "jaxepi", 0, first_call, error(values[:CHECKED], truth), f"rtol {RTOL:g}")}
    part = rows[: min(BLOCK * CORES, RUNS)]
    for tolerance in 10 ** -np.arange(4, 10, 0.25):
        theirs = partial(by_diffrax, part, tolerance)
        if (missed := error(theirs()[:CHECKED], truth)) <= max(found["jaxepi"].error, 1e-6):
            break
    note = f"tolerance {tolerance:.1e}; timed on {len(part):,} runs"
    found["diffrax"] = Row(work, "diffrax, vmap of Kvaerno5", 0, None, missed, note)
    seconds = in_turns({"jaxepi": seconds_of(ours, 3), "diffrax": seconds_of(theirs)}, 3)
    seconds["diffrax"] *= RUNS / len(part)
    return [replace(row, seconds=seconds[name]) for name, row in found.items()]


if __name__ == "__main__":
    peer, size = stock_diffrax(), f"{RUNS:,} runs of {DAYS} days"
    stiff = race(f"A stiff sweep: {size}", design(1), peer)
    corner = race(f"A sweep with a stiff corner: {size}, of which one in 16 is stiff", design(1 / 16), peer)
    calm = timed(partial(by_jaxepi, design(0)))[0]
    report("stiff", [*stiff, *corner, Row(corner[0].work, "jaxepi, with no stiff run", calm)])
