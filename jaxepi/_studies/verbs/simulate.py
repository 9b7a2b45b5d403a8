"""`jaxepi simulate`: one run."""

import datetime
import math

import numpy as np
import pandas as pd

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._reports import Block, Figure, Heading, Table, Verdict, number
from jaxepi._studies.results import Outcome, fixed_inputs
from jaxepi._studies.schema import Extensible, Names, Positive, with_keys_of
from jaxepi._studies.study import Study
from jaxepi._words import lasting, listed, on_or_at, one_unit, time_point

# Limits that keep the report short.
_MOST_FIGURES, _MOST_LINES = 6, 5
# More saved times than this are probably a typo, and would fill the disk.
_MOST_SAVES = 1_000_000


@with_keys_of(je.simulate)
class SimulateSection(Extensible):
    # The compartments and flows to draw, each by itself. By default all are drawn, grouped by size.
    show: Names | None = None
    # The time between saves: 1, or the step of a model that moves in longer ones.
    every: Positive | None = None


def run_simulate(study: Study, section: SimulateSection) -> Outcome:
    model, times = study.model, _saved_times(study, section)
    for name in section.show or ():
        model._members(name)
    result = study.call(je.simulate, section, days=None, times=times)
    table = result.to_pandas()
    summed = table.groupby(np.arange(len(table)) * len(times) // len(table)).sum().set_axis(times)
    people, counts = summed[list(model._variables)], summed[list(model.flows)].iloc[1:]
    daily = counts.div(np.diff(times), axis=0)
    stocks, flows = _peaks(people).assign(final=people.iloc[-1]), _peaks(daily).assign(total=counts.sum())
    when = pd.concat([stocks, flows]).peak_day.map(lambda time: _time_label(study, time))
    on = "on" if study.start else on_or_at(model.time_unit)
    rises_and_falls = stocks.peak > 1.01 * people.iloc[[0, -1]].max()
    # What is left of an outbreak that is long over reads better as 0 than as 2e-11.
    left = stocks.final.where(abs(stocks.final) > 1e-9 * stocks.peak, 0.0)
    stock_rows = [
        (model._title(x), people[x].iloc[0], stocks.peak[x], when[x] if rises_and_falls[x] else "", left[x])
        for x in people
    ]
    flow_rows = [(x, flows.total[x], flows.peak[x], when[x]) for x in daily if flows.peak[x]]
    groups = [[name] for name in section.show or ()] or [*_by_size(people.abs().max()), *_by_size(flows.peak)]
    blocks = [
        Heading("The course of the run"),
        *(Figure(result.plot(*x), f"The course of {listed(map(model._title, x))}.") for x in groups),
        Heading("Peaks and totals"),
        Table(["compartment", "at the start", "most", f"peak {on}", "at the end"], stock_rows, echo=True),
        Table(["flow", "people in all", f"most in one {one_unit(model.time_unit)}", f"peak {on}"], flow_rows),
        *_measures(study, result),
        *fixed_inputs(study),
    ]
    setting = lasting(int(times[-1]), model.time_unit)
    if model.compartments:
        setting += f", in a population of {number(people.iloc[0][list(model.compartments)].sum())}"
    details = [
        f"{name} peaks {on} {when[name]}, at {number(n, 3)} {model._descriptions.get(name, '')}".strip() + "."
        for name, n in stocks.peak[rises_and_falls].head().items()
    ]
    verdict = _verdict(study, daily, flows.total, setting, details, on)
    fields = {"compartments": stocks.to_dict("index"), "flows": flows.to_dict("index")}
    return Outcome(verdict, blocks, {"trajectories": table}, fields)


def _peaks(trajectories: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"peak": trajectories.max(), "peak_day": trajectories.idxmax()})


def _time_label(study: Study, time: float) -> str:
    if study.start:
        return str(study.start + datetime.timedelta(days=math.ceil(time)))
    return time_point(time, study.model.time_unit)


def _measures(study: Study, run: je.Run) -> list[Block]:
    rows = [
        (name, _time_label(study, first), _time_label(study, last), last - first)
        for name in filter(run._is_resolved, run.model._triggers)
        for first, last in run.periods(name)
    ]
    table = Table(["measure", "from", "until", run.model.time_unit or "length"], rows, echo=True)
    return [Heading("Triggered measures"), table] if rows else []


def _saved_times(study: Study, section: SimulateSection) -> np.ndarray:
    days, clock = study.days_for(section), study.model._clock
    every = section.every or max(clock.step if clock else 1, 1)
    if days / every > _MOST_SAVES:
        raise InputError(f"The run would save over {_MOST_SAVES:,} times. Lower days, or raise `every`.")
    return np.append(np.arange(0, days * (1 - 1e-12), every), days)


def _by_size(peaks: pd.Series) -> list[list[str]]:
    """Groups of names that can share an axis without any lying flat."""
    groups: list[list[str]] = []
    for name, peak in peaks[peaks > 0].sort_values(ascending=False).items():
        if not groups or len(groups[-1]) == _MOST_LINES or peak < peaks[groups[-1][0]] / 12:
            groups.append([])
        groups[-1].append(name)
    return [[name for name in peaks.index if name in group] for group in groups[:_MOST_FIGURES]]


def _verdict(
    study: Study, daily: pd.DataFrame, totals: pd.Series, setting: str, details: list[str], on: str
) -> Verdict:
    names = [name for name, flow in study.model.flows.items() if isinstance(flow, je.Infection)]
    if not names:
        return Verdict(f"The model ran for {setting}.", details)
    if not (new := daily[names].sum(axis=1)).any():
        return Verdict(f"Nobody is infected in {setting}.", ["Check the cases under [initial]."], "caution")
    unit = study.model.time_unit
    each = "a day" if unit == "days" else f"per {one_unit(unit)}"
    trend = f"peak {on} {_time_label(study, new.idxmax())}, at {number(new.max(), 3)} {each}"
    if len(new) > 1 and new.idxmax() == new.index[-1]:
        trend = "are still rising when the run ends"
    return Verdict(
        f"{number(totals[names].sum(), 3)} infections in {setting}.", [f"Infections {trend}.", *details]
    )
