"""`jaxepi demo`; and synthetic data for its study, and for that of `jaxepi init`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import jaxepi as je
from jaxepi._data import write_csv
from jaxepi._reports import Figure, Heading, Table, Text, Verdict
from jaxepi._studies.results import Outcome, fixed_inputs
from jaxepi._studies.schema import Section
from jaxepi._studies.study import Study
from jaxepi._studies.verbs import _fit_report, sweep

STUDY, DATA = "study.toml", "synthetic.csv"
# The values from which the data are made.
TRUTH: dict[str, dict[str, object]] = {
    "starter": {"beta.values": [0.45, 0.15], "initial.E": 30},
    "demo": {"alpha_E": 0.36, "kappa": 0.22, "nu": 0.025, "mu": 0.06, "initial.E": 40},
}
# Reports scatter by this share from day to day, on top of the chance in the counts themselves.
_REPORTING_NOISE = 0.05
_LEVEL = "isolation index"


class DemoSection(Section):
    """The demo has no keys of its own."""


def write_example(name: str, folder: Path, seed: int = 0) -> Path:
    """Write the study and its data into `folder`. Returns the study's file."""
    study = Study(Path(__file__).parents[1] / "examples" / f"{name}.toml", seed=seed)
    study.adopt(TRUTH[name])
    run = study.call(je.simulate)
    random = np.random.default_rng(seed)
    table = pd.DataFrame(index=pd.date_range(study.start, periods=study.days_for() + 1, name="date")[1:])
    for each in study.section("fit").observe.values():
        mean = np.asarray(run.flows[each.flow[0]] if each.flow else run[each.stock[0]][1:])
        noise = random.gamma(_REPORTING_NOISE**-2, _REPORTING_NOISE**2, len(mean))
        table[each.column] = random.poisson(mean * (each.scale or 1) * noise)
    folder.mkdir(parents=True, exist_ok=True)
    write_csv(table.assign(origin="synthetic"), folder / DATA)
    return shutil.copyfile(study.path, folder / STUDY)


def run_demo(study: Study, _: DemoSection) -> Outcome:
    """Fit the synthetic outbreak, and sweep isolation from the fit."""
    fitted = study.call(je.fit, study.section("fit"))
    inputs = fixed_inputs(study, fitted.parameters)
    study.continue_from(fitted)
    section = study.section("sweep")
    at_estimate, table = (
        sweep.compute(study, section, draws, section.outputs).rename({section.varied[0]: _LEVEL})
        for draws in (None, section.draws)
    )
    outcomes = sweep.summaries(table, [_LEVEL], section.outputs)
    estimates = _fit_report.estimates(study, fitted).assign(truth=lambda t: t.unknown.map(TRUTH["demo"]))
    beside = estimates.dropna(subset="truth")[["unknown", "truth", "estimate", "unit", "meaning"]]
    misses = beside.estimate / beside.truth - 1
    beside.insert(3, "off by", misses.map("{:+.1%}".format))
    deaths = outcomes["outcomes"].query("output == 'deaths'").iloc[[0, -1]]
    (loose, strict), (most, least) = deaths[_LEVEL], sweep.in_words(deaths)
    found = _fit_report.verdict(fitted)
    details = [
        *found.details,
        f"The estimate furthest from the truth is off by {abs(misses).max():.0%}.",
        f"A year on, {most} people have died if isolation falls to {loose:g}, "
        f"and {least} if it rises to {strict:g}.",
    ]
    blocks = [
        *_fit_report.against_data(fitted),
        Heading("Estimates beside the truth"),
        Table.of(beside, echo=True),
        Heading("What if isolation changes?"),
        Text(
            f"The fitted model was run on for a year after the data end, at {table.sizes[_LEVEL]} levels "
            "of the isolation index, whose scale runs from 0 (none) to 5 (total). "
            f"Each band holds 95% of {table.sizes['draw']} draws from the fit."
        ),
        *(Figure(je.plot.sweep(table, x), f"{x}, over the whole epidemic.") for x in section.outputs),
        *_fit_report.on_search(fitted),
        *inputs,
    ]
    verdict = Verdict(f"The data are synthetic. {found.headline}", details, found.tone)
    tables = {"parameters": estimates, "fit": fitted.to_pandas()} | outcomes | sweep.sweep_tables(at_estimate)
    fields = {"synthetic": True, "truth": TRUTH["demo"], **_fit_report.fields(fitted)}
    files = {name: (study.folder / name).read_bytes() for name in (STUDY, DATA)}
    return Outcome(verdict, blocks, tables, fields, files)
