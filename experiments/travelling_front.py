"""An SIR front on a line, its speed against theory, and a ring on a plane."""

import numpy as np
from _common import arguments
from _panels import panels
from scipy.optimize import minimize_scalar

import jaxepi as je

options = arguments(__doc__)
rates, times = {"beta": 0.3, "gamma": 0.1, "diffusion": 1.0}, np.arange(50, 401, 25)
people = {"initial": {"I": {"0": 10}}, "population": np.full(400, 1000)}
line = je.simulate(je.models.kendall, rates | {"kernel": [0, 1, 0]}, **people, times=times, rtol=1e-4)
reached = line["R"].sum(1) / je.final_size(je.models.sir, {"beta": 0.3, "gamma": 0.1}, population=1000)
speeds = np.diff(reached) / np.diff(times)
least = minimize_scalar(lambda decay: (2 * (np.cosh(decay) - 1) + 0.2) / decay, bounds=(0.01, 5)).fun
print(f"Late speed {speeds[-1]:.4f} cells a day; in theory {least:.4f}")

side = 31 if options.quick else 121
plane = je.models.sir.on_grid((side, side), diffusion=1.0, moving=["I"])
people = {"initial": {"I": {(side // 2, side // 2): 10}}, "population": np.full((side, side), 1000)}
ring = je.simulate(plane, rates, **people, times=[0.65 * side], rtol=1e-4)

figure, (shape, pace, image) = panels(
    ("The front", "cell", "infected"),
    ("Its speed", "day", "cells a day"),
    (f"A plane on day {ring.times[-1]:.0f}", "x", "y"),
)
for day, infected in zip(times[2::4], line["I"][2::4], strict=True):
    shape.plot(infected, label=f"day {day}")
shape.legend(ncols=4, fontsize=7, loc="upper center")
shape.margins(y=0.15)
pace.plot(times[1:], speeds, "o-", label="measured")
pace.axhline(least, color="grey", linestyle=":", label="theory")
pace.legend()
figure.colorbar(image.imshow(ring["I"][-1].T, origin="lower"), label="infected")
figure.savefig(options.out / "travelling_front.png")
