"""The Reed-Frost model on measles in households of three in Providence, Rhode Island.

The counts are those analysed by O'Neill and Roberts (1999), J. R. Stat. Soc. A 162:121.
One escape chance for all households fits them poorly: too many have no spread at all.
"""

import numpy as np
import pandas as pd
from _common import arguments
from matplotlib.figure import Figure
from scipy import stats

import jaxepi as je

HOUSEHOLDS = {1: 34, 2: 25, 3: 275}


def main() -> None:
    options = arguments(__doc__)
    household = je.ReedFrost(3)
    fit = household.fit(HOUSEHOLDS)
    table = pd.DataFrame({"observed": HOUSEHOLDS, "expected": pd.Series(fit.expected)[1:]}).rename_axis(
        "cases"
    )
    chains = household.simulate(fit.q, runs=1000 if options.quick else 1_000_000)
    table["simulated"] = np.bincount(chains.sum(axis=1))[1:] / len(chains) * table["observed"].sum()
    misfit = stats.chisquare(table["observed"], table["expected"], ddof=1)
    table.to_csv(options.out / "providence_households.csv")
    print(f"q = {fit.q:.4f}, 95% interval {fit.interval[0]:.3f} to {fit.interval[1]:.3f}")
    print(table.round(1).to_string())
    print(f"chi-squared {misfit.statistic:.1f} on 1 degree of freedom, p = {misfit.pvalue:.3f}")

    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    chances = np.linspace(0.2, 0.35, 61)
    left.plot(chances, [household.log_likelihood(q, HOUSEHOLDS) - fit.log_likelihood for q in chances])
    left.axvspan(*fit.interval, alpha=0.15)
    left.set(title=f"q = {fit.q:.4f}", xlabel="chance of escape, q", ylabel="log likelihood, from its peak")
    for shift, name in ((-0.2, "observed"), (0.2, "expected")):
        right.bar(table.index + shift, table[name], 0.4, label=name)
    right.set(title="Final sizes", xlabel="cases", ylabel="households", xticks=table.index)
    right.legend(frameon=False)
    figure.savefig(options.out / "providence_households.png", dpi=130)


if __name__ == "__main__":
    main()
