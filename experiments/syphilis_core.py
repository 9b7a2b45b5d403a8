"""Syphilis over 208 weeks, with and without a core group and an infectious latent stage.

The sizes are illustrative. The last panel treats the core of an SIS infection, or everyone alike.
"""

import numpy as np
from _common import arguments
from _panels import panels

import jaxepi as je

options = arguments(__doc__)
figure, (without, with_core, treating) = panels(
    ("No core", "week", "new infections a week"),
    ("A core of 0.2%", "week", "new infections a week"),
    ("Whom to treat (SIS)", "added treatment, per person a year", "endemic prevalence"),
)
for axes, core in ((without, 0), (with_core, 100)):
    for latent in (0.0, 0.075):
        people = {"initial": {"I1": {"men, active": 10}}, "population": [[45_000, 5_000, core]] * 2}
        run = je.simulate(je.models.syphilis, {"beta_L": latent}, **people, times=7 * np.arange(209))
        weekly = run.flows["infection"].sum((1, 2))
        axes.plot(np.arange(1, 209), weekly, label=f"beta_L = {latent:g}: R0 {je.r0(run):.2f}")
        print(f"core of {2 * core}, beta_L {latent:g}: R0 {je.r0(run):.2f}, {weekly.sum():,.0f} infections")
    axes.legend()

sizes, effort = np.array([2_000, 98_000]), np.linspace(0, 0.05, 21)
print(
    "R0 by class:",
    {k: round(float(v), 2) for k, v in je.r0(je.models.core_groups, population=sizes, by="activity").items()},
)
for label, weights in (("everyone alike", np.ones(2)), ("the core alone", np.array([50, 0]))):
    over = {"nu": 1 / 180 + np.outer(effort, weights) / 365}
    outputs = {"infected": lambda run: je.equilibria(run).endemic.state["I"].sum()}
    table = je.sweep(je.models.core_groups, over=over, outputs=outputs, population=sizes, days=1)
    treating.plot(effort, table["infected"].fillna(0) / sizes.sum(), label=label)
treating.legend()
figure.savefig(options.out / "syphilis_core.png")
