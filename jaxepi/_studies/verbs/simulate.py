"""`jaxepi simulate`: one run."""

from typing import Any

import numpy as np

import jaxepi as je
from jaxepi._reports import Figure, Heading, Table, Verdict, counted, moment, number
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.schema import Names
from jaxepi._studies.sections import fixed_inputs
from jaxepi._studies.study import Extensible, Study

_MOST_FIGURES = 6
_MOST_LINES = 5


class Settings(Extensible):
    # The compartments and flows to draw, each by itself. By default all are drawn, grouped by size.
    show: Names | None = None


def run(study: Study, settings: Settings) -> Outcome:
    model, start = study.model, study.start
    for name in settings.show or ():
        model._members(name)
    result = je.simulate(model, study.parameters, days=settings.days or study.days, **study.setting)
    stocks = {name: _summed(result[name]) for name in model.compartments}
    flows = {name: _summed(result.flows[name]) for name in model.flows}
    fields = {
        "compartments": {
            name: {"peak": y.max(), "peak_day": y.argmax(), "final": y[-1]} for name, y in stocks.items()
        },
        "flows": {
            name: {"peak": y.max(), "peak_day": y.argmax() + 1, "total": y.sum()} for name, y in flows.items()
        },
    }
    stock_rows = [
        (
            name,
            y[0],
            y.max(),
            moment(y.argmax(), start) if _has_peak(y) else "",
            y[-1] * (y[-1] > 1e-9 * y.max()),
        )
        for name, y in stocks.items()
    ]
    flow_rows = [(n, y.sum(), y.max(), moment(y.argmax() + 1, start)) for n, y in flows.items() if y.any()]
    groups = [[name] for name in settings.show] if settings.show else [*_by_size(stocks), *_by_size(flows)]
    blocks = [
        Heading("The course of the run"),
        *(Figure(result.plot(*names), f"{', '.join(names)} over time.") for names in groups),
        Heading("Peaks and totals"),
        Table(["compartment", "at the start", "most", "peak on", "at the end"], stock_rows, echo=True),
        Table(["flow", "people in all", "most in a day", "peak on"], flow_rows),
        *fixed_inputs(study),
    ]
    return Outcome(_verdict(study, stocks, flows), blocks, {"trajectories": result.to_pandas()}, fields)


def _summed(values: Any) -> np.ndarray:
    return np.asarray(values).reshape(len(values), -1).sum(axis=1)


def _has_peak(course: np.ndarray) -> bool:
    return bool(course.max() > 1.01 * max(course[0], course[-1]))


def _by_size(series: dict[str, np.ndarray]) -> list[list[str]]:
    """Groups of names that can share an axis without any lying flat."""
    groups: list[list[str]] = []
    for name in sorted((name for name in series if series[name].any()), key=lambda name: -series[name].max()):
        if (
            not groups
            or len(groups[-1]) == _MOST_LINES
            or series[name].max() < series[groups[-1][0]].max() / 12
        ):
            groups.append([])
        groups[-1].append(name)
    return [[name for name in series if name in group] for group in groups[:_MOST_FIGURES]]


def _verdict(study: Study, stocks: dict[str, np.ndarray], flows: dict[str, np.ndarray]) -> Verdict:
    span, people = (
        counted(len(next(iter(stocks.values()))) - 1, "day"),
        number(sum(y[0] for y in stocks.values())),
    )
    infections = [flows[name] for name, flow in study.model.flows.items() if isinstance(flow, je.Infection)]
    headline = f"The model ran for {span}, in a population of {people}."
    details = []
    if infections:
        daily = np.sum(infections, axis=0)
        headline = f"{number(daily.sum(), 3)} infections in {span}, in a population of {people}."
        if len(daily) > 1 and daily[-1] == daily.max() > daily[-2]:
            details.append("Infections are still rising when the run ends.")
        elif daily.any():
            when = moment(daily.argmax() + 1, study.start)
            details.append(f"Infections peak on {when}, at {number(daily.max(), 3)} a day.")
    details += [
        f"{name} peaks on {moment(y.argmax(), study.start)}, at {number(y.max(), 3)}."
        for name, y in stocks.items()
        if _has_peak(y)
    ]
    return Verdict(headline, details[:6])
