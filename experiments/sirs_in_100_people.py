"""SIRS in 100 people: an outbreak of two weeks, and the endemic level that waning immunity leaves."""

import numpy as np
from _common import arguments
from _panels import panels

import jaxepi as je

options = arguments(__doc__)
model, people = je.models.sirs, {"initial": {"I": 1}, "population": 100}
run = je.simulate(model, **people, times=np.arange(0, 400.1, 0.25))
found = je.equilibria(run)
print(f"R0 = {je.r0(run):.3f}\n{found}")
figure, (outbreak, later) = panels(("The outbreak", "day", "people"), ("Settling down", "day", "people"))
for name in model.compartments:
    outbreak.plot(run.times[:57], run[name][:57], label=name)
    (line,) = later.plot(run.times, run[name])
    later.axhline(found.endemic.state[name], color=line.get_color(), linestyle=":")
outbreak.legend()
figure.savefig(options.out / "sirs_in_100_people.png")
