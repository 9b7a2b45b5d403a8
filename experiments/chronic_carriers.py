"""A chronic infection with carriers and migration, agent by agent, in monthly steps over fifty years.

It spreads by sex and by shared needles. The ill are found and cured; carriers go unnoticed. Four scenarios
ask what keeps it going: carriers, infected migrants, or both. All numbers are illustrative.
"""

import jax.numpy as jnp
import pandas as pd
from _common import arguments
from matplotlib.figure import Figure
from scipy import stats

import jaxepi as je

YEAR = 12
STATES = ("susceptible", "infected", "carrier", "immune")


def sexual_contacts(t: float, agent: object, p: object) -> jnp.ndarray:
    return jnp.where((agent.age >= 16 * YEAR) & (agent.age < 60 * YEAR), agent.contacts, 0)


def shared_needles(t: float, agent: object, p: object) -> jnp.ndarray:
    return jnp.where((agent.age >= 18 * YEAR) & (agent.age < 45 * YEAR), 0.5 * agent.injects, 0)


town = je.Agents(
    {
        "age": stats.uniform(0, 65 * YEAR),
        "greatest_age": stats.uniform(65 * YEAR, 25 * YEAR),
        "lifespan": stats.gamma(4, scale=2.5 * YEAR),
        "contacts": stats.gamma(0.5, scale=0.3),
        "chance": stats.beta(2, 18),
        "injects": stats.bernoulli(0.02),
    },
    {"sex": je.Route(sexual_contacts, partners="opposite sex"), "needles": je.Route(shared_needles, 0.06)},
    {"births": 1 / (77 * YEAR), "departures": 0.01 / YEAR, "recovery": 1 / YEAR, "immune_share": 0.2},
    name="chronic infection",
)


def main() -> None:
    options = arguments(__doc__)
    population, years, runs = (1200, 5, 2) if options.quick else (20_000, 50, 8)
    design = {"carrier_share": [0, 0.3], "arriving_infected": [0, 0.05]}
    result = je.ensemble(
        town,
        {"arrivals": 0.01 / YEAR * population},
        over=je.grid(design),
        initial={"infected": population // 100},
        population=population,
        days=years * YEAR,
        runs=runs,
    )
    table = result.to_xarray()
    prevalence = 100 * (table["infected"] + table["carrier"]) / sum(table[state] for state in STATES)
    figure, rows = Figure((6.4, 4), layout="constrained"), []
    axes = figure.subplots()
    for carriers in design["carrier_share"]:
        for imported in design["arriving_infected"]:
            place = {"carrier_share": carriers, "arriving_infected": imported}
            low, median, high = prevalence.sel(place).quantile([0, 0.5, 1], "run")
            label = f"{carriers:.0%} become carriers, {imported:.0%} of migrants infected"
            axes.plot(table["time"] / YEAR, median, label=label)
            axes.fill_between(table["time"] / YEAR, low, high, alpha=0.2)
            lines = table.sel(place)[["infections_sex", "infections_needles", "deaths_infected"]]
            totals = lines.sum("time").mean("run").to_pandas().to_dict()
            rows.append(place | {"last prevalence (%)": float(median[-1])} | totals)
    axes.set(title="Median and range of the runs", xlabel="year", ylabel="infected and carriers (%)")
    axes.legend(frameon=False, fontsize=8)
    figure.savefig(options.out / "chronic_carriers.png", dpi=130)
    table.isel(carrier_share=1, arriving_infected=1, run=0).to_pandas().to_csv(options.out / "ledger.csv")
    pd.DataFrame(rows).to_csv(options.out / "chronic_carriers.csv", index=False)
    print(pd.DataFrame(rows).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
