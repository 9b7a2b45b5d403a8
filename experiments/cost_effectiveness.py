"""Is ten years' vaccination against an endemic infection worth its cost, and what is worth finding out first?

A probabilistic sensitivity analysis of two programmes for a million people. All inputs are illustrative.
Health is counted in quality-adjusted life years (QALYs), and both costs and QALYs are discounted.
"""

import numpy as np
import xarray as xr
from _common import arguments
from _panels import panels
from scipy import stats

import jaxepi as je

options = arguments(__doc__)
DISCOUNT, PER_QALY, LIFE = 0.03, 20_000, 70 * 365
flows = {
    "infection": je.Infection("S", "I", {"I": "beta"}),
    "recovery": je.Flow("I", "R", 1 / 7),
    "waning": je.Flow("R", "S", 1 / 1500),
    "birth": je.Flow(None, "S", lambda t, y, p: y.N / LIFE),
    **{f"death_{name}": je.Flow(name, None, 1 / LIFE) for name in "SIR"},
}
parameters = {"beta": 0.3, "case_cost": 40.0, "case_qalys": 0.002, "dose_cost": 95.0}
model = je.Model("endemic", list("SIR"), parameters, flows)
study = {
    "scenarios": {
        "small programme": {"vaccinate": {"per_day": 60, "efficacy": 0.7}},
        "large programme": {"vaccinate": {"per_day": 250, "efficacy": 0.7}},
    },
    "initial": "endemic",
    "population": 1e6,
    "times": np.arange(0, 3651, 73),
}
ranges = {
    "beta": (0.22, 0.4),
    "vaccination_efficacy": stats.beta(14, 6),
    "dose_cost": (60, 130),
    "case_cost": stats.gamma(16, scale=2.5),
    "case_qalys": stats.lognorm(0.4, scale=0.002),
    # A worse illness also costs more to treat.
    ("case_cost", "case_qalys"): 0.6,
}


def discounted(run, flow):
    """The present value of a flow's counts, each taken at the middle of its interval."""
    years = (run.times[1:] + run.times[:-1]) / 2 / 365
    return (run.flows[flow] / (1 + DISCOUNT) ** years).sum()


def cost(run):
    p = run.parameters
    return p["case_cost"] * discounted(run, "infection") + p["dose_cost"] * discounted(run, "vaccination")


def qalys(run):
    return -run.parameters["case_qalys"] * discounted(run, "infection")


def net_benefit(run):
    return PER_QALY * qalys(run) - cost(run)


def value_of_information(benefit, known):
    """The expected gain from choosing after learning what varies along the axis `known`."""
    given = benefit.mean([axis for axis in benefit.dims if axis not in ("scenario", "per_qaly", known)])
    return given.max("scenario").mean(known) - given.mean(known).max("scenario")


n, outputs = 64 if options.quick else 2048, {"cost": cost, "qalys": qalys}
table = je.sweep(model, over=je.quasirandom(ranges, n), outputs=outputs, **study)
# To value a trial of efficacy alone, average over the other inputs at each of its equally likely values.
efficacies = ranges["vaccination_efficacy"].ppf((np.arange(16) + 0.5) / 16)
others = {name: each for name, each in ranges.items() if name != "vaccination_efficacy"}
design = je.grid({"vaccination_efficacy": efficacies}) * je.quasirandom(others, n // 4)
trial = je.sweep(model, over=design, outputs=outputs, **study)
severity = {"cost and QALYs of a case": ["case_cost", "case_qalys"]}
drivers = je.sobol(model, ranges=ranges, groups=severity, outputs={"net benefit": net_benefit}, n=n, **study)

figure, (plane, information, ranking) = panels(
    ("Against no programme", "QALYs gained", "added cost (millions)"),
    ("The value of information", "willingness to pay for a QALY (thousands)", "expected gain (millions)"),
    ("What drives the net benefit", "total Sobol index", ""),
)
change = table[list(outputs)] - table[list(outputs)].sel(scenario="unchanged")
best = (PER_QALY * table["qalys"] - table["cost"]).idxmax("scenario")
for place, name in enumerate(study["scenarios"]):
    own = change.sel(scenario=name)
    plane.scatter(own["qalys"][:512], own["cost"][:512] / 1e6, 5, alpha=0.6, label=name)
    total = drivers["ST"].sel(output=f"change in net benefit under {name}")
    ranking.barh(np.arange(len(total)) + 0.4 * place - 0.2, total, 0.4, label=name)
    print(
        f"{name}: {own['cost'].mean() / own['qalys'].mean():,.0f} for each QALY gained; "
        f"the best choice at {PER_QALY:,} in {(best == name).mean():.0%} of the runs"
    )
plane.axline((0, 0), slope=PER_QALY / 1e6, color="0.4", linestyle=":", label=f"{PER_QALY:,} for a QALY")
per_qaly = xr.DataArray(np.linspace(0, 60_000, 241), dims="per_qaly")
for label, runs, known in (("every input", table, "run"), ("efficacy alone", trial, "vaccination_efficacy")):
    value = value_of_information(per_qaly * runs["qalys"] - runs["cost"], known)
    style = "-" if known == "run" else "--"
    information.plot(per_qaly / 1e3, value / 1e6, style, color="0.2", label=f"knowing {label}")
    print(f"Knowing {label} is worth {np.interp(PER_QALY, per_qaly, value):,.0f} at {PER_QALY:,} for a QALY")
ranking.set_yticks(range(len(total)), total["parameter"].values)
ranking.invert_yaxis()
for axes in (plane, information, ranking):
    axes.legend(frameon=False)
figure.savefig(options.out / "cost_effectiveness.png")
print(drivers.summary)
