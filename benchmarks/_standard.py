"""The standard problems, and SEIR-HCD written out by hand for the peers. Importing needs NumPy alone."""

import csv
import os
from pathlib import Path

import numpy as np

NAMES = ("alpha_E", "alpha_I", "kappa", "beta", "nu", "eps_CH", "mu", "initial.E")

SWEEP_LOW = np.array([0.3, 0.02, 0.1, 0.05, 0.01, 0.02, 1e-4, 1])
SWEEP_HIGH = np.array([1, 0.3, 0.5, 0.3, 0.1, 0.3, 0.1, 800])
POPULATION, ISOLATION, DAYS, RUNS, RTOL = 2.8e6, 1.5, 365, 16_384, 1e-4
CONTACT = (5 - ISOLATION) / 5 / POPULATION

FIT_LOW = np.array([0, 0, 0, 0, 0, 0, 1e-4, 1])
FIT_HIGH = np.array([1, 1, 1, 1, 1, 1, 0.1, 800])
NOVOSIBIRSK, BEST_LOSS, STARTS = 2_788_849, 100_570.56, 64


def draws(count=RUNS):
    """A row of inputs for each run of the standard sweep."""
    return np.random.default_rng(0).uniform(SWEEP_LOW, SWEEP_HIGH, (count, len(NAMES)))


def slopes(S, E, I, H, C, x, contact):
    """The change in S, E, I, H, C and D. Nothing depends on R, so an expert leaves it out."""
    infection = contact * (x[0] * E + x[1] * I) * S
    return (
        -infection,
        infection - x[2] * E,
        x[2] * E - (x[3] + x[4]) * I,
        x[4] * I - 0.25 * H + x[5] * C,
        0.025 * H - (x[5] + x[6]) * C,
        x[6] * C,
    )


def field(y, t, x, contact):
    """For SciPy. Python floats are faster than NumPy's here."""
    S, E, I, H, C, _ = y.tolist()
    return slopes(S, E, I, H, C, x, contact)


def diffrax_course(x, tolerance, **saving):
    """One run of the standard sweep by adaptive Tsit5, at every day. `saving` goes to `SaveAt`."""
    import diffrax
    import jax.numpy as jnp

    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: jnp.stack(slopes(*y[:5], x, CONTACT))),
        diffrax.Tsit5(),
        0.0,
        float(DAYS),
        None,
        jnp.array([POPULATION - x[7], x[7], 0, 0, 0, 0]),
        saveat=diffrax.SaveAt(ts=np.arange(DAYS + 1.0), **saving),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
    ).ys


def error(values, truth):
    return float(np.max(np.abs(np.asarray(values) - truth) / np.maximum(np.abs(truth), 1)))


def novosibirsk_file():
    folder = Path(os.environ.get("JAXEPI_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    path = folder / "russia" / "Novosibirsk.csv"
    if not path.exists():
        raise SystemExit(f"{path} is missing. Set JAXEPI_DATA to the folder of public data sets.")
    return path


def novosibirsk():
    """Cases, deaths, test coverage and the contact factor on each of the standard fit's 99 days."""
    with novosibirsk_file().open() as file:
        rows = list(csv.DictReader(file))
    first = [row["date"] for row in rows].index("2020-03-24")

    def column(name, lag=0):
        return np.array([float(row[name] or "nan") for row in rows[first - lag : first - lag + 99]])

    contact = (5 - column("yandex_index", lag=2)) / 5 / NOVOSIBIRSK
    return column("new_diagnoses"), column("new_deaths"), column("new_tests") / NOVOSIBIRSK, contact
