"""Ebola's chance of dying out, by the number of first cases, against the theory of branching processes.

The model and the three outbreaks are those of `jaxepi.models.seihfr_preset`. The familiar 1 / R0 holds only
where the infectious period is one exponential stage; funerals make the number of secondary cases vary more.
"""

import numpy as np
import pandas as pd
from _common import arguments
from matplotlib.figure import Figure

import jaxepi as je

MODEL = je.models.seihfr
FIRST_CASES = np.arange(1, 7)
# Far more than a minor outbreak ever reaches, and few enough that major ones cost little.
POPULATION, MAJOR = 5000, 200


def branching_chance(p: dict[str, float]) -> float:
    """The chance that the line of one case ends: the least fixed point of its generating function."""
    chance = 0.0
    for _ in range(2000):

        def stage(beta: float, exits: list[tuple[float, float]], chance: float = chance) -> float:
            return sum(rate * after for rate, after in exits) / (
                sum(rate for rate, _ in exits) + beta * (1 - chance)
            )

        funeral = stage(p["beta_F"], [(p["gamma_F"], 1)])
        hospital = stage(
            p["beta_H"], [(p["gamma_DH"] * p["delta_2"], funeral), (p["gamma_IH"] * (1 - p["delta_2"]), 1)]
        )
        at_home = 1 - p["theta_1"]
        exits = [
            (p["gamma_H"] * p["theta_1"], hospital),
            (p["gamma_D"] * at_home * p["delta_1"], funeral),
            (p["gamma_I"] * at_home * (1 - p["delta_1"]), 1),
        ]
        chance = stage(p["beta_I"], exits)
    return chance


def main() -> None:
    options = arguments(__doc__)
    runs = 100 if options.quick else 4000
    figure, tables = Figure((5.6, 3.8), layout="constrained"), []
    axes = figure.subplots()
    for outbreak in ("sierra_leone", "liberia", "kikwit"):
        parameters = je.models.seihfr_preset(outbreak)["parameters"]
        cases = je.ensemble(
            MODEL,
            parameters,
            over=je.grid({"initial.E": FIRST_CASES}),
            outputs={"cases": je.total("infection")},
            population=POPULATION,
            days=700,
            runs=runs,
        )["cases"]
        r0, simulated = (
            float(je.r0(MODEL, parameters, population=POPULATION)),
            (cases < MAJOR).mean("run").to_numpy(),
        )
        theory = branching_chance({name: float(value) for name, value in parameters.items()}) ** FIRST_CASES
        error = np.sqrt(simulated * (1 - simulated) / runs)
        (line,) = axes.plot(FIRST_CASES, theory, label=f"{outbreak.replace('_', ' ').title()}, R0 = {r0:.2f}")
        axes.errorbar(FIRST_CASES, simulated, 1.96 * error, fmt="o", color=line.get_color(), markersize=4)
        columns = {
            "simulated": simulated,
            "standard error": error,
            "branching": theory,
            "1 / R0": r0**-FIRST_CASES,
        }
        tables.append(pd.DataFrame({"outbreak": outbreak, "first cases": FIRST_CASES} | columns))
    axes.set(
        title="Exact runs (dots) and branching theory (lines)",
        xlabel="first cases",
        ylabel="chance of dying out",
    )
    axes.legend(frameon=False)
    figure.savefig(options.out / "ebola_extinction.png", dpi=130)
    table = pd.concat(tables)
    table.to_csv(options.out / "ebola_extinction.csv", index=False)
    print(table.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
