"""Ebola in Sierra Leone and Liberia, 2014: safe burial, faster admission or both, from day 150."""

from _common import arguments
from _panels import panels

import jaxepi as je

options = arguments(__doc__)
model = je.models.seihfr.scale("beta_F", 1.0, start=150, name="burial").scale(
    "gamma_H", 1.0, start=150, name="admission"
)
measures = {
    "no measure": {},
    "safe burial": {"burial_factor": 0.0},
    "admission 3 times as fast": {"admission_factor": 3.0},
    "both": {"burial_factor": 0.0, "admission_factor": 3.0},
}
regions = {"sierra_leone": "Sierra Leone", "liberia": "Liberia"}
figure, row = panels(*((title, "day", "new cases a day") for title in regions.values()))
for axes, (region, title) in zip(row, regions.items(), strict=True):
    preset = je.models.seihfr_preset(region)
    for label, factors in measures.items():
        given = preset["parameters"] | factors
        run = je.simulate(model, given, initial={"I": 100}, population=preset["population"], days=730)
        number = je.r0(run, time=150)
        axes.semilogy(run.times[1:], run.flows["onset"], label=f"{label}: R0 {number:.2f}")
        print(f"{title}, {label}: R0 {number:.3f}, {run.flows['burial'].sum():,.0f} deaths in two years")
    axes.set_ylim(1, None)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, fontsize=8, frameon=False)
figure.savefig(options.out / "ebola_measures.png")
