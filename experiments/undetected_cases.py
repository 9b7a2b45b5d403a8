"""The detection balance recovers the undetected patients from those who are found. The data are synthetic."""

import numpy as np
import pandas as pd
from _common import arguments
from _panels import panels

import jaxepi as je

options = arguments(__doc__)
model, years = je.models.detection_balance, np.arange(11)
screened = [1500, 2500, 9000, 2000, 3000, 11_000, 4000, 3500, 12_000, 6000]
given = {"screened": je.Piecewise(365 * years[1:-1], screened)}
truth = je.simulate(model, given | {"r": 0.8, "beta": 0.45}, initial={"X": 12_000}, times=365 * years)
came = pd.Series(np.random.default_rng(0).poisson(truth.flows["self_referral"]), 365 * years[1:])
yearly = came.reindex(365 * years)  # a blank first row says when the first year opens

# Screening that varies from year to year is what separates the share who come from the number hidden.
fit = je.fit(
    model,
    given,
    unknowns={"r": (0.58, 1.15), "beta": (0.1, 1), "initial.X": (2000, 50_000)},
    observe={"came": je.Observed(yearly, flow="self_referral", covers="interval", noise="poisson")},
    starts=16 if options.quick else 64,
)
print(fit)
found = {name: fit.parameters[name] for name in ("r", "beta")}
estimate = je.simulate(model, given | found, initial={"X": fit.parameters["initial.X"]}, times=365 * years)
figure, (seen, hidden) = panels(
    ("What is seen (synthetic)", "year", "patients found"), ("What is not", "year", "undetected patients")
)
seen.bar(years[1:], screened, color="lightgrey", label="by screening")
seen.plot(years[1:], came, "o", label="came by themselves")
seen.plot(years[1:], estimate.flows["self_referral"], label="fitted")
hidden.plot(years, truth["X"], "o", label="true")
hidden.plot(years, estimate["X"], label="recovered")
hidden.set_ylim(0, None)
seen.legend(fontsize=8)
hidden.legend()
figure.savefig(options.out / "undetected_cases.png")
