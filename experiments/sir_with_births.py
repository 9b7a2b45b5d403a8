"""SIR with and without births: alike in the first year, but only births bring the infection back."""

import numpy as np
from _common import arguments
from _panels import panels

import jaxepi as je

options = arguments(__doc__)
people = {"initial": {"I": 63_800}, "population": 6_380_000}
times = np.arange(0, 365 * (2 if options.quick else 150), 5)
figure, (first, later) = panels(("The first year", "day", "infected"), ("The long run", "year", "infected"))
for model, label, style in ((je.models.sir, "closed", "-"), (je.models.sir_vital, "with births", "--")):
    infected = je.simulate(model, **people, times=times)["I"]
    first.plot(times[:74], infected[:74], style, label=label)
    later.semilogy(times / 365, infected, style)
found = je.equilibria(je.models.sir_vital, **people)
print(found)
later.axhline(found.endemic.state["I"], color="grey", linestyle=":", label="endemic level")
later.set_ylim(1e-2, 1e6)
first.legend()
later.legend()
figure.savefig(options.out / "sir_with_births.png")
