"""One small outbreak, solved by SciPy. Tests share its shape, and so their compiled code."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi._inference.problem import pose as posing
from jaxepi._inference.problem.problem import Calibration
from jaxepi._running.fitted import Given
from jaxepi._running.setting import Setting, Span

DAYS, PEOPLE, FIRST = 42, 1e5, 20
TRUTH = {"beta": 0.5, "gamma": 0.2}
UNKNOWNS = {"beta": (0.1, 1.5), "gamma": (0.02, 1)}
START = "2021-01-01"  # a Friday
DATES = pd.date_range("2021-01-02", periods=DAYS)
SETTING = {"initial": {"I": FIRST}, "population": PEOPLE, "start": START, "days": DAYS}


def incidence(beta=0.5, gamma=0.2, people=PEOPLE):
    """Daily infections. `beta` may be a function of time."""

    def slopes(t, y):
        infection = (beta(t) if callable(beta) else beta) * y[0] * y[1] / people
        return -infection, infection - gamma * y[1]

    days = np.arange(DAYS + 1)
    solved = solve_ivp(slopes, (0, DAYS), [people - FIRST, FIRST], "DOP853", days, rtol=1e-11, atol=1e-9)
    return pd.Series(-np.diff(solved.y[0]), DATES)


def counts(random, mean, dispersion=0.05):
    return pd.Series(random.negative_binomial(1 / dispersion, 1 / (1 + dispersion * mean)), DATES, float)


def observed(data, **options):
    return {"cases": je.Observed(data, flow="infection", **options)}


def fit(observe, parameters=None, **options):
    given = {"unknowns": UNKNOWNS, "starts": 8, "optimizer_steps": 0, **SETTING} | options
    return je.fit(je.models.sir, parameters, observe=observe, **given)


def pose(model, parameters=None, initial=None, population=None, start=None, days=None, end=None, **arguments):
    """The problem that `fit` would solve."""
    given = Given(model, parameters, initial, population, start)
    setting = Setting.checked(given, Span(days, end), needs_span=False, has_data=True)
    return posing.pose(setting, Calibration(**arguments).checked())
