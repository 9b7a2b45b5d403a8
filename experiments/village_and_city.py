"""The ODE against the exact, binomial and agent engines, in a village and in a city.

In the village many outbreaks die out, and the ODE's curve is not the mean of anything. In the city, with as
large a share infected at first, every run follows the ODE, and what is left is the bias of whole steps.
"""

import numpy as np
import pandas as pd
from _common import arguments
from matplotlib.figure import Figure

import jaxepi as je

BETA, GAMMA, DAYS = 0.3, 0.1, 120
STEPS_A_DAY = 4


def infected(population: int, first: int, runs: int) -> dict[str, np.ndarray]:
    """The infected on each day, with a row for each run."""
    rates, given = (
        {"beta": BETA, "gamma": GAMMA},
        {"initial": {"I": first}, "population": population, "days": DAYS},
    )
    contacts = 10 / STEPS_A_DAY
    agents = je.Agents({"contacts": contacts, "chance": BETA / STEPS_A_DAY / contacts})
    individuals = je.ensemble(
        agents,
        {"recovery": -np.expm1(-GAMMA / STEPS_A_DAY)},
        initial={"infected": first},
        population=population,
        days=DAYS * STEPS_A_DAY,
        runs=runs,
    )
    return {
        "ODE": np.asarray(je.simulate(je.models.sir, rates, **given)["I"])[None],
        "exact": je.ensemble(je.models.sir, rates, **given, runs=runs)["I"],
        "binomial": je.ensemble(
            je.models.sir, rates, **given, runs=runs, engine="binomial", step=1 / STEPS_A_DAY
        )["I"],
        "agents": individuals["infected"][:, ::STEPS_A_DAY],
    }


def main() -> None:
    options = arguments(__doc__)
    places = {"village": (500, 1, 1000), "city": (200_000, 400, 8)}
    if options.quick:
        places = {"village": (500, 1, 8), "city": (5000, 10, 8)}
    figure, rows = Figure((9.6, 3.6), layout="constrained"), []
    for axes, (place, (population, first, runs)) in zip(figure.subplots(1, 2), places.items(), strict=True):
        for engine, courses in infected(population, first, runs).items():
            shares = 100 * courses / population
            (line,) = axes.plot(shares.mean(axis=0), "k--" if engine == "ODE" else "-", label=engine)
            if engine == "exact":
                band = np.quantile(shares, [0.025, 0.975], axis=0)
                axes.fill_between(
                    range(DAYS + 1), *band, color=line.get_color(), alpha=0.15, label="95% of exact runs"
                )
            peaks = shares.max(axis=1)
            rows.append((place, engine, shares.mean(axis=0).max(), np.median(peaks), np.mean(peaks < 5)))
        axes.set(
            title=f"{place}: {first} of {population:,} infected", xlabel="day", ylabel="mean infected (%)"
        )
    axes.legend(frameon=False)
    figure.savefig(options.out / "village_and_city.png", dpi=130)
    table = pd.DataFrame(
        rows, columns=["place", "engine", "peak of the mean (%)", "median peak (%)", "died out"]
    )
    table.to_csv(options.out / "village_and_city.csv", index=False)
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
