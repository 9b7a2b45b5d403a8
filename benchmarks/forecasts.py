"""How well jaxepi forecasts real data: the tables of docs/forecasting.md.

`python benchmarks/forecasts.py hub` scores experiments/flusight.toml beside the hub's own forecasters, and
times one forecast of every place as a whole process. `defaults` scores forecasts that are given only a model,
a series and a population. Both read the folder in JAXEPI_DATA.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import jaxepi as je

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("JAXEPI_DATA", ROOT.parent / "shared" / "data"))
STUDY = ROOT / "experiments" / "flusight.toml"


def command(verb, data, out):
    began = time.perf_counter()
    words = [sys.executable, "-m", "jaxepi", verb, STUDY, "--data", data, "--out", out]
    subprocess.run(words, check=True, capture_output=True)
    return time.perf_counter() - began


def hub():
    with tempfile.TemporaryDirectory() as folder:
        data, report = DATA / "flusight" / "admissions.csv", Path(folder, "forecast")
        seconds = min(command("forecast", data, report) for _ in range(2))
        command("backtest", DATA / "flusight", scores := Path(folder, "backtest"))
        ours = pd.read_csv(scores / "errors.csv", parse_dates=["origin"]).query("forecaster == 'model'")
    ours = ours.assign(
        model="jaxepi",
        reference_date=ours["origin"] + pd.Timedelta(days=7),
        location=ours["target"].str.extract(r"\[(.*)\]")[0],
        horizon=ours["horizon"] // 7 - 1,
        covered_95=ours["coverage_95"] / 100,
    )
    theirs = pd.read_csv(DATA / "flusight" / "hub_scores.csv", dtype={"location": str}, parse_dates=[1])
    cell, every = ["reference_date", "location", "horizon"], pd.concat([ours, theirs])
    baseline = theirs.query("model == 'baseline' and location != 'US'").set_index(cell)["wis"]
    every = every.dropna(subset="wis").join(baseline.rename("baseline"), on=cell, how="inner")
    seasons = every.groupby(["model", (every["reference_date"] - pd.DateOffset(months=7)).dt.year])
    table = {"relative WIS": seasons["wis"].sum() / seasons["baseline"].sum()}
    print(pd.DataFrame(table | {"95% coverage": seasons["covered_95"].mean()}).round(3))
    print(f"One forecast of every place, with its report, takes {seconds:.1f} s.")


def cases():
    """For each set of data: its places as (series, population), what a value covers, and its origins."""
    flu, italy = DATA / "flusight" / "admissions.csv", DATA / "italy" / "dpc-covid19-ita-regioni.csv"
    people = pd.read_csv(flu, dtype={"location": str}).groupby("location")["population"].first().drop("US")
    states = [(je.read_series(flu, "value", where={"location": x}), n) for x, n in people[::4].items()]
    regions = {"Lombardia": 10.1e6, "Veneto": 4.9e6, "Lazio": 5.9e6, "Sicilia": 5e6, "Umbria": 0.88e6}
    regions = [
        (je.read_series(italy, "nuovi_positivi", where={"denominazione_regione": name}), n)
        for name, n in regions.items()
    ]
    novosibirsk = je.read_series(DATA / "russia" / "Novosibirsk.csv", "new_diagnoses")
    moscow = je.read_series(DATA / "russia" / "covid_ml_data_Moscow.csv", "new_diagnoses")
    weeks = (pd.date_range(f"{year}-11-01", f"{year + 1}-04-30", freq="W-SAT") for year in (2023, 2024))
    for name, origins in zip(("FluSight 2023-24", "FluSight 2024-25"), weeks, strict=True):
        yield name, states, "week", origins
    yield (
        "Novosibirsk",
        [(novosibirsk, 2_788_849)],
        "day",
        pd.date_range("2020-06-01", "2022-06-15", freq="5D"),
    )
    yield "Moscow", [(moscow, 12_506_468)], "day", pd.date_range("2020-06-10", "2020-12-15", freq="3D")
    yield "Italian regions", regions, "day", pd.date_range("2020-04-15", "2021-12-15", freq="13D")


def defaults():
    print("| Data | Score over the last value's | In logarithms | 95% coverage |\n| --- | --- | --- | --- |")
    for name, places, covers, origins in cases():
        scores = sum(
            je.backtest(
                je.models.seir,
                observe={"cases": je.Observed(series, flow="onset", covers=covers)},
                population=people,
                origins=origins[origins <= series.index[-1]],
                horizon=28 if covers == "week" else 14,
                combine="combine" in sys.argv,
            ).scores.loc["cases"]
            for series, people in places
        ) / len(places)
        ratios = scores.loc["model"] / scores.loc["last value"]
        held = scores.loc["model", "coverage_95"]
        print(f"| {name} | {ratios['wis']:.2f} | {ratios['log_wis']:.2f} | {held:.0f}% |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxepiWarning)
    for job in hub, defaults:
        if job.__name__ in sys.argv or len(sys.argv) == 1:
            job()
