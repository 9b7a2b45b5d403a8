"""The timed calls of jaxepi, by public names alone, so that an earlier release can make them too.

As a script, it makes the call that its input names, and prints the first call's time, the best later one and
the values.
"""

import json
import sys
import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
import xarray  # noqa: F401  (no import of a library for results is timed)
from _harness import timed
from _standard import (
    DAYS,
    ISOLATION,
    NAMES,
    NOVOSIBIRSK,
    POPULATION,
    RTOL,
    RUNS,
    STARTS,
    SWEEP_HIGH,
    SWEEP_LOW,
    draws,
    novosibirsk_file,
)

import jaxepi as je

ROWS = draws()
SEASONAL_ROWS = np.random.default_rng(0).uniform([0.2, 0.05, 0, 0.1], [0.6, 0.4, 100, 0.25], (RUNS, 4))


def by_jaxepi(model, rtol):
    outputs = {"I": je.peak("I"), "H": je.peak("H"), "D": je.final("D")}
    over = dict(zip(NAMES, ROWS.T, strict=True))
    table = je.sweep(
        model,
        {"a": ISOLATION},
        over=over,
        outputs=outputs,
        population=POPULATION,
        days=DAYS,
        rtol=rtol,
        progress=False,
    )
    return np.column_stack([table[name].values for name in outputs])


def standard_fit(starts=STARTS):
    names = "new_diagnoses", "new_deaths", "new_tests", "yandex_index"
    cases, deaths, tests, isolation = (je.read_series(novosibirsk_file(), name) for name in names)
    observe = {
        "without symptoms": je.Observed(0.42 * cases, stock="E", scale=tests / NOVOSIBIRSK),
        "with symptoms": je.Observed(0.58 * cases, stock="I", scale=tests / NOVOSIBIRSK),
        "deaths": je.Observed(deaths, flow="death"),
    }
    window = {"initial": {"I": 4}, "population": NOVOSIBIRSK, "start": "2020-03-23", "end": "2020-06-30"}
    unknowns = dict.fromkeys(NAMES) | {"initial.E": (1, 800)}
    call = partial(je.fit, je.models.seir_hcd, {"a": isolation}, unknowns=unknowns, observe=observe, **window)
    return lambda: call(starts=starts, progress=False).loss


def seasonal_sweep():
    """SEIRS with seasonal forcing, caution that grows with prevalence, and measures that change twice."""

    def scale(t, y, p):
        return p.measures * (1 + p.swing * jnp.cos(2 * jnp.pi * t / 365)) * jnp.exp(-p.caution * y.I / y.N)

    flows = {
        "infection": je.Infection("S", "E", {"I": "beta"}, scale=scale),
        "onset": je.Flow("E", "I", 0.25),
        "recovery": je.Flow("I", "R", "gamma"),
        "waning": je.Flow("R", "S", 1 / 300),
    }
    names = "beta", "swing", "caution", "gamma"
    model = je.Model("seasonal", list("SEIR"), dict.fromkeys((*names, "measures"), 1.0), flows)
    outputs = {"peak": je.peak("I"), "cases": je.total("infection")}
    given = {"outputs": outputs, "initial": {"I": 10}, "population": 1e6, "days": DAYS, "progress": False}
    measures, over = je.Piecewise([60, 150], [1, 0.6, 0.85]), dict(zip(names, SEASONAL_ROWS.T, strict=True))
    call = partial(je.sweep, model, {"measures": measures}, over=over, **given)
    return lambda: call()[list(outputs)].to_dataarray().values.T


def standard_sweep():
    je.sweep  # noqa: B018  (loads it, as the other two do)
    return partial(by_jaxepi, je.models.seir_hcd, RTOL)


def sobol():
    outputs = {"I": je.peak("I"), "H": je.peak("H"), "D": je.final("D")}
    ranges = dict(zip(NAMES, zip(SWEEP_LOW, SWEEP_HIGH, strict=True), strict=True))
    given = {"outputs": outputs, "population": POPULATION, "days": DAYS, "rtol": RTOL, "progress": False}
    call = partial(je.sobol, je.models.seir_hcd, {"a": ISOLATION}, ranges=ranges, n=RUNS, **given)
    return lambda: call()["ST"].values


def age_groups(count, runs=4096):
    """The sizes of the groups, their contacts, their first cases, and the rows of a sweep."""
    rng, bands = np.random.default_rng(0), np.arange(count)
    sizes = np.round(1e6 * np.exp(-bands / 8))
    matrix = je.reciprocal_contacts(0.3 + 3 * np.exp(-abs(bands - bands[:, None])), sizes)
    ranges = {"beta": (0.02, 0.06), "sigma": (0.15, 0.5), "gamma": (0.1, 0.2)}
    rows = {name: rng.uniform(*ends, runs) for name, ends in ranges.items()}
    return sizes, matrix, 100 * sizes / sizes.sum(), rows


def age_sweep(count, rtol=RTOL, runs=4096):
    sizes, matrix, first, rows = age_groups(count, runs)
    model = je.models.seir.stratify("age", count, mixing=matrix)
    outputs = {"peak": je.peak("I"), "recovered": je.final("R")}
    given = {"initial": {"I": first}, "population": sizes, "days": DAYS, "rtol": rtol, "progress": False}
    call = partial(je.sweep, model, over=rows, outputs=outputs, **given)
    return lambda: call()[list(outputs)].to_dataarray().values.T


def ensemble(engine, population, runs):
    given = {"initial": {"I": 5}, "population": population, "days": 160, "runs": runs, "engine": engine}
    given |= {"step": 1} if engine == "binomial" else {}
    call = partial(je.ensemble, je.models.sir, {"beta": 0.3, "gamma": 0.1}, progress=False, **given)
    return lambda: call()["R"][:, -1].mean()


def neighbours(count):
    """Nine contacts in ten are at home, and the rest fall off with the distance along a line."""
    away = np.exp(-abs(np.arange(count) - np.arange(count)[:, None]) / 3) * (1 - np.eye(count))
    return 0.9 * np.eye(count) + 0.1 * away / away.sum(1, keepdims=True)


def exact_patches(count):
    model = je.models.sir.stratify("patch", count, mixing=neighbours(count))
    given = {"initial": {"I": np.full(count, 2)}, "population": np.full(count, 500), "days": 100, "runs": 64}
    call = partial(je.ensemble, model, {"beta": 0.3}, outputs={"R": je.final("R")}, progress=False, **given)
    return lambda: call()["R"].values.mean()


def lone_runs(name):
    """A thousand calls, each with another value."""
    model, rate, first = getattr(je.models, name), *{"sir": ("beta", "I"), "seir_hcd": ("alpha_E", "E")}[name]
    call = partial(je.simulate, model, initial={first: 100}, population=POPULATION, days=DAYS)
    values = np.linspace(0.3, 0.6, 1000).tolist()
    return lambda: sum(call({rate: value}).ok for value in values), lambda: call({rate: 0.3})


def patch_problem(count):
    """The model, its people, and 100 days of Poisson counts in each patch."""
    rng, model = np.random.default_rng(0), je.models.sir.stratify("patch", count, mixing=neighbours(count))
    people = {"initial": {"I": np.full(count, 10)}, "population": rng.integers(50_000, 200_000, count)}
    beta, course, mixing = rng.uniform(0.15, 0.4, count), [], neighbours(count)
    state = np.array([people["population"] - 10.0, np.full(count, 10.0)])
    # In NumPy, so that nothing is compiled before the timed call.
    for _ in range(100 * 200):
        new = mixing @ (beta * state[1] / people["population"]) * state[0] / 200
        state += [-new, new - 0.1 * state[1] / 200]
        course.append(new)
    return model, people, rng.poisson(np.reshape(course, (100, 200, count)).sum(1)).astype(float)


def patch_call(count):
    model, people, cases = patch_problem(count)
    observe = {
        f"patch {n}": je.Observed(
            cases[:, n], function=lambda run, n=n: run.flows["infection"][:, n], noise="poisson"
        )
        for n in range(count)
    }
    given = {"unknowns": {"beta": (0.05, 1)}, "observe": observe, "days": 100, "progress": False}
    return partial(je.fit, model, {"beta": np.full(count, 0.3), "gamma": 0.1}, **given, **people)


def with_verdict(fit):
    """With many unknowns, a fit works out its verdict only when that is read."""
    assert fit.verdict
    return fit


def patch_fit(count):
    call = patch_call(count)
    return lambda: with_verdict(call()).loss


def many_strata(count):
    people = {"initial": {"I": np.ones(count)}, "population": np.full(count, 1e4), "days": DAYS}
    model = je.models.seir.stratify("age", count, mixing=np.full((count, count), 1 / count), ageing=5)
    call = partial(je.simulate, model, **people)
    return lambda: np.asarray(call()["R"])[-1]


def grid(side):
    model = je.models.sir.on_grid((side, side), kernel=np.ones((3, 3)), diffusion=0.2, moving=["I"])
    first = np.zeros((side, side))
    first[::25, ::25] = 10
    people = {"initial": {"I": first}, "population": np.full((side, side), 1000)}
    call = partial(je.simulate, model, {"beta": 0.3}, times=[60], rtol=1e-4, **people)
    return lambda: np.asarray(call()["R"]).sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxepiWarning)
    repeats, name, *arguments = json.load(sys.stdin)
    call = globals()[name](*arguments)
    # A job may name a first call of its own.
    call, opening = call if isinstance(call, tuple) else (call, None)
    opened = opening and timed(opening, 1)[1]
    later, first, values = timed(call, repeats)
    print(json.dumps([opened or first, later, np.atleast_1d(values)[:32].tolist()]))
