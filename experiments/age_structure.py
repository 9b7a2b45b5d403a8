"""One SEIR infection in Tajikistan and Uzbekistan, by age, with and without halving children's risk.

Data, in `DATA/contacts`: the synthetic contact matrices of Prem et al. 2021 (PLOS Computational Biology 17,
e1009098) and the UN's World Population Prospects 2024, as github.com/epistorm/epydemix-data gives them. The
files are `COUNTRY_prem_2021_contacts_matrix_all.csv` and `COUNTRY_age_distribution.csv`.
"""

import sys

import numpy as np
import pandas as pd
from _common import arguments
from _panels import panels

import jaxepi as je

options = arguments(__doc__, needs_data=True)
if options.data is None:
    sys.exit("Give the folder that holds contacts/ with --data. --help names the sources.")
bands = [f"{age}-{age + 4}" for age in range(0, 75, 5)] + ["75+"]
model = je.models.seir.stratify("age", bands, mixing=np.eye(16))
model = model.scale("infection", 1.0, start=30, among=bands[1:4], name="school")
figure, (course, by_age) = panels(
    ("The epidemic", "day", "share infectious"), ("Who is infected", "age", "share infected by day 500")
)
for country, colour in (("Tajikistan", "C0"), ("Uzbekistan", "C1")):
    stem = options.data / "contacts" / country
    years = pd.read_csv(f"{stem}_age_distribution.csv")["value"]
    sizes = np.bincount(np.minimum(years.index // 5, 15), years)
    matrix = np.loadtxt(f"{stem}_prem_2021_contacts_matrix_all.csv", delimiter=",")
    given = {"beta": 0.02, "gamma": 0.2, "age_mixing": je.reciprocal_contacts(matrix, sizes)}
    for factor, style, label in ((1.0, "-", country), (0.5, "--", "with half the risk at 5 to 19")):
        run = je.simulate(
            model, given | {"school_factor": factor}, initial={"I": 1e-5 * sizes}, population=sizes, days=500
        )
        course.plot(run.times, run["I"].sum(1) / sizes.sum(), style, color=colour, label=label)
        by_age.plot(2.5 + 5 * np.arange(16), run["R"][-1] / sizes, style, color=colour)
        infected = run["R"][-1].sum() / sizes.sum()
        print(f"{country}, factor {factor}: R0 {je.r0(run, time=30):.2f}, {infected:.1%} infected")
course.legend(fontsize=8)
by_age.set_ylim(0, 1)
figure.savefig(options.out / "age_structure.png")
