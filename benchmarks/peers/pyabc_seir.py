"""The posterior of an SEIR model under three ranges, by pyABC on SciPy's odeint, on every core."""

import json
import logging
import sys
import time
from importlib.metadata import version

import numpy as np
import pyabc
from scipy.integrate import odeint

asked = json.load(sys.stdin)
PEOPLE, FIRST, TIMES = asked["population"], asked["exposed"], np.arange(asked["days"] + 1.0)
LOW, HIGH = np.array(asked["ranges"]).T


def rates(y, t, beta, sigma, gamma):
    s, e, i = y
    infections = beta * s * i / PEOPLE
    return -infections, infections - sigma * e, sigma * e - gamma * i


def model(p):
    # A hundred times looser than jaxepi's rtol, and unchecked.
    y = odeint(
        rates, (PEOPLE - FIRST, FIRST, 0), TIMES, (p["beta"], p["sigma"], p["gamma"]), rtol=1e-4, atol=1e-3
    )
    return {"y": np.array([PEOPLE - y[-1].sum(), y[:, 2].max(), y[:, 2].argmax()])}


def distance(run, middle):
    """At most 1 if the run lies within every range."""
    return np.max(2 * abs(run["y"] - middle["y"]) / (HIGH - LOW))


class DownToOne(pyabc.QuantileEpsilon):
    def __call__(self, t):
        return max(super().__call__(t), 1.0)


if __name__ == "__main__":
    logging.getLogger("ABC").setLevel(logging.WARNING)
    prior = {name: pyabc.RV("uniform", low, high - low) for name, (low, high) in asked["bounds"].items()}
    began = time.perf_counter()
    sampler = pyabc.ABCSMC(
        model,
        pyabc.Distribution(**prior),
        distance,
        asked["particles"],
        eps=DownToOne(alpha=asked["alpha"]),
        sampler=pyabc.MulticoreEvalParallelSampler(asked["cores"]),
    )
    sampler.new("sqlite://", {"y": (LOW + HIGH) / 2}, meta_info={})
    sampler.history.stores_sum_stats = False
    history = sampler.run(minimum_epsilon=1)
    draws, weights = history.get_distribution()
    answer = {"seconds": time.perf_counter() - began, "runs": int(history.total_nr_simulations)}
    answer |= {"draws": draws.to_dict("list"), "weights": weights.tolist(), "version": version("pyabc")}
    print(json.dumps(answer))
